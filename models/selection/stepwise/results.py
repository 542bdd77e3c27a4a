"""The posterior on the chosen terms: predictions, whom to contact, and the held-out record."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from ....datasets import options
from ....datasets.errors import InputError, listing, quote
from ....datasets.sizes import chunks
from ....datasets.tables import Table
from ....inference import plots
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, interval, stacked
from ....inference.fit import Fit
from ....inference.loo import Pointwise
from ....inference.report.blocks import Block, TableBlock
from ....inference.threads import progress_bar
from ....inference.validation import Ranking, Validation
from . import views
from .classical import StepwiseResult
from .search import THRESHOLDS
from .study import Study

if TYPE_CHECKING:
    from .model import AdaptiveStepwise  # noqa: F401

_MOST_DRAWS = 1000
"""Predictions use at most this many draws, evenly spaced."""
_BLOCK = 32
_MARGIN = 1.0
"""Of the useless terms that pass a threshold of 2.5 or more, over 96% pass by less than this."""


class StepwiseFit(Fit["AdaptiveStepwise"]):
    """A posterior given the chosen terms. `model.classical()` describes the search."""

    def summary(
        self, var_names: str | Sequence[str] | None = None, *, prob: float = PROB
    ) -> pd.DataFrame:
        """Each quantity's posterior, given the terms. Numeric columns enter less their means."""
        return super().summary(var_names, prob=prob).rename_axis(columns="given the search")

    def predict(self, data: Table | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """Each row's `probability` of the event, or its `mean`, with an interval for that quantity.

        For events, `score` is the paper's linear score, which can leave [0, 1]. Only the columns
        that the chosen terms use are needed. By default all rows of the model's table are scored.
        """
        table, found = self._study.rows(data), self._search
        values = self._predicted(table, options.probability("prob", prob))
        names = ["probability" if self._study.binary else "mean", "lower", "upper"]
        result = pd.DataFrame(values[:, :3], table.index, names)
        result["extrapolated"] = found._extrapolated(table)
        return result.assign(score=values[:, 3]) if self._study.binary else result

    def contacts(
        self,
        data: Table,
        *,
        cost_false: float | None = None,
        value_found: float | None = None,
        budget: float | None = None,
        prob: float = PROB,
    ) -> pd.DataFrame:
        """The rows to contact, likeliest first, with the events expected down to each rank.

        Parameters
        ----------
        cost_false, value_found
            The cost of contacting a non-event, and the value of finding an event. The list ends at
            the probability `cost_false / (cost_false + value_found)`, and shows `expected_gain`.
        budget
            The largest share of rows to list.
        """
        self._study.need_events("A contact list")
        if (cost_false is None) != (value_found is None):
            raise InputError("Give both cost_false and value_found, or neither.")
        share = 1.0 if budget is None else options.probability("budget", budget)
        table = self.predict(data, prob=prob)
        table = table.sort_values("probability", ascending=False, kind="stable")
        table = table.head(round(share * len(table)))
        chance = table["probability"].to_numpy()
        table.insert(0, "rank", np.arange(1, len(table) + 1))
        table["expected_events"] = chance.cumsum()
        if cost_false is None:
            return table
        cost = options.number("cost_false", cost_false, 0)
        value = options.number("value_found", value_found, 0)
        table["expected_gain"] = chance * value - (1 - chance) * cost
        return table[chance >= cost / (cost + value)]

    def validate(self, data: Table | None = None) -> Validation:
        """Ranking, lift and calibration of the posterior, and of the paper's estimator.

        `data` must hold the response and be new to the model; by default, its held-out rows.
        """
        table, y, weights = self._study.events(data, "validate()")
        values = self._predicted(table)
        scores = {"posterior": values[:, 0], "classical": self._search._probability(values[:, 3])}
        return Validation(y, scores, weights=weights if np.ptp(weights) else None)

    def performance(
        self, data: Table | None = None, *, budget: float = 0.05, draws: int = 400
    ) -> pd.DataFrame:
        """Draws of the held-out `accuracy_ratio`, and of the share of events `caught`.

        `budget` is the share of rows flagged. Each draw has its own coefficients and its own
        Bayesian bootstrap of the rows, so the spread holds both uncertainties.
        """
        table, y, weights = self._study.events(data, "performance()")
        top, rng = np.array([options.probability("budget", budget)]), self.run.rng("performance")
        x, rows = self._study.features.apply(table, self._search._terms), []
        chosen = self._draws(options.integer("draws", draws))
        with progress_bar(len(chosen), "Performance") as bar:
            for beta in chosen:
                curves = Ranking(y, x @ beta).curves(weights * rng.exponential(size=len(y)))
                rows.append((2 * curves.auc - 1, curves.caught(top, "rows")[0]))
                bar.update(1)
        return pd.DataFrame(rows, columns=["accuracy_ratio", "caught"]).rename_axis("draw")

    @property
    def _study(self) -> Study:
        return self.model._study

    @property
    def _search(self) -> StepwiseResult:
        return self.model._search()

    def _draws(self, most: int) -> np.ndarray:
        beta = stacked(self.posterior["beta"])
        return beta[np.linspace(0, len(beta) - 1, min(most, len(beta))).astype(int)]

    def _predicted(self, table: pd.DataFrame, prob: float | None = None) -> np.ndarray:
        """Columns of the mean, the interval if `prob` is given, and the linear score."""
        beta, found = np.ascontiguousarray(self._draws(_MOST_DRAWS).T), self._search
        mean = stacked(self.posterior["beta"]).mean(axis=0)
        ranks = interval(np.arange(beta.shape[1]), prob or PROB).round().astype(int)
        binary, space = self._study.binary, np.empty((_BLOCK, beta.shape[1]))

        def work(x: np.ndarray) -> np.ndarray:
            values = np.outer(x @ mean, np.ones(4))
            values[:, 3] = x @ found._fit.beta
            for rows in chunks(len(x), _BLOCK):
                draws = np.matmul(x[rows], beta, out=space[: len(x[rows])])
                if prob:
                    single = draws.astype(np.float32) if binary else draws  # Sorts twice as fast.
                    single.sort(axis=1)
                    values[rows, 1:3] = single[:, ranks]
                if binary:  # In place, since allocation would take longer than the arithmetic.
                    np.exp(np.minimum(np.negative(draws, out=draws), 700, out=draws), out=draws)
                    draws += 1
                    values[rows, 0] = np.reciprocal(draws, out=draws).mean(axis=1)
            if binary:
                values[:, 1:3] = special.expit(values[:, 1:3])
            bar.update(len(x))
            return values

        with progress_bar(len(table), "Scoring") as bar:
            return self._study.features.apply(table, found._terms, work)

    @cached_property
    def _validation(self) -> Validation:
        return self.validate()

    def _headline(self) -> TableBlock:
        found = self._search
        caption = (
            f"{len(found.terms())} of {found.candidates:,} candidate terms: posterior means"
            f"{' in log-odds' * self._study.binary} with {PROB:.0%} intervals, given the search. "
            "A colon marks a product, and numeric columns are measured from their means."
        )
        table = super()._headline().table
        return TableBlock(table.rename(lambda name: name[5:-1] if "[" in name else name), caption)

    def _answer(self) -> Iterator[Block]:
        study, found, rule = self._study, self._search, self.model._rule
        event = f" = {quote(study.event)}" if study.binary else ""
        yield (
            f"To predict {study.name}{event}, the search took {len(found.terms())} terms from "
            f"{len(found.columns)} of the {study.table.shape[1]} columns, with the "
            f"{THRESHOLDS[rule.threshold]} threshold. Another sample could choose other terms that "
            "predict as well, so the list is no account of causes."
        )
        if found.terms() and study.held.any():
            yield self._held_out_words()
        yield next(iter(self._plots().values()))
        yield self._headline()
        slopes = self.summary("beta").iloc[1:].set_axis(found.terms())
        if study.binary and (idle := slopes.index[slopes["lower"] * slopes["upper"] < 0]).size:
            yield (
                f"The intervals of {listing(idle, 6)} include zero. The search is linear in "
                "probability, so it can take terms for a bend that a logit has by itself."
            )
        if len(found.centres):
            yield TableBlock(found.centres.to_frame(), "The means from which columns are measured.")

    def _held_out_words(self) -> str:
        rivals = self._search.benchmarks()
        words = f"On {self._study.held.sum():,} held-out rows "
        if self._study.binary:
            ratio = self._validation.summary().loc[("posterior", "accuracy_ratio")]
            caught = self._validation.lift([0.1])["caught"].iloc[0]
            words += (
                f"the accuracy ratio is {ratio['estimate']:.2f} ({ratio['lower']:.2f} to "
                f"{ratio['upper']:.2f}), and the riskiest tenth holds {caught:.0%} of the events."
            )
        else:
            share = rivals["error"].iloc[0] / rivals.loc["Constant", "error"]
            words += f"the squared error is {share:.0%} of a constant's."
        if (better := rivals["excess"][rivals["excess"] < -2 * rivals["se"]]).size:
            words += (
                f" A simpler rival, “{better.idxmin()}”, has a clearly smaller squared error than "
                "the search's least-squares fit: see the checks."
            )
        return words

    def _checks(self) -> Iterator[Block]:
        self._study.outcomes(None)
        caption = "Held-out mean squared error of the paper's estimator and its rivals."
        if self._study.binary:
            yield from self._validation._tables()
            draws = self.performance()
            table = pd.DataFrame(interval(draws.to_numpy()).T, draws.columns, ["lower", "upper"])
            table.insert(0, "mean", draws.mean())
            yield TableBlock(
                table,
                "Held-out accuracy ratio, and share of events caught in the top 5% of rows, over "
                f"posterior draws. These {PROB:.0%} intervals add the coefficients' uncertainty.",
            )
            caption += " Caught is the share of events in the top 5% of rows."
        yield TableBlock(self._search.benchmarks(), caption)

    def _plots(self) -> dict[str, plots.Plot]:
        shown = {}
        if self._search.terms():
            caption = (
                "The effect of each term rising by one standard deviation, or from 0 to 1 for "
                f"dummies, with {PROB:.0%} intervals given the search."
            )
            shown["effects"] = plots.Plot(self._plot_effects, caption)
        shown["path"] = self._search._plots()["path"]
        if self._study.held.any() and self._study.binary:
            shown |= self._validation._plots()
        elif self._study.held.any():
            caption = "Held-out rows against their predictions."
            shown["held_out"] = plots.Plot(self._plot_held_out, caption, check=True)
        return shown

    def _plot_effects(self, prob: float = PROB) -> plots.Figure:
        x, names = self._search._fit.x[:, 1:], self._search.terms()
        variance = np.diag(np.atleast_2d(np.cov(x.T, aweights=self._study.response.weights)))
        size = np.where(np.isin(x, (0, 1)).all(axis=0), 1, np.sqrt(variance))
        table = self.summary("beta", prob=prob).iloc[1:].mul(size, axis=0).set_axis(names)
        return views.effects(table, "log-odds" if self._study.binary else self._study.name)

    def _plot_held_out(self) -> plots.Figure:
        table, y, _ = self._study.outcomes(None)
        return views.residuals(self._predicted(table)[:, 0], y, self._study.name)

    def _findings(self) -> Iterator[Finding]:
        study, found, rule = self._study, self._search, self.model._rule
        count, y = len(found.terms()), study.response.y
        if found._path.cut_short and rule.max_terms:
            message = f"The search was cut off at {count} terms, while candidates still passed."
            remedy = "Use a stricter threshold, or raise max_terms."
            yield Finding("caution", "search", message, remedy)
        chosen = (step for step in found._path.steps if step.status == "selected")
        if close := [step.term for step in chosen if abs(step.t) < step.threshold + _MARGIN]:
            message = (
                f"{len(close)} of {count} terms passed narrowly, as terms do by chance, so their "
                f"intervals overstate them: {listing(map(study.features.label, close), 4)}."
            )
            remedy = "To interpret them, refit on new rows with keep=[...] and max_terms=0."
            yield Finding("caution", "selection", message, remedy)
        if not count:
            message = "No term entered, so every row gets the same prediction."
            remedy = (
                "Add rows, or lower the threshold by searching fewer columns or no interactions."
            )
            yield Finding("caution", "search", message, remedy)
        if rule.threshold == "aic" and found.candidates > 20:
            message = f"AIC passes about 16% of useless terms, and {found.candidates:,} were tried."
            yield Finding("caution", "threshold", message, 'Use threshold="adaptive".')
        if study.binary and rule.cov != "floored":
            message = f"The {rule.cov} standard error lets in sparse terms by chance."
            yield Finding("caution", "standard error", message, 'Use cov="floored".')
        if study.binary and (rarer := min(y.sum(), (1 - y).sum())) < 10 * count:
            message = f"{count} terms rest on {rarer:.0f} rows of the rarer class: under 10 each."
            yield Finding("caution", "events", message, "Judge the fit on held-out rows only.")
        if study.held.any():
            yield from self._held_out_findings()

    def _held_out_findings(self) -> Iterator[Finding]:
        table, y, weights = self._study.outcomes(None)
        fitted, share = self._predicted(table)[:, 0], weights / weights.sum()
        excess = (y - fitted) ** 2 - (y - self._study.response.mean) ** 2
        if self._search.terms() and share @ excess >= 0:
            clear = share @ excess > 2 * np.linalg.norm(share * (excess - share @ excess))
            message = "On the held-out rows the fit has a larger squared error than a constant."
            remedy = "Look for outliers and drift, or use a stricter threshold."
            yield Finding("fail" if clear else "caution", "held-out error", message, remedy)
        # The fit's own level is uncertain too, roughly as the mean of the rows searched is.
        error = np.linalg.norm(share * (y - fitted)) * np.sqrt(1 + len(y) / self._study.used.sum())
        if abs(share @ (y - fitted)) > 3 * error:
            message = (
                f"The held-out mean is {share @ y:.3g}, but {share @ fitted:.3g} was predicted."
            )
            yield Finding("caution", "calibration", message, "Look for drift between the rows.")

    def _linear(self, beta: xr.DataArray, rows: np.ndarray | slice) -> np.ndarray:
        """The mean of the rows searched, or their log-odds in the sample."""
        return beta.to_numpy() @ self._search._fit.x[rows].T + self._study.response.offset

    def _pointwise(self) -> dict[str, Pointwise]:
        response, raw = self._study.response, self._raw

        def evaluate(rows: np.ndarray) -> np.ndarray:
            y, score = response.y[rows], self._linear(raw["beta"], rows)
            if response.binary:
                return response.relative[rows] * (y * score - np.logaddexp(0, score))
            sigma = raw["sigma"].to_numpy()[..., None]
            return response.relative[rows] * stats.norm.logpdf(y, score, sigma)

        return {"y": Pointwise("row", self._study.searched.index, response.y, evaluate)}

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        score = self._linear(self.posterior["beta"], slice(None))
        if self._study.binary:
            values = (rng.random(score.shape) < special.expit(score)).astype(float)
        else:
            values = rng.normal(score, self.posterior["sigma"].to_numpy()[..., None])
        return dataset({"y": (["row"], values)}, {"row": self._study.searched.index})
