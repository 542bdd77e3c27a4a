"""Whether to trust a fit: findings in plain words, each with its remedy."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from .draws import flatten
from .mixing import mixing
from .protocol import DrawKind, Run
from .report.render import render

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_RELATIVE_ERROR = MIN_ESS**-0.5
"""The Monte Carlo error of a mean, in posterior standard deviations, that MIN_ESS draws give."""


@dataclass(frozen=True)
class Finding:
    """One thing to know about a fit. A "fail" makes it not `ok`; a "caution" limits its use."""

    level: Literal["fail", "caution"]
    topic: str
    message: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.level.upper()} ({self.topic}): {self.message} {self.remedy}"


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The verdict on a fit."""

    findings: tuple[Finding, ...]
    convergence: pd.DataFrame
    """Monte Carlo error, ESS and R-hat of each monitored quantity, from the raw draws."""

    @property
    def ok(self) -> bool:
        return all(finding.level != "fail" for finding in self.findings)

    def __bool__(self) -> bool:
        return self.ok

    @property
    def verdict(self) -> str:
        if not self.ok:
            return "Do not rely on this fit: it failed its checks."
        if count := len(self.findings):
            return f"The fit passed its checks, with {count} caution{'s' * (count > 1)}."
        return "The fit passed its checks."

    def __repr__(self) -> str:
        return "\n".join([self.verdict, *(f"- {finding}" for finding in self.findings)])

    def _repr_html_(self) -> str:
        return render("card.html", diagnosis=self)


def convergence_table(raw: xr.Dataset, kind: DrawKind) -> pd.DataFrame:
    """Sampling precision of each quantity; NaN where a measure does not apply."""
    labels, values = flatten(raw)
    table = pd.DataFrame(np.nan, index=labels, columns=["mcse", "ess_bulk", "ess_tail", "r_hat"])
    finite = np.isfinite(values).all(axis=(1, 2))
    varies = finite & (values != values[:, :1, :1]).any(axis=(1, 2))
    table.loc[finite & ~varies, "mcse"] = 0.0
    values = values[varies]
    if not values.size:
        return table
    if kind != "chain":
        table.loc[varies, "mcse"] = values.std(axis=(1, 2), ddof=1) / np.sqrt(values[0].size)
    elif values.shape[2] >= 4:
        table.loc[varies] = mixing(values)
    return table


def sampling_findings(
    table: pd.DataFrame, raw: xr.Dataset, stats: xr.Dataset, run: Run
) -> Iterator[Finding]:
    """The checks that apply to every model."""
    broken = [str(name) for name, draws in raw.items() if not np.isfinite(draws).all()]
    if broken:
        message = f"Some draws of {', '.join(broken)} are not finite."
        yield Finding("fail", "numerical", message, "Look for extreme values in the data.")
    if run.kind == "fixed":
        return
    total = run.chains * run.draws
    varies = table["mcse"] != 0
    if run.kind == "independent":
        if total < MIN_ESS:
            message = (
                f"With {total} independent draws, the Monte Carlo error is {total**-0.5:.0%} of "
                f"the posterior spread; it should be at most {MAX_RELATIVE_ERROR:.0%}."
            )
            yield Finding("fail", "Monte Carlo error", message, f"Use {MIN_ESS} draws or more.")
        return
    if run.draws < 4 or not varies.any():
        message = "The chains are too short to judge, or never moved."
        yield Finding("fail", "ESS", message, "Refit with the default number of draws.")
        return
    if (high := table["r_hat"][table["r_hat"] > MAX_R_HAT]).size:
        message = (
            f"The chains disagree on {high.size} of {varies.sum()} quantities: R-hat is "
            f"{high.max():.3f} for {high.idxmax()}, and should be at most {MAX_R_HAT}."
        )
        remedy = f"Refit with tune={max(2 * run.tune, 500)} and draws={max(2 * run.draws, 1000)}."
        yield Finding("fail", "R-hat", message, remedy)
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if (low := ess[ess < MIN_ESS]).size:
        message = (
            f"{low.size} of {varies.sum()} quantities have too few effective draws: "
            f"{low.min():.0f} for {low.idxmin()}, where {MIN_ESS} are needed."
        )
        enough = 100 * int(np.ceil(1.5 * run.draws * MIN_ESS / max(low.min(), 1) / 100))
        yield Finding("fail", "ESS", message, f"Refit with draws={enough}.")
    if run.chains == 1:
        message = "R-hat compares only the halves of one chain, so it cannot see a second mode."
        yield Finding("caution", "R-hat", message, "Refit with chains=4.")
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        message = f"{count} transitions diverged, so part of the posterior may be missed."
        remedy = "Refit with a longer tune, tighter priors or another engine."
        yield Finding("fail", "divergences", message, remedy)
