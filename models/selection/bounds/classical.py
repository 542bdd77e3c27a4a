"""The paper's procedure: select on bootstrap samples. And its benchmark, the F-test set."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from ....datasets.errors import InputError
from ....datasets.tables import Table
from ....inference import plots
from ....inference.classical import Classical
from ....inference.draws import PROB, interval, label
from ....inference.families import fit_logit
from ....inference.report.blocks import Block, TableBlock
from ....inference.threads import one_blas_thread, run_tasks, thread_map
from . import selectors, views
from .bounds import Bounds, joined
from .problem import Problem
from .subsets import all_subsets, tableau

if TYPE_CHECKING:
    from .model import ModelConfidenceBounds

_BATCH = 10
MOST_TESTED = {False: 18, True: 13}
"""The most terms whose subsets are all tested, for a numeric response and for a 0/1 one."""


def bootstrap(
    problem: Problem, selector: Any, resamples: int, seed: int, cores: int | None, progress: bool
) -> dict[str, np.ndarray]:
    """The selector's `estimate`, the `centre` of the resampling, and each resample's `draws`."""

    def stream(number: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))

    with one_blas_thread:
        select = selectors.prepare(selector, problem, stream(0))
        estimate = select(problem.y)
        centre = _thresholded(problem, estimate) if selector == "lasso" else estimate
        fitted = problem.x @ centre
    residuals = problem.y - fitted - np.mean(problem.y - fitted)

    def resample(rng: np.random.Generator) -> np.ndarray:
        if not problem.binary:
            return fitted + residuals[rng.integers(problem.rows, size=problem.rows)]
        while True:
            y = (rng.logistic(size=problem.rows) < fitted).astype(float)
            if 2 <= y.sum() <= problem.rows - 2:  # Every training fold needs both classes.
                return y

    def batch(first: int, tick: Any) -> list[np.ndarray]:
        rng, fits = stream(1 + first), []
        for _ in range(min(_BATCH, resamples - first)):
            fits.append(select(resample(rng)))
            tick(1)
        return fits

    draws = run_tasks(
        batch,
        range(0, resamples, _BATCH),
        steps=resamples,
        title=f"Resampling the {selectors.title(selector)}",
        cores=cores if isinstance(selector, str) else 1,  # A user's may not be thread-safe.
        progress=progress,
    )
    return {"estimate": estimate, "centre": centre, "draws": np.concatenate(draws)}


def _thresholded(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """The lasso less its terms below σ·√(log n / n) a column (Chatterjee and Lahiri 2011)."""
    fitted = problem.x @ theta
    if problem.binary:
        noise = np.mean(special.expit(fitted) * special.expit(-fitted)) ** -0.5
    else:
        noise = np.std(problem.y - fitted)
    floor = noise * np.sqrt(problem.sizes * np.log(problem.rows) / problem.rows)
    centre = theta * problem.columns((problem.norms(theta) > floor)[1:])
    if problem.binary:  # Keeps the expected number of events at the observed one.
        free = slice(problem.fixed)
        centre[free] += fit_logit(
            problem.x[:, free], problem.y, offset=problem.x @ centre, ridge=1e-3
        ).coefficients
    return centre


class BootstrapSelection(Classical):
    """A selector's fit to the data, and its choices on bootstrap samples."""

    title = "The selector and its bootstrap"

    def __init__(
        self, model: "ModelConfidenceBounds", result: dict[str, np.ndarray], source: str
    ) -> None:
        self._model, self._problem, self._result = model, model._problem, result
        self._source = source

    @property
    def selected(self) -> list[str]:
        """The terms that the selector chose on the data, kept ones first."""
        problem = self._problem
        chosen = problem.norms(self._result["estimate"])[1:] > 0
        return [*problem.kept, *pd.Index(problem.terms)[chosen]]

    def bounds(self, level: float | None = None, *, side: str = "both") -> Bounds:
        """The confidence bounds, by default at the model's level."""
        return self._bounds.at(level, side=side)

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """The selector's coefficients, with basic bootstrap intervals.

        The resamples take unselected terms to have no effect, so the intervals of small effects
        are too short. To measure such an effect, `keep` its term.
        """
        estimate, centre, draws = (
            self._problem.coefficients(self._result[name])
            for name in ("estimate", "centre", "draws")
        )
        upper, lower = estimate - interval(draws - centre, prob)
        columns = {"estimate": estimate, "se": draws.std(axis=0), "lower": lower, "upper": upper}
        labels = [label("beta", name) for name in self._problem.design.columns]
        return pd.DataFrame(columns, index=labels)

    def predict(self, data: Table | None = None) -> pd.DataFrame:
        """The selected model's `mean`, or `probability` and `score`, for new or fitted rows."""
        rows = self._problem.design.encode(data)
        score = rows.x @ self._problem.coefficients(self._result["estimate"])
        binary = self._problem.binary
        columns = (
            {"probability": special.expit(score), "score": score} if binary else {"mean": score}
        )
        return pd.DataFrame({**columns, "extrapolated": rows.extrapolated}, index=rows.index)

    @cached_property
    def _bounds(self) -> Bounds:
        included = self._problem.norms(self._result["draws"])[:, 1:] > 0
        return self._model._bounds(included, self._source)

    def _plots(self) -> dict[str, plots.Plot]:
        return views.bounds_plots({self._source: self._bounds})

    def _details(self) -> list[Block]:
        problem, level = self._problem, self._bounds.level
        blocks: list[Block] = [
            f"On the data, the {self._source} chose {joined(self.selected)}. Its intervals are too "
            "short for small effects, which the resamples take to be zero.",
            TableBlock(self._bounds.top_models(), "The models chosen most often on resamples."),
        ]
        if not problem.wide and len(problem.terms) <= (8 if problem.binary else 15):
            members = confidence_set(problem, level)
            caption = (
                f"For comparison, {len(members):,} of {2 ** len(problem.terms):,} subsets pass the "
                f"{'likelihood-ratio ' if problem.binary else 'F-'}test against the full model at "
                f"{plots.percent(level)}, where the bounds hold {2**self._bounds.width:,}. These "
                "are the minimal ones."
            )
            minimal = members[members["minimal"]].drop(columns="minimal")
            blocks.append(TableBlock(minimal, caption, rows=10))
        return blocks

    def __repr__(self) -> str:
        return f"Selected: {joined(self.selected)}\n{self._bounds!r}"

    def _repr_html_(self) -> str:
        return self._bounds._repr_html_()


def confidence_set(problem: Problem, level: float) -> pd.DataFrame:
    """Every subset that a test against the full model does not reject (Ferrari and Yang 2015)."""
    count, most = len(problem.terms), MOST_TESTED[problem.binary]
    if problem.wide or count > most:
        raise InputError(
            f"The confidence set tests all 2^p subsets against the full model, so it needs at most "
            f"{most} candidates and more rows than columns; there are {count} candidates and "
            f"{problem.rows} rows. Use classical().bounds(), or keep or remove some terms."
        )
    subsets = np.arange(1 << count)
    included = (subsets[:, None] >> np.arange(count) & 1).astype(bool)
    dropped = np.maximum(~included @ problem.sizes[1:], 1)
    x, y = problem.x, problem.y
    if problem.binary:

        def deviance(subset: int) -> float:
            return -2 * fit_logit(x[:, problem.columns(included[subset])], y).log_likelihood

        deviances = np.array(thread_map(deviance, range(len(subsets)), title="Testing subsets"))
        statistic = np.maximum(deviances - deviances[-1], 0)
        p_value = stats.chi2.sf(statistic, dropped)
    else:
        start = tableau(problem.gram, y @ x, y @ y, problem.starts, np.arange(count + 1) == 0)
        sums, freedom = all_subsets(start, problem.starts), problem.rows - x.shape[1]
        statistic = np.maximum(sums / sums[-1] - 1, 0) * freedom / dropped
        p_value = stats.f.sf(statistic, dropped, freedom)
    passed = p_value >= 1 - level
    above = np.zeros_like(passed)  # Whether a smaller member lies inside the subset.
    for term in range(count):
        holders = subsets[included[:, term]]
        above[holders] |= (above | passed)[holders ^ 1 << term]
    terms = np.array(problem.terms, dtype=object)
    columns = {"size": included.sum(axis=1), "statistic": statistic, "p_value": p_value}
    table = pd.DataFrame({**columns, "minimal": ~above})[passed]
    table.index = pd.Index([joined(terms[row]) for row in included[passed]], name="terms")
    return table.sort_values(["size", "p_value"], ascending=[True, False], kind="stable")
