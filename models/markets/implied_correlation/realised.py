"""Equicorrelation (2.2), realised variance (2.8), the premium tests and the volatility regimes."""

import numpy as np
import pandas as pd
from scipy import optimize, stats

from ....inference.sandwich import Dependence

YEAR = 252
PAPER_REGIME = pd.Series({"volatility": 0.21, "correlation": 0.5884, "slope_above": 0.91})
"""The last row of the paper's Table 9, with volatility as a decimal."""


def trading_days(maturity: float) -> int:
    return max(round(YEAR * maturity), 1)


def tenor_name(maturity: float) -> str:
    """In months where that is about whole, and otherwise in days."""
    if (months := round(12 * maturity)) and abs(12 * maturity - months) < 0.05:
        return f"{months} month{'s' * (months > 1)}"
    return f"{365 * maturity:.3g} days" if maturity < 1 else f"{maturity:g} years"


def cross_variance(volatility: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """C(σ): the basket's variance per unit of correlation. Members lie along the last axis."""
    parts = np.where(weights > 0, weights * volatility, 0.0)
    return np.asarray(parts.sum(axis=-1) ** 2 - (parts**2).sum(axis=-1))


def own_variance(volatility: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray((np.where(weights > 0, weights * volatility, 0.0) ** 2).sum(axis=-1))


def equicorrelation(index: np.ndarray, members: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The one correlation between all members that gives the index its volatility."""
    cross = cross_variance(members, weights)
    return np.asarray(
        (index**2 - own_variance(members, weights)) / np.where(cross > 0, cross, np.nan)
    )


def trailing_volatility(returns: pd.DataFrame, days: int) -> pd.DataFrame:
    """Not demeaned. A missing return counts as zero, since the next one spans the gap.

    A window that lacks more than a fifth of its returns has no volatility.
    """
    squares = returns**2
    variance = squares.fillna(0).rolling(days).sum().clip(lower=0) * YEAR / days
    return variance.where(squares.notna().rolling(days).mean() >= 0.8) ** 0.5


def premium_test(realised: np.ndarray, implied: np.ndarray, lags: int) -> dict[str, float]:
    """Is realised below implied? Both overlap for `lags` days, which `t_naive` ignores."""
    known = np.isfinite(realised - implied)
    gap, windows = (realised - implied)[known], known.sum() / lags
    row = dict.fromkeys(["implied", "realised", "t_naive", "t", "p_value"], np.nan)
    if gap.size > 1:
        row |= {"implied": implied[known].mean(), "realised": realised[known].mean()}
    if windows >= 2 and gap.std() > 0:
        variance = Dependence(gap.size, lags=lags).score_covariance(gap[:, None]).item()
        row["t_naive"] = gap.mean() / gap.std(ddof=1) * np.sqrt(gap.size)
        row["t"] = gap.sum() / np.sqrt(variance)
        row["p_value"] = stats.t.cdf(row["t"], windows - 1)
    return row | {"windows": windows}


def realised_pairs(returns: pd.DataFrame, weights: pd.DataFrame, days: int) -> pd.DataFrame:
    """The index's trailing volatility and its members' correlation, by the window's last day."""
    volatility = trailing_volatility(returns, days).to_numpy()
    rho = equicorrelation(volatility[:, 0], volatility[:, 1:], weights.to_numpy())
    columns = {"volatility": volatility[:, 0], "correlation": rho}
    return pd.DataFrame(columns, index=returns.index).dropna()


def segmented(x: np.ndarray, y: np.ndarray) -> dict[str, float]:
    """Two joined lines by least squares: where they meet, and their slopes."""

    def fit(knot: float) -> tuple[np.ndarray, float]:
        design = np.column_stack([x**0, np.minimum(x - knot, 0), np.maximum(x - knot, 0)])
        beta = np.linalg.lstsq(design, y)[0]
        return beta, float(np.sum((y - design @ beta) ** 2))

    knots = np.quantile(x, np.linspace(0.05, 0.95, 46))
    best = int(np.argmin([fit(knot)[1] for knot in knots]))
    around = knots[np.clip([best - 1, best + 1], 0, len(knots) - 1)]
    knot = optimize.minimize_scalar(lambda k: fit(k)[1], bounds=around, options={"xatol": 1e-7}).x
    names = ("volatility", "correlation", "slope_below", "slope_above")
    return dict(zip(names, (knot, *fit(knot)[0]), strict=True))


def regimes(returns: pd.DataFrame, weights: pd.DataFrame) -> pd.DataFrame:
    """Table 9, for those of its windows that the closes can fill twice over."""
    rows = {}
    for days in (21, 63, 126):
        if len(pairs := realised_pairs(returns, weights, days)) >= days:
            rows[f"{days} days"] = segmented(*pairs.to_numpy().T)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("window")
    if rows:
        table.loc["average"] = table.mean()
    return table
