"""The estimators and the sampler, against dense algebra, peers and published figures."""

import libpysal
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse, stats
from statsmodels.tools.numdiff import approx_fprime

import riskzoo as rz
from riskzoo.models.panel.spatial_counts import graph, linear, sampler
from riskzoo.models.panel.spatial_counts.features import flow_features
from riskzoo.models.panel.spatial_counts.latent import Laplace, glmm
from riskzoo.models.panel.spatial_counts.panel import Counts
from riskzoo.models.panel.spatial_counts.results import _quantile

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")


def archipelago(**design):
    """Two connected parts and an island."""
    arguments = rz.SpatialCounts.simulate(seed=3, areas=25, periods=5, **design)[0]._arguments
    pairs = arguments["neighbours"]
    pairs = pairs[((pairs["area"] < 10) == (pairs["neighbour"] < 10)) & (pairs != 24).all(axis=1)]
    pairs = pd.concat([pairs, pd.DataFrame({"area": [24], "neighbour": [None]})])
    return rz.SpatialCounts(**arguments | {"neighbours": pairs})


@pytest.fixture(scope="module")
def model():
    return archipelago(activity=0.2)


def test_lr_and_glm_match_statsmodels(model):
    counts, table = model._panel.counts, model.classical().coefficients()
    x, y, size = model._design.x, counts.y.ravel(), counts.exposure.ravel()
    clusters = {"groups": np.tile(np.arange(25), 5), "use_correction": False}
    peers = {
        "LR": sm.OLS(y, x * size[:, None]),
        "GLM": sm.GLM(y, x, sm.families.Poisson(), exposure=size),
    }
    for name, peer in peers.items():
        ours, clustered = table.loc[name], peer.fit(cov_type="cluster", cov_kwds=clusters)
        np.testing.assert_allclose(ours["estimate"], clustered.params, atol=1e-6)
        np.testing.assert_allclose(ours["se_naive"], peer.fit().bse, rtol=1e-4)
        np.testing.assert_allclose(ours["se"], clustered.bse * np.sqrt(25 / 24), rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "weighting"), [("SAR", "binary"), ("SAR", "row"), ("CAR", "binary")]
)
def test_sar_and_car_maximise_the_normal_likelihood_and_invert_its_information(
    model, name, weighting
):
    model = rz.SpatialCounts(**model._arguments | {"weighting": weighting})
    counts, w, table = (
        model._panel.counts,
        model._weights.w.toarray(),
        model.classical(name).summary(),
    )

    def moments(theta):
        inverse = np.linalg.inv(np.eye(25) - theta[-2] * w)
        mean = counts.exposure * (counts.x @ theta[:-2])
        if name == "CAR":
            return mean, theta[-1] * inverse
        return mean @ inverse.T, theta[-1] * inverse @ inverse.T

    def likelihood(theta):
        mean, covariance = moments(theta)
        return stats.multivariate_normal(cov=covariance).logpdf(counts.y - mean).sum()

    best = table["estimate"].to_numpy()
    assert np.abs(approx_fprime(best, likelihood, centered=True) * table["se"]).max() < 1e-5
    precision, information = np.linalg.inv(moments(best)[1]), np.zeros((len(best),) * 2)
    slopes = [
        [(up - down) / 2e-6 for up, down in zip(moments(best + h), moments(best - h), strict=True)]
        for h in 1e-6 * np.eye(len(best))
    ]
    for i, j in np.ndindex(information.shape):
        information[i, j] = np.sum(slopes[i][0] @ precision * slopes[j][0])
        information[i, j] += 5 / 2 * np.trace(precision @ slopes[i][1] @ precision @ slopes[j][1])
    np.testing.assert_allclose(table["se"], np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-5)


def test_impacts_are_those_of_the_dense_multiplier(model):
    classical, w = model.classical("SAR"), model._weights.w.toarray()
    theta, covariance = classical.summary()["estimate"].to_numpy(), classical._fit("SAR")[1]

    def impacts(theta):
        inverse = np.linalg.inv(np.eye(25) - theta[-2] * w) * model._panel.counts.exposure.mean()
        direct, total = np.trace(inverse) / 25, inverse.sum() / 25
        return np.outer([direct, total - direct, total], theta[1:-2]).ravel()

    slopes = approx_fprime(theta, impacts, centered=True)
    expected = np.c_[impacts(theta), np.sqrt(np.diag(slopes @ covariance @ slopes.T))]
    np.testing.assert_allclose(classical.impacts()[["estimate", "se"]], expected, rtol=1e-5)


def test_columbus():
    table = libpysal.io.open(libpysal.examples.get_path("columbus.dbf"))
    crime, income, value, labels = map(table.by_col, ["CRIME", "INC", "HOVAL", "POLYID"])
    table.close()
    source = libpysal.io.open(libpysal.examples.get_path("columbus.gal"))
    areas = graph.Graph(graph.edge_list(source.read()), pd.Index(map(str, labels)))
    source.close()
    x = np.c_[np.ones(49), income, value]
    counts = Counts(np.array([crime]), x[None], np.ones((1, 49)), areas)
    assert linear.sar(counts, areas.binary).others["rho"] == pytest.approx(0.0485, abs=5e-5)
    assert linear.car(counts).others["delta"] == pytest.approx(0.1589, abs=5e-5)
    assert linear.sar(counts, areas.by_row).others["rho"] == pytest.approx(0.4233, abs=5e-5)


def test_glmm_solves_the_dense_reml_equations_with_parts_and_an_island(model):
    counts = model._panel.counts
    found, q = glmm(counts), counts.graph.laplacian.toarray() + np.diag(np.arange(25) == 24)
    free = linalg.null_space(
        np.array([np.arange(25) < 10, (np.arange(25) >= 10) & (np.arange(25) < 24)], float)
    )
    x = np.hstack([model._design.x, np.tile(free, (5, 1))])
    variance, theta = found.others["sigma2"], np.r_[found.beta, free.T @ found.start[0]]
    np.testing.assert_allclose(free @ theta[4:], found.start[0], atol=1e-9)
    penalty = linalg.block_diag(np.zeros((4, 4)), free.T @ q @ free)
    mean = counts.exposure.ravel() * np.exp(x @ theta)
    np.testing.assert_allclose(
        x.T @ (counts.y.ravel() - mean), penalty @ theta / variance, atol=1e-4
    )
    inverse = np.linalg.inv((x.T * mean) @ x + penalty / variance)
    freedom = 23 - np.trace(penalty @ inverse) / variance
    assert variance == pytest.approx(theta @ penalty @ theta / freedom, rel=1e-4)
    np.testing.assert_allclose(found.covariance()[:4, :4], inverse[:4, :4], rtol=1e-3)
    spread = np.log1p(found.forecast(counts.x[0], counts.exposure[0]).excess)
    np.testing.assert_allclose(spread, np.diag(x[:25] @ inverse @ x[:25].T), rtol=0.15)


def test_a_large_map_gets_the_same_answers_without_dense_algebra(monkeypatch):
    def answers():
        model = rz.SpatialCounts.simulate(seed=1, areas=150, periods=3)[0]
        nodes, repeats = model._panel.graph.spectrum
        dets = [repeats @ np.log(k * nodes + 1 - k) for k in (0.01, 0.3, 0.9, 0.999, 0.99999)]
        return pd.concat(model.classical(name).summary() for name in ("SAR", "CAR")), dets

    dense = answers()
    monkeypatch.setattr(graph, "DENSE", 10)
    light = answers()
    np.testing.assert_allclose(light[0]["estimate"], dense[0]["estimate"], rtol=1e-5)
    np.testing.assert_allclose(light[0]["se"], dense[0]["se"], rtol=0.03)
    np.testing.assert_allclose(light[1], dense[1], atol=1e-3)


@pytest.mark.parametrize("design", [{}, {"activity": 0.2, "step": 0}, {"dispersion": 0.4}])
def test_the_samplers_density_is_the_posterior_times_its_jacobian(design):
    model = archipelago(**design)
    counts, priors = model._panel.counts, model.priors
    target = sampler.prepare(Laplace(counts, model._beliefs(counts)))
    q, contrasts = counts.graph.laplacian.toarray(), linalg.helmert(25)
    scalars = [name for name in ("sigma", "kappa", "step", "dispersion") if name in priors]

    def parameters(point):
        found = {name: x[0] for name, x in sampler.unpack(target, point[None]).items()}
        raw = (target.centre + point[target.shape.shape[1] :] @ target.mixing)[-4 - len(found["b"])]
        return found | {"spare": found["b"][0] - raw}  # The mean that the intercept absorbed.

    def flat(point):
        p = parameters(point)
        steps = np.diff(p["gamma"]) if "step" in priors else []
        return np.r_[p["b"], contrasts @ p["eta"], p["spare"], steps, [p[n] for n in scalars]]

    def posterior(point):
        p = parameters(point)
        beta = counts.basis @ p["b"]
        mean = counts.exposure * np.exp(counts.x @ beta + p["eta"] + p["gamma"][:, None])
        total = stats.poisson.logpmf(counts.y, mean).sum()
        if "dispersion" in priors:
            shape = p["dispersion"] ** -2
            total = stats.nbinom.logpmf(counts.y, shape, shape / (shape + mean)).sum()
        if "step" in priors:
            total += stats.norm.logpdf(np.diff(p["gamma"]), 0, p["step"]).sum()
        leroux = p["sigma"] ** 2 * np.linalg.inv(p["kappa"] * q + (1 - p["kappa"]) * np.eye(25))
        total += stats.multivariate_normal(cov=contrasts @ leroux @ contrasts.T).logpdf(
            contrasts @ p["eta"]
        )
        own = p["kappa"] * counts.graph.degree.mean() + 1 - p["kappa"]
        total += stats.norm.logpdf(p["spare"], 0, p["sigma"] / np.sqrt(25 * own))
        total += stats.norm.logpdf(beta[1:], 0, priors["slopes"]["sigma"]).sum()
        total += stats.norm.logpdf(
            model._design.x.mean(axis=0) @ beta, priors["intercept"]["mu"], 2
        )
        total += sum(
            stats.norm.logpdf(p[n], 0, priors[n]["sigma"]) for n in scalars if n != "kappa"
        )
        return total + np.linalg.slogdet(approx_fprime(point, flat, centered=True))[1]

    points = np.random.default_rng(0).normal(size=(3, target.shape.shape[1] + len(target.mixing)))
    gaps = [sampler.log_density(point, *target)[0] - posterior(point) for point in points]
    assert np.ptp(gaps) < 1e-4
    slopes = approx_fprime(points[0], lambda x: sampler.log_density(x, *target)[0], centered=True)
    np.testing.assert_allclose(sampler.log_density(points[0], *target)[1], slopes, atol=1e-5)


def test_the_laplace_forecast_is_near_the_posteriors():
    model = rz.SpatialCounts.simulate(seed=2, areas=49, periods=10, dispersion=0.3)[0]
    counts, fit = model._panel.counts, model.fit(seed=1, draws=500, tune=200, chains=2)
    found = Laplace(counts, model._beliefs(counts)).estimate()
    mean, excess = found.forecast(counts.x[-1], counts.exposure[-1])
    rate, spread = fit.posterior["next_rate"], fit.posterior["dispersion"] ** 2
    exact = rate.mean(["chain", "draw"])
    np.testing.assert_allclose(mean, exact, rtol=0.06)
    variance = exact + (rate**2 * (1 + spread)).mean(["chain", "draw"]) - exact**2
    np.testing.assert_allclose(mean + excess * mean**2, variance, rtol=0.2)


@given(st.integers(0, 10**6), st.integers(3, 8))
def test_flow_features_follow_their_definitions(seed, size):
    rng = np.random.default_rng(seed)
    f, y = rng.poisson(0.7, (size, size)) * (1 - np.eye(size)), rng.poisson(3.0, size)
    raw, source, destination = flow_features(sparse.csr_array(f), y).T
    np.testing.assert_allclose(raw, [sum(f[i, j] * y[j] for j in range(size)) for i in range(size)])
    assert source.sum() == pytest.approx(y[f.sum(axis=1) > 0].sum())
    means = [np.average(y, weights=f[:, i]) if f[:, i].any() else 0 for i in range(size)]
    np.testing.assert_allclose(destination, means)


@given(st.floats(0.01, 5000), st.floats(0.01, 0.99), st.sampled_from([None, 0.1, 2.0]))
def test_mixture_quantiles_are_scipys_for_one_law(mean, level, dispersion):
    law = stats.poisson(mean)
    if dispersion:
        law = stats.nbinom(dispersion**-2, 1 / (1 + dispersion**2 * mean))
    found = _quantile(np.array([[mean]]), dispersion and np.array([[dispersion]]), level)[0]
    assert law.cdf(found - 1) - 1e-5 < level < law.cdf(found) + 1e-5


@pytest.fixture(scope="module")
def chicago(reference_data):
    counts, areas, edges = (
        pd.read_csv(reference_data(f"spatial_counts/{name}.csv"))
        for name in ("counts", "areas", "edges")
    )
    data = counts.melt("area", var_name="period", value_name="y").merge(areas)
    return rz.SpatialCounts("y ~ np.log(population) + unemployment + wealth", data, edges)


def test_chicago_estimates(chicago):
    table = chicago.classical().coefficients()
    for name, expected in {
        "LR": [-1.3376, 0.3619, 0.5157, 0.0767],
        "SAR": [-1.4008, 0.3107, 0.3575, 0.0709, 0.0721],
        "CAR": [-0.6539, 0.2626, 0.0363, 0.1210, 0.1399],
        "GLM": [-3.5913, 0.5387, 0.4858, -0.0213],
        "GLMM": [-1.558, 0.240, -0.259, 0.111, 0.531],
    }.items():
        np.testing.assert_allclose(
            table.loc[name, "estimate"][: len(expected)], expected, atol=6e-4
        )
    errors = table.xs("beta[np.log(population)]", level="quantity")
    assert errors.loc["GLM", "se_naive"] == pytest.approx(0.020, abs=5e-4)
    assert errors.loc["GLMM", "se"] == pytest.approx(0.058, abs=5e-4)
    assert chicago._weights.bounds == pytest.approx((-0.2638, 0.1743), abs=5e-5)
    moran = chicago.classical("LR").moran(resamples=19)
    assert moran.loc["total", ["I", "p_value"]].tolist() == pytest.approx([0.3726, 0.05], abs=5e-5)


@pytest.mark.slow
def test_chicago_backtest(chicago):
    errors = chicago.backtest(window=59).mse().loc["all"]
    expected = {"LR": 1.4846, "GLM": 1.4793, "CAR": 1.4098, "SAR": 1.3788, "GLMM": 1.3646}
    expected |= {"area mean": 1.3788, "trailing mean": 1.1809}
    np.testing.assert_allclose(errors[list(expected)], list(expected.values()), atol=1e-4)
    assert errors["posterior"] < errors["GLMM"]


@pytest.mark.slow
def test_the_sampler_agrees_with_nuts_on_the_pymc_form():
    import arviz as az
    import pymc as pm

    model = archipelago(activity=0.2, dispersion=0.3, rate=4)
    names = ["beta", "sigma", "kappa", "step", "dispersion", "relative_risk", "gamma"]
    tree = pm.sample(model=model.to_pymc(), chains=2, random_seed=1, target_accept=0.95, quiet=True)
    theirs = az.summary(tree, var_names=names, round_to="none")
    ours = model.fit(seed=1).summary(names).loc[theirs.index]
    error = np.hypot(ours["mcse"], theirs["mcse_mean"])
    assert (np.abs(ours["mean"] - theirs["mean"]) < 4 * error).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "term"), [("SAR", "rho"), ("CAR", "delta")])
def test_the_normal_pymc_forms_peak_at_the_classical_estimates(model, name, term):
    import pymc as pm

    best, table = (
        pm.find_MAP(model=model.to_pymc(name), progressbar=False),
        model.classical(name).summary(),
    )
    found = np.r_[best["beta"], best[term], best["sigma2"]]
    assert (np.abs(found - table["estimate"]) < 0.1 * table["se"]).all()
