"""Plots of an additive model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from ....datasets import options
from ....datasets.errors import InputError
from ....inference import plots
from ....inference.draws import PROB
from ....inference.plots import BLUE, GREY, ORANGE, Figure, text
from ....inference.validation import Validation
from ..views import EFFECTS, GUIDE, rug
from .corridor import critical_value

if TYPE_CHECKING:
    from .classical import Corridors
    from .model import AdditiveModel
    from .results import AdditiveFit

type Names = str | Sequence[str] | None


def _chosen(what: str, given: Names, valid: Sequence[str]) -> list[str]:
    names = valid if given is None else [given] if isinstance(given, str) else given
    if not len(names):
        raise InputError(f"Name at least one {what}.")
    return [options.choice(what, name, valid) for name in names]


def _curve_panels(
    model: "AdditiveModel", table: pd.DataFrame, terms: Names, axis: str
) -> tuple[Figure, list[tuple[str, Any]]]:
    """A panel with a rug for each term, along its own "units" or its "ranks"."""
    options.choice("axis", axis, ("units", "ranks"))
    names, problem = _chosen("term", terms, list(table.index.unique("term"))), model._problem
    figure, axes = plots.panels(len(names), columns=2 if len(names) == 4 else 3, height=2.7)
    for name, panel in zip(names, axes, strict=True):
        j = problem.names.index(name)
        marks = np.quantile(problem.x[:, j], np.linspace(0, 1, 201), method="nearest")
        scale, title = problem.scales[j], text(name)
        if axis == "ranks":
            ticks = np.unique(marks[[10, 50, 100, 150, 190]])
            marks, title = scale.forward(marks), title + ", spaced by rank" * problem.ranks
            if not problem.ranks:
                ticks = scale.back(np.linspace(0, 1, 5))
            panel.set_xticks(scale.forward(ticks), [f"{tick:,.4g}" for tick in ticks])
        elif problem.ranks and np.ptp(marks) > 1.5 * np.ptp(marks[2:-2]) > 0:
            margin = 0.02 * np.ptp(marks[2:-2])
            panel.set_xlim(marks[2] - margin, marks[-3] + margin)
            title += ", 1st to 99th percentile"
        rug(panel, marks)
        panel.set_xlabel(title)
    figure.supylabel(EFFECTS[problem.family.name], fontsize=9)
    return figure, list(zip(names, axes, strict=True))


def _along(table: pd.DataFrame, name: str, axis: str) -> tuple[Any, pd.DataFrame]:
    rows = table.loc[name]
    return rows["x"] if axis == "units" else rows.index, rows


def _shade(panel: Any, x: Any, rows: pd.DataFrame, prefix: str, color: str, label: str) -> None:
    ends = rows[f"{prefix}lower"], rows[f"{prefix}upper"]
    plots.ribbon(panel, x, *ends, color, outer=bool(prefix), label=label)


def posterior_curves(fit: "AdditiveFit", terms: Names = None, axis: str = "units") -> Figure:
    table, classical = fit.curves(), fit._classical
    theirs = classical.curves() if classical._curves else None
    figure, panels = _curve_panels(fit.model, table, terms, axis)
    for name, panel in panels:
        x, rows = _along(table, name, axis)
        panel.plot(x, rows["mean"], color=BLUE, label="posterior mean")
        _shade(panel, x, rows, "", BLUE, f"{PROB:.0%} pointwise")
        _shade(panel, x, rows, "band_", BLUE, "95% band")
        if theirs is not None and name in classical._curves:
            x, rows = _along(theirs, name, axis)
            for end in ("corridor_lower", "corridor_upper"):
                panel.plot(x, rows[end], color=ORANGE, linewidth=0.9, label="95% corridor")
        chances = fit._extras["states"].loc[name]
        best = chances.idxmax()
        best += " in rank" * (best == "linear" and fit.model._problem.ranks)
        panel.set_title(f"P({best}) = {chances.max():.2f}")
    return plots.legend(figure)


def corridors(result: "Corridors", terms: Names = None, axis: str = "units") -> Figure:
    table = result.curves()
    figure, panels = _curve_panels(result._model, table, terms, axis)
    for name, panel in panels:
        x, rows = _along(table, name, axis)
        panel.plot(x, rows["estimate"], color=ORANGE, label="kernel curve")
        _shade(panel, x, rows, "", ORANGE, f"{PROB:.0%} pointwise")
        _shade(panel, x, rows, "corridor_", ORANGE, f"{result.level:.0%} corridor")
        label = "nearest line" + " in rank" * result._model._problem.ranks
        panel.plot(x, rows["line"], "--", color="black", linewidth=1, label=label)
        own, tests = result._curves[name], result._terms.loc[name]
        curve, looks = own.test("line"), 1 + (own.coarse is not None)
        for side in (-1, 1):
            half = side * critical_value(curve.bandwidth, 1 - (1 - result.level) / looks) * curve.se
            panel.plot(x, curve.estimate + half, ":", color=GREY, linewidth=1, label="test limits")
        panel.set_title(f"{tests['shape']}: p = {tests['p_linear']:.2g} for a line")
    return plots.legend(figure)


def _intervals(table: pd.DataFrame, prefixes: Mapping[str, tuple[str, str]]) -> Figure:
    """A panel for each coefficient, since their units differ."""
    table = table.iloc[int(len(table) > 1) :].head(24)
    kinds = {name: x for name, x in prefixes.items() if f"{x[1]}lower" in table}
    figure, axes = plots.panels(len(table), columns=2, height=0.85 + 0.5 / -(-len(table) // 2))
    for (coef, row), panel in zip(table.iterrows(), axes, strict=True):
        for height, (name, (centre, prefix)) in enumerate(kinds.items()):
            color = {"posterior": BLUE, "Wald": ORANGE}.get(name, plots.GREEN)
            panel.plot(row[[f"{prefix}lower", f"{prefix}upper"]], [height] * 2, color=color)
            panel.plot(row[centre], height, "o", color=color, label=name)
        panel.axvline(0, **GUIDE)
        panel.set(title=text(coef), yticks=[], ylim=(len(kinds) - 0.3, -0.7))
    return plots.legend(figure)


def coefficients(fit: "AdditiveFit") -> Figure:
    kinds = {"posterior": ("mean", ""), "Wald": ("estimate", "wald_")}
    kinds["empirical likelihood"] = ("estimate", "el_")
    return _intervals(fit._beside(fit._classical, PROB), kinds)


def wald(result: "Corridors") -> Figure:
    kinds = {"Wald": ("estimate", ""), "empirical likelihood": ("estimate", "el_")}
    return _intervals(result.coefficients(), kinds)


def profile(result: "Corridors", coefs: Names = None) -> Figure:
    names = _chosen("coefficient", coefs or result._coefs[1:7] or None, result._coefs)
    figure, axes = plots.panels(len(names), columns=2 if len(names) == 4 else 3, height=2.6)
    distances = np.linspace(-3, 3, 41)
    for name, panel in zip(names, axes, strict=True):
        statistic = result._profile([name])
        values = statistic.estimate + distances * statistic.se
        panel.plot(
            values, [*map(statistic, values)], color=plots.GREEN, label="empirical likelihood"
        )
        panel.plot(values, distances**2, "--", color=ORANGE, linewidth=1, label="Wald")
        panel.axhline(stats.chi2.ppf(result.level, 1), label=f"{result.level:.0%} limit", **GUIDE)
        panel.set(xlabel=text(name), ylim=(0, 10))
    figure.supylabel("−2 ln R", fontsize=9)
    return plots.legend(figure)


def region(result: "Corridors", coefs: Names = None) -> Figure:
    names = _chosen("coefficient", coefs or result._coefs[:3][-2:], result._coefs)
    if len(names) != 2 or names[0] == names[1]:
        raise InputError("A region needs two different coefficients.")
    statistic, limit = result._profile(names), stats.chi2.ppf(result.level, 2)
    which = [result._coefs.index(name) for name in names]
    angles = np.linspace(0, 2 * np.pi, 49)
    root = np.linalg.cholesky(result._covariance[np.ix_(which, which)])
    rays = limit**0.5 * np.column_stack([np.cos(angles), np.sin(angles)]) @ root.T
    reach = [[statistic.reach(ray, limit)] for ray in rays]
    figure, (panel,) = plots.panels(height=4)
    edge = statistic.estimate + reach * rays
    panel.plot(*edge.T, color=plots.GREEN, label="empirical likelihood")
    panel.plot(*(statistic.estimate + rays).T, "--", color=ORANGE, linewidth=1, label="Wald")
    panel.plot(*statistic.estimate, "o", color=GREY, label="estimate")
    panel.set(title=f"{result.level:.0%} regions", xlabel=text(names[0]), ylabel=text(names[1]))
    return plots.legend(figure)


def selection(result: "Corridors") -> Figure:
    path = result.selection()
    figure, (panel,) = plots.panels(height=1.2 + 0.3 * len(path))
    steps = np.arange(len(path))
    panel.barh(steps, path["gain"], 0.6, color=np.where(path["entered"], ORANGE, GREY))
    panel.vlines(path["cost"], steps - 0.42, steps + 0.42, color="black", label="cost of entry")
    panel.set_yticks(steps, [text(name) for name in path.index])
    panel.set(xlabel="Fall in scaled deviance", ylim=(len(path) - 0.4, -0.6))
    return plots.legend(figure)


def cap(check: Validation) -> Figure:
    figure, (panel,) = plots.panels(height=4)
    rate, shares = check._events.mean(), np.linspace(0, 1, 301)
    panel.plot([0, rate, 1], [0, 1, 1], label="perfect", **GUIDE)
    for name, ranking in check._rankings.items():
        curves = ranking.curves()
        label = f"{name}: accuracy ratio {2 * curves.auc - 1:.3f}"
        panel.plot(shares, curves.caught(shares, "rows"), label=label)
    panel.plot([0, 1], [0, 1], "--", label="random", **GUIDE)
    panel.set(xlabel="Rows flagged, riskiest first", ylabel="Events caught")
    plots.in_percent(panel.xaxis, panel.yaxis)
    panel.legend(loc="lower right")
    return figure
