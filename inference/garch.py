"""The Gaussian AR(1)-GARCH(1,1) filter, which turns returns into standardised residuals.

    r_t = c + φ r_{t-1} + e_t,   e_t = σ_t z_t,   σ_t² = w + a e_{t-1}² + b σ_{t-1}²

`arch` maximises the likelihood. Its optimiser depends on the scale of the data, so each series is
fitted at unit variance and the answers are put back in its own units. The parameters come from the
whole sample: the residuals describe the past, and are not out-of-sample forecasts.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..datasets.errors import InputError
from .threads import one_blas_thread, progress_bar

FEWEST_RETURNS = 100
_PARAMETERS = ["constant", "ar", "omega", "alpha", "beta"]


class Filtered(NamedTuple):
    """Series after the filter. A gap stays missing, and so does each series' first value."""

    residuals: pd.DataFrame
    """Standardised: z_t."""
    volatility: pd.DataFrame
    """σ_t, in the units of the returns."""
    parameters: pd.DataFrame
    """By series: `constant`, `ar`, `omega`, `alpha`, `beta`, and whether the fit `converged`."""


def garch_filter(
    returns: pd.DataFrame, *, fewest: int = FEWEST_RETURNS, progress: bool = False
) -> Filtered:
    """Filter each column by itself. The values on either side of a gap count as consecutive."""
    values = returns.to_numpy(dtype=float)
    residuals, volatility = np.full((2, *values.shape), np.nan)
    rows = []
    with one_blas_thread, progress_bar(values.shape[1], "GARCH filter", progress) as bar:
        for j, name in enumerate(returns.columns):
            seen = ~np.isnan(values[:, j])
            if seen.sum() < fewest or np.ptp(values[seen, j]) == 0:
                raise InputError(
                    f"Column {name!r} has {seen.sum()} returns, and a GARCH filter needs at least "
                    f"{fewest} that vary. Use a longer window, or remove the column."
                )
            residuals[seen, j], volatility[seen, j], row = _filter_one(values[seen, j])
            rows.append(row)
            bar.update()
    return Filtered(
        pd.DataFrame(residuals, returns.index, returns.columns),
        pd.DataFrame(volatility, returns.index, returns.columns),
        pd.DataFrame(rows, returns.columns, [*_PARAMETERS, "converged"]),
    )


def _filter_one(series: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[float]]:
    from arch.univariate import ARX, GARCH

    scale = series.std()
    # The optimiser magnifies the last bits, which a change of units or of file format disturbs.
    unit = (series / scale).astype(np.float32).astype(float)
    model = ARX(unit, lags=1, volatility=GARCH(1, 0, 1), rescale=False)
    result = model.fit(disp="off", show_warning=False)
    if result.convergence_flag:
        start = np.array([unit.mean(), 0.0, 0.5, 0.05, 0.45])
        again = model.fit(disp="off", show_warning=False, starting_values=start)
        if not again.convergence_flag or again.loglikelihood > result.loglikelihood:
            result = again
    parameters = np.asarray(result.params) * [scale, 1, scale**2, 1, 1]
    volatility = scale * np.asarray(result.conditional_volatility)
    return np.asarray(result.std_resid), volatility, [*parameters, not result.convergence_flag]
