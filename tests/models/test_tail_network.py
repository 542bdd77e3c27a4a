import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support.contract import Contract

import riskzoo as rz
from riskzoo.models.tail.network import measures, nodes, rolling
from riskzoo.models.tail.network.graph import Network
from riskzoo.models.tail.network.nodes import _fit_node

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
FIRMS = ("BAC", "JPM", "CVX", "XOM")
CONTRACT = Contract(
    table="returns",
    numeric="JPM",
    units=dict.fromkeys(FIRMS, 100),
    scale_of=lambda label: 100 if label.startswith("covar") else 1,
    free_names=FIRMS,
    dated=True,
    refuses=("add_posterior_predictive",),
    fit={"draws": 150, "tune": 50, "chains": 2},
    design={"firms": 3, "n": 60},
)
QUICK = {"seed": 1, "draws": 200, "tune": 75, "chains": 2, "progress": False}


@pytest.fixture(scope="module")
def small():
    return rz.TailNetwork.example(small=True)


@pytest.fixture(scope="module")
def planted():
    model, truth = rz.TailNetwork.simulate(seed=0, firms=6, edges=2)
    return model.fit(**QUICK), truth


def rebuild(model, **changes):
    return rz.TailNetwork(**{**model._arguments, **changes})


def graph(matrix, groups, sizes=None):
    return Network._of(np.asarray(matrix, dtype=float), groups, sizes, 4, "Network")


# Aggregation.


def test_measures_of_a_network_worked_by_hand():
    groups = pd.Series({"a": "x", "b": "y", "c": "x"})
    found = graph([[0, 1, -2], [0, 0, 4], [0, 0, 0]], groups, np.array([1.0, 10, 100]))
    firms = found.firms()
    assert firms["incoming"].tolist() == [3, 4, 0]
    assert firms["outgoing"].tolist() == [0, 1, 6]
    assert firms["srr"].tolist() == [210, 4000, 0]
    assert firms["sre"].tolist() == [0, 10, 4200]
    assert firms["emits_to"].tolist() == ["", "a", "b, a"]
    assert found.flows().to_numpy().tolist() == [[2, 1], [4, 0]]
    assert found.edges().loc[("c", "a"), ["weight", "gradient"]].tolist() == [2, -2]


@given(st.lists(st.integers(0, 20), min_size=1, max_size=30), st.floats(0.01, 0.5))
def test_discoveries_are_the_largest_set_within_the_rate(counts, fdr):
    chance = np.array(counts) / 20
    chosen = measures.discoveries(chance, fdr)
    assert not chosen.any() or (1 - chance[chosen]).mean() <= fdr + 1e-9
    if (rest := chance[~chosen & (chance > 0)]).size:
        assert (1 - chance[chance >= rest.max()]).mean() > fdr


def test_clusters_find_blocks_and_leave_out_firms_that_emit_nothing():
    block = np.array([0, 1, 0, 1, 0, 2, 2, 0, 1, 3])
    matrix = (block == block[:, None]) - np.eye(10)
    matrix[9, [5, 6]] = 1
    clusters = graph(matrix, pd.Series("all", list("abcdefghij"))).clusters(3)
    assert clusters.iloc[:9].tolist() == (block[:9] + 1).tolist()
    assert pd.isna(clusters["j"])


def test_an_empty_network_has_tables_and_plots():
    empty = graph(np.zeros((3, 3)), pd.Series({"a": "x", "b": "y", "c": "x"}))
    assert empty.edges().empty
    assert empty.clusters().isna().all()
    assert all(empty.plot(kind).axes for kind in empty.plot_kinds)


# The posterior.


def test_the_posterior_finds_a_planted_network(planted):
    fit, truth = planted
    real, found = truth["gradient"] != 0, fit.network()
    assert found.probability.to_numpy()[real].min() > 0.9
    assert found.probability.to_numpy()[~real & ~np.eye(6, dtype=bool)].mean() < 0.15
    spread = fit.posterior["gradient"].std(["chain", "draw"]).to_numpy()
    assert (np.abs(found.gradient.to_numpy() - truth["gradient"]) < 3 * spread)[real].all()
    assert {("F1", "F2"), ("F1", "F3"), ("F2", "F1"), ("F3", "F1")} <= set(fit.edges().index)
    assert fit.ranking("outgoing", top=1)["prob_top"].idxmax() == "F1"
    assert found.clusters(4)[["F1", "F2", "F3"]].nunique() == 1
    assert "weak evidence" not in [finding.topic for finding in fit.diagnose().findings]


def test_the_reports_check_finds_skill_only_where_there_are_links(planted):
    (block,) = planted[0]._checks()
    assert block.table.loc["Linked", "skill"] > 0.15
    assert abs(block.table.loc["Other", "skill"]) < 0.05
    assert block.table["hit_rate"].between(0.07, 0.13).all()


def test_sums_and_ranks_are_taken_within_each_draw(planted):
    draws = planted[0].posterior
    np.testing.assert_allclose(
        draws["outgoing"], np.abs(draws["gradient"]).sum("receiver"), rtol=1e-5
    )
    for name in ("incoming", "outgoing", "group_incoming", "group_outgoing"):
        np.testing.assert_allclose(draws[name].sum(axis=-1), draws["total"])
    np.testing.assert_allclose(draws["srr"].sum("firm"), draws["sre"].sum("firm"))
    assert (draws["rank"].sel(measure="sre").argmin("firm") == draws["sre"].argmax("firm")).all()
    assert planted[0].ranking(top=1)["prob_top"].sum() == pytest.approx(1)


def test_gradients_are_finite_differences_of_the_covar(planted):
    fit = planted[0]
    classical = fit.model.classical()
    var = classical.predict()["var"]["F1"]
    up, down = (classical.predict({"F1": var + h})["covar"] for h in (1e-6, -1e-6))
    np.testing.assert_allclose((up - down) / 2e-6, classical.network().gradient["F1"], atol=1e-4)

    var, window = fit.posterior["var"].to_numpy(), fit.model._window
    step = 1e-5 * np.eye(6)[0]
    up, down = (
        fit._node(1).predict(window.scenario(1, (var + h).reshape(-1, 6)).reshape(2, 200, -1)).value
        for h in (step, -step)
    )
    np.testing.assert_allclose((up - down) / 2e-5, fit.posterior["gradient"][..., 1, 0], atol=1e-4)
    pd.testing.assert_frame_equal(fit.predict({}), fit.predict(), rtol=1e-4)
    assert fit.predict({"F1": -30})["extrapolated"]["F2"]


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "link"), [("quantile", "single_index"), ("expectile", "linear")])
def test_the_pymc_form_has_the_likelihood_of_the_draws(small, loss, link):
    model = rebuild(small, loss=loss, link=link)
    fit, twin = model.fit(**QUICK), model.to_pymc()
    point = twin.initial_point() | {"intercept": np.full(4, -1.0), "slope": np.full(4, 0.5)}
    # Put the same point into the fit's first draw, and compare the two log-likelihoods.
    owner, x = twin["owner"].get_value(), twin["x"].get_value()
    u = x @ owner
    for j in range(4):
        weights = np.linalg.lstsq(fit._node(j).data.x, u[:, j] / u[:, j].std())[0]
        fit.idata["posterior"]["direction"][0, 0, j] = np.insert(weights, j, 0)
    bends = 3 * (link != "linear")
    fit.idata["posterior"]["link_coef"][0, 0] = [-1, 0.5, *[0.1] * bends]
    if bends:
        point |= {"z": np.full((3, 4), 0.1), "bend_scale_log__": np.zeros(4)}
    theirs = twin.compile_logp(twin["returns"], mode="FAST_COMPILE")(point)
    jacobian = 56 * np.log(model._window.returns[:-1].std(axis=0)).sum()
    ours = float(fit.add_log_likelihood()["returns"][0, 0].sum())
    assert ours + jacobian == pytest.approx(theirs, rel=1e-5)


def test_the_upper_tail_mirrors_the_lower(small):
    flipped = rebuild(small, returns=-small._arguments["returns"], tau=0.9, link="linear")
    upper, lower = flipped.classical(), rebuild(small, link="linear").classical()
    np.testing.assert_allclose(upper.predict()["var"], -lower.predict()["var"])
    draws, mirror = flipped.fit(**QUICK).summary(), rebuild(small, link="linear").fit(**QUICK)
    mirror = mirror.summary()
    sign = np.where(draws.index.str.startswith("covar"), -1, 1)
    assert (np.abs(sign * draws["mean"] - mirror["mean"]) < 0.5 * mirror["sd"]).all()


# The classical estimator.


def test_permuting_the_firms_permutes_the_network(small):
    order = ["XOM", "BAC", "CVX", "JPM"]
    ours = rebuild(small, returns=small._arguments["returns"][order]).classical().network()
    theirs = small.classical().network()
    pd.testing.assert_frame_equal(ours.gradient, theirs.gradient.loc[order, order], atol=1e-9)
    pd.testing.assert_series_equal(ours.clusters(2), theirs.clusters(2)[order])


def test_var_and_pairwise_covar_match_statsmodels(small):
    returns, state = small._arguments["returns"].iloc[-56:], small._arguments["macro"].iloc[:, 0]
    before, now = state.shift().iloc[-56:], state.iloc[-1]

    def regress(y, *x):
        design = sm.add_constant(np.column_stack(x))
        return sm.QuantReg(y.to_numpy(), design).fit(0.1, p_tol=1e-10, max_iter=5000).params

    classical, system = small.classical(), returns.mean(axis=1)
    var, beta = regress(returns["BAC"], before) @ [1, now], regress(system, before, returns["BAC"])
    assert classical.predict()["var"]["BAC"] == pytest.approx(var, abs=1e-5)
    contribution = classical.system()["contribution_covar"]["BAC"]
    assert contribution == pytest.approx(beta @ [1, now, var], abs=1e-4)
    beta = regress(returns["XOM"], before, returns["BAC"])
    pair = classical.pairwise().loc["BAC", "XOM"]
    assert [pair["slope"], pair["covar"]] == pytest.approx(
        [beta[2], beta @ [1, now, var]], abs=1e-3
    )


def test_a_failed_single_index_fit_warns_and_leaves_the_line(small, monkeypatch):
    def fail(*_):
        raise rz.RiskzooError("No luck.")

    monkeypatch.setattr(nodes, "fit_mace", fail)
    with pytest.warns(rz.FitWarning, match="failed, so its linear fit stands in"):
        found = small.classical().summary()
    pd.testing.assert_frame_equal(found, rebuild(small, link="linear").classical().summary())


# Time.


@pytest.mark.parametrize("timing", ["forecast", "paper"])
def test_only_the_papers_timing_sees_the_target_date(small, timing):
    on = small._arguments["returns"].index[-3]
    changed = {name: small._arguments[name].copy() for name in ("returns", "macro")}
    for table in changed.values():
        table.loc[on:] -= 0.2
    before, after = (
        rebuild(small, on=on, timing=timing, link="linear", **tables).classical().predict()
        for tables in ({}, changed)
    )
    assert before.equals(after) == (timing == "forecast")


def test_lagged_states_give_the_same_network(small):
    returns, macro = small._arguments["returns"], small._arguments["macro"]
    lagged = rebuild(small, returns=returns[1:], macro=macro.shift()[1:], lagged=True)
    assert lagged._window.target == returns.index[-1] < small._window.target
    theirs = rebuild(small, on=returns.index[-1]).classical().summary()
    pd.testing.assert_frame_equal(lagged.classical().summary(), theirs)


def test_characteristics_and_sizes_are_those_known_at_the_time(small):
    dates = small._arguments["returns"].index
    published = [dates[0], dates[30] + pd.Timedelta(days=2), dates[-1]]
    accounts = pd.DataFrame(
        [
            (day, firm, i + 10 * j)
            for i, day in enumerate(published)
            for j, firm in enumerate(FIRMS)
        ],
        columns=["date", "firm", "leverage"],
    )
    sizes = pd.DataFrame([[1.0, 2, 3, 4], [9, 9, 9, 9]], dates[[0, 9]], FIRMS)
    model = rebuild(small, characteristics=accounts, market_cap=sizes, macro=None)
    window = model._window
    leverage = pd.Series(window.node(1)[0][:, -1], window.dates)
    assert leverage[dates[[31, 32, -1]]].tolist() == [10, 11, 11]
    assert window.scenario(1, np.zeros(4))[0, -1] == 12
    assert window.sizes.tolist() == [1, 2, 3, 4]
    assert model.fit(**QUICK).posterior["term"][-1] == "leverage"


def test_rolling_matches_single_windows_and_firms_with_gaps_leave(small):
    returns = small._arguments["returns"].copy()
    returns.iloc[:3, 2] = np.nan
    model = rebuild(small, returns=returns, link="linear")
    run = model.rolling(workers=1)
    series = run.connectedness()
    assert series["firms"].tolist() == [3, 3, 4, 4, 4, 4, 4, 4]
    for date in series.index[[0, -1]]:
        alone = rebuild(model, on=date).classical().network()
        pd.testing.assert_frame_equal(run.network(date).gradient, alone.gradient)
    assert run.network().total == pytest.approx(series["total"].mean())
    np.testing.assert_allclose(run.groups()["outgoing"].groupby("date").sum(), series["total"])
    seen = run.firms().dropna(subset="observed")
    assert run.backtest().loc["var", "breaches"] == (seen["observed"] < seen["var"]).sum()
    assert len(run.backtest(end=series.index[1], by="firm").loc["covar"]) == 3
    assert all(run.plot(kind).axes for kind in run.plot_kinds)
    early = rebuild(model, on=series.index[0])
    assert "CVX" in str(early.fit(**QUICK).diagnose())
    assert early.excluded()["reason"].to_dict() == {"CVX": "a gap in the window"}
    assert model.excluded().empty


def test_a_rolling_posterior_resumes_from_its_checkpoint(small, tmp_path, monkeypatch):
    settings = {"step": 3, "method": "posterior", "fit": {"draws": 50, "tune": 25, "chains": 1}}
    first = small.rolling(workers=1, checkpoint=tmp_path, **settings)
    series = first.connectedness()
    assert series["total"].between(series["total_lower"], series["total_upper"]).all()
    assert not series["ok"].any()
    assert first.backtest().loc["realised", "forecasts"] == 12
    assert all(first.plot(kind).axes for kind in first.plot_kinds)

    (tmp_path / "000001.zip").unlink()
    fitted, record = [], rolling._posterior_record
    monkeypatch.setattr(rolling, "_posterior_record", lambda f: fitted.append(f) or record(f))
    again = rebuild(small).rolling(workers=1, checkpoint=tmp_path, **settings)
    assert len(fitted) == 1
    pd.testing.assert_frame_equal(again.firms(), first.firms())
    with pytest.raises(rz.StorageError, match="another job"):
        rebuild(small, tau=0.2).rolling(workers=1, checkpoint=tmp_path, **settings)


@pytest.mark.slow
def test_rolling_is_unchanged_on_processes_and_on_dask(small, tmp_path):
    from distributed import Client, LocalCluster

    alone = small.rolling(step=2, workers=1).firms()
    pd.testing.assert_frame_equal(small.rolling(step=2, workers=2).firms(), alone, check_exact=True)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    with (
        LocalCluster(n_workers=1, **local) as cluster,
        Client(cluster),
        joblib.parallel_config("dask"),
    ):
        found = small.rolling(step=2, checkpoint=tmp_path).firms()
    pd.testing.assert_frame_equal(found, alone, check_exact=True)
    pd.testing.assert_frame_equal(small.rolling(step=2, checkpoint=tmp_path).firms(), alone)


@pytest.mark.slow
def test_ten_planted_networks():
    found = [rz.TailNetwork.simulate(seed=seed)[0].fit(**QUICK).network() for seed in range(10)]
    gradient = np.median([each.gradient for each in found], axis=0)
    assert [gradient[1, 0], gradient[0, 1]] == pytest.approx([0.8, 0.49], abs=0.15)
    chance, null = np.array([each.probability for each in found]), ~np.eye(10, dtype=bool)
    null[:2, :2] = False
    assert chance[:, [0, 1], [1, 0]].min() > 0.9
    assert chance[:, null].mean() < 0.15


def test_the_simulated_truth_is_the_conditional_quantile():
    model, truth = rz.TailNetwork.simulate(seed=1, firms=3, n=60)
    z = stats.norm.ppf(0.1)
    assert truth["gradient"][[1, 0], [0, 1]] == pytest.approx([0.8, 0.8 / 1.64])
    assert truth["covar"][1] == pytest.approx(0.8 * z + z)
    assert truth["var"][2] == pytest.approx(0.3 * model._arguments["macro"].iloc[-1, 0] + z)


# Bad input.

SIZES = dict.fromkeys(FIRMS, 1.0)
BAD = {
    "too few tail points": lambda r, m: {"tau": 0.01},
    "misaligned.*macro": lambda r, m: {"macro": m.shift(1, freq="D")},
    "misaligned.*time zone": lambda r, m: {"macro": m.tz_localize("UTC")},
    "'volatility'.*missing": lambda r, m: {"macro": m.mask(m == m.max())},
    "'JPM'.*always 0": lambda r, m: {"returns": r.assign(JPM=0.0)},
    "'XOM'.*duplicate of 'CVX'": lambda r, m: {"returns": r.assign(XOM=2 * r["CVX"])},
    "looks like prices": lambda r, m: {"returns": np.exp(r.cumsum())},
    "two firms or more": lambda r, m: {"returns": r[["JPM"]]},
    "needs dates": lambda r, m: {"returns": r.reset_index(drop=True)},
    "both have 'JPM'": lambda r, m: {"macro": m.assign(JPM=r["JPM"])},
    "no market_cap for 'XOM'": lambda r, m: {"market_cap": SIZES | {"XOM": np.nan}},
    "no market_cap for 'BAC'": lambda r, m: {"market_cap": 1 + r.iloc[:, 1:]},
    "'CVX'.*positive market_cap": lambda r, m: {"market_cap": SIZES | {"CVX": -1}},
    "'BAC'.*market_cap on or before": lambda r, m: {"market_cap": 1 + r.iloc[5:]},
    "no group for 'JPM'": lambda r, m: {"groups": {"BAC": "Banks"}},
    "groups? must be a dict": lambda r, m: {"groups": ["a", "a", "b", "b"]},
    "no characteristic 'size' for 'JPM'": lambda r, m: {
        "characteristics": {"date": ["2020-01-01"], "firm": ["BAC"], "size": [1]}
    },
    "window=64 leaves no target": lambda r, m: {"window": 64},
    "nearest is 2022-12-16": lambda r, m: {"on": "2022-12-15"},
    "prior 'slope'.*'mu'": lambda r, m: {"priors": {"slope": {"mu": 1}}},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(small, message):
    with pytest.raises(rz.InputError, match=message):
        rebuild(small, **BAD[message](small._arguments["returns"], small._arguments["macro"]))


def test_a_thin_tail_warns_and_bad_requests_are_named(small):
    with pytest.warns(rz.DataWarning, match="too few tail points"):
        fit = rebuild(small, tau=0.05).fit(**QUICK)
    assert "tail points" in [finding.topic for finding in fit.diagnose().findings]
    noise = rz.TailNetwork.simulate(seed=0, firms=5, n=60, edges=0)[0].fit(**QUICK)
    assert "weak evidence" in [finding.topic for finding in noise.diagnose().findings]
    assert noise.edges().empty
    assert any("none is sure" in words.get_text() for words in noise.plot().axes[0].texts)
    with pytest.raises(rz.NotApplicableError, match="market_cap"):
        fit.ranking("sre")
    with pytest.raises(rz.InputError, match="Did you mean 'JPM'"):
        fit.predict({"JMP": -0.1})
    with pytest.raises(rz.InputError, match="no target date"):
        small.rolling(start="2030")


# The paper's data and the authors' results.


@pytest.fixture(scope="module")
def read(reference_data):
    return lambda name: pd.read_csv(reference_data(f"tail_network/{name}.csv"), index_col=0)


def paper(read, **options):
    data = read("returns_macro")
    with warnings.catch_warnings(action="ignore", category=rz.DataWarning):
        return rz.TailNetwork(data.iloc[:, :100], data.iloc[:, 100:], lagged=True, **options)


def test_tables_5_to_8_from_the_authors_matrix(read):
    firms = read("firms")
    found = graph(read("adjacency_sum") / 266, firms["group"], firms["market_cap"].to_numpy())
    table = found.firms()
    for name, leaders in {
        "incoming": {"AGM": 235.55, "AIG": 230.46, "HIG": 225.46},
        "outgoing": {"LNC": 1129.38, "C": 1097.93, "MS": 626.12},
    }.items():
        assert (266 * table[name].nlargest(3)).to_dict() == pytest.approx(leaders, abs=0.02)
    for name, leaders in {
        "srr": {"JPM": 4.63e21, "C": 3.13e21, "WFC": 3.03e21},
        "sre": {"C": 1.18e22, "BAC": 3.89e21, "MS": 2.11e21},
    }.items():
        assert table[name].nlargest(3).to_dict() == pytest.approx(leaders, rel=0.005)


def test_the_authors_crisis_network(read):
    found = graph(read("gradient_2009-06-12"), read("firms")["group"])
    assert (len(found.edges()), found.edges()["shown"].sum()) == (547, 28)
    assert [found.total, found.threshold] == pytest.approx([58.5525, 0.3072], abs=1e-4)
    assert found.groups().loc["Depositories"].tolist() == pytest.approx([15.619, 24.219], abs=1e-3)


def test_the_papers_var_is_in_sample(read):
    model = paper(read, timing="paper", link="linear")
    assert len(model._panel.targets) == 266
    for date, var in {
        "2007-12-07": -0.07801,
        "2009-06-12": -0.14508,
        "2013-01-04": -0.10873,
    }.items():
        found = model._moved(pd.Timestamp(date)).classical().predict()["var"]["JPM"]
        assert found == pytest.approx(var, abs=1e-4)


def test_raw_linear_connectedness_is_higher_in_the_crisis(read):
    model = paper(read, timing="paper", standardise=False, link="linear")
    crisis, calm = (
        model._moved(pd.Timestamp(date)).classical().network().total
        for date in ("2009-03-13", "2013-01-04")
    )
    assert crisis > calm


@pytest.mark.slow
def test_a_degenerate_index_step_does_not_stall(read):
    """At the smallest disturbance, the simplex cycles on this firm."""
    model = paper(read, timing="paper", standardise=False, on="2009-03-13")
    with warnings.catch_warnings(action="error", category=rz.FitWarning):
        fit, line, _ = _fit_node(model._window, model._method, False, 94)
    assert fit is not line
