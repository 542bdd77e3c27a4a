"""The paper's estimator (2.9), its choice of penalty, and the Breeden-Litzenberger benchmark."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ....inference.classical import Classical
from ....inference.draws import PROB, dataset, flatten, interval
from ....inference.plots import Plot
from ....inference.report.blocks import Block
from ....inference.threads import one_blas_thread, thread_map
from . import plots
from .answers import REPORTED, Answers, Pair, Points, points_of, statistics
from .dual import Dual

if TYPE_CHECKING:
    from .model import PricingKernel

_FOLDS = 5
_PENALTIES = 1e-6 * 5.0 ** np.arange(7, -8, -1)
"""In units of the squared forward."""
_LEAST_PENALTY = 1e-12
"""Stands for a penalty of zero, at which the weights need not be unique."""


class ClassicalKernel(Answers, Classical):
    """The penalised sieve. Its intervals are bootstrapped when first asked for.

    Attributes
    ----------
    penalty, relative_penalty
        The paper's α, in squared price units, and divided by the squared forward.
    rmse
        The root mean squared pricing error.
    """

    title = "Penalised sieve"

    def __init__(
        self,
        model: "PricingKernel",
        penalty: float | None,
        divergence: str,
        resamples: int,
        seed: int,
    ) -> None:
        self._source, self._divergence = model, divergence
        self._resamples, self._seed = resamples, seed
        chain, sample = model._chain, model._history.sample
        self._y, self._equal = chain.calls / chain.forward, np.full(len(sample), 1 / len(sample))
        with one_blas_thread:
            if penalty is None:
                self.relative_penalty = float(_PENALTIES[self._held_out.argmin()])
            else:
                self.relative_penalty = max(penalty / chain.forward**2, _LEAST_PENALTY)
            self._exact = self._dual(sample)
            (self._weights,) = self._exact.path(self._y, self._equal, [self.relative_penalty])
        self.penalty = self.relative_penalty * chain.forward**2
        self.rmse = self._rmse(self._weights)

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """Moments, tail probabilities, quantiles and divergences of both densities."""
        labels, estimate, draws = self._statistics
        centre, lower, upper = _around(estimate, draws, prob)
        columns = {"estimate": centre, "se": draws.std(axis=0, ddof=1)}
        return pd.DataFrame({**columns, "lower": lower, "upper": upper}, labels)

    def weights(self) -> pd.Series:
        """The weight of each historical value, which is the index."""
        index = pd.Index(self._model._history.sample, name="price")
        return pd.Series(self._weights, index, name="weight", copy=True)

    def path(self) -> pd.DataFrame:
        """Each penalty's pricing error, in and out of sample, and effective size 1/Σw²."""
        chain = self._model._chain
        with one_blas_thread:
            weights = np.array(list(self._exact.path(self._y, self._equal, _PENALTIES)))
            held_out = self._held_out * chain.forward * chain.discount
        columns = {
            "penalty": _PENALTIES * chain.forward**2,
            "relative_penalty": _PENALTIES,
            "rmse": [self._rmse(row) for row in weights],
            "cv_rmse": held_out,
            "effective_size": 1 / (weights**2).sum(axis=1),
        }
        return pd.DataFrame(columns).set_index("penalty")

    def benchmark(
        self, prices: Points | None = None, *, bandwidth: float | None = None
    ) -> pd.Series:
        """Breeden and Litzenberger's density: the second derivative of a local cubic in the strike.

        It can be negative, and is NaN beyond the strikes. The Gaussian `bandwidth` is by default
        0.3 risk-neutral standard deviations, or one and a half typical gaps between strikes.
        """
        x = points_of("prices", self._model._coords["price"] if prices is None else prices)
        return pd.Series(self._benchmark(x, bandwidth), pd.Index(x, name="price"), name="benchmark")

    @property
    def _model(self) -> "PricingKernel":
        return self._source

    @property
    def _centre(self) -> Pair:
        history = self._model._history
        return Pair(history.on_sample(self._weights), history.on_sample())

    def _band(self, quantity: Callable[[Pair], np.ndarray], prob: float) -> Any:
        return _around(quantity(self._centre)[0], quantity(self._draws), prob)

    def _dual(self, nodes: np.ndarray, rows: Any = slice(None)) -> Dual:
        chain = self._model._chain
        sieve = self._model._history.on_nodes(nodes)
        x = nodes / chain.forward - 1 if self._model._martingale else None
        return Dual(sieve.design(chain.strikes[rows]) / chain.forward, x, self._divergence)

    def _rmse(self, weights: np.ndarray) -> float:
        chain = self._model._chain
        fitted = self._model._history.on_sample(weights).calls(chain.strikes)
        return float(chain.discount * np.sqrt(np.mean((fitted - chain.calls) ** 2)))

    @cached_property
    def _held_out(self) -> np.ndarray:
        """Each penalty's relative error on five interleaved folds, with the history binned."""
        chain, history = self._model._chain, self._model._history
        fold = np.unique(chain.strikes, return_inverse=True)[1] % _FOLDS
        filled, errors = history.masses > 0, np.empty((len(_PENALTIES), len(fold)))
        for out in fold == np.arange(_FOLDS)[:, None]:
            dual = self._dual(history.grid[filled], ~out)
            weights = np.array(list(dual.path(self._y[~out], history.masses[filled], _PENALTIES)))
            fitted = history.on_nodes(history.grid[filled], weights).calls(chain.strikes[out])
            errors[:, out] = fitted / chain.forward - self._y[out]
        return np.asarray(np.sqrt(np.mean(errors**2, axis=1)))

    @cached_property
    def _draws(self) -> Pair:
        """A wild bootstrap of the pricing errors, with reweighted blocks of the binned history."""
        chain, history = self._model._chain, self._model._history
        rng, filled = np.random.default_rng(self._seed), history.masses > 0
        p = history.reweighted(history.resample(rng, self._resamples))
        fitted = self._centre.q.calls(chain.strikes)[0] / chain.forward
        prices = fitted + (self._y - fitted) * rng.choice([-1, 1], (self._resamples, len(fitted)))
        dual = self._dual(history.grid[filled])

        def refit(k: int) -> np.ndarray:
            return next(dual.path(prices[k], p.weights[k, filled], [self.relative_penalty]))

        weights = thread_map(refit, range(self._resamples), title="Bootstrap", cores=1)
        return Pair(history.on_nodes(history.grid[filled], np.array(weights)), p)

    @cached_property
    def _statistics(self) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        model, values = self._model, []
        for pair in (self._centre, self._draws):
            found = statistics(pair, model._chain, model._history)
            variables = {name: (found[name][0], found[name][1][None]) for name in REPORTED}
            labels, draws = flatten(dataset(variables, model._coords))
            values.append(draws[:, 0].T)
        return labels, values[0][0], values[1]

    def _plots(self) -> dict[str, Plot]:
        caption = "Pricing errors and the effective size of the history, along the penalty."
        path = Plot(partial(plots.path, self), caption)
        return {**plots.views(self, plots.ORANGE), "path": path}

    def _details(self) -> Iterator[Block]:
        chain = self._model._chain
        x = np.linspace(chain.strikes[0], chain.strikes[-1], 400)
        negative = np.trapezoid(self.benchmark(x).fillna(0).clip(upper=0).abs(), x)
        yield (
            f"The penalty is {self.penalty:.3g}, or {self.relative_penalty:.2g} times the squared "
            f"forward, and the pricing error {self.rmse:.3g}. The sieve's intervals allow for "
            "noise, not for smoothing bias. The local cubic benchmark has a negative mass of "
            f"{negative:.2g}."
        )
        if note := self._model._uncovered():
            yield note
        yield self._plots()["path"]


def _around(estimate: np.ndarray, draws: np.ndarray, prob: float) -> tuple[np.ndarray, ...]:
    """The bootstrap's percentiles, moved to put its median on the estimate.

    Refits are smoothed twice, so they lie to one side. What is never negative stays so.
    """
    lower, upper = interval(draws, prob) - np.median(draws, axis=0) + estimate
    return (
        estimate,
        np.where((draws >= 0).all(axis=0), lower.clip(np.minimum(estimate, 0)), lower),
        upper,
    )
