"""Fits saved by earlier versions open whole. `tools/save_fixtures.py` writes them."""

import pandas as pd
import pytest
from support.environment import ROOT

import riskzoo as rz
from riskzoo.inference.storage import FORMAT_VERSION

SAVED = sorted(ROOT.glob("tests/saved/v*/*.nc"))


def test_every_model_has_a_file_of_the_current_format():
    current = {path.stem for path in SAVED if path.parent.name == f"v{FORMAT_VERSION}"}
    assert set(rz.catalog().index) <= current


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_gives_the_answers_that_it_gave_when_saved(path):
    fit = rz.load(path)
    then, now = pd.read_csv(path.with_suffix(".csv"), index_col=0), fit.summary()
    pd.testing.assert_frame_equal(
        now[list(then)], then, check_dtype=False, check_names=False, rtol=1e-9
    )
    assert "<table" in fit._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_still_reports(path, tmp_path):
    html = rz.load(path).report(tmp_path / "report.html").read_text("utf-8")
    assert "This section failed" not in html
