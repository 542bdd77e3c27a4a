"""The sparse linear sampler, against exact enumeration of its models."""

from itertools import combinations

import numpy as np
import pytest
from scipy import special, stats

from riskzoo.inference.engines import run_chains
from riskzoo.inference.mixing import mixing
from riskzoo.inference.protocol import Run
from riskzoo.models.tail.sparse_linear import SparseLinear, working_scale


def sample(problem, draws, start=None, thin=1, chains=4):
    return run_chains(problem.chain(start, thin), Run(1, "gibbs", "chain", draws, 200, chains))


def enumerate_models(problem):
    """Each set's probability, and the mean of the intercept and slopes, by quadrature."""
    width, sets, masses, means = problem.x.shape[1], [], [], []
    axis, step = np.linspace(-2.5, 2.5, 61, retstep=True)
    for size in range(problem.most + 1):
        grid = np.stack(np.meshgrid(*[axis] * (size + 1)), -1).reshape(-1, size + 1)
        prior = stats.norm.pdf(grid[:, 0], 0, problem.intercept_sd) * step ** (size + 1)
        prior *= stats.t.pdf(grid[:, 1:], problem.slab_nu, 0, problem.slab_scale).prod(axis=1)
        prior *= special.beta(problem.prior_in + size, problem.prior_out + width - size)
        for chosen in combinations(range(width), size):
            u = problem.y - grid[:, :1] - grid[:, 1:] @ problem.x[:, chosen].T
            density = prior * np.exp(-(u * (problem.tau - (u < 0))).sum(axis=1) / problem.scale)
            mean = np.zeros(width + 1)
            mean[[0, *(j + 1 for j in chosen)]] = density @ grid / density.sum()
            sets.append(chosen), masses.append(density.sum()), means.append(mean)
    chances = np.array(masses) / sum(masses)
    return dict(zip(sets, chances, strict=True)), chances @ np.array(means)


@pytest.mark.parametrize(("tau", "nu"), [(0.2, 1.0), (0.5, 4.0)])
def test_matches_exact_enumeration_with_correlated_columns_and_a_binding_cap(tau, nu):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((16, 4))
    x[:, 1] = 0.95 * x[:, 0] + 0.3 * x[:, 1]
    y = 0.5 * x[:, 0] - 0.4 * x[:, 2] + 0.6 * rng.standard_normal(16)
    problem = SparseLinear(x, y, tau, 0.3, most=2, prior_out=1.5, slab_nu=nu, intercept_sd=1)
    chances, mean = enumerate_models(problem)
    draws = sample(problem, 15_000)
    active = draws["beta"].reshape(-1, 4) != 0
    assert active.sum(axis=1).max() == 2
    for chosen, chance in chances.items():
        visits = (active == np.isin(range(4), chosen)).all(axis=1).mean()
        assert visits == pytest.approx(chance, abs=0.01)
    ours = np.r_[draws["intercept"].mean(), draws["beta"].mean(axis=(0, 1))]
    np.testing.assert_allclose(ours, mean, atol=0.01)


def test_without_information_the_size_follows_its_capped_prior():
    x = np.random.default_rng(0).standard_normal((10, 30))
    problem = SparseLinear(x, x[:, 0], 0.5, scale=1e9, most=8, prior_out=6)
    sizes = np.count_nonzero(sample(problem, 4000)["beta"], axis=2).ravel()
    prior = stats.betabinom.pmf(range(9), 30, 1, 6)
    np.testing.assert_allclose(np.bincount(sizes) / sizes.size, prior / prior.sum(), atol=0.015)


def test_swaps_between_twins_with_more_columns_than_rows():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((50, 120))
    x[:, 1] = x[:, 0]
    y = x[:, 0] + 0.3 * rng.standard_normal(50)
    problem = SparseLinear(x, y, 0.1, working_scale(x, y, 0.1, 12), most=12, prior_out=24)
    beta = sample(problem, 500, thin=4)["beta"]
    np.testing.assert_allclose(beta[..., :2].mean(axis=1), 0.5, atol=0.12)
    assert mixing((beta @ x[:5].T).transpose(2, 0, 1))[:, 3].max() < 1.02
    assert np.count_nonzero(sample(problem, 5, start=np.ones(120))["beta"], axis=2).max() <= 12


def test_working_scale_estimates_the_efficient_one():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((3000, 5))
    scale = working_scale(x, x[:, 0] + 0.5 * rng.standard_normal(3000), 0.25, 5)
    assert scale == pytest.approx(0.25 * 0.75 * 0.5 / stats.norm.pdf(stats.norm.ppf(0.25)), rel=0.1)
