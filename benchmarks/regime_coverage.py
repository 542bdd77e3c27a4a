"""RegimeFactorLoadings: coverage of 90% intervals.

python benchmarks/regime_coverage.py [design] [replications]
"""

import sys

from common import hardware, timed

import riskzoo as rz

_UNEQUAL = {"slope_gap": 0.3, "spread": 0.15, "gap_spread": 0.1, "tau": (0.8, 0.6)}
DESIGNS = {
    "equal": {},
    "unequal": _UNEQUAL,
    "rare": {**_UNEQUAL, "omega": 0.2, "mu": (-0.7, 0.15), "sigma": (1.4, 0.75)},
    "few": {"firms": 5, "slope_gap": 0.3, "spread": 0.1, "gap_spread": 0.1},
    "equal-joint": {"states": "joint"},
    "unequal-joint": {**_UNEQUAL, "states": "joint"},
}


def study(name, replications):
    fit = {"draws": 400, "tune": 400 if "joint" in name else 50, "chains": 1}
    with timed() as clock:
        result = rz.coverage(
            rz.RegimeFactorLoadings,
            replications,
            design=DESIGNS[name],
            fit=fit,
            workers=1,
            progress=False,
        )
    print(f"\n{name}: {replications} runs, {len(result.failures)} errors, {clock.cpu:.0f} CPU s")
    print(result.summary("variable").filter(regex="coverage|mc_error").round(3).T.to_string())
    each = result.summary()[["coverage", "bias", "posterior_sd", "sampling_sd"]]
    by_state = each.index.str.replace(r"(, |\[)firm \d+\]", "", regex=True).str.rstrip("]")
    print(each.groupby(by_state, sort=False).mean().round(3).to_string())


if __name__ == "__main__":
    print(hardware())
    for name in sys.argv[1:2] or DESIGNS:
        study(name, int(sys.argv[2]) if len(sys.argv) > 2 else 100)
