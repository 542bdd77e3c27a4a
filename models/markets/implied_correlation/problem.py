"""The surface as a regression on tensor splines, reduced to each day's sufficient statistics."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from ....inference.splines import difference_penalty, even_splines
from .market import Market
from .smoother import NODES, Factors, day_slices

_SIDE = 5
SIZE = _SIDE**2
_SPLINES = even_splines(np.eye(_SIDE))


def basis(u: np.ndarray) -> np.ndarray:
    return np.asarray(_SPLINES(u[:, 0])[:, :, None] * _SPLINES(u[:, 1])[:, None, :]).reshape(
        -1, SIZE
    )


def _constants() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    middles = _SPLINES((np.arange(400) + 0.5) / 400)
    gram = np.kron(*[middles.T @ middles / 400] * 2)
    penalty = difference_penalty(_SIDE, _SIDE)
    free = linalg.null_space(penalty)
    return gram, penalty, gram @ free @ np.linalg.solve(free.T @ gram @ free, free.T @ gram)


GRAM, PENALTY, RIDGE = _constants()
"""For coefficients a, a′·a gives: the surface's mean square; its second differences; and the
mean square of its bilinear part, which second differences leave free."""
PENALTY_RANK = SIZE - 4


@dataclass(frozen=True, eq=False)
class Strings:
    """The points of one day and expiry share an error of level, and one of slope."""

    string: np.ndarray
    shapes: np.ndarray
    """Ones, and moneyness centred within the string, as rows."""
    variances: np.ndarray
    """Of the two shared errors, relative to that of a point's own."""

    @classmethod
    def of(cls, market: Market) -> Self:
        string = market.points.groupby(["day", "maturity"]).ngroup().to_numpy()
        across = market.u[:, 0]
        across = across - (np.bincount(string, across) / np.bincount(string))[string]
        return cls(string, np.array([np.ones(len(string)), across]), np.zeros(2))

    def head(self, rows: int) -> Self:
        return replace(self, string=self.string[:rows], shapes=self.shapes[:, :rows])

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.array([np.bincount(self.string, shape**2) for shape in self.shapes])

    @property
    def correlation(self) -> float:
        return float(self.variances[0] / (1 + self.variances[0]))

    def components(self, part: int, values: np.ndarray) -> np.ndarray:
        """Each string's coordinates along one shape, scaled to unit length."""
        starts = np.flatnonzero(np.diff(self.string, prepend=-1))
        sums = np.add.reduceat(self.shapes[part, :, None] * values, starts)
        return np.asarray(sums / np.sqrt(np.maximum(self.sizes[part], 1e-12))[:, None])

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """Rows with independent errors: a string's mean loses 1 + (size − 1) r of its weight."""
        for part in np.flatnonzero(self.variances).tolist():
            size = np.maximum(self.sizes[part], 1e-12)
            cut = (1 - (1 + self.variances[part] * size) ** -0.5) / np.sqrt(size)
            shared = cut[:, None] * self.components(part, values)
            values = values - self.shapes[part, :, None] * shared[self.string]
        return values

    def estimate(self, residual: np.ndarray, leverage: np.ndarray) -> np.ndarray:
        """The `variances` by analysis of variance; zero unless two standard errors above it.

        `leverage` holds the loadings, made orthonormal within each day. The daily scores absorb
        part of the shared errors, and it counts how much.
        """
        squares, free = np.array(
            [
                [np.sum(self.components(k, x) ** 2) for k in (0, 1)]
                for x in (residual[:, None], leverage)
            ]
        )
        counts = (self.sizes > 1e-12).sum(axis=1)
        free = counts - free
        own_free = len(residual) - np.sum(leverage**2) - free.sum()
        if min(own_free, *free) < 20:
            return np.zeros(2)
        excess = squares / free / ((residual @ residual - squares.sum()) / own_free) - 1
        present = excess > 2 * np.sqrt(2 / free + 2 / own_free)
        return np.where(present, excess * counts / self.sizes.sum(axis=1), 0.0)

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        shared = rng.normal(size=self.sizes.shape) * np.sqrt(self.variances)[:, None]
        own = rng.normal(size=len(self.string))
        return np.asarray(own + (shared[:, self.string] * self.shapes).sum(axis=0))


@dataclass(frozen=True, eq=False)
class Days:
    """B′B, B′y, y′y, the count and the errors' log determinant, for each day."""

    gram: np.ndarray
    cross: np.ndarray
    squares: np.ndarray
    counts: np.ndarray
    log_det: np.ndarray

    @classmethod
    def of(cls, day: np.ndarray, days: int, rows: np.ndarray, strings: Strings) -> Self:
        """`rows` holds the basis, with y as a last column."""
        rows = strings.whiten(rows)
        sums = np.array([rows[some].T @ rows[some] for some in day_slices(day, days)])
        spread = np.log1p(strings.variances[:, None] * strings.sizes).sum(axis=0)
        shares = (spread / strings.sizes[0])[strings.string]
        parts = (sums[:, :-1, :-1].copy(), sums[:, :-1, -1].copy(), sums[:, -1, -1])
        return cls(*parts, np.bincount(day, minlength=days), np.bincount(day, shares, days))

    def head(self, days: int) -> "Days":
        return Days(*(values[:days] for values in vars(self).values()))

    def given_surfaces(self, surfaces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each day's normal equations for its scores. `surfaces` has the rows a₀ and A′."""
        count = len(surfaces) - 1
        outer = surfaces[1:, None, :, None] * surfaces[None, :, None, :]
        inner = self.gram.reshape(len(self.gram), -1) @ outer.reshape(-1, SIZE**2).T
        inner = inner.reshape(-1, count, count + 1)
        return inner[..., 1:], self.cross @ surfaces[1:].T - inner[..., 0]

    def given_scores(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normal equations for the flattened surfaces."""
        z, size = np.column_stack([np.ones(len(scores)), scores]), scores.shape[1] + 1
        outer = (z[:, :, None] * z[:, None, :]).reshape(len(z), -1)
        blocks = (outer.T @ self.gram.reshape(len(z), -1)).reshape(size, size, SIZE, SIZE)
        return blocks.swapaxes(1, 2).reshape(size * SIZE, -1), (z.T @ self.cross).ravel()


@dataclass(frozen=True, eq=False)
class Problem:
    """What the sampler needs."""

    days: Days
    strings: Strings
    centre: float
    scale: float
    """The priors are for (y − centre) / scale."""
    surfaces: np.ndarray
    """Starting values, as is `noise`, the variance σ²."""
    noise: float

    @classmethod
    def of(cls, market: Market, classical: Factors, until: int) -> Self:
        """The starting values and the shared errors come from the days before `until`."""
        rows, strings = np.column_stack([basis(market.u), market.y]), Strings.of(market)
        size, scale = (
            int(np.searchsorted(market.day, until)),
            market.y[market.day < market.training].std(),
        )
        day, x, y = market.day[:size], rows[:size, :-1], market.y[:size]
        past = Days.of(day, until, rows[:size], strings.head(size))
        surfaces = np.linalg.lstsq(basis(NODES), classical.surfaces)[0].T
        surfaces[1:] *= scale
        ridge = 1e-6 * scale**2 * np.eye(len(surfaces) - 1)
        # Alternating least squares removes the kernel's bias, which would pass for shared errors.
        for _ in range(6):
            normal, right = past.given_surfaces(surfaces)
            normal, right = past.given_scores(
                np.linalg.solve(normal + ridge, right[..., None])[..., 0]
            )
            normal += 1e-3 * np.kron(np.eye(len(surfaces)), PENALTY + RIDGE)
            surfaces = np.linalg.solve(normal, right).reshape(surfaces.shape)
        normal, right = past.given_surfaces(surfaces)
        root = np.linalg.cholesky(np.linalg.inv(normal + ridge))
        leverage = np.einsum("nl,nlk->nk", x @ surfaces[1:].T, root[day])
        scores = np.einsum("tl,tlk->tk", right, root)
        residual = y - x @ surfaces[0] - (leverage * scores[day]).sum(axis=1)
        strings = replace(strings, variances=strings.head(size).estimate(residual, leverage))
        days = Days.of(market.day, len(market.days), rows, strings)
        return cls(days, strings, market.centre, float(scale), surfaces, float(residual.var()))
