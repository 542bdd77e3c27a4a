"""The single-index posterior on a fixed support, as PyMC variables."""

from typing import Any

import numpy as np

from ... import likelihoods
from .posterior import IndexPosterior


def add_index_model(posterior: IndexPosterior, active: Any) -> None:
    """Add the model on the columns `active` to the enclosing `pm.Model`, on standardised data.

    Its variables are theta, beta, intercept, slope, bend_scale, bends,
    offsets, fitted and the observed y. The sign of theta is not identified, but `fitted` is.
    """
    import pymc as pm
    import pytensor.tensor as pt

    prior, spline, loss, scale = posterior.prior, posterior.spline, posterior.loss, posterior.scale
    x = pm.Data("x", posterior.data.x[:, active])
    start = np.linspace(1, 0.5, posterior.data.x[:, active].shape[1])  # Zero has no direction.
    theta = pm.Normal("theta", shape=x.shape[1], initval=start)
    pm.Deterministic("beta", theta / pt.sqrt(theta @ theta))
    u = x @ theta / pt.sqrt(pt.mean((x @ theta) ** 2))
    mu = pm.Normal("intercept", 0, prior.intercept_sd)
    mu = mu + pm.Normal("slope", 0, prior.slope_sd) * u
    if len(spline.knots):
        bends = pm.Normal("bends", shape=len(spline.knots) - 2)
        powers = spline.basis[:, 2:] @ bends * pm.HalfNormal("bend_scale", prior.bend_sd)
        mu = mu + powers[0] + powers[1] * u
        mu = mu + pt.maximum(u[:, None] - spline.knots, 0) ** 3 @ powers[2:]
    mu, name, y = pm.Deterministic("fitted", mu), "y", posterior.data.y
    if len(loss.levels) > 1:
        offsets = pm.ZeroSumNormal("offsets", prior.intercept_sd, shape=len(loss.levels))
        likelihoods.composite_quantile_loss(
            name, mu, scale, tau=loss.levels, offsets=offsets, weights=loss.weights, observed=y
        )
    elif not loss.above:
        likelihoods.check_loss(name, mu, scale, tau=loss.levels[0], observed=y)
    elif not loss.levels:
        total = loss.above + loss.below
        sigma = np.sqrt(scale / total)
        likelihoods.expectile_loss(name, mu, sigma, tau=loss.above / total, observed=y)
    else:
        weights = (loss.weights[0] / 2, loss.above)
        likelihoods.l1_l2_loss(name, mu, scale, weights=weights, observed=y)
