"""FCVAR as its users meet it."""

import re

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import VAR
from statsmodels.tsa.vector_ar.vecm import VECM
from support.contract import Contract

import riskzoo as rz
from riskzoo.inference.draws import stacked

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
QUICK = {"seed": 1, "draws": 200, "tune": 100, "chains": 2, "progress": False}
SCALES = {"beta[r12, 1]": 0.01, "alpha[r12, 1]": 100, "mu[r12]": 100}
SCALES |= {"Gamma[1, r12, r3]": 100, "Gamma[1, r3, r12]": 0.01}
CONTRACT = Contract(
    table="data",
    numeric="r12",
    units={"r12": 100},
    scale_of=lambda label: SCALES.get(label, 1.0),
    free_names=("r3", "r12"),
    dated=True,
    fit={"draws": 100, "tune": 50, "chains": 2},
    design={"periods": 60, "horizon": 2},
)


@pytest.fixture(scope="module")
def yields():
    return rz.datasets.load("us_rates").loc["1975":, ["r3", "r12", "r120"]]


@pytest.fixture(scope="module")
def voting(reference_data):
    return pd.read_csv(reference_data("fcvar/voting_jnp2014.csv"))[["lib", "ir_can", "un_can"]]


@pytest.fixture(scope="module")
def simulated():
    model, truth = rz.FCVAR.simulate(seed=1, periods=400, horizon=4)
    return model.fit(**QUICK), truth


def test_the_published_rank_table(voting):
    table = rz.FCVAR(voting, lags=2).rank_test(resamples=0)
    np.testing.assert_allclose(table["d"], [0.643, 0.569, 0.576, 0.581], atol=0.002)
    np.testing.assert_allclose(
        table["log_likelihood"], [440.040, 451.174, 452.707, 452.767], atol=0.002
    )
    assert table["p_value"].isna().all()
    assert not table["chosen"].any()


def test_the_published_estimates(voting):
    model = rz.FCVAR(voting, lags=2, errors="normal")
    summary = model.classical().summary()
    published = {"beta": [1, 0.111, -0.240], "alpha": [-0.180, 0.167, 0.037]}
    for name, values in (published | {"mu": [-0.345, 11.481, -2.872]}).items():
        np.testing.assert_allclose(summary["estimate"].filter(like=f"{name}["), values, atol=0.002)
    # The published standard error takes β as known.
    known = rz.FCVAR(voting, lags=2, beta=[summary["estimate"].filter(like="beta").tolist()])
    assert known.classical().summary().loc["d", "se"] == pytest.approx(0.049, abs=0.001)
    posterior = model.fit(**QUICK).summary("d", prob=0.95).loc["d"]
    assert posterior["lower"] < 0.569 < posterior["upper"]
    ordinary = rz.FCVAR(voting - voting.iloc[0], lags=2, d=1, deterministic="none")
    assert ordinary.classical().log_likelihood == pytest.approx(441.7564, abs=1e-4)


@pytest.mark.parametrize(("ours", "theirs"), [("none", "n"), ("restricted", "ci"), ("paper", "ci")])
def test_d_of_one_is_the_error_correction_model(yields, ours, theirs):
    found = rz.FCVAR(yields, rank=2, lags=2, d=1, deterministic=ours, initial=3).classical()
    peer = VECM(yields.to_numpy(), k_ar_diff=2, coint_rank=2, deterministic=theirs).fit()
    assert found.log_likelihood == pytest.approx(peer.llf, abs=1e-5)
    summary = found.summary()
    np.testing.assert_allclose(
        summary["estimate"].filter(like="beta"), peer.beta.ravel(), atol=1e-4
    )
    alpha = summary.filter(like="alpha", axis=0)
    np.testing.assert_allclose(alpha["estimate"], peer.alpha.ravel(), atol=1e-4)
    # The peer's standard errors take β as known.
    known = rz.FCVAR(yields, beta=peer.beta.T, lags=2, d=1, deterministic=ours, initial=3)
    se = known.classical().summary()["se"].filter(like="alpha")
    np.testing.assert_allclose(se, peer.stderr_alpha.ravel(), rtol=0.02)
    forecast = found.predict(6)[["mean", "lower", "upper"]].to_numpy().T.reshape(3, 6, 3)
    np.testing.assert_allclose(forecast, peer.predict(6, alpha=0.1), atol=1e-3)


def test_the_posterior_finds_the_truth(simulated):
    fit, truth = simulated
    for name in ("d", "beta", "alpha", "Gamma", "mu", "Omega", "Pi", "nu", "impulse_response"):
        draws = stacked(fit.posterior[name])
        assert not (np.abs(draws.mean(axis=0) - truth[name]) > 4 * draws.std(axis=0)).any(), name
    assert fit.posterior["d"].std() < 0.1
    assert fit.residual_tests()["covered"].between(0.86, 0.94).all()
    assert not {"lags", "changing variance", "explosive", "calm periods"} & {
        f.topic for f in fit.diagnose().findings
    }


def test_the_answer_spells_out_the_relation(simulated):
    sentence = next(simulated[0]._answer())
    assert sentence.startswith("Shocks fade, but slowly")
    assert re.search(r"z1 − 0\.[78]\d* × z2 \(a gap moves z1 and z2\)", sentence)


def test_forecasts_are_labelled_by_target_and_extend_the_stored_ones(simulated):
    fit, _ = simulated
    table, longer = fit.predict(), fit.predict(9)
    assert table.index[0] == (pd.Timestamp("2023-05-31"), "z1")
    assert fit.model._problem.table.index[-1] == pd.Timestamp("2023-04-30")
    pd.testing.assert_frame_equal(longer.iloc[: len(table)], table)
    np.testing.assert_allclose(table["median"], fit.summary("forecast")["median"])
    np.testing.assert_allclose(table["mean"], table["median"], atol=0.3)


def test_kinds_of_shock(simulated):
    fit, _ = simulated
    kinds = ("unit", "orthogonal", "generalised")
    unit, first, each = (fit.impulse_responses(shock=kind)["median"] for kind in kinds)
    np.testing.assert_allclose(unit[0].unstack(), np.eye(2))
    np.testing.assert_allclose(first.xs("z1", level="shock"), each.xs("z1", level="shock"))
    assert first[0, "z1", "z2"] == 0 < each[0, "z1", "z2"]


def test_changing_the_future_changes_no_earlier_forecast(yields):
    table = yields[["r3", "r120"]].iloc[:80]
    changed = table.copy()
    changed.iloc[71:] *= 1.5
    ours, theirs = (rz.FCVAR(x).compare_forecasts(64, step=5).table() for x in (table, changed))
    assert ours.index.equals(table.index[64:])
    forecasts = ours.columns.drop("observed", level=1)
    pd.testing.assert_frame_equal(ours[forecasts][:8], theirs[forecasts][:8], check_exact=True)
    assert (ours["r3", "FCVAR"].iloc[8:] != theirs["r3", "FCVAR"].iloc[8:]).all()
    window = table.iloc[5:69]
    expected = {
        "FCVAR": rz.FCVAR(window).classical().predict(1)["mean"],
        "VAR": VAR(window.to_numpy()).fit(2).forecast(window.to_numpy(), 1)[0],
        "no change": window.iloc[-1],
        "observed": table.iloc[69],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(ours.xs(name, axis=1, level=1).iloc[5], values)


@pytest.mark.parametrize(("d", "method"), [(0.3, "chi-square"), (0.8, "bootstrap")])
def test_the_rank_and_lags_are_found(d, method):
    alpha = [[-0.9], [0.5]] if d < 0.5 else [[-0.4], [0.2]]
    model, _ = rz.FCVAR.simulate(seed=1, periods=800, d=d, alpha=alpha, gamma=[], nu=None)
    table = model.rank_test(resamples=19)
    assert table["chosen"].idxmax() == 1
    assert table.loc[1, "method"] == method
    assert model.lag_test(1)["chosen"].idxmax() == 0


def test_restrictions_on_beta_are_imposed_and_tested():
    table = rz.FCVAR.simulate(seed=1, periods=400)[0]._problem.table
    true, false = (rz.FCVAR(table, beta=[[1, x]]).classical() for x in (-0.8, -0.4))
    assert false.restriction_test()["p_value"] < 0.01 < true.restriction_test()["p_value"]
    row = true.summary().loc["alpha[z1, 1]"]
    assert true.test(row.name)["statistic"] == pytest.approx((row["estimate"] / row["se"]) ** 2)
    assert row["se_sandwich"] == pytest.approx(row["se"], rel=0.3)
    with pytest.raises(rz.InputError, match="not fixed"):
        true.test("beta[z2, 1]")


@pytest.mark.parametrize(
    "settings",
    [
        {"rank": 0, "lags": 0, "deterministic": "paper"},
        {"rank": 2, "d": 1, "deterministic": "none", "initial": 2, "errors": "normal"},
        {"beta": [[-1, 1]], "deterministic": "restricted"},
    ],
)
def test_every_form_fits_saves_and_answers(yields, settings, tmp_path):
    model = rz.FCVAR(yields[["r3", "r12"]].iloc[-80:].to_period(), **settings)
    fit = rz.load(model.fit(**QUICK | {"draws": 50}).save(tmp_path / "fit.nc"))
    table = fit.predict()
    assert table.index[0][0] == pd.Period("1991-03")
    np.testing.assert_allclose(table["median"], fit.summary("forecast")["median"])
    assert abs(table["mean"].iloc[0] - model.classical().predict()["mean"].iloc[0]) < 0.3
    assert model.classical().summary().index.isin(fit.summary().index).all()


def test_doubts_are_raised(yields):
    def topics(model):
        return {finding.topic for finding in model.fit(**QUICK).diagnose().findings}

    assert {"changing variance", "heavy tails"} <= topics(rz.FCVAR(yields, errors="normal"))
    table = rz.FCVAR.simulate(seed=1, periods=120, d=1, gamma=[[[-0.7, 0], [0, -0.7]]])[
        0
    ]._problem.table
    assert {"lags", "order"} <= topics(rz.FCVAR(table, lags=0, priors={"d": {"lower": 1.1}}))
    assert "explosive" in topics(rz.FCVAR(table + 1.05 ** np.arange(120)[:, None], d=1))
    with pytest.warns(rz.FitWarning, match="no interior maximum"):
        rz.FCVAR(table).classical(d_range=(1.5, 2))


@pytest.mark.filterwarnings("ignore::riskzoo.DataWarning")
@pytest.mark.parametrize(
    ("spoil", "settings", "message"),
    [
        (lambda x: x.drop(x.index[9]), {}, "not evenly spaced.*1975-09-30"),
        (lambda x: x.reset_index(drop=True).drop(9), {}, "not evenly spaced.*row 8"),
        (lambda x: x.head(30), {}, "too short: it has 30 periods"),
        (
            lambda x: x.assign(r12=x["r12"].mask(x.index == x.index[3])),
            {},
            "'r12' must be complete",
        ),
        (lambda x: x.assign(gap=x["r12"] - x["r3"]), {}, "'gap'.*exact combination"),
        (lambda x: x.assign(r3=1.0), {}, "'r3' is a constant"),
        (None, {"rank": 4}, "more than the 3 series"),
        (None, {"beta": [[1, None]]}, "each of the 3 series"),
        (None, {"beta": [[1, None, None], [None, 1, 0]]}, "Relation 1 of beta is not identified"),
        (None, {"beta": [[1, -1, 0]], "rank": 2}, "lists 1 relations"),
        (None, {"d": 3}, "d must be"),
        (None, {"priors": {"d": {"power": -1}}}, "power of the prior 'd'"),
        (None, {"priors": {"d": {"lower": 1.6}}}, "upper end of d"),
    ],
)
def test_bad_input_is_refused(yields, spoil, settings, message):
    with pytest.raises(rz.InputError, match=message):
        rz.FCVAR(spoil(yields) if spoil else yields, **settings)
