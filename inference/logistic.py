"""Logistic regression by Newton's method, for loops where a library's overhead would dominate."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

_CHUNK = 65_536


class Logit(NamedTuple):
    coefficients: np.ndarray
    information: np.ndarray
    """The negative Hessian of the penalised log-likelihood."""
    log_likelihood: float
    converged: bool
    """False under separation, where no finite maximum exists."""


def fit_logit(
    x: np.ndarray,
    y: np.ndarray,
    *,
    weights: Any = 1.0,
    offset: Any = 0.0,
    ridge: Any = 0.0,
    start: np.ndarray | None = None,
) -> Logit:
    """Maximise the weighted log-likelihood less ½ Σ ridge·β². `x` includes any intercept."""
    ridge = np.broadcast_to(ridge, x.shape[1])

    def objective(beta: np.ndarray) -> tuple[float, np.ndarray]:
        score = x @ beta + offset
        return float(
            np.sum(weights * (y * score - np.logaddexp(0, score))) - ridge @ beta**2 / 2
        ), score

    beta = np.zeros(x.shape[1]) if start is None else np.array(start, dtype=float)
    value, score = objective(beta)
    for _ in range(30):
        chance = special.expit(score)
        curvature, information = (
            weights * chance * special.expit(-score),
            np.diag(ridge).astype(float),
        )
        for first in range(0, len(x), _CHUNK):
            rows = slice(first, first + _CHUNK)
            information += (x[rows].T * curvature[rows]) @ x[rows]
        scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
        gradient = x.T @ (weights * (y - chance)) - ridge * beta
        step = np.linalg.lstsq(information / np.outer(scale, scale), gradient / scale)[0] / scale
        while (trial := objective(beta + step))[0] < value - 1e-10 * abs(value):
            step /= 2
        moved = np.abs(trial[1] - score).max()
        beta, (value, score) = beta + step, trial
        # Under separation the likelihood settles, but the scores run on by about one a step.
        if moved < 1e-7:
            break
    return Logit(beta, information, value + ridge @ beta**2 / 2, bool(moved < 1e-7))
