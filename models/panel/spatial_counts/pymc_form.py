"""The count model, and the paper's two normal models, as `pm.Model`s."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...likelihoods.spatial import car_normal, sar_normal, spatial_bounds
from .graph import Graph
from .latent import walk

if TYPE_CHECKING:
    from .model import SpatialCounts


def count_model(owner: "SpatialCounts") -> Any:
    import pymc as pm
    import pytensor.tensor as pt

    counts, priors = owner._panel.counts, owner.priors
    counts.graph.require_mutual("The posterior")
    with pm.Model(coords=owner._coords()) as model:
        intercept = priors["intercept"].to_pymc("intercept")
        slopes = (
            priors["slopes"].to_pymc("slopes", dims="term") if "slopes" in priors else pt.zeros(0)
        )
        constant = intercept - slopes @ counts.x.mean(axis=(0, 1))[1:]
        beta = pm.Deterministic("beta", pt.concatenate([constant[None], slopes]), dims="coef")
        sigma, kappa = (priors[name].to_pymc(name) for name in ("sigma", "kappa"))
        field = _leroux(counts.graph, kappa)
        eta = sigma * (field - field.mean())
        pm.Deterministic("relative_risk", pt.exp(eta), dims="area")
        log_rate = (pm.Data("x", counts.x) * beta).sum(axis=-1) + eta
        if "step" in priors:
            cosines, roughness = walk(len(counts.y))
            waves = priors["step"].to_pymc("step") * pm.Normal("waves", shape=len(roughness))
            gamma = pm.Deterministic("gamma", (cosines / np.sqrt(roughness)) @ waves, dims="period")
            log_rate += gamma[:, None]
        mean = pm.Data("exposure", counts.exposure) * pt.exp(log_rate)
        observed = {"observed": counts.y.astype(int), "dims": ("period", "area")}
        if "dispersion" in priors:
            shape = priors["dispersion"].to_pymc("dispersion") ** -2
            pm.NegativeBinomial("y", mu=mean, alpha=shape, **observed)
        else:
            pm.Poisson("y", mean, **observed)
    return model


def _leroux(graph: Graph, kappa: Any) -> Any:
    """A field of precision κQ + (1 - κ)I. Its mean, which is never used, gets a proper prior."""
    import pymc as pm
    import pytensor.tensor as pt

    (first, second), (nodes, repeats), size = graph.pairs, graph.spectrum, len(graph.areas)

    def logp(value: Any, kappa: Any, _: Any) -> Any:
        rough = ((value[first] - value[second]) ** 2).sum() + nodes[0] * size * value.mean() ** 2
        squares = kappa * rough + (1 - kappa) * (value**2).sum()
        log_det = (repeats * pt.log(kappa * nodes + 1 - kappa)).sum()
        return (log_det - squares - size * np.log(2 * np.pi)) / 2

    def random(kappa: Any, zeros: Any, rng: Any = None, size: Any = None) -> Any:
        field = graph.leroux(float(kappa), rng)
        return field + rng.normal() / np.sqrt(len(field) * (kappa * nodes[0] + 1 - kappa))

    settings = {"logp": logp, "random": random, "signature": "(),(n)->(n)", "dims": "area"}
    return pm.CustomDist("field", kappa, np.zeros(size), **settings)


def normal_model(owner: "SpatialCounts", name: str) -> Any:
    """Priors are wide for the data's scale, and uniform on the spatial term's whole range."""
    import pymc as pm

    counts = owner._panel.counts
    if name == "CAR":
        counts.graph.require_mutual(name)
    weights = (owner._weights if name == "SAR" else counts.graph.binary).w
    component, term = (sar_normal, "rho") if name == "SAR" else (car_normal, "delta")
    size = np.sqrt(np.mean(counts.y**2))
    with pm.Model(coords=owner._coords()) as model:
        scaled = pm.Normal("standardised", 0, 2.5, dims="coef") * size / counts.exposure.mean()
        pm.Deterministic("beta", counts.basis @ scaled, dims="coef")
        mu = (pm.Data("z", counts.z * counts.exposure[..., None]) * scaled).sum(axis=-1)
        strength, sigma = pm.Uniform(term, *spatial_bounds(weights)), pm.HalfNormal("sigma", size)
        pm.Deterministic("sigma2", sigma**2)
        component(
            "y", mu, strength, sigma, weights=weights, observed=counts.y, dims=("period", "area")
        )
    return model
