"""The exact posterior of a CIR model with breaks, by a forward pass and backward sampling.

A regime lasts `shortest` steps plus a geometric number, whose hazard is one of a few values. Within
it, y/√x is a normal-inverse-gamma regression on 1/√x and √x. The forward pass sums over all
partitions, and leaves out only terms that are below the rounding error of their sum.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numba
import numpy as np
from scipy import special

from ....inference.threads import progress_bar

_NEGLIGIBLE = 45.0
"""A term this far below the largest, in logs, adds nothing in double precision."""
_CHUNK_CELLS = 2_000_000


class Problem(NamedTuple):
    sums: np.ndarray
    prior: np.ndarray
    """The three cells of the drift's precision, then the shape and scale of σ²."""
    constants: np.ndarray
    """The part of a segment's log evidence that depends on its length alone."""
    hazards: np.ndarray
    shortest: int


class Forward(NamedTuple):
    opened: np.ndarray
    """By hazard and position: the log probability of the data so far, and of a break there."""
    oldest: np.ndarray
    """By position: the earliest start of the current regime that carries any weight."""
    evidence: np.ndarray
    """By position: the log probability of the changes so far, each over the root of its rate."""


def make_problem(
    sums: np.ndarray,
    precision: np.ndarray,
    shape: float,
    scale: float,
    hazards: np.ndarray,
    shortest: int,
) -> Problem:
    half = np.arange(len(sums)) / 2
    constants = special.gammaln(shape + half) - special.gammaln(shape) - half * math.log(2 * np.pi)
    constants += np.linalg.slogdet(precision)[1] / 2 + shape * math.log(scale)
    prior = np.array([precision[0, 0], precision[0, 1], precision[1, 1], shape, scale])
    return Problem(sums, prior, constants, hazards, shortest)


@numba.njit(cache=True, nogil=True, inline="always")
def _update(
    sums: np.ndarray, prior: np.ndarray, start: int, end: int
) -> tuple[float, float, float, float, float, float]:
    """A segment's posterior: two cells and the determinant of its precision, a, b, σ²'s scale."""
    first, cross = prior[0] + (sums[end, 0] - sums[start, 0]), prior[1] + (end - start)
    second = prior[2] + (sums[end, 1] - sums[start, 1])
    u, v = sums[end, 2] - sums[start, 2], sums[end, 3] - sums[start, 3]
    det = first * second - cross * cross
    a, b = (second * u - cross * v) / det, (first * v - cross * u) / det
    squares = max(sums[end, 4] - sums[start, 4] - a * u - b * v, 0.0)
    return first, cross, det, a, b, prior[4] + squares / 2


@numba.njit(cache=True, nogil=True)
def _draw(
    sums: np.ndarray, prior: np.ndarray, start: int, end: int, rng: np.random.Generator
) -> tuple[float, float, float]:
    first, cross, det, a, b, scale = _update(sums, prior, start, end)
    sigma = math.sqrt(scale / rng.standard_gamma(prior[3] + (end - start) / 2))
    tilt = sigma * math.sqrt(first / det) * rng.standard_normal()
    a += sigma / math.sqrt(first) * rng.standard_normal() - cross / first * tilt
    return a, b + tilt, sigma


@numba.njit(cache=True, nogil=True)
def _weights(problem: Problem, opened: np.ndarray, oldest: int, end: int) -> np.ndarray:
    """By hazard and start: the log probability of the data, and that the regime began there."""
    sums, prior, constants, hazards, shortest = problem
    evidence, out = np.empty(end - oldest), np.empty((hazards.size, end - oldest))
    for start in range(oldest, end):
        _, _, det, _, _, scale = _update(sums, prior, start, end)
        shape = prior[3] + (end - start) / 2
        evidence[start - oldest] = constants[end - start] - math.log(det) / 2
        evidence[start - oldest] -= shape * math.log(scale)
    for j in range(hazards.size):
        stay, before, row = math.log1p(-hazards[j]), opened[j, oldest:end], out[j]
        for i in range(row.size):
            row[i] = before[i] + evidence[i] + stay * max(row.size - i - shortest, 0)
    return out


@numba.njit(cache=True, nogil=True)
def _accumulate(values: np.ndarray) -> tuple[float, int]:
    """Turn log weights into running totals in place. Gives the log sum, and the first to count."""
    top, total, first = -np.inf, 0.0, -1
    for i in range(values.size):
        if values[i] > top:
            top = values[i]
    for i in range(values.size):
        if values[i] > top - _NEGLIGIBLE:
            total += math.exp(values[i] - top)
            first = i if first < 0 else first
        values[i] = total
    return (top + math.log(total), first) if total > 0 else (-np.inf, 0)


@numba.njit(cache=True, nogil=True)
def _pick(totals: np.ndarray, rng: np.random.Generator) -> int:
    target, low, high = rng.random() * totals[-1], 0, totals.size - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if totals[middle] > target else (middle + 1, high)
    return low


@numba.njit(cache=True, nogil=True)
def _advance(problem: Problem, state: Forward, first: int, last: int) -> None:
    for end in range(first, last):
        weights = _weights(problem, state.opened, np.int64(0), end)
        ripe, total, oldest = max(end - problem.shortest + 1, 0), -np.inf, end
        for j in range(problem.hazards.size):
            may_end, earliest = _accumulate(weights[j, :ripe])
            too_young, _ = _accumulate(weights[j, ripe:])
            state.opened[j, end] = may_end + math.log(problem.hazards[j])
            total = np.logaddexp(total, np.logaddexp(may_end, too_young))
            oldest = min(oldest, earliest)
        state.evidence[end], state.oldest[end] = total, oldest


def forward(problem: Problem, progress: bool = False) -> Forward:
    """Filter through the series, in quadratic time and linear memory."""
    size, count = len(problem.sums), problem.hazards.size
    state = Forward(np.full((count, size), -math.log(count)), np.zeros(size, int), np.zeros(size))
    with progress_bar(size * (size - 1) // 2, "Filtering", progress) as bar:
        for first in range(1, size, 100):
            _advance(problem, state, first, last := min(first + 100, size))
            bar.update(sum(range(first, last)))
    return state


def unbroken_evidence(problem: Problem) -> np.ndarray:
    """`Forward.evidence` of the model with the same priors and no breaks."""
    n = np.arange(len(problem.sums))
    (first, cross, second, shape, scale), (inverse, level, u, v, q) = problem.prior, problem.sums.T
    first, cross, second = first + inverse, cross + n, second + level
    det = first * second - cross**2
    squares = q - (second * u * u - 2 * cross * u * v + first * v * v) / det
    return problem.constants - np.log(det) / 2 - (shape + n / 2) * np.log(scale + squares / 2)


@numba.njit(cache=True, nogil=True)
def backward(
    problem: Problem, state: Forward, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Independent partitions: each one's hazard, and rows of (draw, start, a, b, σ), newest first.

    All draws move back together, so that the weights at each break are computed once.
    """
    last = len(problem.sums) - 1
    position, hazard = np.full(draws, last), np.full(draws, 0)
    rows = []
    for end in range(last, 0, -1):
        oldest, weights, ripe = state.oldest[end], np.empty((0, 0)), 0
        for draw in range(draws):
            if position[draw] != end:
                continue
            if not weights.size:
                weights = _weights(problem, state.opened, oldest, end)
                ripe = end - problem.shortest + 1 - oldest
                if end == last:
                    _accumulate(weights.reshape(-1))
                else:
                    for j in range(len(weights)):
                        _accumulate(weights[j, :ripe])
            if end == last:
                hazard[draw], offset = divmod(_pick(weights.reshape(-1), rng), end - oldest)
            else:
                offset = _pick(weights[hazard[draw], :ripe], rng)
            position[draw] = start = oldest + offset
            a, b, sigma = _draw(problem.sums, problem.prior, start, end, rng)
            rows.append((float(draw), float(start), a, b, sigma))
    return hazard, np.array(rows)


@numba.njit(cache=True, nogil=True)
def project(
    shortest: int, rate: float, regimes: np.ndarray, paths: np.ndarray, rng: np.random.Generator
) -> None:
    """Fill `paths` (step, draw) from `regimes`, whose rows are a, b, σ, age and hazard.

    The priors are vague, and paths drawn from them explode. So a slope outside [-1, 0] is clipped,
    keeping today's drift; and a new regime has today's σ times a standard log-normal, and a drift
    that starts with the sd of one step and fades over `shortest` steps.
    """
    now = regimes.copy()
    for i in range(now.shape[1]):
        now[1, i] = min(max(regimes[1, i], -1.0), 0.0)
        now[0, i] += (regimes[1, i] - now[1, i]) * rate
    for step in range(len(paths)):
        for i in range(paths.shape[1]):
            x = paths[step - 1, i] if step else rate
            if now[3, i] >= shortest and rng.random() < now[4, i]:
                now[2, i] = regimes[2, i] * math.exp(rng.standard_normal())
                now[0, i] = x / shortest + now[2, i] * math.sqrt(x) * rng.standard_normal()
                now[1, i], now[3, i] = -1 / shortest, 0.0
            now[3, i] += 1
            shock = now[2, i] * math.sqrt(x) * rng.standard_normal()
            paths[step, i] = abs(now[0, i] + (1 + now[1, i]) * x + shock)


@numba.njit(cache=True, nogil=True)
def _today(
    problem: Problem, state: Forward, end: int, regimes: np.ndarray, rng: np.random.Generator
) -> None:
    oldest = state.oldest[end]
    totals = _weights(problem, state.opened, oldest, end).reshape(-1)
    _accumulate(totals)
    for i in range(regimes.shape[1]):
        j, offset = divmod(_pick(totals, rng), end - oldest)
        start = oldest + offset
        a, b, sigma = _draw(problem.sums, problem.prior, start, end, rng)
        regimes[0, i], regimes[1, i], regimes[2, i] = a, b, sigma
        regimes[3, i], regimes[4, i] = end - start, problem.hazards[j]


def replay(
    problem: Problem,
    state: Forward,
    rates: np.ndarray,
    origins: np.ndarray,
    horizon: int,
    draws: int,
    rng: np.random.Generator,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """What was believed at each origin, a chunk at a time: the origins, regimes and paths.

    Origins use the generator in turn, so no draw depends on later data.
    """
    size = max(_CHUNK_CELLS // (draws * (horizon + 5)), 1)
    for first in range(0, origins.size, size):
        chunk = origins[first : first + size]
        regimes, paths = np.empty((chunk.size, 5, draws)), np.empty((chunk.size, horizon, draws))
        for end, regime, path in zip(chunk, regimes, paths, strict=True):
            _today(problem, state, end, regime, rng)
            project(problem.shortest, rates[end], regime, path, rng)
        yield chunk, regimes, paths
