"""The paper's procedure as a result: curves, thresholds, tests, forecasts and prices."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ....datasets.errors import InputError
from ....inference import plots
from ....inference.classical import Classical, wald_table
from ....inference.draws import PROB, label
from ....inference.report.blocks import Block, TableBlock
from . import checks, views
from .desk import HORIZON, Desk
from .dynamics import Dynamics
from .seasons import (
    DAYS,
    MID_MONTHS,
    YEAR,
    autocorrelation,
    car_coefficients,
    complete,
    day_of_year,
    decades,
    distances,
    lagged,
    quartic,
)
from .station import MAX_ORDER, Station, without_leap_days
from .variants import Estimate, Recipe, estimate

_VARIANTS = {
    "JoMe adaptive": ("adaptive", False),
    "JoMe fixed": ("fixed", False),
    "SeMe adaptive": ("adaptive", True),
    "SeMe fixed": ("fixed", True),
    "Locave": ("locave", False),
    "Locsep": ("locsep", False),
    "Locmax": ("locmax", False),
    "Fourier": ("fourier", False),
    "Campbell-Diebold": ("campbell_diebold", False),
}


class LocalEstimates(Desk, Classical):
    """One variant of the paper. Forecasts from another origin refit it on the days up to then.

    Attributes
    ----------
    year_weights
        The weights of the yearly variance curves, or None if they are not aggregated.
    """

    title = "Localised seasonal mean and variance"

    def __init__(self, station: Station, recipe: Recipe) -> None:
        self._home, self._recipe = station, recipe
        self._estimate = estimate(station, recipe)
        self.year_weights = self._estimate.year_weights

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """The AR and CAR coefficients with White's errors, and both curves in mid-month.

        The errors take the estimated mean as known, and the bandwidths as given.
        """
        found = self._estimate
        order, rows = len(found.beta), np.isfinite(found.shocks)
        lags = lagged(found.anomalies, order)[rows]
        influence = np.linalg.solve(lags.T @ lags, lags.T * found.shocks[rows]).T
        numbers = range(1, order + 1)
        names = [label("beta", k) for k in numbers]
        values, errors = [found.beta], [np.linalg.norm(influence, axis=0)]
        if order <= MAX_ORDER:
            moved = car_coefficients(influence) - car_coefficients(np.zeros(order))
            names += [label("alpha", k) for k in numbers]
            values.append(car_coefficients(found.beta))
            errors.append(np.linalg.norm(moved, axis=0))
        if found.trend:
            names.append("trend")
            values.append(np.array([found.trend]))
            errors.append(np.array([np.nan]))
        for name, (curve, se) in self._curves.items():
            names += [label(name, day) for day in DAYS[MID_MONTHS]]
            values.append(curve[MID_MONTHS])
            errors.append(se[MID_MONTHS])
        return wald_table(names, np.concatenate(values), np.concatenate(errors), prob)

    def curves(self, *, prob: float = PROB) -> pd.DataFrame:
        """Λ and σ by day of the year; for pooled local fits, pointwise bands and bandwidths."""
        columns = {}
        for name, (curve, se) in self._curves.items():
            columns[name] = curve
            if np.isfinite(se).all():
                ends = wald_table(DAYS, curve, se, prob)
                columns |= {f"{name}_{end}": ends[end].to_numpy() for end in ("lower", "upper")}
            if name in self._estimate.bandwidths:
                columns[f"{name}_bandwidth"] = self._estimate.bandwidths[name]
        return pd.DataFrame(columns, DAYS)

    def bandwidths(self) -> pd.Series:
        """The sequence of bandwidths in use, in days; empty for the two benchmarks.

        `curves()` has each day's choice among them.
        """
        return pd.Series(self._estimate.sequence, name="bandwidth", dtype=float)

    def critical_values(self) -> pd.DataFrame:
        """The critical value of each bandwidth but the last, for Λ and for σ²."""
        index = pd.Index(self._estimate.sequence[:-1], name="bandwidth")
        return pd.DataFrame(self._estimate.critical, index, dtype=float)

    def residuals(self) -> pd.DataFrame:
        """By date: the anomaly X, its innovation ε, and ε over its sd."""
        found, station = self._estimate, self._station
        columns = {"anomaly": found.anomalies, "innovation": found.shocks}
        columns["standardised"] = found.standardised(found.shocks, station.day)
        return pd.DataFrame(columns, station.history.index)

    def stationarity(self) -> pd.DataFrame:
        """ADF, whose null is a unit root in X, and KPSS, whose null is stationarity.

        KPSS p-values stop at 0.01 and 0.1. The days beside a gap count as consecutive.
        """
        from statsmodels.tsa import stattools

        x = self._estimate.anomalies[np.isfinite(self._estimate.anomalies)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # That a p-value lies beyond the table.
            tests = {"ADF": stattools.adfuller(x, MAX_ORDER), "KPSS": stattools.kpss(x)}
        rows = {name: tuple(result)[:2] for name, result in tests.items()}
        return pd.DataFrame.from_dict(rows, "index", columns=["statistic", "p_value"])

    def orders(self) -> pd.DataFrame:
        """X's partial autocorrelation at each order, and that order's AIC less the lowest."""
        x = self._estimate.anomalies
        rows = complete(x, MAX_ORDER)
        lags, orders = lagged(x, MAX_ORDER)[rows], pd.RangeIndex(1, MAX_ORDER + 1, name="order")
        fits = [np.linalg.lstsq(lags[:, :k], x[rows]) for k in orders]
        aic = rows.sum() * np.log([fit[1][0] for fit in fits]) + 2 * orders.to_numpy()
        return pd.DataFrame({"pacf": [fit[0][-1] for fit in fits], "aic": aic - aic.min()}, orders)

    def normality(self) -> pd.DataFrame:
        """Tests of the standardised residuals of every variant that the history supports.

        Fitted days flatter local methods, since each residual enters its own variance. Held-out
        days are those after `as_of`, or without enough of them the last year under a refit. Their
        `sd` should be 1.
        """
        rows = {
            (sample, name): checks.normality(samples[sample])
            for sample in ("fitted", "held out")
            for name, samples in self._samples.items()
            if sample in samples
        }
        return pd.DataFrame.from_dict(rows, "index").rename_axis(["sample", "variant"])

    @property
    def _station(self) -> Station:
        return self._home

    def _dynamics(self, origin: pd.Timestamp) -> Dynamics:
        if origin == self._home.as_of:
            return self._estimate.dynamics(self._home, self._recipe.continuous)
        station = self._home.ending(origin)
        return estimate(station, self._recipe).dynamics(station, self._recipe.continuous)

    @cached_property
    def _curves(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each curve with its standard error, which is NaN unless it is one weighted mean."""
        found, station = self._estimate, self._station
        sigma, (level_se, sigma_se) = np.sqrt(found.variance), np.full((2, YEAR), np.nan)
        counts = np.bincount(station.day[station.usable], minlength=YEAR)

        def shares(name: str) -> np.ndarray:
            """The weight of one observation of each day, in each day's estimate."""
            kernel = quartic(distances(), found.bandwidths[name][:, None])
            return np.asarray(kernel / (kernel @ counts)[:, None])

        if "Lambda" in found.bandwidths and not self._recipe.separate:
            acf = autocorrelation(found.beta, YEAR)
            gain = 1 / (1 - found.beta @ acf[1 : len(found.beta) + 1])
            loading = shares("Lambda") * np.sqrt(counts * gain) * sigma
            level_se = np.sqrt(((loading @ linalg.circulant(acf[distances()[0]])) * loading).sum(1))
        if "sigma" in found.bandwidths:
            fourth = np.nanvar(found.standardised(found.shocks, station.day) ** 2)
            sigma_se = sigma / 2 * np.sqrt(max(fourth, 2) * shares("sigma") ** 2 @ counts)
        return {"Lambda": (found.level, level_se), "sigma": (sigma, sigma_se)}

    @cached_property
    def _samples(self) -> dict[str, dict[str, np.ndarray]]:
        station = earlier = self._station
        if station.temperature[station.as_of :].count() <= 60:
            with suppress(InputError):
                earlier = station.ending(station.as_of - pd.Timedelta(days=YEAR))
        samples: dict[str, dict[str, np.ndarray]] = {}
        for name, (method, separate) in _VARIANTS.items():
            recipe = replace(self._recipe, method=method, separate=separate)
            if (method == "fixed") != (self._recipe.method == "fixed"):
                recipe = replace(recipe, bandwidths=None)
            with suppress(InputError):  # Too few days for this variant.
                found = estimate(station, recipe)
                samples[name] = {"fitted": found.standardised(found.shocks, station.day)}
                later = _held_out(
                    found if earlier is station else estimate(earlier, recipe), earlier
                )
                if np.isfinite(later).sum() >= 30:
                    samples[name]["held out"] = later
        return samples

    def _plots(self) -> dict[str, plots.Plot]:
        station, found = self._station, self._estimate

        def curves(prob: float = PROB) -> plots.Figure:
            level = station.history.to_numpy() - found.trend * station.time
            return views.curves(
                station, self.curves(prob=prob), (level, found.shocks), plots.ORANGE
            )

        def forecast(horizon: int = HORIZON, origin: Any = None) -> plots.Figure:
            bands = (self.predict(horizon, origin=origin, prob=prob) for prob in (0.5, 0.9))
            return views.fan(station, next(bands), next(bands), plots.ORANGE)

        def residuals() -> plots.Figure:
            values = found.standardised(found.shocks, station.day)
            return views.residuals(values, plots.ORANGE, self.orders()["pacf"].to_numpy())

        return {
            "curves": plots.Plot(curves, "The paper's curves, with pointwise bands."),
            "forecast": plots.Plot(forecast, "The paper's forecast."),
            "residuals": plots.Plot(residuals, "The paper's residuals, with 95% limits."),
            "normality": plots.Plot(
                lambda: views.quantiles(self._samples),
                "Each variant's standardised residuals against the normal law, up to ±6.",
            ),
        }

    def _details(self) -> Iterator[Block]:
        shown, orders = self._plots(), self.orders()
        yield (
            "The paper's estimates are here for comparison. They omit the slow component and the "
            "uncertainty of the parameters, so their index intervals are too narrow to price from: "
            "at a real station, 90% intervals held 70 to 80% of outcomes."
        )
        yield shown["curves"]
        yield TableBlock(self.critical_values().T, "Critical values, by bandwidth in days.")
        yield TableBlock(
            self.stationarity(),
            "ADF tests for a unit root in the anomalies, and KPSS for stationarity. "
            f"AIC prefers order {orders['aic'].idxmin()}.",
        )
        yield shown["residuals"]
        yield TableBlock(
            self.normality().drop(columns=["ks", "ad"]),
            "Normality by variant: JoMe pools the mean over years, SeMe fits each year's. Judge "
            "by the held-out days, where sd should be 1: fitted errors shape their own variance.",
        )
        yield shown["normality"]


def _held_out(found: Estimate, station: Station) -> np.ndarray:
    """The standardised residuals of the days after the history, under its curves."""
    series = without_leap_days(station.temperature)
    day, time = day_of_year(series.index), decades(series.index) - station.centre
    anomalies = series.to_numpy() - found.level[day] - found.trend * time
    shocks = anomalies - lagged(anomalies, len(found.beta)) @ found.beta
    return found.standardised(shocks, day)[len(station.history) :]
