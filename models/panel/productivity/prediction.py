"""Place rows among the fitted units and periods, and give their expected output."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.tables import Table, require
from ....inference.draws import label
from .panel import Panel, Source, period_labels

type Delta = float | str | Mapping[Any, float | str] | None


@dataclass(frozen=True, eq=False)
class Located:
    """Rows, coded as the panel's own."""

    poisson: bool
    z: np.ndarray
    unit: np.ndarray
    stated: np.ndarray
    """The effect that the user stated for a new period, or zero."""
    index: pd.Index
    extrapolated: np.ndarray

    def expected(self, theta: np.ndarray, level: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """Expected output, shaped (draw, row), from draws of coefficients and of unit effects."""
        eta, level = theta @ self.z[rows].T + self.stated[rows], level[:, self.unit[rows]]
        return level * np.exp(eta) if self.poisson else level + eta


def own_rows(source: Source, panel: Panel, rows: np.ndarray) -> Located:
    """Some of the panel's own rows."""
    index, zeros = source.design.index[panel.rows[rows]], np.zeros(len(rows))
    return Located(panel.poisson, panel.z[rows], panel.units.codes[rows], zeros, index, zeros > 0)


def locate(source: Source, panel: Panel, lags: int, data: Table | None, delta: Delta) -> Located:
    """New rows; by default the training rows, in the user's order."""
    if data is None:
        return own_rows(source, panel, np.argsort(panel.rows))
    rows = source.encode(data, lags)
    units, periods = (rows.table[name] for name in source.keys)
    unit = panel.units.labels.astype(object).get_indexer(units.astype(object))
    remedy = "A new unit's own effect is unknown: add its rows to the data, and refit"
    require(units, unit >= 0, "must hold units that the fit knows", remedy)

    known = {label("", period): j for j, period in enumerate(panel.periods.labels)}
    choices = {label("", key): x for key, x in delta.items()} if isinstance(delta, Mapping) else {}
    codes, labels = pd.factorize(period_labels(periods))
    position, stated = np.zeros(len(labels), dtype=int), np.zeros(len(labels))
    for j, key in enumerate(label("", period) for period in labels):
        choice = choices.get(key) if isinstance(delta, Mapping) else delta
        if key in known or panel.base is None:
            position[j] = known.get(key, 0)
        elif choice is None:
            remedy = "State a new period's effect: delta=0 is the base period's, or delta=\"last\""
            require(periods, codes != j, "must hold periods that the fit knows", remedy)
        elif isinstance(choice, str):
            options.choice("delta", choice, ["last"])
            position[j] = len(known) - 1
        else:
            position[j], stated[j] = panel.base, options.number("delta", choice)
    z = np.hstack([rows.x - panel.x.mean(axis=0), position[codes, None] == panel.dated])
    return Located(panel.poisson, z, unit, stated[codes], rows.index, rows.extrapolated)
