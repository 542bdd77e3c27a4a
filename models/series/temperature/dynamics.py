"""From fitted curves to the law of future temperatures, for many parameter draws at once.

The anomaly is the output of a linear state-space model. In discrete time the state holds the
autoregression's lags and the slow component. In continuous time it holds the CAR state of (1) and
the day's integral of X, so that sums over days are the integrals of (16), exactly.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import comb
from typing import Any, NamedTuple, Self

import numba
import numpy as np
import pandas as pd
from scipy import linalg, signal

from ....datasets.series import following
from .seasons import DAY, YEAR, car_coefficients, day_of_year, decades, lagged
from .station import Station


class System(NamedTuple):
    """z ← move z + σ (shock e + λ push) + slow e′, with anomaly = read · z. Draws come first."""

    move: np.ndarray
    slow: np.ndarray
    read: np.ndarray
    shock: np.ndarray
    push: np.ndarray


def garch_excess(shocks: np.ndarray, usual: np.ndarray, garch: tuple[float, float]) -> np.ndarray:
    """How far each day's conditional variance lies above its seasonal mean, and the next day's."""
    news = np.r_[0, np.nan_to_num(shocks**2 - usual)]
    return np.asarray(signal.lfilter([garch[0]], [1, -garch[1]], news))


@dataclass(eq=False)
class Dynamics:
    """A station's parameters. Every array has a row for each draw; a point estimate has one."""

    station: Station
    level: np.ndarray
    trend: np.ndarray
    variance: np.ndarray
    beta: np.ndarray
    slow_sd: np.ndarray
    slow_days: np.ndarray
    garch: tuple[float, float] = (0.0, 0.0)
    continuous: bool = False
    _known: Any = field(default=None, init=False, repr=False)

    def outlook(self, origin: pd.Timestamp, horizon: int) -> "Outlook":
        """The next `horizon` days, given the temperatures up to and including `origin`."""
        past = self.station.temperature[:origin]
        dates = following(past.index[-15:], horizon)
        mean, cov = self._filtered(past)
        system, usual = self._system, self.variance[:, day_of_year(dates)]
        if self.continuous:
            system, change = _continuous(self.beta[0])
            mean, cov = mean @ change.T, change @ cov @ change.T
        variance = usual
        if self.garch[0]:
            recent = past.iloc[-YEAR:]
            anomalies = recent.to_numpy() - self._normal(recent.index)[0]
            shocks = anomalies - lagged(anomalies, self.beta.shape[1]) @ self.beta[0]
            excess = garch_excess(shocks, self.variance[0, day_of_year(recent.index)], self.garch)
            variance = usual + excess[-1] * sum(self.garch) ** np.arange(horizon)
        normal = self._normal(dates)
        return Outlook(dates, system, mean, cov, normal, variance, self.garch, self.continuous)

    def _normal(self, dates: pd.DatetimeIndex) -> np.ndarray:
        time = decades(dates) - self.station.centre
        return np.asarray(self.level[:, day_of_year(dates)] + self.trend[:, None] * time)

    @cached_property
    def _system(self) -> System:
        draws, order = self.beta.shape
        decay, unit = np.exp(-1 / self.slow_days), np.eye(order + 1)
        move = np.zeros((draws, order + 1, order + 1))
        move[:, 1:order, : order - 1] = np.eye(order - 1)
        move[:, 0, :order], move[:, -1, -1] = self.beta, decay
        slow = (self.slow_sd * np.sqrt(1 - decay**2))[:, None] * unit[-1]
        return System(move, slow, unit[0] + unit[-1], unit[:, :1], unit[0])

    def _filtered(self, past: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """The state after `past`. A later origin carries on from the last one asked for."""
        known = self._known
        if known is None or known[0] > past.index[-1]:
            size = self.beta.shape[1] + 1
            cov = 10 * self.variance.mean(axis=1)[:, None, None] * np.eye(size)
            cov[:, -1, -1] = self.slow_sd**2
            start = min(past.index[-1], self.station.as_of) - 2 * YEAR * DAY
            known = start, np.zeros((len(cov), size)), cov
        new = past[known[0] + DAY :]
        anomalies = new.to_numpy() - self._normal(new.index)
        variance = self.variance[:, day_of_year(new.index)]
        mean, cov = _observe(self._system, known[1], known[2], anomalies, variance)
        self._known = past.index[-1], mean, cov
        return mean, cov


def _observe(
    system: System, mean: np.ndarray, cov: np.ndarray, anomalies: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    arrays = (system.move, system.slow[:, -1] ** 2, mean, cov, anomalies, variance)
    return _kalman(*(np.array(values, dtype=float, order="C") for values in arrays))


@numba.njit(cache=True, nogil=True)
def _kalman(
    move: np.ndarray,
    slow: np.ndarray,
    means: np.ndarray,
    covs: np.ndarray,
    anomalies: np.ndarray,
    variance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Filter the discrete state in place. A missing day moves it on without an update."""
    last = means.shape[1] - 1
    link = np.empty(last + 1)
    for d in range(len(means)):
        mean, cov = means[d], covs[d]
        for t in range(anomalies.shape[1]):
            _step(move[d], mean)
            for i in range(last + 1):
                _step(move[d], cov[i])
            for i in range(last + 1):
                _step(move[d], cov[:, i])
            cov[0, 0] += variance[d, t]
            cov[last, last] += slow[d]
            if not np.isnan(anomalies[d, t]):
                for i in range(last + 1):
                    link[i] = cov[i, 0] + cov[i, last]
                spread, surprise = link[0] + link[last], anomalies[d, t] - mean[0] - mean[last]
                for i in range(last + 1):
                    gain = link[i] / spread
                    mean[i] += gain * surprise
                    for j in range(last + 1):
                        cov[i, j] -= gain * link[j]
    return means, covs


@numba.njit(inline="always")
def _step(move: np.ndarray, z: np.ndarray) -> None:
    last, head = len(z) - 1, move[0, 0] * z[0]
    for i in range(last - 1, 0, -1):
        head += move[0, i] * z[i]
        z[i] = z[i - 1]
    z[0] = head
    z[last] *= move[last, last]


def _continuous(beta: np.ndarray) -> tuple[System, np.ndarray]:
    """The CAR model over one day, and the map from lags to its state of backward differences."""
    order = len(beta)
    size, unit = order + 1, np.eye(order + 1)
    drift = np.zeros((size, size))
    drift[:order, :order] = np.eye(order, k=1)
    drift[order - 1, :order], drift[order, 0] = -car_coefficients(beta)[::-1], 1
    nodes, spans = np.polynomial.legendre.leggauss(16)
    responses = linalg.expm(drift * (nodes[:, None, None] + 1) / 2) @ unit[order - 1]
    shock = _root(responses.T * spans / 2 @ responses)
    move = linalg.expm(drift) * (1 - unit[order])  # Each day's integral starts from zero.
    change = np.zeros((size, size))
    change[:order] = [[(-1) ** j * comb(i, j) for j in range(size)] for i in range(order)]
    return System(
        move[None], np.zeros((1, size)), unit[order], shock, spans / 2 @ responses
    ), change


def _root(cov: np.ndarray) -> np.ndarray:
    """The symmetric square root, which exists for a singular covariance too."""
    values, vectors = np.linalg.eigh(cov)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0))[..., None, :] @ vectors.mT)


@dataclass(frozen=True, eq=False)
class Outlook:
    """The law of the days after an origin. Arrays are (draw, day), except those of the state."""

    dates: pd.DatetimeIndex
    system: System
    mean: np.ndarray
    cov: np.ndarray
    normal: np.ndarray
    """Λ, with its trend."""
    shock_variance: np.ndarray
    garch: tuple[float, float]
    continuous: bool

    def thinned(self, most: int) -> Self:
        """At most this many draws, evenly spread."""
        keep = slice(None, None, -(-len(self.mean) // most))
        system = self.system._replace(move=self.system.move[keep], slow=self.system.slow[keep])
        names = ("mean", "cov", "normal", "shock_variance")
        return replace(self, system=system, **{name: getattr(self, name)[keep] for name in names})

    @cached_property
    def responses(self) -> np.ndarray:
        """[draw, j]: how the anomaly j days later depends on the state."""
        rows = np.empty((len(self.dates) + 1, *self.mean.shape))
        rows[0] = self.system.read
        for j in range(len(self.dates)):
            rows[j + 1] = np.einsum("dk,dkl->dl", rows[j], self.system.move)
        return rows.swapaxes(0, 1)

    @cached_property
    def anomaly(self) -> np.ndarray:
        return np.asarray(np.einsum("djk,dk->dj", self.responses[:, 1:], self.mean))

    @cached_property
    def variance(self) -> np.ndarray:
        now, later = self.responses[:, :-1], self.responses[:, 1:]
        fast = _convolve(self.shock_variance, ((now @ self.system.shock) ** 2).sum(axis=2))
        slow = (np.einsum("djk,dk->dj", now, self.system.slow) ** 2).cumsum(axis=1)
        return np.asarray(fast + slow + np.einsum("djk,djk->dj", later @ self.cov, later))

    @cached_property
    def premium(self) -> np.ndarray:
        """The rise of each day's mean for each unit of the market price of risk."""
        return self.premium_from(0)

    def premium_from(self, first: int) -> np.ndarray:
        """The part of `premium` that is earned from the day in position `first` on."""
        sd = np.sqrt(self.shock_variance) * (np.arange(len(self.dates)) >= first)
        return _convolve(sd, self.responses[:, :-1] @ self.system.push)

    def total_variance(self, first: int) -> np.ndarray:
        """The variance of the sum of the days from position `first` to the last."""
        days = len(self.dates)
        running = np.pad(self.responses.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
        at = np.arange(-1, days)
        loading = running[:, days - at] - running[:, np.maximum(first - at, 0)]
        fast = self.shock_variance * ((loading[:, 1:] @ self.system.shock) ** 2).sum(axis=2)
        slow = np.einsum("djk,dk->dj", loading[:, 1:], self.system.slow) ** 2
        start = np.einsum("dk,dkl,dl->d", loading[:, 0], self.cov, loading[:, 0])
        return np.asarray(start + (fast + slow).sum(axis=1))

    def news(self, days: int) -> np.ndarray:
        """[draw, day, factor]: how the next `days` days' weather will move each later day's mean.

        The factors are independent standard normals.
        """
        move, slow, _, shock, _ = self.system
        cov = self.cov
        for variance in self.shock_variance[:, :days].T:
            fresh = variance[:, None, None] * (shock @ shock.T) + slow[:, :, None] * slow[:, None]
            cov = move @ cov @ move.mT + fresh
        if not self.continuous:  # The slow component stays partly hidden.
            variance = self.shock_variance[:, :days]
            cov = cov - _observe(self.system, self.mean, self.cov, 0 * variance, variance)[1]
        return np.asarray(self.responses[:, 1 : len(self.dates) - days + 1] @ _root(cov))

    def simulate(
        self, each: int, rng: np.random.Generator, risk_price: float = 0.0, first: int = 0
    ) -> np.ndarray:
        """[draw, path, day]: `each` paths for each draw, kept from position `first` on."""
        move, slow, read, shock, push = self.system
        draws, size = self.mean.shape
        z = self.mean[:, :, None] + _root(self.cov) @ rng.standard_normal((draws, size, each))
        paths, excess = np.empty((len(self.dates) - first, draws, each)), np.zeros((draws, each))
        hidden = slow.any()
        for t, expected in enumerate(self.shock_variance.T[:, :, None]):
            sd = np.sqrt(expected + excess)
            noise = rng.standard_normal((shock.shape[1], draws, each))
            z = move @ z
            for i in np.flatnonzero(push):
                z[:, i] += sd * (np.tensordot(shock[i], noise, 1) + risk_price * push[i])
            if hidden:
                z[:, -1] += slow[:, -1:] * rng.standard_normal((draws, each))
            if self.garch[0]:
                excess = self.garch[0] * ((sd * noise[0]) ** 2 - expected) + self.garch[1] * excess
            if t >= first:
                paths[t - first] = self.normal[:, t, None] + read @ z
        return np.moveaxis(paths, 0, -1)


def _convolve(inputs: np.ndarray, response: np.ndarray) -> np.ndarray:
    return np.asarray(signal.fftconvolve(inputs, response, axes=1)[:, : inputs.shape[1]])
