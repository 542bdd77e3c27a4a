import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.contract import Contract

import riskzoo as rz
from riskzoo.inference.backtest import pinball_loss
from riskzoo.inference.engines import run_nuts
from riskzoo.models.tail.allocation.backtest import STRATEGIES, performance

CONTRACT = Contract(
    table="returns",
    numeric="AAPL",
    units={"SP500": 2},  # Satellites are compounded, so only the core has units to change.
    free_names=("SP500", "AAPL", "JPM", "MRK"),
    dated=True,
    refuses=("predict", "add_posterior_predictive"),
    fit={"draws": 100, "tune": 30, "chains": 2},
    design={"n": 60, "p": 4},
)
QUICK = {"seed": 1, "progress": False, "draws": 250, "chains": 2}
pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")


@pytest.fixture(scope="module")
def table():
    """Four noisy hedges, of which the core is roughly minus the mean, and four unrelated series."""
    rng = np.random.default_rng(0)
    x = 0.02 * rng.standard_t(6, (56, 8))
    core = -x[:, :4].mean(axis=1) + 0.003 * rng.standard_normal(56)
    dates = pd.date_range("2020-01-03", periods=56, freq="W-FRI", name="date")
    return pd.DataFrame(x, dates, list("abcdefgh")).assign(core=core)


def build(table, core="core", **settings):
    return rz.TailAllocation(table, core, **{"window": 40, "tau": [0.25, 0.5], **settings})


@pytest.fixture(scope="module")
def backtest(table):
    return build(table).backtest()


@pytest.fixture(scope="module")
def paper(reference_data):
    def read(name):
        return pd.read_csv(reference_data(f"tail_allocation/{name}.csv"), index_col=0)

    return read


# The paper's data.


def test_metrics_match_table_1(paper):
    wealth = paper("german_published_wealth")
    returns = wealth.drop(columns="rf").pct_change().to_numpy()[1:]
    found = performance(returns, wealth[["rf"]].to_numpy()[1:])
    sharpe = [0.3184, 0.3792, 0.3079, 0.0210, 0.0687, 0.0306, -0.0693]
    drawdown = [0.1069, 0.0564, 0.1068, 0.1264, 0.0934, 0.0718, 0.1792]
    np.testing.assert_allclose([found["sharpe"], found["drawdown"]], [sharpe, drawdown], atol=2e-4)


@pytest.mark.parametrize(
    ("tau", "objective", "terms", "negative"), [(0.05, 0.090379, 8, 0), (0.25, 0.189687, 36, 7)]
)
def test_first_german_window(paper, tau, objective, terms, negative):
    from sklearn.linear_model import QuantileRegressor

    returns = paper("german_returns").iloc[:60]
    with pytest.warns(rz.DataWarning, match="'SKYD.DE' repeats 'SGL.DE'"):
        model = rz.TailAllocation(returns, "DAX30", tau=tau, penalty=0.1)
    x, y = returns.drop(columns=["DAX30", "SKYD.DE"]), returns["DAX30"]
    found = model.classical().coefficients("initial")[tau]
    beta = found[x.columns]
    loss = pinball_loss(y - found["Intercept"] - x @ beta, tau).sum()
    assert loss + 0.1 * beta.abs().sum() == pytest.approx(objective, abs=1e-6)
    assert ((beta != 0).sum(), (beta < 0).sum()) == (terms, negative)
    theirs = QuantileRegressor(quantile=tau, alpha=0.1 / 60).fit(x, y)
    np.testing.assert_allclose(beta, theirs.coef_, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::riskzoo.DataWarning")
@pytest.mark.parametrize(
    ("name", "core", "window", "count"),
    [("german", "DAX30", 60, 41), ("funds", "S&P 500", 120, 73)],
)
def test_the_papers_timing_reproduces_every_published_switch(paper, name, core, window, count):
    returns = paper(f"{name}_returns")
    if name == "funds":
        returns = returns.iloc[:, -4:]  # The switches depend on the core alone.
    result = rz.TailAllocation(returns, core, window=window, timing="paper").backtest()
    published = paper(f"{name}_published_wealth").pct_change().iloc[1:]
    held = np.isclose(published["naive"], published["core"], rtol=0, atol=1e-7)
    assert len(held) == count
    np.testing.assert_array_equal(result.weights("naive")[core] == 1, held)
    wealth = result.timings()["wealth_gross"].unstack().loc[["basic", "naive", "hybrid"]]
    assert (wealth["hindsight"] > wealth["tradable"]).all()


def test_the_fund_file_is_screened(paper):
    with pytest.warns(rz.DataWarning) as caught:
        rz.TailAllocation(paper("funds_returns"), "S&P 500", window=120)
    duplicates, wild = (str(warning.message) for warning in caught)
    assert duplicates.startswith("6 duplicate series")
    assert wild.startswith("3 series pass largest_return=1")


# Time runs forward.


@pytest.mark.filterwarnings("ignore::riskzoo.DataWarning")
@pytest.mark.parametrize("rule", ["classical", "posterior"])
def test_changing_the_future_changes_no_earlier_weight(table, rule):
    table = table.assign(twin=table["a"])
    changed = table.copy()
    changed.iloc[48:] = 0.03 * np.random.default_rng(1).standard_normal((8, table.shape[1]))
    changed.iloc[52, 1] = 1.5  # The screen must not look ahead either.
    before, after = (build(x).backtest(rule, draws=30, cores=1) for x in (table, changed))
    known = table.index[48]  # Its return has changed, but its weights were set a week before.
    assert before.decisions().loc[:known, "size"].max() > 1
    for strategy in STRATEGIES:
        one, other = before.weights(strategy), after.weights(strategy)
        pd.testing.assert_frame_equal(one.loc[:known], other.loc[:known], check_exact=True)
        assert one.equals(other) == (strategy in ("core", "sixty_forty"))


def test_hindsight_books_the_same_weights_a_period_early_and_says_so(table, backtest, tmp_path):
    model = build(table, timing="paper")
    result, fit, rule = model.backtest(), model.fit(**QUICK), model.classical()
    np.testing.assert_array_equal(result.weights().iloc[:-1], backtest.weights())
    assert result.weights().index[0] == table.index[39]
    pd.testing.assert_frame_equal(result.timings(), backtest.timings())
    members = {
        result: "summary timings differences sign_tests returns wealth weights decisions selection",
        fit: "summary allocation hedge_probabilities baskets",
        rule: "summary allocation coefficients",
    }
    for owner, names in members.items():
        for name in names.split():
            assert "hindsight" in getattr(owner, name)().to_csv(), name
        assert "hindsight" in repr(owner).lower()
        assert "hindsight" in owner._repr_html_().lower()
    for owner, kind in ((fit, "weights"), (fit, "trace"), (rule, "payoff"), (result, "wealth")):
        assert "Hindsight" in owner.plot(kind).get_suptitle()
    assert rz.load(fit.save(tmp_path / "fit.nc")).posterior.attrs["timing"] == "hindsight"
    assert "hindsight" not in repr(backtest).lower()


def test_the_backtest_holds_what_the_model_would_have_said(table, backtest):
    for day in backtest.decisions().index[:6]:
        said = build(table.loc[:day].iloc[:-1]).classical().allocation()["weight"]
        held = backtest.weights().loc[day]
        assert held[held > 0].to_dict() == pytest.approx(said.to_dict())
    latest = build(table).backtest(periods=5).weights()
    pd.testing.assert_frame_equal(latest, backtest.weights().tail(5))


# The rule and its accounts.


def test_the_trigger_and_the_ladder(table):
    def regime(latest, **settings):
        core = np.r_[np.random.default_rng(0).permutation(np.arange(-9, 30)), latest] / 1000
        return build(table.tail(40).assign(core=core), **settings).classical().regime["tau"]

    assert [regime(x) for x in (-20, -0.5, 0.5, 9.5, 10.5)] == [0.25, 0.25, 0.5, 0.5, None]
    assert [regime(x, trigger="sign") for x in (-0.5, 0)] == [0.25, None]


def test_the_adaptive_stage_is_a_lasso_on_rescaled_columns(table):
    from sklearn.linear_model import QuantileRegressor

    rule, window = build(table, penalty=0.01).classical(), table.tail(40)
    factors = rule.coefficients("initial")[0.25].iloc[1:].abs()
    peer = QuantileRegressor(quantile=0.25, alpha=0.01 / 40)
    peer.fit(window[factors.index] * factors, window["core"])
    np.testing.assert_allclose(rule.coefficients()[0.25].iloc[1:], peer.coef_ * factors, atol=1e-7)
    assert 0 < np.count_nonzero(peer.coef_) < np.count_nonzero(factors)


@pytest.mark.parametrize("penalty", ["sic", "pivotal"])
def test_each_penalty_rule_finds_a_planted_hedge_with_more_assets_than_rows(penalty):
    model, _ = rz.TailAllocation.simulate(seed=0, n=100, p=150, tau=0.5, penalty=penalty)
    slopes = model.classical().coefficients()[0.5].iloc[1:]
    assert slopes.idxmin() == "s1"
    assert slopes["s1"] < -0.5
    assert np.count_nonzero(slopes) <= 25


def test_accounts_follow_from_the_weights(table):
    extra = table.assign(bond=table["h"] / 4, rate=0.0005)
    result = build(extra, bond="bond", risk_free="rate", cost=0.002).backtest()
    simple = np.expm1(extra.iloc[40:])
    for strategy in STRATEGIES:
        weights = result.weights(strategy)
        np.testing.assert_allclose(weights.sum(axis=1), 1)
        np.testing.assert_allclose(
            result.returns(net=False)[strategy], (weights * simple).sum(axis=1)
        )
    summary, net = result.summary(), result.returns()
    assert summary.loc["core", "wealth_net"] == pytest.approx(np.exp(table["core"].iloc[40:].sum()))
    assert (summary["wealth_net"] < summary["wealth_gross"]).drop("core").all()
    np.testing.assert_allclose(summary["sharpe_net"], (net.mean() - 0.0005) / net.std(ddof=0))
    assert (result.weights("sixty_forty")[["core", "bond"]] == [0.6, 0.4]).all(axis=None)


def test_comparisons_and_counts(backtest):
    net, gaps = backtest.returns(), backtest.differences("naive")
    wealth = backtest.wealth().iloc[-1]
    np.testing.assert_allclose(gaps["wealth"], (wealth - wealth["naive"]).drop("naive"))
    assert gaps["wealth"].between(gaps["wealth_lower"], gaps["wealth_upper"]).all()
    # 60/40 in cash is the core scaled down, so paired resamples never tell their ratios apart.
    paired = backtest.differences(net=False).loc["sixty_forty", ["sharpe_lower", "sharpe_upper"]]
    np.testing.assert_allclose(paired, 0, atol=1e-12)
    wins, test = (net["core"] > net["mv_ogarch"]).sum(), backtest.sign_tests()
    expected = min(2 * stats.binom.cdf(min(wins, 16 - wins), 16, 0.5), 1)
    assert test.loc[("core", "mv_ogarch"), "p_value"] == pytest.approx(expected)
    decisions, sizes = backtest.decisions(), backtest.sizes()
    assert sizes.sum().to_dict() == decisions["tau"].value_counts().to_dict()
    np.testing.assert_allclose(backtest.selection().sum(), decisions.groupby("tau")["size"].mean())


# The posterior.


@pytest.mark.slow
def test_finds_a_planted_hedge_and_invents_none():
    found = quiet = 0
    for seed in range(10):
        fits = [
            rz.TailAllocation.simulate(seed=seed, slope=slope, tau=0.25, gestalt="naive")[0].fit(
                seed=seed, progress=False, draws=100, tune=30, chains=2
            )
            for slope in (-0.7, 0)
        ]
        planted, absent = (fit.hedge_probabilities()[0.25] for fit in fits)
        found += planted["s1"] > 0.9 and fits[0].allocation(0.25).index[0] == "s1"
        quiet += absent.max() <= 0.9
    assert found >= 9
    assert quiet >= 8


@pytest.mark.parametrize("gestalt", ["basic", "naive", "hybrid"])
def test_draws_are_portfolios_of_their_hedge_sets(table, gestalt):
    fit = build(table, gestalt=gestalt).fit(**QUICK)
    draws = fit.posterior
    assert ((draws["beta"] < 0) == draws["hedge"]).all()
    assert (draws["weight"] >= 0).all()
    assert not (draws["weight"] * (1 - draws["hedge"])).any()
    np.testing.assert_allclose(draws["weight"].sum("asset") + draws["cash"], 1)
    assert (draws["beta"] != 0).sum("asset").max() <= 10
    advice, baskets = fit.allocation(0.5), fit.baskets()
    assert advice["weight"].sum() == pytest.approx(1)
    assert advice["weight"].index[0] in list("abcd")
    assert (baskets["tail_return_lower"] > 0).all()
    assert (baskets["core_tail_return"] < 0).all()
    assert (baskets["var_upper"] > 1.2 * baskets["var_lower"]).all()


def test_a_negative_slope_that_is_no_hedge_is_flagged_and_can_be_refused():
    rng = np.random.default_rng(0)
    core, other, noise = 0.02 * rng.standard_normal((3, 80))
    core[-1] = -0.05
    # The core is the first satellite less the second, yet both fall with it.
    returns = {"core": core, "long": 2 * core + other, "short": core + other + 0.1 * noise}
    fit = build(returns, window=80).fit(**QUICK)
    assert fit.allocation().index[0] == "short"
    assert "tail payoff" in [finding.topic for finding in fit.diagnose().findings]
    strict = build(returns, window=80, require_negative_tail_beta=True)
    assert strict.fit(**QUICK).allocation()["weight"].to_dict() == {"(cash)": 1}
    assert strict.classical().allocation()["weight"].to_dict() == {"(cash)": 1}


def test_the_core_regime_and_a_history_too_short_to_backtest(table, tmp_path):
    model = build(table.loc[: table["core"].iloc[39:].idxmax()].tail(40))
    fit = model.fit(**QUICK)
    assert fit.regime["regime"] == "core"
    assert fit.allocation()["weight"].to_dict() == {"core": 1}
    html = fit.report(tmp_path / "report.html").read_text("utf-8")
    assert "cannot be backtested" in html
    assert "This section failed" not in html
    with pytest.raises(rz.InputError, match="42 rows"):
        model.backtest()
    with pytest.raises(rz.InputError, match="not on the ladder"):
        fit.allocation(0.3)


@pytest.mark.slow
def test_agrees_with_nuts_when_every_satellite_is_in(table):
    priors = {"inclusion": {"alpha": 1e9, "beta": 1e-3}}
    model = build(table[["core", "a", "b", "e"]], tau=0.25, priors=priors)
    fit = model.fit(seed=1, draws=1500, progress=False)
    theirs, _ = run_nuts(model.to_pymc(), fit.run, var_names=["intercept", "beta"])
    for name, draws in theirs.items():
        ours, spread = fit.posterior[name], draws.std(["chain", "draw"])
        assert (abs((ours - draws).mean(["chain", "draw"])) < 0.1 * spread).all()
        np.testing.assert_allclose(ours.std(["chain", "draw"]), spread, rtol=0.07)


# Bad input.


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (None, {"tau": 0.05}, r"too few tail points: 2 at tau=0.05.*window=60"),
        (None, {"window": 80}, "56 rows, fewer than window=80"),
        (None, {"tau": [0.25, 0.9]}, "at most 0.5"),
        (None, {"core": "Core"}, "Did you mean 'core'"),
        (None, {"core": None}, "core must be"),
        (None, {"bond": "core"}, "must differ"),
        (None, {"cost": 1}, "cost must be"),
        (None, {"level": 0.01}, "level must be"),
        (None, {"timing": "hindsight"}, "Unknown timing"),
        (None, {"largest_return": 1e-6}, "No satellite passes"),
        (lambda t: t.assign(a=0.0), {}, "'a'.*always 0"),
        (lambda t: t.assign(a=t["core"]), {}, "'a' is a duplicate of the core"),
        (lambda t: t.assign(a=t["a"].shift()), {}, "'a'.*2020-01-03.*misaligned"),
        (lambda t: t.assign(core=t["core"].where(t.index < "2020-03", 0)), {}, "core.*constant"),
        (lambda t: 100 * t, {}, "percentages"),
        (lambda t: np.exp(t.cumsum()), {}, "prices"),
        (lambda t: t[["core"]], {}, "no satellites"),
    ],
)
@pytest.mark.filterwarnings("ignore::riskzoo.DataWarning")
def test_bad_input_is_named(table, change, settings, message):
    with pytest.raises(rz.InputError, match=message):
        build(change(table) if change else table, **settings)


def test_a_separate_core_is_joined_by_date_and_must_line_up(table):
    satellites, core = table.drop(columns="core"), table["core"]
    joined = build(satellites.iloc[3:], core.iloc[::-1]).classical().coefficients()
    pd.testing.assert_frame_equal(joined, build(table).classical().coefficients())
    with pytest.raises(rz.InputError, match="misaligned: core lacks 2020-01-03"):
        build(satellites, core.shift(3, freq="D"))
    with pytest.raises(rz.InputError, match="misaligned: returns lacks 2020-01-04"):
        build(satellites, core.resample("D").ffill())
    with pytest.warns(rz.DataWarning, match="look misaligned.*row before"):
        late = build(table.iloc[:, :4].assign(core=core.shift()).iloc[1:])
    assert "dates" in [finding.topic for finding in late.fit(**QUICK).diagnose().findings]


def test_doubtful_series_are_reported_and_left_out_of_their_windows(table):
    spoilt = table.assign(twin=table["a"], stale=table["b"].where(table.index < "2020-02", 0))
    spoilt.loc[table.index[45], "c"] = -2.0
    with pytest.warns(rz.DataWarning) as caught:
        model = build(spoilt)
    assert "'twin' repeats 'a'" in str(caught[0].message)
    assert "'c' has -2 at 2020-11-13" in str(caught[1].message)
    fit = model.fit(**QUICK)
    assert not fit.posterior["beta"].sel(asset=["twin", "stale", "c"]).any()
    assert "'c', 'twin', 'stale'" in repr(fit.diagnose())
    assert model.excluded()["reason"].to_dict() == {
        "c": "beyond largest_return",
        "twin": "a duplicate of another satellite",
        "stale": "constant in the window",
    }
    with pytest.warns(rz.FitWarning, match="books returns beyond largest_return for 'c'"):
        held = model.backtest().weights("risk_parity")["c"]
    assert list(held > 0) == [True] * 6 + [False] * 10
