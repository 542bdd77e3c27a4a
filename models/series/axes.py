"""Dates on a plot's axis."""

from typing import Any

import numpy as np
import pandas as pd


def times(index: pd.Index) -> Any:
    """Row labels as positions on an axis."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index if index.dtype.kind in "Miuf" else np.arange(len(index))
