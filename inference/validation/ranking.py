"""How well a score orders events above non-events. Tied scores count half."""

from typing import Any, NamedTuple

import numpy as np


class Curves(NamedTuple):
    """The cumulative weight of each class, from zero and then from the highest score down."""

    events: np.ndarray
    others: np.ndarray

    @property
    def auc(self) -> float:
        return float(np.trapezoid(self.events, self.others) / (self.events[-1] * self.others[-1]))

    @property
    def average_precision(self) -> float:
        flagged = np.maximum(self.events + self.others, 1e-300)[1:]
        return float(np.diff(self.events) @ (self.events[1:] / flagged) / self.events[-1])

    def caught(self, shares: np.ndarray, among: str) -> np.ndarray:
        """The share of events among the top `shares` of all "rows" (CAP), or of "others" (ROC)."""
        flagged = self.events + self.others if among == "rows" else self.others
        return np.interp(shares, flagged / flagged[-1], self.events / self.events[-1])


class Ranking:
    """One score, sorted once, so that each reweighting of the rows takes linear time."""

    def __init__(self, events: np.ndarray, score: np.ndarray) -> None:
        self._events = np.asarray(events, dtype=bool)
        levels, step = np.unique(-np.asarray(score, dtype=float), return_inverse=True)
        # A run of scores without an event is one straight piece of every curve.
        marked = np.bincount(step[self._events], minlength=len(levels)) > 0
        self._step = np.cumsum(marked | np.r_[True, marked[:-1]])[step]
        self._cells = 2 * self._step + self._events

    def curves(self, weights: Any = None) -> Curves:
        sums = np.bincount(self._cells, weights, 2 * self._step.max() + 2).reshape(-1, 2)
        return Curves(sums[:, 1].cumsum(), sums[:, 0].cumsum())

    def placements(self) -> tuple[np.ndarray, np.ndarray]:
        """DeLong's components: the share of each event's pairs, and each other's, in order."""
        events, others = ((x[1:] + x[:-1]) / (2 * x[-1]) for x in self.curves())
        return 1 - others[self._step[self._events] - 1], events[self._step[~self._events] - 1]


def accuracy_ratio(events: np.ndarray, score: np.ndarray, weights: Any = None) -> float:
    """2·AUC − 1, where a higher score means an event is likelier."""
    return 2 * Ranking(events, score).curves(weights).auc - 1
