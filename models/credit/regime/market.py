"""The market's law, ω N(μ_H, σ_H²) + (1 - ω) N(μ_Q, σ_Q²) with σ_H > σ_Q: EM and sampling.

A `law` is the array (ω, μ_H, μ_Q, σ_H, σ_Q). A `prior` is ω's two Beta shapes, the mean and sd of
each μ, and the inverse-gamma shape and scale of each σ².
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import special

STATES = ("hectic", "quiet")
SD_FLOOR = 0.1
"""The least sd that EM gives a state, as a share of the market's own."""
_PROPOSAL_DF = 4.0
_PILOT_DRAWS, _PILOT_WARM_UP = 1200, 200


def state_densities(z: np.ndarray, laws: np.ndarray) -> np.ndarray:
    """log ω_s N(z; μ_s, σ_s²), shaped (..., state, day) for laws shaped (..., 5)."""
    weight = np.stack([laws[..., 0], 1 - laws[..., 0]], axis=-1)[..., None]
    mu, sigma = laws[..., 1:3, None], laws[..., 3:5, None]
    return np.log(weight / sigma / np.sqrt(2 * np.pi)) - 0.5 * ((z - mu) / sigma) ** 2


def hectic_probability(z: np.ndarray, laws: np.ndarray) -> np.ndarray:
    """Equation 13, shaped (..., day)."""
    densities = state_densities(z, laws)
    return special.expit(densities[..., 0, :] - densities[..., 1, :])


@njit(cache=True, nogil=True, error_model="numpy")
def log_likelihood(z: np.ndarray, law: np.ndarray) -> float:
    hectic, quiet = np.log(law[0] / law[3]), np.log((1 - law[0]) / law[4])
    total, factor = -0.5 * np.log(2 * np.pi) * z.size, 1.0
    for x in z:
        h = hectic - 0.5 * ((x - law[1]) / law[3]) ** 2
        q = quiet - 0.5 * ((x - law[2]) / law[4]) ** 2
        total += max(h, q)
        factor *= 1 + np.exp(-abs(h - q))
        if factor > 1e300:
            total, factor = total + np.log(factor), 1.0
    return total + np.log(factor)


def quiet_extreme(z: np.ndarray, laws: np.ndarray) -> bool:
    """Whether the market's largest moves fall to the quiet state, which belies its name."""
    largest = z[np.argsort(np.abs(z))[-max(3, z.size // 100) :]]
    return bool(hectic_probability(largest, laws).mean() < 0.75)


def fit_mixture(z: np.ndarray) -> np.ndarray:
    """The best of EM's answers from a grid of starting points."""
    mean, sd = z.mean(), z.std()
    ends = [
        run_em(z, np.array([omega, mean, mean + shift * sd, wide * sd, narrow * sd]), 1e-5)
        for (omega, wide, narrow), shift in product(
            [(0.85, 1.1, 0.3), (0.5, 1.25, 0.6), (0.1, 2.0, 0.85)], [-0.3, 0.0, 0.3]
        )
    ]
    return run_em(z, max(ends, key=lambda law: log_likelihood(z, law)), 1e-10)


def run_em(z: np.ndarray, start: np.ndarray, tolerance: float) -> np.ndarray:
    """EM until no parameter moves by `tolerance`, with the wider state named hectic."""
    law = start.copy()
    _em(z, law, SD_FLOOR * z.std(), tolerance)
    return law if law[3] >= law[4] else np.array([1 - law[0], *law[[2, 1, 4, 3]]])


@njit(cache=True, nogil=True, error_model="numpy")
def _em(z: np.ndarray, law: np.ndarray, floor: float, tolerance: float) -> None:
    sums = np.empty((2, 3))
    for _ in range(20_000):
        _state_sums(z, law, np.empty(0), sums)
        if min(sums[0, 0], sums[1, 0]) < 1e-6:
            return
        moved = abs(sums[0, 0] / z.size - law[0])
        law[0] = sums[0, 0] / z.size
        for s in range(2):
            mean = sums[s, 1] / sums[s, 0]
            sd = np.sqrt(max(sums[s, 2] / sums[s, 0] - mean**2, floor**2))
            moved = max(moved, abs(mean - law[1 + s]), abs(sd - law[3 + s]))
            law[1 + s], law[3 + s] = mean, sd
        if moved < tolerance:
            return


@njit(cache=True, nogil=True, error_model="numpy")
def _state_sums(z: np.ndarray, law: np.ndarray, uniform: np.ndarray, sums: np.ndarray) -> None:
    """Each state's Σ1, Σz and Σz²: expected, or with states drawn by `uniform` if it is given."""
    odds = np.log((1 - law[0]) * law[3] / (law[0] * law[4]))
    hectic, quiet = 0.5 / law[3] ** 2, 0.5 / law[4] ** 2
    h0 = h1 = h2 = q0 = q1 = q2 = 0.0
    for t in range(z.size):
        x = z[t]
        p = 1 / (1 + np.exp(odds + hectic * (x - law[1]) ** 2 - quiet * (x - law[2]) ** 2))
        if uniform.size:
            p = 1.0 * (uniform[t] < p)
        h0, h1, h2 = h0 + p, h1 + p * x, h2 + p * x * x
        q0, q1, q2 = q0 + (1 - p), q1 + (1 - p) * x, q2 + (1 - p) * x * x
    sums[0, 0], sums[0, 1], sums[0, 2] = h0, h1, h2
    sums[1, 0], sums[1, 1], sums[1, 2] = q0, q1, q2


@njit(cache=True, nogil=True, error_model="numpy")
def _draw_normal(
    rng: np.random.Generator, sums: np.ndarray, sd: float, prior: np.ndarray
) -> tuple[float, float]:
    """A normal law's mean given its sd, then its sd given that mean."""
    precision = sums[0] / sd**2 + 1 / prior[3] ** 2
    mean = (sums[1] / sd**2 + prior[2] / prior[3] ** 2) / precision
    mean += rng.standard_normal() / np.sqrt(precision)
    squares = sums[2] - 2 * mean * sums[1] + sums[0] * mean**2
    return mean, np.sqrt((prior[5] + squares / 2) / rng.standard_gamma(prior[4] + sums[0] / 2))


@njit(cache=True, nogil=True, error_model="numpy")
def draw_law(
    rng: np.random.Generator, sums: np.ndarray, law: np.ndarray, prior: np.ndarray, relabel: bool
) -> None:
    """Update `law` given the states' sums.

    A draw that breaks the order of the sds is rejected or, with `relabel`, exchanges the states'
    names. Otherwise a chain that began with a few crashes as its quiet state could never leave.
    """
    hectic = rng.standard_gamma(prior[0] + sums[0, 0])
    law[0] = hectic / (hectic + rng.standard_gamma(prior[1] + sums[1, 0]))
    law[1], wide = _draw_normal(rng, sums[0], law[3], prior)
    law[2], narrow = _draw_normal(rng, sums[1], law[4], prior)
    if wide > narrow:
        law[3], law[4] = wide, narrow
    elif relabel and rng.random() < (1 / law[0] - 1) ** (prior[0] - prior[1]):
        law[0], law[1], law[2], law[3], law[4] = 1 - law[0], law[2], law[1], narrow, wide


@njit(cache=True, nogil=True, error_model="numpy")
def one_state_sweeps(
    rng: np.random.Generator, sums: np.ndarray, sd: float, prior: np.ndarray, sweeps: int
) -> np.ndarray:
    """Draws of the mean and sd of a market with one state."""
    path = np.empty((sweeps, 2))
    for n in range(sweeps):
        mean, sd = _draw_normal(rng, sums, sd, prior)
        path[n, 0], path[n, 1] = mean, sd
    return path


class Pilot(NamedTuple):
    """A fixed preliminary run on the market alone."""

    laws: np.ndarray
    hectic: np.ndarray
    """Each day's posterior probability of the hectic state."""
    anchor: float
    """The hectic days' share of ΣZ², which is their weight in a firm's overall slope."""
    centre: np.ndarray
    root: np.ndarray
    """With `centre`, a Student proposal for (logit ω, μ_H, μ_Q, log σ_H, log σ_Q)."""


def run_pilot(z: np.ndarray, start: np.ndarray, prior: np.ndarray) -> Pilot:
    """Its seed is fixed, so that the days' probabilities belong to the model and not to a fit."""
    rng, law = np.random.default_rng(0), start.copy()
    centre, root = np.zeros(5), np.eye(5)
    for gibbs, jumps in ((8, 0), (2, 4)):
        laws = mixture_sweeps(rng, z, law, prior, centre, root, gibbs, jumps, _PILOT_DRAWS)
        laws = laws[_PILOT_WARM_UP:]
        free = np.column_stack([special.logit(laws[:, 0]), laws[:, 1:3], np.log(laws[:, 3:])])
        centre, root = free.mean(axis=0), np.linalg.cholesky(np.cov(free.T) + 1e-10 * np.eye(5))
    hectic = hectic_probability(z, laws).mean(axis=0)
    return Pilot(laws, hectic, float(np.average(hectic, weights=z**2)), centre, root)


@njit(cache=True, nogil=True, error_model="numpy")
def _log_weight(
    z: np.ndarray, law: np.ndarray, prior: np.ndarray, centre: np.ndarray, root: np.ndarray
) -> float:
    """The log posterior of the free parameters, less that of the Student proposal."""
    if not (law[3] > law[4] > 0 and 0 < law[0] < 1):
        return -np.inf
    value = log_likelihood(z, law) + prior[0] * np.log(law[0]) + prior[1] * np.log1p(-law[0])
    white = np.empty(5)
    white[0] = np.log(law[0] / (1 - law[0]))
    for s in range(2):
        white[1 + s], white[3 + s] = law[1 + s], np.log(law[3 + s])
        value -= 0.5 * ((law[1 + s] - prior[2]) / prior[3]) ** 2
        value -= 2 * prior[4] * white[3 + s] + prior[5] / law[3 + s] ** 2
    distance = 0.0
    for j in range(5):
        white[j] -= centre[j]
        for k in range(j):
            white[j] -= root[j, k] * white[k]
        white[j] /= root[j, j]
        distance += white[j] ** 2
    return value + (_PROPOSAL_DF + 5) / 2 * np.log1p(distance / _PROPOSAL_DF)


@njit(cache=True, nogil=True, error_model="numpy")
def mixture_sweeps(
    rng: np.random.Generator,
    z: np.ndarray,
    law: np.ndarray,
    prior: np.ndarray,
    centre: np.ndarray,
    root: np.ndarray,
    gibbs: int,
    jumps: int,
    sweeps: int,
) -> np.ndarray:
    """Move `law` on, and return its path.

    The states overlap, so Gibbs steps through them crawl. Each sweep follows `gibbs` of those with
    `jumps` independence Metropolis steps, in which the states are summed out.
    """
    path, sums, uniform, new = (
        np.empty((sweeps, 5)), np.empty((2, 3)), np.empty(z.size), np.empty(5)
    )  # fmt: skip
    for n in range(sweeps):
        for _ in range(gibbs):
            for t in range(z.size):
                uniform[t] = rng.random()
            _state_sums(z, law, uniform, sums)
            draw_law(rng, sums, law, prior, True)
        weight = _log_weight(z, law, prior, centre, root)
        for _ in range(jumps):
            reach = np.sqrt(_PROPOSAL_DF / 2 / rng.standard_gamma(_PROPOSAL_DF / 2))
            for j in range(5):
                new[j] = centre[j]
            for k in range(5):
                step = reach * rng.standard_normal()
                for j in range(k, 5):
                    new[j] += root[j, k] * step
            new[0], new[3], new[4] = 1 / (1 + np.exp(-new[0])), np.exp(new[3]), np.exp(new[4])
            proposed = _log_weight(z, new, prior, centre, root)
            if np.log(rng.random()) < proposed - weight:
                weight = proposed
                for j in range(5):
                    law[j] = new[j]
        for j in range(5):
            path[n, j] = law[j]
    return path
