"""Black's formula for European options, and its inverse. Arguments broadcast.

Prices are undiscounted, and `spread` is the standard deviation of the log price at expiry, σ√τ.
"""

from typing import Any

import numpy as np
from scipy.special import ndtr

_WIDEST = 20.0


def black_price(forward: Any, strike: Any, spread: Any, call: Any = True) -> np.ndarray:
    """The expected payoff of a call, or else of a put. `spread` must be positive."""
    sign = np.where(call, 1.0, -1.0)
    d = np.log(np.divide(forward, strike)) / spread + np.divide(spread, 2)
    return np.asarray(sign * (ndtr(sign * d) * forward - ndtr(sign * (d - spread)) * strike))


def implied_spread(price: Any, forward: Any, strike: Any, call: Any = True) -> np.ndarray:
    """The `spread` that gives each price; NaN for one on or outside the arbitrage bounds."""
    price, forward, strike, call = np.broadcast_arrays(price, forward, strike, call)
    # By parity, the time value is the price of whichever option is out of the money.
    value = price - np.maximum(np.where(call, 1, -1) * (forward - strike), 0)
    low, high = np.zeros(value.shape), np.full(value.shape, _WIDEST)
    for _ in range(56):
        middle = (low + high) / 2
        above = black_price(forward, strike, middle, strike >= forward) > value
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return np.where((value > 0) & (high < _WIDEST), middle, np.nan)
