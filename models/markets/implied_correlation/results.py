"""What the posterior says: the surface ahead, today's trade, and how past forecasts fared."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from ....datasets import options
from ....datasets.errors import NotApplicableError, listing, quote
from ....datasets.sizes import check_size
from ....datasets.tables import Table
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, interval, stacked
from ....inference.fit import Fit
from ....inference.loo import Pointwise
from ....inference.plots import Figure, Plot
from ....inference.report.blocks import Block, TableBlock
from . import dispersion, views
from .classical import accuracy_table
from .draws import DIMS, Draws
from .market import BY_DESIGN, describe
from .problem import basis
from .realised import tenor_name, trading_days

if TYPE_CHECKING:
    from .model import ImpliedCorrelation

_FEWEST_WINDOWS = 10
_LEAST_SHARE = 0.005


def replicate(draws: Draws, model: "ImpliedCorrelation", rng: np.random.Generator) -> np.ndarray:
    """atanh ρ at the observed points, once for each draw."""
    at, day = basis(model._market.u), model._market.day
    values = np.empty((len(draws.Z), len(day)))
    for row, a0, a, z, sigma in zip(values, draws.a0, draws.A, draws.Z, draws.sigma, strict=True):
        row[:] = at @ a0 + np.vecdot(at @ a, z[day]) + sigma * model._problem.strings.noise(rng)
    return values


class CorrelationFit(Fit["ImpliedCorrelation"]):
    """`implied` is the at-the-money correlation on the last day, and `forecast` that on the next.

    `realised`, `premium` and `payoff` belong to a dispersion trade opened on the last day.
    """

    _reported = (
        "implied", "forecast", "realised", "premium", "payoff", "explained", "persistence", "sigma",
    )  # fmt: skip

    @cached_property
    def _draws(self) -> Draws:
        return Draws(**{name: stacked(self.posterior[name]) for name in DIMS})

    def predict(
        self, data: Table | None = None, *, horizon: int = 1, prob: float = PROB
    ) -> pd.DataFrame:
        """The implied correlation on each of the next `horizon` days, without quote noise.

        `data` holds `moneyness` and `maturity`; by default, at the money at each tenor.
        """
        u, table = self.model._targets(data, horizon)
        size = 8 * self._draw_count * len(table)
        check_size("draw_bytes", size, "The forecasts", "Ask for fewer points or days")
        y = self._draws.surface(u, self._draws.ahead(horizon, self.run.rng("forecast")))
        rho = np.tanh(y).reshape(len(y), -1)
        lower, upper = interval(rho, prob)
        table = table.assign(mean=rho.mean(axis=0), lower=lower, upper=upper)
        return table[["mean", "lower", "upper", "extrapolated"]]

    def history(self, *, prob: float = PROB) -> pd.DataFrame:
        """The at-the-money correlation by maturity and date, in hindsight: not for backtests."""
        market, tables = self.model._market, {}
        for tenor in market.tenors:
            rho = np.tanh(self._draws.surface(market.unit(1.0, [tenor]), self._draws.Z)[..., 0])
            lower, upper = interval(rho, prob)
            columns = {"mean": rho.mean(axis=0), "lower": lower, "upper": upper}
            tables[tenor] = pd.DataFrame(columns, market.days)
        return pd.concat(tables, names=["maturity"])

    def decision(self, *, level: float = 0.95) -> pd.DataFrame:
        """Whether to sell index variance against the members' on the last day, by tenor.

        `strike` is the correlation that the swaps imply, and `realised` its expected outcome.
        `payoff` is the expected gain, and `shortfall` the mean loss in the worst 1 − `level` of
        outcomes. `worst` is the worst past trade's loss, scaled to today's volatilities. All are
        after `cost`, in squared volatility points for a variance notional of one. `windows` counts
        the non-overlapping trades behind them; below one, no trade is entered.
        """
        market, tail = self.model._market, 1 - options.probability("level", level)
        trades, rows = dispersion.trades_of(market), {}
        if "payoff" not in self.posterior:
            raise NotApplicableError("No trade can be struck on the last day: see excluded().")
        for tenor in dispersion.open_tenors(market):
            payoff, rho = (
                stacked(self.posterior[x].sel(tenor=tenor)) for x in ("payoff", "realised")
            )
            past, windows = trades.loc[tenor], dispersion.windows(market, tenor)
            trade = past.iloc[-1]
            rows[tenor] = {
                "strike": trade["strike"],
                "realised": rho.mean(),
                "cost": trade["cost"],
                "payoff": payoff.mean(),
                "prob_loss": np.mean(payoff < 0),
                "shortfall": -payoff[payoff <= np.quantile(payoff, tail)].mean(),
                "worst": trade["cost"] - trade["cross"] * (past["payoff"] / past["cross"]).min(),
                "windows": windows,
                "enter": bool(payoff.mean() > 0 and windows >= 1),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("tenor")

    def backtest(self, timing: str = "forecast") -> dispersion.DispersionBacktest:
        """Open a dispersion trade on each day after training, at each tenor.

        By default each is entered or skipped at inception, after costs, from data up to that day.
        `timing="paper"` gives the paper's hedges, which are an accounting exercise: they use a
        forecast from the day before expiry.
        """
        levels = self._extras["known"], self._extras["forecast"]
        return dispersion.backtest(self.model._market, timing, *levels, self.model.priors)

    def accuracy(self) -> pd.DataFrame:
        """Day-ahead forecasts of the points after training, from fits to the training days alone.

        `coverage` is that of the 90% bands for single points, and `coverage_daily` that for each
        day's mean. `log_score` is the mean log density of a day, for choosing `factors` and `lags`.
        """
        record, errors = self._extras["record"], self.model._classical._squared_errors()
        errors.insert(0, "posterior", record["squared_error"].to_numpy())
        table = accuracy_table(errors)
        figures = record["coverage"].mean(), self._daily_coverage, record["log_score"].mean()
        table.loc["posterior", ["coverage", "coverage_daily", "log_score"]] = figures
        return table

    @property
    def _daily_coverage(self) -> float:
        return float(
            np.mean(self._extras["record"]["surprise"].abs() < special.ndtri((1 + PROB) / 2))
        )

    def _surface_table(self) -> TableBlock:
        table = self.predict().droplevel(["date", "moneyness"]).drop(columns="extrapolated")
        table.insert(0, "implied", stacked(self.posterior["implied"]).mean(axis=0))
        return TableBlock(
            table.rename(tenor_name).rename(columns={"mean": "forecast"}),
            f"At-the-money implied correlation on {quote(self.model._days[-1])}, and its forecast "
            f"for the next day with a {PROB:.0%} interval.",
        )

    def _headline(self) -> TableBlock:
        if "payoff" not in self.posterior:
            return self._surface_table()
        table = self.decision().rename(tenor_name)
        table["prob_loss"] = table["prob_loss"].map("{:.0%}".format)
        for name in ("cost", "payoff", "shortfall", "worst", "windows"):
            table[name] = table[name].map("{:,.1f}".format)
        names = {"strike": "ρ sold", "realised": "ρ expected", "prob_loss": "loss chance"}
        return TableBlock(
            table.rename(columns=names),
            f"Selling index variance against the members' on {quote(self.model._days[-1])}. The "
            "expected payoff, 95% expected shortfall and worst past loss are after costs, in "
            "squared volatility points. Windows are the non-overlapping trades on record.",
        )

    def _advice(self) -> str:
        table = self.decision()
        if (entered := table[table["enter"]]).empty:
            return "Skip the dispersion trade: at no tenor does the record show a gain after costs."
        best = entered.loc[entered["windows"].idxmax()]
        return (
            f"Selling index variance against the members' is expected to pay at {len(entered)} of "
            f"{len(table)} tenors. At {tenor_name(best.name)}, with the longest record, expect "
            f"{best['payoff']:,.0f} squared volatility points after costs, with a "
            f"{best['prob_loss']:.0%} chance of a loss and a 95% expected shortfall of "
            f"{best['shortfall']:,.0f}. A crisis can cost several times that."
        )

    def _answer(self) -> Iterator[Block]:
        surface, tenors = self._surface_table(), np.array(self.model._market.tenors)
        row = surface.table.iloc[np.abs(tenors - 0.25).argmin()]
        yield (
            f"At-the-money options of {row.name} price in a correlation of {row['implied']:.2f}. "
            f"With {PROB:.0%} probability, the next day's will lie between {row['lower']:.2f} and "
            f"{row['upper']:.2f}."
        )
        if "payoff" in self.posterior:
            yield from (self._advice(), self._plots()["payoff"], self._headline())
        yield from (self._plots()["forecast"], surface)

    def _checks(self) -> Iterator[Block]:
        market = self.model._market
        yield TableBlock(
            self.accuracy(),
            f"Day-ahead forecasts of the quoted correlations, from fits to the first "
            f"{market.training} days. Coverage is of {PROB:.0%} bands, for points and daily means.",
        )
        read = market.filters.xs("read", level="reason")
        sizes = ", ".join(f"{count:,} {unit}" for unit, count in read.items())
        if len(faults := market.excluded()):
            yield TableBlock(
                faults, f"Of {sizes}: what was left out, for its first fault, or kept."
            )
        else:
            yield f"Nothing was left out of {sizes}."
        if market.trades is not None:
            yield from self.backtest()._blocks()
            yield from self.backtest("paper")._blocks()

    def _plot_payoff(self) -> Figure:
        draws = self.posterior["payoff"]
        return views.payoffs(dict(zip(draws["tenor"].to_numpy(), stacked(draws).T, strict=True)))

    def _plot_forecast(self, horizon: int = 21, days: int = 126) -> Figure:
        market, recent = self.model._market, slice(-options.integer("days", days), None)
        y = self._draws.surface(market.unit(1.0, market.tenors), self._draws.Z[:, recent])
        history = pd.DataFrame(np.tanh(y).mean(axis=0), market.days[recent], market.tenors)
        return views.fans(history, self.predict(horizon=horizon))

    def _plot_strings(self, date: object = None) -> Figure:
        def curves(day: int, u: np.ndarray) -> np.ndarray:
            return self._draws.surface(u, self._draws.Z[:, day, None])[:, 0]

        return views.strings(self.model._market, curves, date)

    def _plot_factors(self) -> Figure:
        surfaces = np.column_stack([self._draws.a0.mean(axis=0), self._draws.A.mean(axis=0)])
        shares = stacked(self.posterior["explained"]).mean(axis=0)
        return views.factors(self.model._market, lambda u: basis(u) @ surfaces, shares)

    def _plots(self) -> dict[str, Plot]:
        days = self.model._days
        shown = {
            "forecast": Plot(
                self._plot_forecast, "Recent implied correlation, and the next month's."
            ),
            "strings": Plot(self._plot_strings, views.STRINGS),
            "factors": Plot(self._plot_factors, views.FACTORS),
            "scores": Plot(lambda: views.scores(days, self._draws.Z.mean(axis=0)), views.SCORES),
        }
        if "payoff" in self.posterior:
            shown["payoff"] = Plot(
                self._plot_payoff, "What a trade opened on the last day may pay."
            )
        if self.model._market.trades is not None:
            shown["backtest"] = Plot(
                lambda timing="forecast": self.backtest(timing).plot(),
                "Cumulative payoffs of the two tradable rules after costs, by opening date.",
                check=True,
            )
        return shown

    def _monitored(self) -> xr.Dataset:
        """Without the shares of factors too small to matter, which drift but change no answer."""
        draws = self.posterior[[*self._reported_names(), "forecast_surface"]]
        return draws.isel(factor=self._matters)

    @property
    def _matters(self) -> np.ndarray:
        return np.asarray(stacked(self.posterior["explained"]).mean(axis=0) > _LEAST_SHARE)

    def _findings(self) -> Iterator[Finding]:
        yield from self._data_findings()
        if surplus := (~self._matters).sum():
            yield Finding(
                "caution",
                "surplus factors",
                f"{surplus} of {self._matters.size} factors explain under {_LEAST_SHARE:.1%} of "
                "the movement. Such factors drift, and slow the chains.",
                f"Refit with factors={self._matters.sum()}.",
            )
        days, coverage = len(self._extras["record"]), self._daily_coverage
        if coverage < PROB - 0.05 and stats.binom.cdf(coverage * days, days, PROB) < 0.01:
            yield Finding(
                "caution",
                "forecast bands",
                f"After training, {PROB:.0%} day-ahead bands held on {coverage:.0%} of the days.",
                "Treat the bands as too narrow: the model takes volatility as constant.",
            )
        if (shared := self._extras["shared"]) > 0.2:
            yield Finding(
                "caution",
                "shared errors",
                f"Errors within an expiry have a correlation of {shared:.2f}. The fit allows for "
                "that, but one expiry can lie well off the surface's band, and the interval for "
                "sigma is too narrow.",
                "Try more factors, and compare accuracy().",
            )
        if self.model._market.trades is not None:
            yield from self._trade_findings()

    def _data_findings(self) -> Iterator[Finding]:
        market, counts = self.model._market, self.model._market.filters
        read = counts.xs("read", level="reason").reindex(counts.index, level="unit")
        reasons = counts.index.get_level_values("reason")
        # One split spoils a year of realised variances, so a single jump is enough.
        grave = (counts > 0.05 * read) | reasons.str.contains("split|regime")
        if faults := describe(counts[grave].to_dict(), (*BY_DESIGN, "no swap strikes")):
            message = f"The filters found {faults}."
            yield Finding("caution", "data", message, "See model.excluded(), and check the source.")
        if market.day[-1] < len(market.days) - 1:
            yield Finding(
                "caution",
                "last day",
                f"No point is usable after {quote(market.days[market.day[-1]])}, so the last day's "
                "surface is itself a forecast.",
                "See model.excluded().",
            )
        beyond = market.outside(*market.points[["moneyness", "maturity"]].to_numpy().T).mean()
        if beyond > 0.02:
            message = f"{beyond:.0%} of the points lie beyond those of the training days."
            yield Finding("caution", "window", message, "Narrow the window, or raise training.")

    def _trade_findings(self) -> Iterator[Finding]:
        market = self.model._market
        struck = dispersion.open_tenors(market)
        if closed := [tenor for tenor in market.tenors if tenor not in struck]:
            yield Finding(
                "caution",
                "no trade",
                f"At the tenors {listing(closed)}, the last day has no swap strikes, or they imply "
                "a correlation of 1 or more.",
                "See backtest().trades(), and pass swaps if you have them.",
            )
        windows = {tenor: dispersion.windows(market, tenor) for tenor in struck}
        few = [f"{n:.1f} at {tenor_name(t)}" for t, n in windows.items() if n < _FEWEST_WINDOWS]
        if few:
            yield Finding(
                "caution",
                "short record",
                f"Fewer than {_FEWEST_WINDOWS} non-overlapping trades have expired: "
                f"{', '.join(few)}. Those tenors' payoffs and risks lean on the prior.",
                "Add history, or rely on the shorter tenors.",
            )
        for tenor, ranks in self.backtest().trades()["rank"].dropna().groupby("tenor"):
            count = len(ranks) / trading_days(tenor)
            breaches = [
                f"{np.mean(ranks < p):.0%} breached their {1 - p:.0%} VaR"
                for p in (0.05, 0.01)
                if np.mean(ranks < p) > p + 2 * np.sqrt(p * (1 - p) / count)
            ]
            if breaches and count >= _FEWEST_WINDOWS:
                yield Finding(
                    "caution",
                    "trade losses",
                    f"Of past trades at {tenor_name(tenor)}, {', and '.join(breaches)}.",
                    "Treat that tenor's shortfall as too low, and allow for its worst loss too.",
                )

    def _pointwise(self) -> dict[str, Pointwise]:
        """Each day's density given the days before it."""
        market, days = self.model._market, np.unique(self.model._market.day)

        def evaluate(units: np.ndarray) -> np.ndarray:
            values = self._log_densities[:, days[units]]
            return values.reshape(self.run.chains, -1, len(units))

        return {"y": Pointwise("date", market.days[days], market.y, evaluate)}

    @cached_property
    def _log_densities(self) -> np.ndarray:
        return np.column_stack(
            [x.log_density for x in self._draws.filter(self.model._problem.days)]
        )

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        values = replicate(self._draws, self.model, rng)
        return self.model._label({"y": (["point"], values)}, self.run.chains)
