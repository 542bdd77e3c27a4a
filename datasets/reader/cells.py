"""Give each column its type. What one column proves about the file's conventions serves all."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from .. import options
from ..errors import InputError, warn
from . import dates, numerals
from .layout import MISSING, NO_SEPARATOR, Grid

_MISSING_AMONG_VALUES = {"none", "nil", "missing", "unknown", "nd", "n.d.", "k.a."}
"""These could be a category, so they count only in a column of numbers or dates."""
_PROBE = 500


@dataclass(frozen=True, eq=False)
class _Column:
    file: Path
    name: str
    words: pd.Series
    """The cells that are not missing, if this is text."""
    values: pd.Series
    """The cells that are not missing and need parsing, if this is anything else."""
    stored: pd.Series
    """The cells that a workbook holds as numbers."""

    def at(self, which: pd.Series) -> str:
        line = which.idxmax()
        return f"Column {self.name!r} of {self.file} holds {self.words[line]!r} on line {line}"

    @cached_property
    def plain(self) -> pd.Series | None:
        return None if len(self.stored) else numerals.plain_decimals(self.values)

    @cached_property
    def bare(self) -> pd.Series:
        return numerals.bare(self.values)

    @cached_property
    def numeric(self) -> dict[Any, pd.Series]:
        """Which cells are numbers under each decimal mark; empty unless most cells are."""
        probe = numerals.bare(self.values.iloc[:_PROBE])
        hits = (numerals.fits(probe, ".") | numerals.fits(probe, ",")).sum() + len(self.stored)
        if hits < 0.6 * (len(probe) + len(self.stored)):
            return {}
        return {mark: numerals.fits(self.bare, mark) for mark in ".,"}

    @cached_property
    def dated(self) -> dict[Any, pd.Series]:
        """The dates under each value of `dayfirst`; empty unless most cells look like dates."""
        numbers = self.plain is not None or self.numeric
        if numbers or not dates.look_like(self.values.iloc[:_PROBE]).mean() >= 0.6:
            return {}
        return dates.readings(self.values.where(dates.look_like(self.values), "?"))

    @property
    def marks(self) -> list[str]:
        if self.plain is not None:
            return ["."]
        return [mark for mark, fits in self.numeric.items() if fits.all()]

    @property
    def orders(self) -> list[bool | None]:
        return [order for order, found in self.dated.items() if not found.hasnans]


def convert(
    grid: Grid,
    decimal: str | None,
    dayfirst: bool | None,
    na_values: Collection[str] | None,
    text: Collection[str],
) -> pd.DataFrame:
    for name in text:
        options.choice("column in text:", name, grid.names)
    columns = [
        _column(grid, j, name, na_values) for j, name in zip(grid.cells, grid.names, strict=True)
    ]
    typed = [column for column in columns if column.name not in text]
    marks = _proven([column.marks for column in typed])
    orders = _proven([column.orders for column in typed]) - {None}
    table = {}
    for column in columns:
        if column.name in text:
            values = None
        elif column.plain is not None and decimal != ",":
            values = column.plain
        elif column.numeric:
            values = _numbers(column, decimal, marks, usual=grid.sep in (",", NO_SEPARATOR, None))
        elif column.dated:
            values = _dates(column, dayfirst, orders)
        else:
            values = _booleans(column, len(grid.cells))
        table[column.name] = (column.words if values is None else values).reindex(grid.cells.index)
    return pd.DataFrame(table).reset_index(drop=True)


def _proven(choices: list[list[Any]]) -> set[Any]:
    return {fitting[0] for fitting in choices if len(fitting) == 1}


def _column(grid: Grid, position: int, name: str, na_values: Collection[str] | None) -> _Column:
    cells = grid.cells[position]
    cells = cells[cells != ""]
    if cells.str.startswith('="').any():  # How exports stop Excel from changing a cell.
        cells = cells.str.replace(r'^="(.*)"$', r"\1", regex=True)
    if na_values is not None:
        words = values = cells[~cells.isin(na_values)]
    else:
        folded = cells.str.lower()
        words = cells[~folded.isin(MISSING)]
        values = cells[~folded.isin(MISSING | _MISSING_AMONG_VALUES)]
        if (cells == "NA").any() and len(words) and words.str.fullmatch("[A-Z]{2,5}").all():
            words = cells[~folded.isin(MISSING) | (cells == "NA")]
            warn(
                f"Column {name!r} of {grid.file} holds 'NA', which was kept as a code like the "
                "others. Pass na_values=['NA'] to read_table if it means missing, or [] if not."
            )
    stored = pd.Series(dtype=float)
    if grid.numbers is not None:
        stored = grid.numbers[position][values.index].dropna()
    return _Column(
        grid.file, name, words, values.drop(stored.index) if len(stored) else values, stored
    )


def _numbers(
    column: _Column, decimal: str | None, proven: set[str], usual: bool
) -> pd.Series | None:
    cells, marks = column.values, column.marks
    if cells.empty and column.stored.empty and len(column.words):
        return None
    if decimal and marks and decimal not in marks:
        raise InputError(
            f"{column.at(~column.numeric[decimal])}, which decimal={decimal!r} cannot read."
        )
    if not marks:
        best = max(column.numeric.values(), key=lambda fits: fits.sum())
        return _left_as_text(column, ~best, "numbers")
    if cells.str.fullmatch(r"\d+").all() and cells.str.fullmatch(r"0\d+|\d{19,}").any():
        return None  # Identifiers, whose digits all matter.
    mark = decimal or marks[0]
    if not decimal and len(marks) == 2 and (marked := column.bare.str.contains("[.,]")).any():
        if len(proven) == 1:
            (mark,) = proven
        # A comma-separated file that proves nothing else writes 1.234 in the usual way.
        elif proven or not usual or column.bare.str.contains(",").any():
            raise InputError(
                f"{column.at(marked)}, where the mark could separate decimals or thousands. "
                "Pass decimal='.' or decimal=',' to read_table."
            )
    percent = cells.str.contains("%", regex=False)
    values = numerals.parse(column.bare, mark, bool(percent.any()))
    if percent.any() and (~percent & (values != 0)).any():
        raise InputError(
            f"{column.at(~percent & (values != 0))} among percentages, so its unit is unclear. "
            "Give every cell a percent sign, or none."
        )
    if sum(cells.str.contains(sign, regex=False).any() for sign in numerals.CURRENCIES) > 1:
        raise InputError(
            f"Column {column.name!r} of {column.file} mixes currencies. Convert it to one, or "
            f"pass text=[{column.name!r}] to read_table."
        )
    if len(column.stored):
        values = pd.concat([values, column.stored]).sort_index()
        values = (
            values.astype("int64") if ((values % 1 == 0) & (values.abs() < 2**53)).all() else values
        )
    elif values.dtype.kind == "i" and (values.abs() > 2**53).any():
        return values.astype("Int64")  # A missing cell must not round them to floats.
    return values if len(values) else values.astype(float)


def _dates(column: _Column, dayfirst: bool | None, proven: set[bool]) -> pd.Series | None:
    found, orders = column.dated, column.orders
    if dayfirst is not None and orders and None not in orders:
        if dayfirst not in orders:
            raise InputError(
                f"{column.at(found[dayfirst].isna())}, which is no date with {dayfirst=}."
            )
        orders = [dayfirst]
    if not orders:
        return _left_as_text(
            column, min(found.values(), key=lambda x: x.isna().sum()).isna(), "dates"
        )
    if len(orders) == 2 and (differ := found[True] != found[False]).any():
        if len(proven) == 1:
            orders = list(proven)
        elif proven or not column.values.str.match(r"\d+\.").all():  # Dots mean day first.
            raise InputError(
                f"{column.at(differ)}, where the day or the month could come first. "
                "Pass dayfirst=True or dayfirst=False to read_table."
            )
    values = found[orders[0]]
    if dates.have_short_years(column.values):
        warn(
            f"Column {column.name!r} of {column.file} has two-digit years, read as "
            f"{values.min().year} to {values.max().year}. If that is wrong, write them in full."
        )
    return values


def _booleans(column: _Column, rows: int) -> pd.Series | None:
    folded = column.values.str.lower()
    if folded.empty or len(column.stored) or not folded.isin(["true", "false"]).all():
        return None
    return (folded == "true").astype(bool if len(folded) == rows else "boolean")


def _left_as_text(column: _Column, odd: pd.Series, kind: str) -> Any:
    warn(
        f"{column.at(odd)} among {kind}, so the column was left as text. Correct the cell, or pass "
        f"na_values=[...] to read_table if it means missing, or text=[{column.name!r}] to confirm."
    )
