"""AdditiveModel beside R's mgcv: answers on real loans, and time and memory at scale.

uv run python benchmarks/additive_mgcv.py loans
uv run python benchmarks/additive_mgcv.py speed [rows ...]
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

LOANS = """
f <- gam(bad ~ Records + Job + s(Seniority) + s(Income) + s(Amount) + s(Price),
         binomial, d, method = "REML")
print(summary(f)$p.table[, 1:2]); print(summary(f)$s.table[, 1]); cat("@")
write.csv(predict(f, type = "terms")[, 3:6], row.names = FALSE)
"""
SPEED = """
form <- reformulate(sprintf("s(x%d)", 1:10), "y")
clock <- function(call) {
  setTimeLimit(cpu = LIMIT, transient = TRUE)
  spent <- system.time(done <- !inherits(try(call, silent = TRUE), "try-error"), FALSE)
  setTimeLimit()
  cat(deparse(substitute(call)[[1]]), sum(spent[1:2]), if (done) "finished" else "stopped", "\\n")
}
clock(gam(form, binomial, d, method = "REML"))
clock(bam(form, binomial, d, discrete = TRUE))
"""


def in_r(script, table):
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "data.csv", index=False)
        start = f'suppressMessages(library(mgcv)); d <- read.csv("{path.as_posix()}")\n'
        (code := Path(folder) / "fit.R").write_text(start + script)
        return subprocess.run(["Rscript", code], capture_output=True, text=True, check=True).stdout


def loans():
    model = rz.AdditiveModel.example()
    ranks = pd.DataFrame(model._core.smooth, model._design.index, model._core.terms)
    printed, terms = in_r(LOANS, model._design.table.assign(**ranks)).split("@")
    theirs = pd.read_csv(io.StringIO(terms))
    with timed() as clock:
        fit = model.fit(seed=1, progress=False)
    print(f"mgcv\n{printed}\nOurs, {clock.cpu:.1f} CPU s: {fit.diagnose()}")
    print(fit.summary("beta")[["mean", "sd"]].join(model.classical().summary()).round(3))
    print(fit.terms().round(3).to_string(), "\nGap to mgcv over the rows (root mean square):")
    for name, u in ranks.items():
        kernel, posterior = model.classical().curves().loc[name], fit.curves().loc[name]
        curve = theirs[f"s({name})"].to_numpy()
        gaps = [
            np.std(np.interp(u, x.index, x) - curve)
            for x in (posterior["mean"], kernel["estimate"])
        ]
        print(f"{name}: posterior {gaps[0]:.3f}, kernel {gaps[1]:.3f}; its size {curve.std():.3f}")


def speed(*sizes):
    for n in map(int, sizes or (25_000, 50_000, 100_000)):
        data = rz.AdditiveModel.simulate(seed=1, n=n, p=10)[0]._design.table
        formula = "y ~ " + " + ".join(f"s(x{j})" for j in range(1, 11))
        with timed() as classical:
            result = rz.AdditiveModel(formula, data).classical()
            result.curves(), result.terms(), result.coefficients()
        memory = peak_gb()
        with timed() as posterior:
            fit = rz.AdditiveModel(formula, data).fit(seed=1, progress=False)
        print(
            f"{n:,} rows, CPU s: classical {classical.cpu:.1f} (peak so far {memory:.2f} GB); "
            f"{fit.run.engine} {posterior.cpu:.1f} ({peak_gb():.2f} GB, ok={fit.diagnose().ok})",
            flush=True,
        )
    # gam takes many minutes, so each peer is stopped once it has had three times as long.
    for line in in_r(SPEED.replace("LIMIT", f"{3 * classical.cpu:.0f}"), data).splitlines():
        name, cpu, state = line.split()
        print(f"mgcv's {name} {state} at {cpu} CPU s, {float(cpu) / classical.cpu:.1f}× ours")


if __name__ == "__main__":
    print(hardware())
    {"loans": loans, "speed": speed}[sys.argv[1]](*sys.argv[2:])
