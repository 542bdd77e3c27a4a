"""Split a text file into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from ..errors import InputError, warn
from .encoding import decode
from .layout import NO_SEPARATOR, SAMPLE_ROWS, Grid, find_header, is_value, tidy

_SEPARATORS = "\t;|,"
"""In order of preference: a comma is the likeliest to stand inside a cell."""


def read_delimited(file: Path, sep: str | None, encoding: str | None, header: int | None) -> Grid:
    text = decode(file.read_bytes(), encoding, file).replace("\r\n", "\n").replace("\r", "\n")
    if declared := re.match(r'"?sep=(.)"?(?=\n)', text, re.IGNORECASE):
        sep, text = sep or declared[1], text[declared.end() :]
    if re.match(r"\s*(<[?!a-zA-Z][^,;\t\n]*>\s*[<\n]|\[\s*[{\[]|\{\s*\")", text):
        raise InputError(f"{file} holds HTML, XML or JSON. Save it as CSV, Excel or Parquet.")
    sep = sep or _find_separator(text)
    head = dict(islice(_records(text, sep, file), SAMPLE_ROWS + (header or 0)))
    line = find_header(head, header, file)
    start = min((number for number in head if number > line), default=0)
    if not start:
        raise InputError(f"{file} has column names but no rows.")
    width = len(head[line or start])
    cells = _split_quickly(text, sep, start, width)
    if cells is None:
        cells = _split_carefully(text, sep, start, width, file)
    return tidy(file, head.get(line), cells, sep)


def _records(text: str, sep: str, file: Path | None = None) -> Iterator[tuple[int, list[str]]]:
    """Each record's first line and its cells. With `file`, an unclosed quote is an error."""
    lines = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    ended = False

    def watched() -> Iterator[str]:
        nonlocal ended
        yield from lines
        ended = True

    reader, line = csv.reader(watched(), delimiter=sep, skipinitialspace=True), 1
    try:
        for record in reader:
            if ended:
                raise csv.Error("a quote is never closed")
            yield line, record
            line = reader.line_num + 1
    except csv.Error as error:
        if file:
            raise InputError(f"Line {line} of {file} is broken: {error}. Correct it.") from None


def _find_separator(text: str) -> str:
    """The separator under which the most rows, the header among them, are equally wide."""

    def agreement(sep: str) -> int:
        rows = [row for _, row in islice(_records(text, sep), SAMPLE_ROWS) if "".join(row).strip()]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if sum(widths.values()) * 2 < len(rows) and len(rows[-1]) == 1:
            return 0
        first = next((row for row in rows if len(row) > 1), [])
        if sep == "," and len(rows) > 1 and len(rows[0]) == 1 and all(map(is_value, first)):
            return 0  # One column of numbers with commas in them.
        return max(widths.values(), default=0)

    best = max(_SEPARATORS, key=agreement)
    return best if agreement(best) else NO_SEPARATOR


def _split_quickly(text: str, sep: str, start: int, width: int) -> pd.DataFrame | None:
    """Arrow's parser, for files with one record of the header's width on every line."""
    body = text.split("\n", start - 1)[-1].rstrip("\n")
    if f'{sep} "' in body or body.count('"') % 2:
        return None
    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            io.BytesIO(body.encode()),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=sep, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != body.count("\n") + 1:
        return None
    return (
        table.to_pandas().set_axis(range(width), axis=1).set_axis(range(start, start + len(table)))
    )


def _split_carefully(text: str, sep: str, start: int, width: int, file: Path) -> pd.DataFrame:
    rows, short = {}, []
    for line, record in _records(text, sep, file):
        if line < start:
            continue
        if "".join(record[width:]).strip():
            raise InputError(
                f"Line {line} of {file} has {len(record)} cells, but the header has {width}. Put "
                f"quotes around cells that hold {sep!r}, or pass sep= or header= to read_table."
            )
        if len(record) < width and "".join(record[1:]).strip():
            short.append(line)
        rows[line] = (record + [""] * width)[:width]
    if short:
        warn(
            f"{len(short):,} lines of {file}, first line {short[0]}, have fewer cells than the "
            "header. Their last columns were read as missing: check that the file is whole."
        )
    return pd.DataFrame(list(rows.values()), index=list(rows), dtype="str")
