"""The error block: a regression on the index with a moving-average, Student t disturbance.

    e[t] = c + γ₀ R[t] + γ₁ R[t-1] + η[t] + θ η[t-1],   η[t] ~ t(ν, 0, exp(a) (V[t] / s)^b)

Its parameters are the vector (c, γ₀, γ₁, θ, a, b, ν).
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize, signal

from ....inference.engines import Advance
from ...priors import Prior
from .record import Record

_PROPOSAL_NU = 6
_ROUNDS = 4
"""Pairs of an independence step and a random-walk step for each kept draw."""


@dataclass(frozen=True, eq=False)
class Errors:
    """Tracking errors, and what explains them."""

    values: np.ndarray
    design: np.ndarray
    """Rows of 1, R[t] and R[t-1]."""
    log_volatility: np.ndarray
    """log(V[t] / s)."""

    @classmethod
    def of(cls, record: Record, stop: int) -> Self:
        index, rows = record.daily["index"].to_numpy(), slice(record.first, stop)
        design = np.column_stack([np.ones(index.size), index, np.r_[0, index[:-1]]])
        relative = np.log(np.maximum(record.variance / record.sd**2, 1e-12)) / 2
        return cls(record.daily["error"].to_numpy()[rows], design[rows], relative[rows])

    def shocks(self, p: np.ndarray) -> np.ndarray:
        """η, by recursion from zero."""
        return np.asarray(signal.lfilter([1.0], [1.0, p[3]], self.values - self.design @ p[:3]))

    def log_density(self, p: np.ndarray) -> np.ndarray:
        """Each day's, given the index and the earlier errors."""
        log_scale, nu = p[4] + p[5] * self.log_volatility, p[6]
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu * math.pi) / 2
        z = self.shocks(p) * np.exp(-log_scale)
        return np.asarray(constant - log_scale - (nu + 1) / 2 * np.log1p(z * z / nu))

    def replicate(self, p: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shocks = rng.standard_t(p[6], self.values.size) * np.exp(p[4] + p[5] * self.log_volatility)
        return np.asarray(self.design @ p[:3] + shocks + p[3] * np.r_[0, shocks[:-1]])


def metropolis_chain(
    errors: Errors, priors: Mapping[str, Prior]
) -> Callable[[np.random.Generator], Advance]:
    """The `start` of `run_chains`.

    The posterior is close to normal in unbounded coordinates, so most moves are independent draws
    from a Student t at its mode. Random-walk steps between them reach what that proposal misses,
    and warm-up refits the proposal to the chain.
    """
    normal = [priors[name] for name in ("c", "gamma", "gamma", "a", "b")]
    centre, spread = (np.array([prior[key] for prior in normal]) for key in ("mu", "sigma"))
    shape, rate = priors["nu_minus_2"]["alpha"], priors["nu_minus_2"]["beta"]
    low, high = priors["theta"]["lower"], priors["theta"]["upper"]
    size = errors.values.std()
    unit = np.array([size, *[size / errors.design[:, 1].std()] * 2, 1, 1, 1, 1])

    def natural(u: np.ndarray) -> np.ndarray:
        p = u * unit
        p[3], p[6] = low + (high - low) * (1 + math.tanh(u[3])) / 2, 2 + math.exp(u[6])
        return np.asarray(p)

    def energy(u: np.ndarray) -> float:
        if np.abs(u[3:]).max() > 40:
            return 1e300
        p = natural(u)
        z = (p[[0, 1, 2, 4, 5]] - centre) / spread
        prior = shape * u[6] - rate * (p[6] - 2) - 2 * math.log(math.cosh(u[3])) - z @ z / 2
        return -float(prior + errors.log_density(p).sum())

    guess = np.array([0, 0, 0, 0, math.log(0.7 * size), 0.5, 1])
    with np.errstate(all="ignore"):
        mode = optimize.minimize(lambda u: energy(u) / errors.values.size, guess, method="BFGS").x
    steps = 1e-3 * np.eye(7)
    hessian = [
        [sum(s * t * energy(mode + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    curvature, axes = np.linalg.eigh(np.array(hessian) / 4e-6)
    laplace = (axes / np.maximum(curvature, 0.5)) @ axes.T

    def start(rng: np.random.Generator) -> Advance:
        mean, root, seen = mode, np.linalg.cholesky(laplace), []
        u = mode + 2 * root @ rng.standard_normal(7)
        current = energy(u)

        def advance(draws: int, tuning: bool) -> dict[str, np.ndarray]:
            nonlocal u, current, mean, root
            whiten, kept = np.linalg.inv(root), []

            def remoteness(point: np.ndarray) -> float:
                z = whiten @ (point - mean)
                return (_PROPOSAL_NU + 7) / 2 * math.log1p(z @ z / _PROPOSAL_NU)

            for _ in range(draws):
                for independent in (True, False) * _ROUNDS:
                    step = root @ rng.standard_normal(7)
                    if independent:
                        new = mean + step * math.sqrt(_PROPOSAL_NU / rng.chisquare(_PROPOSAL_NU))
                    else:
                        new = u + 0.8 * step
                    correction = remoteness(new) - remoteness(u) if independent else 0.0
                    if (proposed := energy(new)) - current - correction < rng.exponential():
                        u, current = new, proposed
                kept.append(u)
            if tuning:
                seen.extend(kept)
                trust = len(seen) / (len(seen) + 30)
                mean = trust * np.mean(seen, axis=0) + (1 - trust) * mode
                found = np.cov(np.transpose(seen), ddof=0)
                root = np.linalg.cholesky(trust * found + (1 - trust) * laplace)
            return {"errors": np.array([natural(point) for point in kept])}

        return advance

    return start
