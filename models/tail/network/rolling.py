"""A network for each of many windows: its course over time, and its backtest."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError, collect_warnings, quote
from ....inference import plots as house
from ....inference.draws import PROB, interval, stacked
from ....inference.jobs.runner import Results
from ....inference.jobs.splits import Task
from ....inference.report.blocks import TableBlock, plain_text
from ....inference.report.render import render
from ..single_index.dates import between
from ..single_index.rolling import FORECASTS, score
from ..single_index.views import history
from . import measures, plots
from .graph import Network, edge_means
from .panel import locate

if TYPE_CHECKING:
    from .classical import ClassicalNetwork
    from .model import TailNetwork
    from .results import NetworkFit

_SUMS = ("total", "group_incoming", "group_outgoing")


def one_window(
    model: "TailNetwork", sampling: Mapping[str, Any] | None, task: Task
) -> dict[str, Any]:
    moved = model._moved(task.key)
    if sampling is None:
        return classical_record(moved.classical())
    return _posterior_record(moved.fit(seed=task.seed, **sampling))


def classical_record(result: "ClassicalNetwork") -> dict[str, Any]:
    window = result._window
    found = measures.aggregate(np.abs(result._gradient), window.groups, window.sizes)
    sums = {name: found[name][1] for name in measures.FIRM_MEASURES if name in found}
    return {
        "gradient": result._gradient,
        "firms": result._table.assign(**sums),
        **{name: np.asarray(found[name][1])[None] for name in _SUMS},
    }


def _posterior_record(fit: "NetworkFit") -> dict[str, Any]:
    posterior, window = fit.posterior, fit.model._window
    sums = {n: stacked(posterior[n]).mean(axis=0) for n in measures.FIRM_MEASURES if n in posterior}
    firms = fit.predict().assign(
        observed=window.returns[-1], realised=fit._realised(), penalty=fit._extras["penalty"]
    )
    return {
        "means": edge_means(posterior["gradient"].to_numpy()),
        "firms": firms.assign(**sums),
        "ok": fit.diagnose().ok,
        **{name: stacked(posterior[name]) for name in _SUMS},
    }


class RollingNetwork(house.Plotted):
    """The networks of many windows, each labelled by its target date.

    Attributes
    ----------
    failures, warnings
        By date, why a window has no network, and what each window warned of.
    """

    def __init__(self, model: "TailNetwork", results: Mapping[Any, Any]) -> None:
        self._model, self._records = model, dict(results)
        self._dates = pd.DatetimeIndex(list(self._records), name="date")
        self._sampled = "means" in self._records[self._dates[0]]
        self.failures = self.warnings = pd.Series(dtype=object)
        if isinstance(results, Results):
            self.failures, self.warnings = results.failures, results.warnings

    def connectedness(self, *, prob: float = PROB) -> pd.DataFrame:
        """Total connectedness, the mean `penalty` and the number of firms, by date.

        A posterior run adds the total's interval, and whether each window passed `diagnose()`.
        Its `penalty` is the linear lasso's.
        """
        rows = [
            self._describe("total", record["total"], prob)
            | {"penalty": record["firms"]["penalty"].mean(), "firms": len(record["firms"])}
            | ({"ok": record["ok"]} if self._sampled else {})
            for record in self._records.values()
        ]
        return pd.DataFrame(rows, self._dates)

    def groups(self, *, prob: float = PROB) -> pd.DataFrame:
        """What each group receives and emits, by date."""

        def table(record: Mapping[str, Any]) -> pd.DataFrame:
            columns = self._describe("incoming", record["group_incoming"], prob)
            columns |= self._describe("outgoing", record["group_outgoing"], prob)
            groups = self._model._panel.groups[record["firms"].index]
            return pd.DataFrame(columns, pd.Index(groups.unique(), name="group"))

        return self._stack(table)

    def firms(self) -> pd.DataFrame:
        """By date and firm: the return, its forecasts, and the firm's sums and indices.

        `realised` is the fitted quantile at the other firms' actual returns, not at their VaRs.
        """
        return self._stack(lambda record: record["firms"])

    def network(self, on: Any = None) -> Network:
        """The network for one date, or by default the mean over all windows.

        In the mean, a firm has no edges in the windows that it is absent from.
        """
        model, dates = self._model, self._dates
        dates = dates if on is None else dates[[locate(dates, on, "on")]]
        groups = model._panel.groups
        means, sizes = np.zeros((3, len(groups), len(groups))), np.zeros(len(groups))
        seen = np.zeros(len(groups))
        for date in dates:
            record, window = self._records[date], model._panel.window(date)
            at = groups.index.get_indexer(window.firms)
            own = record["means"] if self._sampled else edge_means(record["gradient"])
            means[:, at[:, None], at] += own / len(dates)
            seen[at] += 1
            sizes[at] += 0 if window.sizes is None else window.sizes
        kept = seen > 0
        span = f"for {quote(dates[0])}"
        if len(dates) > 1:
            span = f"averaged from {quote(dates[0])} to {quote(dates[-1])}"
        return Network._labelled(
            means[:, kept][:, :, kept],
            groups[kept],
            sizes[kept] / seen[kept] if sizes.any() else None,
            model._clusters,
            f"Tail-risk network {span}, τ = {model._method.tau:g}",
            measures.FDR if self._sampled and len(dates) == 1 else None,
        )

    def backtest(self, start: Any = None, end: Any = None, *, by: str = "forecast") -> pd.DataFrame:
        """Breaches of each kind of forecast, pooled over firms or `by="firm"`, between two dates.

        Pooled, p-values are means over the firms for which the test is defined: a summary, and no
        test. A CoVaR is a stress scenario, so it has no nominal rate to test.
        """
        options.choice("by", by, ("forecast", "firm"))
        table, method = self.firms(), self._model._method
        table = table[table.index.isin(between(self._dates, start, end), level="date")]
        rows = {}
        for name in table.columns.intersection(FORECASTS):
            for firm, own in table[["observed", name]].dropna().groupby("firm", sort=False):
                with collect_warnings():  # The table's own rates say it, for each of many firms.
                    rows[name, firm] = score(own, name, method)[1]
        if not rows:
            raise InputError("No forecast in that period has a return yet. Use earlier dates.")
        found = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["forecast", "firm"])
        if by == "firm":
            return found
        grouped, counts = found.groupby("forecast", sort=False), ["forecasts", "breaches"]
        pooled = grouped.mean().assign(**grouped[counts].sum())
        return pooled.assign(hit_rate=pooled["breaches"] / pooled["forecasts"])

    def _plots(self) -> dict[str, house.Plot]:
        return {
            "connectedness": house.Plot(lambda: plots.connectedness(self.connectedness()), ""),
            "groups": house.Plot(lambda: plots.group_series(self.groups()), ""),
            "firm": house.Plot(self._plot_firm, ""),
        }

    def _plot_firm(self, firm: str | None = None) -> house.Figure:
        table = self.firms()
        names = table.index.unique("firm")
        firm = names[0] if firm is None else options.choice("firm", firm, names)
        return history(table.xs(firm, level="firm").reindex(self._dates), firm, self._heading())

    def _describe(self, name: str, draws: np.ndarray, prob: float) -> dict[str, Any]:
        lower, upper = interval(draws, prob)
        ends = {f"{name}_lower": lower, f"{name}_upper": upper}
        return {name: draws.mean(axis=0), **(ends if self._sampled else {})}

    def _stack(self, table: Callable[[Mapping[str, Any]], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat([table(record) for record in self._records.values()], keys=self._dates)

    def _heading(self) -> str:
        ahead = "; the paper's timing, which looks ahead" * self._model._panel.looks_ahead
        return f"Tail-risk networks of {len(self._dates):,} windows{ahead}"

    def __repr__(self) -> str:
        return f"{self._heading()}\n{plain_text(self.connectedness(), 10)}"

    def _repr_html_(self) -> str:
        block = TableBlock(self.connectedness().iloc[::-1], "Newest first.", rows=10)
        return render("card.html", title=self._heading(), blocks=[block])
