"""The posterior of an additive model: shapes, curves, coefficients and predictions."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from ....datasets import options
from ....datasets.errors import NotApplicableError, collect_warnings
from ....datasets.sizes import chunks
from ....datasets.tables import Table
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, interval, simultaneous_band, stacked
from ....inference.plots import Plot
from ....inference.report.blocks import Block, TableBlock
from ....inference.threads import progress_bar
from ....inference.validation import Validation
from ..checks import overdispersion, residual_groups
from ..penalised import STATES
from ..spline_fit import SplineFit
from ..views import residual_plot
from . import views
from .classical import Corridors
from .corridor import GRID

if TYPE_CHECKING:
    from .model import AdditiveModel  # noqa: F401

_CELLS = 2_000_000
_LIKELY = 0.75
"""The probability above which the report names a term's shape."""


class AdditiveFit(SplineFit["AdditiveModel"]):
    """Curves are on the scale of the link, and have mean zero over the training rows.

    `effect` is a curve's root mean square over those rows, and `curvature` that of its departure
    from a line. Both are positive by construction: for evidence, see `terms()`.
    """

    _reported = ("beta", "effect", "curvature", "sigma")

    def terms(self) -> pd.DataFrame:
        """Each smooth term's size, its chance of being out, linear or smooth, and corridor tests.

        The chances rest on a Laplace approximation, with prior chances of ½, ¼ and ¼.
        """
        self.model._need_curves(self._core.terms)
        tests = self.model.classical().terms()
        return self._shapes().join(tests[["knots", "bandwidth", "p_zero", "p_linear"]])

    def coefficients(self, *, prob: float = PROB) -> pd.DataFrame:
        """The linear coefficients: posterior, Wald and empirical likelihood intervals together."""
        return self._beside(self.model.classical(), prob)

    def curves(self, *, prob: float = PROB, level: float = 0.95) -> pd.DataFrame:
        """Each curve with its pointwise interval, and a band that holds all of it at `level`."""
        self.model._need_curves(self._core.terms)
        level, tables = options.probability("level", level), {}
        for j, x in enumerate(self.model._values(GRID)):
            draws = self._core.curve(self.posterior, j, GRID).reshape(-1, len(GRID))
            columns = [
                x,
                draws.mean(axis=0),
                *interval(draws, prob),
                *simultaneous_band(draws, level),
            ]
            names = ["x", "mean", "lower", "upper", "band_lower", "band_upper"]
            tables[self._core.terms[j]] = pd.DataFrame(np.transpose(columns), GRID.round(2), names)
        return pd.concat(tables, names=["term", "position"])

    def predict(self, data: Table | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """Each row's `probability`, or else `mean` response, with an interval for that mean.

        Curves are flat beyond their training range, and such rows are flagged.
        """
        (rows, offset), parts = self.model._encode(data), []
        for _, eta in self._etas(rows.x, offset):
            mean = self.model._problem.family.mean(eta)
            parts.append([mean.mean(axis=1), *interval(mean, prob, axis=1)])
        return self.model._predictions(rows, *np.hstack(parts))

    def validate(self, data: Table | None = None) -> Validation:
        """The score beside the linear logit's, on new rows.

        Without `data`, each training row is scored as if it had been left out: by reweighting the
        draws, and by one Newton step for the logit.
        """
        return self._left_out if data is None else self.model._validate(data, self.predict)

    @cached_property
    def _classical(self) -> Corridors:
        with collect_warnings():  # The report prints them in its classical section.
            return self.model.classical()

    def _etas(self, x: np.ndarray, offset: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Blocks of rows, and their η as (row, draw)."""
        theta = self._core.coefficients(self.posterior).reshape(-1, self._core.size)
        linear, smooth = self.model._split(x)
        with progress_bar(len(x), "Predicting") as bar:
            for rows in chunks(len(x), _CELLS // len(theta)):
                yield (
                    rows,
                    self._core.design(linear[rows], smooth[rows]) @ theta.T + offset[rows, None],
                )
                bar.update(len(offset[rows]))

    @cached_property
    def _left_out(self) -> Validation:
        self.model._need_events()
        if self.model._arguments["hac_lags"]:
            raise NotApplicableError(
                "Leaving out single rows flatters a series: use model.cross_validate(), or "
                "validate on later rows."
            )
        problem, logit = self.model._problem, self.model._benchmark
        ours = np.empty(len(problem.y))
        for rows, eta in self._etas(problem.x, problem.offset):
            weights = 1 + np.exp(np.minimum(eta * (1 - 2 * problem.y[rows, None]), 300))
            # Truncation (Ionides, 2008) keeps the variance of the weights finite.
            weights = np.minimum(weights, weights.mean(axis=1, keepdims=True) * eta.shape[1] ** 0.5)
            ours[rows] = np.average(special.expit(eta), axis=1, weights=weights)
        residual, weight = problem.family.working(problem.y, logit.pilot.eta)
        spread = np.einsum("ij,ij->i", logit.design @ logit.covariance, logit.design)
        theirs = logit.pilot.eta - residual * spread / np.maximum(1 - weight * spread, 1e-6)
        return Validation(problem.y, {"additive": ours, "logit": special.expit(theirs)})

    def _shapes(self) -> pd.DataFrame:
        sizes = self.posterior[["effect", "curvature"]].mean(["chain", "draw"]).to_pandas()
        return pd.concat([self._extras["states"], sizes], axis=1).rename_axis("term")

    def _beside(self, classical: Corridors, prob: float) -> pd.DataFrame:
        theirs = classical.coefficients(prob=prob).drop(columns="se")
        table = self.summary("beta", prob=prob)[["mean", "lower", "upper"]].set_axis(theirs.index)
        for name in {"odds_ratio", "rate_ratio"} & set(self.posterior):
            table[name] = np.median(stacked(self.posterior[name]), axis=0)
        return table.join(theirs.rename(columns={"lower": "wald_lower", "upper": "wald_upper"}))

    def _residual_groups(self) -> dict[str, pd.DataFrame]:
        problem, along = self.model._problem, {"the fitted score": self._fitted}
        along |= dict(zip((f"s({k})" for k in self._core.terms), self._core.smooth.T, strict=True))
        residual, weight = problem.family.working(self._core.y, self._fitted)
        variance = weight * self._extras["dispersion"]
        return residual_groups(residual, variance, along, dispersed=problem.dispersed)

    def _headline(self) -> TableBlock:
        if not self._core.terms:
            return super()._headline()
        scale = "rank" if self.model._problem.ranks else "units"
        return TableBlock(
            self._shapes().round(3),
            f"The probability that each term is out, linear in its {scale} or smooth (a Laplace "
            "approximation), and the typical size of its effect and of the curved part.",
        )

    def _verdict(self) -> str:
        out, linear, smooth = (self._extras["states"][state] for state in STATES)
        straight = "Probably straight" + " in the predictor's rank" * self.model._problem.ranks
        likely = {"Probably curved": smooth, straight: linear, "Probably without effect": out}
        groups = {words: chance > _LIKELY for words, chance in likely.items()}
        undecided = ~pd.DataFrame(groups).any(axis=1)
        groups["An effect, which may be straight or curved"] = undecided & (1 - out > _LIKELY)
        groups["The data cannot say whether there is an effect"] = undecided & (1 - out <= _LIKELY)
        return " ".join(
            f"{words}: {', '.join(out.index[terms])}."
            for words, terms in groups.items()
            if terms.any()
        )

    def _answer(self) -> Iterator[Block]:
        if self._core.terms:
            yield self._verdict()
            yield self._headline()
        yield TableBlock(
            self._beside(self._classical, PROB),
            f"Linear coefficients with {PROB:.0%} intervals: the posterior's, then the classical "
            "estimate with Wald's and the empirical likelihood's. A ratio is per unit.",
        )

    def _checks(self) -> Iterator[Block]:
        if self._ranks_rows:
            yield "Each row is scored as if it had been left out. The logit has every term linear."
            yield from self._left_out._tables()
        else:
            yield "The checks below are in sample. For held-out scores, use model.cross_validate()."

    @property
    def _ranks_rows(self) -> bool:
        return self.model._binary and not self.model._arguments["hac_lags"]

    def _plots(self) -> dict[str, Plot]:
        shown = {}
        if self._core.terms:
            shown["curves"] = Plot(
                partial(views.posterior_curves, self),
                f"Each effect, with its {PROB:.0%} pointwise interval, a 95% band for the whole "
                "curve, and the classical 95% corridor. Ticks mark the data.",
            )
        shown["coefficients"] = Plot(
            partial(views.coefficients, self), f"Linear coefficients with {PROB:.0%} intervals."
        )
        if self._ranks_rows:
            shown["cap"] = Plot(
                lambda data=None: views.cap(self.validate(data)),
                "The share of events caught as more rows are flagged, each row left out in turn.",
                check=True,
            )
        shown["residuals"] = residual_plot(self._residual_groups)
        return shown

    def _findings(self) -> Iterator[Finding]:
        yield from super()._findings()
        family, core, eta = self.model._problem.family, self._core, self._fitted
        if core.family == "poisson" and not core.quasi:
            ratio = family.pearson(core.y, eta, max(len(eta) - self._parameters, 1))
            yield from overdispersion(ratio, family.variance(eta), core.family)
        if self.model._arguments["hac_lags"]:
            message = "The posterior takes rows as independent, given their predictors."
            yield Finding("caution", "dependence", message, "Use classical() for the coefficients.")
