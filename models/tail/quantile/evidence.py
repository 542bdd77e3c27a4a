"""The marginal likelihood at one level, from its raw draws, with a Monte Carlo error."""

import numpy as np
from scipy import linalg, special

from ....inference.threads import thread_map
from .gibbs import log_ordinate
from .target import Gaussian, Surface, Target, rise

_BATCHES = 20


def chib(target: Target, draws: np.ndarray, rng: np.random.Generator) -> tuple[float, float, float]:
    """Chib's estimate, (14) to (17), its error, and how many draws it effectively rests on.

    The scale is integrated out exactly, which leaves one ordinate and needs no second run.
    """
    point = draws.mean(axis=0)

    def batch(job: tuple[np.ndarray, np.random.Generator]) -> np.ndarray:
        return np.array([log_ordinate(job[1], target, beta, point) for beta in job[0]])

    parts = np.array_split(np.ascontiguousarray(draws), -(-len(draws) // 25))
    jobs = list(zip(parts, rng.spawn(len(parts)), strict=True))
    logs = np.concatenate(thread_map(batch, jobs, title="Marginal likelihood"))
    terms = np.exp(logs - logs.max())
    estimate = target.log_joint(point, target.loss(point)) - logs.max() - np.log(terms.mean())
    return float(estimate), _relative_error(terms), _effective(terms)


def bridge(
    target: Target, draws: np.ndarray, rng: np.random.Generator
) -> tuple[float, float, float]:
    """The same by Meng and Wong's bridge to a Gaussian, which stays precise with many terms.

    Half of the draws fit the Gaussian, and the other half are bridged to it.
    """
    fitting, draws = np.array_split(draws, 2)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(fitting, rowvar=False)))
    frame = Gaussian(fitting.mean(axis=0), root)
    surface = Surface.around(target, frame)

    def log_ratio(z: np.ndarray) -> np.ndarray:
        losses = surface.height + np.array([rise(surface, point) for point in z])
        gaussian = -0.5 * (z**2 + np.log(2 * np.pi)).sum(axis=1) - np.log(np.diag(root)).sum()
        return target.log_joint(frame.mean + z @ root.T, losses) - gaussian

    whitened = linalg.solve_triangular(root, (draws - frame.mean).T, lower=True).T
    ours = log_ratio(np.ascontiguousarray(whitened))
    theirs = log_ratio(rng.standard_normal(draws.shape))
    estimate = float(np.median(ours))
    for _ in range(200):
        above, below = special.expit(theirs - estimate), special.expit(estimate - ours)
        estimate += (change := np.log(above.mean() / below.mean()))
        if abs(change) < 1e-9:
            break
    error = float(np.hypot(_relative_error(above), _relative_error(below)))
    return float(estimate), error, min(_effective(above), _effective(below))


def _relative_error(terms: np.ndarray) -> float:
    """The error of the mean as a share of it, by batch means."""
    means = np.array([batch.mean() for batch in np.array_split(terms, min(_BATCHES, terms.size))])
    return float(means.std(ddof=1) / np.sqrt(means.size) / terms.mean())


def _effective(terms: np.ndarray) -> float:
    return float(terms.sum() ** 2 / (terms @ terms))
