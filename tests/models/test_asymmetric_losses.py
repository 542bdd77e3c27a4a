import numpy as np
import pymc as pm
import pytest
from scipy import stats

from riskzoo.inference.losses import Loss
from riskzoo.models import likelihoods


def pointwise(model):
    return model.compile_logp(sum=False, mode="FAST_COMPILE")({})[0]


def test_expectile_loss_is_a_density_with_that_expectile():
    grid = np.linspace(-30, 30, 6001)
    with pm.Model() as model:
        response = likelihoods.expectile_loss("y", 1.0, 2.0, tau=0.9, observed=grid)
    density = np.exp(pointwise(model))
    assert np.trapezoid(density, grid) == pytest.approx(1)
    assert stats.expectile(grid, 0.9, weights=density) == pytest.approx(1, abs=1e-3)
    draws = pm.draw(response, random_seed=1, mode="FAST_COMPILE")
    assert stats.kstest(draws, lambda x: np.interp(x, grid, density.cumsum() * 0.01)).pvalue > 0.001


def test_composite_loss_is_the_weighted_sum_of_check_losses():
    y, levels, offsets = np.linspace(-3, 3, 11), [0.2, 0.5, 0.9], [-1.0, 0.1, 0.9]
    with pm.Model() as model:
        likelihoods.composite_quantile_loss(
            "y", y / 2, 2.0, tau=levels, offsets=offsets, weights=[1, 2, 1], observed=y
        )
    loss = Loss.composite(levels, [0.25, 0.5, 0.25], offsets)
    np.testing.assert_allclose(pointwise(model), -loss(y / 2) / 2 - np.log(2))


def test_l1_l2_loss_is_the_density_of_its_loss():
    grid = np.linspace(-30, 30, 6001)
    with pm.Model() as model:
        response = likelihoods.l1_l2_loss("y", 1.0, 2.0, weights=(0.8, 0.2), observed=grid)
    density = np.exp(-Loss.l1_l2(0.8, 0.2)(grid - 1) / 2)
    density /= np.trapezoid(density, grid)
    np.testing.assert_allclose(np.exp(pointwise(model)), density, rtol=1e-4)
    draws = pm.draw(response, random_seed=1, mode="FAST_COMPILE")
    assert stats.kstest(draws, lambda x: np.interp(x, grid, density.cumsum() * 0.01)).pvalue > 0.001
