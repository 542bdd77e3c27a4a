"""Response families, as functions of the linear predictor η, and the GLM that they define.

A row's weight multiplies its log-likelihood. A binomial response is a share of successes, weighted
by its trials.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

type Curve = Callable[[Any], Any]

NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)
NODES, NODE_WEIGHTS = (NODES + 1) / 2, NODE_WEIGHTS / 2
"""Gauss-Legendre quadrature on [0, 1]."""
_CHUNK = 65_536
_TINY = 1e-300


@dataclass(frozen=True)
class Family:
    """E(y) = mean(η) and Var(y) = dispersion × variance(η) / weight. This base knows no more."""

    name: str
    mean: Curve
    slope: Curve
    """The derivative of `mean`."""
    variance: Curve
    """It takes η, not the mean."""
    origin: float = 0.0
    """A value of η at which all three are finite, and the variance is positive."""

    def working(self, y: Any, eta: Any) -> tuple[np.ndarray, np.ndarray]:
        """The quasi-likelihood's derivative in η, and its expected curvature."""
        slope = self.slope(eta)
        ratio = slope / np.maximum(self.variance(eta), _TINY)
        return ratio * (y - self.mean(eta)), np.broadcast_to(ratio * slope, np.shape(eta))

    def quasi(self, y: Any, eta: Any) -> np.ndarray:
        """The quasi-log-likelihood at unit dispersion, up to a term in `y` alone."""
        span = np.asarray(eta - self.origin)
        scores, _ = self.working(np.asarray(y)[..., None], self.origin + span[..., None] * NODES)
        return np.asarray(span * (scores @ NODE_WEIGHTS))

    def link(self, mean: float) -> float:
        """The η that gives this mean, by Newton's method from `origin`."""
        ones = np.ones((1, 1))
        return float(fit_glm(ones, np.array([mean]), self, start=[self.origin]).coefficients[0])

    def pearson(self, y: Any, eta: Any, df: float, weights: Any = 1.0) -> float:
        """The dispersion, from Pearson residuals with `df` degrees of freedom."""
        return float(np.sum(weights * (y - self.mean(eta)) ** 2 / self.variance(eta)) / df)


class Exponential(Family):
    """A named family, with a full law: gamma has the log link, and the others the canonical one."""

    @property
    def has_dispersion(self) -> bool:
        return self.name in ("gaussian", "gamma")

    def link(self, mean: Any) -> Any:
        return {"gaussian": np.positive, "binomial": special.logit}.get(self.name, np.log)(mean)

    def curvature(self, eta: Any) -> Any:
        """The second derivative of `mean`."""
        if self.name == "binomial":
            return -self.slope(eta) * np.tanh(eta / 2)
        return np.zeros_like(eta) if self.name == "gaussian" else self.mean(eta)

    def working(self, y: Any, eta: Any) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(eta)
        if self.name == "binomial":
            return y - mean, mean * (1 - mean)
        if self.name == "poisson":
            return y - mean, mean
        return y / mean - 1 if self.name == "gamma" else y - mean, np.ones_like(mean)

    def quasi(self, y: Any, eta: Any) -> Any:
        if self.name == "gaussian":
            return -((y - eta) ** 2) / 2
        if self.name == "binomial":
            return y * eta - np.maximum(eta, 0) - np.log1p(np.exp(-np.abs(eta)))
        return y * eta - _exp(eta) if self.name == "poisson" else -y * _exp(-eta) - eta

    def deviance(self, y: Any, eta: Any) -> Any:
        """The unit deviance. `y` may itself be a mean."""
        if self.name == "binomial":
            best = special.xlogy(y, y) + special.xlogy(1 - y, 1 - y)
        elif self.name == "poisson":
            best = special.xlogy(y, y) - y
        else:
            best = 0.0 if self.name == "gaussian" else -1 - np.log(y)
        return 2 * (best - self.quasi(y, eta))

    def log_density(self, y: Any, eta: Any, dispersion: Any = 1.0, trials: Any = 1) -> Any:
        if self.name == "gaussian":
            return self.quasi(y, eta) / dispersion - np.log(2 * np.pi * dispersion) / 2
        if self.name == "gamma":
            return stats.gamma.logpdf(y, 1 / dispersion, scale=self.mean(eta) * dispersion)
        if self.name == "poisson":
            return self.quasi(y, eta) - special.gammaln(y + 1)
        ways = -np.log1p(trials) - special.betaln(1 + trials * y, 1 + trials * (1 - y))
        return trials * self.quasi(y, eta) + ways

    def draw(
        self, rng: np.random.Generator, eta: Any, dispersion: Any = 1.0, trials: Any = 1
    ) -> np.ndarray:
        mean = self.mean(eta)
        if self.name == "gaussian":
            return np.asarray(rng.normal(mean, np.sqrt(dispersion)))
        if self.name == "gamma":
            return np.asarray(rng.gamma(1 / dispersion, mean * dispersion))
        if self.name == "poisson":
            return np.asarray(rng.poisson(mean), dtype=float)
        return np.asarray(rng.binomial(np.asarray(trials, dtype=int), mean) / trials)


def _exp(eta: Any) -> Any:
    return np.exp(np.minimum(eta, 300))


def _exp_squared(eta: Any) -> Any:
    return _exp(eta) ** 2


def _logistic_slope(eta: Any) -> Any:
    return special.expit(eta) * special.expit(-eta)


GAUSSIAN = Exponential("gaussian", np.positive, np.ones_like, np.ones_like)
BINOMIAL = Exponential("binomial", special.expit, _logistic_slope, _logistic_slope)
POISSON = Exponential("poisson", _exp, _exp, _exp)
GAMMA = Exponential("gamma", _exp, _exp, _exp_squared)
FAMILIES = {
    "gaussian": GAUSSIAN,
    "bernoulli": BINOMIAL,
    "binomial": BINOMIAL,
    "poisson": POISSON,
    "gamma": GAMMA,
}


class GLM(NamedTuple):
    coefficients: np.ndarray
    eta: np.ndarray
    information: np.ndarray
    """The expected negative Hessian of the penalised objective, at unit dispersion."""
    log_likelihood: float
    """The weighted sum of `Family.quasi`, without the penalty."""
    converged: bool
    """False under separation, where no finite maximum exists."""


def weighted_gram(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """X′WX, without a second copy of a tall X."""
    gram = np.zeros((x.shape[1],) * 2)
    for first in range(0, len(x), _CHUNK):
        rows = slice(first, first + _CHUNK)
        gram += (x[rows].T * weights[rows]) @ x[rows]
    return gram


def fit_glm(
    x: np.ndarray,
    y: np.ndarray,
    family: Family,
    *,
    weights: Any = 1.0,
    offset: Any = 0.0,
    ridge: Any = 0.0,
    start: Any = None,
) -> GLM:
    """Maximise the quasi-likelihood less ½ Σ ridge·β², by Fisher scoring with halved steps.

    `x` includes any intercept. It serves loops, where a library's overhead would dominate, and
    responses that are fractions or fitted means.
    """
    ridge = np.broadcast_to(np.asarray(ridge, dtype=float), x.shape[1])
    weights = np.broadcast_to(weights, len(y))

    def objective(beta: np.ndarray) -> tuple[float, np.ndarray]:
        eta = x @ beta + offset
        return float(weights @ family.quasi(y, eta) - ridge @ beta**2 / 2), eta

    def solve(information: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        scale = np.sqrt(np.maximum(np.diag(information), _TINY))
        return np.linalg.lstsq(information / np.outer(scale, scale), gradient / scale)[0] / scale

    if start is None and family == BINOMIAL:
        start = np.zeros(x.shape[1])
    elif start is None:  # The coefficients that come nearest to a constant mean.
        level = family.link(max(np.average(y, weights=weights), _TINY)) * (family != GAUSSIAN)
        start = solve(
            weighted_gram(x, weights) + np.diag(ridge), x.T @ (weights * (level - offset))
        )
    beta = np.array(start, dtype=float)
    value, eta = objective(beta)
    for _ in range(30 if family == BINOMIAL else 100):
        score, curvature = family.working(y, eta)
        information = weighted_gram(x, weights * curvature) + np.diag(ridge)
        step = solve(information, x.T @ (weights * score) - ridge * beta)
        for _ in range(60):
            if (trial := objective(beta + step))[0] >= value - 1e-10 * abs(value):
                break
            step /= 2
        # Under separation the objective settles, but η runs on by about one a step.
        settled = family == GAUSSIAN or np.abs(trial[1] - eta).max() < 1e-7
        beta, (value, eta) = beta + step, trial
        if settled or (family == POISSON and eta.min() < eta.max() - 30):
            break
    return GLM(beta, eta, information, value + ridge @ beta**2 / 2, bool(settled))


fit_logit = partial(fit_glm, family=BINOMIAL)
