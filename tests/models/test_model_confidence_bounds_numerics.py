"""The searches, paths and samplers behind the bounds, each against something independent."""

from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from sklearn import linear_model

import riskzoo as rz
from riskzoo.inference import penalised
from riskzoo.inference.polya_gamma import polya_gamma
from riskzoo.models.selection.bounds import selectors

Bounds = rz.ModelConfidenceBounds
pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
LEVELS = np.geomspace(1, 0.003, 12)


@given(st.integers(1, 8), st.integers(1, 60), st.integers(0, 10**6))
def test_both_searches_equal_brute_force(count, rows, seed):
    rng = np.random.default_rng(seed)
    draws = rng.normal(size=(rows, count)) @ rng.normal(size=(count, count)) < rng.normal(
        size=count
    )
    order = sorted(range(count), key=lambda j: -draws[:, j].sum())
    pairs = np.array(list(product(range(3), repeat=count)))
    shares = ((pairs[:, None] == 1) | (pairs[:, None] == 2 * draws)).all(axis=2).mean(axis=1)
    widths, in_order = (pairs == 1).sum(axis=1), (np.diff(pairs[:, order]) <= 0).all(axis=1)
    sides = {"both": True, "lower": (pairs > 0).all(axis=1), "upper": (pairs < 2).all(axis=1)}
    level, found = rng.uniform(0.05, 0.99), {}
    for search, allowed in (("exact", True), ("ranked", in_order)):
        both = Bounds.from_draws(draws, level, search=search)
        for side, fits in sides.items():
            bounds = both.at(side=side)
            best = [shares[allowed & fits & (widths == w)].max() for w in range(count + 1)]
            np.testing.assert_allclose(bounds.curve()["coverage"], best)
            assert len(bounds.doubtful) == bounds.width == np.argmax(np.array(best) >= level)
            names = np.array([f"x{j + 1}" for j in range(count)])
            assert np.mean([bounds.contains(names[row]) for row in draws]) == bounds.coverage
        found[search] = both.curve()["coverage"]
    assert (found["ranked"] <= found["exact"]).all()


@pytest.fixture(scope="module")
def regression():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(120, 8)) + rng.normal(size=(120, 1))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    score = x[:, :4] @ [1, -0.7, 0.4, 0.2]
    y = score + rng.standard_t(4, 120)
    return x, y - y.mean(), (rng.logistic(size=120) < score - 0.5).astype(float)


def squared(x, y, penalty, starts=None, levels=LEVELS):
    starts = np.arange(x.shape[1] + 1) if starts is None else np.array(starts)
    sums = x.T @ x / len(y), y @ x / len(y), y @ y / len(y)
    return penalised.squared_path(*sums, starts, np.ones(len(starts) - 1), levels, penalty, 1e-10)


def assert_stationary(pull, beta, starts, level, penalty):
    for first, last in pairwise(starts):
        size = np.linalg.norm(beta[first:last])
        slope = {
            penalised.MCP: max(level - size / 3, 0),
            penalised.SCAD: level if size <= level else max(3.7 * level - size, 0) / 2.7,
        }.get(penalty, level)
        if size:
            np.testing.assert_allclose(pull[first:last], slope * beta[first:last] / size, atol=1e-6)
        else:
            assert np.linalg.norm(pull[first:last]) <= level + 1e-6


def test_lasso_path_is_scikit_learns(regression):
    x, y, _ = regression
    theirs = linear_model.lasso_path(x, y, alphas=LEVELS, tol=1e-13, max_iter=10**5)[1].T
    np.testing.assert_allclose(squared(x, y, penalised.LASSO), theirs, atol=1e-7)


@pytest.mark.parametrize("starts", [range(9), [0, 1, 4, 6, 8]])
@pytest.mark.parametrize("penalty", range(4))
def test_paths_meet_their_optimality_conditions(regression, penalty, starts):
    x, y, events = regression
    path = squared(x, y, penalty, starts)
    assert 0 < np.count_nonzero(path) < path.size
    for level, beta in zip(LEVELS, path, strict=True):
        residuals = y - x @ beta
        scale = np.sqrt(np.mean(residuals**2)) if penalty == penalised.ROOT else 1
        assert_stationary(residuals @ x / len(y) / scale, beta, starts, level, penalty)
    if penalty != penalised.ROOT:
        weights = np.ones(len(starts) - 1)
        path = penalised.logistic_path(
            x, events, np.zeros(8), np.array(starts), weights, LEVELS, penalty, 1e-10
        )
        for level, beta in zip(LEVELS, path, strict=True):
            pull = (events - special.expit(x @ beta)) @ x / len(y)
            assert_stationary(pull, beta, starts, level, penalty)


@pytest.mark.parametrize("tied", [False, True])
def test_lad_lasso_path_is_the_linear_programmes(regression, tied):
    x, y, _ = regression
    x, y = (np.round(x), np.round(y)) if tied else (x, y)
    path = penalised.absolute_path(sm.add_constant(x), y, np.append(0.0, np.ones(8)), LEVELS)
    for level, beta in zip(LEVELS, path, strict=True):
        peer = linear_model.QuantileRegressor(alpha=level / 2).fit(x, y)
        ours = np.abs(y - beta[0] - x @ beta[1:]).mean() + level * np.abs(beta[1:]).sum()
        theirs = np.abs(y - peer.predict(x)).mean() + level * np.abs(peer.coef_).sum()
        assert ours == pytest.approx(theirs, abs=1e-7)
        assert tied or ((beta[1:] != 0) == (np.abs(peer.coef_) > 1e-9)).all()


def prepared(x, y, selector):
    table = pd.DataFrame(x).add_prefix("x").assign(y=y)
    problem = Bounds("y ~ .", table, selector=selector)._problem
    return problem, selectors.prepare(selector, problem, np.random.default_rng(0))


def test_cross_validated_lasso_is_scikit_learns_on_the_same_folds(regression):
    x, y, _ = regression
    problem, select = prepared(x, y, "lasso")
    folds = [(np.flatnonzero(select.folds != k), select.tests[k]) for k in range(10)]
    peer = linear_model.LassoCV(eps=1e-4, cv=folds, tol=1e-10).fit(x, y)
    np.testing.assert_allclose(problem.coefficients(select(problem.y))[1:], peer.coef_, atol=2e-3)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_stepwise_ends_where_no_single_move_gains(regression, criterion, binary):
    x, y = regression[0], regression[1 + binary]
    problem, select = prepared(x, y, f"stepwise_{criterion}")
    beta = problem.coefficients(select(problem.y))

    def peer(included):
        columns = np.column_stack([np.ones(len(y)), x[:, included]])
        return sm.Logit(y, columns).fit(disp=0) if binary else sm.OLS(y, columns).fit()

    chosen = beta[1:] != 0
    np.testing.assert_allclose(
        beta[np.append(True, chosen)], peer(chosen).params, rtol=1e-3, atol=1e-9
    )
    for flip in np.eye(8, dtype=bool):
        assert getattr(peer(chosen ^ flip), criterion) > getattr(peer(chosen), criterion)


@pytest.mark.parametrize("score", [0.0, 1.0, -3.0, 4.0, 15.0, 200.0])
def test_polya_gamma_draws_have_the_known_laplace_transform(score):
    draws = polya_gamma(np.random.default_rng(1), np.full(100_000, score))
    for t in (0.5, 5.0, 50.0):
        values = np.exp(-t * draws)
        exact = np.cosh(score / 2) / np.cosh(np.sqrt(score**2 / 4 + t / 2))
        assert abs(values.mean() - exact) < 4 * stats.sem(values)


def grouped(binary):
    rng = np.random.default_rng(5)
    table = pd.DataFrame(rng.normal(size=(90, 3)), columns=["kept", "a", "b"])
    table = table.assign(b=table["a"] + 0.4 * table["b"], g=rng.choice(list("uvw"), 90))
    score = 0.5 * table["kept"] + 0.4 * table["a"] + 0.7 * (table["g"] == "v")
    noise = rng.logistic(size=90) if binary else rng.normal(size=90)
    return table.assign(y=(noise < 1.5 * score).astype(int) if binary else score + noise)


@pytest.mark.parametrize("binary", [False, True])
def test_sampler_matches_enumeration_with_groups_and_kept_terms(binary):
    """Each model's evidence is a closed form, or an importance-sampled integral."""
    priors = {"inclusion": {"alpha": 2, "beta": 3}, "slab": {"sigma": 0.7} if binary else {"g": 9}}
    model = Bounds("y ~ kept + a + b + g", grouped(binary), keep="kept", resamples=1, priors=priors)
    problem, rng, logs, means = model._problem, np.random.default_rng(0), [], []
    sets = np.array(list(product([False, True], repeat=3)))
    for included in sets:
        columns, beta = problem.columns(included), np.zeros(6)
        if binary:
            x, theta = problem.x[:, columns], np.zeros(6)
            peer = sm.Logit(problem.y, x).fit(disp=0)
            proposal = stats.multivariate_t(peer.params, peer.cov_params(), df=6, seed=rng)
            draws = proposal.rvs(20_000)
            weights = special.log_expit(draws @ x.T * (2 * problem.y - 1)).sum(axis=1)
            scales = np.array([10, 10, 0.7, 0.7, 0.7, 0.7])[columns]
            weights += stats.norm.logpdf(draws, 0, scales).sum(axis=1) - proposal.logpdf(draws)
            evidence, theta[columns] = special.logsumexp(weights), special.softmax(weights) @ draws
            beta = problem.coefficients(theta)
        else:
            x, y = model._design.x, model._design.y
            small, large = sm.OLS(y, x[:, :2]).fit(), sm.OLS(y, x[:, columns]).fit()
            evidence = -(columns.sum() - 2) / 2 * np.log(10)
            evidence -= 44 * np.log1p(9 * large.ssr / small.ssr)
            beta[columns] = 0.9 * large.params
            beta[:2] += 0.1 * small.params
        logs.append(evidence + special.betaln(2 + included.sum(), 6 - included.sum()))
        means.append(beta)
    chances = special.softmax(logs)
    fit = model.fit(seed=1, draws=2500, chains=2)
    assert 0.05 < (chances @ sets).min() < (chances @ sets).max() < 0.95
    np.testing.assert_allclose(fit.bounds().inclusion(), chances @ sets, atol=0.03)
    table = fit.summary("beta")
    assert (np.abs(table["mean"] - chances @ means) < 4.5 * table["mcse"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("binary", [False, True])
def test_sampler_matches_nuts_with_every_term_in(binary):
    import pymc as pm

    priors = {"inclusion": {"alpha": 1e9}, "slab": {"sigma": 0.3} if binary else {"g": 2}}
    model = Bounds("y ~ kept + a + b + g", grouped(binary), keep="kept", resamples=1, priors=priors)
    ours = model.fit(seed=1).posterior
    theirs = pm.sample(
        model=model.to_pymc(), random_seed=1, chains=4, cores=1, quiet=True
    ).posterior
    for name in ["beta"] if binary else ["beta", "sigma"]:
        a, b = (draws[name].stack(all=["chain", "draw"]) for draws in (ours, theirs))
        assert (np.abs(a.mean("all") - b.mean("all")) < 0.12 * b.std("all")).all()
        np.testing.assert_allclose(a.std("all"), b.std("all"), rtol=0.08)
