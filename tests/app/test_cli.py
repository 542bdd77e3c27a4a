import subprocess
import sys
import warnings

import pandas as pd
import pytest

import riskzoo as rz
from riskzoo import _cli

FIT = ["fit", "QuantileRegression", "engel.csv", "--formula", "foodexp ~ income"]


@pytest.fixture
def riskzoo(tmp_path, monkeypatch, capsys):
    """Runs the command beside engel.csv, and gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    rz.datasets.load("engel").to_csv("engel.csv", index=False)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["riskzoo", *arguments])
        with pytest.raises(SystemExit) as stop, warnings.catch_warnings():
            _cli.main()
        return stop.value.code, *capsys.readouterr()

    return run


def test_help_and_import_load_nothing_heavy():
    script = (
        "import sys; from riskzoo._cli import app; app(['fit', '--help'], standalone_mode=False)\n"
        "sys.exit(' '.join({'numpy', 'pandas', 'pymc'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "formula" in done.stdout


def test_list_names_every_model(riskzoo):
    status, out, _ = riskzoo("list")
    assert status == 0
    assert all(name in out for name in rz.catalog().index)


def test_demo_prints_and_reports(riskzoo, tmp_path):
    status, out, _ = riskzoo("demo")
    assert status == 0
    assert "passed its checks" in out
    assert "foodexp" in (tmp_path / "riskzoo-demo.html").read_text("utf-8")


def test_fit_equals_the_python_call_and_its_file_reports(riskzoo, tmp_path):
    rz.datasets.load("engel").to_csv("engel.csv", index=False, sep=";", decimal=",")
    assert riskzoo(*FIT, "--set", "tau=.5,0.9", "--read", "decimal=,", "--save", "fit.nc")[0] == 0
    expected = rz.QuantileRegression("foodexp ~ income", "engel.csv", tau=[0.5, 0.9]).fit(seed=1)
    pd.testing.assert_frame_equal(rz.load("fit.nc").summary(), expected.summary())
    assert riskzoo("report", "fit.nc")[0] == 0
    assert "This section failed" not in (tmp_path / "fit.html").read_text("utf-8")


def test_a_fit_that_fails_its_checks_is_kept_but_says_so(riskzoo, tmp_path):
    status, out, _ = riskzoo(*FIT, "--draws", "20", "--save", "fit.nc")
    assert status == _cli.FAILED_CHECKS
    assert "Do not rely" in out
    assert (tmp_path / "fit.nc").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "QuantileRegresion", "engel.csv"], "Did you mean 'QuantileRegression'"),
        (FIT[:3], "needs --formula"),
        ([*FIT[:2], "absent.csv", *FIT[3:]], "No such file"),
        ([*FIT, "--set", "tau=90"], "pass 0.9"),
        ([*FIT, "--set", "tua=0.9"], "Did you mean 'tau'"),
        ([*FIT, "--set", "tau"], "NAME=VALUE"),
        ([*FIT, "--set", "data=engel.csv"], "FILE"),
        ([*FIT, "--read", "shet=A"], "Did you mean 'sheet'"),
        ([*FIT, "--report", "absent/out.html"], "does not exist"),
        ([*FIT, "--save", "engel.csv"], "overwritten"),
        (["report", "engel.csv"], "not a saved fit"),
    ],
)
def test_an_error_is_one_message(riskzoo, arguments, message):
    status, out, errors = riskzoo(*arguments)
    assert (status, out) == (1, "")
    assert errors.startswith("Error: ")
    assert errors.count("\n") == 1
    assert message in errors


def test_a_second_table_is_given_by_set(riskzoo):
    model, _ = rz.CopulaDefaultModel.simulate(seed=1, obligors=30)
    model._arguments["portfolio"].to_csv("loans.csv", index=False)
    model._arguments["dependence"].to_excel("counts.xlsx", index=False)
    command = ["fit", "CopulaDefaultModel", "loans.csv", "--set", "dependence=counts.xlsx"]
    _, out, errors = riskzoo(*command, "--draws", "100", "--chains", "2", "--save", "fit.nc")
    assert "capital" in out, errors
    assert {"rho", "pd"} <= set(rz.load("fit.nc").posterior)
