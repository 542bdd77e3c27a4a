"""Pictures of a network, of its ranks and links, and of its course over time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D

from ....datasets import options
from ....inference.plots import (
    BLUE,
    COLORS,
    GREY,
    ORANGE,
    RED,
    WIDTH,
    Figure,
    legend,
    panels,
    ribbon,
    text,
)
from ..single_index.views import series

if TYPE_CHECKING:
    from .graph import Network

_INK, _FAINT = "#1f2937", "#9ca3af"
_SIGNED = LinearSegmentedColormap.from_list("signed", [RED, "white", BLUE], 255)
_MOST_FAINT = 1500
_MOST_UNSURE = 25
_UNCLUSTERED = "Emits nothing"
_SUMS = ("Sum of edge weights", "Sum of edge weights × both market caps")
MEASURE_NAMES = {
    "outgoing": "Emitted: outgoing connectedness",
    "incoming": "Received: incoming connectedness",
    "sre": "Emitter index (SRE)",
    "srr": "Receiver index (SRR)",
}


def palette(names: Any) -> dict[str, Any]:
    colors = [*COLORS[:5], "#1799b0", "#c2569b", "#8a6d1d", *mpl.colormaps["tab20b"](range(20))]
    return {
        name: _FAINT if name == _UNCLUSTERED else colors[i % len(colors)]
        for i, name in enumerate(names)
    }


def _by_group(groups: pd.Series) -> pd.Series:
    return groups.iloc[np.argsort(pd.factorize(groups)[0], kind="stable")]


def selection(graph: "Network") -> tuple[pd.DataFrame, str]:
    """The edges to bring out, and why. If a posterior is sure of none, its likeliest."""
    shown, chance = graph._shown(), graph.probability
    if graph._fdr is None or shown.any(axis=None) or not graph.total:
        return shown, graph._rule()
    likeliest = np.sort(chance.to_numpy()[chance > 0])[-min(len(chance), _MOST_UNSURE) :]
    span = f"{likeliest[0]:.0%} to {likeliest[-1]:.0%}"
    return chance >= likeliest[0], f"that are likeliest, but none is sure ({span})"


def network(graph: "Network", full: bool = False, firm: str | None = None) -> Figure:
    """Firms on a circle. `full` brings out every edge; `firm` only those shown of one firm."""
    shown, rule = selection(graph)
    if options.flag("full", full):
        shown, rule = graph.adjacency > 0, "in all"
    if firm is not None:
        own = shown.index == options.choice("firm", firm, shown.index)
        shown, rule = shown & (own | own[:, None]), f"of {firm}, {rule}"
    return _circle(graph, _by_group(graph._groups), shown, rule)


def clusters(graph: "Network", count: int | None = None) -> Figure:
    found = graph.clusters(count).sort_values(kind="stable")
    names = ("Cluster " + found.astype(str)).where(found.notna(), _UNCLUSTERED)
    return _circle(graph, names, *selection(graph))


def _circle(graph: "Network", groups: pd.Series, shown: pd.DataFrame, rule: str) -> Figure:
    firms, (codes, names) = groups.index, pd.factorize(groups)
    weight, signed, bold = (
        matrix.loc[firms, firms].to_numpy() for matrix in (graph.adjacency, graph.gradient, shown)
    )
    count, colors = len(firms), palette(names)
    gap = max(0.5, count / 70) * (len(names) > 1)
    step = 2 * np.pi / (count + gap * len(names))
    angles = np.pi / 2 - step * (np.arange(count) + gap * codes + (1 + gap) / 2)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    outgoing = weight.sum(axis=0)
    radii = min(0.062, 0.62 * step) * np.sqrt(0.06 + 0.94 * outgoing / (outgoing.max() or 1))

    figure = Figure(figsize=(WIDTH, WIDTH + 0.5), layout="constrained")
    axis: Any = figure.subplots()
    size = float(np.clip(760 / count, 3, 11))
    reach = 1.12 + min(0.0042 * size * max(map(len, firms)), 0.9) * 0.62
    axis.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axis.set_axis_off()
    _edges(axis, points, radii, weight, signed, bold, [colors[name] for name in groups])
    for code, name in enumerate(names):
        own = angles[codes == code]
        arc = np.linspace(own[0] + step * 0.45, own[-1] - step * 0.45, 100)
        ring = 1.03 + radii.max()
        axis.plot(ring * np.cos(arc), ring * np.sin(arc), color=colors[name], linewidth=3.5)
    leaders = outgoing > np.quantile(outgoing, 0.9)
    for firm, point, angle, radius, leads in zip(
        firms, points, angles, radii, leaders, strict=True
    ):
        disc = mpl.patches.Circle(point, radius, fc=colors[groups[firm]], ec="white", zorder=4)
        axis.add_patch(disc)
        left = point[0] < 0
        axis.text(
            *point * (1.06 + radii.max()),
            text(firm),
            rotation=np.degrees(angle) + 180 * left,
            rotation_mode="anchor",
            ha="right" if left else "left",
            va="center",
            fontsize=size,
            fontweight="bold" if leads else "normal",
            color=_INK,
        )

    facts = f"{count} firms; total connectedness {graph.total:.3g}; {bold.sum():,} edges {rule}"
    axis.set_title(text(graph._title), fontsize=13, fontweight="bold", pad=20)
    axis.text(0, 1.008, text(facts), transform=axis.transAxes, va="bottom", color=GREY, size=10)
    keys = [Line2D([], [], marker="o", ms=8, ls="", color=color) for color in colors.values()]
    if len(names) > 1:
        labels = list(map(text, names))
        figure.legend(
            keys, labels, loc="outside lower center", ncols=min(len(names), 5), fontsize=10
        )
    guide = "Arrow: from emitter\nto receiver\nWidth: weight"
    guide += "\nDashed: negative" * bool((signed[bold] < 0).any())
    for x, side, words in (
        (0, "left", guide),
        (1, "right", "Disc: total emitted\nGrey: other edges"),
    ):
        axis.text(x, 0, words, transform=axis.transAxes, ha=side, va="bottom", color=GREY, size=8)
    return figure


def _edges(
    axis: Any,
    points: np.ndarray,
    radii: np.ndarray,
    weight: np.ndarray,
    signed: np.ndarray,
    bold: np.ndarray,
    colors: list[Any],
) -> None:
    """Curves that bow towards the centre, and meet each disc from the inside."""

    def curves(receivers: np.ndarray, emitters: np.ndarray, head: Any) -> Any:
        start, end = points[emitters], points[receivers]
        apart = np.linalg.norm(start - end, axis=1, keepdims=True)
        pull = np.clip(0.72 - 0.38 * apart, 0.1, 1)
        # Arrows arrive from their emitter's side, so that the heads at one firm fan out.
        towards = (pull - 1) * end + 0.12 * (start - end) / np.sqrt(apart)
        towards /= np.linalg.norm(towards, axis=1, keepdims=True)
        tip = end + towards * (radii[receivers, None] + 0.004)
        controls = np.stack([start, pull * start, end + (1 - pull) * towards, tip + towards * head])
        t = np.linspace(0, 1, 40)[:, None]
        basis = np.array([1, 3, 3, 1]) * t ** np.arange(4) * (1 - t) ** np.arange(3, -1, -1)
        return np.concatenate([np.einsum("tc,cex->etx", basis, controls), tip[:, None]], axis=1)

    order = np.unravel_index(np.argsort(weight, axis=None, kind="stable"), weight.shape)
    share = weight / (weight.max() or 1)
    j, i = (part[((weight > 0) & ~bold)[order]][-_MOST_FAINT:] for part in order)
    if len(j):
        alpha = np.clip(np.sqrt(share[j, i]) * min(0.6, 9 / np.sqrt(len(j))), 0, 1)
        faint = LineCollection(curves(j, i, 0), colors=_FAINT, linewidths=0.3 + 1.4 * share[j, i])
        faint.set_alpha(alpha)
        axis.add_collection(faint)
    j, i = (part[bold[order]] for part in order)
    if not len(j):
        return
    scale = float(np.clip(7 / np.sqrt(len(j)), 0.45, 1))
    widths = scale * (0.5 + 3.5 * share[j, i])
    paths = curves(j, i, 0.022 * scale + 0.007 * widths[:, None])
    opacity = 0.85 if len(j) < 60 else 0.2 + 0.7 * np.sqrt(share[j, i])
    ink = mpl.colors.to_rgba_array([colors[emitter] for emitter in i], opacity)
    dashes = ["-" if value >= 0 else (0, (2.5, 1.5)) for value in signed[j, i]]
    axis.add_collection(
        LineCollection(paths[:, :-1], colors=ink, linewidths=widths, linestyles=dashes, zorder=2)
    )
    base, tip = paths[:, -2], paths[:, -1]
    across = 0.4 * (tip - base)[:, ::-1] * [1, -1]
    heads: Any = np.stack([tip, base + across, base - across], axis=1)
    axis.add_collection(PolyCollection(heads, facecolors=ink, linewidths=0, zorder=3))


def adjacency(graph: "Network") -> Figure:
    groups = _by_group(graph._groups)
    firms, colors = groups.index, palette(groups.unique())
    values = graph.gradient.loc[firms, firms].to_numpy()
    top = np.quantile(np.abs(values), 1 - 0.25 / len(firms)) or np.abs(values).max() or 1
    figure, (axis,) = panels(height=7.6)
    image = axis.imshow(values, cmap=_SIGNED, vmin=-top, vmax=top, interpolation="nearest")
    labels, size = list(map(text, firms)), min(9, 470 / len(firms))
    axis.set_xticks(range(len(firms)), labels, rotation=90, size=size)
    axis.set_yticks(range(len(firms)), labels, size=size)
    for ticks in (axis.get_xticklabels(), axis.get_yticklabels()):
        for tick, group in zip(ticks, groups, strict=True):
            tick.set_color(colors[group])
    for border in np.flatnonzero(groups.to_numpy()[1:] != groups.to_numpy()[:-1]) + 0.5:
        axis.axhline(border, color=_FAINT, linewidth=0.6)
        axis.axvline(border, color=_FAINT, linewidth=0.6)
    axis.set(xlabel="Emitter", ylabel="Receiver", title=text(graph._title))
    axis.tick_params(length=0)
    axis.spines[:].set_visible(True)
    axis.grid(visible=False)
    figure.colorbar(
        image, shrink=0.5, label="Change in CoVaR per unit of the emitter's return", extend="both"
    )
    return figure


def flows(graph: "Network") -> Figure:
    table = graph.flows()
    values = table.to_numpy()
    figure, (axis,) = panels(height=1.3 + 0.45 * len(table))
    top = values.max() or 1
    axis.imshow(values, cmap=_SIGNED, vmin=-top, vmax=top, aspect="auto")
    for (j, i), value in np.ndenumerate(values):
        color = "white" if value > 0.6 * top else _INK
        axis.text(i, j, f"{value:.2f}", ha="center", va="center", color=color)
    for axis_, sums in ((axis.xaxis, table.sum(axis=0)), (axis.yaxis, table.sum(axis=1))):
        axis_.set_ticks(range(len(sums)), [f"{text(k)}\n{x:.2f} in all" for k, x in sums.items()])
    axis.set(xlabel="Emitter", ylabel="Receiver", title=text(graph._title))
    axis.tick_params(length=0)
    axis.spines[:].set_visible(False)
    axis.grid(visible=False)
    return figure


def rankings(tables: Mapping[str, pd.DataFrame], groups: pd.Series, count: int) -> Figure:
    """The leading firms on each measure, with their intervals and the range of their ranks."""
    rows, colors = min(count, len(groups)), palette(groups.unique())
    figure, axes = panels(len(tables), columns=2, height=1.2 + 0.21 * rows)
    for axis, (measure, table) in zip(axes, tables.items(), strict=True):
        table, y = table.head(rows), np.arange(rows)
        ink = [colors[group] for group in table["group"]]
        axis.hlines(y, table["lower"], table["upper"], colors=ink)
        axis.scatter(table["mean"], y, c=ink, zorder=3)
        axis.set_yticks(y, list(map(text, table.index)))
        axis.set(ylim=(rows - 0.4, -0.6), title=MEASURE_NAMES[measure])
        axis.set(xlim=(0, None), xlabel=_SUMS[measure in ("sre", "srr")])
        axis.grid(axis="y", visible=False)
        side = axis.secondary_yaxis("right")
        spans = zip(table["rank_lower"], table["rank_upper"], strict=True)
        side.set_yticks(y, [f"{low}–{high}" for low, high in spans], color=GREY)
        side.tick_params(length=0)
        side.spines[:].set_visible(False)
        axis.annotate("Rank", (1, 1), (3, 6), "axes fraction", "offset points", color=GREY)
    if len(colors) > 1:
        keys = [Line2D([], [], marker="o", color=color) for color in colors.values()]
        figure.legend(keys, list(map(text, colors)), loc="outside upper left", ncols=5)
    return figure


def links(curves: Mapping[str, Mapping[str, Any]], color: str, band: str) -> Figure:
    """For each firm: its returns against its index, the link with a band, and the scenario."""
    figure, axes = panels(len(curves), height=2.7 if len(curves) > 1 else 3.6)
    for axis, (firm, curve) in zip(axes, curves.items(), strict=True):
        axis.plot(*curve["data"], ".", color=GREY, markersize=3, label="returns")
        lower, upper = curve["band"]
        ribbon(axis, curve["grid"], lower, upper, color, label=band)
        axis.plot(curve["grid"], curve["level"], color=color, label="link")
        axis.plot(*curve["scenario"], "D", color=RED, label="CoVaR: all others at their VaR")
        axis.set(title=text(firm), xlabel="Index of its drivers")
    axes[0].set_ylabel("Log return")
    return legend(figure)


def connectedness(table: pd.DataFrame) -> Figure:
    figure, (top, bottom) = panels(2, columns=1, height=2.3, sharex=True, height_ratios=[2, 1])
    series(top, table, "total", BLUE if "total_lower" in table else ORANGE, "total")
    series(bottom, table, "penalty", GREY, "penalty")
    top.set(title="Total connectedness", ylabel=_SUMS[0])
    bottom.set_title("Mean penalty λ")
    return figure


def group_series(table: pd.DataFrame) -> Figure:
    figure, axes = panels(2, columns=1, height=2.5, sharex=True)
    for axis, measure in zip(axes, ("outgoing", "incoming"), strict=True):
        for group, color in palette(table.index.unique("group")).items():
            series(axis, table.xs(group, level="group"), measure, color, group)
        axis.set(title=MEASURE_NAMES[measure], ylabel=_SUMS[0])
    return legend(figure)
