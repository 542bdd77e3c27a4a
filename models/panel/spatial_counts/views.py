"""The pictures of a fit, its regressions and its backtest."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker

from ....datasets import options
from ....inference import plots
from ....inference.report.blocks import heading


def plain_ticks(axis: Any, span: float) -> None:
    steps = (1,) if span > 300 else (1, 2, 5)
    axis.set_major_locator(ticker.LogLocator(subs=steps) if span > 5 else ticker.MaxNLocator(5))
    axis.set_major_formatter("{x:,g}")
    axis.set_minor_locator(ticker.NullLocator())


def _rows(axis: Any, labels: Sequence[Any]) -> np.ndarray:
    axis.set_yticks(range(len(labels)), [plots.text(heading(name)) for name in labels])
    axis.set_ylim(len(labels) - 0.4, -0.6)
    return np.arange(len(labels))


def _periods(axis: Any, labels: Sequence[Any]) -> np.ndarray:
    places = np.arange(len(labels))
    shown = places[:: -(len(labels) // 6 + 1)]
    axis.set_xticks(shown, [plots.text(heading(labels[t])) for t in shown])
    return places


def hot_spots(table: pd.DataFrame, response: str) -> plots.Figure:
    figure, (axis,) = plots.panels(height=1.1 + 0.24 * len(table))
    rows = _rows(axis, list(table.index))
    axis.hlines(rows, table["lower"], table["upper"], color=plots.BLUE)
    axis.plot(table["mean"], rows, "o", color=plots.BLUE, label="forecast")
    axis.plot(table["last"], rows, "x", color=plots.GREY, label="last period")
    if table["upper"].max() > 30 * table["lower"].min() > 0:
        axis.set_xscale("log")
        plain_ticks(axis.xaxis, table["upper"].max() / table["lower"].min())
    axis.set_xlabel(plots.text(response))
    return plots.legend(figure)


def totals(observed: pd.Series, band: pd.DataFrame) -> plots.Figure:
    """`band` has one more row than `observed`: the forecast."""
    figure, (axis,) = plots.panels(height=2.7)
    t, past, ahead = _periods(axis, list(band.index)), band.iloc[:-1], band.iloc[-1]
    plots.ribbon(axis, t[:-1], past["lower"], past["upper"], label="fitted")
    axis.plot(t[:-1], observed, ".", color=plots.GREY, label="observed")
    axis.vlines(t[-1], ahead["lower"], ahead["upper"], color=plots.BLUE)
    axis.plot(t[-1], ahead["mean"], "o", color=plots.BLUE, label="forecast")
    axis.set_ylabel(plots.text(f"{observed.name}, all areas"))
    return plots.legend(figure)


def rate_ratios(table: pd.DataFrame) -> plots.Figure:
    figure, (axis,) = plots.panels(height=1.0 + 0.3 * len(table))
    axis.axvline(1, color=plots.GREY, linewidth=1)
    plots.forest(axis, {"posterior": table})
    axis.set_xlabel("Rate ratio")
    return figure


def frequencies(observed: pd.Series, band: np.ndarray) -> plots.Figure:
    figure, (axis,) = plots.panels(height=2.7)
    places = np.arange(len(observed))
    axis.bar(places, band[1] - band[0], 0.6, band[0], alpha=0.35, label="replicated")
    axis.plot(places, observed, "o", color=plots.GREY, label="observed")
    axis.set_xticks(places, observed.index)
    axis.set_yscale("symlog", linthresh=10)
    axis.yaxis.set_major_formatter("{x:,g}")
    axis.set(xlabel="Count", ylabel="Area-periods", ylim=(0, 1.5 * max(band.max(), observed.max())))
    return plots.legend(figure)


def side_by_side(table: pd.DataFrame) -> plots.Figure:
    names = [name for name in table.index.unique("quantity") if name.startswith("beta[")]
    shown = names[1:] or names
    figure, axes = plots.panels(2, height=1.2 + 0.45 * len(shown), sharey=True)
    scales = {"Linear scale": ("LR", "SAR", "CAR"), "Log scale": ("GLM", "GLMM")}
    for axis, (title, models) in zip(axes, scales.items(), strict=True):
        parts = {m: table.loc[m].loc[shown].rename(lambda name: name[5:-1]) for m in models}
        axis.axvline(0, color=plots.GREY, linewidth=1)
        plots.forest(axis, parts, "estimate")
        axis.set_title(title)
        axis.locator_params(axis="x", nbins=5)
    return figure


def moran(table: pd.DataFrame) -> plots.Figure:
    figure, (axis,) = plots.panels(height=2.6)
    table = table.iloc[:-1]
    t, clear = _periods(axis, list(table.index)), (table["p_value"] <= 0.05).to_numpy()
    axis.axhline(table["expected"].iloc[0], color=plots.GREY, linewidth=1, label="no dependence")
    axis.plot(t, table["I"], "o-", color=plots.ORANGE, markerfacecolor="white", linewidth=1)
    axis.plot(t[clear], table["I"][clear], "o", color=plots.ORANGE, label="p ≤ 0.05")
    axis.set_ylabel("Moran's I")
    return plots.legend(figure)


def errors(table: pd.DataFrame, naive: Sequence[str]) -> plots.Figure:
    """`table` is settings × methods."""
    models = table.drop(columns=list(naive))
    figure, (axis,) = plots.panels(height=1.3 + (0.25 + 0.03 * len(table)) * models.shape[1])
    rows, shifts = _rows(axis, list(models)), np.linspace(-0.4, 0.4, len(table) + 2)[1:-1]
    hues = (*[plots.GREY] * (len(table) > 1), plots.BLUE, plots.GREEN, plots.PURPLE, plots.RED)
    for k, (setting, values) in enumerate(models.iterrows()):
        label = plots.text(setting) if len(table) > 1 else None
        axis.plot(values, rows + shifts[k], "osD^v"[k // 5 % 5], color=hues[k % 5], label=label)
    for name, dashes in zip(naive, ("--", ":"), strict=True):
        axis.axvline(table[name].iloc[0], color=plots.GREY, linestyle=dashes, label=name)
    if (span := table.max(axis=None) / table.min(axis=None)) > 10:
        axis.set_xscale("log")
        plain_ticks(axis.xaxis, span)
    axis.set_xlabel("Mean squared error")
    figure.legend(loc="outside right upper")
    return figure


def paths(table: pd.DataFrame, method: str | None = None) -> plots.Figure:
    """One method's coefficients over the windows, by default the last one's."""
    known = list(table.index.unique("method"))
    method = known[-1] if method is None else options.choice("method", method, known)
    table = table.loc[method].dropna(axis=1, how="all")
    figure, axes = plots.panels(table.shape[1], height=1.9)
    for axis, (name, values) in zip(axes, table.items(), strict=True):
        axis.plot(np.arange(len(values)), values, ".-", color=plots.ORANGE)
        ends = [0, len(values) - 1]
        axis.set_xticks(ends, [plots.text(heading(label)) for label in table.index[ends]])
        axis.set_title(plots.text(name))
    figure.suptitle(f"{method}, by the period forecast", x=0.01, ha="left", fontsize=10)
    return figure


def ranks(table: pd.DataFrame) -> plots.Figure:
    table = table.head(20)
    figure, (axis,) = plots.panels(height=1.1 + 0.28 * len(table))
    rows = _rows(axis, list(table.index))
    for k, (name, values) in enumerate(table.items()):
        axis.plot(values, rows + 0.15 * (k - (table.shape[1] - 1) / 2), "o", label=name)
    axis.set_xlabel("Mean rank of importance (1 is the highest)")
    return plots.legend(figure)


def trials(table: pd.DataFrame) -> plots.Figure:
    """How much the settings matter, with all features in use."""
    groups = table[table["setting"] == table["setting"].iloc[-1]].groupby("method", sort=False)
    figure, axes = plots.panels(len(groups), height=2.5)
    for axis, (name, tried) in zip(axes, groups, strict=True):
        axis.hist(tried["mse"], bins=20, color=plots.ORANGE, alpha=0.7)
        best = tried.groupby("period")["mse"].min().mean()
        axis.axvline(best, color=plots.GREY, label="mean of the windows' best")
        axis.set(title=name, xlabel="Validation MSE")
        axis.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    axes[0].set_ylabel("Candidates")
    return plots.legend(figure)
