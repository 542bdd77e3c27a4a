"""What a fitted rare-event classifier answers, and how it checks itself."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ....datasets import options
from ....datasets.errors import InputError, NotApplicableError, RiskzooError, listing, quote
from ....datasets.tables import Table, as_table, complete_rows, get_column
from ....inference import plots
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, describe, interval, stacked
from ....inference.families import fit_logit
from ....inference.fit import Fit
from ....inference.loo import Pointwise
from ....inference.report.blocks import Block, TableBlock
from ....inference.validation import Validation
from . import views
from .backtest import BINS, EventBacktest, cross_validate, read_methods
from .basis import Basis
from .cases import read_dates
from .forecast import Forecaster, coefficients, count_draws

if TYPE_CHECKING:
    from .model import RareEventClassifier  # noqa: F401

_COMPARED = ("posterior", "logit")
_REFITS = 4
_SLICE_GRID = np.r_[0.005, np.arange(1, 100, 2) / 100, 0.995]


class RareEventFit(Fit["RareEventClassifier"]):
    """A posterior over monotone risk.

    `effect` is the change in log odds as a predictor rises from its 5% to its 95% quantile,
    averaged over the events' values of the others, since the data say little about safe rows.
    `curve` is the same from the median to each of nine quantiles.
    """

    _reported = ("effect", "alpha", "sigma_u")

    def predict(self, data: Table | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """Each row's probability, with its interval; by default for the training rows.

        A row dated in a training period gets that period's effect. Any other gets a new one, so
        that its interval includes the swings between periods.
        """
        rows = self.model._encode(data)
        columns = self._forecaster.describe(rows.x, self._periods(rows.table), prob)
        return pd.DataFrame({**columns, "extrapolated": rows.extrapolated}, index=rows.index)

    def watch_list(
        self, data: Table | None = None, *, top: float = 0.1, prob: float = PROB
    ) -> pd.DataFrame:
        """Rows from the riskiest down, with the probability `prob_top` of being in the top share.

        Rows are ranked within their period. By default they are those of the latest date in the
        model's table, or all the training rows if it has no dates.
        """
        top, model = options.probability("top", top), self.model
        rows = model._encode(self._latest() if data is None else data, flag=data is not None)
        table = rows.table[[name for name in model._keys if name in rows.table]]
        groups, _ = self._groups(rows.table)
        columns = self._forecaster.describe(rows.x, self._periods(rows.table), prob)
        columns["prob_top"] = np.empty(len(groups))
        for group in range(groups.max() + 1):
            members = groups == group
            columns["prob_top"][members] = self._forecaster.membership(rows.x[members], top)
        found = pd.DataFrame({**columns, "extrapolated": rows.extrapolated}, index=rows.index)
        return pd.concat([table, found], axis=1).iloc[np.lexsort((-columns["probability"], groups))]

    def event_counts(self, data: Table | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """The expected number of events in each period, with a predictive interval for the count.

        By default for all the training rows, subsampled or not, beside the `observed` count.
        """
        cases = self.model._cases
        if data is None:
            groups, moments = cases.periods, self._extras["moments"]
            labels = pd.Index(["all"]) if cases.dates is None else cases.dates
        else:
            rows = self.model._encode(data)
            groups, labels = self._groups(rows.table)
            moments = self._forecaster.moments(rows.x, self._periods(rows.table), groups)
        tail = (1 - options.probability("prob", prob)) / 2
        counts = count_draws(moments, self.run.rng("counts"))
        lower, upper = np.quantile(counts, [tail, 1 - tail], axis=1, method="inverted_cdf")
        columns = {"rows": np.bincount(groups), "expected": moments[0].mean(axis=1)}
        table = pd.DataFrame({**columns, "lower": lower, "upper": upper}, labels.rename("period"))
        if data is None:
            table["observed"] = np.bincount(groups, cases.y).astype(int)
        return table

    def slices(
        self, others: Sequence[float] = (0.1, 0.5, 0.9, 0.95, 0.99), *, prob: float = PROB
    ) -> pd.DataFrame:
        """Risk along each predictor in a new period, with the others at quantiles of their risk.

        At 0.9, a rising predictor stands at its 90% quantile, and a falling one at its 10%.
        Undirected predictors stay at their medians.
        """
        basis, tables = self._forecaster.basis, {}
        for j, name in enumerate(self.model._cases.names):
            values = np.unique(basis.quantiles(_SLICE_GRID)[:, j])
            for share in options.probabilities("others", others):
                fixed = np.diag(basis.quantiles(0.5 + basis.signs * (share - 0.5)))
                x = np.tile(fixed, (len(values), 1))
                x[:, j] = values
                columns = self._forecaster.describe(x, np.full(len(x), -1), prob)
                tables[name, share] = pd.DataFrame(columns, index=values)
        return pd.concat(tables, names=["predictor", "others", "value"])

    def validate(
        self, data: Table | None = None, *, methods: Sequence[str] = _COMPARED
    ) -> Validation:
        """Performance on held-out rows that hold the response.

        Without `data` the model is refitted: a dated one four times over the last third of its
        periods, any other on five folds. `methods` are as in `model.backtest`.
        """
        model, methods = self.model, read_methods(methods)
        if data is None:
            held = self._held_out if tuple(methods) == _COMPARED else self._refit(methods)
            return held.validation() if isinstance(held, EventBacktest) else held
        table = as_table(data)
        for name in model._keys:
            get_column(table, name)
        model._design.observed(table)
        self._refuse_overlap(table)
        labels = model._labels(table)
        table, y = table[labels.known], labels.y[labels.known]
        if y.all() or not y.any():
            raise InputError(
                f"The {len(y):,} labelled held-out rows hold one class only. Give more rows."
            )
        x, classical = model._encode(table).x, model.classical()
        scores = {
            name: self._forecaster.mean(x, np.full(len(x), -1))
            if name == "posterior"
            else classical._forecast(x, name)
            for name in methods
        }
        firms = None if model._firm is None else table[model._firm].to_numpy()
        return Validation(y, scores, clusters=firms)

    # Rows and draws.

    @cached_property
    def _forecaster(self) -> Forecaster:
        return Forecaster(Basis(**self._extras["basis"]), self.posterior, self.run)

    def _groups(self, table: pd.DataFrame) -> tuple[np.ndarray, pd.Index]:
        date = self.model._date
        if date is None or date not in table:
            return np.zeros(len(table), int), pd.Index(["all"])
        return pd.factorize(read_dates(table, date), sort=True)

    def _periods(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's training period, or -1."""
        dates, (groups, labels) = self.model._cases.dates, self._groups(table)
        return np.full(len(table), -1) if dates is None else dates.get_indexer(labels)[groups]

    def _latest(self) -> pd.DataFrame | None:
        """The last date's rows, whether or not their outcome is known yet."""
        model = self.model
        if model._date is None:
            return None
        table = model._design.source
        usable = complete_rows(table[model._design.predictors + model._keys], "drop")
        table = table[usable & model._labels(table).alive]
        dates = read_dates(table, model._date)
        return table[(dates == dates.max()).to_numpy()]

    def _refuse_overlap(self, table: pd.DataFrame) -> None:
        model, design = self.model, self.model._design
        if model._date is not None:
            answered = design.source.dropna(subset=[design.response, model._date])
            last, first = (
                read_dates(answered, model._date).max(),
                read_dates(table, model._date).min(),
            )
            if first <= last:
                raise InputError(
                    f"Training labels mature after testing starts: they use responses up to "
                    f"{model._date} {quote(last)}, and the held-out rows begin at {quote(first)}. "
                    "Hold out later periods only."
                )
            return
        ours, theirs = (
            pd.util.hash_pandas_object(pd.DataFrame(rows.x, rows.index))
            for rows in (model._encode(None), model._encode(table, flag=False))
        )
        if (seen := theirs.isin(ours)).mean() > 0.5:
            raise InputError(
                f"{seen.sum():,} of these {len(seen):,} rows were used in training. Give rows that "
                "were held out, or call validate() without data."
            )

    def _refit(self, methods: Sequence[str]) -> Validation | EventBacktest:
        model, seed = self.model, self.run.seed
        if (dates := model._cases.dates) is None:
            return cross_validate(model, list(methods), seed)
        step = -(-(len(dates) - 2 * len(dates) // 3) // _REFITS)
        return model.backtest(step=step, methods=methods, seed=seed, workers=1)

    @cached_property
    def _held_out(self) -> Validation | EventBacktest:
        return self._refit(_COMPARED)

    @property
    def _kept(self) -> tuple[np.ndarray, np.ndarray]:
        constants = self.idata["constant_data"]
        return constants["position"].to_numpy(), constants["offset"].to_numpy()

    def _kept_scores(self, units: np.ndarray | slice) -> np.ndarray:
        """The log odds of kept rows, offset included, shaped (chain, draw, row)."""
        cases, basis, posterior = self.model._cases, self._forecaster.basis, self.posterior
        rows, offset = (part[units] for part in self._kept)
        score = coefficients(basis, posterior) @ basis.expand(cases.x[rows]).T + offset
        if "u" in posterior:
            score += stacked(posterior["u"])[:, cases.periods[rows]]
        return np.asarray(score.reshape(self.run.chains, self.run.draws, -1))

    def _pointwise(self) -> dict[str, Pointwise]:
        rows, offset = self._kept
        y = self.model._cases.y[rows]

        def evaluate(units: np.ndarray) -> np.ndarray:
            return special.log_expit(np.where(y[units], 1, -1) * self._kept_scores(units))

        observed = np.column_stack([y, rows, offset])
        return {"event": Pointwise("row", self.model._index[rows], observed, evaluate)}

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        score = self._kept_scores(slice(None))
        events = (rng.logistic(size=score.shape) < score).astype(np.int8)
        return dataset({"event": (["row"], events)}, {"row": self.model._index[self._kept[0]]})

    # Diagnostics and the report.

    def _monitored(self) -> xr.Dataset:
        return self.posterior[[*self._reported_names(), "curve"]]

    def _z_scores(self, columns: Any = slice(None)) -> np.ndarray:
        """Of a free logit on these predictors' ranks. A positive one agrees with the direction."""
        cases, (rows, offset) = self.model._cases, self._kept
        ranks = self._forecaster.basis.ranks(cases.x[rows])[:, columns]
        x = np.column_stack([np.ones(len(ranks)), ranks])
        found = fit_logit(x, cases.y[rows], offset=offset, ridge=0.01)
        return (found.coefficients / np.sqrt(np.diag(np.linalg.inv(found.information))))[1:]

    def _findings(self) -> Iterator[Finding]:
        cases = self.model._cases
        names, events = np.array(cases.names), int(cases.y.sum())
        against = (self._z_scores() < -2.5) & (cases.signs != 0)
        wrong = np.array([bad and self._z_scores([j])[0] < -3 for j, bad in enumerate(against)])
        remedy = "Check its direction with plot('directions'), or give it none."
        if wrong.any():
            message = f"Risk clearly runs against the direction of {listing(names[wrong])}."
            yield Finding("fail", "direction", message, remedy)
        if (against & ~wrong).any():
            message = (
                "With the other predictors held fixed, risk runs against the direction of "
                f"{listing(names[against & ~wrong])}, so the fit holds its effect near zero."
            )
            yield Finding("caution", "direction", message, remedy)
        if events < 10 * len(names):
            message = f"With {events} events for {len(names)} predictors, the priors matter."
            yield Finding("caution", "few events", message, "Use fewer predictors, or more rows.")
        expected = self._extras["moments"][0].sum(axis=0).mean()
        if abs(expected - events) > max(0.15 * events, 2 * events**0.5):
            message = f"Over all rows the fit expects {expected:,.0f} events, but {events:,} occur."
            yield Finding("fail", "calibration", message, "Raise subsample, or widen the priors.")
        if cases.dates is not None and len(cases.dates) < 8:
            message = f"{len(cases.dates)} periods say little about how much a new one may differ."
            yield Finding("caution", "few periods", message, "Set the prior sigma_u with care.")

    def _headline(self) -> TableBlock:
        cases, (low, high) = self.model._cases, self._forecaster.basis.span()
        ratios = describe(self.posterior[["effect"]].map(np.exp))[["median", "lower", "upper"]]
        words = np.array(["either", "raises risk", "lowers risk"])[cases.signs]
        table = pd.DataFrame({"direction": words, "from": low, "to": high}, index=cases.names)
        table[["odds_ratio", "lower", "upper"]] = ratios.to_numpy()
        caption = (
            "How the odds of the event change as each predictor rises from its 5% to its 95% "
            f"quantile, among rows like the events: medians with {PROB:.0%} intervals. A direction "
            "rules out ratios on the other side of 1, so weak effects are overstated, and an "
            "interval clear of 1 is no evidence of an effect."
        )
        return TableBlock(table, caption)

    def _verdict(self, listed: pd.DataFrame) -> str:
        cases, ratios = self.model._cases, self._headline().table["odds_ratio"]
        first = ratios.index[np.abs(np.log(ratios)).argmax()]
        tenth = listed["probability"].iloc[: -(-len(listed) // 10)]
        where = "training rows" if self.model._date is None else "rows of the latest date"
        words = (
            f"The riskiest tenth of the {len(listed):,} {where} have a mean probability of "
            f"{tenth.mean():.2%}, against {listed['probability'].mean():.2%} for all. Risk depends "
            f"most on {first}, whose odds ratio from low to high is {ratios[first]:.3g}."
        )
        if (assumed := (cases.signs != 0) & (self._z_scores() < 2)).any():
            words += (
                " A logit without directions finds no clear effect in the given direction for "
                f"{', '.join(np.array(cases.names)[assumed])}: there, the effect shown may be "
                "little more than the assumption."
            )
        return words

    def _answer(self) -> Iterator[Block]:
        listed = self.watch_list()
        yield self._verdict(listed)
        yield self._headline()
        caption = (
            f"The watch list: the riskiest rows, with {PROB:.0%} intervals. prob_top is the "
            "probability of belonging to the riskiest tenth."
        )
        firm = [self.model._firm] if self.model._firm else []  # Identifiers take no commas.
        yield TableBlock(listed.iloc[:15, :-1].astype(dict.fromkeys(firm, "str")), caption)

    def _checks(self) -> Iterator[Block]:
        expected = self._extras["moments"][0].sum(axis=0)
        lower, upper = interval(expected)
        yield (
            f"Over all training rows the fit expects {expected.mean():,.0f} events ({lower:,.0f} "
            f"to {upper:,.0f}), and {self.model._cases.y.sum():,} occurred."
        )
        try:
            held = self._held_out
        except RiskzooError as reason:
            raise NotApplicableError(f"The data allow no held-out check. {reason}") from reason
        if isinstance(held, EventBacktest):
            yield "The last third of the periods, each forecast from earlier ones alone."
            yield from held._blocks()
        else:
            yield "Each fifth of the rows, forecast by a fit to the others."
        validation = self.validate()
        yield from validation._tables()
        caption = "The posterior's held-out calibration, in 1% bins up to 10% and then 10% bins."
        yield TableBlock(validation.calibration(BINS).loc["posterior"], caption)
        yield from (validation._plots()[kind] for kind in ("calibration", "curves"))

    def _plots(self) -> dict[str, plots.Plot]:
        shown = {
            "slices": plots.Plot(
                lambda **settings: views.slices(self.slices(**settings)),
                "Risk along each predictor, with all the others at one quantile of their risk. "
                f"{PROB:.0%} intervals. Few rows, if any, are extreme in every predictor at once.",
            ),
            "effects": plots.Plot(
                lambda: views.effects(self._headline().table),
                f"Odds ratios from the 5% to the 95% quantile, with {PROB:.0%} intervals.",
            ),
            "directions": views.directions_plot(self.model._cases),
        }
        if self.model._date is not None:
            shown["counts"] = plots.Plot(
                lambda: views.counts(self.event_counts()),
                f"Events in each training period, with {PROB:.0%} predictive intervals given that "
                "period's fitted effect.",
                check=True,
            )
        return shown
