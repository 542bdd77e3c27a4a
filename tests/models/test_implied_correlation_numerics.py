"""ImpliedCorrelation's pricing, smoothing and tests, each against something independent."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import riskzoo as rz
from riskzoo.inference.kernels import QUARTIC
from riskzoo.models.markets.black import black_price, implied_spread
from riskzoo.models.markets.implied_correlation import dynamics, realised, smoother
from riskzoo.models.markets.implied_correlation.american import (
    Contracts,
    implied_volatility,
    option_price,
)
from riskzoo.models.markets.implied_correlation.smiles import Smiles, model_free_variance


def contract(spot, strike, call, maturity, rate, payout=0.0, wait=0.0, amount=0.0):
    forward = (spot - amount * np.exp(-rate * wait)) * np.exp((rate - payout) * maturity)
    terms = np.broadcast_arrays([strike], call, forward, maturity, rate, payout, wait, amount)
    return Contracts(*terms[:6], terms[6][:, None], terms[7][:, None])


def american(options, volatility):
    return option_price(options, volatility, np.ones(len(options.strike), dtype=bool))


def test_puts_match_longstaff_and_schwartz():
    # Their Table 1, by finite differences. Its 50 exercise dates a year are worth up to 0.01 less.
    published = [4.478, 4.840, 7.101, 8.508, 2.314, 2.885, 5.312, 6.920, 1.110, 1.690, 3.948, 5.647]
    spot, maturity = np.repeat([36.0, 40.0, 44.0], 4), np.tile([1.0, 2.0], 6)
    prices = american(contract(spot, 40.0, False, maturity, 0.06), np.tile([0.2, 0.2, 0.4, 0.4], 3))
    np.testing.assert_allclose(prices, published, atol=0.015)


@pytest.mark.parametrize("strike", [90.0, 100.0, 110.0])
def test_a_call_with_a_cash_dividend_matches_the_integral_over_its_one_exercise_date(strike):
    rate, sigma, wait, amount, maturity = 0.04, 0.3, 0.4, 5.0, 0.5
    escrowed = 100 - amount * np.exp(-rate * wait)

    def value(z):
        spot = escrowed * np.exp((rate - sigma**2 / 2) * wait + sigma * wait**0.5 * z)
        left = maturity - wait
        held = black_price(spot, strike * np.exp(-rate * left), sigma * left**0.5)
        return np.maximum(held, spot + amount - strike) * stats.norm.pdf(z)

    z = np.linspace(-8, 8, 4001)
    exact = np.exp(-rate * wait) * integrate.trapezoid(value(z), z)
    options = contract(100.0, strike, True, maturity, rate, wait=wait, amount=amount)
    # The tree's last chance to exercise comes up to one step before the ex-date.
    assert american(options, sigma) == pytest.approx(exact, rel=7e-3)
    assert option_price(options, sigma, np.array([True]), 2001) == pytest.approx(exact, rel=4e-4)
    assert exact > 1.05 * option_price(options, sigma, np.array([False]))


def test_calls_and_puts_are_symmetric():
    call = american(contract(100.0, 105.0, True, 1.0, 0.02, 0.07), 0.3)
    assert call == pytest.approx(american(contract(105.0, 100.0, False, 1.0, 0.07, 0.02), 0.3))


@given(
    st.floats(-3, 3),
    st.floats(0.12, 1.5),
    st.floats(0.03, 2),
    st.floats(-0.01, 0.06),
    st.sampled_from([0.0, 3.0]),
)
def test_tree_prices_invert_to_their_volatility(distance, sigma, maturity, rate, amount):
    options = contract(100.0, 100.0, distance >= 0, maturity, rate, 0.0, 0.7 * maturity, amount)
    options = options._replace(strike=options.forward * np.exp(distance * sigma * maturity**0.5))
    found = implied_volatility(options, american(options, sigma), np.array([True]))
    assert found == pytest.approx(sigma, rel=1e-6)


def test_prices_at_or_below_immediate_exercise_have_no_volatility():
    options = contract(np.full(4, 100.0), 106.0, False, 1.0, 0.08)
    found = implied_volatility(options, np.array([5.0, 6.0, 6.5, 107.0]), np.ones(4, dtype=bool))
    assert np.isnan(found).tolist() == [True, True, False, True]


@given(st.floats(0.05, 1.5), st.floats(0.02, 2))
def test_a_flat_smile_has_its_own_variance(sigma, maturity):
    smile = Smiles(np.zeros(3, dtype=int), np.array([0.9, 1.02, 1.1]), np.full(3, sigma))
    assert model_free_variance(smile, np.array([maturity])) == pytest.approx(sigma**2, rel=1e-6)


def test_a_skewed_smile_has_the_variance_of_its_mixture():
    strikes, mix = np.linspace(0.2, 2.2, 400), [(0.8, 1.05, 0.15), (0.2, 0.8, 0.35)]
    prices = sum(p * black_price(mean, strikes, sd, strikes >= 1) for p, mean, sd in mix)
    smile = Smiles(
        np.zeros(400, dtype=int), strikes, implied_spread(prices, 1, strikes, strikes >= 1)
    )
    exact = -2 * sum(p * (np.log(mean) - sd**2 / 2) for p, mean, sd in mix)
    assert model_free_variance(smile, np.ones(1)) == pytest.approx(exact, rel=1e-4)


def test_smiles_are_linear_and_never_extrapolated():
    smiles = Smiles(
        np.array([0, 0, 1, 1]), np.array([0.9, 1.1, 0.8, 1.0]), np.array([4.0, 2, 1, 3])
    )
    found = smiles.at(np.array([0, 0, 1, 1, 1, -1]), np.array([1.0, 0.85, 0.8, 0.95, 1.05, 0.9]))
    np.testing.assert_allclose(found, [3, np.nan, 1, 2.5, np.nan, np.nan])


@given(st.floats(-2, 2), st.floats(-2, 2))
def test_the_mean_reproduces_a_plane(across, along):
    u = np.random.default_rng(0).random((1500, 2))
    mean = smoother.smooth_mean(u, 1 + u @ [across, along], smoother.BANDWIDTH)
    np.testing.assert_allclose(mean, 1 + smoother.NODES @ [across, along], atol=1e-7)


def test_the_factored_covariance_equals_explicit_pairs():
    rng, h = np.random.default_rng(0), np.array([0.5, 0.6])
    day, y = np.repeat([0, 1, 3, 4, 5, 6], 12), rng.normal(size=72)
    u = np.column_stack([rng.random(72), rng.random(24).round(3).repeat(3)])
    found = smoother.smooth_covariance(day, u, y, h)
    j, k = np.array([pair for pair in permutations(range(72), 2) if np.ptp(day[list(pair)]) == 0]).T
    for a, b in [(112, 112), (40, 130), (200, 17), (0, 50)]:
        d = np.hstack([(u[j] - smoother.NODES[a]) / h, (u[k] - smoother.NODES[b]) / h])
        weight, x = QUARTIC.density(d).prod(axis=1), np.column_stack([np.ones(len(d)), d])
        ridge = smoother.PAIR_RIDGE * weight.sum() * np.diag([0, 1, 1, 1, 1])
        beta = np.linalg.solve((x.T * weight) @ x + ridge, (x.T * weight) @ (y[j] * y[k]))
        assert found[a, b] == pytest.approx(beta[0], rel=1e-6)


def planted(rng, maturities, ripple=0.0, days=120, strikes=9):
    day = np.arange(days).repeat(strikes * maturities.shape[1])
    u = np.column_stack([rng.random(len(day)), maturities.repeat(strikes)])
    scores = rng.normal(size=(days, 2)) * [0.2, 0.1]
    mean = 0.7 + 0.2 * u[:, 1] + ripple * np.sin(14 * u[:, 0])
    truth = mean + scores[day, 0] + scores[day, 1] * 3**0.5 * (2 * u[:, 1] - 1)
    return day, u, truth + rng.normal(0, 0.02, len(day)), scores


def test_factors_are_found_between_fixed_maturities():
    day, u, y, scores = planted(np.random.default_rng(0), np.tile([0, 0.5, 1], (120, 1)))
    found = smoother.fit_factors(day, u, y, 120, 120, 0.95, (0.5, 0.17))
    assert found.scores.shape == (120, 2)
    truth = 0.75 + scores[:, 0] - scores[:, 1] * 3**0.5 / 2
    assert np.std(found.fitted(np.array([[0.5, 0.25]]), found.scores)[:, 0] - truth) < 0.012


def test_the_criterion_narrows_the_bandwidth_for_a_rippled_mean(monkeypatch):
    monkeypatch.setattr(smoother, "_CANDIDATES", (0.12, 0.35))
    for ripple, best in ((0.0, 0.35), (0.15, 0.12)):
        rng = np.random.default_rng(0)
        day, u, y, _ = planted(rng, rng.random((120, 4)), ripple)
        assert smoother.bandwidth_criterion(day, u, y, 120, 2).idxmin()[0] == best


@pytest.fixture(scope="module")
def series():
    z = np.random.default_rng(0).normal(size=(300, 2))
    for t in range(2, 300):
        z[t] += 0.3 + np.array([[0.5, 0.1], [0, 0.3]]) @ z[t - 1] + 0.3 * z[t - 2]
    return z


def test_the_var_matches_statsmodels(series):
    from statsmodels.tsa.api import VAR

    ours, theirs = dynamics.Autoregression.fit(series, np.zeros(2, bool), "bic"), VAR(series).fit(2)
    np.testing.assert_allclose(ours.beta, theirs.params)
    np.testing.assert_allclose(ours.se, theirs.stderr)
    criteria = pd.DataFrame(VAR(series).select_order(4).ics)[["aic", "hqic", "bic"]][1:]
    np.testing.assert_allclose(ours.criteria, criteria)
    means, covariances = ours.forecast(series, 5)
    np.testing.assert_allclose(means, theirs.forecast(series, 5))
    np.testing.assert_allclose(covariances, theirs.mse(5))
    np.testing.assert_allclose(ours.one_step(series)[3:], theirs.fittedvalues[1:])
    assert ours.portmanteau()["p_value"] == pytest.approx(
        theirs.test_whiteness(12, adjusted=True).pvalue
    )


def test_a_factor_with_a_unit_root_is_differenced(series):
    from statsmodels.tsa.api import VAR

    levels = np.column_stack([series[:, 0].cumsum(), series[:, 1]])
    differenced = dynamics.unit_roots(levels)["differenced"].to_numpy()
    assert differenced.tolist() == [True, False]
    means = dynamics.Autoregression.fit(levels, differenced, 2).forecast(levels, 4)[0]
    steps = VAR(series[1:]).fit(2).forecast(series, 4)
    np.testing.assert_allclose(means[:, 0], levels[-1, 0] + steps[:, 0].cumsum())
    np.testing.assert_allclose(means[:, 1], steps[:, 1])


def test_realised_correlation_of_twenty_stocks_and_its_break():
    returns = np.log(rz.datasets.load("sp500")).diff()
    returns["SP500"] = returns.iloc[:, 1:].mean(axis=1)
    weights = pd.DataFrame(0.05, returns.index, returns.columns[1:])
    pairs = realised.realised_pairs(returns, weights, 63).loc["2010":"2012"]
    rho = pairs["correlation"]
    assert (len(rho), rho.idxmax()) == (754, pd.Timestamp("2011-09-12"))
    assert (rho.mean(), rho.max()) == pytest.approx((0.4072, 0.6803), abs=5e-5)
    line = realised.segmented(100 * pairs["volatility"].to_numpy(), rho.to_numpy())
    assert line["volatility"] == pytest.approx(20.3, abs=0.2)
    assert (line["slope_below"], line["slope_above"]) == pytest.approx((0.0311, 0.0094), abs=5e-4)


def test_the_variance_premium_of_the_vix():
    from arch.data import vix

    returns = np.log(rz.datasets.load("sp500")[["SP500"]]).diff()
    ahead = realised.trailing_volatility(returns, 21).shift(-21)["SP500"] ** 2
    implied = (vix.load()["vix"].dropna() / 100) ** 2
    test = realised.premium_test(ahead[implied.index].to_numpy(), implied.to_numpy(), 21)
    assert test["windows"] * 21 == pytest.approx(1259)
    assert test["realised"] - test["implied"] == pytest.approx(-0.00614, abs=5e-6)
    assert (test["t_naive"], test["t"]) == pytest.approx((-11.96, -3.86), abs=0.005)
