"""How predicted quantiles fare on rows that the fit has not seen."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ....inference.backtest import backtest, pinball_loss
from ....inference.draws import stacked
from ....inference.threads import one_blas_thread
from .problem import dither
from .sampling import fold_numbers
from .target import approximate

if TYPE_CHECKING:
    from .results import QuantileFit


class HeldOut(NamedTuple):
    """Outcomes, and forecasts shaped (row, level) from the model and from a constant quantile."""

    observed: np.ndarray
    forecasts: np.ndarray
    baseline: np.ndarray

    def scores(self, levels: np.ndarray, *, independent: bool) -> pd.DataFrame:
        rows = []
        for tau, forecast, constant in zip(levels, self.forecasts.T, self.baseline.T, strict=True):
            test = backtest(self.observed, forecast, tau)
            row = test.summary().to_dict()
            row["skill"] = (
                1 - row["pinball_loss"] / pinball_loss(self.observed - constant, tau).mean()
            )
            if independent:
                row["kupiec_p"] = test.tests().loc["Kupiec", "p_value"]
            rows.append(row)
        return pd.DataFrame(rows, pd.Index(levels, name="tau"))


def continuous(fit: "QuantileFit", y: np.ndarray) -> np.ndarray:
    """The response on the scale that was fitted: with jitter, one noisy copy of it."""
    return y + dither(len(y), 1)[0] if fit.model._jitter else y


def cross_validate(fit: "QuantileFit") -> HeldOut:
    """Predict each of five folds from the others, or in a series from the earlier ones.

    A fold's posterior mean is taken from its nearest Gaussian. Under selection, the terms are
    those of the median-probability model.
    """
    design, problem = fit.model._design, fit.model._problem()
    y, folds = continuous(fit, design.y), fold_numbers(problem, fit.run.rng("Folds"))
    forward = problem.dependence.lags is not None
    forecasts, baseline = np.zeros((2, len(y), len(problem.levels)))
    starts = problem.from_user(stacked(fit.posterior["beta"]).mean(axis=0))
    chosen = list(fit.median_model().values()) if fit.model._select else None
    with one_blas_thread:
        for fold in np.unique(folds)[int(forward) :]:
            out, used = folds == fold, folds < fold if forward else folds != fold
            baseline[out] = np.quantile(y[used], problem.levels)
            rows = np.tile(used, problem.copies)
            for k, start in enumerate(starts):
                inside = np.full(problem.width, chosen is None)
                inside[0] |= design.intercept
                for term in chosen[k] if chosen else ():
                    inside[design.terms[term]] = True
                target, beta = problem.target(k), np.zeros(problem.width)
                part = replace(
                    target,
                    x=target.x[np.ix_(rows, inside)],
                    y=target.y[rows],
                    count=int(used.sum()),
                    prior_mean=target.prior_mean[inside],
                    prior_sd=target.prior_sd[inside],
                )
                if inside.any():
                    beta[inside] = approximate(part, start[inside]).mean
                forecasts[out, k] = design.x[out] @ problem.to_user(beta)
    scored = folds >= int(forward)
    return HeldOut(y[scored], np.sort(forecasts[scored], axis=1), baseline[scored])
