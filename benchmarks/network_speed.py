"""One window's linear network against a loop over scikit-learn's linear programme, in CPU seconds.

No peer fits the single-index link or a posterior, so this times the linear link at a fixed penalty.

uv run python benchmarks/network_speed.py
"""

import warnings

import numpy as np
from common import hardware, timed
from sklearn.linear_model import QuantileRegressor

import riskzoo as rz

FIRMS, ROWS, TAU, PENALTY = 100, 48, 0.05, 0.02


def peer(returns, state):
    """Each firm's VaR, and its slopes on all the other firms."""
    both = np.column_stack([returns, state[:-1]])
    z, spread = (both - both.mean(axis=0)) / both.std(axis=0), both.std(axis=0)
    var, gradient = np.empty(FIRMS), np.empty((FIRMS, FIRMS))
    for j in range(FIRMS):
        line = QuantileRegressor(quantile=TAU, alpha=0).fit(state[:-1], returns[:, j])
        lasso = QuantileRegressor(quantile=TAU, alpha=PENALTY).fit(np.delete(z, j, 1), z[:, j])
        var[j] = line.predict(state[-1:])[0]
        gradient[j] = (np.insert(lasso.coef_, j, 0) * spread[j] / spread)[:FIRMS]
    return var, gradient


if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.DataWarning)  # The paper's window has few tail points.
    design = {"firms": FIRMS, "n": ROWS, "edges": 20, "tau": TAU}
    model, _ = rz.TailNetwork.simulate(seed=0, link="linear", penalty=PENALTY, **design)
    model.classical()  # Compiles.
    with timed() as ours:
        found = model.classical()
    given = model._arguments
    with timed() as theirs:
        var, gradient = peer(given["returns"].to_numpy()[1:], given["macro"].to_numpy())
    print(hardware())
    print(f"{ours.cpu:.3f} CPU s against {theirs.cpu:.2f}: {theirs.cpu / ours.cpu:.1f} times")
    print(f"{np.count_nonzero(gradient)} edges; largest gaps:")
    print(f"  VaR {np.abs(found.predict()['var'] - var).max():.1e}")
    print(f"  gradient {np.abs(found.network().gradient.to_numpy() - gradient).max():.1e}")
