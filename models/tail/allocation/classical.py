"""The paper's rule on the latest window: the adaptive quantile lasso, then a gestalt."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ....datasets import options
from ....inference.classical import Classical
from ....inference.draws import PROB, interval, label
from ....inference.plots import ORANGE, Figure, Plot
from ....inference.report.blocks import Block, TableBlock
from . import decision, views

if TYPE_CHECKING:
    from .model import TailAllocation

_RESAMPLES = 1000


class AdaptiveLassoRule(Classical):
    """One hedge set and its weights at each level.

    Attributes
    ----------
    regime
        The core's latest return, its rank, and the regime and level that follow.
    fallbacks
        For each level, the fallbacks that its weights needed.
    """

    title = "Adaptive quantile lasso"

    def __init__(self, model: "TailAllocation") -> None:
        window, self._model, self._taus = model._latest, model, model._rules.taus
        if model._hindsight:
            vars(self)["title"] = f"{self.title} (hindsight)"
        self.regime = decision.regime(model)
        self.fallbacks: dict[float, list[str]] = {}
        self._lassos = [window.lasso(tau) for tau in self._taus]
        self._weights, self._risks = [], []
        # The first row is the sample itself; the rest resample it with the weights held fixed.
        mass = np.vstack([window.even, window.bootstrap(np.random.default_rng(0), _RESAMPLES)])
        for tau, lasso in zip(self._taus, self._lassos, strict=True):
            hedges = window.hedges(lasso.adaptive[None, 1:], tau, window.even)
            weights, covariance, fallbacks = window.allocate(hedges, window.even, model._gestalt)
            self._weights.append(weights[0])
            self._risks.append(window.risk(weights, tau, mass, covariance))
            self.fallbacks[tau] = list(fallbacks)

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """Each level's cash share, in-sample tail return and VaR, and the weights held.

        Errors come from resampling the window with the weights fixed, so they ignore selection.
        """
        rows: dict[str, tuple[float, ...]] = {}
        unknown = (np.nan,) * 3
        for tau, weights in zip(self._taus, self._weights, strict=True):
            rows[label("cash", tau)] = (float(not weights.any()), *unknown)
        for i, name in enumerate(("tail_return", "basket_var")):
            for tau, risks in zip(self._taus, self._risks, strict=True):
                estimate, resampled = risks[i][0], risks[i][1:]
                rows[label(name, tau)] = (estimate, resampled.std(), *interval(resampled, prob))
        for tau, weights in zip(self._taus, self._weights, strict=True):
            for j in np.flatnonzero(weights):
                rows[label("weight", tau, self._model._assets[j])] = (weights[j], *unknown)
        columns = ["estimate", "se", "lower", "upper"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        return views.marked(table, self._model._hindsight)

    def allocation(self, tau: float | None = None) -> pd.DataFrame:
        """What to hold today; or, given `tau`, that level's basket."""
        k = decision.position(self._model, tau)
        table = decision.holdings(self._model, None if k is None else self._weights[k])
        table = table[table["weight"] > 0].sort_values("weight", ascending=False, kind="stable")
        return views.marked(table, self._model._hindsight)

    def coefficients(self, stage: str = "adaptive") -> pd.DataFrame:
        """The intercept and each satellite's slope by level, from the "initial" or last stage."""
        options.choice("stage", stage, ("initial", "adaptive"))
        names = pd.Index(["Intercept", *self._model._assets], name="asset")
        values = np.column_stack([getattr(lasso, stage) for lasso in self._lassos])
        table = pd.DataFrame(values, names, pd.Index(self._taus, name="tau"))
        return views.marked(table, self._model._hindsight)

    def _details(self) -> Iterator[Block]:
        yield (
            "Above, the posterior's tail_return and basket_var are means over each draw's own "
            "basket, so they differ from those of the one recommended basket in the answer."
        )
        table = self.coefficients().iloc[1:]
        if (hedging := (table < 0).any(axis=1)).any():
            yield TableBlock(
                table[hedging], "Adaptive lasso slopes that are negative at some level."
            )
        else:
            yield "The adaptive lasso finds no negative slope at any level, so it hedges with cash."
        for tau, names in self.fallbacks.items():
            if names:
                yield f"At tau={tau:g} the classical weights fell back to: {', '.join(names)}."

    def _plots(self) -> dict[str, Plot]:
        def weights(tau: float | None = None) -> Figure:
            title = "Today's holding" if tau is None else f"The basket at τ = {tau}"
            return views.weights(self.allocation(tau), title)

        def payoff() -> Figure:
            rows = self.summary().loc[[label("tail_return", tau) for tau in self._taus]]
            table = rows.set_axis(self._taus).rename(columns={"estimate": "mean"})
            return views.payoff(table, decision.core_tail(self._model), ORANGE)

        found = {
            "weights": Plot(weights, "The classical rule's weights."),
            "payoff": Plot(payoff, "The basket's in-sample return in the core's worst periods."),
        }
        return views.stamped(found, self._model._hindsight)
