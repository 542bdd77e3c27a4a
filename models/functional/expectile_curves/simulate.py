"""The paper's simulation: Brownian bridges about a slope, with a jump as the other alternative."""

from typing import Any

import numpy as np
import pandas as pd

SHAPES = {
    "broad": lambda t: -np.cos(1.5 * np.pi * t) / 100,
    "fine": lambda t: np.sin(20 * np.pi * t) / 100,
}
FIRST_YEAR = 1951


def bridges(rng: np.random.Generator, years: int, t: np.ndarray) -> np.ndarray:
    waves = np.pi * np.arange(1, 101)[:, None]
    return rng.standard_normal((years, 100)) @ (np.sqrt(2) * np.sin(waves * t) / waves)


def simulate_curves(
    rng: np.random.Generator, years: int, change: str, shape: str, size: float, points: int
) -> tuple[np.ndarray, dict[str, Any]]:
    """Curves of (year, point), and the truth at every point."""
    t, n = (np.arange(points) + 0.5) / points, np.arange(1, years + 2)
    effect = size * SHAPES[shape](t) * (change != "stable")
    truth: dict[str, Any] = {}
    if change == "jump":
        # Half of the trend's whole rise makes a jump about as easy to detect.
        effect, x, name = effect * years / 2, (n > years // 2).astype(int), "jump"
        truth["change_year"] = FIRST_YEAR + years // 2
    else:
        x, name = n, "slope"
    means = np.outer(x, effect)
    curves = means + bridges(rng, years + 1, t)
    for key, curve in {name: effect, "expected": means[-1], "forecast": curves[-1]}.items():
        truth |= {key: curve, f"{key}_mean": curve.mean()}
    truth[f"{name}_norm"] = np.sqrt(np.mean(effect**2))
    return curves[:-1], truth


def daily_record(rng: np.random.Generator, curves: np.ndarray) -> pd.DataFrame:
    """Daily values: a seasonal wave, each year's 365-point curve, and skewed noise."""
    days = pd.date_range(f"{FIRST_YEAR}-01-01", f"{FIRST_YEAR + len(curves) - 1}-12-31")
    days = days[(days.month != 2) | (days.day != 29)]
    wave = -2 * np.cos(2 * np.pi * np.arange(365) / 365)
    values = wave + curves + rng.gumbel(0, 0.5, curves.shape)
    return pd.DataFrame({"date": days, "value": values.ravel()})
