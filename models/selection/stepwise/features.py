"""Base columns: dummies, filled numbers and gap indicators, learned once and reused on new rows."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pandas.api import types

from ....datasets.errors import InputError, listing, unknown, warn
from ....datasets.sizes import chunks
from ....datasets.tables import (
    Table,
    as_table,
    get_column,
    numbers,
    refuse_numbers_as_text,
    require,
)
from .search import Term

_CHUNK = 65_536


class Base(NamedTuple):
    """One base column, in the user's units."""

    label: str
    column: str
    kind: str
    """One of "constant", "number", "level" and "gap"."""
    value: float = 0.0
    """What fills a number's gaps, or the position of a level."""
    centre: float = 0.0
    scale: float = 1.0
    low: float = 0.0
    high: float = 1.0

    def of(self, cells: Mapping[str, np.ndarray]) -> Any:
        if self.kind == "constant":
            return 1.0
        x = cells[self.column]
        if self.kind == "number":
            return np.where(np.isnan(x), self.value, x) - self.centre
        return np.isnan(x) if self.kind == "gap" else x == self.value


@dataclass(frozen=True, eq=False)
class Features:
    """The base columns of a table, the constant first, and the levels of its categories."""

    bases: list[Base]
    levels: dict[str, list[str]]

    @classmethod
    def learn(cls, table: pd.DataFrame, weights: np.ndarray, levels: dict[str, list[str]]) -> Self:
        bases = [Base("Intercept", "", "constant")]
        for name in table:
            x = _cells(table, name, levels)
            seen, w = x[~np.isnan(x)], weights[~np.isnan(x)]
            if name in levels:
                for code in np.unique(seen):
                    bases.append(Base(f"{name}[{levels[name][int(code)]}]", name, "level", code))
            elif seen.size:
                low, high = seen.min(), seen.max()
                mean = np.average(seen, weights=w) if low < high else low
                spread = np.sqrt(np.average((seen - mean) ** 2, weights=w)) or 1.0
                # A dummy stays 0/1, so that its products stay sparse.
                centre, scale = (0.0, 1.0) if ((seen == 0) | (seen == 1)).all() else (mean, spread)
                bases.append(Base(name, name, "number", mean, centre, scale, low, high))
            if seen.size < x.size:
                bases.append(Base(f"missing({name})", name, "gap"))
        labels = pd.Index([base.label for base in bases])
        if labels.has_duplicates:
            twice = labels[labels.duplicated()][0]
            raise InputError(f"Two terms would be named {twice!r}. Rename that column.")
        return cls(bases, levels)

    def standardised(self, table: pd.DataFrame) -> np.ndarray:
        """What the search reads: a row for each base column."""
        cells = {name: _cells(table, name, self.levels) for name in self._members}
        base = np.empty((len(self.bases), len(table)))
        for row, one in zip(base, self.bases, strict=True):
            row[:] = one.of(cells) / one.scale
        return base

    def label(self, term: Term) -> str:
        first, second = (self.bases[k].label for k in term)
        return second if not term[0] else f"{first}^2" if first == second else f"{first}:{second}"

    def unit(self, term: Term) -> float:
        """The term in the user's units, over the term that the search saw."""
        return self.bases[term[0]].scale * self.bases[term[1]].scale

    def columns(self, terms: Iterable[Term]) -> list[str]:
        """The user's columns behind these terms, in the table's order."""
        used = sorted({k for term in terms for k in term if k})
        return list(dict.fromkeys(self.bases[k].column for k in used))

    def named(self, name: str) -> list[Term]:
        """The terms that a label stands for. A category's name stands for all its dummies."""
        known = {base.label: [k] for k, base in enumerate(self.bases) if k}
        known = self._members | known
        if not isinstance(name, str):
            raise unknown("term", name, known)
        if name in known:
            return [(0, k) for k in known[name]]
        splits = [(name[:k], name[k + 1 :]) for k, mark in enumerate(name) if mark == ":"]
        for a, b in [*splits, (name.removesuffix("^2"),) * 2]:
            if a in known and b in known:
                return [(min(i, j), max(i, j)) for i in known[a] for j in known[b]]
        raise unknown("term", next((x for x in name.split(":") if x not in known), name), known)

    def apply(
        self,
        table: pd.DataFrame,
        terms: Sequence[Term],
        work: Callable[[np.ndarray], np.ndarray] = lambda x: x,
    ) -> np.ndarray:
        """`work` on the rows × terms matrix, a chunk of rows at a time."""
        names, results = self.columns(terms), []
        for rows in chunks(len(table), _CHUNK):
            part = table.iloc[rows]
            cells = {name: _cells(_own(part, name), name, self.levels) for name in names}
            x = np.empty((len(terms), len(part)))
            for row, (i, j) in zip(x, terms, strict=True):
                row[:] = self.bases[i].of(cells) * self.bases[j].of(cells)
            results.append(work(x.T))
        return np.concatenate(results)

    def extrapolated(
        self, table: pd.DataFrame, terms: Sequence[Term], seen: np.ndarray
    ) -> np.ndarray:
        """Flag and warn of rows with a new level or gap, or a column or term out of range.

        `seen` holds the terms in the rows searched. Two usual values can make an unusual product.
        """
        low, high = seen.min(axis=0), seen.max(axis=0)
        outside = self.apply(table, terms, lambda x: (x < low) | (x > high))
        flagged, culprits = outside.any(axis=1), []
        for name in self.columns(terms):
            cells = {name: _cells(_own(table, name), name, self.levels)}
            x, met = cells[name], np.zeros(len(table), dtype=bool)
            for base in (self.bases[k] for k in self._members[name]):
                met |= (
                    (base.low <= x) & (x <= base.high) if base.kind == "number" else base.of(cells)
                )
            flagged |= ~met
            culprits += [name] * (not met.all())
        culprits += map(self.label, compress(terms, outside.any(axis=0)))
        if culprits := list(dict.fromkeys(culprits)):
            warn(
                f"{flagged.sum():,} of {len(table):,} rows hold values or gaps of "
                f"{listing(culprits)} beyond those of the rows fitted: their results are "
                "extrapolated."
            )
        return flagged

    @cached_property
    def _members(self) -> dict[str, list[int]]:
        members: dict[str, list[int]] = {}
        for k, base in enumerate(self.bases[1:], 1):
            members.setdefault(base.column, []).append(k)
        return members


def find_levels(table: pd.DataFrame, declared: Iterable[str] = ()) -> dict[str, list[str]]:
    """The levels of each text, categorical or declared column. The other columns are checked."""
    levels = {}
    for name in table:
        column = table[name]
        chosen = name in declared or isinstance(column.dtype, pd.CategoricalDtype)
        if chosen or isinstance(column.dtype, pd.StringDtype):
            levels[name] = [_text(level) for level in pd.factorize(column, sort=True)[1]]
            if not chosen:
                refuse_numbers_as_text(column.dropna())
                if len(levels[name]) > max(20, len(table) / 2):
                    term = name if name.isidentifier() else f"`{name}`"
                    raise InputError(
                        f"Column {name!r} looks like an identifier: it has {len(levels[name]):,} "
                        f"values in {len(table):,} rows. Leave it out, as in 'y ~ . - {term}'."
                    )
        elif types.is_numeric_dtype(column):
            numbers(table, name, gaps=True)
        else:
            raise InputError(
                f"Column {name!r} holds {column.dtype} values. Convert it to numbers, leave it "
                f"out, or write C({name}) to treat each value as a level."
            )
    return levels


def borrowed(data: Table) -> pd.DataFrame:
    """New rows, to be read only. A DataFrame is not copied, since few of its columns are needed."""
    if isinstance(data, pd.DataFrame) and data.size and data.columns.is_unique:
        return data.rename(columns=str)
    return as_table(data)


def _own(table: pd.DataFrame, name: str) -> pd.DataFrame:
    return as_table(get_column(table, name))


def _cells(table: pd.DataFrame, name: str, levels: Mapping[str, list[str]]) -> np.ndarray:
    """A column's numbers, or the positions of its levels, with NaN for gaps."""
    if name not in levels:
        return numbers(table, name, gaps=True)
    codes, found = pd.factorize(table[name])
    position = {level: k for k, level in enumerate(levels[name])}
    cells = np.array([*(position.get(_text(level), -1) for level in found), np.nan])[codes]
    remedy = f"The fit knows {listing(levels[name])}: recode the row, or refit"
    require(table[name], cells != -1, "must hold no unseen level", remedy)
    return cells


def _text(level: object) -> str:
    """A level's name. Whole numbers keep theirs when a gap turns the column into floats."""
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)
