"""One step of a Cox-Ingersoll-Ross process: Euler's normal approximation, or the exact law."""

from functools import reduce
from typing import Any, Literal

import numpy as np

from ...datasets import options
from ...datasets.errors import InputError

_SERIES_BELOW, _SERIES_TERMS = 30.0, 48
_DEBYE = (
    (24, (3, -5)),
    (1152, (81, -462, 385)),
    (414720, (30375, -369603, 765765, -425425)),
    (39813120, (4465125, -94121676, 349922430, -446185740, 185910725)),
)
"""The polynomials of Debye's expansion of the Bessel function: a divisor, and coefficients."""


def cir_transition(
    name: str,
    previous: Any,
    a: Any,
    b: Any,
    sigma: Any,
    *,
    method: Literal["euler", "exact"] = "euler",
    observed: Any = None,
    dims: Any = None,
) -> Any:
    """Add rates that follow dr = (a + b r) dt + σ √r dW to the enclosing `pm.Model`.

    The unit of time is one step. The speed of reversion is κ = -b, and the long-run mean is -a/b.

    Parameters
    ----------
    previous
        The rate one step before each of `observed`, above zero.
    method
        "euler" is normal, with mean r + a + b r and variance σ² r. "exact" is the scaled noncentral
        χ² law, which needs `a` and the observed rates to be positive; `b` may have either sign.
        Both have gradients in every parameter.
    """
    import pymc as pm
    import pytensor.tensor as pt

    exact = options.choice("method", method, ("euler", "exact")) == "exact"
    for role, rates in (("previous", previous), ("observed", observed if exact else None)):
        if rates is not None and not isinstance(rates, pt.Variable):
            rates = np.asarray(rates, dtype=float)
            if (bad := rates[~(np.isfinite(rates) & (rates > 0))]).size:
                raise InputError(
                    f"{role} must hold positive rates, but holds {bad[0]:g}. "
                    "Remove such rows, or add a shift to every rate."
                )
    previous = pt.as_tensor(previous if isinstance(previous, pt.Variable) else np.asarray(previous))
    if not exact:
        mean = a + previous * (1 + b)
        return pm.Normal(name, mean, sigma * pt.sqrt(previous), observed=observed, dims=dims)
    return pm.CustomDist(
        name,
        *(previous, a, b, sigma),
        logp=_exact_logp,
        random=_exact_random,
        support_point=lambda rv, size, previous, *_: pt.full_like(rv, 1.0) * previous,
        default_transform=pm.distributions.transforms.log,
        observed=observed,
        dims=dims,
    )


def _exact_logp(value: Any, previous: Any, a: Any, b: Any, sigma: Any) -> Any:
    import pytensor.tensor as pt
    from pymc.distributions.dist_math import check_parameters

    flat = pt.abs(b) < 1e-6
    slope = pt.switch(flat, 1.0, b)
    c = 2 / (sigma**2 * pt.switch(flat, 1 + b / 2, pt.expm1(slope) / slope))
    u, v, order = c * previous * pt.exp(b), c * value, 2 * a / sigma**2 - 1
    density = pt.log(c) - (pt.sqrt(u) - pt.sqrt(v)) ** 2 + order / 2 * pt.log(v / u)
    density += _log_scaled_bessel(order, 2 * pt.sqrt(u * v))
    density = pt.switch(value > 0, density, -np.inf)
    return check_parameters(density, a > 0, sigma > 0, msg="a > 0, sigma > 0")


def _log_scaled_bessel(order: Any, z: Any) -> Any:
    """log I(z) - z. PyTensor's own underflows at daily steps, and has no gradient in the order."""
    import pytensor.tensor as pt

    radius = pt.sqrt(order**2 + z**2)
    share = (order / radius) ** 2
    correction = 0.0
    for divisor, weights in reversed(_DEBYE):
        term = reduce(lambda total, weight: total * share + weight, np.flip(weights) / divisor)
        correction = (correction + term) / radius
    near = radius < _SERIES_BELOW
    far = order**2 / (radius + z) - order * pt.arcsinh(order / z) - pt.log(2 * np.pi * radius) / 2
    far += pt.log1p(pt.switch(near, 0.0, correction))
    k, each = np.arange(_SERIES_TERMS, dtype=float), pt.shape_padright(order)
    half = pt.shape_padright(pt.log(pt.minimum(z, _SERIES_BELOW) / 2))
    terms = pt.exp(
        2 * k * half - pt.gammaln(k + 1) - pt.gammaln(k + each + 1) + pt.gammaln(each + 1)
    )
    series = pt.log(terms.sum(axis=-1)) + order * pt.log(z / 2) - pt.gammaln(order + 1) - z
    return pt.switch(near, series, far)


def _exact_random(
    previous: Any, a: Any, b: Any, sigma: Any, rng: Any = None, size: Any = None
) -> Any:
    from scipy import special

    twice_c = 4 / (sigma**2 * special.exprel(b))
    centre = twice_c * previous * np.exp(b)
    return rng.noncentral_chisquare(4 * a / sigma**2, centre, size) / twice_c
