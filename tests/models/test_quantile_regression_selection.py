"""Stochastic search over terms, against exact enumeration and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import riskzoo as rz
from riskzoo.inference.draws import stacked

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
QR = rz.QuantileRegression


def fit(model, draws=1000):
    return model.fit(seed=1, draws=draws, tune=200, progress=False)


def sparse(n=200, p=10):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, p)), columns=[f"x{j + 1}" for j in range(p)])
    return data.assign(y=data["x1"] + data["x10"] + rng.normal(size=n))


@pytest.fixture(scope="module")
def found():
    return fit(QR("y ~ .", sparse(), select=True))


def test_the_true_terms_are_found_in_any_units(found):
    chances = found.inclusion()[0.5]
    assert (chances[["x1", "x10"]] > 0.95).all()
    assert chances.drop(["x1", "x10"]).mean() < 0.2
    assert found.median_model() == {0.5: ["x1", "x10"]}
    assert found.top_models().loc[(0.5, 1), "terms"] == "x1 + x10"
    assert found.top_models(1024)["probability"].sum() == pytest.approx(1)
    rescaled = fit(QR("y ~ .", sparse().assign(y=lambda table: 1000 * table["y"]), select=True))
    np.testing.assert_allclose(rescaled.inclusion(), found.inclusion(), atol=0.04)


def test_excluded_slopes_are_exactly_zero(found):
    assert found.posterior["gamma"].dims == ("chain", "draw", "tau", "term")
    np.testing.assert_array_equal(found.posterior["beta"][..., 1:] != 0, found.posterior["gamma"])


def test_calibration_fixes_the_scale_at_the_right_learning_rate():
    model, _ = QR.simulate(
        seed=0, n=5000, p=7, tau=0.75, noise="normal", heteroscedasticity=0, select=True
    )
    sigma = fit(model, draws=10).posterior["sigma"].to_numpy()
    assert np.ptp(sigma) == 0
    assert sigma.mean() == pytest.approx(0.75 * 0.25 / stats.norm.pdf(0.6745), rel=0.2)


@pytest.mark.parametrize("grouped", [False, True])
def test_visits_match_exact_enumeration(grouped):
    """With two columns and a fixed scale, each model's evidence is a sum over a grid."""
    rng, tau, sigma = np.random.default_rng(0), 0.7, 0.5
    level = np.resize(["a", "b"], 30)
    x = np.c_[level == "a", level == "b"] * 1.0 if grouped else rng.normal(size=(30, 2))
    y = x @ [0.4, -0.3] + rng.normal(size=30) - 0.5
    data = pd.DataFrame({"u": x[:, 0], "v": x[:, 1], "level": level, "y": y})
    priors = {"slab": {"sigma": 0.8}, "inclusion": {"alpha": 2, "beta": 3}}
    settings = {"tau": tau, "sigma": sigma, "select": True, "calibrate": "none", "priors": priors}
    result = fit(QR("y ~ level - 1" if grouped else "y ~ u + v - 1", data, **settings), 5000)
    grid = np.linspace(-4, 4, 401)
    residuals = y - grid[:, None, None] * x[:, 0] - grid[:, None] * x[:, 1]
    likelihood = np.exp(-(residuals * (tau - (residuals < 0))).sum(axis=2) / sigma)
    laws = np.array([np.arange(401) == 200, 0.02 * stats.cauchy.pdf(grid, scale=0.8)])
    evidence, gamma = laws @ likelihood @ laws.T, stacked(result.posterior["gamma"])[:, 0]
    if grouped:
        exact, visits = np.diag(evidence) * [3, 2], np.bincount(gamma[:, 0])
    else:
        sizes = np.array([[0, 1], [1, 2]])
        exact = (evidence * special.beta(2 + sizes, 5 - sizes)).ravel()
        visits = np.bincount(gamma @ [2, 1])
    assert exact.min() / exact.sum() > 0.03
    np.testing.assert_allclose(visits / visits.sum(), exact / exact.sum(), atol=0.015)


def test_factors_move_together_and_kept_terms_stay(tmp_path):
    data = sparse().assign(sector=np.resize(list("abcd"), 200))
    model = QR("y ~ x1 + x2 + x3 + sector", data, tau=[0.3, 0.7], select=True, keep="x2")
    result = rz.load(fit(model, draws=300).save(tmp_path / "fit.nc"))
    assert list(result.inclusion().index) == ["x1", "x3", "sector"]
    inside = stacked(result.posterior["beta"]) != 0
    assert inside[..., 2].all()
    assert set(inside[..., 4:].sum(axis=2).ravel()) == {0, 3}
    assert result.median_model()[0.7] == ["x2", "x1"]
    assert "This section failed" not in result.report(tmp_path / "report.html").read_text("utf-8")


def test_more_terms_than_rows():
    model = QR("y ~ .", sparse(n=80, p=100), select=True)
    result = fit(model, draws=200)
    assert result.median_model() == {0.5: ["x1", "x10"]}
    assert result.posterior["sigma"].mean() == pytest.approx(0.25 / stats.norm.pdf(0), rel=0.5)
    with pytest.raises(rz.NotApplicableError, match="median_model"):
        model.classical()


def test_members_that_do_not_apply_say_what_to_use(found):
    for member, instead in [(found.loo, "score"), (found.marginal_likelihood, "top_models")]:
        with pytest.raises(rz.NotApplicableError, match=instead):
            member()
    with pytest.raises(rz.NotApplicableError, match="select=True"):
        fit(QR("y ~ x1", sparse())).inclusion()
    with pytest.raises(rz.InputError, match="Unknown engine"):
        found.model.fit(engine="nuts")
