"""The classifier: a probit on log spreads that are themselves measured with error.

    log sd ~ N(η, 1 / (2 (trials − 1))),  η ~ N(m, v²),  P(strong) = Φ(b₀ + b′η / spread)

Log spreads are centred, and `spread` is their standard deviation over subjects. Each draw of the
maps has its own short Albert-Chib chain, so labels never feed back to the maps. All chains advance
together, along the first axis of every array.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ....inference.protocol import Run
from ....inference.threads import run_tasks
from ...priors import Prior
from .sampler import map_positions

_WARM_UP = 100
_THINNING = 3
_REFIT_CHAINS = 32
_CHUNK_CELLS = 30_000


class Parameters(NamedTuple):
    intercept: np.ndarray
    slopes: np.ndarray
    """For one unit of log spread."""
    mean: np.ndarray
    variance: np.ndarray

    def latent(self, x: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of η given the centred log spreads alone."""
        weight = self.variance[:, None] / (self.variance[:, None] + error[:, None])
        return self.mean[:, None] + weight * (x - self.mean[:, None]), weight * error[:, None]

    def argument(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of the probit's argument, from those of η."""
        slopes = self.slopes[..., None]
        return self.intercept[:, None] + (mean @ slopes)[..., 0], (variance @ slopes**2)[..., 0]

    def score(self, x: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Φ⁻¹ of the probability of strong aversion, with η integrated out."""
        mean, variance = self.argument(*self.latent(x, error))
        return np.asarray(mean / np.sqrt(1 + variance))


def measurement_error(trials: list[np.ndarray]) -> np.ndarray:
    return 1 / (2 * (np.array([len(starts) for starts in trials]) - 1))


def gibbs(
    x: np.ndarray,
    error: np.ndarray,
    signs: np.ndarray,
    priors: Mapping[str, Prior],
    rng: np.random.Generator,
    tick: Callable[[int], None],
    *,
    tune: int,
    draws: int,
    thin: int = 1,
) -> list[tuple[Parameters, np.ndarray]]:
    """Each kept sweep's parameters and probabilities. `signs` is +1, −1, or 0 for no label."""
    chains, subjects, count = x.shape
    spread, known = x.std(axis=1, ddof=1), np.abs(signs)
    mu, sigma = (
        np.r_[priors["intercept"][key], np.broadcast_to(priors["beta"][key], count)]
        for key in ("mu", "sigma")
    )
    centre, width = priors["feature_mean"], priors["feature_variance"]
    zeros, design = np.zeros((chains, count)), np.ones((chains, subjects, count + 1))
    state, kept = Parameters(np.zeros(chains), zeros, zeros, spread**2), []
    for sweep in range(1, tune + draws * thin + 1):
        # The utility is drawn with η integrated out, and then η given it.
        mean, variance = state.latent(x, error)
        middle, extra = state.argument(mean, variance)
        scale = np.sqrt(1 + extra)
        tail = special.log_ndtr(signs * middle / scale) - rng.standard_exponential(middle.shape)
        utility = middle - signs * scale * special.ndtri_exp(tail)
        eta = mean + np.sqrt(variance) * rng.standard_normal(x.shape)
        miss = utility - state.argument(eta, variance)[0] - rng.standard_normal(middle.shape)
        eta += variance * state.slopes[:, None] * (known * miss / scale**2)[..., None]

        design[..., 1:] = eta / spread[:, None]
        seen = (design * known[..., None]).mT
        noisy = (utility + rng.standard_normal(utility.shape))[..., None]
        pull = ((mu + sigma * rng.standard_normal((chains, count + 1))) / sigma**2)[..., None]
        b = np.linalg.solve(seen @ design + np.diag(sigma**-2.0), seen @ noisy + pull)

        precision = subjects / state.variance + centre["sigma"] ** -2
        m = (eta.sum(axis=1) / state.variance + centre["mu"] / centre["sigma"] ** 2) / precision
        m += rng.standard_normal(m.shape) / np.sqrt(precision)
        rate = width["beta"] + ((eta - m[:, None]) ** 2).sum(axis=1) / 2
        v2 = rate / rng.standard_gamma(width["alpha"] + subjects / 2, m.shape)
        state = Parameters(b[:, 0, 0], b[:, 1:, 0] / spread, m, v2)
        if sweep > tune and (sweep - tune) % thin == 0:
            kept.append((state, special.ndtr((design @ b)[..., 0])))
        tick(1)
    return kept


def classify(
    x: np.ndarray, error: np.ndarray, signs: np.ndarray, priors: Mapping[str, Prior], run: Run
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Draws as (chain, draw, ...), and each labelled subject's probability from a refit without
    that label. `x` is (map draw, subject, factor).
    """
    position = map_positions(run)
    which, turn = set_numbers(run), np.arange(run.draws) - np.searchsorted(position, position)
    tune, each = min(run.tune, _WARM_UP), int(turn.max()) + 1
    sets = x[np.unique(np.linspace(0, len(x) - 1, _REFIT_CHAINS).round().astype(int))]
    labelled = np.flatnonzero(signs)
    groups = np.array_split(
        labelled, min(len(labelled), -(-len(labelled) * sets.size // _CHUNK_CELLS))
    )

    def whole(tick: Callable[[int], None]) -> dict[str, np.ndarray]:
        rng = run.rng("classes")
        kept = gibbs(
            x, error, signs[None], priors, rng, tick, tune=tune, draws=each, thin=_THINNING
        )
        parts = zip(*((*state, probability) for state, probability in kept), strict=True)
        intercept, slopes, mean, variance, probability = (np.array(p)[turn, which] for p in parts)
        return {
            "intercept": intercept,
            "beta": slopes * x.std(axis=1, ddof=1)[which],
            "feature_mean": mean,
            "feature_variance": variance,
            "probability": probability,
        }

    def refits(number: int, tick: Callable[[int], None]) -> np.ndarray:
        out, rng = np.repeat(groups[number], len(sets)), run.rng("refits", number)
        hidden = np.where(np.arange(len(signs)) == out[:, None], 0, signs)
        copies = np.tile(sets, (len(groups[number]), 1, 1))
        kept = gibbs(copies, error, hidden, priors, rng, tick, tune=tune, draws=each * _THINNING)
        scores = np.array(
            [state.score(copies, error)[np.arange(len(out)), out] for state, _ in kept]
        )
        return np.asarray(special.ndtr(scores).reshape(len(kept), -1, len(sets)).mean(axis=(0, 2)))

    parts: list[Any] = run_tasks(
        lambda number, tick: whole(tick) if number < 0 else refits(number, tick),
        range(-1, len(groups)),
        steps=(1 + len(groups)) * (tune + each * _THINNING),
        title="Classification",
        cores=run.cores,
        progress=run.progress,
    )
    return parts[0], np.concatenate(parts[1:])


def set_numbers(run: Run) -> np.ndarray:
    """The map draw behind each (chain, draw)."""
    position = map_positions(run)
    return np.asarray(position + (position[-1] + 1) * np.arange(run.chains)[:, None])
