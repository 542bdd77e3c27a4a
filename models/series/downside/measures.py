"""From daily returns to monthly measures of downside risk: the paper's (2) and (A.1)-(A.3)."""

import numpy as np
import pandas as pd
from scipy import special, stats

from ....datasets.errors import InputError, listing
from ....datasets.series import check_returns
from ....datasets.tables import require
from ....inference.cornish_fisher import cornish_fisher, is_monotone
from ..fcvar.rolling import autoregression

FEWEST_DAYS = 15
_LAPLACE_FACTOR = 0.582
_MOST_LAGS = 6


def excess_returns(table: pd.DataFrame, units: str, rate: pd.Series | None) -> pd.DataFrame:
    """Daily simple returns in percent, less a 252nd of the annual `rate`."""
    if units == "prices":
        for _, column in table.items():
            require(column, ~(column <= 0), "must hold positive prices", "Correct it, or set units")
        table = table / table.ffill().shift() - 1
    elif prices := [name for name in table if table[name].min() > 0]:
        raise InputError(
            f'Column {prices[0]!r} is always positive. For prices, pass units="prices".'
        )
    table = table * (1 if units == "percent" else 100)
    check_returns(table)
    for name, column in table.items():
        if units == "percent" and column.std() < 0.08:
            raise InputError(
                f"Column {name!r} has a daily sd of {column.std():.2g}, so does not look like "
                'percent. Pass units="fraction".'
            )
        rule = "must hold simple returns above -100%"
        require(column, ~(column <= -100), rule, "Correct the cell, or check units")
    return table if rate is None else table.sub(rate / 252, axis=0)


def by_month(daily: pd.DataFrame) -> tuple[pd.DatetimeIndex, np.ndarray, list[str]]:
    """Month ends, returns shaped (series, month, day) and padded with NaN, and notes."""
    index = daily.index
    dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)
    if dates.normalize().has_duplicates:
        raise InputError("returns has several rows a day. Compound them to daily returns.")
    months = pd.period_range(dates[0], dates[-1], freq="M")
    days = np.full((daily.shape[1], len(months), 31), np.nan)
    days[:, months.get_indexer(dates.to_period("M")), dates.day - 1] = daily.to_numpy().T
    counts = np.isfinite(days).sum(axis=2)
    if not (full := np.flatnonzero(counts.min(axis=0) >= FEWEST_DAYS)).size:
        raise InputError(f"No month has {FEWEST_DAYS} returns of both series. Pass daily data.")
    kept = slice(full[0], full[-1] + 1)
    for series, month in np.argwhere(counts[:, kept] < FEWEST_DAYS)[:1]:
        raise InputError(
            f"The months are not evenly spaced: column {daily.columns[series]!r} has "
            f"{counts[series, kept][month]} returns in {months[kept][month]}, and a month needs "
            f"{FEWEST_DAYS}. Add the missing days, or use a stretch without gaps."
        )
    for series, month in np.argwhere(np.nanstd(days[:, kept], axis=2) < 1e-10)[:1]:
        raise InputError(
            f"Column {daily.columns[series]!r} does not move in {months[kept][month]}, so its risk "
            "cannot be measured. Use a stretch in which it traded."
        )
    left = months.difference(months[kept])
    notes = [f"Months of under {FEWEST_DAYS} days were left out: {listing(left, 5)}."] * (
        len(left) > 0
    )
    ends = months[kept].to_timestamp(how="end").normalize().rename("date")
    return ends, np.sort(days[:, kept], axis=2), notes


def bandwidth(ordered: np.ndarray, kernel: str) -> np.ndarray:
    """Silverman's rule for each row of rising returns, NaN last."""
    n, sd = np.isfinite(ordered).sum(axis=1), np.nanstd(ordered, axis=1, ddof=1)
    low, high = (ordered[np.arange(len(n)), quarter * n // 4 - 1] for quarter in (1, 3))
    spread = np.where(high > low, np.minimum(sd, (high - low) / 1.34), sd)
    return 1.06 * spread * n**-0.2 * (_LAPLACE_FACTOR if kernel == "laplace" else 1)


def kernel_risk(ordered: np.ndarray, tail: float, kernel: str) -> tuple[np.ndarray, np.ndarray]:
    """Each row's VaR and ES under its kernel density, as positive losses."""
    h, known = bandwidth(ordered, kernel)[:, None], np.isfinite(ordered)
    returns, share = np.nan_to_num(ordered), known / known.sum(axis=1, keepdims=True)

    def below(u: np.ndarray) -> np.ndarray:
        if kernel == "gaussian":
            return special.ndtr(u)
        return 0.5 - np.sign(u) * np.expm1(-np.abs(u)) / 2

    low, high = ordered[:, :1] + h * (np.log(tail) - 1), np.nanmax(ordered, axis=1, keepdims=True)
    for _ in range(55):
        q = (low + high) / 2
        over = (share * below((q - returns) / h)).sum(axis=1, keepdims=True) > tail
        low, high = np.where(over, low, q), np.where(over, q, high)
    u = (q - returns) / h
    depth = stats.norm.pdf(u) if kernel == "gaussian" else (1 + np.abs(u)) * np.exp(-np.abs(u)) / 2
    return -q[:, 0], -(share * (returns * below(u) - h * depth)).sum(axis=1) / tail


def simulated_risk(
    ordered: np.ndarray, tail: float, kernel: str, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's approximation of `kernel_risk`, from `count` draws of r + hZ a month."""
    noise, found = rng.normal if kernel == "gaussian" else rng.laplace, []
    for row, h in zip(ordered, bandwidth(ordered, kernel), strict=True):
        draws = rng.choice(row[np.isfinite(row)], count) + h * noise(size=count)
        q = np.quantile(draws, tail)
        found.append([q, draws[draws <= q].mean()])
    return tuple(-np.array(found).T)


def monthly_table(
    ordered: np.ndarray, tail: float, var: np.ndarray, es: np.ndarray
) -> dict[str, np.ndarray]:
    centred = ordered - np.nanmean(ordered, axis=1, keepdims=True)
    second, third, fourth = (np.nanmean(centred**k, axis=1) for k in (2, 3, 4))
    sd, shape = np.nanstd(ordered, axis=1, ddof=1), (third / second**1.5, fourth / second**2 - 3)
    return {
        "return": 100 * (np.nanprod(1 + ordered / 100, axis=1) - 1),
        "var": var,
        "es": es,
        "sd": sd,
        "skewness": shape[0],
        "excess_kurtosis": shape[1],
        "cornish_fisher": -sd * cornish_fisher(tail, *shape),
        "monotone": is_monotone(*shape),
    }


def expected(x: np.ndarray) -> np.ndarray:
    """Each period's forecast of the next, by the autoregression with the lowest BIC."""
    design = autoregression(np.r_[np.full(_MOST_LAGS, x.mean()), x][:, None], _MOST_LAGS)
    y, fits = x[_MOST_LAGS:], []
    for size in range(2, _MOST_LAGS + 2):
        fitted = design[:, :size] @ np.linalg.lstsq(design[_MOST_LAGS:-1, :size], y)[0]
        bic = len(y) * np.log(np.var(y - fitted[_MOST_LAGS:-1])) + size * np.log(len(y))
        fits.append((bic, fitted[1:]))
    return min(fits, key=lambda fit: fit[0])[1]
