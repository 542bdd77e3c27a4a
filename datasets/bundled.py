"""The example data that ships with the package. `tools/rebuild_datasets.py` writes the files."""

import tomllib
from pathlib import Path

import pandas as pd

from . import options

_FOLDER = Path(__file__).with_name("files")


def catalog() -> pd.DataFrame:
    """Every bundled data set, with its contents, source, credit and licence."""
    entries = tomllib.loads((_FOLDER / "catalog.toml").read_text(encoding="utf-8"))
    return pd.DataFrame.from_dict(entries, orient="index").rename_axis("name")


def load(name: str) -> pd.DataFrame:
    """A fresh copy of the bundled data set of that name."""
    options.choice("data set", name, catalog().index)
    return pd.read_parquet(_FOLDER / f"{name}.parquet")
