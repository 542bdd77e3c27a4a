"""What a weather desk asks, answered alike by the posterior and by the paper's estimates."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError, quote, warn
from ....datasets.sizes import check_size
from ....datasets.tables import Table
from ....inference.draws import PROB, interval
from ....inference.threads import progress_bar
from .contracts import INDICES, Contract, Future, Option, implied, read_quotes
from .dynamics import Dynamics, Outlook
from .seasons import DAY, YEAR, day_of_year
from .station import Station, as_day

HORIZON = 150
SIMULATIONS = 10_000
_LONGEST = 5 * 366
_KEYS = ["index", "start", "end"]


class Desk(ABC):
    """Forecasts, prices and backtests.

    Each stands at the end of the day `origin`, by default the last day fitted, and uses no later
    temperature.
    """

    @property
    @abstractmethod
    def _station(self) -> Station: ...

    @abstractmethod
    def _dynamics(self, origin: pd.Timestamp) -> Dynamics:
        """Parameters that rest on nothing after `origin`."""

    def predict(
        self, horizon: int = HORIZON, *, origin: Any = None, prob: float = PROB, seed: int = 0
    ) -> pd.DataFrame:
        """Each coming day's temperature, labelled by that day. Intervals are from 10,000 paths."""
        outlook = self._outlook(self._origin(origin), options.integer("horizon", horizon))
        means = outlook.normal + outlook.anomaly
        lower, upper = interval(_paths(outlook, SIMULATIONS, _rng(seed)), prob)
        sd = np.sqrt(outlook.variance.mean(axis=0) + means.var(axis=0))
        columns = {"mean": means.mean(axis=0), "sd": sd, "lower": lower, "upper": upper}
        return pd.DataFrame({"horizon": np.arange(1, horizon + 1), **columns}, outlook.dates)

    def paths(
        self,
        horizon: int = HORIZON,
        *,
        origin: Any = None,
        risk_price: float = 0.0,
        simulations: int = SIMULATIONS,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Simulated temperatures, a row a day and a column a path, to value any other payoff."""
        outlook = self._outlook(self._origin(origin), options.integer("horizon", horizon))
        count, risk_price = _count(simulations, horizon), options.number("risk_price", risk_price)
        paths = _paths(outlook, count, _rng(seed), risk_price)
        return pd.DataFrame(paths.T, outlook.dates).rename_axis(columns="path")

    def price(
        self,
        index: str,
        start: Any,
        end: Any,
        *,
        option: str | None = None,
        strike: float | None = None,
        expiry: Any = None,
        risk_price: float = 0.0,
        rate: float = 0.0,
        tick: float = 20.0,
        origin: Any = None,
        prob: float = PROB,
        simulations: int = 4 * SIMULATIONS,
        seed: int = 0,
    ) -> pd.Series:
        """A future's or an option's `price` in index points, and its `value` at `tick` a point.

        For a posterior, `lower` and `upper` bound what the price would be if the parameters were
        known. They are not an interval for the index itself.

        Parameters
        ----------
        index, start, end
            "CAT", "AAT", "HDD" or "CDD", over these days and those between.
        option, strike
            "call" or "put" on the future; by default the future itself, split into its terms.
        expiry
            A day before `start`; by default `end`, when the option pays on the settled index.
        risk_price
            The market price of risk λ, which adds λσ to each day's innovation.
        rate
            The continuously compounded yearly rate that discounts an option.
        """
        contract, origin = Contract.checked(index, start, end), self._origin(origin)
        risk_price, tick = options.number("risk_price", risk_price), options.number("tick", tick, 0)
        rate, prob = options.number("rate", rate, -1, 1), options.probability("prob", prob)
        if contract.end <= origin:
            raise InputError(
                f"The contract settled on {quote(contract.end)}, and the origin is "
                f"{quote(origin)}. Price it from an earlier origin, or choose a later period."
            )
        outlook = self._outlook(origin, (contract.end - origin).days)
        future = Future.of(contract, outlook, self._station)
        known = prices = future.price(risk_price)
        if options.choice("option", option, (None, "call", "put")) is None:
            if strike is not None or expiry is not None:
                raise InputError(
                    "strike and expiry belong to an option: pass option='call' or 'put'."
                )
            found, values = future.terms(risk_price), prices[:, None]
        else:
            expiry = contract.end if expiry is None else as_day("expiry", expiry)
            if expiry != contract.end and not origin <= expiry < contract.start:
                raise InputError(
                    f"expiry must be the period's last day, or lie from the origin {quote(origin)} "
                    f"to the day before {quote(contract.start)}, not {quote(expiry)}."
                )
            wait = None if expiry == contract.end else (expiry - origin).days
            sign, strike = 1 if option == "call" else -1, options.number("strike", strike)
            terms, rng = Option(sign, strike, wait, risk_price), _rng(seed)
            count = _count(simulations, future.days.stop - future.days.start)
            discount = np.exp(-rate * (expiry - origin).days / YEAR)
            values = discount * terms.values(future, -(-count // len(prices)), rng, known=False)
            if len(prices) > 1:  # Few draws with many paths each, so that each has a sharp price.
                few = future if terms.exact(future) else _thinned(future, 200)
                known = discount * terms.values(few, -(-count // 200), rng, known=True).mean(axis=1)
            found = {"future": prices.mean()}
        found["price"] = max(values.mean(), 0) if option else values.mean()
        units = values.mean(axis=1) if len(prices) > 1 else values[0]
        if len(prices) > 1:
            found["lower"], found["upper"] = np.maximum(
                interval(known, prob), 0 if option else -np.inf
            )
        found |= {"mc_error": units.std() / np.sqrt(len(units)), "value": tick * found["price"]}
        name = f"{index} {option or 'future'}, {quote(contract.start)} to {quote(contract.end)}"
        return pd.Series(found, name=name)

    def implied_risk_price(
        self,
        quotes: Table,
        *,
        columns: Mapping[str, str] | None = None,
        prob: float = PROB,
        progress: bool = True,
    ) -> pd.DataFrame:
        """The market price of risk of each futures quote: (17), and (18) as `left_out`.

        `quotes` has the columns date, index, start, end and price. `risk_price` makes `price()`
        equal the quote, and `left_out` fits the same day's other contracts. For a posterior,
        `lower` and `upper` come from inverting the quote under each draw.
        """
        rows = []
        for day, futures in self._trading_days(read_quotes(quotes, columns), progress):
            for i, (future, price) in enumerate(zip(futures, day["price"], strict=True)):
                row = {"quote": price, "fair": future.price(0).mean()}
                row["risk_price"] = implied([future], [price], pooled=True)[0]
                if len(future.outlook.mean) > 1:
                    each = implied([_thinned(future, 1000)], [price], pooled=False)
                    row["lower"], row["upper"] = interval(each, prob)
                row["left_out"] = _without(i, futures, day["price"].tolist())
                rows.append(day.iloc[i].drop("price").to_dict() | row)
        table = pd.DataFrame(rows).set_index(["date", *_KEYS])
        if count := table["risk_price"].isna().sum():
            warn(
                f"No market price of risk gives {count} of the quotes, so theirs is NaN. A "
                "degree-day future must cost more than the degree days already realised."
            )
        return table

    def borrow_risk_price(
        self, neighbour: "Desk", implied: pd.DataFrame, start: Any, end: Any, *, prob: float = PROB
    ) -> pd.Series:
        """λ for a period at a station with no market, from a neighbour that has one.

        `implied` is the `neighbour`'s `implied_risk_price()`. Its contracts' mean λ is regressed
        on their periods' mean σ² and σ⁴, and the regression is read at this station's variance.
        """
        import statsmodels.api as sm

        period = Contract.checked("CAT", start, end)
        valid = isinstance(implied, pd.DataFrame) and "risk_price" in implied
        if not isinstance(neighbour, Desk) or not valid or implied.index.names[1:] != _KEYS:
            raise InputError("Pass the neighbour's fit, and then its implied_risk_price(quotes).")
        mean = implied["risk_price"].groupby(["start", "end"]).mean().dropna()
        x = np.array([neighbour._variance_terms(*days) for days in mean.index])
        if len(mean) < 4 or np.linalg.matrix_rank(x) < 3:
            raise InputError(
                f"The neighbour's quotes cover {len(mean)} periods, and the regression needs at "
                "least 4 from different seasons. Add quotes of other months."
            )
        degree = {"C": 1.8, "F": 1.0}
        convert = (degree[self._station.units] / degree[neighbour._station.units]) ** np.arange(
            0, 5, 2
        )
        here = self._variance_terms(period.start, period.end) * convert
        fitted = sm.OLS(mean.to_numpy(), x).fit()
        tail = 1 - options.probability("prob", prob)
        lower, upper = fitted.get_prediction(here).conf_int(obs=True, alpha=tail)[0]
        found = {"risk_price": here @ fitted.params, "lower": lower, "upper": upper}
        found |= dict(zip(("intercept", "sigma2", "sigma4"), fitted.params, strict=True))
        outside = not x[:, 1].min() <= here[1] <= x[:, 1].max()
        if outside:
            warn("This period's variance is outside the neighbour's range, so λ is extrapolated.")
        return pd.Series(found | {"r2_adjusted": fitted.rsquared_adj, "extrapolated": outside})

    def backtest_quotes(
        self, quotes: Table, *, columns: Mapping[str, str] | None = None, progress: bool = True
    ) -> pd.DataFrame:
        """Each contract's pricing RMSE, using the λ of the previous trading day.

        That λ comes from the other contracts in `rmse_left_out`, as in the paper, and from the
        contract itself in `rmse_own`. `rmse_no_change` just repeats the previous quote.
        """
        rows, before = [], dict[Contract, tuple[float, float, float]]()
        for day, futures in self._trading_days(read_quotes(quotes, columns), progress):
            prices, today = day["price"].tolist(), {}
            for i, (future, price) in enumerate(zip(futures, prices, strict=True)):
                if future.contract in before:
                    *risk_prices, last = before[future.contract]
                    guesses = np.array([*(future.price(x).mean() for x in risk_prices), last])
                    rows.append([*future.contract, *(guesses - price) ** 2])
                own = implied([future], [price], pooled=True)[0]
                today[future.contract] = _without(i, futures, prices), own, price
            before = today
        if not rows:
            raise InputError("No contract is quoted on two successive dates. Add more dates.")
        names = ["rmse_left_out", "rmse_own", "rmse_no_change"]
        errors = pd.DataFrame(rows, columns=[*_KEYS, *names]).groupby(_KEYS)
        return pd.concat([errors.size().rename("days"), errors.mean() ** 0.5], axis=1)

    def backtest_indices(
        self, *, lead: int = 1, prob: float = PROB, seed: int = 0, progress: bool = True
    ) -> pd.DataFrame:
        """Forecasts of each held-out month's indices, made `lead` days before its first day.

        `pit` is the forecast's probability of a lower outcome, and `crps` its score. The `burn`
        columns are the same for burn analysis, which takes that month's past values as the
        forecast. Months with a missing day are left out.
        """
        station, lead = self._station, options.integer("lead", lead)
        by_month = station.temperature.groupby(station.temperature.index.to_period("M"))
        whole = {m: x.to_numpy() for m, x in by_month if x.count() == m.days_in_month}
        months = [month for month in whole if month.start_time - lead * DAY >= station.as_of]
        rows = {}
        for month in _each(self._held_out(months, "whole month"), "Backtest", progress):
            origin, end = month.start_time - lead * DAY, month.end_time.normalize()
            outlook = self._outlook(origin, (end - origin).days).thinned(1000)
            paths = _paths(outlook, 4000, _rng(seed, month.start_time))[:, lead - 1 :]
            known = (origin + DAY).to_period("M")
            past = [x for m, x in whole.items() if m.month == month.month and m < known]
            for name in INDICES:
                settle = Contract(name, month.start_time, end).settle
                observed, draws = settle(whole[month], station.base), settle(paths, station.base)
                burn = np.array([settle(x, station.base) * paths.shape[1] / len(x) for x in past])
                row = {"observed": float(observed), **_scores(draws, observed, prob)}
                row["pit"] = np.mean(draws < observed) + np.mean(draws == observed) / 2
                scores = _scores(burn, observed, prob) if burn.size else {}
                rows[name, month] = row | {f"burn_{key}": x for key, x in scores.items()}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["index", "month"])
        return table.loc[list(INDICES)]

    def backtest_days(
        self,
        horizon: int = HORIZON,
        *,
        step: int = 14,
        prob: float = PROB,
        seed: int = 0,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Daily forecasts from every `step`-th held-out day, scored by horizon.

        `error` is the mean absolute error. `error_climatology` is that of the mean of the fitted
        years' temperatures within a week of the same date.
        """
        station, horizon = self._station, options.integer("horizon", horizon)
        every = f"{options.integer('step', step)}D"
        origins = pd.date_range(station.as_of, station.last - DAY, freq=every)
        daily = station.history.groupby(station.day).mean().reindex(range(YEAR))
        climate = pd.concat([daily] * 3).rolling(15, 1, center=True).mean().to_numpy()[YEAR:]
        tables = []
        for origin in _each(self._held_out(list(origins), "day"), "Backtest", progress):
            outlook = self._outlook(origin, min(horizon, (station.last - origin).days)).thinned(500)
            observed = station.temperature[outlook.dates].to_numpy()
            lower, upper = interval(_paths(outlook, 2000, _rng(seed, origin)), prob)
            scores = {
                "error": np.abs((outlook.normal + outlook.anomaly).mean(axis=0) - observed),
                "error_climatology": np.abs(climate[day_of_year(outlook.dates)] - observed),
                "coverage": (lower <= observed) & (observed <= upper),
                "width": upper - lower,
            }
            tables.append(pd.DataFrame(scores, np.arange(1, len(observed) + 1)).dropna())
        grouped = pd.concat(tables).rename_axis("horizon").groupby("horizon")
        return pd.concat([grouped.size().rename("forecasts"), grouped.mean()], axis=1)

    def _origin(self, origin: Any) -> pd.Timestamp:
        day = self._station.as_of if origin is None else as_day("origin", origin)
        if day > self._station.last:
            raise InputError(
                f"{quote(day)} is after the last temperature, of {quote(self._station.last)}. "
                "Build the model with data up to that day."
            )
        return day

    def _outlook(self, origin: pd.Timestamp, horizon: int) -> Outlook:
        if horizon > _LONGEST:
            raise InputError(f"{horizon:,} days ahead is too far. Stay within {_LONGEST:,} days.")
        dynamics = self._dynamics(origin)
        size = 8 * horizon * dynamics.beta.size * 4
        check_size("draw_bytes", size, "The forecast", "Shorten it, or refit with fewer draws")
        return dynamics.outlook(origin, horizon)

    def _held_out[T](self, found: list[T], what: str) -> list[T]:
        if not found:
            raise InputError(
                f"No {what} is held out after {quote(self._station.as_of)}. Build the model with "
                "an earlier as_of=, so that later days can test it."
            )
        return found

    def _trading_days(
        self, quotes: pd.DataFrame, progress: bool
    ) -> Iterator[tuple[pd.DataFrame, list[Future]]]:
        for date, day in _each(list(quotes.groupby("date")), "Pricing", progress):
            outlook = self._outlook(self._origin(date), (day["end"].max() - date).days)
            contracts = [Contract(*row) for row in day[_KEYS].itertuples(index=False)]
            yield day, [Future.of(contract, outlook, self._station) for contract in contracts]

    def _variance_terms(self, start: pd.Timestamp, end: pd.Timestamp) -> np.ndarray:
        """1, and the means of σ² and σ⁴ over a period."""
        curve = self._dynamics(self._station.as_of).variance.mean(axis=0)
        return (curve[day_of_year(pd.date_range(start, end)), None] ** np.arange(3)).mean(axis=0)


def _each[T](items: Sequence[T], title: str, progress: bool) -> Iterator[T]:
    with progress_bar(len(items), title, options.flag("progress", progress)) as bar:
        for item in items:
            yield item
            bar.update()


def _rng(seed: int, day: pd.Timestamp | None = None) -> np.random.Generator:
    """A stream for each day, so that no forecast depends on which others were asked for."""
    return np.random.default_rng([options.integer("seed", seed, 0), day.toordinal() if day else 0])


def _count(simulations: int, days: int) -> int:
    count = options.integer("simulations", simulations, 2)
    check_size("draw_bytes", 24 * count * days, "The simulated paths", "Ask for fewer simulations")
    return count


def _paths(
    outlook: Outlook, count: int, rng: np.random.Generator, risk_price: float = 0.0
) -> np.ndarray:
    """[path, day], shared as evenly as can be among the draws."""
    paths = outlook.simulate(-(-count // len(outlook.mean)), rng, risk_price)
    paths = paths.reshape(-1, len(outlook.dates))
    return np.asarray(paths[np.arange(count) * len(paths) // count])


def _thinned(future: Future, most: int) -> Future:
    return Future.of(future.contract, future.outlook.thinned(most), future.station)


def _without(i: int, futures: list[Future], prices: list[float]) -> float:
    others = futures[:i] + futures[i + 1 :]
    return implied(others, prices[:i] + prices[i + 1 :], pooled=True)[0] if others else np.nan


def _scores(draws: np.ndarray, observed: np.ndarray, prob: float) -> dict[str, Any]:
    lower, upper = interval(draws, prob)
    ranks = (2 * np.arange(len(draws)) + 1 - len(draws)) / len(draws)
    crps = np.abs(draws - observed).mean() - (ranks * np.sort(draws)).mean()
    covered = bool(lower <= observed <= upper)
    return {"mean": draws.mean(), "lower": lower, "upper": upper, "covered": covered, "crps": crps}
