"""Plots, and the report's sentences and tables."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from ....datasets.errors import InputError
from ....inference import plots
from ....inference.draws import PROB, label
from ....inference.plots import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, Figure, Plot, text
from ....inference.report.blocks import Block, TableBlock
from .coding import DIRECTIONS
from .simulate import SYNTHETIC

if TYPE_CHECKING:
    from .classical import ClassicalNews
    from .results import NewsFit


def classical_plots(result: "ClassicalNews") -> dict[str, Plot]:
    views = {
        "effects": Plot(partial(effects, result), f"Effects, with {PROB:.0%} intervals."),
        "history": Plot(
            partial(history, result),
            "The median answer with its mean in each regime, and the share who heard each news.",
        ),
    }
    if result._path(result._regimes[-1]) is not None:
        views["expanding"] = Plot(
            partial(expanding, result),
            "The asymmetry test as it stood at each date. Under symmetry, the whole path stays "
            "inside the shaded band nine times in ten; the dashed lines hold for one date only.",
        )
    caption = "The correlations of the signed news and the controls."
    return views | {"correlations": Plot(partial(correlations, result), caption)}


def posterior_plots(fit: "NewsFit") -> dict[str, Plot]:
    views = {}
    if "yearly" in fit.posterior:
        views["yearly"] = Plot(
            partial(yearly, fit),
            f"Effects by year, with {PROB:.0%} intervals. Smoothing draws on later data.",
        )
    shared = classical_plots(fit.model._least_squares())
    views |= {name: shared[name] for name in ("expanding", "history") if name in shared}
    caption = (
        "Standardised errors against the normal working likelihood. Skew and heaping do little "
        "harm to mean effects, but rule out reading tail shares of answers from this model."
    )
    return views | {"errors": Plot(partial(errors, fit), caption, check=True)}


def effects(result: "ClassicalNews", fit: "NewsFit | None" = None) -> Figure:
    tables = {"least squares": result.summary().rename(columns={"estimate": "mean"})}
    if fit is not None:
        tables = {"posterior": fit.summary(), **tables}
    news, regimes = result._survey.news, result._regimes
    height = 0.9 + 0.85 * len(regimes)
    figure, axes = plots.panels(len(news), columns=2, height=height, sharey=True)
    for name, axis in zip(news, axes, strict=True):
        rows = {}
        for regime in regimes:
            rows[label("effect", regime, name, "up")] = f"{regime}: up"
            rows[label("effect", regime, name, "down")] = f"{regime}: down"
            rows[label("asymmetry", regime, name)] = f"{regime}: sum"
        axis.axvline(0, color=GREY, linewidth=1)
        plots.forest(axis, {key: x.loc[list(rows)].rename(rows) for key, x in tables.items()})
        for edge in range(1, len(regimes)):
            axis.axhline(3 * edge - 0.5, color=GREY, linewidth=0.5)
        axis.set(title=text(f"{name} news"), xlabel=_effect_on(result))
        if fit is None:
            for artist in (*axis.collections, axis.lines[1]):
                artist.set_color(ORANGE)
        else:
            axis.get_legend().remove()
    if fit is not None:
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure


def yearly(fit: "NewsFit") -> Figure:
    result, hierarchy = fit.model._least_squares(), fit.model._hierarchy
    table, news = fit.effects("year"), result._survey.news
    dates = result._survey.calendar.labels
    figure, axes = plots.panels(len(news), columns=2, height=2.8, sharey=True)
    for name, axis in zip(news, axes, strict=True):
        for side, colour in zip(DIRECTIONS, (BLUE, PURPLE), strict=True):
            path = table.xs((name, side), level=[1, 2]).iloc[hierarchy.year]
            axis.fill_between(
                dates, path["lower"], path["upper"], step="post", color=colour, alpha=0.18, lw=0
            )
            axis.step(dates, path["mean"], where="post", color=colour, label=side)
        axis.axhline(0, color=GREY, linewidth=1)
        _mark_breaks(axis, result)
        axis.set_title(text(f"{name} news"))
    axes[0].set_ylabel(_effect_on(result))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure


def history(result: "ClassicalNews", realised: pd.Series | None = None) -> Figure:
    """`realised` is what came to pass, indexed by the period in which it was forecast."""
    table, survey = result.history(), result._survey
    figure, (top, bottom) = plots.panels(2, columns=1, height=2.2, sharex=True)
    top.plot(table["median"], color=GREY, linewidth=1, label="median answer")
    means = table["median"].groupby(result._model._hierarchy.regime).transform("mean")
    top.step(table.index, means, where="post", color=ORANGE, label="its mean in the regime")
    if realised is not None:
        places = np.empty(0, dtype=int)
        if isinstance(realised, pd.Series):
            places = survey.calendar.positions(realised.index.to_series(name="index"))
        if not (inside := places >= 0).any():
            raise InputError("realised must be a Series indexed by periods of the survey.")
        outcome = realised[inside].set_axis(table.index[places[inside]]).sort_index()
        top.plot(outcome, "--", color=RED, linewidth=1, label="realised")
    for name, colour in zip(survey.news, (BLUE, GREEN, PURPLE, RED) * 2, strict=False):
        bottom.plot(100 * table[f"heard {name}"], color=colour, linewidth=1, label=text(name))
    top.set_ylabel(text(result._model._design.response))
    bottom.set(ylabel="Heard the news, %", ylim=(0, None))
    for axis in (top, bottom):
        _mark_breaks(axis, result)
        axis.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=4)
    return figure


def expanding(result: "ClassicalNews", **settings: Any) -> Figure:
    table, news = result.expanding(**settings), result._survey.news
    figure, axes = plots.panels(len(news), columns=2, height=2.8, sharey=True)
    for name, axis in zip(news, axes, strict=True):
        path = table.xs(name)
        band, line = path[["band", "pointwise"]].iloc[0]
        axis.axhspan(-band, band, color=GREY, alpha=0.15, linewidth=0, label="whole path")
        axis.axhline(line, color=GREY, linestyle="--", linewidth=1, label="one date")
        axis.axhline(-line, color=GREY, linestyle="--", linewidth=1)
        axis.plot(path["z"], color=ORANGE, marker="o" if len(path) < 20 else "")
        axis.set(title=text(f"{name} news"), xlabel="End of the window")
    axes[0].set_ylabel("z of up + down")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure


def correlations(result: "ClassicalNews") -> Figure:
    table = result.correlations()
    size, names = len(table), [text(name) for name in table]
    figure, (axis,) = plots.panels(height=min(1.8 + 0.25 * size, 9))
    image = axis.imshow(table, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
    for (i, j), value in np.ndenumerate(table.to_numpy() if size <= 14 else np.empty((0, 0))):
        colour = "white" if abs(value) > 0.6 else "black"
        axis.text(
            j, i, f"{round(value, 2) + 0:.2f}", ha="center", va="center", color=colour, size=8
        )
    axis.set_xticks(range(size), names, rotation=40, ha="right")
    axis.set_yticks(range(size), names)
    axis.grid(visible=False)
    figure.colorbar(image)
    return figure


def errors(fit: "NewsFit") -> Figure:
    figure, (axis,) = plots.panels(height=2.4)
    z = np.divide(*fit._residuals)
    low, high = np.quantile(z, [0.0005, 0.9995])
    edges = np.linspace(low, high, int(np.clip(len(z) ** 0.5, 15, 80)))
    axis.hist(z, edges, density=True, color=GREY, alpha=0.5, label=f"skewness {stats.skew(z):.2f}")
    grid = np.linspace(min(edges[0], -3.5), max(edges[-1], 3.5), 200)
    axis.plot(grid, stats.norm.pdf(grid), color=BLUE, label="normal")
    axis.set(xlabel="Error, in fitted standard deviations", ylabel="Density")
    axis.legend()
    return figure


def _effect_on(result: "ClassicalNews") -> str:
    return text(f"Effect on {result._model._design.response}")


def _mark_breaks(axis: Any, result: "ClassicalNews") -> None:
    for cut in result._model._cuts:
        axis.axvline(result._survey.calendar.labels[cut], color=GREY, linestyle=":", linewidth=1)


def verdict(fit: "NewsFit") -> str:
    """The answer for the latest regime."""
    table, findings = fit.asymmetry(), []
    regime = table.index[-1][0]
    for name, row in table.xs(regime).iterrows():
        digits = max(int(1 - np.floor(np.log10(max(abs(row[["up", "down", "sd"]]))))), 0)
        sides = f"{row['up']:+.{digits}f} up, {row['down']:+.{digits}f} down"
        chance = row["p_up_stronger"]
        if (sure := max(chance, 1 - chance)) >= (1 + PROB) / 2:
            side = "upward" if chance > 0.5 else "downward"
            odds = "over 99%" if sure > 0.99 else f"{sure:.0%}"
            findings.append(f"{side} {name} news weighs more ({sides}; probability {odds})")
        elif row["lower"] > 0 or row["upper"] < 0:
            findings.append(f"up and down {name} news do not offset each other ({sides})")
        else:
            findings.append(f"neither direction of {name} news clearly weighs more ({sides})")
    where = "the synthetic survey for " * (SYNTHETIC in fit.model._notes)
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
        f"The expanding test first left its 90% band {', and '.join(onsets)}. Such a date is when "
        "the evidence became enough, not when behaviour changed: the yearly effects show that."
    )


def classical_details(result: "ClassicalNews") -> Iterator[Block]:
    """The paper's tables, from the default `classical()`."""
    model = result._model
    kind = "clustered by period" + " and household" * (result._survey.household is not None)
    yield TableBlock(result.asymmetry(), f"The asymmetry test. Standard errors are {kind}.")
    cells = result.ladder().map(_short) + result.ladder("se").map(lambda x: f" ({_short(x)})")
    cells, fits = cells.where(result.ladder().notna(), ""), result.ladder("fit")
    key = "; ".join(f"{name} {terms}" for name, (terms, _) in result._rungs.items())
    yield (
        f"The models with signed news are: {key}. Controls that can respond to news take up part "
        "of its effect: read a model with fixed traits alone as the total, and the last as what "
        "is left."
    )
    shares = {"r2": "R²", "r2_within": "within R²", "r2_uncentred": "uncentred R²"}
    for name, sample in result._samples.items():
        table = pd.concat(
            [cells.xs(name), fits.xs(name)[list(shares)].T.map("{:.3f}".format).rename(shares)]
        )
        yield TableBlock(table, f"{name}: {len(sample.y):,} interviews. Slopes (standard errors).")
    if model._blocks:
        last, table = list(result._samples)[-1], result.decomposition()
        caption = (
            f"{last}: the part of each signed effect that goes with each block of controls. For "
            "one column it is that column's slope, times its shift with the news."
        )
        yield TableBlock(table.xs(last).dropna(axis=1, how="all"), caption)
    last = result._regimes[-1]
    caption = f"{last}: the full model's signed effects and asymmetry tests, on other rows."
    yield TableBlock(result.robustness().xs(last), caption)
    table = result.breaks().drop(columns=["means", "squares", "variance_ratio"])
    how = "estimated from these" if model._dated else "given, not taken from this table"
    caption = (
        f"Shifts in the median, and the number that each rule picks. The regimes were {how}. Tests "
        "and intervals take their dates as known."
    )
    yield TableBlock(table, caption)
    yield classical_plots(result)["correlations"]


def _short(value: float) -> str:
    return f"{value:.2f}" if abs(value) >= 0.095 else f"{value:#.2g}"
