"""The pictures of a quantile regression."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap
from scipy import stats

from ....datasets import options
from ....inference.draws import PROB, interval, stacked
from ....inference.plots import (
    BLUE,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    Figure,
    Plot,
    in_percent,
    legend,
    panels,
    ribbon,
    text,
)
from ...formula import Design

if TYPE_CHECKING:
    from .results import QuantileFit

_MOST_PANELS = 12
_MOST_POINTS = 4000


def views(fit: "QuantileFit") -> dict[str, Plot]:
    """The plots that apply to this fit, the default first."""
    design, found = fit.model._design, {}
    if fit.model._select:
        caption = "The probability that each term belongs at each level."
        found["inclusion"] = Plot(partial(inclusion, fit), caption)
    if design.predictors:
        caption = f"The fitted quantiles, each with its {PROB:.0%} interval."
        if len(design.predictors) > 1:
            caption += (
                " Other predictors are held at their median or commonest level, and the points "
                "are adjusted to match."
            )
        found["fan"] = Plot(partial(fan, fit), caption)
    caption = f"Each coefficient with its {PROB:.0%} interval, beside least squares."
    if len(fit._levels) > 1:
        caption += " The paler, simultaneous band holds at all the fitted levels at once."
    if len(design.columns) > _MOST_PANELS:
        caption += f" The {_MOST_PANELS} clearest effects are shown."
    found["coefficients"] = Plot(partial(posterior_coefficients, fit), caption)
    if fit.model._dependence.lags is not None:
        caption = "The outcomes and the fitted quantiles through time, in sample."
        found["series"] = Plot(partial(series, fit), caption)
    caption = (
        "Held-out hit rates where the forecast is low, middling and high. With independent rows, "
        f"{PROB:.0%} of the points should lie in the grey range."
    )
    return found | {"hits": Plot(partial(hits, fit), caption, check=True)}


def simultaneous(draws: np.ndarray, prob: float) -> np.ndarray:
    """Equal-tailed bands, widened until `prob` of the draws stay inside at every level."""
    bands = np.empty((2, *draws.shape[1:]))
    for j, curves in enumerate(np.moveaxis(draws, 2, 0)):
        below, above = (stats.rankdata(side * curves, "max", axis=0) for side in (1, -1))
        depth = int(np.quantile(np.minimum(below, above).min(axis=1), 1 - prob, method="lower"))
        bands[..., j] = np.sort(curves, axis=0)[[depth - 1, -depth]]
    return bands


def posterior_coefficients(
    fit: "QuantileFit", coefs: Sequence[str] | None = None, prob: float = PROB
) -> Figure:
    draws = stacked(fit.posterior["beta"])
    curves = np.array([draws.mean(axis=0), *interval(draws, prob)])
    return coefficients(fit.model._design, fit._levels, curves, simultaneous(draws, prob), coefs)


def coefficients(
    design: Design,
    levels: np.ndarray,
    curves: np.ndarray,
    bands: np.ndarray | None,
    coefs: Sequence[str] | None = None,
) -> Figure:
    """Estimates with lower and upper ends, (3, level, coef). Classical ones have no `bands`."""
    if coefs is None:
        clarity = np.abs(curves[0]) / np.maximum(
            curves[2] - curves[1], np.abs(curves[0]) / 10 + 1e-300
        )
        clarity *= curves[2] != curves[1]
        shown = np.sort(np.argsort(-clarity.max(axis=0), kind="stable")[:_MOST_PANELS]).tolist()
    else:
        names = [coefs] if isinstance(coefs, str) else coefs
        shown = [design.columns.index(options.choice("coef", x, design.columns)) for x in names]
    rows, width = design.x.shape
    lengths = np.linalg.norm(design.x, axis=0)
    least = np.linalg.lstsq(design.x / lengths, design.y)[0] / lengths if rows > width else None
    color, name = (ORANGE, "exact estimate") if bands is None else (BLUE, "posterior mean")
    single = len(levels) == 1
    height = 1.0 if single else 3.0 if len(shown) <= 3 else 2.1
    figure, axes = panels(len(shown), columns=2 if len(shown) == 4 else 3, height=height)
    figure.set_figheight(figure.get_figheight() + 0.3)
    for axis, j in zip(axes, shown, strict=True):
        centre, lower, upper = curves[..., j]
        rule = axis.axvline if single else axis.axhline
        if single:
            axis.plot(centre, [0], "o", color=color, label=f"{name} at τ = {levels[0]:g}")
            axis.hlines(0, lower, upper, color=color)
            axis.set_yticks([])
            axis.spines["left"].set_visible(False)
            axis.locator_params(axis="x", nbins=4)
        else:
            axis.plot(levels, centre, "o-", color=color, label=name)
            ribbon(axis, levels, lower, upper, color, label="pointwise interval")
            if bands is not None:
                low, high = bands[..., j]
                ribbon(axis, levels, low, high, color, outer=True, label="simultaneous band")
            axis.set_xlabel("Level τ")
        if least is not None:
            rule(least[j], color=GREY, linestyle="--", linewidth=1, label="least squares")
        if lower.min() < 0 < upper.max():
            rule(0, color="black", linewidth=0.6)
        axis.set_title(text(design.columns[j]))
    axes[0].set_ylabel("" if single else "Coefficient")
    return legend(figure)


def fan(fit: "QuantileFit", against: str | None = None, prob: float = PROB) -> Figure:
    """Quantiles against one predictor: by default the numeric one that moves them most."""
    design, levels, table = fit.model._design, fit._levels, fit.model._design.table
    beta = stacked(fit.posterior["beta"]).mean(axis=0)
    typical = {
        name: table[name].mode().iloc[0] if name in design.levels else table[name].median()
        for name in design.predictors
    }

    def encode(name: str, values: Any) -> np.ndarray:
        return design.encode(pd.DataFrame({**typical, name: values}), flag=False).x

    if against is None:
        numeric = [name for name in design.predictors if name not in design.levels]
        effects = np.abs(beta).max(axis=0) * design.x.std(axis=0)
        ranked = (design.columns[j] for j in np.argsort(-effects))
        fallback = (numeric or design.predictors)[0]
        against = next((name for name in ranked if name in numeric), fallback)
    column = table[options.choice("predictor", against, design.predictors)]
    groups = design.levels.get(against)
    grid: Any = groups or np.linspace(float(column.min()), float(column.max()), 80)
    prob = options.probability("prob", prob)
    curves = fit._quantiles(encode(against, grid), prob, whole=bool(fit.model._jitter))
    rows = slice(None, None, len(table) // _MOST_POINTS + 1)
    seen, central = column.to_numpy()[rows], beta[np.abs(levels - 0.5).argmin()]
    adjusted = design.y[rows] + (encode(against, seen) - design.x[rows]) @ central
    figure, (axis,) = panels(height=4.2)
    if groups:
        grid = np.arange(len(groups))
        seen = pd.Index(groups).get_indexer(seen) + np.resize(np.linspace(-0.2, 0.2, 17), len(seen))
        axis.set_xticks(grid, map(text, groups), rotation=45 * (len(groups) > 8))
    size = 7 if len(seen) < 1000 else 3.5
    axis.plot(seen, adjusted, ".", color=GREY, alpha=0.55, markersize=size, markeredgewidth=0)
    for k, color in reversed(list(enumerate(_colors(len(levels))))):
        centre, lower, upper = curves[..., k]
        axis.plot(grid, centre, "o" if groups else "-", color=color, label=f"τ = {levels[k]:g}")
        if groups:
            axis.vlines(grid, lower, upper, color=color)
        else:
            ribbon(axis, grid, lower, upper, color, outer=len(levels) > 1)
    axis.set(xlabel=text(against), ylabel=text(design.response))
    figure.legend(loc="outside right upper")
    return figure


def series(fit: "QuantileFit") -> Figure:
    design, levels = fit.model._design, fit._levels
    dates = design.index
    dates = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
    times = dates if dates.dtype.kind == "M" else np.arange(len(dates))
    fitted = np.sort(design.x @ stacked(fit.posterior["beta"]).mean(axis=0).T, axis=1)
    fitted = np.floor(fitted) if fit.model._jitter else fitted
    figure, (axis,) = panels()
    axis.plot(times, design.y, ".", color=GREY, alpha=0.55, markersize=3.5, markeredgewidth=0)
    for k, color in reversed(list(enumerate(_colors(len(levels))))):
        axis.plot(times, fitted[:, k], color=color, linewidth=0.7, label=f"τ = {levels[k]:g}")
    axis.set_ylabel(text(design.response))
    figure.legend(loc="outside right upper")
    return figure


def inclusion(fit: "QuantileFit", most: int = 30) -> Figure:
    """A heat map of the `most` probable terms."""
    table = fit.inclusion()
    order = np.argsort(-table.max(axis=1).to_numpy(), kind="stable")
    table = table.iloc[order[: options.integer("most", most)]]
    figure, (axis,) = panels(height=0.8 + 0.24 * len(table))
    shades = LinearSegmentedColormap.from_list("inclusion", ["white", BLUE])
    axis.imshow(table, cmap=shades, vmin=0, vmax=1, aspect="auto")
    for (i, k), chance in np.ndenumerate(table.to_numpy()):
        ink = "white" if chance > 0.6 else "black"
        axis.text(k, i, f"{chance:.2f}", ha="center", va="center", color=ink)
    axis.set_xticks(range(table.shape[1]), [f"τ = {tau:g}" for tau in table.columns])
    axis.set_yticks(range(len(table)), map(text, table.index))
    axis.grid(visible=False)
    return figure


def hits(fit: "QuantileFit") -> Figure:
    held, levels = fit._held_out, fit._levels
    figure, axes = panels(len(levels), columns=5, height=2.3)
    for axis, tau, forecast in zip(axes, levels, held.forecasts.T, strict=True):
        hit = held.observed < forecast if tau <= 0.5 else held.observed > forecast
        thirds = np.array_split(hit[np.argsort(forecast, kind="stable")], 3)
        sizes, rate = np.array([len(third) for third in thirds]), min(tau, 1 - tau)
        lower, upper = stats.binom.interval(PROB, sizes, rate) / sizes
        axis.bar(range(3), upper - lower, 0.6, lower, color=GREY, alpha=0.2)
        axis.axhline(rate, color=GREY, linestyle="--", linewidth=1)
        axis.plot([third.mean() for third in thirds], "o", color=BLUE, clip_on=False)
        axis.set_xticks(range(3), ["low", "mid", "high"])
        in_percent(axis.yaxis)
        axis.set(
            title=f"{'Below' if tau <= 0.5 else 'Above'} τ = {tau:g}",
            ylim=(0, 1.1 * axis.get_ylim()[1]),
        )
        axis.grid(axis="x", visible=False)
    axes[0].set_ylabel("Hit rate")
    figure.supxlabel("Forecast", fontsize=9)
    return figure


def _colors(count: int) -> list[Any]:
    scale = LinearSegmentedColormap.from_list("levels", ["#3fa7c4", BLUE, PURPLE, RED])
    return [BLUE] if count == 1 else list(scale(np.linspace(0, 1, count)))
