"""The label transform, the bandwidth rule, the variants and the baseline logit."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import riskzoo as rz
from riskzoo.models.credit.rare import kernel
from riskzoo.models.credit.rare.cases import Cases
from riskzoo.models.credit.rare.simulate import simulate_panel

pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolated")
FORMULA, NAMES = "failed ~ x1 + x2 + x3", ["x1", "x2", "x3"]
PANEL = simulate_panel(0, firms=120, months=12, rate=0.05)


def classical(table=PANEL, **settings):
    return rz.RareEventClassifier(FORMULA, table, **{"directions": "+", **settings}).classical()


def test_the_printed_transform_is_statsmodels_kernel_regression():
    from statsmodels.nonparametric.kernel_regression import KernelReg

    x, y = PANEL[NAMES].to_numpy(), PANEL["failed"].to_numpy(float)
    widths = 2.0 * x.std(axis=0, ddof=1) * len(y) ** (-1 / 7)
    theirs = KernelReg(y, x, "ccc", "lc", bw=widths, rng=0).fit(x[y == 1])[0]
    np.testing.assert_allclose(classical(bandwidth=2, leave_out=False).targets(), theirs, rtol=1e-8)
    np.testing.assert_allclose(classical(bandwidth=1e5, leave_out=False).targets(), y.mean(), 1e-6)


@given(st.integers(0, 1000), st.floats(0.05, 20), st.integers(1, 4), st.sampled_from([30, 2500]))
def test_binned_sums_equal_direct_ones_even_far_from_all_rows(seed, multiplier, width, count):
    rng = np.random.default_rng(seed)
    x, groups = rng.standard_t(2, size=(count, width)), np.arange(count) // 3
    y = np.arange(count) % 7 == 0
    cases = Cases(x, y, [], np.ones(width), groups, 0 * groups, None)
    points, multipliers = (
        x[:8] * [[1], [1], [1], [1], [1], [1], [5], [30]],
        [multiplier, 2.5 * multiplier],
    )
    squares = (((points[:, None] - x) / kernel.scott(x)) ** 2).sum(axis=2)
    squares[groups[:8, None] == groups] = np.inf
    logs = -squares[..., None] / (2 * np.square(multipliers))
    direct = np.exp(special.logsumexp(logs[:, y], axis=1) - special.logsumexp(logs, axis=1))
    ours = kernel.smooth(cases, points, multipliers, groups[:8])
    np.testing.assert_allclose(ours, direct, rtol=1e-8, atol=1e-300)


@pytest.mark.parametrize(
    ("leave_out", "means"), [(False, [0.541, 0.201, 0.066]), (True, [0.096, 0.083, 0.061])]
)
def test_mean_targets_on_lending_club(leave_out, means):
    cases = rz.RareEventClassifier.example()._cases
    found = kernel.targets(cases, np.flatnonzero(cases.y), [1.0, 1.6, 3.5], leave_out)
    np.testing.assert_allclose(found.mean(axis=0), means, atol=0.001)


def test_a_panel_leaves_out_the_whole_firm():
    ours = classical(firm="firm").targets()
    row = PANEL.loc[ours.index[-1]]
    others = PANEL[PANEL["firm"] != row["firm"]]
    widths = 3.5 * PANEL[NAMES].std() * len(PANEL) ** (-1 / 7)
    weights = np.exp(-(((others[NAMES] - row[NAMES].astype(float)) / widths) ** 2).sum(axis=1) / 2)
    assert ours.iloc[-1] == pytest.approx(np.average(others["failed"], weights=weights), rel=1e-8)


def test_the_rule_picks_the_thesis_bandwidth_from_its_table():
    columns = {"norm": [4.0150, 4.1331, 4.2511], "deviance": [0.3832e-5, 0.2345e-5, 0.1387e-5]}
    assert kernel.apply_rule(pd.DataFrame(columns, index=[3.4, 3.5, 3.6]), 1e-5) == 3.5


def test_the_bandwidth_table_counts_breaks_among_dominating_pairs():
    found = classical(
        PANEL.assign(x2=-PANEL["x2"]), directions={"x1": "+", "x2": "-", "x3": "+"}, bandwidth=1.6
    )
    x, chance = PANEL.loc[PANEL["failed"] == 1, NAMES].to_numpy(), found.targets().to_numpy()
    falls = np.array(
        [a - b for i, a in enumerate(chance) for j, b in enumerate(chance) if (x[i] < x[j]).all()]
    )
    row = found.bandwidths().loc[1.6]
    assert (row["pairs"], row["breaks"]) == (len(falls), (falls > 0).sum())
    assert row["deviance"] == pytest.approx(np.mean(np.maximum(falls, 0) ** 2))
    assert row["breaks"] > 0


def test_bandwidth_and_penalty_can_be_chosen():
    assert classical(bandwidth="rule", penalty=0).bandwidth > 1.6
    assert classical(bandwidth="rule", penalty=10).bandwidth == 1.6
    tuned = classical(bandwidth="rule", penalty="cv", date="month")
    assert tuned.bandwidth == classical(bandwidth="rule", penalty=tuned.penalty).bandwidth
    with pytest.warns(rz.DataWarning, match="No event dominates"):
        fallback = classical(bandwidth="rule", directions={"x1": "+"}).bandwidth
    assert fallback == classical(bandwidth="cv").bandwidth


def test_step_seven_is_monotone_and_its_twin_is_not():
    rng = np.random.default_rng(0)
    signs = {"x1": "+", "x2": "-", "x3": "+"}
    found = classical(PANEL.assign(x2=-PANEL["x2"]), directions=signs, bandwidth=1.6)
    safe = pd.DataFrame(1.5 * rng.normal(size=(10_000, 3)), columns=NAMES)
    risky = safe + rng.exponential(0.3, safe.shape) * rng.integers(2, size=safe.shape) * [1, -1, 1]

    def breaks(method):
        low, high = (found.predict(x, method=method)["probability"] for x in (safe, risky))
        return (high < low).sum()

    assert breaks("monotone") == 0 < breaks("unconstrained")


def test_variants_add_points_on_the_safe_side_or_floor_it():
    x, events = PANEL[NAMES], PANEL["failed"] == 1
    corner = x.min().to_frame().T
    found = {name: classical(variant=name) for name in ("A1", "A2", "A3", "A3-grid", "B3")}
    np.testing.assert_array_equal(found["A1"]._anchors[0], x[~events])
    np.testing.assert_array_equal(found["A3"]._anchors[0], x.loc[np.unique(x.idxmin())])
    np.testing.assert_allclose(found["A3-grid"]._anchors[0][[0, -1]], [x[events].min(), x.min()])
    risk = {name: found[name].predict(corner)["probability"].item() for name in ("A1", "A2", "B3")}
    assert 0.5 / len(PANEL) == risk["B3"] < risk["A1"] < risk["A2"]
    pd.testing.assert_frame_equal(found["B3"].predict(x[events]), found["A2"].predict(x[events]))


def test_the_baseline_is_statsmodels_logit_with_clustered_errors():
    import statsmodels.formula.api as smf
    from statsmodels.stats.sandwich_covariance import cov_cluster

    peer = smf.logit(FORMULA, PANEL).fit(disp=0)
    plain = classical()
    ours = plain.summary().filter(like="beta", axis=0)
    np.testing.assert_allclose(ours[["estimate", "se"]].T, [peer.params, peer.bse], rtol=1e-6)
    assert plain.totals().loc["logit", "mcfadden_r2"] == pytest.approx(peer.prsquared)
    firm, month, row = (
        np.diag(cov_cluster(peer, pd.factorize(key)[0], use_correction=False))
        / (1 - 1 / key.nunique())
        for key in (PANEL["firm"], PANEL["month"], PANEL.index)
    )
    clustered = classical(firm="firm", date="month").summary().filter(like="beta", axis=0)
    expected = np.max([firm + month - row, firm, month], axis=0)
    np.testing.assert_allclose(clustered["se"] ** 2, expected, rtol=1e-6)
