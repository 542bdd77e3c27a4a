"""The 365-day year, bases on it, and the algebra of an autoregression."""

from functools import cache
from math import comb
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal
from scipy.interpolate import BSpline

from ....inference.kernels import QUARTIC

YEAR = 365
SPLINES = 26
DAY = pd.Timedelta(days=1)
CALENDAR = pd.date_range("2001-01-01", periods=YEAR)
DAYS = pd.Index(CALENDAR.strftime("%m-%d"), name="day")
MID_MONTHS = np.flatnonzero(CALENDAR.day == 15)


def day_of_year(dates: pd.DatetimeIndex) -> np.ndarray:
    """0 to 364. 29 February shares its number with the 28th."""
    day = dates.day_of_year.to_numpy()
    return np.asarray(day - 1 - (dates.is_leap_year & (day >= 60)), dtype=np.int64)


def decades(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray((dates.year.to_numpy() + day_of_year(dates) / YEAR) / 10)


def harmonics(count: int) -> np.ndarray:
    """A constant, then a cosine and a sine for each harmonic, with a row for each day."""
    angles = 2 * np.pi * np.arange(YEAR) / YEAR
    waves = [wave(k * angles) for k in range(1, count + 1) for wave in (np.cos, np.sin)]
    return np.column_stack([np.ones(YEAR), *waves])


@cache
def seasonal_basis() -> np.ndarray:
    """A constant, two harmonics, and cyclic cubic B-splines with those five projected off."""
    smooth = harmonics(2)
    offset = np.arange(YEAR)[:, None] * SPLINES / YEAR - np.arange(SPLINES)
    bump = BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
    local = np.nan_to_num(bump((offset + SPLINES / 2) % SPLINES - SPLINES / 2))
    return np.column_stack([smooth, local - smooth @ np.linalg.lstsq(smooth, local)[0]])


def distances() -> np.ndarray:
    """Between any two days, the shorter way round the year."""
    apart = np.abs(np.arange(YEAR)[:, None] - np.arange(YEAR))
    return np.asarray(np.minimum(apart, YEAR - apart))


def quartic(distance: np.ndarray, bandwidth: Any) -> np.ndarray:
    """(1 - u²)²: 1 at the centre, so that the weights' sum counts observations."""
    return np.asarray(QUARTIC.density(distance / bandwidth) / QUARTIC.density(np.zeros(1)))


def lagged(values: np.ndarray, order: int) -> np.ndarray:
    """Lags 1 to `order` as columns, with NaN before the start."""
    padded = np.r_[np.full(order, np.nan), values[:-1]]
    return np.lib.stride_tricks.sliding_window_view(padded, order)[:, ::-1]


def complete(values: np.ndarray, order: int) -> np.ndarray:
    """Which days are observed, together with the `order` days before them."""
    return np.asarray(np.isfinite(values + lagged(values, order).sum(axis=1)))


def autocorrelation(beta: Any, count: int) -> np.ndarray:
    """Of a stationary autoregression, at lags 0 to `count` - 1."""
    response = signal.lfilter([1], np.r_[1, -np.asarray(beta)], np.eye(1, 4 * YEAR)[0])
    covariance = signal.correlate(response, response)[len(response) - 1 :]
    return np.asarray(covariance[:count] / covariance[0])


def car_coefficients(beta: np.ndarray) -> np.ndarray:
    """α with Σ α_j (z - 1)^(L-j) = z^L - Σ β_j z^(L-j) and α_0 = 1, along the last axis."""
    order = beta.shape[-1]
    shift = [[comb(order - i, order - j) for j in range(1, order + 1)] for i in range(order + 1)]
    return np.asarray(shift[0] - beta @ np.array(shift[1:]))
