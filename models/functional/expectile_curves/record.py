"""From a user's table to one row of values for each year."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ....datasets.errors import InputError, listing, quote, warn
from ....datasets.series import find_dates
from ....datasets.sizes import check_size
from ....datasets.tables import numbers, require

FEWEST_YEARS = 10
OVERLAPS = ("max", "last")
_DAY, _YEAR = pd.Timedelta(days=1), pd.Timedelta(days=365)
_LEAST_SHARE, _LONGEST_GAP = 0.8, 10
"""A complete year of measurements fills this share of its slots, with no longer gap in days."""


@dataclass(frozen=True, eq=False)
class Record:
    """Each year's values on one grid."""

    name: str
    years: np.ndarray
    values: np.ndarray
    """(year, slot), with NaN in gaps."""
    shown: np.ndarray
    """The slots at which curves are reported. Integrals use every slot."""
    times: pd.Index
    """The labels of those slots."""
    first_month: int | None = None
    """None for ready curves, whose grid need not be a calendar."""
    others: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The values under the other rule for overlaps, where it makes a difference."""
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    """Signs that a record of events is not complete."""


def read_curves(table: pd.DataFrame, missing: str) -> Record:
    """Ready curves: a row for each year, and a column for each point of an even grid."""
    column = next((name for name in table if name.casefold() == "year"), None)
    if column is None:
        dated = isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex)
        labels = pd.DataFrame({"year": table.index.year if dated else list(table.index)})
    else:
        labels, table = table[[column]], table.drop(columns=column)
    given, years = labels.iloc[:, 0], numbers(labels, labels.columns[0])
    require(given, years % 1 == 0, "must hold whole years", "Label each curve by its year")
    require(given, ~given.duplicated(), "must hold each year once", "Keep one curve a year")
    if table.shape[1] < 3:
        raise InputError(
            f"Ready curves need at least 3 columns, one for each point, but data has only "
            f'{listing(table.columns)}. For dated rows, pass layout="record".'
        )
    order = np.argsort(years)
    years = years[order].astype(int)
    values = np.column_stack([numbers(table, name, gaps=True) for name in table])[order]
    faults = {
        int(year): f"no value in column {table.columns[gaps.argmax()]!r}"
        for year, gaps in zip(years, np.isnan(values), strict=True)
        if gaps.any()
    }
    kept, notes = _complete(years, faults, missing)
    _refuse_constant(values[kept], "data")
    shown = np.arange(0, table.shape[1], -(-table.shape[1] // 120))
    notes.append(f"{kept.sum()} ready curves of {table.shape[1]} points, taken as evenly spaced.")
    times = table.columns[shown]
    return Record("the curves", years[kept], values[kept], shown, times, notes=tuple(notes))


def choose_columns(
    table: pd.DataFrame, value: str | None, date: str | None
) -> tuple[pd.DataFrame, str, pd.Series]:
    """The part of the table that is used, the name of its values, and its timestamps."""
    stamps = find_dates(table, date, name="data")
    if stamps is None:
        raise InputError(
            "data needs timestamps: give it a date index, or name the column with date=... "
            'For a table of years × points, pass layout="curves".'
        )
    require(stamps, stamps.notna(), "must hold a date in every row", "Fill or remove the row")
    if value is None:
        rest = [name for name in table if name != stamps.name]
        found = [name for name in rest if types.is_numeric_dtype(table[name])] or rest
        if len(found) != 1:
            raise InputError(f"Say which column to study, with value=... data has {listing(rest)}.")
        value = found[0]
    numbers(table, value, gaps=True)
    return table[[name for name in table if name in (stamps.name, value)]], value, stamps


def read_record(
    column: pd.Series,
    stamps: pd.Series,
    *,
    slot: str | None,
    fill: float | None,
    overlap: str,
    year_start: int,
    span: Any,
    missing: str,
    splines: int,
) -> Record:
    """Put dated values into each year's slots. With `fill` they are events, else measurements."""
    name, notes = str(column.name), []
    values = numbers(column.to_frame(), name, gaps=True)
    known = ~np.isnan(values)
    if fill is not None and not known.all():
        if missing != "drop":
            remedy = 'Correct the data, or pass missing="drop" to leave such events out'
            require(column, known, "must give every event a value", remedy)
        notes.append(f"{(~known).sum():,} events without a value were left out.")
    when = _wall_clock(stamps)
    year = np.asarray(when.year - (when.month < year_start))
    first, last, faults = _span(span, year, year_start)
    years = np.arange(first, last + 1)
    inside = (year >= first) & (year <= last)
    if not inside.all():
        notes.append(f"{(~inside).sum():,} rows outside span were left out.")
    leap = np.asarray((when.month == 2) & (when.day == 29))
    if count := int((leap & inside).sum()):
        notes.append(f"29 February was left out ({count:,} of the rows).")
    clock = when - when.normalize()
    slots = _slots(slot, clock, splines)
    what = f"A grid of {len(years):,} years × {slots:,} slots"
    check_size("design_bytes", 80 * len(years) * slots, what, "Use a longer slot or a shorter span")

    day = np.asarray(when.day_of_year - 1 - (when.is_leap_year & (when.month > 2)))
    opening = pd.Timestamp(2001, year_start, 1)
    seconds = (day - opening.day_of_year + 1) % 365 * 86400 + np.asarray(clock.seconds)
    slot = seconds.astype(np.int64) * slots // (365 * 86400)
    used = known & inside & ~leap
    cells = pd.Series(values[used]).groupby(((year - first) * slots + slot)[used])
    grids = {rule: np.full((len(years), slots), np.nan) for rule in OVERLAPS}
    for rule, grid in grids.items():
        kept_values = cells.agg(rule)
        grid.flat[kept_values.index.to_numpy()] = kept_values.to_numpy()
    empty = np.isnan(grids[overlap])

    if fill is None:
        faults = _gaps(years, empty) | faults
        if len(faults) == len(years) and empty.mean() > 0.5:
            raise InputError(
                f"Every year is incomplete: {empty.mean():.0%} of the slots, of "
                f"{_hours(slots)} each, hold no value of {name!r}. If the rows are events, say "
                "what a slot without one is worth, as in fill=0. Otherwise pass a longer slot."
            )
    kept, dropped = _complete(years, faults, missing)
    years, empty = years[kept], empty[kept]
    grids = {
        rule: np.where(empty, np.nan if fill is None else fill, grid[kept])
        for rule, grid in grids.items()
    }
    ours = grids.pop(overlap)
    _refuse_constant(ours, f"Column {name!r}")
    treated = "are gaps" if fill is None else f"hold no event, and were set to {fill:g}"
    notes += [
        *dropped,
        f"{len(years)} years from {years[0]} to {years[-1]}, each starting on 1 {opening:%B}, in "
        f"{slots:,} slots of {_hours(slots)}. {empty.mean():.1%} of the slots {treated}.",
    ]
    if shared := int((cells.size() > 1).sum()):
        winner = "largest value" if overlap == "max" else "row that comes last in the table"
        notes.append(f"{shared:,} slots hold several rows; the {winner} counts.")

    days = np.arange(0, 365, stride := max(round(365 / (3 * splines)), 1)) + stride // 2
    days = days[days < 365]
    return Record(
        name,
        years,
        ours,
        shown=((days + 0.5) * slots / 365).astype(int),
        times=(opening + pd.to_timedelta(days, "D")).strftime("%m-%d"),
        first_month=year_start,
        others={k: x for k, x in grids.items() if not np.array_equal(x, ours, equal_nan=True)},
        notes=tuple(notes),
        doubts=() if fill is None else _doubts(years, empty, ours, fill, stated=span is not None),
    )


def _wall_clock(stamps: pd.Series) -> pd.DatetimeIndex:
    if isinstance(stamps.dtype, pd.PeriodDtype):
        stamps = stamps.dt.to_timestamp()
    return pd.DatetimeIndex(stamps).tz_localize(None)


def _hours(slots: int) -> str:
    hours = 365 * 24 / slots
    return f"{hours:.3g} h" if hours < 48 else f"{hours / 24:.3g} days"


def _slots(slot: str | None, clock: pd.TimedeltaIndex, splines: int) -> int:
    """The slots in a year: by default 6 hours each, or a day if all rows share a time of day."""
    length = _DAY if clock.nunique() == 1 else _DAY / 4
    if slot is not None:
        length = pd.Timedelta(0)
        with suppress(ValueError):
            length = pd.Timedelta(slot) if isinstance(slot, str) else length
        if not length >= pd.Timedelta(minutes=1):
            raise InputError(
                f'slot must be a length of time such as "6h" or "1D", not {quote(slot)}.'
            )
    slots = round(_YEAR / length)
    if slots < 2 * splines:
        raise InputError(
            f"A year has {slots} such slots, and splines={splines} needs {2 * splines}. "
            "Pass a shorter slot or fewer splines."
        )
    return int(slots)


def _span(span: Any, year: np.ndarray, month: int) -> tuple[int, int, dict[int, str]]:
    """The first and last year of the record, and those that it covers only in part."""
    if span is None:
        return int(year.min()), int(year.max()), {}
    start = end = pd.NaT
    with suppress(TypeError, ValueError):
        low, high = span
        start = pd.Timestamp(int(low), month, 1) if isinstance(low, Integral) else _date(low)
        whole = isinstance(high, Integral)
        end = pd.Timestamp(int(high) + 1, month, 1) - _DAY if whole else _date(high)
    if not start <= end:
        raise InputError(
            "span must be the first and last year or day of the record, as in (1975, 2022) or "
            f'("1975-01-01", "2022-08-31"), not {quote(span)}.'
        )
    first, last = (day.year - (day.month < month) for day in (start, end))
    faults = {}
    if (start.month, start.day) != (month, 1):
        faults[first] = f"the record starts on {start:%Y-%m-%d}"
    if ((end + _DAY).month, (end + _DAY).day) != (month, 1):
        faults[last] = f"the record ends on {end:%Y-%m-%d}"
    return first, last, faults


def _date(value: Any) -> pd.Timestamp:
    return pd.Timestamp(str(value)).tz_localize(None).normalize()


def _gaps(years: np.ndarray, empty: np.ndarray) -> dict[int, str]:
    faults = {}
    for year, row in zip(years.tolist(), empty, strict=True):
        run = np.diff(np.flatnonzero(np.r_[True, ~row, True])).max() - 1
        if row.mean() > 1 - _LEAST_SHARE:
            faults[year] = f"{row.mean():.0%} missing"
        elif (days := run * 365 / row.size) > _LONGEST_GAP:
            faults[year] = f"a gap of {days:.0f} days"
    return faults


def _complete(
    years: np.ndarray, faults: Mapping[int, str], missing: str
) -> tuple[np.ndarray, list[str]]:
    """Which years are kept, and a note on the rest."""
    named = [f"{year} ({fault})" for year, fault in sorted(faults.items())]
    found = ", ".join(named[:8]) + f" and {len(named) - 8} more" * (len(named) > 8)
    counted = f"{len(faults)} of the {len(years)} years {'is' if len(faults) == 1 else 'are'}"
    kept = ~np.isin(years, list(faults))
    if kept.sum() < FEWEST_YEARS:
        lost = f" {counted} incomplete: {found}." if faults else ""
        raise InputError(
            f"The tests need at least {FEWEST_YEARS} complete years, but data has "
            f"{kept.sum()}.{lost} Use a longer record."
        )
    if not faults:
        return kept, []
    if missing != "drop":
        raise InputError(
            f'{counted} incomplete: {found}. Complete the record, or pass missing="drop" to leave '
            "such years out."
        )
    warn(note := f"{counted} incomplete and left out: {found}.")
    return kept, [note]


def _refuse_constant(values: np.ndarray, what: str) -> None:
    if not np.nansum(np.fmax.reduce(values) - np.fmin.reduce(values)):
        raise InputError(f"{what} is the same in every year, so there is nothing to test.")


def _doubts(
    years: np.ndarray, empty: np.ndarray, values: np.ndarray, fill: float, *, stated: bool
) -> tuple[str, ...]:
    """A table of events cannot tell a quiet stretch from a lost one, but some stretches are odd."""
    doubts, silent = [], empty.all(axis=1)
    if 0 < empty.mean() < 0.1 and not values[~empty].min() <= fill <= values[~empty].max():
        doubts.append(
            f"Only {empty.mean():.1%} of the slots are empty, so they look like gaps in a "
            f"continuous record, yet were set to {fill:g}."
        )
    if silent.any():
        doubts.append(f"No event is listed in {listing(years[silent])}, which counted as quiet.")
    for end, word, order in ((0, "starts", 1), (-1, "ends", -1)):
        wait = (~empty[~silent, ::order]).argmax(axis=1) * 365 / empty.shape[1]
        if not stated and not silent[end] and (wait[end] > np.delete(wait, end) + 14).all():
            doubts.append(
                f"The season of {years[end]} {word} {wait[end] - np.median(wait):.0f} days "
                f"{'later' if end == 0 else 'earlier'} than usual, so that year may be incomplete."
            )
    return tuple(doubts)
