"""A fitted rating: PDs and grades with their uncertainty, and the evidence for them."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ....datasets.errors import NotApplicableError
from ....datasets.tables import Table, as_table, event_value, get_column, require
from ....inference import plots
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, interval, stacked
from ....inference.fit import Fit
from ....inference.report.blocks import Block, TableBlock
from ....inference.validation import Validation
from . import views
from .judging import VERDICTS, verdicts
from .link import Steps, grade_of, rank_of
from .machine import Features, Scaler, two_valued
from .posterior import Rating
from .tuning import Tuned

if TYPE_CHECKING:
    from .model import SVMRating  # noqa: F401


class SVMRatingFit(Fit["SVMRating"]):
    """Draws of a score and of its link to PD."""

    _reported = ("accuracy_ratio", "ar_gap", "mean_pd", "default_rate", "pd_at_rank")

    @property
    def chosen(self) -> dict[str, Any]:
        """The inputs in use, in order of selection, and C and r."""
        inputs = self._extras["path"].query("selected").index.tolist()
        return {"inputs": inputs, "C": self._tuned.C, "r": self._tuned.r}

    def selection(self) -> pd.DataFrame:
        """The terms in order of entry, with the logit's validation accuracy ratio after each."""
        return pd.DataFrame(self._extras["path"].copy())

    def tuning(self) -> pd.DataFrame:
        """The validation accuracy ratio by C and r. Its best is optimistic: see `validate()`."""
        return self._tuned.grid.copy()

    def predict(self, data: Table | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """Each account's mean PD and its interval, score and grade; by default, the model's own.

        `remote` marks accounts far from every landmark. Their scores fall back to the intercept,
        and their intervals are too short.
        """
        rows, rating, parts = self.model._design.encode(data), self._rating, []
        for phi, draws in rating.blocks(rows.x):
            score = phi @ rating.coefficients.mean(axis=0)
            parts.append((draws.mean(axis=0), *interval(draws, prob), score, rating.remote(phi)))
        chance, lower, upper, score, remote = map(np.concatenate, zip(*parts, strict=True))
        columns = {"probability": chance, "lower": lower, "upper": upper}
        columns |= {"extrapolated": rows.extrapolated, "score": score}
        grade = grade_of(chance, self.model._grades)
        return pd.DataFrame({**columns, "grade": grade, "remote": remote}, rows.index)

    def grade_probabilities(self, data: Table | None = None) -> pd.DataFrame:
        """The probability that each account's PD lies in each grade."""
        rows, grades = self.model._design.encode(data), self.model._grades
        below = [
            np.column_stack([(draws <= top).mean(axis=0) for top in grades.values()])
            for _, draws in self._rating.blocks(rows.x)
        ]
        shares = np.diff(np.vstack(below), axis=1, prepend=0)
        return pd.DataFrame(shares, rows.index, pd.Index(list(grades), name="grade"))

    def validate(self, data: Table | None = None, *, end: object = None) -> Validation:
        """The rating beside its benchmarks, on the test set or on new accounts.

        Default dates in `data` are labelled as in training, with `end` as their record's last day.
        """
        if data is None:
            return self._test
        model, table = self.model, as_table(data)
        if model._labeller and (model._labeller.from_dates or end is not None):
            table = model._labeller.apply(table, end)[0]
        y, firms = model._design.observed(table), None
        event_value(pd.Series(y, name=model._design.response))
        if firm := model._arguments["firm"]:
            column = get_column(table, firm)
            require(column, column.notna(), "must be complete", "Fill or remove the row")
            firms = column.to_numpy()
        return self._validation(model._design.encode(table).x, y, firms)

    def gaps(
        self, data: Table | None = None, *, end: object = None, prob: float = PROB
    ) -> pd.DataFrame:
        """The gain in accuracy ratio over each benchmark, and the winner by the paper's rule.

        The scores are held fixed. The wider `ar_gap` of `summary()` also lets training vary.
        """
        return verdicts(self.validate(data, end=end), prob)

    def grade_table(
        self, data: Table | None = None, *, end: object = None, prob: float = PROB
    ) -> pd.DataFrame:
        """Predicted against observed default rates in each grade that `validate` finds in use."""
        check, grades = self.validate(data, end=end), self.model._grades
        kernel = self.model._problem.kernel
        table = check.calibration([top for top in grades.values() if top], prob=prob).loc[kernel]
        used = grade_of(check._scores[kernel], grades).remove_unused_categories().categories
        return pd.DataFrame(table.set_axis(used.rename("grade")))

    @cached_property
    def _tuned(self) -> Tuned:
        return Tuned(*self._extras["tuned"])

    @cached_property
    def _rating(self) -> Rating:
        extras, draws = self._extras, {name: stacked(x) for name, x in self.posterior.items()}
        return Rating(
            extras["columns"],
            Scaler(*extras["scaler"]),
            Features(*extras["features"]),
            extras["knots"],
            self.model._floor,
            np.column_stack([draws["intercept"], draws["beta"]]),
            draws["score_quantile"],
            np.column_stack([draws["link_intercept"], draws["link_weight"]]),
        )

    @cached_property
    def _test(self) -> Validation:
        problem = self.model._problem
        if "test" not in problem.sets:
            raise NotApplicableError("This model kept no test set: use validate(new accounts).")
        rows = problem.sets["test"]
        firms = problem.firms[rows] if self.model._arguments["firm"] else None
        return self._validation(problem.x[rows], problem.y[rows], firms)

    def _validation(self, x: np.ndarray, y: np.ndarray, firms: np.ndarray | None) -> Validation:
        rating = self._rating
        plain = Features()(rating.scaler(x[:, rating.columns]))
        scores = {self.model._problem.kernel: rating.mean(x)}
        for name, beta in self._extras["rivals"].items():
            scores[name] = special.expit(plain @ beta) if name == "logit" else plain @ beta
        return Validation(y, scores, clusters=firms)

    def _pointwise(self) -> Any:
        raise self._not_applicable("LOO, since the hinge is no density", "validate()'s log score")

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        draws = self._rating.draws(self.model._problem.x)
        events = (rng.random(draws.shape) < draws).astype(np.int8)
        events = events.reshape(self.run.chains, self.run.draws, -1)
        return dataset({"event": (["row"], events)}, {"row": self.model._design.index})

    def _findings(self) -> Iterator[Finding]:
        problem, posterior = self.model._problem, self.posterior
        if stuck := int((~self.idata["sample_stats"]["converged"]).sum()):
            message = f"The solver did not converge in {stuck} draws."
            yield Finding("fail", "solver", message, "Give a smaller C.")
        link = problem.sets["link"]
        if (count := len(np.unique(problem.firms[link][problem.y[link] == 1]))) < 30:
            message = f"The PDs rest on only {count} held-out defaulters, and so on the priors too."
            yield Finding("fail" if count < 10 else "caution", "few defaults", message, "Add data.")
        if self._tuned.on_edge:
            message = "The best C and r still lay on the grid's edge after five shifts."
            yield Finding("caution", "tuning", message, 'See plot("tuning"), and give C or r.')
        if (share := self._extras["remote"]) > 0.05:
            message = f"{share:.0%} of held-out accounts lie far from every landmark."
            remedy = "Their intervals are too short: use more landmarks, or a larger r."
            yield Finding("caution", "remote accounts", message, remedy)
        if self.model._labeller is None:
            message = "The accounts have no dates, so no check here is out of time."
            yield Finding("caution", "no dates", message, "Name a date column with date=.")
        if "accuracy_ratio" not in posterior:
            message = "No accounts were kept for testing."
            yield Finding("caution", "untested", message, "Use validate(new accounts).")
            return
        if interval(stacked(posterior["accuracy_ratio"])[:, 0])[0] <= 0:
            message = "On the test set, the score ranks no better than chance could."
            yield Finding("fail", "ranking", message, "Add data or inputs, with balanced=True.")
        if interval(stacked(posterior["ar_gap"])[:, 0])[1] < 0:
            message = "A logit on the same inputs ranks the test set clearly better."
            yield Finding("caution", "benchmark", message, "Prefer the logit, or revisit C and r.")
        predicted, observed = stacked(posterior["mean_pd"]), stacked(posterior["default_rate"])
        if np.prod(interval(predicted - observed, 0.98)) > 0:
            message = (
                f"The test set's mean PD is {predicted.mean():.2%}, but {observed.mean():.2%} of "
                "its accounts defaulted."
            )
            remedy = "The PDs leave out the credit cycle: review their level before use."
            yield Finding("caution", "PD level", message, remedy)

    def _headline(self) -> TableBlock:
        rows = "test" if "test" in self.model._problem.sets else "link"
        caption = (
            f"Accuracy and mean PD on the {rows} set, and the PD at four ranks of the score. "
            "An ar_gap is the rating's gain in accuracy ratio over that benchmark. "
            f"Posterior means with {PROB:.0%} intervals."
        )
        return TableBlock(self.summary()[["mean", "sd", "lower", "upper"]], caption)

    def _verdict(self) -> str:
        if "accuracy_ratio" not in self.posterior:
            return "No accounts were kept for testing, so the rating's accuracy is not known."
        ours, gap = (stacked(self.posterior[name])[:, 0] for name in ("accuracy_ratio", "ar_gap"))
        (low, high), (least, most) = interval(ours), interval(gap)
        how = "not clearly different from"
        if least * most > 0:
            how = f"clearly {'above' if least > 0 else 'below'}"
        predicted, observed = (float(self.posterior[x].mean()) for x in ("mean_pd", "default_rate"))
        return (
            f"On {len(self.model._problem.sets['test']):,} test accounts the rating has an "
            f"accuracy ratio of {ours.mean():.2f} ({PROB:.0%} interval {low:.2f} to {high:.2f}), "
            f"where 0 is chance and 1 is perfect. That is {how} a logit's "
            f"{(ours - gap).mean():.2f}. Their mean probability of default (PD) is "
            f"{predicted:.2%}, and {observed:.2%} of them defaulted."
        )

    def _answer(self) -> Iterator[Block]:
        model, (inputs, capacity, r) = self.model, self.chosen.values()
        kernel = "a linear kernel" if r is None else f"a Gaussian kernel of radius {r:.3g}"
        yield self._verdict()
        yield f"The score uses {', '.join(inputs)}, with {kernel} and C = {capacity:,.5g}."
        yield self._plots()["rating"]
        accounts = model._design.table.iloc[model._problem.judged]
        firm, date = model._arguments["firm"], model._arguments["date"]
        if firm:
            accounts = accounts.sort_values(date) if date else accounts
            accounts = accounts.groupby(firm, observed=True).tail(1)
            accounts = accounts.set_index([firm, date] if date else firm, drop=False)
        rated = self.predict(accounts)[["probability", "lower", "upper", "grade"]]
        rated["grade probability"] = self.grade_probabilities(accounts).to_numpy()[
            np.arange(len(rated)), rated["grade"].cat.codes
        ]
        picks = np.unique(np.linspace(0, len(rated) - 1, 9).astype(int))
        caption = f"Held-out accounts from the safest to the riskiest, with {PROB:.0%} intervals."
        yield TableBlock(rated.sort_values("probability").iloc[picks], caption)
        yield self._headline()
        how = "that follow one another in time" if model._labeller else "drawn at random"
        yield TableBlock(model.splits(), f"The sets of accounts, {how}.")

    def _checks(self) -> Iterator[Block]:
        yield next(self._test._tables())
        yield TableBlock(self.gaps(), VERDICTS)
        caption = f"Default rates by grade on the test set. {PROB:.0%} intervals for the observed."
        yield TableBlock(self.grade_table(), caption)

    def _plots(self) -> dict[str, plots.Plot]:
        problem, band = self.model._problem, f"{PROB:.0%} intervals"
        found = {
            "rating": plots.Plot(
                self._plot_rating, f"PD against the score, with {band} and the grades' limits."
            ),
            "inputs": plots.Plot(
                partial(views.inputs, self),
                f"Mean PD and observed default rate of held-out accounts, by input. {band}.",
            ),
        }
        if (~two_valued(problem.x[:, self._rating.columns])).sum() > 1:
            caption = "PD by two inputs, with the others at their medians, and held-out accounts."
            found["contour"] = plots.Plot(partial(views.contour, self), caption)
        if "test" in problem.sets:
            caption = f"Predicted and observed default rates by grade, on the test set. {band}."
            found["grades"] = plots.Plot(lambda: views.grades(self.grade_table()), caption, True)
            found["curves"] = self._test._plots()["curves"]
        if problem.select:
            caption = f"A {problem.select} logit's validation accuracy ratio, as each term enters."
            found["selection"] = plots.Plot(
                partial(views.selection, self.selection()), caption, True
            )
        if self._tuned.grid.size > 1:
            caption = "Validation accuracy ratio over the grid. The chosen point's is optimistic."
            found["tuning"] = plots.Plot(partial(views.tuning, self._tuned), caption, True)
        return found

    def _plot_rating(self) -> plots.Figure:
        problem, rating, ranks = self.model._problem, self._rating, np.linspace(0, 1, 501)
        rows, quantiles = problem.sets["link"], rating.quantiles.mean(axis=0)
        phi = rating.features(rating.scaler(problem.x[rows][:, rating.columns]))
        held = rank_of(phi @ rating.coefficients.mean(axis=0), quantiles)
        steps = np.maximum(Steps.learn(held, problem.y[rows])(ranks), rating.floor)
        curve = rating.curve(ranks)
        return views.rating(curve, pd.Series(steps, ranks), quantiles, self.model._grades)
