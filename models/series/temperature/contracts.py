"""Futures and options on temperature indices, and the market price of risk that quotes imply."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from ....datasets import options
from ....datasets.errors import InputError, quote
from ....datasets.series import to_dates
from ....datasets.tables import Table, as_table, fixed_columns, numbers, require
from .dynamics import Outlook
from .station import Station, as_day

INDICES = ("CAT", "HDD", "CDD")
_SIGNS = {"CAT": 0, "AAT": 0, "HDD": -1, "CDD": 1}
_FARTHEST = 50.0
"""No market price of risk is sought beyond this."""


class Contract(NamedTuple):
    """An index over the days from `start` to `end`, both included."""

    kind: str
    start: pd.Timestamp
    end: pd.Timestamp

    @classmethod
    def checked(cls, index: str, start: Any, end: Any) -> Self:
        contract = cls(
            options.choice("index", index, _SIGNS), as_day("start", start), as_day("end", end)
        )
        if contract.end < contract.start:
            raise InputError(
                f"The contract's period ends on {quote(contract.end)}, before it starts on "
                f"{quote(contract.start)}. Give start and end in that order."
            )
        return contract

    def settle(self, temperatures: np.ndarray, base: float) -> np.ndarray:
        """The index of the days along the last axis."""
        sign = _SIGNS[self.kind]
        daily = np.maximum(sign * (temperatures - base), 0) if sign else temperatures
        return np.asarray(daily.sum(axis=-1))

    def realised(self, station: Station, origin: pd.Timestamp) -> float:
        """The part of the index that is known at the end of `origin`."""
        days = station.temperature.reindex(pd.date_range(self.start, min(self.end, origin)))
        if days.hasnans:
            raise InputError(
                f"The contract's period has begun, but {quote(days.index[days.isna()][0])} has no "
                "temperature. Add the value on which that day settles."
            )
        return float(self.settle(days.to_numpy(), station.base))


def excess(mean: Any, sd: Any) -> np.ndarray:
    """E max(Y, 0) for normal Y, which is sd Ψ(mean / sd) with Ψ(x) = x Φ(x) + φ(x)."""
    sd = np.maximum(sd, 1e-12)
    x = mean / sd
    return np.asarray(mean * special.ndtr(x) + sd * np.exp(-x * x / 2) / np.sqrt(2 * np.pi))


@dataclass(frozen=True, eq=False)
class Future:
    """A contract under an outlook. Its prices have one entry for each draw."""

    contract: Contract
    outlook: Outlook
    station: Station
    realised: float
    days: slice
    """The positions in the outlook of the period's remaining days."""

    @classmethod
    def of(cls, contract: Contract, outlook: Outlook, station: Station) -> Self:
        origin = outlook.dates[0] - pd.Timedelta(days=1)
        first, stop = (contract.start - origin).days - 1, (contract.end - origin).days
        days = slice(max(first, 0), max(stop, 0))
        return cls(contract, outlook, station, contract.realised(station, origin), days)

    @property
    def sign(self) -> int:
        return _SIGNS[self.contract.kind]

    def means(self, risk_price: Any) -> np.ndarray:
        """Each remaining day's mean under the pricing measure."""
        outlook, days = self.outlook, self.days
        plain = outlook.normal[:, days] + outlook.anomaly[:, days]
        if not np.any(risk_price):
            return np.asarray(plain)
        return np.asarray(plain + np.reshape(risk_price, (-1, 1)) * outlook.premium[:, days])

    def value(self, means: np.ndarray, variance: np.ndarray | None = None) -> np.ndarray:
        """The expected index, if the remaining days are normal with these moments."""
        if self.sign:
            sd = np.sqrt(self.outlook.variance[:, self.days] if variance is None else variance)
            means = excess(self.sign * (means - self.station.base), sd)
        return np.asarray(self.realised + means.sum(axis=-1))

    def price(self, risk_price: Any) -> np.ndarray:
        return self.value(self.means(risk_price))

    def slope(self, risk_price: Any) -> np.ndarray:
        """The price's derivative in λ. For CAT it is the constant G."""
        rise = self.outlook.premium[:, self.days]
        if self.sign:
            above = self.sign * (self.means(risk_price) - self.station.base)
            chance = special.ndtr(above / np.sqrt(self.outlook.variance[:, self.days]))
            rise = self.sign * chance * rise
        return np.asarray(rise.sum(axis=1))

    def terms(self, risk_price: float) -> dict[str, float]:
        """The four terms of (16) after what is realised. For degree days, each is added in turn."""
        full = self.means(risk_price)
        during = risk_price * self.outlook.premium_from(self.days.start)[:, self.days]
        steps = (self.outlook.normal[:, self.days], self.means(0), full - during, full)
        totals = [0, self.realised, *(self.value(means).mean() for means in steps)]
        names = ("realised", "seasonal", "anomaly", "premium_before", "premium_during")
        return dict(zip(names, np.diff(totals), strict=True))

    def outcomes(self, each: int, rng: np.random.Generator, risk_price: float = 0) -> np.ndarray:
        """[draw, path]: simulated settlements."""
        paths = self.outlook.simulate(each, rng, risk_price, self.days.start)
        paths = paths[..., : self.days.stop - self.days.start]
        return self.realised + self.contract.settle(paths, self.station.base)


class Option(NamedTuple):
    """A call (`sign` 1) or put (-1). `wait` counts the days to an expiry before the period."""

    sign: int
    strike: float
    wait: int | None
    risk_price: float

    def exact(self, future: Future) -> bool:
        return not future.sign and not future.outlook.garch[0]

    def values(
        self, future: Future, each: int, rng: np.random.Generator, *, known: bool
    ) -> np.ndarray:
        """[draw, path]: undiscounted terms whose mean is the price.

        Unless the parameters are `known`, an early expiry settles on the future's posterior mean
        price: the weather until then moves that price, but does not reveal the parameters.
        """
        outlook, prices = future.outlook, future.price(self.risk_price)[:, None]
        centre = prices if known or self.wait is None else np.full_like(prices, prices.mean())
        if self.wait is not None:
            news = outlook.news(self.wait)[:, future.days.start - self.wait :]
        if self.exact(future):
            if self.wait is None:
                variance = outlook.total_variance(future.days.start)
            else:
                variance = (news.sum(axis=1) ** 2).sum(axis=1)
            return excess(self.sign * (centre - self.strike), np.sqrt(variance)[:, None])
        if self.wait is None:
            settled = future.outcomes(each, rng, self.risk_price)
        else:
            moves = rng.standard_normal((len(news), each, news.shape[2])) @ news.mT
            left = outlook.variance[:, future.days] - (news**2).sum(axis=2)
            settled = future.value(future.means(self.risk_price)[:, None] + moves, left[:, None])
        surprise = settled - prices
        level = centre + surprise
        payoff = np.maximum(self.sign * (level - self.strike), 0)
        # The future's known mean is a control variate, which also makes put-call parity exact.
        hedge = np.mean((level - level.mean()) * payoff) / max(level.var(), 1e-12)
        return np.asarray(payoff - hedge * surprise)


def implied(futures: Sequence[Future], quotes: Sequence[float], *, pooled: bool) -> np.ndarray:
    """The λ that brings prices nearest to the quotes, (17) and (18); NaN where none does.

    There is one for the mean price if `pooled`, and otherwise one for each draw. Gauss-Newton
    solves CAT in one step, and degree days in a few.
    """

    def reduce(values: np.ndarray) -> np.ndarray:
        return values.mean(keepdims=True) if pooled else values

    guess = np.zeros(1 if pooled else len(futures[0].outlook.mean))
    for _ in range(100):
        slopes = np.array([reduce(future.slope(guess)) for future in futures])
        misses = np.reshape(quotes, (-1, 1)) - [reduce(future.price(guess)) for future in futures]
        information = (slopes**2).sum(axis=0)
        step = (slopes * misses).sum(axis=0) / np.maximum(information, 1e-300)
        guess = np.clip(guess + np.clip(step, -2, 2), -_FARTHEST, _FARTHEST)
        if (found := np.abs(step) < 1e-9).all():
            break
    return np.where(found & (information > 1e-12), guess, np.nan)


def read_quotes(quotes: Table, columns: Mapping[str, str] | None) -> pd.DataFrame:
    """Futures quotes in date order, under the names date, index, start, end and price."""
    table = as_table(quotes, "quotes")
    if isinstance(table.index, pd.DatetimeIndex) and "date" not in table:
        table["date"] = table.index
    roles = ("date", "index", "start", "end", "price")
    names = fixed_columns(table, roles, columns=columns, name="quotes")
    found = {"index": table[names["index"]].astype("str"), "price": numbers(table, names["price"])}
    require(
        found["index"],
        found["index"].isin(_SIGNS),
        "must name an index",
        "Use CAT, AAT, HDD or CDD",
    )
    for role in ("date", "start", "end"):
        dates = to_dates(table[names[role]])
        require(dates, dates.notna(), "must hold a date in every row", "Fill or remove the row")
        found[role] = dates.map(lambda value, role=role: as_day(role, value))
    end, date = table[names["end"]], table[names["date"]]
    require(end, found["end"] >= found["start"], "must not be before the start", "Correct the row")
    rule = "must be before the period's last day"
    require(date, found["date"] < found["end"], rule, "Remove quotes of settled contracts")
    clean = pd.DataFrame({role: np.asarray(found[role]) for role in roles})
    twice = clean.duplicated(list(roles[:-1]))
    require(date, ~twice, "must quote each contract once a day", "Keep the closing price")
    return clean.sort_values(list(roles[:-1]), ignore_index=True)
