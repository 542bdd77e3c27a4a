"""The paper's Gibbs sampler, (7) to (13), and its stochastic search over terms, (18) to (20).

Given one exponential variable for each row, the asymmetric Laplace noise is Gaussian. Each sweep
draws the scale with those variables integrated out, then the variables, then the coefficients.
"""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np

from ....inference.engines import Advance
from ....inference.quantile_solver import cholesky, solve_lower, solve_upper
from .target import Gaussian, Target, draw_scale

_CHUNK = 2048


class Candidates(NamedTuple):
    """The terms that may be left out, and their priors."""

    bounds: np.ndarray
    """The first column of each term, and the one after its last."""
    slab_scale: np.ndarray
    """For each column, the scale of its Student slab."""
    slab_nu: float
    prior_in: float
    prior_out: float
    """The parameters of the beta prior on the inclusion rate."""


def sweeps_per_block(target: Target) -> int:
    """How many sweeps take well under a second."""
    rows, width = target.x.shape
    return int(np.clip(1e9 / ((rows + width) * (width + 12) ** 2), 1, 250))


def gibbs_chain(target: Target, frame: Gaussian) -> Callable[[np.random.Generator], Advance]:
    """The `start` of `run_chains`."""
    prior = target.prior_mean, target.prior_sd**-2

    def start(rng: np.random.Generator) -> Advance:
        beta = frame.mean + 1.5 * frame.root @ rng.standard_normal(frame.mean.size)

        def advance(sweeps: int, tuning: bool) -> dict[str, np.ndarray]:
            path, scales = np.empty((sweeps, beta.size)), np.empty(sweeps)
            _gibbs(rng, target.x, target.y, target.tau, target.scale_law, prior, beta, path, scales)
            return {"beta": path, "sigma": scales}

        return advance

    return start


def search_chain(
    target: Target, candidates: Candidates, centre: np.ndarray, thin: int
) -> Callable[[np.random.Generator], Advance]:
    """The `start` of `run_chains`. Each chain begins at its own random set of terms."""
    data = target.x, target.y, target.tau, target.scale_law
    terms = len(candidates.bounds)

    def start(rng: np.random.Generator) -> Advance:
        beta, mean, precision = centre.copy(), target.prior_mean.copy(), target.prior_sd**-2
        included = rng.random(terms) < min(0.5, target.count / (10 * beta.size))
        for (first, last), inside in zip(candidates.bounds, included, strict=True):
            mean[first:last] = 0
            beta[first:last] *= inside

        def advance(sweeps: int, tuning: bool) -> dict[str, np.ndarray]:
            path, scales = np.empty((sweeps, beta.size)), np.empty(sweeps)
            gamma = np.empty((sweeps, terms), np.int8)
            state = beta, included, mean, precision
            _search(rng, *data, candidates, thin, *state, path, scales, gamma)
            return {"beta": path, "sigma": scales, "gamma": gamma}

        return advance

    return start


@numba.njit(cache=True, nogil=True, error_model="numpy")
def mixing_variable(rng: np.random.Generator, residual: float, tau: float, sigma: float) -> float:
    """A draw from (7), whose reciprocal is inverse Gaussian. This form is exact at zero too."""
    mode = tau * (1 - tau) * abs(residual)
    noise = tau * (1 - tau) * sigma * rng.standard_normal() ** 2
    root = mode + noise + np.sqrt(noise * (noise + 2 * mode))
    return max(root if rng.random() * (root + mode) <= root else mode**2 / root, 1e-12 * sigma)


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _augment(
    rng: np.random.Generator,
    x: np.ndarray,
    y: np.ndarray,
    tau: float,
    scale_law: tuple[float, float, float],
    prior: tuple[np.ndarray, np.ndarray],
    beta: np.ndarray,
) -> tuple[float, np.ndarray]:
    """Draw the scale and the mixing variables, and return the scale and the normal equations.

    Those are the precision of (10), bordered by the precision times the mean.
    """
    n, p = x.shape
    fitted, loss = np.dot(x, beta), 0.0
    for i in range(n):
        loss += (y[i] - fitted[i]) * (tau - (y[i] < fitted[i]))
    sigma = draw_scale(rng, scale_law, loss)
    drift, variance = (1 - 2 * tau) / (tau * (1 - tau)), 2 * sigma / (tau * (1 - tau))
    system = np.zeros((p + 1, p + 1))
    for first in range(0, n, _CHUNK):
        rows = np.empty((min(_CHUNK, n - first), p + 1))
        for k in range(len(rows)):
            i = first + k
            v = mixing_variable(rng, y[i] - fitted[i], tau, sigma)
            weight = 1 / np.sqrt(variance * v)
            for j in range(p):
                rows[k, j] = weight * x[i, j]
            rows[k, p] = weight * (y[i] - drift * v)
        part = np.dot(rows.T, rows)
        for j in range(p + 1):
            for k in range(p + 1):
                system[j, k] += part[j, k]
    mean, precision = prior
    for j in range(p):
        system[j, j] += precision[j]
        system[j, p] = system[p, j] = system[p, j] + precision[j] * mean[j]
    return sigma, system


@numba.njit(cache=True, nogil=True)
def _factorise(system: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Cholesky factor of these columns' precision, and their mean whitened by it."""
    factor, shift = np.empty((columns.size, columns.size)), np.empty(columns.size)
    for j in range(columns.size):
        shift[j] = system[-1, columns[j]]
        for k in range(j + 1):
            factor[j, k] = system[columns[j], columns[k]]
    cholesky(factor)
    solve_lower(factor, shift)
    return factor, shift


@numba.njit(cache=True, nogil=True)
def _draw_coefficients(
    rng: np.random.Generator, system: np.ndarray, columns: np.ndarray, beta: np.ndarray
) -> None:
    factor, shift = _factorise(system, columns)
    for j in range(columns.size):
        shift[j] += rng.standard_normal()
    solve_upper(factor, shift)
    beta.fill(0)
    for j in range(columns.size):
        beta[columns[j]] = shift[j]


@numba.njit(cache=True, nogil=True)
def _gibbs(
    rng: np.random.Generator,
    x: np.ndarray,
    y: np.ndarray,
    tau: float,
    scale_law: tuple[float, float, float],
    prior: tuple[np.ndarray, np.ndarray],
    beta: np.ndarray,
    path: np.ndarray,
    scales: np.ndarray,
) -> None:
    columns = np.arange(beta.size)
    for sweep in range(len(path)):
        scales[sweep], system = _augment(rng, x, y, tau, scale_law, prior, beta)
        _draw_coefficients(rng, system, columns, beta)
        for j in columns:
            path[sweep, j] = beta[j]


def log_ordinate(
    rng: np.random.Generator, target: Target, beta: np.ndarray, point: np.ndarray
) -> float:
    """The log density of (10) at `point`, after half a sweep from the posterior draw `beta`."""
    prior = target.prior_mean, target.prior_sd**-2
    _, system = _augment(rng, target.x, target.y, target.tau, target.scale_law, prior, beta)
    factor, shift = _factorise(system, np.arange(beta.size))
    gap = point @ np.tril(factor) - shift
    return float(np.log(np.diag(factor)).sum() - 0.5 * (gap @ gap + gap.size * np.log(2 * np.pi)))


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _pivot(system: np.ndarray, k: int) -> None:
    """Goodnight's sweep operator: bring column k into the regression, or take it out again.

    Columns that are in hold their negated covariance, bordered by their mean. Those that are out
    hold their precision given the others, bordered by the precision times the mean.
    """
    pivot, row = system[k, k], system[k].copy()
    for i in range(row.size):
        ratio, line = row[i] / pivot, system[i]
        for j in range(row.size):
            line[j] -= ratio * row[j]
    for i in range(row.size):
        system[i, k] = system[k, i] = row[i] / abs(pivot)
    system[k, k] = -1 / pivot


@numba.njit(cache=True, nogil=True)
def _log_evidence(swept: np.ndarray, first: int, last: int, inside: bool) -> float:
    """The log odds that the data give a term, but for its slab's normalising constant."""
    size, sign = last - first, -1.0 if inside else 1.0
    block, border = np.empty((size, size)), np.empty(size)
    for j in range(size):
        border[j] = swept[-1, first + j]
        for k in range(j + 1):
            block[j, k] = sign * swept[first + j, first + k]
    cholesky(block)
    solve_lower(block, border)
    total = 0.0
    for j in range(size):
        total += 0.5 * border[j] ** 2 - sign * np.log(block[j, j])
    return total


@numba.njit(cache=True, nogil=True)
def _search(
    rng: np.random.Generator,
    x: np.ndarray,
    y: np.ndarray,
    tau: float,
    scale_law: tuple[float, float, float],
    candidates: Candidates,
    thin: int,
    beta: np.ndarray,
    included: np.ndarray,
    mean: np.ndarray,
    precision: np.ndarray,
    path: np.ndarray,
    scales: np.ndarray,
    gamma: np.ndarray,
) -> None:
    bounds, nu, terms = candidates.bounds, candidates.slab_nu, included.size
    active = np.ones(beta.size, np.bool_)
    for sweep in range(thin * len(path)):
        size = 0
        for term in range(terms):
            size += included[term]
            for j in range(bounds[term, 0], bounds[term, 1]):
                active[j] = included[term]
                rate = 0.5 * (nu * candidates.slab_scale[j] ** 2 + beta[j] ** 2)
                precision[j] = max(rng.standard_gamma(0.5 * (nu + active[j])), 1e-100) / rate
        sigma, system = _augment(rng, x, y, tau, scale_law, (mean, precision), beta)
        swept = system.copy()
        for j in range(beta.size):
            if active[j]:
                _pivot(swept, j)
        for term in range(terms):
            first, last = bounds[term, 0], bounds[term, 1]
            size -= included[term]
            odds = np.log((candidates.prior_in + size) / (candidates.prior_out + terms - 1 - size))
            odds += _log_evidence(swept, first, last, included[term])
            for j in range(first, last):
                odds += 0.5 * np.log(precision[j])
            inside = rng.random() * (1 + np.exp(-odds)) < 1
            if inside != included[term]:
                included[term] = inside
                for j in range(first, last):
                    active[j] = inside
                    _pivot(swept, j)
            size += inside
        _draw_coefficients(rng, system, np.nonzero(active)[0], beta)
        scales[sweep // thin] = sigma
        for j in range(beta.size):
            path[sweep // thin, j] = beta[j]
        for term in range(terms):
            gamma[sweep // thin, term] = included[term]
