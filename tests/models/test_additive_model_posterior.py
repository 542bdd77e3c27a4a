"""The penalised-spline posterior, against closed forms and the plain PyMC model."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import riskzoo as rz
from riskzoo.inference.draws import describe
from riskzoo.inference.engines import run_nuts
from riskzoo.inference.families import FAMILIES
from riskzoo.inference.protocol import Run
from riskzoo.models.semiparametric.penalised import SplineRegression, default_priors, nuts


def build(family, n=300, terms=2, priors=None, **extra):
    rng = np.random.default_rng(0)
    u, t = rng.random((n, terms)), rng.normal(3, 1, (n, 1))
    u[:, -1] = 0.6 * u[:, 0] + 0.4 * u[:, -1]
    known = {key: x for key, x in extra.items() if key != "quasi"}
    eta = 0.5 * (t[:, 0] - 3) + 0.35 * np.sin(5 * u[:, 0]) + extra.get("offset", 0)
    y = FAMILIES[family].draw(rng, eta, 1.0, extra.get("trials", 1))
    priors = default_priors(family, y, t, terms, **known) | (priors or {})
    return SplineRegression(
        family, y, t, u, priors, ["t"], ["u", "v"][:terms], pd.RangeIndex(n), **extra
    )


def run(engine, draws=1000):
    return Run(1, engine, "chain", draws, 400, 2)


def assert_alike(ours, theirs, mean, sd):
    ours, theirs = describe(ours), describe(theirs[list(ours)])
    assert ((ours["mean"] - theirs["mean"]).abs() < mean * theirs["sd"]).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=sd)


@pytest.mark.parametrize("line", [0.0, 0.6])
def test_state_probabilities_match_enumeration_of_normal_densities(line):
    model = build("gaussian", n=120, priors={"line": rz.Prior("Normal", mu=line, sigma=0.7)})
    extras = model.sample(run("laplace", 50)).extras
    x, priors = model.design(model.linear, model.smooth), model.priors
    fixed = x[:, :2] * [priors["intercept"]["sigma"], *priors["beta"]["sigma"]]
    wiggles = stats.halfnorm.ppf((np.arange(14) + 0.5) / 14, scale=priors["wiggle"]["sigma"])
    choices = [(0, 0.5, 0), (1, 0.25, 0), *((2, 0.25 / 14, w) for w in wiggles)]
    logs = np.full((3, 3), -np.inf)
    for pair in itertools.product(choices, repeat=2):
        mean = np.full(120, priors["intercept"]["mu"])
        covariance = extras["dispersion"] * np.eye(120) + fixed @ fixed.T
        for (state, _, wiggle), block in zip(pair, (x[:, 2:11], x[:, 11:]), strict=True):
            scaled = block * np.r_[0.7 * (state > 0), np.full(8, wiggle)]
            mean, covariance = (
                mean + line * (state > 0) * block[:, 0],
                covariance + scaled @ scaled.T,
            )
        gap = model.y - mean
        log = -(np.linalg.slogdet(covariance)[1] + gap @ np.linalg.solve(covariance, gap)) / 2
        at = pair[0][0], pair[1][0]
        logs[at] = np.logaddexp(logs[at], log + np.log(pair[0][1] * pair[1][1]))
    joint = special.softmax(logs)
    assert joint.max() < 0.9
    np.testing.assert_allclose(extras["states"], [joint.sum(axis=1), joint.sum(axis=0)], atol=0.06)


def test_pointwise_likelihood_and_replicates_use_trials_and_offsets():
    trials, offset = np.arange(300) % 7 + 1, np.linspace(-1, 1, 300)
    model = build("binomial", terms=1, trials=trials, offset=offset)
    sample = model.sample(run("laplace", 200))
    posterior, counts = sample.posterior, sample.observed_data["y"].to_numpy()
    beta = posterior["beta"].to_numpy()
    eta = beta[..., :1] + beta[..., 1:] * model.linear[:, 0] + offset
    chance = special.expit(eta + model.curve(posterior, 0, model.smooth[:, 0]))
    ours = model.pointwise(posterior)["y"].evaluate(np.arange(300))
    np.testing.assert_allclose(ours, stats.binom.logpmf(counts, trials, chance))
    totals = model.replicate(posterior, np.random.default_rng(0))["y"].sum("row")
    assert totals.mean() == pytest.approx(counts.sum(), rel=0.01)


@pytest.mark.parametrize("code", [0, 1, 2])
def test_the_gradient_matches_finite_differences(code):
    rng = np.random.default_rng(code)
    shapes = [(20, 8), (20,), (20,), (20,), (2, 8), (2,), (2, 3), (2, 3), (2,), (2,)]
    target = nuts.Target(code, *(rng.random(shape) for shape in shapes), 20.0, 0.7)
    point = rng.normal(0, 0.5, 10 + (code == 0))
    numeric = optimize.approx_fprime(point, lambda at: nuts.log_density(at, *target)[0], 1e-7)
    np.testing.assert_allclose(nuts.log_density(point, *target)[1], numeric, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "gaussian"])
def test_nuts_and_laplace_agree(family):
    model = build(family, n=500)
    exact = model.sample(run("nuts"))
    assert not exact.sample_stats["diverging"].any()
    assert_alike(model.sample(run("laplace")).posterior, exact.posterior, 0.17, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_whitened_nuts_samples_the_plain_pymc_model(family):
    priors = {"beta": rz.Prior("Normal", mu=[0.2], sigma=[0.1])}
    model = build(family, n=60, priors=priors, offset=np.linspace(-1, 1, 60))
    plain, _ = run_nuts(model.to_pymc(), run("nuts", 3000), target_accept=0.95)
    assert_alike(model.sample(run("nuts", 3000)).posterior, plain, 0.1, 0.15)
