"""The optimisers and covariance forecasts, against general solvers and plain recursions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from riskzoo.inference.cornish_fisher import cornish_fisher
from riskzoo.inference.dcc import dcc, garch_variances, orthogonal_garch
from riskzoo.models.tail.allocation.backtest import book, performance
from riskzoo.models.tail.allocation.optimise import least_var, least_variance, risk_parity, shrunk
from riskzoo.models.tail.allocation.window import Rules, Window, recommend

RULES = Rules((0.25,), "rank", "sic", 0.99, 0.8, False, 1.0)
seeds = st.integers(0, 10_000)


def problem(seed, width, target):
    rng = np.random.default_rng(seed)
    x = 0.02 * (
        rng.standard_t(5, (80, width)) * rng.uniform(0.5, 2, width) + rng.normal(size=(80, 1))
    )
    return x, np.cov(x.T), x.mean(axis=0) - np.quantile(x.mean(axis=0), target)


def slsqp(objective, excess, start):
    constraints = [
        {"type": "eq", "fun": lambda w: w.sum() - 1},
        {"type": "ineq", "fun": lambda w: 100 * excess @ w},
    ]
    bounds = [(0, 1)] * len(start)
    found = optimize.minimize(objective, start, bounds=bounds, constraints=constraints, tol=1e-12)
    return found.fun if found.success else np.inf


def assert_feasible(w, excess):
    assert w.min() >= 0
    assert w.sum() == pytest.approx(1)
    assert excess @ w > -1e-10


@given(seeds, st.integers(2, 12), st.sampled_from([0, 0.5, 0.8, 1]))
def test_least_variance_is_as_good_as_a_general_solver(seed, width, target):
    _, sigma, excess = problem(seed, width, target)
    w = least_variance(sigma[None], excess[None])[0]
    assert_feasible(w, excess)
    theirs = slsqp(lambda w: 1e3 * w @ sigma @ w, excess, np.eye(width)[excess.argmax()])
    assert 1e3 * w @ sigma @ w <= theirs + 1e-7


@pytest.mark.parametrize("seed", range(6))
def test_least_var_is_as_good_as_a_general_solver_from_many_starts(seed):
    x, sigma, excess = problem(seed, 5, 0.8 * (seed % 2))

    def var(w):
        quantile = cornish_fisher(0.01, stats.skew(x @ w), stats.kurtosis(x @ w))
        return -10 * quantile * np.sqrt(w @ sigma @ w)

    centred, mass = (x - x.mean(axis=0)).T[None], np.full((1, 80), 1 / 80)
    w = least_var(sigma[None], excess[None], centred, mass, 0.01)[0]
    assert_feasible(w, excess)
    starts = np.random.default_rng(0).dirichlet(np.ones(5), 3)
    assert var(w) <= min(slsqp(var, excess, start) for start in starts) + 1e-6 < np.inf


def test_without_skewness_or_kurtosis_basic_equals_hybrid():
    assert cornish_fisher(0.01, -0.5, 3) == pytest.approx(-3.3013, abs=1e-4)
    # Gauss-Hermite nodes give every portfolio the normal law's first five moments.
    nodes, chances = np.polynomial.hermite_e.hermegauss(3)
    grid = np.indices((3,) * 4).reshape(4, -1)
    mass = (chances / chances.sum())[grid].prod(axis=0)
    _, sigma, excess = problem(1, 4, 0.5)
    centred = np.linalg.cholesky(sigma) @ nodes[grid]
    basic = least_var(sigma[None], excess[None], centred[None], mass[None], 0.01)
    np.testing.assert_allclose(basic, least_variance(sigma[None], excess[None]), atol=1e-6)


@given(seeds, st.sampled_from([2, 10, 120]))
def test_risk_contributions_are_equal_even_with_more_assets_than_rows(seed, width):
    _, sample, _ = problem(seed, width, 0)
    (sigma,), (singular,) = shrunk(sample[None], 80)
    assert singular == (width > 80)
    assert np.linalg.eigvalsh(sigma)[0] > 0
    np.testing.assert_allclose(np.diag(sigma), np.diag(sample))
    w = risk_parity(sigma)
    assert_feasible(w, np.zeros(width))
    np.testing.assert_allclose(w * (sigma @ w) / (w @ sigma @ w), 1 / width, rtol=1e-6)


def simulate_dcc(count, width, seed=0):
    rng, target = np.random.default_rng(seed), 0.4 + 0.6 * np.eye(width)
    q, h, rows = target.copy(), np.ones(width), []
    for _ in range(count):
        e = np.linalg.cholesky(q) @ rng.standard_normal(width) / np.sqrt(np.diag(q))
        rows.append(e * np.sqrt(h))
        q, h = 0.06 * target + 0.06 * np.outer(e, e) + 0.88 * q, 0.1 + 0.1 * rows[-1] ** 2 + 0.8 * h
    return 0.01 * np.array(rows)


def test_garch_agrees_with_arch():
    from arch import arch_model

    x = simulate_dcc(2000, 1)
    theirs = arch_model(100 * x[:, 0]).fit(disp="off")
    ours = 1e4 * garch_variances(x)[:, 0]
    np.testing.assert_allclose(ours[50:-1], theirs.conditional_volatility[50:] ** 2, rtol=0.04)
    assert ours[-1] == pytest.approx(theirs.forecast(horizon=1).variance.iloc[-1, 0], rel=0.02)


def test_dcc_maximises_the_plain_likelihood_and_forecasts_by_its_recursion():
    x = simulate_dcc(800, 3)
    fitted, h = dcc(x), garch_variances(x)
    e = (x - x.mean(axis=0)) / np.sqrt(h[:-1])

    def plain(a, b):
        q = [target := e.T @ e / len(e)]
        for row in e:
            q.append((1 - a - b) * target + a * np.outer(row, row) + b * q[-1])
        spread = np.sqrt(np.einsum("tii->ti", q))
        r = np.array(q) / spread[:, :, None] / spread[:, None]
        squares = np.einsum("ti,tij,tj", e, np.linalg.inv(r[:-1]), e)
        return np.linalg.slogdet(r[:-1])[1].sum() + squares, r[-1]

    best = optimize.minimize(lambda v: plain(*v)[0], [0.06, 0.88], method="Nelder-Mead", tol=1e-3)
    deviance, r = plain(fitted.a, fitted.b)
    assert deviance < best.fun + 0.01
    assert (fitted.a, fitted.b) == pytest.approx((0.06, 0.88), abs=0.06)
    np.testing.assert_allclose(fitted.covariance, r * np.sqrt(np.outer(h[-1], h[-1])))


def test_dcc_handles_wide_windows_and_says_when_the_correlation_is_constant():
    wide = dcc(simulate_dcc(200, 60))
    assert 0.02 < wide.a < 0.12
    z = np.random.default_rng(0).standard_normal(60)
    alternating = dcc(np.column_stack([z, z * (-1.0) ** np.arange(60)]))
    assert (alternating.constant, alternating.a, alternating.b) == (True, 0, 0)


def test_orthogonal_garch_is_regular_and_near_the_truth_without_dynamics():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((3000, 4)) + rng.standard_normal((3000, 1))
    np.testing.assert_allclose(orthogonal_garch(x), 1 + np.eye(4), atol=0.3)
    assert np.linalg.eigvalsh(orthogonal_garch(rng.standard_normal((30, 50))))[0] > 0


def test_costs_are_charged_on_trades_from_the_drifted_weights():
    weights = np.array([[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 0], [0, 0, 1]])[:, None]
    returns = np.array([[0.2, -0.2, 0], [0.1, 0.1, 0], [0.3, 0.3, 0.3], [0, 0, -0.1]])
    booked = book(weights, returns, np.array([0, 0, 1]), 0.01)
    np.testing.assert_allclose(booked.turnover[:, 0], [2, 0.2, 1, 1])
    np.testing.assert_allclose(1 + booked.net[:, 0], [0.98, 0.998 * 1.1, 0.99, 0.99 * 0.9])
    assert performance(np.array([-0.2, 0.1]), 0)["drawdown"] == pytest.approx(0.2)


def test_row_weights_act_like_repeated_rows():
    x, counts = problem(3, 5, 0)[0][:40], np.random.default_rng(0).multinomial(80, [1 / 40] * 40)
    hedges, answers = np.array([[True, True, False, True]]), []
    for rows, mass in ((x, counts / 80), (x.repeat(counts, axis=0), np.full(80, 1 / 80))):
        window = Window(rows[:, 0], rows[:, 1:], RULES)
        weights = window.allocate(hedges, mass[None], "hybrid").weights
        answers.append(np.r_[weights[0], *window.risk(weights, 0.25, mass[None], None)])
    np.testing.assert_allclose(*answers, atol=1e-10)
    basket = np.expm1(rows[:, 1:]) @ weights[0]
    assert answers[1][4] == pytest.approx(basket[np.argsort(rows[:, 0])[:20]].mean())


def test_recommendation_drops_small_positions_and_keeps_cash():
    draws = np.zeros((200, 3))
    draws[:100, 0], draws[100, 1] = 1, 1
    np.testing.assert_allclose(recommend(draws), [100 / 199, 0, 0])
    assert not recommend(np.eye(200)).any()
