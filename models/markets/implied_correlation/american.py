"""American options on a binomial tree, and their implied volatilities.

The tree is Leisen and Reimer's (1996), which is centred on the strike. Its price is smooth in the
volatility, so secant steps can replace most of a bisection. Cash dividends are escrowed: the tree
carries the spot less their present value, so its volatility is Black's, that of the forward.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from ....inference.threads import thread_map
from ..black import black_price, implied_spread

STEPS = 101
_CHUNK = 5000


class Contracts(NamedTuple):
    """Options and the cost of carrying their underlyings, one element an option."""

    strike: np.ndarray
    call: np.ndarray
    forward: np.ndarray
    maturity: np.ndarray
    rate: np.ndarray
    payout: np.ndarray
    """The continuous dividend yield."""
    waits: np.ndarray
    """A column for each cash dividend before expiry: the years until it goes ex."""
    amounts: np.ndarray
    """Those dividends, padded with zeros."""

    def take(self, rows: np.ndarray | slice) -> "Contracts":
        return Contracts(*(column[rows] for column in self))

    @property
    def discount(self) -> np.ndarray:
        return np.asarray(np.exp(-self.rate * self.maturity))

    @property
    def intrinsic(self) -> np.ndarray:
        """What exercise today would pay."""
        cash = (self.amounts * np.exp(-self.rate[:, None] * self.waits)).sum(axis=1)
        spot = self.forward * np.exp((self.payout - self.rate) * self.maturity) + cash
        return np.maximum(np.where(self.call, spot - self.strike, self.strike - spot), 0)

    @property
    def exercisable(self) -> np.ndarray:
        """Where early exercise can be worth something."""
        call = self.amounts.any(axis=1) | (self.payout > 0) | (self.rate < 0)
        return np.where(self.call, call, (self.rate > 0) | (self.payout < 0))


@numba.njit(cache=True, nogil=True, fastmath=True)
def _tree(terms: np.ndarray, waits: np.ndarray, amounts: np.ndarray, steps: int) -> np.ndarray:
    prices, values, nodes = np.empty(len(terms)), np.empty(steps + 1), np.empty(steps + 1)
    for i in range(len(terms)):
        strike, sign, forward, maturity = terms[i, 0], terms[i, 1], terms[i, 2], terms[i, 3]
        rate, carry, spread = terms[i, 4], terms[i, 4] - terms[i, 5], terms[i, 6]
        # Peizer and Pratt's inversion turns Black's d₂ and d₁ into binomial probabilities. Beyond
        # eight standard deviations the centre no longer matters, and they would underflow.
        d2 = min(max(math.log(forward / strike) / spread, -8.0), 8.0) - spread / 2
        d1, width = d2 + spread, (steps + 1 / 6) / (steps + 1 / 3 + 0.1 / (steps + 1)) ** 2
        p = 0.5 + math.copysign(0.5, d2) * math.sqrt(-math.expm1(-d2 * d2 * width))
        tilted = 0.5 + math.copysign(0.5, d1) * math.sqrt(-math.expm1(-d1 * d1 * width))
        dt = maturity / steps
        growth, discount = math.exp(carry * dt), math.exp(-rate * dt)
        up, down = growth * tilted / p, growth * (1 - tilted) / (1 - p)
        node = sign * forward * math.exp(-carry * maturity) * down**steps
        for j in range(steps + 1):
            nodes[j], values[j] = node, max(node - sign * strike, 0.0)
            node *= up / down
        high, low, back = discount * p, discount * (1 - p), 1.0
        for step in range(steps - 1, -1, -1):
            back /= down
            hurdle = sign * strike
            for k in range(waits.shape[1]):
                if amounts[i, k] > 0 and waits[i, k] > step * dt:
                    hurdle -= sign * amounts[i, k] * math.exp(rate * (step * dt - waits[i, k]))
            for j in range(step + 1):
                values[j] = max(low * values[j] + high * values[j + 1], nodes[j] * back - hurdle)
        prices[i] = values[0]
    return prices


def _on_tree(options: Contracts, spread: np.ndarray, steps: int = STEPS) -> np.ndarray:
    terms = np.column_stack([options.strike, 2.0 * options.call - 1, *options[2:6], spread])
    cash = (np.ascontiguousarray(x, dtype=float) for x in (options.waits, options.amounts))
    return np.asarray(_tree(terms, *cash, steps))


def option_price(
    options: Contracts, volatility: np.ndarray, american: np.ndarray, steps: int = STEPS
) -> np.ndarray:
    """Today's prices: on the tree where `american`, and otherwise by Black's formula."""
    spread = volatility * np.sqrt(options.maturity)
    prices = options.discount * black_price(options.forward, options.strike, spread, options.call)
    early = american & options.exercisable
    prices[early] = _on_tree(options.take(early), spread[early], steps)
    return np.asarray(prices)


def implied_volatility(options: Contracts, prices: np.ndarray, american: np.ndarray) -> np.ndarray:
    """The inverse of `option_price`; NaN for a price on or outside the arbitrage bounds."""

    def solve(rows: slice) -> np.ndarray:
        some, price = options.take(rows), prices[rows]
        spread = implied_spread(price / some.discount, some.forward, some.strike, some.call)
        spread[american[rows] & (price <= some.intrinsic * (1 + 1e-9))] = np.nan
        early = american[rows] & some.exercisable & np.isfinite(spread)
        if early.any():
            spread[early] = _invert(some.take(early), price[early], spread[early])
        return np.asarray(spread / np.sqrt(some.maturity))

    chunks = [slice(first, first + _CHUNK) for first in range(0, max(len(prices), 1), _CHUNK)]
    return np.concatenate(thread_map(solve, chunks, title="Implied volatilities"))


def _invert(options: Contracts, price: np.ndarray, european: np.ndarray) -> np.ndarray:
    """Secant steps within a shrinking bracket. Early exercise can only lower the spread."""
    answer, rows = np.full(len(price), np.nan), np.arange(len(price))
    low, high = np.zeros(len(price)), 1.1 * european
    last, spread = european, 0.99 * european
    last_gap = _on_tree(options, last) - price
    for _ in range(60):
        gap = _on_tree(options.take(rows), spread) - price[rows]
        low, high = np.where(gap < 0, spread, low), np.where(gap < 0, high, spread)
        with np.errstate(divide="ignore", invalid="ignore"):
            secant = spread - gap * (spread - last) / (gap - last_gap)
        done = np.abs(secant - spread) < 1e-8 * spread
        answer[rows[done]] = secant[done]
        following = np.where((low < secant) & (secant < high), secant, (low + high) / 2)
        going = ~done & (high > 1e-4)
        state = (rows, low, high, spread, gap, following)
        rows, low, high, last, last_gap, spread = (x[going] for x in state)
        if not rows.size:
            break
    return answer
