import numpy as np
import pymc as pm
import pytest
from scipy import sparse, stats

import riskzoo as rz
from riskzoo.models.likelihoods import car_normal, sar_normal, spatial_bounds

PATH = np.diag([1.0, 1, 1, 0], 1)  # Four areas in a line, and an island.
MUTUAL = PATH + PATH.T
ONE_WAY = np.roll(np.eye(5), 1, axis=1) + 0.5 * PATH.T
MU = np.arange(15.0).reshape(3, 5) / 5
CASES = [(sar_normal, ONE_WAY), (car_normal, MUTUAL)]


def law(component, w, mu, strength, sigma):
    inverse = np.linalg.inv(np.eye(5) - strength * w)
    if component is sar_normal:
        return stats.multivariate_normal(inverse @ mu, sigma**2 * inverse @ inverse.T)
    return stats.multivariate_normal(mu, sigma**2 * inverse)


@pytest.mark.parametrize(("component", "w"), CASES)
def test_each_period_has_the_multivariate_normal_density(component, w):
    y = np.random.default_rng(0).normal(size=(3, 5))
    with pm.Model() as model:
        component("y", MU, pm.Flat("s"), 1.5, weights=sparse.csr_array(w), observed=y)
    logp = model.compile_logp(model["y"], sum=False, mode="FAST_COMPILE")
    for strength in (-0.4, 0.0, 0.55):
        exact = [law(component, w, MU[t], strength, 1.5).logpdf(y[t]) for t in range(3)]
        np.testing.assert_allclose(logp({"s": strength})[0], exact)
    assert (logp({"s": 1.01 * spatial_bounds(w)[1]})[0] == -np.inf).all()


@pytest.mark.parametrize(("component", "w"), CASES)
def test_draws_have_that_law(component, w):
    with pm.Model():
        y = component("y", MU[1], 0.5, 1.5, weights=w, observed=np.zeros((4000, 5)))
    draws, exact = (
        pm.draw(y, random_seed=1, mode="FAST_COMPILE"),
        law(component, w, MU[1], 0.5, 1.5),
    )
    white = (draws - exact.mean) @ np.linalg.cholesky(np.linalg.inv(exact.cov))
    np.testing.assert_allclose(white.mean(axis=0), 0, atol=0.07)
    np.testing.assert_allclose(np.cov(white.T), np.eye(5), atol=0.09)


def test_bounds_of_a_path():
    reach = 1 / (2 * np.cos(np.pi / 5))
    assert spatial_bounds(MUTUAL) == pytest.approx((-reach, reach))


@pytest.mark.parametrize(
    ("w", "columns", "message"),
    [
        (ONE_WAY, 5, r"symmetric.*weights\[0, 4\]"),
        (MUTUAL + np.eye(5), 5, "diagonal"),
        (-MUTUAL, 5, "negative"),
        (MUTUAL[:4], 5, "square"),
        (0 * MUTUAL, 5, "link no areas"),
        (MUTUAL, 4, "last axis"),
    ],
)
def test_bad_weights_are_refused(w, columns, message):
    with pm.Model(), pytest.raises(rz.InputError, match=message):
        car_normal("y", 0.0, 0.1, 1.0, weights=w, observed=np.zeros((2, columns)))
