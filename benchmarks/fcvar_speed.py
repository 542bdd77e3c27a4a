"""The FCVAR's speed, and its forecasts against naive ones.

uv run python benchmarks/fcvar_speed.py {rank,vecm,risk,forecasts}
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import REFERENCE_DATA, hardware, timed
from scipy import optimize, stats
from statsmodels.tsa.vector_ar.vecm import VECM

import riskzoo as rz
from riskzoo.models.series.downside import measures


def rank():
    table = pd.read_csv(REFERENCE_DATA / "fcvar/voting_jnp2014.csv")[["lib", "ir_can", "un_can"]]
    model = rz.FCVAR(table, lags=2)
    with timed() as peer:
        for count in range(4):
            VECM(table.to_numpy(), k_ar_diff=2, coint_rank=count).fit()
    print(f"statsmodels at d = 1, four ranks: {peer.cpu:.3f} CPU s")
    for resamples in (0, 99, 199):
        with timed() as clock:
            found = model.rank_test(resamples=resamples, progress=False)
        print(f"resamples={resamples}: {clock.cpu:.2f} CPU s")
    print(found.round(3).to_string())


def beside(ours, peer, repeats):
    """The largest gap between two ways to the same numbers, and the ratio of their times."""
    gap, cpu = np.abs(ours() - peer()).max(), []
    for work in (ours, peer):
        with timed() as clock:
            for _ in range(repeats):
                work()
        cpu.append(clock.cpu / repeats)
    print(f"Ours {cpu[0]:.4f} CPU s, the peer {cpu[1]:.4f}: {cpu[1] / cpu[0]:.2f} times ours")
    print(f"Largest gap: {gap:.1e}")


def vecm():
    """The log-likelihood at d = 1, which is all that statsmodels can fit."""
    yields = rz.datasets.load("us_rates").loc["1960":, ["r3", "r12", "r120"]]
    form = {"rank": 2, "lags": 2, "d": 1, "deterministic": "none", "initial": 3}
    beside(
        lambda: rz.FCVAR(yields, **form).classical().log_likelihood,
        lambda: VECM(yields.to_numpy(), k_ar_diff=2, coint_rank=2).fit().llf,
        50,
    )


def risk():
    """The monthly 99% VaRs of the S&P 500, beside roots of SciPy's kernel density."""
    daily = measures.excess_returns(rz.datasets.load("sp500")[["SP500"]], "prices", None)
    months = measures.by_month(daily)[1][0]

    def one(row, width):
        days = row[np.isfinite(row)]
        law = stats.gaussian_kde(days, width / days.std(ddof=1))
        return -optimize.brentq(lambda q: law.integrate_box_1d(-np.inf, q) - 0.01, -99, 99)

    beside(
        lambda: measures.kernel_risk(months, 0.01, "gaussian")[0],
        lambda: np.array(list(map(one, months, measures.bandwidth(months, "gaussian")))),
        5,
    )


def forecasts():
    for model in (rz.FCVAR.example(), rz.DownsideRiskFCVAR.example()):
        print(model.compare_forecasts(step=3, progress=False))


if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.FitWarning)
    print(hardware())
    {"rank": rank, "vecm": vecm, "risk": risk, "forecasts": forecasts}[sys.argv[1]]()
