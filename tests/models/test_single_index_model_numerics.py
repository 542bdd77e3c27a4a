"""SingleIndexModel's estimators and sampler against independent answers."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from riskzoo import SingleIndexModel
from riskzoo.inference.families import BINOMIAL, GAUSSIAN, POISSON
from riskzoo.inference.kernels import NORMAL
from riskzoo.models.semiparametric.single_index.posterior import linear_loo
from riskzoo.models.semiparametric.single_index.problem import custom_response
from riskzoo.models.semiparametric.single_index.sampler import expand, frequencies
from riskzoo.models.semiparametric.single_index.smoothing import fit_link, local_mean

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
WIDTHS = {"bandwidth": 0.5, "imputation_bandwidth": 0.15}


def simulated(**design):
    return SingleIndexModel.simulate(seed=0, **{**WIDTHS, **design})[0]


@given(st.integers(0, 999), st.floats(5, 20), st.integers(1, 60))
def test_the_recurrence_gives_the_sines_and_their_slope(seed, edge, count):
    rng = np.random.default_rng(seed)
    t, weights = rng.uniform(-1.2 * edge, 1.2 * edge, 9), rng.normal(size=count + 2)
    basis, link, slope = expand(t, edge, weights)
    sines = np.sin(np.outer(frequencies(edge, count), t.clip(-edge, edge) + edge))
    np.testing.assert_allclose(basis, np.vstack([np.ones(9), t, sines]), atol=1e-10)
    np.testing.assert_allclose(link, weights @ basis, atol=1e-10)
    np.testing.assert_allclose(slope, (expand(t + 1e-7, edge, weights)[1] - link) / 1e-7, atol=1e-3)


def test_the_binned_smoothers_match_direct_ones():
    rng = np.random.default_rng(0)
    t, at = rng.normal(size=500), np.array([-1.3, 0.1, 0.9])
    y, weights = rng.random(500) * stats.norm.cdf(t), stats.norm.pdf(t, at[:, None], 0.4)
    direct = weights @ y / weights.sum(axis=1)
    np.testing.assert_allclose(local_mean(t, y, at, 0.4, NORMAL), direct, atol=2e-3)
    assert local_mean(t, y, np.array([1e3]), 0.01, NORMAL) == pytest.approx(y.mean(), abs=0.3)
    link = fit_link(t, y, 0.4, NORMAL, BINOMIAL)
    for point, near in zip(at, weights, strict=True):
        peer = sm.GLM(y, sm.add_constant(t - point), sm.families.Binomial(), var_weights=near).fit()
        np.testing.assert_allclose([link(point), link.derivative(point)], peer.params, atol=0.015)


def test_three_functions_integrate_to_the_poisson_likelihood():
    y, eta = np.array([0.0, 3, 40]), np.array([-2.0, 1, 4])
    family, origin, _ = custom_response((np.exp,) * 3, y)
    exact = POISSON.quasi(y, eta) - POISSON.quasi(y, origin)
    np.testing.assert_allclose(family.quasi(y, eta), exact, rtol=1e-8)


@pytest.mark.parametrize("name", ["gaussian", "bernoulli", "poisson", "gamma"])
def test_a_wide_bandwidth_gives_the_glm(name):
    model = simulated(design=name, missing_share=0, bandwidth=1e4, standardise=False)
    log_gamma = sm.families.Gamma(sm.families.links.Log())
    peers = {"bernoulli": sm.families.Binomial(), "poisson": sm.families.Poisson()}
    peer = {**peers, "gamma": log_gamma}.get(name)
    slopes = sm.GLM(model._y, sm.add_constant(model._x), peer).fit().params[1:]
    ours = model.classical().summary()
    np.testing.assert_allclose(ours["estimate"][:3], slopes / np.linalg.norm(slopes), atol=1e-3)
    np.testing.assert_allclose(ours, model.classical(method="complete_case").summary(), atol=1e-4)


def test_only_the_printed_covariance_moves_when_x_is_shifted():
    model = simulated(design=2, missing_share=0.5, selective=False, standardise=False)
    table = model._arguments["data"]
    moved = SingleIndexModel(**{**model._arguments, "data": table.assign(x3=table["x3"] + 50)})
    ours = model.classical()
    np.testing.assert_allclose(moved.classical().summary(), ours.summary(), atol=1e-6)
    np.testing.assert_allclose(ours.covariance() @ ours.summary()["estimate"][:3], 0, atol=1e-15)
    printed = [x.classical(cov="paper").summary()["se"]["beta[x3]"] for x in (model, moved)]
    assert printed[1] < 0.5 * printed[0] < 0.35 * ours.summary()["se"]["beta[x3]"]


def test_methods_starts_kernels_and_the_bootstrap_agree():
    model = simulated()
    usual = model.classical().summary()
    others = [simulated(init=x).classical() for x in ("equal", "complete_case", [1, 0, 1])]
    for other in others:
        np.testing.assert_allclose(other.summary(), usual, atol=1e-3)
    for other in (
        model.classical(method="three_step", resamples=30),
        model.classical(cov="bootstrap", resamples=40),
        model.classical(method="complete_case"),
        simulated(kernel="quartic", bandwidth=None, imputation_bandwidth=None).classical(),
    ):
        assert (np.abs(other.summary()["estimate"] - usual["estimate"]) < usual["se"]).all()
        np.testing.assert_allclose(other.summary()["se"], usual["se"], rtol=0.4)


def test_a_symmetric_link_is_found():
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(3, 300))
    table = {"a": a, "b": b, "c": c, "y": (0.8 * a - 0.6 * b) ** 2 + rng.normal(0, 0.3, 300)}
    found = SingleIndexModel("y ~ .", table, standardise=False, **WIDTHS).classical().summary()
    np.testing.assert_allclose(found["estimate"][:3], [0.8, -0.6, 0], atol=0.05)


def test_the_glms_loo_matches_the_closed_form():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(150, 3))
    y = z[:, 0] + rng.normal(size=150)
    exact = sm.OLS(y, sm.add_constant(z)).fit().get_influence()
    spread = np.sqrt(exact.sigma2_not_obsi / (1 - exact.hat_matrix_diag))
    total = stats.t.logpdf(exact.resid_press, 145, scale=spread).sum()
    assert linear_loo(z, y, GAUSSIAN).sum() == pytest.approx(total, abs=0.3)


@pytest.mark.slow
def test_the_sampler_matches_nuts():
    model = simulated(design="gamma", n=80)
    names = ["beta", "sigma", "population_mean", "link", "amplitude", "length_scale", "slope"]
    settings = {"seed": 1, "chains": 2, "tune": 400, "progress": False}
    ours = model.fit(draws=2000, **settings).summary(names)
    peer = model.fit(engine="nuts", draws=1000, **settings).summary(names)
    assert (np.abs(ours["mean"] - peer["mean"]) < 4 * np.hypot(ours["mcse"], peer["mcse"])).all()
    np.testing.assert_allclose(ours["sd"], peer["sd"], rtol=0.15)
