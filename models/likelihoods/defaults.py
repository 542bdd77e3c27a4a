"""Yearly default counts under a one-factor Gaussian copula."""

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ...datasets import options

NODES = 201


def default_counts(
    name: str,
    pd: Any,
    rho: Any,
    obligors: Any,
    *,
    observed: Any = None,
    nodes: int = NODES,
    dims: Any = None,
) -> Any:
    """Add default counts, shaped (year, rating), to the enclosing `pm.Model`.

    Given a year's factor Y ~ N(0, 1), each rating's count is binomial with probability
    Φ((Φ⁻¹(pd) - √ρ Y)/√(1-ρ)). The factor is integrated out, so the log-likelihood has one term
    for each year, and LOO leaves out years.

    Parameters
    ----------
    pd, rho
        The default probability and the asset correlation: numbers, one for each rating, or one
        for each year and rating.
    obligors
        The number at risk, shaped (year, rating). Use 0 where a year lacks a rating.
    nodes
        The points of the grid over [-6, 6] that integrates the factor. The default serves up to
        some thousands of obligors a year. Beyond that, double it until the log-likelihood settles.
    """
    import pymc as pm
    import pytensor.tensor as pt

    obligors = pt.as_tensor(obligors)
    each_rating = pt.ones(obligors.shape[-1:])
    return pm.CustomDist(
        name,
        pd * each_rating,
        rho * each_rating,
        obligors,
        logp=partial(_logp, nodes=options.integer("nodes", nodes, 3)),
        random=draw_counts,
        support_point=lambda rv, size, pd, rho, n: pt.zeros_like(rv) + pt.floor(n * pd).astype(int),
        signature="(r),(r),(r)->(r)",
        dtype="int64",
        observed=observed,
        dims=dims,
    )


def factor_grid(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Equally spaced values of a standard normal factor, and the logarithms of their weights."""
    y = np.linspace(-6, 6, nodes)
    return y, special.log_softmax(-(y**2) / 2)


def draw_counts(
    pd: np.ndarray, rho: np.ndarray, obligors: np.ndarray, rng: Any = None, size: Any = None
) -> np.ndarray:
    """Counts with ratings along the last axis, and a new factor for each of the other cells."""
    shape = np.broadcast_shapes(np.shape(pd), np.shape(rho), np.shape(obligors))
    factor = rng.normal(size=(*(shape[:-1] if size is None else size), 1))
    rate = special.ndtr((special.ndtri(pd) - np.sqrt(rho) * factor) / np.sqrt(1 - rho))
    return rng.binomial(np.asarray(obligors).astype(np.int64), rate)


def _logp(value: Any, pd: Any, rho: Any, obligors: Any, nodes: int) -> Any:
    import pytensor.tensor as pt
    from pymc.distributions.dist_math import binomln, check_parameters, normal_lcdf

    y, log_weights = factor_grid(nodes)
    threshold = -np.sqrt(2) * pt.erfcinv(2 * pd)
    score = (threshold[..., None] - pt.sqrt(rho)[..., None] * y) / pt.sqrt(1 - rho)[..., None]
    cells = value[..., None] * normal_lcdf(0, 1, score)
    cells += (obligors - value)[..., None] * normal_lcdf(0, 1, -score)
    joint = cells.sum(axis=-2) + log_weights
    peak = joint.max(axis=-1)
    logp = peak + pt.log(pt.exp(joint - peak[..., None]).sum(axis=-1))
    logp += binomln(obligors, value).sum(axis=-1)
    possible = pt.all((value >= 0) & (value <= obligors), axis=-1)
    return check_parameters(
        pt.switch(possible, logp, -np.inf),
        (pd > 0) & (pd < 1),
        (rho >= 0) & (rho < 1),
        msg="0 < pd < 1, 0 <= rho < 1",
    )
