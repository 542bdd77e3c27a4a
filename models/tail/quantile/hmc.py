"""The default engine: Hamiltonian Monte Carlo that reads only the rows near the fitted quantile.

Coefficients are whitened by the nearest Gaussian. Trajectories follow a cheap force, from the
nearest rows in single precision with their kinks rounded over one step. Any force that depends on
position alone keeps leapfrog steps reversible, and each end point is accepted on the exact loss, so
the draws are from the exact posterior.
"""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np

from ....inference.engines import Advance
from .target import Gaussian, Surface, Target, draw_scale, overshoot, rise

_ACCEPTANCE = 0.88
_DURATION = 1.7
"""A little over a quarter turn, after which a standard Gaussian has forgotten its start."""
_REACH = 3.0
"""Rows within this many posterior standard deviations of the fit shape the force."""
_MOST_STEPS = 500


class _Field(NamedTuple):
    """What the force is made of: the nearest rows of the surface, and the whitened prior."""

    normals: np.ndarray
    margins: np.ndarray
    weights: np.ndarray
    slope: np.ndarray
    prior_precision: np.ndarray
    prior_slope: np.ndarray


def hmc_chain(target: Target, frame: Gaussian) -> Callable[[np.random.Generator], Advance]:
    """The `start` of `run_chains`. Warm-up tunes each chain's step and trajectory length."""
    surface, width = Surface.around(target, frame), frame.mean.size
    whitened = frame.root / target.prior_sd[:, None]
    prior = whitened.T @ whitened, (frame.mean - target.prior_mean) / target.prior_sd @ whitened

    def field_within(reach: float) -> _Field:
        rows = 32 * (np.searchsorted(surface.margins, reach) // 32 + 1)
        near = (np.ascontiguousarray(part[..., :rows], np.float32) for part in surface[2:])
        normals, margins, weights = near
        return _Field(normals, margins, weights, surface.slope, *prior)

    def start(rng: np.random.Generator) -> Advance:
        z, field = 1.5 * rng.standard_normal(width), field_within(_REACH)
        step, spread = 0.7 * width**-0.25, 1.0
        warm_up: list[np.ndarray] = []

        def advance(sweeps: int, tuning: bool) -> dict[str, np.ndarray]:
            nonlocal field, step, spread
            path, stats = np.empty((sweeps, width)), np.empty((3, sweeps))
            gain = 0.3 / (1 + 2 * len(warm_up)) if tuning else 0.0
            settings = step, _DURATION * spread, gain
            step = _transitions(rng, surface, field, target.scale_law, settings, z, path, stats)
            if tuning:
                warm_up.append(path)
                seen = np.concatenate(warm_up)
                spread = _widest_spread(seen[len(seen) // 3 :])
                field = field_within(_REACH * spread)
            beta = frame.mean + path @ frame.root.T
            return dict(zip(("sigma", "acceptance_rate", "n_steps"), stats, strict=True), beta=beta)

        return advance

    return start


def _widest_spread(path: np.ndarray) -> float:
    """The spread along the widest direction, less what chance alone would show in so few draws."""
    widest = np.sqrt(np.linalg.eigvalsh(path.T @ path / len(path))[-1])
    return max(1.0, float(widest - np.sqrt(2.5 * path.shape[1] / len(path))))


@numba.njit(cache=True, nogil=True, fastmath=True)
def _gradient(
    field: _Field,
    z: np.ndarray,
    sigma: float,
    rounding: float,
    single: np.ndarray,
    pull: np.ndarray,
    out: np.ndarray,
) -> None:
    """The force's negative at `z`, into `out`. `single` and `pull` are scratch space."""
    p, rows, normals, weights = z.size, pull.size, field.normals, field.weights
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    for j in range(p):
        single[j] = z[j]
    overshoot(single, normals, field.margins, pull)
    sharpness = np.float32(1 / rounding)
    for i in range(rows):
        pull[i] = weights[i] * min(max(pull[i] * sharpness + half, zero), one)
    for j in range(0, p - 3, 4):
        a, b, c, d = normals[j], normals[j + 1], normals[j + 2], normals[j + 3]
        sa = sb = sc = sd = zero
        for i in range(rows):
            sa += a[i] * pull[i]
            sb += b[i] * pull[i]
            sc += c[i] * pull[i]
            sd += d[i] * pull[i]
        out[j], out[j + 1], out[j + 2], out[j + 3] = sa, sb, sc, sd
    for j in range(p - p % 4, p):
        a, sa = normals[j], zero
        for i in range(rows):
            sa += a[i] * pull[i]
        out[j] = sa
    precision = field.prior_precision
    for j in range(p):
        total = (out[j] + field.slope[j]) / sigma + field.prior_slope[j]
        for k in range(p):
            total += precision[j, k] * z[k]
        out[j] = total


@numba.njit(cache=True, nogil=True, fastmath=True)
def _smooth_energy(field: _Field, z: np.ndarray, velocity: np.ndarray) -> float:
    """The kinetic energy and the prior's."""
    total, precision = 0.0, field.prior_precision
    for j in range(z.size):
        total += 0.5 * velocity[j] ** 2 + field.prior_slope[j] * z[j]
        for k in range(z.size):
            total += 0.5 * z[j] * precision[j, k] * z[k]
    return total


@numba.njit(cache=True, nogil=True)
def _transitions(
    rng: np.random.Generator,
    surface: Surface,
    field: _Field,
    scale_law: tuple[float, float, float],
    settings: tuple[float, float, float],
    z: np.ndarray,
    path: np.ndarray,
    stats: np.ndarray,
) -> float:
    """Fill `path` and `stats`, moving `z` on. Returns the step, which adapts if there is a gain."""
    step, duration, gain = settings
    p = z.size
    trial, velocity, gradient = np.empty(p), np.empty(p), np.empty(p)
    single, pull = np.empty(p, np.float32), np.empty(field.margins.size, np.float32)
    loss = rise(surface, z)
    for sweep in range(len(path)):
        sigma = draw_scale(rng, scale_law, surface.height + loss)
        for j in range(p):
            trial[j], velocity[j] = z[j], rng.standard_normal()
        energy = loss / sigma + _smooth_energy(field, trial, velocity)
        size = step * (0.7 + 0.6 * rng.random())
        steps = max(1, min(int(duration / step + rng.random()), _MOST_STEPS))
        for _ in range(steps):
            for j in range(p):
                trial[j] += 0.5 * size * velocity[j]
            _gradient(field, trial, sigma, size, single, pull, gradient)
            for j in range(p):
                velocity[j] -= size * gradient[j]
                trial[j] += 0.5 * size * velocity[j]
        trial_loss = rise(surface, trial)
        energy -= trial_loss / sigma + _smooth_energy(field, trial, velocity)
        chance = np.exp(min(energy, 0.0)) if np.isfinite(energy) else 0.0
        if rng.random() < chance:
            loss = trial_loss
            for j in range(p):
                z[j] = trial[j]
        step = min(step * np.exp(gain * (chance - _ACCEPTANCE)), 0.9)
        for j in range(p):
            path[sweep, j] = z[j]
        stats[0, sweep], stats[1, sweep], stats[2, sweep] = sigma, chance, steps
    return step
