"""The two-step estimator: a linear-spline pilot, then a kernel fit of each curve.

Equation numbers are those of Zheng, Liu, Yang and Härdle (2014). Everything is learned from the
rows given, so a fold of a cross-validation is just another `Backfit`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ....datasets.sizes import check_size
from ....inference.families import GLM, Exponential, fit_glm
from ....inference.splines import UnitScale, even_splines
from .corridor import Curve, Partial, Pilot, smooth

LINEAR, RANK, SMOOTH = "linear", "rank", "smooth"
LEAST_VALUES = 10
"""Below this many distinct values, a column is better linear or categorical."""
_WIDEST = 30
"""A curve that spans more than this on a log scale counts as separated."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The data and options of an additive model."""

    family: Exponential
    dispersed: bool
    """Whether the dispersion is estimated."""
    y: np.ndarray
    x: np.ndarray
    """The untransformed columns, without the intercept."""
    offset: np.ndarray
    names: Sequence[str]
    kinds: Sequence[str]
    """How each column enters: as it is, by a line in its rank, or by a curve."""
    ranks: bool = True
    knots: int | str | None = None
    bandwidth: float | Mapping[str, float] | None = None
    select: str | None = None

    def where(self, *kinds: str) -> list[int]:
        return [j for j, kind in enumerate(self.kinds) if kind in kinds]

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, y=self.y[rows], x=self.x[rows], offset=self.offset[rows])

    def recast(self, columns: Sequence[int], kind: str) -> Self:
        kinds = [kind if j in columns else old for j, old in enumerate(self.kinds)]
        return replace(self, kinds=kinds)

    @cached_property
    def scales(self) -> dict[int, UnitScale]:
        return {
            j: UnitScale.learn(self.x[:, j], ranks=self.ranks or self.kinds[j] == RANK)
            for j in self.where(RANK, SMOOTH)
            if np.ptp(self.x[:, j])
        }

    def transform(self, x: np.ndarray) -> np.ndarray:
        """Ranked and smooth columns on [0, 1], clamped at the training range."""
        x = x.copy(order="F")
        for j in self.where(RANK, SMOOTH):
            x[:, j] = self.scales[j].forward(x[:, j]) if j in self.scales else 0
        return x


def printed_knots(rows: int, terms: int) -> int:
    """Rule (30)."""
    return max(min(int(rows**0.25 * math.log(rows)) + 1, int((rows / 4 - 1) / terms) - 1), 0)


class Hats(NamedTuple):
    """A term's centred linear splines, reduced to their rank and orthonormal on training rows."""

    weights: np.ndarray

    @classmethod
    def learn(cls, u: np.ndarray, knots: int) -> Self:
        hats = even_splines(np.eye(knots + 2), 1)(u)
        mean = hats.mean(axis=0)
        sizes, axes = np.linalg.eigh(hats.T @ hats / len(u) - np.outer(mean, mean))
        weights = axes[:, sizes > 1e-11] / np.sqrt(sizes[sizes > 1e-11])
        return cls(weights - mean @ weights)  # The hats sum to one, so this centres them.

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return np.asarray(even_splines(self.weights, 1)(u))


class Backfit:
    """Selection and the pilot, at once; kernel curves when first asked for."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._u = problem, problem.transform(problem.x)
        self.linear = problem.where(LINEAR, RANK)
        self.terms = [j for j in problem.where(SMOOTH) if j in problem.scales]
        self.fixed, self.path = 1 + len(self.linear), pd.DataFrame()
        if problem.select and self.terms:
            self.terms, self.path = self._select()
        rows = len(problem.y)
        self.knots = printed_knots(rows, max(len(self.terms), 1))
        if problem.knots is None:
            self.knots = max(min(self.knots, round(1.5 * rows**0.2)), 1)
        elif isinstance(problem.knots, int):
            self.knots = problem.knots
        size = 8 * rows * (self.fixed + len(self.terms) * (self.knots + 1))
        check_size("design_bytes", size, f"A pilot with {self.knots} knots", "Use fewer knots")
        self._hats = {j: Hats.learn(self._u[:, j], self.knots) for j in self.terms}
        self._blocks, self._size = {}, self.fixed
        for j, hats in self._hats.items():
            self._blocks[j] = slice(self._size, self._size + hats.weights.shape[1])
            self._size += hats.weights.shape[1]
        self.design = self._design(self._u)
        self.pilot = self._fit(self.design)
        self.separated = not self.pilot.converged or self._runs_away()
        if self.separated:  # A faint ridge keeps the estimates finite.
            ridge = self.design.var(axis=0) / 25
            self.pilot = self._fit(self.design, ridge=ridge)
        self.dispersion = self._dispersion(self.pilot)

    def _runs_away(self) -> bool:
        """A sparse end can have a finite but huge maximum, which shifts the centred curve."""
        beta = self.pilot.coefficients
        curves = (self.design[:, block] @ beta[block] for block in self._blocks.values())
        return self.problem.family.name != "gaussian" and any(np.ptp(c) > _WIDEST for c in curves)

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of all the pilot's coefficients, at unit dispersion."""
        return pseudo_inverse(self.pilot.information)

    def partial(self, term: int) -> Partial:
        """One curve's regression, with all else at the pilot's values (9)."""
        problem, block = self.problem, self._blocks[term]
        own = self.design[:, block] @ self.pilot.coefficients[block]
        u, x = self._u[:, term], problem.x[:, term]
        return Partial(problem.family, problem.y, u, x, self.pilot.eta, own, problem.dispersed)

    def curve(self, term: int, scale: str = "kernel", *, oracle: bool = False) -> Curve:
        """With `oracle`, its scale takes the other terms as known."""
        given = self.problem.bandwidth
        given = given.get(self.problem.names[term]) if isinstance(given, Mapping) else given
        pilot = None if oracle else Pilot(self.design, self.covariance, self._blocks[term])
        return smooth(self.partial(term), given, pilot, self.knots if scale == "spline" else None)

    @cached_property
    def curves(self) -> dict[int, Curve]:
        return {j: self.curve(j) for j in self.terms}

    def predict(self, x: np.ndarray) -> np.ndarray:
        """η without the offset: the linear part, plus each kernel curve recentred."""
        u, beta = self.problem.transform(x), self.pilot.coefficients
        eta = beta[0] + u[:, self.linear] @ beta[1 : self.fixed]
        for j, curve in self.curves.items():
            eta += curve(u[:, j]) - curve(self._u[:, j]).mean()
        return np.asarray(eta)

    def encode(self, x: np.ndarray) -> np.ndarray:
        """The pilot's columns for new rows."""
        return self._design(self.problem.transform(x))

    def _design(self, u: np.ndarray) -> np.ndarray:
        design = np.ones((len(u), self._size))
        design[:, 1 : self.fixed] = u[:, self.linear]
        for j, hats in self._hats.items():
            design[:, self._blocks[j]] = hats(u[:, j])
        return design

    def _fit(self, design: np.ndarray, **settings: Any) -> GLM:
        problem = self.problem
        return fit_glm(design, problem.y, problem.family, offset=problem.offset, **settings)

    def _dispersion(self, fit: GLM) -> float:
        problem = self.problem
        df = max(len(problem.y) - len(fit.coefficients), 1)
        return problem.family.pearson(problem.y, fit.eta, df) if problem.dispersed else 1.0

    def _select(self) -> tuple[list[int], pd.DataFrame]:
        """Forward search (29): a term enters if its fall in scaled deviance passes its cost."""
        problem, rows = self.problem, len(self.problem.y)
        knots, log = max(2, int(rows**0.2 + 1e-9) - 1), math.log(rows)
        if isinstance(problem.knots, int):
            knots = problem.knots
        elif problem.select == "paper":
            knots = printed_knots(rows, len(self.terms))
        price = {"bic": log, "hq": 2 * math.log(log), "paper": log**3}[str(problem.select)]
        hats = {j: Hats.learn(self._u[:, j], knots) for j in self.terms}
        design = np.column_stack([np.ones(rows), self._u[:, self.linear]])
        current, chosen, path = self._fit(design), [], {}
        while hats and design.shape[1] + knots + 2 < rows:
            trials = {}
            for j, basis in hats.items():
                start = np.r_[current.coefficients, np.zeros(basis.weights.shape[1])]
                trials[j] = self._fit(np.hstack([design, basis(self._u[:, j])]), start=start)
            gains = {
                j: 2 * (fit.log_likelihood - current.log_likelihood) / self._dispersion(fit)
                for j, fit in trials.items()
            }
            costs = {j: price * basis.weights.shape[1] for j, basis in hats.items()}
            best = max(hats, key=lambda j: gains[j] - costs[j])
            path[problem.names[best]] = {
                "deviance": problem.family.deviance(problem.y, trials[best].eta).sum(),
                "gain": gains[best],
                "cost": costs[best],
                "entered": (entered := bool(gains[best] > costs[best])),
            }
            if not entered:
                break
            design = np.hstack([design, hats.pop(best)(self._u[:, best])])
            current = trials[best]
            chosen.append(best)
        return sorted(chosen), pd.DataFrame.from_dict(path, orient="index").rename_axis("term")


def pseudo_inverse(information: np.ndarray) -> np.ndarray:
    """Whatever the units of the columns."""
    scale = np.outer(*[np.maximum(np.diag(information), 1e-150) ** -0.5] * 2)
    return np.asarray(np.linalg.pinv(information * scale, 1e-13, hermitian=True) * scale)


def straight_terms(backfit: Backfit, level: float) -> list[int]:
    """The terms whose corridor holds a line."""
    return [j for j, curve in backfit.curves.items() if curve.test("line").p_value > 1 - level]


def linear_benchmark(problem: Problem) -> Backfit:
    """The GLM on the untransformed columns."""
    return Backfit(problem.recast(problem.where(RANK, SMOOTH), LINEAR))
