"""Run one job over many tasks, on joblib."""

import os
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd

from ...datasets import options
from ...datasets.errors import FitWarning, InputError, RiskzooError, collect_warnings, quote, warn
from ...datasets.sizes import limits
from ..threads import as_worker, core_count, is_worker, progress_bar
from .checkpoint import Checkpoint
from .fingerprint import fingerprint
from .splits import Splits, Task


class _Outcome(NamedTuple):
    value: Any
    warnings: list[str]
    error: str | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Results(Mapping[Hashable, Any]):
    """What each task returned, by its key and in task order. Failed tasks are left out."""

    _values: pd.Series
    failures: pd.Series
    """The reason that each failed task gave."""
    warnings: pd.Series
    """Each warning of riskzoo's, such as a failed diagnosis, under its task's key."""

    def __getitem__(self, key: Hashable) -> Any:
        return self._values.at[key]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._values.index)

    def __len__(self) -> int:
        return len(self._values)

    def table(self, *, keys: bool = True) -> pd.DataFrame:
        """The results in one table: tables are stacked; dicts, Series and numbers become rows.

        Stacked tables get the task's key as an outer index level, unless `keys` is False.
        """
        values, index = self._values.tolist(), self._values.index
        if all(isinstance(value, pd.DataFrame) for value in values):
            return pd.concat(
                values, keys=index if keys else None, names=index.names if keys else None
            )
        if all(isinstance(value, Mapping | pd.Series) for value in values):
            return pd.DataFrame([dict(value) for value in values], index=index)
        return self._values.infer_objects().to_frame("value")

    def __repr__(self) -> str:
        warned = self.warnings.index.nunique()
        return f"<{len(self):,} results; {len(self.failures):,} failed; {warned:,} warned>"


def run_job(
    job: Callable[[Task], Any],
    splits: Splits,
    seed: int,
    workers: int | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool,
    load_fit: Callable[[Path], Any] | None = None,
) -> Results:
    """See `riskzoo.run`."""
    if not callable(job) or not isinstance(splits, Splits):
        raise InputError("run takes a function of one task, then splits from riskzoo.splits.")
    seed = options.integer("seed", seed, 0)
    workers = None if workers is None else options.integer("workers", workers)
    outcomes: dict[int, _Outcome] = {}
    store = None
    if checkpoint is not None:
        identity = {
            "data": fingerprint(splits._table),
            "splits": fingerprint([splits.settings, len(splits)]),
            "seed": str(seed),
            "the job's code or the values it reads": fingerprint(job),
            "riskzoo version": version("riskzoo"),
        }
        store = Checkpoint(Path(checkpoint), identity, load_fit)
        kept = {number: store.read(number) for number in range(len(splits))}
        outcomes = {number: _Outcome(*found) for number, found in kept.items() if found}

    todo = [number for number in range(len(splits)) if number not in outcomes]
    calls = (
        joblib.delayed(_attempt)(job, n, splits.task(n, seed=seed), asdict(limits)) for n in todo
    )
    n_jobs = core_count(workers) if workers or is_worker() else -1
    parallel = joblib.Parallel(n_jobs, return_as="generator_unordered", max_nbytes=None)
    with progress_bar(len(todo), "Fits", progress) as bar:
        for number, outcome in parallel(calls) if todo else ():
            outcomes[number] = outcome
            if store and outcome.error is None:
                store.write(number, [outcome.value, outcome.warnings])
            bar.update()
    return _gather(splits.keys, [outcomes[number] for number in range(len(splits))])


def _attempt(
    job: Callable[[Task], Any], number: int, task: Task, sizes: dict[str, float]
) -> tuple[int, _Outcome]:
    for name, size in sizes.items():  # A worker process starts with the default limits.
        setattr(limits, name, size)
    with as_worker(), collect_warnings() as messages:
        try:
            return number, _Outcome(job(task), messages)
        except Exception as error:  # noqa: BLE001  Recorded, so that the other tasks are not lost.
            return number, _Outcome(None, messages, f"{type(error).__name__}: {error}")


def _gather(keys: pd.Index, outcomes: list[_Outcome]) -> Results:
    def series(pairs: list[tuple[int, Any]], name: str) -> pd.Series:
        values = np.fromiter((value for _, value in pairs), dtype=object, count=len(pairs))
        return pd.Series(values, index=keys[[i for i, _ in pairs]], dtype=object, name=name)

    numbered = list(enumerate(outcomes))
    failures = series([(i, o.error) for i, o in numbered if o.error], "reason")
    warned = series([(i, text) for i, o in numbered for text in o.warnings], "warning")
    for found, verb, name in ((failures, "failed", "failures"), (warned, "warned", "warnings")):
        if found.empty:
            continue
        first = f"The first, {quote(found.index[0])}: {found.iloc[0]}"
        if len(failures) == len(keys):
            raise RiskzooError(f"Every task failed. {first}\nTo debug, call job(splits.task(0)).")
        count = f"{found.index.nunique():,} of {len(keys):,}"
        warn(f"{count} tasks {verb}: see .{name}. {first}", FitWarning)
    return Results(
        series([(i, o.value) for i, o in numbered if not o.error], "value"), failures, warned
    )
