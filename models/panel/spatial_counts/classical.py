"""The paper's five regressions on the whole panel, and its test of spatial dependence."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError, warn
from ....datasets.tables import Table
from ....inference import plots
from ....inference.classical import Classical, wald_table
from ....inference.draws import PROB, label
from ....inference.report.blocks import Block, TableBlock
from ....inference.threads import one_blas_thread
from . import views
from .backtest import REGRESSIONS, Fitter, method_names
from .learners import GRIDS

if TYPE_CHECKING:
    from .model import SpatialCounts


class SpatialRegressions(Classical):
    """Each regression is fitted when first needed. `summary()` shows the one asked for."""

    def __init__(self, model: "SpatialCounts", method: str) -> None:
        self._method = options.choice("method", method, REGRESSIONS)
        self._model, self._panel = model, model._panel
        self._fitted: dict[str, tuple[Any, np.ndarray]] = {}
        self._fit(method)

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"The paper's {self._method}"

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """Coefficients, then any spatial term and variance.

        LR and the GLM have errors clustered by area; `se_naive` is the paper's.
        """
        return self._summary(self._method, prob)

    def coefficients(self, *, prob: float = PROB) -> pd.DataFrame:
        """The summaries of all five regressions, indexed by method and quantity."""
        tables = {name: self._summary(name, prob) for name in REGRESSIONS}
        return pd.concat(tables, names=["method", "quantity"])

    def impacts(self, *, prob: float = PROB) -> pd.DataFrame:
        """What a unit of each column adds to an area's count under SAR, averaged over areas.

        `direct` is from a rise in the area itself, and `total` from a rise everywhere. With an
        exposure, they are for an area of average exposure.
        """
        (found, covariance), panel = self._fit("SAR"), self._panel
        weights = self._model._weights
        rho, width = found.others["rho"], len(found.beta)
        trace, square, _ = np.array(weights.traces(rho)) / weights.size
        solve = weights.factor(rho).solve
        reach = solve(np.ones(weights.size))
        # Each multiplier of β, and its derivative in ρ.
        direct = np.array([1 + rho * trace, trace + rho * square])
        total = np.array([reach.mean(), solve(weights.w @ reach).mean()])
        tables = {}
        for name, pair in {"direct": direct, "indirect": total - direct, "total": total}.items():
            value, slope = pair * panel.counts.exposure.mean()
            rows = np.c_[value * np.eye(width), slope * found.beta, np.zeros(width)][1:]
            se = np.sqrt(np.sum(rows @ covariance * rows, axis=1))
            tables[name] = wald_table(panel.design.columns[1:], value * found.beta[1:], se, prob)
        return pd.concat(tables, names=["impact", "column"])

    def moran(self, *, resamples: int = 999, seed: int = 0) -> pd.DataFrame:
        """Moran's I in each period and of the areas' totals, with one-sided permutation p-values.

        With an exposure it is of rates, since large areas that adjoin would otherwise pass for
        clusters.
        """
        counts = self._panel.counts
        totals = counts.y.sum(axis=0) / counts.exposure.sum(axis=0)
        table = counts.graph.moran(
            np.vstack([counts.y / counts.exposure, totals]),
            options.integer("resamples", resamples),
            options.integer("seed", seed, 0),
        )
        return table.set_axis(pd.Index([*self._panel.periods, "total"], name=self._panel.period))

    def predict(
        self,
        data: Table | None = None,
        *,
        methods: str | Sequence[str] | None = None,
        **tuning: int,
    ) -> pd.DataFrame:
        """Next period's count in each area, in a column for each of `methods`.

        `data` has a row for every area; without it, covariates keep their last values. `methods`
        and `tuning` (`trailing`, `validation`, `search`, `seed`) are as in the model's `backtest`.
        """
        panel, names = self._panel, method_names(methods or self._method)
        for name in tuning:
            options.choice("option", name, ("trailing", "validation", "search", "seed"))
        fitter, cells = Fitter(self._model, **tuning), panel.cells(data)
        fitter.check([name for name in names if name in GRIDS], len(panel.periods))
        order = np.argsort(cells.area)
        whole = np.array_equal(cells.area[order], np.arange(len(panel.areas)))
        if not whole or (cells.period != len(panel.periods)).any():
            raise InputError(
                "These forecasts need one row for every area, all in the next period. For other "
                "rows, use the posterior's predict()."
            )
        table = pd.DataFrame(index=cells.labels)
        for name in names:
            with one_blas_thread:
                found = self._fit(name)[0] if name in REGRESSIONS else fitter(name, panel.counts)
                table[name] = found.forecast(cells.x[order], cells.exposure[order]).mean[cells.area]
        negative = (table < 0).any(axis=1)
        if negative.any():
            warn(f"{negative.sum():,} areas have a negative forecast. Prefer a count model.")
        return table.assign(negative=negative, extrapolated=cells.extrapolated)

    def _fit(self, name: str) -> tuple[Any, np.ndarray]:
        if name not in self._fitted:
            with one_blas_thread:
                found: Any = Fitter(self._model)(name, self._panel.counts)
                self._fitted[name] = found, found.covariance()
        return self._fitted[name]

    def _summary(self, name: str, prob: float) -> pd.DataFrame:
        found, covariance = self._fit(name)
        labels = [*(label("beta", column) for column in self._panel.design.columns), *found.others]
        estimate, se = (
            np.r_[found.beta, list(found.others.values())],
            np.sqrt(covariance.diagonal()),
        )
        if found.clustered is not None:
            table = wald_table(labels, estimate, np.sqrt(found.clustered().diagonal()), prob)
            return table.assign(se_naive=se)
        table = wald_table(labels, estimate, se, prob)
        table.loc["sigma2", "lower"] = max(table.loc["sigma2", "lower"], 0)
        return table

    def _plots(self) -> dict[str, plots.Plot]:
        return {
            "coefficients": plots.Plot(
                lambda: views.side_by_side(self.coefficients()), "The five regressions."
            ),
            "moran": plots.Plot(
                lambda: views.moran(self.moran()),
                "Above the line, neighbours are alike.",
            ),
        }

    def _details(self) -> Iterator[Block]:
        yield (
            "The paper's count models are Poisson, with no period effects. Where counts vary more "
            "than that, or move together, they can disagree with the posterior and be too sure."
        )
        table = self.coefficients()
        text = (
            table["estimate"].map("{:.3g}".format) + " (" + table["se"].map("{:.2g}".format) + ")"
        )
        wide = text.unstack("method").reindex(columns=REGRESSIONS)
        order = sorted(table.index.unique("quantity"), key=lambda name: "[" not in name)
        yield TableBlock(
            wide.loc[order].rename_axis(index=None, columns=None),
            "The paper's five regressions, with standard errors. The first three are on the scale "
            "of the counts or rates, the last two on its logarithm. Errors of LR and the GLM are "
            "clustered by area. Those of SAR and CAR take periods as independent, and are too "
            "small where areas differ lastingly.",
        )
        if len(self._panel.design.columns) > 1:
            impacts = self.impacts()["estimate"].unstack("impact")
            caption = "SAR's effect on an area's count of one unit more there, elsewhere, or both."
            yield TableBlock(impacts, caption)
        moran = self.moran()
        found = (moran["p_value"].iloc[:-1] <= 0.05).sum()
        caption = f"Moran's I shows clusters (p ≤ 0.05) in {found} of {len(moran) - 1} periods."
        yield TableBlock(moran.tail(7), caption + " The latest are shown." * (len(moran) > 7))
