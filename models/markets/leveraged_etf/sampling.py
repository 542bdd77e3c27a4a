"""One fit: both blocks' chains, each draw's simulated answers, and a check against history."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from ....inference.draws import dataset
from ....inference.engines import run_chains
from ....inference.protocol import Run, Sample
from ....inference.threads import thread_map
from .dynamics import Dynamics
from .measures import SMC_LEVELS, YEAR, Outcomes
from .regimes import gibbs_chain
from .tracking import Errors, metropolis_chain

if TYPE_CHECKING:
    from .model import LeveragedETF

type Arrays = dict[str, np.ndarray]

_DIMS = {"smc_quantile": ["tau"], "mu": ["state"], "sigma": ["state"], "gamma": ["lag"]}
_DIMS |= {"transition": ["state", "to"]}
_BATCH, _MOST_WINDOWS = 25, 240


def sample(model: "LeveragedETF", run: Run) -> Sample:
    record, count = model._record, run.chains * run.draws
    x = record.x[: record.known]
    start = gibbs_chain(x, model._states, model._priors, run.rng("modes"))
    chains = run_chains(start, run, title="Index")
    observed = {"index": (["date"], x.copy())}
    if record.tracked:
        start = metropolis_chain(Errors.of(record, record.known), model._priors)
        chains |= run_chains(start, run, title="Tracking errors")
        observed["tracking_error"] = (["fund_date"], record.errors.copy())
    flat = {name: values.reshape(count, *values.shape[2:]) for name, values in chains.items()}
    dynamics = Dynamics(record, model._latest, **flat)

    def batch(first: int) -> tuple[Arrays, ...]:
        some = dynamics.take(slice(first, first + _BATCH))
        return *answers(model, some, model._paths, run.rng("paths", first)), parameters(model, some)

    batches = thread_map(
        batch, range(0, count, _BATCH), title="Paths", cores=run.cores, progress=run.progress
    )
    raw, halves, effective, exact = (
        {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        for parts in zip(*batches, strict=True)
    )
    dates, states = record.dates[: record.known], range(model._states)
    coords = {"tau": SMC_LEVELS, "state": states, "to": states, "lag": [0, 1]}

    def labelled(arrays: Arrays) -> xr.Dataset:
        shaped = {
            name: (_DIMS.get(name, []), values.reshape(run.chains, run.draws, *values.shape[1:]))
            for name, values in arrays.items()
        }
        return dataset(shaped, coords)

    return Sample(
        labelled(without_noise(raw, halves) | exact),
        dataset(observed, {"date": dates, "fund_date": dates[record.first :]}, draws=False),
        dataset({"leverage": ([], record.leverage), "smc": ([], model._seen["smc"])}, draws=False),
        labelled(effective),
        labelled(raw),
        f"Each draw's answers come from {model._paths:,} paths. The variance that this adds is "
        "measured from their two halves, and removed by shrinking the draws to their mean.",
        {"backtest": backtest(model, dynamics, run.rng("backtest"))},
    )


def parameters(model: "LeveragedETF", dynamics: Dynamics) -> Arrays:
    """What needs no simulation."""
    found = dynamics.volatilities(model._ahead.days)
    found |= {"mu": dynamics.mu, "sigma": dynamics.sigma, "transition": dynamics.transition}
    if (p := dynamics.errors) is not None:
        found |= {"effective_leverage": model._record.leverage + p[:, 1]}
        found |= {"annual_cost": model._fee - YEAR * p[:, 0], "c": p[:, 0], "gamma": p[:, 1:3]}
        found |= dict(zip(("theta", "a", "b", "nu"), p[:, 3:].T, strict=True))
    return found


def answers(
    model: "LeveragedETF", dynamics: Dynamics, count: int, rng: np.random.Generator
) -> tuple[Arrays, Arrays, Arrays]:
    """Each draw's own answers; the same from each half of its paths; the effective path counts."""
    draws = len(dynamics.mu)
    both, effective = np.empty((2, len(Outcomes._fields), draws, count)), np.empty((2, draws))
    for draw in range(draws):
        alone = dynamics.take(slice(draw, draw + 1))
        for which, question in enumerate((model._ahead, model._past)):
            paths = alone.simulate(question, count, rng)
            both[which, :, draw] = paths.outcomes(question, model._record.leverage)
            effective[which, draw] = paths.effective

    def summarise(values: np.ndarray) -> Arrays:
        tail = Outcomes(*values[1]).tail_probability(model._seen["smc"])
        return Outcomes(*values[0]).statistics(model._level) | {"tail_probability": tail}

    halves = both[..., : count - count % 2].reshape(*both.shape[:-1], 2, -1)
    sizes = {"effective_paths": effective[0], "effective_span_paths": effective[1]}
    return summarise(both), summarise(halves), sizes


def without_noise(whole: Mapping[str, np.ndarray], halves: Mapping[str, np.ndarray]) -> Arrays:
    """Shrink draws to their mean until the variance that finite simulation added is gone.

    A draw's two halves differ by noise alone, which measures that variance. At most nine tenths of
    the total is removed, since a smaller remainder could not be told from zero.
    What is zero in most draws, such as the chance of a wipe-out, stays as it is.
    """
    shrunk = {}
    for name, values in whole.items():
        noise = (np.diff(halves[name], axis=1)[:, 0] ** 2).mean(axis=0) / 4
        variance = values.var(axis=0)
        share = np.minimum(noise, 0.9 * variance) / np.maximum(variance, 1e-300)
        share = share * (np.median(values, axis=0) != 0)
        shrunk[name] = values + (np.sqrt(1 - share) - 1) * (values - values.mean(axis=0))
    return shrunk


def backtest(model: "LeveragedETF", dynamics: Dynamics, rng: np.random.Generator) -> pd.DataFrame:
    """The tail probability of the shortfall in each of the fund's latest disjoint windows."""
    record, days, rows = model._record, model._ahead.days, {}
    for stop in range(len(record.daily), record.first + days - 1, -days)[:_MOST_WINDOWS][::-1]:
        question, seen = record.past(slice(stop - days, stop))
        some = dynamics.take(rng.integers(len(dynamics.mu), size=8))
        outcomes = some.simulate(question, model._paths, rng).outcomes(question, record.leverage)
        tail = float(outcomes.tail_probability(seen["smc"]))
        rows[seen.name] = seen["index_return"], seen["smc"], tail, stop - days < record.known
    columns = ["index_return", "smc", "tail_probability", "in_sample"]
    return pd.DataFrame(list(rows.values()), pd.DatetimeIndex(list(rows), name="end"), columns)
