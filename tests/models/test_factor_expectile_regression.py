"""FactorExpectileRegression: its posterior, its answers and its input."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.contract import Contract

import riskzoo as rz
from riskzoo.inference.draws import stacked
from riskzoo.inference.mixing import mixing
from riskzoo.inference.sandwich import Dependence
from riskzoo.models.functional.factor_expectile import calibration, posterior, sampler

Model = rz.FactorExpectileRegression
pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
QUICK = {"seed": 1, "draws": 150, "tune": 30, "chains": 2, "progress": False}
CONTRACT = Contract(
    table="data",
    numeric="BAC",
    units=dict.fromkeys(["BAC", "GE", "JPM", "WMT", "XOM"], 0.01) | {"GE_size": 50.0},
    scale_of=lambda label: 0.01 if label.startswith("singular_value") else 1.0,
    free_names=("BAC", "GE_size", "WMT", "JPM"),
    dated=True,
    predicts_from="GE_size",
    refuses=("add_posterior_predictive",),
    fit={"draws": 60, "tune": 15, "chains": 2},
    design={"n": 100, "m": 4, "p": 3, "penalty": "theory"},
)


def topics(fit):
    return {finding.topic for finding in fit.diagnose().findings}


@pytest.fixture(scope="module")
def simulated():
    design = {"n": 600, "m": 6, "p": 4, "tau": [0.1, 0.9], "correlation": 0.6, "aligned": True}
    model, truth = Model.simulate(seed=0, penalty="theory", max_factors=3, **design)
    return model.fit(**QUICK), truth


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.standard_normal((60, 5)), columns=["a", "b", "c", "x", "z"])


def test_recovers_two_factors_under_correlated_errors(simulated):
    fit, truth = simulated
    assert fit.ranks()["clear"].tolist() == [2, 2]
    for name, value in truth.items():
        draws = stacked(fit.posterior[name])
        assert np.nanmax(np.abs(draws.mean(axis=0) - value) / draws.std(axis=0)) < 4
    assert fit.loadings().index[0] == f"y{np.abs(truth['loading'][0, 0]).argmax() + 1}"
    # Noise that is common to all series hardly blurs the loadings, which tempering cannot see.
    spread = fit.summary("loading").filter(like=", 1, ", axis=0)
    assert (spread["sd"] < 0.75 * spread["sd_raw"]).all()


def test_the_answers_agree_with_each_other(simulated):
    fit, _ = simulated
    predicted, point = fit.predict(), fit.posterior["point"].to_numpy()
    stored = stacked(fit.posterior["expectile"].sel(tau=0.9, series="y2"))
    np.testing.assert_allclose(predicted.loc[point, "y2_e0.9"], stored.mean(axis=0))
    np.testing.assert_allclose(predicted.loc[point, "y2_e0.9_lower"], np.quantile(stored, 0.05, 0))
    x = stats.zscore(fit.model._panel.source[["x1", "x2", "x3", "x4"]])
    level = fit.summary("intercept").loc["intercept[0.9, y2]", "mean"]
    slopes = fit.coefficients(tau=0.9).loc["y2", "mean"].to_numpy()
    np.testing.assert_allclose(predicted["y2_e0.9"], level + x @ slopes)
    paths = [
        fit.factors(k, tau=0.9)["mean"] * fit.loadings(k, tau=0.9)["mean"]["y2"] for k in (1, 2)
    ]
    np.testing.assert_allclose(level + sum(paths), predicted["y2_e0.9"], atol=0.25)
    np.testing.assert_allclose(fit.score()["realised"], [0.1, 0.9])
    pd.testing.assert_frame_equal(fit.score(fit.model._panel.source), fit.score())
    assert {"tails", "factors"} <= set(fit.plot_kinds)
    assert fit.plot("tails").axes


def test_normal_errors_give_the_known_intercept_and_scale():
    model, _ = Model.simulate(seed=0, n=5000, m=4, p=2, singular_values=[1], penalty="theory")
    level = model._level(model._estimates[0])
    truth = -0.8616 + model._panel.y.mean(axis=0)
    np.testing.assert_allclose(model._estimates[0].intercepts, truth, atol=0.07)
    assert (level.sigma**2 / 2 / level.kappa).mean() == pytest.approx(0.3864, rel=0.04)
    assert level.kappa < 1.1


def test_without_data_the_sampler_returns_the_prior():
    """Every move, the rescaling and the shear too, must leave the prior in place."""
    m, p, rng = 3, 2, np.random.default_rng(0)
    flat = sampler.Target(
        np.ones((4, m)), np.ones(4), np.eye(4, p), 0.2, np.full(m, 1e12), np.ones(m)
    )
    start = sampler.Draws(np.zeros(m), np.zeros((p, 2)), np.zeros((m, 2)))
    chains = sampler.Chains(flat, start, 1500, rng)
    draws = chains.run(12)
    g, a, b = (rng.standard_normal((20_000, rows, 2)) for rows in (1, p, m))
    assert stats.ks_2samp(draws.left[:, -1, 0, 0], (a * g)[:, 0, 0]).pvalue > 0.001
    assert stats.kstest(draws.right[:, -1].ravel(), "norm").pvalue > 0.001
    ours, theirs = draws.left[:, -1] @ draws.right[:, -1].mT, (a * g) @ b.mT
    assert stats.ks_2samp(*(np.linalg.norm(x, axis=(1, 2)) for x in (ours, theirs))).pvalue > 0.001


@pytest.mark.parametrize("tau", [0.1, 0.5])
def test_the_sampler_matches_importance_sampling_from_the_prior(tau):
    rng = np.random.default_rng(1)
    x, y = rng.standard_normal((5, 2)), 2 * rng.standard_normal((5, 2))
    variances = np.array([1.0, 2.0])
    target = sampler.Target(
        y, np.full(5, 0.5), x, tau, variances, np.full(2, 0.5 if tau == 0.5 else 0.3)
    )
    start = sampler.Draws(np.zeros(2), np.zeros((2, 2)), np.zeros((2, 2)))
    chains = sampler.Chains(target, start, 300, rng)
    chains.run(20, tuning=True)
    draws = chains.run(40)
    ours = 0.5 * draws.intercepts[..., None, :] + x @ draws.left @ draws.right.mT
    level, g, a, b = (rng.standard_normal((300_000, rows, 2)) for rows in (1, 1, 2, 2))
    theirs = 0.5 * level + x @ (a * g) @ b.mT
    loss = np.where(y > theirs, tau, 1 - tau) * (y - theirs) ** 2 / (2 * variances)
    weights = np.exp(-loss.sum(axis=(1, 2)))
    mean = np.average(theirs, axis=0, weights=weights)
    sd = np.average((theirs - mean) ** 2, axis=0, weights=weights) ** 0.5
    np.testing.assert_allclose((ours.mean(axis=(0, 1)) - mean) / sd, 0, atol=0.06)
    np.testing.assert_allclose(ours.std(axis=(0, 1)), sd, rtol=0.06)


@pytest.mark.slow
def test_the_raw_draws_match_nuts_on_the_pymc_form():
    import pymc as pm

    design = {"n": 60, "m": 4, "p": 3, "singular_values": [0.8], "max_factors": 2}
    model, _ = Model.simulate(seed=0, penalty="theory", calibrate="none", **design)
    _, left, right = model.fit(seed=1, draws=500, progress=False)._parts(None)
    nuts = pm.sample(
        model=model.to_pymc(),
        draws=1000,
        tune=400,
        chains=2,
        cores=1,
        nuts_sampler="nutpie",
        nuts={"target_accept": 0.95},
        random_seed=1,
        quiet=True,
    )
    ours = (left.mT @ right).reshape(4, 500, -1).transpose(2, 0, 1)
    theirs = nuts["posterior"]["gamma"].to_numpy().reshape(2, 1000, -1).transpose(2, 0, 1)
    error = np.hypot(mixing(ours)[:, 0], mixing(theirs)[:, 0])
    assert (np.abs(ours.mean(axis=(1, 2)) - theirs.mean(axis=(1, 2))) < 4 * error).all()
    np.testing.assert_allclose(ours.std(axis=(1, 2)), theirs.std(axis=(1, 2)), rtol=0.12)


@pytest.mark.parametrize(("raw_size", "expected"), [(1.5, 1.5), (0.5, 1.0)])
def test_a_clear_first_factor_is_never_weaker_than_in_the_raw_draws(table, raw_size, expected):
    panel, rng = Model(table, ["x", "z"])._panel, np.random.default_rng(0)
    left, right = (1 + 0.05 * rng.standard_normal((1, 200, rows, 1)) for rows in (2, 3))
    draws = sampler.Draws(np.zeros((1, 200, 3)), left, right)
    moved = posterior.anchored(draws, draws._replace(left=raw_size * left), panel, 0.1)
    assert moved.left.mean() == pytest.approx(expected * left.mean(), rel=1e-3)
    left_over = panel.y - panel.x @ (moved.left @ right.mT).mean(axis=(0, 1))
    exact = [stats.expectile(column, 0.1) for column in left_over.T]
    np.testing.assert_allclose(moved.intercepts[0, 0], exact, atol=1e-6)


def test_the_row_covariance_is_newey_west_averaged_over_series():
    rng = np.random.default_rng(0)
    basis, scores = np.linalg.qr(rng.standard_normal((400, 2)))[0], rng.standard_normal((400, 3))
    scores[1:] += scores[:-1].copy()
    scores -= basis @ (basis.T @ scores)
    each = [Dependence(400, lags=4).score_covariance(basis * one[:, None]) for one in scores.T]
    ours = calibration._row_covariance(scores, basis, 4)
    np.testing.assert_allclose(ours, np.mean(each, axis=0), atol=0.01)


def test_the_series_covariance_keeps_common_noise_and_smooths_the_rest():
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((300, 100)) + rng.standard_normal((300, 1))
    values = np.linalg.eigvalsh(calibration._series_covariance(scores, 300))
    assert values[-1] == pytest.approx(101, rel=0.2)
    assert 0.6 < values[0] < values[-2] < 1.5


def test_loo_is_the_expectile_law_and_needs_equal_scales(table):
    settings = {"series": ["a", "b"], "tau": 0.2, "penalty": 0.1, "calibrate": "none"}
    short = QUICK | {"draws": 50}
    fit = Model(table, ["x", "z"], standardise=True, **settings).fit(**short)
    mu = fit.posterior["expectile"].to_numpy()[0, 0, 0, -1]
    u, sigma = table.loc[59, ["a", "b"]].to_numpy() - mu, fit.sigma.to_numpy()[0]
    above, below = sigma / np.sqrt(0.4), sigma / np.sqrt(1.6)
    density = 2 / (above + below) * stats.norm.pdf(u / np.where(u > 0, above, below))
    assert fit.add_log_likelihood()["e0.2"][0, 0, -1] == pytest.approx(np.log(density).sum())
    other = Model(table, "x", sigma=fit.sigma, **settings).fit(**short)
    assert set(rz.compare({"two": fit, "one": other}).index) == {"one", "two"}
    with pytest.raises(rz.InputError, match="same observations"):
        rz.compare({"two": fit, "one": Model(table, "x", **settings).fit(**short)})
    assert {"calibration", "tail rows", "rank"} <= topics(fit)
    assert "No common factor" in next(iter(fit._answer()))


def test_findings_name_a_full_rank_close_factors_and_smooth_errors(table):
    design = {"n": 300, "m": 6, "p": 5, "tau": 0.5, "penalty": "theory", "max_factors": 3}
    model, _ = Model.simulate(seed=0, singular_values=[2, 2, 2], **design)
    assert "max_factors=6" in repr((fit := model.fit(**QUICK)).diagnose())
    assert "loadings" in topics(fit)
    walks = pd.DataFrame(np.random.default_rng(0).standard_normal((200, 3)).cumsum(axis=0))
    walks["x"] = np.resize(table["x"], 200)
    assert "dependence" in topics(Model(walks, "x", penalty=0.1).fit(**QUICK | {"draws": 20}))


def test_splines_recover_a_common_curve():
    rng, times = np.random.default_rng(0), np.arange(1, 121) / 120
    curves = np.outer(np.sin(7 * times), [3, 2, 1, -1])
    fit = Model(pd.DataFrame(curves + rng.standard_normal((120, 4))), splines=10)
    fit = fit.fit(**QUICK)
    assert fit.ranks()["clear"].item() == 1
    assert fit.loadings().index[:2].tolist() == ["0", "1"]
    assert np.abs(fit.predict()[[f"{j}_e0.5" for j in range(4)]] - curves).mean(axis=None) < 0.25
    with pytest.raises(rz.NotApplicableError, match="spline"):
        fit.predict({"x": [1]})


def test_incomplete_rows_can_be_dropped_and_keep_their_place_in_time(table):
    gappy = table.copy()
    gappy.loc[7, "a"] = np.nan
    with pytest.raises(rz.InputError, match=r"'a'.*row 7"):
        Model(gappy, splines=True)
    with pytest.warns(rz.DataWarning, match="Dropped 1 of 60"):
        model = Model(gappy, splines=True, missing="drop")
    whole = Model(table, splines=True)
    np.testing.assert_array_equal(model._panel.x, np.delete(whole._panel.x, 7, axis=0))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"predictors": None}, "either predictors"),
        ({"splines": True}, "either predictors"),
        ({"predictors": None, "splines": 3}, "splines must be"),
        ({"predictors": None, "splines": 61}, "more than the 60 rows"),
        ({"predictors": ["x", "w"]}, "Unknown column 'w'"),
        ({"predictors": ["x", "x"]}, "distinct"),
        ({"predictors": pd.DataFrame({"x": [1.0]})}, "Join the two tables"),
        ({"series": ["a", "x"]}, "both a series and a predictor"),
        ({"series": ["a"]}, "two series"),
        ({"tau": 5}, "pass 0.05"),
        ({"penalty": -1}, "penalty must be"),
        ({"penalty": "aic"}, "Unknown penalty"),
        ({"noise_sd": 1.0}, "only penalty='theory'"),
        ({"intercept": "yes"}, "Unknown intercept"),
        ({"hac_lags": 40}, "too many"),
        ({"subjects": ["one"]}, "1 entries for 4 series"),
        ({"sigma": 1.0}, "sigma must be a table"),
    ],
)
def test_bad_options_are_explained(table, settings, message):
    with pytest.raises(rz.InputError, match=message):
        Model(table, **{"predictors": "x"} | settings)


def test_bad_tables_and_questions_are_explained(table, simulated):
    with pytest.raises(rz.InputError, match="'b' is 2 in every row"):
        Model(table.assign(b=2.0), "x")
    with pytest.raises(rz.InputError, match="10 complete rows"):
        Model(table.head(10), "x")
    with pytest.raises(rz.InputError, match="Give noise_sd"):
        Model.simulate(seed=0, n=30, p=25, penalty="theory")
    with pytest.raises(rz.InputError, match=r"tau=0\.5 was not fitted"):
        simulated[0].loadings(tau=0.5)
    with pytest.raises(rz.InputError, match="from 1 to 3"):
        simulated[0].factors(4)
