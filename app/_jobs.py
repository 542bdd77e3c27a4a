"""The public face of the job runner, which can reopen checkpointed fits through the catalog."""

import os
from collections.abc import Callable
from typing import Any

from ._catalog import load
from .inference.jobs.runner import Results, run_job
from .inference.jobs.splits import Splits, Task


def run(
    job: Callable[[Task], Any],
    splits: Splits,
    *,
    seed: int = 0,
    workers: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Results:
    """Call `job(task)` for every task of `splits`, in parallel.

    Parameters
    ----------
    job
        Builds a model on `task.train`, fits it with `seed=task.seed`, and returns what to keep:
        tables, arrays, numbers, a fit, or a dict of them.
    splits
        From `riskzoo.splits`: rolling, expanding, groups, resamples or replications.
    seed
        Decides every task's seed. Results are the same for any number of workers.
    workers
        Processes to use; by default one for each core. Inside
        `joblib.parallel_config(backend="dask")`, the cluster's workers are used instead.
    checkpoint
        A folder that keeps each finished task, so that a killed job resumes where it stopped.

    Returns
    -------
    The results by task key. A task that raises is recorded in `.failures`, and the rest go on.
    """
    return run_job(job, splits, seed, workers, checkpoint, progress, load_fit=load)
