"""The calendar of a panel of returns: what was known when, and which dates can be targets."""

from typing import Any, NamedTuple

import pandas as pd

from ....datasets.errors import InputError, listing, quote
from ....datasets.series import Dated, as_dated, following
from ....datasets.tables import Table, as_table, numbers


def dated_numbers(
    data: Table, date: str | None, name: str, *, main: bool = False, required: bool = False
) -> Dated:
    """A table of floats, with gaps, by date. Only the `main` table must have the column `date`."""
    table = as_table(data, name)
    table, notes = as_dated(
        table, date if main or date in table else None, name=name, required=required
    )
    values = {column: numbers(table, column, gaps=True) for column in table}
    return Dated(pd.DataFrame(values, index=table.index), notes)


class Known(NamedTuple):
    states: pd.DataFrame
    """Labelled by the date of the returns that they precede."""
    ahead: pd.Series | None
    """The states that precede the period after the last date, if they are known."""


def known_states(dates: pd.Index, states: pd.DataFrame, lagged: bool, name: str = "macro") -> Known:
    """What was known before each of the returns' dates. `states` may have more dates, not fewer.

    Unless they are `lagged` already, the states move down by one date, and the first is lost.
    """
    if (absent := dates[~dates.isin(states.index)]).size:
        span = f"{quote(states.index[0])} to {quote(states.index[-1])}"
        raise InputError(
            f"The dates are misaligned: {name}, which runs from {span}, has no row for "
            f"{absent.size:,} of the {len(dates):,} dates of the returns: {listing(absent, 3)}. "
            f"Drop those dates, or use {name}.reindex(returns.index, method='ffill')."
        )
    states = states.loc[dates]
    if lagged:
        return Known(states, None)
    return Known(states.iloc[:-1].set_axis(dates[1:]), states.iloc[-1])


def next_date(dates: pd.Index) -> pd.Index:
    try:
        return following(dates[-10:], 1)
    except InputError:  # Uneven dates: only the label depends on the step.
        return dates[-1:] + (dates[1:] - dates[:-1]).median()


def between(dates: pd.Index, start: Any, end: Any) -> pd.Index:
    """The dates from `start` to `end`, read as pandas reads a slice: "2008" is that whole year."""
    span = f"The target dates run from {quote(dates[0])} to {quote(dates[-1])}."
    asked = quote(start) if start is end else f"{quote(start)} to {quote(end)}"
    try:
        found = dates[dates.slice_indexer(start, end)]
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{asked} cannot be read as dates. {span}") from None
    if found.empty:
        raise InputError(f"There is no target date in {asked}. {span}")
    return found
