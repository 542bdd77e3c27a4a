"""Localised temperature risk: Härdle, López Cabrera, Okhrin and Wang (2016).

    T_t = Λ_t + X_t + S_t,   X_t = Σ β_l X_(t-l) + σ_t e_t,   e_t ~ N(0, 1)

Λ and log σ² are harmonics plus local departures, and Λ has a trend. S, which the paper lacks, is a
slow AR(1): without it, monthly totals vary less in the model than at real stations.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from ....datasets import bundled, options
from ....datasets.errors import InputError, quote, warn
from ....datasets.tables import Table, as_table
from ....inference.draws import dataset
from ....inference.engines import run_chains, run_nuts
from ....inference.protocol import About, Engine, Run, Sample
from ....inference.threads import one_blas_thread
from ...base import Model, Truth
from ...priors import Prior, Priors, resolve_priors
from . import sampler
from .checks import monthly_surprises
from .classical import LocalEstimates
from .contracts import INDICES, Contract
from .local import Budget
from .results import TemperatureFit, anomalies, coming_indices, coming_months, dynamics_of, typical
from .seasons import (
    DAYS,
    MID_MONTHS,
    SPLINES,
    YEAR,
    car_coefficients,
    day_of_year,
    decades,
    seasonal_basis,
)
from .station import BASES, MAX_ORDER, Station, as_day, read_temperature
from .variants import BENCHMARKS, METHODS, Recipe, pilot

_TERMS = ["constant", "cos1", "sin1", "cos2", "sin2", *(f"local{k + 1}" for k in range(SPLINES))]
_DIMS = {"beta": ["lag"], "mean_coef": ["mean_term"], "variance_coef": ["variance_term"]}
_BERLIN = (0.985, -0.288, 0.101)


class LocalTemperature(Model[TemperatureFit]):
    """A station's seasonal mean and variance, its index forecasts, and prices of contracts on them.

    Parameters
    ----------
    data
        A row a day, with a column `temperature`, or `tmin` and `tmax`. Days may be missing.
    units
        "C" or "F". Every answer is in these units.
    as_of
        The last day to fit. Later days are held out, for backtests and for later origins.
    order
        The order of the autoregression, up to 10.
    slow
        Whether the posterior has the slow component. False gives the paper's dynamics.
    base
        The base of degree days; by default 18 °C or 65 °F.
    date, columns
        The date column, and your names for the others, as in `{"temperature": "TAVG"}`.
    priors
        Changes to `model.priors`.
    """

    about: ClassVar[About] = About(
        title="Localised temperature risk",
        family="series",
        question="How will a station's degree days turn out, and what are contracts on them worth?",
        paper=(
            "Härdle, W. K., López Cabrera, B., Okhrin, O. and Wang, W. (2016). Localizing "
            "temperature risk. Journal of the American Statistical Association 111, 1491-1508."
        ),
        departures=(
            "The posterior adds a trend and a slow component, without which monthly totals vary "
            "too little. Local prior scales stand in for local bandwidths.",
            "The mean is pooled over years by default, since a yearly mean absorbs the weather.",
            "The mean's test allows for the anomalies' variance and autocorrelation.",
            "Prices use the discrete autoregression by default. The continuous formula (16) is an "
            "option, with a_u for the printed a_t in its first integral.",
            "Normality is also tested on held-out days, with Lilliefors's form of the KS test.",
        ),
        coverage=(
            "At a real station, 90% intervals for monthly indices held about 90% of outcomes; with "
            "slow=False, about 80% in summer.",
            "In simulations, those for the trend and for degree days out of season were too wide, "
            "and held the truth 96 to 99% of the time. Beside a sudden step in volatility, those "
            "for σ held it about 77% of the time.",
        ),
        engines={
            "gibbs": Engine("Gibbs and Metropolis steps, with the slow component integrated out."),
            "nuts": Engine("NUTS on the PyMC form, with one latent value a day.", tune=1000),
        },
    )

    def __init__(
        self,
        data: Table,
        *,
        units: str,
        as_of: Any = None,
        order: int = 3,
        slow: bool = True,
        base: float | None = None,
        date: str | None = None,
        columns: Mapping[str, str] | None = None,
        priors: Priors | None = None,
    ) -> None:
        table, units = as_table(data), options.choice("units", units, BASES)
        order, slow = options.integer("order", order), options.flag("slow", slow)
        if order > MAX_ORDER:
            raise InputError(f"order must be at most {MAX_ORDER}, not {order}. The paper uses 3.")
        low, high = (-10, 35) if units == "C" else (25, 100)
        degrees = (
            BASES[units] if base is None else options.number(f"base in °{units}", base, low, high)
        )
        temperature, notes = read_temperature(table, units, date, columns)
        last = temperature.index[-1]
        end = last if as_of is None else as_day("as_of", as_of)
        if end > last:
            raise InputError(
                f"as_of is {quote(end)}, but the temperatures end on {quote(last)}. "
                "Leave it out to fit them all."
            )
        self._station = station = Station(temperature, end, units, degrees, order).checked()
        notes.append(
            f"{station.usable.sum():,} days from {quote(temperature.index[0])} to {quote(end)} are "
            "fitted. 29 February is left out of the fit, and counted in forecasts and contracts."
        )
        with one_blas_thread:
            self._pilot = pilot(station)
        arguments = {"data": table, "units": units, "as_of": None if as_of is None else end}
        arguments |= {"order": order, "slow": slow, "base": base, "date": date}
        arguments["columns"] = columns and dict(columns)
        super().__init__(arguments, resolve_priors(self._default_priors(slow), priors), notes)

    def _default_priors(self, slow: bool) -> dict[str, Prior]:
        history, spread = self._station.history, np.nanstd(self._pilot.anomalies)
        innovation = np.nanmean(self._pilot.shocks**2)
        if not np.sqrt(innovation) > 0.01 * history.std():
            raise InputError(
                "Each temperature follows almost exactly from the season and the days before. "
                "Give the observed temperatures, not smoothed or interpolated ones."
            )
        priors = {
            "level": Prior("Normal", mu=history.mean(), sigma=2 * history.std()),
            "harmonics": Prior("Normal", mu=0, sigma=2 * history.std()),
            "trend": Prior("Normal", mu=0, sigma=0.5 * spread),
            "log_variance": Prior("Normal", mu=np.log(innovation), sigma=1),
            "tau_mean": Prior("HalfNormal", sigma=0.25 * spread),
            "tau_variance": Prior("HalfNormal", sigma=0.25),
        }
        if slow:
            priors["slow_sd"] = Prior("HalfNormal", sigma=0.3 * spread)
            priors["slow_days"] = Prior("LogNormal", mu=np.log(60), sigma=0.7)
        return priors

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """Clemson, South Carolina, fitted on 2015-2019 with 2020 held out."""
        data = bundled.load("clemson")
        if small:
            return cls(data.loc["2018":"2020-01"], units="F", as_of="2019-12-31")
        return cls(data.loc["2015":], units="F", as_of="2019-12-31")

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        years: int = 5,
        slow_sd: float = 0.0,
        slow_days: float = 60.0,
        trend: float = 0.0,
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """Berlin's autoregression about Λ = 10 - 10 cos(2πt/365), in °C, with a year held out.

        σ² is 9 on days 330 to 365 and 2 elsewhere. The truth includes the held-out year's monthly
        indices. `trend` is per decade, and `settings` go to the constructor.
        """
        rng, years = np.random.default_rng(seed), options.integer("years", years)
        dates = pd.date_range("2000-01-01", f"{2001 + years}-12-31", name="date")
        day, days, as_of = day_of_year(dates), np.arange(1, YEAR + 1), f"{2000 + years}-12-31"
        level, sigma = 10 - 10 * np.cos(2 * np.pi * days / YEAR), np.where(days >= 330, 3, 2**0.5)
        values = anomalies(
            sigma[day] * rng.standard_normal(len(day)), _BERLIN, slow_sd, slow_days, rng
        )
        values += level[day] + trend * (decades(dates) - (2001 + years / 2) / 10)
        series = pd.Series(values, dates, name="temperature").loc["2001":]
        model = cls(series, units="C", as_of=as_of, **settings)
        truth: Truth = {"Lambda": level[MID_MONTHS], "sigma": sigma[MID_MONTHS], "trend": trend}
        if model._station.order >= 3:
            truth["beta"] = np.pad(_BERLIN, (0, model._station.order - 3))
        if slow_sd and "slow_sd" in model.priors:
            truth["slow_sd"] = slow_sd
        for name in INDICES:
            truth[name] = [
                Contract(name, m.start_time, m.end_time).realised(model._station, dates[-1])
                for m in coming_months(model._station)
            ]
        return model, truth

    def classical(
        self,
        method: str = "adaptive",
        *,
        mean: str = "joint",
        bandwidths: float | Sequence[float] | None = None,
        detrend: bool = False,
        continuous: bool = False,
        null: str = "autoregressive",
        risk_share: float = 0.7,
        power: float = 0.5,
        simulations: int = 10_000,
        seed: int = 0,
    ) -> LocalEstimates:
        """One of the paper's variants or benchmarks, none of which has a slow component.

        Their intervals for monthly indices are too narrow at real stations, and their options too
        cheap: price from `fit()`.

        Parameters
        ----------
        method
            "adaptive" or "fixed" bandwidths; yearly variance curves combined by "locave", "locsep"
            or "locmax"; or the benchmarks "fourier" and "campbell_diebold".
        mean
            "joint" pools the years (JoMe); "separate" fits each year's mean (SeMe).
        bandwidths
            In days: one number for "fixed" (4.49), otherwise a rising sequence. By default it is
            the one of the paper's six that gives the most normal residuals.
        detrend
            Give a local mean a linear trend. The benchmarks always have one.
        continuous
            Forecast and price with the CAR model and formula (16).
        null
            What the mean's thresholds are simulated from; the paper's is "independent".
        risk_share, power, simulations, seed
            The share of the estimation risk that false alarms may cost, the power of that loss,
            and the Monte Carlo sample that sets the thresholds.
        """
        method = options.choice("method", method, METHODS)
        separate = options.choice("mean", mean, ("joint", "separate")) == "separate"
        if method in BENCHMARKS and (separate or bandwidths is not None):
            raise InputError(f"method={method!r} has no bandwidths or separate means. Drop them.")
        if options.flag("continuous", continuous) and method == "campbell_diebold":
            raise InputError(
                "Campbell and Diebold's model has no continuous form. Drop continuous."
            )
        sequence = None
        if bandwidths is not None:
            given = np.atleast_1d(np.asarray(bandwidths, dtype=object))
            sequence = tuple(options.number("bandwidths", h, 0, YEAR / 2) for h in given)
            fits = len(sequence) == 1 if method == "fixed" else len(sequence) > 1
            if not fits or any(a >= b for a, b in pairwise(sequence)):
                raise InputError(
                    "bandwidths must be one number for method='fixed', and otherwise two or more "
                    f"that rise, not {quote(bandwidths)}."
                )
        budget = Budget(
            options.number("risk_share", risk_share, 0),
            options.number("power", power, 0),
            options.integer("simulations", simulations, 100),
            options.integer("seed", seed, 0),
        )
        independent = (
            options.choice("null", null, ("autoregressive", "independent")) == "independent"
        )
        detrend = options.flag("detrend", detrend)
        recipe = Recipe(method, separate, sequence, detrend, independent, continuous, budget)
        if separate or (method not in BENCHMARKS and len(self._station.history) < 1.5 * YEAR):
            warn(
                "A mean fitted to a single year absorbs that year's weather, so forecast intervals "
                "and option prices come out far too small. Pool several years, or use fit()."
            )
        return LocalEstimates(self._station, recipe)

    def to_pymc(self) -> Any:
        """The joint model, given the first `order` days. S has one latent value for each day."""
        import pymc as pm
        import pytensor.tensor as pt

        station, priors = self._station, self.priors
        rows, y = np.flatnonzero(station.usable), np.nan_to_num(station.history.to_numpy())
        coords = {**self._coords(), "date": station.history.index[rows]}
        with pm.Model(coords=coords | {"local": _TERMS[5:]}) as model:

            def curve(name: str, centre: Any, spread: Any) -> Any:
                scales = pm.HalfStudentT(f"{name}_omega", sampler.LOCAL_NU, sigma=1, dims="local")
                local = scales * pm.Normal(f"{name}_z", dims="local")
                smooth = pm.Normal(f"{name}_smooth", centre, spread, shape=len(centre))
                coef = pt.concatenate(
                    [smooth, priors[f"tau_{name}"].to_pymc(f"tau_{name}") * local]
                )
                return pm.Deterministic(f"{name}_coef", coef, dims=f"{name}_term")

            mean, usual = curve("mean", *sampler.prior_moments(priors)), priors["log_variance"]
            variance = curve("variance", usual["mu"] * np.eye(5)[0], usual["sigma"])
            partial = pm.Uniform("partial", -1, 1, dims="lag")
            beta = partial[:1]
            for k in range(1, station.order):  # Durbin and Levinson's recursion.
                beta = pt.concatenate([beta - partial[k] * beta[::-1], partial[k : k + 1]])
            beta = pm.Deterministic("beta", beta, dims="lag")
            basis, day = pm.Data("basis", seasonal_basis()), pm.Data("day", station.day)
            level = mean[0] * pm.Data("time", station.time) + (basis @ mean[1:])[day]
            if "slow_sd" in priors:
                decay = pt.exp(-1 / priors["slow_days"].to_pymc("slow_days"))
                steps = pm.Normal("slow_z", shape=len(y))
                slow = pt.concatenate([steps[:1], pt.sqrt(1 - decay**2) * steps[1:]])
                for shift in 2 ** np.arange(int(np.log2(len(y) - 1)) + 1):  # An AR(1), by doubling.
                    slow += decay ** float(shift) * pt.concatenate([pt.zeros(shift), slow[:-shift]])
                level += priors["slow_sd"].to_pymc("slow_sd") * slow
            at, past = pm.Data("rows", rows), pm.Data("y", y) - level
            expected = level[at] + sum(beta[k] * past[at - k - 1] for k in range(station.order))
            sigma = pt.exp(basis @ variance / 2)[day[at]]
            pm.Normal("temperature", expected, sigma, observed=y[rows], dims="date")
        return model

    def _coords(self) -> dict[str, Any]:
        lags = range(1, self._station.order + 1)
        return {"lag": lags, "mean_term": ["trend", *_TERMS], "variance_term": _TERMS}

    def _sample(self, run: Run) -> Sample:
        station, stats = self._station, xr.Dataset()
        if run.engine == "nuts":
            names = [*_DIMS, "tau_mean", "tau_variance", *(x for x in self.priors if "slow" in x)]
            found, stats = run_nuts(self.to_pymc(), run, var_names=names, target_accept=0.95)
            draws = {name: found[name].to_numpy() for name in names}
        else:
            draws = run_chains(sampler.chain(station, self._pilot, self.priors), run, block=25)
        core = dataset(
            {name: (_DIMS.get(name, []), x) for name, x in draws.items()}, self._coords()
        )
        mid = seasonal_basis()[MID_MONTHS].T
        coming = [
            coming_indices(dynamics_of(station, core.isel(chain=[c])), run.rng("indices", c))
            for c in range(run.chains)
        ]
        derived = {
            "alpha": (["lag"], car_coefficients(draws["beta"])),
            "trend": ([], draws["mean_coef"][..., 0]),
            "Lambda": (["day"], draws["mean_coef"][..., 1:] @ mid),
            "sigma": (["day"], np.exp(draws["variance_coef"] @ mid / 2)),
            "future": (["index", "month"], np.stack([part["future"] for part in coming])),
        }
        derived |= {
            name: (["month"], np.stack([part[name] for part in coming])) for name in INDICES
        }
        coords = {"day": DAYS[MID_MONTHS], "index": INDICES, "date": station.history.index}
        coords["month"] = coming_months(station).astype(str)
        return Sample(
            core.merge(dataset(derived, coords | self._coords())),
            dataset({"temperature": (["date"], station.history.to_numpy())}, coords, draws=False),
            sample_stats=stats,
            extras={"surprises": monthly_surprises(typical(station, core))},
        )

    def _fit_type(self) -> type[TemperatureFit]:
        return TemperatureFit

    def _draw_size(self) -> int:
        return 2 * YEAR + 200
