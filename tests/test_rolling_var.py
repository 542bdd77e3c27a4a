"""The runner, a model and its scores together."""

import numpy as np
import pandas as pd
import pytest

import riskzoo as rz

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")


def forecasts(returns, workers=1):
    def job(task):
        model = rz.QuantileRegression("ret ~ vol", task.train, tau=0.05)
        return model.fit(seed=task.seed, draws=300, chains=2).predict(task.test)

    data = returns.to_frame("ret").assign(vol=returns.abs().ewm(span=20).mean().shift()).dropna()
    return rz.run(job, rz.splits.rolling(data, 500, step=100), workers=workers).table(keys=False)


def test_changing_the_future_changes_no_earlier_forecast():
    returns = 100 * np.log(rz.datasets.load("sp500")["SP500"]).diff().loc["2015":"2020"]
    day = pd.Timestamp("2018-06-01")
    before, after = (
        forecasts(returns),
        forecasts(returns.mask(returns.index >= day, -3 * returns), 2),
    )
    pd.testing.assert_frame_equal(before.loc[:day], after.loc[:day], check_exact=True)
    assert (before["q0.05"] != after["q0.05"]).loc[day:].iloc[1:].all()
    assert rz.backtest(returns, before["q0.05"], 0.05).summary()["hit_rate"] == pytest.approx(
        0.05, abs=0.025
    )


@pytest.mark.slow
def test_coverage_catches_the_uncorrected_quantile_posterior():
    def study(calibrate):
        design = {"n": 1000, "tau": 0.9, "calibrate": calibrate}
        return rz.coverage(
            rz.QuantileRegression, 80, design=design, fit={"draws": 400, "chains": 2}, workers=1
        )

    assert study("sandwich").ok
    assert not study("none").ok
