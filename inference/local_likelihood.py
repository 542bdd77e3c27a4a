"""Local polynomial fits of a quasi-likelihood, at many points at once.

Each point sees only the rows within the kernel's reach, so time and memory grow linearly in the
rows. Polynomials are in u = (x - point) / bandwidth: coefficient 0 is the curve, and coefficient 1
over the bandwidth is its slope.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .families import BINOMIAL, GAUSSIAN, Family
from .kernels import Kernel

_BLOCK_CELLS = 250_000
_KEPT_CELLS = 2_000_000
_MOST_STEPS = 30


class Windows(NamedTuple):
    """The neighbours of some points, padded with zero weights to one width."""

    points: slice
    rows: np.ndarray
    """(points, width): positions in `x`."""
    weights: np.ndarray
    powers: np.ndarray
    """(points, width, degree + 1): 1, u, u², ..."""

    def take(self, values: Any) -> Any:
        """A value for each row of the data, or one for all, laid out as `rows`."""
        return values[self.rows] if np.ndim(values) else values

    def polynomial(self, coefficients: np.ndarray) -> np.ndarray:
        """Each point's polynomial at its neighbours, from the coefficients of all the points."""
        return np.asarray((self.powers @ coefficients[self.points, :, None])[..., 0])

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """X′WX for each point."""
        return np.asarray((self.powers * weights[..., None]).mT @ self.powers)


class LocalFit(NamedTuple):
    coefficients: np.ndarray
    """(points, degree + 1)."""
    settled: np.ndarray
    """False where the window is empty, or has no finite maximum, as when it holds one class."""


class LocalLikelihood:
    """Kernel windows around `points`, for any number of fits.

    A row's weight is K(u). With `unit_rows`, each row's weights are scaled to sum to one over the
    points, which corrects for the boundary and turns integrals over the points into sums.
    """

    def __init__(
        self,
        x: np.ndarray,
        points: np.ndarray,
        bandwidth: float,
        kernel: Kernel,
        *,
        degree: int = 1,
        unit_rows: bool = False,
    ) -> None:
        self.x, self.points, self.bandwidth = x, points, bandwidth
        self.kernel, self.degree = kernel, degree
        self._order = np.argsort(x, kind="stable")
        reach = kernel.reach * bandwidth
        self._first = np.searchsorted(x[self._order], points - reach, "right")
        self._counts = np.searchsorted(x[self._order], points + reach, "left") - self._first
        self._totals: np.ndarray | None = None
        self._kept: list[Windows] = []
        if unit_rows:
            totals = sum(
                np.bincount(w.rows.ravel(), w.weights.ravel(), len(x)) for w in self.windows()
            )
            self._totals = np.where(totals, totals, 1)
        if len(points) * self._counts.max() <= _KEPT_CELLS:
            self._kept = list(self.windows())

    def windows(self) -> Iterable[Windows]:
        """The windows of all the points, in blocks of bounded size."""
        size = max(_BLOCK_CELLS // max(int(self._counts.max()), 1), 1)
        blocks = (slice(first, first + size) for first in range(0, len(self.points), size))
        return self._kept or map(self._block, blocks)

    def _block(self, some: slice) -> Windows:
        steps = np.arange(max(self._counts[some].max(), 1))
        inside = steps < self._counts[some, None]
        rows = self._order.take(self._first[some, None] + steps * inside, mode="clip")
        u = (self.x[rows] - self.points[some, None]) / self.bandwidth * inside
        weights = self.kernel.density(u) * inside
        if self._totals is not None:
            weights /= self._totals[rows]
        powers = np.vander(u.ravel(), self.degree + 1, increasing=True)
        return Windows(some, rows, weights, powers.reshape(*u.shape, -1))

    def fit(
        self,
        y: np.ndarray,
        family: Family,
        *,
        offset: Any = 0.0,
        weights: Any = 1.0,
        start: np.ndarray | None = None,
    ) -> LocalFit:
        """Fisher scoring with halved steps, from `start` or from the best constant."""
        coefficients = np.zeros((len(self.points), self.degree + 1))
        if start is not None:
            coefficients[:] = start
        else:
            level = family.link(np.average(y, weights=np.broadcast_to(weights, len(y))))
            coefficients[:, 0] = np.nan_to_num(level, posinf=0, neginf=0) - np.mean(offset)
        settled = np.empty(len(self.points), dtype=bool)
        for w in self.windows():
            data = w.powers, w.take(y), w.weights * w.take(weights)
            shift = np.broadcast_to(w.take(offset), w.rows.shape)
            settled[w.points] = _climb(family, *data, shift, coefficients[w.points])
        return LocalFit(coefficients, settled)

    def covariance(
        self,
        y: np.ndarray,
        family: Family,
        coefficients: np.ndarray,
        *,
        offset: Any = 0.0,
        weights: Any = 1.0,
        dispersion: float | None = None,
    ) -> np.ndarray:
        """Each point's sandwich: from the family given a `dispersion`, or else from residuals."""
        found = np.empty((len(self.points), self.degree + 1, self.degree + 1))
        for w in self.windows():
            size = w.take(weights)
            eta = w.polynomial(coefficients) + w.take(offset)
            score, curvature = family.working(w.take(y), eta)
            noise = (size * score) ** 2 if dispersion is None else dispersion * size * curvature
            bread = np.linalg.pinv(w.gram(w.weights * size * curvature), 1e-13, hermitian=True)
            found[w.points] = bread @ w.gram(w.weights**2 * noise) @ bread
        return found


def _climb(
    family: Family,
    powers: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    offset: np.ndarray,
    beta: np.ndarray,
) -> np.ndarray:
    """Move `beta` to each window's maximum, and say which got there."""
    settled, active = np.zeros(len(beta), dtype=bool), np.arange(len(beta))
    filled = weights.any(axis=1)
    eta = (powers @ beta[..., None])[..., 0] + offset
    value = (weights * family.quasi(y, eta)).sum(axis=1)
    for _ in range(_MOST_STEPS):
        score, curvature = family.working(y, eta)
        information = (powers * (weights * curvature)[..., None]).mT @ powers
        # A trace of ridge leaves alone what a sparse window cannot tell.
        ridge = 1e-13 * information[:, :1, :1] + 1e-300
        gradient = powers.mT @ (weights * score)[..., None]
        step = np.linalg.solve(information + ridge * np.eye(beta.shape[1]), gradient)
        change = (powers @ step)[..., 0]
        size = np.abs(change * (weights > 0)).max(axis=1)
        if family == GAUSSIAN:
            beta += step[..., 0]
            return np.asarray(filled)
        length = 5 / np.maximum(size, 5)
        for _ in range(40):
            trial = (weights * family.quasi(y, eta + length[:, None] * change)).sum(axis=1)
            if not (worse := ~(trial >= value - 1e-12 * np.abs(value))).any():
                break
            length[worse] /= 2
        beta[active] += length[:, None] * step[..., 0]
        eta, value = eta + length[:, None] * change, trial
        done = size < 1e-6
        # Far out on the logit scale, steps vanish by rounding and not at a maximum.
        flat = (family == BINOMIAL) & (information[:, 0, 0] < 1e-12 * weights.sum(axis=1))
        settled[active[done & ~flat]] = True
        if done.all():
            break
        if done.any():
            active, powers, y, weights, eta, value = (
                array[~done] for array in (active, powers, y, weights, eta, value)
            )
    return np.asarray(settled & filled)
