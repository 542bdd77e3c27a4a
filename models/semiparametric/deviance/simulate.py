"""The paper's five simulation designs.

It prints Examples 3 to 5 without an intercept, but their published power needs Example 1's, −1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ....inference.families import FAMILIES


class Simulated(NamedTuple):
    formula: str
    data: pd.DataFrame
    grid: tuple[float, float, int]
    curve: Callable[[np.ndarray], np.ndarray]
    """With the intercept."""
    slopes: list[float]
    eta: np.ndarray


def draw(
    rng: np.random.Generator,
    example: int,
    n: int,
    effect: float,
    family: str,
    intercept: float = -1,
) -> Simulated:
    def curve(x: np.ndarray) -> np.ndarray:
        if example == 2:
            return -2 + effect * 8 * x * (1 - x)
        shape = np.cos(2 * np.pi * x) if example in (1, 4) else np.exp(-16 * x**2)
        return np.asarray(effect * shape + intercept)

    if example < 3:
        data, slopes, grid = pd.DataFrame({"x": rng.uniform(size=n)}), [], (0.0, 1.0, 201)
    else:
        latent, other = rng.standard_normal((2, n))
        z = {"z1": rng.choice([-1.0, 1.0], n), "z2": 0.5**0.5 * (0.3 * latent + 0.91**0.5 * other)}
        data = pd.DataFrame(z | {"x": 1.5 * special.ndtr(latent) - 0.5})
        slopes, grid = [0.1, -0.1], (-0.5, 1.0, 301)
    eta = data.to_numpy()[:, :-1] @ slopes + curve(data["x"].to_numpy())
    formula = " + ".join([*data.columns[:-1], "s(x)"])
    data["y"] = FAMILIES[family].draw(rng, eta)
    return Simulated(f"y ~ {formula}", data, grid, curve, slopes, eta)
