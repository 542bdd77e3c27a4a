"""ImageFPCA's posterior and classification. Its files and splines are in the module beside this."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import special, stats
from sklearn.model_selection import GridSearchCV, PredefinedSplit
from sklearn.svm import SVC
from support.contract import Contract
from support.images import arrays, rebuilt

import riskzoo as rz
from riskzoo.inference.components import match, principal_axes
from riskzoo.inference.engines import run_nuts
from riskzoo.inference.mixing import mixing
from riskzoo.inference.protocol import Run
from riskzoo.models.functional.image_fpca import probit, svm
from riskzoo.models.functional.image_fpca.sampler import Chain, log_likelihood
from riskzoo.models.functional.image_fpca.simulate import CENTRES
from riskzoo.models.functional.image_fpca.spectrum import prewhiten

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
SMALL = {"subjects": 10, "shape": (8, 9, 7), "scans": 70, "trials": 10, "blobs": 2, "splines": 5}
SMALL |= {"trim": 0.01}
QUICK = {"draws": 40, "tune": 20, "chains": 2}
CONTRACT = Contract(
    table="events",
    numeric="onset",
    units={},  # Onsets are in seconds. The images' units have a test below.
    fixed_names=("onset", "trial_type", "subject"),
    fit=QUICK,
    design=SMALL | {"labels": "probit"},
)


@pytest.fixture(scope="module")
def model():
    return rz.ImageFPCA.example(small=True)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(seed=1, draws=500, tune=100, progress=False)


def quick(model):
    return model.fit(seed=1, progress=False, **QUICK)


def topics(fit):
    return {finding.topic: finding.level for finding in fit.diagnose().findings}


def assert_same_law(ours, theirs):
    """Draws as (quantity, chain, draw): means within Monte Carlo error, and spreads close."""
    error = np.hypot(mixing(ours)[:, 0], mixing(theirs)[:, 0])
    assert (np.abs(ours.mean(axis=(1, 2)) - theirs.mean(axis=(1, 2))) < 4 * error).all()
    np.testing.assert_allclose(ours.std(axis=(1, 2)), theirs.std(axis=(1, 2)), rtol=0.1)


def identified(z, a, sigma2, reference):
    """Singular values of ZA′, the noise, and how the axes lie against the reference."""
    _, values, axes = principal_axes(z, a)
    cosines = match(axes, reference, reorder=False).cosines
    return np.concatenate([values, cosines, sigma2[..., None]], axis=-1)


@pytest.mark.parametrize(("scans", "basis"), [(12, 3), (30, 2)], ids=["wide", "tall"])
@pytest.mark.slow
def test_the_rotated_chain_matches_plain_gibbs(scans, basis):
    design = {"shape": (5, 5, 5), "trials": 4, "blobs": 2, "noise": 0.3, "labels": None}
    model, _ = rz.ImageFPCA.simulate(seed=2, subjects=1, scans=scans, splines=basis, **design)
    data, rng = model._spectrum(), np.random.default_rng(0)
    c, chain, ours, theirs = data.rows, Chain(data, model.priors, rng), [], []
    z, gamma2, sigma2 = rng.normal(size=(len(c), 2)), np.ones(2), 1.0

    def draw(c, other, prior):
        covariance = np.linalg.inv(other.T @ other / sigma2 + np.diag(prior))
        noise = rng.normal(size=(len(c), 2)) @ np.linalg.cholesky(covariance).T
        return c @ other @ covariance / sigma2 + noise

    for _ in range(3200):
        chain.sweep()
        ours.append((chain.z, chain.coordinates(chain.a).T, chain.sigma2))
        a = draw(c.T, z, 1 / gamma2)
        z = draw(c, a, np.ones(2))
        gamma2 = (0.01 + (a**2).sum(axis=0) / 2) / rng.gamma(1 + len(a) / 2, size=2)
        sigma2 = (0.1 + ((c - z @ a.T) ** 2).sum() / 2) / rng.gamma(1 + c.size / 2)
        theirs.append((z, a, sigma2))
    ours, theirs = (
        identified(*map(np.array, zip(*x[200:], strict=True)), data.axes[:, :2]).T[:, None]
        for x in (ours, theirs)
    )
    assert_same_law(ours, theirs)
    a = chain.coordinates(chain.a).T
    covariance = a @ a.T + chain.sigma2 * np.eye(len(a))
    expected = stats.multivariate_normal(cov=covariance * data.scale**2).logpdf(c * data.scale)
    found = log_likelihood(data, c @ data.axes, chain.a[None], np.array([chain.sigma2]))
    np.testing.assert_allclose(found[0], expected)


@pytest.mark.slow
def test_both_samplers_match_nuts():
    design = {"shape": (5, 5, 5), "trials": 4, "blobs": 2, "noise": 0.5, "trim": 0.03}
    model, _ = rz.ImageFPCA.simulate(seed=2, subjects=8, scans=20, splines=3, **design)
    run = Run(1, "nuts", "chain", 1500, 600, 2)
    nuts, _ = run_nuts(model.to_pymc(), run, target_accept=0.9)
    data, fit = model._spectrum(), model.fit(seed=1, progress=False)
    a = (nuts["unit_loadings"] * nuts["gamma2"] ** 0.5).to_numpy()
    # Undo the prewhitening by least squares, since the series is linear in the rows.
    series = model._pipeline._combine(x.series for x in smoothed(model))
    colour = next(series) @ np.linalg.pinv(data.rows * data.scale)
    _, values, axes = principal_axes(colour @ nuts["scores"].to_numpy(), a)
    order = match(axes, (data.reference / np.linalg.norm(data.reference, axis=1)[:, None]).T).order
    shares = np.take_along_axis(values, order, -1) ** 2 / data.total
    theirs = np.moveaxis(np.dstack([shares, nuts["sigma"]]), -1, 0)
    ours = np.moveaxis(np.dstack([fit.posterior["share"], fit.posterior["sigma"]]), -1, 0)
    assert_same_law(ours, theirs)

    logs, run = np.log(model.classical()._x), fit.run
    x = np.tile(logs - logs.mean(axis=0), (100, 1, 1))
    error = probit.measurement_error(model._trials)
    draws, _ = probit.classify(x, error, model._signs, model._scaled_priors(), run)
    names = ("intercept", "beta", "feature_mean", "probability")
    ours, theirs = (np.moveaxis(np.dstack([x[n] for n in names]), -1, 0) for x in (draws, nuts))
    assert_same_law(ours, theirs)


def smoothed(model):
    return (model._pipeline._smooth(model._basis(), j, int) for j in range(len(model._signs)))


def test_the_probit_and_its_refits_match_importance_sampling(model):
    rng, count = np.random.default_rng(0), 200_000
    x = np.array([[-0.6], [-0.2], [0.1], [0.0], [0.3], [0.4]])
    signs, error = np.array([-1, -1, -1, 1, 1, 0]), np.array([0.02, 0.05, 0.1, 0.02, 0.2, 0.02])
    run = Run(1, "gibbs", "chain", 2000, 100, 4)
    draws, held_out = probit.classify(np.tile(x, (200, 1, 1)), error, signs, model.priors, run)
    b0, b, m = rng.normal(size=(3, count, 1))
    v2 = 0.02 / rng.gamma(1, size=(count, 1))
    eta = (x.T / error + m / v2) / (1 / error + 1 / v2)
    eta += rng.normal(size=eta.shape) / np.sqrt(1 / error + 1 / v2)
    chance = special.ndtr(b0 + b * eta / x.std(ddof=1))
    terms = np.where(signs > 0, chance, np.where(signs < 0, 1 - chance, 1))
    base = stats.norm.pdf(x.T, m, np.sqrt(v2 + error)).prod(axis=1)

    def mean(values, without=()):
        return np.average(values, 0, base * np.delete(terms, without, 1).prod(axis=1))

    np.testing.assert_allclose(draws["probability"].mean(axis=(0, 1)), mean(chance), atol=0.02)
    assert draws["beta"].mean() == pytest.approx(mean(b)[0], abs=0.05)
    np.testing.assert_allclose(held_out, [mean(chance[:, j], j) for j in range(5)], atol=0.025)


def test_prewhitening_leaves_independent_rows_whatever_the_mean():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(40, 20_000))
    noise[0] /= np.sqrt(1 - 0.6**2)
    for t in range(1, 40):
        noise[t] += 0.6 * noise[t - 1]
    rows, rho = prewhiten(noise + 50 * rng.normal(size=20_000), 0, True)
    assert rho == pytest.approx(0.6, abs=0.05)
    np.testing.assert_allclose(rows @ rows.T / 20_000, np.eye(39), atol=0.08)


def test_the_small_example_finds_its_blobs_and_classes(model, fit):
    assert fit.diagnose().ok
    peaks = fit.clusters().xs(1, level="cluster")[["i", "j", "k"]]
    np.testing.assert_allclose(peaks, CENTRES[:2] * [7, 8, 6], atol=1)
    inclusion = fit.maps("inclusion")
    np.testing.assert_allclose(inclusion.sum(("i", "j", "k")), 12, rtol=1e-5)
    assert inclusion[2, 2, 4, 0] == 1
    table = fit.subjects()
    assert table.groupby("strong")["held_out"].mean().diff().iloc[1] > 0.25
    density = np.log(np.where(table["strong"], table["held_out"], 1 - table["held_out"]))
    assert fit.loo().elpd == pytest.approx(density.sum())


def test_the_images_units_change_only_the_noise(model):
    images = {name: 1000 * values.astype(float) + 5 for name, values in arrays(model).items()}
    ours, theirs = quick(rebuilt(model, images=images)).summary(), quick(model).summary()
    ours.loc["sigma"] /= 1000
    np.testing.assert_allclose(ours["mean"], theirs["mean"], rtol=1e-3)


def test_prediction_uses_the_maps_and_flags_a_stranger(model, fit):
    images, events = arrays(model), model._arguments["events"]
    table, known = fit.predict(images, events), fit.subjects()
    np.testing.assert_allclose(table["probability"], known["probability"], atol=0.06)
    assert not table["extrapolated"].any()
    shared = events.query("subject == 's01'")[["onset"]]
    few = fit.predict({"s04": images["s04"][..., :-1]}, shared)
    pd.testing.assert_frame_equal(few, table.loc[["s04"]])
    paper = model.classical()
    np.testing.assert_allclose(
        paper.predict(images, events)["decision"], paper.subjects()["decision"], atol=1e-6
    )
    for result in (fit, paper):
        with pytest.warns(rz.DataWarning, match="'new'.*extrapolated"):
            assert result.predict({"new": 30 * images["s01"]}, shared)["extrapolated"].item()
    with pytest.raises(rz.InputError, match="shape 7 × 9 × 7, but the fitted grid"):
        fit.predict(images["s01"][1:], shared)
    with pytest.raises(rz.InputError, match="Unknown trial_type 'decision'"):
        fit.predict(images["s01"], shared.assign(trial_type="rest"))


def test_a_subject_without_a_label_is_only_predicted(model):
    with pytest.warns(rz.DataWarning, match="'s01' have no label"):
        partial = rebuilt(model, labels=model._arguments["labels"].iloc[1:])
    fit = quick(partial)
    row = fit.subjects().loc["s01"]
    assert row[["strong", "held_out"]].isna().all()
    assert row["probability"] > 0.6
    assert fit.loo().summary()["units"].item() == 9
    assert partial.classical().accuracy(1)["splits"].item() == 9


def test_risk_weights_come_from_a_logit_of_the_choices(model):
    rng, weights = np.random.default_rng(0), np.r_[np.full(5, 2.0), np.full(5, 8.0)]
    table = pd.DataFrame({"subject": np.repeat(model._cohort.subjects, 200)})
    table["expected_return"], table["perceived_risk"] = rng.uniform([5, 0], [15, 2], (2000, 2)).T
    value = table["expected_return"] - np.repeat(weights, 200) * table["perceived_risk"] - 5
    table["choice"] = (rng.logistic(size=2000) < 0.6 * value).astype(int)
    table.loc[1800:, "choice"] = (value > 0).astype(int)
    found = rebuilt(model, labels=table).classical().subjects()
    first = table.iloc[:200]
    x = np.column_stack([first["expected_return"] - 5, -first["perceived_risk"]])
    theta, scaled = sm.Logit(first["choice"], x).fit(disp=0).params
    assert found["risk_weight"].iloc[0] == pytest.approx(scaled / theta)
    assert (abs(found["risk_weight"] - weights) < 4 * found["se"]).all()
    assert found["strong"].tolist() == [0] * 5 + [1] * 5
    assert found["separated"].tolist() == [False] * 9 + [True]
    given = pd.DataFrame({"subject": model._cohort.subjects, "risk_weight": np.arange(10.0)})
    assert rebuilt(model, labels=given).classical().subjects()["strong"].sum() == 4
    with pytest.raises(rz.InputError, match="same units"):
        rebuilt(model, labels=table.assign(expected_return=table["expected_return"] / 100))
    with pytest.raises(rz.InputError, match=r"0 strongly.*threshold"):
        rebuilt(model, labels=given, threshold=20)


@given(st.integers(0, 10**6), st.sampled_from(svm.COSTS), st.sampled_from(range(3)))
def test_the_machine_matches_libsvm(seed, cost, width):
    rng = np.random.default_rng(seed)
    y = np.r_[np.ones(9), -np.ones(6), np.zeros(3)]
    x = rng.normal(size=(18, 3)) + y[:, None] / 3
    kernel = svm.kernels(x, y != 0)[width]
    peer = SVC(C=cost, kernel="precomputed", tol=1e-7).fit(kernel[:15, :15], y[:15])
    expected = peer.decision_function(kernel[:, :15])
    np.testing.assert_allclose(svm.decide(kernel, y, cost), expected, atol=0.02)


def test_tuning_matches_a_grid_search_on_the_training_rows():
    y = np.r_[np.ones(10), -np.ones(10), np.zeros(4)]
    x = np.random.default_rng(1).normal(size=(24, 2)) * np.where(y > 0, 0.5, 1.5)[:, None]
    scaled = x / x[:20].std(axis=0)
    grid = [{"gamma": [width / 2], "C": svm.COSTS} for width in svm.WIDTHS]
    search = GridSearchCV(SVC(), grid, cv=PredefinedSplit(np.arange(20) % 5)).fit(
        scaled[:20], y[:20]
    )
    assert search.best_index_ > 0
    ours = svm.tuned(svm.kernels(x, y != 0), y)
    np.testing.assert_allclose(ours, search.decision_function(scaled), atol=0.02)


def test_shuffled_labels_do_no_better_than_chance(model):
    test = model.classical().permutation_test(199)
    assert test["shuffled_mean"] < 0.5 + 0.03  # Two Monte Carlo errors.
    assert test["p_value"] < 0.05
    assert test["balanced"] == model.classical().accuracy(1)["balanced"].item()


def test_accuracy_by_k_method_and_refit(model):
    paper = model.classical()
    table = paper.accuracy(methods="all")
    assert table.loc["fsvd", "splits"].tolist() == [1, 10, 45, 120]
    assert (table["majority"] == 0.6).all()
    assert (table.xs(1, level="k")["overall"] > 0.6).all()
    assert paper.accuracy(refit=True)["overall"].item() > 0.6
    with pytest.raises(rz.InputError, match="k must be from 0 to 3"):
        paper.accuracy(4)


@pytest.mark.parametrize("pool", [False, True])
def test_a_folds_maps_are_those_of_its_training_subjects(model, pool):
    whole, images = rebuilt(model, pool=pool), arrays(model)
    maps = whole._pipeline.fold_maps(whole._basis(), [np.array([0, 3])], whole.classical()._effort)
    del images["s01"], images["s04"]
    alone = rebuilt(whole, images=images, events=None, labels=None)._reduction().maps
    np.testing.assert_array_equal(maps.voxels, alone.voxels)
    np.testing.assert_allclose(np.abs(maps.values), np.abs(alone.values), rtol=1e-5)


def test_without_labels_loo_leaves_out_scans_and_prefers_the_true_rank(model):
    fits = {n: quick(rebuilt(model, events=None, labels=None, factors=n)) for n in (1, 2)}
    assert rz.compare(fits).index[0] == 2
    assert fits[2].loo().summary()["units"].item() == 69
    with pytest.raises(rz.NotApplicableError, match="Use pool=False"):
        quick(rebuilt(model, labels=None, pool=True)).loo()
    for member in (fits[2].predict, fits[2].subjects, fits[2].add_posterior_predictive):
        with pytest.raises(rz.NotApplicableError, match="Without events and labels"):
            member()


def test_findings_name_what_is_wrong(model):
    def found(**changes):
        return topics(quick(rebuilt(model, **changes)))

    images, labels = arrays(model), model._arguments["labels"]
    assert not {"factors", "noise", "maps", "background", "classification"} & set(found())
    assert found(factors=6)["factors"] == "caution"
    assert "maps" in found(factors=6, classify_with=[1, 6])
    assert "noise" in found(factors=1)
    assert "classification" in found(labels=labels.assign(strong=[0, 1, 0, 1, 1, 0, 1, 0, 0, 1]))
    assert "background" in found(
        images={k: x * (np.arange(7) > 0)[:, None] for k, x in images.items()}
    )
    noise = np.random.default_rng(0).normal(size=(8, 9, 7, 70))
    assert found(images=noise, events=None, labels=None)["factors"] == "fail"


def test_differing_timelines_warn_unless_pooled(model):
    events = model._arguments["events"].copy()
    events.loc[events["subject"] == "s02", "onset"] += 5
    with pytest.warns(rz.DataWarning, match="onsets differ.*pool=True"):
        assert "timelines" in topics(quick(rebuilt(model, events=events)))
    pooled = quick(rebuilt(model, events=events, pool=True))
    assert "timelines" not in topics(pooled)
    assert pooled.summary().loc["sigma", "mean"] == pytest.approx(1, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"labels": None, "pool": True},
        {"labels": None, "events": None, "repetition_time": None},
        {"centre": False, "factors": 3, "classify_with": [2, 3]},
    ],
)
def test_every_form_of_the_model_reports_after_saving(model, changes, tmp_path):
    fit = rz.load(quick(rebuilt(model, images=arrays(model), **changes)).save(tmp_path / "fit.nc"))
    assert "section failed" not in fit.report(tmp_path / "report.html").read_text("utf-8")


def test_plots_take_factors_and_subjects(model, fit):
    assert fit.plot_kinds == ("maps", "subjects", "responses", "scree", "scores", "trace")
    assert isinstance(fit.plot("scores", factor=2, subject="s03"), Figure)
    with pytest.raises(rz.InputError, match="from 1 to factors=2"):
        fit.plot("maps", factor=[1, 3])


def test_a_towering_mean_image_does_not_hide_the_noise(model):
    images = {name: values.astype(float) + 2e4 for name, values in arrays(model).items()}
    fit = quick(rebuilt(model, images=images, labels=None, centre=False, factors=3))
    assert fit.summary().loc["sigma", "mean"] == pytest.approx(10**-0.5, rel=0.03)
