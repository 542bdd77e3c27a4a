import _thread
import signal
import time
from dataclasses import replace

import arviz as az
import numpy as np
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.signal import lfilter
from support.toy import Toy, ToyFit

import riskzoo as rz
from riskzoo.inference import loo
from riskzoo.inference.mixing import mixing
from riskzoo.inference.threads import run_tasks

ENGEL = rz.datasets.load("engel").query("income < 2000")


@pytest.fixture(scope="module")
def fit():
    return Toy("foodexp ~ income", ENGEL).fit(seed=1)


def test_summary_matches_the_closed_form_and_arviz(fit):
    mean, covariance = fit.model.exact()
    table, sd = fit.summary(prob=0.8), np.sqrt(np.diag(covariance))
    assert list(table.index) == ["beta[Intercept]", "beta[income]"]
    np.testing.assert_allclose((table["upper"] - mean) / sd, stats.norm.ppf(0.9), atol=0.12)
    theirs = az.summary(fit.idata, round_to="none")
    np.testing.assert_allclose(
        table[["ess_bulk", "r_hat", "mcse"]], theirs[["ess_bulk", "r_hat", "mcse_mean"]], rtol=1e-3
    )
    assert fit.diagnose().ok
    assert "passed its checks" in repr(fit)


@given(st.integers(0, 999), st.integers(2, 4), st.integers(4, 300), st.floats(-0.9, 0.999))
def test_mixing_equals_arviz_on_short_sticky_and_tied_chains(seed, chains, draws, keep):
    noise = np.random.default_rng(seed).standard_t(3, (chains, draws))
    path = lfilter([1], [1, -keep], noise)
    values = np.array([path, path.round(), path > np.quantile(path, 0.3)])
    values = values[np.ptp(values[..., : draws // 2], axis=(1, 2)) > 0]
    with np.errstate(all="ignore"):
        tail = array_stats.ess(values, method="tail", prob=(0.05, 0.95))
        theirs = [array_stats.mcse(values), array_stats.ess(values), tail, array_stats.rhat(values)]
    np.testing.assert_allclose(mixing(values).T.clip(max=1e6), np.clip(theirs, 0, 1e6), rtol=1e-7)


def test_an_unseeded_fit_can_be_repeated(fit):
    first = fit.model.fit()
    assert fit.model.fit(seed=first.run.seed).posterior.identical(first.posterior)


@pytest.mark.parametrize("unit", [1, 1e-20])
def test_a_sticky_chain_fails_and_warns(unit):
    with pytest.warns(rz.FitWarning, match="Refit with"):
        found = Toy("foodexp ~ income", ENGEL * unit, stickiness=0.999).fit(seed=1).diagnose()
    assert not found.ok
    assert {finding.topic for finding in found.findings} == {"R-hat", "ESS"}
    assert "income" in found.convergence["ess_bulk"].index[1]
    assert (found.convergence["ess_bulk"] < 100).all()


def test_independent_draws_are_judged_by_their_number(fit):
    assert "r_hat" not in fit.model.fit(seed=1, engine="exact").summary()
    with pytest.warns(rz.FitWarning, match="Monte Carlo error is 10%"):
        fit.model.fit(seed=1, engine="exact", draws=25)


def test_divergences_and_broken_draws_fail():
    class Broken(Toy):
        def _sample(self, run):
            sample = super()._sample(run)
            sample.posterior["beta"][0, 0, 0] = np.nan
            return replace(
                sample,
                sample_stats=xr.Dataset({"diverging": sample.posterior["beta"][..., 0].isnull()}),
            )

    with pytest.warns(rz.FitWarning):
        findings = Broken.example().fit(seed=1).diagnose().findings
    assert {finding.topic for finding in findings} == {"numerical", "divergences"}


def test_loo_matches_the_closed_form_whole_in_chunks_and_by_subsample(fit, monkeypatch):
    x, y, noise = fit.model._design.x, fit.model._design.y, fit.model._noise
    leverage = np.einsum("ij,ji->i", x, np.linalg.pinv(x))
    residual = (y - x @ np.linalg.lstsq(x, y)[0]) / (1 - leverage)
    exact = stats.norm.logpdf(residual, scale=noise / np.sqrt(1 - leverage)).sum()
    assert fit.loo().elpd == pytest.approx(exact, abs=0.3)

    monkeypatch.setattr(rz.limits, "pointwise_bytes", 1000)
    monkeypatch.setattr(loo, "_CHUNK_CELLS", 300_000)
    chunked = fit.model.fit(seed=1)
    assert chunked.loo().elpd == pytest.approx(fit.loo().elpd, abs=0.01)
    assert chunked.loo().se == pytest.approx(fit.loo().se, rel=1e-3)
    assert "log_likelihood" not in chunked.idata.children

    monkeypatch.setattr(loo, "MOST_UNITS", 100)
    partial = fit.model.fit(seed=1).loo()
    assert partial.summary().loc["y", "scored"] == 100
    assert partial.elpd == pytest.approx(exact, abs=3 * partial.se)


def test_compare_ranks_fits_to_the_same_data_only(fit):
    table = rz.compare({"flat": Toy("foodexp ~ 1", ENGEL).fit(seed=1), "line": fit})
    assert list(table.index) == ["line", "flat"]
    assert table.loc["line", "elpd"] == pytest.approx(fit.loo().elpd)
    with pytest.raises(rz.InputError, match="same observations"):
        rz.compare({"line": fit, "log": Toy("np.log(foodexp) ~ income", ENGEL).fit(seed=1)})
    with pytest.raises(rz.InputError, match="named fits"):
        rz.compare([fit, fit])


def test_a_failed_section_is_shown_as_failed(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(ToyFit, "_checks", lambda self: [{}["<script>"]])
    with pytest.warns(rz.FitWarning, match="'Predictive checks' failed"):
        html = fit.report(tmp_path / "report.html").read_text("utf-8")
    assert "This report is incomplete" in html
    assert "KeyError: &#39;&lt;script&gt;" in html
    assert "Least squares" in html


@pytest.fixture
def interruptible():
    """A process started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_stops_every_thread(cores, interruptible):
    finished = []

    def work(item, tick):
        if item == 0:
            _thread.interrupt_main()
        for _ in range(3000):
            time.sleep(0.01)
            tick(1)
        finished.append(item)

    with pytest.raises(KeyboardInterrupt):
        run_tasks(work, range(4), steps=1, title="", cores=cores, progress=False)
    assert finished == []
