"""A panel of firms whose failure risk is known."""

import numpy as np
import pandas as pd
from scipy import optimize, special

PREDICTORS = [f"x{j}" for j in range(1, 9)]
FORMULA = f"failed ~ {' + '.join(PREDICTORS)}"


def true_score(x: np.ndarray, weak: float) -> np.ndarray:
    up = np.maximum(x, 0)
    return 0.5 * x[:, 0] + 0.8 * up[:, 1] + 0.4 * up[:, 2] * up[:, 3] + weak * x[:, 4:].sum(axis=1)


def true_effects(x: np.ndarray, span: np.ndarray, weak: float) -> np.ndarray:
    """The change in log odds as each predictor crosses its span, averaged over the rows x."""
    (width,), (rise,) = np.diff(span, axis=0), np.diff(np.maximum(span, 0), axis=0)
    partners = np.maximum(x[:, [3, 2]], 0).mean(axis=0)
    return np.r_[0.5 * width[0], 0.8 * rise[1], 0.4 * rise[2:4] * partners, weak * width[4:]]


def simulate_panel(
    seed: int,
    firms: int = 5000,
    months: int = 100,
    rate: float = 0.001,
    sigma_u: float = 0.3,
    weak: float = 0.0,
) -> pd.DataFrame:
    """Eight AR(1) predictors, a month effect, and a new firm for each that fails."""
    rng = np.random.default_rng(seed)

    def fresh(count: int) -> np.ndarray:
        return np.sqrt(0.7) * rng.normal(size=(count, 8)) + np.sqrt(0.3) * rng.normal(
            size=(count, 1)
        )

    typical = true_score(fresh(100_000), weak) + sigma_u * rng.normal(size=100_000)
    alpha = optimize.brentq(lambda a: special.expit(a + typical).mean() - rate, -50, 50, xtol=1e-4)
    x, chance = np.empty((months, firms, 8)), np.empty((months, firms))
    names, failed = np.empty((months, firms), int), np.empty((months, firms), np.int8)
    state, current = fresh(firms), np.arange(firms)
    for month in range(months):
        x[month], names[month] = state, current
        chance[month] = special.expit(alpha + true_score(state, weak) + sigma_u * rng.normal())
        failed[month] = gone = rng.random(firms) < chance[month]
        state = 0.9 * state + np.sqrt(1 - 0.9**2) * fresh(firms)
        state[gone], current[gone] = fresh(gone.sum()), current.max() + 1 + np.arange(gone.sum())
    dates = pd.date_range("2000-01-31", periods=months, freq="ME").repeat(firms)
    table = pd.DataFrame(x.reshape(-1, 8), columns=PREDICTORS, copy=False)
    return table.assign(
        firm=names.ravel(), month=dates, failed=failed.ravel(), probability=chance.ravel()
    )
