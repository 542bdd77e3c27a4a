"""The kernel label transform (4.36) and its bandwidth rule (4.66).

A kernel sum depends on the rows only through their squared distances. So one reading of the rows
bins those distances, with five Taylor moments in each bin, and gives the sum at every bandwidth to
a relative error of 1e-10, without an exponential for each pair.
"""

from collections.abc import Sequence

import numba
import numpy as np
import pandas as pd
from scipy import special

from ....datasets.errors import InputError
from ....datasets.sizes import chunks
from ....inference import kernels
from ....inference.threads import thread_map
from ....inference.validation import accuracy_ratio
from .cases import Cases, scattered

MULTIPLIERS = np.arange(16, 46) / 10
PENALTIES = 10.0 ** np.arange(-8, -1)
_BINS_IN_A_NAT = 8
_NATS = 42
"""A row whose kernel is this many nats below the nearest row's is left out of the sum."""
_MOMENTS = 6
_TILE = 2048
_MOST_PAIRED = 4000


def scott(x: np.ndarray) -> np.ndarray:
    """The bandwidths at ν = 1. A constant column, as a fold may have, is given no say."""
    widths = kernels.scott(x)
    return np.where(widths > 0, widths, 1)


def smooth(
    cases: Cases,
    points: np.ndarray,
    multipliers: np.ndarray | Sequence[float],
    without: np.ndarray | None = None,
) -> np.ndarray:
    """The local event rate, shaped (point, multiplier). Point i leaves out group `without[i]`."""
    rates = 0.5 / np.asarray(multipliers, dtype=float) ** 2
    step = 1 / (_BINS_IN_A_NAT * rates.max())
    centres = step * (np.arange(int(_NATS / rates.min() / step) + 1) + 0.5)
    order = np.arange(_MOMENTS)[:, None]
    taylor = (-rates * step) ** order / special.factorial(order)
    weights = (np.exp(-np.outer(centres, rates))[:, None] * taylor).reshape(-1, len(rates))
    unit = scott(cases.x) * np.sqrt(step)
    everyone = np.divide(cases.x.T, unit[:, None], order="C")
    events = np.ascontiguousarray(everyone[:, cases.y]), cases.groups[cases.y]
    points = np.ascontiguousarray(points / unit)
    own = np.full(len(points), -1) if without is None else without

    def log_sums(rows: slice, columns: np.ndarray, groups: np.ndarray) -> np.ndarray:
        moments = np.zeros((len(own[rows]), len(centres), _MOMENTS))
        nearest = _bin_distances(columns, groups, points[rows], own[rows], moments)
        sums = moments.reshape(len(nearest), -1) @ weights
        return np.asarray(np.log(sums) - np.outer(nearest * step, rates))

    def block(rows: slice) -> np.ndarray:
        return np.exp(log_sums(rows, *events) - log_sums(rows, everyone, cases.groups))

    blocks = thread_map(block, list(chunks(len(points), 16)), title="Label transform")
    return np.minimum(np.concatenate(blocks), 1)


@numba.njit(cache=True, nogil=True, fastmath=True)
def _distances(
    columns: np.ndarray,
    groups: np.ndarray,
    first: int,
    point: np.ndarray,
    own: int,
    out: np.ndarray,
) -> None:
    tile = groups[first : first + len(out)]
    for i in range(len(out)):
        out[i] = 1e300 if tile[i] == own else 0.0
    for j in range(len(point)):
        column, value = columns[j][first : first + len(out)], point[j]
        for i in range(len(out)):
            out[i] += (column[i] - value) ** 2


@numba.njit(cache=True, nogil=True, fastmath=True)
def _bin_distances(
    columns: np.ndarray,
    groups: np.ndarray,
    points: np.ndarray,
    own: np.ndarray,
    moments: np.ndarray,
) -> np.ndarray:
    """Each point's least squared distance. Bins count the excess over it, so none underflows."""
    nearest, scratch = np.full(len(points), 1e300), np.empty(_TILE)
    for binning in (False, True):
        for first in range(0, len(groups), _TILE):
            squares = scratch[: min(_TILE, len(groups) - first)]
            for p in range(len(points)):
                _distances(columns, groups, first, points[p], own[p], squares)
                least, sums = nearest[p], moments[p]
                if not binning:
                    for i in range(len(squares)):
                        if squares[i] < least:
                            least = squares[i]
                    nearest[p] = least
                    continue
                for i in range(len(squares)):
                    excess = squares[i] - least
                    if excess < len(sums):
                        cell = np.uint32(excess)
                        rest, power = excess - cell - 0.5, 1.0
                        for k in range(_MOMENTS):
                            sums[cell, k] += power
                            power *= rest
    return nearest


def clipped(chance: np.ndarray, rows: int) -> np.ndarray:
    return np.asarray(np.clip(chance, 0.5 / rows, 1 - 0.5 / rows))


def targets(
    cases: Cases, rows: np.ndarray, multipliers: np.ndarray | Sequence[float], leave_out: bool
) -> np.ndarray:
    """The transformed labels of some training rows, shaped (row, multiplier)."""
    without = cases.groups[rows] if leave_out else None
    return clipped(smooth(cases, cases.x[rows], multipliers, without), len(cases.y))


def bandwidth_table(cases: Cases, chances: np.ndarray) -> pd.DataFrame:
    """Table 4.1, from the events' targets at each of `MULTIPLIERS`."""
    x, signs = cases.x[cases.y], cases.signs
    # Undirected predictors must be equal for one event to dominate another.
    oriented = np.hstack([x * np.where(signs, signs, 1), -x[:, signs == 0]])
    some = scattered(len(x), _MOST_PAIRED)
    oriented, paired = oriented[some], chances[some]
    pairs, breaks, squares = 0, np.zeros(len(MULTIPLIERS), int), np.zeros(len(MULTIPLIERS))
    for point, chance in zip(oriented, paired, strict=True):
        above = (oriented >= point).all(axis=1) & (oriented > point).any(axis=1)
        fall = np.maximum(chance - paired[above], 0)
        pairs += len(fall)
        breaks += (fall > 0).sum(axis=0)
        squares += (fall**2).sum(axis=0)
    scaled = (x - x.mean(axis=0)) / scott(cases.x)
    slopes = np.linalg.lstsq(scaled, special.ndtri(chances))[0]
    with np.errstate(invalid="ignore"):
        standard = (chances - chances.mean(axis=0)) / chances.std(axis=0)
        columns = {
            "norm": MULTIPLIERS * np.linalg.norm(scott(cases.x)),
            "mean": chances.mean(axis=0),
            "variance": chances.var(axis=0, ddof=1),
            "kurtosis": (standard**4).mean(axis=0),
            "max": chances.max(axis=0),
            "pairs": pairs,
            "breaks": breaks,
            "deviance": squares / pairs,
            "slopes_agreeing": (slopes * signs[:, None] > 0).sum(axis=0),
        }
    return pd.DataFrame(columns, index=pd.Index(MULTIPLIERS, name="bandwidth"))


def apply_rule(table: pd.DataFrame, penalty: float) -> float:
    """The multiplier with the least deviance plus `penalty` times the unsquared norm."""
    return float((table["deviance"] + penalty * table["norm"]).idxmin())


def fold_scores(cases: Cases) -> list[tuple[Cases, pd.Series]]:
    """Fit on fold 1 and test on 2, then fit on 2 and test on 3: the smoother's AUC at each ν."""
    folds = cases.folds(3)
    if cases.dates is not None and len(cases.dates) >= 3:
        folds = 3 * cases.periods // len(cases.dates)
    counts = [np.bincount(folds[kind], minlength=3) for kind in (cases.y, ~cases.y)]
    if np.min(counts) < 2:
        raise InputError(
            f"Tuning needs two events and two non-events in each third of the data, but the "
            f"events number {counts[0].tolist()}. Give bandwidth and penalty as numbers."
        )
    scores = []
    for fold in (0, 1):
        train = cases.take(folds == fold)
        # A sample of the non-events leaves the AUC unbiased.
        others = np.flatnonzero((folds == fold + 1) & ~cases.y)
        rows = np.r_[
            np.flatnonzero((folds == fold + 1) & cases.y), others[scattered(len(others), 3000)]
        ]
        chances = smooth(train, cases.x[rows], MULTIPLIERS)
        ratios = [accuracy_ratio(cases.y[rows], chance) for chance in chances.T]
        scores.append((train, (1 + pd.Series(ratios, MULTIPLIERS)) / 2))
    return scores


def choose_penalty(scores: list[tuple[Cases, pd.Series]], leave_out: bool) -> float:
    """The λ whose bandwidths rank best on the next fold. Ties go to the nearest to 1e-5."""
    merit = pd.Series(0.0, sorted(PENALTIES, key=lambda penalty: abs(np.log10(penalty) + 5)))
    for train, auc in scores:
        chances = targets(train, np.flatnonzero(train.y), MULTIPLIERS, leave_out)
        table = bandwidth_table(train, chances)
        if table["pairs"].iloc[0]:
            merit += [auc[apply_rule(table, penalty)] for penalty in merit.index]
    return float(merit.idxmax())
