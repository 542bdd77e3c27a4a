"""What the posterior and the classical estimate both answer, from their pairs of densities."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator
from scipy import special

from ....datasets import options
from ....datasets.errors import InputError, quote, warn
from ....datasets.tables import Table, as_table, fixed_columns, numbers, require
from ....inference.draws import PROB, interval
from ....inference.families import GAUSSIAN
from ....inference.kernels import NORMAL
from ....inference.local_likelihood import LocalLikelihood
from ..black import implied_spread
from .history import History
from .quotes import Chain
from .sieve import Sieve, evaluate

if TYPE_CHECKING:
    from .model import PricingKernel

MEASURES = ("risk-neutral", "historical")
THRESHOLDS = (0.9, 0.95, 1.05, 1.1)
TAUS = (0.01, 0.05, 0.5, 0.95, 0.99)
REPORTED = ("sd", "skewness", "kurtosis", "tail_probability", "quantile", "divergence")

type Payoff = Callable[[np.ndarray], Any]
type Points = float | Sequence[float] | np.ndarray


class Pair(NamedTuple):
    q: Sieve
    p: Sieve

    def kernel(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.q.density(x) / np.maximum(self.p.density(x), 1e-30 / x))

    def risk_aversion(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(x * (self.p.log_slope(x) - self.q.log_slope(x)))

    def decreasing(self, low: float, high: float, points: int = 5) -> np.ndarray:
        return np.asarray((np.diff(self.kernel(np.linspace(low, high, points))) < 0).all(axis=1))


def tail(sieve: Sieve, moneyness: Points, spot: float) -> np.ndarray:
    """The probability of ending beyond each multiple of the spot, on its side of the spot."""
    x = spot * np.asarray(moneyness)
    return np.where(x <= spot, sieve.below(x), sieve.above(x))


def statistics(pair: Pair, chain: Chain, history: History) -> dict[str, tuple[list[str], Any]]:
    """The quantities of `REPORTED` and the mean, with their dims, for each pair of densities."""
    moments = [sieve.moments() for sieve in pair]
    found = {name: (["measure"], np.stack([m[name] for m in moments], 1)) for name in moments[0]}
    tails = np.stack([tail(sieve, THRESHOLDS, chain.spot) for sieve in pair], 1)
    # Each tail beyond the history's 1% and 99% points is one cell, since p says nothing there.
    edges = np.linspace(history.support[0], history.support[1], 100)
    q, p = (np.maximum(np.diff(s.below(edges), prepend=0, append=1), 1e-16) for s in pair)
    return found | {
        "tail_probability": (["measure", "threshold"], tails),
        "quantile": (["measure", "tau"], np.stack([sieve.quantiles(TAUS) for sieve in pair], 1)),
        "divergence": (["measure"], special.rel_entr([q, p], [p, q]).sum(axis=2).T),
    }


def coordinates(chain: Chain, history: History) -> dict[str, Any]:
    low, high = history.support / chain.spot
    moneyness = np.round(MaxNLocator(60, steps=[1, 2.5, 5, 10]).tick_values(low, high), 10)
    known = np.r_[chain.strikes, history.support]
    return {
        "measure": MEASURES,
        "threshold": THRESHOLDS,
        "tau": TAUS,
        "moneyness": moneyness[(moneyness >= low) & (moneyness <= high)],
        "price": np.linspace(known.min(), known.max(), 51),
        "quote": chain.labels,
    }


class Answers(ABC):
    """Each table has a column for a quantity, and its `_lower` and `_upper` ends.

    A fit's central values are those of its mean densities: a ratio is a ratio of means.
    """

    def density(self, prices: Points | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """The risk-neutral density `q` and the historical density `p` of the price at expiry."""
        x = points_of("prices", self._model._coords["price"] if prices is None else prices)
        columns = self._columns("q", lambda pair: pair.q.density(x), prob)
        columns |= self._columns("p", lambda pair: pair.p.density(x), prob)
        columns["extrapolated"] = self._model._chain.beyond(x)
        return pd.DataFrame(columns, pd.Index(x, name="price"))

    def kernel(self, moneyness: Points | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """The pricing kernel M = q/p, and the relative risk aversion −x·d log M/dx.

        `moneyness` is the price at expiry over the spot. Outside the history's 1% to 99% range the
        ratio means nothing, and is NaN.
        """
        model = self._model
        points = points_of(
            "moneyness", model._coords["moneyness"] if moneyness is None else moneyness
        )
        x = model._chain.spot * points
        inner = np.clip(x, *model._history.support)
        columns = self._columns("kernel", lambda pair: pair.kernel(inner), prob)
        columns |= self._columns("risk_aversion", lambda pair: pair.risk_aversion(inner), prob)
        table = pd.DataFrame(columns, pd.Index(points, name="moneyness"))
        table.iloc[~np.isclose(inner, x, rtol=1e-12, atol=0)] = np.nan
        return table.assign(extrapolated=self._doubtful(x))

    def tails(self, moneyness: Points = THRESHOLDS, *, prob: float = PROB) -> pd.DataFrame:
        """The probability of ending below each moneyness up to 1, or above each one past 1.

        `ratio` is q over p: what insurance against that event costs, for each unit
        that it has paid. It is NaN outside the history's 1% to 99% range, where p rests on
        too few events.
        """
        points, spot = points_of("moneyness", moneyness), self._model._chain.spot

        def ratio(pair: Pair) -> np.ndarray:
            return np.asarray(tail(pair.q, points, spot) / (tail(pair.p, points, spot) + 1e-100))

        columns = self._columns("q", lambda pair: tail(pair.q, points, spot), prob)
        columns |= self._columns("p", lambda pair: tail(pair.p, points, spot), prob)
        (low, high), x = self._model._history.support, spot * points
        seen = (low <= x) & (x <= high)
        for name, values in self._columns("ratio", ratio, prob).items():
            columns[name] = np.where(seen, values, np.nan)
        columns["extrapolated"] = self._doubtful(x)
        return pd.DataFrame(columns, pd.Index(points, name="moneyness"))

    def quotes(self, *, prob: float = PROB) -> pd.DataFrame:
        """Each fitted option, with its model price, its residual, and whether that is `inside`."""
        chain = self._model._chain
        table = chain.used.drop(columns="row").set_axis(chain.labels)
        prices = self._columns("fitted", lambda s: chain.as_quoted(s.q.calls(chain.strikes)), prob)
        table = table.assign(**prices, residual=chain.mids - prices["fitted"])
        if not chain.has_spreads:
            return table.drop(columns=["bid", "ask"])
        return table.assign(inside=np.abs(table["residual"]) <= chain.discount * chain.scales)

    def predict(self, data: Table | Points | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """Discounted call and put prices, at the fitted strikes or at others.

        `data` is strikes, or a table with a strike column. `volatility` is Black's, for a year of
        252 trading days; without a horizon it is for the whole time to expiry.
        """
        chain = self._model._chain
        if callable(data):
            raise InputError("predict takes strikes. For a payoff function, use price().")
        if data is None or isinstance(data, int | float | np.number | list | tuple | np.ndarray):
            strikes = points_of("strikes", np.unique(chain.strikes) if data is None else data)
            index = pd.Index(strikes, name="strike")
        else:
            table = as_table(data)
            mapped = self._model._arguments["columns"] if "strike" not in table else None
            name = fixed_columns(table, ["strike"], columns=mapped)["strike"]
            strikes, index = numbers(table, name), table.index
            require(table[name], strikes >= 0, "must not be negative", "Correct the cell")
        columns = self._columns("call", lambda s: chain.discount * s.q.calls(strikes), prob)
        columns |= self._columns("put", lambda s: chain.discount * s.q.puts(strikes), prob)
        call = strikes >= chain.forward
        for end in ("", "_lower", "_upper"):
            price = np.where(call, columns["call" + end], columns["put" + end])
            columns["volatility" + end] = self._volatility(price, strikes, call)
        if (outside := chain.beyond(strikes)).any():
            warn(
                f"{outside.sum():,} values of strike lie outside the fitted {chain.strikes[0]:g} "
                f"to {chain.strikes[-1]:g}, and are flagged as extrapolated."
            )
        return pd.DataFrame({**columns, "extrapolated": outside}, index)

    def price(self, payoff: Payoff | Mapping[str, Payoff], *, prob: float = PROB) -> pd.DataFrame:
        """The value today of a European payoff, or of several by name.

        A payoff maps an array of prices at expiry to amounts. `historical` is its discounted mean
        under the history. `unquoted` is the share of its absolute value that comes from beyond
        the fitted strikes, where only the model speaks; past a half, it is `extrapolated`.
        """
        rows = {}
        for name, pays in (payoff if isinstance(payoff, Mapping) else {"payoff": payoff}).items():
            if not callable(pays):
                raise InputError(f"A payoff must be a function of the price, not {quote(pays)}.")
            rows[name] = self._price(pays, prob)
        return pd.DataFrame.from_dict(rows, orient="index")

    def _price(self, payoff: Payoff, prob: float) -> dict[str, Any]:
        discount, share = self._model.discount, self._unquoted(payoff)
        row = self._columns("price", lambda pair: discount * pair.q.expect(payoff), prob)
        row |= self._columns("historical", lambda pair: discount * pair.p.expect(payoff), prob)
        values = {name: float(value) for name, value in row.items()}
        return {**values, "unquoted": share, "extrapolated": share > 0.5}

    def _unquoted(self, payoff: Payoff) -> float:
        q, chain = self._centre.q, self._model._chain
        whole = q.expect(lambda x: np.abs(evaluate(payoff, x)))[0]
        outer = q.expect(lambda x: np.abs(evaluate(payoff, x)) * chain.beyond(x))[0]
        return float(np.clip(outer / whole, 0, 1)) if whole > 0 else 1.0

    @property
    @abstractmethod
    def _model(self) -> "PricingKernel": ...

    @property
    @abstractmethod
    def _draws(self) -> Pair:
        """A pair of densities for each draw or resample."""

    @property
    @abstractmethod
    def _centre(self) -> Pair:
        """One pair of densities: the estimate, or the posterior mean."""

    def _band(self, quantity: Callable[[Pair], np.ndarray], prob: float) -> Any:
        """A quantity's centre, and its interval's two ends."""
        return quantity(self._centre)[0], *interval(quantity(self._draws), prob)

    def _columns(
        self, name: str, quantity: Callable[[Pair], np.ndarray], prob: float
    ) -> dict[str, np.ndarray]:
        band = self._band(quantity, options.probability("prob", prob))
        return dict(zip((name, f"{name}_lower", f"{name}_upper"), band, strict=True))

    def _benchmark(self, x: np.ndarray, bandwidth: float | None = None) -> np.ndarray:
        """Breeden and Litzenberger's density (1.2), from a local cubic."""
        chain = self._model._chain
        listed = np.unique(chain.strikes)
        if bandwidth is None:
            sd = self._centre.q.moments()["sd"][0]
            bandwidth = max(0.3 * sd, 1.5 * np.median(np.diff(listed)))
        width = options.number("bandwidth", bandwidth, 0)
        cubic = LocalLikelihood(chain.strikes, x, width, NORMAL, degree=3).fit(
            chain.calls, GAUSSIAN
        )
        near = listed.searchsorted(x + 5 * width) - listed.searchsorted(x - 5 * width)
        known = (near >= 4) & ~chain.beyond(x)
        return np.where(known, 2 * cubic.coefficients[:, 2] / width**2, np.nan)

    def _doubtful(self, x: np.ndarray) -> np.ndarray:
        low, high = self._model._history.support
        return np.asarray(self._model._chain.beyond(x) | (x < low) | (x > high))

    def _volatility(self, prices: Any, strikes: Any, call: Any) -> np.ndarray:
        chain, horizon = self._model._chain, self._model._arguments["horizon"]
        with np.errstate(all="ignore"):
            spread = implied_spread(prices / chain.discount, chain.forward, strikes, call)
        return np.asarray(spread * np.sqrt(252 / (horizon or 252)))


def points_of(name: str, values: Any) -> np.ndarray:
    given = np.atleast_1d(np.asarray(values, dtype=object)).ravel()
    points = np.array([options.number(name, x, 0, 1e300, closed=True) for x in given])
    if not points.size:
        raise InputError(f"{name} is empty. Give at least one number.")
    if name == "moneyness" and points.min() > 20:
        raise InputError(
            f"moneyness is a multiple of the spot, such as 0.9, but holds {points[0]:g}. Divide "
            "percentages by 100, and prices by the spot."
        )
    return points
