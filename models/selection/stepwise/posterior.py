"""The regression on the chosen terms: a logit for events, and otherwise the squared loss.

Priors and samplers work on standardised terms, and on a standardised continuous response.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import linalg, special

from ....inference.engines import Advance
from ....inference.families import fit_logit
from ....inference.sandwich import match_covariance, sandwich
from ...likelihoods.squared import weighted_squared_loss
from ...priors import Prior
from .search import Response

_LEAST_SPREAD = 0.25
"""A sparse term is scaled as if it had this spread, or its prior would allow absurd effects."""
_ACCEPTANCE = 0.88

type Start = Callable[[np.random.Generator], Advance]


def default_priors(binary: bool) -> dict[str, Prior]:
    priors = {"intercept": Prior("Normal", mu=0, sigma=5), "slope": Prior("Normal", mu=0, sigma=1)}
    return priors if binary else priors | {"variance": Prior("InverseGamma", alpha=1, beta=1e-6)}


def robust_residuals(residuals: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """Leave-one-out residuals (HC3). A row that fits only itself takes the typical size."""
    typical = np.sqrt(np.mean(residuals**2))
    return np.where(leverage < 1 - 1e-3, residuals / np.maximum(1 - leverage, 1e-3), typical)


class Regression:
    """`x` holds the terms in the user's units, the constant first; `units` are their scales."""

    def __init__(
        self, x: np.ndarray, units: np.ndarray, response: Response, priors: Mapping[str, Prior]
    ) -> None:
        self.response, self.priors, self.weights = response, priors, response.relative
        w, slopes = response.weights, np.arange(x.shape[1]) > 0
        centre = np.average(x, axis=0, weights=w) * slopes
        spread = np.sqrt(np.average((x - centre) ** 2, axis=0, weights=w))
        spread = np.maximum(spread, _LEAST_SPREAD * units)
        self.x = np.asfortranarray((x - centre) / spread)
        self.shift, self.unit = np.zeros(len(centre)), 1.0
        if not response.binary:
            self.shift[0] = response.mean
            self.unit = np.sqrt(np.average((response.y - response.mean) ** 2, weights=w))
        self.y = (response.y - self.shift[0]) / self.unit
        self.to_user = np.diag(self.unit / spread)
        self.to_user[:, 0] -= self.unit * centre / spread
        self.mu, self.sd = (
            np.where(slopes, priors["slope"][name], priors["intercept"][name])
            for name in ("mu", "sigma")
        )
        self.uneven = bool(np.ptp(self.weights) > 1e-9)

    def beta(self, standardised: Any) -> Any:
        """Coefficients in the user's units."""
        return standardised @ self.to_user + self.shift

    def to_pymc(self, labels: list[str]) -> Any:
        import pymc as pm

        with pm.Model(coords={"coef": labels, "row": np.arange(len(self.y))}) as model:
            b = pm.Normal("standardised", self.mu, self.sd, dims="coef")
            pm.Deterministic("beta", self.beta(b), dims="coef")
            score, w = pm.Data("x", self.x) @ b, pm.Data("weights", self.weights)
            y = pm.Data("observed", self.response.y)
            if not self.response.binary:
                spread = pm.math.sqrt(self.priors["variance"].to_pymc("variance"))
                sigma = pm.Deterministic("sigma", self.unit * spread)
                mean = self.shift[0] + self.unit * score
                weighted_squared_loss("y", mean, sigma, weights=w, observed=y, dims="row")
            elif self.uneven:
                pm.CustomDist(
                    "y",
                    score + self.response.offset,
                    w,
                    logp=lambda y, score, w: w * (y * score - pm.math.log1pexp(score)),
                    random=lambda score, w, rng, size: rng.binomial(1, special.expit(score), size),
                    observed=y,
                    dims="row",
                )
            else:
                pm.Bernoulli("y", logit_p=score + self.response.offset, observed=y, dims="row")
        return model

    def hmc(self) -> Start:
        """Hamiltonian Monte Carlo for the logit, whitened by the curvature at the mode."""
        y, w, precision = self.y, self.weights, self.sd**-2.0
        offset = self.response.offset + self.x @ self.mu
        mode = fit_logit(self.x, y, weights=w, offset=offset, ridge=precision)
        root = linalg.inv(linalg.cholesky(mode.information))
        # With h half the score, the chance is (1 + tanh h) / 2, which cannot overflow.
        x, centre = root.T @ self.x.T / 2, (offset + self.x @ mode.coefficients) / 2
        pull = x @ (w * (2 * y - 1))

        def energy(z: np.ndarray, velocity: np.ndarray) -> float:
            size = np.abs(centre + z @ x)
            loss = w @ (size + np.log1p(np.exp(-2 * size))) - pull @ z
            return (
                loss + (precision @ (mode.coefficients + root @ z) ** 2 + velocity @ velocity) / 2
            )

        def gradient(z: np.ndarray) -> np.ndarray:
            prior = (precision * (mode.coefficients + root @ z)) @ root
            return x @ (w * np.tanh(centre + z @ x)) - pull + prior

        def start(rng: np.random.Generator) -> Advance:
            z, step, tuned = rng.standard_normal(len(root)), 0.5, 0

            def advance(sweeps: int, tuning: bool) -> dict[str, np.ndarray]:
                nonlocal z, step, tuned
                path, chances = np.empty((sweeps, len(z))), np.empty(sweeps)
                height: Any = energy(z, 0 * z)
                for sweep in range(sweeps):
                    velocity = rng.standard_normal(len(z))
                    before, trial = height + velocity @ velocity / 2, z
                    size = step * rng.uniform(0.6, 1.2)
                    for _ in range(min(int(1.9 / step + rng.random()), 200)):
                        trial = trial + size / 2 * velocity
                        velocity = velocity - size * gradient(trial)
                        trial = trial + size / 2 * velocity
                    after = energy(trial, velocity)
                    chances[sweep] = np.exp(np.minimum(before - after, 0))
                    if rng.random() < chances[sweep]:
                        z, height = trial, after - velocity @ velocity / 2
                    if tuning:
                        tuned += 1
                        nudge = (chances[sweep] - _ACCEPTANCE) * 8 / (20 + tuned)
                        step = min(step * np.exp(nudge), 0.9)
                    path[sweep] = z
                b = self.mu + mode.coefficients + path @ root.T
                return {"standardised": b, "acceptance_rate": chances}

            return advance

        return start

    def gibbs(self) -> Start:
        """Gibbs sampling for the squared loss, on axes along which coefficients are independent."""
        w, prior = np.sqrt(self.weights), self.priors["variance"]
        target = w * (self.y - self.x @ self.mu)
        left, sizes, axes = linalg.svd(w[:, None] * self.x * self.sd, full_matrices=False)
        along = target @ left
        rest, shape = np.sum((target - left @ along) ** 2), prior["alpha"] + len(w) / 2

        def start(rng: np.random.Generator) -> Advance:
            variance = rng.uniform(0.5, 2)

            def advance(sweeps: int, tuning: bool) -> dict[str, np.ndarray]:
                nonlocal variance
                path, variances = rng.standard_normal((sweeps, len(sizes))), np.empty(sweeps)
                for sweep, (z, gamma) in enumerate(
                    zip(path, rng.gamma(shape, size=sweeps), strict=True)
                ):
                    precision = 1 + sizes**2 / variance
                    z[:] = sizes * along / variance / precision + z / np.sqrt(precision)
                    error = rest + np.sum((along - sizes * z) ** 2)
                    variance = variances[sweep] = (prior["beta"] + error / 2) / gamma
                b = self.mu + path @ axes * self.sd
                return {"standardised": b, "sigma": self.unit * np.sqrt(variances)}

            return advance

        return start

    def calibrate(self, draws: np.ndarray) -> np.ndarray:
        """Give standardised draws the sandwich covariance."""
        x, w, precision = self.x, self.weights, np.diag(self.sd**-2.0)
        fitted = x @ draws.mean(axis=(0, 1))
        if self.response.binary:
            fitted = special.expit(fitted + self.response.offset)
            curvature = w * fitted * (1 - fitted)
        else:
            curvature = w = w / np.average((self.y - fitted) ** 2, weights=w)
        bread = linalg.inv((x.T * curvature) @ x + precision)
        leverage = curvature * np.einsum("ij,ij->i", x @ bread, x)
        scores = x.T * (w * robust_residuals(self.y - fitted, leverage))
        target = sandwich(bread, scores @ scores.T, precision)
        return match_covariance(draws[..., None, :], target)[..., 0, :]
