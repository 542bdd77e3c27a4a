"""Bandwidths for the link: a plug-in with a nearest-neighbour floor, or cross-validation."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from ....inference.local_linear import kernel_weights, weighted_lines
from ....inference.losses import Loss

_MOST_POINTS = 100
"""Sums over the rows of a long sample are taken at this many of them."""


class Bandwidth(NamedTuple):
    """At each point, `scale` times the larger of `fixed` and half the reach of its neighbours."""

    fixed: float
    """In standard deviations of the index."""
    neighbours: int
    scale: float = 1.0

    def at(self, u: np.ndarray, points: np.ndarray) -> np.ndarray:
        rank = min(self.neighbours, len(u) - 1)
        reach = np.partition(np.abs(u - points[:, None]), rank, axis=1)[:, rank]
        return np.asarray(self.scale * np.maximum(reach / 2, max(self.fixed, 1e-3) * u.std()))


def spread_rows(u: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` rows, evenly spaced in the order of `u`, with both ends."""
    ranks = np.linspace(0, len(u) - 1, min(most, len(u))).round().astype(int)
    return np.argsort(u, kind="stable")[ranks]


def quantile_factor(tau: float) -> float:
    """From the best bandwidth for a mean to that for a quantile (Yu and Jones, 1998)."""
    return float((tau * (1 - tau) * 2 * np.pi * np.exp(special.ndtri(tau) ** 2)) ** 0.2)


def fewest_neighbours(tau: float) -> int:
    """Enough for a line, and for one row beyond the quantile."""
    return max(8, round(1 / min(tau, 1 - tau)))


def plug_in(u: np.ndarray, y: np.ndarray) -> float:
    """The direct plug-in for a local linear mean (Ruppert, Sheather and Wand, 1995).

    As in R's `dpill`, 1% of the rows are trimmed from each end. It is at most the range of `u`.
    """
    order, cut = np.argsort(u, kind="stable"), len(u) // 100
    u, y = (values[order[cut : len(u) - cut]] for values in (u, y))
    n, span = len(u), float(np.ptp(u))
    if n < 12 or len(np.unique(u)) < 8:
        return span
    u = (u - u[0]) / span
    blocks = np.arange(1, max(min(n // 20, 5), 1) + 1)
    squares, theta24 = np.array([_quartics(u, y, int(count)) for count in blocks]).T
    if not squares[-1] > 1e-20 * n * y.var():
        return 0.0
    best = np.argmin(squares * (n - 5 * blocks[-1]) / squares[-1] + 10 * blocks)
    variance, theta = squares[best] / (n - 5 * blocks[best]), theta24[best]
    pilot = ((3 / 8 if theta < 0 else 15 / 16) / np.sqrt(np.pi) * variance / abs(theta) / n) ** (
        1 / 7
    )
    rows = spread_rows(u, _MOST_POINTS)
    inner = rows[(u[rows] > 0.05) & (u[rows] < 0.95)]
    theta22 = np.sum((2 * _smoother(u, u[inner], pilot, 3)[:, 2] @ y) ** 2) / len(rows)
    if not theta22 > 0:
        return span
    constant = (4 * (0.5 + 2 * np.sqrt(2) - 4 / 3 * np.sqrt(3)) / np.sqrt(2 * np.pi)) ** (1 / 9)
    hat = _smoother(u, u[rows], constant * (variance / theta22 / n) ** (2 / 9), 1)[:, 0]
    freedom = len(rows) - 2 * hat[np.arange(len(rows)), rows].sum() + np.sum(hat**2)
    variance = np.sum((y[rows] - hat @ y) ** 2) / max(freedom, 1)
    return float(span * min(variance / (2 * np.sqrt(np.pi) * theta22 * n), 1) ** 0.2)


def _quartics(u: np.ndarray, y: np.ndarray, count: int) -> tuple[float, float]:
    """The residual sum of squares of blockwise quartics, and their mean of g''·g''''."""
    squares = product = 0.0
    edges = np.r_[np.arange(count) * (len(u) // count), len(u)]
    for first, last in pairwise(edges):
        v = u[first:last] - u[first:last].mean()
        powers = np.vander(v, 5, increasing=True)
        c = np.linalg.lstsq(powers, y[first:last])[0]
        squares += np.sum((y[first:last] - powers @ c) ** 2)
        product += np.sum(2 * c[2] + 6 * c[3] * v + 12 * c[4] * v**2) * 24 * c[4]
    return squares, product / len(u) or 1e-300


def _smoother(u: np.ndarray, points: np.ndarray, width: float, degree: int) -> np.ndarray:
    """For each point, the map from y to the coefficients of its local polynomial."""
    gaps = u - points[:, None]
    powers = np.vander(gaps.ravel(), degree + 1, increasing=True).reshape(*gaps.shape, degree + 1)
    weighted = powers.mT * kernel_weights(u, points, width)[:, None]
    return np.asarray(np.linalg.solve(weighted @ powers + 1e-14 * np.eye(degree + 1), weighted))


def cross_validated(u: np.ndarray, y: np.ndarray, loss: Loss, fewest: int) -> int:
    """The number of neighbours with the least leave-one-out loss, among five."""
    counts = np.unique(np.geomspace(min(fewest, len(u) // 2), len(u) - 1, 5).round().astype(int))
    rows, losses = spread_rows(u, _MOST_POINTS), []
    for count in counts:
        weights = kernel_weights(u, u[rows], Bandwidth(0.0, count).at(u, u[rows]))
        weights[np.arange(len(rows)), rows] = 0
        weights /= weights.sum(axis=1, keepdims=True)
        losses.append(loss(y[rows] - weighted_lines(u, y, u[rows], weights, loss)[0]).sum())
    return int(counts[np.flatnonzero(losses <= min(losses) * (1 + 1e-9))[-1]])
