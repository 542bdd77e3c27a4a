"""The posterior of the default-count model: NUTS on a written-out gradient, and its PyMC twin.

ρ ~ Beta and μ_r ~ Normal, with μ rising over ordered ratings. With a correlation for each rating,
logit ρ_r = logit ρ + τ z_r, where z_r ~ N(0, 1) and τ ~ HalfNormal.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import optimize, special

from ....inference.draws import coordinate, dataset
from ....inference.engines import run_density
from ....inference.protocol import Run
from ...likelihoods.defaults import default_counts
from ...priors import Prior
from .counts import Counts
from .likelihood import hessian


def default_priors(counts: Counts, by_rating: bool) -> dict[str, Prior]:
    pooled = special.ndtri(counts.defaults.sum() / counts.obligors.sum())
    priors = {"rho": Prior("Beta", alpha=1.5, beta=10), "mu": Prior("Normal", mu=pooled, sigma=1.5)}
    return priors | ({"tau": Prior("HalfNormal", sigma=0.5)} if by_rating else {})


@dataclass(frozen=True)
class CountPosterior:
    """Its free values are μ (if ordered, the last μ and the log gaps), logit ρ, log τ and z."""

    counts: Counts
    priors: Mapping[str, Prior]

    @property
    def _by_rating(self) -> bool:
        return "tau" in self.priors

    def _unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """μ and logit ρ of each rating, along the last axis."""
        count = len(self.counts.ratings)
        mu, logit = x[..., :count], x[..., count : count + 1]
        if self.counts.ordered:
            steps = np.concatenate([-np.exp(mu[..., :-1]), mu[..., -1:]], axis=-1)
            mu = np.cumsum(steps[..., ::-1], axis=-1)[..., ::-1]
        if self._by_rating:
            return mu, logit + np.exp(x[..., count + 1 : count + 2]) * x[..., count + 2 :]
        return mu, logit + np.zeros(count)

    def log_density(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Up to a constant, with its gradient."""
        count, slope = len(self.counts.ratings), np.empty(len(x))
        mu, logits = self._unpack(x)
        lam = np.exp(logits / 2)
        value, by_mu, by_lam = self.counts.gradient(mu, lam)
        by_logit = by_lam * lam / 2
        sigma = self.priors["mu"]["sigma"]
        z = (mu - self.priors["mu"]["mu"]) / sigma
        value -= z @ z / 2
        slope[:count] = by_mu - z / sigma
        if self.counts.ordered:
            value += x[: count - 1].sum()
            slope[:count] = np.cumsum(slope[:count])
            slope[: count - 1] = 1 - slope[: count - 1] * np.exp(x[: count - 1])
        a, b, logit = self.priors["rho"]["alpha"], self.priors["rho"]["beta"], x[count]
        value += a * logit - (a + b) * np.logaddexp(0, logit)
        slope[count] = by_logit.sum() + a - (a + b) * special.expit(logit)
        if self._by_rating:
            tau, z = np.exp(x[count + 1]), x[count + 2 :]
            pull = (tau / self.priors["tau"]["sigma"]) ** 2
            value += x[count + 1] - pull / 2 - z @ z / 2
            slope[count + 1] = tau * (by_logit @ z) + 1 - pull
            slope[count + 2 :] = tau * by_logit - z
        return value, slope

    def _first_mu(self) -> np.ndarray:
        defaults, obligors = self.counts.defaults.sum(axis=0), self.counts.obligors.sum(axis=0)
        mu = special.ndtri((defaults + 0.5) / (obligors + 1))
        return np.sort(mu) + 0.02 * np.arange(len(mu)) if self.counts.ordered else mu

    def _laplace(self) -> tuple[np.ndarray, np.ndarray]:
        """The mode, and a root of the covariance there, which whitens the posterior for NUTS."""
        mu = self._first_mu()
        start = np.append(np.log(np.diff(mu)), mu[-1]) if self.counts.ordered else mu
        start = np.concatenate([start, [-2.5], [-1, *0 * mu] if self._by_rating else []])

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self.log_density(x)
            return -value, -slope

        bounds = [(x - 8, x + 4) for x in start]
        mode = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x
        curvature, axes = np.linalg.eigh(hessian(lambda x: loss(x)[1], mode))
        return mode, (axes / np.sqrt(np.maximum(curvature, 0.25))) @ axes.T

    def sample(self, run: Run) -> tuple[xr.Dataset, xr.Dataset]:
        """The posterior and the sampler's statistics, with nothing to compile."""
        mode, root = self._laplace()

        def log_density(z: np.ndarray) -> tuple[float, np.ndarray]:
            with np.errstate(all="ignore"):
                value, slope = self.log_density(mode + root @ z)
                return float(value), slope @ root

        alone = replace(run, cores=1)  # The gradient holds the GIL, so threads would only wait.
        z, statistics = run_density(log_density, len(mode), alone, target_accept=self.target_accept)
        x = mode + z @ root.T
        count, (mu, logits) = len(self.counts.ratings), self._unpack(x)
        variables: dict[str, Any] = {
            "rho": ([], special.expit(x[..., count])),
            "pd": (["rating"], special.ndtr(mu * np.sqrt(special.expit(-logits)))),
            "mu": (["rating"], mu),
        }
        if self._by_rating:
            variables["rho_rating"] = (["rating"], special.expit(logits))
            variables["tau"] = ([], np.exp(x[..., count + 1]))
        return dataset(variables, {"rating": self.counts.ratings}), statistics

    @property
    def target_accept(self) -> float:
        return 0.95 if self._by_rating else 0.9

    @property
    def names(self) -> list[str]:
        return ["rho", "pd", "mu", *(["rho_rating", "tau"] if self._by_rating else [])]

    def to_pymc(self, forward: bool = False) -> Any:
        """A transform orders μ only for MCMC, so `forward` sorts its draws instead."""
        import pymc as pm
        import pytensor.tensor as pt

        counts = self.counts
        coords = {"year": coordinate(counts.years), "rating": counts.ratings}
        with pm.Model(coords=coords) as model:
            rho = self.priors["rho"].to_pymc("rho")
            if counts.ordered and forward:
                unsorted = self.priors["mu"].to_pymc("mu_unsorted", dims="rating")
                mu = pm.Deterministic("mu", pt.sort(unsorted), dims="rating")
            elif counts.ordered:
                order = pm.distributions.transforms.ordered
                start = self._first_mu()
                mu = self.priors["mu"].to_pymc("mu", dims="rating", transform=order, initval=start)
            else:
                mu = self.priors["mu"].to_pymc("mu", dims="rating")
            if self._by_rating:
                shift = self.priors["tau"].to_pymc("tau") * pm.Normal("z", dims="rating")
                rho = pm.math.invlogit(pm.math.logit(rho) + shift)
                rho = pm.Deterministic("rho_rating", rho, dims="rating")
            pd = pt.erfc(-mu * pt.sqrt((1 - rho) / 2)) / 2
            cells = ("year", "rating")
            default_counts(
                "defaults",
                pm.Deterministic("pd", pd, dims="rating"),
                rho,
                pm.Data("obligors", counts.obligors, dims=cells),
                observed=pm.Data("observed", counts.defaults, dims=cells),
                nodes=counts.nodes,
                dims=cells,
            )
        return model
