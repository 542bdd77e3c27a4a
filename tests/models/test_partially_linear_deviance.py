"""PartiallyLinearDeviance against the paper's figures, dense matrices, statsmodels and mgcv."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support.contract import Contract

import riskzoo as rz
from riskzoo.inference.draws import stacked
from riskzoo.models.semiparametric.deviance import significance
from riskzoo.models.semiparametric.deviance.integrated import Smoother, solve

CONTRACT = Contract(
    table="data",
    numeric="age",
    units={"age": 10.0, "income": 0.01},
    scale_of=lambda label: {"beta[income]": 100.0, "peak": 10.0}.get(label, 1.0),
    free_names=("participation", "income", "foreign", "age"),
    event="participation",
    predicts_from="age",
    design={"n": 120},
)

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
Model = rz.PartiallyLinearDeviance
WOMEN = rz.datasets.load("swiss_labor")
SWISS = "participation ~ income + education + youngkids + oldkids + foreign + s(age)"
PEERS = {"binomial": sm.families.Binomial, "poisson": sm.families.Poisson}
OPTIONS = {"binomial": {"trials": "size"}, "poisson": {"exposure": "size"}, "gaussian": {}}
LAPLACE = {"seed": 1, "engine": "laplace", "draws": 100, "chains": 2, "progress": False}


def sample(family, seed=0, n=150, effect=1.0):
    rng = np.random.default_rng(seed)
    x, size = rng.uniform(2, 5, n), rng.integers(1, 9, n)
    z = rng.normal(10 + x / 2, 1)
    eta = 0.4 * (z - 12) + effect * np.sin(2 * x)
    y = {
        "binomial": rng.binomial(size, 1 / (1 + np.exp(-eta))),
        "poisson": rng.poisson(size * np.exp(eta)),
        "gaussian": rng.normal(eta, 3),
    }[family]
    return pd.DataFrame({"y": y, "x": x, "z": z, "size": size})


def build(family, data, formula="y ~ z + s(x)", **options):
    return Model(formula, data, family=family, **OPTIONS[family], **options)


def peer(family, data, columns, mean=None):
    """statsmodels' GLM of the response, or of a fitted mean."""
    x, size = data.assign(const=1.0)[["const", *columns]], data["size"]
    if family == "binomial":
        y = data["y"] / size if mean is None else mean
        return sm.GLM(y, x, PEERS[family](), var_weights=size).fit()
    y = data["y"] if mean is None else mean
    if family == "poisson":
        return sm.GLM(y, x, PEERS[family](), exposure=size).fit()
    return sm.GLM(y, x).fit()


def dense(x, bandwidth, degree=1, count=201):
    """Each point's weights and design, and the hat matrix (17), as the paper writes them."""
    gaps = x - np.linspace(x.min(), x.max(), count)[:, None]
    weights = np.maximum(1 - (gaps / bandwidth) ** 2, 0)
    weights /= weights.sum(axis=0)
    designs = gaps[..., None] ** np.arange(degree + 1)
    heavy = designs * weights[..., None]
    hat = sum(h @ np.linalg.solve(h.T @ d, h.T) for h, d in zip(heavy, designs, strict=True))
    return weights, designs, hat


@pytest.fixture(scope="module")
def swiss():
    return Model.example().fit(seed=1, draws=400, tune=200, chains=2, progress=False)


# The paper's procedure.


def test_degrees_of_freedom_are_the_published_ones():
    x, points = np.linspace(0, 1, 100), np.linspace(0, 1, 201)
    found = [Smoother(x, points, h, 1).df for h in (0.1, 0.15, 0.2, 0.25)]
    np.testing.assert_allclose(found, [10.29, 6.84, 5.11, 4.07], atol=0.006)


def test_reference_values_on_swiss_women():
    result = Model(SWISS, WOMEN, bandwidth=1).classical()
    table = result.table()["deviance"]
    found = table["total"] - table["controls"], table["residual"], table["s(age)"], result.df
    np.testing.assert_allclose(found, [1086.47, 1017.78, 68.69, 4.201], atol=0.006)
    finer = Model(SWISS, WOMEN, bandwidth=0.6).classical().test()
    np.testing.assert_allclose(finer[["deviance", "df"]], [71.29, 7.121], atol=0.006)
    line = Model(SWISS, WOMEN, bandwidth=1e6).classical().test()
    np.testing.assert_allclose(line[["deviance", "df"]], [33.674, 1], atol=1e-3)
    paper = Model(SWISS, WOMEN, bandwidth=1, update="paper").classical()
    gaps = (paper.coefficients() - result.coefficients())["estimate"].iloc[1:].abs()
    assert 1e-4 < gaps.max() < 0.003
    assert abs(paper.table().loc["remainder", "deviance"]) > 0.1


@pytest.mark.parametrize("degree", range(4))
def test_gaussian_fit_is_the_hat_matrix(degree):
    data = sample("gaussian")
    x, y = data["x"].to_numpy(), data["y"].to_numpy()
    hat = dense(x, 0.8, degree)[2]
    np.testing.assert_allclose(hat, hat.T, atol=1e-10)
    np.testing.assert_allclose(hat @ x ** min(degree, 1), x ** min(degree, 1), atol=1e-8)
    result = build("gaussian", data, "y ~ s(x)", bandwidth=0.8, degree=degree).classical()
    residual, df, left = y @ (y - hat @ y), hat.trace() - 1, len(y) - hat.trace()
    np.testing.assert_allclose(result.table().loc["residual"][:2], [residual, left], rtol=1e-9)
    ratio = (len(y) * y.var() - residual) / df / (residual / left)
    assert result.test()["p_value"] == pytest.approx(stats.f.sf(ratio, df, left))
    predicted = result.predict(prob=2 * stats.norm.cdf(1) - 1)
    np.testing.assert_allclose(predicted["mean"], hat @ y, atol=1e-8)
    se = np.sqrt(residual / left * np.sum(hat**2, axis=1))
    np.testing.assert_allclose(predicted["upper"] - predicted["mean"], se, rtol=1e-6)


@pytest.mark.parametrize("family", OPTIONS)
def test_an_endless_bandwidth_is_the_glm(family):
    data = sample(family)
    result = build(family, data, bandwidth=1e6, contrasts=(3, 4)).classical()
    full, table = peer(family, data, ["z", "x"]), result.table()["deviance"]
    others = {"s(x)": ["z"], "controls, after s(x)": ["x"], "model": []}
    for source, columns in others.items():
        assert table[source] == pytest.approx(peer(family, data, columns).deviance - full.deviance)
    ours = result.summary().loc[["beta[z]", "contrast[3 to 4]"]]
    np.testing.assert_allclose(ours["estimate"], full.params[1:], rtol=1e-5)
    np.testing.assert_allclose(ours["se"], full.bse[1:], rtol=1e-4)
    level = full.params["const"] + full.params["x"] * data["x"].mean()
    assert result.coefficients()["estimate"]["Intercept"] == pytest.approx(level, rel=1e-5)
    np.testing.assert_allclose(result.predict(data).iloc[:, 0], full.mu, rtol=1e-5)
    np.testing.assert_allclose(result.curves()["slope"], full.params["x"], rtol=1e-5)


def test_the_estimate_is_one_weighted_glm_on_stacked_windows():
    data = sample("poisson")
    weights, designs, _ = dense(data["x"].to_numpy(), 0.7, count=21)
    point, row = np.nonzero(weights)
    own = (np.eye(21)[point, :, None] * designs[point, row, None]).reshape(len(row), -1)
    rows, w = data.iloc[row], weights[point, row]
    x = np.column_stack([own, rows["z"]])
    y, size = rows[["y", "size"]].to_numpy().T
    theirs = sm.GLM(y, x, sm.families.Poisson(), exposure=size, var_weights=w).fit()
    result = build("poisson", data, bandwidth=0.7, grid=21).classical()
    assert result.table()["deviance"]["residual"] == pytest.approx(theirs.deviance)
    assert result.coefficients()["estimate"]["z"] == pytest.approx(theirs.params[-1])
    curve = result.curves()
    np.testing.assert_allclose(np.diff(curve["estimate"]), np.diff(theirs.params[:-1:2]), atol=1e-6)
    np.testing.assert_allclose(curve["slope"], theirs.params[1::2], atol=1e-6)
    # The sandwich takes a row's copies as one observation.
    bread = np.linalg.inv(x.T * (w * theirs.mu) @ x)
    scores = np.eye(len(data))[:, row] @ (x * (w * np.sqrt(theirs.mu))[:, None]) @ bread
    np.testing.assert_allclose(curve["slope_se"], np.linalg.norm(scores, axis=0)[1::2], rtol=1e-5)


@settings(max_examples=15)
@given(st.sampled_from([*OPTIONS]), st.integers(0, 999), st.floats(0.3, 3), st.integers(0, 3))
def test_the_tables_add_up(family, seed, bandwidth, degree):
    data = sample(family, seed)
    result = build(family, data, bandwidth=bandwidth, degree=degree, grid=41).classical()
    table, local = result.table()["deviance"], result.local()
    assert table["model"] + table["residual"] == pytest.approx(table["total"], abs=1e-6)
    assert table["controls"] + table["s(x)"] == pytest.approx(table["model"], abs=1e-6)
    sums = local[["total", "residual", "gain", "remainder"]].sum()
    np.testing.assert_allclose(sums, [*table[["total", "residual", "s(x)"]], 0], atol=1e-6)


def test_local_tables_have_a_remainder_only_with_controls():
    assert (
        Model("participation ~ s(age)", WOMEN).classical().local()["remainder"].abs().max() < 1e-9
    )
    assert Model(SWISS, WOMEN).classical().local()["remainder"].abs().max() > 0.01


@pytest.mark.parametrize(("example", "n"), [(1, 50), (3, 50), (4, 300), (5, 40)])
def test_the_bootstraps_rough_fits_keep_the_deviance(example, n):
    for seed in range(5):
        model = Model.simulate(seed=seed, design=example, n=n)[0]
        problem, smoother = model._problem, model._smoother(model._candidates[0])
        exact, rough = (solve(problem, smoother, problem.glm(), rough=r) for r in (False, True))
        assert exact.converged
        assert rough.deviance == pytest.approx(exact.deviance, abs=0.05)


def test_rules_choose_from_the_trace_and_are_bootstrapped():
    for rule, column, sign in (("aicc", "aicc", -1), ("hs", "standardised", 1)):
        result = Model(SWISS, WOMEN, bandwidth=rule, grid=41).classical(resamples=19)
        trace, test = result.trace(), result.test()
        assert result.bandwidth == (sign * trace[column]).idxmax()
        assert rule in trace["chosen_by"][result.bandwidth]
        assert (test["resamples"], test["p_value"]) == (19, 0.05)
        assert test["p_asymptotic"] == trace["p_asymptotic"][result.bandwidth]
    used, residual = result.df + 6, result.table()["deviance"]["residual"]
    aicc = np.log(residual / 872) + 1 + 2 * (used + 1) / (872 - used - 2)
    assert trace["aicc"][result.bandwidth] == pytest.approx(aicc)


@pytest.mark.parametrize("family", OPTIONS)
def test_bootstrap_statistics_centre_on_their_degrees_of_freedom(family):
    model = build(family, sample(family, n=400), grid=31, quasi=True)
    smoothers = [model._smoother(h) for h in model._candidates[::3]]
    shared = {"line": False, "resamples": 150, "seed": 0}
    fixed = significance.bootstrap(model._problem, smoothers[1:2], None, **shared)
    assert abs(fixed.mean()) < 0.35
    assert 0.7 < fixed.std() < 1.2
    searched = significance.bootstrap(model._problem, smoothers, "hs", cores=1, **shared)
    assert (searched >= fixed - 1e-9).all()
    assert searched.mean() > fixed.mean() + 0.1


def test_linearity_tells_a_hump_from_a_line():
    assert Model(SWISS, WOMEN, grid=41).classical(resamples=39).linearity()["p_value"] == 1 / 40
    chances = []
    for seed in range(12):
        data = sample("gaussian", seed, effect=0).eval("y = y + 3 * x")
        result = build("gaussian", data, grid=21).classical(resamples=19, seed=seed)
        assert result.test()["p_value"] < 1e-6
        chances.append(result.linearity()["p_value"])
    assert 0.25 < np.mean(chances) < 0.8
    with pytest.raises(rz.NotApplicableError, match="no richer than a line"):
        build("gaussian", data, degree=0).classical().linearity()


def test_small_samples_and_rare_events_are_bootstrapped_or_flagged():
    rare = pd.DataFrame({"x": np.arange(400), "y": np.arange(400) % 40 == 7})
    assert Model("y ~ s(x)", rare, grid=21).classical(resamples=19).test()["resamples"] == 19
    small = sample("gaussian", n=60)
    assert build("gaussian", small, grid=21).classical(resamples=19).test()["resamples"] == 19
    with pytest.warns(rz.FitWarning, match="too small, since there are under 100 rows"):
        result = build("gaussian", small, p_value="asymptotic").classical()
    assert result.test()["resamples"] == 0


def test_screening_gives_each_predictors_own_test_at_equal_df():
    table = Model(SWISS, WOMEN, grid=51).screen(df=3)
    assert list(table.index) == ["age", "income", "education"]
    np.testing.assert_allclose(table["df"], 3, atol=0.01)
    swapped = SWISS.replace("s(age)", "age").replace("education", "s(education)")
    own = Model(swapped, WOMEN, grid=51, bandwidth=table["bandwidth"]["education"])
    assert own.classical().test()["p_value"] == pytest.approx(table["p_value"]["education"])
    assert table.eval("deviance - beyond_line")["age"] == pytest.approx(33.674, abs=1e-3)


def test_ranks_ignore_any_rising_transform():
    data = sample("poisson")
    first, second = (
        build("poisson", table, transform="rank").classical()
        for table in (data, data.assign(x=np.exp(3 * data["x"])))
    )
    pd.testing.assert_frame_equal(first.table(), second.table())
    pd.testing.assert_frame_equal(first.predict(), second.predict())


@pytest.mark.slow
def test_memory_is_far_below_a_matrix_of_rows_by_rows():
    model = Model.simulate(seed=0, n=20_000, grid=41)[0]
    Model.example(small=True).classical()
    tracemalloc.start()
    repr(model.classical())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 20_000**2 / 30


# The posterior.


def test_posterior_agrees_with_mgcv(swiss):
    beta = swiss.summary("beta").loc[["beta[youngkids]", "beta[income]"]]
    np.testing.assert_allclose(beta["mean"], [-1.176, -1.063], atol=0.06)
    np.testing.assert_allclose(beta["sd"], [0.175, 0.224], rtol=0.15)
    assert swiss.posterior["peak"].mean() == pytest.approx(3.6, abs=0.3)
    assert swiss.terms()["smooth"]["age"] > 0.95


def test_contrasts_and_slopes_follow_the_curve(swiss):
    curve = swiss.curves().loc["age"]
    np.testing.assert_allclose(
        np.gradient(curve["mean"], curve["x"])[1:-1], curve["slope"].iloc[1:-1], atol=0.01
    )
    np.testing.assert_allclose(
        swiss.posterior["slope"].mean(["chain", "draw"]), curve["slope"][::5]
    )
    change = swiss.contrasts((2, 6.2)).iloc[0]
    assert change["mean"] == pytest.approx(curve["mean"][1.0] - curve["mean"][0.0])
    assert change["ratio_upper"] == pytest.approx(np.exp(change["upper"]))
    np.testing.assert_allclose(swiss.contrasts()["mean"], swiss.summary("contrast")["mean"])
    assert swiss.decomposition()["share"].sum() == pytest.approx(1)


@pytest.mark.parametrize("family", OPTIONS)
def test_each_draws_parts_are_the_deviances_between_nested_glms(family):
    data = sample(family, n=40)
    fit = build(family, data).fit(**LAPLACE)
    law = PEERS.get(family, sm.families.Gaussian)()
    weights = data["size"] if family == "binomial" else 1.0
    means = law.fitted(fit._core.eta(fit.posterior).reshape(-1, len(data)))
    for mean, parts in zip(means[::40], stacked(fit.posterior["deviance"])[::40], strict=True):
        fits = [peer(family, data, names, mean).mu for names in ([], ["z"], ["z", "x"])] + [mean]
        theirs = [law.deviance(fits[k + 1], fits[k], weights) for k in range(3)]
        np.testing.assert_allclose(parts, theirs, atol=1e-6)
        assert parts.sum() == pytest.approx(law.deviance(mean, fits[0], weights), abs=1e-6)


@pytest.mark.slow
def test_a_report_without_controls_on_ranks(tmp_path):
    fit = build("gaussian", sample("gaussian"), "y ~ s(x)", transform="rank").fit(**LAPLACE)
    assert list(fit.decomposition().index) == ["linear", "curvature"]
    assert list(fit.model.classical().table().index) == ["s(x)", "residual", "total"]
    assert "This section failed" not in fit.report(tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_options_survive_saving(tmp_path):
    options = {"bandwidth": "hs", "candidates": np.array([1, 0.5]), "grid": (2, 5, 31)}
    fit = build("binomial", sample("binomial"), contrasts=[(3, 4)], **options).fit(**LAPLACE)
    loaded = rz.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.contrasts(), fit.contrasts())
    pd.testing.assert_frame_equal(loaded.model.classical().trace(), fit.model.classical().trace())


# Bad input.


def test_overdispersion_is_flagged_and_quasi_corrects_it():
    data = sample("poisson", n=300, effect=0)
    plain = build("poisson", data, quasi=True).classical().test()
    model = build("poisson", data.assign(y=4 * data["y"]))
    with pytest.warns(rz.FitWarning, match="quasi=True"):
        model.classical()
    assert not model.fit(**LAPLACE).diagnose().ok
    scaled = Model(**model._arguments | {"quasi": True}).classical().test()
    assert scaled["p_value"] == pytest.approx(plain["p_value"])
    assert scaled["dispersion"] == pytest.approx(4 * plain["dispersion"])


def test_separated_windows_are_masked_and_leave_the_rest_alone():
    data = WOMEN.assign(participation=(WOMEN["participation"] == "yes") & (WOMEN["age"] < 5))
    with pytest.warns(rz.FitWarning, match="masked.*separation"):
        result = Model(SWISS, data, bandwidth=0.5).classical()
    curve = result.curves()
    assert curve["estimate"][curve["x"] > 5.4].isna().all()
    assert curve["se"][curve["x"].between(2.5, 4.5)].lt(0.5).all()
    assert result.coefficients()["se"]["income"] < 0.3
    with pytest.warns(rz.FitWarning, match="masked"):
        assert result.predict(data)["probability"].isna().any()


def test_a_separated_level_warns_and_gets_a_vast_error():
    data = WOMEN.assign(rare=(WOMEN["participation"] == "no") & (WOMEN.index % 30 == 0))
    with pytest.warns(rz.DataWarning, match="'rare'.*separation"):
        model = Model("participation ~ rare + s(age)", data)
    with pytest.warns(rz.FitWarning, match="no finite estimate"):
        assert model.classical().coefficients()["se"].iloc[1] > 100


def test_coarse_and_outlying_predictors_warn():
    with pytest.warns(rz.DataWarning, match="only 7 distinct values"):
        Model("participation ~ s(oldkids)", WOMEN).classical().table()
    with pytest.warns(rz.DataWarning, match="Take a log"):
        Model("participation ~ s(np.exp(2 * income))", WOMEN).classical().table()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("participation ~ age", {}, "exactly one term in s"),
        ("participation ~ s(age) + s(income)", {}, "has 2.*AdditiveModel"),
        ("participation ~ age + s(age)", {}, "both in s"),
        ("participation ~ 0 + s(age)", {}, "no intercept"),
        ("participation ~ s(I(1.0 * (age > 4)))", {}, "only the values"),
        ("participation ~ s(leak)", {}, "'leak' gives away"),
        ("participation ~ s(gappy)", {}, "'gappy'.*missing"),
        ("oldkids ~ s(age)", {}, "two values.*another family"),
        ("income ~ s(age)", {"family": "poisson"}, "'income' must be a count"),
        ("oldkids ~ s(age)", {"family": "binomial"}, "trials"),
        ("oldkids ~ s(age)", {"family": "binomial", "trials": "youngkids"}, "1 or more"),
        ("education ~ s(age)", {"family": "binomial", "trials": "three"}, "0 and its trials"),
        ("oldkids ~ s(age)", {"family": "poisson", "exposure": "youngkids"}, "positive"),
        (SWISS, {"exposure": "age"}, "poisson"),
        (SWISS, {"bandwidth": 0.01}, "units of age"),
        (SWISS, {"bandwidth": "aic"}, "Did you mean 'aicc'"),
        (SWISS, {"candidates": []}, "empty"),
        (SWISS, {"degree": 4}, "degree"),
        (SWISS, {"grid": (3, 7, 101)}, "must span the data"),
        (SWISS, {"contrasts": [(30, 40)]}, r"\[2, 6.2\], not 30"),
        (SWISS, {"contrasts": [3, 4, 5]}, "pairs"),
    ],
)
def test_bad_input_is_named(formula, options, message):
    leak = WOMEN["age"] + 10 * (WOMEN["participation"] == "yes")
    data = WOMEN.assign(leak=leak, gappy=WOMEN["age"].shift(), three=3)
    with pytest.raises(rz.InputError, match=message):
        Model(formula, data, **options)
