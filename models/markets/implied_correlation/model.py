"""The implied correlation surface of an index, after Härdle and Silyakova (2016)."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from ....datasets import options
from ....datasets.errors import InputError, NotApplicableError, quote, warn
from ....datasets.sizes import check_size
from ....datasets.tables import Table, as_table
from ....inference.draws import dataset
from ....inference.engines import run_chains
from ....inference.protocol import About, Engine, Run, Sample
from ....inference.threads import one_blas_thread
from ...base import Model, Truth
from ...priors import Priors
from . import dispersion, market, sampler, simulation, smiles, tables
from .classical import KernelFactors
from .draws import DIMS, Draws, track_record
from .dynamics import CRITERIA, MOST_LAGS, largest_root
from .market import Basket, Market, Settings
from .problem import SIZE, Problem
from .results import CorrelationFit, replicate
from .smoother import BANDWIDTH, MOST_FACTORS

TENORS = (0.083, 0.25, 0.5, 1.0)
_MONEYNESS = (0.85, 0.9, 0.95, 1.0, 1.05, 1.1, 1.15)
_TRAINING_DRAWS = 200


class ImpliedCorrelation(Model[CorrelationFit]):
    """The average correlation priced into an index's options, its forecast, and dispersion trades.

    Volatilities, rates and weights are decimals, and maturities are in years.

    Parameters
    ----------
    quotes
        Options on the index and its members: `date, underlying, expiry, strike, type`, and `iv`,
        `price`, or `bid` and `ask`. A `spot` column takes the place of the close. Or a ready
        surface: `date, moneyness, maturity, rho`.
    prices
        Daily closes, with a column for the index and for each member.
    weights
        The members' weights: by name, or in a table with dates, wide or as `underlying, weight`.
    index
        The index's name; by default the one column of `prices` that has no weight.
    rates
        A continuously compounded rate, or a table of `date, maturity, rate`.
    dividends
        Yields by name, or cash dividends by ex-date: `date, underlying, amount`.
    swaps
        Variance swap strikes, `date, underlying, maturity, volatility`, in place of those that the
        options imply.
    exercise
        Whether the members' options are "american" or "european". The index's are European.
    moneyness, maturity
        The window of the surface. Moneyness is the strike over the forward.
    max_iv
        A higher volatility counts as a misprint. The paper's 0.5 also removes crises.
    min_coverage
        The share of the basket's weight that must be quoted at a point.
    regime
        "paper" or "refit" overwrites the correlation at high volatility, as in Appendix A.
    tenors
        The maturities of the answers and of the trades.
    factors, lags
        The number of factors, and the order of their VAR.
    training
        The first days, which fix the transforms and train the model behind the backtests.
    cost
        Half the bid-ask spread of each variance swap, in volatility.
    columns
        Your own names for any of these columns.
    """

    about: ClassVar[About] = About(
        title="Implied correlation and dispersion trading",
        family="markets",
        question="What correlation do index options price in, and does it pay to sell it?",
        paper="Härdle, W. K. and Silyakova, E. (2016). Implied basket correlation dynamics. "
        "Statistics & Risk Modeling 33(1-2), 1-20.",
        departures=(
            "The paper's hedge is sized a day before expiry yet struck at inception. The default "
            "backtest enters or skips at inception, with costs, on past data only.",
            "Realised correlation is regressed on implied, instead of being equated with it.",
            "Moneyness and the model-free variance use the forward, net of dividends.",
            "The regime correction has its missing intercept, and is off by default. So is the "
            "filter at 50% volatility, which removes crises.",
            "The covariance is smoothed from residuals, and negative eigenvalues are dropped.",
            "The premium tests allow for overlapping windows.",
        ),
        coverage=(
            "In simulations, 90% intervals held the truth about 90% of the time. With errors "
            "shared within an expiry, that for the noise level held it only 76% of the time.",
            "The shortfall knows only the past on record: on real returns through two crises, "
            "trades passed their 99% value at risk 4 to 5% of the time.",
        ),
        engines={
            "gibbs": Engine(
                "Blocked Gibbs sampling: all days' scores, then the surfaces, then their VAR.",
                draws=500,
                tune=200,
            )
        },
    )

    def __init__(
        self,
        quotes: Table,
        prices: Table | None = None,
        weights: Table | Mapping[str, float] | None = None,
        *,
        index: str | None = None,
        rates: Table | float | None = None,
        dividends: Table | Mapping[str, float] | None = None,
        swaps: Table | None = None,
        exercise: str = "american",
        moneyness: Sequence[float] = (0.8, 1.2),
        maturity: Sequence[float] = (0.027, 1.0),
        max_iv: float = 2.0,
        min_coverage: float = 0.9,
        regime: str | None = None,
        tenors: float | Sequence[float] = TENORS,
        factors: int = 3,
        lags: int = 2,
        training: int = 252,
        cost: float = 0.005,
        columns: Mapping[str, str] | None = None,
        priors: Priors | None = None,
    ) -> None:
        given = {"prices": prices, "weights": weights, "rates": rates, "dividends": dividends}
        given = {name: tables.kept(x, name) for name, x in (given | {"swaps": swaps}).items()}
        given = {"quotes": as_table(quotes, "quotes"), **given}
        self._settings = settings = Settings(
            options.choice("exercise", exercise, ("american", "european")) == "american",
            _pair("moneyness", moneyness, 10, rising=True),
            _pair("maturity", maturity, 15, rising=True),
            options.number("max_iv", max_iv, 0, 10),
            options.number("min_coverage", min_coverage, 0.5, 1, closed=True),
            options.choice("regime", regime, (None, "paper", "refit")),
            sorted({options.number("tenors", t, 0, 15) for t in np.ravel(tenors).tolist()}),
            options.integer("training", training, 40),
            options.number("cost", cost, 0, 0.1, closed=True),
        )
        if not settings.tenors:
            raise InputError("tenors is empty. Give at least one maturity, in years.")
        self._count = _whole("factors", factors, MOST_FACTORS)
        self._lags = _whole("lags", lags, MOST_LAGS)
        self._columns = None if columns is None else dict(columns)
        tables.check_mapping(given.values(), columns)
        self._quotes = tables.read_quotes(given["quotes"], columns)
        notes = self._read(given, index)
        if len(self._days) <= training:
            raise InputError(
                f"The quotes span {len(self._days):,} days, which leaves none after the "
                f"{training} of training. Lower training, to 40 at the least, or add days."
            )
        chosen = {"index": index, "exercise": exercise, "factors": self._count, "lags": self._lags}
        chosen |= {name: x for name, x in vars(settings).items() if name != "american"}
        arguments = given | chosen | {"columns": self._columns}
        super().__init__(arguments, sampler.priors_in_force(self._count, priors), notes)

    def _read(self, given: dict[str, Any], index: str | None) -> list[str]:
        """Check the other tables against the quotes, and set the calendar."""
        dates, columns = (
            pd.DatetimeIndex(self._quotes["date"].unique()).sort_values(),
            self._columns,
        )
        absent, ready = {name for name, x in given.items() if x is None}, "rho" in self._quotes
        if ready and (self._settings.regime or "rates" not in absent):
            raise InputError("regime and rates apply only to option quotes. Leave them out.")
        self._basket: Basket | None = None
        self._swaps: pd.DataFrame | None = None
        if ready and len(absent) == len(given) - 1:
            self._days = tables.calendar(dates)
            return []
        for name in ("prices", "weights") if ready else ("prices", "weights", "rates"):
            if name in absent:
                raise InputError(
                    f"{name} is missing. Option quotes need prices, weights and rates. A ready "
                    "surface needs nothing more, or else both prices and weights."
                )
        closes, notes = tables.read_closes(given["prices"], columns)
        closes = closes.loc[: dates[-1]]
        if not dates.isin(closes.index).any():
            raise InputError(
                f"prices has no close on any quoted date, from {quote(dates[0])} to "
                f"{quote(dates[-1])}. Pass the closes of those days."
            )
        self._days = closes.loc[dates[0] :].index
        weights = tables.read_weights(given["weights"], closes.index, columns)
        closes, weights, more = tables.basket(closes, weights, index, dates[0])
        assets = closes.columns
        self._basket = Basket(
            closes, weights, *tables.read_dividends(given["dividends"], assets, columns)
        )
        if "swaps" not in absent:
            self._swaps = tables.read_swaps(given["swaps"], assets, columns)
        if not ready:
            self._rates = tables.read_rates(given["rates"], dates[0], columns)
            options.choice(
                "index among the quotes:", assets[0], self._quotes["underlying"].unique()
            )
        return [*notes, *more]

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """A synthetic market of the paper's size: no real one may be redistributed."""
        design: dict[str, Any] = {"days": 46, "stocks": 2, "expiries": 3, "strikes": 3}
        design |= {"member_strikes": 2, "training": 40, "tenors": TENORS[0], "factors": 1}
        return cls.simulate(seed=0, **design if small else {})[0]

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        days: int = 770,
        stocks: int = 23,
        expiries: int = 5,
        strikes: int = 27,
        member_strikes: int = 9,
        shared: float = 0.0,
        quoted: str = "iv",
        training: int = 252,
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """Three factors that follow the paper's VAR, and realised correlation 0.10 below implied.

        `shared` is the correlation of errors within an expiry. With `quoted="price"`, the members'
        options are American, on stocks that pay dividends. `settings` go to the constructor.
        """
        world = simulation.simulate(
            np.random.default_rng(seed),
            options.integer("days", days, 41),
            options.integer("stocks", stocks, 2),
            options.choice("expiries", expiries, (2, 3, 4, 5)),
            options.integer("strikes", strikes, 3),
            options.integer("member_strikes", member_strikes, 2),
            options.integer("training", training, 40),
            options.number("shared", shared, 0, 1, closed=True),
            options.choice("quoted", quoted, ("iv", "price")) == "price",
        )
        model = cls(**world.tables, training=training, **settings)
        model._synthetic = "The market is synthetic: its quotes and closes are simulated."
        return model, world.truth(model._market, model._grid, shared)

    def volatilities(self) -> pd.DataFrame:
        """Each quote's moneyness, maturity and implied volatility, or why it was `dropped`."""
        if self._basket is None or "rho" in self._quotes:
            raise NotApplicableError("A ready surface has no option quotes: see surface().")
        basket, settings, quotes = self._basket, self._settings, self._located()
        terms = smiles.contracts(quotes, self._rates, basket.yields, basket.cash)
        return smiles.volatilities(
            quotes, terms, settings.american, settings.maturity[0], settings.max_iv
        )

    def surface(self) -> pd.DataFrame:
        """The implied correlations that passed the filters. They can serve as `quotes`."""
        points = self._market.points.rename(columns={"day": "date"})
        return points.assign(date=self._days[self._market.day])

    def excluded(self) -> pd.DataFrame:
        """By unit and reason: the `count` left out, or `kept` despite it, of those `read`."""
        return self._market.excluded()

    def classical(
        self,
        *,
        bandwidth: Sequence[float] | str = BANDWIDTH,
        factors: float | None = None,
        lags: int | str | None = None,
    ) -> KernelFactors:
        """The paper's kernel factor model, with its tests.

        `bandwidth` is a pair on the unit square, or "aic" for (B.1). `factors` may be a share of
        variance to explain, and `lags` one of "aic", "hq" and "bic". Both default to the model's.
        """
        count: Any = self._count if factors is None else factors
        order: Any = self._lags if lags is None else lags
        if isinstance(count, float):
            options.probability("factors", count)
        else:
            _whole("factors", count, MOST_FACTORS)
        if isinstance(order, str):
            options.choice("lags", order, CRITERIA)
        else:
            _whole("lags", order, MOST_LAGS)
        if isinstance(bandwidth, str):
            options.choice("bandwidth", bandwidth, ["aic"])
        pair = None if isinstance(bandwidth, str) else _pair("bandwidth", bandwidth, 10)
        if (pair, count, order) == (BANDWIDTH, self._count, self._lags):
            return self._classical
        return KernelFactors(self, pair, count, order)

    def to_pymc(self) -> Any:
        """The surface's posterior, unoriented and without trades.

        NUTS diverges on the default priors, which let the VAR near a unit root: use `fit()`.
        """
        return sampler.pymc_model(self._market, self._problem, self._beliefs)

    def prior_predictive(self, *, draws: int = 500, seed: int | None = None) -> xr.DataTree:
        """Draws of the surface's parameters, and of atanh ρ at the points, from the priors."""
        draws, rng = options.integer("draws", draws), np.random.default_rng(seed)
        size = 8 * draws * len(self._market.points)
        check_size("draw_bytes", size, "The prior predictive", "Ask for fewer draws")
        each = [sampler.draw_prior(self._problem, self._beliefs, rng) for _ in range(draws)]
        found = Draws.identify({name: np.array([x[name] for x in each]) for name in each[0]})
        prior = self._label({name: (DIMS[name], x) for name, x in vars(found).items()}, 1)
        points = self._label({"y": (["point"], replicate(found, self, rng))}, 1)
        return xr.DataTree.from_dict({"prior": prior, "prior_predictive": points})

    def _located(self) -> pd.DataFrame:
        """The option quotes, with the positions of their days and assets, and their spots."""
        assert self._basket is not None
        quotes, closes = self._quotes, self._basket.closes.loc[self._days]
        day = self._days.get_indexer(quotes["date"])
        asset = tables.positions(quotes["underlying"], closes.columns)
        spot = quotes["spot"] if "spot" in quotes else closes.to_numpy()[day, asset]
        return quotes.assign(day=day, asset=asset, spot=spot)

    @cached_property
    def _market(self) -> Market:
        days, basket, settings, counts, swaps = self._days, self._basket, self._settings, {}, None
        if basket is None or "rho" in self._quotes:
            points = self._quotes.assign(day=days.get_indexer(self._quotes["date"]))
            points = points[["day", "moneyness", "maturity", "rho"]]
        else:
            table = self.volatilities()
            counts, usable = market.quote_counts(table), table["dropped"].isna().to_numpy()
            table[["day", "asset"]] = self._located()[["day", "asset"]].to_numpy()
            if not (table["asset"][usable] == 0).any():
                raise market.too_little("No quote on the index is usable", counts)
            points, swaps = market.from_options(table[usable], days, basket, settings)
        if basket is not None and self._swaps is not None:
            swaps, more = market.from_swaps(self._swaps, days, len(basket.yields), settings.tenors)
            counts |= more
        return market.assemble(points, days, swaps, basket, settings, counts)

    @cached_property
    def _classical(self) -> KernelFactors:
        return KernelFactors(self, BANDWIDTH, self._count, self._lags)

    @cached_property
    def _problem(self) -> Problem:
        with one_blas_thread:
            return Problem.of(self._market, self._classical._trained, len(self._days))

    @property
    def _beliefs(self) -> sampler.Beliefs:
        return sampler.Beliefs.of(self.priors, self._problem.scale, self._count, self._lags)

    @property
    def _grid(self) -> np.ndarray:
        """The moneyness of the stored forecast surface."""
        grid = np.array(_MONEYNESS)
        return grid[~self._market.outside(grid, np.array(self._market.tenors[0]))]

    def _targets(self, data: Table | None, horizon: int) -> tuple[np.ndarray, pd.DataFrame]:
        """Where to forecast: on the unit square, and as a table by date and point."""
        found, horizon = self._market, options.integer("horizon", horizon)
        where = pd.DataFrame({"maturity": found.tenors, "moneyness": 1.0})
        if data is not None:
            where = tables.read_points(as_table(data, "data"), self._columns)
        moneyness, maturity = where["moneyness"].to_numpy(), where["maturity"].to_numpy()
        if (outside := found.outside(moneyness, maturity)).any():
            warn(
                f"{outside.sum():,} points have a moneyness or maturity beyond the training days'. "
                "The surface is held flat there, and they are flagged as extrapolated."
            )
        step = self._days.to_series().diff().median()
        step = "B" if step == pd.Timedelta(days=1) and self._days.day_of_week.max() < 5 else step
        dates = pd.date_range(self._days[-1], periods=horizon + 1, freq=step, name="date")[1:]
        table = where.assign(extrapolated=outside).set_index(["maturity", "moneyness"])
        return found.unit(moneyness, maturity), pd.concat([table] * horizon, keys=dates)

    def _label(
        self, variables: Mapping[str, tuple[list[str], np.ndarray]], chains: int
    ) -> xr.Dataset:
        found, factors = self._market, range(1, self._count + 1)
        coords = {
            "maturity": found.tenors,
            "moneyness": self._grid,
            "tenor": dispersion.open_tenors(found),
            "term": dispersion.TERMS,
            "outcome": dispersion.OUTCOMES,
            "date": found.days,
            "basis": range(SIZE),
            "factor": factors,
            "from_factor": factors,
            "lag": range(1, self._lags + 1),
            "point": pd.RangeIndex(len(found.points)),
        }
        shaped = {
            k: (dims, x.reshape(chains, -1, *x.shape[1:])) for k, (dims, x) in variables.items()
        }
        return dataset(shaped, coords)

    def _sample(self, run: Run) -> Sample:
        found, problem = self._market, self._problem

        def sample(problem: Problem, days: int, run: Run, title: str) -> Draws:
            raw = run_chains(
                sampler.starter(problem, self._beliefs, days), run, title=title, block=25
            )
            return Draws.identify({name: x.reshape(-1, *x.shape[2:]) for name, x in raw.items()})

        draws = sample(problem, len(found.days), run, "Sampling")
        short = replace(run, chains=1, draws=min(run.draws, _TRAINING_DRAWS))
        early = Problem.of(found, self._classical._trained, found.training)
        record = track_record(sample(early, found.training, short, "Training days"), found, early)

        grid, tenors = self._grid, np.array(found.tenors)
        level = draws.surface(found.unit(1.0, tenors), draws.Z)
        tomorrow, variance = draws.ahead(1, run.rng("forecast")), draws.Z.var(axis=1)
        whole = draws.surface(
            found.unit(grid.repeat(len(tenors)), np.tile(tenors, len(grid))), tomorrow
        )
        variables = {
            "implied": (["maturity"], np.tanh(level[:, -1])),
            "forecast": (
                ["maturity"],
                np.tanh(draws.surface(found.unit(1.0, tenors), tomorrow)[:, 0]),
            ),
            "forecast_surface": (
                ["moneyness", "maturity"],
                np.tanh(whole).reshape(-1, len(grid), len(tenors)),
            ),
            "explained": (["factor"], variance / variance.sum(axis=1, keepdims=True)),
            "persistence": ([], largest_root(draws.transition)),
            **{name: (DIMS[name], x) for name, x in vars(draws).items()},
        }
        rng = run.rng("trades")
        outcomes = [
            dispersion.draw_outcomes(found, t, level[..., found.tenors.index(t)], self.priors, rng)
            for t in dispersion.open_tenors(found)
        ]
        for name in outcomes[0] if outcomes else ():
            dims = ["tenor", "term", "outcome"] if name == "link" else ["tenor"]
            variables[name] = (dims, np.stack([outcome[name] for outcome in outcomes], axis=1))
        coords = {"point": pd.RangeIndex(len(found.points))}
        design = {
            name: (["point"], found.points[name].to_numpy())
            for name in ("day", "moneyness", "maturity")
        }
        extras = dict(zip(("record", "known", "forecast"), record, strict=True))
        return Sample(
            self._label(variables, run.chains),
            dataset({"y": (["point"], found.y)}, coords, draws=False),
            dataset(design, coords, draws=False),
            calibration="The surface has a full likelihood, with errors shared within an expiry. "
            "Trades overlap, so each counts as one over its length in days.",
            extras=extras | {"shared": problem.strings.correlation},
        )

    def _fit_type(self) -> type[CorrelationFit]:
        return CorrelationFit

    def _draw_size(self) -> int:
        return (len(self._days) + SIZE) * (self._count + 1) + 20 * len(self._settings.tenors)

    def _state(self) -> dict[str, Any]:
        """With the surface and trades, so that loading need not invert the quotes again."""
        found = {field.name: getattr(self._market, field.name) for field in fields(Market)}
        return super()._state() | {"market": found}

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        model = super()._restore(state)
        model._market = Market(**state["market"])
        return model


def _whole(name: str, given: object, most: int) -> int:
    if (value := options.integer(name, given)) > most:
        raise InputError(f"{name} must be at most {most}, not {value}.")
    return value


def _pair(name: str, given: Any, high: float, *, rising: bool = False) -> tuple[float, float]:
    if np.shape(given) == (2,):
        first, second = (options.number(name, x, 0, high) for x in given)
        if first < second or not rising:
            return first, second
    raise InputError(f"{name} must be two {'rising ' * rising}numbers, not {quote(given)}.")
