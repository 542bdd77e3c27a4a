"""Performance indicators of a research centre: the paper's Tables 1 to 5 and Figures 1 to 7."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError, NotApplicableError, listing, unknown, warn
from ....datasets.tables import Table, require
from ....inference import plots
from ....inference.draws import PROB, interval
from ....inference.report.blocks import Block, TableBlock, plain_text
from ....inference.report.render import render
from . import indicator_views as views
from .records import COLUMNS, benchmark, listed, read, singular, texts, word_counts
from .sampling import batches

ALL = "All units"
GROUPS = {
    "quality": "citations_per_paper field_ratio journal_ratio",
    "activity": "costs life_span staff staff_years research_activity",
    "productivity": "publications citations fractional_count scientific_strength h_index",
    "visibility": "citations most_citations uncited",
    "efficiency": "publications_per_staff citations_per_staff costs_per_staff",
    "young researchers": "young_positions doctorates doctorate_duration young_publications",
    "transfer": "patents",
}
_MEANS = {
    # The table, and the columns whose weighted sums are divided.
    "citations_per_paper": ("publications", "citations", "one"),
    "field_ratio": ("publications", "citations", "field_mean"),
    "journal_ratio": ("publications", "citations", "journal_mean"),
    "doctorate_duration": ("doctorates", "duration", "one"),
}
_FEWEST_FOR_INTERVAL = 5
_CAREER = ["gender", "location", "sector"]


def research_indicators(
    publications: Table | None = None,
    *,
    staff: Table | None = None,
    doctorates: Table | None = None,
    achievements: Table | None = None,
    costs: Table | None = None,
    field_means: Mapping[Any, float] | pd.Series | None = None,
    journal_means: Mapping[Any, float] | pd.Series | None = None,
    goals: str | Iterable[str] | None = None,
    results: str | Iterable[str] | None = None,
    counting: str = "whole",
    top: int = 75,
    stop_words: Iterable[str] | None = None,
    stem: bool | Callable[[str], str] = True,
    columns: Mapping[str, str] | None = None,
) -> "Indicators":
    """Every indicator of research performance that the given records allow, by unit and overall.

    Cells of `unit`, `subjects` and `expertise` may list several names, as in "A1;B2".

    Parameters
    ----------
    publications
        A row each: `unit`, and any of `authors` (their number), `citations`, `field`, `journal`,
        `subjects` and `young` (by a young researcher).
    staff
        A row for each person and period: `unit`, and any of `person`, `period`, `fte`,
        `expertise`, `role` and `young`. Time is split equally over a person's units and fields.
    doctorates
        Any of `unit`, `duration`, `gender`, `location`, `sector`, and `count` for grouped rows.
    achievements
        `unit`, `kind` and `description`. The kind "patent" is counted; all are listed.
    costs
        `unit`, and any of `period` and `cost`.
    field_means, journal_means
        Mean citations per paper. For means that vary by year, give `publications` the columns
        `field_mean` and `journal_mean` instead.
    goals, results
        Two collections of texts, whose `top` most frequent words are compared.
    counting
        Whether a joint paper counts as "whole" for each of its units, or as "fractional".
    stop_words, stem
        Words to ignore, by default common English ones; and whether to merge English plurals with
        their singulars, or a function from a word to its stem.
    columns
        Your own names for any of these columns, such as `{"unit": "project"}`.
    """
    options.choice("counting", counting, ("whole", "fractional"))
    given = dict(zip(COLUMNS, (publications, staff, doctorates, achievements, costs), strict=True))
    tables = {name: read(name, data, columns) for name, data in given.items() if data is not None}
    roles = sorted({role for names in COLUMNS.values() for role in names.split()})
    for role, own in (columns or {}).items():
        if role not in roles:
            raise unknown("column to map:", role, roles)
        if not any(role in table for table in tables.values()):
            raise InputError(f"columns maps {role!r} to {own!r}, which no table has. Correct it.")
    for kind, means in (("field", field_means), ("journal", journal_means)):
        if means is not None:
            papers = tables.get("publications", pd.DataFrame())
            papers[f"{kind}_mean"] = benchmark(papers, kind, means)
    words = None
    if goals is not None or results is not None:
        if goals is None or results is None:
            raise InputError("goals and results are compared with each other. Give both.")
        stops = None if stop_words is None else texts("stop_words", stop_words)
        root = stem if callable(stem) else singular if options.flag("stem", stem) else str
        words = _top_words({"goals": goals, "results": results}, top, stops, root)
    if not tables and words is None:
        raise InputError(f"Give at least one of {listing(COLUMNS)}, or goals and results.")
    return Indicators(tables, words, counting)


class Indicators(plots.Plotted):
    """A centre's indicators. In the row "All units", a joint paper always counts once."""

    def __init__(
        self, tables: dict[str, pd.DataFrame], words: pd.DataFrame | None, counting: str
    ) -> None:
        self._tables, self._words, self._counting = tables, words, counting
        for table in tables.values():
            table["one"], table["weight"] = 1.0, table.get("count", 1.0)
        if "staff" in tables:
            tables["staff"]["weight"] = _time(tables["staff"])
        self._credited = {name: self._credit(name) for name in tables}
        if {"costs", "publications"} <= set(tables):
            funded, credited = (self._credited[name]["unit"] for name in ("costs", "publications"))
            if (strays := credited[~credited.isin(funded)]).size:
                warn(f"The units {listing(strays.unique())} have publications but no costs.")

    def table(self, group: str | None = None) -> pd.DataFrame:
        """The indicators of one group, such as "quality" or "efficiency", or of all."""
        groups = GROUPS if group is None else [options.choice("group", group, GROUPS)]
        found = {**self._of_papers(), **self._of_people(), **self._of_funds()}
        units = [unit for rows in self._credited.values() for unit in rows["unit"].unique()]
        index = pd.Index(sorted({ALL, *units}, key=_natural), name="unit")
        table = pd.DataFrame(index=index)
        for name, values in found.items():
            table[name] = values.reindex(index)
        # A unit that a table of papers, doctorates or patents never names has none of them.
        for name in found.keys() - {*_MEANS, "costs", "life_span", "staff", "staff_years"}:
            if len(found[name]) > 1:
                table[name] = table[name].fillna(0)
        for name in ("publications", "citations", "costs"):
            if {name, "staff"} <= set(table):
                table[f"{name}_per_staff"] = table[name] / table["staff"]
        names = dict.fromkeys(name for one in groups for name in GROUPS[one].split())
        return table[[name for name in names if name in table]]

    def intervals(
        self, *, prob: float = PROB, resamples: int = 1000, seed: int = 0
    ) -> pd.DataFrame:
        """Bayesian-bootstrap intervals for the indicators that are means; none below five rows."""
        resamples = options.integer("resamples", resamples, 2)
        rng, found = np.random.default_rng(options.integer("seed", seed, 0)), {}
        for name, rows, top, bottom in self._means():
            for unit, own in sorted(rows.groupby("unit"), key=lambda item: _natural(item[0])):
                people = own["count"].to_numpy() if "count" in own else np.ones(len(own))
                values = own[[top, bottom]].to_numpy() * own[["weight"]].to_numpy()
                values, people = values[people > 0], people[people > 0]
                if not people.size:
                    continue
                ends: Any = [np.nan, np.nan]
                if people.sum() >= _FEWEST_FOR_INTERVAL:
                    sizes = (len(range(resamples)[s]) for s in batches(resamples, len(people)))
                    sums = np.vstack([rng.gamma(people, 1 / people, (n, len(people))) @ values
                                      for n in sizes])  # fmt: skip
                    ends = interval(sums[:, 0] / sums[:, 1], prob)
                found[name, unit] = [values[:, 0].sum() / values[:, 1].sum(), *ends]
        if not found:
            raise _needs("intervals", "publications with citations, or doctorates with a duration")
        index = pd.MultiIndex.from_tuples(found, names=["indicator", "unit"])
        return pd.DataFrame(list(found.values()), index, ["estimate", "lower", "upper"])

    def summary(self) -> pd.Series:
        """The whole centre's indicators, the word overlap, and how expertise matches output."""
        found = self.table().loc[ALL].dropna().to_dict()
        if self._has("publications", "subjects"):
            fields, subjects = self.fields(), listed(self._tables["publications"]["subjects"])
            found |= {
                "papers_with_subjects": subjects.index.nunique(),
                "fields": subjects.nunique(),
            }
            for name in fields.columns[1:]:
                if min(fields["papers"].nunique(), fields[name].nunique()) > 1:
                    found[f"correlation[{name}]"] = fields["papers"].corr(fields[name])
        if self._words is not None:
            found["word_overlap"] = (
                self._words.notna().all(axis=1).sum() / self._words.count().min()
            )
        return pd.Series(found, name="value", dtype=float)

    def fields(self) -> pd.DataFrame:
        """Papers in each subject field, beside the staff years of expertise in it, by role."""
        if not self._has("publications", "subjects"):
            raise _needs("fields", "publications with subjects")
        table = listed(self._tables["publications"]["subjects"]).value_counts().to_frame("papers")
        if self._has("staff", "expertise"):
            staff = self._tables["staff"]
            expertise = listed(staff["expertise"])
            rows = staff.loc[expertise.index].assign(field=expertise.to_numpy())
            rows["weight"] /= expertise.groupby(level=0).transform("size").to_numpy()
            years = {"staff_years": rows.groupby("field")["weight"].sum()}
            for role, own in rows.groupby("role") if "role" in rows else ():
                years[f"staff_years: {role}"] = own.groupby("field")["weight"].sum()
            table = (
                pd.concat([table, pd.DataFrame(years)], axis=1).fillna(0).astype({"papers": int})
            )
        table = table.sort_index().sort_values("papers", ascending=False, kind="stable")
        return table.rename_axis("field")

    def careers(self, by: str | Iterable[str] | None = None) -> pd.DataFrame:
        """Doctorates and their share, by any of gender, location and sector; by default all."""
        known = [name for name in _CAREER if self._has("doctorates", name)]
        if not known:
            raise _needs("careers", "doctorates with a gender, location or sector")
        asked = known if by is None else [by] if isinstance(by, str) else by
        keys = [options.choice("by", name, known) for name in asked]
        table = self._tables["doctorates"].groupby(keys)["weight"].sum().to_frame("doctorates")
        return table.assign(share=table["doctorates"] / table["doctorates"].sum())

    def words(self) -> pd.DataFrame:
        """The counts of the top words of goals and of results; NaN outside a collection's top."""
        if self._words is None:
            raise _needs("words", "goals and results")
        return self._words.copy()

    def achievements(self) -> pd.DataFrame:
        """Patents, prizes, editorships and the like, as a list by kind."""
        if "achievements" not in self._tables:
            raise _needs("achievements", "achievements")
        table = self._tables["achievements"].drop(columns=["one", "weight"])
        return table.sort_values("kind", kind="stable").set_index(["kind", "unit"])

    def __repr__(self) -> str:
        return f"Research indicators\n{plain_text(self._overall().table)}"

    def _repr_html_(self) -> str:
        return render("card.html", title="Research indicators", blocks=[self._overall()])

    def _overall(self) -> TableBlock:
        return TableBlock(_whole(self.summary().to_frame()), "The whole centre.")

    def _has(self, table: str, *columns: str) -> bool:
        rows = self._tables.get(table)
        return rows is not None and all(c in rows and rows[c].notna().any() for c in columns)

    def _credit(self, name: str) -> pd.DataFrame:
        """A table's rows once for each of their units, and once more for the centre."""
        table = self._tables[name]
        if "unit" not in table:
            return table.assign(unit=ALL)
        units = listed(table["unit"])
        require(units, units != ALL, "must name single units", "Remove rows of totals")
        rows = table.loc[units.index].assign(unit=units.to_numpy())
        if name in ("staff", "costs") or self._counting == "fractional":
            rows["weight"] /= units.groupby(level=0).transform("size").to_numpy()
        return pd.concat([table.assign(unit=ALL), rows]).rename_axis("record").reset_index()

    def _sum(self, table: str, values: Any = 1.0) -> pd.Series:
        rows = self._credited[table]
        return (rows["weight"] * values).groupby(rows["unit"]).sum()

    def _means(self) -> Iterator[tuple[str, pd.DataFrame, str, str]]:
        for name, (table, top, bottom) in _MEANS.items():
            if self._has(table, top, bottom):
                yield name, self._credited[table], top, bottom

    def _of_papers(self) -> dict[str, pd.Series]:
        found = {}
        for name, rows, top, bottom in self._means():
            table = _MEANS[name][0]
            found[name] = self._sum(table, rows[top]) / self._sum(table, rows[bottom])
        if "publications" not in self._tables:
            return found
        rows, total = self._credited["publications"], partial(self._sum, "publications")
        found["publications"] = total()
        if "authors" in rows:
            found["fractional_count"] = total(1 / rows["authors"])
        if "young" in rows:
            found["young_publications"] = total(rows["young"])
        if "citations" in rows:
            cited, quality = rows["citations"].groupby(rows["unit"]), found["citations_per_paper"]
            found["citations"] = total(rows["citations"])
            found["most_citations"], found["h_index"] = cited.max(), cited.agg(_h_index)
            found["uncited"] = total(rows["citations"] == 0)
            if quality[ALL] > 0:
                found["research_activity"] = found["publications"] * quality / quality[ALL]
            if "field_mean" in rows:
                found["scientific_strength"] = total(rows["citations"] / rows["field_mean"])
        return found

    def _of_people(self) -> dict[str, pd.Series]:
        found = {}
        if "staff" in self._tables:
            rows = self._credited["staff"]
            people = rows.get("person", rows["record"])
            found["staff"] = people.groupby(rows["unit"]).nunique()
            found["staff_years"] = self._sum("staff")
            if "young" in rows:
                young = people.where(rows["young"] > 0)
                found["young_positions"] = young.groupby(rows["unit"]).nunique()
        if "doctorates" in self._tables:
            found["doctorates"] = self._sum("doctorates")
        return found

    def _of_funds(self) -> dict[str, pd.Series]:
        found = {}
        if self._has("costs", "cost"):
            found["costs"] = self._sum("costs", self._credited["costs"]["cost"])
        for name in ("staff", "costs"):
            if self._has(name, "period"):
                found["life_span"] = self._credited[name].groupby("unit")["period"].nunique()
        if "achievements" in self._tables:
            kinds = self._credited["achievements"]["kind"].astype("str").str.strip().str.casefold()
            found["patents"] = self._sum("achievements", kinds.isin(["patent", "patents"]))
        return found

    def _plots(self) -> dict[str, plots.Plot]:
        found = {}

        def offer(kind: str, draw: Callable[[], plots.Figure], caption: str) -> None:
            found[kind] = plots.Plot(draw, caption)

        if self._has("publications", "citations"):
            caption = (
                f"Citations, with {PROB:.0%} intervals for units of five papers or more. Citations "
                "are skewed, so with few papers the intervals are too short."
            )
            offer("quality", lambda: views.quality(self.intervals(), ALL), caption)
        if self._has("publications", "subjects"):
            subjects = listed(self._tables["publications"]["subjects"])
            caption = "Papers (orange) and their fields (blue). Papers in the middle join fields."
            offer("network", lambda: views.network(subjects), caption)
            if self._has("staff", "expertise"):
                caption = "Papers in each field, against the staff's years of expertise in it."
                offer("expertise", lambda: views.expertise(self.fields()), caption)
        if any(self._has("doctorates", name) for name in _CAREER):
            caption = "Where those with doctorates went. Areas are in proportion to people."
            offer("careers", lambda: views.mosaic(self.careers()["doctorates"]), caption)
        if self._words is not None:
            caption = "The most frequent words of goals and of results. Blue ones are in both tops."
            offer("words", lambda: views.words(self.words()), caption)
        if self._has("costs", "period") or self._has("staff", "period"):
            caption = "Units by their number of periods and, if known, their staff in a period."
            offer("life_spans", lambda: views.life_spans(self.table().drop(ALL)), caption)
        return found

    def plot(self, kind: str | None = None, **settings: Any) -> plots.Figure:
        """Draw one of `plot_kinds`, by default the first."""
        if not self.plot_kinds:
            raise _needs("plot", "citations, subjects, careers, periods or texts")
        return super().plot(kind, **settings)

    def _blocks(self) -> Iterator[Block]:
        """The indicators' part of a report."""
        share = "wholly for each" if self._counting == "whole" else "in equal parts for each"
        yield f"Indicators follow. A joint paper counts {share} of its units, and once in all."
        yield self._overall()
        table = self.table()
        for group, names in GROUPS.items():
            part = table[[name for name in names.split() if name in table]]
            if part.drop(ALL).notna().any(axis=None):
                part = _whole(part).rename(columns=lambda name: name.replace("_", " "))
                yield TableBlock(part, f"{group.capitalize()}.")
        if "achievements" in self._tables:
            yield TableBlock(self.achievements(), "Transfer and reputation.")
        yield from self._plots().values()


def _time(staff: pd.DataFrame) -> Any:
    """Each row's years: its FTE, or an equal share of its person's period."""
    if "fte" in staff:
        return staff["fte"]
    if "person" in staff and "period" in staff:
        return 1 / staff.groupby(["person", "period"])["one"].transform("size")
    return 1.0


def _h_index(citations: pd.Series) -> int:
    return int((np.sort(citations)[::-1] >= np.arange(1, len(citations) + 1)).sum())


def _top_words(
    collections: dict[str, Any], top: int, stops: list[str] | None, stem: Callable[[str], str]
) -> pd.DataFrame:
    counts = {}
    for name, documents in collections.items():
        counts[name] = word_counts(texts(name, documents), stops, stem)[
            : options.integer("top", top)
        ]
        if counts[name].empty:
            raise InputError(f"{name} holds no words but stop words. Give longer texts.")
    return pd.concat(counts, axis=1).rename_axis("word")


def _natural(unit: str) -> tuple[bool, str, int, str]:
    """The centre first, and then A2 before A10."""
    stem = unit.rstrip("0123456789")
    return unit != ALL, stem, len(unit), unit


def _whole(table: pd.DataFrame) -> pd.DataFrame:
    """For display: whole numbers without decimals."""
    cells = [[int(x) if x % 1 == 0 else x for x in row] for row in table.to_numpy().tolist()]
    return pd.DataFrame(cells, table.index, table.columns, dtype=object)


def _needs(member: str, what: str) -> NotApplicableError:
    return NotApplicableError(f"{member}() needs {what}: see riskzoo.research_indicators.")
