"""The paper's choice of size: regress the base index's gap on the assets that could be added."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermeval

from ....inference.garch import garch_filter
from .market import Window
from .rules import FEWEST_DAYS, Rules

CRITERIA = ("AIC", "GC", "GFC", "SH", "Cp", "FPE")


class Variant(NamedTuple):
    """The readings of the paper that `MarketIndex.classical` offers."""

    absorb: bool = False
    bandwidth: str = "paper"
    cp_variance: str = "largest"


def choose(scores: np.ndarray, optimum: str) -> np.ndarray:
    """The position of the first local, or the global, minimum along the last axis."""
    if optimum == "global":
        return scores.argmin(axis=-1)
    return (np.diff(scores, axis=-1, append=np.inf) >= 0).argmax(axis=-1)


def select(window: Window, rules: Rules, variant: Variant) -> tuple[pd.DataFrame, dict[str, int]]:
    """Each candidate's scores against the first, and the size that each criterion chooses."""
    scores = score(window, rules.min_size, rules.size_step, variant)
    if scores.isna().any(axis=None):
        return scores, dict.fromkeys(CRITERIA, rules.min_size)
    if not variant.absorb:
        best = scores.index[choose(scores.to_numpy().T, rules.optimum)]
        return scores, dict(zip(CRITERIA, best.tolist(), strict=True))
    sizes: dict[str, int] = {}
    going, k = list(CRITERIA), rules.min_size
    while going:
        sizes |= dict.fromkeys(going, k)
        pair = score(window, k, rules.size_step, variant, most=2)
        going = [name for name in going if pair[name].iloc[-1] < pair[name].iloc[0]]
        k += rules.size_step
    return scores, sizes


def score(
    window: Window, base: int, step: int, variant: Variant, most: int | None = None
) -> pd.DataFrame:
    """Every criterion at each size with fewer coefficients than days. No gap has no scores."""
    gap, days = window.gap(base), window.rows.size
    if not gap.any():
        return pd.DataFrame(np.nan, pd.Index([base], name="k"), list(CRITERIA))
    nested = nested_residuals(gap, window.returns[:, base : base + days - 1])
    p = np.arange(0, len(nested), step)[:most]
    residuals = nested[p]
    rss = np.sum(residuals**2, axis=1)
    if variant.cp_variance == "garch":
        variance = np.array([_garch_variance(row) for row in residuals])
    else:
        largest = np.flatnonzero(2 * p <= days)[-1]
        variance = rss[largest] / (days - p[largest])
    width = plug_in_bandwidth(gap) / (np.sqrt(5) if variant.bandwidth == "corrected" else 1)
    columns = {
        "AIC": [-2 * np.log(density(row, gap, width)).sum() for row in residuals] + 2 * p,
        "GC": rss / days / (1 - p / days) ** 2,
        "GFC": rss / days * (1 + p / days) ** 2,
        "SH": rss * (days + 2 * p) / days**2,
        "Cp": rss / np.maximum(variance, 1e-12 * np.mean(gap**2)) - days + 2 * p,
        "FPE": rss * (days + p) / ((days - p) * days),
    }
    return pd.DataFrame(columns, pd.Index(base + p, name="k"))


def nested_residuals(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Row p holds the least-squares residuals on the first p columns, which may be collinear."""
    basis, residuals = np.zeros(x.T.shape), [y]
    for j, column in enumerate(x.T):
        rest = column - basis.T @ (basis @ column)
        rest -= basis.T @ (basis @ rest)
        if (length := np.linalg.norm(rest)) > 1e-9 * np.linalg.norm(column):
            basis[j] = rest / length
        residuals.append(residuals[-1] - basis[j] * (basis[j] @ residuals[-1]))
    return np.array(residuals)


def plug_in_bandwidth(x: np.ndarray) -> float:
    """Sheather and Jones's two-stage rule, for the Epanechnikov kernel on [−1, 1]."""
    lower, upper = np.quantile(x, [0.25, 0.75])
    spreads = [spread for spread in (x.std(ddof=1), (upper - lower) / 1.349) if spread > 0]
    scale, n = min(spreads, default=abs(x[0])), x.size
    apart = (x[:, None] - x) / scale

    def roughness(order: int, pilot: float) -> float:
        u = apart / pilot
        derivative = hermeval(u, [0] * order + [1]) * np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)
        return float(derivative.mean() / pilot ** (order + 1))

    sixth = roughness(6, (2**5.5 / (7 * n)) ** (1 / 9))
    fourth = roughness(4, (-3 * np.sqrt(2 / np.pi) / (sixth * n)) ** (1 / 7))
    return float(scale * (15 / (fourth * n)) ** (1 / 5))


def density(at: np.ndarray, sample: np.ndarray, width: float) -> np.ndarray:
    """A kernel estimate with the unit-variance Epanechnikov kernel, never quite zero."""
    u = (at[:, None] - sample) / width
    return np.maximum(3 / (4 * np.sqrt(5)) * (1 - u**2 / 5), 1e-20).mean(axis=1) / width


def _garch_variance(residuals: np.ndarray) -> float:
    if not np.ptp(residuals):
        return 0.0
    return float(
        np.nanmean(garch_filter(pd.DataFrame(residuals), fewest=FEWEST_DAYS).volatility ** 2)
    )
