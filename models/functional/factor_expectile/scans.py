"""From each subject's voxels to the paper's two layouts of signals (its section 4.1)."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError, quote
from ....datasets.tables import Table, as_table, fixed_columns, numbers, require

type Voxels = Mapping[Hashable, Any]
"""For each subject, an array with a row for each scan and a column for each voxel."""

_TASK_POINTS = 50


def layout(
    voxels: Voxels, omega: float, tasks: Table | None, repetition_time: float
) -> tuple[pd.DataFrame, list[str] | None]:
    """The table of signals, and for a task-wise one the subject of each column."""
    omega = options.probability("omega", omega)
    step = options.number("repetition_time", repetition_time, 0)
    if not isinstance(voxels, Mapping) or not voxels:
        raise InputError("voxels must map each subject to an array of scans × voxels.")
    signals = {str(name): _signal(name, values, omega) for name, values in voxels.items()}
    if tasks is None:
        first, *others = signals
        for name in others:
            if len(signals[name]) != len(signals[first]):
                raise InputError(
                    f"Subject {name!r} has {len(signals[name])} scans, but {first!r} has "
                    f"{len(signals[first])}. Cut them to one length, or give tasks."
                )
        return pd.DataFrame(signals).rename_axis("scan"), None
    table = as_table(tasks, "tasks")
    names = fixed_columns(table, ["start", "end"], ["subject"], name="tasks")
    starts, ends = (numbers(table, names[edge]) / step for edge in ("start", "end"))
    firsts, lasts = np.ceil(starts - 1e-9).astype(int), np.floor(ends + 1e-9).astype(int)
    remedy = f"Give times in the units of repetition_time={step:g}, from zero at the first scan"
    require(table[names["start"]], firsts >= 0, "must not precede the first scan", remedy)
    require(table[names["end"]], lasts > firsts, "must leave a task two scans or more", remedy)
    owners = table[names["subject"]].astype(str).to_numpy() if "subject" in names else None
    columns, subjects, grid = {}, [], np.linspace(0, 1, _TASK_POINTS)
    for name, signal in signals.items():
        own = np.ones(len(table), dtype=bool) if owners is None else owners == name
        if not own.any():
            raise InputError(f"tasks has no row for subject {name!r}. Add its tasks, or drop it.")
        rule = f"must not pass the last scan of subject {name!r}, at {(len(signal) - 1) * step:g}"
        require(table[names["end"]], ~own | (lasts < len(signal)), rule, remedy)
        for number, (low, high) in enumerate(zip(firsts[own], lasts[own], strict=True), 1):
            times = np.linspace(0, 1, high - low + 1)
            columns[f"{name}, task {number}"] = np.interp(grid, times, signal[low : high + 1])
            subjects.append(name)
    return pd.DataFrame(np.column_stack(list(columns.values())), columns=list(columns)), subjects


def _signal(subject: Hashable, voxels: Any, omega: float) -> np.ndarray:
    try:
        values = np.asarray(voxels, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The scans of subject {quote(subject)} must be numbers: {error}."
        ) from error
    if values.ndim != 2 or not values.size:
        raise InputError(
            f"The scans of subject {quote(subject)} have the shape {values.shape}. Give an array "
            "of scans × voxels, such as image[mask].T."
        )
    for scan, voxel in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"Subject {quote(subject)} has {values[scan, voxel]} at scan {scan}, voxel {voxel}. "
            "Leave that voxel out of the region."
        )
    return np.asarray(np.quantile(values, omega, axis=1))
