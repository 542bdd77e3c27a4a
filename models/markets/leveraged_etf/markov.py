"""A Gaussian hidden Markov model of daily log returns, whose first state is uniform."""

from typing import NamedTuple

import numba
import numpy as np

from ...priors import Prior


class Parameters(NamedTuple):
    mu: np.ndarray
    sigma: np.ndarray
    transition: np.ndarray

    def ordered(self) -> "Parameters":
        order = np.argsort(self.sigma)
        return Parameters(self.mu[order], self.sigma[order], self.transition[np.ix_(order, order)])


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def forward(
    x: np.ndarray, mu: np.ndarray, sigma: np.ndarray, transition: np.ndarray, filtered: np.ndarray
) -> np.ndarray:
    """Fill in each day's filtered law of the state, and return its one-day-ahead density."""
    states, density = mu.size, np.empty(x.size)
    inverse = 1 / sigma
    for t in range(x.size):
        total = 0.0
        for j in range(states):
            ahead = 0.0
            for i in range(states):
                ahead += (filtered[t - 1, i] * transition[i, j]) if t else 1 / states**2
            z = (x[t] - mu[j]) * inverse[j]
            filtered[t, j] = ahead * inverse[j] * np.exp(-min(z * z / 2, 600.0))
            total += filtered[t, j]
        for j in range(states):
            filtered[t, j] /= total
        density[t] = total / np.sqrt(2 * np.pi)
    return density


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def drawn_counts(
    x: np.ndarray, transition: np.ndarray, filtered: np.ndarray, uniform: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draw a path of states. Return its moves, and each state's count, sum and sum of squares."""
    states = len(transition)
    moves, sums, running = np.zeros((states, states)), np.zeros((3, states)), np.empty(states)
    later = -1
    for t in range(x.size - 1, -1, -1):
        total = 0.0
        for i in range(states):
            total += filtered[t, i] * (transition[i, later] if later >= 0 else 1.0)
            running[i] = total
        state = 0
        for i in range(states - 1):
            state += running[i] < uniform[t] * total
        if later >= 0:
            moves[state, later] += 1
        sums[0, state] += 1
        sums[1, state] += x[t]
        sums[2, state] += x[t] ** 2
        later = state
    return moves, sums


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def expected_counts(
    x: np.ndarray, transition: np.ndarray, filtered: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of `drawn_counts`."""
    states = len(transition)
    moves, sums = np.zeros((states, states)), np.zeros((3, states))
    smoothed, ratio = filtered[-1].copy(), np.empty(states)
    for t in range(x.size - 1, -1, -1):
        for j in range(states):
            sums[0, j] += smoothed[j]
            sums[1, j] += smoothed[j] * x[t]
            sums[2, j] += smoothed[j] * x[t] ** 2
            ahead = 0.0
            for i in range(states):
                ahead += filtered[t - 1, i] * transition[i, j]
            ratio[j] = smoothed[j] / ahead
        for i in range(states if t else 0):
            smoothed[i] = 0.0
            for j in range(states):
                joint = filtered[t - 1, i] * transition[i, j] * ratio[j]
                moves[i, j] += joint
                smoothed[i] += joint
    return moves, sums


def concentration(prior: Prior, states: int) -> np.ndarray:
    return np.where(np.eye(states, dtype=bool), prior["stay"], prior["move"])


def stationary(transition: np.ndarray) -> np.ndarray:
    """The long-run share of days in each state, for a stack of transition matrices."""
    states = transition.shape[-1]
    system = np.swapaxes(np.eye(states) - transition + 1, -1, -2)
    law = np.maximum(np.linalg.solve(system, np.ones(states)), 1e-100)
    return np.asarray(law / law.sum(axis=-1, keepdims=True))


def markov_path(
    mu: np.ndarray, sigma: np.ndarray, transition: np.ndarray, days: int, rng: np.random.Generator
) -> np.ndarray:
    """One history of log returns, drawn spell by spell."""
    leaving = transition * (1 - np.eye(mu.size)) + 1e-300
    onward, state, path = leaving.cumsum(axis=1), rng.integers(mu.size), np.empty(days, int)
    day = 0
    while day < days:
        spell = int(rng.geometric(np.clip(onward[state, -1], 1e-12, 1)))
        path[day : day + spell], day = state, day + spell
        state = onward[state].searchsorted(rng.random() * onward[state, -1])
    return np.asarray(mu[path] + sigma[path] * rng.standard_normal(days))
