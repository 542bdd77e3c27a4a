"""One weighted, directed network: an estimate, a posterior mean or an average over windows."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from ....datasets import options
from ....inference import plots as house
from ....inference.report.blocks import TableBlock, plain_text
from ....inference.report.render import render
from . import measures, plots


@dataclass(frozen=True, eq=False, repr=False)
class Network(house.Plotted):
    """Who passes tail risk to whom. In every matrix, rows receive and columns emit.

    Over draws or windows, each matrix is the mean of that matrix, so signs never cancel in
    `adjacency`.
    """

    gradient: pd.DataFrame
    """The change in the receiver's CoVaR for a unit change in the emitter's return."""
    adjacency: pd.DataFrame
    """The gradient's absolute value: the edge's weight."""
    probability: pd.DataFrame
    """The share of draws or windows that hold the edge."""
    _groups: pd.Series
    _sizes: np.ndarray | None
    _clusters: int
    _title: str
    _fdr: float | None = None
    """If given, edges are shown by their probability and not by their weight."""

    @classmethod
    def _of(cls, gradients: np.ndarray, groups: pd.Series, *rest: Any) -> Self:
        """From signed matrices along the last two axes."""
        return cls._labelled(edge_means(gradients), groups, *rest)

    @classmethod
    def _labelled(cls, means: np.ndarray, groups: pd.Series, *rest: Any) -> Self:
        rows, columns = groups.index.rename("receiver"), groups.index.rename("emitter")
        gradient, adjacency, probability = (pd.DataFrame(x, rows, columns) for x in means)
        return cls(gradient, adjacency, probability, groups, *rest)

    @property
    def total(self) -> float:
        """Total connectedness: the sum of all weights."""
        return float(self.adjacency.to_numpy().sum())

    @property
    def threshold(self) -> float:
        """The paper's cut for display: the mean of the 100 largest weights."""
        return measures.display_threshold(self.adjacency.to_numpy())

    def firms(self) -> pd.DataFrame:
        """Each firm's sums, its indices SRR and SRE, and its three strongest links each way."""
        found = measures.aggregate(self.adjacency.to_numpy(), self._groups, self._sizes)
        columns = {name: found[name][1] for name in measures.FIRM_MEASURES if name in found}
        table = self._groups.to_frame("group").assign(**columns).rename_axis("firm")
        for name, matrix in (("receives_from", self.adjacency), ("emits_to", self.adjacency.T)):
            table[name] = [
                ", ".join(row[row > 0].nlargest(3).index) for _, row in matrix.iterrows()
            ]
        return table

    def flows(self) -> pd.DataFrame:
        """The weights summed from group to group."""
        members = measures.membership(self._groups)
        flows = members.T @ self.adjacency @ members
        return flows.rename_axis(index="receiver", columns="emitter")

    def groups(self) -> pd.DataFrame:
        """What each group's members receive and emit in all."""
        flows = self.flows()
        table = pd.DataFrame({"incoming": flows.sum(axis=1), "outgoing": flows.sum(axis=0)})
        return table.rename_axis("group")

    def edges(self) -> pd.DataFrame:
        """Every edge, strongest first. `shown` marks those that the network plot brings out."""
        columns = {
            "weight": self.adjacency,
            "gradient": self.gradient,
            "probability": self.probability,
            "shown": self._shown(),
        }
        table = pd.DataFrame({name: matrix.T.stack() for name, matrix in columns.items()})
        return table[table["weight"] > 0].sort_values("weight", ascending=False, kind="stable")

    def clusters(self, count: int | None = None) -> pd.Series:
        """Spectral clusters of firms that emit to the same receivers. Other firms have none.

        In a posterior each firm also counts as its own receiver. Its few edges would otherwise put
        two firms that drive only each other into different clusters.
        """
        count = options.integer("count", self._clusters if count is None else count)
        present = self.probability + np.eye(len(self._groups)) * (self._fdr is not None)
        return measures.spectral_clusters(present, count).rename_axis("firm")

    def _shown(self) -> pd.DataFrame:
        if self._fdr is None:
            return (self.adjacency >= self.threshold * (1 - 1e-12)) & (self.adjacency > 0)
        chosen = measures.discoveries(self.probability.to_numpy(), self._fdr)
        return pd.DataFrame(chosen, self.adjacency.index, self.adjacency.columns)

    def _rule(self) -> str:
        if self._fdr is None:
            return f"of weight {self.threshold:.2g} or more"
        return f"at a false discovery rate of {self._fdr:.0%}"

    def _plots(self) -> dict[str, house.Plot]:
        views = {
            "network": house.Plot(
                partial(plots.network, self),
                f"Arrows run from emitter to receiver. Those in colour are the edges "
                f"{plots.selection(self)[1]}. They are associations within a period, not causes.",
            ),
            "adjacency": house.Plot(
                partial(plots.adjacency, self),
                "Every edge's signed gradient. A dark column is a firm that emits to many.",
            ),
            "flows": house.Plot(
                partial(plots.flows, self), "The edges' weights, summed from group to group."
            ),
            "clusters": house.Plot(
                partial(plots.clusters, self),
                "The same network, arranged by clusters of firms that emit to the same receivers.",
            ),
        }
        if self._groups.nunique() == 1:
            del views["flows"]
        return views

    def _card(self) -> TableBlock:
        table = self.firms().sort_values("outgoing", ascending=False, kind="stable")
        return TableBlock(table, f"Total connectedness is {self.total:.4g}.", rows=10)

    def __repr__(self) -> str:
        card = self._card()
        return f"{self._title}\n{card.caption}\n{plain_text(card.table.head(card.rows))}"

    def _repr_html_(self) -> str:
        return render("card.html", title=self._title, blocks=[self._card()])


def edge_means(gradients: np.ndarray) -> np.ndarray:
    """The means of the gradient, of its size and of its presence, over any leading axes."""
    stack = gradients.reshape(-1, *gradients.shape[-2:])
    return np.array([x.mean(axis=0, dtype=float) for x in (stack, np.abs(stack), stack != 0)])
