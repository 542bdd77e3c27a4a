import signal
import subprocess
import sys
import textwrap
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info

import riskzoo as rz
from riskzoo.datasets.errors import warn
from riskzoo.inference.jobs.fingerprint import fingerprint

DAYS = pd.bdate_range("2020-01-01", periods=60)
DATA = pd.DataFrame({"y": np.sin(np.arange(60.0)), "desk": list("abc") * 20}, index=DAYS)
WINDOWS = rz.splits.rolling(DATA, 20, step=5)


@pytest.fixture
def noisy_mean():
    # Defined in a function, so that it travels to workers by value, as a notebook's would.
    def job(task):
        noise = np.random.default_rng(task.seed).normal()
        return task.test.assign(forecast=task.train["y"].mean() + noise)

    return job


@given(st.integers(1, 30), st.integers(1, 9), st.integers(0, 9), st.booleans())
def test_windows_test_each_later_row_once_and_never_train_on_it(window, step, gap, grow):
    make = rz.splits.expanding if grow else rz.splits.rolling
    splits = make(DATA.iloc[::-1], window, step=step, gap=gap)
    tasks = [splits.task(i) for i in range(len(splits))]
    assert pd.concat([task.test for task in tasks]).index.equals(DAYS[window + gap :])
    for i, task in enumerate(tasks):
        assert len(task.train) == window + grow * i * step
        assert task.key == task.train.index[-1]
        assert DAYS.get_loc(task.test.index[0]) - DAYS.get_loc(task.key) == gap + 1


def test_windows_of_a_panel_count_periods():
    panel = pd.DataFrame({"year": [2003, 2001, 2002, 2001, 2004, 2003], "y": range(6)})
    splits = rz.splits.rolling(panel, 2, period="year")
    assert list(splits.keys) == [2002, 2003]
    assert (list(splits.task(1).train["y"]), list(splits.task(1).test["y"])) == ([2, 0, 5], [4])
    with pytest.raises(rz.InputError, match="must hold dates"):
        rz.splits.rolling(panel.assign(year=["Jan", "Feb", "Mar"] * 2), 1, period="year")
    with pytest.raises(rz.InputError, match="nothing to test in 4 periods"):
        rz.splits.rolling(panel, 4, period="year")


def test_groups_match_pandas():
    data = DATA.assign(up=DATA["y"] > 0)
    for by in ("desk", ["desk", "up"]):
        results = rz.run(lambda task: task.train["y"].sum(), rz.splits.groups(data, by), workers=1)
        expected = data.groupby(by)["y"].sum()
        pd.testing.assert_series_equal(results.table()["value"], expected, check_names=False)
        assert dict(results) == pytest.approx(expected.to_dict())


def test_resamples_give_the_standard_error_of_a_mean():
    splits = rz.splits.resamples(DATA, 400)
    means = rz.run(lambda task: {"mean": task.train["y"].mean()}, splits, workers=1).table()
    assert means["mean"].std() == pytest.approx(DATA["y"].sem(), rel=0.15)
    assert set(splits.task(0).test.index) == set(DAYS) - set(splits.task(0).train.index)
    assert (
        rz.splits.resamples(DATA, 1, cluster="desk").task(0).train["desk"].value_counts() % 20 == 0
    ).all()
    blocks = DAYS.get_indexer(rz.splits.resamples(DATA, 1, block=6).task(0).train.index)
    assert (np.diff(blocks.reshape(10, 6)) % 60 == 1).all()


def test_results_are_the_same_on_any_workers_and_on_dask(noisy_mean):
    from distributed import Client, LocalCluster

    alone = rz.run(noisy_mean, WINDOWS, workers=1).table()
    assert alone["forecast"].nunique() == len(WINDOWS)
    pd.testing.assert_frame_equal(rz.run(noisy_mean, WINDOWS, workers=2).table(), alone)
    assert not rz.run(noisy_mean, WINDOWS, workers=1, seed=1).table().equals(alone)

    def where(task):
        from distributed import get_worker

        return get_worker().address

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    with (
        LocalCluster(n_workers=1, **local) as cluster,
        Client(cluster),
        joblib.parallel_config("dask"),
    ):
        pd.testing.assert_frame_equal(rz.run(noisy_mean, WINDOWS).table(), alone)
        assert "127.0.0.1" in rz.run(where, rz.splits.replications(2))[0]


@pytest.mark.parametrize("workers", [1, 2])
def test_tasks_get_one_blas_thread_and_the_callers_limits(workers, monkeypatch):
    def job(task):
        blas = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        return max(blas), rz.limits.file_bytes

    monkeypatch.setattr(rz.limits, "file_bytes", 123)
    assert set(rz.run(job, rz.splits.replications(4), workers=workers).values()) == {(1, 123)}


def test_a_failed_task_is_recorded_and_the_rest_kept():
    def job(task):
        if task.key == 3:
            warn("look at this")
        return 1 / (task.key - 2)

    with pytest.warns(rz.FitWarning) as caught:
        results = rz.run(job, rz.splits.replications(5), workers=1)
    assert "1 of 5 tasks failed" in str(caught[0].message)
    assert list(results) == [0, 1, 3, 4]
    assert "ZeroDivisionError" in results.failures[2]
    assert results.warnings.to_dict() == {3: "look at this"}
    with pytest.raises(rz.RiskzooError, match=r"Every task failed.*KeyError"):
        rz.run(lambda task: task.train["nonesuch"], WINDOWS, workers=1)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_job_resumes_where_it_stopped(tmp_path):
    script = """
        import os, signal, sys
        import numpy as np, riskzoo as rz

        def job(task):
            print(task.key, end=" ", flush=True)
            if task.key == 4 and sys.argv[1] == "die":
                os.kill(os.getpid(), signal.SIGKILL)
            return np.random.default_rng(task.seed).normal()

        print(dict(rz.run(job, rz.splits.replications(7), workers=1, checkpoint="kept")))
    """
    (tmp_path / "job.py").write_text(textwrap.dedent(script))
    start = partial(subprocess.run, cwd=tmp_path, capture_output=True, text=True)
    assert start([sys.executable, "job.py", "die"]).returncode == -signal.SIGKILL
    (tmp_path / "kept" / "000001.zip").write_bytes(b"torn")
    whole = rz.run(
        lambda task: np.random.default_rng(task.seed).normal(), rz.splits.replications(7), workers=1
    )
    assert start([sys.executable, "job.py", "live"]).stdout == f"1 4 5 6 {dict(whole)}\n"


def test_checkpoints_of_another_job_are_refused(tmp_path):
    def make(level):
        return lambda task: task.train[["y"]].quantile([level])

    run = partial(rz.run, workers=1, checkpoint=tmp_path / "kept")
    first = run(make(0.1), WINDOWS).table()
    pd.testing.assert_frame_equal(run(make(0.1), WINDOWS).table(), first)
    edited = DATA.assign(y=DATA["y"].mask(DAYS[7] == DAYS, 5.0))
    for cause, call in {
        "the job's code": lambda: run(make(0.2), WINDOWS),
        "data": lambda: run(make(0.1), rz.splits.rolling(edited, 20, step=5)),
        "splits": lambda: run(make(0.1), rz.splits.expanding(DATA, 20, step=5)),
        "seed": lambda: run(make(0.1), WINDOWS, seed=1),
    }.items():
        with pytest.raises(rz.StorageError, match=f"differs in .{cause}"):
            call()
    with pytest.raises(rz.StorageError, match="new or empty"):
        run(make(0.1), WINDOWS, checkpoint=tmp_path)


def test_a_jobs_fingerprint_follows_its_code_globals_and_helpers():
    def build(source):
        exec(source, scope := {"__name__": "notebook", "np": np})
        return fingerprint(scope["job"])

    source = (
        "TAU = 0.1\ndef helper(x): return np.quantile(x, TAU)\ndef job(task): return helper(task)"
    )
    assert build(source) == build("\n\n# a comment\n" + source)
    edits = [("0.1", "0.2"), ("quantile", "percentile"), ("helper(task)", "-helper(task)")]
    assert len({build(source), *(build(source.replace(*edit)) for edit in edits)}) == 4
