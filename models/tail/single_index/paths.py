"""Penalised fits along a path of λ, for the linear start and for the index step.

A single check loss is solved exactly. The other losses are majorised by squares, and each square
is solved by coordinate descent.
"""

from collections.abc import Callable
from typing import Protocol

import numba
import numpy as np

from ....inference.losses import Loss
from ....inference.quantile_lasso import QuantileLasso
from .criteria import location

PENALTIES = ("lasso", "scad", "adaptive")
_SCAD = 3.7
_LEAST_WEIGHT = 1e-6


def penalty_weights(penalty: str, strengths: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """The penalty's slope γ_λ(|β|) at the last coefficients, with a row for each λ."""
    strength, size = strengths[:, None], np.abs(beta)
    if penalty == "scad":
        return np.asarray(np.clip((_SCAD * strength - size) / (_SCAD - 1), 0, strength))
    if penalty == "adaptive":
        return np.where(size > 0, strength / np.where(size > 0, size, 1), np.inf)
    return np.repeat(strength, len(beta), axis=1)


class Problem(Protocol):
    """A mean loss, to be minimised with Σ penalty·|β|."""

    pull: np.ndarray
    """The size of the loss's slope in each coefficient, where all are zero."""

    def solve(self, penalties: np.ndarray, most: int) -> np.ndarray:
        """Coefficients for each row of penalties, until more than `most` are non-zero."""


def _is_check(loss: Loss) -> bool:
    return len(loss.levels) == 1 and not loss.above


class Linear:
    """The loss of y − a − x'β. Solutions start with the intercept."""

    def __init__(self, x: np.ndarray, y: np.ndarray, loss: Loss) -> None:
        self._x, self._y, self._loss = np.column_stack([np.ones(len(y)), x]), y, loss
        self._start = np.r_[location(loss, y), np.zeros(x.shape[1])]
        score = loss.score(y - self._start[0])
        score[np.argmin(np.abs(y - self._start[0]))] -= score.sum()  # The row on the kink.
        self.pull = np.abs(score @ x) / len(y)

    def solve(self, penalties: np.ndarray, most: int) -> np.ndarray:
        x, y, loss = self._x, self._y, self._loss
        penalties = np.pad(len(y) * penalties, ((0, 0), (1, 0)))
        if _is_check(loss):
            solver = QuantileLasso(x, y, loss.levels[0])
            return solver.solve_each(np.full((1, len(y)), loss.weights[0]), penalties, most + 1)

        def square(beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            weight, shift = loss.reweighted(y - x @ beta, 1e-4 * y.std())
            return (x.T * weight) @ x, (weight * (y - shift)) @ x

        return _majorised(square, self._start, penalties, most + 1)


class Pairs:
    """The index step: the loss of y_i − level_j − slope_j·(x_i − x_j)'β over anchors j."""

    def __init__(
        self,
        x: np.ndarray,
        y: np.ndarray,
        loss: Loss,
        anchors: np.ndarray,
        lines: tuple[np.ndarray, np.ndarray],
        weights: np.ndarray,
    ) -> None:
        self._x, self._loss, self._anchors = x, loss, anchors
        self._gaps, self._slope = y - lines[0][:, None], lines[1][:, None]
        self._weights = np.where(weights < _LEAST_WEIGHT, 0, weights)
        self._weights[np.arange(len(anchors)), anchors] = 0
        self.pull = np.abs(self._sum(self._weights * loss.score(self._gaps))) / len(anchors)

    def _sum(self, amounts: np.ndarray) -> np.ndarray:
        """Σ amount_ji·slope_j·(x_i − x_j)."""
        amounts = amounts * self._slope
        return np.asarray(amounts.sum(0) @ self._x - amounts.sum(1) @ self._x[self._anchors])

    def solve(self, penalties: np.ndarray, most: int) -> np.ndarray:
        x, loss, anchors = self._x, self._loss, self._anchors
        penalties, floor = len(anchors) * penalties, 1e-3 * np.median(np.abs(self._gaps)) + 1e-12
        if _is_check(loss):
            j, i = np.nonzero(self._weights)
            rows = x[i]
            rows -= x[anchors[j]]
            rows *= self._slope[j]
            solver = QuantileLasso(rows, self._gaps[j, i], loss.levels[0])
            return solver.solve_each(loss.weights[0] * self._weights[j, i][None], penalties, most)

        def square(beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            u = x @ beta
            weight, shift = loss.reweighted(
                self._gaps - self._slope * (u - u[anchors, None]), floor
            )
            weight *= self._weights
            # The pairs' cross-products are those of a graph Laplacian, so no pair is ever formed.
            links = weight * self._slope**2
            degree = links.sum(axis=0)
            degree[anchors] += links.sum(axis=1)
            half = x * degree[:, None] / 2
            half[anchors] -= links @ x
            gram = x.T @ half
            return gram + gram.T, self._sum(weight * (self._gaps - shift))

        return _majorised(square, np.zeros(x.shape[1]), penalties, most)


def _majorised(
    square: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    beta: np.ndarray,
    penalties: np.ndarray,
    most: int,
) -> np.ndarray:
    """`square(β)` gives G and t of the bound β'Gβ − 2t'β that touches the loss at β."""
    found, bound = [], square(beta)
    for penalty in penalties:
        for sweep in range(60):
            before, beta = beta, _descend(*bound, penalty / 2, beta)
            if sweep > 10 and sweep % 7 == 0:  # Newton's steps on an expectile can cycle.
                beta = (beta + before) / 2
            if np.abs(beta - before).max() <= 2e-4 * np.abs(beta).max():
                break
            bound = square(beta)
        if np.count_nonzero(beta) > most:
            break
        found.append(beta)
    return np.reshape(found, (len(found), len(beta)))


@numba.njit(cache=True, nogil=True)
def _descend(
    gram: np.ndarray, target: np.ndarray, threshold: np.ndarray, start: np.ndarray
) -> np.ndarray:
    beta, pull = start.copy(), target - gram @ start
    for _ in range(2000):
        moved = size = 0.0
        for j in range(len(beta)):
            free = pull[j] + gram[j, j] * beta[j]
            excess = abs(free) - threshold[j]
            new = np.sign(free) * excess / gram[j, j] if excess > 0 and gram[j, j] > 0 else 0.0
            step = new - beta[j]
            if step != 0:
                for k in range(len(beta)):
                    pull[k] -= step * gram[j, k]
                beta[j], moved = new, max(moved, abs(step))
            size = max(size, abs(new))
        if moved <= 1e-7 * size:
            break
    return beta
