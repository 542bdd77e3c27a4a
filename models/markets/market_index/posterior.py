"""From the sampler's draws to calibrated tracking errors, sizes and a track record.

The joint model gives every size one ν, and one burst a day. Real gaps have tails of their own, so
the joint intervals are too narrow. Each size's draws are therefore moved, rank for rank, onto the
exact posterior of a Student t for that size's gap alone. The ranks keep the dependence.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....inference.draws import dataset, interval
from ....inference.protocol import Run, Sample
from ....inference.threads import thread_map
from .market import Market, Window
from .sampler import NU, increments, log_constant, sample
from .selection import choose

_POINTS = 200
_PATHS = 2000


class Marginal(NamedTuple):
    """The posterior of one gap's ν and tracking error, under a flat prior on the error's log."""

    log_error: np.ndarray
    mass: np.ndarray
    """By ν, and by the cells between the points of `log_error`."""

    def quantile(self, share: np.ndarray) -> np.ndarray:
        below = np.append(0, self.mass.sum(axis=0).cumsum())
        return np.exp(np.interp(share, below, self.log_error))

    def realised(self, days: int, rng: np.random.Generator) -> np.ndarray:
        """Predictive draws of the gap's root mean square over so many days."""
        tail, cell = np.divmod(rng.choice(self.mass.size, _PATHS, p=self.mass.ravel()), _POINTS)
        nu, error = NU[tail], np.exp((self.log_error[cell] + self.log_error[cell + 1]) / 2)
        squares = np.mean(rng.standard_t(nu, (days, _PATHS)) ** 2, axis=0)
        return error * np.sqrt(squares * (nu - 2) / nu)


def marginal(gap: np.ndarray, chances: np.ndarray) -> Marginal:
    """For a gap that is not zero throughout. Days on which it is zero only dilute the error."""
    squares = gap[gap != 0] ** 2
    edges = np.linspace(
        np.log(np.median(squares)) / 2 - 1.5, np.log(squares.mean()) / 2 + 2, _POINTS + 1
    )
    spread = np.outer(NU - 2, np.exp(edges[1:] + edges[:-1]))  # ν × scale²
    score = squares.size * ((log_constant(NU, 1) + np.log(NU) / 2)[:, None] - np.log(spread) / 2)
    score -= (NU[:, None] + 1) / 2 * np.log1p(squares / spread[..., None]).sum(axis=2)
    score[chances == 0] = -np.inf
    mass = chances[:, None] * np.exp(score - score.max())
    return Marginal(edges + np.log(squares.size / gap.size) / 2, mass / mass.sum())


def best_size(error: np.ndarray, market: Market, window: Window) -> np.ndarray:
    """The size that minimises T TE² / TE₁² + 2 (k − k₁), with sizes on the last axis."""
    grid = market.grid[: max((market.grid < window.universe).sum(), 1)]
    error, base = error[..., : grid.size], error[..., :1]
    loss = window.rows.size * (error / np.where(base > 0, base, 1)) ** 2 + 2 * (grid - grid[0])
    return grid[choose(loss, market.rules.optimum)]


def size_needed(error: np.ndarray, market: Market, tolerance: float) -> np.ndarray:
    """The least size within the tolerance, or else the whole market. Ends in reviews by sizes."""
    universe = np.array([window.universe for window in market.windows])[:, None]
    return np.where(error < tolerance, np.minimum(market.grid, universe), universe).min(axis=-1)


def modal_sizes(size: np.ndarray, market: Market) -> np.ndarray:
    """The sizes of the posterior's index, from draws with reviews on the last axis."""
    if market.rules.size:
        return np.full(size.shape[-1], market.rules.size)
    return np.array([np.bincount(x).argmax() for x in size.reshape(-1, size.shape[-1]).T])


def window_days(market: Market) -> pd.Index:
    """Labels for the days of all windows, which name the review too if windows overlap."""
    days = market.panel.dates[np.concatenate([window.rows for window in market.windows])]
    reviews = market.size_dates.repeat([window.rows.size for window in market.windows])
    return days if days.is_unique else pd.MultiIndex.from_arrays([reviews, days])


def draw(
    market: Market, chances: np.ndarray, psi: tuple[float, float], tolerance: float, run: Run
) -> Sample:
    def fit(number: int) -> tuple[np.ndarray, ...]:
        gaps = market.windows[number].gap(market.grid)
        data, name = increments(gaps), f"window {number}"
        chains = [
            sample(data, chances, psi, run.tune, run.draws, run.rng(name, chain))
            for chain in range(run.chains)
        ]
        nu, raw, roots = map(np.stack, zip(*chains, strict=True))
        error = np.zeros_like(raw)
        for j in np.flatnonzero(gaps.any(axis=0)):
            share = (raw[..., j].argsort(axis=None).argsort() + 0.5) / nu.size
            error[..., j] = marginal(gaps[:, j], chances).quantile(share).reshape(nu.shape)
        return nu, raw, error, roots, data.values

    numbers = range(len(market.windows))
    fits = thread_map(fit, numbers, title="Reviews", cores=run.cores, progress=run.progress)
    nu, raw, error, roots, observed = zip(*fits, strict=True)
    coords = {"review": market.size_dates, "k": market.grid, "day": window_days(market)}
    groups = []
    for errors in (error, raw):
        size = [best_size(x, market, w) for x, w in zip(errors, market.windows, strict=True)]
        together = np.stack(errors, axis=2)
        variables = {
            "size": (["review"], np.stack(size, axis=2)),
            "size_needed": (["review"], size_needed(together, market, tolerance)),
            "tracking_error": (["review", "k"], together),
            "nu": (["review"], np.stack(nu, axis=2)),
        }
        groups.append(dataset(variables, coords))
    sizes = modal_sizes(groups[0]["size"].to_numpy(), market)
    universe = {"universe": (["review"], [window.universe for window in market.windows])}
    return Sample(
        groups[0],
        dataset({"increment": (["day", "k"], np.vstack(observed))}, coords, draws=False),
        dataset(universe, coords, draws=False),
        posterior_raw=groups[1],
        calibration=(
            "Each size's tracking errors were moved, rank for rank, onto the exact posterior of a "
            "Student t for that size's gap alone, and the sizes were chosen from the moved draws."
        ),
        extras={"roots": list(roots), "record": _record(market, sizes, chances, run)},
    )


def _record(market: Market, sizes: np.ndarray, chances: np.ndarray, run: Run) -> pd.DataFrame:
    """Each review's forecast of the next one's realised error, on the days that are new to it."""
    rows, windows = [], market.windows
    for number, (past, later) in enumerate(pairwise(windows)):
        k, ends = sizes[number], np.zeros(2)
        gap = later.gap(k)[later.rows > past.rows[-1]]
        if past.gap(k).any():
            rng = run.rng("record", number)
            ends = interval(marginal(past.gap(k), chances).realised(gap.size, rng))
        rows.append([k, *ends, np.sqrt(np.mean(gap**2))])
    columns = ["size", "lower", "upper", "realised"]
    table = pd.DataFrame(rows, market.size_dates[1:], columns, dtype=float)
    inside = table["realised"].between(table["lower"], table["upper"])
    return table.astype({"size": int}).assign(inside=inside)
