"""The solver, the sandwich and the samplers' parts, each against a slow and obvious version."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

from riskzoo.inference.backtest import pinball_loss
from riskzoo.inference.quantile_solver import QuantileSolver
from riskzoo.inference.sandwich import Dependence, match_covariance, widen
from riskzoo.models.tail.quantile.gibbs import mixing_variable
from riskzoo.models.tail.quantile.target import Gaussian, Surface, Target, rise

seeds = st.integers(0, 2**32)
levels = st.sampled_from([0.001, 0.05, 0.3, 0.5, 0.9, 0.99])


def least_loss(x, y, tau):
    """By HiGHS, on the dual programme."""
    return -optimize.linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=(tau - 1, tau)).fun


def awkward(rng, n, p, kind):
    x = np.c_[np.ones(n), rng.standard_t(3, (n, p - 1))]
    if kind == "tied":
        return x.round(), (x.sum(axis=1) + rng.normal(size=n)).round()
    if kind == "rare":
        x[:, -1] = np.arange(n) % (n // 2) == 1
    y = x.sum(axis=1) + (1 + abs(x[:, -1])) * rng.standard_cauchy(n)
    if kind == "zeros":
        y *= rng.random(n) < 0.2
    return x + 2000 * (kind == "offset") * (np.arange(p) == 1), y


kinds = st.sampled_from(["plain", "tied", "rare", "zeros", "offset"])


@given(seeds, st.sampled_from([8, 60, 3000]), st.integers(1, 6), levels, kinds)
def test_the_solver_reaches_the_optimum_of_highs(seed, n, p, tau, kind):
    rng = np.random.default_rng(seed)
    x, y = awkward(rng, n, p, kind)
    solver = QuantileSolver(x, y)
    beta, weights = solver.solve(tau), rng.poisson(1, n) + (np.arange(n) == 0)
    loss = pinball_loss(y - x @ beta, tau).sum()
    assert loss == pytest.approx(least_loss(x, y, tau), rel=1e-7, abs=1e-7)
    best = least_loss(x * weights[:, None], y * weights, tau)
    for start in (beta, beta + 3):
        loss = weights @ pinball_loss(y - x @ solver.solve(tau, weights, start), tau)
        assert loss == pytest.approx(best, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("tau", [0.5, 0.99])
def test_a_large_solution_satisfies_the_optimality_conditions(tau):
    x, y = awkward(np.random.default_rng(0), 100_000, 5, "plain")
    residuals = y - x @ QuantileSolver(x, y).solve(tau)
    basis, rest = np.split(np.argsort(abs(residuals)), [5])
    assert abs(residuals[basis]).max() < 1e-6
    duals = np.linalg.solve(x[basis].T, -(tau - (residuals[rest] < 0)) @ x[rest])
    assert ((tau - 1 <= duals) & (duals <= tau)).all()


@given(seeds, st.integers(1, 9), levels, st.sampled_from([0.0, 0.1, 1.0, 30.0]))
def test_the_screened_loss_is_exact_at_any_distance(seed, p, tau, distance):
    rng = np.random.default_rng(seed)
    x, y = awkward(rng, 200, p, "rare")
    target = Target(x, y, 200, tau, np.zeros(p), np.ones(p), 1.0, 1.0, 0.0)
    frame = Gaussian(rng.normal(size=p), 0.1 * rng.normal(size=(p, p)))
    surface, z = Surface.around(target, frame), distance * rng.normal(size=p)
    direct = target.loss(frame.mean + frame.root @ z)
    assert surface.height + rise(surface, z) == pytest.approx(direct, rel=1e-10)


@pytest.mark.parametrize("residual", [0.0, -0.01, 3.0])
def test_the_mixing_variable_is_generalised_inverse_gaussian(residual):
    rng, tau, sigma = np.random.default_rng(0), 0.9, 0.4
    drift, variance = (1 - 2 * tau) / (tau * (1 - tau)), 2 * sigma / (tau * (1 - tau))
    c, d = abs(residual) / np.sqrt(variance), np.sqrt(drift**2 / variance + 2 / sigma)
    law = stats.geninvgauss(0.5, c * d, scale=c / d) if c else stats.gamma(0.5, scale=2 / d**2)
    draws = [mixing_variable(rng, residual, tau, sigma) for _ in range(5000)]
    assert stats.ks_2samp(draws, law.rvs(5000, random_state=rng)).pvalue > 0.001


@given(seeds, st.integers(0, 8))
def test_score_covariances_are_the_double_sums(seed, lags):
    rng = np.random.default_rng(seed)
    scores, clusters = rng.normal(size=(30, 3)), rng.permutation(30) % 7
    centred, gaps = scores - scores.mean(axis=0), abs(np.subtract.outer(range(30), range(30)))
    bartlett = centred.T @ np.maximum(1 - gaps / (lags + 1), 0) @ centred * 30 / 29
    np.testing.assert_allclose(Dependence(30, lags=lags).score_covariance(scores), bartlett)
    together = centred.T @ np.equal.outer(clusters, clusters) @ centred * 7 / 6
    np.testing.assert_allclose(Dependence(30, clusters).score_covariance(scores), together)


@pytest.mark.parametrize("structure", [{}, {"clusters": np.arange(200) // 5}, {"lags": 6}])
def test_resampling_reproduces_the_score_covariance(structure):
    rng, dependence = np.random.default_rng(0), Dependence(200, **structure)
    scores = np.convolve(rng.normal(size=204), np.ones(5), "valid")[:, None]
    sums = [dependence.resample(rng) @ scores for _ in range(3000)]
    assert np.var(sums) == pytest.approx(dependence.score_covariance(scores).item(), rel=0.12)


@given(seeds, st.integers(1, 4))
def test_matched_draws_have_the_target_covariance_in_any_coordinates(seed, p):
    rng = np.random.default_rng(seed)
    draws = rng.exponential(size=(2, 100, 1, p))
    root, change = rng.normal(size=(2, p, p)) + 4 * np.eye(p)
    matched = match_covariance(draws, root @ root.T)
    np.testing.assert_allclose(np.cov(matched.reshape(-1, p).T), root @ root.T, atol=1e-9)
    np.testing.assert_allclose(matched.mean(axis=(0, 1)), draws.mean(axis=(0, 1)))
    changed = match_covariance(draws @ change.T, change @ root @ root.T @ change.T)
    np.testing.assert_allclose(changed, matched @ change.T, atol=1e-6)


@given(seeds, st.integers(1, 4))
def test_widening_takes_the_larger_spread_along_each_shared_axis(seed, p):
    rng = np.random.default_rng(seed)
    axes, (ours, floor) = rng.normal(size=(p, p)) + 4 * np.eye(p), rng.lognormal(size=(2, p))
    widened = widen((axes * ours) @ axes.T, np.linalg.inv((axes * floor) @ axes.T))
    np.testing.assert_allclose(widened, (axes * np.maximum(ours, floor)) @ axes.T, atol=1e-8)


def test_matching_their_own_covariance_leaves_draws_alone():
    draws = np.random.default_rng(0).exponential(size=(500, 2, 3))
    own = linalg.block_diag(*(np.cov(draws[:, k].T) for k in range(2)))
    np.testing.assert_allclose(match_covariance(draws, own), draws, atol=1e-10)
