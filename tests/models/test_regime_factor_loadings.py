"""The classical estimator, the fit's answers and the input checks."""

import math

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn.mixture import GaussianMixture
from statsmodels.stats.weightstats import DescrStatsW
from support.contract import Contract

import riskzoo as rz
from riskzoo.inference.garch import garch_filter
from riskzoo.models.credit.regime import checks
from riskzoo.models.credit.regime import model as model_module

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
Model = rz.RegimeFactorLoadings
QUICK = {"seed": 1, "draws": 200, "tune": 50, "chains": 2, "progress": False}

CONTRACT = Contract(
    table="returns",
    numeric="JPM",
    units={"SP500": 0.01, "JPM": 1e4},
    free_names=("JPM", "SP500", "GE", "KO"),
    dated=True,
    refuses=("predict",),
    design={"days": 300, "firms": 3},
)


@pytest.fixture(scope="module")
def example():
    return Model.example()


@pytest.fixture(scope="module")
def fit():
    return Model.example(small=True).fit(**QUICK)


@pytest.fixture
def returns():
    return Model.example(small=True)._arguments["returns"]


def topics(fit):
    return {finding.topic: finding.level for finding in fit.diagnose().findings}


def test_em_reproduces_table_2_and_scikit_learn(example):
    em, z = example.classical(), example._residuals()[["SP500"]].to_numpy()
    ours = [em.omega, em.mu["hectic"], em.sigma["hectic"], em.mu["quiet"], em.sigma["quiet"]]
    assert len(z) == 1257
    assert em.log_likelihood == pytest.approx(-1760.43, abs=0.05)
    np.testing.assert_allclose(ours, [0.803, -0.064, 1.101, 0.173, 0.315], atol=0.01)
    np.testing.assert_allclose(ours, [0.780, -0.03, 1.12, 0.09, 0.24], atol=0.1)
    start = {"means_init": [[0], [0]], "precisions_init": [[[1]], [[4]]], "weights_init": [0.5] * 2}
    peer = GaussianMixture(2, tol=1e-13, reg_covar=0, max_iter=10_000, **start).fit(z)
    means, sds = peer.means_.ravel(), peer.covariances_.ravel() ** 0.5
    np.testing.assert_allclose(
        ours, [peer.weights_[0], means[0], sds[0], means[1], sds[1]], atol=1e-4
    )
    np.testing.assert_allclose(em.hectic_probability(), peer.predict_proba(z)[:, 0], atol=1e-4)


def test_correlations_rise_in_the_hectic_state_while_slopes_do_not(example):
    em = example.classical()
    assert (em._alpha["hectic"] > em._alpha["quiet"]).all()
    np.testing.assert_allclose(em._alpha.loc["JPM"].iloc[:2], [0.781, 0.337], atol=0.01)
    np.testing.assert_allclose(em._alpha.mean().iloc[:2], [0.569, 0.209], atol=0.002)
    np.testing.assert_allclose(em._slope.mean().iloc[:2], [0.534, 0.552], atol=0.002)


def test_the_classical_loadings_are_laid_out_as_the_posteriors(fit):
    em = fit.model.classical(resamples=20)
    table, summary = em.loadings(prob=0.5), em.summary(prob=0.5)
    assert table.columns.equals(fit.loadings().columns)
    assert table.loc["KO", "alpha_quiet"] == pytest.approx(summary["estimate"]["alpha[quiet, KO]"])
    assert table.loc["KO", "slope_gap_upper"] == summary["upper"]["slope_gap[KO]"]
    np.testing.assert_allclose(table["slope_gap"], table["slope_hectic"] - table["slope_quiet"])


def test_weighted_correlations_skip_gaps(returns):
    returns.iloc[:150, 1] = returns.iloc[300:320, 1] = np.nan
    model = Model(returns)
    em, pair = model.classical(), model._residuals()[["SP500", "JPM"]].dropna()
    chance = em.hectic_probability(pair["SP500"])
    weights = [chance, 1 - chance, np.ones(len(pair))]
    theirs = [DescrStatsW(pair, weights=w).corrcoef[0, 1] for w in weights]
    np.testing.assert_allclose(em._alpha.loc["JPM"], theirs, rtol=1e-8)
    assert any("170 missing returns of 'JPM'" in note for note in model._notes)


def test_bootstrap_error_matches_the_normal_theory_of_a_correlation():
    model, _ = Model.simulate(seed=0, firms=4, sigma=(1.0, 0.9), nu=math.inf, days=400)
    rows = model.classical(resamples=100).summary().filter(like="alpha_pooled", axis=0)
    assert (rows["se"] / (1 - rows["estimate"] ** 2)).mean() == pytest.approx(0.05, rel=0.2)


def test_pair_correlations_match_simulated_latent_values(fit):
    em, rng = fit.model.classical(), np.random.default_rng(0)
    alpha = em._alpha["hectic"].to_numpy()
    z, noise = rng.normal(0, 3.05**0.5, (200_000, 1)), rng.normal(size=(200_000, alpha.size))
    simulated = np.corrcoef((alpha * z + np.sqrt(1 - alpha**2) * noise).T)
    np.testing.assert_allclose(em.correlation("hectic", variance=3.05), simulated, atol=0.01)
    quiet = fit.posterior["alpha"].sel(state="quiet")
    product = float((quiet.sel(firm="JPM") * quiet.sel(firm="KO")).mean())
    assert fit.correlation("quiet").loc["JPM", "KO"] == pytest.approx(product)


def test_stored_moments_are_those_of_the_generated_days():
    model, truth = Model.simulate(seed=0, days=60_000, firms=2, slope_gap=0.3, tau=(1, 0.5), nu=9)
    days, shares = model._residuals(), np.array([[truth["omega"]], [1 - truth["omega"]]])
    mean = (shares * truth["m"]).sum(axis=0)
    second = (shares * (truth["v"] ** 2 + truth["m"] ** 2)).sum(axis=0)
    within = truth["alpha"] * truth["v"] * truth["sigma"][:, None]
    cross = (shares * (within + truth["m"] * truth["mu"][:, None])).sum(axis=0)
    u, z = days.to_numpy()[:, 1:], days.to_numpy()[:, :1]
    observed = [u.mean(axis=0), (u**2).mean(axis=0), (u * z).mean(axis=0)]
    np.testing.assert_allclose(observed, [mean, second, cross], atol=0.025)


def test_state_probabilities_keep_dates_and_shapes(fit):
    by_date = fit.hectic_probability()
    assert by_date.index.equals(fit.residuals().index)
    np.testing.assert_allclose(fit.hectic_probability(fit.residuals()["SP500"]), by_date)
    for result in (fit, fit.model.classical()):
        assert result.hectic_probability(-4) > 0.99 > result.hectic_probability(0.1)
        assert result.hectic_probability(np.zeros((2, 3))).shape == (2, 3)
        with pytest.raises(rz.InputError, match="z must be finite"):
            result.hectic_probability([0, np.nan])


def test_loo_prefers_two_states_only_where_there_are_two():
    two, _ = Model.simulate(seed=0, days=600, firms=3, slope_gap=0.5, tau=(1.0, 0.4))
    table = two.fit(**QUICK).compare_states()
    assert table.index[0] == "two states"
    assert abs(table["elpd_diff"].iloc[1]) > 2 * table["dse"].iloc[1]
    one = Model.simulate(seed=0, days=600, firms=3, mu=(0, 0), sigma=(1, 1))[0].fit(**QUICK)
    table = one.compare_states()
    assert table.loc["two states", "elpd"] - table.loc["one state", "elpd"] < 2 * table["dse"].max()
    assert topics(one)["states"] == "caution"


def test_a_loaded_fit_never_filters_again(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(model_module, "garch_filter", None)
    loaded = rz.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.loadings(), fit.loadings())
    pd.testing.assert_frame_equal(loaded.garch(), fit.garch())
    pd.testing.assert_series_equal(loaded.hectic_probability(), fit.hectic_probability())
    pd.testing.assert_frame_equal(loaded.model.classical()._alpha, fit.model.classical()._alpha)


@pytest.mark.parametrize("index", ["none", "zoned", "periods"])
def test_one_firm_and_any_index(returns, index):
    table = returns[["KO", "SP500"]]
    table = {
        "none": lambda: table.reset_index(drop=True),
        "zoned": lambda: table.tz_localize("America/New_York"),
        "periods": lambda: table.to_period("D"),
    }[index]()
    fit = Model(table).fit(**QUICK | {"draws": 20})
    assert list(fit.loadings().index) == ["KO"]
    assert fit.hectic_probability().index.equals(table.index[1:])
    assert isinstance(fit.plot("states"), Figure)


def test_findings_name_shared_errors_wrong_tails_and_unfiltered_returns():
    model, _ = Model.simulate(seed=0, days=800, firms=6)
    table = model._arguments["returns"]
    assert not {"shared errors", "tails", "filter", "states"} & set(topics(model.fit(**QUICK)))
    assert "tails" in topics(Model(table, "market", filter=None, nu=2.5).fit(**QUICK))
    table.iloc[:, 1:] += np.random.default_rng(0).normal(0, 0.7, (800, 1))
    table.iloc[400:] *= 3
    assert {"shared errors", "filter"} <= set(
        topics(Model(table, "market", filter=None).fit(**QUICK))
    )


def test_a_rare_hectic_state_is_a_caution(example):
    model, _ = Model.simulate(seed=0, days=1250, firms=2, omega=0.15, sigma=(2.0, 0.7))
    assert topics(model.fit(**QUICK))["rare state"] == "caution"
    assert "rare state" not in topics(Model(example._residuals().iloc[:, :3]).fit(**QUICK))


def test_joint_states_taken_over_by_the_oil_stocks_fail(example):
    joint = Model(example._residuals(), filter=None, states="joint")
    fit = joint.fit(**QUICK | {"draws": 100, "tune": 200, "chains": 1})
    assert topics(fit)["states"] == "fail"
    shift = fit.posterior["intercept"].diff("state").mean(["chain", "draw"]).squeeze().to_series()
    assert set(shift.abs().nlargest(3).index) == {"CVX", "XOM", "RRC"}


def test_a_stuck_firm_fails_even_outside_the_convergence_table():
    model, _ = Model.simulate(seed=0, days=400, firms=30)
    fit = model.fit(**QUICK | {"draws": 1000})
    assert "other firms" not in topics(fit)
    draws = fit._judged().copy(deep=True)
    unlisted = np.setdiff1d(np.arange(30), checks.monitored_firms(30))[0]
    draws["alpha"][0, :, 0, unlisted] += 0.1
    (finding,) = checks.other_firms(draws, fit.run)
    assert f"firm {unlisted + 1}]" in finding.message


def test_filter_follows_its_recursion_in_any_units(returns):
    returns.iloc[:50, 1] = np.nan
    filtered, tiny = garch_filter(returns), garch_filter(returns * 1e-6)
    pd.testing.assert_frame_equal(tiny.residuals, filtered.residuals, atol=1e-6)
    p, r = filtered.parameters.loc["JPM"], returns["JPM"].dropna().to_numpy()
    errors = r[1:] - p["constant"] - p["ar"] * r[:-1]
    sd = filtered.volatility["JPM"].dropna().to_numpy()
    variance = p["omega"] + p["alpha"] * errors[:-1] ** 2 + p["beta"] * sd[:-1] ** 2
    np.testing.assert_allclose(sd[1:] ** 2, variance, rtol=1e-5)
    np.testing.assert_allclose(filtered.residuals["JPM"].dropna(), errors / sd, atol=1e-5)
    assert stats.kurtosis(errors / sd) < stats.kurtosis(r)


def test_the_blank_first_row_of_a_difference_is_left_out(returns):
    model = Model(returns.cumsum().diff())
    assert len(model._arguments["returns"]) == len(returns) - 1


def test_stale_prices_warn(returns):
    returns.iloc[::2, 1] = 0
    with pytest.warns(rz.DataWarning, match="50% of the returns of 'JPM' are exactly zero"):
        Model(returns)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda r: r.assign(GE=30 * np.exp(r["GE"].cumsum() / 100)), {}, "'GE'.*looks like prices"),
        (lambda r: r.assign(GE=0.0), {}, "'GE'.*always 0"),
        (lambda r: r.assign(GE=r["GE"].tail(40)), {}, "'GE' is too short: it has 40"),
        (lambda r: r.assign(GE=np.nan), {}, "'GE' is too short: it has 0"),
        (lambda r: r.assign(GE=2 * r["SP500"]), {}, "'GE' repeats the market"),
        (lambda r: r.assign(SP500=r["SP500"].iloc[1:]), {}, "'SP500' is the market.*2006-01-03"),
        (lambda r: r[["SP500"]], {}, "only the market"),
        (lambda r: r, {"market": "sp500"}, "Did you mean 'SP500'"),
        (lambda r: r, {"nu": 2}, r"nu must be a number in \(2, inf\)"),
        (lambda r: r, {"filter": "ewma"}, "Unknown filter 'ewma'"),
        (lambda r: r, {"states": "firms"}, "Unknown states 'firms'"),
    ],
)
def test_bad_input_is_named(returns, change, options, message):
    with pytest.raises(rz.InputError, match=message):
        Model(change(returns), **options)
