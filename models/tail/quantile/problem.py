"""The regression on standardised data, with the maps to and from the user's units."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg, special

from ....datasets.errors import InputError
from ....inference.sandwich import Dependence
from ...formula import Design
from ...priors import Prior, Priors, resolve_priors
from .target import Target


def level_name(tau: float) -> str:
    """What a level is called among columns and likelihood variables: `q0.95`."""
    return f"q{tau:.12g}"


def is_wide(rows: int, width: int) -> bool:
    """Whether there are too few rows to rely on a fit with every term in."""
    return rows < 4 * width


def dither(rows: int, copies: int) -> np.ndarray:
    """Uniform noise shaped (copy, row), evenly spread within each row, and always the same."""
    shifts = np.random.default_rng(list(b"jitter")).random(rows)
    return (shifts + np.arange(copies)[:, None] / copies) % 1


def robust_scale(values: np.ndarray) -> float:
    """The median absolute deviation, scaled to match a normal's SD; the SD if that is zero."""
    return float(1.4826 * np.median(np.abs(values - np.median(values))) or values.std())


def resolve(
    design: Design,
    levels: Sequence[float],
    overrides: Priors | None,
    *,
    sampled_scale: bool,
    select: bool,
) -> dict[str, Prior]:
    """The default priors, which scale with the data, and the user's changes."""
    scale, quantiles = robust_scale(design.y), np.quantile(design.y, levels)
    # The far tail of a skewed loss can lie hundreds of MADs out, and must not be shrunk.
    distances = np.abs(quantiles - np.median(design.y))
    reach = 10 * max(scale, *(distances / np.maximum(np.abs(special.ndtri(levels)), 1)))
    spreads = _spreads(design)[int(design.intercept) :]
    given = overrides if isinstance(overrides, Mapping) else {}
    if "centre" in given and "intercept" in given:
        raise InputError(
            "Give a prior for 'centre' (the quantile at the predictors' means) or for 'intercept' "
            "(the quantile where they are zero), not both."
        )
    defaults = {}
    if design.intercept:
        defaults["centre"] = defaults["intercept"] = Prior("Normal", mu=quantiles, sigma=reach)
    if spreads.size:
        # Nearly collinear columns, such as a year and its square, need large opposite slopes.
        room = np.maximum(np.sqrt(_variance_inflation(design, spreads)) / 3, 1)
        defaults["slopes"] = Prior("Normal", mu=0 * spreads, sigma=room * reach / spreads)
    if sampled_scale:
        defaults["sigma"] = Prior("InverseGamma", alpha=1.5, beta=0.05 * scale)
    if select:
        defaults["slab"] = Prior("StudentT", nu=1, sigma=scale / spreads)
        defaults["inclusion"] = Prior("Beta", alpha=1, beta=1)
    priors = resolve_priors(defaults, overrides)
    priors.pop("centre" if "intercept" in given else "intercept", None)
    return priors


def _spreads(design: Design) -> np.ndarray:
    """Each column's standard deviation; with no intercept to centre on, its root mean square."""
    if not design.intercept:
        return np.sqrt(np.einsum("ij,ij->j", design.x, design.x) / len(design.x))
    return np.array([1.0, *(column.std() for column in design.x.T[1:])])


def _variance_inflation(design: Design, spreads: np.ndarray) -> np.ndarray:
    if is_wide(*design.x.shape):
        return np.ones_like(spreads)
    x = design.x[:, 1:] - design.x[:, 1:].mean(axis=0) if design.intercept else design.x
    return np.abs(np.diag(np.linalg.inv(x.T @ x / np.outer(spreads, spreads) / len(x))))


class Problem:
    """Standardised data, in which every prior on a coefficient is an independent normal.

    With jitter, `x` and `y` stack the copies, each scaled by its share of the weight.
    """

    def __init__(
        self,
        design: Design,
        levels: Sequence[float],
        priors: Mapping[str, Prior],
        dependence: Dependence,
        *,
        sigma: float | None,
        jitter: int,
    ) -> None:
        self.levels, self.dependence = np.array(levels), dependence
        self.count, self.width = design.x.shape
        self.copies = max(jitter, 1)
        self.intercept, self._priors = design.intercept, priors
        self.y_scale, spreads = robust_scale(design.y), _spreads(design)
        self._y_centre = float(np.median(design.y)) * design.intercept
        self.units = self.y_scale / spreads
        """The size, in the user's units, of a standardised slope of one."""
        self._sigma = (sigma or 0.0) / self.y_scale
        centres = design.x.mean(axis=0) * ("centre" in priors)
        centres[0] = 0
        self.matrix = np.diag(self.units)
        self.matrix[0] -= centres * self.units
        self.offset = self._y_centre * np.eye(self.width)[0]
        self.x = design.x - centres
        self.x /= spreads * self.copies
        y = design.y
        if jitter:
            self.x, y = np.tile(self.x, (jitter, 1)), (y + dither(self.count, jitter)).ravel()
        self.y = (y - self._y_centre) / (self.y_scale * self.copies)

    def to_user(self, beta: Any) -> Any:
        return beta @ self.matrix.T + self.offset

    def from_user(self, beta: np.ndarray) -> np.ndarray:
        return (beta - self.offset) @ np.linalg.inv(self.matrix).T

    def target(self, level: int) -> Target:
        """The posterior at the level in that position."""
        mean, sd, priors = np.zeros(self.width), np.zeros(self.width), self._priors
        if "slopes" in priors:
            slopes = slice(int(self.intercept), None)
            mean[slopes], sd[slopes] = priors["slopes"]["mu"], priors["slopes"]["sigma"]
        if self.intercept:
            first = priors["centre" if "centre" in priors else "intercept"]
            mean[0], sd[0] = first["mu"][level] - self._y_centre, first["sigma"]
        shape, scale = 0.0, 0.0
        if "sigma" in priors:
            shape, scale = priors["sigma"]["alpha"], priors["sigma"]["beta"] / self.y_scale
        tau, prior = float(self.levels[level]), (mean / self.units, sd / self.units, shape, scale)
        return Target(self.x, self.y, self.count, tau, *prior, self._sigma)

    def score_covariance(self, beta: np.ndarray, levels: np.ndarray | None = None) -> np.ndarray:
        """The joint covariance of the check loss's scores at `beta`, shaped (level, coef)."""
        levels = self.levels if levels is None else levels
        x = self.x[: self.count]
        if self.dependence.independent and self.copies == 1:
            return np.kron(np.minimum.outer(levels, levels) - np.outer(levels, levels), x.T @ x)
        pull = levels - (self.y[:, None] < self.x @ beta.T)
        pull = pull.reshape(self.copies, self.count, -1).sum(axis=0)
        scores = pull[:, :, None] * x[:, None, :]
        covariance = self.dependence.score_covariance(scores.reshape(self.count, -1))
        if self.copies == 1:
            return covariance
        # A small group with no row in the tail shows no variance, so the average row's is a floor.
        shortfalls = []
        for k, pooled in enumerate(np.multiply.outer((pull**2).mean(axis=0), x.T @ x)):
            own = slice(k * self.width, (k + 1) * self.width)
            shares, vectors = linalg.eigh(covariance[own, own], pooled)
            axes = pooled @ vectors
            shortfalls.append((axes * np.maximum(1 - shares, 0)) @ axes.T)
        return covariance + linalg.block_diag(*shortfalls)
