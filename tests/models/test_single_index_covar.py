"""Single-index CoVaR, as a user meets it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from support.contract import Contract

import riskzoo as rz
from riskzoo.inference.engines import run_chains, run_nuts
from riskzoo.inference.mixing import mixing
from riskzoo.inference.protocol import Run
from riskzoo.models.tail.covar import sampling
from riskzoo.models.tail.covar.rolling import caviar_wald
from riskzoo.models.tail.single_index.mace import linear_quantiles
from riskzoo.models.tail.single_index.posterior import IndexPosterior, IndexPrior

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
CONTRACT = Contract(
    table="data",
    numeric="BAC",
    units={"JPM": 100, "BAC": 10},
    scale_of=lambda label: 100 if "covar" in label else 1,
    free_names=("JPM", "BAC", "GE", "KO"),
    dated=True,
    predicts_from="BAC",
    refuses=("add_posterior_predictive",),
    fit={"draws": 400, "tune": 30, "chains": 2},
    design={"n": 50, "p": 3, "tau": 0.1},
)
QUICK = {"seed": 1, "draws": 150, "tune": 50, "chains": 2, "progress": False}
CoVaR = rz.SingleIndexCoVaR


@pytest.fixture(scope="module")
def planted():
    model, truth = CoVaR.simulate(seed=0, n=300, p=6, active=2, noise=0.3, tau=0.1)
    return model.fit(**QUICK), truth


@pytest.fixture(scope="module")
def tables():
    given = CoVaR.simulate(seed=1, n=70, p=3, active=1, tau=0.1)[0]._arguments
    return given["data"], given["macro"]


def small(returns, macro, **settings):
    return CoVaR("target", returns, macro, **{"window": 60, "tau": 0.1, **settings})


def test_both_answers_find_a_planted_covar(planted):
    fit, truth = planted
    risk, classical = fit.risk(), fit.model.classical().risk()["estimate"]
    for name in ("covar", "delta_covar"):
        assert abs(risk.loc[name, "mean"] - truth[name]) < 3 * risk.loc[name, "sd"]
        assert classical[name] == pytest.approx(truth[name], rel=0.3)
    drivers = fit.drivers()
    assert set(drivers.index[drivers["inclusion"] > 0.5]) == {"firm1", "firm2"}
    assert (drivers["delta_covar"].iloc[:2] < 0).all()
    assert np.isnan(drivers.loc["state", "delta_covar"])


def test_a_wide_panel_is_cautioned_about_its_drivers(planted):
    wide = CoVaR.simulate(seed=0, n=50, p=60, active=6, tau=0.1)[0].fit(**QUICK)
    topics = {"many terms", "weak identification"}
    assert topics & {finding.topic for finding in wide.diagnose().findings}
    assert not topics & {finding.topic for finding in planted[0].diagnose().findings}


def test_scenarios_reproduce_covar(planted):
    fit, _ = planted
    state = {"state": fit.model._arguments["macro"]["state"].iloc[-1]}
    for result, column, risk in (
        (fit, "mean", fit.risk()["mean"]),
        (classical := fit.model.classical(), "estimate", classical.risk()["estimate"]),
    ):
        stress, calm = (result.predict(state, others=v)[column].item() for v in ("var", "median"))
        assert (stress, stress - calm) == pytest.approx((risk["covar"], risk["delta_covar"]))
    with pytest.raises(rz.InputError, match=r"no return for 'firm2'.*others="):
        fit.predict({"firm1": -0.01})
    with pytest.raises(rz.InputError, match="Did you mean 'firm1'"):
        fit.predict({"frm1": -0.01}, others="median")


def test_classical_errors_match_the_spread_of_estimates():
    design = {"design": "model2", "n": 120, "p": 2, "active": 2, "noise": 1, "tau": 0.25}
    errors = []
    for seed in range(25):
        model, truth = CoVaR.simulate(seed=seed, penalty=0.0, **design)
        row = model.classical().summary().loc["beta[x1]"]
        errors.append((row["estimate"] - truth["beta"][0]) / row["se"])
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.5


def test_a_forecast_cannot_see_its_own_date_but_the_papers_timing_can(tables):
    returns, macro = tables
    on, later, states = returns.index[-3], returns.copy(), macro.copy()
    later.loc[on:] *= -3
    states.loc[on:] += 5
    before = small(returns, macro, on=on)
    pd.testing.assert_series_equal(
        small(later, states, on=on).classical().risk()["estimate"],
        before.classical().risk()["estimate"],
    )
    assert small(later, states, on=on).fit(**QUICK).posterior.equals(before.fit(**QUICK).posterior)
    paper = small(returns, macro, on=on, timing="paper")
    assert paper._window.y.index[-1] == on
    assert "look-ahead" in repr(paper.fit(**QUICK).diagnose())
    lagged = small(returns, macro.shift(), lagged=True, on=on)
    pd.testing.assert_series_equal(
        lagged.classical().risk()["estimate"], before.classical().risk()["estimate"]
    )
    assert small(returns, macro)._window.on == returns.index[-1] + pd.offsets.BDay()


def test_rolling_repeats_single_fits_and_resumes(tables, tmp_path, monkeypatch):
    model, settings = small(*tables), {"step": 2, "workers": 1, "checkpoint": tmp_path}
    found = model.rolling(**settings)
    on = found.table().index[2]
    single = small(*tables, on=on).classical()
    assert (
        found.table().loc[on, single.risk()["estimate"].index].tolist()
        == single.risk()["estimate"].tolist()
    )
    assert found.table().loc[on, "observed"] == tables[0].loc[on, "target"]
    assert (
        found.table().loc[on, "realised"] == single.predict(tables[0].loc[[on]])["estimate"].item()
    )
    assert found.selection().index[0] == "firm1"
    breaches = (found.table()["observed"] < found.table()["realised"]).sum()
    assert found.backtest().loc["realised", "breaches"] == breaches
    assert found.backtest()["kupiec_p"].isna().tolist() == [False, True, True, False, False]
    assert found.backtest(start=on).loc["var", "forecasts"] == 3
    assert all(found.plot(kind).axes for kind in found.plot_kinds)
    monkeypatch.setattr(CoVaR, "_on", None)
    pd.testing.assert_frame_equal(model.rolling(**settings).table(), found.table())


def test_rolling_posteriors_have_bounds(tables):
    found = small(*tables).rolling(
        step=9, method="posterior", fit={"draws": 50, "tune": 20, "chains": 2}, workers=1
    )
    assert (
        found.table()["covar"]
        .between(found.table()["covar_lower"], found.table()["covar_upper"])
        .all()
    )
    assert "Posterior 10% quantiles for 2 dates" in found._repr_html_()


def test_the_wald_test_is_the_logits_and_gives_way_under_separation():
    rng = np.random.default_rng(0)
    observed, forecast = rng.normal(size=400), rng.normal(-1, 0.3, 400)
    hit = (observed < forecast) * 1.0
    logit = sm.Logit(hit[1:], sm.add_constant(np.c_[hit[:-1], forecast[1:]])).fit(disp=0)
    theirs = logit.wald_test(np.eye(3)[1:], scalar=True).statistic
    assert caviar_wald(rz.backtest(observed, forecast, 0.15)) == pytest.approx(theirs)
    apart = np.where(np.arange(400) % 20 == 0, -9.0, 9.0)
    assert caviar_wald(rz.backtest(apart, forecast, 0.05)) is None


@pytest.mark.parametrize("loss", ["expectile", "composite", "l1_l2"])
def test_the_regression_layer_gives_each_losss_tail(loss, tmp_path):
    rng = np.random.default_rng(2)
    data = pd.DataFrame(
        {"a": rng.normal(size=120), "b": rng.normal(size=120), "c": ["u", "v"] * 60}
    )
    data["y"] = 2 * np.tanh(data["a"]) + 0.5 * rng.normal(size=120)
    model = CoVaR("y ~ .", data, tau=0.1, loss=loss, quantiles=3)
    fit = rz.load(model.fit(**QUICK).save(tmp_path / "fit.nc"))
    tail = -0.8616 if loss == "expectile" else stats.norm.ppf(0.1)
    true = 2 * np.tanh(data["a"]) + 0.5 * tail
    assert (fit.predict(data)["mean"] - true).abs().mean() < 0.2
    assert (model.classical().predict(data)["estimate"] - true).abs().mean() < 0.25
    assert fit.drivers().index[0] == "a"
    assert np.isfinite(fit.add_log_likelihood()["y"]).all()
    with pytest.raises(rz.NotApplicableError, match="formula has no CoVaR"):
        fit.risk()


def test_the_pointwise_likelihood_is_asymmetric_laplace(planted):
    fit, _ = planted
    y, fitted = fit.model._window.y, fit._draws.values(fit.model._window.x.to_numpy())
    scale = fit._extras["scale"] * y.std(ddof=0) / 0.3
    theirs = stats.laplace_asymmetric.logpdf(y.to_numpy(), 1 / 3, fitted, scale)
    np.testing.assert_allclose(fit._log_likelihood(np.arange(300)), theirs, atol=1e-3)


def test_an_empty_fit_warns_and_still_answers(tables):
    with pytest.warns(rz.FitWarning, match="no term"):
        found = small(*tables, penalty=50.0).classical()
    assert found.empty
    assert found.risk()["estimate"]["delta_covar"] == 0
    assert np.isfinite(found.summary().loc["covar", "se"])
    assert all(found.plot(kind).axes for kind in found.plot_kinds)


def test_bad_input_is_named(tables):
    returns, macro = tables
    cases = [
        ("too few tail points", (returns, macro), {"tau": 0.01}),
        ("misaligned", (returns, macro.iloc[5:]), {}),
        ("'twin'.*duplicate of 'firm1'", (returns.assign(twin=returns["firm1"]), macro), {}),
        ("'flat'.*always", (returns.assign(flat=0.0), macro), {}),
        ("'flat'.*constant", (returns, macro.assign(flat=1.0)), {}),
        ("prices", (np.exp(returns.cumsum()), macro), {}),
        ("no target date among", (returns, macro), {"window": 200}),
        ("no target date in '2001", (returns, macro), {"on": "2001-01-01"}),
        ("'state' must be complete", (returns, macro.mask(macro == macro.iloc[40])), {}),
        ("Did you mean 'scad'", (returns, macro), {"shrinkage": "SCAD"}),
    ]
    for message, given, settings in cases:
        with pytest.raises(rz.InputError, match=message):
            small(*given, **settings)
    with pytest.raises(rz.InputError, match="'window' cannot apply"):
        CoVaR("target ~ .", returns, window=30)
    with pytest.warns(rz.DataWarning, match="too few tail points"):
        small(returns, macro, tau=0.05)
    gappy = returns.copy()
    gappy.iloc[30, 2] = np.nan
    with pytest.warns(rz.DataWarning, match="Left out.*'firm2'"):
        model = small(gappy, None)
    assert model._window.firms == ["firm1", "firm3"]
    assert list(model.excluded().index) == ["firm2"]
    fit = model.fit(**QUICK)
    assert "firm2" in repr(fit.diagnose())
    with pytest.warns(rz.DataWarning, match="leaves out 'firm2'"):
        fit.predict({"firm1": 0.0, "firm2": -0.5}, others="median")


def test_zions_var_is_breached_as_computed(reference_data):
    table = pd.read_csv(reference_data("single_index_covar/us_financials_daily.csv"))
    y, states = table[["ZION"]].to_numpy(), table.iloc[:, -6:].to_numpy()
    var = [
        linear_quantiles(states[t - 126 : t], y[t - 126 : t], states[t], 0.05)
        for t in range(126, 2487)
    ]
    assert np.mean(y[126:, 0] < np.ravel(var)) == pytest.approx(0.081, abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["expectile", "composite", "l1_l2"])
def test_the_pymc_form_has_the_samplers_loss(loss):
    model = CoVaR.simulate(seed=0, design="model2", n=40, p=3, tau=0.25, loss=loss, quantiles=2)[0]
    posterior = sampling.prepare(model._window, model._method, model.priors)[0]
    twin, data = model.to_pymc(["x1"]), posterior.data
    logp, start = twin.compile_logp([twin["y"]], mode="FAST_COMPILE"), twin.initial_point()
    rho = replace(posterior.loss, offsets=(0.0,) * len(posterior.loss.levels))
    change = (rho(data.y) - rho(data.y - data.x[:, 0])).sum() / posterior.scale
    assert logp({**start, "slope": np.array(1.0)}) - logp(start) == pytest.approx(change)


@pytest.mark.slow
def test_the_sampler_matches_nuts_on_a_fixed_support():
    design = {"design": "model2", "n": 40, "p": 2, "active": 2, "noise": 3}
    model = CoVaR.simulate(seed=0, tau=0.25, **design)[0]
    usual, x, y = (
        sampling.prepare(model._window, model._method, model.priors)[0],
        model._window.x,
        model._window.y,
    )
    fixed = IndexPosterior(
        x.values, y.values, model._method, y.values, IndexPrior(fewest=2), usual.scale
    )
    run = Run(1, "gibbs", "chain", 800, 400, 2, cores=1)
    chains = run_chains(lambda rng: fixed.chain(rng, thin=3), run)
    ours = fixed.spline.curve(chains["link"], chains["direction"] @ fixed.data.x.T)[0]
    theirs = run_nuts(model.to_pymc(["x1", "x2"]), run, var_names=["fitted"])[0]["fitted"].values
    error = np.hypot(*(mixing(np.moveaxis(v, -1, 0))[:, 0] for v in (ours, theirs)))
    assert (np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) < 4.5 * error).all()
    np.testing.assert_allclose(ours.std(axis=(0, 1)), theirs.std(axis=(0, 1)), rtol=0.2)
