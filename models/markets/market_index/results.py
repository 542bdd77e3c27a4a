"""The posterior of an index's tracking error and size, and the index built from it."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from ....datasets import options
from ....datasets.errors import InputError, collect_warnings, listing, quote
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, interval, stacked
from ....inference.fit import Fit
from ....inference.loo import Pointwise
from ....inference.plots import BLUE, Plot
from ....inference.report.blocks import Block, TableBlock
from . import plots
from .history import Published, review_number
from .market import MOST_CANDIDATES, Market
from .plots import BP
from .posterior import modal_sizes, size_needed, window_days
from .sampler import Increments, increments, log_constant, unpack

if TYPE_CHECKING:
    from .model import MarketIndex  # noqa: F401


def check_tolerance(tolerance: float) -> float:
    if (tolerance := options.number("tolerance", tolerance, 0)) >= 0.05:
        raise InputError(
            f"tolerance is a daily fraction, and {tolerance:g} would allow {tolerance:.0%} a day. "
            f"For {tolerance:g}% pass {tolerance / 100:g}, and for {tolerance:g} bp pass "
            f"{tolerance / BP:g}."
        )
    return tolerance


class IndexFit(Published, Fit["MarketIndex"]):
    """The index that takes the most probable size at each review.

    Tracking errors are daily, as fractions: 0.001 is 10 bp a day.
    """

    _reported = ("size", "size_needed", "tracking_error", "nu")

    def sizes(self, tolerance: float | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """By review: the size held, its probability, and the interval of the best size.

        `needed` is the least candidate whose tracking error is within `tolerance` with probability
        `prob`, or the whole `universe` if none is. `tracking_error` is the median at the size held.
        """
        market, prob = self._market, options.probability("prob", prob)
        tolerance = self.model._tolerance if tolerance is None else check_tolerance(tolerance)
        held, best = self._sizes(market), stacked(self.posterior["size"])
        error = stacked(self.posterior["tracking_error"])
        tails = [(1 - prob) / 2, (1 + prob) / 2]
        lower, upper = np.quantile(best, tails, axis=0, method="inverted_cdf")
        at_held = error[:, np.arange(held.size), market.grid.searchsorted(held)]
        columns = {
            "size": held,
            "probability": (best == held).mean(axis=0),
            "lower": lower,
            "upper": upper,
            "tracking_error": np.median(at_held, axis=0),
            "realised": [w.realised(k) for w, k in zip(market.windows, held, strict=True)],
            "needed": size_needed(np.quantile(error, prob, axis=0), market, tolerance),
            "universe": [window.universe for window in market.windows],
        }
        return pd.DataFrame(columns, market.size_dates).astype({"realised": float})

    def size_probabilities(self) -> pd.DataFrame:
        """The probability that each size is the best, by review."""
        market, best = self._market, stacked(self.posterior["size"])
        chances = (best[..., None] == market.grid).mean(axis=0)
        return pd.DataFrame(chances, market.size_dates, pd.Index(market.grid, name="k"))

    def tracking_error(self, review: object = None, *, prob: float = PROB) -> pd.DataFrame:
        """By size, at the review in force on a date; by default the latest."""
        market, number = self._market, review_number(self._market, review)
        draws = stacked(self.posterior["tracking_error"].isel(review=number))
        lower, upper = interval(draws, prob)
        columns = {"median": np.median(draws, axis=0), "lower": lower, "upper": upper}
        columns["realised"] = market.windows[number].realised(market.grid)
        return pd.DataFrame(columns, pd.Index(market.grid, name="k"))

    def track_record(self) -> pd.DataFrame:
        """Realised tracking error by period's end, beside the 90% forecast of the review before."""
        return self._extras["record"].copy()

    @property
    def _market(self) -> Market:
        return self.model._market

    def _sizes(self, market: Market) -> np.ndarray:
        return modal_sizes(self.posterior["size"].to_numpy(), market)

    def _headline(self) -> TableBlock:
        sizes = self.sizes().iloc[::-1]
        columns = {
            "size held": sizes["size"],
            "chance best": sizes["probability"].map("{:.0%}".format),
            "lower": sizes["lower"],
            "upper": sizes["upper"],
            "tracking error": BP * sizes["tracking_error"],
            "realised": BP * sizes["realised"],
            "size needed": sizes["needed"],
        }
        caption = (
            "The size held from each review, latest first, with its chance of being the best and "
            f"the {PROB:.0%} interval of the best size. Tracking errors are in bp a day. The size "
            f"needed is the least that is within {BP * self.model._tolerance:g} bp with "
            f"probability {PROB:.0%}."
        )
        return TableBlock(pd.DataFrame(columns), caption, rows=12)

    def _answer(self) -> Iterator[Block]:
        now, date = self.sizes().iloc[-1], quote(self._market.size_dates[-1].date())
        size, needed, universe = map(int, now[["size", "needed", "universe"]])
        error = BP * self.tracking_error().loc[size]
        odds = f"the best size with probability {now['probability']:.0%}"
        odds = "a fixed size" if self._market.rules.size else odds
        limit = f"within {BP * self.model._tolerance:g} bp with probability {PROB:.0%}"
        enough = f"To stay {limit}, {needed:,} are enough."
        yield (
            f"From {date}, hold the top {min(size, universe):,} eligible assets "
            f"({odds}): over the last window, such an index tracked the whole market to "
            f"{error['median']:.3g} bp a day ({PROB:.0%} interval {error['lower']:.3g} to "
            f"{error['upper']:.3g}; realised {error['realised']:.3g}). "
            + (enough if needed < universe else f"No size tried short of the market is {limit}.")
        )
        yield self._plots()["tracking"]
        yield self._headline()
        members, reviews = self._history.members, self._history.reviews
        latest = members.loc[reviews.index[-1], ["rank", "weight", "quantity"]]
        latest["weight"] = latest["weight"].map("{:.2%}".format)
        yield TableBlock(latest, f"The members from {quote(reviews.index[-1].date())}.", rows=15)
        yield self._plots()["index"]
        reviews = reviews.iloc[::-1].rename(columns={"market_share": "market share"})
        for name in ("market share", "turnover"):
            reviews[name] = reviews[name].map("{:.1%}".format, na_action="ignore")
        yield TableBlock(reviews, "The reviews of members, latest first. Turnover is one-way.", 6)

    def _checks(self) -> Iterator[Block]:
        yield self._describe_record()
        if len(self._history.levels) > 1:
            yield TableBlock(
                self.accuracy(),
                "Against the total market, averaged over months: the index, the largest asset "
                f"alone, and a fixed size of {self._market.rules.min_size}. mse is in squared "
                "index points, mda is the share of days with the right direction, and "
                "tracking_error is a daily fraction.",
            )
        members = self._history.members
        stale = members.loc[members["stale_days"] > 0, ["weight", "stale_days", "unquoted_weight"]]
        if len(stale):
            caption = "Members held at a carried or stale price, heaviest first."
            yield TableBlock(stale.sort_values("weight", ascending=False), caption, rows=10)
        if len(left_out := self.model.excluded()):
            caption = "Assets that a review left out of the index and the market, largest first."
            yield TableBlock(left_out.sort_values("market_cap", ascending=False), caption, rows=6)

    def _describe_record(self) -> str:
        record = self.track_record()
        if record.empty:
            return "There is only one review of the size, so no forecast has been tested."
        return (
            f"The next period's realised tracking error fell inside its {PROB:.0%} forecast at "
            f"{record['inside'].sum()} of {len(record)} reviews, and above it at "
            f"{(record['realised'] > record['upper']).sum()}."
        )

    def _plots(self) -> dict[str, Plot]:
        views = {
            "tracking": Plot(self._plot_tracking, "What each added asset buys in tracking error."),
            "sizes": Plot(
                self._plot_sizes, "The best size at each review, and the paper's choice."
            ),
            "index": Plot(partial(plots.index, self._history.levels, BLUE), plots.INDEX_CAPTION),
        }
        if len(record := self.track_record()):
            caption = "Each period's realised tracking error, and the forecast made before it."
            views["record"] = Plot(partial(plots.record, record), caption, check=True)
        return views

    def _plot_tracking(self, review: object = None) -> plots.Figure:
        market, number = self._market, review_number(self._market, review)
        date, size = market.size_dates[number], self._sizes(market)[number]
        return plots.tracking(self.tracking_error(review), date, size, self.model._tolerance)

    def _plot_sizes(self) -> plots.Figure:
        criterion = self._market.rules.criterion
        with collect_warnings():
            paper = self.model.classical().sizes()[criterion].to_numpy()
        return plots.sizes(self.size_probabilities(), paper, criterion)

    def _findings(self) -> Iterator[Finding]:
        market, sizes = self._market, self.sizes()
        dates = sizes.index.date
        if (jumped := sizes["realised"] > 1.5 * sizes["tracking_error"]).any():
            message = (
                "Realised tracking error is over 1.5 times the posterior median on "
                f"{listing(dates[jumped], 3)}: a few jumps, which the model discounts."
            )
            remedy = "Check those prices in model.quality(), and budget for the realised figure."
            yield Finding("caution", "jumps", message, remedy)
        record = self.track_record()
        if stats.binom.cdf(record["inside"].sum(), len(record), PROB) < 0.05:
            remedy = "The intervals describe each past window: allow more for the next period."
            yield Finding("caution", "track record", self._describe_record(), remedy)
        edge = self.size_probabilities().iloc[:, -1] > 1 - PROB
        if market.grid.size == MOST_CANDIDATES and edge.any():
            message = (
                f"The best size may lie past the largest candidate, {market.grid[-1]}, on "
                f"{listing(dates[edge], 3)}."
            )
            yield Finding("caution", "candidates", message, "Raise min_size or size_step.")
        if (whole := sizes["realised"] == 0).any():
            message = (
                f"The index equals the total market on {listing(dates[whole], 3)}: it holds every "
                "eligible asset, or no price moved."
            )
            yield Finding("caution", "universe", message, "Give more assets, or a lower min_size.")
        stale, members = self._history.levels["stale_weight"], self._history.members
        if stale.max() > 0.01 or (members["unquoted_weight"] > 0).any():
            message = (
                f"Members had carried or stale prices on {(stale > 0).sum():,} of {len(stale):,} "
                "days, with up to "
                f"{stale.max():.2%} of the index, on {quote(stale.idxmax().date())}."
            )
            if abs(hidden := self._hidden_return()) >= 5e-5:
                message += (
                    " Some left at their last price. Sold at their next one instead, or as "
                    f"worthless if there was none, the index would stand {abs(hidden):.2%} "
                    f"{'higher' if hidden > 0 else 'lower'}."
                )
            remedy = "See members(), and enter a final price for any asset that failed."
            yield Finding("caution", "stale members", message, remedy)

    def _hidden_return(self) -> float:
        """What the index missed by selling unquoted members at their last prices."""
        panel, weights = self._market.panel, self._history.members["unquoted_weight"]
        reviews = self._history.reviews.index
        ends = np.append(panel.dates.get_indexer(reviews[1:]), len(panel.dates) - 1)
        missed = np.zeros(len(reviews))
        for (review, asset), weight in weights[weights > 0].items():
            number, column = reviews.get_loc(review), panel.assets.get_loc(asset)
            later = panel["prices"][ends[number] :, column]
            sold = next(iter(later[later > 0]), 0.0)
            missed[number] += weight * (sold / panel.carried[ends[number], column] - 1)
        return float(np.prod(1 + missed) - 1)

    def _monitored(self) -> xr.Dataset:
        return xr.Dataset({name: self._raw[name] for name in ("tracking_error", "nu")})

    def _window(self, number: int) -> tuple[Increments, np.ndarray, np.ndarray]:
        """One window's data, with its raw draws of ν and of the Cholesky factor of Σ."""
        data = increments(self._market.windows[number].gap(self._market.grid))
        root = unpack(self._extras["roots"][number], data.kept.size)
        return data, self._raw["nu"].to_numpy()[..., number, None], root

    def _pointwise(self) -> dict[str, Pointwise]:
        market, observed = self._market, self.idata["observed_data"]["increment"].to_numpy()
        moved = observed.any(axis=1)
        of = np.repeat(np.arange(len(market.windows)), [w.rows.size for w in market.windows])[moved]
        observed = observed[moved]

        def evaluate(units: np.ndarray) -> np.ndarray:
            scores = np.empty((self.run.chains, self.run.draws, units.size))
            for number in np.unique(of[units]):
                (data, nu, root), here = self._window(number), of[units] == number
                root, size = root * data.spread[:, None], data.kept.size
                white = np.linalg.inv(root) @ observed[units[here]][:, data.kept].T
                volume = np.log(np.diagonal(root, axis1=2, axis2=3)).sum(axis=2, keepdims=True)
                kernel = -(nu + size) / 2 * np.log1p(np.sum(white**2, axis=2) / nu)
                scores[..., here] = log_constant(nu, size) - volume + kernel
            return scores

        return {"increment": Pointwise("day", window_days(market)[moved], observed, evaluate)}

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        market, parts = self._market, []
        for number in range(len(market.windows)):
            data, nu, root = self._window(number)
            shape = (*nu.shape[:2], data.moved.size)
            bursts = data.moved * np.sqrt(nu / rng.chisquare(nu, shape))
            shocks = rng.standard_normal((*shape, data.kept.size)) @ root.swapaxes(2, 3)
            parts.append(np.zeros((*shape, market.grid.size)))
            parts[-1][..., data.kept] = shocks * data.spread * bursts[..., None]
        variables = {"increment": (["day", "k"], np.concatenate(parts, axis=2))}
        return dataset(variables, {"day": window_days(market), "k": market.grid})
