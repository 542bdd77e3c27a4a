"""From posterior draws to the probabilities of rows, in chunks that stay small."""

import numpy as np
import xarray as xr
from scipy import special

from ....datasets.sizes import chunks
from ....inference.draws import interval, stacked
from ....inference.protocol import Run
from ....inference.threads import thread_map
from .basis import Basis
from .cases import scattered, spaced

_DRAWS = 1000
_COUNT_DRAWS = 250


def coefficients(basis: Basis, posterior: xr.Dataset) -> np.ndarray:
    """Every draw of the weights on the basis's columns."""
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    names = [name for name in ("alpha", "w", "v", "beta") if name in posterior]
    theta = np.hstack([stacked(posterior[name]).reshape(count, -1) for name in names])
    theta[:, basis.bounds[-1] :] *= basis.scale[basis.signs == 0]
    return theta


class Forecaster:
    """At most 1,000 evenly spaced draws. Period -1 is a new one, whose effect is drawn afresh."""

    def __init__(self, basis: Basis, posterior: xr.Dataset, run: Run) -> None:
        theta = coefficients(basis, posterior)
        some = spaced(len(theta), _DRAWS)
        self.basis, self.theta, self._run = basis, theta[some], run
        self._effects = np.zeros((1, len(some)))
        if "u" in posterior:
            # Normal quantiles in random order leave less Monte Carlo error than normal draws.
            shocks = special.ndtri((run.rng("new period").permutation(len(some)) + 0.5) / len(some))
            fresh = stacked(posterior["sigma_u"])[some] * shocks
            self._effects = np.vstack([stacked(posterior["u"])[some].T, fresh])

    def chances(
        self, x: np.ndarray, periods: np.ndarray, draws: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Probabilities, shaped (row, draw)."""
        score = self.basis.expand(x) @ -self.theta[draws].T
        score -= self._effects[:, draws][periods]
        np.exp(np.minimum(score, 700, out=score), out=score)
        score += 1
        return np.asarray(np.reciprocal(score, out=score))

    def mean(self, x: np.ndarray, periods: np.ndarray) -> np.ndarray:
        parts = [self.chances(x[rows], periods[rows]).mean(axis=1) for rows in chunks(len(x), 1024)]
        return np.concatenate(parts)

    def describe(self, x: np.ndarray, periods: np.ndarray, prob: float) -> dict[str, np.ndarray]:
        def block(rows: slice) -> np.ndarray:
            chances = np.sort(self.chances(x[rows], periods[rows]), axis=1)
            return np.vstack([chances.mean(axis=1), interval(chances, prob, axis=1)])

        parts = thread_map(block, list(chunks(len(x), 1024)), title="Predicting")
        return dict(zip(("probability", "lower", "upper"), np.hstack(parts), strict=True))

    def membership(self, x: np.ndarray, top: float) -> np.ndarray:
        """How often each row is in the riskiest share `top`. Rows tied at the cut-off share it."""
        new, some = np.full(len(x), -1), scattered(len(x), 20_000)
        sample = np.vstack(
            [self.chances(x[some[at]], new[some[at]]) for at in chunks(len(some), 4096)]
        )
        cut = np.quantile(sample, 1 - top, axis=0, method="inverted_cdf")
        low, high = cut * (1 - 1e-12), cut * (1 + 1e-12)
        above = (sample > high).sum(axis=0)
        share = np.clip((top * len(some) - above) / ((sample >= low).sum(axis=0) - above), 0, 1)
        parts = []
        for rows in chunks(len(x), 4096):
            chances = self.chances(x[rows], new[rows])
            parts.append(np.where(chances > high, 1, share * (chances >= low)).mean(axis=1))
        return np.concatenate(parts)

    def moments(self, x: np.ndarray, periods: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Σπ and Σπ² over each group's rows, shaped (2, group, draw), from 250 of the draws."""
        draws, order = spaced(len(self.theta), _COUNT_DRAWS), np.argsort(groups, kind="stable")

        def block(at: slice) -> tuple[np.ndarray, np.ndarray]:
            rows = order[at]
            present, starts = np.unique(groups[rows], return_index=True)
            chances = self.chances(x[rows], periods[rows], draws)
            parts = np.split(chances, starts[1:])
            sums = [[part.sum(axis=0), np.einsum("ij,ij->j", part, part)] for part in parts]
            return present, np.swapaxes(sums, 0, 1)

        totals, run = np.zeros((2, groups.max() + 1, len(draws))), self._run
        blocks = list(chunks(len(x), 2048))
        for present, sums in thread_map(
            block, blocks, title="Counting", cores=run.cores, progress=run.progress
        ):
            totals[:, present] += sums
        return totals


def count_draws(moments: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Event counts for each group, from binomials with the mean and variance of the rows' sum."""
    first, second = np.maximum(np.tile(moments, 16), 1e-100)
    trials = np.ceil(first**2 / second - 1e-9).clip(1)
    return rng.binomial(trials.astype(int), np.minimum(first / trials, 1))
