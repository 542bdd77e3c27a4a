"""Monotone splines (I-splines: Ramsay, 1988) on the ranks of a variable."""

import numpy as np
from scipy.interpolate import BSpline

_DEGREE = 2


def training_ranks(training: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where each value falls among the sorted `training` values, in [0, 1]. Ties share a rank."""
    below, through = (np.searchsorted(training, values, side) for side in ("left", "right"))
    return (below + through) / (2 * len(training))


def quantile_knots(ranks: np.ndarray, count: int) -> np.ndarray:
    """Inner knots for `count` monotone splines, at quantiles of `ranks`.

    Ties would make knots coincide, so they are drawn slightly toward an even spacing.
    """
    even = np.linspace(0, 1, count - _DEGREE + 2)[1:-1]
    return np.asarray(0.98 * np.quantile(ranks, even) + 0.02 * even)


def monotone_basis(ranks: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Quadratic splines that each rise from 0 to 1 over [0, 1], along a new last axis.

    Any combination with non-negative weights is non-decreasing.
    """
    padded = np.r_[np.zeros(_DEGREE + 1), knots, np.ones(_DEGREE + 1)]
    steps = np.tri(len(knots) + _DEGREE + 1)[:, 1:]
    return np.clip(BSpline(padded, steps, _DEGREE)(np.clip(ranks, 0, 1)), 0, 1)
