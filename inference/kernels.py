"""Smoothing kernels, with the constants that bandwidths and corridors need."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Kernel(NamedTuple):
    density: Callable[[np.ndarray], np.ndarray]
    reach: float
    """Beyond this many bandwidths it is zero, or below rounding error."""
    roughness: float
    """∫K²."""
    variance: float
    """∫u²K."""
    slope_roughness: float
    """∫K′²."""


def _quartic(u: np.ndarray) -> np.ndarray:
    return 15 / 16 * np.maximum(1 - u * u, 0) ** 2


def _epanechnikov(u: np.ndarray) -> np.ndarray:
    return 0.75 * np.maximum(1 - u * u, 0)


def _normal(u: np.ndarray) -> np.ndarray:
    return np.exp(-u * u / 2) / np.sqrt(2 * np.pi)


QUARTIC = Kernel(_quartic, 1, 5 / 7, 1 / 7, 15 / 7)
EPANECHNIKOV = Kernel(_epanechnikov, 1, 3 / 5, 1 / 5, 3 / 2)
NORMAL = Kernel(_normal, 8.5, 1 / (2 * np.pi**0.5), 1, 1 / (4 * np.pi**0.5))


def scott(rows: np.ndarray) -> np.ndarray:
    """Scott's bandwidth for each column, for a product of normal kernels."""
    return np.asarray(rows.std(axis=0, ddof=1) * len(rows) ** (-1 / (rows.shape[1] + 4)))


def silverman(samples: np.ndarray, factor: float = 0.9) -> np.ndarray:
    """Silverman's bandwidth along the last axis. The normal reference rule has `factor` 1.06."""
    sd, (low, high) = samples.std(axis=-1, ddof=1), np.quantile(samples, [0.25, 0.75], axis=-1)
    spread = np.where(high > low, np.minimum(sd, (high - low) / 1.34), sd)
    return np.asarray(factor * spread * samples.shape[-1] ** -0.2)
