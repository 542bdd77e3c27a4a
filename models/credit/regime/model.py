"""Regime factor loadings (Lu, Chen and Härdle, 2017), from daily returns.

On standardised residuals Z (the market) and U_i (the firms), in a state s that is hectic or quiet:

    s ~ Bernoulli(ω),   Z | s ~ N(μ_s, σ_s²),   U_i | Z, s ~ t_ν(a_is + b_is Z, τ_is)

The loading α_is is the correlation of Z and U_i within a state. By default the market alone says
which days are hectic, as in the paper, and each firm is fitted through the mean and variance that
this model gives it at that day's Z. `states="joint"` uses the full likelihood instead.
"""

import math
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.bundled import load
from ....datasets.errors import InputError, listing, warn
from ....datasets.series import as_dated, check_returns
from ....datasets.tables import Table, as_table, get_column, numbers, require
from ....inference.draws import dataset
from ....inference.garch import FEWEST_RETURNS, garch_filter
from ....inference.protocol import About, Engine, Run, Sample
from ....inference.threads import one_blas_thread
from ...base import Model, Truth
from ...likelihoods.regimes import draw_days, regime_mixture
from ...priors import Prior, Priors, resolve_priors
from . import sampler
from .classical import RegimeEM
from .market import STATES, Pilot, fit_mixture, run_pilot
from .results import RegimeFit

_PRIORS = {
    "omega": Prior("Beta", alpha=2, beta=2),
    "mu": Prior("Normal", mu=0, sigma=0.5),
    "sigma_squared": Prior("InverseGamma", alpha=1, beta=0.05),
    "intercept": Prior("Normal", mu=0, sigma=0.5),
    "tau_squared": Prior("InverseGamma", alpha=2, beta=0.5),
    "slope_mean": Prior("Normal", mu=0.5, sigma=0.5),
    "slope_gap_mean": Prior("Normal", mu=0, sigma=0.25),
    "slope_variance": Prior("InverseGamma", alpha=2, beta=0.02),
    "slope_gap_variance": Prior("InverseGamma", alpha=2, beta=0.02),
}
_STALE_SHARE = 0.25
_UNCALIBRATED = "None is applied. The filter is held fixed."
_CALIBRATED = (
    "The sampler holds the days' state probabilities fixed, so each draw of the firms' parameters "
    "is restated under the probabilities that its own market parameters give. The filter is held "
    "fixed."
)


class RegimeFactorLoadings(Model[RegimeFit]):
    """How strongly each firm moves with the market, on hectic days and on quiet ones.

    Parameters
    ----------
    returns
        Daily returns in any units, a row a date: the market and one column a firm. Firms may
        have gaps.
    market
        The market's column.
    filter
        "garch" standardises every series by AR(1)-GARCH(1,1). None only divides each by its
        standard deviation, for series that are already filtered.
    nu
        The degrees of freedom of the firms' errors, above 2; `math.inf` is Gaussian.
    states
        What tells the states apart. "market" is the market's return alone. "joint" adds the firms,
        which is more precise if they share nothing but the market; where they share sectors, the
        states come to describe a sector instead.
    priors
        Changes to `model.priors`, which are on the scale of standardised residuals.
    """

    about: ClassVar[About] = About(
        title="Regime factor loadings",
        family="credit",
        question="How strongly does each firm move with the market, in hectic and quiet states?",
        paper=(
            "Lu, M.-J., Chen, C. Y.-H. and Härdle, W. K. (2017). Copula-based factor model for "
            "credit risk analysis. Review of Quantitative Finance and Accounting 49, 949-971."
        ),
        departures=(
            "Slopes are reported beside correlations. A correlation rises with the market's "
            "variance even if the firm's sensitivity does not change.",
            "The paper's weighted correlations mix the two states on days that could be either, "
            "which shrinks differences in slope. The posterior allows for that mixing.",
            "The posterior gives firms Student-t errors and pools their slopes; the paper has "
            "normal errors and no pooling.",
            "The GARCH variance responds to the last innovation; the paper prints the last return.",
        ),
        coverage=(
            "With few firms, the prior pulls the mean slope gap toward zero. In simulations of "
            "five firms it came out about a third too small, and its 90% interval held the truth "
            "78 to 87% of the time; that for the share of hectic days, 95 to 97%.",
            "Where only a fifth of days were hectic, those for hectic loadings held about 80%.",
        ),
        engines={
            "gibbs": Engine(
                "A compiled blocked Gibbs sampler, with Metropolis steps for the scales and the "
                "market's mixture. It fits the one-state rival alongside.",
                tune=200,
            )
        },
    )

    def __init__(
        self,
        returns: Table,
        market: str = "SP500",
        *,
        filter: Literal["garch"] | None = "garch",
        nu: float = 5,
        states: Literal["market", "joint"] = "market",
        priors: Priors | None = None,
    ) -> None:
        self._filter = options.choice("filter", filter, ["garch", None])
        self._nu = math.inf if isinstance(nu, float) and nu > 1e6 else options.number("nu", nu, 2)
        self._joint = options.choice("states", states, ["market", "joint"]) == "joint"
        self._returns, notes = _checked_returns(returns, market)
        arguments = {"returns": self._returns, "market": market, "filter": filter}
        arguments |= {"nu": self._nu, "states": states}
        super().__init__(arguments, resolve_priors(_PRIORS, priors), notes)
        self._filtered: tuple[pd.DataFrame, pd.DataFrame | None] | None = None

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """The S&P 500 and 20 of its stocks over 2003-2007, the paper's first window."""
        returns = 100 * np.log(load("sp500")).diff()
        if small:
            return cls(returns.loc["2006":"2007", ["SP500", "JPM", "GE", "KO", "XOM"]])
        return cls(returns.loc["2003":"2007"])

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        days: int = 1250,
        firms: int = 20,
        omega: float = 0.78,
        mu: tuple[float, float] = (-0.03, 0.09),
        sigma: tuple[float, float] = (1.12, 0.24),
        slope: float = 0.5,
        slope_gap: float = 0.0,
        spread: float = 0.0,
        gap_spread: float = 0.0,
        tau: float | tuple[float, float] = 0.8,
        nu: float = 5,
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """Residuals with one state a day; by default with the regimes of the paper's Table 2.

        Firms' hectic slopes are normal around `slope` with sd `spread`. Their quiet slopes are
        lower by a gap that is normal around `slope_gap` with sd `gap_spread`. `tau` is one scale,
        or the hectic and the quiet one. The truth is on the model's scale, where every series has
        unit standard deviation. Other `settings` go to the constructor.
        """
        rng = np.random.default_rng(options.integer("seed", seed, 0))
        days, firms = options.integer("days", days), options.integer("firms", firms)
        omega, means, sds = options.probability("omega", omega), np.array(mu), np.array(sigma)
        hectic, gap = rng.normal([[slope], [slope_gap]], [[spread], [gap_spread]], (2, firms))
        slopes, level = np.stack([hectic, hectic - gap]), np.zeros((2, firms))
        scales = level + np.reshape(tau, (-1, 1))
        values = draw_days(rng, (days,), omega, means, sds, level, slopes, scales, nu)
        names = ["market", *(f"firm {i + 1}" for i in range(firms))]
        table = pd.DataFrame(values, pd.bdate_range("2003-01-01", periods=days, name="date"), names)
        model = cls(table, "market", **{"filter": None, "nu": nu, **settings})
        sd = table.std().to_numpy()
        means, sds = means / sd[0], sds / sd[0]
        slopes, scales = slopes * sd[0] / sd[1:], scales / sd[1:]
        truth: Truth = {"omega": omega, "mu": means, "sigma": sds, "slope": slopes, "tau": scales}
        truth |= sampler.moments(means[:, None], sds[:, None], level, slopes, scales, nu)
        truth["alpha_gap"] = truth["alpha"][0] - truth["alpha"][1]
        truth["slope_gap"] = slopes[0] - slopes[1]
        truth["slope_gap_mean"] = slope_gap * float(np.mean(sd[0] / sd[1:]))
        return model, truth

    def classical(self, *, resamples: int = 400, seed: int = 0) -> RegimeEM:
        """The paper's EM and weighted correlations. `summary()` runs the bootstrap over days."""
        resamples = options.integer("resamples", resamples, 20)
        return RegimeEM(self._residuals(), self._law, resamples, options.integer("seed", seed, 0))

    def to_pymc(self) -> Any:
        """The raw two-state model on the filtered residuals, with the state summed out."""
        import pymc as pm
        import pytensor.tensor as pt
        from pymc.distributions import transforms

        residuals, priors = self._residuals(), self._priors
        coords = {"state": STATES, "firm": residuals.columns[1:], "series": residuals.columns}
        by_state = ("state", "firm")
        with pm.Model(coords={**coords, "date": residuals.index.to_numpy()}) as model:
            omega = priors["omega"].to_pymc("omega", initval=np.clip(self._law[0], 0.05, 0.95))
            mu = priors["mu"].to_pymc("mu", dims="state")
            pair = priors["sigma_squared"].to_pymc(
                "sigma_squared",
                shape=2,
                default_transform=transforms.Chain([transforms.log, transforms.ordered]),
                initval=self._law[[4, 3]] ** 2 * [0.99, 1.01],
            )
            # Draws from the prior ignore the transform, so the order is imposed here as well.
            sigma = pm.Deterministic(
                "sigma", pt.stack([pair.max(), pair.min()]) ** 0.5, dims="state"
            )
            mean, gap_mean, variance, gap_variance = (
                priors[name].to_pymc(name)
                for name in ("slope_mean", "slope_gap_mean", "slope_variance", "slope_gap_variance")
            )
            # The data fix the overall slope and say little of the gap, which is standardised.
            overall = pm.Normal("slope_overall", mean, variance**0.5, dims="firm")
            gap = gap_mean + gap_variance**0.5 * pm.Normal("gap_score", dims="firm")
            gap = pm.Deterministic("slope_gap", gap, dims="firm")
            hectic = overall + (1 - pm.Data("anchor", self._pilot.anchor)) * gap
            slope = pm.Deterministic("slope", pt.stack([hectic, hectic - gap]), dims=by_state)
            intercept = priors["intercept"].to_pymc("intercept", dims=by_state)
            squared = priors["tau_squared"].to_pymc("tau_squared", dims=by_state)
            tau = pm.Deterministic("tau", squared**0.5, dims=by_state)
            implied = sampler.moments(mu[:, None], sigma[:, None], intercept, slope, tau, self._nu)
            for name, value in implied.items():
                pm.Deterministic(name, value, dims=by_state)
            regime_mixture(
                "residuals",
                *(omega, mu, sigma, intercept, slope, tau),
                observed=residuals,
                nu=self._nu,
                hectic_probability=None if self._joint else self._pilot.hectic,
                dims=("date", "series"),
            )
        return model

    def _residuals(self, progress: bool = False) -> pd.DataFrame:
        """Standardised residuals, the market first. The filter runs once, when first needed."""
        if self._filtered is None:
            market = self._arguments["market"]
            table = self._returns[[market, *self._returns.columns.drop(market)]]
            if self._filter is None:
                self._filtered = table / table.std(), None
            else:
                filtered = garch_filter(table, progress=progress)
                self._filtered = filtered.residuals.iloc[1:], filtered.parameters
        return self._filtered[0]

    @cached_property
    def _law(self) -> np.ndarray:
        return fit_mixture(np.array(self._residuals().iloc[:, 0]))

    @cached_property
    def _pilot(self) -> Pilot:
        z = np.array(self._residuals().iloc[:, 0])
        with one_blas_thread:
            return run_pilot(z, self._law, sampler.market_prior(self._priors))

    def _sample(self, run: Run) -> Sample:
        residuals = self._residuals(run.progress)
        posterior, raw = sampler.sample(
            residuals, self._pilot, self._priors, self._nu, self._joint, run
        )
        coords = {"date": residuals.index, "series": residuals.columns}
        observed = {"residuals": (["date", "series"], residuals.to_numpy(copy=True))}
        constant = {"market_hectic_probability": (["date"], self._pilot.hectic.copy())}
        return Sample(
            posterior,
            dataset(observed, coords, draws=False),
            dataset(constant, coords, draws=False),
            posterior_raw=raw,
            calibration=_UNCALIBRATED if raw is None else _CALIBRATED,
            extras={"filter": self._filtered and self._filtered[1], "em": self._law},
        )

    def _fit_type(self) -> type[RegimeFit]:
        return RegimeFit

    def _draw_size(self) -> int:
        return 34 * self._returns.shape[1]


def _checked_returns(returns: Table, market: str) -> tuple[pd.DataFrame, list[str]]:
    table, notes = as_dated(as_table(returns, "returns"), name="returns")
    get_column(table, market)
    if table.shape[1] < 2:
        raise InputError(f"returns holds only the market, {market!r}. Add a column for each firm.")
    table = pd.DataFrame({name: numbers(table, name, gaps=True) for name in table}, table.index)
    if (blank := table.isna().all(axis=1)).any():
        notes.append(f"Rows without any return were left out: {listing(table.index[blank], 5)}.")
        table = table[~blank]
    remedy = "Only firms may have gaps: fill the cell or remove the row"
    require(table[market], table[market].notna(), "is the market, so must be complete", remedy)
    check_returns(table)
    counts = table.count()
    if (short := counts[counts < FEWEST_RETURNS]).size:
        others = f" So are {listing(short.index[1:], 5)}." if short.size > 1 else ""
        raise InputError(
            f"Column {short.index[0]!r} is too short: it has {short.iloc[0]} returns, and two "
            f"states need at least {FEWEST_RETURNS}.{others} Use a longer window, or remove it."
        )
    likeness = table.drop(columns=market).corrwith(table[market]).abs()
    if (copies := likeness[likeness > 0.9999]).size:
        raise InputError(
            f"Column {copies.index[0]!r} repeats the market {market!r}: their correlation is "
            f"{copies.iloc[0]:.5f} in size. Remove it."
        )
    if gaps := int(table.isna().sum(axis=None)):
        notes.append(
            f"{gaps:,} missing returns of {listing(counts.index[counts < len(table)])} drop out."
        )
    zeros = (table == 0).sum() / counts
    if (stale := zeros[zeros > _STALE_SHARE]).size:
        notes.append(
            f"Up to {stale.max():.0%} of the returns of {listing(stale.index)} are exactly zero. "
            "Stale prices understate loadings: mark days without trading as missing."
        )
        warn(notes[-1])
    return table, notes
