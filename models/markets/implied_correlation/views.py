"""The plots that the posterior and the classical estimator share."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.ticker import MaxNLocator

from ....datasets.errors import InputError, quote
from ....inference.draws import PROB, interval
from ....inference.plots import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    Figure,
    in_percent,
    legend,
    panels,
    ribbon,
)
from .market import Basket, Market
from .realised import realised_pairs, tenor_name

STRINGS = "One day's implied correlations, a string for each expiry, over the fitted surface."
FACTORS = "The mean surface, as a correlation, and the orthonormal shapes in which atanh ρ moves."
SCORES = "The factors' daily scores, and their autocorrelations."


def factor_labels(count: int) -> pd.Index:
    return pd.RangeIndex(1, count + 1, name="factor")


def _by_tenor(count: int, **shared: bool) -> tuple[Figure, list[Any]]:
    return panels(count, columns=2, height=2.2 if count > 2 else 3.2, **shared)


def strings(market: Market, curves: Callable[[int, np.ndarray], np.ndarray], date: Any) -> Figure:
    """`curves(day, u)` gives y at `u`, with a row for each draw."""
    quoted = market.days[np.unique(market.day)]
    if (date := quoted[-1] if date is None else pd.Timestamp(date)) not in quoted:
        nearest = quoted[np.abs(quoted - date).argmin()]
        raise InputError(f"There are no points on {quote(date)}. Try {quote(nearest)}.")
    day = market.days.get_loc(date)
    groups = market.points[market.day == day].groupby("maturity")
    figure, (axis,) = panels(height=3.6)
    colors = colormaps["viridis"](np.linspace(0, 0.85, len(groups)))
    for number, ((maturity, points), color) in enumerate(zip(groups, colors, strict=True)):
        x = np.linspace(points["moneyness"].min(), points["moneyness"].max(), 40)
        rho = np.tanh(curves(day, market.unit(x, maturity)))
        name = f"{maturity * 365:.0f} days" if number % -(-len(groups) // 10) == 0 else None
        lower, upper = interval(rho)
        ribbon(axis, x, lower, upper, color)
        axis.plot(x, rho.mean(axis=0), color=color, label=name)
        axis.plot(points["moneyness"], points["rho"], "o", color=color, markersize=2.5)
    axis.set(title=quote(date), xlabel="Strike over forward", ylabel="Implied correlation")
    figure.legend(loc="outside right upper", title="To expiry")
    return figure


def factors(
    market: Market, surfaces: Callable[[np.ndarray], np.ndarray], shares: np.ndarray
) -> Figure:
    """`surfaces(u)` gives m₀ … m_L at `u`, as columns."""
    x, y = np.meshgrid(*(np.linspace(s.values[0], s.values[-1], 40) for s in market.scales))
    values = surfaces(market.unit(x.ravel(), y.ravel())).T.reshape(-1, *x.shape)
    figure, axes = panels(len(values), columns=4, height=2.7, sharex=True, sharey=True)
    reach = np.abs(values[1:]).max()
    for number, (axis, z) in enumerate(zip(axes, values, strict=True)):
        if number:
            filled = axis.contourf(x, y, z, np.linspace(-reach, reach, 22), cmap="RdBu_r")
            axis.set_title(f"Factor {number}: {shares[number - 1]:.1%}")
        else:
            filled = axis.contourf(x, y, np.tanh(z), 10, cmap="Blues")
            axis.set_title("Mean")
        bar = figure.colorbar(filled, ax=axis, location="bottom", aspect=14)
        bar.locator = MaxNLocator(4)
        axis.set_xlabel("Strike over forward")
    axes[0].set_ylabel("Maturity, years")
    return figure


def scores(days: pd.DatetimeIndex, values: np.ndarray, color: str = BLUE) -> Figure:
    from statsmodels.tsa.stattools import acf

    figure, axes = panels(
        2 * values.shape[1], columns=2, height=1.35, width_ratios=[3, 1], sharex="col"
    )
    lags = np.arange(1, 21)
    for number, (z, path, side) in enumerate(zip(values.T, axes[::2], axes[1::2], strict=True), 1):
        path.plot(days, z, color=color, linewidth=0.8)
        path.set_title(f"Factor {number}")
        side.bar(lags, acf(z, nlags=lags[-1])[1:], color=GREY)
        side.set_ylim(top=1)
    axes[1].set_title("Autocorrelation")
    axes[-1].set_xlabel("Lag, days")
    return figure


def regimes(basket: Basket, table: pd.DataFrame) -> Figure:
    table = table.drop("average")
    figure, axes = panels(len(table), height=2.7, sharey=True)
    for axis, (window, line) in zip(axes, table.iterrows(), strict=True):
        pairs = realised_pairs(basket.returns, basket.weights, int(window.split()[0]))
        axis.plot(*pairs.to_numpy().T, ".", color=GREY, markersize=2)
        x = np.array([pairs["volatility"].min(), line["volatility"], pairs["volatility"].max()])
        slopes = np.array([line["slope_below"], 0, line["slope_above"]])
        axis.plot(x, line["correlation"] + slopes * (x - x[1]), "o-", color=ORANGE, markevery=[1])
        axis.set(title=window, xlabel="Index volatility")
        in_percent(axis.xaxis)
    axes[0].set_ylabel("Realised correlation")
    return figure


def fans(history: pd.DataFrame, forecast: pd.DataFrame) -> Figure:
    """`history` has a column for each tenor, and `forecast` is that of `predict`."""
    figure, axes = _by_tenor(history.shape[1], sharex=True, sharey=True)
    for axis, (tenor, past) in zip(axes, history.items(), strict=True):
        ahead = forecast.xs(tenor, level="maturity").droplevel("moneyness")
        axis.plot(past, color=GREY, linewidth=1, label="fitted")
        axis.plot(ahead["mean"], color=BLUE, label="forecast")
        ribbon(axis, ahead.index, ahead["lower"], ahead["upper"], label=f"{PROB:.0%} band")
        axis.set_title(f"Maturity {tenor_name(tenor)}")
    figure.supylabel("At-the-money implied correlation", fontsize=9)
    return legend(figure)


def payoffs(draws: dict[float, np.ndarray]) -> Figure:
    figure, axes = panels(len(draws), columns=4, height=2.4)
    for axis, (tenor, values) in zip(axes, draws.items(), strict=True):
        low, high = np.quantile(values, [0.005, 0.999])
        width = (high - low) / 30
        edges = width * np.arange(np.floor(low / width), np.ceil(high / width) + 1)
        for side, color in ((values < 0, RED), (values >= 0, BLUE)):
            axis.hist(values[side], edges, color=color)
        axis.set(title=f"{tenor_name(tenor)}: {np.mean(values < 0):.0%} lose", yticks=[])
    figure.supxlabel("Payoff after costs, squared volatility points", fontsize=9)
    return figure


def cumulative(payoffs: pd.DataFrame) -> Figure:
    groups = payoffs.groupby("tenor")
    figure, axes = _by_tenor(len(groups))
    for axis, (tenor, table) in zip(axes, groups, strict=True):
        table = table.droplevel("tenor").dropna()
        for (name, values), color in zip(table.items(), (GREY, BLUE, GREEN), strict=False):
            axis.plot(
                values.cumsum(), color=color, label=name, linewidth=3 if color == GREY else 1.4
            )
        axis.set_title(tenor_name(tenor) + ": no trade has expired" * table.empty)
        if table.empty:
            axis.set_axis_off()
    figure.supylabel("Cumulative payoff, squared points", fontsize=9)
    return legend(figure)
