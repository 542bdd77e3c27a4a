"""PanelProductivity: reference figures, dummy-variable regressions, and the posterior."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from support.contract import Contract

import riskzoo as rz
from riskzoo.inference.fixed_effects import Groups
from riskzoo.models.panel.productivity.likelihood import Likelihood

CONTRACT = Contract(
    table="data",
    numeric="research",
    units={"research": 1000.0},
    free_names=("research", "pat", "firm", "year"),
    predicts_from="research",
    fit={"draws": 200, "tune": 20, "chains": 2},
    design={"units": 18, "periods": 6},
)
pytestmark = pytest.mark.filterwarnings("ignore:Lagged output biases")
FORMULA = "papers ~ log(staff) + log(travel)"
SLOPES = ["beta[log(staff)]", "beta[log(travel)]"]
ROWS = ["beta[logr]", "beta[logr1]", "beta[logr2]", "delta[1979]"]
FAMILIES = pytest.mark.parametrize("family", ["poisson", "gaussian"])
CENTRE = rz.PanelProductivity.simulate(seed=3, units=24, periods=6)[0]._arguments["data"]


def build(data=CENTRE, formula=FORMULA, **options):
    return rz.PanelProductivity(formula, data, unit="project", period="year", **options)


def run(model, **settings):
    return model.fit(seed=1, progress=False, **settings)


def with_dummies(data, family, extra=()):
    """The same model in statsmodels, with a dummy for each project."""
    x = np.log(data[["staff", "travel"]]).join(data[list(extra)])
    years = pd.get_dummies(data["year"], drop_first=True)
    x = np.column_stack([x, years, pd.get_dummies(data["project"])]).astype(float)
    law = sm.families.Poisson() if family == "poisson" else sm.families.Gaussian()
    return sm.GLM(data["papers"].to_numpy(), x, law)


@pytest.fixture(scope="module")
def fit():
    return run(build(stages={2005: "start-up", 2006: "research", 2007: "research"}))


def test_the_patent_panel_gives_the_reference_table():
    model = rz.PanelProductivity.example()
    fep, fe = (
        model.classical(),
        type(model)(**model._arguments | {"family": "gaussian"}).classical(),
    )
    found = [
        fep.summary()["estimate"],
        model.classical(cov="model").summary()["se"],
        fep.summary()["se"],
        fe.summary()["estimate"],
        fe.summary()["se"],
    ]
    expected = [
        [0.3222, -0.0871, 0.0786, -0.1980],
        [0.0459, 0.0487, 0.0448, 0.0153],
        [0.0808, 0.0712, 0.0621, 0.0369],
        [2.3470, -0.5570, 0.8165, -5.1595],
        [0.8799, 0.7904, 0.7883, 1.3483],
    ]
    np.testing.assert_allclose([column[ROWS] for column in found], expected, atol=5e-4)
    assert fep.statistics()[["rows", "units"]].tolist() == [1620, 324]
    assert fep.statistics()["log-likelihood"] == pytest.approx(-3536.31, abs=0.005)
    assert found[0]["beta_sum[research]"] == pytest.approx(0.3127, abs=5e-4)
    assert found[0]["doubling[research]"] == pytest.approx(2**0.3222 - 1, abs=5e-4)
    assert found[3]["doubling[research]"] == pytest.approx(2.3470 * np.log(2), abs=5e-4)
    assert fe.statistics()[["rows", "within R²"]].tolist() == pytest.approx(
        [1730, 0.0252], abs=5e-4
    )
    assert model.excluded()["reason"].value_counts().to_dict() == {"unit without output": 110}


@pytest.mark.parametrize("calibrate", ["jackknife", "sandwich"])
def test_the_patent_posterior_has_the_robust_spread(calibrate):
    arguments = rz.PanelProductivity.example()._arguments | {"calibrate": calibrate}
    fit = run(rz.PanelProductivity(**arguments), draws=1000, chains=2)
    row = fit.summary().loc["beta[logr]"]
    assert row["mean"] == pytest.approx(0.32, abs=0.02)
    assert row["sd"] == pytest.approx(0.081, rel=0.15 if calibrate == "jackknife" else 0.02)
    assert row["sd_raw"] == pytest.approx(0.046, rel=0.1)
    assert {"uneven noise", "ranks follow size"} <= {x.topic for x in fit.diagnose().findings}


@FAMILIES
def test_estimates_equal_a_regression_on_dummies_after_deleting_rows(family):
    data = CENTRE.sample(frac=0.8, random_state=1)
    if family == "poisson":
        data = data[data.groupby("project")["papers"].transform("sum") > 0]
    classical = build(data, family=family).classical()
    clusters = {"groups": data["project"].to_numpy(), "use_correction": False}
    peer = with_dummies(data, family).fit(cov_type="cluster", cov_kwds=clusters, tol=1e-12)
    table = classical.summary().loc[classical.covariance().index]
    rows, units, size = len(data), data["project"].nunique(), len(table)
    factor = 1 if family == "poisson" else units / (units - 1) * (rows - 1) / (rows - size - 1)
    np.testing.assert_allclose(table["estimate"], peer.params[:size], atol=1e-7)
    np.testing.assert_allclose(table["se"], peer.bse[:size] * np.sqrt(factor), rtol=1e-6)
    np.testing.assert_allclose(classical.predict()["estimate"], peer.fittedvalues, atol=1e-6)
    if family == "gaussian":
        reach = stats.t(units - 1).ppf(0.95) * table["se"]
        np.testing.assert_allclose(table["upper"] - table["estimate"], reach)
        effects = pd.get_dummies(data["project"]).to_numpy() @ peer.params[size:]
        assert classical.summary().loc["constant", "estimate"] == pytest.approx(effects.mean())


@FAMILIES
def test_the_jackknife_matches_refits_without_each_unit(family):
    classical = build(family=family).classical(cov="jackknife")
    kept = CENTRE[CENTRE.groupby("project")["papers"].transform("sum") > 0]
    assert len(kept) == len(CENTRE)
    refits = [
        with_dummies(CENTRE[CENTRE["project"] != unit], family).fit().params[:2]
        for unit in CENTRE["project"].unique()
    ]
    expected = np.std(refits, axis=0) * np.sqrt(len(refits) - 1)
    tolerance = 0.03 if family == "poisson" else 1e-6
    np.testing.assert_allclose(classical.summary()["se"][SLOPES], expected, rtol=tolerance)


@settings(max_examples=4)
@given(
    st.lists(st.floats(0.2, 5), min_size=6, max_size=6), st.sampled_from(["poisson", "gaussian"])
)
def test_a_price_index_leaves_the_slopes_alone(index, family):
    prices = np.array(index)[CENTRE["year"] - 2005]
    nominal = CENTRE.assign(staff=CENTRE["staff"] * prices, travel=CENTRE["travel"] * prices)
    ours, theirs = (build(x, family=family).classical().summary() for x in (nominal, CENTRE))
    np.testing.assert_allclose(ours.loc[SLOPES], theirs.loc[SLOPES], atol=1e-7)


@given(st.lists(st.integers(2, 6), min_size=2, max_size=6), st.integers(0, 100))
def test_contrasts_keep_the_products_within_units(sizes, seed):
    units = Groups.of(np.repeat(np.arange(len(sizes)), sizes))
    z = np.random.default_rng(seed).normal(5, 1, (sum(sizes), 2))
    contrasts = Likelihood(False, z[:, 0], z, units).contrasts(z)
    assert len(contrasts) == sum(sizes) - len(sizes)
    np.testing.assert_allclose(contrasts.T @ contrasts, units.demean(z).T @ units.demean(z))


@pytest.mark.parametrize("kind", ["year", "date", pytest.param("quarter", marks=pytest.mark.slow)])
def test_lags_follow_the_calendar_and_not_the_rows(kind, tmp_path):
    data = CENTRE.drop(index=[2, 14]).sample(frac=1, random_state=0)
    past = data.assign(year=data["year"] + 1, s=np.log(data["staff"]), t=np.log(data["travel"]))
    past = past[["project", "year", "s", "t", "papers"]].rename(columns={"papers": "p"})
    merged = data.merge(past)
    peer = with_dummies(merged, "gaussian", "stp").fit()
    years = data["year"]
    labels = {
        "year": years,
        "date": pd.to_datetime(years.astype(str) + "-12-31"),
        "quarter": pd.PeriodIndex.from_ordinals(years - 1803, freq="Q"),
    }
    model = build(data.assign(year=labels[kind]), family="gaussian", lags=1)
    table = model.classical().summary()["estimate"]
    np.testing.assert_allclose(table.filter(like="beta["), peer.params[:5], atol=1e-8)
    assert table["beta_sum[staff]"] == pytest.approx(peer.params[0] + peer.params[2])
    assert (model.excluded()["reason"] == "no previous period").sum() == len(data) - len(merged)
    if kind == "quarter":
        fit = rz.load(run(model).save(tmp_path / "fit.nc"))
        assert list(fit.period_effects().index) == sorted(set(labels[kind]))[1:]


def test_the_four_models_share_a_base_and_compare_on_common_rows():
    classical = build().classical()
    table = classical.comparison()
    assert list(table.columns.unique(0)) == ["FE", "FE, lags", "FEP", "FEP, lags"]
    assert "delta[2006]" not in table.index
    own = classical.summary()["estimate"]
    assert table["FEP", "estimate"]["delta[2005]"] == pytest.approx(-own["delta[2006]"])
    later = CENTRE[CENTRE.groupby("project").cumcount() > 0]
    aic = build(later).classical().statistics()["AIC"]
    assert table["FEP", "estimate"]["AIC, common rows"] == pytest.approx(aic)
    halves = build(CENTRE.assign(papers=CENTRE["papers"] / 2), family="gaussian").classical()
    assert set(halves.comparison().attrs["omitted"]) == {"FEP", "FEP, lags"}


def test_the_half_panel_jackknife_removes_most_of_nickells_bias():
    rng = np.random.default_rng(0)
    staff, y = rng.normal(size=(600, 30)), np.zeros((600, 30))
    for t in range(1, 30):
        y[:, t] = 0.4 * y[:, t - 1] + staff[:, t] + np.arange(600) / 300 + rng.normal(size=600)
    project, year = np.indices((600, 9)).reshape(2, -1)
    columns = {"papers": y[:, -9:].ravel(), "staff": np.exp(staff[:, -9:]).ravel()}
    data = pd.DataFrame({"project": project, "year": year, **columns})
    model = build(data, "papers ~ log(staff)", family="gaussian", lags=1)
    with pytest.warns(rz.DataWarning, match="half_panel"):
        row = model.classical().half_panel().loc["beta[lag1(papers)]"]
    assert row["uncorrected"] < 0.25
    assert row["estimate"] == pytest.approx(0.4, abs=0.06)
    assert 0.012 < row["se"] < 0.03
    assert "lagged output" in repr(run(model, draws=500, chains=2).diagnose())
    with pytest.raises(rz.InputError, match="4 usable rows"):
        build(CENTRE[CENTRE["year"] < 2008]).classical().half_panel()


def test_the_sampler_matches_quadrature_on_a_skewed_posterior():
    data = pd.DataFrame(
        {"project": np.repeat([1, 2, 3], 2), "year": [1, 2] * 3, "papers": [0, 3, 0, 4, 1, 2]}
    ).assign(staff=np.exp([0, 1] * 3))
    model = build(data, "papers ~ log(staff)", period_effects=False, calibrate="none")
    grid = np.linspace(-5, 20, 5001)
    height = stats.binom.pmf(9, 10, special.expit(grid)) * stats.norm.pdf(grid, 0, 5)
    mean = np.average(grid, weights=height)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=height))
    row = run(model, draws=20_000).summary().loc["beta[log(staff)]"]
    assert row["mean"] == pytest.approx(mean, abs=4 * row["mcse"])
    assert row["sd"] == pytest.approx(sd, rel=0.05)


def test_the_gaussian_sampler_matches_the_student_posterior():
    data = CENTRE[CENTRE["project"] <= 8]
    flat = {name: {"sigma": 1e5} for name in ("beta", "delta", "sigma")}
    model = build(data, family="gaussian", calibrate="none", priors=flat)
    peer, table = with_dummies(data, "gaussian").fit(), run(model, draws=10_000).summary()
    df = peer.df_resid - 1  # A flat prior on σ costs one degree of freedom.
    scale = peer.bse[:2] * np.sqrt(peer.df_resid / df)
    expected = peer.params[:2] + stats.t(df).ppf(0.95) * scale
    assert (np.abs(table["upper"][SLOPES] - expected) < 0.08 * scale).all()
    median = np.sqrt(peer.deviance / stats.chi2(df).median())
    assert table["median"]["sigma"] == pytest.approx(median, rel=0.01)


@pytest.mark.slow
@FAMILIES
def test_the_sampler_matches_nuts(family):
    model = build(family=family, calibrate="none")
    ours, nuts = run(model).summary(), run(model, engine="nuts", chains=2, draws=2000).summary()
    assert (np.abs(ours["mean"] - nuts["mean"]) < 4 * np.hypot(ours["mcse"], nuts["mcse"])).all()
    np.testing.assert_allclose(ours["sd"], nuts["sd"], rtol=0.1)


def test_pointwise_terms_are_each_units_multinomial(fit):
    raw = fit.idata["posterior_raw"].to_dataset().isel(chain=1, draw=7)
    rows = CENTRE[CENTRE["project"] == 3]
    eta = np.log(rows[["staff", "travel"]]) @ raw["beta"].to_numpy()
    eta += np.append(0, raw["delta"])[rows["year"] - 2005]
    y = rows["papers"].to_numpy()
    expected = stats.multinomial.logpmf(y, y.sum(), special.softmax(eta))
    assert fit.add_log_likelihood()["output"].sel(unit=3)[1, 7] == pytest.approx(expected)


def test_units_without_output_or_with_one_row_are_ranked():
    data = CENTRE.assign(papers=CENTRE["papers"].mask(CENTRE["project"] == 1, 0))
    data = data[(data["project"] != 2) | ~data["project"].duplicated()]
    model = build(data)
    assert model.excluded().groupby("reason")["unit"].unique().map(list).to_dict() == {
        "unit without output": [1],
        "unit's only row": [2],
    }
    ranks = run(model).ranks()
    assert (len(ranks), ranks.index[-1], ranks["top_quarter"][1]) == (24, 1, 0)
    assert ranks["top_quarter"].sum() == pytest.approx(6)
    assert ranks["rank"].between(ranks["rank_lower"], ranks["rank_upper"]).all()


def test_predictions_have_the_units_total_and_negative_binomial_noise(fit):
    table, totals = fit.predict(), CENTRE.groupby("project")["papers"].sum()
    np.testing.assert_allclose(table["mean"].groupby(CENTRE["project"]).sum(), totals + 0.5, 0.06)
    replicates = fit.add_posterior_predictive()["output"].sel(row=CENTRE.index[:6]).sum("row")
    # A unit's total has the variance of its estimate and that of the noise, each φ times the mean.
    assert replicates.var() == pytest.approx(2 * fit.dispersion * (totals[1] + 0.5), rel=0.1)
    assert fit.dispersion > 1.3


def test_a_new_period_needs_a_stated_effect(fit):
    last = CENTRE[CENTRE["year"] == 2010]
    new = last.assign(year=2011)
    with pytest.raises(rz.InputError, match=r"2011.*delta="):
        fit.predict(new)
    with pytest.raises(rz.InputError, match=r"project.*99"):
        fit.predict(last.assign(project=99))
    pd.testing.assert_frame_equal(fit.predict(new, delta="last"), fit.predict(last))
    base = fit.predict(last.assign(year=2005))["mean"]
    np.testing.assert_allclose(fit.predict(new, delta={2011: np.log(2)})["mean"], 2 * base)


def test_a_forecast_takes_its_lags_from_the_fitted_rows():
    classical = build(family="gaussian", lags=1).classical()
    last = CENTRE[CENTRE["year"] == 2010]
    new = last.drop(columns="papers").assign(year=2011)
    beta = classical.summary()["estimate"].filter(like="beta[lag1")
    values = np.log(CENTRE[["staff", "travel"]]).join(CENTRE["papers"])
    expected = classical.predict(last)["estimate"] + values.diff().loc[last.index] @ beta.to_numpy()
    np.testing.assert_allclose(classical.predict(new, delta="last")["estimate"], expected)
    with pytest.raises(rz.InputError, match=r"must follow 1 known period.*2012"):
        classical.predict(new.assign(year=2012), delta=0)


@pytest.mark.filterwarnings("ignore::riskzoo.DataWarning")
@FAMILIES
def test_scenarios_and_marginal_output_agree_with_predictions(family):
    fit = run(build(family=family), draws=500)
    last = CENTRE[CENTRE["year"] == 2010]
    change = fit.predict(last.assign(staff=2 * last["staff"]))["mean"] - fit.predict(last)["mean"]
    table = fit.scenario({"staff": 2})
    np.testing.assert_allclose(table["change"], [change.sum(), *change])
    assert table["extra_cost"].iloc[0] == pytest.approx(last["staff"].sum())
    assert np.flatnonzero(fit.scenario({"staff": {1: 2}})["change"]).tolist() == [0, 1]
    assert fit.scenario({"staff": 100})["extrapolated"].all()
    more = (
        fit.predict(CENTRE.assign(staff=CENTRE["staff"] * 1.0001))["mean"] - fit.predict()["mean"]
    )
    sums = CENTRE.assign(more=more).groupby("project").sum()
    found = fit.marginal_output(per=1e4)["mean"].xs("staff", level="cost")
    np.testing.assert_allclose(found, 1e8 * sums["more"] / sums["staff"], rtol=1e-3)


def test_zero_costs_are_dropped_or_given_an_indicator():
    data = CENTRE.assign(travel=CENTRE["travel"].mask(CENTRE.index % 7 == 0, 0))
    zero = data["travel"] == 0
    with pytest.warns(rz.DataWarning, match=f"{zero.sum()} of .* zero cost"):
        dropped = build(data, zeros="drop").classical().summary()
    pd.testing.assert_frame_equal(dropped, build(data[~zero]).classical().summary())
    model = build(data, zeros="indicator")
    peer = with_dummies(data.assign(travel=data["travel"] + zero, z=zero), "poisson", "z").fit()
    np.testing.assert_allclose(
        model.classical().summary()["estimate"][SLOPES], peer.params[:2], 1e-6
    )
    np.testing.assert_allclose(model.classical().predict(data)["estimate"], peer.fittedvalues, 1e-6)
    assert model.indicators().summary()["costs"] == pytest.approx(
        data[["staff", "travel"]].sum().sum()
    )


def test_an_effect_that_one_unit_identifies_is_not_made_to_look_certain():
    data = CENTRE.assign(prize=1.0 * (CENTRE.index == 2))
    fit = run(build(data, FORMULA + " + prize"))
    row = fit.summary().loc["beta[prize]"]
    assert row["sd"] > row["sd_raw"]
    assert "dominant units" in repr(fit.diagnose())


def test_few_units_caution_and_too_few_are_refused():
    assert "few units" in repr(run(build(CENTRE[CENTRE["project"] <= 15])).diagnose())
    with pytest.raises(rz.InputError, match="7 informative units cannot calibrate 7"):
        run(build(CENTRE[CENTRE["project"] <= 7]))


def changed(name, value, rows=4):
    data = CENTRE.astype({name: float})
    data.loc[rows, name] = value
    return data


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pd.concat([CENTRE, CENTRE[3:4]]), {}, "duplicate rows for project 1 in year 2008"),
        (changed("papers", -1), {}, "'papers' must hold counts.*row 4 holds -1"),
        (changed("papers", 2.5), {}, "row 4 holds 2.5.*gaussian"),
        (changed("travel", 0), {}, "'travel' is logged.*row 4.*drop.*indicator"),
        (changed("travel", -5), {"zeros": "drop"}, "cannot be negative"),
        (changed("year", np.nan), {}, "'year'.*missing"),
        (changed("papers", 0, CENTRE["year"] == 2007), {}, "no output in 2007"),
        (CENTRE.assign(staff=CENTRE["project"]), {}, r"log\(staff\)' never varies within a unit"),
        (CENTRE, {"formula": FORMULA + " + year"}, "'year' is a combination of 'period 2006'"),
        (CENTRE.assign(year=CENTRE["year"] + 50 * (CENTRE["project"] == 1)), {}, "links 2055"),
        (CENTRE.assign(year=CENTRE["year"] * 2), {"lags": 1}, "previous 1 period"),
        (CENTRE.assign(year="Y" + CENTRE["year"].astype(str)), {"lags": 1}, "need a calendar"),
        (CENTRE, {"formula": "papers ~ staff"}, "No term is a log cost"),
        (CENTRE, {"formula": FORMULA + " + log(staff):travel"}, "also enters"),
        (CENTRE, {"costs": ["wages"]}, "Unknown term in costs: 'wages'"),
        (CENTRE, {"base": 1999}, "Unknown base period 1999"),
        (CENTRE, {"stages": {"start-up": 2005}}, "Unknown period in stages"),
        (CENTRE, {"records": {"papers": CENTRE}}, "Unknown entry of records"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(rz.InputError, match=message):
        build(data, **options)


def test_a_regressor_that_separates_zeros_is_named_before_sampling():
    data = changed("papers", 0, [1, 7]).assign(leave=1.0 * CENTRE.index.isin([1, 7]))
    with pytest.raises(rz.InputError, match=r"beta\[leave\] has no finite estimate"):
        run(build(data, FORMULA + " + leave"))


def test_stages_label_the_periods(fit):
    table = fit.period_effects()
    assert table.loc[2005].tolist() == [1, 1, 1, "start-up"]
    assert table["mean"][2007] == pytest.approx(
        np.exp(fit.posterior["delta"].sel(period=2007)).mean()
    )
    assert [text.get_text() for text in fit.plot("periods").axes[1].texts] == [
        "start-up",
        "research",
    ]
