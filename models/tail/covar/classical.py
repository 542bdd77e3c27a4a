"""The paper's estimator on one sample, with CoVaR and its benchmarks."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ....datasets.errors import FitWarning, warn
from ....datasets.tables import Table
from ....inference import plots
from ....inference.classical import Classical, wald_table
from ....inference.draws import PROB, label
from ....inference.report.blocks import Block, TableBlock
from ..single_index.criteria import CENTRAL
from ..single_index.mace import IndexFit, fit_linear, fit_mace, linear_quantiles
from . import views

if TYPE_CHECKING:
    from .model import SingleIndexCoVaR


class ClassicalCoVaR(Classical):
    """Penalised minimum average contrast estimation (MACE).

    Standard errors take the selected terms and the VaRs as known, so they are too small when the
    selection is in doubt. The posterior's intervals allow for both.

    Attributes
    ----------
    beta
        The loadings of the standardised terms, of unit length.
    penalty
        The penalty λ on the mean loss.
    empty
        Whether no term was selected. The curve is then a constant.
    converged
        Whether the passes stopped before `max_iter`.
    """

    title = "Penalised MACE"

    def __init__(self, model: "SingleIndexCoVaR") -> None:
        self._model, self._window = model, model._window
        self._arrays = self._window.x.to_numpy(), self._window.y.to_numpy()
        self._fit = fit = fit_mace(*self._arrays, model._method)
        self.beta = pd.Series(fit.beta, self._window.terms, name="beta")
        self.penalty, self.empty, self.converged = fit.strength, fit.empty, fit.converged

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """CoVaR and ΔCoVaR where they apply, then the selected loadings, the largest first."""
        active = np.argsort(-np.abs(self._fit.beta))[: np.count_nonzero(self._fit.beta)]
        labels = [label("beta", name) for name in self.beta.index[active]]
        se = np.sqrt(np.diag(self._covariance))[active]
        table = wald_table(labels, self._fit.beta[active], se, prob)
        if not self._window.dated:
            return table
        return pd.concat([self.risk(prob=prob).loc[["covar", "delta_covar"]], table])

    def risk(self, *, prob: float = PROB) -> pd.DataFrame:
        """The target's own VaR, CoVaR, ΔCoVaR, and the linear lasso's CoVaR.

        Only CoVaR has a standard error.
        """
        self._model._require_dates("CoVaR")
        se = [np.nan, self._se(self._scenarios[:1])[0], np.nan, np.nan]
        return wald_table(list(self._figures), list(self._figures.values()), se, prob)

    def predict(
        self, data: Table | None = None, *, others: str | None = None, prob: float = PROB
    ) -> pd.DataFrame:
        """The tail curve at new rows or scenarios; see the posterior fit's `predict`."""
        x, index, outside = self._model._rows(data, others)
        if others is not None:
            tau = self._model._method.tau if others == "var" else 0.5
            x = np.where(np.isnan(x), self._scenario(tau), x)
        found = self._fit.predict(x)
        table = wald_table(index, found.value, self._se(x), prob)
        return table.assign(extrapolated=outside | found.extrapolated)

    def _warn(self) -> None:
        if self.empty:
            warn("MACE selected no term, so its curve is a constant.", FitWarning)
        elif not self.converged and self._fit.passes > 1:
            warn(f"MACE still moved after {self._fit.passes} passes. Raise max_iter.", FitWarning)

    @cached_property
    def _figures(self) -> dict[str, float]:
        stress, calm = self._fit.predict(self._scenarios).value
        return {
            "var": self._quantiles(self._model._method.tau, np.zeros(1, int))[0],
            "covar": stress,
            "delta_covar": stress - calm,
            "covar_linear": self._linear.predict(self._scenarios[0]).value[0],
        }

    @cached_property
    def _linear(self) -> IndexFit:
        method = self._model._method
        loss = "quantile" if method.loss in CENTRAL else method.loss
        return fit_linear(*self._arrays, replace(method, loss=loss, shrinkage="lasso"))

    @cached_property
    def _covariance(self) -> np.ndarray:
        return self._fit.covariance()

    def _quantiles(self, tau: float, columns: np.ndarray) -> np.ndarray:
        window = self._window
        returns = np.column_stack([self._arrays[1], self._arrays[0]])[:, columns]
        return np.asarray(linear_quantiles(window.states, returns, window.now, tau)[0])

    def _scenario(self, tau: float) -> np.ndarray:
        """The firms that either fit uses, each at that quantile."""
        returns = np.zeros(len(self._window.firms))
        used = np.flatnonzero(((self._fit.beta != 0) | (self._linear.beta != 0))[: len(returns)])
        if used.size:
            returns[used] = self._quantiles(tau, used + 1)
        return self._window.scenario(returns)

    @cached_property
    def _scenarios(self) -> np.ndarray:
        return np.array([self._scenario(self._model._method.tau), self._scenario(0.5)])

    def _se(self, x: np.ndarray) -> np.ndarray:
        """The link's own error, and the direction's across the index."""
        fit, rows = self._fit, self._fit.data.rows(x)
        u = rows @ fit.beta
        along = fit.index @ fit.data.x / max(fit.index @ fit.index, 1e-300)
        across = (rows - np.outer(u, along)) * fit.link(u)[1][:, None]
        direction = ((across @ self._covariance) * across).sum(axis=1)
        return np.asarray(np.sqrt(fit.link_se(u)[0] ** 2 + np.maximum(direction, 0)))

    def _record(self) -> dict[str, Any]:
        """One date of a rolling run."""
        realised = self._window.realised
        figures = {**self._figures, "terms": float(np.count_nonzero(self.beta))}
        for name, fit in (("realised", self._fit), ("realised_linear", self._linear)):
            row = np.where(fit.beta != 0, realised, 0)
            figures[name] = fit.predict(row).value[0] if np.isfinite(row).all() else np.nan
        outside = bool(self._fit.predict(self._scenarios[0]).extrapolated[0])
        figures |= {"penalty": self.penalty, "extrapolated": outside, "converged": self.converged}
        return {"figures": figures, "selected": (self.beta != 0) * 1.0}

    def _details(self) -> Iterator[Block]:
        yield (
            f"MACE kept {np.count_nonzero(self.beta)} of {len(self.beta)} terms, at λ = "
            f"{self.penalty:.3g}. Its standard errors take the selection and the VaRs as known. "
            "With many terms it overfits a tail: in a backtest on 100 firms, its 5% curve was "
            "breached on 15% of the days."
        )
        if self._window.dated:
            caption = "The classical figures. covar_linear is the linear lasso's CoVaR."
            yield TableBlock(self.risk()[["estimate"]], caption)
        yield self._plots()["link"]

    def _plots(self) -> dict[str, plots.Plot]:
        return {
            "link": plots.Plot(self._plot_link, "The local linear link, with a pointwise band."),
            "loadings": plots.Plot(self._plot_loadings, "The selected loadings."),
        }

    def _plot_link(self, prob: float = PROB) -> plots.Figure:
        fit, marks, unit = self._fit, {}, self._fit.index.std() or 1.0
        if self._window.dated:
            points, values = fit.data.rows(self._scenarios) @ fit.beta, fit.predict(self._scenarios)
            marks = dict(zip(views.SCENARIOS, np.c_[points / unit, values.value], strict=True))
        grid = views.grid(fit.index / unit, marks)
        level, se = fit.link(grid * unit)[0], fit.link_se(grid * unit)[0]
        band = wald_table(list(grid), level, se, prob)[["estimate", "lower", "upper"]]
        curve = self._model._curve_name
        return views.link(
            fit.index / unit, self._window.labelled, band, marks, curve, prob, plots.ORANGE
        )

    def _plot_loadings(self, prob: float = PROB) -> plots.Figure:
        table = self.summary(prob=prob).filter(like="beta[", axis=0).rename(lambda name: name[5:-1])
        figure, (axis,) = plots.panels(height=1.2 + 0.24 * len(table))
        plots.forest(axis, {"MACE": table}, "estimate")
        axis.axvline(0, color=plots.GREY, linewidth=0.8)
        axis.set_xlabel(f"Loading, with its {prob:.0%} interval")
        return figure
