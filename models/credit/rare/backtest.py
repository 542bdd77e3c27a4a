"""Held-out forecasts: the expanding-window backtest, and cross-validation for undated rows."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError, collect_warnings, quote
from ....inference import plots
from ....inference.draws import PROB
from ....inference.jobs.runner import run_job
from ....inference.jobs.splits import Task, expanding
from ....inference.protocol import Run
from ....inference.report.blocks import Block, TableBlock, plain_text
from ....inference.report.render import render
from ....inference.threads import one_blas_thread
from ....inference.validation import Ranking, Validation
from . import views
from .cases import read_dates
from .classical import METHODS
from .forecast import Forecaster

if TYPE_CHECKING:
    from .model import RareEventClassifier

ALL_METHODS = ("posterior", *METHODS)
BINS = (*(k / 100 for k in range(1, 10)), *(k / 10 for k in range(1, 10)))
FOLDS = 5
_WANTED = "<labelled>"


def read_methods(methods: Sequence[str]) -> list[str]:
    asked = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    return [options.choice("method", name, ALL_METHODS) for name in asked or [""]]


def _forecast(
    cls: "type[RareEventClassifier]", settings: dict[str, Any], methods: list[str], task: Task
) -> pd.DataFrame:
    """Build the model afresh from the training rows alone, and forecast the test rows."""
    with collect_warnings():  # The whole table has already given the same ones.
        model = cls(data=task.train.drop(columns=_WANTED), **settings)
    test = task.test[task.test[_WANTED]]
    table = pd.DataFrame(index=test.index, columns=methods, dtype=float)
    if test.empty:
        return table
    x, classical = model._encode(test, flag=False).x, model.classical()
    for method in methods:
        if method == "posterior":
            run = Run(task.seed, "surrogate", "chain", draws=400, tune=200, chains=1)
            forecaster = Forecaster(model._basis, model._draw(run)[0], run)
            table[method] = forecaster.mean(x, np.full(len(x), -1))
        else:
            table[method] = classical._forecast(x, method)
    return table


def _marked(model: "RareEventClassifier") -> pd.DataFrame:
    """The source rows by position, with a mark on those that have a label to forecast."""
    table = model._design.source.reset_index(drop=True)
    return table.assign(**{_WANTED: table.index.isin(model._rows)}).dropna(subset=model._keys)


def cross_validate(model: "RareEventClassifier", methods: list[str], seed: int) -> Validation:
    """Each fifth of the rows, or of the firms, forecast from the others."""
    table, cases = _marked(model).loc[model._rows], model._cases
    folds, parts = cases.folds(FOLDS), []
    for fold in np.unique(folds):
        task = Task(fold, seed + int(fold), table[folds != fold], table[folds == fold])
        with one_blas_thread:
            parts.append(_forecast(type(model), model._options(), methods, task))
    forecasts = pd.concat(parts).loc[model._rows]
    scores = {name: forecasts[name].to_numpy() for name in methods}
    return Validation(cases.y, scores, clusters=None if model._firm is None else cases.groups)


def run_backtest(
    model: "RareEventClassifier",
    start: Any,
    step: int,
    gap: int,
    methods: Sequence[str],
    baseline: "RareEventClassifier | None",
    seed: int,
    workers: int | None,
    progress: bool,
) -> "EventBacktest":
    """See `RareEventClassifier.backtest`."""
    methods, gap = read_methods(methods), options.integer("gap", gap, 0)
    cases, date, table = model._cases, str(model._date), _marked(model)
    if baseline is not None:
        alike = baseline._horizon == model._horizon
        if not (alike and len(model._keys) == len(baseline._keys) == 2):
            raise InputError("The model and its baseline both need firm, date and one horizon.")
    table[date] = read_dates(table, date)
    dates, labelled = pd.Index(table[date].unique()).sort_values(), pd.Index(cases.dates)
    start = labelled[2 * len(labelled) // 3] if start is None else start
    try:
        first = int((dates < start).sum())
    except (TypeError, ValueError):
        raise InputError(f"start must be like {quote(dates[-1])}, not {quote(start)}.") from None
    if first - gap < model._horizon or first >= len(dates) or dates[first] > labelled[-1]:
        raise InputError(
            f"start={quote(start)} leaves no label that matures before testing starts, or none to "
            f"test. Labels run from {quote(labelled[0])} to {quote(labelled[-1])} and take "
            f"{model._horizon + gap} periods to be known: choose a start well inside."
        )
    settings = model._options()
    if settings["penalty"] == "cv" and settings["bandwidth"] == "rule":
        early = table[table[date] < dates[first - gap]].drop(columns=_WANTED)
        settings["penalty"] = type(model)(data=early, **settings).classical().penalty
    splits = expanding(
        table[table[date] <= labelled[-1]], first - gap, step=step, gap=gap, period=date
    )
    job = partial(_forecast, type(model), settings, methods)
    results = run_job(job, splits, seed, workers, None, progress)
    forecasts = results.table(keys=False)
    at = np.searchsorted(model._rows, forecasts.index)
    facts = {"date": labelled[cases.periods[at]], "event": cases.y[at]}
    if model._firm is not None:
        facts = {"firm": table.loc[forecasts.index, model._firm].array, **facts}
    forecasts = pd.DataFrame(facts, forecasts.index).join(forecasts).set_axis(model._index[at])
    if baseline is not None:
        other = run_backtest(baseline, start, step, gap, ["logit"], None, seed, workers, progress)
        theirs = other.forecasts().set_index(["firm", "date"])["logit"].rename("baseline logit")
        forecasts = forecasts.join(theirs, on=["firm", "date"]).dropna(subset="baseline logit")
    if forecasts["event"].nunique() < 2:
        raise InputError(
            f"The {len(forecasts):,} rows forecast from {quote(start)} on hold one class only. "
            "Choose an earlier start, and a baseline on the same firms and dates."
        )
    return EventBacktest(forecasts, results.failures)


class EventBacktest(plots.Plotted):
    """Out-of-time forecasts of each method, beside what happened.

    Attributes
    ----------
    failures
        The reason for each window that could not be fitted. Its periods are left out.
    """

    def __init__(self, forecasts: pd.DataFrame, failures: pd.Series) -> None:
        self._forecasts, self.failures = forecasts, failures
        self._methods = [name for name in forecasts if name not in ("firm", "date", "event")]

    def forecasts(self) -> pd.DataFrame:
        """A row for each forecast: `firm`, `date`, `event`, and each method's probability."""
        return self._forecasts.copy()

    def summary(self) -> pd.DataFrame:
        """Each method's mean ranking measures over periods, and its totals.

        Periods with one class have no AUC: they are `skipped`. `caught` is the share of events in
        their period's top decile.
        """
        each, events = self._periods.groupby("method", sort=False), self._forecasts["event"]
        chances = self._forecasts[self._methods]
        right = chances.where(events, 1 - chances, axis=0).clip(lower=1e-12)
        return (
            each[["auc", "average_precision"]]
            .mean()
            .assign(
                log_score=np.log(right).mean(),
                predicted=chances.sum(),
                observed=events.sum(),
                caught=each["caught"].sum() / events.sum(),
                periods=each.size(),
                skipped=each.size() - each["auc"].count(),
            )
        )

    def periods(self) -> pd.DataFrame:
        """For each method and period: rates, ranking, and the top decile's cut-off and catch.

        A firm is caught if its forecast lies above the cut-off. Firms are named by `firm`, or else
        by their row labels.
        """
        return self._periods.copy()

    def calibration(
        self, bins: int | Sequence[float] | None = None, *, prob: float = PROB
    ) -> pd.DataFrame:
        """Pooled predicted against observed rates; by default in 1% bins to 10%, then 10% bins."""
        return self._validation.calibration(BINS if bins is None else bins, prob=prob)

    def validation(self) -> Validation:
        """The pooled forecasts' accuracy ratios, curves and lift, with intervals by firm."""
        return self._validation

    @cached_property
    def _validation(self) -> Validation:
        table = self._forecasts
        scores = {name: table[name].to_numpy() for name in self._methods}
        firms = table["firm"].to_numpy() if "firm" in table else None
        return Validation(table["event"].to_numpy(), scores, clusters=firms)

    def __repr__(self) -> str:
        return plain_text(self.summary())

    def _repr_html_(self) -> str:
        return render("card.html", title="Backtest", blocks=[TableBlock(self.summary())])

    @cached_property
    def _periods(self) -> pd.DataFrame:
        rows = {}
        for method in self._methods:
            for date, period in self._forecasts.groupby("date"):
                y, chance = period["event"].to_numpy(), period[method].to_numpy()
                names = period["firm"].to_numpy() if "firm" in period else period.index.to_numpy()
                cut, curves = np.quantile(chance, 0.9), Ranking(y, chance).curves()
                mixed = y.any() and not y.all()
                rows[method, date] = {
                    "rows": len(y),
                    "events": y.sum(),
                    "observed_rate": y.mean(),
                    "predicted_rate": chance.mean(),
                    "auc": curves.auc if mixed else np.nan,
                    "average_precision": curves.average_precision if mixed else np.nan,
                    "cutoff": cut,
                    "caught": (y & (chance > cut)).sum(),
                    "caught_firms": names[y & (chance > cut)].tolist(),
                    "missed_firms": names[y & (chance <= cut)].tolist(),
                }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["method", "date"])

    def _blocks(self) -> Iterator[Block]:
        caption = (
            "Means over the test periods, and totals. Periods without events are skipped. Caught "
            "is the share of events that were in their period's top decile."
        )
        yield TableBlock(self.summary(), caption)
        if len(self.failures):
            yield f"{len(self.failures)} windows could not be fitted: {self.failures.iloc[0]}"
        yield self._plots()["periods"]
        latest = self._periods.loc[self._methods[0]].tail(12)
        missed = [", ".join(map(str, x[:4])) + ", …" * (len(x) > 4) for x in latest["missed_firms"]]
        shown = latest[["rows", "events", "predicted_rate", "auc", "cutoff", "caught"]]
        yield TableBlock(shown.assign(missed=missed), "The top decile in the latest test periods.")

    def _plots(self) -> dict[str, plots.Plot]:
        caption = "Predicted against observed event rates, and the AUC, in each test period."
        periods = plots.Plot(lambda: views.backtest(self._periods), caption, check=True)
        return {"periods": periods, **self._validation._plots()}
