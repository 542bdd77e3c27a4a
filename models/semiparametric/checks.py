"""The spline models' shared checks: separation, overdispersion and grouped residuals."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import stats

from ...datasets.errors import listing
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


def overdispersion(ratio: float, variance: np.ndarray, family: str) -> Iterator[Finding]:
    """Judge Pearson's `ratio`, for counts to which their family gives this `variance`."""
    # A squared Pearson residual has a variance of about 2 + 1 / variance.
    noise = np.mean(2 + 1 / np.maximum(variance, 0.01)) / len(variance)
    if ratio > max(1.2, 1 + 3 * np.sqrt(noise)):
        message = (
            f"Counts vary {ratio:.3g} times as much as the {family} family allows, so the evidence "
            "is overstated and intervals are short."
        )
        remedy = "Refit with quasi=True."
        yield Finding("fail" if ratio > 1.5 else "caution", "overdispersion", message, remedy)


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
