"""Tail-event driven asset allocation: hold a core index, and switch into hedges after it falls.

Härdle, Lee, Nasekin, Ni and Petukhina (2015). The core's latest return picks a level τ. A sparse
τ-quantile regression of the core on the satellites picks those with negative coefficients, and a
"gestalt" weights them. The posterior has two modules, without feedback: a spike-and-slab regression
for the selection, and a Bayesian bootstrap of the window for the weights.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special, stats

from ....datasets import bundled, options
from ....datasets.errors import InputError, quote
from ....datasets.tables import Table
from ....inference.draws import dataset
from ....inference.protocol import About, Engine, Run, Sample
from ....inference.threads import one_blas_thread, thread_map
from ...base import Model, Truth
from ...likelihoods.quantile import check_loss
from ...priors import Prior, Priors, resolve_priors
from .backtest import AllocationBacktest, run_backtest
from .classical import AdaptiveLassoRule
from .results import AllocationFit
from .returns import check_window, read_returns, screen
from .window import GESTALTS, Rules, Window, recommend

LADDER = (0.05, 0.15, 0.25, 0.35, 0.5)


class TailAllocation(Model[AllocationFit]):
    """Which satellites hedge a core holding's tail, in what weights, and does switching pay?

    Parameters
    ----------
    returns
        Dated log returns, as fractions. Every column without another role is a satellite.
    core, bond, risk_free
        Each a column's name, or a dated series. The bond's log returns serve the 60/40 benchmark,
        and the risk-free return of each period serves Sharpe ratios.
    window
        How many periods each decision looks back on.
    tau
        The ladder of quantile levels, none above 0.5.
    gestalt
        How hedges are weighted: "naive" equally, "hybrid" for the least variance, or "basic" for
        the least Cornish-Fisher VaR under a DCC forecast.
    cost
        The cost of trading, as a share of the value bought or sold.
    level
        The confidence level of the VaR.
    target
        The basket's mean return must reach this quantile of its assets' means; 0 is no target.
    trigger
        Hold the core while its latest return's "rank" is above the ladder, or while its "sign" is
        not negative.
    penalty
        The classical rule's λ: "sic", Belloni and Chernozhukov's "pivotal" rule, or a number that
        applies to raw returns.
    require_negative_tail_beta
        Admit only hedges that gained, on average, in the core's worst `tau` share of periods.
    largest_return
        A satellite with a larger absolute log return in a window is left out of it. None is off.
    timing
        "forecast" weights earn the next period's return. With "paper" they earn the return that
        they were chosen on, which is hindsight and is labelled so.
    date
        The column of dates, if it is not the index or obvious.
    priors
        For standardised returns: `slab`, `inclusion` and the intercept, `centre`.
    """

    about: ClassVar[About] = About(
        title="Tail-event driven allocation",
        family="tail",
        question="Which assets hedge a core holding's tail, and does switching pay after costs?",
        paper=(
            "Härdle, Lee, Nasekin, Ni and Petukhina (2015). Tail Event Driven ASset allocation: "
            "evidence from equity and mutual funds' markets. SFB 649 Discussion Paper 2015-045."
        ),
        departures=(
            "Weights earn the next period's return. The paper's earn the return that chose them.",
            "Log returns are converted to simple ones before they are weighted and compounded.",
            "Every trade is charged, including the return to the core.",
            "The regression has a free intercept, and at most one term for every four periods.",
            "The return target is a floor, not an equality.",
            "GARCH and DCC target the window's moments. Correlation falls back to a constant, and "
            "the VaR to a Gaussian one, where the estimate is unusable.",
        ),
        coverage=(
            "In simulations, 90% intervals for basket_var were too wide, since each draw has its "
            "own basket: they held the truth 97 to 100% of the time. So did those for slopes of "
            "zero.",
            "With three tail points and 100 satellites a real hedge was often missed, and "
            "intervals for its slope, the intercept and the tail return held the truth 63 to 71% "
            "of the time.",
            "Intervals for the recommended basket take its weights as given; their coverage has "
            "not been measured.",
        ),
        engines={
            "gibbs": Engine(
                "Collapsed Gibbs steps add, delete and swap satellites. Each draw is then "
                "weighted on its own Bayesian bootstrap of the window.",
                tune=100,
            )
        },
    )

    def __init__(
        self,
        returns: Table,
        core: str | pd.Series,
        *,
        window: int = 60,
        tau: float | Sequence[float] = LADDER,
        gestalt: str = "hybrid",
        cost: float = 0.01,
        level: float = 0.99,
        target: float = 0.8,
        trigger: str = "rank",
        penalty: str | float = "sic",
        require_negative_tail_beta: bool = False,
        largest_return: float | None = 1.0,
        timing: str = "forecast",
        bond: str | pd.Series | None = None,
        risk_free: str | pd.Series | None = None,
        date: str | None = None,
        priors: Priors | None = None,
    ) -> None:
        taus = options.probabilities("tau", tau)
        if taus[-1] > 0.5:
            raise InputError(f"tau={taus[-1]:g} is no lower tail. Give levels of at most 0.5.")
        if isinstance(penalty, str):
            penalty = options.choice("penalty", penalty, ("sic", "pivotal"))
        else:
            penalty = options.number("penalty", penalty, 0)
        if largest_return is not None:
            largest_return = options.number("largest_return", largest_return, 0)
        settings: dict[str, Any] = {
            "trigger": options.choice("trigger", trigger, ("rank", "sign")),
            "penalty": penalty,
            "level": options.number("level", level, 0.5, 1),
            "target": options.number("target", target, 0, 1, closed=True),
            "require_negative_tail_beta": options.flag(
                "require_negative_tail_beta", require_negative_tail_beta
            ),
            "largest_return": largest_return,
        }
        self._rules = Rules(tuple(taus), **settings)
        self._length = options.integer("window", window)
        self._gestalt = options.choice("gestalt", gestalt, GESTALTS)
        self._cost = options.number("cost", cost, 0, 0.25, closed=True)
        self._hindsight = options.choice("timing", timing, ("forecast", "paper")) == "paper"

        roles = {"core": core, "bond": bond, "risk_free": risk_free}
        self._table, self._roles, notes = read_returns(returns, date, roles)
        check_window(len(self._table), self._length, taus[0])
        satellites = self._table.drop(columns=[x for x in self._roles.values() if x is not None])
        self._assets, self._core = satellites.columns, self._table[self._roles["core"]]
        self._satellites = np.ascontiguousarray(satellites.to_numpy())
        self._doubts = screen(self._core, satellites, largest_return)
        self._latest = self._window(len(self._table) - 1)
        notes += self._doubts
        notes.append(
            "Every satellite has a full history. If they were picked from today's survivors, "
            "the backtest is flattered."
        )
        defaults = {
            "centre": Prior("Normal", sigma=10),
            "slab": Prior("StudentT", nu=1, sigma=0.5),
            "inclusion": Prior("Beta", alpha=1, beta=max(1, len(self._assets) / 5)),
        }
        arguments = {"returns": self._table, **self._roles, "window": self._length, "tau": taus}
        arguments |= {"gestalt": gestalt, "cost": self._cost, **settings}
        arguments |= {"timing": timing, "date": None}
        super().__init__(arguments, resolve_priors(defaults, priors), notes)

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """Weekly returns of the S&P 500 and 20 of its stocks, 2018 to 2022."""
        prices = bundled.load("sp500").loc[:"2022-12-16"].resample("W-FRI").last()
        returns = np.log(prices).diff().loc["2018":]
        if small:
            columns = ["SP500", "AAPL", "JPM", "MRK", "RRC", "XOM", "CVX"]
            return cls(returns[columns].tail(42), "SP500", window=30, tau=[0.25, 0.5])
        return cls(returns, "SP500")

    @classmethod
    def simulate(
        cls, *, seed: int, n: int = 120, p: int = 50, slope: float = -0.7, **settings: Any
    ) -> tuple[Self, Truth]:
        """A normal core, one satellite `slope`·core + noise, and p − 1 unrelated ones.

        The noise has half the core's spread of 2%. Other arguments go to the constructor; the
        window is all `n` rows unless they say otherwise.
        """
        n, p = options.integer("n", n), options.integer("p", p)
        slope, unit = options.number("slope", slope), 0.02
        values = np.random.default_rng(seed).standard_normal((n, p + 1))
        values[:, 1] = slope * values[:, 0] + 0.5 * values[:, 1]
        names = ["core", *(f"s{j + 1}" for j in range(p))]
        dates = pd.date_range("2000-01-07", periods=n, freq="W-FRI", name="date")
        table = pd.DataFrame(unit * values, dates, names)
        model = cls(table, "core", **{"window": n, **settings})
        taus, variance = np.array(model._rules.taus), slope**2 + 0.25
        z, beta = special.ndtri(taus), np.zeros((len(taus), p))
        beta[:, 0] = slope / variance
        truth: Truth = {"beta": beta, "intercept": unit * z * np.sqrt(0.25 / variance)}
        if slope < 0:  # The true basket is the first satellite, whose returns are lognormal.
            growth = np.exp(unit**2 * variance / 2)
            truth["tail_return"] = growth * special.ndtr(z - unit * slope) / taus - 1
            worst = stats.lognorm.ppf(1 - model._rules.level, unit * np.sqrt(variance))
            truth["basket_var"] = np.full(len(taus), growth - worst)
        return model, truth

    def classical(self) -> AdaptiveLassoRule:
        """The paper's adaptive lasso and gestalt on the latest window, at every level."""
        with one_blas_thread:
            return AdaptiveLassoRule(self)

    def backtest(
        self,
        method: str = "classical",
        *,
        periods: int | None = None,
        draws: int = 250,
        seed: int = 0,
        cores: int | None = None,
        progress: bool = True,
    ) -> AllocationBacktest:
        """Roll all three gestalts and the benchmarks through the history, with costs.

        Parameters
        ----------
        method
            "classical" for the adaptive lasso, or "posterior" for the recommended weights.
        periods
            Book only this many of the latest periods.
        draws
            For the posterior rule, the draws of each of a window's two chains.
        seed
            For the posterior rule, and for the bootstrap of differences.
        """
        options.choice("method", method, ("classical", "posterior"))
        run = Run(
            seed=options.integer("seed", seed, 0),
            engine="gibbs",
            kind="chain",
            draws=options.integer("draws", draws, 20),
            tune=50,
            chains=2,
            cores=None if cores is None else options.integer("cores", cores),
            progress=options.flag("progress", progress),
        )
        periods = None if periods is None else options.integer("periods", periods, 2)
        return run_backtest(self, method, periods, run)

    def excluded(self) -> pd.DataFrame:
        """The satellites that the latest window's screen leaves out, each with its `reason`."""
        table = pd.DataFrame({"reason": self._latest.faults}, self._assets.rename("asset"))
        return table[table["reason"] != ""]

    def to_pymc(self, assets: Sequence[str] | None = None) -> Any:
        """The selection regression with a fixed set of satellites, all of them in the slab.

        `assets` defaults to all that pass the screen. The spike, and the weights, are left out.
        """
        import pymc as pm

        window, taus = self._latest, self._rules.taus
        names = list(self._assets[window.eligible])
        chosen = names if assets is None else [options.choice("asset", a, names) for a in assets]
        columns = [names.index(name) for name in chosen]
        returns, spread = window.satellites[:, window.eligible[columns]], window.core.std()
        with pm.Model(coords={"tau": taus, "asset": chosen}) as model:
            centre = self._priors["centre"].to_pymc("centre", dims="tau")
            slab = self._priors["slab"].to_pymc("slab", dims=("tau", "asset"))
            beta = slab * pm.Data("units", spread / returns.std(axis=0))
            pm.Deterministic("beta", beta, dims=("tau", "asset"))
            level = window.core.mean() + spread * centre - beta @ returns.mean(axis=0)
            pm.Deterministic("intercept", level, dims="tau")
            satellites = pm.Data("satellites", returns)
            for k, tau in enumerate(taus):
                quantile, scale = level[k] + satellites @ beta[k], window.scale(tau) * spread
                check_loss(f"q{tau:.12g}", quantile, scale, tau=tau, observed=window.core)
        return model

    def _window(self, end: int) -> Window:
        """The window whose last row is `end`."""
        rows = slice(end + 1 - self._length, end + 1)
        window = Window(self._core.to_numpy()[rows], self._satellites[rows], self._rules)
        where = f"the window ending at {quote(self._table.index[end])}"
        if np.ptp(window.core) == 0:
            raise InputError(f"The core {self._core.name!r} is constant in {where}. Correct it.")
        if not window.eligible.size:
            raise InputError(
                f"No satellite passes the screen in {where}: each is constant, a duplicate, or "
                "beyond largest_return. Correct the data, or raise that limit."
            )
        return window

    def _sample(self, run: Run) -> Sample:
        window, taus = self._latest, self._rules.taus
        selections = [window.sample(tau, self._priors, run) for tau in taus]

        def allocate(k: int) -> tuple[dict[str, np.ndarray], np.ndarray, dict[str, float]]:
            intercept, beta = selections[k]
            mass = window.bootstrap(run.rng("Bootstrap", k), intercept.size)
            hedges = window.hedges(beta.reshape(len(mass), -1), taus[k], mass)
            weights, covariance, fallbacks = window.allocate(hedges, mass, self._gestalt)
            advice = recommend(weights)
            found = {"hedge": hedges.astype(np.int8), "weight": weights}
            found["cash"] = 1.0 * ~hedges.any(axis=1)
            found["tail_return"], found["basket_var"], _ = window.risk(
                weights, taus[k], mass, covariance
            )
            found["recommended_tail_return"], found["recommended_var"], gaussian = window.risk(
                advice[None], taus[k], mass, covariance
            )
            found["gaussian_var"] = gaussian.astype(np.int8)
            shaped = {name: x.reshape(*intercept.shape, *x.shape[1:]) for name, x in found.items()}
            return {"intercept": intercept, "beta": beta, **shaped}, advice, fallbacks

        levels = thread_map(
            allocate, range(len(taus)), title="Allocating", cores=run.cores, progress=run.progress
        )
        arrays = {name: np.stack([x[0][name] for x in levels], axis=2) for name in levels[0][0]}
        coords = {"tau": taus, "asset": self._assets, "date": self._table.index[-self._length :]}
        constants = {
            "satellites": (["date", "asset"], window.satellites),
            "sigma": (["tau"], [window.scale(tau) * window.core.std() for tau in taus]),
            "recommended": (["tau", "asset"], np.array([x[1] for x in levels])),
        }
        posterior = dataset(
            {name: (["tau", "asset"][: x.ndim - 2], x) for name, x in arrays.items()}, coords
        )
        timing = "hindsight" if self._hindsight else "tradable"
        return Sample(
            posterior=posterior.drop_vars("gaussian_var").assign_attrs(timing=timing),
            sample_stats=posterior[["gaussian_var"]],
            observed_data=dataset({"core": (["date"], window.core)}, coords, draws=False),
            constant_data=dataset(constants, coords, draws=False),
            calibration=(
                "The check loss has a fixed scale, tau (1 − tau) / f(0), with the density f from "
                "out-of-fold lasso residuals. That matches the posterior's width to the sampling "
                "distribution's when errors are independent and alike."
            ),
            extras={"fallbacks": [x[2] for x in levels]},
        )

    def _fit_type(self) -> type[AllocationFit]:
        return AllocationFit

    def _draw_size(self) -> int:
        return len(self._rules.taus) * (3 * len(self._assets) + 6) + self._length
