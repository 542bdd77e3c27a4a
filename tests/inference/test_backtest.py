import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn.metrics import mean_pinball_loss

import riskzoo as rz


@pytest.fixture(scope="module")
def returns():
    """Clustered volatility, and its true 5% quantile."""
    rng = np.random.default_rng(0)
    scale = np.repeat(np.tile([0.5] * 5 + [2.5], 10), 50)
    days = pd.bdate_range("2010-01-01", periods=scale.size)
    return pd.Series(scale * rng.normal(size=scale.size), days), pd.Series(-1.645 * scale, days)


def test_statistics_match_other_libraries(returns):
    observed, forecast = returns[0], returns[1] * 0.5 - 1
    result = rz.backtest(observed, forecast, 0.05)
    hit, found = (observed < forecast).to_numpy(), result.tests()["statistic"]
    counts = [hit.sum(), (~hit).sum()]
    kupiec = stats.power_divergence(counts, np.array([0.05, 0.95]) * hit.size, lambda_=0)
    pairs = stats.chi2_contingency(pd.crosstab(hit[:-1], hit[1:]), correction=False, lambda_=0)
    design = sm.add_constant(np.column_stack([hit[:-1], forecast[1:]]))
    logit = sm.Logit(hit[1:], design).fit(disp=0)
    expected = [kupiec.statistic, pairs.statistic, kupiec.statistic + pairs.statistic, logit.llr]
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert result.summary()["pinball_loss"] == pytest.approx(
        mean_pinball_loss(observed, forecast, alpha=0.05)
    )


def test_true_quantiles_pass_and_a_constant_one_fails(returns):
    observed, forecast = returns
    assert (rz.backtest(observed, forecast, 0.05).tests()["p_value"] > 0.01).all()
    flat = rz.backtest(observed, forecast * 0 + observed.quantile(0.05), 0.05).tests()["p_value"]
    assert flat["Kupiec"] > 0.5
    assert flat["Christoffersen independence"] < 0.05


def test_losses_mirror_returns_and_order_comes_from_dates(returns):
    observed, forecast = returns
    lower = rz.backtest(observed, forecast[100:], 0.05)
    upper = rz.backtest(-observed, -forecast[100:].sample(frac=1, random_state=0), 0.95)
    pd.testing.assert_frame_equal(lower.tests(), upper.tests())
    assert "breaches" in upper._repr_html_()
    assert len(upper.plot().axes[0].lines) == 3


def test_without_breaches_only_kupiec_is_defined():
    tests = rz.backtest(np.zeros(250), np.full(250, -1.0), 0.01).tests()
    assert tests.loc["Kupiec", "statistic"] == pytest.approx(-500 * np.log(0.99))
    assert tests["p_value"].drop("Kupiec").isna().all()


def test_bad_input(returns):
    observed, forecast = returns
    with pytest.warns(rz.DataWarning, match="Check the sign"):
        rz.backtest(observed, forecast, 0.95)
    with pytest.raises(rz.InputError, match="no value for 5 forecasts"):
        rz.backtest(observed[:-5], forecast, 0.05)
    with pytest.raises(rz.InputError, match="more than once"):
        rz.backtest(observed, pd.concat([forecast, forecast[:1]]), 0.05)
    with pytest.raises(rz.InputError, match="2010-01-01 is missing"):
        rz.backtest(observed, forecast.shift(), 0.05)
