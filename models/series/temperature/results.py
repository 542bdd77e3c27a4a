"""The posterior's answers: curves, forecasts, index distributions and prices."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal

from ....datasets import options
from ....datasets.errors import InputError, quote
from ....inference import plots
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, interval, simultaneous_band, stacked
from ....inference.fit import Fit
from ....inference.loo import Pointwise
from ....inference.report.blocks import Block, TableBlock
from . import checks, views
from .contracts import INDICES, Contract, Future
from .desk import HORIZON, Desk
from .dynamics import Dynamics
from .sampler import innovations
from .seasons import DAYS, complete, lagged, seasonal_basis
from .station import MAX_ORDER, Station

if TYPE_CHECKING:
    from .model import LocalTemperature  # noqa: F401  Named in the base class's parameter.


def dynamics_of(station: Station, draws: xr.Dataset, keep: Any = slice(None)) -> Dynamics:
    mean, variance, beta = (stacked(draws[x])[keep] for x in ("mean_coef", "variance_coef", "beta"))
    slow_sd, slow_days = (
        stacked(draws[name])[keep] if name in draws else np.full(len(beta), absent)
        for name, absent in (("slow_sd", 0.0), ("slow_days", 1.0))
    )
    curves = mean[:, 1:] @ seasonal_basis().T, np.exp(variance @ seasonal_basis().T)
    return Dynamics(station, curves[0], mean[:, 0], curves[1], beta, slow_sd, slow_days)


def typical(station: Station, draws: xr.Dataset) -> Dynamics:
    """The posterior mean, as a single draw."""
    return dynamics_of(station, draws.mean(["chain", "draw"], keepdims=True))


def coming_months(station: Station) -> pd.PeriodIndex:
    return pd.period_range(station.as_of.to_period("M") + 1, periods=12, name="month")


def coming_indices(dynamics: Dynamics, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """For each draw: one outcome of each coming month's indices, and their futures at λ = 0."""
    station, months = dynamics.station, coming_months(dynamics.station)
    outlook = dynamics.outlook(station.as_of, (months[-1].end_time - station.as_of).days)
    paths, found, prices = outlook.simulate(1, rng)[:, 0], {}, []
    for name in INDICES:
        contracts = [Contract(name, m.start_time, m.end_time.normalize()) for m in months]
        futures = [Future.of(contract, outlook, station) for contract in contracts]
        outcomes = [f.contract.settle(paths[:, f.days], station.base) for f in futures]
        found[name] = np.column_stack(outcomes)
        prices.append(np.column_stack([future.price(0) for future in futures]))
    return found | {"future": np.stack(prices, axis=1)}


def one_step(dynamics: Dynamics) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each draw, every fitted day's forecast error and its variance, given the days before."""
    station = dynamics.station
    y, out = station.history.to_numpy(), np.empty((len(station.day), station.order + 3))
    for d, beta in enumerate(dynamics.beta):
        x = y - dynamics.level[d, station.day] - dynamics.trend[d] * station.time
        w, noise = np.nan_to_num(x - lagged(x, station.order) @ beta), dynamics.variance[d]
        link, decay = dynamics.slow_sd[d] * np.r_[1, -beta], np.exp(-1 / dynamics.slow_days[d])
        innovations(w, station.usable, noise[station.day], link, decay, out)
        yield np.where(station.usable, out[:, -1], np.nan), out[:, -2].copy()


class TemperatureFit(Desk, Fit["LocalTemperature"]):
    """A station's posterior. Forecasts from a later origin see the days up to it, and keep the
    parameters."""

    _reported = ("beta", "alpha", "trend", "slow_sd", "slow_days", "Lambda", "sigma")

    def curves(self, *, prob: float = PROB, simultaneous: bool = False) -> pd.DataFrame:
        """Λ in the middle of the history, and σ, by day of the year with their bands."""
        band = simultaneous_band if options.flag("simultaneous", simultaneous) else interval
        columns = {}
        for name, draws in (("Lambda", self._all.level), ("sigma", np.sqrt(self._all.variance))):
            columns[name] = draws.mean(axis=0)
            columns[f"{name}_lower"], columns[f"{name}_upper"] = band(draws, prob)
        return pd.DataFrame(columns, DAYS)

    def indices(self, *, prob: float = PROB) -> pd.DataFrame:
        """The next twelve months' CAT, HDD and CDD. The `mean` is the future's price at λ = 0."""
        tables = {}
        for name in INDICES:
            draws, prices = self.posterior[name], self.posterior["future"].sel(index=name)
            lower, upper = interval(stacked(draws), prob)
            columns = {"mean": stacked(prices).mean(axis=0), "sd": stacked(draws).std(axis=0)}
            columns |= {"lower": lower, "upper": upper}
            tables[name] = pd.DataFrame(columns, coming_months(self._station))
        return pd.concat(tables, names=["index"])

    def residuals(self) -> pd.DataFrame:
        """By date, at the posterior mean: the anomaly, its one-day error, and that over its sd."""
        station, mean = self._station, typical(self._station, self.posterior)
        error, variance = next(one_step(mean))
        anomaly = station.history - mean.level[0, station.day] - mean.trend[0] * station.time
        return pd.DataFrame(
            {"anomaly": anomaly, "innovation": error, "standardised": error / np.sqrt(variance)}
        )

    @property
    def _station(self) -> Station:
        return self.model._station

    @cached_property
    def _all(self) -> Dynamics:
        return dynamics_of(self._station, self.posterior)

    def _dynamics(self, origin: pd.Timestamp) -> Dynamics:
        if origin < self._station.as_of:
            raise InputError(
                f"This fit has seen the days up to {quote(self._station.as_of)}, so it cannot "
                f"stand on {quote(origin)}. Build the model with as_of={str(origin.date())!r}, or "
                "use classical(), which refits at each origin."
            )
        return self._all

    @cached_property
    def _backtest(self) -> pd.DataFrame | None:
        with suppress(InputError):  # No month is held out.
            return self.backtest_indices(progress=False)
        return None

    def _headline(self) -> TableBlock:
        station = self._station
        table = self.indices()[["mean", "lower", "upper"]].round().astype(int).unstack("index")
        table = table.swaplevel(axis=1)[list(INDICES)]
        table.columns = [a if b == "mean" else f"{a} {b}" for a, b in table.columns]
        return TableBlock(
            table,
            f"Monthly indices as of {quote(station.as_of)}, in °{station.units} days with a base "
            f"of {station.base:g}: the futures price without a risk premium, and a {PROB:.0%} "
            "interval for the outcome.",
        )

    def _answer(self) -> Iterator[Block]:
        station, month, rows = self._station, coming_months(self._station)[0], {}
        table = self.indices().xs(month, level="month")
        main = table.loc[["HDD", "CDD"], "mean"].idxmax()
        mean, lower, upper = table.loc[main, ["mean", "lower", "upper"]]
        yield (
            f"Expect {mean:,.0f} {'heating' if main == 'HDD' else 'cooling'} degree days in "
            f"{month.strftime('%B %Y')} ({PROB:.0%} interval {lower:,.0f} to {upper:,.0f}), which "
            "is also the future's price without a risk premium. HDD sums the degrees by which "
            f"days fall below {station.base:g} °{station.units}, CDD those above, and CAT the "
            "temperatures themselves."
        )
        yield self._plots()["forecast"]
        yield self._headline()
        for name in INDICES:
            terms = name, month.start_time, month.end_time
            future = self.price(*terms)
            call = self.price(*terms, option="call", strike=round(future["price"]))
            rows[name] = {
                **future[["seasonal", "anomaly"]],
                "future": future["price"],
                "strike": round(future["price"]),
                "call": call["price"],
                **call[["lower", "upper"]].add_prefix("call "),
            }
        yield TableBlock(
            pd.DataFrame.from_dict(rows, "index"),
            f"Contracts on {month}, in index points, without a risk premium or discounting. The "
            "future is the seasonal term plus the effect of recent weather. The call pays on the "
            f"settled index; its {PROB:.0%} interval is the uncertainty of the parameters.",
        )

    def _checks(self) -> Iterator[Block]:
        yield TableBlock(
            checks.spread_table(self._extras["surprises"]),
            "Fitted months: the size of the errors of CAT forecast on each month's eve, over the "
            "size that the model expects. Above 1, intervals are too narrow.",
        )
        row = checks.normality(self.residuals()["standardised"].to_numpy())
        yield TableBlock(
            pd.DataFrame([row], ["posterior mean"]).drop(columns=["ks", "ad"]),
            "Normality of the one-day errors: Lilliefors, Jarque-Bera and Anderson-Darling.",
        )
        if self._backtest is None:
            yield "No month is held out. Pass as_of= to test the forecasts on later days."
            return
        grouped = self._backtest.groupby("index", sort=False)
        table = grouped[["covered", "burn_covered", "crps", "burn_crps"]].mean()
        yield TableBlock(
            pd.concat([grouped.size().rename("months"), table], axis=1),
            f"Held-out months, forecast on their eve: the share inside {PROB:.0%} intervals, and "
            "the CRPS (lower is better), beside burn analysis. Degree days out of season are near "
            "zero, so judge by CAT.",
        )

    def _plots(self) -> dict[str, plots.Plot]:
        station = self._station

        def forecast(horizon: int = HORIZON, origin: Any = None) -> plots.Figure:
            bands = (self.predict(horizon, origin=origin, prob=prob) for prob in (0.5, 0.9))
            return views.fan(station, next(bands), next(bands), plots.BLUE)

        def curves(prob: float = PROB) -> plots.Figure:
            level = station.history.to_numpy() - self._all.trend.mean() * station.time
            observed = level, self.residuals()["innovation"].to_numpy()
            return views.curves(
                station, self.curves(prob=prob, simultaneous=True), observed, plots.BLUE
            )

        found = {
            "forecast": plots.Plot(
                forecast, "The forecast, which uses nothing after the dotted line."
            ),
            "curves": plots.Plot(
                curves, f"The seasonal curves, with simultaneous {PROB:.0%} bands."
            ),
            "residuals": plots.Plot(
                lambda: views.residuals(self.residuals()["standardised"].to_numpy(), plots.BLUE),
                "One-day errors at the posterior mean. The grey bands are 95% limits.",
                check=True,
            ),
        }
        if (station.last - station.as_of).days > 62 and (months := self._backtest) is not None:
            found["backtest"] = plots.Plot(
                lambda: views.indices(months, station.units),
                "Held-out months, at most the last 60, each less its forecast on the month's eve.",
                check=True,
            )
            found["horizons"] = plots.Plot(
                lambda: views.horizons(
                    self.backtest_days(prob=0.95, progress=False), station.units, 0.95
                ),
                "Daily forecasts from every fourteenth held-out day. Past three days ahead, "
                "scores are pooled over fortnights.",
                check=True,
            )
        return found

    def _findings(self) -> Iterator[Finding]:
        slow = "slow_sd" in self.posterior
        return checks.findings(self.residuals(), self._extras["surprises"], slow)

    def _pointwise(self) -> dict[str, Pointwise]:
        history = self._station.history
        # The days that any order can score, so that orders can be compared.
        days = np.flatnonzero(complete(history.to_numpy(), MAX_ORDER))

        def evaluate(units: np.ndarray) -> np.ndarray:
            rows = days[units]
            values = [
                e[rows] ** 2 / v[rows] + np.log(2 * np.pi * v[rows]) for e, v in one_step(self._all)
            ]
            return -np.reshape(values, (self.run.chains, self.run.draws, -1)) / 2

        observed = history.iloc[days]
        return {"temperature": Pointwise("date", observed.index, observed.to_numpy(), evaluate)}

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        station, draws = self._station, self._all
        series = draws.level[:, station.day] + draws.trend[:, None] * station.time
        day = np.r_[station.day[:365], station.day]  # A year's run-in.
        for d, row in enumerate(series):
            shocks = np.sqrt(draws.variance[d, day]) * rng.standard_normal(len(day))
            row += anomalies(shocks, draws.beta[d], draws.slow_sd[d], draws.slow_days[d], rng)[365:]
        values = series.reshape(self.run.chains, self.run.draws, -1)
        return dataset({"temperature": (["date"], values)}, {"date": station.history.index})


def anomalies(
    shocks: np.ndarray, beta: Any, slow_sd: float, slow_days: float, rng: np.random.Generator
) -> np.ndarray:
    """The autoregression of these innovations, plus a simulated slow component."""
    decay, steps = np.exp(-1 / slow_days), slow_sd * rng.standard_normal(len(shocks))
    steps[1:] *= np.sqrt(1 - decay**2)
    fast = signal.lfilter([1], np.r_[1, -np.asarray(beta)], shocks)
    return np.asarray(fast + signal.lfilter([1], [1, -decay], steps))
