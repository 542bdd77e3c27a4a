"""The pictures of a fit, of the classical estimate, and of trait regressions."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from ....datasets import options
from ....inference.draws import PROB, interval
from ....inference.plots import (
    BLUE,
    COLORS,
    GREY,
    ORANGE,
    Figure,
    Plot,
    forest,
    legend,
    panels,
    ribbon,
    text,
)

if TYPE_CHECKING:
    from .classical import Estimate
    from .results import FactorExpectileFit

_MOST_SERIES = 30


def views(fit: "FactorExpectileFit") -> dict[str, Plot]:
    band = f"{PROB:.0%} intervals"
    found = {
        "loadings": Plot(
            partial(_loadings, fit), f"Each series' exposure to the first factor, with {band}."
        ),
        "factors": Plot(
            partial(_factors, fit),
            f"The factors' paths, with pointwise {band}. A path times a series' loading is how "
            "far that factor moves the series' expectile.",
        ),
        "singular_values": Plot(
            partial(_singular_values, fit),
            f"Each factor's size, with {band}. Noise alone gives positive values, so an interval "
            "clear of zero does not make a factor real.",
        ),
    }
    if len(fit.model._levels) > 1:
        caption = f"Exposure to the first factor at the lowest and the highest level, with {band}."
        found["tails"] = Plot(partial(_tails, fit), caption)
    caption = f"The most exposed series, with its fitted expectiles and their {band}."
    return found | {"expectiles": Plot(partial(_expectiles, fit), caption, check=True)}


def _loadings(fit: "FactorExpectileFit", factor: int = 1, count: int = _MOST_SERIES) -> Figure:
    levels, count = fit.model._levels, options.integer("count", count)
    tables = [fit.loadings(factor, tau=tau) for tau in levels]
    shown = tables[0].index[:count]
    figure, axes = panels(len(levels), height=1.1 + 0.19 * len(shown), sharex=True, sharey=True)
    for axis, tau, table in zip(axes, levels, tables, strict=True):
        forest(axis, {"posterior": table.loc[shown]})
        axis.axvline(0, color=GREY, linewidth=0.8)
        part = f", {len(shown)} of {len(table):,} series" if len(shown) < len(table) else ""
        axis.set(title=f"τ = {tau:g}{part}", xlabel=f"Loading on factor {factor}")
    return figure


def _times(index: pd.Index) -> Any:
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return (
        index if index.dtype.kind in "Mif" and index.is_monotonic_increasing else range(len(index))
    )


def _path(axis: Any, table: pd.DataFrame, tau: float, color: str) -> None:
    times = _times(table.index)
    ribbon(axis, times, table["lower"], table["upper"], color)
    width = 0.7 if len(table) > 400 else 1.3
    axis.plot(times, table["mean"], color=color, linewidth=width, label=f"τ = {tau:g}")
    axis.margins(x=0)


def _factors(fit: "FactorExpectileFit", count: int | None = None) -> Figure:
    count = min(fit._shown, 3) if count is None else fit._factor(count) + 1
    figure, axes = panels(count, columns=1, height=3 if count == 1 else 2.1, sharex=True)
    for k, axis in enumerate(axes, 1):
        for i, tau in enumerate(fit.model._levels):
            _path(axis, fit.factors(k, tau=tau), tau, COLORS[i % len(COLORS)])
        axis.set_title(f"Factor {k}")
    legend(figure)
    return figure


def _expectiles(fit: "FactorExpectileFit", series: str | None = None) -> Figure:
    panel, (figure, (axis,)) = fit.model._panel, panels()
    series = fit.loadings().index[0] if series is None else series
    for i, tau in enumerate(fit.model._levels):
        _path(axis, fit._fitted(series, tau), tau, COLORS[i % len(COLORS)])
    values = panel.observed[:, panel.series.index(series)]
    axis.plot(_times(panel.index), values, ".", color=GREY, markersize=2.5, label="observed")
    axis.set_title(text(series))
    legend(figure)
    return figure


def _singular_values(fit: "FactorExpectileFit") -> Figure:
    levels = fit.model._levels
    figure, axes = panels(len(levels), height=2.6, sharey=True)
    for axis, tau in zip(axes, levels, strict=True):
        draws = fit._draws("singular_value", tau)
        factors = np.arange(1, draws.shape[1] + 1)
        axis.vlines(factors, *interval(draws), color=BLUE)
        axis.plot(factors, draws.mean(axis=0), "o", color=BLUE)
        _by_factor(axis, tau, len(factors))
    axes[0].set(ylabel="Singular value", ylim=(0, None))
    return figure


def _by_factor(axis: Any, tau: float, count: int) -> None:
    axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axis.set(title=f"τ = {tau:g}", xlabel="Factor", xlim=(0.4, max(count, 1) + 0.6))


def _tails(fit: "FactorExpectileFit", factor: int = 1) -> Figure:
    low, high = fit.model._levels[0], fit.model._levels[-1]
    x = fit.loadings(factor, tau=low).head(10 * _MOST_SERIES)
    y = fit.loadings(factor, tau=high).loc[x.index]
    figure, (axis,) = panels(height=4.6)
    axis.hlines(y["mean"], x["lower"], x["upper"], color=BLUE, alpha=0.2, linewidth=1)
    axis.vlines(x["mean"], y["lower"], y["upper"], color=BLUE, alpha=0.2, linewidth=1)
    axis.plot(x["mean"], y["mean"], "o", color=BLUE)
    axis.axline((x["mean"].mean(),) * 2, slope=1, color=GREY, linewidth=0.8, label="equal exposure")
    for name in x.index[:5]:
        point = x.loc[name, "mean"], y.loc[name, "mean"]
        axis.annotate(text(name), point, xytext=(4, 4), textcoords="offset points", fontsize=8)
    axis.set(xlabel=f"Loading at τ = {low:g}", ylabel=f"Loading at τ = {high:g}")
    axis.legend()
    return figure


def spectrum(estimates: "list[Estimate]") -> Figure:
    figure, axes = panels(len(estimates), height=2.6, sharey=True)
    for axis, found in zip(axes, estimates, strict=True):
        axis.bar(np.arange(1, found.rank + 1), found.values, 0.6, color=ORANGE)
        _by_factor(axis, found.tau, found.rank)
    axes[0].set_ylabel("Singular value")
    return figure


def objective(estimates: "list[Estimate]") -> Figure:
    figure, axes = panels(len(estimates), height=2.6, sharey=True)
    for axis, found in zip(axes, estimates, strict=True):
        gaps = np.maximum(1 - found.objectives.min() / found.objectives, 1e-16)
        axis.semilogy(np.arange(1, len(gaps) + 1), gaps, color=ORANGE)
        axis.set(title=f"τ = {found.tau:g}", xlabel="Iteration")
    axes[0].set_ylabel("Relative excess")
    return figure


def cross_validation(estimates: "list[Estimate]") -> Figure:
    figure, axes = panels(len(estimates), height=2.6, sharey=True)
    for axis, found in zip(axes, estimates, strict=True):
        assert found.curve is not None
        losses = found.curve.mean(axis=1)
        axis.semilogx(losses.iloc[1:] / losses.iloc[0], "o-", color=ORANGE, markersize=3)
        axis.axvline(found.penalty, color=GREY, linewidth=0.8)
        axis.set(title=f"τ = {found.tau:g}: rank {found.rank}", xlabel="Penalty")
    axes[0].set_ylabel("Held-out loss, relative")
    return figure


def trait(predictions: pd.DataFrame) -> Figure:
    figure, axes = panels(2, sharex=True, sharey=True)
    titles = {"fitted": "In sample", "predicted": "Each subject left out"}
    for axis, (column, title) in zip(axes, titles.items(), strict=True):
        axis.axline((predictions["trait"].mean(),) * 2, slope=1, color=GREY, linewidth=0.8)
        axis.plot(predictions["trait"], predictions[column], "o", color=ORANGE)
        axis.set(title=title, xlabel="Trait")
    axes[0].set_ylabel("From the loadings")
    return figure


def study(table: pd.DataFrame) -> Figure:
    groups = table["loo_spearman"].groupby(["layout", "factors"], sort=False)
    figure, axes = panels(len(groups), columns=2, height=2.5)
    for axis, ((layout, factors), scores) in zip(axes, groups, strict=True):
        grid = scores.droplevel(["layout", "factors"]).unstack("tau")
        axis.imshow(grid, cmap="RdBu", vmin=-1.4, vmax=1.4, aspect="auto")
        for (row, column), value in np.ndenumerate(grid):
            shown = "rank too low" if np.isnan(value) else f"{value:.2f}"
            axis.text(column, row, shown, ha="center", va="center")
        axis.set_xticks(range(grid.shape[1]), [f"τ = {tau:g}" for tau in grid.columns])
        axis.set_yticks(range(len(grid)), [f"ω = {omega:g}" for omega in grid.index])
        name = "Whole series" if layout == "whole" else "Task-wise"
        axis.set_title(f"{name}, {'first factor' if factors == 1 else 'two factors'}")
        axis.grid(visible=False)
    figure.suptitle("Leave-one-out Spearman correlation with the trait", fontsize=10)
    return figure
