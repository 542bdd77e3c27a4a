"""The four losses, their weights, and the moments of their scores ψ = ρ'."""

from dataclasses import replace

import numpy as np
from scipy import linalg, optimize, special

from ....inference.losses import Loss
from ....inference.quantile_solver import hall_sheather

LOSSES = ("quantile", "expectile", "composite", "l1_l2")
CENTRAL = ("composite", "l1_l2")
"""These fit the centre of the data. Their tail curve adds a quantile of the residuals."""


def sparsity(residuals: np.ndarray, level: float) -> float:
    """One over the density at that quantile, from the local slope of the normal quantile plot.

    The slope is a median of chords: one wild residual would set a plain difference quotient, which
    is also a third too high at 5% with 126 normal rows.
    """
    step = min(hall_sheather(level, len(residuals)), 0.8 * min(level, 1 - level))
    levels, (low, high) = level + step * np.linspace(-1, 1, 9), np.triu_indices(9, 3)
    values = np.quantile(residuals, np.r_[levels, 0.25, 0.75], method="normal_unbiased")
    scores, spread = special.ndtri(levels), values[-1] - values[-2] or residuals.std()
    slope = np.median((values[high] - values[low]) / (scores[high] - scores[low]))
    return float(max(slope, 0.2 * spread, 1e-12) * np.sqrt(2 * np.pi) * np.exp(scores[4] ** 2 / 2))


def _check_moments(levels: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    covariance = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    return covariance, np.array([1 / sparsity(residuals, level) for level in levels])


def score_moments(loss: Loss, residuals: np.ndarray) -> tuple[float, float]:
    """Eψ² and (Eψ)'. The asymptotic variance σ_w² is the first over the square of the second."""
    weights = np.array(loss.weights)
    covariance, densities = _check_moments(np.array(loss.levels), residuals)
    if not (loss.above or loss.below):
        return float(weights @ covariance @ weights), float(weights @ densities)
    curvature = 2 * np.where(residuals > 0, loss.above, loss.below).mean()
    return float(np.mean(loss.score(residuals) ** 2)), float(weights @ densities + curvature)


def learning_scale(loss: Loss, residuals: np.ndarray) -> float:
    """σ* = Eψ²/(Eψ)', under which exp(−Σρ/σ*) has the sandwich variance if errors are alike."""
    variance, slope = score_moments(loss, residuals)
    return variance / slope


def make_loss(name: str, tau: float, residuals: np.ndarray, levels: int, optimal: bool) -> Loss:
    """The named loss. The central ones take offsets, and optimal weights, from pilot residuals."""
    if name not in CENTRAL:
        return Loss.quantile(tau) if name == "quantile" else Loss.expectile(tau)
    if name == "l1_l2":
        centred = residuals - np.median(residuals)
        covariance = np.cov([np.sign(centred), 2 * centred])
        slopes = np.array([2 / sparsity(centred, 0.5), 2])
        absolute, squared = _best_weights(covariance, slopes) if optimal else (0.5, 0.5)
        return Loss.l1_l2(absolute, squared) if absolute else Loss(above=1.0, below=1.0)
    taus = np.arange(1, levels + 1) / (levels + 1)
    weights = _best_weights(*_check_moments(taus, residuals)) if optimal else np.ones(levels)
    taus, weights = taus[weights > 0], weights[weights > 0] / weights.sum()
    return with_offsets(
        Loss.composite(taus.tolist(), weights.tolist(), [0.0] * len(taus)), residuals
    )


def with_offsets(loss: Loss, residuals: np.ndarray) -> Loss:
    """A composite loss with the residuals' quantiles as offsets, summing to zero."""
    if len(loss.levels) < 2:
        return loss
    offsets = np.quantile(residuals, loss.levels)
    return replace(loss, offsets=tuple((offsets - offsets.mean()).tolist()))


def _best_weights(covariance: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Minimise w'Mw subject to c'w = 1 and w ≥ 0, then scale to a sum of one."""
    root = linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance) + 1e-12))
    weights = optimize.nnls(root, linalg.solve_triangular(root, slopes, trans="T"))[0]
    return np.asarray(weights / weights.sum())


def location(loss: Loss, y: np.ndarray) -> float:
    """The constant that minimises the loss."""
    if loss.weights == (1.0,) and not loss.above:
        return float(np.quantile(y, loss.levels[0], method="inverted_cdf"))
    reach = np.ptp(y) + np.abs(loss.offsets).sum()
    if not reach:
        return float(y[0])
    bounds = y.min() - reach, y.max() + reach
    return float(optimize.brentq(lambda a: loss.score(y - a).sum(), *bounds, xtol=1e-12 * reach))
