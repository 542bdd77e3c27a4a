"""From a score to a PD, by a smooth monotone link or the paper's steps; and on to a grade."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special

from ....datasets import options
from ....datasets.errors import InputError, quote
from ....datasets.tables import as_table
from ....inference.splines import monotone_basis
from ...priors import Prior

SPLINES = 6
RANKS = 1 - np.linspace(1, 0, 151) ** 2
"""The ranks at which a draw keeps its training scores: densest at the top, where PD is steep."""
_LIMITS = (0.5, 1, 2, 5, 10, 20, 50, 100)


def rank_of(score: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """A score's rank in the training distribution. Tied scores take the middle of their ranks."""
    blur = 1e-9 * (quantiles[-1] - quantiles[0]) + 1e-13
    below, above = (np.interp(score + shift, quantiles, RANKS) for shift in (-blur, blur))
    return np.asarray(below + above) / 2


def link_basis(ranks: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """A column of ones, then I-splines that are centred over the training distribution."""
    centre = np.trapezoid(monotone_basis(RANKS, knots), RANKS, axis=0)
    return np.column_stack([np.ones(len(ranks)), monotone_basis(ranks, knots) - centre])


def fit_link(
    basis: np.ndarray, y: np.ndarray, weights: Any, priors: Mapping[str, Prior], start: Any = None
) -> tuple[np.ndarray, bool]:
    """The weighted posterior mode, by Newton steps that keep the splines' weights non-negative."""
    level, rise = priors["link_intercept"], priors["link_weight"]
    mean = np.r_[level["mu"], np.zeros(SPLINES)]
    precision = np.r_[level["sigma"], np.full(SPLINES, rise["sigma"])] ** -2.0
    least = np.r_[-1e3, np.zeros(SPLINES)]

    def loss(theta: np.ndarray) -> float:
        eta = basis @ theta
        misfit = np.sum(weights * (np.logaddexp(0, eta) - y * eta))
        return float(misfit + precision @ (theta - mean) ** 2 / 2)

    theta = mean if start is None else start
    value = loss(theta)
    for _ in range(100):
        chance = special.expit(basis @ theta)
        descent = (weights * (y - chance)) @ basis - precision * (theta - mean)
        hessian = (basis.T * (weights * chance * (1 - chance))) @ basis + np.diag(precision)
        root = np.linalg.cholesky(hessian).T
        target = root @ (theta - least) + linalg.solve_triangular(root, descent, trans="T")
        step = least + optimize.nnls(root, target)[0] - theta
        if np.abs(step).max() < 1e-4:
            return theta + step, True
        while (trial := loss(theta + step)) > value + 1e-10 * abs(value):
            step /= 2
        theta, value = theta + step, trial
    return theta, False


class Steps(NamedTuple):
    """The paper's link: pool adjacent violators, then take the PD of the nearest score."""

    scores: np.ndarray
    rates: np.ndarray
    caps: np.ndarray

    @classmethod
    def learn(cls, score: np.ndarray, y: np.ndarray) -> Self:
        levels, which, counts = np.unique(score, return_inverse=True, return_counts=True)
        rates = optimize.isotonic_regression(np.bincount(which, y) / counts, weights=counts).x
        uncapped = cls(levels, rates, np.array([0.0, 1.0]))
        return cls(levels, rates, uncapped(np.quantile(score, [0.01, 0.99])))

    def __call__(self, score: np.ndarray) -> np.ndarray:
        nearest = np.searchsorted((self.scores[1:] + self.scores[:-1]) / 2, score)
        return np.asarray(np.clip(self.rates[nearest], *self.caps))


def check_grades(grades: Any) -> dict[str, float]:
    """Each grade's highest PD, best grade first. The default grades are named by their ranges."""
    if grades is None:
        return {f"{a}–{b}%": b / 100 for a, b in zip((0, *_LIMITS), _LIMITS, strict=False)}
    if isinstance(grades, Mapping | pd.Series):
        pairs = list(grades.items())
    elif (table := as_table(grades, "grades")).shape[1] == 2:
        pairs = list(table.itertuples(index=False))
    else:
        raise InputError("A table of grades needs two columns: the name, then the highest PD.")
    limits = {
        str(name): options.number(f"The limit of grade {quote(name)}", top, 0, 1, closed=True)
        for name, top in pairs
    }
    tops = list(limits.values())
    if len(pairs) < 2 or len(limits) < len(pairs) or min(np.diff(tops)) <= 0 or tops[-1] != 1:
        raise InputError(
            "grades must give two or more distinct names, each with its highest PD, rising to 1: "
            f'{{"A": 0.01, "B": 0.05, "C": 1}}. These limits are {tops}.'
        )
    return limits


def grade_of(chance: np.ndarray, grades: Mapping[str, float]) -> pd.Categorical:
    codes = np.searchsorted(list(grades.values()), chance)
    return pd.Categorical.from_codes(codes, pd.Index(list(grades)), ordered=True)
