"""The paper's change test and two trend tests, on one level's curves: an array of (year, point).

Integrals are means over the points, and covariances divide by the number of years.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ....datasets.errors import InputError
from ....inference.components import Components, curve_components

TESTS = {"p_change": "change", "p_monte_carlo": "Monte Carlo trend", "p_chi2": "chi-square trend"}


def bridge_tail(x: float, count: int) -> float:
    """P(K > x), where K is the sum of `count` integrated squared Brownian bridges.

    Imhof's inversion of Σₖ χ²/(kπ)², whose product over k is sinh(w)/w with w² = iu. The midpoint
    rule is exact but for the mass that lies beyond 4π/step. Rounding hides tails under 1e-10.
    """
    step = 4 * np.pi / (x + count + 10)
    u = np.arange(step / 2, 100 + 16_000 / count**2, step)
    w = np.sqrt(1j * u)
    product = w + np.log1p(-np.exp(-2 * w)) - np.log(2 * w)
    wave = np.exp(-count / 2 * product.conj() - 0.5j * x * u).imag
    return float(np.clip(0.5 + step / np.pi * (wave / u).sum(), 1e-10, 1))


class Reduced(NamedTuple):
    """Centred curves, by their leading components."""

    components: Components
    scores: np.ndarray

    @property
    def variances(self) -> np.ndarray:
        return self.components.variances[: self.scores.shape[1]]


def reduce(centred: np.ndarray, variance: float) -> Reduced:
    components = curve_components(centred)
    return Reduced(components, components.scores(centred, components.count(variance)))


class Line(NamedTuple):
    """Least squares on the year, point by point."""

    mean: np.ndarray
    slope: np.ndarray
    residuals: np.ndarray
    spread: float
    """Σ(n − n̄)²."""

    @property
    def noise(self) -> np.ndarray:
        return np.sqrt((self.residuals**2).sum(axis=0) / (len(self.residuals) - 2))


def fit_line(curves: np.ndarray, years: np.ndarray) -> Line:
    x, mean = years - years.mean(), curves.mean(axis=0)
    slope = x @ (curves - mean) / (x @ x)
    return Line(mean, slope, curves - mean - np.multiply.outer(x, slope), float(x @ x))


def refuse_noiseless(curves: np.ndarray, years: np.ndarray, tau: float) -> None:
    if fit_line(curves, years).noise.max() <= 1e-9 * np.abs(curves).max():
        raise InputError(
            f"The curves at tau={tau:g} do not vary about a straight line in the year, so there "
            "is no noise to test against. Pass observed values, not fitted ones."
        )


def split_norms(curves: np.ndarray) -> np.ndarray:
    """∫Pₖ² for k = 1, …, N − 1, where Pₖ is the sum of the first k centred curves."""
    return np.asarray(((curves - curves.mean(axis=0)).cumsum(axis=0)[:-1] ** 2).mean(axis=1))


def lag_one(scores: np.ndarray, years: np.ndarray) -> np.ndarray:
    """The autocorrelation of centred scores, over years that follow each other."""
    products = (scores[1:] * scores[:-1])[np.diff(years) == 1]
    return np.asarray(products.sum(axis=0) / (scores**2).sum(axis=0))


def null_squares(years: int, simulations: int, seed: int) -> np.ndarray:
    """The Z² of the Monte Carlo test, which serve every level."""
    return np.random.default_rng(seed).standard_normal((years, simulations)) ** 2


def run_tests(
    curves: np.ndarray, years: np.ndarray, variance: float, squares: np.ndarray
) -> dict[str, float]:
    n, line = len(years), fit_line(curves, years)
    total, noise = reduce(curves - line.mean, variance), reduce(line.residuals, variance)
    d, q = total.scores.shape[1], noise.scores.shape[1]
    change = (total.scores.cumsum(axis=0) ** 2 / total.variances).sum() / n**2
    spread = n**3 / 12 if np.ptp(years) == n - 1 else line.spread
    size, all_variances = np.mean(line.slope**2), noise.components.variances
    exceeding = (all_variances @ squares[: len(all_variances)] > spread * size).sum()
    chi2 = spread * (noise.components.scores(line.slope, q) ** 2 / noise.variances).sum()
    return {
        "d": d,
        "S": change,
        "p_change": bridge_tail(change, d),
        "change_year": years[split_norms(curves).argmax() + 1],
        "slope_norm": np.sqrt(size),
        "Lambda": spread * size,
        "p_monte_carlo": (exceeding + 1) / (squares.shape[1] + 1),
        "q": q,
        "T": chi2,
        "p_chi2": special.chdtrc(q, chi2),
    }


def holm(p: np.ndarray) -> np.ndarray:
    order = np.argsort(p)
    stepped = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.asarray(np.minimum(stepped, 1)[np.argsort(order)])


def level_table(
    curves: np.ndarray, taus: list[float], years: np.ndarray, variance: float, squares: np.ndarray
) -> pd.DataFrame:
    """The tests at every level, with Holm's correction for their number."""
    rows = [run_tests(level, years, variance, squares) for level in curves]
    table = pd.DataFrame(rows, index=pd.Index(taus, name="tau"))
    return table.assign(**{f"{name}_holm": holm(table[name].to_numpy()) for name in TESTS})
