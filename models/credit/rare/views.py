"""Plots of risk, directions, bandwidths and backtests."""

from functools import partial
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ....inference import plots
from .cases import Cases


def slices(table: pd.DataFrame) -> plots.Figure:
    names, shares = table.index.unique("predictor"), table.index.unique("others")
    figure, axes = _grid(len(names), 2.5, sharey=True)
    colors = mpl.colormaps["Blues"](np.linspace(1, 0.4, len(shares))[::-1])
    for axis, (name, curves) in zip(axes, table.groupby("predictor", sort=False), strict=True):
        for color, (share, rows) in zip(colors, curves.groupby("others"), strict=True):
            x = rows.index.get_level_values("value")
            axis.plot(x, rows["probability"], color=color, label=f"others at {100 * share:g}%")
            plots.ribbon(axis, x, rows["lower"], rows["upper"], color)
        axis.set(title=plots.text(name), yscale="log")
        plots.in_percent(axis.yaxis)
        axis.yaxis.set_minor_formatter(NullFormatter())
    figure.supylabel("Probability of the event", fontsize=9)
    return plots.legend(figure)


def effects(table: pd.DataFrame) -> plots.Figure:
    figure, (axis,) = plots.panels(height=0.9 + 0.28 * len(table))
    plots.forest(axis, {"posterior": table}, "odds_ratio")
    axis.axvline(1, color=plots.GREY, linewidth=0.8)
    axis.set(xscale="log", xlabel="Odds ratio")
    axis.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    return figure


def directions_plot(cases: Cases) -> plots.Plot:
    caption = (
        "Each predictor among events and non-events. Events should lie to the right of a "
        "predictor marked +, and to the left of one marked −. The end bars include the tails."
    )
    return plots.Plot(partial(_directions, cases), caption, check=True)


def _directions(cases: Cases) -> plots.Figure:
    figure, axes = _grid(len(cases.names), 1.9)
    for axis, name, sign, column in zip(axes, cases.names, cases.signs, cases.x.T, strict=True):
        low, high = np.quantile(column, [0.005, 0.995])
        low, high = (low, high) if low < high else (column.min(), column.max())
        edges = np.linspace(low, high, 21)
        if high - low <= 30 and (column % 1 == 0).all():
            edges = np.arange(np.floor(low) - 0.5, high + 1)
        classes = (("non-events", ~cases.y, plots.GREY), ("events", cases.y, plots.RED))
        for kind, rows, color in classes:
            shares = np.histogram(np.clip(column[rows], low, high), edges)[0] / rows.sum()
            axis.stairs(shares, edges, color=color, fill=True, alpha=0.4, label=kind)
        axis.set(title=plots.text(name) + ("", " (+)", " (−)")[sign], yticks=[])
    return plots.legend(figure)


def counts(table: pd.DataFrame) -> plots.Figure:
    figure, (axis,) = plots.panels()
    x = _times(table.index)
    plots.ribbon(axis, x, table["lower"], table["upper"])
    axis.plot(x, table["expected"], color=plots.BLUE, label="expected")
    axis.plot(x, table["observed"], ".", color=plots.GREY, label="observed")
    axis.set(ylabel="Events", ylim=(0, None))
    return plots.legend(figure)


def bandwidths(table: pd.DataFrame, chosen: float, rate: float) -> plots.Figure:
    figure, (labels, breaks) = plots.panels(2, height=2.8)
    labels.plot(table["mean"], color=plots.ORANGE, label="mean over events")
    labels.axhline(rate, color=plots.GREY, linestyle="--", linewidth=0.8, label="base rate")
    labels.set(title="Smoothed labels", ylim=(0, None))
    labels.legend()
    breaks.plot(table["breaks"] / table["pairs"].clip(lower=1), color=plots.ORANGE)
    breaks.set(title=f"Breaks among {table['pairs'].iloc[0]:,} ordered pairs", ylim=(0, None))
    for axis in (labels, breaks):
        axis.axvline(chosen, color=plots.GREY, linewidth=0.8)
        axis.set_xlabel("Bandwidth multiplier")
        plots.in_percent(axis.yaxis)
    return figure


def backtest(periods: pd.DataFrame) -> plots.Figure:
    figure, (rates, ranking) = plots.panels(2, columns=1, height=2.3, sharex=True)
    for method, rows in periods.groupby("method", sort=False):
        x = _times(rows.index.get_level_values("date"))
        rates.plot(x, rows["predicted_rate"], label=method)
        ranking.plot(x, rows["auc"], ".-", linewidth=0.9)
    rates.plot(x, rows["observed_rate"], ".", color=plots.GREY, label="observed")
    rates.set(ylabel="Event rate", ylim=(0, None))
    plots.in_percent(rates.yaxis)
    ranking.set_ylabel("AUC")
    return plots.legend(figure, columns=7)


def _grid(count: int, height: float, **shared: Any) -> tuple[plots.Figure, list[Any]]:
    figure, axes = plots.panels(count, columns=4, height=height, **shared)
    for axis in axes:
        axis.xaxis.set_major_locator(MaxNLocator(4))
    return figure, axes


def _times(index: pd.Index) -> pd.Index:
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
