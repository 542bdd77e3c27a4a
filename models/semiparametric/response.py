"""A response under a named family: its checks, and its exact law in PyMC."""

from typing import Any

import numpy as np
import pandas as pd

from ...datasets.tables import require


def check_response(
    y: pd.Series, family: str, *, trials: np.ndarray | None = None, whole: bool = True
) -> None:
    """Refuse values outside the family. Missing ones pass; a quasi-likelihood needs none `whole`.

    A binomial `y` counts the successes in its `trials`.
    """
    seen, counts = y.notna(), (y % 1 == 0) | (not whole)
    if family in ("bernoulli", "binomial"):
        most = 1 if trials is None else trials
        valid = counts & (y >= 0) & (y <= most)
        rule = "0 or 1" if whole else "between 0 and 1"
        rule = rule if trials is None else "a count between 0 and its trials"
    elif family == "poisson":
        valid, rule = counts & (y >= 0), "a count of 0 or more" if whole else "0 or more"
    elif family == "gamma":
        valid, rule = y > 0, "positive"
    else:
        return
    remedy = "Correct the value, or choose another family"
    require(y, valid | ~seen, f"must be {rule} under the {family} family", remedy)


def observe(
    name: str, family: str, eta: Any, observed: Any, *, scale: Any = 1.0, trials: Any = 1, dims: Any
) -> Any:
    """Add the response to the enclosing `pm.Model`. `scale` is the root of the dispersion.

    A binomial response is `observed` as its count of successes.
    """
    import pymc as pm

    shared = {"observed": observed, "dims": dims}
    if family == "gaussian":
        return pm.Normal(name, eta, scale, **shared)
    if family == "gamma":
        return pm.Gamma(name, alpha=scale**-2, beta=pm.math.exp(-eta) * scale**-2, **shared)
    if family == "poisson":
        return pm.Poisson(name, pm.math.exp(eta), **shared)
    if family == "bernoulli":
        return pm.Bernoulli(name, logit_p=eta, **shared)
    return pm.Binomial(name, trials, logit_p=eta, **shared)
