"""The rating's plots."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, NullFormatter

from ....datasets import options
from ....datasets.errors import InputError
from ....inference import plots
from ....inference.draws import interval
from .link import RANKS
from .machine import two_valued
from .tuning import Tuned

if TYPE_CHECKING:
    from .results import SVMRatingFit


def rating(
    draws: np.ndarray | None, steps: pd.Series, quantiles: np.ndarray, grades: Mapping[str, float]
) -> plots.Figure:
    figure, (axis,) = plots.panels(height=4.2)
    ranks, shown = steps.index.to_numpy(), steps.to_numpy()
    axis.step(ranks, shown, where="mid", color=plots.ORANGE, label="isotonic steps")
    least = max(shown.min(), 1e-5)
    if draws is not None:
        lower, upper = interval(draws)
        plots.ribbon(axis, ranks, lower, upper)
        axis.plot(ranks, draws.mean(axis=0), color=plots.BLUE, label="posterior")
        least, shown = max(min(least, lower.min()), lower.min() / 3, 1e-5), np.r_[shown, upper]
    bottom, top = 0.8 * least, min(1.3 * max(shown.max(), least), 1)
    edges = np.clip([0, *grades.values()], bottom, top)
    for name, low, high in zip(grades, edges, edges[1:], strict=False):
        if high > 1.1 * low:
            axis.axhline(high, color=plots.GREY, linewidth=0.6, linestyle=":")
            axis.text(1.01, (low * high) ** 0.5, plots.text(name), va="center", color=plots.GREY)
    axis.set(yscale="log", ylim=(bottom, top), xlim=(0, 1), ylabel="Probability of default (PD)")
    axis.set_xlabel("Rank of the score among training accounts")
    axis.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.yaxis.set_minor_formatter(NullFormatter())
    plots.in_percent(axis.xaxis, axis.yaxis)
    ticks, above = np.linspace(0.1, 0.9, 5), axis.secondary_xaxis("top")
    above.set_xticks(ticks, [f"{score:.3g}" for score in np.interp(ticks, RANKS, quantiles)])
    above.set_xlabel("Score")
    axis.grid(visible=False)
    axis.legend(loc="lower right")
    return figure


def inputs(fit: "SVMRatingFit", count: int = 12) -> plots.Figure:
    problem, design = fit.model._problem, fit.model._design
    rows = problem.judged[:: -(-len(problem.judged) // 30_000)]
    draws, y = fit._rating.draws(problem.x[rows]), problem.y[rows]
    terms = fit.chosen["inputs"][: options.integer("count", count)]
    figure, axes = plots.panels(len(terms), height=2.3 if len(terms) > 3 else 3, sharey=True)
    for axis, term in zip(axes, terms, strict=True):
        if named := term in design.levels:
            values = design.table[term].iloc[rows].astype(str)
            counts = values.value_counts()
            names = sorted(counts.index[counts >= min(20, counts.max())][:12])
            groups, at = [(values == name).to_numpy() for name in names], np.arange(len(names))
            axis.set_xticks(at, map(plots.text, names), rotation=35, ha="right")
            axis.set_xlim(-0.5, len(names) - 0.5)
        else:
            x = problem.x[rows, problem.terms[term][0]]
            bins = np.searchsorted(np.unique(np.quantile(x, np.arange(1, 10) / 10)), x)
            groups = [bins == k for k in np.unique(bins)]
            at = np.array([np.median(x[group]) for group in groups])
            axis.locator_params(axis="x", nbins=3)
        means = np.column_stack([draws[:, group].mean(axis=1) for group in groups])
        band = axis.vlines if named else axis.fill_between
        band(at, *interval(means), color=plots.BLUE, alpha=0.2, linewidth=7 * named)
        axis.plot(at, means.mean(axis=0), "_" if named else "-", color=plots.BLUE, label="mean PD")
        axis.plot(
            at, [y[group].mean() for group in groups], "o", color=plots.GREY, label="observed"
        )
        axis.set_title(plots.text(term if named else design.columns[problem.terms[term][0]]))
        plots.in_percent(axis.yaxis)
    axes[0].set_ylim(bottom=0)
    return plots.legend(figure)


def contour(fit: "SVMRatingFit", x: str | None = None, y: str | None = None) -> plots.Figure:
    problem, rating, names = fit.model._problem, fit._rating, fit.model._design.columns
    numeric = [names[j] for j in rating.columns if not two_valued(problem.x[:, [j]])[0]]
    spare = [name for name in numeric if name not in (x, y)]
    pair = [spare.pop(0) if v is None else options.choice("input", v, numeric) for v in (x, y)]
    if pair[0] == pair[1]:
        raise InputError(f"x and y are both {x!r}. Choose two different inputs.")
    training, columns = problem.x[problem.sets["score"]], [names.index(name) for name in pair]
    ranges = []
    for j in columns:
        k = rating.columns.index(j)
        ends = np.clip(training[:, j], rating.scaler.low[k], rating.scaler.high[k])
        ranges.append(np.linspace(ends.min(), ends.max(), 45))
    mesh = np.meshgrid(*ranges)
    points = np.tile(np.quantile(training, 0.5, axis=0, method="lower"), (mesh[0].size, 1))
    points[:, columns] = np.column_stack([side.ravel() for side in mesh])
    figure, (axis,) = plots.panels(height=4.4)
    filled = axis.contourf(*mesh, rating.mean(points).reshape(mesh[0].shape), 10, cmap="Blues")
    plots.in_percent(figure.colorbar(filled, label="PD").ax.yaxis)
    rows = np.random.default_rng(0).permutation(problem.judged)[:1200]
    for label, name, color, size in (
        (0, "no default", plots.GREY, 4),
        (1, "default", plots.RED, 9),
    ):
        own = problem.x[rows[problem.y[rows] == label]][:, columns]
        axis.scatter(*own.T, s=size, color=color, alpha=0.7, linewidth=0, label=name)
    axis.set(xlim=ranges[0][[0, -1]], ylim=ranges[1][[0, -1]])
    axis.set(xlabel=plots.text(pair[0]), ylabel=plots.text(pair[1]))
    return plots.legend(figure)


def grades(table: pd.DataFrame) -> plots.Figure:
    figure, (axis,) = plots.panels()
    at = np.arange(len(table))
    axis.bar(at, table["predicted"], 0.6, color=plots.BLUE, alpha=0.35, label="predicted")
    reach = [table["observed"] - table["lower"], table["upper"] - table["observed"]]
    axis.errorbar(at, table["observed"], reach, fmt="o", color=plots.GREY, lw=1, label="observed")
    axis.set_xticks(at, [f"{plots.text(name)}\n{n:,}" for name, n in table["rows"].items()])
    axis.set(xlabel="Grade, and its number of accounts", ylabel="Default rate")
    plots.in_percent(axis.yaxis)
    axis.grid(axis="x", visible=False)
    axis.legend(loc="upper left")
    return figure


def selection(path: pd.DataFrame) -> plots.Figure:
    figure, (axis,) = plots.panels(height=1.2 + 0.2 * len(path))
    at, kept = np.arange(len(path)), path["selected"].to_numpy()
    axis.plot(path["accuracy_ratio"], at, "o-", color=plots.GREY, linewidth=1, label="left out")
    axis.plot(path["accuracy_ratio"][kept], at[kept], "o-", color=plots.BLUE, label="selected")
    axis.set_yticks(at, map(plots.text, path.index))
    axis.set(ylim=(len(path) - 0.5, -0.5), xlabel="Validation accuracy ratio")
    axis.legend(loc="lower left")
    return figure


def tuning(tuned: Tuned) -> plots.Figure:
    grid = tuned.grid
    figure, (axis,) = plots.panels(height=3.9)
    mark: dict[str, Any] = {"marker": "*", "markersize": 13, "color": plots.RED, "linestyle": ""}
    if min(grid.shape) == 1:
        line = grid.squeeze()
        at = tuned.C if line.index.name == "C" else tuned.r
        axis.plot(line.index, line, "o-")
        axis.plot(at, line.iloc[np.argmin(np.abs(line.index - at))], **mark)
        axis.set(xscale="log", xlabel=line.index.name, ylabel="Validation accuracy ratio")
        return figure
    # Colour is spent on the upper part of the range, where the choice is made.
    least = np.nanquantile(grid, 0.3)
    cells = axis.imshow(grid.T, origin="lower", aspect="auto", cmap="Blues", vmin=least)
    figure.colorbar(cells, label="Validation accuracy ratio", extend="min")
    axis.plot(
        np.argmin(np.abs(grid.index - tuned.C)), np.argmin(np.abs(grid.columns - tuned.r)), **mark
    )
    axis.set_xticks(
        range(len(grid)), [f"{c:,.0f}" if c > 99 else f"{c:.2g}" for c in grid.index], rotation=35
    )
    axis.set_yticks(range(grid.shape[1]), [f"{r:.3g}" for r in grid.columns])
    axis.set(xlabel="Capacity C", ylabel="Kernel radius r")
    axis.grid(visible=False)
    return figure
