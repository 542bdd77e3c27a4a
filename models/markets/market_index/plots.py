"""Pictures of an index, its size and its tracking error."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ....inference.draws import PROB
from ....inference.garch import garch_filter
from ....inference.plots import BLUE, GREEN, GREY, ORANGE, RED, Figure, legend, panels, ribbon

BP = 1e4
INDEX_CAPTION = (
    "The index beside the total market and the largest asset alone, and how far each has drifted "
    "from the market."
)
_ERROR = "Tracking error, bp a day"


def index(levels: pd.DataFrame, color: str = ORANGE) -> Figure:
    figure, (top, bottom) = panels(2, columns=1, height=2.2, sharex=True, height_ratios=[3, 2])
    top.plot(levels["market"], color=GREY, linewidth=3, alpha=0.45, label="total market")
    for name, title, shade in (("largest", "largest asset", GREEN), ("index", "index", color)):
        top.plot(levels[name], color=shade, linewidth=1, label=title)
        bottom.plot(100 * (levels[name] / levels["market"] - 1), color=shade, linewidth=1.2)
    bottom.axhline(0, color=GREY, linewidth=0.8)
    top.set_ylabel("Level")
    bottom.set_ylabel("Above the market, %")
    return legend(figure)


def tracking(table: pd.DataFrame, date: pd.Timestamp, size: int, tolerance: float) -> Figure:
    figure, (axis,) = panels()
    table = BP * table[table["realised"] > 0]
    k, band = table.index, f"{PROB:.0%} interval"
    ribbon(axis, k, table["lower"], table["upper"], label=band)
    axis.plot(table["median"], ".-", color=BLUE, label="posterior median")
    axis.plot(table["realised"], "x", color=GREY, label="realised")
    axis.axhline(BP * tolerance, color=RED, linewidth=1, linestyle="--", label="tolerance")
    axis.axvline(size, color=BLUE, linewidth=1, linestyle=":", label="size held")
    axis.set(xlabel="Assets in the index", ylabel=_ERROR, yscale="log")
    axis.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.yaxis.set_major_formatter("{x:g}")
    axis.yaxis.set_minor_formatter(NullFormatter())
    axis.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axis.set_title(f"Review of {date:%Y-%m-%d}")
    return legend(figure)


def sizes(chances: pd.DataFrame, paper: np.ndarray, criterion: str) -> Figure:
    figure, (axis,) = panels()
    shown = chances.loc[:, : chances.columns[(chances > 0.005).any()].max()]
    x, step = np.arange(len(shown) + 1) - 0.5, np.diff(chances.columns[:2]).sum() or 1
    y = np.append(shown.columns, shown.columns[-1] + step) - step / 2
    shades = LinearSegmentedColormap.from_list("chance", ["white", BLUE])
    mesh = axis.pcolormesh(x, y, shown.T, cmap=shades, vmin=0, vmax=1)
    axis.plot(paper, "o", color=ORANGE, markeredgecolor="white", ms=7, label=f"paper's {criterion}")
    ticks = np.arange(len(shown))[:: -(-len(shown) // 8)]
    axis.set_xticks(ticks, shown.index[ticks].strftime("%Y-%m"))
    axis.yaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axis.set(xlabel="Review", ylabel="Assets in the index")
    axis.grid(visible=False)
    figure.colorbar(mesh, label="Posterior probability")
    return legend(figure)


def record(table: pd.DataFrame) -> Figure:
    figure, (axis,) = panels(height=2.8)
    ends = BP * table["lower"], BP * table["upper"]
    axis.vlines(table.index, *ends, color=BLUE, alpha=0.4, lw=6, label=f"{PROB:.0%} forecast")
    for inside, color, name in ((True, GREY, "realised, inside"), (False, RED, "outside")):
        axis.plot(BP * table["realised"][table["inside"] == inside], "o", color=color, label=name)
    axis.set(xlabel="End of the period", ylabel=_ERROR, ylim=(0, None))
    return legend(figure)


def criterion(scores: Sequence[pd.Series], chosen: pd.Series, number: int) -> Figure:
    figure, (axis,) = panels()
    name = str(chosen.name)
    additive = name in ("AIC", "Cp")
    for review in sorted(range(len(scores)), key=lambda review: review == number):
        curve, ours = scores[review], review == number
        curve = curve - curve.iloc[0] if additive else curve / curve.iloc[0]
        curve = curve[(curve.index <= 2 * chosen.max()) | (np.arange(len(curve)) < 8)]
        color, alpha = (ORANGE, 1.0) if ours else (GREY, 0.35)
        axis.plot(curve, color=color, alpha=alpha, linewidth=2 if ours else 0.8)
        axis.plot(curve[curve.index == chosen.iloc[review]], "o", color=color, alpha=alpha)
    low, high = axis.dataLim.intervaly
    if additive and low < high:  # One steep curve would flatten all the others.
        reach = max(-low, 10)
        axis.set_ylim(low - 0.1 * reach, min(high, 1.5 * reach) + 0.1 * reach)
    axis.set_xlabel("Assets in the index")
    axis.set_ylabel(f"{name}, {'less' if additive else 'over'} that of the least size")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axis.set_title(f"Review of {chosen.index[number]:%Y-%m-%d}")
    return figure


def variance(size: pd.Series, moves: pd.Series) -> Figure:
    figure, (top, bottom) = panels(2, columns=1, height=1.7, sharex=True)
    daily = garch_filter(moves.to_frame()).volatility.iloc[:, 0].bfill() ** 2
    top.step(size.index, size, color=ORANGE)
    top.set(ylabel="Assets", ylim=(0, 1.1 * size.max()))
    top.yaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    monthly = daily.groupby(daily.index.strftime("%Y-%m")).transform("sum")
    bottom.step(monthly.index, monthly, color=GREY)
    bottom.set(ylabel="Monthly variance", ylim=(0, 1.1 * monthly.max()))
    return figure
