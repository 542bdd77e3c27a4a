"""SpatialCounts at the paper's size, and its GLMM on a large map.

uv run python benchmarks/spatial_speed.py posterior | backtest | large
"""

import sys

import numpy as np
from common import hardware, peak_gb, timed

import riskzoo as rz

REGRESSIONS = ["LR", "SAR", "CAR", "GLM", "GLMM"]


def city(areas=1974, moving=True):
    """26 weeks, with the paper's 17 fixed covariates; if `moving`, also its posts and trips."""
    more = {"activity": 0.1, "flow": 0.1} if moving else {}
    given = rz.SpatialCounts.simulate(seed=1, areas=areas, periods=26, rate=1.4, **more)[
        0
    ]._arguments
    noise = np.random.default_rng(0).normal(size=(15, areas))[:, given["data"]["area"]]
    extra = {f"x{j}": column for j, column in enumerate(noise)}
    formula = " + ".join([given["formula"], *extra])
    return given | {"formula": formula, "data": given["data"].assign(**extra), "geometry": None}


def show(what, clock):
    print(f"{what}: {clock.cpu:.1f} CPU s, {clock.wall:.1f} s wall, peak {peak_gb():.2f} GB")


def posterior():
    rz.SpatialCounts.example(small=True).fit(seed=1, draws=1000, progress=False)  # Compiles.
    given = city()
    with timed() as clock:
        fit = rz.SpatialCounts(**given).fit(seed=1, progress=False)
    show("Posterior", clock)
    print(fit.diagnose(), fit.diagnose().convergence.describe().loc[["min", "max"]], sep="\n")


def backtest():
    model = rz.SpatialCounts(**city())
    for methods in (REGRESSIONS, ["posterior"]):
        with timed() as clock:
            result = model.backtest(methods, ablation="none", progress=False)
        show(f"13 windows of {methods}", clock)
        print(result.summary().round(3).to_string())


def large():
    given = city(20_000, moving=False)
    with timed() as clock:
        table = rz.SpatialCounts(**given).classical("GLMM").summary()
    show("GLMM of 20,000 areas × 26 weeks", clock)
    print(table.iloc[[0, 1, 2, -1]])


if __name__ == "__main__":
    print(hardware())
    for name in sys.argv[1:]:
        {"posterior": posterior, "backtest": backtest, "large": large}[name]()
