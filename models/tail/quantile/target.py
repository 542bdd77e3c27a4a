"""The raw posterior at one level, on standardised data, and two fast views of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np
from scipy import linalg, special

from ....inference.backtest import pinball_loss
from ....inference.quantile_solver import row_norms


@dataclass(frozen=True, eq=False)
class Target:
    """Normal coefficients, an inverse-gamma or fixed scale, and the asymmetric Laplace loss."""

    x: np.ndarray
    y: np.ndarray
    count: int
    """The number of observations: fewer than the rows, when jittered copies share the weight."""
    tau: float
    prior_mean: np.ndarray
    prior_sd: np.ndarray
    prior_shape: float
    prior_scale: float
    sigma: float
    """The fixed scale, or zero if it is sampled."""

    @property
    def scale_law(self) -> tuple[float, float, float]:
        """The arguments of `draw_scale`."""
        return self.sigma, self.prior_shape + self.count, self.prior_scale

    def loss(self, beta: np.ndarray) -> float:
        return float(pinball_loss(self.y - self.x @ beta, self.tau).sum())

    def typical_scale(self, loss: float) -> float:
        return self.sigma or (self.prior_scale + loss) / (self.prior_shape + self.count)

    def log_joint(self, beta: np.ndarray, loss: np.ndarray | float) -> np.ndarray:
        """The log density of the data and `beta`, given its loss, with the scale integrated."""
        gaps = (beta - self.prior_mean) / self.prior_sd
        total = -0.5 * (gaps**2 + np.log(2 * np.pi * self.prior_sd**2)).sum(axis=-1)
        total += self.count * np.log(self.tau * (1 - self.tau))
        if self.sigma:
            return total - self.count * np.log(self.sigma) - loss / self.sigma
        shape, scale = self.prior_shape, self.prior_scale
        total += shape * np.log(scale) - special.gammaln(shape)
        shape += self.count
        return total + special.gammaln(shape) - shape * np.log(scale + loss)


@numba.njit(cache=True, nogil=True)
def draw_scale(rng: np.random.Generator, law: tuple[float, float, float], loss: float) -> float:
    """The scale given the coefficients: fixed, or inverse gamma."""
    fixed, shape, scale = law
    return fixed if fixed else (scale + loss) / rng.standard_gamma(shape)


class Gaussian(NamedTuple):
    """The law of `mean + root @ z` for standard normal `z`."""

    mean: np.ndarray
    root: np.ndarray


def approximate(target: Target, start: np.ndarray) -> Gaussian:
    """The Gaussian nearest the posterior, by natural-gradient descent on the variational bound.

    Under a Gaussian the expected check loss is smooth and has a closed form, so this finds the
    posterior's curvature with no bandwidth to choose, however few rows lie in the tail.
    """
    x, y, tau = target.x, target.y, target.tau
    prior = target.prior_sd**-2

    def assess(mean: np.ndarray, precision: np.ndarray) -> tuple:
        factor = np.linalg.cholesky(precision)
        root = linalg.lapack.dtrtri(factor, lower=True)[0].T
        spread = np.maximum(row_norms(x, root), 1e-100)
        score = (y - x @ mean) / spread
        near = np.flatnonzero(np.abs(score) < 6)
        pull = tau - (score < 0)
        pull[near] = tau - special.ndtr(-score[near])
        density = np.exp(-0.5 * score[near] ** 2) / np.sqrt(2 * np.pi)
        loss = (score * spread) @ pull + spread[near] @ density
        bound = np.log(np.diag(factor)).sum() + 0.5 * prior @ (root**2).sum(axis=1)
        bound -= target.log_joint(mean, loss)
        sigma = target.typical_scale(loss)
        gradient = prior * (mean - target.prior_mean) - pull @ x / sigma
        weighted = x[near] * np.sqrt(density / spread[near] / sigma)[:, None]
        return bound, root, gradient, weighted.T @ weighted + np.diag(prior)

    # The first curvature is that of Gaussian noise with the same mean loss.
    mean, sigma = start, target.typical_scale(target.loss(start))
    density = np.exp(-(special.ndtri(tau) ** 2)) / (2 * np.pi) / sigma
    precision = x.T @ x * (len(y) / target.count * density / sigma) + np.diag(prior)
    bound, root, gradient, curvature = assess(mean, precision)
    rate = 0.8
    for _ in range(300):
        mismatch = root.T @ curvature @ root - np.eye(len(mean))
        if rate < 1e-6 or max(np.abs(mismatch).max(), np.abs(gradient @ root).max()) < 0.05:
            break
        new_precision = precision + rate * (curvature - precision)
        new_mean = mean - rate * np.linalg.solve(new_precision, gradient)
        trial = assess(new_mean, new_precision)
        if trial[0] < bound:
            mean, precision, rate = new_mean, new_precision, min(1.5 * rate, 0.8)
            bound, root, gradient, curvature = trial
        else:
            rate /= 3
    return Gaussian(mean, root)


class Surface(NamedTuple):
    """The loss at `mean + root @ z`: a plane, plus a hinge for each row that has changed sides.

    Row i adds `weights[i] * max(0, z @ normals[:, i] - margins[i])`. The normals have unit length
    and the margins rise, so only the first rows, those with a margin under `|z|`, can add anything.
    """

    height: float
    slope: np.ndarray
    normals: np.ndarray
    margins: np.ndarray
    weights: np.ndarray

    @classmethod
    def around(cls, target: Target, frame: Gaussian) -> "Surface":
        residuals = target.y - target.x @ frame.mean
        pull = target.tau - (residuals < 0)
        weights = np.maximum(row_norms(target.x, frame.root), 1e-100)
        margins = np.abs(residuals) / weights
        order = np.argsort(margins)
        normals = frame.root.T @ target.x[order].T
        normals *= (np.where(residuals < 0, -1, 1) / weights)[order]
        slope = -(pull @ target.x) @ frame.root
        return cls(float(pull @ residuals), slope, normals, margins[order], weights[order])


@numba.njit(cache=True, nogil=True, fastmath=True)
def overshoot(z: np.ndarray, normals: np.ndarray, margins: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with `z @ normals - margins` for the first rows, four coefficients at a pass."""
    rows, p = out.size, z.size
    for i in range(rows):
        out[i] = -margins[i]
    for j in range(0, p - 3, 4):
        a, b, c, d = normals[j], normals[j + 1], normals[j + 2], normals[j + 3]
        za, zb, zc, zd = z[j], z[j + 1], z[j + 2], z[j + 3]
        for i in range(rows):
            out[i] += za * a[i] + zb * b[i] + zc * c[i] + zd * d[i]
    for j in range(p - p % 4, p):
        a, za = normals[j], z[j]
        for i in range(rows):
            out[i] += za * a[i]


@numba.njit(cache=True, nogil=True, fastmath=True)
def rise(surface: Surface, z: np.ndarray) -> float:
    """The exact loss at `z`, less the surface's height."""
    total = radius = 0.0
    for j in range(z.size):
        total += surface.slope[j] * z[j]
        radius += z[j] * z[j]
    radius, weights = np.sqrt(radius), surface.weights
    rows, beyond = 0, weights.size
    while rows < beyond:
        middle = (rows + beyond) // 2
        if surface.margins[middle] < radius:
            rows = middle + 1
        else:
            beyond = middle
    past = np.empty(rows)
    overshoot(z, surface.normals, surface.margins, past)
    for i in range(rows):
        total += weights[i] * max(past[i], 0.0)
    return total
