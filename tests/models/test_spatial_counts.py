import subprocess
import sys

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import sparse, stats
from support.contract import Contract

import riskzoo as rz
from riskzoo.models.panel.spatial_counts.maps import _rings

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
QUICK = {"draws": 150, "tune": 100, "chains": 2}
CONTRACT = Contract(
    table="data",
    numeric="deprivation",
    units={"deprivation": 1000.0},
    scale_of=lambda label: 1e-3 if "deprivation" in label else 1.0,
    free_names=("deprivation", "police_spending", "county", "homicides"),
    predicts_from="deprivation",
    fit=QUICK,
    design={"areas": 9, "periods": 3},
)


def rebuild(model, **changes):
    return rz.SpatialCounts(**model._arguments | changes)


def topics(model):
    return {finding.topic for finding in model.fit(seed=1, **QUICK).diagnose().findings}


@pytest.fixture(scope="module")
def plain():
    return rz.SpatialCounts.simulate(seed=1, areas=16, periods=6)[0]


@pytest.fixture(scope="module")
def rich():
    return rz.SpatialCounts.simulate(seed=1, areas=36, periods=8, activity=0.5, flow=0.0)[0]


@pytest.fixture(scope="module")
def fit(plain):
    return plain.fit(seed=1, draws=500, tune=150, chains=2)


def test_neighbours_in_any_form_are_aligned_by_label(plain):
    pairs, w = plain._arguments["neighbours"], plain._panel.graph.w
    order = np.random.default_rng(0).permutation(16)
    shuffled, lists = w[order][:, order], pairs.groupby("area")["neighbour"].agg(list).to_dict()
    for form in (
        pairs[pairs["area"] < pairs["neighbour"]],
        pd.concat([pairs, pairs]).to_numpy().tolist(),
        lists,
        (shuffled, order),
        pd.DataFrame(shuffled.toarray(), order, order).sort_index(axis=1),
        libpysal.weights.W(lists),
        libpysal.graph.Graph.from_dicts(lists),
    ):
        assert (rebuild(plain, neighbours=form)._panel.graph.w != w).nnz == 0


def test_shuffled_rows_change_nothing(rich):
    names = ("data", "neighbours", "flows")
    other = rebuild(rich, **{n: rich._arguments[n].sample(frac=1, random_state=0) for n in names})
    pd.testing.assert_frame_equal(other.classical().coefficients(), rich.classical().coefficients())
    assert other.fit(seed=1, **QUICK).posterior.equals(rich.fit(seed=1, **QUICK).posterior)


def test_altering_a_period_leaves_its_forecast_unchanged(rich):
    data, flows = rich._arguments["data"].copy(), rich._arguments["flows"].copy()
    data.loc[data["period"] >= 7, ["events", "activity"]] *= 3
    flows.loc[flows["period"] >= 7, "trips"] += 100
    models = ["LR", "SAR", "SAR plain", "CAR", "GLM", "GLMM", "posterior", "NN"]

    def forecasts(models, **changes):
        model = rebuild(rich, definitions={"taxi": "flow_raw"}, **changes)
        return model.backtest(models, window=6, ablation="none", search=1).forecasts()

    before, after = forecasts(models), forecasts(models, data=data, flows=flows)
    pd.testing.assert_frame_equal(before.loc[7], after.loc[7], check_exact=True)
    assert ((before.loc[8] - after.loc[8]).abs().max() > 0.1).all()
    ahead = [
        forecasts("GLM", timing="paper", flows=f).loc[7, "GLM"]
        for f in (flows, rich._arguments["flows"])
    ]
    assert not np.allclose(*ahead)


def test_features_come_from_the_period_before(rich):
    data, flows = rich._arguments["data"].set_index(["period", "area"]), rich._arguments["flows"]
    inflow = flows.query("period == 8 and destination == 3")
    mean = np.average(data.loc[8, "events"][inflow["origin"]], weights=inflow["trips"])
    expected = [data.loc[(8, 3), "activity"], np.log1p(mean)]
    np.testing.assert_allclose(rich._panel.cells().x[3, -2:], expected)
    model = rebuild(rich, formula="events ~ flow_raw", flows="neighbours", lagged=(), groups=None)
    np.testing.assert_allclose(
        model._panel.counts.x[0, :, 1], model._panel.graph.w @ data.loc[0, "events"]
    )


def test_ablation_finds_the_source_that_helps(rich):
    result = rich.backtest(["GLM", "GLMM"])
    assert list(result.mse().index) == ["baseline", "posts", "taxi", "all"]
    table = result.summary().loc["GLMM"]
    assert table.loc["posts", "change"] < -2 * table.loc["posts", "change_se"]
    assert abs(table.loc["taxi", "change"]) < 0.1
    bare = rebuild(rich, formula="events ~ poverty + shops + activity", flows=None, groups=None)
    np.testing.assert_allclose(
        bare.backtest("GLM").forecasts()["GLM", "all"], result.forecasts()["GLM", "posts"]
    )
    scores = result.summary().loc["GLM", "all"]
    law, y = stats.poisson(result.forecasts()["GLM", "all"]), result.observed
    assert scores["log_score"] == pytest.approx(law.logpmf(y).mean(), abs=1e-4)
    assert scores["coverage"] == pytest.approx(y.between(*law.interval(0.9)).mean())
    assert result.coefficients().loc["GLMM"].shape == (4, 6)
    assert all(isinstance(result.plot(kind), Figure) for kind in result.plot_kinds)
    with pytest.raises(rz.NotApplicableError, match="RF"):
        result.importance()


def test_windows_choose_the_definition_that_forecasts(rich):
    model = rebuild(
        rich,
        formula="events ~ poverty + np.sin(9 * activity)",
        flows=None,
        groups={"posts": "activity"},
        definitions={"posts": ["activity", "np.cos(9 * activity)"]},
    )
    table = model.backtest("LR", ablation="none").definitions().set_index("posts")
    assert table["mse"].idxmin() == table["windows"].idxmax() == "activity"
    direct = rebuild(rich, formula="events ~ poverty + activity", flows=None, groups=None)
    assert table.loc["activity", "mse"] == pytest.approx(direct.backtest("CAR").mse().iloc[0, 0])


@pytest.mark.slow
def test_learners_find_a_curve_that_a_line_misses(plain):
    rng, data = np.random.default_rng(0), plain._arguments["data"]
    data = pd.concat([data.assign(period=data["period"] + 6 * k) for k in range(5)])
    data["x"], data["noise"] = rng.uniform(-2, 2, (2, len(data)))
    data["events"] = rng.poisson(1 + 20 * np.abs(data["x"]))
    model = rebuild(plain, formula="events ~ noise + x", data=data, exposure=None)
    result = model.backtest(["LR", "RF", "GBM", "NN"], window=29, search=2)
    errors = result.mse().loc["all"]
    assert (errors[["RF", "GBM", "NN"]] < 0.6 * errors["LR"]).all()
    assert (result.importance().loc["x"] == 1).all()
    assert len(result.trials()) == 6
    assert all(isinstance(result.plot(kind), Figure) for kind in ("importance", "trials"))


def test_with_fixed_covariates_sar_forecasts_the_area_mean(plain):
    table = plain.classical().predict(methods=["SAR", "SAR plain", "area mean"])
    np.testing.assert_allclose(table["SAR"], plain._panel.counts.y.mean(axis=0), atol=1e-9)
    np.testing.assert_allclose(table["SAR"], table["area mean"], atol=1e-9)
    assert not np.allclose(table["SAR"], table["SAR plain"], atol=0.1)
    rows = pd.DataFrame({"area": np.arange(16)[::-1], "poverty": -50.0})
    with pytest.warns(rz.DataWarning, match="extrapolated"), pytest.warns(match="negative"):
        assert plain.classical("LR").predict(rows)["negative"].all()


def test_a_window_drops_a_column_that_it_cannot_estimate(plain):
    model = rebuild(plain, formula="events ~ poverty + I(1.0 * (period > 4))")
    paths = model.backtest(["GLM", "CAR"]).coefficients().loc["GLM"]
    assert paths["I(1.0 * (period > 4))"].isna().tolist() == [True, True, False]


def test_hot_spots_and_predictions_agree(fit):
    spots, ahead = fit.hot_spots(3, threshold=4), fit.predict()
    assert spots["mean"].is_monotonic_decreasing
    assert spots["prob_top"].sum() == pytest.approx(3)
    assert (ahead["period"] == 7).all()
    np.testing.assert_allclose(spots["mean"].sort_index(), ahead["mean"])
    np.testing.assert_allclose(spots["upper"].sort_index(), ahead["upper"], atol=1)
    exceed = stats.poisson.sf(4, fit.posterior["next_rate"]).mean(axis=(0, 1))
    np.testing.assert_allclose(spots["prob_exceed"].sort_index(), exceed, atol=0.06)
    assert fit.hot_spots(by="relative_risk")["relative_risk"].is_monotonic_decreasing
    later = fit.predict(pd.DataFrame({"area": 2, "period": [6, 7, 30]}))
    assert (later["mean_upper"] / later["mean_lower"]).is_monotonic_increasing
    doubled = fit.predict({"area": [2], "population": [2 * fit.model._panel.counts.exposure[0, 2]]})
    assert doubled["mean"].item() == pytest.approx(2 * ahead.loc[2, "mean"])
    for rows, message in [
        ({"area": [99]}, "fitted area"),
        ({"area": [1], "period": [0]}, "run from"),
    ]:
        with pytest.raises(rz.InputError, match=message):
            fit.predict(rows)


def test_findings_name_what_the_model_misses(fit, rich):
    assert not {f.topic for f in fit.diagnose().findings} - {"R-hat", "ESS"}
    wild = rz.SpatialCounts.simulate(seed=1, areas=36, dispersion=0.6, step=0.3)[0]
    assert {"overdispersion", "trend"} <= topics(rebuild(wild, family="poisson", trend=False))
    data = wild._arguments["data"]
    moving = data["events"] + (data["area"] % 2 == (data["period"] > 6)) * 6
    assert "drift" in topics(rebuild(wild, data=data.assign(events=moving)))
    assert {"look-ahead", "held values"} <= topics(rebuild(rich, timing="paper"))


def test_a_tight_prior_binds_the_posterior_and_the_backtest(plain):
    model = rebuild(plain, priors={"slopes": {"mu": [1.0, -1.0], "sigma": 1e-3}})
    assert model.fit(seed=1, **QUICK).summary()["mean"].iloc[1:3].tolist() == pytest.approx(
        [1, -1], abs=0.01
    )
    paths = model.backtest("posterior", window=5).coefficients()
    np.testing.assert_allclose(paths[["poverty", "shops"]], [[1, -1]], atol=0.01)


@pytest.mark.parametrize(
    ("labels", "following"),
    [
        (pd.date_range("2024-01-31", periods=6, freq="ME"), pd.Timestamp("2024-07-31")),
        (pd.period_range("2023Q1", periods=6, freq="Q"), pd.Period("2024Q3")),
        ([f"week {k}" for k in range(7, 13)], "next"),
        (pd.Categorical(list("JFMAYU"), list("JFMAYU"), ordered=True), "next"),
    ],
)
def test_periods_keep_their_order_and_labels(plain, labels, following, tmp_path):
    data = plain._arguments["data"]
    model = rebuild(plain, data=data.assign(period=pd.Index(labels)[data["period"] - 1]))
    np.testing.assert_array_equal(model._panel.counts.y, plain._panel.counts.y)
    assert model._panel.ahead(1)[0] == following
    assert model._panel.cells({"area": [0], "period": [following]}).period.item() == 6


def test_simulate_passes_settings_on_and_keeps_the_truth_that_applies():
    model, truth = rz.SpatialCounts.simulate(seed=1, areas=9, periods=3, trend=False)
    assert "step" not in model.priors
    assert set(truth) == {"beta", "sigma", "kappa", "relative_risk", "next_rate", "next_count"}


def test_venues_and_activity_become_columns():
    data = pd.DataFrame({"area": list("aabb"), "period": [1, 2, 1, 2]})
    venues = {"area": list("aaa"), "category": ["food", "food", "shop"]}
    table = rz.SpatialCounts.add_venues(data, venues)
    np.testing.assert_allclose(
        table[["food", "shop_share"]].T, [[2, 2, 0, 0], [1 / 3, 1 / 3, 0, 0]]
    )
    times = [f"2024-01-01 {clock}" for clock in ("05:59", "06:00", "21:59", "22:00", "12:00")]
    with pytest.warns(rz.DataWarning, match="1 rows"):
        table = rz.SpatialCounts.add_activity(
            data, {"area": list("bbbbc"), "period": 1, "time": times}
        )
    assert table[["activity", "activity_night"]].T.to_numpy().tolist() == [
        [0, 0, 4, 0],
        [0, 0, 2, 0],
    ]


def test_geometry_in_any_form_survives_saving(plain, fit, tmp_path):
    shapes = plain._arguments["geometry"]
    frame = geopandas.GeoDataFrame(
        shapes[["area"]], geometry=geopandas.GeoSeries.from_wkt(shapes["wkt"])
    )
    for form in (frame[::-1], frame.set_index("area"), frame.geometry, shapes["wkt"].to_dict()):
        pd.testing.assert_frame_equal(rebuild(plain, geometry=form)._arguments["geometry"], shapes)
    loaded = rz.load(fit.save(tmp_path / "fit.nc"))
    layer = loaded.plot("map").axes[0].collections[0]
    np.testing.assert_allclose(layer.get_array(), fit.predict()["mean"])
    assert layer.get_paths()[5].vertices.min(axis=0).tolist() == [1000, 1000]
    holed = "MULTIPOLYGON (((0 0, 9 0, 9 9, 0 0), (5 1, 8 1, 8 4, 5 1)), ((0 5, 0 9, 2 9, 0 5)))"
    turns = [np.linalg.det(ring[1:3] - ring[0]) > 0 for ring in _rings(holed)]
    assert turns == [True, False, True]


def test_one_way_neighbours_serve_sar_alone(plain):
    pairs = plain._arguments["neighbours"]
    model = rebuild(plain, neighbours=pairs.query("not (area == 1 and neighbour == 0)"))
    assert np.isfinite(model.classical("SAR").summary()).all(axis=None)
    for call in (lambda: model.classical("CAR"), model.classical, model.fit, model.backtest):
        with pytest.raises(rz.InputError, match="0 lists 1 and 1 does not list 0"):
            call()


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("neighbours", lambda e: e[(e != 5).all(axis=1)], "lacks the areas 5.*island"),
        ("neighbours", lambda e: e.astype(str), "lacks the areas.*look like '"),
        ("neighbours", lambda e: e.assign(weight=0.5), "weight.*0 or 1"),
        ("neighbours", lambda e: sparse.eye_array(16), "matrix, labels"),
        ("data", lambda d: pd.concat([d, d.iloc[[3]]]), "duplicate rows for area 3 in period 1"),
        ("data", lambda d: d.drop(index=3), "no row for area 3 in period 1"),
        ("data", lambda d: d.assign(events=d["events"] - 1), "'events' must not be negative"),
        ("data", lambda d: d.assign(events=d["events"] + 0.5), "'events' must hold whole"),
        ("data", lambda d: d.assign(population=0), "'population' must be positive"),
        ("data", lambda d: d[d["period"] != 3], "2 is followed by 4"),
        ("data", lambda d: d.assign(period=d["period"].map("{}/2024".format)), "order in time"),
        ("formula", lambda _: "np.log1p(events) ~ shops", "column of counts"),
        ("formula", lambda _: "events ~ 0 + shops", "intercept"),
        ("flows", lambda _: "neighbours", "flows are unused"),
        ("lagged", lambda _: "events", "not a predictor"),
        ("groups", lambda _: {"a": "shop"}, "Did you mean 'shops'"),
        ("groups", lambda _: {"a": "shops", "b": "shops"}, "falls in the groups"),
        ("definitions", lambda _: {"a": "shops"}, "Unknown group"),
        ("geometry", lambda g: g.iloc[1:], "geometry lacks the areas 0"),
        ("geometry", lambda g: g.assign(wkt="POINT (1 2)"), "Give a POLYGON"),
    ],
)
def test_bad_input_is_named(plain, name, change, message):
    with pytest.raises(rz.InputError, match=message):
        rebuild(plain, **{name: change(plain._arguments[name])})


def test_bad_flows_and_windows_are_named(rich):
    flows = rich._arguments["flows"]
    for changed, message in [
        (flows.query("period != 2"), "no rows for the periods 2"),
        (flows.assign(origin=flows["origin"] + 1), "'origin' of flows must name an area"),
        (flows.assign(trips=-1), "'trips' must not be negative"),
    ]:
        with pytest.raises(rz.InputError, match=message):
            rebuild(rich, flows=changed)
    with pytest.raises(rz.InputError, match="leaves none"):
        rich.backtest(window=8)
    with pytest.raises(rz.InputError, match="RF is tuned on the last 2"):
        rich.backtest("RF", window=2)


@pytest.mark.slow
def test_the_report_and_its_maps_need_no_spatial_library(tmp_path):
    script = (
        "import sys\n"
        "sys.modules.update(libpysal=None, shapely=None, geopandas=None)\n"
        "import riskzoo as rz\n"
        "fit = rz.SpatialCounts.example(small=True).fit(seed=1, draws=50, tune=50)\n"
        "rz.load(fit.save('fit.nc')).report('report.html')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    html = (tmp_path / "report.html").read_text("utf-8")
    assert "risk beyond what its covariates give" in html
    assert "This section failed" not in html
