"""The design matrix of a formula: learned once from the training rows, and reused on new ones."""

import math
import warnings
from collections.abc import Iterable
from functools import partial, update_wrapper
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import basis_spline
from pandas.api import types

from ...datasets import options
from ...datasets.errors import InputError, listing, quote, warn
from ...datasets.sizes import check_size
from ...datasets.tables import (
    Table,
    as_table,
    complete_rows,
    event_value,
    get_column,
    numbers,
    refuse_numbers_as_text,
    require,
)
from .syntax import parse

# By default formulaic's B-splines raise beyond the training range; we extend them and flag the row.
_CONTEXT = {
    "bs": update_wrapper(partial(basis_spline, extrapolation="extend"), basis_spline),
    "s": lambda x: x,
}


class Rows(NamedTuple):
    """New rows, encoded as the training rows were."""

    x: np.ndarray
    index: pd.Index
    extrapolated: np.ndarray
    """True where a numeric predictor lies outside its training range."""
    table: pd.DataFrame


class Design:
    """A formula applied to a table, with every check that needs no model.

    Parameters
    ----------
    missing
        "raise", or "drop" to leave out and count rows with a missing or infinite value.
    also
        Other columns that the model uses, such as clusters. They are kept and checked, and a
        dot in the formula leaves them out.
    binary, event
        Code the response as 0/1, with `event` (by default 1, True or "yes") as 1.
    full_rank
        Refuse collinear columns and too few rows. Turn it off for penalised models.
    smooth
        Allow terms `s(x)`. Each gives the plain column x, for the model to expand.

    Attributes
    ----------
    source
        The columns that the formula names, with all rows: what a saved fit keeps.
    table, x, y
        The rows in use, their design matrix and their response.
    columns, terms
        The names of the columns of `x`, and the positions of each term's columns.
    smooth
        The position in `x` of each smooth term, by the name of what is inside it.
    notes
        Sentences for the report: rows dropped, and which value is the event.
    """

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        missing: str = "raise",
        also: Iterable[str] = (),
        binary: bool = False,
        event: object = None,
        full_rank: bool = True,
        smooth: bool = False,
    ) -> None:
        options.choice("missing", missing, ("raise", "drop"))
        table = as_table(data)
        also = [get_column(table, name).name for name in also]
        self._formula = safe = parse(formula, list(table.columns), also, smooth=smooth)
        self.response = safe.restore(safe.lhs)
        self.predictors = safe.columns_in(safe.rhs)
        self._outcomes = safe.columns_in(safe.lhs)
        if not self._outcomes or not len(safe.rhs):
            raise InputError(f"The formula {formula!r} needs a response and at least one term.")
        if self.response in self.predictors:
            raise InputError(f"The response {self.response!r} is also a predictor. Remove it.")
        self.source = table[[name for name in table if name in safe.columns or name in also]]
        used = list(dict.fromkeys([*self._outcomes, *self.predictors, *also]))
        keep = complete_rows(table[used], missing)
        self.table = self.source if keep.all() else self.source[keep]
        self.dropped = int((~keep).sum())
        self.notes = []
        if not keep.any():
            raise InputError(f"No row is complete in {listing(used)}. Leave out the gappy columns.")
        if self.dropped:
            self.notes.append(
                f"Dropped {self.dropped:,} of {len(keep):,} rows with missing or infinite values."
            )
            warn(self.notes[0])

        self._learn_levels()
        self._check_size()
        self.event = None
        if binary and self.response in self.table:
            self.event = event_value(self.table[self.response], event)
            self.notes.append(f"The event is {self.response} = {quote(self.event)}.")
        self._lhs = self._rhs = None
        self.y = self._response(self.table)
        if binary and self.event is None:
            outcome = pd.Series(self.y, self.index, name=self.response)
            self.y = (self.y == event_value(outcome, event)).astype(float)
        if np.ptp(self.y) == 0 and len(self.y) > 1:
            raise InputError(f"The response {self.response!r} is {self.y[0]:g} in every row.")
        self.x, self._rhs = self._evaluate(self.table, safe.rhs, None)
        spec: Any = self._rhs
        self.columns = [safe.restore(name) for name in spec.column_names]
        self.terms = {
            "Intercept" if str(term) == "1" else safe.restore(term): list(positions)
            for term, positions in spec.term_indices.items()
            if positions
        }
        self.intercept = "1" in map(str, spec.term_indices)
        if len(set(self.columns)) < len(self.columns):
            twice = next(name for name in self.columns if self.columns.count(name) > 1)
            raise InputError(f"Two coefficients would be named {twice!r}. Rename that column.")
        self.smooth = self._smooth_terms()
        if full_rank:
            self._check_rank()

    @property
    def index(self) -> pd.Index:
        return self.table.index

    def encode(self, data: Table | None = None, *, flag: bool = True) -> Rows:
        """Encode new rows (by default the training rows). With `flag`, extrapolation warns."""
        if data is None:
            return Rows(self.x, self.index, np.zeros(len(self.x), dtype=bool), self.table)
        table = as_table(data)
        beyond = {}
        for name in self.predictors:
            column = get_column(table, name)
            if name in self.levels:
                require(column, column.notna(), "must be complete", "Fill or remove the row")
                remedy = f"The fit knows {listing(self.levels[name])}: recode the row, or refit"
                known = column.astype(object).isin(self.levels[name])
                require(column, known, "must hold no unseen level", remedy)
            else:
                values, seen = numbers(table, name), self.table[name]
                beyond[name] = (values < seen.min()) | (values > seen.max())
        outside = pd.DataFrame(beyond, index=range(len(table)))
        extrapolated = outside.any(axis=1).to_numpy(dtype=bool)
        if flag and extrapolated.any():
            warn(
                f"{extrapolated.sum():,} of {len(table):,} rows lie outside the training range of "
                f"{listing(outside.columns[outside.any()])}: their results are extrapolated."
            )
        x, _ = self._evaluate(table, self._formula.rhs, self._rhs)
        return Rows(x, table.index, extrapolated, table)

    def observed(self, table: pd.DataFrame) -> np.ndarray:
        """The response of new rows, transformed or coded as in training."""
        for name in self._outcomes:
            column = get_column(table, name)
            require(column, column.notna(), "must be complete", "Fill or remove the row")
            if self.event is not None:
                seen = self.table[name].unique()
                require(column, column.isin(seen), f"must be one of {listing(seen)}", "Recode it")
        return self._response(table)

    def state(self) -> dict[str, Any]:
        """What was learned from the training rows, as plain data for a saved fit."""
        specs: list[Any] = [self._lhs, self._rhs]
        transforms = [dict(spec.transform_state) if spec else {} for spec in specs]
        return {"columns": self.columns, "levels": self.levels, "transforms": transforms}

    def adopt(self, state: dict[str, Any]) -> None:
        """Use the knots and scales of a saved fit, whatever would be learned today."""
        if state["columns"] != self.columns or state["levels"] != self.levels:
            raise InputError(
                f"The formula no longer gives the columns {listing(state['columns'])}."
            )
        specs: list[Any] = [self._lhs, self._rhs]
        for spec, transforms in zip(specs, state["transforms"], strict=True):
            if transforms:
                spec.transform_state.update(transforms)
        if any(state["transforms"]):
            self.x, _ = self._evaluate(self.table, self._formula.rhs, self._rhs)

    def _learn_levels(self) -> None:
        safe = self._formula
        self.levels: dict[str, list[Any]] = {}
        for name in self.predictors:
            column = self.table[name]
            declared = any(f"C({safe.alias(name)}{end}" in str(safe.rhs) for end in ",)")
            if isinstance(column.dtype, pd.CategoricalDtype):
                self.levels[name] = column.cat.remove_unused_categories().cat.categories.tolist()
            elif declared or types.is_string_dtype(column):
                self.levels[name] = sorted(column.unique().tolist())
                if not declared:
                    refuse_numbers_as_text(column)
            elif not types.is_numeric_dtype(column):
                raise InputError(
                    f"Column {name!r} holds {column.dtype} values. Convert it to numbers, "
                    f"or write C({name}) to treat each value as a level."
                )
            if len(self.levels.get(name, "..")) == 1:
                only = quote(self.levels[name][0])
                raise InputError(f"Column {name!r} is {only} in every row. Remove it.")

    def _smooth_terms(self) -> dict[str, int]:
        safe, found = self._formula, {}
        for term in (term for term in safe.rhs if str(term).startswith("s(")):
            name, inside = safe.restore(term), safe.columns_in(term)
            if len(self.terms[name]) > 1 or any(column in self.levels for column in inside):
                raise InputError(
                    f"{name} needs a single numeric predictor. Write {name[2:-1]} without s()."
                )
            for other in safe.rhs:
                if other != term and len(inside) == 1 and safe.columns_in(other) == inside:
                    raise InputError(
                        f"Column {inside[0]!r} is both in {name} and in {safe.restore(other)}. "
                        "A smooth term includes the straight line: keep one of them."
                    )
            found[name[2:-1]] = self.terms[name][0]
        return found

    def _check_size(self) -> None:
        def width(factor: Any) -> int:
            columns = self._formula.columns_in(factor)
            return max([1, *(len(self.levels.get(name, ())) for name in columns)])

        count = sum(math.prod(map(width, term.factors)) for term in self._formula.rhs)
        rows = len(self.table)
        what = f"A design of {rows:,} rows and about {count:,} columns"
        check_size("design_bytes", 8 * rows * count, what, "Use fewer terms, levels or rows")

    def _response(self, table: pd.DataFrame) -> np.ndarray:
        if self.event is not None:
            return (table[self.response] == self.event).to_numpy(dtype=float)
        if self.response in self._outcomes:
            return numbers(table, self.response)
        y, self._lhs = self._evaluate(table, self._formula.lhs, self._lhs)
        if y.shape[1] != 1:
            raise InputError(f"The response {self.response!r} must be a single numeric column.")
        return y[:, 0]

    def _evaluate(self, table: pd.DataFrame, side: Any, spec: Any) -> tuple[np.ndarray, Any]:
        safe = self._formula
        columns = {}
        for name in safe.columns_in(side):
            numeric = name not in self.levels or types.is_numeric_dtype(self.table[name])
            columns[safe.alias(name)] = (
                pd.Categorical(table[name].astype(object), categories=self.levels[name])
                if not numeric
                else numbers(table, name).astype(
                    self.table[name].dtype if name in self.levels else float
                )
            )
        frame = pd.DataFrame(columns, index=range(len(table)))
        spec = spec or ModelSpec(side, na_action="ignore", output="numpy")
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = spec.get_model_matrix(frame, context=_CONTEXT)
                x = np.ascontiguousarray(matrix, dtype=float)
        except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
            raise InputError(f"The formula cannot be evaluated: {safe.restore(error)}") from None
        for j in np.flatnonzero(~np.isfinite(x).all(axis=0)):
            label = matrix.model_spec.column_names[j]
            culprit = table[(safe.columns_in(label) or safe.columns)[0]]
            rule = f"must give a finite {safe.restore(label)}"
            require(culprit, np.isfinite(x[:, j]), rule, "Change the transform, or remove the row")
        return x, matrix.model_spec

    def _check_rank(self) -> None:
        rows, count = self.x.shape
        if rows < count + 2:
            raise InputError(
                f"Too few rows: {rows} for {count} coefficients. Use at least {count + 2} rows, "
                "or fewer terms and levels."
            )
        # Centring keeps a column with a large offset, such as a year, apart from the intercept.
        centre = self.x.mean(axis=0) * self.intercept
        gram = np.zeros((count, count))
        for start in range(0, rows, 65536):
            block = self.x[start : start + 65536] - centre
            gram += block.T @ block
        norms = np.sqrt(np.diag(gram))
        first = int(self.intercept)
        for j in range(first, count):
            if norms[j] <= 1e-13 * np.sqrt(rows) * abs(centre[j]):
                raise InputError(
                    f"{self.columns[j]!r} is {self.x[0, j]:g} in every row, so it is collinear "
                    "with the intercept or has no effect. Remove it from the formula."
                )
        cosines = gram[first:, first:] / np.outer(norms[first:], norms[first:])
        pivots = np.abs(np.diag(np.linalg.qr(cosines, mode="r")))
        for j in np.flatnonzero(pivots < 1e-11)[:1]:
            weights = np.linalg.lstsq(cosines[:j, :j], cosines[:j, j])[0]
            partners = [self.columns[first + k] for k in np.flatnonzero(np.abs(weights) > 1e-5)]
            raise InputError(
                f"{self.columns[first + j]!r} is collinear with {listing(partners)}, so their "
                "effects cannot be told apart. Remove one of them from the formula."
            )
