"""Linear, additive and partially linear forms, compared on held-out folds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ....datasets.errors import NotApplicableError
from ....inference import plots
from ....inference.report.blocks import TableBlock, plain_text
from ....inference.report.render import render
from ....inference.threads import thread_map
from ....inference.validation import Validation, accuracy_ratio
from . import views
from .backfit import LINEAR, RANK, SMOOTH, Backfit, Problem, linear_benchmark, straight_terms

if TYPE_CHECKING:
    from .model import AdditiveModel


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """Out-of-fold performance of several forms of one model."""

    _scores: pd.DataFrame
    _predictions: pd.DataFrame
    _events: np.ndarray | None

    def scores(self) -> pd.DataFrame:
        """A row for each repeat: its pooled folds' accuracy ratio, or else the mean deviance."""
        return self._scores.copy()

    def predictions(self) -> pd.DataFrame:
        """Each row's out-of-fold expected response, in the first repeat."""
        return self._predictions.copy()

    def summary(self) -> pd.DataFrame:
        """Each form's mean score, its spread over repeats, and how often it beat each other.

        The spread is that of the folds alone. `validation()` gives sampling errors.
        """
        binary, scores = self._events is not None, self._scores
        table = pd.DataFrame({"accuracy_ratio" if binary else "deviance": scores.mean()})
        merit = scores if binary else -scores
        wins = {f"beats {name}": merit.gt(merit[name], axis=0).sum() for name in merit}
        return table.assign(sd=scores.std(), **wins).rename_axis("form")

    def validation(self) -> Validation:
        """Intervals, paired gaps, lift and calibration of the first repeat."""
        if self._events is None:
            raise NotApplicableError("Ranking needs a 0/1 response: see summary().")
        return Validation(
            self._events, {str(k): x.to_numpy() for k, x in self._predictions.items()}
        )

    def plot(self) -> plots.Figure:
        """The CAP curves of the first repeat."""
        with plots.style():
            return views.cap(self.validation())

    def __repr__(self) -> str:
        return plain_text(self.summary())

    def _repr_html_(self) -> str:
        return render("card.html", title="Cross-validation", blocks=[TableBlock(self.summary())])


@dataclass(frozen=True, eq=False, repr=False)
class Simplified:
    """The `formula` and `model` in which the curves that could be lines are lines."""

    formula: str
    model: "AdditiveModel"
    _tests: pd.DataFrame

    def tests(self) -> pd.DataFrame:
        """Each curve's corridor tests, and whether it was `linearised`."""
        return self._tests.copy()

    def __repr__(self) -> str:
        return f"{self.formula}\n{plain_text(self._tests)}"


def assign_folds(strata: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """Random folds of equal size, among which each stratum is spread evenly."""
    folds = np.empty(len(strata), dtype=int)
    folds[np.lexsort((rng.random(len(strata)), strata))] = np.arange(len(strata)) % k
    return folds


def held_out(
    problem: Problem,
    bendable: Sequence[int],
    repeats: Sequence[np.ndarray],
    level: float,
    *,
    cores: int | None,
    progress: bool,
) -> list[pd.DataFrame]:
    """Each form's out-of-fold η, for each assignment of rows to folds.

    Ranks, selection, bandwidths and the choice of lines are all learned within the fold.
    """

    def one(test: np.ndarray) -> pd.DataFrame:
        train = problem.take(~test)
        written = Backfit(train)
        fits = {"GLM": linear_benchmark(train), "GAM": written}
        if bendable:
            fits |= {"GAM": Backfit(train.recast(bendable, SMOOTH)), "as written": written}
        straight = straight_terms(written, level)
        simpler = train.recast(straight, RANK if train.ranks else LINEAR)
        fits["linearised"] = Backfit(simpler) if straight else written
        eta = {
            name: fit.predict(problem.x[test]) + problem.offset[test] for name, fit in fits.items()
        }
        return pd.DataFrame(eta, np.flatnonzero(test))

    tests = [folds == k for folds in repeats for k in np.unique(folds)]
    parts = thread_map(one, tests, title="Cross-validation", cores=cores, progress=progress)
    size = len(parts) // len(repeats)
    return [pd.concat(parts[at : at + size]).sort_index() for at in range(0, len(parts), size)]


def compare(
    problem: Problem, etas: list[pd.DataFrame], index: pd.Index, binary: bool
) -> CrossValidation:
    def score(eta: pd.Series) -> float:
        if binary:
            return accuracy_ratio(problem.y, eta.to_numpy())
        return float(problem.family.deviance(problem.y, eta.to_numpy()).mean())

    scores = pd.DataFrame([eta.apply(score) for eta in etas]).rename_axis("repeat")
    predictions = pd.DataFrame(problem.family.mean(etas[0].to_numpy()), index, etas[0].columns)
    return CrossValidation(scores, predictions, problem.y if binary else None)
