"""Simulate the fund from the two blocks' parameters, with or without the index's end level."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numba
import numpy as np

from . import markov
from .measures import YEAR, Outcomes
from .record import DECAY, Question, Record
from .tracking import Errors

_BURN_IN = 60


class Paths(NamedTuple):
    """Simulated days, a row for each path."""

    x: np.ndarray
    """The index's log returns."""
    errors: np.ndarray
    effective: float
    """The effective number of state paths, or of historical rows, behind them."""

    def outcomes(self, question: Question, leverage: float) -> Outcomes:
        return Outcomes.of_paths(self.x, self.errors - question.cost, leverage)


@numba.njit(cache=True, nogil=True, inline="always")
def _pick(cumulative: np.ndarray, draw: int, row: int, uniform: float) -> int:
    state = 0
    for j in range(cumulative.shape[2] - 1):
        state += cumulative[draw, row, j] < uniform
    return state


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _index_paths(
    mu: np.ndarray,
    sigma: np.ndarray,
    onward: np.ndarray,
    owners: np.ndarray,
    total: float,
    x: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Fill `x` with paths that sum to `total`, unless it is NaN.

    Path i is proposed by the draw `owners[i]`. The last row of a draw's cumulative transitions
    `onward` is the first day's law. Returns each path's draw and first state, and their effective
    number. Resampling keeps the order, so that the two halves of `x` are all but independent.
    """
    count, days = x.shape
    states = np.empty((count, days), np.uint8)
    variance, weight = np.zeros(count), np.zeros(count)
    for i in range(count):
        draw, state, mean = owners[i], mu.shape[1], 0.0
        for t in range(days):
            state = _pick(onward, draw, state, rng.random())
            states[i, t] = state
            mean += mu[draw, state]
            variance[i] += sigma[draw, state] ** 2
        if not np.isnan(total):
            weight[i] = -((total - mean) ** 2 / variance[i] + np.log(variance[i])) / 2
    top, mass, squares = weight.max(), 0.0, 0.0
    for i in range(count):
        weight[i] = np.exp(weight[i] - top)
        mass += weight[i]
        squares += weight[i] ** 2
    draws, first = np.empty(count, np.int64), np.empty(count, np.int64)
    source, reached, offset = 0, weight[0], rng.random()
    for i in range(count):
        while reached < (i + offset) * mass / count and source < count - 1:
            source += 1
            reached += weight[source]
        draw, gap = owners[source], total
        draws[i], first[i] = draw, states[source, 0]
        for t in range(days):
            state = states[source, t]
            x[i, t] = mu[draw, state] + sigma[draw, state] * rng.standard_normal()
            gap -= x[i, t]
        if not np.isnan(total):
            for t in range(days):
                x[i, t] += gap * sigma[draw, states[source, t]] ** 2 / variance[source]
    return draws, first, mass**2 / squares


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _lead_in(
    mu: np.ndarray,
    sigma: np.ndarray,
    backward: np.ndarray,
    draws: np.ndarray,
    first: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Run the chain back from each first state: the weighted variance, and yesterday's return."""
    variance, latest = np.zeros(draws.size), np.empty(draws.size)
    for i in range(draws.size):
        draw, state, weight = draws[i], first[i], 1 - DECAY
        for t in range(_BURN_IN):
            state = _pick(backward, draw, state, rng.random())
            x = mu[draw, state] + sigma[draw, state] * rng.standard_normal()
            variance[i] += weight * x * x
            weight *= DECAY
            if t == 0:
                latest[i] = x
    return variance, latest


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Draws of both blocks' parameters, along the first axis."""

    record: Record
    latest: bool
    """Whether paths start from the state on the day before them, or from the stationary law."""
    mu: np.ndarray
    sigma: np.ndarray
    transition: np.ndarray
    errors: np.ndarray | None = None

    @cached_property
    def law(self) -> np.ndarray:
        return markov.stationary(self.transition)

    def take(self, draws: slice | np.ndarray) -> "Dynamics":
        index = (self.mu, self.sigma, self.transition)
        mu, sigma, transition = (np.ascontiguousarray(x[draws]) for x in index)
        errors = None if self.errors is None else self.errors[draws]
        return Dynamics(self.record, self.latest, mu, sigma, transition, errors)

    def filter(self, draw: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The filtered laws and the one-day-ahead densities of the first `stop` days."""
        x, filtered = self.record.x[:stop], np.empty((stop, self.mu.shape[1]))
        density = markov.forward(
            x, self.mu[draw], self.sigma[draw], self.transition[draw], filtered
        )
        return filtered, density

    def next_law(self, origin: int) -> np.ndarray:
        """Each draw's law of the state on the day after `origin`."""
        today = np.array([self.filter(draw, origin + 1)[0][-1] for draw in range(len(self.mu))])
        return np.asarray(np.einsum("di,dij->dj", today, self.transition))

    def volatilities(self, days: int) -> dict[str, np.ndarray]:
        """Summaries of the index block that do not depend on how it divides days among states."""
        variance = self.sigma**2 + (self.mu - (self.law * self.mu).sum(axis=1, keepdims=True)) ** 2
        overall, later, ahead = (self.law * variance).sum(axis=1), variance, 0 * variance
        pairs = np.zeros(len(overall))
        for lag in range(days):
            ahead = ahead + later / days
            pairs += (2 if lag else 1) * (days - lag) * (self.law * variance * later).sum(axis=1)
            later = np.einsum("dij,dj->di", self.transition, later)
        today = (self.next_law(self.record.known - 1) * ahead).sum(axis=1)
        return {
            "volatility": np.sqrt(YEAR * overall),
            "volatility_latest": np.sqrt(YEAR * today),
            "variance_cv": np.sqrt(np.maximum(pairs / (days * overall) ** 2 - 1, 0)).round(7),
        }

    def simulate(self, question: Question, count: int, rng: np.random.Generator) -> Paths:
        """Paths from the mixture of all these draws, given the index's return if there is one."""
        record, origin, days = self.record, question.origin, question.days
        law = self.next_law(origin) if self.latest else self.law
        onward = np.concatenate([self.transition, law[:, None]], axis=1).cumsum(axis=2)
        owners, x = np.arange(count) % len(law), np.empty((count, days))
        total = np.nan if question.total is None else question.total
        draws, first, effective = _index_paths(self.mu, self.sigma, onward, owners, total, x, rng)
        if self.errors is None:
            return Paths(x, np.zeros_like(x), effective)
        if self.latest:
            variance, before = np.full(count, record.variance[origin]), record.x[origin]
        else:
            reverse = self.transition.swapaxes(1, 2) * law[:, None, :] / law[:, :, None]
            backward = np.ascontiguousarray(reverse.cumsum(axis=2))
            variance, before = _lead_in(self.mu, self.sigma, backward, draws, first, rng)
            variance += DECAY**_BURN_IN * record.sd**2
        c, now, lagged, theta, a, b, nu = self.errors[draws if len(law) > 1 else 0].T
        returns, variances = np.empty((2, days + 1, count))
        returns[0], returns[1:], variances[0] = before, x.T, variance
        for t in range(1, days + 1):
            variances[t] = DECAY * variances[t - 1] + (1 - DECAY) * returns[t] ** 2
        shocks = np.exp(a + b / 2 * np.log(variances / record.sd**2))
        shocks *= rng.standard_t(nu, shocks.shape)
        if self.latest:
            seen = Errors.of(record, max(origin + 1, record.first))
            last = [seen.shocks(p)[-1] if seen.values.size else 0.0 for p in self.errors]
            shocks[0] = np.array(last)[draws]
        returns = np.expm1(returns)
        errors = c + now * returns[1:] + lagged * returns[:-1] + shocks[1:] + theta * shocks[:-1]
        return Paths(x, errors.T, effective)
