"""Maps from well-known text, with no spatial library."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors
from matplotlib.collections import PathCollection
from matplotlib.path import Path

from ....datasets.errors import InputError, listing, quote
from ....datasets.tables import as_table
from ....inference import plots
from .views import plain_ticks


def outlines(geometry: Any, area: str, areas: pd.Index) -> pd.DataFrame:
    """Each area's polygons as checked text, from text or from objects that have a `wkt`."""
    if isinstance(geometry, pd.Series | Mapping):
        shapes = pd.Series(geometry)
    else:
        table = geometry if isinstance(geometry, pd.DataFrame) else as_table(geometry, "geometry")
        named = [name for name in table if str(name).casefold() in ("geometry", "wkt")]
        name = named[0] if named else table.columns[-1]
        key = area if area in table else table.columns[0]
        by_index = area not in table and (table.shape[1] != 2 or key == name)
        shapes = pd.Series(list(table[name]), table.index if by_index else list(table[key]))
    if shapes.index.has_duplicates:
        twice = listing(shapes.index[shapes.index.duplicated()], 5)
        raise InputError(f"geometry has several rows for {twice}. Join each area's polygons.")
    if (absent := areas[~areas.isin(shapes.index)]).size:
        raise InputError(
            f"geometry lacks the areas {listing(absent, 5)}. Add them, in a column {area!r}."
        )
    texts = [str(getattr(shape, "wkt", shape)) for shape in shapes.reindex(areas)]
    for label, text in zip(areas, texts, strict=True):
        try:
            _rings(text)
        except (ValueError, IndexError):
            raise InputError(
                f"The geometry of {quote(label)} is {text[:40]!r}. Give a POLYGON or MULTIPOLYGON."
            ) from None
    return pd.DataFrame({"area": areas, "wkt": texts})


def _rings(text: str) -> list[np.ndarray]:
    """Closed rings, with holes turned against their shells so that they are left unfilled."""
    rings = []
    for shell, points in re.findall(r"(\(\s*)?\(([^()]+)\)", text):
        ring = np.array([point.split()[:2] for point in points.split(",")], dtype=float)
        x, y = (ring - ring[0]).T
        rings.append(ring if (x[:-1] @ y[1:] > x[1:] @ y[:-1]) == bool(shell) else ring[::-1])
    if "POLYGON" not in text[:40].upper() or not np.isfinite(np.vstack(rings)).all():
        raise ValueError(text)
    return rings


def draw(texts: Sequence[str], layers: dict[str, tuple[np.ndarray, str]]) -> plots.Figure:
    """A map for each title, of values that are an "amount", a "ratio" or a "chance"."""
    shapes = [
        Path.make_compound_path(*(Path(ring, closed=True) for ring in _rings(text)))
        for text in texts
    ]
    points = np.vstack([shape.vertices for shape in shapes])
    (left, low), (right, high) = points.min(axis=0), points.max(axis=0)
    degrees = max(-left, right) <= 360 and max(-low, high) <= 85
    aspect = 1 / np.cos(np.radians((low + high) / 2)) if degrees else 1.0
    tall = plots.WIDTH / len(layers) * aspect * (high - low) / (right - left)
    figure, axes = plots.panels(len(layers), height=float(np.clip(tall, 1.5, 4.5)) + 0.8)
    for axis, (title, (values, kind)) in zip(axes, layers.items(), strict=True):
        reach = max(np.abs(np.log(np.maximum(values, 1e-12))).max(), 0.1)
        wide = values.max() > 30 * values.min() > 0
        norm, palette = {
            "amount": (colors.LogNorm() if wide else colors.Normalize(0), "Blues"),
            "ratio": (colors.LogNorm(np.exp(-reach), np.exp(reach)), "RdBu_r"),
            "chance": (colors.Normalize(0, 1), "Purples"),
        }[kind]
        layer = PathCollection(shapes, array=values, norm=norm, cmap=palette, edgecolor="#9ca3af")
        layer.set_linewidth(min(0.4, 60 / len(shapes)))
        axis.add_collection(layer)
        axis.set(xlim=(left, right), ylim=(low, high), aspect=aspect, title=plots.text(title))
        axis.set_axis_off()
        bar = figure.colorbar(layer, ax=axis, location="bottom", shrink=0.85, pad=0.03)
        if isinstance(norm, colors.LogNorm):
            plain_ticks(bar.ax.xaxis, norm.vmax / norm.vmin)  # type: ignore[operator]
        elif kind == "chance":
            plots.in_percent(bar.ax.xaxis)
    return figure
