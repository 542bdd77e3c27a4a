"""What the copula default model accepts, and how it refuses the rest."""

import numpy as np
import pandas as pd
import pytest

import riskzoo as rz

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
LOANS = pd.DataFrame(
    {"exposure": [5.0, 3, 2], "recovery": 0.4, "pd": 0.01, "alpha": 0.4, "sector": list("xyx")},
    index=["Acme", "Bolt", "Core"],
)
RATED = LOANS.drop(columns="pd").assign(rating=["A", "B", "A"])
COUNTS = pd.DataFrame(
    {"year": [1, 1, 2, 2, 3, 3], "rating": ["A", "B"] * 3, "obligors": 100, "defaults": range(6)}
)
MATRIX = pd.DataFrame([[1, 0.3], [0.3, 1]], list("xy"), list("xy"))


def with_cell(table, name, value):
    values = list(table[name])
    return table.assign(**{name: [values[0], value, *values[2:]]})


def expected_loss(*arguments, **settings):
    model = rz.CopulaDefaultModel(*arguments, simulations=2048, **settings)
    return model.fit(seed=1, progress=False).risk()["EL"].iloc[0]


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("pd", 2.5, "'pd'.*'Bolt' holds 2.5.*percent"),
        ("pd", 0, "'pd'.*'Bolt' holds 0"),
        ("pd", np.nan, "'pd'.*'Bolt' is missing"),
        ("exposure", -1, "'exposure'.*negative.*'Bolt' holds -1"),
        ("recovery", 40, "'recovery'.*'Bolt' holds 40.*0.4"),
        ("alpha", 1, "'alpha'.*'Bolt' holds 1"),
        ("alpha", np.nan, "'alpha'.*loading.*'Bolt' is missing"),
        ("sector", "z", "'sector'.*'x', 'y'.*'Bolt' holds 'z'"),
    ],
)
def test_a_bad_loan_is_named(name, value, message):
    with pytest.raises(rz.InputError, match=message):
        rz.CopulaDefaultModel(with_cell(LOANS, name, value), "alpha", factor_correlation=MATRIX)


@pytest.mark.parametrize(
    ("loans", "dependence", "settings", "message"),
    [
        (LOANS, None, {}, "Say how defaults depend"),
        (LOANS, "alfa", {}, "neither a file nor a column.*Did you mean 'alpha'"),
        (LOANS, 45, {}, "For 45%, pass 0.45"),
        (LOANS, [0.1, 0.2, 0.3], {}, "as a column"),
        (LOANS, pd.DataFrame({"SP500": [0.1]}), {}, "If these are returns"),
        (LOANS, 0.4, {"variant": "RFL"}, "needs loadings by state"),
        (LOANS, 0.4, {"recovery_floor": 0.5}, "recovery_floor.*'Acme' holds 0.4"),
        (LOANS, 0.4, {"columns": {"exposur": "pd"}}, "Did you mean 'exposure'"),
        (LOANS, 0.4, {"priors": {"rho": {"beta": 2}}}, "priors applies only"),
        (LOANS, 0.4, {"simulations": 10}, "at least 2048"),
        (LOANS, 0.4, {"simulations": 10**12}, "limits.draw_bytes"),
        (LOANS, COUNTS, {"nu": 4}, "nu applies only with fixed loadings"),
        (LOANS.assign(exposure=0), 0.4, {}, "can lose nothing"),
        (LOANS.assign(obligor=list("aab")), 0.4, {}, "once.*row 'Bolt' holds 'a'.*Add up"),
        (LOANS.drop(columns="pd"), 0.4, {}, "'pd', 'rating' or 'cds_spread'"),
        (RATED.assign(cds_spread=120), 0.4, {}, "'Acme' holds 120.*0.012"),
        (RATED, 0.4, {}, "rating_pd="),
        (RATED, 0.4, {"rating_pd": {"A": 0.01}}, "'Bolt' holds 'B'"),
        (RATED, 0.4, {"rating_pd": {"A": 0.01, "B": 5}}, "rating 'B'.*pass 0.05"),
        (with_cell(RATED, "rating", "BX"), COUNTS, {}, "default counts.*'Bolt' holds 'BX'"),
        (RATED, with_cell(COUNTS, "defaults", 101), {}, "exceed 'obligors'.*row 1 holds 101"),
        (RATED, with_cell(COUNTS, "defaults", 0.02), {}, "row 1 holds 0.02.*not rates"),
        (RATED, with_cell(COUNTS, "rating", "A"), {}, "once a year.*row 1"),
        (RATED, COUNTS.assign(defaults=0), {}, "0 defaults"),
        (RATED, COUNTS.head(4), {}, "in 2 years"),
        (RATED, COUNTS, {"rating_order": ["A"]}, "rating_order.*holds 'B'"),
    ],
)
def test_bad_input_names_its_cause(loans, dependence, settings, message):
    with pytest.raises(rz.InputError, match=message):
        rz.CopulaDefaultModel(loans, dependence, **settings)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (MATRIX * 0.04, "1 on the diagonal.*'x' holds 0.04"),
        (MATRIX * 100, r"\[-1, 1\].*holds 100"),
        (with_cell(MATRIX, "x", 0.5), "equal the row.*'y' holds 0.5"),
        (MATRIX.set_axis(["x", "q"]), "same sectors"),
        (MATRIX.to_numpy(), "which sector"),
        (pd.DataFrame(1.9 * np.eye(3) - 0.9, list("xyz"), list("xyz")), "eigenvalue -0.8"),
    ],
)
def test_a_matrix_that_is_no_correlation_is_refused(matrix, message):
    with pytest.raises(rz.InputError, match=message):
        rz.CopulaDefaultModel(LOANS, 0.4, factor_correlation=matrix)


def test_an_obligor_with_no_fitted_loading_is_named():
    loadings = rz.RegimeFactorLoadings.example(small=True)
    with pytest.raises(rz.InputError, match=r"\.fit\(\)"):
        rz.CopulaDefaultModel(LOANS, loadings)
    fit = loadings.fit(seed=1, draws=10, tune=10, chains=1, progress=False)
    with pytest.raises(rz.InputError, match="'Acme' has no loading"):
        rz.CopulaDefaultModel(LOANS, fit)
    with pytest.raises(rz.InputError, match=r"'Bolt' holds 'IBM'.*no loading"):
        rz.CopulaDefaultModel(LOANS.assign(firm=["GE", "IBM", "KO"]), fit)
    model = rz.CopulaDefaultModel(LOANS.set_axis(["KO", "JPM", "GE"]), fit)
    alpha = model._law(None, "FC").draws.alpha[0, 0, model._dependence.unit]
    np.testing.assert_allclose(alpha, loadings.classical()._alpha["pooled"][["KO", "JPM", "GE"]])


def test_doubtful_input_warns():
    with pytest.warns(rz.DataWarning, match="percent"):
        rz.CopulaDefaultModel(LOANS.assign(pd=[0.05, 0.3, 0.9]), 0.4)
    with pytest.warns(rz.DataWarning, match="repeats the row labels 'a'"):
        rz.CopulaDefaultModel(LOANS.set_axis(list("aab")), 0.4)


def test_each_row_takes_its_pd_then_its_spread_then_its_rating():
    loans = RATED.assign(pd=[0.02, None, None], cds_spread=[0.5, 0.012, None])
    pds = np.array([1 - 0.98**2, 1 - np.exp(-2 * 0.012 / 0.6), 1 - 0.999**2])
    found = expected_loss(loans, 0.4, rating_pd={"A": 0.001}, horizon=2)
    assert found == pytest.approx(0.6 * pds @ [5, 3, 2])


def test_loans_that_cannot_lose_contribute_nothing():
    loans = LOANS.assign(exposure=[5, 0, 2], recovery=[0.4, 0.4, 1], sector=["x", None, "x"])
    fit = rz.CopulaDefaultModel(loans, 0.4, "FC", simulations=2048).fit(seed=1)
    np.testing.assert_allclose(fit.contributions()[["VaR", "ES"]], [[3, 3], [0, 0], [0, 0]])
    assert fit.contributions(by="sector")["exposure"].tolist() == [7, 0]
    with pytest.raises(rz.InputError, match=r"pass 0\.999"):
        fit.risk(99.9)


def test_every_table_may_be_a_path(tmp_path):
    paths = {name: str(tmp_path / f"{name}.csv") for name in ("loans", "counts", "matrix", "scale")}
    RATED.rename_axis("Obligor").to_csv(paths["loans"])
    COUNTS.to_csv(paths["counts"], index=False)
    MATRIX.iloc[::-1].to_csv(paths["matrix"])
    pd.DataFrame({"rating": ["A", "B"], "pd": [0.01, 0.05]}).to_csv(paths["scale"], index=False)
    assert rz.CopulaDefaultModel(paths["loans"], paths["counts"])._engines()[0] == "nuts"
    by_path, by_table = (
        rz.CopulaDefaultModel(loans, "alpha", rating_pd=scale, factor_correlation=matrix)
        .fit(seed=1)
        .contributions()
        for loans, scale, matrix in (
            (paths["loans"], paths["scale"], paths["matrix"]),
            (RATED.rename_axis("Obligor"), {"A": 0.01, "B": 0.05}, MATRIX),
        )
    )
    pd.testing.assert_frame_equal(by_path, by_table)


def test_a_loss_given_default_is_not_taken_for_a_recovery():
    loans = pd.DataFrame({"exposure": [1.0, 2.0], "pd": 0.01, "LGD": 0.6})
    with pytest.raises(rz.InputError, match=r"'LGD'.*1 - LGD"):
        rz.CopulaDefaultModel(loans, 0.4, columns={"recovery": "LGD"})
