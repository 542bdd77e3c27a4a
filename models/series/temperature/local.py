"""Local likelihood on the circle of days, with a bandwidth chosen for each day: (9) to (13)."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ....inference.windows import calibrate_windows, select_window
from .seasons import YEAR, autocorrelation, distances, quartic

type Bandwidths = tuple[float, ...]

SEQUENCES: tuple[Bandwidths, ...] = (
    (1, 2, 3, 4, 5, 6, 7),
    (1, 2, 3, 5, 7, 10, 13),
    (3, 5, 7, 9, 11, 13, 15),
    (3, 5, 8, 12, 17, 23, 30),
    (5, 7, 10, 14, 19, 25, 32),
    (7, 9, 11, 14, 17, 20, 24),
)


class Budget(NamedTuple):
    """How the thresholds are calibrated."""

    alpha: float = 0.7
    power: float = 0.5
    simulations: int = 10_000
    seed: int = 0


class Null(NamedTuple):
    """A flat curve: the mean of a unit autoregression, or if `beta` is None a variance of 1."""

    beta: tuple[float, ...] | None
    years: int = 1


class Curve(NamedTuple):
    values: np.ndarray
    bandwidths: np.ndarray


@lru_cache(maxsize=32)
def weights(bandwidth: float) -> np.ndarray:
    return quartic(distances(), bandwidth)


def ratio(own: np.ndarray, other: np.ndarray, size: np.ndarray, variance: bool) -> np.ndarray:
    """The log-likelihood ratio (11). For a mean, `size` is the weights' sum over s²."""
    if variance:
        return np.asarray(size / 2 * np.maximum(own / other - 1 - np.log(own / other), 0))
    return np.asarray(size / 2 * (own - other) ** 2)


def pairwise(estimates: np.ndarray, sizes: np.ndarray, variance: bool) -> np.ndarray:
    """[case, l, k]: the ratio in window l, of its own estimate against window k's."""
    return ratio(estimates[:, :, None], estimates[:, None, :], sizes[..., None], variance)


def null_sample(
    sequence: Bandwidths, null: Null, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Every window's estimate at one day of `count` flat curves, and the windows' sizes."""
    reach = int(sequence[-1])
    kernel = quartic(np.arange(-reach, reach + 1)[:, None], np.array(sequence))
    if null.beta is None:
        days = rng.chisquare(null.years, (count, len(kernel))) / null.years
    else:
        root = np.linalg.cholesky(linalg.toeplitz(autocorrelation(null.beta, len(kernel))))
        days = rng.standard_normal((count, len(kernel))) @ root.T / np.sqrt(null.years)
    return days @ kernel / kernel.sum(axis=0), null.years * kernel.sum(axis=0)


@lru_cache(maxsize=512)
def thresholds(sequence: Bandwidths, null: Null, budget: Budget) -> tuple[float, ...]:
    """The least critical values that meet the propagation condition (13)."""
    if len(sequence) == 1:
        return ()
    variance, rng = null.beta is None, np.random.default_rng(budget.seed)
    estimates, sizes = null_sample(sequence, null, budget.simulations, rng)
    truth = np.array(float(variance))
    risk = (ratio(estimates, truth, sizes, variance) ** budget.power).mean(axis=0).max()
    pairs = pairwise(estimates, sizes, variance)
    losses = pairs**budget.power
    least = calibrate_windows(pairs[:, :-1, 1:], losses, budget.alpha * risk, cumulative=True)
    return tuple(np.maximum(least, 0))


def smooth(
    day: np.ndarray,
    values: np.ndarray,
    sequence: Bandwidths,
    critical: tuple[float, ...] = (),
    spread: np.ndarray | None = None,
) -> Curve:
    """Each day's last accepted estimate: of a mean if `spread` gives s², or else of a variance.

    A day with no observation inside the first bandwidth is NaN.
    """
    seen = np.isfinite(values)
    totals: np.ndarray = np.column_stack(
        [np.bincount(day[seen], x, YEAR) for x in (values[seen], None)]
    )
    if len(sequence) == 1:  # (5) and (6) smooth the days' averages, which counts each day once.
        totals = totals / np.maximum(totals[:, 1:], 1)
    sums, sizes = np.array([weights(h) @ totals for h in sequence]).T
    with np.errstate(invalid="ignore", divide="ignore"):
        estimates = sums / sizes
        pairs = pairwise(
            estimates, sizes if spread is None else sizes / spread[:, None], spread is None
        )
    chosen = select_window(pairs[:, :-1, 1:], np.array(critical))
    return Curve(estimates[np.arange(YEAR), chosen], np.array(sequence, dtype=float)[chosen])
