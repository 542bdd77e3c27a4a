"""The paper's procedure: three models under three set-ups, and PDs by isotonic regression."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ....datasets.errors import NotApplicableError
from ....datasets.tables import Table
from ....inference import plots
from ....inference.classical import Classical
from ....inference.draws import PROB, label
from ....inference.report.blocks import Block, TableBlock
from ....inference.threads import one_blas_thread
from ....inference.validation import Validation
from . import views
from .judging import verdicts
from .link import RANKS, Steps, grade_of
from .machine import WIDTH, Features, row_costs, solve_hinge, solve_logit
from .posterior import SHOWN_RANKS
from .tuning import FOLD_ROWS

if TYPE_CHECKING:
    from .model import SVMRating

_EXACT_ROWS, _EXACT_COST, _LANDMARKS = 6000, 64, 300
"""The exact solver's time grows with the square of the rows, and with C/n."""
_MODELS = ("logit", "linear", "gaussian")
_SETUPS = {
    "5-fold; training": (True, "training"),
    "validation; training": (False, "training"),
    "validation; enlarged": (False, "enlarged"),
}
type _Scorer = Callable[[np.ndarray], np.ndarray]


class SVMClassical(Classical):
    """The machine's scores, their PDs and grades, and the paper's comparison of models."""

    title = "The paper's SVM and isotonic PDs"

    def __init__(self, model: "SVMRating", in_sample: bool) -> None:
        self._model, self._problem = model, model._problem
        self._scorers: dict[tuple[str, bool, str], _Scorer] = {}
        self._approximate = False
        problem = self._problem
        self._set = "training" if in_sample else "score"
        self._score = self._scorer(problem.kernel, False, self._set)
        rows = problem.sets["training" if in_sample else "link"]
        self._steps = Steps.learn(self._score(problem.x[rows]), problem.y[rows])
        self._quantiles = np.quantile(self._score(problem.x[problem.sets[self._set]]), RANKS)

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """Test accuracy ratios, and PDs. These have no interval: bootstraps fail for step fits."""
        problem = self._problem
        rows: dict[str, dict[str, float]] = {}
        if "test" in problem.sets:
            names = dict.fromkeys([problem.kernel, *_MODELS[:2]])
            check = self._validation({name: (name, False, self._set) for name in names})
            ratios = check.summary(prob=prob).xs("accuracy_ratio", level="measure")
            for name, table in (("accuracy_ratio", ratios), ("ar_gap", verdicts(check, prob))):
                rows |= {label(name, key): dict(row) for key, row in table.iterrows()}
        rows["mean_pd"] = {"estimate": self._pd(self._score(problem.x[problem.judged])).mean()}
        for rank, chance in zip(SHOWN_RANKS, self._curve(SHOWN_RANKS), strict=True):
            rows[label("pd_at_rank", rank)] = {"estimate": chance}
        table = pd.DataFrame.from_dict(rows, orient="index")
        return table.reindex(list(rows), columns=["estimate", "se", "lower", "upper"])

    def comparison(self, *, prob: float = PROB) -> pd.DataFrame:
        """The test accuracy ratio of each model, under each way to tune and set to train on.

        Intervals come from reweighting the test firms. `exact` is false where the Gaussian
        machine was too large for the exact solver, and rests on 300 landmarks or more.
        """
        problem, tables = self._problem, {}
        if "test" not in problem.sets:
            raise NotApplicableError("The comparison needs a test set: see holdout= and periods=.")
        for setup, (folds, on) in _SETUPS.items():
            check = self._validation({name: (name, folds, on) for name in _MODELS})
            table = check.summary(prob=prob).xs("accuracy_ratio", level="measure")
            tuned = [problem.tuned(name, folds=folds) for name in _MODELS[1:]]
            tables[setup] = table.assign(
                C=[np.nan, tuned[0].C, tuned[1].C],
                r=[np.nan, np.nan, tuned[1].r],
                exact=[True, True, _is_small(len(problem.sets[on]), tuned[1].C)],
            )
        return pd.concat(tables, names=["tuning; training", "model"])

    def predict(self, data: Table | None = None) -> pd.DataFrame:
        """The PD, score and grade of each account; by default, of the model's own."""
        rows = self._model._design.encode(data)
        chance = self._pd(score := self._score(rows.x))
        columns = {"probability": chance, "extrapolated": rows.extrapolated, "score": score}
        return pd.DataFrame({**columns, "grade": grade_of(chance, self._model._grades)}, rows.index)

    def _pd(self, score: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(self._steps(score), self._model._floor))

    def _curve(self, ranks: np.ndarray) -> np.ndarray:
        return self._pd(np.interp(ranks, RANKS, self._quantiles))

    def _scorer(self, name: str, folds: bool, on: str) -> _Scorer:
        key = (name, folds and name != "logit", on)
        if key not in self._scorers:
            with one_blas_thread:
                scaler, z, y = self._problem.prepare(on)
                decide, columns = self._train(name, folds, z, y), self._problem.columns
            self._scorers[key] = lambda x: np.concatenate(
                [decide(scaler(x[at : at + 8192, columns])) for at in range(0, len(x), 8192)]
            )
        return self._scorers[key]

    def _train(self, name: str, folds: bool, z: np.ndarray, y: np.ndarray) -> _Scorer:
        problem = self._problem
        if name == "logit":
            features, beta = Features(), solve_logit(Features()(z), y)
            return lambda new: features(new) @ beta
        tuned = problem.tuned(name, folds=folds)
        cost = tuned.C * row_costs(y, problem.balanced)
        if tuned.r is not None and _is_small(len(y), tuned.C):
            from sklearn.svm import SVC

            machine = SVC(C=1.0, gamma=0.5 / tuned.r**2, tol=1e-4, random_state=0)
            return machine.fit(z, y, sample_weight=cost).decision_function
        self._approximate |= tuned.r is not None
        features = problem.features(z, y, tuned.r, _LANDMARKS)
        beta = solve_hinge(features(z), y, cost, width=WIDTH if tuned.r else 1e-3).coefficients
        return lambda new: features(new) @ beta

    def _validation(self, models: dict[str, tuple[str, bool, str]]) -> Validation:
        problem = self._problem
        rows = problem.sets["test"]
        scores = {name: self._scorer(*key)(problem.x[rows]) for name, key in models.items()}
        return Validation(problem.y[rows], scores, clusters=problem.firms[rows])

    def _plots(self) -> dict[str, plots.Plot]:
        ranks = np.linspace(0, 1, 1001)
        steps = pd.Series(self._curve(ranks), ranks)
        draw = partial(views.rating, None, steps, self._quantiles, self._model._grades)
        return {"rating": plots.Plot(draw, "PD against the score, with the limits of the grades.")}

    def _details(self) -> Iterator[Block]:
        if "test" in self._problem.sets:
            caption = (
                "The paper's comparison: test accuracy ratios by how C and r were tuned and which "
                f"set trained the model, with {PROB:.0%} intervals."
            )
            yield TableBlock(self.comparison(), caption)
            if len(self._problem.sets["training"]) > FOLD_ROWS:
                yield f"For speed, cross-validation uses about {FOLD_ROWS:,} training accounts."
        if self._approximate:
            yield (
                f"Past {_EXACT_ROWS:,} accounts, or C/n = {_EXACT_COST}, the Gaussian machine is "
                f"approximated with {max(_LANDMARKS, self._problem.landmarks)} landmarks."
            )


def _is_small(rows: int, capacity: float) -> bool:
    return rows <= _EXACT_ROWS and capacity <= _EXACT_COST * rows
