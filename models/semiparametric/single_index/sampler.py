"""The default engine: Hamiltonian moves of direction and link together, within a Gibbs sweep.

The link is a + γt + Σ wⱼ sin(λⱼ(t + L)), a Hilbert-space Gaussian process. A sweep has three moves:

1. Direction and coefficients, by HMC. The metric is the Fisher information, averaged in warm-up,
   plus the prior precision at the current amplitude and length scale.
2. Amplitude and length scale, by Metropolis steps that carry the coefficients along: they keep
   their place in a Gaussian approximation. This has no funnel, with few rows or many.
3. The dispersion.

Every move is accepted on the exact posterior. The direction is ω = ((1 - u′u) pole + 2Ju)/(1 + u′u)
with |u| < 1: the half sphere around the classical estimate, which settles the sign.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numba
import numpy as np
from scipy.linalg import lapack

from ....inference.families import GAUSSIAN, Exponential, Family, fit_glm
from ...priors import Prior
from .problem import tangent

_ACCEPTANCE = 0.85
_DURATION = 1.7
_MOST_STEPS = 40
_SMOOTHNESS_MOVES = 3


def frequencies(half_width: float, count: int) -> np.ndarray:
    return np.pi * np.arange(1, count + 1) / (2 * half_width)


@numba.njit(cache=True, nogil=True, fastmath=True)
def expand(
    t: np.ndarray, half_width: float, coefficients: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The basis, a row for each function, and the link and its slope. Sines vanish beyond L."""
    basis, rate = np.empty((coefficients.size, t.size)), np.pi / (2 * half_width)
    link, slope = coefficients[0] + coefficients[1] * t, np.zeros(t.size)
    turn_sin, turn_cos = np.empty(t.size), np.empty(t.size)
    for i in range(t.size):
        basis[0, i], basis[1, i] = 1.0, t[i]
        angle = rate * min(max(t[i], -half_width), half_width)
        turn_sin[i], turn_cos[i] = math.cos(angle), -math.sin(angle)
    sin, cos = np.zeros(t.size), np.ones(t.size)
    for j in range(2, coefficients.size):
        row, weight, steepness = basis[j], coefficients[j], coefficients[j] * rate * (j - 1)
        for i in range(t.size):
            s = sin[i] * turn_cos[i] + cos[i] * turn_sin[i]
            c = cos[i] * turn_cos[i] - sin[i] * turn_sin[i]
            sin[i], cos[i], row[i] = s, c, s
            link[i] += weight * s
            slope[i] += steepness * c
    for i in range(t.size):
        slope[i] = coefficients[1] + slope[i] * (abs(t[i]) < half_width)
    return basis, link, slope


class Target(NamedTuple):
    """The observed rows of one group, and all else that defines its posterior."""

    z: np.ndarray
    y: np.ndarray
    family: Family
    priors: Mapping[str, Prior]
    pole: np.ndarray
    half_width: float
    sines: int
    dispersion: float
    """The start of one that is sampled; otherwise its fixed value."""


class _Point(NamedTuple):
    u: np.ndarray
    coefficients: np.ndarray
    omega: np.ndarray
    basis: np.ndarray
    eta: np.ndarray
    slope: np.ndarray


class Chain:
    """One chain. Calling it advances it, as `run_chains` asks."""

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self.target, self.rng, priors = target, rng, target.priors
        self.plane, self.free = tangent(target.pole), len(target.pole) - 1
        self.z = np.asfortranarray(target.z)
        self.squares = frequencies(target.half_width, target.sines) ** 2
        self.prior_mean = np.r_[priors["intercept"]["mu"], np.zeros(target.sines + 1)]
        self.line_sd = [priors["intercept"]["sigma"], priors["slope"]["sigma"]]
        self.amplitude_sd = priors["amplitude"]["sigma"]
        self.length_law = priors["length_scale"]["mu"], priors["length_scale"]["sigma"]
        self.dispersion, self.step, self.walk = target.dispersion, 0.3, np.diag([0.8, 0.35])
        self.smoothness = np.array([math.log(self.amplitude_sd / 2), self.length_law[0]])
        self.smoothness += 0.3 * rng.standard_normal(2)
        self.warm_up: list[np.ndarray] = []

        sd, start = self._prior_sd(self.smoothness), np.zeros(self.free)
        basis = self._at(start, self.prior_mean).basis
        glm = fit_glm(
            basis.T * sd,
            target.y,
            target.family,
            offset=self.prior_mean[0],
            ridge=self.dispersion,
            start=np.zeros(len(sd)),
        )
        self.reference = self.prior_mean + sd * glm.coefficients
        self.point = self._at(start, self.reference)
        self.information = self._information()
        # Chains start apart, by about the posterior's own spread.
        shift = self._root(sd) @ rng.standard_normal(len(self.information))
        shift *= min(1, 0.2 / np.linalg.norm(shift[: self.free]))
        moved = self._at(shift[: self.free], self.reference + shift[self.free :])
        with np.errstate(all="ignore"):
            self.point = moved if np.isfinite(self._fit(moved.eta)) else self.point
        self.fit = self._fit(self.point.eta)

    def __call__(self, sweeps: int, tuning: bool) -> dict[str, np.ndarray]:
        rows, informations = [], []
        for sweep in range(sweeps):
            with np.errstate(all="ignore"):
                chance, steps = self._move_jointly()
                self._move_smoothness()
            self._move_dispersion()
            point, sigma = self.point, self.dispersion**0.5
            rows.append((point.omega, point.coefficients, self.smoothness, sigma, chance, steps))
            if tuning:
                gain = 0.5 / (1 + len(self.warm_up))
                self.step = min(self.step * math.exp(gain * (chance - _ACCEPTANCE)), 1)
                if sweep % 3 == 0:
                    informations.append(self._information())
        names = ("omega", "coefficients", "smoothness", "sigma", "acceptance_rate", "n_steps")
        draws = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
        if tuning:
            self.warm_up.append(draws["smoothness"])
            share = min(2 / len(self.warm_up), 1) * sweeps / (sweeps + 10)
            self.information += share * (np.mean(informations, axis=0) - self.information)
            self.reference += share * (draws["coefficients"].mean(axis=0) - self.reference)
            if len(seen := np.concatenate(self.warm_up[len(self.warm_up) // 3 :])) > 20:
                self.walk = 1.6 * np.linalg.cholesky(np.cov(seen.T) + 1e-3 * np.eye(2))
        return draws

    def _at(self, u: np.ndarray, coefficients: np.ndarray) -> _Point:
        square = u @ u
        omega = ((1 - square) * self.target.pole + 2 * (self.plane @ u)) / (1 + square)
        curve = expand(self.z @ omega, self.target.half_width, coefficients)
        return _Point(u, coefficients, omega, *curve)

    def _fit(self, eta: np.ndarray) -> float:
        """The log-likelihood at unit dispersion."""
        return float(self.target.family.quasi(self.target.y, eta).sum())

    def _turn(self, point: _Point) -> np.ndarray:
        """The derivative of ω in u."""
        outward = (self.target.pole + point.omega)[:, None] * point.u
        return np.asarray(2 / (1 + point.u @ point.u) * (self.plane - outward))

    def _prior_sd(self, smoothness: np.ndarray) -> np.ndarray:
        amplitude, length = np.exp(smoothness)
        height = amplitude * math.sqrt(math.sqrt(2 * math.pi) * length / self.target.half_width)
        decay = np.maximum(-(length**2) / 4 * self.squares, -100)
        return np.concatenate([self.line_sd, height * np.exp(decay)])

    def _information(self) -> np.ndarray:
        point = self.point
        _, weight = self.target.family.working(self.target.y, point.eta)
        gradient = np.vstack([(self.z @ self._turn(point)).T * point.slope, point.basis])
        return np.asarray((gradient * weight) @ gradient.T)

    def _root(self, sd: np.ndarray) -> np.ndarray:
        """A square root of the approximate posterior covariance of u and the coefficients."""
        sd = np.concatenate([np.full(self.free, (4.0 * self.free + 4) ** -0.5), sd])
        return _covariance_root(self.information / self.dispersion, sd)

    def _move_jointly(self) -> tuple[float, int]:
        target, free, rng = self.target, self.free, self.rng
        sd = self._prior_sd(self.smoothness)
        root, precision = self._root(sd), sd**-2

        def force(point: _Point) -> np.ndarray:
            score = target.family.working(target.y, point.eta)[0] / self.dispersion
            on_u = (score * point.slope) @ self.z @ self._turn(point)
            on_u -= 2 * free / (1 + point.u @ point.u) * point.u
            on_link = point.basis @ score - precision * (point.coefficients - self.prior_mean)
            return np.asarray(np.concatenate([on_u, on_link]) @ root)

        def energy(point: _Point, fit: float, momentum: np.ndarray) -> float:
            prior = precision @ (point.coefficients - self.prior_mean) ** 2
            area = free * np.log1p(point.u @ point.u)
            return float((momentum @ momentum + prior) / 2 + area - fit / self.dispersion)

        # Now and then a much shorter step, for regions more curved than the metric knows.
        size = self.step * rng.uniform(0.7, 1.2) * (0.4 if rng.random() < 0.15 else 1)
        steps = min(math.ceil(_DURATION * rng.uniform(0.7, 1.3) / size), _MOST_STEPS)
        point, momentum = self.point, rng.standard_normal(len(root))
        before, push = energy(point, self.fit, momentum), size / 2 * force(point)
        for _ in range(steps):
            momentum += push
            shift = size * (root @ momentum)
            point = self._at(point.u + shift[:free], point.coefficients + shift[free:])
            push = size / 2 * force(point)
            momentum += push
            if not momentum @ momentum < 1e8:
                return 0.0, steps
        fit = self._fit(point.eta)
        gain = before - energy(point, fit, momentum)
        chance = math.exp(min(gain, 0)) if math.isfinite(gain) else 0.0
        if rng.random() < chance and point.u @ point.u < 1:
            self.point, self.fit = point, fit
        return chance, steps

    def _move_smoothness(self) -> None:
        target, point, rng = self.target, self.point, self.rng
        information = self.information[self.free :, self.free :] / self.dispersion
        score = target.family.working(target.y, self.reference @ point.basis)[0]
        pull = point.basis @ score / self.dispersion
        pull += information @ (self.reference - self.prior_mean)

        def frame(smoothness: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
            """The prior sds, the approximation's root, and the log prior with the Jacobian."""
            root = _covariance_root(information, sd := self._prior_sd(smoothness))
            amplitude, (mu, sigma) = math.exp(smoothness[0]), self.length_law
            prior = (amplitude / self.amplitude_sd) ** 2 + ((smoothness[1] - mu) / sigma) ** 2
            return sd, root, smoothness[0] - prior / 2 + np.log(root.diagonal() / sd).sum()

        sd, root, value = frame(self.smoothness)
        coefficients = point.coefficients
        standard = (coefficients - self.prior_mean) / sd
        place = lapack.dtrtrs(root / sd[:, None], standard)[0] - pull @ root
        value += self.fit / self.dispersion - standard @ standard / 2
        for jump in rng.standard_normal((_SMOOTHNESS_MOVES, 2)) @ self.walk.T:
            sd, root, trial = frame(self.smoothness + jump)
            offset = root @ (pull @ root + place)
            fit = self._fit((self.prior_mean + offset) @ point.basis)
            trial += fit / self.dispersion - (offset / sd) @ (offset / sd) / 2
            if rng.exponential() > value - trial:
                self.smoothness, self.fit, value = self.smoothness + jump, fit, trial
                coefficients = self.prior_mean + offset
        if coefficients is not point.coefficients:
            self.point = self._at(point.u, coefficients)

    def _move_dispersion(self) -> None:
        family, y, rng = self.target.family, self.target.y, self.rng
        if not (isinstance(family, Exponential) and family.has_dispersion):
            return
        count, gaussian = len(y), family == GAUSSIAN
        total = self.fit if gaussian else self.fit + np.log(y).sum()
        variance = self.target.priors["sigma"]["sigma"] ** 2

        def density(log: float) -> float:
            shape = math.exp(-log)
            each = -log / 2 if gaussian else -shape * log - math.lgamma(shape)
            return float(count * each + shape * total + log / 2 - 1 / (2 * shape * variance))

        value = density(log := math.log(self.dispersion))
        for jump, luck in zip(
            rng.normal(0, 3.4 / count**0.5, 8), rng.exponential(size=8), strict=True
        ):
            if luck > value - (trial := density(log + jump)):
                log, value = log + jump, trial
        self.dispersion = math.exp(log)


def _covariance_root(information: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The upper triangular R with RR′ = (information + diag(sd⁻²))⁻¹, stable for tiny sds."""
    scaled = information * sd * sd[:, None]
    scaled.flat[:: len(sd) + 1] += 1 + 1e-13 * scaled.diagonal()
    return np.asarray(sd[:, None] * lapack.dtrtri(lapack.dpotrf(scaled)[0])[0])
