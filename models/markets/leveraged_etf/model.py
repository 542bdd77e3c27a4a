"""A daily-reset leveraged fund, given where its index ends (Ginley, Scott and Ensor, 2015).

    fund[t] = β R[t] - costs + e[t],   SMC = (1 + R_max) / (1 + R_fund) - 1

R_max is the fund's return had the index made its move evenly. The thesis simulates the index and
the tracking error e from kernel densities. The posterior has a hidden Markov model for the index,
and a regression with moving-average Student t shocks for the errors.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.bundled import load
from ....datasets.errors import InputError, quote
from ....datasets.sizes import check_size
from ....datasets.tables import Table
from ....inference.protocol import About, Engine, Run, Sample
from ...base import Model, Truth
from ...priors import Prior, Priors, resolve_priors
from . import kernels, measures, pymc_form, sampling
from .classical import KernelSimulation, check_lags
from .dynamics import Dynamics
from .markov import markov_path
from .measures import YEAR
from .record import Record, Span, make_record, read_returns
from .results import LeveragedETFFit
from .tracking import Errors

_FEE = 0.0095
_MARKET = (
    np.array([1.1e-3, 4e-4, -4e-4, -3e-3]),
    np.array([0.0048, 0.0089, 0.0147, 0.037]),
    np.array([[957, 39, 3, 1], [40, 950, 9, 1], [1, 18, 976, 5], [2, 3, 47, 948]]) / 1000,
)
"""The μ, σ and transitions of `simulate`, close to those of the S&P 500."""


class LeveragedETF(Model[LeveragedETFFit]):
    """What a daily-reset fund may return given its index's, and whether its decay was unusual.

    Parameters
    ----------
    returns
        Dated simple daily total returns, as fractions.
    index, fund
        Their columns. The fund may start later. Without one, a fund with no tracking error is
        simulated.
    leverage
        The fund's daily multiple β: 1 or more, or negative.
    fee
        A year's fee, charged in 252 equal parts.
    rate
        A column of annual short rates, as fractions, at which the fund finances β - 1 times its
        value. Without it, financing is part of the tracking error.
    horizon, index_return
        The question: so many days ahead, over which the index returns this much. None leaves the
        index free.
    level
        The confidence level of `var` and `es`.
    start_from
        Whether paths start from the index's "stationary" law, as in the thesis, or from its
        "latest" state on the day before them.
    span
        Past days to judge, such as "2020-03" or (first, last). By default the last `horizon` days
        that are fitted.
    as_of, timing
        The last day to fit. The fit also stops before a given `span`, unless timing is "paper".
    states
        The number of the index's volatility states.
    simulations
        The paths simulated for each draw: 2,000, falling to 500 at long horizons.
    date, missing
        The column of dates, if it is not found; and whether to refuse or "drop" days with a gap.
    priors
        Changes to `model.priors`. A row of "transition" has the weight `stay` on its own state,
        and `move` on each other.
    """

    about: ClassVar[About] = About(
        title="Leveraged fund returns and decay",
        family="markets",
        question="What may a leveraged fund return if its index ends at a given level?",
        paper=(
            "Ginley, M., Scott, D. W. and Ensor, K. B. (2015). Simulation of leveraged ETF "
            "volatility using nonparametric density estimation. Journal of Mathematical Finance "
            "5(5); and chapters 1 and 2 of Ginley's PhD thesis, Rice University."
        ),
        departures=(
            "The thesis's error bandwidths replay history whatever the index does, so by default "
            "they are cross-validated.",
            "The constrained sampler leaves the lagged days unshifted, and weights are normalised "
            "in logs.",
            "The shortfall is not censored at zero, and a span that is named is left out of the "
            "fit by default.",
            "The posterior is an addition: the thesis has only the kernel simulators.",
        ),
        coverage=(
            "In simulations, 90% intervals ran a few points short: they held the true value at "
            "risk 85% of the time, and the expected shortfall and the volatility 83%. The value "
            "at risk erred on the high side.",
            "Far tails are thin here, so read a chance under 1% as rare, not as exact.",
        ),
        engines={
            "gibbs": Engine(
                "Forward filtering and backward sampling for the index, with jumps between the "
                "posterior's modes, and Metropolis steps for the tracking errors. Each draw then "
                "simulates its own paths. Single states are weakly identified, so the checks "
                "judge the volatilities that they imply together.",
                draws=400,
                tune=100,
            )
        },
    )

    def __init__(
        self,
        returns: Table,
        index: str | None = None,
        fund: str | None = None,
        *,
        leverage: float | None = None,
        fee: float = _FEE,
        rate: str | None = None,
        horizon: int = 21,
        index_return: float | None = None,
        level: float = 0.95,
        start_from: Literal["stationary", "latest"] = "stationary",
        span: Span | None = None,
        as_of: Any = None,
        timing: Literal["forecast", "paper"] = "forecast",
        states: int = 4,
        simulations: int | None = None,
        date: str | None = None,
        missing: Literal["raise", "drop"] = "raise",
        priors: Priors | None = None,
    ) -> None:
        leverage, self._fee = _check_leverage(leverage), options.number("fee", fee)
        if not 0 <= self._fee <= 0.1:
            raise InputError(f"fee={fee:g} must be a fraction up to 0.1: for 0.95%, pass 0.0095.")
        horizon = options.integer("horizon", horizon, 2)
        self._level = options.number("level", level, 0.5, 1)
        options.choice("start_from", start_from, ("stationary", "latest"))
        self._latest = start_from == "latest"
        before = (
            None if options.choice("timing", timing, ("forecast", "paper")) == "paper" else span
        )
        self._states = options.choice("states", options.integer("states", states), range(2, 9))
        tail = int(np.ceil(round(5 / (1 - self._level), 6)))
        usual = max(min(42_000 // horizon, 2000), 500, 4 * tail)
        self._paths = options.integer(
            "simulations", usual if simulations is None else simulations, tail
        )
        options.choice("missing", missing, ("raise", "drop"))
        names = {"index": index, "fund": fund, "rate": rate}
        table, roles, notes = read_returns(returns, names, date, missing)
        self._record, found = make_record(table, roles, leverage, self._fee, as_of, before)
        record = self._record
        self._ahead, self._span = record.ahead(horizon, index_return), record.locate(span, horizon)
        self._past, self._seen = record.past(self._span)
        size = 64 * self._paths * max(horizon, self._past.days)
        check_size("draw_bytes", size, "One draw's paths", "Use fewer paths or a shorter horizon")
        in_force = resolve_priors(_default_priors(record), priors)
        _check_priors(in_force)
        arguments: dict[str, Any] = {"returns": table, **names, **roles, "leverage": leverage}
        arguments |= {"fee": self._fee, "horizon": horizon, "level": self._level}
        arguments |= {"start_from": start_from}
        arguments |= {"index_return": None if index_return is None else float(index_return)}
        arguments |= {"span": span and record.describe(self._span).split(" to ")}
        arguments |= {"as_of": as_of and f"{record.dates[record.known - 1]:%Y-%m-%d}"}
        arguments |= {"timing": timing, "states": self._states, "simulations": self._paths}
        super().__init__(arguments | {"date": None, "missing": missing}, in_force, notes + found)

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """A synthetic +3 fund on the real S&P 500 price index, if that falls 5% in a month."""
        index = load("sp500")["SP500"].pct_change().loc["2021-06" if small else "2002" :]
        errors = np.array([0, 0, 0, -0.6, np.log(0.001), 1, 4])
        rng, days = np.random.default_rng(0), 120 if small else 1500
        table = index.to_frame().assign(synthetic_3x=_fund(index, days, 3, _FEE, errors, rng))
        settings: dict[str, Any] = {"horizon": 10, "simulations": 100, "states": 2} if small else {}
        model = cls(table, "SP500", "synthetic_3x", leverage=3, index_return=-0.05, **settings)
        model._synthetic = "The fund is synthetic: the real S&P 500 with simulated tracking errors."
        return model

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        n: int = 5000,
        fund_days: int = 1000,
        leverage: float = 3,
        theta: float = -0.6,
        nu: float = 4,
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """`n` days of a four-state index like the S&P 500, and a fund over the last `fund_days`.

        `settings` go to the model. The true answers are from 50 times its `simulations`.
        """
        rng = np.random.default_rng(options.integer("seed", seed, 0))
        n, leverage = options.integer("n", n), _check_leverage(leverage)
        theta, nu = options.number("theta", theta, -1, 1), options.number("nu", nu, 2)
        dates = pd.bdate_range("2000-01-03", periods=n, name="date")
        index = pd.Series(np.expm1(markov_path(*_MARKET, n, rng)), dates, name="index")
        errors = np.array([-2e-5, -0.02, 0.01, theta, np.log(0.001), 1, nu])
        days, fee = min(options.integer("fund_days", fund_days), n), settings.get("fee", _FEE)
        table = index.to_frame().assign(fund=_fund(index, days, leverage, fee, errors, rng))
        model = cls(table, "index", "fund", leverage=leverage, **settings)
        mu, sigma, transition = (values[None] for values in _MARKET)
        true = Dynamics(model._record, model._latest, mu, sigma, transition, errors[None])
        found = sampling.answers(model, true, 50 * model._paths, rng)[0]
        found |= sampling.parameters(model, true)
        unidentified = ("mu", "sigma", "transition", "prob_wipeout")
        return model, {name: x[0] for name, x in found.items() if name not in unidentified}

    def history(self, window: int | None = None, *, censor: bool = False) -> pd.DataFrame:
        """What happened over each `window` of days, by default the horizon, labelled by its last.

        `drag` is what compounding alone added to β times the index's return, and `sn2` the norm of
        the fund's centred log returns. `compounding`, `fee`, `financing` and `tracking` add up to
        log(1 + `smc`), before `censor` floors that at zero.
        """
        record = self._record
        days = options.integer("window", self._ahead.days if window is None else window, 2)
        if days > (held := len(record.daily) - record.first):
            raise InputError(f"window={days} is longer than the fund's {held:,} days. Shorten it.")
        table = measures.rolling(record.daily.iloc[record.first :], record.leverage, days)
        return (
            table.assign(smc=table["smc"].clip(lower=0))
            if options.flag("censor", censor)
            else table
        )

    @staticmethod
    def rank(funds: Mapping[str, "LeveragedETF"], window: int = YEAR) -> pd.DataFrame:
        """The moments of each fund's rolling SMC and SN2, and its rank by their means, worst first.

        Each fund is taken over its own history. Kurtosis is 3 for a normal law.
        """
        if not (isinstance(funds, Mapping) and funds) or not all(
            isinstance(model, LeveragedETF) for model in funds.values()
        ):
            raise InputError("rank takes named models: {'long': model, 'short': other}.")
        tables = {}
        for statistic in ("smc", "sn2"):
            each = {name: model.history(window)[statistic] for name, model in funds.items()}
            table = pd.DataFrame([measures.moments(x) for x in each.values()], list(each))
            table["rank"] = table["mean"].rank(ascending=False, method="min").astype(int)
            tables[statistic] = table.sort_values("rank")
        return pd.concat(tables, names=["statistic", "fund"])

    @staticmethod
    def shortfall(
        index_return: float, fund_return: float, *, leverage: float, horizon: int
    ) -> pd.Series:
        """The best possible return and the SMC, from the two returns over `horizon` days."""
        total = np.log1p(options.number("index_return", index_return, -1))
        fund = options.number("fund_return", fund_return, -1, closed=True)
        best = measures.log_best(
            total, _check_leverage(leverage), options.integer("horizon", horizon)
        )
        smc = measures.smc(best, measures.log_growth(fund))
        return pd.Series({"best_return": np.expm1(best), "smc": float(smc)})

    @staticmethod
    def sample_with_sum(
        rows: Any,
        total: float,
        bandwidth: Any,
        *,
        lags: int = 0,
        simulations: int = 1000,
        seed: int = 0,
    ) -> kernels.Constrained:
        """Draw from the Gaussian kernel density of any `rows`, given that a row sums to `total`.

        `bandwidth` is one number, or one for each column. The first `lags` columns are not in the
        sum. Returns the `values`, the row behind each, and the `effective` number of rows.
        """
        rng = np.random.default_rng(options.integer("seed", seed, 0))
        total, paths = options.number("total", total), options.integer("simulations", simulations)
        return kernels.checked(rows, total, bandwidth, options.integer("lags", lags, 0), paths, rng)

    def classical(
        self,
        *,
        lags: int | Literal["search"] = 3,
        error_bandwidth: Literal["cv", "paper"] | Sequence[float] = "cv",
        index_bandwidth: float = 0.1,
        tracking: bool = True,
        simulations: int | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> KernelSimulation:
        """The thesis's kernel simulation.

        Parameters
        ----------
        lags
            The earlier days on which an error depends. "search" takes the best of `lag_table()`.
        error_bandwidth
            The two factors on Scott's rule for the error kernel's index and error columns. "cv"
            cross-validates them, and "paper" is (0.01, 1e-5), which replays history.
        index_bandwidth
            The factor on Scott's rule for the index paths.
        tracking
            Whether to add tracking errors to a real fund's paths.
        simulations
            By default 50 times the model's own: 100,000 at 21 days.
        """
        if isinstance(error_bandwidth, str):
            named = options.choice("error_bandwidth", error_bandwidth, ("cv", "paper"))
            factors = kernels.PAPER_FACTORS if named == "paper" else None
        elif np.shape(error_bandwidth) == (2,):
            first, second = (options.number("error_bandwidth", x, 1e-9) for x in error_bandwidth)
            factors = first, second
        else:
            given = quote(error_bandwidth)
            raise InputError(f"error_bandwidth must be 'cv', 'paper' or two factors, not {given}.")
        count = options.integer(
            "simulations", 50 * self._paths if simulations is None else simulations, 100
        )
        size = 64 * count * max(self._ahead.days, self._past.days)
        check_size("draw_bytes", size, f"{count:,} kernel paths", "Ask for fewer paths")
        return KernelSimulation(
            self,
            None if lags == "search" else check_lags(lags),
            factors,
            options.number("index_bandwidth", index_bandwidth, 0),
            options.flag("tracking", tracking),
            count,
            options.integer("seed", seed, 0),
            options.flag("progress", progress),
        )

    def to_pymc(self) -> Any:
        """The parameters of both blocks, with the states summed out. It simulates no fund paths."""
        return pymc_form.build(self._record, self._states, self._priors)

    def _sample(self, run: Run) -> Sample:
        return sampling.sample(self, run)

    def _fit_type(self) -> type[LeveragedETFFit]:
        return LeveragedETFFit

    def _draw_size(self) -> int:
        return 40 + self._states * (self._states + 2)


def _check_leverage(leverage: object) -> float:
    if leverage is None:
        raise InputError("Give the fund's daily multiple, such as leverage=3 or leverage=-2.")
    value = options.number("leverage", leverage, -20, 20, closed=True)
    if 0 <= value < 1:
        raise InputError(
            f"leverage must be 1 or more, or negative, not {value:g}: between those, an even path "
            "is not the fund's best case."
        )
    return value


def _default_priors(record: Record) -> dict[str, Prior]:
    priors = {
        "mu": Prior("Normal", mu=0, sigma=0.2 * record.sd),
        "sigma_squared": Prior("InverseGamma", alpha=2, beta=record.sd**2),
        "transition": Prior("Dirichlet", stay=20, move=0.5),
    }
    if not record.tracked:
        return priors
    size = record.errors.std(ddof=1)
    return priors | {
        "c": Prior("Normal", mu=0, sigma=0.2 * size),
        "gamma": Prior("Normal", mu=0, sigma=size / record.sd),
        "theta": Prior("Uniform", lower=-1, upper=1),
        "a": Prior("Normal", mu=np.log(size), sigma=1),
        "b": Prior("Normal", mu=1, sigma=0.5),
        "nu_minus_2": Prior("Gamma", alpha=2, beta=0.1),
    }


def _check_priors(priors: Mapping[str, Prior]) -> None:
    for name in ("stay", "move"):
        options.number(f"{name} of the prior 'transition'", priors["transition"][name], 0)
    if (theta := priors.get("theta")) and not -1 <= theta["lower"] < theta["upper"] <= 1:
        raise InputError(f"The prior 'theta' must be a range within -1 to 1, not {theta}.")


def _fund(
    index: pd.Series,
    days: int,
    leverage: float,
    fee: float,
    errors: np.ndarray,
    rng: np.random.Generator,
) -> pd.Series:
    """A fund over the index's last `days`, with errors from the model's own error block."""
    daily = pd.DataFrame({"index": index, "error": 0.0})
    record = Record(daily, leverage, len(index) - days, len(index), True, "", "")
    noise = Errors.of(record, len(index)).replicate(errors, rng)
    return leverage * index.iloc[-days:] - fee / YEAR + noise
