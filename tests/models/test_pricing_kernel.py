"""PricingKernel as a user meets it: input, answers and findings."""

import numpy as np
import pandas as pd
import pytest
from support.contract import Contract

import riskzoo as rz

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
PRICES = ("strike", "call_bid", "call_ask", "put_bid", "put_ask", "spot")
QUICK = {"draws": 150, "tune": 100, "chains": 2}
CONTRACT = Contract(
    table="quotes",
    numeric="put_ask",
    units=dict.fromkeys(PRICES, 0.01),
    scale_of=lambda label: 0.01 if label.startswith(("sd", "quantile")) else 1.0,
    fixed_names=PRICES,
    predicts_from="strike",
    fit=QUICK,
    design={"n": 500, "strikes": 20, "splines": 10},
)


@pytest.fixture(scope="module")
def model():
    return rz.PricingKernel.example(small=True)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(seed=1, **QUICK)


@pytest.fixture
def quotes(model):
    return model._arguments["quotes"].copy()


@pytest.fixture
def build(model):
    return lambda **changes: rz.PricingKernel(**model._arguments | changes)


def topics(model):
    return {found.topic: found for found in model.fit(seed=1, **QUICK).diagnose().findings}


def test_every_draw_is_a_martingale_density_with_convex_prices(model, fit):
    q = fit._draws.q
    np.testing.assert_allclose(q.weights.sum(axis=1), 1)
    np.testing.assert_allclose(q.weights @ q.nodes, model.forward, rtol=1e-10)
    np.testing.assert_allclose(fit.posterior["mean"][..., 0], model.forward, rtol=1e-10)
    calls = q.calls(np.linspace(1000, 2000, 80))
    assert np.diff(calls).max() < 0
    assert np.diff(calls, 2).min() > 0


def test_payoffs_agree_with_closed_forms(model, fit):
    payoffs = {
        "put": lambda x: np.maximum(1433 - x, 0),
        "digital": lambda x: x < 0.9 * model.spot,
        "forward": lambda x: x,
        "far": lambda x: x < 1000,
    }
    found, row = fit.price(payoffs), fit.predict(1433).iloc[0]
    ends = ["price", "price_lower", "price_upper"]
    np.testing.assert_allclose(
        found.loc["put", ends].astype(float), row.iloc[3:6].astype(float), 1e-5
    )
    tails = model.discount * fit.tails(0.9).iloc[0]
    assert found.loc["digital", "price"] == pytest.approx(tails["q"], rel=1e-3)
    assert found.loc["digital", "historical"] == pytest.approx(tails["p"], rel=1e-3)
    assert found.loc["forward", "price"] == pytest.approx(model.discount * model.forward)
    assert row["call"] - row["put"] == pytest.approx(model.discount * (model.forward - 1433))
    assert found["extrapolated"].tolist() == [False, False, False, True]


def test_the_kernel_is_the_ratio_and_is_masked_beyond_the_history(model, fit):
    table = fit.kernel([0.5, 0.9499, 0.95, 0.9501])
    assert table["kernel"].isna().tolist() == table["extrapolated"].tolist() == [1, 0, 0, 0]
    stored = fit.posterior["kernel"].sel(moneyness=0.95).quantile(0.05).item()
    assert table.loc[0.95, "kernel_lower"] == pytest.approx(stored, rel=1e-5)
    sieve, x = model.classical(resamples=5), model.spot * 0.95
    table, density = sieve.kernel(table.index), sieve.density(x).iloc[0]
    assert table.loc[0.95, "kernel"] == pytest.approx(density["q"] / density["p"])
    slope = np.log(table.loc[0.9501, "kernel"] / table.loc[0.9499, "kernel"]) / 0.0002
    assert table.loc[0.95, "risk_aversion"] == pytest.approx(-0.95 * slope, rel=1e-3)
    assert fit.decreasing() == fit.posterior["decreasing"].mean()
    assert fit.decreasing(0.85, 1.1, points=2) > 0.95


def test_a_known_market_is_recovered():
    model, truth = rz.PricingKernel.simulate(seed=0)
    fit = model.fit(seed=1, **QUICK)
    # The history is judged only where it has events: its ratio is withheld elsewhere.
    unseen = fit.tails()["ratio"].isna().to_numpy()
    assert unseen[0]
    truth["tail_probability"][1, unseen] = truth["quantile"][1, [0, -1]] = np.nan
    for name in ("sd", "tail_probability", "quantile"):
        draws = fit.posterior[name]
        error = draws.mean(["chain", "draw"]) - truth[name]
        assert (np.abs(error) / draws.std(["chain", "draw"])).max() < 4
    smile = fit.predict([1400, 1500])["volatility"]
    assert smile[1400] > smile[1500]
    assert smile[1500] == pytest.approx(truth["sd"][0] / 1500 * 12**0.5, rel=0.15)


def test_parity_finds_the_forward_despite_a_stale_quote(model, quotes, build):
    assert model.forward == pytest.approx(0.997 * model.spot, abs=0.5)
    assert model.discount == pytest.approx(0.9995, abs=0.005)
    quotes.loc[8, ["call_bid", "call_ask"]] += 30
    with pytest.warns(rz.DataWarning, match="far off the line: 1450"):
        assert build(quotes=quotes).forward == pytest.approx(model.forward, abs=0.2)
    for given in ({"forward": model.forward}, {"discount": model.discount}):
        other = build(**given)
        assert (other.forward, other.discount) == pytest.approx(
            (model.forward, model.discount), 1e-3
        )


def test_a_row_for_each_option_gives_the_same_chain(model, quotes, build):
    sides = [
        quotes[["strike"]].assign(Type=k[0].upper(), bid=quotes[f"{k}_bid"], ask=quotes[f"{k}_ask"])
        for k in ("put", "call")
    ]
    long = pd.concat(sides, ignore_index=True).assign(date="2013-04-19", expiry="2013-06-19")
    other = build(quotes=long, prices=rz.datasets.load("sp500")["SP500"], horizon=None)
    np.testing.assert_allclose(other._chain.calls, model._chain.calls)
    np.testing.assert_allclose(other._history.sample, model._history.sample)
    assert "closes after the quote date are left out" in " ".join(other._notes)
    with pytest.raises(rz.InputError, match="one expiry"):
        build(quotes=long.assign(expiry=np.where(long.index > 3, "2013-06-19", "2013-07-19")))


def test_faulty_quotes_are_counted_and_reported(quotes, build):
    quotes.loc[2, "put_bid"] = 50
    quotes.loc[3, ["call_bid", "call_ask"]] = 100, 101
    quotes.loc[4, ["put_bid", "put_ask"]] = 1400, 1401
    quotes.loc[0, "put_bid"], quotes.loc[1, "call_ask"] = 0, np.nan
    with pytest.warns(rz.DataWarning, match="2 outside arbitrage bounds, 1 crossed.*row 2"):
        model = build(quotes=quotes)
    bounds = "outside arbitrage bounds"
    assert model.excluded()["reason"].tolist() == ["no bid", "missing", "crossed", bounds, bounds]
    assert model.excluded().index.tolist() == [0, 1, 2, 3, 4]
    assert f"1 crossed and 2 {bounds}" in topics(model)["quotes"].message
    with pytest.raises(rz.InputError, match="1 crossed"):
        build(quotes=quotes, invalid="raise")


def test_calls_alone_leave_the_mean_free(model, quotes, build):
    calls = quotes[["strike"]].assign(call=(quotes["call_bid"] + quotes["call_ask"]) / 2)
    fit = build(quotes=calls, kernel="laplace").fit(seed=1, **QUICK)
    mean = fit.posterior["mean"][..., 0]
    assert mean.std() > 0.1
    assert mean.mean() == pytest.approx(model.forward, abs=4)
    assert "inside" not in fit.quotes()
    with pytest.raises(rz.InputError, match="Puts alone"):
        build(quotes=quotes[["strike", "put_bid", "put_ask"]])


@pytest.mark.slow
def test_findings_name_what_limits_the_fit(fit, build):
    assert not {"pricing", "history", "volatility"} & {f.topic for f in fit.diagnose().findings}
    assert topics(build(bandwidth=85))["pricing"].level == "fail"
    assert "independent returns" in topics(build(window=1000))["history"].message
    assert "volatility" in topics(build(horizon=3))
    levels = build(history="levels", window=700)
    np.testing.assert_array_equal(
        levels._history.sample, levels._arguments["prices"].iloc[-700:, 0]
    )
    with pytest.warns(rz.DataWarning, match="strikes lie outside the history"):
        levels.classical(penalty=1000)


def test_the_example_says_that_its_quotes_are_synthetic(fit):
    assert "quotes are synthetic" in repr(fit)


def test_unusable_input_is_refused(model, quotes, build):
    closes = model._arguments["prices"]
    swapped = quotes.set_axis([*PRICES[:1], *PRICES[3:5], *PRICES[1:3], "spot"], axis=1)
    cases = {
        "swapped": {"quotes": swapped},
        "same units": {"spot": 15.0},
        "'put_bid' alone": {"quotes": quotes.drop(columns="put_ask")},
        "no prices": {"quotes": quotes[["strike"]]},
        "at least 8": {"quotes": quotes.iloc[8:14]},
        "not returns": {"prices": closes.pct_change().dropna()},
        "must be daily": {"prices": closes.iloc[::5]},
        "longer history": {"prices": closes.iloc[-100:]},
        "horizon=": {"horizon": None},
        "discount": {"discount": 0.02},
        "starts after": {"as_of": "1999-01-01"},
        "outside the history": {"history": "terminal", "prices": closes / 10},
        "Did you mean 'strike'": {"columns": {"strik": "K"}},
    }
    for message, changes in cases.items():
        with pytest.raises(rz.InputError, match=message):
            build(**changes)


def test_doubtful_histories_warn(model, quotes, build):
    closes = model._arguments["prices"]
    with pytest.warns(rz.DataWarning, match="splits"):
        build(prices=pd.concat([2 * closes.iloc[:500], closes.iloc[500:]]))
    with pytest.warns(rz.DataWarning, match="stale"):
        build(prices=closes.iloc[::2].reindex(closes.index).ffill())
    with pytest.warns(rz.DataWarning, match="from the spot"):
        build(quotes=quotes.drop(columns="spot"), prices=closes.iloc[:-70])


def test_bad_questions_are_refused(fit):
    cases = {
        "np.maximum": lambda: fit.price(lambda x: max(x - 1500, 0)),
        "not finite": lambda: fit.price(lambda x: np.log(x - 1500)),
        "use price": lambda: fit.predict(np.sqrt),
        "multiple of the spot": lambda: fit.tails([90, 95]),
        "low must be a number": lambda: fit.decreasing(0.1, 1),
        "penalty": lambda: fit.model.classical(penalty=-1),
    }
    for message, ask in cases.items():
        with pytest.raises(rz.InputError, match=message):
            ask()


@pytest.mark.filterwarnings("ignore::riskzoo.DataWarning")
def test_real_quotes_of_april_2013(reference_data):
    path = reference_data("pricing_kernel/spx_options_2013-04-19.csv")
    model = rz.PricingKernel(
        path, rz.datasets.load("sp500")["SP500"], horizon=43, as_of="2013-04-19"
    )
    assert (round(model.forward, 2), round(model.discount, 4)) == (1548.01, 1.0003)
    sieve = model.classical(penalty=1e-6 * model.forward**2, resamples=5)
    rows = ["sd[risk-neutral]", "skewness[risk-neutral]"]
    found = [model.bandwidth, sieve.rmse, *sieve.summary()["estimate"][rows]]
    found += sieve.tails(0.9).iloc[0][["q", "p"]].tolist()
    np.testing.assert_allclose(found, [15.97, 0.19, 96.5, -1.5, 0.07, 0.051], rtol=0.02)
    np.testing.assert_allclose(sieve.kernel([0.9, 1, 1.1])["kernel"], [1.39, 1.2, 0.29], atol=0.05)
    fit = model.fit(seed=1, **QUICK)
    assert len(fit.quotes()) == 151
    assert fit.quotes()["inside"].mean() >= 0.9
    assert 94 < fit.summary().loc[rows[0], "mean"] < 99
