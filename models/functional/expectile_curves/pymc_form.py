"""One level's raw posterior in PyMC, with the model and the change year summed out."""

from typing import Any

import numpy as np

from .posterior import MODELS, Posterior


def build(posterior: Posterior) -> Any:
    import pymc as pm
    import pytensor.tensor as pt

    options, spread = posterior.candidates, np.sqrt(posterior.reduced.variances)
    n, d = posterior.reduced.scores.shape
    components = np.arange(1, d + 1)
    coords = {"component": components, "other_component": components, "models": MODELS}
    with pm.Model(coords=coords) as model:
        scores = pm.Data("standard_scores", posterior.reduced.scores / spread)
        directions = pm.Data("directions", options.x / np.sqrt(options.squares)[:, None])
        # Bartlett's factor of the standardised scores' precision, which is Wishart(d + 2, I).
        diagonal = pt.sqrt(pm.ChiSquared("diagonal", d + 3 - components, dims="component"))
        factor = pt.diag(diagonal)
        if d > 1:
            below = pm.Normal("below", shape=d * (d - 1) // 2)
            factor = factor[np.tril_indices(d, -1)].set(below)
        centre = pm.Flat("centre", dims="component")
        kept = pm.Uniform("kept", 0, 1)  # √(1 − s)
        effect = pt.sqrt(1 / kept**2 - 1) * pm.Normal("direction", dims="component")

        white = (scores - centre) @ factor
        stable = n * pt.log(diagonal / spread / np.sqrt(2 * np.pi)).sum() - (white**2).sum() / 2
        gains = directions @ white @ effect - (options.model > 0) * (effect**2).sum() / 2
        possible = np.isfinite(options.log_prior)
        terms = gains[np.flatnonzero(possible)] + options.log_prior[possible]
        pm.Potential("score", stable + pt.logsumexp(terms))

        members = np.eye(len(MODELS))[:, options.model[possible]]
        pm.Deterministic("probability", members @ pt.special.softmax(terms, axis=0), dims="models")
        pm.Deterministic("a", centre * spread, dims="component")
        cov = pt.linalg.inv(factor @ factor.T) * np.outer(spread, spread)
        pm.Deterministic("Sigma", cov, dims=("component", "other_component"))
    return model
