"""Trimmed maps: the voxels that they keep, their clusters, and the regression of scans on them."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage, sparse
from scipy.optimize import linear_sum_assignment

from .scans import Grid


class Maps(NamedTuple):
    """The voxels that each map keeps and its values there, as (set, factor, kept).

    A set is the classical maps, one posterior draw of them, or one fold's.
    """

    voxels: np.ndarray
    values: np.ndarray

    @classmethod
    def join(cls, sets: list["Maps"]) -> "Maps":
        return cls(*(np.concatenate(part) for part in zip(*sets, strict=True)))

    def matrix(self) -> tuple[np.ndarray, sparse.csr_array]:
        """The union of the kept voxels, and a row on that union for each set and factor."""
        used = np.bincount(self.voxels.ravel()) > 0
        columns = (used.cumsum(dtype=np.int32) - 1)[self.voxels.ravel()]
        starts = np.arange(0, columns.size + 1, self.voxels.shape[2])
        return np.flatnonzero(used), sparse.csr_array(
            (self.values.ravel().astype(float), columns, starts)
        )

    def grams(self) -> np.ndarray:
        """The inner products within each set. Trimmed maps are not orthogonal."""
        count, (_, rows) = self.voxels.shape[1], self.matrix()
        sets = (rows[first : first + count] for first in range(0, rows.shape[0], count))
        return np.array([(one @ one.T).toarray() for one in sets])

    def nearest(self, reference: "Maps", factors: np.ndarray) -> np.ndarray:
        """For each set, its factors that best overlap those `factors` of the one `reference`."""
        chosen, count = [], self.voxels.shape[1]
        for voxels, values in zip(self.voxels, self.values, strict=True):
            both = Maps(
                np.r_[voxels, reference.voxels[0]][None], np.r_[values, reference.values[0]][None]
            )
            gram = both.grams()[0]
            cosines = gram / np.sqrt(np.outer(np.diag(gram), np.diag(gram)))
            overlap = np.abs(cosines[count + factors, :count])
            chosen.append(linear_sum_assignment(overlap, maximize=True)[1])
        return np.array(chosen)

    def inclusion(self, factor: int, cells: int) -> np.ndarray:
        """The share of the sets in which this factor keeps each voxel."""
        return np.bincount(self.voxels[:, factor].ravel(), minlength=cells) / len(self.voxels)


def per_tail(voxels: int, trim: float) -> int:
    """How many of so many values lie beyond their `trim` quantile."""
    return max(1, math.ceil(trim * (voxels - 1) - 1e-9))


def extremes(values: np.ndarray, count: int, tails: str) -> np.ndarray:
    """The positions of the `count` lowest and highest values, or of twice as many by size."""
    if tails == "absolute":
        return np.sort(_largest(np.abs(values), 2 * count))
    return np.sort(np.r_[_largest(values, count), _largest(-values, count)])


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    # A subset's cut is no higher than the whole's, so it safely rules out most of the values.
    subset = values[::17] if len(values) > 170 * count else values
    near = np.flatnonzero(values >= np.partition(subset, -count)[-count])
    return near[np.argpartition(values[near], -count)[-count:]]


def invert(grams: np.ndarray) -> np.ndarray:
    """Maps that keep the same few voxels can be collinear, and then share their score."""
    return np.linalg.pinv(grams, rcond=1e-10, hermitian=True)


def clusters(maps: Maps, grid: Grid, draws: Maps | None = None) -> pd.DataFrame:
    """The first set's groups of touching voxels of one sign, highest peak first."""
    rows, cells = [], math.prod(grid.shape)
    for factor, (voxels, values) in enumerate(zip(maps.voxels[0], maps.values[0], strict=True)):
        places = np.array(np.unravel_index(voxels, grid.shape, order="F"))
        local = tuple(places - places.min(axis=1, keepdims=True))
        signs = np.zeros(np.ptp(places, axis=1) + 1, dtype=np.int8)
        signs[local] = np.where(values < 0, -1, 1)
        up, down = (ndimage.label(signs == sign, np.ones((3, 3, 3)))[0][local] for sign in (1, -1))
        group, order = up - down, np.argsort(-np.abs(values), kind="stable")
        peaks = order[np.sort(np.unique(group[order], return_index=True)[1])]
        inclusion = None if draws is None else draws.inclusion(factor, cells)[voxels]
        for number, peak in enumerate(peaks, 1):
            inside = group == group[peak]
            row: dict[str, float] = {
                "factor": factor + 1,
                "cluster": number,
                "voxels": int(inside.sum()),
            }
            row |= {"peak": float(values[peak]), **dict(zip("ijk", places[:, peak], strict=True))}
            position = grid.affine[:3] @ np.r_[places[:, peak], 1]
            row |= dict(zip(("x_mm", "y_mm", "z_mm"), position, strict=True))
            rows.append(row if inclusion is None else row | {"inclusion": inclusion[inside].mean()})
    return pd.DataFrame(rows).set_index(["factor", "cluster"])
