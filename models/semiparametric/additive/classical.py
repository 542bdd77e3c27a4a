"""The papers' own answer: kernel curves with corridors, and intervals for linear coefficients."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from ....datasets import options
from ....datasets.errors import FitWarning, InputError, NotApplicableError, listing, warn
from ....datasets.tables import Table
from ....inference.classical import Classical, wald_table
from ....inference.draws import PROB, label
from ....inference.families import fit_glm, weighted_gram
from ....inference.plots import Plot
from ....inference.report.blocks import Block, TableBlock, plain_text
from ....inference.report.render import render
from ....inference.sandwich import Dependence
from ....inference.validation import Validation
from . import views
from .backfit import pseudo_inverse
from .corridor import critical_value, smooth
from .empirical import Profile, log_ratio

if TYPE_CHECKING:
    from .model import AdditiveModel

_TERM_COLUMNS = ["knots", "bandwidth", "p_zero", "p_linear", "p_linear_raw", "masked", "shape"]


@dataclass(frozen=True, eq=False, repr=False)
class Oracle:
    """The estimators beside those that know all the other terms."""

    _coefficients: pd.DataFrame
    _curves: pd.DataFrame
    el_gap: float
    """The plug-in empirical likelihood statistic at the truth, less the oracle's."""

    def coefficients(self) -> pd.DataFrame:
        """Each coefficient's truth, estimate and oracle estimate."""
        return self._coefficients.copy()

    def curves(self) -> pd.DataFrame:
        """The truth, estimate and oracle estimate along each curve."""
        return self._curves.copy()

    def errors(self) -> pd.DataFrame:
        """Each curve's average squared error, the oracle's, and the root of their ratio."""
        misses = self._curves[["estimate", "oracle"]].sub(self._curves["truth"], axis=0).dropna()
        errors = (misses**2).groupby("term", sort=False).mean()
        return errors.assign(efficiency=np.sqrt(errors["oracle"] / errors["estimate"]))

    def __repr__(self) -> str:
        return f"{plain_text(self._coefficients)}\n\n{plain_text(self.errors())}"


class Corridors(Classical):
    """Spline-backfitted kernel curves. `level` is that of corridors and tests."""

    title = "Spline-backfitted kernel estimate"

    def __init__(self, model: "AdditiveModel", level: float, cov: str, el: str, scale: str) -> None:
        self.level, self._model, self._cov, self._el = level, model, cov, el
        self._backfit = backfit = model._backfit
        self._names = model._problem.names
        self._coefs = ["Intercept", *model._core.columns]
        curves = backfit.curves
        if scale != "kernel" or cov == "oracle":
            curves = {j: backfit.curve(j, scale, oracle=cov == "oracle") for j in curves}
        self._curves = {self._names[j]: curve for j, curve in curves.items()}
        self._warnings = list(self._doubts())
        for message in self._warnings:
            warn(message, FitWarning)

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """The linear coefficients with Wald intervals."""
        fixed = self._backfit.fixed
        se = np.sqrt(np.diag(self._covariance)[:fixed])
        labels = [label("beta", name) for name in self._coefs]
        return wald_table(labels, self._backfit.pilot.coefficients[:fixed], se, prob)

    def coefficients(self, *, prob: float = PROB) -> pd.DataFrame:
        """`summary()` with empirical likelihood intervals, where rows are independent."""
        table = self.summary(prob=prob).set_axis(pd.Index(self._coefs, name="coef"))
        if self._cov != "hac":
            table[["el_lower", "el_upper"]] = [
                self._profile([name]).interval(prob) for name in self._coefs
            ]
        return table

    def test(self, values: Mapping[str, float]) -> pd.Series:
        """The empirical likelihood test that some coefficients take these values together."""
        if not isinstance(values, Mapping) or not values:
            raise InputError(f"Give each coefficient's value, as in {{{self._coefs[-1]!r}: 0}}.")
        profile = self._profile(list(values))
        statistic = profile(np.array([options.number(name, x) for name, x in values.items()]))
        chance = stats.chi2.sf(statistic, len(values))
        return pd.Series({"statistic": statistic, "df": len(values), "p_value": chance})

    def terms(self) -> pd.DataFrame:
        """Each curve's tests against zero, a line on its [0, 1] scale, and a line in its units.

        `shape` is the simplest that the corridor holds: a lack of evidence, not proof of it.
        `masked` counts the points without an estimate.
        """
        return self._terms.copy()

    def curves(self, *, prob: float = PROB, level: float | None = None) -> pd.DataFrame:
        """Each curve with its pointwise interval, its corridor and the line nearest to it.

        The corridor stops a bandwidth short of each end. Its `level` is by default the result's.
        """
        level = self.level if level is None else options.probability("level", level)
        self._model._need_curves(self._curves)
        reach, tables = special.ndtri((1 + options.probability("prob", prob)) / 2), {}
        for name, curve in self._curves.items():
            half = np.where(curve.inner, critical_value(curve.bandwidth, level), np.nan)
            columns = {"x": curve.x, "estimate": curve.estimate, "se": curve.se}
            for prefix, width in (("", reach * curve.se), ("corridor_", half * curve.se)):
                columns[f"{prefix}lower"] = curve.estimate - width
                columns[f"{prefix}upper"] = curve.estimate + width
            columns["line"] = curve.test("line").nearest
            tables[name] = pd.DataFrame(columns, curve.u)
        return pd.concat(tables, names=["term", "position"])

    def selection(self) -> pd.DataFrame:
        """The forward search: each step's best term, its fall in scaled deviance, and its cost."""
        if self._backfit.path.empty:
            raise NotApplicableError('No terms were searched: use select="bic" with s() terms.')
        return self._backfit.path.copy()

    def predict(self, data: Table | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """Each row's expected response. The interval takes its width from the pilot spline."""
        rows, offset = self._model._encode(data)
        eta, design = self._backfit.predict(rows.x) + offset, self._backfit.encode(rows.x)
        covariance = self._covariance
        if self._cov == "oracle":  # That form has no rows for the curves.
            covariance = self._backfit.dispersion * self._backfit.covariance
        se = np.sqrt(np.einsum("ij,ij->i", design @ covariance, design))
        reach = special.ndtri((1 + options.probability("prob", prob)) / 2) * se
        mean = self._model._problem.family.mean
        return self._model._predictions(rows, mean(eta), mean(eta - reach), mean(eta + reach))

    def validate(self, data: Table) -> Validation:
        """The score beside the linear logit's, on rows that neither was fitted to."""
        return self._model._validate(data, self.predict)

    def oracle(
        self, curves: Mapping[str, Callable[[np.ndarray], Any]], beta: Sequence[float]
    ) -> Oracle:
        """For simulations: compare with the estimators that know the rest of the truth.

        `curves` maps terms to their true functions, in the predictors' units; those left out are
        zero. `beta` holds the true coefficients, the intercept first.
        """
        backfit, problem = self._backfit, self._model._problem
        self._model._need_curves(self._curves)
        truth, linear = np.asarray(beta, dtype=float), backfit.design[:, : backfit.fixed]
        if truth.shape != (backfit.fixed,):
            raise InputError(f"beta must hold one number for each of {listing(self._coefs)}.")
        known = {options.choice("term", k, self._model._core.terms): f for k, f in curves.items()}
        own = {name: f(problem.x[:, self._names.index(name)]) for name, f in known.items()}
        offset = problem.offset + sum(own.values())
        eta, tables = offset + linear @ truth, {}
        for name, curve in self._curves.items():
            data = backfit.partial(self._names.index(name))
            best = smooth(data._replace(eta=eta, own=own.get(name, 0 * eta)), curve.bandwidth)
            columns = {"x": curve.x, "truth": known.get(name, np.zeros_like)(curve.x)}
            columns |= {"estimate": curve.estimate, "oracle": best.estimate}
            tables[name] = pd.DataFrame(columns, curve.u)
        along = pd.concat(tables, names=["term", "position"])
        refit = fit_glm(linear, problem.y, problem.family, offset=offset).coefficients
        estimates = {"estimate": backfit.pilot.coefficients[: backfit.fixed], "oracle": refit}
        feasible = Profile(backfit, list(range(backfit.fixed)), projected=False)(truth)
        gap = feasible - log_ratio((problem.y - problem.family.mean(eta))[:, None] * linear)
        return Oracle(pd.DataFrame({"truth": truth, **estimates}, self._coefs), along, gap)

    def __repr__(self) -> str:
        return super().__repr__() + f"\n\n{plain_text(self._terms)}" * (len(self._terms) > 0)

    def _repr_html_(self) -> str:
        tables = [TableBlock(table) for table in (self.summary(), self._terms) if len(table)]
        return render("card.html", title=self.title, blocks=tables)

    @cached_property
    def _covariance(self) -> np.ndarray:
        backfit, problem = self._backfit, self._model._problem
        if self._cov == "model":
            return backfit.dispersion * backfit.covariance
        if self._cov == "oracle":
            known = backfit.pilot.information[: backfit.fixed, : backfit.fixed]
            return backfit.dispersion * pseudo_inverse(known)
        residual, rows = problem.y - problem.family.mean(backfit.pilot.eta), len(problem.y)
        if self._cov == "sandwich":
            meat = weighted_gram(backfit.design, residual**2)
        else:
            lags = self._model._arguments["hac_lags"] or int(4 * (rows / 100) ** (2 / 9))
            meat = Dependence(rows, lags=lags).score_covariance(backfit.design * residual[:, None])
        inflation = rows / max(rows - len(meat), 1)
        return np.asarray(inflation * backfit.covariance @ meat @ backfit.covariance)

    @cached_property
    def _terms(self) -> pd.DataFrame:
        rows = {}
        for name in self._model._core.terms:
            rows[name] = {"shape": "not selected"}
            if (curve := self._curves.get(name)) is not None:
                zero, line, raw = (curve.test(shape).p_value for shape in ("zero", "line", "raw"))
                held = [p > 1 - self.level for p in (zero, line)] + [line >= 0, True]
                shapes = ["zero", "linear", "curved", "unknown"]
                masked, knots = int(np.isnan(curve.estimate).sum()), self._backfit.knots
                found = knots, curve.bandwidth, zero, line, raw, masked, shapes[held.index(True)]
                rows[name] = dict(zip(_TERM_COLUMNS, found, strict=True))  # type: ignore[arg-type]
        table = pd.DataFrame(list(rows.values()), list(rows), _TERM_COLUMNS).rename_axis("term")
        return table.astype({"knots": "Int64", "masked": "Int64"})

    def _profile(self, names: Sequence[str]) -> Profile:
        if self._cov == "hac":
            raise NotApplicableError("Empirical likelihood needs independent rows: use summary().")
        which = [self._coefs.index(options.choice("coefficient", x, self._coefs)) for x in names]
        return Profile(self._backfit, which, projected=self._el == "projected")

    def _doubts(self) -> Iterator[str]:
        if self._backfit.separated:
            yield (
                "The pilot spline has no usable maximum: part of the data holds one class only "
                "(separation). A faint ridge was added; intervals there mean little. Merge rare "
                'levels, use fewer knots or transform="rank", or rely on fit().'
            )
        if gappy := [
            name for name, curve in self._curves.items() if np.isnan(curve.estimate).any()
        ]:
            yield (
                f"Parts of the curves of {listing(gappy)} are masked: their windows hold one class "
                'or too few rows. Widen the bandwidth, or use transform="rank".'
            )
        if self._model._problem.select == "paper":
            yield (
                "The printed penalty, (ln n)³ a coefficient, is so large that it usually selects "
                'nothing. Use select="bic".'
            )
        if self._cov == "hac":
            yield (
                "Corridors, shape tests and empirical likelihood need independent rows. Only the "
                "Wald intervals allow for serial dependence."
            )

    def _plots(self) -> dict[str, Plot]:
        shown = {}
        if self._curves:
            shown["curves"] = Plot(
                partial(views.corridors, self),
                f"Kernel curves, {PROB:.0%} pointwise intervals and {self.level:.0%} corridors. "
                "A curve is called linear if a line (dashed) fits between the dotted limits.",
            )
        shown["coefficients"] = Plot(partial(views.wald, self), f"{PROB:.0%} intervals.")
        if self._cov != "hac":
            caption = "The empirical likelihood statistic, beside Wald's parabola."
            shown["profile"] = Plot(partial(views.profile, self), caption)
            if len(self._coefs) > 1:
                caption = "Joint confidence regions of two coefficients."
                shown["region"] = Plot(partial(views.region, self), caption)
        if not self._backfit.path.empty:
            caption = "Each step's best term enters if its gain passes its cost."
            shown["selection"] = Plot(partial(views.selection, self), caption)
        return shown

    def _details(self) -> Iterator[Block]:
        yield from self._warnings
        plots = self._plots()
        if "selection" in plots:
            caption = "Forward selection. Corridors and intervals do not allow for it."
            yield TableBlock(self.selection(), caption)
        if self._curves:
            yield TableBlock(
                self._terms,
                "Corridor tests against zero, a line in the predictor's "
                f"{'rank' if self._model._problem.ranks else 'range'}, and a line in its units. "
                "A large p-value shows a lack of evidence, not that the simpler shape is true.",
            )
            yield replace(plots["curves"], draw=partial(views.corridors, self, axis="ranks"))
            yield f"The corridors suggest the formula {self._model._simpler(self.level)}"
