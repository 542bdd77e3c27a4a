"""The posterior's monotone columns, and the subsample that stands in for the majority class."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, special

from ....datasets.sizes import chunks
from ....inference.families import fit_logit
from ....inference.splines import monotone_basis, quantile_knots, training_ranks
from .cases import Cases, scattered, spaced

SPLINES = 5
LEAST_TO_SUBSAMPLE = 10_000
QUANTILES = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
_ORDER_STATISTICS = 20_001


@dataclass(frozen=True, eq=False)
class Basis:
    """Columns in this order: one, splines, products of pairs, and undirected predictors."""

    signs: np.ndarray
    ladder: np.ndarray
    """Each predictor's order statistics, as a row."""
    scale: np.ndarray
    knots: np.ndarray
    typical: np.ndarray
    """The events' root mean square rank, at which a partner has its average part in a product."""
    centre: np.ndarray

    @classmethod
    def learn(cls, cases: Cases) -> Self:
        steps, empty = spaced(len(cases.y), _ORDER_STATISTICS), np.zeros(1)
        ladder = np.array([np.sort(column)[steps] for column in cases.x.T])
        scale = np.array([column.std() for column in cases.x.T])
        basis = cls(cases.signs, ladder, scale, empty, empty, empty)
        risky = basis.ranks(cases.x[cases.y])
        knots = [quantile_knots(column, SPLINES) for column in risky.T]
        ranks = basis.ranks(cases.x[scattered(len(cases.y), 50_000)])
        basis = replace(basis, knots=np.array(knots), typical=np.sqrt((risky**2).mean(axis=0)))
        return replace(basis, centre=np.r_[0, basis._columns(ranks).mean(axis=0)[1:]])

    @property
    def directed(self) -> np.ndarray:
        return np.flatnonzero(self.signs)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations(self.directed.tolist(), 2))

    @property
    def bounds(self) -> np.ndarray:
        """Where each run of columns that shares a prior scale begins, and where the last ends."""
        sizes = [SPLINES] * len(self.directed) + [len(self.pairs)] * bool(self.pairs)
        return np.cumsum([1, *sizes])

    def quantiles(self, shares: np.ndarray | tuple[float, ...]) -> np.ndarray:
        """Training quantiles, shaped (share, predictor)."""
        return np.quantile(self.ladder, shares, axis=1, method="nearest")

    def span(self) -> np.ndarray:
        """The 5% and 95% quantiles between which effects are measured; if equal, the range."""
        ends = self.quantiles((0.05, 0.95))
        return np.where(ends[0] < ends[1], ends, self.quantiles((0, 1)))

    def ranks(self, x: np.ndarray) -> np.ndarray:
        """Ranks that rise with risk, flat beyond the data. Undirected predictors are scaled."""
        ranks = np.empty(x.shape)
        for j, (sign, ladder) in enumerate(zip(self.signs, self.ladder, strict=True)):
            if sign:
                rank = training_ranks(ladder, np.clip(x[:, j], ladder[0], ladder[-1]))
                ranks[:, j] = rank if sign > 0 else 1 - rank
            else:
                ranks[:, j] = (x[:, j] - ladder[len(ladder) // 2]) / self.scale[j]
        return ranks

    def expand(self, x: np.ndarray) -> np.ndarray:
        return self._columns(self.ranks(x))

    def profile(self, values: np.ndarray) -> np.ndarray:
        """Columns as one predictor at a time takes `values`, shaped (predictor, value, column).

        Differences along the values are averages over the other predictors' values at the events.
        """
        own = np.eye(len(self.signs), dtype=bool)
        ranks = self.ranks(values)
        return np.array([self._columns(np.where(mask, ranks, self.typical)) for mask in own])

    def _columns(self, ranks: np.ndarray) -> np.ndarray:
        first, second = np.array(self.pairs, dtype=int).reshape(-1, 2).T
        splines = [monotone_basis(ranks[:, j], self.knots[j]) for j in self.directed]
        products = (ranks[:, first] * ranks[:, second]) ** 2
        parts = [np.ones((len(ranks), 1)), *splines, products, ranks[:, self.signs == 0]]
        return np.asarray(np.hstack(parts) - self.centre)


class Subsample(NamedTuple):
    rows: np.ndarray
    offset: np.ndarray
    """-log s(x), for events and non-events alike: what keeping a row adds to its log odds."""


def subsample(cases: Cases, basis: Basis, ratio: float | None, seed: int) -> Subsample:
    """Every event, and about `ratio` non-events for each, kept more often where risk is high."""
    y, events = cases.y, int(cases.y.sum())
    others = len(y) - events
    if ratio is None or len(y) < LEAST_TO_SUBSAMPLE or ratio * events >= others:
        return Subsample(np.arange(len(y)), np.zeros(len(y)))
    x = np.ones((len(y), 1 + len(cases.names)))
    for rows in chunks(len(y), 65_536):
        x[rows, 1:] = basis.ranks(cases.x[rows])
    start = np.r_[np.log(events / others), np.zeros(len(cases.names))]
    ridge = np.r_[0, np.full(len(cases.names), 0.1)]
    pilot = special.expit(x @ fit_logit(x, y, ridge=ridge, start=start).coefficients)
    majority = pilot[~y]

    def chance(risk: np.ndarray, log_kappa: float) -> np.ndarray:
        return np.asarray(np.clip(np.exp(log_kappa) * risk, events / others, 1))

    def excess(log_kappa: float) -> float:
        return float(chance(majority, log_kappa).sum() - ratio * events)

    kept = chance(pilot, optimize.brentq(excess, -60, 700, xtol=1e-10))
    # The key keeps this stream apart from a simulation that was given the same seed.
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))
    chosen = np.flatnonzero(y | (rng.random(len(y)) < kept))
    return Subsample(chosen, -np.log(kept[chosen]))
