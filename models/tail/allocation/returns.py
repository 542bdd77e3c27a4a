"""Check a user's returns, and report what the screen will leave out."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ....datasets.errors import InputError, listing, quote, warn
from ....datasets.series import as_dated, check_returns
from ....datasets.tables import Table, as_table, get_column, numbers, require
from .window import originals

FEWEST_TAIL_POINTS = 3
_FEWEST_ROWS = 20


def read_returns(
    returns: Table, date: str | None, roles: dict[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any], list[str]]:
    """One table of floats, the column that plays each role, and notes for the report.

    A role is the name of a column, or a series of its own, which is joined by date.
    """
    table, notes = as_dated(as_table(returns, "returns"), date, name="returns")
    names: dict[str, Any] = {}
    for role, given in roles.items():
        if isinstance(given, str) or (given is None and role != "core"):
            names[role] = given if given is None else get_column(table, given).name
        else:
            column = _aligned(given, role, table)
            table, names[role] = pd.concat([table, column], axis=1), column.name
    taken = [name for name in names.values() if name is not None]
    if len(set(taken)) < len(taken):
        raise InputError(f"core, bond and risk_free must differ, but are {listing(taken)}.")
    if len(taken) == table.shape[1]:
        raise InputError(f"returns has no satellites beside {listing(taken)}. Add their columns.")
    remedy = "If the series' dates are misaligned, put the prices on one calendar; or remove it"
    for _, column in table.items():
        require(column, column.notna(), "must have a return on every date", remedy)
    table = pd.DataFrame({name: numbers(table, name) for name in table}, table.index)
    check_returns(table.drop(columns=names["risk_free"] or []))
    _check_units(table, names)
    return table, names, notes


def check_window(rows: int, window: int, tau: float) -> None:
    needed = max(int(np.ceil(FEWEST_TAIL_POINTS / tau - 1e-9)), _FEWEST_ROWS)
    if window < needed:
        raise InputError(
            f"window={window} leaves too few tail points: {window * tau:.3g} at tau={tau:g}. It "
            f"needs {FEWEST_TAIL_POINTS}, and {_FEWEST_ROWS} rows in all. Use window={needed} or "
            "more, or drop the lowest level."
        )
    if rows < window:
        raise InputError(
            f"returns has {rows} rows, fewer than window={window}. Add history, or shorten it."
        )


def screen(core: pd.Series, satellites: pd.DataFrame, largest: float | None) -> list[str]:
    """Warn of doubtful series. Each window screens its own rows, so that none looks ahead."""
    for name in satellites.columns[satellites.eq(core, axis=0).all()]:
        raise InputError(f"Column {name!r} is a duplicate of the core, {core.name!r}. Remove it.")
    found = list(_doubts(core, satellites, largest))
    for message in found:
        warn(message)
    return found


def _doubts(core: pd.Series, satellites: pd.DataFrame, largest: float | None) -> Iterator[str]:
    names, x = satellites.columns, satellites.to_numpy()
    if copies := [(j, i) for j, i in enumerate(originals(x)) if i != j]:
        pairs = "; ".join(f"{names[j]!r} repeats {names[i]!r}" for j, i in copies[:12])
        yield f"{len(copies)} duplicate series will be left out: {pairs}."
    worst = satellites.abs().max()
    if (wild := worst.index[worst > (largest or np.inf)]).size:
        dates = satellites[wild[:12]].abs().idxmax()
        cases = "; ".join(
            f"{name!r} has {satellites.loc[day, name]:.3g} at {quote(day)}"
            for name, day in dates.items()
        )
        yield (
            f"{wild.size} series pass largest_return={largest:g}, and will be left out of the "
            f"windows that hold such a return: {cases}. Correct them, or raise the limit."
        )
    y, market = core.to_numpy(), x.mean(axis=1)
    if np.ptp(market) > 0:
        pairings = (y, market), (y[1:], market[:-1]), (y[:-1], market[1:])
        same, late, early = (abs(np.corrcoef(*pair)[0, 1]) for pair in pairings)
        if max(late, early) > same + max(0.3, 4 / np.sqrt(len(y))):
            yield (
                f"The dates look misaligned: {core.name!r} has a correlation of "
                f"{max(late, early):.2f} with the satellites' mean of the row "
                f"{'before' if late > early else 'after'}, and {same:.2f} with that of its own. "
                "Check that both are dated by the end of their period."
            )


def _aligned(given: Any, role: str, table: pd.DataFrame) -> pd.Series:
    if not isinstance(given, pd.Series | pd.DataFrame):
        raise InputError(f"{role} must be a column's name or a pandas Series, not {quote(given)}.")
    if isinstance(given, pd.Series) and given.name is None:
        given = given.rename(role)
    other = as_dated(as_table(given, role), name=role).table
    if other.shape[1] != 1:
        raise InputError(f"{role} must be one series, but has the columns {listing(other)}.")
    if (name := other.columns[0]) in table:
        raise InputError(f"returns already has a column {name!r}. Pass {role}={name!r}.")
    lacking = table.index[~table.index.isin(other.index)]
    if lacking.size:
        raise InputError(
            f"The dates of {role} and returns are misaligned: {role} lacks {listing(lacking, 3)}. "
            "Put the prices on one calendar, then take returns."
        )
    first, last = other.index.get_indexer(table.index[[0, -1]])
    if (extra := other.index[first : last + 1].difference(table.index)).size:
        raise InputError(
            f"The dates of {role} and returns are misaligned: returns lacks {listing(extra, 3)}, "
            "so their periods differ. Put the prices on one calendar, then take returns."
        )
    return other[name].loc[table.index].set_axis(table.index)


def _check_units(table: pd.DataFrame, names: dict[str, Any]) -> None:
    """Wealth is compounded, so returns in percent would give nonsense."""
    typical = table.abs().median()
    for name in typical.index[typical > 0.3]:
        raise InputError(
            f"Column {name!r} looks like percentages: its typical return is {typical[name]:.3g}. "
            "Give log returns as fractions: divide it by 100."
        )
    rate, core = names["risk_free"], names["core"]
    if rate is not None and table[rate].mean() > 0.5 * table[core].std():
        warn(
            f"Column {rate!r} averages {table[rate].mean():.3g}, which looks like a yearly rate. "
            "Give the risk-free return of one period."
        )
