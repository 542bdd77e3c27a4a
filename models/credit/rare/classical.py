"""The thesis's own estimators: the baseline logit, and monotone regression on smoothed labels."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from threadpoolctl import threadpool_limits

from ....datasets import options
from ....datasets.errors import InputError, warn
from ....datasets.tables import Table
from ....inference import plots
from ....inference.classical import Classical, wald_table
from ....inference.draws import PROB, label
from ....inference.families import fit_logit
from ....inference.report.blocks import Block, TableBlock, plain_text
from ....inference.report.render import render
from ....inference.sandwich import Dependence
from ....inference.validation import accuracy_ratio
from . import kernel, views
from .cases import scattered

if TYPE_CHECKING:
    from .model import RareEventClassifier

METHODS = ("logit", "smoother", "unconstrained", "monotone")
VARIANTS = ("A1", "A2", "A3", "A3-grid", "B1", "B2", "B3")
LINKS = {"probit": (special.ndtri, special.ndtr), "logit": (special.logit, special.expit)}
MOST_FOR_ALL_ROWS = 50_000
_BAGS = 10
_TREES = {"max_iter": 30, "learning_rate": 0.25, "max_depth": 3, "min_samples_leaf": 4}


class Settings(NamedTuple):
    bandwidth: float | str
    penalty: float | str
    link: str
    variant: str
    leave_out: bool


class ClassicalRareEvents(Classical):
    """The baseline logit and the label transform. Each part is computed when first asked for."""

    title = "Baseline logit"

    def __init__(self, model: "RareEventClassifier") -> None:
        self._model, self._cases, self._settings = model, model._cases, model._settings
        self._ensembles: dict[str, list[Any]] = {}

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """The logit's coefficients, and the effects that they imply, as in `fit.summary()`.

        Standard errors are clustered by firm and by period, where those are given.
        """
        names, (beta, _) = self._cases.names, self._logit
        width, se = np.diff(self._model._basis.span(), axis=0)[0], self._errors
        labels = [label("effect", name) for name in names]
        labels += [label("beta", name) for name in ("Intercept", *names)]
        return wald_table(labels, np.r_[beta[1:] * width, beta], np.r_[se[1:] * width, se], prob)

    def predict(self, data: Table | None = None, *, method: str = "monotone") -> pd.DataFrame:
        """Forecasts by "monotone" or "unconstrained" regression, the raw "smoother" or the "logit".

        Only the logit's are calibrated: see `totals()`.
        """
        options.choice("method", method, METHODS)
        rows = self._model._encode(data)
        columns = {"probability": self._forecast(rows.x, method), "extrapolated": rows.extrapolated}
        return pd.DataFrame(columns, index=rows.index)

    def totals(self) -> pd.DataFrame:
        """Predicted against observed events, and the AUC, on the training rows.

        Past 20,000 non-events, a random sample of them is weighted up.
        """
        return self._totals.copy()

    def bandwidths(self) -> pd.DataFrame:
        """The thesis's Table 4.1: the events' targets at each multiplier, and their breaks.

        `pairs` counts events of which one is at least as risky in every predictor, and `breaks`
        those whose targets are out of order. `slopes_agreeing` counts the slopes of a linear
        regression of the probit targets that have the stated direction.
        """
        return self._table.copy()

    @cached_property
    def penalty(self) -> float:
        """λ: as given, or chosen on three folds."""
        given = self._settings.penalty
        if isinstance(given, str):
            return kernel.choose_penalty(self._fold_scores, self._settings.leave_out)
        return given

    @cached_property
    def bandwidth(self) -> float:
        """ν, the multiple of Scott's bandwidths: as given, or chosen."""
        given = self._settings.bandwidth
        if not isinstance(given, str):
            return given
        if given == "rule":
            if self._table["pairs"].iloc[0]:
                return kernel.apply_rule(self._table, self.penalty)
            warn("No event dominates another, so the bandwidth was chosen by cross-validation.")
        (_, first), (_, second) = self._fold_scores
        return float((first + second).idxmax())

    def targets(self) -> pd.Series:
        """Each event's transformed label: the local event rate about it."""
        index = self._model._index[self._cases.y]
        return pd.Series(self._targets, index, name="target", copy=True)

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n\n{self._caveat().caption}\n{plain_text(self._totals)}"

    def _repr_html_(self) -> str:
        blocks = [TableBlock(self.summary()), self._caveat()]
        return render("card.html", title=self.title, blocks=blocks)

    @cached_property
    def _logit(self) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients, and their covariance were the rows independent."""
        x, y = self._cases.x, self._cases.y
        back = np.diag(np.r_[1, 1 / x.std(axis=0)])
        back[0, 1:] = -x.mean(axis=0) * np.diag(back)[1:]
        start = np.r_[special.logit(y.mean()), np.zeros(x.shape[1])]
        found = fit_logit(x @ back[1:] + back[0], y, start=start)
        if not found.converged:
            warn(
                "The baseline logit has no finite maximum: some predictors or levels separate the "
                "classes. Their coefficients mean nothing; merge rare levels, or use fit()."
            )
        return back @ found.coefficients, back @ np.linalg.pinv(found.information) @ back.T

    @cached_property
    def _errors(self) -> np.ndarray:
        cases, bread = self._cases, self._logit[1]
        by_firm = self._model._firm is not None
        by_date = cases.dates is not None and len(cases.dates) > 1
        if not (by_firm or by_date):
            return np.sqrt(np.diag(bread))
        influence = cases.x @ bread[1:] + bread[0]
        influence *= (cases.y - self._forecast(cases.x, "logit"))[:, None]

        def variance(clusters: np.ndarray | None) -> np.ndarray:
            return np.diag(Dependence(len(influence), clusters).score_covariance(influence))

        ways = [variance(cases.groups)] * by_firm + ([variance(cases.periods)] if by_date else [])
        # The two-way sum can fall below either part, even below zero, with few periods.
        both = sum(ways) - variance(None) * (len(ways) - 1)
        return np.sqrt(np.max([both, *ways], axis=0))

    @cached_property
    def _fold_scores(self) -> list[Any]:
        return kernel.fold_scores(self._cases)

    @cached_property
    def _grid_targets(self) -> np.ndarray:
        return self._transform(np.flatnonzero(self._cases.y), kernel.MULTIPLIERS)

    @cached_property
    def _table(self) -> pd.DataFrame:
        return kernel.bandwidth_table(self._cases, self._grid_targets)

    @cached_property
    def _targets(self) -> np.ndarray:
        if self.bandwidth in kernel.MULTIPLIERS:
            return self._grid_targets[:, self.bandwidth == kernel.MULTIPLIERS][:, 0]
        return self._transform(np.flatnonzero(self._cases.y), [self.bandwidth])[:, 0]

    def _transform(self, rows: np.ndarray, multipliers: Any) -> np.ndarray:
        return kernel.targets(self._cases, rows, multipliers, self._settings.leave_out)

    def _smoothed(self, x: np.ndarray) -> np.ndarray:
        chances = kernel.smooth(self._cases, x, [self.bandwidth])[:, 0]
        return kernel.clipped(chances, len(self._cases.y))

    @cached_property
    def _anchors(self) -> tuple[np.ndarray, np.ndarray]:
        """The points that a variant adds to the events, with their targets (section 4.4.2)."""
        cases, variant = self._cases, self._settings.variant
        x, signs = cases.x, cases.signs
        safest = np.array(
            [(sign * column).argmin() for sign, column in zip(signs, x.T, strict=True)]
        )
        if variant == "A3-grid":
            middle = np.median(x[cases.y], axis=0)
            ends = signs * (signs * x[cases.y]).min(axis=0), np.diag(x[safest])
            edge, corner = np.where(signs, ends, middle)
            points = np.linspace(edge, corner, 20)
            return points, self._smoothed(points)
        rows = (
            np.flatnonzero(~cases.y) if variant in ("A1", "B1") else np.unique(safest[signs != 0])
        )
        if variant in ("A2", "B2", "B3") or not rows.size:
            return x[:0], np.empty(0)
        return x[rows], self._transform(rows, [self.bandwidth])[:, 0]

    def _ensemble(self, method: str) -> list[Any]:
        """Boosted trees on resampled events. Every bag holds all the anchors."""
        from sklearn.ensemble import HistGradientBoostingRegressor

        if method not in self._ensembles:
            cases, rng = self._cases, np.random.default_rng(0)
            events, (points, chances) = len(self._targets), self._anchors
            x = np.vstack([cases.x[cases.y], points])
            z = LINKS[self._settings.link][0](np.r_[self._targets, chances])
            signs = cases.signs * (method == "monotone")
            bags = [np.r_[rng.integers(events, size=events), events : len(x)] for _ in range(_BAGS)]
            make = partial(HistGradientBoostingRegressor, early_stopping=False, **_TREES)
            with threadpool_limits(1):
                self._ensembles[method] = [
                    make(monotonic_cst=signs, random_state=0).fit(x[bag], z[bag]) for bag in bags
                ]
        return self._ensembles[method]

    def _forecast(self, x: np.ndarray, method: str) -> np.ndarray:
        cases = self._cases
        if method == "logit":
            return np.asarray(special.expit(self._logit[0][0] + x @ self._logit[0][1:]))
        if method == "smoother":
            return self._smoothed(x)
        ensemble = self._ensemble(method)
        with threadpool_limits(1):
            z = sum(trees.predict(x) for trees in ensemble) / len(ensemble)
        chance = LINKS[self._settings.link][1](z)
        if self._settings.variant == "B3":
            corner = (cases.x[cases.y] * cases.signs).min(axis=0)
            chance *= (x * cases.signs >= corner).all(axis=1)
        return kernel.clipped(chance, len(cases.y))

    @cached_property
    def _totals(self) -> pd.DataFrame:
        cases = self._cases
        others = np.flatnonzero(~cases.y)
        some = others[scattered(len(others), 20_000)]
        rows = np.r_[np.flatnonzero(cases.y), some]
        y = cases.y[rows]
        weights, table = np.where(y, 1, len(others) / len(some)), {}
        null = len(cases.y) * special.entr([cases.y.mean(), 1 - cases.y.mean()]).sum()
        for method in ("logit", "unconstrained", "monotone"):
            chance = self._forecast(cases.x[rows], method)
            loss = -weights @ np.log(np.maximum(np.where(y, chance, 1 - chance), 1e-12))
            table[method] = {
                "predicted": weights @ chance,
                "observed": y.sum(),
                "auc": (1 + accuracy_ratio(y, chance)) / 2,
                "mcfadden_r2": 1 - loss / null,
            }
        return pd.DataFrame.from_dict(table, orient="index").rename_axis("method")

    def _caveat(self) -> TableBlock:
        caption = (
            "Events predicted on the training rows. The two regressions on smoothed labels "
            f"(variant {self._settings.variant}, bandwidth {self.bandwidth:g}) rank rows, but are "
            "not calibrated probabilities."
        )
        return TableBlock(self._totals, caption)

    def _details(self) -> Iterator[Block]:
        yield self._caveat()
        shown = self._table[
            (np.arange(len(self._table)) % 5 == 4) | (self._table.index == self.bandwidth)
        ]
        caption = (
            "The events' smoothed labels at several bandwidths. A break is a pair of events in "
            "which the one that is riskier in every predictor has the lower label."
        )
        yield TableBlock(shown, caption)
        yield self._plots()["bandwidth"]

    def _plots(self) -> dict[str, plots.Plot]:
        return {
            "bandwidth": plots.Plot(
                lambda: views.bandwidths(self._table, self.bandwidth, self._cases.y.mean()),
                "More smoothing removes monotonicity breaks, and flattens the labels towards the "
                "base rate. The vertical line is the bandwidth in use.",
            ),
            "directions": views.directions_plot(self._cases),
        }


def read_settings(given: dict[str, Any], rows: int) -> Settings:
    bandwidth, penalty = given["bandwidth"], given["penalty"]
    settings = Settings(
        options.choice("bandwidth", bandwidth, ("rule", "cv"))
        if isinstance(bandwidth, str)
        else options.number("bandwidth", bandwidth, 0),
        options.choice("penalty", penalty, ("cv",))
        if isinstance(penalty, str)
        else options.number("penalty", penalty, 0, 1e6, closed=True),
        options.choice("link", given["link"], LINKS),
        options.choice("variant", given["variant"], VARIANTS),
        options.flag("leave_out", given["leave_out"]),
    )
    if settings.variant in ("A1", "B1") and rows > MOST_FOR_ALL_ROWS:
        raise InputError(
            f"Variant {settings.variant} smooths every row against every other, which is too slow "
            f"for {rows:,} rows. Use at most {MOST_FOR_ALL_ROWS:,}, or variant='A3'."
        )
    return settings
