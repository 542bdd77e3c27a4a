"""The paper's answer: weighted least squares on the chosen terms, and its held-out record."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import linalg, special

from ....datasets import options
from ....datasets.sizes import chunks
from ....datasets.tables import Table
from ....inference import plots
from ....inference.classical import Classical, wald_table
from ....inference.draws import PROB, label
from ....inference.families import fit_logit
from ....inference.report.blocks import Block, TableBlock
from ....inference.validation import Ranking
from . import views
from .posterior import robust_residuals
from .search import THRESHOLDS, Path, Rule, Term, search
from .study import Study

_TRIM = -special.ndtri(0.2 / 2)
"""The paper's logit drops columns, one by one, until every p-value is below 0.2."""

type Scorer = tuple[Sequence[Term], Callable[[np.ndarray], np.ndarray]]


class LeastSquares:
    """The weighted fit of the rows searched on these terms, and on each leading few of them."""

    def __init__(self, study: Study, terms: Sequence[Term]) -> None:
        self.x = study.features.apply(study.searched, terms)
        root = np.sqrt(study.response.weights)
        self.q, r = np.linalg.qr(root[:, None] * self.x)
        self.inverse = linalg.solve_triangular(r, np.eye(len(r)))
        self.nested = np.cumsum(self.inverse * ((root * study.response.y) @ self.q), axis=1)
        self.beta = self.nested[:, -1]


class StepwiseResult(Classical):
    """The search and its least-squares fit.

    Methods that take `data` judge on those rows, which must hold the response; by default on the
    model's held-out rows. Weights are used where the rows have the model's weight column.

    Attributes
    ----------
    columns
        The user's columns behind the chosen terms.
    candidates
        How many terms could have entered.
    centres
        The mean from which each numeric column in the terms is measured.
    """

    title = "Least squares on the chosen terms"

    def __init__(self, study: Study, rule: Rule, keep: Sequence[Term], path: Path) -> None:
        self._study, self._rule, self._keep, self._path = study, rule, keep, path
        self._features = features = study.features
        self._terms = path.terms
        self._fit = LeastSquares(study, self._terms)
        self.columns = features.columns(self._terms)
        self.candidates = rule.candidates(len(features.bases) - 1)
        factors = (features.bases[k] for k in sorted({k for term in self._terms for k in term}))
        centres = {base.label: base.centre for base in factors if base.centre}
        self.centres = pd.Series(centres, dtype=float, name="centre")

    def terms(self) -> list[str]:
        """The chosen terms, in order of entry."""
        return [self._features.label(term) for term in self._terms[1:]]

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """Coefficients with sandwich errors (HC3), which take the chosen terms as given.

        For a 0/1 response the rows are named `score[...]`: they are in units of probability, where
        the posterior's `beta` is in log-odds.
        """
        fit, response = self._fit, self._study.response
        residuals = robust_residuals(response.y - fit.x @ fit.beta, np.sum(fit.q**2, axis=1))
        influence = fit.inverse @ (fit.q.T * np.sqrt(response.weights) * residuals)
        name = "score" if response.binary else "beta"
        labels = [label(name, term) for term in ("Intercept", *self.terms())]
        return wald_table(labels, fit.beta, np.linalg.norm(influence, axis=1), prob)

    def predict(self, data: Table | None = None) -> pd.DataFrame:
        """The fitted `mean`; or for events the raw `score`, and a `probability` in its order."""
        table = self._study.rows(data)
        score = self._score(table)
        columns = {"mean": score}
        if self._study.binary:
            columns = {"probability": self._probability(score), "score": score}
        flags = self._extrapolated(table)
        return pd.DataFrame({**columns, "extrapolated": flags}, index=table.index)

    def path(self, data: Table | None = None) -> pd.DataFrame:
        """Each step's term, statistic, threshold and gain, and the mean squared error after it.

        `status` is "kept" for a forced term, "selected", or "beyond" for a step past the stop.
        `error` is that of the rows searched, and `held_out_error` that of unseen rows, if any.
        """
        steps, response = self._path.steps, self._study.response
        terms = [(0, 0), *(step.term for step in steps)]
        rows = [((0, 0), np.nan, np.nan, np.nan, "kept"), *steps]
        table = pd.DataFrame(rows, columns=["term", "t", "threshold", "gain", "status"])
        table["term"] = [self._features.label(term) for term in terms]
        fit = LeastSquares(self._study, terms)
        squares = (response.y[:, None] - fit.x @ fit.nested) ** 2
        table["error"] = np.average(squares, axis=0, weights=response.weights)
        if data is not None or self._study.held.any():
            new, y, weights = self._study.outcomes(data)
            total = np.zeros(len(terms))
            for rows_in in chunks(len(y), 65_536):
                fitted = self._features.apply(new.iloc[rows_in], terms) @ fit.nested
                total += weights[rows_in] @ (y[rows_in, None] - fitted) ** 2
            table["held_out_error"] = total / weights.sum()
        return table.rename_axis("step")

    def calibration(self, data: Table | None = None, *, width: float = 0.05) -> pd.DataFrame:
        """Events by band of the raw score, highest first, with ±2 standard errors on each rate.

        `rows_above` and `events_above` count that band and all higher ones. Counts are weighted.
        """
        table, y, w = self._study.events(data, "Calibration")
        edges = np.r_[
            -np.inf, np.arange(0, 1 - 1e-9, options.probability("width", width)), 1, np.inf
        ]
        score, rows = self._score(table), {}
        band = np.searchsorted(edges, score, side="right") - 1
        for k in np.unique(band)[::-1]:
            weights, events = w[band == k], y[band == k]
            share = weights / weights.sum()
            rate = min(share @ events, 1)
            # Two more of each class (Agresti and Coull) keep a band of one class from seeming sure.
            count = 1 / (share @ share) + 4
            pulled = (rate * (count - 4) + 2) / count
            reach = 2 * np.sqrt(pulled * (1 - pulled) / count)
            name = f"{edges[k]:.4g} to {edges[k + 1]:.4g}"
            rows[{0: "below 0", len(edges) - 2: "1 and above"}.get(k, name)] = {
                "rows": round(weights.sum()),
                "events": round(weights @ events),
                "score": share @ score[band == k],
                "observed": rate,
                "lower": min(max(pulled - reach, 0), rate),
                "upper": max(min(pulled + reach, 1), rate),
            }
        bands = pd.DataFrame.from_dict(rows, orient="index").rename_axis("band")
        return bands.assign(
            rows_above=bands["rows"].cumsum(), events_above=bands["events"].cumsum()
        )

    def benchmarks(self, data: Table | None = None, *, budget: float = 0.05) -> pd.DataFrame:
        """Held-out mean squared error against the paper's rivals, two of which search again.

        `excess` is a rival's error less the search's, and `se` the standard error of that paired
        difference. For events, `caught` is their share in the top `budget` of rows.
        """
        study, top = self._study, np.array([options.probability("budget", budget)])
        table, y, w = study.events(data, "") if study.binary else study.outcomes(data)
        share, ours, rows = w / w.sum(), (y - self._score(table)) ** 2, {}
        for name, (terms, scorer) in self._rivals.items():
            score = self._features.apply(table, terms, scorer)
            gap = (y - score) ** 2 - ours
            gap[np.abs(gap) < 1e-12 * ours.mean()] = 0
            rows[name] = {
                "terms": len(terms) - 1,
                "error": share @ (y - score) ** 2,
                "excess": share @ gap,
                "se": np.linalg.norm(share * (gap - share @ gap)),
            }
            if study.binary:
                curves = Ranking(y, score).curves(w)
                rows[name]["accuracy_ratio"] = 2 * curves.auc - 1
                rows[name]["caught"] = curves.caught(top, "rows")[0]
        return pd.DataFrame.from_dict(rows, orient="index")

    def _score(self, table: pd.DataFrame) -> np.ndarray:
        return self._features.apply(table, self._terms, lambda x: x @ self._fit.beta)

    def _extrapolated(self, table: pd.DataFrame) -> np.ndarray:
        return self._features.extrapolated(table, self._terms, self._fit.x)

    def _probability(self, score: np.ndarray) -> np.ndarray:
        """A logit on the score's own log-odds, which asinh continues beyond 0 and 1."""
        response = self._study.response
        bend = min(response.mean, 1 - response.mean) / 2

        def design(score: np.ndarray) -> np.ndarray:
            odds = np.arcsinh(score / bend) - np.arcsinh((1 - score) / bend)
            return np.column_stack([np.ones(len(score)), odds])

        x, y = design(self._fit.x @ self._fit.beta), response.y
        link = fit_logit(x, y, weights=response.relative, offset=response.offset, ridge=[0, 0.01])
        return special.expit(design(score) @ link.coefficients)

    @cached_property
    def _rivals(self) -> dict[str, Scorer]:
        study, rule = self._study, replace(self._rule, extra_steps=0)
        run = partial(search, self._features.standardised(study.searched), study.response)
        factors = [(0, k) for k in sorted({k for term in self._terms for k in term} - {0})]
        linear = replace(rule, interactions=False)
        models = {f"This search ({THRESHOLDS[rule.threshold]})": self._terms}
        if rule.threshold != "ric":
            models["Search with RIC"] = run(replace(rule, threshold="ric"), self._keep).terms
        if rule.interactions:
            models["Search of linear terms"] = run(
                linear, [t for t in self._keep if not t[0]]
            ).terms
        models["Linear in the columns used"] = plain = run(
            replace(linear, max_terms=0), factors
        ).terms
        models["Constant"] = [(0, 0)]
        rivals: dict[str, Scorer] = {
            name: (terms, LeastSquares(study, terms).beta.__rmatmul__)
            for name, terms in models.items()
        }
        if study.binary:
            rivals["Logit on the columns used"] = self._trimmed_logit(plain)
            rivals["Constant"] = rivals.pop("Constant")
        return rivals

    def _trimmed_logit(self, terms: list[Term]) -> Scorer:
        response, units = self._study.response, np.array([*map(self._features.unit, terms)])
        x, kept = self._features.apply(self._study.searched, terms) / units, [*range(len(terms))]
        settings = {"weights": response.relative, "offset": response.offset, "ridge": 1e-6}
        while True:
            fit = fit_logit(x[:, kept], response.y, **settings)  # type: ignore[arg-type]
            z = np.abs(fit.coefficients / np.sqrt(np.diag(np.linalg.inv(fit.information))))[1:]
            if (z > _TRIM).all():
                break
            del kept[1 + int(z.argmin())]
        beta = fit.coefficients / units[kept]
        return [terms[k] for k in kept], lambda x: special.expit(x @ beta)

    def _plots(self) -> dict[str, plots.Plot]:
        shown = {
            "path": plots.Plot(
                lambda data=None: views.path(self.path(data)),
                "Each entering term's |t| against the threshold, and the error after each step. "
                "Hollow points and dashed lines lie past the stop, and are not in the model.",
            )
        }
        if self._study.binary and self._study.held.any():
            shown["calibration"] = plots.Plot(
                lambda data=None, width=0.05: views.bands(self.calibration(data, width=width)),
                "Held-out event rates by band of the raw linear score, with ±2 standard errors.",
            )
        return shown

    def _details(self) -> Iterator[Block]:
        if self._study.binary:
            yield (
                "The paper's score is linear in probability, and the posterior in log-odds, so "
                "their coefficients differ in size. The predictive checks compare their forecasts."
            )
        yield TableBlock(self.path(), "The search, step by step. Errors are mean squared errors.")
        if "calibration" in self._plots():
            caption = "Held-out rows by band of the raw score, with ±2 standard errors."
            yield TableBlock(self.calibration(), caption)
            yield self._plots()["calibration"]
