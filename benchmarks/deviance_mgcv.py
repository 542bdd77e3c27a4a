"""PartiallyLinearDeviance beside R's mgcv: answers on real data, and time and memory at scale.

uv run python benchmarks/deviance_mgcv.py answers
uv run python benchmarks/deviance_mgcv.py speed [rows ...]
"""

import io
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import hardware, peak_gb, timed

import riskzoo as rz

Model = rz.PartiallyLinearDeviance
SCRIPT = """
suppressMessages(library(mgcv)); d <- read.csv("{path}")
time <- system.time(s <- summary(f <- gam({formula}, binomial, d, method = "REML")))
cat(sum(time[1:2]), "@"); print(s$p.table[, 1:2]); print(s$s.table); cat("@")
terms <- predict(f, type = "terms"); cat(terms[, ncol(terms)], sep = "\\n")
"""


def mgcv(model):
    """Its CPU seconds, its printed tables, and its curve at the rows."""
    with tempfile.TemporaryDirectory() as folder:
        model._design.table.to_csv(path := Path(folder) / "data.csv", index=False)
        code = SCRIPT.format(path=path.as_posix(), formula=model._arguments["formula"])
        (script := Path(folder) / "fit.R").write_text(code)
        done = subprocess.run(["Rscript", script], capture_output=True, text=True, check=True)
    seconds, printed, curve = done.stdout.split("@")
    return float(seconds), printed, np.loadtxt(io.StringIO(curve))


def answers():
    loans = rz.datasets.load("credit_data").dropna()
    loans = loans.assign(bad=1 * (loans["Status"] == "bad"), log_income=np.log(loans["Income"]))
    credit = Model("bad ~ Records + Seniority + Amount + s(log_income)", loans)
    for model in (Model.example(), credit):
        _, printed, theirs = mgcv(model)
        fit, kernel = model.fit(seed=1, progress=False), model.classical()
        print(f"\nmgcv\n{printed}\n{fit}\n{kernel.table()}")
        print(fit.summary()[["mean", "sd"]].join(kernel.summary()[["estimate", "se"]]).to_string())
        for name, table in {"posterior": fit.curves(), "kernel": kernel.curves()}.items():
            gaps = pd.Series(np.interp(model._x, table["x"], table.iloc[:, 1]) - theirs)
            print(f"{name} curve: {gaps.std():.3f} from mgcv's, whose sd is {theirs.std():.3f}")


def speed(*sizes):
    arguments = Model.example()._arguments
    Model.example(small=True).classical().test()
    Model.example(small=True).fit(seed=1, progress=False)
    with timed() as clock:
        Model(**arguments | {"bandwidth": "hs"}).classical(progress=False).test()
    print(f"Example, 199 bootstrap draws of 7 bandwidths: {clock.cpu:.1f} CPU s")
    for n in map(int, sizes or (10_000, 100_000)):
        model = Model.simulate(seed=0, n=n, grid=201)[0]
        with timed() as test:
            model.classical().test()
        with timed() as rest:
            repr(model.classical())
        with timed() as posterior:
            fit = model.fit(seed=1, engine="laplace", draws=250, progress=False)
        print(
            f"{n:,} rows, CPU s: test {test.cpu:.2f}, tables and intervals {rest.cpu:.2f}, mgcv "
            f"{mgcv(model)[0]:.2f}, 1,000 Laplace draws {posterior.cpu:.1f} (ok: "
            f"{fit.diagnose().ok}). Peak {peak_gb():.2f} GB"
        )


if __name__ == "__main__":
    print(hardware())
    {"answers": answers, "speed": speed}[sys.argv[1]](*sys.argv[2:])
