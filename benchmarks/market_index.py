"""MarketIndex: the paper's tables, speed and memory, and coverage.

uv run python benchmarks/market_index.py paper | variants
uv run python benchmarks/market_index.py large [ASSETS]
uv run --with bt python benchmarks/market_index.py peer
uv run python benchmarks/market_index.py coverage | sizes | prior [REPLICATIONS]

The first two need the paper's data beside the checkout.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import REFERENCE_DATA, hardware, peak_gb, timed

import riskzoo as rz
from riskzoo.models.markets.market_index.simulation import simulate_market

PUBLISHED = {
    ("CRIX", "AIC"): [5, 10, 5, 10, 10, 10, 5, 15, 15, 15, 10],
    ("ECRIX", "AIC"): [2, 3, 5, 3, 2, 2, 1, 3, 3, 3, 2],
    ("ECRIX", "GC"): [2, 3, 5, 3, 4, 2, 1, 4, 3, 5, 2],
    ("LCRIX", "AIC"): [5, 5, 5, 15, 5, 5, 10, 10, 5, 10, 5],
    ("LECRIX", "AIC"): [2, 2, 3, 3, 1, 2, 1, 1, 2, 1, 2],
    ("EFCRIX", "AIC"): [2, 3, 5, 3, 12, 2, 16, 3, 3, 3, 4],
    ("LEFCRIX", "AIC"): [2, 2, 6, 3, 93, 9, 1, 3, 2, 1, 2],
    ("CRIX", "GC"): [10, 15, 10, 10, 20, 10, 20, 20, 5, 15, 35],
}
SHORT = {"draws": 400, "tune": 100, "chains": 1}


def coins(**options):
    folder = REFERENCE_DATA / "market_index"
    files = (folder / f"{name}.csv" for name in ("price", "market_cap", "volume"))
    return rz.MarketIndex(*files, **options)


def timings(build):
    rz.MarketIndex.example(small=True).fit(seed=1, **SHORT)  # Compiles.
    with timed() as reading:
        model = build()
    with timed() as selecting:
        model.classical().levels()
    with timed() as sampling:
        fit = model.fit(seed=1, progress=False)
        fit.levels()
    for name, clock in (("input", reading), ("classical", selecting), ("posterior", sampling)):
        print(f"{name}: {clock.cpu:.2f} CPU s, {clock.wall:.2f} s wall")
    print(f"peak {peak_gb():.2f} GB; {hardware()}\n{fit.diagnose()}")
    return fit


def paper():
    fit = timings(coins)
    for (preset, criterion), published in PUBLISHED.items():
        index = rz.MarketIndex(**fit.model.tables, preset=preset, criterion=criterion).classical()
        sizes, mda = index.sizes()[criterion], index.accuracy()["mda"].round(4).tolist()
        print(preset, criterion, sizes.tolist(), f"{(sizes == published).sum()} of 11; MDA {mda}")
    levels = fit.model.classical().levels()
    weights = levels.loc["2014-08":"2015-01", "largest_weight"].resample("ME").mean()
    print(f"ends at {levels['index'].iloc[-1]:.1f}; bitcoin {weights.round(3).tolist()}")
    for review in ("2015-01-31", "2016-01-31"):
        print(review, (1e4 * fit.tracking_error(review).head(4)).round(2), sep="\n")
    print(fit.sizes()["size"].tolist(), fit.accuracy(), fit.model.classical().accuracy(), sep="\n")


def variants():
    model = coins()
    for name, index, criterion in (
        ("default", model.classical(), "AIC"),
        ("corrected bandwidth", model.classical(bandwidth="corrected"), "AIC"),
        ("absorb", model.classical(absorb=True), "AIC"),
        ("eligibility by day", coins(eligibility="day").classical(), "AIC"),
        ("Cp", model.classical(), "Cp"),
        ("Cp by GARCH", model.classical(cp_variance="garch"), "Cp"),
    ):
        print(name, index.sizes()[criterion].tolist())


def large(assets=5000):
    tables = simulate_market(np.random.default_rng(0), assets, 120, 4.0, False).tables
    timings(lambda: rz.MarketIndex(**tables))


def peer(assets=500, size=30):
    """Ten years of a fixed-size index, beside the same portfolio in the backtester bt."""
    import bt

    tables = simulate_market(np.random.default_rng(0), assets, 120, 4.0, False).tables
    with timed() as ours:
        levels = rz.MarketIndex(**tables, size=size).classical().levels()["index"]
    prices, months = tables["prices"], tables["prices"].resample("ME")
    caps = (
        tables["market_cap"].resample("ME").last().where(months.count().eq(months.size(), axis=0))
    )
    top = caps.where(caps.rank(axis=1, ascending=False) <= size).loc[levels.index[0] :]
    weights = top.div(top.sum(axis=1), axis=0)
    with timed() as theirs:
        rule = bt.Strategy("index", [bt.algos.WeighTarget(weights), bt.algos.Rebalance()])
        carried = prices.ffill().loc[levels.index[0] :]
        test = bt.Backtest(rule, carried, integer_positions=False, progress_bar=False)
        test.run()
    gap = (10 * test.strategy.prices.loc[levels.index] / levels - 1).abs().max()
    print(f"riskzoo {ours.cpu:.2f} CPU s; bt, given the weights, {theirs.cpu:.2f}")
    print(f"{theirs.cpu / ours.cpu:.1f} times as fast; largest relative gap in level {gap:.1e}")


def study(replications, **design):
    design |= {"months": 4}
    found = rz.coverage(rz.MarketIndex, replications, design=design, fit=SHORT, progress=False)
    table = found.summary("variable")[["coverage", "mc_error", "coverage_raw"]]
    print(design, f"{len(found.failures)} errors", table.round(3), sep="\n", flush=True)


def coverage(replications=200):
    for design in ({}, {"tails": "shared"}, {"nu": 30}, {"nu": 3}, {"preset": "LECRIX"}):
        study(replications, **design)


def prior(replications=100):
    """What fixing the inverse Wishart's scale at 1 does to the raw posterior."""
    fixed = {"psi": {"alpha": 1e9, "beta": 1e9}}
    for priors in (fixed, None):
        study(replications, tails="shared", priors=priors)
        model, _ = rz.MarketIndex.simulate(seed=0, nu=30, tails="shared", priors=priors)
        print(
            "mean ν when it is 30:", float(model.fit(seed=1, progress=False).posterior["nu"].mean())
        )


def sizes(replications=60):
    """Is the most probable size the true best as often as its probability says?"""
    rows = []
    for seed in range(replications):
        model, truth = rz.MarketIndex.simulate(seed=seed)
        found = model.fit(seed=seed, **SHORT).sizes()
        rows.append(found.assign(right=found["size"] == truth["size"])[["probability", "right"]])
    print(pd.concat(rows).astype(float).agg(["mean", "sem"]).round(3))


if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.DataWarning)
    warnings.simplefilter("ignore", rz.FitWarning)
    sections = {f.__name__: f for f in (paper, variants, large, peer, coverage, prior, sizes)}
    sections[sys.argv[1]](*map(int, sys.argv[2:]))
