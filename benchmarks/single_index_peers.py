"""SingleIndexModel beside R's ppr and a profiled mgcv fit, on real data; and time against rows.

uv run python benchmarks/single_index_peers.py [peers | rows]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import hardware, timed

import riskzoo as rz

# The peers take complete rows only. mgcv's direction minimises the score of a smooth of the index.
SCRIPT = """
suppressMessages(library(mgcv))
rows <- read.csv(commandArgs(TRUE)[1]); y <- rows$y; x <- as.matrix(rows[names(rows) != "y"])
unit <- function(v) v / sqrt(sum(v^2))
show <- function(clock, beta, fitted) cat(sum(clock[1:2]), beta, fitted, "\\n")
clock <- system.time(fit <- ppr(x, y, nterms = 1))
show(clock, unit(fit$alpha), fitted(fit))
clock <- system.time({
  start <- coef(lm(y ~ x))[-1]; lead <- which.max(abs(start))
  direction <- function(free) unit(append(free, 1, lead - 1))
  smooth <- function(free) { t <- drop(x %*% direction(free)); gam(y ~ s(t, bs = "cr")) }
  free <- nlm(function(free) as.numeric(smooth(free)$gcv.ubre), start[-lead] / start[lead])$estimate
})
show(clock, direction(free), fitted(smooth(free)))
"""


def peers():
    loans = rz.datasets.load("credit_data")
    names = ["Seniority", "Age", "Expenses", "Time", "Price"]
    x = loans[names].assign(Price=np.log(loans["Price"]))
    table = ((x - x.mean()) / x.std()).assign(y=np.log(loans["Income"]))
    model, seen = rz.SingleIndexModel("y ~ .", table), table["y"].notna()
    with timed() as clock:
        ours = model.classical()
    beta, curve = ours.summary()[:-1], ours.predict()["mean"][seen]
    print(beta[["estimate", "se"]].round(3).T.to_string(), f"\nriskzoo: {clock.cpu:.2f} CPU s")
    with tempfile.TemporaryDirectory() as folder:
        table[seen].to_csv(data := Path(folder) / "rows.csv", index=False)
        (script := Path(folder) / "peers.R").write_text(SCRIPT)
        lines = subprocess.check_output(["Rscript", script, data], text=True).splitlines()
    for name, line in zip(("ppr", "mgcv"), lines, strict=True):
        (cpu,), theirs, fitted = np.split(np.array(line.split(), float), [1, 1 + len(names)])
        theirs *= np.sign(cosine := theirs @ beta["estimate"])
        gap = np.sqrt(np.mean((fitted - curve) ** 2)) / table["y"].std()
        print(f"{name}: {theirs.round(3)}, cosine {abs(cosine):.5f}, {cpu:.2f} CPU s")
        print(f"  fitted values differ by {gap:.3f} sd of the response (root mean square)")


def rows():
    seconds = {}
    for n in (1_000, 10_000, 100_000):
        model, _ = rz.SingleIndexModel.simulate(seed=0, design="bernoulli", n=n, p=5)
        with timed() as clock:
            model.classical()
        seconds[n] = clock.cpu
    print("CPU seconds of classical(), by rows", pd.Series(seconds).round(2).to_string(), sep="\n")


if __name__ == "__main__":
    print(hardware())
    for section in (peers, rows):
        if sys.argv[1:] in ([], [section.__name__]):
            section()
