"""The model: a search over all interactions, then a posterior on the terms that it chose."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
from scipy import optimize, special

from ....datasets import load, options
from ....datasets.errors import InputError, listing, unknown
from ....datasets.tables import Table, as_table, event_value, numbers
from ....inference.draws import dataset
from ....inference.engines import run_chains, run_nuts
from ....inference.families import fit_logit
from ....inference.protocol import About, Engine, Run, Sample
from ....inference.threads import one_blas_thread
from ...base import Model, Truth
from ...priors import Priors, resolve_priors
from .classical import StepwiseResult
from .features import Base, Features, find_levels
from .posterior import Regression, default_priors
from .results import StepwiseFit
from .search import Path, Response, Rule, Step, search
from .study import Study


class AdaptiveStepwise(Model[StepwiseFit]):
    """Find the few terms, among all columns and their products, that predict out of sample.

    Parameters
    ----------
    formula
        The response and the raw columns, such as `"default ~ . - id"`. `C(x)` makes x a category.
        The response is continuous, or has two values.
    event
        The value of the response that is the event; by default 1, True or "yes".
    missing
        "keep" treats a gap as information; "drop" leaves its row out; "raise" refuses it.
    weights
        The column of sampling weights.
    subsample
        The share of non-events to keep. Their weights rise to make up for the rest.
    holdout
        The share of rows set aside to judge the fit, a True/False column that marks them, or None.
        They play no part in the search, its stop or the posterior.
    data_seed
        Decides which rows are held out and subsampled.
    threshold, level
        The |t| to pass, with p candidates and q terms: "adaptive" is √(2 log(p/q)), "ric"
        √(2 log p) and "aic" √2. "bonferroni" is a test of size (1 − `level`)/p, and "step_up"
        of q times that.
    interactions
        Whether products and squares are candidates.
    cov
        "conservative" is the paper's. "floored" holds it at or above its value under the current
        model. "pooled" is the textbook one, which sparse terms fool.
    keep
        Terms to force in first: columns, or labels such as `"Job[fixed]:Income"`.
    max_terms
        The most terms that the search may add.
    extra_steps
        Steps to take past the stop, by largest |t|. They show in the path, not in the model.
    priors
        For `intercept`, `slope` and a continuous response's `variance`, all standardised.
    """

    about: ClassVar[About] = About(
        title="Adaptive stepwise regression",
        family="selection",
        question="Which few terms, among all columns and their products, predict a rare event?",
        paper=(
            "Foster, D. P. and Stine, R. A. (2001), Variable Selection in Data Mining: Building a "
            "Predictive Model for Bankruptcy. Manuscript, The Wharton School."
        ),
        departures=(
            "By default a candidate's variance is floored at its value under the current model. "
            "The paper's statistic alone passes sparse dummies that happen to hold no event.",
            "Numeric columns are centred before they are multiplied; dummies stay 0/1.",
            "The adaptive and RIC thresholds never fall below AIC's √2.",
            "The paper has no posterior. This one takes the chosen terms as given, and for a 0/1 "
            "response is a logit, where the paper's score is linear.",
        ),
        coverage=(
            "The intervals take the chosen terms as given, and are too short after a search: in "
            "simulations, 90% intervals held the truth about 78% of the time, since a term that "
            "entered by chance has one that misses zero. For the terms that really matter, they "
            "held it about 90% of the time.",
        ),
        engines={
            "hmc": Engine("Hamiltonian Monte Carlo on the logit, whitened at its mode.", tune=300),
            "gibbs": Engine("Gibbs sampling of the weighted squared loss.", tune=100),
            "nuts": Engine("NUTS on the PyMC form."),
        },
    )

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        event: object = None,
        missing: str = "keep",
        weights: str | None = None,
        subsample: float | None = None,
        holdout: float | str | None = 0.2,
        data_seed: int = 0,
        threshold: str = Rule.threshold,
        level: float = Rule.level,
        interactions: bool = Rule.interactions,
        cov: str = Rule.cov,
        keep: str | Sequence[str] | None = None,
        max_terms: int = Rule.max_terms,
        extra_steps: int = 5,
        priors: Priors | None = None,
    ) -> None:
        self._rule = Rule(threshold, level, interactions, cov, max_terms, extra_steps)
        rows: dict[str, Any] = {"event": event, "missing": missing, "weights": weights}
        rows |= {"subsample": subsample, "holdout": holdout}
        self._study = study = Study(formula, data, **rows, seed=data_seed)
        searched = len(study.response.y)
        self._rule.check_size(searched, len(study.features.bases) - 1)
        names = [] if keep is None else np.atleast_1d(np.asarray(keep, dtype=object)).tolist()
        self._keep = [term for name in names for term in study.features.named(name)]
        if len(self._keep) > searched / 2:
            raise InputError(
                f"keep forces {len(self._keep):,} terms on {searched:,} rows. Force at most half "
                "as many terms as rows."
            )
        self._found: StepwiseResult | None = None
        arguments = {"formula": formula, "data": study.source, **rows, "data_seed": data_seed}
        arguments |= {**asdict(self._rule), "keep": names or None}
        super().__init__(
            arguments, resolve_priors(default_priors(study.binary), priors), study.notes
        )

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """Which consumer loans go bad, from 13 columns with gaps."""
        loans = load("credit_data")
        if not small:
            return cls("Status ~ .", loans, event="bad")
        loans = loans.head(700).assign(Status=lambda table: (table["Status"] == "bad").astype(int))
        return cls("Status ~ Seniority + Income + Job + Records", loans, holdout=None)

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        n: int = 4000,
        p: int = 12,
        rate: float | None = 0.2,
        signal: float = 1.0,
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """`p` normal columns and sparse dummies, of which `x0`, `x1:x2` and `x3:d0` matter.

        `rate` is the share of events; None gives a continuous response with unequal variances.
        `settings` go to the constructor, with no rows held out by default. This runs the search,
        since the truth is the best coefficients for the terms that it chooses.
        """
        rng, n = np.random.default_rng(options.integer("seed", seed, 0)), options.integer("n", n)
        count = options.integer("p", p, 8) // 2
        x = rng.standard_normal((p - count, n))
        d = rng.random((count, n)) < np.geomspace(0.3, 0.02, count)[:, None]
        mean = options.number("signal", signal) * (
            0.8 * x[0] + 0.7 * x[1] * x[2] + 1.2 * x[3] * d[0]
        )
        if rate is None:
            y = mean + (0.5 + np.abs(x[0])) * rng.standard_normal(n)
        else:
            share = options.probability("rate", rate)
            mean += optimize.brentq(lambda a: special.expit(a + mean).mean() - share, -99, 99)
            y = (rng.random(n) < special.expit(mean)).astype(int)
        table = {f"x{k}": row for k, row in enumerate(x)} | {
            f"d{k}": row for k, row in enumerate(d)
        }
        model = cls("y ~ .", {"y": y, **table}, **{"holdout": None, "extra_steps": 0, **settings})
        terms, offset = model._search()._fit.x, model._study.response.offset
        mean = mean[model._study.used]
        if rate is None:
            return model, {"beta": np.linalg.lstsq(terms, mean)[0]}
        best = fit_logit(terms, special.expit(mean + offset), offset=offset)
        return model, {"beta": best.coefficients}

    @staticmethod
    def selector(**settings: Any) -> "Selector":
        """The search as a function `(X, y) -> names of the columns used`.

        Give it to `ModelConfidenceBounds` to measure the uncertainty of the search itself. That
        model resamples from the terms of its own formula, so for products to count, write them
        there and pass `interactions=False`.

        `settings` are `threshold`, `level`, `interactions`, `cov` and `max_terms`.
        """
        valid = [field.name for field in fields(Rule) if field.name != "extra_steps"]
        for name in sorted(set(settings) - set(valid)):
            raise unknown("option of the selector:", name, valid)
        return Selector(Rule(**settings))

    def classical(self) -> StepwiseResult:
        """The search, and weighted least squares on its terms. The search runs once a model."""
        return self._search(progress=True)

    def to_pymc(self) -> Any:
        """The regression on the chosen terms, which are fixed: the search is no part of it."""
        return self._regression().to_pymc(["Intercept", *self._search().terms()])

    def _search(self, progress: bool = False) -> StepwiseResult:
        if self._found is None:
            study, response = self._study, self._study.response
            base = study.features.standardised(study.searched)
            path = search(base, response, self._rule, self._keep, progress)
            with one_blas_thread:
                found = StepwiseResult(study, self._rule, self._keep, path)
            if np.std(response.y - found._fit.x @ found._fit.beta) < 1e-8 * response.y.std():
                raise InputError(
                    f"The terms {listing(found.terms())} give away the response: they fit "
                    f"{study.name!r} exactly. Remove the columns that were computed from it."
                )
            self._found = found
        return self._found

    def _regression(self) -> Regression:
        found = self._search()
        units = np.array([self._study.features.unit(term) for term in found._terms])
        return Regression(found._fit.x, units, self._study.response, self._priors)

    def _sample(self, run: Run) -> Sample:
        study, response = self._study, self._study.response
        coords = {"coef": ["Intercept", *self._search(run.progress).terms()]}
        regression = self._regression()
        if run.engine == "nuts":
            posterior, statistics = run_nuts(self.to_pymc(), run)
            drawn = {str(name): values.to_numpy() for name, values in posterior.items()}
        else:
            drawn = run_chains(regression.hmc() if study.binary else regression.gibbs(), run)
            statistics = dataset({k: ([], x) for k, x in drawn.items() if k == "acceptance_rate"})
        raw = {"beta": (["coef"], regression.beta(drawn["standardised"]))}
        scale: dict[str, Any] = {} if study.binary else {"sigma": ([], drawn["sigma"])}
        rows = {"row": study.searched.index}
        observed = dataset({"y": (["row"], response.y)}, rows, draws=False)
        constant = dataset({"weights": (["row"], response.weights)}, rows, draws=False)
        given = "The chosen terms are taken as given."
        if study.binary and not regression.uneven:
            shift = f", and an offset of {response.offset:.3g} undoes the sampling by class"
            note = f"None: the logit is a full likelihood{shift * (abs(response.offset) > 1e-9)}."
            return Sample(
                dataset(raw, coords), observed, constant, statistics, None, f"{note} {given}"
            )
        fixed = {"beta": (["coef"], regression.beta(regression.calibrate(drawn["standardised"])))}
        note = "The draws have the sandwich covariance (HC3), for unequal weights and variances."
        calibrated, original = dataset(fixed | scale, coords), dataset(raw | scale, coords)
        return Sample(calibrated, observed, constant, statistics, original, f"{note} {given}")

    def _fit_type(self) -> type[StepwiseFit]:
        return StepwiseFit

    def _draw_size(self) -> int:
        return 2 * (
            2
            + (len(self._found.terms()) if self._found else len(self._keep) + self._rule.max_terms)
        )

    def _engines(self) -> list[str]:
        return ["hmc" if self._study.binary else "gibbs", "nuts"]

    def _state(self) -> dict[str, Any]:
        features = self._study.features
        learned = {"bases": features.bases, "levels": features.levels, "path": self._search()._path}
        return super()._state() | learned

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        model = super()._restore(state)
        model._study.features = Features([Base(*base) for base in state["bases"]], state["levels"])
        steps, cut_short = state["path"]
        path = Path([Step(*step) for step in steps], cut_short)
        with one_blas_thread:
            model._found = StepwiseResult(model._study, model._rule, model._keep, path)
        return model


@dataclass(frozen=True)
class Selector:
    """The search on all the rows given, equally weighted."""

    _rule: Rule
    name = "adaptive stepwise"

    def __call__(self, X: Table, y: Any) -> list[str]:
        table, outcome = as_table(X, "X"), as_table({"y": np.asarray(y)}, "y")
        if len(table) != len(outcome):
            raise InputError(f"X has {len(table):,} rows and y {len(outcome):,}. They must match.")
        column, weights = outcome["y"], np.ones(len(table))
        if column.nunique(dropna=False) == 1:
            return []
        if binary := column.nunique(dropna=False) == 2:
            # Either class may be the event: the search is the same.
            outcome["y"] = column == event_value(column, column.iloc[0])
        features = Features.learn(table, weights, find_levels(table))
        response = Response(numbers(outcome, "y"), weights, binary)
        return features.columns(search(features.standardised(table), response, self._rule).terms)
