"""The plots of the copula default model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ....datasets import options
from ....inference import plots
from ....inference.draws import PROB, interval
from .counts import Counts
from .formulas import given_factor
from .law import VARIANTS
from .likelihood import MaximumLikelihood

if TYPE_CHECKING:
    from .results import CopulaDefaultFit as Fit


def _amount(value: float, _: Any = None) -> str:
    for size, unit in ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:.4g}{unit}"
    return f"{value:.4g}"


def exceedance(fit: "Fit", levels: np.ndarray, marked: Sequence[float]) -> plots.Figure:
    figure, (axis,) = plots.panels(height=3.8)
    beyond = np.geomspace(1 - levels[0], 1 - levels[-1], 400)
    tail = fit._tail(marked[0])
    axis.plot(tail.quantile(beyond), beyond, label="Predictive")
    if fit._draw_count > 1:
        lower, upper = interval(fit.risk_draws(list(levels))["VaR"].to_numpy()[0])
        band = {"color": plots.BLUE, "alpha": 0.2, "linewidth": 0}
        axis.fill_betweenx(1 - levels, lower, upper, label=f"{PROB:.0%} interval", **band)
        known = fit._tail(marked[0], plug_in=True).quantile(beyond)
        axis.plot(known, beyond, "--", color=plots.ORANGE, label="Parameters taken as known")
        axis.legend()
    for level in marked:
        point = float(tail.quantile(1 - level)), 1 - level
        axis.plot(*point, "o", color=plots.BLUE)
        words = f"VaR {plots.percent(level)}: {_amount(point[0])}"
        axis.annotate(words, point, xytext=(7, 5), textcoords="offset points")
    axis.set(
        yscale="log",
        xlabel="Loss, in the units of exposure",
        ylabel="Probability of a larger loss",
        xlim=(0, None),
    )
    axis.xaxis.set_major_formatter(_amount)
    plots.in_percent(axis.yaxis)
    axis.margins(y=0)
    return figure


def contributions(fit: "Fit", level: float, by: Any, count: int) -> plots.Figure:
    """By the given columns; or by obligor, and by rating beside it if the book has ratings."""
    count, rating = options.integer("count", count), fit.model._loans.names.get("rating")
    groupings = [by] if by is not None or rating is None else [None, rating]
    tables = [fit.contributions(level, grouping) for grouping in groupings]
    rows = min(count, max(map(len, tables)))
    figure, axes = plots.panels(len(tables), height=1.3 + 0.19 * max(rows, 6))
    for axis, grouping, table in zip(axes, groupings, tables, strict=True):
        exposure = (table["exposure"] / table["exposure"].sum()).iloc[:count]
        y = np.arange(len(exposure))
        axis.barh(
            y, table["ES_share"].iloc[:count], 0.7, label=f"Share of ES at {plots.percent(level)}"
        )
        axis.plot(
            exposure, y, "D", color="white", markeredgecolor="black", label="Share of exposure"
        )
        names = (", ".join(map(str, x)) if isinstance(x, tuple) else x for x in exposure.index)
        axis.set_yticks(y, [plots.text(name) for name in names])
        axis.invert_yaxis()
        plots.in_percent(axis.xaxis)
        axis.grid(axis="y", visible=False)
        axis.set_title(plots.text(f"By {' and '.join(np.atleast_1d(grouping or 'obligor'))}"))
    return plots.legend(figure)


def recovery(fit: "Fit") -> plots.Figure:
    figure, (left, right) = plots.panels(2, sharey=True)
    first = np.zeros(1, dtype=int)
    for variant, color in (("FC", plots.GREY), ("RR", plots.BLUE), ("RRFL", plots.GREEN)):
        if variant not in fit.model._dependence.variants:
            continue
        law = fit._law(variant).plug_in()
        values = np.linspace(-4, 3, 141 if len(law.member) < 20_000 else 15)
        loss, defaulted = np.hstack([given_factor(law, z, first) for z in values])
        rate = 1 - loss / np.where(defaulted > 0, defaulted, np.nan)
        left.plot(values, rate, color=color, label=f"{variant}: {VARIANTS[variant]}")
        right.plot(defaulted / law.portfolio.exposure.sum(), rate, color=color)
    left.set(xlabel="Factor (standard deviations)", ylabel="Recovery rate")
    right.set(xlabel="Share of exposure that defaults")
    plots.in_percent(left.yaxis, right.xaxis)
    return plots.legend(figure, columns=2)


def _years(axis: Any, years: pd.Index) -> np.ndarray:
    """Positions for the years, which may be any labels."""
    step = -(-len(years) // (12 if axis.get_gridspec().ncols == 1 else 4))
    names = [plots.text(year).removesuffix(" 00:00:00") for year in years[::step]]
    axis.set_xticks(range(0, len(years), step), names)
    return np.arange(len(years))


def yearly_factor(table: pd.DataFrame) -> plots.Figure:
    figure, (axis,) = plots.panels(height=2.6)
    x = _years(axis, table.index)
    axis.axhline(0, color=plots.GREY, linewidth=0.8)
    axis.vlines(x, table["lower"], table["upper"])
    axis.plot(x, table["mean"], "o")
    axis.set(xlabel="Year", ylabel="Factor (standard deviations)")
    return figure


def default_rates(counts: Counts, replicates: np.ndarray) -> plots.Figure:
    figure, axes = plots.panels(len(counts.ratings), height=2.0)
    at_risk = np.where(counts.obligors > 0, counts.obligors, np.nan)
    lower, upper = interval(replicates) / at_risk
    for r, (axis, rating) in enumerate(zip(axes, counts.ratings, strict=True)):
        x = _years(axis, counts.years)
        plots.ribbon(axis, x, lower[:, r], upper[:, r], step="mid")
        axis.plot(x, counts.defaults[:, r] / at_risk[:, r], "o", color=plots.GREY, markersize=3)
        plots.in_percent(axis.yaxis)
        axis.set_title(plots.text(rating))
    return figure


def relative_contribution(table: pd.DataFrame) -> plots.Figure:
    figure, (axis,) = plots.panels()
    table = table.head(3000)
    groups = {
        "middle": (plots.GREY, "Middle half"),
        "low": (plots.BLUE, "Least likely hectic quarter"),
        "high": (plots.RED, "Most likely hectic quarter"),
    }
    for name, rows in table.groupby("group") if "group" in table else [("", table)]:
        color, words = groups.get(name, (plots.ORANGE, None))
        x, y = rows["systematic"], rows["idiosyncratic"]
        axis.plot(x, y, ".", color=color, label=words, markersize=3, alpha=0.6)
    for slope in (-1, 1):
        axis.axline((0, 0), slope=slope, color="black", linewidth=0.6)
    axis.set(xlabel="Mean systematic term", ylabel="Mean idiosyncratic term")
    return plots.legend(figure)


def profile(maximum: MaximumLikelihood) -> plots.Figure:
    figure, (axis,) = plots.panels(height=2.6)
    lower, upper = maximum.rho_interval(0.998)
    values = np.linspace(np.sqrt(lower), np.sqrt(min(upper, 0.9)), 30) ** 2
    drop = np.array([maximum.profile(rho) for rho in values]) - maximum.log_likelihood
    axis.plot(values, drop, color=plots.ORANGE)
    axis.plot(maximum.rho, 0, "o", color=plots.ORANGE)
    cut = -special.chdtri(1, 1 - PROB) / 2
    axis.hlines(cut, *maximum.rho_interval(PROB), color=plots.GREY)
    axis.set(xlabel="Asset correlation", ylabel="Log-likelihood, from its maximum")
    return figure
