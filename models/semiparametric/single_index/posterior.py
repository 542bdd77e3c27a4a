"""The posterior: its PyMC form, its sampling, and the quantities derived from its draws."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from ....datasets.sizes import chunks
from ....inference.engines import run_chains, run_nuts
from ....inference.families import Exponential, Family
from ....inference.protocol import Run
from ...likelihoods.quasi import quasi_likelihood
from ..response import observe
from .problem import linear_fit, unit
from .sampler import Chain, Target, expand, frequencies

GRID = np.linspace(-2, 2, 17)
"""Where the link is stored, in standard deviations of the index."""
_RADIUS = 20.0
"""Of the vector behind ω in PyMC: large, so that jittered starts stay near the classical one."""
_CHUNK_CELLS = 4_000_000
_THREADED_ROWS = 3000


class Draws(NamedTuple):
    """One group's draws, all chains along the first axis."""

    omega: np.ndarray
    coefficients: np.ndarray
    dispersion: np.ndarray
    half_width: float

    def take(self, which: Any) -> "Draws":
        parts = self.omega[which], self.coefficients[which], self.dispersion[which]
        return Draws(*parts, self.half_width)

    def curve(self, t: np.ndarray) -> np.ndarray:
        """The link at fixed values of the index."""
        basis = expand(np.array(t, dtype=float), self.half_width, self.coefficients[0])[0]
        return np.asarray(self.coefficients @ basis)

    def blocks(self, z: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """The link at each row's own index, for a bounded number of rows at a time."""
        for rows in chunks(len(z), _CHUNK_CELLS // len(self.omega)):
            eta = self.omega @ z[rows].T
            for t, coefficients in zip(eta, self.coefficients, strict=True):
                t[:] = expand(t, self.half_width, coefficients)[1]
            yield rows, eta

    def eta(self, z: np.ndarray) -> np.ndarray:
        return np.hstack([np.empty((len(self.omega), 0)), *(eta for _, eta in self.blocks(z))])


def responses(
    rng: np.random.Generator, family: Family, eta: np.ndarray, draws: Draws, residuals: np.ndarray
) -> np.ndarray:
    """Predictive draws. A user's family has no law, so it resamples the Pearson `residuals`."""
    if isinstance(family, Exponential):
        return family.draw(rng, eta, draws.dispersion[:, None])
    noise = np.sqrt(np.abs(family.variance(eta))) * rng.choice(residuals, eta.shape)
    return np.asarray(family.mean(eta) + noise)


def population_mean(
    rng: np.random.Generator, family: Family, draws: Draws, z: np.ndarray
) -> np.ndarray:
    """The mean over all rows under Dirichlet weights, which allow for sampling the predictors."""
    total, mass = np.zeros((2, len(draws.omega)))
    for _, eta in draws.blocks(z):
        weights = rng.standard_exponential(eta.shape)
        total, mass = total + (weights * family.mean(eta)).sum(axis=1), mass + weights.sum(axis=1)
    return np.asarray(total / mass)


def pymc_form(targets: Sequence[Target], names: list[str], family: Any, labels: list[Any]) -> Any:
    """With several groups, the variables of group k end in `_k`."""
    import pymc as pm
    import pytensor.tensor as pt

    with pm.Model(coords={"coef": names, "sine": range(1, targets[0].sines + 1)}) as model:
        for k, (target, rows) in enumerate(zip(targets, labels, strict=True)):
            end, priors = f"_{k}" if len(targets) > 1 else "", target.priors
            model.add_coord(f"row{end}", rows)
            v = pm.Normal(f"v{end}", 0, _RADIUS, dims="coef", initval=_RADIUS * target.pole)
            radius = pt.sqrt(pt.sum(v**2)) / _RADIUS
            pm.Potential(f"radius{end}", radius**2 / 2 - ((radius - 1) / 0.1) ** 2 / 2)
            omega = pm.Deterministic(f"omega{end}", v / (radius * _RADIUS), dims="coef")
            a, slope, amplitude, length = (
                priors[name].to_pymc(name + end)
                for name in ("intercept", "slope", "amplitude", "length_scale")
            )
            edge = pm.Data(f"half_width{end}", target.half_width)
            rates = frequencies(1, target.sines) / edge
            height = amplitude * pt.sqrt(np.sqrt(2 * np.pi) * length / edge)
            weights = pm.Normal(f"innovation{end}", dims="sine") * height
            weights *= pt.exp(-((length * rates) ** 2) / 4)
            pm.Deterministic(f"sine_weight{end}", weights, dims="sine")
            t = pm.Data(f"z{end}", target.z) @ omega
            eta = (
                a + slope * t + pt.sin((pt.clip(t, -edge, edge) + edge)[:, None] * rates) @ weights
            )
            y, dims = pm.Data(f"observed{end}", target.y), f"row{end}"
            if isinstance(family, str):
                scale = priors["sigma"].to_pymc(f"sigma{end}") if "sigma" in priors else 1.0
                observe(f"y{end}", family, eta, y, scale=scale, dims=dims)
            else:
                shared: dict[str, Any] = {"origin": target.family.origin, "dims": dims}
                quasi_likelihood(
                    f"y{end}", eta, target.dispersion, family=family, observed=y, **shared
                )
    return model


def by_gibbs(target: Target, run: Run, number: int) -> dict[str, np.ndarray]:
    # With few rows the sweeps are mostly Python, and threads would only queue for it.
    run = run if len(target.y) > _THREADED_ROWS else replace(run, cores=1)
    title = f"Sampling group {number + 1}" if number else "Sampling"
    draws = run_chains(partial(Chain, target), run, title=title, block=25)
    amplitude, length = np.exp(np.moveaxis(draws.pop("smoothness"), -1, 0))
    return draws | {"amplitude": amplitude, "length_scale": length}


def by_nuts(target: Target, model: Any, run: Run, number: int) -> dict[str, np.ndarray]:
    posterior, stats = run_nuts(model, run, target_accept=0.9, title=f"NUTS {number}")
    draws: Mapping[str, np.ndarray] = {str(k): x.to_numpy() for k, x in posterior.items()}
    # (ω, g(t)) and (-ω, g(-t)) are one model. Every second sine is odd, as the slope is.
    sign = np.where(draws["omega"] @ target.pole < 0, -1.0, 1.0)[..., None]
    coefficients = np.dstack([draws["intercept"], draws["slope"], draws["sine_weight"]])
    coefficients[..., 1::2] *= sign
    return {
        "omega": unit(draws["omega"] * sign),
        "coefficients": coefficients,
        "sigma": draws.get("sigma", np.full(sign.shape[:2], target.dispersion**0.5)),
        **{name: draws[name] for name in ("amplitude", "length_scale")},
        **{str(name): values.to_numpy() for name, values in stats.items()},
    }


def linear_loo(z: np.ndarray, y: np.ndarray, family: Exponential) -> np.ndarray:
    """Each row's leave-one-out log density under the linear GLM, by Laplace's approximation."""
    glm = linear_fit(z, y, family, ridge=1e-3 * (family.name != "gaussian"))
    log, cost = 0.0, np.zeros(len(y))
    if family.has_dispersion:
        guess = np.log(family.pearson(y, glm.eta, len(y)))
        log = optimize.minimize_scalar(
            lambda log: -family.log_density(y, glm.eta, np.exp(log)).sum(), (guess - 1, guess)
        ).x
        low, mid, high = (family.log_density(y, glm.eta, np.exp(log + x)) for x in (-0.01, 0, 0.01))
        cost = ((high - low) / 2) ** 2 / (2 * mid - low - high).sum()  # Of fitting the dispersion.
    x, (score, weight) = np.c_[np.ones(len(y)), z], family.working(y, glm.eta)
    spread = np.sum(x @ np.linalg.pinv(glm.information, hermitian=True) * x, axis=1)
    spread /= np.maximum(1 - weight * spread, 1e-3)
    nodes, masses = special.roots_hermitenorm(21)
    eta = (glm.eta - spread * score)[:, None] + np.sqrt(np.exp(log) * spread)[:, None] * nodes
    density = family.log_density(y[:, None], eta, np.exp(log))
    return np.asarray(special.logsumexp(density, axis=1, b=masses / masses.sum()) - cost)
