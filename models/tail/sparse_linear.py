"""Spike-and-slab linear quantile regression at a fixed scale, for more columns than rows.

    y = a + Xβ + asymmetric Laplace noise,   β_j = 0 or Student slab,   at most `most` non-zero

The set of terms has a beta-binomial prior, cut off at the cap. It is held as `most` slots, each
empty or holding a column. Given the noise's mixing variables the model is Gaussian, so each slot is
redrawn among "empty" and every free column at once, with all coefficients integrated out. That one
Gibbs step adds, deletes and swaps, so the chain passes freely between correlated columns. A sweep
costs O(npk) for k terms: no p × p matrix is formed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np

from ...inference.backtest import pinball_loss
from ...inference.engines import Advance
from ...inference.quantile_lasso import QuantileLasso
from ...inference.quantile_solver import cholesky, hall_sheather
from .quantile.gibbs import mixing_variable

_FOLDS = 5


@dataclass(frozen=True, eq=False)
class SparseLinear:
    """One posterior. `x` has no intercept; it and `y` should be standardised."""

    x: np.ndarray
    y: np.ndarray
    tau: float
    scale: float
    """The fixed scale of the noise, such as `working_scale` gives."""
    most: int
    prior_out: float
    prior_in: float = 1.0
    """The share of columns included is Beta(prior_in, prior_out)."""
    slab_scale: Any = 0.5
    """One number, or one for each column."""
    slab_nu: float = 1.0
    intercept_sd: float = 10.0

    def chain(
        self, start: np.ndarray | None = None, thin: int = 1
    ) -> Callable[[np.random.Generator], Advance]:
        """The `start` of `run_chains`, which yields `intercept` and `beta`.

        Chains begin at the slopes `start`, cut to the cap; by default each at its own random set.
        """
        count, width = self.x.shape
        x = np.column_stack([self.x, np.ones(count)]).astype(float, order="C")
        slab = np.full(width, self.slab_scale, dtype=float)
        numbers = self.tau, self.scale, self.prior_in, self.prior_out, self.slab_nu
        law = _Law(
            x, np.array(self.y, dtype=float), slab, *map(float, (*numbers, self.intercept_sd))
        )
        most = min(self.most, width)

        def begin(rng: np.random.Generator) -> Advance:
            slots, beta = np.full(most + 1, -1), np.zeros(width + 1)
            if start is None:
                chosen = rng.choice(width, rng.integers(most + 1), replace=False)
                beta[chosen] = rng.standard_normal(chosen.size) / np.sqrt(max(chosen.size, 1))
            else:
                chosen = np.argsort(-np.abs(start))[: min(most, np.count_nonzero(start))]
                beta[chosen] = start[chosen]
            slots[0], slots[1 : chosen.size + 1] = width, chosen
            beta[-1] = np.quantile(law.y - x @ beta, self.tau)

            def advance(sweeps: int, tuning: bool) -> dict[str, np.ndarray]:
                path = np.empty((sweeps, width + 1))
                _sample(rng, law, slots, beta, thin, path)
                return {"intercept": path[:, -1], "beta": path[:, :-1]}

            return advance

        return begin


def working_scale(x: np.ndarray, y: np.ndarray, tau: float, most: int) -> float:
    """τ(1 − τ)/f(0), at which the posterior is as wide as the sampling distribution.

    The density f is that of out-of-fold residuals, from the best of a path of quantile lassos on
    standardised `x`. Folds are consecutive stretches of rows.
    """
    count, width = x.shape
    design, factors = np.column_stack([np.ones(count), x]), np.r_[0.0, np.ones(width)]
    lambdas = np.sqrt(2 * np.log(2 * width) * tau * (1 - tau) * count) * np.geomspace(1.2, 0.05, 12)
    folds, held_out = np.arange(count) * _FOLDS // count, np.empty((len(lambdas), count))
    for fold in range(_FOLDS):
        out = folds == fold
        path = QuantileLasso(design[~out], y[~out], tau).path(lambdas, factors, most + 1)
        if not len(path):
            path = np.r_[np.quantile(y[~out], tau), np.zeros(width)][None]
        path = path[np.minimum(np.arange(len(lambdas)), len(path) - 1)]
        held_out[:, out] = y[out] - path @ design[out].T
    losses = pinball_loss(held_out, tau).mean(axis=1)
    step = hall_sheather(tau, count)
    low, high = np.quantile(held_out[losses.argmin()], [tau - step, tau + step])
    # The mean loss is the scale's own best fit, and a floor against a chance cluster of residuals.
    return float(max(tau * (1 - tau) * (high - low) / (2 * step), losses.min(), 1e-6))


class _Law(NamedTuple):
    x: np.ndarray
    """With the intercept as its last column."""
    y: np.ndarray
    slab_scale: np.ndarray
    tau: float
    scale: float
    prior_in: float
    prior_out: float
    slab_nu: float
    intercept_sd: float


class _Regression(NamedTuple):
    """The Gaussian regression on the slots' columns. Rows of empty slots are zero."""

    covariance: np.ndarray
    mean: np.ndarray
    cross: np.ndarray
    """Each slot's weighted products with all columns."""
    slopes: np.ndarray
    """The regression of every column on the slots."""
    spread: np.ndarray
    """Each column's weighted square, given the slots."""
    pull: np.ndarray
    """Each column's weighted product with the response, given the slots."""


@numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _add(target: np.ndarray, amount: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += amount * source[i]


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _enter(
    r: _Regression, x: np.ndarray, weight: np.ndarray, s: int, j: int, precision: float
) -> None:
    """Put column j into the empty slot s."""
    cross, own, link = r.cross[s], r.slopes[s], r.slopes[:, j].copy()
    pivot = max(r.spread[j], 0.0) + precision
    cross.fill(0)
    for i in range(len(x)):
        _add(cross, weight[i] * x[i, j], x[i])
    _add(own, 1 / pivot, cross)
    for t in range(len(link)):
        if link[t]:
            _add(own, -link[t] / pivot, r.cross[t])
    mean, link[s] = r.pull[j] / pivot, -1.0
    for t in range(len(link)):
        if link[t]:
            _add(r.covariance[t], link[t] / pivot, link)
            r.mean[t] -= link[t] * mean
            if t != s:
                _add(r.slopes[t], -link[t], own)
    for c in range(len(own)):
        r.spread[c] -= pivot * own[c] ** 2
        r.pull[c] -= pivot * own[c] * mean


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _leave(r: _Regression, s: int) -> None:
    """Empty slot s."""
    link, own, mean = r.covariance[s].copy(), r.slopes[s].copy(), r.mean[s]
    for c in range(len(own)):
        r.spread[c] += own[c] ** 2 / link[s]
        r.pull[c] += own[c] * mean / link[s]
    for t in range(len(link)):
        if link[t]:
            _add(r.covariance[t], -link[t] / link[s], link)
            _add(r.slopes[t], -link[t] / link[s], own)
            r.mean[t] -= link[t] / link[s] * mean
        r.covariance[t, s] = 0.0
    r.covariance[s].fill(0)
    r.slopes[s].fill(0)
    r.mean[s] = 0.0


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _odds(
    r: _Regression, slots: np.ndarray, s: int, precision: np.ndarray, odds: np.ndarray
) -> float:
    """Fill `odds` with each column's Bayes factor for slot s, and return the unit they are in."""
    variance = 1 / r.covariance[s, s] if slots[s] >= 0 else 0.0
    own, pivots = r.slopes[s], np.empty(len(odds))
    for j in range(len(odds)):
        pivots[j] = max(r.spread[j] + variance * own[j] ** 2, 0.0) + precision[j]
        odds[j] = 0.5 * (r.pull[j] + variance * own[j] * r.mean[s]) ** 2 / pivots[j]
    for t in range(1, len(slots)):
        if t != s and slots[t] >= 0:
            odds[slots[t]] = -np.inf
    top = 0.0
    for j in range(len(odds)):
        top = max(top, odds[j])
    for j in range(len(odds)):
        odds[j] = np.exp(odds[j] - top) * np.sqrt(precision[j] / pivots[j])
    return np.exp(-top)


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _redraw_slots(
    rng: np.random.Generator,
    law: _Law,
    r: _Regression,
    slots: np.ndarray,
    weight: np.ndarray,
    precision: np.ndarray,
) -> None:
    width, most = len(precision), len(slots) - 1
    odds, size, known, unit, total = np.empty(width), -1, False, 0.0, 0.0
    for j in slots:
        size += j >= 0
    for s in range(1, most + 1):
        old = slots[s]
        if old >= 0 or not known:  # Empty slots share their odds until something changes.
            unit = _odds(r, slots, s, precision, odds)
            total = odds.sum()
        size -= old >= 0
        # The last factor allows for the ways in which a set can be laid out in the slots.
        empty = unit * (law.prior_out + width - 1 - size) / (law.prior_in + size) * (most - size)
        point, new = rng.random() * (total + empty), -1
        if point < total:
            for j in range(width):
                if odds[j] > 0 and point >= 0:
                    new, point = j, point - odds[j]
        if new != old:
            if old >= 0:
                _leave(r, s)
            if new >= 0:
                _enter(r, law.x, weight, s, new, precision[new])
        slots[s], known = new, new < 0
        size += new >= 0


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _shift(rng: np.random.Generator, law: _Law, beta: np.ndarray, residual: np.ndarray) -> None:
    """Metropolis steps on the intercept under the loss itself, which the mixing variables slow."""
    reach = 2.4 * law.scale / np.sqrt(len(residual) * law.tau * (1 - law.tau))
    for _ in range(3):
        step = reach * rng.standard_normal()
        cost = step * (beta[-1] + step / 2) / law.intercept_sd**2
        for u in residual:
            cost += (max(step - u, 0.0) - max(-u, 0.0) - law.tau * step) / law.scale
        if rng.standard_exponential() > cost:
            beta[-1] += step
            for i in range(len(residual)):
                residual[i] -= step


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _sample(
    rng: np.random.Generator,
    law: _Law,
    slots: np.ndarray,
    beta: np.ndarray,
    thin: int,
    path: np.ndarray,
) -> None:
    x, tau, nu = law.x, law.tau, law.slab_nu
    (n, p), k = x.shape, len(slots)
    r = _Regression(
        np.zeros((k, k)), np.zeros(k), np.zeros((k, p)), np.zeros((k, p)), np.zeros(p), np.zeros(p)
    )
    weight, residual, precision, squares = np.empty(n), np.empty(n), np.empty(p - 1), x * x
    drift, variance = (1 - 2 * tau) / (tau * (1 - tau)), 2 * law.scale / (tau * (1 - tau))
    for sweep in range(thin * len(path)):
        for i in range(n):
            residual[i] = law.y[i]
            for j in slots:
                if j >= 0:
                    residual[i] -= x[i, j] * beta[j]
        _shift(rng, law, beta, residual)
        r.covariance.fill(0)
        r.slopes.fill(0)
        for vector in (r.mean, r.spread, r.pull):
            vector.fill(0)
        for i in range(n):
            v = mixing_variable(rng, residual[i], tau, law.scale)
            weight[i] = 1 / (variance * v)
            _add(r.spread, weight[i], squares[i])
            _add(r.pull, weight[i] * (law.y[i] - drift * v), x[i])
        for j in range(p - 1):
            freedom = nu + (beta[j] != 0)
            chi2 = (
                rng.standard_normal() ** 2 if freedom == 1 else 2 * rng.standard_gamma(freedom / 2)
            )
            precision[j] = max(chi2, 1e-100) / (nu * law.slab_scale[j] ** 2 + beta[j] ** 2)
        for s in range(k):
            if slots[s] >= 0:
                _enter(
                    r, x, weight, s, slots[s], precision[slots[s]] if s else law.intercept_sd**-2
                )
        _redraw_slots(rng, law, r, slots, weight, precision)

        used = np.nonzero(slots >= 0)[0]
        root, noise = np.empty((used.size, used.size)), np.empty(used.size)
        for a in range(used.size):
            noise[a] = rng.standard_normal()
            for b in range(a + 1):
                root[a, b] = r.covariance[used[a], used[b]]
        cholesky(root)
        beta.fill(0)
        for a in range(used.size):
            beta[slots[used[a]]] = r.mean[used[a]]
            for b in range(a + 1):
                beta[slots[used[a]]] += root[a, b] * noise[b]
        for j in range(p):
            path[sweep // thin, j] = beta[j]
