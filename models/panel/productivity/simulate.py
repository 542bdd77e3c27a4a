"""A research centre like the paper's: sub-projects that live for one, two or three phases."""

from typing import Any

import numpy as np
import pandas as pd

SLOPES = np.array([0.45, -0.2])
_PERSISTENCE = 0.7


def centre(
    rng: np.random.Generator,
    units: int,
    periods: int,
    poisson: bool,
    dispersion: float,
    shock: float,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The panel, and the true slopes, period effects and productivities."""

    def persistent() -> np.ndarray:
        values = rng.normal(size=(units, periods))
        for t in range(1, periods):
            values[:, t] *= np.sqrt(1 - _PERSISTENCE**2)
            values[:, t] += _PERSISTENCE * values[:, t - 1]
        return values

    phases = np.resize([3, 1, 2, 1, 2, 1], units)[:, None]
    first, phase = rng.integers(4 - phases), 3 * np.arange(periods) // periods
    alive = (phase >= first) & (phase < first + phases)
    ability = rng.normal(0, 0.5, (units, 1))
    # Abler units spend more, which is what makes a pooled regression wrong.
    staff = 11 + 0.6 * ability + 0.02 * np.arange(periods) + 0.4 * persistent()
    logs = np.stack([staff, 8 + 0.4 * ability + 0.6 * persistent()], axis=-1)
    scale = 1 if poisson else 4
    delta = scale * 0.25 * (np.cos(np.pi / 2 * np.arange(periods)) - 1)
    eta = (logs - logs[alive].mean(axis=0)) @ SLOPES * scale + delta
    if poisson:
        level = 4 * np.exp(ability)
        mu = level * np.exp(eta + shock * persistent() - shock**2 / 2)
        y = counts(mu, dispersion, rng)
    else:
        level = 10 + scale * ability
        y = level + eta + scale * shock * persistent() + rng.normal(0, dispersion, eta.shape)
    project, year = np.nonzero(alive)
    staff, travel = np.exp(logs[alive]).T
    columns = {"project": project + 1, "year": 2005 + year, "papers": y[alive]}
    truth = {"beta": scale * SLOPES, "delta": delta[1:], "productivity": level[:, 0]}
    return pd.DataFrame({**columns, "staff": staff, "travel": travel}), truth


def counts(mu: np.ndarray, dispersion: float, rng: np.random.Generator) -> np.ndarray:
    """Negative binomial counts with mean `mu` and variance `dispersion` times `mu`."""
    excess = dispersion - 1
    return rng.poisson(rng.gamma(mu / excess, excess) if excess > 0 else mu)
