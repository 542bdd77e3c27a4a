"""Data with known answers: a panel of returns, and the paper's three regressions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...base import Truth

LINKS: dict[str, Callable[[np.ndarray, Any], np.ndarray]] = {
    "model1": lambda z, e: 5 * np.cos(0.01 * z) + np.exp(-0.01 * z**2) + e,
    "model2": lambda z, e: 10 * np.sin(np.pi * (0.3 * z - 3)) + e,
    "model3": lambda z, e: 10 * np.sin(0.1 * z) + np.sqrt(np.abs(np.sin(0.5 * z) + e)),
}


def _loadings(weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """As a fit reports them: on standardised columns, and of unit length."""
    beta = weights * x.std(axis=0)
    return np.asarray(beta / np.linalg.norm(beta))


def regression(
    rng: np.random.Generator, design: str, n: int, p: int, active: int, noise: float
) -> tuple[pd.DataFrame, Truth]:
    x, weights = rng.normal(np.arange(1, p + 1) / 2, size=(n, p)), np.arange(p) < active
    link, z = LINKS[design], x @ weights / np.sqrt(active)
    rising = np.sign(np.mean(link(z + 1e-3, 0) - link(z - 1e-3, 0)))
    table = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(p)])
    table["y"] = link(z, noise * rng.standard_normal(n))
    return table, {"beta": rising * _loadings(weights, x) + 0.0}


def panel(
    rng: np.random.Generator, n: int, p: int, active: int, noise: float, tau: float, spread: float
) -> tuple[pd.DataFrame, pd.DataFrame, Truth]:
    """Firms that share a factor and follow a state. The target bends down with the first few."""
    state = rng.standard_normal(n + 1)
    for t in range(n):
        state[t + 1] = 0.8 * state[t] + 0.6 * state[t + 1]
    before = np.r_[0, state[:-1]][:, None]
    x = 0.2 * before + (rng.standard_normal((n + 1, 1)) + rng.standard_normal((n + 1, p))) / 2**0.5
    weights = (np.arange(p) < active) / np.sqrt(active * (active + 1) / 2)

    def target(u: Any, error: Any) -> Any:
        return u - 0.1 * u**2 + noise * np.exp(-spread * u) * error

    dates, names = pd.bdate_range("2020-01-01", periods=n + 1), [f"firm{j + 1}" for j in range(p)]
    returns = pd.DataFrame(x, dates, names)
    returns.insert(0, "target", target(x @ weights, rng.standard_normal(n + 1)))
    z, centre = special.ndtri(tau), 0.2 * state[-1]
    stress, calm = (target(weights.sum() * value, z) for value in (centre + z, centre))
    truth = {
        "covar": stress / 100,
        "delta_covar": (stress - calm) / 100,
        "var": np.r_[np.nan, np.full(p, centre + z)] / 100,
        "beta": np.r_[_loadings(weights, x[1:]), 0],
    }
    return returns / 100, pd.DataFrame({"state": state}, dates), truth
