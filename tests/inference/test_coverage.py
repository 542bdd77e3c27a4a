from dataclasses import replace

import pytest
from support.toy import Toy

import riskzoo as rz

QUICK = {"fit": {"engine": "exact", "chains": 1, "draws": 400}, "workers": 1}


class Overconfident(Toy):
    """Halves the exact posterior's spread, and keeps the exact one as its raw draws."""

    def _sample(self, run):
        exact = super()._sample(run)
        narrow = (exact.posterior + exact.posterior.mean(["chain", "draw"])) / 2
        return replace(exact, posterior=narrow, posterior_raw=exact.posterior)


def test_tells_an_exact_posterior_from_a_narrow_one():
    exact, narrow = (rz.coverage(cls, 120, **QUICK) for cls in (Toy, Overconfident))
    assert exact.ok
    assert exact.converged == 1
    table = exact.summary()
    assert (abs(table["coverage"] - 0.9) < 3 * 0.028).all()
    assert (table["bias"].abs() < 3 * table["bias_error"]).all()
    binomial = (table["coverage"] * (1 - table["coverage"]) / 120) ** 0.5
    assert table["mc_error"].tolist() == pytest.approx(binomial.tolist())
    assert not narrow.ok
    assert "do NOT cover" in repr(narrow)
    # Half the width of a 90% normal interval covers 58.9%.
    assert narrow.summary("variable").loc["beta", "coverage"] == pytest.approx(0.589, abs=0.1)
    assert narrow.summary()["coverage_raw"].tolist() == table["coverage"].tolist()
    assert len(narrow.plot().legends[0].texts) == 3


def test_counts_fits_that_did_not_converge_and_resumes(tmp_path):
    settings = {"fit": {"draws": 10}, "workers": 1, "checkpoint": tmp_path}
    result = rz.coverage(Toy, 3, **settings)
    assert result.converged == 0
    assert rz.coverage(Toy, 3, **settings).replications.equals(result.replications)
    with pytest.raises(rz.StorageError, match="another job"):
        rz.coverage(Toy, 3, design={"n": 50}, **settings)


def test_bad_input():
    with pytest.raises(rz.InputError, match="model class"):
        rz.coverage(Toy.example())
    with pytest.raises(rz.InputError, match="Did you mean 'draws'"):
        rz.coverage(Toy, fit={"draw": 5})
