"""The sieve (2.2): densities that are weighted sums of one kernel, centred on fixed nodes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import signal, special

from ....datasets.errors import InputError
from ....inference.kernels import NORMAL


class Shape(NamedTuple):
    """A symmetric kernel of unit bandwidth."""

    density: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    cdf: Callable[[Any], Any]
    call: Callable[[Any], Any]
    """E max(d + Z, 0)."""
    variance: float
    fourth: float
    reach: float


def _laplace(d: Any) -> Any:
    return np.exp(-np.abs(d)) / 2


SHAPES = {
    "gaussian": Shape(
        NORMAL.density,
        lambda d: -d * NORMAL.density(d),
        special.ndtr,
        lambda d: d * special.ndtr(d) + NORMAL.density(d),
        variance=1,
        fourth=3,
        reach=NORMAL.reach,
    ),
    "laplace": Shape(
        _laplace,
        lambda d: -np.sign(d) * _laplace(d),
        lambda d: np.where(d < 0, _laplace(d), 1 - _laplace(d)),
        lambda d: np.maximum(d, 0) + _laplace(d),
        variance=2,
        fourth=24,
        reach=25,
    ),
}


@dataclass(frozen=True, eq=False)
class Sieve:
    """A density for each row of `weights`. Every answer has a row for each density too."""

    nodes: np.ndarray
    weights: np.ndarray
    bandwidth: float
    shape: Shape

    def density(self, x: Any) -> np.ndarray:
        return self._sum(self.shape.density, x) / self.bandwidth

    def log_slope(self, x: Any) -> np.ndarray:
        return -self._sum(self.shape.slope, x) / self.bandwidth**2 / (self.density(x) + 1e-300)

    def below(self, x: Any) -> np.ndarray:
        return self._sum(lambda d: self.shape.cdf(-d), x)

    def above(self, x: Any) -> np.ndarray:
        return self._sum(self.shape.cdf, x)

    def calls(self, strikes: Any) -> np.ndarray:
        return self.bandwidth * self._sum(self.shape.call, strikes)

    def puts(self, strikes: Any) -> np.ndarray:
        return self.bandwidth * self._sum(lambda d: self.shape.call(-d), strikes)

    def design(self, strikes: np.ndarray) -> np.ndarray:
        """A in (3.23): each node's call price, with a row for each strike."""
        return np.asarray(self.bandwidth * self.shape.call(self._distances(strikes)).T)

    def moments(self) -> dict[str, np.ndarray]:
        mean = self.weights @ self.nodes
        gaps = (self.nodes - mean[:, None]) / self.bandwidth
        squares = self.weights * gaps * gaps
        second, third, fourth = (
            x.sum(axis=1) for x in (squares, squares * gaps, squares * gaps**2)
        )
        variance = second + self.shape.variance
        fourth += 6 * second * self.shape.variance + self.shape.fourth
        return {
            "mean": mean,
            "sd": self.bandwidth * np.sqrt(variance),
            "skewness": third / variance**1.5,
            "kurtosis": fourth / variance**2,
        }

    def quantiles(self, taus: Any) -> np.ndarray:
        x = self._lattice(1000)
        return np.array([np.interp(taus, cdf, x) for cdf in self.below(x)])

    def expect(self, payoff: Callable[[np.ndarray], Any]) -> np.ndarray:
        """The expectation of any function, by convolving it with the kernel on a fine lattice."""
        x = self._lattice(2**16)
        step = (x[1] - x[0]) / self.bandwidth
        half = int(self.shape.reach / step)
        kernel = self.shape.density(step * np.arange(-half, half + 1))
        smooth = signal.fftconvolve(evaluate(payoff, x), kernel / kernel.sum(), "same")
        return np.asarray(self.weights @ np.interp(self.nodes, x, smooth))

    def _lattice(self, count: int) -> np.ndarray:
        reach = self.shape.reach * self.bandwidth
        return np.linspace(self.nodes.min() - reach, self.nodes.max() + reach, count)

    def _distances(self, x: Any) -> np.ndarray:
        return np.asarray((self.nodes[:, None] - np.atleast_1d(x)) / self.bandwidth)

    def _sum(self, function: Callable[[Any], Any], x: Any) -> np.ndarray:
        x = np.atleast_1d(x)
        parts = np.array_split(x, x.size * self.nodes.size // 2_000_000 + 1)
        return np.hstack([self.weights @ function(self._distances(part)) for part in parts])


def evaluate(payoff: Callable[[np.ndarray], Any], x: np.ndarray) -> np.ndarray:
    """A user's payoff at rising prices. Where undefined below zero, it keeps its first value."""
    with np.errstate(all="ignore"):
        try:
            values = np.array(np.broadcast_to(payoff(x.copy()), x.shape), dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"A payoff must turn an array of prices into an array of amounts, but: {error}. "
                "Use np.maximum and np.where, or wrap it in np.vectorize."
            ) from error
    broken = ~np.isfinite(values)
    if (bad := x[broken & (x > 0)]).size:
        raise InputError(f"The payoff is not finite at a price of {bad[0]:g}. Cap it there.")
    return np.where(broken, values[x > 0][0], values)
