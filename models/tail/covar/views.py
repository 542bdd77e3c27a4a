"""The plots of single-index CoVaR."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ....inference import plots
from ....inference.report.blocks import heading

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
    axis.fill_between(band.index, lower, upper, color=color, alpha=0.18, linewidth=0)
    axis.plot(band.index, centre, color=color, label=f"{curve}, {prob:.0%} band")
    for (name, mark), shade in zip(marks.items(), (plots.RED, plots.GREEN), strict=False):
        axis.plot(*mark, "D", color=shade, markersize=7, markeredgecolor="white", label=name)
    axis.set(xlabel="Index, in standard deviations", ylabel=plots.text(y.name))
    figure.legend(loc="outside upper left", ncols=4)
    return figure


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
    past.plot(_plottable(y), color=plots.GREY, linewidth=0.9)
    past.set_ylabel(f"Return of {plots.text(y.name)}")
    for at, (name, color) in enumerate((("var", plots.BLUE), ("covar", plots.RED))):
        day.vlines(at, *table.loc[name, ["lower", "upper"]], color=color)
        day.plot(at, table.loc[name, "mean"], "o", color=color)
        past.axhline(table.loc[name, "mean"], color=color, linewidth=0.8, linestyle=":")
    day.set_xticks([0, 1], ["VaR", "CoVaR"])
    day.set(xlim=(-0.6, 1.6), title=plots.text(heading(on)), xlabel=f"{prob:.0%} intervals")
    return figure


def history(table: pd.DataFrame, target: str, title: str) -> plots.Figure:
    figure, (axis,) = plots.panels(height=3.8)
    table = _plottable(table)
    axis.plot(table["observed"], ".", color=plots.GREY, markersize=3, label="observed")
    lines = {
        "covar_linear": ("linear CoVaR", plots.ORANGE),
        "var": ("VaR", plots.BLUE),
        "covar": ("CoVaR", plots.RED),
    }
    for name, (text, color) in lines.items():
        axis.plot(table[name], color=color, linewidth=0.9, label=text)
    if "covar_lower" in table:
        band = table["covar_lower"], table["covar_upper"]
        axis.fill_between(table.index, *band, color=plots.RED, alpha=0.15, linewidth=0)
    axis.set(ylabel=f"Return of {plots.text(target)}", title=plots.text(title))
    figure.legend(loc="outside lower left", ncols=4)
    return figure


def selection(shares: pd.Series, xlabel: str) -> plots.Figure:
    figure, (axis,) = plots.panels(height=1.1 + 0.22 * len(shares))
    axis.barh(range(len(shares)), shares, color=plots.BLUE, height=0.6)
    axis.set_yticks(range(len(shares)), [plots.text(name) for name in shares.index])
    axis.set(xlim=(0, 1), ylim=(len(shares) - 0.4, -0.6), xlabel=xlabel)
    axis.grid(axis="y", visible=False)
    return figure


def _plottable(table: Any) -> Any:
    return table.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table
