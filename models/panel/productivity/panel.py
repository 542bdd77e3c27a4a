"""From a user's table to the arrays of one specification: costs, lags by calendar, and dummies."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy.sparse import csgraph

from ....datasets.errors import InputError, listing, quote, unknown, warn
from ....datasets.sizes import check_size
from ....datasets.tables import Table, as_table, complete_rows, get_column, numbers, require
from ....inference.draws import label
from ....inference.fixed_effects import Groups, refuse_absorbed
from ...formula import Design
from ...formula.design import Rows
from ...formula.syntax import SafeFormula, parse

type Costs = Mapping[str, str | Sequence[str]] | Sequence[str] | str

_PLAIN_LOG = re.compile(r"(np\.)?log\(_v\d+_\)")


@dataclass(frozen=True, eq=False)
class Panel:
    """The rows that one specification can use, sorted by unit and period."""

    poisson: bool
    rows: np.ndarray
    """Positions among the source's rows."""
    y: np.ndarray
    x: np.ndarray
    terms: list[str]
    costs: dict[str, list[int]]
    """Each cost's columns of `x`: the current period's first, then its lags."""
    units: Groups
    periods: Groups
    base: int | None
    """The position of the period whose effect is zero; None without period effects."""

    @cached_property
    def dated(self) -> np.ndarray:
        """The positions of the periods that have an effect of their own."""
        every = np.arange(len(self.periods))
        return every[:0] if self.base is None else np.delete(every, self.base)

    @cached_property
    def z(self) -> np.ndarray:
        """The regressors about their means, and then the period dummies."""
        return np.hstack([self.x - self.x.mean(axis=0), self.periods.codes[:, None] == self.dated])

    @property
    def names(self) -> list[str]:
        effects = [label("delta", period) for period in self.periods.labels[self.dated]]
        return [label("beta", term) for term in self.terms] + effects

    @cached_property
    def informative(self) -> np.ndarray:
        """Which units say something about the slopes."""
        return (self.units.sizes > 1) & (self.units.sum(self.y) > 0 if self.poisson else True)

    def check(self) -> None:
        """Raise unless every coefficient is identified."""
        if self.informative.sum() < 2:
            raise InputError(
                "Fewer than two units have several periods and some output. Check that unit names "
                "the column of units, or add periods."
            )
        used = self.informative[self.units.codes]
        units, slopes = Groups.of(self.units.codes[used]), len(self.terms)
        if self.base is not None:
            seen = np.zeros((len(units), len(self.periods)))
            seen[units.codes, self.periods.codes[used]] = 1
            parts = csgraph.connected_components(seen.T @ seen, directed=False)[1]
            remedy = "Leave those rows out, or pass period_effects=False."
            if (apart := parts != np.bincount(parts).argmax()).any():
                raise InputError(
                    f"No unit with output links {listing(self.periods.labels[apart])} to the other "
                    f"periods, so the unit effects absorb the period effects. {remedy}"
                )
            if self.poisson and (barren := self.periods.sum(self.y * used) == 0).any():
                raise InputError(
                    f"There is no output in {listing(self.periods.labels[barren])}, so the period "
                    f"effect is minus infinity. {remedy}"
                )
        names = [f"period {quote(period)}" for period in self.periods.labels[self.dated]]
        refuse_absorbed(np.roll(self.z[used], -slopes, axis=1), names + self.terms, units, "unit")
        if not units.demean(self.y[used]).any():
            raise InputError("The output never varies within a unit: there is nothing to explain.")


class Source:
    """A user's panel, checked. Every specification is cut from it."""

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        unit: str,
        period: str,
        costs: Costs | None,
        zeros: str,
        missing: str,
        period_effects: bool,
        lagged_output: bool,
    ) -> None:
        table = as_table(data)
        self.keys = [get_column(table, name).name for name in (unit, period)]
        if unit == period:
            raise InputError(f"unit and period both name {unit!r}. Give two different columns.")
        self.period_effects, self.lagged_output = period_effects, lagged_output
        safe = parse(formula, list(table.columns), self.keys)
        self.data = table = table[[c for c in table if c in safe.columns or c in self.keys]]
        _refuse_duplicates(table[self.keys].dropna())
        self.reasons = np.where(complete_rows(table, missing), "", "missing value").astype(object)
        logs = {
            safe.columns_in(term)[0]: safe.restore(term)
            for term in safe.rhs
            if _PLAIN_LOG.fullmatch(str(term))
        }
        self._typical = self._screen_zeros(list(logs), zeros)
        self.kept = np.flatnonzero(self.reasons == "")
        if not self.kept.size:
            raise InputError("Every row has a missing value or a zero cost. Remove gappy columns.")
        self.notes = [
            f"Dropped {count:,} of {len(table):,} rows with a {reason}."
            for reason, count in pd.Series(self.reasons[self.reasons != ""]).value_counts().items()
        ]
        for note in self.notes:
            warn(note)
        table = table.iloc[self.kept]
        self.design = design = Design(formula, self._filled(table), also=self.keys, full_rank=False)
        self.y, self.x = design.y, self._regressors(design.x, table)
        self.terms = design.columns[design.intercept :] + [f"zero({c})" for c in self._typical]
        self.costs = _cost_columns(costs, logs, self.terms, safe)
        self.declared = {name: [self.terms[j] for j in own] for name, own in self.costs.items()}
        self.funded = {name: np.ones(len(table), dtype=bool) for name in self.costs}
        """For each cost, the rows in which it is not zero."""
        self._lagged = [columns[0] for columns in self.costs.values() if len(columns) == 1]
        for column in self._typical:
            flag = self.terms.index(f"zero({column})")
            for name, (first, *_) in self.costs.items():
                if self.terms[first] == logs[column]:
                    self.funded[name] = self.x[:, flag] == 0
                    self._lagged += [flag] * (first in self._lagged)
        self.unit, self.period = pd.Index(table[unit]), period_labels(table[period])
        self._frequency = _frequency(self.period)

    def panel(
        self, poisson: bool, lags: int, base: Any = None, within: np.ndarray | None = None
    ) -> Panel:
        """One specification, on all the rows that it can use, or on those `within`."""
        if poisson:
            response = pd.Series(self.y, self.design.index, name=self.design.response)
            remedy = 'Correct the data, or pass family="gaussian"'
            rule = "must hold counts, whole and not negative"
            require(response, (self.y >= 0) & (self.y % 1 == 0), rule, remedy)
        x = np.hstack([self.x, self._past(self.unit, self.period, lags)])
        rows = np.lexsort([Groups.of(self.period).codes, Groups.of(self.unit).codes])
        rows = rows[np.isfinite(x[rows]).all(axis=1)]
        if within is not None:
            rows = rows[np.isin(rows, within)]
        if not rows.size:
            raise InputError(
                f"No row has its unit's previous {lags} period(s) in the data. Number the periods "
                "consecutively, or ask for fewer lags."
            )
        carried = [self.terms[j] for j in self._lagged]
        carried += [self.design.response] * self.lagged_output
        steps = range(1, lags + 1)
        terms = self.terms + [f"lag{step}({name})" for step in steps for name in carried]
        costs = {
            name: columns
            + [terms.index(f"lag{step}({terms[columns[0]]})") for step in steps if not columns[1:]]
            for name, columns in self.costs.items()
        }
        periods, position = Groups.of(self.period[rows]), None
        if self.period_effects:
            what = f"A design of {len(rows):,} rows and {len(periods):,} period effects"
            remedy = "Use longer periods, or period_effects=False"
            check_size("design_bytes", 8 * len(rows) * (len(periods) + len(terms)), what, remedy)
            position = 0 if base is None else find_period("base period", base, periods.labels)
        units = Groups.of(self.unit[rows])
        panel = Panel(poisson, rows, self.y[rows], x[rows], terms, costs, units, periods, position)
        panel.check()
        return panel

    def encode(self, data: Table, lags: int) -> Rows:
        """New rows' regressors. Their lags come from among them, or else from the training rows."""
        table = as_table(data)
        unit, period = (get_column(table, name) for name in self.keys)
        for column in (unit, period):
            require(column, column.notna(), "must be complete", "Fill or remove the row")
        rows = self.design.encode(self._filled(table))
        x = self._regressors(rows.x, table)
        if lags:
            _refuse_duplicates(table[self.keys])
            y = np.full(len(table), np.nan)
            outcomes = [c for c in self.data if c not in (*self.design.predictors, *self.keys)]
            known = table.reindex(columns=outcomes).notna().all(axis=1).to_numpy()
            if known.any():
                y[known] = self.design.observed(table[known])
            keys = pd.Index(unit), period_labels(period)
            past = self._past(*keys, lags, (*keys, x, y))
            past = np.where(np.isnan(past), self._past(*keys, lags), past)
            rule = f"must follow {lags} known period(s) of the same unit"
            remedy = "Add the earlier rows, with their output, or remove this one"
            require(period, np.isfinite(past).all(axis=1), rule, remedy)
            x = np.hstack([x, past])
        return rows._replace(x=x)

    def excluded(self, panel: Panel) -> pd.DataFrame:
        """The rows that do not inform the slopes of `panel`, each with its reason."""
        reasons = self.reasons.copy()
        reasons[self.kept] = "no previous period"
        idle = np.where(panel.units.sizes == 1, "unit's only row", "unit without output")
        reasons[self.kept[panel.rows]] = np.where(panel.informative, "", idle)[panel.units.codes]
        table = self.data[self.keys].set_axis(["unit", "period"], axis=1)
        return table.assign(reason=reasons.astype(str))[reasons != ""]

    def spending(self, name: str) -> np.ndarray:
        """A cost in each row, in currency."""
        return np.exp(self.x[:, self.costs[name][0]]) * self.funded[name]

    def _screen_zeros(self, columns: list[str], zeros: str) -> dict[str, float]:
        """Mark rows to drop, or give the geometric mean that stands in for each column's zeros."""
        typical = {}
        for name in columns:
            column = self.data[name][self.reasons != "missing value"]
            values = numbers(column.to_frame(), name)
            require(column, values >= 0, "is logged, so it cannot be negative", "Correct the cell")
            if zeros == "raise" or not values.any():
                remedy = (
                    'Pass zeros="drop" to leave such rows out, or zeros="indicator" to give them '
                    "an effect of their own"
                )
                require(column, values > 0, "is logged, so it cannot be zero", remedy)
            elif zeros == "drop":
                present = np.flatnonzero(self.reasons != "missing value")
                self.reasons[present[values == 0]] = "zero cost"
            elif not values.all():
                typical[name] = float(np.exp(np.log(values[values > 0]).mean()))
        return typical

    def _filled(self, table: pd.DataFrame) -> pd.DataFrame:
        table = table.copy()
        for name, typical in self._typical.items():
            values = numbers(table, name)
            table[name] = np.where(values == 0, typical, values)
        return table

    def _regressors(self, x: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        flags = [numbers(table, name) == 0 for name in self._typical]
        return np.column_stack([x[:, self.design.intercept :], *flags])

    def _past(self, unit: pd.Index, period: pd.Index, lags: int, history: Any = None) -> np.ndarray:
        """Lagged costs and output of the given rows; NaN where `history` lacks the period."""
        if not lags:
            return np.empty((len(unit), 0))
        units, periods, x, y = history or (self.unit, self.period, self.x, self.y)
        values = np.column_stack([x[:, self._lagged], *[y] * self.lagged_output])
        known = pd.DataFrame(values, [units.astype(object), self._clock(periods)])
        wanted = ([unit.astype(object), self._clock(period) - k] for k in range(1, lags + 1))
        return np.hstack([known.reindex(pd.MultiIndex.from_arrays(keys)) for keys in wanted])

    def _clock(self, periods: pd.Index) -> np.ndarray:
        """Whole numbers that rise by one from each calendar period to the next."""
        if isinstance(periods, pd.DatetimeIndex) and self._frequency:
            periods = periods.tz_localize(None).to_period(self._frequency)
        if isinstance(periods, pd.PeriodIndex):
            return periods.asi8
        if not types.is_integer_dtype(periods):
            raise InputError(
                f"Lags need a calendar, but {self.keys[1]!r} holds {listing(periods.unique(), 3)}. "
                "Give whole numbers, dates or pandas periods."
            )
        return periods.to_numpy()


def period_labels(column: pd.Series) -> pd.Index:
    """Periods as an index; years that gaps had turned into floats are whole again."""
    index = pd.Index(column)
    if isinstance(index, pd.CategoricalIndex) and index.categories.dtype.kind in "ifM":
        index = index.astype(index.categories.dtype)
    whole = types.is_float_dtype(index) and not (index.to_numpy() % 1).any()
    return index.astype(np.int64) if whole else index


def find_period(what: str, period: Any, labels: pd.Index) -> int:
    """The position of a period, given as itself or as it prints."""
    for position, known in enumerate(labels):
        if label("", known) == label("", period):
            return position
    raise unknown(what, period, labels)


def _frequency(periods: pd.Index) -> str | None:
    """The longest calendar period that keeps all the dates apart."""
    if not isinstance(periods, pd.DatetimeIndex):
        return None
    dates = periods.unique().tz_localize(None)
    return next((code for code in "YQMWD" if dates.to_period(code).is_unique), None)


def _refuse_duplicates(keys: pd.DataFrame) -> None:
    if (twice := keys.duplicated()).any():
        unit, period = (f"{name} {quote(column[twice].iloc[0])}" for name, column in keys.items())
        raise InputError(
            f"There are duplicate rows for {unit} in {period} ({twice.sum():,} in all). Keep one "
            "row for each unit and period: add them up, or remove the copies."
        )


def _cost_columns(
    costs: Costs | None, logs: dict[str, str], terms: list[str], safe: SafeFormula
) -> dict[str, list[int]]:
    """Each cost's positions among `terms`. `logs` maps columns to their terms `log(column)`."""
    if costs is None:
        costs = list(logs)
    if not isinstance(costs, Mapping):
        costs = {name: name for name in np.atleast_1d(costs).tolist()}
    if not costs:
        raise InputError(
            "No term is a log cost. Write it as log(staff), or name columns that already hold "
            "logs, as in costs=['log_staff']."
        )
    reads = {safe.restore(term): set(safe.columns_in(term)) for term in safe.rhs}
    found = {}
    for name, given in costs.items():
        own = [logs.get(term, term) for term in np.atleast_1d(given).tolist()]
        for term in own or [None]:
            if term not in terms or term not in reads:
                raise unknown("term in costs:", term, [t for t in terms if t in reads])
            if re.match(r"(np\.)?log(2|10|1p)\(", term):
                raise InputError(f"A cost needs its natural log, not {term}. Write log(...).")
            for other in (t for t in reads if t != term and reads[t] & reads[term]):
                raise InputError(
                    f"The cost in {term!r} also enters {other!r}, so doubling it has no single "
                    "effect. Remove one of the two terms."
                )
        found[str(name)] = [terms.index(term) for term in own]
    if len(set(every := [j for columns in found.values() for j in columns])) < len(every):
        raise InputError("costs lists a term more than once. Give each term to one cost.")
    return found
