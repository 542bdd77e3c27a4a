"""A synthetic survey with the size, exposures and effects that the paper reports."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import signal

NEWS = ["inflation", "monetary"]
BLOCKS = {
    "demographics": ["log_income", "age", "female", "education"],
    "perception": ["policy"],
    "outlook": ["rates", "unemployment"],
    "mood": ["sentiment"],
}
FORMULA = "expectation ~ " + " + ".join(name for block in BLOCKS.values() for name in block)

# The first axis is the regime: 1978-01 to 1983-09, and 1983-10 to 2016-02.
EFFECTS = np.array([[[0.70, -0.49], [0.31, -0.08]], [[0.46, -0.22], [0.00, -0.15]]])
SLOPES = np.array(
    [
        [0.20, -0.03, 0.07, 0.19, -0.73, 0.72, 0.48, -0.01],
        [-0.35, -0.01, 0.54, -0.11, -0.33, 0.40, 0.35, -0.01],
    ]
)
EXPOSED = np.array([[0.1133, 0.1247], [0.0561, 0.0596]])
_MEDIANS, _SDS = np.array([6.0, 3.0]), np.sqrt([34.3, 15.2])
_UPWARD = np.array([0.75, 0.5])
_CENTRES = np.array([10.5, 51.5, 0.5, 3.5, 0, 0, 0, 85])
_SHAPE, _SHARED = 4, 0.3
_MEAN_OVER_MEDIAN = 0.164
"""In standard deviations, for a gamma of that shape."""


def interviews(
    rng: np.random.Generator,
    periods: Sequence[int],
    counts: Sequence[int],
    effects: np.ndarray,
    *,
    exposure: float = 1.0,
    repeat_news: float = 0.0,
    rounding: bool = False,
) -> pd.DataFrame:
    """Monthly interviews from 1978-01. `effects` is (month, news, direction)."""
    regimes = np.repeat([0, 1][-len(periods) :], periods)
    sizes = np.repeat(counts, periods)
    month, starts = np.repeat(np.arange(len(sizes)), sizes), np.r_[0, np.cumsum(sizes)]
    rows, regime = len(month), regimes[month]
    first = np.arange(rows)  # The row of each household's first interview.
    for t in range(6, len(sizes)):
        back = min(int(0.4 * sizes[t]), int(0.6 * sizes[t - 6]))
        first[starts[t] : starts[t] + back] = np.arange(starts[t - 5] - back, starts[t - 5])
    news = rng.random((rows, 2)) < exposure * EXPOSED[regime]
    news = news * np.where(rng.random((rows, 2)) < _UPWARD, 1, -1)
    news = np.where(rng.random((rows, 1)) < repeat_news, news[first], news)
    controls = {
        "log_income": rng.normal(10.5, 0.8, rows).round(2)[first],
        "age": rng.integers(18, 86, rows)[first],
        "female": rng.integers(2, size=rows)[first],
        "education": rng.integers(1, 7, rows)[first],
        **{name: rng.integers(-1, 2, rows) for name in ("policy", "rates", "unemployment")},
        "sentiment": (rng.normal(85, 35, rows) - 7.56 * news[:, 1]).round(1),
    }
    # Gammas add, so a shared part gives the two interviews their correlation and keeps the shape.
    errors = rng.gamma(_SHAPE * _SHARED, size=rows)[first]
    errors = (errors + rng.gamma(_SHAPE * (1 - _SHARED), size=rows) - _SHAPE) / np.sqrt(_SHAPE)
    steps = rng.normal(0, 0.5, len(sizes)) * np.r_[1, np.full(len(sizes) - 1, np.sqrt(1 - 0.9**2))]
    y = (
        (_MEDIANS[regimes] + signal.lfilter([1], [1, -0.9], steps))[month]
        + ((news > 0) * effects[month, :, 0] + (news < 0) * effects[month, :, 1]).sum(axis=1)
        + ((np.column_stack(list(controls.values())) - _CENTRES) * SLOPES[regime]).sum(axis=1)
        + _SDS[regime] * (errors + _MEAN_OVER_MEDIAN)
    )
    return pd.DataFrame(
        {
            "month": pd.date_range("1978-01", periods=len(sizes), freq="MS")[month],
            "household": first,
            "expectation": y.round() if rounding else y,
            **dict(zip(NEWS, news.T, strict=True)),
            **controls,
        }
    )
