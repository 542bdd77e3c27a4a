"""One-step covariance forecasts for short windows: DCC (Engle 2002) and orthogonal GARCH.

    h_t = (1 − a − b) h̄ + a u²_{t−1} + b h_{t−1}            each margin, with e_t = u_t / √h_t
    Q_t = (1 − a − b) Q̄ + a e_{t−1}e'_{t−1} + b Q_{t−1}     R_t is Q_t scaled to a unit diagonal

Both stages target the sample moment, so each has the two parameters (a, b). Their Gaussian
quasi-likelihood is maximised on a grid that zooms in, which cannot fail on a few dozen rows as a
gradient method can. For long series with a mean equation, see `garch_filter`.
"""

from typing import NamedTuple

import numba
import numpy as np

from .quantile_solver import cholesky, solve_lower

_MOST_PERSISTENT = 0.999


class Forecast(NamedTuple):
    covariance: np.ndarray
    a: float
    b: float
    constant: bool
    """Whether the correlation fell back to a constant one, with a = b = 0."""


def garch_variances(returns: np.ndarray) -> np.ndarray:
    """Each column's GARCH(1,1) variance in every row, and in one more: the forecast."""
    spread = returns.std(axis=0)
    unit = (returns - returns.mean(axis=0)) / spread
    paths = []
    for column in unit.T:
        block, target = np.ascontiguousarray(column).reshape(1, -1, 1), np.ones((1, 1, 1))
        paths.append(_variances(block.ravel(), *_search(block, target)))
    return np.asarray(np.column_stack(paths) * spread**2)


def dcc(returns: np.ndarray) -> Forecast:
    """The next row's covariance, by two-stage quasi-likelihood.

    With more than one column for every four rows, the full likelihood is unreliable or singular,
    and the sum over neighbouring pairs stands in for it. The correlation is taken as constant if
    the best fit has no dynamics, or lies on the edge of stationarity.
    """
    (count, width), variances = returns.shape, garch_variances(returns)
    e = (returns - returns.mean(axis=0)) / np.sqrt(variances[:-1])
    target, a, b = e.T @ e / count, 0.0, 0.0
    if width > 1:
        whole = 4 * width <= count and np.linalg.eigvalsh(target)[0] > 1e-8
        blocks = e[None] if whole else np.stack([e[:, :-1].T, e[:, 1:].T], axis=2)
        blocks = np.ascontiguousarray(blocks)
        a, b = _search(blocks, blocks.swapaxes(1, 2) @ blocks / count)
    if constant := a < 1e-4 or a + b > _MOST_PERSISTENT - 1e-4:
        a = b = 0.0
    memory = a * b ** np.arange(count)[::-1]
    q = (1 - memory.sum()) * target + (e.T * memory) @ e
    scale = np.sqrt(variances[-1] / np.diag(q))
    return Forecast(q * np.outer(scale, scale), a, b, constant and width > 1)


def orthogonal_garch(returns: np.ndarray, share: float = 0.95) -> np.ndarray:
    """The next row's covariance, from a GARCH(1,1) on each leading principal component.

    The components explain `share` of the variance. Each column keeps its own remainder as constant
    noise, without which some portfolios would seem to have no risk.
    """
    centred = returns - returns.mean(axis=0)
    left, values, right = np.linalg.svd(centred, full_matrices=False)
    kept = int(np.searchsorted(np.cumsum(values**2), share * (values**2).sum())) + 1
    scores, loadings = left[:, :kept] * values[:kept], right[:kept]
    rest = np.maximum((centred - scores @ loadings).var(axis=0), 1e-6 * centred.var(axis=0))
    return np.asarray((loadings.T * garch_variances(scores)[-1]) @ loadings + np.diag(rest))


@numba.njit(cache=True, nogil=True)
def _variances(u: np.ndarray, a: float, b: float) -> np.ndarray:
    h = np.ones(len(u) + 1)
    for t in range(len(u)):
        h[t + 1] = 1 - a - b + a * u[t] ** 2 + b * h[t]
    return h


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _deviance(blocks: np.ndarray, targets: np.ndarray, a: float, b: float) -> float:
    """Minus twice the log-likelihood: of a variance for one column, of a correlation for more."""
    count, width = blocks.shape[1:]
    total, factor, z = 0.0, np.empty((width, width)), np.empty(width)
    if width == 1:
        h = 1.0
        for t in range(count):
            square = blocks[0, t, 0] ** 2
            total += np.log(h) + square / h
            h = 1 - a - b + a * square + b * h
        return total
    for m in range(len(blocks)):
        e, target, q = blocks[m], targets[m], targets[m].copy()
        for t in range(count):
            determinant = 1.0
            for i in range(width):
                z[i] = e[t, i] * np.sqrt(q[i, i])
                determinant /= q[i, i]
                for j in range(i + 1):
                    factor[i, j] = q[i, j]
                    q[i, j] = (1 - a - b) * target[i, j] + a * e[t, i] * e[t, j] + b * q[i, j]
            cholesky(factor)
            solve_lower(factor, z)
            for i in range(width):
                determinant *= factor[i, i] ** 2
                total += z[i] ** 2
            total += np.log(max(determinant, 1e-300))
    return total


@numba.njit(cache=True, nogil=True)
def _search(blocks: np.ndarray, targets: np.ndarray) -> tuple[float, float]:
    """The best (a, b). The grid is even in √(1 − a − b) and in the root of a's share of a + b."""
    least = _deviance(blocks, targets, 0.0, 0.0)
    best, u, v, step, reach = (0.0, 0.0), 0.5, 0.5, 0.125, 4
    for _ in range(80):
        centre = u, v
        for i in range(-reach, reach + 1):
            for j in range(-reach, reach + 1):
                s, t = centre[0] + i * step, centre[1] + j * step
                if 0 <= s <= 1 and 0 < t <= 1:
                    persistence = _MOST_PERSISTENT * (1 - s * s)
                    a, b = persistence * t * t, persistence * (1 - t * t)
                    value = _deviance(blocks, targets, a, b)
                    if value < least - 1e-9:
                        least, best, u, v = value, (a, b), s, t
        if best[0] == 0:  # Nothing has beaten a constant yet: look close to it.
            u, v = 0.25, step / 2
        if reach > 1 or best[0] == 0 or (u, v) == centre:
            step /= 2
        reach = 1
        if step < 5e-4:
            break
    return best
