"""The default-count likelihood, its maximum, its posterior, and the risk that follows from it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, optimize, special, stats
from support.credit import Reference, sample_measures

import riskzoo as rz
from riskzoo.models.likelihoods import default_counts

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
SMALL = {"obligors": 40, "simulations": 2048}
LOANS = pd.DataFrame({"exposure": np.ones(4), "recovery": 0.4, "rating": ["A", "BB", "B", "CCC"]})


def history(**design):
    return rz.CopulaDefaultModel.simulate(seed=2, **design)[0]._arguments["dependence"]


def yearly_integral(pd, rho, obligors, defaults):
    def log_density(y):
        rate = special.ndtr((special.ndtri(pd) - np.sqrt(rho) * y) / np.sqrt(1 - rho))
        return stats.binom.logpmf(defaults, obligors, rate).sum() - y**2 / 2

    peak = optimize.minimize_scalar(lambda y: -log_density(y), bounds=(-5, 5))
    area = integrate.quad(lambda y: np.exp(log_density(y) + peak.fun), -7, 7, points=[peak.x])[0]
    return np.log(area / np.sqrt(2 * np.pi)) - peak.fun


@pytest.fixture(scope="module")
def fit():
    model, _ = rz.CopulaDefaultModel.simulate(seed=2, obligors=40, simulations=16_384)
    return model.fit(seed=1, draws=300, tune=150, chains=2, progress=False)


def test_the_distribution_is_the_integral_and_draws_from_it():
    pd, rho = np.array([0.01, 0.1]), np.array([0.2, 0.05])
    obligors, defaults = np.array([[500, 80], [400, 0]]), np.array([[12, 9], [0, 0]])
    with pm.Model():
        counts = default_counts("counts", pd, rho, obligors)
    logp = pm.logp(counts, defaults).eval(mode="FAST_COMPILE")
    exact = [yearly_integral(pd, rho, *year) for year in zip(obligors, defaults, strict=True)]
    np.testing.assert_allclose(logp, exact, atol=1e-6)
    assert pm.logp(counts, obligors + 1).eval(mode="FAST_COMPILE").max() == -np.inf
    draws = pm.draw(counts, 4000, random_seed=1, mode="FAST_COMPILE")
    np.testing.assert_allclose(draws.mean(axis=0), obligors * pd, rtol=0.1)
    assert (draws[:, 1, 0] == 0).mean() == pytest.approx(np.exp(exact[1]), abs=0.03)
    assert abs(np.corrcoef(draws[:, 0, 0], draws[:, 1, 0])[0, 1]) < 0.06
    assert np.corrcoef(draws[:, 0].T)[0, 1] > 0.5


@pytest.mark.parametrize("cohort", [2000, 2_000_000])
def test_the_grid_is_refined_until_the_maximum_is_exact(cohort):
    table = history(years=5, cohort=cohort)
    classical = rz.CopulaDefaultModel(LOANS, table).classical()
    rho, *pds = classical.summary()["estimate"].iloc[:6]

    def exact(rho):
        years = (year[["obligors", "defaults"]].to_numpy().T for _, year in table.groupby("year"))
        return sum(yearly_integral(np.maximum(pds, 1e-300), rho, *year) for year in years)

    assert classical.log_likelihood == pytest.approx(exact(rho), abs=2e-4)
    assert max(exact(0.97 * rho), exact(1.03 * rho)) < classical.log_likelihood


def test_the_sp_counts_give_the_known_estimates(reference_data):
    path = reference_data("copula_credit/sp_defaults.csv")
    model = rz.CopulaDefaultModel(LOANS, str(path), simulations=2048)
    summary = model.classical().summary(prob=0.95)
    np.testing.assert_allclose(summary.iloc[0, [0, 2, 3]], [0.0553, 0.027, 0.121], atol=5e-4)
    assert model.classical().log_likelihood == pytest.approx(-196.123, abs=1e-3)
    known = [0.00043, 0.00229, 0.00976, 0.0504, 0.208]
    np.testing.assert_allclose(summary["estimate"].iloc[1:6], known, rtol=0.01)
    assert (
        0.027
        < model.fit(seed=1, draws=200, tune=100, chains=1).summary().loc["rho", "median"]
        < 0.121
    )


@pytest.mark.parametrize(("correlation", "ordered"), [("common", True), ("rating", False)])
def test_the_density_and_its_gradient_are_those_of_the_pymc_form(correlation, ordered):
    table, loans = history(years=6), LOANS
    if not ordered:
        table, loans = (x.assign(rating="grade " + x["rating"]) for x in (table, loans))
    model = rz.CopulaDefaultModel(loans, table, correlation=correlation)
    target, twin, rng = model._dependence.target, model.to_pymc(), np.random.default_rng(0)
    logp, gaps = twin.compile_logp(mode="FAST_COMPILE"), []
    for x in target._laplace()[0] + rng.normal(0, 0.2, (3, 6 if ordered else 12)):
        value, slope = target.log_density(x)
        numeric = optimize.approx_fprime(x, lambda x: target.log_density(x)[0], 1e-7)
        np.testing.assert_allclose(slope, numeric, atol=1e-3)
        mu, point = target._unpack(x)[0], {"rho_logodds__": x[5]}
        if ordered:
            point["mu_ordered__"] = np.append(mu[0], np.log(np.diff(mu)))
        else:
            point |= {"mu": mu, "tau_log__": x[6], "z": x[7:]}
        gaps.append(value - logp(point))
    assert np.ptp(gaps) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("correlation", ["common", "rating"])
def test_both_engines_agree(correlation):
    model, _ = rz.CopulaDefaultModel.simulate(seed=3, correlation=correlation, **SMALL)
    ours, theirs = (model.fit(seed=1, chains=2, engine=name).summary() for name in ("nuts", "pymc"))
    assert (abs(ours["mean"] - theirs["mean"]) < 4 * np.hypot(ours["mcse"], theirs["mcse"])).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.25)


def test_predictive_risk_matches_plain_simulation_over_the_draws(fit):
    losses = Reference.of(fit).totals(0, 200_000)
    for level, ours in fit.risk([0.9, 0.99, 0.999]).iterrows():
        var, es, var_error, es_error = sample_measures(losses, level)
        assert abs(ours["VaR"] - var) <= 4 * np.hypot(ours["VaR_mcse"], var_error)
        assert abs(ours["ES"] - es) <= 4 * np.hypot(ours["ES_mcse"], es_error)


@pytest.mark.slow
def test_the_interval_of_var_is_vasiceks_in_a_granular_book():
    loans = pd.DataFrame({"exposure": np.ones(10_000), "recovery": 0.0, "rating": "BB"})
    model = rz.CopulaDefaultModel(loans, history(), simulations=8192)
    fit = model.fit(seed=1, draws=300, chains=2, progress=False)
    pd_, rho = fit.posterior["pd"].sel(rating="BB").values, fit.posterior["rho"].values
    exact = 10_000 * special.ndtr((special.ndtri(pd_) + rho**0.5 * 3.090232) / (1 - rho) ** 0.5)
    risk = fit.risk(0.999).iloc[0]
    ends = np.quantile(exact, [0.05, 0.95])
    np.testing.assert_allclose(risk[["VaR_lower", "VaR_upper"]], ends, rtol=0.04)
    assert fit.risk_draws(0.999)["VaR"].mean() == pytest.approx(exact.mean(), rel=0.02)
    assert risk["VaR"] > 1.04 * exact.mean()  # The predictive VaR is not the mean of VaRs.


def test_the_yearly_factor_follows_the_default_rate(fit):
    rates = fit.model._arguments["dependence"].groupby("year")["defaults"].sum()
    factor = fit.yearly_factor()
    assert stats.spearmanr(factor["mean"], rates).statistic < -0.95
    width = (factor["upper"] - factor["lower"]) / factor["sd"]
    np.testing.assert_allclose(width, 3.29, rtol=0.05)


def test_a_given_pd_is_fixed_and_an_estimated_one_is_not(fit):
    model = rz.CopulaDefaultModel(LOANS.assign(pd=0.01), history(), simulations=2048)
    given = model.fit(seed=1, draws=30, tune=50, chains=1).risk()
    np.testing.assert_allclose(given[["EL", "EL_lower", "EL_upper"]], 4 * 0.6 * 0.01)
    assert (fit.risk()["EL_upper"] > 1.2 * fit.risk()["EL_lower"]).all()


@pytest.mark.parametrize(
    ("names", "order", "expected"),
    [
        (["BBB-", "AA", "CCC/C", "BBB+", "BBB"], None, ["AA", "BBB+", "BBB", "BBB-", "CCC/C"]),
        (["Baa2", "Aa", "Caa-C", "Baa1", "Ba"], None, ["Aa", "Baa1", "Baa2", "Ba", "Caa-C"]),
        ([1, 2, 10, 4, 3], [10, 4, 3, 2, 1, 0], ["10", "4", "3", "2", "1"]),
        (list("zyxwv"), "categorical", list("vwxyz")),
        (list("zyxwv"), None, None),
    ],
)
def test_ratings_are_ordered_by_a_scale_and_never_by_the_alphabet(names, order, expected):
    table = history(years=3).assign(rating=names * 3)
    if order == "categorical":
        table["rating"], order = pd.Categorical(table["rating"], ordered=True), None
    counts = rz.CopulaDefaultModel(LOANS.assign(pd=0.01), table, rating_order=order)._counts
    assert (counts.ratings if counts.ordered else None) == expected


def test_weak_histories_are_flagged_and_still_fit():
    table = history(years=6).query("not (year == 2 and rating == 'B')")
    table = table.assign(defaults=table["defaults"].where(table["rating"] != "A", 0))
    model = rz.CopulaDefaultModel(LOANS, table, simulations=2048)
    fit = model.fit(seed=1, draws=100, tune=100, chains=1, progress=False)
    assert {"short history", "no defaults"} <= {found.topic for found in fit.diagnose().findings}
    assert (fit.posterior["pd"].diff("rating") > 0).all()
    assert model.classical().summary().loc["pd[A]", "estimate"] == 0


def test_persistent_years_are_flagged():
    table = history(years=20)
    rank = table.groupby("year")["defaults"].sum().rank(method="first")
    model = rz.CopulaDefaultModel(
        LOANS, table.assign(year=table["year"].map(rank)), simulations=2048
    )
    fit = model.fit(seed=1, draws=100, tune=100, chains=1, progress=False)
    assert "persistence" in {found.topic for found in fit.diagnose().findings}


def test_counts_beside_other_loadings_give_pds_and_a_comparison(tmp_path):
    model = rz.CopulaDefaultModel(LOANS, 0.45, counts=history(), simulations=2048)
    estimates, fit = model.classical().summary()["estimate"], model.fit(seed=1)
    pds = estimates[[f"pd_counts[{rating}]" for rating in LOANS["rating"]]]
    assert fit.risk()["EL"].iloc[0] == pytest.approx(0.6 * pds.sum())
    html = fit.report(tmp_path / "report.html").read_text("utf-8")
    assert f"default counts give {estimates['rho_counts']:.3f}" in html
