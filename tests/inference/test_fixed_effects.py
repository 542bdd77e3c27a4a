import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from riskzoo.datasets.errors import InputError
from riskzoo.inference.fixed_effects import Groups, fit_within, refuse_absorbed

rng = np.random.default_rng(0)
UNIT, YEAR = rng.integers(25, size=400), rng.integers(18, size=400)
X = (rng.normal(size=(400, 3)) + rng.normal(size=(18, 3))[YEAR]) * [1, 1e3, 1e-2]
Y = X @ [1, 1e-3, 0] + UNIT + rng.normal(size=400) + rng.normal(size=18)[YEAR]


@pytest.mark.parametrize("weights", [None, rng.uniform(0.2, 3, 400)], ids=["plain", "weighted"])
def test_absorbing_equals_a_regression_on_dummies(weights):
    peer = sm.WLS(Y, np.c_[X, pd.get_dummies(UNIT, dtype=float)], 1 if weights is None else weights)
    fit = fit_within(Y, X, Groups.of(UNIT), weights)
    np.testing.assert_allclose(np.r_[fit.coefficients, fit.effects], peer.fit().params)
    for ours, kind, keywords in [
        (fit.covariance(), "nonrobust", {}),
        (fit.covariance("hc1"), "HC1", {}),
        (fit.clustered(Groups.of(UNIT)), "cluster", {"groups": UNIT}),
        (fit.clustered(Groups.of(UNIT), Groups.of(YEAR)), "cluster", {"groups": np.c_[UNIT, YEAR]}),
    ]:
        theirs = peer.fit(cov_type=kind, cov_kwds=keywords).cov_params()[:3, :3]
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_two_way_covariance_is_never_indefinite():
    fit = fit_within(Y, X / X.std(axis=0), Groups.of(UNIT))
    covariance = fit.clustered(Groups.of(UNIT % 2), Groups.of(YEAR % 2))
    assert np.linalg.eigvalsh(covariance).min() > -1e-15


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (UNIT * 0.1, "'d' never varies within a unit"),
        (np.full(400, 0.1), "'d' never varies"),
        (X[:, 0] - X[:, 2] + UNIT, "'d' is a combination of 'a', 'c' and the unit effects"),
    ],
)
def test_absorbed_columns_are_named(column, message):
    refuse_absorbed(X, list("abc"), Groups.of(UNIT), "unit")
    with pytest.raises(InputError, match=message):
        refuse_absorbed(np.c_[X, column], list("abcd"), Groups.of(UNIT), "unit")
