"""Kernel smoothers along the index. Rows are binned and fits interpolated: time is linear in n."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....inference.families import Family
from ....inference.kernels import Kernel
from ....inference.local_likelihood import LocalLikelihood

_CANDIDATES = np.geomspace(0.1, 1.5, 9)
_FOLDS = 5


class Link(NamedTuple):
    """A link and its slope at some nodes. Beyond them it is flat."""

    nodes: np.ndarray
    level: np.ndarray
    slope: np.ndarray

    def __call__(self, t: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(t, self.nodes, self.level))

    def derivative(self, t: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(t, self.nodes, self.slope))


def _lattice(t: np.ndarray, spacing: float) -> tuple[np.ndarray, sparse.csr_array]:
    """The multiples of `spacing` beside some t, and the matrix that interpolates from them."""
    below = np.floor(t / spacing)
    share, cell = (t / spacing - below).clip(1e-9, 1 - 1e-9), (below - below.min()).astype(int)
    used = np.zeros(cell.max() + 2, dtype=bool)
    used[cell] = used[cell + 1] = True
    column = (np.cumsum(used) - 1)[cell]
    entries = np.column_stack([1 - share, share]), np.column_stack([column, column + 1])
    matrix = sparse.csr_array((*map(np.ravel, entries), 2 * np.arange(len(t) + 1)))
    return (np.flatnonzero(used) + below.min()) * spacing, matrix


def _spacings(bandwidth: float, kernel: Kernel) -> tuple[float, float]:
    """Between bins, and between the points of a fit."""
    width = bandwidth * kernel.variance**0.5
    return min(width / 6, 0.05), min(width / 3, 0.25)


def local_mean(
    t: np.ndarray,
    values: np.ndarray,
    at: np.ndarray,
    bandwidth: float,
    kernel: Kernel,
    *,
    linear: bool = False,
) -> np.ndarray:
    """The Nadaraya-Watson or local linear mean of each column of `values`."""
    fine, coarse = _spacings(bandwidth, kernel)
    (bins, binning), (nodes, spread) = _lattice(t, fine), _lattice(at, coarse)
    counts, u = binning.T @ np.ones(len(t)), (bins - nodes[:, None]) / bandwidth
    # Where the kernel underflows, a faint tail hands the point to its nearest rows.
    weights = kernel.density(u) + 1e-12 / (1 + u * u) ** 8
    weights /= (weights @ counts)[:, None]
    if linear:
        middle = ((weights * u) @ counts)[:, None]
        variance = ((weights * (u - middle) ** 2) @ counts)[:, None]
        weights = weights * (1 - middle * (u - middle) / (variance + 1e-4))
    return np.asarray(spread @ (weights @ (binning.T @ values)))


def own_weight(t: np.ndarray, bandwidth: float, kernel: Kernel) -> np.ndarray:
    """Each row's share of the kernel weight at its own index."""
    bins, binning = _lattice(t, _spacings(bandwidth, kernel)[0])
    mass = kernel.density((bins - bins[:, None]) / bandwidth) @ (binning.T @ np.ones(len(t)))
    return np.asarray(kernel.density(np.zeros(1)) / (binning @ mass))


def fit_link(
    t: np.ndarray, y: np.ndarray, bandwidth: float, kernel: Kernel, family: Family
) -> Link:
    """Local linear quasi-likelihood. Its score is linear in y, so a bin needs only its mean."""
    fine, coarse = _spacings(bandwidth, kernel)
    (bins, binning), (nodes, _) = _lattice(t, fine), _lattice(t, coarse)
    counts, totals = (binning.T @ np.column_stack([np.ones(len(t)), y])).T
    with np.errstate(all="ignore"):
        local = LocalLikelihood(bins, nodes, bandwidth, kernel)
        level, slope = local.fit(totals / counts, family, weights=counts).coefficients.T
    return Link(nodes, level, slope / bandwidth)


def cross_validate(
    t: np.ndarray,
    kernel: Kernel,
    loss: Callable[[np.ndarray, np.ndarray, float], np.ndarray],
    *,
    allowance: float = 0.0,
) -> float:
    """The widest bandwidth whose loss is within `allowance` standard errors of the least.

    `loss(train, test, bandwidth)` scores each test row. Folds are interleaved along t.
    """
    fold = np.argsort(np.argsort(t, kind="stable")) % _FOLDS
    widths = _CANDIDATES / kernel.variance**0.5
    scores = [np.hstack([loss(fold != k, fold == k, x) for k in range(_FOLDS)]) for x in widths]
    losses = np.nan_to_num(scores, nan=1e100).clip(-1e100, 1e100)
    excess = losses - losses[losses.sum(axis=1).argmin()]
    # One wild prediction must not excuse itself through the standard error that it inflates.
    typical = excess.clip(*np.quantile(excess, [0.01, 0.99], axis=1, keepdims=True))
    return float(widths[excess.mean(axis=1) <= allowance * typical.std(axis=1) / len(t) ** 0.5][-1])
