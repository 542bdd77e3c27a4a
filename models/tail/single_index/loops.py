"""Compiled steps on vectors, for samplers that allocate nothing while they move."""

from functools import partial

import numba
import numpy as np

# Inner kernels allocate nothing, so they go without reference counts, which would cost more than
# their arithmetic.
_compiled = partial(numba.njit, cache=True, nogil=True, error_model="numpy")
outer, inner = _compiled(), _compiled(fastmath={"nsz", "nnan"}, _nrt=False)
# Only plain sums may be reordered. Allowed everywhere, it makes fresh and cached code round
# differently, so that one seed gives two chains.
_summing = _compiled(fastmath={"nsz", "nnan", "reassoc"}, _nrt=False)


@inner
def pick(rng: np.random.Generator, count: int) -> int:
    return int(rng.random() * count)


@inner
def accept(rng: np.random.Generator, log_ratio: float) -> bool:
    return log_ratio > -rng.standard_exponential()


@inner
def copy(target: np.ndarray, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@_summing
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inner
def add(target: np.ndarray, amount: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += amount * source[i]


@_summing
def check_sum(y: np.ndarray, fitted: np.ndarray, offset: float, level: float) -> float:
    total = 0.0
    for i in range(len(y)):
        gap = y[i] - fitted[i] - offset
        total += max(level * gap, (level - 1) * gap)
    return total
