"""The plots of the posterior and of least squares."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from ....datasets.errors import InputError
from ....inference import plots
from ....inference.draws import PROB, label
from ....inference.plots import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, Figure, Plot, text
from .coding import DIRECTIONS
from .expanding import LEVEL

if TYPE_CHECKING:
    from .classical import ClassicalNews
    from .results import NewsFit


def classical_plots(result: "ClassicalNews") -> dict[str, Plot]:
    views = {
        "effects": Plot(partial(effects, result), f"Effects, with {PROB:.0%} intervals."),
        "history": Plot(
            partial(history, result),
            "The median answer with its mean in each regime, and the share who heard each news.",
        ),
    }
    if result._path(result._regimes[-1]) is not None:
        views["expanding"] = Plot(
            partial(expanding, result),
            "The asymmetry test as it stood at each date. Under symmetry, the whole path stays "
            f"inside the shaded band {LEVEL:.0%} of the time; the dashed lines hold for one date.",
        )
    caption = "The correlations of the signed news and the controls."
    return views | {"correlations": Plot(partial(correlations, result), caption)}


def posterior_plots(fit: "NewsFit") -> dict[str, Plot]:
    caption = f"The effect of each direction of news, and their sum, with {PROB:.0%} intervals."
    views = {"effects": Plot(partial(effects, fit.model._least_squares(), fit), caption)}
    if "yearly" in fit.posterior:
        views["yearly"] = Plot(
            partial(yearly, fit),
            f"Effects by year, with {PROB:.0%} intervals. Smoothing draws on later data.",
        )
    shared = classical_plots(fit.model._least_squares())
    views |= {name: shared[name] for name in ("expanding", "history") if name in shared}
    caption = (
        "Standardised errors against the normal working likelihood. Skew and heaping do little "
        "harm to mean effects, but rule out reading tail shares of answers from this model."
    )
    return views | {"errors": Plot(partial(errors, fit), caption, check=True)}


def effects(result: "ClassicalNews", fit: "NewsFit | None" = None) -> Figure:
    tables = {"classical": result.summary().rename(columns={"estimate": "mean"})}
    if fit is not None:
        tables = {"posterior": fit.summary(), **tables}
    news, regimes = result._survey.news, result._regimes
    height = 0.9 + 0.85 * len(regimes)
    figure, axes = plots.panels(len(news), columns=2, height=height, sharey=True)
    for name, axis in zip(news, axes, strict=True):
        rows = {}
        for regime in regimes:
            rows[label("effect", regime, name, "up")] = f"{regime}: up"
            rows[label("effect", regime, name, "down")] = f"{regime}: down"
            rows[label("asymmetry", regime, name)] = f"{regime}: sum"
        axis.axvline(0, color=GREY, linewidth=1)
        plots.forest(axis, {key: x.loc[list(rows)].rename(rows) for key, x in tables.items()})
        for edge in range(1, len(regimes)):
            axis.axhline(3 * edge - 0.5, color=GREY, linewidth=0.5)
        axis.set(title=text(f"{name} news"), xlabel=_effect_on(result))
        if fit is not None:
            axis.get_legend().remove()
    return figure if fit is None else plots.legend(figure)


def yearly(fit: "NewsFit") -> Figure:
    result, hierarchy = fit.model._least_squares(), fit.model._hierarchy
    table, news = fit.effects("year"), result._survey.news
    dates = result._survey.calendar.labels
    figure, axes = plots.panels(len(news), columns=2, height=2.8, sharey=True)
    for name, axis in zip(news, axes, strict=True):
        for side, colour in zip(DIRECTIONS, (BLUE, PURPLE), strict=True):
            path = table.xs((name, side), level=[1, 2]).iloc[hierarchy.year]
            plots.ribbon(axis, dates, path["lower"], path["upper"], colour, step="post")
            axis.step(dates, path["mean"], where="post", color=colour, label=side)
        axis.axhline(0, color=GREY, linewidth=1)
        _mark_breaks(axis, result)
        axis.set_title(text(f"{name} news"))
    axes[0].set_ylabel(_effect_on(result))
    return plots.legend(figure)


def history(result: "ClassicalNews", realised: pd.Series | None = None) -> Figure:
    """`realised` is what came to pass, indexed by the period in which it was forecast."""
    table, survey = result.history(), result._survey
    figure, (top, bottom) = plots.panels(2, columns=1, height=2.2, sharex=True)
    top.plot(table["median"], color=GREY, linewidth=1, label="median answer")
    means = table["median"].groupby(result._model._hierarchy.regime).transform("mean")
    top.step(table.index, means, where="post", color=ORANGE, label="its mean in the regime")
    if realised is not None:
        places = np.empty(0, dtype=int)
        if isinstance(realised, pd.Series):
            places = survey.calendar.positions(realised.index.to_series(name="index"))
        if not (inside := places >= 0).any():
            raise InputError("realised must be a Series indexed by periods of the survey.")
        outcome = realised[inside].set_axis(table.index[places[inside]]).sort_index()
        top.plot(outcome, "--", color=RED, linewidth=1, label="realised")
    for name, colour in zip(survey.news, (GREEN, PURPLE, BLUE, RED) * 2, strict=False):
        bottom.plot(
            100 * table[f"heard {name}"], color=colour, linewidth=1, label=text(f"heard {name}")
        )
    top.set_ylabel(text(result._model._design.response))
    bottom.set(ylabel="Heard the news, %", ylim=(0, None))
    for axis in (top, bottom):
        _mark_breaks(axis, result)
    return plots.legend(figure)


def expanding(result: "ClassicalNews", **settings: Any) -> Figure:
    table, news = result.expanding(**settings), result._survey.news
    figure, axes = plots.panels(len(news), columns=2, height=2.8, sharey=True)
    for name, axis in zip(news, axes, strict=True):
        path = table.xs(name)
        band, line = path[["band", "pointwise"]].iloc[0]
        axis.axhspan(-band, band, color=GREY, alpha=0.15, linewidth=0, label="whole path")
        axis.axhline(line, color=GREY, linestyle="--", linewidth=1, label="one date")
        axis.axhline(-line, color=GREY, linestyle="--", linewidth=1)
        axis.plot(path["z"], color=ORANGE, marker="o" if len(path) < 20 else "")
        axis.set(title=text(f"{name} news"), xlabel="End of the window")
    axes[0].set_ylabel("z of up + down")
    return plots.legend(figure)


def correlations(result: "ClassicalNews") -> Figure:
    table = result.correlations()
    size, names = len(table), [text(name) for name in table]
    figure, (axis,) = plots.panels(height=min(1.8 + 0.25 * size, 9))
    image = axis.imshow(table, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
    for (i, j), value in np.ndenumerate(table.to_numpy() if size <= 14 else np.empty((0, 0))):
        colour = "white" if abs(value) > 0.6 else "black"
        axis.text(
            j, i, f"{round(value, 2) + 0:.2f}", ha="center", va="center", color=colour, size=8
        )
    axis.set_xticks(range(size), names, rotation=40, ha="right")
    axis.set_yticks(range(size), names)
    axis.grid(visible=False)
    figure.colorbar(image)
    return figure


def errors(fit: "NewsFit") -> Figure:
    figure, (axis,) = plots.panels(height=2.4)
    z = np.divide(*fit._residuals)
    low, high = np.quantile(z, [0.0005, 0.9995])
    edges = np.linspace(low, high, int(np.clip(len(z) ** 0.5, 15, 80)))
    axis.hist(z, edges, density=True, color=GREY, alpha=0.5, label=f"skewness {stats.skew(z):.2f}")
    grid = np.linspace(min(edges[0], -3.5), max(edges[-1], 3.5), 200)
    axis.plot(grid, stats.norm.pdf(grid), color=BLUE, label="normal")
    axis.set(xlabel="Error, in fitted standard deviations", ylabel="Density")
    return plots.legend(figure)


def _effect_on(result: "ClassicalNews") -> str:
    return text(f"Effect on {result._model._design.response}")


def _mark_breaks(axis: Any, result: "ClassicalNews") -> None:
    for cut in result._model._cuts:
        axis.axvline(result._survey.calendar.labels[cut], color=GREY, linestyle=":", linewidth=1)
