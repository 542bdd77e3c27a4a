"""The divisor engine: from a size at each review to the published index and its records."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError, listing, quote, warn
from ....datasets.series import as_dated
from ....datasets.tables import Table, as_table, numbers, require
from .market import ROUNDING, Market
from .panel import read_panel

_SERIES = ["index", "market", "largest", "fixed"]


class History(NamedTuple):
    levels: pd.DataFrame
    reviews: pd.DataFrame
    members: pd.DataFrame


def compute(market: Market, sizes: np.ndarray) -> History:
    """Chain the baskets from the first review of the size. The last of `sizes` stays in force."""
    panel, rules, rows = market.panel, market.rules, market.calendar.rows
    sized = list(market.calendar.windows)[: len(sizes)]
    level, drifted = np.full(len(_SERIES), rules.base_value), np.zeros(len(panel.assets))
    ends = np.append(rows[1:], len(panel.days) - 1)
    daily, reviews, members = [], [], []
    for number in range(sized[0], len(rows)):
        basket, days = market.baskets[number], slice(rows[number], ends[number] + 1)
        count, first = basket.assets.size, number == sized[0]
        k = min(int(sizes[np.searchsorted(sized, number, side="right") - 1]), count)
        values = basket.values(panel.carried[days])
        totals = values.cumsum(axis=1)[:, np.array([k, count, 1, min(rules.min_size, count)]) - 1]
        divisors = totals[0] / level
        levels, weights, held = totals / divisors, values[:, :k] / totals[:, :1], basket.assets[:k]
        unquoted = ~(panel["prices"][days][:, held] > 0)
        stale = unquoted | panel.repeated[days][:, held]
        extras = [np.full(len(levels), k), weights[:, 0], (weights * stale).sum(axis=1)]
        daily.append(np.column_stack([levels, *extras])[0 if first else 1 :])
        drifted[held] -= weights[0]
        turnover = np.nan if first else np.abs(drifted).sum() / 2
        share = totals[0, 0] / totals[0, 1]
        reviews.append([k, count, share, level[0], divisors[0], turnover])
        columns = {
            "rank": np.arange(1, k + 1),
            "weight": weights[0],
            "quantity": basket.quantity[:k],
            "beta": basket.beta[:k],
            "stale_days": stale[1:].sum(axis=0),
            "unquoted_weight": weights[-1] * unquoted[-1],
        }
        members.append(pd.DataFrame(columns, panel.assets[held]))
        level, drifted = levels[-1], np.zeros_like(drifted)
        drifted[held] = weights[-1]
    dates = panel.dates[rows[sized[0] :]].rename("review")
    by_day = [*_SERIES, "size", "largest_weight", "stale_weight"]
    by_review = ["size", "eligible", "market_share", "level", "divisor", "turnover"]
    return History(
        pd.DataFrame(np.vstack(daily), panel.dates[rows[sized[0]] :], by_day).astype({"size": int}),
        pd.DataFrame(reviews, dates, by_review),
        pd.concat(members, keys=dates, names=["review", "asset"]),
    )


class Published(ABC):
    """What an index offers, whichever rule chose its sizes."""

    @property
    @abstractmethod
    def _market(self) -> Market: ...

    @abstractmethod
    def _sizes(self, market: Market) -> np.ndarray:
        """The size at each review of it, as far as this rule can tell."""

    @cached_property
    def _history(self) -> History:
        return compute(self._market, self._sizes(self._market))

    def levels(self) -> pd.DataFrame:
        """By date: the `index`, the total `market`, and two benchmarks from the same base.

        `largest` holds the first-ranked asset alone, and `fixed` stays at `min_size`.
        `stale_weight` is the share of the index whose price is carried forward or stale.
        """
        return self._history.levels.copy()

    def reviews(self) -> pd.DataFrame:
        """By review: the size, its share of the market, the divisor and the one-way turnover."""
        return self._history.reviews.copy()

    def members(self) -> pd.DataFrame:
        """By review and asset: the weight, and the frozen `quantity` and `beta`.

        `stale_days` counts the days until the next review with a carried or stale price.
        `unquoted_weight` is the weight of a member that then had no price, and left at its last.
        """
        return self._history.members.copy()

    def accuracy(self, benchmark: Table | None = None, *, monthly: bool = False) -> pd.DataFrame:
        """How closely the index and its benchmarks follow the total market, averaged over months.

        `mse` compares levels, with the market rebased to the series each month. `mda` is the share
        of days with the market's direction. `tracking_error` is the daily log gap's root mean
        square. `benchmark` adds dated levels of your own, such as an official index.
        """
        levels = self._history.levels[_SERIES]
        if benchmark is not None:
            levels = levels.join(_read_benchmark(benchmark, levels))
        moves = np.log(levels).diff().iloc[1:]
        moves = moves.mask(moves.abs() < ROUNDING, 0)
        market, levels = moves.pop("market"), levels.drop(columns="market").iloc[1:]
        months = moves.index.tz_localize(None).to_period("M").rename("month")
        gap = moves.rsub(market, axis=0)
        by_day = {
            "mse": (levels * np.expm1(gap.groupby(months).cumsum())) ** 2,
            "mda": np.sign(moves).eq(np.sign(market), axis=0),
            "tracking_error": gap**2,
        }
        table = pd.DataFrame({name: x.groupby(months).mean().stack() for name, x in by_day.items()})
        table = table.rename_axis(["month", "series"])
        if not options.flag("monthly", monthly):
            table = table.groupby("series", sort=False).mean()
        return table.assign(tracking_error=np.sqrt(table["tracking_error"]))

    def predict(
        self,
        prices: Table,
        market_cap: Table | None = None,
        volume: Table | None = None,
        *,
        date: str | None = None,
        columns: Mapping[str, str] | None = None,
    ) -> pd.DataFrame:
        """Continue `levels()` on later dates, given as for the model.

        With prices alone the last basket is held. With capitalisations the members are reviewed,
        and `classical()` reviews the size too. Dates after a review that was due but could not be
        held are `extrapolated`. With prices for only some assets, the `market` is blank.
        """
        old, given = self._market, {"prices": prices, "market_cap": market_cap, "volume": volume}
        new, _ = read_panel(given, date, columns)
        known, reviewed = len(old.panel.days), "market_cap" in new.tables
        if reviewed and old.rules.weighting not in new.tables:
            raise InputError("This index is weighted by liquidity: give the new volume too.")
        panel, last = old.panel.extended(new), old.baskets[-1].assets
        absent = ~old.panel.assets[last].isin(new.assets)
        size = self._history.reviews["size"].iloc[-1]
        if (lacking := old.panel.assets[last[:size][absent[:size]]]).size:
            raise InputError(
                f"The new prices lack the members {listing(lacking)}. "
                "Give each a column, with blanks if it is no longer quoted."
            )
        if faults := new.faults():
            warn(f"The new tables hold {faults}.")
        if (new.days[0] - old.panel.days[-1]).days > 7:
            warn(
                f"The index ends on {quote(old.panel.days[-1])}, and the new prices start on "
                f"{quote(new.days[0])}. They are treated as consecutive: check that none are lost."
            )
        market = Market(panel, old.rules, None if reviewed else known)
        sizes = self._sizes(market)
        lapsed = list(market.lapsed)
        if not old.rules.size:
            lapsed += list(market.calendar.rows[list(market.calendar.windows)[len(sizes) :]])
        table = compute(market, sizes).levels.iloc[-len(new.days) :]
        if absent.any() and reviewed:
            names = listing(old.panel.assets[last[absent]], 3)
            warn(f"The new tables lack {names}, which leave the market at their last prices.")
        elif absent.any():
            blank = ["market", "fixed"] if absent[: old.rules.min_size].any() else ["market"]
            table[blank] = np.nan
        beyond = np.arange(known, len(panel.days)) > min(lapsed, default=np.inf)
        if beyond.any():
            remedy = "Refit on the longer history" if reviewed else "Give the new market_cap too"
            warn(
                f"The review of {quote(panel.days[min(lapsed)])} could not be held in full, so "
                f"the {beyond.sum():,} later dates are extrapolated. {remedy}."
            )
        return table.assign(extrapolated=beyond)


def _read_benchmark(benchmark: Table, levels: pd.DataFrame) -> pd.DataFrame:
    """Other indices on the index's dates, from its base value."""
    table = as_dated(as_table(benchmark, "benchmark"), name="benchmark", required=True).table
    table = table.reindex(levels.index)
    for name in table:
        values = pd.Series(numbers(table, name, gaps=True), table.index, name=name)
        rule = "of benchmark needs a positive level on each of the index's dates"
        require(values, values > 0, rule, "Give levels, not returns, and fill any gaps")
        table[name] = values * levels["index"].iloc[0] / values.iloc[0]
    return table.rename(columns=lambda name: f"benchmark {name}" if name in levels else name)


def review_number(market: Market, review: object) -> int:
    """The review of the size that is in force on a date; by default the latest."""
    if review is None:
        return len(market.size_dates) - 1
    try:
        day = pd.Timestamp(str(review)).tz_localize(None)
    except ValueError as error:
        raise InputError(f"review must be a date, not {quote(review)}.") from error
    days = market.size_dates.tz_localize(None).normalize()
    if not day >= days[0]:
        raise InputError(f"review is {quote(review)}, but the first is on {quote(days[0])}.")
    return int(days.searchsorted(day, side="right")) - 1
