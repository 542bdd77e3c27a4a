"""Plots of the search and of the fit."""

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from ....inference import plots


def path(table: pd.DataFrame) -> plots.Figure:
    figure, (left, right) = plots.panels(2, height=3.4)
    steps, stop = table.iloc[1:], int(np.sum(table["status"] != "beyond")) - 1
    left.plot(steps["threshold"], color=plots.GREY, marker="_", label="Threshold")
    marks = {
        "kept": ("Forced in", "s", plots.ORANGE),
        "selected": ("Selected", "o", plots.ORANGE),
        "beyond": ("Past the stop", "o", "white"),
    }
    for status, (name, marker, face) in marks.items():
        if len(t := steps["t"][steps["status"] == status].abs()):
            left.plot(t, marker, color=plots.ORANGE, markerfacecolor=face, label=name)
    left.set(title="Evidence for each term", ylabel="|t| on entry", ylim=(0, None))
    lines = {"error": ("Rows searched", plots.GREY), "held_out_error": ("Held out", plots.ORANGE)}
    for column, (name, color) in lines.items():
        if column in table:
            error = table[column] / table[column].iloc[0]
            right.plot(error.loc[:stop], color=color, marker=".", label=name)
            right.plot(error.loc[stop:], color=color, linestyle="--")
    right.set(title="Squared error", ylabel="Share of the constant's error")
    if right.get_ylim()[1] > 1.2:  # One wild step must not flatten the rest.
        least = min(np.min(line.get_ydata()) for line in right.lines)
        right.set_ylim(least - 0.1 * (1 - least) - 0.002, 1 + 0.5 * (1 - least) + 0.002)
    plots.in_percent(right.yaxis)
    for axis in (left, right):
        axis.axvline(stop + 0.5 * (axis is left), color=plots.GREY, linewidth=0.8, linestyle=":")
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))
        axis.set_xlabel("Step")
        axis.legend()
    return figure


def bands(table: pd.DataFrame) -> plots.Figure:
    figure, (axis,) = plots.panels()
    reach = [table["observed"] - table["lower"], table["upper"] - table["observed"]]
    axis.errorbar(
        table["score"], table["observed"], reach, fmt="o", color=plots.ORANGE, elinewidth=1
    )
    top = min(1, max(table["score"].max(), table["observed"].max()))
    axis.plot([0, top], [0, top], color=plots.GREY, linewidth=0.8, linestyle="--")
    axis.set(xlabel="Raw score", ylabel="Observed rate")
    plots.in_percent(axis.yaxis)
    return figure


def effects(table: pd.DataFrame, unit: str) -> plots.Figure:
    figure, (axis,) = plots.panels(height=1.1 + 0.26 * len(table))
    plots.forest(axis, {"posterior": table})
    axis.axvline(0, color=plots.GREY, linewidth=0.8)
    axis.set_xlabel(f"Change in {plots.text(unit)}")
    return figure


def residuals(fitted: np.ndarray, y: np.ndarray, name: str) -> plots.Figure:
    figure, (axis,) = plots.panels()
    some = slice(None, None, 1 + len(y) // 5000)
    axis.plot(fitted[some], y[some], "o", color=plots.BLUE, alpha=0.45, markeredgewidth=0)
    axis.axline((fitted.mean(),) * 2, slope=1, color=plots.GREY, linewidth=0.8, linestyle="--")
    axis.set(xlabel="Predicted mean", ylabel=plots.text(name))
    return figure
