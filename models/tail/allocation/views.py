"""The plots and labels that the fit, the classical rule and the backtest share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator

from ....inference import plots
from ....inference.plots import BLUE, GREEN, GREY, ORANGE, RED, Figure, panels, text

CASH = "(cash)"
HINDSIGHT = "Hindsight: weights earn the return that chose them. This could not have been traded."
_MOST_ROWS = 15
_LINES = {  # The gestalts often coincide, so their widths differ.
    "basic": ("#b9a6d6", "-", 4.0),
    "naive": ("#9fd0bd", "-", 2.6),
    "hybrid": (None, "-", 1.3),
    "core": ("black", "-", 1.2),
    "sixty_forty": (GREY, "--", 1.0),
    "risk_parity": (GREEN, "--", 1.0),
    "mv_ogarch": (RED, "--", 1.0),
}


def marked(table: Any, hindsight: bool) -> Any:
    """Put the label of hindsight in a table's index name, which survives printing and export."""
    if not hindsight:
        return table
    first, *rest = table.index.names
    return table.rename_axis([f"{first} (hindsight)" if first else "hindsight", *rest])


def stamped(views: Mapping[str, plots.Plot], hindsight: bool) -> dict[str, plots.Plot]:
    """Put the label of hindsight on each plot."""

    def stamp(view: plots.Plot) -> plots.Plot:
        def draw(**settings: Any) -> Figure:
            figure = view.draw(**settings)
            figure.suptitle(HINDSIGHT, color=RED, fontsize=10, fontweight="bold")
            return figure

        return plots.Plot(draw, view.caption, view.check)

    return {name: stamp(view) if hindsight else view for name, view in views.items()}


def weights(table: pd.DataFrame, title: str) -> Figure:
    """Bars of `weight`, with each drawn weight's mean and interval where there are any."""
    table = table.head(_MOST_ROWS)
    figure, (axis,) = panels(height=1.5 + 0.28 * len(table))
    rows, drawn = np.arange(len(table)), "mean" in table
    axis.barh(rows, table["weight"], 0.6, color=BLUE if drawn else ORANGE, alpha=0.35, label="held")
    if drawn:
        plots.forest(axis, {"posterior mean and interval": table})
        plots.legend(figure)
    axis.set_yticks(rows, [text(name) for name in table.index])
    axis.set(ylim=(len(table) - 0.4, -0.6), xlim=(0, 1.02), xlabel="Weight", title=text(title))
    plots.in_percent(axis.xaxis)
    return figure


def shares(table: pd.DataFrame, label: str, color: str = BLUE) -> Figure:
    """A heat map of the leading assets against the levels."""
    table = table.loc[table.max(axis=1).nlargest(_MOST_ROWS).index]
    figure, (axis,) = panels(height=1.2 + 0.24 * max(len(table), 4))
    if table.empty:
        axis.text(0.5, 0.5, "No satellite was ever selected.", ha="center")
        axis.set_axis_off()
        return figure
    shades = LinearSegmentedColormap.from_list("shares", ["#f8f9fb", color])
    image = axis.imshow(table, cmap=shades, vmin=0, vmax=1, aspect="auto")
    for (i, j), value in np.ndenumerate(table.to_numpy()):
        shown, ink = (
            "–" if np.isnan(value) else f"{value:.0%}",
            "w" if value > 0.6 and color == BLUE else "k",
        )
        axis.text(j, i, shown, ha="center", va="center", color=ink, fontsize=8)
    axis.set_xticks(range(table.shape[1]), [f"τ = {tau:g}" for tau in table])
    axis.set_yticks(range(len(table)), [text(name) for name in table.index])
    axis.grid(visible=False)
    plots.in_percent(figure.colorbar(image, label=label).ax.yaxis)
    return figure


def payoff(table: pd.DataFrame, core: np.ndarray, color: str) -> Figure:
    """By level, the basket's tail return (`mean`, `lower`, `upper`) beside the core's."""
    figure, (axis,) = panels(height=2.9)
    places = np.arange(len(table))
    axis.axhline(0, color="black", linewidth=0.8)
    axis.vlines(places, table["lower"], table["upper"], color=color)
    axis.plot(places, table["mean"], "o", color=color, label="basket")
    axis.plot(places, core, "s", color=GREY, label="core")
    axis.set_xticks(places, [f"worst {plots.percent(tau)}" for tau in table.index])
    axis.set(xlim=(-0.5, len(table) - 0.5), ylabel="Mean return, in-sample")
    axis.set_xlabel("Periods of the window, ranked by the core's return")
    plots.in_percent(axis.yaxis)
    return plots.legend(figure)


def paths(
    tables: Mapping[str, pd.DataFrame], label: str, own: str, *, percent: bool = False
) -> Figure:
    """Each strategy through time, with a panel for each table. `own` is the rule's colour."""
    figure, axes = panels(len(tables), height=3.5, sharey=True)
    for axis, (title, table) in zip(axes, tables.items(), strict=True):
        index = table.index
        times = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        for name, values in table.items():
            color, dashes, width = _LINES[name]
            axis.plot(times, values, dashes, color=color or own, linewidth=width, label=name)
        axis.set_title(title)
    axes[0].set_ylabel(label)
    if percent:
        plots.in_percent(axes[0].yaxis)
    elif max(table.max(axis=None) / table.min(axis=None) for table in tables.values()) > 8:
        axes[0].set_yscale("log")
        axes[0].yaxis.set_major_formatter("{x:g}")
    return plots.legend(figure, columns=7)


def sizes(table: pd.DataFrame, color: str) -> Figure:
    """How often the hedge set had each size, with a panel for each level."""
    figure, axes = panels(table.shape[1], columns=5, height=2.2, sharey=True, sharex=True)
    for axis, (tau, counts) in zip(axes, table.items(), strict=True):
        axis.bar(table.index, counts, color=color)
        axis.set(title=f"τ = {tau:g}", xlabel="Hedge set size")
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes[0].set_ylabel("Periods")
    axes[0].yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure
