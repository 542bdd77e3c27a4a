"""The risk-neutral density and the pricing kernel: Belomestny, Härdle and Krymova (2017).

The paper reweights a kernel estimate of the historical density (2.1) until it prices the options
(2.9). The posterior is a smooth tilt of the same sieve, whose every draw is a martingale density.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .... import datasets
from ....datasets import options
from ....datasets.errors import InputError, quote, warn
from ....datasets.series import to_dates
from ....datasets.sizes import check_size
from ....datasets.tables import Table, as_table
from ....inference.draws import dataset
from ....inference.protocol import About, Engine, Run, Sample
from ...base import Model, Truth
from ...priors import Prior, Priors, resolve_priors
from . import simulation
from .answers import TAUS, THRESHOLDS, Pair, coordinates, statistics
from .classical import ClassicalKernel
from .dual import DIVERGENCES
from .history import History, make_grid, read_closes, read_prices, rule_of_thumb, terminal_sample
from .posterior import Target, Tilt, pymc_form
from .quotes import constant, find_columns, read_chain
from .results import KernelFit
from .sieve import SHAPES


class PricingKernel(Model[KernelFit]):
    """What do options say about the price at expiry, and what does crash protection cost?

    Parameters
    ----------
    quotes
        European options of one date and expiry: `strike`, with `call_bid`, `call_ask`, `put_bid`
        and `put_ask`, or with `call` or `put` prices. Or a row for each option: `strike`, `type`,
        and `bid` and `ask` or `price`. Columns `spot`, `date` and `expiry` are used if present.
    prices
        Daily closes of the underlying: a series, or a table with a column `close`.
    horizon
        Trading days to expiry. By default, the weekdays from the quote date to `expiry`.
    history
        How `prices` become prices at expiry. "returns" applies overlapping returns over the horizon
        to the spot; "terminal" takes them as independent draws; "levels" takes past closes as they
        are, like the paper.
    window
        The number of most recent returns, or levels, to use.
    as_of
        The quote date. Later closes are left out.
    spot, forward, discount
        By default, the last close, and what put-call parity gives. With calls alone, the discount
        factor is 1 and the forward is unknown.
    martingale
        Whether the risk-neutral mean must equal the forward; by default, if that is known.
    kernel, bandwidth
        "gaussian" or "laplace", and its width in price units; by default Silverman's.
    splines
        The number of cubic splines in the posterior's tilt.
    invalid
        For crossed quotes and prices outside arbitrage bounds: "drop" warns and leaves them out,
        "raise" refuses them, and "keep" fits the latter as noisy prices.
    date
        The date column of `prices`, if it is not found by itself.
    columns
        Your names for any of the columns above, as in `{"strike": "K", "close": "SPX"}`.
    priors
        Changes to the priors "roughness" and "sigma", and without `martingale`, "theta".
    """

    about: ClassVar[About] = About(
        title="Pricing kernel",
        family="markets",
        question="What do options say about the price at expiry, and what does protection cost?",
        paper=(
            "Belomestny, D., Härdle, W. K. and Krymova, E. (2017). Sieve estimation of the minimal "
            "entropy martingale marginal density with application to pricing kernel estimation. "
            "International Journal of Theoretical and Applied Finance 20(6)."
        ),
        departures=(
            "The risk-neutral mean is held to the forward, which comes from put-call parity with "
            "the discount factor. The paper imposes no such condition, and ignores rates.",
            "The history is returns over the horizon, applied to the spot, not past index levels.",
            "The paper's penalty is the reverse of the minimal entropy that it describes. It is "
            "the classical default, and divergence='entropy' gives the other.",
            "The paper gives no penalty, bandwidth or interval. Ours are cross-validated, "
            "Silverman's and bootstrapped.",
            "The posterior tilts a blurred history by a spline, so it can reach beyond the history "
            "and does not inherit its noise. The paper's sieve does neither.",
        ),
        coverage=(
            "In simulations, 90% intervals for the kernel and for risk-neutral probabilities and "
            "quantiles held the truth about 90% of the time.",
            "Those for the risk-neutral sd, skewness and kurtosis are too narrow: they held it "
            "about 80% of the time, and 50 to 70% with strikes only near the spot.",
            "So are the history's, which cannot show moves that never happened: about 85% for "
            "its sd and ordinary moves, 75% for its density, skewness and rare falls, and under "
            "60% for its kurtosis.",
        ),
        engines={
            "nuts": Engine(
                "NUTS by nutpie, on a compiled density that is whitened by its Laplace "
                "approximation. The historical density is a Bayesian bootstrap of blocks.",
                tune=400,
            )
        },
    )

    def __init__(
        self,
        quotes: Table,
        prices: Table,
        *,
        horizon: int | None = None,
        history: str = "returns",
        window: int = 2500,
        as_of: Any = None,
        spot: float | None = None,
        forward: float | None = None,
        discount: float | None = None,
        martingale: bool | None = None,
        kernel: str = "gaussian",
        bandwidth: float | None = None,
        splines: int = 20,
        invalid: str = "drop",
        date: str | None = None,
        columns: Mapping[str, str] | None = None,
        priors: Priors | None = None,
    ) -> None:
        quotes, columns = as_table(quotes, "quotes"), dict(columns) if columns else None
        if isinstance(prices, np.ndarray | list | tuple) and np.ndim(prices) == 1:
            prices = {(columns or {}).get("close", "close"): prices}
        prices, names = as_table(prices, "prices"), find_columns(quotes, columns)
        options.choice("history", history, ("returns", "levels", "terminal"))
        options.choice("invalid", invalid, ("drop", "raise", "keep"))
        shape = SHAPES[options.choice("kernel", kernel, SHAPES)]
        window, splines = options.integer("window", window), options.integer("splines", splines, 5)
        spot, forward = _positive("spot", spot), _positive("forward", forward)
        bandwidth = _positive("bandwidth", bandwidth)
        discount = None if discount is None else options.number("discount", discount, 0.3, 1.1)
        martingale = None if martingale is None else options.flag("martingale", martingale)
        stated = {role: constant(quotes, names, role) for role in ("spot", "date", "expiry")}
        day = _day(stated["date"] if as_of is None else as_of)

        column, notes = (columns or {}).get("close"), list[str]()
        level = spot or stated["spot"]
        horizon = _horizon(horizon, day, _day(stated["expiry"]), notes)
        lag = 0 if history != "returns" else horizon
        if lag is None:
            raise InputError(
                "Give the trading days to expiry, such as horizon=21. Or give quotes the columns "
                "'date' and 'expiry', or map yours to them with columns=."
            )
        if history == "terminal":
            sample, overlap = read_prices(prices, column).to_numpy(), 1
            if level is None:
                raise InputError("With history='terminal' there is no last close: give spot=.")
        else:
            closes, found = read_closes(prices, column, date, day, window + lag)
            if as_of is not None and not isinstance(closes.index, pd.DatetimeIndex):
                raise InputError("as_of needs dates in prices: give it a date index or column.")
            level, notes = level or float(closes.iloc[-1]), notes + found
            sample = terminal_sample(closes.to_numpy(), level, lag) if lag else closes.to_numpy()
            overlap = max(lag or len(sample) // 20, 2)  # Levels make about ten blocks.
        width = rule_of_thumb(sample)
        width = bandwidth or width

        self._chain = chain = read_chain(quotes, names, level, forward, discount, invalid)
        self._martingale = chain.forward_known if martingale is None else martingale
        grid = make_grid(sample, chain.strikes, width)
        self._history = History(sample, overlap, width, shape, grid)
        self._coords = coordinates(chain, self._history)
        notes += [*chain.notes, *self._check_forward(horizon)]
        notes.append(
            f"The history has {len(sample):,} values, worth about {self._history.independent:,.0f} "
            f"independent ones. The bandwidth is {width:.4g}."
        )
        defaults = {
            "roughness": Prior("HalfNormal", sigma=1),
            "sigma": Prior("HalfNormal", sigma=1 if chain.has_spreads else 10),
        }
        if not self._martingale:
            defaults["theta"] = Prior("Normal", sigma=3)
        arguments = {"quotes": quotes, "prices": prices, "horizon": horizon, "history": history}
        arguments |= {"window": window, "as_of": None if as_of is None else day, "spot": spot}
        arguments |= {"forward": forward, "discount": discount, "martingale": martingale}
        arguments |= {"kernel": kernel, "bandwidth": bandwidth, "splines": splines}
        arguments |= {"invalid": invalid, "date": date, "columns": columns}
        super().__init__(arguments, resolve_priors(defaults, priors), notes)

    @property
    def spot(self) -> float:
        return self._chain.spot

    @property
    def forward(self) -> float:
        return self._chain.forward

    @property
    def discount(self) -> float:
        return self._chain.discount

    @property
    def bandwidth(self) -> float:
        return self._history.bandwidth

    def excluded(self) -> pd.DataFrame:
        """The options that could not be used, by their rows in `quotes`, each with its `reason`."""
        return self._chain.excluded.set_index("row").rename_axis(None)

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """The real history of the S&P 500 to 19 April 2013, with simulated two-month quotes."""
        closes = datasets.load("sp500")["SP500"].loc[:"2013-04-19"]
        window = 1500 if small else 2500
        strikes = np.arange(1250.0, 1701, 25) if small else np.arange(1100.0, 1761, 10)
        quotes = simulation.example_quotes(float(closes.iloc[-1]), strikes)
        closes = closes.iloc[-window - 43 :]
        model = cls(quotes, closes, horizon=43, window=window, splines=10 if small else 20)
        model._synthetic = "The quotes are synthetic. Only the history of the S&P 500 is real."
        return model

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        design: str = "market",
        n: int | None = None,
        strikes: int | None = None,
        horizon: int = 21,
        beta: float = 0.7,
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """A market whose two densities are known. Other `settings` go to the constructor.

        "market" has `n` = 2,500 returns over `horizon` days of an index with jumps, and bids and
        asks at 60 `strikes`. "paper" has 1,000 terminal prices, and 200 noisy calls on a mixture
        that gives the share `beta` to its upper lognormal.
        """
        rng = np.random.default_rng(options.integer("seed", seed, 0))
        paper = options.choice("design", design, ("market", "paper")) == "paper"
        n = options.integer("n", (1000 if paper else 2500) if n is None else n)
        count = options.integer("strikes", (200 if paper else 60) if strikes is None else strikes)
        if paper:
            beta = options.number("beta", beta, 0, 1, closed=True)
            arguments, *laws = simulation.paper(rng, n, count, beta)
        else:
            arguments, *laws = simulation.market(rng, n, count, options.integer("horizon", horizon))
        model = cls(**arguments | settings)
        moments, x = [law.moments() for law in laws], model.spot * model._coords["moneyness"]
        below = np.array([law.below(model.spot * np.array(THRESHOLDS)) for law in laws])
        truth = {
            name: np.array([m[name] for m in moments]) for name in ("sd", "skewness", "kurtosis")
        }
        return model, truth | {
            "tail_probability": np.where(np.array(THRESHOLDS) <= 1, below, 1 - below),
            "quantile": np.array([[law.quantile(tau) for tau in TAUS] for law in laws]),
            "density": np.array([law.density(model._coords["price"]) for law in laws]),
            "kernel": laws[0].density(x) / laws[1].density(x),
        }

    def classical(
        self,
        *,
        penalty: float | str = "cv",
        divergence: str = "likelihood",
        resamples: int = 200,
        seed: int = 0,
    ) -> ClassicalKernel:
        """The paper's penalised sieve.

        Parameters
        ----------
        penalty
            The paper's α, in squared price units, or "cv" to choose it on five folds of strikes.
        divergence
            "likelihood" is the paper's penalty, −mean log(nw); "entropy" is Σ w log(nw).
        resamples, seed
            For the bootstrap behind the intervals.
        """
        if isinstance(penalty, str):
            options.choice("penalty", penalty, ["cv"])
        alpha = (
            None if penalty == "cv" else options.number("penalty", penalty, 0, 1e100, closed=True)
        )
        options.choice("divergence", divergence, DIVERGENCES)
        size = 8 * len(self._history.sample) * max(len(self._chain.used), 500)
        check_size("design_bytes", 4 * size, "The sieve's design", "Give fewer prices")
        if note := self._uncovered():
            warn(note)
        resamples, seed = (
            options.integer("resamples", resamples, 2),
            options.integer("seed", seed, 0),
        )
        return ClassicalKernel(self, alpha, divergence, resamples, seed)

    def to_pymc(self) -> Any:
        """The posterior of the risk-neutral `weights` as a `pm.Model`. It leaves out p's."""
        return pymc_form(self._tilt, self._chain, self._priors)

    @cached_property
    def _tilt(self) -> Tilt:
        return Tilt.build(self._chain, self._history, self._arguments["splines"], self._martingale)

    def _pair(self, u: np.ndarray, theta: np.ndarray, shares: np.ndarray) -> Pair:
        history = self._history
        return Pair(history.on_grid(self._tilt.weights(u, theta)), history.reweighted(shares))

    def _sample(self, run: Run) -> Sample:
        chain, history = self._chain, self._history
        found, sample_stats = Target(self._tilt, self._priors).sample(run)
        shares = history.resample(run.rng("History"), run.chains * run.draws)
        pair, x = (
            self._pair(found["u"], found["theta"], shares),
            chain.spot * self._coords["moneyness"],
        )
        densities = np.stack([sieve.density(self._coords["price"]) for sieve in pair], 1)
        variables = statistics(pair, chain, history) | {
            "density": (["measure", "price"], densities.astype(np.float32)),
            "kernel": (["moneyness"], pair.kernel(x).astype(np.float32)),
            "risk_aversion": (["moneyness"], pair.risk_aversion(x).astype(np.float32)),
            "decreasing": ([], pair.decreasing(*history.bulk)),
            "fitted": (["quote"], chain.as_quoted(pair.q.calls(chain.strikes))),
            "share": (["block"], shares),
            **{name: (["coef"] * (name == "u"), values) for name, values in found.items()},
        }
        variables = {
            name: (dims, values.reshape(run.chains, run.draws, *values.shape[1:]))
            for name, (dims, values) in variables.items()
        }
        coords = self._coords | {
            "coef": range(found["u"].shape[1]),
            "block": range(shares.shape[1]),
        }
        known = {
            name: (["quote"], chain.used[name].to_numpy()) for name in ("strike", "bid", "ask")
        }
        return Sample(
            dataset(variables, coords),
            dataset({"mid": (["quote"], chain.mids)}, coords, draws=False),
            dataset(known, coords, draws=False),
            sample_stats,
            calibration="None for q, which rests on a full likelihood. The bootstrap of p is "
            "widened for the overlap that its blocks cut.",
        )

    def _check_forward(self, horizon: int | None) -> list[str]:
        chain, sample = self._chain, self._history.sample
        if not sample.min() < chain.forward < sample.max():
            raise InputError(
                f"The forward, {chain.forward:g}, lies outside the history's prices at expiry, "
                f"{sample.min():g} to {sample.max():g}. Check the spot and the units of prices."
            )
        carry = np.log(chain.forward / chain.spot)
        if horizon is None or abs(carry) <= 0.01 + 0.15 * horizon / 252:
            return []
        doubt = (
            f"The forward, {chain.forward:g}, is {np.expm1(carry):+.1%} from the spot, "
            f"{chain.spot:g}: more than rates and dividends usually explain. Give spot= or as_of=, "
            "if the last close is not the quote date's."
        )
        warn(doubt)
        return [doubt]

    def _uncovered(self) -> str | None:
        sample, strikes = self._history.sample, self._chain.strikes
        if not (count := ((strikes < sample.min()) | (strikes > sample.max())).sum()):
            return None
        return (
            f"{count:,} strikes lie outside the history, {sample.min():.5g} to {sample.max():.5g}. "
            "The classical sieve cannot put mass there: give a longer history, or use fit()."
        )

    def _fit_type(self) -> type[KernelFit]:
        return KernelFit

    def _draw_size(self) -> int:
        return 1500 + 6 * len(self._history.grid) + len(self._chain.used)


def _positive(name: str, value: object) -> float | None:
    return None if value is None else options.number(name, value, 0)


def _day(value: Any) -> pd.Timestamp | None:
    if value is None:
        return None
    day = to_dates(pd.Series([value], name="as_of")).iloc[0]
    return (day.start_time if isinstance(day, pd.Period) else day).tz_localize(None).normalize()


def _horizon(
    horizon: int | None, day: pd.Timestamp | None, expiry: pd.Timestamp | None, notes: list[str]
) -> int | None:
    if horizon is not None:
        return options.integer("horizon", horizon)
    if day is None or expiry is None:
        return None
    if (weekdays := int(np.busday_count(day.date(), expiry.date()))) < 1:
        raise InputError(f"The expiry, {quote(expiry)}, must follow the quote date, {quote(day)}.")
    notes.append(f"The horizon is the {weekdays} weekdays to expiry, holidays included.")
    return weekdays
