"""The law of the portfolio's loss, for each draw of the parameters.

A scenario has one state s, standard normal sector factors Y, and a scale w that is 1 under the
Gaussian copula and √(χ²_ν/ν) under Student's. Given those, obligors default independently, with

    p = Φ(a w - b Y),    a = ((c - m_s)/v_s)/√(1-α_s²),    b = α_s/√(1-α_s²),

where the threshold c keeps the unconditional default probability at P. A default loses
exposure × (1-R), or under random recovery exposure × (1-R̄) p̄/p, where p̄ belongs to
P̄ = P(1-R)/(1-R̄). Obligors that differ only in exposure form a class.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from .portfolio import Portfolio, over_horizon

VARIANTS = {
    "FC": "constant loadings and recovery",
    "RFL": "loadings by state and constant recovery",
    "RR": "constant loadings and random recovery",
    "RRFL": "loadings by state and random recovery",
}
_LEAST_PD = 1e-100


def has_states(variant: str) -> bool:
    return variant in ("RFL", "RRFL")


def has_random_recovery(variant: str) -> bool:
    return variant in ("RR", "RRFL")


@dataclass(frozen=True)
class Draws:
    """Draws of the dependence. A unit is whatever has a loading: a firm, a rating or a value."""

    weight: np.ndarray
    """Each state's probability: (draw, state)."""
    alpha: np.ndarray
    """(draw, state, unit)."""
    moments: np.ndarray | None = None
    """The latent value's mean and sd, if not 0 and 1: (draw, 2, state, unit)."""
    market: np.ndarray | None = None
    """The market factor's mean and sd, if not 0 and 1: (draw, 2, state)."""
    rating_pd: np.ndarray | None = None
    """One-year default probabilities, where they are estimated: (draw, rating)."""

    def __len__(self) -> int:
        return len(self.weight)

    def mean(self) -> "Draws":
        return Draws(
            **{k: x.mean(axis=0, keepdims=True) for k, x in vars(self).items() if x is not None}
        )


@dataclass(frozen=True)
class Factors:
    """The sector factors are `root` times independent normals. `nu` is None if Gaussian."""

    names: list[str]
    of_obligor: np.ndarray
    root: np.ndarray
    nu: float | None = None

    @property
    def dimension(self) -> int:
        return len(self.root) + (self.nu is not None)

    def values(self, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The factors and the scale, from rows of `dimension` standard normals."""
        factors = normals[:, : len(self.root)] @ self.root.T
        return factors, self.scale(normals[:, -1])

    def scale(self, normal: np.ndarray) -> np.ndarray:
        if self.nu is None:
            return np.ones(np.shape(normal))
        below = special.ndtr(np.minimum(normal, 8))
        return np.sqrt(special.gammaincinv(self.nu / 2, below) * 2 / self.nu)


class Parameters(NamedTuple):
    """The terms of p and p̄, each shaped (draw, state, class)."""

    a: np.ndarray
    a_bar: np.ndarray
    b: np.ndarray


@dataclass(frozen=True)
class Law:
    """One variant of the model, on one portfolio."""

    portfolio: Portfolio
    unit: np.ndarray
    factors: Factors
    draws: Draws
    random_recovery: bool

    def plug_in(self) -> Self:
        """The same law with the parameters fixed at their posterior means."""
        return self if len(self.draws) == 1 else replace(self, draws=self.draws.mean())

    @property
    def states(self) -> int:
        return self.draws.weight.shape[1]

    @cached_property
    def amount(self) -> np.ndarray:
        """The most that each obligor can lose."""
        book = self.portfolio
        most = book.exposure * (1 - (book.floor if self.random_recovery else book.recovery))
        return np.where(book.size > 0, most, 0.0)

    @cached_property
    def class_of(self) -> np.ndarray:
        book = self.portfolio
        keys = [self.unit, self.factors.of_obligor, book.annual_pd, book.estimated]
        if self.random_recovery:
            keys.append(book.mean_severity)
        table = pd.DataFrame(dict(enumerate(keys)))
        return table.groupby(list(table), sort=False, dropna=False).ngroup().to_numpy()

    @cached_property
    def member(self) -> np.ndarray:
        """One obligor of each class."""
        member = np.empty(self.class_of.max() + 1, dtype=np.int64)
        member[self.class_of] = np.arange(len(self.class_of))
        return member

    @cached_property
    def sector(self) -> np.ndarray:
        return self.factors.of_obligor[self.member]

    def by_class(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.class_of, values)

    def annual_pd(self, draws: np.ndarray) -> np.ndarray:
        """(draw, class)."""
        given, rating = self.portfolio.annual_pd[self.member], self.portfolio.estimated[self.member]
        if self.draws.rating_pd is None:
            return np.broadcast_to(given, (len(draws), len(given)))
        return np.where(rating < 0, given, self.draws.rating_pd[draws][:, rating])

    def pd(self, draws: np.ndarray) -> np.ndarray:
        """Default probabilities over the horizon: (draw, class)."""
        return over_horizon(self.annual_pd(draws), self.portfolio.horizon)

    @cached_property
    def expected_losses(self) -> tuple[np.ndarray, np.ndarray]:
        """The portfolio's expected loss by draw, and each obligor's over all draws. Both exact."""
        book, rated = self.portfolio, self.portfolio.estimated >= 0
        each = np.where(rated, 0.0, book.size * over_horizon(book.annual_pd, book.horizon))
        total = np.full(len(self.draws), each.sum())
        if self.draws.rating_pd is not None:
            rates, codes = over_horizon(self.draws.rating_pd, book.horizon), book.estimated[rated]
            total += rates @ np.bincount(codes, book.size[rated], rates.shape[1])
            each[rated] = book.size[rated] * rates.mean(axis=0)[codes]
        return total, each

    def parameters(self, draws: np.ndarray) -> Parameters:
        return self._only if len(self.draws) == len(draws) == 1 else self._parameters(draws)

    @cached_property
    def _only(self) -> Parameters:
        return self._parameters(np.zeros(1, dtype=int))

    def _parameters(self, draws: np.ndarray) -> Parameters:
        unit = self.unit[self.member]
        alpha, pd = self.draws.alpha[draws][..., unit], self.pd(draws)
        spread = np.sqrt(1 - alpha**2)

        def threshold(probability: np.ndarray) -> np.ndarray:
            probability = np.clip(probability, _LEAST_PD, 1 - 1e-15)
            if self.factors.nu is not None:
                return special.stdtrit(self.factors.nu, probability)[:, None]
            if self.draws.moments is None or self.states == 1:
                return special.ndtri(probability)[:, None]
            m, v = self.draws.moments[draws][..., unit].swapaxes(0, 1)
            return mixture_threshold(probability, self.draws.weight[draws], m, v)

        a = a_bar = threshold(pd) / spread
        if self.random_recovery:
            a_bar = threshold(pd * self.portfolio.mean_severity[self.member]) / spread
        return Parameters(a, a_bar, alpha / spread)


def mixture_threshold(
    probability: np.ndarray, weight: np.ndarray, m: np.ndarray, v: np.ndarray
) -> np.ndarray:
    """(c - m_s)/v_s, where c solves Σ ω_s Φ((c - m_s)/v_s) = P: Newton steps inside a bracket."""
    target = special.ndtri(probability)
    alone = m + v * target[:, None]
    low, high, weight = alone.min(axis=1), alone.max(axis=1), weight[..., None]
    c = low
    for _ in range(100):
        z = (c[:, None] - m) / v
        score = special.ndtri(np.minimum((weight * special.ndtr(z)).sum(axis=1), 1 - 1e-16))
        miss = score - target
        done = (np.abs(miss) < 1e-10) | (high - low < 1e-12)
        if done.all():
            break
        low, high = np.where(miss < 0, c, low), np.where(miss < 0, high, c)
        with np.errstate(all="ignore"):
            step = c - miss / (weight / v * np.exp((score[:, None] ** 2 - z**2) / 2)).sum(axis=1)
        c = np.where(done, c, np.where((step >= low) & (step <= high), step, (low + high) / 2))
    return z
