"""FactorExpectileRegression against its paper's rank table, against cvxpy, and on later years.

uv run python benchmarks/factor_expectile_paper.py ranks [runs]
uv run --with cvxpy python benchmarks/factor_expectile_paper.py speed [seconds]
uv run python benchmarks/factor_expectile_paper.py stocks
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import hardware, timed
from threadpoolctl import threadpool_limits

import riskzoo as rz

Model = rz.FactorExpectileRegression
VALUES = (19.01, 18.74, 18.65, 18.22, 17.80, 17.50, 17.21, 17.02, 16.57, 16.49)
LEVELS = (0.05, 0.3, 0.5, 0.7, 0.95)
TABLE = {10: (10.95, 11, 10, 11, 10.94), 5: (6, 6, 5, 6, 6), 2: (3, 3, 2.03, 3, 3)}


def paper_design(seed, rank, tau):
    """The penalty has the population's ‖Σ‖ = 2.994, and K = 0.798 for N(0, 1) errors."""
    penalty = 2 * 1.3 / 100 * max(tau, 1 - tau) * 0.798 * np.sqrt(2.994 * 2)
    design = {"n": 100, "m": 100, "p": 100, "singular_values": VALUES[:rank], "tau": tau}
    return Model.simulate(seed=seed, intercept="penalised", penalty=penalty, **design)


def ranks(runs=20):
    for rank, published in TABLE.items():
        for tau, theirs in zip(LEVELS, published, strict=True):
            found = []
            for seed in range(runs):
                model, _ = paper_design(seed, rank, tau)
                classical, x = model.classical(), model._panel.source[model._panel.predictors]
                error = classical.coefficients().div(x.std(ddof=0), axis=0) - true_gamma(seed, rank)
                found.append((classical.ranks()["rank"].item(), np.linalg.norm(error)))
            ours, error = np.mean(found, axis=0)
            print(
                f"r={rank} tau={tau}: rank {ours:.2f} (paper {theirs}), error {error:.1f}",
                flush=True,
            )


def true_gamma(seed, rank):
    from riskzoo.models.functional.factor_expectile.examples import simulated

    plain = dict.fromkeys(["correlation", "autocorrelation", "heteroscedasticity"], 0)
    rng = np.random.default_rng(seed)
    return simulated(rng, (100,) * 3, VALUES[:rank], aligned=False, noise="normal", **plain).gamma


def speed(seconds=60):
    import cvxpy as cp

    arguments = paper_design(0, 5, 0.3)[0]._arguments
    tau, penalty, clocks = 0.3, arguments["penalty"], []
    for _ in range(5):
        model = Model(**arguments)
        with timed() as clock:
            ours = model.classical().ranks()["objective"].item()
        clocks.append(clock.cpu)
    print(f"FISTA: {np.median(clocks):.4f} CPU s, objective {ours:.9f}")
    x, y = np.column_stack([np.ones(100), model._panel.x]), model._panel.y
    for eps in (1e-5, 1e-7):
        with timed() as clock:
            gamma, u = cp.Variable((101, 100)), cp.Variable(y.shape)
            loss = tau * cp.sum_squares(cp.pos(u)) + (1 - tau) * cp.sum_squares(cp.neg(u))
            goal = cp.Minimize(loss / y.size + penalty * cp.normNuc(gamma))
            cp.Problem(goal, [u == y - x @ gamma]).solve("SCS", eps=eps, time_limit_secs=seconds)
        u = y - x @ gamma.value
        value = (np.abs(tau - (u < 0)) * u**2).mean() + penalty * np.linalg.norm(gamma.value, "nuc")
        ratio = clock.cpu / np.median(clocks)
        print(f"SCS, eps={eps:g}: {clock.cpu:.1f} CPU s ({ratio:.0f}×), excess {value - ours:.1e}")
        if value - ours < 1e-6:
            break


def stocks():
    """Held-out skill of the three answers, on the example's predictors."""
    returns = 100 * np.log(rz.datasets.load("sp500").drop(columns="SP500")).diff()
    lagged = returns.abs().add_suffix("_size").join((-returns).clip(lower=0).add_suffix("_fall"))
    data = returns.join(lagged.shift())
    for past, future in (("2007:2010", "2011:2014"), ("2015:2019", "2020:2022")):
        train, test = (data.loc[slice(*years.split(":"))] for years in (past, future))
        scores = {}
        for calibrate in ("sandwich", "scale"):
            settings = {"tau": 0.05, "penalty": 0.01, "max_factors": 5, "calibrate": calibrate}
            fit = Model(train, list(lagged), **settings).fit(seed=1, draws=150, tune=40, chains=2)
            scores[calibrate] = fit.score(test).iloc[0]
        print(past, future, pd.DataFrame(scores).round(3), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.FitWarning)
    warnings.simplefilter("ignore", rz.DataWarning)
    print(hardware())
    with threadpool_limits(1):
        {"ranks": ranks, "speed": speed, "stocks": stocks}[sys.argv[1]](*map(int, sys.argv[2:]))
