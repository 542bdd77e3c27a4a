"""From option quotes to implied volatilities (2.7), smiles and model-free variances (2.6)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..black import black_price
from .american import Contracts, implied_volatility

STALE = 5
"""A price that has stood for this many days running is stale."""
_YEAR = np.timedelta64(365, "D")


class Screen:
    """Gives each row the first reason for which it is dropped."""

    def __init__(self, rows: int) -> None:
        self._codes = np.full(rows, -1, dtype=np.int8)
        self._reasons: list[str] = []

    def drop(self, reason: str, where: np.ndarray | pd.Series) -> None:
        self._codes[self.kept & np.asarray(where)] = len(self._reasons)
        self._reasons.append(reason)

    @property
    def kept(self) -> np.ndarray:
        return np.asarray(self._codes < 0)

    @property
    def reasons(self) -> pd.Categorical:
        return pd.Categorical.from_codes(self._codes, self._reasons)


def contracts(
    quotes: pd.DataFrame, rates: pd.DataFrame, yields: np.ndarray, cash: pd.DataFrame
) -> Contracts:
    """Attach rates, dividends and forwards to `date, asset, expiry, strike, spot` and `type`."""
    date, expiry, asset = (quotes[name].to_numpy() for name in ("date", "expiry", "asset"))
    maturity, rate = (expiry - date) / _YEAR, np.empty(len(quotes))
    curves = [curve for _, curve in rates.groupby("date")]
    latest = np.searchsorted(rates["date"].unique().to_numpy(), date, side="right") - 1
    for number, rows in pd.Series(latest).groupby(latest).indices.items():
        rate[rows] = np.interp(maturity[rows], curves[number]["maturity"], curves[number]["rate"])

    def key(asset: np.ndarray, date: np.ndarray) -> np.ndarray:
        return np.asarray(asset * 1e6 + date.astype("datetime64[D]").astype(float))

    ex = key(cash["asset"].to_numpy(), cash["date"].to_numpy())
    first, last = (np.searchsorted(ex, key(asset, day), side="right") for day in (date, expiry))
    due = first[:, None] + np.arange((last - first).max(initial=0))
    amounts = np.where(due < last[:, None], cash["amount"].to_numpy().take(due, mode="clip"), 0.0)
    waits = (ex.take(due, mode="clip") - key(asset, date)[:, None]) / 365 * (amounts > 0)
    escrowed = quotes["spot"].to_numpy() - (amounts * np.exp(-rate[:, None] * waits)).sum(axis=1)
    forward = escrowed * np.exp((rate - yields[asset]) * maturity)
    strike = quotes["strike"].to_numpy()
    call = quotes["type"].to_numpy() if "type" in quotes else strike >= forward
    return Contracts(strike, call, forward, maturity, rate, yields[asset], waits, amounts)


def volatilities(
    quotes: pd.DataFrame, options: Contracts, american: bool, shortest: float, max_iv: float
) -> pd.DataFrame:
    """Each quote's moneyness, maturity and volatility, or the reason why it was `dropped`."""
    screen, forward = Screen(len(quotes)), np.where(options.forward > 0, options.forward, np.nan)
    moneyness = options.strike / forward
    screen.drop("not in the basket", quotes["asset"] < 0)
    screen.drop("no close that day", ~(quotes["spot"] > 0) | (quotes["day"] < 0))
    screen.drop("dividends above the spot", np.isnan(forward))
    screen.drop("too near expiry", options.maturity < shortest)
    screen.drop("in the money", options.call != (moneyness >= 1))
    spread = {"bid", "ask"} <= set(quotes)
    source = "iv" if "iv" in quotes else "price"
    value = (quotes[source] if source in quotes else (quotes["bid"] + quotes["ask"]) / 2).to_numpy()
    screen.drop("missing", np.isnan(value))
    if spread:
        screen.drop("crossed", quotes["bid"] > quotes["ask"])
    screen.drop("zero or negative", (value <= 0) | (quotes["bid"] <= 0 if spread else False))
    iv = value
    if source == "price":
        screen.drop("stale", _stale(quotes, value))
        iv, rows = np.full(len(quotes), np.nan), screen.kept
        members = american & (quotes["asset"].to_numpy()[rows] > 0)
        iv[rows] = implied_volatility(options.take(rows), value[rows], members)
        screen.drop("outside the arbitrage bounds", np.isnan(iv))
    screen.drop("above max_iv", iv > max_iv)
    columns = {"moneyness": moneyness, "maturity": options.maturity}
    columns |= {"iv": np.where(screen.kept, iv, np.nan), "dropped": screen.reasons}
    return pd.DataFrame(columns, index=quotes.index)


def _stale(quotes: pd.DataFrame, price: np.ndarray) -> np.ndarray:
    contract = [quotes[name].to_numpy() for name in ("asset", "expiry", "strike", "type")]
    order = np.lexsort([quotes["date"].to_numpy(), *contract])
    same = np.all([x[order][1:] == x[order][:-1] for x in (*contract, price)], axis=0)
    rows, stale = np.arange(len(price)), np.empty(len(price), dtype=bool)
    stale[order] = rows - np.maximum.accumulate(rows * np.r_[True, ~same]) >= STALE - 1
    return stale


@dataclass(frozen=True, eq=False)
class Smiles:
    """Curves through points that are sorted by curve, and then by `x`. Curves count from zero."""

    curve: np.ndarray
    x: np.ndarray
    y: np.ndarray

    @cached_property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Each curve's first and last point."""
        counts = np.bincount(self.curve)
        return counts.cumsum() - counts, counts.cumsum() - 1

    def at(self, curve: np.ndarray, x: np.ndarray, reach: float = 1 + 1e-9) -> np.ndarray:
        """Interpolate linearly. A curve is flat out to a factor `reach`, and missing beyond.

        The curve -1 is missing everywhere.
        """
        first, last = (end[curve] for end in self.ends)
        # Complex numbers sort by their real part first, so one search serves every curve.
        above = np.searchsorted(self.curve + 1j * self.x, curve + 1j * x)
        left, right = np.clip(above - 1, first, last), np.clip(above, first, last)
        share = (x - self.x[left]) / np.where(right > left, self.x[right] - self.x[left], np.inf)
        inside = (curve >= 0) & (x * reach >= self.x[first]) & (x <= self.x[last] * reach)
        return np.where(inside, self.y[left] + share * (self.y[right] - self.y[left]), np.nan)


def model_free_variance(smiles: Smiles, maturity: np.ndarray) -> np.ndarray:
    """(2.6) for each smile, split at the forward; missing unless quotes lie on both sides of it.

    Prices are rebuilt from the volatilities, which takes out the value of early exercise. The
    smile is held flat past its last strikes, since cutting the integral there biases it down.
    """
    nodes, weights = np.polynomial.legendre.leggauss(24)
    curves, root = np.arange(len(maturity)), np.sqrt(maturity)[:, None]
    centre, total = smiles.at(curves, np.ones(len(curves))), np.zeros(len(curves))
    for side, end in zip((-1, 1), smiles.ends, strict=True):
        spread = np.fmax(smiles.y[end], centre)[:, None] * root
        # Squaring the nodes crowds them at the forward, where the integrand is largest.
        reach, u = 6 * spread + spread**2 / 2, (nodes + 1) / 2
        strike = np.exp(side * reach * u**2)
        iv = smiles.at(curves[:, None], strike, np.inf)
        total += (black_price(1.0, strike, iv * root, side > 0) / strike * reach) @ (weights * u)
    return np.where(np.isnan(centre), np.nan, 2 * total / maturity)
