"""The models that the package exports, found by name."""

import os
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from .datasets.errors import StorageError, unknown
from .inference import storage
from .inference.fit import Fit
from .models.base import Model


def _exported(name: str) -> type[Model[Any]] | None:
    package = import_module("riskzoo")
    found = getattr(package, name) if name in package.__all__ else None
    return (
        found
        if isinstance(found, type) and issubclass(found, Model) and found is not Model
        else None
    )


def model_classes() -> dict[str, type[Model[Any]]]:
    names = import_module("riskzoo").__all__
    return {name: found for name in names if (found := _exported(name))}


def model_class(name: str) -> type[Model[Any]]:
    if found := _exported(name):
        return found
    raise unknown("model", name, model_classes())


def catalog() -> pd.DataFrame:
    """Every model, by class name: its family, the question it answers, its engines and paper."""
    rows = {
        name: (cls.about.family, cls.about.question, ", ".join(cls.about.engines), cls.about.paper)
        for name, cls in model_classes().items()
    }
    columns = ["family", "question", "engines", "paper"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    return table.rename_axis("model").sort_values(["family", "model"])


def load(path: str | os.PathLike[str]) -> Fit[Any]:
    """Open a fit written by `fit.save`. Nothing is refitted, and no code from the file runs."""

    def resolve(name: str) -> type[Model[Any]]:
        if found := _exported(name):
            return found
        raise StorageError(f"{path} holds a fit of {name!r}, which is not in riskzoo.catalog().")

    fit: Fit[Any] = storage.load(Path(path), resolve)
    return fit
