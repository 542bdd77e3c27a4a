"""The simulation designs of the two papers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, special

from ....inference.families import FAMILIES


class Simulated(NamedTuple):
    formula: str
    data: pd.DataFrame
    beta: list[float]
    curves: dict[str, Callable[[np.ndarray], np.ndarray]]
    """The true function of each smooth term, with mean zero in the population."""


def _normals(rng: np.random.Generator, n: int, count: int, correlation: float) -> np.ndarray:
    common = np.sqrt(correlation) * rng.normal(size=(n, 1))
    return np.asarray(common + np.sqrt(1 - correlation) * rng.normal(size=(n, count)))


def _respond(
    rng: np.random.Generator, family: str, linear: pd.DataFrame, x: np.ndarray, shapes: list[Any]
) -> Simulated:
    curves = {f"x{j + 1}": shape for j, shape in enumerate(shapes)}
    data = linear.assign(**dict(zip(curves, x.T, strict=True)))
    beta = [float(linear.shape[1] > 0), *[1.0] * linear.shape[1]]
    eta = (
        beta[0] + linear.to_numpy().sum(axis=1) + sum(f(data[k].values) for k, f in curves.items())
    )
    formula = "y ~ " + " + ".join([*linear, *(f"s({name})" for name in curves)])
    return Simulated(formula, data.assign(y=FAMILIES[family].draw(rng, eta)), beta, curves)


def additive(
    rng: np.random.Generator, n: int, family: str, correlation: float, terms: int = 10
) -> Simulated:
    """Zheng, Liu, Yang and Härdle (2014), (31) and (32): only x3 to x7 matter."""
    x = 2 * special.ndtr(_normals(rng, n, terms, correlation)) - 1
    shapes: list[Any] = [np.zeros_like] * 2 + [lambda x: np.sin(np.pi * x)] * 3
    shapes += [np.positive, lambda x: np.exp(x) - np.sinh(1)] + [np.zeros_like] * (terms - 7)
    return _respond(rng, family, pd.DataFrame(index=range(n)), x, shapes)


def partially_linear(
    rng: np.random.Generator,
    n: int,
    family: str,
    correlation: float,
    persistence: float = 0.0,
    dummy: bool = False,
) -> Simulated:
    """Liu, Härdle and Zhang (2017), Example 1: predictors from a vector autoregression."""
    z = signal.lfilter([1], [1, -persistence], _normals(rng, n, 7, correlation), axis=0)
    linear = pd.DataFrame(z[:, :2], columns=["t1", "t2"])
    if dummy:
        linear["t3"] = rng.integers(2, size=n)
    shapes: list[Any] = [lambda x: np.sin(2 * np.pi * x)] * 3
    shapes += [lambda x: special.ndtr(6 * x - 3) - 0.5, lambda x: x**2 - 1 / 3]
    x = special.ndtr(np.sqrt(1 - persistence**2) * z[:, 2:])
    return _respond(rng, family, linear, x, shapes)
