"""Pólya-Gamma draws, which make a logistic likelihood Gaussian (Polson, Scott and Windle 2013).

Given ω ~ PG(1, score), a row's likelihood is proportional to exp((y − ½)·score − ω·score²/2).
Draws are exact: 4ω is proposed from an inverse Gaussian below `_JOIN` and an exponential above
it, and accepted by squeezing its density between the partial sums of an alternating series.
"""

import math

import numba
import numpy as np

_JOIN = 0.64
_kernel = numba.njit(cache=True, nogil=True, error_model="numpy")


@_kernel
def _below_join(rng: np.random.Generator, z: float) -> float:
    """An inverse Gaussian of mean 1/z and shape 1, given that it is below `_JOIN`."""
    while z * _JOIN < 1:
        tail = rng.standard_exponential()
        if tail**2 * _JOIN <= 2 * rng.standard_exponential():
            x = _JOIN / (1 + _JOIN * tail) ** 2
            if rng.standard_exponential() >= z * z * x / 2:
                return x
    while True:
        half = rng.standard_normal() ** 2 / (2 * z)
        ratio = 1 + half + math.sqrt(half * (2 + half))
        x = 1 / (z * ratio) if rng.random() * (1 + ratio) <= ratio else ratio / z
        if x < _JOIN:
            return x


@_kernel
def _accepted(rng: np.random.Generator, x: float) -> bool:
    decay = 2 / x if x < _JOIN else math.pi**2 * x / 2
    u, total, n = rng.random(), 1.0, 1
    while True:
        total -= (2 * n + 1) * math.exp(-n * (n + 1) * decay)
        if u <= total:
            return True
        total += (2 * n + 3) * math.exp(-(n + 1) * (n + 2) * decay)
        if u > total:
            return False
        n += 2


@_kernel
def polya_gamma(rng: np.random.Generator, scores: np.ndarray) -> np.ndarray:
    """One PG(1, score) draw for each finite score."""
    draws, root = np.empty(len(scores)), math.sqrt(2 * _JOIN)
    for i, score in enumerate(scores):
        z = abs(score) / 2
        rate, share = math.pi**2 / 8 + z * z / 2, 0.0
        if z < 30:  # Beyond it, the exponential piece has no mass in floating point.
            above, grown = math.pi / (2 * rate) * math.exp(-rate * _JOIN), math.exp(z)
            below = math.erfc((1 - _JOIN * z) / root) / grown
            share = above / (above + below + math.erfc((1 + _JOIN * z) / root) * grown)
        while True:
            late = rng.random() < share
            x = _JOIN + rng.standard_exponential() / rate if late else _below_join(rng, z)
            if _accepted(rng, x):
                break
        draws[i] = x / 4
    return draws
