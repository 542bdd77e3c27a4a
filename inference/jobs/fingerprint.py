"""A digest of data or of a function, that is the same in a new process only if they are."""

import hashlib
import sys
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import joblib
import numpy as np
import pandas as pd

from ..storage import Storable


def fingerprint(value: Any) -> str:
    """For a function, this covers its code and the values of the outside names that it reads."""
    digest = hashlib.sha256()
    for piece in _pieces(value, ()):
        digest.update(piece if isinstance(piece, bytes) else piece.encode(errors="replace"))
        digest.update(b"\0")
    return digest.hexdigest()


def _pieces(value: Any, parents: tuple[int, ...]) -> Iterator[str | bytes]:
    if id(value) in parents:
        return
    yield type(value).__name__
    if value is None or isinstance(value, str | bytes | int | float | PurePath | np.generic):
        yield repr(value)
    elif isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        table = pd.DataFrame(value)
        yield repr([(name, repr(dtype)) for name, dtype in table.dtypes.items()])
        yield repr(table.index.dtype)
        if table.size:
            yield pd.util.hash_pandas_object(table).to_numpy().tobytes()
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif isinstance(value, set | frozenset):
        yield from sorted(map(fingerprint, value))
    elif isinstance(value, type | FunctionType) and _is_library(value):
        yield f"{value.__module__}.{value.__qualname__}"
    elif (contents := _contents(value)) is not None:
        for item in contents:
            yield from _pieces(item, (*parents, id(value)))
        yield "end"
    else:
        try:
            yield joblib.hash(value)
        except Exception:  # noqa: BLE001  Locks, open files and the like hold no data to compare.
            yield "opaque"


def _contents(value: Any) -> list[Any] | None:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, classmethod | staticmethod):
        return [value.__func__]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, FunctionType):
        outside = {
            n: value.__globals__[n] for n in _names(value.__code__) if n in value.__globals__
        }
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, outside]
    if isinstance(value, type):
        members = vars(value).items()
        return [(k, x) for k, x in members if not k.startswith(("__", "_abc")) or callable(x)]
    if isinstance(value, Storable):
        return [value.model, repr(value.run)]
    if hasattr(value, "_state") and hasattr(value, "about"):
        return [type(value), value._state()]
    if hasattr(value, "__dict__") and not _is_library(type(value)):
        return [type(value), vars(value)]
    return None


def _names(code: CodeType) -> list[str]:
    nested = [
        name for inner in code.co_consts if isinstance(inner, CodeType) for name in _names(inner)
    ]
    return [*code.co_names, *nested]


def _is_library(value: type | FunctionType) -> bool:
    """Installed code is known by its name; the user's own, by its contents."""
    module = value.__module__ or ""
    if "<" in value.__qualname__ or hasattr(value, "__wrapped__"):
        return False  # A closure or a decorated function holds the user's values.
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return module.split(".")[0] in {"riskzoo", *sys.stdlib_module_names} or "-packages" in file
