"""An index's rule book, and its calendar of reviews."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....datasets.errors import InputError, quote

FEWEST_DAYS = 15
"""The shortest window on which a size is chosen."""
_QUARTER = pd.Timedelta(days=80)
"""Less than any quarter, and more than any two months."""
_NEAR = pd.Timedelta(days=10)
_DAY = pd.Timedelta(days=1)


class Preset(NamedTuple):
    min_size: int
    size_step: int
    optimum: str = "local"
    weighting: str = "market_cap"
    frequency: str = "ME"
    months: tuple[int, ...] = tuple(range(1, 13))


PRESETS = {"CRIX": Preset(5, 5), "ECRIX": Preset(1, 1), "EFCRIX": Preset(1, 1, "global")}
PRESETS |= {f"L{name}": rules._replace(weighting="volume") for name, rules in PRESETS.items()}
PRESETS["FDAX"] = Preset(30, 5, frequency="WOM-3FRI", months=(3, 6, 9, 12))
PRESETS["FIPC"] = Preset(35, 5, frequency="BME", months=(2, 5, 8, 11))


@dataclass(frozen=True)
class Rules:
    """The options of `MarketIndex`, with the preset's filled in."""

    preset: str
    min_size: int
    size_step: int
    optimum: str
    weighting: str
    criterion: str
    size: int | None
    window: int
    base_value: float
    reviews: list[str] | None
    size_reviews: list[str] | None
    eligibility: str
    liquidity: str


class Calendar(NamedTuple):
    """Reviews as rows of the panel. Each takes effect at that day's close."""

    rows: np.ndarray
    month_starts: np.ndarray
    """The first row of the month that ends at each review."""
    windows: dict[int, int]
    """From the number of each review of the size, to the row from which its window runs."""
    skipped: int
    """The user's dates that came too early to be used."""


def make_calendar(days: pd.DatetimeIndex, rules: Rules) -> Calendar:
    """A review that is due on a day without prices is held on the last day before it."""
    preset, last = PRESETS[rules.preset], days[-1]
    if not (days[:31].day_of_week >= 5).any():
        last = max(last, last + pd.offsets.BDay() - _DAY)  # Friday's close is the weekend's.
    if rules.reviews is None:
        due = pd.date_range(days[0], last, freq=preset.frequency)
        due = due[due.month.isin(preset.months)]
    else:
        due = pd.DatetimeIndex(rules.reviews)
    asked = pd.DatetimeIndex(rules.size_reviews or [])
    due = due.union(asked)
    month = due + _DAY - pd.DateOffset(months=1)
    rows = days.searchsorted(due, side="right") - 1
    # Eligibility needs the month before, which may open with a long weekend.
    early = month + 4 * _DAY < days[0]
    skipped = int((early & (due.isin(asked) | (rules.reviews is not None))).sum())
    sized_rows = set(rows[due.isin(asked) & (due <= last)])
    keep = ~early & (due <= last) & ~pd.Index(rows).duplicated()
    due, month, rows = due[keep], month[keep], rows[keep]
    windows: dict[int, int] = {}
    for number, date in enumerate(due):
        if rules.size_reviews is not None:
            if rows[number] not in sized_rows:
                continue
        elif windows and date - due[max(windows)] < _QUARTER:
            continue
        opening = date + _DAY - pd.DateOffset(months=rules.window) - _DAY
        nearest = np.abs(due - opening).argmin()
        if abs(due[nearest] - opening) <= _NEAR:
            windows[number] = int(rows[nearest])
        elif opening > due[0]:
            windows[number] = int(days.searchsorted(opening, side="right")) - 1
        else:
            skipped += rules.size_reviews is not None
    if not windows:
        raise InputError(
            f"The prices run from {quote(days[0])} to {quote(days[-1])}, which holds no review of "
            f"the size: that needs a month before the first review of members, and then a window "
            f"of {rules.window} months. Give a longer history, a shorter window or other reviews."
        )
    for number, opened in windows.items():
        if rows[number] - opened < FEWEST_DAYS:
            raise InputError(
                f"The window that ends on {quote(due[number])} has {rows[number] - opened} "
                f"returns, and needs {FEWEST_DAYS}. Give daily prices, or a longer window."
            )
    return Calendar(rows, np.minimum(days.searchsorted(month), rows), windows, skipped)
