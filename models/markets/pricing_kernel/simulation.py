"""Markets whose two densities are known: mixtures of lognormals."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import optimize, stats

from ..black import black_price

_TICK = 0.05
_JUMP, _JUMP_SD, _JUMPS_A_DAY, _DAILY_SD, _DRIFT = -0.02, 0.04, 0.015, 0.007, 0.0003


class Mixture(NamedTuple):
    """Lognormals with these shares, means and log standard deviations, moved up by `shift`."""

    shares: np.ndarray
    means: np.ndarray
    spreads: np.ndarray
    shift: float = 0.0

    @classmethod
    def with_jumps(cls, mean: float, days: int, sd: float, rate: float, jump: float) -> Self:
        """Merton's law: daily log returns are normal, but for normal jumps at a Poisson rate."""
        counts = np.arange(int(stats.poisson.isf(1e-12, rate * days)) + 1)
        shares = stats.poisson.pmf(counts, rate * days)
        means = np.exp(counts * (jump + _JUMP_SD**2 / 2))
        spreads = np.sqrt(days * sd**2 + counts * _JUMP_SD**2)
        return cls(shares, mean * means / (shares @ means), spreads)

    def calls(self, strikes: np.ndarray) -> np.ndarray:
        strikes = np.maximum(strikes - self.shift, 1e-300)[:, None]
        return np.asarray(black_price(self.means, strikes, self.spreads) @ self.shares)

    def density(self, x: Any) -> np.ndarray:
        return np.asarray(self._parts.pdf(np.asarray(x)[..., None]) @ self.shares)

    def below(self, x: Any) -> np.ndarray:
        return np.asarray(self._parts.cdf(np.asarray(x)[..., None]) @ self.shares)

    def quantile(self, tau: float) -> float:
        return float(optimize.brentq(lambda x: self.below(x) - tau, 0, 100 * self.means.max()))

    def moments(self) -> dict[str, float]:
        power = np.arange(1, 5)[:, None]
        raw = self.means**power * np.exp(power * (power - 1) * self.spreads**2 / 2)
        mean, two, three, four = raw @ self.shares
        variance = two - mean**2
        return {
            "mean": mean + self.shift,
            "sd": variance**0.5,
            "skewness": (three - 3 * mean * two + 2 * mean**3) / variance**1.5,
            "kurtosis": (four - 4 * mean * three + 6 * mean**2 * two - 3 * mean**4) / variance**2,
        }

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        part = rng.choice(len(self.shares), size, p=self.shares)
        spread = self.spreads[part]
        return np.asarray(self.shift + self.means[part] * rng.lognormal(-(spread**2) / 2, spread))

    @property
    def _parts(self) -> Any:
        return stats.lognorm(self.spreads, self.shift, self.means * np.exp(-(self.spreads**2) / 2))


def make_quotes(
    q: Mixture, strikes: np.ndarray, spot: float, discount: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Bids and asks on a tick, around mids whose noise is a third of the half-spread."""
    calls = discount * q.calls(strikes)
    puts = calls - discount * (q.shares @ q.means - strikes)
    table = {"strike": strikes}
    for kind, price in (("call", calls), ("put", puts)):
        half = np.minimum(0.05 + 0.22 * np.sqrt(np.maximum(price, 0)), 2.5)
        mid = price + half * rng.normal(0, 1 / 3, len(price))
        for end, value in (("bid", mid - half), ("ask", mid + half)):
            table[f"{kind}_{end}"] = np.maximum(_TICK * np.round(value / _TICK), 0).round(2)
    return pd.DataFrame({**table, "spot": spot})


def market(
    rng: np.random.Generator, n: int, strikes: int, horizon: int
) -> tuple[dict[str, Any], Mixture, Mixture]:
    """An index whose options price its jumps as three times as deep as they are."""
    spot, discount, days = 1500.0, np.exp(-0.02 * horizon / 252), n + horizon
    jumps = rng.poisson(_JUMPS_A_DAY, days)
    returns = rng.normal(jumps * _JUMP, np.sqrt(_DAILY_SD**2 + jumps * _JUMP_SD**2))
    returns += _DRIFT - _DAILY_SD**2 / 2 - _JUMPS_A_DAY * np.expm1(_JUMP + _JUMP_SD**2 / 2)
    closes = pd.DataFrame({"close": spot * np.exp(returns.cumsum() - returns.sum())})
    p = Mixture.with_jumps(spot * np.exp(_DRIFT * horizon), horizon, _DAILY_SD, _JUMPS_A_DAY, _JUMP)
    q = Mixture.with_jumps(spot / discount, horizon, _DAILY_SD, _JUMPS_A_DAY, 3 * _JUMP)
    listed = np.linspace(q.quantile(0.002), q.quantile(0.995), strikes).round()
    quotes = make_quotes(q, listed, spot, discount, rng)
    return {"quotes": quotes, "prices": closes, "horizon": horizon, "window": n}, q, p


def paper(
    rng: np.random.Generator, n: int, strikes: int, beta: float
) -> tuple[dict[str, Any], Mixture, Mixture]:
    """The paper's design (4.5): noisy calls on two lognormals, and a history shifted by 0.5."""
    q = Mixture(np.array([1 - beta, beta]), np.array([2, 7]) * np.exp(0.125), np.full(2, 0.5))
    p, listed = q._replace(shift=0.5), np.linspace(0, 16, strikes)
    arguments = {
        "quotes": {"strike": listed, "call": q.calls(listed) + rng.normal(0, 0.05, strikes)},
        "prices": {"close": p.draw(rng, n)},
        "spot": float(q.shares @ q.means),
    }
    return {**arguments, "history": "terminal", "invalid": "keep"}, q, p


def example_quotes(spot: float, strikes: np.ndarray) -> pd.DataFrame:
    """Two-month quotes with an index's usual skew."""
    shares, means = np.array([0.66, 0.28, 0.06]), np.array([1.025, 0.965, 0.87])
    q = Mixture(shares, 0.997 * spot * means / (shares @ means), np.array([0.032, 0.05, 0.09]))
    return make_quotes(q, strikes, spot, 0.9995, np.random.default_rng(0))
