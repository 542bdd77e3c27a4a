"""SVMRating on its simulator: interval coverage, and its accuracy beside the benchmarks.

python benchmarks/svm_coverage.py coverage|accuracy|selection [replications]
"""

import sys
import warnings

import pandas as pd
from common import hardware, timed

import riskzoo as rz


def coverage(replications=100):
    design = {"firms": 500, "year_sd": 0, "C": 1000, "r": 3, "landmarks": 50, "select": False}
    study = rz.coverage(
        rz.SVMRating, replications, design=design, fit={"draws": 100}, workers=1, progress=False
    )
    print(study.summary("variable").round(3).to_string(), study.failures, sep="\n")
    accounts = study.replications.query("variable == 'probability'")
    bands = accounts.groupby(pd.cut(accounts["truth"], [0, 0.01, 0.02, 0.05, 0.2, 1]))
    print(bands[["covered", "truth", "mean", "sd"]].mean().assign(count=bands.size()).round(4))


def accuracy(replications=5):
    """The full design without year effects: the gap to logit, and mean PD over its true value."""
    warnings.simplefilter("ignore", rz.FitWarning)  # Means need few draws.
    rows = []
    for seed in range(replications):
        model, truth = rz.SVMRating.simulate(seed=seed, year_sd=0)
        fit = model.fit(seed=1, draws=30, progress=False)
        means = fit.summary()["mean"]
        row = means.filter(like="accuracy").to_dict() | {"gap_lower": fit.gaps()["lower"]["logit"]}
        rows.append(row | {"pd_ratio": means["mean_pd"] / truth["mean_pd"]})
    print(pd.DataFrame(rows).round(3).to_string())


def selection(replications=10):
    for select in ("linear", "quadratic"):
        models = (rz.SVMRating.simulate(seed=k, select=select)[0] for k in range(replications))
        kept = sum(model._problem.path().loc["x3", "selected"] for model in models)
        print(f"select={select!r} keeps the U-shaped ratio in {kept} of {replications} panels")


if __name__ == "__main__":
    print(hardware())
    sections = {"coverage": coverage, "accuracy": accuracy, "selection": selection}
    with timed() as clock:
        sections[sys.argv[1]](*map(int, sys.argv[2:]))
    print(f"{clock.cpu:.0f} CPU s")
