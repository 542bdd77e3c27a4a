"""AdditiveModel as a user meets it: the posterior's answers, its checks, and bad input."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support.contract import Contract

import riskzoo as rz

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
CONTRACT = Contract(
    table="data",
    numeric="Income",
    units={"Income": 1000, "Time": 12},
    scale_of=lambda label: 1 / 12 if label == "beta[Time]" else 1,
    free_names=("Income", "Amount", "Records", "bad"),
    event="bad",
    predicts_from="Income",
    fit={"draws": 100, "tune": 100, "chains": 2},
    design={"n": 200},
)
QUICK = {"seed": 1, "engine": "laplace", "draws": 400, "chains": 1, "progress": False}


def table(n=600, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 3)), columns=["wave", "line", "noise"])
    data["group"] = rng.choice(["a", "b"], n)
    eta = 1.5 * np.sin(2 * np.pi * data["wave"]) + 3 * data["line"] - 1.5
    data["y"] = rng.binomial(1, special.expit(eta))
    return data.assign(eta=eta, amount=eta + rng.normal(0, 0.5, n))


def topics(fit):
    return {finding.topic: finding.level for finding in fit.diagnose().findings}


@pytest.fixture(scope="module")
def fit():
    return rz.AdditiveModel("y ~ group + s(wave) + s(line) + s(noise)", table()).fit(**QUICK)


def test_terms_are_told_apart_and_bands_hold_the_truth(fit):
    terms, data = fit.terms(), table()
    assert terms[["out", "linear", "smooth"]].idxmax(axis=1).tolist() == ["smooth", "linear", "out"]
    assert next(fit._answer()).startswith("Probably curved: wave.")
    assert terms["p_linear"]["wave"] < 0.05 < terms["p_linear"]["line"]
    wave = fit.curves().loc["wave"]
    truth = 1.5 * (np.sin(2 * np.pi * wave["x"]) - np.sin(2 * np.pi * data["wave"]).mean())
    assert truth.between(wave["band_lower"], wave["band_upper"]).all()
    assert (wave["band_lower"] < wave["lower"]).all()
    draws = fit._core.curve(fit.posterior, 0, fit._core.smooth[:, 0])
    np.testing.assert_allclose(fit.posterior["effect"].sel(term="wave"), draws.std(axis=-1))
    assert {"odds_ratio", "wald_lower", "el_lower"} <= set(fit.coefficients())


def test_a_laplace_fit_says_so(fit):
    assert topics(fit) == {"approximation": "caution"}
    assert "Laplace" in fit.calibration


def test_validation_is_held_out(fit):
    left_out, y = fit.validate(), table()["y"]
    ours = left_out._scores["additive"]
    np.testing.assert_allclose(
        np.where(y, ours, 1 - ours), np.exp(fit.loo()["y"].elpd_i), atol=5e-3
    )
    without = rz.AdditiveModel("y ~ group + wave + line + noise", table().iloc[1:]).classical()
    exact = without.predict(table().iloc[:1])["probability"].item()
    assert left_out._scores["logit"][0] == pytest.approx(exact, abs=2e-4)
    with pytest.warns(rz.DataWarning, match="extrapolated"):
        assert fit.validate(table(seed=1)).gaps()["upper"]["logit"] < 0


def test_exposure_overdispersion_and_quasi_likelihood():
    data, rng = table(), np.random.default_rng(1)
    data["years"] = rng.uniform(1, 9, len(data))
    data["claims"] = 3 * rng.poisson(data["years"] * np.exp(data["line"]) / 3)
    settings = {"family": "poisson", "exposure": "years"}
    plain = rz.AdditiveModel("claims ~ s(line)", data, **settings).fit(**QUICK)
    quasi = rz.AdditiveModel("claims ~ s(line)", data, quasi=True, **settings).fit(**QUICK)
    assert topics(plain)["overdispersion"] == "fail"
    assert quasi.diagnose().ok
    ratio = quasi.summary("beta")["sd"] / plain.summary("beta")["sd"]
    assert ratio.item() == pytest.approx(3**0.5, rel=0.12)
    for result in (quasi, quasi.model.classical()):
        means = result.predict({"line": [0.5, 0.5], "years": [1, 4]})["mean"]
        np.testing.assert_allclose(means, np.exp(0.5) * np.array([1, 4]), rtol=0.12)
    with pytest.raises(rz.NotApplicableError, match="quasi-likelihood"):
        quasi.loo()


def test_a_jump_is_reported_as_lack_of_fit():
    data = table().assign(amount=lambda d: d["noise"] + 5 * (d["wave"] > 0.5))
    fit = rz.AdditiveModel("amount ~ s(wave)", data, family="gaussian").fit(**QUICK)
    assert "lack of fit" in topics(fit)


def test_linearise_keeps_the_transform(fit):
    simpler = fit.model.linearise()
    assert simpler.formula == "y ~ group + s(wave) + rank(line) + rank(noise)"
    slope = simpler.model.classical().summary(prob=0.99).loc["beta[rank(line)]"]
    assert slope["lower"] < 3 < slope["upper"]
    data = table().rename(columns={"line": "s(x)"})
    raw = rz.AdditiveModel("y ~ s(`s(x)`) + s(wave) + s(2 * noise)", data, transform="minmax")
    assert raw.linearise().formula == "y ~ `s(x)` + s(wave) + I(2 * noise)"


def test_cross_validation_never_sees_the_held_out_rows():
    data = table(300)
    model = rz.AdditiveModel("y ~ line + s(wave)", data, hac_lags=2)
    folds = model.cross_validate(2, progress=False)
    assert list(folds.scores()) == ["GLM", "GAM", "as written", "linearised"]
    assert folds.summary()["beats GLM"]["as written"] == 1
    half = rz.AdditiveModel("y ~ line + s(wave)", data.iloc[150:]).classical()
    with pytest.warns(rz.DataWarning, match="extrapolated"):
        expected = half.predict(data.iloc[:150])["probability"]
    np.testing.assert_allclose(folds.predictions()["as written"][:150], expected)
    assert len(folds.plot().axes[0].lines) == 6
    numeric = rz.AdditiveModel("amount ~ s(wave)", data, family="gaussian")
    assert numeric.cross_validate(2, 2, progress=False).summary()["beats GLM"]["GAM"] == 2


def test_separation_is_named():
    data = table(200)
    with pytest.raises(rz.InputError, match="'eta' gives away"):
        rz.AdditiveModel("y ~ s(eta)", data.assign(y=data["eta"] > 0))
    data.loc[data.index[data["y"] == 0][:8], "group"] = "safe"
    with pytest.warns(rz.DataWarning, match="'group' is 'safe'.*separation"):
        model = rz.AdditiveModel("y ~ group + s(wave)", data)
    with pytest.warns(rz.FitWarning, match="separation"):
        assert np.isfinite(model.classical().summary()).all(axis=None)
    apart = data[(data["wave"] - data["line"]).abs() > 0.1]
    joint = rz.AdditiveModel("y ~ s(wave) + s(line)", apart.assign(y=apart["wave"] > apart["line"]))
    assert topics(joint.fit(**QUICK))["separation"] == "fail"


def test_few_distinct_values_warn_and_still_work():
    with pytest.warns(rz.DataWarning, match=r"s\(line\) has only 4 distinct"):
        model = rz.AdditiveModel("y ~ s(line)", table().assign(line=lambda d: d["line"] // 0.25))
    assert model.fit(**QUICK).terms()["out"]["line"] < 0.01
    assert model.classical().terms()["shape"]["line"] == "linear"


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("y ~ line + s(line)", {}, "both in"),
        ("y ~ rank(line) + s(line)", {}, "Write it once"),
        ("y ~ s(group)", {}, "numeric predictor"),
        ("amount ~ s(y)", {"family": "gaussian"}, "show no curve"),
        ("amount ~ s(line)", {}, 'two values.*family="poisson"'),
        ("amount ~ s(line)", {"family": "poisson"}, "'amount' must be a count"),
        ("amount ~ s(line)", {"quasi": True}, "between 0 and 1"),
        ("y ~ s(gappy)", {}, "'gappy'.*missing"),
        ("y ~ 0 + s(line)", {}, "no intercept"),
        ("y ~ s(line)", {"bandwidth": 20}, "bandwidth"),
        ("y ~ s(line)", {"bandwidth": {"wave": 0.1}}, "Unknown term"),
        ("y ~ s(line)", {"knots": 500}, "Too few rows"),
        ("y ~ s(line)", {"exposure": "wave"}, "poisson"),
        ("y ~ s(line)", {"family": "poisson", "exposure": "eta"}, "'eta' must be positive"),
    ],
)
def test_bad_input_is_named(formula, settings, message):
    data = table(60).assign(gappy=lambda d: d["line"].where(d.index != 3))
    with pytest.raises(rz.InputError, match=message):
        rz.AdditiveModel(formula, data, **settings)


@pytest.mark.slow
def test_loans_match_mgcv():
    fit = rz.AdditiveModel.example().fit(**QUICK | {"draws": 2000})
    beta = fit.coefficients()["mean"][["Records[T.yes]", "Job[T.partime]"]]
    np.testing.assert_allclose(beta, [1.812, 1.225], atol=0.05)
    assert fit.terms()["curvature"].idxmax() == "Price"
    assert fit.terms()["linear"]["Amount"] > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "settings"),
    [
        ("y ~ group + line", {}),
        ("y ~ s(noise)", {"select": "bic"}),
        ("y ~ rank(line) + s(wave)", {"quasi": True, "hac_lags": 3}),
        ("amount ~ s(wave) + s(line) + s(noise)", {"family": "gaussian", "select": "hq"}),
    ],
)
def test_every_kind_of_model_writes_its_report(formula, settings, tmp_path):
    model = rz.AdditiveModel(formula, table(300), **settings)
    fit = rz.load(model.fit(seed=1, draws=200, chains=2, progress=False).save(tmp_path / "fit.nc"))
    assert "This section failed" not in fit.report(tmp_path / "report.html").read_text("utf-8")
    for result in (fit, model.classical(cov="oracle")):
        assert np.isfinite(result.predict().to_numpy(float)).all()
