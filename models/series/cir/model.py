"""The adaptive CIR model of Guo and Härdle (2017), and a posterior over its breaks.

    r[t+1] - r[t] = a + b r[t] + σ √r[t] z[t],   z ~ N(0, 1)

The paper tests ever longer windows for constant (a, b, σ), and estimates from the last that passes.
The posterior lets the parameters jump at unknown dates, and sums over those dates exactly.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.bundled import load
from ....datasets.errors import InputError, listing, quote
from ....datasets.sizes import check_size
from ....datasets.tables import Table
from ....inference.draws import dataset
from ....inference.protocol import About, Engine, Run, Sample
from ...base import Model, Truth
from ...likelihoods.cir import cir_transition
from ...priors import Prior, Priors, resolve_priors
from . import changepoints, local
from .classical import LocalCIR
from .history import History, make_history, read_rates
from .results import CIRFit, Partitions, half_life, track_record

_DAILY = {"m0": 60, "K": 13, "training": 250, "min_segment": 20}
_MONTHLY = {"m0": 24, "K": 10, "training": 60, "min_segment": 12}
_DAILY_HAZARDS = (1 / 1000, 1 / 500, 1 / 250, 1 / 125, 1 / 60)
_MONTHLY_HAZARDS = (1 / 240, 1 / 120, 1 / 60, 1 / 24, 1 / 12)
_TABLE_I = ((0.533, -0.103, 0.022), (0.115, -0.073, 0.050), (0.373, -0.132, 0.084))
_STORED_DATES = 50


class AdaptiveCIR(Model[CIRFit]):
    """How much of a short rate's history is still valid today, and what it forecasts.

    Parameters are per step, in the rate's own units. Where two defaults are given, the second is
    for monthly or slower data.

    Parameters
    ----------
    rates
        One evenly spaced series, or a table that holds it.
    rate, date
        The column of rates, if there are several, and that of dates, if it is not found.
    zeros
        Refuse rates of zero, "drop" their rows, or "floor" them at one tick.
    shift
        Added to every rate, so that negative rates become positive. Levels are reported without it.
    tick
        The unit of quotation; by default the least difference between two rates in training.
    missing
        Refuse rows without a rate, or "drop" them. What is left must be evenly spaced.
    m0, growth, K
        Window k = 0, ..., K holds the last ⌊m0 × growth^k⌋ steps: 60 or 24, 1.25, and 13 or 10.
    windows
        Rising lengths in place of that grid. The last serves only to test the one before it.
    training
        The first steps, 250 or 60, which set the priors and critical values and get no forecast.
    timing
        "paper" takes the priors and critical values from the whole sample, which looks ahead.
    min_segment, hazards
        A regime lasts at least `min_segment` steps, 20 or 12. It then ends with a constant chance a
        step, which is one of `hazards`: from 1/1000 to 1/60, or from 1/240 to 1/12.
    horizon
        The steps ahead that the fit forecasts and backtests.
    priors
        Changes to `model.priors`. "drift" is the precision of (a, b) / σ.
    """

    about: ClassVar[About] = About(
        title="Adaptive CIR short rate",
        family="series",
        question="How much of a short rate's history is still valid today?",
        paper=(
            "Guo, M. and Härdle, W. K. (2017). Adaptive interest rate modelling. Journal of "
            "Forecasting 36, 241-256."
        ),
        departures=(
            "Critical values come from 5,000 paths, not 500, and are made non-increasing. By "
            "default their model is fitted to the training period, not to the whole sample.",
            "Simulated paths are reflected at zero, and a window's variance is at least that of "
            "rounding to one tick.",
            "The paper's forecast ranking does not reproduce, so the no-change forecast is always "
            "shown beside the others.",
            "The posterior over breaks is an addition: the paper has only the windows.",
        ),
        coverage=(
            "Under fat tails, 90% intervals for sigma held the truth only 60 to 70% of the time in "
            "simulations; near a unit root, those for a and b held it about 70% of the time.",
            "On real rates, 90% forecast intervals held 82 to 91% of outcomes, and about 73% just "
            "after a break. One-step 99% intervals held about 97%.",
        ),
        engines={
            "exact": Engine(
                "A forward pass sums over every set of break dates, and backward sampling draws "
                "from them.",
                kind="independent",
                draws=2000,
                tune=0,
                chains=1,
            )
        },
    )

    def __init__(
        self,
        rates: Table,
        rate: str | None = None,
        *,
        date: str | None = None,
        zeros: Literal["raise", "drop", "floor"] = "raise",
        shift: float = 0.0,
        tick: float | None = None,
        missing: Literal["raise", "drop"] = "raise",
        m0: int | None = None,
        growth: float | None = None,
        K: int | None = None,
        windows: Sequence[int] | None = None,
        training: int | None = None,
        timing: Literal["forecast", "paper"] = "forecast",
        min_segment: int | None = None,
        hazards: float | Sequence[float] | None = None,
        horizon: int = 10,
        priors: Priors | None = None,
    ) -> None:
        options.choice("zeros", zeros, ("raise", "drop", "floor"))
        options.choice("missing", missing, ("raise", "drop"))
        self._look_ahead = options.choice("timing", timing, ("forecast", "paper")) == "paper"
        table, monthly, notes = read_rates(rates, rate, date, missing)
        usual = _MONTHLY if monthly else _DAILY
        self._lengths = lengths = _window_lengths(m0, growth, K, windows, usual)
        training = max(usual["training"], lengths[0]) if training is None else training
        training = options.integer("training", training, lengths[0])
        min_segment = usual["min_segment"] if min_segment is None else min_segment
        self._shortest = options.integer("min_segment", min_segment, 3)
        if hazards is None:
            hazards = _MONTHLY_HAZARDS if monthly else _DAILY_HAZARDS
        self._hazards = np.array(options.probabilities("hazards", hazards))
        self._horizon = options.integer("horizon", horizon)
        shift = options.number("shift", shift)
        tick = None if tick is None else options.number("tick", tick, 0)
        self._history, treated = make_history(
            table.iloc[:, 0],
            zeros=zeros,
            shift=shift,
            tick=tick,
            training=training,
            fewest=max(training, lengths[2]),
            look_ahead=self._look_ahead,
        )
        in_force = resolve_priors(_default_priors(self._history, lengths[0]), priors)
        precision = in_force["drift"]["tau"]
        if not np.allclose(precision, precision.T) or (np.linalg.eigvalsh(precision) <= 0).any():
            raise InputError(
                "tau of the prior 'drift' must be a symmetric, positive definite 2 × 2 matrix, "
                f"not {precision.tolist()}."
            )
        arguments: dict[str, Any] = {"rates": table, "rate": table.columns[0], "date": None}
        arguments |= {"zeros": zeros, "shift": shift, "tick": tick, "missing": missing}
        arguments |= {"m0": None, "growth": None, "K": None, "windows": list(lengths)}
        arguments |= {"training": training, "timing": timing, "min_segment": self._shortest}
        arguments |= {"hazards": self._hazards.tolist(), "horizon": self._horizon}
        super().__init__(arguments, in_force, notes + treated)

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """The US three-month yield, monthly from 1946 to 1991."""
        return cls(load("us_rates").iloc[-180 if small else 0 :], "r3")

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        regimes: Sequence[Sequence[float]] = _TABLE_I,
        length: int | Sequence[int] = 750,
        first_rate: float = 5.175,
        nu: float = math.inf,
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """Business days in `regimes` of (a, b, σ), each of `length` rows: the paper's Table I.

        A finite `nu` makes the shocks Student t, with unit variance. `settings` go to the model.
        The truth's `forecast` continues the last regime.
        """
        rng = np.random.default_rng(options.integer("seed", seed, 0))
        theta = np.array(regimes, dtype=float)
        if theta.shape[1:] != (3,) or np.size(length) not in (1, len(theta)):
            raise InputError("regimes must be rows of (a, b, sigma), with one length or one each.")
        rows = [options.integer("length", n) for n in np.broadcast_to(length, len(theta))]
        horizon = options.integer("horizon", settings.get("horizon", 10))
        theta = np.repeat(theta, [*rows[:-1], rows[-1] + horizon], axis=0)[1:]
        shocked = theta.copy()
        if nu != math.inf:
            nu = options.number("nu", nu, 2)
            shocked[:, 2] *= np.sqrt((nu - 2) / rng.chisquare(nu, len(theta)))
        first = np.array([options.number("first_rate", first_rate, 0)])
        rates = local.euler_paths(first, shocked, rng)[:, 0]
        dates = pd.bdate_range("2000-01-03", periods=sum(rows), name="date")
        model = cls(pd.DataFrame({"rate": rates[:-horizon]}, dates), **settings)
        truth: Truth = {}
        for name, path in zip(("a", "b", "sigma"), theta.T, strict=True):
            truth |= {name: path[-1], f"{name}_path": path[model._stored - 1]}
        return model, truth | {"forecast": rates[-horizon:]}

    def classical(
        self,
        *,
        power: float = 0.5,
        risk_share: float = 0.2,
        simulations: int = 5000,
        benchmarks: Sequence[int] | None = None,
        seed: int = 0,
    ) -> LocalCIR:
        """The paper's adaptive window at every date. Its critical values are cached.

        Parameters
        ----------
        power, risk_share
            False alarms may cost this share of the estimation risk, measured by a log-likelihood
            ratio to this `power`. A lower share gives longer windows.
        simulations, seed
            The simulation of the critical values.
        benchmarks
            Lengths of moving windows to compare with. By default 1, 2 and 3 times `training`, where
            they take no more than half of the series.
        """
        history, seed = self._history, options.integer("seed", seed, 0)
        power, risk_share = (
            options.number("power", power, 0, 4),
            options.number("risk_share", risk_share, 0),
        )
        simulations, first = options.integer("simulations", simulations, 100), history.training
        size = 48 * simulations * len(self._lengths) ** 2 + 8000 * self._lengths[-1]
        check_size("draw_bytes", size, "The calibration", "Use fewer simulations or windows")
        if benchmarks is None:
            benchmarks = [first, *(n for n in (2 * first, 3 * first) if 2 * n <= history.steps)]
        fixed = [options.integer("benchmarks", n, 5) for n in np.atleast_1d(benchmarks).tolist()]
        if max(fixed, default=0) > history.steps:
            raise InputError(
                f"benchmarks holds a window of {max(fixed):,} steps, but the series has only "
                f"{history.steps:,}. Use shorter windows."
            )
        null = local.null_model(history, self._lengths[-2], self._look_ahead)
        calibration = local.calibrate(null, self._lengths, power, risk_share, simulations, seed)
        return LocalCIR(history, self._lengths, calibration, risk_share, self._horizon, fixed, seed)

    def to_pymc(self, breaks: Sequence[Any] = ()) -> Any:
        """The model given its `breaks`, the first dates of new regimes; by default it has none.

        The number of breaks varies in `fit()`, so this is that posterior's fixed-structure core.
        Its `rate` includes any shift.
        """
        import pymc as pm

        history, dates = self._history, self._history.dates[1:]
        breaks = np.atleast_1d(np.asarray(breaks, dtype=object)).tolist()
        starts = sorted({0, *(max(history.between(date, None)[0] - 1, 0) for date in breaks)})
        regime = np.searchsorted(starts, np.arange(history.steps), side="right") - 1
        root = np.linalg.cholesky(np.linalg.inv(self._priors["drift"]["tau"]))
        coords = {"date": dates.to_numpy(), "regime": range(len(starts)), "term": ["a", "b"]}
        with pm.Model(coords=coords) as model:
            squared = self._priors["sigma_squared"].to_pymc("sigma_squared", dims="regime")
            sigma = pm.Deterministic("sigma", squared**0.5, dims="regime")
            score = pm.Normal("drift_score", dims=("regime", "term"))
            drift = (score @ pm.Data("root", root).T) * sigma[:, None]
            a = pm.Deterministic("a", drift[:, 0], dims="regime")
            b = pm.Deterministic("b", drift[:, 1], dims="regime")
            previous = pm.Data("previous", history.rates[:-1], dims="date")
            of = pm.Data("regime_of", regime, dims="date")
            rates = history.rates[1:]
            cir_transition("rate", previous, a[of], b[of], sigma[of], observed=rates, dims="date")
        return model

    @cached_property
    def _problem(self) -> changepoints.Problem:
        precision, variance = self._priors["drift"]["tau"], self._priors["sigma_squared"]
        prior = precision, variance["alpha"], variance["beta"]
        return changepoints.make_problem(self._history.sums, *prior, self._hazards, self._shortest)

    @property
    def _stored(self) -> np.ndarray:
        """The positions at which the posterior group holds the parameters."""
        return np.unique(np.linspace(1, self._history.steps, _STORED_DATES).round().astype(int))

    def _sample(self, run: Run) -> Sample:
        history, count = self._history, run.chains * run.draws
        state = changepoints.forward(self._problem, run.progress)
        hazard, rows = changepoints.backward(self._problem, state, count, run.rng("partitions"))
        partitions = Partitions(rows[np.lexsort((rows[:, 1], rows[:, 0]))], history.steps)
        start, a, b, sigma = partitions.at(np.array([history.steps]))[..., 0]
        age, ahead = history.steps - start, np.empty((self._horizon, count))
        today = np.stack([a, b, sigma, age, self._hazards[hazard]])
        changepoints.project(self._shortest, history.rates[-1], today, ahead, run.rng("forecast"))
        values = {"a": a, "b": b, "sigma": sigma, "age": age.astype(int), "hazard": today[4]}
        values |= {"segments": np.bincount(rows[:, 0].astype(int)), "half_life": half_life(b)}
        variables: dict[str, Any] = {name: ([], x) for name, x in values.items()}
        for name, path in zip(("a", "b", "sigma"), partitions.at(self._stored)[1:], strict=True):
            variables[f"{name}_path"] = (["date"], path)
        variables["forecast"] = (["target"], ahead.T - history.shift)
        shaped = {
            name: (dims, x.reshape(run.chains, run.draws, *x.shape[1:]))
            for name, (dims, x) in variables.items()
        }
        coords = {"date": history.dates[self._stored], "target": history.ahead(self._horizon)}
        observed, dates = history.observed.to_numpy(), {"date": history.dates[1:]}
        return Sample(
            dataset(shaped, coords),
            dataset({"rate": (["date"], observed[1:].copy())}, dates, draws=False),
            dataset({"previous": (["date"], observed[:-1].copy())}, dates, draws=False),
            extras={
                "partitions": partitions.rows,
                "forward": list(state),
                "record": track_record(self, state, run),
            },
        )

    def _fit_type(self) -> type[CIRFit]:
        return CIRFit

    def _draw_size(self) -> int:
        regimes = self._history.steps / (self._shortest + 1 / self._hazards[-1])
        return int(3 * _STORED_DATES + self._horizon + 10 * regimes)


def _window_lengths(
    m0: int | None,
    growth: float | None,
    K: int | None,
    windows: Sequence[int] | None,
    usual: dict[str, int],
) -> tuple[int, ...]:
    """Windows 0 to K, and one more with which to test the last."""
    if windows is None:
        m0 = options.integer("m0", usual["m0"] if m0 is None else m0, 10)
        growth = options.number("growth", 1.25 if growth is None else growth, 1, 10)
        K = options.integer("K", usual["K"] if K is None else K)
        if (K + 1) * math.log10(growth) + math.log10(m0) > 6:
            raise InputError(f"With K={K}, the windows pass a million steps. Lower K or growth.")
        lengths = [math.floor(m0 * growth**k + 1e-9) for k in range(K + 2)]
    elif (m0, growth, K) != (None, None, None):
        raise InputError(f"windows={quote(windows)} replaces m0, growth and K. Leave those out.")
    else:
        lengths = [options.integer("windows", n, 10) for n in np.atleast_1d(windows).tolist()]
    if len(lengths) < 3 or np.diff(lengths).min() < 4:
        raise InputError(
            "There must be three or more windows, each at least 4 steps longer than the last, not "
            f"{listing(lengths, 6)}. Raise m0 or growth, or give other windows."
        )
    return tuple(lengths)


def _default_priors(history: History, span: int) -> dict[str, Prior]:
    """About a fiftieth of one step's information on the drift, and two steps' on σ²."""
    sums = history.sums[: history.known + 1]
    inverse, level = sums[-1, :2] / history.known
    typical = np.median(sums[span:, 4] - sums[:-span, 4]) / span
    typical = max(typical, history.tick**2 / 12 / level)
    return {
        "sigma_squared": Prior("InverseGamma", alpha=1, beta=typical / 2),
        "drift": Prior("MvNormal", tau=0.01 * np.array([[2 * inverse, 1], [1, 2 * level]])),
    }
