"""FactorExpectileRegression's penalised estimator, signal layouts and trait regressions."""

from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import riskzoo as rz
from riskzoo.models.functional.factor_expectile import examples, fista, traits

Model = rz.FactorExpectileRegression
pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
PAPER_VALUES = (19.01, 18.74, 18.65, 18.22, 17.80, 17.50, 17.21, 17.02, 16.57, 16.49)


def problem(seed, n=40, m=5, p=4):
    rng = np.random.default_rng(seed)
    x = stats.zscore(rng.standard_normal((n, p)))
    return x, 1 + x @ rng.standard_normal((p, m)) + rng.standard_normal((n, m))


def classical(x, y, **settings):
    table = pd.DataFrame(np.hstack([x, y]))
    return Model(table, list(range(x.shape[1])), tol=1e-10, **settings).classical()


def test_an_orthogonal_design_soft_thresholds_least_squares():
    x, y = problem(0)
    x = np.linalg.qr(x)[0] * np.sqrt(40)
    u, values, vt = np.linalg.svd(x.T @ y / 40, full_matrices=False)
    penalty = (values[1] + values[2]) / 2 / 5
    found = classical(x, y, penalty=penalty)
    np.testing.assert_allclose(
        found.coefficients(), u * (values - 5 * penalty).clip(0) @ vt, atol=1e-12
    )
    assert found.ranks()["rank"].item() == 2
    np.testing.assert_allclose(
        found.factors().to_numpy() @ found.loadings().T.to_numpy(),
        x @ found.coefficients(),
        atol=1e-12,
    )


def test_no_penalty_is_asymmetric_least_squares_and_the_largest_gives_rank_zero():
    x, y = problem(1)
    design, found = sm.add_constant(x), classical(x, y, tau=0.1, penalty=0)
    for j, column in enumerate(y.T):

        def roots(beta, column=column):
            u = column - design @ beta
            return np.sqrt(np.where(u > 0, 0.1, 0.9)) * u

        beta = optimize.least_squares(roots, np.zeros(5), ftol=1e-14).x
        np.testing.assert_allclose(found.predict().iloc[:, j], design @ beta, atol=1e-5)
    largest = found.ranks()["largest_penalty"].item()
    fits = [classical(x, y, tau=0.1, penalty=share * largest) for share in (1, 0.999)]
    assert [one.ranks()["rank"].item() for one in fits] == [0, 1]
    assert fits[0].summary()["estimate"].tolist() == [0]
    assert all(fits[0].plot(kind).axes for kind in fits[0].plot_kinds)


@given(st.integers(0, 999), st.floats(0.03, 0.97), st.floats(0.02, 0.9), st.booleans())
def test_a_dual_point_certifies_the_objective(seed, tau, share, free):
    x, y = problem(seed)
    solver = fista.Solver(x, y, tau, free=free)
    penalty = share * solver.largest_penalty()
    solution = solver.solve(penalty, 1e-10)
    u = y - solution.intercepts - x @ solution.coefficients
    weights = np.where(u > 0, tau, 1 - tau)
    primal = (weights * u**2).mean() + penalty * np.linalg.norm(solution.coefficients, "nuc")
    z = 2 * weights * u
    z -= free * z.mean(axis=0)
    z *= min(1, penalty * y.size / np.linalg.norm(x.T @ z, 2))
    dual = (z * y - z**2 / (4 * np.where(z > 0, tau, 1 - tau))).mean()
    assert solution.objectives[-1] == pytest.approx(primal, rel=1e-12)
    assert -1e-12 < primal - dual < 1e-6


@given(st.integers(0, 999), st.floats(0.001, 0.999))
def test_expectiles_match_scipy(seed, tau):
    y = np.random.default_rng(seed).standard_t(2, (30, 2))
    np.testing.assert_allclose(
        fista.expectiles(y, tau), [stats.expectile(c, tau) for c in y.T], atol=1e-6
    )


def test_the_papers_bound_holds_at_every_iteration_without_restarts():
    x, y = problem(2, n=20, p=12)
    solver = fista.Solver(x, y, 0.1, free=False)
    best, plain = solver.solve(0.01, 1e-12), solver.solve(0.01, 1e-7, restart=False)
    lipschitz = 2 * 0.9 * np.linalg.norm(x, 2) ** 2 / y.size
    steps = np.arange(1, len(plain.objectives) + 1)
    bound = 2 * lipschitz * (best.coefficients**2).sum() / (steps + 1) ** 2
    assert (plain.objectives - best.objectives[-1] <= bound).all()
    assert len(solver.solve(0.01, 1e-7).objectives) < len(steps)


def test_the_stock_example_has_the_reference_values():
    data, predictors = examples.stocks(small=False)
    found = Model(data, predictors, tau=0.05, penalty=0.2678 / 2).classical()
    assert data.shape == (1007, 60)
    assert found.ranks()["largest_penalty"].item() == pytest.approx(0.2678, rel=0.002)
    assert found.summary().filter(like="singular", axis=0)["estimate"].item() == pytest.approx(
        0.637, rel=0.02
    )
    loadings = found.loadings()[1]
    assert (loadings.idxmax(), loadings.idxmin()) == ("BAC", "WMT")
    assert loadings[["BAC", "WMT"]].round(2).tolist() == [0.47, 0.11]


def test_a_penalised_intercept_adds_the_papers_extra_factor():
    design = {"n": 100, "m": 100, "p": 100, "singular_values": PAPER_VALUES[:5], "tau": 0.3}
    penalty = 2 * 1.3 / 100 * 0.7 * 0.798 * np.sqrt(2.994 * 2)
    for intercept, rank in (("penalised", 6), ("free", 5)):
        model, _ = Model.simulate(seed=0, intercept=intercept, penalty=penalty, **design)
        assert model.classical().ranks()["rank"].item() == rank


def test_the_theory_penalty_follows_its_formula():
    x, y = problem(3)
    unit = 2 * 1.3 / 5 * 0.8 * 0.7979 * np.sqrt(np.linalg.norm(np.corrcoef(x.T), 2) * 9 / 40)
    sd = max(sm.OLS(column, sm.add_constant(x)).fit().scale for column in y.T) ** 0.5
    for given_sd, expected in ((2.0, 2.0), (None, sd)):
        found = classical(x, y, tau=0.2, penalty="theory", noise_sd=given_sd)
        assert found.ranks()["penalty"].item() == pytest.approx(unit * expected, rel=1e-4)


def test_cross_validation_scores_runs_of_rows_that_the_fit_never_saw():
    x, y = problem(4)
    found = classical(x, y, tau=0.3)
    curve = found._estimates[0].curve
    assert found.ranks()["penalty"].item() == curve.mean(axis=1).idxmin()
    centre = x[8:].mean(axis=0)
    alone = fista.Solver(x[8:] - centre, y[8:], 0.3, free=True).solve(curve.index[6], 1e-9)
    u = y[:8] - alone.intercepts - (x[:8] - centre) @ alone.coefficients
    assert curve.iloc[6, 0] == pytest.approx((np.where(u > 0, 0.3, 0.7) * u**2).mean(), rel=0.01)
    assert found.plot("cv").axes


def test_splines_on_real_brain_signals():
    signals = pd.read_csv(files("nitime") / "data" / "fmri_timeseries.csv")
    model = Model(
        signals.drop(columns=["WM", "Vent", "Brain"]), splines=True, tau=0.9, standardise=True
    )
    panel, folds = model._panel, model._panel.folds()
    assert (panel.x.shape, len(panel.series)) == ((250, 83), 28)
    np.testing.assert_allclose(panel.x.sum(axis=1), 1)
    assert all(len(set(row)) == 5 for row in folds)
    found = Model(panel.source, splines=True, tau=0.9, standardise=True, penalty=0.002).classical()
    errors = panel.observed - found.predict().iloc[:, :-1].to_numpy()
    assert 0.7 < -errors[errors < 0].sum() / np.abs(errors).sum() < 0.9
    assert 0 < found.ranks()["rank"].item() < 28


@pytest.fixture(scope="module")
def study():
    """Two regions. In the first, a subject's response to each task grows with the trait."""
    rng = np.random.default_rng(0)
    trait = pd.Series(rng.uniform(0, 1, 14), [f"s{k}" for k in range(14)])
    return trait, regions_for(trait, rng), pd.DataFrame({"start": [0, 20, 41], "end": [7, 27, 48]})


def regions_for(trait, rng):
    wave = np.sin(2 * np.pi * np.arange(40) / 10)[:, None]
    sizes = {
        "insula": 1 + 2 * trait,
        "cortex": pd.Series(rng.uniform(1, 3, len(trait)), trait.index),
    }
    return {
        region: {name: size * wave + rng.standard_normal((40, 9)) for name, size in each.items()}
        for region, each in sizes.items()
    }


def test_layouts_take_voxel_quantiles_and_interpolate_tasks(study):
    _, regions, tasks = study
    voxels = regions["insula"]
    signal = np.quantile(voxels["s1"], 0.1, axis=1)
    np.testing.assert_allclose(Model.from_scans(voxels, omega=0.1)._panel.source["s1"], signal)
    model = Model.from_scans(voxels, omega=0.1, tasks=tasks, repetition_time=2)
    assert (model._panel.y.shape, model._panel.x.shape) == ((50, 42), (50, 23))
    expected = np.interp(np.linspace(21, 24, 50), np.arange(40), signal)
    np.testing.assert_allclose(model._panel.source["s1, task 3"], expected)
    assert model._subjects[3:6] == ["s1"] * 3
    own = pd.DataFrame({"subject": list(voxels), "start": range(14), "end": range(3, 17)})
    first = Model.from_scans(voxels, omega=0.1, tasks=own)._panel.source["s1, task 1"]
    assert first.iloc[[0, -1]].tolist() == signal[[1, 4]].tolist()


@pytest.mark.parametrize(
    ("change", "tasks", "message"),
    [
        (np.ones(40), None, "scans × voxels"),
        (np.ones((39, 2)), None, "'s1' has 39 scans"),
        (np.full((40, 2), np.nan), None, "nan at scan 0"),
        (np.eye(40), {"start": [36], "end": [40]}, "last scan of subject 's0', at 39"),
        (np.eye(40), {"start": [-2], "end": [4]}, "precede the first scan"),
        (np.eye(40), {"start": [3.2], "end": [4.5]}, "two scans or more"),
        (np.eye(40), {"start": [0], "end": [4], "subject": ["s0"]}, "no row for subject 's1'"),
    ],
)
def test_bad_scans_are_explained(study, change, tasks, message):
    with pytest.raises(rz.InputError, match=message):
        Model.from_scans(study[1]["insula"] | {"s1": change}, tasks=tasks)


def test_risk_attitudes_match_a_logit_and_survive_separation():
    rng = np.random.default_rng(0)
    choices = pd.DataFrame({"mean": rng.uniform(4, 12, 600), "sd": rng.uniform(1, 8, 600)})
    choices["subject"] = np.repeat(["noisy", "strict"], 300)
    utility = choices["mean"] - 0.6 * choices["sd"] - 5
    choices["risky"] = np.r_[rng.random(300) < special.expit(utility[:300]), utility[300:] > 0]
    with pytest.warns(rz.DataWarning, match="'strict'"):
        names = {"expected_return": "mean", "perceived_risk": "sd", "choice": "risky"}
        found = Model.risk_attitudes(choices, columns=names)
    own = choices.head(300)
    gain, spread = sm.Logit(own["risky"], np.c_[own["mean"] - 5, own["sd"]]).fit(disp=0).params
    assert found.loc["noisy", "risk_weight"] == pytest.approx(-spread / gain)
    assert abs(found.loc["noisy", "risk_weight"] - 0.6) < 3 * found.loc["noisy", "se"] < 0.15
    assert np.isnan(found.loc["strict", "risk_weight"])


def test_the_trait_regression_matches_least_squares_and_its_posterior_agrees(study):
    trait, regions, _ = study
    settings = {"splines": 14, "penalty": 0.01, "max_factors": 2, "calibrate": "none"}
    models = {name: Model.from_scans(voxels, **settings) for name, voxels in regions.items()}
    fits = {
        k: x.fit(seed=1, draws=100, tune=20, chains=2, progress=False) for k, x in models.items()
    }
    found = Model.trait_regression(trait[::-1], fits, resamples=199)
    x = sm.add_constant(np.abs(np.c_[*(x.classical().loadings()[1] for x in models.values())]))
    ols, table = sm.OLS(trait, x).fit(), found.coefficients()
    np.testing.assert_allclose(
        table[["estimate", "lower", "upper"]], np.c_[ols.params, ols.conf_int(0.1)]
    )
    without = sm.OLS(trait[1:], x[1:]).fit().predict(x[:1])
    assert found.predictions().loc["s0", "predicted"] == pytest.approx(without.item())
    assert found.scores()["r2"] == pytest.approx(ols.rsquared)
    assert found.scores()["p_value"] == 1 / 200
    assert 0 < table.loc["insula[1]", "posterior_lower"] < table.loc["insula[1]", "estimate"]
    assert table.loc["cortex[1]", "posterior_lower"] < 0 < table.loc["cortex[1]", "posterior_upper"]
    assert found.plot().axes
    assert "Spearman" in found._repr_html_()
    single = Model.from_scans(regions["insula"], splines=14, penalty=0.05).classical()
    with pytest.raises(rz.InputError, match="rank of 'loading' is 1"):
        Model.trait_regression(trait, single, factors=2)
    with pytest.raises(rz.InputError, match="'s99'"):
        Model.trait_regression(trait.rename({"s0": "s99"}), single)


def test_ridge_draws_have_the_conjugate_moments():
    x, y = problem(5, n=30, m=1, p=2)
    y = y[:, 0]
    draws = traits._ridge_draws(np.tile(3 * x, (20_000, 1, 1)), y, np.random.default_rng(0))
    inverse = np.linalg.inv(x.T @ x + np.eye(2))
    mean = inverse @ x.T @ y
    variance = (30 * y.var() - y @ x @ mean) / (29 - 2)
    np.testing.assert_allclose(draws.mean(axis=0), [y.mean(), *mean / 3], atol=0.006)
    np.testing.assert_allclose(draws[:, 1:].var(axis=0), variance * np.diag(inverse) / 9, rtol=0.04)


def test_the_study_finds_the_trait_and_marks_ranks_that_are_too_low(study):
    trait, regions, tasks = study
    settings = {"tasks": tasks, "repetition_time": 2, "splines": 14, "penalty": 0.02}
    found = Model.trait_study(trait, regions, omega=0.5, tau=[0.1, 0.5], resamples=199, **settings)
    assert found.table().shape == (8, 6)
    assert found.table().loc[("whole", 0.5, 0.5, 2)].isna().all()
    assert found.table().loc[("whole", 0.5, 0.5, 1), "loo_spearman"] > 0.8
    assert found.best.scores()["p_value"] < 0.02
    assert found.plot().axes
    assert "Allowing for the search" in repr(found)


def test_the_search_is_paid_for_when_there_is_no_signal():
    rng, names, hits = np.random.default_rng(0), list("abcdefghijklmno"), []
    for _ in range(12):
        cells = {
            ("whole", omega, "r"): {0.5: pd.DataFrame(rng.random((15, 1)), names, [1])}
            for omega in range(6)
        }
        found = traits.study(pd.Series(rng.random(15), names), cells, 99, 0)
        hits.append(found.best.scores()["p_value"])
    assert stats.kstest(hits, "uniform").pvalue > 0.01


def test_the_papers_traits_are_recovered_from_simulated_scans(reference_data):
    trait = pd.read_csv(reference_data("factor_expectile/risk_attitude.csv"), index_col=0)["beta"]
    regions = regions_for(trait, np.random.default_rng(0))
    found = Model.trait_study(trait, regions, omega=0.1, tau=0.1, splines=14, penalty=0.01)
    assert found.best.scores()["loo_spearman"] > 0.7
    assert len(found.best.predictions()) == 19
