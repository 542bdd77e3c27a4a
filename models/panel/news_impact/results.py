"""The posterior's answers: effects, asymmetries, their changes, and predictions."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ....datasets import options
from ....datasets.errors import listing
from ....datasets.tables import Table
from ....inference import plots
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, SAMPLE_DIMS, dataset, describe, interval, stacked
from ....inference.fit import Fit
from ....inference.fixed_effects import Groups
from ....inference.loo import Pointwise
from ....inference.report.blocks import Block, TableBlock
from . import narrative, views
from .survey import FEW, Survey

if TYPE_CHECKING:
    from .model import NewsImpact  # noqa: F401  Named in the base class's parameter.

_CHUNK = 2_000_000


class NewsFit(Fit["NewsImpact"]):
    """News effects in the units of the response, given the controls and the break dates."""

    _reported = ("effect", "asymmetry", "change", "beta", "drift_sd", "shock_sd")

    def effects(self, by: str = "regime", *, prob: float = PROB) -> pd.DataFrame:
        """The effect of hearing each direction of each news, by "regime" or by "year".

        A regime's effect weights its years by how many heard the news. A year is labelled by its
        first period, and split by a break. Yearly effects are smoothed, so they use later data:
        `classical().expanding()` is the view at the time.
        """
        options.choice("by", by, ("regime", "year"))
        if by == "year" and "yearly" not in self.posterior:
            raise self._not_applicable("yearly effects with dynamics='regime'", "dynamics='walk'")
        return _table(self.posterior["effect" if by == "regime" else "yearly"], prob)

    def asymmetry(self, *, prob: float = PROB) -> pd.DataFrame:
        """The sum of the up and down effects, which is zero if they mirror each other.

        `prob_up_stronger` is the probability that upward news has the larger effect in size, and
        `z` is the paper's test.
        """
        table, gap = _table(self.posterior["asymmetry"], prob), stacked(self.posterior["size_gap"])
        up, down = self.posterior["effect"].mean(SAMPLE_DIMS).to_numpy().reshape(-1, 2).T
        table.insert(0, "down", down)
        table.insert(0, "up", up)
        z = self.model._least_squares().asymmetry()["z"].to_numpy()[: len(table)]
        return table.assign(prob_up_stronger=(gap > 0).mean(axis=0).ravel(), z=z)

    def changes(self, *, prob: float = PROB) -> pd.DataFrame:
        """How each effect, and each asymmetry, changed at each break."""
        if "change" not in self.posterior:
            raise self._not_applicable("changes with one regime", "effects('year')")
        both = self.posterior["asymmetry_change"].expand_dims(direction=["asymmetry"], axis=-1)
        table = _table(xr.concat([self.posterior["change"], both], "direction"), prob)
        return table.rename_axis(["break", "news", "quantity"])

    def predict(self, data: Table | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """The mean expectation of households like each row, in its period.

        Rows need the period, the news and the controls. The interval bounds that mean: single
        answers spread far more widely.
        """
        rows, extrapolated = self.model._encode(data)
        parameters, parts = self._parameters(self.posterior), []
        for chunk in self._chunks(np.arange(len(rows.y))):
            draws = self._means(parameters, rows, chunk)
            parts.append(np.c_[draws.mean(axis=0), draws.std(axis=0), interval(draws, prob).T])
        table = pd.DataFrame(np.concatenate(parts), rows.index, ["mean", "sd", "lower", "upper"])
        return table.assign(extrapolated=extrapolated)

    def _chunks(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.array_split(rows, min(len(rows), -(-len(rows) * self._draw_count // _CHUNK)))

    def _parameters(self, draws: Mapping[Any, xr.DataArray]) -> np.ndarray:
        """(period, coefficient, draw): each period's baseline, news effects and other slopes."""
        hierarchy = self.model._hierarchy
        psi = stacked(draws["yearly" if hierarchy.walk else "effect"])[:, hierarchy.year]
        phi = (psi + stacked(draws["shock"])).reshape(*psi.shape[:2], -1)
        parts = [stacked(draws["baseline"])[..., None], phi]
        if "beta" in draws:
            parts.append(stacked(draws["beta"])[:, hierarchy.regime])
        return np.concatenate([part.transpose(1, 2, 0) for part in parts], axis=1)

    def _means(self, parameters: np.ndarray, survey: Survey, rows: np.ndarray) -> np.ndarray:
        """(draw, row): the mean answers."""
        period = survey.period[rows]
        controls = survey.controls[rows] - self.model._hierarchy.centres[period]
        x = np.c_[np.ones(len(rows)), survey.heard[rows], controls]
        means = np.empty((len(rows), parameters.shape[2]))
        for t in np.unique(period):
            means[period == t] = x[period == t] @ parameters[t]
        return means.T

    def _sds(self, rows: np.ndarray) -> np.ndarray:
        sigma, kappa = (stacked(self.posterior[name]) for name in ("sigma", "kappa"))
        period, exposure = self.model._survey.period[rows], self.model._hierarchy.exposure[rows]
        return sigma[:, period] * np.sqrt(kappa)[:, exposure]

    def _pointwise(self) -> dict[str, Pointwise]:
        survey, parameters = self.model._survey, self._parameters(self._raw)
        weights, households = self.model._hierarchy.weights, survey.households

        def evaluate(units: np.ndarray) -> np.ndarray:
            codes = np.arange(len(survey.y)) if households is None else households.codes
            place = pd.Index(units).get_indexer(codes)
            total = np.zeros((len(units), self._draw_count))
            for rows in self._chunks(np.flatnonzero(place >= 0)):
                sd = self._sds(rows)
                z = (survey.y[rows] - self._means(parameters, survey, rows)) / sd
                density = -weights[rows] * (z**2 / 2 + np.log(sd * np.sqrt(2 * np.pi)))
                groups = Groups.of(place[rows])
                total[groups.labels] += groups.sum(density.T)
            return total.T.reshape(self.run.chains, self.run.draws, -1)

        unit = ("row", survey.index) if households is None else ("household", households.labels)
        return {"y": Pointwise(*unit, survey.y, evaluate)}

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        survey, parameters = self.model._survey, self._parameters(self._raw)
        values = np.empty((self._draw_count, len(survey.y)))
        for rows in self._chunks(np.arange(len(survey.y))):
            values[:, rows] = rng.normal(self._means(parameters, survey, rows), self._sds(rows))
        shaped = values.reshape(self.run.chains, self.run.draws, -1)
        return dataset({"y": (["row"], shaped)}, {"row": survey.index})

    def _monitored(self) -> xr.Dataset:
        names = [*self._reported_names(), "yearly", "kappa"]
        return xr.Dataset({name: self._raw[name] for name in names if name in self.posterior})

    def _findings(self) -> Iterator[Finding]:
        model, classical = self.model, self.model._least_squares()
        if model._at_limit:
            yield Finding("caution", "break", *model._at_limit)
        if few := classical._few_clusters():
            yield Finding("caution", "clusters", *few)
        cases = {
            f"{indicator} in {name}": count
            for name in classical._regimes
            for sample in [classical._samples[name]]
            for indicator, count in zip(sample.indicators, sample.heard.sum(axis=0), strict=True)
        }
        if rare := [name for name, count in cases.items() if count < FEW]:
            message = f"Under {FEW} heard {listing(rare, 4)}, so intervals are rough."
            yield Finding("caution", "cases", message, "Use fewer breaks, or merge kinds of news.")
        ours = describe(self.posterior[["effect", "asymmetry"]])
        theirs = classical.summary().loc[ours.index]
        gaps = (ours["mean"] - theirs["estimate"]).abs() / np.maximum(ours["sd"], theirs["se"])
        if gaps.max() > 2:
            message = (
                f"{gaps.idxmax()} is {gaps.max():.1f} standard errors from least squares. The "
                "prior binds, or the effect differs between calm periods, which the posterior "
                "weights more, and noisy ones."
            )
            yield Finding("caution", "weighting", message, "Check the priors, or add a break.")
        if (share := 1 - len(model._survey.y) / len(model._everyone.y)) > 0.05:
            message = f"Trimming removed {share:.0%} of the answers, which shrinks effects."
            yield Finding("caution", "trimming", message, "See classical().robustness().")

    def _headline(self) -> TableBlock:
        caption = (
            f"The effects of hearing up and down news, and their sum with its {PROB:.0%} interval. "
            "The sum is zero if they mirror each other, and z is the classical test of that."
        )
        table = self.asymmetry().drop(columns=["sd", "prob_positive"])
        return TableBlock(table.rename(columns={"mean": "sum"}), caption)

    def _answer(self) -> Iterator[Block]:
        yield narrative.verdict(self)
        yield self._plots()["effects"]
        yield from narrative.reading(self)
        yield self._headline()
        if "change" in self.posterior:
            caption = f"The change at each break, with {PROB:.0%} intervals."
            yield TableBlock(self.changes(), caption)

    @cached_property
    def _residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """Each answer less its fitted mean, and its fitted standard deviation."""
        survey = self.model._survey
        mean = self.posterior.mean(SAMPLE_DIMS, keepdims=True)
        fitted = self._means(self._parameters(mean), survey, np.arange(len(survey.y)))[0]
        sigma, kappa = (stacked(mean[name])[0] for name in ("sigma", "kappa"))
        return survey.y - fitted, sigma[survey.period] * np.sqrt(kappa)[
            self.model._hierarchy.exposure
        ]

    def _checks(self) -> Iterator[Block]:
        hierarchy, (errors, sds) = self.model._hierarchy, self._residuals
        groups, weights = Groups.of(hierarchy.exposure), hierarchy.weights
        table = pd.DataFrame(
            {
                "interviews": groups.sizes,
                "mean error": groups.mean(errors, weights),
                "its se": np.sqrt(groups.sum((weights * sds) ** 2)) / groups.sum(weights),
                "sd of errors": np.sqrt(groups.mean(errors**2, weights)),
                "fitted sd": np.sqrt(groups.mean(sds**2, weights)),
            },
            index=pd.Index(hierarchy.coords["exposure"], name="news heard")[groups.labels],
        )
        caption = (
            "Errors by the news heard. A mean error beyond twice its se, among those who heard two "
            "things, says that their effects do not add."
        )
        yield TableBlock(table, caption, rows=16)

    def _plots(self) -> dict[str, plots.Plot]:
        return views.posterior_plots(self)


def _table(draws: xr.DataArray, prob: float) -> pd.DataFrame:
    dims = [dim for dim in draws.dims if dim not in SAMPLE_DIMS]
    table = describe(draws.to_dataset(name="value"), prob).drop(columns="median")
    table["prob_positive"] = (stacked(draws) > 0).mean(axis=0).ravel()
    return table.set_axis(pd.MultiIndex.from_product([draws.get_index(dim) for dim in dims]))
