"""Plots of an analysis of deviance."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ....inference import plots
from ....inference.draws import PROB
from ....inference.plots import BLUE, GREEN, GREY, ORANGE, PURPLE, Figure, text
from ..views import EFFECTS, GUIDE, rug

if TYPE_CHECKING:
    from .classical import DevianceAnalysis
    from .results import DevianceFit


def _along(result: "DevianceAnalysis", panel: Any) -> None:
    """Label the axis of x. Curves on ranks are drawn evenly in them."""
    model = result._model
    panel.set_xlabel(text(model._term) + ", spaced by rank" * model._ranks)
    if model._ranks:
        ticks = np.unique(np.quantile(model._x, [0.05, 0.25, 0.5, 0.75, 0.95], method="nearest"))
        panel.set_xticks(model._along(ticks), [f"{tick:,.4g}" for tick in ticks])


def curve(result: "DevianceAnalysis", posterior: pd.DataFrame | None = None) -> Figure:
    figure, (panel,) = plots.panels(height=3.8)
    model, kernel = result._model, result.curves()
    seen = [kernel["estimate"]]
    if posterior is not None:
        x, seen = model._along(posterior["x"]), [posterior["band_lower"], posterior["band_upper"]]
        panel.plot(x, posterior["mean"], color=BLUE, label="posterior mean")
        plots.ribbon(
            panel, x, posterior["lower"], posterior["upper"], label=f"{PROB:.0%} pointwise"
        )
        plots.ribbon(panel, x, seen[0], seen[1], outer=True, label="95% band")
    panel.plot(model._points, kernel["estimate"], color=ORANGE, label="kernel curve")
    for end, name in (("lower", f"its {PROB:.0%} interval"), ("upper", None)):
        panel.plot(model._points, kernel[end], "--", color=ORANGE, linewidth=0.9, label=name)
    # Nearly separated windows have vast intervals, which must not flatten the rest.
    values, width = pd.concat(seen), (kernel["upper"] - kernel["lower"]).median()
    if (margin := np.nan_to_num(2 * width) + (values.max() - values.min()) / 2) > 0:
        low, high = panel.get_ylim()
        panel.set_ylim(max(low, values.min() - margin), min(high, values.max() + margin))
    rug(panel, np.quantile(model._problem.x, np.linspace(0, 1, 201), method="nearest"))
    panel.set_ylabel(EFFECTS[model._rows.family.name])
    _along(result, panel)
    return plots.legend(figure)


def local(result: "DevianceAnalysis") -> Figure:
    figure, (level, gain) = plots.panels(2)
    table, x = result.local(), result._model._points
    each = table[["total", "residual"]].div(table["weight"].where(table["weight"] > 0), axis=0)
    level.plot(x, each["total"], color=GREY, label="total")
    level.plot(x, each["residual"], color=ORANGE, label="residual")
    level.set_title("Local deviance for each observation")
    gain.fill_between(x, table["gain"], color=ORANGE, alpha=0.4, linewidth=0)
    gain.axhline(
        result.df * result._estimate.dispersion / len(x),
        linestyle="--",
        label="average gain by chance",
        **GUIDE,
    )
    gain.set_title("Gain of the curve at each point")
    for panel in (level, gain):
        _along(result, panel)
    return plots.legend(figure)


def significance(result: "DevianceAnalysis") -> Figure:
    figure, (chance, criterion) = plots.panels(2)
    table = result.trace()
    for panel, values in ((chance, table["p_asymptotic"].clip(1e-300)), (criterion, table["aicc"])):
        first = panel is chance
        panel.plot(values, "o-", color=ORANGE)
        panel.axvline(result.bandwidth, linestyle=":", label="in use" if first else None, **GUIDE)
        for rule, name, marker, color in (
            ("aicc", "AICc", "s", GREEN),
            ("hs", "Horowitz-Spokoiny", "D", PURPLE),
        ):
            chosen, name = values[table["chosen_by"].str.contains(rule)], name if first else "_"
            panel.plot(chosen, marker, color=color, fillstyle="none", markersize=11, label=name)
        panel.set_xlabel("Bandwidth")
        panel.margins(0.08)
    chance.axhline(0.05, linestyle="--", label="p = 0.05", **GUIDE)
    chance.set(yscale="log", title="Asymptotic p-value")
    criterion.set_title("AICc")
    return plots.legend(figure)


def decomposition(fit: "DevianceFit") -> Figure:
    figure, (shares, states) = plots.panels(2, height=2.1)
    table = fit.decomposition()[["share", "share_lower", "share_upper"]]
    plots.forest(shares, {"posterior": table.set_axis(["mean", "lower", "upper"], axis=1)})
    shares.set_title("Share of the explained deviance")
    chances = fit.terms().iloc[0]
    states.bar_label(states.barh(chances.index, chances, 0.55, color=BLUE), fmt="{:.0%}", padding=3)
    states.set(title=f"Probability of each shape of {text(fit.model._term)}", ylim=(2.6, -0.6))
    states.grid(axis="y", visible=False)
    for panel in (shares, states):
        panel.set(xlim=(0, 1.12), xticks=np.linspace(0, 1, 5))
        plots.in_percent(panel.xaxis)
    return figure
