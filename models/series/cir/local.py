"""The local parametric approach: closed-form estimates, homogeneity tests and critical values.

Equation numbers are those of Guo and Härdle (2017). Log-likelihoods here leave out the terms that
are the same for all parameters, since only their differences are used.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numba
import numpy as np
from scipy import optimize

from ....inference.windows import calibrate_windows, select_window, window_risk
from .history import History, running_sums

UNIT_ROOT = -3.43
"""The 1% point of the Dickey-Fuller t ratio, with a constant."""


@numba.njit(cache=True, nogil=True, inline="always")
def _mle(
    sums: np.ndarray, start: int, end: int, rounding: float
) -> tuple[float, float, float, float]:
    """a, b, σ² and the residual sum of squares (6). `rounding` is the variance tick²/12."""
    n = end - start
    inverse, level = sums[end, 0] - sums[start, 0], sums[end, 1] - sums[start, 1]
    u, v = sums[end, 2] - sums[start, 2], sums[end, 3] - sums[start, 3]
    det = inverse * level - n * n
    if det > 1e-9 * n * n:
        a, b = (level * u - n * v) / det, (inverse * v - n * u) / det
    else:  # A rate that stays at one level says nothing of the slope.
        a, b = u / inverse, 0.0
    squares = max(sums[end, 4] - sums[start, 4] - a * u - b * v, 0.0)
    return a, b, max(squares / n, rounding * n / level, 1e-300), squares


@numba.njit(cache=True, nogil=True, inline="always")
def _best(sums: np.ndarray, start: int, end: int, rounding: float) -> float:
    _, _, variance, squares = _mle(sums, start, end, rounding)
    return -0.5 * ((end - start) * math.log(variance) + squares / variance)


@numba.njit(cache=True, nogil=True)
def estimates(
    sums: np.ndarray, starts: np.ndarray, ends: np.ndarray, rounding: float
) -> np.ndarray:
    """a, b and σ on each stretch; NaN where it starts before the series does."""
    out = np.full((ends.size, 3), np.nan)
    for i in range(ends.size):
        if starts[i] >= 0:
            a, b, variance, _ = _mle(sums, starts[i], ends[i], rounding)
            out[i, 0], out[i, 1], out[i, 2] = a, b, math.sqrt(variance)
    return out


@numba.njit(cache=True, nogil=True)
def statistics(
    sums: np.ndarray, ends: np.ndarray, lengths: np.ndarray, rounding: float
) -> np.ndarray:
    """T_1 to T_K (8)-(9) at each end; NaN where the history is too short for the test."""
    out = np.full((ends.size, lengths.size - 2), np.nan)
    for i in range(ends.size):
        end = ends[i]
        for k in range(1, lengths.size - 1):
            start = end - lengths[k + 1]
            if start < 0:
                break
            apart = -np.inf
            for split in range(end - lengths[k] + 1, end - lengths[k - 1] + 1):
                both = _best(sums, start, split, rounding) + _best(sums, split, end, rounding)
                apart = max(apart, both)
            out[i, k - 1] = apart - _best(sums, start, end, rounding)
    return out


def euler_paths(start: np.ndarray, parameters: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Paths of (3), reflected at zero: a row for the start, and one for each row of a, b, σ."""
    paths = np.empty((len(parameters) + 1, start.size))
    paths[0] = x = start
    for row, (a, b, sigma) in zip(paths[1:], parameters, strict=True):
        row[:] = x = np.abs(a + (1 + b) * x + sigma * np.sqrt(x) * rng.standard_normal(x.size))
    return paths


class Null(NamedTuple):
    """A constant CIR model in units of its long-run mean, which the tests do not depend on."""

    start: float
    kappa: float
    sigma: float


def null_model(history: History, longest: int, as_estimated: bool) -> Null:
    """The constant model of the known rates, or the slowest reversion if they may have none.

    A short sample overstates reversion, which would make the critical values too low. So unless
    the model is wanted `as_estimated`, its slope must reject a unit root.
    """
    n, ends = history.known, np.array([history.known])
    a, b, sigma = estimates(history.sums, 0 * ends, ends, history.tick**2 / 12)[0]
    inverse, level = history.sums[n, :2]
    ratio = b / sigma * math.sqrt(max(level - n * n / inverse, 0))
    if not (a > 0 and b < -1 / longest and (as_estimated or ratio < UNIT_ROOT)):
        a, b = level / n / longest, -1 / longest
    mean = -a / b
    values = history.rates[0] / mean, min(-b, 1), sigma / math.sqrt(mean)
    return Null(*(float(f"{value:.3g}") for value in values))


def null_cases(
    null: Null, lengths: tuple[int, ...], power: float, paths: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Each null path's statistics and losses (19), and the risk bound (7) on the longest window."""
    grid, truth = np.array(lengths), np.array([null.kappa, -null.kappa, null.sigma])
    ends, windows = np.full(grid.size - 1, grid[-1]), grid[:-1]
    tests = np.empty((paths, grid.size - 2))
    totals, theta = np.empty((paths, windows.size, 5)), np.empty((paths, windows.size + 1, 3))
    theta[:, -1] = truth
    for first in range(0, paths, 1000):
        start = np.full(min(1000, paths - first), null.start)
        for i, rates in enumerate(euler_paths(start, np.tile(truth, (grid[-1], 1)), rng).T, first):
            sums = running_sums(rates)
            tests[i] = statistics(sums, ends[:1], grid, 0.0)[0]
            theta[i, :-1] = estimates(sums, ends - windows, ends, 0.0)
            totals[i] = sums[-1] - sums[ends - windows]
    inverse, level, u, v, q = np.moveaxis(totals, -1, 0)[..., None]
    a, b, sigma = np.moveaxis(theta, -1, 0)[:, :, None]
    n = windows[:, None]
    squares = q - 2 * (a * u + b * v) + a * a * inverse + 2 * a * b * n + b * b * level
    likelihood = -n * np.log(sigma) - squares / (2 * sigma**2)  # Path, window, parameters.
    losses = np.abs(np.diagonal(likelihood, axis1=1, axis2=2)[..., None] - likelihood) ** power
    return tests, losses[..., :-1], float(losses[:, -1, -1].mean())


class Calibration(NamedTuple):
    critical: np.ndarray
    raw: np.ndarray
    """The solutions of (19), before the non-increasing fit."""
    false_alarms: np.ndarray
    """The share of null paths that have stopped by each step."""
    risk: np.ndarray
    """The left side of (15) at each step."""
    bound: float
    """R of (7)."""


@lru_cache(maxsize=64)
def calibrate(
    null: Null, lengths: tuple[int, ...], power: float, risk_share: float, paths: int, seed: int
) -> Calibration:
    """Non-increasing critical values that meet the propagation condition (15) on null paths."""
    tests, losses, bound = null_cases(null, lengths, power, paths, np.random.default_rng(seed))
    raw = np.maximum(calibrate_windows(tests, losses, risk_share * bound, cumulative=False), 0)
    critical = optimize.isotonic_regression(raw, increasing=False).x
    # The fit lowers some values, which can overspend the risk.
    while (risk := window_risk(chosen := select_window(tests, critical), losses)).max() > (
        risk_share * bound
    ):
        critical = 1.002 * critical + 0.01
    stopped = (chosen[:, None] <= np.arange(raw.size)).mean(axis=0)
    return Calibration(critical, raw, stopped, risk[1:], bound)
