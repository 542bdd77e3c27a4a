"""Pictures of the maps, the scores and the classification."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from ....inference.plots import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    Figure,
    in_percent,
    legend,
    panels,
    ribbon,
    text,
)

_GROUPS = {1: ("strongly averse", PURPLE), -1: ("weakly averse", GREEN), 0: ("no label", GREY)}


def slices(
    volumes: Mapping[int, list[np.ndarray]], affine: np.ndarray, *, inclusion: bool
) -> Figure:
    """Three cuts through each eigenfunction's peak, under the voxels that its map keeps."""
    across = min(len(volumes), 2)
    figure, axes = panels(3 * len(volumes), columns=3 * across, height=3.5 / across)
    figure.set_figheight(figure.get_figheight() + 0.6)
    figure.set_layout_engine("compressed")
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    # Each array axis is named for the world axis that it follows most closely, and runs with it.
    world = np.abs(affine[:3, :3]).argmax(axis=0)
    for n, (number, (whole, kept)) in enumerate(volumes.items()):
        peak = np.unravel_index(np.abs(whole).argmax(), whole.shape)
        top, place = np.abs(whole).max(), affine[:3] @ np.r_[peak, 1]
        order = np.argsort(world, kind="stable")
        for axis, cut in zip(axes[3 * n : 3 * n + 3], order, strict=True):
            right, up = order[order != cut]
            under, over = (x.transpose(cut, up, right)[peak[cut]] for x in (whole, kept))
            look = {
                "origin": "lower",
                "aspect": sizes[up] / sizes[right],
                "interpolation": "nearest",
            }
            axis.imshow(under, cmap="Greys", vmin=-top / 2, vmax=1.5 * top, **look)
            over, colours = (over, "YlGnBu") if inclusion else (over / top, "coolwarm")
            low = 0 if inclusion else -1
            shown = axis.imshow(np.ma.masked_equal(over, 0), cmap=colours, vmin=low, vmax=1, **look)
            axis.xaxis.set_inverted(affine[world[right], right] < 0)
            axis.yaxis.set_inverted(affine[world[up], up] < 0)
            axis.set(
                xticks=[], yticks=[], xlabel=f"{'xyz'[world[cut]]} = {place[world[cut]]:z.0f} mm"
            )
            axis.spines[:].set_visible(False)
        axes[3 * n].set_title(f"Factor {number}")
    name = (
        "Probability that the trimmed map keeps the voxel" if inclusion else "Value over the peak"
    )
    figure.colorbar(shown, ax=axes, location="bottom", shrink=0.45, aspect=40, label=name)
    return figure


def scree(shares: np.ndarray, explained: np.ndarray, posterior: pd.DataFrame | None) -> Figure:
    figure, (left, right) = panels(2, height=2.8)
    numbers = np.arange(1, len(shares) + 1)
    left.plot(numbers, shares, "o-", color=ORANGE, label="eigenvalue, noise included")
    if posterior is not None:
        left.vlines(numbers, posterior["lower"], posterior["upper"], color=BLUE)
        left.plot(numbers, posterior["mean"], "o", color=BLUE, markersize=3, label="signal")
        left.legend()
    left.set(title="Share of the smoothed variance", xlabel="Factor")
    right.plot(numbers, explained.T, color=GREY, linewidth=0.5, alpha=0.5)
    right.plot(numbers, explained.mean(axis=0), "o-", color=ORANGE)
    right.set(title="Raw variance explained, by subject", xlabel="Number of trimmed maps")
    for axis in (left, right):
        axis.set_ylim(bottom=0)
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        in_percent(axis.yaxis)
    return figure


def series(scores: pd.DataFrame, trials: np.ndarray | None, tr: float | None, who: str) -> Figure:
    figure, axes = panels(scores.shape[1], columns=1, height=1.1, sharex=True)
    figure.set_figheight(figure.get_figheight() + 0.4)
    step = tr or 1
    for axis, (number, values) in zip(axes, scores.items(), strict=True):
        if trials is not None:
            edge = axis.get_xaxis_transform()
            axis.vlines(trials * step, 0, 1, transform=edge, color=GREY, linewidth=0.4, alpha=0.6)
        axis.plot(scores.index * step, values, color=ORANGE, linewidth=0.9)
        axis.set_title(f"Factor {number}, {text(who)}")
        axis.grid(axis="x", visible=False)
        axis.margins(x=0)
    axes[-1].set_xlabel("Seconds" if tr else "Scan")
    return figure


def responses(
    groups: Mapping[int, np.ndarray], seconds: np.ndarray, numbers: np.ndarray, window: float
) -> Figure:
    """`groups` maps a label to the mean and spread over trials, as (2, lag, factor)."""
    figure, axes = panels(len(numbers), height=2.2)
    for j, (axis, number) in enumerate(zip(axes, numbers, strict=True)):
        for sign in sorted(groups, reverse=True):
            (mean, sd), (name, colour) = groups[sign][..., j], _GROUPS[sign]
            ribbon(axis, seconds, mean - sd, mean + sd, colour)
            axis.plot(seconds, mean, color=colour, label=None if j else name)
        for edge in (0, window):
            axis.axvline(edge, color=GREY, linewidth=0.7, linestyle=":")
        axis.set(title=f"Factor {number}", xlabel="Seconds after the stimulus")
    axes[0].set_ylabel("Change in score")
    if len(groups) > 1:
        legend(figure)
    return figure


def probabilities(table: pd.DataFrame, signs: np.ndarray) -> Figure:
    figure, (axis,) = panels(height=3.2)
    table = table.assign(sign=signs).sort_values("probability")
    table["place"] = np.arange(len(table))
    for sign, (name, colour) in _GROUPS.items():
        if len(rows := table[table["sign"] == sign]):
            axis.vlines(rows["place"], rows["lower"], rows["upper"], color=colour)
            axis.plot(rows["place"], rows["probability"], "o", color=colour, label=name)
    axis.plot(table["place"], table["held_out"], "x", color=RED, label="own label held out")
    axis.axhline(0.5, color=GREY, linewidth=0.8)
    names = [text(name) for name in table.index]
    if len(table) <= 60:
        axis.set_xticks(table["place"], names, rotation=90 * (len("".join(names)) > 70))
    axis.set(ylim=(-0.03, 1.03), xlabel="Subject", ylabel="Probability of strong aversion")
    axis.grid(axis="x", visible=False)
    legend(figure)
    return figure


def accuracy(table: pd.DataFrame, titles: Mapping[str, str]) -> Figure:
    figure, axes = panels(3, height=2.9, sharey=True)
    names = {"overall": "All subjects", "strong": "Strongly averse", "weak": "Weakly averse"}
    for axis, (column, name) in zip(axes, names.items(), strict=True):
        methods = table.groupby("method", sort=False)
        for (method, rows), colour in zip(methods, (ORANGE, GREEN, PURPLE, RED), strict=False):
            label = titles[str(method)] if column == "overall" else None
            axis.plot(
                rows.index.get_level_values("k"), rows[column], "o-", color=colour, label=label
            )
        axis.set(title=name, xlabel="Subjects held out", ylim=(0, 1.04))
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        in_percent(axis.yaxis)
    axes[0].axhline(table["majority"].iloc[0], color=GREY, linestyle="--", label="majority class")
    axes[0].set_ylabel("Classed correctly")
    legend(figure)
    return figure
