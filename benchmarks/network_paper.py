"""TailNetwork on the paper's panel of 100 firms. Needs the reference data.

python benchmarks/network_paper.py full FOLDER [WORKERS]   all 266 windows; resumes from FOLDER
python benchmarks/network_paper.py linear [STEP]           the linear link, with both timings
python benchmarks/network_paper.py authors [STEP]          the settings of the authors' code
python benchmarks/network_paper.py var                     breaches of the VaR stage alone
python benchmarks/network_paper.py posterior               one window's posterior
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import REFERENCE_DATA, hardware, peak_gb, timed

import riskzoo as rz
from riskzoo.models.tail.network.classical import ClassicalNetwork
from riskzoo.models.tail.network.rolling import RollingNetwork, classical_record
from riskzoo.models.tail.single_index.mace import linear_quantiles

warnings.filterwarnings("ignore", "With window=4")
pd.set_option("display.width", 160, "display.max_columns", 20, "display.precision", 4)


def read(name, **options):
    return pd.read_csv(REFERENCE_DATA / "tail_network" / f"{name}.csv", index_col=0, **options)


def model(**options):
    data, firms = read("returns_macro", parse_dates=True), read("firms")
    return rz.TailNetwork(
        data.iloc[:, :100],
        data.iloc[:, 100:],
        lagged=True,
        groups=firms["group"],
        market_cap=firms["market_cap"],
        **options,
    )


def describe(name, rolling):
    ours, theirs = rolling.connectedness(), read("published_series", parse_dates=True)
    total = ours["total"]
    print(
        f"\n{name}: {len(ours)} windows; total {total.min():.1f} to {total.max():.1f}, highest on "
        f"{total.idxmax():%Y-%m-%d}; correlation with the authors' total "
        f"{total.corr(theirs['total_connectedness']):.3f}"
    )
    print(rolling.backtest())


def both_timings(paper, forecast, task):
    """The work of `paper.rolling()` for one date. Its 49 rows also forecast the next week."""
    start, target = time.process_time(), task.train["date"].iloc[0]
    result = paper._moved(target).classical()
    found = {"date": target, "paper": classical_record(result), "cpu": time.process_time() - start}
    for date in forecast._panel.targets[forecast._panel.targets > target][:1]:
        ahead = ClassicalNetwork(forecast._panel.window(date), result._nodes, 0.05, 4)
        found["forecast"] = (date, classical_record(ahead))
    return found


def report(paper, forecast, results):
    results = dict(sorted(results.items()))
    cpu = np.array([found["cpu"] for found in results.values()])
    print(f"{len(cpu)} windows: {cpu.sum():.0f} CPU s, {cpu.mean():.2f} s a window")
    records = {
        "paper timing": (paper, {date: found["paper"] for date, found in results.items()}),
        "forecast, window=49": (
            forecast,
            dict(found["forecast"] for found in results.values() if "forecast" in found),
        ),
    }
    runs = {name: RollingNetwork(owner, found) for name, (owner, found) in records.items()}
    for name, rolling in runs.items():
        describe(name, rolling)
        print(
            "From 2008-09-15 to 2010-02-26:", rolling.backtest("2008-09-15", "2010-02-26"), sep="\n"
        )
        firms, theirs = rolling.network().firms(), read("adjacency_sum")
        print("Leading emitters:", list(firms["outgoing"].nlargest(5).index))
        print(
            f"Rank correlation of emitters: {firms['outgoing'].corr(theirs.sum(), 'spearman'):.3f}"
        )
    return runs


def full(folder, workers=None):
    paper, forecast = model(timing="paper"), model(window=49)
    dates = paper._panel.targets
    # Bit-reversed order, so that an unfinished run is spread over all six years.
    order = np.argsort([f"{i:09b}"[::-1] for i in range(len(dates))])
    tasks = rz.splits.groups(
        pd.DataFrame({"turn": range(len(dates)), "date": dates[order]}), "turn"
    )
    job = partial(both_timings, paper, forecast)
    with timed() as clock:
        results = rz.run(job, tasks, workers=workers and int(workers), checkpoint=folder)
    print(f"This call: {clock.wall:.0f} s, {clock.cpu:.0f} CPU s")
    runs = report(paper, forecast, {found["date"]: found for found in results.values()})
    series = {name: rolling.connectedness()["total"] for name, rolling in runs.items()}
    pd.DataFrame(series).to_csv(f"{folder}.csv")


def linear(step=1):
    for options in ({"timing": "paper"}, {}, {"timing": "paper", "standardise": False}):
        with timed() as clock:
            rolling = model(link="linear", **options).rolling(step=int(step), workers=1)
        describe(f"linear {options}, {clock.cpu:.0f} CPU s", rolling)


def authors(step=13):
    theirs = {"standardise": False, "max_iter": 1, "bandwidth": "plugin", "bandwidth_scale": 10}
    rolling = model(timing="paper", penalty="gacv", **theirs).rolling(step=int(step), workers=1)
    describe("the authors' settings", rolling)


def var():
    for timing in ("paper", "forecast"):
        panel, breaches = model(timing=timing)._panel, []
        for window in map(panel.window, panel.targets):
            states, returns = window.states, window.returns
            found = linear_quantiles(states[:-1], returns[:-1], states[-1:], 0.05)[0]
            breaches.append(returns[-1] < found - 1e-9)
        print(f"{timing}: rate {np.mean(breaches):.4f}; JPM has {np.array(breaches)[:, 1].sum()}")


def posterior():
    rz.TailNetwork.example(small=True).fit(seed=1, progress=False)  # Compiles.
    with timed() as clock:
        fit = model(on="2009-06-12").fit(seed=1, progress=False)
    table = fit.diagnose().convergence
    print(f"{clock.wall:.0f} s, {clock.cpu:.0f} CPU s, {peak_gb():.1f} GB", fit, sep="\n")
    print(table.groupby(table.index.str.split("[").str[0]).agg(["min", "median", "max"]).T)
    print(f"{len(fit.edges())} edges at a false discovery rate of 10%")
    return fit


if __name__ == "__main__":
    print(hardware())
    sections = {part.__name__: part for part in (full, linear, authors, var, posterior)}
    sections[sys.argv[1]](*sys.argv[2:])
