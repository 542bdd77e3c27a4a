"""Single-index CoVaR with many covariates (Fan, Härdle, Wang and Zhu, 2018).

A tail curve of one firm's return is g(x'β): an unknown link of a sparse index of the other firms'
returns and lagged states. CoVaR is that curve with every other firm at its own VaR.
"""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from .... import datasets
from ....datasets import options
from ....datasets.errors import InputError, NotApplicableError, listing, quote, unknown, warn
from ....datasets.sizes import check_size
from ....datasets.tables import Table, as_table, numbers
from ....inference.protocol import About, Engine, Run, Sample
from ....inference.threads import one_blas_thread
from ...base import Model, Truth
from ...formula import Design
from ...priors import Priors, resolve_priors
from ..single_index.checks import check_distinct, check_tail_points
from ..single_index.dates import dated_numbers
from ..single_index.mace import Method
from ..single_index.priors import default_priors
from ..single_index.pymc_form import add_index_model
from ..single_index.rolling import roll
from . import sampling, simulate
from .classical import ClassicalCoVaR
from .panel import Panel, Window
from .results import CoVaRFit
from .rolling import RollingCoVaR, one_date

_WINDOW = 126
_FEWEST_ROWS = 20


class SingleIndexCoVaR(Model[CoVaRFit]):
    """Which firms drive one firm's tail, and how low it goes when they are all in distress.

    Parameters
    ----------
    target
        The column of `data` whose CoVaR is wanted. A formula, such as "y ~ .", asks instead for
        the plain single-index regression on all rows, to which no option about dates applies.
    data
        Log returns, a row for each date and a column for each firm. There may be more firms than
        rows. A firm with a gap in a window is left out of that window.
    macro, lagged
        State variables by date, and whether each row holds what was known before its date. If
        not, they are lagged here by one row.
    tau
        The level of the tail: 0.05 for the lower one, 0.95 for the upper.
    window, on
        The number of rows fitted, by default 126, and the target date of `fit` and `classical`,
        by default the latest possible: the one after the data, unless `macro` is already lagged.
    timing
        "forecast" fits the rows before the target date. "paper" adds that date, and looks ahead.
    loss
        "quantile", "expectile", "composite" or "l1_l2". The last two fit the centre, and shift it
        by the residuals' `tau` quantile.
    quantiles, weighting
        The number of composite levels; "equal" or "optimal" weights for those two losses.
    shrinkage, penalty
        For `classical`: "lasso", "scad" or "adaptive"; and λ, or "sic" or "gacv" to choose it.
    bandwidth, bandwidth_scale, max_iter, standardise
        For `classical`: "plugin", "cv" or a number of standard deviations of the index; a factor
        on it; the most passes; and whether the penalty acts on standardised columns.
    date
        The column of dates, if it is not obvious.
    missing
        With a formula, "drop" leaves out incomplete rows.
    """

    about = About(
        title="Single-index CoVaR",
        family="tail",
        question="Which firms drive this firm's tail, and how low does it go in their distress?",
        paper=(
            "Fan, Y., Härdle, W. K., Wang, W. and Zhu, L. (2018). Single-Index-Based CoVaR With "
            "Very High-Dimensional Covariates. Journal of Business & Economic Statistics. "
            "doi:10.1080/07350015.2016.1180990"
        ),
        departures=(
            "By default, a forecast uses only the rows before its date.",
            "Columns are standardised, and the index is oriented so that the link rises.",
            "λ is chosen by the Schwarz criterion on the rows, after refitting the link to each "
            "candidate direction. The paper does not define its Cp criterion.",
            "The bandwidth has a nearest-neighbour floor, and the link is linear beyond the data.",
            "The posterior is not in the paper. It has a spline link and a spike-and-slab index.",
        ),
        coverage=(
            "With about six tail points the intervals are too wide: in simulations, 90% intervals "
            "held the true CoVaR and ΔCoVaR 97 to 100% of the time, and the real drivers' loadings "
            "95 to 99%.",
            "With more firms than rows, those for the real drivers' loadings held only about 75%.",
        ),
        engines={
            "gibbs": Engine(
                "Metropolis-within-Gibbs over the terms, the index and the spline link, from "
                "perturbed pilot fits, with five sweeps for each draw.",
                tune=300,
            )
        },
    )

    def __init__(
        self,
        target: str,
        data: Table,
        macro: Table | None = None,
        *,
        lagged: bool = False,
        tau: float = 0.05,
        window: int | None = None,
        on: Any = None,
        timing: str = "forecast",
        loss: str = "quantile",
        quantiles: int = 9,
        weighting: str = "equal",
        shrinkage: str = "lasso",
        penalty: str | float = "sic",
        bandwidth: str | float = "plugin",
        bandwidth_scale: float = 1.0,
        max_iter: int = 10,
        standardise: bool = True,
        date: str | None = None,
        missing: str = "raise",
        priors: Priors | None = None,
    ) -> None:
        self._method = Method(
            tau=tau,
            loss=loss,
            shrinkage=shrinkage,
            penalty=penalty,
            bandwidth=bandwidth,
            bandwidth_scale=bandwidth_scale,
            max_iter=max_iter,
            standardise=standardise,
            quantiles=quantiles,
            weighting=weighting,
        )
        if not isinstance(target, str):
            raise InputError(
                f"target must be a column's name or a formula, not {type(target).__name__}. "
                'Write SingleIndexCoVaR("JPM", returns).'
            )
        looks_ahead = options.choice("timing", timing, ("forecast", "paper")) == "paper"
        lagged, data = options.flag("lagged", lagged), as_table(data)
        options.choice("missing", missing, ("raise", "drop"))
        self._panel: Panel | None = None
        if "~" in target and target not in data:
            given = {"macro": macro, "window": window, "on": on, "date": date}
            given |= {"lagged": lagged or None, "timing": looks_ahead or None}
            if odd := [name for name, value in given.items() if value is not None]:
                raise InputError(
                    f"With a formula, all rows are fitted and {listing(odd)} cannot apply. For "
                    "CoVaR, give the target's name in place of the formula."
                )
            self._design = Design(target, data, missing=missing, full_rank=False)
            data, notes, self._window = self._design.source, self._design.notes, self._regression()
        else:
            if missing != "raise":
                raise InputError("missing applies to a formula. Firms with gaps leave a window.")
            window = options.integer("window", _WINDOW if window is None else window, _FEWEST_ROWS)
            data, notes = dated_numbers(data, date, "data", main=True)
            if macro is not None:
                macro = dated_numbers(macro, date, "macro")[0]
            self._panel = Panel(target, data, macro, lagged, window, looks_ahead)
            self._window = self._panel.window(on)
            on, notes = None if on is None else self._window.on, notes + self._window.notes
        rows, terms = self._window.x.shape
        size = 8 * terms * max(terms, 4 * min(rows, 50) * rows)
        what = f"A single-index fit of {rows:,} rows and {terms:,} terms"
        check_size("design_bytes", size, what, "Use fewer rows or terms")
        name = "window" if window else "rows"
        self._thin_tail = check_tail_points(window or rows, self._method.tau, name)
        arguments = {"target": target, "data": data, "macro": macro, "lagged": lagged}
        arguments |= {"window": window, "on": on, "timing": timing, **asdict(self._method)}
        arguments |= {"date": None, "missing": missing}
        defaults = default_priors(terms, 1.0, dated=self._window.dated)
        super().__init__(arguments, resolve_priors(defaults, priors), notes)

    def _regression(self) -> Window:
        design = self._design
        x = pd.DataFrame(design.x, design.index, design.columns)
        x = x.iloc[:, int(design.intercept) :]  # The link has its own.
        if len(x) < _FEWEST_ROWS or not x.shape[1]:
            raise InputError(
                f"A single index needs {_FEWEST_ROWS} rows and a predictor, but there are "
                f"{len(x)} rows and {x.shape[1]} predictors."
            )
        check_distinct(x, "data")
        return Window(pd.Series(design.y, design.index, name=design.response), x)

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """JPMorgan among twenty US stocks, with the market's return and volatility as states."""
        returns = np.log(datasets.load("sp500").loc["2019":]).diff().iloc[1:]
        market = returns.pop("SP500")
        macro = pd.DataFrame({"market": market, "volatility": market.abs().ewm(span=20).mean()})
        if small:
            few = returns[["JPM", "BAC", "GE", "KO"]].iloc[-61:]
            return cls("JPM", few, macro[["volatility"]].iloc[-61:], tau=0.1, window=60)
        return cls("JPM", returns, macro)

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        design: str = "panel",
        n: int = _WINDOW,
        p: int = 10,
        active: int = 3,
        noise: float = 0.5,
        heteroscedasticity: float = 0.0,
        tau: float = 0.05,
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """`n` rows of `p` predictors, the first `active` of which have equal weights.

        The "panel" has correlated firms, one state and a bent link; its errors have the standard
        deviation `noise * exp(-heteroscedasticity * index)`. "model1" to "model3" are the paper's
        regressions, there with `n=100, active=5, noise=0.1`. `settings` go to the constructor.
        """
        rng = np.random.default_rng(options.integer("seed", seed, 0))
        n, active = options.integer("n", n, _FEWEST_ROWS), options.integer("active", active)
        sizes = n, options.integer("p", p, active), active, options.number("noise", noise, 0)
        if options.choice("design", design, ("panel", *simulate.LINKS)) != "panel":
            table, truth = simulate.regression(rng, design, *sizes)
            return cls("y ~ .", table, tau=tau, **settings), truth
        tau = options.probability("tau", tau)
        spread = options.number("heteroscedasticity", heteroscedasticity)
        returns, macro, truth = simulate.panel(rng, *sizes, tau, spread)
        return cls("target", returns, macro, tau=tau, window=n, **settings), truth

    def classical(self) -> ClassicalCoVaR:
        """Penalised MACE, with CoVaR and its benchmarks. It warns if no term is selected."""
        with one_blas_thread:
            result = ClassicalCoVaR(self)
        result._warn()
        return result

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
    ) -> RollingCoVaR:
        """CoVaR for every `step`-th target date from `start` to `end`.

        Parameters
        ----------
        method, fit
            "classical", or "posterior" with any settings for `fit()`, such as `{"draws": 500}`.
        seed, workers, checkpoint, progress
            As in `riskzoo.run`. With a `checkpoint` folder, a stopped run resumes.
        """
        targets, running = (
            self._require_dates("rolling run").targets,
            (seed, workers, checkpoint, progress),
        )
        results = roll(partial(one_date, self), targets, (start, end, step), method, fit, running)
        return RollingCoVaR(self, results, posterior=method == "posterior")

    def excluded(self) -> pd.DataFrame:
        """The firms that the target date's window leaves out, each with its `reason`."""
        window = self._window
        self._require_dates("firms to leave out")
        firms = self._arguments["data"].columns.drop([window.y.name, *window.firms])
        return pd.DataFrame({"reason": "a gap in the window"}, firms.rename("firm"))

    def to_pymc(self, terms: Sequence[str] | None = None) -> Any:
        """The posterior on a fixed set of `terms`, by default MACE's, on standardised data.

        It leaves out the choice of terms and the VaR stage. The sign of `beta` is not identified,
        so judge convergence on `fitted`.
        """
        import pymc as pm

        known = self._window.terms
        if terms is None:
            kept = ClassicalCoVaR(self).beta != 0
            terms = list(known[kept] if kept.any() else known)
        names = [options.choice("term", v, known) for v in np.atleast_1d(terms).tolist()]
        if not names:
            raise InputError(f"terms is empty. Choose from {listing(known)}.")
        with one_blas_thread:
            posterior = sampling.prepare(self._window, self._method, self._priors)[0]
        with pm.Model() as model:
            add_index_model(posterior, known.get_indexer(names))
        return model

    def prior_predictive(self, *, draws: int = 500, seed: int | None = None) -> xr.DataTree:
        """Draws from the priors of `to_pymc()`, on standardised data."""
        if self._method.loss == "composite":
            raise NotApplicableError('A composite loss cannot simulate data: use loss="quantile".')
        return super().prior_predictive(draws=draws, seed=seed)

    def _sample(self, run: Run) -> Sample:
        return sampling.sample(self._window, self._method, self._priors, run)

    def _fit_type(self) -> type[CoVaRFit]:
        return CoVaRFit

    def _draw_size(self) -> int:
        return 5 * len(self._window.terms) + 40

    @property
    def _curve_name(self) -> str:
        kind = "expectile" if self._method.loss == "expectile" else "quantile"
        return f"{100 * self._method.tau:g}% {kind}"

    def _require_dates(self, what: str) -> Panel:
        if self._panel is None:
            raise NotApplicableError(
                f"A model given a formula has no {what}: use predict(), or give the target's name."
            )
        return self._panel

    def _on(self, date: Any) -> Self:
        """The same model for another target date."""
        other = copy.copy(self)
        other._window = self._require_dates("target date").window(date)
        other._arguments = {**self._arguments, "on": date}
        return other

    def _rows(self, data: Table | None, others: str | None) -> tuple[np.ndarray, Any, np.ndarray]:
        """New predictors, their labels, and which are out of range. Firms left out are NaN."""
        window = self._window
        if options.choice("others", others, (None, "var", "median")):
            self._require_dates("VaRs to put other firms at")
        if data is None:
            return window.x.to_numpy(), window.x.index, np.zeros(len(window.x), dtype=bool)
        if not window.dated:
            rows = self._design.encode(data)
            return rows.x[:, int(self._design.intercept) :], rows.index, rows.extrapolated
        single = isinstance(data, Mapping) and all(map(np.isscalar, data.values()))
        table = as_table(pd.DataFrame([data]) if single or isinstance(data, pd.Series) else data)
        if (absent := [name for name in window.firms if name not in table]) and others is None:
            raise InputError(
                f"The scenario has no return for {listing(absent, 5)}. Add them, or pass "
                'others="var" or others="median".'
            )
        for name in table.select_dtypes("number"):  # A mistyped name must not pass as left out.
            if name not in window.terms and name not in self._arguments["data"]:
                raise unknown("term", name, window.terms)
        if (ignored := self.excluded().index.intersection(table.columns)).size:
            warn(f"The window leaves out {listing(ignored)}, so those returns are ignored.")
        x = np.tile(window.scenario(np.full(len(window.firms), np.nan)), (len(table), 1))
        given = window.terms.isin(table.columns)
        if not given.any():
            raise InputError(f"The scenario sets none of the terms {listing(window.terms, 5)}.")
        x[:, given] = np.column_stack([numbers(table, name) for name in window.terms[given]])
        outside = given & ((x < window.x.min().to_numpy()) | (x > window.x.max().to_numpy()))
        if outside.any():
            warn(
                f"{outside.any(axis=1).sum():,} of {len(x):,} rows lie outside the range of "
                f"{listing(window.terms[outside.any(axis=0)])} in the window for "
                f"{quote(window.on)}: their results are extrapolated."
            )
        return x, table.index, outside.any(axis=1)
