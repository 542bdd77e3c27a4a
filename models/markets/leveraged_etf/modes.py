"""Jumps between the modes of the hidden Markov model's posterior.

An index can often be divided into states in more than one good way, and Gibbs sweeps take
thousands of steps to cross from one to another. So the modes are found first, and each sweep also
proposes an independent draw from a mixture of Student t laws placed on them.

The coordinates are μ / s, log σ, and a root of each odds p[i, j] / p[i, i], in which a rare move's
posterior is close to normal.
"""

from collections.abc import Mapping

import numpy as np
from scipy import optimize, special

from ...priors import Prior
from .markov import Parameters, concentration, expected_counts, forward

_STARTS, _NU = 16, 20
_WITHIN = 12.0
"""Modes with less than e^-12 of the best one's mass are ignored."""


class Modes:
    """The posterior with the states summed out, and a proposal that covers its modes."""

    def __init__(
        self, x: np.ndarray, states: int, priors: Mapping[str, Prior], rng: np.random.Generator
    ) -> None:
        self._x, self._states, self._sd = x, states, x.std()
        self._mean = priors["mu"]["mu"], priors["mu"]["sigma"]
        self._variance = priors["sigma_squared"]["alpha"], priors["sigma_squared"]["beta"]
        self._sticky = concentration(priors["transition"], states)
        self._power = min(0.25, priors["transition"]["move"] / 2)
        self._moves = ~np.eye(states, dtype=bool)
        found: list[tuple[np.ndarray, np.ndarray, float]] = []
        for _ in range(_STARTS):
            centre = self._climb(rng)
            if all(np.linalg.norm(whiten @ (centre - other)) > 1 for other, whiten, _ in found):
                found.append((centre, *self._laplace(centre)))
        centres, whitens, masses = map(np.array, zip(*found, strict=True))
        kept = masses > masses.max() - _WITHIN
        self._centres, self._whitens = centres[kept], whitens[kept]
        self._roots = np.linalg.inv(self._whitens)
        self._shares = special.softmax(masses[kept] / 2)
        self._heights = np.log(self._shares) + np.linalg.slogdet(self._whitens)[1]

    def start(self, rng: np.random.Generator) -> Parameters:
        """Any of the modes alike, so that R-hat sees a chain that cannot leave one."""
        return self._natural(self._centres[rng.integers(len(self._centres))])

    def propose(self, rng: np.random.Generator) -> Parameters | None:
        """A draw from the mixture, or None if it lies outside the ordered parameter space."""
        mode = self._shares.cumsum()[:-1].searchsorted(rng.random())
        z = rng.standard_normal(self._centres.shape[1]) * np.sqrt(_NU / rng.chisquare(_NU))
        u, k = self._centres[mode] + self._roots[mode] @ z, self._states
        return self._natural(u) if min(np.diff(u[k : 2 * k]).min(), u[2 * k :].min()) > 0 else None

    def log_weight(self, p: Parameters) -> float:
        """The log of the prior over the proposal, at ordered parameters."""
        u = self._coordinates(p)
        z = np.einsum("mij,mj->mi", self._whitens, u - self._centres)
        each = self._heights - (_NU + u.size) / 2 * np.log1p((z * z).sum(axis=1) / _NU)
        return self._log_prior(p, u) - float(np.logaddexp.reduce(each))

    def _coordinates(self, p: Parameters) -> np.ndarray:
        odds = (p.transition / p.transition.diagonal()[:, None])[self._moves]
        return np.concatenate([p.mu / self._sd, np.log(p.sigma / self._sd), odds**self._power])

    def _natural(self, u: np.ndarray) -> Parameters:
        k, odds = self._states, np.eye(self._states)
        odds[self._moves] = u[2 * k :] ** (1 / self._power) + 1e-100
        transition = odds / odds.sum(axis=1, keepdims=True)
        return Parameters(self._sd * u[:k], self._sd * np.exp(u[k : 2 * k]), transition)

    def _log_prior(self, p: Parameters, u: np.ndarray) -> float:
        """In the coordinates `u`, with their Jacobian."""
        (centre, spread), (shape, scale) = self._mean, self._variance
        each = (
            ((p.mu - centre) / spread) ** 2 / 2 + 2 * shape * np.log(p.sigma) + scale / p.sigma**2
        )
        moves = (self._sticky * np.log(p.transition)).sum() - np.log(u[2 * self._states :]).sum()
        return float(moves - each.sum())

    def _energy(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log posterior, and its gradient by Fisher's identity."""
        mu, sigma, transition = p = self._natural(u)
        (centre, spread), (shape, scale) = self._mean, self._variance
        filtered = np.empty((self._x.size, self._states))
        value = np.log(forward(self._x, *p, filtered)).sum() + self._log_prior(p, u)
        moves, (n, first, second) = expected_counts(self._x, transition, filtered)
        moves += self._sticky
        odds = (moves - transition * moves.sum(axis=1, keepdims=True))[self._moves]
        slopes = (
            self._sd * ((first - n * mu) / sigma**2 - (mu - centre) / spread**2),
            (second - 2 * mu * first + n * mu**2 + 2 * scale) / sigma**2 - n - 2 * shape,
            (odds / self._power - 1) / u[2 * self._states :],
        )
        return -float(value), -np.concatenate(slopes)

    def _climb(self, rng: np.random.Generator) -> np.ndarray:
        k, n = self._states, self._x.size
        spread = np.linspace(rng.uniform(-1.2, -0.4), rng.uniform(0.5, 1.7), k)
        odds = np.exp(self._power * rng.normal(-4.5, 1, k * (k - 1)))
        start = np.r_[np.zeros(k), spread + 0.2 * rng.standard_normal(k), odds]
        limits = [(-5, 5)] * k + [(-6, 4)] * k + [(1e-3, 100**self._power)] * odds.size

        def mean_energy(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self._energy(u)
            return value / n, slope / n

        settings = {"maxiter": 150, "maxcor": 30, "ftol": 1e-9}
        best = optimize.minimize(mean_energy, start, jac=True, bounds=limits, options=settings)
        return self._coordinates(self._natural(best.x).ordered())

    def _laplace(self, centre: np.ndarray) -> tuple[np.ndarray, float]:
        """The matrix that whitens a mode, and the log of its mass."""
        value, slope = self._energy(centre)
        steps = 1e-5 * np.eye(centre.size)
        hessian = np.array([self._energy(centre + step)[1] - slope for step in steps]) / 1e-5
        curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        curvature = np.maximum(curvature, 4)
        return (axes * np.sqrt(curvature)).T, -value - float(np.log(curvature).sum()) / 2
