import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from riskzoo.models.markets.black import black_price, implied_spread


@pytest.mark.parametrize("call", [True, False])
def test_price_is_the_lognormal_expectation(call):
    law = stats.lognorm(0.3, scale=100 * np.exp(-(0.3**2) / 2))
    limits = {"lb": 110} if call else {"ub": 110}
    assert black_price(100, 110, 0.3, call) == pytest.approx(
        law.expect(lambda x: abs(x - 110), **limits)
    )


@given(st.floats(-3, 3), st.floats(0.005, 2), st.booleans())
def test_inversion_returns_the_spread(distance, spread, call):
    strike = 100 * np.exp(distance * spread)
    price = black_price(100, strike, spread, call)
    assert implied_spread(price, 100, strike, call) == pytest.approx(spread, rel=1e-8)


def test_prices_outside_the_bounds_have_no_spread():
    assert np.isnan(implied_spread([9.0, 10.0, 100.0, 101.0, np.nan], 100, 90)).all()
