"""What a fit says: stable, trend or jump; how large and when; and next year's curves."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from ....datasets.errors import listing, warn
from ....inference import plots
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, describe, interval, simultaneous_band, stacked
from ....inference.fit import Fit
from ....inference.loo import Pointwise
from ....inference.report.blocks import Block, TableBlock, cell
from . import views
from .classical import CURVES, SENSITIVITY, curve_index, p_text
from .posterior import MODELS, candidates
from .statistics import TESTS
from .study import Study, target_years

if TYPE_CHECKING:
    from .model import ExpectileCurveTrend  # noqa: F401

_CLEAR = 0.25
"""Below this probability a model is spoken of as unlikely."""


class ExpectileCurveTrendFit(Fit["ExpectileCurveTrend"]):
    """The posterior of an `ExpectileCurveTrend`.

    `slope` is drawn given a trend, and `jump` and `change_year` given a jump. `expected` and
    `forecast`, next year's mean curve and its actual curve, average over the models.
    """

    _reported = (
        "slope_mean",
        "slope_norm",
        "jump_mean",
        "jump_norm",
        "change_year",
        "expected_mean",
        "forecast_mean",
    )

    def evidence(self) -> pd.DataFrame:
        """By level: the exact probability of each model, and the paper's tests.

        `change_year` is the likeliest first year after a jump. `unseen` is the share of the
        least-squares slope's squared norm that lies outside the `d` components, and so does not
        count toward the probabilities.
        """
        return self._extras["evidence"].copy()

    def change_years(self) -> pd.DataFrame:
        """For each year: the probability that it is the first after a jump, given one, and ∫Pₖ²."""
        return self._extras["changes"].copy()

    def slope(self, *, prob: float = PROB) -> pd.DataFrame:
        """The change a year by level and time of year, given a trend.

        `lower` and `upper` are pointwise; `band_lower` and `band_upper` hold a level's whole curve.
        """
        return self._bands("slope", prob)

    def jump(self, *, prob: float = PROB) -> pd.DataFrame:
        """The later mean curve less the earlier, given a jump, with the columns of `slope`."""
        return self._bands("jump", prob)

    def sensitivity(self) -> pd.DataFrame:
        """The p-values and the probability of stability under other penalties and overlaps."""
        self._study.require_record()
        return self._extras["sensitivity"].copy()

    def predict(
        self, year: int | Sequence[int] | None = None, *, prob: float = PROB
    ) -> pd.DataFrame:
        """The curves of `year`, by default the next, averaged over the three models.

        `lower` and `upper` bound the mean curve, and `predictive_lower` and `predictive_upper` the
        curve of that one year, point by point. All are held at or above `floor`.
        """
        years, tables = self._study.record.years, {}
        targets, beyond = target_years(year, years)
        if beyond.any():
            warn(
                f"The record runs from {years[0]} to {years[-1]}, so the curves of "
                f"{listing(targets[beyond])} are extrapolated."
            )
        noise = self._draws("forecast") - self._draws("expected")
        for target, flag in zip(targets, beyond, strict=True):
            mean = self._expected(target)
            ends = [mean.mean(axis=0), *interval(mean, prob), *interval(mean + noise, prob)]
            table = self._curve_table(ends, "predictive_").clip(lower=self._study.floor)
            tables[target] = table.assign(extrapolated=flag)
        return pd.concat(tables, names=["year"])

    @property
    def _study(self) -> Study:
        return self.model._study

    def _draws(self, name: str) -> np.ndarray:
        return stacked(self.posterior[name]).astype(float)

    def _constant(self, name: str) -> np.ndarray:
        return self.idata["constant_data"][name].to_numpy()

    def _expected(self, year: int, suffix: str = "") -> np.ndarray:
        """Draws of a year's mean curve or, with the suffix "_mean", of its annual mean."""
        model, steps = self._draws("model"), year - self._study.record.years[-1] - 1
        drift, before = steps * (model == 1), (model == 2) & (year < self._draws("change_year"))
        expected, slope, jump = (self._draws(x + suffix).T for x in ("expected", "slope", "jump"))
        return np.asarray((expected + drift.T * slope - before.T * jump).T)

    def _curve_table(self, columns: list[np.ndarray], prefix: str) -> pd.DataFrame:
        names = ["mean", "lower", "upper", f"{prefix}lower", f"{prefix}upper"]
        values = np.column_stack([column.ravel() for column in columns])
        return pd.DataFrame(values, curve_index(self._study), names)

    def _bands(self, name: str, prob: float) -> pd.DataFrame:
        draws = self._draws(name)
        band = np.stack([simultaneous_band(level, prob) for level in draws.swapaxes(0, 1)], axis=1)
        return self._curve_table([draws.mean(axis=0), *interval(draws, prob), *band], "band_")

    def _described(self, name: str) -> pd.DataFrame:
        return describe(self.posterior[[name]]).set_axis(self._extras["evidence"].index)

    # The report.

    def _headline(self) -> TableBlock:
        evidence = self.evidence()
        table = evidence[list(MODELS)].map(_percent)
        table["jump year"] = evidence["change_year"].astype(str)
        table[[f"p, {test.removesuffix(' trend')}" for test in TESTS.values()]] = evidence[
            list(TESTS)
        ].map(p_text)
        return TableBlock(
            table,
            "At each level: the probability of each model, the likeliest first year after a jump, "
            "and the p-values of the paper's change test and two trend tests.",
        )

    def _answer(self) -> Iterator[Block]:
        study, evidence = self._study, self.evidence()
        tau, years, top = study.taus[-1], study.record.years, evidence.iloc[-1]
        if top["stable"] < _CLEAR:
            verdict = "has changed" if top["stable"] < 0.05 else "has probably changed"
            verdict += ", so the whole history should not be used as it stands"
        elif top["stable"] > 1 - _CLEAR:
            verdict = "shows no sign of change, so nothing here speaks against the whole history"
        else:
            verdict = "may have changed: the record does not settle it"
        subject = "" if study.ready else f" of {study.record.name} at expectile level {tau:g}"
        dated = self.change_years().loc[tau, "probability"].max()
        yield (
            f"The seasonal curve{subject} {verdict}. From {years[0]} to {years[-1]} the "
            f"probability of a stable season is {_percent(top['stable'])}, of a steady trend "
            f"{_percent(top['trend'])}, and of one jump {_percent(top['jump'])}. If it jumped, the "
            f"likeliest first year of the new level is {top['change_year']:.0f} "
            f"({_percent(dated)})."
        )
        coming, past = self._described("expected_mean").iloc[-1], self._constant("annual_mean")[-1]
        unlikely = (evidence["stable"] < _CLEAR).sum()
        yield (
            f"Weighing all three, the curve's expected annual mean in {years[-1] + 1} is "
            f"{cell(coming['mean'])} ({PROB:.0%} interval {cell(coming['lower'])} to "
            f"{cell(coming['upper'])}), against {cell(past.mean())} over the whole record."
        ) + (
            f" Stability has a probability under {_CLEAR:.0%} at {unlikely} of the "
            f"{len(evidence)} levels."
        ) * (len(evidence) > 1)
        yield self._plots()["history"]
        if self.model._arguments["fill"] is not None:
            yield (
                "Times without an event count too, so the curves mix frequency with intensity. A "
                "change in how events were recorded looks the same as a change in the hazard."
            )
        yield self._headline()
        columns = {
            "change a year, given a trend": "slope_mean",
            "step, given a jump": "jump_mean",
            f"expected in {years[-1] + 1}": "expected_mean",
        }
        form = "{0[mean]} ({0[lower]} to {0[upper]})".format
        sizes = {k: self._described(x).map(cell).apply(form, axis=1) for k, x in columns.items()}
        yield TableBlock(pd.DataFrame(sizes), f"Annual means, with {PROB:.0%} intervals.")

    def _checks(self) -> Iterator[Block]:
        table = self._extras["checks"]
        shown = pd.DataFrame(
            {
                "components": self.evidence()["d"],
                "slope outside them": self.evidence()["unseen"].map(_percent),
                "lag-1 correlation": table["lag_one"].map("{:.2f}".format),
                "oddest year": table["odd_year"].astype(str),
                "its p-value": table["odd_p"].map(p_text),
                "stable without it": table["stable_without"].map(_percent, na_action="ignore"),
            }
        )
        yield TableBlock(
            shown,
            "The probabilities rest on the leading components, and take the years as independent "
            "and Gaussian. The correlation is the first residual score's. The oddest year has the "
            "largest Mahalanobis distance; its p-value allows for the number of years.",
        )

    def _plots(self) -> dict[str, plots.Plot]:
        study, name = self._study, self._study.record.name
        whole = {"band_": "Simultaneous band"}
        found = {
            "history": plots.Plot(
                self._plot_history,
                f"Left: each year's curve at level {study.taus[-1]:g}, averaged over the year, "
                f"with its expected value and {PROB:.0%} interval. Right: the models' chances.",
            ),
            "slope": plots.Plot(
                lambda tau=None: views.bands(
                    study, self.slope(), tau, f"Change a year in {name}", whole
                ),
                f"If there is a trend: its slope by time of year, with {PROB:.0%} bands.",
            ),
            "jump": plots.Plot(
                lambda tau=None: views.bands(study, self.jump(), tau, f"Step in {name}", whole),
                f"If there was a jump: its size by time of year, with {PROB:.0%} bands.",
            ),
            "change": plots.Plot(
                lambda tau=None: views.splits(study, self.change_years(), tau),
                "If there was a jump: its date. The paper's ∫Pₖ² measures how far the years before "
                "each date differ from the rest.",
            ),
            "forecast": plots.Plot(
                self._plot_forecast,
                f"Next year's curves, averaged over the three models, with {PROB:.0%} intervals.",
            ),
            "norms": plots.Plot(
                lambda: views.norms(self.evidence(), self._described("slope_norm")),
                "The slope's root mean square over the year, by level. Noise inflates the "
                f"least-squares value; the {PROB:.0%} intervals allow for that.",
            ),
            "curves": plots.Plot(
                lambda year=None: views.one_year(study, self._constant("curve"), year),
                "The last year's curve among the others." if study.ready else CURVES,
                check=True,
            ),
        }
        if not study.ready:
            found["sensitivity"] = plots.Plot(
                lambda: views.sensitivity(self.sensitivity()), SENSITIVITY, check=True
            )
        return found

    def _plot_history(self, tau: float | None = None) -> plots.Figure:
        study, place = self._study, self._study.position(tau)
        years = study.record.years
        figure, (left, right) = plots.panels(2, width_ratios=[3, 2])
        span = np.arange(years[0], years[-1] + 2)
        path = np.column_stack([self._expected(year, "_mean")[:, place] for year in span])
        plots.ribbon(left, span, *interval(path))
        left.plot(span, path.mean(axis=0), color=plots.BLUE)
        left.plot(years, self._constant("annual_mean")[place], "o", color=plots.GREY, markersize=3)
        left.set(
            title=f"Annual mean, τ = {study.taus[place]:g}", ylabel=plots.text(study.record.name)
        )
        views.whole_years(left)
        evidence, names = self.evidence(), [f"{level:g}" for level in study.taus]
        base = np.zeros(len(names))
        for model, color in zip(MODELS, ("#c4c9d1", plots.BLUE, plots.PURPLE), strict=True):
            right.barh(names, evidence[model], left=base, color=color, label=model)
            base = base + evidence[model].to_numpy()
        right.set(title="Probability", ylabel="Level τ", xlim=(0, 1))
        spare = max(3 - len(names), 0) / 2  # One level must not fill the whole panel.
        right.set_ylim(-0.6 - spare, len(names) - 0.4 + spare)
        right.grid(visible=False)
        right.legend(loc="lower right", bbox_to_anchor=(1.03, 0.98), ncols=3, **_TIGHT)
        return figure

    def _plot_forecast(self, tau: views.Levels = None, year: int | None = None) -> plots.Figure:
        table = self.predict(year)
        target = table.index[0][0]
        table = table.loc[target].assign(average=self._constant("curve").mean(axis=1).ravel())
        unit = f"{self._study.record.name} in {target}"
        return views.bands(self._study, table, tau, unit, {"predictive_": "That year's own curve"})

    # Diagnostics.

    def _findings(self) -> Iterator[Finding]:
        record, evidence, checks = self._study.record, self.evidence(), self._extras["checks"]
        caution, levels = partial(Finding, "caution"), len(evidence)
        for doubt in record.doubts:
            yield caution(
                "record",
                doubt,
                "Check it against the source. span=(first day, last day) states what was "
                "observed, and without fill empty slots are gaps.",
            )
        if (odd := checks[checks["odd_p"] < 0.01 / levels]).size:
            message = (
                f"At {len(odd)} of {levels} levels one year is far from the rest "
                f"({listing(odd['odd_year'].unique())}), and one odd season can capture the date "
                "of a jump."
            )
            shifts = (odd["stable_without"] - evidence["stable"]).dropna().abs()
            for tau in shifts.nlargest(1).index:
                old = _percent(evidence.loc[tau, "stable"])
                new = _percent(odd.loc[tau, "stable_without"])
                change = f"stays {old}" if old == new else f"goes from {old} to {new}"
                message += (
                    f" Without {odd.loc[tau, 'odd_year']}, the probability of stability at level "
                    f"{tau:g} {change}."
                )
            remedy = "Check the data there, and read the date and the predictive bands with care."
            yield caution("odd year", message, remedy)
        if checks["serial_p"].min() < 0.05 / levels:
            worst = checks["serial_p"].idxmin()
            yield caution(
                "dependence",
                f"At level {worst:g} each year resembles the last, even after the likeliest "
                f"change (p = {checks.loc[worst, 'serial_p']:.1g}). Slow cycles then pass for a "
                "trend or a jump.",
                "Take the evidence of change as overstated, and the intervals as too short.",
            )
        blind = (evidence["p_monte_carlo_holm"] < 0.05) & (evidence["stable"] > 0.5)
        if (blind := blind & (evidence["unseen"] > 0.5)).any():
            yield caution(
                "components",
                f"At level {listing(evidence.index[blind])} the Monte Carlo test finds a trend "
                "that lies mostly outside the components, where the probabilities cannot see it.",
                "Raise variance, and look at plot('slope').",
            )
        if len(record.years) < 20 or 2 * evidence["d"].max() > len(record.years):
            yield caution(
                "few years",
                f"{len(record.years)} years are few for {evidence['d'].max()} components. A large "
                "change may go unseen, and with ten years the trend tests raise twice the false "
                "alarms that they should.",
                "Use a longer record, or ask for stronger evidence than usual.",
            )
        if not self._study.ready:
            yield from self._fragile()

    def _fragile(self) -> Iterator[Finding]:
        """A clear finding of change, or its absence, that another preparation reverses."""
        table = self.sensitivity()
        ours = self.evidence().loc[table.index.get_level_values("tau")]
        names = {"stable": "probability of stability"}
        for column, name in (names | {k: f"{x} test's p-value" for k, x in TESTS.items()}).items():
            low, high = (_CLEAR, 0.5) if column == "stable" else (0.05, 0.15)
            before, after = ours[column].to_numpy(), table[column].to_numpy()
            flipped = (np.minimum(before, after) < low) & (np.maximum(before, after) > high)
            if flipped.any():
                row = np.argmax(flipped * np.abs(after - before))
                rule, penalty, tau = table.index[row]
                changes = [f'overlap="{rule}"'] * (rule != self._study.overlap)
                changes += [f"the penalty {'at ' * penalty.isdigit()}{penalty}"] * (
                    penalty != "as fitted"
                )
                yield Finding(
                    "caution",
                    "sensitivity",
                    f"The verdict depends on how the curves are made: with {' and '.join(changes)}"
                    f", the {name} at level {tau:g} goes from {before[row]:.2g} to "
                    f"{after[row]:.2g}.",
                    "Rely only on what holds across sensitivity().",
                )
                return

    # The scores' likelihood.

    def _score_law(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """Each raw draw's mean scores by year, and the Cholesky factor of their covariance."""
        options = candidates(self._study.record.years, self._study.prior)
        d, raw = self.evidence()["d"].iloc[place], self._raw
        model, change, a, b, cov = (
            raw[name].to_numpy()[:, :, place]
            for name in ("model", "change_year", "a", "b", "Sigma")
        )
        x = options.x[model + (model == 2) * np.searchsorted(options.change_years, change)]
        mean = a[..., None, :d] + x[..., None] * b[..., None, :d]
        return mean, np.linalg.cholesky(cov[..., :d, :d])

    def _pointwise(self) -> dict[str, Pointwise]:
        def outcome(place: int, d: int) -> Pointwise:
            scores = self.idata["observed_data"]["score"].to_numpy()[place, :, :d]

            def evaluate(rows: np.ndarray) -> np.ndarray:
                mean, root = self._score_law(place)
                white = np.linalg.solve(root, (scores[rows] - mean[:, :, rows]).mT)
                volume = np.log(np.linalg.diagonal(root)).sum(axis=-1, keepdims=True)
                return np.asarray(stats.norm.logpdf(white).sum(axis=-2) - volume)

            return Pointwise("year", pd.Index(self._study.record.years), scores, evaluate)

        counts = self.evidence()["d"].items()
        return {f"score_{tau:g}": outcome(place, d) for place, (tau, d) in enumerate(counts)}

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        observed = self.idata["observed_data"]["score"]
        values = np.zeros((self.run.chains, self.run.draws, *observed.shape))
        for place in range(len(observed)):
            mean, root = self._score_law(place)
            noise = rng.standard_normal(mean.shape) @ root.mT
            values[:, :, place, :, : root.shape[-1]] = mean + noise
        coords = {str(dim): observed.get_index(dim) for dim in observed.dims}
        return dataset({"score": (list(coords), values)}, coords)


_TIGHT = {"handlelength": 0.8, "handletextpad": 0.4, "columnspacing": 0.8}


def _percent(share: float) -> str:
    return "under 1%" if share < 0.005 else "over 99%" if share > 0.995 else f"{share:.0%}"
