"""Families, local likelihood, spline bases and bands."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, special, stats

from riskzoo.inference import kernels, local_likelihood
from riskzoo.inference.draws import simultaneous_band
from riskzoo.inference.families import BINOMIAL, FAMILIES, GAUSSIAN, POISSON, Family, fit_glm
from riskzoo.inference.local_likelihood import LocalLikelihood
from riskzoo.inference.splines import UnitScale, even_splines, penalised_weights

PEERS = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def sample(name):
    rng = np.random.default_rng(1)
    x, offset, trials = rng.random(300), rng.normal(0, 0.3, 300), rng.integers(1, 5, 300)
    y = FAMILIES[name].draw(rng, np.sin(5 * x) + offset, 0.5, trials)
    return x, y, offset, trials


@pytest.mark.parametrize("name", PEERS)
def test_glm_matches_statsmodels(name):
    family, (x, y, offset, trials) = FAMILIES[name], sample(name)
    x = np.vander(x, 3)
    peer = sm.GLM(y, x, PEERS[name], offset=offset, var_weights=trials).fit(tol=1e-13)
    bare = Family("custom", family.mean, family.slope, family.variance)
    for each in (bare, pickle.loads(pickle.dumps(family))):
        fit = fit_glm(x, y, each, weights=trials, offset=offset)
        assert fit.converged
        np.testing.assert_allclose(fit.coefficients, peer.params, atol=1e-6)
        np.testing.assert_allclose(np.linalg.inv(fit.information), peer.normalized_cov_params, 1e-5)
    assert trials @ family.deviance(y, fit.eta) == pytest.approx(peer.deviance)
    assert family.pearson(y, fit.eta, 1, trials) == pytest.approx(peer.pearson_chi2)
    bent = (family.slope(fit.eta + 1e-6) - family.slope(fit.eta - 1e-6)) / 2e-6
    np.testing.assert_allclose(family.curvature(fit.eta), bent, atol=1e-7)


def test_log_densities_match_scipy():
    assert GAUSSIAN.log_density(1, 0.3, 4) == pytest.approx(stats.norm.logpdf(1, 0.3, 2))
    assert POISSON.log_density(3, 0.3) == pytest.approx(stats.poisson.logpmf(3, np.exp(0.3)))
    expected = stats.binom.logpmf(2, 5, special.expit(0.3))
    assert BINOMIAL.log_density(0.4, 0.3, trials=5) == pytest.approx(expected)


@pytest.mark.parametrize("family", [BINOMIAL, POISSON], ids=lambda family: family.name)
def test_separation_is_reported(family):
    x = np.linspace(0, 1, 80)
    y = (x > 0.5) * (np.arange(80) % 2.0)
    assert not fit_glm(np.column_stack([np.ones(80), x > 0.5]), y, family).converged
    local = LocalLikelihood(x, np.array([0.1, 0.8, 3]), 0.15, kernels.QUARTIC, degree=0)
    assert local.fit(y, family).settled.tolist() == [False, True, False]


@pytest.mark.parametrize("name", PEERS)
@pytest.mark.parametrize("degree", [0, 2])
def test_local_fits_are_weighted_glms(name, degree, monkeypatch):
    monkeypatch.setattr(local_likelihood, "_BLOCK_CELLS", 400)
    family, (x, y, offset, trials) = FAMILIES[name], sample(name)
    points = np.array([0.5, 0, 0.3, 0.9, 1])
    local = LocalLikelihood(x, points, 0.3, kernels.EPANECHNIKOV, degree=degree)
    fit = local.fit(y, family, offset=offset, weights=trials)
    spread = local.covariance(y, family, fit.coefficients, offset=offset, weights=trials)
    assert fit.settled.all()
    for k, point in enumerate(points):
        u = (x - point) / 0.3
        near, powers = np.abs(u) < 1, np.vander(u, degree + 1, increasing=True)
        weights = (trials * (1 - u**2))[near]
        peer = sm.GLM(y[near], powers[near], PEERS[name], offset[near], var_weights=weights)
        peer = peer.fit(tol=1e-13, cov_type="HC0")
        np.testing.assert_allclose(fit.coefficients[k], peer.params, atol=1e-5)
        if name != "gamma":  # There statsmodels uses the observed curvature.
            np.testing.assert_allclose(spread[k], peer.cov_params(), rtol=1e-5)


def test_unit_rows_sum_to_one():
    x = sample("gaussian")[0]
    local = LocalLikelihood(x, np.linspace(0, 1, 41), 0.1, kernels.EPANECHNIKOV, unit_rows=True)
    (windows,) = local.windows()
    np.testing.assert_allclose(np.bincount(windows.rows.ravel(), windows.weights.ravel()), 1)


@pytest.mark.parametrize("kernel", [kernels.QUARTIC, kernels.EPANECHNIKOV, kernels.NORMAL])
def test_kernel_constants(kernel):
    u = np.linspace(-kernel.reach, kernel.reach, 20_001)
    k = kernel.density(u)
    found = [integrate.trapezoid(f, u) for f in (k, k**2, u**2 * k, np.gradient(k, u) ** 2)]
    assert found == pytest.approx([1, *kernel[2:]], rel=1e-5)


@pytest.mark.parametrize(("distinct", "columns"), [(500, 9), (4, 3), (2, 1)])
def test_the_penalised_basis_is_orthogonal_and_scaled(distinct, columns):
    u = np.random.default_rng(2).integers(0, distinct, 500) / (distinct - 1)
    basis = even_splines(penalised_weights(u))(u)
    gram = basis.T @ basis / 500
    assert basis.shape[1] == columns
    np.testing.assert_allclose(basis[:, 0], stats.zscore(u), atol=1e-12)
    np.testing.assert_allclose(basis.mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(gram, np.diag(np.diag(gram)), atol=1e-12)
    assert np.trace(gram) == pytest.approx(min(columns, 2))


def test_ranks_are_mid_ranks_and_map_back():
    x = np.array([3.0, 0, 0, 0, 10, 4])
    scale = UnitScale.learn(x, ranks=True)
    np.testing.assert_allclose(scale.forward(x), (stats.rankdata(x) - 2) / 4)
    np.testing.assert_allclose(scale.back(scale.forward(x)), x)
    assert UnitScale.learn(x, ranks=False).forward(np.array([-1, 5, 12])).tolist() == [0, 0.5, 1]


def test_the_band_of_independent_points_is_sidaks():
    draws = np.random.default_rng(3).normal(size=(20_000, 6)) * [1, 2, 3, 4, 5, 0]
    expected = stats.norm.ppf((1 + 0.9**0.2) / 2) * np.array([1, 2, 3, 4, 5, 0])
    np.testing.assert_allclose(simultaneous_band(draws), [-expected, expected], rtol=0.03)
