"""What a fitted pricing kernel answers."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from ....datasets import options
from ....datasets.errors import InputError
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, describe, label, stacked
from ....inference.fit import Fit
from ....inference.loo import Pointwise
from ....inference.plots import Plot
from ....inference.report.blocks import Block, TableBlock
from . import plots
from .answers import MEASURES, REPORTED, Answers, Pair
from .findings import findings
from .posterior import NU

if TYPE_CHECKING:
    from .model import PricingKernel


class KernelFit(Answers, Fit["PricingKernel"]):
    """The posterior of the risk-neutral density q, the historical density p, and their ratio."""

    _reported = (*REPORTED, "roughness", "sigma")

    def decreasing(
        self, low: float | None = None, high: float | None = None, *, points: int = 5
    ) -> float:
        """The probability that the kernel falls at each step over `points` even moneyness values.

        The default range is the history's 5% to 95%. Noise in p alone makes bumps, so a low
        probability is no proof that the kernel rises, least of all with many points.
        """
        spot, history = self.model._chain.spot, self.model._history
        least, most = history.support / spot
        usual = history.bulk / spot
        low = usual[0] if low is None else options.number("low", low, least, most, closed=True)
        high = usual[1] if high is None else options.number("high", high, least, most, closed=True)
        if low >= high:
            raise InputError(f"low must be below high, but they are {low:g} and {high:g}.")
        points = options.integer("points", points, 2)
        return float(self._draws.decreasing(spot * low, spot * high, points).mean())

    @property
    def _model(self) -> "PricingKernel":
        return self.model

    @cached_property
    def _draws(self) -> Pair:
        return self.model._pair(*(stacked(self.posterior[x]) for x in ("u", "theta", "share")))

    @cached_property
    def _centre(self) -> Pair:
        return Pair(*(replace(s, weights=s.weights.mean(axis=0)[None]) for s in self._draws))

    def _monitored(self) -> xr.Dataset:
        return self.posterior[[*self._reported, "u", "theta"]]

    def _findings(self) -> Iterable[Finding]:
        return findings(self)

    def _noise(self) -> np.ndarray:
        chain = self.model._chain
        return np.asarray(self._raw["sigma"].to_numpy()[..., None] * chain.discount * chain.scales)

    def _pointwise(self) -> dict[str, Pointwise]:
        chain, fitted, noise = self.model._chain, self._raw["fitted"].to_numpy(), self._noise()

        def evaluate(at: np.ndarray) -> np.ndarray:
            return np.asarray(stats.t.logpdf(chain.mids[at], NU, fitted[..., at], noise[..., at]))

        return {"mid": Pointwise("quote", chain.labels, chain.mids, evaluate)}

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        fitted = self._raw["fitted"].to_numpy()
        mids = fitted + self._noise() * rng.standard_t(NU, fitted.shape)
        return dataset({"mid": (["quote"], mids)}, self.model._coords)

    def _thresholds(self) -> np.ndarray:
        """A round fall near the history's 5% point, one of about half, and the same rises."""
        fall = 1 - self.model._history.bulk[0] / self.model._chain.spot
        sizes = np.array([0.005, 0.01, 0.02, 0.03, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7])
        deep = max(int(np.abs(sizes - fall).argmin()), 1)
        mild = int(np.abs(sizes[:deep] - fall / 2).argmin())
        return np.round(1 + sizes[[deep, mild, mild, deep]] * [-1, -1, 1, 1], 3)

    def _headline(self) -> TableBlock:
        table = self.tails(self._thresholds())
        words = [f"{'fall' if x < 1 else 'rise'} of {100 * abs(x - 1):.3g}%" for x in table.index]
        flagged = table.pop("extrapolated").to_numpy()
        table.index = pd.Index(
            [x + " *" * int(flag) for x, flag in zip(words, flagged, strict=True)]
        )
        shares = [name for name in table if not name.startswith("ratio")]
        table[shares] = table[shares].map("{:.2%}".format)
        names = {"q": "options (q)", "p": "history (p)"}
        table.columns = [names.get(name, name.split("_")[-1]) for name in table.columns]
        caption = (
            "The probability of at least this move by expiry: as options price it, in the "
            f"history, and their ratio, with {PROB:.0%} intervals."
        )
        caption += " * Beyond the strikes, or the history's 1% to 99% range." * bool(flagged.any())
        return TableBlock(table, caption)

    def _answer(self) -> Iterator[Block]:
        crash = self.tails(self._thresholds()[0]).iloc[0]
        sentence = (
            f"Options price a fall of {100 * (1 - crash.name):.3g}% or more by expiry at a "
            f"probability of {crash['q']:.1%}, against {crash['p']:.1%} in the history"
        )
        if np.isfinite(crash["ratio"]) and self.model._arguments["history"] != "levels":
            low, high = crash["ratio_lower"], crash["ratio_upper"]
            verdict = "dear" if low > 1 else "cheap" if high < 1 else "not clearly dear or cheap"
            sentence += (
                f": that protection costs {crash['ratio']:.2f} times what it has paid ({PROB:.0%} "
                f"interval {low:.2f} to {high:.2f}), so it is {verdict}"
            )
        if crash["extrapolated"]:
            sentence += ". That fall lies beyond the quotes or the history, so it is extrapolated"
        yield f"{sentence}."
        yield self._plots()["kernel"]
        yield self._headline()
        yield self._plots()["densities"]
        yield self._moments()
        second = self._unquoted(lambda x: (x - self.model.forward) ** 2)
        fourth = self._unquoted(lambda x: (x - self.model.forward) ** 4)
        yield (
            f"Prices beyond the strikes, where the shape is the model's, give {second:.0%} of the "
            f"risk-neutral variance and {fourth:.0%} of its fourth moment."
        )
        low, high = self.model._history.bulk / self.model._chain.spot
        yield (
            f"The kernel falls at each of four even steps from {low:.3f} to {high:.3f} times the "
            f"spot with probability {self.decreasing():.0%}. Noise in the history alone makes "
            "bumps, so a low figure is no proof that it rises."
        )

    def _moments(self) -> TableBlock:
        names, sides = ["mean", "sd", "skewness", "kurtosis", "quantile", "divergence"], []
        for measure in MEASURES:
            side = describe(self.posterior[names].sel(measure=measure, drop=True))
            sides.append(side[["mean", "lower", "upper"]].rename(columns={"mean": measure}))
        levels = self.posterior["tau"].to_numpy()
        words = {label("quantile", float(tau)): f"{tau:.0%} quantile" for tau in levels}
        caption = (
            f"The price at expiry, from a spot of {self.model.spot:,.6g}, with {PROB:.0%} "
            "intervals. The divergence is Kullback and Leibler's, of each density from the other."
        )
        return TableBlock(pd.concat(sides, axis=1).rename(index=words), caption)

    def _checks(self) -> Iterator[Block]:
        chain, table = self.model._chain, self.quotes()
        error = f"root mean squared error of {np.sqrt(np.mean(table['residual'] ** 2)):.3g}"
        inside = (
            f", and {table['inside'].mean():.1%} inside their spreads" if chain.has_spreads else ""
        )
        yield f"The {len(table):,} options are priced with a {error}{inside}."
        worst = np.argsort(-np.abs(table["residual"].to_numpy()) / chain.scales)[:5]
        table = table.iloc[worst].drop(columns=["fitted_lower", "fitted_upper"])
        yield TableBlock(table, "The options with the largest errors for their spreads.")
        if len(chain.excluded):
            counts = chain.excluded.groupby(["reason", "type"]).size().unstack(fill_value=0)
            yield TableBlock(counts.rename_axis(columns=None), "Options that were left out.")

    def _plots(self) -> dict[str, Plot]:
        return plots.views(self)
