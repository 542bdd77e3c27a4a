"""TailAllocation's solvers against general ones in the same run, in CPU seconds.

uv run python benchmarks/allocation_speed.py [problems]
"""

import sys

import numpy as np
from arch import arch_model
from common import hardware, timed
from scipy import optimize

import riskzoo as rz
from riskzoo.inference.cornish_fisher import cornish_fisher
from riskzoo.inference.dcc import garch_variances
from riskzoo.models.tail.allocation.optimise import least_var, least_variance


def compare(title, ours, theirs):
    ours()
    with timed() as fast:
        found = ours()
    with timed() as slow:
        reference = theirs()
    print(f"{title}: {fast.cpu:.4f} against {slow.cpu:.2f} s, {slow.cpu / fast.cpu:.0f} times")
    return found, reference


def optimisers(x):
    centred = x - x.mean(axis=2, keepdims=True)
    sigma, means = centred @ centred.swapaxes(1, 2) / 60, x.mean(axis=2)
    excess, mass = (
        means - np.quantile(means, 0.8, axis=1, keepdims=True),
        np.full((len(x), 60), 1 / 60),
    )

    def variance(w, b):
        return w @ sigma[b] @ w

    def var(w, b):
        z = w @ centred[b] / np.sqrt(variance(w, b))
        return -cornish_fisher(0.01, (z**3).mean(), (z**4).mean() - 3) * np.sqrt(variance(w, b))

    def slsqp(objective, b):
        constraints = [
            {"type": "eq", "fun": lambda w: w.sum() - 1},
            {"type": "ineq", "fun": lambda w: excess[b] @ w},
        ]
        settings = {"bounds": [(0, 1)] * 5, "constraints": constraints, "tol": 1e-10}
        return optimize.minimize(objective, np.full(5, 0.2), b, **settings).fun

    for title, objective, solve in (
        ("Hybrid weights", variance, lambda: least_variance(sigma, excess)),
        ("Basic weights", var, lambda: least_var(sigma, excess, centred, mass, 0.01)),
    ):
        weights, theirs = compare(
            f"{title}, against SLSQP from one start",
            solve,
            lambda objective=objective: [slsqp(objective, b) for b in range(len(x))],
        )
        gap = np.array([objective(w, b) for b, w in enumerate(weights)]) / theirs - 1
        print(f"  better in {(gap < -1e-5).sum()}, worse in {(gap > 1e-5).sum()} of {len(x)}")


if __name__ == "__main__":
    print(hardware())
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    x = np.random.default_rng(0).standard_t(5, (count, 5, 60))
    optimisers(x)
    compare(
        "GARCH(1,1) on 60 rows, against arch",
        lambda: garch_variances(x[:, 0].T),
        lambda: [arch_model(r, rescale=False).fit(disp="off", show_warning=False) for r in x[:, 0]],
    )
    model = rz.TailAllocation.example()
    model.backtest(progress=False), model.fit(seed=1, progress=False)
    for title, work in (("fit", model.fit), ("backtest", model.backtest)):
        with timed() as clock:
            work(seed=1, progress=False)
        print(f"The example's {title}: {clock.cpu:.1f} s")
