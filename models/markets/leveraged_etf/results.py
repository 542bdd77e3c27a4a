"""What a fit of a leveraged fund answers, and what it warns of."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ....datasets.errors import FitWarning, NotApplicableError, collect_warnings, quote, warn
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, stacked
from ....inference.fit import Fit
from ....inference.loo import Loo, Pointwise
from ....inference.plots import Plot, percent
from ....inference.report.blocks import Block, TableBlock
from . import findings, views
from .answers import Simulator
from .dynamics import Dynamics, Paths
from .markov import markov_path
from .record import Question
from .tracking import Errors

if TYPE_CHECKING:
    from .model import LeveragedETF

_POOLED = 200
"""The draws that `predict` mixes."""


class LeveragedETFFit(Simulator, Fit["LeveragedETF"]):
    """The posterior of a fund's risk. `predict`, `paths` and `assess` ask it new questions."""

    _reported = (
        *("fund_mean", "var", "es", "prob_drag", "prob_wipeout", "smc_mean", "smc_quantile"),
        *("tail_probability", "effective_leverage", "annual_cost", "theta"),
        *("volatility", "volatility_latest"),
    )
    _fewest = 100

    def backtest(self) -> pd.DataFrame:
        """The shortfall's tail probability in up to 240 disjoint windows; it should be uniform."""
        return self._extras["backtest"].copy()

    def holdout(self) -> pd.DataFrame:
        """Each block's one-day-ahead log predictive density on each day after the fitted ones."""
        record, pooled = self.model._record, self._pooled
        if (later := len(record.daily) - record.known) == 0:
            raise NotApplicableError("No days are held out: use as_of to end the fit a year early.")
        densities = self._log_densities(pooled, len(record.daily))
        scores = {
            name: special.logsumexp(values[:, -later:], axis=0) - np.log(len(values))
            for name, values in densities.items()
        }
        return pd.DataFrame(scores, record.dates[record.known :])

    def loo(self) -> Loo:
        """Approximate: a day that is left out still informs the later ones. Prefer `holdout()`."""
        warn("LOO is approximate for a time series: prefer as_of with holdout().", FitWarning)
        return super().loo()

    @property
    def _model(self) -> "LeveragedETF":
        return self.model

    @cached_property
    def _dynamics(self) -> Dynamics:
        model, draws = self.model, self.posterior
        mu, sigma, transition = (stacked(draws[name]) for name in ("mu", "sigma", "transition"))
        names = ("c", "gamma", "theta", "a", "b", "nu") if model._record.tracked else ()
        errors = np.column_stack([stacked(draws[name]) for name in names]) if names else None
        return Dynamics(model._record, model._latest, mu, sigma, transition, errors).take(
            slice(None)
        )

    @cached_property
    def _pooled(self) -> Dynamics:
        return self._dynamics.take(self.run.rng("pooled").permutation(self._draw_count)[:_POOLED])

    def _draw(self, question: Question, count: int) -> Paths:
        return self._pooled.simulate(question, count, self.run.rng("predict"))

    def _log_densities(self, dynamics: Dynamics, stop: int) -> dict[str, np.ndarray]:
        draws = range(len(dynamics.mu))
        found = {"index": np.array([np.log(dynamics.filter(draw, stop)[1]) for draw in draws])}
        if dynamics.errors is not None:
            errors = Errors.of(dynamics.record, stop)
            found["tracking_error"] = np.array([errors.log_density(p) for p in dynamics.errors])
        return found

    def _pointwise(self) -> dict[str, Pointwise]:
        dynamics, record = self._dynamics, self.model._record

        def evaluate(name: str, units: np.ndarray) -> np.ndarray:
            some = (dynamics.take(slice(i, i + 100)) for i in range(0, self._draw_count, 100))
            values = [self._log_densities(part, record.known)[name][:, units] for part in some]
            return np.concatenate(values).reshape(self.run.chains, self.run.draws, -1)

        return {
            str(name): Pointwise(
                str(x.dims[0]), x.get_index(x.dims[0]), x.to_numpy(), partial(evaluate, str(name))
            )
            for name, x in self.idata["observed_data"].to_dataset().items()
        }

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        """New index histories, and new errors along the observed one."""
        d, record = self._dynamics, self.model._record
        shape, dates = (self.run.chains, self.run.draws, -1), record.dates[: record.known]
        draws = zip(d.mu, d.sigma, d.transition, strict=True)
        index = [markov_path(mu, sigma, moves, record.known, rng) for mu, sigma, moves in draws]
        variables = {"index": (["date"], np.reshape(index, shape))}
        if d.errors is not None:
            errors = Errors.of(record, record.known)
            values = [errors.replicate(p, rng) for p in d.errors]
            variables["tracking_error"] = (["fund_date"], np.reshape(values, shape))
        return dataset(variables, {"date": dates, "fund_date": dates[record.first :]})

    @cached_property
    def _error_replicates(self) -> np.ndarray:
        record, rng, draws = self.model._record, self.run.rng("errors"), self._pooled.errors
        errors = Errors.of(record, record.known)
        return np.array([errors.replicate(p, rng) for p in (() if draws is None else draws)])

    def _monitored(self) -> xr.Dataset:
        """Simulation noise would hide slow mixing, so exact summaries of both blocks are added."""
        names = [*self._reported_names(), "variance_cv", "gamma", "a", "b", "nu"]
        return xr.Dataset({name: self._raw[name] for name in names if name in self._raw})

    def _findings(self) -> Iterator[Finding]:
        return findings.of(self)

    def _headline(self) -> TableBlock:
        model, level = self.model, percent(self.model._level)
        names = {
            "fund_mean": "Expected return",
            "var": f"Value at risk, {level}",
            "es": f"Expected shortfall, {level}",
            "prob_drag": "Chance that compounding hurts",
            "prob_wipeout": "Chance of a wipe-out",
            "smc_mean": "Mean shortfall from the best case (SMC)",
            "smc_quantile[0.95]": "SMC passed one time in 20",
            "effective_leverage": "Effective leverage",
            "annual_cost": "Annual cost",
        }
        table = self.summary()[["mean", "sd", "lower", "upper"]]
        table = table.loc[[name for name in names if name in table.index]].rename(names)
        table = table.apply(
            lambda row: row.map(("{:.3f}" if "leverage" in row.name else "{:z.2%}").format), axis=1
        )
        caption = f"{model._record.name} {self._condition()}, with {PROB:.0%} intervals."
        return TableBlock(table, caption)

    def _condition(self) -> str:
        question, index = self.model._ahead, self.model._record.index_name
        given = (
            "" if question.total is None else f" if {index} returns {np.expm1(question.total):+.1%}"
        )
        return f"over {question.days} trading days{given}"

    def _answer(self) -> Iterator[Block]:
        model, record, table = self.model, self.model._record, self.summary()
        mean, var, es = (table.loc[name] for name in ("fund_mean", "var", "es"))
        last = quote(record.dates[record.known - 1])
        starts = {False: "a typical day in the index's history", True: f"the market of {last}"}
        yield (
            f"Expect {record.name} to return {mean['mean']:+.1%} {self._condition()}, with a "
            f"{percent(1 - model._level)} chance of {-var['mean']:+.1%} or worse ({PROB:.0%} "
            f"interval {-var['upper']:+.1%} to {-var['lower']:+.1%}), and an average of "
            f"{-es['mean']:+.1%} in those cases."
        )
        other = replace(self._pooled, latest=not model._latest)
        paths = other.simulate(model._ahead, 10 * model._paths, self.run.rng("predict"))
        found = paths.outcomes(model._ahead, record.leverage).statistics(model._level)
        yield (
            f"That starts from {starts[model._latest]}. From {starts[other.latest]}, expect "
            f"{found['fund_mean']:+.1%}, with the same chance of {-found['var']:+.1%} or worse, "
            f"and an average of {-found['es']:+.1%} in those cases."
        )
        if model._arguments["rate"] is None:
            costs = "is taken at its past average" if record.tracked else "is left out"
            yield (
                f"No short rate was given, so financing {costs}. Each point of interest changes "
                f"the fund's return by {1 - record.leverage:+g} points a year."
            )
        yield self._plots()["convexity"]
        yield self._headline()
        seen, tail = model._seen, table.loc["tail_probability", "mean"]
        verdict = (
            "unusually large" if tail < 0.05 else "unusually small" if tail > 0.95 else "ordinary"
        )
        yield (
            f"From {record.describe(model._span)}, the index returned {seen['index_return']:+.1%} "
            f"and the fund {seen['fund_return']:+.1%}, against a best case of "
            f"{seen['best_return']:+.1%} before fees and interest. That shortfall (SMC) of "
            f"{seen['smc']:.2%} was {verdict}: {tail:.1%} of paths with the same index return "
            "fall as far short."
            + " Those days are among the fitted ones."
            * (model._span.start < record.known)
        )
        yield self._plots()["shortfall"]
        with collect_warnings():
            scenarios = self.predict(
                views.grid(record, model._ahead.days, 5).tolist(), simulations=10 * model._paths
            )
        table = scenarios[["best", "lower", "median", "upper"]].rename(
            columns={"best": "best case"}
        )
        table[f"mean of the worst {percent(1 - model._level)}"] = -scenarios["es"]
        table = table.map("{:+z.1%}".format)
        table["compounding hurts"] = scenarios["prob_drag"].map("{:.0%}".format)
        table["extrapolated"] = scenarios["extrapolated"]
        yield TableBlock(
            table.droplevel("horizon").rename("{:+.0%}".format).rename_axis("index return"),
            f"The fund's return over {model._ahead.days} days, with the range of {PROB:.0%} of "
            "outcomes, and the chance that compounding hurts.",
        )

    def _checks(self) -> Iterator[Block]:
        model, tails = self.model, self._extras["backtest"]["tail_probability"]
        if len(tails):
            yield (
                f"In {len(tails)} disjoint windows of {model._ahead.days} days, the shortfall was "
                f"above its 95% point {(tails < 0.05).sum()} times and below its 5% point "
                f"{(tails > 0.95).sum()} times; {len(tails) / 20:.1f} of each are expected. "
                f"{self._extras['backtest']['in_sample'].sum()} of the windows were fitted."
            )
        days = views.shown_days(model)
        table = model.rank({"fund": model}, days).droplevel("fund")
        caption = f"The shortfall and the norm of centred returns, over {days} days."
        yield TableBlock(table.drop(columns="rank"), caption)
        if model._record.known < len(model._record.daily):
            scores = self.holdout().agg(["mean", "sem"]).T
            yield TableBlock(scores, "Log predictive density a day, over the held-out days.")

    def _plots(self) -> dict[str, Plot]:
        model = self.model
        plots = {
            "convexity": Plot(
                partial(views.convexity, self),
                "Each dot is a past window. Compounding bends the fund's return away from the "
                "straight line, and volatility pulls it below the best case.",
            ),
            "scenarios": Plot(
                partial(views.scenarios, self),
                f"What the fund adds to its multiple of the index's return: the median and "
                f"{PROB:.0%} of outcomes, dotted for the kernel, which stops where history is "
                "too thin.",
            ),
            "shortfall": Plot(
                partial(views.shortfall, model, self),
                "The shortfall over those days, among those of paths with the same index return.",
            ),
            "history": Plot(
                partial(views.history, model),
                "The rolling shortfall, its parts, and how much the fund swung in the same days.",
            ),
            "backtest": Plot(
                partial(views.backtest, self),
                "Each past window's tail probability. They should spread evenly from 0 to 1; "
                "from a stationary start, turbulent windows come in runs.",
                check=True,
            ),
        }
        if model._record.tracked:
            caption = "Daily tracking errors, against the model's replicates of them."
            plots["errors"] = Plot(partial(views.errors, self), caption, check=True)
        return plots
