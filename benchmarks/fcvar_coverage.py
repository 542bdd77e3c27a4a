"""Coverage of the two FCVAR models' 90% intervals, and the size of the rank test.

uv run python benchmarks/fcvar_coverage.py {pair,yields,downside,flat,twin,rank} [replications]
"""

import sys

import common  # noqa: F401
import numpy as np

import riskzoo as rz

YIELDS = {
    "d": 0.9,
    "alpha": [[-0.3, 0.2], [0.05, -0.15], [0.05, 0]],
    "beta": [[1, 0], [0, 1], [-1, -1]],
    "gamma": [[[-0.2, 0.5, 0], [-0.2, 0.3, 0.2], [0, -0.1, 0.2]]],
    "correlation": 0.9,
}
# The prior's hard case: four series with a low d, whose short-run terms imitate a higher one.
TWIN = {
    "d": 0.4,
    "alpha": -0.5 * np.eye(4, 3),
    "beta": np.vstack([np.eye(3), -np.ones(3)]),
    "gamma": [0.5 * np.eye(4)],
}
STUDIES = {
    "pair": (rz.FCVAR, {"horizon": 3}),
    "yields": (rz.FCVAR, YIELDS | {"horizon": 3}),
    "downside": (rz.DownsideRiskFCVAR, {"horizon": 1}),
    "flat": (rz.DownsideRiskFCVAR, {"horizon": 1, "priors": {"d": {"power": 0}}}),
    "twin": (rz.FCVAR, TWIN | {"horizon": 1}),
}
FIT = {"draws": 250, "tune": 100, "chains": 1}

if __name__ == "__main__":
    name, count = sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 100
    if name == "rank":
        models = (rz.FCVAR.simulate(seed=seed, periods=200, d=0.8)[0] for seed in range(count))
        p_values = np.array([model.rank_test(resamples=19)["p_value"][:2] for model in models])
        print(
            "Rejections at 5% of rank 0, and of the true rank 1:", (p_values <= 0.05).mean(axis=0)
        )
    else:
        model, design = STUDIES[name]
        study = rz.coverage(model, count, design=design, fit=FIT, seed=7, workers=1, progress=False)
        print(f"{name}: ok={study.ok}, {len(study.failures)} errors")
        print(study.summary("variable")[["coverage", "mc_error"]].round(3).T.to_string())
        print(study.summary().loc[["d"]].round(3).to_string(), *study.failures, sep="\n")
