"""The kernel estimator, its corridors and empirical likelihood, against independent answers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score

import riskzoo as rz
from riskzoo.inference.kernels import QUARTIC
from riskzoo.inference.validation import accuracy_ratio
from riskzoo.models.semiparametric.additive import corridor, simulate
from riskzoo.models.semiparametric.additive.backfit import Backfit, linear_benchmark
from riskzoo.models.semiparametric.additive.empirical import log_ratio

FORMULA = "bad ~ Records + Job + s(Seniority) + s(Income) + s(Amount) + s(Price)"


@pytest.fixture(scope="module")
def loans():
    return rz.datasets.load("credit_data").dropna().assign(bad=lambda d: d["Status"] == "bad")


def tangled(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    t = 0.9 * 12**0.5 * (x - 0.5) + 0.19**0.5 * rng.normal(size=n)
    return pd.DataFrame({"x": x, "t": t, "y": t + np.sin(6 * x) + rng.normal(size=n)})


def test_critical_values():
    found = [corridor.critical_value(h, 0.95) for h in (0.05, 0.1, 0.2)]
    np.testing.assert_allclose(found, [3.4179, 3.2526, 3.1178], atol=1e-4)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(0.01, 0.45), st.floats(0.5, 0.999))
def test_the_p_value_inverts_the_critical_value(h, level):
    assert corridor.p_value(h, corridor.critical_value(h, level)) == pytest.approx(1 - level)


def test_the_pilot_is_a_glm_on_hats():
    model, _ = rz.AdditiveModel.simulate(seed=1, n=500, knots=2)
    data = model._design.table
    hats = [
        np.maximum(1 - 3 * np.abs((x - x.min()) / np.ptp(x) - knot / 3), 0)
        for _, x in data.filter(like="x").items()
        for knot in (1, 2, 3)
    ]
    x = np.column_stack([np.ones(500), data[["t1", "t2"]], *(h - h.mean() for h in hats)])
    theirs = sm.GLM(data["y"], x, sm.families.Binomial()).fit(tol=1e-12)
    ours = model.classical().summary()[["estimate", "se"]]
    np.testing.assert_allclose(ours, np.c_[theirs.params, theirs.bse][:3], atol=1e-6)


@pytest.mark.parametrize(
    ("cov", "kind", "more"),
    [("model", "nonrobust", {}), ("sandwich", "HC1", {}), ("hac", "HAC", {"maxlags": 5})],
)
@pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
def test_without_curves_it_is_a_glm(cov, kind, more):
    data = tangled(300)
    theirs = sm.OLS(data["y"], sm.add_constant(data[["t", "x"]])).fit(cov_type=kind, cov_kwds=more)
    ours = rz.AdditiveModel("y ~ t + x", data, family="gaussian").classical(cov=cov).summary()
    np.testing.assert_allclose(ours["estimate"], theirs.params, atol=1e-6)
    np.testing.assert_allclose(ours["se"], theirs.bse, rtol=0.01 if cov == "hac" else 1e-6)


def test_a_gaussian_curve_is_nadaraya_watson_and_its_widening_is_exact():
    data = tangled(300)
    model = rz.AdditiveModel("y ~ t + s(x)", data, family="gaussian", bandwidth=0.1)
    fit, curve = model._backfit, model._backfit.curves[1]
    kernel = QUARTIC.density((fit.partial(1).u - curve.u[:, None]) / 0.1)
    kernel /= kernel.sum(axis=1, keepdims=True)
    smoother = kernel @ (np.eye(300) - fit.design[:, :2] @ np.linalg.pinv(fit.design)[:2])
    np.testing.assert_allclose(curve.estimate, smoother @ data["y"], atol=1e-10)
    widening = np.linalg.norm(smoother, axis=1) / np.linalg.norm(kernel, axis=1)
    assert widening.max() > 1.5
    np.testing.assert_allclose(curve.se / fit.curve(1, oracle=True).se, np.maximum(widening, 1))
    spline = fit.curve(1, "spline").se / curve.se
    assert np.median(spline) == pytest.approx(1, abs=0.1)


def test_the_bandwidth_matches_its_closed_form():
    rng = np.random.default_rng(0)
    u = rng.random(20_000)
    y, family = 8 * u**2 - 8 * u + rng.normal(size=len(u)), simulate.FAMILIES["gaussian"]
    data = corridor.Partial(family, y, u, u, 8 * u**2 - 8 * u, 8 * u**2 - 8 * u)
    exact = (5 / 7 / (4 * len(u) * (8 / 7) ** 2)) ** 0.2
    assert corridor.optimal_bandwidth(data) == pytest.approx(exact, rel=0.06)


def test_ties_and_skew_do_not_pass_for_curvature():
    rng = np.random.default_rng(0)
    debt = rng.lognormal(size=2000).round(1) * (rng.random(2000) > 0.6)
    data = pd.DataFrame({"debt": debt, "y": debt + rng.normal(0, 0.3, 2000)})
    terms = rz.AdditiveModel("y ~ s(debt)", data, family="gaussian").classical().terms()
    assert terms["p_linear"]["debt"] < 1e-6 < 0.05 < terms["p_linear_raw"]["debt"]


def test_windows_of_one_class_are_masked():
    x = np.linspace(0, 1, 400)
    y = (np.random.default_rng(0).random(400) < 0.5) & (x > 0.3)
    with pytest.warns(rz.FitWarning) as caught:
        result = rz.AdditiveModel("y ~ s(x)", {"x": x, "y": y}, bandwidth=0.1).classical()
    assert "masked" in str(caught[-1].message)
    assert result.curves().loc["x"]["estimate"][:0.19].isna().all()
    assert 19 <= result.terms()["masked"]["x"] <= 30


def test_the_printed_variance_is_too_small():
    model = rz.AdditiveModel("y ~ t + s(x)", tangled(5000), family="gaussian")
    ours = model.classical().coefficients().loc["t"]
    printed = model.classical(cov="oracle", el="plugin").coefficients().loc["t"]
    assert (ours["se"] / printed["se"]) ** 2 == pytest.approx(5.25, rel=0.15)
    for row in (ours, printed):
        np.testing.assert_allclose(
            row[["el_lower", "el_upper"]], row[["lower", "upper"]], atol=2e-3
        )
    fit = model.fit(seed=1, draws=500, chains=2, engine="laplace", progress=False)
    assert fit.summary()["sd"]["beta[t]"] == pytest.approx(ours["se"], rel=0.15)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_empirical_likelihood_of_a_mean():
    y = np.random.default_rng(0).exponential(size=40)
    result = rz.AdditiveModel("y ~ 1", {"y": y}, family="gaussian").classical()
    theirs = sm.emplike.DescStatUV(y).test_mean(0.8)
    np.testing.assert_allclose(
        result.test({"Intercept": 0.8})[["statistic", "p_value"]], theirs, 1e-6
    )
    assert result.test({"Intercept": -0.1})["statistic"] == np.inf
    assert log_ratio(np.array([[1.0, -0.5], [-0.5, 1.0], [1.0, 1.0]])) == np.inf


def test_published_figures_on_loans(loans):
    model = rz.AdditiveModel(FORMULA, loans, knots=2)
    row = model.classical().coefficients(prob=0.95).loc["Records[T.yes]"]
    expected = [1.817, 0.106, 1.606, 2.030]
    np.testing.assert_allclose(row[["estimate", "se", "el_lower", "el_upper"]], expected, atol=0.01)
    problem, scores = model._problem, np.empty((2, len(loans)))
    for fold in range(10):
        test = np.arange(len(loans)) % 10 == fold
        for score, fit in zip(scores, (Backfit, linear_benchmark), strict=True):
            score[test] = fit(problem.take(~test)).predict(problem.x[test])
    ratios = [accuracy_ratio(problem.y, score) for score in scores]
    np.testing.assert_allclose(ratios, [0.650, 0.631], atol=0.01)
    tied = scores[0].round()
    expected = 2 * roc_auc_score(problem.y, tied) - 1
    assert accuracy_ratio(problem.y, tied) == pytest.approx(expected, abs=1e-12)


@pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
def test_selection_on_loans(loans):
    formula = "bad ~ " + " + ".join(f"s({name})" for name in loans.select_dtypes("number"))
    result = rz.AdditiveModel(formula, loans, knots=2, select="bic").classical()
    assert list(result.selection().index[:4]) == ["Seniority", "Income", "Amount", "Price"]
    assert (result.terms()["shape"][["Time", "Age"]] == "not selected").all()
    assert len(result.plot("selection").axes[0].patches) == len(result.selection())


def test_the_printed_penalty_selects_nothing():
    model, _ = rz.AdditiveModel.simulate(seed=1, n=500, p=10, select="paper")
    with pytest.warns(rz.FitWarning, match="printed penalty"):
        step = model.classical().selection().iloc[0]
    assert not step["entered"]
    assert step["cost"] == pytest.approx(2880, abs=1)


def test_the_estimator_is_nearly_as_good_as_the_oracle():
    made = simulate.partially_linear(np.random.default_rng(0), 1500, "gaussian", 0)
    model = rz.AdditiveModel(made.formula, made.data, family="gaussian", transform="minmax")
    oracle = model.classical().oracle(made.curves, made.beta)
    assert oracle.errors()["efficiency"].median() == pytest.approx(1, abs=0.2)
    rest = made.data["y"] - sum(f(made.data[name]) for name, f in made.curves.items())
    theirs = sm.OLS(rest, sm.add_constant(made.data[["t1", "t2"]])).fit().params
    np.testing.assert_allclose(oracle.coefficients()["oracle"], theirs)


def test_a_runaway_end_of_the_pilot_does_not_shift_predictions():
    """In this sample the pilot converges, with one row's log odds in the tens of thousands."""
    data = simulate.partially_linear(np.random.default_rng([7, 4]), 2000, "bernoulli", 0).data
    formula = "y ~ " + " + ".join(f"s({name})" for name in data if name != "y")
    with pytest.warns(rz.FitWarning, match="separat"):
        result = rz.AdditiveModel(formula, data, transform="minmax").classical()
    assert result.predict(data)["probability"].mean() == pytest.approx(data["y"].mean(), abs=0.02)
