"""Exact quantile regression: minimise the sum of check losses, a linear programme.

A primal-dual interior-point method solves the programme. On large problems, rows far from a pilot
fit are merged into two, the smaller programme is solved, and the merged rows' signs are verified,
so the answer stays exact (Portnoy and Koenker 1997).
"""

from functools import cached_property

import numba
import numpy as np
from scipy import linalg, special

from ..datasets.errors import RiskzooError

_CHUNK = 16_384
_MOST_STEPS = 300


def row_norms(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The length of each row of `x @ matrix`, which is never held whole."""
    squares = np.empty(len(x))
    for start in range(0, len(x), _CHUNK):
        block = x[start : start + _CHUNK] @ matrix
        np.einsum("ij,ij->i", block, block, out=squares[start : start + _CHUNK])
    return np.sqrt(squares)


def hall_sheather(tau: float, rows: int) -> float:
    """The step in tau for a difference quotient of quantiles, halved until it fits in (0, 1)."""
    z = special.ndtri(tau)
    shape = 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1)
    step = float(special.ndtri(0.975) ** 2 * shape / rows) ** (1 / 3)
    while step >= min(tau, 1 - tau):
        step /= 2
    return step


class QuantileSolver:
    """One design and response, to be solved at many levels or under many weights."""

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        self._x, self._y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
        gram = self._x.T @ self._x
        lengths = np.sqrt(np.diag(gram))
        lengths[lengths == 0] = 1
        values, vectors = linalg.eigh(gram / np.outer(lengths, lengths))
        self._whiten = vectors / lengths[:, None] / np.sqrt(np.maximum(values, 1e-14))

    def solve(
        self, tau: float, weights: np.ndarray | None = None, start: np.ndarray | None = None
    ) -> np.ndarray:
        """The coefficients at level `tau`; where several are optimal, one from among them.

        `weights` are non-negative. A `start` within sampling error of the answer, such as the
        full sample's solution for a bootstrap replicate, saves most of the work on large data.
        """
        x, y = self._x, self._y
        weights = np.ones(len(y)) if weights is None else np.asarray(weights, dtype=float)
        rows, width = np.flatnonzero(weights), x.shape[1]
        pilot = rows.size if start is not None else int(width**0.5 * rows.size ** (2 / 3))
        # A pilot's error moves about this many rows across the fit.
        keep = int(8 * rows.size * (tau * (1 - tau) * width / pilot) ** 0.5) + 4 * width
        if 2 * keep + (pilot if start is None else 0) > rows.size:
            return self._reduced(tau, rows, weights, start)
        if start is None:
            start = self._reduced(tau, rows[:: rows.size // pilot], weights, None)
        residuals = y - x @ start
        margins = np.abs(residuals) / self._leverage
        merged = weights > 0
        while 2 * keep <= rows.size:
            merged[rows[np.argpartition(margins[rows], keep)[:keep]]] = False
            while True:
                sums = weights * [merged & (residuals >= 0), merged & (residuals < 0)]
                beta = self._reduced(tau, rows[~merged[rows]], weights, start, sums)
                crossed = merged & ((y - x @ beta) * np.where(residuals < 0, -1, 1) < 0)
                if not crossed.any():
                    return beta
                if crossed.sum() > keep // 4:
                    break
                merged &= ~crossed
            keep *= 2
        return self._reduced(tau, rows, weights, start)

    @cached_property
    def _leverage(self) -> np.ndarray:
        return np.maximum(row_norms(self._x, self._whiten), 1e-150)

    def _reduced(
        self,
        tau: float,
        rows: np.ndarray,
        weights: np.ndarray,
        start: np.ndarray | None,
        sums: np.ndarray | None = None,
    ) -> np.ndarray:
        """Solve on `rows`, and on one more row for each weighted sum of rows in `sums`."""
        x, y = self._x[rows] * weights[rows, None], self._y[rows] * weights[rows]
        if sums is not None:
            x, y = np.vstack([x, sums @ self._x]), np.concatenate([y, sums @ self._y])
        white = x @ self._whiten
        if start is None:
            gram = white.T @ white
            gram.flat[:: len(gram) + 1] += 1e-12
            start = self._whiten @ np.linalg.solve(gram, white.T @ y)
        residuals = y - x @ start
        sizes = np.abs(residuals)
        scale = max(np.partition(sizes, len(y) // 2)[len(y) // 2], 1e-6 * sizes.mean())
        if scale == 0:
            return start
        step, converged = _interior_point(white, residuals / scale, tau)
        if not converged:
            raise RiskzooError(
                f"The quantile regression at tau={tau:g} did not converge. Look for nearly "
                "collinear columns or extreme values."
            )
        return start + scale * (self._whiten @ step)


@numba.njit(cache=True, nogil=True, error_model="numpy")
def cholesky(matrix: np.ndarray) -> None:
    """Put the lower factor in place. A direction with no curvature is frozen, not an error."""
    for j in range(len(matrix)):
        for i in range(j, len(matrix)):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            if i > j:
                matrix[i, j] = total / matrix[j, j]
            else:
                matrix[j, j] = np.sqrt(total) if total > 1e-15 * matrix[j, j] else 1e100


@numba.njit(cache=True, nogil=True, error_model="numpy")
def solve_lower(factor: np.ndarray, vector: np.ndarray) -> None:
    """Replace `vector` by the solution of `factor @ solution = vector`."""
    for i in range(vector.size):
        for k in range(i):
            vector[i] -= factor[i, k] * vector[k]
        vector[i] /= factor[i, i]


@numba.njit(cache=True, nogil=True, error_model="numpy")
def solve_upper(factor: np.ndarray, vector: np.ndarray) -> None:
    """Replace `vector` by the solution of `factor.T @ solution = vector`."""
    for i in range(vector.size - 1, -1, -1):
        vector[i] /= factor[i, i]
        for k in range(i):
            vector[k] -= factor[i, k] * vector[i]


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _interior_point(x: np.ndarray, y: np.ndarray, tau: float) -> tuple[np.ndarray, bool]:
    """Mehrotra's predictor and corrector, from zero, for a response whose typical size is one.

    The dual variable `a` lies in (0, 1) with slack `s`, and `x.T @ (a - 1 + tau) = 0`. Residuals
    split into `up - down`, and at the optimum `a * down = s * up = 0`.
    """
    n, p = x.shape
    beta, scaled = np.zeros(p), np.empty((n, p))
    a, s, up, down = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    da, dup, ddown = np.zeros(n), np.zeros(n), np.zeros(n)
    q, t, work = np.empty(n), np.empty(n), np.empty(n)
    for i in range(n):
        a[i], s[i] = 1 - tau, tau
        up[i], down[i] = max(y[i], 0.0) + 0.5, max(-y[i], 0.0) + 0.5
    for _ in range(_MOST_STEPS):
        gap = 0.0
        for i in range(n):
            gap += a[i] * down[i] + s[i] * up[i]
            q[i] = 1 / (up[i] / s[i] + down[i] / a[i])
            root = np.sqrt(q[i])
            for j in range(p):
                scaled[i, j] = root * x[i, j]
        if gap < 1e-11 * n * tau * (1 - tau):
            return beta, True
        factor = np.dot(scaled.T, scaled)
        cholesky(factor)
        target = 0.0
        for corrector in range(2):
            for i in range(n):
                # Until the step is known, dup and ddown hold the parts of it that do not vary.
                dup[i] = corrector * (target + da[i] * dup[i]) / s[i] - up[i]
                ddown[i] = corrector * (target - da[i] * ddown[i]) / a[i] - down[i]
                t[i] = ddown[i] - dup[i]
                work[i] = q[i] * t[i] + a[i] - 1 + tau
            step = np.dot(work, x)
            solve_lower(factor, step)
            solve_upper(factor, step)
            moved = np.dot(x, step)
            dual_limit = primal_limit = 1e-300
            for i in range(n):
                da[i] = q[i] * (t[i] - moved[i])
                dup[i] += up[i] * da[i] / s[i]
                ddown[i] -= down[i] * da[i] / a[i]
                dual_limit = max(dual_limit, -da[i] / a[i], da[i] / s[i])
                primal_limit = max(primal_limit, -dup[i] / up[i], -ddown[i] / down[i])
            dual, primal = min(1.0, 0.99 / dual_limit), min(1.0, 0.99 / primal_limit)
            if not corrector:
                reached = 0.0
                for i in range(n):
                    reached += (a[i] + dual * da[i]) * (down[i] + primal * ddown[i])
                    reached += (s[i] - dual * da[i]) * (up[i] + primal * dup[i])
                target = (reached / gap) ** 3 * gap / (2 * n)
        for j in range(p):
            beta[j] += primal * step[j]
        for i in range(n):
            a[i] += dual * da[i]
            s[i] -= dual * da[i]
            up[i] += primal * dup[i]
            down[i] += primal * ddown[i]
    return beta, False
