"""TENET, the tail-event driven network of Härdle, Wang and Yu (2016).

Each firm's tail is a sparse single-index quantile regression (9) on the other firms' returns and
on what was known a period before. Its gradient (11), with the others at their VaRs, is one row of
the network.
"""

import copy
import os
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from .... import datasets
from ....datasets import options
from ....datasets.errors import InputError
from ....datasets.tables import Table, as_table
from ....inference.protocol import About, Engine, Run, Sample
from ...base import Model, Truth
from ...priors import Priors, resolve_priors
from ..single_index.checks import check_states, check_tail_points
from ..single_index.mace import Method
from ..single_index.priors import default_priors
from ..single_index.rolling import roll
from . import measures, panel, sampling
from .classical import ClassicalNetwork
from .nodes import fit_nodes
from .panel import ByFirm
from .results import NetworkFit
from .rolling import RollingNetwork, one_window

_SECTORS = {
    "Finance and industry": ("BAC", "JPM", "GE"),
    "Energy": ("CVX", "XOM", "RRC"),
    "Technology": ("AAPL", "MSFT", "AMD"),
    "Health": ("JNJ", "LLY", "MRK", "PFE", "UNH"),
    "Consumer": ("KO", "PEP", "PG", "WMT", "HD", "BBY"),
}


class TailNetwork(Model[NetworkFit]):
    """Who passes tail risk to whom, and how sure is the ranking?

    Parameters
    ----------
    returns
        Dated log returns, a column for each firm. A firm with a gap in a window leaves that window.
    macro, lagged
        Dated state variables, and whether each row already holds the previous period's values.
    characteristics
        The columns `date` and `firm`, and one for each characteristic, such as leverage. Date each
        row by its publication: it is used from then until the firm's next row.
    market_cap
        A value for each firm, or a dated table like `returns`. The indices SRR and SRE need it.
    groups
        A label, such as a sector, for each firm.
    tau, window
        The tail's level, and the number of rows that each network is fitted to.
    on
        The target date of `fit()` and `classical()`; by default the latest possible.
    timing
        "forecast" fits the `window` rows before the target date. "paper" adds that date's own row,
        and so looks ahead.
    link, loss
        "single_index" or "linear"; "quantile" or "expectile".
    shrinkage, penalty, bandwidth, bandwidth_scale, max_iter, standardise
        Of the classical estimator: "lasso", "scad" or "adaptive"; λ, "sic" or "gacv"; "cv",
        "plugin" or a number, and a factor on it; the most passes; and whether returns are scaled
        before they are penalised.
    clusters
        The number of spectral clusters.
    date
        The name of the tables' date column, if it is not obvious.
    priors
        Changes to "intercept", "slope", "bend_scale", "inclusion" and "var_slope", on
        standardised data.
    """

    about: ClassVar[About] = About(
        title="Tail-risk network",
        family="tail",
        question="Who passes tail risk to whom, and how sure is the ranking?",
        paper=(
            "Härdle, W. K., Wang, W. and Yu, L. (2016). TENET: Tail-Event driven NETwork risk. "
            "Journal of Econometrics 192, 499-513."
        ),
        departures=(
            "The authors fit each window with its target date included. Unless timing='paper', "
            "only earlier rows are used.",
            "Returns are standardised before they are penalised, since raw returns favour volatile "
            "firms as emitters. Gradients are in the returns' own units.",
            "The classical fit follows the paper's text; the authors' code makes one pass at ten "
            "times the bandwidth.",
            "The linear benchmark is the quantile lasso itself, not rescaled to unit length.",
            "Characteristics are carried forward from their publication, not interpolated.",
            "The posterior is not in the paper. It replaces the penalty by a spike-and-slab prior, "
            "and the local link by a spline shrunk towards a line.",
        ),
        coverage=(
            "With enough tail points, intervals for edges and for each firm's sums are too wide: "
            "in simulations, 90% intervals held the truth 98% of the time.",
            "With the paper's 48 rows, real edges are shrunk, and their intervals held the truth "
            "only 68% of the time. Those for VaR, CoVaR and what a firm receives held it 96 to "
            "100% of the time.",
            "Each firm is fitted on its own, so intervals for sums and ranks ignore dependence "
            "between the fits.",
        ),
        engines={
            "gibbs": Engine(
                "For each firm, Metropolis-within-Gibbs on its sparse index and spline link.",
                draws=1000,
                tune=200,
            )
        },
    )

    def __init__(
        self,
        returns: Table,
        macro: Table | None = None,
        *,
        lagged: bool = False,
        characteristics: Table | None = None,
        market_cap: ByFirm | Table | None = None,
        groups: ByFirm | None = None,
        tau: float = 0.05,
        window: int = 48,
        on: Any = None,
        timing: str = "forecast",
        link: str = "single_index",
        loss: str = "quantile",
        shrinkage: str = "lasso",
        penalty: str | float = "sic",
        bandwidth: str | float = "cv",
        bandwidth_scale: float = 1.0,
        max_iter: int = 10,
        standardise: bool = True,
        clusters: int = 4,
        date: str | None = None,
        priors: Priors | None = None,
    ) -> None:
        estimator: dict[str, Any] = {
            "tau": tau,
            "loss": options.choice("loss", loss, ("quantile", "expectile")),
            "shrinkage": shrinkage,
            "penalty": penalty,
            "bandwidth": bandwidth,
            "bandwidth_scale": bandwidth_scale,
            "max_iter": max_iter,
            "standardise": standardise,
        }
        self._method = Method(**estimator)
        self._linear = options.choice("link", link, ("single_index", "linear")) == "linear"
        self._clusters = options.integer("clusters", clusters)
        looks_ahead = options.choice("timing", timing, ("forecast", "paper")) == "paper"
        window, lagged = options.integer("window", window, 20), options.flag("lagged", lagged)

        returns, notes = panel.by_day(returns, date, "returns")
        if macro is not None:
            macro = panel.by_day(macro, date, "macro")[0]
        series, states = panel.align(returns, macro, lagged)
        traits, sizes = {}, None
        if characteristics is not None:
            characteristics = as_table(characteristics, "characteristics")
            taken = series.columns.append(states.columns)
            traits = panel.traits_by_date(characteristics, date, series, taken)
        if market_cap is not None:
            if not isinstance(market_cap, Mapping | pd.Series):
                market_cap = panel.by_day(market_cap, date, "market_cap")[0]
            sizes = panel.sizes_by_date(market_cap, series)
        labels = panel.group_labels(groups, series.columns)
        self._panel = panel.Panel(series, states, traits, sizes, labels, window, looks_ahead)

        if (targets := self._panel.targets).empty:
            raise InputError(
                f"window={window} leaves no target date among the {len(returns):,} rows of "
                "returns. Use a shorter window, or more data."
            )
        check_states(window, states.shape[1])
        self._thin_tail = check_tail_points(window, self._method.tau)
        self._window = self._panel.window(
            targets[-1 if on is None else panel.locate(targets, on, "on")]
        )
        terms = series.shape[1] - 1 + states.shape[1] + len(traits)
        arguments = {
            "returns": returns,
            "macro": macro,
            "lagged": lagged,
            "characteristics": characteristics,
            "market_cap": _own(market_cap, series.columns),
            "groups": _own(groups, series.columns),
            "window": window,
            "on": None if on is None else self._window.target,
            "timing": timing,
            "link": link,
            **{name: getattr(self._method, name) for name in estimator},
            "clusters": self._clusters,
            "date": None,
        }
        defaults = default_priors(terms, None if self._linear else 0.25)
        super().__init__(arguments, resolve_priors(defaults, priors), notes)

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """Twenty US stocks in five sectors, weekly, with the market's return and volatility."""
        daily = np.log(datasets.load("sp500").loc["2015":"2022-12-23"]).diff().iloc[1:]
        weeks = daily.resample("W-FRI")
        market = daily["SP500"].resample("W-FRI")
        macro = pd.DataFrame({"market": market.sum(), "volatility": market.std()}).iloc[1:]
        returns = weeks.sum().iloc[1:]
        groups = {firm: sector for sector, firms in _SECTORS.items() for firm in firms}
        if small:
            groups = {firm: groups[firm] for firm in ("BAC", "JPM", "CVX", "XOM")}
            few = returns[list(groups)].iloc[-64:]
            return cls(few, macro[["volatility"]].iloc[-64:], groups=groups, tau=0.1, window=56)
        return cls(returns[list(groups)], macro, groups=groups, window=156)

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        firms: int = 10,
        n: int = 300,
        edges: int = 1,
        strength: float = 0.8,
        tau: float = 0.1,
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """Normal returns in which the first firm drives the next `edges`, with that `strength`.

        Regressing back gives each pair an edge in both directions. One macro series moves the last
        firm. `settings` go to the constructor.
        """
        firms = options.integer("firms", firms, options.integer("edges", edges, 0) + 1)
        rng, n = np.random.default_rng(seed), options.integer("n", n)
        unmix, loading = np.eye(firms), np.r_[np.zeros(firms - 1), 0.3]
        unmix[1 : edges + 1, 0] = -options.number("strength", strength)
        state = rng.standard_normal(n + 1)
        values = np.linalg.solve(unmix, rng.standard_normal((firms, n + 1))).T
        values[1:] += np.outer(state[:-1], loading)
        dates = pd.date_range("2015-01-02", periods=n + 1, freq="W-FRI", name="date")
        names = pd.Index([f"F{number + 1}" for number in range(firms)])
        sizes = rng.lognormal(size=firms)
        model = cls(
            pd.DataFrame(values, dates, names),
            pd.DataFrame({"state": state}, dates),
            market_cap=pd.Series(sizes, names),
            groups=pd.Series(np.where(np.arange(firms) <= edges, "Linked", "Other"), names),
            tau=tau,
            **{"window": n, **settings},
        )
        precision, mean = unmix.T @ unmix, loading * model._window.states[-1]
        gradient = np.eye(firms) - precision / np.diag(precision)[:, None]
        var = special.ndtri(tau) * np.sqrt(np.diag(np.linalg.inv(precision)))
        level = special.ndtri(tau) if model._method.loss == "quantile" else _normal_expectile(tau)
        sums = measures.aggregate(np.abs(gradient), model._window.groups, sizes)
        truth = {name: sums[name][1] for name in ("total", *measures.FIRM_MEASURES)}
        covar = mean + gradient @ var + level / np.sqrt(np.diag(precision))
        return model, {"gradient": gradient, **truth, "var": mean + var, "covar": covar}

    def classical(self) -> ClassicalNetwork:
        """The paper's penalised estimates for the target date."""
        nodes = fit_nodes(self._window, self._method, self._linear)
        return ClassicalNetwork(self._window, nodes, self._method.tau, self._clusters)

    def rolling(
        self,
        *,
        step: int = 1,
        method: str = "classical",
        start: Any = None,
        end: Any = None,
        fit: Mapping[str, Any] | None = None,
        seed: int = 0,
        workers: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool = True,
    ) -> RollingNetwork:
        """A network for every `step`-th target date from `start` to `end`.

        Parameters
        ----------
        method, fit
            "classical", or "posterior" with any settings for `fit()`, such as `{"draws": 500}`.
        seed, workers, checkpoint, progress
            As in `riskzoo.run`.
        """
        targets, running = self._panel.targets, (seed, workers, checkpoint, progress)
        results = roll(partial(one_window, self), targets, (start, end, step), method, fit, running)
        return RollingNetwork(self, results)

    def excluded(self) -> pd.DataFrame:
        """The firms that the target date's window leaves out, each with its `reason`."""
        returns = self._panel.returns.loc[self._window.dates].drop(columns=self._window.firms)
        reason = np.select(
            [returns.isna().any(), returns.nunique() == 1],
            ["a gap in the window", "constant in the window"],
            "a characteristic was not yet published",
        )
        return pd.DataFrame({"reason": reason}, returns.columns.rename("firm"))

    def to_pymc(self) -> Any:
        """The firms' regressions, with each index fixed to the terms that a linear lasso selects.

        `fit()` also searches over the terms, which a gradient sampler cannot do.
        """
        return sampling.core(self._window, self._method, self._priors)

    def _moved(self, target: pd.Timestamp) -> Self:
        model = copy.copy(self)
        model._window = self._panel.window(target)
        model._arguments = {**self._arguments, "on": target}
        return model

    def _terms(self) -> pd.Index:
        return pd.Index([*self._window.firms, *self._panel.states, *self._panel.traits])

    def _sample(self, run: Run) -> Sample:
        return sampling.sample(self._window, self._terms(), self._method, self._priors, run)

    def _fit_type(self) -> type[NetworkFit]:
        return NetworkFit

    def _draw_size(self) -> int:
        return len(self._window.firms) * (len(self._terms()) + 16)  # Matrices are single precision.


def _own(given: Any, firms: pd.Index) -> Any:
    """A private copy of what was given by firm."""
    if isinstance(given, Mapping):
        return {str(firm): value for firm, value in given.items() if str(firm) in firms}
    return None if given is None else given.copy()


def _normal_expectile(tau: float) -> float:
    from scipy import optimize, stats

    def balance(e: float) -> float:
        above = stats.norm.pdf(e) - e * stats.norm.sf(e)
        return float(tau * above - (1 - tau) * (above + e))

    return float(optimize.brentq(balance, -10, 10))
