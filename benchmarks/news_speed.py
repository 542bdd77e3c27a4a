"""NewsImpact at the paper's size: time, growth with the rows, and least squares beside its peers.

uv run --with pyfixest python benchmarks/news_speed.py [paper rows peers]
"""

import sys
import warnings

import numpy as np
from common import hardware, peak_gb, timed

import riskzoo as rz
from riskzoo.inference.threads import one_blas_thread
from riskzoo.models.panel.news_impact.sampler import Scales, start_chain


def paper():
    with timed() as first:
        rz.NewsImpact.example(small=True).fit(seed=1, draws=4, tune=0, progress=False)
    with timed() as clock:
        model = rz.NewsImpact.example()
        fit = model.fit(seed=1, progress=False)
    table = fit.diagnose().convergence
    print(f"First use, with any compilation: {first.cpu:.1f} CPU s")
    print(
        f"{len(model.data):,} rows: {clock.cpu:.1f} CPU s, {clock.wall:.1f} s, {peak_gb():.2f} GB"
    )
    print(f"ok={fit.diagnose().ok}, least ESS {table[['ess_bulk', 'ess_tail']].min(axis=None):.0f}")
    print(f"greatest R-hat {table['r_hat'].max():.4f}")
    with timed() as clock, one_blas_thread:
        result = model.classical()
        for name in ("ladder", "decomposition", "robustness", "expanding", "breaks"):
            getattr(result, name)()
    print(f"Every classical table: {clock.cpu:.1f} CPU s")


def rows(rounds=20, sweeps=25):
    """The two sizes take turns, so that other work on the machine weighs on both alike."""
    each, chains = np.ones(4), {}
    scales = Scales(each, 0.05 * each, 0.05 * each, (3.0, 2.0), (3.0, 2.0))
    for factor in (1, 10):
        with timed() as build, one_blas_thread:
            model, _ = rz.NewsImpact.simulate(seed=1, interviews=(632 * factor, 425 * factor))
            survey = model._survey
            z = survey.periods.demean(np.c_[survey.controls, survey.y])
            cells = model._hierarchy.cells(np.c_[survey.heard, z / z.std(axis=0)])
        print(f"{len(z):,} rows, {len(cells.mass):,} cells: built in {build.cpu:.1f} CPU s")
        chains[len(z)] = start_chain(cells, scales, np.random.default_rng(1))
        chains[len(z)](50, True)
    spent = dict.fromkeys(chains, 0.0)
    for _ in range(rounds):
        for size, advance in chains.items():
            with timed() as clock, one_blas_thread:
                advance(sweeps, False)
            spent[size] += clock.cpu
    for size, seconds in spent.items():
        print(f"{size:,} rows: {1e3 * seconds / rounds / sweeps:.2f} ms a sweep")
    print(f"Peak memory {peak_gb():.1f} GB")


def peers():
    import pyfixest
    import statsmodels.formula.api as smf

    model = rz.NewsImpact.example()
    data = model.data.query("month > '1983-09' and abs(expectation) < 30")
    sides = {
        f"{name}_{k}": 1.0 * (data[name] == 1 - 2 * k)
        for name in model._survey.news
        for k in (0, 1)
    }
    data = data.assign(**sides, t=data["month"].factorize()[0])
    names = [*sides, *model._survey.coefs]
    formula = f"expectation ~ {' + '.join(names)}"

    def ours():
        settings = {"data": data.drop(columns=list(sides)), "breaks": [], "subsamples": []}
        table = rz.NewsImpact(**model._arguments | settings).classical().summary()
        return table[~table.index.str.startswith("asymmetry")][["estimate", "se"]].to_numpy()

    def fixest():
        fit = pyfixest.feols(f"{formula} | t", data, vcov={"CRV1": "t+household"})
        return np.c_[fit.coef()[names], fit.se()[names]]

    def statsmodels():
        groups = data[["t", "household"]].to_numpy()
        fit = smf.ols(f"{formula} + C(t)", data).fit(
            cov_type="cluster", cov_kwds={"groups": groups}
        )
        return np.c_[fit.params[names], fit.bse[names]]

    reference = ours()
    fixest()
    for run in (ours, fixest, statsmodels):
        with timed() as clock, one_blas_thread:
            gaps = np.abs(run() / reference - 1).max(axis=0)
        print(f"{run.__name__}: {clock.cpu:.2f} CPU s; relative gaps in slopes and errors {gaps}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(hardware())
    for section in (paper, rows, peers):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            section()
