"""The user's long table as arrays of (period, area), in which time runs forward."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from ....datasets.errors import InputError, listing, quote, warn
from ....datasets.series import check_spacing, following
from ....datasets.tables import Table, as_table, get_column, numbers, require
from ...formula import Design
from ...formula.syntax import parse
from .features import FLOWS, flow_features, flow_matrices
from .graph import Graph

_FARTHEST = 520


@dataclass(frozen=True, eq=False)
class Counts:
    """What every estimator sees. `x` is (period, area, column), and starts with the intercept."""

    y: np.ndarray
    x: np.ndarray
    exposure: np.ndarray
    graph: Graph

    def part(self, periods: slice, columns: Any = slice(None)) -> "Counts":
        x = self.x[periods][..., columns]
        return replace(self, y=self.y[periods], x=x, exposure=self.exposure[periods])

    @cached_property
    def basis(self) -> np.ndarray:
        """`x @ basis` has standardised columns, and `basis @ b` is b in the user's units."""
        mean, sd = self.x.mean(axis=(0, 1))[1:], self.x.std(axis=(0, 1))[1:]
        basis = np.diag(np.r_[1.0, 1 / sd])
        basis[0, 1:] = -mean / sd
        return basis

    @cached_property
    def z(self) -> np.ndarray:
        return np.asarray(self.x @ self.basis)

    def identified(self) -> np.ndarray:
        """The columns that these periods can tell from the earlier columns."""
        flat = self.x.reshape(self.y.size, -1)
        centred = flat - flat.mean(axis=0)
        gram, kept = centred.T @ centred, list[int]()
        for j in np.flatnonzero(np.ptp(flat, axis=0) > 0).tolist():
            explained = gram[j, kept] @ np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, j])
            if explained < (1 - 1e-9) * gram[j, j]:
                kept.append(j)
        return np.array([0, *kept])


class Cells(NamedTuple):
    """Rows to predict. A `period` past the last one fitted is a forecast."""

    area: np.ndarray
    period: np.ndarray
    x: np.ndarray
    exposure: np.ndarray
    extrapolated: np.ndarray
    labels: pd.Index


class Panel:
    """A checked, balanced panel. `table` has a row for each period and area, in that order."""

    def __init__(
        self,
        formula: str,
        data: Table,
        edges: pd.DataFrame,
        *,
        area: str,
        period: str,
        exposure: str | None,
        flows: pd.DataFrame | str | None,
        lagged: Sequence[str],
        look_ahead: bool,
        rivals: Sequence[str],
    ) -> None:
        table = as_table(data)
        self.area, self.period, self.exposure = area, period, exposure
        keys = [get_column(table, name).name for name in (area, period, exposure) if name]
        if flows is not None and (taken := [name for name in FLOWS if name in table]):
            raise InputError(f"Column {taken[0]!r} is built from flows. Rename or drop yours.")
        built = list(FLOWS) if flows is not None else []
        safe = parse(formula, [*table, *built], keys)
        self.response = safe.restore(safe.lhs)
        if self.response not in table:
            raise InputError(
                f"The response must be a column of counts, not {self.response!r}. For rates, "
                "name the denominator with exposure=."
            )
        rivals = [f"`{self.response}` ~ {terms}" for terms in rivals]
        used = {*safe.columns, *(c for f in rivals for c in parse(f, [*table, *built]).columns)}
        for name in lagged:
            if get_column(table, name).name not in used - {self.response, *keys}:
                raise InputError(f"lagged names {name!r}, which is not a predictor. Remove it.")
        built = [name for name in built if name in used]
        if flows is not None and not built:
            raise InputError(f"flows are unused. Put one of {listing(FLOWS)} in the formula.")
        self.source = table[[name for name in table if name in used or name in keys]]
        self._check_cells()
        table, periods = self._arrange()
        size = len(self.areas)
        self.graph = Graph(edges, self.areas)
        self.notes = list(self.graph.notes)

        # The row of the next period is the last one, but for what is lagged.
        history = pd.concat([table, table.iloc[-size:]])
        lagged = [] if look_ahead else list(lagged)
        for name in lagged:
            history[name] = pd.concat([table[name].iloc[:size], table[name]]).array
        if built:
            y = numbers(table, self.response).reshape(-1, size)
            trips = [self.graph.w] * len(y)
            if isinstance(flows, pd.DataFrame):
                trips = flow_matrices(flows, self.areas, periods)
            trips = [*trips[1:], trips[-1]] if look_ahead else trips
            features = np.vstack([np.zeros((size, 3)), *map(flow_features, trips, y)])
            history = history.assign(**{name: features[:, FLOWS.index(name)] for name in built})
        self.from_past = [*lagged, *built]
        if self.from_past:
            if len(periods) < 2:
                raise InputError(f"Lagging {listing(self.from_past)} needs two periods or more.")
            self.notes.append(
                f"Taken from the period before: {listing(self.from_past)}. So {period} "
                f"{quote(periods[0])} serves only as a lag."
            )
        self._calendar, skipped = periods, int(bool(self.from_past))
        self.periods, self._history = periods[skipped:], history.iloc[skipped * size :]
        self.table = self._history.iloc[:-size]
        self.design = design = Design(formula, self.table, also=keys)
        if not design.intercept:
            raise InputError("Area effects are measured from the intercept, so keep it.")
        self.rivals = [Design(rival, self.table, also=keys) for rival in rivals]
        shape = (len(self.periods), size)
        sizes = numbers(self.table, exposure).reshape(shape) if exposure else np.ones(shape)
        y, x = design.y.reshape(shape), design.x.reshape(*shape, -1)
        self.counts = Counts(y, x, sizes, self.graph)
        self.moving = [
            name
            for name in dict.fromkeys([*design.predictors, *keys[2:]])
            if name not in self.from_past
            and self.table.groupby(area, observed=True)[name].nunique().max() > 1
        ]

    def _check_cells(self) -> None:
        table = self.source
        for name, column in table.items():
            remedy = "Fill the cell, or leave out its whole area or period"
            present = np.isfinite(column) if types.is_float_dtype(column) else column.notna()
            require(table[name], present, "must have no missing or infinite values", remedy)
        y, column = numbers(table, self.response), table[self.response]
        require(column, y >= 0, "must not be negative", "Correct the count")
        require(column, y % 1 == 0, "must hold whole counts", "For rates, name an exposure")
        if self.exposure:
            positive = numbers(table, self.exposure) > 0
            require(table[self.exposure], positive, "must be positive", "Correct or drop the area")

    def _arrange(self) -> tuple[pd.DataFrame, pd.Index]:
        table = self.source
        self.areas = pd.Index(table[self.area].unique().tolist(), name=self.area).sort_values()
        periods, size = _in_order(table[self.period]), len(self.areas)
        if size < 3:
            raise InputError(f"Column {self.area!r} names {size} areas. Use at least 3.")
        cell = periods.get_indexer(table[self.period]) * size
        cell += self.areas.get_indexer(table[self.area])
        rows = np.bincount(cell, minlength=len(periods) * size)
        for wrong, fault, remedy in (
            (rows > 1, "duplicate rows", "Keep one row, or add up their counts"),
            (rows == 0, "no row", "Add it, with a count of 0 if nothing happened"),
        ):
            for t, i in (divmod(k, size) for k in np.flatnonzero(wrong)[:1]):
                raise InputError(
                    f"The panel has {fault} for {self.area} {quote(self.areas[i])} in "
                    f"{self.period} {quote(periods[t])} (such pairs: {wrong.sum():,}). {remedy}."
                )
        return table.iloc[np.argsort(cell)], periods

    def ahead(self, count: int) -> pd.Index:
        """The labels of coming periods. After text labels, or too few dates, only "next"."""
        known = self._calendar
        if isinstance(known, pd.PeriodIndex) or (known.dtype.kind == "M" and len(known) > 2):
            return following(known, count)
        if known.dtype.kind in "iuf" and len(known) > 1:
            return pd.Index(known[-1] + (known[-1] - known[-2]) * np.arange(1, count + 1))
        return pd.Index(["next"])

    def cells(self, data: Table | None = None) -> Cells:
        """New rows, or else every area in the next period."""
        size, last = len(self.areas), len(self.periods)
        if data is None:
            table = self._history.iloc[-size:].set_axis(self.areas)
            area, period = np.arange(size), np.full(size, last)
        else:
            table = as_table(data)
            area = self.areas.get_indexer(get_column(table, self.area))
            require(table[self.area], area >= 0, "must name a fitted area", "Remove the row")
            period = np.full(len(table), last)
            if self.period in table:
                period = self._positions(table[self.period])
            known = self._history.iloc[np.minimum(period, last) * size + area]
            for name, column in known.items():
                if name in self.from_past or (name not in table and name not in self.moving):
                    table[name] = column.array
        rows = self.design.encode(table, flag=data is not None)
        sizes = np.ones(len(table))
        if self.exposure:
            sizes = numbers(table, self.exposure)
            require(table[self.exposure], sizes > 0, "must be positive", "Correct the row")
        return Cells(area, period, rows.x, sizes, rows.extrapolated, table.index)

    def _positions(self, column: pd.Series) -> np.ndarray:
        last, coming = len(self.periods), self.ahead(1 if self.from_past else _FARTHEST)
        if coming[0] == "next":  # Any one new label names it.
            coming = pd.Index(column[~column.isin(self._calendar)].dropna().tolist()[:1] or coming)
        past, future = self.periods.get_indexer(column), coming.get_indexer(column)
        reach = f"run from {quote(self.periods[0])} to {quote(coming[-1])} in the data's steps"
        why = f", given the lags in {listing(self.from_past)}" if self.from_past else ""
        require(column, (past >= 0) | (future >= 0), f"must {reach}{why}", "Remove the row")
        return np.where(past >= 0, past, last + future)


def _in_order(column: pd.Series) -> pd.Index:
    """The distinct periods, oldest first. An order that would be a guess is refused."""
    name, declared = column.name, getattr(column.dtype, "ordered", False)
    periods = pd.Index(column.drop_duplicates().sort_values().tolist(), name=name)
    if types.is_string_dtype(periods):
        if declared or len(periods) == 1:
            return periods
        digits = {label: re.findall(r"\d+", label) for label in periods}
        alike = len({re.sub(r"\d+", "#", label) for label in periods}) == 1
        if not alike or not all(len(d) == 1 or len(d[0]) == 4 for d in digits.values()):
            raise InputError(
                f"Column {name!r} holds {listing(periods, 3)}, whose order in time is not clear. "
                "Use dates, numbers, text that starts with the year, or an ordered categorical."
            )
        periods = pd.Index(sorted(periods, key=lambda p: [int(d) for d in digits[p]]), name=name)
        dates = pd.to_datetime(periods, format="ISO8601", errors="coerce")
        try:
            check_spacing(periods if dates.hasnans else dates, name=f"Column {name!r}")
        except InputError as gap:  # Text that only resembles dates may still be right.
            warn(f"{gap} Its periods are treated as consecutive.")
    elif periods.dtype.kind in "iuf" and not declared:
        steps = np.diff(periods).astype(float)
        for t in np.flatnonzero(~np.isclose(steps, steps.min(initial=np.inf)))[:1]:
            raise InputError(
                f"Column {name!r} is not evenly spaced: {periods[t]} is followed by "
                f"{periods[t + 1]}. Add the missing periods, or use dates."
            )
    else:
        check_spacing(periods, name=f"Column {name!r}")
    return periods
