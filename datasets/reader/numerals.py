"""Numbers as they are written: with either decimal mark, grouping, signs, percent and currency."""

import re

import pandas as pd
import pyarrow as pa

_SPACES = " \u00a0\u202f\u2009'’"
CURRENCIES = "$€£¥"
_PLAIN = r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|(?i:inf|infinity))"
_SIMPLE = r"-?\d+(\.\d+)?([eE][-+]?\d+)?"


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), re.escape("," if decimal == "." else ".")
    grouped = (
        rf"[1-9]\d{{0,2}}(({group}\d{{3}})+|([{_SPACES}]\d{{3}})+|({group}\d\d)+{group}\d{{3}})"
    )
    return rf"[-+]?(((\d+|{grouped})({point}\d*)?|{point}\d+)([eE][-+]?\d+)?|(?i:inf|infinity))"


def bare(cells: pd.Series) -> pd.Series:
    """The cells without percent and currency signs, and with any minus in front."""
    if cells.str.fullmatch(_PLAIN).all():
        return cells
    if cells.str.contains("[０-９]").any():
        cells = cells.str.normalize("NFKC")
    signs = f"[{_SPACES[:4]}]?[%{CURRENCIES}][{_SPACES[:4]}]?"
    cells = cells.str.replace(signs, "", regex=True).str.replace("^[−–]", "-", regex=True)
    cells = cells.str.replace(r"^\((.+)\)$", r"-\1", regex=True)
    return cells.str.replace(r"^([\d.,]+)-$", r"-\1", regex=True)


def plain_decimals(cells: pd.Series) -> pd.Series | None:
    """The floats, if all cells are plain numbers and one proves that the point is a decimal mark.

    Most columns are such, and this spares them the patterns, which are slow to compile.
    """
    if cells.str.contains(r"\.(?:\d\d?|\d{4,})$").any() and cells.str.fullmatch(_SIMPLE).all():
        return _cast(cells, pa.float64())
    return None


def fits(cells: pd.Series, decimal: str) -> pd.Series:
    """Which bare cells are numbers under this decimal mark."""
    return cells.str.fullmatch(_pattern(decimal))


def parse(cells: pd.Series, decimal: str, percent: bool) -> pd.Series:
    """Bare cells as the nearest floats, or as integers if none has a fraction."""
    cells = cells.str.replace(f"[{_SPACES}{',' if decimal == '.' else '.'}]|^[+]", "", regex=True)
    cells = cells.str.replace(",", ".") if decimal == "," else cells
    if percent:
        # Moving the exponent is exact, where dividing by 100 would round a second time.
        plain = ~cells.str.contains("[eEiI]")
        return _cast(cells.mask(plain, cells + "e-2"), pa.float64()) / plain.map(
            {True: 1, False: 100}
        )
    return _cast(cells, pa.int64() if cells.str.fullmatch(r"-?\d{1,18}").all() else pa.float64())


def _cast(cells: pd.Series, kind: pa.DataType) -> pd.Series:
    return pd.Series(pa.array(cells).cast(kind).to_numpy(), index=cells.index)
