"""Bounds on the true model, from any draws of which terms are included."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from ....datasets import options
from ....datasets.errors import InputError, listing, quote, unknown
from ....datasets.tables import as_table, numbers, require
from ....inference import plots
from ....inference.draws import stacked
from ....inference.report.blocks import TableBlock, plain_text
from ....inference.report.render import render
from . import search as searches
from . import views
from .search import DOUBTFUL, IN, MOST_EXACT, OUT, SIDES

LEVELS = (0.75, 0.9, 0.95, 0.99)
_WORDS = np.array(["out", "doubtful", "in"])


def resolve_search(search: str, count: int) -> str:
    options.choice("search", search, ("auto", "exact", "ranked"))
    if search == "exact" and count > MOST_EXACT:
        raise InputError(
            f"The exact search tries 3^p pairs of models, so it stops at {MOST_EXACT} terms, and "
            f"there are {count}. Use search='ranked'."
        )
    return search if search != "auto" else "exact" if count <= MOST_EXACT else "ranked"


class Bounds:
    """The narrowest nested pair of models that holds at least `level` of the draws.

    Attributes
    ----------
    level, side, search
        What was asked for. `side` "lower" leaves the upper model full, and "upper" leaves the
        lower model with the kept terms alone.
    """

    def __init__(
        self,
        draws: np.ndarray,
        terms: Sequence[str],
        level: float,
        search: str,
        *,
        kept: Sequence[str] = (),
        source: str = "draws",
    ) -> None:
        self.level, self.side = options.probability("level", level), "both"
        self.search = resolve_search(search, len(terms))
        self._draws, self._terms = np.asarray(draws, dtype=bool), pd.Index(terms, name="term")
        self._kept, self._source = list(kept), source
        self._profile = (searches.exact if self.search == "exact" else searches.ranked)(self._draws)

    def at(self, level: float | None = None, *, side: str | None = None) -> Self:
        """The bounds from the same draws at another level, or one-sided."""
        other = copy.copy(self)
        other.level = self.level if level is None else options.probability("level", level)
        other.side = self.side if side is None else options.choice("side", side, SIDES)
        return other

    @property
    def lower(self) -> list[str]:
        """The lower model: the terms that are indispensable, kept ones first."""
        return [*self._kept, *self._terms[self._status == IN]]

    @property
    def upper(self) -> list[str]:
        """The upper model: every term that is not ruled out."""
        return [*self._kept, *self._terms[self._status != OUT]]

    @property
    def doubtful(self) -> list[str]:
        """The terms of the upper model that the lower lacks."""
        return list(self._terms[self._status == DOUBTFUL])

    @property
    def width(self) -> int:
        """How many terms are doubtful. The bounds hold 2^width models."""
        return int(np.argmax(self._shares >= self.level - 1e-12))

    @property
    def coverage(self) -> float:
        """The share of the draws that lie within the bounds."""
        return float(self._shares[self.width])

    @property
    def area(self) -> float:
        """The area under the uncertainty curve: 1 if every draw is the same model."""
        return float(np.trapezoid(self._shares) / len(self._terms))

    def contains(self, terms: str | Iterable[str]) -> bool:
        """Whether the model of these terms lies within the bounds. Kept terms go without saying."""
        known = ["Intercept", *self._kept, *self._terms]
        named = [terms] if isinstance(terms, str) else list(terms)
        for name in named:
            if name not in known:
                raise unknown("term", name, known[1:])
        included = self._terms.isin(named)
        return not np.any(self._status == np.where(included, OUT, IN))

    def inclusion(self) -> pd.Series:
        """The share of the draws that include each candidate."""
        return pd.Series(self._draws.mean(axis=0), self._terms, name="inclusion")

    def table(self, level: float | Sequence[float] | None = None) -> pd.DataFrame:
        """Each candidate's inclusion, and whether it is in, doubtful or out at each level."""
        levels = sorted({*LEVELS, self.level}) if level is None else level
        table = self.inclusion().to_frame()
        for level in options.probabilities("level", levels):
            table[plots.percent(level)] = _WORDS[self.at(level)._status]
        return table.iloc[searches.ranking(self._draws)]

    def curve(self) -> pd.DataFrame:
        """The model uncertainty curve: the best coverage at each width, and its pair of models."""
        status = self._profile.status[SIDES.index(self.side)]
        columns = {
            "relative_width": np.linspace(0, 1, len(status)),
            "coverage": self._shares,
            "in": [joined(self._terms[row == IN]) for row in status],
            "doubtful": [joined(self._terms[row == DOUBTFUL]) for row in status],
        }
        return pd.DataFrame(columns).rename_axis("width")

    def top_models(self, count: int = 5) -> pd.DataFrame:
        """The sets of candidates that were drawn most often."""
        sets, visits = np.unique(self._draws, axis=0, return_counts=True)
        best = np.argsort(-visits, kind="stable")[: options.integer("count", count)]
        columns = {
            "terms": [joined(self._terms[row]) for row in sets[best]],
            "size": sets[best].sum(axis=1),
            "share": visits[best] / len(self._draws),
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(1, len(best) + 1, name="rank"))

    def plot(self, kind: str | None = None) -> plots.Figure:
        """Draw the "bounds" at every level, the uncertainty "curve", or each term's "inclusion"."""
        return plots.draw(views.bounds_plots({self._source: self}), kind)

    def __repr__(self) -> str:
        return f"{self._sentence()}\n{plain_text(self.table(self.level))}"

    def _repr_html_(self) -> str:
        return render("card.html", blocks=[TableBlock(self.table(self.level), self._sentence())])

    @property
    def _shares(self) -> np.ndarray:
        return self._profile.held[SIDES.index(self.side)] / len(self._draws)

    @property
    def _status(self) -> np.ndarray:
        return self._profile.status[SIDES.index(self.side), self.width]

    def _sentence(self) -> str:
        kind = "bounds" if self.side == "both" else f"{self.side} bound"
        counts = np.bincount(self._status, minlength=3)
        return (
            f"{plots.percent(self.level)} {kind} ({self._source}, {self.search} search): "
            f"{counts[IN]} in, {counts[DOUBTFUL]} doubtful and {counts[OUT]} out, holding "
            f"{self.coverage:.1%} of {len(self._draws):,} draws."
        )


class Comparison(Mapping[str, Bounds]):
    """Several selectors' bounds on the same data. `comparison[name]` is one of them."""

    def __init__(self, bounds: Mapping[str, Bounds]) -> None:
        self._bounds = dict(sorted(bounds.items(), key=lambda item: -item[1].area))

    def __getitem__(self, name: str) -> Bounds:
        return self._bounds[name]

    def __iter__(self) -> Any:
        return iter(self._bounds)

    def __len__(self) -> int:
        return len(self._bounds)

    def summary(self) -> pd.DataFrame:
        """Each selector's area under its uncertainty curve, and its bounds; the largest first."""
        rows = {
            name: (x.area, x.width, x.coverage, joined(x.lower), joined(x.doubtful))
            for name, x in self.items()
        }
        columns = ["area", "width", "coverage", "in", "doubtful"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("selector")

    def plot(self, kind: str | None = None) -> plots.Figure:
        """Draw every selector's uncertainty "curve", "bounds" or "inclusion"."""
        return plots.draw(views.bounds_plots(self), kind or "curve")

    def __repr__(self) -> str:
        return plain_text(self.summary())

    def _repr_html_(self) -> str:
        return render("card.html", blocks=[TableBlock(self.summary())])


def joined(terms: Iterable[str]) -> str:
    return " + ".join(terms) or "(none)"


def read_draws(source: Any, tau: float | None) -> tuple[np.ndarray, list[str]]:
    """Inclusion draws and their terms, from a fit, its `gamma`, a table or a matrix."""
    if isinstance(getattr(source, "posterior", None), xr.Dataset):
        if "gamma" not in source.posterior or "term" not in source.posterior["gamma"].dims:
            raise InputError("The fit holds no inclusion draws. Refit it with select=True.")
        source = source.posterior["gamma"]
    if isinstance(source, xr.DataArray) and "tau" in source.dims:
        fitted = source["tau"].to_numpy()
        asked = fitted if tau is None else options.probability("tau", tau)
        near = np.flatnonzero(np.isclose(fitted, asked, rtol=0, atol=1e-9))
        if len(near) != 1:
            raise InputError(f"Give tau as one of the fitted levels, {listing(fitted)}, not {tau}.")
        source = source.isel(tau=near[0])
    elif tau is not None:
        raise InputError(f"tau={quote(tau)} applies to a quantile regression only. Leave it out.")
    if isinstance(source, xr.DataArray) and source.ndim == 3 and {"chain", "draw"} < {*source.dims}:
        (dim,) = {*source.dims} - {"chain", "draw"}
        source = pd.DataFrame(stacked(source), columns=source.get_index(dim))
    elif isinstance(source, np.ndarray | list | xr.DataArray):
        if np.ndim(source) != 2:
            raise InputError(
                f"The draws have shape {np.shape(source)}. Give a row for each draw and a column "
                "for each term."
            )
        source = pd.DataFrame(np.asarray(source)).rename(columns=lambda j: f"x{j + 1}")
    table = as_table(source, "draws")
    values = np.column_stack([numbers(table, name) for name in table])
    for name, column in zip(table, values.T, strict=True):
        remedy = "Give 1 where the draw includes the term, and 0 where it does not"
        require(table[name], np.isin(column, (0, 1)), "must hold 0 or 1", remedy)
    return values.astype(bool), list(table)
