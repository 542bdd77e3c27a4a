"""The paper's estimator: the expectile loss under a nuclear-norm penalty, by its Algorithm 1."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

FOLDS = 5
_MOST_ITERATIONS = 20_000
_GRID = np.geomspace(1, 1e-4, 33)
_FOLD_TOLERANCE = 1e-3


def weighted(residuals: np.ndarray, tau: float) -> np.ndarray:
    """w(u) u, where w is `tau` above zero and 1 − `tau` below. Times u, it is the loss."""
    scores = np.abs(residuals)
    scores *= 2 * tau - 1
    scores += residuals
    scores *= 0.5
    return scores


def expectiles(y: np.ndarray, tau: float, kept: Any = 1.0) -> np.ndarray:
    """Each column's expectile over the `kept` cells. Newton's steps end when no sign changes."""
    level = y.mean(axis=0)
    for _ in range(100):
        weights = np.where(y > level, tau, 1 - tau) * kept
        level, before = (weights * y).sum(axis=0) / weights.sum(axis=0), level
        if (level == before).all():
            break
    return np.asarray(level)


class Solution(NamedTuple):
    intercepts: np.ndarray
    """Free of the penalty; zero if the model has none such."""
    coefficients: np.ndarray
    objectives: np.ndarray
    """The objective after each iteration."""
    converged: bool


class Solver:
    """Minimises mean ρ(y − a − xΓ) + λ‖Γ‖_* over the `kept` cells. If a is `free`, centre x."""

    def __init__(self, x: np.ndarray, y: np.ndarray, tau: float, *, free: bool) -> None:
        self.x: Any = sparse.csr_array(x) if np.count_nonzero(x) < 0.1 * x.size else x
        self.y, self.tau, self.free = y, tau, free
        self._norm = np.linalg.eigvalsh(x.T @ x if len(x) > x.shape[1] else x @ x.T)[-1]

    def null(self, kept: Any = 1.0) -> Solution:
        """The solution of rank zero."""
        levels = expectiles(self.y, self.tau, kept) * self.free
        return Solution(levels, np.zeros((self.x.shape[1], len(levels))), np.empty(0), True)

    def largest_penalty(self) -> float:
        """The least penalty that gives rank zero."""
        scores = weighted(self.residuals(self.null()), self.tau)
        return float(2 * np.linalg.norm(self.x.T @ scores, 2) / scores.size)

    def residuals(self, solution: Solution) -> np.ndarray:
        return np.asarray(self.y - solution.intercepts - self.x @ solution.coefficients)

    def solve(
        self,
        penalty: float,
        tol: float,
        *,
        start: Solution | None = None,
        kept: Any = 1.0,
        restart: bool = True,
    ) -> Solution:
        """Iterate until the objective and the proximal step both change by a share below `tol`."""
        start = self.null(kept) if start is None else start
        cells, bound = np.broadcast_to(kept, self.y.shape).sum(), max(self.tau, 1 - self.tau)
        threshold = penalty * cells / (2 * bound * self._norm)
        now = ahead = (start.intercepts, start.coefficients, self.residuals(start))
        delta, objectives, converged = 1.0, [np.inf], False
        while not converged and len(objectives) <= _MOST_ITERATIONS:
            scores = weighted(ahead[2], self.tau) * (kept / bound)
            # Centred predictors are orthogonal to the intercepts, which so have their own step.
            levels = ahead[0] + scores.mean(axis=0) * self.free
            u, d, vt = np.linalg.svd(ahead[1] + self.x.T @ scores / self._norm, full_matrices=False)
            d = d[d > threshold * (1 + 1e-12)] - threshold
            gamma = (u[:, : len(d)] * d) @ vt[: len(d)]
            residuals = self.y - levels - self.x @ gamma
            loss = np.vdot(weighted(residuals, self.tau) * kept, residuals) / cells
            objectives.append(loss + penalty * d.sum())

            shift, step = levels - ahead[0], gamma - ahead[1]
            moved = self._inner(shift, step, shift, step)
            converged = (
                moved <= tol**2 * (self._norm * d @ d + cells * loss)
                and abs(objectives[-1] - objectives[-2]) <= tol * objectives[1]
            )
            if restart and self._inner(shift, step, levels - now[0], gamma - now[1]) < 0:
                delta = 1.0  # The momentum points uphill (O'Donoghue and Candès, 2015).
            before, delta = delta, (1 + np.sqrt(1 + 4 * delta**2)) / 2
            push, last, now = (before - 1) / delta, now, (levels, gamma, residuals)
            ahead = tuple(new + push * (new - old) for new, old in zip(now, last, strict=True))
        return Solution(now[0], now[1], np.array(objectives[1:]), bool(converged))

    def _inner(self, a: np.ndarray, gamma: np.ndarray, b: np.ndarray, other: np.ndarray) -> float:
        return float(len(self.y) * a @ b + self._norm * np.vdot(gamma, other))

    def cross_validate(self, folds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Falling penalties, and each fold's held-out loss at each, until it has clearly turned.

        `folds` numbers the cells. The first penalty is infinite, and gives rank zero in any fold.
        """
        masks = [1.0 * (folds != fold) for fold in range(FOLDS)]
        fits = [self.null(kept) for kept in masks]

        def held_out() -> list[float]:
            errors = (self.residuals(f) * (1 - kept) for f, kept in zip(fits, masks, strict=True))
            return [FOLDS * np.vdot(weighted(u, self.tau), u) / u.size for u in errors]

        penalties, losses = np.r_[np.inf, self.largest_penalty() * _GRID], [held_out()]
        for penalty in penalties[1:]:
            fits = [
                self.solve(penalty, _FOLD_TOLERANCE, start=fit, kept=kept)
                for fit, kept in zip(fits, masks, strict=True)
            ]
            losses.append(held_out())
            if len(losses) - np.mean(losses, axis=1).argmin() > 4:
                break
        return penalties[: len(losses)], np.array(losses)
