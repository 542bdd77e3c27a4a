"""SVMRating, as users meet it: labels, sets, ratings and errors."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.metrics import log_loss, roc_auc_score
from support.contract import Contract

import riskzoo as rz
from riskzoo.models.credit.svm.accounts import Labeller
from riskzoo.models.credit.svm.simulate import simulate_panel

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")

QUICK = {"C": 300, "r": 2, "landmarks": 40, "select": False}
CONTRACT = Contract(
    table="data",
    numeric="Income",
    units={"Income": 1000.0, "Amount": 0.01},
    free_names=("Income", "Amount", "Seniority", "bad"),
    event="bad",
    predicts_from="Income",
    refuses=("loo", "prior_predictive"),
    fit={"draws": 30},
    design={"firms": 400, **QUICK},
)
FORMULA = "default_date ~ x1 + x2 + x3"
PERIODS = {"calibration": (1996, 1997), "validation": (2001, 2002), "test": (2006, 2007)}
GRADES = {"A": 0.02, "B": 0.05, "C": 0.15, "D": 1}


def dated(table, **changes):
    settings = {"firm": "firm", "date": "date", "end": "2011-01-01", **QUICK, **changes}
    return rz.SVMRating(FORMULA, table, **settings)


def run(model, draws=20):
    return model.fit(seed=1, draws=draws, progress=False)


@pytest.fixture(scope="module")
def panel():
    return simulate_panel(np.random.default_rng(0), 600, 60, 0.0)[0]


@pytest.fixture(scope="module")
def fit(panel):
    return run(dated(panel, grades=GRADES), 100)


@pytest.fixture(scope="module")
def loans():
    return rz.datasets.load("credit_data").dropna().reset_index(drop=True)


@pytest.mark.parametrize(("balanced", "expected"), [(False, 0.574), (True, 0.598)])
def test_reference_accuracy_ratios_on_credit_data(loans, balanced, expected):
    formula = "Status ~ Seniority + Time + Age + Expenses + Income + Assets + Amount + Price"
    settings = {"C": 2560, "r": 3, "select": False, "balanced": balanced, "holdout": "odd"}
    model = rz.SVMRating(formula, loans.assign(odd=loans.index % 2), event="bad", **settings)
    # The enlarged set is all even rows.
    models = {name: (name, False, "enlarged") for name in ("logit", "gaussian")}
    ratios = model.classical()._validation(models).summary()["estimate"]
    assert ratios["logit", "accuracy_ratio"] == pytest.approx(0.574, abs=0.003)
    assert ratios["gaussian", "accuracy_ratio"] == pytest.approx(expected, abs=0.003)


def test_labels_follow_the_horizon_the_lag_and_exits():
    table = pd.DataFrame(
        [
            ("a", "2000-06-29", None, None),
            ("a", "2000-06-30", "2005-01-01", None),
            ("a", "2003-03-31", "2003-06-30", None),
            ("a", "2003-06-30", None, None),
            ("b", "2007-12-31", None, None),
            ("b", "2008-01-01", None, None),
            ("c", "2000-01-01", None, "2002-01-01"),
            ("c", "2001-01-01", None, None),
        ],
        columns=["firm", "date", "default", "left"],
    )

    def labels(exit=None, lag=0):
        labeller = Labeller("default", "firm", "date", exit, 36, lag, True)
        return labeller.apply(table, 2010)[0]["default"].to_dict()

    assert labels() == {0: 0, 1: 1, 2: 1, 4: 0, 6: 0, 7: 0}
    assert labels(lag=6) == {0: 1, 1: 1, 6: 0, 7: 0}
    assert labels(exit="left") == {0: 0, 1: 1, 2: 1, 4: 0, 6: 0}


def test_censoring_recovers_the_default_rate():
    rng, n, start = np.random.default_rng(0), 100_000, pd.Timestamp("2000-01-01")
    default, left = rng.exponential(30, n), rng.exponential(10, n)

    def when(years, seen):
        return (start + pd.to_timedelta(365.25 * np.minimum(years, 50), "D")).where(seen)

    table = pd.DataFrame({"default": when(default, default < left), "date": start})
    table["left"] = when(left, left < default)
    rates = [
        Labeller("default", None, "date", exit, 36, 0, True).apply(table, 2010)[0]["default"].mean()
        for exit in ("left", None)
    ]
    assert rates[0] == pytest.approx(1 - np.exp(-0.1), rel=0.04)
    assert rates[1] < 0.9 * (1 - np.exp(-0.1))


def test_default_periods_are_the_papers_and_the_link_is_held_out(panel, fit):
    model = fit.model
    table = dated(panel, end=2010).splits()
    pd.testing.assert_frame_equal(table, dated(panel, end=2010, periods=PERIODS).splits())
    assert table.loc["enlarged", ["first", "last"]].dt.year.tolist() == [1996, 2002]
    score, link = (model._design.table.iloc[model._problem.sets[x]] for x in ("score", "link"))
    shared = score[score["firm"].isin(link["firm"])]
    assert shared["date"].max() + pd.DateOffset(years=3) <= link["date"].min()


def test_undated_sets_keep_firms_whole(panel, fit):
    table = fit.model._design.table.drop(columns="date")
    problem = rz.SVMRating(FORMULA, table, firm="firm")._problem
    firms = [
        set(problem.firms[problem.sets[x]]) for x in ("calibration", "validation", "link", "test")
    ]
    assert sum(map(len, firms)) == len(set.union(*firms)) == table["firm"].nunique()
    assert len(firms[-1]) / table["firm"].nunique() == pytest.approx(0.2, abs=0.01)


def test_test_rows_change_nothing_fitted(panel):
    late = panel["date"] >= "2006"
    altered = panel.assign(x1=panel["x1"].mask(late, 50 * panel["x2"]))
    altered["default_date"] = panel["default_date"].mask(
        (panel["default_date"] > "2006") & (panel["firm"] % 2 == 0)
    )
    newcomers = altered[late].head(500).assign(firm=lambda rows: -1 - rows["firm"])
    altered = pd.concat([newcomers, altered], ignore_index=True)
    tuned = {"C": None, "r": None, "select": "quadratic", "landmarks": 15, "periods": PERIODS}
    ours, theirs = (run(dated(table, **tuned), 5) for table in (panel, altered))
    fitted = ["beta", "intercept", "link_intercept", "link_weight", "score_quantile"]
    xr.testing.assert_identical(ours.posterior[fitted], theirs.posterior[fitted])
    pd.testing.assert_frame_equal(ours.tuning(), theirs.tuning())
    pd.testing.assert_frame_equal(ours.selection(), theirs.selection())
    assert not ours.posterior["accuracy_ratio"].equals(theirs.posterior["accuracy_ratio"])


def test_repeating_rows_within_firms_leaves_the_intervals(panel, fit):
    repeated = panel.loc[panel.index.repeat(4)]
    rows = fit.model._design.table.iloc[fit.model._problem.shown]
    widths = [
        one.predict(rows).eval("upper - lower").mean() for one in (fit, run(dated(repeated), 100))
    ]
    assert widths[1] == pytest.approx(widths[0], rel=0.15)


@pytest.mark.slow
def test_the_gaussian_machine_beats_logit_out_of_time():
    model, truth = rz.SVMRating.simulate(seed=1, year_sd=0)
    fit = run(model, 60)
    assert fit.gaps().loc["logit", "lower"] > 0
    assert fit.summary().loc["mean_pd", "mean"] == pytest.approx(truth["mean_pd"], rel=0.25)


def test_the_simulators_truth_is_its_default_rate():
    table, end = simulate_panel(np.random.default_rng(0), 30_000, 12, 0.3)
    first = table[table["date"] == table["date"].min()]
    for _, group in first.groupby(pd.qcut(first["true_pd"], 3)):
        chance = group["true_pd"].mean()
        error = (chance / len(group)) ** 0.5
        assert (group["default_date"] <= end).mean() == pytest.approx(chance, abs=3.5 * error)


def test_ratings_are_monotone_graded_and_match_the_stored_draws(fit):
    rows = fit.model._design.table.iloc[fit.model._problem.shown]
    rated, draws = fit.predict(rows), fit.posterior["probability"][0].to_numpy()
    np.testing.assert_allclose(rated["probability"], draws.mean(axis=0))
    np.testing.assert_allclose(rated["upper"], np.quantile(draws, 0.95, axis=0))
    assert (fit.posterior["pd_at_rank"].diff("rank") >= 0).all()
    expected = pd.cut(rated["probability"], [0, *GRADES.values()], labels=list(GRADES))
    assert rated["grade"].tolist() == expected.tolist()
    shares = fit.grade_probabilities(rows)
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    np.testing.assert_allclose(shares["B"], ((draws > 0.02) & (draws <= 0.05)).mean(axis=0))


def test_validation_agrees_with_scikit_learn_and_labels_new_rows(panel, fit):
    rows = fit.model._design.table.iloc[fit.model._problem.sets["test"]]
    rated, y = fit.predict(rows), rows["default_date"]
    ours = fit.validate().summary().loc["gaussian", "estimate"]
    assert ours["accuracy_ratio"] == pytest.approx(2 * roc_auc_score(y, rated["probability"]) - 1)
    assert ours["log_score"] == pytest.approx(-log_loss(y, rated["probability"]))
    again = fit.validate(panel[panel["date"] >= rows["date"].min()], end="2011-01-01")
    pd.testing.assert_frame_equal(again.summary(), fit.validate().summary())
    observed = y.groupby(rated["grade"], observed=True).mean()
    assert fit.grade_table()["observed"].to_dict() == pytest.approx(observed.to_dict())
    gap = fit.summary().loc["ar_gap[logit]", "mean"]
    assert fit.gaps().loc["logit", "estimate"] == pytest.approx(gap)


def test_a_dated_fit_survives_saving_and_reports(fit, panel, tmp_path):
    loaded = rz.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.predict(panel.head(9)), fit.predict(panel.head(9)))
    pd.testing.assert_frame_equal(loaded.model.splits(), fit.model.splits())
    assert loaded.chosen == fit.chosen
    assert list(loaded._answer())[-3].table.index.names == ["firm", "date"]


def test_a_ready_label_and_other_forms_of_dates_give_the_same_sets(panel, fit):
    text = panel.assign(**{x: panel[x].dt.strftime("%Y-%m-%d") for x in ("date", "default_date")})
    text["default_date"] = text["default_date"].fillna("")
    zoned = panel.assign(date=panel["date"].dt.tz_localize("Asia/Tokyo"))
    for table in (text, zoned, fit.model._design.table):
        pd.testing.assert_frame_equal(dated(table).splits(), fit.model.splits())


def test_a_gappy_undated_table_works_simply():
    table = rz.datasets.load("credit_data").head(1500)
    table["Rare"] = table["Age"].where(table.index % 3 == 0)
    with pytest.warns(rz.DataWarning) as caught:
        model = rz.SVMRating("Status ~ .", table, event="bad", missing="drop", landmarks=20)
    said = " ".join(str(warning.message) for warning in caught)
    assert "Left out 'Rare'" in said and "interquartile range is zero: 'Debt'" in said
    assert not model._problem._tuned
    fit = run(model)
    assert fit.predict()["probability"].between(0.0003, 1).all()
    assert fit.summary().loc["accuracy_ratio[gaussian]", "mean"] > 0.5
    assert "no dates" in [finding.topic for finding in fit.diagnose().findings]
    with pytest.raises(rz.InputError, match=r"Under 40%.*'Rare'"):
        rz.SVMRating("Status ~ Age + Rare", table, event="bad", missing="drop")


def test_a_linear_rating_without_a_test_set(loans, tmp_path):
    settings = {"event": "bad", "kernel": "linear", "holdout": 0, "floor": 0.2, "select": False}
    fit = run(rz.SVMRating("Status ~ Records + Job", loans.head(3000), **settings))
    assert fit.predict()["probability"].min() == pytest.approx(0.2)
    with pytest.raises(rz.NotApplicableError, match="no test set"):
        fit.validate()
    # Eight distinct scores: each must keep the rank, and so the PD, that it had in fitting.
    cells = fit.predict().groupby([loans["Records"], loans["Job"]])["probability"]
    assert (cells.max() - cells.min()).max() < 1e-6
    assert fit.validate(loans.iloc[3000:]).summary().loc[("linear", "auc"), "estimate"] > 0.65
    assert "This section failed" not in fit.report(tmp_path / "r.html").read_text("utf-8")


def test_findings_name_a_useless_score_remote_rows_and_a_shifted_level(loans):
    table = loans.assign(
        late=loans.index >= 2500, noise=np.random.default_rng(0).random(len(loans))
    )
    table = table[~(table["late"] & (table["Status"] == "good") & (table.index % 2 == 0))]
    settings = {"event": "bad", "holdout": "late", "C": 100, "r": 0.005, "landmarks": 10}
    fit = run(rz.SVMRating("Status ~ noise", table, **settings), 50)
    topics = {finding.topic for finding in fit.diagnose().findings}
    assert {"ranking", "remote accounts", "PD level"} <= topics
    assert fit.predict()["remote"].mean() > 0.5


def test_in_sample_steps_overstate_the_separation(loans):
    settings = {"event": "bad", "C": 1e4, "r": 0.4, "select": False}
    model = rz.SVMRating("Status ~ Age + Income + Amount + Price", loans.head(1000), **settings)
    held, paper = (model.classical(in_sample=x).predict()["probability"] for x in (False, True))
    assert np.ptp(paper) > np.ptp(held) + 0.2
    assert paper.min() == 0.0003


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"periods": PERIODS | {"test": (2005, 2007)}}, "mature on 2005-10-01, after the test"),
        ({"periods": PERIODS | {"validation": (2000, 2002)}}, "calibration period mature"),
        ({"periods": PERIODS | {"test": (2015, 2016)}}, "test period.*holds no labelled"),
        ({"periods": PERIODS | {"tset": (2006, 2007)}}, "Did you mean 'test'"),
        ({"periods": PERIODS | {"test": 2006}}, "a first and a last date"),
        ({"horizon": 6}, "too short for 3 periods"),
        ({"horizon": 0.3}, "whole months"),
        ({"end": "soon"}, "end must be a date"),
        ({"end": 1997}, "No account has a known label"),
        ({"date": None}, "holds default dates"),
        ({"event": 1}, "leave out event="),
        ({"holdout": 0.3}, "periods= sets the test period"),
        ({"kernel": "linear"}, "no radius"),
        ({"grades": {"A": 0.1, "B": 0.5}}, "rising to 1"),
        ({"grades": {"A": 2, "B": 100}}, "For 2%, pass 0.02"),
    ],
)
def test_bad_options_are_refused(panel, changes, message):
    with pytest.raises(rz.InputError, match=message):
        dated(panel, **changes)


def test_a_stand_in_date_is_not_taken_for_the_end_of_the_record(panel):
    table = panel.fillna({"default_date": pd.Timestamp("2099-12-31")})
    with pytest.raises(rz.InputError, match=r"real default dates.*2099-12-31"):
        dated(table, end=None)


def test_bad_labels_are_refused(loans):
    bad = (loans["Status"] == "bad").astype(int)
    for table, settings, message in [
        (loans.assign(y=loans["Time"]), {}, "must hold two values"),
        (loans.assign(y=bad, Income=bad * 7.0), {}, "'Income' gives away the response"),
        (loans.assign(y=bad).head(40), {}, "at least 5 of each class"),
        (loans.assign(y=bad), {"lag": 1}, "lag= needs dated accounts"),
        (loans.assign(y=bad, t=loans.index % 2), {"holdout": "t", "firm": "Age"}, "whole firms"),
    ]:
        with pytest.raises(rz.InputError, match=message):
            rz.SVMRating("y ~ Income + Amount", table, **settings)
