"""The user's returns, checked, with the fund's costs and tracking errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

from ....datasets import options
from ....datasets.errors import InputError, listing, quote, warn
from ....datasets.series import as_dated, check_returns
from ....datasets.tables import Table, as_table, get_column, numbers, require
from .measures import YEAR, rolling

DECAY = 0.94
FEWEST_INDEX, FEWEST_FUND = 250, 60
_SIMPLE = "Pass simple returns as fractions: prices.pct_change().iloc[1:]"

type Span = str | Sequence[Any]


@dataclass(frozen=True)
class Question:
    """The days to simulate."""

    days: int
    total: float | None
    """The index's log return over them, if it is given."""
    origin: int
    """The position of the last day before them."""
    cost: float
    """The daily fee and financing."""


@dataclass(frozen=True, eq=False)
class Record:
    """Daily returns. Only the first `known` days are fitted."""

    daily: pd.DataFrame
    """The columns index, fund, fee, financing and error. A fund is NaN before its first day."""
    leverage: float
    first: int
    """The position of the fund's first day."""
    known: int
    tracked: bool
    """Whether the fund is real, and so has tracking errors."""
    name: str
    index_name: str

    @property
    def dates(self) -> pd.Index:
        return self.daily.index

    @cached_property
    def x(self) -> np.ndarray:
        return np.log1p(self.daily["index"].to_numpy())

    @cached_property
    def sd(self) -> float:
        return float(self.x[: self.known].std(ddof=1))

    @cached_property
    def errors(self) -> np.ndarray:
        """The tracking errors that are fitted."""
        return self.daily["error"].to_numpy()[self.first : self.known]

    @cached_property
    def variance(self) -> np.ndarray:
        """The exponentially weighted variance through each day, started from the overall one."""
        start = [DECAY * self.sd**2]
        return np.asarray(signal.lfilter([1 - DECAY], [1, -DECAY], self.x**2, zi=start)[0])

    def ahead(self, days: int, index_return: object) -> Question:
        """The days after the last one fitted, at that day's costs."""
        days, total = options.integer("horizon", days), None
        if index_return is not None:
            given = options.number("index_return", index_return)
            if given <= -1 or (given >= 1 and np.log1p(given) > 6 * self.sd * np.sqrt(days)):
                raise InputError(
                    f"index_return={given:g} is a move of {given:.0%} in {days} days. It must be a "
                    f"fraction above -1: for {given:g}%, pass {given / 100:g}."
                )
            total = float(np.log1p(given))
        cost = self.daily[["fee", "financing"]].iloc[self.known - 1].sum()
        return Question(days, total, self.known - 1, float(cost))

    def past(self, rows: slice) -> tuple[Question, pd.Series]:
        """The question that those days pose, and what happened in them."""
        days = self.daily.iloc[rows]
        cost = float((days["fee"] + days["financing"]).mean())
        question = Question(len(days), float(self.x[rows].sum()), max(rows.start - 1, 0), cost)
        return question, rolling(days, self.leverage, len(days)).iloc[0]

    def locate(self, span: Span | None, horizon: int) -> slice:
        """The rows of a span; by default the last `horizon` days that are fitted."""
        if span is None:
            return slice(max(self.known - horizon, self.first), self.known)
        return locate(self.dates, span, self.first)

    def describe(self, rows: slice) -> str:
        return f"{self.dates[rows.start]:%Y-%m-%d} to {self.dates[rows.stop - 1]:%Y-%m-%d}"

    def outside(self, question: Question) -> bool:
        """Whether no fitted window of that length reached the index return asked about."""
        if question.total is None:
            return False
        totals = np.cumsum(np.r_[0, self.x[: self.known]])
        sums = totals[question.days :] - totals[: -question.days]
        return not (sums.size and sums.min() - 1e-9 <= question.total <= sums.max() + 1e-9)


def read_returns(
    returns: Table, names: dict[str, str | None], date: str | None, missing: str
) -> tuple[pd.DataFrame, dict[str, str], list[str]]:
    """The columns in use, the name of each by its role, and notes on what was done."""
    table, notes = as_dated(as_table(returns, "returns"), date, name="returns", required=True)
    if names["index"] is None and table.shape[1] > 1:
        raise InputError(
            f"returns has several columns: {listing(table.columns)}. Name the index's with "
            "index=..., and the fund's with fund=..."
        )
    names = names | {"index": names["index"] or table.columns[0]}
    roles = {role: str(get_column(table, x).name) for role, x in names.items() if x is not None}
    if len(set(roles.values())) < len(roles):
        raise InputError(f"index, fund and rate must differ, not be {listing(roles.values())}.")
    dates = table.index.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table.index
    columns = {name: numbers(table, name, gaps=True) for name in roles.values()}
    table = pd.DataFrame(columns, dates.tz_localize(None).normalize())
    step = table.index.to_series().diff().dt.days
    if len(table) > 1 and (step.min() < 1 or step.median() > 1):
        raise InputError(
            f"returns must hold one row for each trading day, but its usual step is "
            f"{step.median():g} days, and its least {step.min():g}. Pass daily returns."
        )
    if (table.index.day_of_week >= 5).mean() > 0.2:
        notes.append(f"returns includes weekends, but annual figures assume {YEAR} days a year.")
        warn(notes[-1])
    for name in table.columns[table.isna().all()]:
        raise InputError(f"Column {name!r} of returns is empty. Leave it out.")
    started = table[roles.get("fund", roles["index"])].notna().cummax()
    needed = {"index": table[roles["index"]].notna().cummax()}
    whole = needed["index"].copy()
    if not whole.all():
        notes.append(f"{(~whole).sum():,} rows before the index's first return were left out.")
    for role, name in roles.items():
        present = table[name].notna() | ~(needed["index"] & needed.get(role, started))
        if missing == "raise":
            remedy = 'Correct the data, or pass missing="drop" to leave such days out'
            require(table[name], present, "must have no gap after its first value", remedy)
        whole &= present
    if dropped := int((needed["index"] & ~whole).sum()):
        notes.append(f"{dropped:,} days with a missing value were left out of every series.")
        warn(notes[-1])
    return table[whole.to_numpy()], roles, notes


def make_record(
    table: pd.DataFrame,
    roles: dict[str, str],
    leverage: float,
    fee: float,
    as_of: Any,
    before: Span | None,
) -> tuple[Record, list[str]]:
    """Check the returns, and fit through `as_of`, but only up to the span `before`."""
    index, notes = table[roles["index"]], []
    _check_fractions(index, 1)
    require(index, index > -1, "must stay above -1", _SIMPLE)
    financing = pd.Series(0.0, table.index)
    if "rate" in roles:
        rate = table[roles["rate"]]
        remedy = "For 5% a year, pass 0.05"
        require(rate, ~(rate.abs() > 0.5), "must hold annual rates as fractions", remedy)
        financing = (leverage - 1) * rate / YEAR
    expected = leverage * index - fee / YEAR - financing
    fund = table[roles["fund"]] if "fund" in roles else expected.clip(lower=-1)
    first, known = int(fund.notna().argmax()), len(table)
    if "fund" in roles:
        _check_fractions(fund, max(abs(leverage), 1))
        require(fund, ~(fund < -1), "cannot lose more than everything", _SIMPLE)
    if as_of is not None:
        known = _slice(table.index, None, as_of, "as_of").stop
    if before is not None:
        known = min(known, locate(table.index, before, first).start)
    for role, count, fewest in (
        ("index", known, FEWEST_INDEX),
        ("fund", known - first, FEWEST_FUND),
    ):
        if role in roles and count < fewest:
            remedy = ', a later as_of or span, or timing="paper"' * (known < len(table))
            raise InputError(
                f"The {role} has {max(count, 0)} days to fit, and needs {fewest}. "
                f"Give a longer history{remedy}."
            )
    if known < len(table):
        last, later = table.index[known - 1], len(table) - known
        notes.append(f"The fit uses data through {quote(last)}; {later:,} later days are held out.")
    error = fund - expected if "fund" in roles else 0.0
    columns = {"index": index, "fund": fund, "fee": fee / YEAR, "financing": financing}
    name = roles.get("fund", f"hypothetical {leverage:+g}× fund")
    daily = pd.DataFrame(columns | {"error": error})
    record = Record(daily, leverage, first, known, "fund" in roles, name, roles["index"])
    if record.tracked:
        _check_pair(record)
    else:
        notes.append("No fund was given: this one has a fee, and no tracking error.")
    stale = {roles["index"]: (index == 0) & ((index.shift() == 0) | (fund.abs() > 0.01))}
    if record.tracked:
        stale[name] = (fund == 0) & (expected.abs() > 0.01)
    for column, days in stale.items():
        if days.any():
            notes.append(
                f"Column {column!r} looks stale on {days.sum():,} days, the first "
                f"{quote(days.idxmax())}: its return is exactly 0. They were kept: check them."
            )
            warn(notes[-1])
    return record, notes


def locate(dates: pd.Index, span: Span, first: int) -> slice:
    ends = list(span) if isinstance(span, list | tuple) else [span, span]
    if len(ends) != 2:
        raise InputError(f"span must be like '2020-03', or (first, last), not {quote(span)}.")
    rows = _slice(dates, ends[0], ends[1], "span")
    if rows.stop - rows.start < 2 or rows.start < first:
        raise InputError(
            f"span {quote(span)} must hold two days or more, within the fund's history: "
            f"{quote(dates[first])} to {quote(dates[-1])}."
        )
    return rows


def _slice(dates: pd.Index, start: Any, end: Any, name: str) -> slice:
    try:
        ends = [None if day is None else str(day) for day in (start, end)]
        return slice(*map(int, dates.slice_locs(*ends)))
    except (TypeError, ValueError, KeyError) as error:
        given = listing(dict.fromkeys(day for day in (start, end) if day is not None))
        raise InputError(f"{name} must hold dates such as '2020-03-31', not {given}.") from error


def _check_fractions(column: pd.Series, leverage: float) -> None:
    try:
        check_returns(column.to_frame())
    except InputError as error:
        cause, log_returns, _ = str(error).partition(" Pass ")
        raise InputError(f"{cause} {_SIMPLE}." if log_returns else cause) from None
    if (typical := column.abs().median()) > 0.06 * leverage:
        raise InputError(
            f"Column {column.name!r} looks like percentages: its typical daily move is "
            f"{typical:.3g}, which as a fraction is {typical:.0%}. Divide it by 100."
        )


def _check_pair(record: Record) -> None:
    """Refuse a fund that does not follow this index at this leverage."""
    days = record.daily.iloc[record.first : record.known]
    fund, index, name = days["fund"], days["index"], record.name
    if (fund == -1).any():
        raise InputError(
            f"Column {name!r} was wiped out on {quote((fund == -1).idxmax())}, which says nothing "
            "of its tracking error. Set as_of to an earlier day."
        )
    if min(np.ptp(record.errors), np.ptp(index), np.ptp(fund)) < 1e-9:
        raise InputError(
            f"Column {name!r} has no tracking error to fit: it is constant, or an exact multiple "
            "of the index. Leave fund out for a hypothetical one."
        )
    shifted = {shift: abs(fund.corr(index.shift(shift))) for shift in (0, -1, 1)}
    if (best := max(shifted, key=lambda shift: shifted[shift])) and shifted[best] > 0.5:
        raise InputError(
            f"Column {name!r} follows the index of the day {'before' if best > 0 else 'after'} "
            f"(correlation {shifted[best]:.2f}), not of its own. Align their dates."
        )
    # Weekly sums forgive a fund and an index that close at different hours.
    weekly = days[["fund", "index"]].rolling(5).sum().cov()["index"]
    slope = weekly["fund"] / weekly["index"]
    if not 0.75 < slope / record.leverage < 1.25:
        raise InputError(
            f"Column {name!r} moves {slope:.3g} times as much as {record.index_name!r}, but "
            f"leverage={record.leverage:g}. Check the leverage, the index and both columns' units."
        )
