"""Give draws from a loss-based posterior the sampling covariance of their mean.

Such a posterior's covariance C estimates the inverse curvature of the loss, not the variance of
the estimate. That is the sandwich C Ω C, with Ω the covariance of the summed scores (Yang, Wang
and He 2016). Draws are shaped (..., block, parameter): blocks, such as quantile levels, were
sampled apart, and calibration supplies the correlation between them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ..datasets.errors import InputError


@dataclass(frozen=True, eq=False)
class Dependence:
    """How rows depend on each other: within clusters, over nearby dates, or not at all."""

    rows: int
    clusters: np.ndarray | None = None
    """Each row's cluster, numbered from zero."""
    lags: int | None = None
    """For rows in date order, the last lag with a positive Bartlett weight."""

    @property
    def independent(self) -> bool:
        return self.clusters is None and self.lags is None

    @property
    def units(self) -> int:
        """The number of clusters, or else of rows."""
        return self.rows if self.clusters is None else int(self.clusters.max()) + 1

    def score_covariance(self, scores: np.ndarray) -> np.ndarray:
        """The covariance of the column sums of `scores`, which has a row for each row of data."""
        scores = scores - scores.mean(axis=0)
        if self.clusters is not None:
            members = sparse.csr_array((np.ones(self.rows), (self.clusters, np.arange(self.rows))))
            scores = members @ scores
        elif self.lags:
            # Products of moving sums carry exactly Bartlett's weights, at a cost free of the lags.
            span = self.lags + 1
            totals = np.cumsum(np.pad(scores, ((span, span - 1), (0, 0))), axis=0)
            scores = (totals[span:] - totals[:-span]) / np.sqrt(span)
        return scores.T @ scores * self.units / (self.units - 1)

    def resample(self, rng: np.random.Generator) -> np.ndarray:
        """How often each row appears in a bootstrap of rows, clusters or circular blocks."""
        if self.clusters is None and self.lags:
            span = self.lags + 1
            starts = rng.integers(self.rows, size=-(-self.rows // span))
            picks = (starts[:, None] + np.arange(span)).ravel()[: self.rows] % self.rows
        else:
            picks = rng.integers(self.units, size=self.units)
        counts = np.bincount(picks, minlength=self.units)
        return counts if self.clusters is None else counts[self.clusters]


def block_covariance(draws: np.ndarray) -> np.ndarray:
    """The block-diagonal covariance of the stacked draws."""
    flat = draws.reshape(-1, *draws.shape[-2:])
    distinct = 1 + (flat[1:] != flat[:-1]).any(axis=2).sum(axis=0).min()
    if distinct <= flat.shape[2] + 1:
        raise InputError(
            f"{distinct} distinct draws cannot calibrate {flat.shape[2]} coefficients. Ask for "
            "more draws and a longer tune."
        )
    centred = (flat - flat.mean(axis=0)).swapaxes(0, 1)
    return linalg.block_diag(*(block.T @ block / (len(flat) - 1) for block in centred))


def sandwich(bread: np.ndarray, scores: np.ndarray, prior_precision: np.ndarray) -> np.ndarray:
    """C (Ω + P) C, from the covariance Ω of the log working likelihood's stacked scores.

    The bread C is usually `block_covariance(draws)`. The prior's precision P keeps a direction
    that the prior dominates at the prior's spread.
    """
    return bread @ (scores + prior_precision) @ bread


def widen(covariance: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Raise `covariance` to the inverse of `precision`, in just the directions where it is less."""
    factor = np.linalg.cholesky(covariance)
    values, vectors = np.linalg.eigh(factor.T @ precision @ factor)
    axes = factor @ vectors
    return (axes / np.minimum(values, 1)) @ axes.T


def match_covariance(draws: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Map draws about their mean so that, stacked, their covariance is `target`.

    The symmetric root moves the whitened draws least, which keeps their skew, and makes the
    result independent of the order and units of the parameters.
    """
    factor = np.linalg.cholesky(block_covariance(draws))
    whiten = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
    values, vectors = np.linalg.eigh(whiten @ target @ whiten.T)
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    flat = draws.reshape(-1, len(factor))
    mean = flat.mean(axis=0)
    return (mean + (flat - mean) @ (factor @ root @ whiten).T).reshape(draws.shape)
