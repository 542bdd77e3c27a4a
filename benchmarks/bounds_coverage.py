"""How often the bounds hold the true model, and the posterior's intervals the true values.

python benchmarks/bounds_coverage.py table [replications] [resamples]    # the paper's Table 2
python benchmarks/bounds_coverage.py sparse [replications] [resamples]   # BIC, weak effects
python benchmarks/bounds_coverage.py logistic [replications] [resamples]
python benchmarks/bounds_coverage.py intervals [replications]
"""

import sys
import warnings

import common  # noqa: F401
import numpy as np
import pandas as pd

import riskzoo as rz

Model = rz.ModelConfidenceBounds
SHORT = {"draws": 400, "tune": 50, "chains": 1, "progress": False}
LOGISTIC = {"n": 300, "p": 6, "active": 3, "family": "bernoulli"}
PAPER = {(0, 1): (0.93, 0.89), (0.5, 1): (0.92, 0.88), (0, 0.6): (0.98, 0.95)}


def study(replications, **design):
    rows = []
    for seed in range(replications):
        model, truth = Model.simulate(seed=seed, search="ranked", **design)
        terms = [f"x{j + 1}" for j in np.flatnonzero(truth["gamma"])]
        fit = model.fit(seed=seed, cores=1, **SHORT)
        for level in (0.95, 0.9):
            for name, result in (("bootstrap", model.classical()), ("posterior", fit)):
                bounds = result.bounds(level)
                rows.append((name, level, bounds.contains(terms), 2**bounds.width))
            members = model.confidence_set(level).index
            rows.append(("test set", level, " + ".join(terms) in members, len(members)))
    runs = pd.DataFrame(rows, columns=["method", "level", "coverage", "models"])
    groups = runs.groupby(["method", "level"], sort=False)
    print(groups.mean().assign(mc_error=groups["coverage"].sem()).round(3), flush=True)


def table(replications=200, resamples=200):
    for (rho, decay), paper in PAPER.items():
        print(f"rho = {rho}, decay = {decay}; the paper's bootstrap covers {paper}")
        study(replications, correlation=rho, decay=decay, resamples=resamples)


def sparse(replications=100, resamples=200):
    study(replications, resamples=resamples, selector="stepwise_bic", decay=0.6)


def logistic(replications=100, resamples=100):
    study(replications, resamples=resamples, **LOGISTIC)


def intervals(replications=150):
    for design in ({}, {"decay": 0.6}, LOGISTIC):
        design = {**design, "resamples": 1, "selector": "stepwise_bic"}
        fit = {key: SHORT[key] for key in ("draws", "tune", "chains")}
        result = rz.coverage(Model, replications, design=design, fit=fit, workers=1, progress=False)
        rows = result.summary().filter(regex="beta|sigma", axis=0)
        print(design, rows[["coverage", "mc_error"]].round(3), sep="\n", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.FitWarning)  # The chains are short on purpose.
    sections = {"table": table, "sparse": sparse, "logistic": logistic, "intervals": intervals}
    sections[sys.argv[1]](*map(int, sys.argv[2:]))
