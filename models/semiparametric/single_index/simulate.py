"""The paper's four simulation designs, and one for each other named family."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from ....inference.families import FAMILIES, Exponential
from .problem import unit


def _double(g: Any) -> Any:
    return 2 * g


def _flat(g: Any) -> Any:
    return 1 + 0 * g


def _square(g: Any) -> Any:
    return g**2


def _growing(g: Any) -> Any:
    return np.exp(5**0.5 / 7 * g)


def _bent(t: Any) -> Any:
    return np.tanh(t - 2.7) + 0.15 * (t - 2.7) ** 2


class Recipe(NamedTuple):
    link: Callable[[Any], Any]
    family: Any
    dispersion: float = 1.0
    leading: tuple[float, float] = (2, 1)


RECIPES: dict[int | str, Recipe] = {
    1: Recipe(lambda t: 6 * t**2, "gaussian", 0.2, (1, 1)),
    2: Recipe(_square, "gaussian", 0.2),
    3: Recipe(np.sin, (np.exp, np.exp, _flat), 0.04),
    4: Recipe(lambda t: t, (_square, _double, _growing)),
    "gaussian": Recipe(_bent, "gaussian", 0.25),
    "bernoulli": Recipe(lambda t: 2 * _bent(t), "bernoulli"),
    "poisson": Recipe(lambda t: 0.5 + _bent(t), "poisson"),
    "gamma": Recipe(_bent, "gamma", 0.25),
}


def mean_of(recipe: Recipe, t: np.ndarray) -> np.ndarray:
    named = isinstance(recipe.family, str)
    return np.asarray((FAMILIES[recipe.family].mean if named else recipe.family[0])(recipe.link(t)))


def simulate_rows(
    rng: np.random.Generator, recipe: Recipe, n: int, p: int, share: float, selective: bool
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The table with its gaps, all the responses, and β."""
    x, beta = rng.normal(2, 1, (n, p)), unit(np.r_[recipe.leading, np.zeros(p - 2)])
    g = recipe.link(x @ beta)
    if isinstance(recipe.family, str):
        family: Exponential = FAMILIES[recipe.family]
        y = family.draw(rng, g, recipe.dispersion)
    else:
        y = rng.normal(recipe.family[0](g), np.sqrt(recipe.dispersion * recipe.family[2](g)))
    pull = (x - 2) @ unit(np.r_[np.full(p - 2, 2**0.5 / 4), 0, 1]) * selective
    gone = np.zeros(n, dtype=bool)
    if share:
        shift = optimize.brentq(lambda c: special.expit(-pull - c).mean() - share, -50, 50)
        gone = rng.random(n) < special.expit(-pull - shift)
    table = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(p)])
    return table.assign(y=np.where(gone, np.nan, y)), y, beta
