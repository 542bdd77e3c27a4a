"""The check loss of quantile regression, as an asymmetric Laplace working likelihood."""

from numbers import Real
from typing import Any

from ...datasets import options


def check_loss(
    name: str, mu: Any, sigma: Any, *, tau: Any, observed: Any = None, dims: Any = None
) -> Any:
    """Add a response whose `tau`-quantile is `mu` to the enclosing `pm.Model`.

    Its log density is `log(tau * (1 - tau) / sigma) - rho(observed - mu) / sigma`, with the check
    loss `rho(u) = u * (tau - (u < 0))`. It is an observed distribution, so ArviZ gets a pointwise
    likelihood. A loss is not the law of the data: raw intervals are too short, most of all in the
    tails, and the noise that it simulates is no forecast.

    Parameters
    ----------
    mu
        The conditional quantile.
    sigma
        The scale, in the response's units. Its best fit is the mean check loss.
    tau
        The level, in (0, 1).
    """
    import pymc as pm

    if isinstance(tau, Real):
        tau = options.probability("tau", tau)
    rate, kappa = (tau * (1 - tau)) ** 0.5 / sigma, (tau / (1 - tau)) ** 0.5
    return pm.AsymmetricLaplace(name, mu=mu, b=rate, kappa=kappa, observed=observed, dims=dims)
