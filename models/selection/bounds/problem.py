"""The regression in the coordinates that selectors and samplers share."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from ....datasets.errors import InputError
from ...formula import Design


class Problem:
    """A design in blocks of columns: block 0 is always in, and each candidate term has its own.

    Each candidate is made orthogonal to block 0, and each block's columns uncorrelated with mean
    square 1. So nothing depends on units, or on which level of a category is the baseline.
    """

    def __init__(self, design: Design, kept: Sequence[str], binary: bool) -> None:
        self.design, self.kept, self.binary = design, list(kept), binary
        self.terms = [name for name in design.terms if name not in ("Intercept", *kept)]
        fixed = [j for name in ("Intercept", *kept) for j in design.terms[name]]
        blocks = [fixed, *(design.terms[name] for name in self.terms)]
        self.sizes = np.array([len(block) for block in blocks])
        self.starts = np.concatenate([[0], np.cumsum(self.sizes)])
        self.rows, self.fixed = len(design.y), len(fixed)
        self._intercept = fixed[0]
        self._centre = 0.0 if binary else float(design.y.mean())
        self.scale = 1.0 if binary else float(design.y.std())
        self.y = (design.y - self._centre) / self.scale

        means = design.x.mean(axis=0)
        means[self._intercept] = 0
        order = np.concatenate(blocks)
        self.x = np.ascontiguousarray((design.x - means)[:, order])
        self.transform = np.eye(len(means))
        self.transform[self._intercept] -= means
        self.transform = self.transform[:, order]
        for first, last in zip(self.starts, self.starts[1:], strict=False):
            self._orthonormalise(slice(first, last), order)
        self.gram = self.x.T @ self.x

    def _orthonormalise(self, block: slice, order: np.ndarray) -> None:
        x, fixed = self.x, slice(0, min(block.start, self.fixed))
        lengths = np.linalg.norm(self.design.x[:, order[block]], axis=0)
        shares = x[:, fixed].T @ x[:, block] / self.rows
        for matrix in (x, self.transform):
            matrix[:, block] -= matrix[:, fixed] @ shares
        root = np.linalg.qr(x[:, block], mode="r")
        for j in np.flatnonzero(np.abs(np.diag(root)) <= 1e-11 * lengths[: len(root)]):
            raise InputError(
                f"{self.design.columns[order[block][j]]!r} is constant, or collinear with the rest "
                "of its term and the kept terms. Remove it from the formula."
            )
        root *= np.sign(np.diag(root))[:, None] / np.sqrt(self.rows)
        for matrix in (x, self.transform):
            matrix[:, block] = linalg.solve_triangular(root, matrix[:, block].T, trans="T").T

    @property
    def wide(self) -> bool:
        """Whether there are too few rows to fit every term at once."""
        return self.rows < self.x.shape[1] + 2

    @cached_property
    def residuals(self) -> np.ndarray:
        """Those of least squares on every term."""
        return self.y - self.x @ np.linalg.lstsq(self.x, self.y)[0]

    def columns(self, included: np.ndarray) -> np.ndarray:
        """Which columns a model holds, from which candidates it does."""
        return np.repeat(np.append(True, included), self.sizes)

    def norms(self, theta: np.ndarray) -> np.ndarray:
        """The length of each block of coefficients, along the last axis."""
        return np.sqrt(np.add.reduceat(theta**2, self.starts[:-1], axis=-1))

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        """Coefficients of the design's own columns, in the user's units."""
        beta = self.scale * theta @ self.transform.T
        beta[..., self._intercept] += self._centre
        return beta
