"""The survey's rounds: their order, names and years."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ....datasets.errors import InputError, quote
from ....datasets.series import to_dates


class Calendar:
    """The distinct periods of a column, oldest first. Dates in distinct months count as months."""

    def __init__(self, column: pd.Series) -> None:
        values = _parse(column)
        self.dated = isinstance(values, pd.DatetimeIndex)
        distinct = values.unique().sort_values()
        self._monthly = self.dated and distinct.to_period("M").is_unique
        self.labels = self._key(distinct)
        if self.dated:
            self.names = list(self.labels.strftime("%Y-%m" if self._monthly else "%Y-%m-%d"))
            self.years = self.labels.year.to_numpy(dtype=float)
        else:
            self.names = [f"{value:.12g}" for value in self.labels]
            # Numbers that cannot be years give only the order, so each counts as one step.
            numbers = self.labels.to_numpy(dtype=float)
            years = numbers[0] >= 1800 and numbers[-1] < 2200
            self.years = np.floor(numbers) if years else np.arange(len(numbers), dtype=float)

    def __len__(self) -> int:
        return len(self.labels)

    def positions(self, column: pd.Series) -> np.ndarray:
        """Each row's period, or -1 where the survey has none such."""
        values = _parse(column)
        if isinstance(values, pd.DatetimeIndex) != self.dated:
            return np.full(len(values), -1)
        return self.labels.get_indexer(self._key(values))

    def search(self, option: str, value: Any, *, inclusive: bool) -> int:
        """How many periods come before `value`, or if `inclusive` no later than it."""
        try:
            key = _parse(pd.Series([value], name=option))
        except InputError:
            key = None
        if key is None or key.hasnans or isinstance(key, pd.DatetimeIndex) != self.dated:
            raise InputError(
                f"{option} holds {quote(value)}, which is not a period. Write it like "
                f"{quote(self.names[0]) if self.dated else self.names[0]}."
            )
        key = self._key(key)[0]
        return int((self.labels <= key if inclusive else self.labels < key).sum())

    def name(self, span: range) -> str:
        return f"{self.names[span[0]]} to {self.names[span[-1]]}"

    def _key(self, values: pd.Index) -> pd.Index:
        return values.to_period("M").to_timestamp() if self._monthly else values


def _parse(column: pd.Series) -> pd.Index:
    """Dates from dates, periods, ISO text or numbers such as 198309. Other numbers stay numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if types.is_string_dtype(column) and column.str.fullmatch(r"\d+").all():
        column = column.astype(int)
    if types.is_numeric_dtype(column):
        if (column.between(180001, 219912) & (column % 100).isin(range(1, 13))).all():
            column = column * 100 + 1
        elif not column.between(18000101, 21991231).all():
            return pd.Index(column.to_numpy())
    dates = pd.Index(to_dates(column).array)
    return dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates.tz_localize(None)
