"""Risk measures of weighted scenarios, with Monte Carlo errors from independent batches."""

from typing import NamedTuple

import numpy as np
from scipy import special

_REACH = 3.0
_SCORES = special.ndtri((np.arange(20) + 20.5) / 40)


class Measures(NamedTuple):
    var: float
    es: float
    var_error: float
    es_error: float


class Tail:
    """A loss distribution from scenarios shaped (batch, scenario).

    Probabilities add up from the largest loss down, and are not normalised: the weights of the
    small losses are noisy, and the tail does not need them.
    """

    def __init__(self, loss: np.ndarray, weight: np.ndarray) -> None:
        self.loss, self.weight = loss, weight
        order = np.argsort(-loss, axis=None, kind="stable")
        self._falling, share = loss.ravel()[order], weight.ravel()[order] / loss.size
        self._mass = np.concatenate([[0], np.cumsum(share)])
        self._moment = np.concatenate([[0], np.cumsum(share * self._falling)])

    def quantile(self, beyond: np.ndarray | float) -> np.ndarray:
        """The smallest loss that is exceeded with probability `beyond` at most."""
        return self._falling[self._position(beyond)]

    def shortfall(self, beyond: np.ndarray | float) -> np.ndarray:
        """The mean of the worst `beyond` of outcomes, which takes its share of an atom at VaR."""
        k = self._position(beyond)
        return self._falling[k] + (self._moment[k] - self._falling[k] * self._mass[k]) / beyond

    def reaching(self, loss: np.ndarray | float) -> np.ndarray:
        """P(L ≥ loss)."""
        return self._mass[np.searchsorted(-self._falling, -(loss - tie(loss)), side="right")]

    def exceeding(self, loss: np.ndarray | float) -> np.ndarray:
        """P(L > loss)."""
        return self._mass[np.searchsorted(-self._falling, -(loss + tie(loss)), side="left")]

    def excess(self, loss: np.ndarray | float) -> np.ndarray:
        """E[max(L - loss, 0)]."""
        k = np.searchsorted(-self._falling, -(loss + tie(loss)), side="left")
        return self._moment[k] - loss * self._mass[k]

    def error(self, values: np.ndarray) -> float:
        """The standard error of the weighted mean of one value for each scenario."""
        means = (self.weight * values).mean(axis=1)
        return float(means.std(ddof=1) / np.sqrt(len(means)))

    def measures(self, level: float) -> Measures:
        beyond = 1 - level
        var = float(self.quantile(beyond))
        # Carry the tail probability's error to the loss, as Woodruff does: that needs no density.
        # Where the loss moves in steps, one within _REACH errors stays within _REACH errors.
        up = self.error(self.loss > var + tie(var))
        down = self.error(self.loss >= var - tie(var))
        shifts = np.outer(np.append(_SCORES, _REACH), [-up, down])
        gaps = np.abs(self.quantile(beyond + shifts) - var)
        var_error = max(np.sqrt(np.mean(gaps[:-1] ** 2)), gaps[-1].max() / _REACH)
        es_error = self.error(np.maximum(self.loss - var, 0)) / beyond
        return Measures(var, float(self.shortfall(beyond)), float(var_error), es_error)

    def _position(self, beyond: np.ndarray | float) -> np.ndarray:
        last = np.searchsorted(self._mass, beyond, side="right") - 1
        return np.clip(last, 0, len(self._falling) - 1)


def tie(loss: np.ndarray | float) -> np.ndarray:
    """Losses this close are equal but for the order in which they were added."""
    return 1e-10 * np.abs(loss)
