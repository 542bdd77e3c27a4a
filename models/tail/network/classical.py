"""The paper's network for one window, and the pairwise CoVaR that it set out to improve."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ....datasets import options
from ....datasets.errors import quote
from ....inference import plots as house
from ....inference.classical import Classical, wald_table
from ....inference.draws import PROB, label
from ....inference.quantile_lasso import QuantileLasso
from ....inference.report.blocks import Block, TableBlock
from ..single_index.mace import Scaled, linear_quantiles
from . import measures, plots
from .graph import Network
from .nodes import Nodes, evaluate
from .panel import ByFirm, Window


class ClassicalNetwork(Classical):
    """One window's network, from a penalised fit of each firm on all the others."""

    title = "The paper's penalised network"

    def __init__(self, window: Window, nodes: Nodes, tau: float, clusters: int) -> None:
        self._window, self._nodes, self._tau, self._clusters = window, nodes, tau, clusters
        self._gradient, self._table = evaluate(nodes, window, tau)

    def network(self) -> Network:
        """The edges, and the sums, indices, clusters and plots that follow from them."""
        window = self._window
        title = f"Classical tail-risk network for {quote(window.target)}, τ = {self._tau:g}"
        return Network._of(self._gradient, window.groups, window.sizes, self._clusters, title)

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """Connectedness and CoVaR. There are no standard errors: none would allow for selection."""
        window = self._window
        found = measures.aggregate(np.abs(self._gradient), window.groups, None)
        found["covar"] = (["firm"], self._table["covar"].to_numpy())
        names = {"firm": window.firms, "group": window.groups.unique()}
        labels = [
            label(name, *part)
            for name, (dims, _) in found.items()
            for part in (zip(names[dims[0]], strict=True) if dims else [()])
        ]
        values = np.hstack([values for _, values in found.values()])
        return wald_table(labels, values, np.full(len(values), np.nan), prob)

    def predict(self, scenario: ByFirm | None = None) -> pd.DataFrame:
        """Each firm's VaR, and its CoVaR with all other firms at theirs, on the target date.

        `scenario` gives returns that replace some firms' VaRs. `penalty` is the firm's λ.
        """
        table = self._table
        if scenario is not None:
            table = evaluate(self._nodes, self._window, self._tau, scenario)[1]
        return table[["var", "covar", "covar_linear", "penalty", "extrapolated"]]

    def pairwise(self) -> pd.DataFrame:
        """Adrian and Brunnermeier's CoVaR, (3) to (6), of each firm given one other at its VaR.

        `delta_covar` is the change from that firm's median.
        """
        firms, rows = self._window.firms, np.argwhere(~np.eye(len(self._window.firms), dtype=bool))
        index = pd.MultiIndex.from_arrays([firms[i] for i in rows.T], names=["emitter", "receiver"])
        return pd.DataFrame([self._pair(j, i) for i, j in rows], index)

    def system(self) -> pd.DataFrame:
        """Pairwise CoVaR with the system, whose return is the mean weighted by capitalisation.

        `contribution` is the system's given the firm, and `exposure` the firm's given the system.
        """
        firms = self._window.firms.rename("firm")
        sides = {
            "contribution": pd.DataFrame([self._pair(-1, i) for i in range(len(firms))], firms),
            "exposure": pd.DataFrame([self._pair(j, -1) for j in range(len(firms))], firms),
        }
        return pd.concat([table.add_prefix(f"{name}_") for name, table in sides.items()], axis=1)

    @cached_property
    def _series(self) -> tuple[np.ndarray, np.ndarray]:
        """The firms' returns and then the system's, with their VaRs and medians."""
        window = self._window
        returns, states = window.returns[:-1], window.states
        returns = np.column_stack([returns, np.average(returns, axis=1, weights=window.sizes)])
        levels = (linear_quantiles(states[:-1], returns, states[-1:], t) for t in (self._tau, 0.5))
        return returns, np.vstack(list(levels))

    def _pair(self, receiver: int, emitter: int) -> dict[str, float]:
        (returns, levels), states = self._series, self._window.states
        var, median = levels[:, emitter]
        data = Scaled.of(np.column_stack([states[:-1], returns[:, emitter]]), returns[:, receiver])
        design = np.column_stack([np.ones(len(returns)), data.x])
        beta = data.y_scale * QuantileLasso(design, data.y, self._tau).solve(0.0)
        slope = beta[-1] / data.x_scale[-1]
        covar = data.y_centre + beta[0] + data.rows(np.r_[states[-1], var])[0] @ beta[1:]
        return {"slope": slope, "covar": covar, "delta_covar": slope * (var - median)}

    def _plots(self) -> dict[str, house.Plot]:
        caption = "The links of the firms that receive most. Bands take the index as known."
        return {**self.network()._plots(), "link": house.Plot(self._plot_links, caption)}

    def _plot_links(self, firm: str | None = None, prob: float = PROB) -> house.Figure:
        window, curves = self._window, dict[str, Any]()
        reach = special.ndtri((1 + options.probability("prob", prob)) / 2)
        for j in window.chosen(firm, np.abs(self._gradient).sum(axis=1)):
            fit, units = self._nodes.fits[j], self._nodes.units[j]
            point = fit.data.rows(window.scenario(j, self._table["var"]) / units) @ fit.beta
            ends = np.r_[fit.index, point, [-1, 1] * fit.empty]
            grid = np.linspace(ends.min(), ends.max(), 80)
            level = fit.link(grid)[0]
            error = np.nan if fit.empty else fit.link_se(grid)[0]
            curves[window.firms[j]] = {
                "data": (fit.index, window.returns[:-1, j]),
                "grid": grid,
                "level": level,
                "band": (level - reach * error, level + reach * error),
                "scenario": (point, self._table["covar"].iloc[j]),
            }
        return plots.links(curves, house.ORANGE, f"{prob:.0%} band")

    def _details(self) -> Iterable[Block]:
        yield (
            "Do not name a leading emitter from the classical fit alone. Its gradients are local "
            "slopes in a tail, and its ranking depends on how returns are scaled: on the paper's "
            "data, the default ranking runs against the authors' (rank correlation −0.64)."
        )
        yield self.network()._plots()["network"]
        system = self.system().filter(like="delta").sort_values("contribution_delta_covar")
        yield TableBlock(
            system if self._tau < 0.5 else system.iloc[::-1],
            "The pairwise baseline: ΔCoVaR of the system given each firm, and the reverse.",
            rows=10,
        )
