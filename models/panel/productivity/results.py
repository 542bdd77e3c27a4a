"""A fitted panel: what spending brings, which units and periods stand out, and what may follow."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ....datasets import options
from ....datasets.errors import InputError, collect_warnings, listing, quote, unknown, warn
from ....datasets.tables import Table
from ....inference import plots
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, describe, interval, label, stacked
from ....inference.fit import Fit
from ....inference.fixed_effects import Groups
from ....inference.loo import Pointwise
from ....inference.report.blocks import Block, TableBlock
from . import views
from .likelihood import Likelihood
from .panel import Panel, find_period
from .prediction import Delta, Located, locate, own_rows
from .sampling import FEW_EFFECTIVE, batches
from .simulate import counts

if TYPE_CHECKING:
    from .model import PanelProductivity  # noqa: F401

_FEW_UNITS = 20
_CHECKED_ROWS = 2000
_ALL = "All units"


class ProductivityFit(Fit["PanelProductivity"]):
    """The posterior of a panel of units' output."""

    _reported = ("doubling", "doubling_sustained", "beta_sum", "beta", "delta", "sigma")

    @property
    def dispersion(self) -> float | None:
        """For counts, their variance over their mean (Pearson's estimate, and at least 1)."""
        return self._extras["dispersion"]

    def ranks(self, *, prob: float = PROB) -> pd.DataFrame:
        """Units by their expected output at average spending in the base period, best first.

        `rank` is the median rank, and `top_quarter` the probability of a place in the best quarter.
        """
        level, rank = (stacked(self.posterior[name]) for name in ("productivity", "rank"))
        lower, upper = interval(level, prob)
        best, worst = interval(rank, prob)
        columns = {
            "productivity": level.mean(axis=0),
            "lower": lower,
            "upper": upper,
            "rank": np.median(rank, axis=0).round().astype(int),
            "rank_lower": np.floor(best).astype(int),
            "rank_upper": np.ceil(worst).astype(int),
            "top_quarter": (rank <= np.ceil(rank.shape[1] / 4)).mean(axis=0),
        }
        return pd.DataFrame(columns, self._units).iloc[np.argsort(rank.mean(axis=0), kind="stable")]

    def period_effects(self, *, prob: float = PROB) -> pd.DataFrame:
        """Each period against the base, at equal spending: a ratio of counts, or a difference."""
        panel = self._panel
        if panel.base is None:
            raise self._not_applicable("period effects here", "period_effects=True")
        name = "period_ratio" if panel.poisson else "delta"
        table = describe(self.posterior[[name]], prob)[["mean", "lower", "upper"]]
        table = table.set_axis(panel.periods.labels[panel.dated])
        table = table.reindex(panel.periods.labels, fill_value=float(panel.poisson))
        if stages := self.model._stages:
            table["stage"] = [stages.get(period) for period in table.index]
        return table.rename_axis(self.model._source.keys[1])

    def marginal_output(self, *, per: float = 1.0, prob: float = PROB) -> pd.DataFrame:
        """The same period's extra output for `per` more currency units, by unit and cost.

        It is the slope times the unit's expected output over its spending, both summed over its
        periods. Logs of costs in millions give output for each million.
        """
        draws = stacked(self.posterior["marginal_output"]) * options.number("per", per, 0)
        draws = draws.reshape(len(draws), -1)
        lower, upper = interval(draws, prob)
        index = pd.MultiIndex.from_product([self._units, pd.Index(self._panel.costs, name="cost")])
        return pd.DataFrame({"mean": draws.mean(axis=0), "lower": lower, "upper": upper}, index)

    def scenario(
        self,
        factors: Mapping[str, Any],
        *,
        period: Any = None,
        sustained: bool = True,
        prob: float = PROB,
    ) -> pd.DataFrame:
        """The change in a period's expected output under another budget, in all and by unit.

        Parameters
        ----------
        factors
            What multiplies each cost: `{"staff": 1.1}`, or by unit, `{"staff": {"A1": 2}}`.
        period
            The period whose units and spending are the baseline; by default the last.
        sustained
            Whether the costs' lags have changed too. Past output is held as it was.
        """
        panel, source = self._panel, self.model._source
        rows = self._rows_of(period)
        if not isinstance(factors, Mapping) or not factors:
            raise InputError(f"factors must map costs to multiples, not be {quote(factors)}.")
        shift, extra = np.zeros_like(panel.z[rows]), np.zeros(len(rows))
        units, sustained = (
            self._units[panel.units.codes[rows]],
            options.flag("sustained", sustained),
        )
        for name, given in factors.items():
            columns = panel.costs[options.choice("cost", name, panel.costs)]
            factor, spent = _factors(name, given, units), source.spending(name)[panel.rows[rows]]
            shift[:, columns if sustained else columns[:1]] = (np.log(factor) * (spent > 0))[
                :, None
            ]
            extra += spent * (factor - 1)
        moved = panel.z[rows] + shift
        beyond = ((moved < panel.z.min(axis=0)) | (moved > panel.z.max(axis=0))).any(axis=1)
        if beyond.any():
            which = f"{units.name} {listing(units[beyond])}"
            warn(f"The budget is extrapolated beyond any in the data for {which}.")
        before = own_rows(source, panel, rows).expected(self._theta, self._level)
        eta = self._theta @ shift.T
        change = before * np.expm1(eta) if panel.poisson else eta
        change = np.column_stack([change.sum(axis=1), change])
        lower, upper = interval(change, prob)
        table = {
            "extra_cost": np.append(extra.sum(), extra),
            "baseline": np.append(before.sum(axis=1).mean(), before.mean(axis=0)),
            "change": change.mean(axis=0),
            "lower": lower,
            "upper": upper,
            "prob_gain": (change > 0).mean(axis=0),
            "extrapolated": np.append(beyond.any(), beyond),
        }
        return pd.DataFrame(table, pd.Index([_ALL, *units], dtype=object, name=units.name))

    def predict(
        self, data: Table | None = None, *, delta: Delta = None, prob: float = PROB
    ) -> pd.DataFrame:
        """The output of known units: `lower` to `upper` for a row, and `mean_*` for its mean.

        A new period needs its effect `delta`: a number on the scale of the posterior's `delta`,
        "last" to repeat the last period's, or a mapping from periods to either.
        """
        model = self.model
        return self._predict(locate(model._source, self._panel, model._lags, data, delta), prob)

    def _predict(self, rows: Located, prob: float = PROB) -> pd.DataFrame:
        parts = []
        for some in batches(len(rows.unit), self._draw_count):
            mu = rows.expected(self._theta, self._level, some)
            # Each row starts the stream afresh, so its interval does not depend on the other rows.
            noisy = np.array([self._with_noise(one, self.run.rng("predict")) for one in mu.T])
            ends = interval(noisy, prob, axis=1)
            ends = ends.round() if rows.poisson else ends
            parts.append(np.vstack([mu.mean(axis=0), ends, interval(mu, prob)]).T)
        columns = ["mean", "lower", "upper", "mean_lower", "mean_upper"]
        table = pd.DataFrame(np.vstack(parts), rows.index, columns)
        return table.assign(extrapolated=rows.extrapolated)

    def _with_noise(self, mu: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Output around `mu`, which has the draws along its last axis."""
        if self.dispersion is None:
            return rng.normal(mu, self._sigma)
        return counts(np.minimum(mu, 1e15), self.dispersion, rng)

    def _rows_of(self, period: Any) -> np.ndarray:
        periods = self._panel.periods
        at = len(periods) - 1 if period is None else find_period("period", period, periods.labels)
        return np.flatnonzero(periods.codes == at)

    @property
    def _panel(self) -> Panel:
        return self.model._panel

    @property
    def _units(self) -> pd.Index:
        return self._panel.units.labels.rename(self.model._source.keys[0])

    @cached_property
    def _theta(self) -> np.ndarray:
        return _coefficients(self.posterior)

    @cached_property
    def _level(self) -> np.ndarray:
        return stacked(self.posterior["productivity"])

    @cached_property
    def _sigma(self) -> np.ndarray:
        return stacked(self.posterior["sigma"])

    @cached_property
    def _residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """The informative rows' expected output, and their residuals in standard deviations."""
        panel, likelihood = self._panel, Likelihood.of(self._panel)
        y, sizes = panel.y[panel.informative[panel.units.codes]], likelihood.units.sizes
        mu = likelihood.fitted(self._theta.mean(axis=0))
        variance = self._sigma.mean() ** 2 if self.dispersion is None else self.dispersion * mu
        variance = variance * (1 - 1 / sizes[likelihood.units.codes])
        return y - likelihood.y + mu, (likelihood.y - mu) / np.sqrt(variance)

    # The report.

    def _doublings(self, table: pd.DataFrame) -> pd.DataFrame:
        """The doubling effects among a summary's rows, under plain names."""
        names = {}
        for cost, columns in self._panel.costs.items():
            names[label("doubling", cost)] = f"{cost}, same period" if columns[1:] else cost
            if columns[1:]:
                names[label("doubling_sustained", cost)] = f"{cost}, sustained"
        return table.loc[list(names)].rename(index=names)

    def _headline(self) -> TableBlock:
        table = self._doublings(self.summary())[["mean", "sd", "lower", "upper"]]
        scale = ", in percent" if self._panel.poisson else ""
        caption = (
            f"The change in {self.model._design.response} when a cost doubles{scale}, with "
            f"{PROB:.0%} intervals."
        )
        return TableBlock(table * (100 if self._panel.poisson else 1), caption)

    def _sentence(self) -> str:
        table, panel, clauses = self.summary(), self._panel, []

        def size(name: str, cost: str) -> str:
            row = table.loc[label(name, cost), ["mean", "lower", "upper"]]
            mean, lower, upper = (format(x, "+.0%" if panel.poisson else "+.3g") for x in row)
            unclear = ", so no clear effect" if row["lower"] < 0 < row["upper"] else ""
            return f"{mean} ({PROB:.0%} interval {lower} to {upper}{unclear})".replace("-", "−")

        for cost, columns in panel.costs.items():
            clause = f"doubling {cost} goes with a change in {self.model._design.response} of "
            clause += size("doubling", cost)
            if columns[1:]:
                clause += f" at once, and {size('doubling_sustained', cost)} if sustained"
            clauses.append(clause)
        return f"Within a unit, {'; '.join(clauses)}."

    def _answer(self) -> Iterator[Block]:
        panel, pictures = self._panel, self._plots()
        yield self._sentence()
        yield pictures["doubling"]
        yield self._headline()
        yield (
            "These are associations. Lasting differences between units are removed, but not "
            "spending that responds to recent output."
        )
        yield pictures["budget"]
        with_more = {f"{cost} +10%": self._budget(cost, [1.1]).iloc[0] for cost in panel.costs}
        caption = f"A sustained rise for all units of {quote(panel.periods.labels[-1])}."
        yield TableBlock(pd.DataFrame(with_more).T, caption)
        if "periods" in pictures:
            yield pictures["periods"]
        yield pictures["ranks"]
        caption = "Units by expected output at average spending, with the range of their ranks."
        yield TableBlock(self.ranks(), caption, rows=10)
        if self.model._records is not None:
            yield from self.model.indicators()._blocks()

    def _checks(self) -> Iterator[Block]:
        panel = self._panel
        rows = np.arange(0, len(panel.y), -(-len(panel.y) // _CHECKED_ROWS))
        table, y = self._predict(own_rows(self.model._source, panel, rows)), panel.y[rows]
        quarter = (4 * (table["mean"].rank(method="first").to_numpy() - 1) // len(y)).astype(int)
        columns = {
            "expected": table["mean"].to_numpy(),
            "observed": y,
            "below interval": y < table["lower"].to_numpy(),
            "above interval": y > table["upper"].to_numpy(),
        }
        means = pd.DataFrame(columns).groupby(quarter).mean()
        means = means.rename(index=dict(enumerate(["lowest", "second", "third", "highest"])))
        caption = (
            f"Fitted rows, by quarter of expected output. At most about {(1 - PROB) / 2:.0%} "
            f"should fall on each side of their {PROB:.0%} predictive intervals."
        )
        if self.dispersion is not None:
            caption += f" The counts' variance is taken as {self.dispersion:.2f} times their mean."
        yield TableBlock(means, caption)

    def _plots(self) -> dict[str, plots.Plot]:
        bands = f"with {PROB:.0%} intervals."
        found = {
            "doubling": plots.Plot(self._plot_doubling, f"What doubling a cost brings, {bands}"),
            "budget": plots.Plot(
                self._plot_budget,
                f"The last period's total output under a sustained change in one cost, {bands}",
            ),
            "ranks": plots.Plot(self._plot_ranks, f"The leading units and their ranks, {bands}"),
        }
        if self._panel.base is not None:
            found["periods"] = plots.Plot(self._plot_periods, f"Period effects, {bands}")
        caption = "Residuals. About 95% should lie between the lines, at every size of output."
        return found | {"residuals": plots.Plot(self._plot_residuals, caption, check=True)}

    def _plot_doubling(self, prob: float = PROB) -> plots.Figure:
        classical = self.model._estimates().summary(prob=prob).rename(columns={"estimate": "mean"})
        tables = {"posterior": self.summary(prob=prob), "classical": classical}
        tables = {name: self._doublings(table) for name, table in tables.items()}
        title = f"Change in {self.model._design.response} when the cost doubles"
        return views.effects(tables, "mean", title, self._panel.poisson)

    def _plot_periods(self, prob: float = PROB) -> plots.Figure:
        panel = self._panel
        title = "Output at equal spending, " + (
            "as a ratio to" if panel.poisson else "less that of"
        )
        title += f" {quote(panel.periods.labels[panel.base])}"
        curves = {title: {"posterior": self.period_effects(prob=prob)}}
        return views.periods(curves, self.model._stages, float(panel.poisson))

    def _plot_ranks(self, count: int = 35, prob: float = PROB) -> plots.Figure:
        table = self.ranks(prob=prob)
        return views.ranks(
            table[: options.integer("count", count)], len(table), self._panel.poisson
        )

    def _budget(self, cost: str, factors: Any, prob: float = PROB) -> pd.DataFrame:
        """The total of `scenario`, for each of several factors on one cost."""
        with collect_warnings():
            rows = [self.scenario({cost: factor}, prob=prob).iloc[:1, :-1] for factor in factors]
        return pd.concat(rows).set_axis(factors)

    def _plot_budget(self, prob: float = PROB) -> plots.Figure:
        factors = np.linspace(0.5, 1.5, 11)
        curves = {cost: self._budget(cost, factors, prob) for cost in self._panel.costs}
        return views.budget(curves, self.model._design.response)

    def _plot_residuals(self) -> plots.Figure:
        return views.residuals(*self._residuals, self._panel.poisson)

    # Diagnostics.

    def _findings(self) -> Iterator[Finding]:
        panel, model = self._panel, self.model
        if (units := int(panel.informative.sum())) < _FEW_UNITS:
            message = f"Only {units} units inform the slopes, so the intervals' width is uncertain."
            yield Finding("caution", "few units", message, f"Aim at {_FEW_UNITS} units or more.")
        effective = self._extras["effective_units"]
        if (few := effective[effective < FEW_EFFECTIVE]).size:
            message = (
                f"The information on {listing(few.index, 4)} comes in effect from fewer than "
                f"{FEW_EFFECTIVE} units (down to {few.min():.1f}), so intervals may be too short."
            )
            remedy = "Refit without the largest units, or the thinnest periods, and compare."
            yield Finding("caution", "dominant units", message, remedy)
        if model._lags and model._source.lagged_output:
            message = (
                "Lagged output biases the slopes, by an amount that the intervals leave out. It "
                f"shrinks with a unit's periods, here {panel.units.sizes.mean():.1f} on average."
            )
            remedy = "Read model.classical().half_panel(), or pass lagged_output=False."
            yield Finding("caution", "lagged output", message, remedy)
        if model._calibrate == "none":
            message = "The intervals assume independent noise of exactly the family's variance."
            yield Finding("caution", "calibration", message, 'Use calibrate="jackknife".')
        stats = self.idata["sample_stats"].to_dataset()
        if "accepted" in stats and (rate := float(stats["accepted"].mean())) < 0.3:
            message = f"The posterior is far from normal: only {rate:.0%} of proposals were taken."
            yield Finding("caution", "sampler", message, 'Refit with engine="nuts".')
        yield from self._unit_findings()

    def _unit_findings(self) -> Iterator[Finding]:
        """What limits the ranks and the predictions, but not the slopes."""
        panel, (mu, scaled) = self._panel, self._residuals
        large = scaled[mu >= np.quantile(mu, 0.75)]
        if (ratio := np.mean(large**2)) > 1.5 + 2 * np.sqrt(2 / len(large)):
            message = (
                f"In the quarter of rows with most output, the variance is {ratio:.1f} times that "
                "assumed, so large units' ranks and predictions look too certain."
            )
            remedy = "The slopes allow for this. To rank, fit units of like size together."
            yield Finding("caution", "uneven noise", message, remedy)
        rank = stacked(self.posterior["rank"]).mean(axis=0)
        for cost, columns in panel.costs.items():
            spending = pd.Series(panel.units.mean(panel.x[:, columns[0]])).rank()
            if spending.nunique() > 1 and (link := -np.corrcoef(spending, rank)[0, 1]) > 0.7:
                message = (
                    f"The ranking largely follows spending on {cost} (correlation {link:.2f}), "
                    "since slopes within units explain little of the gaps between them."
                )
                remedy = "Do not read it as efficiency; compare units of like size."
                yield Finding("caution", "ranks follow size", message, remedy)
                break

    def _pointwise(self) -> dict[str, Pointwise]:
        panel, likelihood, theta = self._panel, Likelihood.of(self._panel), _coefficients(self._raw)
        sigma = np.ones(len(theta)) if panel.poisson else self._sigma
        y = panel.y[panel.informative[panel.units.codes]]

        def evaluate(units: np.ndarray) -> np.ndarray:
            rows = np.isin(likelihood.units.codes, units)
            groups = Groups.of(likelihood.units.codes[rows])
            part = Likelihood(panel.poisson, y[rows], likelihood.z[rows], groups)
            terms = [part.by_unit(theta[s], sigma[s]) for s in batches(len(theta), len(part.y))]
            values = np.hstack(terms)[groups.labels.get_indexer(units)]
            return values.T.reshape(self.run.chains, -1, len(units))

        # The families' likelihoods are of different things, and so must not share a name.
        name = "output" if panel.poisson else "contrasts"
        return {name: Pointwise("unit", panel.units.labels[panel.informative], y, evaluate)}

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        rows = own_rows(self.model._source, self._panel, np.arange(len(self._panel.y)))
        values = self._with_noise(rows.expected(self._theta, self._level).T, rng).T
        values = values.reshape(self.run.chains, self.run.draws, -1)
        return dataset({"output": (["row"], values)}, {"row": rows.index})


def _coefficients(draws: Any) -> np.ndarray:
    return np.hstack([stacked(draws[name]) for name in ("beta", "delta") if name in draws])


def _factors(cost: str, given: Any, units: pd.Index) -> np.ndarray:
    name = f"The factor on {cost}"
    if not isinstance(given, Mapping | pd.Series):
        return np.full(len(units), options.number(name, given, 0))
    factors = np.ones(len(units))
    for unit, factor in given.items():
        if unit not in units:
            raise unknown("unit of that period:", unit, units)
        factors[units.get_loc(unit)] = options.number(name, factor, 0)
    return factors
