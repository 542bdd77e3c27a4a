"""Principal components of curves, and a common orientation for draws of factors.

Components are columns. A factor model's draws differ by sign, order and rotation, none of which
means anything: take each draw's `principal_axes`, then `match` them to a fixed reference.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

_ZERO = 1e-12


class Components(NamedTuple):
    """The eigenpairs of a covariance operator whose eigenvalues are positive, largest first."""

    variances: np.ndarray
    functions: np.ndarray
    """(point, component), orthonormal under `weights`."""
    weights: np.ndarray
    """The quadrature weight of each point."""

    @property
    def shares(self) -> np.ndarray:
        return self.variances / self.variances.sum()

    def count(self, share: float) -> int:
        """The fewest components that hold this share of the variance."""
        return min(int((self.shares.cumsum() < share - _ZERO).sum()) + 1, len(self.variances))

    def scores(self, curves: np.ndarray, count: int | None = None) -> np.ndarray:
        """The inner products of `curves`, which are rows, with the first `count` functions."""
        return (curves * self.weights) @ self.functions[:, :count]


def curve_components(curves: np.ndarray, weights: np.ndarray | float | None = None) -> Components:
    """The components of the rows' mean outer product: centre the rows first, for a covariance.

    Integrals are means over the points, unless `weights` says otherwise.
    """
    weights = _weights(weights, curves.shape[1])
    scaled = curves * np.sqrt(weights / len(curves))
    if len(curves) >= curves.shape[1]:
        return _components(*np.linalg.eigh(scaled.T @ scaled), weights)
    # With fewer curves than points, the small Gram matrix has the same eigenvalues.
    values, vectors = np.linalg.eigh(scaled @ scaled.T)
    kept = values > _ZERO * values[-1]
    return _components(values[kept], scaled.T @ (vectors[:, kept] / values[kept] ** 0.5), weights)


def covariance_components(
    covariance: np.ndarray, weights: np.ndarray | float | None = None
) -> Components:
    """The components of a covariance on a grid, which smoothing may have left indefinite."""
    weights = _weights(weights, len(covariance))
    root = np.sqrt(weights)
    symmetric = (covariance + covariance.T) / 2
    return _components(*np.linalg.eigh(symmetric * np.outer(root, root)), weights)


def _weights(weights: np.ndarray | float | None, points: int) -> np.ndarray:
    return np.broadcast_to(1 / points if weights is None else weights, points).astype(float)


def _components(values: np.ndarray, vectors: np.ndarray, weights: np.ndarray) -> Components:
    kept = np.flatnonzero(values > _ZERO * values.max(initial=0))[::-1]
    functions = vectors[:, kept] / np.sqrt(weights)[:, None]
    return Components(values[kept], functions * peak_signs(functions), weights)


def peak_signs(columns: np.ndarray) -> np.ndarray:
    """The signs that make each column's largest entry positive, shaped to multiply `columns`."""
    peaks = np.take_along_axis(columns, np.abs(columns).argmax(axis=-2, keepdims=True), axis=-2)
    return np.where(peaks < 0, -1.0, 1.0)


def principal_axes(
    left: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, d and V of `left` `right`′ = U diag(d) V′, without forming it. Leading axes are draws."""
    (q_left, r_left), (q_right, r_right) = np.linalg.qr(left), np.linalg.qr(right)
    u, values, v_transposed = np.linalg.svd(r_left @ r_right.mT, full_matrices=False)
    return q_left @ u, values, q_right @ v_transposed.mT


class Match(NamedTuple):
    """For each reference column: which column of the draw is it, its sign, and how close it is."""

    order: np.ndarray
    signs: np.ndarray
    cosines: np.ndarray

    def apply(self, columns: np.ndarray) -> np.ndarray:
        """Reorder and flip the matched axes, or the scores that go with them."""
        chosen = np.take_along_axis(columns, self.order[..., None, :], axis=-1)
        return chosen * self.signs[..., None, :]


def match(axes: np.ndarray, reference: np.ndarray, *, reorder: bool = True) -> Match:
    """Pair the orthonormal `axes` of each draw with no more orthonormal `reference` columns.

    The pairing has the largest sum of absolute cosines. Without `reorder`, only signs change.
    """
    cosines = reference.T @ axes
    order = np.broadcast_to(np.arange(reference.shape[1]), cosines.shape[:-1]).copy()
    if reorder:
        for draw in np.ndindex(cosines.shape[:-2]):
            order[draw] = linear_sum_assignment(np.abs(cosines[draw]), maximize=True)[1]
    paired = np.take_along_axis(cosines, order[..., None], axis=-1)[..., 0]
    return Match(order, np.where(paired < 0, -1.0, 1.0), np.abs(paired))
