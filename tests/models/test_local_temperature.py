"""LocalTemperature as a user meets it: input, the posterior, forecasts and their timing."""

import numpy as np
import pandas as pd
import pytest
from support.contract import Contract

import riskzoo as rz

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")

QUICK = {"draws": 100, "tune": 75, "chains": 2}
CONTRACT = Contract(
    table="data",
    numeric="tmax",
    units={"tmin": 0.9, "tmax": 0.9},
    scale_of=lambda label: 1.0 if label.startswith(("beta", "alpha", "slow_days")) else 0.9,
    fixed_names=("tmin", "tmax"),
    dated=True,
    fit={"draws": 60, "tune": 50, "chains": 2},
    design={"years": 1},
)
CLEMSON = rz.datasets.load("clemson")
DAILY = CLEMSON.loc["2017":"2020-04"].mean(axis=1).rename("temperature")
UNTIL = "2019-12-31"


def quick(model):
    return model.fit(seed=1, progress=False, **QUICK)


@pytest.fixture(scope="module")
def fit():
    return quick(rz.LocalTemperature(DAILY, units="F", as_of=UNTIL))


def spoiled(day, value):
    series = DAILY.copy()
    series[day] = value
    return series


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (DAILY.iloc[::7], {}, "must be daily.*every 7 days"),
        (DAILY.resample("MS").mean(), {}, "must be daily"),
        (DAILY.iloc[np.cumsum(np.tile([2, 3, 5], 100))], {}, "not evenly spaced"),
        (DAILY[DAILY.index.day_of_week < 5], {}, "weekends are missing"),
        (DAILY.resample("12h").ffill(), {}, "several rows a day"),
        (DAILY.iloc[:364], {}, "too short.*364 days"),
        (DAILY.iloc[:3], {}, "too short"),
        (DAILY, {"as_of": "2016-01-01"}, "too short"),
        (DAILY, {"as_of": "2021-01-01"}, "end on 2020-04-30"),
        (DAILY, {"as_of": "2019"}, "must be a day"),
        (DAILY, {"units": "C"}, "'temperature'.*units='C'.*pass units='F'"),
        ((DAILY - 32) / 1.8, {}, "looks like °C"),
        ((DAILY - 32) / 1.8 + 273.15, {"units": "C"}, "kelvins"),
        (DAILY, {"units": "K"}, "Unknown units"),
        (spoiled("2018-03-04", -99), {}, "2018-03-04 holds -99.*missing value"),
        (DAILY.where(DAILY.index.month != 7), {}, "around 0. July"),
        (DAILY * 0 + 60, {}, "hardly vary"),
        (DAILY.groupby(DAILY.index.strftime("%m%d")).transform("mean"), {}, "climatology"),
        (DAILY * np.nan, {}, "No row has a value"),
        (CLEMSON.loc["2018":].set_axis(["tmax", "tmin"], axis=1), {}, "must not exceed"),
        (CLEMSON.loc["2018":].set_axis(["a", "b"], axis=1), {}, "columns="),
        (DAILY.reset_index(drop=True), {}, "needs dates"),
        (DAILY, {"base": 18}, "base in °F"),
        (DAILY, {"order": 11}, "at most 10"),
    ],
)
@pytest.mark.filterwarnings("ignore::riskzoo.DataWarning")
def test_bad_input_is_refused(data, settings, message):
    with pytest.raises(rz.InputError, match=message):
        rz.LocalTemperature(data, **{"units": "F", **settings})


def test_missing_days_are_counted_and_forecast_across():
    gappy = DAILY.drop(pd.date_range("2018-05-01", "2018-05-10")).drop(pd.Timestamp("2019-12-30"))
    with pytest.warns(rz.DataWarning, match="11 of 1,216 days are missing.*2018-05-01"):
        model = rz.LocalTemperature(gappy, units="F", as_of=UNTIL)
    fit = quick(model)
    assert fit.residuals()["standardised"].count() == 3 * 365 - 3 - 13 - 2
    assert np.isfinite(fit.predict(3)).all(axis=None)
    with pytest.raises(rz.InputError, match="2019-12-30 has no temperature"):
        fit.price("HDD", "2019-12-01", "2020-01-31")
    for method, mean in [("locmax", "joint"), ("campbell_diebold", "joint")]:
        found = model.classical(method, mean=mean, simulations=200)
        assert np.isfinite(found.predict(3)).all(axis=None)


def test_time_zones_and_periods_are_calendar_days():
    plain = rz.LocalTemperature(DAILY, units="F").priors
    noon = DAILY.shift(freq="12h").tz_localize("America/New_York")
    assert rz.LocalTemperature(noon, units="F").priors == plain
    assert rz.LocalTemperature(DAILY.to_period("D"), units="F").priors == plain


@pytest.mark.slow
def test_celsius_gives_the_same_answers_as_fahrenheit(fit):
    celsius = rz.LocalTemperature((DAILY - 32) / 1.8, units="C", as_of=UNTIL, base=33 / 1.8)
    terms = "HDD", "2020-02-01", "2020-02-29"
    ours, theirs = quick(celsius).price(*terms), fit.price(*terms)
    assert 1.8 * ours["price"] == pytest.approx(theirs["price"], abs=6 * theirs["mc_error"])


def test_forecasts_are_labelled_by_target_date_and_include_the_leap_day(fit):
    forecast = fit.predict(70)
    assert forecast.index.equals(pd.date_range("2020-01-01", "2020-03-10"))
    assert fit.predict(2, origin="2020-02-28").index[0] == pd.Timestamp("2020-02-29")
    february = fit.price("CAT", "2020-02-01", "2020-02-29")["price"]
    assert february == pytest.approx(forecast.loc["2020-02", "mean"].sum())
    assert february == pytest.approx(fit.indices().loc[("CAT", "2020-02"), "mean"])
    widths = (forecast["upper"] - forecast["lower"]) / forecast["sd"]
    np.testing.assert_allclose(widths, 2 * 1.645, rtol=0.05)


def test_changing_the_future_changes_nothing_earlier(fit):
    changed = DAILY.mask(DAILY.index > "2020-02-29", DAILY + 15)
    other = quick(rz.LocalTemperature(changed, units="F", as_of=UNTIL))
    assert other.posterior.identical(fit.posterior)
    papers = [x.model.classical("adaptive", simulations=200) for x in (fit, other)]
    for ours, theirs in ((fit, other), papers):
        for day, same in (("2020-03-01", False), ("2020-02-29", True)):
            first, second = (x.predict(5, origin=day)["mean"] for x in (ours, theirs))
            assert np.allclose(first, second, rtol=1e-12) == same
        first, second = (x.backtest_indices().loc["HDD", ["mean", "upper"]] for x in (ours, theirs))
        pd.testing.assert_frame_equal(first[:"2020-03"], second[:"2020-03"])
        assert not np.allclose(first["2020-04":], second["2020-04":])


def test_a_fit_refuses_origins_that_it_has_seen_past_or_cannot_reach(fit):
    with pytest.raises(rz.InputError, match="as_of='2019-06-30'"):
        fit.predict(origin="2019-06-30")
    with pytest.raises(rz.InputError, match="after the last temperature"):
        fit.predict(origin="2020-05-01")
    with pytest.raises(rz.InputError, match="No whole month is held out"):
        fit.backtest_indices(lead=200)


def test_backtests_score_what_predict_and_price_say(fit):
    row = fit.backtest_indices(lead=10).loc[("HDD", "2020-03")]
    price = fit.price("HDD", "2020-03-01", "2020-03-31", origin="2020-02-20")["price"]
    by_year = (65 - DAILY[DAILY.index.month == 3]).clip(lower=0).resample("YS").sum()
    assert row["mean"] == pytest.approx(price, abs=6)
    assert row["observed"] == pytest.approx(by_year.iloc[-1])
    assert row["burn_mean"] == pytest.approx(by_year.iloc[:-1].mean())
    days, forecast = fit.backtest_days(5, step=500), fit.predict(5)
    np.testing.assert_allclose(days["error"], (forecast["mean"] - DAILY).dropna().abs())


def test_the_posterior_finds_the_simulated_curves_and_slow_component():
    model, truth = rz.LocalTemperature.simulate(seed=1, years=8, slow_sd=2.0, trend=1.0)
    fit = quick(model)
    for name in ("beta", "Lambda", "sigma", "slow_sd", "trend"):
        table = fit.summary(name)
        assert (np.abs(table["mean"] - truth[name]) < 4 * table["sd"]).all(), name
    assert fit.summary("slow_sd")["lower"].item() > 0.5
    assert "monthly variance" not in [found.topic for found in fit.diagnose().findings]
    pointwise, whole = fit.curves(), fit.curves(simultaneous=True)
    assert (whole["sigma_upper"] > pointwise["sigma_upper"]).all()
    replicates = fit.add_posterior_predictive()["temperature"]
    observed = fit.idata["observed_data"]["temperature"]
    assert replicates.std().item() == pytest.approx(observed.std().item(), rel=0.1)


def test_without_the_slow_component_thirty_real_years_fail_the_monthly_check():
    with pytest.warns(rz.DataWarning, match="45 of 11,323 days"):
        model = rz.LocalTemperature(CLEMSON, units="F", slow=False)
    fit = model.fit(seed=1, draws=25, tune=25, chains=1, progress=False)
    found = {finding.topic: finding for finding in fit.diagnose().findings}
    assert found["monthly variance"].level == "fail"
    assert "slow=True" in found["monthly variance"].remedy
    assert "outlier" not in found
    assert "skewness -0.5" in found["normality"].message


@pytest.mark.slow
def test_a_stray_reading_and_too_low_an_order_are_pointed_out():
    stray = quick(rz.LocalTemperature(spoiled("2018-07-20", 30), units="F"))
    assert any("2018-07-2" in found.message for found in stray.diagnose().findings)
    model = rz.LocalTemperature.simulate(seed=1, years=4, order=1, slow=False)[0]
    assert "autocorrelation" in [found.topic for found in quick(model).diagnose().findings]


@pytest.mark.slow
def test_every_plot_draws_and_orders_can_be_compared(fit):
    assert {"backtest", "horizons"} <= set(fit.plot_kinds)
    assert all(fit.plot(kind).axes for kind in fit.plot_kinds)
    first = quick(rz.LocalTemperature(DAILY, units="F", as_of=UNTIL, order=1))
    assert set(rz.compare({"three": fit, "one": first}).index) == {"three", "one"}


@pytest.mark.slow
def test_the_sampler_agrees_with_nuts():
    with pytest.warns(rz.DataWarning):
        model = rz.LocalTemperature(spoiled("2018-05-05", np.nan)["2018":"2019-03"], units="F")
    names = ["beta", "trend", "slow_sd", "slow_days", "Lambda", "sigma", "tau_mean", "tau_variance"]
    ours = model.fit(seed=1, chains=2, draws=1500, progress=False).summary(names)
    theirs = model.fit(seed=1, engine="nuts", chains=2, draws=400, tune=300, progress=False)
    theirs = theirs.summary(names)
    assert (
        np.abs(ours["mean"] - theirs["mean"]) < 4 * np.hypot(ours["mcse"], theirs["mcse"])
    ).all()
    np.testing.assert_allclose(
        ours["sd"].drop("slow_days"), theirs["sd"].drop("slow_days"), rtol=0.2
    )
