"""`rz.coverage` studies of the tail, credit and selection models that docs/evidence.md cites.

uv run python benchmarks/zoo_coverage.py [model ...]
"""

import sys

import common  # noqa: F401

import riskzoo as rz

TWO_CHAINS = {"draws": 1000, "chains": 2}
STUDIES = [
    # The model, its replications, and the arguments of simulate and of fit.
    ("QuantileRegression", 200, {"n": 1000, "tau": 0.95}, {}),
    ("QuantileRegression", 200, {"n": 1000, "tau": 0.95, "calibrate": "none"}, {}),
    (
        "RegimeFactorLoadings",
        60,
        {"firms": 5, "slope_gap": 0.3, "spread": 0.1, "gap_spread": 0.1},
        TWO_CHAINS,
    ),
    ("AdaptiveStepwise", 100, {"n": 4000}, {}),
    ("ModelConfidenceBounds", 100, {"n": 100, "resamples": 200}, {}),
]

if __name__ == "__main__":
    for name, replications, design, fit in STUDIES:
        if name in sys.argv[1:] or len(sys.argv) == 1:
            study = rz.coverage(
                getattr(rz, name), replications, design=design, fit=fit, progress=False
            )
            print(f"\n{name} {design}: ok={study.ok}, {study.converged:.0%} converged")
            print(f"{len(study.failures)} errors")
            print(study.summary("variable").round(3).to_string(), flush=True)
