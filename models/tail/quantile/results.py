"""What a fitted quantile regression answers."""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from ....datasets import options
from ....datasets.errors import FitWarning, InputError, NotApplicableError, listing, warn
from ....datasets.sizes import chunks
from ....datasets.tables import Table
from ....inference.backtest import pinball_loss
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, interval, stacked
from ....inference.fit import Fit
from ....inference.loo import Pointwise
from ....inference.plots import Plot, percent
from ....inference.report.blocks import Block, TableBlock, cell
from ....inference.threads import one_blas_thread, progress_bar
from . import evidence, plots
from .findings import findings
from .problem import dither, level_name
from .validation import HeldOut, continuous, cross_validate

if TYPE_CHECKING:
    from .model import QuantileRegression  # noqa: F401

_CHUNK_CELLS = 1_000_000
_FEW_TERMS = 50
"""An average that effectively rests on fewer terms than this has an unreliable error too."""


def pair_name(low: float, high: float) -> str:
    return f"{high:.12g} - {low:.12g}"


class QuantileFit(Fit["QuantileRegression"]):
    """The posterior of a quantile regression.

    `posterior` holds `beta[tau, coef]` and `sigma[tau]`; with several levels, `contrast[pair,
    coef]` between neighbouring ones; and with selection, the inclusion draws `gamma[tau, term]`.
    """

    _reported = ("beta", "sigma")

    def predict(self, data: Table | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """Each level's quantile for new rows, by default the training rows.

        Level 0.9 has the columns `q0.9`, the posterior mean, and `q0.9_lower` and `q0.9_upper`,
        which bound that quantile, not the outcome. Levels are sorted within each draw, so they
        never cross. With jitter, each draw is rounded down to the whole number that it stands for.
        """
        options.probability("prob", prob)
        rows = self.model._design.encode(data)
        values = self._quantiles(rows.x, prob, whole=bool(self.model._jitter))
        ends = ("", "_lower", "_upper")
        names = [level_name(tau) + end for tau in self._levels for end in ends]
        table = pd.DataFrame(values.transpose(1, 2, 0).reshape(len(rows.x), -1), rows.index, names)
        return table.assign(extrapolated=rows.extrapolated)

    def crossing_rate(self, data: Table | None = None) -> float:
        """The share of draws and rows in which some levels are out of order, before sorting."""
        return self._crossing_rate(self.model._design.encode(data).x)

    def contrasts(
        self, low: float | None = None, high: float | None = None, *, prob: float = PROB
    ) -> pd.DataFrame:
        """Each slope at the level `high`, less the same slope at `low`.

        By default the outermost levels are compared, and then each neighbouring pair. Levels are
        correlated only through calibration: without it, or with selection, they are independent.
        """
        levels, design = self._levels.tolist(), self.model._design
        first = int(design.intercept)
        if len(levels) < 2 or len(design.columns) == first:
            raise NotApplicableError(
                "Contrasts need a predictor and two levels: use tau=[0.1, 0.5, 0.9]."
            )
        if low is None and high is None:
            pairs = list(dict.fromkeys([(levels[0], levels[-1]), *pairwise(levels)]))
        else:
            pairs = [(levels[self._position(low)], levels[self._position(high)])]
        beta, tables = stacked(self.posterior["beta"])[..., first:], {}
        for one, other in pairs:
            gaps = beta[:, levels.index(other)] - beta[:, levels.index(one)]
            lower, upper = interval(gaps, prob)
            columns = {"mean": gaps.mean(axis=0), "sd": gaps.std(axis=0, ddof=1)}
            columns |= {"lower": lower, "upper": upper, "prob_positive": (gaps > 0).mean(axis=0)}
            tables[pair_name(one, other)] = pd.DataFrame(columns, design.columns[first:])
        return pd.concat(tables, names=["pair", "coef"])

    def score(self, data: Table | None = None) -> pd.DataFrame:
        """Each level's hit rate and pinball loss on held-out rows that include the response.

        Without `data`, the training rows are cross-validated in five folds: clusters stay whole,
        and a series is predicted only from its past. A hit is an outcome in the level's own tail.
        `skill` is the share of a constant quantile's loss that the predictors remove.
        """
        design = self.model._design
        if data is None:
            held = self._held_out
        else:
            rows = design.encode(data)
            observed, forecasts = (
                continuous(self, design.observed(rows.table)),
                self._quantiles(rows.x)[0],
            )
            constant = np.quantile(continuous(self, design.y), self._levels)
            held = HeldOut(observed, forecasts, np.broadcast_to(constant, forecasts.shape))
        return held.scores(self._levels, independent=self.model._dependence.clusters is None)

    def marginal_likelihood(self, method: str = "bridge") -> pd.DataFrame:
        """Each level's log marginal likelihood, in the response's units, and its Monte Carlo error.

        `method` is "bridge", or the paper's "chib", which loses precision with many coefficients.
        This is evidence under a working likelihood, and comparable only at the same level.
        """
        options.choice("method", method, ("bridge", "chib"))
        if self.model._select:
            raise self._not_applicable("marginal likelihood under selection", "top_models()")
        problem, rows = self.model._problem(), []
        if self._draw_count < (least := max(100, 4 * problem.width)):
            raise InputError(f"The marginal likelihood needs {least} draws. Refit with more.")
        draws = problem.from_user(stacked(self._raw["beta"]))
        estimator = evidence.bridge if method == "bridge" else evidence.chib
        for k, tau in enumerate(self._levels):
            with one_blas_thread:
                rng = self.run.rng("Marginal likelihood", k)
                estimate, error, terms = estimator(problem.target(k), draws[:, k], rng)
            rows.append((estimate - problem.count * np.log(problem.y_scale), error))
            if terms < _FEW_TERMS:
                remedy = "Use method='bridge'" if method == "chib" else "Refit with more draws"
                warn(
                    f"The marginal likelihood at tau={tau:g} rests on about {terms:.0f} draws, so "
                    f"it and its error are unreliable. {remedy}.",
                    FitWarning,
                )
        return pd.DataFrame(rows, self._tau_index, ["log_marginal_likelihood", "mcse"])

    def bayes_factor(self, other: "QuantileFit", method: str = "bridge") -> pd.DataFrame:
        """The log Bayes factor for this fit against `other`, at each level that they share."""
        if not isinstance(other, QuantileFit):
            raise InputError(f"other must be a QuantileRegression fit, not {type(other).__name__}.")
        if self.model._jitter != other.model._jitter or not np.array_equal(
            self.model._design.y, other.model._design.y
        ):
            raise InputError(
                "The fits were not made to the same observations. Use the same rows, response "
                "and jitter."
            )
        shared = np.intersect1d(self._levels, other._levels)
        if not shared.size:
            raise InputError(
                f"The fits share no level: {listing(self._levels)} against "
                f"{listing(other._levels)}. Evidence is comparable only at the same tau."
            )
        ours, theirs = (fit.marginal_likelihood(method).loc[shared] for fit in (self, other))
        gap = ours["log_marginal_likelihood"] - theirs["log_marginal_likelihood"]
        return pd.DataFrame(
            {"log_bayes_factor": gap, "mcse": np.hypot(ours["mcse"], theirs["mcse"])}
        )

    def inclusion(self) -> pd.DataFrame:
        """The probability that each candidate term belongs, with a column for each level."""
        terms = pd.Index(self.model._candidates, name="term")
        return pd.DataFrame(self._gamma().mean(axis=0).T, terms, self._tau_index)

    def top_models(self, count: int = 5) -> pd.DataFrame:
        """The sets of terms that the search visited most often at each level, kept terms apart."""
        count, terms = options.integer("count", count), np.array(self.model._candidates)
        rows = []
        for tau, gamma in zip(self._levels, self._gamma().swapaxes(0, 1), strict=True):
            sets, visits = np.unique(gamma, axis=0, return_counts=True)
            for rank, i in enumerate(np.argsort(-visits, kind="stable")[:count], 1):
                names = " + ".join(terms[sets[i]]) or "(none)"
                rows.append((tau, rank, names, sets[i].sum(), visits[i] / len(gamma)))
        table = pd.DataFrame(rows, columns=["tau", "rank", "terms", "size", "probability"])
        return table.set_index(["tau", "rank"])

    def median_model(self) -> dict[float, list[str]]:
        """For each level, the kept terms and those more likely in than out."""
        return {
            tau: [*self.model._kept, *chances.index[chances > 0.5]]
            for tau, (_, chances) in zip(self.model._levels, self.inclusion().items(), strict=True)
        }

    @property
    def _levels(self) -> np.ndarray:
        return np.array(self.model._levels)

    @property
    def _tau_index(self) -> pd.Index:
        return pd.Index(self._levels, name="tau")

    @cached_property
    def _held_out(self) -> HeldOut:
        return cross_validate(self)

    def _position(self, tau: float | None) -> int:
        near = np.flatnonzero(np.abs(self._levels - options.probability("tau", tau)) < 1e-12)
        if not near.size:
            raise InputError(f"tau={tau} was not fitted. Choose from {listing(self._levels)}.")
        return int(near[0])

    def _gamma(self) -> np.ndarray:
        if not self.model._select:
            raise self._not_applicable("inclusion draws without selection", "select=True")
        return stacked(self.posterior["gamma"]).astype(bool)

    def _paths(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """Draws of the unsorted quantiles, shaped (level, row, draw), a few rows at a time."""
        beta = np.ascontiguousarray(stacked(self.posterior["beta"]).transpose(1, 2, 0))
        with progress_bar(len(x), "Predicting") as bar:
            for rows in chunks(len(x), _CHUNK_CELLS // (len(beta) * self._draw_count)):
                yield x[rows] @ beta
                bar.update(len(x[rows]))

    def _quantiles(self, x: np.ndarray, prob: float = PROB, *, whole: bool = False) -> np.ndarray:
        """The mean, lower and upper end of the sorted quantiles, shaped (3, row, level)."""
        ranks = (self._draw_count - 1) * np.array([1 - prob, 1 + prob]) / 2
        below, above = np.floor(ranks).astype(int), np.ceil(ranks).astype(int)
        parts = []
        for paths in self._paths(x):
            crossed = (paths[1:] < paths[:-1]).any(axis=0)
            paths[:, crossed] = np.sort(paths[:, crossed], axis=0)
            paths = np.floor(paths) if whole else paths
            paths.sort(axis=2)  # A vectorised sort is several times quicker than np.quantile.
            ends = paths[..., below] + (ranks - below) * (paths[..., above] - paths[..., below])
            parts.append(np.dstack([paths.mean(axis=2), ends]).T)
        return np.concatenate(parts, axis=1)

    def _crossing_rate(self, x: np.ndarray) -> float:
        crossed = sum((paths[1:] < paths[:-1]).any(axis=0).sum() for paths in self._paths(x))
        return float(crossed / (len(x) * self._draw_count))

    def _findings(self) -> Iterable[Finding]:
        return findings(self)

    def _pointwise(self) -> dict[str, Pointwise]:
        model, design = self.model, self.model._design
        if model._select and model._calibrate != "none":
            raise NotApplicableError(
                "Calibrated selection fixes the likelihood's scale, so its LOO is not comparable "
                "between fits: use score()."
            )
        clusters, dim, labels = model._dependence.clusters, "row", design.index
        if clusters is not None:
            dim, labels = "cluster", pd.Index(design.table[model._arguments["cluster"]].unique())
        copies = design.y + (dither(len(design.y), model._jitter) if model._jitter else [[0]])

        def by_row(k: int, rows: np.ndarray) -> np.ndarray:
            tau, sigma = self._levels[k], self._raw["sigma"].to_numpy()[:, :, k, None]
            fitted = self._raw["beta"].to_numpy()[:, :, k] @ design.x[rows].T
            loss = sum(pinball_loss(y[rows] - fitted, tau) for y in copies) / len(copies)
            return np.log(tau * (1 - tau) / sigma) - loss / sigma

        def evaluate(k: int, units: np.ndarray) -> np.ndarray:
            if clusters is None:
                return by_row(k, units)
            order = np.argsort(clusters, kind="stable")
            members = np.split(order, np.cumsum(np.bincount(clusters))[:-1])
            step = max(_CHUNK_CELLS // self._draw_count, 1)
            pieces = (np.array_split(members[u], members[u].size // step + 1) for u in units)
            return np.dstack([sum(by_row(k, rows).sum(axis=2) for rows in unit) for unit in pieces])

        observed = copies.mean(axis=0)
        return {
            level_name(tau): Pointwise(dim, labels, observed, partial(evaluate, k))
            for k, tau in enumerate(self._levels)
        }

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        raise NotApplicableError(
            "The asymmetric Laplace likelihood is a loss, not the law of the response, so its "
            "noise is no forecast: use predict() for quantiles, and score() to check them."
        )

    def _headline(self) -> TableBlock:
        if self.model._select:
            return TableBlock(self.inclusion(), "The probability that each term belongs, by level.")
        return self._coefficient_table()

    def _coefficient_table(self) -> TableBlock:
        table, design = self.summary("beta"), self.model._design
        table = table[
            [name for name in ("mean", "sd", "sd_raw", "lower", "upper") if name in table]
        ]
        table.index = pd.MultiIndex.from_product(
            [self._levels, design.columns], names=["tau", "coef"]
        )
        caption = f"Effects on each quantile of {design.response}, with {PROB:.0%} intervals."
        if "sd_raw" in table:
            caption += " sd_raw is the spread before calibration."
        return TableBlock(table, caption)

    def _in_words(self) -> str:
        """The clearest coefficient, at the outermost levels."""
        design, beta = self.model._design, stacked(self.posterior["beta"])
        first, ends = int(design.intercept), sorted({0, len(self._levels) - 1})
        clarity = np.abs(beta.mean(axis=0)) / np.maximum(beta.std(axis=0), 1e-300)
        j = first + int(clarity[ends, first:].max(axis=0).argmax()) if beta.shape[2] > first else 0
        lower, upper = interval(beta[:, ends, j])
        figures = ", and ".join(
            f"{cell(beta[:, k, j].mean())} ({cell(low)} to {cell(high)}) at the "
            f"{percent(self._levels[k])} quantile"
            for k, low, high in zip(ends, lower, upper, strict=True)
        )
        if j < first:
            return f"{design.response} stands at {figures}."
        if not ((lower > 0) | (upper < 0)).any():
            return (
                f"No predictor clearly moves {design.response}. {design.columns[j]} comes nearest, "
                f"with a coefficient of {figures}."
            )
        words = (
            f"The clearest effect on {design.response} is that of {design.columns[j]}: its "
            f"coefficient is {figures}."
        )
        low, high = interval(beta[:, -1, j] - beta[:, 0, j])
        if low > 0 or high < 0:
            words += f" So it also {'widens' if low > 0 else 'narrows'} the gap between the two."
        return words

    def _answer(self) -> Iterator[Block]:
        design = self.model._design
        yield self._in_words()
        yield next(iter(self._plots().values()))
        if self.model._select:
            yield TableBlock(self.top_models(3), "The most probable sets of terms at each level.")
            chosen = {tau: " + ".join(x) or "(none)" for tau, x in self.median_model().items()}
            table = pd.Series(chosen).rename_axis("tau").to_frame("terms")
            yield TableBlock(table, "The median-probability model: terms more likely in than out.")
        yield self._coefficient_table()
        if len(self._levels) > 1 and len(design.columns) > design.intercept:
            caption = (
                "How much each slope differs between levels. An interval clear of zero says that "
                "the predictor changes the spread or shape of the outcome, not just its location."
            )
            yield TableBlock(self.contrasts(), caption, rows=24)

    def _checks(self) -> Iterator[Block]:
        forward = self.model._dependence.lags is not None
        caption = (
            f"Each fifth of the rows, predicted from the {'earlier' if forward else 'other'} ones. "
            "The hit rate, the share of outcomes in the level's tail, should be near its expected "
            "rate. Skill is the share of a constant quantile's loss that the predictors remove."
        )
        if self.model._select:
            caption += " The terms were chosen on all rows, which flatters the skill."
        yield TableBlock(self.score(), caption)
        if len(self._levels) > 1:
            x = self.model._design.x
            rate = self._crossing_rate(x[:: len(x) // 2000 + 1])
            yield f"Before sorting, levels cross in {rate:.1%} of draws at the training rows."
        if not self.model._select:
            caption = (
                "Evidence under the working likelihood, for comparing formulas at one level. "
                "It is not calibrated, and tends to overstate differences."
            )
            yield TableBlock(self.marginal_likelihood().map("{:,.3f}".format), caption)

    def _plots(self) -> dict[str, Plot]:
        return plots.views(self)
