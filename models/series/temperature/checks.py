"""Are standardised residuals independent and normal, and do monthly totals vary as forecast?"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from ....datasets.errors import quote
from ....inference.diagnostics import Finding
from .dynamics import Dynamics
from .seasons import DAY, YEAR
from .variants import anderson_darling

_HALVES = {"April to September": (4, 5, 6, 7, 8, 9), "October to March": (10, 11, 12, 1, 2, 3)}


def normality(values: np.ndarray) -> dict[str, float]:
    """Moments, and the Lilliefors (KS), Jarque-Bera and Anderson-Darling tests."""
    from statsmodels.stats import diagnostic

    x = values[np.isfinite(values)]
    ks, jb = diagnostic.lilliefors(x), stats.jarque_bera(x)
    with np.errstate(divide="ignore"):
        ad_p = diagnostic.normal_ad(x)[1]
    return {
        **{"days": len(x), "sd": x.std(), "skewness": stats.skew(x)},
        **{"kurtosis": stats.kurtosis(x, fisher=False), "ks": ks[0], "ks_p": ks[1]},
        **{"jb": jb.statistic, "jb_p": jb.pvalue, "ad": anderson_darling(x), "ad_p": ad_p},
    }


def correlogram(values: np.ndarray, lags: int) -> np.ndarray:
    """Autocorrelations at lags 1 to `lags`, from the pairs that are observed."""
    x = values - np.nanmean(values)
    return np.array([np.nanmean(x[k:] * x[:-k]) for k in range(1, lags + 1)]) / np.nanvar(x)


def monthly_surprises(dynamics: Dynamics) -> pd.Series:
    """Each fitted month's CAT, less its forecast on the month's eve, over that forecast's sd."""
    days = dynamics.station.temperature[: dynamics.station.as_of].iloc[15:]
    found = {}
    for month, values in days.groupby(days.index.to_period("M")):
        if values.count() == month.days_in_month:
            outlook = dynamics.outlook(month.start_time - DAY, len(values))
            miss = values.sum() - (outlook.normal + outlook.anomaly).sum()
            found[month.start_time] = miss / np.sqrt(outlook.total_variance(0)[0])
    return pd.Series(list(found.values()), pd.DatetimeIndex(list(found)), dtype=float, name="z")


def spread_table(surprises: pd.Series) -> pd.DataFrame:
    """How large the monthly surprises are, where 1 is as forecast."""
    parts = {"All year": surprises}
    parts |= {name: surprises[surprises.index.month.isin(x)] for name, x in _HALVES.items()}
    rows = {
        name: (len(z), np.sqrt((z**2).mean()), stats.chi2.sf((z**2).sum(), len(z)))
        for name, z in parts.items()
        if len(z)
    }
    return pd.DataFrame.from_dict(rows, "index", columns=["months", "spread_ratio", "p_value"])


def findings(table: pd.DataFrame, surprises: pd.Series, slow: bool) -> Iterator[Finding]:
    residuals = table["standardised"]
    count = residuals.count()
    spread = spread_table(surprises).query("p_value < 0.01 and spread_ratio > 1.1")
    if len(spread):
        message = (
            f"Monthly totals vary {spread['spread_ratio'].max():.2f} times as much as the model "
            f"forecasts ({spread['spread_ratio'].idxmax()}), so its index intervals are too "
            "narrow and its options too cheap."
        )
        remedy = "Look for a move of the station, or widen the prior of slow_sd."
        yield Finding("fail", "monthly variance", message, remedy if slow else "Pass slow=True.")
    # A stray reading widens σ around itself, so it is set against its season's median error.
    size, season = table["innovation"].abs().dropna(), table.dropna().index.month
    if (size := size / (1.4826 * size.groupby(season).transform("median"))).max() > 8:
        message = f"{quote(size.idxmax())} is {size.max():.0f} robust sd from its one-day forecast."
        yield Finding("caution", "outlier", message, "Check that reading, and blank it if wrong.")
    x = residuals.dropna().to_numpy()
    if (jb := stats.jarque_bera(x)).pvalue < 0.01:
        message = (
            f"Daily innovations are not normal: skewness {stats.skew(x):.2f}, kurtosis "
            f"{stats.kurtosis(x, fisher=False):.1f}, Jarque-Bera {jb.statistic:,.0f}."
        )
        remedy = (
            "Monthly totals average most of this out. Do not price extremes of single days, or "
            "degree days out of season, from this fit."
        )
        yield Finding("caution", "normality", message, remedy)
    left = correlogram(residuals.to_numpy(), 10)
    if stats.chi2.sf(count * left @ left, 10) < 0.001 and np.abs(left).max() > 0.05:
        lag = int(np.abs(left).argmax())
        message = f"The residuals keep an autocorrelation of {left[lag]:.2f} at lag {lag + 1}."
        yield Finding("caution", "autocorrelation", message, "Raise order.")
    if count < 2.5 * YEAR:
        message = (
            f"With {count / YEAR:.1f} years, the trend and the variation between years rest "
            "largely on their priors."
        )
        yield Finding("caution", "short history", message, "Price from five years or more.")
