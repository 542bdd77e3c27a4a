"""AdaptiveCIR as users meet it: timing, labels, input and findings."""

import numpy as np
import pandas as pd
import pytest
from support.contract import Contract

import riskzoo as rz
from riskzoo.inference.draws import stacked

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")

CONTRACT = Contract(
    table="rates",
    numeric="r3",
    units={"r3": 0.01},
    scale_of=lambda label: {"a": 0.01, "sigma": 0.1}.get(label, 1.0),
    free_names=("r3",),
    dated=True,
    fit={"draws": 200, "chains": 2},
    design={"length": 100},
)
QUICK = {"seed": 1, "draws": 400, "progress": False}


@pytest.fixture(scope="module")
def rates():
    return rz.datasets.load("us_rates")["r3"].iloc[-200:]


@pytest.fixture(scope="module")
def fit(rates):
    return rz.AdaptiveCIR(rates).fit(**QUICK)


def topics(fit):
    return {finding.topic: finding.level for finding in fit.diagnose().findings}


def known_by(table, date):
    return table[table.get("origin", table.index) <= date].drop(columns="observed", errors="ignore")


@pytest.mark.parametrize("future", ["changed", "removed"])
def test_the_future_changes_nothing_earlier_on_the_defaults(rates, fit, future):
    today, other = rates.index[130], rates.iloc[:131]
    if future == "changed":  # A new level, volatility and tick.
        noise = np.random.default_rng(0).uniform(0, 9, len(rates))
        other = rates.where(rates.index <= today, 3 * rates + noise)
    other = rz.AdaptiveCIR(other).fit(**QUICK)
    assert other.model.priors == fit.model.priors

    def tables(fit):
        paper = fit.model.classical()
        yield from (paper.path(), paper.statistics(), paper.errors(3), paper.forecasts(3))
        yield from (fit.filtered(), fit.log_scores(), fit.forecasts(1), fit.forecasts(12))

    for ours, theirs in zip(tables(fit), tables(other), strict=True):
        if future == "removed":
            ours = ours.loc[:today]
        assert len(known_by(ours, today)) > 50
        pd.testing.assert_frame_equal(
            known_by(ours, today), known_by(theirs, today), check_exact=True, check_freq=False
        )
    assert not other.smoothed().loc[:today].equals(fit.smoothed().loc[:today])


def test_the_papers_timing_looks_ahead_and_says_so(rates):
    whole, part = (rz.AdaptiveCIR(x, timing="paper") for x in (rates, rates.iloc[:131]))
    assert whole.priors != part.priors
    assert not whole.classical().critical_values().equals(part.classical().critical_values())
    assert "look-ahead" in topics(part.fit(**QUICK))


def test_forecasts_carry_their_target_date(rates, fit):
    paper = fit.model.classical()
    for table in (fit.forecasts(3), paper.forecasts(3)):
        assert table.index.equals(rates.index[63:])
        assert list(table["origin"]) == list(rates.index[60:-3])
        np.testing.assert_array_equal(table["observed"], rates.iloc[63:])
        np.testing.assert_array_equal(table["no change"], rates.iloc[60:-3])
    ahead = pd.to_datetime(["1991-03-31", "1991-04-30"])
    assert list(fit.predict(2).index) == list(paper.predict(2).index) == list(ahead)
    with pytest.warns(rz.DataWarning, match="past 10 steps are extrapolated"):
        longer = fit.predict(12)
    assert longer["extrapolated"].tolist() == [False] * 10 + [True] * 2
    np.testing.assert_allclose(
        longer["median"].iloc[:10], np.median(stacked(fit.posterior["forecast"]), axis=0)
    )


def test_a_past_forecast_is_what_a_fit_on_that_day_gave(rates, fit):
    then = rz.AdaptiveCIR(rates.iloc[:151])
    live, past = then.fit(seed=2, progress=False), fit.forecasts(4).loc[rates.index[154]]
    ours = live.predict(4).iloc[-1]
    ends, width = ["median", "lower", "upper"], ours["upper"] - ours["lower"]
    np.testing.assert_allclose(past[ends].tolist(), ours[ends].tolist(), atol=0.08 * width)
    filtered = fit.filtered().loc[rates.index[150], "sigma"]
    assert filtered == pytest.approx(live.regime().loc["sigma", "median"], rel=0.03)
    paper = fit.model.classical().forecasts(4).loc[rates.index[154], "adaptive"]
    assert then.classical().predict(4)["adaptive"].iloc[-1] == paper


def test_errors_follow_the_papers_rule(rates, fit):
    paper, origin = fit.model.classical(), 150
    a, b = paper.moving(60).loc[rates.index[origin], ["a", "b"]]
    path = -a / b + (rates.iloc[origin] + a / b) * (1 + b) ** np.arange(1, 6)
    expected = np.abs(rates.iloc[origin + 1 : origin + 6] - path).mean()
    assert paper.errors(5).loc[rates.index[origin + 5], "moving 60"] == pytest.approx(expected)
    one = fit.forecasts(1)
    ours = fit.accuracy([1, 5])
    error = (one["median"] - one["observed"]).abs().mean()
    assert ours.loc[1, "posterior"] == pytest.approx(error, rel=0.005)
    pd.testing.assert_frame_equal(ours.drop(columns="posterior"), paper.accuracy([1, 5]))


@pytest.mark.parametrize("horizon", [1, 10, 13])
def test_stated_coverage_is_that_of_the_forecast_table(fit, horizon):
    table, row = fit.forecasts(horizon, prob=0.8), fit.interval_coverage(horizon, prob=0.8).iloc[0]
    assert row["forecasts"] == len(table)
    assert row["below"] == pytest.approx((table["observed"] < table["lower"]).mean(), abs=0.008)
    assert row["above"] == pytest.approx((table["observed"] > table["upper"]).mean(), abs=0.008)


def test_every_view_of_the_past_agrees(rates, fit):
    draws, table = fit.smoothed_draws(), fit.smoothed()
    np.testing.assert_allclose(
        draws["is_break"].mean(["chain", "draw"]), table["break_probability"]
    )
    np.testing.assert_allclose(draws["sigma"].median(["chain", "draw"]), table["sigma"])
    np.testing.assert_array_equal(draws["is_break"].sum("date") + 1, fit.posterior["segments"])
    np.testing.assert_array_equal(draws["b"].isel(date=-1), fit.posterior["b"])
    stored = fit.posterior["a_path"]
    np.testing.assert_array_equal(draws["a"].sel(date=stored["date"]), stored)
    assert fit.smoothed_draws("1980", "1980").sizes["date"] == 12


def test_the_papers_simulation_is_recovered():
    model, truth = rz.AdaptiveCIR.simulate(seed=1, length=300, horizon=2)
    fit, dates = model.fit(**QUICK), pd.bdate_range("2000-01-03", periods=900)
    assert list(fit.breaks().index) == [
        dates[300],
        pytest.approx(dates[600], abs=pd.Timedelta("7D")),
    ]
    for name in ("a", "b", "sigma"):
        row = fit.summary().loc[name]
        assert abs(row["mean"] - truth[name]) < 3 * row["sd"]
    assert 0.85 < fit.interval_coverage().loc[(1, 0.9), "inside"] < 0.95
    assert not {"coverage", "forecast", "mean reversion", "ties", "breaks"} & set(topics(fit))
    path = model.classical(simulations=1000).path()
    early = path.iloc[:50]  # 250 to 299 steps: testing a window of 228 takes 286.
    assert early["censored"].mean() > 0.5
    assert (early["censored"] == early["rejected_at"].isna()).all()
    assert (early["window"] == np.repeat([183, 228], [36, 14]))[early["censored"]].all()
    assert path.loc[dates[380], "window"] <= 75 and not path.loc[dates[380], "censored"]


def test_the_report_says_when_no_change_wins(fit):
    assert (fit.accuracy()["no change"] < fit.accuracy()["posterior"]).all()
    assert "no-change forecast was better" in repr(fit)
    assert topics(fit)["mean reversion"] == "caution"


def test_the_answer_counts_in_the_datas_own_steps(rates, fit):
    age = int(fit.regime().loc["age", "median"])
    assert next(fit._answer()).startswith(f"The last {age} months of r3")
    for index, step in [(pd.bdate_range("2020", periods=200), "day"), (range(200), "step")]:
        assert rz.AdaptiveCIR(rates.set_axis(index), training=60, K=2)._history.step == step


def test_a_pegged_rate_fails_and_keeps_a_floor_under_sigma(rates):
    model = rz.AdaptiveCIR(rates.round(2).where(np.arange(200) < 100, 4.0))
    assert topics(model.fit(**QUICK))["ties"] == "fail"
    assert "prior" in topics(model.fit(**QUICK))
    today = model.classical().path().iloc[-1]
    assert today["sigma"] == pytest.approx(0.01 / np.sqrt(12 * 4))
    assert today["b"] == 0 and np.isnan(today["mu"])


def test_a_jump_on_the_last_date_is_flagged(rates):
    jumped = rates + 4 * (rates.index == rates.index[-1])
    assert "young regime" in topics(rz.AdaptiveCIR(jumped).fit(**QUICK))
    assert "young regime" not in topics(rz.AdaptiveCIR(rates.loc[:"1986"]).fit(**QUICK))


def test_intervals_that_did_not_cover_fail():
    growing = [(0.5, -0.1, 0.002 * 1.35**i) for i in range(12)]
    model, _ = rz.AdaptiveCIR.simulate(
        seed=1, regimes=growing, length=30, training=60, min_segment=1000, horizon=1
    )
    found = topics(fit := model.fit(**QUICK))
    assert (found["coverage"], found["tails"]) == ("fail", "caution")
    assert fit.breaks().empty


def test_a_shift_is_taken_off_every_level(rates, fit):
    shifted = rz.AdaptiveCIR(rates - 8, shift=8).fit(**QUICK)
    np.testing.assert_allclose(shifted.predict().iloc[:, :4] + 8, fit.predict().iloc[:, :4])
    np.testing.assert_allclose(shifted.regime().loc["mu"] + 8, fit.regime().loc["mu"])
    np.testing.assert_allclose(shifted.forecasts().iloc[:, 1:] + 8, fit.forecasts().iloc[:, 1:])
    ours, theirs = shifted.model.classical(), fit.model.classical()
    np.testing.assert_allclose(ours.predict() + 8, theirs.predict())
    np.testing.assert_allclose(ours.path()["mu"] + 8, theirs.path()["mu"])


def test_zeros_are_dropped_or_floored_as_asked(rates):
    spoiled = rates.round(2).mask(rates.index.isin(rates.index[[100, 199]]), 0)
    dropped = rz.AdaptiveCIR(spoiled, zeros="drop")
    same = rz.AdaptiveCIR(spoiled[spoiled > 0].reset_index(drop=True), m0=24, K=2, training=60)
    pd.testing.assert_series_equal(dropped.classical().constant(), same.classical().constant())
    assert "zeros" in topics(fit := dropped.fit(**QUICK))
    assert fit.predict().index[0] == pd.Timestamp("1991-03-31")
    floored, same = rz.AdaptiveCIR(spoiled, zeros="floor"), rz.AdaptiveCIR(spoiled.clip(0.01))
    pd.testing.assert_frame_equal(floored.classical().path(), same.classical().path())


def test_blank_holidays_can_be_dropped(rates):
    daily = rates.set_axis(pd.bdate_range("2020-01-01", periods=200)).mask(np.arange(200) == 70)
    with pytest.raises(rz.InputError, match='missing="drop"'):
        rz.AdaptiveCIR(daily, training=60)
    assert len(rz.AdaptiveCIR(daily, training=60, missing="drop", K=2).classical().path()) == 139


@pytest.mark.parametrize("index", ["periods", "zoned", "none"])
def test_any_index_labels_the_answers(rates, index, tmp_path):
    rates = rates.iloc[:70]
    labels, following = {
        "periods": (rates.index.to_period("M"), pd.Period("1980-05")),
        "zoned": (
            rates.index.tz_localize("Asia/Tokyo"),
            pd.Timestamp("1980-05-31", tz="Asia/Tokyo"),
        ),
        "none": (pd.RangeIndex(70), 70),
    }[index]
    model = rz.AdaptiveCIR(rates.set_axis(labels), m0=24, K=3, training=69)
    fit = rz.load(model.fit(**QUICK).save(tmp_path / "fit.nc"))
    assert fit.predict().index[0] == following
    assert list(fit.filtered().index) == [labels[-1]]
    assert "backtest" in topics(fit)
    assert fit.plot("forecast").axes[0].lines
    with pytest.raises(rz.InputError, match="only 0 steps follow"):
        fit.accuracy()


@pytest.mark.filterwarnings("ignore::riskzoo.DataWarning")
@pytest.mark.parametrize(
    ("spoil", "settings", "message"),
    [
        (lambda r: r.mask(r.index == "1980-01-31", 0), {}, r"'r3'.*1980-01-31 holds 0.*zeros="),
        (lambda r: r - 5, {"zeros": "drop"}, r"'r3' must not be negative.*shift above 0\.\d+"),
        (lambda r: r - 5, {"shift": 0.1}, "negative after the shift of 0.1"),
        (lambda r: r.drop(r.index[50]), {}, "not evenly spaced"),
        (lambda r: r.iloc[:60], {}, "too short: it has 60 usable rates, and 61"),
        (lambda r: r.iloc[:1], {}, "too short"),
        (lambda r: r.where(r.index > "1982", 5), {}, "stays at 5"),
        (lambda r: (r**0.5 + 1e-7 * r.index.month).mask(r.index == "1988-01-31", 0).mask(
            r.index < "1974-09", 2 + 1e-6 * r.index.month), {"zeros": "floor"}, "tick="),
        (lambda r: r.to_frame().assign(other=1), {}, "Name the column"),
        (lambda r: r, {"rate": "r33"}, "Did you mean 'r3'"),
        (lambda r: r, {"windows": [20, 40, 30]}, "at least 4 steps longer"),
        (lambda r: r, {"windows": [20, 30, 40], "K": 3}, "replaces m0"),
        (lambda r: r, {"K": 500}, "Lower K"),
        (lambda r: r, {"training": 10}, "training must be.*at least 24"),
        (lambda r: r, {"hazards": [60, 125]}, "hazards must be"),
        (lambda r: r, {"priors": {"drift": {"tau": 1}}}, "positive definite"),
    ],
)  # fmt: skip
def test_bad_input_is_refused(rates, spoil, settings, message):
    with pytest.raises(rz.InputError, match=message):
        rz.AdaptiveCIR(spoil(rates), **settings)


def test_bad_questions_are_refused(fit):
    paper = fit.model.classical()
    for ask, message in [
        (lambda: fit.forecasts(500), "500 steps ahead"),
        (lambda: fit.predict(0), "horizon"),
        (lambda: fit.breaks(within=6), "within"),
        (lambda: paper.constant("2020", "2021"), "no rates from"),
        (lambda: paper.constant("1980-01", "1980-03"), "holds 3 rates"),
        (lambda: fit.model.classical(benchmarks=[900]), "only 199"),
    ]:
        with pytest.raises(rz.InputError, match=message):
            ask()
