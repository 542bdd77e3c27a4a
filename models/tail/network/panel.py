"""The checked inputs on one calendar, and the windows cut from them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError, listing, quote, unknown
from ....datasets.series import check_returns, find_dates
from ....datasets.tables import numbers, require
from ..single_index.checks import check_distinct
from ..single_index.dates import dated_numbers, known_states, next_date

type ByFirm = Mapping[Any, Any] | pd.Series

_ONE_GROUP = "All firms"


class Window(NamedTuple):
    """The firms that are complete over the fitted rows. Arrays end with a row for the target."""

    target: pd.Timestamp
    dates: pd.Index
    """Of the fitted rows."""
    firms: pd.Index
    returns: np.ndarray
    states: np.ndarray
    traits: np.ndarray
    """Characteristics, by row, firm and name."""
    sizes: np.ndarray | None
    groups: pd.Series

    def node(self, firm: int) -> tuple[np.ndarray, np.ndarray]:
        """The covariates and response of a firm's regression, over the fitted rows."""
        others = np.delete(self.returns, firm, axis=1)
        x = np.column_stack([others, self.states, self.traits[:, firm]])
        return x[:-1], self.returns[:-1, firm]

    def scenario(self, firm: int, returns: np.ndarray) -> np.ndarray:
        """A firm's covariates on the target date, for each row of all firms' `returns`."""
        others = np.delete(np.atleast_2d(returns), firm, axis=1)
        controls = np.r_[self.states[-1], self.traits[-1, firm]]
        return np.column_stack([others, np.tile(controls, (len(others), 1))])

    def stressed(self, var: np.ndarray, scenario: ByFirm | None) -> np.ndarray:
        """The VaRs, with firms along the last axis, but for the returns that `scenario` sets."""
        if not isinstance(scenario, Mapping | pd.Series | None):
            raise InputError('scenario must give a return for some firms, such as {"JPM": -0.2}.')
        returns = var.copy()
        for firm, value in ({} if scenario is None else scenario).items():
            place = self.firms.get_loc(options.choice("firm", str(firm), self.firms))
            returns[..., place] = options.number(f"The scenario's return of {firm}", value)
        return returns

    def chosen(self, firm: str | None, incoming: np.ndarray) -> list[int]:
        """The position of `firm`, or else of the three firms that receive most."""
        if firm is None:
            return list(np.argsort(-incoming, kind="stable")[:3])
        return [self.firms.get_loc(options.choice("firm", firm, self.firms))]


class Panel(NamedTuple):
    """Each row of `states` and `traits` was known before that row's returns."""

    returns: pd.DataFrame
    """If the states after the last date are known, a last row of NaN stands for the next one."""
    states: pd.DataFrame
    traits: dict[str, pd.DataFrame]
    sizes: pd.DataFrame | None
    groups: pd.Series
    rows: int
    looks_ahead: bool

    @property
    def targets(self) -> pd.Index:
        """The dates that have a whole window before them."""
        dates = self.returns.index[self.rows :]
        unseen = self.looks_ahead and self.returns.iloc[-1].isna().all()
        return dates[:-1] if unseen else dates

    def window(self, target: Any) -> Window:
        end = self.returns.index.get_loc(target)
        rows = np.r_[end - self.rows : end + self.looks_ahead, end]
        returns = self.returns.to_numpy()[rows]
        traits = np.empty((*returns.shape, len(self.traits)))
        for i, table in enumerate(self.traits.values()):
            traits[..., i] = table.to_numpy()[rows]
        whole = (np.ptp(returns[:-1], axis=0) > 0) & ~np.isnan(traits).any(axis=(0, 2))
        if whole.sum() < 2:
            raise InputError(
                f"Fewer than two firms have complete, varying data in the window for "
                f"{quote(target)}. Fill the gaps, or use a shorter window or another date."
            )
        return Window(
            self.returns.index[end],
            self.returns.index[rows[:-1]],
            self.returns.columns[whole],
            returns[:, whole],
            self.states.to_numpy()[rows],
            traits[:, whole],
            None if self.sizes is None else self.sizes.to_numpy()[rows[0], whole],
            self.groups[whole],
        )


def locate(dates: pd.Index, date: Any, name: str) -> int:
    """The position of one of the target dates."""
    try:
        moment = pd.Timestamp(date)
        moment = moment if moment.tz else moment.tz_localize(dates.tz)
        place = int(dates.get_indexer([moment], method="nearest")[0])
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a date such as 2020-12-31, not {quote(date)}.") from error
    if dates[place] != moment:
        raise InputError(
            f"No window has the target date {name}={quote(date)}. The targets run from "
            f"{quote(dates[0])} to {quote(dates[-1])}, and the nearest is {quote(dates[place])}."
        )
    return place


def by_day(data: Any, date: str | None, name: str) -> tuple[pd.DataFrame, list[str]]:
    """A table of floats with a date index, in which a period is dated by its last day."""
    table, notes = dated_numbers(data, date, name, main=name == "returns", required=True)
    if isinstance(table.index, pd.PeriodIndex):
        table = table.set_axis(table.index.to_timestamp(how="end").normalize())
    return table, notes


def align(
    returns: pd.DataFrame, macro: pd.DataFrame | None, lagged: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The returns beside the states that preceded them, and the next date if it can be forecast."""
    if returns.shape[1] < 2:
        raise InputError("A network needs two firms or more. Give returns one column a firm.")
    check_returns(returns)
    check_distinct(returns)
    ahead: Any
    if macro is None:
        states, ahead = returns[[]], np.empty(0)
    else:
        if (both := returns.columns.intersection(macro.columns)).size:
            raise InputError(f"returns and macro both have {listing(both)}. Rename one of them.")
        _same_clock(macro.index, returns.index, "macro")
        states, ahead = known_states(returns.index, macro, lagged)
        for column in macro:
            numbers(macro.loc[returns.index], column)
        if len(states) > 2:
            check_distinct(states, "macro")
    if ahead is not None and len(states) > 2:
        dates = states.index.append(next_date(returns.index))
        states = pd.DataFrame(np.vstack([states, ahead]), dates, states.columns)
    return returns.reindex(states.index), states


def by_firm(given: ByFirm, firms: pd.Index, name: str) -> pd.Series:
    """One value for each firm, in the returns' order. Other firms are ignored."""
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            f"{name} must be a dict or Series with a value for each firm, "
            f"not {type(given).__name__}."
        )
    values = pd.Series(given, name=name).rename(index=str)
    if values.index.has_duplicates:
        twice = listing(values.index[values.index.duplicated()].unique())
        raise InputError(f"{name} lists {twice} more than once. Keep one value a firm.")
    _require_firms(values.dropna().index, firms, name)
    return values.loc[firms]


def _require_firms(present: pd.Index, firms: pd.Index, name: str) -> None:
    if (absent := firms[~firms.isin(present)]).size:
        raise InputError(
            f"There is no {name} for {listing(absent)}. Add it, or drop the firm from the returns."
        )


def group_labels(groups: ByFirm | None, firms: pd.Index) -> pd.Series:
    labels = _ONE_GROUP if groups is None else by_firm(groups, firms, "group").astype(str)
    return pd.Series(labels, firms, name="group")


def sizes_by_date(given: ByFirm | pd.DataFrame, returns: pd.DataFrame) -> pd.DataFrame:
    """Each firm's latest capitalisation on every date of the returns."""
    firms, name = returns.columns, "market_cap"
    if isinstance(given, pd.DataFrame):
        _require_firms(given.columns, firms, name)
        known = given[firms]
    else:
        values = numbers(by_firm(given, firms, name).to_frame(), name)
        known = pd.DataFrame([values], returns.index[:1], firms)
    _same_clock(known.index, returns.index, name)
    sizes = known.ffill().reindex(returns.index, method="ffill")
    for firm in firms:
        require(
            sizes[firm],
            (sizes[firm] > 0) | returns[firm].isna(),
            "needs a positive market_cap on or before each of its returns",
            "Add one, or drop the firm or those dates from the returns",
        )
    return sizes


def traits_by_date(
    table: pd.DataFrame, date: str | None, returns: pd.DataFrame, taken: pd.Index
) -> dict[str, pd.DataFrame]:
    """For each characteristic, the last value published before each date of the returns."""
    name = "characteristics"
    table = table.reset_index() if isinstance(table.index, pd.MultiIndex) else table
    dates = find_dates(table, date if date in table else None, name=name)
    if dates is None:
        raise InputError(f"{name} needs a column 'date': when each row was published.")
    require(dates, dates.notna(), "must hold a date in every row", "Fill or remove the row")
    if isinstance(dates.dtype, pd.PeriodDtype):
        raise InputError(f"{name} is dated by period. Give the day on which each was published.")
    table = table.drop(columns=dates.name, errors="ignore")
    column = next((column for column in table if column.casefold() == "firm"), None)
    if column is None:
        raise unknown(f"column of {name}:", "firm", table.columns)
    firms = table.pop(column).astype(str)
    keys = pd.MultiIndex.from_arrays([dates.array, firms.array])
    require(firms, ~keys.duplicated(), "must appear once a date", "Keep one row a firm and date")
    _same_clock(keys.levels[0], returns.index, name)
    if (both := table.columns.intersection(taken)).size:
        raise InputError(f"{listing(both)} is a characteristic and also a series. Rename one.")
    traits = {}
    for trait in table:
        wide = pd.Series(numbers(table, trait, gaps=True), keys).dropna().unstack()
        _require_firms(wide.columns, returns.columns, f"characteristic {trait!r}")
        wide = wide[returns.columns].sort_index().ffill()
        before = returns.index[:-1].insert(0, returns.index[0] - returns.index.diff().median())
        traits[trait] = wide.reindex(before, method="ffill").set_axis(returns.index)
    return traits


def _same_clock(dates: pd.Index, reference: pd.Index, name: str) -> None:
    if (dates.tz is None) != (reference.tz is None):
        raise InputError(
            f"The dates are misaligned: only one of returns and {name} has a time zone. "
            "Remove it with tz_localize(None)."
        )
