"""A Gibbs sampler for one window's tracking gaps, at all sizes at once.

The increments d_j = gap_j − gap_(j+1), each scaled to unit root mean square, follow

    d_t ~ Student-t(ν, 0, Σ),   Σ ~ InverseWishart(J + 2, ψ I),   ψ ~ InverseGamma,   ν on a grid

With ψ fixed at 1 and J near 20, the prior outweighs what the data say about the overall scale of Σ,
and drives ν to its lowest value even on Gaussian data. So ψ is free.

A sweep draws the mixing weights, Σ and ψ. With the weights integrated out, it then rescales Σ and ψ
together, and draws ν. Without the rescaling, Σ and the weights hold each other's scale in place.
"""

import math
from typing import NamedTuple

import numba
import numpy as np
from scipy import special

from .market import ROUNDING

NU = np.array([2.5, 3.0, 4.0, 6.0, 10.0, 30.0])
_THIN = 2
"""Sweeps to a draw: ν moves slowly between its two largest values."""


class Increments(NamedTuple):
    values: np.ndarray
    """Days by sizes."""
    moved: np.ndarray
    """The days that count. Where nothing moved the market was shut, and a t would collapse."""
    kept: np.ndarray
    """The columns that are not identically zero."""
    spread: np.ndarray
    """Their root mean squares."""

    @property
    def scaled(self) -> np.ndarray:
        return np.ascontiguousarray(self.values[self.moved][:, self.kept] / self.spread)

    @property
    def sums(self) -> np.ndarray:
        """The matrix that turns scaled increments into each size's gap, spread over all days."""
        later = np.arange(self.values.shape[1])[:, None] <= self.kept
        return later * self.spread * np.sqrt(self.moved.mean())


def increments(gaps: np.ndarray) -> Increments:
    values = -np.diff(gaps, axis=1, append=0)
    moved = values.any(axis=1)
    spread = np.sqrt(np.sum(values**2, axis=0) / max(moved.sum(), 1))
    kept = np.flatnonzero(spread > ROUNDING)
    return Increments(values, moved, kept, spread[kept])


def log_constant(nu: np.ndarray, size: int) -> np.ndarray:
    """The log normalising constant of a standard Student t in `size` dimensions."""
    return (
        special.gammaln((nu + size) / 2) - special.gammaln(nu / 2) - size / 2 * np.log(nu * np.pi)
    )


def unpack(packed: np.ndarray, size: int) -> np.ndarray:
    """Lower-triangular matrices from their entries, row by row."""
    full = np.zeros((*packed.shape[:-1], size, size))
    full[..., *np.tril_indices(size)] = packed
    return full


def sample(
    data: Increments,
    chances: np.ndarray,
    psi: tuple[float, float],
    tune: int,
    draws: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One chain of ν, of each size's tracking error, and of the packed Cholesky factor of Σ."""
    days, size = data.moved.sum(), data.kept.size
    if size:
        with np.errstate(divide="ignore"):
            offset = np.log(chances) + days * log_constant(NU, size)
        nu, roots = _gibbs(data.scaled, NU, offset, *psi, tune, draws, rng)
    else:
        nu, roots = rng.choice(NU, draws, p=chances / chances.sum()), np.empty((draws, 0, 0))
    error = np.sqrt((nu / (nu - 2))[:, None] * np.sum((data.sums @ roots) ** 2, axis=2))
    return nu, error, roots[:, *np.tril_indices(size)].astype(np.float32)


@numba.njit(cache=True, nogil=True)
def _invert(lower: np.ndarray) -> np.ndarray:
    inverse = np.zeros(lower.shape)
    for i in range(len(lower)):
        inverse[i, i] = 1 / lower[i, i]
        for k in range(i):
            factor = lower[i, k] * inverse[i, i]
            for j in range(k + 1):
                inverse[i, j] -= factor * inverse[k, j]
    return inverse


@numba.njit(cache=True, nogil=True)
def _log_kernel(distance: np.ndarray, size: int, nu: float, stretch: float) -> float:
    total = 0.0
    for q in distance:
        total += math.log(1 + q / (nu * stretch))
    return -(nu + size) / 2 * total


@numba.njit(cache=True, nogil=True)
def _gibbs(
    d: np.ndarray,
    grid: np.ndarray,
    offset: np.ndarray,
    alpha: float,
    beta: float,
    tune: int,
    draws: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    days, size = d.shape
    df, psi = size + 2, beta / alpha
    nus, roots = np.empty(draws), np.empty((draws, size, size))
    weighted, bartlett = np.empty((days, size)), np.zeros((size, size))
    nu, distance = grid[int(rng.random() * len(grid))], np.full(days, float(size))
    for sweep in range(-_THIN * tune, _THIN * draws):
        for t in range(days):
            weight = math.sqrt(2 * rng.standard_gamma((nu + size) / 2) / (nu + distance[t]))
            for j in range(size):
                weighted[t, j] = weight * d[t, j]
        scatter = weighted.T @ weighted
        for i in range(size):
            scatter[i, i] += psi
            bartlett[i, i] = math.sqrt(2 * rng.standard_gamma((df + days - size + 1 + i) / 2))
            for j in range(i):
                bartlett[i, j] = rng.standard_normal()
        root = np.linalg.cholesky(scatter) @ _invert(bartlett)
        whiten = _invert(root)
        white, trace = d @ whiten.T, 0.0
        for t in range(days):
            distance[t] = 0.0
            for j in range(size):
                distance[t] += white[t, j] ** 2
        for entry in whiten.flat:
            trace += entry**2

        power = size * df / 2 - alpha
        for _ in range(4):
            move = 2.4 / math.sqrt(size * df / 2 + alpha) * rng.standard_normal()
            new = psi * math.exp(move)
            change = power * move - trace / 2 * (new - psi) - beta * (1 / new - 1 / psi)
            if change > -rng.standard_exponential():
                psi = new

        c, step = 1.0, 2.4 * math.sqrt(2 * (nu + size + 2) / (days * nu * size))
        current = _log_kernel(distance, size, nu, c) - beta / psi
        for _ in range(3):
            new = c * math.exp(step * rng.standard_normal())
            proposed = _log_kernel(distance, size, nu, new) - beta / (psi * new)
            proposed -= (size * days / 2 + alpha) * math.log(new)
            if proposed - current > -rng.standard_exponential():
                c, current = new, proposed
        psi *= c
        for t in range(days):
            distance[t] /= c

        best = -np.inf
        for n in range(len(grid)):  # The largest log weight plus Gumbel noise is a draw.
            score = offset[n] + _log_kernel(distance, size, grid[n], 1.0)
            score -= math.log(rng.standard_exponential())
            if score > best:
                nu, best = grid[n], score
        if sweep >= 0:
            nus[sweep // _THIN] = nu
            for i in range(size):
                for j in range(size):
                    roots[sweep // _THIN, i, j] = math.sqrt(c) * root[i, j]
    return nus, roots
