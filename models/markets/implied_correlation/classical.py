"""The paper's estimator: kernel factor surfaces, daily scores, and their VAR."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from ....datasets import options
from ....datasets.errors import NotApplicableError
from ....datasets.tables import Table
from ....inference.classical import Classical, wald_table
from ....inference.draws import PROB, label
from ....inference.plots import ORANGE, Plot
from ....inference.report.blocks import Block, TableBlock
from . import dispersion, realised, smoother, views
from .dynamics import Autoregression, unit_roots
from .smoother import BANDWIDTH, Bandwidth, Factors, between_nodes

if TYPE_CHECKING:
    from .model import ImpliedCorrelation


class KernelFactors(Classical):
    """Estimates use every day. `backtest` and `accuracy` use a fit to the training days alone."""

    title = "The kernel factor model and its VAR"

    def __init__(
        self,
        model: "ImpliedCorrelation",
        bandwidth: Bandwidth | None,
        count: float,
        lags: int | str,
    ) -> None:
        self._model, self._market = model, model._market
        self._bandwidth, self._count, self._lags = bandwidth, count, lags

    def _factors_until(self, until: int) -> Factors:
        market, bandwidth = self._market, self._bandwidth
        points, days, count = (market.day, market.u, market.y), len(market.days), self._count
        if bandwidth is None:
            # The criterion does not penalise factors, so their number is settled first.
            count = smoother.fit_factors(*points, days, until, count, BANDWIDTH).scores.shape[1]
            bandwidth = smoother.bandwidth_criterion(*points, until, count).idxmin()
        return smoother.fit_factors(*points, days, until, count, bandwidth)

    def _dynamics(self, scores: np.ndarray) -> Autoregression:
        return Autoregression.fit(scores, unit_roots(scores)["differenced"].to_numpy(), self._lags)

    @cached_property
    def _factors(self) -> Factors:
        return self._factors_until(len(self._market.days))

    @cached_property
    def _trained(self) -> Factors:
        return self._factors_until(self._market.training)

    @cached_property
    def _var(self) -> Autoregression:
        return self._dynamics(self._factors.scores)

    @cached_property
    def _one_step(self) -> np.ndarray:
        scores = self._trained.scores
        return self._dynamics(scores[: self._market.training]).one_step(scores)

    @property
    def bandwidth(self) -> Bandwidth:
        """The mean's bandwidths in moneyness and maturity. The covariance's are 1.5 times those."""
        return self._factors.bandwidth

    def _moments(self, u: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """y and its standard error at `u`, today and on each day to `horizon`."""
        found, (means, covariances) = (
            self._factors,
            self._var.forecast(self._factors.scores, horizon),
        )
        noise = found.residual @ found.residual / max(found.residual.size - found.scores.size, 1)
        covariances = np.r_[[noise * np.linalg.inv(found.precision[-1])], covariances]
        at = between_nodes(found.surfaces[:, 1:], u)
        sd = np.sqrt(np.vecdot(at @ covariances, at))
        return found.fitted(u, np.r_[found.scores[-1:], means]), sd

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """At the money, on the last day and the next. Intervals take the surfaces as known."""
        tenors = self._market.tenors
        labels = [label(name, tenor) for name in ("implied", "forecast") for tenor in tenors]
        table = wald_table(labels, *self._moments(self._market.unit(1.0, tenors), 1), prob)
        return np.tanh(table).assign(se=table["se"] / np.cosh(table["estimate"]) ** 2)

    def predict(
        self, data: Table | None = None, *, horizon: int = 1, prob: float = PROB
    ) -> pd.DataFrame:
        """The surface on each of the next `horizon` days, labelled as in `fit.predict`."""
        u, table = self._model._targets(data, horizon)
        y, sd = (x[1:].ravel() for x in self._moments(u, horizon))
        reach = special.ndtri((1 + options.probability("prob", prob)) / 2) * sd
        ends = {"estimate": np.tanh(y), "lower": np.tanh(y - reach), "upper": np.tanh(y + reach)}
        return table.assign(**ends)[[*ends, "extrapolated"]]

    def scores(self) -> pd.DataFrame:
        scores = self._factors.scores
        return pd.DataFrame(scores, self._market.days, views.factor_labels(scores.shape[1]))

    def factors(self) -> pd.DataFrame:
        """Each factor's share of the variance, and the ADF test of its scores."""
        table = unit_roots(self._factors.scores)
        table.insert(0, "explained", self._factors.shares[: len(table)])
        return table

    def lag_order(self) -> pd.DataFrame:
        """AIC, HQ and BIC of each order of the VAR. Smaller is better."""
        return self._var.criteria.copy()

    def autoregression(self, *, prob: float = PROB) -> pd.DataFrame:
        """The VAR's coefficients, by equation and term. Δ marks a differenced factor."""
        var = self._var
        names = [f"{'Δ' * int(flag)}Z{k}" for k, flag in enumerate(var.differenced, 1)]
        lags = [f"{name}, lag {lag}" for lag in range(1, var.lags + 1) for name in names]
        index = pd.MultiIndex.from_product(
            [names, ["intercept", *lags]], names=["equation", "term"]
        )
        return wald_table(list(index), var.beta.T, var.se.T, prob).set_axis(index)

    def portmanteau(self) -> pd.Series:
        """Are the VAR's residuals uncorrelated over 12 lags? A small p-value says not."""
        return self._var.portmanteau()

    def premium_tests(self) -> pd.DataFrame:
        """One-sided tests that realised correlation, and each asset's variance, is below implied.

        `t` is Newey and West's, and `p_value` is for it. `t_naive` is the paper's, which the
        overlap of the windows inflates.
        """
        dispersion.trades_of(self._market)
        return pd.DataFrame(self._market.premiums, copy=True)

    def regimes(self) -> pd.DataFrame:
        """Realised correlation on the index's realised volatility: the break, and two slopes."""
        if (basket := self._model._basket) is None:
            raise NotApplicableError(
                "The regimes rest on realised returns: use prices and weights."
            )
        return realised.regimes(basket.returns, basket.weights)

    def _squared_errors(self) -> pd.DataFrame:
        """By day after training: the mean squared error of its points' day-ahead forecasts."""
        market, found = self._market, self._trained
        later = market.day >= market.training
        day, at = market.day[later], between_nodes(found.surfaces, market.u[later])
        errors = {
            name: np.tanh(at[:, 0] + np.vecdot(at[:, 1:], z)) - np.tanh(market.y[later])
            for name, z in (
                ("classical", self._one_step[day]),
                ("random walk", found.scores[day - 1]),
            )
        }
        return (pd.DataFrame(errors) ** 2).groupby(market.days[day]).mean()

    def accuracy(self) -> pd.DataFrame:
        """The day-ahead error in correlation after training, beside that of yesterday's surface."""
        return accuracy_table(self._squared_errors())

    def backtest(self, timing: str = "forecast") -> dispersion.DispersionBacktest:
        """As `fit.backtest`, with this estimator's surfaces."""
        found, u = self._trained, self._market.unit(1.0, self._market.tenors)
        known, forecast = found.fitted(u, found.scores), found.fitted(u, self._one_step)
        return dispersion.backtest(self._market, timing, known, forecast, self._model.priors)

    def _plot_strings(self, date: object = None) -> views.Figure:
        def curves(day: int, u: np.ndarray) -> np.ndarray:
            return self._factors.fitted(u, self._factors.scores[day, None])

        return views.strings(self._market, curves, date)

    def _plots(self) -> dict[str, Plot]:
        market, found = self._market, self._factors
        surfaces = partial(between_nodes, found.surfaces)
        shown = {
            "strings": Plot(self._plot_strings, views.STRINGS),
            "factors": Plot(partial(views.factors, market, surfaces, found.shares), views.FACTORS),
            "scores": Plot(partial(views.scores, market.days, found.scores, ORANGE), views.SCORES),
        }
        if (basket := self._model._basket) is not None and len(table := self.regimes()):
            caption = "Realised correlation against the index's volatility, with one break."
            shown["regimes"] = Plot(partial(views.regimes, basket, table), caption)
        return shown

    def _details(self) -> Iterator[Block]:
        yield (
            "The classical intervals take the surfaces as known. Kernels are rough at the edges, "
            "so at the longest and shortest maturities the two can differ by more than they allow."
        )
        yield TableBlock(self.factors(), "The factors' shares of variance, and ADF tests.")
        yield TableBlock(self.lag_order(), "Criteria for the VAR's order. Smaller is better.")
        order = self.autoregression().index.unique("term")
        yield TableBlock(
            self.autoregression()["estimate"].unstack("equation").loc[order],
            f"The VAR, with a column for each equation. The portmanteau test of its residuals has "
            f"a p-value of {self.portmanteau()['p_value']:.2g}.",
        )
        if self._market.premiums is not None:
            tests = self.premium_tests()
            first = tests.index.unique("quantity")
            members = tests.loc[first[2:], "p_value"]
            yield TableBlock(
                tests.loc[first[:2]],
                "Is realised below implied? Unlike t_naive, t and its p-value allow for overlap. "
                f"For the members' variances, {(members < 0.05).sum()} of {members.count()} such "
                "tests reject at 5%.",
            )
        if plot := self._plots().get("regimes"):
            yield TableBlock(self.regimes(), "The break in realised correlation, by window.")
            yield plot


def accuracy_table(squared_errors: pd.DataFrame) -> pd.DataFrame:
    rmse = squared_errors.mean() ** 0.5
    table = pd.DataFrame({"days": len(squared_errors), "rmse": rmse})
    return table.assign(against_random_walk=rmse / rmse["random walk"]).rename_axis("forecast")
