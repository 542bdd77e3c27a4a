"""FactorExpectileRegression against its paper's rank table, and against cvxpy.

uv run python benchmarks/factor_expectile_paper.py ranks [runs]
uv run --with cvxpy python benchmarks/factor_expectile_paper.py speed [seconds]
"""

import sys

import numpy as np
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


def speed(seconds=300):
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
    with timed() as clock:
        gamma, u = cp.Variable((101, 100)), cp.Variable(y.shape)
        loss = tau * cp.sum_squares(cp.pos(u)) + (1 - tau) * cp.sum_squares(cp.neg(u))
        goal = cp.Minimize(loss / y.size + penalty * cp.normNuc(gamma))
        cp.Problem(goal, [u == y - x @ gamma]).solve("SCS", eps=1e-5, time_limit_secs=seconds)
    u = y - x @ gamma.value
    value = (np.abs(tau - (u < 0)) * u**2).mean() + penalty * np.linalg.norm(gamma.value, "nuc")
    ratio = clock.cpu / np.median(clocks)
    print(f"SCS: {clock.cpu:.1f} CPU s ({ratio:.0f}×), excess {value - ours:.1e}")


if __name__ == "__main__":
    print(hardware())
    with threadpool_limits(1):
        {"ranks": ranks, "speed": speed}[sys.argv[1]](*map(int, sys.argv[2:]))
