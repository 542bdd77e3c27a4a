"""The scores' vector autoregression (§5.1). Coefficients lie side by side, [Φ₁ Φ₂ …]."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import stats

MOST_LAGS = 4
CRITERIA = ("aic", "hq", "bic")


def lagged(z: np.ndarray, lags: int) -> np.ndarray:
    """For each day from `lags` to the one after the last: the days before it, latest first."""
    return np.hstack([z[lags - lag : len(z) + 1 - lag] for lag in range(1, lags + 1)])


def companion(phi: np.ndarray) -> np.ndarray:
    count, size = phi.shape[-2:]
    shift = np.broadcast_to(np.eye(size - count, size), (*phi.shape[:-2], size - count, size))
    return np.concatenate([phi, shift], axis=-2)


def largest_root(phi: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(np.linalg.eigvals(companion(phi))).max(axis=-1))


def unit_roots(scores: np.ndarray) -> pd.DataFrame:
    """ADF tests, from three lags down to the last that is significant."""
    from statsmodels.tsa.stattools import adfuller

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # The type of its result is to change.
        rows = [tuple(adfuller(z, maxlag=3, autolag="t-stat"))[:3] for z in scores.T]
    index = pd.RangeIndex(1, len(rows) + 1, name="factor")
    table = pd.DataFrame(rows, index, ["statistic", "p_value", "lags"])
    return table.assign(differenced=table["p_value"] > 0.05)


def _least_squares(x: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    design = np.column_stack([np.ones(len(x) - lags), lagged(x, lags)[:-1]])
    beta = np.linalg.lstsq(design, x[lags:])[0]
    return design, beta, x[lags:] - design @ beta


@dataclass(frozen=True, eq=False)
class Autoregression:
    """A VAR with an intercept, by least squares, in which some series may be differenced."""

    differenced: np.ndarray
    criteria: pd.DataFrame
    lags: int
    beta: np.ndarray
    """A column for each equation: the intercept, then each lag's coefficients."""
    se: np.ndarray
    residual: np.ndarray

    @classmethod
    def fit(cls, scores: np.ndarray, differenced: np.ndarray, lags: int | str) -> Self:
        x = scores[1:] - scores[:-1] * differenced if differenced.any() else scores
        count, rows, table = x.shape[1], len(x) - MOST_LAGS, {}
        prices = np.array([2, 2 * np.log(np.log(rows)), np.log(rows)]) / rows
        for order in range(1, MOST_LAGS + 1):
            residual = _least_squares(x[MOST_LAGS - order :], order)[2]
            fit = np.linalg.slogdet(residual.T @ residual / rows)[1]
            table[order] = fit + prices * count * (order * count + 1)
        criteria = pd.DataFrame(table, CRITERIA).T.rename_axis("lags")
        order = int(criteria[lags].idxmin()) if isinstance(lags, str) else lags
        design, beta, residual = _least_squares(x, order)
        variance = (residual**2).sum(axis=0) / (len(design) - len(beta))
        se = np.sqrt(np.outer(np.diag(np.linalg.pinv(design.T @ design)), variance))
        return cls(differenced, criteria, order, beta, se, residual)

    @property
    def _in_levels(self) -> np.ndarray:
        """The same process as a VAR of the undifferenced scores, with one more lag."""
        count, phi = len(self.differenced), self.beta[1:].T
        earlier = np.hstack(
            [np.diag(self.differenced * 1.0), -phi * np.tile(self.differenced, self.lags)]
        )
        return np.asarray(np.pad(phi, ((0, 0), (0, count))) + earlier)

    def one_step(self, scores: np.ndarray) -> np.ndarray:
        """Each day's forecast from the days before it; missing for the first few."""
        known = self.beta[0] + lagged(scores, self.lags + 1)[:-1] @ self._in_levels.T
        return np.vstack([np.full((self.lags + 1, scores.shape[1]), np.nan), known])

    def forecast(self, scores: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """The means and covariances of the next days' scores, given the coefficients."""
        count, step = scores.shape[1], companion(self._in_levels)
        noise = self.residual.T @ self.residual / (len(self.residual) - len(self.beta))
        state, spread = lagged(scores, self.lags + 1)[-1], np.zeros_like(step)
        means, covariances = [], []
        for _ in range(horizon):
            state, spread = step @ state, step @ spread @ step.T
            state[:count] += self.beta[0]
            spread[:count, :count] += noise
            means.append(state[:count])
            covariances.append(spread[:count, :count])
        return np.array(means), np.array(covariances)

    def portmanteau(self, lags: int = 12) -> pd.Series:
        """The test that the residuals are uncorrelated, with the small-sample adjustment."""
        rows, count = self.residual.shape
        white = np.linalg.qr(self.residual)[0]
        terms = [np.sum((white[k:].T @ white[:-k]) ** 2) / (rows - k) for k in range(1, lags + 1)]
        statistic, df = rows**2 * sum(terms), count**2 * (lags - self.lags)
        return pd.Series(
            {"statistic": statistic, "df": df, "p_value": stats.chi2.sf(statistic, df)}
        )
