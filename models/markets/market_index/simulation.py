"""A synthetic market with entries, exits and gaps, whose true tracking errors are known."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .market import Market

_MARKET_SD = 0.02


class Simulated(NamedTuple):
    tables: dict[str, pd.DataFrame]
    loading: np.ndarray
    own_sd: np.ndarray
    exit: np.ndarray
    """Each asset's first row without a price, for good."""

    def tracking_error(self, market: Market) -> np.ndarray:
        """Reviews by sizes: the root of the gap's mean conditional variance, to first order."""
        errors = []
        for number in market.calendar.windows:
            variances = []
            for basket, days in market.stretches(number):
                held, values = basket.assets, basket.values(market.panel.carried[days][:-1])
                alive = np.arange(days.start + 1, days.stop)[:, None] < self.exit[held]
                whole = values / values.sum(axis=1, keepdims=True)
                by_size = []
                for k in market.grid:
                    part = values * (np.arange(held.size) < k)
                    active = alive * (whole - part / part.sum(axis=1, keepdims=True))
                    common = _MARKET_SD * active @ self.loading[held]
                    by_size.append(common**2 + active**2 @ self.own_sd[held] ** 2)
                variances.append(np.column_stack(by_size))
            errors.append(np.sqrt(np.vstack(variances).mean(axis=0)))
        return np.array(errors)


def simulate_market(
    rng: np.random.Generator, assets: int, months: int, nu: float, shared: bool
) -> Simulated:
    """One factor and Student t shocks, whose size is `shared` by all assets on a day or not.

    Capitalisations start on a power law. A fifth of the assets list late and a tenth vanish, and
    one price in 2,000 is blank.
    """
    first = pd.Timestamp("2015-01-01")
    dates = pd.date_range(first, first + pd.offsets.MonthEnd(months), name="date")
    days, rank = len(dates), np.arange(1, assets + 1)
    loading = rng.uniform(0.7, 1.3, assets)
    own_sd = (0.012 + 0.018 * rank / (rank + 10)) * rng.uniform(0.8, 1.25, assets)

    def bursts(count: int) -> np.ndarray:
        return np.sqrt((nu - 2) / rng.chisquare(nu, (days, count)))

    common = bursts(1)
    price = own_sd * rng.standard_normal((days, assets)) * (common if shared else bursts(assets))
    price += _MARKET_SD * rng.standard_normal((days, 1)) * common * loading
    price = np.exp(price.cumsum(axis=0, out=price), out=price)
    rows = np.arange(days)[:, None]
    cap = 1e11 * rank**-1.8 * price * np.exp(rows * rng.uniform(0, 2e-4, assets))
    price *= rng.lognormal(2, 1.5, assets)
    volume = cap * rng.lognormal(-4, 0.6, assets) * rng.lognormal(0, 0.3, (days, assets))
    fate = np.where(rank > 3, rng.random(assets), 0.5)
    entry = np.where(fate < 0.2, rng.integers(days, size=assets), 0)
    exit = np.where(fate > 0.9, rng.integers(1, days, size=assets), days)
    blank = (rng.random((days, assets)) < 5e-4) & (rank > 3)
    blank |= (rows < entry) | (rows >= exit)
    names = [f"synth{i:0{len(str(assets))}}" for i in rank]
    tables = {}
    for field, values in (("prices", price), ("market_cap", cap), ("volume", volume)):
        values[blank] = np.nan
        tables[field] = pd.DataFrame(values, dates, names, copy=False)
    return Simulated(tables, loading, own_sd, exit)
