"""Plots of effects, periods, ranks and budgets."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator, NullFormatter, StrMethodFormatter

from ....inference import plots
from ....inference.plots import BLUE, GREY, Figure, text
from ....inference.report.blocks import heading


def effects(tables: Mapping[str, pd.DataFrame], centre: str, title: str, percent: bool) -> Figure:
    rows = len(next(iter(tables.values())))
    figure, (axis,) = plots.panels(height=1.0 + 0.2 * (1 + len(tables)) * rows)
    plots.forest(axis, tables, centre)
    axis.axvline(0, color=GREY, linewidth=0.8)
    axis.set_xlabel(text(title))
    if percent:
        plots.in_percent(axis.xaxis)
    if len(tables) > 1:
        axis.get_legend().remove()
        plots.legend(figure)
    return figure


def periods(
    panels: Mapping[str, Mapping[str, pd.DataFrame]],
    stages: Mapping[Any, str],
    neutral: float,
    colors: Sequence[str] = (BLUE,),
) -> Figure:
    """A panel of curves for each title, above a strip of the life-cycle stages."""
    tables = [table for curves in panels.values() for table in curves.values()]
    labels = max(tables, key=len).index
    heights = [2.6] * len(panels) + [0.35] * bool(stages)
    figure, axes = plots.panels(
        len(heights),
        columns=1,
        height=(sum(heights) + 0.4) / len(heights),
        sharex=True,
        height_ratios=heights,
    )
    for axis, (title, curves) in zip(axes, panels.items(), strict=False):
        for (name, table), color in zip(curves.items(), colors, strict=False):
            x = labels.get_indexer(table.index)
            plots.ribbon(axis, x, table["lower"], table["upper"], color)
            axis.plot(x, table["mean"], "o-", color=color, label=name)
        axis.axhline(neutral, color=GREY, linewidth=0.8)
        axis.set_title(text(title))
        if len(curves) > 1:
            axis.legend()
    if stages:
        _stage_strip(axes[-1], [stages.get(period) for period in labels])
    ticks = np.arange(0, len(labels), -(-len(labels) // (12 if len(heading(labels[0])) < 6 else 7)))
    axes[-1].set_xticks(ticks, [text(heading(period)) for period in labels[ticks]])
    axes[-1].set_xlim(-0.5, len(labels) - 0.5)
    return figure


def _stage_strip(axis: Any, stages: list[str | None]) -> None:
    names, start = [stage for stage in dict.fromkeys(stages) if stage is not None], 0
    for stage, run in groupby(stages):
        width = len(list(run))
        if stage is not None:
            color = plots.COLORS[(2 + names.index(stage)) % len(plots.COLORS)]
            axis.axvspan(start - 0.48, start + width - 0.52, color=color, alpha=0.25, lw=0)
            axis.text(start + width / 2 - 0.5, 0.5, text(stage), ha="center", va="center", size=7.5)
        start += width
    axis.set(yticks=[], ylim=(0, 1))
    axis.grid(visible=False)
    axis.spines["left"].set_visible(False)


def ranks(table: pd.DataFrame, total: int, poisson: bool) -> Figure:
    figure, (level, rank) = plots.panels(2, height=0.9 + 0.17 * len(table), sharey=True)
    table = table.set_axis([heading(unit) for unit in table.index])
    plots.forest(level, {"": table}, "productivity")
    places = table[["rank", "rank_lower", "rank_upper"]].set_axis(
        ["mean", "lower", "upper"], axis=1
    )
    plots.forest(rank, {"": places})
    if poisson and table["upper"].max() > 30 * table["lower"].min() > 0:
        level.set_xscale("log")
        level.set_xlim(left=max(table["lower"].min(), table["productivity"].min() / 10) / 1.2)
        level.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        level.xaxis.set_minor_formatter(NullFormatter())
    level.set_xlabel("Output at average spending")
    rank.set_xlabel(f"Rank among {total:,} units")
    rank.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def budget(curves: Mapping[str, pd.DataFrame], response: str) -> Figure:
    figure, axes = plots.panels(len(curves), height=2.7, sharey=True)
    for axis, (name, table) in zip(axes, curves.items(), strict=True):
        x = table.index - 1
        plots.ribbon(axis, x, table["lower"], table["upper"])
        axis.plot(x, table["change"], color=BLUE)
        axis.axhline(0, color=GREY, linewidth=0.8)
        plots.in_percent(axis.xaxis)
        axis.set_xlabel(f"Change in {text(name)}")
    axes[0].set_ylabel(f"Change in total {text(response)}")
    return figure


def residuals(fitted: np.ndarray, scaled: np.ndarray, poisson: bool) -> Figure:
    figure, (axis,) = plots.panels(height=2.9)
    axis.plot(fitted, scaled, ".", color=GREY, alpha=0.45, markersize=3.5)
    for line in (-2, 2):
        axis.axhline(line, color=BLUE, linewidth=0.9, linestyle="--")
    if poisson:
        axis.set_xscale("log")
        axis.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.xaxis.set_minor_formatter(NullFormatter())
    axis.set(xlabel="Expected output", ylabel="Residual, in standard deviations")
    return figure
