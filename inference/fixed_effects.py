"""Least squares with one set of fixed effects absorbed, and covariances that allow for clusters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from ..datasets.errors import InputError, listing

_COLLINEAR = 1e-7


@dataclass(frozen=True, eq=False)
class Groups:
    """A partition of the rows. Its methods work along the first axis."""

    codes: np.ndarray
    """Each row's position in `labels`."""
    labels: pd.Index

    @classmethod
    def of(cls, values: Any) -> Self:
        """The groups of equal values, in sorted order. No value may be missing."""
        codes, labels = pd.factorize(pd.Index(values), sort=True)
        return cls(codes, labels)

    def __len__(self) -> int:
        return len(self.labels)

    def __and__(self, other: "Groups") -> "Groups":
        """The rows that share a group in both partitions."""
        return Groups.of(self.codes * len(other) + other.codes)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes)

    @cached_property
    def _members(self) -> sparse.csr_array:
        rows = len(self.codes)
        return sparse.csr_array((np.ones(rows), (self.codes, np.arange(rows))))

    def sum(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._members @ x)

    def mean(self, x: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        if weights is None:
            return (self.sum(x).T / self.sizes).T
        return (self.sum((x.T * weights).T).T / self.sum(weights)).T

    def demean(self, x: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return x - self.mean(x, weights)[self.codes]


def cluster_covariance(
    bread: np.ndarray, scores: np.ndarray, *clusters: Groups, correct: bool = True
) -> np.ndarray:
    """The sandwich for one or two ways of clustering the rows of `scores`.

    With `correct`, each term is multiplied by G/(G - 1) for its G clusters. Two ways give the sum
    of both, less that of their intersection (Cameron, Gelbach and Miller, 2011). That difference
    can be indefinite: it is then raised to the nearest valid covariance, whatever the units.
    """

    def meat(groups: Groups) -> np.ndarray:
        sums = groups.sum(scores)
        return sums.T @ sums * (len(groups) / (len(groups) - 1) if correct else 1)

    if len(clusters) == 1:
        return bread @ meat(clusters[0]) @ bread
    first, second = clusters
    middle = meat(first) + meat(second) - meat(first & second)
    factor = np.linalg.cholesky(bread)
    values, vectors = np.linalg.eigh(factor.T @ middle @ factor)
    axes = factor @ vectors
    return (axes * np.maximum(values, 0)) @ axes.T


def refuse_absorbed(x: np.ndarray, names: Sequence[str], groups: Groups, effects: str) -> None:
    """Raise, naming the columns, unless every slope is identified beside the fixed effects.

    `effects` is what a group is to the user, such as "unit". Of collinear columns the last is
    blamed, so put dummies first.
    """
    within = groups.demean(x)
    sizes = np.linalg.norm(within, axis=0)
    flat = sizes <= _COLLINEAR * np.linalg.norm(x - x.mean(axis=0), axis=0)
    if (flat := flat | (np.ptp(x, axis=0) == 0)).any():
        raise InputError(
            f"{listing(np.array(names)[flat].tolist())} never varies within a {effects}, so the "
            f"{effects} effects absorb it. Remove it from the formula."
        )
    if len(x) <= len(groups) + len(names):
        raise InputError(
            f"{len(x)} rows cannot estimate {len(groups)} {effects} effects and {len(names)} "
            "slopes. Add rows, or remove terms."
        )
    r = np.linalg.qr(within / sizes, mode="r")
    for j in np.flatnonzero(np.abs(np.diag(r)) < _COLLINEAR)[:1]:
        used = np.abs(linalg.solve_triangular(r[:j, :j], r[:j, j])) > 1e-5
        raise InputError(
            f"{names[j]!r} is a combination of {listing(np.array(names[:j])[used].tolist())} and "
            f"the {effects} effects, which absorb it. Remove it from the formula."
        )


@dataclass(frozen=True, eq=False)
class Within:
    """The fit of y = x′β + the group's effect + an error."""

    coefficients: np.ndarray
    effects: np.ndarray
    residuals: np.ndarray
    x: np.ndarray
    """The regressors, less their group means."""
    weights: np.ndarray
    bread: np.ndarray
    """The inverse of `x`′ diag(`weights`) `x`."""

    @property
    def df(self) -> int:
        return len(self.x) - len(self.effects) - len(self.coefficients)

    @property
    def squares(self) -> float:
        return float(self.weights @ self.residuals**2)

    @property
    def r_squared(self) -> float:
        """The share explained of the variation within groups."""
        explained = float(self.weights @ (self.x @ self.coefficients) ** 2)
        return explained / (explained + self.squares)

    @property
    def scores(self) -> np.ndarray:
        return self.x * (self.weights * self.residuals)[:, None]

    def covariance(self, kind: Literal["classical", "hc1"] = "classical") -> np.ndarray:
        if kind == "classical":
            return self.bread * self.squares / self.df
        influence = self.scores @ self.bread
        return influence.T @ influence * len(self.x) / self.df

    def clustered(self, *clusters: Groups, count_effects: bool = True) -> np.ndarray:
        """The cluster covariance, times (N - 1)/(N - K).

        K counts the fixed effects, as a regression on dummies does. Without `count_effects` they
        count as one constant, which is right when each lies inside one cluster.
        """
        df = self.df if count_effects else self.df + len(self.effects) - 1
        return cluster_covariance(self.bread, self.scores, *clusters) * (len(self.x) - 1) / df


def fit_within(
    y: np.ndarray, x: np.ndarray, groups: Groups, weights: np.ndarray | None = None
) -> Within:
    """Least squares on deviations from the group means. Call `refuse_absorbed` first."""
    x_means, y_means = groups.mean(x, weights), groups.mean(y, weights)
    x, y = x - x_means[groups.codes], y - y_means[groups.codes]
    weights = np.ones(len(y)) if weights is None else weights
    weighted = x.T * weights
    gram = weighted @ x
    units = np.outer(*[np.sqrt(np.diag(gram))] * 2)
    bread = np.linalg.inv(gram / units) / units
    beta = bread @ (weighted @ y)
    beta += bread @ (weighted @ (y - x @ beta))  # Wins back what the normal equations lose.
    return Within(beta, y_means - x_means @ beta, y - x @ beta, x, weights, bread)
