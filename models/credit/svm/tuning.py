"""Forward selection and the search for C and r, both by held-out accuracy ratio."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....inference.threads import thread_map
from ....inference.validation import accuracy_ratio
from .accounts import Sets, thinned
from .machine import (
    Features,
    Scaler,
    pick_landmarks,
    row_costs,
    solve_hinge,
    solve_logit,
    two_valued,
)

TUNING_ROWS, FOLD_ROWS = 30_000, 4_000
"""Larger sets are thinned to about this size for the search, and for cross-validation."""
_SIDE, _SHIFTS, _STRIDE = 12, 5, 2
_TIE = 5e-4
"""The grid stays put if an inner node is this close to the best: its edges are often plateaus."""

type Pair = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""The inputs and labels to fit on, and those to judge on."""
type Map = Callable[..., list[Any]]


class Tuned(NamedTuple):
    C: float
    r: float | None
    grid: pd.DataFrame
    """The accuracy ratio at each C (rows) and r (columns); NaN where the search never went."""
    on_edge: bool


@dataclass
class Problem:
    """The labelled accounts and the settings. Searches run on first use, and are then kept."""

    x: np.ndarray
    y: np.ndarray
    firms: np.ndarray
    sets: Sets
    terms: dict[str, list[int]]
    kernel: str
    C: float | None
    r: float | None
    balanced: bool
    select: str | bool
    landmarks: int

    def __post_init__(self) -> None:
        self._path: pd.DataFrame | None = None
        self._tuned: dict[tuple[str, bool], Tuned] = {}

    def path(self, **threads: Any) -> pd.DataFrame:
        """The terms in order of entry, the logit's validation AR after each, and which are kept."""
        if self._path is None and self.select:
            pair = self._pair(self._thin("calibration"), self._thin("validation"), slice(None))
            each = partial(thread_map, title="Selecting", **threads)
            self._path = forward(pair, self.terms, self.select == "quadratic", each)
        elif self._path is None:
            columns = {"accuracy_ratio": np.nan, "selected": True}
            self._path = pd.DataFrame(columns, pd.Index(list(self.terms), name="term"))
        return self._path

    @property
    def columns(self) -> list[int]:
        return [j for term in self.path().query("selected").index for j in self.terms[term]]

    def tuned(self, kernel: str, *, folds: bool = False, **threads: Any) -> Tuned:
        """C and r, from the calibration and validation sets, or 5 `folds` of the training set."""
        if (kernel, folds) not in self._tuned:
            inputs, columns = self.path(**threads)["selected"].sum(), self.columns
            parts = [(self._thin("calibration"), self._thin("validation"))]
            if folds:
                # Folds of rows, not of firms: the common practice that the paper warns against.
                rows = np.random.default_rng(0).permutation(self._thin("training", FOLD_ROWS))
                rows = rows[np.argsort(self.y[rows], kind="stable")]
                fold = np.arange(len(rows)) % 5
                parts = [(rows[fold != k], rows[fold == k]) for k in range(5)]
            given_c = self.C if kernel == self.kernel else None
            centre = (given_c or len(parts[0][0]), self.r or inputs**0.5)
            free = (given_c is None, kernel == "gaussian" and self.r is None)
            pairs = [self._pair(*part, columns) for part in parts]
            count = self.landmarks if kernel == "gaussian" else 0
            each = partial(thread_map, title="Tuning", **threads)
            self._tuned[kernel, folds] = search(pairs, centre, free, count, self.balanced, each)
        return self._tuned[kernel, folds]

    def prepare(self, name: str) -> tuple[Scaler, np.ndarray, np.ndarray]:
        """The preprocessing that a set teaches, and that set's inputs and labels."""
        x = self.x[self.sets[name]][:, self.columns]
        scaler = Scaler.learn(x)
        return scaler, scaler(x), self.y[self.sets[name]]

    def features(self, z: np.ndarray, y: np.ndarray, r: float | None, least: int = 0) -> Features:
        if r is None:
            return Features()
        return Features.gaussian(pick_landmarks(z, y, max(self.landmarks, least)), r)

    @property
    def judged(self) -> np.ndarray:
        """The rows that summaries describe: the test set or, without one, the link set."""
        return self.sets.get("test", self.sets["link"])

    @property
    def shown(self) -> np.ndarray:
        """Up to 100 of them, evenly spaced, whose PD draws a fit stores."""
        return self.judged[:: -(-len(self.judged) // 100)]

    def _thin(self, name: str, most: int = TUNING_ROWS) -> np.ndarray:
        return thinned(self.sets[name], self.firms, self.y, most, self.balanced)

    def _pair(self, fit: np.ndarray, judge: np.ndarray, columns: Any) -> Pair:
        scaler = Scaler.learn(x := self.x[fit][:, columns])
        return scaler(x), self.y[fit], scaler(self.x[judge][:, columns]), self.y[judge]


def forward(pair: Pair, terms: Mapping[str, list[int]], squares: bool, each: Map) -> pd.DataFrame:
    """Add the term that most raises a logit's AR, again and again, and keep the best prefix.

    With `squares`, a numeric input enters with its square, so that a U-shaped effect is seen.
    """
    z, y, z_new, y_new = pair
    if squares:
        bent = np.flatnonzero(~two_valued(z))
        square = {int(j): z.shape[1] + k for k, j in enumerate(bent)}
        terms = {term: at + [square[j] for j in at if j in square] for term, at in terms.items()}
        z, z_new = (np.hstack([side, side[:, bent] ** 2]) for side in (z, z_new))
    path: dict[str, float] = {}
    columns: list[int] = []
    beta = np.zeros(1)

    def attempt(term: str) -> tuple[float, np.ndarray]:
        trial, start = columns + terms[term], np.r_[beta, np.zeros(len(terms[term]))]
        found = solve_logit(Features()(z[:, trial]), y, start=start)
        return accuracy_ratio(y_new, z_new[:, trial] @ found[1:]), found

    while left := [term for term in terms if term not in path]:
        tried = each(attempt, left)
        best = int(np.argmax(np.round([ratio for ratio, _ in tried], 10)))
        path[left[best]], beta = tried[best]
        columns += terms[left[best]]
        kept = 1 + int(np.argmax(np.round(list(path.values()), 10)))
        if len(terms) > 30 and len(path) - kept >= 10:
            break
    table = pd.Series(path).rename_axis("term").to_frame("accuracy_ratio")
    return table.assign(selected=np.arange(len(path)) < kept)


def search(
    pairs: Sequence[Pair],
    centre: tuple[float, float],
    free: tuple[bool, bool],
    landmarks: int,
    balanced: bool,
    each: Map,
) -> Tuned:
    """Search 12 doublings of C by 12 steps of 1.5 in r, shifting the grid toward a best edge.

    Node (i, j) is C = centre·2^i, r = centre·1.5^j. Without `landmarks`, the kernel is linear.
    """
    points = [pick_landmarks(z, y, landmarks) if landmarks else None for z, y, _, _ in pairs]
    ratios: dict[Any, float] = {} if any(free) else {(0, 0): np.nan}
    axes = [np.arange(_SIDE) - _SIDE // 2 if moves else np.zeros(1, dtype=int) for moves in free]

    def column(j: int) -> dict[Any, float]:
        steps = [i for i in axes[0] if (i, j) not in ratios]
        found = np.zeros(len(steps))
        for (z, y, z_new, y_new), marks in zip(pairs if steps else (), points, strict=False):
            phi = Features() if marks is None else Features.gaussian(marks, centre[1] * 1.5**j)
            x, x_new, cost, beta = phi(z), phi(z_new), row_costs(y, balanced), None
            for k, i in enumerate(steps):
                beta = solve_hinge(x, y, centre[0] * 2.0**i * cost, beta, tolerance=1e-7)[0]
                found[k] += accuracy_ratio(y_new, x_new[:, 1:] @ beta[1:]) / len(pairs)
        return {(i, j): round(ratio, 10) for i, ratio in zip(steps, found, strict=True)}

    for _ in range(_SHIFTS + 1):
        for found in each(column, list(axes[1])):
            ratios |= found
        best = max(product(*axes), key=ratios.__getitem__)
        sides = [
            int(at == axis[-1]) - int(at == axis[0]) for at, axis in zip(best, axes, strict=True)
        ]
        inner = max(product(*(a[1:-1] if len(a) > 1 else a for a in axes)), key=ratios.__getitem__)
        if any(sides) and ratios[inner] >= ratios[best] - _TIE:
            best, sides = inner, [0, 0]
        if not any(sides):
            break
        axes = [axis + _STRIDE * side for axis, side in zip(axes, sides, strict=True)]
    grid = pd.Series(ratios).unstack()
    grid.index = pd.Index(centre[0] * 2.0**grid.index, name="C")
    grid.columns = pd.Index(centre[1] * 1.5**grid.columns if landmarks else [np.inf], name="r")
    r = float(centre[1] * 1.5 ** best[1]) if landmarks else None
    return Tuned(float(centre[0] * 2.0 ** best[0]), r, grid, any(sides))
