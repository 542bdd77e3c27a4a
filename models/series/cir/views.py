"""Plots of the adaptive windows and of the posterior."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from scipy import ndimage

from ....datasets import options
from ....datasets.errors import collect_warnings
from ....inference.draws import PROB
from ....inference.plots import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    Figure,
    legend,
    panels,
    ribbon,
    text,
)
from ..axes import times

if TYPE_CHECKING:
    from .classical import LocalCIR
    from .results import CIRFit

_RIVALS = (GREEN, PURPLE, RED)
_TITLES = {"sigma": "Volatility sigma", "a": "Drift constant a", "b": "Drift slope b"}


def nearby(probability: np.ndarray, within: int) -> np.ndarray:
    """The total of each date's probability and its neighbours'."""
    return np.asarray(ndimage.convolve1d(probability, np.ones(2 * within + 1), mode="constant"))


def _line(axis: Any, values: pd.Series, color: str, label: str = "", width: float = 1) -> None:
    axis.plot(times(values.index), values.to_numpy(), color=color, linewidth=width, label=label)


def _shade(axis: Any, lower: pd.Series, upper: pd.Series, label: str, color: str = BLUE) -> None:
    ribbon(axis, times(lower.index), lower, upper, color, label=label)


def _log_scale(axis: Any) -> None:
    axis.set_yscale("log")
    low, high = axis.get_ylim()
    subs = (1,) if high > 300 * low else (1, 2, 5) if high > 12 * low else (1, 1.5, 2, 3, 5, 7)
    axis.yaxis.set_major_locator(
        ticker.LogLocator(subs=subs) if high > 2 * low else ticker.AutoLocator()
    )
    axis.yaxis.set_major_formatter("{x:g}")
    axis.yaxis.set_minor_locator(ticker.NullLocator())


def _frame_drift(axis: Any, values: pd.DataFrame) -> None:
    """A young regime's drift is all but unknown, and would flatten the rest of the picture."""
    low, high = np.nanquantile(values.to_numpy(dtype=float), [0.02, 0.98])
    if high > low:
        axis.set_ylim(low - 0.3 * (high - low), high + 0.3 * (high - low))


def windows(paper: "LocalCIR") -> Figure:
    figure, (top, axis) = panels(2, columns=1, height=2.1, sharex=True)
    _line(top, paper._history.observed, GREY)
    top.set_title(text(paper._history.name))
    window = paper._path["window"]
    _line(axis, window, ORANGE, "adaptive window")
    _line(axis, window.where(paper._path["censored"]), GREY, "limited by the start of the data", 2)
    axis.set_title(f"Window, in {paper._history.step}s")
    _log_scale(axis)
    return legend(figure, axis)


def estimates(paper: "LocalCIR") -> Figure:
    figure, axes = panels(3, columns=1, height=1.8, sharex=True)
    moving = {window: paper.moving(window) for window in paper._benchmarks}
    for axis, name in zip(axes, _TITLES, strict=True):
        _line(axis, paper._path[name], ORANGE, "adaptive")
        for i, (window, table) in enumerate(moving.items()):
            _line(axis, table[name], _RIVALS[i % 3], f"moving {window}", 0.8)
        axis.set_title(f"{_TITLES[name]}, per {paper._history.step}")
    _log_scale(axes[0])
    return legend(figure, axes[0])


def critical(paper: "LocalCIR") -> Figure:
    figure, (axis,) = panels(height=2.6)
    table = paper._critical
    axis.plot(table["window"], table["raw"], "o", color=GREY, label="simulated")
    axis.plot(table["window"], table["critical"], color=ORANGE, label="used: non-increasing fit")
    axis.set(xscale="log", xlabel=f"Window, in {paper._history.step}s", title="Critical value")
    axis.set_xticks(table["window"], table["window"])
    axis.xaxis.set_minor_locator(ticker.NullLocator())
    return legend(figure, axis)


def band(paper: "LocalCIR", prob: float = PROB) -> Figure:
    figure, (axis,) = panels()
    table = paper._band(prob)
    _shade(axis, table["lower"], table["upper"], f"{prob:.0%} of constant paths", GREY)
    _line(axis, table["observed"], GREY, "observed", 1.6)
    _line(axis, table["fitted"], ORANGE, "fitted by the adaptive window", 0.8)
    axis.set_title(text(paper._history.name))
    return legend(figure, axis)


def errors(paper: "LocalCIR", window: int | None = None) -> Figure:
    steps = sorted({1, paper._horizon})
    figure, axes = panels(len(steps), columns=1, height=2.1, sharex=True)
    window = int(paper._critical["window"].iloc[0]) if window is None else window
    for axis, horizon in zip(axes, steps, strict=True):
        table = paper.errors(horizon)
        span = min(options.integer("window", window), max(len(table) // 2, 1))
        table = table.rolling(span).mean()
        for i, rival in enumerate(table.columns[1:]):
            color = GREY if rival == "no change" else _RIVALS[i % 3]
            ratio = table["adaptive"] / table[rival].where(table[rival] > 0)
            _line(axis, ratio, color, f"against {rival}")
        axis.axhline(1, color="black", linewidth=0.8)
        axis.set_title(f"Horizon {horizon}, over the last {span} forecasts")
        _log_scale(axis)
    return legend(figure, axes[0])


def history(fit: "CIRFit", prob: float = PROB) -> Figure:
    figure, (top, axis, bottom) = panels(
        3, columns=1, height=1.9, sharex=True, height_ratios=[3, 4, 2]
    )
    observed, table = fit.model._history.observed, fit.filtered(prob=prob)
    step = fit.model._history.step
    _line(top, observed, GREY)
    top.set_title(text(observed.name))
    _shade(axis, table["age_lower"], table["age_upper"], f"{prob:.0%} interval")
    _line(axis, table["age"], BLUE, "posterior age of the regime")
    _line(axis, fit._classical._path["window"], ORANGE, "the paper's window")
    axis.set_title(f"Valid history, in {step}s")
    axis.set_ylim(bottom=0)
    reach = (fit.model._shortest - 1) // 2
    near = nearby(fit._break_probability, reach)
    bottom.fill_between(times(observed.index)[1:], near, color=BLUE, linewidth=0)
    bottom.set(title=f"Probability of a break within {reach} {step}s", ylim=(0, 1.03))
    return legend(figure, axis)


def parameters(fit: "CIRFit", prob: float = PROB) -> Figure:
    figure, axes = panels(3, columns=1, height=1.9, sharex=True)
    smoothed, filtered = fit.smoothed(prob=prob), fit.filtered(prob=prob)
    for axis, name in zip(axes, _TITLES, strict=True):
        lower, upper = smoothed[f"{name}_lower"], smoothed[f"{name}_upper"]
        _line(axis, filtered[name], GREEN, "filtered: as known then", 0.7)
        _line(axis, smoothed[name], BLUE, "smoothed: in hindsight", 1.4)
        _shade(axis, lower, upper, f"its {prob:.0%} interval")
        axis.set_title(f"{_TITLES[name]}, per {fit.model._history.step}")
        if name != "sigma":
            _frame_drift(axis, pd.concat([lower, upper], axis=1))
    _log_scale(axes[0])
    return legend(figure, axes[0])


def forecast(fit: "CIRFit", horizon: int | None = None, prob: float = PROB) -> Figure:
    figure, (axis,) = panels()
    observed, wide = fit.model._history.observed, fit.predict(horizon, prob=prob)

    def joined(values: pd.Series) -> pd.Series:
        return pd.concat([observed.iloc[-1:], values])

    _line(axis, observed.iloc[-max(5 * len(wide), 40) :], GREY, "observed", 1.4)
    with collect_warnings():  # The first call has given them.
        narrow = fit.predict(horizon, prob=0.5)
    _shade(axis, joined(wide["lower"]), joined(wide["upper"]), f"50% and {prob:.0%} intervals")
    _shade(axis, joined(narrow["lower"]), joined(narrow["upper"]), "")
    _line(axis, joined(wide["median"]), BLUE, "posterior median", 1.6)
    _line(axis, joined(fit._classical.predict(horizon)["adaptive"]), ORANGE, "adaptive window", 1.4)
    flat = joined(wide["no change"])
    axis.plot(
        times(flat.index), flat.to_numpy(), ":", color="black", linewidth=1, label="no change"
    )
    axis.set_title(text(observed.name))
    return legend(figure, axis)


def calibration(fit: "CIRFit") -> Figure:
    ranks = fit._extras["record"].groupby("horizon")["rank"]
    figure, axes = panels(len(ranks), height=2.5, sharey=True)
    for axis, (horizon, values) in zip(axes, ranks, strict=True):
        axis.hist(values, np.linspace(0, 1, 21), density=True, color=BLUE, rwidth=0.9)
        axis.axhline(1, color="black", linewidth=0.8)
        axis.set(title=f"Horizon {horizon}", xlabel="Forecast quantile of the outcome")
    axes[0].set_ylabel("Observed / expected")
    return figure
