"""One-step forecasts from a rolling window, compared as by Giacomini and White (2006)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from ....datasets.errors import InputError
from ....inference import plots
from ....inference.report.blocks import TableBlock, plain_text
from ....inference.report.render import render
from ....inference.threads import thread_map
from . import views
from .estimation import estimate
from .problem import Problem, check_length
from .system import extend

FEWEST_FORECASTS = 10
CAPTION = (
    "One-step forecasts by maximum likelihood on a rolling window. A ratio under 1 means that the "
    "rival had the smaller error; p_value tests equal accuracy (Giacomini and White)."
)


@dataclass(frozen=True, eq=False, repr=False)
class ForecastComparison:
    """Out-of-sample forecasts of the FCVAR and its rivals."""

    _table: pd.DataFrame
    window: int

    def table(self) -> pd.DataFrame:
        """A row a target date. Columns are (series, forecaster), and include "observed"."""
        return self._table.copy()

    def summary(self) -> pd.DataFrame:
        """Each forecaster's root mean squared error, its ratio to the FCVAR's, and their test."""
        rows = {}
        for series, name in self._table.columns.drop("observed", level=1):
            observed = self._table[series, "observed"].to_numpy()
            theirs, ours = (
                (self._table[series, each].to_numpy() - observed) ** 2 for each in (name, "FCVAR")
            )
            statistic = np.nan if name == "FCVAR" else giacomini_white(theirs - ours)
            rows[series, name] = {
                "rmse": np.sqrt(theirs.mean()),
                "ratio": np.sqrt(theirs.mean() / ours.mean()),
                "statistic": statistic,
                "p_value": stats.chi2.sf(statistic, 2),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["series", "forecaster"])

    def plot(self) -> plots.Figure:
        """Each rival's cumulative squared error, less the FCVAR's."""
        with plots.style():
            return views.leads(self._table)

    def _verdict(self) -> str:
        table = self.summary()["ratio"].drop("FCVAR", level="forecaster")
        best = table.loc[table.groupby("series", sort=False).idxmin()]
        lost = best[best < 1].reset_index().groupby("forecaster", sort=False)["series"]
        beaten = [f"“{rival}” for {', '.join(names)}" for rival, names in lost]
        if not beaten:
            return "One step ahead, out of sample, the FCVAR had a smaller error than every rival."
        return f"One step ahead, out of sample, the FCVAR lost to {', and to '.join(beaten)}."

    def _block(self) -> TableBlock:
        span = f" {len(self._table)} forecasts, from windows of {self.window} periods."
        return TableBlock(self.summary(), CAPTION + span)

    def __repr__(self) -> str:
        return f"{self._block().caption}\n{plain_text(self.summary())}"

    def _repr_html_(self) -> str:
        return render("card.html", title="Rolling forecasts", blocks=[self._block()])


def giacomini_white(difference: np.ndarray) -> float:
    """The χ²₂ statistic for whether a constant or the last loss difference predicts the next."""
    moments = difference[1:, None] * np.column_stack(
        [np.ones(len(difference) - 1), difference[:-1]]
    )
    moments = moments / np.maximum(np.linalg.norm(moments, axis=0), 1e-300)
    return float((moments @ np.linalg.lstsq(moments, np.ones(len(moments)))[0]).sum())


def autoregression(x: np.ndarray, lags: int) -> np.ndarray:
    """The regressors of a VAR with a constant, for rows `lags` to one past the last."""
    columns = [x[lags - k : len(x) + 1 - k] for k in range(1, lags + 1)]
    return np.column_stack([np.ones(len(x) + 1 - lags), *columns])


def compare(
    problem: Problem,
    history: Callable[[int, int], np.ndarray],
    scored: Sequence[int],
    rivals: Mapping[str, tuple[Sequence[int], int]],
    window: int,
    step: int,
    progress: bool,
) -> ForecastComparison:
    """`history(start, stop)` is the system as known at `stop`. A rival is a VAR's series, lags."""
    form, total = problem.form, len(problem.table)
    check_length(window, form, "The window")
    if total - window < FEWEST_FORECASTS:
        raise InputError(
            f"window={window} leaves fewer than {FEWEST_FORECASTS} of the {total} periods to "
            "forecast. Use a shorter window or a longer history."
        )

    def block(first: int) -> list[np.ndarray]:
        known = history(first - window, first)
        theta, rows = estimate(known, form).theta, []
        for target in range(first, min(first + step, total)):
            # The filters keep their origin until the next refit, since μ is tied to it.
            z = history(first - window, target)
            row = [problem.z[target], extend(z, np.zeros((1, 1, form.n)), theta, form)[0, 0]]
            for series, lags in rivals.values():
                x, size = autoregression(z[:, series], lags), np.abs(known[:, series]).max()
                x[:, 0] = size
                row.append(np.full(form.n, np.nan))
                slopes = np.linalg.lstsq(x[: window - lags], known[lags:, series])[0]
                row[-1][series] = x[-1] @ slopes
            rows.append(np.array([*row, z[-1], known.mean(axis=0)]).T[scored].ravel())
        return rows

    starts = range(window, total, step)
    values = np.concatenate(thread_map(block, starts, title="Rolling forecasts", progress=progress))
    names = ["observed", "FCVAR", *rivals, "no change", "mean"]
    columns = pd.MultiIndex.from_product(
        [problem.table.columns[scored], names], names=["series", "forecaster"]
    )
    index = problem.table.index[window:].rename("target")
    return ForecastComparison(pd.DataFrame(values, index, columns), window)
