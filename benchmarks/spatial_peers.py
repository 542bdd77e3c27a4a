"""SpatialCounts' regressions beside statsmodels and spreg on Chicago, and R's mgcv on St Louis.

uv run --with spreg python benchmarks/spatial_peers.py [estimates] [mgcv] [backtest]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import REFERENCE_DATA, hardware, timed

import riskzoo as rz

FORMULA = "y ~ np.log(population) + unemployment + wealth"
MGCV = """
suppressMessages(library(mgcv))
d <- read.csv("data.csv", stringsAsFactors = TRUE); e <- read.csv("pairs.csv")
nb <- split(match(e$neighbour, levels(d$county)), factor(e$county, levels(d$county)))
cpu <- system.time(m <- gam(homicides ~ deprivation + police_spending + offset(log(person_years)) +
  s(county, bs = "mrf", xt = list(nb = nb)), poisson, d, method = "REML"))
cat(coef(m)[1:3], m$smooth[[1]]$S.scale / m$sp, sqrt(diag(m$Vp))[1:3], sum(cpu[1:2]))
"""
counts, areas, edges = (
    pd.read_csv(REFERENCE_DATA / "spatial_counts" / f"{name}.csv")
    for name in ("counts", "areas", "edges")
)
data = counts.melt("area", var_name="period", value_name="y").merge(areas)


def chicago(rows):
    return rz.SpatialCounts(FORMULA, rows, edges, weighting="row")


def beside(name, peer, estimate, se, cpu, model):
    with timed() as clock:
        ours = model.classical(name).summary()
    errors = ours.get("se_naive", ours["se"])[: len(se)]
    print(f"\n{name} beside {peer}: {clock.cpu:.3f} and {cpu:.3f} CPU s")
    print("  ours  ", ours["estimate"].to_numpy().round(4), errors.to_numpy().round(4))
    print("  theirs", np.round(np.ravel(estimate), 4), np.round(np.ravel(se), 4))
    gap = np.abs(ours["estimate"][: np.size(estimate)] - np.ravel(estimate)).max()
    print(f"  largest gaps: {gap:.1e}; in errors {np.abs(errors / np.ravel(se) - 1).max():.1e}")


def estimates():
    import libpysal
    import spreg
    import statsmodels.api as sm

    x = sm.add_constant(np.c_[np.log(data["population"]), data[["unemployment", "wealth"]]])
    for name, peer in {"LR": sm.OLS(data["y"], x), "GLM": sm.Poisson(data["y"], x)}.items():
        with timed() as clock:
            found = peer.fit(disp=0)
        beside(name, "statsmodels", found.params, found.bse, clock.cpu, chicago(data))

    # spreg has no pooled panel, so three months are stacked as separate maps. Its search
    # and eigenvalues assume row-standardised weights.
    rows, w = data.head(3 * len(areas)), chicago(data)._panel.graph.w
    stacked = libpysal.weights.full2W(np.kron(np.eye(3), w.toarray()), silence_warnings=True)
    stacked.transform = "r"
    with timed() as clock:
        found = spreg.ML_Lag(rows[["y"]].to_numpy(float), x[: len(rows), 1:], stacked, method="ord")
    beside("SAR", "spreg", found.betas, found.std_err, clock.cpu, chicago(rows))


def mgcv():
    with tempfile.TemporaryDirectory() as folder:
        rz.datasets.load("st_louis").to_csv(Path(folder) / "data.csv")
        rz.datasets.load("st_louis_neighbours").to_csv(Path(folder) / "pairs.csv")
        printed = subprocess.check_output(["Rscript", "-e", MGCV], cwd=folder)
    found = np.array(printed.split(), dtype=float)
    beside("GLMM", "mgcv", found[:4], found[4:7], found[7], rz.SpatialCounts.example())


def backtest():
    result = rz.SpatialCounts(FORMULA, data, edges).backtest(window=59, progress=False)
    print(result.summary().round(4).to_string())


if __name__ == "__main__":
    print(hardware())
    for name in sys.argv[1:] or ["estimates", "mgcv", "backtest"]:
        {"estimates": estimates, "mgcv": mgcv, "backtest": backtest}[name]()
