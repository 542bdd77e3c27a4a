"""What the posterior over breaks says: today's regime, the past, and forecasts."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from ....datasets import options
from ....datasets.errors import warn
from ....datasets.sizes import check_size
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, interval, stacked
from ....inference.fit import Fit
from ....inference.loo import Pointwise
from ....inference.plots import Plot
from ....inference.protocol import Run
from ....inference.report.blocks import Block, TableBlock, cell, heading
from ....inference.threads import progress_bar
from . import changepoints, findings, views
from .classical import LocalCIR, horizons

if TYPE_CHECKING:
    from .model import AdaptiveCIR

_REPLAYS = 1000
"""The draws behind each past date's filtered estimate and forecast."""
_PARAMETERS = ("a", "b", "sigma")


@dataclass(frozen=True, eq=False)
class Partitions:
    """Each draw's regimes, which take far less room than its parameters at every date."""

    rows: np.ndarray
    """Draw, start, a, b and σ, sorted by the first two."""
    steps: int

    @cached_property
    def _keys(self) -> np.ndarray:
        return np.asarray(self.rows[:, 0] * self.steps + self.rows[:, 1])

    def at(self, positions: np.ndarray) -> np.ndarray:
        """The start, a, b and σ of the regime that gave each position's rate, by draw."""
        wanted = np.arange(self.rows[-1, 0] + 1)[:, None] * self.steps + positions
        return np.asarray(self.rows.T[1:, np.searchsorted(self._keys, wanted) - 1])


def half_life(b: np.ndarray) -> np.ndarray:
    """The steps in which a gap to the long-run mean halves; infinite where it does not shrink."""
    kept = np.abs(1 + b)
    with np.errstate(divide="ignore"):
        return np.where(kept < 1, np.log(0.5) / np.log(kept), np.inf)


def _replay(
    model: "AdaptiveCIR", state: changepoints.Forward, run: Run, horizon: int, last: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Filtered draws from the end of training up to the position `last`."""
    history, rng = model._history, run.rng("replay")
    origins, horizon = np.arange(history.training, last + 1), max(horizon, model._horizon)
    check_size("draw_bytes", 8 * _REPLAYS * horizon, "The forecast paths", "Shorten the horizon")
    with progress_bar(origins.size, "Backtest", run.progress) as bar:
        for chunk in changepoints.replay(
            model._problem, state, history.rates, origins, horizon, _REPLAYS, rng
        ):
            yield chunk
            bar.update(chunk[0].size)


def track_record(
    model: "AdaptiveCIR", state: changepoints.Forward, run: Run, steps: Sequence[int] = ()
) -> pd.DataFrame:
    """By horizon and origin: the outcome's rank among the paths, and the APE of two forecasts."""
    history, tables = model._history, []
    steps = steps or horizons(None, model._horizon)
    rates = np.r_[history.rates, np.full(max(steps), np.nan)]
    for origins, _, paths in _replay(model, state, run, max(steps), history.steps):
        outcome = rates[origins[:, None] + np.arange(1, max(steps) + 1)]
        paths = np.sort(paths[:, : max(steps)], axis=2)
        error = np.abs(paths[..., _REPLAYS // 2] - outcome)
        for h in steps:
            below = (paths[:, h - 1] < outcome[:, h - 1, None]).sum(axis=1)
            columns = {"horizon": h, "origin": origins, "rank": (below + 0.5) / (_REPLAYS + 1)}
            columns["posterior"] = error[:, :h].mean(axis=1)
            columns["no change"] = np.abs(outcome[:, :h] - rates[origins, None]).mean(axis=1)
            tables.append(pd.DataFrame(columns))
    return pd.concat(tables).dropna().sort_values(["horizon", "origin"], ignore_index=True)


def _spread(name: str, draws: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    """Columns for the median and interval of draws along the last axis."""
    tail = (1 - options.probability("prob", prob)) / 2
    ends = np.quantile(np.sort(draws), [0.5, tail, 1 - tail], axis=-1, method="weibull")
    labels = (name, f"{name}_lower", f"{name}_upper") if name else ("median", "lower", "upper")
    return dict(zip(labels, ends, strict=True))


class CIRFit(Fit["AdaptiveCIR"]):
    """A posterior over breaks. Its `a`, `b`, `sigma` and `age` are those of the last date.

    Filtered results use only the data up to their date, as the paper's windows do. Smoothed results
    use all of it, so they must not enter a backtest.
    """

    _reported = ("a", "b", "sigma", "age", "segments", "hazard")

    def regime(self, *, prob: float = PROB) -> pd.DataFrame:
        """Today's regime. Where a draw does not revert, it has no `mu` and no finite half-life."""
        tail = (1 - options.probability("prob", prob)) / 2
        draws = {name: stacked(self.posterior[name]) for name in ("age", *_PARAMETERS, "half_life")}
        a, b = draws["a"], draws["b"]
        mu = -a[b < 0] / b[b < 0] - self.model._history.shift
        draws["mu"] = mu if mu.size else np.array([np.nan])
        levels = [0.5, tail, 1 - tail]
        rows = {name: np.quantile(x, levels, method="inverted_cdf") for name, x in draws.items()}
        rows["kappa"] = -rows["b"][[0, 2, 1]]
        order = ["age", "sigma", "a", "b", "kappa", "mu", "half_life"]
        return pd.DataFrame(rows, ["median", "lower", "upper"])[order].T

    def filtered(self, *, prob: float = PROB) -> pd.DataFrame:
        """By date after training, as known then: a, b, σ and the regime's age, with intervals."""
        history, tables = self.model._history, []
        for origins, regimes, _ in _replay(self.model, self._state, self.run, 1, history.steps):
            columns: dict[str, np.ndarray] = {}
            for i, name in enumerate((*_PARAMETERS, "age")):
                columns |= _spread(name, regimes[:, i], prob)
            tables.append(pd.DataFrame(columns, history.dates[origins]))
        return pd.concat(tables)

    def smoothed(self, *, prob: float = PROB) -> pd.DataFrame:
        """By date, in hindsight: a, b and σ, and the probability that a new regime starts there."""
        history, tables = self.model._history, []
        size = max(1_000_000 // self._draw_count, 1)
        for first in range(1, history.steps + 1, size):
            positions = np.arange(first, min(first + size, history.steps + 1))
            columns = {"break_probability": self._break_probability[positions - 1]}
            for name, draws in zip(_PARAMETERS, self._partitions.at(positions)[1:], strict=True):
                columns |= _spread(name, draws.T, prob)
            tables.append(pd.DataFrame(columns, history.dates[positions]))
        return pd.concat(tables)

    def smoothed_draws(self, start: Any = None, end: Any = None) -> xr.Dataset:
        """Draws of a, b, σ and `is_break` at every date from `start` to `end`."""
        positions = self.model._history.between(start, end)
        positions = positions[positions > 0]
        size = 48 * self._draw_count * positions.size
        check_size("draw_bytes", size, "The draws by date", "Give a shorter period")
        began, *theta = self._parameters_at(positions)
        variables = {name: (["date"], x) for name, x in zip(_PARAMETERS, theta, strict=True)}
        variables["is_break"] = (["date"], (began == positions - 1) & (began > 0))
        return dataset(variables, {"date": self.model._history.dates[positions]})

    def breaks(self, within: int | None = None, threshold: float = 0.5) -> pd.DataFrame:
        """Dates with a break `within` so many steps, at a probability of `threshold` or more.

        `within` is at most, and by default, just under half of `min_segment`.
        """
        most, dates = (self.model._shortest - 1) // 2, self.model._history.dates[1:]
        within = most if within is None else options.integer("within", within, 0)
        options.number("within", within, 0, most, closed=True)  # So a draw counts at most once.
        threshold, left = (
            options.probability("threshold", threshold),
            self._break_probability.copy(),
        )
        found = {}
        while (near := views.nearby(left, within)).max() >= threshold:
            first = max(int(near.argmax()) - within, 0)
            date = first + int(left[first : near.argmax() + within + 1].argmax())
            span = slice(max(date - within, 0), date + within + 1)
            if (mass := left[span].sum()) >= threshold:
                found[date] = min(mass, 1.0)
            left[span] = 0
        steps = np.array(sorted(found), dtype=int)
        table = pd.DataFrame({"probability": [found[i] for i in steps]}, dates[steps], dtype=float)
        for name, at in (("sigma_before", steps - within), ("sigma_after", steps + within + 1)):
            sigma = self._partitions.at(np.clip(at, 1, dates.size))[3]
            table[name] = np.median(sigma, axis=0)
        return table

    def predict(self, horizon: int | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """The rate at each of the next `horizon` dates, allowing for new breaks.

        Dates past the longest horizon that the fit has backtested are `extrapolated`.
        """
        history = self.model._history
        horizon = options.integer("horizon", self.model._horizon if horizon is None else horizon)
        size = 8 * self._draw_count * horizon
        check_size("draw_bytes", size, "The forecast paths", "Shorten the horizon")
        names, paths = (*_PARAMETERS, "age", "hazard"), np.empty((horizon, self._draw_count))
        today = np.stack([stacked(self.posterior[name]) for name in names], dtype=float)
        rng = self.run.rng("forecast")
        changepoints.project(self.model._shortest, history.rates[-1], today, paths, rng)
        paths -= history.shift
        columns = {"median": np.median(paths, axis=1)}
        columns["lower"], columns["upper"] = interval(paths, prob, axis=1)
        columns["no change"] = np.full(horizon, history.observed.iloc[-1])
        tested = self._extras["record"]["horizon"].to_numpy().max(initial=0)
        columns["extrapolated"] = np.arange(horizon) >= tested
        if horizon > self.model._horizon:
            warn(
                f"Forecasts past {self.model._horizon} steps are extrapolated: the fit has not "
                f"backtested them. See interval_coverage({horizon}), or raise horizon."
            )
        return pd.DataFrame(columns, history.ahead(horizon))

    def forecasts(self, horizon: int = 1, *, prob: float = PROB) -> pd.DataFrame:
        """Past forecasts by target date, from what was known `horizon` steps before."""
        history, tables = self.model._history, []
        last = history.origins(options.integer("horizon", horizon))[-1]
        observed = history.observed.to_numpy()
        for origins, _, paths in _replay(self.model, self._state, self.run, horizon, last):
            columns = {"origin": history.dates[origins], "observed": observed[origins + horizon]}
            columns |= _spread("", paths[:, horizon - 1] - history.shift, prob)
            columns["no change"] = observed[origins]
            tables.append(pd.DataFrame(columns, history.dates[origins + horizon]))
        return pd.concat(tables)

    def accuracy(self, horizon: int | Sequence[int] | None = None) -> pd.DataFrame:
        """`classical().accuracy()`, with the posterior median's mean error on the same dates."""
        rows = {}
        for h, record in self._record(horizon).groupby("horizon"):
            errors = self._classical.errors(h)
            errors.insert(0, "posterior", record["posterior"].to_numpy())
            rows[h] = errors.dropna().mean()
        return pd.DataFrame(rows).T.rename_axis("horizon")

    def interval_coverage(
        self,
        horizon: int | Sequence[int] | None = None,
        *,
        prob: float | Sequence[float] = (0.5, PROB, 0.99),
    ) -> pd.DataFrame:
        """The shares of past outcomes `inside`, `below` and `above` the forecast intervals."""
        return findings.coverage(self._record(horizon), options.probabilities("prob", prob))

    def log_scores(self) -> pd.DataFrame:
        """Each rate's exact log predictive density, given those before it, with and without breaks.

        Compare fits by the sum of these. `loo()` is unreliable next to a break.
        """
        history, problem = self.model._history, self.model._problem
        evidence = {"breaks": self._state.evidence}
        evidence["constant"] = changepoints.unbroken_evidence(problem)
        scores = {name: np.diff(x) - np.log(history.rates[:-1]) / 2 for name, x in evidence.items()}
        return pd.DataFrame(scores, history.dates[1:]).iloc[history.training :]

    @cached_property
    def _state(self) -> changepoints.Forward:
        return changepoints.Forward(*(np.array(part) for part in self._extras["forward"]))

    @cached_property
    def _partitions(self) -> Partitions:
        return Partitions(self._extras["partitions"], self.model._history.steps)

    @cached_property
    def _classical(self) -> LocalCIR:
        return self.model.classical()

    @cached_property
    def _break_probability(self) -> np.ndarray:
        starts = self._partitions.rows[:, 1].astype(int)
        return np.bincount(starts[starts > 0], minlength=self._partitions.steps) / self._draw_count

    def _parameters_at(self, positions: np.ndarray) -> np.ndarray:
        shape = (4, self.run.chains, self.run.draws, positions.size)
        return self._partitions.at(positions).reshape(shape)

    def _record(self, horizon: int | Sequence[int] | None) -> pd.DataFrame:
        record = self._extras["record"]
        steps = horizons(horizon, self.model._horizon)
        self.model._history.origins(1 if horizon is None else max(steps))
        if horizon is not None and not set(steps) <= set(record["horizon"]):
            return track_record(self.model, self._state, self.run, steps)
        return record[record["horizon"].isin(steps)]

    def _transition(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of the rates after these transitions, in the user's terms."""
        history = self.model._history
        (_, a, b, sigma), x = self._parameters_at(units + 1), history.rates[units]
        return a + (1 + b) * x - history.shift, sigma * np.sqrt(x)

    def _pointwise(self) -> dict[str, Pointwise]:
        observed = self.model._history.observed.iloc[1:]

        def evaluate(units: np.ndarray) -> np.ndarray:
            return stats.norm.logpdf(observed.to_numpy()[units], *self._transition(units))

        return {"rate": Pointwise("date", observed.index, observed.to_numpy(), evaluate)}

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        history = self.model._history
        rates = rng.normal(*self._transition(np.arange(history.steps)))
        return dataset({"rate": (["date"], rates)}, {"date": history.dates[1:]})

    def _findings(self) -> Iterable[Finding]:
        return findings.review(self)

    def _headline(self) -> TableBlock:
        history, table = self.model._history, self.regime()
        caption = (
            f"The regime of {history.name} at {heading(history.dates[-1])}: medians with "
            f"{PROB:.0%} intervals. Its age, the history that is still valid, and its half-life "
            f"are in {history.step}s; mu is the long-run mean, where there is one."
        )
        shown = table.astype(object)
        shown.loc["age"] = table.loc["age"].astype(int).tolist()
        return TableBlock(shown, caption)

    def _answer(self) -> Iterator[Block]:
        history, plots, ahead = self.model._history, self._plots(), self.predict()
        age, lower, upper = self.regime().loc["age"].astype(int)
        last = ahead.iloc[-1]
        yield (
            f"The last {age:,} {history.step}s of {history.name} are still valid ({PROB:.0%} "
            f"interval {lower:,} to {upper:,}). "
            f"The rate stands at {cell(last['no change'])}, and its {PROB:.0%} interval for "
            f"{heading(ahead.index[-1])} is {cell(last['lower'])} to {cell(last['upper'])}."
        )
        yield plots["history"]
        yield self._headline()
        yield plots["forecast"]
        caption = f"The forecast, with {PROB:.0%} intervals that allow for new breaks."
        shown = ahead if ahead["extrapolated"].any() else ahead.drop(columns="extrapolated")
        yield TableBlock(shown, caption, rows=12)
        if (breaks := self.breaks()).size:
            caption = (
                f"Likely breaks, newest first, each to within {(self.model._shortest - 1) // 2} "
                f"{history.step}s. One large move can open a regime, so read them as changes in "
                "volatility, not as policy events."
            )
            yield TableBlock(breaks.iloc[::-1], caption, rows=10)

    def _checks(self) -> Iterator[Block]:
        if self._extras["record"].empty:
            yield "The series ends with its training period, so there is nothing to backtest."
            return
        accuracy = self.accuracy()
        best = "; ".join(f"“{rule}” at horizon {h}" for h, rule in accuracy.idxmin(axis=1).items())
        caption = f"Mean absolute error of past forecasts, up to each horizon. The least: {best}."
        yield TableBlock(accuracy, caption)
        table = self.interval_coverage().reset_index()
        table.index = [
            f"{p:.0%} at horizon {h}" for h, p in table[["horizon", "prob"]].itertuples(False)
        ]
        shares = table[["inside", "se", "below", "above"]].map("{:.1%}".format)
        yield TableBlock(table[["forecasts"]].join(shares), "Outcomes against past intervals.")
        scores = self.log_scores()
        gain = scores["breaks"] - scores["constant"]
        yield (
            f"Allowing breaks changes the one-step log score by {gain.sum():+,.1f} over "
            f"{gain.size:,} dates, against one constant model. Higher is better."
        )

    def _plots(self) -> dict[str, Plot]:
        plots = {
            "history": Plot(
                partial(views.history, self),
                "The rate; how much history was valid on each date, as known then; and where the "
                "breaks fell, in hindsight.",
            ),
            "parameters": Plot(
                partial(views.parameters, self),
                "The parameters in hindsight, beside what the posterior believed on each date.",
            ),
            "forecast": Plot(
                partial(views.forecast, self), "The forecast fan, beside the paper's forecast."
            ),
        }
        if not self._extras["record"].empty:
            plots["calibration"] = Plot(
                partial(views.calibration, self),
                "Where outcomes fell among past forecasts. Level bars mean calibrated intervals; "
                "high bars at the ends, intervals that were too narrow.",
                check=True,
            )
        return plots
