"""A market whose correlation surface follows the paper's VAR, quoted as options."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....inference.splines import UnitScale
from ...base import Truth
from . import dispersion, realised
from .american import option_price
from .market import POINTS, Market
from .smiles import contracts

PHI = np.array(
    [
        [0.645, -0.104, -0.070, 0.310, 0.057, 0.149],
        [-0.012, 0.259, 0.140, 0.008, 0.406, 0.118],
        [-0.019, 0.156, 0.471, 0.029, -0.014, 0.251],
    ]
)
"""The full-sample estimates of the paper's Table 6."""
NOISE = 0.05
_SHOCKS = np.array([0.05, 0.02, 0.015])
_RATE, _PREMIUM, _SKEW, _BURN = 0.02, 0.10, 0.3, 200


class Simulated(NamedTuple):
    tables: dict[str, Any]
    """The constructor's arguments."""
    scales: tuple[UnitScale, UnitScale]
    scores: np.ndarray
    returns: np.ndarray
    """The index's and members'. These and the scores run a year past the last quote."""

    def surface(self, day: Any, moneyness: Any, maturity: Any) -> np.ndarray:
        """The true atanh ρ."""
        across, along = (
            s.forward(x) - 0.5 for s, x in zip(self.scales, (moneyness, maturity), strict=True)
        )
        level, term, skew = np.moveaxis(self.scores[day], -1, 0)
        return np.asarray(
            0.72 + level + (0.15 + 12**0.5 * term) * along + (12**0.5 * skew - 0.2) * across
        )

    def truth(self, found: Market, grid: np.ndarray, shared: float) -> Truth:
        """The true answers, with the forecast surface at the moneyness `grid`."""
        days, weights = len(found.days), self.tables["weights"]["weight"].to_numpy()
        truth: Truth = {
            "implied": np.tanh(self.surface(days - 1, 1.0, found.tenors)),
            "forecast": np.tanh(self.surface(days, 1.0, found.tenors)),
            "forecast_surface": np.tanh(self.surface(days, grid[:, None], found.tenors)),
            "sigma": NOISE * np.sqrt(1 - shared),
        }
        for tenor in dispersion.open_tenors(found):
            squares = self.returns[days : days + realised.trading_days(tenor)] ** 2
            after = np.sqrt(realised.YEAR * squares.mean(axis=0))
            rho = realised.equicorrelation(after[0], after[1:], weights)
            trade = dispersion.trades_of(found).loc[tenor].iloc[-1]
            paid = POINTS * rho * realised.cross_variance(after[1:], weights) + trade["cost"]
            truth.setdefault("realised", []).append(float(rho))
            truth.setdefault("payoff", []).append(trade["strike"] * trade["cross"] - paid)
        return truth


def _expiries(dates: pd.DatetimeIndex, count: int) -> np.ndarray:
    """Of each day's two monthly, two quarterly and one far expiry, `count` that span them."""
    listed = pd.date_range(dates[0], dates[-1] + pd.Timedelta(days=400), freq="WOM-3FRI")
    quarterly, near = (
        listed[listed.month % 3 == 0],
        listed.searchsorted(dates + pd.Timedelta(days=11)),
    )
    middle = quarterly.searchsorted(listed[near + 1], side="right")
    far = quarterly.searchsorted(dates + pd.Timedelta(days=365), side="right") - 1
    five = [listed[near], listed[near + 1], *(quarterly[k] for k in (middle, middle + 1, far))]
    return np.column_stack(five)[:, np.linspace(0, 4, count).round().astype(int)]


def simulate(
    rng: np.random.Generator,
    days: int,
    stocks: int,
    expiries: int,
    strikes: int,
    member_strikes: int,
    training: int,
    shared: float,
    priced: bool,
) -> Simulated:
    total, dates = days + realised.YEAR, pd.bdate_range("2021-01-04", periods=days, name="date")
    scores = rng.normal(size=(_BURN + total, 3)) * _SHOCKS
    for t in range(2, len(scores)):
        scores[t] += PHI @ scores[t - 2 : t][::-1].ravel()
    scores = scores[_BURN:]
    expiry = _expiries(dates, expiries)
    maturity = ((expiry - dates.to_numpy()[:, None]) / np.timedelta64(365, "D"))[..., None]
    moneyness = 0.8 + 0.4 * (np.arange(strikes) + rng.uniform(0.05, 0.95, maturity.shape)) / strikes
    design = np.broadcast_arrays(moneyness[:training], maturity[:training])
    scales = (UnitScale.learn(design[0], ranks=True), UnitScale.learn(design[1], ranks=True))
    world = Simulated({}, scales, scores, np.empty((total, stocks + 1)))

    names = pd.Index(["INDEX", *(f"S{k:02}" for k in range(1, stocks + 1))])
    weights = rng.dirichlet(np.full(stocks, 4.0))
    volatility = rng.uniform(0.22, 0.36, stocks) * np.exp(0.4 * scores[:, :1])
    rho = np.maximum(np.tanh(world.surface(np.arange(total), 1.0, 0.25)) - _PREMIUM, 0)[:, None]
    shocks = rho**0.5 * rng.normal(size=rho.shape) + (1 - rho) ** 0.5 * rng.normal(
        size=volatility.shape
    )
    world.returns[:, 1:] = shocks * volatility / realised.YEAR**0.5
    world.returns[:, 0] = world.returns[:, 1:] @ weights
    closes = 100 * np.exp(world.returns[:days].cumsum(axis=0))
    cash = []
    for stock in range(1, stocks + 1) if priced else ():
        for ex in range(1 + 37 * stock % realised.YEAR, days, realised.YEAR):
            cash.append((stock, dates[ex], 0.02 * closes[ex, stock]))
            closes[ex:, stock] *= 0.98
    closes = closes.round(4)
    cash_table = pd.DataFrame(cash, columns=["asset", "date", "amount"]).astype(
        {"asset": int, "date": dates.dtype, "amount": float}
    )

    def smile(day: np.ndarray, moneyness: np.ndarray) -> np.ndarray:
        return np.asarray(volatility[day] * (1 - _SKEW * (moneyness[..., None] - 1)))

    day = np.arange(days)[:, None, None]
    errors = shared**0.5 * rng.normal(size=maturity.shape)
    errors = NOISE * (errors + (1 - shared) ** 0.5 * rng.normal(size=moneyness.shape))
    rho, members = np.tanh(world.surface(day, moneyness, maturity) + errors), smile(day, moneyness)
    variance = realised.own_variance(members, weights) + rho * realised.cross_variance(
        members, weights
    )
    # Members are quoted a little wider than the index, so that its points lie within their smiles.
    wide = np.linspace(0.78, 1.22, member_strikes)[None, None]
    blocks = [(0, moneyness, np.sqrt(np.maximum(variance, 1e-4)))]
    blocks += [(k + 1, wide, iv) for k, iv in enumerate(np.moveaxis(smile(day, wide), -1, 0))]
    flat = [np.broadcast_arrays(day, expiry[..., None], *block) for block in blocks]
    day, expiry, asset, moneyness, iv = (
        np.concatenate(x, axis=None) for x in zip(*flat, strict=True)
    )

    quotes = pd.DataFrame({"date": dates[day], "asset": asset, "expiry": expiry, "strike": 1.0})
    curve = pd.DataFrame({"date": dates[:1], "maturity": 1.0, "rate": _RATE})
    terms = contracts(
        quotes.assign(spot=closes[day, asset]), curve, np.zeros(len(names)), cash_table
    )
    strike = (moneyness * terms.forward).round(2)
    terms = terms._replace(strike=strike, call=strike >= terms.forward)
    quotes = quotes.rename(columns={"asset": "underlying"}).assign(
        underlying=pd.Categorical.from_codes(asset, names),
        strike=strike,
        type=pd.Categorical.from_codes(terms.call.astype(int), ["put", "call"]),
    )
    if priced:
        quotes["price"] = option_price(terms, iv, asset > 0)
        paid = cash_table.assign(underlying=names[cash_table["asset"]])
        world.tables["dividends"] = paid[["date", "underlying", "amount"]] if cash else None
    else:
        quotes = quotes.assign(iv=iv.round(4), spot=closes[day, asset])
    world.tables.update(quotes=quotes, prices=pd.DataFrame(closes, dates, names), rates=_RATE)
    world.tables["weights"] = pd.DataFrame({"underlying": names[1:], "weight": weights})
    return world
