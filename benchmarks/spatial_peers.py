"""SpatialCounts' regressions beside statsmodels, spreg and R's mgcv, on Chicago's burglaries.

uv run --with spreg python benchmarks/spatial_peers.py [estimates] [backtest]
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
d <- read.csv("totals.csv"); d$area <- factor(d$area); e <- read.csv("edges.csv")
nb <- lapply(1:nrow(d), function(i) c(e$b[e$a == i], e$a[e$b == i])); names(nb) <- levels(d$area)
cpu <- system.time(m <- gam(y ~ log(population) + unemployment + wealth + offset(log(periods)) +
  s(area, bs = "mrf", xt = list(nb = nb)), poisson, d, method = "REML"))
cat(coef(m)[1:4], m$smooth[[1]]$S.scale / m$sp, sqrt(diag(m$Vp))[1:4], sum(cpu[1:2]))
"""
counts, areas, edges = (
    pd.read_csv(REFERENCE_DATA / "spatial_counts" / f"{name}.csv")
    for name in ("counts", "areas", "edges")
)
data = counts.melt("area", var_name="period", value_name="y").merge(areas)


def beside(name, peer, estimate, se, cpu, rows=data):
    model = rz.SpatialCounts(FORMULA, rows, edges)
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
        beside(name, "statsmodels", found.params, found.bse, clock.cpu)

    # spreg has no pooled panel, so three months are stacked as separate maps.
    rows, w = data.head(3 * len(areas)), rz.SpatialCounts(FORMULA, data, edges)._panel.graph.w
    stacked = libpysal.weights.full2W(np.kron(np.eye(3), w.toarray()), silence_warnings=True)
    with timed() as clock:
        found = spreg.ML_Lag(rows[["y"]].to_numpy(float), x[: len(rows), 1:], stacked, method="ord")
    beside("SAR", "spreg", found.betas, found.std_err, clock.cpu, rows)

    with tempfile.TemporaryDirectory() as folder:
        totals = areas.assign(y=counts.drop(columns="area").sum(axis=1), periods=72)
        totals.to_csv(Path(folder) / "totals.csv")
        edges.to_csv(Path(folder) / "edges.csv")
        done = subprocess.run(
            ["Rscript", "-e", MGCV], cwd=folder, stdout=subprocess.PIPE, check=True
        )
    found = np.array(done.stdout.split(), dtype=float)
    beside("GLMM", "mgcv on the areas' totals", found[:5], found[5:9], found[9])


def backtest():
    for family, models in {"poisson": {}, "negative_binomial": {"models": "posterior"}}.items():
        model = rz.SpatialCounts(FORMULA, data, edges, family=family)
        table = model.backtest(**models, window=59, progress=False).summary()
        print(family, table.round(4).to_string(), sep="\n")


if __name__ == "__main__":
    print(hardware())
    for name in sys.argv[1:] or ["estimates", "backtest"]:
        {"estimates": estimates, "backtest": backtest}[name]()
