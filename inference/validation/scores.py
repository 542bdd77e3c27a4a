"""Tables of held-out performance. Intervals come from reweighting rows, or whole clusters."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from ...datasets import options
from ...datasets.errors import InputError, NotApplicableError
from ...datasets.tables import as_table, event_value, numbers, require
from .. import plots
from ..draws import PROB, interval
from ..report.blocks import TableBlock, plain_text
from ..report.render import render
from ..threads import thread_map
from ..weighted_bootstrap import exponential_weights
from . import views
from .ranking import Curves, Ranking

_GRID = np.linspace(0, 1, 101) ** 2
_CLEAR = 0.01
"""The gap between two ROC curves that counts. Near their ends, intervals alone are too short."""
_SURE = 1e-12
"""A probability of exactly 0 or 1 is scored as this far from it."""


class Validation(plots.Plotted):
    """Scores beside outcomes. A score wholly in [0, 1] is also judged as a probability."""

    def __init__(
        self,
        events: np.ndarray,
        scores: Mapping[str, np.ndarray],
        *,
        clusters: np.ndarray | None = None,
        weights: np.ndarray | None = None,
        resamples: int = 400,
        seed: int = 0,
    ) -> None:
        self._events = np.asarray(events, dtype=bool)
        self._scores = {name: np.asarray(score, dtype=float) for name, score in scores.items()}
        self._chances = {k: x for k, x in self._scores.items() if 0 <= x.min() <= x.max() <= 1}
        self._rankings = {name: Ranking(self._events, x) for name, x in self._scores.items()}
        self._independent = clusters is None and weights is None
        self._clusters = np.arange(len(events)) if clusters is None else pd.factorize(clusters)[0]
        self._weights = np.ones(len(events)) if weights is None else weights
        self._resamples, self._seed = resamples, seed

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """Each score's accuracy ratio, AUC and average precision; log and Brier scores."""
        rows = {key: _described(values, prob) for key, values in self._measures.items()}
        return pd.DataFrame(rows).T.rename_axis(["score", "measure"])

    def gaps(self, reference: str | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """Each score's accuracy ratio less that of `reference` (by default the first), row-paired.

        `p_delong` needs independent, unweighted rows. `curves_cross` says that each ROC curve is
        clearly above the other somewhere, so that the better score depends on the cut-off.
        """
        names = list(self._scores)
        if len(names) < 2:
            raise NotApplicableError("Gaps need two scores or more: see summary().")
        base = names[0] if reference is None else options.choice("score", reference, names)
        rows = {}
        for name in (name for name in names if name != base):
            gap = self._measures[name, "accuracy_ratio"] - self._measures[base, "accuracy_ratio"]
            low, high = interval(
                (self._caught(name, _GRID, "others") - self._caught(base, _GRID, "others"))[1:],
                0.99,
            )
            rows[name] = _described(gap, prob) | {
                "p_delong": self._delong(name, base) if self._independent else np.nan,
                "curves_cross": bool(low.max() > _CLEAR and high.min() < -_CLEAR),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(f"against {base}")

    def cap(self, *, prob: float = PROB) -> pd.DataFrame:
        """The share of events caught, by the share of all rows flagged."""
        return self._curve(_GRID, "rows", prob).rename_axis(["score", "share"])

    def roc(self, *, prob: float = PROB) -> pd.DataFrame:
        """The share of events caught, by the share of non-events flagged."""
        return self._curve(_GRID, "others", prob).rename_axis(["score", "false_alarms"])

    def lift(
        self, shares: Sequence[float] = (0.01, 0.05, 0.1, 0.2, 0.5), *, prob: float = PROB
    ) -> pd.DataFrame:
        """The events caught in each top share of rows, and their multiple of a random pick's."""
        top = np.array(options.probabilities("shares", shares))
        table = self._curve(top, "rows", prob).rename_axis(["score", "share"])
        lift = table.div(table.index.get_level_values("share"), axis=0)
        return pd.concat([table["caught"], lift.rename(columns={"caught": "lift"})], axis=1)

    def calibration(self, bins: int | Sequence[float] = 10, *, prob: float = PROB) -> pd.DataFrame:
        """Predicted against observed event rates, in `bins` groups of equal size or between edges.

        Intervals are Jeffreys', on a count of rows that is cut to allow for clusters and weights.
        """
        if not self._chances:
            raise NotApplicableError("Calibration needs probabilities in [0, 1]: see summary().")
        tables = {name: self._calibration(x, bins, prob) for name, x in self._chances.items()}
        return pd.concat(tables, names=["score", "bin"])

    def __repr__(self) -> str:
        return plain_text(self.summary())

    def _repr_html_(self) -> str:
        return render("card.html", blocks=list(self._tables()))

    def _tables(self) -> Iterator[TableBlock]:
        """The headline tables, for a report."""
        size = f"{len(self._events):,} rows with {self._events.sum():,} events"
        table = self.summary().drop(["auc", "brier"], level="measure", errors="ignore")
        yield TableBlock(
            table, f"Performance on {size}, with {PROB:.0%} intervals. Higher is better."
        )
        if len(self._scores) > 1:
            yield TableBlock(self.gaps(), "Paired differences in accuracy ratio.")

    def _plots(self) -> dict[str, plots.Plot]:
        shown = {
            "curves": (views.curves, "The share of events caught as more rows are flagged."),
            "lift": (
                views.lift,
                "How many times more events the top rows hold than a random pick.",
            ),
        }
        if self._chances:
            shown["calibration"] = (views.calibration, "Observed against predicted event rates.")
        return {
            kind: plots.Plot(partial(view, self), f"{caption} {PROB:.0%} intervals.", check=True)
            for kind, (view, caption) in shown.items()
        }

    @cached_property
    def _draws(self) -> list[tuple[dict[str, Curves], dict[tuple[str, str], float]]]:
        """The curves and mean losses of the data as they are, and then of each reweighting."""
        losses = {}
        for name, chance in self._chances.items():
            right = np.where(self._events, chance, 1 - chance)
            losses[name, "log_score"] = np.log(np.maximum(right, _SURE))
            losses[name, "brier"] = (1 - right) ** 2

        def one(number: int) -> Any:
            weights = self._weights
            if number:
                rng = np.random.default_rng([self._seed, number])
                weights = weights * exponential_weights(self._clusters, rng)
            curves = {name: ranking.curves(weights) for name, ranking in self._rankings.items()}
            return curves, {key: x @ weights / weights.sum() for key, x in losses.items()}

        return thread_map(one, range(self._resamples + 1), title="Validation")

    @cached_property
    def _measures(self) -> dict[tuple[str, str], np.ndarray]:
        found = {}
        for name in self._scores:
            auc = np.array([curves[name].auc for curves, _ in self._draws])
            found[name, "accuracy_ratio"], found[name, "auc"] = 2 * auc - 1, auc
            found[name, "average_precision"] = np.array(
                [curves[name].average_precision for curves, _ in self._draws]
            )
            for loss in ("log_score", "brier") if name in self._chances else ():
                found[name, loss] = np.array([means[name, loss] for _, means in self._draws])
        return found

    def _caught(self, name: str, shares: np.ndarray, among: str) -> np.ndarray:
        return np.array([curves[name].caught(shares, among) for curves, _ in self._draws])

    def _curve(self, shares: np.ndarray, among: str, prob: float) -> pd.DataFrame:
        tables = {}
        for name in self._scores:
            caught = self._caught(name, shares, among)
            lower, upper = interval(caught[1:], prob)
            tables[name] = pd.DataFrame(
                {"caught": caught[0], "lower": lower, "upper": upper}, shares
            )
        return pd.concat(tables)

    def _delong(self, name: str, base: str) -> float:
        pairs = zip(
            self._rankings[name].placements(), self._rankings[base].placements(), strict=True
        )
        gaps = [ours - theirs for ours, theirs in pairs]
        variance = sum(gap.var(ddof=1) / gap.size for gap in gaps if gap.size > 1)
        return float(2 * special.ndtr(-abs(gaps[0].mean()) / variance**0.5)) if variance else np.nan

    def _calibration(self, chance: np.ndarray, bins: Any, prob: float) -> pd.DataFrame:
        if np.ndim(bins):
            edges = np.unique([0, *(options.number("bins", x, 0, 1, closed=True) for x in bins), 1])
        else:
            shares = np.linspace(0, 1, options.integer("bins", bins) + 1)[1:-1]
            edges = np.unique([0, *np.quantile(chance, shares), 1])
        which, rows = np.searchsorted(edges[1:-1], chance, side="left"), {}
        tail = (1 - options.probability("prob", prob)) / 2
        for k in np.unique(which):
            inside = which == k
            weights, events = self._weights[inside], self._events[inside]
            rate, share = np.average(events, weights=weights), weights / weights.sum()
            variance = np.sum(np.bincount(self._clusters[inside], share * (events - rate)) ** 2)
            count = min(
                1 / (share @ share), rate * (1 - rate) / variance if variance > 1e-30 else np.inf
            )
            lower, upper = stats.beta.ppf(
                [tail, 1 - tail], count * rate + 0.5, count * (1 - rate) + 0.5
            )
            rows[f"{edges[k]:.3g} to {edges[k + 1]:.3g}"] = {
                "rows": inside.sum(),
                "events": events.sum(),
                "predicted": share @ chance[inside],
                "observed": rate,
                "lower": min(lower, rate),
                "upper": max(upper, rate),
            }
        return pd.DataFrame.from_dict(rows, orient="index")


def _described(values: np.ndarray, prob: float) -> dict[str, Any]:
    lower, upper = interval(values[1:], prob)
    return {"estimate": values[0], "se": values[1:].std(ddof=1), "lower": lower, "upper": upper}


def validate_scores(
    observed: Any,
    scores: Any,
    *,
    event: object = None,
    cluster: Any = None,
    weights: Any = None,
    resamples: int = 400,
    seed: int = 0,
) -> Validation:
    """Judge one score, or a table of several, against a 0/1 outcome. Higher must mean likelier.

    Parameters
    ----------
    event
        The value of `observed` that is the event; by default 1, True or "yes".
    cluster, weights
        For each row, its group (such as the firm) and its sampling weight.
    resamples, seed
        The reweightings behind the intervals, which hold the scores fixed.
    """
    single = not isinstance(scores, Mapping) and np.ndim(scores) == 1
    given = {getattr(scores, "name", None) or "score": scores} if single else scores
    columns = (
        dict(given.items())
        if isinstance(given, Mapping | pd.DataFrame)
        else dict(as_table(given, "scores").items())
    )
    others = {"observed": observed, "cluster": cluster, "weights": weights}
    others = {name: x for name, x in others.items() if x is not None}
    every = [*others.items(), *columns.items()]
    labelled = [x.index for _, x in every if isinstance(x, pd.Series)]
    for name, x in every:
        if (
            np.ndim(x) != 1
            or len(x) != len(observed)
            or (isinstance(x, pd.Series) and not x.index.equals(labelled[0]))
        ):
            raise InputError(
                f"{name!r} must be one column with the same rows, in the same order, as the rest."
            )
    index = labelled[0] if labelled else None
    table, facts = (
        as_table(pd.DataFrame({k: np.asarray(x) for k, x in part.items()}, index), "scores")
        for part in (columns, others)
    )
    for name in facts:
        require(facts[name], facts[name].notna(), "must be complete", "Fill or remove the row")
    if weights is not None:
        weights = numbers(facts, "weights")
        require(facts["weights"], weights > 0, "must be positive", "Remove the row")
    return Validation(
        (facts["observed"] == event_value(facts["observed"], event)).to_numpy(),
        {name: numbers(table, name) for name in table},
        clusters=None if cluster is None else facts["cluster"].to_numpy(),
        weights=weights,
        resamples=options.integer("resamples", resamples, 20),
        seed=options.integer("seed", seed, 0),
    )
