"""The sparse single-index sampler, on arrays."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats

from riskzoo.inference.engines import run_chains
from riskzoo.inference.losses import Loss
from riskzoo.inference.mixing import mixing
from riskzoo.inference.protocol import Run
from riskzoo.models.tail.single_index.calibration import pool_residuals, quantile_draws
from riskzoo.models.tail.single_index.mace import Method
from riskzoo.models.tail.single_index.posterior import IndexPosterior, IndexPrior, pilot
from riskzoo.models.tail.single_index.spline import natural_spline


def chains(posterior, draws, thin, tune=100):
    run = Run(1, "gibbs", "chain", draws, tune, 4, cores=1)
    return run_chains(lambda rng: posterior.chain(rng, thin=thin), run)


def test_the_spline_is_natural_scaled_and_reflects():
    spline, u = natural_spline(10), stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    design = spline.design(u)
    moments = design.T @ design / len(u)
    np.testing.assert_allclose(moments, np.diag(np.diag(moments)), atol=2e-3)
    assert np.trace(moments[2:, 2:]) == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(spline.design(-u), design * spline.parity, atol=1e-8)
    np.testing.assert_allclose(np.diff(spline.design(np.array([2.5, 4, 5.5])), 2, 0), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("loss", "fewest", "most"),
    [
        ("quantile", 1, 4),
        ("quantile", 0, 2),
        ("expectile", 0, 4),
        ("composite", 1, 4),
        ("l1_l2", 1, 3),
    ],
)
def test_the_chain_matches_integration_over_every_support(loss, fewest, most):
    rng, size = np.random.default_rng(0), 120_000
    x = rng.normal(size=(10, 4)) + rng.normal(size=(10, 1)) * [1, 1, -1, 0]
    y = x[:, 0] + 0.4 * x[:, 0] ** 2 + 0.5 * rng.normal(size=10)
    prior = IndexPrior(4, 0.6, 0.8, 0.5, (1, 2), fewest, most)
    scale = {"l1_l2": 1.5}.get(loss, 0.4)
    posterior = IndexPosterior(x, y, Method(0.2, loss, quantiles=2), y, prior, scale)
    data, rho = posterior.data, posterior.loss

    def features(direction, link, bend, offsets):
        fitted = posterior.spline.curve(link, direction @ data.x.T)[0]
        parts = [direction != 0, direction**2, fitted[..., :3], bend[..., None], offsets]
        return fitted, np.concatenate(parts, axis=-1)

    # Importance sampling from the prior, which shares no code with the chain's moves.
    theta = rng.normal(size=(size, 4)) * (rng.random((size, 4)) < rng.beta(1, 2, (size, 1)))
    terms, bend = np.count_nonzero(theta, axis=1), np.abs(rng.normal(0, 0.5, size))
    theta /= np.maximum((theta @ data.x.T).std(axis=1, keepdims=True), 1e-300)
    link = rng.normal(size=(size, 4)) * np.c_[np.tile([0.6, 0.8], (size, 1)), bend, bend]
    offsets = rng.normal(0, 0.6, (size, len(rho.levels)))
    offsets -= offsets.sum(axis=1, keepdims=True) / max(len(rho.levels), 1)
    fitted, values = features(theta, link, bend, offsets)
    total = Loss(above=rho.above, below=rho.below)(data.y - fitted).sum(axis=1)
    for level, weight, offset in zip(rho.levels, rho.weights, offsets.T, strict=True):
        total += weight * Loss.quantile(level)(data.y - fitted - offset[:, None]).sum(axis=1)
    weights = special.softmax(
        np.where((terms >= fewest) & (terms <= most), -total / scale, -np.inf)
    )
    exact = weights @ values
    error = np.sqrt(weights**2 @ (values - exact) ** 2)

    drawn = np.moveaxis(features(**chains(posterior, 3000, thin=1))[1], -1, 0)
    error = np.hypot(error, np.nan_to_num(mixing(drawn)[:, 0]))
    assert error.max() < 0.02
    assert (np.abs(drawn.mean(axis=(1, 2)) - exact) <= 4 * error + 1e-12).all()


def test_dispersed_starts_agree_on_a_wide_design_and_find_its_drivers():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(80, 100)) + rng.normal(size=(80, 1))
    x[:, 50], u = 1.0, (x[:, 3] + x[:, 8]) / 2.4
    y, prior = 3 * (u - 0.25 * u**2 + 0.2 * rng.normal(size=80)), IndexPrior(knots=5)
    posterior = IndexPosterior(x, y, Method(0.1), pilot(x, y, prior).residuals, prior)
    ideal = 0.09 / stats.norm.pdf(stats.norm.ppf(0.1)) * 0.6 / y.std()
    assert 0.5 < posterior.scale / ideal < 2
    draws = posterior.draws(chains(posterior, 500, thin=5), rng)
    at = np.full(100, -1.5)
    found = draws.predict(at)
    watched = np.dstack([found.value, found.gradient[..., [3, 8]], draws.values(x[:10])])
    table = mixing(np.moveaxis(watched, -1, 0))
    assert table[:, 3].max() < 1.01
    assert table[:, 1].min() > 400
    inclusion = (draws.beta != 0).mean(axis=(0, 1))
    assert inclusion[[3, 8]].min() > 0.95 > 0.5 > np.delete(inclusion, [3, 8]).max()
    assert inclusion[50] == 0
    assert (draws.beta[..., 3] > 0).all()
    moved = draws.predict(at + 1e-6 * np.eye(100)[3]).value
    np.testing.assert_allclose((moved - found.value) / 1e-6, found.gradient[..., 3], atol=1e-3)


def test_var_draws_have_the_sampling_spread_and_share_their_errors():
    rng, n = np.random.default_rng(2), 3000
    states, noise = rng.normal(size=(n, 2)), rng.normal(size=(n, 3))
    noise[:, 1] = 0.9 * noise[:, 0] + np.sqrt(0.19) * noise[:, 1]
    y, at = states[:, :1] / 2 + noise, np.array([1.0, 0.0])
    (draws,) = quantile_draws(states, y, at, [0.1], 1000, rng, pool=True)
    se = np.sqrt(0.09 * 2 / n) / stats.norm.pdf(stats.norm.ppf(0.1))
    assert draws.std(axis=0).mean() == pytest.approx(se, rel=0.25)
    np.testing.assert_allclose(draws.mean(axis=0), 0.5 + stats.norm.ppf(0.1), atol=3 * se)
    both = stats.multivariate_normal(cov=[[1, 0.9], [0.9, 1]]).cdf([stats.norm.ppf(0.1)] * 2)
    np.testing.assert_allclose(np.corrcoef(draws.T)[0, 1:], [(both - 0.01) / 0.09, 0], atol=0.15)


def test_pooled_residuals_keep_each_series_scale():
    pooled = pool_residuals(np.random.default_rng(3).normal(size=(500, 2)) * [1, 10])
    assert pooled.shape == (1000, 2)
    np.testing.assert_allclose(pooled.std(axis=0), [1, 10], rtol=0.15)


@pytest.mark.slow
def test_freshly_compiled_and_cached_kernels_give_the_same_draws(tmp_path):
    code = (
        "import riskzoo as rz; fit = rz.SingleIndexCoVaR.example().fit(seed=1, progress=False); "
        "print(fit.posterior['covar'][:, -1].values.tolist())"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    fresh, cached = (
        subprocess.check_output([sys.executable, "-c", code], env=environment) for _ in range(2)
    )
    assert fresh == cached
