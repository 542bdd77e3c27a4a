"""Model confidence bounds, as a user meets them."""

from itertools import compress, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression
from sklearn.linear_model import Lasso
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import ExtraTreeRegressor
from support.contract import Contract

import riskzoo as rz
from riskzoo.models.selection.bounds.selectors import GAUSSIAN_ONLY, NAMES

CONTRACT = Contract(
    table="data",
    numeric="bmi",
    units={"target": 1000.0, "bmi": 0.01},
    scale_of=lambda label: {"size": 1, "beta[bmi]": 1e5}.get(label, 1000),
    free_names=("bmi", "bp", "age", "target"),
    predicts_from="bmi",
    refuses=("prior_predictive",),
    design={"n": 60, "p": 4, "active": 2, "resamples": 10},
)
Model = rz.ModelConfidenceBounds
QUICK = {"seed": 1, "draws": 200, "tune": 50, "chains": 2, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")


@pytest.fixture(scope="module")
def diabetes():
    return rz.datasets.load("diabetes")


@pytest.fixture(scope="module")
def fit():
    return Model.example().fit(seed=1, progress=False)


@pytest.fixture(scope="module")
def loans():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(900, 3)), columns=["debt", "age", "noise"])
    table["job"], table["zone"] = rng.choice(list("abc"), 900), rng.choice(list("pqrs"), 900)
    score = -1 + 1.2 * table["debt"] + 2 * (table["job"] == "b")
    return table.assign(
        loss=score + rng.normal(size=900),
        default=np.where(rng.logistic(size=900) < score, "Yes", "No"),
    )


@pytest.fixture(scope="module")
def logistic(loans):
    formula = "default ~ debt + age + noise + job + zone"
    return Model(formula, loans.head(400), resamples=20, keep="age").fit(**QUICK)


def test_diabetes_bounds_hold_the_papers_indispensable_terms(fit):
    assert fit.diagnose().ok and not fit.diagnose().findings
    classical = fit.model.classical()
    for bounds in (classical.bounds(), fit.bounds()):
        assert {"bmi", "bp", "s5"} <= set(bounds.lower)
        assert bounds.coverage >= 0.95 > bounds.curve()["coverage"][bounds.width - 1]
        assert bounds.contains(["sex", "bmi", "bp", "s3", "s5"])
        assert not bounds.contains(["sex", "bp", "s3", "s5"])
        assert len(bounds.at(side="lower").upper) == 10
        assert bounds.at(side="upper").lower == []
    assert classical.bounds().contains(classical.selected)
    assert fit.table().loc["bmi", ("posterior", "99%")] == "in"


def test_diabetes_posterior_matches_enumeration(fit, diabetes):
    x = diabetes.drop(columns="target").to_numpy()
    x, y = x - x.mean(axis=0), (diabetes["target"] - diabetes["target"].mean()).to_numpy()
    sets = np.array(list(product([False, True], repeat=10)))
    left = np.array([np.sum((y - x[:, s] @ np.linalg.lstsq(x[:, s], y)[0]) ** 2) for s in sets])
    size = sets.sum(axis=1)
    logs = -size / 2 * np.log(443) - 441 / 2 * np.log1p(442 * left / (y @ y))
    exact = special.softmax(logs + special.betaln(1 + size, 11 - size)) @ sets
    known = [0.080, 0.982, 1, 1, 0.629, 0.432, 0.540, 0.248, 1, 0.126]
    np.testing.assert_allclose(exact, known, atol=1e-3)
    np.testing.assert_allclose(fit.bounds().inclusion(), exact, atol=0.03)
    best = sets[np.argmin(442 * np.log(left) + size * np.log(442))]
    assert list(compress(diabetes, best)) == ["sex", "bmi", "bp", "s3", "s5"]


def test_confidence_set_has_the_enumerated_sizes_and_statsmodels_tests(fit, diabetes, loans):
    for level, members, minimal in ((0.95, 44, 3), (0.75, 26, 4)):
        table = fit.model.confidence_set(level)
        assert (len(table), table["minimal"].sum()) == (members, minimal)
    full = smf.ols(f"target ~ {table.index[-1]}", diabetes).fit()
    theirs = full.compare_f_test(smf.ols(f"target ~ {table.index[0]}", diabetes).fit())
    np.testing.assert_allclose(table.iloc[0][["statistic", "p_value"]].astype(float), theirs[:2])

    table = Model("default ~ debt + job + zone", loans).confidence_set(0.999)
    coded = loans.assign(default=(loans["default"] == "Yes").astype(int))
    small, large = (smf.logit(f"default ~ {terms}", coded).fit(disp=0) for terms in table.index)
    assert table["p_value"].iloc[0] == pytest.approx(special.chdtrc(3, 2 * (large.llf - small.llf)))


@pytest.mark.parametrize("response", ["loss", "default"])
def test_every_selector_finds_strong_terms_and_counts_a_category_once(loans, response):
    formula = f"{response} ~ debt + age + noise + job + zone"
    comparison = Model(formula, loans.head(300), resamples=12, keep="age").compare_selectors()
    assert len(comparison) == len(NAMES) - len(GAUSSIAN_ONLY) * (response == "default")
    for bounds in comparison.values():
        assert list(bounds.inclusion().index) == ["debt", "noise", "job", "zone"]
        assert bounds.lower[:2] == ["age", "debt"] and "job" in bounds.lower
    assert comparison.summary()["area"].is_monotonic_decreasing
    assert comparison["stepwise BIC"].area > comparison["lasso"].area
    assert len(comparison.plot().axes[0].get_legend().get_texts()) == len(comparison)


def test_the_baseline_level_does_not_matter(loans):
    tables = [loans, loans.assign(zone=loans["zone"].replace({"p": "z"}))]
    one, other = (Model("loss ~ debt + zone + job", x, resamples=30).classical() for x in tables)
    pd.testing.assert_frame_equal(one.predict(), other.predict(), atol=5e-3)  # Solver precision.
    pd.testing.assert_series_equal(one.bounds().inclusion(), other.bounds().inclusion(), atol=0.04)


def test_only_the_lasso_resamples_around_thresholded_estimates():
    for selector in ("lasso", "sqrt_lasso"):
        model, _ = Model.simulate(seed=1, p=20, selector=selector, resamples=1)
        result = model.classical()._result
        estimate, centre = (np.count_nonzero(result[key][1:]) for key in ("estimate", "centre"))
        assert estimate > 6
        assert centre == (5 if selector == "lasso" else estimate)


def test_a_users_selector_may_return_names_or_a_mask_or_be_scikit_learns(diabetes):
    def strongest(x, y):
        assert y.name == "target" and 100 < y.mean() < 200 and x["age"].equals(diabetes["age"])
        return x.corrwith(y).abs().nlargest(3).index

    best = SelectKBest(f_regression, k=3)
    choices = {
        "names": strongest,
        "mask": lambda x, y: x.columns.isin(strongest(x, y)),
        "selector": best,
        "pipeline": make_pipeline(StandardScaler(), best),
    }
    model = Model("target ~ .", diabetes, resamples=15)
    first, *others = model.compare_selectors(choices).values()
    assert first.inclusion().sum() == pytest.approx(3)
    assert all(bounds.table().equals(first.table()) for bounds in others)
    assert not hasattr(best, "scores_")
    random = SelectFromModel(ExtraTreeRegressor(max_depth=3))
    assert len({repr(model.compare_selectors([random])) for _ in range(2)}) == 1


def test_a_saved_fit_keeps_the_results_of_a_users_selector(diabetes, tmp_path):
    model = Model("target ~ .", diabetes, selector=lambda x, y: ["bmi"], resamples=5)
    loaded = rz.load(model.fit(**QUICK).save(tmp_path / "fit.nc"))
    assert loaded.model.classical().bounds().upper == ["bmi"]
    assert "disagreement" in {finding.topic for finding in loaded.diagnose().findings}
    for refit in (loaded.model.fit, lambda: loaded.model.classical(seed=1)):
        with pytest.raises(rz.NotApplicableError, match="cannot refit"):
            refit()


def test_more_columns_than_rows():
    model, _ = Model.simulate(seed=1, n=50, p=70, active=3, sigma=0.5, resamples=5)
    fit = model.fit(**QUICK)
    assert fit.bounds().search == "ranked"
    assert fit.bounds().lower == ["x1", "x2", "x3"]
    assert "few rows" in {finding.topic for finding in fit.diagnose().findings}
    for bounds in model.compare_selectors(["adaptive_lasso", "mcp", "stepwise_aic"]).values():
        assert {"x1", "x2", "x3"} <= set(bounds.lower)


def test_a_binary_response_is_predicted_validated_and_reported(logistic, loans, tmp_path):
    fit, later = rz.load(logistic.save(tmp_path / "fit.nc")), loans.tail(500)
    assert fit.bounds().lower == ["age", "debt", "job"]
    with pytest.warns(rz.DataWarning, match="extrapolated"):
        ours, theirs = fit.predict(later), fit.model.classical().predict(later)
        held_out = fit.validate(later).summary()
    assert list(ours) == ["probability", "lower", "upper", "extrapolated"]
    truth = special.expit(-1 + 1.2 * later["debt"] + 2 * (later["job"] == "b"))
    for table in (ours, theirs):
        assert np.abs(table["probability"] - truth).mean() < 0.06
    expected = rz.validate_scores(later["default"], ours[["probability"]]).summary()
    np.testing.assert_allclose(held_out, expected)
    left_out = fit.validate().summary().iloc[:, 0].droplevel(0)
    assert left_out["log_score"] == pytest.approx(fit.loo().elpd / 400, abs=0.002)
    assert set(np.unique(fit.add_posterior_predictive()["y"])) == {0, 1}
    assert "This section failed" not in fit.report(tmp_path / "report.html").read_text("utf-8")
    sizes = fit.model.prior_predictive(draws=2000, seed=1)["prior"]["size"].to_numpy()
    np.testing.assert_allclose(np.bincount(sizes.ravel()) / 2000, 0.2, atol=0.04)


def test_bounds_from_a_quantile_regressions_search(loans):
    model = rz.QuantileRegression("loss ~ debt + noise", loans, tau=[0.5, 0.8], select=True)
    fit = model.fit(**QUICK)
    bounds = Model.from_draws(fit, 0.9, tau=0.8)
    np.testing.assert_allclose(bounds.inclusion(), fit.inclusion()[0.8])
    assert bounds.lower == ["debt"]
    with pytest.raises(rz.InputError, match=r"0\.5, 0\.8"):
        Model.from_draws(fit)


def test_unequal_variances_and_too_few_resamples_are_reported(loans):
    table = loans.assign(loss=loans["debt"] + loans["age"] * loans["noise"])
    findings = Model("loss ~ debt + noise", table, resamples=20).fit(**QUICK).diagnose().findings
    messages = {finding.topic: str(finding) for finding in findings}
    assert "'noise'" in messages["unequal variances"]
    assert "resamples=200" in messages["resamples"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("loss ~ debt", {"level": 95}, "pass 0.95"),
        ("loss ~ debt", {"selector": "laso"}, "Did you mean 'lasso'"),
        ("loss ~ debt", {"selector": Lasso()}, "SelectFromModel"),
        ("loss ~ debt", {"selector": SelectKBest}, "instance"),
        ("loss ~ debt", {"selector": lambda x, y: [0]}, "names among 'debt'"),
        ("loss ~ debt", {"keep": "debt"}, "No term is left"),
        ("loss ~ debt", {"keep": "dept"}, "Did you mean 'debt'"),
        ("loss ~ debt", {"family": "bernoulli"}, "two values"),
        ("loss ~ debt", {"priors": {"slab": {"g": -1}}}, "g of the prior"),
        ("loss ~ 0 + debt", {}, "intercept"),
        ("loss ~ debt + I(2 * debt)", {}, "collinear"),
        ("loss ~ debt + copy", {}, "exactly, above all 'copy'"),
        ("default ~ debt", {"selector": "lad_lasso"}, "no form for a 0/1"),
        ("default ~ debt + leak", {}, "'leak' gives away"),
        ("job ~ debt", {}, "two values"),
        ("never ~ debt", {}, "one class"),
        ("rare ~ debt", {}, "has 4 rows"),
    ],
)
def test_bad_input_is_named(loans, formula, options, message):
    extra = {"copy": 2 * loans["loss"], "leak": loans["default"] == "Yes", "never": 0}
    table = loans.assign(**extra, rare=loans.index % 225 == 0)
    with pytest.raises(rz.InputError, match=message):
        Model(formula, table, resamples=2, **options).classical()


def test_bad_draws_are_named():
    with pytest.raises(rz.InputError, match="search='ranked'"):
        Model.from_draws(np.ones((5, 19)), search="exact")
    with pytest.raises(rz.InputError, match=r"'b' must hold 0 or 1.*0\.4"):
        Model.from_draws(pd.DataFrame({"a": [1, 0], "b": [1, 0.4]}))
    with pytest.raises(rz.InputError, match="Unknown term 'c'"):
        Model.from_draws(pd.DataFrame({"a": [True], "b": [False]})).contains(["a", "c"])
