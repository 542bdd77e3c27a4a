"""What a fitted tail allocation answers."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ....datasets.errors import NotApplicableError, listing
from ....inference.backtest import pinball_loss
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, interval, stacked
from ....inference.fit import Fit
from ....inference.loo import Pointwise
from ....inference.plots import BLUE, Figure, Plot, percent
from ....inference.report.blocks import Block, TableBlock
from . import decision, views
from .backtest import CAPTIONS, AllocationBacktest
from .window import SMALLEST_POSITION

if TYPE_CHECKING:
    from .model import TailAllocation  # noqa: F401

_REPORTED_PERIODS = 520
_FEW_TAIL_POINTS = 10
_ENDS = {f"{name}_{end}": end for name in ("tail_return", "var") for end in ("lower", "upper")}


class AllocationFit(Fit["TailAllocation"]):
    """The posterior of the hedge set and its weights, in the latest window.

    `posterior` holds `beta`, `hedge` and `weight` by level and asset. By level it holds
    `intercept`, `cash`, and each drawn basket's `tail_return` and `basket_var`; and the same two
    for the recommended weights, `recommended_tail_return` and `recommended_var`. Those four are
    in-sample: the window that judges the basket also chose it.
    """

    _reported = ("cash", "tail_return", "basket_var", "weight")

    @property
    def regime(self) -> pd.Series:
        """The core's latest return, its rank, and the regime and level that follow."""
        return decision.regime(self.model)

    def allocation(self, tau: float | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """What to hold today; or, given `tau`, that level's basket.

        `weight` is the recommendation: the posterior `mean`, without positions under 1% and scaled
        back to one. `lower` and `upper` bound the weight that a single draw would hold.
        `probability` is that of being in the hedge set; for cash, of that set being empty.
        """
        if (k := decision.position(self.model, tau)) is None:
            table = decision.holdings(self.model, None)
            table = table.assign(mean=1.0, lower=1.0, upper=1.0, probability=np.nan)
            return self._marked(table)
        cash = self._draws("cash")[:, [k]]
        weights = np.hstack([self._draws("weight")[:, k], cash])
        table = decision.holdings(self.model, self._recommended[k])
        table["mean"], (table["lower"], table["upper"]) = weights.mean(0), interval(weights, prob)
        table["probability"] = np.hstack([self._draws("hedge")[:, k], cash]).mean(axis=0)
        table = table[(table["weight"] > 0) | (table.index == views.CASH)]
        return self._marked(table.sort_values("weight", ascending=False, kind="stable"))

    def hedge_probabilities(self) -> pd.DataFrame:
        """P(β < 0) for each satellite, with a column for each level."""
        chances = (self._draws("beta") < 0).mean(axis=0).T
        return self._marked(pd.DataFrame(chances, self.model._assets.rename("asset"), self._taus))

    def baskets(self, *, prob: float = PROB) -> pd.DataFrame:
        """For each level, the chance that no hedge exists, and the recommended basket's risk.

        `tail_return` is its mean return in the core's worst `tau` share of periods, beside the
        core's own. `var` is its VaR for one period. Both are in-sample, and so flattering.
        `var_gaussian` is the share of draws in which the VaR fell back to the Gaussian one.
        """
        columns = {
            "prob_no_hedge": self._draws("cash").mean(axis=0),
            "cash": (1 - self._recommended.sum(axis=1)).round(12).clip(0),
            "core_tail_return": decision.core_tail(self.model),
        }
        for name in ("tail_return", "var"):
            draws = self._draws(f"recommended_{name}")
            columns[name] = draws.mean(axis=0)
            columns[f"{name}_lower"], columns[f"{name}_upper"] = interval(draws, prob)
        columns["var_gaussian"] = stacked(self.idata["sample_stats"].dataset["gaussian_var"]).mean(
            0
        )
        return self._marked(pd.DataFrame(columns, self._taus).rename_axis(columns="in-sample"))

    def summary(
        self, var_names: str | Sequence[str] | None = None, *, prob: float = PROB
    ) -> pd.DataFrame:
        return self._marked(super().summary(var_names, prob=prob))

    def predict(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        raise self._not_applicable("predictions for new rows", "allocation(), or model.backtest()")

    @property
    def _taus(self) -> pd.Index:
        return pd.Index(self.model._rules.taus, name="tau")

    @property
    def _recommended(self) -> np.ndarray:
        return self.idata["constant_data"]["recommended"].to_numpy()

    @property
    def _can_backtest(self) -> bool:
        return len(self.model._table) >= self.model._length + 2

    @cached_property
    def _backtest(self) -> AllocationBacktest:
        return self.model.backtest(periods=_REPORTED_PERIODS)

    def _draws(self, name: str) -> np.ndarray:
        return stacked(self.posterior[name])

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        return views.marked(table, self.model._hindsight)

    def _monitored(self) -> xr.Dataset:
        """Fitted quantiles and baskets. Slopes of near-twins may trade places without harm."""
        window, draws = self.model._latest, self.posterior
        fitted = window.monitored(draws["intercept"].to_numpy(), draws["beta"].to_numpy())
        coords = {
            "tau": self._taus,
            "date": self.idata["observed_data"].indexes["date"][window.probes],
        }
        found = dataset({"quantile": (["tau", "date"], fitted)}, coords)
        held = draws["weight"].isel(asset=self._recommended.any(axis=0))
        return found.assign(draws[["cash", "tail_return", "basket_var"]]).assign(weight=held)

    def _findings(self) -> Iterator[Finding]:
        model, window = self.model, self.model._latest
        if model._hindsight:
            yield Finding("caution", "hindsight", views.HINDSIGHT, 'Use timing="forecast".')
        if left := list(model.excluded().index):
            message = (
                f"{len(left)} satellites are constant, duplicates or beyond largest_return in the "
                f"latest window, and were left out: {listing(left, 6)}."
            )
            yield Finding(
                "caution", "screen", message, "See model.excluded(), and check their data."
            )
        for message in model._doubts:
            if "misaligned" in message:
                yield Finding("caution", "dates", message, "Shift one of them if not.")
        if thin := [tau for tau in self._taus if tau * model._length < _FEW_TAIL_POINTS]:
            message = (
                f"At tau={listing(thin)} the window holds fewer than {_FEW_TAIL_POINTS} tail "
                f"points ({thin[0] * model._length:.3g} at the lowest). A real hedge can be missed "
                "there."
            )
            yield Finding("caution", "tail points", message, "Use a longer window.")
        capped = (np.count_nonzero(self._draws("beta"), axis=2) >= window.most).mean(axis=0)
        if window.most < window.eligible.size and capped.max() > 0.25:
            message = (
                f"At tau={self._taus[capped.argmax()]:g}, {capped.max():.0%} of draws reach the "
                f"cap of {window.most} terms, so some satellites may be missed."
            )
            yield Finding("caution", "cap", message, "Use a longer window.")
        if (k := decision.position(model, None)) is not None:
            yield from self._todays_findings(k)

    def _todays_findings(self, k: int) -> Iterator[Finding]:
        tau, payoff = self._taus[k], self._draws("recommended_tail_return")[:, k]
        if payoff.mean() < 0:
            message = (
                f"Today's basket is no hedge: it lost {-payoff.mean():.2%} on average in the "
                f"core's worst {100 * tau:g}% of periods. A negative slope, given the other "
                "satellites, does not mean that an asset rises when the core falls."
            )
            remedy = "Use require_negative_tail_beta=True, or hold cash."
            yield Finding("caution", "tail payoff", message, remedy)
        mean = self._draws("weight")[:, k].mean(axis=0)
        if (dropped := mean[mean < SMALLEST_POSITION].sum()) > 0.25:
            message = (
                f"{dropped:.0%} of today's posterior weight lies in positions under 1%. They are "
                "dropped and the rest scaled up, beyond what the evidence for them supports."
            )
            yield Finding("caution", "diffuse weights", message, "Compare weight with mean.")
        for name, share in self._extras["fallbacks"][k].items():
            if share > 0.25:
                message = f"{share:.0%} of today's drawn baskets fell back to {name}."
                remedy = "Use a longer window, or read the weights as those of a simpler rule."
                yield Finding("caution", "fallback", message, remedy)

    def _pointwise(self) -> dict[str, Pointwise]:
        window, dates = self.model._latest, self.idata["observed_data"].indexes["date"]
        intercept, beta = (self.posterior[name].to_numpy() for name in ("intercept", "beta"))

        def evaluate(k: int, rows: np.ndarray) -> np.ndarray:
            tau, sigma = self._taus[k], self.idata["constant_data"]["sigma"].to_numpy()[k]
            fitted = intercept[:, :, k, None] + beta[:, :, k] @ window.satellites[rows].T
            loss = pinball_loss(window.core[rows] - fitted, tau)
            return np.log(tau * (1 - tau) / sigma) - loss / sigma

        return {
            f"q{tau:.12g}": Pointwise("date", dates, window.core, partial(evaluate, k))
            for k, tau in enumerate(self._taus)
        }

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        raise NotApplicableError(
            "The check loss is not the law of the core's returns, so its noise is no forecast: "
            "use model.backtest() to judge the rule."
        )

    def _headline(self) -> TableBlock:
        return TableBlock(self.allocation(), decision.in_words(self.model))

    def _holding(self) -> str:
        if (k := decision.position(self.model, None)) is None:
            return ""
        held, none = self._recommended[k], self._draws("cash")[:, k].mean()
        largest = ""
        if held.any():
            name = self.model._assets[held.argmax()]
            largest = f", and its largest satellite is {name}, at {held.max():.0%}"
        return (
            f"It is {max(1 - held.sum(), 0):.0%} in cash{largest}. The chance that no hedge exists "
            f"is {none:.0%}."
        )

    def _answer(self) -> Iterator[Block]:
        model = self.model
        yield f"{decision.in_words(model)} {self._holding()}".strip()
        if self._can_backtest:
            yield self._backtest._verdict()
        caption = (
            "Today's holding. weight is the recommendation; mean, lower and upper describe the "
            "weights of single draws; probability is that of being a hedge, or for cash of none."
        )
        yield TableBlock(self.allocation(), caption)
        table = self.baskets().rename_axis(columns=None)
        yield TableBlock(
            table.iloc[:, :6].rename(columns=_ENDS),
            f"The recommended {model._gestalt} basket at each level, and its mean return in the "
            f"core's worst periods, with {PROB:.0%} intervals. In-sample: they also chose it.",
        )
        yield TableBlock(
            table.iloc[:, 6:].rename(columns=_ENDS),
            f"Its {percent(model._rules.level)} VaR for one period, as a loss from the mean, and "
            "also in-sample. var_gaussian is the share of draws whose Cornish-Fisher expansion "
            "was not monotone.",
        )
        if model._gestalt == "basic":
            yield "The DCC parameters are fitted once at each level and held fixed across draws."
        for tau, shares in zip(self._taus, self._extras["fallbacks"], strict=True):
            if shares:
                used = "; ".join(f"{name} in {share:.0%}" for name, share in shares.items())
                yield f"Fallbacks among the baskets drawn at tau={tau:g}: {used}."

    def _checks(self) -> Iterator[Block]:
        if self._can_backtest:
            yield from self._backtest._blocks()
        else:
            yield "The history is no longer than the window, so the rule cannot be backtested."

    def _plots(self) -> dict[str, Plot]:
        def weights(tau: float | None = None, prob: float = PROB) -> Figure:
            level = self.model._latest.tau if tau is None else tau
            title = (
                "Today the rule holds the core" if level is None else f"The basket at τ = {level}"
            )
            return views.weights(self.allocation(tau, prob=prob), title)

        def payoff(prob: float = PROB) -> Figure:
            table = self.baskets(prob=prob)[
                ["tail_return", "tail_return_lower", "tail_return_upper"]
            ]
            table.columns = ["mean", "lower", "upper"]
            return views.payoff(table, decision.core_tail(self.model), BLUE)

        found = {
            "weights": Plot(weights, "The recommended weights, and how much single draws vary."),
            "hedges": Plot(
                lambda: views.shares(self.hedge_probabilities(), "Probability of a negative slope"),
                "The probability of a negative slope, for the leading satellites.",
            ),
            "payoff": Plot(
                payoff,
                "The recommended basket in the core's worst periods. A hedge lies above zero.",
            ),
        }
        found = views.stamped(found, self.model._hindsight)
        for kind, caption in CAPTIONS.items() if self._can_backtest else ():
            found[kind] = Plot(partial(self._backtest_plot, kind), caption, check=True)
        return found

    def _all_plots(self) -> dict[str, Plot]:
        return views.stamped(super()._all_plots(), self.model._hindsight)

    def _backtest_plot(self, kind: str) -> Figure:
        return self._backtest.plot(kind)
