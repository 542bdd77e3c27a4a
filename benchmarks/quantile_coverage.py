"""How often QuantileRegression's 90% intervals hold the truth, beside the raw posterior's.

    python benchmarks/quantile_coverage.py [main] [hard] [var] [bootstrap] [dependent]

`--share 5` runs five times the replications, and `--share 0.1` a tenth.
"""

import argparse

import numpy as np
import pandas as pd
from common import hardware, timed
from scipy import signal, special

import riskzoo as rz

FIT = {"draws": 1000, "tune": 100, "chains": 2}
LEVELS = [0.5, 0.9, 0.95]


class Dependent(rz.QuantileRegression):
    """A predictor and Gaussian noise that are shared within 50 clusters, or persist in time."""

    @classmethod
    def simulate(cls, *, seed, kind, **settings):
        rng = np.random.default_rng(seed)
        shocks, unit = rng.normal(size=(2, 1100)), np.arange(1000) // 20
        if kind == "clusters":
            x, noise = (shocks[:, :1000] + shocks[:, 1000 + unit]) / np.sqrt(2)
        else:
            x, noise = signal.lfilter([np.sqrt(1 - 0.7**2)], [1, -0.7], shocks)[:, 100:]
        data = {"x": x, "y": 1 + x + noise, "unit": unit}
        truth = np.c_[1 + special.ndtri(LEVELS), np.ones(3)]
        return cls("y ~ x", data, tau=LEVELS, **settings), {"beta": truth}


class ValueAtRisk(rz.QuantileRegression):
    """Heavy-tailed returns whose scale follows a skewed predictor, as volatility does."""

    @classmethod
    def simulate(cls, *, seed, n, tau):
        rng = np.random.default_rng(seed)
        vol = rng.lognormal(0, 0.55, n)
        data = {"vol": vol, "y": (0.3 + vol) * rng.standard_t(4, n)}
        return cls("y ~ vol", data, tau=tau), {"beta": np.outer(special.stdtrit(4, tau), [0.3, 1])}


SECTIONS = {
    "main": [(600, {"noise": "student"}), (600, {"noise": "normal"})],
    "hard": [(80, {"p": 9}), (200, {"tau": [0.99]})],
    "var": [(300, {"n": n, "tau": [0.01, 0.05]}) for n in (1000, 5000)],
    "bootstrap": [(100, {"calibrate": "bootstrap", "tau": [0.95]})],
    "dependent": [
        (120, {"kind": "clusters", "cluster": "unit"}),
        (40, {"kind": "clusters"}),
        (120, {"kind": "series", "hac_lags": 15}),
        (40, {"kind": "series"}),
    ],
}


def study(section, replications, design):
    model = {"dependent": Dependent, "var": ValueAtRisk}.get(section, rz.QuantileRegression)
    design = design if model is Dependent else {"n": 1000, "tau": LEVELS, **design}
    with timed() as clock:
        result = rz.coverage(model, replications, design=design, fit=FIT, workers=1, progress=False)
    table = result.summary()
    level = table.index.str.extract(r"^(\w+\[[^,]+)", expand=False) + "]"
    groups = table.assign(bias=abs(table["bias"]) / table["sampling_sd"]).groupby(level, sort=False)
    columns = {
        "coverage": groups["coverage"].mean(),
        "least": groups["coverage"].min(),
        "most": groups["coverage"].max(),
        "mc_error": groups["mc_error"].mean(),
        "raw": groups["coverage_raw"].mean(),
        "worst bias / sd": groups["bias"].max(),
    }
    print(
        f"\n{design}: {replications} replications, {len(result.failures)} errors, {clock.cpu:.0f} s"
    )
    print(pd.DataFrame(columns).round(3).to_string(), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", choices=list(SECTIONS))
    parser.add_argument("--share", type=float, default=1.0)
    arguments = parser.parse_args()
    print(hardware())
    for section in arguments.sections or SECTIONS:
        for replications, design in SECTIONS[section]:
            study(section, max(2, int(arguments.share * replications)), design)
