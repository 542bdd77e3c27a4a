"""Penalised regression paths: squared, logistic and absolute loss.

Columns come in groups, `starts[g]:starts[g + 1]`, that enter and leave together. At level λ a
group's penalty is a function of its coefficients' Euclidean norm, with slope `λ * weights[g]` at
zero. A weight of 0 leaves a group free, and an infinite one keeps it out. Losses are means over
rows. Every path takes falling levels and returns a row of coefficients for each.
"""

import numba
import numpy as np

from .quantile_lasso import QuantileLasso

LASSO, SCAD, MCP, ROOT = range(4)
"""`ROOT` is the lasso penalty on the root of the mean squared error."""

SCAD_SHAPE, MCP_SHAPE = 3.7, 3.0
_MOST_SWEEPS = 5000
_kernel = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})


@_kernel
def _curvatures(gram: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Gershgorin's bound on the largest eigenvalue of each group's block."""
    bounds = np.full(len(starts) - 1, 1e-12)
    for g in range(len(bounds)):
        for j in range(starts[g], starts[g + 1]):
            total = 0.0
            for k in range(starts[g], starts[g + 1]):
                total += abs(gram[j, k])
            bounds[g] = max(bounds[g], total)
    return bounds


@_kernel
def _slope(at_zero: float, size: float, penalty: int) -> float:
    """The penalty's slope at a coefficient of this size."""
    if penalty == MCP:
        return max(at_zero - abs(size) / MCP_SHAPE, 0.0)
    if penalty == SCAD:
        return min(at_zero, max(SCAD_SHAPE * at_zero - abs(size), 0.0) / (SCAD_SHAPE - 1))
    return at_zero


@_kernel
def _sweep(
    gram: np.ndarray,
    pull: np.ndarray,
    beta: np.ndarray,
    starts: np.ndarray,
    steps: np.ndarray,
    weights: np.ndarray,
    level: float,
    penalty: int,
    tolerance: float,
    target: np.ndarray,
) -> bool:
    """Move each group once, and say whether all had settled.

    `pull` is the loss's negative gradient, and is kept up to date. A concave penalty is replaced
    by its tangent, which lies above it, so every move descends whatever the loss's curvature.
    """
    settled = True
    for g in range(len(weights)):
        slope, step = level * weights[g], steps[g]
        if slope == np.inf:
            continue
        first, last = np.uint64(starts[g]), np.uint64(starts[g + 1])
        if last - first == 1:  # The same move without square roots.
            aim, cut = beta[first] + step * pull[first], step * _slope(slope, beta[first], penalty)
            move = aim - min(max(aim, -cut), cut) - beta[first]
            if abs(move) > 0.1 * tolerance * step or (move != 0 and abs(aim) <= cut):
                settled &= abs(move) <= tolerance * step
                beta[first] += move
                for k in range(len(pull)):
                    pull[k] -= move * gram[first, k]
            continue
        size = reach = 0.0
        for j in range(first, last):
            target[j] = beta[j] + step * pull[j]
            size += beta[j] ** 2
            reach += target[j] ** 2
        cut = step * _slope(slope, np.sqrt(size), penalty)
        keep = 1 - cut / np.sqrt(reach) if reach > cut**2 else 0.0
        for j in range(first, last):
            move = keep * target[j] - beta[j]
            if abs(move) > 0.1 * tolerance * step or (move != 0 and keep == 0):
                settled &= abs(move) <= tolerance * step
                beta[j] += move
                for k in range(len(pull)):
                    pull[k] -= move * gram[j, k]
    return settled


@_kernel
def _extrapolate(now: np.ndarray, before: np.ndarray, levels: np.ndarray, i: int) -> None:
    """Start level `i` on the line through the last two solutions: lasso paths are nearly linear."""
    share = (levels[i] - levels[i - 1]) / (levels[i - 1] - levels[i - 2]) if i > 1 else 0.0
    for j in range(len(now)):
        now[j], before[j] = now[j] + share * (now[j] - before[j]), now[j]


@_kernel
def squared_path(
    gram: np.ndarray,
    moments: np.ndarray,
    square: float,
    starts: np.ndarray,
    weights: np.ndarray,
    levels: np.ndarray,
    penalty: int,
    tolerance: float,
) -> np.ndarray:
    """Half the mean squared error, from the means of xx', xy and y² alone.

    `tolerance` is how far from zero the penalised gradient may end.
    """
    width = len(moments)
    path, steps = np.empty((len(levels), width)), 1 / _curvatures(gram, starts)
    beta, pull, work = np.zeros(width), moments.copy(), np.zeros((3, width))
    last_beta, last_pull, target = work[0], work[1], work[2]
    for i, level in enumerate(levels):
        if penalty == LASSO:
            _extrapolate(beta, last_beta, levels, i)
            _extrapolate(pull, last_pull, levels, i)
        for _ in range(_MOST_SWEEPS):
            scaled = level
            if penalty == ROOT:
                scaled *= np.sqrt(max(square - beta @ moments - beta @ pull, 1e-12 * square))
            if _sweep(gram, pull, beta, starts, steps, weights, scaled, penalty, tolerance, target):
                break
        for j in range(width):
            path[i, j] = beta[j]
    return path


@_kernel
def logistic_path(
    x: np.ndarray,
    y: np.ndarray,
    start: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    levels: np.ndarray,
    penalty: int,
    tolerance: float,
) -> np.ndarray:
    """The mean negative log-likelihood, by proximal Newton steps from `start`.

    The Hessian is renewed only once the scores have moved. Where the classes become separated,
    the rest of the path repeats the last solution.
    """
    rows, width = x.shape
    path, beta, work = np.empty((len(levels), width)), start.copy(), np.zeros((2, width))
    gram, steps, anchor = np.eye(width), np.ones(len(weights)), np.full(rows, 1e6)
    for i, level in enumerate(levels):
        if penalty == LASSO:
            _extrapolate(beta, work[0], levels, i)
        for attempt in range(40):
            score = x @ beta
            chance = 1 / (1 + np.exp(-score))
            if np.mean(np.abs(y - chance)) < 1e-3 * np.mean(y) * (1 - np.mean(y)):
                path[i:] = beta
                return path
            if attempt > 2 or np.mean((score - anchor) ** 2) > 0.02:
                scaled = x * np.sqrt(chance * (1 - chance) / rows).reshape(-1, 1)
                gram, anchor = scaled.T @ scaled + 1e-6 * np.eye(width), score
                steps = 1 / _curvatures(gram, starts)
            pull, trial = (y - chance) @ x / rows, beta.copy()
            for _ in range(_MOST_SWEEPS // 10):
                if _sweep(
                    gram, pull, trial, starts, steps, weights, level, penalty, tolerance, work[1]
                ):
                    break
            move = trial - beta
            length = np.sqrt(max(move @ gram @ move, 0.0))
            # Long steps are cut short, and so are late ones, which may be cycling.
            beta = beta + move * min(0.5 if attempt > 8 else 1.0, 0.25 / max(length, 1e-300))
            if length < 20 * tolerance:
                beta = trial
                break
        path[i] = beta
    return path


def absolute_path(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """The mean absolute error with a lasso penalty on single columns, exactly."""
    return QuantileLasso(x, y, 0.5).path(levels * len(y) / 2, weights)
