"""The paper's answer: the longest homogeneous window at each date, and its benchmarks."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError
from ....inference.classical import Classical, wald_table
from ....inference.draws import PROB, interval
from ....inference.plots import Plot
from ....inference.report.blocks import Block, TableBlock
from ....inference.windows import select_window
from . import local, views
from .history import History


class LocalCIR(Classical):
    """The local parametric approach, run at every date after training."""

    title = "The local parametric estimate (Wald intervals, blind to window choice and unit roots)"

    def __init__(
        self,
        history: History,
        lengths: Sequence[int],
        calibration: local.Calibration,
        risk_share: float,
        horizon: int,
        benchmarks: Sequence[int],
        seed: int,
    ) -> None:
        self._history, self._horizon, self._benchmarks = history, horizon, list(benchmarks)
        self._seed, self._rounding = seed, history.tick**2 / 12
        self._ends = ends = np.arange(history.training, history.steps + 1)
        grid, steps = np.array(lengths), pd.RangeIndex(1, len(lengths) - 1, name="step")
        tests = local.statistics(history.sums, ends, grid, self._rounding)
        chosen = select_window(tests, calibration.critical)
        stopped = chosen < steps.size
        censored = stopped & (ends < grid[np.minimum(chosen + 2, grid.size - 1)])
        rejected = pd.arrays.IntegerArray(chosen + 1, ~stopped | censored)
        choice = {"window": grid[chosen], "rejected_at": rejected, "censored": censored}
        estimates = self._estimates(ends - grid[chosen], ends)
        self._path = pd.DataFrame(choice, estimates.index).join(estimates)
        self._statistics = pd.DataFrame(tests, estimates.index, steps)
        columns = {
            "window": grid[1:-1],
            **calibration._asdict(),
            "bound": risk_share * calibration.bound,
        }
        self._critical = pd.DataFrame(columns, steps, copy=True)

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """The estimates at the last date. `age` is the length of the chosen window."""
        today, sums = self._path.iloc[-1], self._history.sums
        n, sigma = int(today["window"]), today["sigma"]
        inverse, level = (sums[-1] - sums[-1 - n])[:2]
        det = inverse * level - n * n
        drift = sigma * np.sqrt(
            np.array([level, inverse]) / (det if det > 1e-9 * n * n else np.nan)
        )
        se = [*drift, sigma / np.sqrt(2 * n), np.nan]
        return wald_table(["a", "b", "sigma", "age"], [today["a"], today["b"], sigma, n], se, prob)

    def path(self) -> pd.DataFrame:
        """By date: the chosen `window` and its estimates.

        `rejected_at` is the step that ended the search, and `censored` says that the start of the
        data did. `feller` is whether 2a ≥ σ². `mu` is missing where the rate does not revert.
        """
        return self._path.copy()

    def statistics(self) -> pd.DataFrame:
        """By date, the test statistic of each step."""
        return self._statistics.copy()

    def critical_values(self) -> pd.DataFrame:
        """By step: the `window`, its `critical` value, and the `raw` one before the falling fit.

        `false_alarms` is the share of null paths stopped so far, and `risk` their loss, which
        stays within its `bound`.
        """
        return self._critical.copy()

    def moving(self, window: int) -> pd.DataFrame:
        """The estimates by date from a moving window; missing until it is full."""
        return self._estimates(self._ends - options.integer("window", window, 5), self._ends)

    def constant(self, start: Any = None, end: Any = None) -> pd.Series:
        """The estimates of one constant model on the rates from `start` to `end`."""
        positions = self._history.between(start, end)
        if positions.size <= 5:
            raise InputError(f"The period holds {positions.size} rates, and needs 6. Widen it.")
        return self._estimates(positions[:1], positions[-1:]).iloc[0].rename("estimate")

    def predict(self, horizon: int | None = None) -> pd.DataFrame:
        """Each rule's forecast for the next `horizon` dates."""
        horizon = options.integer("horizon", self._horizon if horizon is None else horizon)
        steps = self._iterate(self._ends[-1:], horizon)
        return pd.concat(steps).set_axis(self._history.ahead(horizon))

    def forecasts(self, horizon: int = 1) -> pd.DataFrame:
        """Each rule's past forecasts by target date, each made `horizon` steps before it."""
        origins = self._history.origins(options.integer("horizon", horizon))
        for table in self._iterate(origins, horizon):  # noqa: B007  The last step is the answer.
            pass
        target = self._history.observed.iloc[origins + horizon]
        known = pd.DataFrame({"origin": self._history.dates[origins], "observed": target.array})
        return known.join(table).set_axis(target.index)

    def errors(self, horizon: int = 1) -> pd.DataFrame:
        """The paper's APE: the mean absolute error over steps 1 to `horizon`, dated at the last."""
        origins = self._history.origins(options.integer("horizon", horizon))
        observed = self._history.observed
        total: Any = sum(
            table.sub(observed.to_numpy()[origins + step], axis=0).abs()
            for step, table in enumerate(self._iterate(origins, horizon), 1)
        )
        return (total / horizon).set_axis(observed.index[origins + horizon])

    def accuracy(self, horizon: int | Sequence[int] | None = None) -> pd.DataFrame:
        """The mean of `errors()` at each horizon, over the dates that every rule forecasts."""
        rows = {h: self.errors(h).dropna().mean() for h in horizons(horizon, self._horizon)}
        return pd.DataFrame(rows).T.rename_axis("horizon")

    def _estimates(self, starts: np.ndarray, ends: np.ndarray) -> pd.DataFrame:
        a, b, sigma = local.estimates(self._history.sums, starts, ends, self._rounding).T
        mu = -a / np.where(b < 0, b, np.nan) - self._history.shift
        columns = {"a": a, "b": b, "sigma": sigma, "kappa": -b, "mu": mu}
        return pd.DataFrame({**columns, "feller": 2 * a >= sigma**2}, self._history.dates[ends])

    def _iterate(self, origins: np.ndarray, horizon: int) -> Iterator[pd.DataFrame]:
        """The forecasts of every rule from each origin, one step further each time."""
        history = self._history
        windows = {"adaptive": self._path["window"].to_numpy()[origins - history.training]}
        windows |= {f"moving {window}": window for window in self._benchmarks}
        fits = [
            local.estimates(history.sums, origins - window, origins, self._rounding)
            for window in windows.values()
        ]
        a, b, _ = np.stack([*fits, np.zeros((origins.size, 3))]).T
        rate = history.rates[origins, None]
        for _ in range(horizon):
            rate = a + (1 + b) * rate
            yield pd.DataFrame(rate - history.shift, columns=[*windows, "no change"])

    def _band(self, prob: float = PROB) -> pd.DataFrame:
        """One-step fitted values, within the band of paths from the whole sample's model."""
        history, rng = self._history, np.random.default_rng(self._seed)
        theta = self.constant()[["a", "b", "sigma"]].to_numpy(dtype=float)
        paths, ends = np.full((1, 500), history.rates[0]), [np.tile(history.rates[0], (2, 1))]
        for done in range(0, history.steps, 2000):
            steps = min(2000, history.steps - done)
            paths = local.euler_paths(paths[-1], np.tile(theta, (steps, 1)), rng)
            ends.append(interval(paths[1:], prob, axis=1))
        table = pd.DataFrame(np.hstack(ends).T, history.dates, ["lower", "upper"])
        fitted = self._path["a"] + (1 + self._path["b"]) * history.rates[self._ends - 1]
        return table.assign(observed=history.rates, fitted=fitted) - history.shift

    def _plots(self) -> dict[str, Plot]:
        return {
            "windows": Plot(
                partial(views.windows, self),
                "The rate, and the longest window over which the tests find it homogeneous.",
            ),
            "parameters": Plot(
                partial(views.estimates, self),
                "Estimates from the adaptive window, beside moving windows of fixed length.",
            ),
            "critical": Plot(
                partial(views.critical, self),
                "Critical values, from paths simulated with constant parameters.",
            ),
            "band": Plot(
                partial(views.band, self),
                "The fitted path, against paths simulated from one constant model of all the data.",
            ),
            "errors": Plot(
                partial(views.errors, self),
                "The adaptive window's absolute forecast error as a ratio to each rival's, both "
                "averaged over a trailing window. Above 1, the rival was better.",
            ),
        }

    def _details(self) -> Iterator[Block]:
        today, plots = self._path.iloc[-1], self._plots()
        if today["censored"]:
            why = "the history is too short to test a longer one"
        elif pd.isna(today["rejected_at"]):
            why = "that is the longest on the grid"
        else:
            why = "the test finds a break in the next longer one"
        yield f"The paper's window is the last {today['window']:,} {self._history.step}s: {why}."
        yield TableBlock(self.constant().to_frame("all dates").T, "One constant model.")
        yield from (plots[kind] for kind in ("parameters", "critical", "band"))
        if self._history.steps - self._horizon >= self._history.training:
            yield plots["errors"]


def horizons(asked: int | Sequence[int] | None, usual: int) -> list[int]:
    """The horizons asked for; by default one step, and the model's own."""
    given = np.atleast_1d(np.asarray([1, usual] if asked is None else asked, dtype=object))
    return sorted({options.integer("horizon", horizon) for horizon in given})
