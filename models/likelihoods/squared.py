"""The weighted squared loss, as a normal working likelihood."""

from typing import Any

import numpy as np

from ...datasets.errors import InputError


def weighted_squared_loss(
    name: str, mu: Any, sigma: Any, *, weights: Any = 1.0, observed: Any = None, dims: Any = None
) -> Any:
    """Add a response whose mean is `mu` to the enclosing `pm.Model`.

    Each row contributes its weight times a normal log density, so the best `mu` is that of weighted
    least squares. Raw intervals need calibration unless weights and variances are both equal.

    Parameters
    ----------
    sigma
        The scale, in the response's units. Its best fit is the weighted root mean squared error.
    weights
        Sampling weights, not precisions: simulated data ignore them. A row of weight 2 counts as
        two rows, so scale them to a mean of one.
    """
    import pymc as pm
    import pytensor.tensor as pt

    if not isinstance(weights, pt.Variable):
        weights = np.asarray(weights, dtype=float)
        if (bad := weights[~(np.isfinite(weights) & (weights >= 0))]).size:
            raise InputError(f"weights must be finite and not negative, but hold {bad[0]:g}.")

    def logp(value: Any, mu: Any, sigma: Any, weights: Any) -> Any:
        return weights * pm.logp(pm.Normal.dist(mu, sigma), value)

    def random(mu: Any, sigma: Any, weights: Any, rng: Any = None, size: Any = None) -> Any:
        return rng.normal(
            mu, sigma, np.broadcast(mu, sigma, weights).shape if size is None else size
        )

    return pm.CustomDist(
        name, mu, sigma, weights, logp=logp, random=random, observed=observed, dims=dims
    )
