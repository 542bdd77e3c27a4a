"""One spline-backfitted kernel curve: its bandwidth, its corridor and the tests of its shape."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre
from scipy import ndimage, optimize

from ....inference.families import Exponential, fit_glm
from ....inference.kernels import QUARTIC
from ....inference.local_likelihood import LocalFit, LocalLikelihood
from ....inference.splines import even_splines

GRID = np.linspace(0, 1, 101)
NARROWEST, WIDEST = 0.03, 0.25
_CROSSINGS = math.sqrt(QUARTIC.slope_roughness / QUARTIC.roughness) / math.pi
_BINS, _CHUNK = 200, 2048


class Partial(NamedTuple):
    """The regression of the response on one term, given a fit of the whole model."""

    family: Exponential
    y: np.ndarray
    u: np.ndarray
    """The predictor on [0, 1]."""
    x: np.ndarray
    """The predictor in its own units."""
    eta: np.ndarray
    own: np.ndarray
    """This term's share of `eta`."""
    dispersed: bool = True
    """Whether the family leaves the variance open."""


class Pilot(NamedTuple):
    """The spline fit that supplies a curve's offset."""

    design: np.ndarray
    covariance: np.ndarray
    """At unit dispersion."""
    own: slice
    """The curve's own columns."""

    def added(self, means: np.ndarray) -> np.ndarray:
        """What the offset's error adds to a curve's covariance, from its windows' mean `design`.

        The papers drop this error as negligible, which it is not among correlated predictors.
        """
        others = means.copy()
        others[:, self.own] = 0
        shared = others @ self.covariance @ (others / 2 - means).T
        return np.asarray(shared + shared.T)


class ShapeTest(NamedTuple):
    statistic: float
    p_value: float
    nearest: np.ndarray
    """The member of the family that is nearest to the curve, as the kernel would see it."""
    estimate: np.ndarray
    se: np.ndarray
    bandwidth: float
    """The curve that decided, and the scale on which it was compared."""


def critical_value(bandwidth: float, level: float) -> float:
    """Q_h of (18), for a bandwidth on [0, 1]."""
    a = math.sqrt(-2 * math.log(bandwidth))
    return a + (math.log(_CROSSINGS / 2) - math.log(-math.log(level) / 2)) / a


def p_value(bandwidth: float, statistic: float) -> float:
    """The inverse of `critical_value`."""
    a = math.sqrt(-2 * math.log(bandwidth))
    return -math.expm1(-_CROSSINGS * math.exp(-a * (statistic - a)))


@dataclass(frozen=True, eq=False)
class Curve:
    bandwidth: float
    u: np.ndarray
    x: np.ndarray
    estimate: np.ndarray
    """NaN where a window has no finite root, as when it holds one class."""
    se: np.ndarray
    inner: np.ndarray
    """Where the corridor holds."""
    centroids: dict[str, np.ndarray]
    """Each window's mean of u ("line") and of x ("raw"), weighted as its fit is."""
    alone: np.ndarray
    """The standard error if the other terms were known, given where the rows fall."""
    covariance: np.ndarray
    """Of the estimates that are known, likewise, but with the error of the other terms."""
    coarse: "Curve | None" = None
    """The same at the widest bandwidth, for a second look in tests."""

    def __call__(self, u: np.ndarray) -> np.ndarray:
        known = np.isfinite(self.estimate)
        return np.interp(u, self.u[known], self.estimate[known]) if known.any() else 0 * u

    def test(self, shape: str) -> ShapeTest:
        """Does "zero", a "line" in u, or a "raw" line in x fit inside the corridor?

        A local constant fit of a line estimates it at the window's centroid. Compared there, ties,
        skew and the ends of the range cannot pass for curvature, so the test uses the whole range.

        That test is blunt: the line may bend toward the noise, and the curve is undersmoothed. So a
        second takes the widest bandwidth, and the residuals from a least-squares line on their own
        scale. The smaller p-value is doubled.
        """
        looks = [self._test(shape, minimax=True)]
        if self.coarse is not None:
            looks.append(self.coarse._test(shape, minimax=False))
        best = min(looks, key=lambda look: np.nan_to_num(look.p_value, nan=2))
        return best._replace(p_value=float(np.minimum(len(looks) * best.p_value, 1)))

    def _test(self, shape: str, *, minimax: bool) -> ShapeTest:
        known, nearest, se = np.isfinite(self.estimate), np.zeros(len(self.u)), self.se.copy()
        if known.sum() < 3:
            return ShapeTest(np.nan, np.nan, nearest * np.nan, self.estimate, se, self.bandwidth)
        if shape != "zero":
            at, alone = self.centroids[shape], self.alone[known]
            at = (at - at[known].mean()) / (np.ptp(at[known]) or 1)
            lines = alone.min() * np.column_stack([np.ones(len(at)), at])
            solve = np.linalg.pinv(lines[known] / alone[:, None]) / alone
            rest = np.eye(len(alone)) - lines[known] @ solve
            # The part of the pilot's error that only tilts the curve is no evidence of a bend.
            variance = np.diag(rest @ self.covariance @ rest.T)
            se[known] = np.sqrt(np.maximum(variance, alone**2 * (1 if minimax else 0.1)))
            line = solve @ self.estimate[known]
            if minimax:
                scaled, ratio = lines[known] / se[known, None], (self.estimate / se)[known]
                limits = np.column_stack([np.vstack([scaled, -scaled]), -np.ones(2 * len(ratio))])
                ends = np.r_[ratio, -ratio]
                line = optimize.linprog([0, 0, 1], limits, ends, bounds=(None, None)).x[:2]
            nearest = lines @ line
        statistic = float(np.nanmax(np.abs(self.estimate - nearest) / se))
        chance = p_value(self.bandwidth, statistic)
        return ShapeTest(statistic, chance, nearest, self.estimate, se, self.bandwidth)


def smooth(
    data: Partial,
    bandwidth: float | None = None,
    pilot: Pilot | None = None,
    spline_knots: int | None = None,
) -> Curve:
    """The local constant fit (10) and its scale (19), at the observed values nearest to `GRID`.

    With `pilot`, the scale allows for the error in the other terms. With `spline_knots`, its
    conditional means are the cubic splines of (21) and (22).
    """
    if bandwidth is None:
        undersmoothed = optimal_bandwidth(data) * math.log(len(data.y)) ** -0.25
        bandwidth = min(max(undersmoothed, NARROWEST), WIDEST)
    values, firsts = np.unique(data.u, return_index=True)
    rows = firsts[np.unique(np.searchsorted((values[1:] + values[:-1]) / 2, GRID))]
    points = data.u[rows]
    local = LocalLikelihood(data.u, points, bandwidth, QUARTIC, degree=0)
    fit = local.fit(data.y, data.family, offset=data.eta - data.own, start=data.own[rows, None])
    curve = _scaled(data, rows, bandwidth, fit, pilot, spline_knots)
    if pilot is None:
        return curve
    return replace(
        curve, coarse=_scaled(data, rows, max(bandwidth, WIDEST), None, pilot, spline_knots)
    )


def _scaled(
    data: Partial,
    rows: np.ndarray,
    bandwidth: float,
    fit: LocalFit | None,
    pilot: Pilot | None,
    spline_knots: int | None,
) -> Curve:
    """A local fit with its standard errors.

    Without `fit` it is linearised about the pilot, so that even a wide window leaves a line a line.
    """
    points = data.u[rows]
    level = data.own[rows, None] if fit is None else fit.coefficients
    residual, weight = data.family.working(data.y, data.eta)
    weight = np.maximum(weight, 1e-100)
    design = np.empty((len(weight), 0)) if pilot is None else pilot.design
    mass, noise, scatter, score = np.zeros((4, len(points)))
    overlap = sums = 0.0
    for first in range(0, len(weight), _CHUNK):
        some = slice(first, first + _CHUNK)
        kernel = QUARTIC.density((data.u[some] - points[:, None]) / bandwidth)
        heavy = kernel * weight[some]
        mass += kernel.sum(axis=1)
        noise += kernel**2 @ residual[some] ** 2
        # A steep curve also moves with where in its window the rows happen to fall.
        local_residual = kernel * residual[some] + heavy * (data.own[some] - level)
        scatter += np.einsum("ij,ij->i", local_residual, local_residual)
        score += local_residual.sum(axis=1)
        overlap += heavy @ kernel.T
        sums += heavy @ np.column_stack(
            [data.u[some] ** 0, data.u[some], data.x[some], design[some]]
        )
    information, means = np.asarray(sums)[:, 0], np.asarray(sums)[:, 1:] / np.asarray(sums)[:, :1]
    # Where events are few the residuals understate the noise, so the family's variance is a floor.
    floor = 0 if data.dispersed else np.diag(overlap)
    errors = np.sqrt(np.maximum([noise if fit is None else scatter, noise], floor)) / information
    if spline_knots is not None:
        basis, both = even_splines(np.eye(spline_knots + 4))(data.u), np.c_[weight, residual**2]
        fitted = np.maximum(basis[rows] @ np.linalg.lstsq(basis, both)[0], both.mean(axis=0) / 20)
        errors[:] = np.sqrt(QUARTIC.roughness * fitted[:, 1] / mass) / fitted[:, 0]
    # A handful of rows cannot tell their own scatter.
    known = (fit is None or fit.settled) & (mass >= 3) & (errors > 0).all(axis=0)
    covariance = (overlap / np.outer(information, information))[np.ix_(known, known)]
    unit = np.sqrt(np.diag(covariance))
    covariance = (covariance + (0 if pilot is None else pilot.added(means[known, 2:]))) / np.outer(
        unit, unit
    )
    errors[0, known] *= np.sqrt(np.maximum(np.diag(covariance), 1))
    covariance *= np.outer(errors[1, known], errors[1, known])
    found = level[:, 0] + (fit is None) * score / information
    estimate, se, alone = np.where(known, [found, *errors], np.nan)
    inner = known & (points >= bandwidth) & (points <= 1 - bandwidth)
    centroids = {"line": means[:, 0], "raw": means[:, 1]}
    return Curve(bandwidth, points, data.x[rows], estimate, se, inner, centroids, alone, covariance)


def optimal_bandwidth(data: Partial) -> float:
    """The minimiser of the asymptotic mean squared error, summed over rows in [0.05, 0.95].

    The curve's derivatives come from a quintic refit, and the rest from binned kernel averages.
    """
    family, rows = data.family, len(data.y)
    powers = np.polynomial.legendre.legvander(2 * data.u - 1, min(5, len(np.unique(data.u)) - 1))
    start = np.linalg.lstsq(powers.T @ powers, powers.T @ data.own)[0]
    ridge = 0 if family.has_dispersion else 1e-3
    refit = fit_glm(powers, data.y, family, offset=data.eta - data.own, ridge=ridge, start=start)
    centres = (np.arange(_BINS) + 0.5) / _BINS
    quintic = Legendre(refit.coefficients, domain=[0, 1])
    slope, bend = quintic.deriv(1)(centres), quintic.deriv(2)(centres)
    bins = np.minimum(data.u * _BINS, _BINS - 1).astype(int)
    reach = int(_BINS * min(2.78 * data.u.std() * rows**-0.2, 0.5)) + 2
    window = QUARTIC.density(np.arange(-reach, reach + 1) / reach) * _BINS / reach / rows

    def times_density(values: np.ndarray) -> np.ndarray:
        return np.asarray(ndimage.convolve1d(np.bincount(bins, values, _BINS), window))

    residual, weight = family.working(data.y, data.eta)
    information, noise, skew = map(times_density, (weight, residual**2, family.curvature(data.eta)))
    counts = np.bincount(bins, minlength=_BINS) * (np.abs(centres - 0.5) < 0.45)
    drift, information = np.gradient(information, centres), np.where(counts, information, 1)
    bias = QUARTIC.variance * (bend / 2 + (slope * drift - slope**2 * skew / 2) / information)
    variance, squared = counts @ (QUARTIC.roughness * noise / information**2), counts @ bias**2
    return float((variance / (4 * rows * squared)) ** 0.2) if squared > 0 else math.inf
