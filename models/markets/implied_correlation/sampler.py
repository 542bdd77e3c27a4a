"""Blocked Gibbs sampling of the dynamic factor model, and the same posterior in PyMC.

    y = b(u)′(a₀ + A zₜ) + ε,    zₜ = Φ₁zₜ₋₁ + … + Φₚzₜ₋ₚ + ηₜ,    ηₜ ~ N(0, Q)

The data fix A given z, and z given A, so tightly that those two blocks alone would never move
along the level, scale and rotation that only the priors decide. Two further moves do that.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.linalg import lapack

from ....datasets import options
from ....datasets.errors import InputError
from ....inference.engines import Advance
from ...priors import Prior, Priors, resolve_priors
from .dynamics import lagged, largest_root
from .market import Market
from .problem import PENALTY, PENALTY_RANK, RIDGE, SIZE, Problem, basis

_TURNS = 4


def priors_in_force(count: int, given: Priors | None) -> dict[str, Prior]:
    defaults = {
        "surfaces": Prior("Normal", sigma=1),
        "smoothing": Prior("Gamma", alpha=1, beta=0.01),
        "Phi": Prior("Normal", mu=0.8, sigma=0.3),
        "Q": Prior("InverseWishart", nu=count + 2, scale=0.1),
        "noise": Prior("InverseGamma", alpha=2, beta=0.1),
        "link": Prior("Normal", mu=np.zeros((3, 2)), sigma=[2, 5, 5]),
        "link_noise": Prior("InverseWishart", nu=5, scale=[0.06, 0.3]),
    }
    priors = resolve_priors(defaults, given)
    for name, size in (("Q", count), ("link_noise", 2)):
        options.number(f"nu of the prior {name!r}", priors[name]["nu"], size - 1)
        options.number(f"scale of the prior {name!r}", np.min(priors[name]["scale"]), 0)
    return priors


@dataclass(frozen=True, eq=False)
class Beliefs:
    """The priors as arrays, for y in its own units."""

    penalty: np.ndarray
    ridge: np.ndarray
    smoothing: tuple[float, float]
    noise: tuple[float, float]
    phi_mean: np.ndarray
    phi_sd: np.ndarray
    nu: float
    scale: float

    @classmethod
    def of(cls, priors: Mapping[str, Prior], scale: float, count: int, lags: int) -> Self:
        smoothing, noise, phi, q = (priors[name] for name in ("smoothing", "noise", "Phi", "Q"))
        return cls(
            PENALTY / scale**2,
            RIDGE / (scale * priors["surfaces"]["sigma"]) ** 2,
            (smoothing["alpha"], smoothing["beta"]),
            (noise["alpha"], noise["beta"] * scale**2),
            phi["mu"] * np.eye(count, count * lags),
            np.tile(phi["sigma"] / np.repeat(np.arange(1, lags + 1), count), (count, 1)),
            q["nu"],
            q["scale"],
        )


def _gaussian(precision: np.ndarray, right: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    root, failed = lapack.dpotrf(precision, lower=1)
    if failed:
        raise np.linalg.LinAlgError("A conditional precision is not positive definite.")
    half = lapack.dtrtrs(root, right, lower=1)[0] + rng.standard_normal(len(right))
    return np.asarray(lapack.dtrtrs(root, half, lower=1, trans=1)[0])


def wishart(nu: float, inverse_scale: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """By Bartlett's decomposition, one for each leading index. Its inverse is inverse Wishart."""
    size = inverse_scale.shape[-1]
    lower = rng.standard_normal(inverse_scale.shape) * np.tri(size, k=-1)
    diagonal = np.sqrt(rng.chisquare(nu - np.arange(size), inverse_scale.shape[:-1]))
    root = np.linalg.solve(
        np.linalg.cholesky(inverse_scale).mT, lower + diagonal[..., None] * np.eye(size)
    )
    return np.asarray(root @ root.mT)


class Chain:
    def __init__(self, problem: Problem, beliefs: Beliefs, rng: np.random.Generator) -> None:
        self.days, self.beliefs, self.rng = problem.days, beliefs, rng
        self.count = count = len(problem.surfaces) - 1
        self.lags = beliefs.phi_mean.shape[1] // count
        self.prior_mean = problem.centre * np.outer(np.arange(count + 1) == 0, np.ones(SIZE))
        self.surfaces, self.noise = problem.surfaces.copy(), problem.noise + 1e-6 * problem.scale**2
        self.surfaces[1:] = np.linalg.qr(rng.normal(size=(count, count)))[0] @ self.surfaces[1:]
        self.smoothing = np.ones(count + 1)
        self.phi = rng.uniform(0.2, 0.95) * np.eye(count, count * self.lags)
        self.precision = np.eye(count) / rng.uniform(0.05, 0.5)
        """Q⁻¹."""
        self.z = np.zeros((len(self.days.counts), count))

    def draw_scores(self) -> None:
        """All days at once: their precision is a band, stored as (offset, day, factor)."""
        count, lags, days = self.count, self.lags, len(self.z)
        normal, right = self.days.given_surfaces(self.surfaces)
        step = np.hstack([*np.hsplit(-self.phi, lags)[::-1], np.eye(count)])
        window, width = step.T @ self.precision @ step, count * (lags + 1)
        band = np.zeros((width, days, count))
        band[0, :lags] = 1
        for column in range(width):
            first, factor = divmod(column, count)
            band[: width - column, first : days - lags + first, factor] += window[
                column:, column, None
            ]
        for factor in range(count):
            band[: count - factor, :, factor] += normal[:, factor:, factor].T / self.noise
        root, failed = lapack.dpbtrf(band.reshape(width, -1), lower=1)
        if failed:
            raise np.linalg.LinAlgError("The scores' precision is not positive definite.")
        half = lapack.dtbtrs(root, right.reshape(-1, 1) / self.noise, uplo="L")[0]
        half += self.rng.standard_normal(half.shape)
        self.z = lapack.dtbtrs(root, half, uplo="L", trans="T")[0].reshape(days, count)

    def draw_surfaces(self) -> None:
        """a₀ and A together, then the noise and the smoothing."""
        beliefs, (normal, right) = self.beliefs, self.days.given_scores(self.z)
        precision, pull = normal / self.noise, right / self.noise
        for row, smoothing in enumerate(self.smoothing):
            block = slice(row * SIZE, (row + 1) * SIZE)
            precision[block, block] += smoothing * beliefs.penalty + beliefs.ridge
        flat = _gaussian(precision, pull + (self.prior_mean @ beliefs.ridge).ravel(), self.rng)
        self.surfaces = flat.reshape(-1, SIZE)
        squares = self.days.squares.sum() + flat @ (normal @ flat - 2 * right)
        shape, rate = beliefs.noise
        self.noise = (rate + squares / 2) / self.rng.gamma(shape + self.days.counts.sum() / 2)
        shape, rate = beliefs.smoothing
        roughness = ((self.surfaces @ beliefs.penalty) * self.surfaces).sum(axis=1)
        self.smoothing = self.rng.gamma(shape + PENALTY_RANK / 2, 1 / (rate + roughness / 2))

    def draw_dynamics(self) -> None:
        """Φ and Q, and then the level c in (z + c, a₀ − A c), which is Gaussian too."""
        beliefs, count = self.beliefs, self.count
        before, after = lagged(self.z, self.lags)[:-1], self.z[self.lags :]
        weight = beliefs.phi_sd.ravel() ** -2
        precision = self.precision[:, None, :, None] * (before.T @ before)[:, None, :]
        precision = precision.reshape(weight.size, -1) + np.diag(weight)
        right = (self.precision @ after.T @ before).ravel() + weight * beliefs.phi_mean.ravel()
        for _ in range(10):  # Keeping the old Φ after so many explosive draws is still exact.
            if largest_root(phi := _gaussian(precision, right, self.rng).reshape(count, -1)) < 1:
                self.phi = phi
                break
        shocks = after - before @ self.phi.T
        squares = beliefs.scale * np.eye(count) + shocks.T @ shocks
        self.precision = wishart(beliefs.nu + len(shocks), squares, self.rng)

        leak = np.eye(count) - self.phi.reshape(count, -1, count).sum(axis=1)
        pull = self.surfaces[1:] @ (self.smoothing[0] * beliefs.penalty + beliefs.ridge)
        precision = len(shocks) * leak.T @ self.precision @ leak + self.lags * np.eye(count)
        right = pull @ (self.surfaces[0] - self.prior_mean[0]) - self.z[: self.lags].sum(axis=0)
        right -= leak.T @ self.precision @ shocks.sum(axis=0)
        level = _gaussian(precision + pull @ self.surfaces[1:].T, right, self.rng)
        self.z += level
        self.surfaces[0] -= level @ self.surfaces[1:]

    def turn(self) -> None:
        """Metropolis steps on R in (R z, A R⁻¹, R Φ R⁻¹, R Q R′), which leaves the fit unchanged.

        The smoothing is summed out, since it would otherwise pin A's scale, and is drawn anew.
        """
        beliefs, count, lags, loadings = self.beliefs, self.count, self.lags, self.surfaces[1:]
        rough, first = loadings @ beliefs.penalty @ loadings.T, self.z[:lags]
        quadratic = loadings @ beliefs.ridge @ loadings.T + beliefs.scale * self.precision
        shape, rate = beliefs.smoothing[0] + PENALTY_RANK / 2, beliefs.smoothing[1]
        # The Jacobians of z, A and Q, with the determinants in the densities of z and Q.
        power = lags - SIZE - beliefs.nu

        def turned(r: np.ndarray, inverse: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            phi = ((r @ self.phi).reshape(-1, count) @ inverse).reshape(count, -1)
            rates = rate + (rough @ inverse * inverse).sum(axis=0) / 2
            squares = np.vdot(quadratic @ inverse, inverse) + np.square(first @ r.T).sum()
            squares += np.square((phi - beliefs.phi_mean) / beliefs.phi_sd).sum()
            return -squares / 2 - shape * np.log(rates).sum(), phi, rates

        # Cayley's transform of −E is the inverse of that of E, so the proposal is symmetric.
        half, eye = self.rng.normal(0, 0.15 / count, (_TURNS, count, count)), np.eye(count)
        steps = np.linalg.solve(eye - half, eye + half)
        hurdles = -self.rng.exponential(size=_TURNS) - power * np.linalg.slogdet(steps)[1]
        r, inverse, state = eye, eye, turned(eye, eye)
        for step, back, hurdle in zip(steps, np.linalg.inv(steps), hurdles, strict=True):
            if (new := turned(step @ r, inverse @ back))[0] - state[0] > hurdle:
                r, inverse, state = step @ r, inverse @ back, new
        self.z, self.surfaces[1:] = self.z @ r.T, inverse.T @ loadings
        self.phi, self.precision = state[1], inverse.T @ self.precision @ inverse
        self.smoothing[1:] = self.rng.gamma(shape, 1 / state[2])

    def advance(self, sweeps: int, tuning: bool) -> dict[str, np.ndarray]:
        names = ("surfaces", "z", "phi", "precision", "noise")
        kept = {name: np.empty((sweeps, *np.shape(getattr(self, name)))) for name in names}
        for sweep in range(sweeps):
            self.draw_scores()
            self.draw_surfaces()
            self.draw_dynamics()
            self.turn()
            for name, values in kept.items():
                values[sweep] = getattr(self, name)
        return kept


def starter(
    problem: Problem, beliefs: Beliefs, days: int
) -> Callable[[np.random.Generator], Advance]:
    """What `run_chains` needs to sample the posterior given the first `days`."""

    def start(rng: np.random.Generator) -> Advance:
        return Chain(replace(problem, days=problem.days.head(days)), beliefs, rng).advance

    return start


def draw_prior(
    problem: Problem, beliefs: Beliefs, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """One draw from the priors, in the form of a chain's."""
    count, width = beliefs.phi_mean.shape
    smoothing = rng.gamma(beliefs.smoothing[0], 1 / beliefs.smoothing[1], count + 1)
    precisions = smoothing[:, None, None] * beliefs.penalty + beliefs.ridge
    surfaces = np.array([_gaussian(x, np.zeros(SIZE), rng) for x in precisions])
    surfaces[0] += problem.centre
    for _ in range(2000):
        tries = rng.normal(beliefs.phi_mean, beliefs.phi_sd, (10, count, width))
        if len(stable := tries[largest_root(tries) < 1]):
            break
    else:
        raise InputError("The prior on Phi is nearly always explosive. Lower its mu or sigma.")
    precision, lags = wishart(beliefs.nu, beliefs.scale * np.eye(count), rng), width // count
    z = rng.standard_normal((len(problem.days.counts), count))
    z[lags:] = z[lags:] @ np.linalg.cholesky(np.linalg.inv(precision)).T
    for t in range(lags, len(z)):
        z[t] += stable[0] @ z[t - lags : t][::-1].ravel()
    noise = np.array(beliefs.noise[1] / rng.gamma(beliefs.noise[0]))
    return {"surfaces": surfaces, "z": z, "phi": stable[0], "precision": precision, "noise": noise}


def pymc_model(market: Market, problem: Problem, beliefs: Beliefs) -> Any:
    import pymc as pm
    import pytensor.tensor as pt

    (count, width), days = beliefs.phi_mean.shape, len(market.days)
    lags, rows = (
        width // count,
        problem.strings.whiten(np.column_stack([basis(market.u), market.y])),
    )
    with pm.Model() as model:
        smoothing = pm.Gamma("smoothing", *beliefs.smoothing, shape=count + 1)
        start = problem.surfaces
        surfaces = pm.Flat("surfaces", shape=start.shape, initval=start)
        centred = surfaces[0] - problem.centre
        centred = pt.concatenate([centred[None], surfaces[1:]])
        rough, size = (
            (centred @ x * centred).sum(axis=1) for x in (beliefs.penalty, beliefs.ridge)
        )
        density = PENALTY_RANK * pt.log(smoothing) - smoothing * rough - size
        pm.Potential("surfaces_prior", density.sum() / 2)

        stable = 0.5 * np.eye(count, width)
        phi = pm.Normal("phi", beliefs.phi_mean, beliefs.phi_sd, initval=stable)
        power = pt.concatenate([phi, np.eye(width - count, width)])
        for _ in range(20):  # A high power of the companion matrix vanishes only if it is stable.
            power = pt.clip(power @ power, -1e100, 1e100)
        pm.Potential("stable", pt.switch(pt.abs(power).sum() < 1, 0.0, -np.inf))
        # Bartlett's decomposition: Q⁻¹ = root root′.
        diagonal = pt.sqrt(pm.ChiSquared("bartlett_diagonal", beliefs.nu - np.arange(count)))
        lower = pm.Normal("bartlett_lower", shape=(count, count)) * np.tri(count, k=-1)
        root = (lower + diagonal * np.eye(count)) / np.sqrt(beliefs.scale)
        pm.Deterministic("precision", root @ root.T)
        z = pm.Flat("z", shape=(days, count))
        before = pt.concatenate([z[lags - k : days - k] for k in range(1, lags + 1)], axis=1)
        squares = (z[:lags] ** 2).sum() + (((z[lags:] - before @ phi.T) @ root) ** 2).sum()
        pm.Potential("z_prior", (days - lags) * pt.log(diagonal).sum() - squares / 2)

        at = pm.Data("basis", rows[:, :-1]) @ surfaces.T
        mean = at[:, 0] + (at[:, 1:] * z[pm.Data("day", market.day)]).sum(axis=1)
        noise = pm.InverseGamma("noise", *beliefs.noise)
        pm.Normal("y", mean, pt.sqrt(noise), observed=pm.Data("whitened", rows[:, -1]))
    return model
