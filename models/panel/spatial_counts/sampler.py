"""NUTS on the exact posterior, in coordinates that the Laplace fit makes nearly standard normal.

Each effect is measured from its expected value given the coefficients and variances, in its own
conditional standard deviation. So an area with many events is centred, one with few is not, and
those between lie between. One compiled gradient serves every size and family.
"""

import math
from typing import NamedTuple

import numba
import numpy as np
import xarray as xr
from scipy import special

from ....inference.engines import run_density
from ....inference.protocol import Run
from .latent import Laplace

LEAST = 1e-8
"""Added to the squared dispersion, to keep the digits of its log-gamma terms."""


class Target(NamedTuple):
    """A point holds one number for each effect (e, then g), and then the shared coordinates."""

    centre: np.ndarray
    mixing: np.ndarray
    """centre + shared @ mixing is: the effects' anchors, b, `Laplace.theta`, log dispersion."""
    shape: np.ndarray
    """For each effect: Poisson information, typical count, prior stiffness, share at the mode."""
    by_area: np.ndarray
    by_period: np.ndarray
    by_cell: np.ndarray
    """The columns of z, and then the offset, as an area's part + a period's part + a remainder."""
    varying: np.ndarray
    """The columns that have a remainder."""
    y: np.ndarray
    totals: np.ndarray
    cosines: np.ndarray
    roughness: np.ndarray
    pairs: np.ndarray
    spectrum: np.ndarray
    normal: np.ndarray
    """The prior means and sds of b."""
    scales: np.ndarray
    """The priors of σ, κ (two numbers), the step and the dispersion."""
    tally: np.ndarray
    """The distinct counts, and how often each occurs."""


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _digamma(x: float) -> float:
    total = 0.0
    while x < 12:
        total, x = total - 1 / x, x + 1
    f = 1 / (x * x)
    return total + math.log(x) - 0.5 / x - f * (1 / 12 - f * (1 / 120 - f * (1 / 252 - f / 240)))


@numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _likelihood(
    level: np.ndarray,
    b: np.ndarray,
    excess: float,
    by_cell: np.ndarray,
    varying: np.ndarray,
    y: np.ndarray,
    totals: np.ndarray,
    tally: np.ndarray,
    score: np.ndarray,
    slope: np.ndarray,
) -> tuple[float, float]:
    """Its value and derivative in log excess. `level` and `score` hold areas, then periods."""
    periods, size = y.shape
    total = change = 0.0
    if excess == 0 and len(varying) == 0:  # The table of means is an outer product.
        areas = times = 0.0
        for j in range(size + periods):
            score[j] = math.exp(level[j])
            areas, times = areas + score[j] * (j < size), times + score[j] * (j >= size)
            total += totals[j] * level[j]
        for j in range(size + periods):
            score[j] = totals[j] - score[j] * (times if j < size else areas)
        return total - areas * times, 0.0
    row, shape = np.empty(size), 1 / excess
    for t in range(periods):
        for i in range(size):
            row[i] = level[i] + level[size + t]
        for k in range(len(varying)):
            weight = b[varying[k]]
            for i in range(size):
                row[i] += weight * by_cell[k, t, i]
        for i in range(size):
            mean = math.exp(row[i])
            if excess:
                log = math.log1p(excess * mean)
                total += y[t, i] * row[i] - (y[t, i] + shape) * log
                row[i] = (y[t, i] - mean) / (1 + excess * mean)
                change += shape * log + row[i] - y[t, i]
            else:
                total += y[t, i] * row[i] - mean
                row[i] = y[t, i] - mean
        across = 0.0
        for i in range(size):
            score[i] += row[i]
            across += row[i]
        score[size + t] = across
        for k in range(len(varying)):
            across = 0.0
            for i in range(size):
                across += row[i] * by_cell[k, t, i]
            slope[varying[k]] += across
    for k in range(tally.shape[1] if excess else 0):
        count, often = tally[0, k], tally[1, k]
        total += often * (math.lgamma(count + shape) - math.lgamma(shape) - count * math.log(shape))
        change += often * (count - shape * (_digamma(count + shape) - _digamma(shape)))
    return total, change


@numba.njit(cache=True, nogil=True, error_model="numpy")
def log_density(
    point: np.ndarray,
    centre: np.ndarray,
    mixing: np.ndarray,
    shape: np.ndarray,
    by_area: np.ndarray,
    by_period: np.ndarray,
    by_cell: np.ndarray,
    varying: np.ndarray,
    y: np.ndarray,
    totals: np.ndarray,
    cosines: np.ndarray,
    roughness: np.ndarray,
    pairs: np.ndarray,
    spectrum: np.ndarray,
    normal: np.ndarray,
    scales: np.ndarray,
    tally: np.ndarray,
) -> tuple[float, np.ndarray]:
    (periods, size), effects, width = y.shape, shape.shape[1], normal.shape[1]
    linear, back = np.dot(point[effects:], mixing), np.zeros(len(centre))
    for j in range(len(centre)):
        linear[j] += centre[j]
    typical, step, dispersion = math.exp(linear[-4]), math.exp(linear[-2]), math.exp(linear[-1])
    kappa, rest = 1 / (1 + math.exp(-linear[-3])), 1 / (1 + math.exp(linear[-3]))
    excess, degree = (dispersion**2 + LEAST) * (scales[4] > 0), spectrum[0, 0]
    variance = typical**2 * (kappa * degree + rest)

    total = mean = 0.0
    value, share, sd = np.empty(effects), np.empty(effects), np.empty(effects)
    for j in range(effects):
        information = shape[0, j] / (1 + excess * shape[1, j])
        sd[j] = 1 / math.sqrt(information + shape[2, j] / (typical if j < size else step) ** 2)
        share[j] = information * sd[j] ** 2
        value[j] = linear[j] * share[j] / shape[3, j] + sd[j] * point[j]
        total += math.log(sd[j])
        mean += value[j] * (j < size) / size

    b, slope, score = np.ones(width + 1), np.zeros(width + 1), np.zeros(size + periods)
    for k in range(width):
        b[k] = linear[effects + k]
    level, path = np.empty(size + periods), np.dot(b, by_period)
    across = np.dot(b, by_area)
    for i in range(size):
        level[i] = across[i] + value[i]
    for t in range(periods):
        for k in range(effects - size):
            path[t] += cosines[k, t] * value[size + k]
        level[size + t] = path[t]
    fit, change = _likelihood(level, b, excess, by_cell, varying, y, totals, tally, score, slope)
    total += fit

    # The priors. The intercept's is on b[0] + mean(e).
    across, path = np.dot(by_area, score[:size]), np.dot(by_period, score[size:])
    common = -(b[0] + mean - normal[0, 0]) / normal[1, 0] ** 2 / size
    for k in range(width):
        gap = (b[k] + mean * (k == 0) - normal[0, k]) / normal[1, k]
        total -= gap**2 / 2
        back[effects + k] = slope[k] + across[k] + path[k] - gap / normal[1, k]
    pull, rough, plain = np.zeros(effects), degree * size * mean**2, 0.0
    for k in range(pairs.shape[1]):
        gap = value[pairs[0, k]] - value[pairs[1, k]]
        rough += gap**2
        pull[pairs[0, k]] += gap
        pull[pairs[1, k]] -= gap
    for i in range(size):
        plain += value[i] ** 2
        pull[i] = (
            score[i] + common - (kappa * (pull[i] + degree * mean) + rest * value[i]) / variance
        )
    squares, tilt = (kappa * rough + rest * plain) / variance, (plain - rough) / variance / 2
    for k in range(spectrum.shape[1]):
        root = kappa * spectrum[0, k] + rest
        total += spectrum[1, k] * math.log(root) / 2
        tilt += spectrum[1, k] * (spectrum[0, k] - 1) / root / 2
    total -= (squares + (size - 1) * math.log(variance) + variance / scales[0] ** 2) / 2
    total += scales[1] * math.log(kappa) + scales[2] * math.log(rest)
    back[-4] = squares - (size - 1) - variance / scales[0] ** 2
    tilt += back[-4] * (degree - 1) / (kappa * degree + rest) / 2
    back[-3] = tilt * kappa * rest + scales[1] * rest - scales[2] * kappa
    if scales[3]:
        squares = (step / scales[3]) ** 2
        total, back[-2] = total + linear[-2] - squares / 2, 1 - squares
        for k in range(effects - size):
            squares = roughness[k] * (value[size + k] / step) ** 2
            total, back[-2] = total - squares / 2 - linear[-2], back[-2] + squares - 1
            pull[size + k] = -roughness[k] * value[size + k] / step**2
            for t in range(periods):
                pull[size + k] += cosines[k, t] * score[size + t]

    gradient = np.empty(len(point))
    for j in range(effects):
        gradient[j], back[j] = pull[j] * sd[j], pull[j] * share[j] / shape[3, j]
        anchor, spread = back[j] * linear[j] * (1 - share[j]), gradient[j] * point[j] + 1
        back[-4 if j < size else -2] += 2 * anchor + (1 - share[j]) * spread
        change -= (anchor - share[j] * spread / 2) * (1 - 1 / (1 + excess * shape[1, j]))
    if excess:
        squares = (dispersion / scales[4]) ** 2
        total += linear[-1] - squares / 2
        back[-1] = 2 * change * dispersion**2 / excess + 1 - squares
    shared = np.dot(mixing, back)
    for k in range(len(shared)):
        gradient[effects + k] = shared[k]
    return total, gradient


def prepare(fit: Laplace) -> Target:
    model, beliefs, graph = fit.model, fit.beliefs, fit.graph
    size, width, y = model.size, model.width, model.counts.y
    effects = np.delete(np.arange(len(fit.point)), np.s_[size : size + width])
    order = np.r_[effects, size + np.arange(width)]
    (_, kappa, step), mean = fit.scales(fit.theta), model.mean(fit.point)
    waves = len(model.roughness)

    poisson = np.r_[mean.sum(axis=0), mean.sum(axis=1) @ model.cosines**2]
    information = np.r_[fit.data.areas, np.diag(fit.data.dense)[width:]]
    typical = (poisson / information - 1) / (model.excess or 1.0)
    stiffness = (kappa * graph.degree + 1 - kappa) / (kappa * graph.degree.mean() + 1 - kappa)
    stiffness = np.r_[stiffness / 2, model.roughness]  # Halved, since the neighbours move too.
    prior = stiffness / np.repeat([np.exp(fit.theta[0]), step], [size, waves]) ** 2
    share = information / (information + prior)

    # How the mode moves with each standardised coefficient, and with the effects' spread.
    covariance = np.linalg.inv(fit.normal.schur)[:, :width]
    dense = np.linalg.solve(np.linalg.cholesky(covariance[:width]), covariance.T)
    moves = [
        np.r_[row[order], np.zeros(4)] for row in np.c_[-dense @ fit.normal.regression.T, dense]
    ]
    mode = fit.law(fit.theta).mode
    for k in np.flatnonzero([True, True, beliefs.step, beliefs.dispersion]):
        move, unit = np.zeros(len(mode)), np.eye(4)[k]
        if k == 0:  # Less what the effects' shares already follow.
            move = (fit.law(fit.theta + 1e-4 * unit[:3]).mode - mode)[order] / 1e-4
            move[:size] -= 2 * (1 - share[:size]) * mode[:size]
        moves.append(0.3 * np.r_[move, unit])

    columns = np.dstack([model.counts.z, model.offset]).transpose(2, 0, 1)
    by_area = columns.mean(axis=1)
    by_period = (columns - by_area[:, None]).mean(axis=2)
    remainder = columns - by_area[:, None] - by_period[..., None]
    varying = np.flatnonzero(np.abs(remainder).max(axis=(1, 2)) > 1e-10)
    parts = (
        np.r_[mode[order], fit.theta, np.log(model.excess or 1.0) / 2],
        moves,
        [poisson, typical, stiffness, share],
        *(by_area, by_period, remainder[varying], varying),
        *(y, np.r_[y.sum(axis=0), y.sum(axis=1)], model.cosines.T, model.roughness),
        *(graph.pairs, graph.spectrum, [beliefs.mean, beliefs.sd]),
        [beliefs.sigma, *beliefs.kappa, beliefs.step, beliefs.dispersion],
        np.unique(y, return_counts=True),
    )
    return Target(*(np.array(part, order="C") for part in parts))


def unpack(target: Target, points: np.ndarray) -> dict[str, np.ndarray]:
    """The model's own parameters at points shaped (draw, coordinate); `b` is standardised."""
    size, (poisson, typical, stiffness, usual) = target.y.shape[1], target.shape
    linear = target.centre + points[:, len(usual) :] @ target.mixing
    kappa, (spread, _, step, dispersion) = special.expit(linear[:, -3]), np.exp(linear[:, -4:].T)
    excess = (dispersion[:, None] ** 2 + LEAST) * (target.scales[4] > 0)
    information = poisson / (1 + excess * typical)
    scale = np.where(np.arange(len(usual)) < size, spread[:, None], step[:, None])
    variance = 1 / (information + stiffness / scale**2)
    value = linear[:, : len(usual)] * information * variance / usual
    value += np.sqrt(variance) * points[:, : len(usual)]
    b, mean = linear[:, len(usual) : -4].copy(), value[:, :size].mean(axis=1)
    b[:, 0] += mean
    return {
        "b": b,
        "eta": value[:, :size] - mean[:, None],
        "gamma": value[:, size:] @ target.cosines,
        "sigma": spread * np.sqrt(kappa * target.spectrum[0, 0] + 1 - kappa),
        "kappa": kappa,
        "step": step,
        "dispersion": dispersion,
    }


def sample(target: Target, run: Run) -> tuple[dict[str, np.ndarray], xr.Dataset]:
    """Each parameter's draws, shaped (chain, draw, ...), and the sampler's statistics."""
    count = target.shape.shape[1] + len(target.mixing)
    points, statistics = run_density(
        lambda x: log_density(x, *target), count, run, target_accept=0.85
    )
    chains = [unpack(target, chain) for chain in points]
    draws = {name: np.stack([chain.pop(name) for chain in chains]) for name in list(chains[0])}
    return draws, statistics
