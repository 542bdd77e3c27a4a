"""A fitted copula default model: capital, contributions, benchmarks and stresses."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ....datasets import options
from ....datasets.errors import FitWarning, InputError, NotApplicableError, warn
from ....datasets.tables import get_column
from ....inference import plots
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, interval
from ....inference.fit import Fit
from ....inference.loo import Pointwise
from ....inference.report.blocks import Block, TableBlock
from ....inference.threads import one_blas_thread
from . import formulas, report
from .contributions import tail_parts, volatility_parts
from .engine import BATCHES, RISK_DRAWS, USUAL_DEPTH, Engine, depth_of, spread_out
from .history import HistoryChecks
from .law import Law
from .report import LEVELS
from .tail import Tail, tie

if TYPE_CHECKING:
    from .model import CopulaDefaultModel  # noqa: F401

_USUAL_LEVELS = (0.95, 0.975, 0.98, 0.995, 0.9975, 0.998, 0.9993, 0.9995, 0.9997, 0.9998)
KEPT_LEVELS = np.union1d(np.round(1 - np.logspace(-0.25, -4, 31), 12), _USUAL_LEVELS)
"""A fit keeps VaR and ES by draw at these levels, and simulates others when they are asked for."""
_HIGHEST_LEVEL = 1 - 1e-8


class CopulaDefaultFit(Fit["CopulaDefaultModel"]):
    """The portfolio's loss distribution. Every answer is decided by the fit's seed."""

    _reported = ("rho", "rho_rating", "rho_pooled", "tau", "omega", "pd", "EL")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._laws: dict[str, Law] = {}
        self._engines: dict[tuple[str, int, bool], Engine] = {}
        stored = Tail(self._extras["loss"], self._extras["weight"])
        self._tails = {(self.model._variant, USUAL_DEPTH, False): stored}
        self._by_draw: dict[float, np.ndarray] = {}
        if "by_draw" in self._extras:
            by_level = np.moveaxis(self._extras["by_draw"], -1, 0)
            self._by_draw = dict(zip(self._extras["levels"].tolist(), by_level, strict=True))
        self._latest_parts: tuple[float, Any] | None = None

    def risk(self, level: float | Sequence[float] = LEVELS, *, prob: float = PROB) -> pd.DataFrame:
        """Expected loss, VaR, expected shortfall and capital (VaR - EL), by level.

        `EL`, `VaR`, `ES` and `capital` are predictive: they allow for the uncertainty of the
        parameters. `_lower` and `_upper` bound what each would be if the parameters were known;
        with fixed parameters they equal the figure. `_mcse` is the simulation's standard error.
        """
        levels, prob = _checked(level), options.probability("prob", prob)
        expected, rows = self._law().expected_losses[0], []
        for level, draws in zip(levels, self._draws_at(levels), strict=True):
            found = self._tail(level).measures(level)
            row = {"EL": expected.mean(), "VaR": found.var, "ES": found.es}
            row["capital"] = found.var - expected.mean()
            for name, values in (draws | {"EL": expected}).items():
                row[f"{name}_lower"], row[f"{name}_upper"] = interval(values, prob)
            rows.append(row | {"VaR_mcse": found.var_error, "ES_mcse": found.es_error})
            if level not in LEVELS and (noise := report.noise(self, level)):
                warn(f"{noise.message} {noise.remedy}", FitWarning)
        table = pd.DataFrame(rows, index=pd.Index(levels, name="level"))
        return table.assign(capital_mcse=table["VaR_mcse"])

    def risk_draws(self, level: float | Sequence[float] = LEVELS) -> xr.Dataset:
        """The posterior of EL, VaR, ES and capital, on 200 representative draws, for ArviZ."""
        levels = _checked(level)
        draws = self._draws_at(levels)
        variables: dict[str, Any] = {"EL": ([], draws[0]["EL"][None])}
        for name in ("VaR", "ES", "capital"):
            variables[name] = (["level"], np.column_stack([each[name] for each in draws])[None])
        return dataset(variables, {"level": levels})

    def contributions(
        self, level: float = 0.999, by: str | Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Each obligor's part of the risk, or each group's `by` columns of the portfolio.

        `EL`, `VaR`, `ES` and `capital` add up to the figures of `risk(level)`, and `volatility` to
        the loss's standard deviation. Rows run from the largest `ES` down. `VaR` is a kernel
        estimate, and noisier than `ES`, whose Monte Carlo error is `ES_mcse`.
        """
        (level,), law = _checked(options.probability("level", level)), self._law()
        names: list[Any] = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
        groups = [get_column(self.model._loans.table, name).array for name in names]
        with one_blas_thread:
            if self._latest_parts is None or self._latest_parts[0] != level:
                self._latest_parts = (
                    level,
                    tail_parts(self._engine(level), self._tail(level), level),
                )
            parts, expected = self._latest_parts[1], law.expected_losses[1]
            columns = {"exposure": law.portfolio.exposure, "EL": expected, "VaR": parts.var}
            columns |= {"ES": parts.es, "capital": parts.var - expected}
            table = pd.DataFrame(columns | {"volatility": self._volatility})
        influence = iter(parts.influence)
        if groups:
            grouped = table.groupby(groups, observed=True, dropna=False, sort=False)
            table, codes = grouped.sum().rename_axis(names), grouped.ngroup().to_numpy()
            influence = (np.bincount(codes, batch) for batch in influence)
        else:
            table.index = law.portfolio.labels
        squares = sum(batch.astype(float) ** 2 for batch in influence)
        table["ES_share"] = table["ES"] / table["ES"].sum()
        table["ES_mcse"] = np.sqrt(squares / (BATCHES * (BATCHES - 1)))
        return table.sort_values("ES", ascending=False, kind="stable")

    def variants(self, level: float = 0.999) -> pd.DataFrame:
        """Every variant that the dependence supports, beside the textbook figures.

        `VaR_plug_in` and `ES_plug_in` fix the parameters at their posterior means. `VaR_Vasicek`
        also takes the book as infinitely granular, with one state and one Gaussian factor.
        `capital_Basel` is the total of `basel()`, which is always at 99.9% over one year.
        """
        (level,), rows = _checked(options.probability("level", level)), {}
        expected, basel = self._law().expected_losses[0].mean(), self.basel()["capital"].sum()
        for variant in self.model._dependence.variants:
            found = self._tail(level, variant).measures(level)
            plug_in = self._tail(level, variant, plug_in=True).measures(level)
            one_state = self._law({"RFL": "FC", "RRFL": "RR"}.get(variant, variant))
            rows[variant] = {
                "EL": expected,
                "VaR": found.var,
                "ES": found.es,
                "capital": found.var - expected,
                "VaR_plug_in": plug_in.var,
                "ES_plug_in": plug_in.es,
                "VaR_Vasicek": formulas.vasicek(one_state, level),
                "capital_Basel": basel,
                "VaR_mcse": found.var_error,
                "ES_mcse": found.es_error,
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("variant")

    def basel(self) -> pd.DataFrame:
        """Each obligor's `risk_weight` and `capital` by Basel's corporate formula.

        PDs are floored at 0.05%, and maturities held to 1-5 years (2.5 if none is given). There is
        no adjustment for firm size or financial firms, no LGD floor and no output floor.
        """
        return formulas.basel(self._law())

    def exceedance(self, losses: float | Sequence[float]) -> pd.DataFrame:
        """The predictive `probability` of losing at least each amount, and its `mcse`."""
        amounts = [options.number("losses", x) for x in np.ravel(np.array(losses, dtype=object))]
        rows = []
        for loss in amounts:
            tail = self._tail(LEVELS[0])
            if tail.reaching(loss) < 10.0**-USUAL_DEPTH:
                tail = self._tail(_HIGHEST_LEVEL)
            rows.append((min(tail.reaching(loss), 1), tail.error(tail.loss >= loss - tie(loss))))
        return pd.DataFrame(rows, pd.Index(amounts, name="loss"), ["probability", "mcse"])

    def stress(
        self,
        factor: float | Sequence[float] | Mapping[str, float] = (0, -1, -2, -3),
        *,
        prob: float = PROB,
    ) -> pd.DataFrame:
        """The mean `loss` given the factor, in standard deviations, with its posterior interval.

        Negative values are downturns. With sectors, a number moves them all, and a mapping such as
        `{"energy": -3}` moves some and lets the others follow. `default_rate` is the share of
        exposure that defaults, and `recovery` the share of that which is recovered.
        """
        cases: dict[Any, Any]
        if isinstance(factor, Mapping) and factor:
            cases = {", ".join(f"{name} = {x}" for name, x in factor.items()): factor}
        else:
            values = np.ravel(np.array(factor, dtype=object))
            cases = {x: x for x in (options.number("factor", x, -40, 40) for x in values)}
        law, rows = self._law(), []
        draws = spread_out(len(law.draws), max(RISK_DRAWS, 10**6 // len(law.member)))
        for case in cases.values():
            loss, defaulted = formulas.given_factor(law, case, draws)
            rate = defaulted.mean() / law.portfolio.exposure.sum()
            recovery = 1 - loss.mean() / defaulted.mean() if rate > 0 else np.nan
            rows.append((loss.mean(), *interval(loss, prob), rate, recovery))
        columns = ["loss", "lower", "upper", "default_rate", "recovery"]
        return pd.DataFrame(rows, pd.Index(list(cases), name="factor"), columns)

    def yearly_factor(self, *, prob: float = PROB) -> pd.DataFrame:
        """The factor behind each year of the default counts. Negative values are bad years."""
        return self._history("yearly factors").yearly_factor(options.probability("prob", prob))

    def predict(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        raise NotApplicableError(
            "An obligor's risk depends on the whole book, so there is nothing to predict row by "
            "row: use risk(), contributions() or stress(), or build a model with the new loans."
        )

    # Simulations, each run once when it is first needed.

    def _law(self, variant: str | None = None) -> Law:
        variant = variant or self.model._variant
        if variant not in self._laws:
            self._laws[variant] = self.model._law(self.posterior, variant)
        return self._laws[variant]

    def _key(self, level: float, variant: str | None, plug_in: bool) -> tuple[str, int, bool]:
        return variant or self.model._variant, depth_of(level), plug_in and self._draw_count > 1

    def _engine(self, level: float, variant: str | None = None, plug_in: bool = False) -> Engine:
        variant, depth, plug_in = key = self._key(level, variant, plug_in)
        if key not in self._engines:
            law = self._law(variant).plug_in() if plug_in else self._law(variant)
            with one_blas_thread:
                self._engines[key] = Engine(law, self.run, depth, self._extras["loss"].size)
        return self._engines[key]

    def _tail(self, level: float, variant: str | None = None, plug_in: bool = False) -> Tail:
        if (key := self._key(level, variant, plug_in)) not in self._tails:
            self._tails[key] = self._engine(level, variant, plug_in).predictive()
        return self._tails[key]

    def _draws_at(self, levels: list[float]) -> list[dict[str, np.ndarray]]:
        """For each level, the risk measures under each of the representative draws."""
        expected = self._law().expected_losses[0]
        new = [level for level in levels if level not in self._by_draw]
        for depth in {depth_of(level) for level in new}:
            group = [level for level in new if depth_of(level) == depth]
            if len(expected) > 1:
                found = self._engine(group[0]).posterior(group)
            else:
                tail, beyond = self._tail(group[0]), 1 - np.array(group)
                measures = (
                    expected.repeat(len(group)),
                    tail.quantile(beyond),
                    tail.shortfall(beyond),
                )
                found = np.array(measures)[:, None]
            self._by_draw |= dict(zip(group, np.moveaxis(found, -1, 0), strict=True))
        return [
            {"EL": mean, "VaR": var, "ES": es, "capital": var - mean}
            for mean, var, es in (self._by_draw[level] for level in levels)
        ]

    @cached_property
    def _volatility(self) -> np.ndarray:
        return volatility_parts(self._engine(LEVELS[0]))

    def _history(self, what: str) -> HistoryChecks:
        self.model._history(what)
        return self._history_checks

    @cached_property
    def _history_checks(self) -> HistoryChecks:
        return HistoryChecks(self.model._history("default counts"), self.posterior, self.run)

    # What the shared machinery asks for.

    def _pointwise(self) -> dict[str, Pointwise]:
        return {"defaults": self._history("pointwise likelihood").pointwise()}

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        return self._history("data to replicate").replicate(rng)

    def _findings(self) -> Iterable[Finding]:
        return report.findings(self)

    def _headline(self) -> TableBlock:
        return report.headline(self)

    def _answer(self) -> Iterable[Block]:
        return report.answer(self)

    def _checks(self) -> Iterable[Block]:
        return report.checks(self)

    def _plots(self) -> dict[str, plots.Plot]:
        return report.figures(self, KEPT_LEVELS)


def _checked(levels: float | Sequence[float]) -> list[float]:
    levels = options.probabilities("level", levels)
    if levels[-1] > _HIGHEST_LEVEL:
        raise InputError(f"The level {levels[-1]} is too high. Use {_HIGHEST_LEVEL:.8f} or less.")
    return levels
