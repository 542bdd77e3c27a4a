"""A market with a hectic and a quiet state, and firms that load on it differently in each."""

import math
from functools import partial
from typing import Any

import numpy as np

from ...datasets import options
from ...datasets.errors import InputError


def regime_mixture(
    name: str,
    omega: Any,
    mu: Any,
    sigma: Any,
    intercept: Any,
    slope: Any,
    tau: Any,
    *,
    observed: Any,
    nu: float = 5.0,
    hectic_probability: Any = None,
    dims: Any = None,
) -> Any:
    """Add the two-state factor model to the enclosing `pm.Model`, with the state summed out.

    A day is hectic with probability `omega`. In state s, the market is N(mu[s], sigma[s]²), and
    firm i is Student-t around intercept[s, i] + slope[s, i] × market, with scale tau[s, i].
    The pointwise log-likelihood has one value a day.

    Parameters
    ----------
    mu, sigma
        Shaped (2,), the hectic state first.
    intercept, slope, tau
        Shaped (2, firms), or anything that broadcasts to that.
    observed
        Days × (1 + firms), the market first. A firm's missing cells drop out of the likelihood,
        and stand as zeros in `observed_data`.
    nu
        The firms' degrees of freedom; `math.inf` is Gaussian.
    hectic_probability
        One fixed probability a day. If given, firms do not inform the state: each has the average
        of its two states' locations, and of their squared scales, under that probability.
        Random draws come from the model with a state a day in either case.
    """
    import pymc as pm
    import pytensor.tensor as pt

    values = np.array(observed, dtype=float)
    if values.ndim != 2 or values.shape[1] < 2:
        raise InputError(
            f"observed must be days × (market and firms), not of shape {values.shape}."
        )
    if np.isinf(values).any() or np.isnan(values[:, 0]).any():
        raise InputError("observed must be finite, with gaps in the firms' columns only.")
    nu = math.inf if nu == math.inf else options.number("nu", nu, 0)
    blended = hectic_probability is not None
    weight = np.array(hectic_probability, dtype=float) if blended else np.zeros(len(values))
    if weight.shape != values.shape[:1] or not ((weight >= 0) & (weight <= 1)).all():
        raise InputError(
            f"hectic_probability must be {len(values):,} numbers in [0, 1], one a day."
        )
    seen = pm.Data(f"{name}_seen", 1.0 - np.isnan(values))
    by_firm = [pt.zeros((2, values.shape[1] - 1)) + x for x in (intercept, slope, tau)]
    return pm.CustomDist(
        name,
        omega,
        mu,
        sigma,
        *by_firm,
        pm.Data(f"{name}_weight", weight),
        seen,
        logp=partial(_logp, nu, blended),
        random=partial(_random, nu),
        signature="(),(s),(s),(s,f),(s,f),(s,f),(),(c)->(c)",
        observed=pm.Data(f"{name}_values", np.nan_to_num(values)),
        dims=dims,
    )


def _logp(nu: float, blended: bool, value: Any, *parameters: Any) -> Any:
    import pytensor.tensor as pt
    from pymc.distributions.dist_math import check_parameters

    omega, mu, sigma, intercept, slope, tau, weight, seen = parameters
    z, u = value[..., 0][..., None], value[..., 1:]

    def firms(p: Any) -> Any:
        def blend(x: Any) -> Any:
            return p * x[..., 0, :] + (1 - p) * x[..., 1, :]

        variance = blend(tau**2)
        squares = (u - blend(intercept) - blend(slope) * z) ** 2 / variance
        if math.isinf(nu):
            cells = -0.5 * (math.log(2 * math.pi) + squares)
        else:
            constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu * math.pi) / 2
            cells = constant - (nu + 1) / 2 * pt.log1p(squares / nu)
        return (seen[..., 1:] * (cells - 0.5 * pt.log(variance))).sum(axis=-1)

    market = -0.5 * ((z - mu) / sigma) ** 2 - pt.log(sigma * math.sqrt(2 * math.pi))
    hectic, quiet = pt.log(omega) + market[..., 0], pt.log1p(-omega) + market[..., 1]
    if blended:
        density = pt.logaddexp(hectic, quiet) + firms(weight[..., None])
    else:
        density = pt.logaddexp(hectic + firms(1.0), quiet + firms(0.0))
    valid = omega >= 0, omega <= 1, sigma > 0, tau > 0
    return check_parameters(density, *valid, msg="0 <= omega <= 1, sigma > 0, tau > 0")


def _random(nu: float, *parameters: np.ndarray, rng: np.random.Generator, size: Any) -> np.ndarray:
    omega, mu, sigma, intercept, slope, tau, weight, _ = parameters
    shape = np.shape(weight) if size is None else tuple(size)
    return draw_days(rng, shape, omega, mu, sigma, intercept, slope, tau, nu)


def draw_days(
    rng: np.random.Generator,
    shape: tuple[int, ...],
    omega: Any,
    mu: np.ndarray,
    sigma: np.ndarray,
    intercept: np.ndarray,
    slope: np.ndarray,
    tau: np.ndarray,
    nu: float,
) -> np.ndarray:
    """Random days, shaped (*shape, 1 + firms). Parameters' leading axes broadcast to `shape`."""
    hectic = (rng.random(shape) < omega)[..., None]
    a, b, scale, centre, spread = (
        np.where(hectic, x[..., 0, :], x[..., 1, :])
        for x in (intercept, slope, tau, mu[..., None], sigma[..., None])
    )
    z = rng.normal(centre, spread)
    noise = rng.standard_normal(a.shape) if math.isinf(nu) else rng.standard_t(nu, a.shape)
    return np.concatenate([z, a + b * z + scale * noise], axis=-1)
