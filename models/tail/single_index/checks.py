"""Checks of a panel of returns and its state variables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ....datasets.errors import InputError, listing, warn
from ....inference.diagnostics import Finding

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


def check_states(window: int, states: int) -> None:
    if window < (needed := 3 * (states + 1)):
        raise InputError(
            f"window={window} is too short to regress each VaR on {states} macro series. Use "
            f"fewer series, or {needed} rows or more."
        )


def window_findings(thin_tail: str | None, looks_ahead: bool, absent: Any) -> Iterator[Finding]:
    """The cautions that follow from the window alone, with the firms `absent` from it."""
    if thin_tail:
        message, remedy = thin_tail.split(". ", 1)
        yield Finding("caution", "tail points", f"{message}. The priors matter.", remedy)
    if looks_ahead:
        message = "The window includes its target date, so VaR and CoVaR are not forecasts."
        yield Finding("caution", "look-ahead", message, 'Use timing="forecast" to set limits.')
    if len(absent):
        message = f"Left out, for lack of usable data in the window: {listing(absent, 6)}."
        remedy = "See model.excluded(); fill the gaps, or move the window."
        yield Finding("caution", "missing firms", message, remedy)
