"""One visual style, and the plots that any posterior can give."""

import io
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import matplotlib.figure
import numpy as np
import pandas as pd
from cycler import cycler
from matplotlib.ticker import FuncFormatter

from ..datasets import options

BLUE, ORANGE, GREEN, RED, PURPLE, GREY = COLORS = (
    "#1f5f99", "#d9791c", "#2a8a68", "#b5352f", "#7a5aa6", "#6b7280",
)  # fmt: skip
"""Posterior results are blue, classical ones orange, and data and references grey."""

WIDTH = 8.4
_STYLE: Any = {
    "axes.edgecolor": "#9ca3af",
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.prop_cycle": cycler(color=COLORS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "date.converter": "concise",
    "font.size": 9,
    "grid.color": "#eceef1",
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "lines.markersize": 4.5,
}


class Figure(matplotlib.figure.Figure):
    """A figure that shows once in Jupyter, and leaves pyplot's state alone until `show()`."""

    def _repr_png_(self) -> bytes:
        return png(self, dpi=100)

    def show(self, warn: bool = True) -> None:
        from matplotlib import pyplot

        pyplot.figure(self)
        pyplot.show()


@dataclass(frozen=True)
class Plot:
    """A named view of a result. Reports show it in the answer, or among the checks."""

    draw: Callable[..., Figure]
    caption: str
    check: bool = False


@contextmanager
def style() -> Iterator[None]:
    with mpl.rc_context(_STYLE):
        yield


def draw(plots: Mapping[str, Plot], kind: str | None, **settings: Any) -> Figure:
    """Draw the plot of that name, by default the first, in the house style."""
    kind = next(iter(plots)) if kind is None else options.choice("plot", kind, plots)
    with style():
        return plots[kind].draw(**settings)


class Plotted(ABC):
    """A result with named plots."""

    @property
    def plot_kinds(self) -> tuple[str, ...]:
        """The names that `plot` takes."""
        return tuple(self._plots())

    def plot(self, kind: str | None = None, **settings: Any) -> Figure:
        """Draw one of `plot_kinds`, by default the first. In a script, call `.show()` on it."""
        return draw(self._plots(), kind, **settings)

    @abstractmethod
    def _plots(self) -> dict[str, Plot]: ...


def panels(
    count: int = 1, *, columns: int = 3, height: float = 3.2, **shared: Any
) -> tuple[Figure, list[Any]]:
    """A page-wide figure with `count` axes, in rows of `columns` that are each `height` inches."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(WIDTH, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def text(label: object) -> str:
    """A user's label, safe from matplotlib's reading of dollar signs as mathematics."""
    return str(label).replace("$", r"\$")


def legend(figure: Figure, *axes: Any, columns: int = 5) -> Figure:
    """One legend above the figure, with each label of `axes`, by default of all, once."""
    entries: dict[str, Any] = {}
    for axis in axes or figure.axes:
        for handle, name in zip(*axis.get_legend_handles_labels(), strict=True):
            entries.setdefault(name, handle)
    if entries:
        figure.legend([*entries.values()], [*entries], loc="outside upper left", ncols=columns)
    return figure


def ribbon(
    axis: Any, x: Any, lower: Any, upper: Any, color: Any = BLUE, outer: bool = False, **more: Any
) -> None:
    """Shade an interval along a curve; more faintly if it is the `outer` of two."""
    axis.fill_between(x, lower, upper, color=color, alpha=0.11 if outer else 0.2, lw=0, **more)


def percent(share: float) -> str:
    """A level or a tick with the decimals that it needs: 0.999 is "99.9%"."""
    return f"{round(100 * share, 8) + 0.0:.10g}%"


def in_percent(*axes: Any) -> None:
    """Write the fractions on each `xaxis` or `yaxis` as percentages."""
    for axis in axes:
        axis.set_major_formatter(FuncFormatter(lambda x, _: percent(x).replace("-", "−")))


def png(figure: matplotlib.figure.Figure, dpi: int = 150) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def forest(axis: Any, tables: Mapping[str, pd.DataFrame], centre: str = "mean") -> None:
    """Points with intervals, a row for each label and a colour for each table.

    A lone table is orange if it is named "classical" or its centre is "estimate".
    """
    classical = len(tables) == 1 and (centre == "estimate" or "classical" in tables)
    colors = [ORANGE] if classical else COLORS
    labels = next(iter(tables.values())).index
    shifts = np.linspace(-0.3, 0.3, len(tables) + 2)[1:-1] * 1.6
    for (name, table), shift, color in zip(tables.items(), shifts, colors, strict=False):
        table, y = table.reindex(labels), np.arange(len(labels)) + shift
        axis.hlines(y, table["lower"], table["upper"], color=color)
        axis.plot(table[centre], y, "o", color=color, label=text(name))
    axis.set_yticks(range(len(labels)), [text(name) for name in labels])
    axis.set_ylim(len(labels) - 0.4, -0.6)
    axis.grid(axis="y", visible=False)
    if len(tables) > 1:
        axis.legend()


def traces(labels: pd.Index, values: np.ndarray) -> Figure:
    """Each quantity's chains against the draw number, beside their histograms."""
    figure, axes = panels(
        2 * len(labels), columns=2, height=1.35, width_ratios=[4, 1], sharey="row"
    )
    for name, chains, path, side in zip(labels, values, axes[::2], axes[1::2], strict=True):
        bins = np.histogram_bin_edges(chains[np.isfinite(chains)], bins=30)
        for chain in chains:
            path.plot(chain, linewidth=0.4, alpha=0.7)
            side.hist(chain, bins=bins, histtype="step", orientation="horizontal")
        path.set_title(text(name))
        path.margins(x=0)
        side.set_xticks([])
    axes[-2].set_xlabel("Draw")
    return figure
