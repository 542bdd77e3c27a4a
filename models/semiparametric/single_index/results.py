"""A fitted single-index model: the direction, the link, imputations and the population mean."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from ....datasets import options
from ....datasets.errors import NotApplicableError
from ....datasets.sizes import check_size
from ....datasets.tables import Table
from ....inference import plots
from ....inference.classical import wald_table
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, describe, interval, simultaneous_band, stacked
from ....inference.families import FAMILIES, Exponential, Family
from ....inference.fit import Fit
from ....inference.loo import MOST_UNITS, Pointwise
from ....inference.report.blocks import Block, TableBlock, cell
from . import views
from .posterior import Draws, responses
from .problem import from_table, unit

if TYPE_CHECKING:
    from .model import SingleIndexModel  # noqa: F401

_SIGNIFICANT = 0.001


class SingleIndexFit(Fit["SingleIndexModel"]):
    """Draws of the index and its link, and what they imply for the missing responses."""

    _reported = ("beta", "population_mean", "sigma")

    def predict(self, data: Table | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """Each row's expected response, its interval and index; by default, the model's rows.

        A row is `extrapolated` if a predictor or its index lies beyond those of observed rows.
        """
        return self.model._predict(data, self._omegas, lambda k, z: self._expected(k, z, prob))

    def imputations(self, *, prob: float = PROB) -> pd.DataFrame:
        """`predict` for the missing rows. Unless it is 0/1, the response gets an interval too."""
        if not (gone := np.isnan(self.model._y)).any():
            raise NotApplicableError("No response is missing: use predict().")

        def answer(k: int, z: np.ndarray) -> pd.DataFrame:
            return self._expected(k, z, prob, predictive=not self.model._binary)

        return self.model._predict(None, self._omegas, answer, gone)

    def impute(self, count: int = 20, *, seed: int = 0) -> pd.DataFrame:
        """Multiple imputation: the response of every row, completed `count` times, in columns.

        Each column comes from its own posterior draw. Analyse each, and pool by Rubin's rules.
        """
        model, count = self.model, options.integer("count", count)
        check_size("draw_bytes", 8 * count * len(model._y), "The imputations", "Ask for fewer")
        rng = self.run.rng("impute", options.integer("seed", seed, 0))
        chosen = rng.choice(self._draw_count, count, replace=count > self._draw_count)
        values = np.tile(model._y, (count, 1))
        for k, (group, draws) in enumerate(zip(model._groups, self._draws, strict=True)):
            few = draws.take(chosen)
            eta, residuals = few.eta(group.z[~group.seen]), self._extras["residuals"][k]
            values[:, group.rows[~group.seen]] = responses(rng, self._family, eta, few, residuals)
        return pd.DataFrame(values.T, model._table.index).rename_axis(columns="imputation")

    def population_mean(self, *, shift: float = 0.0, prob: float = PROB) -> pd.DataFrame:
        """The mean response of all rows, beside that of the observed and of the missing ones.

        `shift` tries a departure from missing at random: it is added to the link g of the missing
        rows, so it is a difference, a log odds ratio or a log ratio, as the family has it.
        """
        shift, tables = options.number("shift", shift), []
        for k, (group, draws) in enumerate(zip(self.model._groups, self._draws, strict=True)):
            gone, y = ~group.seen, group.y[group.seen]
            totals = np.zeros((2, self._draw_count))
            for _, eta in draws.blocks(group.z[gone]):
                totals += [self._family.mean(eta + move).sum(axis=1) for move in (0, shift)]
            rows = {
                "all rows": self._of("population_mean", k) + (totals[1] - totals[0]) / gone.size
            }
            if gone.any():
                rows["missing rows"] = totals[1] / gone.sum()
            table = pd.DataFrame(
                [(x.mean(), x.std(ddof=1), *interval(x, prob)) for x in rows.values()], list(rows)
            )
            plain = wald_table([""], y.mean(), stats.sem(y), prob)
            table.loc["observed rows"] = plain.to_numpy()[0]
            table.columns = pd.Index(["mean", "sd", "lower", "upper"])
            tables.append(table.assign(rows=[gone.size, *[gone.sum()] * int(gone.any()), len(y)]))
        return self.model._stack(tables)

    def curves(self, index: Any = None, *, prob: float = PROB, level: float = 0.95) -> pd.DataFrame:
        """The expected response and the link along the index, in its standard deviations.

        `lower` and `upper` hold at each point; `band_lower` and `band_upper` hold the whole
        curve at `level`.
        """
        level, tables = options.probability("level", level), []
        for scene, draws in zip(self._scenes, self._draws, strict=True):
            t = views.index_points(index, scene.t[scene.seen])
            mean = self._family.mean(eta := draws.curve(t))
            band = np.sort(self._family.mean(simultaneous_band(eta, level)), axis=0)
            names = [self.model._centre, "lower", "upper", "band_lower", "band_upper", "link"]
            values = np.vstack([mean.mean(axis=0), interval(mean, prob), band, eta.mean(axis=0)])
            tables.append(pd.DataFrame(values.T, pd.Index(t, name="index"), names))
        return self.model._stack(tables)

    def directions(self) -> pd.DataFrame:
        """`beta` and its error: posterior, iterated, complete-case, and from a linear GLM."""
        ours = describe(self.posterior[["beta"]])[["mean", "sd"]]
        tables = {"posterior": ours.set_axis(["estimate", "se"], axis=1)}
        for name, table in self._extras["directions"].items():
            tables[name] = table.set_axis(ours.index)
        return pd.concat(tables, axis=1)

    def compare_linear(self) -> pd.DataFrame:
        """Leave-one-out scores of this fit and of the GLM, whose link is straight.

        `gain` is the difference, with standard error `gain_se`. The GLM's is by Laplace's method.
        """
        model, ours = self.model, self.loo()["y"].elpd_i.to_numpy()
        linear, member = np.empty(model._seen.sum()), model._member[model._seen]
        for k, values in enumerate(self._extras["linear_loo"]):
            linear[member == k] = values
        count = len(linear)
        if count > MOST_UNITS:  # The rows that loo() scored.
            linear = linear[np.sort(np.random.default_rng(0).choice(count, MOST_UNITS, False))]
        scores = pd.DataFrame({"single index": ours, "linear GLM": linear})
        gains = scores.sub(linear, axis=0)
        columns = {"elpd": scores.mean(), "se": scores.sem()}
        return count * pd.DataFrame(columns | {"gain": gains.mean(), "gain_se": gains.sem()})

    # The draws, group by group.

    def _of(self, name: str, number: int) -> np.ndarray:
        values = stacked(self.posterior[name])
        return values if self.model._by is None else values[:, number]

    @cached_property
    def _family(self) -> Family:
        name = self.model._family
        return FAMILIES[name] if isinstance(name, str) else from_table(self._extras["family"])

    @cached_property
    def _draws(self) -> list[Draws]:
        found = []
        for k, group in enumerate(self.model._groups):
            parts = [self._of(name, k) for name in ("intercept", "slope", "sine_weight")]
            dispersion = np.full(self._draw_count, self._extras["dispersions"][k])
            if "sigma" in self.posterior:
                dispersion = self._of("sigma", k) ** 2
            omega = group.omega(np.ascontiguousarray(self._of("beta_original", k)), False)
            coefficients = np.ascontiguousarray(np.column_stack(parts))
            found.append(Draws(omega, coefficients, dispersion, self._extras["half_widths"][k]))
        return found

    @cached_property
    def _omegas(self) -> list[np.ndarray]:
        return [unit(draws.omega.mean(axis=0)) for draws in self._draws]

    @cached_property
    def _scenes(self) -> list[views.Scene]:
        return self.model._scenes(self._omegas)

    @cached_property
    def _residuals(self) -> list[np.ndarray]:
        pairs = zip(self._extras["residuals"], self._draws, strict=True)
        return [values / draws.dispersion.mean() ** 0.5 for values, draws in pairs]

    def _expected(
        self, k: int, z: np.ndarray, prob: float, predictive: bool = False
    ) -> pd.DataFrame:
        draws, rng, parts = self._draws[k], self.run.rng("imputed", k), []
        for _, eta in draws.blocks(z):
            mean = self._family.mean(eta)
            part = [mean.mean(axis=0), *interval(mean, prob)]
            if predictive:
                drawn = responses(rng, self._family, eta, draws, self._extras["residuals"][k])
                part += [*interval(drawn, prob)]
            parts.append(np.transpose(part))
        names = [self.model._centre, "lower", "upper"]
        names += ["predictive_lower", "predictive_upper"] * predictive
        return pd.DataFrame(np.vstack(parts), columns=names).assign(index=z @ self._omegas[k])

    def _observed(self, units: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For each group: which of these observed rows are its own, and their link."""
        model = self.model
        rows = np.flatnonzero(model._seen)[units]
        for k, (group, draws) in enumerate(zip(model._groups, self._draws, strict=True)):
            own = model._member[rows] == k
            yield k, own, draws.eta(group.whiten(model._x[rows[own]]))

    def _pointwise(self) -> dict[str, Pointwise]:
        family, design = self._family, self.model._design
        if not isinstance(family, Exponential):
            raise self._not_applicable("LOO under a quasi-likelihood", "a named family")

        def evaluate(units: np.ndarray) -> np.ndarray:
            values = np.empty((self._draw_count, len(units)))
            for k, own, eta in self._observed(units):
                dispersion = self._draws[k].dispersion[:, None]
                values[:, own] = family.log_density(design.y[units[own]], eta, dispersion)
            return values.reshape(self.run.chains, self.run.draws, -1)

        return {"y": Pointwise("row", design.index, design.y, evaluate)}

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        index = self.model._design.index
        values = np.empty((self._draw_count, len(index)))
        for k, own, eta in self._observed(np.arange(len(index))):
            residuals = self._extras["residuals"][k]
            values[:, own] = responses(rng, self._family, eta, self._draws[k], residuals)
        chains = values.reshape(self.run.chains, self.run.draws, -1)
        return dataset({"y": (["row"], chains)}, {"row": index})

    # The verdict and the report.

    def _monitored(self) -> xr.Dataset:
        return self.posterior[[*self._reported_names(), "link"]]

    def _findings(self) -> Iterator[Finding]:
        model = self.model
        if gone := np.isnan(model._y).sum():
            yield Finding(
                "caution",
                "missing at random",
                f"{gone:,} of {len(model._y):,} responses are missing. Everything rests on their "
                "being missing at random given the predictors, which the data cannot confirm.",
                "Judge it from how the data arose, and try population_mean(shift=...).",
            )
        for k in range(len(model._groups)):
            yield from self._index_findings(k)
            yield from self._variance_findings(k)
            yield from self._curvature_findings(k)

    def _index_findings(self, k: int) -> Iterator[Finding]:
        group, t = self.model._groups[k], self._scenes[k].t
        where, record = group.where, self._extras["convergence"].iloc[k]
        if (cosine := np.quantile(np.abs(self._draws[k].omega @ self._omegas[k]), 0.1)) < 0.7:
            message = (
                f"The data hardly fix the direction{where}: a tenth of the draws give an index "
                f"whose correlation with the mean index is below {cosine:.2f}."
            )
            remedy = "Do not interpret the weights or the link. Use fewer or better predictors."
            yield Finding("caution", "weak index", message, remedy)
        if record["rival_cosine"] >= 0:
            message = (
                f"Another direction{where}, at cosine {record['rival_cosine']:.2f}, fits about as "
                "well or better, and the chains may not have visited it."
            )
            remedy = "Compare fits from other values of init, or use AdditiveModel."
            yield Finding("caution", "second direction", message, remedy)
        if not record["converged"]:
            message = f"The kernel estimate{where}, where the chains start, did not converge."
            yield Finding("caution", "classical", message, "Give a larger bandwidth.")
        known, unknown = t[group.seen], t[~group.seen]
        if (beyond := ((unknown < known.min()) | (unknown > known.max())).sum()) > 0.01 * len(t):
            message = (
                f"{beyond:,} missing rows{where} have an index beyond every observed one, so their "
                "imputations, and in part the population mean, rest on the prior."
            )
            yield Finding("caution", "overlap", message, "Find them in imputations().")

    def _variance_findings(self, k: int) -> Iterator[Finding]:
        group, residual = self.model._groups[k], self._residuals[k]
        where, count, t = group.where, len(residual), self._scenes[k].t[group.seen]
        spread = np.mean(residual**2)
        if self._family.name == "poisson" and spread > 1.2 + 3 * (2 / count) ** 0.5:
            message = (
                f"The counts{where} vary {spread:.1f} times as much as Poisson counts, so the "
                "intervals are too short."
            )
            yield Finding("fail", "overdispersion", message, "Use family=(np.exp, np.exp, np.exp).")
        elif self._family.name == "gamma" and spread > 1.2 + 3 * (2 / count) ** 0.5:
            message = (
                f"The responses{where} have a heavier tail than the gamma law, and {spread:.1f} "
                f"times its variance, so intervals should be about {spread**0.5 - 1:.0%} wider."
            )
            remedy = "Use classical(), or family=(np.exp, np.exp, lambda g: np.exp(2 * g))."
            yield Finding("caution", "overdispersion", message, remedy)
        if not self.model._binary:
            thirds = np.array_split(residual[np.argsort(t)], 3)
            ratio = max(map(np.std, thirds)) / min(map(np.std, thirds))
            if ratio > 1.5 and stats.levene(*thirds).pvalue < _SIGNIFICANT:
                message = (
                    f"The residuals' spread{where} differs {ratio:.1f}-fold along the index, which "
                    "the family does not expect, so intervals may be too short."
                )
                remedy = "Choose another family, or give a mean, slope and variance function."
                yield Finding("caution", "variance", message, remedy)

    def _curvature_findings(self, k: int) -> Iterator[Finding]:
        """A robust score test: does a squared predictor explain what the index leaves?"""
        group, residual = self.model._groups[k], self._residuals[k]
        where, count, t = group.where, len(residual), self._scenes[k].t[group.seen]
        z, x = group.z[group.seen], ((group.x - group.centre) / group.sd)[group.seen]
        if count < 5 * (len(group.sd) + 6):
            return
        eta = self._draws[k].curve(grid := np.linspace(t.min(), t.max(), 101)).mean(axis=0)
        weight = np.abs(self._family.slope(eta)) / np.sqrt(self._family.variance(eta))
        weight, slope = (np.interp(t, grid, v)[:, None] for v in (weight, np.gradient(eta, grid)))
        fitted = (
            weight * np.c_[np.polynomial.chebyshev.chebvander(t / np.abs(t).max(), 7), slope * z]
        )
        extra = weight * x.clip(-3, 3) ** 2
        rest = extra - fitted @ np.linalg.lstsq(fitted, extra)[0]
        terms = rest * residual[:, None]
        curved = np.array([len(np.unique(column)) > 2 for column in x.T])
        scores = curved * np.abs(terms.sum(axis=0)) / (np.linalg.norm(terms, axis=0) + 1e-300)
        if 2 * curved.sum() * stats.norm.sf(scores.max()) < _SIGNIFICANT:
            message = (
                f"{self.model._names[scores.argmax()]!r} has a curved effect{where} that one index "
                f"misses (z = {scores.max():.1f}), which can bias the imputations."
            )
            remedy = "Transform it, add its square to the formula, or use AdditiveModel."
            yield Finding("caution", "one index", message, remedy)

    def _verdict(self) -> str:
        model, gone = self.model, np.isnan(self.model._y)
        if model._by is not None:
            return f"Each of the {len(model._groups)} groups of {model._by} has its own index."
        table, beta = self.population_mean().map(cell), self._of("beta", 0)
        mean, lower, upper = table.loc["all rows", ["mean", "lower", "upper"]]
        words = (
            f"{model._outcome} is {mean} over all {len(gone):,} rows ({PROB:.0%} interval {lower} "
            f"to {upper})"
        )
        if gone.any():
            words += f", against {table.loc['observed rows', 'mean']} among those with a response"
        sizes = np.abs(beta.mean(axis=0)) * (
            1 if model._arguments["standardise"] else model._groups[0].sd
        )
        return f"{words}. The index leans most on {model._names[sizes.argmax()]}."

    def _headline(self) -> TableBlock:
        plain = super()._headline()
        return TableBlock(plain.table, f"{self._verdict()} {plain.caption}")

    def _answer(self) -> Iterator[Block]:
        model, gone = self.model, np.isnan(self.model._y)
        yield self._verdict()
        if gone.any():
            yield (
                "Everything here rests on the responses being missing at random: among rows with "
                "the same predictors, those without a response are like those with one. The data "
                "cannot confirm this, and no interval allows for its failure. If the missing "
                f"responses are in truth higher by some amount, the mean of all rows is higher by "
                f"{gone.mean():.1%} of that amount."
            )
        caption = (
            f"{model._outcome}, with {PROB:.0%} intervals. The observed rows show their plain "
            "average: the complete-case answer."
        )
        yield TableBlock(self.population_mean(), caption)
        table = self.directions()
        table.columns = pd.Index(
            [a.replace("_", " ").replace("glm", "GLM") if b == "estimate" else b for a, b in table]
        )
        units = "standardised predictors" if model._arguments["standardise"] else "original units"
        caption = (
            f"The weights of the index ({units}, unit length), each with its standard error. "
            "Imputing does not make them more precise than the complete-case ones."
        )
        yield TableBlock(table, caption)

    def _checks(self) -> Iterator[Block]:
        caption = (
            "Leave-one-out log score of the observed rows. A gain above twice its standard error "
            "says that the link is not straight."
        )
        yield TableBlock(self.compare_linear(), caption)

    def _plots(self) -> dict[str, plots.Plot]:
        model, scenes = self.model, self._scenes

        def link() -> plots.Figure:
            curves = {"classical": self._extras["curve"], "posterior": self.curves()}
            return views.link(model, scenes, **curves)

        def direction() -> plots.Figure:
            table, labels = self.directions(), model._beta_labels
            ours = describe(self.posterior[["beta"]]).rename(columns={"mean": "estimate"})
            others = {
                name.replace("_", " "): wald_table(labels, *table[name].to_numpy().T)
                for name in ("iterated", "complete_case")
            }
            return views.direction(model, {"posterior": ours.set_axis(labels), **others})

        level = f"{PROB:.0%}"
        found = {
            "link": plots.Plot(
                link,
                f"The response along the index, with its {level} pointwise interval and a 95% band "
                "for the whole curve.",
            ),
            "direction": plots.Plot(direction, f"The weights, with {level} intervals."),
            "residuals": plots.Plot(
                lambda: views.residuals(scenes, self._residuals),
                "Residuals in bins of the index. Means should be near 0, and spreads near 1.",
                check=True,
            ),
        }
        if model._seen.all():
            return found
        return found | {
            "imputations": plots.Plot(
                lambda: views.imputations(model, scenes, self.imputations()),
                f"The rows without a response, with {level} intervals.",
            ),
            "population": plots.Plot(
                lambda: views.population(model, self.population_mean()),
                "The mean of all rows, against the complete-case mean of the observed ones.",
            ),
            "response_rate": plots.Plot(
                lambda: views.response_rate(scenes),
                "How often the response is observed. A trend biases the complete-case mean, and "
                "the model corrects that. No shape here can confirm missing at random.",
                check=True,
            ),
        }
