"""Read a table from a file."""

import os

import pandas as pd


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a Parquet or plain CSV file."""
    if os.fspath(path).endswith(".parquet"):
        return pd.read_parquet(path)
    return pd.read_csv(path)
