"""A fit's findings, and the content of its report."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ....datasets.errors import quote
from ....inference import plots
from ....inference.diagnostics import Finding
from ....inference.draws import PROB
from ....inference.report.blocks import Block, TableBlock, cell
from . import views
from .dependence import DefaultHistory, RegimeLoadings
from .law import VARIANTS

if TYPE_CHECKING:
    from .results import CopulaDefaultFit as Fit

LEVELS = (0.99, 0.999)
_MOST_ERROR = 0.02
"""The largest relative Monte Carlo error that passes without remark."""
_SLIGHT = 0.2
"""A larger error is only a caution while it is below this share of the posterior sd."""
_CAPITAL = LEVELS[-1]


def noise(fit: "Fit", level: float) -> Finding | None:
    """A finding if the simulation's error at this level is large."""
    tail, topic = fit._tail(level), "Monte Carlo error"
    found = tail.measures(level)
    if (error := found.es_error / found.es if found.es else math.inf) > _MOST_ERROR:
        message = (
            f"ES at {plots.percent(level)} has a Monte Carlo error of {error:.1%}; it should be at "
            f"most {_MOST_ERROR:.0%}."
        )
        more = min((1.5 * error / _MOST_ERROR) ** 2, 100)
        remedy = (
            f"Build the model with simulations={1000 * math.ceil(tail.loss.size * more / 1000)}"
        )
        if fit._draw_count > 1:
            remedy += f", and refit with draws={100 * math.ceil(fit.run.draws * more / 100)}"
        slight = found.es_error < _SLIGHT * fit._draws_at([level])[0]["ES"].std()
        return Finding("caution" if slight else "fail", topic, message, f"{remedy}.")
    if found.var_error > _MOST_ERROR * found.var:
        message = (
            f"VaR at {plots.percent(level)} is {cell(found.var)}, with a Monte Carlo error of "
            f"{cell(found.var_error)}. The loss moves in steps there, or scenarios are few."
        )
        return Finding("caution", topic, message, "Rely on ES, or add scenarios.")
    return None


def findings(fit: "Fit") -> Iterator[Finding]:
    model, law = fit.model, fit._law()
    yield from filter(None, (noise(fit, level) for level in LEVELS))
    size = law.portfolio.size
    if size.max() > fit._tail(_CAPITAL).quantile(1 - _CAPITAL) * (1 + 1e-9):
        message = (
            f"The default of {quote(law.portfolio.labels[size.argmax()])} alone would lose "
            f"{cell(size.max())}, more than the VaR at {plots.percent(_CAPITAL)}."
        )
        remedy = "VaR does not see that risk: use ES, and a limit on single names."
        yield Finding("caution", "concentration", message, remedy)
    if isinstance(source := model._dependence, DefaultHistory):
        codes = law.portfolio.estimated
        yield from fit._history_checks.findings(np.unique(codes[codes >= 0]))
    elif isinstance(source, RegimeLoadings):
        for found_there in source.fit.diagnose().findings:
            if found_there.level == "fail":
                message = f"The fit of the loadings failed its checks. {found_there.message}"
                yield Finding("fail", "loadings", message, found_there.remedy)


def headline(fit: "Fit") -> TableBlock:
    risk, model = fit.risk(), fit.model
    table = risk[["EL", "VaR", "ES", "capital"]].copy()
    years = model._portfolio.horizon
    caption = f"Loss over {years:g} year{'s' * (years != 1)}, with {VARIANTS[model._variant]} "
    caption += f"({model._variant}). "
    caption += "ES is the expected shortfall. Capital is VaR less expected loss (EL)"
    if fit._draw_count > 1:
        table[["capital from", "to"]] = risk[["capital_lower", "capital_upper"]]
        caption += f", with its {PROB:.0%} posterior interval"
    table["simulation error"] = risk["capital_mcse"]
    return TableBlock(table.rename(index=plots.percent), f"{caption}.")


def answer(fit: "Fit") -> Iterator[Block]:
    model, risk = fit.model, fit.risk()
    book, factors, source = model._portfolio, model._factors, model._dependence
    total, top = book.exposure.sum(), risk.loc[_CAPITAL]
    copula = "Gaussian" if factors.nu is None else f"Student-t ({factors.nu:g} degrees of freedom)"
    count = f"{len(factors.names)} sector factors" if len(factors.names) > 1 else "one factor"
    yield (
        f"Capital at {plots.percent(_CAPITAL)} is {cell(top['capital'])}, or "
        f"{top['capital'] / total:.2%} of the exposure of {cell(total)} to {len(book.labels):,} "
        f"obligors. The expected loss is {cell(top['EL'])}, and there is a chance of "
        f"{plots.percent(1 - _CAPITAL)} at most of losing more than {cell(top['VaR'])}, the value "
        f"at risk (VaR). Defaults follow a {copula} copula with {count}, and their dependence "
        f"comes from {source.description}."
    )
    yield headline(fit)
    yield fit._plots()["exceedance"]
    if fit._draw_count > 1:
        rows = {
            (name, plots.percent(level)): [
                risk.loc[level, f"{name}{part}"] for part in ("", "_lower", "_upper", "_mcse")
            ]
            for name in ("VaR", "ES")
            for level in LEVELS
        }
        columns = ["predictive", "lower", "upper", "simulation error"]
        yield TableBlock(
            pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows), columns),
            f"Predictive figures allow for uncertain parameters. The {PROB:.0%} interval says "
            "where the figure would lie if they were known.",
        )
    if isinstance(source, RegimeLoadings):
        yield (
            "The loadings come from daily stock returns, and are assumed to hold for defaults over "
            "the whole horizon, with one market state throughout. Nothing in the returns can test "
            "that, and the intervals do not allow for it."
        )
    if not isinstance(source, DefaultHistory) and model._counts is not None:
        used = float(fit.posterior.get("rho_pooled", fit.posterior["rho"]).mean())
        lower, upper = model._maximum.rho_interval(PROB)
        yield (
            f"The mean asset correlation of these loadings is {used:.3f}. The default counts give "
            f"{model._maximum.rho:.3f}, with a {PROB:.0%} interval of {lower:.3f} to {upper:.3f}."
        )
    variants = fit.variants(_CAPITAL)
    basel = variants["capital_Basel"].iloc[0]
    shown = ["VaR", "ES", "capital", "VaR_plug_in", "VaR_Vasicek"]
    if fit._draw_count == 1:
        shown.remove("VaR_plug_in")
    meanings = "; ".join(f"{name} has {VARIANTS[name]}" for name in variants.index)
    yield TableBlock(
        variants[shown].rename(columns=lambda name: name.replace("_", " ", 1).replace("_", "-")),
        f"The variants at {plots.percent(_CAPITAL)}, which share one expected loss: {meanings}. "
        "Vasicek's formula takes the parameters as known and the book as infinitely granular. "
        f"Basel's corporate formula asks for capital of {cell(basel)}.",
    )
    names = model._loans.names
    yield fit._plots()["contributions"]
    for by in [*(names[role] for role in ("rating", "sector") if role in names), None]:
        table = fit.contributions(_CAPITAL, by)
        table["% of ES"] = 100 * table["ES_share"]
        what = "of the obligors that add most to ES" if by is None else f"by {by}"
        yield TableBlock(
            table[["exposure", "EL", "capital", "ES", "% of ES"]],
            f"Contributions at {plots.percent(_CAPITAL)}, {what}.",
            rows=10 if by is None else 25,
        )
    stress = fit.stress()
    if fit._draw_count == 1:
        stress = stress.drop(columns=["lower", "upper"])
    yield TableBlock(
        stress.rename(columns={"default_rate": "default rate"}),
        "The mean loss if the factor is that many standard deviations from its mean.",
    )


def checks(fit: "Fit") -> Iterator[Block]:
    tail, expected = fit._tail(_CAPITAL), fit._law().expected_losses[0].mean()
    twisted = ", and default odds twisted" if fit._engine(_CAPITAL).proposal.twisted else ""
    yield (
        f"The loss distribution rests on {tail.loss.size:,} scenarios, with the factors drawn "
        f"towards the tail{twisted}. Their weighted mean loss is "
        f"{cell((tail.loss * tail.weight).mean())} ± {cell(tail.error(tail.loss))}, and the exact "
        f"expected loss is {cell(expected)}."
    )
    if isinstance(fit.model._dependence, DefaultHistory):
        yield TableBlock(
            fit._history_checks.table,
            f"The default counts beside {PROB:.0%} of the histories that the model replicates. A p "
            "near 0 or 1 marks something that the model misses.",
        )
    else:
        yield "No default history was fitted, so nothing here tests the dependence."


def figures(fit: "Fit", levels: np.ndarray) -> dict[str, plots.Plot]:
    band = f" The band holds {PROB:.0%} of the posterior of VaR." * (fit._draw_count > 1)
    found = {
        "exceedance": plots.Plot(
            lambda: views.exceedance(fit, levels, LEVELS),
            f"The probability of losing more than each amount.{band}",
        ),
        "contributions": plots.Plot(
            lambda level=_CAPITAL, by=None, count=15: views.contributions(fit, level, by, count),
            f"The largest shares of ES at {plots.percent(_CAPITAL)}, beside the share of exposure.",
        ),
        "recovery": plots.Plot(
            lambda: views.recovery(fit),
            "The book's recovery rate against the factor, and against the default rate that the "
            "factor brings. Under FC it moves only with the mix of obligors that default.",
        ),
    }
    if isinstance(fit.model._dependence, DefaultHistory):
        found["factor"] = plots.Plot(
            lambda: views.yearly_factor(fit.yearly_factor()),
            f"The factor in each year of the counts, with {PROB:.0%} intervals. Bad years are low.",
            check=True,
        )
        found["defaults"] = plots.Plot(
            lambda: views.default_rates(fit._history_checks.counts, fit._history_checks.replicates),
            f"Yearly default rates, and the range that should hold at least {PROB:.0%} of them.",
            check=True,
        )
    return found
