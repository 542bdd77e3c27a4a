"""The compiled sampler and the likelihood, against SciPy, quadrature and NUTS."""

import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import riskzoo as rz
from riskzoo.inference.diagnostics import convergence_table
from riskzoo.inference.draws import describe, interval
from riskzoo.inference.engines import run_nuts
from riskzoo.models.credit.regime import calibration, firms, market
from riskzoo.models.credit.regime.classical import RegimeEM
from riskzoo.models.likelihoods import regime_mixture

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
Model = rz.RegimeFactorLoadings


def with_gaps(**design):
    model, _ = Model.simulate(seed=3, **design)
    table = model._arguments["returns"]
    table.iloc[10:60, 1] = np.nan
    return Model(**model._arguments | {"returns": table})


def scipy_density(days, omega, mu, sigma, a, b, tau, nu, weight=None):
    z, u = days[:, :1], days[:, 1:]

    def given_market(p):
        centre = p * (a[0] + b[0] * z) + (1 - p) * (a[1] + b[1] * z)
        scale = np.sqrt(p * tau[0] ** 2 + (1 - p) * tau[1] ** 2)
        return np.nansum(stats.t.logpdf(u, nu, centre, scale), axis=1)

    hectic, quiet = (np.log([omega, 1 - omega]) + stats.norm.logpdf(z, mu, sigma)).T
    if weight is None:
        return np.logaddexp(hectic + given_market(1), quiet + given_market(0))
    return np.logaddexp(hectic, quiet) + given_market(weight[:, None])


@given(st.integers(0, 99), st.integers(1, 70), st.sampled_from([2.1, 5.0, 30.0, math.inf]))
def test_products_in_the_kernels_equal_sums_of_log_densities(seed, count, nu):
    rng = np.random.default_rng(seed)
    z, p, seen = rng.normal(size=150), rng.random(150), 1.0 * (rng.random((count, 150)) < 0.8)
    u, theta = seen * rng.standard_t(2, seen.shape), rng.normal(size=(count, 6))
    theta[:, 4:] = np.exp(theta[:, 4:])
    a_h, a_q, b_h, gap, var_h, var_q = theta.T[..., None]
    centre, scale = p * a_h + (1 - p) * a_q + (b_h - (1 - p) * gap) * z, p * var_h + (1 - p) * var_q
    cells = seen * stats.t.logpdf(u, nu, centre, scale**0.5)
    ours = firms.day_densities(u, seen, z, p, theta[None], nu)[0]
    np.testing.assert_allclose(ours, cells.sum(axis=0), rtol=1e-9, atol=1e-9)
    squares = seen[0] * (u[0] - centre[0]) ** 2
    value = firms._scale_step(squares, seen[0], p, *theta[0, 4:], nu, np.full((6, 2), 2.0))[0]
    prior = stats.invgamma.logpdf(theta[0, 4:], 2, scale=2).sum() - 2 * np.log(4)
    assert value + seen[0].sum() * stats.t.logpdf(0, nu) == pytest.approx(cells[0].sum() + prior)


@pytest.mark.parametrize(("states", "nu"), [("market", 5), ("joint", 4), ("joint", math.inf)])
def test_both_pointwise_likelihoods_match_scipy(states, nu):
    import pymc as pm

    model = with_gaps(days=200, firms=3, states=states, nu=nu)
    fit = model.fit(seed=1, draws=5, tune=5, chains=1, progress=False)
    draw = xr.Dataset(fit._raw).isel(chain=0, draw=4)
    values = [draw[x].to_numpy() for x in ("omega", "mu", "sigma", "intercept", "slope", "tau")]
    days = fit.residuals().to_numpy()
    weight = fit._weights if states == "market" else None
    expected = scipy_density(days, *values, nu, weight)
    np.testing.assert_allclose(fit.add_log_likelihood()["residuals"][0, 4], expected, rtol=1e-9)
    with pm.Model():
        y = regime_mixture("y", *values, observed=days, nu=nu, hectic_probability=weight)
    symbolic = pm.logp(y, np.nan_to_num(days)).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(symbolic, expected, rtol=1e-9)
    mu, sd, *rest = (
        np.stack([draw[f"{x}_pooled"]] * 2) for x in ("mu", "sigma", "intercept", "slope", "tau")
    )
    rival = fit._days(pooled=True)["residuals"].evaluate(np.arange(200))[0, 4]
    np.testing.assert_allclose(rival, scipy_density(days, 0.5, mu, sd, *rest, nu), rtol=1e-9)


def test_the_likelihood_refuses_bad_data():
    parameters = 0.5, [0, 0], [1, 0.5], 0, 0.5, 1
    for options, message in [
        ({"observed": np.zeros(5)}, "days × "),
        ({"observed": np.full((5, 2), np.nan)}, "firms' columns only"),
        ({"observed": np.zeros((5, 2)), "hectic_probability": [0.5]}, "one a day"),
    ]:
        with pytest.raises(rz.InputError, match=message):
            regime_mixture("y", *parameters, **options)


@pytest.mark.parametrize("nu", [5, 3.5])
def test_the_one_state_rival_matches_quadrature(nu):
    table = Model.simulate(seed=2, days=100, firms=1)[0]._arguments["returns"]
    # Pinning the population leaves a posterior of three parameters, which a grid can hold.
    priors = {
        "slope_mean": {"mu": 0.2, "sigma": 1e-4},
        "slope_variance": {"alpha": 1e6, "beta": 0.04e6},
    }
    model = Model(table, "market", filter=None, nu=nu, priors=priors)
    fit = model.fit(seed=1, draws=4000, chains=1, progress=False)
    z, u = fit.residuals().to_numpy().T
    axes = np.linspace(-0.5, 0.5, 25), np.linspace(-0.1, 0.9, 25), np.linspace(0.35, 1.1, 25)
    a, b, tau = grid = np.array(np.meshgrid(*axes)).reshape(3, -1)
    log_p = stats.t.logpdf(u[:, None], nu, a + np.outer(z, b), tau).sum(axis=0)
    log_p += stats.norm.logpdf(a, 0, 0.5) + stats.norm.logpdf(b, 0.2, 0.2)
    weights = special.softmax(log_p + stats.invgamma.logpdf(tau**2, 2, scale=0.5) + np.log(tau))
    mean = grid @ weights
    ours = fit.summary(["intercept_pooled", "slope_pooled", "tau_pooled"])
    assert (np.abs(ours["mean"] - mean) < 4 * ours["mcse"]).all()
    np.testing.assert_allclose(ours["sd"], np.sqrt(grid**2 @ weights - mean**2), rtol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("states", ["market", "joint"])
def test_gibbs_agrees_with_nuts(states):
    design = {"slope_gap": 0.3, "spread": 0.2, "tau": (1.0, 0.4), "omega": 0.6}
    model = with_gaps(days=300, firms=3, states=states, **design)
    fit = model.fit(seed=1, draws=2000, progress=False)
    names = ["omega", "mu", "sigma", "intercept", "slope", "tau", "alpha", "m", "v"]
    names += ["slope_mean", "slope_gap_mean", "slope_gap"]
    draws, _ = run_nuts(model.to_pymc(), fit.run, var_names=names, target_accept=0.9)
    ours, theirs = (
        pd.concat([describe(x), convergence_table(x, "chain")], axis=1)
        for x in (xr.Dataset(fit._raw)[names], draws)
    )
    error = np.hypot(ours["mcse"], theirs["mcse"])
    assert (np.abs(ours["mean"] - theirs["mean"]) < 4 * error).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.1)


@pytest.mark.slow
def test_equal_slopes_give_a_gap_in_correlation_but_none_in_slope():
    covered = 0
    for seed in range(20):
        fit = Model.simulate(seed=seed)[0].fit(seed=seed, draws=500, chains=1, progress=False)
        assert (fit.loadings()["alpha_gap"] > 0).all()
        lower, upper = interval(fit.posterior["slope_gap_mean"].to_numpy().ravel())
        covered += lower < 0 < upper
    assert covered >= 16


def test_a_gap_in_slope_is_recovered_where_the_papers_weights_shrink_it():
    model, truth = Model.simulate(seed=0, days=5000, firms=20, slope=0.7, slope_gap=0.5, tau=0.5)
    fit = model.fit(seed=1, draws=150, tune=50, chains=1, progress=False)
    slopes, gap = model.classical()._slope.mean(), fit.posterior["slope_gap_mean"]
    assert float(gap.mean()) == pytest.approx(truth["slope_gap_mean"], rel=0.25)
    assert slopes["hectic"] - slopes["quiet"] < 0.6 * truth["slope_gap_mean"]


def test_calibration_matches_a_refit_under_other_state_probabilities():
    rng = np.random.default_rng(0)
    z, laws = (
        rng.normal(size=5000),
        np.array([[0.3, -0.6, 0.2, 1.3, 0.7], [0.2, -0.8, 0.15, 1.4, 0.75]]),
    )
    held, other = market.hectic_probability(z, laws)
    u = 0.1 * held + (0.8 - 0.4 * (1 - held)) * z + rng.normal(0, 0.1, z.size)
    before, after = (
        np.linalg.lstsq(np.column_stack([p, 1 - p, z, (p - 1) * z]), u)[0] for p in (held, other)
    )
    thetas = np.array([[[*before, 0.01, 0.01], [0.1, 0.1, 0.5, 0, 0.01, 0.01]]])
    moved = calibration.restate(thetas, laws[1:], z, held, 5, np.ones((6, 2)), 1.0)[0]
    assert np.abs(after - before).max() > 0.02
    np.testing.assert_allclose(moved[0, :4], after, atol=0.003)
    np.testing.assert_allclose(moved[1], thetas[0, 1], atol=1e-5)


def test_the_posterior_leaves_an_em_answer_that_calls_crashes_quiet():
    model, _ = Model.simulate(seed=0, firms=2, omega=0.2, mu=(-0.7, 0.15), sigma=(1.4, 0.75))
    z, prior = np.array(model._residuals()["market"]), np.array([2, 2, 0, 0.5, 1, 0.05])
    start = np.array([0.95, 0.09, -2.5, 0.84, 0.6])
    assert market.quiet_extreme(z, start)
    assert not market.quiet_extreme(z, market.run_pilot(z, start, prior).laws)
    with pytest.warns(rz.DataWarning, match="not a quiet one"):
        RegimeEM(model._residuals(), start, 20, 0)
