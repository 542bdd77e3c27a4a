"""The expectile, composite quantile and L1-L2 losses, as working likelihoods."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from ...datasets import options
from ...datasets.errors import InputError


def expectile_loss(
    name: str, mu: Any, sigma: Any, *, tau: Any, observed: Any = None, dims: Any = None
) -> Any:
    """Add a response whose `tau`-expectile is `mu` to the enclosing `pm.Model`.

    This is the asymmetric normal law: with `u = observed - mu`, its log density is
    `-abs(tau - (u < 0)) * (u / sigma)**2` plus a normalising term. At `tau=0.5` it is the normal
    law. Raw intervals need calibration unless the data really follow it.
    """
    import pymc as pm

    if isinstance(tau, Real):
        tau = options.probability("tau", tau)

    def logp(value: Any, mu: Any, sigma: Any, tau: Any) -> Any:
        u = (value - mu) / sigma
        mass = sigma * np.sqrt(np.pi) / 2 * (tau**-0.5 + (1 - tau) ** -0.5)
        return -pm.math.where(u < 0, 1 - tau, tau) * u**2 - pm.math.log(mass)

    def random(mu: Any, sigma: Any, tau: Any, rng: Any = None, size: Any = None) -> Any:
        size = np.broadcast(mu, sigma, tau).shape if size is None else size
        above, below = (2 * tau) ** -0.5, (2 - 2 * tau) ** -0.5
        reach = np.where(rng.random(size) < above / (above + below), above, -below)
        return mu + sigma * reach * np.abs(rng.standard_normal(size))

    return pm.CustomDist(
        name, mu, sigma, tau, logp=logp, random=random, observed=observed, dims=dims
    )


def composite_quantile_loss(
    name: str,
    mu: Any,
    sigma: Any,
    *,
    tau: Sequence[float],
    offsets: Any,
    weights: Sequence[float] | None = None,
    observed: Any,
    dims: Any = None,
) -> Any:
    """Add a response whose quantiles at the levels `tau` are the parallel curves `mu + offsets`.

    Each row contributes `-sum(weights * rho(observed - mu - offsets)) / sigma - log(sigma)`, with
    each level's check loss `rho`. It gives ArviZ a pointwise likelihood, but is no density: it
    cannot simulate data, and its raw intervals need calibration.

    Parameters
    ----------
    offsets
        One for each level. Make them sum to zero if `mu` has an intercept.
    weights
        One for each level, scaled to sum to one; equal by default.
    """
    import pymc as pm
    import pytensor.tensor as pt

    levels = np.array([options.probability("tau", level) for level in tau])
    given = np.ones(len(levels)) if weights is None else weights
    shares = np.array([options.number("weights", x, 0, closed=True) for x in given])
    if shares.shape != levels.shape or not shares.any():
        raise InputError(f"weights must hold {len(levels)} numbers, not all zero, as tau does.")

    def logp(value: Any, mu: Any, sigma: Any, offsets: Any) -> Any:
        gaps = (value - mu)[..., None] - offsets
        return -(gaps * (levels - (gaps < 0)) * shares).sum(
            axis=-1
        ) / shares.sum() / sigma - pt.log(sigma)

    parameters = (mu, sigma, pt.as_tensor(offsets))
    return pm.CustomDist(
        name, *parameters, logp=logp, signature="(),(),(k)->()", observed=observed, dims=dims
    )


def l1_l2_loss(
    name: str,
    mu: Any,
    sigma: Any,
    *,
    weights: Sequence[float] = (0.5, 0.5),
    observed: Any = None,
    dims: Any = None,
) -> Any:
    """Add a response centred on `mu` whose loss mixes absolute and squared errors.

    With `u = observed - mu` and `weights=(a, b)`, its log density is
    `-(a * abs(u) + b * u**2) / sigma` plus a normalising term: each side is the tail of a normal
    law. `b` must be positive. Raw intervals need calibration unless the data really follow it.
    """
    import pymc as pm
    import pytensor.tensor as pt

    if len(weights) != 2:
        raise InputError(f"weights must hold 2 numbers, not {len(weights)}.")
    absolute = options.number("weights[0]", weights[0], 0, closed=True)
    squared = options.number("weights[1]", weights[1], 0)

    def logp(value: Any, mu: Any, sigma: Any) -> Any:
        mass = pt.sqrt(np.pi * sigma / squared) * pt.erfcx(absolute / 2 / pt.sqrt(squared * sigma))
        return -(absolute * abs(value - mu) + squared * (value - mu) ** 2) / sigma - pt.log(mass)

    def random(mu: Any, sigma: Any, rng: Any = None, size: Any = None) -> Any:
        size = np.broadcast(mu, sigma).shape if size is None else size
        sd = np.sqrt(sigma / squared / 2)
        cut = absolute / squared / 2 / sd
        beyond = -special.ndtri_exp(special.log_ndtr(-cut) - rng.exponential(size=size)) - cut
        return mu + sd * beyond * rng.choice([-1, 1], size)

    return pm.CustomDist(name, mu, sigma, logp=logp, random=random, observed=observed, dims=dims)
