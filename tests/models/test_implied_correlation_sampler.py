"""ImpliedCorrelation's posterior, against its prior, dense linear algebra and NUTS."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import riskzoo as rz
from riskzoo.inference.draws import stacked
from riskzoo.inference.engines import run_nuts
from riskzoo.inference.mixing import mixing
from riskzoo.models.markets.implied_correlation import dispersion, sampler
from riskzoo.models.markets.implied_correlation.draws import Draws
from riskzoo.models.markets.implied_correlation.dynamics import companion, largest_root
from riskzoo.models.markets.implied_correlation.problem import GRAM, Days, Strings, basis

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")

TINY = {"days": 45, "stocks": 2, "expiries": 3, "strikes": 4, "member_strikes": 2}
TINY |= {"training": 40, "tenors": 0.083, "factors": 2}


@pytest.fixture(scope="module")
def model():
    return rz.ImpliedCorrelation.simulate(seed=1, shared=0.6, **TINY)[0]


@pytest.fixture(scope="module")
def raw(model):
    chain = sampler.Chain(model._problem, model._beliefs, np.random.default_rng(0))
    return {name: values[20:] for name, values in chain.advance(50, False).items()}


def assert_same_means(ours, theirs):
    """Each is shaped (quantity, chain, draw)."""
    error = np.hypot(mixing(ours)[:, 0], mixing(theirs)[:, 0])
    assert np.abs((ours.mean(axis=(1, 2)) - theirs.mean(axis=(1, 2))) / error).max() < 4


@pytest.mark.slow
def test_redrawing_the_data_after_each_sweep_leaves_the_prior(model):
    """Geweke's joint test, on six days of two points."""
    problem, rng, day = model._problem, np.random.default_rng(0), np.arange(6).repeat(2)
    empty = replace(problem, days=Days(*(0 * x[:6] for x in vars(problem.days).values())))
    at, apart = basis(rng.random((12, 2))), Strings(np.arange(12), np.ones((2, 12)), np.zeros(2))
    state, sweeps = sampler.Chain(empty, model._beliefs, rng), []
    noisy = state.beliefs = replace(model._beliefs, noise=(3.0, 10 * problem.scale**2))
    for _ in range(4000):
        sweeps.append(state.advance(1, False))
        y = at @ state.surfaces[0] + np.vecdot(at @ state.surfaces[1:].T, state.z[day])
        y += rng.normal(0, state.noise**0.5, 12)
        state.days = Days.of(day, 6, np.column_stack([at, y]), apart)
    chain = {name: np.concatenate([sweep[name] for sweep in sweeps]) for name in sweeps[0]}
    each = [sampler.draw_prior(empty, noisy, rng) for _ in range(1500)]
    prior = {name: np.array([draw[name] for draw in each]) for name in chain}

    def features(draws):
        sizes = np.vecdot(draws["surfaces"] @ GRAM, draws["surfaces"])
        others = [draws["noise"], np.linalg.det(draws["precision"]), draws["z"][:, -1, 0] ** 2]
        phi = draws["phi"].reshape(len(sizes), -1).T
        return np.array([*np.log([*sizes.T, *others]), *phi, *phi**2])[:, None]

    assert_same_means(features(chain), features(prior))


def test_orientation_changes_neither_the_surface_nor_its_forecast(raw):
    draws = Draws.identify(raw)
    np.testing.assert_allclose(draws.A.mT @ GRAM @ draws.A - np.eye(2), 0, atol=1e-9)
    products = draws.Z.mT @ draws.Z
    np.testing.assert_allclose([products[:, 0, 1], draws.Z.mean(axis=1)[:, 0]], 0, atol=1e-9)
    assert (products[:, 0, 0] > products[:, 1, 1]).all()
    assert (draws.A[..., 0].mean(axis=1) > 0).all()
    u, still = np.random.default_rng(0).random((5, 2)), replace(draws, Q=1e-30 * draws.Q)
    tomorrow = np.matvec(raw["phi"], raw["z"][:, :-3:-1].reshape(-1, 4))
    scores = np.concatenate([raw["z"], tomorrow[:, None]], axis=1)
    expected = (raw["surfaces"][:, :1] + scores @ raw["surfaces"][:, 1:]) @ basis(u).T
    ours = np.concatenate([draws.Z, still.ahead(1, np.random.default_rng(0))], axis=1)
    np.testing.assert_allclose(draws.surface(u, ours), expected)
    loadings = raw["surfaces"][:, 1:]
    shocks = loadings.mT @ np.linalg.inv(raw["precision"]) @ loadings
    np.testing.assert_allclose(draws.A @ draws.Q @ draws.A.mT, shocks, atol=1e-12)


def test_the_filter_gives_the_joint_normal_density(model, raw):
    days, draws, market = 6, Draws.identify(raw), model._market
    strings = replace(model._problem.strings, variances=np.array([0.8, 3.0]))
    sums = Days.of(market.day, 45, np.column_stack([basis(market.u), market.y]), strings)
    ours = sum(step.log_density[0] for step in draws.filter(sums.head(days)))

    # Each day's state, as a linear map of the first state and the later shocks.
    step, maps = companion(draws.transition[0]), [np.eye(4, 4 + 2 * days)]
    maps[0][:, :4] *= np.tile(draws.Z[0].std(axis=0), 2)
    for t in range(1, days):
        maps.append(step @ maps[-1])
        maps[-1][:2, 2 + 2 * t : 4 + 2 * t] = np.linalg.cholesky(draws.Q[0])
    rows = market.day < days
    at, string, x = basis(market.u[rows]), strings.string[rows], strings.shapes[1, rows]
    loadings = np.vecmat(at @ draws.A[0], np.array(maps)[market.day[rows], :2])
    errors = np.eye(len(x)) + (string[:, None] == string) * (0.8 + 3 * np.outer(x, x))
    mean = at @ (draws.a0[0] + draws.A[0] @ draws.long_run[0])
    law = stats.multivariate_normal(mean, loadings @ loadings.T + draws.sigma[0] ** 2 * errors)
    assert ours == pytest.approx(law.logpdf(market.y[rows]))


@pytest.mark.parametrize("shared", [0.0, 0.5])
def test_errors_shared_within_an_expiry_are_measured(shared):
    design = TINY | {"days": 130, "training": 120, "expiries": 5, "strikes": 9, "factors": 3}
    model = rz.ImpliedCorrelation.simulate(seed=1, shared=shared, **design)[0]
    assert model._problem.strings.correlation == pytest.approx(shared, abs=0.07)


def test_the_link_is_least_squares_on_the_windows_under_a_flat_prior(model):
    rows = np.random.default_rng(0).normal(size=(210, 5))
    rows[:, 0] = 1
    priors = model.priors | {"link": rz.Prior("Normal", mu=np.zeros((3, 2)), sigma=[1e6] * 3)}
    link = dispersion.Link.learn(rows.T @ rows / 21, priors)
    beta, squares = np.linalg.lstsq(rows[:, :3], rows[:, 3:])[:2]
    np.testing.assert_allclose(link.mean, beta)
    np.testing.assert_allclose(np.diag(link.scale), squares / 21 + [0.06, 0.3])
    assert link.nu == pytest.approx(5 + 10)


def test_wishart_draws_have_their_mean():
    scale = np.array([[2.0, 0.6], [0.6, 1.0]])
    draws = sampler.wishart(7, np.tile(scale, (20_000, 1, 1)), np.random.default_rng(0))
    np.testing.assert_allclose(draws.mean(axis=0), 7 * np.linalg.inv(scale), rtol=0.03)


@pytest.mark.slow
def test_gibbs_agrees_with_nuts(model):
    # NUTS diverges at the edge of stability and in the funnels of Q and the smoothing, so these
    # priors keep it away from them. The default priors have the joint test above.
    priors = {"noise": {"alpha": 99, "beta": 150}, "Phi": {"mu": 0.4, "sigma": 0.06}}
    priors |= {"Q": {"nu": 30, "scale": 3}, "smoothing": {"alpha": 30, "beta": 1}}
    model = rz.ImpliedCorrelation(**model._arguments, priors=priors)
    fit = model.fit(seed=1, draws=800, chains=2, progress=False)
    run = replace(fit.run, draws=250, tune=200)
    names = ["surfaces", "z", "phi", "precision", "noise"]
    posterior, statistics = run_nuts(model.to_pymc(), run, var_names=names)
    assert statistics["diverging"].mean() < 0.05
    theirs = Draws.identify({name: stacked(posterior[name]) for name in names})
    u = np.array([[0.5, 0.1], [0.1, 0.9]])

    def features(draws):
        today, tomorrow = (
            draws.surface(u, z)[:, 0].T
            for z in (draws.Z[:, -1:], draws.ahead(1, np.random.default_rng(0)))
        )
        spreads = [(x - x.mean()) ** 2 for x in (*today, *tomorrow)]
        rest = [draws.sigma, largest_root(draws.transition), np.log(draws.Q[:, 0, 0])]
        rest += [draws.Z[..., 1].std(axis=1)]
        return np.reshape([*today, *tomorrow, *spreads, *rest], (12, 2, -1))

    assert_same_means(features(fit._draws), features(theirs))
