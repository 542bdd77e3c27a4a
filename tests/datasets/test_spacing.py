import pandas as pd
import pytest

import riskzoo as rz
from riskzoo.datasets.series import check_spacing, following


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("frequency", ["B", "D", "W-FRI", "28D", "ME", "MS", "QE", "YS", "6h"])
def test_even_dates_are_continued(frequency, zone):
    dates = pd.date_range("2020-01-01", periods=123, freq=frequency, tz=zone, name="day")
    assert following(pd.DatetimeIndex(list(dates[:-3])), 3).tolist() == dates[-3:].tolist()


def test_periods_and_numbers_are_continued():
    months = pd.period_range("2020-01", periods=9, freq="M")
    assert following(months[:7], 2).equals(months[7:])
    assert following(pd.Index([1990, 1995, 2000]), 2).tolist() == [2005, 2010]
    assert following(pd.Index(list("abc")), 1).tolist() == [3]


def test_an_exchange_calendar_is_even_by_day_week_and_month():
    days = rz.datasets.load("sp500").index.to_series()
    assert check_spacing(days.index) == "B"
    assert check_spacing(pd.Index(days["2002":].resample("W").last())) == "7D"
    assert following(pd.Index(days.resample("ME").last()), 1)[0] == pd.Timestamp("2023-01-31")


@pytest.mark.parametrize(("frequency", "lost"), [("B", 9), ("D", 1), ("W", 1), ("ME", 1)])
def test_a_gap_is_named(frequency, lost):
    dates = pd.date_range("2020-01-01", periods=60, freq=frequency)
    with pytest.raises(rz.InputError, match=f"not evenly spaced.*{dates[19].date()}"):
        check_spacing(dates.delete(range(20, 20 + lost)))
