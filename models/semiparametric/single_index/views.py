"""Plots, with a panel for each group."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ....datasets.errors import InputError, quote
from ....inference import plots
from ....inference.classical import wilson
from ....inference.draws import PROB
from ....inference.plots import BLUE, GREY, ORANGE, RED, text
from .estimator import TOLERANCE

if TYPE_CHECKING:
    from .model import SingleIndexModel

_INDEX = "Index, in standard deviations"
_MOST_MARKS = 1500


class Scene(NamedTuple):
    """One group's rows along its index."""

    key: tuple[Any, ...]
    title: str
    t: np.ndarray
    y: np.ndarray

    @property
    def seen(self) -> np.ndarray:
        return np.asarray(~np.isnan(self.y))

    def part(self, table: pd.DataFrame) -> Any:
        return table.xs(self.key[0]) if self.key else table


def index_points(index: Any, observed: np.ndarray) -> np.ndarray:
    """The user's values of the index, or a grid over all but its most extreme observed ones."""
    if index is None:
        low, high = np.quantile(observed, [0.002, 0.998])
        return np.asarray(np.linspace(low, high, 101))
    points = np.atleast_1d(pd.to_numeric(np.ravel(index), errors="coerce")).astype(float)
    if not points.size or not np.isfinite(points).all():
        raise InputError(f"index must hold finite numbers, not {quote(index)}.")
    return points


def _panels(scenes: Sequence[Scene], height: float = 3.6) -> tuple[plots.Figure, list[Any]]:
    figure, axes = plots.panels(len(scenes), columns=2, height=height, sharey=True)
    for axis, scene in zip(axes, scenes, strict=True):
        axis.set(title=text(scene.title), xlabel=_INDEX)
    return figure, axes


def _thin(count: int) -> slice:
    return slice(None, None, count // _MOST_MARKS + 1)


def _binned(t: np.ndarray, values: np.ndarray) -> pd.DataFrame:
    """Means in bins of equal counts along the index, with standard errors."""
    bins = np.argsort(np.argsort(t)) * np.clip(len(t) // 25, 3, 20) // len(t)
    rows = pd.DataFrame({"t": t, "value": values}).groupby(bins)
    return rows.mean().assign(se=rows["value"].sem(), count=rows.size())


def link(
    model: "SingleIndexModel",
    scenes: Sequence[Scene],
    *,
    classical: pd.DataFrame,
    posterior: pd.DataFrame | None = None,
) -> plots.Figure:
    figure, axes = _panels(scenes, 4)
    centre = model._centre
    for axis, scene in zip(axes, scenes, strict=True):
        main = scene.part(classical if posterior is None else posterior)
        color, name = (ORANGE, "kernel") if posterior is None else (BLUE, "posterior")
        axis.plot(main[centre], color=color, label=f"{name} estimate")
        ends = main["lower"], main["upper"]
        plots.ribbon(axis, main.index, *ends, color, label=f"{PROB:.0%} pointwise")
        if posterior is not None:
            ends = main["band_lower"], main["band_upper"]
            plots.ribbon(axis, main.index, *ends, outer=True, label="95% band")
            axis.plot(scene.part(classical)[centre], "--", color=ORANGE, label="kernel estimate")
        means = _binned(scene.t[scene.seen], scene.y[scene.seen])
        axis.plot(means["t"], means["value"], "o", color=GREY, label="binned observed means")
        rugs = (scene.seen, 0.02, GREY, "observed rows"), (~scene.seen, 0.06, RED, "missing rows")
        for rows, height, color, name in rugs:
            t = scene.t[rows][_thin(rows.sum())]
            marks = {"color": color, "alpha": 0.5, "markersize": 7, "label": name}
            axis.plot(t, 0 * t + height, "|", transform=axis.get_xaxis_transform(), **marks)
        low, high = np.quantile(scene.t, [0.001, 0.999])
        axis.set_xlim(low - 0.2, high + 0.2)
        axis.margins(y=0.12)
    axes[0].set_ylabel(text(model._outcome))
    return plots.legend(figure, columns=4)


def direction(model: "SingleIndexModel", tables: Mapping[str, pd.DataFrame]) -> plots.Figure:
    names, count = model._names, len(model._groups)
    height = 1.2 + len(names) * (0.2 + 0.07 * len(tables))
    figure, axes = plots.panels(count, columns=2, height=height, sharex=True, sharey=True)
    labels = np.reshape(model._beta_labels, (count, -1))
    units = "standardised predictors" if model._arguments["standardise"] else "original units"
    for axis, rows, title in zip(axes, labels, model._titles, strict=True):
        parts = {name: table.loc[rows].set_axis(names) for name, table in tables.items()}
        axis.axvline(0, color=GREY, linewidth=0.8)
        plots.forest(axis, parts, "estimate")
        axis.legend().remove()
        axis.set(title=text(title), xlabel=f"Weight in the index ({units})")
    return plots.legend(figure, columns=4)


def response_rate(scenes: Sequence[Scene]) -> plots.Figure:
    figure, axes = _panels(scenes, 2.8)
    for axis, scene in zip(axes, scenes, strict=True):
        rates = _binned(scene.t, 1.0 * scene.seen)
        ends = wilson(rates["value"], rates["count"])
        axis.vlines(rates["t"], *ends, color=BLUE)
        axis.plot(rates["t"], rates["value"], "o", color=BLUE, label="rows in bins of equal size")
        axis.axhline(scene.seen.mean(), color=GREY, linestyle="--", linewidth=1, label="all rows")
        plots.in_percent(axis.yaxis)
    axes[0].set_ylabel("Share with a response")
    return plots.legend(figure, columns=4)


def imputations(
    model: "SingleIndexModel", scenes: Sequence[Scene], table: pd.DataFrame
) -> plots.Figure:
    figure, axes = _panels(scenes)
    member = model._member[np.isnan(model._y)]
    for k, axis in enumerate(axes):
        rows = table[member == k]
        rows = rows.iloc[_thin(len(rows))]
        if "predictive_lower" in rows:
            ends = rows["predictive_lower"], rows["predictive_upper"]
            axis.vlines(rows["index"], *ends, color=GREY, alpha=0.2, lw=1, label="response")
        ends = rows["lower"], rows["upper"]
        axis.vlines(rows["index"], *ends, color=BLUE, alpha=0.5, lw=1, label="expected response")
        axis.plot(rows["index"], rows[model._centre], ".", color=BLUE)
        far = rows[rows["extrapolated"]]
        axis.plot(far["index"], far[model._centre], "x", color=RED, label="extrapolated")
    axes[0].set_ylabel(text(model._outcome))
    return plots.legend(figure, columns=4)


def population(model: "SingleIndexModel", table: pd.DataFrame) -> plots.Figure:
    figure, (axis,) = plots.panels(height=0.9 + 0.35 * len(table))
    names = [", ".join(map(str, x)) if isinstance(x, tuple) else x for x in table.index]
    plots.forest(axis, {"mean": table.set_axis(names)})
    axis.set_xlabel(text(model._outcome))
    return figure


def residuals(scenes: Sequence[Scene], values: Sequence[np.ndarray]) -> plots.Figure:
    figure, axes = _panels(scenes, 3)
    for axis, scene, residual in zip(axes, scenes, values, strict=True):
        means, spreads = (_binned(scene.t[scene.seen], x) for x in (residual, residual**2))
        axis.errorbar(means["t"], means["value"], 1.645 * means["se"], fmt="o", label="mean")
        axis.plot(means["t"], np.sqrt(spreads["value"]), "s", color=GREY, label="root mean square")
        for level in (0, 1):
            axis.axhline(level, color=GREY, linewidth=0.8)
    axes[0].set_ylabel("Standardised residual")
    return plots.legend(figure, columns=4)


def steps(scenes: Sequence[Scene], lengths: Sequence[Sequence[float]]) -> plots.Figure:
    figure, axes = _panels(scenes, 2.6)
    for axis, path in zip(axes, lengths, strict=True):
        axis.semilogy(range(1, len(path) + 1), path, "o-", color=ORANGE, label="step")
        axis.axhline(TOLERANCE, color=GREY, linestyle="--", linewidth=1, label="tolerance")
        axis.set_xlabel("Round")
        axis.locator_params(axis="x", integer=True)
    return plots.legend(figure, columns=4)
