"""The paper's system (18)-(19), on z = (V²_i, V²_w, r_i, r_w).

The first long-run relation is the risk spread V²_w - β̃ V²_i. The other two say that returns are
stationary. α₃₁, the response of the market's return to that spread, is the long-run price of risk.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.bundled import load
from ....datasets.errors import InputError, NotApplicableError, collect_warnings, listing, warn
from ....datasets.series import as_dated
from ....datasets.tables import Table, as_table, numbers
from ....inference.protocol import About
from ...base import Truth
from ...priors import Priors
from ..fcvar import FCVAR
from ..fcvar.base import ENGINES, FractionalModel, checked_range
from ..fcvar.estimation import D_RANGE
from ..fcvar.problem import Problem, check_length, checked_form
from ..fcvar.system import Form, Parameters, draw_errors, extend
from . import measures, memory
from .results import PRICE, RELATIONS, SERIES, SLOPE, DownsideFit, DownsideML

_PATTERNS = {
    "structured": [[None, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]],
    "free": [[None, 1, 0, 0], [None, 0, 1, 0], [None, 0, 0, 1]],
}
_VARIANTS = {
    "VaR": ("var", "gaussian"),
    "Laplace VaR": ("var", "laplace"),
    "ES": ("es", "gaussian"),
    "expected VaR": ("expected_var", "gaussian"),
    "skewness": ("skewness", "gaussian"),
}


class DownsideRiskFCVAR(FractionalModel[DownsideFit]):
    """Whether a market's tail risk moves with a benchmark's, and whether it earns a return.

    Parameters
    ----------
    returns
        A row a trading day. Each month needs 15 returns of each series.
    market, benchmark
        Their columns, in the same currency.
    units
        What they hold: simple returns in "percent" or as a "fraction", or "prices".
    risk_free
        A column of interest rates in percent a year, to subtract.
    level
        The confidence level of VaR and ES.
    measure
        The system's risk: the square of "var", "es" or "expected_var" (an autoregression's forecast
        of next month's VaR), or the month's "skewness".
    kernel
        What smooths each month's returns: "gaussian" or "laplace".
    simulations, data_seed
        Approximate VaR and ES by this many draws a month, as the paper does with 1,000.
    beta
        "structured" is the paper's (19). "free" lets risk enter the returns' relations too.
    lags, deterministic, errors, d, horizon, date, priors
        As in `FCVAR`.
    """

    about: ClassVar[About] = About(
        title="Downside risk and returns",
        family="series",
        question="Does a market's tail risk move with a benchmark's, and does it earn a return?",
        paper=(
            "Chen, C. Y.-H., Chiang, T. C. and Härdle, W. K. (2018). Downside risk and stock "
            "returns in the G7 countries: An empirical analysis of their long-run and short-run "
            "dynamics. Journal of Banking and Finance 93, 21-32."
        ),
        departures=(
            "VaR and ES are solved exactly by default; the paper simulates them.",
            "The relations of (19) are imposed and tested. Rank tests use (n - rank)² degrees of "
            "freedom, where the paper's stars fit one.",
            "The benchmark's risk acts on the market's return through Γ₃₂; the paper reads Γ₄₁.",
            "θ is also given from standardised quantiles, and memory for the squared VaR.",
            *FCVAR.about.departures,
        ),
        coverage=(
            "In simulations, 90% intervals for d, the price of risk, the ratio of risks and the "
            "errors' scale were a little short, and held the truth 82 to 85% of the time.",
            "Those for integration rest only on the draws in which the two risks rise together, "
            "and their coverage is not established.",
        ),
        engines=ENGINES,
    )

    def __init__(
        self,
        returns: Table,
        market: str,
        benchmark: str,
        *,
        units: Literal["percent", "fraction", "prices"] = "percent",
        risk_free: str | None = None,
        level: float = 0.99,
        measure: Literal["var", "es", "expected_var", "skewness"] = "var",
        kernel: Literal["gaussian", "laplace"] = "gaussian",
        simulations: int | None = None,
        data_seed: int = 0,
        beta: Literal["structured", "free"] = "structured",
        lags: int = 1,
        deterministic: Literal["level", "restricted", "paper", "none"] = "level",
        errors: Literal["student", "normal"] = "student",
        d: float | None = None,
        horizon: int = 12,
        date: str | None = None,
        priors: Priors | None = None,
    ) -> None:
        options.choice("units", units, ["percent", "fraction", "prices"])
        options.choice("kernel", kernel, ["gaussian", "laplace"])
        self._measure = options.choice(
            "measure", measure, ["var", "es", "expected_var", "skewness"]
        )
        tail = 1 - options.number("level, the VaR's confidence (such as 0.99),", level, 0.5, 1)
        rng = np.random.default_rng(options.integer("data_seed", data_seed, 0))
        pattern = _PATTERNS[options.choice("beta", beta, _PATTERNS)]
        form = checked_form(4, None, lags, pattern, deterministic, d, 0)
        if market == benchmark:
            raise InputError(f"market and benchmark are both {market!r}. Name two columns.")
        with collect_warnings():  # Closures are normal, and each month's days are counted below.
            table, notes = as_dated(
                as_table(returns, "returns"), date, name="returns", required=True
            )
        cells = {name: numbers(table, name, gaps=True) for name in (market, benchmark)}
        if risk_free is not None:
            cells[risk_free] = numbers(table, risk_free)
        table = pd.DataFrame(cells, table.index)
        daily = measures.excess_returns(table[[market, benchmark]], units, table.get(risk_free))
        months, days, trimmed = measures.by_month(daily)
        check_length(len(months), form, "The monthly history")
        parts = {}
        for name, ordered, stream in zip(daily, days, rng.spawn(2), strict=True):
            if simulations is None:
                var, es = measures.kernel_risk(ordered, tail, kernel)
            else:
                count = options.integer("simulations", simulations, round(1 / tail))
                var, es = measures.simulated_risk(ordered, tail, kernel, count, stream)
            parts[name] = pd.DataFrame(measures.monthly_table(ordered, tail, var, es), months)
            if (var < 0).any():
                notes.append(
                    f"The VaR of {name!r} is a gain in {listing(months[var < 0], 3)}, "
                    "which squaring treats as a loss. Raise level."
                )
                warn(notes[-1])
        self._risk = pd.concat(parts, axis=1, names=["series", "measure"])
        arguments = {"returns": table, "market": market, "benchmark": benchmark, "units": units}
        arguments |= {"risk_free": risk_free, "level": level, "measure": measure, "kernel": kernel}
        arguments |= {"simulations": simulations, "data_seed": data_seed}
        arguments |= {"beta": beta, "lags": lags}
        arguments |= {"deterministic": deterministic, "errors": errors, "d": form.d}
        arguments |= {"horizon": horizon, "date": date}
        problem = Problem(
            pd.DataFrame(self._history(0, len(months)), months, SERIES), form, RELATIONS
        )
        super().__init__(problem, arguments, priors, notes + trimmed)

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """JPMorgan Chase against the S&P 500 over 1990-2022, on raw returns.

        It has the paper's normal errors. With Student errors d falls so low that the price of risk
        is not identified, and `diagnose()` fails.
        """
        prices = load("sp500")
        if small:
            return cls(prices.loc["2015":"2019"], "JPM", "SP500", units="prices", horizon=1)
        return cls(prices, "JPM", "SP500", units="prices", errors="normal")

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        months: int = 400,
        d: float = 0.6,
        price_of_risk: float = 0.5,
        beta_tilde: float = 0.7,
        nu: float | None = 8.0,
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """Daily returns whose monthly VaRs and returns follow the system exactly.

        Errors are normal if `nu` is None. `settings` go to the constructor.
        """
        rng = np.random.default_rng(options.integer("seed", seed, 0))
        beta = np.array([[-beta_tilde, 0, 0], *np.eye(3)])
        alpha = [[0.5, -0.03, 0], [-0.3, 0, -0.03], [price_of_risk, -1, 0], [0, 0, -1]]
        scale = np.array([1, 0.7, 5, 4])
        omega = np.kron([[1, -0.3], [-0.3, 1]], [[1, 0.6], [0.6, 1]]) * np.outer(scale, scale)
        values = (d, [60, 40, 0.8, 0.6], beta, alpha, [np.diag([-0.3, -0.3, 0, 0])], omega)
        theta = Parameters(*(np.array([x], dtype=float) for x in values))
        errors = draw_errors(rng, theta.omega, nu, options.integer("months", months))
        z = extend(np.empty((0, 4)), errors, theta, Form(1, beta))[0]
        if z[:, :2].min() < 1:
            raise InputError(f"With d={d} and nu={nu}, the squared VaR falls to zero. Lower d.")
        # Each month's 21 days are shifted and stretched until they give its VaR and its return.
        noise = rng.normal(size=(2 * months, 21))
        noise -= noise.mean(axis=1, keepdims=True)
        noise /= measures.kernel_risk(np.sort(noise), 0.01, "gaussian")[0][:, None]
        var, growth, shift = np.sqrt(z[:, :2]).reshape(-1, 1), np.log1p(z[:, 2:] / 100), 0.0
        for _ in range(30):
            days = shift + (var + shift) * noise
            shift += 100 * (growth.ravel() - np.log1p(days / 100).sum(axis=1))[:, None] / 21
        firsts = pd.date_range("1990-01-01", periods=months, freq="MS").to_numpy()
        dates = pd.Index(np.add.outer(firsts, np.arange(21) * np.timedelta64(1, "D")).ravel())
        table = pd.DataFrame({"market": days[::2].ravel(), "benchmark": days[1::2].ravel()}, dates)
        settings.setdefault("errors", "student" if nu else "normal")
        model = cls(table, "market", "benchmark", **settings)
        return model, model._truth(theta, nu)

    @property
    def system(self) -> pd.DataFrame:
        """The four monthly series that are modelled. Pass them to `FCVAR` for another rank."""
        return self._problem.table.copy()

    def risk(self) -> pd.DataFrame:
        """Each month's return, one-day VaR and ES, moments and Cornish-Fisher VaR, in percent.

        Where `monotone` is false, the Cornish-Fisher expansion is not a quantile function.
        """
        return self._risk.copy()

    def describe(self) -> pd.DataFrame:
        """Moments, first-order autoregression and ADF test of the returns, VaR and ES."""
        table = self._risk.loc[:, pd.IndexSlice[:, ["return", "var", "es"]]]
        return pd.DataFrame(
            [memory.describe(x.to_numpy()) for _, x in table.items()], table.columns
        )

    def memory(self, frequencies: int | None = None) -> pd.DataFrame:
        """Semiparametric estimates of d for the VaR, and for the risk in the system.

        They use the lowest `frequencies`, by default the months to the power 0.65. Qu's null is
        true long memory, so `spurious` is a rejection, at 5%.
        """
        used, rows = self._measure + "²" * (self._measure != "skewness"), {}
        for name, risk in zip(self._risk.columns.unique(0), self._problem.z.T, strict=False):
            rows[name, "var"] = memory.long_memory(self._risk[name, "var"].to_numpy(), frequencies)
            rows[name, used] = memory.long_memory(risk, frequencies)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(self._risk.columns.names)

    def regressions(self) -> pd.DataFrame:
        """The market's next return on the benchmark's risk, and on its fractional difference.

        That uses the local Whittle d. Standard errors are Newey and West's.
        """
        return memory.regressions(self._problem.z[:, 2], self._problem.z[:, 1])

    def risk_pair(self) -> FCVAR:
        """The two risks alone, with one relation: the paper's (15)."""
        shared = ("lags", "deterministic", "errors", "d", "horizon")
        settings = {name: self._arguments[name] for name in shared}
        return FCVAR(self.system.iloc[:, :2], beta=[[None, 1]], **settings)

    def robustness(self) -> pd.DataFrame:
        """The long-run price of risk by maximum likelihood, under each measure of risk.

        `p_value` uses the sandwich. `doubtful` marks a d at its bound, or below a higher maximum.
        """
        rows = {}
        for name, (measure, kernel) in _VARIANTS.items():
            arguments: dict[str, Any] = {**self._arguments, "measure": measure, "kernel": kernel}
            with collect_warnings():
                found = type(self)(**arguments).classical()
                table = found.summary()
            rows[name] = {
                "d": table["estimate"]["d"],
                "beta_tilde": -table["estimate"][SLOPE],
                "price_of_risk": table["estimate"][PRICE],
                "se_sandwich": table["se_sandwich"][PRICE],
                "p_value": found.test(PRICE)["p_value_sandwich"],
                "doubtful": found._doubt() is not None,
            }
        return pd.DataFrame.from_dict(rows, orient="index")

    def classical(self, *, d_range: tuple[float, float] = D_RANGE) -> DownsideML:
        """Gaussian maximum likelihood, at the interior maximum in `d_range` with the largest d."""
        return DownsideML(self, checked_range(d_range))

    def _both(self, measure: str) -> np.ndarray:
        return self._risk.xs(measure, axis=1, level="measure").to_numpy()

    def _history(self, start: int, stop: int) -> np.ndarray:
        risk = self._both(self._measure.removeprefix("expected_"))[start:stop]
        if self._measure == "expected_var":
            risk = np.apply_along_axis(measures.expected, 0, risk)
        power = 1 if self._measure == "skewness" else 2
        return np.hstack([risk**power, self._both("return")[start:stop]])

    def _contest(self) -> tuple[Sequence[int], dict[str, tuple[Sequence[int], int]]]:
        lags = max(self._problem.form.lags, 1)
        rivals: dict[str, tuple[Sequence[int], int]]
        rivals = {"market VAR": ([0, 2], lags), "joint VAR": ([0, 1, 2, 3], lags)}
        # An expected VaR is never observed, so its forecasts cannot be scored.
        return [2] if self._measure == "expected_var" else [2, 0], rivals

    def _links(self) -> pd.DataFrame:
        """The correlation ρ of returns, and both versions of the quantile ratio θ."""
        if self._measure == "skewness":
            raise NotApplicableError('Skewness gives no ratio of risks: use measure="var".')
        loss = self._both("es" if self._measure == "es" else "var")
        means = np.array([(loss / self._both("sd")).mean(axis=0), loss.mean(axis=0)])
        columns = {
            "rho": np.corrcoef(self._both("return").T)[0, 1],
            "theta": means[:, 1] / means[:, 0],
        }
        return pd.DataFrame(columns, ["standardised", "paper"])

    def _derived(self, theta: Parameters) -> dict[str, np.ndarray]:
        slope = -theta.beta[:, 0, 0]
        found = {"price_of_risk": theta.alpha[:, 2, 0], "beta_tilde": slope}
        if self._measure != "skewness":
            found["b"] = np.where(slope > 0, slope, np.nan) ** -0.5
            found["integration"] = self._links().loc["standardised"].prod() * found["b"]
        return found

    def _fit_type(self) -> type[DownsideFit]:
        return DownsideFit
