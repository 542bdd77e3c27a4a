"""Shifts in the mean of a series: Bai and Perron's (2003) least-squares dates and sup-F test."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ....inference.sandwich import Dependence

MOST = 5
SHORTEST = 3


@dataclass(frozen=True)
class Partition:
    """The best dates for one number of breaks."""

    cuts: tuple[int, ...]
    """How many periods come before each shift."""
    means: tuple[float, ...]
    squares: float
    inflation: float
    """The residuals' long-run variance over their variance, and at least 1."""


def shortest(count: int, share: float) -> int:
    return max(int(share * count + 1e-9), SHORTEST)


def at_limit(cuts: tuple[int, ...], count: int, share: float) -> bool:
    """Whether a segment is within one period of the shortest allowed."""
    return bool(cuts) and np.diff([0, *cuts, count]).min() <= shortest(count, share) + 1


def partitions(series: np.ndarray, share: float) -> list[Partition]:
    """The least-squares partition with 0, 1, ... breaks, by dynamic programming."""
    count, least = len(series), shortest(len(series), share)
    totals = np.r_[0, np.cumsum(series - series.mean())]
    # The sum of squares is a constant less the sum over segments of total² / length.
    best = np.full((max(min(MOST + 1, count // least), 1), count + 1), -np.inf)
    start = np.zeros(best.shape, dtype=int)
    best[0, least:] = totals[least:] ** 2 / np.arange(least, count + 1)
    for end in range(2 * least, count + 1):
        before = np.arange(end - least + 1)
        gains = best[:-1, before] + (totals[end] - totals[before]) ** 2 / (end - before)
        best[1:, end], start[1:, end] = gains.max(axis=1), gains.argmax(axis=1)
    found = []
    for number in range(len(best)):
        edges = [count]
        for row in range(number, 0, -1):
            edges.insert(0, int(start[row, edges[0]]))
        parts = np.split(series, edges[:-1])
        errors = np.concatenate([part - part.mean() for part in parts])
        means = tuple(float(part.mean()) for part in parts)
        found.append(Partition(tuple(edges[:-1]), means, errors @ errors, _inflation(errors)))
    return found


def bic(found: list[Partition], count: int, inflation: float = 1.0) -> np.ndarray:
    """Each partition's BIC, when `inflation` periods carry the information of one."""
    squares = np.array([part.squares for part in found])
    fit = np.log(np.maximum(squares, max(1e-12 * squares[0], 1e-300)) / count)
    return count * fit / inflation + 2 * np.arange(len(found)) * np.log(count)


def choose(found: list[Partition], count: int, *, persistence: bool) -> int:
    """The number of breaks: the most that beat every smaller number.

    Plain BIC takes the slow swings of a persistent series for breaks. With `persistence`, each
    candidate is judged at the effective sample size that its own residuals imply.
    """
    return max(
        number
        for number, part in enumerate(found)
        if bic(found, count, part.inflation if persistence else 1)[: number + 1].argmin() == number
    )


def _inflation(errors: np.ndarray) -> float:
    """From an autoregression, since a short kernel misses most of a slow swing."""
    count = len(errors)
    order = int(count ** (1 / 3))
    moments = np.array([errors[lag:] @ errors[: count - lag] for lag in range(order + 1)])
    if moments[0] <= 0:
        return 1.0
    weights = linalg.solve_toeplitz(moments[:-1], moments[1:])
    return max(float((1 - weights @ moments[1:] / moments[0]) / (1 - weights.sum()) ** 2), 1.0)


def sup_f(
    series: np.ndarray, share: float, resamples: int, rng: np.random.Generator
) -> tuple[float, float]:
    """The test of no break against one, with a Newey-West variance, and its bootstrap p-value.

    Circular blocks of the series itself are resampled, so a break in the data becomes persistence
    in the resamples and is not counted as evidence twice.
    """
    count, least = len(series), shortest(len(series), share)
    before = np.arange(least, count - least + 1)
    if not before.size or np.ptp(series) == 0:
        return np.nan, np.nan

    def split(values: np.ndarray) -> tuple[float, np.ndarray]:
        totals = np.cumsum(values - values.mean())[before - 1]
        gains = totals**2 * count / (before * (count - before))
        parts = np.split(values, [before[gains.argmax()]])
        return gains.max(), np.concatenate([part - part.mean() for part in parts])

    errors = split(series)[1]
    rho = np.clip(errors[1:] @ errors[:-1] / max(errors @ errors, 1e-300), 0, 0.97)
    lags = min(int(1.1447 * (count * (2 * rho / (1 - rho**2)) ** 2) ** (1 / 3)), count // 4)
    dependence = Dependence(count, lags=lags)  # Andrews's (1991) bandwidth.

    def statistic(values: np.ndarray) -> float:
        gain, errors = split(values)
        variance = dependence.score_covariance(errors[:, None])[0, 0] / count
        return gain / max(variance, 1e-12 * series.var())

    # Blocks no longer than the kernel lose persistence, and reject twice as often as they should.
    block = max(min(3 * (lags + 1), count // 4), 1)
    starts = rng.integers(count, size=(resamples, -(-count // block), 1))
    picks = (starts + np.arange(block)).reshape(resamples, -1)[:, :count] % count
    observed = statistic(series)
    beyond = sum(statistic(series[rows]) >= observed for rows in picks)
    return float(observed), float((1 + beyond) / (1 + resamples))
