"""From a user's tables to the sample of one fit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ....datasets.errors import InputError, listing, quote, warn
from ....datasets.series import check_returns
from ....datasets.tables import get_column, require
from ..single_index.checks import check_distinct, check_states
from ..single_index.dates import between, known_states, next_date


@dataclass(frozen=True, eq=False)
class Window:
    """A response and its predictors. For CoVaR, these are other `firms`, then lagged states."""

    y: pd.Series
    x: pd.DataFrame
    firms: list[str] = field(default_factory=list)
    on: Any = None
    """The target date; None for a plain regression."""
    outcome: pd.Series | None = None
    """The target date's states, and its returns where they are known."""
    notes: list[str] = field(default_factory=list)

    @property
    def dated(self) -> bool:
        return self.outcome is not None

    @property
    def terms(self) -> pd.Index:
        return self.x.columns

    @property
    def labelled(self) -> pd.Series:
        """The response, named for a plot's axis."""
        return self.y.rename(f"Log return of {self.y.name}") if self.dated else self.y

    @property
    def states(self) -> np.ndarray:
        return self.x.to_numpy()[:, len(self.firms) :]

    @property
    def realised(self) -> np.ndarray:
        """The predictors on the target date."""
        assert self.outcome is not None
        return self.outcome[self.terms].to_numpy(dtype=float)

    @property
    def now(self) -> np.ndarray:
        """The states known before the target date."""
        return self.realised[len(self.firms) :]

    @property
    def returns(self) -> pd.DataFrame:
        """The target, then the other firms."""
        return pd.concat([self.y, self.x[self.firms]], axis=1)

    def scenario(self, returns: np.ndarray) -> np.ndarray:
        """Predictors from the other firms' returns, along the last axis, and the known states."""
        now = np.broadcast_to(self.now, (*returns.shape[:-1], len(self.now)))
        return np.concatenate([returns, now], axis=-1)


class Panel:
    """Returns beside the states known before them, with a last row for the date to come."""

    def __init__(
        self,
        target: str,
        returns: pd.DataFrame,
        macro: pd.DataFrame | None,
        lagged: bool,
        window: int,
        looks_ahead: bool,
    ) -> None:
        get_column(returns, target)
        if returns.shape[1] < 2:
            raise InputError(f"data holds only {target!r}. Add the returns of other firms.")
        check_returns(returns, name="data")
        ahead: pd.Series | None = pd.Series(dtype=float)
        states = returns[[]]
        if macro is not None:
            if (both := macro.columns.intersection(returns.columns)).size:
                raise InputError(f"data and macro both hold {listing(both)}. Rename or drop one.")
            states, ahead = known_states(returns.index, macro, lagged)
        check_states(window, states.shape[1])
        table = pd.concat([returns.loc[states.index], states], axis=1)
        if ahead is not None and not looks_ahead:
            last = pd.DataFrame([ahead.reindex(table.columns)], index=next_date(returns.index))
            table = pd.concat([table, last])
        if len(table) <= window:
            raise InputError(
                f"window={window} leaves no target date among the {len(returns):,} rows of data. "
                "Use a shorter window, or more rows."
            )
        check_distinct(table.loc[states.index], "data" if macro is None else "data and macro")
        self._table, self._target, self._window, self._ahead = table, target, window, looks_ahead
        self._firms, self._states = returns.columns.drop(target), list(states.columns)
        self.targets = table.index[window:]

    def window(self, on: Any = None) -> Window:
        """The sample for a target date, by default the last. Firms with gaps in it are left out."""
        found = self.targets[-1:] if on is None else between(self.targets, on, on)
        if len(found) > 1:
            raise InputError(f"on={quote(on)} matches {len(found)} target dates. Name one.")
        at = self._window + self.targets.get_indexer(found)[0]
        rows = self._table.iloc[at - self._window : at + 1]
        sample, outcome = rows if self._ahead else rows.iloc[:-1], rows.iloc[-1]
        for column in [sample[self._target], *(rows[name] for name in self._states)]:
            rule = f"must be complete in the window for {quote(found[0])}"
            require(column, column.notna(), rule, "Fill the gap, or choose another date with on=")
        if sample[self._target].nunique() == 1:
            raise InputError(
                f"Column {self._target!r} is constant in the window for {quote(found[0])}. "
                "Choose another date with on=."
            )
        gappy = sample[self._firms].isna().any().to_numpy()
        if gappy.all():
            raise InputError(f"Every other firm has gaps in the window for {quote(found[0])}.")
        firms, notes = list(self._firms[~gappy]), []
        if gappy.any():
            notes.append(f"Left out, for gaps in the window: {listing(self._firms[gappy])}.")
            warn(notes[0])
        x = sample[firms + self._states]
        return Window(sample[self._target], x, firms, found[0], outcome, notes)
