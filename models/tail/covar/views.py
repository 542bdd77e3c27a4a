"""The plots of single-index CoVaR."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ....inference import plots
from ....inference.report.blocks import heading
from ..single_index.views import by_time

SCENARIOS = ("all others at their VaRs", "all others at their medians")


def grid(u: np.ndarray, marks: Mapping[str, np.ndarray]) -> np.ndarray:
    shown = np.r_[u, [mark[0] for mark in marks.values()]]
    return np.linspace(shown.min() - 0.1, shown.max() + 0.1, 80)


def link(
    u: np.ndarray,
    y: pd.Series,
    band: pd.DataFrame,
    marks: Mapping[str, np.ndarray],
    curve: str,
    prob: float,
    color: str,
) -> plots.Figure:
    """`band` has the curve and its two bounds as columns, and the index as labels."""
    figure, (axis,) = plots.panels(height=3.8)
    centre, lower, upper = band.to_numpy().T
    axis.plot(u, y, ".", color=plots.GREY, alpha=0.7, label="observed")
    plots.ribbon(axis, band.index, lower, upper, color)
    axis.plot(band.index, centre, color=color, label=f"{curve}, {prob:.0%} band")
    for (name, mark), shade in zip(marks.items(), (plots.RED, plots.GREEN), strict=False):
        axis.plot(*mark, "D", color=shade, markersize=7, markeredgecolor="white", label=name)
    axis.set(xlabel="Index, in standard deviations", ylabel=plots.text(y.name))
    return plots.legend(figure)


def loadings(table: pd.DataFrame, inclusion: pd.Series, prob: float) -> plots.Figure:
    figure, (left, right) = plots.panels(
        2, height=1.1 + 0.24 * len(table), sharey=True, width_ratios=[2, 1]
    )
    plots.forest(left, {"posterior": table})
    left.axvline(0, color=plots.GREY, linewidth=0.8)
    left.set_xlabel(f"Loading, with its {prob:.0%} interval")
    right.barh(range(len(table)), inclusion, color=plots.BLUE, height=0.6)
    right.set(xlim=(0, 1), xlabel="Probability of inclusion")
    right.grid(axis="y", visible=False)
    return figure


def risk(y: pd.Series, table: pd.DataFrame, on: Any, prob: float) -> plots.Figure:
    figure, (past, day) = plots.panels(2, sharey=True, width_ratios=[5, 1])
    past.plot(by_time(y), color=plots.GREY, linewidth=0.9)
    past.set_ylabel(f"Log return of {plots.text(y.name)}")
    for at, (name, color) in enumerate((("var", plots.BLUE), ("covar", plots.RED))):
        day.vlines(at, *table.loc[name, ["lower", "upper"]], color=color)
        day.plot(at, table.loc[name, "mean"], "o", color=color)
        past.axhline(table.loc[name, "mean"], color=color, linewidth=0.8, linestyle=":")
    day.set_xticks([0, 1], ["VaR", "CoVaR"])
    day.set(xlim=(-0.6, 1.6), title=plots.text(heading(on)), xlabel=f"{prob:.0%} intervals")
    return figure


def selection(shares: pd.Series, xlabel: str, color: str) -> plots.Figure:
    figure, (axis,) = plots.panels(height=1.1 + 0.22 * len(shares))
    axis.barh(range(len(shares)), shares, color=color, height=0.6)
    axis.set_yticks(range(len(shares)), [plots.text(name) for name in shares.index])
    axis.set(xlim=(0, 1), ylim=(len(shares) - 0.4, -0.6), xlabel=xlabel)
    axis.grid(axis="y", visible=False)
    return figure
