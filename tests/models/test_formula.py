import pickle

import numpy as np
import pandas as pd
import patsy
import pytest

import riskzoo as rz
from riskzoo.inference.codec import decode, encode
from riskzoo.models.formula import Design
from riskzoo.models.priors import resolve_priors

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"y": rng.normal(size=60), "x": rng.uniform(1, 9, 60), "z": rng.normal(size=60)}
)
DATA = DATA.assign(g=list("abc") * 20, k=[1, 2, 3, 4] * 15)


@pytest.mark.parametrize(
    "terms",
    [
        "x * g",
        "0 + g + np.log(x)",
        "C(k) + I(x**2):z",
        "bs(x, df=5)",
        "C(g, Treatment('b')) + center(z)",
    ],
)
def test_matches_patsy_and_reuses_what_it_learned(terms):
    design, expected = Design(f"y ~ {terms}", DATA), np.asarray(patsy.dmatrix(terms, DATA))
    np.testing.assert_allclose(np.sort(design.x, axis=1), np.sort(expected, axis=1), atol=1e-12)
    for copy in (design, pickle.loads(pickle.dumps(design))):  # Fits travel between workers.
        np.testing.assert_allclose(copy.encode(DATA.iloc[[7]]).x, design.x[[7]], atol=1e-12)


def test_any_column_name_works():
    names = {"y": "y.net", "x": "P/E", "z": "P E", "g": "class", "k": "scale"}
    design = Design(
        'y.net ~ scale(`P/E`) + np.abs(Q("P E")) + C(class) + scale', DATA.rename(columns=names)
    )
    assert design.columns == [
        "Intercept",
        "scale(P/E)",
        "np.abs(P E)",
        "C(class)[T.b]",
        "C(class)[T.c]",
        "scale",
    ]
    np.testing.assert_array_equal(design.x, Design("y ~ scale(x) + np.abs(z) + C(g) + k", DATA).x)
    with pytest.raises(rz.InputError, match="backticks: `P/E`"):
        Design("y.net ~ P/E", DATA.rename(columns=names))


def test_a_dot_is_every_other_column():
    design = Design("y ~ . - z", DATA.assign(z=np.nan), also=["k"])
    assert design.terms == {"Intercept": [0], "x": [1], "g": [2, 3]}
    assert Design("y ~ . - z", design.source, also=["k"]).columns == design.columns


@pytest.mark.parametrize(
    "term",
    [
        "open('made', 'w')",
        "I(__import__('os'))",
        "np.load('made')",
        "I(x.to_csv('made'))",
        "I((x).T)",
        "{[x for x in x]}",
        "I(x[0])",
        "np.log(x, out=x)",
        "I(x * 9**9**9)",
        "I(f'{x}')",
        "x | g",
    ],
)
def test_only_listed_transforms_are_evaluated(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(rz.InputError, match=r"Unknown|not allowed|cannot be parsed|must have one"):
        Design(f"y ~ {term}", DATA)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ X", DATA, "Did you mean 'x'"),
        ("x + z", DATA, "must be text such as"),
        ("y ~ x +", DATA, "cannot be parsed"),
        ("y ~ y + x", DATA, "also a predictor"),
        ("g ~ x", DATA, "'g' must hold numbers"),
        (
            "y ~ x",
            DATA.assign(x=DATA["x"].mask(DATA.index == 5)),
            'row 5 is missing.*missing="drop"',
        ),
        ("y ~ np.log(z)", DATA, r"'z' must give a finite np.log\(z\), but row"),
        (
            "y ~ x + z + w",
            DATA.assign(w=DATA["x"] - 2 * DATA["z"] + 1),
            "'w' is collinear with 'x', 'z'",
        ),
        ("y ~ x + w", DATA.assign(w=0.1), "'w' is 0.1 in every row"),
        ("y ~ g + w", DATA.assign(w=DATA["g"] == "a"), "collinear"),
        ("y ~ x + z", DATA.head(4), "Too few rows: 4 for 3"),
        ("y ~ w", DATA.assign(w=[*map(str, range(59)), "n.a"]), "row 59 holds 'n.a'"),
        ("y ~ w", DATA.assign(w=pd.Timestamp("2020")), "Convert it to numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_its_cause(formula, data, message):
    with pytest.raises(rz.InputError, match=message):
        Design(formula, data)


def test_large_offsets_and_tiny_units_are_not_collinearity():
    assert Design("y ~ x + z", DATA.assign(x=DATA["x"] + 1e9, z=DATA["z"] * 1e-12)).x.shape == (
        60,
        3,
    )


def test_dropped_rows_are_counted():
    data = DATA.assign(x=DATA["x"].mask(DATA.index < 2, np.inf), g=DATA["g"].mask(DATA.index == 9))
    with pytest.warns(rz.DataWarning, match="Dropped 3 of 60"):
        assert list(Design("y ~ x + g", data, missing="drop").index[:2]) == [2, 3]


def test_new_rows_are_checked():
    design = Design("y ~ bs(x, df=4) + g + C(k)", DATA)
    for change in ({"g": "d"}, {"k": 5}):
        with pytest.raises(rz.InputError, match="unseen level"):
            design.encode(DATA.head(1).assign(**change))
    with pytest.warns(rz.DataWarning, match="outside the training range of 'x'"):
        assert design.encode(DATA.head(2).assign(x=[5, 50])).extrapolated.tolist() == [False, True]


def test_saved_knots_and_scales_win_over_learning_them_again():
    formula = "y ~ bs(x, df=5) + scale(z) + poly(k, 2) + g"
    saved, other = Design(formula, DATA), Design(formula, DATA.head(31))
    other.adopt(decode(encode(saved.state(), parts := []), parts.__getitem__))
    np.testing.assert_allclose(other.x, saved.x[:31])


def test_an_oversized_design_is_refused_before_it_is_built():
    ids = [f"id {i}" for i in range(40_000)]
    with pytest.raises(rz.LimitError, match=r"12\.8 GB.*design_bytes"):
        Design("y ~ g", {"y": np.arange(40_000.0), "g": ids})


def test_priors_change_parameters_but_not_families():
    defaults = {"beta": rz.Prior("Normal", mu=[0, 0], sigma=[1, 2])}
    expected = rz.Prior("Normal", mu=[0, 0], sigma=[5, 5])
    for given in ({"sigma": 5}, rz.Prior("Normal", sigma=5)):
        assert resolve_priors(defaults, {"beta": given}) == {"beta": expected}
    for given, message in [
        (rz.Prior("Cauchy", alpha=1), "must stay Normal"),
        ({"sd": 1}, "Unknown parameter"),
        ({"sigma": 0}, "positive"),
        ({"mu": [1, 2, 3]}, "one number or 2"),
    ]:
        with pytest.raises(rz.InputError, match=message):
            resolve_priors(defaults, {"beta": given})


def test_smooth_terms_are_marked_and_left_plain():
    design = Design("y ~ g + s(np.log(x)) + s(s)", DATA.rename(columns={"z": "s"}), smooth=True)
    assert design.smooth == {"np.log(x)": 3, "s": 4}
    np.testing.assert_array_equal(design.x[:, 3:], np.column_stack([np.log(DATA.x), DATA.z]))
    np.testing.assert_array_equal(design.encode(design.table[:2]).x, design.x[:2])
    with pytest.raises(rz.InputError, match="takes no s"):
        Design("y ~ s(x)", DATA)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + s(x)", "'x' is both in s"),
        ("y ~ s(x) + s(np.log(x))", "'x' is both in s"),
        ("y ~ s(g)", "single numeric predictor"),
        ("y ~ s(poly(x, 2))", "single numeric predictor"),
        ("y ~ s(x):z", "term of its own"),
        ("y ~ s(x, z)", "term of its own"),
        ("y ~ np.log(s(x))", "term of its own"),
        ("s(y) ~ x", "term of its own"),
        ("y ~ s(s(x))", "not allowed"),
        ("y ~ s(x[0])", "not allowed"),
    ],
)
def test_misplaced_smooth_terms(formula, message):
    with pytest.raises(rz.InputError, match=message):
        Design(formula, DATA, smooth=True)


@pytest.mark.filterwarnings("error")
def test_a_wide_table_is_encoded_quietly():
    wide = pd.DataFrame(np.random.default_rng(1).normal(size=(9, 120))).add_prefix("x")
    design = Design("x0 ~ .", wide, full_rank=False)
    np.testing.assert_array_equal(design.encode(wide).x[:, 1:], wide.iloc[:, 1:])
