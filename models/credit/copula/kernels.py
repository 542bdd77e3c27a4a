"""Compiled simulation of defaults, given the factors. It is exact, and holds one scenario.

Obligors lie in buckets of similar size and default probability. Within a bucket, geometric jumps
go from one candidate to the next at the bucket's highest probability, and a candidate defaults
with its own share of that. So a scenario costs its buckets plus its defaults, not its obligors.

Random numbers are SplitMix64 streams that start from the scenario's key and the bucket's number.
That makes them common to all parameter draws, and lets any one scenario be replayed.
"""

import math
from typing import NamedTuple

import numba
import numpy as np
from scipy import special

TWIST_CYCLE = (0, 1, 0, 2, 3)
"""Scenarios take these twists in turn. Twist 0 leaves the default probabilities as they are."""
_UNTWISTED = TWIST_CYCLE.count(0)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_kernel = numba.njit(cache=True, nogil=True, error_model="numpy")
_REACH, _PER_UNIT = 9, 128


def _taylor_table() -> np.ndarray:
    x = np.linspace(-_REACH, _REACH, 2 * _REACH * _PER_UNIT + 1)
    density = np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    terms = [special.eval_hermitenorm(n, -x) * density / math.factorial(n + 1) for n in range(5)]
    return np.column_stack([special.ndtr(x), *terms])


_TAYLOR = _taylor_table()


class Book(NamedTuple):
    """Obligors in order of bucket. A cell is the part of a class that lies in one bucket."""

    start: np.ndarray
    sector: np.ndarray
    cell: np.ndarray
    amount: np.ndarray
    random_recovery: bool
    twist: np.ndarray
    """What is added to each bucket's log-odds: (row, twist - 1, bucket). Empty if not twisted."""
    growth: np.ndarray
    """expm1 of that."""


class Terms(NamedTuple):
    """By (draw, state, cell), and the least and greatest a and b by (draw, state, bucket, 4)."""

    a: np.ndarray
    a_bar: np.ndarray
    b: np.ndarray
    bounds: np.ndarray


class Scenarios(NamedTuple):
    draw: np.ndarray
    state: np.ndarray
    factors: np.ndarray
    scale: np.ndarray
    weight: np.ndarray
    """The likelihood ratio of the state, the factors and the scale."""
    key: np.ndarray
    row: np.ndarray
    twist: np.ndarray

    def take(self, which: np.ndarray) -> "Scenarios":
        return Scenarios(*(values[which] for values in self))


@_kernel
def _ndtr(x: float) -> float:
    """Φ, by five Taylor terms from the nearest node. Its relative error is below 10^-11."""
    if not -_REACH < x < _REACH:
        return 0.5 * math.erfc(-x / math.sqrt(2))
    k = np.uint64((x + _REACH) * _PER_UNIT + 0.5)
    d = x - (k / _PER_UNIT - _REACH)
    inner = _TAYLOR[k, 3] + d * (_TAYLOR[k, 4] + d * _TAYLOR[k, 5])
    return _TAYLOR[k, 0] + d * (_TAYLOR[k, 1] + d * (_TAYLOR[k, 2] + d * inner))


@_kernel
def _mix(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@_kernel
def _uniform(counter: np.uint64) -> float:
    return (np.int64(_mix(counter) >> np.uint64(12)) + 0.5) * 2.0**-52


@_kernel
def _scenario(
    book: Book, terms: Terms, at: Scenarios, j: int, hits: np.ndarray, losses: np.ndarray
) -> tuple[int, float, float]:
    """Write who defaults and what they lose. Return their count, the loss and its weight."""
    d, s, w, row, chosen = at.draw[j], at.state[j], at.scale[j], at.row[j], at.twist[j]
    a, a_bar, b, bounds = terms.a[d, s], terms.a_bar[d, s], terms.b[d, s], terms.bounds[d, s]
    start, cell, amount = book.start, book.cell, book.amount
    twist, growth, twisted = book.twist, book.growth, book.twist.size > 0
    count, total = 0, 0.0
    log1 = log2 = log3 = 0.0  # Of each twist's density over the true one.
    norm1 = norm2 = norm3 = 1.0  # Factors of its normaliser, gathered to save logarithms.
    for k in range(len(start) - 1):
        first, end, y = start[k], start[k + 1], at.factors[j, book.sector[k]]
        by_least, by_most = bounds[k, 2] * y, bounds[k, 3] * y
        top = rate = _ndtr(bounds[k, 1] * w - min(by_least, by_most))
        if top <= 0:
            continue
        if chosen > 0:
            lift = top * growth[row, chosen - 1, k]
            rate = (top + lift) / (1 + lift)
        alike = bounds[k, 0] == bounds[k, 1] and by_least == by_most
        counter = _mix(at.key[j] + np.uint64(k) * _GOLDEN)
        jump = 1 / math.log1p(-rate) if end - first > 1 and rate < 1 else 0.0
        i, candidates, known, p, sure, severity = first, 0, -1, top, 1.0, 1.0
        while i < end:
            counter += _GOLDEN
            if end - first > 1:
                gap = math.log(_uniform(counter)) * jump
            else:
                gap = 0.0 if _uniform(counter) < rate else 1.0
            if not gap < end - i:
                break
            i += int(gap) + 1
            candidates += 1
            c = cell[i - 1]
            if alike:
                u = 0.0
            else:
                if candidates == 1:
                    sure = _ndtr(bounds[k, 0] * w - max(by_least, by_most))
                counter += _GOLDEN
                u = _uniform(counter) * top
            if book.random_recovery or u >= sure:
                if c != known:
                    known, p = c, top if alike else _ndtr(a[c] * w - b[c] * y)
                    if book.random_recovery:
                        severity = _ndtr(a_bar[c] * w - b[c] * y) / p
                if u >= p:
                    continue
            hits[count], losses[count] = i - 1, amount[i - 1] * severity
            total += losses[count]
            count += 1
        if twisted:
            log1 += candidates * twist[row, 0, k]
            log2 += candidates * twist[row, 1, k]
            log3 += candidates * twist[row, 2, k]
            if end - first > 1:
                log1 -= (end - first) * math.log1p(top * growth[row, 0, k])
                log2 -= (end - first) * math.log1p(top * growth[row, 1, k])
                log3 -= (end - first) * math.log1p(top * growth[row, 2, k])
            else:
                norm1 *= 1 + top * growth[row, 0, k]
                norm2 *= 1 + top * growth[row, 1, k]
                norm3 *= 1 + top * growth[row, 2, k]
                if norm3 > 1e200:
                    log1, log2 = log1 - math.log(norm1), log2 - math.log(norm2)
                    log3 -= math.log(norm3)
                    norm1 = norm2 = norm3 = 1.0
    if not twisted:
        return count, total, at.weight[j]
    ratios = math.exp(log1 - math.log(norm1)) + math.exp(log2 - math.log(norm2))
    ratios += math.exp(log3 - math.log(norm3))
    return count, total, at.weight[j] * len(TWIST_CYCLE) / (_UNTWISTED + ratios)


@_kernel
def simulate(book: Book, terms: Terms, at: Scenarios) -> tuple[np.ndarray, np.ndarray]:
    """Each scenario's loss and likelihood ratio."""
    hits, losses = np.empty(len(book.cell), np.int64), np.empty(len(book.cell))
    loss, weight = np.empty(len(at.key)), np.empty(len(at.key))
    for j in range(len(at.key)):
        _, loss[j], weight[j] = _scenario(book, terms, at, j, hits, losses)
    return loss, weight


@_kernel
def _in_tail(excess: float, tie: float, atom: float) -> float:
    return 1.0 if excess > tie else atom if excess >= -tie else 0.0


@_kernel
def attribute(
    book: Book, terms: Terms, at: Scenarios, tail: tuple[float, ...], sums: np.ndarray
) -> None:
    """Replay scenarios, and add each obligor's weighted loss to `sums`, shaped (obligor, 4).

    `tail` is VaR, the tolerance of a tie with it, the share of ties that is in the tail, and the
    kernel's half-width. Columns 0 and 1 weigh the simulated loss by the tail and by the kernel.
    Columns 2 and 3 have the same means, with the obligor's own default integrated out.
    """
    var, tie, atom, width = tail
    cell, amount, cells = book.cell, book.amount, terms.a.shape[2]
    hits, losses = np.empty(len(cell), np.int64), np.empty(len(cell))
    own, mean, severity = np.zeros(len(cell)), np.empty(cells), np.ones(cells)
    for j in range(len(at.key)):
        count, total, weight = _scenario(book, terms, at, j, hits, losses)
        d, s, w, excess = at.draw[j], at.state[j], at.scale[j], total - var
        a, a_bar, b = terms.a[d, s], terms.a_bar[d, s], terms.b[d, s]
        beyond, near = _in_tail(excess, tie, atom), max(1 - abs(excess) / width, 0.0)
        for h in range(count):
            own[hits[h]] = losses[h]
            sums[hits[h], 0] += weight * losses[h] * beyond
            sums[hits[h], 1] += weight * losses[h] * near
        for k in range(len(book.start) - 1):
            first, end, y = book.start[k], book.start[k + 1], at.factors[j, book.sector[k]]
            # Past this, no loss of the bucket changes either weight, so severities are not needed.
            settled = excess - amount[first:end].max() > width
            for c in range(cell[first], cell[end - 1] + 1):
                mean[c] = _ndtr(a_bar[c] * w - b[c] * y)
                if book.random_recovery and not settled:
                    severity[c] = mean[c] / max(_ndtr(a[c] * w - b[c] * y), 1e-300)
            for i in range(first, end):
                part = weight * amount[i] * mean[cell[i]]
                if settled:
                    sums[i, 2] += part
                else:
                    with_it = excess - own[i] + amount[i] * severity[cell[i]]
                    sums[i, 2] += part * _in_tail(with_it, tie, atom)
                    sums[i, 3] += part * max(1 - abs(with_it) / width, 0.0)
        for h in range(count):
            own[hits[h]] = 0.0
