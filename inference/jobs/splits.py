"""Ways to divide work into tasks. Each task's rows are cut only when it is about to run."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...datasets import options
from ...datasets.errors import InputError
from ...datasets.series import as_dated, to_dates
from ...datasets.tables import Table, as_table, get_column, require


@dataclass(frozen=True, eq=False)
class Task:
    """What a job receives."""

    key: Hashable
    """The last training date of a window, the name of a group, or a running number."""
    seed: int
    train: pd.DataFrame
    test: pd.DataFrame
    """The rows after a window, or those that a resample left out; otherwise empty."""


type _Cut = Callable[[int, np.random.Generator], tuple[Any, Any]]


@dataclass(frozen=True, eq=False)
class Splits:
    """A sequence of tasks over one table."""

    keys: pd.Index
    settings: dict[str, Any]
    _table: pd.DataFrame = field(repr=False)
    _cut: _Cut = field(repr=False)

    def __len__(self) -> int:
        return len(self.keys)

    def task(self, number: int, *, seed: int = 0) -> Task:
        """One task as `riskzoo.run` would give it: use it to try a job, or to debug a failure."""
        number = range(len(self))[number]
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
        own_seed = int(rng.integers(2**63))
        train, test = (self._table.iloc[rows].copy() for rows in self._cut(number, rng))
        return Task(self.keys[number], own_seed, train, test)


def rolling(
    data: Table,
    window: int,
    *,
    step: int = 1,
    horizon: int | None = None,
    gap: int = 0,
    period: str | None = None,
) -> Splits:
    """Train on `window` rows, test on the `horizon` rows that follow, and move on by `step`.

    `horizon` defaults to `step`, so that each later row is tested once. `gap` rows are left out
    between training and testing, for outcomes that take time to be known. For a panel, name its
    `period` column: all four sizes then count periods.
    """
    return _windows(data, window, step, horizon, gap, period, grow=False)


def expanding(
    data: Table,
    window: int,
    *,
    step: int = 1,
    horizon: int | None = None,
    gap: int = 0,
    period: str | None = None,
) -> Splits:
    """As `rolling`, but training always starts at the first row: `window` is the first's length."""
    return _windows(data, window, step, horizon, gap, period, grow=True)


def _windows(
    data: Table,
    window: int,
    step: int,
    horizon: int | None,
    gap: int,
    period: str | None,
    grow: bool,
) -> Splits:
    window, step = options.integer("window", window), options.integer("step", step)
    horizon = step if horizon is None else options.integer("horizon", horizon)
    gap, table = options.integer("gap", gap, 0), as_table(data)
    if period is None:
        table = as_dated(table).table
        labels = table.index if table.index.is_unique else pd.RangeIndex(len(table))
        starts = np.arange(len(table) + 1)
    else:
        codes, labels = _codes(table, [period], in_time=True)
        table = table.iloc[np.argsort(codes, kind="stable")]
        starts = np.concatenate([[0], np.bincount(codes).cumsum()])
    ends = range(window, len(labels) - gap, step)
    if not ends:
        unit = "periods" if period else "rows"
        raise InputError(
            f"A window of {window:,} and a gap of {gap} leave nothing to test in {len(labels):,} "
            f"{unit}. Use a shorter window."
        )

    def cut(number: int, rng: np.random.Generator) -> tuple[slice, slice]:
        end = ends[number]
        last = min(end + gap + horizon, len(labels))
        first = 0 if grow else end - window
        return slice(starts[first], starts[end]), slice(starts[end + gap], starts[last])

    settings = {"window": window, "step": step, "horizon": horizon, "gap": gap, "period": period}
    keys = labels[np.asarray(ends) - 1].to_flat_index().rename("window")
    return Splits(keys, {"kind": "expanding" if grow else "rolling", **settings}, table, cut)


def groups(data: Table, by: str | Sequence[str]) -> Splits:
    """One task for each value of the column or columns `by`, trained on that group's rows."""
    table, names = as_table(data), [by] if isinstance(by, str) else list(by)
    codes, keys = _codes(table, names)
    members = _members(codes)
    return Splits(keys, {"kind": "groups", "by": names}, table, lambda i, _: (members[i], []))


def resamples(data: Table, count: int, *, cluster: str | None = None, block: int = 1) -> Splits:
    """Bootstrap samples of rows, of whole clusters, or of circular blocks of consecutive rows.

    A cluster that is drawn twice keeps its name.
    """
    table, block = as_table(data), options.integer("block", block)
    if block > 1 and (cluster is not None or block >= len(table)):
        raise InputError(f"block={block} must be under the {len(table):,} rows, with no cluster.")
    table = as_dated(table).table if block > 1 else table
    members = None if cluster is None else _members(_codes(table, [cluster])[0])
    size = len(table)

    def cut(number: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        if members is None:
            firsts = rng.integers(size, size=-(-size // block))
            rows = (firsts[:, None] + np.arange(block)).ravel()[:size] % size
        else:
            rows = np.concatenate(
                [members[i] for i in rng.integers(len(members), size=len(members))]
            )
        return rows, np.setdiff1d(np.arange(size), rows)

    keys = pd.RangeIndex(options.integer("count", count), name="resample")
    return Splits(keys, {"kind": "resamples", "cluster": cluster, "block": block}, table, cut)


def replications(count: int) -> Splits:
    """Tasks that hold only a seed, for jobs that simulate their own data."""
    keys = pd.RangeIndex(options.integer("count", count), name="replication")
    return Splits(keys, {"kind": "replications"}, pd.DataFrame(), lambda *_: ([], []))


def _codes(
    table: pd.DataFrame, names: list[str], in_time: bool = False
) -> tuple[np.ndarray, pd.Index]:
    columns = [get_column(table, name) for name in names]
    for column in columns:
        require(column, column.notna(), "must be complete", "Fill or remove the row")
    if in_time and pd.api.types.is_string_dtype(columns[0].dtype):
        columns = [to_dates(columns[0])]  # Text does not sort in time order.
    grouped = table.reset_index(drop=True).groupby([c.reset_index(drop=True) for c in columns])
    return grouped.ngroup().to_numpy(), grouped.size().index


def _members(codes: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
