"""The thesis's two kernel simulators: index paths with a given sum, and tracking errors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numba
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import optimize, special

from ....datasets.errors import InputError, quote, warn
from ....datasets.sizes import check_size
from ....inference.kernels import scott

PAPER_FACTORS = (0.01, 1e-5)
_NEGLIGIBLE = 50.0
"""A row this much farther than the nearest, in squared bandwidths, has e^-25 of its weight."""
_TRIES = 100


class Constrained(NamedTuple):
    values: np.ndarray
    sources: np.ndarray
    """The row around which each was drawn."""
    effective: float
    """1 / Σw², the effective number of rows."""


def constrained(
    rows: np.ndarray,
    total: float | None,
    bandwidth: np.ndarray,
    lags: int,
    count: int,
    rng: np.random.Generator,
) -> Constrained:
    """Draw from a Gaussian kernel density, given the sum of all but its first `lags` columns."""
    variance, log_weight = bandwidth[lags:] ** 2, np.zeros(len(rows))
    if total is not None:
        log_weight = -((rows[:, lags:].sum(axis=1) - total) ** 2) / (2 * variance.sum())
    weight = special.softmax(log_weight)
    sources = rng.choice(len(rows), count, p=weight)
    values = rows[sources] + bandwidth * rng.standard_normal((count, rows.shape[1]))
    if total is not None:
        values[:, lags:] += np.outer(
            total - values[:, lags:].sum(axis=1), variance / variance.sum()
        )
    return Constrained(values, sources, float(1 / (weight @ weight)))


def checked(
    rows: Any, total: float, bandwidth: Any, lags: int, count: int, rng: np.random.Generator
) -> Constrained:
    """`constrained`, for a user's own rows."""
    try:
        rows = np.array(rows, dtype=float)
        widths = np.broadcast_to(np.asarray(bandwidth, dtype=float), rows.shape[1:])
    except (TypeError, ValueError) as error:
        raise InputError("rows must hold numbers, and bandwidth one, or one a column.") from error
    if rows.ndim != 2 or not rows.size or not np.isfinite(rows).all() or lags >= rows.shape[1]:
        raise InputError(f"rows must be a table of finite numbers, wider than lags={lags}.")
    if not (np.isfinite(widths) & (widths > 0)).all():
        raise InputError(f"bandwidth must be positive, not {quote(bandwidth)}.")
    check_size("draw_bytes", 24 * count * widths.size, f"{count:,} paths", "Ask for fewer")
    sums = rows[:, lags:].sum(axis=1)
    if not sums.min() <= total <= sums.max():
        span = f"{sums.min():g} to {sums.max():g}"
        warn(f"total={total:g} is outside the rows' sums, {span}: a kernel cannot extrapolate.")
    return constrained(rows, total, widths, lags, count, rng)


@numba.njit(cache=True, nogil=True, fastmath=True, inline="always")
def _distance(columns: np.ndarray, row: int, query: np.ndarray) -> float:
    squares = 0.0
    for j in range(query.size):
        squares += (columns[j, row] - query[j]) ** 2
    return squares


@numba.njit(cache=True, nogil=True, fastmath=True)
def _choose(
    columns: np.ndarray, query: np.ndarray, key: int, distance: np.ndarray, rng: np.random.Generator
) -> int:
    """Pick a row with its kernel weight on the first columns, which are in units of bandwidths.

    Rows are sorted by the column `key`, so only a stretch of them can matter. Three exact methods
    are tried in order of cost: rejection, rejection against the nearest row, and the full sum.
    """
    rows, low, high = columns.shape[1], 0, columns.shape[1]
    if key < query.size:
        near, bound = np.searchsorted(columns[key], query[key]), 1e300
        for i in range(max(near - 2, 0), min(near + 3, rows)):
            bound = min(bound, _distance(columns, i, query))
        reach = np.sqrt(bound + _NEGLIGIBLE) * (1 + 1e-9)
        low = np.searchsorted(columns[key], query[key] - reach)
        high = np.searchsorted(columns[key], query[key] + reach)
    count = high - low
    tries = min(_TRIES, count // 8)
    for _ in range(tries):
        tried = low + int(rng.random() * count)
        if _distance(columns, tried, query) < 2 * rng.standard_exponential():
            return tried
    distance[:count] = 0.0
    for j in range(query.size):
        column, at = columns[j, low:high], query[j]
        for i in range(count):
            distance[i] += (column[i] - at) ** 2
    nearest = distance[0]
    for i in range(count):
        nearest = min(nearest, distance[i])
    for _ in range(2 * tries):
        tried = int(rng.random() * count)
        if distance[tried] - nearest < 2 * rng.standard_exponential():
            return low + tried
    mass = 0.0
    for i in range(count):
        if distance[i] - nearest < _NEGLIGIBLE:
            mass += np.exp((nearest - distance[i]) / 2)
        distance[i] = mass
    return int(low + np.searchsorted(distance[: count - 1], (1 - rng.random()) * mass))


@numba.njit(cache=True, nogil=True)
def _error_paths(
    columns: np.ndarray, bandwidth: np.ndarray, key: int, u: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Log errors along each index path, and the row that was picked on each day after the lags."""
    width, lags = len(columns), len(columns) // 2 - 1
    v, picked = np.empty(u.shape), np.empty((len(u), u.shape[1] - lags), np.int64)
    query, distance = np.empty(width - 1), np.empty(columns.shape[1])
    for path in range(len(u)):
        for day in range(picked.shape[1]):
            known = width - 1 if day else lags + 1
            for j in range(known):
                value = u[path, day + j] if j <= lags else v[path, day + j - lags - 1]
                query[j] = value / bandwidth[j]
            row = picked[path, day] = _choose(columns, query[:known], key, distance, rng)
            for j in range(known, width):
                v[path, day + j - lags - 1] = (columns[j, row] + rng.standard_normal()) * bandwidth[
                    j
                ]
    return v, picked


@dataclass(frozen=True, eq=False)
class ErrorKernel:
    """The density of ℓ + 1 consecutive log index returns and the matching log tracking errors."""

    rows: np.ndarray
    factors: tuple[float, float]
    """What multiplies Scott's bandwidths of the index columns, and of the error columns."""

    @classmethod
    def fit(
        cls, x: np.ndarray, errors: np.ndarray, lags: int, factors: tuple[float, float] | None
    ) -> Self:
        rows = np.hstack([sliding_window_view(z, lags + 1) for z in (x, np.log1p(errors))])
        return cls(rows, factors or _cross_validate(rows))

    @property
    def lags(self) -> int:
        return self.rows.shape[1] // 2 - 1

    @cached_property
    def bandwidth(self) -> np.ndarray:
        return np.asarray(scott(self.rows) * np.repeat(self.factors, self.lags + 1))

    def simulate(self, u: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Log errors for the log index paths `u`, and the rows picked after the first ℓ days."""
        key = 2 * self.lags
        order = np.argsort(self.rows[:, key], kind="stable")
        columns = np.ascontiguousarray((self.rows[order] / self.bandwidth).T)
        v, picked = _error_paths(columns, self.bandwidth, key, np.array(u, order="C"), rng)
        return v, order[picked]

    def support(self, u: np.ndarray, rng: np.random.Generator) -> tuple[float, float]:
        """The share of steps that take the next historical row, and their median effective rows."""
        v, picked = self.simulate(u, rng)
        windows = [sliding_window_view(z, self.lags + 1, axis=1)[:, 1:] for z in (u, v)]
        queries = np.concatenate(windows, axis=2).reshape(-1, self.rows.shape[1])
        queries = queries[rng.permutation(len(queries))[:300]]
        distance = _squares(queries[:, :-1], self.rows[:, :-1], self.bandwidth[:-1])
        effective = 1 / (special.softmax(-distance / 2, axis=1) ** 2).sum(axis=1)
        return float((np.diff(picked, axis=1) == 1).mean()), float(np.median(effective))


def _squares(queries: np.ndarray, rows: np.ndarray, bandwidth: np.ndarray) -> np.ndarray:
    total = np.zeros((len(queries), len(rows)))
    for ours, theirs, width in zip(queries.T, rows.T, bandwidth, strict=True):
        total += (np.subtract.outer(ours, theirs) / width) ** 2
    return total


def _cross_validate(rows: np.ndarray) -> tuple[float, float]:
    """The factors that best predict a day's error from the rows outside its block of days.

    A thousandth of the density is a Cauchy law, so that one outlier cannot set the bandwidth.
    """
    count, half, base = len(rows), rows.shape[1] // 2, scott(rows)
    tested = np.unique(np.linspace(0, count - 1, 400).astype(int))
    index, lagged, last = (
        _squares(rows[tested, part], rows[:, part], base[part]).astype(np.float32) / -2
        for part in (slice(half), slice(half, -1), slice(-1, None))
    )
    index[np.abs(tested[:, None] - np.arange(count)) <= max(half, min(21, count // 8))] = -np.inf
    spread = rows[:, -1].std()
    floor = 1e-3 / (np.pi * spread * (1 + (rows[tested, -1] / spread) ** 2))

    def loss(logs: np.ndarray) -> float:
        first, second = np.exp(-2 * logs).tolist()
        weight = first * index + second * lagged
        weight = np.maximum(weight - weight.max(axis=1, keepdims=True), -40)
        joint = np.exp(np.maximum(weight + second * last, -80)).sum(axis=1, dtype=float)
        scale = np.sqrt(second / (2 * np.pi)) / base[-1]
        return -float(np.log(scale * joint / np.exp(weight).sum(axis=1) + floor).mean())

    settings = {"xatol": 0.05, "fatol": 1e-3, "initial_simplex": [[0, 0], [1, 0], [0, -1]]}
    best = optimize.minimize(
        loss, [0, 0], method="Nelder-Mead", bounds=[(-5, 3)] * 2, options=settings
    )
    return float(np.exp(best.x[0])), float(np.exp(best.x[1]))
