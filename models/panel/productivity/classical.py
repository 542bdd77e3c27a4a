"""The paper's estimators: fixed effects and fixed-effects Poisson, with errors robust by unit."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, stats

from ....datasets import options
from ....datasets.errors import InputError, quote
from ....datasets.tables import Table
from ....inference import plots
from ....inference.classical import Classical
from ....inference.draws import PROB, label
from ....inference.fixed_effects import Groups, fit_within, refuse_absorbed
from ....inference.report.blocks import Block, TableBlock
from . import views
from .likelihood import Likelihood
from .panel import Panel, Source
from .prediction import Delta, locate
from .sampling import doubling

_FEWEST_TO_HALVE = 4


class PanelEstimates(Classical):
    """Fixed-effects estimates, by least squares or by conditional Poisson likelihood."""

    title = "Fixed-effects estimates"

    def __init__(
        self, source: Source, panel: Panel, lags: int, cov: str, stages: Mapping[Any, str]
    ) -> None:
        self._source, self._panel, self._lags, self._stages = source, panel, lags, stages
        self._cov = cov
        likelihood = Likelihood.of(panel)
        best = likelihood.maximise(panel.names)
        self._theta = best.theta
        if panel.poisson:
            rows, units = len(likelihood.y), len(likelihood.units)
            naive, robust = best.bread, best.clustered(correct=False)
            height = likelihood.by_unit(best.theta[None]).sum()
            extra = {"dispersion": likelihood.dispersion(best.theta)}
        else:
            # As in Stata, units with one row count towards N and G.
            rows, units = len(panel.y), len(panel.units)
            within = fit_within(panel.y, panel.z, panel.units)
            naive, robust = within.covariance(), within.clustered(panel.units, count_effects=False)
            height = -rows / 2 * (np.log(2 * np.pi * within.squares / rows) + 1)
            extra = {"within R²": within.r_squared}
        matrix = best.jackknife() if cov == "jackknife" else robust if cov == "cluster" else naive
        self._covariance = matrix
        self._law = stats.t(likelihood.df if cov == "model" else units - 1)
        if panel.poisson and cov != "jackknife":
            self._law = stats.norm()
        size = len(best.theta)
        criteria = {"AIC": 2 * size - 2 * height, "BIC": size * np.log(rows) - 2 * height}
        self._statistics = pd.Series(
            {"rows": rows, "units": units, "log-likelihood": height, **criteria, **extra}
        )

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """Doubling effects, slopes, period effects and, for least squares, Stata's constant."""
        panel, pick = self._panel, np.eye(len(self._theta))
        first = np.array([pick[columns[0]] for columns in panel.costs.values()])
        sums = np.array([pick[columns].sum(axis=0) for columns in panel.costs.values()])

        def block(name: str, weights: np.ndarray) -> pd.DataFrame:
            table = self._wald([label(name, cost) for cost in panel.costs], weights, prob)
            if name.startswith("doubling"):
                table["se"] *= np.log(2) * (2 ** table["estimate"] if panel.poisson else 1)
                ends = ["estimate", "lower", "upper"]
                table[ends] = doubling(table[ends], panel.poisson)
            return table

        parts = [block("doubling", first)]
        if (sums != first).any():
            parts += [block("doubling_sustained", sums), block("beta_sum", sums)]
        parts.append(self._wald(panel.names, pick, prob))
        if not panel.poisson:
            means = np.append(panel.x.mean(axis=0), panel.z[:, len(panel.terms) :].mean(axis=0))
            parts.append(self._wald(["constant"], -means[None], prob, panel.y.mean()))
        return pd.concat(parts)

    def covariance(self) -> pd.DataFrame:
        """Of the slopes and period effects."""
        return pd.DataFrame(self._covariance, self._panel.names, self._panel.names, copy=True)

    def statistics(self) -> pd.Series:
        """Rows and units used, the log-likelihood, AIC and BIC, and the within R² or dispersion."""
        return self._statistics.copy()

    def predict(self, data: Table | None = None, *, delta: Delta = None) -> pd.DataFrame:
        """The expected output of known units. `delta` is as in the fit's `predict`."""
        panel, theta = self._panel, self._theta
        rows = locate(self._source, panel, self._lags, data, delta)
        if panel.poisson:
            level = panel.units.sum(panel.y) / panel.units.sum(np.exp(panel.z @ theta))
        else:
            level = panel.units.mean(panel.y - panel.z @ theta)
        mean = rows.expected(theta[None], level[None])[0]
        return pd.DataFrame({"estimate": mean, "extrapolated": rows.extrapolated}, rows.index)

    def comparison(self) -> pd.DataFrame:
        """The paper's table: both families, without and with lags, against one base period.

        AIC and BIC compare only within a family, and only on the rows common to both lag choices.
        A model that the data cannot support is left out, and `attrs["omitted"]` says why.
        """
        fits, criteria, omitted = self._four
        columns = {}
        for name, fit in fits.items():
            table = fit.summary()[["estimate", "se"]]
            left = self._source.excluded(fit._panel)["reason"].value_counts()
            if not fit._panel.poisson:
                left = left.drop("unit's only row", errors="ignore")
            facts = [fit._statistics, left.add_prefix("excluded: "), criteria.get(name)]
            columns[name] = pd.concat([table, pd.concat(facts).to_frame("estimate")])
        table = pd.concat(columns, axis=1)
        order = ["doubling", "doubling_sustained", "beta", "beta_sum", "delta", "constant"]
        order += ["rows", "units", "excluded"]
        kinds = table.index.str.extract(r"^(\w+)", expand=False)
        places = [order.index(kind) if kind in order else len(order) for kind in kinds]
        table = table.iloc[np.argsort(places, kind="stable")]
        table.attrs["omitted"] = dict(omitted)
        return table

    def half_panel(self, *, prob: float = PROB) -> pd.DataFrame:
        """Slopes freed of the bias of order 1/T that lagged output brings.

        The estimate is twice the full one, less the mean of those from the first and second halves
        of each unit's rows (Dhaene and Jochmans, 2015). It uses units with four rows or more.
        """
        panel = self._panel
        sizes = panel.units.sizes[panel.units.codes]
        place = np.arange(len(sizes)) - np.searchsorted(panel.units.codes, panel.units.codes)
        long = sizes >= _FEWEST_TO_HALVE
        cuts = [sizes // 2, (sizes + 1) // 2]  # An odd number of rows is split both ways.
        halves = [long & half for cut in cuts for half in (place < cut, place >= cut)]
        full, *parts = (_slopes(panel, rows) for rows in (long, *halves))
        corrected = 2 * full - np.mean(parts, axis=0)
        estimate, influence = corrected[0], corrected[1:]
        count = len(np.unique(panel.units.codes[long]))
        se = np.sqrt((influence**2).sum(axis=0) * count / (count - 1))
        table = _table(panel.names[: len(se)], estimate, se, stats.t(count - 1), prob)
        return table.assign(uncorrected=full[0])

    def _wald(
        self, names: list[str], weights: np.ndarray, prob: float, shift: float = 0.0
    ) -> pd.DataFrame:
        variance = np.einsum("ij,jk,ik->i", weights, self._covariance, weights)
        se = np.sqrt(np.maximum(variance, 0))
        return _table(names, shift + weights @ self._theta, se, self._law, prob)

    @cached_property
    def _four(self) -> tuple[dict[str, "PanelEstimates"], dict[str, pd.Series], dict[str, str]]:
        """The four fits, their criteria on common rows, and the reason for any that is missing."""
        source, own, lags = self._source, self._panel, max(self._lags, 1)
        base = None if own.base is None else own.periods.labels[own.base]
        try:
            shared = source.panel(False, lags).periods.labels
            base = base if base is None or base in shared else shared[0]
        except InputError:
            pass  # The models with lags are reported as omitted below.

        def fit(poisson: bool, lags: int, within: np.ndarray | None = None) -> PanelEstimates:
            panel = source.panel(poisson, lags, base, within)
            return PanelEstimates(source, panel, lags, self._cov, self._stages)

        fits, criteria, omitted = {}, {}, {}
        for plain, poisson in (("FE", False), ("FEP", True)):
            lagged = f"{plain}, lags"
            for name, steps in ((plain, 0), (lagged, lags)):
                try:
                    fits[name] = fit(poisson, steps)
                except InputError as error:
                    omitted[name] = str(error)
            if plain in fits and lagged in fits:
                common = fit(poisson, 0, fits[lagged]._panel.rows)
                for name, one in ((plain, common), (lagged, fits[lagged])):
                    criteria[name] = one._statistics[["AIC", "BIC"]].add_suffix(", common rows")
        return fits, criteria, omitted

    def _plots(self) -> dict[str, plots.Plot]:
        found = {"slopes": plots.Plot(self._plot_slopes, f"Slopes with {PROB:.0%} intervals.")}
        if self._panel.base is not None:
            caption = f"Period effects of the four models, with {PROB:.0%} intervals."
            found["periods"] = plots.Plot(self._plot_periods, caption)
        return found

    def _plot_slopes(self, prob: float = PROB) -> plots.Figure:
        terms = self._panel.terms
        table = self.summary(prob=prob).loc[self._panel.names[: len(terms)]].set_axis(terms)
        return views.effects({"classical": table}, "estimate", "Slope", percent=False)

    def _plot_periods(self, prob: float = PROB) -> plots.Figure:
        families: dict[str, dict[str, pd.DataFrame]] = {}
        for name, fit in self._four[0].items():
            panel = fit._panel
            table = fit.summary(prob=prob).loc[panel.names[len(panel.terms) :]]
            table = table.set_axis(panel.periods.labels[panel.dated])
            title = "Log of the ratio to" if panel.poisson else "Difference from"
            title += f" {quote(panel.periods.labels[panel.base])}"
            table = table.reindex(panel.periods.labels, fill_value=0.0)
            families.setdefault(title, {})[name] = table.rename(columns={"estimate": "mean"})
        return views.periods(families, self._stages, 0.0, (plots.ORANGE, plots.PURPLE))

    def _details(self) -> Iterator[Block]:
        table = self.comparison()
        text = pd.DataFrame({name: table[name].apply(_cell, axis=1) for name in self._four[0]})
        panel = next(iter(self._four[0].values()), self)._panel
        caption = (
            "Least squares (FE) and Poisson (FEP), without and with lags; standard errors in "
            "brackets. Doubling effects are in units of output for FE, and shares for FEP. AIC and "
            "BIC compare only within a family, on common rows."
        )
        if panel.base is not None:
            caption += f" Period effects are against {quote(panel.periods.labels[panel.base])}."
        if self._source.lagged_output:
            caption += " Lagged output biases the models with lags when units have few periods."
        yield TableBlock(text, caption, rows=120)
        for name, reason in table.attrs["omitted"].items():
            yield f"“{name}” is left out. {reason}"
        if self._panel.base is not None:
            yield self._plots()["periods"]
        if self._lags and self._source.lagged_output:
            try:
                caption = "The half-panel jackknife, which removes most of lagged output's bias."
                yield TableBlock(self.half_panel(), caption)
            except InputError as error:
                yield str(error)


def _table(
    names: list[str], estimate: np.ndarray, se: np.ndarray, law: Any, prob: float
) -> pd.DataFrame:
    reach = law.ppf((1 + options.probability("prob", prob)) / 2) * se
    columns = {"estimate": estimate, "se": se, "lower": estimate - reach, "upper": estimate + reach}
    p_value = 2 * law.sf(np.abs(estimate) / np.where(se > 0, se, np.nan))
    return pd.DataFrame({**columns, "p_value": p_value}, pd.Index(names))


def _cell(row: pd.Series) -> str:
    estimate, se = row["estimate"], row["se"]
    if np.isnan(estimate):
        return "–"
    if np.isnan(se):
        whole = estimate % 1 == 0 or abs(estimate) >= 1000
        return f"{estimate:,.0f}" if whole else f"{estimate:.4g}"
    digits = int(np.clip(1 - np.floor(np.log10(max(se, 1e-12))), 0, 8))
    return f"{estimate:,.{digits}f} ({se:,.{digits}f})"


def _slopes(panel: Panel, rows: np.ndarray) -> np.ndarray:
    """The slopes from some of the rows, followed by each unit's influence on them."""
    unit, slopes = panel.units.codes, len(panel.terms)
    while True:
        kept = rows & (panel.units.sum(rows * 1.0) > 1)[unit]
        if panel.poisson:
            for groups in (panel.units, panel.periods)[: 1 + (panel.base is not None)]:
                kept &= (groups.sum(panel.y * rows) > 0)[groups.codes]
        if (kept == rows).all():
            break
        rows = kept
    problem = "The half-panel jackknife cannot be computed"
    if len(np.unique(unit[rows])) < 2:
        raise InputError(f"{problem}: it needs units with {_FEWEST_TO_HALVE} usable rows or more.")
    units, z = Groups.of(unit[rows]), panel.z[rows]
    columns = np.arange(z.shape[1])
    if panel.dated.size:  # Half the rows identify only some of the period effects.
        r, order = linalg.qr(units.demean(z[:, slopes:]), mode="r", pivoting=True)
        rank = (np.abs(np.diag(r)) > 1e-8).sum()
        columns = np.append(columns[:slopes], slopes + order[:rank])
    names = [panel.names[j] for j in columns]
    try:
        refuse_absorbed(z[:, columns[::-1]], names[::-1], units, "unit")
        best = Likelihood(panel.poisson, panel.y[rows], z[:, columns], units).maximise(names)
    except InputError as error:
        raise InputError(f"{problem}. In half of the rows: {error}") from None
    found = np.zeros((1 + len(panel.units), slopes))
    found[0] = best.theta[:slopes]
    found[1 + units.labels] = units.sum(best.scores) @ best.bread[:, :slopes]
    return found
