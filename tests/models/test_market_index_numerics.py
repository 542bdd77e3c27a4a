"""MarketIndex's criteria and sampler, against independent calculations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import riskzoo as rz
from riskzoo.inference.draws import stacked
from riskzoo.models.markets.market_index import posterior, sampler, selection
from riskzoo.models.markets.market_index.market import Window
from riskzoo.models.markets.market_index.sampler import NU

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning", "ignore::riskzoo.DataWarning")
EVEN, PSI = np.full(6, 1 / 6), (0.5, 0.05)


@pytest.fixture(scope="module")
def model():
    return rz.MarketIndex.example(small=True)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(seed=1, draws=400, chains=2, progress=False)


def test_the_bandwidth_matches_kernsmooth():
    # R: KernSmooth::dpik(x, kernel = "epanech", gridsize = 20001L, truncate = FALSE)
    x = np.sinh(2 * np.sin(np.arange(1, 91) ** 2))
    assert selection.plug_in_bandwidth(x) == pytest.approx(1.781638, rel=1e-3)


@given(st.integers(0, 9999), st.integers(4, 12))
def test_nested_residuals_are_least_squares_even_when_collinear(seed, columns):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(15, columns)), rng.normal(size=15)
    x[:, 1], x[:, 3] = 0, x[:, 0] - x[:, 2]
    for p, residuals in enumerate(selection.nested_residuals(y, x)):
        expected = y - x[:, :p] @ np.linalg.lstsq(x[:, :p], y)[0]
        np.testing.assert_allclose(residuals, expected, atol=1e-9)


@pytest.mark.parametrize("bandwidth", ["paper", "corrected"])
def test_the_criteria_match_statsmodels_and_scikit_learn(model, bandwidth):
    from sklearn.neighbors import KernelDensity
    from statsmodels.regression.linear_model import OLS

    window, scores = model._market.windows[-1], model.classical(bandwidth=bandwidth).scores()
    gap, days = window.gap(5), window.rows.size
    ols, largest = (OLS(gap, window.returns[:, 5:k]).fit() for k in (10, scores.index[-1]))
    reach = selection.plug_in_bandwidth(gap) * (np.sqrt(5) if bandwidth == "paper" else 1)
    kde = KernelDensity(kernel="epanechnikov", bandwidth=reach).fit(gap[:, None])
    expected = {
        "AIC": -2 * kde.score(ols.resid[:, None]) + 10,
        "GC": ols.scale * days / ols.df_resid,
        "GFC": ols.ssr * (days + 5) ** 2 / days**3,
        "SH": ols.ssr / days * (1 + 10 / days),
        "Cp": ols.ssr / largest.scale - days + 10,
        "FPE": ols.scale * (1 + 5 / days),
    }
    assert scores.loc[10].to_dict() == pytest.approx(expected, rel=1e-6)


def test_the_stopping_rules():
    scores = np.array([[3, 2, 2, 1], [1, 2, 0, 0], [4, 3, 2, 1]], dtype=float)
    assert selection.choose(scores, "local").tolist() == [1, 0, 3]
    assert selection.choose(scores, "global").tolist() == [3, 2, 3]


def test_absorbing_tests_each_block_against_the_gap_that_is_left(model):
    rng = np.random.default_rng(0)
    returns = rng.normal(size=(90, 30))
    returns[:, 15:] = 0
    parts = returns * 0.7 ** np.arange(30)
    gaps = parts.sum(axis=1, keepdims=True) - parts.cumsum(axis=1) + 1e-5 * rng.normal(size=(90, 1))
    window = Window(np.arange(90), gaps, returns, 30)
    fixed, absorbed = (
        selection.select(window, model._market.rules, selection.Variant(absorb))[1]
        for absorb in (False, True)
    )
    assert set(absorbed.values()) == {15}
    assert fixed["AIC"] == 10


def test_the_papers_cp_is_little_more_than_its_penalty(model):
    paper = model.classical(cp_variance="garch")
    assert paper.scores()["Cp"].tolist() == pytest.approx(2 * (paper.scores().index - 5), abs=6)


def test_saturated_candidates_are_left_out_and_crowded_ones_warned_of():
    settings = {"preset": "EFCRIX", "criterion": "SH", "window": 1}
    model, _ = rz.MarketIndex.simulate(seed=0, assets=60, months=2, **settings)
    with pytest.warns(rz.FitWarning, match="more coefficients than half"):
        assert model.classical().scores().index[-1] == 28


def test_the_sampler_matches_importance_sampling_from_the_prior():
    rng, count, psi = np.random.default_rng(0), 400_000, (3.0, 2.0)
    data = sampler.increments(rng.standard_t(3, (6, 2)))
    scale, nu = psi[1] / rng.gamma(psi[0], size=count), rng.choice(NU, count)
    normal = rng.normal(size=(count, 4, 2))
    precision = normal.swapaxes(1, 2) @ normal / scale[:, None, None]
    distance = np.einsum("ti,nij,tj->nt", data.scaled, precision, data.scaled, optimize=True)
    # In two dimensions the normalising constant is the same for every ν.
    weight = np.linalg.det(precision) ** 3
    weight *= np.prod(1 + distance / nu[:, None], axis=1) ** (-nu / 2 - 1)
    sigma = np.linalg.inv(precision) * np.outer(data.spread, data.spread)
    variance = nu / (nu - 2) * np.array([sigma.sum(axis=(1, 2)), sigma[:, 1, 1]])
    drawn_nu, error, _ = sampler.sample(data, EVEN, psi, 100, 20_000, rng)
    expected = np.average([*np.log(variance) / 2, np.log(nu)], axis=1, weights=weight)
    np.testing.assert_allclose(np.log([*error.T, drawn_nu]).mean(axis=1), expected, atol=0.025)


def test_gaussian_gaps_in_twenty_dimensions_are_found_gaussian():
    rng = np.random.default_rng(0)
    gaps = (rng.normal(size=(92, 20)) + 2 * rng.normal(size=(92, 1)))[:, ::-1].cumsum(axis=1)
    nu, error, _ = sampler.sample(sampler.increments(gaps[:, ::-1]), EVEN, PSI, 100, 500, rng)
    assert np.median(nu) == 30
    assert np.median(error[:, 0]) == pytest.approx(np.sqrt(np.mean(gaps[:, -1] ** 2)), rel=0.05)


def test_days_with_the_market_shut_only_dilute_the_error():
    gaps = np.random.default_rng(0).normal(size=(60, 8))
    padded = np.vstack([gaps, np.zeros((180, 8))])
    errors = [
        sampler.sample(sampler.increments(x), EVEN, PSI, 10, 20, np.random.default_rng(1))[1]
        for x in (gaps, padded)
    ]
    np.testing.assert_allclose(errors[0], 2 * errors[1])
    medians = [posterior.marginal(x[:, 0], EVEN).quantile(0.5) for x in (gaps, padded)]
    assert medians[0] == pytest.approx(2 * medians[1])


def test_calibration_gives_each_gap_its_own_posterior_and_keeps_the_ranks(model, fit):
    gap, error = model._market.windows[-1].gap(10), np.geomspace(1e-4, 1e-2, 1500)
    scales = np.sqrt((NU - 2) / NU)[:, None] * error
    density = special.softmax(
        stats.t.logpdf(gap[:, None, None], NU[:, None], 0, scales).sum(axis=0)
    )
    expected = np.interp([0.5, 0.05, 0.95], density.sum(axis=0).cumsum(), error)
    np.testing.assert_allclose(fit.tracking_error().loc[10].iloc[:3], expected, rtol=0.01)
    ours, raw = (stacked(x["tracking_error"])[:, -1, 1] for x in (fit.posterior, fit._raw))
    assert stats.spearmanr(ours, raw).statistic == pytest.approx(1)


def test_sizes_follow_from_the_tracking_errors(model, fit):
    error, grid = stacked(fit.posterior["tracking_error"])[:, -1], fit.posterior["k"].to_numpy()
    names = ("size", "size_needed")
    best, needed = (stacked(fit.posterior[name])[:, -1] for name in names)
    universe = fit.sizes()["universe"].iloc[-1]
    for row, size, least in zip(error, best, needed, strict=True):
        loss, j = 92 * (row / row[0]) ** 2 + 2 * (grid - 5), 0
        while j + 1 < grid.size and grid[j + 1] < universe and loss[j + 1] < loss[j]:
            j += 1
        assert size == grid[j]
        assert least == min([*grid[row < 0.001], universe])
    chances = fit.size_probabilities()
    assert chances.idxmax(axis=1).tolist() == fit.sizes()["size"].tolist()
    assert fit.levels()["size"].iloc[-1] == chances.iloc[-1].idxmax()
    assert (fit.sizes(0.04)["needed"] == 5).all()
    assert fit.sizes(1e-9)["needed"].equals(fit.sizes()["universe"])


def test_the_pointwise_likelihood_and_replicates_are_the_student_t(fit):
    data, nu, root = fit._window(1)
    root = root[0, 7] * data.spread[:, None]
    law = stats.multivariate_t(shape=root @ root.T, df=nu[0, 7, 0])
    ours = fit.add_log_likelihood()["increment"][0, 7, -92:]
    np.testing.assert_allclose(ours, law.logpdf(data.values[:, data.kept]), rtol=1e-6)
    gaps = fit.add_posterior_predictive()["increment"][..., -92:, :].sum("k")
    scale = fit._raw["tracking_error"][..., 1, 0].to_numpy()[..., None] * np.sqrt((nu - 2) / nu)
    assert stats.kstest(stats.t.cdf(gaps / scale, nu).ravel(), "uniform").statistic < 0.01


def test_the_simulators_truth_is_the_long_run_tracking_error():
    model, truth = rz.MarketIndex.simulate(seed=0, assets=30, months=120, nu=30)
    realised = [window.realised(np.array([5, 10, 15])) for window in model._market.windows]
    ratio = pd.DataFrame(realised / truth["tracking_error"][:, :3]) ** 2
    np.testing.assert_allclose(ratio.mean(), 1, atol=0.08)


@pytest.mark.slow
def test_the_sampler_matches_nuts(model):
    import pymc as pm

    nuts = pm.sample(
        model=model.to_pymc(), chains=2, cores=1, random_seed=1, nuts_sampler="nutpie", quiet=True
    )
    raw = model.fit(seed=1, progress=False).idata["posterior_raw"].to_dataset().isel(review=-1)
    ours = stacked(raw["tracking_error"] * np.sqrt((raw["nu"] - 2) / raw["nu"]))
    theirs = stacked(nuts["posterior"]["gap_scale"])
    np.testing.assert_allclose(ours.mean(axis=0), theirs.mean(axis=0), rtol=0.015)
    np.testing.assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.12)
