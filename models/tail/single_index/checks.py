"""Checks of a panel of returns and its state variables."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError, listing, quote, warn

_ENOUGH_TAIL = 5


def check_tail_points(rows: int, tau: float, name: str = "window") -> str | None:
    """Refuse a sample that expects no row in the tail. Warn of, and return, a thin tail."""
    tail = min(tau, 1 - tau)
    if (expected := round(rows * tail, 9)) >= _ENOUGH_TAIL:
        return None
    message = (
        f"With {name}={rows} and tau={tau:g}, too few tail points are expected: {expected:.3g}. "
        f"Use {int(np.ceil(round(_ENOUGH_TAIL / tail, 9)))} rows or more, or a tau nearer to 0.5."
    )
    if expected < 1:
        raise InputError(message)
    warn(message)
    return message


def check_distinct(table: pd.DataFrame, name: str = "returns") -> None:
    """Refuse a numeric column that is constant, or repeats another up to units. Gaps may occur."""
    for column, (low, high) in table.agg(["min", "max"]).items():
        if not low < high:
            state = "empty" if pd.isna(low) else f"constant, always {low:g}"
            raise InputError(f"Column {column!r} of {name} is {state}. Remove it.")
    gaps = table.isna().any(axis=None)
    alike = table.corr(min_periods=10) if gaps else np.corrcoef(table.to_numpy(float).T)
    for first, second in np.argwhere(np.triu(np.abs(np.atleast_2d(alike)) > 1 - 1e-10, 1)):
        raise InputError(
            f"Column {table.columns[second]!r} of {name} is a duplicate of "
            f"{table.columns[first]!r}, up to units. Remove one of them."
        )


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


def rolling_settings(method: str, fit: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """The checked settings of each date's posterior; None if each gets the classical estimate."""
    if options.choice("method", method, ("classical", "posterior")) == "classical":
        if fit is not None:
            raise InputError("fit holds the sampler's settings. Pass method='posterior' with it.")
        return None
    if not isinstance(fit, Mapping | None):
        raise InputError(f'fit must hold settings, such as {{"draws": 500}}, not {fit!r}.')
    for name in fit or ():
        options.choice("setting of fit:", name, ("draws", "tune", "chains", "engine"))
    return dict(fit or {})
