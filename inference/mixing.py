"""Rank-normalised split R-hat and effective sample sizes (Vehtari and others, 2021).

These equal ArviZ's. They are computed here for many quantities at once, sharing ranks, because
every fit is diagnosed, and calling ArviZ took longer than a fast model's sampling.
"""

import numpy as np
from scipy import fft, special

_CHUNK_CELLS = 30_000


def mixing(values: np.ndarray) -> np.ndarray:
    """From (quantity, chain, draw) to columns of MCSE, bulk ESS, tail ESS and R-hat."""
    half = values.shape[2] // 2
    count = 2 * half * values.shape[1]
    scores = special.ndtri((np.arange(2 * count + 1) / 2 - 3 / 8).clip(0.1) / (count + 1 / 4))
    size, found = max(_CHUNK_CELLS // count, 1), []
    for first in range(0, len(values), size):
        whole = values[first : first + size]
        split = np.concatenate([whole[..., :half], whole[..., -half:]], axis=1)
        spread = whole.std(axis=(1, 2), ddof=1)
        ordered = np.sort(whole.reshape(len(whole), -1))
        tails = np.quantile(ordered, [0.05, 0.95], axis=1)[..., None, None]
        middle = np.median(split, axis=(1, 2), keepdims=True)
        bulk, folded = (scores[_doubled_ranks(x)] for x in (split, np.abs(split - middle)))
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = [
                spread / np.sqrt(_ess((split - middle) / spread[:, None, None])),
                _ess(bulk),
                np.minimum(*(_ess(1.0 * (split <= tail)) for tail in tails)),
                np.fmax(_r_hat(bulk), _r_hat(folded)),
            ]
        found.append(np.column_stack(columns))
    return np.concatenate(found)


def _doubled_ranks(values: np.ndarray) -> np.ndarray:
    """Twice each draw's rank within its quantity, which is whole even where ties are averaged."""
    ranks = np.empty((len(values), values[0].size), dtype=np.intp)
    for row, draws in zip(ranks, values.reshape(ranks.shape), strict=True):
        order = draws.argsort()
        edges = np.flatnonzero(np.diff(draws[order], prepend=-np.inf, append=np.inf))
        row[order] = np.repeat(edges[:-1] + edges[1:] + 1, np.diff(edges))
    return ranks.reshape(values.shape)


def _r_hat(values: np.ndarray) -> np.ndarray:
    between, within = values.mean(axis=2).var(axis=1, ddof=1), values.var(axis=2, ddof=1)
    return np.sqrt(between / within.mean(axis=1) + 1 - 1 / values.shape[2])


def _ess(values: np.ndarray) -> np.ndarray:
    count, chains, draws = values.shape
    means, length = values.mean(axis=2), fft.next_fast_len(2 * draws, real=True)
    spectrum = fft.rfft(values - means[..., None], length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, length)[:, :draws] / draws
    total = covariance[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    rho = 1 - (covariance[:, :1] * draws / (draws - 1) - covariance) / total
    rho[:, 0] = 1
    # Geyer's rule: add pairs of lags while they are positive, and never let them rise.
    last = max((draws - 3) // 2, 0)
    pairs = rho[:, : 2 * last + 2].reshape(count, -1, 2).sum(axis=2)
    going = np.logical_and.accumulate(pairs[:, :last] > 0, axis=1)
    kept = (np.minimum.accumulate(pairs[:, :last], axis=1) * going).sum(axis=1)
    stop = np.arange(count), going.sum(axis=1)
    odd_end = rho[:, ::2][stop]
    time = 2 * kept - 1 + np.where(pairs[stop] >= 0, odd_end, np.maximum(odd_end, 0))
    return (
        chains
        * draws
        / np.where(total[:, 0] > 0, np.maximum(time, 1 / np.log10(chains * draws)), 1)
    )
