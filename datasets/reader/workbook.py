"""Take the cells of a spreadsheet."""

import datetime
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from .. import options
from ..errors import InputError, listing
from ..sizes import check_size
from .layout import SAMPLE_ROWS, Grid, find_header, tidy


def read_workbook(file: Path, sheet: str | None, header: int | None) -> Grid:
    try:
        with file.open("rb") as stream:
            book = CalamineWorkbook.from_filelike(stream)
        sheet = _only_table(book, file) if sheet is None else sheet
        page = book.get_sheet_by_name(options.choice("sheet", sheet, book.sheet_names))
        check_size("file_bytes", 8 * page.height * page.width, f"Sheet {sheet!r}", "Trim the sheet")
        rows = dict(enumerate(page.to_python(), start=1 + (page.start or (0, 0))[0]))
    except CalamineError as error:
        raise InputError(
            f"Cannot read {file} as a workbook ({error}). Remove any password and save it again; "
            "if it is an archive, unpack it."
        ) from error
    text = {number: list(map(_text, row)) for number, row in rows.items()}
    line = find_header(dict(list(text.items())[: SAMPLE_ROWS + (header or 0)]), header, file)
    body = [number for number in rows if number > line]
    if not body:
        raise InputError(f"{file} has column names but no rows.")
    cells = pd.DataFrame([text[number] for number in body], index=body, dtype="str")
    numbers = [[x if type(x) in (int, float) else np.nan for x in rows[number]] for number in body]
    grid = tidy(file, text.get(line), cells, sep=None)
    return replace(grid, numbers=pd.DataFrame(numbers, index=body, dtype=float))


def _only_table(book: CalamineWorkbook, file: Path) -> str:
    sheets = [
        book.get_sheet_by_name(meta.name)
        for meta in book.sheets_metadata
        if meta.visible == SheetVisibleEnum.Visible and meta.typ == SheetTypeEnum.WorkSheet
    ]
    filled = [page for page in sheets if page.height]
    names = [page.name for page in [p for p in filled if min(p.height, p.width) > 1] or filled]
    if not names:
        raise InputError(f"{file} is empty.")
    if len(names) > 1:
        raise InputError(
            f"{file} has several sheets with tables: {listing(names)}. "
            f"Choose one, as in read_table(..., sheet={names[0]!r})."
        )
    return names[0]


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
