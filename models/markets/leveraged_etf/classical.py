"""The thesis's procedure: kernel index paths with a given return, and kernel tracking errors."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats

from ....datasets import options
from ....datasets.errors import InputError, NotApplicableError, warn
from ....inference.classical import Classical, wald_table
from ....inference.draws import PROB, interval, label
from ....inference.kernels import scott
from ....inference.plots import Plot
from ....inference.report.blocks import Block, TableBlock
from ....inference.sandwich import Dependence
from ....inference.threads import thread_map
from . import views
from .answers import Simulator
from .dynamics import Paths
from .kernels import Constrained, ErrorKernel, constrained
from .measures import SMC_LEVELS, YEAR, Outcomes, log_growth
from .record import Question
from .tracking import Errors

if TYPE_CHECKING:
    from .model import LeveragedETF

_CHUNK_DAYS = 100_000
_BOOTSTRAPS, _BOOTSTRAP_PATHS = 100, 20_000


class KernelSimulation(Simulator, Classical):
    """The thesis's simulators, which run when they are first asked.

    Attributes
    ----------
    lags
        ℓ, as given or as chosen.
    """

    title: ClassVar[str] = "Kernel simulation"
    _fewest = 10

    def __init__(
        self,
        model: "LeveragedETF",
        lags: int | None,
        factors: tuple[float, float] | None,
        index_factor: float,
        tracking: bool,
        paths: int,
        seed: int,
        progress: bool,
    ) -> None:
        self._source, self._record, self._count = model, model._record, paths
        self._factors, self._index_factor = factors, index_factor
        self._tracked = tracking and model._record.tracked
        self._seed, self._progress = seed, progress
        if lags is None:
            lags = int(self.lag_table()["share"].idxmax()) if self._tracked else 0
        self.lags = lags

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """The answers. Their errors are from a block bootstrap of the index's history.

        Effective leverage and annual cost are from least squares, with Newey-West errors.
        """
        estimate, replicates = self._estimates
        lower, upper = interval(replicates.to_numpy(), prob)
        table = pd.DataFrame({"estimate": estimate, "se": replicates.std()})
        table = table.assign(lower=lower, upper=upper)
        if not self._record.tracked:
            return table
        record = self._record
        errors = Errors.of(record, record.known)
        inverse = np.linalg.inv(errors.design.T @ errors.design)
        slopes = inverse @ errors.design.T @ errors.values
        scores = errors.design * (errors.values - errors.design @ slopes)[:, None]
        meat = Dependence(len(scores), lags=min(21, len(scores) // 8)).score_covariance(scores)
        se = np.sqrt(np.diag(inverse @ meat @ inverse))
        values = [record.leverage + slopes[1], self._model._fee - YEAR * slopes[0]]
        names = ["effective_leverage", "annual_cost"]
        return pd.concat([table, wald_table(names, values, [se[1], YEAR * se[0]], prob)])

    def support(self) -> pd.Series:
        """The bandwidths, and how much history stands behind the model's own question.

        `replay_share` is the share of days whose error came from the next historical row.
        `summed_error_ratio` is the sd of the errors' sum over the horizon, simulated over observed.
        """
        question, rng = self._model._ahead, self._rng(2)
        drawn = self._index(question, 500, rng)
        values = {"lags": self.lags, "index_bandwidth": self._windows(question.days)[1]}
        values["index_rows"] = drawn.effective
        if self._tracked:
            kernel, record = self._kernel, self._record
            values |= dict(zip(("index_factor", "error_factor"), kernel.factors, strict=True))
            days = min(max(question.days, 3), record.errors.size // 2)
            paths = sliding_window_view(record.x[record.first : record.known], days + self.lags)
            sums = kernel.simulate(paths[rng.integers(len(paths), size=2000)], rng)[0]
            seen = sliding_window_view(record.errors, days).sum(axis=1).std()
            free = self._index(Question(days, None, 0, 0), 200, rng).values
            values["replay_share"], values["error_rows"] = kernel.support(free, rng)
            values["summed_error_ratio"] = sums[:, self.lags :].sum(axis=1).std() / seen
        return pd.Series(values, name="value", dtype=object)

    def lag_table(
        self, max_lags: int = 8, *, window: int | None = None, simulations: int = 200
    ) -> pd.DataFrame:
        """For each ℓ from 0, how well funds simulated along the index's path match the real one.

        Each simulation compares rolling `window`-day returns by a Kolmogorov-Smirnov test,
        and `share` is that of p ≥ 0.01. The windows overlap and the test is in sample, so these are
        scores, not p-values. The window is 252 days, or the horizon with under two years of data.
        """
        record = self._record
        if not self._tracked:
            raise NotApplicableError("There are no tracking errors to lag: use a real fund.")
        days = record.daily.iloc[record.first : record.known]
        lags = range(check_lags(max_lags, "max_lags") + 1)
        simulations = options.integer("simulations", simulations)
        usual = YEAR if len(days) >= 2 * YEAR else min(self._model._ahead.days, len(days) // 2)
        window = options.integer("window", usual if window is None else window)
        if window > len(days) - 20:
            raise InputError(f"window={window} is too long for the fund's {len(days):,} days.")
        x, expected = np.log1p(days["index"].to_numpy()), (days["fund"] - days["error"]).to_numpy()

        def compounded(returns: np.ndarray) -> np.ndarray:
            totals = np.cumsum(np.maximum(log_growth(returns), -50), axis=-1)
            totals = np.insert(totals, 0, 0, axis=-1)
            return np.asarray(totals[..., window:] - totals[..., :-window])

        def score(lag: int, kernel: ErrorKernel, start: int) -> np.ndarray:
            paths = np.tile(x, (min(50, simulations - start), 1))
            errors = np.expm1(kernel.simulate(paths, self._rng(3, lag, start))[0])
            real = compounded(days["fund"].to_numpy()[lag:])
            simulated = compounded((expected + errors)[:, lag:])
            return np.asarray(kolmogorov_smirnov(real, simulated))

        kernels = {lag: ErrorKernel.fit(x, record.errors, lag, self._factors) for lag in lags}
        tasks = [(*pair, start) for pair in kernels.items() for start in range(0, simulations, 50)]
        p = thread_map(lambda task: score(*task), tasks, title="Lags", progress=self._progress)
        scores = np.concatenate(p).reshape(len(kernels), simulations)
        table = {"share": (scores >= 0.01).mean(axis=1), "minimum": scores.min(axis=1)}
        table |= {"median": np.median(scores, axis=1)}
        return pd.DataFrame(table, pd.Index(list(kernels), name="lags"))

    @property
    def _model(self) -> "LeveragedETF":
        return self._source

    def _rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, *purpose])

    @cached_property
    def _kernel(self) -> ErrorKernel:
        record = self._record
        x = record.x[record.first : record.known]
        return ErrorKernel.fit(x, record.errors, self.lags, self._factors)

    def _windows(self, days: int) -> tuple[np.ndarray, float]:
        x = self._record.x[: self._record.known]
        if days + self.lags > x.size - 20:
            raise InputError(
                f"The kernel cannot draw {days:,} days from an index history of {x.size:,}. "
                "Use a shorter horizon or span, or a longer history."
            )
        rows = sliding_window_view(x, days + self.lags)
        return rows, self._index_factor * float(scott(rows).mean())

    def _index(self, question: Question, count: int, rng: np.random.Generator) -> Constrained:
        rows, width = self._windows(question.days)
        bandwidth = np.full(rows.shape[1], width)
        return constrained(rows, question.total, bandwidth, self.lags, count, rng)

    def _chain(self, question: Question, count: int) -> tuple[Paths, np.ndarray]:
        """Index paths, their errors, and the historical window behind each."""
        u, sources, effective = self._index(question, count, self._rng(0))
        errors, step = np.zeros_like(u), max(_CHUNK_DAYS // question.days, 1)
        if self._tracked:
            kernel = self._kernel

            def fill(start: int) -> None:
                rows = slice(start, start + step)
                errors[rows] = np.expm1(kernel.simulate(u[rows], self._rng(1, start))[0])

            thread_map(fill, range(0, count, step), title="Kernel paths", progress=self._progress)
        return Paths(u[:, self.lags :], errors[:, self.lags :], effective), sources

    def _draw(self, question: Question, count: int) -> Paths:
        return self._chain(question, count)[0]

    @cached_property
    def _runs(self) -> list[tuple[Outcomes, np.ndarray]]:
        """The outcomes of the model's question and of its span, with their source windows."""
        runs = []
        for question in (self._model._ahead, self._model._past):
            paths, sources = self._chain(question, self._count)
            if self._record.outside(question) or paths.effective < self._fewest:
                warn(
                    f"The kernel has {paths.effective:.1f} effective windows like a return of "
                    f"{np.expm1(question.total or 0):+.1%} in {question.days} days. It cannot "
                    "extrapolate: use fit()."
                )
            runs.append((paths.outcomes(question, self._record.leverage), sources))
        return runs

    @cached_property
    def _estimates(self) -> tuple[pd.Series, pd.DataFrame]:
        model, rng, known = self._model, self._rng(4), self._record.known

        def row(ahead: Outcomes, past: Outcomes) -> dict[str, Any]:
            found: dict[str, Any] = {}
            for name, value in ahead.statistics(model._level).items():
                names = [label(name, tau) for tau in SMC_LEVELS] if value.ndim else [name]
                found |= dict(zip(names, np.ravel(value), strict=True))
            return found | {"tail_probability": float(past.tail_probability(model._seen["smc"]))}

        def resampled(outcomes: Outcomes, sources: np.ndarray, counts: np.ndarray) -> Outcomes:
            weight = np.cumsum(counts[sources[:_BOOTSTRAP_PATHS]] + 1e-9)
            marks = (np.arange(weight.size) + rng.random()) / weight.size
            picks = np.searchsorted(weight, marks * weight[-1])
            return Outcomes(*(values[picks] for values in outcomes))

        blocks = Dependence(known, lags=min(max(YEAR, 2 * model._ahead.days), known // 8))
        replicates = []
        for _ in range(_BOOTSTRAPS):
            counts = blocks.resample(rng)
            replicates.append(row(*(resampled(*run, counts) for run in self._runs)))
        return pd.Series(row(*(run[0] for run in self._runs))), pd.DataFrame(replicates)

    def _plots(self) -> dict[str, Plot]:
        drawn = partial(views.shortfall, self._model, kernel=self)
        return {"shortfall": Plot(drawn, "The past span's shortfall among the kernel's paths.")}

    def _details(self) -> Iterator[Block]:
        if self._model._latest:
            yield "The kernel draws on all of history; the posterior starts from the latest day."
        yield TableBlock(self.support().to_frame(), "The kernels' bandwidths and effective rows.")
        if self._tracked:
            yield (
                "A replay share near 1 means that errors repeat history whatever the index does. "
                "A summed error ratio above 1 means that they cancel less than the fund's own, so "
                "that the kernel's spread is too wide."
            )
            yield TableBlock(
                self.lag_table(simulations=25),
                "Kolmogorov-Smirnov scores of 25 simulated funds at each lag: the share with "
                "p ≥ 0.01, and the least and median p. Windows overlap, so these are not tests.",
            )


def check_lags(lags: object, name: str = "lags") -> int:
    count = options.integer(name, lags, 0)
    if count > 20:
        raise InputError(f"{name} must be at most 20, not {count}. The thesis chose 3 to 5.")
    return count


def kolmogorov_smirnov(real: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """The limiting two-sample p-value of each row of `simulated`, which is as long as `real`."""
    below, rank = np.searchsorted(np.sort(real), np.sort(simulated)), np.arange(real.size)
    gap = np.maximum(below - rank, rank + 1 - below).max(axis=-1) / real.size
    return np.asarray(stats.kstwobign.sf(gap * np.sqrt(real.size / 2)))
