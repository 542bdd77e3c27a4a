"""Do a model's intervals cover? Simulate, fit and count."""

import inspect
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..datasets import options
from ..datasets.errors import InputError, collect_warnings, quote, unknown
from . import plots
from .classical import wilson
from .draws import PROB, SAMPLE_DIMS, describe
from .jobs import splits
from .jobs.runner import run_job
from .report.blocks import TableBlock, plain_text
from .report.render import render

TOLERANCE = 0.05
"""Coverage within this distance of the nominal level counts as calibrated."""


@dataclass(frozen=True, eq=False, repr=False)
class Coverage:
    """The outcome of a simulation study. Fits that failed `diagnose()` count like any other."""

    prob: float
    replications: pd.DataFrame
    """Each replication's truth, posterior mean and interval, for each quantity."""
    failures: pd.Series
    """The reason for each replication that raised an error, and so has no interval."""

    @property
    def converged(self) -> float:
        """The share of all replications whose fit passed `diagnose()`."""
        passed = self.replications["converged"].groupby("replication").first()
        return float(passed.sum() / (len(passed) + len(self.failures)))

    @property
    def ok(self) -> bool:
        """Whether each variable covers within 5 points of `prob`, up to Monte Carlo error."""
        return bool(self.summary("variable")["calibrated"].all())

    def summary(self, by: str = "quantity") -> pd.DataFrame:
        """Coverage and bias of each "quantity", or coverage pooled over each "variable".

        `coverage_raw` is that of the draws before calibration. `mc_error` and `bias_error` are
        Monte Carlo standard errors; `lower` and `upper` are a 95% interval for the coverage.
        """
        options.choice("by", by, ("quantity", "variable"))
        runs = self.replications.assign(error=lambda table: table["mean"] - table["truth"])
        numeric = [name for name in ("covered", "covered_raw", "error", "sd") if name in runs]
        # Quantities of one fit are dependent, so errors come from the spread between fits.
        each = runs.groupby([by, "replication"], sort=False)[numeric].mean().groupby(by, sort=False)
        mean, count = each.mean(), each.size()
        share, error = mean["covered"], each["covered"].std(ddof=0) / np.sqrt(count)
        effective = (share * (1 - share) / error**2).where(error > 0, count)
        table = pd.DataFrame({"coverage": share, "mc_error": error})
        table["lower"], table["upper"] = wilson(share, effective, 0.95)
        if "covered_raw" in mean:
            table["coverage_raw"] = mean["covered_raw"]
        if by == "quantity":
            spread = each["error"].std()
            table = table.assign(bias=mean["error"], bias_error=spread / np.sqrt(count))
            table = table.assign(posterior_sd=mean["sd"], sampling_sd=spread)
        low, high = self.prob - TOLERANCE, self.prob + TOLERANCE
        return table.assign(calibrated=(table["upper"] >= low) & (table["lower"] <= high))

    def plot(self, by: str | None = None) -> plots.Figure:
        """Coverage with its Monte Carlo interval, against the nominal level."""
        table = self.summary(by or self._readable())
        with plots.style():
            figure, (axis,) = plots.panels(height=1.3 + 0.28 * len(table))
            band = (self.prob - TOLERANCE, min(self.prob + TOLERANCE, 1))
            axis.axvspan(*band, color=plots.GREEN, alpha=0.12, label=f"{self.prob:.0%} ± 5 points")
            axis.axvline(self.prob, color=plots.GREEN, linewidth=1)
            plots.forest(axis, {"posterior": table}, "coverage")
            if "coverage_raw" in table:
                rows = np.arange(len(table))
                axis.plot(
                    table["coverage_raw"], rows, "x", color=plots.RED, label="before calibration"
                )
            axis.set_xlabel(f"Share of {self.prob:.0%} intervals that cover the truth")
            return plots.legend(figure)

    def _readable(self) -> str:
        return "quantity" if len(self.replications.index.unique("quantity")) <= 30 else "variable"

    def _verdict(self) -> str:
        count = len(self.replications.index.unique("replication"))
        outcome = (
            "cover as stated, up to Monte Carlo error" if self.ok else "do NOT cover as stated"
        )
        failed = f"; {len(self.failures)} more raised errors" if len(self.failures) else ""
        fits = f"{count} fits, {self.converged:.0%} converged{failed}"
        return f"{self.prob:.0%} intervals {outcome} ({fits})."

    def __repr__(self) -> str:
        return f"{self._verdict()}\n{plain_text(self.summary(self._readable()))}"

    def _repr_html_(self) -> str:
        blocks = [TableBlock(self.summary(self._readable()))]
        return render("card.html", title=self._verdict(), blocks=blocks)


def coverage(
    model: Any,
    replications: int = 200,
    *,
    design: Mapping[str, Any] | None = None,
    fit: Mapping[str, Any] | None = None,
    prob: float = PROB,
    seed: int = 0,
    workers: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Coverage:
    """Measure how often a model's intervals hold the truth, on its own simulator.

    Parameters
    ----------
    model
        A model class, such as `riskzoo.QuantileRegression`.
    design, fit
        Arguments for `model.simulate`, and for `fit`.
    seed, workers, checkpoint, progress
        As in `riskzoo.run`.
    """
    if not callable(model) or not hasattr(model, "simulate"):
        raise InputError(f"coverage takes a model class, not {quote(model)}.")
    valid = set(inspect.signature(model.fit).parameters) - {"self", "seed"}
    for name in set(fit or ()) - valid:
        raise unknown("setting of fit:", name, sorted(valid))
    prob, count = (
        options.probability("prob", prob),
        options.integer("replications", replications, 2),
    )
    job = partial(_replicate, model, dict(design or {}), dict(fit or {}), prob)
    results = run_job(job, splits.replications(count), seed, workers, checkpoint, progress)
    return Coverage(prob, results.table(), results.failures)


def _replicate(
    cls: Any, design: dict[str, Any], settings: dict[str, Any], prob: float, task: splits.Task
) -> pd.DataFrame:
    data_seed, fit_seed = map(int, np.random.SeedSequence(task.seed).generate_state(2))
    with collect_warnings():  # The share of fits that converged stands in for their warnings.
        model, truth = cls.simulate(seed=data_seed, **design)
        fit = model.fit(seed=fit_seed, **settings)
    tables = []
    for name, value in truth.items():
        draws = fit.posterior[name]
        if isinstance(value, xr.DataArray):
            value = value.transpose(*(dim for dim in draws.dims if dim not in SAMPLE_DIMS))
        table = describe(draws.to_dataset(), prob).assign(variable=name, truth=np.ravel(value))
        table["covered"] = table["truth"].between(table["lower"], table["upper"])
        if "posterior_raw" in fit.idata.children:
            raw = describe(fit._raw[name].to_dataset(), prob)
            table["covered_raw"] = table["truth"].between(raw["lower"], raw["upper"])
        tables.append(table.dropna(subset="truth"))
    return pd.concat(tables).rename_axis("quantity").assign(converged=fit.diagnose().ok)
