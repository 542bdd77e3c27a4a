import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

import riskzoo as rz
from riskzoo.datasets import options
from riskzoo.datasets.series import as_dated, check_returns
from riskzoo.datasets.tables import as_table, event_value, fixed_columns

pytestmark = pytest.mark.filterwarnings("error::riskzoo.DataWarning")
PLAIN = pd.DataFrame(
    {
        "x": [1.5, np.nan],
        "n": [1, 2],
        "flag": [True, False],
        "text": ["a", None],
        "day": pd.to_datetime(["2020-01-01", "2020-01-02"]),
        "grade": pd.Categorical(["B", "A"], categories=["B", "A"], ordered=True),
    }
)


@pytest.mark.parametrize(
    "table",
    [
        PLAIN.convert_dtypes(),
        PLAIN.convert_dtypes(dtype_backend="pyarrow"),
        PLAIN.astype(dict.fromkeys(["x", "n", "flag", "text", "day"], object)),
        pl.from_pandas(PLAIN).with_columns(pl.col("grade").cast(pl.Enum(["B", "A"]))),
    ],
    ids=["nullable", "arrow", "object", "polars"],
)
def test_every_flavour_becomes_the_plain_table(table):
    pd.testing.assert_frame_equal(as_table(table), PLAIN)


def test_decimals_and_dates_from_a_database():
    table = as_table({"x": [decimal.Decimal("1.5")], "day": [datetime.date(2020, 1, 2)]})
    assert table.iloc[0].tolist() == [1.5, pd.Timestamp("2020-01-02")]


def test_what_is_no_table():
    with pytest.raises(rz.InputError, match="not ndarray"):
        as_table(np.ones((2, 2)))
    with pytest.raises(rz.InputError, match="more than one column named '1'"):
        as_table(pd.DataFrame([[1, 2]], columns=[1, "1"]))


def test_the_event_is_found_or_asked_for():
    for values, event in ([0, 1], 1), ([True, False], True), (["No", "Yes"], "Yes"):
        assert event_value(pd.Series(values)) == event
    status = pd.Series(["good", "bad"], name="Status")
    assert event_value(status, "bad") == "bad"
    with pytest.raises(rz.InputError, match="which is the event"):
        event_value(status)
    with pytest.raises(rz.InputError, match="two values"):
        event_value(pd.Series([0, 1, 2]))
    with pytest.raises(rz.InputError, match="Did you mean 'bad'"):
        event_value(status, "Bad")


def test_fixed_names():
    table = pd.DataFrame(columns=["EAD", "CDS Spread", "PD", "Pd"])
    found = fixed_columns(
        table, ["exposure"], ["cds_spread", "rating"], columns={"exposure": "EAD"}
    )
    assert found == {"exposure": "EAD", "cds_spread": "CDS Spread"}
    with pytest.raises(rz.InputError, match="several columns"):
        fixed_columns(table, ["pd"])


def test_dates_are_found_and_sorted():
    days = pd.bdate_range("2020-01-01", periods=30)
    for dates in (days, days.strftime("%Y-%m-%d"), days.strftime("%Y%m%d").astype(int)):
        table, notes = as_dated(as_table({"Date": dates[::-1], "x": np.arange(30)}))
        assert list(table) == ["x"]
        assert (table.index == days).all()
        assert table["x"].iloc[0] == 29
        assert "newest first" in notes[0]
    with pytest.raises(rz.InputError, match="03/04/2020"):
        as_dated(as_table({"date": ["03/04/2020"], "x": [1]}))


@pytest.mark.parametrize(("freq", "lost"), [("B", 5), ("D", 1), ("W", 1), ("ME", 1)])
def test_gaps_are_reported_but_not_weekends_or_short_months(freq, lost):
    table = pd.DataFrame({"x": 1.0}, index=pd.date_range("2020-01-01", periods=40, freq=freq))
    assert as_dated(table).notes == []
    with pytest.warns(rz.DataWarning, match=f"1 gap .* from {table.index[9].date()}"):
        as_dated(table.drop(table.index[10 : 10 + lost]))


def test_prices_are_told_from_returns():
    prices = rz.datasets.load("sp500").loc["2003":"2007"]
    returns = np.log(prices).diff().iloc[1:]
    check_returns(as_dated(returns).table)
    for wrong in (prices, 1 + returns, returns.cumsum()):
        with pytest.raises(rz.InputError, match=r"'SP500'.*looks like prices"):
            check_returns(wrong)


def test_levels():
    assert options.probabilities("tau", np.array([0.9, 0.1])) == [0.1, 0.9]
    for value, message in (
        (95, "pass 0.95"),
        (np.nan, "nan"),
        ("0.5", "'0.5'"),
        ([], "empty"),
        ([0.5, 0.5], "once"),
    ):
        with pytest.raises(rz.InputError, match=message):
            options.probabilities("tau", value)


def test_bundled_data_is_credited_and_small():
    catalog = rz.datasets.catalog()
    assert catalog[["contents", "source", "credit", "licence"]].notna().all(axis=None)
    assert sum(len(rz.datasets.load(name).to_parquet()) for name in catalog.index) < 5e6
    with pytest.raises(rz.InputError, match="Did you mean 'engel'"):
        rz.datasets.load("engle")
