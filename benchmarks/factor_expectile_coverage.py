"""How often FactorExpectileRegression's 90% intervals hold the truth, and it counts factors right.

uv run python benchmarks/factor_expectile_coverage.py [replications] [design ...]
"""

import sys
import warnings

from common import timed

import riskzoo as rz

STOCKS = {"correlation": 0.5, "aligned": True, "heteroscedasticity": 0.5, "noise": "student"}
DESIGNS = {
    "independent": {},
    "correlated": {"correlation": 0.5},
    "aligned": {"correlation": 0.5, "aligned": True},
    "serial": {"correlation": 0.5, "autocorrelation": 0.5},
    "stocks": {**STOCKS, "n": 1000, "tau": 0.05},
    "short": {**STOCKS, "n": 200, "tau": 0.05},
    "wide": {"n": 100, "m": 40, "p": 40, "singular_values": (9, 5), "correlation": 0.3},
}
FIT = {"draws": 120, "tune": 25, "chains": 2}


def count_factors(replications):
    for values in ((), (2, 1)):
        for calibrate in ("sandwich", "none"):
            design = {"singular_values": values, "correlation": 0.5, "calibrate": calibrate}
            counts = []
            for seed in range(replications):
                model, _ = rz.FactorExpectileRegression.simulate(seed=seed, **design)
                counts.append(model.fit(seed=seed, progress=False, **FIT).ranks()["clear"].item())
            print(design, {k: counts.count(k) for k in sorted(set(counts))}, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.FitWarning)  # The chains are short.
    replications = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    for name in sys.argv[2:] or [*DESIGNS, "count"]:
        if name == "count":
            count_factors(replications)
            continue
        with timed() as clock:
            study = rz.coverage(
                rz.FactorExpectileRegression,
                replications,
                design=DESIGNS[name],
                fit=FIT,
                workers=1,
                progress=False,
            )
        print(f"\n{name}: {len(study.failures)} errors, {clock.cpu:.0f} CPU s")
        table = study.summary("variable")[["coverage", "mc_error", "coverage_raw"]]
        print(table.round(3).to_string())
        print(study.summary().filter(like="singular", axis=0).round(3).to_string(), flush=True)
