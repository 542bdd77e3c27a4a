"""The posterior analysis of deviance: each draw's means, projected on nested GLMs.

With μ₀ and μ₁ the GLMs of μ on (1, z) and on (1, z, x), a canonical link gives
D(μ, μ̄) = D(μ₀, μ̄) + D(μ₁, μ₀) + D(μ, μ₁) exactly.
"""

from typing import Any

import numpy as np

from ....inference.families import GLM, fit_glm
from ....inference.threads import thread_map
from .integrated import Problem, blocks

PARTS = ("controls", "linear", "curvature")


def decompose(problem: Problem, design: np.ndarray, theta: np.ndarray, **work: Any) -> np.ndarray:
    """(draw, part), where a draw's η is the offset plus `design @ theta[draw]`."""
    family, full = problem.family, problem.columns(line=True)
    typical = problem._replace(y=family.mean(design @ theta.mean(axis=0) + problem.offset))
    nested = full[:, :1], np.ascontiguousarray(full[:, :-1]), full
    starts = typical.alone().glm(), typical.glm(), typical.glm(line=True)

    def some(draws: slice) -> np.ndarray:
        eta = theta[draws] @ design.T + problem.offset
        mean = family.mean(eta)
        fits = [_project(problem, x, start, mean) for x, start in zip(nested, starts, strict=True)]
        values = [family.quasi(mean, each) @ problem.trials for each in (*fits, eta)]
        return np.asarray(np.maximum(2 * np.diff(values, axis=0).T, 0))

    return np.vstack(thread_map(some, [*blocks(len(theta), len(full))], title="Deviance", **work))


def _project(problem: Problem, x: np.ndarray, start: GLM, mean: np.ndarray) -> np.ndarray:
    """η of the GLM of each row of `mean`. All share the start's Hessian while it serves them."""
    family, trials, offset = problem.family, problem.trials, problem.offset
    inverse, heavy = np.linalg.pinv(start.information, hermitian=True), x * trials[:, None]
    target, beta = mean @ heavy, np.tile(start.coefficients, (len(mean), 1))
    active, gains = np.arange(len(mean)), np.full(len(mean), np.inf)
    fitted, stuck = family.mean(start.eta) @ heavy, []
    while len(active):
        gradient = target[active] - fitted
        step = gradient @ inverse
        gain = np.sum(step * gradient, axis=1)
        beta[active] += step
        done = (gain < 1e-6) | (family.name == "gaussian")
        slow = ~done & ~((gain < gains[active] / 2) & (np.abs(step).sum(axis=1) < 10))
        gains[active] = gain
        stuck += [*active[slow]]
        active = active[~done & ~slow]
        fitted = family.mean(beta[active] @ x.T + offset) @ heavy
    for draw in stuck:
        beta[draw] = fit_glm(x, mean[draw], family, weights=trials, offset=offset).coefficients
    return np.asarray(beta @ x.T + offset)
