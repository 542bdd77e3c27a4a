"""The quasi-likelihood of a mean and variance function, and its kernel-weighted form."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...datasets import options
from ...datasets.errors import InputError
from ...inference import kernels
from ...inference.families import FAMILIES, NODE_WEIGHTS, NODES

type Functions = tuple[Callable[[Any], Any], Callable[[Any], Any], Callable[[Any], Any]]

_KERNELS = {
    "epanechnikov": kernels.EPANECHNIKOV,
    "quartic": kernels.QUARTIC,
    "gaussian": kernels.NORMAL,
}


def quasi_likelihood(
    name: str,
    eta: Any,
    dispersion: Any = 1.0,
    *,
    family: str | Functions,
    weights: Any = 1.0,
    origin: float = 0.0,
    observed: Any,
    dims: Any = None,
) -> Any:
    """Add a response known only by its mean and variance to the enclosing `pm.Model`.

    Each row contributes `weights / dispersion` times the integral, up to `eta`, of
    `slope * (observed - mean) / variance` (Wedderburn, 1974). It gives ArviZ a pointwise
    likelihood, but is no density: it cannot simulate data or estimate the dispersion.

    Parameters
    ----------
    eta
        The linear predictor.
    dispersion
        A fixed number. Pearson's estimate gives intervals of the right width.
    family
        "gaussian", "bernoulli" or "binomial" (logit link), "poisson" or "gamma" (log link); or
        three functions of `eta` that work on PyTensor variables: the mean, its derivative and the
        variance.
    weights
        For a binomial response, give the share of successes and weight it by the trials.
    origin
        For three functions, a typical `eta`: the integral starts there.
    """
    import pymc as pm
    import pytensor.tensor as pt

    if isinstance(family, str):
        options.choice("family", family, FAMILIES)
    elif not (isinstance(family, tuple | list) and [*map(callable, family)] == [True] * 3):
        raise InputError("family must be a name, or three functions: mean, slope and variance.")
    if not isinstance(dispersion, pt.Variable):
        options.number("dispersion", dispersion, 0)

    def logp(value: Any, eta: Any, scale: Any) -> Any:
        if not isinstance(family, str):
            mean, slope, variance = family
            at = origin + (eta - origin)[..., None] * NODES
            scores = slope(at) * (value[..., None] - mean(at)) / variance(at)
            return scale * (eta - origin) * (scores * NODE_WEIGHTS).sum(axis=-1)
        if family == "gaussian":
            return -scale * (value - eta) ** 2 / 2
        if family == "gamma":
            return -scale * (value * pt.exp(-eta) + eta)
        return scale * (value * eta - (pt.exp(eta) if family == "poisson" else pt.softplus(eta)))

    scale = pt.as_tensor(weights) / dispersion
    return pm.CustomDist(name, eta, scale, logp=logp, observed=observed, dims=dims)


def kernel_likelihood(
    name: str,
    eta: Any,
    dispersion: Any = 1.0,
    *,
    family: str | Functions,
    x: Any,
    at: float,
    bandwidth: float,
    kernel: str = "epanechnikov",
    weights: Any = 1.0,
    observed: Any,
    dims: Any = None,
) -> Any:
    """Add a response to the enclosing `pm.Model`, weighting rows by how near `x` is to `at`.

    Make `eta` a polynomial in `x - at`, whose intercept is then the curve at that point. The kernel
    weights w are rescaled by Σw / Σw², so that the posterior variance of that intercept is close to
    its sampling variance. Smoothing bias is not allowed for, and slopes' intervals are too wide.

    Parameters
    ----------
    kernel
        "epanechnikov", "quartic" or "gaussian", with `bandwidth` in the units of `x`.
    family, dispersion, weights
        As in `quasi_likelihood`.
    """
    density = _KERNELS[options.choice("kernel", kernel, _KERNELS)].density
    distance = np.asarray(x, dtype=float) - options.number("at", at)
    if not np.isfinite(distance).all():
        raise InputError("x must be finite in every row. Remove the rows where it is not.")
    near = density(distance / options.number("bandwidth", bandwidth, 0))
    if not (near**2).any():
        raise InputError(f"No x lies within {bandwidth:g} of {at:g}. Widen the bandwidth.")
    near *= near.sum() / (near @ near)
    return quasi_likelihood(
        name, eta, dispersion, family=family, weights=near * weights, observed=observed, dims=dims
    )
