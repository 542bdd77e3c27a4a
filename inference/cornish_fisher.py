"""The Cornish-Fisher quantile of a standardised variable. Arguments broadcast."""

from typing import Any

import numpy as np
from scipy import special


def cornish_fisher(tau: Any, skewness: Any, kurtosis: Any) -> Any:
    """The `tau`-quantile at mean 0 and variance 1. `kurtosis` is in excess of the normal law's."""
    z = special.ndtri(tau)
    return (
        z
        + (z**2 - 1) * skewness / 6
        + (z**3 - 3 * z) * kurtosis / 24
        - (2 * z**3 - 5 * z) * skewness**2 / 36
    )


def is_monotone(skewness: Any, kurtosis: Any, tau: float | None = None) -> Any:
    """Whether the expansion rises with the level: everywhere, or from the median out to `tau`.

    Where it does not, it is no quantile function.
    """
    # Its derivative in z is a z² + b z + c.
    a, b = kurtosis / 8 - skewness**2 / 6, skewness / 3
    c = 1 - kurtosis / 8 + 5 * skewness**2 / 36
    if tau is None:
        return np.logical_and(a >= 0, b**2 <= 4 * a * c)
    end = special.ndtri(tau)
    turn = np.clip(-b / np.maximum(2 * a, 1e-12), min(end, 0), max(end, 0))
    return np.all([(a * z + b) * z + c >= 0 for z in (0, turn, end)], axis=0)
