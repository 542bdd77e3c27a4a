"""QuantileRegression against R's quantreg, quadrature, theory and other samplers."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.contract import Contract

import riskzoo as rz
from riskzoo.inference.draws import stacked
from riskzoo.models.tail.quantile.plots import simultaneous

CONTRACT = Contract(
    table="data",
    numeric="income",
    units={"foodexp": 1000.0, "income": 0.01},
    scale_of=lambda label: 1e5 if "income" in label else 1e3,
    free_names=("foodexp", "income"),
    predicts_from="income",
    refuses=("add_posterior_predictive",),
    fit={"draws": 400, "tune": 150, "chains": 2},
    design={"n": 200, "tau": [0.5, 0.9]},
)

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
QR = rz.QuantileRegression
ENGEL = rz.datasets.load("engel")
LEVELS = [0.1, 0.5, 0.9]
PRIORS = {
    "intercept": {"mu": 0, "sigma": 1000},
    "slopes": {"mu": 0, "sigma": 10},
    "sigma": {"alpha": 1.5, "beta": 50},
}
# From two-dimensional quadrature under PRIORS.
LOG_EVIDENCE = [-1473.87, -1425.92, -1443.40]


def fit(model, seed=1, **settings):
    return model.fit(seed=seed, progress=False, **settings)


def quick(model, seed=1):
    return fit(model, seed, draws=500, tune=100, chains=2)


def line(seed, n=500):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": 1 + x + rng.normal(size=n)})


def slopes(result, group="posterior"):
    return stacked(result.idata[group]["beta"])[..., -1]


def topics(result):
    return {finding.topic: finding.level for finding in result.diagnose().findings}


@pytest.fixture(scope="module")
def model():
    return QR("foodexp ~ income", ENGEL, tau=LEVELS, priors=PRIORS)


@pytest.fixture(scope="module")
def engel(model):
    return fit(model)


def test_classical_matches_quantreg(model):
    """The figures are those of quantreg 5.94: rq, summary(se="nid") and anova."""
    classical = model.classical()
    table = classical.summary()
    expected = [110.1416, 0.401766, 81.4823, 0.560181, 67.3509, 0.686300]
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-5)
    np.testing.assert_allclose(table["se"][1::2], [0.04024, 0.02828, 0.02849], rtol=1e-3)
    test = classical.equal_slopes().loc["all slopes"]
    assert test["F"] == pytest.approx(18.90, abs=0.005)
    assert (test["df"], test["residual_df"]) == (2, 703)
    at_1000 = classical.predict({"income": [1000]}).iloc[0]
    assert at_1000["q0.9"] == pytest.approx(67.3509 + 686.300, rel=1e-5)


@pytest.mark.parametrize("engine", ["hmc", "gibbs", pytest.param("nuts", marks=pytest.mark.slow)])
def test_every_engine_matches_quadrature(model, engine):
    result = fit(model, engine=engine, draws=4000)
    assert not result.diagnose().findings
    np.testing.assert_allclose(slopes(result).mean(axis=0), [0.3935, 0.5565, 0.6859], atol=0.003)
    raw = slopes(result, "posterior_raw").std(axis=0)
    np.testing.assert_allclose(raw, [0.0158, 0.0163, 0.0137], rtol=0.07)
    np.testing.assert_allclose(slopes(result).std(axis=0), [0.0394, 0.0289, 0.0318], rtol=0.15)
    np.testing.assert_allclose(result.summary("sigma")["mean"], [16.72, 37.66, 14.68], rtol=0.005)


@pytest.mark.parametrize("engine", ["hmc", "gibbs"])
@pytest.mark.parametrize("sigma", [None, 0.3])
def test_a_skewed_posterior_under_a_strong_prior_matches_a_grid(engine, sigma):
    y = np.random.default_rng(0).standard_t(3, 30)
    priors = {"centre": {"mu": 3, "sigma": 1.5}}
    model = QR("y ~ 1", {"y": y}, tau=0.95, sigma=sigma, calibrate="none", priors=priors)
    grid = np.linspace(-5, 15, 20001)
    loss = ((y - grid[:, None]) * (0.95 - (y < grid[:, None]))).sum(axis=1)
    logs = stats.norm.logpdf(grid, 3, 1.5) + 30 * np.log(0.95 * 0.05)
    if sigma:
        logs += -30 * np.log(sigma) - loss / sigma
    else:
        a, b = model.priors["sigma"].parameters.values()
        logs += a * np.log(b) + special.gammaln(a + 30) - special.gammaln(a)
        logs -= (a + 30) * np.log(b + loss)
    result = fit(model, engine=engine, draws=10_000)
    cdf = np.interp(slopes(result), grid, np.cumsum(special.softmax(logs)))
    assert stats.kstest(cdf.ravel(), "uniform").statistic < 0.025
    evidence = result.marginal_likelihood().iloc[0, 0]
    assert evidence == pytest.approx(special.logsumexp(logs) + np.log(0.001), abs=0.03)


def test_hmc_agrees_with_gibbs_with_many_terms_and_a_rare_level():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 6))).add_prefix("x")
    data = data.assign(rare=np.arange(300) < 4, y=data["x0"] + rng.standard_t(3, 300))
    model = QR("y ~ .", data, tau=0.9, calibrate="none")
    ours, theirs = fit(model, draws=4000), fit(model, engine="gibbs", draws=10_000)
    assert ours.diagnose().ok
    a, b = ours.summary(), theirs.summary()
    assert (abs(a["mean"] - b["mean"]) < 4 * np.hypot(a["mcse"], b["mcse"])).all()
    np.testing.assert_allclose(a["sd"], b["sd"], rtol=0.08)


@pytest.mark.parametrize(("n", "p", "tau"), [(500, 19, 0.95), (2000, 19, 0.99)])
def test_the_default_converges_with_few_rows_in_the_tail(n, p, tau):
    result = fit(QR.simulate(seed=1, n=n, p=p, tau=tau)[0])
    assert result.diagnose().ok
    assert topics(result)["tail rows"] == "caution"


@pytest.mark.parametrize("method", ["bridge", "chib"])
def test_marginal_likelihood_matches_quadrature(engel, method):
    table = engel.marginal_likelihood(method)
    np.testing.assert_allclose(table["log_marginal_likelihood"], LOG_EVIDENCE, atol=0.15)
    assert (abs(table.iloc[:, 0] - LOG_EVIDENCE) < 0.005 + 4 * table["mcse"]).all()


def test_bayes_factors_compare_only_like_with_like(engel):
    flat = quick(QR("foodexp ~ 1", ENGEL, tau=[0.5, 0.7]))
    factor = engel.bayes_factor(flat)
    assert list(factor.index) == [0.5]
    expected = LOG_EVIDENCE[1] - flat.marginal_likelihood().iloc[0, 0]
    assert factor["log_bayes_factor"].item() == pytest.approx(expected, abs=0.05)
    assert rz.compare({"flat": flat, "income": engel}).index[0] == "income"
    with pytest.raises(rz.InputError, match="share no level"):
        engel.bayes_factor(quick(QR("foodexp ~ 1", ENGEL, tau=0.3)))
    with pytest.raises(rz.InputError, match="same observations"):
        engel.bayes_factor(quick(QR("np.log(foodexp) ~ 1", ENGEL)))


def test_chib_says_when_it_cannot_be_trusted():
    result = quick(QR.simulate(seed=1, n=400, p=24, tau=0.95)[0])
    with pytest.warns(rz.FitWarning, match="method='bridge'"):
        result.marginal_likelihood("chib")


@pytest.mark.slow
def test_calibrated_intervals_cover_and_raw_ones_do_not():
    covered = []
    for seed in range(200):
        result = quick(QR("y ~ x", line(seed), tau=0.9), seed)
        ends = [
            np.quantile(slopes(result, g), [0.05, 0.95]) for g in ("posterior", "posterior_raw")
        ]
        covered.append([lower < 1 < upper for lower, upper in ends])
    calibrated, raw = np.mean(covered, axis=0)
    assert 0.84 <= calibrated <= 0.96
    assert raw < 0.76


def test_a_real_var_is_not_left_too_narrow():
    """Without its floor, the sandwich gives this slope 0.4 of the bootstrap's spread."""
    returns = np.log(rz.datasets.load("sp500")[["SP500", "JPM"]]).diff()
    data = returns.assign(vol=returns["SP500"].abs().rolling(20).mean().shift()).dropna()
    model = QR("JPM ~ vol", data, tau=0.01)
    resampled = model.classical(cov="bootstrap", resamples=200).summary()
    np.testing.assert_allclose(fit(model).summary("beta")["sd"], resampled["se"], rtol=0.3)


def test_calibration_correlates_the_levels():
    result = fit(QR("y ~ x", line(0), tau=[0.25, 0.75]))
    assert np.corrcoef(slopes(result).T)[0, 1] == pytest.approx(1 / 3, abs=0.07)
    assert np.corrcoef(slopes(result, "posterior_raw").T)[0, 1] == pytest.approx(0, abs=0.07)


def test_copies_of_a_row_add_nothing_within_a_cluster():
    """One data set's width is noisy, so the ratios are medians over twenty."""
    ratios = []
    for seed in range(20):
        data = line(seed).assign(unit=range(500))
        once = quick(QR("y ~ x", data, tau=0.9))
        copied = quick(QR("y ~ x", pd.concat([data] * 4), tau=0.9, cluster="unit"))
        groups = ("posterior", "posterior_raw")
        ratios.append([slopes(copied, g).std() / slopes(once, g).std() for g in groups])
    calibrated, raw = np.median(ratios, axis=0)
    assert calibrated == pytest.approx(1, abs=0.25)
    assert raw == pytest.approx(0.5, abs=0.1)


def test_loo_leaves_out_whole_clusters():
    data = line(0, 120).assign(firm=np.resize(list("dcbaefghij"), 120))
    rows, firms = (quick(QR("y ~ x", data, cluster=name)) for name in (None, "firm"))
    summed = rows.add_log_likelihood()["q0.5"].isel(row=(data["firm"] == "b").to_numpy()).sum("row")
    np.testing.assert_allclose(firms.add_log_likelihood()["q0.5"].sel(cluster="b"), summed)
    assert topics(firms) == {"clusters": "caution"}


@pytest.mark.parametrize("calibrate", ["sandwich", "bootstrap"])
def test_a_persistent_series_gets_its_long_run_variance(calibrate):
    """The median of a Gaussian AR(1) has the variance sum(arcsin(rho^|lag|)) / n."""
    rng, n, rho = np.random.default_rng(0), 4000, 0.7
    y = np.convolve(rng.normal(size=n + 99), rho ** np.arange(100), "valid") * np.sqrt(1 - rho**2)
    data = pd.DataFrame({"y": y}, pd.date_range("2000-01-01", periods=n))
    result = fit(QR("y ~ 1", data.sample(frac=1, random_state=0), hac_lags=30, calibrate=calibrate))
    expected = np.sqrt(np.arcsin(rho ** abs(np.arange(-99, 100))).sum() / n)
    assert slopes(result).std() == pytest.approx(expected, rel=0.25)
    np.testing.assert_array_equal(result.idata["observed_data"]["y"], y)
    assert result.score()["forecasts"].item() == 0.8 * n
    assert topics(quick(QR("y ~ 1", data))) == {"dependence": "caution"}


def test_the_bootstrap_gives_the_posterior_its_width():
    model = QR("foodexp ~ income", ENGEL, tau=0.5, calibrate="bootstrap")
    classical = model.classical(cov="bootstrap", resamples=1000).summary()
    np.testing.assert_allclose(quick(model).summary("beta")["sd"], classical["se"], rtol=0.12)


def test_a_direction_ruled_by_its_prior_keeps_the_priors_spread():
    priors = {"slopes": {"mu": 0.5, "sigma": 1e-3}}
    result = fit(QR("y ~ x", line(0), priors=priors))
    assert slopes(result).mean() == pytest.approx(0.5, abs=1e-3)
    assert slopes(result).std() == pytest.approx(1e-3, rel=0.1)
    assert topics(result) == {"prior": "caution"}


def test_default_priors_leave_the_far_tail_of_a_skewed_loss_alone():
    rng = np.random.default_rng(0)
    large = rng.random(20_000) < 0.5
    data = {"large": large, "y": (1 + large) * rng.lognormal(0, 2.5, 20_000)}
    model = QR("y ~ large", data, tau=0.99)
    ours, exact = fit(model).summary("beta"), model.classical().summary()
    assert (abs(ours["mean"] - exact["estimate"]) < 0.5 * exact["se"]).all()


def test_default_priors_leave_nearly_collinear_columns_alone():
    data = line(0).assign(year=np.resize(range(1990, 2021), 500))
    data["y"] += (data["year"] - 2005) ** 2 / 50
    model = QR("y ~ x + year + I(year**2)", data, tau=0.9)
    ours, exact = fit(model).summary("beta"), model.classical().summary()
    assert (abs(ours["mean"] - exact["estimate"]) < exact["se"]).all()


def test_predictions_are_the_sorted_draws(engel):
    income = np.array([0.0, 500.0, 2000.0])
    with pytest.warns(rz.DataWarning, match="extrapolated"):
        table = engel.predict({"income": income}, prob=0.8)
    beta = stacked(engel.posterior["beta"])
    paths = beta[..., :1] + beta[..., 1:] * income
    ordered = np.sort(paths, axis=1)
    for k, name in enumerate(["q0.1", "q0.5", "q0.9"]):
        expected = [ordered[:, k].mean(axis=0), *np.quantile(ordered[:, k], [0.1, 0.9], axis=0)]
        np.testing.assert_allclose(table[[name, f"{name}_lower", f"{name}_upper"]].T, expected)
    with pytest.warns(rz.DataWarning):
        rate = engel.crossing_rate({"income": income})
    assert rate == pytest.approx((ordered != paths).any(axis=1).mean())
    assert rate > 0.2


def test_contrasts_and_bands(engel):
    table, gap = engel.contrasts(), slopes(engel) @ [-1, 0, 1]
    assert list(table.index.unique("pair")) == ["0.9 - 0.1", "0.5 - 0.1", "0.9 - 0.5"]
    assert table.loc[("0.9 - 0.1", "income"), "sd"] == pytest.approx(gap.std(ddof=1))
    assert engel.contrasts(0.9, 0.1)["mean"].item() == pytest.approx(-gap.mean())
    np.testing.assert_allclose(stacked(engel.posterior["contrast"])[..., 1].sum(axis=1), gap)
    with pytest.raises(rz.InputError, match=r"0\.3 was not fitted"):
        engel.contrasts(0.3, 0.9)
    draws = stacked(engel.posterior["beta"])
    lower, upper = simultaneous(draws, 0.9)
    inside = ((lower <= draws) & (draws <= upper)).all(axis=1).mean(axis=0)
    np.testing.assert_allclose(inside, 0.9, atol=0.005)


def test_scores_on_new_rows_and_by_cross_validation():
    result, new = quick(QR("y ~ x", line(0, 2000), tau=[0.1, 0.9])), line(1, 4000)
    new = new[new["x"].abs() < 2.5]
    table, above = result.score(new), new["y"] - result.predict(new)["q0.9"]
    assert table.loc[0.9, "hit_rate"] == pytest.approx((above > 0).mean())
    assert table.loc[0.9, "pinball_loss"] == pytest.approx(np.mean(above * (0.9 - (above < 0))))
    crossed = result.score()
    np.testing.assert_allclose(crossed["hit_rate"], 0.1, atol=0.01)
    np.testing.assert_allclose(crossed["pinball_loss"], stats.norm.pdf(1.2816), rtol=0.06)
    np.testing.assert_allclose(crossed["skill"], 1 - 0.5**0.5, atol=0.04)


def test_cross_validation_exposes_overfitting():
    model, _ = QR.simulate(seed=0, n=150, p=29, tau=0.9, active=0, heteroscedasticity=0)
    result = quick(model)
    assert result.score()["skill"].item() < 0 < result.score(model._design.table)["skill"].item()


def test_jitter_recovers_the_quantiles_of_counts():
    rng = np.random.default_rng(0)
    group = rng.random(3000) < 0.5
    data = pd.DataFrame({"group": group, "y": rng.poisson(2 + 3 * group)})
    assert topics(quick(QR("y ~ group", data, tau=0.75)))["ties"] == "fail"
    model = QR("y ~ group", data, tau=0.75, jitter=True)
    result, counts = fit(model), stats.poisson([2, 5])
    assert not topics(result)
    whole = counts.ppf(0.75)
    smooth = whole + (0.75 - counts.cdf(whole - 1)) / counts.pmf(whole)
    table = result.summary("beta")
    assert (abs(table["mean"] - [smooth[0], smooth[1] - smooth[0]]) < 3 * table["sd"]).all()
    resampled = model.classical(cov="bootstrap", resamples=200).summary()
    np.testing.assert_allclose(table["sd"], resampled["se"], rtol=0.3)
    predicted = result.predict({"group": [False, True]})["q0.75"]
    np.testing.assert_array_equal(predicted.round(), whole)


def test_jitter_finds_no_effect_in_a_small_group_that_missed_the_tail():
    y = np.r_[np.resize([0, 1], 20), np.resize([0, 0, 0, 0, 0, 0, 1, 1, 1, 2], 580)]
    model = QR("y ~ small", {"y": y, "small": np.arange(600) < 20}, tau=0.95, jitter=True)
    assert fit(model).summary().loc["beta[0.95, small]", "sd"] > 0.1


@pytest.mark.parametrize("settings", [{}, {"sigma": 2.0}, {"jitter": 3}])
def test_the_pymc_form_has_the_samplers_density(settings):
    data = line(0, 40).assign(y=lambda table: (5 * table["y"]).round())
    model = QR("y ~ x", data, tau=0.8, **settings)
    problem, logp = model._problem(), model.to_pymc().compile_logp(mode="FAST_COMPILE")
    target, gaps = problem.target(0), []
    for beta in np.random.default_rng(0).normal(size=(3, 2)):
        scale = {} if "sigma" in settings else {"sigma_log__": np.log([2.0])}
        ours = stats.norm.logpdf(beta, target.prior_mean, target.prior_sd).sum()
        ours -= target.loss(beta) * problem.y_scale / 2.0
        gaps.append(logp({"standardised": beta[None], **scale}) - ours)
    assert np.ptp(gaps) < 1e-8


def test_check_loss_is_the_asymmetric_laplace_density():
    import pymc as pm

    from riskzoo.models.likelihoods import check_loss

    y = np.array([-1.0, 0.5, 3.0])
    with pm.Model() as twin:
        term = check_loss("y", 0.5, 2.0, tau=0.9, observed=y)
        with pytest.raises(rz.InputError, match="tau"):
            check_loss("other", 0.5, 2.0, tau=90, observed=y)
    assert twin.observed_RVs == [term]
    expected = np.log(0.09 / 2) - np.array([0.15, 0, 2.25]) / 2
    np.testing.assert_allclose(pm.logp(term, y).eval(mode="FAST_COMPILE"), expected)


def test_findings_name_thin_tails_crossing_outliers_and_raw_intervals():
    data = line(0, 200)
    assert topics(quick(QR("y ~ x", data, tau=0.999)))["tail rows"] == "fail"
    assert "crossing" in topics(fit(QR("y ~ bs(x, df=8)", data, tau=[0.5, 0.501]), draws=100))
    assert "calibration" in topics(quick(QR("y ~ x", data, calibrate="none")))
    rare = data.assign(rare=data.index < 3)
    assert "rests on about 3 rows" in repr(fit(QR("y ~ x + rare", rare, tau=0.9)).diagnose())
    few = data.assign(unit=data.index % 2)
    assert topics(quick(QR("y ~ x", few, cluster="unit")))["clusters"] == "fail"
    for sigma in (1e-3, 1e3):
        assert topics(fit(QR("y ~ x", data, sigma=sigma)))["scale"] == "fail"
    data.loc[7, "y"] = 1e9
    assert re.search(r"FAIL \(scale\).*Row 7", repr(quick(QR("y ~ x", data)).diagnose()))


@pytest.mark.parametrize(
    ("formula", "settings"),
    [
        ("y ~ 1", {}),
        ("y ~ x - 1", {"hac_lags": 2}),
        ("y ~ sector", {"tau": [0.3, 0.7], "jitter": 2}),
        ("y ~ x * sector", {"cluster": "unit", "sigma": 1}),
    ],
)
def test_unusual_models_save_and_report(formula, settings, tmp_path):
    data = line(0, 150).assign(y=lambda table: (9 * table["y"]).round(), unit=np.arange(150) // 3)
    data["sector"] = np.resize(["bank", "oil", "retail"], 150)
    data.index = pd.date_range("2020-01-01", periods=150)
    result = rz.load(quick(QR(formula, data, **settings)).save(tmp_path / "fit.nc"))
    assert "This section failed" not in result.report(tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tau": 95}, r"tau.*pass 0\.95"),
        ({"tau": [0.5, 1.0]}, "tau must be"),
        ({"tau": [0.5, 0.5]}, "more than once"),
        ({"calibrate": "sandwhich"}, "Did you mean 'sandwich'"),
        ({"cluster": "firm"}, "Unknown column 'firm'"),
        ({"cluster": "one"}, "one cluster"),
        ({"cluster": "x", "hac_lags": 2}, "not both"),
        ({"hac_lags": 40}, "too many for 50 rows"),
        ({"jitter": True}, "'y' must be whole.*row 0"),
        ({"sigma": 0}, "sigma must be"),
        ({"keep": "x"}, "select=True"),
        ({"select": True, "keep": "z"}, "Unknown term 'z'"),
        ({"select": True, "keep": "x"}, "no term left"),
        ({"select": True, "sigma": 1}, "calibrate='none'"),
        ({"priors": {"slope": {"sigma": 1}}}, "Did you mean 'slopes'"),
        ({"priors": {"centre": {"mu": 0}, "intercept": {"mu": 0}}}, "not both"),
        ({"formula": "y ~ x + I(2 * x)"}, "collinear"),
        ({"formula": "y ~ x + one", "select": True}, "'one' is 1 in every row"),
        ({"data": line(0, 3)}, "Too few rows"),
        ({"data": line(0, 50).replace({"x": {line(0, 50)["x"][4]: np.nan}})}, "'x'.*row 4"),
    ],
)
def test_bad_input_is_named_before_sampling(settings, message):
    with pytest.raises(rz.InputError, match=message):
        QR(**{"formula": "y ~ x", "data": line(0, 50).assign(one=1), **settings})


def test_dropped_rows_are_counted_and_unseen_levels_refused():
    data = line(0, 100).assign(sector=["bank", "oil"] * 50)
    data.loc[[3, 9], "x"] = [np.nan, np.inf]
    with pytest.warns(rz.DataWarning, match="Dropped 2 of 100"):
        result = quick(QR("y ~ x + sector", data, missing="drop"))
    assert list(result.predict().index) == list(data.index.drop([3, 9]))
    with pytest.raises(rz.InputError, match=r"unseen level.*'gas'"):
        result.predict({"x": [0.0], "sector": ["gas"]})


def test_the_default_engine_does_not_import_pymc():
    script = (
        "import sys, riskzoo as rz\n"
        "rz.QuantileRegression.example(small=True).fit(seed=1).predict()\n"
        "sys.exit('pymc' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
