"""First guesses at the direction, in whitened coordinates."""

import numpy as np
from scipy import linalg, spatial

from ....inference.families import Family
from .problem import linear_fit, unit

_SLICES = 5
_NEIGHBOURS = 200


def candidates(z: np.ndarray, y: np.ndarray, family: Family) -> dict[str, np.ndarray]:
    """Slicing misses symmetric links, so the GLM and the principal Hessian direction join it."""
    seen = ~np.isnan(y)
    glm = linear_fit(z[seen], y[seen], family, ridge=1e-3 * (family.name != "gaussian"))
    centred, residual = z[seen] - z[seen].mean(axis=0), y[seen] - family.mean(glm.eta)
    values, vectors = linalg.eigh((centred.T * residual) @ centred, centred.T @ centred)
    found = {
        "fusion": fusion(z, y),
        "GLM": glm.coefficients[1:],
        "Hessian": vectors[:, np.abs(values).argmax()],
    }
    return {name: unit(vector) for name, vector in found.items() if vector.any()}


def fusion(z: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Sliced inverse regression, with missing rows first as a slice and then shared among slices.

    The shares come from a Gaussian kernel on the first pass's two leading directions, cut off at
    the nearest rows so that time stays near linear.
    """
    seen, z = ~np.isnan(y), z - z.mean(axis=0)
    values = np.unique(y[seen])
    edges = values if len(values) <= _SLICES else np.quantile(y[seen], np.arange(1, 5) / _SLICES)
    slices = np.where(seen, np.searchsorted(edges, y), _SLICES)
    member = np.eye(_SLICES + 1)[slices]
    if not seen.all():
        plane, count = z @ _sliced(z, member)[:, -2:], min(_NEIGHBOURS, seen.sum())
        distance, nearest = spatial.KDTree(plane[seen]).query(plane[~seen], count)
        weights = np.exp((distance[:, :1] ** 2 - distance**2) * seen.sum() ** (1 / 3) / 2)
        shares = [(weights * (slices[seen][nearest] == k)).sum(axis=1) for k in range(_SLICES + 1)]
        member[~seen] = np.transpose(shares / weights.sum(axis=1))
    return _sliced(z, member)[:, -1]


def _sliced(z: np.ndarray, member: np.ndarray) -> np.ndarray:
    """The principal axes of the slices' means, the leading one last."""
    sums = z.T @ member / np.sqrt(np.maximum(member.sum(axis=0), 1e-12))
    return np.linalg.eigh(sums @ sums.T)[1]
