"""ImpliedCorrelation: speed, coverage, and the trade's risk on real returns.

uv run --with QuantLib python benchmarks/correlation_study.py [tree] [paper] [priced] [coverage]
    [shared] [returns]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import hardware, peak_gb, timed

import riskzoo as rz
from riskzoo.models.markets.implied_correlation import realised
from riskzoo.models.markets.implied_correlation.american import (
    Contracts,
    implied_volatility,
    option_price,
)

DESIGN = {"days": 260, "stocks": 4, "strikes": 7, "member_strikes": 2, "training": 60}
DESIGN |= {"tenors": (0.083, 0.25)}
SHORT = {"draws": 250, "tune": 50, "chains": 1}


def tree(count=100_000, compared=200):
    """Out-of-the-money quotes that all need the tree, beside QuantLib's inversion of a few."""
    import QuantLib as ql

    rng = np.random.default_rng(0)
    days, sigma = rng.integers(10, 366, count), rng.uniform(0.15, 0.6, count)
    maturity, rate, payout = days / 365, np.full(count, 0.04), np.full(count, 0.02)
    forward = 100 * np.exp((rate - payout) * maturity)
    strike = forward * np.exp(rng.uniform(-2, 2, count) * sigma * np.sqrt(maturity))
    none, every = np.zeros((count, 0)), np.ones(count, dtype=bool)
    options = Contracts(strike, strike >= forward, forward, maturity, rate, payout, none, none)
    prices = option_price(options, sigma, every)
    with timed() as ours:
        found = implied_volatility(options, prices, every)
    print(f"{count:,} quotes: {ours.cpu:.1f} CPU s, {ours.wall:.1f} s wall")
    print(f"  largest round-trip error {np.abs(found - sigma).max():.1e}")

    today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2024)
    basis, volatility = ql.Actual365Fixed(), ql.SimpleQuote(0.2)
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, x, basis)) for x in (0.02, 0.04))
    smile = ql.BlackConstantVol(today, ql.NullCalendar(), ql.QuoteHandle(volatility), basis)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)), *curves, ql.BlackVolTermStructureHandle(smile)
    )
    engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
    contracts, exact = [], []
    for k in range(compared):
        side = ql.Option.Call if options.call[k] else ql.Option.Put
        exercise = ql.AmericanExercise(today, today + int(days[k]))
        contracts.append(ql.VanillaOption(ql.PlainVanillaPayoff(side, strike[k]), exercise))
        contracts[-1].setPricingEngine(engine)
        volatility.setValue(sigma[k])
        exact.append(contracts[-1].NPV())
    with timed() as peer:
        theirs = [
            x.impliedVolatility(p, process, 1e-6) for x, p in zip(contracts, exact, strict=True)
        ]
    found = implied_volatility(options.take(slice(compared)), np.array(exact), every[:compared])
    print(f"  {peer.cpu / compared / (ours.cpu / count):.0f} times as fast as QuantLib's inversion")
    for name, values in (("riskzoo", found), ("QuantLib", theirs)):
        error = 100 * np.abs(values - sigma[:compared])
        print(f"  {name} on precise prices: mean {error.mean():.4f}, most {error.max():.4f} points")


def paper(quoted="iv"):
    arguments = rz.ImpliedCorrelation.simulate(seed=0, quoted=quoted)[0]._arguments
    with timed() as reading:
        model = rz.ImpliedCorrelation(**arguments)
        counts = model._market.filters
    with timed() as fitting:
        fit = model.fit(seed=1, progress=False)
    print(f"{counts['quotes', 'read']:,} quotes of {quoted}, {counts['points', 'used']:,} points")
    for name, clock in (("quotes to surface", reading), ("fit", fitting)):
        print(f"  {name}: {clock.cpu:.1f} CPU s, {clock.wall:.1f} s wall")
    least = fit.diagnose().convergence["ess_bulk"].min()
    print(f"  ok={fit.diagnose().ok}, least ESS {least:.0f}, peak {peak_gb():.1f} GB")
    print(fit.accuracy().round(3).to_string())


def coverage(replications=100, **changes):
    settings = {"design": DESIGN | changes, "fit": SHORT, "workers": 1, "progress": False}
    study = rz.coverage(rz.ImpliedCorrelation, replications, **settings)
    print(changes, f"{len(study.failures)} errors")
    print(study.summary("variable").round(3).to_string())
    print(study.summary().filter(regex="realised|payoff", axis=0).round(3).to_string())


def returns():
    """Twenty real stocks from 2005, with made-up strikes: trailing volatilities, marked up."""
    moves = np.log(rz.datasets.load("sp500")).diff().loc["2004-06":]
    moves["SP500"] = moves.iloc[:, 1:].mean(axis=1)
    trailing = realised.trailing_volatility(moves, 63).loc["2005":]
    strikes = trailing * np.r_[1.1, np.full(20, 1.03)]
    rho = realised.equicorrelation(
        strikes.iloc[:, 0].to_numpy(), strikes.to_numpy()[:, 1:], np.full(20, 0.05)
    )
    grid = [strikes.index, [0.9, 1.0, 1.1], [0.083, 0.25, 0.5]]
    surface = pd.MultiIndex.from_product(grid, names=["date", "moneyness", "maturity"]).to_frame()
    surface["rho"] = rho.repeat(9) + np.random.default_rng(0).normal(0, 0.01, len(surface))
    swaps = strikes.reset_index().melt("date", var_name="underlying", value_name="volatility")
    model = rz.ImpliedCorrelation(
        surface.reset_index(drop=True),
        np.exp(moves.cumsum()),
        dict.fromkeys(moves.columns[1:], 0.05),
        swaps=pd.concat([swaps.assign(maturity=tenor) for tenor in (0.083, 0.25)]),
        tenors=(0.083, 0.25),
        factors=1,
    )
    fit = model.fit(seed=1, progress=False, **SHORT)
    for tenor, rank in fit.backtest().trades()["rank"].dropna().groupby("tenor"):
        shares = [f"{np.mean(rank < p):.1%} below the {p:.0%} quantile" for p in (0.01, 0.05, 0.95)]
        print(f"tenor {tenor:g}, {len(rank):,} trades:", ", ".join(shares))
    print(fit.diagnose(), fit.accuracy().round(3).to_string(), sep="\n")


SECTIONS = {
    "tree": tree,
    "paper": paper,
    "priced": lambda: paper("price"),
    "coverage": coverage,
    "shared": lambda: coverage(50, shared=0.5),
    "returns": returns,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.FitWarning)
    print(hardware())
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
