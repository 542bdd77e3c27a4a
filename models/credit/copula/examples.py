"""Synthetic loan tables and default histories."""

import numpy as np
import pandas as pd

from ...likelihoods.defaults import draw_counts

RATINGS = ("A", "BBB", "BB", "B", "CCC")
ANNUAL_PD = np.array([0.0005, 0.0025, 0.01, 0.05, 0.2])
_COHORT_SHARES = np.array([0.35, 0.26, 0.19, 0.18, 0.02])
_BOOK_SHARES = np.array([0.25, 0.35, 0.25, 0.12, 0.03])


def loan_table(rng: np.random.Generator, obligors: int) -> pd.DataFrame:
    """Log-normal exposures around one million, in five ratings."""
    columns = {
        "exposure": np.round(1e6 * rng.lognormal(size=obligors), -2),
        "recovery": rng.choice([0.25, 0.4, 0.55], obligors, p=[0.2, 0.5, 0.3]),
        "rating": rng.choice(RATINGS, obligors, p=_BOOK_SHARES),
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(1, obligors + 1, name="obligor"))


def default_history(
    rng: np.random.Generator, years: int, cohort: int, rho: float | np.ndarray
) -> pd.DataFrame:
    """Yearly counts for `cohort` rated firms, from the one-factor model."""
    obligors = np.tile(np.ceil(cohort * _COHORT_SHARES).astype(np.int64), (years, 1))
    columns = {
        "year": np.repeat(np.arange(1, years + 1), len(RATINGS)),
        "rating": np.tile(RATINGS, years),
        "obligors": obligors.ravel(),
        "defaults": draw_counts(ANNUAL_PD, np.asarray(rho), obligors, rng).ravel(),
    }
    return pd.DataFrame(columns)
