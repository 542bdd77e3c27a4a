"""Closed forms: Vasicek's granular limit, Basel's formula, and the loss given a factor."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from ....datasets import options
from .law import Draws, Law

BASEL_LEVEL = 0.999
BASEL_PD_FLOOR = 0.0005
_ONLY = np.zeros(1, dtype=int)


def conditional_pd(pd: np.ndarray, alpha: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
    """Equation 8."""
    return special.ndtr((special.ndtri(pd) - alpha * factor) / np.sqrt(1 - alpha**2))


def vasicek(law: Law, level: float) -> float:
    """The VaR of an infinitely granular book with one Gaussian factor, at the posterior mean.

    The formula needs a loss that moves one way with the factor, so it is NaN for mixed signs.
    """
    law = law.plug_in()
    alpha, pd = law.draws.alpha[0, 0, law.unit[law.member]], law.pd(_ONLY)[0]
    if alpha.min() < 0 < alpha.max():
        return np.nan
    if law.random_recovery:
        pd = pd * law.portfolio.mean_severity[law.member]
    return float(law.by_class(law.amount) @ conditional_pd(pd, abs(alpha), -special.ndtri(level)))


def basel(law: Law) -> pd.DataFrame:
    """The internal-ratings formula for corporate exposures, by obligor."""
    book = law.portfolio
    annual = np.maximum(law.plug_in().annual_pd(_ONLY)[0, law.class_of], BASEL_PD_FLOOR)
    k = np.expm1(-50 * annual) / np.expm1(-50)
    rho, b = 0.12 * k + 0.24 * (1 - k), (0.11852 - 0.05478 * np.log(annual)) ** 2
    unexpected = conditional_pd(annual, np.sqrt(rho), -special.ndtri(BASEL_LEVEL)) - annual
    for_maturity = (1 + (np.clip(book.maturity, 1, 5) - 2.5) * b) / (1 - 1.5 * b)
    rate = (1 - book.recovery) * unexpected * for_maturity
    columns = {"pd": annual, "rho": rho, "risk_weight": 12.5 * rate}
    return pd.DataFrame(columns | {"capital": rate * book.exposure}, index=book.labels)


def state_probabilities(draws: Draws, market: np.ndarray, which: np.ndarray) -> np.ndarray:
    """π(Z) of equation 13, shaped (draw, value, state)."""
    if draws.market is None:
        return np.ones((len(which), len(market), 1))
    mu, sigma = draws.market[which, :, None].swapaxes(0, 1)
    log_density = -(((market[:, None] - mu) / sigma) ** 2) / 2 - np.log(sigma)
    return special.softmax(np.log(draws.weight[which, None]) + log_density, axis=-1)


def given_factor(law: Law, factor: float | Mapping[str, float], draws: np.ndarray) -> np.ndarray:
    """The mean loss, and the mean exposure that defaults, shaped (2, draw).

    A number is the value of every sector's factor, or with regimes that of the market. A mapping
    fixes some sectors, and the others follow them through their correlation.
    """
    factors = law.factors
    if isinstance(factor, Mapping):
        names = [options.choice("sector", str(name), factors.names) for name in factor]
        values = [options.number(f"The factor of {name!r}", x) for name, x in factor.items()]
        fixed = factors.root[[factors.names.index(name) for name in names]]
        regression = factors.root @ np.linalg.pinv(fixed, 1e-7)
        mean, left = regression @ values, ((factors.root - regression @ fixed) ** 2).sum(axis=1)
    else:
        mean, left = np.full(len(factors.root), factor), np.zeros(len(factors.root))
    nodes = np.zeros(1) if factors.nu is None else np.linspace(-8, 5, 53)
    scales = list(zip(factors.scale(nodes), special.softmax(-(nodes**2) / 2), strict=True))
    weights = law.by_class(law.amount), law.by_class(law.portfolio.exposure)
    parts = []
    for which in np.array_split(draws, min(len(draws), 1 + len(draws) * len(law.member) // 10**6)):
        a, a_bar, b = law.parameters(which)
        y, chance = mean[law.sector], state_probabilities(law.draws, mean[:1], which)[:, 0]
        if law.draws.market is not None:
            mu, sigma = law.draws.market[which, :, :, None].swapaxes(0, 1)
            y = (y - mu) / sigma
        spread = np.sqrt(1 + b**2 * left[law.sector])
        totals = [
            sum(share * special.ndtr((x * w - b * y) / spread) for w, share in scales) @ weight
            for x, weight in zip((a_bar, a), weights, strict=True)
        ]
        parts.append((np.array(totals) * chance).sum(axis=-1))
    return np.concatenate(parts, axis=1)
