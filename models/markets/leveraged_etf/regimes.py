"""The index block's sampler: Gibbs sweeps over the hidden states, and jumps between modes.

The priors treat all states alike, so sorting each draw by σ gives the posterior under ordered σ.
"""

from collections.abc import Callable, Mapping

import numpy as np

from ....inference.engines import Advance
from ...priors import Prior
from .markov import Parameters, concentration, drawn_counts, forward
from .modes import Modes

_SWEEPS, _JUMPS = 2, 2
"""The sweeps for each kept draw, and the jumps tried before each sweep."""


def gibbs_chain(
    x: np.ndarray, states: int, priors: Mapping[str, Prior], rng: np.random.Generator
) -> Callable[[np.random.Generator], Advance]:
    """The `start` of `run_chains`. `rng` serves the search for modes."""
    centre, precision = priors["mu"]["mu"], priors["mu"]["sigma"] ** -2
    shape, scale = priors["sigma_squared"]["alpha"], priors["sigma_squared"]["beta"]
    sticky, modes = concentration(priors["transition"], states), Modes(x, states, priors, rng)

    def weigh(p: Parameters) -> tuple[float, np.ndarray]:
        filtered = np.empty((x.size, states))
        return np.log(forward(x, *p, filtered)).sum() + modes.log_weight(p), filtered

    def sweep(p: Parameters, jumps: int, rng: np.random.Generator) -> Parameters:
        weight, filtered = weigh(p)
        for _ in range(jumps):
            if (new := modes.propose(rng)) is not None:
                proposed = weigh(new)
                if weight - proposed[0] < rng.exponential():
                    p, (weight, filtered) = new, proposed
        moves, (n, first, second) = drawn_counts(x, p.transition, filtered, rng.random(x.size))
        squares = second - 2 * p.mu * first + n * p.mu**2
        variance = (scale + squares / 2) / rng.standard_gamma(shape + n / 2)
        certainty = precision + n / variance
        mu = (precision * centre + first / variance) / certainty
        mu += rng.standard_normal(states) / np.sqrt(certainty)
        rows = rng.standard_gamma(sticky + moves) + 1e-100
        return Parameters(mu, np.sqrt(variance), rows / rows.sum(axis=1, keepdims=True)).ordered()

    def start(rng: np.random.Generator) -> Advance:
        p = sweep(modes.start(rng), 0, rng)

        def advance(draws: int, tuning: bool) -> dict[str, np.ndarray]:
            nonlocal p
            kept = []
            for _ in range(draws):
                for _ in range(_SWEEPS):
                    p = sweep(p, _JUMPS, rng)
                kept.append(p)
            return dict(zip(p._fields, map(np.array, zip(*kept, strict=True)), strict=True))

        return advance

    return start
