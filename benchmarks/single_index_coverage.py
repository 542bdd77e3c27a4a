"""Coverage of SingleIndexModel's 90% posterior intervals, with a quarter missing selectively.

uv run python benchmarks/single_index_coverage.py [replications] [family ...]
"""

import sys

import common  # noqa: F401

import riskzoo as rz

# The bandwidths only place the chains' start, so fixing them saves time.
DESIGN = {"n": 200, "bandwidth": 0.6, "imputation_bandwidth": 0.2}
FIT = {"draws": 400, "tune": 100, "chains": 1}

if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    for family in sys.argv[2:] or ["gaussian", "bernoulli", "poisson", "gamma"]:
        design = {"design": family, **DESIGN}
        study = rz.coverage(
            rz.SingleIndexModel, count, design=design, fit=FIT, workers=1, progress=False
        )
        print(f"{family}: ok={study.ok}, {len(study.failures)} errors")
        print(study.summary("variable").round(3).to_string(), flush=True)
