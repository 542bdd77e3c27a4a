"""The importance sampler's proposal: one set of scenarios that serves every level.

Factors. Write the factors and the Student scale as a standard normal vector. Along each direction
that leads to large losses, the tail probability u is drawn from a density ∝ 1/(u + u₀), one draw to
a stratum. Every tenfold step in rarity down to u₀ then gets the same number of scenarios. The
weight is the true density over that of the mixture of all directions, so it is bounded.

Defaults. Where single names matter beside the factors, three scenarios in five also have their
default odds multiplied by exp(θ × size) (Glasserman and Li, 2005), with a mild, a middling and a
strong θ. Again the weight uses the whole mixture.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .buckets import Buckets
from .kernels import TWIST_CYCLE, Scenarios
from .law import Law

_RADIUS = 3.1
"""Directions are chosen at this distance from the origin: about the 99.9% level."""
_DEPTH_BINS = 8
_TWIST_DIVERGENCE = np.array([0.09, 0.26, 0.57])
"""The Kullback-Leibler divergence of each twist, as a share of the log-rarity still to be found."""
_LUMPY = 0.25
"""Twist if the loss's sd, given the factors, passes this share of its slope in them."""


class _Route(NamedTuple):
    state: int
    direction: np.ndarray
    share: float


class Proposal:
    """Aimed at exceedance probabilities down to 10^-depth."""

    def __init__(self, law: Law, buckets: Buckets, depth: int) -> None:
        self._law, self._buckets = law, buckets
        self._least = 10.0**-depth
        self._span = np.log1p(1 / self._least)
        self._routes = self._find_routes()
        self.book = buckets.book
        if self._is_lumpy():
            twist = np.concatenate([self._twists(route) for route in self._routes])
            self.book = self.book._replace(twist=twist, growth=np.expm1(twist))

    @property
    def twisted(self) -> bool:
        return self.book.twist.size > 0

    def draw(self, rng: np.random.Generator, count: int) -> Scenarios:
        """Scenarios at parameter draw 0. Their weights leave out the states' probabilities."""
        routes, factors = self._routes, self._law.factors
        shares = np.array([route.share for route in routes])
        ends = np.round(np.cumsum(shares) * max(count - len(routes), 0)).astype(int)
        sizes = 1 + np.diff(ends, prepend=0)
        route = np.repeat(np.arange(len(routes)), sizes)
        place = np.concatenate([(np.arange(n) + rng.random(n)) / n for n in sizes])
        tail = np.clip(self._least * np.expm1(self._span * place), 1e-300, 1 - 1e-16)
        directions = np.array([route.direction for route in routes])
        states = np.array([route.state for route in routes])
        normals, along = rng.normal(size=(len(route), factors.dimension)), directions[route]
        normals -= along * ((normals * along).sum(axis=1) + special.ndtri(tail))[:, None]
        density = 1 / (self._span * (special.ndtr(-normals @ directions.T) + self._least))
        density *= states[route][:, None] == states
        turn = np.arange(len(route)) + rng.integers(len(TWIST_CYCLE))
        return Scenarios(
            np.zeros(len(route), dtype=np.int64),
            states[route],
            *factors.values(normals),
            len(route) / (density @ sizes),
            rng.integers(2**64, size=len(route), dtype=np.uint64),
            route * _DEPTH_BINS + np.minimum(place * _DEPTH_BINS, _DEPTH_BINS - 1).astype(np.int64),
            np.array(TWIST_CYCLE)[turn % len(TWIST_CYCLE)] * self.twisted,
        )

    def _scores(self, state: int, normals: np.ndarray) -> np.ndarray:
        """The probit of each bucket's default probability, at each row of `normals`."""
        factors, scale = self._law.factors.values(normals)
        a, b = self._buckets.a[state], self._buckets.b[state]
        return a * scale[:, None] - b * factors[:, self._buckets.book.sector]

    def _moments(self, state: int, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of the loss given the factors, in units of the largest size."""
        p, count = special.ndtr(self._scores(state, normals)), self._buckets.count
        size = self._buckets.size / self._buckets.size.max()
        return p @ (count * size), np.sqrt((p * (1 - p)) @ (count * size**2))

    def _climb(self, state: int, directions: np.ndarray) -> np.ndarray:
        """Turn each direction towards a local maximum of the mean loss at the radius."""
        factors, buckets = self._law.factors, self._buckets
        by_factor = -buckets.b[state][:, None] * factors.root[buckets.book.sector]
        for _ in range(25):
            points = _RADIUS * directions
            pull = np.exp(-(self._scores(state, points) ** 2) / 2) * buckets.count * buckets.size
            slope = pull @ by_factor
            if factors.nu is not None:
                rise = factors.scale(points[:, -1] + 0.01) - factors.scale(points[:, -1] - 0.01)
                slope = np.column_stack([slope, pull @ buckets.a[state] * rise / 0.02])
            directions = _unit(directions + 0.9 * _unit(slope))
        return directions

    def _find_routes(self) -> list[_Route]:
        factors, buckets = self._law.factors, self._buckets
        found: list[tuple[int, np.ndarray]] = []
        for state in range(self._law.states):
            signs = np.where(buckets.b[state] < 0, 1, -1)
            sectors, signs = np.unique([buckets.book.sector, signs], axis=1)
            starts = signs[:, None] * factors.root[sectors]
            if factors.nu is not None:
                starts = np.column_stack([starts, np.full(len(starts), -0.5)])
            for direction in self._climb(state, _unit(starts)):
                if all(s != state or direction @ other < 0.95 for s, other in found):
                    found.append((state, direction))
        # A route's share grows with its probability of reaching the best route's loss.
        radii = np.linspace(_RADIUS, 7, 14)[:, None]
        reach = np.array([np.dot([1, 2], self._moments(s, radii * u)) for s, u in found])
        enough = reach >= reach[:, 0].max()
        distance = np.where(enough.any(axis=1), radii[enough.argmax(axis=1), 0], 7)
        weights, states = self._law.draws.weight.mean(axis=0), np.array([s for s, _ in found])
        score = np.sqrt(weights[states] * special.ndtr(-distance))
        score /= score.sum()
        routes = []
        for state, weight in enumerate(weights):
            own = np.flatnonzero(states == state)
            kept = own[np.argsort(-score[own], kind="stable")][:24]
            kept = kept[score[kept] >= 0.03 * score[kept[0]]]
            # Every state keeps some scenarios, which the lower levels may need.
            share = (0.7 * score[own].sum() + 0.3 * weight) / score[kept].sum()
            routes += [_Route(state, found[k][1], share * score[k]) for k in kept]
        return routes

    def _is_lumpy(self) -> bool:
        route = max(self._routes, key=lambda route: route.share)
        mean, sd = self._moments(route.state, np.outer([1.8, 2.3, 2.8], route.direction))
        return bool(sd[1] > _LUMPY * (mean[2] - mean[0]))

    def _twists(self, route: _Route) -> np.ndarray:
        """For each depth of the factor, the twists of the wanted divergence, by bisection."""
        place = (np.arange(_DEPTH_BINS) + 0.5) / _DEPTH_BINS
        radii = -special.ndtri(self._least * np.expm1(self._span * place))
        p = special.ndtr(self._scores(route.state, np.outer(radii, route.direction)))[:, None]
        wanted = np.outer(self._span * np.maximum(place, 0.15), _TWIST_DIVERGENCE)
        size = self._buckets.size / self._buckets.size.max()
        low, high = np.full(wanted.shape, -12.0), np.full(wanted.shape, 8.0)
        for _ in range(14):
            middle = (low + high) / 2
            twist = np.minimum(np.exp(middle)[..., None] * size, 20)
            lift = p * np.expm1(twist)
            divergence = (twist * (p + lift) / (1 + lift) - np.log1p(lift)) @ self._buckets.count
            weak = divergence < wanted
            low, high = np.where(weak, middle, low), np.where(weak, high, middle)
        return twist


def _unit(rows: np.ndarray) -> np.ndarray:
    rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
