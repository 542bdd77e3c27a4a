"""What every model promises. Each model's test module describes it in a `CONTRACT`."""

import copy
import importlib.util
import random
import re
import subprocess
import sys
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from markupsafe import escape
from matplotlib.figure import Figure
from support.contract import Contract
from support.interface import page_name

import riskzoo as rz

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
TESTS = Path(__file__).parent
MODELS = list(rz.catalog().index)
AWKWARD = ("Net Return", "P/E", "class", "<b>$x_$ é")


@dataclass
class Case:
    cls: type
    contract: Contract

    @cached_property
    def model(self):
        return self.cls.example(small=True)

    @cached_property
    def fit(self):
        return self.run(self.model)

    @property
    def table(self):
        return self.model._arguments[self.contract.table].copy()

    def run(self, model, seed=1, **settings):
        return model.fit(seed=seed, progress=False, **self.contract.fit, **settings)

    def build(self, table, **changes):
        return self.cls(**{**self.model._arguments, self.contract.table: table, **changes})

    def assert_same_draws(self, model):
        ours, theirs = self.run(model).summary(), self.fit.summary()
        np.testing.assert_allclose(ours[["mean", "sd"]], theirs[["mean", "sd"]], rtol=1e-9)

    def refuses(self, member, owner):
        if member in self.contract.refuses:
            with pytest.raises(rz.NotApplicableError, match=r"(?i)use |see "):
                getattr(owner, member)()
        return member in self.contract.refuses


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    path = next(TESTS.glob(f"models/**/test_{page_name(request.param)}.py"))
    spec = importlib.util.spec_from_file_location(path.stem, path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return Case(getattr(rz, request.param), module.CONTRACT)


def test_has_a_page_and_a_catalog_row(case):
    name = case.cls.__name__
    assert rz.catalog().loc[name].str.len().min() > 0
    assert name in (TESTS.parent / "docs" / "models" / f"{page_name(name)}.md").read_text("utf-8")


def test_fit_is_labelled_and_works_in_arviz(case):
    fit = case.fit
    assert isinstance(fit, rz.Fit)
    assert {"posterior", "observed_data", "constant_data", "sample_stats"} <= set(
        fit.idata.children
    )
    assert set(fit.posterior.dims) <= set(fit.posterior.indexes)
    assert not any("_dim_" in dim for dim in fit.posterior.dims)
    summary = fit.summary()
    assert np.isfinite(summary[["mean", "sd", "lower", "upper"]]).all(axis=None)
    assert (summary["lower"] <= summary["upper"]).all()
    name = summary.index[0].split("[")[0]
    with np.errstate(all="ignore"):
        theirs = az.summary(fit.idata, var_names=[name], kind="stats", round_to="none")
    np.testing.assert_allclose(np.sort(theirs["mean"]), np.sort(fit.summary(name)["mean"]))


def test_the_seed_decides_the_draws_whatever_the_cores(case):
    assert case.run(case.model, cores=1).posterior.identical(case.fit.posterior)
    assert case.run(case.model, cores=3).posterior.identical(case.fit.posterior)
    if case.fit.run.kind != "fixed":
        assert not case.run(case.model, seed=2).posterior.equals(case.fit.posterior)


def test_the_callers_table_and_random_state_are_untouched(case):
    table = case.table
    before = copy.deepcopy(table), np.random.get_state(), random.getstate()  # noqa: NPY002
    model = case.build(table)
    pd.testing.assert_frame_equal(table, before[0])
    table.loc[:, case.contract.numeric] = 0
    case.assert_same_draws(model)
    model.classical().summary()
    np.testing.assert_equal(np.random.get_state(), before[1])  # noqa: NPY002
    assert random.getstate() == before[2]


def test_the_priors_in_force_rebuild_the_model(case):
    if case.model.priors:
        case.assert_same_draws(case.build(case.table, priors=case.model.priors))
        with pytest.raises(rz.InputError, match="Unknown prior 'nonesuch'"):
            case.build(case.table, priors={"nonesuch": {"mu": 0}})


def test_saved_fit_opens_whole_in_a_new_process(case, tmp_path):
    path = case.fit.save(tmp_path / "fit.nc")
    script = (
        "import sys, riskzoo as rz\n"
        "rz.Model.fit = None\n"
        "fit = rz.load(sys.argv[1])\n"
        "print(ascii(fit._repr_html_()))\n"
        "fit.save(sys.argv[1])"
    )
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert done.stdout.strip() == ascii(case.fit._repr_html_()), done.stderr
    loaded = rz.load(path)
    assert type(loaded) is type(case.fit)
    xr.testing.assert_identical(loaded.idata, case.fit.idata)
    pd.testing.assert_frame_equal(loaded.model._arguments[case.contract.table], case.table)
    assert (loaded.run, loaded.model.priors) == (case.fit.run, case.model.priors)
    if case.contract.predicts_from:
        pd.testing.assert_frame_equal(loaded.predict(case.table), case.fit.predict(case.table))
    assert set(az.from_netcdf(path)["posterior"].data_vars) == set(case.fit.posterior)


def test_a_synthetic_example_says_so_also_when_reopened(case):
    said = case.model._synthetic
    assert not any("synthetic" in note for note in case.model._notes), "Set _synthetic instead."
    assert said in repr(case.fit)
    assert case.cls._restore(case.model._state())._synthetic == said


def test_classical_is_labelled_like_the_posterior(case):
    classical = case.model.classical()
    summary = classical.summary()
    assert {"estimate", "se", "lower", "upper"} <= set(summary)
    assert summary.index.is_unique
    pd.testing.assert_frame_equal(case.model.classical().summary(), summary)
    assert all(isinstance(classical.plot(kind), Figure) for kind in classical.plot_kinds)
    assert "<table" in classical._repr_html_()


def test_awkward_names_survive_the_report_and_saving(case, tmp_path):
    names = dict(zip(case.contract.free_names, AWKWARD, strict=False))

    def rename(argument, value):
        if argument == "formula":
            return re.sub(r"[\w.]+", lambda m: f"`{names[m[0]]}`" if m[0] in names else m[0], value)
        if isinstance(value, pd.DataFrame):
            return value.rename(columns=names)
        if isinstance(value, dict):
            return {rename(None, key): rename(None, item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [rename(None, item) for item in value]
        return names.get(value, value) if isinstance(value, str) else value

    model = case.cls(**{key: rename(key, x) for key, x in case.model._arguments.items()})
    fit = rz.load(case.run(model).save(tmp_path / "fit.nc"))
    np.testing.assert_allclose(fit.summary()["mean"], case.fit.summary()["mean"], rtol=1e-9)
    html = fit.report(tmp_path / "report.html").read_text("utf-8")
    assert "This section failed" not in html
    assert "<b>$x" not in html
    assert not names or AWKWARD[0] in html
    assert not re.search(r"<script|<link|(src|href)=\"(?!data:)", html)
    sections = re.findall(r"<section>(.*?)</section>", html, re.DOTALL)
    assert "<img" in sections[0]
    assert all(escape(sentence) in sections[0] for sentence in case.cls.about.coverage)
    pictures = re.findall(r'<img [^>]*src="([^"]*)"', html)
    assert len(set(pictures)) == len(pictures), "A picture is shown twice."
    assert all(re.search("<p>|<figure", section) for section in sections)
    assert isinstance(fit.plot(), Figure)


@pytest.mark.parametrize("form", ["nullable", "arrow", "polars", "path"])
def test_any_form_of_the_table_gives_the_same_draws(case, form, tmp_path):
    table = case.table
    flat = table.reset_index(names="date") if case.contract.dated else table.reset_index(drop=True)
    if form == "path":
        flat.to_csv(given := tmp_path / "table.csv", index=False)
        if any(isinstance(dtype, pd.CategoricalDtype) for dtype in table.dtypes):
            table.to_parquet(given := tmp_path / "table.parquet")
    elif form == "polars":
        given = pl.from_pandas(flat)
    else:
        given = table.convert_dtypes(
            dtype_backend="pyarrow" if form == "arrow" else "numpy_nullable"
        )
    case.assert_same_draws(case.build(given))


def test_fixed_names_match_in_any_case_or_by_mapping(case):
    if names := case.contract.fixed_names:
        case.assert_same_draws(case.build(case.table.rename(columns={n: n.upper() for n in names})))
        mapping = {names[0]: "Something Else"}
        renamed = case.table.rename(columns=mapping)
        case.assert_same_draws(case.build(renamed, columns=mapping))
        with pytest.raises(rz.InputError, match=names[0]):
            case.build(renamed)


def test_dates_are_sorted_and_duplicates_refused(case):
    if case.contract.dated:
        case.assert_same_draws(case.build(case.table.iloc[::-1]))
        with pytest.raises(rz.InputError, match="duplicate dates"):
            case.build(pd.concat([case.table, case.table.iloc[[3]]]))


def test_events_may_be_booleans_or_words(case):
    if name := case.contract.event:
        happened = case.table[name] == 1
        case.assert_same_draws(case.build(case.table.assign(**{name: happened})))
        model = case.build(case.table.assign(**{name: np.where(happened, "Yes", "No")}))
        case.assert_same_draws(model)
        assert any("'Yes'" in note for note in model._notes)
        with pytest.raises(rz.InputError, match="one class"):
            case.build(case.table.assign(**{name: 0}))


def test_changing_units_changes_only_the_units(case):
    table = case.table
    for name, factor in case.contract.units.items():
        table[name] = table[name] * factor
    model = case.build(table)
    ours, theirs = case.run(model).summary(), case.fit.summary()
    scale = ours.index.map(case.contract.scale_of).to_numpy(dtype=float)
    # Rounding can send a chain down another path, so the match is to Monte Carlo error.
    error = np.abs(ours["mean"] / scale - theirs["mean"])
    assert (error <= 7 * theirs["mcse"] + 1e-6 * theirs["mean"].abs()).all()
    np.testing.assert_allclose(ours["sd"] / scale, theirs["sd"], rtol=0.35, atol=1e-12)
    ours, theirs = model.classical().summary(), case.model.classical().summary()
    scale = ours.index.map(case.contract.scale_of).to_numpy(dtype=float)
    np.testing.assert_allclose(ours["estimate"] / scale, theirs["estimate"], rtol=1e-3, atol=1e-9)


def test_prediction_reuses_training_keeps_the_index_and_flags_extrapolation(case):
    if case.refuses("predict", case.fit) or not (name := case.contract.predicts_from):
        return
    rows = case.table.iloc[[7, 2, 5]].set_axis(["c", "a", "b"])
    before = rows.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("error", rz.DataWarning)
        few, everything = case.fit.predict(rows), case.fit.predict(case.table)
    assert list(few.index) == ["c", "a", "b"]
    pd.testing.assert_frame_equal(few, everything.iloc[[7, 2, 5]].set_axis(few.index))
    pd.testing.assert_frame_equal(rows, before)
    rows[name] = [rows[name].iloc[0], 10 * case.table[name].abs().max() + 1, rows[name].iloc[2]]
    with pytest.warns(rz.DataWarning, match=f"{name}.*extrapolated"):
        assert case.fit.predict(rows)["extrapolated"].tolist() == [False, True, False]


def test_loo_and_replicates(case):
    fit = case.run(case.model)
    assert not {"log_likelihood", "posterior_predictive"} & set(fit.idata.children)
    if not case.refuses("loo", fit):
        name, ours = next(iter(fit.loo().items()))
        pointwise = fit.idata["log_likelihood"][name]
        assert pointwise.ndim == 3
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            theirs = az.loo(fit.idata, var_name=name, reff=1.0)
        assert ours.elpd == pytest.approx(theirs.elpd, abs=0.05 * theirs.se + 0.5)
    if not case.refuses("add_posterior_predictive", fit):
        for name, replicate in fit.add_posterior_predictive().items():
            assert replicate.shape[2:] == fit.idata["observed_data"][name].shape


def test_pymc_form_and_prior_predictive(case):
    if not case.refuses("to_pymc", case.model):
        twin = case.model.to_pymc()
        assert np.isfinite(twin.compile_logp(mode="FAST_COMPILE")(twin.initial_point()))
    if not case.refuses("prior_predictive", case.model):
        assert case.model.prior_predictive(draws=5, seed=1)["prior"].sizes["draw"] == 5
        case.assert_same_draws(case.model)


def test_simulation_gives_the_truth_under_the_posteriors_names(case):
    model, truth = case.cls.simulate(seed=1, **case.contract.design)
    posterior = case.run(model).posterior
    assert truth
    for name, value in truth.items():
        assert np.shape(value) == posterior[name].shape[2:]


@pytest.mark.parametrize("value", [np.inf, "oops"])
def test_a_bad_cell_is_named_before_sampling(case, value):
    table, name = case.table, case.contract.numeric
    table[name] = table[name].astype(type(value) if value == np.inf else object)
    table.iloc[4, table.columns.get_loc(name)] = value
    with pytest.raises(rz.InputError, match=f"(?s){name}.*{value}"):
        case.build(table)


def test_bad_options_and_oversized_work_are_refused(case):
    with pytest.raises(rz.InputError, match="nonesuch"):
        case.build(case.table, nonesuch=1)
    with pytest.raises(rz.InputError, match="empty"):
        case.build(case.table.iloc[:0])
    with pytest.raises(rz.InputError, match="Unknown engine"):
        case.model.fit(engine="nonesuch")
    with pytest.raises(rz.LimitError, match=r"limits\.draw_bytes"):
        case.model.fit(draws=10**10)


@pytest.mark.slow
def test_the_full_example_passes_on_its_defaults(case, tmp_path):
    fit = case.cls.example().fit(seed=1, progress=False)
    assert fit.diagnose().ok, fit.diagnose()
    assert "This section failed" not in fit.report(tmp_path / "report.html").read_text("utf-8")
