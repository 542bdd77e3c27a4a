"""Step 9: a Gaussian-kernel SVM, tuned inside each training set.

Nested validation and its permutation test take some 10⁵ fits of a dozen rows, where a library's
call overhead would be nearly all of the time. So the dual is solved here, by SMO.
"""

import math
from itertools import combinations

import numba
import numpy as np

COSTS = (1.0, 10.0, 100.0)
WIDTHS = (0.1, 0.5, 2.5)
"""γ times the number of features, in exp(−γ |x − x′|²)."""
MOST_SPLITS = 200
_INNER_FOLDS = 5


@numba.njit(cache=True, nogil=True)
def decide(kernel: np.ndarray, y: np.ndarray, cost: float) -> np.ndarray:
    """Every row's decision value, from a fit to those whose `y` is ±1 and not 0."""
    n = len(y)
    weights, fitted = np.zeros(n), np.zeros(n)
    top, bottom = 0.0, 0.0
    for _ in range(1000 * n):
        top, bottom, i = -np.inf, np.inf, 0
        for k in range(n):
            if y[k] != 0 and weights[k] < max(cost * y[k], 0.0) and y[k] - fitted[k] > top:
                top, i = y[k] - fitted[k], k
        best, step, j = 0.0, 0.0, 0
        for k in range(n):
            if y[k] != 0 and weights[k] > min(cost * y[k], 0.0):
                gap, curvature = top - y[k] + fitted[k], max(2 - 2 * kernel[i, k], 1e-12)
                bottom = min(bottom, y[k] - fitted[k])
                if gap > 0 and gap * gap > best * curvature:
                    best, step, j = gap * gap / curvature, gap / curvature, k
        if top - bottom < 1e-3:
            break
        high, low = max(cost * y[i], 0.0), min(cost * y[j], 0.0)
        step = min(step, high - weights[i], weights[j] - low)
        weights[i] = high if step == high - weights[i] else weights[i] + step
        weights[j] = low if step == weights[j] - low else weights[j] - step
        for k in range(n):
            fitted[k] += step * (kernel[i, k] - kernel[j, k])
    # With one class there is one bound only, and it is that class.
    offset = bottom if top == -np.inf else top if bottom == np.inf else (top + bottom) / 2
    for k in range(n):
        fitted[k] += offset
    return fitted


@numba.njit(cache=True, nogil=True)
def _inner_score(
    kernel: np.ndarray, y: np.ndarray, cost: float, folds: np.ndarray, worth: np.ndarray
) -> float:
    score, shown = 0.0, np.zeros(len(y))
    for fold in range(_INNER_FOLDS):
        for k in range(len(y)):
            shown[k] = 0.0 if folds[k] == fold else y[k]
        values = decide(kernel, shown, cost)
        for k in range(len(y)):
            if folds[k] == fold and values[k] * y[k] > 0:
                score += worth[k]
    return score


def kernels(x: np.ndarray, training: np.ndarray) -> list[np.ndarray]:
    """A kernel for each width, on features standardised by the training rows alone."""
    sd = x[training].std(axis=0)
    scaled = x / np.where(sd > 0, sd, np.inf)
    distances = ((scaled[:, None] - scaled) ** 2).mean(axis=2)
    return [np.exp(-width * distances) for width in WIDTHS]


def tuned(candidates: list[np.ndarray], y: np.ndarray) -> np.ndarray:
    """Every row's decision value, at the kernel and cost with the best inner balanced accuracy.

    Rows whose `y` is 0 take no part. Ties go to the smoothest machine.
    """
    folds, worth = np.full(len(y), -1), np.zeros(len(y))
    rows = np.r_[np.flatnonzero(y > 0), np.flatnonzero(y < 0)]
    folds[rows] = np.arange(len(rows)) % _INNER_FOLDS
    worth[y > 0], worth[y < 0] = (y < 0).sum(), (y > 0).sum()
    grid = [(kernel, cost) for kernel in candidates for cost in COSTS]
    kernel, cost = max(grid, key=lambda pair: _inner_score(pair[0], y, pair[1], folds, worth))
    return np.asarray(decide(kernel, y, cost))


def splits(rows: np.ndarray, k: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Every way to hold `k` of the rows out, or a sample of distinct ways."""
    if math.comb(len(rows), k) <= MOST_SPLITS:
        return [np.array(out, dtype=int) for out in combinations(rows, k)]
    found: dict[tuple[int, ...], None] = {}
    while len(found) < MOST_SPLITS:
        found[tuple(np.sort(rng.choice(rows, k, replace=False)))] = None
    return [np.array(out) for out in found]


def held_out(x: np.ndarray, labellings: np.ndarray, out: np.ndarray) -> np.ndarray:
    """For each labelling, whether the rows `out` are classed correctly by a machine tuned and
    fitted without them.
    """
    shown = labellings.copy()
    shown[:, out] = 0
    candidates = kernels(x, shown[0] != 0)
    return np.array([tuned(candidates, y)[out] for y in shown]) * labellings[:, out] > 0


def rates(correct: np.ndarray, y: np.ndarray) -> dict[str, float]:
    strong, weak = float(correct[y > 0].mean()), float(correct[y < 0].mean())
    overall = float(correct.mean())
    return {"overall": overall, "strong": strong, "weak": weak, "balanced": (strong + weak) / 2}
