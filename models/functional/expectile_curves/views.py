"""The plots that the fit and the classical result share."""

import calendar
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.ticker import MaxNLocator

from ....datasets import options
from ....inference import plots
from .record import Record
from .statistics import TESTS
from .study import Study

type Levels = float | Sequence[float] | None


def level_panels(
    study: Study, tau: Levels, **shared: Any
) -> tuple[plots.Figure, list[tuple[int, Any]]]:
    """A titled panel for each level asked for; by default the lowest, middle and highest."""
    count = len(study.taus)
    if tau is None:
        places = sorted({0, count // 2, count - 1})
    else:
        places = [study.position(level) for level in options.probabilities("tau", tau)]
    figure, axes = plots.panels(len(places), height=3.0, **shared)
    for place, axis in zip(places, axes, strict=True):
        axis.set_title(f"τ = {study.taus[place]:g}")
    return figure, list(zip(places, axes, strict=True))


def season(axis: Any, record: Record, every: int = 2) -> np.ndarray:
    """Label the axis with the time of year, and return the positions of the shown points."""
    x = (record.shown + 0.5) / record.values.shape[1]
    if record.first_month is None:
        ticks = np.unique(np.linspace(0, len(x) - 1, 4).astype(int))
        axis.set_xticks(x[ticks], [plots.text(name)[:8] for name in record.times[ticks]])
    else:
        months = (np.arange(12) + record.first_month - 1) % 12 + 1
        starts = np.r_[0, np.cumsum([calendar.monthrange(2001, m)[1] for m in months[:-1]])] / 365
        axis.set_xticks(starts[::every], [calendar.month_abbr[m] for m in months[::every]])
    axis.set_xlim(0, 1)
    return x


def whole_years(axis: Any) -> None:
    axis.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))


def one_year(study: Study, curves: np.ndarray, year: int | None) -> plots.Figure:
    """A year's values under its `curves`, which are (level, year, shown point)."""
    record, years = study.record, study.record.years.tolist()
    row = -1 if year is None else years.index(options.choice("year", year, years))
    figure, (axis,) = plots.panels()
    x, slots = season(axis, record, every=1), record.values.shape[1]
    if study.ready:
        axis.plot(x, curves[0].T, color=plots.GREY, linewidth=0.5, alpha=0.4)
    else:
        at = (np.arange(slots) + 0.5) / slots
        axis.plot(at, record.values[row], ".", color=plots.GREY, markersize=2.5, alpha=0.5)
    colors = colormaps["Blues"](np.linspace(1, 0.4, len(curves))[::-1])
    for tau, level, color in zip(study.taus, curves, colors, strict=True):
        axis.plot(x, level[row], color=color, linewidth=1.3, label=f"{tau:g}")
    axis.set(title=str(years[row]), ylabel=plots.text(record.name))
    figure.legend(loc="outside right center", title="τ", reverse=True)
    return figure


def splits(study: Study, table: pd.DataFrame, tau: Levels) -> plots.Figure:
    """∫Pₖ² by year, above the change year's probabilities if `table` has them."""
    figure, panels = level_panels(study, tau)
    axes = []
    for place, axis in panels:
        rows = table.loc[study.taus[place]]
        peaks = rows[rows["peak"]]
        axis.plot(rows["split_norm"], color=plots.ORANGE, label="∫Pₖ², with its local maxima")
        axis.plot(peaks["split_norm"], "o", color=plots.ORANGE, markersize=3)
        axis.set(ylim=(0, None), xlabel="First year after the change")
        whole_years(axis)
        axes.append(axis)
        if "probability" in rows:
            side = axis.twinx()
            name = "Probability, given a jump (right axis)"
            side.bar(rows.index, rows["probability"], color=plots.BLUE, alpha=0.55, label=name)
            side.set_ylim(0, min(2 * rows["probability"].max(), 1))
            side.grid(visible=False)
            axes.append(side)
    return plots.legend(figure, *axes)


def bands(
    study: Study, table: pd.DataFrame, tau: Levels, unit: str, outer: Mapping[str, str]
) -> plots.Figure:
    """Curves by level from `table`, within their interval and any `outer` {prefix: name} band."""
    figure, panels = level_panels(study, tau, sharey=True)
    centre, color = ("mean", plots.BLUE) if "mean" in table else ("estimate", plots.ORANGE)
    for place, axis in panels:
        rows, x = table.loc[study.taus[place]], season(axis, study.record)
        for prefix, name in (*outer.items(), ("", "Pointwise interval")):
            ends = rows[f"{prefix}lower"], rows[f"{prefix}upper"]
            plots.ribbon(axis, x, *ends, color, outer=bool(prefix), label=name)
        axis.plot(x, rows[centre], color=color, label=centre.capitalize())
        if "average" in rows:
            axis.plot(x, rows["average"], "--", color=plots.GREY, label="Average of all years")
        else:
            axis.axhline(0, color=plots.GREY, linewidth=0.8)
    panels[0][1].set_ylabel(plots.text(unit))
    return plots.legend(figure, panels[0][1])


def norms(tests: pd.DataFrame, posterior: pd.DataFrame | None = None) -> plots.Figure:
    figure, (axis,) = plots.panels(height=2.6)
    axis.plot(tests["slope_norm"], "s-", color=plots.ORANGE, label="Least squares")
    if posterior is not None:
        axis.vlines(tests.index, posterior["lower"], posterior["upper"], color=plots.BLUE)
        name = "Posterior median, net of noise"
        axis.plot(tests.index, posterior["median"], "o", color=plots.BLUE, label=name)
    axis.set(xlabel="Level τ", ylabel="‖β‖, a year", xticks=tests.index)
    axis.set_ylim(bottom=0)
    return plots.legend(figure, axis)


def sensitivity(table: pd.DataFrame) -> plots.Figure:
    """A grid of versions by levels for each p-value, and for the probability of stability."""
    versions = table.index.droplevel("tau").unique()
    taus = table.index.unique("tau")
    titles = {name: f"p, {test} test" for name, test in TESTS.items()}
    titles = {"stable": "Probability of a stable season"} | titles
    figure, axes = plots.panels(4, columns=2, height=0.75 + 0.23 * len(versions), sharey=True)
    several = len(versions.unique("overlap")) > 1
    names = [f"{rule}, " * several + f"λ {penalty}" for rule, penalty in versions]
    for (column, title), axis in zip(titles.items(), axes, strict=True):
        values = table[column].to_numpy().reshape(len(versions), -1)
        edges = [0.1, 0.25, 0.5] if column == "stable" else [0.01, 0.05, 0.1]
        depth = 3 - np.digitize(values, edges)
        colors = "Blues" if column == "stable" else "Oranges"
        axis.imshow(depth, cmap=colors, vmin=0, vmax=7.5, aspect="auto")
        for (row, place), value in np.ndenumerate(values):
            text = "<.01" if value < 0.01 else f"{value:.2f}".removeprefix("0")
            axis.text(place, row, text, ha="center", va="center", fontsize=7.5)
        axis.set_xticks(range(len(taus)), [f"{tau:g}" for tau in taus])
        axis.set_yticks(range(len(names)), names)
        axis.set_title(title)
        axis.grid(visible=False)
    figure.supxlabel("Level τ", fontsize=9)
    return figure
