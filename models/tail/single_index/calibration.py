"""Calibrated draws of the VaR stage, and the pooling of residuals over short windows."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import stats

from ....inference.losses import Loss
from ....inference.quantile_lasso import QuantileLasso
from .criteria import score_moments
from .loops import accept, add, check_sum, copy, dot, outer
from .mace import Scaled
from .posterior import folds

_INTERCEPT_SD = 2.5


def pool_residuals(residuals: np.ndarray) -> np.ndarray:
    """From (row, series) to (row × series, series): everyone's residuals, at each one's scale."""
    scale = np.maximum(stats.iqr(residuals, axis=0), 0.1 * residuals.std(axis=0)) + 1e-300
    return np.outer(residuals / scale, scale)


def quantile_draws(
    states: np.ndarray,
    y: np.ndarray,
    at: np.ndarray,
    taus: Sequence[float],
    count: int,
    rng: np.random.Generator,
    *,
    slope_sd: float = 0.5,
    pool: bool = False,
    tick: Callable[[int], None] = lambda _: None,
) -> np.ndarray:
    """Draws (tau, draw, series) of each series' quantiles, given the one row of states `at`.

    Each is a check-loss posterior at the scale σ*, with N(0, slope_sd²) standardised slopes. Series
    share their bad days, so their errors do not average out: the draws are ordered to have the
    correlations of the scores, across series and levels. They come out exchangeable.
    """
    data, n = Scaled.of(states, y[:, 0]), len(y)
    x, point = np.column_stack([np.ones(n), data.x]), np.r_[1, data.rows(at)[0]]
    prior_sd = np.r_[_INTERCEPT_SD, np.full(states.shape[1], slope_sd)]
    centre, unit = y.mean(axis=0), np.where(np.ptp(y, axis=0) > 0, y.std(axis=0), 1e-300)
    y, multipliers = (y - centre) / unit, rng.standard_normal((count, n))
    found = np.empty((len(taus), count, y.shape[1]))
    held = np.empty(y.shape)
    for out in folds(n, contiguous=True):
        ridge = x[~out].T @ x[~out] + np.diag(prior_sd**-2)
        held[out] = y[out] - x[out] @ np.linalg.solve(ridge, x[~out].T @ y[~out])
    held = pool_residuals(held) if pool else held
    for tau, draws in zip(taus, found, strict=True):
        for j, column in enumerate(y.T):
            variance, density = score_moments(Loss.quantile(tau), held[:, j])
            density = min(density, 1e4)
            root = np.linalg.cholesky(density**2 / variance * x.T @ x + np.diag(prior_sd**-2))
            axes = np.linalg.inv(root)
            scale = variance / density
            start = QuantileLasso(x, column, tau).solve(np.r_[0, scale / prior_sd[1:]])
            residual = column - x @ start
            steps = _linear_draws(
                axes @ x.T, axes / prior_sd, residual, start / prior_sd, tau, scale, count, rng
            )
            # A smooth score: the rows that the fit passes through are neither above nor below it.
            above = np.tanh(residual * density * np.sqrt(n / variance))
            score = multipliers @ (above - above.mean())
            draws[np.argsort(score), j] = np.sort((start + steps @ axes) @ point)
            tick(1)
    return np.asarray(centre + unit * found)


@outer
def _linear_draws(
    axes: np.ndarray,
    prior_axes: np.ndarray,
    residual: np.ndarray,
    prior_position: np.ndarray,
    level: float,
    scale: float,
    draws: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """A linear check-loss posterior, by random walks along axes that make it roughly spherical.

    A unit step along an axis adds its row of `axes` to the fit, and its row of `prior_axes` to the
    coefficients, in prior standard deviations. Returns the distances from the start.
    """
    width, n = axes.shape
    found, position = np.empty((draws, width)), np.zeros(width)
    fitted, new, held = np.zeros(n), np.empty(n), prior_position.copy()
    loss = check_sum(residual, fitted, 0.0, level)
    for sweep in range(-200, 4 * draws):
        for a in range(width):
            by = 2.4 * rng.standard_normal()
            for i in range(n):
                new[i] = fitted[i] + by * axes[a, i]
            trial = check_sum(residual, new, 0.0, level)
            prior = by * (dot(held, prior_axes[a]) + by * dot(prior_axes[a], prior_axes[a]) / 2)
            if accept(rng, (loss - trial) / scale - prior):
                copy(fitted, new)
                add(held, by, prior_axes[a])
                position[a] += by
                loss = trial
        if sweep >= 0:
            copy(found[sweep // 4], position)
    return found
