"""QuantileRegression's speed: the least bulk ESS over the coefficients, for each CPU second.

    python benchmarks/quantile_speed.py [main] [thin] [extreme] [wide] [million] [small] [solver]

Our time is all of `fit()`: the exact solution, warm-up, sampling, calibration and diagnostics. A
peer's time is its warm-up and sampling alone. Compilation is apart for all, and all use one core.
The noise is Student's t with three degrees of freedom and unequal variance.
"""

import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from arviz_stats.base import array_stats
from common import hardware, peak_gb, timed

import riskzoo as rz
from riskzoo.inference.quantile_solver import QuantileSolver
from riskzoo.inference.threads import one_blas_thread

SIZES = {
    "main": (10_000, 20, 0.9),
    "thin": (500, 20, 0.95),
    "extreme": (2_000, 20, 0.99),
    "wide": (10_000, 100, 0.5),
}
MCMCPACK = """
draws <- NULL
time <- system.time(draws <- MCMCpack::MCMCquantreg(y ~ ., data, tau, burnin = 500, mcmc = 4000))
write(t(draws), output, ncol(draws))
"""
QUANTREG = """
x <- cbind(1, as.matrix(data[names(data) != "y"]))
time <- system.time(fit <- quantreg::rq.fit(x, data$y, tau, method = "{method}"))
write(format(fit$coefficients, digits = 12), output, ncol(x))
"""


def least_ess(beta):
    """From draws shaped (chain, draw, ...)."""
    draws = np.moveaxis(np.asarray(beta).reshape(*beta.shape[:2], -1), 2, 0)
    return array_stats.ess(draws, method="bulk").min()


def in_r(package, code, model, tau):
    """The numbers that `code` writes and its CPU seconds, or None without R or the package."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        model._design.table.to_csv(Path(folder) / "data.csv", index=False)
        script = f"""
            if (!requireNamespace("{package}", quietly = TRUE)) quit()
            data <- read.csv("data.csv"); tau <- {tau}; output <- "output.txt"
            {code}
            cat(time[["user.self"]] + time[["sys.self"]])
        """
        done = subprocess.run(
            ["Rscript", "-"], input=script, cwd=folder, capture_output=True, text=True, check=True
        )
        if not done.stdout:
            return None
        return np.loadtxt(Path(folder) / "output.txt"), float(done.stdout.split()[-1])


def ours(model, engine, seed=1):
    with timed() as clock:
        fit = model.fit(seed=seed, engine=engine, cores=1, progress=False)
    return least_ess(fit.idata["posterior_raw"]["beta"]), clock.cpu, fit.diagnose().ok


def against_peers(n, p, tau):
    import nutpie

    model, _ = rz.QuantileRegression.simulate(seed=1, n=n, p=p - 1, tau=tau)
    compiled = nutpie.compile_pymc_model(model.to_pymc())
    with one_blas_thread, timed() as clock:  # As pm.sample runs it, less the compilation.
        trace = nutpie.sample(compiled, draws=1000, chains=4, cores=1, seed=1, progress_bar=False)
    peer = least_ess(trace["posterior"]["beta"]), clock.cpu
    rows = {"nutpie": (*peer, "")}
    runs = [ours(model, "hmc", seed) for seed in range(1, 6)]
    ess, cpu, _ = sorted(runs, key=lambda run: run[0] / run[1])[2]
    rows["hmc, median of 5"] = ess, cpu, f"{sum(run[2] for run in runs)} of 5 pass diagnose()"
    if p <= 20:
        ess, cpu, ok = ours(model, "gibbs")
        rows["gibbs"] = ess, cpu, "passes diagnose()" if ok else "fails diagnose()"
        if found := in_r("MCMCpack", MCMCPACK, model, tau):
            rows["MCMCpack"] = least_ess(found[0][None]), found[1], "its scale is fixed at 1"
    print(f"\nn = {n:,}, p = {p}, tau = {tau}")
    for name, (ess, cpu, note) in rows.items():
        ratio = ess / cpu / (peer[0] / peer[1])
        print(f"{name:17}{ess:7.0f} ESS {cpu:7.2f} s {ess / cpu:8.0f} /s {ratio:7.2f}x  {note}")


def million():
    with timed() as whole:
        model, _ = rz.QuantileRegression.simulate(seed=1, n=1_000_000, p=19, tau=0.9)
        ess, cpu, ok = ours(model, "hmc")
    print(
        f"\nn = 1,000,000, p = 20: ESS {ess:.0f} in {cpu:.1f} CPU s, diagnose() {ok}. With the "
        f"data and design: {whole.cpu:.1f} CPU s, {whole.wall:.1f} s wall, {peak_gb():.2f} GB."
    )


def small():
    with timed() as clock:
        for seed in range(50):
            model, _ = rz.QuantileRegression.simulate(seed=seed, n=500, p=2, tau=0.95)
            model.fit(seed=seed, cores=1, progress=False)
    print(f"\n500 rows: {20 * clock.cpu:.0f} CPU ms to simulate, build, fit and diagnose.")


def solver():
    model, _ = rz.QuantileRegression.simulate(seed=1, n=200_000, p=19, tau=0.9)
    with one_blas_thread, timed() as clock:
        beta = QuantileSolver(model._design.x, model._design.y).solve(0.9)
    print(f"\nExact solution, n = 200,000, p = 20: {clock.cpu:.2f} CPU s")
    for method in ("fn", "pfn"):
        if found := in_r("quantreg", QUANTREG.format(method=method), model, 0.9):
            gap = abs(found[0] - beta).max()
            print(f"quantreg {method}: {found[1]:.2f} CPU s; coefficients differ by {gap:.0e}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.FitWarning)
    print(hardware())
    for engine in ("hmc", "gibbs"):
        ours(rz.QuantileRegression.example(small=True), engine)
    # The million rows come first, since the peak of memory is the whole process's.
    others = {"million": million, "small": small, "solver": solver}
    for section in sys.argv[1:] or [*others, *SIZES]:
        against_peers(*SIZES[section]) if section in SIZES else others[section]()
