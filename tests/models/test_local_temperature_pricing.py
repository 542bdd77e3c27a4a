"""Forecast laws and prices, against quadrature, dense normal algebra and simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

import riskzoo as rz
from riskzoo.models.series.temperature import contracts, results, sampler, seasons
from riskzoo.models.series.temperature.desk import Desk
from riskzoo.models.series.temperature.dynamics import Dynamics

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")

BERLIN = np.array([0.985, -0.288, 0.101])
MAY = "2020-05-01", "2020-05-31"
MODEL = rz.LocalTemperature.example()


class Known(Desk):
    """A desk whose parameters are given."""

    def __init__(self, station, slow_sd=0.0, **settings):
        level, variance = 63 - 18 * seasons.harmonics(1)[:, 1], 9 + 7 * seasons.harmonics(1)[:, 1]
        values = {"level": level, "trend": 1.0, "variance": variance, "beta": BERLIN}
        values |= {"slow_sd": slow_sd, "slow_days": 40.0}
        arrays = {name: np.asarray(settings.pop(name, x))[None] for name, x in values.items()}
        self.dynamics = Dynamics(station, **arrays, **settings)

    @property
    def _station(self):
        return self.dynamics.station

    def _dynamics(self, origin):
        return self.dynamics


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(seed=1, draws=60, tune=50, chains=2, progress=False)


def covariance(desk, dates):
    """Of the anomalies on these days, from the moving-average form."""
    d, count = desk.dynamics, len(dates)
    ar = linalg.toeplitz(np.r_[1, -BERLIN, np.zeros(count - 4)], np.zeros(count))
    fast = np.linalg.solve(ar, np.diag(d.variance[0, seasons.day_of_year(dates)] ** 0.5))
    return fast @ fast.T + d.slow_sd[0] ** 2 * linalg.toeplitz(np.exp(-np.arange(count) / 40))


def test_formula_16_has_the_derived_terms():
    origin, station = pd.Timestamp("2020-04-26"), MODEL._station
    flat = {"level": np.zeros(365), "trend": 0.0, "variance": np.ones(365), "continuous": True}
    terms = Known(station, **flat).price("CAT", *MAY, origin=origin, risk_price=1)
    assert terms["premium_before"] == pytest.approx(17.237, abs=0.005)
    assert terms["premium_during"] == pytest.approx(121.206, abs=0.005)
    a = np.array([[0, 1, 0], [0, 0, 1], [-0.202, -1.318, -2.015]])

    def loading(u):
        return np.linalg.solve(a, linalg.expm(a * (35 - u)) - linalg.expm(a * (4 - u)))[0]

    np.testing.assert_allclose(loading(0), (3.0344, 5.8367, 3.2029), atol=5e-5)
    x = station.temperature[:origin].to_numpy()
    state = x[-1], np.diff(x)[-1], np.diff(x, 2)[-1]
    assert terms["anomaly"] == pytest.approx(loading(0) @ state, rel=1e-6)
    spread = integrate.quad(lambda u: loading(u)[2] ** 2, 0, 3)[0] ** 0.5
    call = Known(station, **flat).price(
        "CAT", *MAY, origin=origin, option="call", strike=terms["anomaly"] + 2, expiry="2020-04-29"
    )
    x = -2 / spread
    assert call["price"] == pytest.approx(spread * (x * stats.norm.cdf(x) + stats.norm.pdf(x)))


def test_the_outlook_is_the_conditional_normal_law_across_gaps():
    series = MODEL._station.temperature["2019-01-01":].copy()
    series[["2020-04-24", "2020-03-02", "2020-03-03"]] = np.nan
    desk = Known(replace(MODEL._station, temperature=series), slow_sd=2.0)
    dates, origin = pd.date_range("2019-01-01", MAY[1]), "2020-04-25"
    cov, normal = covariance(desk, dates), desk.dynamics._normal(dates)[0]
    x, ahead, may = series[dates].to_numpy() - normal, dates > origin, dates >= MAY[0]

    def given_days(last):
        seen = np.isfinite(x) & (dates <= last)
        gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
        return normal + gain @ x[seen], cov - gain @ cov[seen]

    mean, left = given_days(origin)
    forecast = desk.predict(36, origin=origin)
    np.testing.assert_allclose(forecast["mean"], mean[ahead], rtol=1e-6)
    np.testing.assert_allclose(forecast["sd"] ** 2, left.diagonal()[ahead], rtol=1e-6)
    total, later = may @ left @ may, may @ given_days("2020-04-29")[1] @ may
    for expiry, variance in ((None, total), ("2020-04-29", total - later)):
        strike = forecast.loc[MAY[0] :, "mean"].sum()
        call = desk.price("CAT", *MAY, origin=origin, option="call", strike=strike, expiry=expiry)
        assert call["price"] == pytest.approx(np.sqrt(variance / 2 / np.pi), rel=1e-6)


def test_the_likelihood_and_its_whitening_are_those_of_the_dense_normal():
    rng, days, taps, decay = np.random.default_rng(0), 60, np.r_[1, -BERLIN], 0.9
    usable = (np.arange(days) >= 3) & (rng.random(days) > 0.15)
    columns, noise = rng.normal(size=(days, 2)), rng.uniform(0.5, 2, days)
    ar = linalg.toeplitz(np.pad(taps, (0, days - 4)), np.zeros(days))
    cov = 1.5**2 * ar @ linalg.toeplitz(decay ** np.arange(days)) @ ar.T + np.diag(noise)
    cov, w, out = cov[np.ix_(usable, usable)], ar @ columns, np.empty((days, 6))
    ours = sampler.innovations(w[:, 0].copy(), usable, noise, 1.5 * taps, decay, out)
    theirs = stats.multivariate_normal.logpdf(w[usable, 0], cov=cov)
    assert ours - usable.sum() * np.log(2 * np.pi) / 2 == pytest.approx(theirs)
    spare = np.zeros(1)
    problem = sampler.Problem(columns, usable, np.arange(days), columns, 0.0, *[spare] * 4)
    gram = sampler._whitened_gram(problem, taps, 1.5 * taps, decay, out)
    np.testing.assert_allclose(gram, w[usable].T @ np.linalg.solve(cov, w[usable]))
    squares = np.array(
        [
            sampler._shock_squares(problem, w[:, 0].copy(), noise, 1.5 * taps, decay, out, rng)
            for _ in range(4000)
        ]
    )[:, :days][:, usable]
    gain = noise[usable, None] * np.linalg.inv(cov)
    expected = (gain @ w[usable, 0]) ** 2 + noise[usable] * (1 - gain.diagonal())
    assert (np.abs(squares.mean(axis=0) - expected) < 4 * stats.sem(squares)).all()


def test_one_day_densities_are_the_forecasts_from_the_day_before():
    desk = Known(MODEL._station, slow_sd=2.0)
    error, variance = next(results.one_step(desk.dynamics))
    forecast = desk.predict(1, origin="2019-12-30").iloc[0]
    assert error[-1] == pytest.approx(MODEL._station.history.iloc[-1] - forecast["mean"], abs=1e-6)
    assert variance[-1] == pytest.approx(forecast["sd"] ** 2)


@given(st.integers(-20, 60), st.integers(21, 60), st.floats(-1, 1))
def test_cooling_less_heating_is_cat_less_the_base(lead, days, risk_price):
    desk, start = Known(MODEL._station, 1.0), pd.Timestamp(MAY[0]) + pd.Timedelta(days=lead)
    period = start, start + pd.Timedelta(days=days - 1)
    cat, hdd, cdd = (
        desk.price(index, *period, origin="2020-04-30", risk_price=risk_price)
        for index in ("AAT", "HDD", "CDD")
    )
    assert cdd["price"] - hdd["price"] == pytest.approx(cat["price"] - 65 * days, abs=1e-8)
    assert hdd["realised":"premium_during"].sum() == pytest.approx(hdd["price"], abs=1e-8)


@pytest.mark.parametrize("kind", ["posterior", "discrete", "continuous"])
def test_closed_forms_lie_within_three_errors_of_simulation(fit, kind):
    desk = fit if kind == "posterior" else MODEL.classical("fixed", continuous=kind == "continuous")
    stand = {"origin": "2020-04-25", "risk_price": 0.15}
    paths = desk.paths(36, simulations=12_000, **stand)[MAY[0] :].to_numpy()
    outcomes = {"CAT": paths, "HDD": np.maximum(65 - paths, 0), "CDD": np.maximum(paths - 65, 0)}
    for index, daily in outcomes.items():
        total, future = daily.sum(axis=0), desk.price(index, *MAY, **stand)
        assert future["price"] == pytest.approx(total.mean(), abs=3 * stats.sem(total))
        assert future["value"] == 20 * future["price"]
        strike, settings = 1.02 * future["price"], {**stand, "simulations": 12_000, "seed": 1}
        call, put = (
            desk.price(index, *MAY, option=option, strike=strike, **settings)
            for option in ("call", "put")
        )
        payoff = np.maximum(total - strike, 0)
        assert call["price"] == pytest.approx(payoff.mean(), abs=3 * stats.sem(payoff))
        assert call["price"] - put["price"] == pytest.approx(future["price"] - strike, abs=1e-8)


def test_an_early_expiry_on_degree_days_is_simulated_from_the_futures_law(fit):
    # With a base far below the temperatures, CDD is CAT less a constant.
    desk = Known(replace(MODEL._station, base=0.0), slow_sd=2.0)
    terms = {"origin": "2020-04-10", "option": "put", "expiry": "2020-04-28", "rate": 0.5}
    strike = desk.price("CAT", *MAY, origin="2020-04-10")["price"] + 5
    exact, drawn = (desk.price(index, *MAY, strike=strike, **terms) for index in ("CAT", "CDD"))
    assert drawn["price"] == pytest.approx(exact["price"], abs=3 * drawn["mc_error"])
    plain = desk.price("CAT", *MAY, strike=strike, **terms | {"rate": 0})["price"]
    assert exact["price"] == pytest.approx(plain * np.exp(-0.5 * 18 / 365))
    # An option that expires at once has no time value, however uncertain the parameters are.
    now = fit.price("CAT", *MAY, option="call", strike=2000, expiry="2019-12-31")
    assert now["price"] == pytest.approx(now["future"] - 2000)


def test_inside_the_period_the_realised_index_is_added(fit):
    terms = fit.price("CDD", *MAY, origin="2020-05-20")
    known = (MODEL._station.temperature["2020-05-01":"2020-05-20"] - 65).clip(lower=0).sum()
    rest = fit.price("CDD", "2020-05-21", MAY[1], origin="2020-05-20")["price"]
    assert terms[["realised", "price"]].tolist() == pytest.approx([known, known + rest])


def quotes_from(desk, risk_price, dates=("2020-03-30", "2020-03-31", "2020-04-01")):
    rows = []
    for date in dates:
        for index, month in zip(("HDD", "CAT", "CDD", "CAT"), (4, 5, 7, 10), strict=True):
            period = f"2020-{month:02}-01", f"2020-{month:02}-30"
            price = desk.price(index, *period, origin=date, risk_price=risk_price(date, period))
            rows.append((date, index, *period, price["price"]))
    return pd.DataFrame(rows, columns=["date", "index", "start", "end", "price"])


@pytest.mark.parametrize("kind", ["posterior", "classical"])
def test_synthetic_quotes_return_their_risk_price(fit, kind):
    desk = fit if kind == "posterior" else MODEL.classical("fixed")
    quotes = quotes_from(desk, lambda date, period: 0.2)
    implied = desk.implied_risk_price(quotes.iloc[::-1])
    np.testing.assert_allclose(implied[["risk_price", "left_out"]], 0.2, atol=1e-8)
    if kind == "posterior":
        assert ((implied["lower"] < 0.2) & (implied["upper"] > 0.2)).all()
    errors = desk.backtest_quotes(quotes)
    assert errors["days"].tolist() == [2] * 4
    np.testing.assert_allclose(errors[["rmse_left_out", "rmse_own"]], 0, atol=1e-6)
    assert errors["rmse_no_change"].max() > 1


def test_left_out_is_formula_18_and_the_backtest_uses_the_day_before():
    desk, dates = Known(MODEL._station), ("2020-03-30", "2020-03-31")
    quotes = quotes_from(desk, lambda date, period: 0, dates).assign(index="CAT")

    def prices(risk_price):
        terms = quotes[["index", "start", "end"]].to_numpy()
        return np.array(
            [
                desk.price(*row, origin=date, risk_price=risk_price)["price"]
                for row, date in zip(terms, quotes["date"], strict=True)
            ]
        )

    fair, slope = prices(0), prices(1) - prices(0)
    quotes["price"] = fair + slope * np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.5, 0.5, 0.5])
    expected = slope[1:4] @ (quotes["price"] - fair)[1:4] / (slope[1:4] @ slope[1:4])
    assert desk.implied_risk_price(quotes)["left_out"].iloc[0] == pytest.approx(expected)
    errors = desk.backtest_quotes(quotes).iloc[0]
    assert errors["rmse_left_out"] == pytest.approx(slope[4] * (0.5 - expected))
    assert errors["rmse_own"] == pytest.approx(slope[4] * 0.4)


def test_a_neighbours_risk_price_is_carried_over_in_either_unit():
    market = Known(MODEL._station)

    def rule(date, period):
        v = market.dynamics.variance[0, seasons.day_of_year(pd.date_range(*period))]
        return 0.4 - 0.05 * v.mean() + 0.002 * (v**2).mean()

    implied = market.implied_risk_price(quotes_from(market, rule, ["2020-03-30"]))
    celsius = Known(replace(MODEL._station, units="C"), variance=np.full(365, 5 / 1.8**2))
    found = celsius.borrow_risk_price(market, implied, *MAY)
    assert found["intercept":"sigma4"].tolist() == pytest.approx([0.4, -0.05, 0.002], abs=1e-6)
    assert found["risk_price"] == pytest.approx(0.2, abs=1e-6)
    with pytest.warns(rz.DataWarning, match="extrapolated"):
        assert market.borrow_risk_price(market, implied, "2021-01-01", "2021-01-31")["extrapolated"]
    with pytest.raises(rz.InputError, match="at least 4"):
        celsius.borrow_risk_price(market, implied.iloc[:3], *MAY)


def test_a_quote_that_no_risk_price_gives_is_left_blank(fit):
    row = {"date": "2020-01-20", "index": "HDD", "start": "2020-01-01", "end": "2020-01-31"}
    with pytest.warns(rz.DataWarning, match="already realised"):
        implied = fit.implied_risk_price(pd.DataFrame([row | {"price": 10.0}]))
    assert implied["risk_price"].isna().all()


@pytest.mark.parametrize(
    ("terms", "settings", "message"),
    [
        (("HDD", MAY[1], MAY[0]), {}, "ends on 2020-05-01, before it starts on 2020-05-31"),
        (("HDD", "2020-05", "2020-05"), {}, "start must be a day"),
        (("GDD", *MAY), {}, "Unknown index"),
        (("HDD", "2019-11-01", "2019-11-30"), {}, "settled on 2019-11-30"),
        (("HDD", MAY[0], "2030-01-01"), {}, "too far"),
        (("HDD", *MAY), {"option": "call"}, "strike must be a number"),
        (("HDD", *MAY), {"strike": 10}, "belong to an option"),
        (("HDD", *MAY), {"option": "put", "strike": 9, "expiry": "2020-05-09"}, "expiry must be"),
        (("HDD", *MAY), {"rate": 5}, "pass 0.05"),
    ],
)
def test_bad_contracts_are_refused(fit, terms, settings, message):
    with pytest.raises(rz.InputError, match=message):
        fit.price(*terms, **settings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"end": "2020-04-30"}, "'end' must not be before the start"),
        ({"date": "2020-06-01"}, "settled contracts"),
        ({"index": "rain"}, "must name an index"),
        ({"price": np.nan}, "'price' must be complete"),
        ({}, "once a day"),
    ],
)
def test_bad_quotes_are_refused(change, message):
    row = {"date": "2020-04-20", "index": "CAT", "start": MAY[0], "end": MAY[1], "price": 2000.0}
    with pytest.raises(rz.InputError, match=message):
        contracts.read_quotes(pd.DataFrame([row, row | change]), None)
