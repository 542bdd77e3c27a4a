"""The paper's index: sizes chosen by an information criterion."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from ....datasets.errors import FitWarning, listing, warn
from ....inference.classical import Classical, wald_table
from ....inference.draws import PROB, label
from ....inference.garch import FEWEST_RETURNS
from ....inference.plots import Plot
from ....inference.report.blocks import Block, TableBlock
from ....inference.threads import one_blas_thread
from . import plots
from .history import Published, review_number
from .market import Market
from .selection import Variant, select


class SelectedIndex(Published, Classical):
    """The index whose size the paper's procedure chooses at each review."""

    title = "The paper's index"

    def __init__(self, market: Market, variant: Variant) -> None:
        self._source, self._variant = market, variant
        with one_blas_thread:
            selected = [select(window, market.rules, variant) for window in market.windows]
        self._scores = [scores for scores, _ in selected]
        self._chosen = pd.DataFrame([sizes for _, sizes in selected], market.size_dates)
        days = np.array([window.rows.size for window in market.windows])
        crowded = 2 * (self._sizes(market) - market.rules.min_size) > days
        if crowded.any() and not variant.absorb:
            warn(
                f"{market.rules.criterion} fits more coefficients than half the window's days on "
                f"{listing(market.size_dates[crowded], 3)}, so those sizes reflect overfitting. "
                'Use a longer window, optimum="local" or criterion="AIC".',
                FitWarning,
            )

    @property
    def _market(self) -> Market:
        return self._source

    def _sizes(self, market: Market) -> np.ndarray:
        rules = market.rules
        if rules.size:
            return np.full(len(market.calendar.windows), rules.size)
        later = market.windows[len(self._chosen) :]
        added = [select(window, rules, self._variant)[1][rules.criterion] for window in later]
        return np.array([*self._chosen[rules.criterion], *added])

    def sizes(self) -> pd.DataFrame:
        """The size that each criterion chooses, by review."""
        return self._chosen.copy()

    def scores(self, review: object = None) -> pd.DataFrame:
        """Each criterion by size, at the review in force on a date; by default the latest."""
        return self._scores[review_number(self._market, review)].copy()

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """The size at each review, and the latest realised tracking errors around those sizes.

        Their standard errors take days as independent. The paper gives none for the size.
        """
        market, window = self._market, self._market.windows[-1]
        names = [label("size", date) for date in market.size_dates]
        sizes = wald_table(names, self._sizes(market), np.full(len(names), np.nan), prob)
        grid = market.grid[market.grid <= sizes["estimate"].max() + 2 * market.rules.size_step]
        error, squares = window.realised(grid), window.gap(grid) ** 2
        se = squares.std(axis=0, ddof=1) / np.sqrt(len(squares)) / np.where(error, 2 * error, 1)
        names = [label("tracking_error", market.size_dates[-1], k) for k in grid]
        return pd.concat([sizes, wald_table(names, error, se, prob).clip(lower=0)])

    def _plots(self) -> dict[str, Plot]:
        criterion = self._market.rules.criterion
        views = {
            "index": Plot(partial(plots.index, self._history.levels), plots.INDEX_CAPTION),
            "criterion": Plot(
                self._plot_criterion,
                f"{criterion} by size, with the choice marked: the latest review in colour, and "
                "the others in grey.",
            ),
        }
        moves = np.log(self._history.levels["index"]).diff().iloc[1:]
        if len(moves) >= FEWEST_RETURNS and np.ptp(moves) > 0:
            views["variance"] = Plot(
                partial(plots.variance, self._history.levels["size"], moves),
                "The index's size, over its GARCH(1,1) variance summed by month.",
            )
        return views

    def _plot_criterion(self, review: object = None) -> plots.Figure:
        name, number = self._market.rules.criterion, review_number(self._market, review)
        return plots.criterion(
            [scores[name] for scores in self._scores], self._chosen[name], number
        )

    def _details(self) -> Iterator[Block]:
        yield TableBlock(self.sizes(), "The size that each of the paper's criteria chooses.")
        yield from (view for kind, view in self._plots().items() if kind != "index")
        yield TableBlock(
            self.accuracy(),
            "The paper's index and its benchmarks against the market, as under Predictive checks.",
        )
