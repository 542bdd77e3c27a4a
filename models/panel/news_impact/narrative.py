"""The report's sentences, and the paper's tables."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ....inference.draws import PROB
from ....inference.report.blocks import Block, TableBlock
from .expanding import LEVEL

if TYPE_CHECKING:
    from .classical import ClassicalNews
    from .results import NewsFit


def verdict(fit: "NewsFit") -> str:
    """The answer for the latest regime."""
    table, findings = fit.asymmetry(), []
    regime = table.index[-1][0]
    for name, row in table.xs(regime).iterrows():
        digits = max(int(1 - np.floor(np.log10(max(abs(row[["up", "down", "sd"]]))))), 0)
        sides = f"{row['up']:+.{digits}f} up, {row['down']:+.{digits}f} down"
        chance = row["prob_up_stronger"]
        if (sure := max(chance, 1 - chance)) >= (1 + PROB) / 2:
            side = "upward" if chance > 0.5 else "downward"
            odds = "over 99%" if sure > 0.99 else f"{sure:.0%}"
            findings.append(f"{side} {name} news weighs more ({sides}; probability {odds})")
        elif row["lower"] > 0 or row["upper"] < 0:
            findings.append(f"up and down {name} news do not offset each other ({sides})")
        else:
            findings.append(f"neither direction of {name} news clearly weighs more ({sides})")
    where = "the synthetic survey for " * bool(fit.model._synthetic)
    return f"In {where}{regime}, {', and '.join(findings)}."


def reading(fit: "NewsFit") -> Iterator[str]:
    """What an effect means, and what can be said about when things changed."""
    model, result = fit.model, fit.model._least_squares()
    alike = " and with the same controls" * bool(model._blocks)
    yield (
        f"An effect is the gap in {model._design.response} between those who heard the news and "
        f"those who did not, in the same period{alike}. It is an association: people choose what "
        "they hear and recall."
    )
    if "change" in fit.posterior:
        table = fit.changes().xs("asymmetry", level="quantity")
        clear = table.index[(table["lower"] > 0) | (table["upper"] < 0)]
        moved = " and ".join(f"of {name} news {when}" for when, name in clear)
        yield (
            f"At {PROB:.0%}, there is a change in the asymmetry {moved}."
            if moved
            else "No asymmetry clearly changed at a break."
        )
    if result._path(result._regimes[-1]) is None:
        return
    table, calendar, onsets = result.expanding(), result._survey.calendar, []
    for name in result._survey.news:
        path = table.xs(name)
        beyond = path["z"].abs() > path["band"]
        date = calendar.names[calendar.labels.get_loc(beyond.idxmax())]
        back = "" if beyond.iloc[-1] else " (it is back inside)"
        onsets.append(f"for {name} news {f'in {date}{back}' if beyond.any() else 'at no date'}")
    yield (
        f"The expanding test first left its {LEVEL:.0%} band {', and '.join(onsets)}. Such a date "
        "is when the evidence became enough, not when behaviour changed."
    )


def classical_details(result: "ClassicalNews") -> Iterator[Block]:
    """The paper's tables, from the default `classical()`."""
    model = result._model
    kind = "clustered by period" + " and household" * (result._survey.household is not None)
    table = result.asymmetry().drop(columns=["up_se", "down_se", "r2"])
    yield TableBlock(table, f"The asymmetry test. Standard errors are {kind}.")
    slopes, errors, fits = (result.ladder(show) for show in ("estimate", "se", "fit"))
    key = "; ".join(f"{name} {terms}" for name, (terms, _) in result._rungs.items())
    yield (
        f"The models with signed news are: {key}. Controls that can respond to news take up part "
        "of its effect: read a model with fixed traits alone as the total, and the last as what "
        "is left."
    )
    shares = {"r2": "R²", "r2_within": "within R²", "r2_uncentred": "uncentred R²"}
    for name, sample in result._samples.items():
        rows = {}
        for news in sample.news:
            rows[news] = slopes.loc[(name, news), :].dropna().map(_short)
            rows[f"{news}, se"] = errors.loc[(name, news), :].dropna().map(_short)
        rows |= {title: fits.xs(name)[key].map("{:.3f}".format) for key, title in shares.items()}
        table = pd.DataFrame(rows).T.reindex(columns=slopes.columns).rename_axis(columns=None)
        yield TableBlock(table, f"{name}: signed effects, from {len(sample.y):,} interviews.")
    last = result._regimes[-1]
    if model._blocks:
        table = result.decomposition()
        caption = (
            f"{last}: the part of each signed effect that goes with each block of controls. For "
            "one column it is that column's slope, times its shift with the news."
        )
        yield TableBlock(table.xs(last).dropna(axis=1, how="all"), caption)
    caption = f"{last}: the full model's signed effects and asymmetry tests, on other rows."
    yield TableBlock(result.robustness().xs(last), caption)
    table = result.breaks().drop(columns=["means", "squares", "variance_ratio"])
    how = "estimated from these" if model._dated else "given, not taken from this table"
    caption = (
        f"Shifts in the median, and the number that each rule picks. The regimes were {how}. Tests "
        "and intervals take their dates as known."
    )
    yield TableBlock(table, caption)
    yield result._plots()["correlations"]


def _short(value: float) -> str:
    return f"{value:.2f}" if abs(value) >= 0.095 else f"{value:#.2g}"
