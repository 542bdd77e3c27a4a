"""Default counts by year and rating: their checks, and their likelihood.

d_rt ~ Binomial(n_rt, Φ(μ_r - λ_r Y_t)) with Y_t ~ N(0, 1), so ρ = λ²/(1+λ²) and PD = Φ(μ/√(1+λ²)).
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from ....datasets.errors import InputError, listing
from ....datasets.tables import fixed_columns, numbers, require
from ...likelihoods.defaults import NODES, factor_grid
from .portfolio import as_text

COLUMNS = ("year", "rating", "obligors", "defaults")
_LEAST_YEARS = 3
_LETTERS = ("AAA", "AA", "A", "BBB", "BB", "B", "CCC", "CC", "C")
_MOODYS = ("Aaa", "Aa", "A", "Baa", "Ba", "B", "Caa", "Ca", "C")


@dataclass(frozen=True)
class Counts:
    """Tables of (year, rating). A rating that a year lacks has no obligors there."""

    years: pd.Index
    ratings: list[str]
    obligors: np.ndarray
    defaults: np.ndarray
    ordered: bool
    """Whether the ratings run from best to worst, so that PDs must rise."""
    nodes: int = NODES

    def only(self, rating: int) -> Self:
        obligors, defaults = self.obligors[:, [rating]], self.defaults[:, [rating]]
        return replace(self, ratings=[self.ratings[rating]], obligors=obligors, defaults=defaults)

    def refined(self) -> Self:
        return replace(self, nodes=2 * self.nodes - 1)

    @cached_property
    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        return factor_grid(self.nodes)

    @cached_property
    def _outcomes(self) -> np.ndarray:
        return np.hstack([self.defaults, self.obligors - self.defaults]).astype(float)

    @cached_property
    def _constant(self) -> np.ndarray:
        n, d = self.obligors, self.defaults
        return -(np.log1p(n) + special.betaln(d + 1, n - d + 1)).sum(axis=1)

    def _joint(self, mu: np.ndarray, lam: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each year's log-likelihood and law of the factor; the probits and log-probabilities."""
        y, log_weights = self.grid
        score = mu[:, None] - lam[:, None] * y
        rare = special.log_ndtr(-np.abs(score))
        common = np.log1p(-np.exp(rare))
        low = score < 0
        logs = np.concatenate([np.where(low, rare, common), np.where(low, common, rare)])
        joint = self._outcomes @ logs + log_weights
        peak = joint.max(axis=1)
        density = np.exp(np.maximum(joint - peak[:, None], -60))
        total = density.sum(axis=1)
        return self._constant + peak + np.log(total), density / total[:, None], score, logs

    def log_likelihood(self, mu: np.ndarray, lam: np.ndarray) -> np.ndarray:
        """By year."""
        return self._joint(mu, lam)[0]

    def factor_law(self, mu: np.ndarray, lam: np.ndarray) -> np.ndarray:
        """The probability of each node of the grid given each year's counts: (year, node)."""
        return self._joint(mu, lam)[1]

    def gradient(self, mu: np.ndarray, lam: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood of all years, and its slopes in μ and λ."""
        yearly, law, score, logs = self._joint(mu, lam)
        log_density = -(score**2) / 2 - 0.5 * np.log(2 * np.pi)
        hazards = np.exp(log_density - logs.reshape(2, *score.shape))
        up, down = (self._outcomes.T @ law).reshape(hazards.shape) * hazards
        slope = up - down
        return float(yearly.sum()), slope.sum(axis=1), -slope @ self.grid[0]

    def grid_error(self, mu: np.ndarray, lam: np.ndarray) -> float:
        """How far the log-likelihood moves when the grid is made twice as fine."""
        change = self.refined().log_likelihood(mu, lam) - self.log_likelihood(mu, lam)
        return float(np.abs(change).sum())


def read_counts(
    table: pd.DataFrame, columns: Mapping[str, str] | None, order: Sequence[Any] | None, name: str
) -> Counts:
    mapped = {role: column for role, column in (columns or {}).items() if column in table}
    if not table.columns.str.casefold().isin(COLUMNS).any() and not mapped:
        raise InputError(
            f"{name} must hold default counts, in the columns {listing(COLUMNS)}, but has "
            f"{listing(table.columns)}. If these are returns, pass "
            "dependence=RegimeFactorLoadings(returns).fit()."
        )
    names = fixed_columns(table, COLUMNS, columns=mapped, name=name)
    year, rating = table[names["year"]], as_text(table[names["rating"]])
    for column in (year, rating):
        require(column, column.notna(), "must be complete", "Fill or remove the row")
    obligors, defaults = (numbers(table, names[role]) for role in ("obligors", "defaults"))
    for role, values in (("obligors", obligors), ("defaults", defaults)):
        valid = (values >= 0) & (values == np.round(values))
        require(table[names[role]], valid, "must hold counts", "Give numbers of firms, not rates")
    rule = f"cannot exceed {names['obligors']!r}"
    remedy = "Count the obligors at the start of the year"
    require(table[names["defaults"]], defaults <= obligors, rule, remedy)
    repeated = pd.DataFrame({"year": year.to_numpy(), "rating": rating.to_numpy()}).duplicated()
    require(rating, ~repeated, "must list a rating once a year", "Add such rows up")
    kept = obligors > 0
    years = pd.Index(year[kept].unique()).sort_values()
    if len(years) < _LEAST_YEARS or not 0 < defaults.sum() < obligors.sum():
        raise InputError(
            f"{name} has {defaults.sum():,.0f} defaults among {obligors.sum():,.0f} obligors in "
            f"{len(years)} years. A correlation needs {_LEAST_YEARS} years or more, with both "
            "defaults and survivors: give a longer history, or fixed loadings."
        )
    ratings, ordered = _rating_order(table[names["rating"]][kept], order)
    cells = years.get_indexer(year[kept]), pd.Index(ratings).get_indexer(rating[kept])
    n, d = np.zeros((2, len(years), len(ratings)), dtype=np.int64)
    n[cells], d[cells] = obligors[kept], defaults[kept]
    return Counts(years, ratings, n, d, ordered and len(ratings) > 1)


def _rating_order(column: pd.Series, order: Sequence[Any] | None) -> tuple[list[str], bool]:
    text = as_text(column)
    present = list(text.unique())
    if order is None and isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        order = list(column.cat.categories)
    if order is not None:
        listed = list(dict.fromkeys(as_text(pd.Series(list(order)))))
        rule = f"must hold a rating of rating_order ({listing(listed)})"
        require(text, text.isin(listed), rule, "List every rating, from best to worst")
        return [rating for rating in listed if rating in present], True
    for scale in (_LETTERS, _MOODYS):
        ranks = {rating: _rank(rating, scale) for rating in present}
        if None not in ranks.values():
            return sorted(present, key=lambda rating: ranks[rating] or ()), True
    return present, False


def _rank(rating: str, scale: Sequence[str]) -> tuple[int, int] | None:
    """A grade's place on an agency's scale, with its notch. "CCC/C" and "Caa-C" are pools."""
    match = re.fullmatch(r"([A-Za-z]+)([-+123]?)(?:[/-]C+)?", rating)
    if match is None or match[1] not in scale:
        return None
    return scale.index(match[1]), {"+": 1, "1": 1, "-": 3, "3": 3}.get(match[2], 2)
