"""The market at each review: who is eligible, in which order, and in what amounts.

    index_t = Σ_{i ≤ k} β_i P_it Q_i / divisor,   Q = cap / price,   β = 1 or volume / cap

Q and β are frozen at a review. The total market is the same sum over every eligible asset.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....datasets.errors import InputError, quote
from .panel import Panel
from .rules import Rules, make_calendar

MOST_CANDIDATES = 20
"""The sizes that the posterior covers."""
ROUNDING = 1e-13
"""Returns that differ by less are equal."""


class Basket(NamedTuple):
    """The eligible assets at one review, in order of rank."""

    assets: np.ndarray
    quantity: np.ndarray
    beta: np.ndarray

    def values(self, prices: np.ndarray, k: int | None = None) -> np.ndarray:
        """β P Q of the first k assets, on each row of prices."""
        return prices[..., self.assets[:k]] * (self.beta[:k] * self.quantity[:k])


class Window(NamedTuple):
    """The days on which one size is chosen."""

    rows: np.ndarray
    gaps: np.ndarray
    """Days by ranks: the market's log return, less that of the index down to that rank."""
    returns: np.ndarray
    """Days by ranks that are filled throughout: the log return of each rank's occupant."""
    universe: int
    """The most assets that were eligible at once."""

    def gap(self, k: int | np.ndarray) -> np.ndarray:
        """The daily tracking gap at each size, which is zero from the whole market on."""
        return self.gaps[:, np.minimum(k, self.universe) - 1]

    def realised(self, k: int | np.ndarray) -> np.ndarray:
        """The tracking error: the gap's root mean square."""
        return np.sqrt(np.mean(self.gap(k) ** 2, axis=0))


class Market:
    """A panel under a rule book. Nothing here uses a price from after the review in question."""

    def __init__(self, panel: Panel, rules: Rules, known: int | None = None) -> None:
        """Past the first `known` rows there are only prices, so reviews due there are `lapsed`."""
        self.panel, self.rules = panel, rules
        calendar = make_calendar(panel.days, rules)
        held = calendar.rows.searchsorted(known or len(panel.days))
        windows = {number: row for number, row in calendar.windows.items() if number < held}
        self.calendar = calendar._replace(rows=calendar.rows[:held], windows=windows)
        self.lapsed = calendar.rows[held:]
        self._fields = list(dict.fromkeys(["prices", "market_cap", rules.weighting]))
        self.baskets = [self._basket(number) for number in range(len(self.calendar.rows))]

    @property
    def size_dates(self) -> pd.DatetimeIndex:
        return self.panel.dates[self.calendar.rows[list(self.calendar.windows)]].rename("review")

    @cached_property
    def windows(self) -> list[Window]:
        return [self._window(number) for number in self.calendar.windows]

    @cached_property
    def grid(self) -> np.ndarray:
        """The posterior's candidate sizes: those that are ever short of the whole market."""
        sizes = self.rules.min_size + self.rules.size_step * np.arange(MOST_CANDIDATES)
        return sizes[: max((sizes < max(w.universe for w in self.windows)).sum(), 1)]

    def stretches(self, number: int) -> Iterator[tuple[Basket, slice]]:
        """The baskets of a size review's window, each with its rows from the close before."""
        rows, opened = self.calendar.rows, self.calendar.windows[number]
        excluded = None
        if self.rules.eligibility == "day":
            absent = ~self._quoted(slice(opened, rows[number] + 1))
            excluded = (absent[1:] & absent[:-1]).any(axis=0)
        for held in range(rows.searchsorted(opened, side="right") - 1, number):
            basket = self.baskets[held] if excluded is None else self._basket(held, excluded)
            yield basket, slice(max(rows[held], opened), rows[held + 1] + 1)

    def excluded(self) -> pd.DataFrame:
        """The assets that were priced in the month to a review, and yet not eligible."""
        panel, tables = self.panel, []
        for basket, first, row in zip(
            self.baskets, self.calendar.month_starts, self.calendar.rows, strict=True
        ):
            month = slice(first, row + 1)
            out = np.setdiff1d(
                np.flatnonzero((panel["prices"][month] > 0).any(axis=0)), basket.assets
            )
            judged = month if self.rules.eligibility == "month" else slice(row, row + 1)
            gaps = np.array([(~(panel[x][judged, out] > 0)).sum(axis=0) for x in self._fields])
            caps = pd.DataFrame(panel["market_cap"][month, out]).where(lambda x: x > 0)
            columns = {
                "market_cap": caps.ffill().iloc[-1].to_numpy(),
                "days": gaps.max(axis=0),
                "reason": [f"blank or zero in {self._fields[k]}" for k in gaps.argmax(axis=0)],
            }
            table = pd.DataFrame(columns, panel.assets[out]).astype({"reason": str})
            tables.append(table.sort_values("market_cap", ascending=False))
        return pd.concat(tables, keys=panel.dates[self.calendar.rows], names=["review", "asset"])

    def _quoted(self, rows: slice) -> np.ndarray:
        return np.all([self.panel[field][rows] > 0 for field in self._fields], axis=0)

    def _basket(self, number: int, excluded: np.ndarray | None = None) -> Basket:
        panel, rules, row = self.panel, self.rules, self.calendar.rows[number]
        month = slice(self.calendar.month_starts[number], row + 1)
        if rules.eligibility == "month":
            eligible = self._quoted(month).all(axis=0)
        else:
            eligible = self._quoted(slice(max(row - 1, 0), row + 1)).any(axis=0)
        assets = np.flatnonzero(eligible if excluded is None else eligible & ~excluded)
        if not assets.size:
            remedy = ', or pass eligibility="day"' * (rules.eligibility == "month")
            raise InputError(
                f"No asset is eligible on {quote(panel.days[row])}: each has a blank or zero in "
                f"{' or '.join(self._fields)} near that review. Remove the days on which the "
                f"market was closed{remedy}."
            )
        # An isolated gap on the day of the review takes the day before.
        day = np.where(self._quoted(slice(row, row + 1))[0, assets], row, row - 1)
        today = {field: panel[field][day, assets] for field in self._fields}
        if rules.weighting == "market_cap":
            beta = np.ones(assets.size)
        elif rules.liquidity == "day":
            beta = today["volume"] / today["market_cap"]
        else:
            quoted = self._quoted(month)[:, assets]
            volume, cap = (
                panel[field][month][:, assets].sum(axis=0, where=quoted)
                for field in ("volume", "market_cap")
            )
            beta = volume / cap
        order = np.argsort(-today[rules.weighting], kind="stable")
        return Basket(assets[order], (today["market_cap"] / today["prices"])[order], beta[order])

    def _window(self, number: int) -> Window:
        rows = np.arange(self.calendar.windows[number], self.calendar.rows[number]) + 1
        ranks = np.arange(
            self.rules.min_size + max(len(rows), self.rules.size_step * MOST_CANDIDATES)
        )
        stretches = list(self.stretches(number))
        counts = [basket.assets.size for basket, _ in stretches]
        ranks, gaps, returns = ranks[: max(counts)], [], []
        for basket, days in stretches:
            prices = self.panel.carried[days]
            moves = np.diff(np.log(basket.values(prices).cumsum(axis=1)), axis=0)
            gaps.append(moves[:, -1:] - moves.take(ranks, axis=1, mode="clip"))
            filled = basket.assets[ranks[: min(counts)]]
            returns.append(np.diff(np.log(prices[:, filled]), axis=0))
        gap = np.vstack(gaps)
        gap[np.abs(gap) < ROUNDING] = 0
        return Window(rows, gap, np.vstack(returns), max(counts))
