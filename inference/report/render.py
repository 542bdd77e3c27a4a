"""Fill the HTML templates. Everything is escaped."""

import base64
import re
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from pandas.api import types

from .blocks import TableBlock, cell, heading

_NUMBER = re.compile(r"[<>]? ?[-+−]?[\d.,]+%?|–")


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"grid": _grid, "base64": lambda data: base64.b64encode(data).decode()}
    return environment


def _grid(block: TableBlock) -> dict[str, Any]:
    """A table as text, with an outer row label written only where it changes."""
    table = block.table.head(block.rows)
    nested = table.index.nlevels > 1
    keys = [key if nested else (key,) for key in table.index]
    labels = [
        [
            "" if i and j < len(key) - 1 and key[: j + 1] == keys[i - 1][: j + 1] else heading(part)
            for j, part in enumerate(key)
        ]
        for i, key in enumerate(keys)
    ]
    cells = [list(map(cell, row)) for row in table.itertuples(index=False, name=None)]
    return {
        "corner": ["" if name is None else heading(name) for name in table.index.names],
        "columns": [
            " ".join(map(heading, name)) if isinstance(name, tuple) else heading(name)
            for name in table.columns
        ],
        "align": ["text" if _is_text(x) else "number" for _, x in table.items()],
        "rows": list(zip(labels, cells, strict=True)),
        "hidden": len(block.table) - len(table),
    }


def _is_text(column: pd.Series) -> bool:
    """Numbers that a model has written out itself, such as "< 0.001" or "5%", are not."""
    return types.is_string_dtype(column) and not all(_NUMBER.fullmatch(cell(x)) for x in column)
