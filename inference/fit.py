"""The result of fitting any model."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from ..datasets import options
from ..datasets.errors import NotApplicableError
from ..datasets.sizes import check_size, limits
from . import plots, storage
from .diagnostics import Diagnosis, Finding, convergence_table, sampling_findings
from .draws import PROB, describe, flatten
from .loo import Loo, Pointwise
from .protocol import Run, Subject
from .report.blocks import Block, TableBlock, plain_text
from .report.page import write_report
from .report.render import render


class Fit[M: Subject](storage.Storable):
    """A posterior, with its summaries, checks and report.

    Attributes
    ----------
    idata
        The draws and data as an xarray DataTree, ready for ArviZ. `posterior` holds calibrated
        draws; where a correction was applied, `posterior_raw` holds the originals.
    model
        The model that was fitted.
    run
        The seed, engine and run length.
    calibration
        Which correction was applied to the draws.
    versions
        The versions of the packages that made the fit.
    """

    model: M
    run: Run
    _reported: ClassVar[tuple[str, ...] | None] = None
    """The variables that `summary()` shows and `diagnose()` judges, where present; None is all."""

    def __init__(
        self,
        model: M,
        idata: xr.DataTree,
        run: Run,
        calibration: str,
        extras: Mapping[str, Any],
        versions: Mapping[str, str],
    ) -> None:
        self.model = model
        self.idata = idata
        self.run = run
        self.calibration = calibration
        self.versions = dict(versions)
        self._extras = dict(extras)

    @property
    def posterior(self) -> xr.Dataset:
        """The calibrated draws."""
        return self.idata["posterior"].to_dataset()

    def summary(
        self, var_names: str | Sequence[str] | None = None, *, prob: float = PROB
    ) -> pd.DataFrame:
        """Each quantity's mean, spread and equal-tailed interval, and how well it was sampled.

        `sd_raw` is the spread before calibration. `mcse` is the Monte Carlo error of the mean.
        """
        if var_names is None:
            names = self._reported_names()
        else:
            asked = [var_names] if isinstance(var_names, str) else var_names
            names = [options.choice("variable", name, map(str, self.posterior)) for name in asked]
        table = describe(self.posterior[names], prob)
        raw = xr.Dataset({name: self._raw[name] for name in names})
        if "posterior_raw" in self.idata.children:
            table.insert(2, "sd_raw", describe(raw)["sd"].to_numpy())
        precision = self._diagnosis.convergence
        if not (table.index.isin(precision.index).all() and precision.index.is_unique):
            precision = convergence_table(raw, self.run.kind)
        else:
            precision = precision.loc[table.index]
        for column in precision if self.run.kind == "chain" else ["mcse"]:
            table[column] = precision[column].to_numpy()
        return table

    def diagnose(self) -> Diagnosis:
        """Whether the fit can be trusted (`.ok`), and each finding with its remedy."""
        return self._diagnosis

    @property
    def plot_kinds(self) -> tuple[str, ...]:
        return tuple(self._all_plots())

    def plot(self, kind: str | None = None, **settings: Any) -> plots.Figure:
        """Draw one of `plot_kinds`, by default the first. In a script, call `.show()` on it."""
        return plots.draw(self._all_plots(), kind, **settings)

    def predict(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        raise self._not_applicable("predictions for new rows", "summary()")

    def add_log_likelihood(self) -> xr.Dataset:
        """Add the raw draws' pointwise log-likelihood to `idata`, one variable for each outcome."""
        if "log_likelihood" not in self.idata.children:
            outcomes = self._pointwise()
            remedy = "Use loo(), which works in chunks"
            check_size("draw_bytes", self._pointwise_bytes(outcomes), "The log-likelihood", remedy)
            self.idata["log_likelihood"] = xr.Dataset(
                {
                    name: unit.labelled(np.arange(len(unit.labels)))
                    for name, unit in outcomes.items()
                }
            )
        return self.idata["log_likelihood"].to_dataset()

    def add_posterior_predictive(self, *, seed: int = 0) -> xr.Dataset:
        """Add one replicate of the observed data for each draw to `idata`."""
        observed = self.idata["observed_data"].to_dataset()
        cells = max((values.size for values in observed.values()), default=0)
        size = 8 * cells * self._draw_count
        check_size("draw_bytes", size, "The posterior predictive", "Refit with fewer draws")
        rng = self.run.rng("posterior predictive", options.integer("seed", seed, 0))
        self.idata["posterior_predictive"] = self._replicate(rng)
        return self.idata["posterior_predictive"].to_dataset()

    def loo(self) -> Loo:
        """Leave-one-out cross-validation, from the raw draws."""
        return self._loo

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write a self-contained HTML report, and return its path."""
        return write_report(self, Path(path))

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write one netCDF file for `riskzoo.load`, which ArviZ can also open."""
        return storage.save(self, Path(path))

    def __repr__(self) -> str:
        headline = self._headline()
        title = "\n".join(filter(None, [self.model.about.title, self.model._synthetic]))
        parts = [title, repr(self.diagnose()), "", headline.caption]
        return "\n".join([*parts, plain_text(headline.table)])

    def _repr_html_(self) -> str:
        top = {"title": self.model.about.title, "synthetic": self.model._synthetic}
        return render("card.html", diagnosis=self.diagnose(), blocks=[self._headline()], **top)

    # What a method's subclass provides.

    def _headline(self) -> TableBlock:
        """The one table that answers the method's question."""
        table = self.summary()[["mean", "sd", "lower", "upper"]]
        return TableBlock(table, f"Posterior means with {PROB:.0%} intervals.")

    def _answer(self) -> Iterable[Block]:
        """The report's answer. The first plot follows its first table, unless it places one."""
        return [self._headline()]

    def _checks(self) -> Iterable[Block]:
        """The report's predictive checks or backtest, ahead of the plots marked as checks."""
        return ()

    def _plots(self) -> dict[str, plots.Plot]:
        """The method's own plots, the default first."""
        return {}

    def _findings(self) -> Iterable[Finding]:
        """The method's own diagnostics. Every fit runs them, so they must be quick."""
        return ()

    def _monitored(self) -> xr.Dataset:
        """The raw draws whose convergence is judged."""
        return xr.Dataset({name: self._raw[name] for name in self._reported_names()})

    def _pointwise(self) -> dict[str, Pointwise]:
        """The log-likelihood of each outcome, from `_raw`."""
        raise self._not_applicable("pointwise likelihood", "the checks in report()")

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        """A replicate of `observed_data` for each draw."""
        raise self._not_applicable("predictive distribution of its data", "the checks in report()")

    # Shared machinery.

    @property
    def _raw(self) -> dict[str, xr.DataArray]:
        """Every variable's draws before calibration."""
        groups = [name for name in ("posterior", "posterior_raw") if name in self.idata.children]
        return {
            str(name): draws
            for group in groups
            for name, draws in self.idata[group].to_dataset().items()
        }

    @property
    def _draw_count(self) -> int:
        return self.posterior.sizes["chain"] * self.posterior.sizes["draw"]

    def _thinned(self, most: int) -> slice:
        """At most so many of the stacked draws, evenly spread."""
        return slice(None, None, -(-self._draw_count // most))

    def _by_chain(self, values: np.ndarray) -> np.ndarray:
        """Stacked draws, split into (chain, draw) again."""
        return values.reshape(self.posterior.sizes["chain"], -1, *values.shape[1:])

    def _reported_names(self) -> list[str]:
        present = [str(name) for name in self.posterior]
        return [name for name in self._reported or present if name in present]

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        raw, stats = self._monitored(), self.idata["sample_stats"].to_dataset()
        table = convergence_table(raw, self.run.kind)
        findings = [*sampling_findings(table, raw, stats, self.run), *self._findings()]
        return Diagnosis(tuple(sorted(findings, key=lambda found: found.level != "fail")), table)

    @cached_property
    def _loo(self) -> Loo:
        outcomes = self._pointwise()
        small = self._pointwise_bytes(outcomes) <= min(limits.pointwise_bytes, limits.draw_bytes)
        return Loo(outcomes, self.add_log_likelihood() if small else None, self._draw_count)

    def _pointwise_bytes(self, outcomes: Mapping[str, Pointwise]) -> int:
        return 8 * self._draw_count * sum(len(outcome.labels) for outcome in outcomes.values())

    def _all_plots(self) -> dict[str, plots.Plot]:
        if self.run.kind != "chain":
            return self._plots()
        caption = (
            "The chains of the least well sampled quantities. They should overlap, with no drift."
        )
        return {**self._plots(), "trace": plots.Plot(self._plot_trace, caption)}

    def _plot_trace(self, count: int = 3) -> plots.Figure:
        labels, values = flatten(self._monitored())
        worst = np.argsort(self._diagnosis.convergence["ess_bulk"].to_numpy())[:count]
        return plots.traces(labels[worst], values[worst])

    def _not_applicable(self, what: str, instead: str) -> NotApplicableError:
        return NotApplicableError(f"{type(self.model).__name__} has no {what}: use {instead}.")
