"""Plots of held-out performance."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.ticker import NullFormatter

from .. import plots

if TYPE_CHECKING:
    from .scores import Validation

_CHANCE: dict[str, Any] = {"color": plots.GREY, "linewidth": 0.8, "linestyle": "--"}


def curves(validation: "Validation") -> plots.Figure:
    figure, axes = plots.panels(2, height=3.9)
    tables = {"CAP": (validation.cap(), "All rows"), "ROC": (validation.roc(), "Non-events")}
    for axis, (title, (table, flagged)) in zip(axes, tables.items(), strict=True):
        _bands(axis, table, "caught")
        axis.plot([0, 1], [0, 1], **_CHANCE)
        axis.set(title=title, xlabel=f"{flagged} flagged", ylabel="Events caught")
        plots.in_percent(axis.yaxis)
    axes[0].legend(loc="lower right")
    return figure


def lift(validation: "Validation") -> plots.Figure:
    figure, (axis,) = plots.panels()
    least = min(max(20 / len(validation._events), 0.001), 0.1)
    _bands(axis, validation.lift(np.geomspace(least, 0.999, 60).tolist()), "lift")
    axis.axhline(1, **_CHANCE)
    axis.set(xscale="log", xlabel="Top share of rows", ylabel="Lift", ylim=(0, None))
    plots.in_percent(axis.xaxis)
    axis.legend()
    return figure


def calibration(validation: "Validation", bins: Any = 10) -> plots.Figure:
    table = validation.calibration(bins)
    figure, (axis,) = plots.panels(height=3.9)
    top = 1.1 * table[["predicted", "upper"]].max(axis=None)
    for name, rows in table.groupby(level=0, sort=False):
        reach = [rows["observed"] - rows["lower"], rows["upper"] - rows["observed"]]
        color = plots.COLORS[list(validation._scores).index(name) % len(plots.COLORS)]
        axis.errorbar(
            rows["predicted"],
            rows["observed"],
            reach,
            fmt="o",
            color=color,
            elinewidth=1,
            label=plots.text(name),
        )
    axis.plot([0, top], [0, top], **_CHANCE)
    # Square-root axes spread out the low rates, where most rows lie, and can still show zero.
    root = (lambda x: np.sqrt(np.maximum(x, 0)), np.square)
    axis.set_xscale("function", functions=root)
    axis.set_yscale("function", functions=root)
    ticks = [
        t
        for t in (0, 1e-4, 1e-3, 0.005, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1)
        if t == 0 or top / 150 < t <= top
    ]
    axis.set(xticks=ticks, yticks=ticks, xlim=(0, top), ylim=(0, top))
    axis.set(xlabel="Predicted rate", ylabel="Observed rate")
    for side in (axis.xaxis, axis.yaxis):
        plots.in_percent(side)
        side.set_minor_formatter(NullFormatter())
    axis.legend(loc="upper left")
    return figure


def _bands(axis: Any, table: pd.DataFrame, centre: str) -> None:
    for name, rows in table.groupby(level=0, sort=False):
        shares = rows.index.get_level_values(1)
        (line,) = axis.plot(shares, rows[centre], label=plots.text(name))
        plots.ribbon(axis, shares, rows["lower"], rows["upper"], line.get_color(), outer=True)
    plots.in_percent(axis.xaxis)
