"""The interviews as arrays, and the least-squares fits that every table is made from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from ....datasets.errors import InputError
from ....inference.fixed_effects import Groups, Within, fit_within, refuse_absorbed
from .coding import DIRECTIONS
from .periods import Calendar

FEW = 30
"""Under this many clusters, or cases of one indicator, normal approximations are rough."""


@dataclass(frozen=True, eq=False)
class Survey:
    """One row for each interview."""

    calendar: Calendar
    news: list[str]
    coefs: list[str]
    index: pd.Index
    y: np.ndarray
    heard: np.ndarray
    """An up and then a down indicator for each kind of news."""
    controls: np.ndarray
    period: np.ndarray
    """Positions in the calendar."""
    weights: np.ndarray
    household: np.ndarray | None

    def take(self, rows: np.ndarray) -> Self:
        arrays = ("index", "y", "heard", "controls", "period", "weights", "household")
        given = {name: getattr(self, name) for name in arrays}
        return replace(self, **{name: x[rows] for name, x in given.items() if x is not None})

    def during(self, span: range) -> Self:
        return self.take((self.period >= span.start) & (self.period < span.stop))

    @cached_property
    def periods(self) -> Groups:
        return Groups.of(self.period)

    @cached_property
    def households(self) -> Groups | None:
        return None if self.household is None else Groups.of(self.household)

    @property
    def indicators(self) -> list[str]:
        return [f"{name} {side}" for name in self.news for side in DIRECTIONS]

    @property
    def signed(self) -> np.ndarray:
        return self.heard[:, ::2] - self.heard[:, 1::2]

    @property
    def total(self) -> float:
        """The response's sum of squares about its mean."""
        return float(self.weights @ (self.y - np.average(self.y, weights=self.weights)) ** 2)

    def medians(self) -> np.ndarray:
        order, cuts = np.argsort(self.period, kind="stable"), np.cumsum(self.periods.sizes)[:-1]
        parts = np.split(order, cuts)
        if np.ptp(self.weights) == 0:
            return np.array([np.median(self.y[rows]) for rows in parts])
        return np.array(
            [
                np.quantile(self.y[i], 0.5, weights=self.weights[i], method="inverted_cdf")
                for i in parts
            ]
        )

    def check(self, where: str) -> None:
        """Refuse a sample, called `where`, that cannot identify every slope."""
        if len(self.periods) < 3:
            raise InputError(
                f"{where} has {len(self.periods)} periods, and needs at least 3. Widen it."
            )
        shares = self.periods.mean(self.heard)
        for name, share in zip(self.indicators, shares.T, strict=True):
            if not ((share > 0) & (share < 1)).any():
                raise InputError(
                    f"In {where}, {name!r} never varies within a period: everyone heard it or no "
                    "one did, so the period effects absorb it. Use news that differs between "
                    "households in both directions, or fewer breaks."
                )
        try:
            x = np.c_[self.heard, self.controls]
            refuse_absorbed(x, [*self.indicators, *self.coefs], self.periods, "period")
        except InputError as error:
            raise InputError(f"In {where}, {error}") from None
        if self.regress(x).r_squared > 1 - 1e-10:
            raise InputError(
                f"In {where}, the regressors give the response exactly. Remove the one that was "
                "computed from it."
            )

    def regress(self, x: np.ndarray, y: np.ndarray | None = None) -> Within:
        return fit_within(self.y if y is None else y, x, self.periods, self.weights)

    def clusters(self, cov: str) -> Sequence[Groups]:
        """The ways of clustering that `cov` names."""
        ways = {"period": self.periods, "household": self.households}
        return [x for name, x in ways.items() if x is not None and cov in (name, "cluster")]

    def covariance(self, fit: Within, cov: str) -> np.ndarray:
        if clusters := self.clusters(cov):
            return fit.clustered(*clusters)
        return fit.covariance("classical" if cov == "model" else "hc1")


def asymmetries(kinds: int, width: int) -> np.ndarray:
    """A row for each kind of news, which sums its up and down effects among `width` slopes."""
    return np.pad(np.repeat(np.eye(kinds), 2, axis=1), ((0, 0), (0, width - 2 * kinds)))


def spread(contrasts: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The standard deviation of each row's combination."""
    return np.sqrt(np.maximum(((contrasts @ covariance) * contrasts).sum(axis=1), 0))
