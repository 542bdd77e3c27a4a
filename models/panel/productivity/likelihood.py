"""The two likelihoods that are free of unit effects, their maxima, and covariances by unit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from ....datasets.errors import InputError
from ....inference.fixed_effects import Groups, cluster_covariance
from .panel import Panel

_NEWTON_STEPS = 30


@dataclass(frozen=True, eq=False)
class Expansion:
    """A log-likelihood's scores and curvature at `theta`, row by row."""

    theta: np.ndarray
    x: np.ndarray
    """The regressors, less their weighted unit means."""
    weights: np.ndarray
    residuals: np.ndarray
    """Scaled so that a row's score is its `x` times its residual."""
    units: Groups
    prior_precision: np.ndarray

    @cached_property
    def curvature(self) -> np.ndarray:
        return (self.x.T * self.weights) @ self.x + np.diag(self.prior_precision)

    @cached_property
    def bread(self) -> np.ndarray:
        return np.linalg.inv(self.curvature / self._scale) / self._scale

    @property
    def scores(self) -> np.ndarray:
        return self.x * self.residuals[:, None]

    def clustered(self, *, correct: bool = True) -> np.ndarray:
        return cluster_covariance(self.bread, self.scores, self.units, correct=correct)

    def jackknife(self) -> np.ndarray:
        """From leaving out each unit by one Newton step, which is exact for least squares."""
        shifts, size = [], np.sqrt(np.diag(self.curvature))
        blocks = np.split(self.x * np.sqrt(self.weights)[:, None], np.cumsum(self.units.sizes)[:-1])
        ridge = 1e-9 * np.eye(len(size))  # An effect that one unit alone identifies stays put.
        for x, score in zip(blocks, self.units.sum(self.scores), strict=True):
            rest = (self.curvature - x.T @ x) / self._scale
            shifts.append(np.linalg.solve(rest + ridge, score / size) / size)
        return np.cov(shifts, rowvar=False, ddof=0).reshape(self.bread.shape) * (len(shifts) - 1)

    def effective_units(self) -> np.ndarray:
        """For each coefficient, how many equal units would carry its information as evenly."""
        shares = self.units.sum(self.weights[:, None] * (self.x @ self.bread) ** 2)
        return shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0)

    @cached_property
    def _scale(self) -> np.ndarray:
        size = np.sqrt(np.diag(self.curvature))
        return np.outer(size, size)


class Likelihood:
    """Counts given their unit's total, or a normal output's contrasts within units.

    Rows are sorted by unit. Draws of the coefficients have a row each.
    """

    def __init__(self, poisson: bool, y: np.ndarray, z: np.ndarray, units: Groups) -> None:
        self.poisson, self.units = poisson, units
        self.y = y if poisson else units.demean(y)
        self.z = units.demean(z)
        self.totals = units.sum(y)
        self.starts = np.cumsum(units.sizes) - units.sizes
        self.df = len(y) - len(units) - z.shape[1]

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """The likelihood of a panel's informative units."""
        used = panel.informative[panel.units.codes]
        return cls(panel.poisson, panel.y[used], panel.z[used], Groups.of(panel.units.codes[used]))

    def by_unit(self, theta: np.ndarray, sigma: np.ndarray | float = 1.0) -> np.ndarray:
        """Each unit's log-likelihood with all its constants, shaped (unit, draw)."""
        eta = self.z @ theta.T
        if self.poisson:
            fitted = self.units.sum(self.y[:, None] * eta)
            return fitted - self.totals[:, None] * self._log_sums(eta) + self._constants[:, None]
        squares = self.units.sum((self.y[:, None] - eta) ** 2)
        contrasts = self.units.sizes[:, None] - 1
        return -0.5 * (squares / sigma**2 + contrasts * np.log(2 * np.pi * sigma**2))

    def fitted(self, theta: np.ndarray) -> np.ndarray:
        """The expectation of `y`, given each unit's total."""
        eta, unit = self.z @ theta, self.units.codes
        return self.totals[unit] * np.exp(eta - self._log_sums(eta)[unit]) if self.poisson else eta

    def dispersion(self, theta: np.ndarray) -> float:
        """Pearson's dispersion of counts, or the variance of a normal output."""
        mu = self.fitted(theta)
        variance = np.maximum(mu, 1e-300) if self.poisson else 1
        return float(((self.y - mu) ** 2 / variance).sum() / self.df)

    def maximise(
        self,
        names: list[str],
        mean: np.ndarray | float = 0.0,
        precision: np.ndarray | None = None,
        sigma: float = 1.0,
    ) -> Expansion:
        """Newton's method with step halving, under independent normal priors if given."""
        theta = step = np.zeros(self.z.shape[1])
        precision = np.zeros_like(theta) if precision is None else precision

        def height(theta: np.ndarray) -> float:
            return self.by_unit(theta[None], sigma).sum() - precision @ (theta - mean) ** 2 / 2

        for _ in range(_NEWTON_STEPS):
            mu = self.fitted(theta)
            weights = mu if self.poisson else np.full(len(mu), sigma**-2)
            residuals = (self.y - mu) / sigma**2
            x = self.units.demean(self.z, weights)
            here = Expansion(theta, x, weights, residuals, self.units, precision)
            try:
                step = here.bread @ (residuals @ x - precision * (theta - mean))
            except np.linalg.LinAlgError:
                break
            if np.abs(x @ step).max() < 1e-9 * (1 if self.poisson else self.y.std()):
                return here
            start = height(theta)
            lengths = 0.5 ** np.arange(40)
            enough = start - 1e-9 * (1 + abs(start))
            theta = theta + step * next(
                (t for t in lengths if height(theta + t * step) > enough), 0
            )
        worst = names[int(np.argmax(np.abs(step) * self.z.std(axis=0)))]
        raise InputError(
            f"{worst} has no finite estimate: within units, it separates the rows without output "
            "from the rest. Remove the term, or those rows."
        )

    def contrasts(self, values: np.ndarray) -> np.ndarray:
        """Helmert's orthonormal contrasts within units: one for each row but a unit's first."""
        values = self.units.demean(values).reshape(len(values), -1)
        place = (np.arange(len(values)) - self.starts[self.units.codes])[:, None]
        later = place[:, 0] > 0
        earlier = np.cumsum(values, axis=0) - values  # Each finished unit has summed to zero.
        return (place * values - earlier)[later] / np.sqrt(place * (place + 1))[later]

    def _log_sums(self, eta: np.ndarray) -> np.ndarray:
        if eta.max() < 600:  # A unit's values average zero, so its sum cannot underflow.
            return np.log(self.units.sum(np.exp(eta)))
        peak = np.maximum.reduceat(eta, self.starts)
        return peak + np.log(self.units.sum(np.exp(eta - peak[self.units.codes])))

    @cached_property
    def _constants(self) -> np.ndarray:
        return special.gammaln(self.totals + 1) - self.units.sum(special.gammaln(self.y + 1))
