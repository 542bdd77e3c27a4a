"""The hinge loss of support vector machines, as a working likelihood."""

from typing import Any

import numpy as np

from ...datasets.errors import InputError, listing


def hinge_loss(
    name: str, score: Any, *, weights: Any = 1.0, observed: Any, dims: Any = None
) -> Any:
    """Add a two-class response with the decision function `score` to the enclosing `pm.Model`.

    Each row contributes `-weights * max(0, 1 - y * score)`, where y is 1 for an event and -1
    otherwise. With a normal prior on the coefficients, the mode is a support vector machine. The
    loss is no density: it cannot simulate data, its LOO means nothing, and its raw intervals
    shrink or grow with the scale of `weights`, so they need calibration.

    Parameters
    ----------
    weights
        One number, or one for each row, such as weights that balance the classes.
    observed
        1 for an event; 0 or -1 otherwise.
    """
    import pymc as pm
    import pytensor.tensor as pt

    if not isinstance(observed, pt.Variable):
        found = set(np.ravel(observed).tolist())
        if not (found <= {0, 1} or found <= {-1, 1}):
            raise InputError(f"observed must be 0/1 or -1/1, but holds {listing(found, 5)}.")
        observed = np.asarray(observed, dtype=float)
    if not isinstance(weights, pt.Variable):
        weights = np.asarray(weights, dtype=float)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise InputError("weights must be finite, and none may be negative.")

    def logp(value: Any, score: Any, weights: Any) -> Any:
        return -weights * pt.maximum(0, 1 - pt.where(value > 0, score, -score))

    return pm.CustomDist(name, score, weights, logp=logp, observed=observed, dims=dims)
