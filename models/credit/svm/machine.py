"""The support vector machine: preprocessing, kernel features and a Newton solver.

It minimises ½‖β‖² + (C/n) Σ c_i max(0, 1 − y_i f_i), with f = b + φ(x)'β. The features φ are the
inputs themselves (linear), or Nyström features of the kernel exp(−‖x − x'‖² / 2r²).
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from ....datasets.sizes import chunks
from ....inference.families import fit_logit

WIDTH = 0.1
"""The hinge's corner is rounded over this range of the margin."""


class Scaler(NamedTuple):
    """Clip at Tukey's fences, subtract the median, and divide by the clipped values' sd."""

    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def learn(cls, x: np.ndarray) -> Self:
        least, q1, median, q3, most = np.quantile(x, [0, 0.25, 0.5, 0.75, 1], axis=0)
        # Fences would clip a column with no IQR to a constant, so it keeps its training range.
        fenced = (q3 > q1) & ~(pairs := two_valued(x))
        low = np.where(fenced, q1 - 1.5 * (q3 - q1), least)
        high = np.where(fenced, q3 + 1.5 * (q3 - q1), most)
        # Dividing an indicator by its sd would let a rare level swamp every distance.
        scale = np.where(pairs, (most - least) / 2, np.clip(x, low, high).std(axis=0))
        return cls(low, high, median, np.where(most > least, scale, 1.0))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.asarray((np.clip(x, self.low, self.high) - self.centre) / self.scale)


def two_valued(x: np.ndarray) -> np.ndarray:
    return np.asarray(((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0))


class Features(NamedTuple):
    """A column of ones, then φ(z). Without landmarks, φ(z) = z."""

    landmarks: Any = None
    r: Any = None
    projection: Any = None

    @classmethod
    def gaussian(cls, landmarks: np.ndarray, r: float) -> Self:
        values, vectors = np.linalg.eigh(_kernel(landmarks, landmarks, r))
        kept = values > 1e-10 * values[-1]
        return cls(landmarks, r, vectors[:, kept] / np.sqrt(values[kept]))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        if self.landmarks is None:
            return np.column_stack([np.ones(len(z)), z])
        found = np.ones((len(z), 1 + self.projection.shape[1]))
        for rows in chunks(len(z), 4096):
            found[rows, 1:] = _kernel(z[rows], self.landmarks, self.r) @ self.projection
        return found


def _kernel(left: np.ndarray, right: np.ndarray, r: float) -> np.ndarray:
    # The cap keeps out subnormal numbers, whose arithmetic is very slow.
    return np.asarray(np.exp(-np.minimum(cdist(left, right, "sqeuclidean") / (2 * r**2), 60)))


def pick_landmarks(z: np.ndarray, y: np.ndarray, count: int) -> np.ndarray:
    """Distinct rows, half from each class as far as each has enough."""
    rng = np.random.default_rng(0)
    rare, common = sorted((np.unique(z[y == label], axis=0) for label in (1, 0)), key=len)
    rare = rng.permutation(rare)[: count // 2]
    return np.vstack([rare, rng.permutation(common)[: count - len(rare)]])


def row_costs(y: np.ndarray, balanced: bool, weights: np.ndarray | None = None) -> np.ndarray:
    """Each row's share of C. They sum to one, and to a half in each class if `balanced`."""
    weights = np.ones(len(y)) if weights is None else weights
    if not balanced:
        return np.asarray(weights / weights.sum())
    return np.asarray(weights / (2 * np.where(y == 1, weights @ y, weights @ (1 - y))))


class Solution(NamedTuple):
    coefficients: np.ndarray
    converged: bool


def solve_hinge(
    x: np.ndarray,
    y: np.ndarray,
    cost: np.ndarray,
    start: np.ndarray | None = None,
    *,
    width: float = WIDTH,
    tolerance: float = 1e-10,
) -> Solution:
    """Minimise ½‖β‖² + Σ cost·hinge. The first column of `x` is ones, and is not penalised.

    The objective is piecewise quadratic. Only rows on the rounded corner have curvature, and only
    rows whose slope changes move the gradient, so a step costs little more than one product.
    """
    if start is None and width < 2:
        start = solve_hinge(x, y, cost, width=5 * width, tolerance=1e-5).coefficients
    beta = np.zeros(x.shape[1]) if start is None else start.copy()
    sign, ridge = 2.0 * y - 1, np.r_[0.0, np.ones(len(beta) - 1)]
    depth = (1 - sign * (x @ beta)) / width + 0.5
    slope, signed, enough = np.clip(depth, 0, 1), cost * sign, tolerance * cost.sum()
    pull = (signed * slope) @ x
    for _ in range(500):
        corner = np.flatnonzero((depth > 0) & (depth < 1))
        curved = x[corner] * np.sqrt(cost[corner] / width)[:, None]
        hessian = curved.T @ curved + np.diag(ridge)
        hessian[0, 0] = hessian[0, 0] * (1 + 1e-12) or cost.mean() / width
        descent = pull - ridge * beta
        factor = linalg.cho_factor(hessian, check_finite=False)
        step = linalg.cho_solve(factor, descent, check_finite=False)
        if (gain := descent @ step) <= enough:
            return Solution(beta, True)
        change = (x @ step) * sign / -width
        moving = np.flatnonzero(np.clip(depth + change, 0, 1) != slope)
        rates = width * cost[moving] * change[moving]
        line = (depth[moving], change[moving], slope[moving], rates, step[1:] @ step[1:], gain)
        size = 1.0
        if _derivative(1.0, *line) > 1e-6 * gain:
            size = optimize.brentq(_derivative, 0, 1, line, xtol=1e-14, rtol=1e-3)
        beta += size * step
        depth += size * change
        moved = np.clip(depth[moving], 0, 1)
        changed = moving[moved != slope[moving]]
        before = slope[changed]
        slope[moving] = moved
        pull += (signed[changed] * (slope[changed] - before)) @ x[changed]
    return Solution(beta, False)


def _derivative(
    size: float, depth: Any, change: Any, slope: Any, rates: Any, square: float, gain: float
) -> float:
    """The objective's derivative along a Newton step."""
    return float(size * square - gain + rates @ ((depth + size * change).clip(0, 1) - slope))


def solve_logit(x: np.ndarray, y: np.ndarray, weights: Any = 1.0, start: Any = None) -> np.ndarray:
    """The benchmark. A slight ridge keeps it finite where a rare level holds one class only."""
    ridge = np.r_[0.0, np.full(x.shape[1] - 1, 0.01)]
    return fit_logit(x, y, weights=weights, ridge=ridge, start=start).coefficients
