"""The weighted-likelihood bootstrap (Newton and Raftery, 1994): a calibrated posterior for a loss.

Each draw minimises the loss under fresh Exp(1) weights, so the draws are independent, and their
spread does not depend on how the loss is scaled.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .protocol import Run
from .threads import thread_map


def exponential_weights(clusters: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One weight for each cluster, shared by its rows. `clusters` holds codes 0, 1, 2 and so on."""
    return rng.standard_exponential(clusters.max() + 1)[clusters]


def run_weighted_bootstrap(
    solve: Callable[[np.ndarray], Mapping[str, Any]],
    clusters: np.ndarray,
    run: Run,
    *,
    title: str = "Weighted bootstrap",
) -> dict[str, np.ndarray]:
    """Call `solve(row weights)` for each draw, on threads; return arrays shaped (chain, draw, ...).

    `solve` must not depend on earlier calls: warm-start it from the unweighted solution.
    """

    def draw(number: int) -> Mapping[str, Any]:
        return solve(exponential_weights(clusters, run.rng(title, number)))

    numbers = range(run.chains * run.draws)
    draws = thread_map(draw, numbers, title=title, cores=run.cores, progress=run.progress)
    return {
        name: np.reshape([one[name] for one in draws], (run.chains, run.draws, *np.shape(first)))
        for name, first in draws[0].items()
    }
