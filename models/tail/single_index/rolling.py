"""One fit for each of many target dates, and the record of its forecasts."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError
from ....inference.backtest import Backtest, backtest
from ....inference.jobs.runner import Results, run_job
from ....inference.jobs.splits import Splits, Task
from .dates import between
from .mace import Method

FORECASTS = ("var", "covar", "covar_linear", "realised", "realised_linear")


def roll(
    job: Callable[[Mapping[str, Any] | None, Task], Any],
    targets: pd.Index,
    stretch: tuple[Any, Any, int],
    method: str,
    fit: Mapping[str, Any] | None,
    running: tuple[int, int | None, str | os.PathLike[str] | None, bool],
) -> Results:
    """Call `job` with the sampler's settings, or None, on the `(start, end, step)` of `targets`.

    `running` is the seed, workers, checkpoint and progress of `riskzoo.run`.
    """
    start, end, step = stretch
    dates = between(targets, start, end)[:: options.integer("step", step)].rename("date")
    splits = Splits(dates, {"dates": dates}, pd.DataFrame(), lambda *_: ([], []))
    return run_job(partial(job, _settings(method, fit)), splits, *running)


def score(table: pd.DataFrame, name: str, method: Method) -> tuple[Backtest, dict[str, Any]]:
    """The backtest of one of `FORECASTS` against `observed`, and its row of figures.

    A CoVaR is a stress figure and an expectile no quantile, so neither has a rate to test.
    """
    observed, forecast = table[["observed", name]].to_numpy(float).T
    # With the paper's timing a fit often passes through the return: that is no breach.
    forecast = np.where(np.isclose(forecast, observed, 1e-7, 1e-10), observed, forecast)
    found = backtest(observed, forecast, method.tau)
    nominal = name == "var" or ("realised" in name and method.loss != "expectile")
    p_value = found.tests()["p_value"]
    return found, {
        **found.summary(),
        "expected_rate": found.expected_rate if nominal else np.nan,
        "kupiec_p": p_value["Kupiec"] if nominal else np.nan,
        "christoffersen_p": p_value["Christoffersen independence"],
        "caviar_p": p_value["CaViaR"],
    }


def _settings(method: str, fit: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """The checked settings of each date's posterior; None if each gets the classical estimate."""
    if options.choice("method", method, ("classical", "posterior")) == "classical":
        if fit is not None:
            raise InputError("fit holds the sampler's settings. Pass method='posterior' with it.")
        return None
    if not isinstance(fit, Mapping | None):
        raise InputError(f'fit must hold settings, such as {{"draws": 500}}, not {fit!r}.')
    for name in fit or ():
        options.choice("setting of fit:", name, ("draws", "tune", "chains", "engine"))
    return dict(fit or {})
