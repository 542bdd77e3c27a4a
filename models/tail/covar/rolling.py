"""CoVaR over many target dates, and its backtest."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from ....datasets.errors import InputError, quote
from ....inference import plots
from ....inference.backtest import Backtest
from ....inference.jobs.runner import Results
from ....inference.jobs.splits import Task
from ....inference.report.blocks import TableBlock, plain_text
from ....inference.report.render import render
from ..single_index.dates import between
from ..single_index.rolling import FORECASTS, score
from ..single_index.views import history
from . import views
from .classical import ClassicalCoVaR

if TYPE_CHECKING:
    from .model import SingleIndexCoVaR


def one_date(
    model: "SingleIndexCoVaR", fit: Mapping[str, Any] | None, task: Task
) -> dict[str, Any]:
    model = model._on(task.key)
    record = ClassicalCoVaR(model)._record()
    if fit is not None:
        linear = {name: record["figures"][name] for name in ("covar_linear", "realised_linear")}
        record = model.fit(seed=task.seed, **fit)._record()
        record["figures"] |= linear
    observed = model._window.outcome[model._window.y.name]  # type: ignore[index]
    figures = {"observed": observed, **record["figures"]}
    return {"figures": pd.DataFrame([figures]), "selected": record["selected"].to_frame("share")}


class RollingCoVaR(plots.Plotted):
    """One fit for each target date.

    Attributes
    ----------
    selected
        By target date and term: 1 where MACE kept it, or its probability of inclusion.
    failures, warnings
        By target date, as in `riskzoo.run`.
    """

    def __init__(self, model: "SingleIndexCoVaR", results: Results, posterior: bool) -> None:
        self._model, self._posterior = model, posterior
        dates, records = pd.Index(list(results), name="date"), list(results.values())
        self._table = pd.concat([record["figures"] for record in records]).set_axis(dates)
        self.selected = pd.DataFrame([record["selected"]["share"] for record in records], dates)
        self.failures, self.warnings = results.failures, results.warnings

    def table(self) -> pd.DataFrame:
        """The forecasts and the `observed` return, by target date.

        `var`, `covar` and `delta_covar` have bounds in a posterior run. `covar_linear` is the
        linear lasso's. `realised` and `realised_linear` are both curves at the other firms' returns
        of that date, and `extrapolated` says whether the stress lay beyond the window.
        """
        return self._table.copy()

    def selection(self, start: Any = None, end: Any = None) -> pd.Series:
        """How often each term was selected, among the windows that held it; the highest first."""
        shares = self.selected.loc[between(self.selected.index, start, end)].mean()
        return shares.sort_values(ascending=False, kind="stable").rename("share")

    def backtest(self, start: Any = None, end: Any = None) -> pd.DataFrame:
        """Breaches, mean pinball loss and p-values of each forecast, over these target dates.

        `var` and the two `realised` curves should be breached at the nominal rate. A CoVaR is a
        stress figure, with no such rate. `christoffersen_p` tests independence. `caviar_p` is the
        paper's Wald test, or a likelihood ratio where the logit has no finite estimate.
        """
        table, rows = self._table.loc[between(self._table.index, start, end)], {}
        for name in FORECASTS:
            known = table[["observed", name]].dropna()
            if len(known) < 2:
                raise InputError("A backtest needs two or more target dates with known returns.")
            found, row = score(known, name, self._model._method)
            if (wald := caviar_wald(found)) is not None:
                rows[name] = row | {"caviar_p": stats.chi2.sf(wald, 2), "caviar_form": "Wald"}
            else:
                form = "undefined" if np.isnan(row["caviar_p"]) else "likelihood ratio"
                rows[name] = row | {"caviar_form": form}
        return pd.DataFrame.from_dict(rows, orient="index")

    def _plots(self) -> dict[str, plots.Plot]:
        def forecasts() -> plots.Figure:
            return history(self._table, str(self._model._window.y.name), self._heading())

        def selection(count: int = 15) -> plots.Figure:
            what = "Mean probability of inclusion" if self._posterior else "Share of windows"
            color = plots.BLUE if self._posterior else plots.ORANGE
            return views.selection(self.selection().head(count), what, color)

        return {"history": plots.Plot(forecasts, ""), "selection": plots.Plot(selection, "")}

    def _heading(self) -> str:
        dates, paper = self._table.index, self._model._arguments["timing"] == "paper"
        return (
            f"{'Posterior' if self._posterior else 'Classical'} {self._model._curve_name}s for "
            f"{len(dates):,} dates, {quote(dates[0])} to {quote(dates[-1])}"
            + (": the paper's timing, which looks ahead" if paper else "")
        )

    def _shown(self) -> pd.DataFrame:
        enough = len(self._table[["observed", *FORECASTS]].dropna()) > 1
        return self.backtest() if enough else self._table

    def __repr__(self) -> str:
        return f"{self._heading()}\n{plain_text(self._shown())}"

    def _repr_html_(self) -> str:
        return render("card.html", title=self._heading(), blocks=[TableBlock(self._shown())])


def caviar_wald(found: Backtest) -> float | None:
    """χ² for both slopes in a logit of a breach on the last one and on the forecast.

    None where the breaches are separated, as when no two are adjacent.
    """
    table = found.table()
    breach, forecast = table["breach"].to_numpy(float), table["forecast"].to_numpy()
    x = np.column_stack([breach[:-1], forecast[1:]])
    if not np.ptp(x, axis=0).all():
        return None
    x, weights = np.column_stack([np.ones(len(x)), stats.zscore(x)]), np.zeros(3)
    for _ in range(20):  # Under separation, Newton's steps never shrink.
        chance = special.expit(x @ weights)
        information = (x.T * chance * (1 - chance)) @ x
        if np.linalg.cond(information) > 1e12:
            return None
        step = np.linalg.solve(information, (breach[1:] - chance) @ x)
        weights += step
        if np.abs(step).max() < 1e-8:
            covariance = np.linalg.inv(information)[1:, 1:]
            return float(weights[1:] @ np.linalg.solve(covariance, weights[1:]))
    return None
