"""The posterior of a partially linear model: its deviance in parts, its curve and predictions."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from ....datasets import options
from ....datasets.errors import collect_warnings
from ....datasets.tables import Table
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, interval, simultaneous_band, stacked
from ....inference.plots import Plot
from ....inference.report.blocks import Block, TableBlock, cell
from ..checks import residual_groups
from ..spline_fit import SplineFit
from ..views import residual_plot
from . import views
from .classical import DevianceAnalysis, Pairs
from .integrated import blocks

if TYPE_CHECKING:
    from .model import PartiallyLinearDeviance  # noqa: F401

_GRID = np.linspace(0, 1, 101).round(2)
_PARTS = (
    f"The explained deviance in parts, with {PROB:.0%} intervals. None can be negative, so they "
    "are no test of an effect."
)


class DevianceFit(SplineFit["PartiallyLinearDeviance"]):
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
        return table.assign(prob_positive=np.mean(end > start, axis=0))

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
    def _classical(self) -> DevianceAnalysis:
        with collect_warnings():  # The report prints them in its classical section.
            return self.model.classical()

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

    def _verdict(self) -> str:
        model, (out, linear, smooth) = self.model, self.terms().iloc[0]
        peak = stacked(self.posterior["peak"])
        words = (
            f"The probability that {model._term} has no effect is {out:.2f}, a straight one"
            f"{' in its rank' * model._ranks} {linear:.2f}, and a curved one {smooth:.2f}."
        )
        if min(np.mean((peak > model._x.min()) & (peak < model._x.max())), smooth) > PROB:
            low, high = map(cell, interval(peak))
            words += f" The curve is highest at {cell(np.median(peak))} ({low} to {high})."
        return words

    def _headline(self) -> TableBlock:
        return TableBlock(self.decomposition(), f"{self._verdict()} {_PARTS}")

    def _answer(self) -> Iterator[Block]:
        yield f"{self._verdict()} {self._classical._verdict()}"
        yield self._plots()["curves"]
        yield TableBlock(self.decomposition(), _PARTS)
        caption = f"How the curve changes between values of {self.model._term}."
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
        yield from super()._findings()
        data, eta = self.model._rows, self._fitted
        ratio = data.family.pearson(data.y, eta, len(eta) - self._parameters, data.trials)
        yield from self.model._overdispersion(ratio, eta)

    def _monitored(self) -> xr.Dataset:
        # A monotone curve peaks at one end in nearly every draw, which R-hat cannot judge.
        return super()._monitored().drop_vars("peak")
