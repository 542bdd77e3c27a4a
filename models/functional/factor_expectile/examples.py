"""The stock example, and the simulator."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

from .... import datasets
from ....datasets import options
from ....datasets.errors import InputError

_STUDENT_SCALE = 0.6**0.5
"""Gives Student's t with five degrees of freedom a variance of one."""


def stocks(small: bool) -> tuple[pd.DataFrame, list[str]]:
    """Percentage log returns, with the previous day's size and fall of each as predictors.

    If `small`, five stocks in 2008, with the mean size of three over the previous ten days.
    """
    prices = datasets.load("sp500").drop(columns="SP500")
    returns = 100 * np.log(prices).diff().loc["2007":"2010"]
    if small:
        returns = returns[["BAC", "GE", "JPM", "WMT", "XOM"]]
        lagged = returns[["BAC", "GE", "XOM"]].abs().rolling(10).mean().add_suffix("_size")
        return returns.join(lagged.shift()).loc["2008"], list(lagged)
    lagged = returns.abs().add_suffix("_size").join((-returns).clip(lower=0).add_suffix("_fall"))
    return returns.join(lagged.shift()).iloc[1:], list(lagged)


class Simulated(NamedTuple):
    """y = x gamma + spread × an error of unit variance."""

    x: np.ndarray
    y: np.ndarray
    gamma: np.ndarray
    tilt: np.ndarray
    """The spread is 1 + x tilt, for each series."""
    student: bool

    def error_expectile(self, tau: float) -> float:
        def balance(level: float) -> float:
            if self.student:
                t = level / _STUDENT_SCALE
                above = _STUDENT_SCALE * ((5 + t**2) / 4 * stats.t.pdf(t, 5) - t * stats.t.sf(t, 5))
            else:
                above = stats.norm.pdf(level) - level * stats.norm.sf(level)
            return float(tau * above - (1 - tau) * (above + level))

        return float(optimize.brentq(balance, -50, 50))


def simulated(
    rng: np.random.Generator,
    shape: tuple[int, int, int],
    values: Sequence[float],
    *,
    correlation: float,
    aligned: bool,
    autocorrelation: float,
    heteroscedasticity: float,
    noise: str,
) -> Simulated:
    n, m, p = shape
    sizes = np.array([options.number("singular_values", d, 0) for d in values])
    if len(sizes) > min(m, p):
        raise InputError(f"{len(sizes)} singular values need m and p of at least {len(sizes)}.")
    shared = options.number("correlation", correlation, 0, 0.99, closed=True)
    phi = options.number("autocorrelation", autocorrelation, -1, 1)
    tilt = options.number("heteroscedasticity", heteroscedasticity, 0, 1, closed=True)

    def persistent(columns: np.ndarray, phi: float) -> np.ndarray:
        for i in range(1, len(columns)):
            columns[i] = phi * columns[i - 1] + np.sqrt(1 - phi**2) * columns[i]
        return columns

    x = persistent(persistent(rng.standard_normal((p, n)), 0.5).T, phi)
    directions, _, loadings = np.linalg.svd(rng.standard_normal((p, m)), full_matrices=False)
    if options.flag("aligned", aligned):
        loadings = np.linalg.qr(np.vstack([rng.uniform(0.5, 1.5, m), loadings[1:]]).T)[0].T
    gamma = directions[:, : len(sizes)] * sizes @ loadings[: len(sizes)]
    errors = np.sqrt(1 - shared) * rng.standard_normal((n, m))
    errors = persistent(errors + np.sqrt(shared) * rng.standard_normal((n, 1)), phi)
    if student := options.choice("noise", noise, ("normal", "student")) == "student":
        errors *= _STUDENT_SCALE * np.sqrt(5 / rng.chisquare(5, (n, 1)))
    slopes = np.zeros(p)
    if tilt:  # A skewed predictor that stays above −1, as a lagged absolute return does.
        x[:, 0], slopes[0] = -stats.norm.logsf(x[:, 0]) - 1, tilt
    y = x @ gamma + (1 + x @ slopes)[:, None] * errors
    return Simulated(x, y, gamma, slopes, student)
