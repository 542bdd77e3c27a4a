"""LeveragedETF: speed, coverage, and the thesis's funds.

uv run python benchmarks/leveraged_etf.py speed
uv run python benchmarks/leveraged_etf.py coverage [replications]
uv run python benchmarks/leveraged_etf.py thesis [simulations]   # needs the reference data
uv run python benchmarks/leveraged_etf.py holdout            # needs the reference data
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import REFERENCE_DATA, hardware, timed

import riskzoo as rz

FUNDS = {"SPXL": ("SPX_TR", 3), "SPXS": ("SPX_TR", -3), "TNA": ("RUT", 3), "TZA": ("RUT", -3)}


def real(fund, **settings):
    table = pd.read_csv(REFERENCE_DATA / "leveraged_etf" / "daily_returns.csv", index_col="date")
    index, leverage = FUNDS[fund]
    return rz.LeveragedETF(table, index, fund, leverage=leverage, as_of="2014-12-17", **settings)


def speed():
    from arch.bootstrap import MovingBlockBootstrap

    model = rz.LeveragedETF.example()
    with timed() as clock:
        fit = model.fit(seed=1, progress=False)
    print(f"example fit: {clock.cpu:.1f} CPU s, {clock.wall:.1f} s; {fit.diagnose().verdict}")
    model.classical(progress=False).paths(simulations=10)
    with timed() as peer:
        blocks = MovingBlockBootstrap(21, model._record.x, seed=0)
        for _ in blocks.bootstrap(100_000 * 21 // model._record.x.size):
            pass
    print(f"arch's block bootstrap of as many days, unconstrained: {peer.cpu:.3f} CPU s")
    sources = {
        "kernel, index only": model.classical(tracking=False, progress=False),
        "kernel, cross-validated errors": model.classical(progress=False),
        "kernel, the thesis's errors": model.classical(error_bandwidth="paper", progress=False),
        "posterior, with errors": fit,
    }
    for name, source in sources.items():
        with timed() as clock:
            source.paths(simulations=100_000)
        print(f"100,000 paths, {name}: {clock.cpu:.2f} CPU s, {clock.cpu / peer.cpu:.0f} × arch")


def coverage(replications=100):
    design = {"n": 2500, "fund_days": 500, "index_return": -0.05, "simulations": 400}
    fit = {"draws": 120, "tune": 60, "chains": 2}
    study = rz.coverage(rz.LeveragedETF, replications, design=design, fit=fit, workers=1)
    print(study.summary().drop(columns=["lower", "upper"]).to_string(float_format="{:.3g}".format))
    print(f"{len(study.failures)} fits raised errors")


def thesis(simulations=200):
    model = real("TNA", span="2009-03", timing="paper", horizon=22)
    sources = {
        "kernel, no errors": model.classical(tracking=False),
        "kernel, the thesis's errors": model.classical(error_bandwidth="paper"),
        "kernel, cross-validated": model.classical(),
        "posterior": model.fit(seed=1, progress=False),
    }
    print(
        pd.DataFrame(
            {name: x.assess(simulations=100_000) for name, x in sources.items()}
        ).to_string()
    )
    print(sources["posterior"].diagnose(), sources["posterior"].summary(), sep="\n")
    for name in list(sources)[1:3]:
        print(name, sources[name].support().to_dict())
    with timed() as clock:
        print(sources["kernel, the thesis's errors"].lag_table(simulations=simulations))
    print(f"{simulations} simulations: {clock.cpu:.1f} CPU s")


def holdout():
    """Fit through 2014, and judge the 21-day windows of 2015-2020."""
    for fund in FUNDS:
        for start in ("stationary", "latest")[: 1 + (FUNDS[fund][1] > 0)]:
            model = real(fund, start_from=start, simulations=1000)
            fit = model.fit(seed=1, draws=60, tune=30, chains=2, progress=False)
            tails = fit.backtest().query("not in_sample")["tail_probability"]
            cautions = [x.topic for x in fit.diagnose().findings if x.level == "caution"]
            theta = np.round(fit.summary().loc["theta", ["lower", "upper"]].tolist(), 2)
            print(
                f"{fund}, {start}: of {len(tails)} windows, {(tails < 0.05).sum()} above and "
                f"{(tails > 0.95).sum()} below the 90% range; theta {theta}; {cautions}"
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.DataWarning)
    warnings.simplefilter("ignore", rz.FitWarning)
    pd.set_option("display.width", 160, "display.max_columns", 20)
    print(hardware())
    sections = {"speed": speed, "coverage": coverage, "thesis": thesis, "holdout": holdout}
    sections[sys.argv[1]](*map(int, sys.argv[2:]))
