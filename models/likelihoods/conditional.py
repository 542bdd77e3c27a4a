"""Poisson counts given each unit's total, which removes the unit's own effect."""

from typing import Any

import numpy as np
from scipy import special

from ...datasets.errors import InputError


def conditional_poisson(
    name: str,
    log_rate: Any,
    *,
    observed: Any = None,
    total: Any = None,
    present: Any = True,
    dims: Any = None,
) -> Any:
    """Add counts, shaped (unit, period), to the enclosing `pm.Model`.

    Given its total, a unit's Poisson counts are multinomial with probabilities softmax(`log_rate`)
    (Hausman, Hall and Griliches, 1984). The log-likelihood has one term for each unit, so LOO
    leaves out units. Raw intervals are too short if counts are overdispersed or serially related.

    Parameters
    ----------
    log_rate
        The log of the expected count, up to a constant for each unit, which cancels.
    total
        Each unit's total count; by default that of `observed`.
    present
        False where an unbalanced panel lacks a period. Put a count of 0 there.
    """
    import pymc as pm
    import pytensor.tensor as pt

    if observed is not None and not isinstance(observed, pt.Variable):
        observed = np.asarray(observed, dtype=float)
        whole = np.isfinite(observed) & (observed >= 0) & (observed == np.floor(observed))
        if not whole.all():
            raise InputError(
                f"observed must hold counts, but holds {observed[~whole][0]:g}. Where a period is "
                "absent, put 0 and mark it in present."
            )
        observed = observed.astype(np.int64)
    if total is None:
        if observed is None:
            raise InputError("Give the observed counts, or each unit's total.")
        total = observed.sum(axis=-1)
    log_rate, present = pt.broadcast_arrays(pt.as_tensor(log_rate), pt.as_tensor(present))
    return pm.CustomDist(
        name,
        log_rate,
        total,
        present,
        logp=_logp,
        random=_draw,
        support_point=_support_point,
        signature="(t),(),(t)->(t)",
        dtype="int64",
        observed=observed,
        dims=dims,
    )


def _logp(value: Any, log_rate: Any, total: Any, present: Any) -> Any:
    import pytensor.tensor as pt

    # Absent cells never meet an infinity, whose gradient would be undefined.
    peak = pt.switch(present, log_rate, -np.inf).max(axis=-1, keepdims=True)
    shifted = pt.switch(present, log_rate - peak, 0)
    log_share = shifted - pt.log((present * pt.exp(shifted)).sum(axis=-1, keepdims=True))
    logp = pt.gammaln(total + 1) + (value * log_share - pt.gammaln(value + 1)).sum(axis=-1)
    possible = pt.all(pt.switch(present, value >= 0, pt.eq(value, 0)), axis=-1)
    return pt.switch(possible & pt.eq(value.sum(axis=-1), total), logp, -np.inf)


def _draw(
    log_rate: np.ndarray, total: np.ndarray, present: np.ndarray, rng: Any = None, size: Any = None
) -> np.ndarray:
    shares = special.softmax(np.where(present, log_rate, -np.inf), axis=-1)
    return rng.multinomial(np.asarray(total).astype(np.int64), shares, size=size)


def _support_point(rv: Any, size: Any, log_rate: Any, total: Any, present: Any) -> Any:
    import pytensor.tensor as pt

    first = present * pt.eq(pt.cumsum(present, axis=-1), 1)
    return pt.zeros_like(rv) + (first * total[..., None]).astype("int64")
