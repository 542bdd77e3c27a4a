"""The user's table, checked, and divided into the rows searched and the rows held out."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from ....datasets import options
from ....datasets.errors import InputError, NotApplicableError, listing, quote, warn
from ....datasets.tables import (
    Table,
    as_table,
    complete_rows,
    event_value,
    get_column,
    numbers,
    refuse_leaks,
    refuse_numbers_as_text,
    require,
)
from ...formula.syntax import SafeFormula, parse
from .features import Features, borrowed, find_levels
from .search import Response

_FEWEST_ROWS = 10


class Outcomes(NamedTuple):
    """Rows to judge predictions on."""

    table: pd.DataFrame
    y: np.ndarray
    weights: np.ndarray


class Study:
    """A formula of raw columns applied to a table whose gaps are kept.

    Attributes
    ----------
    source
        The columns that were named, with all rows: what a saved fit keeps.
    table, held, used
        The predictors, and which of their rows are held out and searched.
    response
        The response and weights of the rows searched.
    """

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        event: object,
        missing: str,
        weights: str | None,
        subsample: float | None,
        holdout: float | str | None,
        seed: int,
    ) -> None:
        options.choice("missing", missing, ("keep", "drop", "raise"))
        table = as_table(data)
        if not isinstance(weights, str | None):
            raise InputError(
                f"weights must name a column, not be a {type(weights).__name__}. Add them to the "
                "table first."
            )
        if types.is_list_like(holdout) or holdout == 0:
            raise InputError(
                "holdout must be a share in (0, 1), the name of a True/False column, or None to "
                "fit on all rows."
            )
        also = [str(get_column(table, x).name) for x in (weights, holdout) if isinstance(x, str)]
        safe = parse(formula, list(table.columns), also)
        self.name, predictors, declared = _raw_columns(safe)
        self.source = table[[name for name in table if name in safe.columns or name in also]]
        self.notes: list[str] = []
        self._weights = weights

        whole = [self.name, *also, *(predictors if missing != "keep" else [])]
        if missing != "drop":
            for name in (self.name, *also):
                require(table[name], table[name].notna(), "must be complete", "Remove the row")
        complete = complete_rows(table[list(dict.fromkeys(whole))], missing)
        if not complete.all():
            self.notes.append(
                f"Dropped {np.sum(~complete):,} of {len(table):,} rows with missing or infinite "
                "values."
            )
            warn(self.notes[-1])
        table = self.source if complete.all() else self.source[complete]
        if len(table) < _FEWEST_ROWS:
            raise InputError(f"Too few rows: {len(table)}. Use at least {_FEWEST_ROWS}.")
        self.table = table[predictors]
        levels = find_levels(self.table, declared)

        column = table[self.name]
        self.binary = event is not None or column.nunique() <= 2
        if not self.binary and not types.is_numeric_dtype(column):
            refuse_numbers_as_text(column.astype("str"))
            self.binary = True
        if not self.binary and column.nunique() <= 4 and column.isin([0, 1]).mean() > 0.95:
            warn(
                f"Column {self.name!r} is nearly 0/1, but holds {listing(np.unique(column))}, so "
                "it is taken as continuous. If it marks events, recode it, or pass event=1."
            )
        self._classes = column.unique().tolist() if self.binary else []
        if self.binary:
            self.event = event_value(column, event)
            self.notes.append(f"The event is {self.name} = {quote(self.event)}.")
        self._all = _, y, w = self.outcomes(table)
        if self.binary:
            refuse_leaks(self.table, y)

        luck = np.random.default_rng(options.integer("data_seed", seed, 0)).random((2, len(y)))
        self.held = self._hold_out(table, holdout, luck[0])
        self.used = ~self.held
        if subsample is not None:
            self.used, w = self._thin(subsample, luck[1])
        y = y[self.used]
        if len(y) < _FEWEST_ROWS or np.ptp(y) == 0:
            raise InputError(
                f"Too little is left to search: {len(y)} rows, in which {self.name!r} takes "
                f"{len(np.unique(y))} values. Lower holdout, or raise subsample."
            )
        self.response = Response(y, w[self.used], self.binary)
        self.features = Features.learn(self.searched, self.response.weights, levels)
        events = f", with {y.sum():,.0f} events" * self.binary
        self.notes.append(f"The search and the posterior use {len(y):,} rows{events}.")

    @property
    def searched(self) -> pd.DataFrame:
        return self.table[self.used]

    def rows(self, data: Table | None) -> pd.DataFrame:
        """New rows to predict; by default the whole table."""
        return self.table if data is None else borrowed(data)

    def outcomes(self, data: Table | None) -> Outcomes:
        """Rows that hold the response, and perhaps weights; by default the held-out rows."""
        if data is None:
            if not self.held.any():
                raise NotApplicableError(
                    "No rows were held out, so the fit has not been tested on unseen rows. Pass "
                    "new rows that hold the response, or use holdout=0.2."
                )
            return Outcomes(*(part[self.held] for part in self._all))
        table = borrowed(data)
        own = as_table(get_column(table, self.name))
        if self.binary:
            column, seen = own[self.name], self._classes
            require(column, column.isin(seen), f"must be one of {listing(seen)}", "Recode it")
            y = (column == self.event).to_numpy(dtype=float)
        else:
            y = numbers(own, self.name)
        weights = np.ones(len(y))
        if self._weights is not None and self._weights in table:
            weights = numbers(as_table(table[self._weights]), self._weights)
            require(table[self._weights], weights > 0, "must be positive", "Remove the row")
        return Outcomes(table, y, weights)

    def events(self, data: Table | None, what: str) -> Outcomes:
        """`outcomes`, for a measure that needs events and non-events."""
        self.need_events(what)
        found = self.outcomes(data)
        event_value(pd.Series(found.y, name=self.name))
        return found

    def need_events(self, what: str) -> None:
        if not self.binary:
            raise NotApplicableError(
                f"{what} needs a 0/1 response, and {self.name!r} is continuous: use predict(), or "
                "classical().benchmarks() for the held-out error."
            )

    def _hold_out(
        self, table: pd.DataFrame, holdout: float | str | None, luck: np.ndarray
    ) -> np.ndarray:
        y = self._all.y
        if holdout is None:
            return np.zeros(len(y), dtype=bool)
        if isinstance(holdout, str):
            marks = table[holdout]
            require(marks, marks.isin([0, 1, True, False]), "must be True or False", "Recode it")
            held, how = marks.to_numpy(dtype=bool), f"marked by {holdout!r}"
        else:
            share = options.probability("holdout", holdout)
            groups = [y == 0, y == 1] if self.binary else [np.ones(len(y), dtype=bool)]
            held = np.any([_pick(group, share, luck) for group in groups], axis=0)
            how = "drawn at random" + " within each class" * self.binary
        if len(np.unique(y[held])) < 2:
            raise InputError(
                f"The {held.sum()} rows that holdout={quote(holdout)} sets aside cannot test the "
                f"fit, since {self.name!r} does not vary in them. Hold out more, or pass "
                "holdout=None."
            )
        self.notes.append(f"Held out {held.sum():,} rows, {how}.")
        return held

    def _thin(self, subsample: float, luck: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, y, weights = self._all
        if not self.binary:
            raise InputError(
                f"subsample thins the non-events of a 0/1 response, but {self.name!r} holds "
                f"{listing(np.unique(y), 4)}. Recode it, or leave subsample out."
            )
        share = 1.0 if subsample == 1 else options.probability("subsample", subsample)
        self.notes.append(
            f"Kept {100 * share:.3g}% of non-events, at {1 / share:.4g} times the weight."
        )
        used = (~self.held & (y == 1)) | _pick(~self.held & (y == 0), share, luck)
        return used, np.where(y == 1, weights, weights / share)


def _pick(among: np.ndarray, share: float, luck: np.ndarray) -> np.ndarray:
    """That share of the rows `among`, at random."""
    picked, rows = np.zeros(len(among), dtype=bool), np.flatnonzero(among)
    picked[rows[np.argsort(luck[rows])[: round(share * len(rows))]]] = True
    return picked


def _raw_columns(safe: SafeFormula) -> tuple[str, list[str], set[str]]:
    """The response, the predictors, and those of them declared categorical."""
    names, declared = [], set()
    for term in (*safe.lhs, *(term for term in safe.rhs if str(term) != "1")):
        name = next(iter(safe.columns_in(term)), None)
        if name is None or str(term) not in (safe.alias(name), f"C({safe.alias(name)})"):
            raise InputError(
                f"The formula takes only raw columns and C(column), not {safe.restore(term)!r}. "
                "Compute a transform as a column first; force a product in with keep=['a:b']."
            )
        names.append(name)
        if str(term).startswith("C("):
            declared.add(name)
    response, *predictors = names
    if "1" not in map(str, safe.rhs) or not predictors:
        raise InputError("The formula needs its constant and at least one column, as in 'y ~ .'.")
    if response in predictors:
        raise InputError(f"The response {response!r} is also a predictor. Remove it.")
    return response, list(dict.fromkeys(predictors)), declared
