"""NewsImpact: the contract, the posterior and bad input."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.contract import Contract

import riskzoo as rz
from riskzoo.inference.draws import stacked
from riskzoo.inference.engines import run_nuts
from riskzoo.inference.protocol import Run
from riskzoo.models.panel.news_impact import sampler

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning", "ignore:There are under 30")

CONTRACT = Contract(
    table="data",
    numeric="age",
    units={"age": 12},
    scale_of=lambda label: 1 / 12 if label.endswith("age]") else 1,
    free_names=("age", "month", "household", "inflation"),
    predicts_from="age",
    refuses=("prior_predictive",),
    fit={"draws": 100, "tune": 20, "chains": 2},
    design={"periods": (6, 8), "interviews": 50, "exposure": 5},
)
QUICK = {"seed": 1, "draws": 200, "tune": 30, "chains": 2, "progress": False}
SMALL = rz.NewsImpact.example(small=True)


def build(data=None, **changes):
    table = SMALL.data if data is None else data
    return rz.NewsImpact(**{**SMALL._arguments, "data": table, **changes})


@pytest.fixture(scope="module")
def simulated():
    model, truth = rz.NewsImpact.simulate(seed=1, periods=(30, 42), interviews=300, exposure=3)
    return model.fit(**QUICK), truth


@pytest.fixture(scope="module")
def uneven():
    """Weights, a gap of years, a break within a year, and priors that matter."""
    data = rz.NewsImpact.simulate(seed=2, periods=60, interviews=25, exposure=6, shock_sd=1)[0].data
    data = data[(data["month"].dt.month % 4 == 1) & (data["month"].dt.year != 1979)]
    data["w"] = np.random.default_rng(0).uniform(0.5, 2, len(data))
    priors = {
        "effect": {"mu": [1, -1, 0.5, 0], "sigma": [0.7, 1, 2, 1.5]},
        "beta": {"mu": -1, "sigma": 0.4},
        "drift_sd": {"sigma": [1, 0.5, 1.5, 1]},
        "shock_sd": {"sigma": [0.5, 1, 1, 1.5]},
    }
    settings = {"breaks": ["1981-05"], "blocks": None, "weights": "w", "priors": priors}
    return build(data, formula="expectation ~ policy", **settings)


def test_posterior_and_least_squares_recover_the_effects(simulated):
    fit, truth = simulated
    for name in ("effect", "asymmetry", "change", "beta"):
        ours, true = fit.summary(name), truth[name].ravel()
        # With so few months, the noise in period-clustered errors would blur a 3-se rule.
        theirs = fit.model.classical(cov="household").summary().loc[ours.index]
        assert (abs(ours["mean"] - true) < 3 * ours["sd"]).all()
        assert (abs(theirs["estimate"] - true) < 3 * theirs["se"]).all()
    sigma = fit.posterior["sigma"].mean(("chain", "draw")).to_numpy()
    assert [sigma[:30].mean() ** 2, sigma[30:].mean() ** 2] == pytest.approx([34.3, 15.2], rel=0.06)


@pytest.mark.slow
def test_effects_are_recovered_at_the_papers_size():
    model, truth = rz.NewsImpact.simulate(seed=1)
    ours, true = model.fit(**QUICK).summary("effect"), truth["effect"].ravel()
    theirs = model.classical().summary().loc[ours.index]
    assert (abs(ours["mean"] - true) < 3 * ours["sd"]).all()
    assert (abs(theirs["estimate"] - true) < 3 * theirs["se"]).all()


def test_the_filter_gives_the_dense_normal_evidence(uneven):
    hierarchy, survey, rng = uneven._hierarchy, uneven._survey, np.random.default_rng(0)
    cells = hierarchy.cells(np.c_[survey.heard, survey.y])
    variance, kappa = rng.uniform(5, 20, len(cells.year)), rng.uniform(0.5, 2, 9)
    forms = sampler._forms(cells, 1 / (variance[cells.period] * kappa[cells.exposure]))[0]
    first, t = np.array([1.0, 2, 3, 4]), survey.period
    regime, years = hierarchy.regime[t], survey.calendar.years[t]
    age = years - np.array([years[regime == g].min() for g in range(2)])[regime]
    same_period, same_regime = t[:, None] == t, regime[:, None] == regime

    def both(shock, drift):
        blurred = sampler._blurred(forms, np.r_[0, shock[1:]])
        pooled, evidence = sampler._pool(blurred, cells.year, 0, shock[0] ** 2)
        evidence += sampler._filter(pooled, cells.gap, first, drift)[1]
        covariance = np.diag(variance[t] * kappa[hierarchy.exposure] / hierarchy.weights)
        covariance += 1e7 * same_period
        for k, heard in enumerate(survey.heard.T):
            walk = same_regime * (first[k] ** 2 + drift[k] ** 2 * np.minimum.outer(age, age))
            covariance += np.outer(heard, heard) * (walk + shock[k] ** 2 * same_period)
        return np.array(
            [
                evidence,
                stats.multivariate_normal.logpdf(
                    survey.y, cov=stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
                ),
            ]
        )

    ours, dense = both(np.array([2, 1, 0.5, 1]), rng.random(4)) - both(
        np.array([0.1, 1, 0.5, 1]), 3 * rng.random(4)
    )
    assert abs(dense) > 0.1
    assert ours == pytest.approx(dense, abs=1e-4)


@pytest.mark.slow
def test_gibbs_agrees_with_nuts(uneven):
    fit = uneven.fit(seed=1, draws=2500, chains=2, progress=False)
    names = ["effect", "yearly", "beta", "drift_sd", "shock_sd", "baseline", "variance", "kappa"]
    run = Run(seed=1, engine="nuts", kind="chain", draws=2500, tune=400, chains=2)
    nuts, _ = run_nuts(uneven.to_pymc(), run, var_names=names, target_accept=0.9)
    raw = fit._raw
    raw |= {"variance": raw["sigma"] ** 2, "kappa": raw["kappa"][..., 1:]}
    for name in names:
        ours, theirs = (stacked(x[name]).reshape(5000, -1) for x in (raw, nuts))
        if name in ("variance", "kappa"):
            ours, theirs = np.log(ours), np.log(theirs)
        assert (abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 0.12 * theirs.std(axis=0)).all(), (
            name
        )
        np.testing.assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.1, err_msg=name)


def test_a_constant_for_each_period_moves_only_the_baseline():
    data = SMALL.data
    shift = 10 * np.sin(data["month"].rank(method="dense"))
    moved = data.assign(expectation=data["expectation"] + shift)
    ours, theirs = (build(table, trim=None).fit(**QUICK) for table in (moved, data))
    np.testing.assert_allclose(ours.summary()["mean"], theirs.summary()["mean"], atol=1e-7)
    np.testing.assert_allclose(ours.predict()["mean"] - theirs.predict()["mean"], shift, atol=1e-7)
    np.testing.assert_allclose(*(fit.model.classical().ladder() for fit in (ours, theirs)))


def test_counting_each_household_twice_does_not_narrow_the_intervals():
    once = rz.NewsImpact.simulate(seed=3, periods=12, interviews=300, exposure=4)[0].data
    once["household"] = np.arange(len(once))
    twice = pd.concat([once, once.assign(month=once["month"] + pd.DateOffset(years=1))])
    settings = {"breaks": [], "dynamics": "regime", "priors": {"shock_sd": {"sigma": 1e-6}}}
    table = build(twice, **settings).fit(**QUICK).summary(["effect", "asymmetry", "beta"])
    np.testing.assert_allclose(table["sd"] / table["sd_raw"], np.sqrt(2), rtol=0.1)


def test_a_drifting_effect_is_followed_and_weighted_by_exposure():
    model, truth = rz.NewsImpact.simulate(
        seed=4, periods=96, interviews=200, exposure=6, drift_sd=0.7
    )
    fit = model.fit(**QUICK)
    yearly = fit.effects("year")
    assert np.corrcoef(yearly["mean"], truth["yearly"].ravel())[0, 1] > 0.9
    assert fit.summary("drift_sd")["mean"].mean() > 0.3
    data = model.data
    cases = (data["monetary"] == -1).groupby(data["month"].dt.year).sum()
    expected = np.average(yearly.xs(("monetary", "down"), level=[1, 2])["mean"], weights=cases)
    assert fit.effects()["mean"].iloc[-1] == pytest.approx(expected)


def test_tables_agree_with_the_draws(simulated):
    fit, _ = simulated
    effects, table = fit.effects()["mean"].unstack(), fit.asymmetry()
    np.testing.assert_allclose(table["mean"], effects["up"] + effects["down"])
    up, down = np.moveaxis(stacked(fit.posterior["effect"]), -1, 0)
    np.testing.assert_allclose(
        table["prob_up_stronger"], (abs(up) > abs(down)).mean(axis=0).ravel()
    )
    change = fit.changes().loc[("after 1980-06", "inflation", "asymmetry"), "mean"]
    assert change == pytest.approx(table["mean"].iloc[2] - table["mean"].iloc[0])


def test_predictions_match_least_squares_and_need_a_known_period(simulated):
    fit, _ = simulated
    rows = fit.model.data.iloc[::500]
    ours, theirs = fit.predict(rows), fit.model.classical().predict(rows)
    assert (abs(ours["mean"] - theirs["estimate"]) < 1.5 * ours["sd"]).all()
    assert (ours["sd"] / theirs["se"]).median() == pytest.approx(1, abs=0.15)
    with pytest.raises(rz.InputError, match=r"'month'.*2030"):
        fit.predict(rows.assign(month="2030-01"))


def test_the_log_likelihood_of_a_household_sums_its_interviews():
    by_row, by_household = (build(household=name).fit(**QUICK) for name in (None, "household"))
    rows, households = (fit.add_log_likelihood()["y"] for fit in (by_row, by_household))
    data = SMALL.data.loc[rows["row"]]
    summed = pd.DataFrame(stacked(rows).T).groupby(data["household"].to_numpy()).sum()
    np.testing.assert_allclose(stacked(households).T, summed)
    replicates = stacked(by_row.add_posterior_predictive()["y"])
    density = stats.norm.logpdf(data["expectation"], replicates.mean(0), replicates.std(0))
    assert stacked(rows).mean() == pytest.approx(density.mean(), abs=0.15)


@pytest.mark.slow
def test_the_report_answers_first_and_holds_every_view(simulated, tmp_path):
    fit, _ = simulated
    assert {"effects", "yearly", "expanding", "history", "errors"} <= set(fit.plot_kinds)
    html = fit.report(tmp_path / "report.html").read_text("utf-8")
    assert "This section failed" not in html
    assert html.index("In 1980-07 to 1983-12") < html.index("<img") < html.index("<table")
    realised = pd.Series([4.0, 5.0], index=pd.period_range("1979-01", periods=2, freq="M"))
    assert fit.plot("history", realised=realised).axes[0].lines[2].get_ydata().tolist() == [4, 5]


@pytest.mark.slow
def test_one_kind_of_news_with_no_controls_or_drift(tmp_path):
    settings = {"news": "inflation", "blocks": None, "breaks": 0, "dynamics": "regime"}
    model = build(formula="expectation ~ 1", household=None, **settings)
    fit = rz.load(model.fit(**QUICK).save(tmp_path / "fit.nc"))
    assert "This section failed" not in fit.report(tmp_path / "report.html").read_text("utf-8")
    assert list(model.classical().ladder()) == ["M1"]
    for refused in (fit.changes, lambda: fit.effects("year"), model.classical().expanding):
        with pytest.raises(rz.NotApplicableError):
            refused()


def test_findings_name_rare_news_heavy_trimming_and_a_binding_prior():
    data = SMALL.data
    data.loc[data.index[data["inflation"] == -1][::2], "inflation"] = 0
    with pytest.warns(rz.DataWarning, match="units"):
        model = build(data, trim=9, priors={"effect": {"mu": 9, "sigma": 0.1}})
    topics = {finding.topic for finding in model.fit(**QUICK).diagnose().findings}
    assert {"cases", "trimming", "weighting", "clusters"} <= topics


@pytest.mark.parametrize(
    "form",
    [
        lambda dates: dates.dt.year * 100 + dates.dt.month,
        lambda dates: dates.dt.year * 10000 + dates.dt.month * 100 + 15,
        lambda dates: dates.dt.to_period("M"),
        lambda dates: dates.dt.strftime("%Y-%m").astype("category"),
        lambda dates: (dates + pd.offsets.MonthEnd()).dt.tz_localize("US/Eastern"),
    ],
)
def test_any_way_of_writing_months_gives_the_same_answer(form):
    data = SMALL.data.sample(frac=1, random_state=0)
    model = build(data.assign(month=form(data["month"])), breaks=[197806])
    pd.testing.assert_frame_equal(model.classical().summary(), SMALL.classical().summary())


@pytest.mark.parametrize(("first", "gap"), [(1980, 3), (1, 1)])
def test_the_walk_steps_by_the_year_or_else_by_the_round(first, gap):
    data = SMALL.data
    model = build(data.assign(month=first + 3 * (data["month"].dt.month - 1)), breaks=[first + 15])
    assert model._hierarchy.gap.tolist() == [0, *[gap] * 5] * 2


def test_recoding_keeps_mentions_in_both_directions():
    raw = pd.DataFrame({"first": [72, 32, 72, 10, np.nan], "second": [0, 0, 32, 71, np.nan]})
    table = rz.NewsImpact.recode(raw, ["first", "second"], {"prices": {"up": [71, 72], "down": 32}})
    assert table["prices_up"].tolist() == [1, 0, 1, 1, 0]
    assert table["prices_down"].tolist() == [0, 1, 1, 0, 0]
    with pytest.raises(rz.InputError, match=r"No row.*prices up"):
        rz.NewsImpact.recode(raw, "first", {"prices": {"up": ["72"], "down": 32}})
    data = SMALL.data
    signed = data.pop("inflation")
    data = data.assign(inflation_up=signed > 0, inflation_down=signed < 0)
    pd.testing.assert_frame_equal(build(data).classical().summary(), SMALL.classical().summary())
    data.loc[0, ["inflation_up", "inflation_down"]] = True
    survey = build(data)._survey
    assert (survey.heard[0, :2].tolist(), survey.signed[0, 0]) == ([1, 1], 0)


@pytest.mark.parametrize("code", [98, "DK"])
def test_dont_know_is_refused_until_declared_and_never_reenters(code):
    data = SMALL.data.astype({"expectation": object})
    data.loc[:9, "expectation"] = code
    with pytest.raises(rz.InputError, match=f"expectation.*{code}"):
        build(data)
    model = build(data, dont_know={"expectation": code})
    assert any("Dropped 10 rows" in note for note in model._notes)
    expected = build(SMALL.data.iloc[10:]).classical().robustness()
    pd.testing.assert_frame_equal(model.classical().robustness(), expected)


def test_a_refusal_code_in_a_control_warns():
    data = SMALL.data
    data.loc[:3, "policy"] = 8
    with pytest.warns(rz.DataWarning, match="'policy' holds 8 in 4 rows"):
        build(data)


@pytest.mark.parametrize(
    ("columns", "changes", "message"),
    [
        ({"age": lambda d: d["month"].dt.month}, {}, "'age' never varies within a period"),
        ({"age": lambda d: d["month"].dt.month + d["policy"]}, {}, "'policy' is a combination"),
        ({"household": lambda d: d.index // 2}, {}, "'household'.*duplicate.*'month'.*row 1"),
        ({"inflation": lambda d: d["inflation"] * 5}, {}, "'inflation' must be.*-1.*holds -?5"),
        ({"monetary": lambda d: d["monetary"].abs()}, {}, "'monetary down' never varies"),
        (
            {"monetary": lambda d: d["monetary"].where(d["month"] < "1978-07", 0)},
            {},
            "In 1978-07 to 1978-12, 'monetary up' never varies",
        ),
        ({"age": lambda d: 2 * d["expectation"]}, {}, "give the response exactly"),
        ({"month": lambda d: d["month"].dt.strftime("%b")}, {}, "'month' must hold dates"),
        ({"w": 0.0}, {"weights": "w"}, "'w' must be positive"),
        ({"inflation_up": 0, "inflation_down": 0}, {}, "Drop one form"),
        ({"expectation": lambda d: d["expectation"] + 500}, {}, "trim leaves no row"),
        ({}, {"formula": "expectation ~ inflation:age"}, "is news.*interaction"),
        ({}, {"news": ["inflation", "inflation"]}, "twice"),
        ({}, {"news": "inflaton"}, "Did you mean 'inflation'"),
        ({}, {"blocks": {"person": ["agee"]}}, "Did you mean 'age'"),
        ({}, {"breaks": ["1990-01"]}, "under 3 of the periods"),
        ({}, {"breaks": ["soon"]}, "not a period"),
        ({}, {"breaks": "1978-06"}, r"breaks=\['1978-06'\]"),
        ({}, {"breaks": 6}, "a count from 0 to 3"),
        ({}, {"subsamples": ("1978-01", "1978-09")}, "pairs"),
        ({}, {"trim": (30, 0)}, "high end"),
        ({}, {"dont_know": [98]}, "must look like"),
    ],
)
def test_bad_input_is_named(columns, changes, message):
    with pytest.raises(rz.InputError, match=message):
        build(SMALL.data.assign(**columns), **changes)
