"""Regressions on subsets of blocks, by the sweep operator: Gibbs scans, and all subsets.

A tableau starts as [[X'X, X'y], [y'X, y'y]]. Once some columns are swept in, their block holds
−(X'X)⁻¹, the last column their coefficients, and the corner the residual sum of squares.
"""

import math

import numba
import numpy as np

_kernel = numba.njit(cache=True, nogil=True, error_model="numpy")


@_kernel
def toggle(table: np.ndarray, starts: np.ndarray, inside: np.ndarray, block: int) -> None:
    """Sweep a block in if it is out, and out if it is in."""
    sign = -1.0 if inside[block] else 1.0
    for k in range(starts[block], starts[block + 1]):
        row, pivot = table[k].copy(), table[k, k]
        for i in range(len(row)):
            share = row[i] / pivot
            for j in range(len(row)):
                table[i, j] -= share * row[j]
        for i in range(len(row)):
            table[i, k] = table[k, i] = sign * row[i] / pivot
        table[k, k] = -1 / pivot
    inside[block] = not inside[block]


@_kernel
def tableau(
    gram: np.ndarray, moments: np.ndarray, square: float, starts: np.ndarray, inside: np.ndarray
) -> np.ndarray:
    """The tableau with the blocks marked `inside` swept in."""
    width = len(moments)
    table, swept = np.full((width + 1, width + 1), square), np.zeros(len(inside), np.bool_)
    for i in range(width):
        table[i, width] = table[width, i] = moments[i]
        for j in range(width):
            table[i, j] = gram[i, j]
    for block in range(len(inside)):
        if inside[block]:
            toggle(table, starts, swept, block)
    return table


@_kernel
def effect(
    table: np.ndarray, starts: np.ndarray, inside: np.ndarray, block: int
) -> tuple[float, float]:
    """What toggling a block would add to the residual sum of squares, and to log det X'X.

    A block that is collinear with those inside would add infinity to both.
    """
    first, size = starts[block], starts[block + 1] - starts[block]
    sign, floor = (-1.0, 0.0) if inside[block] else (1.0, 1e-7)
    if size == 1:
        pivot = sign * table[first, first]
        if pivot <= floor:
            return np.inf, np.inf
        return -sign * table[first, -1] ** 2 / pivot, math.log(pivot)
    part = sign * table[first : first + size, first : first + size]
    side, explained, volume = table[first : first + size, -1].copy(), 0.0, 0.0
    for k in range(size):
        if part[k, k] <= floor:
            return np.inf, np.inf
        explained += side[k] ** 2 / part[k, k]
        volume += math.log(part[k, k])
        for i in range(k + 1, size):
            share = part[i, k] / part[k, k]
            side[i] -= share * side[k]
            for j in range(k + 1, size):
                part[i, j] -= share * part[k, j]
    return -sign * explained, volume


@_kernel
def effects(table: np.ndarray, starts: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """What toggling each candidate would add to the residual sum of squares."""
    return np.array([effect(table, starts, inside, block)[0] for block in range(1, len(inside))])


@_kernel
def all_subsets(table: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The residual sum of squares of every subset, from the tableau of block 0 alone.

    Bit j of a position says whether candidate j is in. Each subset's tableau comes from its
    parent's by one sweep in, so rounding errors do not build up.
    """
    count = len(starts) - 2
    sums, stack = np.full(1 << count, table[-1, -1]), [table.copy() for _ in range(count + 1)]
    for subset in range(1, 1 << count):
        lowest = depth = 0
        for bit in range(count - 1, -1, -1):
            if subset >> bit & 1:
                lowest, depth = bit, depth + 1
        stack[depth] = stack[depth - 1].copy()
        toggle(stack[depth], starts, np.zeros(count + 1, np.bool_), lowest + 1)
        sums[subset] = stack[depth][-1, -1]
    return sums


@_kernel
def _log_odds(
    table: np.ndarray, starts: np.ndarray, inside: np.ndarray, block: int, prior: tuple
) -> float:
    """The log posterior odds of toggling a block, with all coefficients integrated out."""
    alpha, beta, cost, freedom, floor = prior
    added, volume = effect(table, starts, inside, block)
    if added == np.inf:
        return -np.inf
    others = inside.sum() - 1 - inside[block]
    odds = math.log((alpha + others) / (beta + len(inside) - 2 - others))
    odds -= cost * (starts[block + 1] - starts[block])
    if freedom:
        fit = -freedom / 2 * math.log1p(added / (table[-1, -1] + floor))
    else:
        fit = -(added + volume) / 2
    return fit - odds if inside[block] else fit + odds


@_kernel
def scan(
    rng: np.random.Generator,
    table: np.ndarray,
    starts: np.ndarray,
    inside: np.ndarray,
    pairs: np.ndarray,
    prior: tuple,
    scans: int,
) -> None:
    """Draw each indicator given the others; then propose toggling some of `pairs` together.

    `prior` is the Beta prior's two parameters; each column's cost in log probability; and for the
    g-prior, the degrees of freedom and y'y/g. With no degrees of freedom the noise variance is 1,
    and the tableau's diagonal includes the prior precision.
    """
    for _ in range(scans):
        for block in range(1, len(inside)):
            if rng.logistic() < _log_odds(table, starts, inside, block, prior):
                toggle(table, starts, inside, block)
        for _ in range(min(len(pairs), 5)):
            pick = int(rng.random() * len(pairs))
            one, other = pairs[pick, 0], pairs[pick, 1]
            if inside[other]:  # Leaving first keeps the step between from being collinear.
                one, other = other, one
            odds = _log_odds(table, starts, inside, one, prior)
            if odds == -np.inf:
                continue
            toggle(table, starts, inside, one)
            odds += _log_odds(table, starts, inside, other, prior)
            toggle(table, starts, inside, other if -rng.standard_exponential() < odds else one)
