"""What a fitted factor expectile regression answers."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ....datasets import options
from ....datasets.errors import InputError, NotApplicableError
from ....datasets.sizes import chunks
from ....datasets.tables import Table, as_table, numbers
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, interval, stacked, tabulate
from ....inference.fit import Fit
from ....inference.loo import Pointwise
from ....inference.plots import Plot
from ....inference.report.blocks import Block, TableBlock
from ....inference.threads import progress_bar
from . import plots
from .classical import column_name, position
from .findings import findings
from .fista import expectiles, weighted
from .posterior import CLEAR, SHARE

if TYPE_CHECKING:
    from .model import FactorExpectileRegression  # noqa: F401

_CHUNK_CELLS = 2_000_000
_MONITORED_SERIES = 30


def level_name(tau: float) -> str:
    return f"e{tau:.12g}"


class FactorExpectileFit(Fit["FactorExpectileRegression"]):
    """The posterior of a factor expectile regression.

    For each `tau`, `posterior` holds every draw's SVD of Γ, as `singular_value[factor]`,
    `loading[factor, series]` and `direction[factor, predictor]`; `intercept[series]`;
    `effective_rank`; and `expectile[point, series]` at five rows. Methods that take `tau` default
    to the lowest level.
    """

    _reported = ("singular_value", "loading")

    def ranks(self, *, prob: float = PROB) -> pd.DataFrame:
        """How many factors there are at each level.

        `clear` counts those that stand three posterior standard deviations from zero. `effective`,
        with its interval, is how many hold 95% of the fitted variation; weak and spare factors
        raise it. `allowed` is the most that the posterior may use.
        """
        draws, tail = (
            stacked(self.posterior["effective_rank"]),
            (1 - options.probability("prob", prob)) / 2,
        )
        ends = np.quantile(draws, [0.5, tail, 1 - tail], axis=0, method="inverted_cdf")
        columns = {
            "clear": self._clear,
            **dict(zip(("effective", "lower", "upper"), ends, strict=True)),
        }
        return pd.DataFrame(columns, self._tau_index).assign(allowed=self.posterior.sizes["factor"])

    def loadings(
        self, factor: int = 1, *, tau: float | None = None, prob: float = PROB
    ) -> pd.DataFrame:
        """Each series' loading, the most exposed first, and the probability that it is the most."""
        draws = self._draws("loading", tau)[:, self._factor(factor)]
        table = tabulate(draws, pd.Index(self.model._panel.series, name="series"), prob)
        first = np.bincount(np.abs(draws).argmax(axis=1), minlength=len(table)) / len(draws)
        return table.assign(prob_largest=first).sort_values("mean", key=np.abs, ascending=False)

    def factors(
        self, factor: int = 1, *, tau: float | None = None, prob: float = PROB
    ) -> pd.DataFrame:
        """A factor's path over the training rows. Times a loading, it moves that expectile."""
        k, panel = self._factor(factor), self.model._panel
        weights = self._draws("direction", tau)[:, k] * self._draws("singular_value", tau)[:, [k]]
        rows = chunks(len(panel.x), _CHUNK_CELLS // len(weights))
        return pd.concat(
            tabulate(weights @ panel.x[some].T, panel.index[some], prob) for some in rows
        )

    def coefficients(self, *, tau: float | None = None, prob: float = PROB) -> pd.DataFrame:
        """Each series' change for one standard deviation of each predictor, or for one spline."""
        panel, (_, left, right) = self.model._panel, self._parts(tau)
        index = pd.Index(panel.columns, name="predictor")
        tables = {
            name: tabulate((right[:, None, :, j] @ left)[:, 0], index, prob)
            for j, name in enumerate(panel.series)
        }
        return pd.concat(tables, names=["series"])

    def predict(self, data: Table | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """Each series' expectiles for new rows of predictors, by default the training rows.

        `BAC_e0.05` is the posterior mean. `BAC_e0.05_lower` and `BAC_e0.05_upper` bound that
        expectile, not the outcome. Levels are fitted apart, and are not sorted.
        """
        options.probability("prob", prob)
        panel = self.model._panel
        columns: dict[str, np.ndarray] = {}
        x, index, extrapolated = panel.encode(data)
        with progress_bar(len(self._tau_index) * len(panel.series), "Predicting") as bar:
            for tau in self.model._levels:
                parts = self._parts(tau)
                for j, series in enumerate(panel.series):
                    name, band = column_name(series, tau), _series_band(parts, j, x, prob)
                    columns |= dict(
                        zip((name, f"{name}_lower", f"{name}_upper"), band, strict=True)
                    )
                    bar.update()
        return pd.DataFrame(columns | {"extrapolated": extrapolated}, index)

    def score(self, data: Table | None = None) -> pd.DataFrame:
        """Each level's loss on held-out rows that include the series; by default, in sample.

        `skill` is the share of the constant expectiles' loss that the factors remove. `realised`
        is the share of absolute errors that lies below the forecast, which should be near tau.
        """
        panel, rows = self.model._panel, []
        x, y = panel.encode(data)[0], panel.y
        if data is not None:
            table = as_table(data)
            y = np.column_stack([numbers(table, name) for name in panel.series]) / panel.y_scale
        for tau in self.model._levels:
            errors, plain = y - self._mean(x, tau) / panel.y_scale, y - expectiles(panel.y, tau)
            loss, constant = (np.vdot(weighted(u, tau), u) / u.size for u in (errors, plain))
            rows.append((loss, 1 - loss / constant, _realised(errors)))
        return pd.DataFrame(rows, self._tau_index, ["loss", "skill", "realised"])

    @property
    def sigma(self) -> pd.DataFrame:
        """The raw loss's scales. Give them to another model as `sigma`, to compare by LOO."""
        return pd.DataFrame(self._constant("sigma"), self._tau_index, self.model._panel.series)

    @property
    def _tau_index(self) -> pd.Index:
        return pd.Index(self.model._levels, name="tau")

    @property
    def _clear(self) -> np.ndarray:
        return np.asarray((self._constant("strength") > CLEAR).sum(axis=1))

    @property
    def _shown(self) -> int:
        """How many factors deserve a look."""
        return max(int(self._clear.max()), 1)

    def _constant(self, name: str) -> np.ndarray:
        return np.asarray(self.idata["constant_data"][name])

    def _factor(self, factor: int) -> int:
        if options.integer("factor", factor) > (most := self.posterior.sizes["factor"]):
            raise InputError(f"factor={factor} was not fitted. Choose from 1 to {most}.")
        return factor - 1

    def _draws(self, name: str, tau: float | None, *, raw: bool = False) -> np.ndarray:
        source: Any = self._raw if raw else self.posterior
        return stacked(source[name].isel(tau=position(self.model._levels, tau)))

    def _parts(self, tau: float | None, *, raw: bool = False) -> tuple[np.ndarray, ...]:
        """Draws of a, L and R, where the expectiles are a + x L′R, in the user's units."""
        draws = partial(self._draws, tau=tau, raw=raw)
        left = draws("direction") * draws("singular_value")[..., None]
        return draws("intercept"), left, draws("loading") * self.model._panel.y_scale

    def _mean(self, x: np.ndarray, tau: float) -> np.ndarray:
        intercepts, left, right = self._parts(tau)
        gamma = np.tensordot(left, right, ((0, 1), (0, 1))) / len(left)
        return np.asarray(intercepts.mean(axis=0) + x @ gamma)

    def _fitted(self, series: str, tau: float) -> pd.DataFrame:
        panel = self.model._panel
        j = panel.series.index(options.choice("series", series, panel.series))
        band = _series_band(self._parts(tau), j, panel.x, PROB)
        return pd.DataFrame(band.T, panel.index, ["mean", "lower", "upper"])

    def _monitored(self) -> xr.Dataset:
        """Identified quantities only, of both posteriors, and for a spread of the series."""
        some = slice(None, None, -(-self.posterior.sizes["series"] // _MONITORED_SERIES))
        ours = self.posterior[["singular_value", "loading", "expectile"]]
        ours = ours.isel(series=some, factor=slice(self._shown), point=[1, -1])
        if "posterior_raw" in self.idata.children:
            ours["raw_singular_value"] = self._raw["singular_value"].isel(factor=0, drop=True)
            ours["raw_expectile"] = self._raw["expectile"].isel(series=some, point=-1, drop=True)
        return ours

    def _findings(self) -> Iterable[Finding]:
        return findings(self)

    def _pointwise(self) -> dict[str, Pointwise]:
        panel, outcomes = self.model._panel, {}

        def evaluate(tau: float, sigma: np.ndarray, rows: np.ndarray) -> np.ndarray:
            intercepts, left, right = self._parts(tau, raw=True)
            x, y = panel.x[rows], panel.observed[rows]
            losses = np.empty((len(left), len(rows)))
            step = max(_CHUNK_CELLS // (10 * y.size), 1)
            for first in range(0, len(left), step):
                some = slice(first, first + step)
                u = (y - intercepts[some, None] - x @ left[some].mT @ right[some]) / sigma
                losses[some] = np.vecdot(weighted(u, tau), u)
            mass = np.log(sigma * np.sqrt(np.pi) / 2 * (tau**-0.5 + (1 - tau) ** -0.5)).sum()
            return np.asarray(-losses - mass).reshape(self.run.chains, -1, len(rows))

        for tau, sigma in zip(self.model._levels, self._constant("sigma"), strict=True):
            # With the scales among the observations, fits with other scales cannot be compared.
            observed = np.vstack([panel.observed, sigma])
            score = partial(evaluate, tau, sigma)
            outcomes[level_name(tau)] = Pointwise("row", panel.index, observed, score)
        return outcomes

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        raise NotApplicableError(
            "The asymmetric normal likelihood is a loss, not the law of the series, so its noise "
            "is no forecast: use predict() for expectiles, and score() to check them."
        )

    def _sentence(self, tau: float, clear: int) -> str:
        what = "the mean" if tau == 0.5 else f"the {'lower' if tau < 0.5 else 'upper'} tail"
        what += f" (τ = {tau:g}) of the {len(self.model._panel.series):,} series"
        if not clear:
            return f"No common factor clearly moves {what}."
        table = self.loadings(tau=tau)
        count = "one common factor" if clear == 1 else f"{clear} common factors"
        return (
            f"{what[0].upper()}{what[1:]} is clearly moved by {count}: {table.index[0]} is most "
            f"exposed{' to the first' * (clear > 1)} (probability "
            f"{table['prob_largest'].iloc[0]:.0%}), and {table.index[-1]} least."
        )

    def _headline(self) -> TableBlock:
        table = self.ranks()[["clear"]].rename(columns={"clear": "clear factors"})
        first = pd.DataFrame([self.loadings(tau=tau).iloc[0] for tau in table.index])
        table["most exposed"] = first.index
        table[["loading", "lower", "upper"]] = first[["mean", "lower", "upper"]].to_numpy()
        caption = (
            f"The factors at each level, and the first's largest loading ({PROB:.0%} interval)."
        )
        return TableBlock(table, caption)

    def _answer(self) -> Iterator[Block]:
        yield " ".join(map(self._sentence, self.model._levels, self._clear.tolist()))
        yield self._plots()["loadings"]
        caption = (
            f"A clear factor stands {CLEAR:g} posterior standard deviations from zero. The "
            f"effective rank, with its {PROB:.0%} interval, counts those that hold {SHARE:.0%} of "
            "the fitted variation, clear or not."
        )
        yield TableBlock(self.ranks(), caption)

    def _checks(self) -> Iterator[Block]:
        caption = (
            "In sample. Skill is the share of the constant expectiles' loss that the factors "
            "remove. The realised level, the share of absolute errors below the fit, should be tau."
        )
        yield TableBlock(self.score(), caption)
        panel, rows = self.model._panel, {}
        for tau in self.model._levels:
            fitted = self._mean(panel.x, tau) / panel.y_scale
            parts = np.array_split(np.argsort(fitted.mean(axis=1)), 5)
            rows[tau] = [_realised((panel.y - fitted)[part]) for part in parts]
        names = ["lowest fifth", "second", "third", "fourth", "highest fifth"]
        caption = (
            "The realised level, with rows sorted by their mean fitted expectile. A level above "
            "tau says that the fit lies too high on those rows, and one below, too low."
        )
        yield TableBlock(pd.DataFrame(list(rows.values()), self._tau_index, names), caption)

    def _plots(self) -> dict[str, Plot]:
        return plots.views(self)


def _series_band(parts: tuple[np.ndarray, ...], j: int, x: np.ndarray, prob: float) -> np.ndarray:
    """The mean, lower and upper end of series j's expectile at each row."""
    intercepts, left, right = parts
    slopes, step = (right[:, None, :, j] @ left)[:, 0].T, max(_CHUNK_CELLS // len(left), 1)
    bands = []
    for first in range(0, len(x), step):
        paths = x[first : first + step] @ slopes + intercepts[:, j]
        paths.sort(axis=1)  # A vectorised sort makes the quantiles several times quicker.
        bands.append([paths.mean(axis=1), *interval(paths, prob, axis=1)])
    return np.concatenate(bands, axis=1)


def _realised(errors: np.ndarray) -> float:
    return float(-errors[errors < 0].sum() / np.abs(errors).sum())
