"""Does TailNetwork find a planted network, and do its intervals cover?

python benchmarks/network_coverage.py planted [REPLICATIONS]
python benchmarks/network_coverage.py small|short [REPLICATIONS]
"""

import sys

import numpy as np
import pandas as pd
from common import hardware, timed

import riskzoo as rz

DESIGNS = {
    "small": {"firms": 5, "n": 150, "edges": 2},
    "short": {"firms": 20, "n": 48, "edges": 9, "tau": 0.05},
}
QUICK = {"draws": 400, "tune": 100, "chains": 1}


def one_planted(task):
    model, truth = rz.TailNetwork.simulate(seed=task.seed)
    found, paper = model.fit(seed=1, **QUICK).network(), model.classical().network()
    real, chance = truth["gradient"] != 0, found.probability.to_numpy()
    return {
        "gradient F1 to F2 (0.8)": found.gradient.loc["F2", "F1"],
        "gradient F2 to F1 (0.49)": found.gradient.loc["F1", "F2"],
        "classical F1 to F2": paper.gradient.loc["F2", "F1"],
        "classical F2 to F1": paper.gradient.loc["F1", "F2"],
        "least probability of a real edge": chance[real].min(),
        "mean probability of the others": chance[~real & ~np.eye(10, dtype=bool)].mean(),
        "false edges shown": found.edges()["shown"].sum() - found._shown().to_numpy()[real].sum(),
        "false classical edges": len(paper.edges()) - paper.probability.to_numpy()[real].sum(),
    }


def planted(replications=10):
    table = rz.run(one_planted, rz.splits.replications(replications), workers=1).table()
    print(table.agg(["min", "median", "mean", "max"]).T.round(3))


def coverage(name, replications=100):
    result = rz.coverage(
        rz.TailNetwork, replications, design=DESIGNS[name], fit=QUICK, workers=1, progress=False
    )
    runs = result.replications
    runs = runs.assign(null=runs["truth"] == 0, error=runs["mean"] - runs["truth"])
    columns = ["covered", "truth", "error", "sd"]
    each = runs.groupby(["variable", "null", "replication"])[columns].mean().groupby(level=[0, 1])
    print(each.mean().assign(mc_error=each["covered"].sem()).round(3))


if __name__ == "__main__":
    pd.set_option("display.width", 160, "display.max_columns", 20)
    section, size = sys.argv[1], map(int, sys.argv[2:])
    with timed() as clock:
        planted(*size) if section == "planted" else coverage(section, *size)
    print(f"{clock.cpu:.0f} CPU s; {hardware()}")
