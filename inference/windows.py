"""The sequential choice among nested windows, and its thresholds (Spokoiny, 2009).

Windows 0, 1, ..., K grow. Window 0 is always accepted, and step j = 0, ..., K - 1 tests window
j + 1. The choice is the last window before the first rejection. Statistics take one of two shapes:

- `(cases, K)`: step j rejects if its statistic exceeds threshold j;
- `(cases, K, K)`: step j rejects if, for any l ≤ j, `statistics[:, l, j]`, which sets window l
  against window j + 1, exceeds threshold l. Cells with l > j are not read.
"""

import numpy as np


def select_window(statistics: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """The number of each case's window. An untestable step is NaN, and stops the search."""
    if statistics.ndim == 2:
        accepted = statistics <= thresholds
    else:
        unread = np.tri(len(thresholds), k=-1, dtype=bool)
        accepted = ((statistics <= thresholds[:, None]) | unread).all(axis=1)
    return np.asarray(np.logical_and.accumulate(accepted, axis=1).sum(axis=1))


def window_risk(chosen: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """For each window m, the mean loss of having stopped before it.

    `losses[case, m, l]`, for l < m, is the loss in window m of using window l's estimate.
    """
    taken = np.take_along_axis(losses, chosen[:, None, None], axis=2)[..., 0]
    return np.asarray(np.where(chosen[:, None] < np.arange(losses.shape[1]), taken, 0).mean(axis=0))


def calibrate_windows(
    statistics: np.ndarray, losses: np.ndarray, budget: float, *, cumulative: bool
) -> np.ndarray:
    """The least thresholds, set in turn, that keep `window_risk` within `budget` on null cases.

    Each threshold is set with the later ones infinite, and has an equal share of the budget. If
    `cumulative`, it may also spend what the earlier ones left. It is -inf where even rejecting
    every case would stay within its share.
    """
    steps = statistics.shape[1]
    losses = np.where(np.tri(steps + 1, k=-1, dtype=bool), losses, 0)
    thresholds = np.full(steps, np.inf)
    for j in range(steps):
        chosen = select_window(statistics, thresholds)
        spent = window_risk(chosen, losses)[j + 1 :] if cumulative else 0
        room = budget / steps * (j + 1 if cumulative else 1) - spent
        # Once the threshold falls below a case's highest statistic so far, it loses that window.
        own = statistics[:, j, j:] if statistics.ndim == 3 else statistics[:, [j] * (steps - j)]
        cases, later = np.nonzero(chosen[:, None] > np.arange(j, steps))
        values = np.maximum.accumulate(own, axis=1)[cases, later]
        added = losses[cases, j + 1 :, j + later] - losses[cases, j + 1 :, j + later + 1]
        order = np.argsort(-values, kind="stable")
        values, risk = values[order], added[order].cumsum(axis=0) / len(losses)
        settled = values != np.r_[values[1:], np.nan]
        over = np.flatnonzero(settled & (risk > room).any(axis=1))
        thresholds[j] = values[over[0]] if over.size else -np.inf
    return thresholds
