"""What the quotes and closes say before any model: the surface (3.1), and dispersion trades."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ....datasets.errors import InputError, listing, quote, warn
from ....inference.splines import UnitScale
from . import realised, smiles
from .smiles import STALE, Screen, Smiles

POINTS = 1e4
"""Payoffs are in squared volatility points, for a variance notional of one on the index."""
LIMIT = 0.9999
"""A correlation this near to ±1 has no usable Fisher transform."""
BY_DESIGN = ("read", "used", "too near expiry", "in the money", "outside the window")
"""The counts that say nothing against the data."""
_TERM_REACH = 1.5
_JUMP = 0.35

type Counts = dict[tuple[str, str], int]


@dataclass(frozen=True)
class Settings:
    american: bool
    moneyness: tuple[float, float]
    maturity: tuple[float, float]
    max_iv: float
    min_coverage: float
    regime: str | None
    tenors: Sequence[float]
    training: int
    cost: float


@dataclass(frozen=True, eq=False)
class Basket:
    """The index, which is asset 0, and its members, up to the last quote."""

    closes: pd.DataFrame
    weights: pd.DataFrame
    yields: np.ndarray
    cash: pd.DataFrame

    @cached_property
    def returns(self) -> pd.DataFrame:
        """Log returns since the last valid close. Members' cash dividends are added back."""
        closes = self.closes.where(self.closes > 0)
        paid, cash = np.zeros((len(closes) + 1, closes.shape[1])), self.cash.query("asset > 0")
        np.add.at(paid, (closes.index.searchsorted(cash["date"]), cash["asset"]), cash["amount"])
        return np.log((closes + paid[:-1]) / closes.ffill().shift())

    def counts(self, first: pd.Timestamp) -> Counts:
        held = np.column_stack([np.ones(len(self.weights)), self.weights]) > 0
        flags = {
            "read": self.closes.isna() | True,
            "missing, zero or negative": ~(self.closes > 0),
            "stale (kept)": self.closes.diff().eq(0).rolling(STALE - 1).sum() == STALE - 1,
            "a jump like a split (kept)": self.returns.abs() > _JUMP,
        }
        return {("closes", k): int((x & held).loc[first:].sum().sum()) for k, x in flags.items()}


@dataclass(frozen=True, eq=False)
class Market:
    """Everything that is costly to get from the quotes. A saved fit keeps it."""

    days: pd.DatetimeIndex
    points: pd.DataFrame
    """`day` (a position in `days`), `moneyness`, `maturity` and `rho`, sorted in that order."""
    training: int
    tenors: list[float]
    trades: pd.DataFrame | None
    """For each tenor and day: the strikes of a trade opened then, and its outcome once known."""
    premiums: pd.DataFrame | None
    filters: pd.Series

    @cached_property
    def day(self) -> np.ndarray:
        return np.asarray(self.points["day"])

    @cached_property
    def y(self) -> np.ndarray:
        return np.asarray(np.arctanh(self.points["rho"].to_numpy()))

    @cached_property
    def scales(self) -> tuple[UnitScale, UnitScale]:
        """The distribution functions of moneyness and maturity, frozen on the training days."""
        past = self.points[self.day < self.training]
        first, second = (past[name].to_numpy() for name in ("moneyness", "maturity"))
        return UnitScale.learn(first, ranks=True), UnitScale.learn(second, ranks=True)

    def unit(self, moneyness: object, maturity: object) -> np.ndarray:
        """Positions on the unit square, a row for each point."""
        given = np.broadcast_arrays(np.asarray(moneyness), np.asarray(maturity))
        return np.column_stack([s.forward(x) for s, x in zip(self.scales, given, strict=True)])

    @cached_property
    def u(self) -> np.ndarray:
        return self.unit(self.points["moneyness"], self.points["maturity"])

    @cached_property
    def centre(self) -> float:
        return float(self.y[self.day < self.training].mean())

    def excluded(self) -> pd.DataFrame:
        """The faults among `filters`, with the size of their unit."""
        table = self.filters.reset_index()
        table["read"] = table["unit"].map(self.filters.xs("read", level="reason"))
        table["kept"] = table["reason"].str.endswith(" (kept)")
        table["reason"] = table["reason"].str.removesuffix(" (kept)")
        faults = (table["count"] > 0) & ~table["reason"].isin(["read", "used"])
        return table[faults].set_index(["unit", "reason"])

    def outside(self, moneyness: np.ndarray, maturity: np.ndarray) -> np.ndarray:
        """Where the surface is held flat, since the training days had no points that far out."""
        (left, right), (short, long) = (scale.values[[0, -1]] for scale in self.scales)
        across = (moneyness < left - 0.01) | (moneyness > right + 0.01)
        return np.asarray(across | (maturity < short / 1.1) | (maturity > long * 1.1))


def _tally(unit: str, reasons: pd.Categorical | pd.Series) -> Counts:
    dropped = pd.Series(reasons).value_counts(sort=False)
    counts = {"read": len(reasons), **dropped, "used": len(reasons) - dropped.sum()}
    return {(unit, reason): int(count) for reason, count in counts.items()}


def _covered(
    members: np.ndarray, weights: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """Weights rescaled to the members with a volatility, or zero if too few; and their share."""
    weights = np.where(np.isnan(members), 0.0, weights)
    share = weights.sum(axis=1)
    return weights / np.where(share >= least - 1e-9, share, np.inf)[:, None], share


def from_options(
    quotes: pd.DataFrame, days: pd.DatetimeIndex, basket: Basket, settings: Settings
) -> tuple[pd.DataFrame, np.ndarray]:
    """The index's points with their correlations, and swap volatilities by tenor, day and asset.

    `quotes` are the usable ones, with `day, asset, maturity, moneyness` and `iv`.
    """
    keys = ["day", "asset", "maturity"]
    quotes = quotes.sort_values([*keys, "moneyness"])
    curve = quotes.groupby(keys).ngroup().to_numpy()
    smile = Smiles(curve, quotes["moneyness"].to_numpy(), quotes["iv"].to_numpy())
    strings, assets = quotes[keys].iloc[smile.ends[0]], basket.closes.shape[1]
    maturity, asset = strings["maturity"].to_numpy(), strings["asset"].to_numpy()

    expiry = strings.groupby(["day", "maturity"]).ngroup().to_numpy()
    siblings = np.full((expiry.max() + 1, assets), -1)
    siblings[expiry, asset] = np.arange(len(strings))
    ours = quotes["asset"].to_numpy() == 0
    points, curve = quotes[ours], curve[ours]
    members = smile.at(siblings[expiry[curve], 1:], points[["moneyness"]].to_numpy())
    weights = basket.weights.loc[days].to_numpy()[points["day"]]
    weights, coverage = _covered(members, weights, settings.min_coverage)
    points = points[["day", "moneyness", "maturity"]].assign(
        rho=realised.equicorrelation(points["iv"].to_numpy(), members, weights), coverage=coverage
    )
    if settings.regime:
        line = _regime_line(basket, days, settings)
        high = smile.at(curve, np.ones(len(curve))) > line["volatility"]
        rho = line["correlation"] + line["slope_above"] * (smile.y[ours] - line["volatility"])
        points["corrected"] = high & points["rho"].notna().to_numpy()
        points["rho"] = np.where(points["corrected"], rho, points["rho"])

    variance = smiles.model_free_variance(smile, maturity)
    swaps = np.full((len(settings.tenors), len(days) * assets), np.nan)
    if (known := np.isfinite(variance)).any():
        cell = (strings["day"].to_numpy() * assets + asset)[known]
        cells, term = np.unique(cell, return_inverse=True)
        total = Smiles(term, maturity[known], (variance * maturity)[known])
        for row, tenor in zip(swaps, settings.tenors, strict=True):
            # Total variance is linear between expiries, and volatility flat a little beyond them.
            within = np.clip(tenor, *(total.x[end] for end in total.ends))
            near = np.abs(np.log(within / tenor)) <= np.log(_TERM_REACH)
            row[cells[near]] = np.sqrt(total.at(np.arange(len(cells)), within) / within)[near]
    return points, swaps.reshape(-1, len(days), assets)


def _regime_line(basket: Basket, days: pd.DatetimeIndex, settings: Settings) -> pd.Series:
    if settings.regime == "paper":
        return realised.PAPER_REGIME
    last = days[settings.training - 1]
    table = realised.regimes(basket.returns.loc[:last], basket.weights.loc[:last])
    if table.empty:
        raise InputError(f'regime="refit" needs 42 closes by {quote(last)}. Raise training.')
    return table.loc["average"]


def from_swaps(
    table: pd.DataFrame, days: pd.DatetimeIndex, assets: int, tenors: Sequence[float]
) -> tuple[np.ndarray, Counts]:
    """The user's swap volatilities by tenor, day and asset."""
    gaps = np.abs(np.log(table[["maturity"]].to_numpy() / np.array(tenors)))
    day, screen = days.get_indexer(table["date"]), Screen(len(table))
    screen.drop("outside the window", (gaps.min(axis=1) > 0.02) | (day < 0))
    if not screen.kept.any():
        raise InputError(
            f"No row of swaps has a quoted date and one of the tenors {listing(tenors)}: its "
            f"maturities are {listing(table['maturity'].unique(), 6)}. Set tenors to match."
        )
    swaps, rows = np.full((len(tenors), len(days), assets), np.nan), screen.kept
    where = (gaps.argmin(axis=1)[rows], day[rows], table["asset"].to_numpy()[rows])
    swaps[where] = table["volatility"].to_numpy()[rows]
    return swaps, _tally("swaps", screen.reasons)


def _trades(
    swaps: dict[float, np.ndarray], days: pd.DatetimeIndex, basket: Basket, settings: Settings
) -> tuple[pd.DataFrame, pd.DataFrame, Counts]:
    """Sell index variance, and buy each member's on a notional of wᵢ² (2.11)."""
    trades, tests, screens = {}, {}, []
    for tenor, strikes in swaps.items():
        span = realised.trading_days(tenor)
        ahead = realised.trailing_volatility(basket.returns, span).shift(-span).loc[days].to_numpy()
        weights = basket.weights.loc[days].to_numpy()
        weights, _ = _covered(strikes[:, 1:], weights, settings.min_coverage)
        struck = realised.equicorrelation(strikes[:, 0], strikes[:, 1:], weights)
        outcome = realised.equicorrelation(ahead[:, 0], ahead[:, 1:], weights)
        cross, cross_after = (realised.cross_variance(x[:, 1:], weights) for x in (strikes, ahead))
        vega = 2 * (strikes[:, 0] + np.nansum(weights**2 * strikes[:, 1:], axis=1))
        columns = {
            "strike": struck,
            "realised": outcome,
            "cross": POINTS * cross,
            "cross_realised": POINTS * cross_after,
            "payoff": POINTS * (struck * cross - outcome * cross_after),
            "cost": POINTS * settings.cost * vega,
        }
        trades[tenor] = pd.DataFrame(columns, index=days)
        tests["correlation", tenor] = realised.premium_test(outcome, struck, span)
        for name, after, before in zip(basket.closes, ahead.T, strikes.T, strict=True):
            tests[f"variance of {name}", tenor] = realised.premium_test(after**2, before**2, span)
        screens.append(screen := Screen(len(days)))
        expired = np.arange(len(days)) + span < len(days)
        screen.drop("no swap strikes", np.isnan(struck))
        screen.drop("too few closes", expired & np.isnan(outcome))
        screen.drop("correlation of 1 or more", np.fmax(abs(struck), abs(outcome)) >= LIMIT)
    premiums = pd.DataFrame.from_dict(tests, orient="index").rename_axis(["quantity", "tenor"])
    return (
        pd.concat(trades, names=["tenor"]),
        premiums.loc[premiums.index.unique("quantity")],
        _tally("trades", pd.concat([pd.Series(screen.reasons) for screen in screens])),
    )


def assemble(
    points: pd.DataFrame,
    days: pd.DatetimeIndex,
    swaps: np.ndarray | None,
    basket: Basket | None,
    settings: Settings,
    counts: Counts,
) -> Market:
    """Screen the points, strike the trades, and warn of whatever was wrong with the data."""
    screen = Screen(len(points))
    inside = points["moneyness"].between(*settings.moneyness)
    screen.drop("outside the window", ~(inside & points["maturity"].between(*settings.maturity)))
    screen.drop("no close that day", points["day"] < 0)
    screen.drop(
        "too few members quoted" if "coverage" in points else "missing", points["rho"].isna()
    )
    screen.drop("correlation of 1 or more", points["rho"].abs() >= LIMIT)
    counts = counts | _tally("points", screen.reasons)
    points = points[screen.kept].sort_values(["day", "maturity", "moneyness"], ignore_index=True)
    if "coverage" in points:
        counts["points", "some members missing (kept)"] = int((points["coverage"] < 0.999).sum())
    if "corrected" in points:
        counts["points", "overwritten by regime (kept)"] = int(points["corrected"].sum())
    counts["days", "read"] = len(days)
    counts["days", "without a point (kept)"] = len(days) - points["day"].nunique()

    past = points[points["day"] < settings.training]
    sizes = past.groupby("day").size()
    if (sizes >= 4).sum() < 30 or past[["moneyness", "maturity"]].nunique().min() < 3:
        raise too_little(
            "The training period needs 30 days of four points or more, over three maturities and "
            "three strikes",
            counts,
        )
    if points["day"].max() < settings.training:
        raise too_little("No point is left after the training period", counts)
    if not past["moneyness"].min() <= 1 <= past["moneyness"].max():
        raise too_little("The points must lie on both sides of the forward", counts)
    if np.ptp(past["rho"]) < 1e-6:
        raise InputError(f"The implied correlation is always {past['rho'].iloc[0]:.4g}. Check it.")
    short, long = past["maturity"].min(), past["maturity"].max()
    tenors = [tenor for tenor in settings.tenors if short / 1.1 <= tenor <= long * 1.1]
    if beyond := [tenor for tenor in settings.tenors if tenor not in tenors]:
        message = (
            f"The training days quote maturities from {short:.3g} to {long:.3g} years only, so "
            f"the tenors {listing(beyond)} cannot be given. Set tenors within that range."
        )
        if not tenors:
            raise InputError(message)
        warn(message)

    trades = premiums = None
    if basket is not None:
        counts |= basket.counts(days[0])
        if swaps is not None:
            by_tenor = {t: x for t, x in zip(settings.tenors, swaps, strict=True) if t in tenors}
            trades, premiums, struck = _trades(by_tenor, days, basket, settings)
            counts |= struck
    if faults := describe(counts):
        warn(f"Faults in the data: {faults}. See model.excluded().")
    filters = pd.Series(counts, name="count").rename_axis(["unit", "reason"])
    return Market(days, points, settings.training, tenors, trades, premiums, filters)


def quote_counts(table: pd.DataFrame) -> Counts:
    return _tally("quotes", table["dropped"])


def describe(counts: Counts, quiet: Sequence[str] = BY_DESIGN) -> str:
    shown = ((unit, why, n) for (unit, why), n in counts.items() if n and why not in quiet)
    return "; ".join(f"{n:,} {unit}: {why}" for unit, why, n in shown)


def too_little(need: str, counts: Counts) -> InputError:
    return InputError(
        f"{need}. The filters found {describe(counts, ())}. Check the units of strikes and closes, "
        "or relax moneyness, maturity, max_iv or min_coverage."
    )
