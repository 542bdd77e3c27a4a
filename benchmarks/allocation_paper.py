"""TailAllocation on the paper's two data sets: both timings, gross and net of costs.

uv run python benchmarks/allocation_paper.py [german] [funds] [posterior]

`posterior` adds the posterior rule to the classical one. The data is not part of the project.
"""

import sys
import warnings

import pandas as pd
from common import REFERENCE_DATA, hardware, timed

import riskzoo as rz

STUDIES = {"german": ("DAX30", 60), "funds": ("S&P 500", 120)}
COMPANIES = [
    # Listed firms, mostly asset managers, in the file of funds. Only their names give them away.
    *("DEUTSCHE BETEILIGUNGS", "EATON VANCE NV.", "EURAZEO", "FRANKLIN RESOURCES"),
    *("HYUNDAI SECURITIES", "LEADER", "LEGG MASON", "PERPETUAL", "SCHRODERS", "SEI INVESTMENTS"),
    *("SVG CAPITAL", "T ROWE PRICE GP.", "TATA INVESTMENT", "UBS 'R'", "3I GROUP"),
]


def study(name, rules):
    core, window = STUDIES[name]
    folder = REFERENCE_DATA / "tail_allocation"
    returns = pd.read_csv(folder / f"{name}_returns.csv", index_col=0, parse_dates=True)
    published = pd.read_csv(folder / f"{name}_published_wealth.csv", index_col=0)
    if name == "funds":
        returns = returns.drop(columns=COMPANIES)
        print(f"Left out {len(COMPANIES)} listed companies.")
    # The published rates cover the booked periods only, which are all that Sharpe ratios use.
    rate = pd.Series(published["rf"].to_numpy()[1:], returns.index[window - 1 :])
    rate = rate.reindex(returns.index, fill_value=0.0)
    print("Published wealth:", published.iloc[-1].drop("rf").round(3).to_dict())
    for timing in ("forecast", "paper"):
        model = rz.TailAllocation(returns, core, window=window, risk_free=rate, timing=timing)
        for rule in rules:
            with timed() as clock:
                result = model.backtest(rule, progress=False)
            print(
                f"\n{name}, {rule}, {timing}: {len(result.returns())} rows, {clock.cpu:.1f} CPU s"
            )
            print(result.summary().round(3).to_string())
            if timing == "forecast":
                hedged = result.decisions().dropna(subset="tau")
                print(result.differences().round(3).head(3).to_string())
                print(hedged.drop(columns="fallbacks").describe().round(3).to_string())
                print(f"{(hedged['size'] > 0).sum()} of {len(hedged)} hedge sets are not empty")
                print(hedged["fallbacks"].value_counts().to_dict())
    with timed() as clock:
        fit = model.fit(seed=1, progress=False)
    worst = fit.diagnose().convergence
    print(
        f"\nfit(): {clock.cpu:.1f} CPU s, ok={fit.diagnose().ok}, R-hat {worst['r_hat'].max():.3f},"
    )
    print(f"least ESS {worst[['ess_bulk', 'ess_tail']].min(axis=None):.0f}")


if __name__ == "__main__":
    print(hardware())
    warnings.showwarning = lambda message, *_: print("Warning:", message)
    for name in [name for name in STUDIES if name in sys.argv] or STUDIES:
        study(name, ["classical", "posterior"][: 1 + ("posterior" in sys.argv)])
