"""The plots of the posterior and of the paper's estimates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ....inference import plots
from ....inference.plots import BLUE, GREY, ORANGE, RED, Figure
from .checks import correlogram
from .seasons import CALENDAR, DAY, YEAR
from .station import Station

_DAYS = np.arange(YEAR)


def _months(axis: Any) -> None:
    starts = np.flatnonzero(CALENDAR.day == 1)
    axis.set_xticks(starts, [name[0] for name in CALENDAR[starts].month_name()], ha="left")
    axis.set_xlim(0, YEAR - 1)


def _daily_means(station: Station, values: np.ndarray) -> np.ndarray:
    return np.asarray(pd.Series(values).groupby(station.day).mean().reindex(_DAYS))


def fan(station: Station, inner: pd.DataFrame, outer: pd.DataFrame, color: str) -> Figure:
    figure, (axis,) = plots.panels()
    for table, name in ((outer, "90% interval"), (inner, "50% interval")):
        ends = table["lower"], table["upper"]
        plots.ribbon(axis, table.index, *ends, color, outer=table is outer, label=name)
    axis.plot(outer["mean"], color=color, label="forecast")
    origin = outer.index[0] - DAY
    seen = station.temperature[origin - 45 * DAY : outer.index[-1]]
    axis.plot(seen, color=GREY, linewidth=0.9, label="observed")
    axis.axvline(origin, color=GREY, linestyle=":", linewidth=1)
    axis.set_ylabel(f"Daily mean, °{station.units}")
    axis.margins(x=0)
    plots.legend(figure, axis)
    return figure


def curves(
    station: Station, table: pd.DataFrame, observed: tuple[np.ndarray, np.ndarray], color: str
) -> Figure:
    """Λ and σ over the data, above their bandwidths if the table has any."""
    adaptive = "Lambda_bandwidth" in table and table["Lambda_bandwidth"].nunique() > 1
    layout: Any = {"height_ratios": [3, 1], "height": 2.1} if adaptive else {}
    figure, axes = plots.panels(2 + 2 * adaptive, columns=2, sharex=True, **layout)
    points = _daily_means(station, observed[0]), np.sqrt(_daily_means(station, observed[1] ** 2))
    titles = {"Lambda": "Seasonal mean Λ", "sigma": "Innovation sd σ"}
    for j, (name, title) in enumerate(titles.items()):
        axes[j].plot(
            points[j], ".", color=GREY, markersize=2.5, alpha=0.6, label="by day, over years"
        )
        axes[j].plot(table[name].to_numpy(), color=color, label="estimate")
        if f"{name}_lower" in table:
            ends = table[f"{name}_lower"], table[f"{name}_upper"]
            plots.ribbon(axes[j], _DAYS, *ends, color, label="band")
        axes[j].set_title(f"{title}, °{station.units}")
        if adaptive and f"{name}_bandwidth" in table:
            axes[j + 2].step(_DAYS, table[f"{name}_bandwidth"], color=color, linewidth=1)
            axes[j + 2].set_title("Bandwidth, days")
        elif adaptive:
            axes[j + 2].set(title="Each year has its own bandwidths", yticks=[])
        _months(axes[j])
    axes[1].set_ylim(bottom=0)
    plots.legend(figure, axes[0])
    return figure


def indices(table: pd.DataFrame, units: str) -> Figure:
    """Monthly outcomes and intervals, both less the forecast."""
    names = table.index.unique("index")
    figure, axes = plots.panels(len(names), columns=1, height=1.6, sharex=True)
    for name, axis in zip(names, axes, strict=True):
        rows = table.loc[name].tail(60)
        x, inside = rows.index.to_timestamp(), rows["covered"].to_numpy()
        lower, upper, seen = (rows[key] - rows["mean"] for key in ("lower", "upper", "observed"))
        axis.bar(x, upper - lower, 18, lower, color=BLUE, alpha=0.3, label="90% interval")
        axis.plot(x[inside], seen[inside], "o", color=GREY, label="observed")
        axis.plot(x[~inside], seen[~inside], "x", color=RED, label="outside")
        axis.use_sticky_edges = False
        axis.set_title(f"{name} less its forecast, °{units} days")
    plots.legend(figure, axes[0])
    return figure


def horizons(table: pd.DataFrame, units: str, prob: float) -> Figure:
    figure, axes = plots.panels(3, height=2.6)
    ahead = table.index.to_numpy()
    pools = np.where(ahead <= 3, ahead, 4 + (ahead - 4) // 14)
    table = table.reset_index().groupby(pools).mean().set_index("horizon")
    axes[0].plot(table["error_climatology"], color=GREY, linewidth=1, label="climatology")
    axes[1].axhline(prob, color=GREY, linestyle=":")
    titles = {
        "error": f"Mean absolute error, °{units}",
        "coverage": f"Coverage of {prob:.0%} intervals",
        "width": f"Their width, °{units}",
    }
    for axis, (name, title) in zip(axes, titles.items(), strict=True):
        axis.plot(table[name], color=BLUE, linewidth=1, label="model")
        axis.set(title=title, xlabel="Days ahead", ylim=(0, 1.2 * table[name].max()))
    axes[1].set_ylim(0, 1.02)
    plots.in_percent(axes[1].yaxis)
    plots.legend(figure, axes[0])
    return figure


def _qq(axis: Any, values: np.ndarray, color: str, label: str | None = None) -> None:
    x = np.sort(values[np.isfinite(values)])
    normal = special.ndtri((np.arange(len(x)) + 0.5) / len(x))
    axis.plot(normal, x, ".", color=color, markersize=2.5, label=label)
    axis.axline((0, 0), slope=1, color=GREY, linewidth=0.8)


def _bars(axis: Any, values: np.ndarray, count: int, title: str, color: str) -> None:
    axis.axhspan(-1.96 / count**0.5, 1.96 / count**0.5, color=GREY, alpha=0.15, linewidth=0)
    axis.vlines(np.arange(1, len(values) + 1), 0, values, color=color)
    axis.set(title=title, xlabel="Lag, days")


def residuals(values: np.ndarray, color: str, partial: np.ndarray | None = None) -> Figure:
    figure, axes = plots.panels(3, height=2.7)
    count = int(np.isfinite(values).sum())
    _qq(axes[0], values, color)
    axes[0].set(title="Standardised residuals", xlabel="Normal quantile")
    if partial is None:
        _bars(axes[1], correlogram(values, 30), count, "Their autocorrelation", color)
    else:
        _bars(axes[1], partial, count, "Partial autocorrelation of X", color)
    _bars(axes[2], correlogram(values**2, 30), count, "Autocorrelation of squares", color)
    return figure


def quantiles(variants: Mapping[str, Mapping[str, np.ndarray]]) -> Figure:
    figure, axes = plots.panels(len(variants), height=2.1, sharex=True, sharey=True)
    for axis, (name, samples) in zip(axes, variants.items(), strict=True):
        for (sample, values), color in zip(samples.items(), (ORANGE, plots.PURPLE), strict=False):
            _qq(axis, values, color, sample)
        axis.set(title=name, ylim=(-6, 6))
    figure.supxlabel("Normal quantile", fontsize=9)
    plots.legend(figure, axes[0])
    return figure
