"""What a report is made of: paragraphs, tables and plots."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import pandas as pd

from ..plots import Plot


@dataclass(frozen=True, eq=False)
class TableBlock:
    table: pd.DataFrame
    caption: str = ""
    rows: int = 60
    """The most rows shown; the rest are counted."""


type Block = str | TableBlock | Plot


def cell(value: object) -> str:
    """A value for reading: four significant digits, or whole with separators when large."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return "–"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if not isinstance(value, Real):
        return str(value).removesuffix(" 00:00:00")
    x = float(value)
    if x == 0 or not math.isfinite(x):
        return f"{x + 0.0:g}"
    if 999.95 <= abs(x) < 1e15:
        return f"{x:,.0f}"
    return f"{x:#.4g}" if abs(x) >= 1e-4 else f"{x:.3e}"


def heading(label: object) -> str:
    """A row or column label: years and levels stay as they were written."""
    return str(label).removesuffix(" 00:00:00")


def plain_text(table: pd.DataFrame, rows: int = 60) -> str:
    return str(table.astype(object).map(cell).to_string(max_rows=rows))
