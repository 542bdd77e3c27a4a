"""The posterior of a partially linear model: its deviance in parts, its curve and predictions."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from ....datasets import options
from ....datasets.errors import collect_warnings
from ....datasets.tables import Table
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, interval, simultaneous_band, stacked
from ....inference.fit import Fit
from ....inference.loo import Pointwise
from ....inference.plots import Plot
from ....inference.report.blocks import Block, TableBlock
from ..checks import residual_groups, residual_plot
from ..penalised import SplineRegression
from . import views
from .classical import DevianceAnalysis, Pairs
from .integrated import blocks

if TYPE_CHECKING:
    from .model import PartiallyLinearDeviance  # noqa: F401

_GRID = np.linspace(0, 1, 101).round(2)


class DevianceFit(Fit["PartiallyLinearDeviance"]):
    """The curve is on the scale of the link, and has mean zero over the training rows.

    `deviance` splits what the model explains among the controls, a line in x and its curvature, in
    that order. The parts are positive by construction: for evidence, see `terms()`.
    """

    _reported = ("deviance", "share", "beta", "contrast", "peak", "sigma")

    def terms(self) -> pd.DataFrame:
        """The chance that the term is out, linear or smooth.

        The chances rest on a Laplace approximation, with prior chances of ½, ¼ and ¼.
        """
        return self._extras["states"].rename_axis("term")

    def decomposition(self, *, prob: float = PROB) -> pd.DataFrame:
        """Each part of the explained deviance, and its share, with intervals."""
        columns = {}
        for name, prefix in (("deviance", ""), ("share", "share_")):
            draws = stacked(self.posterior[name])
            columns[name] = draws.mean(axis=0)
            columns[f"{prefix}lower"], columns[f"{prefix}upper"] = interval(draws, prob)
        return pd.DataFrame(columns, self.posterior.indexes["part"])

    def coefficients(self, *, prob: float = PROB) -> pd.DataFrame:
        """The linear coefficients, with their odds or rate ratios."""
        return self._effects(stacked(self.posterior["beta"]), self.posterior.indexes["coef"], prob)

    def contrasts(self, pairs: Pairs | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """The curve's change between pairs of values of x, with its odds or rate ratio."""
        named = self.model._pairs if pairs is None else self.model._check_pairs(pairs)
        ends = pd.DataFrame(named, ["from", "to"]).T.rename_axis("pair")
        start, end = (self._curve(self.model._scale.forward(ends[side])) for side in ends)
        table = ends.join(self._effects(end - start, ends.index, prob))
        return table.assign(positive=np.mean(end > start, axis=0))

    def curves(self, *, prob: float = PROB, level: float = 0.95) -> pd.DataFrame:
        """The curve with its pointwise interval, a band for all of it at `level`, and its slope."""
        model, draws = self.model, self._curve(_GRID)
        slopes = self._curve(_GRID, 1) / np.ptp(model._problem.x)
        band = simultaneous_band(draws, options.probability("level", level))
        table = pd.DataFrame({"x": model._scale.back(_GRID), "mean": draws.mean(axis=0)}, _GRID)
        table[["lower", "upper", "band_lower", "band_upper"]] = np.r_[interval(draws, prob), band].T
        table["slope"] = slopes.mean(axis=0)
        table[["slope_lower", "slope_upper"]] = interval(slopes, prob).T
        return pd.concat({model._term: table}, names=["term", "position"])

    def predict(self, data: Table | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """Each row's `probability`, or else `mean` response, with an interval for that mean.

        The curve is flat beyond its training range, and such rows are flagged.
        """
        model, core, parts = self.model, self._core, []
        rows, theta = model._design.encode(data), core.coefficients(self.posterior)
        (x, z), offset = model._split(rows.x), model._offset(rows.table)
        u, theta = model._scale.forward(x)[:, None], theta.reshape(-1, core.size)
        for some in blocks(len(x), len(theta)):
            eta = core.design(z[some], u[some]) @ theta.T + offset[some, None]
            mean = model._rows.family.mean(eta)
            parts.append([mean.mean(axis=1), *interval(mean, prob, axis=1)])
        return model._predictions(rows, np.hstack(parts))

    @cached_property
    def _core(self) -> SplineRegression:
        return replace(self.model._core, saved_bases=self._extras["bases"])

    @cached_property
    def _classical(self) -> DevianceAnalysis:
        with collect_warnings():  # The report prints them in its classical section.
            return self.model.classical()

    @cached_property
    def _fitted(self) -> np.ndarray:
        """η at the posterior mean."""
        mean = self.posterior[["beta", "spline"]].mean(["chain", "draw"], keepdims=True)
        return np.asarray(self._core.eta(mean)[0, 0])

    def _curve(self, u: np.ndarray, derivative: int = 0) -> np.ndarray:
        return self._core.curve(self.posterior, 0, u, derivative).reshape(-1, len(u))

    def _effects(self, draws: np.ndarray, index: pd.Index, prob: float) -> pd.DataFrame:
        ends = interval(draws, prob)
        table = pd.DataFrame(
            {"mean": draws.mean(axis=0), "lower": ends[0], "upper": ends[1]}, index
        )
        if name := self.model._ratio:
            logs = np.minimum([np.median(draws, axis=0), *ends], 300)
            table[[name, "ratio_lower", "ratio_upper"]] = np.exp(logs).T
        return table

    def _residual_groups(self) -> dict[str, pd.DataFrame]:
        data = self.model._rows
        residual, weight = np.array(data.family.working(data.y, self._fitted)) * data.trials
        along = {self.model._term: data.x, "the fitted score": self._fitted}
        variance = weight * self._extras["dispersion"]
        return residual_groups(residual, variance, along, dispersed=data.dispersed)

    def _headline(self) -> TableBlock:
        out, linear, smooth = self.terms().iloc[0]
        return TableBlock(
            self.decomposition(),
            f"The probability that {self.model._term} has no effect is {out:.2f}, a linear one"
            f"{' in its rank' * self.model._ranks} {linear:.2f} and a curved one {smooth:.2f}. The "
            f"table splits the explained deviance, with {PROB:.0%} intervals. No part can be "
            "negative, so a small one is overstated: its interval covers less often than stated, "
            "and cannot test for zero.",
        )

    def _answer(self) -> Iterator[Block]:
        model, peak = self.model, stacked(self.posterior["peak"])
        yield self._classical._verdict()
        yield self._headline()
        caption = f"How the curve changes between values of {model._term}."
        if (
            np.mean((peak > model._x.min()) & (peak < model._x.max()))
            > PROB
            > self.terms().iloc[0, :2].sum()
        ):
            low, high = interval(peak)
            caption += f" It is highest at {np.median(peak):.3g} ({low:.3g} to {high:.3g})."
        yield TableBlock(self.contrasts(), f"{caption} Intervals are {PROB:.0%}.")
        if self._core.columns:
            caption = f"The controls, for each unit, with {PROB:.0%} intervals."
            yield TableBlock(self.coefficients().iloc[1:], caption)

    def _checks(self) -> Iterator[Block]:
        yield "The check below is in sample. To compare fits on held-out rows, use loo()."

    def _plots(self) -> dict[str, Plot]:
        return {
            "curves": Plot(
                lambda: views.curve(self._classical, self.curves()),
                f"The effect, with its {PROB:.0%} pointwise interval and a 95% band for the whole "
                "curve, beside the kernel estimate. Ticks mark the data.",
            ),
            "decomposition": Plot(
                partial(views.decomposition, self),
                f"Shares of the explained deviance with {PROB:.0%} intervals, and the chance of "
                "each shape (a Laplace approximation).",
            ),
            "residuals": residual_plot(self._residual_groups),
        }

    def _findings(self) -> Iterator[Finding]:
        model, data, eta = self.model, self.model._rows, self._fitted
        yield from self._core.findings(self.run, self._extras)
        yield from model._cautions
        count = len(self._core.columns) + 3
        if model._binary and eta[data.y == 1].min() > eta[data.y == 0].max():
            message = "The score separates the classes perfectly, so only the priors bound it."
            yield Finding("fail", "separation", message, "Look for a leak, or use fewer terms.")
        if model._binary and (rare := int(min(data.y.sum(), np.sum(1 - data.y)))) < 5 * count:
            message = f"The rarer class has {rare} rows for about {count} parameters."
            yield Finding("caution", "few events", message, "The priors matter: use fewer terms.")
        ratio = data.family.pearson(data.y, eta, len(eta) - count, data.trials)
        yield from model._overdispersion(ratio, eta)
        for name, groups in self._residual_groups().items():
            z = groups["z"][groups["enough"]]
            if stats.chi2.sf(z @ z, len(z)) < 1e-3:
                message = f"Residuals show a pattern along {name}, which the model misses."
                remedy = 'See plot("residuals"). Transform x, or add a dummy or an interaction.'
                yield Finding("caution", "lack of fit", message, remedy)

    def _monitored(self) -> xr.Dataset:
        # A monotone curve peaks at one end in nearly every draw, which R-hat cannot judge.
        raw = super()._monitored().drop_vars("peak")
        return raw.assign(curve=self.posterior["curve"][..., ::5])

    def _pointwise(self) -> dict[str, Pointwise]:
        return self._core.pointwise(self.posterior)

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        return self._core.replicate(self.posterior, rng)
