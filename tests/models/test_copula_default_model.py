"""The loss engine, against quadrature, closed forms and plain simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support.contract import Contract
from support.credit import Reference, lattice_measures, sample_measures

import riskzoo as rz
from riskzoo.models.credit.copula.formulas import given_factor
from riskzoo.models.credit.copula.kernels import _ndtr
from riskzoo.models.credit.copula.law import mixture_threshold
from riskzoo.models.credit.copula.tail import Tail

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
CONTRACT = Contract(
    table="portfolio",
    numeric="exposure",
    units={"exposure": 1e-3},
    scale_of=lambda label: 1e-3 if label.startswith(("EL", "stress_loss")) else 1.0,
    fixed_names=("exposure", "recovery"),
    refuses=("predict",),
    fit={"draws": 40, "tune": 60, "chains": 2},
    design={"obligors": 20, "years": 8, "simulations": 2048},
)
LEVELS = [0.9, 0.99, 0.999]
EQUAL = pd.DataFrame({"exposure": np.ones(100), "recovery": 0.0, "pd": 0.01})


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


def book(count, whole=False):
    rng = np.random.default_rng(count)
    exposure = rng.lognormal(size=count)
    columns = {
        "exposure": np.ceil(5 * exposure) if whole else exposure,
        "recovery": 0.0 if whole else rng.choice([0.3, 0.5], count),
        "pd": np.exp(rng.uniform(-7, -2.5, count)),
        "loading": rng.uniform(0.1, 0.7, count),
        "sector": rng.choice(list("abc"), count),
        "firm": rng.choice(["JPM", "GE", "KO", "XOM"], count),
    }
    return pd.DataFrame(columns, index=[f"loan {i}" for i in range(count)])


def sectors(between):
    return pd.DataFrame(np.where(np.eye(3), 1.0, between), list("abc"), list("abc"))


def fitted(table, dependence="loading", variant=None, seed=1, simulations=16_384, **settings):
    model = rz.CopulaDefaultModel(table, dependence, variant, simulations=simulations, **settings)
    return model.fit(seed=seed, progress=False, draws=400 if hasattr(dependence, "run") else None)


def assert_matches_plain_simulation(fit, count):
    losses = Reference.of(fit).totals(0, count)
    for level, ours in fit.risk(LEVELS).iterrows():
        var, es, var_error, es_error = sample_measures(losses, level)
        assert abs(ours["VaR"] - var) <= 4 * np.hypot(ours["VaR_mcse"], var_error) + 1e-9
        assert abs(ours["ES"] - es) <= 4 * np.hypot(ours["ES_mcse"], es_error)
    assert abs(ours["EL"] - losses.mean()) <= 4 * losses.std() / np.sqrt(count)


@pytest.fixture(scope="module")
def regime():
    return rz.RegimeFactorLoadings.example(small=True).fit(seed=1, draws=300, progress=False)


@pytest.fixture(scope="module")
def regime_fit(regime):
    return fitted(book(20), regime, simulations=4096)


@pytest.fixture(scope="module")
def lumpy():
    return fitted(book(20), simulations=65_536)


def test_a_hundred_equal_loans_match_the_quadrature_values():
    fit = fitted(EQUAL, 0.2**0.5, "FC", simulations=20_000)
    law, risk = Reference.of(fit).lattice(), fit.risk()
    known = np.array([[9, 11.798], [16, 19.925]])
    np.testing.assert_allclose([lattice_measures(law, q) for q in risk.index], known, atol=1e-3)
    assert (abs(risk[["VaR", "ES"]] - known) <= 4 * risk[["VaR_mcse", "ES_mcse"]].values).all(
        axis=None
    )
    probability, error = fit.exceedance(30).iloc[0]
    assert abs(probability - 3.319e-5) < 4 * error < 4 * 0.05 * 3.319e-5


@pytest.mark.parametrize(
    ("table", "settings"),
    [
        (book(20, whole=True), {}),
        (book(20, whole=True).assign(loading=0.0), {}),
        (book(20, whole=True).assign(loading=[0.7, -0.6] * 10), {}),
        (book(20, whole=True), {"nu": 4}),
        (book(20, whole=True), {"factor_correlation": sectors(0)}),
        (book(200, whole=True).assign(loading=lambda t: t["loading"] / 4), {}),
        (EQUAL.iloc[np.zeros(3000, int)].reset_index(drop=True).assign(loading=0.45), {}),
    ],
    ids=["lumpy", "independent", "both signs", "Student", "sectors", "twisted pools", "granular"],
)
def test_every_level_matches_quadrature(table, settings):
    fit = fitted(table, variant="FC", **settings)
    law = Reference.of(fit).lattice(161)
    for level, ours in fit.risk([0.5, *LEVELS, 0.9997, 0.999999]).iterrows():
        var, es = lattice_measures(law, level)
        assert abs(ours["VaR"] - var) <= 4 * ours["VaR_mcse"]
        assert abs(ours["ES"] - es) <= 4 * ours["ES_mcse"] <= 0.12 * es


@pytest.mark.parametrize("count", [20, 300])
@pytest.mark.parametrize(
    "settings",
    [{"recovery_floor": 0.1, "horizon": 3}, {"factor_correlation": sectors(0.4), "nu": 5}],
    ids=["floor and horizon", "Student sectors"],
)
def test_random_recovery_matches_plain_simulation(count, settings):
    assert_matches_plain_simulation(fitted(book(count), **settings), 4_000_000 // count)


@pytest.mark.parametrize("variant", ["RRFL", *map(slow, ["FC", "RFL", "RR"])])
def test_regime_variants_match_plain_simulation(regime, variant):
    assert_matches_plain_simulation(fitted(book(20), regime, variant, simulations=8192), 200_000)


@pytest.mark.slow
def test_the_reported_error_is_the_spread_over_seeds():
    engine = fitted(book(400), simulations=4096)._engine(0.99)
    runs = []
    for seed in range(80):
        engine.run = replace(engine.run, seed=seed, cores=1)
        runs.append(engine.predictive().measures(0.999))
    runs = np.array(runs)
    np.testing.assert_allclose(runs[:, :2].std(axis=0, ddof=1), runs[:, 2:].mean(axis=0), rtol=0.35)


def test_the_granular_limit_and_basel_match_the_known_values():
    table = pd.DataFrame({"exposure": np.full(50_000, 2e-5), "recovery": 0.4, "pd": 0.01})
    found = fitted(table, 0.2**0.5, simulations=2048).variants(0.999)
    np.testing.assert_allclose(found["VaR_Vasicek"], [0.087315, 0.103196], atol=1e-6)
    np.testing.assert_allclose(found["VaR"], [0.087315, 0.103196], rtol=0.01)
    assert found.loc["FC", "ES"] == pytest.approx(0.6 * 0.181436, rel=0.005)
    basel = fitted(EQUAL.assign(recovery=0.55, maturity=[2.5] * 99 + [1]), 0.3).basel()
    np.testing.assert_allclose(basel.iloc[0][["rho", "risk_weight"]], [0.192784, 0.9232], atol=4e-5)
    unexpected = special.ndtr((special.ndtri(0.01) + 0.192784**0.5 * 3.090232) / 0.807216**0.5)
    assert basel["capital"].iloc[-1] == pytest.approx(0.45 * (unexpected - 0.01), rel=1e-5)


def test_all_variants_keep_the_expected_loss(regime_fit):
    table, y = book(20), np.linspace(-9, 9, 361)
    expected = (table["exposure"] * table["pd"] * (1 - table["recovery"])).sum()
    for variant in ("FC", "RFL", "RR", "RRFL"):
        law = regime_fit._law(variant)
        _, a_bar, b = law.parameters(np.arange(5))
        means = special.ndtr(a_bar - b * y[:, None, None, None]) @ law.by_class(law.amount)
        by_draw = np.einsum(
            "y,yds,ds->d", special.softmax(-(y**2) / 2), means, law.draws.weight[:5]
        )
        np.testing.assert_allclose(by_draw, expected, rtol=1e-6)
    np.testing.assert_allclose(regime_fit.variants()["EL"], expected)


def test_equal_states_reduce_to_constant_loadings(regime):
    same = regime.posterior.assign(
        alpha=lambda p: 0 * p["alpha"] + 0.5, m=lambda p: 0 * p["m"] + 0.2, v=lambda p: p["v"] ** 0
    )
    tree = regime.idata.copy()
    tree["posterior"] = same
    twin = type(regime)(regime.model, tree, regime.run, "", regime._extras, {})
    ours, theirs = fitted(book(20), twin, "RFL").risk(), fitted(book(20), 0.5, "FC").risk()
    assert (abs(ours["ES"] - theirs["ES"]) < 4 * np.hypot(ours["ES_mcse"], theirs["ES_mcse"])).all()


def test_a_floor_at_the_recovery_reduces_to_constant_recovery():
    ours = fitted(book(20), variant="RR", recovery_floor="recovery").risk()
    pd.testing.assert_frame_equal(ours, fitted(book(20), variant="FC").risk())


def test_sectors_and_student_reduce_to_one_gaussian_factor(lumpy):
    theirs = lumpy.risk()
    for settings in ({"factor_correlation": 1}, {"nu": 1e6}):
        ours = fitted(book(20), **settings).risk()
        error = np.hypot(ours["ES_mcse"], theirs["ES_mcse"])
        assert (abs(ours["ES"] - theirs["ES"]) < 4 * error).all()
    assert fitted(book(20), nu=3).risk()["ES"].iloc[1] > 1.2 * theirs["ES"].iloc[1]


@pytest.mark.parametrize("level", [0.99, 0.9993, slow(0.5), slow(0.99999)])
def test_contributions_add_up(regime_fit, level):
    total, names = regime_fit.risk(level).iloc[0], ["EL", "VaR", "ES", "capital"]
    each = regime_fit.contributions(level)
    for by in ("sector", ["sector", "firm"]):
        grouped = regime_fit.contributions(level, by=by)
        np.testing.assert_allclose(grouped[names].sum(), total[names], rtol=1e-9)
    assert set(each.index) == set(book(20).index)
    assert (each["ES"] <= each["exposure"] * (1 + 1e-6)).all()
    by_hand = each.groupby(book(20)["sector"])["ES"].sum()
    np.testing.assert_allclose(
        regime_fit.contributions(level, "sector")["ES"].sort_index(), by_hand
    )


def test_contributions_match_plain_simulation(lumpy):
    losses = Reference.of(lumpy).losses(np.random.default_rng(0), 500_000)
    total, ours = losses.sum(axis=1), lumpy.contributions(0.99).loc[book(20).index]
    worst = losses[np.argsort(total)[-5000:]]
    error = np.hypot(worst.std(axis=0) / np.sqrt(5000), ours["ES_mcse"])
    assert (abs(ours["ES"] - worst.mean(axis=0)) < 4 * error + 1e-4).all()
    covariance = (total - total.mean()) @ losses / len(total)
    np.testing.assert_allclose(
        ours["volatility"], covariance / total.std(), atol=0.02 * total.std()
    )
    near = losses[np.argsort(total)[-5300:-4700]]
    np.testing.assert_allclose(ours["VaR"], near.mean(axis=0), atol=0.06 * ours["VaR"].sum())


def test_contributions_of_a_granular_book_are_its_conditional_losses():
    table = book(20_000).assign(loading=0.45, exposure=1.0, pd=[0.002, 0.02] * 10_000)
    ours = fitted(table, variant="FC", simulations=2048).contributions().loc[table.index]
    p = special.ndtr((special.ndtri(table["pd"]) + 0.45 * 3.090232) / np.sqrt(1 - 0.45**2))
    np.testing.assert_allclose(ours["VaR"], p * (1 - table["recovery"]), rtol=0.04)


def test_any_level_is_repeatable_also_when_loaded(regime_fit, tmp_path):
    loaded = rz.load(regime_fit.save(tmp_path / "fit.nc"))
    together = regime_fit.risk([0.9123, 0.99, 0.999995])
    pd.testing.assert_frame_equal(pd.concat(map(loaded.risk, together.index)), together)
    pd.testing.assert_frame_equal(loaded.contributions(0.9123), regime_fit.contributions(0.9123))
    pd.testing.assert_frame_equal(loaded.variants(), regime_fit.variants())
    assert loaded.model._arguments["dependence"].posterior.equals(
        regime_fit.model._arguments["dependence"].posterior
    )


def test_a_saved_fit_of_loadings_may_be_given_by_path(regime, regime_fit, tmp_path):
    ours = fitted(book(20), rz.load(regime.save(tmp_path / "a.nc")), simulations=4096)
    pd.testing.assert_frame_equal(ours.risk(), regime_fit.risk())
    model = rz.CopulaDefaultModel(book(20), str(tmp_path / "a.nc"))
    assert model._arguments["dependence"].posterior.equals(regime.posterior)


def test_noise_and_a_failed_fit_of_loadings_fail_the_fit():
    short = rz.RegimeFactorLoadings.example(small=True).fit(seed=1, draws=10, progress=False)
    assert "loadings" in {found.topic for found in fitted(book(5), short).diagnose().findings}
    rare = book(12).assign(pd=1e-5, loading=0.1, sector=list("abcdefghijkl"))
    noisy = fitted(rare, factor_correlation=0, nu=3, simulations=2048).diagnose()
    assert not noisy.ok
    assert {"Monte Carlo error", "concentration"} <= {found.topic for found in noisy.findings}


def test_stress_is_the_mean_loss_given_the_factor():
    table = pd.DataFrame({"exposure": [1.0], "recovery": 0.4, "pd": 0.01})
    severity = 1 - fitted(table, 0.37).stress([-3, 0, 3])["recovery"]
    np.testing.assert_allclose(severity, [0.689, 0.558, 0.446], atol=6e-4)
    table, rng = book(20), np.random.default_rng(0)
    fit = fitted(table, variant="FC", factor_correlation=sectors(0.5), nu=4)
    factor = np.where(table["sector"] == "a", -2, rng.normal(-1, 0.75**0.5, (100_000, 1)))
    threshold = stats.t.ppf(table["pd"], 4) * np.sqrt(rng.chisquare(4, (100_000, 1)) / 4)
    alpha, size = table["loading"].values, table["exposure"] * (1 - table["recovery"])
    losses = special.ndtr((threshold - alpha * factor) / np.sqrt(1 - alpha**2)) @ size.values
    assert fit.stress({"a": -2})["loss"].item() == pytest.approx(losses.mean(), rel=0.015)


def test_stress_averages_to_the_expected_loss_over_the_markets_law(regime_fit):
    z, first = np.linspace(-8, 8, 321), regime_fit.posterior.isel(chain=0, draw=0)
    densities = stats.norm.pdf(z[:, None], first["mu"], first["sigma"])
    mass = 0.05 * densities @ [first["omega"].item(), 1 - first["omega"].item()]
    losses = [given_factor(regime_fit._law(), value, np.array([0]))[0, 0] for value in z]
    assert mass @ losses == pytest.approx(first["EL"].item(), rel=1e-4)


def test_the_papers_factor_raises_pds_and_a_standard_one_does_not():
    model = rz.CopulaDefaultModel(EQUAL.assign(recovery=0.4), 0.37)
    for variance, implied in ((3.05, 0.0204), (3.05**2, 0.0566)):
        found = model.classical(factor_variance=variance).losses()["implied_pd"]
        np.testing.assert_allclose(found, implied, atol=5e-5)
    standard = model.classical(factor_mean=0, factor_variance=1).losses(realised=2)
    np.testing.assert_allclose(
        standard[["loss", "AE", "MAE", "ratio"]], [[0.6, 1.4, 0.014, 0.3]] * 2
    )


def test_the_papers_simulation_agrees_with_its_integral(regime_fit):
    paper = regime_fit.model.classical(simulations=40_000)
    expected = paper.losses()
    for variant in expected.index:
        loss = paper.scenarios(variant)["loss"]
        assert abs(loss.mean() - expected.loc[variant, "loss"]) < 4 * loss.sem()
        defaulted = (paper.default_times(variant) < 1).mean(axis=1)
        assert abs(defaulted.mean() - expected.loc[variant, "implied_pd"]) < 4 * defaulted.sem()
    table = paper.scenarios()
    em = regime_fit.model._arguments["dependence"].model.classical()
    np.testing.assert_allclose(table["hectic_probability"], em.hectic_probability(table["factor"]))
    assert table["group"].value_counts().to_dict() == {
        "middle": 20_000,
        "low": 10_000,
        "high": 10_000,
    }
    first, second = book(20)["firm"].drop_duplicates().iloc[:2].items()
    theirs = em.correlation("quiet", variance=3.05).loc[first[1], second[1]]
    assert paper.correlation("quiet").loc[first[0], second[0]] == pytest.approx(theirs)


def test_reports_without_counts_are_whole(regime_fit, tmp_path):
    table = (
        book(20).rename(columns={"sector": "<b>$x_$"}).set_axis([f"$a_{i}$<" for i in range(20)])
    )
    settings = {"factor_correlation": 0.3, "nu": 5, "columns": {"sector": "<b>$x_$"}}
    for fit in (regime_fit, fitted(table, **settings)):
        html = fit.report(tmp_path / "report.html").read_text("utf-8")
        assert "This section failed" not in html
        assert "<b>$x" not in html
        assert ("daily stock returns" in html) == (fit is regime_fit)
        for member in (fit.loo, fit.yearly_factor, fit.model.to_pymc, fit.model.prior_predictive):
            with pytest.raises(rz.NotApplicableError, match="use "):
                member()


@given(st.floats(-25, -0.01), st.floats(0.001, 0.999), st.floats(-1, 1), st.floats(0.05, 5))
def test_thresholds_give_back_the_pd(log_pd, omega, m, v):
    weight = np.array([[omega, 1 - omega]])
    moments = np.array([[[0.0], [m]]]), np.array([[[1.0], [v]]])
    z = mixture_threshold(np.exp([[log_pd]]), weight, *moments)
    assert weight[0] @ special.ndtr(z[0, :, 0]) == pytest.approx(np.exp(log_pd), rel=1e-8, abs=0)


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(1, 5)), min_size=1), st.floats(0.01, 0.99))
def test_weights_act_as_repeats(pairs, level):
    loss, repeats = np.array(pairs).T
    tail = Tail(loss[None] * 1.0, repeats[None] / repeats.mean())
    law = np.bincount(loss, repeats) / repeats.sum()
    assert tail.shortfall(1 - level) == pytest.approx(lattice_measures(law, level)[1])
    var = tail.quantile(1 - level)
    assert tail.exceeding(var) <= 1 - level <= tail.reaching(var) + 1e-12


def test_the_tabled_normal_distribution_keeps_its_error_bound():
    x = np.concatenate([(np.arange(-1200, 1200) + 0.4999) / 128, np.linspace(-30, 30, 1001)])
    np.testing.assert_allclose([_ndtr(value) for value in x], special.ndtr(x), rtol=1e-11)
