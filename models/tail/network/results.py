"""What a supervisor reads from the posterior: ranks, edges and CoVaRs, each with its doubt."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ....datasets import options
from ....datasets.errors import NotApplicableError, listing, quote
from ....inference import plots as house
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, interval, stacked
from ....inference.fit import Fit
from ....inference.loo import Pointwise
from ....inference.losses import Loss
from ....inference.report.blocks import Block, TableBlock
from ..single_index.checks import window_findings
from ..single_index.criteria import location
from ..single_index.mace import Scaled
from ..single_index.posterior import IndexDraws, left_out
from ..single_index.spline import natural_spline
from . import measures, plots, sampling
from .graph import Network
from .panel import ByFirm

if TYPE_CHECKING:
    from .model import TailNetwork


class NetworkFit(Fit["TailNetwork"]):
    """The posterior of one window's network. Sums and ranks are taken within each draw."""

    model: "TailNetwork"
    _reported = ("total", "group_incoming", "group_outgoing", "incoming", "outgoing", "covar")

    def network(self, fdr: float = measures.FDR) -> Network:
        """The posterior mean network, which shows the edges found at that false discovery rate."""
        model, window = self.model, self.model._window
        return Network._of(
            self.posterior["gradient"].to_numpy(),
            window.groups,
            window.sizes,
            model._clusters,
            f"Tail-risk network for {quote(window.target)}, τ = {model._method.tau:g}",
            options.probability("fdr", fdr),
        )

    def ranking(
        self, measure: str | None = None, *, top: int = 10, prob: float = PROB
    ) -> pd.DataFrame:
        """Firms by "outgoing", "incoming", "sre" or "srr", with the range of each one's rank.

        The default ranks emitters: by "sre" if there is a `market_cap`. `prob_top` is the chance of
        being among the first `top`. Firms that tie, as at zero, share their worst rank.
        """
        if measure is None:
            measure = "sre" if "sre" in self.posterior else "outgoing"
        if options.choice("measure", measure, measures.FIRM_MEASURES) not in self.posterior:
            raise NotApplicableError(
                f"The index {measure!r} needs each firm's size. Build the model with "
                "market_cap=..., or use 'incoming' or 'outgoing'."
            )
        draws = stacked(self.posterior[measure])
        ranks = stacked(self.posterior["rank"].sel(measure=measure))
        (lower, upper), (best, worst) = interval(draws, prob), interval(ranks, prob)
        table = self.model._window.groups.to_frame("group").assign(
            mean=draws.mean(axis=0),
            lower=lower,
            upper=upper,
            rank=np.quantile(ranks, 0.5, axis=0, method="higher").astype(int),
            rank_lower=np.floor(best).astype(int),
            rank_upper=np.ceil(worst).astype(int),
            prob_top=(ranks <= options.integer("top", top)).mean(axis=0),
        )
        return table.rename_axis("firm").sort_values("mean", ascending=False, kind="stable")

    def edges(self, fdr: float = measures.FDR, *, prob: float = PROB) -> pd.DataFrame:
        """The edges found at that false discovery rate, likeliest first, with signed gradients."""
        table, firms = self.network(fdr).edges(), self.model._window.firms
        table = table[table["shown"]]
        i, j = (firms.get_indexer(table.index.get_level_values(level)) for level in (0, 1))
        draws = stacked(self.posterior["gradient"])[:, j, i].astype(float)
        lower, upper = interval(draws, prob).reshape(2, -1)
        table = table[["probability", "gradient"]].assign(
            lower=lower, upper=upper, prob_positive=(draws > 0).mean(axis=0)
        )
        return table.sort_values("probability", ascending=False, kind="stable")

    def predict(self, scenario: ByFirm | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """Each firm's VaR, and its CoVaR with all other firms at theirs, on the target date.

        `scenario` gives returns that replace some firms' VaRs. A CoVaR is `extrapolated` if, in
        most draws, its index lies outside the window's range.
        """
        window, var = self.model._window, stacked(self.posterior["var"])
        covar = stacked(self.posterior["covar"])
        outside = stacked(self._stats["extrapolated"])
        if scenario is not None:
            returns, shape = window.stressed(var, scenario), self.posterior["total"].shape
            found = [
                self._node(j).predict(window.scenario(j, returns).reshape(*shape, -1))
                for j in range(len(window.firms))
            ]
            covar = np.column_stack([node.value.ravel() for node in found])
            outside = np.column_stack([node.extrapolated.ravel() for node in found])
        table = pd.DataFrame(index=window.firms.rename("firm"))
        for name, draws in (("var", var), ("covar", covar)):
            table[name] = draws.mean(axis=0)
            table[f"{name}_lower"], table[f"{name}_upper"] = interval(draws, prob)
        return table.assign(extrapolated=outside.mean(axis=0) > 0.5)

    @property
    def _stats(self) -> xr.Dataset:
        return self.idata["sample_stats"].to_dataset()

    @property
    def _loss(self) -> Loss:
        method = self.model._method
        return (Loss.quantile if method.loss == "quantile" else Loss.expectile)(method.tau)

    def _node(self, firm: int) -> IndexDraws:
        direction, link = (
            self.posterior[name].to_numpy()[:, :, firm] for name in ("direction", "link_coef")
        )
        none = np.zeros(link.shape[:2])
        return IndexDraws(
            Scaled.of(*self.model._window.node(firm)),
            natural_spline(sampling.KNOTS * (link.shape[-1] > 2)),
            np.delete(direction, firm, axis=-1).astype(float),
            link,
            none,
            none,
        )

    def _realised(self) -> np.ndarray:
        """The mean fitted quantiles at the target date's actual returns, if all are known."""
        window = self.model._window
        rows = (window.scenario(j, window.returns[-1]) for j in range(len(window.firms)))
        return np.array([self._node(j).values(row).mean() for j, row in enumerate(rows)])

    def _pointwise(self) -> dict[str, Pointwise]:
        window, method = self.model._window, self.model._method
        rows, tau, scales = len(window.dates), method.tau, self.idata["constant_data"]["scale"]
        loss, mass = self._loss, scales.to_numpy() / (tau * (1 - tau))
        if method.loss == "expectile":
            mass = np.sqrt(np.pi * scales.to_numpy()) / 2 * (tau**-0.5 + (1 - tau) ** -0.5)

        def evaluate(units: np.ndarray) -> np.ndarray:
            found = np.empty((*self.posterior["total"].shape, len(units)))
            firms, dates = np.divmod(units, rows)
            for j in np.unique(firms):
                node, (x, y), own = self._node(j), window.node(j), dates[firms == j]
                unit = node.data.y_scale
                losses = loss((y[own] - node.values(x[own])) / unit)
                found[..., firms == j] = -losses / float(scales[j]) - np.log(mass[j] * unit)
            return found

        labels = pd.MultiIndex.from_product([window.firms, window.dates])
        return {"returns": Pointwise("firm_date", labels, window.returns[:-1].T.ravel(), evaluate)}

    def _monitored(self) -> xr.Dataset:
        # The VaRs' draws are independent, and would hide a slow chain in the CoVaRs alone.
        steady = self._stats["covar_at_mean_var"]
        return self.posterior[list(self._reported)].assign(covar_at_mean_var=steady)

    def _findings(self) -> Iterator[Finding]:
        model, window = self.model, self.model._window
        yield from window_findings(
            model._thin_tail, model._panel.looks_ahead, model.excluded().index
        )
        graph = self.network()
        doubtful = graph.adjacency.to_numpy()[graph.probability.to_numpy() < 0.5].sum()
        if doubtful > 0.5 * graph.total:
            message = (
                f"{doubtful / graph.total:.0%} of total connectedness comes from edges that are "
                "more likely absent than present. Sums then lean on the prior and tend to be too "
                "high, calm firms rank high as emitters, and real edges are shrunk, with intervals "
                "that cover too rarely."
            )
            remedy = "Use a longer window, fewer firms, or a tau nearer to 0.5."
            yield Finding("caution", "weak evidence", message, remedy)
        stats = self._stats
        if (outside := window.firms[stacked(stats["extrapolated"]).mean(axis=0) > 0.5]).size:
            message = (
                f"With all others at their VaRs, {outside.size} of {len(window.firms)} firms lie "
                f"beyond anything in the window: {listing(outside, 6)}."
            )
            remedy = "Their CoVaRs extend the link; a window with a crisis in it would pin them."
            yield Finding("caution", "extrapolation", message, remedy)
        most = sampling.most_terms(window)
        capped = (stacked(stats["terms"]) == most).mean(axis=0) > 0.2
        if most < len(model._terms()) - 1 and capped.any():
            message = f"The cap of {most} terms often binds for {listing(window.firms[capped], 6)}."
            yield Finding("caution", "terms", message, "Use a longer window.")

    def _headline(self) -> TableBlock:
        total, window = stacked(self.posterior["total"]), self.model._window
        (low, high), top = interval(total), int(np.clip(len(window.firms) // 4, 1, 10))
        measure = "the index SRE" if "sre" in self.posterior else "outgoing connectedness"
        caption = (
            f"Total connectedness for {quote(window.target)} is {total.mean():.3g} ({low:.3g} to "
            f"{high:.3g}). The leading emitters by {measure}, with {PROB:.0%} intervals; prob_top "
            f"is the chance of being in the top {top}."
        )
        return TableBlock(self.ranking(top=top).head(10), caption)

    def _answer(self) -> Iterable[Block]:
        window, edges, views = self.model._window, self.edges(), self._plots()
        leader, rate = self.ranking().iloc[0], f"a false discovery rate of {measures.FDR:.0%}"
        found = f"No single edge is sure enough for {rate}; a longer window would find more."
        if not edges.empty:
            emitter, receiver = edges["gradient"].abs().idxmax()
            found = (
                f"Of the {len(edges):,} edges found at {rate}, the strongest runs from {emitter} "
                f"to {receiver}."
            )
        yield (
            f"Of {len(window.firms)} firms, {leader.name} is estimated to pass on the most tail "
            f"risk{', weighted by size' * ('sre' in self.posterior)}. The {PROB:.0%} interval for "
            f"its rank is {leader['rank_lower']} to {leader['rank_upper']}. {found}"
        )
        yield views["network"]
        yield (
            f"Fitted to {len(window.dates)} periods from {quote(window.dates[0])} to "
            f"{quote(window.dates[-1])}. An edge is the change in the receiver's tail quantile for "
            "a unit change in the emitter's return, with all other firms at their VaRs."
        )
        yield self._headline()
        yield views["ranking"]
        if not edges.empty:
            yield TableBlock(edges, f"The edges found at {rate}.", rows=15)
        caption = "Each firm's VaR, and its CoVaR with all others at theirs, as log returns."
        yield TableBlock(self.predict(), caption, rows=25)

    def _checks(self) -> Iterable[Block]:
        window, method, loss = self.model._window, self.model._method, self._loss
        count, evaluate, rows = len(window.dates), self._pointwise()["returns"].evaluate, []
        for j in range(len(window.firms)):
            x, y = window.node(j)
            gaps = y - left_out(self._node(j).values(x), evaluate(j * count + np.arange(count)))
            weights = np.abs(gaps) if method.loss == "expectile" else None
            rate = np.average(gaps < 0 if method.tau <= 0.5 else gaps > 0, weights=weights)
            rows.append((rate, 1 - loss(gaps).sum() / loss(y - location(loss, y)).sum()))
        firms = pd.DataFrame(rows, window.firms, ["rate", "skill"])
        table = firms.groupby(window.groups, sort=False).agg(
            firms=("rate", "size"),
            hit_rate=("rate", "mean"),
            lowest=("rate", "min"),
            highest=("rate", "max"),
            skill=("skill", "mean"),
        )
        what = "returns" if method.loss == "quantile" else "absolute residuals that lies"
        yield TableBlock(
            table,
            "Each period is left out in turn, by importance sampling. A firm's hit rate is the "
            f"share of {what} beyond its curve, and should be near "
            f"{min(method.tau, 1 - method.tau):g}. Skill is the share of a constant's loss that "
            "the curve removes. For forecasts, see model.rolling().backtest().",
        )

    def _plots(self) -> dict[str, house.Plot]:
        views = self.network()._plots()
        ranking = f"The leading firms, with {PROB:.0%} intervals for each measure and its rank."
        links = "The links of the firms that receive most, against each one's posterior mean index."
        return {
            "network": views.pop("network"),
            "ranking": house.Plot(self._plot_ranking, ranking),
            **views,
            "link": house.Plot(self._plot_links, links, check=True),
        }

    def _plot_ranking(self, count: int = 15, prob: float = PROB) -> house.Figure:
        names = [name for name in plots.MEASURE_NAMES if name in self.posterior]
        tables = {name: self.ranking(name, prob=prob) for name in names}
        return plots.rankings(tables, self.model._window.groups, options.integer("count", count))

    def _plot_links(self, firm: str | None = None, prob: float = PROB) -> house.Figure:
        window, curves = self.model._window, dict[str, Any]()
        var, covar = (stacked(self.posterior[name]).mean(axis=0) for name in ("var", "covar"))
        for j in window.chosen(firm, stacked(self.posterior["incoming"]).mean(axis=0)):
            node = self._node(j)
            data, direction = node.data, node.direction.mean(axis=(0, 1))
            direction /= (data.x @ direction).std() or 1
            u, point = data.x @ direction, data.rows(window.scenario(j, var)) @ direction
            grid = np.linspace(min(*u, *point, -1), max(*u, *point, 1), 80)
            # Each draw is read along one path: the covariates' regression on the mean index.
            path = data.x_centre + np.outer(grid, u @ data.x / len(u) * data.x_scale)
            level = node.values(path).reshape(-1, len(grid))
            curves[window.firms[j]] = {
                "data": (u, window.returns[:-1, j]),
                "grid": grid,
                "level": level.mean(axis=0),
                "band": interval(level, prob),
                "scenario": (point, covar[j]),
            }
        return plots.links(curves, house.BLUE, f"{prob:.0%} interval")
