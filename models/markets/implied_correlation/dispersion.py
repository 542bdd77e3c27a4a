"""The dispersion trade: what it will pay, and how rules for entering or hedging it have fared.

A trade's outcome is regressed on what was known when it opened. With y the at-the-money atanh ρ,

    (atanh ρ − y, log C(σ)/C(σ̃)) = B′(1, y − ȳ, atanh ρ̃ − y) + N(0, Σ).

B = 0 is the paper's assumption: implied correlation forecasts the realised, and C(σ) = C(σ̃).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from ....datasets import options
from ....datasets.errors import NotApplicableError
from ....inference import plots
from ....inference.report.blocks import Block, TableBlock, plain_text
from ....inference.report.render import render
from ...priors import Prior
from . import views
from .market import LIMIT, Market
from .realised import trading_days
from .sampler import wishart

TERMS, OUTCOMES = ("intercept", "level", "skew"), ("correlation", "variance")
_MOST_RATIO = np.log(25)
"""The exponential of a Student's t has no mean, so volatilities stay within a factor of five."""


def trades_of(market: Market) -> pd.DataFrame:
    if market.trades is None:
        raise NotApplicableError(
            "A ready surface has no variance swap strikes, so there are no trades. Use prices, "
            "weights and swaps, or option quotes."
        )
    return market.trades


def _fisher(rho: pd.Series) -> np.ndarray:
    return np.asarray(np.arctanh(rho.where(rho.abs() < LIMIT).to_numpy()))


class Link(NamedTuple):
    """The normal-inverse-Wishart posterior of B and Σ, for each leading index."""

    mean: np.ndarray
    covariance: np.ndarray
    scale: np.ndarray
    nu: np.ndarray

    @classmethod
    def learn(cls, sums: np.ndarray, priors: Mapping[str, Prior]) -> "Link":
        """From the sums of products of terms and outcomes, with the overlap divided out."""
        precision, prior_mean = np.diag(priors["link"]["sigma"] ** -2), priors["link"]["mu"]
        covariance = np.linalg.inv(sums[..., :3, :3] + precision)
        right = sums[..., :3, 3:] + precision @ prior_mean
        scale = np.diag(priors["link_noise"]["scale"]) + prior_mean.T @ precision @ prior_mean
        scale = scale + sums[..., 3:, 3:] - right.mT @ covariance @ right
        return cls(
            covariance @ right, covariance, scale, priors["link_noise"]["nu"] + sums[..., 0, 0]
        )


def _regression(
    trades: pd.DataFrame, level: np.ndarray, centre: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each day's terms; and its terms and outcomes together, zeroed where any is unknown."""
    ratio = np.log(trades["cross_realised"].where(trades["cross_realised"] > 0) / trades["cross"])
    terms = (1.0, level - centre, _fisher(trades["strike"]) - level)
    outcomes = (_fisher(trades["realised"]) - level, ratio.to_numpy())
    rows = np.stack(np.broadcast_arrays(*terms, *outcomes), axis=-1)
    return rows[..., :3], np.where(np.isfinite(rows).all(axis=-1, keepdims=True), rows, 0.0)


def _payoff(trade: Mapping[str, np.ndarray], y: np.ndarray, log_ratio: np.ndarray) -> np.ndarray:
    """(2.12), less costs."""
    ratio = np.exp(np.clip(log_ratio, -_MOST_RATIO, _MOST_RATIO))
    return np.asarray(trade["cross"] * (trade["strike"] - np.tanh(y) * ratio) - trade["cost"])


def open_tenors(market: Market) -> list[float]:
    """The tenors at which a trade can be struck, and judged, on the last day."""
    if market.trades is None:
        return []
    return [t for t in market.tenors if abs(market.trades.loc[t, "strike"].iloc[-1]) < LIMIT]


def windows(market: Market, tenor: float) -> float:
    """How many non-overlapping trades the expired ones are worth."""
    rows = _regression(trades_of(market).loc[tenor], np.zeros(len(market.days)), 0.0)[1]
    return float(rows[:, 0].sum() / trading_days(tenor))


def draw_outcomes(
    market: Market,
    tenor: float,
    level: np.ndarray,
    priors: Mapping[str, Prior],
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """The trade opened on the last day: one outcome for each draw's row of `level`."""
    trades, draws = trades_of(market).loc[tenor], len(level)
    chunks = (
        _regression(trades, x, market.centre) for x in np.array_split(level, -(-draws // 200))
    )
    today, sums = map(
        np.concatenate, zip(*((x[:, -1].copy(), r.mT @ r) for x, r in chunks), strict=True)
    )
    link = Link.learn(sums / trading_days(tenor), priors)
    root = np.linalg.cholesky(np.linalg.inv(wishart(link.nu[0], link.scale, rng)))
    noise = rng.standard_normal((draws, 4, 2)) @ root.mT
    beta = link.mean + np.linalg.cholesky(link.covariance) @ noise[:, :3]
    gap, log_ratio = (np.vecmat(today, beta) + noise[:, 3]).T
    trade, y = trades.iloc[-1], level[:, -1] + gap
    return {
        "realised": np.tanh(y),
        "premium": trade["strike"] - np.tanh(y),
        "payoff": _payoff(trade, y, log_ratio),
        "link": beta,
    }


def _decisions(
    market: Market, tenor: float, level: np.ndarray, priors: Mapping[str, Prior]
) -> pd.DataFrame:
    """Each day's expected payoff, from the trades expired by then; and the outcome's rank in it."""
    trades, span = trades_of(market).loc[tenor], trading_days(tenor)
    x, rows = _regression(trades, level, market.centre)
    sums = np.cumsum(rows[:, :, None] * rows[:, None, :], axis=0) / span
    sums = np.pad(sums, ((span, 0), (0, 0), (0, 0)))[: len(rows)]
    link = Link.learn(sums, priors)
    # The prediction is a bivariate t. Sobol points for its normal and χ² parts need no seed.
    points = stats.qmc.Sobol(3, scramble=False).random_base2(10).T + 2.0**-11
    df, strata = link.nu[:, None] - 1, (points[0] * 64).astype(int)
    squares = special.chdtri(df, (np.arange(64) + 0.5) / 64)[:, strata]
    width = np.sqrt((1 + np.vecdot(x, np.matvec(link.covariance, x)))[:, None] / squares)
    shocks = np.linalg.cholesky(link.scale) @ special.ndtri(points[1:]) * width[:, None]
    gap, log_ratio = (np.vecmat(x, link.mean)[..., None] + shocks).swapaxes(0, 1)
    trade = {name: column.to_numpy()[:, None] for name, column in trades.items()}
    payoffs, net = (
        _payoff(trade, level[:, None] + gap, log_ratio),
        trades["payoff"] - trades["cost"],
    )
    expected = payoffs.mean(axis=1)
    rank = (np.sign(net.to_numpy()[:, None] - payoffs).mean(axis=1) + 1) / 2
    enter = (expected > 0) & (sums[:, 0, 0] >= 1 - 1e-9)
    table = trades.assign(expected=expected, enter=enter, rank=rank)
    return table.assign(always=net, selective=net * enter).iloc[market.training :]


def _hedges(market: Market, tenor: float, forecast: np.ndarray) -> pd.DataFrame:
    """§5.2, for the trades that expire after training."""
    trades, span = trades_of(market).loc[tenor], trading_days(tenor)
    rho = pd.Series(np.tanh(forecast), market.days).shift(-span)
    payoff, hedge = trades["payoff"], trades["cross"] * (trades["strike"] - rho)
    table = trades.assign(forecast=rho, hedge=hedge, hedge_error=(hedge - payoff) / payoff)
    advanced = payoff - hedge * (rho >= trades["strike"])
    table = table.assign(unhedged=payoff, naive=payoff - hedge, advanced=advanced)
    return table.iloc[max(market.training - span, 0) :]


_STRATEGIES = {"forecast": ["always", "selective"], "paper": ["unhedged", "naive", "advanced"]}
_TITLES = {
    "forecast": "Payoffs after costs, of entering every day, or only when a gain was expected. "
    "Each decision uses the data up to its day, and a day skipped counts as zero.",
    "paper": "The paper's hedges, before costs. They cannot be traded: each is sized on the day "
    "before expiry, yet struck at inception.",
}


@dataclass(frozen=True, eq=False, repr=False)
class DispersionBacktest:
    """A trade opened on each day at each tenor. Payoffs are in squared volatility points."""

    timing: str
    _trades: pd.DataFrame

    def trades(self) -> pd.DataFrame:
        """By tenor and opening date, with a column for each strategy; missing until expiry."""
        return self._trades.copy()

    def summary(self) -> pd.DataFrame:
        """Each strategy's payoffs. `windows` counts the non-overlapping trades behind them."""
        rows = {}
        for tenor, trades in self._trades.groupby("tenor"):
            for name in _STRATEGIES[self.timing]:
                payoffs = trades[name].dropna()
                count = (
                    trades["enter"][payoffs.index].sum() if name == "selective" else len(payoffs)
                )
                rows[tenor, name] = {
                    "trades": count,
                    "windows": len(payoffs) / trading_days(tenor),
                    **payoffs.agg(["min", "max", "mean", "std"]).rename({"std": "sd"}),
                    "total": payoffs.sum(),
                }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["tenor", "strategy"])

    def hedge_errors(self) -> pd.DataFrame:
        """(5.2). It explodes where a payoff is near zero, so read its median, and `absolute`."""
        if self.timing != "paper":
            raise NotApplicableError('Only the paper\'s timing hedges: use timing="paper".')
        table = (
            self._trades["hedge_error"]
            .groupby("tenor")
            .agg(["min", "max", "mean", "std", "median"])
        )
        absolute = self._trades["naive"].abs().groupby("tenor").mean()
        return table.rename(columns={"std": "sd"}).assign(absolute=absolute)

    def plot(self) -> plots.Figure:
        """Cumulative payoffs, by opening date."""
        with plots.style():
            return views.cumulative(self._trades[_STRATEGIES[self.timing]])

    def _blocks(self) -> Iterator[Block]:
        yield TableBlock(self.summary(), f"{_TITLES[self.timing]} In squared volatility points.")
        if self.timing == "paper":
            caption = "The naive hedge's relative error, and its mean absolute error in points."
            yield TableBlock(self.hedge_errors(), caption)

    def __repr__(self) -> str:
        return f"{_TITLES[self.timing]}\n{plain_text(self.summary())}"

    def _repr_html_(self) -> str:
        return render("card.html", title="Dispersion backtest", blocks=list(self._blocks()))


def backtest(
    market: Market,
    timing: str,
    known: np.ndarray,
    forecast: np.ndarray,
    priors: Mapping[str, Prior],
) -> DispersionBacktest:
    """From the at-the-money y by day and tenor: as known that day, and as forecast a day ahead."""
    paper = options.choice("timing", timing, _STRATEGIES) == "paper"
    tables = {
        tenor: _hedges(market, tenor, ahead) if paper else _decisions(market, tenor, now, priors)
        for tenor, now, ahead in zip(market.tenors, known.T, forecast.T, strict=True)
    }
    table = pd.concat(tables, names=["tenor"]).drop(columns=["cross", "cross_realised"])
    return DispersionBacktest(timing, table)
