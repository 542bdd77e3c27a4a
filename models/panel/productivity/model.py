"""Productivity of research units: Zharova, Tellinger-Rice and Härdle (2018), equations (2) to (4).

Expected output is a_i exp(x′β + δ_t) for counts, or c_i + x′β + δ_t, with x the log costs. The unit
effects are conditioned away, so they may be related to spending in any way.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .... import datasets
from ....datasets import options
from ....datasets.errors import InputError, quote, warn
from ....datasets.tables import Table
from ....inference.draws import dataset
from ....inference.engines import run_nuts
from ....inference.fixed_effects import Groups
from ....inference.protocol import About, Engine, Run, Sample
from ....inference.threads import one_blas_thread
from ...base import Model, Truth
from ...priors import Prior, Priors, resolve_priors
from . import sampling
from .classical import PanelEstimates
from .indicators import Indicators, research_indicators
from .panel import Costs, Panel, Source, find_period
from .records import Records
from .results import ProductivityFit
from .simulate import centre

_CALIBRATIONS = {
    "jackknife": "The draws were given the covariance found by leaving out each unit in turn.",
    "sandwich": "The draws were given the sandwich covariance, clustered by unit.",
    "none": "None was asked for. Intervals are too short if output is overdispersed or persistent.",
}


class PanelProductivity(Model[ProductivityFit]):
    """How does output respond to spending within a unit, and which units and years stand out?

    Parameters
    ----------
    formula, data
        Such as `"papers ~ log(staff) + log(travel)"`, and a table with a row for each unit and
        period. The panel may be unbalanced.
    unit, period
        The columns that identify a row. Lags need whole numbers, dates or pandas periods.
    family
        "poisson" for counts, or "gaussian" for least squares on any output.
    costs
        The terms that are natural logs of costs; by default each `log(column)`. A mapping groups a
        cost with lags that you computed, the current one first: `{"research": ["logr", "logr1"]}`.
    lags
        How many calendar lags to add, of each cost that has none and of the output.
    lagged_output
        Whether `lags` include the output, as in the paper. That biases short panels.
    period_effects, base
        Whether each period has an effect, and against which period; by default the first.
    zeros
        For a logged zero: "raise", "drop" the row, or add an "indicator" of such rows.
    calibrate
        Where the width of the intervals comes from: "jackknife" or "sandwich", both by unit, or
        "none" for the raw posterior.
    stages
        The life-cycle stage of each period, such as `{2005: "start-up"}`, for the plots.
    records
        Arguments of `riskzoo.research_indicators`, for `indicators()` and the report.
    missing
        "raise", or "drop" to leave out and count incomplete rows.
    priors
        Changes to the priors "beta", "delta" and, for the Gaussian family, "sigma".
    """

    about: ClassVar[About] = About(
        title="Productivity of units",
        family="panel",
        question="How does output respond to spending, and which units and years stand out?",
        paper=(
            "Zharova, A., Tellinger-Rice, J. and Härdle, W. K. (2018). How to measure the "
            "performance of a Collaborative Research Center. Scientometrics 117, 1023-1040."
        ),
        departures=(
            "Doubling a cost changes output by β ln 2, or counts by a share 2^β − 1. The paper "
            "reads β itself as that effect.",
            "A period effect compares with the base period, not with the average. Models with and "
            "without lags are put on one base, and their AIC and BIC on common rows.",
            "Lagged output is fitted as published, with a caution and the half-panel jackknife.",
            "The posterior, its calibration by unit, and the ranks of units are additions.",
            "Zero costs and collinear periods are refused, not dropped in silence.",
        ),
        coverage=(
            "A unit's productivity includes any luck that lasted for several periods. As a measure "
            "of its permanent level, 90% intervals then held the truth only 81 to 86% of the time "
            "in simulations.",
            'With calibrate="sandwich" and 35 units, those for the slopes held it about 83% of the '
            "time.",
        ),
        engines={
            "independence": Engine(
                "Metropolis-Hastings with independent Student-t proposals around the mode.",
                draws=1500,
                tune=100,
            ),
            "nuts": Engine("NUTS on the PyMC form, by nutpie."),
        },
    )

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        unit: str = "unit",
        period: str = "period",
        family: str = "poisson",
        costs: Costs | None = None,
        lags: int = 0,
        lagged_output: bool = True,
        period_effects: bool = True,
        base: Any = None,
        zeros: str = "raise",
        calibrate: str = "jackknife",
        stages: Mapping[Any, str] | None = None,
        records: Mapping[str, Any] | None = None,
        missing: str = "raise",
        priors: Priors | None = None,
    ) -> None:
        poisson = options.choice("family", family, ("poisson", "gaussian")) == "poisson"
        self._lags = options.integer("lags", lags, 0)
        self._calibrate = options.choice("calibrate", calibrate, _CALIBRATIONS)
        shared: dict[str, Any] = {
            "unit": unit,
            "period": period,
            "lagged_output": options.flag("lagged_output", lagged_output),
            "period_effects": options.flag("period_effects", period_effects),
            "zeros": options.choice("zeros", zeros, ("raise", "drop", "indicator")),
            "missing": options.choice("missing", missing, ("raise", "drop")),
        }
        if base is not None and not period_effects:
            raise InputError("base has no meaning without period effects. Leave it out.")
        self._source = source = Source(formula, data, costs=costs, **shared)
        self._design = source.design
        self._panel = panel = source.panel(poisson, self._lags, base)
        self._stages = _stages(stages, Groups.of(source.period).labels)
        self._records = None if records is None else Records(records, research_indicators)
        if self._records is not None:  # Checked now, but for a stemmer, which a file cannot keep.
            self._indicators({**self._records, "stem": False})
        arguments = {
            "formula": formula,
            "data": source.data,
            **shared,
            "family": family,
            "costs": None if costs is None else source.declared,
            "lags": self._lags,
            "base": base,
            "calibrate": calibrate,
            "stages": self._stages or None,
            "records": self._records,
        }
        notes = [*source.notes, _coverage_note(source, panel)]
        super().__init__(arguments, resolve_priors(_default_priors(panel), priors), notes)

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """Patents of 346 US firms in 1975-1979, on research spending and its five lags."""
        data = datasets.load("patents")
        if small:
            data = data[data["firm"] <= 30].assign(research=lambda rows: np.exp(rows["logr"]))
            return cls("pat ~ log(research)", data, unit="firm", period="year")
        terms = ["logr", *(f"logr{lag}" for lag in range(1, 6))]
        formula = f"pat ~ {' + '.join(terms)}"
        return cls(formula, data, unit="firm", period="year", costs={"research": terms})

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        units: int = 35,
        periods: int = 12,
        family: str = "poisson",
        dispersion: float = 2.0,
        shock: float = 0.0,
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """A centre of `units` projects that live for one, two or all three thirds of the `periods`.

        `dispersion` is the counts' variance over their mean, or the sd of normal noise. `shock` is
        the sd of a further, persistent shock to log output. `settings` go to the constructor.
        """
        data, truth = centre(
            np.random.default_rng(options.integer("seed", seed, 0)),
            options.integer("units", units, 3),
            options.integer("periods", periods, 3),
            family == "poisson",
            options.number("dispersion", dispersion, 1, closed=True),
            options.number("shock", shock, 0, closed=True),
        )
        formula = "papers ~ log(staff) + log(travel)"
        model = cls(formula, data, unit="project", period="year", family=family, **settings)
        panel = model._panel
        if panel.base != 0 or model._lags:  # Levels then refer to another period, or other rows.
            return model, {"beta": np.pad(truth["beta"], (0, len(panel.terms) - 2))}
        return model, truth

    def classical(self, *, cov: str = "cluster") -> PanelEstimates:
        """The paper's estimator. `cov` is "cluster" or "jackknife", both by unit, or "model"."""
        options.choice("cov", cov, ("cluster", "jackknife", "model"))
        if self._lags and self._source.lagged_output:
            warn("Lagged output biases fixed-effects estimates in short panels: see half_panel().")
        return self._estimates(cov)

    def excluded(self) -> pd.DataFrame:
        """The rows that do not inform the slopes, each with its reason."""
        return self._source.excluded(self._panel)

    def indicators(self) -> Indicators:
        """The performance indicators of `records`, with costs and life spans from the panel."""
        return self._indicators(self._records or {})

    def _indicators(self, records: Mapping[str, Any]) -> Indicators:
        source = self._source
        if len(source.kept) < len(source.data) and "costs" not in records:
            warn("Costs and life spans leave out the dropped rows. Give records its own costs.")
        spent = sum(source.spending(name) for name in source.costs)
        costs = pd.DataFrame({"unit": source.unit, "period": source.period, "cost": spent})
        return research_indicators(**{"costs": costs, **records})

    def to_pymc(self) -> Any:
        """The raw posterior: counts given their unit's total, or contrasts within units."""
        return sampling.pymc_form(self._panel, self._priors)

    def _estimates(self, cov: str = "cluster") -> PanelEstimates:
        with one_blas_thread:
            return PanelEstimates(self._source, self._panel, self._lags, cov, self._stages)

    def _sample(self, run: Run) -> Sample:
        panel, calibrated = self._panel, self._calibrate != "none"
        size, units = len(panel.names), int(panel.informative.sum())
        if calibrated and units <= size:
            raise InputError(
                f"{units} informative units cannot calibrate {size} coefficients. Use fewer terms "
                "or lags, pass period_effects=False, or add units."
            )
        posterior = sampling.Posterior(panel, self._priors)
        if run.engine == "nuts":
            draws, stats = run_nuts(self.to_pymc(), run, var_names=list(self._priors))
            raw = np.concatenate([draws[name] for name in ("beta", "delta") if name in draws], -1)
            sigma = None if panel.poisson else draws["sigma"].to_numpy()
        else:
            chains = posterior.sample(run)
            raw, stats = (
                chains["points"][..., :size],
                dataset({"accepted": ([], chains["accepted"])}),
            )
            sigma = None if panel.poisson else np.exp(chains["points"][..., -1])
        theta = posterior.calibrate(raw, self._calibrate) if calibrated else raw
        dispersion = max(posterior.dispersion, 1.0)
        noise = dispersion if sigma is None else sigma
        variables = sampling.coefficients(panel, theta)
        variables |= sampling.unit_effects(self._source, panel, theta, noise, run.rng("units"))
        if sigma is not None:
            variables["sigma"] = ([], sigma)
        coords = {"row": self._design.index[panel.rows], "term": panel.terms}
        before = sampling.labelled(panel, sampling.coefficients(panel, raw))
        return Sample(
            sampling.labelled(panel, variables),
            dataset({"output": (["row"], panel.y)}, coords, draws=False),
            dataset({"x": (["row", "term"], panel.x)}, coords, draws=False),
            stats,
            before if calibrated else None,
            _CALIBRATIONS[self._calibrate],
            {
                "dispersion": dispersion if panel.poisson else None,
                "effective_units": pd.Series(posterior.mode.effective_units(), panel.names),
            },
        )

    def _fit_type(self) -> type[ProductivityFit]:
        return ProductivityFit

    def _draw_size(self) -> int:
        panel = self._panel
        return 4 * len(panel.names) + len(panel.units) * (2 + len(panel.costs))


def _default_priors(panel: Panel) -> dict[str, Prior]:
    scale = 1.0 if panel.poisson else float(panel.y.std())
    spreads = {"beta": 2.5 * scale / panel.x.std(axis=0), "delta": np.full(len(panel.dated), scale)}
    priors = {name: Prior("Normal", mu=0 * sd, sigma=sd) for name, sd in spreads.items() if sd.size}
    return priors if panel.poisson else {**priors, "sigma": Prior("HalfNormal", sigma=scale)}


def _stages(stages: Mapping[Any, str] | None, periods: pd.Index) -> dict[Any, str]:
    if not isinstance(stages, Mapping | None):
        raise InputError(f"stages must map periods to names of stages, not be {quote(stages)}.")
    return {
        periods[find_period("period in stages:", period, periods)]: str(stage)
        for period, stage in (stages or {}).items()
    }


def _coverage_note(source: Source, panel: Panel) -> str:
    left = source.excluded(panel)["reason"].value_counts()
    note = (
        f"The slopes rest on {len(source.data) - left.sum():,} rows of "
        f"{panel.informative.sum():,} units."
    )
    reasons = "; ".join(f"{reason}, {count:,}" for reason, count in left.items())
    return f"{note} Other rows, which model.excluded() lists: {reasons}." if reasons else note
