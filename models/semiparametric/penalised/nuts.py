"""NUTS for a penalised spline, in coordinates where each coefficient is nearly standard normal.

Centred and non-centred forms each leave a funnel: one for faint curves, the other for clear ones.
Here a curved coefficient is measured from its conditional mean, in conditional standard deviations,
both taken from a quadratic expansion of the likelihood. The density itself is exact. One compiled
gradient serves every size and family, where a PyMC graph would be rebuilt for each fit.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
import xarray as xr

from ....inference.engines import run_density
from ....inference.protocol import Run

CODES = {"gaussian": 0, "bernoulli": 1, "binomial": 1, "poisson": 2}


class Target(NamedTuple):
    """A point holds the free coefficients, the curved ones, one number a wiggle, and a log sigma.

    Wiggles and curved coefficients are in units of the wiggle's prior scale.
    """

    code: int
    x: np.ndarray
    base: np.ndarray
    """η = base + x @ coefficients."""
    y: np.ndarray
    weights: np.ndarray
    prior_x: np.ndarray
    prior_base: np.ndarray
    """prior_base + prior_x @ coefficients is standard normal under the prior."""
    sizes: np.ndarray
    pulls: np.ndarray
    """(term, axis): the expansion's information and score."""
    knees: np.ndarray
    """The wiggles below which the data see no curve."""
    typical: np.ndarray
    """The argument of `_stretch` at the origin."""
    rows: float
    noise: float
    """The Gaussian sigma at the origin, over its prior's scale."""

    def unpack(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Coefficients, wiggles, and sigma as a multiple of its value at the origin."""
        free, size = self.prior_x.shape
        moved = self.typical + points[..., size : size + len(self.knees)]
        wiggle = self.knees * np.exp(_stretch.py_func(moved)[0])
        each = np.repeat(wiggle, self.sizes.shape[1], axis=-1)
        sd = each / np.sqrt(1 + self.sizes.ravel() * each**2)
        curved = sd * (points[..., free:size] + sd * self.pulls.ravel())
        noise = np.exp(points[..., -1] / math.sqrt(2 * self.rows) * (self.code == 0))
        return np.concatenate([points[..., :free], curved], axis=-1), wiggle, noise


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _stretch(t: Any) -> tuple[Any, Any, Any]:
    """The log of a wiggle over its knee, and two derivatives.

    It is t for clear curves. Toward zero it falls as a square, which cuts a long, slow tail short.
    """
    below, slope = np.log1p(np.exp(-t)), 1 / (1 + np.exp(t))
    return t - below**2 / 2, 1 + below * slope, -slope * (slope + below * (1 - slope))


@numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _add_rows(
    code: int,
    x: np.ndarray,
    base: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    scale: float,
    values: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """A GLM's log-likelihood times `scale`. Its derivative in `values` is added to `gradient`."""
    total = 0.0
    for i in range(len(x)):
        eta = base[i]
        for k in range(len(values)):
            eta += x[i, k] * values[k]
        if code == 0:
            mean, log = eta, -((y[i] - eta) ** 2) / 2
        elif code == 1:
            odds = math.exp(-abs(eta))
            mean = (1.0 if eta > 0 else odds) / (1 + odds)
            log = y[i] * eta - max(eta, 0.0) - math.log(1 + odds)
        else:
            mean = math.exp(eta)
            log = y[i] * eta - mean
        total += scale * weights[i] * log
        residual = scale * weights[i] * (y[i] - mean)
        for k in range(len(values)):
            gradient[k] += residual * x[i, k]
    return total


@numba.njit(cache=True, nogil=True, error_model="numpy")
def log_density(
    point: np.ndarray,
    code: int,
    x: np.ndarray,
    base: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    prior_x: np.ndarray,
    prior_base: np.ndarray,
    sizes: np.ndarray,
    pulls: np.ndarray,
    knees: np.ndarray,
    typical: np.ndarray,
    rows: float,
    noise: float,
) -> tuple[float, np.ndarray]:
    """The log posterior and its gradient. The arguments after `point` are a `Target`."""
    (free, size), (terms, axes) = prior_x.shape, sizes.shape
    values, gradient = point[:size].copy(), np.zeros(len(point))
    for j in range(terms):
        wiggle = knees[j] * math.exp(_stretch(typical[j] + point[size + j])[0])
        for a in range(axes):
            k, sd = free + j * axes + a, wiggle / math.sqrt(1 + sizes[j, a] * wiggle**2)
            values[k] = sd * (point[k] + sd * pulls[j, a])
    step = 1 / math.sqrt(2 * rows)
    scale = math.exp(-2 * step * point[-1]) if code == 0 else 1.0
    total = _add_rows(code, x, base, y, weights, scale, values, gradient)
    if code == 0:
        gradient[-1] = step * (-2 * total - (rows - 1) - noise**2 / scale)
        total -= (rows - 1) * step * point[-1] + noise**2 / scale / 2
    normal = code - code  # Not a literal, which would compile `_add_rows` again.
    total += _add_rows(
        normal, prior_x, prior_base, np.zeros(free), np.ones(free), 1.0, values, gradient
    )
    for j in range(terms):
        log, rise, bend = _stretch(typical[j] + point[size + j])
        wiggle = knees[j] * math.exp(log)
        total += log + math.log(rise) - wiggle**2 / 2
        slope = -wiggle
        for a in range(axes):
            k, shrink = free + j * axes + a, 1 / (1 + sizes[j, a] * wiggle**2)
            root, fall = math.sqrt(shrink), sizes[j, a] * wiggle * shrink
            # The coefficient over its wiggle, and that ratio's derivative in the wiggle.
            ratio = root * point[k] + wiggle * shrink * pulls[j, a]
            change = shrink * pulls[j, a] * (2 * shrink - 1) - fall * root * point[k]
            total += math.log(root) - ratio**2 / 2
            slope += gradient[k] * (ratio + wiggle * change) - ratio * change - fall
            gradient[k] = root * (gradient[k] * wiggle - ratio)
        gradient[size + j] = (slope * wiggle + 1) * rise + bend / rise
    return total, gradient


def sample(target: Target, run: Run) -> tuple[np.ndarray, xr.Dataset]:
    """Points shaped (chain, draw, coordinate), and the sampler's statistics."""
    count = target.x.shape[1] + len(target.typical) + (target.code == 0)
    arguments = [np.array(a, float, order="C") if np.ndim(a) else a for a in target]
    return run_density(lambda x: log_density(x, *arguments), count, run, target_accept=0.9)
