"""The posterior over models, beside the bootstrap's bounds."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from ....datasets import options
from ....datasets.errors import listing
from ....datasets.sizes import chunks
from ....datasets.tables import Table, event_value
from ....inference import plots
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, describe, interval, stacked
from ....inference.families import fit_logit
from ....inference.fit import Fit
from ....inference.loo import Pointwise
from ....inference.report.blocks import Block, TableBlock
from ....inference.validation import Validation
from . import views
from .bounds import Bounds, joined
from .search import DOUBTFUL, IN, OUT

if TYPE_CHECKING:
    from .model import ModelConfidenceBounds  # noqa: F401

_CHUNK_CELLS = 4_000_000


class BoundsFit(Fit["ModelConfidenceBounds"]):
    """The posterior over models, with the bootstrap of `model.classical()` kept beside it.

    `posterior` holds the inclusion draws `gamma[term]`, their number `size`, the coefficients
    `beta[coef]`, which are zero where a term is out, and for a numeric response `sigma`.
    """

    _reported = ("beta", "sigma", "size")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.model._bootstraps.setdefault(0, self._extras["bootstrap"])

    def bounds(self, level: float | None = None, *, side: str = "both") -> Bounds:
        """The credible bounds. The bootstrap's are `fit.model.classical().bounds()`."""
        return self._both["posterior"].at(level, side=side)

    def table(self, level: float | Sequence[float] | None = None) -> pd.DataFrame:
        """Each candidate's inclusion and its place at each level, by bootstrap and by posterior."""
        sources = zip(("bootstrap", "posterior"), self._both.values(), strict=True)
        table = pd.concat({name: bounds.table(level) for name, bounds in sources}, axis=1)
        total = table.xs("inclusion", axis=1, level=1).sum(axis=1).to_numpy()
        return table.iloc[np.argsort(-total, kind="stable")]

    def predict(self, data: Table | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """The `mean` response or event `probability`, averaged over models, with its interval.

        The interval bounds that mean, not the outcome. By default the rows are the training rows.
        """
        options.probability("prob", prob)
        problem = self.model._problem
        rows, parts = problem.design.encode(data), []
        for _, scores in self._scores(rows.x):
            means = special.expit(scores) if problem.binary else scores
            parts.append(np.vstack([means.mean(axis=0), interval(means, prob)]))
        columns = ["probability" if problem.binary else "mean", "lower", "upper"]
        table = pd.DataFrame(np.hstack(parts).T, rows.index, columns)
        return table.assign(extrapolated=rows.extrapolated)

    def validate(self, data: Table | None = None) -> Validation:
        """How the posterior's probabilities do on held-out rows that hold a 0/1 response.

        Without `data`, each training row is left out in turn, by importance sampling.
        """
        design = self.model._problem.design
        if not self.model._problem.binary:
            raise self._not_applicable("event to validate with a numeric response", "loo()")
        if data is None:
            return self._left_out
        rows = design.encode(data)
        events = design.observed(rows.table)
        event_value(pd.Series(events, name=design.response))
        chances = [special.expit(scores).mean(axis=0) for _, scores in self._scores(rows.x)]
        return Validation(events, {"posterior": np.concatenate(chances)})

    @cached_property
    def _left_out(self) -> Validation:
        design, chances = self.model._problem.design, []
        for rows, scores in self._scores(design.x):
            sign = 2 * design.y[rows] - 1
            odds = special.logsumexp(-sign * scores, axis=0) - np.log(len(scores))
            chances.append(special.expit(-sign * odds))
        return Validation(design.y, {"left out": np.concatenate(chances)})

    @cached_property
    def _both(self) -> dict[str, Bounds]:
        bootstrap = self.model.classical().bounds()
        posterior = self.model._bounds(stacked(self.posterior["gamma"]), "posterior")
        return {f"bootstrap of the {bootstrap._source}": bootstrap, "posterior": posterior}

    def _scores(self, x: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Draws of the linear predictor, a few rows at a time."""
        beta = stacked(self.posterior["beta"])
        for rows in chunks(len(x), _CHUNK_CELLS // self._draw_count):
            yield rows, beta @ x[rows].T

    def _headline(self) -> TableBlock:
        model, level = self.model, self.model._level
        table = self.table(level)
        table.columns = ["selected", "bootstrap", "probability", "posterior"]
        kept = f" Always in: {joined(model._problem.kept)}." * bool(model._problem.kept)
        caption = (
            f"{plots.percent(level)} bounds on the model. Selected is the share of resamples in "
            f"which the {model._title} chose the term; probability is its posterior inclusion."
        )
        return TableBlock(
            table[["bootstrap", "posterior", "selected", "probability"]], caption + kept
        )

    def _answer(self) -> Iterator[Block]:
        one, other = self._both.values()
        places = np.where(one._status == other._status, one._status, DOUBTFUL)
        groups = {"indispensable": IN, "doubtful": DOUBTFUL, "out": OUT}
        found = "; ".join(
            f"{word}: {listing(one._terms[places == k], 12) if k in places else 'none'}"
            for word, k in groups.items()
        )
        yield (
            f"At {plots.percent(one.level)}, these terms are {found}. A term counts as doubtful "
            "unless the bootstrap and the posterior both settle it. Out means that no effect was "
            "found at this sample size, not that there is none."
        )
        yield self._headline()
        rows = {
            name: (joined(x.lower), x.width, x.coverage, x.area, x.search)
            for name, x in self._both.items()
        }
        columns = ["lower model", "width", "coverage", "area", "search"]
        yield TableBlock(
            pd.DataFrame.from_dict(rows, orient="index", columns=columns),
            "Width counts the doubtful terms; coverage is the share of draws within the bounds.",
        )
        yield TableBlock(self.bounds().top_models(), "The most probable models.")

    def _checks(self) -> Iterator[Block]:
        if self.model._problem.binary:
            yield "Each row is predicted by the posterior without it, by importance sampling."
            yield from self.validate()._tables()
        else:
            yield TableBlock(self.loo().summary(), "Leave-one-out expected log predictive density.")

    def _plots(self) -> dict[str, plots.Plot]:
        shown = views.bounds_plots(self._both)
        shown["coefficients"] = plots.Plot(
            self._plot_coefficients,
            f"The effect of one standard deviation of each column, with {PROB:.0%} intervals.",
        )
        if self.model._problem.binary:
            checks = self.validate()._plots()
            return shown | {
                name: plots.Plot(checks[name].draw, checks[name].caption, check=True)
                for name in ("curves", "calibration")
            }
        caption = "Residuals should show no curve and no funnel, and lie near the normal line."
        return shown | {"residuals": plots.Plot(self._plot_residuals, caption, check=True)}

    def _plot_coefficients(self) -> plots.Figure:
        design = self.model._problem.design
        ours = describe(self.posterior[["beta"]])
        theirs = self.model.classical().summary().rename(columns={"estimate": "mean"})
        tables = {
            name: table.mul(design.x.std(axis=0), axis=0).set_axis(design.columns).drop("Intercept")
            for name, table in (("posterior", ours), (self.model._title, theirs))
        }
        largest = tables["posterior"]["mean"].abs().nlargest(views.MOST_TERMS).index
        figure, (axis,) = plots.panels(height=1.2 + 0.26 * len(largest))
        axis.axvline(0, color=plots.GREY, linewidth=1)
        plots.forest(axis, {name: table.loc[largest] for name, table in tables.items()})
        scale = "the log odds" if self.model._problem.binary else plots.text(design.response)
        axis.set_xlabel(f"Change in {scale}")
        return figure

    def _fitted(self) -> tuple[np.ndarray, np.ndarray]:
        design = self.model._problem.design
        fitted = design.x @ stacked(self.posterior["beta"]).mean(axis=0)
        return fitted, design.y - fitted

    def _plot_residuals(self) -> plots.Figure:
        fitted, residuals = self._fitted()
        figure, (spread, shape) = plots.panels(2, height=2.8, sharey=True)
        normal = special.ndtri((np.arange(len(fitted)) + 0.5) / len(fitted))
        spread.plot(fitted, residuals, ".", color=plots.GREY, alpha=0.5)
        spread.axhline(0, color=plots.BLUE)
        spread.set(xlabel="Fitted value", ylabel="Residual")
        shape.plot(normal, np.sort(residuals), ".", color=plots.GREY, alpha=0.5)
        shape.axline((0, 0), slope=float(self.posterior["sigma"].mean()), color=plots.BLUE)
        shape.set_xlabel("Normal quantile")
        return figure

    def _monitored(self) -> xr.Dataset:
        return self.posterior

    def _findings(self) -> Iterator[Finding]:
        problem, (bootstrap, posterior) = self.model._problem, self._both.values()
        needed = int(np.ceil(10 / (1 - bootstrap.level) - 1e-6))
        if (count := len(bootstrap._draws)) < needed:
            message = f"{count} resamples are too few for {plots.percent(bootstrap.level)} bounds."
            yield Finding("fail", "resamples", message, f"Use resamples={needed} or more.")
        # A resample lacks whatever the selector missed, so the bootstrap can be too sure.
        likely = posterior.inclusion().to_numpy() > 0.5
        opposed = bootstrap._status == np.where(likely, OUT, IN)
        if opposed.any():
            message = (
                f"The bootstrap settles {listing(bootstrap._terms[opposed])} as in or out, but the "
                "posterior leans the other way."
            )
            remedy = "Treat such a term as doubtful, or try another selector."
            yield Finding("caution", "disagreement", message, remedy)
        if problem.wide:
            message = (
                f"With {problem.x.shape[1]} columns and {problem.rows} rows, the selector's "
                "residuals are too small, and real effects can be missed in every resample."
            )
            yield Finding("caution", "few rows", message, "Do not take out as proof of no effect.")
        else:
            yield from self._event_findings() if problem.binary else self._variance_findings()

    def _event_findings(self) -> Iterator[Finding]:
        problem = self.model._problem
        rarer, columns = int(min(problem.y.sum(), (1 - problem.y).sum())), problem.x.shape[1] - 1
        if rarer < 5 * columns:
            message = f"The rarer class has {rarer} rows for {columns} columns, under 5 for each."
            remedy = "Expect real effects among the terms that are out, or offer fewer terms."
            yield Finding("caution", "few events", message, remedy)
        if not fit_logit(problem.x, problem.y).converged:
            message = (
                "Some level or combination of terms holds one class only, so its coefficient "
                "rests on the prior or the penalty."
            )
            yield Finding(
                "caution", "separation", message, "Merge rare levels, and look for leaks."
            )

    def _variance_findings(self) -> Iterator[Finding]:
        """Terms whose standard error grows by a quarter once unequal variances are allowed."""
        problem = self.model._problem
        influence, squares = (problem.x @ np.linalg.inv(problem.gram)) ** 2, problem.residuals**2
        shares = influence / influence.sum(axis=0)
        ratios = squares @ shares / squares.mean()
        errors = squares.std() / squares.mean() * np.linalg.norm(shares - 1 / problem.rows, axis=0)
        sure = (ratios > 1.25**2) & (ratios - 1 > stats.norm.isf(0.01 / len(ratios)) * errors)
        hit = problem.norms(sure.astype(float))[1:] > 0
        if hit.any():
            message = (
                "The errors' variance is not constant, which both sets of bounds assume. The noise "
                f"in {listing(pd.Index(problem.terms)[hit])} is understated, by a factor of up to "
                f"{np.sqrt(ratios[sure].max()):.1f}."
            )
            remedy = "Transform the response, or use QuantileRegression(select=True)."
            yield Finding("caution", "unequal variances", message, remedy)

    def _pointwise(self) -> dict[str, Pointwise]:
        design, beta = self.model._problem.design, self.posterior["beta"].to_numpy()

        def evaluate(rows: np.ndarray) -> np.ndarray:
            scores, y = beta @ design.x[rows].T, design.y[rows]
            if self.model._problem.binary:
                return special.log_expit((2 * y - 1) * scores)
            return stats.norm.logpdf(y, scores, self.posterior["sigma"].to_numpy()[..., None])

        return {"y": Pointwise("row", design.index, design.y, evaluate)}

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        design = self.model._problem.design
        scores = self.posterior["beta"].to_numpy() @ design.x.T
        if self.model._problem.binary:
            values = (rng.logistic(size=scores.shape) < scores).astype(float)
        else:
            values = rng.normal(scores, self.posterior["sigma"].to_numpy()[..., None])
        return dataset({"y": (["row"], values)}, {"row": design.index})
