"""The rows that a model learns from: their directions, firms, periods and horizon labels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pandas.api import types

from ....datasets.errors import InputError, quote, unknown
from ....datasets.series import to_dates
from ....datasets.tables import get_column, require

_SIGNS = {"+": 1, "-": -1, "increasing": 1, "decreasing": -1, 1: 1, -1: -1, 0: 0, None: 0}


@dataclass(frozen=True, eq=False)
class Cases:
    """Labelled rows, with the predictors in the user's units."""

    x: np.ndarray
    y: np.ndarray
    names: list[str]
    signs: np.ndarray
    """For each predictor: 1 if risk rises with it, -1 if risk falls, 0 if either may hold."""
    groups: np.ndarray
    """Each row's firm as a number; without firms, each row is its own."""
    periods: np.ndarray
    """Each row's position among `dates`; all zero without dates."""
    dates: pd.Index | None

    def take(self, rows: np.ndarray) -> Self:
        parts = {name: getattr(self, name)[rows] for name in ("x", "y", "groups", "periods")}
        return replace(self, **parts)

    def folds(self, count: int) -> np.ndarray:
        """Each row's fold, drawn so that firms stay whole and events are spread evenly."""
        failed = np.bincount(self.groups, self.y) > 0
        order = np.lexsort((np.random.default_rng(0).random(len(failed)), failed))
        return np.asarray(np.argsort(order) % count)[self.groups]


def spaced(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced positions out of `count`, both ends included."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def scattered(count: int, most: int) -> np.ndarray:
    """At most `most` random positions, in order. Even steps could keep time with a panel."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def read_signs(directions: Any, names: list[str]) -> np.ndarray:
    if directions is None or not (isinstance(directions, Mapping) or np.isscalar(directions)):
        raise InputError(
            f"directions must say which way each predictor moves risk, as in {{{names[0]!r}: '+'}}"
            ", or be '+' for all. Predictors that it leaves out are linear, with either sign."
        )
    given = directions if isinstance(directions, Mapping) else dict.fromkeys(names, directions)
    for name, sign in given.items():
        if name not in names:
            raise unknown("term in directions:", name, names)
        if not (sign is None or np.isscalar(sign)) or sign not in _SIGNS:
            raise unknown(f"direction of {name!r}:", sign, ["+", "-", None])
    return np.array([_SIGNS[given.get(name)] for name in names])


def read_dates(table: pd.DataFrame, name: str) -> pd.Series:
    """A column that sorts in time order: dates, periods or numbers."""
    column = get_column(table, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    require(column, column.notna(), "must be complete", "Fill or remove the row")
    return column if types.is_numeric_dtype(column) else to_dates(column)


class Labels(NamedTuple):
    alive: np.ndarray
    """False for the rows that follow a firm's first event."""
    known: np.ndarray
    """Whether the firm is seen, and has not yet failed, when the horizon's period begins."""
    y: np.ndarray


def horizon_labels(firms: pd.Series, dates: pd.Series, events: np.ndarray, horizon: int) -> Labels:
    """Pair each row with its firm's response `horizon - 1` periods on, given survival (A.1)."""
    firm, (period, seen) = pd.factorize(firms)[0], pd.factorize(dates, sort=True)
    keys = pd.Index(firm * (len(seen) + horizon) + period)
    if keys.has_duplicates:
        twice = int(keys.duplicated().argmax())
        raise InputError(
            f"{firms.name} {quote(firms.iloc[twice])} has more than one row at {dates.name} "
            f"{quote(dates.iloc[twice])}. Keep one row for each firm and period."
        )
    first = np.full(firm.max() + 1, len(seen))
    np.minimum.at(first, firm[events], period[events])
    alive = period <= first[firm]
    if horizon == 1:
        return Labels(alive, alive, events)
    later = keys.get_indexer(keys + horizon - 1)
    return Labels(alive, (later >= 0) & alive[later], events[later])
