"""LeveragedETF against the thesis's figures, closed forms, statsmodels and NUTS."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats
from support.contract import Contract

import riskzoo as rz
from riskzoo.inference.draws import stacked
from riskzoo.inference.engines import run_nuts
from riskzoo.inference.mixing import mixing
from riskzoo.models.markets.leveraged_etf import classical, kernels, measures, sampling
from riskzoo.models.markets.leveraged_etf.dynamics import Dynamics
from riskzoo.models.markets.leveraged_etf.modes import Modes
from riskzoo.models.markets.leveraged_etf.record import Question
from riskzoo.models.markets.leveraged_etf.tracking import Errors

CONTRACT = Contract(
    table="returns",
    numeric="SP500",
    units={},
    free_names=("SP500", "synthetic_3x"),
    dated=True,
    fit={"draws": 30, "tune": 20, "chains": 2},
    design={"n": 300, "fund_days": 80, "simulations": 100, "horizon": 10},
)
pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
ETF = rz.LeveragedETF
MU, SIGMA = np.array([[0.002, -0.004]]), np.array([[0.006, 0.025]])
MOVES = np.array([[[0.9, 0.1], [0.3, 0.7]]])


@pytest.fixture(scope="module")
def model():
    return ETF.example(small=True)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(seed=1, draws=100, tune=50, chains=2, progress=False)


@pytest.fixture
def table(model):
    return model._arguments["returns"].copy()


@pytest.fixture(scope="module")
def thesis(reference_data):
    table = pd.read_csv(reference_data("leveraged_etf/daily_returns.csv"), index_col="date")

    def build(index, fund, **settings):
        with pytest.warns(rz.DataWarning):
            return ETF(table[:"2014-12-17"], index, fund, leverage=3, **settings)

    return build


def vary(model, **changes):
    return ETF(**model._arguments | changes)


def quick(model):
    return model.fit(seed=1, progress=False, **CONTRACT.fit)


def topics(fit):
    return {finding.topic: finding.level for finding in fit.diagnose().findings}


@pytest.mark.parametrize(
    ("index", "fund", "smc"), [(0.35, 0.5, 0.6385), (0.154, 0.401, 0.0966), (0.3639, 0.4582, 0.738)]
)
def test_the_thesis_shortfalls(index, fund, smc):
    found = ETF.shortfall(index, fund, leverage=3, horizon=252)
    assert found["smc"] == pytest.approx(smc, abs=2e-4)


def test_the_best_case_and_a_wipe_out():
    def best(index, days):
        return ETF.shortfall(index, 0, leverage=3, horizon=days)["best_return"]

    found = [best(0.35, 252), best(0.2, 21), best(0.2, 10**7)]
    np.testing.assert_allclose(found, [1.4577, 0.7199, 1.2**3 - 1], atol=2e-4)
    assert ETF.shortfall(0.1, -1, leverage=3, horizon=21)["smc"] == np.inf
    lost = measures.Outcomes.of_paths(np.log1p([[-0.4, 0.1], [0.01, 0.02]]), 0, 3)
    assert (lost.fund_return[0], lost.drag[0]) == (-1, 0)
    found = lost.statistics(0.5)
    assert (found["prob_wipeout"], found["es"], found["smc_mean"]) == (0.5, 1, lost.smc[1])


@given(
    st.lists(st.floats(-0.45, 0.45), min_size=2, max_size=30),
    st.sampled_from([-3, -2, -1, -0.5, 1.5, 2, 3]),
)
def test_no_costless_path_beats_the_even_one(returns, leverage):
    x = np.log1p(returns)
    assert measures.Outcomes.of_paths(x, 0, leverage).smc >= -1e-12
    assert measures.Outcomes.of_paths(x, 0, 1).smc == pytest.approx(0, abs=1e-12)
    even = np.full(x.size, x[0] / 2)
    assert measures.Outcomes.of_paths(even, 0, leverage).smc == pytest.approx(0, abs=1e-12)


def test_history_by_its_definitions(model, table):
    history = vary(model, returns=table.assign(r=0.04), rate="r").history(15)
    index, fund = table.iloc[-15:].to_numpy().T
    total = np.prod(1 + index)
    best = (1 + 3 * (total ** (1 / 15) - 1)) ** 15
    expected = {"smc": best / np.prod(1 + fund) - 1, "drag": np.prod(1 + 3 * index) + 2 - 3 * total}
    expected["sn2"] = np.linalg.norm(np.log1p(fund) - np.log1p(fund).mean())
    np.testing.assert_allclose(history.iloc[-1][list(expected)], list(expected.values()))
    parts = history[["compounding", "fee", "financing", "tracking"]]
    np.testing.assert_allclose(parts.sum(axis=1), np.log1p(history["smc"]), atol=1e-14)
    costs = np.array([0.0095, 0.08]) * 15 / 252
    np.testing.assert_allclose(parts[["fee", "financing"]].mean(), costs, rtol=0.01)
    assert model.history(2)["smc"].min() < 0 == model.history(2, censor=True)["smc"].min()


def test_an_inverse_fund_ranks_worse_with_twice_the_shortfall(model):
    funds = {f"{b:+}": vary(model, fund=None, leverage=b, fee=0) for b in (3, -3)}
    ranks = ETF.rank(funds, 21).loc["smc"]
    assert ranks["rank"].to_dict() == {"-3": 1, "+3": 2}
    assert ranks.loc["-3", "mean"] / ranks.loc["+3", "mean"] == pytest.approx(2, rel=0.03)
    values = funds["+3"].history(21)["smc"]
    assert ranks.loc["+3", "kurtosis"] == pytest.approx(stats.kurtosis(values, fisher=False))


@pytest.mark.parametrize("bandwidth", [0.5, [0.3, 0.2, 0.4, 0.6, 0.8]])
def test_one_kernel_row_gives_the_conditional_normal(bandwidth):
    row = np.arange(5.0)
    with pytest.warns(rz.DataWarning, match="cannot extrapolate"):
        values = ETF.sample_with_sum([row], 6, bandwidth, lags=2, simulations=100_000).values
    np.testing.assert_allclose(values[:, 2:].sum(axis=1), 6, atol=1e-12, rtol=0)
    prior = np.diag(np.broadcast_to(bandwidth, 5) ** 2)
    shared = prior @ [0, 0, 1, 1, 1]
    np.testing.assert_allclose(values.mean(axis=0), row - 3 * shared / shared.sum(), atol=0.006)
    expected = prior - np.outer(shared, shared) / shared.sum()
    np.testing.assert_allclose(np.cov(values.T), expected, atol=0.005)


def test_kernel_rows_are_weighted_by_their_sums():
    drawn = ETF.sample_with_sum([[0, 0], [1, 1]], 0.5, 1, simulations=40_000)
    weight = special.softmax(stats.norm.logpdf(0.5, [0, 2], np.sqrt(2)))
    assert drawn.sources.mean() == pytest.approx(weight[1], abs=0.01)
    assert drawn.effective == pytest.approx(1 / (weight @ weight))


@pytest.mark.parametrize(("lags", "factor"), [(0, 1.0), (1, 1.0), (2, 0.3), (2, 0.03)])
def test_the_error_sampler_picks_rows_by_their_kernel_weights(model, lags, factor):
    record, rng = model._record, np.random.default_rng(0)
    kernel = kernels.ErrorKernel.fit(record.x[record.first :], record.errors, lags, (1.0, factor))
    u = np.tile(record.x[5 : 7 + lags], (10_000, 1))
    v, picked = kernel.simulate(u, rng)
    for day, query in enumerate([u[:, :-1], np.hstack([u[:, 1:], v[:, 1:-1]])]):
        known = query.shape[1]
        z = (query[:, None] - kernel.rows[:, :known]) / kernel.bandwidth[:known]
        weight = special.softmax(-(z**2).sum(axis=2) / 2, axis=1)
        counts = np.bincount(picked[:, day], minlength=len(kernel.rows))
        sd = np.sqrt((weight * (1 - weight)).sum(axis=0) + 1)
        assert np.abs((counts - weight.sum(axis=0)) / sd).max() < 4
    noise = (v[:, -1] - kernel.rows[picked[:, 1], -1]) / kernel.bandwidth[-1]
    assert noise.std() == pytest.approx(1, abs=0.03)


def test_the_thesis_bandwidths_replay_history_and_the_default_does_not(model):
    assert model.classical(error_bandwidth="paper").support()["replay_share"] > 0.9
    assert model.classical().support()["replay_share"] < 0.4


def test_the_lag_search_and_its_statistic(model):
    rng = np.random.default_rng(0)
    real, other = rng.normal(size=200), rng.normal(0.2, size=(3, 200))
    gaps = stats.ks_2samp(real[None], other, axis=1).statistic
    found = classical.kolmogorov_smirnov(real, other)
    np.testing.assert_allclose(found, stats.kstwobign.sf(10 * gaps))
    searched = model.classical(lags="search", error_bandwidth="paper")
    shares = searched.lag_table()["share"]
    assert searched.lags == shares.index[shares == shares.max()][0]
    noisy = model.classical(error_bandwidth=(1, 100)).lag_table(1, simulations=10)
    assert noisy.loc[1, "share"] < 0.5 < shares.max()


def test_both_simulators_hit_the_index_return(model, fit):
    for source in (fit, model.classical()):
        paths = source.paths(0.03, 12, simulations=4000)
        np.testing.assert_allclose((1 + paths["index"]).prod(axis=1), 1.03, atol=1e-12, rtol=0)
        losses = 1 - (1 + paths["fund"]).prod(axis=1)
        row = source.predict([0.03, None], 12, simulations=4000).iloc[0]
        assert row["median"] == pytest.approx(-losses.median())
        assert row["es"] == pytest.approx(losses.nlargest(200).mean())
        with pytest.warns(rz.DataWarning, match="extrapolated"):
            assert source.predict([0, -0.4], simulations=2000)["extrapolated"].tolist() == [
                False,
                True,
            ]


@pytest.mark.parametrize("latest", [False, True])
def test_conditioned_paths_match_exact_enumeration(model, latest):
    dynamics = Dynamics(model._record, latest, MU, SIGMA, MOVES)
    x = dynamics.simulate(Question(3, -0.04, 9, 0), 200_000, np.random.default_rng(0)).x
    law = np.full(2, 0.5) if latest else np.array([0.75, 0.25])
    for seen in model._record.x[: 10 * latest]:
        law = law * stats.norm.pdf(seen, MU[0], SIGMA[0]) @ MOVES[0]
    s = np.array(list(itertools.product(range(2), repeat=3)))
    mu, variance = MU[0][s], SIGMA[0][s] ** 2
    weight = law[s[:, 0]] * MOVES[0][s[:, :-1], s[:, 1:]].prod(axis=1)
    weight *= stats.norm.pdf(-0.04, mu.sum(axis=1), np.sqrt(variance.sum(axis=1)))
    share = variance / variance.sum(axis=1, keepdims=True)
    mean = mu + share * (-0.04 - mu.sum(axis=1, keepdims=True))
    for power, exact in ((1, mean), (2, mean**2 + variance * (1 - share))):
        np.testing.assert_allclose(
            (x**power).mean(axis=0), weight @ exact / weight.sum(), rtol=0.02
        )


def test_simulated_errors_follow_the_fitted_model(model):
    """The likelihood's recursion, run on history and then a path, recovers Student t shocks."""
    record, p = model._record, np.array([1e-3, -0.1, 0.05, -0.6, -7, 1.3, 5])
    dynamics = Dynamics(record, True, MU, SIGMA, MOVES, p[None])
    paths = dynamics.simulate(Question(2, 0.05, 380, 0), 1000, np.random.default_rng(0))
    scores = []
    for x, errors in zip(paths.x, paths.errors, strict=True):
        daily = {"index": np.expm1(np.r_[record.x[:381], x])}
        daily["error"] = np.r_[record.daily["error"].iloc[:381], errors]
        longer = replace(record, daily=pd.DataFrame(daily))
        longer.__dict__["sd"] = record.sd
        seen = Errors.of(longer, 383)
        scores.append((seen.shocks(p) / np.exp(p[4] + p[5] * seen.log_volatility))[-2:])
    assert stats.kstest(np.transpose(scores), stats.t(5).cdf, axis=1).pvalue.min() > 0.001


def test_a_stationary_start_has_stationary_errors_and_exact_volatilities(model):
    p = np.array([[0, 0, 0.02, -0.6, -7, 1, 30]])
    dynamics = Dynamics(model._record, False, MU, SIGMA, MOVES, p)
    paths = dynamics.simulate(Question(60, None, 0, 0), 20_000, np.random.default_rng(0))
    sd = paths.errors.std(axis=0)
    np.testing.assert_allclose(sd[[0, 1, 5]], sd[-10:].mean(), rtol=0.03)
    volatility = dynamics.volatilities(60)["volatility"][0]
    assert paths.x.std() * np.sqrt(252) == pytest.approx(volatility, rel=0.01)


def test_simulation_noise_is_removed():
    rng = np.random.default_rng(0)
    halves = rng.normal(5, 1, (20_000, 1)) + rng.normal(0, 2, (20_000, 2))
    shrunk = sampling.without_noise({"x": halves.mean(axis=1)}, {"x": halves})["x"]
    assert (shrunk.mean(), shrunk.std()) == pytest.approx((5, 1), abs=0.05)
    rare = 1e-3 * (halves > 11)
    assert np.median(sampling.without_noise({"x": rare.mean(axis=1)}, {"x": rare})["x"]) == 0


def test_the_index_likelihood_is_that_of_statsmodels(model):
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    x = model._record.x
    peer = MarkovRegression(x, 2, switching_variance=True)
    # statsmodels moves its initial law on twice before the first day.
    peer.initialize_known(np.linalg.solve((MOVES[0] @ MOVES[0]).T, [0.5, 0.5]))
    theirs = peer.loglikeobs(np.r_[MOVES[0, :, 0], MU[0], SIGMA[0] ** 2])
    ours = Dynamics(model._record, False, MU, SIGMA, MOVES).filter(0, x.size)[1]
    np.testing.assert_allclose(np.log(ours), theirs, rtol=1e-9)


def test_the_mode_search_has_the_right_gradient(model):
    modes = Modes(model._record.x, 3, model.priors, np.random.default_rng(0))
    u = modes._centres[0] + 0.02
    slopes = optimize.approx_fprime(u, lambda u: modes._energy(u)[0], 1e-7)
    np.testing.assert_allclose(modes._energy(u)[1], slopes, atol=1e-3)


def test_a_named_span_is_held_out_and_later_days_change_nothing(model, table):
    early = vary(model, span="2022-11", start_from="latest")
    fit, cut = quick(early), quick(vary(model, returns=table[:"2022-10"], start_from="latest"))
    assert fit.posterior[["sigma", "theta"]].identical(cut.posterior[["sigma", "theta"]])
    pd.testing.assert_frame_equal(fit.predict(simulations=2000), cut.predict(simulations=2000))
    verdict = fit.assess()
    assert (verdict["days"], verdict["in_sample"]) == (21, False)
    assert verdict["smc"] == pytest.approx(model.history(21).loc["2022-11-30", "smc"])
    stored = float(fit.posterior["tail_probability"].mean())
    assert verdict["tail_probability"] == pytest.approx(stored, abs=0.06)
    assert fit.holdout().index.equals(table["2022-11":].index)
    assert vary(model, span="2022-11", timing="paper")._record.known == len(table)
    assert vary(model, as_of="2022-10")._record.known == early._record.known


def test_a_hypothetical_fund_pays_its_fee_and_financing(table, tmp_path):
    settings = {"leverage": -2, "fee": 0.01, "rate": "r", "simulations": 100, "horizon": 10}
    fit = quick(ETF(table.assign(r=0.05), "SP500", **settings))
    paths = fit.paths()
    np.testing.assert_allclose(paths["fund"] + 2 * paths["index"], (0.15 - 0.01) / 252)
    assert "theta" not in fit.posterior
    assert "section failed" not in fit.report(tmp_path / "report.html").read_text("utf-8")


def test_findings(model, fit, table):
    assert not {"extrapolation", "resampling", "jumps", "wipe-out", "tracking"} & set(topics(fit))
    assert topics(quick(vary(model, index_return=-0.5, states=8))).items() >= {
        ("extrapolation", "caution"),
        ("resampling", "fail"),
    }
    wild = table.assign(SP500=table["SP500"] * np.where(np.arange(len(table)) < 380, 1, 5))
    found = topics(quick(vary(model, returns=wild, fund=None, leverage=15)))
    assert {"start", "wipe-out"} <= set(found)
    later = table.mul(np.where(np.arange(len(table)) < 260, 1, 2), axis=0)
    assert "backtest" in topics(quick(vary(model, returns=later, fund=None, as_of="2022-06-10")))
    drifting = table["synthetic_3x"] + np.where(np.arange(len(table)) < 340, 0.002, -0.002)
    assert "tracking" in topics(quick(vary(model, returns=table.assign(synthetic_3x=drifting))))
    table.iloc[50, 0] = -0.25
    calm = vary(model, returns=table, priors={"sigma_squared": {"alpha": 500, "beta": 0.02}})
    assert "jumps" in topics(quick(calm))


def test_a_change_of_costs_and_missing_dividends_are_noticed():
    model, _ = ETF.simulate(seed=1, n=600, fund_days=600, states=2, simulations=100, horizon=10)
    assert not {"cost", "dividends"} & set(topics(quick(model)))
    table = model._arguments["returns"]
    richer = table["fund"] + np.where(np.arange(600) < 400, 2e-4, 8e-4)
    found = topics(quick(vary(model, returns=table.assign(fund=richer))))
    assert {"cost", "dividends"} <= set(found)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t * 100, "'SP500' looks like percentages.*Divide it by 100"),
        (lambda t: t * [1, 100], "'synthetic_3x' looks like percentages"),
        (lambda t: 50 * (1 + t).cumprod(), "'SP500'.*looks like prices.*pct_change"),
        (lambda t: t + np.array([0, 1]), "'synthetic_3x'.*looks like prices"),
        (lambda t: t * [1, -1], "moves -2.99 times as much"),
        (lambda t: t * [1, 2 / 3], "leverage=3"),
        (lambda t: t.assign(synthetic_3x=t["synthetic_3x"].shift()), "the day before"),
        (lambda t: t.assign(synthetic_3x=3 * t["SP500"]), "no tracking error"),
        (lambda t: t.mask(t == t.iloc[-9, 1]), 'synthetic_3x.*missing="drop"'),
        (lambda t: t.mask(t == t.iloc[-9, 1], -1), "wiped out"),
        (lambda t: t.iloc[-200:], "200 days to fit, and needs 250"),
        (lambda t: t.resample("W").sum(), "Pass daily returns"),
        (lambda t: t.reset_index(drop=True), "needs dates"),
    ],
)
def test_bad_tables(model, table, spoil, message):
    with pytest.raises(rz.InputError, match=message):
        vary(model, returns=spoil(table))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"leverage": 0.5}, "1 or more, or negative"),
        ({"leverage": None}, "daily multiple"),
        ({"fee": 0.95}, "pass 0.0095"),
        ({"index_return": 5}, "pass 0.05"),
        ({"index_return": -5}, "pass -0.05"),
        ({"rate": "r"}, "annual rates as fractions"),
        ({"index": None}, "several columns"),
        ({"span": "2021-09"}, "within the fund's history"),
        ({"span": "soon"}, "must hold dates"),
        ({"span": "2022-08"}, 'timing="paper"'),
        ({"priors": {"theta": {"lower": -2}}}, "within -1 to 1"),
    ],
)
def test_bad_options(model, table, settings, message):
    with pytest.raises(rz.InputError, match=message):
        vary(model, returns=table.assign(r=4.0), **settings)


def test_dropped_and_stale_days_are_counted(model, table):
    table.loc["2022-10-04", "synthetic_3x"] = 0
    with pytest.warns(rz.DataWarning, match="stale on 1 days, the first 2022-10-04"):
        vary(model, returns=table)
    with pytest.warns(rz.DataWarning, match="1 days with a missing value"):
        vary(model, returns=table.replace(0, np.nan), missing="drop")


def test_the_thesis_funds(thesis):
    spxl, tna = thesis("SPX_TR", "SPXL"), thesis("RUT", "TNA")
    sds = [model._record.errors.std() for model in (spxl, tna)]
    np.testing.assert_allclose(sds, [0.0043, 0.0052], atol=1e-4)
    assert ETF.rank({"SPXL": spxl}).loc[("smc", "SPXL"), "range"] == pytest.approx(0.445, abs=0.005)


def test_the_thesis_case_study(thesis):
    model = thesis("RUT", "TNA", span="2009-03", timing="paper", horizon=22)
    paper = model.classical(tracking=False)
    found = paper.assess(simulations=100_000)
    assert list(found[["index_return", "smc"]]) == pytest.approx([0.0867, 0.1449], abs=5e-4)
    assert found["smc_median"] == pytest.approx(0.0068, abs=5e-4)
    assert paper.support()["index_bandwidth"] == pytest.approx(0.000957, abs=1e-6)
    assert paper._runs[1][0].tail_probability(0.1527) == pytest.approx(0.006, abs=0.003)


@pytest.mark.slow
def test_a_real_funds_errors_revert_and_chains_cross_between_its_index_modes(thesis):
    fit = thesis("RUT", "TNA", simulations=100).fit(
        seed=1, draws=150, tune=50, chains=2, progress=False
    )
    assert fit.summary("sigma")["ess_bulk"].min() > 100
    assert fit.posterior["theta"].max() < -0.3


@pytest.mark.slow
def test_the_samplers_agree_with_nuts():
    model, _ = ETF.simulate(seed=3, n=300, fund_days=80, states=2, simulations=100, horizon=2)
    fit = model.fit(seed=1, draws=1500, chains=2, progress=False)
    names = ["mu", "sigma", "transition", "c", "gamma", "theta", "a", "b", "nu"]
    theirs, _ = run_nuts(model.to_pymc(), replace(fit.run, draws=1000, tune=400), var_names=names)
    for name in names:
        both = [draws[name] for draws in (fit.posterior, theirs)]
        errors = [mixing(x.to_numpy().reshape(2, x.shape[1], -1).transpose(2, 0, 1)) for x in both]
        ours, nuts = (stacked(x).reshape(2 * x.shape[1], -1) for x in both)
        gap = np.abs(ours.mean(axis=0) - nuts.mean(axis=0))
        assert (gap < 4 * np.hypot(*(error[:, 0] for error in errors))).all(), name
        np.testing.assert_allclose(stats.iqr(ours, axis=0), stats.iqr(nuts, axis=0), rtol=0.2)
