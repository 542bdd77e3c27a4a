"""MarketIndex as users meet it: the divisor engine, calendars, timing and input."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.contract import Contract

import riskzoo as rz

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning", "ignore::riskzoo.DataWarning")

CONTRACT = Contract(
    table="prices",
    numeric="synth02",
    units={"synth02": 100},
    free_names=("synth01", "synth02", "synth03", "synth04"),
    dated=True,
    design={"assets": 18, "months": 4},
)
QUICK = {"seed": 1, "draws": 200, "tune": 50, "chains": 1, "progress": False}


@pytest.fixture(scope="module")
def market():
    return rz.MarketIndex.simulate(seed=3, assets=45, months=12)[0].tables


@pytest.fixture
def tables(market):
    return {name: table.copy() for name, table in market.items()}


def cut(tables, rows):
    return {name: table.loc[rows] for name, table in tables.items()}


def topics(fit):
    return {finding.topic: finding.message for finding in fit.diagnose().findings}


@pytest.mark.parametrize(
    "options", [{}, {"preset": "LCRIX"}, {"preset": "LCRIX", "liquidity": "day"}]
)
def test_the_index_is_a_self_financing_portfolio(tables, options):
    paper = rz.MarketIndex(**tables, **options).classical()
    price, cap, volume = tables.values()
    wealth, shares, carried = 1000.0, None, price.ffill()
    for date, size in paper.reviews()["size"].items():
        month = f"{date:%Y-%m}"
        eligible = price.loc[month].notna().all()
        top = (volume if options else cap).loc[date, eligible].nlargest(size)
        if options == {"preset": "LCRIX"}:
            top = (cap.loc[date] * volume.loc[month].sum() / cap.loc[month].sum())[top.index]
        weights, review = top / top.sum(), paper.reviews().loc[date]
        if shares is not None:
            wealth = (held := (shares * carried.loc[date]).dropna()).sum()
            traded = weights.sub(held / wealth, fill_value=0).abs().sum()
            assert review["turnover"] == pytest.approx(traded / 2)
        shares = wealth * weights / price.loc[date, top.index]
        members = paper.members().loc[date]
        assert list(members.index) == list(top.index)
        np.testing.assert_allclose(members["weight"], weights)
        assert paper.levels().loc[date, "index"] == pytest.approx(wealth)
        value = (members["beta"] * members["quantity"] * price.loc[date]).sum()
        assert value / review["divisor"] == pytest.approx(wealth)


@settings(max_examples=6)
@given(st.integers(0, 999), st.sampled_from(["CRIX", "LECRIX", "EFCRIX"]))
def test_constant_prices_give_a_constant_index_whatever_the_supply(seed, preset):
    rng, dates = np.random.default_rng(seed), pd.date_range("2020-01-01", "2020-08-15")
    cap, volume = (pd.DataFrame(rng.lognormal(size=(len(dates), 9)), dates) for _ in range(2))
    paper = rz.MarketIndex(0 * cap + rng.lognormal(size=9), cap, volume, preset=preset).classical()
    np.testing.assert_allclose(paper.levels()[["index", "market"]], 1000, rtol=1e-12)
    assert paper.reviews()["turnover"].max() > 0


def test_holding_everything_gives_the_total_market(tables, tmp_path):
    fit = rz.MarketIndex(**tables, size=45, base_value=100).fit(**QUICK)
    np.testing.assert_allclose(fit.levels()["index"], fit.levels()["market"], rtol=1e-12)
    assert fit.levels()["index"].iloc[0] == pytest.approx(100)
    assert fit.accuracy().loc["index"].tolist() == pytest.approx([0, 1, 0])
    assert (fit.posterior["tracking_error"] == 0).all()
    assert "universe" in topics(fit)
    assert "This section failed" not in fit.report(tmp_path / "all.html").read_text("utf-8")


@pytest.mark.parametrize("options", [{}, {"preset": "LECRIX", "eligibility": "day"}])
def test_later_data_alter_no_earlier_level_or_size(tables, options):
    whole = rz.MarketIndex(**tables, **options)
    early = rz.MarketIndex(**cut(tables, slice("2015-08-20")), **options)
    for result in (lambda model: model.classical(), lambda model: model.fit(**QUICK)):
        ours, theirs = result(early), result(whole)
        pd.testing.assert_frame_equal(ours.levels(), theirs.levels().loc[:"2015-08-20"])
        pd.testing.assert_frame_equal(ours.sizes(), theirs.sizes().iloc[:2])


def test_predict_continues_the_index(tables):
    old, new = cut(tables, slice("2015-08-20")), cut(tables, slice("2015-08-21", None))
    model, whole = rz.MarketIndex(**old), rz.MarketIndex(**tables).classical().levels()
    continued = model.classical().predict(**new)
    assert not continued.pop("extrapolated").any()
    pd.testing.assert_frame_equal(continued, whole.loc["2015-08-21":], check_freq=False)

    fit = model.fit(**QUICK)
    with pytest.warns(rz.DataWarning, match="2015-10-31 could not be held"):
        reviewed = fit.predict(**new)
    assert reviewed["extrapolated"].idxmax() == pd.Timestamp("2015-11-01")
    members = fit.members().loc["2015-07-31"]
    with pytest.warns(rz.DataWarning, match="2015-08-31 could not be held"):
        held = fit.predict(new["prices"][members.index])
    value = tables["prices"].ffill().loc["2015-08-21":, members.index] @ members["quantity"]
    np.testing.assert_allclose(held["index"], value / fit.reviews()["divisor"].iloc[-1])
    assert held["extrapolated"].idxmax() == pd.Timestamp("2015-09-01")
    assert held["market"].isna().all()
    with pytest.raises(rz.InputError, match="lack the members 'synth01'"):
        fit.predict(new["prices"].drop(columns="synth01"))
    with pytest.raises(rz.InputError, match="only later dates"):
        fit.predict(tables["prices"])


@pytest.mark.parametrize(
    ("options", "dates", "days"),
    [
        ({}, ["04-30", "07-31", "10-30"], 64),
        ({"preset": "FDAX"}, ["06-19", "09-18", "12-18"], 65),
        ({"preset": "FIPC"}, ["05-29", "08-31", "11-30"], 65),
        ({"window": 6}, ["07-31", "10-30"], 130),
        ({"reviews": ["2015-02-10", "2015-11-10"]}, ["11-10"], 66),
        ({"size_reviews": ["2015-02-01", "2015-06-13", "2016-06-13"]}, ["06-12"], 65),
    ],
)
def test_calendars_on_trading_days(tables, options, dates, days):
    weekdays = cut(tables, tables["prices"].index.day_of_week < 5)
    model = rz.MarketIndex(**weekdays, **options)
    assert list(model.classical().sizes().index.strftime("%m-%d")) == dates
    assert model._market.windows[0].rows.size == days


def test_a_friday_close_ends_a_month_only_if_the_weekend_is_shut(tables):
    tables = cut(tables, slice("2015-10-30"))
    weekdays = cut(tables, tables["prices"].index.day_of_week < 5)
    assert [len(rz.MarketIndex(**x).classical().sizes()) for x in (tables, weekdays)] == [2, 3]


def test_overlapping_windows_and_time_zones_survive_saving(tables, tmp_path):
    zoned = {name: table.tz_localize("Asia/Tokyo") for name, table in tables.items()}
    fit = rz.MarketIndex(**zoned, window=6, size_step=20).fit(**QUICK)
    loaded = rz.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.levels(), fit.levels())
    assert str(loaded.levels().index.tz) == "Asia/Tokyo"
    assert loaded.tracking_error("2015-08-15").equals(fit.tracking_error("2015-07-31"))
    assert loaded.add_log_likelihood().sizes["day"] == 181 + 184
    assert len(loaded.accuracy(monthly=True)) == 3 * 5


def test_a_long_table_gives_the_same_index(tables):
    long = pd.DataFrame({name: table.stack() for name, table in tables.items()}).dropna()
    long = long.rename_axis(["day", "coin"]).reset_index().sample(frac=1, random_state=0)
    long = long.rename(columns={"prices": "price"})
    options = {"preset": "LCRIX", "date": "day", "columns": {"asset": "coin"}}
    ours = rz.MarketIndex(long, **options).classical().levels()
    np.testing.assert_allclose(ours, rz.MarketIndex(**tables, preset="LCRIX").classical().levels())
    with pytest.raises(rz.InputError, match="once a date"):
        rz.MarketIndex(pd.concat([long, long.head(1)]), **options)
    with pytest.raises(rz.InputError, match=r"columns=\{'asset'"):
        rz.MarketIndex(long.rename(columns={"price": "close"}), date="day")


def test_the_two_rules_for_gaps(tables):
    tables["prices"].loc["2015-05-31", "synth02"] = np.nan
    tables["prices"].loc["2015-05-10":"2015-05-11", "synth03"] = np.nan
    strict, text = (rz.MarketIndex(**tables, eligibility=rule) for rule in ("month", "day"))
    pair = {"synth02", "synth03"}
    assert not pair & set(strict.classical().members().loc["2015-05-31"].index)
    left_out = strict.excluded().loc["2015-05-31"]
    assert left_out.loc[sorted(pair), "days"].tolist() == [1, 2]
    assert set(left_out["reason"]) == {"blank or zero in prices"}
    priced = tables["prices"].loc["2015-05"].notna().any().sum()
    assert len(left_out) == priced - strict.classical().reviews().loc["2015-05-31", "eligible"]
    assert not pair & set(text.excluded().index.unique("asset"))
    assert pair <= set(text.classical().members().loc["2015-05-31"].index)
    for basket, _ in text._market.stretches(list(text._market.calendar.windows)[1]):
        assert pair & set(tables["prices"].columns[basket.assets]) == {"synth02"}


def test_zero_stale_and_dead_prices_are_counted_and_reported(tables):
    price = tables["prices"]
    price.loc["2015-06-03":"2015-06-05", "synth01"] = 0
    price.loc["2015-08-02":"2015-08-11", "synth02"] = price.loc["2015-08-01", "synth02"]
    price.loc["2015-09-21":, "synth03"] = np.nan
    with pytest.warns(rz.DataWarning, match=r"zero prices.*: 3, .*stale prices.*: 6, "):
        model = rz.MarketIndex(**tables)
    assert model.quality().loc["synth03", "last"] == pd.Timestamp("2015-09-20")
    assert any("zero prices" in note for note in model._notes)
    fit = model.fit(**QUICK)
    members = fit.members()
    assert members.loc[("2015-05-31", "synth01"), "stale_days"] == 3
    assert members.loc[("2015-07-31", "synth02"), "stale_days"] == 6
    dead = members.loc[("2015-08-31", "synth03")]
    assert dead["stale_days"] == 10
    assert dead["unquoted_weight"] == pytest.approx(fit.levels().loc["2015-09-30", "stale_weight"])
    assert "worthless" in topics(fit)["stale members"]


def test_a_member_without_a_last_price_is_valued_at_its_next(tables):
    whole = tables["prices"].columns[tables["prices"].notna().all()]
    tables = {name: table[whole] for name, table in tables.items()}
    price = tables["prices"]
    price.loc["2015-09-30", "synth03"] = np.nan
    price.loc["2015-10-01", "synth03"] = price.loc["2015-09-29", "synth03"] / 2
    fit = rz.MarketIndex(**tables).fit(**QUICK)
    weight = fit.members().loc[("2015-08-31", "synth03"), "unquoted_weight"]
    assert f"stand {weight / 2:.2%} lower" in topics(fit)["stale members"]


def test_a_jump_and_a_failed_record_are_flagged(tables):
    assert not {"jumps", "track record"} & set(topics(rz.MarketIndex(**tables).fit(**QUICK)))
    jumped = tables["prices"].copy()
    jumped.loc["2015-06-10", jumped.columns[25:]] *= 5
    assert (
        "2015-07-31" in topics(rz.MarketIndex(jumped, tables["market_cap"]).fit(**QUICK))["jumps"]
    )
    moves = np.log(tables["prices"].ffill()).diff().fillna(0)
    wilder = np.exp(moves.mul(np.geomspace(0.02, 1, len(moves)), axis=0).cumsum())
    assert "track record" in topics(rz.MarketIndex(wilder, tables["market_cap"]).fit(**QUICK))


def test_accuracy_follows_its_definitions(tables):
    paper = rz.MarketIndex(**tables).classical()
    official = tables["prices"]["synth02"].rename("official")
    row = paper.accuracy(official, monthly=True).loc[("2015-06", "official")]
    market = paper.levels().loc["2015-05-31":"2015-06-30", "market"]
    ours = 1000 * official[market.index] / official["2015-04-30"]
    assert row["mse"] == pytest.approx(((ours - market * (ours / market).iloc[0])[1:] ** 2).mean())
    assert row["mda"] == pytest.approx((ours.diff() * market.diff() > 0).sum() / 30)
    assert row["tracking_error"] ** 2 == pytest.approx((np.log(ours / market).diff() ** 2).mean())
    with pytest.raises(rz.InputError, match=r"official.*positive level"):
        paper.accuracy(official.iloc[:-1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: {"market_cap": None, "volume": None}, "needs market_cap"),
        (lambda t: {"volume": None, "preset": "LCRIX"}, "needs volume"),
        (lambda t: {"prices": t["prices"].pct_change()}, "synth01.*not returns"),
        (lambda t: {"market_cap": t["market_cap"].iloc[:, 1:]}, "market_cap lacks: 'synth01'"),
        (lambda t: {"volume": t["volume"].iloc[1:]}, "volume lacks: 2015-01-01"),
        (lambda t: {"market_cap": 0 * t["market_cap"]}, "No asset is eligible on 2015-01-31"),
        (lambda t: cut(t, slice("2015-04-15")), "longer history"),
        (lambda t: {name: x.iloc[::7] for name, x in t.items()}, "daily prices"),
        (lambda t: {"tolerance": 0.5}, "For 0.5% pass 0.005"),
        (lambda t: {"size": 10, "min_size": 5}, "Leave out min_size"),
        (lambda t: {"preset": "CRIKS"}, "Did you mean 'CRIX'"),
        (lambda t: {"reviews": ["soon"]}, "soon"),
        (lambda t: {"priors": {"nu": {"p": 0.5}}}, "sum to 1"),
    ],
)
def test_bad_input_is_named(tables, change, message):
    with pytest.raises(rz.InputError, match=message):
        rz.MarketIndex(**tables | change(tables))


@pytest.fixture(scope="module")
def coins(reference_data):
    fields = ("price", "market_cap", "volume")
    return rz.MarketIndex(*(reference_data(f"market_index/{name}.csv") for name in fields))


@pytest.mark.parametrize(
    ("preset", "criterion", "published"),
    [
        ("CRIX", "AIC", [5, 10, 5, 10, 10, 10, 5, 15, 15, 15, 10]),
        ("ECRIX", "AIC", [2, 3, 5, 3, 2, 2, 1, 3, 3, 3, 2]),
        ("ECRIX", "GC", [2, 3, 5, 3, 4, 2, 1, 4, 3, 5, 2]),
        ("LCRIX", "AIC", [5, 5, 5, 15, 5, 5, 10, 10, 5, 10, 5]),
    ],
)
def test_the_papers_sizes(coins, preset, criterion, published):
    sizes = rz.MarketIndex(**coins.tables, preset=preset).classical().sizes()
    assert (sizes[criterion] != published).sum() <= 1


def test_the_papers_accuracy_and_weights(coins):
    crix, ecrix = coins.classical(), rz.MarketIndex(**coins.tables, preset="ECRIX").classical()
    levels, mda = crix.levels(), [*crix.accuracy()["mda"][:2], ecrix.accuracy()["mda"]["index"]]
    assert mda == pytest.approx([0.9896, 0.9133, 0.9576], abs=0.004)
    assert levels.index[0] == pd.Timestamp("2014-07-31")
    assert levels["index"].iloc[-1] == pytest.approx(2021.6, rel=0.005)
    bitcoin = levels.loc["2014-08":"2015-01", "largest_weight"].resample("ME").mean()
    assert bitcoin.tolist() == pytest.approx([0.96, 0.94, 0.93, 0.92, 0.85, 0.82], abs=0.01)
    assert coins.quality()["zero_prices"].sum() == 27


def test_the_posterior_on_the_papers_third_window(coins):
    fit = rz.MarketIndex(**cut(coins.tables, slice("2015-01-31"))).fit(**QUICK)
    error = 1e4 * fit.tracking_error().loc[:20]
    assert error["realised"].tolist() == pytest.approx([5.4, 3.0, 1.7, 1.3], abs=0.05)
    np.testing.assert_allclose(error["median"], error["realised"], rtol=0.2)
