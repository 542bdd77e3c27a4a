"""The pictures of a pricing kernel, for the posterior and for the classical estimate."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, NullFormatter

from ....inference.draws import PROB
from ....inference.plots import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    Figure,
    Plot,
    in_percent,
    legend,
    panels,
    ribbon,
)
from .answers import Answers

if TYPE_CHECKING:
    from .classical import ClassicalKernel

_MONEYNESS = "Price at expiry / spot"


def views(result: Answers, colour: str = BLUE) -> dict[str, Plot]:
    bands = f"Bands are pointwise, at {PROB:.0%}."
    captions = {
        kernel: "The pricing kernel q/p is what one unit paid in a state costs, for each unit of "
        f"its probability. It falls with wealth where risk aversion is positive. {bands}",
        densities: "The densities of the price at expiry. The benchmark differentiates the quotes "
        f"twice, and can turn negative. {bands}",
        prices: "Quoted and fitted prices, and the differences between them.",
        smile: f"Black's implied volatility of the quotes and of the fit. {bands}",
    }
    return {
        draw.__name__: Plot(partial(draw, result, colour), caption, check=draw in (prices, smile))
        for draw, caption in captions.items()
    }


def _band(axis: Any, x: Any, table: pd.DataFrame, name: str, colour: str, label: str = "") -> None:
    ribbon(axis, x, table[f"{name}_lower"], table[f"{name}_upper"], colour)
    axis.plot(x, table[name], color=colour, label=label)


def kernel(result: Answers, colour: str, prob: float = PROB) -> Figure:
    chain = result._model._chain
    low, high = result._model._history.support / chain.spot
    x = np.linspace(low, high, 150)
    table = result.kernel(x, prob=prob)
    figure, (left, right) = panels(2, width_ratios=[3, 2])
    for axis, name, level in ((left, "kernel", 1), (right, "risk_aversion", 0)):
        _band(axis, x, table, name, colour)
        axis.axhline(level, color=GREY, linewidth=0.8)
        axis.set(xlabel=_MONEYNESS, xlim=x[[0, -1]])
        if (outside := chain.beyond(chain.spot * x)).any():
            shade = {"color": GREY, "alpha": 0.12, "linewidth": 0, "label": "beyond the strikes"}
            axis.fill_between(x, 0, 1, outside, transform=axis.get_xaxis_transform(), **shade)
    left.set(yscale="log", title="Pricing kernel")
    _plain_log(left)
    right.set_title("Relative risk aversion")
    return legend(figure)


def _plain_log(axis: Any) -> None:
    lowest, highest = axis.get_ylim()
    axis.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if highest < 1e4 * lowest else (1,)))
    axis.yaxis.set_major_formatter("{x:g}")
    axis.yaxis.set_minor_formatter(NullFormatter())


def densities(result: Answers, colour: str, prob: float = PROB) -> Figure:
    spot = result._model._chain.spot
    low, *_, high = result._model._coords["price"]
    x = np.linspace(low, high, 250)
    table = spot * result.density(x, prob=prob).drop(columns="extrapolated")
    benchmark, top = spot * result._benchmark(x), table[["q", "p"]].max(axis=None)
    figure, axes = panels(2)
    for axis in axes:
        _band(axis, x / spot, table, "p", GREY, "historical, p")
        _band(axis, x / spot, table, "q", colour, "risk-neutral, q")
        axis.plot(x / spot, benchmark, "--", color=GREEN, linewidth=1, label="benchmark")
        axis.set(xlabel=_MONEYNESS, xlim=x[[0, -1]] / spot)
    axes[0].set_title("Density")
    axes[1].set(title="The same, on a log scale", ylim=(top / 3000, 2 * top), yscale="log")
    return legend(figure)


def prices(result: Answers, colour: str) -> Figure:
    chain = result._model._chain
    table, half = result.quotes(), chain.discount * chain.scales
    figure, (left, right) = panels(2)
    left.plot(chain.strikes, table["mid"], ".", color=GREY, label="quoted")
    for k, (_, side) in enumerate(table.groupby("type")):
        left.plot(side["strike"], side["fitted"], color=colour, label="_" * k + "fitted")
    left.set(title="Option prices", xlabel="Strike")
    right.axhline(0, color=GREY, linewidth=0.8)
    right.plot(chain.strikes, table["residual"], ".", color=colour)
    if chain.has_spreads:
        right.vlines(chain.strikes, -half, half, GREY, alpha=0.3, label="bid to ask")
        if len(missed := table[~table["inside"]]):
            right.plot(missed["strike"], missed["residual"], "o", color=RED, label="outside")
    right.set(title="Quoted less fitted", xlabel="Strike")
    return legend(figure)


def smile(result: Answers, colour: str, prob: float = PROB) -> Figure:
    chain = result._model._chain
    strikes, call = chain.strikes, (chain.used["type"] == "call").to_numpy()
    bid, mid, ask = (
        result._volatility(chain.used[name].to_numpy(), strikes, call)
        for name in ("bid", "mid", "ask")
    )
    x = np.linspace(strikes[0], strikes[-1], 200)
    figure, (axis,) = panels()
    axis.vlines(strikes, bid, ask, GREY, alpha=0.5, linewidth=1)
    axis.plot(strikes, mid, ".", color=GREY, label="quoted")
    _band(axis, x, result.predict(x, prob=prob), "volatility", colour, "fitted")
    axis.axvline(chain.forward, color=GREY, linewidth=0.8, linestyle=":", label="forward")
    period = "a year" if result._model._arguments["horizon"] else "to expiry"
    axis.set(title=f"Implied volatility, {period}", xlabel="Strike")
    in_percent(axis.yaxis)
    return legend(figure)


def path(result: "ClassicalKernel") -> Figure:
    table = result.path()
    figure, (left, right) = panels(2, height=2.6)
    left.loglog(table["cv_rmse"], "o-", color=ORANGE, label="held out")
    left.loglog(table["rmse"], color=GREY, label="in sample")
    right.semilogx(table["effective_size"], "o-", color=ORANGE)
    for axis, title in ((left, "Pricing error"), (right, "Effective size, 1/Σw²")):
        axis.axvline(result.penalty, color=GREY, linestyle=":", label="in use")
        axis.set(title=title, xlabel="Penalty")
    _plain_log(left)
    return legend(figure)
