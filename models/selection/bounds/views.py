"""Plots of bounds, each for one set of draws or for several side by side."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.patches import Patch

from ....inference import plots

if TYPE_CHECKING:
    from .bounds import Bounds

MOST_TERMS = 40
_OPACITY = {"out": 0.04, "doubtful": 0.38, "in": 1.0}


def bounds_plots(bounds: Mapping[str, "Bounds"]) -> dict[str, plots.Plot]:
    cut = len(next(iter(bounds.values()))._terms) > MOST_TERMS
    shown = f" The {MOST_TERMS} most included terms are shown." * cut
    return {
        "bounds": plots.Plot(
            partial(_bounds, bounds),
            "Each term's place as the level rises. The line marks the chosen level." + shown,
        ),
        "curve": plots.Plot(
            partial(_curves, bounds),
            "Model uncertainty curves: the share of draws that the best bounds of each width "
            "hold. The nearer to the top left corner, the more stable the selection.",
        ),
        "inclusion": plots.Plot(
            partial(_inclusion, bounds), "The share of draws that include each term." + shown
        ),
    }


def _ranked(bounds: Mapping[str, "Bounds"]) -> pd.DataFrame:
    table = pd.DataFrame({name: each.inclusion() for name, each in bounds.items()})
    return table.iloc[np.argsort(-table.mean(axis=1).to_numpy(), kind="stable")[:MOST_TERMS]]


def _styles(names: Any) -> list[dict[str, str]]:
    """A posterior keeps the house's blue, and the bootstrap beside it is orange."""
    colors = [*plots.COLORS[1:], "#111827", "#c05a9c"] if "posterior" in names else plots.COLORS
    return [
        {
            "color": plots.BLUE if name == "posterior" else colors[i % len(colors)],
            "marker": "osD^"[i // len(colors) % 4],
        }
        for i, name in enumerate(names)
    ]


def _name_rows(axis: Any, terms: pd.Index) -> None:
    axis.set_yticks(range(len(terms)), [plots.text(term) for term in terms])
    axis.set_ylim(len(terms) - 0.5, -0.5)
    axis.tick_params(axis="y", length=0)


def _bounds(bounds: Mapping[str, "Bounds"]) -> plots.Figure:
    terms = _ranked(bounds).index
    figure, axes = plots.panels(len(bounds), height=1.2 + 0.22 * len(terms), sharey=True)
    for axis, (name, each) in zip(axes, bounds.items(), strict=True):
        steps = np.unique([0, *each._shares])
        status = np.column_stack([each.at(level - 1e-9)._status for level in steps[1:]])
        cells = status[each._terms.get_indexer(terms)]
        color = plots.BLUE if name in ("posterior", "draws") else plots.ORANGE
        shades = ListedColormap([to_rgba(color, alpha) for alpha in _OPACITY.values()])
        edges = np.arange(len(terms) + 1) - 0.5
        axis.pcolormesh(steps, edges, cells, cmap=shades, vmin=0, vmax=2)
        axis.hlines(edges, 0, 1, color="white", linewidth=2)
        axis.axvline(each.level, color="black", linewidth=1.2)
        axis.set(xlim=(min(0.5, each.level / 2 + 0.25, each.level), 1), xlabel="Level")
        axis.set_title(plots.text(name))
        plots.in_percent(axis.xaxis)
        axis.grid(visible=False)
        _name_rows(axis, terms)
    keys = [Patch(fc=to_rgba(plots.GREY, x), label=word) for word, x in reversed(_OPACITY.items())]
    figure.legend(handles=keys, loc="outside upper left", ncols=3)
    return figure


def _curves(bounds: Mapping[str, "Bounds"]) -> plots.Figure:
    figure, (axis,) = plots.panels(height=3.6)
    for (name, each), style in zip(bounds.items(), _styles(bounds), strict=True):
        label, shares = f"{plots.text(name)}: area {each.area:.3f}", each._shares
        every = max(len(shares) // 25, 1)
        axis.plot(np.linspace(0, 1, len(shares)), shares, label=label, markevery=every, **style)
    axis.axhline(each.level, color=plots.GREY, linewidth=1, linestyle="--")
    axis.set(
        xlabel="Share of terms that are doubtful", ylabel="Share of draws held", ylim=(0, 1.03)
    )
    plots.in_percent(axis.xaxis, axis.yaxis)
    axis.legend(loc="lower right")
    return figure


def _inclusion(bounds: Mapping[str, "Bounds"]) -> plots.Figure:
    table = _ranked(bounds)
    figure, (axis,) = plots.panels(height=1.2 + 0.22 * len(table))
    shifts = np.linspace(-0.4, 0.4, len(bounds) + 2)[1:-1]
    for (name, shares), style, shift in zip(table.items(), _styles(bounds), shifts, strict=True):
        rows = np.arange(len(table)) + shift
        axis.plot(shares, rows, linestyle="", label=plots.text(name), **style)
    axis.set(xlim=(-0.02, 1.02), xlabel="Share of draws that include the term")
    _name_rows(axis, table.index)
    plots.in_percent(axis.xaxis)
    return plots.legend(figure, columns=4)
