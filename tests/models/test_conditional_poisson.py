"""The conditional Poisson likelihood, against scipy's multinomial."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import riskzoo as rz
from riskzoo.models.likelihoods import conditional_poisson

COUNTS = np.array([[3, 0, 5], [1, 2, 0], [0, 0, 0], [0, 7, 1]])
PRESENT = np.array([[1, 1, 1], [1, 1, 0], [1, 1, 1], [0, 1, 1]], dtype=bool)
RATES = np.random.default_rng(0).normal(size=COUNTS.shape)
SHARES = special.softmax(np.where(PRESENT, RATES, -np.inf), axis=1)


def test_each_unit_has_one_multinomial_term_whatever_its_own_effect():
    rate, value = pt.matrix(), pt.lmatrix()
    with pm.Model():
        y = conditional_poisson("y", rate, observed=COUNTS, present=PRESENT)
    logp = pm.logp(y, value)
    evaluate = pytensor.function([rate, value], [logp, pt.grad(logp.sum(), rate)], "FAST_COMPILE")
    expected = stats.multinomial.logpmf(COUNTS, COUNTS.sum(axis=1), SHARES)
    shifted = np.where(PRESENT, RATES + np.array([[900], [-900], [0], [3]]), np.nan)
    for rates in (RATES, shifted):
        terms, score = evaluate(rates, COUNTS)
        np.testing.assert_allclose(terms, expected, atol=1e-10)
        np.testing.assert_allclose(score, COUNTS - COUNTS.sum(axis=1)[:, None] * SHARES, atol=1e-9)
    impossible = np.array([[3, 0, 4], [1, 1, 1], [1, -1, 0], [0, 4, 4]])
    assert np.isneginf(evaluate(RATES, impossible)[0]).tolist() == [True, True, True, False]


def test_draws_keep_the_totals_and_avoid_absent_periods():
    with pm.Model():
        y = conditional_poisson("y", RATES, total=np.full(4, 50), present=PRESENT)
    draws = pm.draw(y, 300, random_seed=1, mode="FAST_COMPILE")
    assert (draws.sum(axis=2) == 50).all()
    assert not draws[:, ~PRESENT].any()
    np.testing.assert_allclose(draws.mean(axis=0) / 50, SHARES, atol=0.02)


@pytest.mark.parametrize("observed", [[[1, -1]], [[1, 0.5]], [[1, np.nan]], None])
def test_anything_but_counts_is_refused(observed):
    with pm.Model(), pytest.raises(rz.InputError, match="counts"):
        conditional_poisson("y", np.zeros((1, 2)), observed=observed)
