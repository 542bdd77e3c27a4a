"""From a table of accounts to labels, and to the sets that tune, train and test."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ....datasets import options
from ....datasets.errors import InputError, quote, unknown
from ....datasets.series import to_dates
from ....datasets.tables import get_column, require

type Sets = dict[str, np.ndarray]
"""The positions of each set's rows."""

USES = {
    "calibration": "fits each candidate",
    "validation": "picks inputs, C and r",
    "training": "refits, in the paper's comparison",
    "enlarged": "refits on all it may",
    "score": "trains the rating's score",
    "link": "turns the score into a PD",
    "test": "only judges",
}
FEWEST = 5
_PERIODS = ("calibration", "validation", "test")


def days(table: pd.DataFrame, name: str) -> pd.Series:
    """A column as calendar days. A period stands for its last day."""
    column = get_column(table, name)
    if types.is_string_dtype(column.dtype):
        column = column.mask(column.astype("str").str.strip() == "")
    if column.isna().all():
        return pd.Series(pd.NaT, column.index, "datetime64[us]", name)
    dates = to_dates(column)
    if isinstance(dates.dtype, pd.PeriodDtype):
        dates = dates.dt.end_time
    return dates.dt.tz_localize(None).dt.normalize()


def holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    return types.is_string_dtype(column.dtype) and bool(column.str.match(r"\d{4}-\d\d").any())


def span(name: str, value: object) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first and last day of a year, quarter, month or date."""
    try:
        period = pd.Period(str(value))
        return period.start_time.normalize(), period.end_time.normalize()
    except (ValueError, AttributeError):
        raise InputError(
            f"{name} must be a date such as '2010-12-31', or a year, not {quote(value)}."
        ) from None


def months(name: str, years: object, least: int) -> int:
    count = 12 * options.number(name, years, least / 12, 50, closed=True)
    if abs(count - round(count)) > 0.01:
        raise InputError(f"{name} is in years and must be whole months, such as 0.25, not {years}.")
    return round(count)


@dataclass(frozen=True)
class Labeller:
    """An account is an event if its firm first defaults within the horizon. Times are in months."""

    response: str
    firm: str | None
    date: str
    exit: str | None
    horizon: int
    lag: int
    from_dates: bool
    """Whether the response holds default dates, rather than a ready label."""

    def apply(self, table: pd.DataFrame, end: object) -> tuple[pd.DataFrame, list[str]]:
        """The accounts whose label is known, with that label as the response; and what was done."""
        dates = days(table, self.date)
        require(dates, dates.notna(), "must hold a date in every row", "Fill or remove the row")
        opens = dates + pd.DateOffset(months=self.lag)
        closes = dates + pd.DateOffset(months=self.lag + self.horizon)
        last = None if end is None else span("end", end)[1]
        reasons, notes = {}, []
        if self.from_dates:
            default = self._first(table, self.response)
            if last is None:
                # A stand-in such as 9999-12-31 would pass every recent account as a survivor.
                plausible = ~(default > dates.max() + pd.DateOffset(years=25))
                remedy = "Leave it blank where there was no default, or give end="
                require(default, plausible, "must hold real default dates", remedy)
                last = pd.concat([dates, default]).max()
                notes.append(f"Defaults are taken to be recorded up to {quote(last)}: see end=.")
            reasons["follow their firm's default"] = default <= opens
            if self.exit:
                left = self._first(table, self.exit)
                # As in a life table, those who leave count for half: dropping all overstates PD.
                early = left < opens + (closes - opens) / 2
                censored = early & ~(default <= closes)
                reasons["belong to firms that left in the first half of the horizon"] = censored
            table = table.assign(**{self.response: (default <= closes).to_numpy(dtype=int)})
            notes.append(
                f"An event is a first default within {self.horizon} months of the account's date"
                + (f" plus a reporting lag of {self.lag} months." if self.lag else ".")
            )
        if last is not None:
            reasons[f"have a horizon that passes {quote(last)}"] = closes > last
        keep = np.ones(len(table), dtype=bool)
        for reason, rows in reasons.items():
            if count := (keep & rows.to_numpy()).sum():
                notes.append(f"Left out {count:,} accounts that {reason}.")
            keep &= ~rows.to_numpy()
        if not keep.any():
            raise InputError(
                f"No account has a known label. {' '.join(notes)} Shorten the horizon, or give the "
                "last day of the default record as end=."
            )
        return table[keep], notes

    def _first(self, table: pd.DataFrame, name: str) -> pd.Series:
        dates = days(table, name)
        if self.firm is None:
            return dates
        firms = get_column(table, self.firm).to_numpy()
        return dates.groupby(firms, dropna=False).transform("min")


def check_periods(periods: object) -> dict[str, tuple[str, str]]:
    example = '{"calibration": (1996, 1997), "validation": (2001, 2002), "test": (2006, 2007)}'
    if not isinstance(periods, Mapping):
        raise InputError(f"periods must be like {example}, not {quote(periods)}.")
    for name, ends in periods.items():
        if name not in _PERIODS:
            raise unknown("period", name, _PERIODS)
        if np.shape(ends) != (2,):
            raise InputError(f"The period {name!r} needs a first and a last date, as in {example}.")
    if not set(_PERIODS[:2]) <= set(periods):
        raise InputError(f"periods needs a calibration and a validation period, as in {example}.")
    return {
        name: (str(periods[name][0]), str(periods[name][1])) for name in _PERIODS if name in periods
    }


def split_by_date(
    dates: pd.Series,
    firms: np.ndarray,
    y: np.ndarray,
    horizon: int,
    periods: Mapping[str, Any] | None,
    test: bool,
) -> Sets:
    """The paper's sets, each starting once the labels of the one before have matured."""
    wait = pd.DateOffset(months=horizon)
    if periods is None:
        limits = _equal_periods(dates.min(), dates.max(), horizon, _PERIODS[: 2 + test])
    else:
        limits = {k: (span(k, first)[0], span(k, last)[1]) for k, (first, last) in periods.items()}
    inside = {name: dates.between(*ends).to_numpy() for name, ends in limits.items()}
    for name, rows in inside.items():
        if not rows.any():
            raise InputError(
                f"The {name} period, {' to '.join(map(quote, limits[name]))}, holds no labelled "
                f"account. Set periods= within {quote(dates.min())} to {quote(dates.max())}."
            )
    for earlier, later in zip(inside, list(inside)[1:], strict=False):
        matures, starts = dates[inside[earlier]].max() + wait, dates[inside[later]].min()
        if matures > starts:
            raise InputError(
                f"The labels of the {earlier} period mature on {quote(matures)}, after the {later} "
                f"period starts on {quote(starts)}, so the model would see the future. Leave "
                f"{horizon} months between them, or shorten the horizon."
            )
    latest = inside["validation"]
    enlarged = dates.between(limits["calibration"][0], limits["validation"][1]).to_numpy()
    link = _lottery(firms, y, latest) < 0.5
    # A held-out firm's earlier accounts share its default, unless their labels matured in time.
    shared = np.isin(firms, firms[link]) & (dates + wait > dates[latest].min()).to_numpy()
    found = {"training": latest, "enlarged": enlarged, "score": enlarged & ~shared, "link": link}
    return _checked(inside | found, y, "Choose other periods=, or add data")


def _equal_periods(first: Any, last: Any, horizon: int, names: tuple[str, ...]) -> dict[str, Any]:
    wait = pd.DateOffset(months=horizon)
    spare = last - (first + wait * (len(names) - 1))
    if spare < pd.Timedelta(0):
        raise InputError(
            f"Labelled accounts run from {quote(first)} to {quote(last)}: too short for "
            f"{len(names)} periods that lie {horizon} months apart, so labels would mature after "
            "testing starts. Shorten the horizon, do without a test period (holdout=0), or give a "
            "ready label and no date= to split by firm."
        )
    width, limits = (spare / len(names)).floor("D"), {}
    for name in names:
        limits[name] = (first, last if name == names[-1] else first + width)
        first = first + width + wait
    return limits


def split_by_firm(firms: np.ndarray, y: np.ndarray, test: float | pd.Series) -> Sets:
    """Sets of whole firms. The test firms are drawn without a look at their labels."""
    if isinstance(test, pd.Series):
        require(test, test.isin([0, 1]), "must be True or False", "Mark test rows with True")
        tested = test.to_numpy(dtype=bool)
        alone = tested | ~np.isin(firms, firms[tested])
        require(test, alone, "must mark whole firms", "Put all of a firm's rows on one side")
    else:
        count = firms.max() + 1
        tested = (np.random.default_rng(0).permutation(count) < test * count)[firms]
    ticket = _lottery(firms, y, ~tested)
    link, training = ticket < 0.3, (ticket >= 0.3) & ~tested
    found = {"calibration": training & (ticket >= 0.58), "validation": training & (ticket < 0.58)}
    found |= {"training": training, "enlarged": ~tested, "score": training, "link": link}
    return _checked(found | ({"test": tested} if tested.any() else {}), y, "Add data")


def _lottery(firms: np.ndarray, y: np.ndarray, among: np.ndarray) -> np.ndarray:
    """A number in (0, 1) for each firm, spread evenly within defaulters and others; 1 elsewhere."""
    codes, rng = pd.factorize(firms[among])[0], np.random.default_rng(1)
    defaults = np.bincount(codes, y[among]) > 0
    drawn, tickets = np.empty(len(defaults)), np.ones(len(y))
    for kind in (defaults, ~defaults):
        drawn[kind] = (rng.permutation(kind.sum()) + 0.5) / kind.sum()
    tickets[among] = drawn[codes]
    return tickets


def _checked(masks: Mapping[str, np.ndarray], y: np.ndarray, remedy: str) -> Sets:
    sets = {name: np.flatnonzero(masks[name]) for name in USES if name in masks}
    for name, rows in sets.items():
        events = int(y[rows].sum())
        if min(events, len(rows) - events) < FEWEST:
            raise InputError(
                f"The {name} set holds {events} events among {len(rows):,} rows, but needs at "
                f"least {FEWEST} of each class. {remedy}."
            )
    return sets


def thinned(
    rows: np.ndarray, firms: np.ndarray, y: np.ndarray, most: int, balanced: bool
) -> np.ndarray:
    """About `most` of the rows, by whole firms. Under class weights, a rare class is kept first."""
    if len(rows) <= most:
        return rows
    kept = []
    for label in (0, 1):
        own = rows[y[rows] == label]
        room = max(most // 2, most - (len(rows) - len(own)))
        share = room / len(own) if balanced else max(most / len(rows), 50 / len(own))
        codes = pd.factorize(firms[own])[0]
        order = np.random.default_rng(label).permutation(codes.max() + 1)
        kept.append(own[(order < share * len(order))[codes]])
    return np.sort(np.concatenate(kept))
