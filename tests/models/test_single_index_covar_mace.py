"""The classical single-index estimator, on arrays."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import riskzoo as rz
from riskzoo.inference.local_linear import kernel_weights
from riskzoo.inference.losses import Loss
from riskzoo.models.tail.single_index import bandwidth, checks, criteria, dates, paths
from riskzoo.models.tail.single_index.mace import Method, fit_linear, fit_mace, linear_quantiles

NORMAL = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)


def model_2(seed, n=100, p=10, active=5, noise=0.1):
    rng = np.random.default_rng(seed)
    x, beta = rng.normal(np.arange(1, p + 1) / 2, size=(n, p)), np.arange(p) < active
    beta = beta / np.sqrt(active)
    return x, 10 * np.sin(np.pi * (0.3 * x @ beta - 3)) + noise * rng.normal(size=n), beta


def direction(fit, like):
    found = fit.beta / fit.data.x_scale
    return found / np.linalg.norm(found) * np.sign(found @ like)


@pytest.mark.parametrize(
    ("options", "active", "deviation"),
    [
        ({"tau": 0.5}, 5, 0.149),
        ({"tau": 0.05}, 5, 0.150),
        ({"shrinkage": "scad", "penalty": "gacv"}, 5, 0.150),
        ({"shrinkage": "adaptive", "bandwidth": "cv"}, 5, 0.150),
        ({"loss": "expectile"}, 5, 0.150),
        ({"loss": "l1_l2", "weighting": "optimal"}, 2, 0.113),
        ({"loss": "composite"}, 2, 0.112),
    ],
)
def test_recovers_the_papers_second_design(options, active, deviation):
    x, y, beta = model_2(0, active=active)
    fit = fit_mace(x, y, Method(**options))
    assert np.linalg.norm(direction(fit, beta) - beta) < deviation
    assert fit.link(fit.index)[1].mean() > 0


def test_a_flat_kernel_gives_the_linear_estimators():
    x, y, _ = model_2(1, p=5, active=3, noise=3)
    flat = {"bandwidth": 1e4, "penalty": 0.0}
    theirs = sm.QuantReg(y, sm.add_constant(x)).fit(0.25).params[1:]
    ours = direction(fit_mace(x, y, Method(0.25, **flat)), theirs)
    assert ours @ theirs / np.linalg.norm(theirs) > 0.999
    ols, fit = sm.OLS(y, sm.add_constant(x)).fit(), fit_mace(x, y, Method(0.5, "expectile", **flat))
    found = fit.predict(np.r_[x, 9 * x[:1]])
    np.testing.assert_allclose(found.value[:-1], ols.fittedvalues, atol=1e-3)
    np.testing.assert_allclose(found.gradient[-1], ols.params[1:], atol=1e-3)
    assert list(found.extrapolated) == [False] * 100 + [True]
    # The delta method on least squares' own sandwich.
    slopes = ols.params[1:] * x.std(axis=0)
    jacobian = (np.eye(5) - np.outer(fit.beta, fit.beta)) * x.std(axis=0) / np.linalg.norm(slopes)
    expected = jacobian @ ols.cov_HC0[1:, 1:] @ jacobian.T
    np.testing.assert_allclose(fit.covariance(), expected, atol=1e-3 * expected.max())


def test_constants_of_the_normal_law():
    assert bandwidth.quantile_factor(0.5) == pytest.approx(1.0945, abs=1e-4)
    assert bandwidth.quantile_factor(0.05) == pytest.approx(1.3489, abs=1e-4)
    composite = criteria.make_loss("composite", 0.05, NORMAL, 9, optimal=False)
    for loss, expected in ((Loss.quantile(0.5), 1.5708), (composite, 1.0691)):
        variance, slope = criteria.score_moments(loss, NORMAL)
        assert variance / slope**2 == pytest.approx(expected, abs=3e-4)
    assert criteria.learning_scale(Loss.quantile(0.05), NORMAL) == pytest.approx(0.4606, abs=2e-4)
    assert criteria.learning_scale(Loss.expectile(0.5), NORMAL) == pytest.approx(1, abs=1e-3)


def test_optimal_weights_follow_the_errors():
    assert criteria.make_loss("l1_l2", 0.5, NORMAL, 9, optimal=True).above > 0.99
    laplace = stats.laplace.ppf(stats.norm.cdf(NORMAL))
    assert criteria.make_loss("l1_l2", 0.5, laplace, 9, optimal=True).above < 0.02
    loss = criteria.make_loss("composite", 0.5, laplace, 9, optimal=True)
    assert loss.weights[loss.levels.index(0.5)] > 0.9


def test_plug_in_matches_kernsmooth():
    u = np.linspace(-2, 2, 120)
    y = np.sin(2 * u) + 0.3 * np.sin(np.arange(120.0) ** 2)
    assert bandwidth.plug_in(u, y) == pytest.approx(0.1485323, rel=0.02)  # R's dpill, which bins.


@pytest.mark.parametrize(
    "loss",
    [
        Loss.quantile(0.2),
        Loss.expectile(0.1),
        Loss.l1_l2(0.5, 0.5),
        Loss.composite([0.25, 0.75], [0.5, 0.5], [-0.3, 0.3]),
    ],
)
def test_the_index_step_minimises_the_sum_over_pairs(loss):
    rng = np.random.default_rng(2)
    x, anchors = rng.normal(size=(20, 3)), np.arange(0, 20, 2)
    y, level, slope = x[:, 0] + rng.normal(size=20), x[anchors, 0], rng.uniform(0.5, 2, 10)
    weights = kernel_weights(x[:, 0], x[anchors, 0], 2.0)

    def objective(beta):
        gaps = y - level[:, None] - slope[:, None] * ((x - x[anchors, None]) @ beta)
        return (weights * loss(gaps)).sum() + 10 * 0.02 * np.abs(beta).sum()

    problem = paths.Pairs(x, y, loss, anchors, (level, slope), weights)
    ours = problem.solve(np.full((1, 3), 0.02), 3)[0]
    best = optimize.minimize(objective, ours + 0.1, method="Nelder-Mead", tol=1e-9)
    assert objective(ours) <= best.fun * (1 + 2e-4)


def test_scad_weights_are_the_penalty_s_derivative():
    found = paths.penalty_weights("scad", np.array([1.0]), np.array([0, -1, 2.35, 3.7, 9]))
    np.testing.assert_allclose(found[0], [1, 1, 0.5, 0, 0])


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([fit_mace, fit_linear]))
def test_wide_fits_ignore_column_order_and_match_their_differences(seed, fitter):
    x, y, _ = model_2(seed, n=40, p=60, active=2, noise=1)
    x[:, 7], order = 3.0, np.random.default_rng(seed).permutation(60)
    fit, other = (fitter(v, y, Method(0.1, bandwidth="cv")) for v in (x, x[:, order]))
    np.testing.assert_allclose(other.beta, fit.beta[order], atol=1e-9)
    assert np.count_nonzero(fit.beta) <= 10
    assert fit.beta[7] == 0
    at = x.mean(axis=0) + 0.1
    difference = (fit.predict(at + 1e-6 * np.eye(60)).value - fit.predict(at).value) / 1e-6
    np.testing.assert_allclose(fit.predict(at).gradient[0], difference, atol=1e-4)


def test_an_empty_fit_is_the_constant_quantile():
    x, y, _ = model_2(3, n=101)
    fit = fit_mace(x, y, Method(0.25, penalty=100.0))
    assert fit.empty
    assert fit.predict(x[:1]).value == pytest.approx(np.sort(y)[25])
    assert not fit.predict(x[:1]).gradient.any()


def test_the_var_stage_is_quantile_regression():
    x, y, _ = model_2(4, n=99, p=3, active=2, noise=2)
    theirs = sm.QuantReg(y, sm.add_constant(x)).fit(0.1, p_tol=1e-9).fittedvalues
    np.testing.assert_allclose(linear_quantiles(x, y[:, None], x, 0.1)[:, 0], theirs, atol=1e-4)


def test_panels_are_checked():
    table = pd.DataFrame(model_2(5, p=2, active=1)[0], pd.bdate_range("2020", periods=100))
    with pytest.raises(rz.InputError, match=r"'twin'.*duplicate"):
        checks.check_distinct(table.assign(twin=100 * table[1]))
    with pytest.raises(rz.InputError, match=r"'flat'.*constant"):
        checks.check_distinct(table.assign(flat=0.1))
    with pytest.raises(rz.InputError, match=r"misaligned.*2020-01-01"):
        dates.known_states(table.index, table.iloc[1:], lagged=True)
    known = dates.known_states(table.index, table, lagged=False)
    pd.testing.assert_frame_equal(known.states, table.shift().iloc[1:], check_freq=False)
    with pytest.warns(rz.DataWarning, match="2.4"):
        checks.check_tail_points(48, 0.95)
    with pytest.raises(rz.InputError, match="500 rows"):
        checks.check_tail_points(48, 0.01)
    assert checks.check_tail_points(100, 0.95) is None
