"""AdaptiveCIR on simulations and on real rates.

uv run python benchmarks/cir_accuracy.py SECTION [replications]

The sections are null, table1, coverage, forecasts and real.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import REFERENCE_DATA

import riskzoo as rz
from riskzoo.models.series.cir import changepoints, local
from riskzoo.models.series.cir.classical import LocalCIR

NEAR_UNIT_ROOT = (0.0024, -0.0015, 0.059)
TABLE_I = np.array([(0.533, -0.103, 0.022), (0.115, -0.073, 0.050), (0.373, -0.132, 0.084)])
DESIGNS = {
    "Table I": {"length": 250},
    "near unit root": {"regimes": [NEAR_UNIT_ROOT], "length": 750},
    "Table I, t(4) shocks": {"length": 250, "nu": 4},
}


def show(title, table):
    print(f"\n{title}\n{table.round(4).to_string()}", flush=True)


def null(runs):
    """False alarms with the defaults, where each path calibrates on its own training period."""
    last = []
    for seed in range(runs):
        model, _ = rz.AdaptiveCIR.simulate(seed=seed, regimes=[NEAR_UNIT_ROOT], length=1365)
        last.append(model.classical(simulations=1000, seed=seed).path()["window"].iloc[-1] == 1091)
    share = np.mean(last)
    print(f"Reach the longest window: {share:.3f} ± {(share * (1 - share) / runs) ** 0.5:.3f}")


def table1(runs):
    """The paper's simulation: 750 days a regime, and one set of critical values from its null."""
    rows, found = [], []
    null = local.Null(5.2 / 1.6, 0.0015, 0.059 / 1.6**0.5)
    for seed in range(runs):
        model, _ = rz.AdaptiveCIR.simulate(seed=seed)
        critical = local.calibrate(null, model._lengths, 0.5, 0.2, 5000, 0)
        path = LocalCIR(model._history, model._lengths, critical, 0.2, 1, [], 0).path()
        rows.append(path.set_axis(range(251, 2251)).loc[[740, 850, 1490, 1600, 2250]])
        state, rng = changepoints.forward(model._problem), np.random.default_rng(seed)
        draw, start = changepoints.backward(model._problem, state, 400, rng)[1].T[:2]
        near = [np.unique(draw[np.abs(start - at) <= 15]).size / 400 for at in (749, 1499)]
        found.append(np.array(near) > 0.8)
    by_date = pd.concat(rows)[["a", "b", "sigma", "window"]].groupby(level=0)
    print(f"Truth:\n{TABLE_I}")
    show("Mean", by_date.mean())
    show("Quantiles", by_date.quantile([0.05, 0.5, 0.95]))
    print("Paths with over 0.8 within 15 days of each break:", np.mean(found, axis=0))


def coverage(runs):
    for name, design in DESIGNS.items():
        study = rz.coverage(
            rz.AdaptiveCIR, runs, design=design, fit={"draws": 1000}, workers=1, progress=False
        )
        print(f"\n{name}: {study.converged:.0%} passed, {len(study.failures)} errors")
        show(name, study.summary("variable")[["coverage", "mc_error"]])


def forecasts(runs):
    """Past forecast intervals along whole paths, breaks included."""
    for name, design in DESIGNS.items():
        fits = [
            rz.AdaptiveCIR.simulate(seed=seed, **design)[0].fit(seed=seed, progress=False)
            for seed in range(runs)
        ]
        inside = pd.concat([fit.interval_coverage()["inside"] for fit in fits], axis=1)
        show(name, inside.T.agg(["mean", "sem"]).T)
        topics = pd.Series([found.topic for fit in fits for found in fit.diagnose().findings])
        print("Findings:", (topics.value_counts() / runs).to_dict())


def real(_):
    yields, bill = rz.datasets.load("us_rates"), REFERENCE_DATA / "adaptive_cir" / "dtb3.csv"
    models = {name: rz.AdaptiveCIR(yields, name) for name in ("r1", "r3", "r12", "r120")}
    if bill.exists():
        models["bill"] = rz.AdaptiveCIR(bill, zeros="drop")
    else:
        print("The daily bill rate (FRED DTB3, 1998-2013) is not beside this checkout.")
    for name, model in models.items():
        fit = model.fit(seed=1, progress=False)
        show(f"{name}: mean absolute error", fit.accuracy())
        show(f"{name}: intervals", fit.interval_coverage(prob=[0.9, 0.99]))
        print(f"{fit.summary().loc['segments', 'mean']:.0f} regimes; ok={fit.diagnose().ok}")
        print("Median window:", model.classical().path()["window"].median())
        table, age = fit.forecasts(1), fit.filtered()["age"].to_numpy()[:-1]
        inside = table["observed"].between(table["lower"], table["upper"])
        young = age < model._shortest / 2
        print(
            f"Regime just begun on {young.mean():.1%} of dates: {inside[young].mean():.1%} inside"
        )
        print("Log scores:", fit.log_scores().sum().round().to_dict())
    if bill.exists():
        show("bill: one-day 90% intervals by year", inside.groupby(table.index.year).mean())
        for tau, end in ((0.05, "lower"), (0.95, "upper")):
            show(f"bill: {end} end", rz.backtest(table["observed"], table[end], tau).tests())


if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.FitWarning)
    sections = {section.__name__: section for section in (null, table1, coverage, forecasts, real)}
    sections[sys.argv[1]](int(sys.argv[2]) if len(sys.argv) > 2 else 200)
