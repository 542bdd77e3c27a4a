"""A quarterly panel of firms, whose default hazard is U-shaped in one ratio."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage, special

_MEMORY, _HORIZON = 0.95, 12
_SHOCK = (1 - _MEMORY**2) ** 0.5


def _hazard(linear: Any, curved: Any, year: float) -> Any:
    return special.expit(-6.5 + linear + 0.5 * curved**2 + year)


def simulate_panel(
    rng: np.random.Generator, firms: int, quarters: int, year_sd: float
) -> tuple[pd.DataFrame, pd.Timestamp]:
    """Accounts with their true three-year PD in `true_pd`, and the last day of the record."""
    dates = pd.date_range("1996-01-01", periods=quarters + 1, freq="QS")
    years = np.repeat(year_sd * rng.standard_normal(quarters // 4 + 4), 4)
    x, names, born = rng.standard_normal((firms, 6)), np.arange(firms), firms
    tables = []
    defaults: dict[int, pd.Timestamp] = {}
    for quarter, date in enumerate(dates[:-1]):
        linear = 0.8 * x[:, 0] - 0.6 * x[:, 1]
        recorded = np.where(rng.random(x.shape) < 0.01, 100 * x, x)
        truth = _true_pd(linear, x[:, 2], years[quarter : quarter + _HORIZON])
        ratios = {f"x{j + 1}": column for j, column in enumerate(recorded.T)}
        tables.append(pd.DataFrame({"firm": names, "date": date, **ratios, "true_pd": truth}))
        fails = rng.random(firms) < _hazard(linear, x[:, 2], years[quarter])
        defaults |= dict.fromkeys(names[fails], date + pd.Timedelta(days=45))
        fresh = rng.standard_normal(x.shape)
        x = np.where(fails[:, None], fresh, _MEMORY * x + _SHOCK * fresh)
        names, born = np.where(fails, born + np.cumsum(fails) - 1, names), born + fails.sum()
    table = pd.concat(tables, ignore_index=True)
    return table.assign(default_date=pd.to_datetime(table["firm"].map(defaults))), dates[-1]


def _true_pd(linear: np.ndarray, curved: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Survival by backward recursion on a grid: both arguments are unit-variance AR(1) series."""
    grid, spacing = np.linspace(-6, 6, 81, retstep=True)
    move = np.exp(-0.5 * ((grid - _MEMORY * grid[:, None]) / _SHOCK) ** 2)
    move /= move.sum(axis=1, keepdims=True)
    survival = np.ones_like(move)
    for year in years[::-1]:
        survival = (1 - _hazard(grid[:, None], grid, year)) * (move @ survival @ move.T)
    at = (np.array([linear, curved]) - grid[0]) / spacing
    return np.asarray(np.exp(ndimage.map_coordinates(np.log1p(-survival), at, mode="nearest")))
