"""The search of AdaptiveStepwise, against the paper's figures and against brute force."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import riskzoo as rz
from riskzoo.models.selection.stepwise.search import Response, Rule, _Sweep, search


def test_thresholds_at_the_papers_size():
    p = Rule().candidates(365)
    assert p == 67_160
    found = [Rule().hurdle(p, q) for q in (1, 2, 10, 68)]
    np.testing.assert_allclose(found, [4.715, 4.565, 4.198, 3.714], atol=5e-4)
    assert Rule("ric").hurdle(p, 68) == found[0]
    assert Rule("aic").hurdle(p, 68) == Rule().hurdle(10, 9) == np.sqrt(2)
    assert 2 * stats.norm.sf(Rule("bonferroni", 0.8).hurdle(p, 68)) == pytest.approx(0.2 / p)
    assert 2 * stats.norm.sf(Rule("step_up", 0.8).hurdle(p, 68)) == pytest.approx(68 * 0.2 / p)


@pytest.mark.parametrize(
    ("kind", "t", "status"),
    [("floored", 1.414, "beyond"), ("conservative", 1.414, "beyond"), ("pooled", 7.60, "selected")],
)
def test_two_events_in_two_rows_are_no_evidence(kind, t, status):
    table = {"x": np.repeat([0, 0, 1], [14_500, 500, 2]), "y": np.repeat([0, 1], [14_500, 502])}
    # With this one column, the level sets the threshold that 67,160 candidates would.
    rule = {"threshold": "bonferroni", "level": 1 - 2 * stats.norm.sf(4.715), "interactions": False}
    model = rz.AdaptiveStepwise("y ~ x", table, holdout=None, cov=kind, **rule)
    step = model.classical().path().loc[1]
    assert step["t"] == pytest.approx(t, abs=0.002)
    assert (step["threshold"], step["status"]) == (pytest.approx(4.715), status)


def brute_force(columns, y, w, kind, share, extra):
    """Store every product, and refit the regression for every candidate at every step."""
    names = [(name,) for name in columns] + list(combinations_with_replacement(columns, 2))
    stored = {name: np.prod([columns[k] for k in name], axis=0) for name in names}
    x, path, root, beyond = np.ones((len(y), 1)), [], np.sqrt(w), 0

    def residual(x, target):
        return target - x @ np.linalg.lstsq(x * root[:, None], target * root)[0]

    while True:
        e, found = residual(x, y), []
        edge = np.average(y, weights=w) / 4
        mu = np.clip(y - e, edge, 1 - edge)
        for name, column in stored.items():
            z = residual(x, column)
            if w @ z**2 > 1e-9 * (w @ column**2):
                own = np.sum((w * z * e) ** 2)
                pooled = np.sum((w * z) ** 2) * np.average(e**2, weights=w)
                floor = w * z**2 @ (mu * (1 - mu) * (1 - mu + mu / share)) if share else pooled
                variance = {"floored": max(own, floor), "conservative": own, "pooled": pooled}[kind]
                gain = w @ e**2 - w @ residual(np.column_stack([x, column]), y) ** 2
                found.append((name, w @ (z * e) / np.sqrt(variance), gain))
        hurdle = np.sqrt(2 * max(np.log(len(names) / x.shape[1]), 1))
        passing = [] if beyond else [step for step in found if abs(step[1]) > hurdle]
        if not passing and (beyond := beyond + 1) > extra:
            return path
        merits = np.array([step[2] for step in passing] or [abs(step[1]) for step in found])
        name, t, gain = (passing or found)[np.argmax(merits > merits.max() * (1 - 1e-7))]
        text = f"{name[0]}^2" if name[1:] == name[:1] else ":".join(name)
        path.append((text, t, gain, "beyond" if beyond else "selected"))
        x = np.column_stack([x, stored[name]])


@pytest.mark.parametrize(
    ("binary", "weighted", "kind"),
    [
        (True, False, "floored"),
        (True, True, "floored"),
        (True, True, "conservative"),
        (False, False, "pooled"),
        (False, True, "floored"),
    ],
)
def test_the_path_is_that_of_brute_force(binary, weighted, kind):
    rng, n = np.random.default_rng(3), 600
    table = pd.DataFrame(rng.normal(5, 3, (n, 5)), columns=list("abcde"))
    table["flag"], table["kind"] = rng.random(n) < 0.1, rng.choice(list("pqr"), n)
    gone = rng.random(n) < 0.2
    mean = (table["a"] - 5) * (table["b"] - 5) / 9 + table["c"] / 3 * (table["kind"] == "q") + gone
    y = (mean + rng.normal(size=n)).to_numpy()
    y = (y > 2).astype(float) if binary else y
    table.loc[gone, "e"] = table.loc[rng.random(n) < 0.1, "kind"] = np.nan
    share = (0.25 if weighted else 1.0) * binary
    w = np.where(y == 1, 1, 1 / share) if binary else rng.uniform(1, 1 + 4 * weighted, n)

    def centred(x):
        return (x - np.average(x.dropna(), weights=w[x.notna()])).fillna(0).to_numpy()

    columns = {name: centred(table[name]) for name in "abcde"}
    columns |= {"missing(e)": gone * 1.0, "flag": table["flag"] * 1.0}
    columns |= {f"kind[{level}]": (table["kind"] == level) * 1.0 for level in "pqr"}
    columns["missing(kind)"] = table["kind"].isna() * 1.0
    expected = pd.DataFrame(brute_force(columns, y, w, kind, share, extra=4))
    model = rz.AdaptiveStepwise(
        "y ~ .",
        table.assign(y=y, w=w),
        weights="w",
        holdout=None,
        cov=kind,
        extra_steps=4,
    )
    path = model.classical().path().iloc[1:]
    assert model.classical().candidates == 11 + 66
    assert (path["status"] == "selected").sum() >= 2
    assert path[["term", "status"]].to_numpy().tolist() == expected[[0, 3]].to_numpy().tolist()
    np.testing.assert_allclose(path[["t", "gain"]], expected[[1, 2]], rtol=1e-8)
    np.testing.assert_allclose(-np.diff(path["error"]) * w.sum(), path["gain"][1:], rtol=1e-8)


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from(["floored", "conservative", "pooled"]))
def test_lazy_evaluation_misses_no_candidate(seed, binary, kind):
    rng, n = np.random.default_rng(seed), 150
    dummies = rng.random((12, n)) < rng.uniform(0.02, 0.9, (12, 1))
    base = np.vstack([np.ones(n), rng.standard_t(3, (8, n)), dummies])
    y = base[1] * base[12] + rng.standard_t(3, n)
    response = Response((y > 1) * 1.0 if binary else y, rng.uniform(1, 9, n), binary)
    sweep = _Sweep(base, response, Rule(cov=kind), 4)
    for term in [(0, 1), (2, 14), (0, 15)]:
        sweep.add(term)
    live = sweep._live()
    t, gain = sweep._statistics(live), sweep.scores[live] ** 2 / sweep.left[live]
    assert (t <= sweep._ceilings()[live]).all()
    terms = [sweep._term(k) for k in live]
    assert t[terms.index(sweep.most_significant())] == pytest.approx(t.max())
    for hurdle in t.max() * np.array([0.5, 0.9, 0.999]):
        assert gain[terms.index(sweep.best_passing(hurdle))] == pytest.approx(
            gain[t > hurdle].max()
        )
    assert sweep.best_passing(1.001 * t.max()) is None


def false_terms(kind, seeds, binary=True):
    counts = []
    for seed in range(seeds):
        rng, n = np.random.default_rng(seed), 3000
        dummies = rng.random((50, n)) < np.geomspace(0.01, 0.2, 50)[:, None]
        base = np.vstack([np.ones(n), rng.normal(size=(50, n)), dummies])
        y = (rng.random(n) < 0.03) * (1.0 if binary else rng.lognormal(size=n))
        rule = Rule(cov=kind, max_terms=15)
        counts.append(len(search(base, Response(y, np.ones(n), binary), rule).steps))
    return np.mean(counts)


def test_pure_noise_gives_few_terms_only_with_the_floor():
    assert false_terms("floored", 50) < 1
    assert false_terms("conservative", 3) > 5
    assert false_terms("pooled", 3) > 5


def test_the_floor_also_guards_a_loss_that_is_mostly_zero():
    assert false_terms("floored", 10, binary=False) < 1 < 5 < false_terms("conservative", 3, False)


@pytest.mark.parametrize("rate", [0.1, None])
def test_planted_products_are_found_and_predict_as_well_as_the_truth(rate):
    design = {"seed": 5, "n": 12_000, "p": 40, "rate": rate, "holdout": 0.5}
    planted = ["x0", "x1:x2", "x3:d0"]
    found = rz.AdaptiveStepwise.simulate(**design)[0].classical()
    oracle = rz.AdaptiveStepwise.simulate(**design, keep=planted, max_terms=0)[0].classical()
    assert oracle.terms() == planted
    assert set(planted) <= set(found.terms())
    errors = [result.path()["held_out_error"].iloc[-1] for result in (found, oracle)]
    assert errors[0] < 1.05 * errors[1]


def test_the_floor_is_the_sampling_variance_of_a_subsampled_score():
    rng, n, share = np.random.default_rng(0), 4000, 0.1
    z, mu = rng.normal(size=n), rng.uniform(0.05, 0.4, n)
    scores, floors = [], []
    for _ in range(1500):
        y = (rng.random(n) < mu) * 1.0
        kept = (y == 1) | (rng.random(n) < share)
        w, e = np.where(y == 1, 1, 1 / share)[kept], (y - mu)[kept]
        scores.append(w * z[kept] @ e)
        floors.append(Response(y[kept], w, True).variances(e, "floored")[1] @ z[kept] ** 2)
    assert np.mean(floors) == pytest.approx(np.var(scores), rel=0.11)


def test_forced_terms_come_first_and_count_towards_the_threshold():
    loans = rz.datasets.load("credit_data").head(1500)
    keep = ["Records", "Income:Age", "Time^2", "Job[fixed]:missing(Income)", "Age:Income"]
    found = rz.AdaptiveStepwise("Status ~ .", loans, event="bad", keep=keep).classical()
    path = found.path()
    forced = ["Records[no]", "Age:Income", "Time^2", "Job[fixed]:missing(Income)"]
    assert path.loc[path["status"] == "kept", "term"].tolist() == ["Intercept", *forced]
    assert path.loc[5, "threshold"] == pytest.approx(np.sqrt(2 * np.log(found.candidates / 5)))
    linear = rz.AdaptiveStepwise("Status ~ .", loans, event="bad", interactions=False).classical()
    assert not any(mark in term for term in linear.path()["term"] for mark in ":^")
    assert found.candidates == linear.candidates * (linear.candidates + 3) // 2
