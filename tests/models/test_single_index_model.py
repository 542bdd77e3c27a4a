"""SingleIndexModel as a user meets it."""

import numpy as np
import pandas as pd
import pytest
from support.contract import Contract

import riskzoo as rz
from riskzoo import SingleIndexModel

CONTRACT = Contract(
    table="data",
    numeric="Amount",
    units={"Income": 1000, "Amount": 0.01},
    scale_of=lambda label: 1000 if label == "population_mean" else 1,
    free_names=("Age", "Income", "Expenses", "Amount"),
    predicts_from="Amount",
    fit={"draws": 100, "tune": 50, "chains": 2},
    design={"n": 100, "bandwidth": 0.6, "imputation_bandwidth": 0.3},
)
pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
QUICK = {"seed": 1, "draws": 150, "tune": 75, "chains": 2, "progress": False}
WIDTHS = {"bandwidth": 0.6, "imputation_bandwidth": 0.2}
FORMULA = "y ~ a + b + c"


def rows(n=400, seed=0):
    """Responses go missing where they are high. `full` holds them all."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, 3)), [f"r{i}" for i in range(n)], list("abc"))
    t = (2 * table["a"] + table["b"]) / 5**0.5
    table["full"] = t + 0.4 * t**2 + rng.normal(0, 0.4, n)
    return table.assign(y=table["full"].mask(rng.logistic(size=n) < t - 1))


def topics(fit):
    return {finding.topic: finding for finding in fit.diagnose().findings}


@pytest.fixture(scope="module")
def fit():
    return SingleIndexModel(FORMULA, rows(), **WIDTHS).fit(**QUICK)


def test_the_population_mean_undoes_the_selection(fit):
    table, means = rows(), fit.population_mean()
    assert means.loc["all rows", "mean"] == pytest.approx(table["full"].mean(), abs=0.05)
    assert means.loc["observed rows", "mean"] == pytest.approx(table["y"].mean())
    assert means.loc["observed rows", "upper"] < table["full"].mean()
    assert means["rows"].tolist() == [400, table["y"].isna().sum(), table["y"].count()]
    moved = fit.population_mean(shift=2)["mean"] - means["mean"]
    np.testing.assert_allclose(moved, [2 * table["y"].isna().mean(), 2, 0])


def test_imputations_cover_the_deleted_responses(fit):
    table, imputed = rows(), fit.imputations()
    hidden = table["full"][table["y"].isna()]
    assert imputed.index.equals(hidden.index)
    assert hidden.between(imputed["predictive_lower"], imputed["predictive_upper"]).mean() > 0.8
    stored = fit.posterior["imputed"].mean(["chain", "draw"]).to_series()
    np.testing.assert_allclose(stored[hidden.index], imputed["mean"], atol=0.12)
    index = fit.predict()["index"]
    assert imputed["extrapolated"][imputed["index"] > index[table["y"].notna()].max()].all()
    completed = fit.impute(30)
    assert completed.loc[table["y"].notna()].eq(table["y"].dropna(), axis=0).all(axis=None)
    assert completed.loc[hidden.index].std(axis=1).median() == pytest.approx(0.4, rel=0.25)


def test_the_curve_is_bent_and_beats_the_glm(fit):
    curve = fit.curves([-1, 0, 1])
    assert curve["mean"] @ np.array([1, -2, 1]) == pytest.approx(0.8, abs=0.25)
    assert (curve["band_lower"] < curve["lower"]).all()
    gain = fit.compare_linear().loc["single index"]
    assert gain["gain"] > 3 * gain["gain_se"]
    estimates = fit.directions().xs("estimate", axis=1, level=1)
    np.testing.assert_allclose(estimates, np.tile([[0.894], [0.447], [0]], 4), atol=0.1)


def test_the_verdict_names_the_assumption_and_nothing_else_of_the_model(fit):
    assert "cannot confirm" in topics(fit)["missing at random"].message
    assert "cannot confirm" in list(fit._answer())[1]
    assert not {"weak index", "one index", "variance", "second direction"} & set(topics(fit))


def test_groups_are_separate_fits(tmp_path):
    table = rows().assign(g=np.tile(["u", "v"], 200))
    table["y"] = (table["y"] > 0).map({True: "yes", False: "no"}).where(table["y"].notna())
    table.loc[table["g"] == "v", "b"] *= -1
    model = SingleIndexModel(FORMULA, table, family="bernoulli", by="g", **WIDTHS)
    alone = SingleIndexModel(FORMULA, table[1::2], family="bernoulli", **WIDTHS).classical()
    both = model.classical()
    np.testing.assert_allclose(both.summary().filter(like="[v", axis=0), alone.summary())
    pd.testing.assert_frame_equal(both.predict()[1::2], alone.predict())
    pd.testing.assert_frame_equal(
        both.imputations().loc[alone.imputations().index], alone.imputations()
    )
    fit = rz.load(model.fit(**QUICK).save(tmp_path / "fit.nc"))
    beta = fit.summary()["mean"]
    assert beta["beta[v, b]"] < -0.2 < 0.2 < beta["beta[u, b]"]
    assert list(fit.predict())[:4] == ["probability", "lower", "upper", "extrapolated"]
    assert fit.predict()["probability"].corr(both.predict()["probability"]) > 0.97
    assert set(np.unique(fit.impute(2))) == {0, 1}
    assert fit.population_mean().loc[("v", "all rows"), "mean"] == beta["population_mean[v]"]
    with pytest.raises(rz.InputError, match="known group"):
        fit.predict(table.dropna().assign(g="w"))


def test_three_functions_match_their_family_and_load_without_them(fit, tmp_path):
    functions = (lambda g: g, lambda g: 1, lambda g: 1)
    model = SingleIndexModel(FORMULA, rows(), family=functions, **WIDTHS)
    pd.testing.assert_frame_equal(
        model.classical().summary(), fit.model.classical().summary(), atol=1e-4
    )
    ours = model.fit(**QUICK)
    summary, named = ours.summary(), fit.summary().drop("sigma")
    assert ((summary["mean"] - named["mean"]).abs() < 0.5 * named["sd"]).all()
    np.testing.assert_allclose(summary["sd"], named["sd"], rtol=0.3)
    loaded = rz.load(ours.save(tmp_path / "fit.nc"))
    for member in ("predict", "imputations", "curves", "directions", "population_mean", "impute"):
        pd.testing.assert_frame_equal(getattr(loaded, member)(), getattr(ours, member)())
    for refit in (loaded.model.fit, loaded.model.classical, loaded.model.to_pymc):
        with pytest.raises(rz.NotApplicableError, match="cannot refit"):
            refit()


def test_a_wrong_model_is_diagnosed():
    table, rng = rows(), np.random.default_rng(1)

    def diagnosed(y, **options):
        return topics(
            SingleIndexModel(FORMULA, table.assign(y=y), **WIDTHS, **options).fit(**QUICK)
        )

    assert "'c'" in diagnosed(2 * table["a"] + table["b"] + table["c"] ** 2)["one index"].message
    assert "variance" in diagnosed(3 * table["a"] + rng.normal(0, np.exp(table["a"] / 2)))
    assert "weak index" in diagnosed(rng.normal(size=400))
    counts = rng.poisson(np.exp(1 + table["a"] / 2) * rng.gamma(2, 0.5, 400))
    assert diagnosed(counts, family="poisson")["overdispersion"].level == "fail"


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"a": lambda t: t["a"].mask(t.index == "r3")}, {}, "'a'.*'r3' is missing"),
        ({"c": lambda t: t["a"] - t["b"]}, {}, "collinear"),
        ({"y": np.nan}, {}, "No complete row"),
        ({"y": lambda t: t["full"].where(np.arange(400) < 8)}, {}, "Too few observed"),
        ({}, {"family": "gamma"}, "'y' must be positive"),
        ({}, {"family": "poisson"}, "'y' must be a count"),
        ({}, {"family": "bernoulli"}, "two values"),
        ({"y": lambda t: t["a"] > t["b"]}, {"family": "bernoulli"}, "Separation.*'a', 'b'"),
        ({"y": lambda t: t["a"] > 0}, {"family": "bernoulli"}, "'a' gives away"),
        ({k: lambda t, k=k: t[k] > 0 for k in "abc"}, {}, "continuous"),
        ({"c": lambda t: np.where(t["y"].isna(), "p", ["q", "r"] * 200)}, {}, "each level"),
        ({}, {"family": (np.exp, np.cos, np.exp)}, "derivative"),
        ({}, {"family": (np.exp, np.exp)}, "three functions"),
        ({"y": lambda t: -10 - t["y"]}, {"family": (np.exp,) * 3}, "never reaches"),
        ({}, {"init": [1, 0]}, "a weight to each"),
        ({}, {"by": "a"}, "also in the formula"),
        ({}, {"bandwidth": 0}, "bandwidth must be"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(rz.InputError, match=message):
        SingleIndexModel(FORMULA, rows().assign(**change), **options)


def test_doubtful_input_warns():
    table = rows()
    with pytest.raises(rz.InputError, match="two predictors"):
        SingleIndexModel("y ~ a", table)
    with pytest.warns(rz.DataWarning, match="Only 12 responses"):
        SingleIndexModel(FORMULA, table.dropna().head(12))
    with pytest.warns(rz.DataWarning, match="Dropped 1 of 400"):
        gappy = table.assign(a=table["a"].mask(table.index == "r3"))
        model = SingleIndexModel(FORMULA, gappy, missing="drop", **WIDTHS)
    assert len(model.classical().predict()) == 399
    rare = table.index.isin(table.index[table["y"] > 0][:10])
    with pytest.warns(rz.DataWarning, match="Partial separation: 'c'"):
        SingleIndexModel(FORMULA, table.assign(y=table["y"] > 0, c=1 * rare), family="bernoulli")


@pytest.mark.slow
def test_the_trial_of_the_paper(reference_data):
    trial = pd.read_csv(reference_data("single_index_missing/actg175.csv"))
    trial = trial.query("gender == 1 and str2 == 0")
    trial["y"] = (trial["cd496"] >= 300).astype(float).where(trial["cd496"].notna())
    formula = "y ~ age + wtkg + cd40 + cd420 + cd80 + cd820"
    widths = {"bandwidth": 0.8, "imputation_bandwidth": 0.25}
    model = SingleIndexModel(formula, trial, family="bernoulli", by="treat", **widths)
    paper, fit = model.classical().summary(), model.fit(**QUICK)
    beta = paper.filter(like="beta[1", axis=0)
    expected = [-0.097, 0.094, 0.171, 0.890, 0.288, -0.277]
    np.testing.assert_allclose(beta["estimate"], expected, atol=0.03)
    np.testing.assert_allclose(beta["se"], [0.061, 0.068, 0.120, 0.051, 0.103, 0.095], rtol=0.2)
    mean = fit.summary()["mean"][beta.index]
    assert mean @ beta["estimate"] / np.linalg.norm(mean) > 0.97
    means = fit.population_mean()["mean"].unstack()
    np.testing.assert_allclose(paper["estimate"][-2:], [0.502, 0.654], atol=0.02)
    np.testing.assert_allclose(means["all rows"], [0.502, 0.654], atol=0.02)
    np.testing.assert_allclose(means["observed rows"], [0.552, 0.668], atol=1e-3)
