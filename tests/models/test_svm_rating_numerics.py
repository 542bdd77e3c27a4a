"""The rating's solvers and searches, against independent implementations."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special
from sklearn.isotonic import IsotonicRegression
from sklearn.metrics import roc_auc_score
from sklearn.svm import SVC

import riskzoo as rz
from riskzoo.inference.validation import Validation
from riskzoo.models.credit.svm import link, machine, tuning
from riskzoo.models.credit.svm.accounts import thinned
from riskzoo.models.credit.svm.judging import verdicts
from riskzoo.models.likelihoods import hinge_loss

SEEDS = st.integers(0, 2**32 - 1)


def each(work, items):
    return list(map(work, items))


def curved(seed, n=300):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, 4))
    return z, (rng.random(n) < special.expit(-2 + 1.5 * z[:, 0] + z[:, 1] ** 2 - z[:, 2])) * 1.0


@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.parametrize("kernel", ["rbf", "linear"])
def test_scores_match_libsvm(kernel, balanced):
    z, y = curved(0)
    weights = "balanced" if balanced else None
    peer = SVC(C=200 / len(y), kernel=kernel, gamma=1 / 8, class_weight=weights, tol=1e-6)
    exact = peer.fit(z, y).decision_function(z)
    x = (machine.Features.gaussian(z, 2) if kernel == "rbf" else machine.Features())(z)
    cost = 200 * machine.row_costs(y, balanced)
    sharp, converged = machine.solve_hinge(x, y, cost, width=1e-3)
    assert converged
    np.testing.assert_allclose(x @ sharp, exact, atol=1e-2)
    assert np.corrcoef(x @ machine.solve_hinge(x, y, cost)[0], exact)[0, 1] > 0.99


def test_the_classical_score_is_libsvms_and_its_approximation_is_close(monkeypatch):
    model = rz.SVMRating.example(small=True)
    scaler, z, y = model._problem.prepare("score")
    peer = SVC(C=100 / len(y), gamma=1 / 8, class_weight="balanced").fit(z, y)
    exact = peer.decision_function(scaler(model._problem.x[:, model._problem.columns]))
    np.testing.assert_allclose(model.classical().predict()["score"], exact, atol=1e-2)
    monkeypatch.setattr("riskzoo.models.credit.svm.classical._EXACT_ROWS", 10)
    large = model.classical()
    assert 0.99 < np.corrcoef(large.predict()["score"], exact)[0, 1] < 1 - 1e-9
    assert large._approximate


@given(SEEDS, st.floats(-2, 6), st.booleans())
def test_the_gradient_vanishes_at_the_solution(seed, log_c, balanced):
    z, y = curved(seed, 80)
    x, sign = machine.Features.gaussian(z[:15], 1.5)(z), 2 * y - 1
    cost = 10**log_c * machine.row_costs(
        y, balanced, np.random.default_rng(seed).exponential(1, 80)
    )
    beta, converged = machine.solve_hinge(x, y, cost)
    slope = np.clip((1.05 - sign * (x @ beta)) / 0.1, 0, 1)
    assert converged
    assert np.r_[0, beta[1:]] == pytest.approx((cost * sign * slope) @ x, abs=1e-4 * cost.sum())


def test_the_pymc_form_peaks_at_the_machine():
    model = rz.SVMRating.example(small=True)
    _, z, y = model._problem.prepare("score")
    x, cost = model._problem.features(z, y, 2)(z), 100 * machine.row_costs(y, True)
    logp = model.to_pymc().compile_logp(mode="FAST_COMPILE")
    mode = machine.solve_hinge(x, y, cost, width=1e-4)[0]
    points = [mode, *(mode + 0.03 * np.random.default_rng(0).normal(size=(20, len(mode))))]
    ours = np.array([logp({"intercept": p[0], "beta": p[1:]}) for p in points])
    loss = [p[1:] @ p[1:] / 2 + cost @ np.maximum(0, 1 - (2 * y - 1) * (x @ p)) for p in points]
    assert ours.argmax() == 0
    assert np.ptp(ours + np.array(loss) * len(y) / 100) < 1e-6


@pytest.mark.parametrize("observed", [[1, 0, 0], [1, -1, -1], [True, False, False]])
def test_hinge_loss_is_pointwise(observed):
    with pm.Model() as model:
        hinge_loss("y", np.array([0.25, 0.5, -3]), weights=[2, 1, 1], observed=observed)
        with pytest.raises(rz.InputError, match="0/1"):
            hinge_loss("z", 0.0, observed=[1, 2])
    (values,) = model.compile_logp(sum=False, mode="FAST_COMPILE")({})
    np.testing.assert_allclose(values, [-1.5, -1.5, 0])


def test_preprocessing_clips_at_the_fences_but_spares_flat_columns():
    x = np.column_stack([[1, 2, 3, 4, 100], [0, 0, 0, 0, 1], [7] * 5, [-9, 5, 5, 5, 20]]) * 1.0
    z, clipped = machine.Scaler.learn(x)(x), np.array([1, 2, 3, 4, 7])
    np.testing.assert_allclose(z[:, 0], (clipped - 3) / clipped.std())
    np.testing.assert_allclose(z[:, 1:3].T, [[0, 0, 0, 0, 2], [0] * 5])
    np.testing.assert_allclose(z[:, 3], (x[:, 3] - 5) / x[:, 3].std())


@given(SEEDS)
def test_steps_match_isotonic_regression_and_keep_the_mean(seed):
    z, y = curved(seed)
    score = z[:, 0].round(1)
    steps, peer = link.Steps.learn(score, y), IsotonicRegression().fit(score, y)
    uncapped = steps._replace(caps=(0, 1))
    np.testing.assert_allclose(uncapped(score + 0.04), peer.predict(score), atol=1e-10)
    assert uncapped(score).mean() == pytest.approx(y.mean(), abs=1e-12)
    assert steps(np.array([-99, 99])) == pytest.approx(uncapped(np.quantile(score, [0.01, 0.99])))


@given(SEEDS)
def test_the_link_is_the_constrained_mode(seed):
    rng = np.random.default_rng(seed)
    u, weights = rng.random(200), rng.exponential(1, 200)
    y = rng.random(200) < 0.05 + 0.5 * (u - 0.3) ** 2
    basis = link.link_basis(u, np.array([0.3, 0.6, 0.8, 0.9]))
    priors = {
        "link_intercept": rz.Prior("Normal", mu=-2, sigma=1.5),
        "link_weight": rz.Prior("HalfNormal", sigma=2),
    }

    def loss(theta):
        misfit = weights @ (np.logaddexp(0, basis @ theta) - y * (basis @ theta))
        return misfit + (theta[0] + 2) ** 2 / 4.5 + theta[1:] @ theta[1:] / 8

    peer = optimize.minimize(loss, np.zeros(7), bounds=[(None, None)] + [(0, None)] * 6, tol=1e-12)
    ours, converged = link.fit_link(basis, y, weights, priors)
    assert converged
    np.testing.assert_allclose(ours, peer.x, atol=1e-3)


def test_forward_selection_matches_a_loop_over_statsmodels():
    (z, y), (z_new, y_new), order, ratios = curved(1), curved(2), [], []

    def ratio(columns):
        peer = sm.Logit(y, sm.add_constant(z[:, columns])).fit(disp=0)
        return 2 * roc_auc_score(y_new, z_new[:, columns] @ peer.params[1:]) - 1

    while len(order) < 4:
        best, j = max((ratio([*order, j]), j) for j in range(4) if j not in order)
        order.append(j)
        ratios.append(best)
    path = tuning.forward((z, y, z_new, y_new), {j: [j] for j in range(4)}, False, each)
    assert path.index.tolist() == order
    np.testing.assert_allclose(path["accuracy_ratio"], ratios, atol=5e-4)
    assert path["selected"].sum() == np.argmax(ratios) + 1


def test_only_quadratic_selection_sees_a_u_shape():
    pair, terms = (*curved(1, 2000), *curved(2, 2000)), {j: [j] for j in range(4)}
    linear, quadratic = (tuning.forward(pair, terms, squares, each) for squares in (False, True))
    assert 1 in quadratic.query("selected").index
    assert quadratic["accuracy_ratio"].max() > linear["accuracy_ratio"].max() + 0.1


def test_the_grid_shifts_toward_a_best_edge_and_scores_like_libsvm():
    z, y, z_new, y_new = pair = (*curved(1, 150), *curved(2, 1000))
    tuned = tuning.search([pair], (150, 0.04), (True, True), 150, True, each)
    assert tuned.r > 0.04 * 1.5**5 and not tuned.on_edge
    peer = SVC(C=tuned.C / 150, gamma=0.5 / tuned.r**2, class_weight="balanced").fit(z, y)
    ratio = 2 * roc_auc_score(y_new, peer.decision_function(z_new)) - 1
    assert tuned.grid.max(axis=None) == pytest.approx(ratio, abs=0.005)
    assert tuning.search([pair], (150, 0.001), (False, True), 150, True, each).on_edge


def test_thinning_keeps_firms_whole_and_the_rare_class():
    firms = np.arange(20_000) // 10
    y = (firms % 25 == 0) * 1.0
    kept = thinned(np.arange(20_000), firms, y, 4000, True)
    assert len(kept) == pytest.approx(4000, abs=20) and y[kept].sum() == y.sum()
    assert set(np.bincount(firms[kept])) == {0, 10}
    plain = thinned(np.arange(20_000), firms, y, 4000, False)
    assert y[plain].mean() == pytest.approx(y.mean(), abs=0.002)


def test_no_winner_is_declared_against_a_curve_that_is_not_concave():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    y = rng.random(4000) < special.expit(-2 + x + 0.7 * x**2)
    truth = x + 0.7 * x**2
    scores = {"ours": truth, "noisy": truth + 2 * rng.normal(size=4000), "bent": x}
    table = verdicts(Validation(y, scores), 0.9)
    assert (table["lower"] > 0).all()
    assert table["winner"].to_dict() == {"noisy": "ours", "bent": "none"}
