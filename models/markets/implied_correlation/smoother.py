"""The paper's factor model (3.2): local linear smoothing on the unit square, and daily scores.

Points come sorted by day. `u` has a row for each: transformed moneyness, and then maturity.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator

from ....datasets.errors import InputError
from ....inference.components import covariance_components
from ....inference.kernels import QUARTIC
from ....inference.threads import thread_map

type Bandwidth = tuple[float, float]

BANDWIDTH = (0.12, 0.17)
MOST_FACTORS = 6
GRID = np.linspace(0, 1, 15)
NODES = np.array(list(product(GRID, GRID)))
_TRAPEZOID = np.r_[0.5, np.ones(len(GRID) - 2), 0.5] / (len(GRID) - 1)
QUADRATURE = np.kron(_TRAPEZOID, _TRAPEZOID)
PAIR_RIDGE = 1e-3
"""Pairs from one expiry have equal maturities, which leaves two of the slopes collinear."""
_CANDIDATES = (0.08, 0.12, 0.17, 0.25, 0.35)
_PILOT = (0.2, 0.2)


def _kernel_powers(x: np.ndarray, h: float) -> np.ndarray:
    """K(d), K(d) d and K(d) d² for the distances d to the grid, as (power, point, node)."""
    d = (x[:, None] - GRID) / h
    weight = QUARTIC.density(d)
    return np.array([weight, weight * d, weight * d * d])


def _intercept(normal: np.ndarray, right: np.ndarray, ridge: float) -> np.ndarray:
    """Solve each window's normal equations. An empty window gives zero."""
    mass, slopes = np.maximum(normal[..., :1, :1], 0), np.arange(right.shape[-1]) > 0
    normal = normal + ridge * mass * np.diag(slopes) + 1e-12 * mass.mean() * np.eye(len(slopes))
    return np.asarray(np.linalg.solve(normal, right[..., None])[..., 0, 0])


def smooth_mean(u: np.ndarray, y: np.ndarray, h: Bandwidth) -> np.ndarray:
    """(3.5) at the grid's nodes."""
    across, along = _kernel_powers(u[:, 0], h[0]), _kernel_powers(u[:, 1], h[1])
    terms, centred = [(0, 0), (1, 0), (0, 1)], (y - y.mean())[:, None]
    normal = np.array([[across[p + r].T @ along[q + s] for r, s in terms] for p, q in terms])
    right = np.array([across[p].T @ (centred * along[q]) for p, q in terms])
    return y.mean() + _intercept(normal.reshape(3, 3, -1).T, right.reshape(3, -1).T, 1e-10)


def _summing(groups: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


def smooth_covariance(
    day: np.ndarray, u: np.ndarray, residual: np.ndarray, h: Bandwidth
) -> np.ndarray:
    """(3.6) for the products of different points' residuals on the same day, node by node.

    A sum over such pairs is a product of daily sums, less each point's product with itself. The
    kernel is a product too, so points of one maturity are summed first.
    """
    size, upper = len(GRID), np.triu_indices(len(NODES))
    maturities, which = np.unique(u[:, 1].round(3), return_inverse=True)
    strings, string = np.unique(day * len(maturities) + which, return_inverse=True)
    across, along = _kernel_powers(u[:, 0], h[0]), _kernel_powers(maturities, h[1])
    # Five kinds of weight across strikes: the three powers, then the first two times the residual.
    kinds = np.hstack([*across, *(across[:2] * residual[:, None])])
    by_string = (_summing(string) @ kinds).reshape(len(strings), 5, size)
    rows = pd.Series(which).groupby(which).indices.values()
    selves = np.array([kinds[some].T @ kinds[some] for some in rows]).reshape(-1, 5, size, 5, size)
    string_day, string_maturity = np.divmod(strings, len(maturities))

    @cache
    def daily(kind: int, power: int) -> np.ndarray:
        outer = by_string[:, kind, :, None] * along[power, string_maturity, None, :]
        return np.asarray(_summing(string_day) @ outer.reshape(len(strings), -1))

    @cache
    def moment(p: int, q: int, r: int, s: int) -> np.ndarray:
        own = np.tensordot(selves[:, p, :, r], along[q, :, :, None] * along[s, :, None, :], (0, 0))
        pairs = daily(p, q).T @ daily(r, s) - own.swapaxes(1, 2).reshape(size**2, -1)
        return np.asarray(pairs[upper])

    terms = np.eye(5, dtype=int)[:, 1:]
    normal = np.array([[moment(*(a + b)) for b in terms] for a in terms])
    right = np.array([moment(*(a + np.array([3, 0, 3, 0]))) for a in terms])
    covariance = np.empty((size**2, size**2))
    covariance[upper] = covariance.T[upper] = _intercept(normal.T, right.T, PAIR_RIDGE)
    return covariance


def between_nodes(values: np.ndarray, u: np.ndarray) -> np.ndarray:
    square = values.reshape(len(GRID), len(GRID), *values.shape[1:])
    return np.asarray(RegularGridInterpolator((GRID, GRID), square)(u))


def day_slices(day: np.ndarray, days: int) -> list[slice]:
    ends = np.searchsorted(day, np.arange(days + 1))
    return [slice(*ends[t : t + 2]) for t in range(days)]


@dataclass(frozen=True, eq=False)
class Factors:
    surfaces: np.ndarray
    """m₀ … m_L at the nodes, as columns."""
    shares: np.ndarray
    """Each positive eigenvalue's share of their sum."""
    bandwidth: Bandwidth
    scores: np.ndarray
    precision: np.ndarray
    """Each day's M′M, from which the scores' standard errors follow."""
    residual: np.ndarray

    def fitted(self, u: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The surface at `u` for each row of `scores`, as (row, point)."""
        at = between_nodes(self.surfaces, u)
        return np.asarray(at[:, 0] + scores @ at[:, 1:].T)


def fit_factors(
    day: np.ndarray, u: np.ndarray, y: np.ndarray, days: int, until: int, count: float, h: Bandwidth
) -> Factors:
    """Surfaces from the days before `until`, and scores on all `days`.

    `count` is the number of factors, or the share of variance that they must explain.
    """
    past = day < until
    # A window must reach across the widest gap in the design, as between fixed maturities.
    gaps = [1.05 * np.diff(np.unique(x)).max() for x in u[past].T]
    h, pair_h = (tuple(np.maximum(np.multiply(h, k), gaps).tolist()) for k in (1, 1.5))
    mean = smooth_mean(u[past], y[past], h)
    centred = y - between_nodes(mean, u)
    covariance = smooth_covariance(day[past], u[past], centred[past], pair_h)
    found = covariance_components(covariance, QUADRATURE)
    count = min(found.count(count), MOST_FACTORS) if count < 1 else int(count)
    if count > len(found.variances):
        raise InputError(f"The surface moves in fewer than {count} ways. Ask for fewer factors.")
    functions = found.functions[:, :count]
    loadings, ridge = between_nodes(functions, u), 0.01 * np.eye(count)
    scores, precision = np.zeros((days, count)), np.empty((days, count, count))
    for t, rows in enumerate(day_slices(day, days)):
        # The ridge pulls toward yesterday, so what a thin day cannot show stays as it was.
        precision[t] = loadings[rows].T @ loadings[rows] + ridge
        pull = loadings[rows].T @ centred[rows] + ridge @ scores[t - 1]
        scores[t] = np.linalg.solve(precision[t], pull)
    residual = centred - (loadings * scores[day]).sum(axis=1)
    return Factors(np.column_stack([mean, functions]), found.shares, h, scores, precision, residual)


def bandwidth_criterion(
    day: np.ndarray, u: np.ndarray, y: np.ndarray, until: int, count: float
) -> pd.Series:
    """(B.1) on the days before `until`, for each pair of candidate bandwidths."""
    day, u, y = day[day < until], u[day < until], y[day < until]
    slices, sizes = day_slices(day, until), np.bincount(day)[day]

    def density(h: Bandwidth) -> np.ndarray:
        scaled = (u / h).T
        kernels = (QUARTIC.density(scaled[:, None, x] - scaled[:, x, None]) for x in slices)
        return np.concatenate([(k[0] * k[1]).sum(axis=1) for k in kernels]) / (sizes * h[0] * h[1])

    weight, seen = 1 / (density(_PILOT) * sizes), len(np.unique(day))

    def criterion(h: Bandwidth) -> float:
        found = fit_factors(day, u, y, until, until, count, h)
        peak = QUARTIC.density(np.zeros(2)).prod() / np.prod(found.bandwidth)
        penalty = np.exp(2 * peak / (seen * sizes * density(found.bandwidth)))
        return float(np.sum(found.residual**2 * weight * penalty) / seen)

    pairs = list(product(_CANDIDATES, _CANDIDATES))
    index = pd.MultiIndex.from_tuples(pairs, names=["moneyness", "maturity"])
    return pd.Series(thread_map(criterion, pairs, title="Bandwidths"), index, name="criterion")
