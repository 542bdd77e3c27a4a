"""The report: the same sections, in the same order, for every model."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...datasets.errors import FitWarning, NotApplicableError, warn
from .. import plots
from ..diagnostics import MAX_R_HAT, MIN_ESS
from ..draws import PROB, describe
from ..files import check_destination, replacing
from ..storage import Storable
from .blocks import Block, TableBlock, heading
from .render import render

if TYPE_CHECKING:
    from ..fit import Fit

_LISTED = 20


@dataclass(frozen=True)
class _Picture:
    png: bytes
    caption: str


@dataclass(frozen=True)
class _Note:
    coverage: str


@dataclass
class _Section:
    title: str
    blocks: list[str | TableBlock | _Picture | _Note] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


def write_report(fit: "Fit[Any]", path: Path) -> Path:
    check_destination(path.expanduser())
    views = fit._plots().values()
    sections = [
        _answer(fit, [view for view in views if not view.check]),
        _build("Classical beside posterior", lambda: _classical(fit)),
        _build("Convergence", lambda: _convergence(fit)),
        _build("Predictive checks", fit._checks, *_each(view for view in views if view.check)),
        _build("Data, priors and settings", lambda: _provenance(fit)),
    ]
    failed = [section for section in sections if section.failures]
    for section in failed:
        warn(f"The report's section {section.title!r} failed: {section.failures[0]}", FitWarning)
    html = render(
        "page.html",
        about=fit.model.about,
        formula=fit.model._arguments.get("formula"),
        synthetic=fit.model._synthetic,
        diagnosis=fit.diagnose(),
        sections=sections,
        failed=failed,
        versions=fit.versions,
    )
    with replacing(path) as temporary:
        temporary.write_text(html, encoding="utf-8")
    return path


def _answer(fit: "Fit[Any]", views: list[plots.Plot]) -> _Section:
    """The first table, the main picture and how far the intervals hold; then the rest.

    A model may place any of its plots itself, and those are not repeated.
    """
    section = _build("The answer", fit._answer)
    placed = {block.caption for block in section.blocks if isinstance(block, _Picture)}
    rest = _build("", *_each(view for view in views if view.caption not in placed))
    early = [] if placed or not rest.blocks else [rest.blocks.pop(0)]
    if limits := " ".join(fit.model.about.coverage):
        early.append(_Note(limits))
    tables = [k for k, block in enumerate(section.blocks) if isinstance(block, TableBlock)]
    cut = tables[1] if len(tables) > 1 else len(section.blocks)
    section.blocks[cut:cut] = early
    section.blocks += rest.blocks
    section.failures += rest.failures
    return section


def _each(views: Iterable[plots.Plot]) -> list[Callable[[], Iterable[Block]]]:
    def alone(view: plots.Plot) -> Callable[[], Iterable[Block]]:
        return lambda: [view]

    return [alone(view) for view in views]


def _build(title: str, *sources: Callable[[], Iterable[Block]]) -> _Section:
    section = _Section(title)
    for source in sources:
        try:
            for block in source():
                if isinstance(block, plots.Plot):
                    with plots.style():
                        section.blocks.append(_Picture(plots.png(block.draw()), block.caption))
                else:
                    section.blocks.append(block)
        except NotApplicableError as reason:
            section.blocks.append(str(reason))
        except Exception as error:  # noqa: BLE001  Shown as failed, and the rest is still written.
            section.failures.append(f"{type(error).__name__}: {error}")
    return section


def _classical(fit: "Fit[Any]") -> Iterator[Block]:
    classical = fit.model.classical()
    paper = classical.summary()
    ours = describe(fit.posterior[fit._reported_names()])[["mean", "sd", "lower", "upper"]]
    both = paper.index.isin(ours.index)
    if both.any():
        table = pd.concat(
            [paper[both][["estimate", "se", "lower", "upper"]], ours.loc[paper.index[both]]], axis=1
        )
        table.columns = ["classical", "se", "lower", "upper", "posterior", "sd", "lower", "upper"]
        table = table[(table["se"] != 0) | (table["sd"] != 0)]  # Fixed in both.
        caption = f"{classical.title}, beside the posterior mean. {PROB:.0%} intervals."
        yield TableBlock(table.dropna(axis=1, how="all"), caption, rows=40)
    if not both.all():
        table = paper[~both].dropna(axis=1, how="all")
        intervals = f" with {PROB:.0%} intervals" * ("lower" in table)
        yield TableBlock(table, f"{classical.title}: estimates{intervals}.", rows=40)
    yield from classical._details()


def _convergence(fit: "Fit[Any]") -> Iterator[Block]:
    run, table = fit.run, fit.diagnose().convergence
    yield f"Engine “{run.engine}”: {fit.model.about.engines[run.engine].description}"
    yield f"Calibration: {fit.calibration}"
    if run.kind == "chain":
        yield (
            f"{run.chains} chains of {run.draws:,} draws, after {run.tune:,} of warm-up. R-hat "
            f"should be at most {MAX_R_HAT}, and both effective sample sizes at least {MIN_ESS}."
        )
        worst = table.dropna(subset="ess_bulk").sort_values("ess_bulk")
        worst[["ess_bulk", "ess_tail"]] = worst[["ess_bulk", "ess_tail"]].round().astype("Int64")
        yield TableBlock(worst, "The least well sampled quantities, from the raw draws.", rows=8)
        yield fit._all_plots()["trace"]
    elif run.kind == "independent":
        yield f"The {fit._draw_count:,} draws are independent, so R-hat and ESS do not apply."
        yield TableBlock(table[["mcse"]], "Monte Carlo error of each posterior mean.", rows=8)
    else:
        yield "The parameters are fixed, so there is no chain to converge."


def _provenance(fit: "Fit[Any]") -> Iterator[Block]:
    model = fit.model
    yield from model._notes
    given = {name: x for name, x in model._arguments.items() if name != "priors"}
    settings = {name: _describe(x) for name, x in given.items() if x is not None}
    settings |= {"seed": str(fit.run.seed), "engine": fit.run.engine}
    unset = ", ".join(name for name in given if name not in settings)
    caption = f"Inputs and options. Not set: {unset}." if unset else "Inputs and options."
    yield TableBlock(pd.Series(settings).to_frame("value"), caption)
    if model.priors:
        priors = pd.Series({name: str(prior) for name, prior in model.priors.items()})
        yield TableBlock(priors.to_frame("prior"), "The priors in force.")


def _describe(value: object) -> str:
    if isinstance(value, pd.DataFrame):
        return f"{len(value):,} rows × {value.shape[1]:,} columns: {_describe(list(value))}"
    if isinstance(value, list | tuple) and all(map(pd.api.types.is_scalar, value)):
        more = f", and {len(value) - _LISTED:,} more" * (len(value) > _LISTED)
        return ", ".join(map(heading, value[:_LISTED])) + more or "none"
    if isinstance(value, Storable):
        return f"a fit of {type(value.model).__name__}, seed {value.run.seed}"
    if isinstance(value, pd.Series | np.ndarray):
        return f"{value.size:,} values"
    if callable(value) and not isinstance(value, Mapping):
        return str(getattr(value, "name", None) or getattr(value, "__qualname__", repr(value)))
    return heading(value)
