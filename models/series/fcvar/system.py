"""The fractionally cointegrated VAR with d = b (Johansen, 2008), as array functions.

    Δᵈx_t = αβ′L x_t + Σ_s Γ_s Lˢ Δᵈx_t + ε_t,      L = 1 - Δᵈ,      x = z - μ

Series are zero before the sample. The equation has `lags + 2` terms, always held in one order: the
short-run terms, the long-run term L x, and the left side Δᵈx. Leading axes of any array are a
batch: posterior draws, values of d, or bootstrap samples.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import fft

from ...likelihoods.fractional import term_mix

_CHUNK_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Form:
    """Everything about a model but its data and parameters."""

    lags: int
    pattern: np.ndarray
    """β, shaped (series, relation), with NaN for its free entries."""
    deterministic: str = "level"
    initial: int = 0
    """The first rows, which feed the filters but are not scored."""
    d: float | None = None
    """The order of integration, if it is fixed."""

    @property
    def n(self) -> int:
        return self.pattern.shape[0]

    @property
    def rank(self) -> int:
        return self.pattern.shape[1]

    @property
    def free(self) -> np.ndarray:
        return np.isnan(self.pattern)

    @property
    def restrictions(self) -> int:
        """How many entries of β are fixed beyond those that only identify it."""
        return int((~self.free).sum()) - self.rank**2

    @property
    def constants(self) -> int:
        return {"level": self.n, "none": 0}.get(self.deterministic, self.rank)

    @property
    def size(self) -> int:
        """The number of parameters, apart from the errors' covariance."""
        slopes = self.n * (self.rank + self.lags * self.n) + int(self.free.sum())
        return slopes + self.constants + (self.d is None)

    def unrestricted(self, rank: int) -> Self:
        return replace(self, pattern=identity_pattern(self.n, rank))


class Parameters(NamedTuple):
    d: np.ndarray
    mu: np.ndarray
    """The level. A restricted constant ρ is held as any μ with β′μ = -ρ."""
    beta: np.ndarray
    alpha: np.ndarray
    gamma: np.ndarray
    """Shaped (lag, equation, series)."""
    omega: np.ndarray

    @property
    def pi(self) -> np.ndarray:
        return self.alpha @ self.beta.mT

    @property
    def loadings(self) -> np.ndarray:
        """The matrices by which the terms sum to ε, shaped (term, equation, series)."""
        pi = self.pi[..., None, :, :]
        return np.concatenate([-self.gamma, -pi, np.eye(pi.shape[-1]) + 0 * pi], axis=-3)

    def take(self, which: Any) -> "Parameters":
        return Parameters(*(np.asarray(value)[which] for value in self))

    def chunks(self, cells: int) -> Iterator[tuple[slice, "Parameters"]]:
        """Parts of a batch that fit in memory, where each member needs `cells` numbers."""
        step = max(1, _CHUNK_CELLS // cells)
        for start in range(0, len(self.d), step):
            yield slice(start, start + step), self.take(slice(start, start + step))


def identity_pattern(n: int, rank: int) -> np.ndarray:
    """β = [I; B], with B free."""
    return np.vstack([np.eye(rank), np.full((n - rank, rank), np.nan)])


def difference_weights(d: Any, length: int) -> np.ndarray:
    """The coefficients of Δᵈ on lags 0 to `length - 1`."""
    lag = np.arange(1, length)
    tail = np.cumprod((lag - 1 - np.asarray(d, dtype=float)[..., None]) / lag, axis=-1)
    return np.concatenate([np.ones((*tail.shape[:-1], 1)), tail], axis=-1)


def term_weights(d: Any, lags: int, length: int, depth: int = 1) -> np.ndarray:
    """Each term's filter, shaped (term, lag). The long-run term is L to the power `depth`."""
    return term_mix(lags, depth) @ difference_weights(np.multiply.outer(d, range(lags + 2)), length)


def convolve(weights: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Apply one-sided filters along the last axis."""
    length = series.shape[-1]
    size = fft.next_fast_len(2 * length - 1, real=True)
    return fft.irfft(fft.rfft(weights, size) * fft.rfft(series, size), size)[..., :length]


def _carriers(weights: np.ndarray, d: Any, form: Form) -> np.ndarray:
    """What multiplies -μ in each term, shaped (term, time)."""
    if form.deterministic == "level":
        return np.cumsum(weights, axis=-1)
    carriers = np.zeros_like(weights)
    if form.deterministic == "paper":
        carriers[..., -2, :] = 1
    elif form.deterministic == "restricted":
        carriers[..., -2, :] = 1 - np.cumsum(difference_weights(d, weights.shape[-1]), axis=-1)
    return carriers


def terms(z: np.ndarray, d: Any, mu: np.ndarray, form: Form, depth: int = 1) -> np.ndarray:
    """The terms on the scored rows, shaped (term, series + 1, time).

    The extra series is the carrier: a further shift s of μ subtracts s times it from the others.
    """
    weights = term_weights(d, form.lags, z.shape[-2], depth)
    carriers = _carriers(weights, d, form)[..., None, :]
    values = convolve(weights[..., None, :], z.mT[..., None, :, :])
    values = values - carriers * mu[..., None, :, None]
    carriers = np.broadcast_to(carriers, values[..., :1, :].shape)
    return np.concatenate([values, carriers], axis=-2)[..., form.initial :]


def residuals(z: np.ndarray, theta: Parameters, form: Form) -> np.ndarray:
    """The one-step errors of a batch of parameters, shaped (batch, time, series)."""
    parts = [
        (part.loadings @ terms(z, part.d, part.mu, form)[..., :-1, :]).sum(axis=-3).mT
        for _, part in theta.chunks(4 * (form.lags + 2) * z.size)
    ]
    return np.concatenate(parts)


def extend(history: np.ndarray, shocks: np.ndarray, theta: Parameters, form: Form) -> np.ndarray:
    """The rows that follow `history` under `shocks`, which are shaped (batch, step, series).

    `theta` is a batch of the same size, or of one.
    """
    if len(theta.d) == 1:
        return _extend(history, shocks, theta, form)
    cells = (len(history) + shocks.shape[1]) * (form.n + 3 * form.lags + 6)
    parts = [_extend(history, shocks[rows], part, form) for rows, part in theta.chunks(cells)]
    return np.concatenate(parts)


def _extend(history: np.ndarray, shocks: np.ndarray, theta: Parameters, form: Form) -> np.ndarray:
    known, length = len(history), len(history) + shocks.shape[1]
    weights = term_weights(theta.d, form.lags, length)
    carriers, backward = _carriers(weights, theta.d, form), weights[..., :0:-1].copy()
    loadings = theta.loadings.transpose(0, 1, 3, 2).reshape(len(theta.d), -1, form.n)
    path = np.concatenate([np.broadcast_to(history, (len(shocks), known, form.n)), shocks], axis=1)
    # Only the left side has a lag-zero coefficient, which is one.
    for t in range(known, length):
        past = backward[..., length - 1 - t :] @ path[:, :t]
        past -= carriers[..., t, None] * theta.mu[:, None]
        path[:, t] -= (past.reshape(len(path), 1, -1) @ loadings)[:, 0]
    return path[:, known:]


def impulse_responses(theta: Parameters, form: Form, horizon: int, shock: str) -> np.ndarray:
    """Responses on steps 0 to `horizon`, shaped (batch, step, series, shocked series)."""
    impulses = np.zeros((form.n, len(theta.d), horizon + 1, form.n))
    if shock == "orthogonal":
        impact = np.linalg.cholesky(theta.omega)
    elif shock == "generalised":
        impact = theta.omega / np.sqrt(np.diagonal(theta.omega, 0, -2, -1))[:, None]
    else:
        impact = np.broadcast_to(np.eye(form.n), theta.omega.shape)
    impulses[:, :, 0] = impact.transpose(2, 0, 1)
    plain, nothing = replace(form, deterministic="none"), np.empty((0, form.n))
    return np.stack([extend(nothing, impulse, theta, plain) for impulse in impulses], axis=-1)


def draw_errors(rng: np.random.Generator, omega: np.ndarray, nu: Any, steps: int) -> np.ndarray:
    """Errors shaped (batch, step, series); normal if `nu` is None. More steps extend fewer."""
    normal, mixing = rng.spawn(2)
    errors = normal.standard_normal((steps, *omega.shape[:-1])).swapaxes(0, 1)
    errors = errors @ np.linalg.cholesky(omega).mT
    if nu is None:
        return errors
    return errors / np.sqrt(mixing.chisquare(nu, (steps, len(omega))) / nu).T[..., None]


def growth(theta: Parameters) -> np.ndarray:
    """The factor by which the fastest explosive root grows in a step; 1 if there is none.

    A root u of the polynomial in L is one in the ordinary lag at 1 - (1 - u)^(1/d), provided that
    1 - u lies within an angle of dπ/2 (Johansen, 2008).
    """
    count, lags, n, _ = theta.gamma.shape
    steps = np.concatenate([-np.eye(n) - theta.pi[:, None], theta.gamma], axis=1)
    steps = np.diff(steps, axis=1, append=0)
    companion = np.tile(np.eye(n * (lags + 1), k=-n), (count, 1, 1))
    companion[:, :n] = steps.transpose(0, 2, 1, 3).reshape(count, n, -1)
    d = theta.d[:, None]
    with np.errstate(all="ignore"):
        gap = 1 - 1 / np.linalg.eigvals(companion).astype(complex)
        inside = (np.abs(np.angle(gap)) < d * np.pi / 2) & (np.abs(gap) > 1e-7)
        rates = np.where(inside, 1 / np.abs(1 - gap ** (1 / d)), 1)
    return np.maximum(np.nan_to_num(rates, nan=1).max(axis=1), 1)
