"""Plots of a centre's indicators."""

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from ....inference import plots
from ....inference.plots import BLUE, GREY, ORANGE, Figure, text

_MOST_UNITS = 40
_MOST_FIELDS = 30
_MOST_WORDS = 25
_QUALITY = {
    "citations_per_paper": "Citations per paper",
    "field_ratio": "Over the field's mean",
    "journal_ratio": "Over the journal's mean",
}


def quality(intervals: pd.DataFrame, centre: str) -> Figure:
    """The most cited units, against a line for the whole centre."""
    names = [name for name in _QUALITY if name in intervals.index.unique("indicator")]
    cited = intervals.xs(names[0])["estimate"].drop(centre)
    units = [centre, *cited.sort_values(ascending=False).index[:_MOST_UNITS]]
    figure, axes = plots.panels(len(names), height=0.9 + 0.17 * len(units), sharey=True)
    for axis, name in zip(axes, names, strict=True):
        table = intervals.xs(name).loc[units]
        plots.forest(axis, {name: table}, "estimate")
        axis.axvline(table["estimate"].iloc[0], color=GREY, linewidth=0.8)
        axis.set_xlabel(_QUALITY[name])
    return figure


def network(subjects: pd.Series) -> Figure:
    """Fields on an ellipse. A paper lies between its fields, or just outside its only one."""
    sizes = subjects.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    title = f"{subjects.index.nunique():,} papers in {len(sizes):,} fields"
    title += f"; the {_MOST_FIELDS} largest are shown" * (len(sizes) > _MOST_FIELDS)
    sizes = sizes[:_MOST_FIELDS]
    subjects = subjects[subjects.isin(sizes.index)]
    # Steps of the golden angle keep the large fields apart.
    slots = np.argsort(np.argsort(np.arange(len(sizes)) * 0.381966 % 1))
    angles = np.pi / 2 + 2 * np.pi * slots / len(sizes)
    fields = np.column_stack([np.cos(angles), np.sin(angles)])
    ends, (paper, _) = fields[sizes.index.get_indexer(subjects)], pd.factorize(subjects.index)
    by_paper = pd.DataFrame(ends).groupby(paper)
    alone = (by_paper.size() == 1).to_numpy()[:, None]
    jitter = np.random.default_rng(0).normal(size=(len(alone), 2))
    papers = by_paper.mean().to_numpy() * np.where(alone, 1.22, 0.85) + 0.05 * jitter

    figure, (axis,) = plots.panels(height=6.0)
    links = list(np.stack([papers[paper], ends], axis=1))
    faint = float(np.clip(200 / len(links), 0.02, 0.5))
    axis.add_collection(LineCollection(links, colors=GREY, linewidths=0.4, alpha=faint))
    axis.scatter(*papers.T, s=7, color=ORANGE, linewidths=0, zorder=2)
    areas = 150 + 1300 * sizes.to_numpy() / sizes.max()
    axis.scatter(*fields.T, s=areas, color=BLUE, edgecolors="white", zorder=3)
    for name, (x, y) in zip(sizes.index, fields, strict=True):
        box = None if len(name) < 3 else {"color": BLUE, "boxstyle": "round,pad=0.2"}
        axis.text(x, y, text(name), color="white", ha="center", va="center", size=8, bbox=box)
    axis.set_title(title)
    axis.set_axis_off()
    return figure


def expertise(fields: pd.DataFrame) -> Figure:
    """A panel for all staff, and one for each role if there are several."""
    names = fields.columns[1:] if fields.shape[1] > 3 else fields.columns[1:2]
    figure, axes = plots.panels(len(names), height=3.0, sharey=True)
    for axis, name in zip(axes, names, strict=True):
        axis.plot(fields[name], fields["papers"], "o", color=BLUE)
        for field, row in fields[:6].iterrows():
            point = row[name], row["papers"]
            axis.annotate(text(field), point, xytext=(4, 2), textcoords="offset points", size=8)
        if min(fields[name].nunique(), fields["papers"].nunique()) > 1:
            axis.set_title(f"Correlation {fields['papers'].corr(fields[name]):.2f}")
        axis.set_xlabel(text(name.replace("staff_years", "Staff years")))
    axes[0].set_ylabel("Papers")
    return figure


def mosaic(people: pd.Series) -> Figure:
    """Split the square by each index level in turn, first into rows and then into columns."""
    figure, (axis,) = plots.panels(height=3.8)
    people = people[people > 0].rename_axis([None] * people.index.nlevels)
    last = people.index.unique(-1 % people.index.nlevels)

    def split(part: pd.Series, box: list[float], depth: int, path: tuple[str, ...]) -> None:
        side = int(depth == 0)
        start, length = box[side], box[2 + side]
        for key, own in part.groupby(level=depth):
            share = length * own.sum() / part.sum()
            gap = min(0.012 / (1 + depth), share / 4)
            inner = list(box)
            inner[side], inner[2 + side] = start + gap / 2, share - gap
            start += share
            if depth + 1 < part.index.nlevels:
                split(own, inner, depth + 1, (*path, text(key)))
                continue
            x, y, width, height = inner
            color = plots.COLORS[last.get_loc(key) % len(plots.COLORS)]
            axis.add_patch(Rectangle((x, y), width, height, color=color, alpha=0.3, linewidth=0))
            lines, turn = [*path, text(key), f"{own.sum():g}"], 0
            if width < 0.1:
                lines, turn = [", ".join(lines[:-2]), f"{lines[-2]}: {lines[-1]}"], 90
            place = x + width / 2, y + height / 2
            axis.text(*place, "\n".join(lines), ha="center", va="center", size=8, rotation=turn)

    split(people, [0, 0, 1, 1], 0, ())
    axis.set_title(f"{people.sum():g} doctorates")
    axis.set_axis_off()
    return figure


def words(counts: pd.DataFrame) -> Figure:
    shared, top = counts.notna().all(axis=1), counts.count().min()
    figure, axes = plots.panels(2, height=1.1 + 0.15 * min(counts.count().max(), _MOST_WORDS))
    for axis, (name, column) in zip(axes, counts.items(), strict=True):
        column = column.dropna().sort_values(ascending=False, kind="stable")[:_MOST_WORDS]
        colors = np.where(shared[column.index], BLUE, "#b8bec8")
        axis.barh([text(word) for word in column.index], column, color=colors)
        axis.set(xlabel=f"Occurrences in the {name}", ylim=(len(column) - 0.4, -0.6))
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))
        axis.grid(axis="y", visible=False)
    axes[0].set_title(f"{shared.sum()} of the top {top} words are shared")
    return figure


def life_spans(table: pd.DataFrame) -> Figure:
    spans = table["life_span"].dropna()
    figure, axes = plots.panels(1 + ("staff_years" in table), height=2.5)
    axes[0].hist(spans, np.arange(0.5, spans.max() + 1), color=BLUE, rwidth=0.85)
    axes[0].set(xlabel="Life span, in periods", ylabel="Units")
    axes[0].xaxis.set_major_locator(MaxNLocator(integer=True))
    if "staff_years" in table:
        axes[1].hist((table["staff_years"] / table["life_span"]).dropna(), color=BLUE, rwidth=0.85)
        axes[1].set_xlabel("Full-time staff in an average period")
    for axis in axes:
        axis.yaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
