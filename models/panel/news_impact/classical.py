"""The paper's tables and tests: least squares with an effect for each period."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ....datasets import options
from ....datasets.errors import InputError, NotApplicableError, listing
from ....datasets.tables import Table
from ....inference import plots
from ....inference.classical import Classical, wald_table
from ....inference.draws import PROB, label
from ....inference.fixed_effects import Within, refuse_absorbed
from ....inference.report.blocks import Block
from . import breaks as dating
from . import narrative, views
from .coding import DIRECTIONS
from .expanding import LEVEL, Path, expanding_path
from .survey import FEW, Survey, asymmetries, spread

if TYPE_CHECKING:
    from .model import NewsImpact

_FIRST_WINDOW = 24


class ClassicalNews(Classical):
    """Least squares in each regime and subsample, all on one set of complete rows.

    The results are associations: households choose what they hear and recall.
    """

    title = "Least squares with period effects"

    def __init__(self, model: "NewsImpact", cov: str) -> None:
        self._model, self._cov, self._survey = model, cov, model._survey
        self._samples = {name: self._survey.during(span) for name, span in model._samples.items()}
        self._regimes = list(model._hierarchy.coords["regime"])
        self._paths: dict[tuple[str, int], Path | None] = {}

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """Each regime's effects, asymmetries and other slopes, and the changes between regimes."""
        news, coefs = self._survey.news, self._survey.coefs
        width = 2 * len(news) + len(coefs)
        sides = [(name, side) for name in news for side in DIRECTIONS]
        parts: dict[str, tuple[list[Any], np.ndarray]] = {
            "effect": (sides, np.eye(width)[: len(sides)]),
            "asymmetry": ([(name,) for name in news], asymmetries(len(news), width)),
            "beta": ([(name,) for name in coefs], np.eye(width)[len(sides) :]),
        }
        fits = [(name, *self._split[name]) for name in self._regimes]
        levels = [(name, fit.coefficients, covariance) for name, fit, covariance in fits]
        pairs = zip(self._model._hierarchy.coords["pair"], levels, levels[1:], strict=False)
        changes = [(name, new[1] - old[1], new[2] + old[2]) for name, old, new in pairs]
        tables = []
        for variable, part, groups in (
            ("effect", "effect", levels),
            ("asymmetry", "asymmetry", levels),
            ("change", "effect", changes),
            ("beta", "beta", levels),
        ):
            keys, contrasts = parts[part]
            for name, slopes, covariance in groups if keys else ():
                labels = [label(variable, name, *key) for key in keys]
                tables.append(
                    wald_table(labels, contrasts @ slopes, spread(contrasts, covariance), prob)
                )
        return pd.concat(tables)

    def asymmetry(self) -> pd.DataFrame:
        """The effects of up and down news with all controls, and the z test that they sum to 0."""
        tables = {
            name: self._test(fit, covariance).assign(r2=1 - fit.squares / self._samples[name].total)
            for name, (fit, covariance) in self._split.items()
        }
        return _stack(tables, "sample")

    def ladder(self, show: str = "estimate") -> pd.DataFrame:
        """The signed-news models side by side: "estimate", "se", "p_value", or their "fit".

        The models add each kind of news in turn, then each block of controls alone, then all.
        """
        options.choice("show", show, ("estimate", "se", "p_value", "fit"))
        slopes, fits = self._ladder
        return (fits if show == "fit" else slopes[show]).copy()

    def decomposition(self) -> pd.DataFrame:
        """How much of each signed effect goes with each block: `total` = `direct` + `indirect`.

        For a block of one column, `indirect` is its `slope` times the `shift` in it that goes with
        the news, from a regression on all the news and the period effects.
        """
        if not self._model._blocks:
            raise NotApplicableError("The formula has no controls to decompose by: see ladder().")

        def table(sample: Survey) -> pd.DataFrame:
            signed, parts = sample.signed, {}
            total, kinds = sample.regress(signed).coefficients, len(sample.news)
            for name, columns in self._model._blocks.items():
                block = sample.controls[:, columns]
                direct, slopes = np.split(
                    sample.regress(np.c_[signed, block]).coefficients, [kinds]
                )
                fits = [sample.regress(signed, column) for column in block.T]
                shifts = np.array([fit.coefficients for fit in fits])
                part = {"total": total, "direct": direct, "indirect": slopes @ shifts}
                part |= dict.fromkeys(("slope", "shift", "shift_se"), np.nan)
                if len(columns) == 1:
                    se = self._slopes(sample, fits[0], sample.news)["se"].to_numpy()
                    part |= {"slope": slopes[0], "shift": shifts[0], "shift_se": se}
                parts[name] = pd.DataFrame(part, index=pd.Index(sample.news, name="news"))
            return _stack(parts, "block")

        return self._each(table)

    def interaction(self, control: str) -> pd.DataFrame:
        """Does the response to news depend on a control? The full signed model, with products.

        A row `news:control` is the change in that news's effect for one unit of the control; the
        plain row is the effect where the control is zero.
        """
        news, coefs = self._survey.news, self._survey.coefs
        j = coefs.index(options.choice("control", control, coefs))
        names = [*news, *coefs, *(f"{name}:{control}" for name in news)]

        def table(sample: Survey) -> pd.DataFrame:
            x = np.c_[sample.signed, sample.controls, sample.signed * sample.controls[:, [j]]]
            refuse_absorbed(x, names, sample.periods, "period")
            shown = [*range(len(news)), len(news) + j, *range(-len(news), 0)]
            return self._slopes(sample, sample.regress(x), names).iloc[shown]

        return self._each(table)

    def robustness(self) -> pd.DataFrame:
        """The full model's signed effects and asymmetry tests on other choices of rows.

        "no conflicting news" drops those who heard one kind go up and another down. The others
        move the cap on answers. A choice that leaves an effect unidentified has empty rows.
        """
        everyone, (low, high) = self._model._everyone, self._model._range
        y, up, down = everyone.y, everyone.heard[:, ::2], everyone.heard[:, 1::2]
        kept = (y >= low) & (y < high)
        choices = {"as fitted": kept}
        if len(everyone.news) > 1:
            conflicts = up.sum(axis=1) * down.sum(axis=1) - (up * down).sum(axis=1)
            choices["no conflicting news"] = kept & (conflicts == 0)
        if (y[kept] < 0).any():
            choices["no negative answers"] = kept & (y >= 0)
        if 0 < high < np.inf:
            for cap in (high * 2 / 3, high * 5 / 3):
                floor = low * cap / high if np.isclose(low, -high) else low
                choices[f"cap {cap:.3g}"] = (y >= floor) & (y < cap)
        if np.isfinite(high):
            choices["untrimmed"] = np.ones_like(kept)

        def table(sample: Survey) -> pd.DataFrame:
            result = pd.DataFrame({"interviews": len(sample.y)}, pd.Index(sample.news, name="news"))
            try:
                sample.check("the sample")
            except InputError:
                return result
            fit = sample.regress(np.c_[sample.signed, sample.controls])
            slopes = self._slopes(sample, fit, [*sample.news, *sample.coefs]).iloc[: len(result)]
            test = self._test(*self._fit_split(sample))
            return result.assign(signed=slopes["estimate"], se=slopes["se"]).join(
                test[["asymmetry", "z"]]
            )

        tables = {
            name: _stack(
                {key: table(everyone.take(x).during(span)) for key, x in choices.items()}, "rows"
            )
            for name, span in self._model._samples.items()
        }
        return _stack(tables, "sample")

    def expanding(
        self,
        sample: str | None = None,
        *,
        min_periods: int = _FIRST_WINDOW,
        level: float = LEVEL,
        resamples: int = 1999,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The asymmetry test as it stood at each period, from the start of the last regime.

        Under symmetry, one |z| stays below `pointwise` with probability `level`, and the whole path
        below `band`. Date an onset by the band. The path starts after `min_periods`, once each
        direction of each news has 30 cases. `sample` picks another regime or subsample.
        """
        name = (
            self._regimes[-1] if sample is None else options.choice("sample", sample, self._samples)
        )
        level, first = (
            options.probability("level", level),
            options.integer("min_periods", min_periods, 3),
        )
        resamples = options.integer("resamples", resamples, 19)
        rng = np.random.default_rng(options.integer("seed", seed, 0))
        if (path := self._path(name, first)) is None:
            raise NotApplicableError(
                f"No window in {name} has {first} periods and {FEW} cases of each direction of "
                "each news. Use a smaller min_periods, or see asymmetry()."
            )
        bands = np.quantile(path.suprema(resamples, rng), level, axis=1)
        pointwise = special.ndtri((1 + level) / 2)
        index = self._survey.calendar.labels[path.ends].rename("period")
        tables = {
            news: pd.DataFrame({"asymmetry": value, "se": se, "z": value / se}, index).assign(
                pointwise=pointwise, band=max(band, pointwise)
            )
            for news, value, se, band in zip(
                self._survey.news, path.estimate.T, path.se.T, bands, strict=True
            )
        }
        return _stack(tables, "news")

    def breaks(self, *, resamples: int = 499, seed: int = 0) -> pd.DataFrame:
        """The best dates for each number of shifts in the median, at `min_share` and at 5%.

        `after` lists the last period before each shift. `auto` and `bic` mark the number that each
        rule picks. `criterion` is the plain BIC, and `variance_ratio` the residuals' long-run
        variance over their variance. `sup_f`
        tests no break against one, with a Newey-West variance and a block-bootstrap `p_value`.
        """
        resamples, seed = (
            options.integer("resamples", resamples, 19),
            options.integer("seed", seed, 0),
        )
        medians, names = self._survey.medians(), self._survey.calendar.names
        count, rows = len(medians), {}
        for share in dict.fromkeys([self._model._min_share, 0.05]):
            found = dating.partitions(medians, share)
            test = dating.sup_f(medians, share, resamples, np.random.default_rng(seed))
            for number, (part, score) in enumerate(
                zip(found, dating.bic(found, count), strict=True)
            ):
                rows[share, number] = {
                    "after": ", ".join(names[cut - 1] for cut in part.cuts),
                    "means": part.means,
                    "squares": part.squares,
                    "criterion": score,
                    "variance_ratio": part.inflation,
                    "bic": number == dating.choose(found, count, persistence=False),
                    "auto": number == dating.choose(found, count, persistence=True),
                    "at_limit": dating.at_limit(part.cuts, count, share),
                    "sup_f": test[0] if number == 1 else np.nan,
                    "p_value": test[1] if number == 1 else np.nan,
                }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["min_share", "breaks"])

    def history(self) -> pd.DataFrame:
        """Each period's interviews, median answer and shares who heard each kind of news."""
        survey = self._survey
        heard = np.maximum(survey.heard[:, ::2], survey.heard[:, 1::2])
        columns = {"interviews": survey.periods.sizes, "median": survey.medians()}
        shares = survey.periods.mean(heard, survey.weights).T
        columns |= {f"heard {name}": x for name, x in zip(survey.news, shares, strict=True)}
        return pd.DataFrame(columns, index=survey.calendar.labels.rename("period"))

    def correlations(self) -> pd.DataFrame:
        """The correlations of the signed news and the controls, over all interviews."""
        survey = self._survey
        names = [*survey.news, *survey.coefs]
        moments = np.atleast_2d(
            np.cov(np.c_[survey.signed, survey.controls].T, aweights=survey.weights)
        )
        sds = np.sqrt(np.diag(moments))
        return pd.DataFrame(moments / np.outer(sds, sds), index=names, columns=names)

    def predict(self, data: Table | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """The mean expectation of households like each row, in its period."""
        rows, extrapolated = self._model._encode(data)
        estimate, variance = np.zeros((2, len(rows.y)))
        for name in self._regimes:
            sample, (fit, covariance) = self._samples[name], self._split[name]
            periods, span = sample.periods, self._model._samples[name]
            ours = (rows.period >= span.start) & (rows.period < span.stop)
            x, t = np.c_[rows.heard, rows.controls][ours], rows.period[ours] - span.start
            estimate[ours] = fit.effects[t] + x @ fit.coefficients
            centres = periods.mean(np.c_[sample.heard, sample.controls], sample.weights)
            level = (
                periods.sum((sample.weights * fit.residuals) ** 2)
                / periods.sum(sample.weights) ** 2
            )
            level *= periods.sizes / np.where(periods.sizes > 1, periods.sizes - 1, np.nan)
            variance[ours] = level[t] + spread(x - centres[t], covariance) ** 2
        table = wald_table(range(len(estimate)), estimate, np.sqrt(variance), prob)  # type: ignore[arg-type]
        return table.set_axis(rows.index).assign(extrapolated=extrapolated)

    @cached_property
    def _split(self) -> dict[str, tuple[Within, np.ndarray]]:
        return {name: self._fit_split(sample) for name, sample in self._samples.items()}

    def _fit_split(self, sample: Survey) -> tuple[Within, np.ndarray]:
        fit = sample.regress(np.c_[sample.heard, sample.controls])
        return fit, sample.covariance(fit, self._cov)

    def _test(self, fit: Within, covariance: np.ndarray) -> pd.DataFrame:
        news, slopes = self._survey.news, fit.coefficients
        contrasts, se = asymmetries(len(news), len(slopes)), np.sqrt(np.diag(covariance))
        table = pd.DataFrame(index=pd.Index(news, name="news"))
        for k, side in enumerate(DIRECTIONS):
            table[side], table[f"{side}_se"] = (x[k : 2 * len(news) : 2] for x in (slopes, se))
        table["asymmetry"], table["se"] = contrasts @ slopes, spread(contrasts, covariance)
        z = table["asymmetry"] / table["se"]
        return table.assign(z=z, p_value=2 * special.ndtr(-np.abs(z)))

    def _slopes(self, sample: Survey, fit: Within, names: list[str]) -> pd.DataFrame:
        se = np.sqrt(np.diag(sample.covariance(fit, self._cov)))
        p_value = 2 * special.ndtr(-np.abs(fit.coefficients / se))
        columns = {"estimate": fit.coefficients, "se": se, "p_value": p_value}
        return pd.DataFrame(columns, index=pd.Index(names, name="term"))

    @cached_property
    def _rungs(self) -> dict[str, tuple[str, list[int]]]:
        """Each model's description, and its columns among the signed news and the controls."""
        news, width = self._survey.news, len(self._survey.news) + len(self._survey.coefs)
        rungs = [(" + ".join(news[:k]), list(range(k))) for k in range(1, len(news) + 1)]
        for name, columns in self._model._blocks.items():
            rungs.append((f"news + {name}", [*range(len(news)), *(len(news) + j for j in columns)]))
        if len(rungs[-1][1]) < width:
            rungs.append(("everything", list(range(width))))
        return {f"M{number}": rung for number, rung in enumerate(rungs, 1)}

    @cached_property
    def _ladder(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        names, slopes, fits = [*self._survey.news, *self._survey.coefs], {}, {}
        for name, sample in self._samples.items():
            x, y, weights, tables = (
                np.c_[sample.signed, sample.controls],
                sample.y,
                sample.weights,
                {},
            )
            total = sample.total
            for model, (terms, columns) in self._rungs.items():
                fit = sample.regress(x[:, columns])
                tables[model] = self._slopes(sample, fit, [names[j] for j in columns]).reindex(
                    names
                )
                fits[name, model] = {
                    "terms": terms,
                    "interviews": len(y),
                    "r2": 1 - fit.squares / total,
                    "r2_adjusted": 1 - fit.squares / total * (len(y) - 1) / fit.df,
                    "r2_within": fit.r_squared,
                    "r2_uncentred": 1 - fit.squares / (weights @ y**2),
                }
            slopes[name] = pd.concat(tables, axis=1, names=["model", None]).swaplevel(axis=1)
        fitted = pd.DataFrame.from_dict(fits, orient="index").rename_axis(["sample", "model"])
        return _stack(slopes, "sample"), fitted

    def _path(self, name: str, first: int = _FIRST_WINDOW) -> Path | None:
        if (name, first) not in self._paths:
            self._paths[name, first] = expanding_path(self._samples[name], self._cov, first)
        return self._paths[name, first]

    def _each(self, table: Callable[[Survey], pd.DataFrame]) -> pd.DataFrame:
        return _stack({name: table(sample) for name, sample in self._samples.items()}, "sample")

    def _few_clusters(self) -> tuple[str, str] | None:
        """The message and remedy, if some sample has too few clusters."""
        few = [
            name
            for name, sample in self._samples.items()
            if any(len(way) < FEW for way in sample.clusters(self._cov))
        ]
        if not few:
            return None
        return (
            f"There are under {FEW} clusters in {listing(few)}, so classical standard errors "
            "there are noisy and tend to be too small.",
            "Use the posterior, fewer breaks, or compare classical(cov='hc1').",
        )

    def _plots(self) -> dict[str, plots.Plot]:
        return views.classical_plots(self)

    def _details(self) -> Iterator[Block]:
        return narrative.classical_details(self)


def _stack(tables: dict[Any, pd.DataFrame], name: str) -> pd.DataFrame:
    return pd.concat(tables, names=[name])
