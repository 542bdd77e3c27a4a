"""The checks that every dated series goes through."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from .errors import InputError, listing, quote, warn
from .tables import get_column, numbers, require

_DATE_NAMES = {"date", "dates", "datetime", "time", "timestamp"}
_ISO_DATE = r"\d{4}-\d\d(-\d\d([ T].*)?)?"


class Dated(NamedTuple):
    table: pd.DataFrame
    """Oldest row first, with the dates as its index."""
    notes: list[str]
    """What was found or done, for the report."""


def as_dated(
    table: pd.DataFrame, date: str | None = None, *, name: str = "data", required: bool = False
) -> Dated:
    """Index a series by its dates, oldest first. Duplicate dates are refused, and gaps reported.

    The dates are the column `date`, or else a date index, or else the table's one date column.
    A table without any is taken in the order given, unless dates are `required`.
    """
    dates = find_dates(table, date, name=name)
    if dates is None:
        if required:
            raise InputError(f"{name} needs dates: give it a date index or a column named 'date'.")
        return Dated(table, [f"{name} has no dates, so its rows are taken as oldest first."])
    require(dates, dates.notna(), "must hold a date in every row", "Fill or remove the row")
    require(dates, ~dates.duplicated(), "must hold no duplicate dates", "Keep one row a date")
    index = pd.Index(dates.array, name=dates.name if dates.name in table else table.index.name)
    if date is not None or not _is_dated(table.index):
        table = table.drop(columns=dates.name, errors="ignore")
    table, notes = table.set_axis(index), []
    if not index.is_monotonic_increasing:
        order = "newest first" if index.is_monotonic_decreasing else "out of date order"
        notes.append(f"{name} came {order}, and was sorted oldest first.")
        table = table.sort_index()
    if gaps := _describe_gaps(table.index, name):
        warn(gaps)
        notes.append(gaps)
    return Dated(table, notes)


def find_dates(table: pd.DataFrame, date: str | None = None, *, name: str) -> pd.Series | None:
    """The table's dates, row by row, or None if it has none."""
    if date is not None and (date in table.columns or date != table.index.name):
        return to_dates(get_column(table, date))
    if date is not None or _is_dated(table.index):
        return to_dates(table.index.to_series(name=table.index.name or "index"))
    found = [column for column in table if column.casefold() in _DATE_NAMES]
    found = found or [column for column in table if _is_dated(table[column])]
    if len(found) > 1:
        raise InputError(
            f"{name} has several date columns: {listing(found)}. Make one of them the index."
        )
    return to_dates(table[found[0]]) if found else None


def to_dates(column: pd.Series) -> pd.Series:
    """Dates from dates, periods, year-first text or numbers such as 20201231."""
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return column
    cells = column.astype("Int64") if _is_whole(column) else column
    dates = pd.to_datetime(cells.astype("str"), format="ISO8601", errors="coerce")
    remedy = "Write dates as 2020-12-31, or convert the column with pandas.to_datetime"
    require(column, dates.notna() | column.isna(), "must hold dates", remedy)
    return dates


def _is_whole(column: pd.Series) -> bool:
    return types.is_float_dtype(column) and bool((column.dropna() % 1 == 0).all())


def _is_dated(values: pd.Series | pd.Index) -> bool:
    if isinstance(values, pd.MultiIndex):
        return False
    if values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype):
        return True
    kind = types.infer_dtype(values, skipna=True)
    if kind == "string":
        return bool(values.dropna().str.fullmatch(_ISO_DATE).all())
    return kind in ("date", "datetime")


def _describe_gaps(index: pd.Index, name: str) -> str | None:
    """Report steps well past the usual one. Nights, weekends and holidays are not gaps."""
    if len(index) < 3:
        return None
    times = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    steps = np.asarray((times[1:] - times[:-1]) / pd.Timedelta(days=1))
    usual = np.median(steps)
    trading = usual <= 1 and (times.day_of_week >= 5).mean() < 0.1
    gaps = np.flatnonzero(steps > (5.5 if trading else 1.75 * usual))
    if not gaps.size:
        return None
    longest = gaps[np.argmax(steps[gaps])]
    return (
        f"{name} has {gaps.size} gap{'s' * (gaps.size > 1)} in its dates; the longest runs from "
        f"{quote(index[longest])} to {quote(index[longest + 1])}. "
        "The rows on either side are treated as consecutive: check that none are lost."
    )


def check_returns(table: pd.DataFrame, *, name: str = "returns") -> None:
    """Refuse columns that are prices, index levels or gross returns, or that never move."""
    for column in table.columns:
        values = numbers(table, column, gaps=True)
        values = values[~np.isnan(values)]
        if values.size < 20:
            continue
        if np.ptp(values) == 0:
            raise InputError(f"Column {column!r} of {name} is always {values[0]:g}. Remove it.")
        centred = values - values.mean()
        persistence = centred[1:] @ centred[:-1] / (centred @ centred)
        if values.min() > 0 or persistence > 0.9:
            sign = "every value is positive" if values.min() > 0 else "each value follows the last"
            raise InputError(
                f"Column {column!r} of {name} looks like prices, not returns: {sign}, from "
                f"{values.min():g} to {values.max():g}. Pass np.log(prices).diff().iloc[1:]."
            )


def check_spacing(index: pd.Index, *, name: str = "data") -> str | None:
    """Refuse dates that are not evenly spaced, and return the pandas frequency that continues them.

    Trading days, with their weekends and holidays, are even. So are weeks whose last day moves with
    a holiday, and months, quarters or years dated on any day. An index without dates gives None.
    """
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or len(index) < 3:
        return None
    times = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)
    days = np.asarray((times[1:] - times[:-1]) / pd.Timedelta(days=1))
    usual = float(np.quantile(days, 0.5, method="lower"))
    if usual >= 27:
        steps = np.diff(times.year * 12 + times.month)
        months = int(np.quantile(steps, 0.5, method="lower"))
        odd, unit = steps != months, f"{months} month{'s' * (months > 1)}"
        frequency = f"{months}{'MS' if (times.day == 1).all() else 'ME'}"
        if (days == usual).all():
            odd, frequency = days != usual, f"{usual:g}D"
    elif usual == 1 and (times.day_of_week >= 5).mean() < 0.1:
        # A week allows for the longest closures of the major exchanges.
        odd, unit, frequency = (days < 1) | (days > 7), "one trading day", "B"
    else:
        odd, unit = np.abs(days - usual) > (3 if usual % 7 == 0 else 0), f"{usual:g} days"
        frequency = f"{usual:g}D" if usual % 1 == 0 else f"{round(usual * 86400)}s"
    for first in np.flatnonzero(odd)[:1]:
        raise InputError(
            f"{name} is not evenly spaced: its usual step is {unit}, but {quote(index[first])} is "
            f"followed by {quote(index[first + 1])} (uneven steps: {odd.sum():,}). "
            "Add the missing rows, resample the series, or use a stretch without gaps."
        )
    return index.freqstr if isinstance(index, pd.PeriodIndex) else frequency


def following(index: pd.Index, count: int) -> pd.Index:
    """Labels for the `count` rows after an evenly spaced series. Future holidays are not known."""
    frequency = check_spacing(index)
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=count, name=index.name)
    if frequency is None:
        whole = types.is_integer_dtype(index) and len(index) > 1
        last, step = (index[-1], index[-1] - index[-2]) if whole else (len(index) - 1, 1)
        return pd.Index(last + step * np.arange(1, count + 1), name=index.name)
    offset = pd.tseries.frequencies.to_offset(frequency)
    start = offset.rollforward(index[-1]) if frequency.endswith("ME") else index[-1]
    return pd.date_range(start + offset, periods=count, freq=offset, name=index.name)
