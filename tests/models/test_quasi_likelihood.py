import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import riskzoo as rz
from riskzoo.models.likelihoods import kernel_likelihood, quasi_likelihood

Y = np.array([1.0, 3, 2, 5])


def gain(component, **options):
    """How much each row's log-likelihood rises from eta = -0.4 to eta = 0.7."""
    with pm.Model() as model:
        component("y", pm.Flat("eta"), **{"observed": Y} | options)
    logp = model.compile_logp(sum=False, mode="FAST_COMPILE")
    return logp({"eta": 0.7})[-1] - logp({"eta": -0.4})[-1]


@pytest.mark.parametrize(
    ("options", "law"),
    [
        ({"family": "gaussian", "dispersion": 4}, lambda eta: stats.norm.logpdf(Y, eta, 2)),
        ({"family": "poisson"}, lambda eta: stats.poisson.logpmf(Y, np.exp(eta))),
        ({"family": (pt.exp,) * 3}, lambda eta: stats.poisson.logpmf(Y, np.exp(eta))),
        (
            {"family": "gamma", "dispersion": 0.5},
            lambda eta: stats.gamma.logpdf(Y, 2, scale=np.exp(eta) / 2),
        ),
        (
            {"family": "binomial", "observed": Y / 6, "weights": 6},
            lambda eta: stats.binom.logpmf(Y, 6, stats.logistic.cdf(eta)),
        ),
    ],
)
def test_differs_from_the_full_law_by_a_constant(options, law):
    np.testing.assert_allclose(gain(quasi_likelihood, **options), law(0.7) - law(-0.4), rtol=1e-6)


def test_a_local_mean_has_its_sampling_variance():
    x = np.array([0.0, 0.3, 0.8, 2])
    plain = gain(quasi_likelihood, family="gaussian")
    weights = gain(kernel_likelihood, family="gaussian", x=x, at=0, bandwidth=1) / plain
    shares = np.maximum(1 - x**2, 0) / np.maximum(1 - x**2, 0).sum()
    np.testing.assert_allclose(weights / weights.sum(), shares)
    assert 1 / weights.sum() == pytest.approx(shares @ shares)


def test_bad_input():
    with pytest.raises(rz.InputError, match="three functions"):
        gain(quasi_likelihood, family=(pt.exp, pt.exp))
    with pytest.raises(rz.InputError, match="Widen the bandwidth"):
        gain(kernel_likelihood, family="poisson", x=Y, at=9, bandwidth=1)
