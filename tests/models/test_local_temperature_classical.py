"""The paper's estimators, against published figures, peers and slow, obvious versions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal

import riskzoo as rz
from riskzoo.inference.windows import select_window
from riskzoo.models.series.temperature import checks, local, seasons, variants

CELSIUS = (rz.datasets.load("clemson").loc["2015":].mean(axis=1) - 32) / 1.8
BERLIN = (0.985, -0.288, 0.101)
WIDE = (3, 5, 8, 12, 17, 23, 30)


@pytest.fixture(scope="module")
def model():
    return rz.LocalTemperature(CELSIUS, units="C", as_of="2019-12-31")


@pytest.mark.parametrize(
    ("beta", "alpha"),
    [(BERLIN, (2.015, 1.318, 0.202)), ((0.708, -0.190, 0.140), (2.292, 1.774, 0.342))],
)
def test_car_coefficients_match_table_4(beta, alpha):
    np.testing.assert_allclose(seasons.car_coefficients(np.array(beta)), alpha, atol=1e-12)


@given(st.lists(st.floats(-1, 1), min_size=1, max_size=8), st.floats(-2, 2))
def test_car_coefficients_shift_the_polynomial(beta, z):
    alpha = seasons.car_coefficients(np.array(beta))
    shifted, plain = np.polyval(np.r_[1, alpha], z - 1), np.polyval(np.r_[1, -np.array(beta)], z)
    assert shifted == pytest.approx(plain, abs=1e-7)


def test_clemson_matches_statsmodels_and_is_not_normal(model):
    from statsmodels.regression.linear_model import OLS
    from statsmodels.tsa.ar_model import AutoReg

    fourier = model.classical("fourier")
    table, residuals = fourier.summary().iloc[:3], fourier.residuals()
    anomalies = residuals["anomaly"].to_numpy()
    np.testing.assert_allclose(table["estimate"], (0.828, -0.247, 0.112), atol=0.002)
    np.testing.assert_allclose(table["estimate"], AutoReg(anomalies, 3, trend="n").fit().params)
    white = OLS(anomalies[3:], seasons.lagged(anomalies, 3)[3:]).fit(cov_type="HC0")
    np.testing.assert_allclose(table["se"], white.bse)
    day, shocks = model._station.day, residuals["innovation"].to_numpy()
    variance = local.smooth(day, shocks**2, (30,)).values
    np.testing.assert_allclose(variance[[14, 195]], (12.08, 1.50), atol=0.02)
    tests = checks.normality(shocks / np.sqrt(variance[day]))
    assert tests["skewness"] == pytest.approx(-0.60, abs=0.005)
    assert tests["jb"] == pytest.approx(151, abs=1)
    assert fourier.stationarity()["p_value"].lt(0.05).tolist() == [True, False]
    assert fourier.orders()["aic"].idxmin() >= 3


def test_a_fixed_bandwidth_is_the_local_linear_fit(model):
    level = model.classical("fixed").curves()["Lambda"]
    means = model._station.history.groupby(model._station.day).mean().to_numpy()
    for day in (0, 100, 364):
        offset = (np.arange(365) - day + 182) % 365 - 182
        root = np.maximum(1 - (offset / 4.49) ** 2, 0)
        assert level.iloc[day] == pytest.approx(np.polyfit(offset, means, 1, w=root)[1])


def test_the_adaptive_variance_is_that_of_a_loop_over_days(model):
    found = model.classical(bandwidths=WIDE, simulations=1000)
    squares, critical = found.residuals()["innovation"] ** 2, found.critical_values()["sigma"]
    seen, curves = squares.notna().to_numpy(), found.curves()
    for day in range(0, 365, 7):
        apart = np.abs((model._station.day[seen] - day + 182) % 365 - 182)
        kept = []
        for h in WIDE:
            w = np.maximum(1 - (apart / h) ** 2, 0) ** 2
            new = w @ squares[seen] / w.sum()
            if any(n / 2 * (v / new - 1 - np.log(v / new)) > critical[g] for g, v, n in kept):
                break
            kept.append((h, new, w.sum()))
        assert curves["sigma_bandwidth"].iloc[day] == kept[-1][0]
        assert curves["sigma"].iloc[day] ** 2 == pytest.approx(kept[-1][1])


@pytest.mark.parametrize("null", [local.Null(None, 5), local.Null(BERLIN), local.Null((0.0,))])
def test_fresh_null_samples_meet_the_propagation_condition(null):
    critical, variance = local.thresholds(WIDE, null, local.Budget()), null.beta is None
    rng, count = np.random.default_rng(5), 8000
    if variance:
        days = (rng.normal(size=(5, count, 61)) ** 2).mean(axis=0)
    else:
        days = signal.lfilter([1], np.r_[1, -np.array(null.beta)], rng.normal(size=(count, 121)))
        days = days[:, 60:] / days[:, 60:].std()
    kernel = np.maximum(1 - (np.arange(-30, 31)[:, None] / WIDE) ** 2, 0) ** 2
    estimates, sizes = days @ kernel / kernel.sum(axis=0), null.years * kernel.sum(axis=0)
    risk = np.sqrt(local.ratio(estimates, float(variance), sizes, variance)).mean(axis=0).max()
    pairs = local.pairwise(estimates, sizes, variance)
    for k in range(1, 7):
        chosen = select_window(pairs[:, :-1, 1:], np.r_[critical[:k], [np.inf] * (6 - k)])
        losses = np.sqrt([pairs[np.arange(count), m, np.minimum(chosen, m)] for m in range(7)])
        worst = losses[losses.mean(axis=1).argmax()]
        bound, error = k * 0.7 * risk / 6, 4 * worst.std() * np.sqrt(1 / count + 1e-4)
        assert worst.mean() < bound + error
        assert worst.mean() > bound - error or critical[k - 1] == 0


def test_variance_bandwidths_shrink_at_the_edges_of_a_stormy_season():
    models = [rz.LocalTemperature.simulate(seed=seed)[0] for seed in range(5)]
    curves = [model.classical(bandwidths=WIDE, simulations=1000).curves() for model in models]
    width = np.mean([table["sigma_bandwidth"] for table in curves], axis=0)
    assert width[np.r_[2:8, 321:327]].mean() < 0.6 * width[60:270].mean()


def test_locave_equals_locsep_and_locmax_is_more_normal(model):
    found = {name: model.classical(name, simulations=500) for name in variants.AGGREGATED}
    np.testing.assert_allclose(
        found["locave"].year_weights, found["locsep"].year_weights, atol=1e-8
    )
    distance = {}
    for name, result in found.items():
        assert result.year_weights.sum() == pytest.approx(1)
        assert result.year_weights.min() >= 0
        distance[name] = variants.anderson_darling(result.residuals()["standardised"].to_numpy())
    assert distance["locmax"] < distance["locave"]


def test_simplex_weights_and_anderson_darling_match_peers():
    from statsmodels.stats.diagnostic import normal_ad

    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(40, 4)), rng.normal(size=40)
    y += 2 * x[:, 0] + 1.5 * x[:, 1]
    theirs = optimize.minimize(
        lambda w: ((x @ w - y) ** 2).sum(),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    )
    np.testing.assert_allclose(variants._simplex_least_squares(x, y), theirs.x, atol=1e-4)
    assert variants.anderson_darling(y) == pytest.approx(normal_ad(y)[0])


def test_separate_means_warn_and_fail_on_held_out_days(model):
    with pytest.warns(rz.DataWarning, match="absorbs that year's weather"):
        separate = model.classical("fixed", mean="separate", simulations=200)
    assert separate.summary().loc["beta[1]", "estimate"] < 0.4
    table = separate.normality()
    assert len(table) == 18
    assert table.loc[("fitted", "SeMe fixed"), "sd"] == pytest.approx(1, abs=0.05)
    assert table.loc[("held out", "SeMe fixed"), "sd"] > 2
    assert table.loc[("held out", "Fourier"), "sd"] == pytest.approx(1, abs=0.1)


def test_campbell_diebold_forecasts_are_those_of_its_regression(model):
    from statsmodels.tsa.ar_model import AutoReg

    y, t = model._station.history.to_numpy(), np.arange(5 * 365 + 40)
    waves = seasons.harmonics(3)[t % 365, 1:]
    peer = AutoReg(y, 25, trend="ct", exog=waves[:-40]).fit()
    ours = model.classical("campbell_diebold").predict(40)
    np.testing.assert_allclose(ours["mean"], peer.forecast(40, exog=waves[-40:]), rtol=1e-8)
    np.testing.assert_allclose(ours["upper"] - ours["lower"], 3.29 * ours["sd"], rtol=0.06)


def test_seasonal_garch_recovers_its_parameters():
    rng, day = np.random.default_rng(2), np.arange(40 * 365) % 365
    floor, shocks, h = 1 + 0.6 * np.cos(2 * np.pi * day / 365), [0.0], 4.0
    for t in range(len(day)):
        h = floor[t] + 0.15 * shocks[-1] ** 2 + 0.6 * h
        shocks.append(np.sqrt(h) * rng.normal())
    variance, garch = variants.seasonal_garch(np.array(shocks[1:]), day)
    np.testing.assert_allclose(garch, (0.15, 0.6), atol=0.07)
    np.testing.assert_allclose(variance, floor[:365] / 0.25, rtol=0.15)


def test_detrending_follows_a_warming_station():
    model = rz.LocalTemperature.simulate(seed=1, trend=10.0)[0]
    flat, sloped = (model.classical("fixed", detrend=x).predict(365)["mean"] for x in (False, True))
    assert (sloped - flat).mean() == pytest.approx(3, abs=1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bandwidths": (1, 2, 3)}, "bandwidth of 1 holds one observation"),
        ({"bandwidths": (5, 3)}, "that rise"),
        ({"method": "fixed", "bandwidths": (3, 5)}, "one number"),
        ({"method": "fourier", "mean": "separate"}, "no bandwidths or separate"),
        ({"method": "campbell_diebold", "continuous": True}, "no continuous form"),
        ({"method": "locav"}, "Did you mean 'locave'"),
    ],
)
@pytest.mark.filterwarnings("ignore::riskzoo.DataWarning")
def test_bad_options_are_refused(settings, message):
    with pytest.raises(rz.InputError, match=message):
        rz.LocalTemperature(CELSIUS["2019":"2019"], units="C").classical(**settings)


def test_a_later_origin_refits_on_the_days_up_to_it(model):
    later = rz.LocalTemperature(CELSIUS[:"2020-06-30"], units="C").classical("fixed")
    moved = model.classical("fixed").predict(5, origin="2020-06-30")
    pd.testing.assert_frame_equal(moved, later.predict(5))
