"""One group's rows in whitened coordinates, and the response family that all groups share.

Whitened predictors z have identity covariance over all rows, so the index t = zω has mean 0 and
variance 1 for every unit ω. Bandwidths and curves are in those units.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate, optimize

from ....datasets.errors import InputError, listing, warn
from ....inference.families import BINOMIAL, GLM, POISSON, Exponential, Family, fit_glm

_FEWEST_VALUES = 10
_REACH = np.sinh(np.linspace(0, 6, 2001))
"""Distances from the origin, in units of the scale, at which a user's family is tabulated."""


@dataclass(frozen=True)
class _Integrated(Family):
    """A user's family whose quasi-likelihood, y ∫μ′/V - ∫μμ′/V, is integrated once for all rows."""

    integrals: Any = None

    def quasi(self, y: Any, eta: Any) -> np.ndarray:
        both = self.integrals(eta)
        return np.asarray(y * both[..., 0] - both[..., 1])


def _integrated(mean: Any, slope: Any, variance: Any, origin: float, scale: float) -> Family:
    def integrand(eta: np.ndarray) -> np.ndarray:
        ratio = slope(eta) / np.where((spread := variance(eta)) > 0, spread, np.nan)
        return np.stack([ratio, ratio * mean(eta)], axis=-1)

    sides, (nodes, masses) = [], np.polynomial.legendre.leggauss(4)
    for sign in (-1, 1):  # Outwards from the origin, as far as the functions are finite.
        eta = origin + sign * scale * _REACH
        half = np.diff(eta)[:, None] / 2
        with np.errstate(all="ignore"):
            panels = half * (masses @ integrand(eta[:-1, None] + half * (1 + nodes)))
            side = np.c_[eta, np.cumsum(np.r_[[[0, 0]], panels], axis=0), integrand(eta)]
        sides.append(side[np.logical_and.accumulate((np.abs(side) < 1e100).all(axis=1))])
    table = np.r_[sides[0][:0:-1], sides[1]]
    spline = interpolate.CubicHermiteSpline(table[:, 0], table[:, 1:3], table[:, 3:], 0, False)
    return _Integrated("custom", mean, slope, variance, origin, spline)


class Response(NamedTuple):
    """A family, with the link's value at the mean response and its natural unit."""

    family: Family
    origin: float
    scale: float

    @property
    def scaled(self) -> Family:
        """The family in terms of (g - origin) / scale where it is the user's, for the solvers."""
        family, origin, scale = self
        if isinstance(family, Exponential):
            return family
        return _integrated(
            lambda eta: family.mean(origin + scale * eta),
            lambda eta: scale * family.slope(origin + scale * eta),
            lambda eta: family.variance(origin + scale * eta),
            0.0,
            1.0,
        )

    def unscale(self, eta: Any) -> Any:
        return eta if isinstance(self.family, Exponential) else self.origin + self.scale * eta

    def tabulate(self) -> np.ndarray:
        """Rows of g, mean and variance, which let a saved fit answer without the functions."""
        eta = self.origin + self.scale * np.r_[-_REACH[:0:-1], _REACH]
        with np.errstate(all="ignore"):
            table = np.array([eta, self.family.mean(eta), self.family.variance(eta)])
        return table[:, np.isfinite(table).all(axis=0)]


def from_table(table: np.ndarray) -> Family:
    eta, mean, variance = table
    columns = (mean, np.gradient(mean, eta), variance)
    curves: list[Any] = [partial(np.interp, xp=eta, fp=values) for values in columns]
    return Family("custom", *curves)


def custom_response(functions: Sequence[Callable[[Any], Any]], y: np.ndarray) -> Response:
    """Check a user's mean, slope and variance where the mean equals that of `y`."""

    def on_arrays(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda eta: function(eta) + np.zeros(np.shape(eta))

    mean, slope, variance = map(on_arrays, functions)
    grid, target = np.sinh(np.linspace(-30, 30, 2400)), y.mean()
    try:
        with np.errstate(all="ignore"):
            gap, _, _ = mean(grid) - target, slope(grid), variance(grid)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The functions of family must each take and return a NumPy array: {error}."
        ) from error
    crossings = np.flatnonzero(np.isfinite(gap[:-1] + gap[1:]) & ((gap[:-1] < 0) != (gap[1:] < 0)))
    if not crossings.size:
        raise InputError(
            f"The mean function of family never reaches the mean response, {target:g}. "
            "Give one whose range holds the responses."
        )
    at = min(crossings, key=lambda i: (gap[i] >= 0, abs(grid[i])))  # A rising branch, near zero.
    origin = optimize.brentq(lambda eta: mean(np.array([eta]))[0] - target, *grid[at : at + 2])
    near = origin + (grid[at + 1] - grid[at]) * np.array([-1e-3, 0, 1e-3])
    found, given = np.gradient(mean(near), near)[1], slope(near)[1]
    if not np.isclose(given, found, rtol=1e-3, atol=0) or not given:
        raise InputError(
            f"The second function of family must be the derivative of the first, but at {origin:g} "
            f"it gives {given:g}, not {found:g}. The order is mean, slope, variance."
        )
    if not 0 < (spread := variance(near)[1]) < np.inf:
        raise InputError(
            f"The variance function of family must be positive, but is {spread:g} at {origin:g}. "
            "It takes the link's value, not the mean."
        )
    scale = y.std() / abs(given)
    return Response(_integrated(mean, slope, variance, origin, scale), origin, scale)


def linear_fit(z: np.ndarray, y: np.ndarray, family: Family, ridge: float = 0.0) -> GLM:
    """The linear-index GLM, with its intercept first."""
    start = np.r_[family.link(y.mean()), np.zeros(z.shape[1])]
    with np.errstate(all="ignore"):
        return fit_glm(np.c_[np.ones(len(y)), z], y, family, ridge=ridge, start=start)


def tangent(direction: np.ndarray) -> np.ndarray:
    """An orthonormal basis, in columns, of the plane perpendicular to a unit vector."""
    mirror = direction + np.copysign(1, direction[0]) * np.eye(len(direction))[0]
    return (np.eye(len(mirror)) - 2 * np.outer(mirror, mirror) / (mirror @ mirror))[:, 1:]


def unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


class Group:
    """Rows that share one index and link. `y` is NaN where the response is missing."""

    def __init__(
        self, key: tuple[Any, ...], rows: np.ndarray, x: np.ndarray, y: np.ndarray, names: list[str]
    ) -> None:
        self.key, self.rows, self.x, self.y = key, rows, x[rows], y[rows]
        self.where = f" in group {listing(key)}" if key else ""
        self.seen = ~np.isnan(self.y)
        self._check(names)
        self.centre, self.sd = self.x.mean(axis=0), self.x.std(axis=0)
        standard = (self.x - self.centre) / self.sd
        self._root = np.linalg.cholesky(standard.T @ standard / len(rows)).T
        self._inverse = np.linalg.inv(self._root)
        self.z = standard @ self._inverse

    def whiten(self, x: np.ndarray) -> np.ndarray:
        return np.asarray((x - self.centre) / self.sd @ self._inverse)

    def unwhitening(self, standardised: bool) -> np.ndarray:
        """The matrix that takes ω to a multiple of β."""
        return self._inverse if standardised else self._inverse / self.sd[:, None]

    def beta(self, omega: np.ndarray, standardised: bool) -> np.ndarray:
        return unit(omega @ self.unwhitening(standardised).T)

    def omega(self, beta: np.ndarray, standardised: bool) -> np.ndarray:
        return unit((beta if standardised else beta * self.sd) @ self._root.T)

    def oriented(self, omega: np.ndarray) -> np.ndarray:
        """The sign that makes the largest standardised coefficient positive."""
        beta = self.beta(omega, True)
        return np.asarray(omega * np.sign(beta[np.abs(beta).argmax()]))

    def _check(self, names: list[str]) -> None:
        x, y, count = self.x[self.seen], self.y[self.seen], len(names)
        if len(y) < max(count + 3, _FEWEST_VALUES):
            raise InputError(
                f"Too few observed responses{self.where}: {len(y)} for {count} predictors. "
                f"Use at least {max(count + 3, _FEWEST_VALUES)}, and better {10 * count}."
            )
        if not np.ptp(y):
            raise InputError(f"Every observed response{self.where} is {y[0]:g}. Leave it out.")
        centred = (x - x.mean(axis=0)) / np.where(np.ptp(x, axis=0), x.std(axis=0), np.inf)
        pivots = np.abs(np.diag(np.linalg.qr(centred, mode="r")))
        for j in np.flatnonzero(pivots < 1e-6 * len(y) ** 0.5)[:1]:
            raise InputError(
                f"{names[j]!r} is constant, or collinear with the predictors before it, among the "
                f"observed rows{self.where}. Remove it; with categories, keep the intercept."
            )
        if all(len(np.unique(column)) < _FEWEST_VALUES for column in x.T):
            raise InputError(
                f"None of {listing(names)} takes {_FEWEST_VALUES} values{self.where}, so index and "
                "link cannot be told apart. Add a continuous predictor, or fit a GLM."
            )
        if len(y) < 5 * count:
            warn(
                f"Only {len(y)} responses are observed{self.where} for {count} predictors. Below "
                f"{5 * count} the direction is unreliable: use fewer predictors."
            )

    def check_separation(self, family: Family, names: list[str]) -> list[str]:
        """Refuse complete separation, and warn of the partial kind."""
        y = self.y[self.seen]
        if family not in (BINOMIAL, POISSON):
            return []
        if (glm := linear_fit(self.z[self.seen], y, family)).converged:
            return []
        weights = np.abs(self.beta(glm.coefficients[1:], True))
        blamed = listing(np.array(names)[weights > 0.3 * weights.max()])
        if family == BINOMIAL and glm.eta[y == 1].min() > glm.eta[y == 0].max():
            raise InputError(
                f"Separation{self.where}: a combination of {blamed} tells every observed event "
                "from every non-event, so no link can be estimated. Remove a predictor that was "
                "recorded after the event, or add rows."
            )
        warn(
            note := f"Partial separation{self.where}: {blamed} predicts some responses perfectly, "
            "so its weight has no finite estimate and rests on the prior. Merge rare levels."
        )
        return [note]
