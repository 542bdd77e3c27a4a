"""Both stages of the posterior, side by side in one PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...priors import Prior
from .spectrum import Spectrum


def add_maps(model: Any, data: Spectrum, priors: Mapping[str, Prior]) -> None:
    import pymc as pm

    count, width = len(data.reference), len(data.axes)
    model.add_coords(
        {"factor": range(1, count + 1), "row": range(data.count), "basis": range(width)}
    )
    rows = pm.Data("rows", np.pad(data.rows, ((0, data.count - len(data.rows)), (0, 0))))
    gamma2, sigma2 = (
        priors["gamma2"].to_pymc("gamma2", dims="factor"),
        priors["sigma2"].to_pymc("sigma2"),
    )
    loadings = pm.Normal("unit_loadings", dims=("basis", "factor")) * gamma2**0.5
    scores = pm.Normal("scores", dims=("row", "factor"))
    pm.Deterministic("sigma", sigma2**0.5 * pm.Data("scale", data.scale))
    pm.Normal(
        "coefficients", scores @ loadings.T, sigma2**0.5, observed=rows, dims=("row", "basis")
    )


def add_classes(
    model: Any,
    logs: np.ndarray,
    error: np.ndarray,
    signs: np.ndarray,
    coords: Mapping[str, Any],
    priors: Mapping[str, Prior],
) -> None:
    import pymc as pm

    model.add_coords({name: coords[name] for name in ("subject", "labelled", "feature")})
    mean, variance, beta = (
        priors[name].to_pymc(name, dims="feature")
        for name in ("feature_mean", "feature_variance", "beta")
    )
    both = ("subject", "feature")
    eta = mean + variance**0.5 * pm.Normal("unit_eta", dims=both)
    x = pm.Data("x", logs - logs.mean(axis=0))
    pm.Normal("log_spread", eta, pm.Data("error_sd", error**0.5)[:, None], observed=x, dims=both)
    standard = eta / pm.Data("spread", logs.std(axis=0, ddof=1))
    index = priors["intercept"].to_pymc("intercept") + standard @ beta
    chance = pm.Deterministic("probability", pm.math.invprobit(index), dims="subject")
    known = np.flatnonzero(signs)
    strong = pm.Data("labels", (signs[known] > 0).astype(int))
    pm.Bernoulli("strong", chance[known], observed=strong, dims="labelled")
