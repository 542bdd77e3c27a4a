"""The pictures that the posterior and the classical result share."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap
from scipy import stats

from ....datasets import options
from ....inference import plots
from ....inference.draws import interval
from .market import STATES, hectic_probability, state_densities

type Tables = Callable[[str, str], pd.DataFrame]
"""From a variable and a state to `mean`, `lower` and `upper` by firm."""

MOST_FIRMS = 30
_TITLES = {"alpha": "Loading: correlation with the market", "slope": "Slope on the market"}


def loadings(table: Tables, firms: Sequence[str] | None, color: str) -> plots.Figure:
    order = table("alpha", "hectic")["mean"].sort_values(ascending=False).index
    if firms is None:
        ranks = np.linspace(0, order.size - 1, min(order.size, MOST_FIRMS))
        shown = list(order[ranks.round().astype(int)])
    else:
        asked = [firms] if isinstance(firms, str) else firms
        shown = [options.choice("firm", name, order) for name in asked]
    figure, axes = plots.panels(2, height=1.3 + 0.2 * len(shown), sharey=True)
    for axis, (name, title) in zip(axes, _TITLES.items(), strict=True):
        for state, shift in zip(STATES, (-0.16, 0.16), strict=True):
            rows, y = table(name, state).loc[shown], np.arange(len(shown)) + shift
            hectic = state == "hectic"
            axis.hlines(y, rows["lower"], rows["upper"], color=color, alpha=1 if hectic else 0.45)
            face = color if hectic else "white"
            axis.plot(rows["mean"], y, "o", color=color, markerfacecolor=face, label=state)
        axis.axvline(0, color=plots.GREY, linewidth=0.8)
        axis.set_title(title)
        axis.grid(axis="y", visible=False)
    axes[0].set_yticks(range(len(shown)), [plots.text(name) for name in shown])
    axes[0].set_ylim(len(shown) - 0.4, -0.6)
    if firms is None and len(shown) < order.size:
        axes[0].set_ylabel(f"{len(shown)} of {order.size:,} firms, evenly spaced by rank")
    return plots.legend(figure)


def hectic_against_quiet(table: Tables, color: str) -> plots.Figure:
    figure, axes = plots.panels(2, height=3.9)
    for axis, (name, title) in zip(axes, _TITLES.items(), strict=True):
        hectic, quiet = (table(name, state) for state in STATES)
        few = len(hectic) <= MOST_FIRMS
        faint = {"color": color, "alpha": 0.3 if few else 0.04, "linewidth": 0.9}
        axis.hlines(hectic["mean"], quiet["lower"], quiet["upper"], **faint)
        axis.vlines(quiet["mean"], hectic["lower"], hectic["upper"], **faint)
        axis.plot(quiet["mean"], hectic["mean"], "o", color=color, markersize=4.5 if few else 2)
        both = pd.concat([hectic, quiet])
        ends = min(0, both["lower"].min()) - 0.03, both["upper"].max() + 0.03
        axis.plot(ends, ends, "--", color=plots.GREY, linewidth=0.9)
        axis.set(xlim=ends, ylim=ends, xlabel="Quiet", ylabel="Hectic", title=title)
        for firm, lift in ((hectic["mean"].idxmax(), 5), (hectic["mean"].idxmin(), -11)):
            point = quiet.loc[firm, "mean"], hectic.loc[firm, "mean"]
            axis.annotate(plots.text(firm), point, (4, lift), textcoords="offset points", size=8)
    return figure


def mixture(z: np.ndarray, laws: np.ndarray, color: str) -> plots.Figure:
    figure, (left, right) = plots.panels(2)
    reach = np.clip(np.abs(z).max(), 3, 5)
    grid = np.linspace(-reach, reach, 301)
    parts = np.exp(state_densities(grid, laws)).mean(axis=0)
    edges = np.linspace(-reach, reach, 61)
    heights = np.histogram(z, edges)[0] / z.size / np.diff(edges)
    left.stairs(heights, edges, fill=True, color="#d5d9df")
    left.plot(grid, parts.sum(axis=0), color=color, label="two states")
    for state, part, dashes in zip(STATES, parts, ("-", ":"), strict=True):
        left.plot(grid, part, dashes, color=color, linewidth=0.9, label=state)
    one = stats.norm.pdf(grid, z.mean(), z.std())
    left.plot(grid, one, "--", color=plots.GREY, linewidth=1, label="one state")
    left.set_title("Density of the market's residual")
    left.legend()
    chance = hectic_probability(grid, laws)
    lower, upper = interval(chance)
    plots.ribbon(right, grid, lower, upper, color)
    right.plot(grid, chance.mean(axis=0), color=color)
    right.set(ylim=(0, 1.03), title="Probability of the hectic state, given the market")
    for axis in (left, right):
        axis.set_xlabel("Market residual, in standard deviations")
    return figure


def states(z: pd.Series, chance: pd.Series) -> plots.Figure:
    figure, (top, bottom) = plots.panels(2, columns=1, height=1.9, sharex=True)
    when = z.index.to_timestamp() if isinstance(z.index, pd.PeriodIndex) else z.index
    if not isinstance(when, pd.DatetimeIndex):
        when = pd.RangeIndex(z.size)
        bottom.set_xlabel("Row")
    shades = LinearSegmentedColormap.from_list("states", ["#f1f2f4", "#c9ccd2", plots.BLUE])
    points = top.scatter(when, z, s=4, c=chance, cmap=shades, vmin=0, vmax=1)
    figure.colorbar(points, ax=top, pad=0.01, aspect=12, label="P(hectic)")
    top.set_title("Market residual, in standard deviations")
    bottom.plot(when, chance, ".", color=plots.BLUE, markersize=2, alpha=0.4)
    bottom.plot(when, chance.rolling(60).mean(), color=plots.BLUE, label="mean of the last 60 days")
    bottom.set(ylim=(0, 1.04), title="Probability of the hectic state")
    bottom.legend(loc="lower right", bbox_to_anchor=(1, 0.95))
    bottom.margins(x=0.01)
    return figure
