"""A fitted SpatialCounts: forecasts, hot spots, rate ratios and their checks."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from ....datasets import options
from ....datasets.errors import NotApplicableError, listing
from ....datasets.tables import Table
from ....inference import plots
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, interval, stacked
from ....inference.fit import Fit
from ....inference.loo import Pointwise
from ....inference.report.blocks import Block, TableBlock, cell, heading
from . import maps, views
from .backtest import ALL, BASELINE, NAIVE, SpatialBacktest
from .sampler import LEAST

if TYPE_CHECKING:
    from .model import SpatialCounts  # noqa: F401

_TOP = 10
_CHUNK = 2_000_000


def draw_counts(rng: np.random.Generator, mean: np.ndarray, dispersion: Any) -> np.ndarray:
    """Poisson if `dispersion` is None, else negative binomial: variance μ + (dispersion μ)²."""
    if dispersion is not None:
        mean = rng.gamma(_shape(dispersion), mean / _shape(dispersion))
    return rng.poisson(np.minimum(mean, 1e15))


def _shape(dispersion: np.ndarray) -> np.ndarray:
    return 1 / (dispersion**2 + LEAST)


class SpatialCountsFit(Fit["SpatialCounts"]):
    """The posterior of every area's rate, and of its count in the next period.

    `relative_risk` is exp(η): an area's rate over what its covariates give. `next_rate` is its
    expected count, with covariates that change over time held at their last values.
    """

    _reported = ("beta", "sigma", "kappa", "step", "dispersion")

    def hot_spots(
        self,
        top: int = _TOP,
        *,
        by: str = "count",
        threshold: float | None = None,
        prob: float = PROB,
    ) -> pd.DataFrame:
        """All areas, ranked by next period's expected "count" or "rate", or by "relative_risk".

        `mean`, `lower` and `upper` are of next period's count. `prob_top` is the chance that the
        area is truly among the `top` highest, `prob_elevated` that its relative risk is above 1,
        and `prob_exceed` that its count passes `threshold`.
        """
        panel, top = self.model._panel, options.integer("top", top)
        risk, counts = (stacked(self.posterior[name]) for name in ("relative_risk", "next_count"))
        rates = stacked(self.posterior["next_rate"])
        scores = {"count": rates, "rate": rates / panel.counts.exposure[-1], "relative_risk": risk}
        score = scores[options.choice("by", by, scores)]
        least = np.partition(score, -min(top, len(panel.areas)))[:, [-min(top, len(panel.areas))]]
        tail = (1 - options.probability("prob", prob)) / 2
        lower, upper = np.quantile(counts, [tail, 1 - tail], axis=0, method="inverted_cdf")
        columns = {"mean": rates.mean(axis=0), "lower": lower, "upper": upper}
        columns |= {"last": panel.counts.y[-1].astype(int)}
        columns |= {"rate": scores["rate"].mean(axis=0)} if panel.exposure else {}
        columns |= {"prob_top": (score >= least).mean(axis=0), "relative_risk": risk.mean(axis=0)}
        columns |= {"prob_elevated": (risk > 1).mean(axis=0)}
        if threshold is not None:
            columns["prob_exceed"] = (counts > options.number("threshold", threshold)).mean(axis=0)
        return pd.DataFrame(columns, panel.areas).iloc[np.argsort(-score.mean(axis=0))]

    def rate_ratios(self, *, prob: float = PROB) -> pd.DataFrame:
        """The factor on the rate `per` one sd of each column, or per 1 where it is 0 or 1."""
        if "rate_ratio" not in self.posterior:
            raise NotApplicableError("The formula has no covariates: use hot_spots().")
        draws = stacked(self.posterior["rate_ratio"])
        lower, upper = interval(draws, prob)
        columns = {"per": self.model._steps, "mean": draws.mean(axis=0), "lower": lower}
        columns |= {"upper": upper, "p_above_1": (draws > 1).mean(axis=0)}
        return pd.DataFrame(columns, self.model._panel.design.columns[1:])

    def predict(self, data: Table | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """Expected counts, with intervals for the count itself and for its expectation.

        Without `data`, every area in the next period. Otherwise each row names an area, a fitted
        or coming period (by default the next), and the covariates and exposure that change over
        time. Lagged columns and flows come from the fitted data.
        """
        panel, tail = self.model._panel, (1 - options.probability("prob", prob)) / 2
        cells = panel.cells(data)
        path = self._path(int(cells.period.max()) + 1)
        beta, risk = (stacked(self.posterior[name]) for name in ("beta", "relative_risk"))
        some = self._thinned(1000)
        parts = []
        for rows in np.array_split(np.arange(len(cells.x)), len(cells.x) * len(beta) // _CHUNK + 1):
            mean = np.exp(np.minimum(beta @ cells.x[rows].T + path[:, cells.period[rows]], 100))
            mean *= risk[:, cells.area[rows]] * cells.exposure[rows]
            ends = [_quantile(mean[some], self._dispersion(some), p) for p in (tail, 1 - tail)]
            parts.append(np.column_stack([mean.mean(axis=0), *ends, *interval(mean, prob)]))
        columns = ["mean", "lower", "upper", "mean_lower", "mean_upper"]
        table = pd.DataFrame(np.vstack(parts), cells.labels, columns)
        coming = panel.ahead(max(path.shape[1] - len(panel.periods), 1))
        table.insert(0, "period", np.array([*panel.periods, *coming], object)[cells.period])
        return table.assign(extrapolated=cells.extrapolated).infer_objects()

    def _path(self, length: int) -> np.ndarray:
        """Draws of γ over at least `length` periods. Its steps ahead are those of `next_rate`."""
        if "gamma" not in self.posterior:
            return np.zeros((self._draw_count, length))
        gamma, step = stacked(self.posterior["gamma"]), stacked(self.posterior["step"])
        shocks = self.run.rng("steps").normal(size=(max(length - gamma.shape[1], 0), len(step)))
        return np.hstack([gamma, gamma[:, -1:] + step[:, None] * shocks.cumsum(axis=0).T])

    def _dispersion(self, draws: Any = slice(None)) -> np.ndarray | None:
        if "dispersion" not in self.posterior:
            return None
        return stacked(self.posterior["dispersion"])[draws, None]

    def _means(self, cells: np.ndarray, draws: Any = slice(None)) -> np.ndarray:
        """Expected counts of the fitted cells at these flat positions, shaped (draw, cell)."""
        counts = self.model._panel.counts
        t, i = divmod(cells, counts.y.shape[1])
        beta, risk = (stacked(self.posterior[name])[draws] for name in ("beta", "relative_risk"))
        log = beta @ counts.x[t, i].T + self._path(len(counts.y))[draws][:, t]
        return np.asarray(np.exp(log) * risk[:, i] * counts.exposure[t, i])

    def _by_period(self, draws: Any) -> Iterator[np.ndarray]:
        y = self.model._panel.counts.y
        return (self._means(cells, draws) for cells in np.arange(y.size).reshape(y.shape))

    def _pointwise(self) -> dict[str, Pointwise]:
        panel = self.model._panel
        y = panel.counts.y.ravel()

        def evaluate(cells: np.ndarray) -> np.ndarray:
            mean, dispersion = self._means(cells), self._dispersion()
            if dispersion is None:
                return self._by_chain(stats.poisson.logpmf(y[cells], mean))
            shape = _shape(dispersion)
            return self._by_chain(stats.nbinom.logpmf(y[cells], shape, shape / (shape + mean)))

        labels = pd.MultiIndex.from_product([panel.periods, panel.areas])
        return {"y": Pointwise("cell", labels, y, evaluate)}

    def _replicates(self, rng: np.random.Generator, draws: Any) -> np.ndarray:
        dispersion = self._dispersion(draws)
        return np.stack([draw_counts(rng, m, dispersion) for m in self._by_period(draws)], axis=1)

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        values = self._by_chain(self._replicates(rng, slice(None)))
        return dataset({"y": (["period", "area"], values)}, self.model._coords())

    def _monitored(self) -> xr.Dataset:
        """Also the last period's level, and the areas with most events."""
        busiest = np.argsort(-self.model._panel.counts.y.sum(axis=0), kind="stable")[:_TOP]
        more = self.posterior[["relative_risk", *["gamma"] * ("gamma" in self.posterior)]]
        more = more.isel(area=busiest, period=[-1], missing_dims="ignore")
        return super()._monitored().merge(more)

    def _findings(self) -> Iterator[Finding]:
        panel, arguments, some = self.model._panel, self.model._arguments, self._thinned(100)
        y, dispersion = panel.counts.y, self._dispersion()
        moments = [(mean.mean(axis=0), mean.var(axis=0)) for mean in self._by_period(some)]
        mean, doubt = np.transpose(moments, (1, 0, 2))
        variance = mean + (0 if dispersion is None else np.mean(dispersion**2)) * mean**2
        # Squared errors, over what the model expects of them once it has fitted the cells.
        residual, expected = (y - mean) / np.sqrt(variance), max(np.sum(variance - doubt), 1)
        ratio, error = np.sum((y - mean) ** 2), np.sqrt(np.sum(2 * mean**2 + mean))
        ratio, error = ratio / expected, error / expected
        if dispersion is None and ratio > max(1.1, 1 + 3 * error):
            yield Finding(
                "fail" if ratio > 2 else "caution",
                "overdispersion",
                f"Counts have {ratio:.2f} times the Poisson variance: intervals are too narrow.",
                'Use family="negative_binomial".',
            )
        memory = np.sum(residual[1:] * residual[:-1]) / np.sum(residual**2)
        if memory > max(0.05, 3 / np.sqrt(y.size)):
            yield Finding(
                "caution",
                "drift",
                f"An area's surprises persist (autocorrelation {memory:.2f}), but its effect is "
                "taken as constant: hot spots may have moved, and intervals are too narrow.",
                "Compare with the trailing mean in backtest(), or fit only recent periods.",
            )
        swings = np.sum((y - mean).sum(axis=1) ** 2 / variance.sum(axis=1))
        if "gamma" not in self.posterior and stats.chi2.sf(swings, len(y) - 1) < 0.001:
            message = "The total over all areas moves more between periods than the model allows."
            yield Finding("caution", "trend", message, "Use trend=True.")
        if "gamma" in self.posterior and len(y) < 6:
            message = f"With {len(y)} periods, the next common swing rests largely on its prior."
            yield Finding("caution", "few periods", message, "Check priors['step'].")
        if panel.moving:
            message = f"The forecast holds {listing(panel.moving)} at the last period's values."
            yield Finding("caution", "held values", message, "Pass newer rows to predict().")
        timed = arguments["lagged"] or isinstance(arguments["flows"], pd.DataFrame)
        if timed and arguments["timing"] == "paper":
            message = "Features use their own period's activity, which a forecaster cannot know."
            yield Finding("caution", "look-ahead", message, 'Use timing="forecast".')

    def _headline(self) -> TableBlock:
        caption = (
            f"The highest forecasts of {self.model._panel.response}, with {PROB:.0%} intervals. "
            f"prob_top is the chance of being among the {_TOP} highest. Relative risk is against "
            "what the covariates give, and prob_elevated its chance of being above 1."
        )
        table = self.hot_spots().head(_TOP).drop(columns="rate", errors="ignore")
        return TableBlock(table, caption)

    def _answer(self) -> Iterator[Block]:
        panel, spots = self.model._panel, self.hot_spots()["mean"]
        lower, upper = interval(stacked(self.posterior["next_count"]).sum(axis=1))
        coming, top = panel.ahead(1)[0], min(_TOP, len(spots) // 3)
        leader = str(spots.index[0])
        leader = leader if leader[:1].isalpha() else f"{panel.area} {leader}"
        when = "the next period" if coming == "next" else f"{panel.period} {heading(coming)}"
        yield (
            f"Expect {spots.sum():,.0f} {panel.response} in {when} ({PROB:.0%} interval "
            f"{lower:,.0f} to {upper:,.0f}), {spots.iloc[:top].sum() / spots.sum():.0%} of them in "
            f"{top} of the {len(spots):,} areas, led by {leader} "
            f"with {cell(spots.iloc[0])}."
        )
        yield next(iter(self._plots().values()))
        yield self._headline()
        if len(panel.periods) > 1:
            yield self._record()
            yield from self._worth()

    def _record(self) -> str:
        errors = self._backtest.mse()
        ours, naive = errors.loc[ALL, "posterior"], errors.iloc[0][list(NAIVE)]
        return (
            f"{self._backtest._title()}: {cell(ours)} for this model, which "
            f"{'beats' if ours < naive.min() else 'does not beat'} the best naive forecast, the "
            f"{naive.idxmin()} ({cell(naive.min())})."
        )

    def _worth(self) -> Iterator[str]:
        table = self._backtest.summary().loc["posterior"]
        for setting, row in table.iloc[1:].iterrows():
            reach = stats.t.ppf((1 + PROB) / 2, max(self._tested - 1, 1)) * row["change_se"]
            sure = f"± {reach:.1%}, {'beyond' if abs(row['change']) > reach else 'within'} chance"
            yield (
                f"Adding {' + '.join(self.model._groups) if setting == ALL else setting} changes "
                f"the error by {row['change']:+.1%} "
                f"({'too few test periods to judge' if np.isnan(reach) else sure}), and the log "
                f"score by {row['log_score'] - table.loc[BASELINE, 'log_score']:+.3f}."
            )

    @property
    def _tested(self) -> int:
        """The report's test periods: fewer where the map is large and the groups are many."""
        periods, size = self.model._panel.counts.y.shape
        return min(periods // 2, int(np.clip(1e5 // (size * (len(self.model._groups) + 2)), 3, 13)))

    @cached_property
    def _backtest(self) -> SpatialBacktest:
        """Of the formula that was fitted, whatever other definitions the model knows."""
        model = copy(self.model)
        model._groups = {name: dict([*ways.items()][:1]) for name, ways in model._groups.items()}
        window = len(model._panel.periods) - self._tested
        return model.backtest(window=window, ablation="single", progress=self.run.progress)

    def _checks(self) -> Iterator[Block]:
        panel = self.model._panel
        if len(panel.periods) < 2:
            yield "One period allows no backtest."
            return
        table = self._backtest.summary()
        settings = table.index.get_level_values("setting")
        table = table[(settings == ALL) | table.index.isin(NAIVE, "method")].droplevel("setting")
        given = f" The backtest takes {listing(panel.moving)} as known in advance."
        yield "Each period is forecast from those before it." + given * bool(panel.moving)
        yield self._backtest._plots()["mse"]
        yield TableBlock(
            table.drop(columns=["change", "change_se"]).sort_values("mse"),
            f"All features. Higher log scores are better. Coverage is of {PROB:.0%} intervals; "
            "coverage_pit removes the excess that comes of their whole-number ends. The posterior "
            "is approximated by Laplace's method in each window.",
        )

    def _plots(self) -> dict[str, plots.Plot]:
        def spots(top: int = 15, by: str = "count") -> plots.Figure:
            return views.hot_spots(self.hot_spots(top, by=by).head(top), self.model._panel.response)

        found = {}
        if self.model._arguments["geometry"] is not None:
            caption = "The next forecast, and each area's risk beyond what its covariates give."
            found["map"] = plots.Plot(self._plot_map, caption)
        found["hot_spots"] = plots.Plot(spots, f"The highest forecasts, with {PROB:.0%} intervals.")
        if "rate_ratio" in self.posterior:
            found["rate_ratios"] = plots.Plot(
                lambda: views.rate_ratios(self.rate_ratios()),
                "The factor on the rate for one standard deviation of each covariate (or from 0 to "
                f"1), with {PROB:.0%} intervals. These are associations, not causes.",
            )
        caption = f"The total over all areas, with the model's {PROB:.0%} intervals."
        found["totals"] = plots.Plot(self._plot_totals, caption)
        caption = f"How often each count occurs, against {PROB:.0%} of the model's replicates."
        return found | {"frequencies": plots.Plot(self._plot_frequencies, caption, check=True)}

    def _plot_map(self, top: int = _TOP, threshold: float | None = None) -> plots.Figure:
        panel = self.model._panel
        table = self.hot_spots(top, threshold=threshold).reindex(panel.areas)
        chance = ("prob_top", f"Chance of the top {top}")
        chance = chance if threshold is None else ("prob_exceed", f"Chance of over {threshold:g}")
        layers = {
            f"Expected {panel.response}": (table["mean"].to_numpy(), "amount"),
            "Relative risk": (table["relative_risk"].to_numpy(), "ratio"),
            chance[1]: (table[chance[0]].to_numpy(), "chance"),
        }
        return maps.draw(self.model._arguments["geometry"]["wkt"], layers)

    def _plot_totals(self) -> plots.Figure:
        panel = self.model._panel
        past = self._replicates(self.run.rng("checks"), self._thinned(200)).sum(axis=2)
        ahead = stacked(self.posterior["next_count"]).sum(axis=1)
        ends = np.c_[interval(past), interval(ahead)]
        columns = {"lower": ends[0], "upper": ends[1], "mean": ahead.mean()}
        band = pd.DataFrame(columns, [*panel.periods, panel.ahead(1)[0]])
        return views.totals(pd.Series(panel.counts.y.sum(axis=1), name=panel.response), band)

    def _plot_frequencies(self) -> plots.Figure:
        y = self.model._panel.counts.y
        starts = np.unique(np.r_[0, np.geomspace(max(y.min(), 1), max(y.max(), 1), 9)].astype(int))
        labels = [f"{a}–{b - 1}" if b > a + 1 else str(a) for a, b in pairwise(starts)]
        bins, labels = [*starts, np.inf], [*labels, f"{starts[-1]}+"]
        replicates = self._replicates(self.run.rng("checks"), self._thinned(200))
        band = interval(np.array([np.histogram(replicate, bins)[0] for replicate in replicates]))
        return views.frequencies(pd.Series(np.histogram(y, bins)[0], labels), band)


def _quantile(means: np.ndarray, dispersion: np.ndarray | None, level: float) -> np.ndarray:
    """A quantile of each column's mixture of count laws, by bisection."""

    def below(counts: np.ndarray, columns: Any) -> np.ndarray:
        mean = means[:, columns]
        if dispersion is None:
            return np.asarray(special.pdtr(counts, mean).mean(axis=0))
        shape = _shape(dispersion)
        return np.asarray(special.betainc(shape, counts + 1, shape / (shape + mean)).mean(axis=0))

    # Cantelli's inequality brackets the quantile.
    excess = 0 if dispersion is None else dispersion**2
    centre, sd = means.mean(axis=0), np.sqrt(np.mean(means + excess * means**2, 0) + means.var(0))
    low = np.floor(np.clip(centre - sd * np.sqrt(1 / level - 1), 0, 1e15))
    high = np.floor(np.minimum(centre + sd / np.sqrt(1 / level - 1), 1e15))
    while (unsettled := np.flatnonzero(low < high)).size:
        middle = (low[unsettled] + high[unsettled]) // 2
        enough = below(middle, unsettled) >= level
        high[unsettled[enough]], low[unsettled[~enough]] = middle[enough], middle[~enough] + 1
    return low
