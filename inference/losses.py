"""Asymmetric losses in one form: a sum of check terms, plus an asymmetric square."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Loss:
    """ρ(u) = Σ weight_k ρ_level_k(u − offset_k) + above·u² for u > 0, or below·u² otherwise."""

    levels: tuple[float, ...] = ()
    weights: tuple[float, ...] = ()
    offsets: tuple[float, ...] = ()
    above: float = 0.0
    below: float = 0.0

    @classmethod
    def quantile(cls, tau: float) -> Self:
        return cls((tau,), (1.0,), (0.0,))

    @classmethod
    def expectile(cls, tau: float) -> Self:
        return cls(above=tau, below=1 - tau)

    @classmethod
    def composite(
        cls, levels: Sequence[float], weights: Sequence[float], offsets: Sequence[float]
    ) -> Self:
        return cls(tuple(levels), tuple(weights), tuple(offsets))

    @classmethod
    def l1_l2(cls, absolute: float, squared: float) -> Self:
        return cls((0.5,), (2 * absolute,), (0.0,), squared, squared)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        gaps = residual[..., None] - self.offsets
        checks = (gaps * (np.array(self.levels) - (gaps < 0))) @ self.weights
        return np.asarray(checks + self._square(residual) * residual**2)

    def score(self, residual: np.ndarray) -> np.ndarray:
        """The derivative ψ."""
        checks = (np.array(self.levels) - (residual[..., None] < self.offsets)) @ self.weights
        return np.asarray(checks + 2 * self._square(residual) * residual)

    def reweighted(self, residual: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
        """The weights and shifts of a least-squares step: minimise Σ weight·(u − shift)².

        Check terms are majorised as by Hunter and Lange (2000), smoothed within `floor` of a kink.
        """
        levels, weights = np.array(self.levels), np.array(self.weights)
        curvature = weights / (4 * np.maximum(np.abs(residual[..., None] - self.offsets), floor))
        weight = curvature.sum(axis=-1) + self._square(residual)
        return weight, (curvature @ self.offsets - weights @ (levels - 0.5) / 2) / weight

    def _square(self, residual: np.ndarray) -> np.ndarray:
        return np.where(residual > 0, self.above, self.below)
