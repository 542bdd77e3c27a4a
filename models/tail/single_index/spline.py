"""The posterior's link: a line plus a natural cubic spline whose prior penalises curvature."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

_REACH = 2.5


class Spline(NamedTuple):
    """g(u) = [1, u, (u − knot)₊³ ...] @ basis @ coefficients, which is linear beyond the knots.

    The coefficients are the intercept, the slope, and one for each bend. Under a standard normal
    index the bends are uncorrelated with 1 and u, and their variances sum to one.
    """

    knots: np.ndarray
    basis: np.ndarray
    parity: np.ndarray
    """The signs that turn the coefficients of g(u) into those of g(−u)."""

    def curve(self, coefficients: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The level and slope of links (..., coefficient) at points (..., point)."""
        powers = (coefficients @ self.basis.T)[..., None]
        level = powers[..., 0, :] + powers[..., 1, :] * u
        slope = powers[..., 1, :] + 0 * u
        for k, knot in enumerate(self.knots):
            past = np.maximum(u - knot, 0)
            square = powers[..., k + 2, :] * past * past
            level += square * past
            slope += 3 * square
        return level, slope

    def design(self, u: np.ndarray) -> np.ndarray:
        return self.curve(np.eye(len(self.parity)), u)[0].T


@cache
def natural_spline(count: int) -> Spline:
    """The link with that many knots on [−2.5, 2.5]; with fewer than three it is a line."""
    if count < 3:
        return Spline(np.empty(0), np.eye(2), np.array([1.0, -1.0]))
    knots, u = np.linspace(-_REACH, _REACH, count), np.linspace(-6, 6, 2401)
    past, density = np.maximum(u[:, None] - knots, 0), np.exp(-(u**2) / 2)
    density /= density.sum()
    natural = linalg.null_space(np.array([np.ones(count), knots]))
    line, bends = np.column_stack([np.ones(len(u)), u]), past**3 @ natural
    straight = np.linalg.solve((line.T * density) @ line, (line.T * density) @ bends)
    bends, curvature = bends - line @ straight, past @ natural
    variances, axes = linalg.eigh((bends.T * density) @ bends, curvature.T @ curvature)
    axes = axes[:, ::-1] / np.sqrt(variances.sum())
    axes *= np.sign(bends[-1] @ axes)
    basis = np.hstack([np.eye(count + 2, 2), np.vstack([-straight, natural]) @ axes])
    return Spline(knots, basis, np.r_[1, -1, np.sign(bends[0] @ axes)])
