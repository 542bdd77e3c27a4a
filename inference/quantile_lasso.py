"""The exact quantile lasso, warm-started along a path.

Minimise Σ w_i ρ_τi(y_i − x_i'β) + Σ penalty_j |β_j| by a primal simplex on the active set. A vertex
has k free coefficients and interpolates k rows, so only a k × k inverse is kept. It stays a vertex
when the penalties or the weights change, which is what makes warm starts cheap. Each step runs past
every sign change that still lowers the objective, as in Barrodale and Roberts (1973).
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from ..datasets.errors import RiskzooError

_TOLERANCE = 1e-9
_NUDGES = (1e-9, 1e-7, 1e-5)
"""Disturbances of the response. A larger one is tried when rounding defeats the last."""
_REFRESH = 64
"""Pivots between fresh inversions, which stop rounding errors from building up."""


class Vertex(NamedTuple):
    """A problem, scaled to unit columns and response, with the simplex's current position."""

    x: np.ndarray
    xt: np.ndarray
    y: np.ndarray
    nudged: np.ndarray
    """`y` plus a tiny fixed disturbance, so that ties cannot make the simplex cycle."""
    tau: np.ndarray
    size: np.ndarray
    """k, in an array so that kernels can change it."""
    columns: np.ndarray
    rows: np.ndarray
    inverse: np.ndarray
    gradient: np.ndarray
    """After a solve, X'ψ: within ±penalty for each coefficient that is zero."""


class QuantileLasso:
    """One data set, solved for any penalties and row weights, each time from the last solution.

    `x` includes any intercept, to which the caller gives no penalty. `tau` may differ by row, so
    stacked copies of the data give a composite loss. Not for sharing between threads.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, tau: Any, weights: Any = 1.0) -> None:
        count, width = x.shape
        norms = np.sqrt(np.einsum("ij,ij->j", x, x) / count)
        self._norms = np.where(norms > 0, norms, 1.0)
        self._unit = float(np.abs(y - np.median(y)).mean() or np.abs(y).max() or 1)
        self.weights = np.full(count, weights, dtype=float)
        scaled, response, most = (
            np.ascontiguousarray(x / self._norms),
            y / self._unit,
            min(x.shape) + 1,
        )
        self._vertex = Vertex(
            x=scaled,
            xt=np.ascontiguousarray(scaled.T),
            y=response,
            nudged=_nudge(response, _NUDGES[0]),
            tau=np.full(count, tau, dtype=float),
            size=np.zeros(1, np.int64),
            columns=np.zeros(most, np.int64),
            rows=np.zeros(most, np.int64),
            inverse=np.zeros((most, most)),
            gradient=np.zeros(width),
        )

    def solve(self, penalty: Any) -> np.ndarray:
        """The coefficients under one penalty for each; an infinite one holds it at zero."""
        return self.solve_each(
            self.weights[None], np.broadcast_to(penalty, self._norms.shape)[None]
        )[0]

    def largest_penalty(self, factors: np.ndarray) -> float:
        """A λ at and above which, with penalties λ·factors, every penalised coefficient is zero."""
        penalised = factors > 0
        self.solve(np.where(penalised, np.inf, 0.0))
        pull = np.abs(self._vertex.gradient * self._norms)[penalised] / factors[penalised]
        return float(pull.max(initial=0.0) * (1 + 1e-7))

    def path(self, lambdas: np.ndarray, factors: np.ndarray, most: int | None = None) -> np.ndarray:
        """A row of coefficients for each λ, given in falling order, under penalties λ·factors.

        The path ends before the first solution with more than `most` non-zero coefficients.
        """
        finite = np.isfinite(factors)
        penalties = np.where(finite, np.outer(lambdas, np.where(finite, factors, 0)), np.inf)
        return self.solve_each(self.weights[None], penalties, most)

    def solve_each(
        self, weights: np.ndarray, penalties: np.ndarray, most: int | None = None
    ) -> np.ndarray:
        """Solve for each row of `weights` or of `penalties` in turn; the other has one row."""
        most = len(self._norms) if most is None else most
        weights = np.ascontiguousarray(weights, dtype=float)
        vertex = self._vertex
        for size in (*_NUDGES[1:], None):
            found, settled = _solve_each(vertex, weights, penalties / self._norms, most)
            if settled:
                return np.asarray(found * self._unit / self._norms)
            if size:
                vertex.nudged[:], vertex.size[0] = _nudge(vertex.y, size), 0
        raise RiskzooError("The quantile lasso did not settle. Remove near-duplicate columns.")


def _nudge(y: np.ndarray, size: float) -> np.ndarray:
    return y + size * np.random.default_rng(0).uniform(-1, 1, len(y))


@numba.njit(cache=True, nogil=True)
def _solve_each(
    v: Vertex, weights: np.ndarray, penalties: np.ndarray, most: int
) -> tuple[np.ndarray, bool]:
    found = np.zeros((max(len(weights), len(penalties)), len(v.xt)))
    for step in range(len(found)):
        if not _simplex(v, weights[step % len(weights)], penalties[step % len(penalties)]):
            return found, False
        for a in range(v.size[0]):
            value = 0.0
            for e in range(v.size[0]):
                value += v.inverse[a, e] * v.y[v.rows[e]]
            found[step, v.columns[a]] = value if abs(value) > 1e-11 else 0.0
        if np.count_nonzero(found[step]) > most:
            return found[:step], True
    return found, True


@numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _add(target: np.ndarray, amount: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += amount * source[i]


@numba.njit(cache=True, nogil=True)
def _simplex(v: Vertex, w: np.ndarray, penalty: np.ndarray) -> bool:
    p, n = v.xt.shape
    for a in range(v.size[0]):
        if np.isinf(penalty[v.columns[a]]):
            v.size[0] = 0  # This vertex is ruled out, so start again from zero.
    beta, residual, psi = np.zeros(p), np.empty(n), np.empty(n)
    sign, side, pull = np.zeros(p), np.empty(n), np.empty(p)
    z, delta, dual = np.empty(n), np.empty(len(v.rows)), np.empty(len(v.rows))
    times, who = np.empty(n + p), np.empty(n + p, np.int64)
    tolerance, age = _TOLERANCE * w.max(), _REFRESH
    for _ in range(2000 + 200 * min(n, p)):
        k = v.size[0]
        if age >= _REFRESH:
            _refresh(v, w, beta, sign, residual, side, psi, pull)
            age = 0
        # The scores of the interpolated rows balance the pull on every free coefficient.
        dual[:k] = 0.0
        for a in range(k):
            j = v.columns[a]
            _add(dual[:k], penalty[j] * sign[j] - pull[j], v.inverse[a])
        v.gradient[:] = 0.0
        _add(v.gradient, 1.0, pull)
        for e in range(k):
            _add(v.gradient, dual[e], v.x[v.rows[e]])
        row, column, way, slope = _choose(v, w, penalty, sign, dual, tolerance)
        if row < 0 and column < 0:
            if age == 0:
                return True
            age = _REFRESH
            continue

        z[:] = 0.0
        if column >= 0:
            _add(z, way, v.xt[column])
        for a in range(k):
            amount = v.inverse[a, row] if column < 0 else 0.0
            for e in range(k if column >= 0 else 0):
                amount += v.inverse[a, e] * v.xt[column, v.rows[e]]
            delta[a] = -way * amount
            _add(z, delta[a], v.xt[v.columns[a]])

        # Walk through the sign changes in order, until the objective stops falling.
        count, tiny = 0, 1e-10 * max(1.0, np.abs(delta[:k]).sum())
        for i in range(n):
            if side[i] * z[i] > tiny:
                times[count], who[count] = max(residual[i] / z[i], 0.0), i
                count += 1
        for a in range(k):
            if sign[v.columns[a]] * delta[a] < -tiny and penalty[v.columns[a]] > 0:
                times[count], who[count] = max(-beta[v.columns[a]] / delta[a], 0.0), n + a
                count += 1
        if not count:
            return age == 0 and slope > -1e3 * tolerance
        for start in range(count // 2 - 1, -1, -1):
            _sift(times, who, start, count)
        while True:
            length, stop = times[0], who[0]
            slope += (
                w[stop] * abs(z[stop])
                if stop < n
                else 2 * penalty[v.columns[stop - n]] * abs(delta[stop - n])
            )
            count -= 1
            if slope >= -tolerance / 10 or not count:
                break
            if stop < n:
                _move_row(v, w, stop, -side[stop], side, psi, pull)
            else:
                sign[v.columns[stop - n]] *= -1
            times[0], who[0] = times[count], who[count]
            _sift(times, who, 0, count)

        _add(residual, -length, z)
        for a in range(k):
            beta[v.columns[a]] += length * delta[a]
        if column >= 0:
            beta[column], sign[column] = length * way, way
        else:
            _move_row(v, w, v.rows[row], way, side, psi, pull)
        if stop < n:
            _move_row(v, w, stop, 0.0, side, psi, pull)
        else:
            beta[v.columns[stop - n]] = sign[v.columns[stop - n]] = 0.0
        _pivot(v, row, column, stop, -way * delta[:k])
        age += 1
    return False


@numba.njit(cache=True, nogil=True)
def _choose(
    v: Vertex,
    w: np.ndarray,
    penalty: np.ndarray,
    sign: np.ndarray,
    dual: np.ndarray,
    tolerance: float,
) -> tuple[int, int, float, float]:
    """The steepest edge, roughly: a row to release or a column to free, its way, and its slope."""
    k, best, choice = v.size[0], 0.0, (-1, -1, 0.0, 0.0)
    lengths = np.zeros(k)
    for a in range(k):
        for e in range(k):
            lengths[e] += v.inverse[a, e] ** 2
    for e in range(k):
        i = v.rows[e]
        up, down = w[i] * v.tau[i] - dual[e], w[i] * (1 - v.tau[i]) + dual[e]
        slope = min(up, down)
        if slope < -tolerance and slope**2 > best * lengths[e]:
            best, choice = slope**2 / lengths[e], (e, -1, 1.0 if up < down else -1.0, slope)
    length = 1 + lengths.sum()
    for j in range(len(penalty)):
        slope = penalty[j] - abs(v.gradient[j])
        if sign[j] == 0 and slope < -tolerance and slope**2 > best * length:
            best, choice = slope**2 / length, (-1, j, np.sign(v.gradient[j]), slope)
    return choice


@numba.njit(cache=True, nogil=True)
def _move_row(
    v: Vertex, w: np.ndarray, i: int, to: float, side: np.ndarray, psi: np.ndarray, pull: np.ndarray
) -> None:
    """Put row i above (1), below (-1) or on (0) the fit, and update the pull X'ψ of the rest."""
    score = 0.0 if to == 0 else w[i] * (v.tau[i] - (to < 0))
    _add(pull, score - psi[i], v.x[i])
    side[i], psi[i] = to, score


@numba.njit(cache=True, nogil=True)
def _refresh(
    v: Vertex,
    w: np.ndarray,
    beta: np.ndarray,
    sign: np.ndarray,
    residual: np.ndarray,
    side: np.ndarray,
    psi: np.ndarray,
    pull: np.ndarray,
) -> None:
    """Work out the whole position again from the sets of free columns and interpolated rows."""
    k = v.size[0]
    basis = np.empty((k, k))
    for e in range(k):
        for a in range(k):
            basis[e, a] = v.x[v.rows[e], v.columns[a]]
    inverse = np.linalg.inv(basis) if k else basis
    for i in range(len(residual)):
        residual[i], side[i], psi[i] = v.nudged[i], 1.0, 0.0
    beta[:] = sign[:] = pull[:] = 0.0
    for a in range(k):
        j = v.columns[a]
        for e in range(k):
            v.inverse[a, e] = inverse[a, e]
            beta[j] += inverse[a, e] * v.nudged[v.rows[e]]
        sign[j], side[v.rows[a]] = 1.0 if beta[j] >= 0 else -1.0, 0.0
        _add(residual, -beta[j], v.xt[j])
    for i in range(len(residual)):
        if side[i]:
            _move_row(v, w, i, 1.0 if residual[i] >= 0 else -1.0, side, psi, pull)


@numba.njit(cache=True, nogil=True)
def _pivot(v: Vertex, row: int, column: int, stop: int, image: np.ndarray) -> None:
    """Update the sets and the inverse: `row` was released or `column` freed, and `stop` was hit.

    `image` is the inverse's column of that row, or the inverse times that column's entries.
    """
    k, n, inverse = v.size[0], len(v.y), v.inverse
    line = np.zeros(k)
    if stop < n:
        for a in range(k):
            _add(line, v.x[stop, v.columns[a]], inverse[a])
    else:
        _add(line, 1.0, inverse[stop - n])
    if column < 0:
        pivot = line[row]
        line[row] -= 1
    elif stop < n:
        pivot = -v.x[stop, column]
        for a in range(k):
            pivot += v.x[stop, v.columns[a]] * image[a]
    else:
        pivot = image[stop - n]
        image[stop - n] -= 1
    for a in range(k):
        _add(inverse[a, :k], -image[a] / pivot, line)
    if column < 0 and stop < n:
        v.rows[row] = stop
    elif column < 0:  # Both sets shrink, and their last members fill the gaps.
        for a in range(k):
            inverse[a, row] = inverse[a, k - 1]
        for e in range(k):
            inverse[stop - n, e] = inverse[k - 1, e]
        v.rows[row], v.columns[stop - n], v.size[0] = v.rows[k - 1], v.columns[k - 1], k - 1
    elif stop < n:
        for a in range(k):
            inverse[a, k], inverse[k, a] = image[a] / pivot, line[a] / pivot
        inverse[k, k], v.rows[k], v.columns[k], v.size[0] = -1 / pivot, stop, column, k + 1
    else:
        v.columns[stop - n] = column


@numba.njit(cache=True, nogil=True)
def _sift(times: np.ndarray, who: np.ndarray, at: int, count: int) -> None:
    """Restore a binary heap, earliest time first, from position `at` down."""
    while 2 * at + 1 < count:
        child = 2 * at + 1
        if child + 1 < count and times[child + 1] < times[child]:
            child += 1
        if times[at] <= times[child]:
            return
        times[at], times[child], who[at], who[child] = times[child], times[at], who[child], who[at]
        at = child
