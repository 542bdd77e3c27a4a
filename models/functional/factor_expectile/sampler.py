"""A blocked sampler for the low-rank posterior, with all chains in one array.

With Γ = A diag(g) B′ and the priors' scales moved into the design, every parameter is standard
normal a priori, and the fit is linear in each of A, g and (a, B). Each block moves by Hamiltonian
dynamics that are exact for the Gaussian of its expected curvature, so at τ = 0.5 this is a Gibbs
sampler. Further moves travel along the directions that leave Γ unchanged.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .fista import weighted

_QUARTER_TURN = np.pi / 2
_MOST_STEPS = 8
_ACCEPTANCE = 0.75

type _Force = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Target(NamedTuple):
    """y = ones a′ + x A diag(g) B′ + u, with log-likelihood −w(u) u² / (2 variance)."""

    y: np.ndarray
    ones: np.ndarray
    x: np.ndarray
    tau: float
    variances: np.ndarray
    weights: np.ndarray
    """Each series' typical w. It steers the moves, and does not change the posterior."""


class Draws(NamedTuple):
    """The intercepts a, and Γ = left right′. Leading axes are chains and draws."""

    intercepts: np.ndarray
    left: np.ndarray
    right: np.ndarray


class Chains:
    """Chains that start from the same Γ, and from their own random spare factors."""

    def __init__(self, target: Target, start: Draws, count: int, rng: np.random.Generator) -> None:
        self.target, self._rng = target, rng
        spread, self._axes = np.linalg.eigh(target.x.T @ target.x)
        self._spread = spread.clip(0)[:, None]
        self._x, self._y = (target.x @ self._axes).T.copy(), target.y.T.copy()
        self._precision = 1 / target.variances[:, None]
        self._curvature = target.weights[:, None] * self._precision
        self._ones = np.broadcast_to(target.ones, (count, 1, len(target.ones)))
        self._angles, self._tuned = np.full(3, _QUARTER_TURN / 2), 0

        def begin(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            size = np.sqrt((columns**2).mean(axis=0))
            noise = rng.standard_normal((count, *columns.shape))
            return np.where(size > 0, columns / np.where(size > 0, size, 1), noise), size

        (self._a, left), (b, right) = begin(self._axes.T @ start.left), begin(start.right)
        self._g = np.tile(np.where(left * right > 0, left * right, 0.01), (count, 1, 1))
        self._b = np.dstack([np.tile(start.intercepts, (count, 1)), b])

    def run(
        self,
        draws: int,
        *,
        tuning: bool = False,
        thin: int = 1,
        tick: Callable[[int], None] | None = None,
    ) -> Draws:
        kept = Draws(*(np.empty((len(x), draws, *x.shape[1:])) for x in self._state()))
        for draw in range(draws):
            self._tuned += tuning
            for _ in range(thin):
                self._sweep(tuning)
            for store, value in zip(kept, self._state(), strict=True):
                store[:, draw] = value
            if tick:
                tick(1)
        return kept._replace(left=self._axes @ kept.left)

    def _state(self) -> Draws:
        return Draws(self._b[..., 0], self._a * self._g, self._b[..., 1:])

    def _sweep(self, tuning: bool) -> None:
        for block, update in enumerate((self._loadings, self._directions, self._sizes)):
            accepted = update(self._angles[block])
            if tuning:
                change = np.exp((accepted - _ACCEPTANCE) / np.sqrt(self._tuned + 3))
                self._angles[block] = min(self._angles[block] * change, _QUARTER_TURN)
        self._rescale(self._a)
        self._rescale(self._b[..., 1:])
        self._shear()

    def _scores(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each series' log-likelihood, and w u, where the fit is `left` `right`."""
        residuals = left @ right
        np.subtract(self._y, residuals, out=residuals)
        scores = weighted(residuals, self.target.tau)
        return np.vecdot(scores, residuals)[..., None] * self._precision / -2, scores

    def _with_ones(self, paths: np.ndarray) -> np.ndarray:
        return np.concatenate([self._ones, paths], axis=1)

    def _loadings(self, angle: float) -> float:
        paths = self._with_ones((self._a * self._g).mT @ self._x)
        values, turn = np.linalg.eigh(paths @ paths.mT)
        paths = turn.mT @ paths

        def force(b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            logp, scores = self._scores(b, paths)
            return logp, scores @ paths.mT * self._precision

        curvature = self._curvature * values[:, None]
        b, accepted = self._move(self._b @ turn, curvature, force, angle, -1)
        self._b = b @ turn.mT
        return accepted

    def _directions(self, angle: float) -> float:
        b = self._b[..., 1:] * self._g
        values, turn = np.linalg.eigh(b.mT @ (b * self._curvature))
        b = b @ turn
        left, pull = np.concatenate([self._b[..., :1], b], axis=2), (b * self._precision).mT

        def force(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            logp, scores = self._scores(left, self._with_ones(a.mT @ self._x))
            return logp.sum(axis=1, keepdims=True), self._x @ (pull @ scores).mT

        curvature = self._spread * values[:, None]
        a, accepted = self._move(self._a @ turn, curvature, force, angle, (-2, -1))
        self._a = a @ turn.mT
        return accepted

    def _sizes(self, angle: float) -> float:
        b, paths = self._b[..., 1:], self._a.mT @ self._x
        values, turn = np.linalg.eigh((paths @ paths.mT) * (b.mT @ (b * self._curvature)))
        pull = (b * self._precision).mT

        def force(g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            logp, scores = self._scores(self._b, self._with_ones(paths * (turn @ g.mT)))
            gradient = np.vecdot(pull @ scores, paths)[:, None] @ turn
            return logp.sum(axis=1, keepdims=True), gradient

        g, accepted = self._move(self._g @ turn, values[:, None], force, angle, -1)
        self._g = g @ turn.mT
        return accepted

    def _move(
        self,
        start: np.ndarray,
        curvature: np.ndarray,
        force: _Force,
        angle: float,
        together: int | tuple[int, ...],
    ) -> tuple[np.ndarray, float]:
        """About a quarter of an orbit. The axes `together` are accepted or rejected as one."""
        sd = (1 + curvature.clip(0)) ** -0.5
        speed = self._rng.standard_normal(start.shape)
        logp, gradient = force(start)
        if self.target.tau == 0.5:
            return start + sd * (speed + sd * (gradient - start)), 1.0
        steps = min(int(np.ceil(_QUARTER_TURN / angle)), _MOST_STEPS)
        angle = min(angle, _QUARTER_TURN / steps) * self._rng.uniform(0.7, 1.1)
        # With these two step lengths, leapfrog follows a unit harmonic oscillator exactly.
        kick, drift = np.tan(angle / 2) * sd, np.sin(angle) * sd
        before = logp - (start**2 + speed**2).sum(axis=together, keepdims=True) / 2
        end = start
        for _ in range(steps):
            speed += kick * (gradient - end)
            end = end + drift * speed
            logp, gradient = force(end)
            speed += kick * (gradient - end)
        after = logp - (end**2 + speed**2).sum(axis=together, keepdims=True) / 2
        accepted = before - after < self._rng.standard_exponential(after.shape)
        return np.where(accepted, end, start), float(accepted.mean())

    def _rescale(self, columns: np.ndarray) -> None:
        """Trade each column's length against its g, proposing the length from its own prior."""
        if columns.shape[1] > 1:
            squares = self._rng.chisquare(columns.shape[1] - 1, self._g.shape)
            ratio = squares / (columns**2).sum(axis=1, keepdims=True)
            cost = self._g**2 * (1 / ratio - 1) / 2
            stretch = np.where(cost < self._rng.standard_exponential(cost.shape), ratio**0.5, 1)
            columns *= stretch
            self._g /= stretch

    def _shear(self) -> None:
        """In random pairs, add some of one factor to the other, and take it off the loadings."""
        order = self._rng.permutation(self._g.shape[-1])
        half = len(order) // 2
        one, other = order[:half], order[half : 2 * half]
        added = self._a[..., other] * (self._g[..., other] / self._g[..., one])
        taken = self._b[..., 1 + one]
        precision = (added**2).sum(axis=1) + (taken**2).sum(axis=1)
        pull = (taken * self._b[..., 1 + other]).sum(axis=1)
        pull -= (added * self._a[..., one]).sum(axis=1)
        amount = (pull / precision + self._rng.standard_normal(pull.shape) / precision**0.5)[
            :, None
        ]
        self._a[..., one] += amount * added
        self._b[..., 1 + other] -= amount * taken
