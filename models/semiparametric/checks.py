"""Checks that the spline models share: separated levels, and residuals summed in groups."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter
from scipy import stats

from ...datasets.errors import listing
from ...inference import plots
from ...inference.diagnostics import Finding
from ..formula import Design

GROUPS = 20


def separated_levels(design: Design, y: np.ndarray, family: str) -> Iterator[Finding]:
    """A caution for each categorical or two-valued predictor with a level whose `y` is extreme."""
    for name in design.predictors if family != "gaussian" else ():
        if name in design.levels or design.table[name].nunique() == 2:
            means = pd.Series(y).groupby(design.table[name].to_numpy()).mean()
            if (pure := means[(means == 0) | ((means == 1) & (family == "binomial"))]).size:
                message = (
                    f"The response never varies where {name!r} is {listing(pure.index)} "
                    "(separation), so only the prior bounds that effect."
                )
                remedy = "Merge such a level with another, or drop its rows."
                yield Finding("caution", "separation", message, remedy)


def residual_groups(
    residual: np.ndarray, variance: np.ndarray, along: Mapping[str, np.ndarray], *, dispersed: bool
) -> dict[str, pd.DataFrame]:
    """Residuals summed in groups of equal size along each variable, as z-scores.

    Without a dispersion, a group has `enough` events to be judged if its variance is at least 3.
    """
    rows, tables = pd.DataFrame({"sum": residual, "variance": variance, "n": 1}), {}
    for name, values in along.items():
        ranks = (stats.rankdata(values) - 0.5) / len(values)
        groups = rows.assign(rank=ranks).groupby((ranks * GROUPS).astype(int)).sum()
        z, enough = groups["sum"] / np.sqrt(groups["variance"]), groups["variance"] >= 3
        columns = {"rank": groups["rank"] / groups["n"], "z": z, "enough": enough | dispersed}
        tables[name] = pd.DataFrame(columns)
    return tables


def residual_plot(find: Callable[[], Mapping[str, pd.DataFrame]]) -> plots.Plot:
    def draw() -> plots.Figure:
        groups = find()
        figure, axes = plots.panels(len(groups), height=2.1, sharey=True)
        for (name, table), panel in zip(groups.items(), axes, strict=True):
            panel.axhspan(-1.96, 1.96, color=plots.GREY, alpha=0.12, linewidth=0)
            panel.plot(table["rank"], table["z"], "o", color=plots.BLUE)
            panel.set(xlabel=f"Percentile of {plots.text(name)}", xlim=(0, 1))
            panel.xaxis.set_major_formatter(PercentFormatter(1))
        figure.supylabel("Standardised residual", fontsize=9)
        return figure

    caption = (
        "In-sample residuals, summed in groups and standardised. About one in twenty should fall "
        "outside the shading, with no pattern."
    )
    return plots.Plot(draw, caption, check=True)
