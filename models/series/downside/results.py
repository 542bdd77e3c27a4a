"""The system's coefficients by their meaning, in the paper's form and in the posterior's."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ....datasets.errors import NotApplicableError, collect_warnings
from ....inference import plots
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, flatten, interval, label, stacked
from ....inference.report.blocks import Block, TableBlock
from ..fcvar.classical import FractionalML
from ..fcvar.results import FractionalFit

if TYPE_CHECKING:
    from .model import DownsideRiskFCVAR

SERIES = RISK, BENCHMARK_RISK, RETURN, BENCHMARK_RETURN = (
    "risk", "benchmark risk", "return", "benchmark return",
)  # fmt: skip
RELATIONS = ("risk spread", RETURN, BENCHMARK_RETURN)
PRICE, SLOPE = label("alpha", RETURN, RELATIONS[0]), label("beta", RISK, RELATIONS[0])


def hypotheses(lags: int) -> dict[str, list[str]]:
    """The coefficients behind each of the paper's hypotheses."""

    def short(equations: tuple[str, ...], drivers: tuple[str, ...]) -> list[str]:
        steps = range(1, lags + 1)
        return [label("Gamma", s, x, y) for s in steps for x in equations for y in drivers]

    found = {
        "long-run price of risk": [PRICE],
        "short-run price of own risk": short((RETURN,), (RISK,)),
        "short-run price of benchmark risk": short((RETURN,), (BENCHMARK_RISK,)),
        "long-run leverage": [label("alpha", x, y) for x in SERIES[:2] for y in RELATIONS[1:]],
        "short-run leverage": short(SERIES[:2], SERIES[2:]),
        "long-run spillover": [label("alpha", RISK, RELATIONS[0])],
        "short-run spillover": short((RISK,), (BENCHMARK_RISK,)),
    }
    return {name: labels for name, labels in found.items() if labels}


def _risk_plot(model: "DownsideRiskFCVAR") -> plots.Plot:
    def draw() -> plots.Figure:
        figure, axes = plots.panels(2, columns=1, height=2.0, sharex=True)
        table = model.risk()
        for name, axis in zip(table.columns.unique(0), axes, strict=True):
            axis.plot(table[name, "es"], color=plots.RED, linewidth=0.7, label="ES")
            axis.plot(table[name, "var"], color=plots.GREY, linewidth=1, label="VaR")
            axis.set(title=plots.text(name), ylabel="Daily loss, %", ylim=(0, None))
        return plots.legend(figure)

    level = f"{100 * model._arguments['level']:g}%"
    return plots.Plot(draw, f"One-day {level} VaR and ES, each from one month's daily returns.")


class DownsideML(FractionalML):
    """The paper's estimates, with its hypothesis tests and its measure of integration."""

    def __init__(self, model: "DownsideRiskFCVAR", d_range: tuple[float, float]) -> None:
        super().__init__(model._problem, d_range, model._horizon)
        self._model = model

    def hypotheses(self) -> pd.DataFrame:
        """Wald tests that each effect is absent. Prefer the sandwich: squared risk has outliers."""
        rows = {
            name: {"estimate": self._estimates[x[0]] if len(x) == 1 else np.nan, **self.test(*x)}
            for name, x in hypotheses(self._problem.form.lags).items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").astype({"df": int})

    def integration(self) -> pd.DataFrame:
        """The share ρθb of the benchmark's price of risk that the market earns, for both θ."""
        table, slope = self._model._links(), -self._estimates[SLOPE]
        b = slope**-0.5 if slope > 0 else np.nan
        return table.assign(beta_tilde=slope, b=b, integration=table["rho"] * table["theta"] * b)

    def _plots(self) -> dict[str, plots.Plot]:
        return super()._plots() | {"risk": _risk_plot(self._model)}

    def _details(self) -> Iterator[Block]:
        yield TableBlock(
            self.hypotheses().drop(columns=["statistic", "statistic_sandwich"]),
            "Wald tests that each effect is absent. Prefer the sandwich p-values.",
        )
        yield TableBlock(
            self._model.robustness(), "The long-run price of risk under each measure of risk."
        )
        yield TableBlock(
            self._model.regressions(),
            "Next month's return on the benchmark's risk alone, with Newey-West errors.",
        )
        yield TableBlock(self._model.describe(), "The monthly series, in percent, with ADF tests.")
        yield TableBlock(
            self._model.memory(),
            "Semiparametric estimates of d. Qu's test calls memory spurious, at 5%, where level "
            "shifts would explain it.",
        )
        yield from super()._details()


class DownsideFit(FractionalFit["DownsideRiskFCVAR"]):
    """The posterior of the system of risks and returns."""

    def hypotheses(self, *, prob: float = PROB) -> pd.DataFrame:
        """Each effect's coefficients, and the probability that each is positive."""
        labels, values = flatten(
            self.posterior[[x for x in ("alpha", "Gamma") if x in self.posterior]]
        )
        groups = hypotheses(self.model._problem.form.lags)
        pairs = [(name, row) for name, rows in groups.items() for row in rows]
        index = pd.MultiIndex.from_tuples(pairs, names=["effect", "coefficient"])
        draws = values[labels.get_indexer(index.get_level_values(1))].reshape(len(index), -1)
        return _spread(draws, index, prob)

    def integration(self, *, prob: float = PROB) -> pd.DataFrame:
        """The share ρθb of the benchmark's price of risk that the market earns, for both θ.

        b is the long-run ratio of the two risks, and exists where β̃ > 0: `defined` is the share of
        such draws. ρ and θ are taken as data.
        """
        table, b = self.model._links(), stacked(self.posterior["b"])
        if not (defined := np.isfinite(b)).any():
            raise NotApplicableError("The two risks do not rise together: see summary('beta').")
        draws = np.outer(table["rho"] * table["theta"], b[defined])
        found = _spread(draws, table.index, prob).drop(columns="prob_positive")
        return table.assign(b=np.median(b[defined]), **found, defined=defined.mean())

    def _headline(self) -> TableBlock:
        theta = self._theta
        rows = {
            "long-run price of risk α₃₁": theta.alpha[:, 2, 0],
            "long-run ratio of risks β̃": -theta.beta[:, 0, 0],
            "memory d": theta.d,
        }
        table = _spread(np.array(list(rows.values())), pd.Index(rows), PROB)
        market, benchmark = (self.model._arguments[role] for role in ("market", "benchmark"))
        return TableBlock(
            table.drop(columns="prob_positive"),
            f"{market} against {benchmark}: posterior medians with {PROB:.0%} intervals. α₃₁ is "
            "the monthly return, in percent, on a unit of the spread: benchmark risk - β̃ × risk. "
            f"P(α₃₁ > 0) is {table['prob_positive'].iloc[0]:.2f}, and P(d < ½), that risk is "
            f"stationary, is {np.mean(theta.d < 0.5):.2f}.",
        )

    def _sentence(self) -> str:
        market, benchmark = (self.model._arguments[role] for role in ("market", "benchmark"))
        together = np.mean(self._theta.beta[:, 0, 0] < 0)
        paid, sure = np.mean(self._theta.alpha[:, 2, 0] > 0), (1 + PROB) / 2
        with collect_warnings():  # The classical section shows its doubts.
            paper = self.model.classical()
            p_value = paper.test(PRICE)["p_value_sandwich"]
            rejected = self.model._problem.form.restrictions > 0 and (
                paper.restriction_test()["p_value"] < 0.05
            )
        rise = "rises" if together > sure else "does not clearly rise"
        reward = (
            "That risk seems to earn" if paid > sure else "There is no clear sign that it earns"
        )
        return (
            f"In the long run, the risk of {market} {rise} with that of {benchmark}. {reward} a "
            f"return: the probability of a positive price of risk is {paid:.0%}. Allowing for "
            f"changing variance, the classical test of a zero price has p = {p_value:.2g}."
            + " Both answers assume the paper's relations, which these data reject."
            * bool(rejected)
        )

    def _answer(self) -> Iterator[Block]:
        yield self._sentence()
        yield self._plots()["risk"]
        yield self._headline()
        caption = (
            f"Each effect, with {PROB:.0%} intervals. A coefficient is [equation, what drives it]. "
            "Leverage is the response of risk to returns, and spillover to the benchmark's risk."
        )
        yield TableBlock(self.hypotheses(), caption)
        try:
            yield TableBlock(
                self.integration(),
                "Integration ρθb: the share of the benchmark's price of risk that the market "
                "earns. The paper's θ counts scale twice; the standardised one does not.",
            )
        except NotApplicableError as reason:
            yield str(reason)

    def _findings(self) -> Iterator[Finding]:
        yield from super()._findings()
        if (share := np.mean(self._theta.beta[:, 0, 0] >= 0)) > 0.05:
            message = f"In {share:.0%} of the draws the two risks do not rise together (β̃ ≤ 0)."
            remedy = "The spread, and its price, may mean nothing: see risk_pair().rank_test()."
            yield Finding("caution", "cointegration", message, remedy)
        if (skewness := self.residual_tests()["skewness"].iloc[:2].abs().max()) > 0.5:
            message = (
                f"The errors of risk are skewed (normal scores: {skewness:.1f}), and the model's "
                "are symmetric. Forecasts understate how far risk can rise, and may be negative."
            )
            yield Finding("caution", "skewness", message, "Do not set limits from them.")

    def _plots(self) -> dict[str, plots.Plot]:
        found = super()._plots()
        measure = self.model._measure
        risk = "skewness" if measure == "skewness" else "the square of a daily loss in percent"
        units = f" Returns are in percent a month, and risk is {risk}."
        found["forecast"] = replace(found["forecast"], caption=found["forecast"].caption + units)
        return {"risk": _risk_plot(self.model)} | found


def _spread(draws: np.ndarray, index: pd.Index, prob: float) -> pd.DataFrame:
    lower, upper = interval(draws, prob, axis=1)
    columns = {"median": np.median(draws, axis=1), "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"prob_positive": (draws > 0).mean(axis=1)}, index)
