"""The FCVAR's filters, optimiser and sampler against slow or independent versions."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, special, stats

import riskzoo as rz
from riskzoo.inference.draws import stacked
from riskzoo.inference.engines import run_nuts
from riskzoo.inference.mixing import mixing
from riskzoo.inference.protocol import Run
from riskzoo.models.likelihoods import fractional_var
from riskzoo.models.series.fcvar import estimation, rolling, sampler, system

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
KINDS = ["level", "restricted", "paper", "none"]


def parameters(rng, d, lags=2, n=3, rank=2):
    mu, beta, alpha = rng.normal(size=n), rng.normal(size=(n, rank)), rng.normal(size=(n, rank))
    gamma = rng.normal(size=(lags, n, n))
    return system.Parameters(d, mu, beta, 0.1 * alpha, 0.1 * gamma, np.eye(n) + 0.3).take(None)


def plain_residuals(z, theta, kind):
    """The model's equation with its operators written as matrices."""
    d, mu, beta, alpha, gamma, _ = theta.take(0)
    rows = np.arange(len(z))
    delta = np.tril(linalg.toeplitz((-1.0) ** rows * special.binom(d, rows)))
    lag, x = np.eye(len(z)) - delta, z - mu * (kind == "level")
    long = lag @ (x - mu * (kind == "restricted")) - mu * (kind == "paper")
    short = sum(np.linalg.matrix_power(lag, s + 1) @ delta @ x @ g.T for s, g in enumerate(gamma))
    return delta @ x - long @ beta @ alpha.T - short


@given(st.integers(0, 999), st.floats(0.01, 2), st.integers(0, 3), st.sampled_from(KINDS))
def test_residuals_follow_the_equation_and_simulation_inverts_them(seed, d, lags, kind):
    rng = np.random.default_rng(seed)
    theta, z = parameters(rng, d, lags), rng.normal(size=(20, 3))
    form = system.Form(lags, system.identity_pattern(3, 2), kind, initial=2)
    errors = system.residuals(z, theta, form)
    np.testing.assert_allclose(errors[0], plain_residuals(z, theta, kind)[2:], atol=1e-9)
    np.testing.assert_allclose(system.extend(z[:2], errors, theta, form)[0], z[2:], atol=1e-6)


@given(st.integers(0, 999), st.floats(0.05, 2))
def test_a_model_is_also_one_with_a_lag_at_half_the_order(seed, d):
    rng = np.random.default_rng(seed)
    theta, z, pattern = parameters(rng, d, 0), rng.normal(size=(30, 3)), np.ones((3, 2))
    twin = theta._replace(d=theta.d / 2, gamma=(np.eye(3) + theta.pi)[:, None])
    np.testing.assert_allclose(
        system.residuals(z, twin, system.Form(1, pattern)),
        system.residuals(z, theta, system.Form(0, pattern)),
        atol=1e-11,
    )


@pytest.mark.parametrize(("d", "alpha"), [(0.4, 0.6), (1.0, 0.1), (1.3, -2.6), (0.6, -0.5)])
def test_growth_is_that_of_the_impulse_response(d, alpha):
    values = (d, [0], [[1]], [[alpha]], [[[0.1]]], [[1]])
    theta = system.Parameters(*(np.array([x], dtype=float) for x in values))
    path = system.impulse_responses(theta, system.Form(1, np.ones((1, 1))), 200, "unit").ravel()
    assert system.growth(theta)[0] == pytest.approx(max(abs(path[-1] / path[-2]), 1), rel=1e-3)


@pytest.mark.parametrize(("kind", "nu"), list(zip(KINDS, [5, None, None, None], strict=True)))
def test_the_likelihood_component(kind, nu):
    rng = np.random.default_rng(1)
    theta, z = parameters(rng, 0.6), rng.normal(size=(15, 3))
    d, mu, beta, alpha, gamma, omega = theta.take(0)
    settings = {"mu": mu, "nu": nu, "deterministic": kind, "initial": 1}
    with pm.Model():
        variable = fractional_var("z", d, alpha, beta, gamma, omega, observed=z, **settings)
    law = stats.multivariate_t(shape=omega, df=nu or np.inf)
    ours = pm.logp(variable, z[1:]).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(ours, law.logpdf(plain_residuals(z, theta, kind)[1:]))


@pytest.mark.parametrize("errors", ["student", "normal"])
def test_the_pointwise_likelihood(errors):
    model, _ = rz.FCVAR.simulate(seed=1, periods=50, errors=errors, deterministic="restricted")
    fit = model.fit(seed=1, draws=5, tune=0, chains=2)
    theta = fit._theta.take([7])
    law = stats.multivariate_t(shape=theta.omega[0], df=np.inf if fit._nu is None else fit._nu[7])
    expected = law.logpdf(plain_residuals(model._problem.z, theta, "restricted"))
    np.testing.assert_allclose(fit.add_log_likelihood()["z"][1, 2], expected)


def test_switching_between_restricted_relations_reaches_the_maximum():
    z = rz.datasets.load("us_rates").loc["1983":, ["r3", "r12", "r60", "r120"]].to_numpy()
    pattern = np.array([[1, np.nan, 0, 0], [0, 1, np.nan, np.nan]]).T
    form = system.Form(0, pattern, d=0.8)
    found = estimation.estimate(z, form)

    def loss(vector):
        beta = pattern.copy()
        beta[form.free] = vector[:3]
        long, left = system.terms(z, 0.8, vector[3:], form)[:, :-1].mT
        errors = left - long @ beta @ np.linalg.lstsq(long @ beta, left)[0]
        return -stats.multivariate_normal(cov=errors.T @ errors / len(z)).logpdf(errors).sum()

    best = optimize.minimize(loss, np.r_[-1, -1, 0, z[0]])
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose(found.theta.beta[0][form.free], best.x[:3], atol=0.01)


def test_the_standard_error_of_d_is_the_profiles_curvature():
    model, _ = rz.FCVAR.simulate(seed=2, periods=200)
    row, problem = model.classical().summary().loc["d"], model._problem
    curve = estimation.profile(
        problem.z, row["estimate"] + np.array([-0.01, 0, 0.01]), problem.form
    )
    assert row["se"] == pytest.approx(
        0.01 / np.sqrt(-np.diff(curve.log_likelihood, 2)[0]), rel=0.01
    )


def test_the_giacomini_white_statistic():
    x = np.random.default_rng(1).normal(size=80) + 0.2
    moments = np.column_stack([x[1:], x[1:] * x[:-1]])
    mean = moments.mean(axis=0)
    expected = 79 * mean @ np.linalg.solve(moments.T @ moments / 79, mean)
    assert rolling.giacomini_white(x) == pytest.approx(expected)


def test_the_samplers_interpolation_is_close_even_for_the_smallest_terms():
    model = rz.FCVAR(rz.datasets.load("us_rates")[["r3", "r120"]], lags=3)
    z, form = model._problem.z, model._problem.form
    target = sampler.target(z, form, model.priors)
    for d in (0.05, 0.061, 0.777, 1.5):
        exact = system.terms(z, d, z.mean(axis=0), form).reshape(-1, len(z))
        error = sampler._refilter(target, d, np.ones(len(z)))[0] - exact
        assert (np.abs(error).max(axis=1) < 1e-3 * exact.std(axis=1)).all()


def test_chains_started_in_different_modes_agree():
    """With a lag too many, d = 0.8 and d = 0.4 fit alike."""
    model, _ = rz.FCVAR.simulate(seed=1, d=0.8, gamma=[], lags=1)
    modes = model.classical().maxima["d"]
    assert modes.max() - modes.min() > 0.3
    target = sampler.target(model._problem.z, model._problem.form, model.priors)
    trends, draws = sampler.common_trends(model._problem.z, target), []
    for seed, start in enumerate([modes.min(), modes.max()]):
        advance = sampler.chain(target, trends, start, np.random.default_rng(seed))
        advance(100, True)
        draws.append(advance(1000, False)["point"][:, 0])
    upper = np.array(draws) > modes.mean()
    assert (np.abs(np.diff(upper)).sum(axis=1) > 50).all()
    assert mixing(np.array([draws]))[0, 3] < 1.01


def test_a_short_warm_up_finds_the_level_of_wandering_series():
    """μ starts at the sample mean, far along the narrow ridge that the relations leave open."""
    design = {"alpha": [[-0.3, 0.2], [0.05, -0.15], [0.05, 0]], "beta": [[1, 0], [0, 1], [-1, -1]]}
    model, truth = rz.FCVAR.simulate(seed=1, d=1, gamma=[], correlation=0.9, horizon=1, **design)
    table = model.fit(seed=1, draws=150, tune=60, chains=4).summary("mu")
    assert (table["r_hat"] < 1.03).all()
    assert (np.abs(table["mean"] - truth["mu"]) < 4 * table["sd"]).all()


@pytest.mark.parametrize(("lags", "power"), [(0, 0), (1, 2)])
def test_the_prior_of_d_rises_only_with_lags(lags, power):
    model, _ = rz.FCVAR.simulate(seed=1, periods=40, lags=lags)
    draws = pm.draw(model.to_pymc()["d"], 500, random_seed=1, mode="FAST_COMPILE")
    law = stats.truncpareto(power + 1, 1.5 / 0.05, scale=1 / 1.5)
    assert stats.kstest(1 / draws, law.cdf).pvalue > 0.01


def test_normal_errors_match_quadrature_over_d():
    model, _ = rz.FCVAR.simulate(seed=1, periods=60, d=0.8, gamma=[], nu=None)
    table = model._problem.table - [1, 2]
    model = rz.FCVAR(table, beta=[[1, -0.8]], deterministic="none", errors="normal", horizon=1)
    grid, prior, density = np.linspace(0.05, 1.5, 146), model.priors["Omega"], []
    for d in grid:
        short, long, left = system.terms(table.to_numpy(), d, np.zeros(2), model._problem.form)[
            :, :-1
        ].mT
        x = np.column_stack([short, long @ [1, -0.8]])
        rows = np.eye(60) + 60 * x @ np.linalg.pinv(x)
        law = stats.matrix_t(
            row_spread=rows, col_spread=np.diag(prior["scale"]), df=prior["nu"] - 1
        )
        density.append(law.logpdf(left) + 2 * np.log(d))
    weights = special.softmax(density)
    row = model.fit(seed=1, draws=1000, tune=100, chains=2).summary("d").loc["d"]
    assert abs(row["mean"] - weights @ grid) < 4 * row["mcse"]
    assert row["sd"] == pytest.approx(np.sqrt(np.cov(grid, aweights=weights, ddof=0)), rel=0.08)


@pytest.mark.slow
def test_the_sampler_matches_nuts():
    model, _ = rz.FCVAR.simulate(seed=1, periods=120, nu=4, priors={"d": {"lower": 0.4}})
    ours = model.fit(seed=1, chains=2).posterior
    theirs, _ = run_nuts(model.to_pymc(), Run(1, "nuts", "chain", 1000, 400, 2), target_accept=0.9)
    for name in ("d", "mu", "beta", "alpha", "Gamma", "Omega", "nu"):
        reference = stacked(theirs[name])
        varies = reference.std(axis=0) > 0
        for share in (0.1, 0.5, 0.9):
            below = (reference < np.quantile(stacked(ours[name]), share, axis=0)).mean(axis=0)
            np.testing.assert_allclose(np.asarray(below)[varies], share, atol=0.06, err_msg=name)
