"""Long-only, fully invested portfolios: least variance, least Cornish-Fisher VaR, risk parity.

The first two take a stack of problems, since a posterior solves thousands. `excess` is each asset's
mean return less the target, so the target is met where `excess @ weights` is not negative.
"""

import numba
import numpy as np

from ....inference.cornish_fisher import cornish_fisher
from ....inference.quantile_solver import cholesky, solve_lower, solve_upper


def shrunk(covariance: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """A stack of covariances made regular, and which of them were singular.

    Those have their correlations shrunk towards zero, by Chen and others' (2010) oracle rule.
    """
    width = covariance.shape[-1]
    spread = np.sqrt(np.einsum("bii->bi", covariance))
    correlation = covariance / spread[:, :, None] / spread[:, None]
    singular = np.full(len(covariance), True)
    if width < rows:
        singular = np.linalg.eigvalsh(correlation)[:, 0] < 1e-8
    squares = (correlation**2).sum(axis=(1, 2))
    amount = (squares + width**2) / ((rows + 1) * np.maximum(squares - width, 1e-12))
    amount = singular * np.minimum(amount, 1)
    return covariance * (1 - amount[:, None, None] * (1 - np.eye(width))), singular


def least_variance(covariance: np.ndarray, excess: np.ndarray) -> np.ndarray:
    return _least_variance(*_scaled(covariance, excess))


def least_var(
    covariance: np.ndarray, excess: np.ndarray, centred: np.ndarray, mass: np.ndarray, tau: float
) -> np.ndarray:
    """The weights with the least −q(w)·√(w'Σw), the best of several starts.

    The skewness and kurtosis in q are those of `centred` (problem, asset, row) under the row
    weights `mass`.
    """
    # The kernel needs the quantile's derivatives, so read off its terms in 1, S, S² and K.
    flat, right, left, heavy = cornish_fisher(tau, np.r_[0, 1, -1, 0], np.r_[0, 0, 0, 1])
    terms = np.array([flat, (right - left) / 2, (right + left) / 2 - flat, heavy - flat])
    arrays = map(np.ascontiguousarray, (centred, mass))
    return _least_var(*_scaled(covariance, excess), *arrays, terms)


def risk_parity(covariance: np.ndarray) -> np.ndarray:
    """Equal risk contributions, by damped Newton steps on ½x'Σx − Σ log x (Spinu 2013)."""
    spread = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(spread, spread)
    x = np.full(len(spread), np.sqrt(len(spread) / correlation.sum()))
    for _ in range(500):
        gradient = correlation @ x - 1 / x
        step = np.linalg.solve(correlation + np.diag(x**-2), gradient)
        size = np.abs(step / x).max()
        x -= step / (1 + size)
        if size < 1e-7:
            break
    return np.asarray(x / spread / (x / spread).sum())


def _scaled(covariance: np.ndarray, excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = np.einsum("bii->b", covariance) / excess.shape[1]
    reach = np.maximum(np.abs(excess).max(axis=1, keepdims=True), 1e-12)
    scaled = covariance / size[:, None, None], excess / reach
    return np.ascontiguousarray(scaled[0]), np.ascontiguousarray(scaled[1])


@numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _dot(one: np.ndarray, other: np.ndarray) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _quadratic(sigma: np.ndarray, linear: np.ndarray, excess: np.ndarray, w: np.ndarray) -> None:
    """Move the feasible `w` to the minimum of ½w'Σw + linear'w, by a primal active set."""
    width, bound = len(w), False
    free = w > 0
    for _ in range(20 * width + 20):
        held = np.nonzero(free)[0]
        k = held.size
        factor, sides = np.empty((k, k)), np.ones((3, k))
        for a in range(k):
            sides[1, a], sides[2, a] = excess[held[a]], linear[held[a]]
            for b in range(a + 1):
                factor[a, b] = sigma[held[a], held[b]]
        cholesky(factor)
        for a in range(3):
            solve_lower(factor, sides[a])
        one, gain, pull = sides[0], sides[1], sides[2]
        # The multipliers of the budget and, while it binds, of the target.
        oo, og, gg = _dot(one, one), _dot(one, gain), _dot(gain, gain)
        budget, price = (1 + _dot(one, pull)) / oo, 0.0
        if bound and gg - og * og / oo > 1e-14 * gg:
            price = (_dot(gain, pull) - og * budget) / (gg - og * og / oo)
            budget -= price * og / oo
        goal = np.empty(k)
        for a in range(k):
            goal[a] = budget * one[a] + price * gain[a] - pull[a]
        solve_upper(factor, goal)

        length, stop, ahead, now = 1.0, -1, 0.0, max(_dot(excess, w), 0.0)
        for a in range(k):
            j = held[a]
            ahead += excess[j] * goal[a]
            if goal[a] < -1e-12 and w[j] / (w[j] - goal[a]) < length:
                length, stop = w[j] / (w[j] - goal[a]), j
        if not bound and ahead < -1e-12 and now / (now - ahead) < length:
            length, stop = now / (now - ahead), width
        for a in range(k):
            w[held[a]] = max(w[held[a]] + length * (goal[a] - w[held[a]]), 0.0)
        if stop == width:
            bound = True
        elif stop >= 0:
            w[stop], free[stop] = 0.0, False
        elif price < -1e-11:
            bound = False
        else:
            steepest, enter = -1e-10, -1
            for j in range(width):
                slope = _dot(sigma[j], w) + linear[j] - budget - price * excess[j]
                if not free[j] and slope < steepest:
                    steepest, enter = slope, j
            if enter < 0:
                return
            free[enter] = True


@numba.njit(cache=True, nogil=True)
def _least_variance(sigma: np.ndarray, excess: np.ndarray) -> np.ndarray:
    weights = np.zeros(excess.shape)
    for b in range(len(weights)):
        weights[b, np.argmax(excess[b])] = 1.0
        _quadratic(sigma[b], np.zeros(excess.shape[1]), excess[b], weights[b])
    return weights


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _var(
    sigma: np.ndarray,
    x: np.ndarray,
    mass: np.ndarray,
    terms: np.ndarray,
    w: np.ndarray,
    gradient: np.ndarray,
) -> tuple[float, float]:
    """The VaR and the volatility of `w`. Also fills in the VaR's gradient."""
    r, variance, m2, m3, m4 = np.zeros(len(mass)), 0.0, 0.0, 0.0, 0.0
    for j in range(len(w)):
        gradient[j] = _dot(sigma[j], w)
        variance += w[j] * gradient[j]
        for i in range(len(r)):
            r[i] += w[j] * x[j, i]
    for i in range(len(r)):
        square = mass[i] * r[i] ** 2
        m2, m3, m4 = m2 + square, m3 + square * r[i], m4 + square * r[i] ** 2
    skew, kurt, sd = m3 / m2**1.5, m4 / m2**2, np.sqrt(variance)
    by_skew, by_kurt = terms[1] + 2 * terms[2] * skew, terms[3]
    q = terms[0] + terms[1] * skew + terms[2] * skew**2 + terms[3] * (kurt - 3)
    first = -(3 * by_skew * skew + 4 * by_kurt * kurt) / m2
    second, third = 3 * by_skew / m2**1.5, 4 * by_kurt / m2**2
    for i in range(len(r)):
        r[i] *= mass[i] * (first + r[i] * (second + r[i] * third))
    for j in range(len(w)):
        gradient[j] = -q * gradient[j] / sd - sd * _dot(x[j], r)
    return -q * sd, sd


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _descend(
    sigma: np.ndarray,
    excess: np.ndarray,
    x: np.ndarray,
    mass: np.ndarray,
    terms: np.ndarray,
    w: np.ndarray,
) -> float:
    """Move `w` to a local minimum by gradient steps, projected in the metric of Σ."""
    k = len(w)
    gradient, trial_gradient, linear = np.empty(k), np.empty(k), np.empty(k)
    value, sd = _var(sigma, x, mass, terms, w, gradient)
    length = sd / abs(terms[0])
    for _ in range(300):
        trial = w.copy()
        for j in range(k):
            linear[j] = length * gradient[j] - _dot(sigma[j], w)
        _quadratic(sigma, linear, excess, trial)
        move = trial - w
        if _dot(move, move) < 1e-14:
            break
        reached, _sd = _var(sigma, x, mass, terms, trial, trial_gradient)
        if not reached <= value + 1e-4 * _dot(gradient, move):
            length /= 4
            continue
        squared, curvature = 0.0, _dot(move, trial_gradient) - _dot(move, gradient)
        for j in range(k):
            squared += move[j] * _dot(sigma[j], move)
            w[j], gradient[j] = trial[j], trial_gradient[j]
        # Barzilai and Borwein's step.
        value, length = reached, min(squared / curvature if curvature > 0 else np.inf, 4 * length)
    return value


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _least_var(
    sigma: np.ndarray, excess: np.ndarray, x: np.ndarray, mass: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    weights = _least_variance(sigma, excess)
    for b in range(len(weights)):
        gains, top = excess[b], np.argmax(excess[b])
        least = _descend(sigma[b], gains, x[b], mass[b], terms, weights[b])
        for j in range(len(gains)):  # Start from as much of each asset as the target allows.
            w = np.zeros(len(gains))
            w[j] = 1.0 if gains[j] >= 0 or j == top else gains[top] / (gains[top] - gains[j])
            w[top] += 1 - w[j]
            value = _descend(sigma[b], gains, x[b], mass[b], terms, w)
            if value < least - 1e-10:
                least = value
                for i in range(len(w)):
                    weights[b, i] = w[i]
    return weights
