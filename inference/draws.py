"""Labels and summaries of draws."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..datasets import options

PROB = 0.9
"""The probability of every interval unless the caller says otherwise. All are equal-tailed."""

SAMPLE_DIMS = ("chain", "draw")


def coordinate(labels: Iterable[Any]) -> pd.Index:
    """A user's labels as an xarray coordinate. Several index levels become one of text."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(list(labels))
    if isinstance(index, pd.MultiIndex):
        return pd.Index([", ".join(map(_text, parts)) for parts in index], dtype=object)
    if isinstance(index.dtype, pd.CategoricalDtype | pd.StringDtype):
        index = index.astype(object)
    return index.rename(None)


def dataset(
    variables: Mapping[str, tuple[Sequence[str], Any]],
    coords: Mapping[str, Iterable[Any]] | None = None,
    *,
    draws: bool = True,
) -> xr.Dataset:
    """Label arrays given as `{name: (dims, values)}`. With `draws`, chain and draw come first."""
    lead = SAMPLE_DIMS if draws else ()
    data = xr.Dataset({name: ((*lead, *dims), x) for name, (dims, x) in variables.items()})
    known = {dim: np.arange(data.sizes[dim]) for dim in lead if dim in data.dims}
    known |= {dim: coordinate(x) for dim, x in (coords or {}).items() if dim in data.dims}
    return data.assign_coords({dim: (dim, labels) for dim, labels in known.items()})


def label(name: str, *parts: object) -> str:
    """The row label of one element of a variable: `beta[0.9, income]`."""
    return f"{name}[{', '.join(map(_text, parts))}]" if parts else name


def _text(part: object) -> str:
    return f"{part:.12g}" if isinstance(part, float) else str(part).removesuffix(" 00:00:00")


def flatten(data: xr.Dataset) -> tuple[pd.Index, np.ndarray]:
    """Every scalar quantity's label, and its draws as an array of (quantity, chain, draw)."""
    labels: list[str] = []
    blocks = [np.empty((0, *(data.sizes.get(dim, 1) for dim in SAMPLE_DIMS)))]
    for name, variable in data.data_vars.items():
        variable = variable.transpose(..., *SAMPLE_DIMS)
        indexes = [variable.get_index(dim) for dim in variable.dims[:-2]]
        labels += [label(str(name), *parts) for parts in product(*indexes)]
        blocks.append(variable.to_numpy().reshape(-1, *variable.shape[-2:]))
    return pd.Index(labels), np.concatenate(blocks, dtype=float)


def stacked(variable: xr.DataArray) -> np.ndarray:
    """The draws of all chains along the first axis."""
    values = variable.transpose(*SAMPLE_DIMS, ...).to_numpy()
    return values.reshape(-1, *values.shape[2:])


def interval(draws: np.ndarray, prob: float = PROB, axis: int = 0) -> np.ndarray:
    """The lower and upper ends of the equal-tailed interval, along a new first axis."""
    tail = (1 - options.probability("prob", prob)) / 2
    return np.quantile(draws, [tail, 1 - tail], axis=axis)


def tabulate(draws: np.ndarray, index: Any, prob: float = PROB) -> pd.DataFrame:
    """`mean`, `sd`, `lower` and `upper` of each column of `draws`, in rows labelled by `index`."""
    lower, upper = interval(draws, prob)
    columns = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index)


def simultaneous_band(draws: np.ndarray, prob: float = PROB) -> np.ndarray:
    """The ends of a band, mean ± q sd, that holds a share `prob` of the whole curves.

    `draws` has a row for each draw and a column for each point.
    """
    mean, sd = draws.mean(axis=0), draws.std(axis=0)
    farthest = (np.abs(draws - mean) / np.where(sd > 0, sd, np.inf)).max(axis=1)
    reach = np.quantile(farthest, options.probability("prob", prob)) * sd
    return np.array([mean - reach, mean + reach])


def describe(data: xr.Dataset, prob: float = PROB) -> pd.DataFrame:
    """Mean, standard deviation, median and interval of every scalar quantity."""
    labels, values = flatten(data)
    values = values.reshape(len(labels), -1)
    lower, upper = interval(values, prob, axis=1)
    varies = np.ptp(values, axis=1) != 0
    columns = {
        "mean": np.where(varies, values.mean(axis=1), values[:, 0]),
        "sd": np.where(varies, values.std(axis=1, ddof=int(values.shape[1] > 1)), 0.0),
        "lower": lower,
        "median": np.median(values, axis=1),
        "upper": upper,
    }
    return pd.DataFrame(columns, index=labels)
