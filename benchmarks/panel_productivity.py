"""PanelProductivity beside its peers, the coverage of its intervals, and its speed.

uv run --with pyfixest python benchmarks/panel_productivity.py reference
uv run python benchmarks/panel_productivity.py coverage [replications]
uv run python benchmarks/panel_productivity.py lags [replications]
uv run python benchmarks/panel_productivity.py citations
uv run python benchmarks/panel_productivity.py speed
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import hardware, peak_gb, timed

import riskzoo as rz

TERMS = ["logr", *(f"logr{lag}" for lag in range(1, 6))]
ROWS = ["beta[logr]", "beta[logr1]", "beta[logr2]", "delta[1979]"]
DESIGNS = [
    {},
    {"shock": 0.3},
    {"shock": 0.3, "calibrate": "sandwich"},
    {"shock": 0.3, "family": "gaussian"},
    {"shock": 0.3, "units": 18, "periods": 6},
]


def reference():
    """The patent panel. The peers take dummies for years, and statsmodels also for firms."""
    import pyfixest as pf
    import statsmodels.formula.api as smf
    from statsmodels.api import families

    data, right = rz.datasets.load("patents"), " + ".join(TERMS) + " + C(year)"
    theirs = [*TERMS[:3], "C(year)[T.1979]"]
    for family in ("poisson", "gaussian"):
        poisson = family == "poisson"
        rows = data[data.groupby("firm")["pat"].transform("sum") > 0] if poisson else data

        def ours(family=family):
            arguments = {"unit": "firm", "period": "year", "costs": {"research": TERMS}}
            model = rz.PanelProductivity(
                "pat ~ " + " + ".join(TERMS), data, family=family, **arguments
            )
            table = model.classical().summary().loc[ROWS]
            return table["estimate"], table["se"]

        def statsmodels(rows=rows, poisson=poisson):
            law = families.Poisson() if poisson else families.Gaussian()
            clusters = {"groups": rows["firm"].to_numpy(), "use_correction": False}
            model = smf.glm(f"pat ~ {right} + C(firm)", rows, family=law)
            found = model.fit(cov_type="cluster", cov_kwds=clusters)
            count, size = rows["firm"].nunique(), len(rows)
            stata = 1 if poisson else count / (count - 1) * (size - 1) / (size - 11)
            return found.params[theirs], found.bse[theirs] * np.sqrt(stata)

        def pyfixest(rows=rows, poisson=poisson):
            solve, ssc = (
                (pf.fepois if poisson else pf.feols),
                pf.ssc(k_adj=not poisson, G_adj=not poisson),
            )
            found = solve(f"pat ~ {right} | firm", rows, vcov={"CRV1": "firm"}, ssc=ssc)
            return found.coef()[theirs], found.se()[theirs]

        print(f"\n{family}: {ROWS}")
        for solver in (ours, statsmodels, pyfixest):
            estimate, se = (column.to_numpy() for column in solver())
            times = []
            for _ in range(5):
                with timed() as clock:
                    solver()
                times.append(clock.cpu)
            print(
                f"{solver.__name__:12}", estimate.round(5), se.round(5), f"{np.median(times):.3f} s"
            )


def coverage(replications=150):
    for design in DESIGNS:
        study = rz.coverage(
            rz.PanelProductivity,
            replications,
            design=design,
            fit={"draws": 1000, "chains": 2},
            workers=1,
            progress=False,
        )
        print(f"\n{design}: {study.converged:.0%} converged, {len(study.failures)} errors")
        print(study.summary("variable").round(3).to_string(), flush=True)


def lags(replications=150):
    """Lagged output has no effect here, so whatever is estimated for it is bias."""
    for family in ("poisson", "gaussian"):
        found = []
        for seed in range(replications):
            model, _ = rz.PanelProductivity.simulate(seed=seed, units=70, family=family, lags=1)
            found.append(model.classical().half_panel().loc["beta[lag1(papers)]"])
        table = pd.DataFrame(found)
        print(f"\n{family}: 90% intervals cover {(table['lower'] * table['upper'] < 0).mean():.1%}")
        print(table[["uncorrected", "estimate"]].agg(["mean", "sem"]).round(4))


def citations(units=1000):
    """Bayesian-bootstrap intervals for citations per paper, which are geometric with mean 9."""
    for papers in (10, 50):
        cited = np.random.default_rng(0).negative_binomial(1, 0.1, units * papers)
        table = {"unit": np.repeat(np.arange(units), papers), "citations": cited}
        ends = rz.research_indicators(table).intervals()[1:]
        print(f"{papers} papers: {((ends['lower'] < 9) & (ends['upper'] > 9)).mean():.1%} cover")


def speed():
    models = [rz.PanelProductivity.example()]
    models += [rz.PanelProductivity.simulate(seed=1, units=units)[0] for units in (35, 5000)]
    for model in models:
        with timed() as clock:
            fit = model.fit(seed=1, progress=False)
        sizes = f"{fit.idata['observed_data'].sizes['row']:,} rows"
        ess = fit.summary()["ess_bulk"].min()
        print(f"{sizes}: {clock.cpu:.2f} CPU s, least ESS {ess:.0f}, {peak_gb():.2f} GB so far")
    for _ in range(2):  # The second run has nothing to compile.
        with timed() as clock:
            fit = models[0].fit(seed=1, engine="nuts", progress=False)
        ess = fit.summary()["ess_bulk"].min()
        print(f"NUTS on patents: {clock.cpu:.1f} CPU s, least ESS {ess:.0f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.DataWarning)
    print(hardware())
    sections = {
        section.__name__: section for section in (reference, coverage, lags, citations, speed)
    }
    sections[sys.argv[1]](*map(int, sys.argv[2:]))
