"""The spaces in which scans are smoothed: the paper's tensor splines, and its benchmarks'.

All work on rows. `project` and then `finish` take voxels to coordinates, and `weigh` takes those to
where the eigenproblem's inner product is the plain one. `expand` gives the coefficients that a fit
saves, and `evaluate` their voxel values.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline

from ....inference.splines import clamped_splines, spline_gram

_CUBIC = 3
_LEAST_PIVOT = 1e-4


class Basis:
    """No smoothing: the voxels themselves."""

    def __init__(self, size: int) -> None:
        self.size = size

    def project(self, scans: np.ndarray) -> np.ndarray:
        return scans

    def finish(self, projected: np.ndarray) -> np.ndarray:
        return projected

    def weigh(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates

    def expand(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates

    def evaluate(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients


class Tensor(Basis):
    """Products of B-splines, made orthonormal on the voxels so that white noise stays white.

    The design and W = W₁ ⊗ W₂ ⊗ W₃ are never formed: each acts one axis at a time.
    """

    def __init__(
        self, shape: Sequence[int], counts: Sequence[int], voxels: np.ndarray | None, integral: bool
    ) -> None:
        super().__init__(math.prod(counts))
        self._voxels, self._cells, self._integral = voxels, math.prod(shape), integral
        self._axes, self._roots = zip(*map(_axis, shape, counts), strict=True)

    @property
    def overshoot(self) -> float:
        """The most that a function's integral of squares can exceed its sum over the voxels.

        It is large when splines nearly interpolate, and so swing between the voxels.
        """
        return math.prod(float(np.linalg.norm(root, 2)) ** 2 for root in self._roots)

    def project(self, scans: np.ndarray) -> np.ndarray:
        if self._voxels is None:
            return _along_axes(scans, self._axes)
        whole = np.zeros((len(scans), self._cells))
        whole[:, self._voxels] = scans
        return _along_axes(whole, self._axes)

    def finish(self, projected: np.ndarray) -> np.ndarray:
        """Least squares within a mask. The solve is far cheaper for a whole series at once."""
        if self._voxels is None:
            return projected
        root, kept = self._masked
        return np.asarray(linalg.solve_triangular(root, projected[:, kept].T, trans="T").T)

    def weigh(self, coordinates: np.ndarray) -> np.ndarray:
        return _along_axes(coordinates, self._roots) if self._integral else coordinates

    def expand(self, coordinates: np.ndarray) -> np.ndarray:
        if self._voxels is None:
            return coordinates
        root, kept = self._masked
        coefficients = np.zeros((len(coordinates), self.size))
        coefficients[:, kept] = linalg.solve_triangular(root, coordinates.T).T
        return coefficients

    def evaluate(self, coefficients: np.ndarray) -> np.ndarray:
        values = _along_axes(coefficients, [axis.T for axis in self._axes])
        return values if self._voxels is None else values[:, self._voxels]

    @cached_property
    def _masked(self) -> tuple[np.ndarray, np.ndarray]:
        """The Cholesky factor of the Gram matrix within the mask, and the functions it keeps."""
        inside = np.zeros((1, self._cells))
        inside[0, self._voxels] = 1
        pairs = [(q[:, :, None] * q[:, None, :]).reshape(len(q), -1) for q in self._axes]
        sizes = np.repeat([q.shape[1] for q in self._axes[::-1]], 2)
        gram = _along_axes(inside, pairs).reshape(sizes).transpose(0, 2, 4, 1, 3, 5)
        root, order = pivoted_root(gram.reshape(self.size, -1), _LEAST_PIVOT)
        return np.asfortranarray(root[:, : len(root)]), order[: len(root)]


def _axis(length: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """One axis's orthonormal functions on its voxels, and a root of their exact Gram matrix."""
    if count == 1:
        return np.full((length, 1), length**-0.5), np.ones((1, 1))
    splines = clamped_splines(count, 1, length, min(_CUBIC, count - 1))
    q, r = np.linalg.qr(splines(np.arange(1, length + 1)))
    root = linalg.solve_triangular(r, np.linalg.cholesky(spline_gram(splines)), trans="T")
    signs = np.where(np.diag(r) < 0, -1.0, 1.0)  # Saved coefficients must not depend on LAPACK.
    return q * signs, root * signs[:, None]


def _along_axes(rows: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Each row times the Kronecker product of three matrices, the first for the fastest axis."""
    x, y, z = matrices
    values = (rows.reshape(-1, len(x)) @ x).reshape(-1, len(y), x.shape[1])
    values = (y.T @ values).reshape(len(rows), len(z), -1)
    return np.asarray(z.T @ values).reshape(len(rows), -1)


def pivoted_root(gram: np.ndarray, tolerance: float = -1.0) -> tuple[np.ndarray, np.ndarray]:
    """R and an order with R′R = gram[order][:, order], R having a row for each unit of rank."""
    root, order, rank, _ = linalg.lapack.dpstrf(gram.T, tol=tolerance, overwrite_a=True)
    return np.triu(root[:rank]), order - 1


class Line(Basis):
    """Cubic B-splines along the vectorised image, which ignore two of its three directions.

    The paper gives their number only as over 220,000, which is a quarter of its voxels.
    """

    def __init__(self, voxels: int, integral: bool) -> None:
        super().__init__(max(voxels // 4, _CUBIC + 1))
        edges = np.linspace(1, voxels, self.size - _CUBIC + 1)
        knots = np.pad(edges, _CUBIC, mode="edge")
        self._design = BSpline.design_matrix(np.arange(1.0, voxels + 1), knots, _CUBIC)
        self._factor = metric = _banded_root(self._design)
        if integral:
            nodes, weights = np.polynomial.legendre.leggauss(_CUBIC + 1)
            half = np.diff(edges)[:, None] / 2
            points = (edges[:-1, None] + half * (nodes + 1)).ravel()
            scale = sparse.diags_array(np.sqrt(half * weights).ravel())
            metric = _banded_root(scale @ BSpline.design_matrix(points, knots, _CUBIC))
        self._root = sparse.dia_array((metric, range(_CUBIC, -1, -1)), shape=(self.size,) * 2)

    def project(self, scans: np.ndarray) -> np.ndarray:
        return np.asarray(
            linalg.cho_solve_banded((self._factor, False), (scans @ self._design).T).T
        )

    def weigh(self, coordinates: np.ndarray) -> np.ndarray:
        return np.asarray((self._root @ coordinates.T).T)

    def evaluate(self, coefficients: np.ndarray) -> np.ndarray:
        return np.asarray((self._design @ coefficients.T).T)


def _banded_root(design: Any) -> np.ndarray:
    gram = design.T @ design
    bands = [np.pad(gram.diagonal(k), (k, 0)) for k in range(_CUBIC, -1, -1)]
    return np.asarray(linalg.cholesky_banded(bands))
