"""Values as JSON plus binary parts (Parquet for tables, NPY for arrays). Nothing is pickled."""

import datetime
import io
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa

from ..datasets.errors import NotApplicableError, StorageError


@dataclass(frozen=True)
class SavedCallable:
    """Stands in for a user's function or estimator, of which a file keeps only the name."""

    name: str

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotApplicableError(
            f"This model was loaded from a file, which keeps only the name of {self.name}, so it "
            "cannot refit. Build the model again with that callable."
        )


def encode(value: Any, parts: list[Any], apart: tuple[type, ...] = ()) -> Any:
    """The JSON form of `value`. Bytes, and objects of the types `apart`, go to `parts`."""

    def inner(item: Any) -> Any:
        return encode(item, parts, apart)

    def part(item: Any) -> int:
        parts.append(item)
        return len(parts) - 1

    match value:
        case np.bool_() | np.integer() | np.floating() | np.str_():
            return inner(value.item())
        case float() if not math.isfinite(value):
            return {"float": repr(value)}
        case None | bool() | int() | float() | str():
            return value
        case list():
            return [inner(item) for item in value]
        case tuple():
            return {"tuple": inner(list(value))}
        case Mapping():
            return {"dict": [[inner(key), inner(item)] for key, item in value.items()]}
        case np.ndarray() if value.dtype != object:
            buffer = io.BytesIO()
            np.save(buffer, value, allow_pickle=False)
            return {"array": part(buffer.getvalue())}
        case pd.Index() if value.nlevels == 1 and value.inferred_type.startswith("mixed"):
            return {"labels": [inner(value.tolist()), inner(value.name)]}
        case pd.Index():
            levels = value.set_names(range(value.nlevels)).to_frame(index=False)
            kind = [isinstance(value, pd.MultiIndex), getattr(value, "freqstr", None)]
            return {"index": [part(_parquet(levels)), inner(list(value.names)), *kind]}
        case pd.Series():
            return {"series": [inner(value.to_frame()), inner(value.name)]}
        case pd.DataFrame():
            return {"table": [part(_parquet(value)), inner(value.index), inner(value.columns)]}
        case datetime.date() | datetime.timedelta() | np.datetime64() | pd.Period():
            moment = pd.Timestamp(value) if isinstance(value, datetime.date) else value
            return {"moment": inner(pd.Index([moment]))}
        case _ if isinstance(value, apart):
            return {"part": part(value)}
        case SavedCallable():
            return {"callable": value.name}
        case _ if callable(value) or hasattr(value, "get_params"):
            return {"callable": getattr(value, "__qualname__", type(value).__qualname__)}
    raise StorageError(
        f"A {type(value).__name__} cannot be saved. Use tables, arrays, numbers, text and dates, "
        "or lists and dicts of them."
    )


def decode(value: Any, part: Callable[[int], Any]) -> Any:
    """The inverse of `encode`; `part(i)` gives back `parts[i]`."""

    def inner(item: Any) -> Any:
        return decode(item, part)

    match value:
        case list():
            return [inner(item) for item in value]
        case {"float": text}:
            return float(text)
        case {"tuple": items}:
            return tuple(inner(items))
        case {"dict": pairs}:
            return dict(inner(pairs))
        case {"array": number}:
            return np.load(io.BytesIO(part(number)), allow_pickle=False)
        case {"index": [number, names, nested, freq]}:
            levels = pd.read_parquet(io.BytesIO(part(number)))
            index = pd.MultiIndex.from_frame(levels) if nested else pd.Index(levels["0"])
            if freq and isinstance(index, pd.DatetimeIndex):
                with suppress(ValueError):  # A custom calendar is not rebuilt from its name.
                    index.freq = freq
            return index.set_names(inner(names))
        case {"labels": [items, name]}:
            return pd.Index(inner(items), dtype=object, name=inner(name), tupleize_cols=False)
        case {"series": [table, name]}:
            return inner(table).iloc[:, 0].rename(inner(name))
        case {"table": [number, index, columns]}:
            index, columns = inner(index), inner(columns)
            if columns.empty:
                return pd.DataFrame(index=index, columns=columns)
            table = pd.read_parquet(io.BytesIO(part(number)))
            return _restore_categories(table).set_axis(index).set_axis(columns, axis=1)
        case {"moment": index}:
            return inner(index)[0]
        case {"part": number}:
            return part(number)
        case {"callable": name}:
            return SavedCallable(str(name))
        case dict():
            raise StorageError(f"The file holds a value of unknown kind: {list(value)}.")
    return value


def _parquet(table: pd.DataFrame) -> bytes:
    """The cells alone, under the names "0", "1", and so on.

    Parquet keeps the order of text categories only, so the levels of numeric categoricals
    go into the file's metadata.
    """
    table = table.set_axis(list(map(str, range(table.shape[1]))), axis=1).reset_index(drop=True)
    table.attrs = {}
    for name, column in list(table.items()):
        if (
            isinstance(column.dtype, pd.CategoricalDtype)
            and column.cat.categories.dtype.kind in "biuf"
        ):
            table.attrs[name] = [column.cat.categories.tolist(), bool(column.cat.ordered)]
    try:
        return bytes(table.to_parquet(index=False, compression="zstd"))
    except (pa.ArrowException, OverflowError) as error:
        raise StorageError(
            f"A table cannot be saved ({error.args[0]}). Give its index and each of its columns "
            "values of one type."
        ) from error


def _restore_categories(table: pd.DataFrame) -> pd.DataFrame:
    for name, (levels, ordered) in table.attrs.items():
        table[name] = pd.Categorical(table[name], categories=levels, ordered=ordered)
    table.attrs = {}
    return table
