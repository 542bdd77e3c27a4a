"""Expanding-window forecasts of each model on each set of features, beside naive ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from ....datasets import options
from ....datasets.errors import FitWarning, InputError, NotApplicableError, collect_warnings, warn
from ....inference import plots
from ....inference.draws import PROB
from ....inference.report.blocks import TableBlock, plain_text
from ....inference.report.render import render
from ....inference.threads import run_tasks
from . import linear, views
from .latent import Laplace, glmm
from .learners import GRIDS, Learned, learn
from .linear import Estimate, Forecast
from .panel import Counts

if TYPE_CHECKING:
    from .model import SpatialCounts

REGRESSIONS = ("LR", "SAR", "CAR", "GLM", "GLMM")
NAIVE = ("area mean", "trailing mean")
METHODS = (*REGRESSIONS, "SAR plain", "posterior", *GRIDS, *NAIVE)
BASELINE, ALL = "baseline", "all"


def method_names(methods: str | Sequence[str]) -> list[str]:
    asked = [methods] if isinstance(methods, str) else methods
    return list(dict.fromkeys(options.choice("method", name, METHODS) for name in asked))


@dataclass(frozen=True)
class Fitter:
    """Fits any of `METHODS` to a window."""

    model: "SpatialCounts"
    trailing: int = 12
    validation: int = 2
    search: int = 5
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("trailing", "validation", "search", "seed"):
            options.integer(name, getattr(self, name), int(name != "seed"))

    def check(self, tuned: Sequence[str], periods: int) -> None:
        if tuned and periods <= self.validation:
            raise InputError(
                f"{tuned[0]} is tuned on the last {self.validation} periods of a window, but the "
                f"first window has only {periods}. Lower validation, or use a longer window."
            )

    def __call__(
        self, name: str, counts: Counts, columns: Any = None, start: Any = None
    ) -> Estimate | Learned:
        if name in GRIDS:
            return learn(name, counts, self.validation, self.search, [self.seed, len(counts.y)])
        if name in NAIVE:
            recent = counts.part(slice(-self.trailing if name == "trailing mean" else 0, None))
            rate = recent.y.sum(axis=0) / recent.exposure.sum(axis=0)
            return Estimate(np.empty(0), lambda _, size: Forecast(rate * size), lambda: np.eye(0))
        if name == "posterior":
            return Laplace(counts, self.model._beliefs(counts, columns), start).estimate()
        if name == "GLMM":
            return glmm(counts, start)
        if name in ("LR", "CAR", "GLM"):
            return {"LR": linear.lr, "CAR": linear.car, "GLM": linear.glm}[name](counts)
        found = linear.sar(counts, self.model._weights)
        return replace(found, forecast=partial(found.forecast, residual=name == "SAR"))


@dataclass(frozen=True, eq=False, repr=False)
class SpatialBacktest(plots.Plotted):
    """Forecasts of each test period from the periods before it.

    A setting names the feature groups in use. Naive forecasts use none, and go under the first.
    """

    observed: pd.Series
    """The counts, by target period and area."""
    _forecasts: pd.DataFrame
    _excess: pd.DataFrame
    _tables: dict[str, pd.DataFrame]

    def forecasts(self) -> pd.DataFrame:
        """The rows of `observed`, and a column for each method and setting."""
        return self._forecasts.copy()

    def mse(self) -> pd.DataFrame:
        """The pooled squared error of each setting and method."""
        errors, (methods, settings) = self._by_period().mean(), self._labels()
        return errors.unstack("method").reindex(index=settings, columns=methods)

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """Each method's scores in each setting.

        `change` is the relative change in MSE from the method's baseline, with a standard error
        from the spread between test periods (three or more). `negative` counts forecasts below
        zero. Count models have a mean `log_score`, and their intervals' `coverage`. Whole-number
        ends cover too often; `coverage_pit` removes that, and should be near `prob`.
        """
        errors, tail = self._by_period(), (1 - options.probability("prob", prob)) / 2
        base = errors[[(name, self._labels()[1][0]) for name, _ in errors]].to_numpy()
        ratio = errors.mean() / base.mean(axis=0)
        spread = (errors - ratio.to_numpy() * base).sem() / base.mean(axis=0)
        table = pd.DataFrame({"mse": errors.mean(), "change": ratio - 1})
        table["change_se"] = spread if len(errors) > 2 else np.nan
        table["negative"] = (self._forecasts < 0).sum()
        table[["log_score", "coverage", "coverage_pit"]] = np.nan
        y = self.observed.to_numpy()
        for key, column in self._excess.items():
            excess = np.maximum(column.to_numpy(), 1e-7)
            mean = np.maximum(self._forecasts[key].to_numpy(), 1e-8)
            law = stats.nbinom(1 / excess, 1 / (1 + excess * mean))
            low, high = law.cdf(y - 1), law.cdf(y)
            inside = np.clip(high, tail, 1 - tail) - np.clip(low, tail, 1 - tail)
            table.loc[key, "log_score"] = law.logpmf(y).mean()
            table.loc[key, "coverage"] = np.mean((high >= tail) & (low < 1 - tail))
            table.loc[key, "coverage_pit"] = np.mean(inside / np.maximum(high - low, 1e-300))
        return table

    def coefficients(self) -> pd.DataFrame:
        """The regressions' estimates with all features, by method and target period."""
        return self._table("coefficients", "a regression among the methods")

    def importance(self) -> pd.DataFrame:
        """Each feature's mean rank over the windows, by permutation importance; 1 is the top."""
        return self._table("importance", '"RF", "GBM" or "NN" among the methods')

    def trials(self) -> pd.DataFrame:
        """Every candidate of the learners' searches, with its validation error."""
        return self._table("trials", '"RF", "GBM" or "NN" among the methods')

    def definitions(self) -> pd.DataFrame:
        """CAR's test error under each mix of definitions, and the windows that chose it."""
        return self._table("definitions", "a model built with definitions")

    def _plots(self) -> dict[str, plots.Plot]:
        caption = "Mean squared error of one-step forecasts: further left is better."
        found = {"mse": plots.Plot(lambda: views.errors(self.mse(), NAIVE), caption, check=True)}
        for name, draw in (
            ("coefficients", views.paths),
            ("importance", views.ranks),
            ("trials", views.trials),
        ):
            if name in self._tables:
                found[name] = plots.Plot(partial(draw, self._tables[name]), name)
        return found

    def _table(self, name: str, need: str) -> pd.DataFrame:
        if name not in self._tables:
            raise NotApplicableError(f"This backtest has no {name}: use {need}.")
        return self._tables[name].copy()

    def _labels(self) -> tuple[pd.Index, pd.Index]:
        return self._forecasts.columns.unique("method"), self._forecasts.columns.unique("setting")

    def _by_period(self) -> pd.DataFrame:
        return (self._forecasts.sub(self.observed, axis=0) ** 2).groupby(level=0, sort=False).mean()

    def _title(self) -> str:
        periods = len(self.observed.index.unique(0))
        return f"Mean squared error over {periods} test period{'s' * (periods > 1)}"

    def __repr__(self) -> str:
        return f"{self._title()}\n{plain_text(self.mse())}"

    def _repr_html_(self) -> str:
        return render("card.html", title=self._title(), blocks=[TableBlock(self.mse())])


def run(
    fitter: Fitter, names: list[str], window: int, ablation: str, cores: int | None, progress: bool
) -> SpatialBacktest:
    panel, groups = fitter.model._panel, fitter.model._groups
    designs = [panel.design, *panel.rivals]
    labels = np.array([name for design in designs for name in design.columns])
    wide = np.hstack([design.x for design in designs]).reshape(*panel.counts.y.shape, -1)
    counts, targets = replace(panel.counts, x=wide), range(window, len(panel.periods))
    grouped = {j for choices in groups.values() for j in next(iter(choices.values()))}
    base = [j for j in range(len(panel.design.columns)) if j not in grouped]
    mixes = [dict(zip(groups, mix, strict=True)) for mix in product(*groups.values())]
    fitter.check([*(n for n in names if n in GRIDS), *["A definition"] * (len(mixes) > 1)], window)
    if len(mixes) > 1 or {"CAR", "GLMM", "posterior"} & set(names):
        panel.graph.require_mutual("A backtest of CAR, the GLMM or the posterior")

    def columns(mix: dict[str, str], used: Sequence[str]) -> np.ndarray:
        return np.unique([*base, *(j for group in used for j in groups[group][mix[group]])])

    def walk(task: tuple[str, dict[int, np.ndarray]], tick: Callable[[int], None]) -> Any:
        """A model's forecast and record for each target, from that target's columns."""
        (name, plan), steps, start = task, [], None
        with collect_warnings() as messages:
            for t, wanted in plan.items():
                kept = wanted[counts.part(slice(t), wanted).identified()]
                found = fitter(name, counts.part(slice(t), kept), kept, start)
                start = getattr(found, "start", None)
                forecast = found.forecast(counts.x[t][:, kept], counts.exposure[t])
                steps.append((forecast, _record(found, labels[kept], panel.exposure)))
                tick(1)
        return steps, messages

    def execute(tasks: list[Any], title: str) -> list[Any]:
        total = sum(len(plan) for _, plan in tasks)
        done = run_tasks(walk, tasks, steps=total, title=title, cores=cores, progress=progress)
        for message in dict.fromkeys(message for _, messages in done for message in messages):
            warn(f"In some windows: {message}", FitWarning)
        return [steps for steps, _ in done]

    tables, chosen = {}, np.zeros(len(targets), dtype=int)
    if len(mixes) > 1:  # Each window takes the mix with which CAR best forecast its last periods.
        span = range(window - fitter.validation, targets.stop)
        tasks = [("CAR", dict.fromkeys(span, columns(mix, list(groups)))) for mix in mixes]
        means = np.array([[f.mean for f, _ in steps] for steps in execute(tasks, "Definitions")])
        errors = np.mean((means - counts.y[span.start :]) ** 2, axis=2)
        recent = np.lib.stride_tricks.sliding_window_view(errors[:, :-1], fitter.validation, axis=1)
        chosen = recent.sum(axis=2).argmin(axis=0)
        tables["definitions"] = pd.DataFrame(mixes).assign(
            mse=errors[:, fitter.validation :].mean(axis=1),
            windows=np.bincount(chosen, minlength=len(mixes)),
        )

    sizes = {"subsets": range(len(groups)), "single": range(min(len(groups), 2)), "none": ()}
    subsets = [used for size in sizes[ablation] for used in combinations(groups, size)]
    settings = {" + ".join(used) or BASELINE: used for used in subsets} | {ALL: tuple(groups)}
    first = next(iter(settings))
    keys = [(n, s) for n in names for s in settings if n not in NAIVE or s == first]
    plans = {
        setting: {t: columns(mixes[k], used) for t, k in zip(targets, chosen, strict=True)}
        for setting, used in settings.items()
    }
    results = dict(zip(keys, execute([(n, plans[s]) for n, s in keys], "Backtest"), strict=True))
    periods = panel.periods[window:]
    index = pd.MultiIndex.from_product([periods, panel.areas])

    def frame(part: int) -> pd.DataFrame:
        found = {
            key: np.concatenate([forecast[part] for forecast, _ in steps])
            for key, steps in results.items()
            if steps[0][0][part] is not None
        }
        return pd.DataFrame(found, index)

    observed = pd.Series(counts.y[window:].ravel(), index, name=panel.response)
    forecasts = frame(0).rename_axis(columns=["method", "setting"])
    return SpatialBacktest(observed, forecasts, frame(1), tables | _gather(results, periods))


def _record(found: Estimate | Learned, columns: np.ndarray, exposure: str | None) -> dict[str, Any]:
    if isinstance(found, Learned):
        names = [*columns[1:], exposure] if exposure else columns[1:]
        rises = dict(zip(names, found.importance, strict=False))
        return {"importance": rises, "trials": found.trials}
    return {"coefficients": dict(zip(columns, found.beta, strict=False)) | found.others}


def _gather(results: dict[tuple[str, str], Any], periods: pd.Index) -> dict[str, pd.DataFrame]:
    """The records of all windows, as tables."""
    paths, ranks, trials = {}, {}, []
    for (name, setting), steps in results.items():
        records = pd.DataFrame([record for _, record in steps], periods)
        if name in GRIDS:
            where = {"method": name, "setting": setting}
            trials += [where | {"period": t} | r for t, rs in records["trials"].items() for r in rs]
            if setting == ALL:
                rises = pd.DataFrame(list(records["importance"]))
                ranks[name] = rises.rank(axis=1, ascending=False).mean()
        elif setting == ALL and name not in NAIVE:
            paths[name] = pd.DataFrame(list(records["coefficients"]), periods)
    tables = {"coefficients": pd.concat(paths, names=["method"])} if paths else {}
    if ranks:
        table = pd.DataFrame(ranks)
        tables |= {"importance": table.loc[table.mean(axis=1).sort_values().index]}
        tables |= {"trials": pd.DataFrame(trials)}
    return tables
