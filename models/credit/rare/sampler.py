"""The default engine: many cheap moves on a Gaussian stand-in, then one exact test.

Given the period effects, the log-likelihood is close to a quadratic in the coefficients. Thousands
of reversible moves explore that quadratic times the exact prior, without reading the data. Their
end point is accepted on the ratio of the true likelihood to the quadratic, so that the draws are
from the exact posterior: a surrogate transition. Where the quadratic is poor, warm-up shortens
the excursions by tying them to a Gaussian auxiliary variable, drawn about the current point.
"""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
from scipy import special

from ....inference.engines import Advance
from ....inference.families import fit_logit

_ACCEPTANCE = 0.55
_MOVES = 60
"""Moves on the stand-in for each coefficient, between two readings of the data."""
_PARTNERS = 3
_FAR = 1e300


class Target(NamedTuple):
    """A logit with half-normal groups of coefficients, normal others, and period effects."""

    x: np.ndarray
    """Rows in period order. The first column is the intercept's."""
    y: np.ndarray
    offset: np.ndarray
    starts: np.ndarray
    """Where each period's rows begin, and where the last end."""
    bounds: np.ndarray
    """Where each half-normal group's columns begin, and where the last end."""
    spreads: np.ndarray
    """The scale of the half-normal prior on each group's own scale."""
    precision: np.ndarray
    pull: np.ndarray
    """The normal priors' log density is pull·θ - θ·precision·θ / 2."""
    period_spread: float
    """The scale of the prior on the period effects' spread; zero if there are none."""


class _StandIn(NamedTuple):
    anchor: np.ndarray
    anchor_odds: np.ndarray
    information: np.ndarray
    curvature: np.ndarray
    """Of the quadratic, the tie and the normal priors together."""
    tie_root: np.ndarray
    lines: np.ndarray
    ratios: np.ndarray
    """Line m moves coefficient lines[m, 0] by t, and lines[m, 1] by t·ratios[m]."""


def surrogate_chain(target: Target) -> Callable[[np.random.Generator], Advance]:
    """The `start` of `run_chains`."""
    width, sizes = target.x.shape[1], np.diff(target.starts)
    ridge = np.r_[0.01, np.full(width - 1, 4.0)]
    pilot = fit_logit(target.x, target.y, offset=target.offset, ridge=ridge)
    # Centring on the informative rows frees the intercept from the other coefficients.
    back = np.eye(width)
    back[0, 1:] = -pilot.information[0, 1:] / pilot.information[0, 0]
    target = target._replace(
        x=target.x @ back, precision=back.T @ target.precision @ back, pull=target.pull @ back
    )
    first = np.linalg.solve(back, pilot.coefficients)
    positive = slice(1, target.bounds[-1])

    def stand_in(anchor: np.ndarray, u: np.ndarray, tie: float) -> _StandIn:
        score = target.x @ anchor + target.offset
        chance = special.expit(score + np.repeat(u, sizes))
        weighted = target.x * np.sqrt(chance * (1 - chance))[:, None]
        information = weighted.T @ weighted
        values, vectors = np.linalg.eigh(information)
        root = (vectors * np.sqrt(tie * np.maximum(values, 0))) @ vectors.T
        curvature = (1 + tie) * information + target.precision
        odds = np.exp(np.minimum(score, 200))
        return _StandIn(anchor, odds, information, curvature, root, *_lines(information))

    def start(rng: np.random.Generator) -> Advance:
        theta, u, tie = first.copy(), np.zeros(len(sizes)), 0.0
        theta[positive] = 0.1 * rng.random(positive.stop - 1)
        scales = np.r_[target.spreads, target.period_spread]
        scales *= rng.uniform(0.3, 1.5, len(scales))
        near, visited = stand_in(first, u, tie), []

        def walk(sweeps: int, exact: bool) -> tuple[np.ndarray, np.ndarray]:
            path, taken = np.empty((sweeps, width + len(scales) + len(u))), np.empty(sweeps)
            _transitions(rng, target, near, theta, scales, u, exact, path, taken)
            return path, taken

        for _ in range(3):  # Untested moves bring the chain to where the stand-in holds.
            near = stand_in(walk(6, False)[0][2:, :width].mean(axis=0), u, tie)

        def advance(sweeps: int, tuning: bool) -> dict[str, np.ndarray]:
            nonlocal near, tie
            path, taken = walk(sweeps, True)
            if tuning:
                visited.append(path.mean(axis=0))
                middle = np.mean(visited[len(visited) // 3 :], axis=0)
                gain = 4 / np.sqrt(len(visited))
                tie = max(0.0, (tie + 0.2) * np.exp(gain * (_ACCEPTANCE - taken.mean())) - 0.2)
                near = stand_in(middle[:width], middle[-len(u) :], tie)
            coefficients, tau, sigma, effects = np.split(
                path, np.cumsum([width, len(scales) - 1, 1]), axis=1
            )
            found = {"tau": tau, "sigma_u": sigma[:, 0], "u": effects, "acceptance_rate": taken}
            return {"theta": coefficients @ back.T, **found}

        return advance

    return start


def _lines(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each coefficient alone, and traded against each of those whose columns are most like its."""
    own, diagonal = np.arange(len(information)), np.diag(information) + 1
    likeness = np.abs(information) / np.sqrt(diagonal)
    np.fill_diagonal(likeness, -1)
    partners = np.argsort(-likeness, axis=1, kind="stable")[:, : min(_PARTNERS, len(own) - 1)]
    first, second = np.tile(own, 2 + partners.shape[1]), np.r_[own, own, partners.T.ravel()]
    ratios = np.where(first == second, 0, -information[first, second] / diagonal[second])
    return np.column_stack([first, second]), ratios


@numba.njit(cache=True, nogil=True, inline="always")
def _slide(
    rng: np.random.Generator, slope: float, curvature: float, low: float, high: float
) -> float:
    """A slice-sampling step from t = 0 on exp(slope·t - curvature·t²/2), between two bounds."""
    mode = slope / curvature
    reach = np.sqrt(mode * mode + 2 * rng.standard_exponential() / curvature)
    low, high = max(low, mode - reach), min(high, mode + reach)
    return float(low + (high - low) * rng.random())


@numba.njit(cache=True, nogil=True)
def _rescale(
    rng: np.random.Generator, scale: float, squares: float, count: int, spread: float
) -> float:
    """A Metropolis step for the half-normal scale of `count` centred normals."""
    step = 1.7 * rng.standard_normal() / np.sqrt(count)
    trial = scale * np.exp(step)
    gain = (1 - count) * step - squares * (1 / trial**2 - 1 / scale**2) / 2
    gain -= (trial**2 - scale**2) / (2 * spread**2)
    return float(trial if gain > -rng.standard_exponential() else scale)


@numba.njit(cache=True, nogil=True, fastmath=True)
def _explore(
    rng: np.random.Generator,
    target: Target,
    near: _StandIn,
    theta: np.ndarray,
    tau: np.ndarray,
    slope: np.ndarray,
) -> None:
    """Moves in random order, which keeps their sequence reversible. `slope` is kept up to date."""
    curvature, lines, ratios, bounds = near.curvature, near.lines, near.ratios, target.bounds
    width, groups, spreads = len(theta), len(target.spreads), target.spreads
    shrink, push = np.zeros(width), np.empty(width)
    for g in range(groups):
        for k in range(bounds[g], bounds[g + 1]):
            shrink[k] = 1 / tau[g] ** 2
    for _ in range(_MOVES * width):
        move = int(rng.random() * (len(ratios) + 4 * groups))
        if move < len(ratios):
            i, j, r = lines[move, 0], lines[move, 1], ratios[move]
            bend = curvature[i, i] + shrink[i]
            bend += r * (2 * curvature[i, j] + r * (curvature[j, j] + shrink[j]))
            rise = slope[i] - shrink[i] * theta[i] + r * (slope[j] - shrink[j] * theta[j])
            low, high = -theta[i] if shrink[i] > 0 else -_FAR, _FAR
            if shrink[j] > 0 and r > 0:
                low = max(low, -theta[j] / r)
            elif shrink[j] > 0 and r < 0:
                high = -theta[j] / r
            t = _slide(rng, rise, bend, low, high)
            theta[i] += t
            theta[j] += t * r
            for k in range(width):
                slope[k] -= t * (curvature[i, k] + r * curvature[j, k])
            continue
        g = (move - len(ratios)) // 4
        first, last = bounds[g], bounds[g + 1]
        if move % 2:
            squares = 0.0
            for i in range(first, last):
                squares += theta[i] ** 2
            tau[g] = _rescale(rng, tau[g], squares, last - first, spreads[g])
        else:  # The group and its scale grow together: the non-centred move.
            bend = (tau[g] / spreads[g]) ** 2
            rise = -bend
            for k in range(width):
                push[k] = 0.0
            for i in range(first, last):
                size = theta[i]
                for k in range(width):
                    push[k] += size * curvature[i, k]
            for i in range(first, last):
                bend += theta[i] * push[i]
                rise += theta[i] * slope[i]
            t = _slide(rng, rise, bend, -1.0, _FAR)
            tau[g] *= 1 + t
            for i in range(first, last):
                theta[i] *= 1 + t
            for k in range(width):
                slope[k] -= t * push[k]
        for i in range(first, last):
            shrink[i] = 1 / tau[g] ** 2


@numba.njit(cache=True, nogil=True)
def _fill_odds(target: Target, theta: np.ndarray, odds: np.ndarray) -> float:
    """Each row's odds before its period's effect. Returns the sum of the events' log odds."""
    score, total, y, offset = np.dot(target.x, theta), 0.0, target.y, target.offset
    for i in range(len(odds)):
        value = min(score[i] + offset[i], 200.0)
        odds[i] = np.exp(value)
        total += y[i] * value
    return total


@numba.njit(cache=True, nogil=True)
def _normaliser(odds: np.ndarray, first: int, last: int, effect: float) -> float:
    """Σ log(1 + odds·exp(effect)) over one period, as the log of a running product."""
    total, product, factor = 0.0, 1.0, np.exp(effect)
    for i in range(first, last):
        product *= 1 + odds[i] * factor
        if product > 1e100:
            total, product = total + np.log(product), 1.0
    return float(total + np.log(product))


@numba.njit(cache=True, nogil=True)
def _move_periods(
    rng: np.random.Generator,
    target: Target,
    odds: np.ndarray,
    events: np.ndarray,
    u: np.ndarray,
    sigma: float,
) -> float:
    """Metropolis steps for each period's effect, and for their spread in both parametrisations."""
    starts, spread, count = target.starts, target.period_spread, len(u)
    held, trial = np.empty(count), np.empty(count)
    for t in range(count):
        held[t] = _normaliser(odds, starts[t], starts[t + 1], u[t])
    for _ in range(6):
        squares, bend = 0.0, 1 / spread**2
        for t in range(count):
            new = u[t] + 2.4 * rng.standard_normal() / np.sqrt(events[t] + 1 / sigma**2)
            value = _normaliser(odds, starts[t], starts[t + 1], new)
            gain = events[t] * (new - u[t]) - value + held[t]
            if gain - (new**2 - u[t] ** 2) / (2 * sigma**2) > -rng.standard_exponential():
                u[t], held[t] = new, value
            squares += u[t] ** 2
        for _ in range(3):
            sigma = _rescale(rng, sigma, squares, count, spread)
        for t in range(count):
            bend += events[t] * (u[t] / sigma) ** 2
        new = abs(sigma + 2.4 * rng.standard_normal() / np.sqrt(bend))
        gain = (sigma**2 - new**2) / (2 * spread**2)
        for t in range(count):
            trial[t] = _normaliser(odds, starts[t], starts[t + 1], u[t] * new / sigma)
            gain += events[t] * u[t] * (new / sigma - 1) - trial[t] + held[t]
        if gain > -rng.standard_exponential():
            for t in range(count):
                u[t], held[t] = u[t] * new / sigma, trial[t]
            sigma = new
    return sigma


@numba.njit(cache=True, nogil=True)
def _transitions(
    rng: np.random.Generator,
    target: Target,
    near: _StandIn,
    theta: np.ndarray,
    scales: np.ndarray,
    u: np.ndarray,
    exact: bool,
    path: np.ndarray,
    taken: np.ndarray,
) -> None:
    """Fill `path` with (theta, scales, u), moving them on. The last scale is that of u."""
    starts, y, width, dated = target.starts, target.y, len(theta), target.period_spread > 0
    odds, trial_odds, residual = np.empty(len(y)), np.empty(len(y)), np.empty(len(y))
    gradient, rise, slope, noise = np.empty((4, width))
    events = np.zeros(len(u))
    for t in range(len(u)):
        for i in range(starts[t], starts[t + 1]):
            events[t] += y[i]
    linear = _fill_odds(target, theta, odds)
    for sweep in range(len(path)):
        if dated or sweep == 0:
            for t in range(len(u)):
                factor = np.exp(u[t])
                for i in range(starts[t], starts[t + 1]):
                    residual[i] = y[i] - 1 + 1 / (1 + near.anchor_odds[i] * factor)
            gradient = np.dot(residual, target.x)
        for j in range(width):
            noise[j] = rng.standard_normal()
        for j in range(width):
            rise[j], slope[j] = gradient[j], target.pull[j]
            for k in range(width):
                rise[j] -= near.information[j, k] * (theta[k] - near.anchor[k])
                slope[j] += near.tie_root[j, k] * noise[k] - target.precision[j, k] * theta[k]
            slope[j] += rise[j]
        trial, tau = theta.copy(), scales.copy()
        _explore(rng, target, near, trial, tau, slope)
        trial_linear = _fill_odds(target, trial, trial_odds)
        gain = trial_linear - linear
        for t in range(len(u)):
            gain += _normaliser(odds, starts[t], starts[t + 1], u[t])
            gain -= _normaliser(trial_odds, starts[t], starts[t + 1], u[t])
        for j in range(width):
            change = rise[j]
            for k in range(width):
                change -= near.information[j, k] * (trial[k] - theta[k]) / 2
            gain -= change * (trial[j] - theta[j])
        taken[sweep] = np.exp(min(gain, 0.0))
        if rng.random() < taken[sweep] or not exact:
            odds, trial_odds, linear = trial_odds, odds, trial_linear
            for j in range(width):
                theta[j] = trial[j]
            for g in range(len(scales)):
                scales[g] = tau[g]
        if dated:
            sigma = scales[-1] = _move_periods(rng, target, odds, events, u, scales[-1])
            # The data see only the intercept plus u, so their split is drawn from the priors.
            bend, tilt = target.precision[0, 0] + len(u) / sigma**2, target.pull[0]
            for t in range(len(u)):
                tilt += u[t] / sigma**2
            for k in range(width):
                tilt -= target.precision[0, k] * theta[k]
            shift = tilt / bend + rng.standard_normal() / np.sqrt(bend)
            theta[0] += shift
            for t in range(len(u)):
                u[t] -= shift
                linear += events[t] * shift
            factor = np.exp(shift)
            for i in range(len(y)):
                odds[i] *= factor
        column = 0
        for part in (theta, scales, u):
            for value in part:
                path[sweep, column] = value
                column += 1
