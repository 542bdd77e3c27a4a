"""Read and check the loan table."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError, listing, warn
from ....datasets.tables import Table, as_table, fixed_columns, get_column, numbers, require

_OPTIONAL = ("pd", "cds_spread", "rating", "obligor", "firm", "sector", "loading", "maturity")
ROLES = ("exposure", "recovery", *_OPTIONAL)
_USUAL_MATURITY = 2.5


@dataclass(frozen=True)
class Portfolio:
    """One entry for each obligor."""

    labels: pd.Index
    exposure: np.ndarray
    recovery: np.ndarray
    floor: np.ndarray
    maturity: np.ndarray
    annual_pd: np.ndarray
    """NaN where it is estimated from default counts."""
    estimated: np.ndarray
    """Where it is: the position of the obligor's rating among the counts'. Elsewhere -1."""
    horizon: float

    @cached_property
    def size(self) -> np.ndarray:
        """The mean loss on default."""
        return self.exposure * (1 - self.recovery)

    @cached_property
    def mean_severity(self) -> np.ndarray:
        """(1-R)/(1-R̄): the mean loss on default, as a share of the largest."""
        ones = np.ones(len(self.labels))
        return np.divide(1 - self.recovery, 1 - self.floor, out=ones, where=self.recovery < 1)


def over_horizon(annual_pd: np.ndarray, horizon: float) -> np.ndarray:
    """The probability of default within `horizon` years, at a constant hazard."""
    return annual_pd if horizon == 1 else -np.expm1(horizon * np.log1p(-annual_pd))


def as_text(column: pd.Series) -> pd.Series:
    """Labels as text, so that grade 3 matches in two tables whether it was read as 3 or 3.0."""
    codes, values = pd.factorize(column)
    words = [str(int(x)) if isinstance(x, float) and x.is_integer() else str(x) for x in values]
    cells = np.array([*(word.strip() for word in words), None], dtype=object)[codes]
    return pd.Series(cells, index=column.index, name=column.name, dtype=object)


class LoanTable:
    """The user's table, with its columns found by role."""

    def __init__(self, data: Table, columns: Mapping[str, str] | None) -> None:
        self.source = self.table = as_table(data, "portfolio")
        self.names = fixed_columns(
            self.table, ("exposure", "recovery"), _OPTIONAL, columns=columns, name="portfolio"
        )
        if re.match(r"lgd|loss.?given", name := str(self.names["recovery"]), re.IGNORECASE):
            raise InputError(
                f"Column {name!r} is named as a loss given default, but would be read as the share "
                f"recovered. Add a column 'recovery' that holds 1 - {name}."
            )
        self.notes: list[str] = []
        if "obligor" in self.names:
            obligor = self.column("obligor")
            require(obligor, obligor.notna(), "must name every obligor", "Fill the cell")
            remedy = "Add up the loans to each obligor, since they default together"
            require(obligor, ~obligor.duplicated(), "must name each obligor once", remedy)
            self.table = self.table.set_axis(pd.Index(obligor))
        elif self.table.index.has_duplicates:
            twice = listing(self.table.index[self.table.index.duplicated()].unique(), 3)
            warn(
                f"The portfolio repeats the row labels {twice}. Each row is taken as a separate "
                "obligor, which understates the risk of loans to one: add those up."
            )

    def column(self, role: str) -> pd.Series:
        return self.table[self.names[role]]

    def positions(self, role: str, known: Any, rule: str, remedy: str, rows: Any = True) -> Any:
        """Where each of the `rows` finds its label among the `known`; -1 for the others."""
        column = self.column(role)
        found = pd.Index(known, dtype=object).get_indexer(as_text(column))
        require(column, (found >= 0) | ~np.asarray(rows), f"{rule} ({listing(known)})", remedy)
        return np.where(rows, found, -1)

    def read(
        self,
        floor: float | str,
        horizon: float,
        rating_pd: Mapping[str, float] | None,
        estimated: list[str] | None,
    ) -> Portfolio:
        """Ratings take their PD from `rating_pd`, or else are among those to be `estimated`."""
        exposure, recovery = self._numbers("exposure"), self._numbers("recovery")
        remedy = "Net it against the obligor's other loans, or remove the row"
        require(self.column("exposure"), exposure >= 0, "must not be negative", remedy)
        valid = (recovery >= 0) & (recovery <= 1)
        require(self.column("recovery"), valid, "must lie in [0, 1]", "For 40%, write 0.4")
        if not (exposure * (1 - recovery)).any():
            raise InputError(
                "The portfolio can lose nothing: every row has an exposure of 0 or a recovery "
                "of 1. Check those two columns."
            )
        maturity = np.full(len(exposure), _USUAL_MATURITY)
        if "maturity" in self.names and self.column("maturity").dtype.kind != "M":
            maturity = np.nan_to_num(self._numbers("maturity", gaps=True), nan=_USUAL_MATURITY)
            require(self.column("maturity"), maturity > 0, "must be positive", "Give it in years")
        elif "maturity" in self.names:
            warn("Column 'maturity' holds dates, so Basel capital assumes 2.5 years. Give years.")
        annual_pd, codes = self._default_probabilities(recovery, rating_pd, estimated)
        floors = self._floor(floor, recovery)
        return Portfolio(
            self.table.index, exposure, recovery, floors, maturity, annual_pd, codes, horizon
        )

    def _numbers(self, role: str, gaps: bool = False) -> np.ndarray:
        return numbers(self.table, self.names[role], gaps=gaps)

    def _floor(self, floor: float | str, recovery: np.ndarray) -> np.ndarray:
        if isinstance(floor, str):
            floors = numbers(self.table, floor)
            valid = (floors >= 0) & (floors <= 1)
            require(
                get_column(self.table, floor), valid, "must lie in [0, 1]", "For 10%, write 0.1"
            )
        else:
            floors = np.full(len(recovery), floor)
        rule = f"must be at least the recovery_floor ({floor})"
        require(self.column("recovery"), recovery >= floors, rule, "Lower the floor")
        return floors

    def _default_probabilities(
        self, recovery: np.ndarray, rating_pd: Mapping[str, float] | None, estimated: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's first of `pd`, `cds_spread` and `rating` that is filled."""
        sources = [role for role in ("pd", "cds_spread", "rating") if role in self.names]
        if not sources:
            raise InputError(
                "portfolio needs a column 'pd', 'rating' or 'cds_spread', but has only "
                f"{listing(self.table.columns)}. Rename one, or map it with "
                "columns={'pd': 'your name'}."
            )
        annual, codes = np.full(len(recovery), np.nan), np.full(len(recovery), -1)
        for role in sources:
            column, open_rows = self.column(role), np.isnan(annual)
            if role == sources[-1]:
                remedy = "Give every row a pd, a cds_spread or a rating"
                require(column, column.notna() | ~open_rows, "must give a PD", remedy)
            if not (rows := open_rows & column.notna().to_numpy()).any():
                continue
            if role == "pd":
                annual = self._given_pd()
            elif role == "cds_spread":
                annual[rows] = self._implied_pd(recovery, rows)
            elif rating_pd is not None:
                rule, remedy = "must hold a rating that has a PD", "Correct it, or give its PD"
                found = self.positions(role, list(rating_pd), rule, remedy, rows)
                annual[rows] = np.array(list(rating_pd.values()))[found[rows]]
            elif estimated is not None:
                rule = "must hold a rating of the default counts"
                codes = self.positions(role, estimated, rule, "Correct it, or give a pd", rows)
            else:
                remedy = "Pass rating_pd={'BBB': 0.002, ...}, or default counts as counts=..."
                require(column, ~rows, "needs a PD for each rating, and none was given", remedy)
            self.notes.append(f"The PD of {rows.sum():,} obligors comes from {column.name!r}.")
        return annual, codes

    def _given_pd(self) -> np.ndarray:
        column, values = self.column("pd"), self._numbers("pd", gaps=True)
        remedy = "If the column is in percent, divide it by 100. Leave out defaulted obligors"
        require(column, ~(values >= 1), "must lie strictly between 0 and 1", remedy)
        remedy = "Give even the safest obligor a small PD, such as 0.0001"
        require(column, ~(values <= 0), "must lie strictly between 0 and 1", remedy)
        if (middle := np.nanmedian(values)) > 0.15:
            warn(
                f"Column {column.name!r} has a median PD of {middle:.0%}. If it is in percent, "
                "divide it by 100."
            )
        return values

    def _implied_pd(self, recovery: np.ndarray, rows: np.ndarray) -> np.ndarray:
        column, spread = self.column("cds_spread"), self._numbers("cds_spread", gaps=True)
        valid = ~rows | ((spread > 0) & (spread < 1))
        require(column, valid, "must lie strictly between 0 and 1", "For 120 bp, write 0.012")
        rule = "must be below 1 where a CDS spread gives the PD"
        require(self.column("recovery"), ~rows | (recovery < 1), rule, "Give that row a pd")
        if (middle := np.median(spread[rows])) > 0.1:
            warn(
                f"Column {column.name!r} has a median spread of {1e4 * middle:,.0f} bp. If it is "
                "in percent, divide it by 100."
            )
        return np.minimum(-np.expm1(-spread[rows] / (1 - recovery[rows])), 1 - 1e-15)


def read_rating_pd(given: Any, columns: Mapping[str, str] | None) -> dict[str, float]:
    """A rating scale, from a mapping, a Series, or a table with `rating` and `pd`."""
    if isinstance(given, pd.Series | Mapping):
        ratings, values = pd.Series(list(given.keys())), [value for _, value in given.items()]
    else:
        table = as_table(given, "rating_pd")
        mapped = {role: name for role, name in (columns or {}).items() if name in table}
        names = fixed_columns(table, ("rating", "pd"), columns=mapped, name="rating_pd")
        ratings, values = table[names["rating"]], list(numbers(table, names["pd"]))
    ratings = as_text(ratings.rename("rating"))
    valid = ratings.notna() & ~ratings.duplicated()
    require(ratings, valid, "of rating_pd must list each rating once", "Correct the row")
    return {
        rating: options.probability(f"The PD of rating {rating!r}", value)
        for rating, value in zip(ratings, values, strict=True)
    }
