"""The checked data: the series, and their predictors or a spline basis in time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ....datasets.errors import InputError, NotApplicableError, listing, warn
from ....datasets.sizes import check_size
from ....datasets.tables import Table, as_table, complete_rows, get_column, numbers
from ....inference.splines import clamped_splines
from .fista import FOLDS

_FEWEST_ROWS = 20


class Panel:
    """`y` is divided by `y_scale`; `x` is standardised, unless it is a spline basis.

    `source` holds the columns in use, and `table` their complete rows.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        predictors: str | Sequence[str] | None,
        series: str | Sequence[str] | None,
        *,
        splines: int | None,
        intercept: str,
        standardise: bool,
        missing: str,
    ) -> None:
        self.intercept, self.splines = intercept, predictors is None
        self.predictors = [] if predictors is None else _names(table, "predictors", predictors)
        others = [name for name in table if name not in self.predictors]
        self.series = others if series is None else _names(table, "series", series)
        if both := [name for name in self.series if name in self.predictors]:
            raise InputError(
                f"{listing(both)} cannot be both a series and a predictor. Add a lagged copy."
            )
        if len(self.series) < 2:
            raise InputError(
                f"Common factors need two series or more, but there are {len(self.series)}. "
                "Add series, or use QuantileRegression for a single one."
            )
        self.source = table[[*self.series, *self.predictors]]
        for name, dtype in self.source.dtypes.items():
            if dtype.kind not in "fiub":
                self.source[name] = numbers(table, name, gaps=True)
        values = self.source.to_numpy(dtype=float)
        keep = np.isfinite(values).all(axis=1)
        self.notes = []
        if not keep.all():
            complete_rows(self.source, missing)
            self.notes.append(f"Dropped {(~keep).sum():,} of {len(keep):,} incomplete rows.")
            warn(self.notes[0])
        values, self.index = np.ascontiguousarray(values[keep]), table.index[keep]
        if len(values) < _FEWEST_ROWS:
            raise InputError(
                f"data has {len(values)} complete rows, and {_FEWEST_ROWS} at least are needed. "
                "Add rows, or leave out the gappy columns."
            )
        for j in np.flatnonzero(np.ptp(values, axis=0) == 0)[:1]:
            raise InputError(
                f"Column {self.source.columns[j]!r} is {values[0, j]:g} in every row. Remove it."
            )
        self.observed, x = np.hsplit(values, [len(self.series)])
        self.y_scale = self.observed.std(axis=0) if standardise else np.ones(len(self.series))
        self.y = self.observed / self.y_scale
        if self.splines:
            x = _basis(len(keep), splines)[keep]
        self.columns = self.predictors or [f"spline {k + 1}" for k in range(x.shape[1])]
        self._range = x.min(axis=0), x.max(axis=0)
        self._centre = x.mean(axis=0) * (intercept != "none")
        self._spread = 1.0 if self.splines else x.std(axis=0)
        self.x = (x - self._centre) / self._spread

    def encode(self, data: Table | None) -> tuple[np.ndarray, pd.Index, np.ndarray]:
        """New rows on the training scale, their labels, and whether each is extrapolated."""
        if data is None:
            return self.x, self.index, np.zeros(len(self.x), dtype=bool)
        if self.splines:
            raise NotApplicableError(
                "A spline in time says nothing about new rows: use predict() without data for the "
                "fitted curves, or a model with lagged predictors."
            )
        table = as_table(data)
        x = np.column_stack([numbers(table, name) for name in self.predictors])
        outside = (x < self._range[0]) | (x > self._range[1])
        if (flagged := outside.any(axis=1)).any():
            names = listing(np.array(self.predictors)[outside.any(axis=0)])
            warn(
                f"{flagged.sum():,} of {len(x):,} rows lie outside the training range of {names}: "
                "their results are extrapolated."
            )
        return (x - self._centre) / self._spread, table.index, flagged

    def folds(self) -> np.ndarray:
        """Each cell's fold: runs of whole rows, or for splines short runs, staggered by series."""
        rows, count = np.arange(len(self.y))[:, None], len(self.series)
        if not self.splines:
            return np.broadcast_to(rows * FOLDS // len(rows), self.y.shape)
        run = min(-(-len(rows) // self.x.shape[1]), len(rows) // (2 * FOLDS))
        return np.asarray((rows // run + np.arange(count)) % FOLDS)

    def marked_rows(self) -> np.ndarray:
        """The rows whose expectiles every draw stores: five evenly spaced, up to the last."""
        return np.arange(1, 6) * len(self.y) // 5 - 1


def _names(table: pd.DataFrame, option: str, given: str | Sequence[str]) -> list[str]:
    if np.ndim(given) > 1:
        raise InputError(
            f"{option} must name columns of data, not be a table. Join the two tables first."
        )
    names = [get_column(table, str(name)).name for name in np.atleast_1d(np.asarray(given, object))]
    if not names or len(set(names)) < len(names):
        raise InputError(f"{option} must name distinct columns, but is [{listing(names)}].")
    return names


def _basis(rows: int, size: int | None) -> np.ndarray:
    size = int(np.ceil(rows**0.8)) if size is None else size
    if size > rows:
        raise InputError(f"splines={size} is more than the {rows:,} rows. Use fewer splines.")
    what = f"{size:,} splines at {rows:,} rows"
    check_size("design_bytes", 8 * rows * size, what, "Use fewer splines")
    return np.asarray(clamped_splines(size)(np.arange(1, rows + 1) / rows))
