"""TailAllocation on simulated data: interval coverage, and whether a planted hedge is found.

uv run python benchmarks/allocation_coverage.py [coverage | wide | recovery] [replications]
"""

import sys
import warnings

import common  # noqa: F401
import numpy as np

import riskzoo as rz

QUICK = {"draws": 250, "chains": 2}


def coverage(replications, **design):
    study = rz.coverage(
        rz.TailAllocation, replications, design=design, fit=QUICK, workers=1, progress=False
    )
    table = study.summary()
    null = table.index.str.startswith("beta") & ~table.index.str.endswith(" s1]")
    print(design, f"{len(study.failures)} errors; {study.converged:.0%} converged")
    print(f"zero slopes {table['coverage'][null].mean():.3f}")
    columns = ["coverage", "mc_error", "bias", "posterior_sd", "sampling_sd"]
    print(table.loc[~null, columns].round(4).to_string())
    print(study.summary("variable").round(3).to_string())


def recovery(replications):
    for slope in (-0.7, 0.0):
        rows = []
        for seed in range(replications):
            model, _ = rz.TailAllocation.simulate(seed=seed, slope=slope, tau=0.25, gestalt="naive")
            fit = model.fit(seed=seed, progress=False, **QUICK)
            chances, top = fit.hedge_probabilities()[0.25], fit.allocation(0.25).index[0]
            classical = model.classical().allocation(0.25).index.drop("(cash)", errors="ignore")
            rows.append(
                {
                    "posterior finds s1": chances["s1"] > 0.9 and top == "s1",
                    "posterior names another": (chances.drop("s1") > 0.9).any(),
                    "lasso holds s1": "s1" in classical,
                    "lasso holds another": len(classical.drop("s1", errors="ignore")) > 0,
                }
            )
        print(f"slope {slope}:", {key: int(np.sum([r[key] for r in rows])) for key in rows[0]})


if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.FitWarning)
    section = sys.argv[1] if len(sys.argv) > 1 else "coverage"
    count = int(sys.argv[2]) if len(sys.argv) > 2 else 200
    if section == "recovery":
        recovery(count)
    else:
        n, p = (60, 100) if section == "wide" else (120, 20)
        coverage(count, n=n, p=p, tau=[0.05, 0.25, 0.5])
