"""How often SpatialCounts' 90% intervals hold the truth, on a grid of 49 areas and 8 periods.

uv run python benchmarks/spatial_coverage.py [design ...]
"""

import sys

import common  # noqa: F401

import riskzoo as rz

DESIGNS = {
    "poisson": {},
    "overdispersed": {"dispersion": 0.4, "activity": 0.2, "flow": 0.2},
}

if __name__ == "__main__":
    for name in sys.argv[1:] or DESIGNS:
        study = rz.coverage(
            rz.SpatialCounts,
            100,
            design={"areas": 49, "periods": 8, **DESIGNS[name]},
            fit={"draws": 600, "tune": 200, "chains": 1},
            workers=1,
            progress=False,
        )
        print(f"\n{name}: ok={study.ok}, {len(study.failures)} errors")
        print(study.summary("variable").round(3).to_string(), flush=True)
