"""Descriptions of one series at a time: its moments, its memory, and what it predicts."""

import warnings

import numpy as np
import pandas as pd
from scipy import optimize, stats

from ....datasets import options
from ....datasets.errors import InputError
from ..fcvar.system import convolve, difference_weights

_QU_TRIM, _QU_CRITICAL = 0.02, 1.252


def describe(x: np.ndarray) -> dict[str, float]:
    from statsmodels.tsa.stattools import adfuller

    with warnings.catch_warnings():  # statsmodels announces a new type of result.
        warnings.simplefilter("ignore", FutureWarning)
        statistic, p_value, *_ = adfuller(x, autolag="BIC")
    moments = {"mean": x.mean(), "sd": x.std(ddof=1), "skewness": stats.skew(x)}
    moments |= {"kurtosis": stats.kurtosis(x) + 3, "ar1": np.polyfit(x[:-1], x[1:], 1)[0]}
    return moments | {"adf": statistic, "p_value": p_value}


def long_memory(x: np.ndarray, frequencies: int | None = None) -> dict[str, float]:
    """Geweke and Porter-Hudak's (1983) d, local Whittle's, and Qu's (2011) test."""
    m = (
        int(len(x) ** 0.65)
        if frequencies is None
        else options.integer("frequencies", frequencies, 4)
    )
    if m > len(x) // 2:
        raise InputError(f"frequencies={m} is too many: {len(x)} months give {len(x) // 2}.")
    angles = 2 * np.pi * np.arange(1, m + 1) / len(x)
    power, centred = np.abs(np.fft.rfft(x)[1 : m + 1]) ** 2, np.log(angles) - np.log(angles).mean()
    whittle = optimize.minimize_scalar(
        lambda d: np.log(np.mean(np.exp(2 * d * centred) * power)), bounds=(-1, 2.2)
    ).x
    flat = np.exp(2 * whittle * centred) * power
    drift = np.cumsum(centred * (flat / flat.mean() - 1))[int(np.ceil(_QU_TRIM * m)) - 1 :]
    qu = np.abs(drift).max() / np.linalg.norm(centred)
    return {
        "gph": np.polyfit(-np.log(4 * np.sin(angles / 2) ** 2), np.log(power), 1)[0],
        "gph_se": np.pi / np.sqrt(24 * m),
        "whittle": whittle,
        "whittle_se": 0.5 / np.sqrt(m),
        "qu": qu,
        "spurious": qu > _QU_CRITICAL,
    }


def regressions(returns: np.ndarray, risk: np.ndarray) -> pd.DataFrame:
    """Next month's return on the risk (13), and on its fractional difference (14)."""
    from statsmodels.regression.linear_model import OLS

    rows, lags = {}, int(4 * (len(risk) / 100) ** (2 / 9))
    for name, d in (("level", 0.0), ("filtered", long_memory(risk)["whittle"])):
        x = convolve(difference_weights(d, len(risk)), risk - risk.mean())[:-1]
        fit = OLS(returns[1:], np.vander(x, 2)).fit(cov_type="HAC", cov_kwds={"maxlags": lags})
        rows[name] = [d, fit.params[0], fit.bse[0], fit.pvalues[0], fit.rsquared]
    return pd.DataFrame(rows, ["d", "estimate", "se", "p_value", "r_squared"]).T
