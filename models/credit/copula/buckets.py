"""Sort obligors into the kernel's buckets. The choice affects speed and variance, never the law."""

import numpy as np
import pandas as pd
from scipy import special

from .kernels import Book, Terms
from .law import Law, Parameters

_EACH_ITS_OWN = 150
"""Up to this many obligors, only identical ones share a bucket."""
_BUCKET_COST = 5
"""The time that a bucket takes, in candidates."""
_TYPICAL_FACTOR = -2.4
_WIDTHS = (1e-9, 0.04, 0.1, 0.25, 0.6)


class Buckets:
    """The obligors that can lose something, in the kernel's order."""

    def __init__(self, law: Law) -> None:
        centre = law.plug_in()
        a, _, b = centre.parameters(np.zeros(1, dtype=int))
        at_risk = np.flatnonzero(law.amount > 0)
        classes, size = law.class_of[at_risk], law.portfolio.size[at_risk]
        threshold_scale = (
            1.0 if law.factors.nu is None else float(law.factors.scale(np.array(-1.5)))
        )
        bucket, self.cost = _assign(
            a[0][:, classes] * threshold_scale, b[0][:, classes], law.sector[classes], size
        )
        order = np.lexsort((classes, bucket))
        bucket, classes = bucket[order], classes[order]
        new_bucket = np.diff(bucket, prepend=-1) != 0
        new_cell = new_bucket | (np.diff(classes, prepend=-1) != 0)
        first, cell = np.flatnonzero(new_bucket), np.cumsum(new_cell) - 1
        self.obligors = at_risk[order]
        self._class_of_cell, self._first_cell = classes[new_cell], cell[first]
        start, untwisted = np.append(first, len(order)), np.empty((0, 3, len(first)))
        self.book = Book(
            start,
            law.sector[classes[first]],
            cell,
            law.amount[self.obligors],
            law.random_recovery,
            untwisted,
            untwisted,
        )
        self.count = np.diff(start)
        self.size = np.add.reduceat(size[order], first) / self.count
        self.a, self.b = (np.add.reduceat(x[0][:, classes], first, 1) / self.count for x in (a, b))
        """A typical obligor of each bucket, at the posterior mean: (state, bucket)."""

    @property
    def cells(self) -> int:
        return len(self._class_of_cell)

    def terms(self, parameters: Parameters) -> Terms:
        a, a_bar, b = (np.ascontiguousarray(x[..., self._class_of_cell]) for x in parameters)
        ends = [
            end.reduceat(x, self._first_cell, axis=2)
            for x in (a, b)
            for end in (np.minimum, np.maximum)
        ]
        return Terms(a, a_bar, b, np.ascontiguousarray(np.stack(ends, axis=-1)))


def _assign(
    a: np.ndarray, b: np.ndarray, sector: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each obligor's bucket on the grid that makes a scenario cheapest, and that cost."""
    small = len(size) <= _EACH_ITS_OWN
    # The obligors that carry the last 2% of the squared sizes need no telling apart by size.
    relative = size / size.max()
    rising = np.sort(relative)
    least = rising[np.searchsorted(np.cumsum(rising**2), 0.02 * (rising**2).sum())]
    band = size if small else np.floor(-np.log2(np.maximum(relative, least)) + 1e-9)
    stressed = (a - _TYPICAL_FACTOR * np.abs(b)).max(axis=0)
    best: tuple[np.ndarray, float] = (sector, np.inf)
    for width in _WIDTHS[:1] if small else _WIDTHS:
        grid = np.round(np.concatenate([a, _TYPICAL_FACTOR * b]) / width)
        keys = pd.DataFrame(dict(enumerate([sector, band, *grid])))
        bucket = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
        count = np.bincount(bucket)
        top = np.full(len(count), -np.inf)
        np.maximum.at(top, bucket, stressed)
        mixed = 1 if width == _WIDTHS[0] else 2.5
        cost = _BUCKET_COST * len(count) + mixed * float(count @ special.ndtr(top))
        if cost < best[1]:
            best = bucket, cost
    return best
