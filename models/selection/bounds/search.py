"""For each width, the nested pair of models that holds the most draws."""

from typing import NamedTuple

import numba
import numpy as np

SIDES = ("both", "lower", "upper")
OUT, DOUBTFUL, IN = range(3)
MOST_EXACT = 18


class Profile(NamedTuple):
    """The best pair for each of `SIDES` and each width from 0 to p."""

    held: np.ndarray
    """How many draws lie between its two models: (side, width)."""
    status: np.ndarray
    """Each term's place in it: (side, width, term)."""


def ranking(draws: np.ndarray) -> np.ndarray:
    """The terms from most to least often included; ties keep the columns' order."""
    return np.argsort(-draws.sum(axis=0), kind="stable")


def ranked(draws: np.ndarray) -> Profile:
    """Algorithm 2: the lower model is the first k terms of the ranking, the upper the first k + w.

    A draw is held when its leading run of terms is at least k, and its last term at most k + w.
    """
    count, order = draws.shape[1], ranking(draws)
    padded = np.pad(draws[:, order], ((0, 0), (1, 1)), constant_values=((0, 0), (1, 0)))
    run, last = padded.argmin(axis=1) - 1, count + 1 - padded[:, ::-1].argmax(axis=1)
    cells = np.zeros((count + 1, count + 1), dtype=np.int64)
    np.add.at(cells, (run, last), 1)
    held = cells[::-1].cumsum(axis=0)[::-1].cumsum(axis=1)
    widths = np.arange(count + 1)
    best = [np.diagonal(held, width).argmax() for width in widths]
    lower = np.array([best, count - widths, 0 * widths])
    place, upper = np.argsort(order), lower + widths
    status = (place < lower[..., None]).astype(np.int8) + (place < upper[..., None])
    return Profile(held[lower, upper], status)


def exact(draws: np.ndarray) -> Profile:
    """Algorithm 1: the best of all 3^p pairs. Where the ranked pair is as good, it is kept."""
    profile = ranked(draws)
    count = draws.shape[1]
    cells = np.zeros(2 << count, dtype=np.int64)
    np.add.at(cells, (1 << count) + draws @ (1 << np.arange(count)), 1)
    _improve(cells, profile.held, profile.status)
    return profile


@numba.njit(cache=True, nogil=True)
def _improve(cells: np.ndarray, held: np.ndarray, status: np.ndarray) -> None:
    """Visit every set of doubtful terms, depth first, in 3^p additions and 2^(p + 1) cells.

    With w terms doubtful, `cells[size : 2 * size]`, where size = 2^(p − w), counts the draws for
    each in/out pattern of the others. It is its parent's table summed over one more term.
    """
    count = status.shape[2]
    for doubtful in range(1 << count):
        width = lowest = 0
        for term in range(count - 1, -1, -1):
            if doubtful >> term & 1:
                width, lowest = width + 1, term
        size, step = 1 << (count - width), 1 << lowest
        table, parent = cells[size : 2 * size], cells[2 * size : 4 * size]
        best = 0
        for i in range(size):
            if width:
                j = i + (i & -step)
                table[i] = parent[j] + parent[j + step]
            if table[i] > table[best]:
                best = i
        for side, pattern in enumerate((best, size - 1, 0)):
            if table[pattern] > held[side, width]:
                held[side, width], bits = table[pattern], pattern
                for term in range(count):
                    if doubtful >> term & 1:
                        status[side, width, term] = DOUBTFUL
                    else:
                        status[side, width, term], bits = IN if bits & 1 else OUT, bits >> 1
