"""A checked series of rates, and the running sums from which any stretch of it is estimated."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ....datasets.errors import InputError, listing, quote
from ....datasets.series import as_dated, check_spacing, following
from ....datasets.tables import Table, as_table, complete_rows, get_column, numbers, require
from ..axes import times


def running_sums(rates: np.ndarray) -> np.ndarray:
    """Row t sums 1/x, x, y/x, y and y²/x over t transitions: x is the rate, and y its change."""
    x, y = rates[:-1], np.diff(rates)
    sums = np.zeros((rates.size, 5))
    np.cumsum(np.stack([1 / x, x, y / x, y, y * y / x], axis=1), axis=0, out=sums[1:])
    return sums


@dataclass(frozen=True, eq=False)
class History:
    """Position t is the date by which t transitions have been seen."""

    name: str
    rates: np.ndarray
    """Positive: shifted, and with zeros treated."""
    dates: pd.Index
    calendar: pd.Index
    """The dates before any zeros were dropped."""
    shift: float
    tick: float
    training: int
    known: int
    """How many transitions the priors and critical values may see."""

    @property
    def steps(self) -> int:
        return self.rates.size - 1

    @cached_property
    def step(self) -> str:
        """What a reader would call one step."""
        if not isinstance(self.calendar, pd.DatetimeIndex | pd.PeriodIndex):
            return "step"
        days = (times(self.calendar).diff() / pd.Timedelta(days=1))[1:].to_numpy()
        usual = {"day": 1, "week": 7, "month": 30.5, "quarter": 91.3, "year": 365.2}
        found = (name for name, size in usual.items() if abs(np.median(days) / size - 1) < 0.05)
        return next(found, "step")

    @cached_property
    def sums(self) -> np.ndarray:
        return running_sums(self.rates)

    @property
    def observed(self) -> pd.Series:
        """The rates in the user's terms."""
        return pd.Series(self.rates - self.shift, self.dates, name=self.name)

    def ahead(self, horizon: int) -> pd.Index:
        return following(self.calendar, horizon)

    def origins(self, horizon: int) -> np.ndarray:
        """The positions after training from which the outcome `horizon` steps on is known."""
        if self.steps - horizon < self.training:
            raise InputError(
                f"No forecast {horizon:,} steps ahead can be checked: only "
                f"{self.steps - self.training:,} steps follow the {self.training:,} of training. "
                "Use a shorter horizon, less training or a longer history."
            )
        return np.arange(self.training, self.steps - horizon + 1)

    def between(self, start: Any, end: Any) -> np.ndarray:
        """The positions of the dates from `start` to `end`, both included."""
        try:
            positions = np.arange(self.rates.size)[self.dates.slice_indexer(start, end)]
        except (KeyError, TypeError, ValueError):
            positions = np.arange(0)
        if not positions.size:
            raise InputError(
                f"There are no rates from {quote(start)} to {quote(end)}. Give dates in order, "
                f"between {quote(self.dates[0])} and {quote(self.dates[-1])}."
            )
        return positions


def read_rates(
    rates: Table, rate: str | None, date: str | None, missing: str
) -> tuple[pd.DataFrame, bool, list[str]]:
    """One evenly spaced column, whether its steps are months or longer, and notes."""
    table, notes = as_dated(as_table(rates, "rates"), date, name="rates")
    if rate is None and table.shape[1] != 1:
        held = listing(table.columns) or "only dates"
        raise InputError(f"rates holds {held}. Name the column of rates with rate=...")
    name = str(get_column(table, table.columns[0] if rate is None else rate).name)
    table = pd.DataFrame({name: numbers(table, name, gaps=True)}, table.index)
    if not (complete := complete_rows(table, missing)).all():
        notes.append(f"Rows without a rate were left out: {listing(table.index[~complete], 5)}.")
        table = table[complete]
    if check_spacing(table.index, name="rates") is None:
        usable = table.index.dtype.kind in "iu" and table.index.is_monotonic_increasing
        keep = usable and table.index.is_unique
        return table if keep else table.reset_index(drop=True), False, notes
    first, second = (getattr(moment, "start_time", moment) for moment in table.index[:2])
    return table, second - first > pd.Timedelta(days=20), notes


def make_history(
    column: pd.Series,
    *,
    zeros: str,
    shift: float,
    tick: float | None,
    training: int,
    fewest: int,
    look_ahead: bool,
) -> tuple[History, list[str]]:
    """Apply the stated treatment of rates that are not positive, and refuse a short series."""
    rates, dates, notes = column.to_numpy() + shift, column.index, []
    after = f" after the shift of {shift:g}" if shift else ""
    remedy = f"The CIR model needs positive rates: pass a shift above {-column.min():g}"
    require(column, rates >= 0, f"must not be negative{after}", remedy)
    if zeros == "raise":
        remedy = 'Say how to treat zeros: zeros="drop", zeros="floor", or a positive shift'
        require(column, rates > 0, f"must be positive{after}", remedy)
    if shift:
        notes.append(f"a, b and sigma describe the rate plus {shift:g}. Levels are as given.")
    zero = rates == 0
    which = f"Rates of zero ({zero.sum():,}: {listing(dates[zero], 4)})"
    if zero.any() and zeros == "drop":
        notes.append(f"{which} were left out, and their neighbours treated as consecutive.")
        rates, dates = rates[~zero], dates[~zero]
    if rates.size <= fewest:
        raise InputError(
            f"Column {column.name!r} is too short: it has {rates.size:,} usable rates, and "
            f"{fewest + 1:,} are needed to cover training={training:,} and to test one window. "
            "Use a longer history, or lower training and m0."
        )
    known = rates.size - 1 if look_ahead else training
    seen = rates[: known + 1]
    gaps = np.diff(np.unique(seen))
    if not (gaps := gaps[gaps > 1e-9 * seen.max()]).size:
        raise InputError(
            f"Column {column.name!r} stays at {seen[0] - shift:g} for its first {known + 1:,} "
            "rows, which set the priors and critical values. Start later, or raise training."
        )
    if tick is None:
        tick = float(f"{gaps.min():.9g}")
        if (rates == 0).any() and tick < 1e-4 * seen.mean():
            raise InputError(
                f'zeros="floor" raises zeros to one tick, but column {column.name!r} is not '
                f"rounded: its levels differ by as little as {tick:.2g}. Give the floor as tick=..."
            )
    if (rates == 0).any():
        notes.append(f"{which} were raised to one tick, {tick:g}.")
        rates = np.where(zero, tick, rates)
    name = str(column.name)
    return History(name, rates, dates, column.index, shift, tick, training, known), notes
