"""Carry the uncertainty of the days' state probabilities into the firms' parameters.

The sampler holds those probabilities at their posterior mean. What the data then fix is each firm's
mean and scale as curves in Z; how a curve divides into two states depends on the market's law. So
each draw's curves are fitted again, by one penalised least-squares step, under the probabilities
that its own law gives. A firm whose states are equal does not move.
"""

import numpy as np

from .market import hectic_probability

_CHUNK = 250


def restate(
    thetas: np.ndarray,
    laws: np.ndarray,
    z: np.ndarray,
    held: np.ndarray,
    nu: float,
    prior: np.ndarray,
    gap_variance: float,
) -> np.ndarray:
    """New `thetas`, shaped (draw, firm, 6) as in `firms`, from draws under the weights `held`."""
    out = np.empty(thetas.shape)
    # The priors' precisions, against a day's information, restrain what the data hardly fix.
    noise = thetas[..., 4:].mean() * (1 + 3 / nu) / (1 + 1 / nu)
    level, common_gap = prior[0, 1] ** -2, prior[3, 1] ** -2 / thetas.shape[1]
    of_mean = noise * np.diag([level, level, 0, common_gap])
    of_firm = noise * np.diag([level, level, 0, 1 / gap_variance])
    of_scale = 2 * (1 + 3 / nu) * prior[1, 0] * np.eye(2)
    before = _design(held, z)
    for start in range(0, len(thetas), _CHUNK):
        rows = slice(start, start + _CHUNK)
        after = _design(hectic_probability(z, laws[rows]), z)
        gram = after @ after.mT
        misfit = after @ before.T - gram
        coefficients, logs = thetas[rows, :, :4], np.log(thetas[rows, :, 4:])
        mean = coefficients.mean(axis=1, keepdims=True)
        out[rows, :, :4] = (
            coefficients
            + mean @ np.linalg.solve(gram + of_mean, misfit).mT
            + (coefficients - mean) @ np.linalg.solve(gram + of_firm, misfit).mT
        )
        change = np.linalg.solve(gram[:, :2, :2] + of_scale, misfit[:, :2, :2])
        out[rows, :, 4:] = np.exp(logs + logs @ change.mT)
    return out


def _design(p: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The regressors of (a_H, a_Q, b_H, δ), shaped (..., 4, day)."""
    return np.stack([p, 1 - p, np.broadcast_to(z, p.shape), (p - 1) * z], axis=-2)
