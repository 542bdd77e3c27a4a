"""The rare-event posterior, its outputs, its held-out checks and its input."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support.contract import Contract

import riskzoo as rz
from riskzoo.inference.draws import stacked
from riskzoo.inference.validation import accuracy_ratio
from riskzoo.models.credit.rare import sampler
from riskzoo.models.credit.rare.forecast import count_draws
from riskzoo.models.credit.rare.simulate import FORMULA, simulate_panel

CONTRACT = Contract(
    table="data",
    numeric="int_rate",
    units={"annual_inc": 0.001},
    scale_of=lambda label: 1000.0 if label == "beta[annual_inc]" else 1.0,
    free_names=("int_rate", "annual_inc", "bad", "inq_last_12m"),
    event="bad",
    predicts_from="int_rate",
    design={"firms": 60, "months": 10, "rate": 0.05},
)
pytestmark = [
    pytest.mark.filterwarnings("ignore::riskzoo.FitWarning"),
    pytest.mark.filterwarnings("ignore:.*extrapolated"),
]
Model = rz.RareEventClassifier
QUICK = {"seed": 1, "draws": 250, "tune": 100, "chains": 2, "progress": False}
PANEL = {"directions": "+", "firm": "firm", "date": "month"}
SHORT = "failed ~ x1 + x2"
METHODS = ("posterior", "logit", "smoother", "monotone")


@pytest.fixture(scope="module")
def panel():
    return simulate_panel(0, firms=200, months=12, rate=0.04)


@pytest.fixture(scope="module")
def fit(panel):
    table = panel.assign(x2=-panel["x2"], sector=np.where(panel["firm"] % 3, "a", "b"))
    settings = PANEL | {"directions": {"x1": "+", "x2": "-", "x3": "+"}}
    return Model("failed ~ x1 + x2 + x3 + x4 + sector", table, **settings).fit(**QUICK)


@pytest.fixture(scope="module")
def backtest(panel):
    return Model(SHORT, panel, **PANEL).backtest("2000-09-30", step=2, methods=METHODS, workers=1)


# The high acceptance makes warm-up shorten the excursions.
@pytest.mark.parametrize("acceptance", [0.55, 0.97])
def test_the_sampler_matches_importance_sampling_from_the_prior(monkeypatch, acceptance):
    # So few rows leave the likelihood far from Gaussian, and the prior a usable proposal.
    table = simulate_panel(2, firms=15, months=3, rate=0.2)
    settings = {"directions": {"x1": "+", "x2": "+"}, "date": "month"}
    model = Model("failed ~ x1 + x2 + x3", table, **settings, priors={"shift": {"sigma": 1}})
    rng, count, y = np.random.default_rng(0), 200_000, table["failed"].to_numpy()
    scales = np.abs(rng.normal(size=(count, 4))) * [0.5, 0.5, 0.2, 0.5]
    theta = rng.normal(size=(count, 13))
    theta[:, 0] += special.logit(y.mean())
    theta[:, 1:12] = np.abs(theta[:, 1:12]) * np.repeat(scales[:, :3], [5, 5, 1], axis=1)
    u = scales[:, 3:] * rng.normal(size=(count, 3))
    score = theta @ model._basis.expand(model._cases.x).T + np.repeat(u, 15, axis=1)
    weights = special.softmax(special.log_expit((2 * y - 1) * score).sum(axis=1))
    values = np.column_stack([theta[:, :12], scales, u])
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    monkeypatch.setattr(sampler, "_ACCEPTANCE", acceptance)
    table = model.fit(**QUICK | {"draws": 4000, "tune": 200}).summary(
        ["alpha", "w", "v", "tau", "tau_v", "sigma_u", "u"]
    )
    error = np.sqrt(table["mcse"] ** 2 + weights**2 @ (values - mean) ** 2)
    assert (np.abs(table["mean"] - mean) < 4 * error).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=0.1)


@pytest.mark.slow
def test_the_sampler_matches_nuts():
    table = simulate_panel(3, firms=1000, months=12, rate=0.008)
    settings = PANEL | {"directions": {"x1": "+", "x2": "+", "x3": "+"}}
    model = Model("failed ~ x1 + x2 + x3 + x4", table, **settings)
    assert model._kept.offset.any()
    names = ["effect", "alpha", "w", "v", "tau", "tau_v", "beta", "u", "sigma_u"]
    ours, theirs = (
        model.fit(seed=1, engine=engine, chains=2, draws=2000, progress=False).summary(names)
        for engine in ("surrogate", "nuts")
    )
    assert (
        np.abs(ours["mean"] - theirs["mean"]) < 4 * np.hypot(ours["mcse"], theirs["mcse"])
    ).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.15)


def test_no_draw_breaks_monotonicity(fit):
    rng = np.random.default_rng(0)
    safe = 1.5 * rng.normal(size=(10_000, 5))
    risky = safe + rng.exponential(size=safe.shape) * rng.integers(2, size=safe.shape) * [
        1,
        -1,
        1,
        0,
        0,
    ]
    low, high = (fit._forecaster.chances(x, np.full(len(x), -1)) for x in (safe, risky))
    assert low.shape[1] == fit._draw_count
    assert (high >= low * (1 - 1e-12)).all()
    assert (high > low).mean() > 0.8


def test_the_offset_undoes_the_subsampling_and_the_ranking_nears_the_truths():
    table = simulate_panel(1, firms=2000, months=60, rate=0.005)
    later = table["month"] > "2003-12-31"
    train, test = table[~later], table[later]
    model = Model(FORMULA, train, **PANEL)
    fit, events = model.fit(**QUICK | {"chains": 1}), train["failed"].sum()
    kept = fit.idata["observed_data"]["event"]
    assert kept.sum() == events
    assert (kept == 0).sum() == pytest.approx(5 * events, rel=0.06)
    assert fit.event_counts()["expected"].sum() == pytest.approx(events, rel=0.15)
    ours = fit.predict(test)["probability"]
    best, ours = (accuracy_ratio(test["failed"], score) for score in (test["probability"], ours))
    assert (best - ours) / 2 < 0.02
    model._kept = model._kept._replace(offset=0 * model._kept.offset)
    broken = model.fit(**QUICK | {"chains": 1})
    assert broken.event_counts()["expected"].sum() > 5 * events
    assert "calibration" in [finding.topic for finding in broken.diagnose().findings]


def test_effects_are_averages_of_predicted_log_odds(fit):
    x, (low, high) = fit.model._cases.x[fit.model._cases.y], fit.model._basis.span()
    for j in range(5):
        ends = [np.where(np.arange(5) == j, end, x) for end in (low, high)]
        low_odds, high_odds = (
            special.logit(fit._forecaster.chances(end, np.full(len(x), -1))) for end in ends
        )
        effect = stacked(fit.posterior["effect"])[:, j]
        np.testing.assert_allclose((high_odds - low_odds).mean(axis=0), effect, atol=1e-8)
    assert (fit.posterior["effect"].sel(predictor="x2") < 0).all()


def test_a_new_period_gets_a_fresh_effect(fit):
    rows = fit.model._arguments["data"].tail(50)
    known, future = fit.predict(rows), fit.predict(rows.assign(month=pd.Timestamp("2030-01-31")))
    pd.testing.assert_frame_equal(future, fit.predict(rows.drop(columns="month")))
    pd.testing.assert_frame_equal(known, fit.predict(rows.astype({"month": "str"})))
    exact = special.expit(fit._kept_scores(slice(-50, None))).mean(axis=(0, 1))
    np.testing.assert_allclose(known["probability"], exact)
    assert not np.allclose(known["probability"], future["probability"])


def test_watch_list_counts_and_slices(fit, panel):
    watch = fit.watch_list()
    assert (watch["month"] == panel["month"].max()).all()
    assert watch["probability"].is_monotonic_decreasing
    assert watch["prob_top"].sum() == pytest.approx(20)
    assert watch["prob_top"].iloc[0] > 0.95 > 0.01 > watch["prob_top"].iloc[-1]
    alike = fit.model._arguments["data"].iloc[[0] * 30]
    np.testing.assert_allclose(fit.watch_list(alike)["prob_top"], 0.1)
    counts = fit.event_counts()
    totals = fit.predict()["probability"].groupby(panel["month"]).sum()
    np.testing.assert_allclose(counts["expected"], totals, rtol=0.04)
    assert counts["observed"].tolist() == panel.groupby("month")["failed"].sum().tolist()
    risk = fit.slices()["probability"].sort_index()
    assert risk["x1", 0.5].is_monotonic_increasing
    assert risk["x2", 0.5].is_monotonic_decreasing
    assert (risk["x1", 0.99] > risk["x1", 0.1]).all()


def test_counts_have_the_mean_and_variance_of_the_rows_sum():
    chances = np.random.default_rng(0).beta(1, 4, 200)
    moments = np.tile([[[chances.sum()]], [[chances @ chances]]], 2000)
    counts = count_draws(moments, np.random.default_rng(1))
    assert counts.mean() == pytest.approx(chances.sum(), rel=0.01)
    assert counts.var() == pytest.approx(chances @ (1 - chances), rel=0.04)


@pytest.mark.parametrize("dates", [lambda month: month, lambda month: month.dt.to_period("M")])
def test_a_dated_fit_is_saved_whole(panel, dates, tmp_path):
    fit = Model(SHORT, panel.assign(month=dates(panel["month"])), **PANEL, horizon=2).fit(**QUICK)
    loaded = rz.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.watch_list(), fit.watch_list())
    pd.testing.assert_frame_equal(loaded.event_counts(), fit.event_counts())


@pytest.mark.slow
def test_a_dated_report_holds_the_backtest(fit, tmp_path):
    html = fit.report(tmp_path / "report.html").read_text("utf-8")
    assert "This section failed" not in html
    assert "latest test periods" in html


def test_a_wrong_direction_fails_the_diagnosis(panel):
    fit = Model(SHORT, panel, directions={"x1": "+", "x2": "-"}).fit(**QUICK)
    (finding,) = (found for found in fit.diagnose().findings if found.topic == "direction")
    assert finding.level == "fail"
    assert "'x2'" in finding.message
    assert "no clear effect in the given direction for x2:" in next(fit._answer())


def test_horizon_labels_need_survival_until_the_horizon(panel):
    model = Model(SHORT, panel.sample(frac=1, random_state=0), **PANEL, horizon=3)
    expected = panel.groupby("firm")["failed"].shift(-2).dropna()
    ours = pd.Series(model._cases.y.astype(float), model._index).sort_index()
    pd.testing.assert_series_equal(ours, expected, check_names=False)


def test_rows_after_a_first_event_are_removed(panel):
    dead = panel[(panel["failed"] == 1) & (panel["month"] < "2000-06")]
    table = pd.concat([panel, dead.assign(month=panel["month"].max())])
    with pytest.warns(rz.DataWarning, match=f"Removed {len(dead)} rows"):
        assert len(Model(SHORT, table, **PANEL)._cases.y) == len(panel)


def test_changing_the_future_leaves_earlier_forecasts_alone(panel, backtest):
    changed, future = panel.copy(), panel["month"] > "2000-09-30"
    changed.loc[future, ["x1", "x2"]] *= 3
    # September's responses are about October, so they too are in the future of its forecasts.
    changed.loc[changed["month"] >= "2000-09-30", "failed"] *= changed["firm"] % 2
    again = Model(SHORT, changed, **PANEL).backtest(
        "2000-09-30", step=2, methods=METHODS, workers=1
    )
    ours, theirs = (run.forecasts()[list(METHODS)] for run in (backtest, again))
    early = backtest.forecasts()["date"] == "2000-09-30"
    pd.testing.assert_frame_equal(ours[early], theirs[early], check_exact=True)
    assert (ours[~early] != theirs[~early]).mean().min() > 0.5


@pytest.mark.parametrize(("horizon", "gap"), [(3, 0), (1, 2)])
def test_the_backtest_trains_on_matured_labels_only(panel, horizon, gap):
    import statsmodels.formula.api as smf

    model = Model(SHORT, panel, **PANEL, horizon=horizon)
    found = model.backtest("2000-09-30", gap=gap, methods="logit", workers=1).forecasts()
    labelled = panel.assign(failed=panel.groupby("firm")["failed"].shift(1 - horizon)).dropna()
    peer = smf.logit(SHORT, labelled[labelled["month"] <= "2000-06-30"]).fit(disp=0)
    first = found[found["date"] == "2000-09-30"]
    np.testing.assert_allclose(first["logit"], peer.predict(panel.loc[first.index]), rtol=1e-6)
    assert (found["event"] == labelled["failed"][found.index]).all()


def test_backtest_tables_match_scikit_learn(backtest):
    from sklearn.metrics import average_precision_score, roc_auc_score

    date, month = next(iter(backtest.forecasts().groupby("date")))
    row = backtest.periods().loc["logit", date]
    assert row["auc"] == pytest.approx(roc_auc_score(month["event"], month["logit"]))
    assert row["average_precision"] == pytest.approx(
        average_precision_score(month["event"], month["logit"])
    )
    top = month.nlargest(20, "logit")
    assert set(row["caught_firms"]) == set(top["firm"][top["event"]])
    assert len(row["caught_firms"]) + len(row["missed_firms"]) == month["event"].sum()
    assert backtest.calibration().loc["posterior", "rows"].sum() == len(backtest.forecasts())
    assert backtest.plot().axes


def test_a_baseline_joins_and_empty_periods_are_counted(panel):
    panel = panel.assign(failed=panel["failed"].where(panel["month"] != "2000-11-30", 0))
    baseline = Model("failed ~ x3", panel.iloc[:-7], **PANEL | {"directions": {}})
    found = Model(SHORT, panel, **PANEL).backtest(methods="logit", baseline=baseline, workers=1)
    alone = baseline.backtest(methods="logit", workers=1)
    np.testing.assert_array_equal(found.forecasts()["baseline logit"], alone.forecasts()["logit"])
    assert found.summary()["skipped"].tolist() == [1, 1]


def test_validation_refuses_rows_that_are_not_held_out(panel):
    early = panel["month"] < "2000-09"
    dated = Model(SHORT, panel[early], **PANEL).fit(**QUICK)
    check, scores = dated.validate(panel[~early]), dated.predict(panel[~early])["probability"]
    assert check.summary().loc[("posterior", "accuracy_ratio"), "estimate"] == pytest.approx(
        accuracy_ratio(panel["failed"][~early], scores)
    )
    with pytest.raises(rz.InputError, match="mature after testing starts"):
        dated.validate(panel[panel["month"] > "2000-08"])
    with pytest.raises(rz.InputError, match="used in training"):
        Model(SHORT, panel, directions="+").fit(**QUICK).validate(panel.head(500))


def test_cross_validation_keeps_firms_whole_and_noise_earns_nothing(panel):
    noise = panel.assign(failed=np.random.default_rng(0).permutation(panel["failed"]))
    model = Model(FORMULA, noise, directions={}, firm="firm")
    assert noise.assign(fold=model._cases.folds(5)).groupby("firm")["fold"].nunique().max() == 1
    held = model.fit(**QUICK).validate().summary().loc[("logit", "auc"), "estimate"]
    inside = accuracy_ratio(
        noise["failed"], model.classical().predict(method="logit")["probability"]
    )
    assert held < 0.5 + inside / 2 - 0.02


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        ({}, {"directions": None}, "directions must say"),
        ({}, {"directions": {"x11": "+"}}, "Did you mean 'x1'"),
        ({}, {"directions": {"x1": "up"}}, "direction of 'x1'"),
        ({}, {"horizon": 2, "firm": None}, "give firm and date"),
        ({}, {"horizon": 40}, "leaves 0 events"),
        ({}, {"variant": "A4"}, "Unknown variant"),
        ({}, {"bandwidth": 0}, "bandwidth must be"),
        ({}, {"subsample": 0.5}, "subsample must be"),
        ({"failed": lambda t: t["firm"] % 3}, {}, "must hold two values"),
        ({"failed": lambda t: t.index >= len(t) - 3}, {}, "leaves 3 events"),
        ({"x1": lambda t: t["x1"] + 50 * t["failed"]}, {}, "'x1' gives away the response"),
        ({"firm": lambda t: t["firm"] // 2}, {}, "firm 0 has more than one row"),
        ({"month": "soon"}, {}, "must hold dates"),
    ],
)
def test_bad_input_is_named(panel, change, settings, message):
    with pytest.raises(rz.InputError, match=message):
        Model(SHORT, panel.assign(**change), **PANEL | settings)


def test_bad_backtests_are_refused(panel):
    model = Model(SHORT, panel, **PANEL, horizon=3)
    with pytest.raises(rz.InputError, match="matures before testing starts"):
        model.backtest("2000-03-01")
    with pytest.raises(rz.InputError, match="start must be like"):
        model.backtest(5)
    with pytest.raises(rz.InputError, match="one horizon"):
        model.backtest(baseline=Model(SHORT, panel, **PANEL))
    with pytest.raises(rz.NotApplicableError, match="validate"):
        Model(SHORT, panel, directions="+").backtest()
