"""The quantile-lasso path against scikit-learn's linear programme, in CPU seconds.

uv run python benchmarks/lasso_path.py
"""

import numpy as np
from common import hardware, timed
from sklearn.linear_model import QuantileRegressor

from riskzoo.inference.losses import Loss
from riskzoo.inference.quantile_lasso import QuantileLasso
from riskzoo.inference.threads import one_blas_thread

N, P, REPEATS = 126, 200, 10


def compare(tau):
    rng = np.random.default_rng(0)
    x = rng.standard_t(5, (N, P)) + rng.standard_t(5, (N, 1))
    y = x[:, :5].sum(axis=1) / 5 + rng.standard_t(4, N)
    design, factors = np.column_stack([np.ones(N), x]), np.r_[0, np.ones(P)]
    lambdas = QuantileLasso(design, y, tau).largest_penalty(factors) * np.geomspace(1, 0.01, 30)
    with timed() as ours:
        for _ in range(REPEATS):
            path = QuantileLasso(design, y, tau).path(lambdas, factors)
    with timed() as theirs:
        fits = [QuantileRegressor(quantile=tau, alpha=size / N).fit(x, y) for size in lambdas]

    def objective(beta):
        return Loss.quantile(tau)(y - beta @ design.T).sum(axis=1) + lambdas * (
            np.abs(beta) @ factors
        )

    gap = np.abs(
        objective(path) - objective(np.array([np.r_[f.intercept_, f.coef_] for f in fits]))
    )
    each = ours.cpu / REPEATS
    print(f"tau={tau}: {1000 * each:.1f} ms against {theirs.cpu:.2f} s, {theirs.cpu / each:.0f}x")
    print(f"  largest gap in the objective: {gap.max():.1e}")


if __name__ == "__main__":
    print(hardware())
    with one_blas_thread:
        compare(0.05)
        compare(0.5)
