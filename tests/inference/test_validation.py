import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from sklearn import metrics
from statsmodels.stats.proportion import proportion_confint

import riskzoo as rz
from riskzoo.datasets.tables import refuse_leaks
from riskzoo.inference.families import fit_logit
from riskzoo.inference.protocol import Run
from riskzoo.inference.splines import monotone_basis, quantile_knots, training_ranks
from riskzoo.inference.validation import Ranking, accuracy_ratio
from riskzoo.inference.weighted_bootstrap import run_weighted_bootstrap

rng = np.random.default_rng(0)
X = rng.normal(size=(1500, 2))
CHANCE = special.expit(X @ [1, 0.5] - 2)
Y = rng.random(1500) < CHANCE
SCORES = pd.DataFrame({"true": CHANCE, "rough": X[:, 0].round(1)})


@pytest.fixture(scope="module")
def validation():
    return rz.validate_scores(Y, SCORES)


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 6), st.floats(0.1, 5)), max_size=30))
def test_ranking_matches_scikit_learn_with_ties_and_weights(rows):
    y, score, weights = map(np.array, zip((True, 3, 1), (False, 2, 1), *rows, strict=True))
    auc = metrics.roc_auc_score(y, score, sample_weight=weights)
    assert accuracy_ratio(y, score, weights) == pytest.approx(2 * auc - 1, abs=1e-12)
    precision = metrics.average_precision_score(y, score, sample_weight=weights)
    assert Ranking(y, score).curves(weights).average_precision == pytest.approx(precision)


def test_tables_match_direct_counts(validation):
    summary = validation.summary()["estimate"]
    assert summary["true", "log_score"] == pytest.approx(-metrics.log_loss(Y, CHANCE))
    assert summary["true", "brier"] == pytest.approx(metrics.brier_score_loss(Y, CHANCE))
    assert ("rough", "log_score") not in summary
    top = Y[np.argsort(-CHANCE)[:150]]
    assert validation.lift().loc[("true", 0.1), "lift"] == pytest.approx(top.mean() / Y.mean())
    table = validation.calibration(5)
    observed, predicted = (
        pd.DataFrame([Y, CHANCE], dtype=float).T.groupby(pd.qcut(CHANCE, 5)).mean().T.to_numpy()
    )
    np.testing.assert_allclose(table[["observed", "predicted"]].T, [observed, predicted])
    expected = proportion_confint(table["events"], table["rows"], 0.1, "jeffreys")
    np.testing.assert_allclose(table[["lower", "upper"]].T, expected)
    assert [len(validation.plot(kind).axes) for kind in validation.plot_kinds] == [2, 1, 1]


def test_delong_matches_all_pairs_and_the_bootstrap(validation):
    def beats(score):
        return np.sign(score[Y][:, None] - score[~Y]) / 2

    gap = beats(SCORES["rough"].to_numpy()) - beats(CHANCE)
    se = np.hypot(stats.sem(gap.mean(axis=0)), stats.sem(gap.mean(axis=1)))
    found = validation.gaps().loc["rough"]
    assert found["p_delong"] == pytest.approx(2 * stats.norm.sf(abs(gap.mean()) / se))
    assert found["se"] == pytest.approx(2 * se, rel=0.12)
    assert not found["curves_cross"]


def test_crossing_curves_are_flagged():
    sharp_at_top = np.where(Y, 3 * X[:, 1], X[:, 1]) + Y
    assert rz.validate_scores(Y, {"a": X[:, 1] + Y, "b": sharp_at_top}).gaps()["curves_cross"].all()


def test_repeated_rows_add_nothing_within_their_cluster(validation):
    rows = np.repeat(np.arange(len(Y)), 4)
    repeated = rz.validate_scores(Y[rows], SCORES.iloc[rows], cluster=rows)
    pd.testing.assert_frame_equal(repeated.summary(), validation.summary())
    np.testing.assert_allclose(
        repeated.calibration([0.1])["upper"], validation.calibration([0.1])["upper"]
    )


def test_bad_scores():
    with pytest.raises(rz.InputError, match="same rows"):
        rz.validate_scores(pd.Series(Y), SCORES.iloc[::-1])
    with pytest.raises(rz.InputError, match="one class"):
        rz.validate_scores(Y & False, SCORES)


@pytest.mark.parametrize(
    "leak",
    [Y + X[:, 0] / 100, -1.0 * Y, np.where(Y, "written off", "open"), np.where(Y, X[:, 0], np.nan)],
)
def test_a_leak_is_refused_but_identifiers_and_sparse_columns_are_not(leak):
    innocent = SCORES.assign(id=[f"loan {i}" for i in range(len(Y))], rare=SCORES["true"].head(3))
    refuse_leaks(innocent, Y)
    with pytest.raises(rz.InputError, match="'late' gives away"):
        refuse_leaks(innocent.assign(late=leak), Y)


def test_logit_matches_statsmodels_and_sees_separation():
    x, weights = sm.add_constant(X * [1e6, 1e-4]), np.linspace(0.5, 2, len(Y))
    theirs = sm.GLM(Y * 1.0, x, sm.families.Binomial(), offset=X[:, 0], freq_weights=weights).fit()
    ours = fit_logit(x, Y, weights=weights, offset=X[:, 0])
    assert ours.converged
    np.testing.assert_allclose(ours.coefficients, theirs.params, rtol=1e-5)
    np.testing.assert_allclose(np.diag(np.linalg.inv(ours.information)), theirs.bse**2, rtol=1e-4)
    assert ours.log_likelihood == pytest.approx(theirs.llf)
    separated = np.column_stack([x, Y & (X[:, 0] > 1)])
    assert not fit_logit(separated, Y).converged
    assert fit_logit(separated, Y, ridge=[0, 0, 0, 1]).converged


@given(st.lists(st.integers(0, 5), min_size=1, max_size=20), st.integers(2, 8))
def test_monotone_splines_rise_from_zero_to_one_and_span_quadratics(values, count):
    ranks = training_ranks(np.sort(values), values)
    np.testing.assert_allclose(ranks, (stats.rankdata(values) - 0.5) / len(values))
    grid = np.linspace(0, 1, 2001)
    basis = monotone_basis(grid, quantile_knots(ranks, count))
    np.testing.assert_allclose(basis[[0, -1]], [[0] * count, [1] * count], atol=1e-12)
    assert np.diff(basis, axis=0).min() > -1e-12
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, grid**2)[0], grid**2, atol=1e-9)


def test_weighted_bootstrap_of_a_mean_has_the_dirichlet_variance():
    values, clusters = np.repeat(X[:40, 0], 3), np.repeat(np.arange(40), 3)

    def draws(cores):
        run = Run(1, "bootstrap", "independent", 1000, 0, 2, cores)
        return run_weighted_bootstrap(lambda w: {"mean": w @ values / w.sum()}, clusters, run)[
            "mean"
        ]

    np.testing.assert_array_equal(draws(1), draws(2))
    assert draws(1).std() == pytest.approx(np.sqrt(values.var() / 41), rel=0.06)
