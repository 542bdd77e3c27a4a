"""Read tables as people save them. What is ambiguous is refused or announced, never guessed."""

import os
import zipfile
from collections.abc import Collection
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from .. import options
from ..errors import InputError
from ..sizes import check_size
from .cells import convert
from .delimited import read_delimited
from .workbook import read_workbook

_SMALLER = "Keep only the rows and columns that you need"


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    header: int | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    na_values: Collection[str] | None = None,
    text: Collection[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel or Parquet file. Each option is detected unless it is given.

    Parameters
    ----------
    sheet
        The name of a workbook's sheet.
    header
        The line or row that holds the column names, counted from 1; 0 if there is none.
    sep, encoding
        A text file's separator and encoding.
    decimal
        "." or ",". The other mark then separates thousands.
    dayfirst
        Whether 03/04/2020 is the 3rd of April.
    na_values
        The spellings of a missing value, in place of the usual ones. An empty cell always is one.
    text
        Columns to keep as text, such as identifiers.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes the path of a file, not a {type(path).__name__}.")
    file = Path(path).expanduser()
    options.choice("decimal", decimal, (None, ".", ","))
    dayfirst = None if dayfirst is None else options.flag("dayfirst", dayfirst)
    header = None if header is None else options.integer("header", header, 0)
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep.isascii()):
        raise InputError(f"sep must be one character, such as ';' or '\\t', not {sep!r}.")
    try:
        with file.open("rb") as stream:
            magic = stream.read(4)
        check_size("file_bytes", file.stat().st_size, f"The file {file}", _SMALLER)
        if magic == b"PAR1":
            return _read_parquet(file)
        if magic == b"PK\x03\x04":
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
            check_size("file_bytes", size, f"{file}, once unpacked,", _SMALLER)
        if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            grid = read_workbook(file, sheet, header)
        else:
            grid = read_delimited(file, sep, encoding, header)
    except (OSError, zipfile.BadZipFile, pa.ArrowException) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"Cannot read {file}: {cause}. Check the path and the file.") from error
    spellings = None if na_values is None else _names(na_values)
    return convert(grid, decimal, dayfirst, spellings, _names(text))


def _names(given: Collection[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(map(str, given))


def _read_parquet(file: Path) -> pd.DataFrame:
    meta = pq.read_metadata(file)
    unpacked = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
    size = max(unpacked, 8 * meta.num_rows * meta.num_columns)
    check_size("file_bytes", size, f"{file}, once unpacked,", _SMALLER)
    return pd.read_parquet(file)
