"""How surveys code their answers: news mentions, and values that stand for "don't know"."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ....datasets.errors import InputError, listing, quote, unknown, warn
from ....datasets.tables import get_column, numbers, require
from ...formula import Design

DIRECTIONS = ("up", "down")
_REFUSALS = [sign * (10**k - j) for k in range(1, 7) for j in range(1, 5) for sign in (1, -1)]


def listed(value: Any) -> list[Any]:
    return list(value) if types.is_list_like(value) else [value]


def recode(
    table: pd.DataFrame, mentions: str | Sequence[str], codes: Mapping[str, Mapping[str, Any]]
) -> pd.DataFrame:
    said = pd.concat([get_column(table, name) for name in listed(mentions)], axis=1)
    if not isinstance(codes, Mapping) or not all(isinstance(x, Mapping) for x in codes.values()):
        raise InputError("codes must look like {'inflation': {'up': [72], 'down': [32]}}.")
    added = {}
    for name, sides in codes.items():
        for side in set(sides) - set(DIRECTIONS):
            raise unknown(f"direction of {name!r}:", side, DIRECTIONS)
        up, down = (listed(sides.get(side, [])) for side in DIRECTIONS)
        if both := set(up) & set(down):
            raise InputError(f"{listing(both)} is both up and down for {name!r}. Keep it in one.")
        for side, values in zip(DIRECTIONS, (up, down), strict=True):
            heard = added[f"{name}_{side}"] = said.isin(values).any(axis=1).astype(np.int64)
            if not heard.any():
                raise InputError(
                    f"No row of {listing(said)} holds a code for {name} {side}: {values}. Check "
                    "the codes, and that they are numbers or text as the columns are."
                )
    return table.assign(**added)


def news_columns(table: pd.DataFrame, name: str) -> list[str]:
    """The signed column of that name, or its pair of indicators."""
    pair = [f"{name}_{side}" for side in DIRECTIONS]
    if not set(pair) <= set(table):
        return [get_column(table, name).name]
    if name in table:
        raise InputError(f"Both {name!r} and {listing(pair)} could hold this news. Drop one form.")
    return pair


def indicators(table: pd.DataFrame, news: Sequence[str]) -> np.ndarray:
    """Who heard what: an up and then a down column for each kind of news."""
    heard = []
    for name in news:
        columns = news_columns(table, name)
        signed = len(columns) == 1
        for column in columns:
            values = numbers(table, column)
            valid = np.isin(values, (-1, 0, 1) if signed else (0, 1))
            rule = "must be +1 (up), -1 (down) or 0 (no news)" if signed else "must be 0 or 1"
            remedy = "Map raw codes with NewsImpact.recode, or list refusals in dont_know"
            require(table[column], valid, rule, remedy)
            heard += [values > 0, values < 0] if signed else [values > 0]
    return np.column_stack(heard).astype(float)


def drop_dont_know(
    table: pd.DataFrame, codes: Mapping[str, list[Any]]
) -> tuple[pd.DataFrame, list[str]]:
    """The rows without any of the codes, and a note for each column."""
    refused = {name: get_column(table, name).isin(values) for name, values in codes.items()}
    table = table[~pd.DataFrame(refused, index=table.index).any(axis=1).to_numpy()]
    if table.empty:
        raise InputError(f"Every row holds a dont_know code: {codes}. Check the codes.")
    for name in codes:
        # A word such as "DK" makes text of a column of numbers.
        if any(isinstance(code, str) for code in codes[name]):
            parsed = pd.to_numeric(table[name].astype(object), errors="coerce")
            if parsed.count() == table[name].count():
                table = table.assign(**{name: parsed})
    return table, [
        f"Dropped {rows.sum():,} rows where {name} is “don't know” ({listing(codes[name])})."
        for name, rows in refused.items()
        if rows.any()
    ]


def screen_dont_know(design: Design, declared: Mapping[str, list[Any]]) -> None:
    """Refuse a response, and warn of a control, with a code like 98 far from its other values."""
    outcomes = design._outcomes
    for name in (*outcomes, *design.predictors):
        if name in design.levels or name in declared:
            continue
        values = numbers(design.table, name)
        suspect = np.isin(values, _REFUSALS)
        if suspect.all():
            continue
        rest = np.abs(values[~suspect])
        reach = max(2 * np.quantile(rest, 0.95), 90) if name in outcomes else 1.5 * rest.max()
        suspect &= np.abs(values) >= max(reach, 8)
        if suspect.any():
            found = [int(code) for code in np.unique(values[suspect])]
            message = (
                f"Column {name!r} holds {listing(found)} in {suspect.sum():,} rows, far from its "
                f"other values: surveys use such codes for “don't know”. Pass "
                f"dont_know={{{quote(name)}: {found}}} to drop them, or an empty list if they are "
                "real answers."
            )
            if name in outcomes:
                raise InputError(message)
            warn(message)
