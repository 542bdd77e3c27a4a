"""Score quantile forecasts, such as a VaR, against what happened.

Kupiec (1995) tests the rate of breaches, and Christoffersen (1998) their independence from one
day to the next. The CaViaR test is the logit form of Berkowitz, Christoffersen and Pelletier
(2011): whether yesterday's breach, or the forecast itself, predicts today's.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from ..datasets import options
from ..datasets.errors import InputError, quote, warn
from ..datasets.series import find_dates
from ..datasets.tables import as_table, numbers
from . import plots
from .report.blocks import TableBlock, plain_text
from .report.render import render


def pinball_loss(residual: Any, tau: Any) -> Any:
    """The check loss of observed minus forecast, element by element."""
    return residual * (tau - (residual < 0))


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Forecasts of the `tau` quantile beside their outcomes."""

    tau: float
    _table: pd.DataFrame

    @property
    def expected_rate(self) -> float:
        return min(self.tau, 1 - self.tau)

    def table(self) -> pd.DataFrame:
        """`observed`, `forecast` and `breach`, oldest first."""
        return self._table.copy()

    def summary(self) -> pd.Series:
        """The count and rate of breaches, and the mean pinball loss."""
        table = self._table
        figures = {
            "forecasts": len(table),
            "breaches": int(table["breach"].sum()),
            "hit_rate": float(table["breach"].mean()),
            "expected_rate": self.expected_rate,
            "pinball_loss": float(
                pinball_loss(table["observed"] - table["forecast"], self.tau).mean()
            ),
        }
        return pd.Series(figures, name="value", dtype=object)

    def tests(self) -> pd.DataFrame:
        """Each test's χ² statistic and p-value. A small p-value rejects the forecasts."""
        breach = self._table["breach"].to_numpy()
        rate = 2 * (_bernoulli(breach) - _bernoulli(breach, self.expected_rate))
        today, yesterday = breach[1:], breach[:-1]
        apart = _bernoulli(today[yesterday]) + _bernoulli(today[~yesterday])
        varied = 0 < yesterday.sum() < yesterday.size
        clustering = 2 * (apart - _bernoulli(today)) if varied else np.nan
        rows = {
            "Kupiec": (rate, 1),
            "Christoffersen independence": (clustering, 1),
            "Christoffersen conditional coverage": (rate + clustering, 2),
            "CaViaR": _caviar(breach, self._table["forecast"].to_numpy()),
        }
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "df"])
        return table.assign(p_value=stats.chi2.sf(table["statistic"], table["df"]))

    def plot(self) -> plots.Figure:
        """The outcomes, the forecasts and the breaches."""
        table = self._table
        table = table.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table
        table = table if table.index.dtype.kind in "iufM" else table.reset_index(drop=True)
        breaches = table[table["breach"]]
        count = f"{len(breaches)} breaches ({self.expected_rate * len(table):.1f} expected)"
        with plots.style():
            figure, (axis,) = plots.panels()
            axis.plot(table["observed"], ".", color=plots.GREY, markersize=2, label="observed")
            axis.plot(table["forecast"], linewidth=1, label=f"forecast {self.tau:g} quantile")
            axis.plot(breaches["observed"], "o", color=plots.RED, markersize=3, label=count)
            return plots.legend(figure)

    def __repr__(self) -> str:
        return f"{plain_text(self.summary().to_frame())}\n\n{plain_text(self.tests())}"

    def _repr_html_(self) -> str:
        blocks = [TableBlock(self.summary().to_frame()), TableBlock(self.tests())]
        return render("card.html", title=f"Backtest of the {self.tau:g} quantile", blocks=blocks)


def backtest(observed: Any, forecast: Any, tau: float) -> Backtest:
    """Score forecasts of the `tau` quantile of `observed`.

    A breach is an outcome below the forecast for `tau` ≤ 0.5, and above it otherwise. So a 99% VaR
    is `tau=0.01` on returns and `tau=0.99` on losses. Two Series are matched by label, and each
    forecast must carry the label of the outcome that it predicts; arrays are matched by position.
    """
    tau = options.probability("tau", tau)
    if np.ndim(observed) != 1 or np.ndim(forecast) != 1:
        raise InputError("observed and forecast must each be one column. Select it first.")
    if isinstance(observed, pd.Series) and isinstance(forecast, pd.Series):
        for name, index in (("observed", observed.index), ("forecast", forecast.index)):
            if index.has_duplicates:
                twice = quote(index[index.duplicated()][0])
                raise InputError(f"{name} holds {twice} more than once. Keep one value a date.")
        if (absent := forecast.index.difference(observed.index)).size:
            raise InputError(
                f"observed has no value for {absent.size:,} forecasts, first {quote(absent[0])}. "
                "Label each forecast as its outcome is labelled."
            )
        observed = observed.loc[forecast.index]
    elif len(observed) != len(forecast):
        raise InputError(f"There are {len(observed):,} outcomes but {len(forecast):,} forecasts.")
    index = next((x.index for x in (forecast, observed) if isinstance(x, pd.Series)), None)
    given = {"observed": np.asarray(observed), "forecast": np.asarray(forecast)}
    table = as_table(pd.DataFrame(given, index=index), "The backtest")
    table = table.assign(**{name: numbers(table, name) for name in given})
    if (dates := find_dates(table, name="forecast")) is not None:
        table = table.iloc[dates.argsort()]
    residual = table["observed"] - table["forecast"]
    table["breach"] = residual < 0 if tau <= 0.5 else residual > 0
    if table["breach"].mean() > 0.5 and min(tau, 1 - tau) <= 0.2:
        warn(
            f"{table['breach'].mean():.0%} of the forecasts are breached. Check the sign and the "
            "level: a 99% VaR is tau=0.01 on returns, and tau=0.99 on losses."
        )
    return Backtest(tau, table)


def _bernoulli(events: np.ndarray, rate: float | None = None) -> float:
    """The log-likelihood at `rate`, by default the observed one."""
    count = events.sum()
    rate = count / max(events.size, 1) if rate is None else rate
    return float(special.xlogy(count, rate) + special.xlog1py(events.size - count, -rate))


def _caviar(breach: np.ndarray, forecast: np.ndarray) -> tuple[float, int]:
    """The likelihood ratio for both slopes.

    A Wald statistic would collapse whenever no two breaches are adjacent, which is usual at 1%.
    """
    today = breach[1:]
    varying = [x for x in (breach[:-1] * 1.0, forecast[1:]) if x.size and np.ptp(x) > 0]
    if not varying or not 0 < today.sum() < today.size:
        return np.nan, 2
    design = np.column_stack([np.ones(today.size), *map(stats.zscore, varying)])

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        score = design @ weights
        return np.logaddexp(0, score).sum() - score @ today, design.T @ (
            special.expit(score) - today
        )

    start = np.r_[special.logit(today.mean()), np.zeros(len(varying))]
    best = optimize.minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-8})
    return max(2 * (-best.fun - _bernoulli(today)), 0.0), len(varying)
