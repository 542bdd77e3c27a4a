"""CPU time of the bootstrap against loops over cv.glmnet and LassoCV, and of the exact search.

    python benchmarks/bounds_speed.py [peer resamples, default 100]

Each side runs a two-stage adaptive lasso, with 10 folds and 100 penalties a stage, at n = 300 and
p = 50. A peer's time is proportional to its resamples, and is scaled to 1,000.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import hardware, timed
from sklearn.linear_model import LassoCV
from threadpoolctl import threadpool_limits

import riskzoo as rz

GLMNET = """
suppressMessages(library(glmnet))
arguments <- commandArgs(TRUE)
x <- as.matrix(read.table(arguments[1]))
responses <- as.matrix(read.table(arguments[2]))
folds <- rep(1:10, length.out = nrow(x))
clock <- system.time(for (i in seq_len(nrow(responses))) {
  y <- responses[i, ]
  first <- abs(coef(cv.glmnet(x, y, foldid = folds), s = "lambda.min")[-1])
  cv.glmnet(x[, first > 0], y, foldid = folds, penalty.factor = 1 / first[first > 0])
})
cat(clock[["user.self"]] + clock[["sys.self"]])
"""


def glmnet(x, responses):
    with tempfile.TemporaryDirectory() as folder:
        script, *tables = (Path(folder, name) for name in ("loop.R", "x.txt", "y.txt"))
        script.write_text(GLMNET)
        for path, values in zip(tables, (x, responses), strict=True):
            np.savetxt(path, values)
        return float(subprocess.check_output(["Rscript", script, *tables]))


def scikit_learn(x, responses):
    with timed() as clock:
        for y in responses:
            first = np.abs(LassoCV(cv=10).fit(x, y).coef_)
            LassoCV(cv=10).fit((x * first)[:, first > 0], y)
    return clock.cpu


def main(count=100):
    Model, rng = rz.ModelConfidenceBounds, np.random.default_rng(0)
    print(hardware())
    Model.example(small=True).classical().bounds()  # Compiles.
    model, _ = Model.simulate(seed=1, n=300, p=50, active=8, resamples=1000)
    with timed() as ours:
        classical = model.classical(cores=1, progress=False)
        classical.bounds()
    print(f"riskzoo, 1,000 resamples and their bounds: {ours.cpu:.2f} CPU s")
    x, fitted = model._design.x[:, 1:], classical.predict()["mean"].to_numpy()
    responses = fitted + rng.choice(model._design.y - fitted, (count, len(x)))
    peers = {"LassoCV": scikit_learn} | ({"cv.glmnet": glmnet} if shutil.which("Rscript") else {})
    for name, peer in peers.items():
        seconds = peer(x, responses) * 1000 / count
        print(f"{name}, scaled from {count}: {seconds:.0f} CPU s, {seconds / ours.cpu:.1f}× ours")
    for terms in (15, 18):
        draws = rng.random((1000, terms)) < rng.random(terms)
        with timed() as clock:
            Model.from_draws(draws, search="exact")
        print(f"Exact search, p = {terms}, 1,000 draws: {clock.cpu:.3f} CPU s")


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))
