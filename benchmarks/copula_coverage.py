"""How often 90% intervals from default counts hold the truth, and whether VaR is exceeded as often
as it says.

    python benchmarks/copula_coverage.py [replications] [years] [true asset correlation]
"""

import sys
import warnings

import common
import numpy as np
import pandas as pd

import riskzoo as rz
from riskzoo.inference.draws import label
from riskzoo.models.credit.copula.examples import ANNUAL_PD, RATINGS, default_history, loan_table

LEVEL = 0.999


def main(replications=100, years=20, rho=0.1):
    loans, rho = loan_table(np.random.default_rng(0), 200), float(rho)
    scale = dict(zip(RATINGS, ANNUAL_PD, strict=True))
    known = rz.CopulaDefaultModel(loans, rho**0.5, rating_pd=scale).fit(seed=0, progress=False)
    risk = known.risk(LEVEL).iloc[0]
    truth = pd.Series({"rho": rho} | {label("pd", name): x for name, x in scale.items()})
    rows = []
    for seed in range(int(replications)):
        counts = default_history(np.random.default_rng([1, seed]), int(years), 2000, rho)
        model = rz.CopulaDefaultModel(loans, counts, simulations=16_384)
        fit = model.fit(seed=seed, draws=500, tune=150, chains=1, cores=1, progress=False)
        table, ours = fit.summary().loc[truth.index], fit.risk(LEVEL).iloc[0]
        row = dict((table["lower"] <= truth) & (truth <= table["upper"]))
        for name in ("EL", "VaR", "ES", "capital"):
            row[name] = ours[f"{name}_lower"] <= risk[name] <= ours[f"{name}_upper"]
        lower, upper = model._maximum.rho_interval(0.9)
        row["rho, profile"] = lower <= rho <= upper
        row["divergent fits"] = bool(fit.idata["sample_stats"]["diverging"].any())
        plug_in = float(fit._tail(LEVEL, plug_in=True).quantile(1 - LEVEL))
        for name, var in (("predictive", ours["VaR"]), ("plug-in", plug_in)):
            row[f"{name} VaR exceeded, per 1,000"] = 1000 * known._tail(LEVEL).exceeding(var)
        rows.append(row)
    table = pd.DataFrame(rows).astype(float)
    print(table.agg(["mean", "sem"]).T.round(3).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.FitWarning)
    with common.timed() as clock:
        main(*sys.argv[1:])
    print(f"{clock.cpu:.0f} CPU s on {common.hardware()}")
