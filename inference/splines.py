"""Spline bases on [0, 1], and the maps that take a variable there."""

from typing import NamedTuple, Self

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
    """Quadratic splines that each rise from 0 to 1 (Ramsay, 1988), along a new last axis.

    Any combination with non-negative weights is non-decreasing.
    """
    padded = np.r_[np.zeros(_DEGREE + 1), knots, np.ones(_DEGREE + 1)]
    steps = np.tri(len(knots) + _DEGREE + 1)[:, 1:]
    return np.clip(BSpline(padded, steps, _DEGREE)(np.clip(ranks, 0, 1)), 0, 1)


class UnitScale(NamedTuple):
    """A rising map of a variable's training range onto [0, 1], which is flat beyond that range."""

    values: np.ndarray
    positions: np.ndarray

    @classmethod
    def learn(cls, x: np.ndarray, *, ranks: bool) -> Self:
        """By mid-ranks, stretched to reach both ends, or else linearly."""
        values, counts = np.unique(x, return_counts=True)
        if not ranks:
            return cls(values[[0, -1]], np.array([0.0, 1.0]))
        middles = counts.cumsum() - counts / 2
        return cls(values, (middles - middles[0]) / np.ptp(middles))

    def forward(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(x, self.values, self.positions))

    def back(self, u: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(u, self.positions, self.values))


def even_splines(weights: np.ndarray, degree: int = 3) -> BSpline:
    """Combinations of evenly spaced B-splines that cover [0, 1]: one for each column of `weights`.

    The identity gives the basis itself, and degree 1 its hat functions.
    """
    count = len(weights)
    return BSpline((np.arange(count + degree + 1) - degree) / (count - degree), weights, degree)


def clamped_splines(count: int, low: float = 0, high: float = 1, degree: int = 3) -> BSpline:
    """The basis of `count` B-splines with even inner knots, and repeated knots at both ends."""
    knots = np.pad(np.linspace(low, high, count - degree + 1), degree, mode="edge")
    return BSpline(knots, np.eye(count), degree)


def spline_gram(basis: BSpline) -> np.ndarray:
    """The exact integrals of the products of the functions in `basis`, over its range."""
    edges = np.unique(basis.t[basis.k : len(basis.t) - basis.k])
    nodes, weights = np.polynomial.legendre.leggauss(basis.k + 1)
    half = np.diff(edges)[:, None] / 2
    values = basis((edges[:-1, None] + half * (nodes + 1)).ravel())
    return np.asarray(values.T * (half * weights).ravel() @ values)


def difference_penalty(*counts: int, order: int = 2) -> np.ndarray:
    """The P-spline penalty D′D, summed over a tensor basis's axes. The last runs fastest."""
    total = np.zeros((1, 1))
    for count in counts:
        steps = np.diff(np.eye(count), order, axis=0)
        total = np.kron(total, np.eye(count)) + np.kron(np.eye(len(total)), steps.T @ steps)
    return total


def penalised_weights(u: np.ndarray, count: int = 10) -> np.ndarray:
    """The `even_splines` weights of a cubic P-spline's mixed-model form, on the training `u`.

    The first function is `u`, standardised. The others span what second differences penalise, so
    that independent standard normal coefficients give that penalty's prior. On the training rows
    they are orthogonal to a constant, to `u` and to each other, smoothest first, and their squares
    sum to one on average. Those that too few distinct values cannot show are left out.

    Signs and ties depend on the linear algebra library, so a fit must save these weights.
    """
    basis = even_splines(np.eye(count))(u)
    gram = basis.T @ basis / len(u)
    line = ((np.arange(count) - 1) / (count - 3) - u.mean()) / u.std()
    free = np.column_stack([np.ones(count), line])
    curved = np.linalg.pinv(np.diff(np.eye(count), 2, axis=0))
    curved -= free @ (free.T @ gram @ curved)
    sizes, turns = np.linalg.eigh(curved.T @ gram @ curved)
    shown = np.flatnonzero(sizes > 1e-10 * max(sizes[-1], 1e-3))[::-1]
    curved = curved @ turns[:, shown] / np.sqrt(sizes[shown].sum())
    return np.column_stack([line, curved * np.where(curved[0] < 0, -1, 1)])
