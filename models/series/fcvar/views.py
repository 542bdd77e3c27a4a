"""The plots of an FCVAR."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from scipy import stats

from ....inference.plots import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    Figure,
    legend,
    panels,
    ribbon,
    text,
)
from ..axes import times

_OTHERS = (GREEN, PURPLE, RED, "black")


def _band(axis: Any, x: Any, table: pd.DataFrame, color: str = BLUE, width: float = 1.6) -> None:
    axis.plot(x, table["median"], color=color, linewidth=width, label="median")
    if "lower" in table:
        ribbon(axis, x, table["lower"], table["upper"], color)


def _few_dates(axis: Any, x: Any) -> None:
    """Narrow panels have room for about five."""
    if x.dtype.kind == "M":
        axis.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=5))
        axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def forecasts(history: pd.DataFrame, ahead: pd.DataFrame) -> Figure:
    figure, axes = panels(history.shape[1], columns=2 if history.shape[1] == 4 else 3, height=2.5)
    for name, axis in zip(history, axes, strict=True):
        table = ahead.xs(name, level="series")
        x = times(history.index.append(table.index))
        axis.plot(x[: len(history)], history[name], color=GREY, linewidth=1.1, label="observed")
        _band(axis, x[len(history) :], table)
        axis.set_title(text(name))
        _few_dates(axis, x)
    return legend(figure)


def spreads(table: pd.DataFrame, color: str = BLUE) -> Figure:
    names = table.index.unique("relation")
    figure, axes = panels(len(names), columns=1, height=2.0, sharex=True)
    for name, axis in zip(names, axes, strict=True):
        one = table.xs(name, level="relation")
        _band(axis, times(one.index), one, color, 0.9)
        axis.axhline(0, color=GREY, linewidth=0.8)
        axis.set_title(text(name) if isinstance(name, str) else f"Relation {name}")
    return figure


def impulses(table: pd.DataFrame) -> Figure:
    names = table.index.unique("series")
    figure, axes = panels(
        len(names) ** 2, columns=len(names), height=1.55, sharex=True, sharey="row"
    )
    for axis, ((series, shock), one) in zip(
        axes, table.groupby(["series", "shock"], sort=False), strict=True
    ):
        _band(axis, one.index.get_level_values("step"), one)
        axis.axhline(0, color=GREY, linewidth=0.8)
        axis.locator_params(axis="x", integer=True)
        axis.set_title(f"Shock to {text(shock)}" if series == names[0] else "")
        axis.set_ylabel(text(series) if shock == names[0] else "")
    figure.supxlabel("Periods after the shock", fontsize=9)
    return figure


def profile(curve: pd.Series, maxima: pd.DataFrame, draws: np.ndarray | None = None) -> Figure:
    count = 1 if draws is None else 2
    figure, axes = panels(count, columns=1, height=3.2 - 0.55 * count, sharex=True)
    top, chosen = maxima["log_likelihood"].max(), maxima[maxima["chosen"]]
    depth = 30 + top - chosen["log_likelihood"].item()
    axes[0].plot(curve.index, curve - top, color=ORANGE)
    for table, face, name in (
        (maxima[~maxima["chosen"]], "white", "Other maxima"),
        (chosen, ORANGE, "Estimate"),
    ):
        if len(table):
            axes[0].plot(
                table["d"], table["log_likelihood"] - top, "o", color=ORANGE, mfc=face, label=name
            )
    axes[0].set(
        title="Gaussian profile log-likelihood, below its highest", ylim=(-depth, 0.08 * depth)
    )
    axes[0].legend()
    shown = curve.index[curve > top - depth].to_numpy()
    if draws is not None:
        axes[1].hist(draws, bins=60, density=True, color=BLUE)
        axes[1].set(title="Posterior", yticks=[])
        shown = np.append(shown, draws)
    shown = np.append(shown, chosen["d"])
    axes[-1].set(
        xlabel="Order of integration d", xlim=(max(shown.min() - 0.1, 0), shown.max() + 0.1)
    )
    return figure


def residuals(scores: pd.DataFrame) -> Figure:
    """Normal scores of the one-step errors: their quantiles, and their size through time."""
    figure, (left, right) = panels(2, height=3.0, width_ratios=[2, 3])
    expected = stats.norm.ppf((np.arange(len(scores)) + 0.5) / len(scores))
    size = scores.abs().rolling(max(6, len(scores) // 20)).mean()
    for name in scores:
        left.plot(expected, np.sort(scores[name]), ".", markersize=3)
        right.plot(times(scores.index), size[name], linewidth=1, label=text(name))
    left.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    left.set(title="Normal scores of the errors", xlabel="Expected", ylabel="Observed")
    right.axhline(np.sqrt(2 / np.pi), color=GREY, linewidth=0.8)
    right.set_title("Their moving average size")
    return legend(figure)


def leads(table: pd.DataFrame) -> Figure:
    """Each rival's cumulative squared error, less the FCVAR's. Columns are (series, forecaster)."""
    names, x = table.columns.unique(0), times(table.index)
    figure, axes = panels(len(names), height=2.6)
    for series, axis in zip(names, axes, strict=True):
        losses = table[series].drop(columns="observed").sub(table[series, "observed"], axis=0) ** 2
        lead = losses.drop(columns="FCVAR").sub(losses["FCVAR"], axis=0).cumsum()
        for name, color in zip(lead, _OTHERS, strict=False):
            axis.plot(
                x[np.r_[0, : len(x)]], np.r_[0, lead[name]], color=color, linewidth=1.2, label=name
            )
        axis.axhline(0, color=GREY, linewidth=0.8)
        reach = lead.abs().max()
        near = lead.loc[:, reach <= 10 * reach.median()]  # A far worse rival would flatten these.
        if 0 < near.shape[1] < lead.shape[1] and (span := near.abs().max(axis=None)) > 0:
            axis.set_ylim(-1.2 * span, 1.2 * span)
        axis.set_title(text(series))
        _few_dates(axis, x)
    axes[0].set_ylabel("Lead in squared error")
    return legend(figure)
