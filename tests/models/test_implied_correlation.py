"""ImpliedCorrelation through its public interface: input, filters, decisions and backtests."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support.contract import Contract

import riskzoo as rz
from riskzoo.datasets.errors import collect_warnings
from riskzoo.models.markets.implied_correlation import smiles, smoother

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")

SMALL = {"days": 100, "stocks": 3, "expiries": 3, "strikes": 5, "member_strikes": 3}
SMALL |= {"training": 50, "tenors": (0.083, 0.25), "factors": 2}
QUICK = {"draws": 40, "tune": 10, "chains": 1}
CONTRACT = Contract(
    table="quotes",
    numeric="iv",
    units={"strike": 64, "spot": 64},
    fixed_names=("underlying", "date", "expiry", "strike", "type", "iv"),
    fit=QUICK | {"draws": 25, "chains": 2},
    design=SMALL | {"days": 55},
)


def rebuild(model, **changes):
    return rz.ImpliedCorrelation(**{**model._arguments, **changes})


def run(model, **settings):
    return model.fit(seed=1, progress=False, **QUICK | settings)


def topics(fit):
    return {finding.topic for finding in fit.diagnose().findings}


@pytest.fixture(scope="module")
def model():
    return rz.ImpliedCorrelation.simulate(seed=2, **SMALL)[0]


@pytest.fixture(scope="module")
def priced():
    return rz.ImpliedCorrelation.simulate(seed=2, quoted="price", **SMALL | {"days": 60})[0]


@pytest.fixture(scope="module")
def fit(model):
    return run(model, draws=200, chains=2)


@pytest.fixture
def quotes(model):
    return model._arguments["quotes"].copy()


def flat_market(rho, weights, volatilities):
    """Flat smiles on a constant spot, with the index's volatility from (2.1)."""
    dates = pd.bdate_range("2022-01-03", periods=len(rho))
    names = ["I", *weights]
    quotes = pd.MultiIndex.from_product(
        [range(len(dates)), names, [20, 90, 200], [90.0, 97.0, 105.0, 115.0]],
        names=["day", "underlying", "days", "strike"],
    ).to_frame(index=False)
    parts = np.array(list(weights.values())) * volatilities
    off_diagonal = np.outer(parts, parts)[~np.eye(len(parts), dtype=bool)].sum()
    iv = np.column_stack([np.sqrt(parts @ parts + rho * off_diagonal), [volatilities] * len(rho)])
    quotes["iv"] = iv[quotes["day"], quotes["underlying"].map(names.index)]
    quotes["date"] = dates[quotes["day"]]
    quotes["expiry"] = quotes["date"] + pd.to_timedelta(quotes["days"], "D")
    steps = np.random.default_rng(0).normal(0, 0.01, (len(dates), len(names)))
    prices = pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), dates, names)
    return quotes.assign(spot=100.0), prices


@pytest.mark.filterwarnings("ignore::riskzoo.DataWarning")
def test_a_planted_correlation_is_recovered_and_both_forms_of_the_payoff_agree():
    rho, weights, sigma = (
        np.linspace(0.3, 0.8, 70),
        {"a": 0.5, "b": 0.3, "c": 0.2},
        [0.2, 0.3, 0.45],
    )
    quotes, prices = flat_market(rho, weights, np.array(sigma))
    model = rz.ImpliedCorrelation(quotes, prices, weights, rates=0.03, training=40, tenors=0.083)
    np.testing.assert_allclose(model.surface()["rho"], rho.repeat(12), rtol=0, atol=1e-12)
    trades = model._market.trades.loc[0.083]
    np.testing.assert_allclose(trades["strike"], rho, atol=1e-6)

    index = quotes.query("underlying == 'I'").groupby("date")["iv"].first()
    strikes = pd.DataFrame({"I": index, **dict(zip(weights, sigma, strict=True))})
    swaps = strikes.reset_index().melt("date", var_name="underlying", value_name="volatility")
    trade = rebuild(model, swaps=swaps.assign(maturity=1 / 12))._market.trades.loc[0.083].iloc[10]
    gains = 12 * (np.log(prices).diff().iloc[11:32] ** 2).sum() - strikes.iloc[10] ** 2
    payoff = -gains["I"] + sum(w**2 * gains[name] for name, w in weights.items())
    assert trade["payoff"] / 1e4 == pytest.approx(payoff, abs=1e-12)
    vega = 2 * (index.iloc[10] + sum(w**2 * strikes[name].iloc[0] for name, w in weights.items()))
    assert trade["cost"] == pytest.approx(1e4 * 0.005 * vega)


def test_american_prices_give_the_surface_that_their_volatilities_give(priced):
    direct = rz.ImpliedCorrelation.simulate(seed=2, **SMALL | {"days": 60})[0]
    np.testing.assert_allclose(priced.surface()["rho"], direct.surface()["rho"], atol=1e-3)
    puts = priced._arguments["quotes"].eval("type == 'put' and underlying != 'INDEX'")
    excess = rebuild(priced, exercise="european").volatilities()["iv"] - priced.volatilities()["iv"]
    assert excess[puts].min() > -1e-4
    assert excess[puts].max() > 5e-4


def test_every_dropped_quote_is_counted_with_its_reason(priced):
    quotes = priced._arguments["quotes"].astype({"underlying": str})
    quotes = quotes.assign(bid=0.99 * quotes["price"], ask=1.01 * quotes["price"]).drop(
        columns="price"
    )
    quotes.loc[0, ["bid", "ask"]] = 2.0, 1.0
    quotes.loc[20, "bid"] = 0.0
    quotes.loc[40, "ask"] = np.nan
    quotes.loc[60, ["bid", "ask"]] = 500.0
    quotes.loc[80, "type"] = "call"
    quotes.loc[100, "underlying"] = "other"
    quotes.loc[120, "expiry"] = quotes.loc[120, "date"]
    quotes.loc[140, ["bid", "ask"]] = 60.0
    stale = pd.concat([quotes.loc[[7]]] * 4).assign(date=priced._days[1:5])
    model = rebuild(priced, quotes=pd.concat([quotes, stale], ignore_index=True))
    expected = {0: "crossed", 20: "zero or negative", 40: "missing"}
    expected |= {60: "outside the arbitrage bounds", 80: "in the money", 100: "not in the basket"}
    expected |= {120: "too near expiry", 140: "above max_iv", len(quotes) + 3: "stale"}
    assert model.volatilities()["dropped"].dropna().to_dict() == expected
    with pytest.warns(rz.DataWarning, match="1 quotes: crossed"):
        counts = model.excluded().loc["quotes"]
    assert counts["count"].to_dict() == dict.fromkeys(expected.values(), 1)
    assert (counts["read"] == len(quotes) + 4).all()
    assert not counts["kept"].any()


def test_correlations_above_one_and_uncovered_points_are_counted(model, quotes):
    quotes.loc[:2, "iv"] = 0.9
    day = model._days[5]
    quotes = quotes[(quotes["date"] != day) | (quotes["underlying"] != "S01")]
    with pytest.warns(rz.DataWarning, match="3 points: correlation of 1 or more"):
        counts = rebuild(model, quotes=quotes, min_coverage=1).excluded()["count"]
    assert counts["points", "too few members quoted"] == 15
    assert counts["days", "without a point"] == 1
    with pytest.warns(rz.DataWarning, match="15 points: some members missing"):
        surface = rebuild(model, quotes=quotes, min_coverage=0.5).surface()
    share = 1 - model._arguments["weights"]["weight"][0]
    np.testing.assert_allclose(surface.query("date == @day")["coverage"], share)


def test_bad_closes_are_counted_and_a_split_is_a_caution(model):
    prices = model._arguments["prices"].copy()
    prices.iloc[10, 1] = 0
    prices.iloc[20:26, 2] = prices.iloc[20, 2]
    prices.iloc[70:, 3] /= 2
    with pytest.warns(rz.DataWarning, match="split"):
        fit = run(rebuild(model, prices=prices))
    closes = fit.model.excluded().loc["closes"]
    assert closes.to_numpy().tolist() == [[1, 400, False], [2, 400, True], [1, 400, True]]
    assert "data" in topics(fit)


def test_weights_in_any_form_and_scale_give_the_same_surface(model):
    long = model._arguments["weights"]
    by_name = long.set_index("underlying")["weight"]
    wide = pd.DataFrame([by_name], model._days[:1])
    for weights in (by_name, wide, wide.reset_index(), long.assign(date="2020-01-01")):
        pd.testing.assert_frame_equal(rebuild(model, weights=weights).surface(), model.surface())
    with pytest.warns(rz.DataWarning, match=r"do not sum to one .*100"):
        pd.testing.assert_frame_equal(rebuild(model, weights=100 * wide).surface(), model.surface())
    with pytest.warns(rz.DataWarning, match="lacks 'S99'.* 80%"):
        rebuild(model, weights={**(0.8 * by_name), "S99": 0.2})
    changed = pd.concat([wide, pd.DataFrame(1 / 3, model._days[[30]], wide.columns)])
    moved = rebuild(model, weights=changed).surface()["rho"] != model.surface()["rho"]
    assert moved.tolist() == (model.surface()["date"] >= model._days[30]).tolist()


def test_forwards_follow_the_latest_curve_and_the_dividends(model, quotes):
    days, row = model._days, quotes.loc[15 * 10 + 7]
    rates = pd.DataFrame(
        {"date": days[[0, 0, 11]], "maturity": [0.01, 1, 1], "rate": [0, 0.099, 0.2]}
    )
    years = (row["expiry"] - row["date"]).days / 365
    rate = (years - 0.01) / 10
    cash = pd.DataFrame({"date": days[[10, 15]], "underlying": "INDEX", "amount": [9.0, 2.0]})
    for dividends, spot in (
        ({"INDEX": 0.04}, row["spot"] * np.exp(-0.04 * years)),
        (cash, row["spot"] - 2 * np.exp(-rate * 7 / 365)),
    ):
        found = rebuild(model, rates=rates, dividends=dividends).volatilities().loc[row.name]
        assert row["strike"] / found["moneyness"] == pytest.approx(spot * np.exp(rate * years))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: {"quotes": a["quotes"].eval("iv = 100 * iv")}, "'iv'.*Divide it by 100"),
        (lambda a: {"quotes": pd.concat([a["quotes"], a["quotes"][:1]])}, "repeats the same"),
        (lambda a: {"quotes": a["quotes"].assign(type="x")}, "'call' or 'put'"),
        (lambda a: {"quotes": a["quotes"].drop(columns="iv")}, "'iv', or 'price'"),
        (lambda a: {"quotes": a["quotes"].eval("strike = 100 * strike")}, "units of strikes"),
        (lambda a: {"rates": 2.5}, "0.02 for 2%"),
        (lambda a: {"rates": None}, "rates is missing"),
        (lambda a: {"rates": {"date": ["2030-01-01"], "rate": [0.01]}}, "after the first quote"),
        (lambda a: {"dividends": {"S01": 3}}, "dividends"),
        (lambda a: {"prices": a["prices"].pct_change()}, "looks like returns"),
        (lambda a: {"prices": a["prices"][::5]}, "daily closes"),
        (lambda a: {"prices": a["prices"].assign(extra=1.0)}, "index="),
        (lambda a: {"weights": {"S01": 1.2, "S02": -0.2}}, "negative"),
        (lambda a: {"weights": a["weights"].assign(date="2021-02-01")}, "Start the weights"),
        (lambda a: {"training": 100}, "Lower training"),
        (lambda a: {"tenors": 5}, "cannot be given"),
        (lambda a: {"tenors": []}, "tenors"),
        (lambda a: {"moneyness": (80, 120)}, "moneyness"),
        (lambda a: {"columns": {"iv": "nonesuch"}}, "nonesuch"),
        (lambda a: {"priors": {"Q": {"scale": -1}}}, "scale of the prior 'Q'"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(model, change, message):
    with pytest.raises(rz.InputError, match=message):
        rebuild(model, **change(model._arguments)).excluded()


def test_the_regime_correction_has_its_intercept(model, quotes):
    quotes["iv"] *= 0.21 / quotes.query("underlying == 'INDEX'")["iv"].median()
    with pytest.warns(rz.DataWarning, match="overwritten by regime"):
        surface = rebuild(model, quotes=quotes, regime="paper").surface()
    high, iv = surface["corrected"], quotes.query("underlying == 'INDEX'")["iv"].to_numpy()
    assert 0 < high.mean() < 1
    np.testing.assert_allclose(surface["rho"][high], 0.5884 + 0.0091 * (100 * iv[high] - 21))
    np.testing.assert_allclose(surface["rho"][~high], model.surface()["rho"][~high])


def test_a_ready_surface_gives_the_same_forecast_and_no_trades(model):
    ready = rz.ImpliedCorrelation(model.surface(), training=50, tenors=[0.083, 0.25], factors=2)
    fit = run(ready)
    xs = fit.posterior["forecast"], run(model).posterior["forecast"]
    np.testing.assert_allclose(*xs)
    assert "At-the-money" in repr(fit)
    for member in (fit.decision, fit.backtest, ready.classical().regimes, ready.volatilities):
        with pytest.raises(rz.NotApplicableError):
            member()
    with pytest.raises(rz.InputError, match="Divide days by 365"):
        rz.ImpliedCorrelation(model.surface().eval("maturity = 365 * maturity"))


def test_empty_days_widen_the_band_and_stay_in_the_calendar(model):
    surface, lost = model.surface(), model._days[60:66]
    with pytest.warns(rz.DataWarning, match="6 days: without a point"):
        fit = run(
            rz.ImpliedCorrelation(surface[~surface["date"].isin(lost)], training=50, factors=2)
        )
    width = fit.history().loc[0.25].eval("upper - lower")
    assert width[lost].min() > 2 * width.drop(lost).median()


@pytest.mark.parametrize("regime", [None, pytest.param("refit", marks=pytest.mark.slow)])
def test_later_data_change_no_earlier_decision(model, quotes, regime):
    cut, prices = model._days[80], model._arguments["prices"].copy()
    quotes.loc[(quotes["date"] > cut) & (quotes["underlying"] == "INDEX"), "iv"] *= 0.85
    prices.iloc[81:] *= np.exp(np.random.default_rng(0).normal(0, 0.03, (19, 4)))
    with collect_warnings():
        models = [
            rebuild(model, regime=regime, **x) for x in ({}, {"quotes": quotes, "prices": prices})
        ]
        pairs = [list(map(run, models)), [each.classical() for each in models]]
        for pair in pairs:
            ours, theirs = (x.backtest().trades().loc[0.083, ["expected", "enter"]] for x in pair)
            pd.testing.assert_frame_equal(ours.loc[:cut], theirs.loc[:cut], rtol=1e-10)
            assert (ours["expected"] != theirs["expected"])[31:].all()
    # The paper's timing does look ahead.
    ours, theirs = (x.backtest("paper").trades().loc[0.083, "hedge"].loc[:cut] for x in pairs[0])
    assert not np.allclose(ours.dropna(), theirs.dropna())


def test_strategies_follow_their_definitions(fit):
    trades = fit.backtest().trades().dropna()
    np.testing.assert_allclose(trades["always"], trades["payoff"] - trades["cost"])
    np.testing.assert_allclose(trades["selective"], trades["always"].where(trades["enter"], 0))
    assert not (trades["enter"] & (trades["expected"] <= 0)).any()
    assert fit.backtest().summary().loc[(0.083, "always"), "trades"] == 100 - 50 - 21

    paper = fit.backtest("paper")
    trades, ahead = paper.trades().loc[0.083].dropna(), np.tanh(fit._extras["forecast"][50:, 0])
    cross = fit.model._market.trades.loc[0.083, "cross"][trades.index]
    hedge = cross * (trades["strike"] - ahead)
    np.testing.assert_allclose(trades["naive"], trades["payoff"] - hedge)
    np.testing.assert_allclose(trades["advanced"], trades["payoff"] - hedge.clip(upper=0))
    median = (hedge / trades["payoff"] - 1).median()
    assert paper.hedge_errors().loc[0.083, "median"] == pytest.approx(median)
    assert "cannot be traded" in repr(paper)


def test_todays_decision_is_the_backtests_last_and_costs_can_stop_it(model, fit):
    today, payoff = fit.decision().loc[0.083], fit.posterior["payoff"].sel(tenor=0.083).to_numpy()
    last = fit.backtest().trades().loc[0.083].iloc[-1]
    assert today["payoff"] == pytest.approx(last["expected"], abs=4 * payoff.std() / 400**0.5)
    assert today["shortfall"] == pytest.approx(-np.sort(payoff, axis=None)[:20].mean())
    past = model._market.trades.loc[0.083]
    replayed = past["payoff"] * past["cross"].iloc[-1] / past["cross"] - today["cost"]
    assert today["worst"] == pytest.approx(-replayed.min())
    assert today["windows"] == pytest.approx(79 / 21)
    assert "short record" in topics(fit)
    assert not fit.decision().loc[0.25, "enter"]
    dear = run(rebuild(model, cost=0.1))
    assert not dear.backtest().trades()["enter"].any()
    assert list(dear._answer())[1].startswith("Skip")


def test_forecasts_are_labelled_by_target_date_and_flag_extrapolation(fit):
    table = fit.predict(horizon=10)
    assert table.index.unique("date").equals(pd.bdate_range("2021-05-24", periods=10))
    np.testing.assert_allclose(table["mean"][:2], fit.summary("forecast")["mean"])
    width = table.eval("upper - lower").xs(0.25, level="maturity")
    assert width.iloc[-1] > 1.3 * width.iloc[0]
    points = {"moneyness": [0.9, 1.5], "maturity": 0.25}
    for source in (fit, fit.model.classical()):
        with pytest.warns(rz.DataWarning, match="extrapolated"):
            assert source.predict(points)["extrapolated"].tolist() == [False, True]


def test_a_rise_in_volatility_is_caught_out_of_sample(model, fit):
    surface = model.surface()
    jolts = np.random.default_rng(0).normal(0, 0.15, 100) * (np.arange(100) >= 50)
    surface["rho"] = np.tanh(np.arctanh(surface["rho"]) + jolts.repeat(15))
    jolted = run(rz.ImpliedCorrelation(surface, training=50, factors=2))
    assert "forecast bands" in topics(jolted) - topics(fit)
    assert fit.accuracy().loc["posterior", "coverage"] == pytest.approx(0.9, abs=0.06)


def test_a_factor_that_explains_nothing_is_named(model, fit):
    surface, rng = model.surface(), np.random.default_rng(0)
    level = surface.groupby("date")["rho"].transform("mean")
    surface["rho"] = level + rng.normal(0, 0.003, len(surface))
    flat = run(rz.ImpliedCorrelation(surface, training=50, factors=2))
    assert "surplus factors" in topics(flat) - topics(fit)
    assert "Refit with factors=1." in repr(flat)


@pytest.mark.slow
def test_losses_beyond_the_forecast_are_a_caution():
    design = SMALL | {"days": 290, "tenors": 0.083}
    model = rz.ImpliedCorrelation.simulate(seed=2, **design)[0]
    returns = np.log(model._arguments["prices"]).diff().fillna(0)
    returns.iloc[150:] *= np.linspace(1, 4, 140)[:, None]
    assert "trade losses" in topics(run(rebuild(model, prices=100 * np.exp(returns.cumsum()))))


@pytest.mark.slow
def test_loading_inverts_no_quote(priced, tmp_path, monkeypatch):
    fit = run(priced)
    path = fit.save(tmp_path / "fit.nc")
    monkeypatch.delattr(smiles, "volatilities")
    loaded = rz.load(path)
    pd.testing.assert_frame_equal(loaded.decision(), fit.decision())
    pd.testing.assert_frame_equal(loaded.accuracy(), fit.accuracy())
    pd.testing.assert_frame_equal(loaded.model.excluded(), priced.excluded())


@pytest.mark.slow
def test_the_classical_choices_can_come_from_the_data(model, monkeypatch):
    monkeypatch.setattr(smoother, "_CANDIDATES", (0.15, 0.3))
    classical = model.classical(bandwidth="aic", factors=0.5, lags="bic")
    assert set(classical.bandwidth) <= {0.15, 0.3}
    assert (classical.factors()["explained"] >= 0.5).tolist() == [True]
    assert len(classical.autoregression()) == 1 + classical.lag_order()["bic"].idxmin()
    ours, theirs = (x.summary()["estimate"] for x in (classical, model.classical()))
    np.testing.assert_allclose(ours, theirs, atol=0.05)


def test_plots_take_their_settings(fit):
    assert isinstance(fit.plot("backtest", timing="paper"), Figure)
    with pytest.raises(rz.InputError, match="Try 2021-01-08"):
        fit.plot("strings", date="2021-01-09")
