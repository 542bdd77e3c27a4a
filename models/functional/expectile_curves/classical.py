"""The paper's procedure: annual curves, the change test and the two trend tests."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from ....datasets import options
from ....inference import plots
from ....inference.classical import Classical
from ....inference.draws import PROB, label
from ....inference.report.blocks import Block, TableBlock
from . import views
from .statistics import TESTS, Line, fit_line, lag_one, null_squares, reduce, split_norms
from .study import Study, target_years

CURVES = "One year's values with its expectile curves. Level 0.5 is the mean, not the median."
SENSITIVITY = (
    "The verdict with the penalty λ halved, doubled and made stiff, and under each rule for "
    "simultaneous events if there are any. Darker cells speak more strongly for a change."
)


class CurveTests(Classical):
    """Tests for a change and for a trend in the annual curves, at every level."""

    title = "Least-squares trend of the annual curves"

    def __init__(self, study: Study, simulations: int, seed: int) -> None:
        self._study, self._record = study, study.record
        self._squares = null_squares(len(study.record.years), simulations, seed)

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """The yearly change in each level's annual mean, with a t interval."""
        line = fit_line(self._study.curves.mean(axis=2).T, self._record.years)
        table = self._intervals(line.slope, line.noise / np.sqrt(line.spread), prob)
        return table.set_axis([label("slope_mean", tau) for tau in self._study.taus])

    def tests(self) -> pd.DataFrame:
        """By level: each test's components, statistic and p-value, and Holm's values over levels.

        `change_year` is the first year after the largest ∫Pₖ², and `slope_norm` is ‖β̂‖.
        """
        return self._tests.copy()

    def curves(self, tau: float | None = None) -> pd.DataFrame:
        """Each year's curve at one level, by default the highest."""
        values = self._shown[self._study.position(tau)]
        return pd.DataFrame(values, pd.Index(self._record.years, name="year"), self._record.times)

    def slope(self, *, prob: float = PROB) -> pd.DataFrame:
        """β̂ by level and time of year, with pointwise t intervals.

        `intercept` is α̂, the line's value in the year before the first.
        """
        line, years = self._line, self._record.years
        table = self._intervals(line.slope, line.noise / np.sqrt(line.spread), prob)
        table["intercept"] = line.mean + line.slope * (years[0] - 1 - years.mean())
        return table.set_axis(curve_index(self._study))

    def change_years(self) -> pd.DataFrame:
        """∫Pₖ² for a change just before each year, and whether it is a local maximum."""
        return split_table(self._study)

    def autocorrelations(self) -> pd.DataFrame:
        """The lag-1 autocorrelation of each residual score. The tests assume that it is zero."""
        years, rows = self._record.years, []
        for curves in self._study.curves:
            scores = reduce(fit_line(curves, years).residuals, self._study.variance).scores
            rows.append(dict(enumerate(lag_one(scores, years), 1)))
        return pd.DataFrame(rows, index=self._tests.index).rename_axis(columns="component")

    def sensitivity(self) -> pd.DataFrame:
        """The p-values and the probability of stability under other penalties and overlaps."""
        return self._sensitivity.copy()

    def predict(
        self, year: int | Sequence[int] | None = None, *, prob: float = PROB
    ) -> pd.DataFrame:
        """The straight line's curves in `year`, by default the next, with t intervals."""
        line, years, floor = self._line, self._record.years, self._study.floor
        tables = {}
        for target, beyond in zip(*target_years(year, years), strict=True):
            x = target - years.mean()
            se = line.noise * np.sqrt(1 / len(years) + x**2 / line.spread)
            table = self._intervals(line.mean + x * line.slope, se, prob)
            ends = ["estimate", "lower", "upper"]
            table[ends] = table[ends].clip(lower=floor)
            tables[target] = table.assign(extrapolated=beyond).set_axis(curve_index(self._study))
        return pd.concat(tables, names=["year"])

    @cached_property
    def _tests(self) -> pd.DataFrame:
        return self._study.tests(self._study.curves, self._squares)

    @cached_property
    def _sensitivity(self) -> pd.DataFrame:
        return self._study.sensitivity(self._squares)

    @property
    def _shown(self) -> np.ndarray:
        return self._study.curves[..., self._record.shown]

    @cached_property
    def _line(self) -> Line:
        return fit_line(np.hstack(list(self._shown)), self._record.years)

    def _intervals(self, estimate: np.ndarray, se: np.ndarray, prob: float) -> pd.DataFrame:
        tail = (1 - options.probability("prob", prob)) / 2
        reach = se * stats.t.isf(tail, len(self._record.years) - 2)
        ends = {"lower": estimate - reach, "upper": estimate + reach}
        return pd.DataFrame({"estimate": estimate, "se": se} | ends)

    def _plots(self) -> dict[str, plots.Plot]:
        study, unit = self._study, f"Change a year in {self._record.name}"
        found = {
            "slope": plots.Plot(
                lambda tau=None: views.bands(study, self.slope(), tau, unit, {}),
                f"The least-squares slope by time of year, with {PROB:.0%} intervals.",
            ),
            "change": plots.Plot(
                lambda tau=None: views.splits(study, self.change_years(), tau),
                "How far the years before each date differ from the rest.",
            ),
            "norms": plots.Plot(lambda: views.norms(self._tests), "The slope's size by level."),
            "curves": plots.Plot(
                lambda year=None: views.one_year(study, self._shown, year), CURVES
            ),
        }
        if not study.ready:
            found["sensitivity"] = plots.Plot(
                lambda: views.sensitivity(self._sensitivity), SENSITIVITY
            )
        return found

    def _details(self) -> Iterator[Block]:
        tests = self._tests.astype({"change_year": str})
        names = dict.fromkeys(TESTS, "p") | {f"{name}_holm": "Holm" for name in TESTS}
        tests[list(names)] = tests[list(names)].map(p_text)
        change = tests[["d", "S", "p_change", "p_change_holm", "change_year"]]
        yield TableBlock(
            change.rename(columns=names | {"change_year": "first year after"}),
            "The change test, on d components. Holm's values allow for the number of levels. "
            "A trend also triggers this test, and a jump the trend tests.",
        )
        trend = ["Lambda", "p_monte_carlo", "p_monte_carlo_holm", "q", "T", "p_chi2", "p_chi2_holm"]
        yield TableBlock(
            tests[trend].rename(columns=names | {"Lambda": "Λ"}),
            "The Monte Carlo trend test (Λ), and the chi-square trend test (T), which sees only "
            "the first q components.",
        )
        yield TableBlock(
            self.autocorrelations().iloc[:, :5].map("{:.2f}".format, na_action="ignore"),
            "Lag-1 autocorrelations of the leading residual scores. The tests assume independent "
            f"years, which give values within about ±{2 / np.sqrt(len(self._record.years)):.2f}.",
        )
        if self._study.penalty == "aic" and not self._study.ready:
            chosen = np.array([smooth.penalty for smooth in self._study.smooths])
            yield (
                f"AIC chose penalties from {chosen.min():.3g} to {chosen.max():.3g}, with median "
                f"{np.median(chosen):.3g}. It undersmooths values that depend on their neighbours."
            )


def p_text(p: float) -> str:
    return "< 0.001" if p < 0.001 else f"{p:.3f}"


def curve_index(study: Study) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([study.taus, study.record.times], names=["tau", "time"])


def split_table(study: Study) -> pd.DataFrame:
    values = np.array([split_norms(curves) for curves in study.curves])
    padded = np.pad(values, ((0, 0), (1, 1)))
    peak = (values > padded[:, :-2]) & (values >= padded[:, 2:])
    index = pd.MultiIndex.from_product([study.taus, study.record.years[1:]], names=["tau", "year"])
    return pd.DataFrame({"split_norm": values.ravel(), "peak": peak.ravel()}, index)
