"""The paper's own answer: deviance tables, the test of a constant, and the kernel curve."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ....datasets.errors import FitWarning, InputError, NotApplicableError, warn
from ....datasets.tables import Table
from ....inference.classical import Classical, wald_table
from ....inference.draws import PROB, label
from ....inference.plots import Plot
from ....inference.report.blocks import Block, TableBlock, plain_text
from ....inference.report.render import render
from ....inference.threads import one_blas_thread
from . import significance, views
from .integrated import Estimate, blocks, solve
from .significance import RULES, choose, p_value

if TYPE_CHECKING:
    from .model import PartiallyLinearDeviance

type Pairs = Sequence[tuple[float, float]] | tuple[float, float]

_FEW_ROWS, _FEW_EVENTS = 100, 5
_RULE_NAMES = {"aicc": "AICc", "hs": "the Horowitz-Spokoiny rule"}


class DevianceAnalysis(Classical):
    """The integrated likelihood fit at one `bandwidth`, whose curve has `df` degrees of freedom.

    Intervals take that bandwidth as given, and do not allow for smoothing bias.
    """

    title = "Integrated likelihood estimate"

    def __init__(self, model: "PartiallyLinearDeviance", resamples: int, seed: int) -> None:
        self._model, self._problem = model, model._problem
        self._resamples, self._seed = resamples, seed
        self._work: dict[str, Any] = {}
        self._smoothers = [model._smoother(h) for h in model._tested]
        widest, rows = self._smoothers[-1], len(self._problem.y)
        with one_blas_thread:
            if not 1e-6 < widest.df < rows - self._problem.z.shape[1] - 3:
                raise InputError(
                    f"A bandwidth of {widest.bandwidth:g} gives the curve {widest.df:.3g} degrees "
                    f"of freedom on {rows} rows, which allows no test. Change it, or the degree."
                )
            smoother = self._smoothers[choose(self._tested, model._rule) if model._rule else 0]
            self._estimate = Estimate(self._problem, smoother)
        self.bandwidth, self.df = smoother.bandwidth, smoother.df
        self._doubts = list(self._find_doubts())

    def test(self) -> pd.Series:
        """The test that the curve is constant.

        `p_asymptotic` takes the bandwidth as fixed. With `resamples` above zero, `p_value` is from
        the bootstrap, and cannot fall below 1 / (resamples + 1).
        """
        return self._constant.copy()

    def linearity(self) -> pd.Series:
        """The test that the curve is a line. It has no known limit, so it is always a bootstrap."""
        if self._smoothers[-1].df < 1.01 or not self._model._degree:
            raise NotApplicableError(
                "This curve is no richer than a line: use a smaller bandwidth, or a higher degree."
            )
        return self._line.copy()

    def table(self) -> pd.DataFrame:
        """The integrated analysis of deviance: the controls, then the curve.

        `plug_in` holds the ordinary deviances of the integrated estimator, which add up only
        roughly. A last row gives the controls when they enter after the curve.
        """
        problem, fit, term = self._problem, self._estimate, f"s({self._model._term})"
        count, flat, null, eta = len(fit.alpha), problem.alone().glm(), fit.null, fit.solution.eta
        total, mean, sums = problem.deviance(flat.eta), problem.family.mean(eta), fit.table.sum()
        controls, after = total - problem.deviance(null.eta), f"controls, after {term}"
        rows = {
            "controls": (controls, count, controls),
            term: (self._constant["deviance"], self.df, problem.deviance(null.eta, mean)),
            "model": (sums["model"], count + self.df, problem.deviance(flat.eta, mean)),
            "remainder": (sums["remainder"], np.nan, np.nan),
            "residual": (fit.solution.deviance, fit.left, problem.deviance(eta)),
            "total": (total, len(eta) - 1, total),
        }
        if count:
            alone = solve(problem.alone(), fit.smoother, flat)
            gain = alone.deviance - fit.solution.deviance
            rows[after] = (gain, count, problem.deviance(alone.eta) - problem.deviance(eta))
        table = pd.DataFrame(rows, ["deviance", "df", "plug_in"]).T.rename_axis("source")
        tested = table.loc[["controls", after] if count else []]
        chances = p_value(problem, tested["deviance"], count, fit.dispersion, fit.left)
        table.insert(2, "p_value", pd.Series(chances, tested.index, float))
        table.loc[term, "p_value"] = self._constant["p_value"]
        spare = ["remainder"] * (not problem.paper) if count else ["controls", "model", "remainder"]
        return table.drop(spare)

    def local(self) -> pd.DataFrame:
        """The analysis of deviance at each point. Columns sum to those of `table()`.

        `gain` is the point's part of the test statistic, and `weight` its part of the rows.
        """
        table = self._estimate.table.assign(masked=~self._estimate.settled)
        return table.set_axis(pd.Index(self._values, name="x"))

    def trace(self) -> pd.DataFrame:
        """The test at each candidate bandwidth, as if it were fixed, and the rules that pick it."""
        return self._trace.copy()

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """The coefficients and the contrasts. The intercept is that of a curve with mean zero."""
        tables = {"beta": self.coefficients(prob=prob), "contrast": self.contrasts(prob=prob)}
        table = pd.concat(tables)[["estimate", "se", "lower", "upper"]]
        return table.set_axis([label(*key) for key in table.index])

    def coefficients(self, *, prob: float = PROB) -> pd.DataFrame:
        """The linear coefficients, with their odds or rate ratios."""
        fit, z = self._estimate, self._model._rows.z
        slopes = np.eye(z.shape[1], len(fit.parameters), fit.beta.size) / z.std(axis=0)[:, None]
        loadings = np.vstack([fit.centre - z.mean(axis=0) @ slopes, slopes])
        names = ["Intercept", *self._model._core.columns]
        return self._with_ratios(wald_table(names, *fit.apply(loadings), prob).rename_axis("coef"))

    def contrasts(self, pairs: Pairs | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """The curve's change between pairs of values of x, with its odds or rate ratio."""
        model, fit = self._model, self._estimate
        named = model._pairs if pairs is None else model._check_pairs(pairs)
        ends = pd.DataFrame(named, ["from", "to"]).T
        start, end = (fit.loadings(model._along(ends[side].to_numpy())) for side in ends)
        table = ends.join(wald_table(ends.index, *fit.apply(end - start), prob))
        return self._with_ratios(table.rename_axis("pair"))

    def curves(self, *, prob: float = PROB) -> pd.DataFrame:
        """The curve, with mean zero over the rows, and its slope. Masked points have neither."""
        fit, points = self._estimate, self._model._points
        position = pd.Index(np.linspace(0, 1, len(points)).round(12))
        table = wald_table(position, *fit.apply(fit.loadings(points) - fit.centre), prob)
        table.insert(0, "x", self._values)
        if self._model._degree:
            table["slope"], table["slope_se"] = fit.apply(fit.loadings(points, 1))
        return pd.concat({self._model._term: table}, names=["term", "position"])

    def predict(self, data: Table | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """Each row's mean response, by the integrated estimator, which is flat beyond the data."""
        model, fit, known = self._model, self._estimate, self._model._rows.z
        rows = model._design.encode(data)
        x, z = model._split(rows.x)
        x, z = model._along(x), (z - known.mean(axis=0)) / known.std(axis=0)
        parts = [fit.apply(fit.integrated(x[k], z[k])) for k in blocks(len(x), len(fit.beta))]
        eta, se = np.hstack(parts)
        if lost := np.isnan(eta).sum():
            warn(f"{lost:,} rows lie where the curve is masked. Widen the bandwidth.", FitWarning)
        table = wald_table(rows.index, eta + model._offset(rows.table), se, prob).drop(columns="se")
        return model._predictions(rows, self._problem.family.mean(table.to_numpy().T))

    def __repr__(self) -> str:
        return f"{self._verdict()}\n{plain_text(self.table())}\n\n{super().__repr__()}"

    def _repr_html_(self) -> str:
        tables = [TableBlock(self.table(), self._verdict()), TableBlock(self.summary())]
        return render("card.html", title=self.title, blocks=tables)

    # The tests.

    @cached_property
    def _tested(self) -> significance.Trace:
        return significance.trace(self._problem, self._smoothers)

    @cached_property
    def _rough(self) -> str | None:
        """Why the asymptotic p-value would be too small, if it would."""
        problem = self._problem
        events = problem.trials @ problem.y
        if problem.family.name == "binomial":
            events = min(events, problem.trials.sum() - events)
        if len(self._smoothers) > 1:
            return "the bandwidth was selected"
        if len(problem.y) < _FEW_ROWS:
            return f"there are under {_FEW_ROWS} rows"
        if not problem.dispersed and events < _FEW_EVENTS * self.df:
            return f"there are {events:.0f} events for {self.df:.1f} degrees of freedom"
        return None

    @cached_property
    def _constant(self) -> pd.Series:
        asked = self._model._arguments["p_value"]
        resample = asked == "bootstrap" or (asked == "auto" and self._rough is not None)
        return self._test(self._tested, line=False, resamples=self._resamples * resample)

    @cached_property
    def _line(self) -> pd.Series:
        found = significance.trace(self._problem, self._smoothers, line=True)
        return self._test(found, line=True, resamples=self._resamples).drop("p_asymptotic")

    def _test(self, found: significance.Trace, *, line: bool, resamples: int) -> pd.Series:
        problem, rule = self._problem, self._model._rule
        best = choose(found, rule)
        row = {name: found[name][best] for name in ("deviance", "df", "dispersion")}
        chance = limit = p_value(problem, **row, left=found["left"][best])
        if resamples:
            settings: Any = {"line": line, "resamples": resamples, "seed": self._seed} | self._work
            null = significance.bootstrap(problem, self._smoothers, rule, **settings)
            chance = (1 + np.sum(~(null < found["standardised"][best]))) / (resamples + 1)
        row |= {"bandwidth": self._smoothers[best].bandwidth, "p_value": chance}
        return pd.Series(row | {"p_asymptotic": limit, "resamples": resamples}, dtype=float)

    @cached_property
    def _trace(self) -> pd.DataFrame:
        model, widths = self._model, pd.Index(self._model._candidates, name="bandwidth")
        found = (
            self._tested
            if model._rule
            else significance.trace(self._problem, [*map(model._smoother, widths)])
        )
        table = pd.DataFrame(found, widths)[["df", "deviance", "standardised", "aicc", "masked"]]
        test = (found[name] for name in ("deviance", "df", "dispersion", "left"))
        table.insert(2, "p_asymptotic", p_value(self._problem, *test))
        table["chosen_by"] = [
            ", ".join(rule for rule in RULES if choose(found, rule) == k) for k in range(len(table))
        ]
        return table

    # Presentation.

    @property
    def _values(self) -> np.ndarray:
        model = self._model
        return model._scale.back(model._points) if model._ranks else model._points

    def _with_ratios(self, table: pd.DataFrame) -> pd.DataFrame:
        if name := self._model._ratio:
            ratios = np.exp(table[["estimate", "lower", "upper"]].clip(upper=300))
            table[[name, "ratio_lower", "ratio_upper"]] = ratios.to_numpy()
        return table

    def _verdict(self) -> str:
        test, rule = self._constant, self._model._rule
        source = "F" if self._problem.dispersed else "χ²"
        if resamples := int(test["resamples"]):
            source = f"{resamples:,} bootstrap samples"
            source += ", the least they can give" * bool(test["p_value"] < 1.5 / (resamples + 1))
        chance = f"= {test['p_value']:.2g}" if test["p_value"] > 1e-300 else "< 1e-300"
        return (
            f"A curve in {self._model._term} lowers the deviance by {test['deviance']:,.4g} on "
            f"{self.df:.2f} degrees of freedom: p {chance}, from {source}. The bandwidth is "
            f"{self.bandwidth:.3g}{f', chosen by {_RULE_NAMES[rule]}' if rule else ''}."
        )

    def _find_doubts(self) -> Iterator[str]:
        fit, model = self._estimate, self._model
        if not fit.null.converged:
            yield (
                "The controls have no finite estimate: they tell part of the response perfectly "
                "(separation), and their intervals mean nothing. Merge rare levels, or use fit()."
            )
        elif not fit.solution.converged:
            yield 'The coefficients did not converge. Use update="newton", or a wider bandwidth.'
        inside = (model._points >= self._problem.x[0]) & (model._points <= self._problem.x[-1])
        if (masked := self._values[~fit.settled & inside]).size:
            yield (
                f"The curve is masked at {masked.size} of {inside.sum()} points, between "
                f"{masked[0]:.4g} and {masked[-1]:.4g}: their windows hold too few rows, or show "
                "separation. The deviance is still finite. Widen the bandwidth, take a log, or use "
                'transform="rank".'
            )
        if self._rough and model._arguments["p_value"] == "asymptotic":
            yield f'The p-value may be too small, since {self._rough}. Use p_value="bootstrap".'
        for found in model._overdispersion(fit.solution.pearson / fit.left, fit.null.eta):
            yield f"{found.message} {found.remedy}"

    def _plots(self) -> dict[str, Plot]:
        return {
            "curves": Plot(
                partial(views.curve, self),
                f"The kernel curve, with {PROB:.0%} pointwise intervals. Ticks mark the data.",
            ),
            "local": Plot(
                partial(views.local, self),
                "Left, the local deviance before and after the fit. Right, where the curve gains "
                "on the controls alone: these parts sum to the test statistic.",
            ),
            "significance": Plot(
                partial(views.significance, self),
                "The significance trace. Each p-value takes its bandwidth as fixed, so the least "
                "of them overstates the evidence.",
            ),
        }

    def _details(self) -> Iterator[Block]:
        yield (
            "The kernel's intervals ignore smoothing bias, so they run short at sharp bends: in "
            "simulations, 90% intervals held a contrast 80% of the time."
        )
        yield from self._doubts
        yield TableBlock(
            self.table(),
            "The integrated analysis of deviance. The model and the residual sum to the total. "
            "The plug-in deviances are those of one averaged curve, and add up only roughly.",
        )
        plots = self._plots()
        yield from (plots["local"], plots["significance"])
