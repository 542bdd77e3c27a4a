"""Read a centre's records: tables with fixed columns, cells that list several names, and texts."""

import inspect
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ....datasets.errors import InputError, quote, unknown
from ....datasets.tables import Table, as_table, fixed_columns, numbers, require

COLUMNS = {
    "publications": "unit authors citations field journal field_mean journal_mean subjects young",
    "staff": "unit person period fte expertise role young",
    "doctorates": "unit duration gender location sector count",
    "achievements": "unit kind description",
    "costs": "unit period cost",
}
"""The columns that each table may have."""
_REQUIRED = {"publications": 1, "staff": 1, "doctorates": 0, "achievements": 2, "costs": 1}
_POSITIVE = ("authors", "field_mean", "journal_mean", "duration")
_NOT_NEGATIVE = ("citations", "fte", "count", "cost")
_MAY_BE_BLANK = ("subjects", "expertise", "description", "field", "journal")
_TRUTH = {
    "true": 1.0,
    "yes": 1.0,
    "1": 1.0,
    "1.0": 1.0,
    "false": 0.0,
    "no": 0.0,
    "0": 0.0,
    "0.0": 0.0,
}


class Records(dict[str, Any]):
    """A private copy of the arguments of `function`, in forms that can be saved."""

    def __init__(self, given: Mapping[str, Any], function: Callable[..., Any]) -> None:
        if not isinstance(given, Mapping):
            raise InputError("records must map names to tables, as in {'publications': table}.")
        valid = list(inspect.signature(function).parameters)
        for name, value in given.items():
            if name not in valid:
                raise unknown("entry of records:", name, valid)
            if value is None:
                continue
            if name in COLUMNS:
                value = as_table(value, name)
            elif name in ("goals", "results", "stop_words"):
                value = texts(name, value)
            elif isinstance(value, Mapping | pd.Series):
                value = dict(value.items())
            self[name] = value

    def __repr__(self) -> str:
        return ", ".join(
            f"{name} ({len(x):,})" if isinstance(x, pd.DataFrame | list | dict) else f"{name}={x!r}"
            for name, x in self.items()
        )


def read(name: str, data: Table, columns: Mapping[str, str] | None) -> pd.DataFrame:
    """The known columns of one table, checked, and under their fixed names."""
    table, roles, required = as_table(data, name), COLUMNS[name].split(), _REQUIRED[name]
    # One mapping serves all tables, so it may name columns that this one lacks.
    present = {role: own for role, own in (columns or {}).items() if own in table}
    found = fixed_columns(table, roles[:required], roles[required:], columns=present, name=name)
    checked = {}
    for role, own in found.items():
        column, remedy = table[own], f"Correct the cell in {name}"
        values: Any = column.array
        if role in _POSITIVE:
            values = numbers(table, own)
            require(column, values > 0, "must be positive", remedy)
        elif role in _NOT_NEGATIVE:
            values = numbers(table, own)
            require(column, values >= 0, "cannot be negative", remedy)
        elif role == "young":
            values = column.astype("str").str.casefold().map(_TRUTH).to_numpy(dtype=float)
            require(column, ~np.isnan(values), "must be true or false", remedy)
        elif role not in _MAY_BE_BLANK:
            require(column, column.notna(), "must be complete", remedy)
        if role == "unit":
            require(column, column.astype("str").str.strip("; ") != "", "must name a unit", remedy)
        checked[role] = values
    return pd.DataFrame(checked, index=range(len(table)))


def benchmark(papers: pd.DataFrame, kind: str, means: Mapping[Any, float] | pd.Series) -> pd.Series:
    """Each publication's entry in the citation means of fields, or of journals."""
    if not isinstance(means, Mapping | pd.Series):
        raise InputError(f"{kind}_means must map each {kind} to its mean citations per paper.")
    if kind not in papers:
        raise InputError(f"{kind}_means needs publications with a column {kind!r}.")
    values = pd.to_numeric(papers[kind].astype(object).map(dict(means.items())), errors="coerce")
    rule = f"must have a positive mean in {kind}_means"
    require(papers[kind], np.isfinite(values) & (values > 0), rule, "Add it there")
    return values


def listed(column: pd.Series) -> pd.Series:
    """The names in cells such as "A1;B2", one to a row, under the cell's own label."""
    column = column.dropna()
    if pd.api.types.is_float_dtype(column) and not (column % 1).any():
        column = column.astype(np.int64)
    names = column.astype("str").str.split(";").explode().astype("str").str.strip()
    names = names[names != ""]
    return names[~pd.MultiIndex.from_arrays([names.index, names]).duplicated()]


def texts(name: str, given: str | Iterable[str]) -> list[str]:
    if isinstance(given, pd.DataFrame) or not isinstance(given, Iterable):
        raise InputError(f"{name} must be a text or a list of texts, not {type(given).__name__}.")
    found = [given] if isinstance(given, str) else [x for x in given if not pd.isna(x)]
    for value in found:
        if not isinstance(value, str):
            raise InputError(f"{name} must hold texts, but holds {quote(value)}.")
    return [str(value) for value in found]


def singular(word: str) -> str:
    """An English word without its plural ending."""
    if len(word) < 4 or not word.endswith("s") or word.endswith(("ss", "us", "is", "series")):
        return word
    if word.endswith("ies"):
        return word[:-3] + "y"
    return word[:-2] if word.endswith(("sses", "xes", "ches", "shes")) else word[:-1]


def word_counts(
    documents: list[str], stop_words: list[str] | None, stem: Callable[[str], str]
) -> pd.Series:
    """How often each word occurs, most often first and then in alphabetical order."""
    if stop_words is None:
        from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS

        stop_words = list(ENGLISH_STOP_WORDS - {"amount", "bill", "interest", "system"})
    stops = {word.casefold() for word in stop_words}
    seen = Counter(re.findall(r"[^\W\d_]{2,}", " ".join(documents).casefold()))
    counts: Counter[str] = Counter()
    for word, count in seen.items():
        if word not in stops and (root := stem(word)) not in stops:
            counts[root] += count
    return pd.Series(counts, dtype=int).sort_index().sort_values(ascending=False, kind="stable")
