"""The two feature builders, against their formulas worked out row by row."""

import numpy as np
import pandas as pd
import pytest

import riskzoo as rz

mta, mme = rz.RareEventClassifier.mta_features, rz.RareEventClassifier.mme_features
MONTHS = pd.date_range("2010-01-31", "2011-12-31", freq="ME")
WHEN = pd.Timestamp("2011-07-31")


def grid(dates):
    firms = [f"F{i}" for i in range(20)]
    return pd.MultiIndex.from_product([firms, dates], names=["firm", "date"]).to_frame(index=False)


@pytest.fixture
def tables():
    rng = np.random.default_rng(0)
    market, accounts = grid(MONTHS), grid(pd.date_range("2009-09-30", "2011-12-31", freq="QE"))
    daily = grid(pd.bdate_range("2009-11-01", "2011-12-31"))
    for name, size in (("price", 10), ("market_equity", 100)):
        market[name] = size * rng.lognormal(size=len(market))
    market["return"] = rng.normal(0, 0.1, len(market))
    market = market.assign(index_return=0.01, index_value=1e6)
    for name in ("liabilities", "cash", "book_equity"):
        accounts[name] = 50 * rng.lognormal(size=len(accounts))
    accounts["net_income"] = rng.normal(0, 5, len(accounts))
    daily["return"] = rng.normal(0, 0.02, len(daily))
    return market, accounts, daily


def at(table, date=WHEN, firm="F3"):
    return table.set_index(["firm", "date"]).loc[firm, pd.Timestamp(date)]


def test_monotone_features_follow_their_formulas(tables):
    market, accounts, daily = tables
    # June's accounts are not out until the end of August, so July uses March's.
    now, book = at(market), at(accounts, "2011-03-31")
    pairs = [("2011-07-31", "2011-03-31"), ("2011-04-30", "2010-12-31")]
    pairs += [("2011-01-31", "2010-09-30"), ("2010-10-31", "2010-06-30")]
    profits = [
        abs(at(accounts, q)["net_income"]) / at(market, m)["market_equity"] for m, q in pairs
    ]
    excess = [np.log((1 + at(market, m)["return"]) / 1.01) for m in MONTHS[18:6:-1]]
    days = daily.query("firm == 'F3' and '2011-05-01' <= date <= '2011-07-31'")["return"]
    expected = {
        "ANIMEAVG": np.average(np.log(profits), weights=[8, 4, 2, 1]),
        "TLME": np.log(book["liabilities"] / now["market_equity"]),
        "CASHME": np.log(book["cash"] / now["market_equity"]),
        "EXRETAVG": -np.average(excess, weights=2 ** (-np.arange(12) / 3)),
        "SIGMA": np.log(252 * (days**2).sum() / (len(days) - 1)) / 2,
        "RSIZE": -np.log(now["market_equity"] / 1e6),
        "ABEME": np.log(book["book_equity"] / now["market_equity"]),
        "PRICE": -np.log(now["price"]),
    }
    table = mme(*tables)
    assert at(table).to_dict() == pytest.approx(expected)
    assert table["date"].min() == MONTHS[11]
    august = np.exp(at(table, "2011-08-31")["TLME"]) * at(market, "2011-08-31")["market_equity"]
    assert august == pytest.approx(at(accounts, "2011-06-30")["liabilities"])


@pytest.mark.parametrize("book", [0, -30])
def test_plugs_are_in_dollars_whatever_the_unit(tables, book):
    market, accounts, daily = tables
    accounts = accounts.assign(net_income=0, liabilities=-1, cash=0, book_equity=book)
    row = at(mme(market.assign(market_equity=100), accounts, daily, accounts_scale=1e6))
    found = np.exp(row[["ANIMEAVG", "TLME", "CASHME", "ABEME"]]) * 100
    np.testing.assert_allclose(found, [0.001, 0.001, 10, 100 - book])


def test_baseline_features_are_winsorised_then_filled_then_averaged(tables):
    market, accounts, daily = tables
    accounts.loc[accounts["firm"] == "F3", "cash"] = np.nan
    accounts.loc[accounts["firm"] == "F4", "book_equity"] = -5
    daily.loc[daily["firm"] == "F3", "return"] *= daily["date"].dt.day == 1
    gone = (market["firm"] == "F3") & market["date"].isin(MONTHS[[16, 15]])
    rows = market[~gone].assign(quarter=lambda t: (t["date"].dt.to_period("M") - 4).dt.asfreq("Q"))
    rows = rows.merge(
        accounts.assign(quarter=accounts["date"].dt.to_period("Q")).drop(columns="date")
    ).set_index(["date", "firm"])
    assets, equity = rows["market_equity"] + rows["liabilities"], rows["market_equity"]
    raw = rows[["net_income", "liabilities", "cash"]].div(assets, axis=0)
    raw["excess"] = np.log((1 + rows["return"]) / 1.01)
    raw["mb"] = equity / (0.9 * rows["book_equity"].clip(lower=1e-6) + 0.1 * equity)
    raw = raw.clip(raw.quantile(0.05), raw.quantile(0.95), axis=1).sort_index()
    own = raw.xs("F3", level="firm").reindex(MONTHS)
    own.loc[MONTHS[15]] = own.loc[MONTHS[14]]
    own.loc[MONTHS[16]] = raw.loc[MONTHS[16]].mean()
    expected = {
        "TLMTA": own.loc[WHEN, "liabilities"],
        "CASHMTA": raw.loc[WHEN, "cash"].mean(),
        "EXRETAVG": np.average(own["excess"].iloc[18:6:-1], weights=2 ** (-np.arange(12) / 3)),
        "MB": own.loc[WHEN, "mb"],
        "PRICE": np.log(min(at(market)["price"], 15)),
    }
    # April's profit, three months back, looks one quarter further: to January.
    profits = own["net_income"].iloc[[18, 12, 12, 9]]
    expected["NIMTAAVG"] = np.average(profits, weights=[8, 4, 2, 1])
    table = mta(market[~gone], accounts, daily, winsorise_until=MONTHS[-1], accounts_scale=1e6)
    assert at(table)[list(expected)].to_dict() == pytest.approx(expected)
    assert at(table)["SIGMA"] == pytest.approx(table.query("date == @WHEN")["SIGMA"].mean())
    assert at(table, firm="F4")["MB"] == pytest.approx(raw.loc[(WHEN, "F4"), "mb"])
    assert len(table) == (~gone).sum()


@pytest.mark.parametrize("build", [mta, mme])
def test_later_rows_change_no_earlier_feature(tables, build):
    whole, early = build(*tables), build(*(table[table["date"] <= WHEN] for table in tables))
    pd.testing.assert_frame_equal(whole[whole["date"] <= WHEN], early)


def test_the_first_failure_labels_the_month_before_and_ends_the_firm(tables):
    failures = pd.DataFrame(
        [
            ("F3", "2011-10-02", "bankruptcy"),
            ("F3", "2011-08-15", "default"),
            ("F4", "2011-05-20", "bailout"),
        ],
        columns=["firm", "date", "kind"],
    )
    table = mme(*tables, failures)
    assert table.query("failed == 1")[["firm", "date"]].to_numpy().tolist() == [["F3", WHEN]]
    assert table.query("firm == 'F3'")["date"].max() == WHEN
    assert (table["failed"].isna() == (table["date"] == MONTHS[-1])).all()
    assert mme(*tables, failures, bailouts=True)["failed"].sum() == 2
    market = tables[0].query("not (firm == 'F3' and date == @WHEN)")
    with pytest.warns(rz.DataWarning, match="1 of 1 failures have no complete row"):
        mme(market, *tables[1:], failures)


def test_columns_can_be_mapped_and_bad_tables_are_named(tables):
    market, accounts, daily = tables
    renamed = [table.rename(columns={"firm": "permno"}) for table in tables]
    pd.testing.assert_frame_equal(mme(*renamed, columns={"firm": "permno"}), mme(*tables))
    for bad, message in [
        (market.assign(price=-market["price"]), "'price' of market must be above 0"),
        (market.assign(**{"return": 100 * market["return"]}), "Write 1% as 0.01"),
        (pd.concat([market, market.tail(1)]), "each firm's month once"),
        (market.drop(columns="index_value"), "needs a column 'index_value'"),
        (market.assign(firm="X" + market["firm"]), "No firm in accounts"),
        (market[market["date"] < "2010-06"], "No firm-month is complete"),
    ]:
        with pytest.raises(rz.InputError, match=message):
            mme(bad, accounts, daily)


@pytest.mark.filterwarnings("ignore::riskzoo.FitWarning", "ignore:Dropped")
def test_features_feed_a_model_whose_watch_list_is_the_unlabelled_month(tables):
    failures = pd.DataFrame({"firm": [f"F{i}" for i in range(10)], "date": MONTHS[13:23]})
    model = rz.RareEventClassifier(
        "failed ~ .",
        mme(*tables, failures),
        directions="+",
        firm="firm",
        date="date",
        missing="drop",
    )
    watch = model.fit(seed=1, draws=50, tune=50, chains=1).watch_list()
    assert set(watch["firm"]) == {f"F{i}" for i in range(10, 20)}
    assert (watch["date"] == MONTHS[-1]).all()
