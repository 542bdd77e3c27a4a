"""Plots of a fund's history and of its simulated paths."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ....datasets.errors import collect_warnings
from ....inference.draws import PROB, interval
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
from .measures import YEAR, log_best
from .record import Record

if TYPE_CHECKING:
    from .classical import KernelSimulation
    from .model import LeveragedETF
    from .results import LeveragedETFFit


def shown_days(model: "LeveragedETF") -> int:
    """The horizon, or as much of it as the fund's history can show."""
    return min(model._ahead.days, (len(model._record.daily) - model._record.first) // 2)


def grid(record: Record, days: int, count: int) -> np.ndarray:
    """Index returns in whole percents, out to about two standard deviations."""
    step = max(round(min(2 * record.sd * np.sqrt(days), 0.6) / (count // 2), 2), 0.01)
    return np.asarray(step * (np.arange(count) - count // 2))


def _horizons(model: "LeveragedETF") -> list[int]:
    days, long = model._ahead.days, YEAR if model._record.known >= 5 * YEAR else 63
    return sorted({days, long if days < long else 21})


def convexity(fit: "LeveragedETFFit") -> Figure:
    model, record = fit.model, fit.model._record
    held = len(record.daily) - record.first
    horizons = [days for days in _horizons(model) if 1.5 * days < held] or [shown_days(model)]
    figure, axes = panels(len(horizons), height=3.6)
    for axis, days in zip(axes, horizons, strict=True):
        past = model.history(days)
        x = np.linspace(past["index_return"].min(), past["index_return"].max(), 200)
        best = np.expm1(log_best(np.log1p(x), record.leverage, days))
        axis.plot(
            *past[["index_return", "fund_return"]].T.to_numpy(), ".", color=GREY, ms=3, alpha=0.35
        )
        axis.plot(x, best, color=GREEN, linewidth=1.2, label="best case")
        line = np.maximum(record.leverage * x, -1)
        axis.plot(
            x, line, "--", color=PURPLE, linewidth=1, label=f"{record.leverage:g} × the index"
        )
        axis.set_title(f"Return of {text(record.name)} over {days} days")
        axis.set_xlabel(f"Return of {text(record.index_name)}")
        in_percent(axis.xaxis, axis.yaxis)
    return legend(figure)


def scenarios(fit: "LeveragedETFFit", *, prob: float = PROB) -> Figure:
    model, record = fit.model, fit.model._record
    horizons, kernel = _horizons(model), model.classical(progress=False)
    figure, axes = panels(len(horizons))
    for axis, days in zip(axes, horizons, strict=True):
        ends = grid(record, days, 9)
        line = np.maximum(record.leverage * ends, -1)
        count = max(100 * model._paths // max(days, 21), 200)
        sources: list[Any] = [
            (fit, "posterior", BLUE, 2 * count),
            (kernel, "kernel", ORANGE, count),
        ]
        for source, name, color, paths in sources[: 1 + (days < record.known - 30)]:
            with collect_warnings():
                table = source.predict(ends, days, prob=prob, simulations=paths)
            gap = table[["lower", "median", "upper"]].sub(line, axis=0)
            axis.plot(
                ends,
                gap["median"].mask(table["extrapolated"] & (source is kernel)),
                color=color,
                label=name,
            )
            if source is fit:
                ribbon(axis, ends, gap["lower"], gap["upper"], color)
                axis.plot(ends, table["best"] - line, color=GREEN, linewidth=1, label="best case")
            else:
                axis.plot(ends, gap.mask(table["extrapolated"], axis=0), ":", color=color, lw=1.1)
        axis.axhline(0, color=GREY, linewidth=0.8)
        axis.set_title(f"Fund minus {record.leverage:g} × the index, over {days} days")
        axis.set_xlabel(f"Return of {text(record.index_name)}")
        in_percent(axis.xaxis, axis.yaxis)
    return legend(figure)


def shortfall(
    model: "LeveragedETF",
    fit: "LeveragedETFFit | None" = None,
    kernel: "KernelSimulation | None" = None,
) -> Figure:
    figure, (axis,) = panels(height=2.8)
    kernel, seen = kernel or model.classical(progress=False), model._seen["smc"]
    sources = [(fit, "posterior", BLUE), (kernel, "kernel", ORANGE)]
    drawn = [
        (source._outcomes(model._past, 10 * model._paths)[0], name, color)
        for source, name, color in sources
        if source is not None
    ]
    values = np.concatenate([outcomes.smc for outcomes, *_ in drawn])
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.002, 0.98]) if values.size else (0, 1)
    if np.isfinite(seen):
        low, high = min(low, seen), max(high, 1.08 * seen)
        axis.axvline(seen, color=RED, label=f"observed, {seen:.2%}")
    edges = np.linspace(low, max(high, low + 1e-6), 90)
    for outcomes, name, color in drawn:
        density = np.histogram(outcomes.smc, edges)[0] / outcomes.smc.size / np.diff(edges)
        axis.stairs(density, edges, color=color, linewidth=1.4, label=name)
    axis.set(title=model._record.describe(model._span), xlabel="Shortfall (SMC)", yticks=[])
    in_percent(axis.xaxis)
    return legend(figure)


def history(model: "LeveragedETF", window: int | None = None) -> Figure:
    days = shown_days(model) if window is None else window
    table = model.history(days).replace([np.inf, -np.inf], np.nan)
    figure, (top, middle, bottom) = panels(3, columns=1, height=1.7, sharex=True)
    top.plot(table["smc"], color=GREY, linewidth=1)
    top.set_title(f"Shortfall (SMC) over {days} days")
    parts = {"compounding": GREY, "tracking": PURPLE, "fee": GREEN, "financing": RED}
    for name, color in parts.items():
        if table[name].abs().max() > 1e-12:
            middle.plot(table[name], color=color, linewidth=0.9, label=name)
    middle.set_yscale("symlog", linthresh=0.01)
    middle.set_title("Parts of log(1 + SMC), on a log scale beyond 1%")
    bottom.plot(table["sn2"], color=GREY, linewidth=1)
    bottom.set_title("Norm of the fund's centred log returns (SN2)")
    in_percent(top.yaxis, middle.yaxis)
    return legend(figure)


def backtest(fit: "LeveragedETFFit") -> Figure:
    figure, (left, right) = panels(2, height=2.4, sharey=True, width_ratios=[4, 1])
    tails = fit.backtest()["tail_probability"].astype(float)
    left.scatter(tails.index, tails, s=12, c=np.where(tails < 0.05, RED, BLUE))
    left.axhline(0.05, color=GREY, linewidth=0.8)
    left.set_title("Tail probability of the shortfall")
    right.hist(tails, np.linspace(0, 1, 11), orientation="horizontal", color=BLUE, alpha=0.5)
    right.axvline(len(tails) / 10, color=GREY, linewidth=0.8)
    right.set_title("Windows")
    return figure


def errors(fit: "LeveragedETFFit") -> Figure:
    figure, (left, right) = panels(2, height=2.7)
    seen, replicates = fit.model._record.errors, fit._error_replicates
    edges = np.abs(seen).max() * np.linspace(-1, 1, 50)
    left.hist(seen, edges, color=GREY, alpha=0.45, label="observed")
    left.stairs(
        np.histogram(replicates, edges)[0] / len(replicates), edges, color=BLUE, label="model"
    )
    left.set(yscale="log", title="Days, by tracking error", ylim=(0.3, None))
    in_percent(left.xaxis)
    both, lags = np.vstack([seen, replicates]), np.arange(1, 11)
    both -= both.mean(axis=1, keepdims=True)
    acf = np.array([(both[:, lag:] * both[:, :-lag]).sum(axis=1) for lag in lags]) / (both**2).sum(
        axis=1
    )
    right.bar(lags, acf[:, 0], color=GREY, alpha=0.45)
    right.vlines(lags, *interval(acf[:, 1:], axis=1), color=BLUE)
    right.set(title=f"Autocorrelation, with {PROB:.0%} of replicates", xlabel="Lag", xticks=lags)
    return legend(figure)
