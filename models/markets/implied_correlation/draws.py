"""Draws of the factor model in one orientation, with their forecasts and Kalman filter."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from ....inference.components import match, peak_signs
from ....inference.draws import PROB
from .dynamics import companion
from .market import Market
from .problem import GRAM, Days, Problem, basis
from .smoother import NODES, day_slices

DIMS = {
    "a0": ["basis"],
    "A": ["basis", "factor"],
    "Z": ["date", "factor"],
    "Phi": ["factor", "lag", "from_factor"],
    "Q": ["factor", "from_factor"],
    "long_run": ["factor"],
    "sigma": [],
}


class Step(NamedTuple):
    """One day of the filter, for each draw."""

    mean: np.ndarray
    covariance: np.ndarray
    """Of the day's scores, given the days before."""
    filtered: np.ndarray
    log_density: np.ndarray


@dataclass(frozen=True, eq=False)
class Draws:
    """The variables of `DIMS`, with all draws along the first axis. Z reverts to `long_run`."""

    a0: np.ndarray
    A: np.ndarray
    Z: np.ndarray
    Phi: np.ndarray
    Q: np.ndarray
    long_run: np.ndarray
    sigma: np.ndarray

    @classmethod
    def identify(cls, raw: Mapping[str, np.ndarray]) -> Self:
        """Centre the scores, make the surfaces orthonormal, order them by variance, fix signs."""
        loadings, level = raw["surfaces"][:, 1:].mT, raw["z"].mean(axis=1)
        z, count = raw["z"] - level[:, None], level.shape[1]
        root = np.linalg.cholesky(loadings.mT @ GRAM @ loadings)
        turn = (root @ np.linalg.eigh(root.mT @ (z.mT @ z) @ root)[1][..., ::-1]).mT
        shapes = basis(NODES) @ (loadings @ np.linalg.inv(turn)) / np.sqrt(len(NODES))
        turn *= match(shapes, shapes[0] * peak_signs(shapes[0]), reorder=False).signs[..., None]
        back = np.linalg.inv(turn)
        return cls(
            raw["surfaces"][:, 0] + np.matvec(loadings, level),
            loadings @ back,
            z @ turn.mT,
            (turn @ raw["phi"]).reshape(len(z), count, -1, count) @ back[:, None],
            turn @ np.linalg.inv(raw["precision"]) @ turn.mT,
            -np.matvec(turn, level),
            np.sqrt(raw["noise"]),
        )

    @property
    def transition(self) -> np.ndarray:
        return self.Phi.reshape(*self.Phi.shape[:2], -1)

    def surface(self, u: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """y at `u`, from scores shaped (draw, day, factor), as (draw, day, point)."""
        at = basis(u)
        return np.asarray((self.a0 @ at.T)[:, None] + scores @ (at @ self.A).mT)

    def ahead(self, horizon: int, rng: np.random.Generator) -> np.ndarray:
        """One path of the next days' scores for each draw."""
        draws, count, lags, _ = self.Phi.shape
        state = (self.Z[:, : -lags - 1 : -1] - self.long_run[:, None]).reshape(draws, -1)
        root, paths = np.linalg.cholesky(self.Q), np.empty((draws, horizon, count))
        for day in range(horizon):
            shock = np.matvec(root, rng.standard_normal((draws, count)))
            paths[:, day] = np.matvec(self.transition, state) + shock
            state = np.hstack([paths[:, day], state[:, :-count]])
        return np.asarray(paths + self.long_run[:, None])

    def filter(self, days: Days) -> Iterator[Step]:
        """The Kalman filter, from each day's sums. It starts from the scores' own variance."""
        draws, count, lags, _ = self.Phi.shape
        step, noise = companion(self.transition), self.sigma**2
        centre = self.a0 + np.matvec(self.A, self.long_run)
        rows = np.concatenate([centre[:, None], self.A.mT], axis=1)
        state = np.zeros((draws, count * lags))
        spread = np.tile(self.Z.var(axis=1), lags)[:, None] * np.eye(count * lags)
        for gram, cross, squares, size, log_det in zip(*vars(days).values(), strict=True):
            inner = (rows.reshape(-1, len(gram)) @ gram).reshape(rows.shape) @ rows.mT
            mean, covariance = state[:, :count], spread[:, :count, :count]
            weights, pull = np.column_stack([np.ones(draws), mean]), rows @ cross
            gap = pull - np.matvec(inner, weights)
            normal, score = inner[:, 1:, 1:] / noise[:, None, None], gap[:, 1:] / noise[:, None]
            inflation = np.eye(count) + normal @ covariance
            gain = spread[:, :, :count] @ np.linalg.inv(inflation)
            state = state + (move := np.matvec(gain, score))
            deviance = (squares - np.vecdot(weights, pull + gap)) / noise
            deviance += np.linalg.slogdet(inflation)[1] - np.vecdot(score, move[:, :count])
            deviance += size * np.log(2 * np.pi * noise) + log_det
            yield Step(
                mean + self.long_run, covariance, state[:, :count] + self.long_run, -deviance / 2
            )
            state = np.matvec(step, state)
            spread = step @ (spread - gain @ normal @ spread[:, :count]) @ step.mT
            spread = (spread + spread.mT) / 2
            spread[:, :count, :count] += self.Q


def track_record(
    draws: Draws, market: Market, problem: Problem
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Filter all days with `draws` from the training days, so that no forecast sees its outcome.

    Returns the later days' scores; and for every day and tenor, the at-the-money y as known that
    day and as forecast the day before.
    """
    strings, noise, reach = problem.strings, np.mean(draws.sigma**2), special.ndtri((1 + PROB) / 2)
    at_the_money, rows, known, forecast = basis(market.unit(1.0, market.tenors)), {}, [], []
    slices = day_slices(market.day, len(market.days))
    for day, (some, step) in enumerate(zip(slices, draws.filter(problem.days), strict=True)):
        each = draws.a0 + np.matvec(draws.A, step.mean)
        known.append(at_the_money @ (draws.a0 + np.matvec(draws.A, step.filtered)).mean(axis=0))
        forecast.append(at_the_money @ each.mean(axis=0))
        if day < market.training or not (size := some.stop - some.start):
            continue
        at, y = basis(market.u[some]), market.y[some]
        within = np.tensordot(draws.A @ step.covariance, draws.A, ([0, 2], [0, 2])) / len(each)
        covariance = at @ (np.cov(each.T, bias=True) + within)
        fitted, own = at @ each.mean(axis=0), 1 + strings.variances @ strings.shapes[:, some] ** 2
        sd = np.sqrt(np.vecdot(covariance, at) + noise * own)
        shared = strings.variances[0] * strings.sizes[0, strings.string[some]].mean()
        mean_sd = np.sqrt(covariance.mean(axis=0) @ at.mean(axis=0) + noise * (1 + shared) / size)
        rows[market.days[day]] = {
            "squared_error": np.mean((np.tanh(y) - np.tanh(fitted)) ** 2),
            "coverage": np.mean(np.abs(y - fitted) < reach * sd),
            "surprise": np.mean(y - fitted) / mean_sd,
            "log_score": special.logsumexp(step.log_density) - np.log(len(each)),
        }
    return pd.DataFrame.from_dict(rows, orient="index"), np.array(known), np.array(forecast)
