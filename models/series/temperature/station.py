"""A station's daily temperatures: reading, checking, and the days that a fit may use."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ....datasets.errors import InputError, collect_warnings, listing, quote, warn
from ....datasets.series import as_dated, check_spacing
from ....datasets.tables import fixed_columns, numbers, require
from .seasons import CALENDAR, DAY, YEAR, complete, day_of_year, decades, distances

BASES = {"C": 18.0, "F": 65.0}
MAX_ORDER = 10
_PLAUSIBLE = {"C": (-70, 50, 60), "F": (-94, 122, 140)}
"""The lowest reading, the highest daily mean and the highest reading that are believed."""
_COLDEST_SUMMER_F = 45
_FEWEST_ROWS = 300


@dataclass(frozen=True, eq=False)
class Station:
    """Every calendar day's temperature, NaN where missing. Days after `as_of` are held out."""

    temperature: pd.Series
    as_of: pd.Timestamp
    units: str
    base: float
    order: int

    @cached_property
    def history(self) -> pd.Series:
        """The days to fit: up to `as_of`, without 29 February."""
        return without_leap_days(self.temperature[: self.as_of])

    @cached_property
    def day(self) -> np.ndarray:
        return day_of_year(self.history.index)

    @cached_property
    def centre(self) -> float:
        """The middle of the history in decades, where the trend is zero."""
        return float(decades(self.history.index).mean())

    @cached_property
    def time(self) -> np.ndarray:
        return decades(self.history.index) - self.centre

    @cached_property
    def usable(self) -> np.ndarray:
        """The rows of the autoregression that touch no gap."""
        return complete(self.history.to_numpy(), self.order)

    @property
    def last(self) -> pd.Timestamp:
        return self.temperature.index[-1]

    def ending(self, as_of: pd.Timestamp) -> Self:
        """The same station with its history cut at another day."""
        return replace(self, as_of=as_of).checked()

    def checked(self) -> Self:
        """Refuse a history that cannot show the seasons."""
        if len(self.history) < YEAR or self.usable.sum() < _FEWEST_ROWS:
            rows = int(self.usable.sum()) if len(self.history) else 0
            raise InputError(
                f"The history up to {quote(self.as_of)} is too short: it spans "
                f"{len(self.history)} days, of which {rows} are observed with the {self.order} "
                f"before them. Give at least a whole year, with {_FEWEST_ROWS} such days."
            )
        near = (distances() < 7) @ np.bincount(self.day[self.usable], minlength=YEAR)
        if near.min() < 2:
            raise InputError(
                f"No year has enough observed days around {CALENDAR[near.argmin()]:%d %B}, so that "
                "season cannot be estimated. Add the missing days, or another year."
            )
        by_day = self.history.groupby(self.day)
        if self.history.nunique() < 5 or (by_day.count().min() > 1 and by_day.std().max() == 0):
            raise InputError(
                "The temperatures hardly vary, or repeat exactly each year. Give the observed "
                "temperatures, not their climatology."
            )
        return self


def without_leap_days(series: pd.Series) -> pd.Series:
    return series[(series.index.month != 2) | (series.index.day != 29)]


def as_day(name: str, value: Any) -> pd.Timestamp:
    """A calendar day. Text must name the day, since '2020-01' could mean either end of a month."""
    try:
        if isinstance(value, str):
            value = datetime.datetime.fromisoformat(value)
        if isinstance(value, datetime.date | np.datetime64) and not pd.isna(value):
            return pd.Timestamp(value).tz_localize(None).normalize()
    except ValueError:
        pass
    raise InputError(f"{name} must be a day such as '2020-12-31', not {quote(value)}.")


def read_temperature(
    table: pd.DataFrame, units: str, date: str | None, columns: Mapping[str, str] | None
) -> tuple[pd.Series, list[str]]:
    """The daily mean on a calendar without holes, and notes for the report."""
    with collect_warnings() as gaps:  # Here a gap's two sides are not treated as consecutive.
        table, notes = as_dated(table, date, required=True)
    notes = [note for note in notes if note not in gaps]
    names = _temperature_columns(table, columns)
    readings = [
        pd.Series(numbers(table, name, gaps=True), table.index, name=name) for name in names
    ]
    for reading in readings:
        _check_unit(reading, units, daily_mean=len(names) == 1)
    if len(names) == 2:
        low, high = readings
        require(low, ~(low > high), f"must not exceed {names[1]!r}", "Correct or blank the row")
        notes.append(f"The daily temperature is the mean of {listing(names)}, in °{units}.")
    mean = pd.Series(np.mean(readings, axis=0), _calendar_days(table.index)).dropna()
    if mean.empty:
        raise InputError(f"No row has a value in {listing(names)}. Give the temperatures.")
    if units == "F" and len(mean) >= _FEWEST_ROWS and mean.max() <= _COLDEST_SUMMER_F:
        raise InputError(
            f"{listing(names)} does not fit units='F': the warmest day is {mean.max():g}, which "
            "looks like °C. Pass units='C'; for a polar station, convert the values to °C first."
        )
    mean = mean.asfreq("D").rename("temperature").rename_axis("date")
    if (missing := mean.index[mean.isna()]).size:
        notes.append(
            f"{missing.size:,} of {len(mean):,} days are missing, the first on "
            f"{quote(missing[0])}. Rows of the autoregression that touch them are skipped."
        )
        warn(notes[-1])
    return mean, notes


def _temperature_columns(table: pd.DataFrame, columns: Mapping[str, str] | None) -> list[str]:
    found = fixed_columns(table, (), ("temperature", "tmin", "tmax"), columns=columns)
    if "temperature" in found:
        return [found["temperature"]]
    if found:
        return list(fixed_columns(table, ("tmin", "tmax"), columns=columns).values())
    if table.shape[1] != 1:
        raise InputError(
            f"data needs a column 'temperature', or 'tmin' and 'tmax', but has "
            f"{listing(table.columns) or 'only dates'}. Name yours with "
            "columns={'temperature': 'your name'}."
        )
    return list(table.columns)


def _check_unit(reading: pd.Series, units: str, *, daily_mean: bool) -> None:
    low, high = _PLAUSIBLE[units][0], _PLAUSIBLE[units][1 if daily_mean else 2]
    odd = (reading < low) | (reading > high)
    remedy = "Correct the cell, or blank it if it is a code for a missing value"
    if odd.mean() > 0.02 and reading.median() > low:
        fahrenheit = units == "C" and reading.quantile(0.9) <= _PLAUSIBLE["F"][2]
        remedy = "If these are °F, pass units='F'" if fahrenheit else "Convert kelvins or tenths"
    require(reading, ~odd, f"must lie between {low} and {high} to fit units={units!r}", remedy)


def _calendar_days(index: pd.Index) -> pd.DatetimeIndex:
    times = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)
    days = times.normalize()
    if not days.is_unique:
        found = "several rows a day"
    elif len(days) < 10:
        return days  # Too short to judge, and refused for its length.
    elif (step := np.median((days[1:] - days[:-1]) / DAY)) > 1:
        check_spacing(days)
        found = f"a row every {step:g} days"
    elif (days.day_of_week >= 5).mean() < 0.1:
        found = "uneven spacing: its weekends are missing"
    else:
        return days
    raise InputError(f"data must be daily, but has {found}. Give one row for each calendar day.")
