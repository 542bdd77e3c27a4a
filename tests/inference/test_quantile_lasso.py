import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from statsmodels.nonparametric.kernel_regression import KernelReg

from riskzoo.inference.local_linear import kernel_weights, local_linear
from riskzoo.inference.losses import Loss
from riskzoo.inference.quantile_lasso import QuantileLasso


def objective(x, y, tau, weights, penalty, beta):
    residual = y - x @ beta
    return np.sum(weights * residual * (tau - (residual < 0))) + penalty @ np.abs(beta)


def exact(x, y, tau, weights, penalty):
    cost = np.r_[penalty, penalty, weights * tau, weights * (1 - tau)]
    rows = np.hstack([x, -x, np.eye(len(y)), -np.eye(len(y))])
    return optimize.linprog(cost, A_eq=rows, b_eq=y).fun


@settings(max_examples=120)
@given(st.integers(0, 10**6), st.integers(3, 40), st.integers(2, 60), st.booleans(), st.booleans())
def test_path_matches_the_linear_programme_with_ties_and_duplicates(seed, n, p, tied, weighted):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    y = x[:, 1] + rng.standard_t(3, n)
    if tied:
        x, y = x.round()[rng.integers(n, size=n)][:, rng.integers(p, size=p)], y.round()
    x[:, 0], factors = 1, np.r_[0, rng.uniform(0.5, 2, p - 1)]
    tau, weights = (
        rng.choice([0.05, 0.5, 0.9], size=n if weighted else 1),
        rng.exponential(size=n) ** weighted,
    )
    solver = QuantileLasso(x, y, tau, weights)
    lambdas = solver.largest_penalty(factors) * np.array([1, 0.5, 0.1, 0.01, 0])
    path = solver.path(lambdas, factors)
    assert lambdas[0] < 1e-9 or not path[0, 1:].any()
    for penalty, beta in zip(np.outer(lambdas, factors), path, strict=True):
        best = exact(x, y, tau, weights, penalty)
        assert objective(x, y, tau, weights, penalty, beta) == pytest.approx(
            best, rel=1e-7, abs=1e-6
        )


def test_units_caps_and_infinite_penalties():
    rng = np.random.default_rng(1)
    x, y, factors = rng.normal(size=(60, 90)), rng.normal(size=60), np.ones(90)
    lambdas, units = np.geomspace(10, 0.1, 20), 10 ** rng.uniform(-6, 6, 90)
    solver = QuantileLasso(x, y, 0.25)
    path = solver.path(lambdas, factors)
    scaled = QuantileLasso(x * units, y * 1e-8, 0.25).path(lambdas, units)
    np.testing.assert_allclose(scaled * units * 1e8, path, atol=1e-8)
    short = solver.path(lambdas, factors, most=15)
    assert np.count_nonzero(short, axis=1).max() <= 15 < np.count_nonzero(path[len(short)])
    few = solver.solve(np.where(np.arange(90) < 3, 0, np.inf))
    np.testing.assert_allclose(few, np.r_[QuantileLasso(x[:, :3], y, 0.25).solve(0), np.zeros(87)])


@pytest.mark.parametrize(
    "loss",
    [
        Loss.quantile(0.05),
        Loss.expectile(0.02),
        Loss.composite([0.25, 0.5, 0.75], [0.3, 0.4, 0.3], [-0.2, 0, 0.2]),
        Loss.l1_l2(1, 0.5),
    ],
)
def test_local_lines_minimise_the_weighted_loss(loss):
    rng = np.random.default_rng(2)
    u, points = rng.normal(size=80), np.array([1.0, -1.5, 0.0, 2.5])
    y = np.sin(2 * u) + 0.3 * rng.normal(size=80)
    found = np.transpose(local_linear(u, y, points, 0.4, loss))
    for point, line, weights in zip(points, found, kernel_weights(u, points, 0.4), strict=True):

        def total(line, point=point, weights=weights):
            return weights @ loss(y - line[0] - line[1] * (u - point))

        searches = (
            optimize.minimize(total, start, method="Nelder-Mead", tol=1e-10)
            for start in (line, [0, 0])
        )
        assert total(line) == pytest.approx(min(search.fun for search in searches), rel=1e-4)
    np.testing.assert_allclose(loss.score(y), (loss(y + 1e-7) - loss(y - 1e-7)) / 2e-7, atol=1e-6)


def test_the_middle_expectile_is_local_least_squares():
    rng = np.random.default_rng(3)
    u, y, points = rng.normal(size=100), rng.normal(size=100), np.linspace(-1, 1, 5)
    level, slope = KernelReg(y, u, "c", bw=[0.5], rng=rng).fit(points)
    np.testing.assert_allclose(
        local_linear(u, y, points, 0.5, Loss.expectile(0.5)), [level, slope[:, 0]], atol=1e-6
    )
