"""The FCVAR's speed, and its forecasts against naive ones.

uv run python benchmarks/fcvar_speed.py {rank,forecasts}
"""

import sys
import warnings

import pandas as pd
from common import REFERENCE_DATA, hardware, timed
from statsmodels.tsa.vector_ar.vecm import VECM

import riskzoo as rz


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


def forecasts():
    for model in (rz.FCVAR.example(), rz.DownsideRiskFCVAR.example()):
        print(model.compare_forecasts(step=3, progress=False))


if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.FitWarning)
    print(hardware())
    {"rank": rank, "forecasts": forecasts}[sys.argv[1]]()
