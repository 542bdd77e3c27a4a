"""The paper's regressions without area effects: LR, SAR, CAR and the Poisson GLM.

With an exposure E, the three linear models have the regressors E·x, so that they too model a rate.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from ....datasets.errors import FitWarning, warn
from ....inference.families import POISSON, fit_glm
from ....inference.fixed_effects import Groups, cluster_covariance
from .graph import Weights
from .panel import Counts

_TINY = 1e-30
"""The least sum of squares: an early window may hold no events at all."""


class Forecast(NamedTuple):
    mean: np.ndarray
    excess: np.ndarray | None = None
    """For a count model, the variance is mean + excess × mean²."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fitted model. Covariances are of `beta` and then `others`, and are computed on request."""

    beta: np.ndarray
    forecast: Callable[..., Forecast]
    """From one period's x and exposure, for all areas."""
    covariance: Callable[[], np.ndarray]
    others: dict[str, float] = field(default_factory=dict)
    clustered: Callable[[], np.ndarray] | None = None
    start: Any = None
    """Where the next window's fit can begin."""


def in_units(counts: Counts, covariance: np.ndarray) -> np.ndarray:
    """A covariance whose first rows are of standardised coefficients, in the user's units."""
    basis = linalg.block_diag(counts.basis, np.eye(len(covariance) - len(counts.basis)))
    return np.asarray(basis @ covariance @ basis.T)


def lr(counts: Counts) -> Estimate:
    z, y = _regressors(counts).reshape(counts.y.size, -1), counts.y.ravel()
    bread = np.linalg.inv(z.T @ z)
    b = bread @ (z.T @ y)
    errors, beta = y - z @ b, counts.basis @ b
    return Estimate(
        beta,
        lambda x, exposure: Forecast(exposure * (x @ beta)),
        lambda: in_units(counts, bread * (errors @ errors) / (len(y) - len(b))),
        clustered=lambda: _by_area(counts, bread, z * errors[:, None]),
    )


def glm(counts: Counts) -> Estimate:
    z, y = counts.z.reshape(counts.y.size, -1), counts.y.ravel()
    found = fit_glm(z, y, POISSON, offset=np.log(counts.exposure).ravel())
    if not found.converged:
        warn("The GLM has no finite estimate: some level has no events. Merge it.", FitWarning)
    bread, beta = np.linalg.pinv(found.information), counts.basis @ found.coefficients
    return Estimate(
        beta,
        lambda x, exposure: Forecast(exposure * POISSON.mean(x @ beta), np.zeros(len(x))),
        lambda: in_units(counts, bread),
        clustered=lambda: _by_area(counts, bread, z * (y - np.exp(found.eta))[:, None]),
    )


def sar(counts: Counts, weights: Weights) -> Estimate:
    maps, cells, periods = _regressors(counts), counts.y.size, len(counts.y)
    z = maps.reshape(cells, -1)
    both = np.column_stack([counts.y.ravel(), (counts.y @ weights.w.T).ravel()])
    fits = np.linalg.solve(z.T @ z, z.T @ both)
    left = both - z @ fits
    gram = left.T @ left

    def squares(rho: float) -> float:
        return max(float(gram[0, 0] - 2 * rho * gram[0, 1] + rho**2 * gram[1, 1]), _TINY)

    rho = _best(lambda r: periods * weights.log_det(r) - cells / 2 * np.log(squares(r)), weights)
    b, variance, solve = fits @ [1, -rho], squares(rho) / cells, weights.factor(rho).solve
    beta, usual = counts.basis @ b, (left @ [1, -rho]).reshape(periods, -1).mean(axis=0)

    def forecast(x: np.ndarray, exposure: np.ndarray, residual: bool = True) -> Forecast:
        return Forecast(solve(exposure * (x @ beta) + residual * usual))

    def covariance() -> np.ndarray:
        trace, square, cross = weights.traces(rho)
        slopes = np.column_stack([z, solve(weights.w @ (maps @ b).T).T.ravel()])
        information = linalg.block_diag(slopes.T @ slopes / variance, 0)
        information[-2:, -2:] += _spatial_block(counts, square + cross, trace, variance)
        return in_units(counts, np.linalg.inv(information))

    return Estimate(beta, forecast, covariance, {"rho": rho, "sigma2": variance})


def car(counts: Counts) -> Estimate:
    counts.graph.require_mutual("CAR")
    weights, maps = counts.graph.binary, _regressors(counts)
    cells, periods = counts.y.size, len(counts.y)
    both = np.dstack([maps, counts.y]).transpose(1, 0, 2).reshape(weights.size, -1)
    flat, lagged = both.reshape(cells, -1), (weights.w @ both).reshape(cells, -1)
    own, shared = flat.T @ flat, flat.T @ lagged

    def gls(delta: float) -> tuple[np.ndarray, float]:
        gram = own - delta * shared
        b = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        return b, max(gram[-1, -1] - gram[-1, :-1] @ b, _TINY)

    delta = _best(lambda d: periods * weights.log_det(d) - cells * np.log(gls(d)[1]), weights)
    b, squares = gls(delta)
    beta, variance = counts.basis @ b, squares / cells
    spill = delta * (weights.w @ (counts.y - maps @ b).mean(axis=0))

    def covariance() -> np.ndarray:
        trace, square, _ = weights.traces(delta)
        block = _spatial_block(counts, square / 2, trace / 2, variance)
        information = linalg.block_diag((own - delta * shared)[:-1, :-1] / variance, block)
        return in_units(counts, np.linalg.inv(information))

    return Estimate(
        beta,
        lambda x, exposure: Forecast(exposure * (x @ beta) + spill),
        covariance,
        {"delta": delta, "sigma2": variance},
    )


def _regressors(counts: Counts) -> np.ndarray:
    return np.asarray(counts.z * counts.exposure[..., None])


def _by_area(counts: Counts, bread: np.ndarray, scores: np.ndarray) -> np.ndarray:
    areas = Groups.of(np.tile(np.arange(counts.y.shape[1]), len(counts.y)))
    return in_units(counts, cluster_covariance(bread, scores, areas))


def _best(profile: Callable[[float], float], weights: Weights) -> float:
    bounds = np.array(weights.bounds) * (1 - 1e-7)
    found = optimize.minimize_scalar(lambda x: -profile(x), bounds=bounds, options={"xatol": 1e-9})
    return float(found.x)


def _spatial_block(counts: Counts, own: float, shared: float, variance: float) -> np.ndarray:
    """The information on the spatial term and the variance, from one period's traces."""
    periods, size = counts.y.shape
    between = shared / variance
    return np.asarray(periods * np.array([[own, between], [between, size / (2 * variance**2)]]))
