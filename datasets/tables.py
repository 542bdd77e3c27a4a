"""Turn whatever table a user holds into a private copy with plain dtypes, and check its columns."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from .errors import InputError, listing, quote, unknown
from .reader import read_table

type Table = pd.DataFrame | str | os.PathLike[str] | Any
"""A pandas, polars or Arrow table, a mapping of columns, or the path of a file."""

_EVENT_WORDS = [("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"), ("0", "1")]


def as_table(data: Table, name: str = "data") -> pd.DataFrame:
    """A copy with text names and only NumPy, text, categorical and date columns."""
    if isinstance(data, str | os.PathLike):
        table = read_table(data)
    elif isinstance(data, pd.DataFrame):
        table = data
    elif isinstance(data, pd.Series):
        table = data.to_frame()
    elif isinstance(data, Mapping):
        try:
            table = pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"{name} is not a table of equal columns: {error}.") from error
    elif hasattr(data, "__arrow_c_stream__"):
        table = pa.table(data).to_pandas(types_mapper=pd.ArrowDtype)
    else:
        raise InputError(
            f"{name} must be a pandas or polars DataFrame, or the path of a file, "
            f"not {type(data).__name__}."
        )
    if table.empty:
        raise InputError(f"{name} is empty: it has {len(table)} rows and {table.shape[1]} columns.")
    names = pd.Index([str(column) for column in table.columns])
    if names.has_duplicates:
        twice = listing(names[names.duplicated()].unique())
        raise InputError(f"{name} has more than one column named {twice}. Rename or drop one.")
    plain = {label: _plain(table.iloc[:, j]).array for j, label in enumerate(names)}
    return pd.DataFrame(plain, index=table.index.copy(), copy=True)


def _plain(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        values = pa.array(column)
        if pa.types.is_string_view(values.type):
            values = values.cast(pa.large_string())
        elif pa.types.is_dictionary(values.type):
            kind = values.type.value_type
            kind = pa.large_string() if pa.types.is_string_view(kind) else kind
            values = values.cast(pa.dictionary(pa.int32(), kind, values.type.ordered))
        column = values.to_pandas(date_as_object=False)
    if isinstance(column.dtype, pd.IntervalDtype):
        column = column.astype("category")
    if isinstance(column.dtype, pd.CategoricalDtype):
        # The bins of pandas.cut become text, in their order, since Parquet cannot hold them.
        bins = isinstance(column.cat.categories, pd.IntervalIndex)
        return column.cat.rename_categories(str) if bins else column
    kind = types.infer_dtype(column, skipna=True)
    if kind in ("boolean", "integer") and not column.hasnans:
        return column.astype(bool if kind == "boolean" else np.int64)
    if kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    if kind in ("date", "datetime"):
        return pd.to_datetime(column)
    if column.dtype == object or kind == "string":
        return column.astype("str")
    return column


def row(index: pd.Index, position: int) -> str:
    """How messages name a row: by its label in the user's table."""
    return f"row {quote(index[position])}"


def require(column: pd.Series, valid: Any, rule: str, remedy: str) -> None:
    """Refuse the first row where `valid` is false, naming the column, row, value and remedy."""
    bad = np.flatnonzero(~np.asarray(valid, dtype=bool))
    if bad.size:
        others = f" ({bad.size:,} rows in all)" if bad.size > 1 else ""
        value = column.iloc[bad[0]]
        found = "is missing" if pd.isna(value) else f"holds {quote(value)}"
        raise InputError(
            f"Column {column.name!r} {rule}, but {row(column.index, bad[0])} {found}{others}. "
            f"{remedy}."
        )


def get_column(table: pd.DataFrame, name: str) -> pd.Series:
    if not isinstance(name, str) or name not in table.columns:
        raise unknown("column", name, table.columns)
    return table[name]


def numbers(table: pd.DataFrame, name: str, *, gaps: bool = False) -> np.ndarray:
    """A column as finite floats; with `gaps`, missing cells come back as NaN."""
    column = get_column(table, name)
    if not types.is_numeric_dtype(column):
        cells = column.astype(object) if column.dtype.kind == "O" else column.astype("str")
        parsed = pd.to_numeric(cells, errors="coerce")
        require(column, parsed.notna() | column.isna(), "must hold numbers", "Correct the cell")
        column = parsed
    values = column.to_numpy(dtype=float, copy=True)
    require(column, ~np.isinf(values), "must be finite", "Correct or remove the row")
    if not gaps:
        require(column, ~np.isnan(values), "must be complete", "Fill or remove the row")
    return values


def refuse_numbers_as_text(column: pd.Series) -> None:
    """One stray word must not turn a numeric column into hundreds of dummies."""
    values = pd.Series(column.unique())
    parsed = pd.to_numeric(values.str.replace(r"[,%\s]", "", regex=True), errors="coerce")
    if parsed.notna().mean() > 0.8:
        remedy = f"Convert it to numbers, or write C({column.name}) if its values are levels"
        words = values[parsed.isna()]
        require(column, ~column.isin(words), "looks numeric", remedy)
        raise InputError(
            f"Column {column.name!r} holds numbers as text: {listing(values, 3)}. {remedy}."
        )


def complete_rows(table: pd.DataFrame, missing: str) -> np.ndarray:
    """Which rows have no missing or infinite cell. Unless `missing` is "drop", all must."""
    keep = np.ones(len(table), dtype=bool)
    for _, column in table.items():
        present = np.isfinite(column) if types.is_float_dtype(column) else column.notna()
        if missing != "drop":
            remedy = 'Correct the data, or pass missing="drop" to leave such rows out'
            require(column, present, "must have no missing or infinite values", remedy)
        keep &= present.to_numpy()
    return keep


def event_value(column: pd.Series, event: object = None) -> Any:
    """The value that marks the event: `event` if given, otherwise 1, True or "yes"."""
    values = pd.Series(column.dropna().unique()).tolist()
    if len(values) > 2 and event is None:
        raise InputError(
            f"Column {column.name!r} must hold two values, event and non-event, but holds "
            f"{listing(values, 5)}. Recode it to 0/1, or name the event with event=..."
        )
    if len(values) < 2:
        raise InputError(
            f"Column {column.name!r} holds one class only ({listing(values)}). "
            "The data must hold both events and non-events."
        )
    if event is not None:
        if event not in values:
            raise unknown(f"event of column {column.name!r}:", event, values)
        return values[values.index(event)]
    if set(values) == {0, 1}:
        return max(values)
    words = {str(value).strip().casefold(): value for value in values}
    for no, yes in _EVENT_WORDS:
        if set(words) == {no, yes}:
            return words[yes]
    rarer = min(values, key=lambda value: (column == value).sum())
    raise InputError(
        f"Column {column.name!r} holds {listing(values)}. "
        f"Say which is the event, as in event={quote(rarer)}."
    )


def refuse_leaks(predictors: pd.DataFrame, events: np.ndarray) -> None:
    """Refuse a predictor that alone tells every event from every non-event."""
    events = np.asarray(events, dtype=bool)
    for name, column in predictors.items():
        known = column.notna().to_numpy()
        ours, others = column[known & events], column[known & ~events]
        if (known == events).all() or (known != events).all():
            how = "it is missing for exactly one class"
        elif min(len(ours), len(others)) < 5 and not known.all():
            continue
        elif types.is_numeric_dtype(column):
            if ours.min() <= others.max() and others.min() <= ours.max():
                continue
            how = f"only events lie between {quote(ours.min())} and {quote(ours.max())}"
        else:
            if 2 * column.nunique() > known.sum() or ours.isin(others.unique()).any():
                continue
            how = f"only events hold {listing(ours.unique(), 3)}"
        raise InputError(
            f"Column {name!r} gives away the response: {how}. It was probably recorded after the "
            "event, so remove it from the predictors."
        )


def fixed_columns(
    table: pd.DataFrame,
    required: Iterable[str],
    optional: Iterable[str] = (),
    *,
    columns: Mapping[str, str] | None = None,
    name: str = "data",
) -> dict[str, str]:
    """Find the user's column for each name that a model fixes.

    Names match in any letter case, with spaces or hyphens for underscores, unless `columns`
    maps them (`{"exposure": "EAD"}`). Entries of `columns` for other tables are ignored.
    """
    required, found = list(required), {}
    for role in (*required, *optional):
        if columns and role in columns:
            found[role] = get_column(table, columns[role]).name
            continue
        matches = [column for column in table.columns if _folded(column) == _folded(role)]
        if len(matches) > 1 and role not in matches:
            raise InputError(
                f"{name} has several columns that could be {role!r}: {listing(matches)}. "
                f"Choose one with columns={{{role!r}: {matches[0]!r}}}."
            )
        if matches:
            found[role] = role if role in matches else matches[0]
        elif role in required:
            raise InputError(
                f"{name} needs a column {role!r}, but has only {listing(table.columns)}. "
                f"Rename one, or map it with columns={{{role!r}: 'your name'}}."
            )
    return found


def _folded(name: str) -> str:
    return "_".join(name.casefold().replace("-", " ").split())
