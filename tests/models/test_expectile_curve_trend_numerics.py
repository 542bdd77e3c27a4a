"""The curves, the tests and the exact posterior, each against something independent."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import riskzoo as rz
from riskzoo.inference.draws import stacked
from riskzoo.models.functional.expectile_curves import posterior, simulate, smoothing, statistics

Model = rz.ExpectileCurveTrend
PRIOR = np.array([0.5, 0.25, 0.25])
SECOND = np.diff(np.eye(10), 2, axis=0)


def curves(seed=1, years=30, change="trend", size=1.0):
    rng = np.random.default_rng(seed)
    return simulate.simulate_curves(rng, years, change, "broad", size, 40)[0]


def noisy(seed=0):
    rng = np.random.default_rng(seed)
    values = np.sin(np.linspace(0, 9, 120)) + rng.gumbel(size=(3, 120)) * 0.4
    values[0, 30:36] = np.nan
    return values


@pytest.mark.parametrize(("count", "point"), [(1, 0.4614), (4, 1.2373), (5, 1.4651), (12, 2.9423)])
def test_the_change_tests_critical_values(count, point):
    found = optimize.brentq(lambda x: statistics.bridge_tail(x, count) - 0.05, 0.1, 5)
    assert found == pytest.approx(point, abs=2e-4)


@pytest.mark.parametrize("x", [0.05, 0.3, 1, 3, 60])
def test_two_bridges_have_a_series_for_their_tail(x):
    k = np.arange(1, 100)
    exact = 2 * np.sum((-1.0) ** (k + 1) * np.exp(-((k * np.pi) ** 2) * x / 2))
    assert statistics.bridge_tail(x, 2) == pytest.approx(exact, abs=2e-10)


@pytest.mark.filterwarnings("ignore:The test statistic is outside", "ignore:kpss currently")
def test_one_component_gives_kpss_and_holm_matches_statsmodels():
    from statsmodels.stats.multitest import multipletests
    from statsmodels.tsa.stattools import kpss

    x = curves()
    tests = Model(pd.DataFrame(x), layout="curves", variance=0.1).classical().tests().iloc[0]
    score = np.linalg.svd(x - x.mean(axis=0))[0][:, 0]
    assert (tests["d"], tests["S"]) == (1, pytest.approx(kpss(score, nlags=0)[0]))
    p = np.array([0.04, 0.001, 0.6, 0.03, 0.5])
    np.testing.assert_allclose(statistics.holm(p), multipletests(p, method="holm")[1])


def test_the_papers_formulas():
    x, k = curves(), np.arange(1, 31)
    result = Model(pd.DataFrame(x), layout="curves").classical()
    slope = result.slope()
    np.testing.assert_allclose(slope["intercept"], 2 / (30 * 29) * (61 - 3 * k) @ x)
    np.testing.assert_allclose(slope["estimate"], 6 / (30 * 899) * (2 * k - 31) @ x)
    splits = [j * (30 - j) / 30 * (x[:j].mean(axis=0) - x[j:].mean(axis=0)) for j in k[:-1]]
    np.testing.assert_allclose(result.change_years()["split_norm"], np.square(splits).mean(axis=1))
    size = 30**3 / 12 * np.mean(slope["estimate"] ** 2)
    assert result.tests()["Lambda"].item() == pytest.approx(size)


def test_missing_years_use_the_actual_year():
    table = pd.DataFrame(curves(), index=range(1990, 2020)).drop([1993, 1994, 2011])
    result = Model(table, layout="curves").classical()
    line = stats.linregress(table.index, table.mean(axis=1))
    np.testing.assert_allclose(result.summary().iloc[0, :2], [line.slope, line.stderr])
    size = 27 * np.var(table.index) * np.mean(np.polyfit(table.index, table, 1)[0] ** 2)
    assert result.tests()["Lambda"].item() == pytest.approx(size)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(-6, 6), st.floats(-5, 5))
def test_the_verdict_ignores_scale_and_origin(seed, power, shift):
    def verdict(x):
        tests = statistics.run_tests(x, np.arange(15), 0.85, statistics.null_squares(15, 500, 0))
        weights = posterior.Posterior(x, np.arange(15), 0.85, PRIOR).probabilities
        return [*(tests[name] for name in statistics.TESTS), *weights]

    x = curves(seed, 15)
    np.testing.assert_allclose(verdict((x + shift) * 10**power), verdict(x), rtol=1e-6)


def test_the_trend_tests_hold_their_size():
    squares, years = statistics.null_squares(30, 1000, 0), np.arange(30)
    runs = [statistics.run_tests(curves(s, 30, "stable"), years, 0.85, squares) for s in range(400)]
    rates = (pd.DataFrame(runs)[["p_monte_carlo", "p_chi2"]] < 0.05).mean()
    np.testing.assert_allclose(rates, [0.055, 0.064], atol=0.035)


def test_the_middle_curve_is_a_p_spline_and_aic_picks_its_penalty():
    values = noisy()
    smoother = smoothing.Smoother(values, 10)
    seen = ~np.isnan(values[0])
    basis, y = smoother.basis[seen], values[0, seen]
    scores = []
    for penalty in smoothing.PENALTIES:
        solver = np.linalg.solve(basis.T @ basis + 2 * penalty * SECOND.T @ SECOND, basis.T)
        np.testing.assert_allclose(smoother.fit(0.5, penalty).coefficients[0], solver @ y, 1e-6)
        misfit = np.mean((y - basis @ solver @ y) ** 2) / 2
        scores.append(y.size * np.log(misfit) + 2 * np.trace(basis @ solver))
    chosen = smoother.choose(0.5)
    assert chosen.penalty[0] == smoothing.PENALTIES[np.argmin(scores)]
    assert chosen.aic[0] == pytest.approx(min(scores))


@pytest.mark.parametrize("tau", [0.001, 0.3, 0.9, 0.999])
def test_laws_minimises_the_loss(tau):
    values = np.maximum(noisy(1), 0.5) - 0.5
    values[2] = 0
    smoother = smoothing.Smoother(values, 10)
    found = smoother.fit(tau, 0.01).coefficients

    def residuals(a):
        r = np.nan_to_num(values[0] - smoother.basis @ a)
        return np.r_[r * np.where(r > 0, tau, 1 - tau) ** 0.5, 0.1 * SECOND @ a]

    best = optimize.least_squares(residuals, np.zeros(10), xtol=1e-13, ftol=1e-13, gtol=1e-13)
    np.testing.assert_allclose(found[0], best.x, atol=1e-5)
    assert not smoother.choose(tau).coefficients[2].any()


def test_one_component_against_quadrature():
    """Integrate the stated prior over b, log Σ and s on a grid; only the flat a is analytic."""
    model = Model(pd.DataFrame(curves(3, 12, size=5)), layout="curves", variance=0.1)
    fit = model.fit(seed=1, draws=20_000, progress=False)
    y, n = fit.idata["observed_data"]["score"].to_numpy().ravel(), np.arange(12.0)
    var = y.var() * np.exp(np.linspace(-4, 4, 120))[:, None]
    weight = stats.invgamma.pdf(var, 1.5, scale=y.var() / 2) * var * var**-5.5
    g = 1 / ((np.arange(200) + 0.5) / 200) ** 2 - 1
    masses, means = [np.sum(weight * np.exp(-y @ y / 2 / var))], []
    for x in [n, n >= 5, n >= 6, n >= 7]:
        x = (x - x.mean()) / np.linalg.norm(x - x.mean())
        z = np.linspace(-9, 9, 720)  # b‖x‖ in standard deviations, on cells of equal width.
        edges = np.r_[z - 9 / 719, 9 + 9 / 719]
        prior = np.diff(special.ndtr(edges / np.sqrt(g)[:, None])).mean(axis=0)
        b = z * np.sqrt(var)
        cells = weight * prior * np.exp(-(y @ y - 2 * b * (x @ y) + b**2) / 2 / var)
        masses.append(cells.sum())
        means.append([np.average(f + 0 * b, weights=cells) for f in (b, b**2, var)])
    exact = np.array(masses) * [1 / 2, 1 / 4, 1 / 12, 1 / 12, 1 / 12]
    exact /= exact.sum()
    assert exact.min() > 0.01
    ours = fit.evidence().loc[0.5, list(posterior.MODELS)]
    np.testing.assert_allclose(ours, [*exact[:2], exact[2:].sum()], atol=1e-3)
    dates = fit.change_years()["probability"].loc[0.5]
    np.testing.assert_allclose(dates.loc[5:7], exact[2:] / exact[2:].sum(), atol=1e-3)
    drawn = stacked(fit.posterior["model"]).ravel()
    np.testing.assert_allclose(np.bincount(drawn) / drawn.size, ours, atol=0.01)
    b, var = (stacked(fit._raw[name]).ravel()[drawn == 1] for name in ("b", "Sigma"))
    b = b * np.linalg.norm(n - n.mean())
    np.testing.assert_allclose([b.mean(), np.mean(b**2), var.mean()], means[0], rtol=0.03)


def test_bayes_factors_against_the_matrix_t_density():
    """Given g, contrasts of the years are matrix t, with row covariance I + g xx′/x′x."""
    exact = posterior.Posterior(curves(2, 14, "jump", 5), np.arange(14), 0.85, PRIOR)
    contrasts = np.linalg.svd(np.ones((1, 14)))[2][1:]
    y, scale = contrasts @ exact.reduced.scores, np.diag(exact.reduced.variances)
    d = len(scale)

    def density(rows):
        inner = scale + y.T @ np.linalg.solve(rows, y)
        return -d / 2 * np.linalg.slogdet(rows)[1] - (d + 15) / 2 * np.linalg.slogdet(inner)[1]

    g = 1 / ((np.arange(400) + 0.5) / 400)[:, None, None] ** 2 - 1
    for x, ours in zip(exact.candidates.x[1:] @ contrasts.T, exact.log_factors[1:], strict=True):
        terms = density(np.eye(13) + g * np.outer(x, x) / (x @ x)) - density(np.eye(13))
        assert ours == pytest.approx(special.logsumexp(terms) - np.log(400), abs=1e-8)
    assert d > 2


def test_draws_of_several_components_have_their_conjugate_moments():
    exact = posterior.Posterior(curves(2, 20, size=6), np.arange(20), 0.85, PRIOR)
    draws = exact.parameters(np.ones(30_000, int), np.random.default_rng(0))
    y, x, s = exact.reduced.scores, np.arange(20) - 9.5, draws["s"]
    c, unit = y.T @ x, np.sqrt(np.outer(*[exact.reduced.variances] * 2))
    scale = np.diag(y.var(axis=0)) + y.T @ y - s.mean() * np.outer(c, c) / (x @ x)
    np.testing.assert_allclose(draws["Sigma"].mean(axis=0) / unit, scale / 20 / unit, atol=0.01)
    np.testing.assert_allclose(np.cov(draws["a"].T) * 20 / unit, scale / 20 / unit, atol=0.04)
    errors = (draws["b"] - np.outer(s, c) / (x @ x)) / np.sqrt(s / (x @ x))[:, None]
    np.testing.assert_allclose(np.cov(errors.T) / unit, scale / 20 / unit, atol=0.04)


def test_the_pointwise_likelihood_is_the_scores_normal_density():
    fit = Model.simulate(seed=1, years=14, change="jump", size=6, points=20)[0].fit(seed=1)
    ours = stacked(fit.add_log_likelihood()["score_0.5"])
    raw = {name: stacked(draws)[:, 0] for name, draws in fit._raw.items()}
    years, scores = 1951 + np.arange(14), fit.idata["observed_data"]["score"][0]
    for model, i in zip(*np.unique(raw["model"], return_index=True), strict=True):
        x = [0 * years, years, years >= raw["change_year"][i]][model]
        residuals = scores - raw["a"][i] - np.outer(x - x.mean(), raw["b"][i])
        theirs = stats.multivariate_normal.logpdf(residuals, cov=raw["Sigma"][i])
        np.testing.assert_allclose(ours[i], theirs)


@pytest.mark.slow
def test_nuts_on_the_pymc_form_agrees():
    import pymc as pm

    model = Model(pd.DataFrame(curves(3, 16, size=4)), layout="curves", variance=0.75)
    fit = model.fit(seed=1, draws=10_000, progress=False)
    settings = {"chains": 2, "cores": 1, "nuts_sampler": "nutpie", "quiet": True}
    nuts = pm.sample(4000, model=model.to_pymc(), random_seed=1, target_accept=0.95, **settings)
    ours = fit.evidence().loc[0.5, list(posterior.MODELS)]
    np.testing.assert_allclose(stacked(nuts["posterior"]["probability"]).mean(0), ours, atol=0.04)
    theirs, exact = stacked(nuts["posterior"]["Sigma"]), stacked(fit._raw["Sigma"])[:, 0]
    assert exact.shape[1] > 1
    assert (np.abs(theirs.mean(axis=0) - exact.mean(axis=0)) < 0.1 * exact.std(axis=0)).all()
