"""ExpectileCurveTrend as a user meets it: input, answers and warnings."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.contract import Contract

import riskzoo as rz
from riskzoo.inference.draws import stacked

Model = rz.ExpectileCurveTrend
CONTRACT = Contract(
    table="data",
    numeric="wind",
    units={"wind": 1.852},
    scale_of=lambda label: 1.0 if label.startswith("change_year") else 1.852,
    free_names=("wind", "time"),
    refuses=("prior_predictive",),
    fit={"draws": 200, "chains": 2},
    design={"years": 12, "points": 20},
)
QUICK = {"tau": 0.9, "splines": 8, "penalty": 1.0}


def fitted(model, draws=250):
    return model.fit(seed=1, draws=draws, progress=False)


def topics(model):
    return {finding.topic for finding in fitted(model).diagnose().findings}


def ready(seed=1, **design):
    return Model.simulate(seed=seed, points=30, **design)[0]._arguments["data"]


@pytest.fixture(scope="module")
def storms():
    return rz.datasets.load("storms").query("time >= '2008'")


@pytest.fixture(scope="module")
def daily():
    return rz.datasets.load("clemson").loc["2007":, ["tmin"]]


def test_events_land_in_their_slots(storms):
    rows = {
        "time": pd.to_datetime(["2012-02-29 06:00", "2012-03-01 07:30", "2012-03-01 11:00"]),
        "wind": [99, 70, 40],
    }
    table = pd.concat([storms, pd.DataFrame(rows)])
    for overlap, winner in (("max", 70), ("last", 40)):
        model = Model(table, value="wind", fill=0, overlap=overlap)
        spring = model._study.record.values[4, :400]
        assert (np.flatnonzero(spring).tolist(), spring.max()) == ([59 * 4 + 1], winner)
        assert "29 February was left out (1 of" in " ".join(model._notes)


def test_a_year_may_start_in_july(daily):
    with pytest.warns(rz.DataWarning, match="2 of the 15 years are incomplete.*2006.*2020"):
        model = Model(daily, year_start=7, missing="drop", **QUICK)
    season = daily.loc["2011-07-01":"2012-06-30", "tmin"].drop(pd.Timestamp("2012-02-29"))
    np.testing.assert_array_equal(model._study.record.values[4], season)
    curves = model.classical().curves()
    assert curves.index[4] == 2011
    assert curves.columns[0].startswith("07-")


def test_time_zones_and_periods_keep_the_local_calendar(daily):
    plain = Model(daily)._study.record.values
    for table in (daily.tz_localize("Asia/Tokyo"), daily.to_period("D")):
        np.testing.assert_array_equal(Model(table)._study.record.values, plain)


def test_incomplete_years_are_refused_or_counted(daily, storms):
    holed = daily.drop(daily.loc["2010-06-01":"2010-06-20"].index).loc[:"2020-05-31"]
    with pytest.raises(rz.InputError, match=r"2 of the 14.*2010 \(a gap of 20 days\), 2020.*drop"):
        Model(holed)
    with pytest.warns(rz.DataWarning, match="2010"):
        model = Model(holed, missing="drop", **QUICK)
    assert any("2 of the 14 years" in note for note in model._notes)
    assert 2010 not in fitted(model).change_years().index.unique("year")
    with pytest.raises(rz.InputError, match=r"2022 \(the record ends on 2022-08-31\)"):
        Model(storms, value="wind", fill=0, span=(2008, "2022-08-31"))
    curves = ready(years=12)
    curves.iloc[3, 5] = np.nan
    with pytest.raises(rz.InputError, match=r"1954 \(no value in column '5'\)"):
        Model(curves, layout="curves")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"span": (2010, 2018)}, "at least 10 complete years, but data has 9"),
        ({"fill": None}, "fill=0"),
        ({"span": (2020, 2010)}, "span must be"),
        ({"span": 2020}, "span must be"),
        ({"slot": 6}, "slot must be"),
        ({"slot": "30D"}, "splines=20 needs 40"),
        ({"year_start": 13}, "month from 1 to 12"),
        ({"floor": 20}, "floor=20.*reaches 0"),
        ({"penalty": "gcv"}, "Unknown penalty"),
        ({"tau": 90}, "pass 0.9"),
        ({"value": "name"}, "must hold numbers"),
        ({"layout": "curves"}, "no effect on ready curves"),
        ({"priors": {"model": {"p": [0.5, 0.5, 0.5]}}}, "sum to one"),
    ],
)
def test_bad_options_are_named(storms, settings, message):
    with pytest.raises(rz.InputError, match=message):
        Model(storms, **{"value": "wind", "fill": 0} | settings)


def test_bad_tables_are_named(storms):
    curves = ready(years=12)
    for table, settings, message in [
        (rz.datasets.load("clemson"), {}, "value=.*'tmin', 'tmax'"),
        (curves, {}, 'layout="curves"'),
        (curves.iloc[[0, *range(12)]], {"layout": "curves"}, "each year once.*1951"),
        (curves * 0, {"layout": "curves"}, "same in every year"),
        (storms.assign(wind=storms["wind"].where(storms["wind"] < 150)), {"fill": 0}, "a value"),
    ]:
        with pytest.raises(rz.InputError, match=message):
            Model(table, **settings)
    line = pd.DataFrame(np.outer(np.arange(12), [1, 2, 3]))
    with pytest.raises(rz.InputError, match="no noise"):
        Model(line, layout="curves").classical().tests()


def test_doubtful_records_of_events_get_a_caution(storms, daily):
    def doubts(table, **settings):
        return " ".join(Model(table, fill=0, **settings)._study.record.doubts)

    assert not doubts(storms)
    assert "No event is listed in 2013" in doubts(storms[storms["time"].dt.year != 2013])
    cut = storms.query("time < '2022-08-01'")
    assert "season of 2022 ends" in doubts(cut)
    assert not doubts(cut, span=(2008, 2022))
    assert "look like gaps" in doubts(daily.drop(daily.index[::50]))
    assert "record" in topics(Model(cut, fill=0, **QUICK))


@pytest.mark.parametrize("change", ["trend", "jump"])
def test_a_clear_change_is_told_apart_and_forecast(change):
    model, truth = Model.simulate(seed=2, change=change, size=8, points=30)
    fit = fitted(model)
    assert fit.evidence().loc[0.5, change] > 0.95
    bands = getattr(fit, "slope" if change == "trend" else "jump")(prob=0.99)
    true = truth["slope" if change == "trend" else "jump"][0]
    assert ((bands["band_lower"] < true) & (true < bands["band_upper"])).all()
    assert (bands["band_lower"] < bands["lower"]).all()
    curves = fit.predict([1951, 1991])["mean"]
    rise = true * (40 if change == "trend" else 1)
    np.testing.assert_allclose(curves[1991] - curves[1951], rise, atol=0.6)
    np.testing.assert_allclose(curves[1991], truth["expected"][0], atol=0.4)
    if change == "jump":
        assert fit.evidence().loc[0.5, "change_year"] == 1971
        assert fit.change_years()["split_norm"].idxmax() == (0.5, 1971)
        assert model.classical().tests().loc[0.5, "change_year"] == 1971


def test_a_certain_trend_predicts_as_least_squares_does():
    table = ready(years=14).drop(1955)
    model = Model(table, layout="curves", priors={"model": {"p": [0, 1, 0]}})
    fit = fitted(model, draws=10_000)
    with pytest.warns(rz.DataWarning, match="1970 are extrapolated"):
        ours = fit.predict(1970)
    theirs = model.classical().predict(1970)
    assert ours["extrapolated"].all() and theirs["extrapolated"].all()
    for end in ("lower", "upper"):
        assert (np.abs(ours[end] - theirs[end]) < 0.08 * theirs["se"]).all()
    x = table.index - np.mean(table.index)
    leverage = 1 / 13 + (1970 - np.mean(table.index)) ** 2 / np.sum(np.square(x))
    reach = stats.t.ppf(0.95, 11) * theirs["se"] * np.sqrt(1 + 1 / leverage)
    np.testing.assert_allclose(ours["predictive_upper"] - ours["mean"], reach, rtol=0.05)


def test_each_caution_fires_on_its_own_fault():
    calm = ready(change="stable", years=60)
    assert not topics(Model(calm, layout="curves"))
    odd = calm.copy()
    odd.loc[1990] += 3
    findings = fitted(Model(odd, layout="curves")).diagnose().findings
    assert "Without 1990" in next(x.message for x in findings if x.topic == "odd year")
    odd.loc[1990] += 100
    assert "odd year" in topics(Model(odd.loc[1985:1994], layout="curves"))
    assert "dependence" in topics(Model(calm.rolling(3).mean().dropna(), layout="curves"))
    assert "few years" in topics(Model(calm.head(11), layout="curves", variance=0.99))
    fine = Model.simulate(seed=1, years=60, shape="fine", size=0.8, variance=0.5)[0]
    assert "components" in topics(fine)


def test_the_sensitivity_grid_is_what_a_refit_gives(storms):
    settings = {"fill": 0, "floor": 0, "slot": "1D", **QUICK}
    grid = fitted(Model(storms, **settings)).sensitivity()
    for key, change in {
        ("max", "as fitted"): {},
        ("max", "halved"): {"penalty": 0.5},
        ("last", "doubled"): {"overlap": "last", "penalty": 2},
        ("last", "100"): {"overlap": "last", "penalty": 100},
    }.items():
        again = fitted(Model(storms, **settings | change)).evidence()
        np.testing.assert_allclose(grid.loc[(*key, 0.9)], again.loc[0.9, grid.columns], rtol=1e-6)


def test_levels_are_fitted_apart_and_forecasts_respect_the_floor(storms):
    settings = {"fill": 0, "floor": 0, "slot": "1D", **QUICK}
    fit = fitted(Model(storms, **settings | {"tau": [0.02, 0.9]}))
    assert stacked(fit.posterior["forecast"]).min() < 0
    assert fit.predict()["predictive_lower"].min() == 0
    assert fit.evidence()["d"].nunique() == 2
    alone = fitted(Model(storms, **settings | {"tau": 0.02}))
    pd.testing.assert_frame_equal(
        fit.predict().xs(0.02, level="tau", drop_level=False), alone.predict()
    )
    ours, theirs = (each.add_log_likelihood()["score_0.02"] for each in (fit, alone))
    np.testing.assert_allclose(ours, theirs)


@pytest.mark.slow
def test_ready_curves_report_and_reload(tmp_path):
    fit = fitted(Model(ready(years=10).reset_index(names="Year"), layout="curves"))
    loaded = rz.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict())
    with pytest.raises(rz.NotApplicableError, match="Ready curves"):
        loaded.sensitivity()
    assert "This section failed" not in loaded.report(tmp_path / "fit.html").read_text("utf-8")


def test_the_papers_hurricanes(reference_data):
    days = pd.read_csv(reference_data("expectile_curves/hurricanes.csv"))
    dates = pd.to_datetime(days[["year", "month", "day"]])
    winds = pd.concat(
        pd.DataFrame({"time": dates + pd.Timedelta(hours=h), "wind": days[f"wind_{h:02}"]})
        for h in (0, 6, 12, 18)
    )
    paper = {"fill": 0, "floor": 0, "overlap": "last", "penalty": 0.01, "span": (1947, 2011)}
    fit = fitted(Model(winds, tau=[0.1, 0.5, 0.9], **paper))
    table = fit.evidence()
    assert table["d"].tolist() == table["q"].tolist() == [4, 6, 7]
    np.testing.assert_allclose(table["S"], [1.194, 2.284, 2.303], rtol=0.02)
    p = [[0.060, 0.319, 0.058], [0.005, 0.047, 0.001], [0.012, 0.039, 0.008]]
    np.testing.assert_allclose(table[["p_change", "p_monte_carlo", "p_chi2"]], p, atol=0.01)
    weights = [[0.40, 0.29, 0.31], [0.06, 0.51, 0.43], [0.08, 0.30, 0.61]]
    np.testing.assert_allclose(table[["stable", "trend", "jump"]], weights, atol=0.02)
    largest = fit.sensitivity().loc["max"].loc["as fitted"]["p_monte_carlo"]
    np.testing.assert_allclose(largest, [0.44, 0.17, 0.11], atol=0.015)
    assert "sensitivity" in {finding.topic for finding in fit.diagnose().findings}
