"""A partly collapsed Gibbs sampler for the joint model, on temperatures of unit anomaly sd.

With β(B) the autoregression's filter, w = β(B)(T - Λ) = β(B) S + σ e is a state-space model in the
slow component S. Each sweep takes:

1. the partial autocorrelations and S's size and memory, by Metropolis with S integrated out;
2. Λ's coefficients with their global scale, again with S integrated out;
3. the innovations σ e, by the simulation smoother of Durbin and Koopman (2002);
4. log σ²'s coefficients with their global scale, from a Fisher-scoring proposal.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numba
import numpy as np

from ....inference.engines import Advance
from ...priors import Prior
from .local import smooth
from .seasons import SPLINES, YEAR, seasonal_basis
from .station import Station
from .variants import Pilot

LOCAL_NU = 4.0
_TAIL = 4.0
"""The degrees of freedom of the independence proposal in step 1."""

_compiled: Any = numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})


class Problem(NamedTuple):
    """The data in standard units, less the prior means, and the priors' scales."""

    columns: np.ndarray
    """Λ's design, then the temperature, which is 0 where missing."""
    usable: np.ndarray
    day: np.ndarray
    basis: np.ndarray
    log_variance: float
    mean_sd: np.ndarray
    variance_sd: np.ndarray
    tau_sd: np.ndarray
    slow: np.ndarray
    """The prior scale of S's sd, which is 0 without S; the mean and sd of its log memory."""


def mean_design(station: Station) -> np.ndarray:
    """The trend, then the seasonal basis."""
    return np.column_stack([station.time, seasonal_basis()[station.day]])


def prior_moments(priors: Mapping[str, Prior]) -> tuple[np.ndarray, np.ndarray]:
    """The prior mean and sd of Λ's trend, constant and harmonics."""
    names = ["trend", "level", *["harmonics"] * 4]
    mean, sd = np.array([(priors[name]["mu"], priors[name]["sigma"]) for name in names]).T.copy()
    return mean, sd


def chain(
    station: Station, first: Pilot, priors: Mapping[str, Prior]
) -> Callable[[np.random.Generator], Advance]:
    """The starter of one chain, whose draws are in the station's units."""
    scale, order, basis = float(np.nanstd(first.anomalies)), station.order, seasonal_basis()
    design, (centre, mean_sd) = mean_design(station), prior_moments(priors)
    centre = np.pad(centre, (0, SPLINES))
    y = (station.history.to_numpy() - design @ centre) / scale
    slow = "slow_sd" in priors
    memory = [priors["slow_days"][p] for p in ("mu", "sigma")] if slow else [0.0, 1.0]
    problem = Problem(
        np.column_stack([design, np.nan_to_num(y)]).copy(order="C"),
        station.usable,
        station.day,
        basis.copy(order="C"),
        priors["log_variance"]["mu"] - 2 * np.log(scale),
        mean_sd / scale,
        np.full(5, priors["log_variance"]["sigma"]),
        np.array([priors["tau_mean"]["sigma"] / scale, priors["tau_variance"]["sigma"]]),
        np.array([priors["slow_sd"]["sigma"] / scale if slow else 0.0, *memory]),
    )
    rough = np.log(smooth(station.day, (first.shocks / scale) ** 2, (30,)).values)
    mean_start = _ridge(design[np.isfinite(y)], y[np.isfinite(y)])
    variance_start = _ridge(basis, rough - problem.log_variance)
    widths = np.full(order, station.usable.sum() ** -0.5)
    widths = np.r_[widths, [problem.slow[0] / 3, memory[1]] if slow else []]
    partial = _partial_autocorrelations(first.beta)

    def start(rng: np.random.Generator) -> Advance:
        middle = np.r_[partial, [problem.slow[0] / 2, memory[0]] if slow else []]
        x = middle + widths * rng.uniform(-1, 1, len(widths))
        x[:order] = np.clip(x[:order], -0.99, 0.99)
        state = (x, mean_start.copy(), variance_start.copy(), np.ones((2, SPLINES)))
        tau, root, seen = problem.tau_sd * rng.uniform(0.3, 1.5, 2), np.diag(widths), []

        def advance(sweeps: int, tuning: bool) -> dict[str, np.ndarray]:
            nonlocal middle, root
            rows = _sweeps(problem, order, *state, tau, middle, root, sweeps, rng)
            ends = np.cumsum([len(x), order, design.shape[1], basis.shape[1]])
            path, beta, mean, variance, taus = np.split(rows, ends, axis=1)
            if tuning:
                seen.extend(path)
                kept = np.array(seen[len(seen) // 4 :])
                middle, deviations = kept.mean(axis=0), kept - kept.mean(axis=0)
                scatter = deviations.T @ deviations + 5 * np.diag(widths**2)
                root = np.linalg.cholesky(scatter / (len(kept) + 5))
            variance[:, 0] += priors["log_variance"]["mu"]
            draws = {"beta": beta, "mean_coef": centre + scale * mean, "variance_coef": variance}
            draws |= {"tau_mean": scale * taus[:, 0], "tau_variance": taus[:, 1]}
            if slow:
                draws |= {"slow_sd": scale * path[:, -2], "slow_days": np.exp(path[:, -1])}
            return draws

        return advance

    return start


def _ridge(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    penalty = np.pad(np.full(SPLINES, 10.0), (x.shape[1] - SPLINES, 0), constant_values=0.1)
    return np.asarray(np.linalg.solve(x.T @ x + np.diag(penalty), x.T @ y))


def _partial_autocorrelations(beta: np.ndarray) -> np.ndarray:
    partial = np.empty(len(beta))
    for k in reversed(range(len(beta))):
        partial[k] = np.clip(beta[k], -0.98, 0.98)
        beta = (beta[:k] + partial[k] * beta[:k][::-1]) / (1 - partial[k] ** 2)
    return partial


@_compiled
def innovations(
    w: np.ndarray,
    usable: np.ndarray,
    noise: np.ndarray,
    link: np.ndarray,
    decay: float,
    out: np.ndarray,
) -> float:
    """Kalman-filter w_t = link · (S_t, ..., S_(t-L)) + noise, for S of unit variance.

    Returns the log-likelihood less its constant. Each usable row of `out` receives the gains, the
    forecast's variance and its error.
    """
    size = len(link)
    mean, cov, cross = np.zeros(size), np.empty((size, size)), np.empty(size)
    for i in range(size):
        for j in range(size):
            cov[i, j] = decay ** float(abs(i - j))
    total, product = 0.0, 1.0
    for t in range(len(w)):
        spread, error, precision = noise[t], w[t], 0.0
        for i in range(size):
            value = 0.0
            for j in range(size):
                value += cov[i, j] * link[j]
            cross[i] = value
            spread += link[i] * value
            error -= link[i] * mean[i]
        if usable[t]:
            precision = 1 / spread
            total += error * error * precision
            product *= spread
            if not 1e-100 < product < 1e100:
                total, product = total + np.log(product), 1.0
        for i in range(size):
            out[t, i] = cross[i] * precision
        out[t, size], out[t, size + 1] = spread, error
        # The update and the shift of the lags, in one pass.
        for i in range(size - 1, 0, -1):
            gain = out[t, i - 1]
            mean[i] = mean[i - 1] + gain * error
            for j in range(size - 1, 0, -1):
                cov[i, j] = cov[i - 1, j - 1] - gain * cross[j - 1]
        mean[0] = decay * mean[1]
        for j in range(1, size):
            cov[0, j] = cov[j, 0] = decay * cov[1, j]
        cov[0, 0] = decay * cov[0, 1] + 1 - decay * decay
    return -0.5 * (total + np.log(product))


@_compiled
def _lag_filter(values: np.ndarray, taps: np.ndarray) -> np.ndarray:
    out = np.zeros(len(values))
    for lag in range(len(taps)):
        target, source, tap = out[lag:], values[: len(values) - lag], taps[lag]
        for t in range(len(source)):
            target[t] += tap * source[t]
    return out


@_compiled
def _unpack(x: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The filter (1, -β) from partial autocorrelations, its multiple that reads S, S's decay."""
    taps, link = np.zeros(order + 1), np.zeros(order + 1)
    taps[0] = 1.0
    for k in range(order):
        before = taps.copy()
        for j in range(1, k + 2):
            taps[j] -= x[k] * before[k + 1 - j]
    if len(x) == order:
        return taps, link, 0.0
    for j in range(order + 1):
        link[j] = x[order] * taps[j]
    return taps, link, np.exp(-np.exp(-x[order + 1]))


@_compiled
def _log_density(
    p: Problem, order: int, x: np.ndarray, anomalies: np.ndarray, noise: np.ndarray, out: np.ndarray
) -> float:
    prior = 0.0
    for k in range(order):
        if abs(x[k]) >= 1:
            return -np.inf
    if len(x) > order:
        if x[order] <= 0:
            return -np.inf
        prior = -0.5 * ((x[order] / p.slow[0]) ** 2 + ((x[order + 1] - p.slow[1]) / p.slow[2]) ** 2)
    taps, link, decay = _unpack(x, order)
    return prior + innovations(_lag_filter(anomalies, taps), p.usable, noise, link, decay, out)


@_compiled
def _whitened_gram(
    p: Problem, taps: np.ndarray, link: np.ndarray, decay: float, gains: np.ndarray
) -> np.ndarray:
    """Z′V⁻¹Z for the columns Z, where V is the covariance of w with S integrated out."""
    size, (days, width) = len(link), p.columns.shape
    white, state = np.zeros((days, width)), np.zeros((size, width))
    for t in range(days):
        if p.usable[t]:
            for i in range(size):
                tap, weight = taps[i], link[i]
                for c in range(width):
                    white[t, c] += tap * p.columns[t - i, c] - weight * state[i, c]
        for i in range(size - 1, 0, -1):
            gain = gains[t, i - 1]
            for c in range(width):
                state[i, c] = state[i - 1, c] + gain * white[t, c]
        shrink = 1 / np.sqrt(gains[t, size])
        for c in range(width):
            state[0, c] = decay * state[1, c]
            white[t, c] *= shrink
    return np.dot(white.T, white)


@_compiled
def _shock_squares(
    p: Problem,
    w: np.ndarray,
    noise: np.ndarray,
    link: np.ndarray,
    decay: float,
    out: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the innovations given w, and sum their squares by day of the year."""
    size, days = len(link), len(w)
    slow, shocks, level = np.empty(days), np.empty(days), rng.standard_normal()
    for t in range(days):
        slow[t] = level = decay * level + np.sqrt(1 - decay * decay) * rng.standard_normal()
        shocks[t] = np.sqrt(noise[t]) * rng.standard_normal()
    gap = _lag_filter(slow, link)
    for t in range(days):
        gap[t] = w[t] - gap[t] - shocks[t]
    innovations(gap, p.usable, noise, link, decay, out)
    squares, back = np.zeros(YEAR), np.zeros(size + 1)
    for t in range(days - 1, -1, -1):
        back[1] += decay * back[0]
        pull = out[t, size + 1] / out[t, size]
        for i in range(size):
            back[i] = back[i + 1]
            pull -= out[t, i] * back[i]
        if p.usable[t]:
            squares[p.day[t]] += (shocks[t] + noise[t] * pull) ** 2
            for i in range(size):
                back[i] += link[i] * pull
    return squares


@_compiled
def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The product with the matrix's first columns."""
    out = np.zeros(len(matrix))
    for i in range(len(matrix)):
        value = 0.0
        for j in range(len(vector)):
            value += matrix[i, j] * vector[j]
        out[i] = value
    return out


@_compiled
def _score(
    coef: np.ndarray, gram: np.ndarray, p: Problem, totals: np.ndarray
) -> tuple[float, np.ndarray]:
    """A curve's log-likelihood, and the linear term of its quadratic expansion about `coef`.

    `totals` holds each day's count and sum of squares for the variance, and is empty for the mean,
    whose `gram` carries the linear term as a last column.
    """
    linear, value = _times(gram, coef), 0.0
    if totals.shape[1] == 0:
        for j in range(len(coef)):
            value += coef[j] * (gram[j, len(coef)] - linear[j] / 2)
            linear[j] = gram[j, len(coef)]
        return value, linear
    log_variance = _times(p.basis, coef)
    for day in range(YEAR):
        scaled = totals[1, day] * np.exp(-p.log_variance - log_variance[day])
        value -= (totals[0, day] * log_variance[day] + scaled) / 2
        slope = (scaled - totals[0, day]) / 2
        for j in range(len(coef)):
            linear[j] += slope * p.basis[day, j]
    return value, linear


@_compiled
def _proposal(
    gram: np.ndarray, linear: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """For u = coef / sd: the Cholesky factor L of its precision, L′ times its mean, and log |L|."""
    size = len(sd)
    root, centre, log_det = np.zeros((size, size)), np.empty(size), 0.0
    for i in range(size):
        known = sd[i] * linear[i]
        for j in range(i + 1):
            value = sd[i] * sd[j] * gram[i, j] + (i == j)
            for k in range(j):
                value -= root[i, k] * root[j, k]
            if j < i:
                root[i, j] = value / root[j, j]
                known -= root[i, j] * centre[j]
            else:
                root[i, i] = np.sqrt(value)
        centre[i] = known / root[i, i]
        log_det += np.log(root[i, i])
    return root, centre, log_det


@_compiled
def _offset(root: np.ndarray, centre: np.ndarray, u: np.ndarray) -> np.ndarray:
    """u's distance from a proposal's mean, in that proposal's standard units."""
    out = np.empty(len(u))
    for j in range(len(u)):
        out[j] = -centre[j]
        for i in range(j, len(u)):
            out[j] += root[i, j] * u[i]
    return out


@_compiled
def _update_curve(
    coef: np.ndarray,
    local: np.ndarray,
    tau: float,
    tau_sd: float,
    fixed_sd: np.ndarray,
    gram: np.ndarray,
    p: Problem,
    totals: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Move a curve's coefficients and local scales in place, and return its new global scale."""
    size, fixed = len(coef), len(fixed_sd)
    sd, new_sd, u = np.empty(size), np.empty(size), np.empty(size)
    new_u, new = np.empty(size), np.empty(size)
    value, linear = _score(coef, gram, p, totals)
    for attempt in range(12 if totals.shape[1] else 3):
        # Two in three of the variance's steps are short, and pass even where the expansion is poor.
        keep = 0.4 * (attempt % 3) if totals.shape[1] else 0.0
        new_tau = tau if keep else tau * np.exp(1.5 * rng.random() * rng.standard_normal())
        for j in range(size):
            sd[j] = fixed_sd[j] if j < fixed else tau * local[j - fixed]
            new_sd[j] = fixed_sd[j] if j < fixed else new_tau * local[j - fixed]
            u[j] = coef[j] / sd[j]
        root, centre, forward = _proposal(gram, linear, new_sd)
        here = _offset(root, centre, u)
        gain = np.log(new_tau / tau) - (new_tau**2 - tau**2) / (2 * tau_sd**2) - forward - value
        for j in range(size - 1, -1, -1):
            z = rng.standard_normal()
            step = centre[j] + keep * here[j] + np.sqrt(1 - keep**2) * z
            for i in range(j + 1, size):
                step -= root[i, j] * new_u[i]
            new_u[j] = step / root[j, j]
            new[j] = new_u[j] * new_sd[j]
            gain += (z * z + u[j] ** 2 - new_u[j] ** 2) / 2
        new_value, new_linear = _score(new, gram, p, totals)
        root, centre, backward = _proposal(gram, new_linear, sd)
        here, there = _offset(root, centre, u), _offset(root, centre, new_u)
        for j in range(size):
            gain -= (here[j] - keep * there[j]) ** 2 / (2 * (1 - keep**2))
        if np.log(rng.random()) < gain + backward + new_value:
            tau, value, linear = new_tau, new_value, new_linear
            for j in range(size):
                coef[j] = new[j]
        for k in range(size - fixed):  # A half-t scale is a mixture of inverse gammas.
            shape = (LOCAL_NU + 1) / 2
            rate = LOCAL_NU * rng.standard_gamma(shape) / (LOCAL_NU / local[k] ** 2 + 1)
            local[k] = np.sqrt(
                (rate + (coef[fixed + k] / tau) ** 2 / 2) / rng.standard_gamma(shape)
            )
    return tau


@_compiled
def _anomalies(p: Problem, mean: np.ndarray) -> np.ndarray:
    out = _times(p.columns, mean)
    for t in range(len(out)):
        out[t] = p.columns[t, len(mean)] - out[t]
    return out


@_compiled
def _log_tail(x: np.ndarray, middle: np.ndarray, root: np.ndarray) -> float:
    """The independence proposal's log density, less its constant."""
    z, total = np.empty(len(x)), 0.0
    for i in range(len(x)):
        z[i] = x[i] - middle[i]
        for j in range(i):
            z[i] -= root[i, j] * z[j]
        z[i] /= root[i, i]
        total += z[i] ** 2
    return -(_TAIL + len(x)) / 2 * np.log1p(total / _TAIL)


@_compiled
def _sweeps(
    p: Problem,
    order: int,
    x: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    local: np.ndarray,
    tau: np.ndarray,
    middle: np.ndarray,
    root: np.ndarray,
    sweeps: int,
    rng: np.random.Generator,
) -> np.ndarray:
    days, size = len(p.day), len(x)
    rows = np.empty((sweeps, size + order + len(mean) + len(variance) + 2))
    gains, spare = np.empty((days, order + 3)), np.empty((days, order + 3))
    totals, fisher = np.zeros((2, YEAR)), np.zeros((len(variance), len(variance)))
    for t in range(days):
        totals[0, p.day[t]] += p.usable[t]
    for day in range(YEAR):
        for i in range(len(variance)):
            for j in range(len(variance)):
                fisher[i, j] += totals[0, day] / 2 * p.basis[day, i] * p.basis[day, j]
    anomalies, noise, z = _anomalies(p, mean), np.empty(days), np.empty(size)
    for sweep in range(sweeps):
        by_day = _times(p.basis, variance)
        for day in range(YEAR):
            by_day[day] = np.exp(p.log_variance + by_day[day])
        for t in range(days):
            noise[t] = by_day[p.day[t]]
        density = _log_density(p, order, x, anomalies, noise, gains)
        for attempt in range(5):
            # Random-walk steps of any length free the chain where the fitted proposal is thin.
            walk, reach = attempt % 2 == 1, 2.5 * rng.random() / np.sqrt(size)
            if not walk:
                reach = np.sqrt(_TAIL / 2 / rng.standard_gamma(_TAIL / 2))
            for i in range(size):
                z[i] = reach * rng.standard_normal()
            new = _times(root, z)
            for i in range(size):
                new[i] += x[i] if walk else middle[i]
            proposed = _log_density(p, order, new, anomalies, noise, spare)
            balance = 0.0 if walk else _log_tail(x, middle, root) - _log_tail(new, middle, root)
            if np.log(rng.random()) < proposed - density + balance:
                density, gains, spare = proposed, spare, gains
                for i in range(size):
                    x[i] = new[i]
        taps, link, decay = _unpack(x, order)
        gram, none = _whitened_gram(p, taps, link, decay, gains), np.empty((2, 0))
        tau[0] = _update_curve(mean, local[0], tau[0], p.tau_sd[0], p.mean_sd, gram, p, none, rng)
        anomalies = _anomalies(p, mean)
        squares = _shock_squares(p, _lag_filter(anomalies, taps), noise, link, decay, spare, rng)
        for day in range(YEAR):
            totals[1, day] = squares[day]
        tau[1] = _update_curve(
            variance, local[1], tau[1], p.tau_sd[1], p.variance_sd, fisher, p, totals, rng
        )
        column = 0
        for part, sign in ((x, 1), (taps[1:], -1), (mean, 1), (variance, 1), (tau, 1)):
            for value in part:
                rows[sweep, column] = sign * value
                column += 1
    return rows
