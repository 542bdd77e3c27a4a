"""The maximum likelihood result."""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import stats

from ....datasets import options
from ....datasets.errors import FitWarning, InputError, NotApplicableError, warn
from ....inference import plots
from ....inference.classical import Classical, wald_table
from ....inference.draws import PROB, label
from ....inference.report.blocks import Block, TableBlock
from . import selection, system, views
from .estimation import Estimate, covariances, estimate
from .problem import DIMS, Problem


def maxima_table(found: Estimate) -> pd.DataFrame:
    table = pd.DataFrame({"d": found.maxima.d, "log_likelihood": found.maxima.log_likelihood})
    return table.assign(interior=found.interior, chosen=table.index == found.chosen)


def curve_series(found: Estimate) -> pd.Series:
    index = pd.Index(np.r_[found.curve.d, found.maxima.d], name="d")
    curve = pd.Series(
        np.r_[found.curve.log_likelihood, found.maxima.log_likelihood], index, name="log_likelihood"
    )
    return curve[~index.duplicated()].sort_index()


def long_table(columns: dict[str, np.ndarray], levels: dict[str, Any]) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    return pd.DataFrame({name: np.ravel(x) for name, x in columns.items()}, index)


class FractionalML(Classical):
    """Gaussian maximum likelihood.

    Attributes
    ----------
    log_likelihood
        The log-likelihood at the estimate.
    maxima
        Every local maximum in d, and which was chosen.
    profile
        The log-likelihood by d, with the other parameters at their best.
    """

    title: ClassVar[str] = "Gaussian maximum likelihood"

    def __init__(self, problem: Problem, d_range: tuple[float, float], horizon: int) -> None:
        self._problem, self._d_range, self._horizon = problem, d_range, horizon
        self._found = found = estimate(problem.z, problem.form, d_range)
        self.log_likelihood, self.maxima = found.log_likelihood, maxima_table(found)
        self.profile = curve_series(found)
        if doubt := self._doubt():
            warn(doubt, FitWarning)

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """`se` and the intervals are the Hessian's; `se_sandwich` allows for changing variance."""
        hessian, sandwich = (np.sqrt(np.diag(matrix)) for matrix in self._covariances)
        table = wald_table(list(self._estimates.index), self._estimates, hessian, prob)
        return table.assign(se_sandwich=sandwich)

    def test(self, *labels: str) -> pd.Series:
        """The Wald test that these rows of `summary()` are all zero, with both covariances."""
        known = list(self._estimates.index)
        rows = sorted({known.index(options.choice("row", name, known)) for name in labels})
        if not rows or (np.diag(self._covariances[0])[rows] == 0).any():
            raise InputError("test takes one or more rows of summary() that are not fixed.")
        x, result = self._estimates.to_numpy()[rows], {"df": float(len(rows))}
        for suffix, matrix in zip(("", "_sandwich"), self._covariances, strict=True):
            result[f"statistic{suffix}"] = value = x @ np.linalg.solve(
                matrix[np.ix_(rows, rows)], x
            )
            result[f"p_value{suffix}"] = stats.chi2.sf(value, len(rows))
        return pd.Series(result)

    def restriction_test(self) -> pd.Series:
        """The likelihood-ratio test of the pattern in `beta`, against a free β of the same rank."""
        z, form = self._problem.z, self._problem.form
        if not form.restrictions:
            raise NotApplicableError("β is free, so there is nothing to test: use the beta option.")
        free = form.unrestricted(form.rank)
        value = selection.likelihood_ratio(z, self._found, estimate(z, free, self._d_range), free)
        p_value = stats.chi2.sf(value, form.restrictions)
        return pd.Series({"df": form.restrictions, "statistic": value, "p_value": p_value})

    def residuals(self) -> pd.DataFrame:
        """The one-step errors, by date and series."""
        problem = self._problem
        errors = system.residuals(problem.z, self._found.theta, problem.form)[0]
        return pd.DataFrame(errors, problem.scored.index, problem.table.columns)

    def residual_tests(self) -> pd.DataFrame:
        """Moments of the errors, and Ljung-Box tests at 12 lags of them and of their squares."""
        return selection.residual_table(self.residuals())

    def predict(self, horizon: int | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """Forecasts by target date and series. Intervals take the parameters as known."""
        problem, theta = self._problem, self._found.theta
        steps = self._horizon if horizon is None else options.integer("horizon", horizon)
        mean = system.extend(problem.z, np.zeros((1, steps, problem.form.n)), theta, problem.form)
        responses = system.impulse_responses(theta, problem.form, steps - 1, "orthogonal")[0]
        se = np.sqrt((responses**2).sum(axis=-1).cumsum(axis=0))
        levels = {dim: problem.coords(steps)[dim] for dim in DIMS["forecast"]}
        index = long_table({}, levels).index
        table = wald_table(list(index), mean, se, prob).set_axis(index)
        return table.rename(columns={"estimate": "mean"})

    @cached_property
    def _estimates(self) -> pd.Series:
        coords, named = self._problem.coords(), self._problem.named(self._found.theta)
        names = [name for name in named if name not in ("Pi", "Omega")]
        labels = [
            label(name, *parts)
            for name in names
            for parts in product(*(coords[dim] for dim in DIMS[name]))
        ]
        return pd.Series(np.concatenate([named[name].ravel() for name in names]), labels)

    @cached_property
    def _covariances(self) -> tuple[np.ndarray, np.ndarray]:
        found = covariances(self._problem.z, self._found.theta, self._problem.form)
        if np.isnan(found[0]).any():
            message = "The likelihood is flat or not at a maximum, so there are no standard errors."
            warn(f"{message} Lower the rank or the lags, or fix d.", FitWarning)
        return found

    def _doubt(self) -> str | None:
        found, best = self._found, self.maxima.loc[self.maxima["log_likelihood"].idxmax()]
        if not found.interior[found.chosen]:
            return (
                f"The likelihood has no interior maximum: d stops at its bound, {found.d:.3g}, and "
                "standard errors and tests do not hold there. Use fewer lags, or fix d."
            )
        if best["chosen"]:
            return None
        gain = best["log_likelihood"] - found.log_likelihood
        return (
            f"d is weakly identified. The estimate is the interior maximum at d = {found.d:.3f}, "
            f"but the log-likelihood is {gain:.2f} higher at "
            f"{'' if best['interior'] else 'the bound '}d = {best['d']:.3f}. See .maxima, and try "
            "fewer lags."
        )

    def _plots(self) -> dict[str, plots.Plot]:
        def spreads() -> plots.Figure:
            levels = {"date": self._problem.table.index, "relation": self._problem.relations}
            table = long_table({"median": self._problem.spreads(self._found.theta)}, levels)
            return views.spreads(table, plots.ORANGE)

        found = {"profile": plots.Plot(lambda: views.profile(self.profile, self.maxima), "")}
        return found | ({"spread": plots.Plot(spreads, "")} if self._problem.form.rank else {})

    def _details(self) -> Iterator[Block]:
        z, form = self._problem.z, self._problem.form
        if doubt := self._doubt():
            yield doubt
        if len(self.maxima) > 1:
            yield TableBlock(
                self.maxima.set_axis(self.maxima.index + 1),
                "The local maxima of the likelihood in d.",
            )
        if form.restrictions:
            table = self.restriction_test().to_frame("restrictions on β").T.astype({"df": int})
            yield TableBlock(table, "Likelihood-ratio test against a free β.")
        yield TableBlock(
            selection.lag_table(z, form, form.lags + 1),
            "Lags, at full rank: the test of the last lag, the information criteria (BIC chooses), "
            "and the smallest Ljung-Box p-value among the series.",
        )
        yield TableBlock(
            selection.rank_table(z, form, 0.95, 99, 0, progress=False),
            f"Each rank against full rank; the model has rank {form.rank}. The first that is not "
            "rejected at 5% is chosen. Bootstrap p-values rest on 99 resamples.",
        )
