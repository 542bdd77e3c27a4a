"""Local linear fits under any loss, with a Gaussian kernel."""

from typing import Any

import numpy as np

from .losses import Loss
from .quantile_lasso import QuantileLasso

_FLOOR = 1e-7
"""The least kernel weight, relative to the nearest row's: it keeps a slope defined in a gap."""
_CHUNK_CELLS = 1_000_000


def kernel_weights(u: np.ndarray, points: np.ndarray, bandwidth: Any) -> np.ndarray:
    """A row of weights for each point, summing to one. `bandwidth` may differ by point."""
    distance = ((u - points[:, None]) / np.reshape(bandwidth, (-1, 1))) ** 2
    weights = np.maximum(np.exp((distance.min(axis=1, keepdims=True) - distance) / 2), _FLOOR)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def local_linear(
    u: np.ndarray, y: np.ndarray, points: np.ndarray, bandwidth: Any, loss: Loss
) -> tuple[np.ndarray, np.ndarray]:
    """The level and slope at each point."""
    order = np.argsort(points, kind="stable")  # Neighbouring points start from each other.
    widths, found = np.broadcast_to(bandwidth, points.shape), np.empty((2, len(points)))
    size = max(_CHUNK_CELLS // (len(u) * max(len(loss.levels), 1)), 1)
    for first in range(0, len(points), size):
        some = order[first : first + size]
        weights = kernel_weights(u, points[some], widths[some])
        found[:, some] = weighted_lines(u, y, points[some], weights, loss)
    return found[0], found[1]


def weighted_lines(
    u: np.ndarray, y: np.ndarray, points: np.ndarray, weights: np.ndarray, loss: Loss
) -> tuple[np.ndarray, np.ndarray]:
    """Fit one line for each row of `weights`, and give its level at that row's point and its slope.

    Piecewise linear losses are solved exactly; the others by reweighted least squares.
    """
    u, points = u - u.mean(), points - u.mean()
    if loss.above or loss.below:
        level, slope = _reweighted_lines(u, y, weights, loss)
    else:
        copies = len(loss.levels)
        x = np.tile(np.column_stack([np.ones(len(u)), u]), (copies, 1))
        shifted = (y - np.array(loss.offsets)[:, None]).ravel()
        solver = QuantileLasso(x, shifted, np.repeat(loss.levels, len(u)))
        level, slope = solver.solve_each(np.kron(loss.weights, weights), np.zeros((1, 2))).T
    return level + slope * points, slope


def _reweighted_lines(u: np.ndarray, y: np.ndarray, weights: np.ndarray, loss: Loss) -> np.ndarray:
    def least_squares(w: np.ndarray, target: np.ndarray) -> np.ndarray:
        w = w / w.sum(axis=1, keepdims=True)
        gap = u - (w @ u)[:, None]
        slope = (w * gap * target).sum(axis=1) / np.maximum((w * gap**2).sum(axis=1), 1e-300)
        return np.array([(w * target).sum(axis=1) - slope * (w @ u), slope])

    def residuals(lines: np.ndarray) -> np.ndarray:
        return np.asarray(y - lines[0, :, None] - lines[1, :, None] * u)

    lines, scale = least_squares(weights, y), float(y.std()) or 1.0
    moving = np.arange(len(weights))
    for sweep in range(200):
        before, w = residuals(lines[:, moving]), weights[moving]
        weight, shift = loss.reweighted(before, 1e-6 * scale)
        step = least_squares(w * weight, y - shift) - lines[:, moving]
        if not loss.levels and sweep > 10:  # Newton's steps on an expectile can cycle.
            step /= 2
        lines[:, moving] += step
        moved = (w * np.abs(residuals(lines[:, moving]) - before)).sum(axis=1)
        if not (moving := moving[moved > 1e-7 * scale]).size:
            break
    return lines
