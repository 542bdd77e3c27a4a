"""The historical sample of prices at expiry, its grid, and its uncertainty."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ....datasets.errors import InputError, collect_warnings, listing, quote, warn
from ....datasets.series import as_dated
from ....datasets.tables import fixed_columns, numbers, require, row
from ....inference.kernels import silverman
from .sieve import Shape, Sieve

_FEWEST = 30
_NODES, _MOST_NODES, _MOST_BLOCKS = 200, 3000, 200


def read_closes(
    table: pd.DataFrame, column: str | None, date: str | None, as_of: Any, count: int
) -> tuple[pd.Series, list[str]]:
    """The last `count` daily closes up to the quote date, oldest first."""
    with collect_warnings() as gaps:  # Only those among the closes in use matter.
        table, notes = as_dated(table, date, name="prices")
    notes = [note for note in notes if note not in gaps]
    doubts = []
    if isinstance(table.index, pd.PeriodIndex):
        table = table.to_timestamp()
    if isinstance(table.index, pd.DatetimeIndex):
        days = table.index.tz_localize(None).normalize()
        if len(days) > 1 and (step := days.diff().median().days) != 1:
            raise InputError(f"prices must be daily, but its usual step is {step} days.")
        if as_of is not None:
            if not (known := days <= as_of).any():
                raise InputError(f"prices starts after the quote date, {quote(as_of)}. Extend it.")
            if not known.all():
                notes.append(f"{(~known).sum():,} closes after the quote date are left out.")
            table = table[known]
            if (lag := (as_of - days[known][-1]).days) > 5:
                doubts.append(f"prices ends {lag} days before the quote date: give the spot.")
        notes += as_dated(table.iloc[-count:], name="prices").notes
        notes.append(f"The last close is that of {quote(table.index[-1])}.")
    closes = read_prices(table.iloc[-count:], column)
    moves = np.log(closes).diff().iloc[1:]
    if (stale := (moves == 0).sum()) > 0.1 * len(moves):
        doubts.append(f"{stale:,} of {len(closes):,} closes repeat the last: are they stale?")
    if (jumps := moves[moves.abs() > np.log(1.8)]).size:
        doubts.append(
            f"prices moves by a factor of {np.exp(jumps.iloc[0]):.3g} in {row(jumps.index, 0)} "
            f"(such moves: {jumps.size}). Check that it is adjusted for splits."
        )
    for doubt in doubts:
        warn(doubt)
    return closes, notes + doubts


def read_prices(table: pd.DataFrame, column: str | None) -> pd.Series:
    if column is None and table.shape[1] == 1:
        column = table.columns[0]
    column = column or fixed_columns(table, ["close"], name="prices")["close"]
    values = pd.Series(numbers(table, column), table.index, name=column)
    require(values, values > 0, "must hold positive prices", "Give prices, not returns")
    return values


def terminal_sample(closes: np.ndarray, spot: float, horizon: int) -> np.ndarray:
    """The spot, moved by each of the overlapping returns over the horizon."""
    if len(closes) < (least := max(6 * horizon, horizon + _FEWEST)):
        raise InputError(
            f"A horizon of {horizon} days needs {least} closes and a window of {least - horizon}, "
            f"but only {len(closes)} closes are in use. Give a longer history, or window."
        )
    return np.asarray(spot * closes[horizon:] / closes[:-horizon])


def rule_of_thumb(sample: np.ndarray) -> float:
    """Silverman's bandwidth."""
    if len(sample) < _FEWEST or stats.iqr(sample) == 0:
        raise InputError(
            f"The history needs {_FEWEST} values that vary, but has {len(sample)}: "
            f"{listing(np.unique(sample), 3)}. Give a longer history, without stale prices."
        )
    return float(silverman(sample))


def make_grid(sample: np.ndarray, strikes: np.ndarray, bandwidth: float) -> np.ndarray:
    """Even nodes, at most half a bandwidth apart, to well past the sample and the strikes."""
    low, high = min(sample.min(), strikes.min()), max(sample.max(), strikes.max())
    pad = max(3 * bandwidth, (high - low) / 4)
    low, high = max(low - pad, 0), high + pad
    count = max(_NODES, int(2 * (high - low) / bandwidth) + 2)
    if count > _MOST_NODES:
        raise InputError(
            f"The history and the strikes need a grid from {low:g} to {high:g}: {count:,} points "
            f"at a bandwidth of {bandwidth:.4g}, and the most is {_MOST_NODES:,}. Look for a wrong "
            "price, leave out far strikes, or give a larger bandwidth."
        )
    return np.linspace(low, high, count)


@dataclass(frozen=True, eq=False)
class History:
    sample: np.ndarray
    overlap: int
    """How many consecutive values share a return: one for independent values."""
    bandwidth: float
    shape: Shape
    grid: np.ndarray

    @property
    def independent(self) -> float:
        """About how many independent values the sample holds."""
        return len(self.sample) / self.overlap

    @cached_property
    def support(self) -> np.ndarray:
        """The 1% and 99% points, outside which a ratio to this density means nothing."""
        return np.quantile(self.sample, [0.01, 0.99])

    @property
    def bulk(self) -> np.ndarray:
        return np.quantile(self.sample, [0.05, 0.95])

    @cached_property
    def blocks(self) -> np.ndarray:
        """Counts at the grid's nodes, binned linearly, with a row for each block of the sample.

        Blocks are runs of at least twice the overlap. Independent values are grouped by node.
        """
        size = len(self.sample)
        place = (self.sample - self.grid[0]) / (self.grid[1] - self.grid[0])
        left = np.minimum(place.astype(int), len(self.grid) - 2)
        if self.overlap == 1:
            block = np.unique(place.round(), return_inverse=True)[1]
        else:
            block = np.arange(size) * np.clip(size // (2 * self.overlap), 3, _MOST_BLOCKS) // size
        counts = np.zeros((block.max() + 1, len(self.grid)))
        np.add.at(counts, (block, left), np.maximum(left + 1 - place, 0))
        np.add.at(counts, (block, left + 1), place - left)
        return counts

    @property
    def masses(self) -> np.ndarray:
        return np.asarray(self.blocks.sum(axis=0) / len(self.sample))

    def base(self) -> np.ndarray:
        """The masses, blurred by a Student law, so that q inherits neither their noise nor gaps."""
        gaps = np.subtract.outer(self.grid, self.grid) / (0.8 * self.sample.std())
        blur = (1 + gaps**2 / 4) ** -2.5
        return np.asarray(blur @ (self.masses / blur.sum(axis=0)))

    def resample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Dirichlet shares of the blocks: a Bayesian bootstrap.

        Blocks of length L see only 1 − overlap / 3L of an overlapping mean's variance, and B of
        them a further (B − 1) / (B + 1). The concentration is lowered from one to restore both.
        """
        sizes, count = self.blocks.sum(axis=1), len(self.blocks)
        if self.overlap > 1:
            seen = 1 - self.overlap / (3 * sizes.mean())
            sizes *= max((count - 1) * seen - 1, 0.5) / sizes.sum()
        shares = np.maximum(rng.dirichlet(sizes, size), 1e-9)
        return np.asarray(shares / shares.sum(axis=1, keepdims=True))

    def reweighted(self, shares: np.ndarray) -> Sieve:
        return self.on_grid(shares @ (self.blocks / self.blocks.sum(axis=1, keepdims=True)))

    def on_nodes(self, nodes: np.ndarray, weights: np.ndarray | None = None) -> Sieve:
        weights = np.full(len(nodes), 1 / len(nodes)) if weights is None else weights
        return Sieve(nodes, np.atleast_2d(weights), self.bandwidth, self.shape)

    def on_grid(self, weights: np.ndarray) -> Sieve:
        return self.on_nodes(self.grid, weights)

    def on_sample(self, weights: np.ndarray | None = None) -> Sieve:
        """The paper's sieve; with equal weights, its historical density (2.1)."""
        return self.on_nodes(self.sample, weights)
