"""The sieve, its dual solver and the sampler, against quadrature, SLSQP and PyMC."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import riskzoo as rz
from riskzoo.models.markets.pricing_kernel import simulation
from riskzoo.models.markets.pricing_kernel.dual import Dual
from riskzoo.models.markets.pricing_kernel.history import History
from riskzoo.models.markets.pricing_kernel.posterior import Target, _balance
from riskzoo.models.markets.pricing_kernel.sieve import SHAPES, Sieve

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.DataWarning")


@pytest.mark.parametrize(("name", "law"), [("gaussian", stats.norm), ("laplace", stats.laplace)])
def test_the_sieve_matches_quadrature(name, law):
    nodes, weights = np.array([8.0, 10, 15]), np.array([0.2, 0.5, 0.3])
    sieve, x = Sieve(nodes, weights[None], 0.7, SHAPES[name]), np.linspace(-15, 40, 110_001)
    density = law.pdf(x[:, None], nodes, 0.7) @ weights

    def mean(values):
        return integrate.simpson(values * density, x=x)

    np.testing.assert_allclose(sieve.density(x)[0], density)
    assert sieve.calls(9.3).item() == pytest.approx(mean(np.maximum(x - 9.3, 0)))
    assert sieve.puts(9.3).item() == pytest.approx(mean(np.maximum(9.3 - x, 0)))
    assert sieve.expect(np.cos).item() == pytest.approx(mean(np.cos(x)), abs=1e-6)
    sd = mean((x - mean(x)) ** 2) ** 0.5
    z = (x - mean(x)) / sd
    expected = [mean(x), sd, mean(z**3), mean(z**4)]
    np.testing.assert_allclose(np.ravel(list(sieve.moments().values())), expected, rtol=1e-6)
    levels = law.cdf(sieve.quantiles([0.05, 0.6]).T, nodes, 0.7) @ weights
    np.testing.assert_allclose(levels, [0.05, 0.6], atol=1e-4)
    slope = np.log(sieve.density(9.0001) / sieve.density(8.9999)) / 0.0002
    np.testing.assert_allclose(sieve.log_slope(9), slope, rtol=1e-6)


def problem(seed, n=50, m=20):
    rng = np.random.default_rng(seed)
    nodes, strikes = rng.normal(1.02, 0.2, n), np.linspace(0.6, 1.4, m)
    design = Sieve(nodes, np.ones((1, n)), 0.08, SHAPES["gaussian"]).design(strikes)
    return nodes - 1, design, design @ rng.dirichlet(np.ones(n)) + rng.normal(0, 0.005, m)


@pytest.mark.parametrize("martingale", [False, True])
@pytest.mark.parametrize("divergence", ["likelihood", "entropy"])
def test_the_dual_matches_slsqp(divergence, martingale):
    (x, design, y), equal, alpha = problem(0), np.full(50, 0.02), 1e-4

    def objective(w):
        penalty = -(equal if divergence == "likelihood" else -w) @ np.log(50 * w)
        return np.mean((y - design @ w) ** 2) / alpha + penalty

    rows = np.array([np.ones(50), x])[: 1 + martingale]
    exact = optimize.LinearConstraint(rows, *[[1, 0][: len(rows)]] * 2)
    settings = {"bounds": [(1e-9, 1)] * 50, "constraints": exact, "tol": 1e-12}
    peer = optimize.minimize(objective, equal, method="SLSQP", options={"maxiter": 500}, **settings)
    (weights,) = Dual(design, x if martingale else None, divergence).path(y, equal, [alpha])
    assert objective(weights) == pytest.approx(peer.fun, rel=1e-6)


@given(st.integers(0, 1000), st.floats(-7, 0))
def test_the_solution_satisfies_the_papers_equation(seed, power):
    (_, design, y), alpha = problem(seed), 10**power
    (w,) = Dual(design, None, "likelihood").path(y, np.full(50, 0.02), [alpha])
    r = y - design @ w
    right = 1 + 2 / (20 * alpha) * (r @ design @ w - r @ design)
    np.testing.assert_allclose(1 / (50 * w), right, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("divergence", ["likelihood", "entropy"])
def test_the_penalty_runs_from_the_history_to_least_squares(divergence):
    model = rz.PricingKernel.example(small=True)
    free = rz.PricingKernel(**model._arguments | {"martingale": False})
    flat = free.classical(penalty=1e14, divergence=divergence, resamples=2)
    np.testing.assert_allclose(flat.kernel()["kernel"], 1, atol=1e-5)
    tight = model.classical(penalty=0, divergence=divergence)
    assert tight.weights() @ tight.weights().index == pytest.approx(model.forward, rel=1e-9)
    chain, nodes = model._chain, model._history.sample
    rows = np.vstack(
        [model._history.on_sample().design(chain.strikes), 1e6 + 0 * nodes, 1e3 * nodes]
    )
    least = optimize.nnls(rows, np.r_[chain.calls, 1e6, 1e3 * model.forward])[1]
    assert tight.rmse == pytest.approx(least / len(chain.calls) ** 0.5, rel=0.01)
    path = tight.path()
    assert path["rmse"].is_monotonic_decreasing
    assert model.classical(divergence=divergence).penalty == path["cv_rmse"].idxmin()


@pytest.mark.slow
def test_the_papers_design():
    _, q, _ = simulation.paper(np.random.default_rng(0), 30, 10, 0.7)
    np.testing.assert_allclose(q.calls(np.array([0, 4, 8])), [6.23232, 2.85632, 1.07835], atol=1e-5)
    x, errors = np.linspace(0, 16, 201), []
    for seed in range(20):
        model, _ = rz.PricingKernel.simulate(seed=seed, design="paper")
        fits = [model.classical(penalty=alpha) for alpha in (1e-6, 0.1, 1)]
        curves = [sieve._centre.q.density(x)[0] for sieve in fits]
        curves += [fits[0].benchmark(x, bandwidth=width) for width in (0.4, 0.6, 0.9, 1.3, 2)]
        rmse = np.sqrt(np.mean((np.array(curves) - q.density(x)) ** 2, axis=1))
        errors.append([*rmse[:3], rmse[3:].min()])
    mean = np.mean(errors, axis=0)
    np.testing.assert_allclose(mean, [0.01755, 0.014, 0.0151, 0.02], rtol=0.4)
    assert mean[1] < min(mean[0], mean[3])


def test_the_benchmark_recovers_a_density_from_exact_prices():
    arguments, q, _ = simulation.paper(np.random.default_rng(0), 100, 400, 1.0)
    arguments["quotes"]["call"] = q.calls(arguments["quotes"]["strike"])
    found = rz.PricingKernel(**arguments).classical(penalty=1).benchmark([5, 9, 17], bandwidth=0.1)
    np.testing.assert_allclose(found, [*q.density([5, 9]), np.nan], rtol=2e-3)


def test_the_block_bootstrap_gives_an_overlapping_mean_its_variance():
    rng, grid, variances = np.random.default_rng(0), np.linspace(-40, 40, 200), []
    for _ in range(300):
        sample = np.convolve(rng.normal(size=419), np.ones(20), "valid")
        history = History(sample, 20, 1.0, SHAPES["gaussian"], grid)
        variances.append(np.var(history.reweighted(history.resample(rng, 100)).weights @ grid))
    loadings = np.convolve(np.ones(400), np.ones(20)) / 400
    assert np.mean(variances) == pytest.approx(loadings @ loadings, rel=0.1)


@given(st.integers(0, 1000), st.floats(0, 300))
def test_theta_balances_any_weights(seed, roughness):
    x = np.linspace(-9, 4, 60)
    logs = roughness * np.random.default_rng(seed).normal(size=60).cumsum()
    theta, weights = _balance(logs, x, True)
    np.testing.assert_allclose(weights, special.softmax(logs + theta * x), atol=1e-9)
    assert abs(weights @ x) < 1e-8


@pytest.mark.parametrize("martingale", [True, False])
def test_the_compiled_density_is_the_pymc_form(martingale):
    small = rz.PricingKernel.example(small=True)
    model = rz.PricingKernel(**small._arguments | {"martingale": martingale})
    target, logp = (
        Target(model._tilt, model.priors),
        model.to_pymc().compile_logp(mode="FAST_COMPILE"),
    )

    def raw(point):
        found = {name: x[0] for name, x in target.parameters(point[None]).items()}
        free = [] if martingale else [found["theta"]]
        return np.r_[found["u"], free, np.log([found["roughness"], found["sigma"]])]

    gaps = []
    for point in np.random.default_rng(0).normal(0, 0.5, (3, target.size)):
        steps, at = 1e-5 * np.eye(target.size), raw(point)
        slopes = [(target(point + h)[0] - target(point - h)[0]) / 2e-5 for h in steps]
        np.testing.assert_allclose(target(point)[1], slopes, atol=1e-3)
        values = {"u": at[:8], "roughness_log__": at[-2], "sigma_log__": at[-1]}
        theirs = logp(values if martingale else values | {"theta": at[8]})
        volume = np.linalg.slogdet([raw(point + h) - raw(point - h) for h in steps])[1]
        gaps.append(theirs + volume - target(point)[0])
    assert np.ptp(gaps) < 1e-4


@pytest.mark.slow
def test_the_sampler_matches_nuts_on_the_pymc_form():
    import nutpie

    model = rz.PricingKernel.example(small=True)
    ours = model.fit(seed=1, chains=2).posterior
    settings = {"adaptation": "low_rank", "target_accept": 0.8, "progress_bar": False}
    compiled = nutpie.compile_pymc_model(model.to_pymc())
    theirs = nutpie.sample(compiled, draws=500, tune=300, chains=1, seed=1, **settings)["posterior"]
    np.testing.assert_allclose(theirs["weights"].to_numpy() @ model._history.grid, model.forward)
    for name in ("u", "theta", "roughness", "sigma", "fitted"):
        a, b = ours[name].to_numpy(), theirs[name].to_numpy()
        assert (np.abs(a.mean((0, 1)) - b.mean((0, 1))) < 0.25 * a.std((0, 1))).all()
        np.testing.assert_allclose(a.std((0, 1)), b.std((0, 1)), rtol=0.25)
