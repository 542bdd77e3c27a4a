"""AdaptiveStepwise: its posterior, its outputs and its input checks."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from sklearn.metrics import roc_auc_score
from support.contract import Contract

import riskzoo as rz
from riskzoo.models.selection.stepwise import features
from riskzoo.models.selection.stepwise import model as model_module

CONTRACT = Contract(
    table="data",
    numeric="Seniority",
    units={"Seniority": 12},
    scale_of=lambda label: 12.0 ** -(label.count("Seniority") + label.count("Seniority^2")),
    free_names=("Seniority", "Job", "Status", "Income"),
    event="Status",
    predicts_from="Seniority",
    design={"n": 600},
)
Stepwise = rz.AdaptiveStepwise
QUICK = {"seed": 1, "draws": 250, "tune": 150, "chains": 2, "progress": False}
pytestmark = [
    pytest.mark.filterwarnings("ignore::riskzoo.FitWarning"),
    pytest.mark.filterwarnings("ignore:.*extrapolated:riskzoo.DataWarning"),
]


@pytest.fixture(scope="module")
def loans():
    table = rz.datasets.load("credit_data")
    return table.assign(Status=(table["Status"] == "bad") * 1, test=np.arange(len(table)) % 3 == 0)


@pytest.fixture(scope="module")
def fit(loans):
    return Stepwise("Status ~ .", loans, holdout="test").fit(**QUICK)


@pytest.fixture(scope="module")
def weighted():
    """A continuous response with unequal weights and variances, and its design."""
    rng, n = np.random.default_rng(2), 500
    table = pd.DataFrame({"a": rng.normal(50, 10, n), "b": rng.random(n) < 0.4})
    table["w"] = rng.uniform(1, 6, n)
    a = table["a"] - np.average(table["a"], weights=table["w"])
    table["y"] = 300 + 2 * a + 3 * a * table["b"] + (1 + a.abs()) * rng.normal(size=n)
    model = Stepwise("y ~ .", table, weights="w", holdout=None, keep=["a", "a:b"], max_terms=0)
    return model, table, np.column_stack([np.ones(n), a, a * table["b"]])


def test_squared_loss_matches_statsmodels_robust_fit(weighted):
    model, table, x = weighted
    root = np.sqrt(table["w"].to_numpy())
    peer = sm.OLS(root * table["y"], root[:, None] * x).fit(cov_type="HC3")
    paper = model.classical().summary()
    np.testing.assert_allclose(paper[["estimate", "se"]].T, [peer.params, peer.bse], rtol=1e-9)
    fit = model.fit(seed=1, progress=False)
    ours = fit.summary("beta")
    assert list(ours.index) == list(paper.index) == ["beta[Intercept]", "beta[a]", "beta[a:b]"]
    np.testing.assert_allclose((ours["mean"] - paper["estimate"]) / paper["se"], 0, atol=0.06)
    np.testing.assert_allclose(ours["sd"], peer.bse, rtol=0.02)
    assert ours.loc["beta[a]", "sd"] > 1.4 * ours.loc["beta[a]", "sd_raw"]
    np.testing.assert_allclose(fit.predict()["mean"], x @ ours["mean"])
    np.testing.assert_allclose(model.classical().predict()["mean"], x @ peer.params)


def weighted_events():
    rng, n = np.random.default_rng(4), 400
    table = pd.DataFrame({"x": rng.normal(3, 2, n), "d": np.arange(n) < 12})
    table["y"] = (rng.random(n) < special.expit(table["x"] / 2 - 3)) & ~table["d"]
    table["w"] = rng.uniform(1, 5, n) * np.where(table["y"], 1, 10)
    return Stepwise("y ~ .", table, weights="w", holdout=None, keep=["x", "d"], max_terms=0)


@pytest.mark.parametrize(
    "form", ["separated", *(pytest.param(x, marks=pytest.mark.slow) for x in ("logit", "squared"))]
)
def test_own_samplers_agree_with_nuts(form, weighted):
    models = {"separated": weighted_events, "squared": lambda: weighted[0]}
    model = models.get(form, lambda: Stepwise.simulate(seed=1, n=1500, subsample=0.3)[0])()
    if form == "squared":
        priors = {"slope": {"mu": 0.2, "sigma": 0.03}, "variance": {"alpha": 50, "beta": 30}}
        model = Stepwise(**model._arguments, priors=priors)
    ours, theirs = (model.fit(seed=1, engine=x, progress=False) for x in (None, "nuts"))
    assert ours.diagnose().ok
    ours, theirs = ours.summary(), theirs.summary()
    assert (abs(ours["mean"] - theirs["mean"]) < 4 * np.hypot(ours["mcse"], theirs["mcse"])).all()
    spread = "sd_raw" if "sd_raw" in ours else "sd"
    np.testing.assert_allclose(ours[spread], theirs[spread], rtol=0.08)


def test_weighted_squared_loss_is_a_weighted_normal_density():
    import pymc as pm

    from riskzoo.models.likelihoods import weighted_squared_loss

    y, w = np.array([0.5, -1, 3]), np.array([2, 0.25, 0.75])
    with pm.Model() as model:
        loss = weighted_squared_loss("y", pm.Flat("mu"), 2.0, weights=w, observed=y)
        with pytest.raises(rz.InputError, match=r"weights.*-2"):
            weighted_squared_loss("z", 0, 1, weights=-w, observed=y)
    found = model.compile_logp(loss, sum=False, mode="FAST_COMPILE")({"mu": 1.0})[0]
    np.testing.assert_allclose(found, w * stats.norm.logpdf(y, 1, 2))
    with pm.Model():
        free = weighted_squared_loss("y", np.ones(4000), 2.0, weights=9.0)
    assert pm.draw(free, random_seed=1, mode="FAST_COMPILE").std() == pytest.approx(2, rel=0.05)


def test_subsampling_recovers_the_population_and_equals_given_weights():
    design = {"seed": 2, "n": 30_000, "rate": 0.02, "keep": ["x0", "x1:x2", "x3:d0"]}
    model, truth = Stepwise.simulate(**design, subsample=0.05, max_terms=0)
    fit, table = model.fit(**QUICK), model._arguments["data"]
    summary, sample = fit.summary(), fit.idata["constant_data"]["weights"].to_series()
    assert (abs(summary["mean"] - truth["beta"]) < 3.5 * summary["sd"]).all()
    assert sample.value_counts().to_dict() == {
        20: round(0.05 * (table["y"] == 0).sum()),
        1: table["y"].sum(),
    }
    for result in (fit, model.classical()):
        rate = result.predict(table.head(10_000))["probability"].mean()
        assert rate == pytest.approx(table["y"].mean(), rel=0.15)
    given = table.loc[sample.index].assign(w=sample)
    twin = Stepwise("y ~ .", given, weights="w", holdout=None, keep=design["keep"], max_terms=0)
    pd.testing.assert_frame_equal(twin.fit(**QUICK).summary(), summary)
    assert "posterior_raw" not in fit.idata.children


def test_held_out_rows_play_no_part_in_the_fit(loans, fit):
    alone = Stepwise("Status ~ . - test", loans[~loans["test"]], holdout=None).fit(**QUICK)
    assert alone.posterior.equals(fit.posterior)
    with pytest.raises(rz.NotApplicableError, match="No rows were held out"):
        alone.validate()
    test = loans[loans["test"]]
    pd.testing.assert_frame_equal(alone.validate(test).summary(), fit.validate().summary())
    auc = roc_auc_score(test["Status"], fit.predict(test)["probability"])
    assert fit.validate().summary().loc[("posterior", "auc"), "estimate"] == pytest.approx(auc)
    draws = fit.performance(budget=0.2)
    assert 0 < 2 * auc - 1 - draws["accuracy_ratio"].mean() < 0.02
    se = fit.validate().summary().loc[("posterior", "accuracy_ratio"), "se"]
    assert draws["accuracy_ratio"].std() == pytest.approx(se, rel=0.2)
    caught = fit.validate().lift([0.2])["caught"].iloc[0]
    assert draws["caught"].mean() == pytest.approx(caught, abs=0.02)


def test_terms_are_in_the_users_units_with_gaps_as_information(loans):
    keep = ["missing(Income)", "Income:Seniority", "missing(Home)"]
    model = Stepwise("Status ~ .", loans, holdout=None, keep=keep, max_terms=0)
    centred = loans[["Seniority", "Income"]] - loans[["Seniority", "Income"]].mean()
    x = [loans["Income"].isna(), centred.fillna(0).prod(axis=1), loans["Home"].isna()]
    x = sm.add_constant(np.column_stack(x).astype(float))
    found, fit = model.classical(), model.fit(**QUICK)
    pd.testing.assert_series_equal(found.centres, loans[list(centred)].mean(), check_names=False)
    np.testing.assert_allclose(found.summary()["estimate"], sm.OLS(loans["Status"], x).fit().params)
    peer, ours = sm.Logit(loans["Status"], x).fit(disp=0), fit.summary()
    np.testing.assert_allclose((ours["mean"].to_numpy() - peer.params) / peer.bse, 0, atol=0.35)
    chances = special.expit(fit.posterior["beta"].to_numpy().reshape(-1, 4) @ x[:40].T)
    predicted = fit.predict(loans[found.columns].head(40), prob=0.8)
    np.testing.assert_allclose(predicted["probability"], chances.mean(axis=0))
    np.testing.assert_allclose(predicted["upper"], np.quantile(chances, 0.9, axis=0), rtol=2e-3)
    assert fit.summary().columns.name == "given the search"


def test_new_rows_are_scored_in_chunks_and_checked(loans, fit, monkeypatch):
    whole = fit.predict(loans)
    assert whole["score"].min() < 0 < whole["probability"].min()
    paper = fit.model.classical().predict(loans).sort_values("score")
    assert paper["probability"].is_monotonic_increasing
    assert paper["probability"].between(0, 1, inclusive="neither").all()
    monkeypatch.setattr(features, "_CHUNK", 1000)
    pd.testing.assert_frame_equal(fit.predict(loans), whole)
    with pytest.raises(rz.InputError, match=r"Job.*unseen level.*pirate"):
        fit.predict(loans.head(2).assign(Job="pirate"))
    with pytest.warns(rz.DataWarning, match="Seniority"):
        assert fit.predict(loans.head(2).assign(Seniority=np.nan))["extrapolated"].all()


def test_an_unusual_product_of_usual_values_is_flagged():
    rng = np.random.default_rng(0)
    a, b = rng.exponential(size=(2, 200)) * (np.arange(200) % 2 == [[0], [1]])
    table = {"a": a, "b": b, "y": rng.normal(size=200)}
    found = Stepwise("y ~ .", table, keep="a:b", holdout=None).classical()
    with pytest.warns(rz.DataWarning, match="a:b"):
        flags = found.predict({"a": [a.max(), a.max()], "b": [0, b.max()]})["extrapolated"]
    assert flags.tolist() == [False, True]


def test_contacts_stop_at_the_break_even_probability(loans, fit):
    chance = fit.predict(loans)["probability"]
    listed = fit.contacts(loans, cost_false=300, value_found=200)
    assert set(listed.index) == set(chance.index[chance >= 0.6])
    assert listed["probability"].is_monotonic_decreasing
    assert listed["expected_gain"].min() >= 0
    assert listed["expected_events"].iloc[-1] == pytest.approx(chance[chance >= 0.6].sum())
    assert fit.contacts(loans, budget=0.01)["rank"].tolist() == list(range(1, 46))
    with pytest.raises(rz.InputError, match="both cost_false and value_found"):
        fit.contacts(loans, cost_false=50)


def test_the_papers_held_out_tables(loans, fit):
    found, test = fit.model.classical(), loans[loans["test"]]
    score, y = found.predict(test)["score"], test["Status"]
    bands, table = found.calibration(), found.benchmarks()
    assert bands.loc["0.5 to 0.55", "rows_above"] == (score >= 0.5).sum()
    assert bands.loc["0.5 to 0.55", "events_above"] == y[score >= 0.5].sum()
    assert bands.loc["below 0", "observed"] == pytest.approx(y[score < 0].mean())
    inside = y[score.between(0.2, 0.25)]
    width = bands.loc["0.2 to 0.25", "upper"] - bands.loc["0.2 to 0.25", "lower"]
    assert width == pytest.approx(4 * inside.sem(), rel=0.05)
    error = np.mean((y - score) ** 2)
    assert found.path().loc[len(found.terms()), "held_out_error"] == pytest.approx(error)
    assert table["error"].iloc[0] == pytest.approx(error)
    rivals = {"Search with RIC": {"threshold": "ric"}}
    for name, option in (rivals | {"Search of linear terms": {"interactions": False}}).items():
        rival = Stepwise("Status ~ .", loans, holdout="test", **option).classical().predict(test)
        gap = (y - rival["score"]) ** 2 - (y - score) ** 2
        np.testing.assert_allclose(table.loc[name, ["excess", "se"]], [gap.mean(), gap.sem(ddof=0)])
    assert table.loc["Logit on the columns used", "error"] < 0.8 * table.loc["Constant", "error"]


def test_the_answer_says_when_a_plain_logit_does_clearly_better(fit):
    rival, said = "Logit on the columns used", []
    for each in (fit, Stepwise.example().fit(**QUICK)):
        excess, se = each.model.classical().benchmarks().loc[rival, ["excess", "se"]]
        said.append((excess < -2 * se, rival in each._held_out_words()))
    assert said == [(False, False), (True, True)]


def test_loading_never_searches_again(fit, loans, tmp_path, monkeypatch):
    path = fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(model_module, "search", None)
    loaded = rz.load(path)
    pd.testing.assert_frame_equal(loaded.predict(loans), fit.predict(loans))
    pd.testing.assert_frame_equal(loaded.model.classical().path(), fit.model.classical().path())


@pytest.mark.parametrize("rate", [0.3, None])
def test_a_search_that_finds_nothing_still_reports(rate, tmp_path):
    model, _ = Stepwise.simulate(seed=1, n=300, rate=rate, signal=0, holdout=0.3, max_terms=0)
    fit = model.fit(**QUICK)
    assert "No term entered" in repr(fit.diagnose())
    assert fit.predict().iloc[:, 0].nunique() == 1
    assert "This section failed" not in fit.report(tmp_path / "report.html").read_text("utf-8")


def test_a_continuous_response_has_loo_but_no_contacts(weighted):
    fit = weighted[0].fit(**QUICK)
    assert 2 < fit.loo()["y"].p < 20
    assert fit.add_posterior_predictive()["y"].mean() == pytest.approx(300, abs=3)
    for ask in (fit.validate, fit.performance, lambda: fit.contacts(weighted[1])):
        with pytest.raises(rz.NotApplicableError, match="0/1 response"):
            ask()


def test_findings_name_risky_settings_and_a_fit_that_fails_on_held_out_rows(loans, fit):
    (narrow,) = (x for x in fit.diagnose().findings if x.topic not in ("ESS", "R-hat"))
    path = fit.model.classical().path().query("status == 'selected' and abs(t) < threshold + 1")
    assert narrow.message.startswith(f"{len(path)} of")
    assert path["term"].iloc[0] in narrow.message
    risky = {"threshold": "aic", "cov": "pooled", "max_terms": 12}
    findings = Stepwise("Status ~ .", loans.head(300), **risky).fit(**QUICK).diagnose().findings
    assert {"threshold", "standard error", "search", "events"} <= {x.topic for x in findings}
    turned = loans.assign(Status=np.where(loans["test"], 1 - loans["Status"], loans["Status"]))
    findings = Stepwise("Status ~ .", turned, holdout="test").fit(**QUICK).diagnose().findings
    assert {("fail", "held-out error"), ("caution", "calibration")} <= {
        (x.level, x.topic) for x in findings
    }


def test_the_selector_names_the_columns_that_the_search_uses(loans):
    x = loans.drop(columns=["Status", "test"])
    expected = Stepwise("Status ~ . - test", loans, holdout=None, threshold="ric").classical()
    assert Stepwise.selector(threshold="ric")(x, loans["Status"]) == expected.columns
    with pytest.raises(rz.InputError, match="Did you mean 'threshold'"):
        Stepwise.selector(treshold="ric")


@pytest.mark.parametrize("rate", [0.3, None])
def test_confidence_bounds_around_the_search(rate):
    table = Stepwise.simulate(seed=3, n=2000, p=8, rate=rate)[0]._arguments["data"]

    def resampled(formula, **settings):
        selector = Stepwise.selector(threshold="bonferroni", level=0.99, **settings)
        model = rz.ModelConfidenceBounds(formula, table, selector=selector, resamples=40, level=0.8)
        return model.classical()

    columns = resampled("y ~ x0 + x1 + x2 + d1")
    assert columns.selected == ["x0", "x1", "x2"]
    assert "x0" in columns.bounds().lower
    terms = resampled("y ~ (x0 + x1 + x2 + d1)**2", interactions=False).bounds()
    assert set(terms.lower) == {"x0", "x1:x2"}


def test_declared_levels_and_dropped_rows(loans):
    found = Stepwise("Status ~ C(Time)", loans, keep="Time[60]", max_terms=0).classical()
    floats = found.predict({"Time": [60.0, 12.0, np.nan]})["score"]
    assert floats[0] != floats[1] == floats[2]
    with pytest.warns(rz.DataWarning, match="Dropped 381 of 4,454"):
        Stepwise("Status ~ Income", loans, missing="drop")
    with pytest.warns(rz.DataWarning, match="nearly 0/1"):
        Stepwise("Status ~ Age", loans.assign(Status=np.r_[-99, loans["Status"][1:]]))


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("Status ~ np.log(Age)", {}, "only raw columns"),
        ("Status ~ Age * Time", {}, "keep="),
        ("Status ~ Age - 1", {}, "needs its constant"),
        ("Status ~ Status + Age", {}, "also a predictor"),
        ("Status ~ Age + leak", {}, "'leak' gives away the response"),
        ("Status ~ Age + name", {}, "'name' looks like an identifier"),
        ("Status ~ Age + day", {}, "'day' holds datetime"),
        ("Status ~ Income", {"missing": "raise"}, "'Income' must have no missing"),
        ("Income ~ Age", {}, "'Income' must be complete"),
        ("name ~ Age", {}, "must hold two values"),
        ("Age ~ Time", {"subsample": 0.5}, "0/1 response"),
        ("Status ~ Age", {"subsample": 2.5}, "pass 0.025"),
        ("Status ~ Age", {"subsample": 1e-5}, "Too little is left"),
        ("Status ~ Age", {"weights": "Seniority"}, "'Seniority' must be positive"),
        ("Status ~ Age", {"holdout": "Time"}, "'Time' must be True or False"),
        ("Status ~ Age", {"weights": np.ones(4454)}, "weights must name a column"),
        ("Status ~ Age", {"holdout": 0}, "None to fit on all rows"),
        ("Status ~ Age", {"holdout": 1e-4}, "cannot test the fit"),
        ("Status ~ Age", {"keep": "Age:Tiem"}, "Unknown term 'Tiem'"),
        ("Status ~ Age", {"threshold": "bic"}, "Unknown threshold"),
        ("Status ~ C(name)", {}, "limits.design_bytes"),
    ],
)
def test_bad_input_is_named(loans, formula, settings, message):
    names = [f"loan {k}" for k in loans.index]
    table = loans.assign(leak=7 * loans["Status"], name=names, day=pd.Timestamp("2020"))
    with pytest.raises(rz.InputError, match=message):
        Stepwise(formula, table, **settings)


def test_a_continuous_leak_is_refused_before_sampling(loans):
    with pytest.raises(rz.InputError, match="'twice' give away the response"):
        Stepwise("Age ~ Time + twice", loans.assign(twice=2 * loans["Age"])).fit()
