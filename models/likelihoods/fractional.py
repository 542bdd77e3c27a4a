"""The fractionally cointegrated VAR (Johansen, 2008), conditional on the past."""

import math
from typing import Any

import numpy as np

from ...datasets import options
from ...datasets.errors import InputError

DETERMINISTIC = ("level", "restricted", "paper", "none")


def fractional_var(
    name: str,
    d: Any,
    alpha: Any,
    beta: Any,
    gamma: Any,
    omega: Any,
    *,
    observed: Any,
    mu: Any = None,
    nu: Any = None,
    deterministic: str = "level",
    initial: int = 0,
    dims: Any = None,
) -> Any:
    """Add series that follow an FCVAR to the enclosing `pm.Model`.

        Δᵈx_t = αβ′L x_t + Σ_s Γ_s Lˢ Δᵈx_t + ε_t,      L = 1 - Δᵈ,      x = z - μ

    Series are zero before the sample. Each row is one observation given the observed rows before
    it, so LOO leaves out rows, and simulated data are one-step predictions.

    Parameters
    ----------
    alpha, beta
        Shaped (series, relation), or None for rank 0.
    gamma
        A list of matrices shaped (equation, series), one for each lag.
    omega
        The errors' covariance, or their scale matrix if they are Student.
    observed
        A row a period, oldest first and evenly spaced, and a column a series.
    mu
        One level for each series; by default zero.
    nu
        The degrees of freedom of Student errors; by default they are normal.
    deterministic
        Where μ enters: every term ("level"), only the long-run term, as β′L(z - μ) ("restricted")
        or as β′(L z - μ) ("paper"), or nowhere ("none").
    initial
        How many first rows feed the filters without being scored. `dims` excludes them.
    """
    import pymc as pm
    import pytensor.tensor as pt

    z = np.asarray(observed, dtype=float)
    if z.ndim != 2 or not np.isfinite(z).all():
        raise InputError("observed must be a complete table of numbers, with a column a series.")
    options.choice("deterministic", deterministic, DETERMINISTIC)
    if options.integer("initial", initial, 0) >= len(z):
        raise InputError(f"initial={initial} leaves none of the {len(z)} rows. Lower it.")
    loadings = [pt.as_tensor(matrix) for matrix in gamma]
    lags = len(loadings)
    if alpha is not None:
        loadings.append(pt.as_tensor(alpha) @ pt.as_tensor(beta).T)
    values = symbolic_terms(z, d, mu, lags, deterministic, initial)
    mean = z[initial:] - values[-z.shape[1] :].T
    if loadings:
        mean += (pt.concatenate(loadings, axis=1) @ values[: len(loadings) * z.shape[1]]).T
    if nu is None:
        return pm.MvNormal(name, mean, cov=omega, observed=z[initial:], dims=dims)
    return pm.MvStudentT(name, nu, mu=mean, scale=omega, observed=z[initial:], dims=dims)


def term_mix(lags: int, depth: int = 1) -> np.ndarray:
    """The terms LΔᵈ, L²Δᵈ, ..., then L to the power `depth`, then Δᵈ, in powers of Δᵈ."""
    orders = range(lags + 2)
    power = np.array([[(-1) ** j * math.comb(k, j) for j in orders] for k in orders], dtype=float)
    differenced = power[:-1] - power[1:]
    return np.vstack([differenced[1:], power[depth], differenced[0]])


def symbolic_terms(
    z: np.ndarray, d: Any, mu: Any, lags: int, deterministic: str, initial: int
) -> Any:
    """The terms of x, with a row for each term and series and a column a period."""
    import pytensor.tensor as pt
    from pytensor.tensor.signal import convolve1d

    rows, n = z.shape
    lag, orders = np.arange(rows), np.arange(lags + 2.0)[:, None]
    shrink = np.r_[0, 1 / lag[1:]]
    # The tiny offset keeps the gradient of the product finite where an order is whole.
    ratios = 1 - shrink * (1 + orders[1:] * d) + 1e-100
    mix = term_mix(lags)
    weights = mix[:, 1:] @ pt.cumprod(ratios, axis=1) + mix[:, :1] * (lag == 0)
    values = convolve1d(np.pad(z.T, [(0, 0), (rows - 1, 0)]), weights[:, None], mode="valid")
    if mu is not None and deterministic != "none":
        carriers = np.ones(rows) if deterministic == "paper" else pt.cumsum(weights, axis=1)
        carriers = carriers * (1.0 if deterministic == "level" else 1.0 * (orders == lags))
        values -= pt.as_tensor(mu)[:, None] * carriers[:, None]
    return values.reshape(((lags + 2) * n, rows))[:, initial:]
