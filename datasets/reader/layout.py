"""Find the table among a file's rows: below the titles, above the notes, without empty rows."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import InputError, listing, warn

SAMPLE_ROWS = 200
NO_SEPARATOR = "\x1f"
"""Stands for the separator of a file with one column."""
MISSING = {
    *(
        "na",
        "n/a",
        "n.a.",
        "nan",
        "nat",
        "null",
        "<na>",
        "\\n",
        "-",
        "--",
        "–",
        "—",
        ".",
        "..",
        "?",
    ),
    *("#n/a", "#n/a n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#null!"),
}
_VALUE = re.compile(r"[-+−(]?[$€£¥]?\s?[.,]?\d[-\d.,:/'’\sTZ+]*([eE][-+]?\d+)?\s?[%$€£¥)]?")
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt):?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Grid:
    """A table's cells as trimmed text, indexed by their line in the file and their position."""

    file: Path
    names: list[str]
    cells: pd.DataFrame
    sep: str | None
    numbers: pd.DataFrame | None = None
    """The cells that a workbook stores as numbers, which need no parsing."""


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date."""
    return bool(_VALUE.fullmatch(cell.strip()))


def find_header(rows: dict[int, list[str]], header: int | None, file: Path) -> int:
    """The line of the column names, among the first rows of a file; 0 if there are none."""
    filled = {n: {j for j, cell in enumerate(row) if cell.strip()} for n, row in rows.items()}
    lines = [n for n in rows if filled[n]]
    if not lines:
        raise InputError(f"{file} is empty.")
    if header is not None:
        if header and header not in lines:
            raise InputError(
                f"header={header}, but that line of {file} is empty. Lines count from 1."
            )
        return header
    values = {n: {j for j in filled[n] if is_value(rows[n][j])} for n in lines}
    body = lines[len(lines) // 2 :]
    used = set().union(*(filled[n] for n in body))
    typed = {j for j in used if 2 * sum(j in values[n] for n in body) > len(body)}
    # A header names every column in use, though pandas and R leave the first blank.
    needed = used - {min(used)} or used
    full = [n for n in lines if needed <= filled[n]] or [max(lines, key=lambda n: len(filled[n]))]
    first = full[0]
    earlier = [n for n in lines if n < first and len(filled[n]) > 1 and not values[n]]
    if values[first] and typed <= values[first] and earlier:
        return earlier[-1]  # The first full row is data: the header has blank cells.
    if typed and len(full) > 2 and all(_is_name(rows[full[1]], j) for j in typed):
        # A narrow table's preamble ("Date:, 2020-12-31") fills it too, but ends in an empty row.
        preamble = values[first] or lines[lines.index(full[1]) - 1] < full[1] - 1
        if preamble and typed <= values[full[2]]:
            return full[1]
    if values[first] == filled[first] and min(used) in filled[first]:
        raise InputError(
            f"Line {first} of {file} holds values ({listing(rows[first], 4)}), not column names. "
            f"Pass header=0 to read_table if there are no names, or header={first} if these are."
        )
    if typed <= values[first] and any(re.search(r"\d[.,]\d", rows[first][j]) for j in typed):
        warn(
            f"Line {first} of {file} was taken as the column names, but looks like data. Pass "
            f"header=0 to read_table if there are no names, or header={first} to confirm."
        )
    return first


def _is_name(row: list[str], position: int) -> bool:
    cell = "".join(row[position : position + 1]).strip()
    return bool(cell) and not is_value(cell) and cell.lower() not in MISSING


def tidy(file: Path, header: list[str] | None, cells: pd.DataFrame, sep: str | None) -> Grid:
    """Trim the cells, and drop the rows and columns that are not part of the table."""
    cells = cells.apply(lambda column: column.str.strip())
    labels = [
        " ".join(name.replace("\u200b", "").split()) for name in header or [""] * cells.shape[1]
    ]
    kept = [j for j in cells if labels[j] or (cells[j] != "").any()]
    cells, labels = cells[kept], [labels[j] for j in kept]
    names = [label or f"column_{j}" for j, label in enumerate(labels, start=1)]
    if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise InputError(
            f"{file} has more than one column named {listing(twice)}. Rename one, or pass "
            "header= to read_table if the names are on another line."
        )
    counts = (cells != "").sum(axis=1)
    cells, counts = cells[counts > 0], counts[counts > 0]
    if cells.empty:
        raise InputError(f"{file} has column names but no rows.")
    if len(kept) > 1:
        cells = _without_notes(file, cells, counts)
        if (repeats := (cells == labels).all(axis=1)).any():
            warn(f"Line {repeats.idxmax()} of {file} repeats the header; such lines were left out.")
            cells = cells[~repeats]
        if len(cells) > 2 and _TOTAL.fullmatch(cells.iat[-1, 0]):
            warn(f"Line {cells.index[-1]} of {file} is labelled as a total, and was left out.")
            cells = cells.iloc[:-1]
    if len(cells) > 2 and _is_second_header(cells):
        warn(
            f"Line {cells.index[0]} of {file} ({listing(cells.iloc[0], 4)}) holds units or more "
            f"names, and was left out. If these are the names, pass header={cells.index[0]}."
        )
        cells = cells.iloc[1:]
    return Grid(file, names, cells, sep)


def _is_second_header(cells: pd.DataFrame) -> bool:
    """Whether the first row has words, and no value, above two or more columns of values."""
    first, below = cells.iloc[0].tolist(), cells.iloc[1:20].map(is_value)
    above = [_is_name(first, j) for j in np.flatnonzero(below.mean() > 0.5).tolist()]
    return sum(above) > 1 and not any(map(is_value, first))


def _without_notes(file: Path, cells: pd.DataFrame, counts: pd.Series) -> pd.DataFrame:
    """Drop closing rows of one cell of prose, such as a source line."""
    first, end = cells.iloc[:, 0], len(cells)
    while end > 1 and counts.iat[end - 1] == 1 and first.iat[end - 1]:
        note = first.iat[end - 1]
        apart = cells.index[end - 1] - cells.index[end - 2] > 1
        if is_value(note) or not (apart or re.search(r"^[#*(`]|: |\S+ \S+ \S+ \S", note)):
            break
        end -= 1
    if end < len(cells):
        warn(f"Line {cells.index[end]} of {file} on was left out as a note: {first.iat[end]!r}.")
    return cells.iloc[:end]
