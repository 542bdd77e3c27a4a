"""Counts over areas and periods (Vomfell, Härdle and Lessmann 2018).

The posterior is of y_it ~ Poisson(E_it exp(x_it′β + η_i + γ_t)), or its negative binomial form. The
area effects η have the Leroux precision [κQ + (1 - κ)I]/σ², where Q is the neighbours' Laplacian,
and γ is a random walk. Both sum to zero.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from ....datasets import bundled, options
from ....datasets.errors import InputError, listing, quote, unknown
from ....datasets.tables import Table
from ....inference.draws import coordinate, dataset
from ....inference.protocol import About, Engine, Run, Sample
from ...base import Model, Truth
from ...priors import Prior, Priors, resolve_priors
from . import backtest, features, maps, pymc_form, sampler
from .classical import SpatialRegressions
from .graph import edge_list
from .latent import Beliefs, Laplace
from .panel import Counts, Panel
from .results import SpatialCountsFit, draw_counts
from .simulate import city

type Names = str | Sequence[str]


class SpatialCounts(Model[SpatialCountsFit]):
    """Forecast next period's count in each area, and learn whether a data source helps.

    Parameters
    ----------
    formula, data
        Counts and their covariates, in one row for every `area` and `period`.
    neighbours
        A table of pairs of areas; a dict from each area to its neighbours; a libpysal graph; a
        square DataFrame; or `(matrix, labels)`. List an island with a blank neighbour.
    exposure
        A column to which counts are proportional, such as population.
    trend
        Let the common level follow a random walk.
    flows
        A table of `origin`, `destination`, `trips` and optionally the period, whose names `columns`
        can map; or "neighbours" for one trip to each. The formula may then use last period's counts
        elsewhere, as `flow_raw`, `flow_source` or `flow_destination`.
    lagged
        Columns known only once their period is over. Their previous value is used.
    timing
        "paper" looks ahead: it takes trips and `lagged` columns from the period being forecast.
    groups
        `{name: columns or terms of the formula}`: the data sources that `backtest` adds in turn.
    definitions
        `{group: other ways to write its terms}`, such as `{"taxi": ["flow_raw"]}`. `backtest`
        chooses among them and the formula's own in each window.
    weighting
        "row" gives SAR the mean of the neighbours, in place of their sum.
    geometry
        Polygons for maps: a table of areas and well-known text, or a GeoDataFrame.
    priors
        `intercept` (the log rate at the covariates' means), `slopes`, `sigma`, `kappa`, `step` and
        `dispersion`.
    """

    about: ClassVar[About] = About(
        title="Counts over areas",
        family="panel",
        question="How many incidents will each area have next period, and does a new source help?",
        paper=(
            "Vomfell, L., Härdle, W. K. and Lessmann, S. (2018). Improving crime count forecasts "
            "using Twitter and taxi data. Decision Support Systems 113, 73-85."
        ),
        departures=(
            "The posterior's Leroux prior, random walk and negative binomial option are ours, "
            "as are exposures and the naive benchmarks.",
            "The GLMM's effects sum to zero in each connected part of the map, and its standard "
            "errors allow for them. Those printed in the paper are far too small.",
            "Unless timing='paper', flows and lagged columns come from the period before. "
            "Definitions of features are chosen within each training window, not on test errors.",
            "SAR forecasts add each area's mean residual, which the paper leaves undefined.",
            "The learners are scikit-learn's, with a random search; the network uses Adam.",
            "Recorded incidents reflect reporting and policing as well as risk. The paper uses "
            "ethnic shares as predictors: sending resources by such forecasts can entrench bias.",
        ),
        coverage=(
            "Intervals for counts have whole-number ends, so at low counts they are too wide: in "
            "simulations, 90% intervals held 96% of outcomes.",
            "With 49 areas, the interval for kappa, the spatial share of the area effects, was "
            "also too wide, and held the truth 99% of the time.",
        ),
        engines={"nuts": Engine("NUTS on the exact posterior, in coordinates from a Laplace fit.")},
    )
    add_venues = staticmethod(features.add_venues)
    add_activity = staticmethod(features.add_activity)

    def __init__(
        self,
        formula: str,
        data: Table,
        neighbours: Any,
        *,
        area: str = "area",
        period: str = "period",
        exposure: str | None = None,
        family: Literal["poisson", "negative_binomial"] = "poisson",
        trend: bool = True,
        flows: Table | None = None,
        columns: Mapping[str, str] | None = None,
        lagged: Names = (),
        timing: Literal["forecast", "paper"] = "forecast",
        groups: Mapping[str, Names] | None = None,
        definitions: Mapping[str, Names] | None = None,
        weighting: Literal["binary", "row"] = "binary",
        geometry: Any = None,
        priors: Priors | None = None,
    ) -> None:
        options.choice("family", family, ("poisson", "negative_binomial"))
        options.choice("weighting", weighting, ("binary", "row"))
        look_ahead = options.choice("timing", timing, ("forecast", "paper")) == "paper"
        members, rivals = _lists("groups", groups), _lists("definitions", definitions)
        edges, lagged = edge_list(neighbours), _names("lagged", lagged)
        if flows is not None and not (isinstance(flows, str) and flows == "neighbours"):
            flows = features.flow_table(flows, period, columns)
        self._panel = panel = Panel(
            formula,
            data,
            edges,
            area=area,
            period=period,
            exposure=exposure,
            flows=flows,
            lagged=lagged,
            look_ahead=look_ahead,
            rivals=[terms for others in rivals.values() for terms in others],
        )
        self._design = design = panel.design
        self._weights = panel.graph.by_row if weighting == "row" else panel.graph.binary
        self._groups = self._locate(members, rivals)
        self._steps = np.array([1 if np.isin(x, (0, 1)).all() else x.std() for x in design.x.T[1:]])
        defaults = _scaled_priors(panel.counts)
        defaults |= {"sigma": Prior("HalfNormal", sigma=1), "kappa": Prior("Beta", alpha=1, beta=1)}
        if options.flag("trend", trend) and len(panel.periods) > 1:
            defaults["step"] = Prior("HalfNormal", sigma=0.2)
        if family == "negative_binomial":
            defaults["dispersion"] = Prior("HalfNormal", sigma=0.5)
        if geometry is not None:
            geometry = maps.outlines(geometry, area, panel.areas)
        arguments = {"formula": formula, "data": panel.source, "neighbours": edges, "area": area}
        arguments |= {"period": period, "exposure": exposure, "family": family, "trend": trend}
        arguments |= {"flows": flows, "columns": None, "lagged": lagged or (), "timing": timing}
        arguments |= {"groups": members or None, "definitions": rivals or None}
        arguments |= {"weighting": weighting, "geometry": geometry}
        super().__init__(arguments, resolve_priors(defaults, priors), panel.notes)

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """Homicides in the counties around St Louis. Does police spending help to forecast them?"""
        data, pairs = bundled.load("st_louis"), bundled.load("st_louis_neighbours")
        if small:
            near = pairs["neighbour"][pairs["county"] == "St. Louis City, Missouri"]
            kept = pairs["neighbour"][pairs["county"].isin(near)]
            data, pairs = data[data["county"].isin(kept)], pairs[pairs.isin(list(kept)).all(axis=1)]
        return cls(
            "homicides ~ deprivation + police_spending",
            data,
            pairs,
            area="county",
            exposure="person_years",
            family="negative_binomial",
            groups={"police": "police_spending"},
            geometry=bundled.load("st_louis_shapes"),
        )

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        areas: int = 100,
        periods: int = 12,
        rate: float = 2.0,
        sigma: float = 0.7,
        kappa: float = 0.7,
        step: float = 0.1,
        dispersion: float = 0.0,
        activity: float | None = None,
        flow: float | None = None,
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """A grid of areas with two fixed covariates, and about `rate` events a cell.

        `activity` and `flow` add a lagged covariate and gravity flows, with those coefficients.
        `settings` go to the constructor; the truth keeps what the model then has.
        """
        arguments, truth = city(
            np.random.default_rng(seed),
            areas=options.integer("areas", areas, 5),
            periods=options.integer("periods", periods),
            rate=options.number("rate", rate, 0),
            sigma=options.number("sigma", sigma, 0, closed=True),
            kappa=options.probability("kappa", kappa),
            step=options.number("step", step, 0, closed=True),
            dispersion=options.number("dispersion", dispersion, 0, closed=True),
            activity=activity,
            flow=flow,
        )
        model = cls(**arguments | settings)
        absent = {name for name in ("step", "dispersion") if name not in model.priors}
        absent |= {"gamma"} if "step" in absent else set()
        absent |= {"beta"} if "formula" in settings else set()
        return model, {name: value for name, value in truth.items() if name not in absent}

    def classical(self, method: str = "GLMM") -> SpatialRegressions:
        """The paper's regressions, with "LR", "SAR", "CAR", "GLM" or "GLMM" as the one in front."""
        return SpatialRegressions(self, method)

    def backtest(
        self,
        methods: Names = (*backtest.REGRESSIONS, "posterior"),
        *,
        window: int | None = None,
        ablation: Literal["subsets", "single", "none"] = "subsets",
        trailing: int = 12,
        validation: int = 2,
        search: int = 5,
        seed: int = 0,
        cores: int | None = None,
        progress: bool = True,
    ) -> "backtest.SpatialBacktest":
        """Forecast each period after the first `window` (by default half) from all before it.

        Parameters
        ----------
        methods
            The five regressions; "SAR plain", which leaves out the mean residual; "posterior", by
            Laplace's method; and the learners "RF", "GBM" and "NN". Each area's mean, and its mean
            over the last `trailing` periods, are always added.
        ablation
            Add to the baseline all "subsets" of the groups, or each "single" group; or use "none"
            but the whole formula.
        validation, search, seed
            A learner tries `search` random settings on each window's last `validation` periods.
            Those periods also choose among `definitions`.
        """
        periods = len(self._panel.periods)
        window = -(-periods // 2) if window is None else options.integer("window", window)
        if window >= periods:
            raise InputError(
                f"A window of {window} leaves none of the {periods} periods to test. Shorten it, "
                "or add periods."
            )
        return backtest.run(
            backtest.Fitter(self, trailing, validation, search, seed),
            list(dict.fromkeys([*backtest.method_names(methods), *backtest.NAIVE])),
            window,
            options.choice("ablation", ablation, ("subsets", "single", "none")),
            None if cores is None else options.integer("cores", cores),
            options.flag("progress", progress),
        )

    def to_pymc(self, method: Literal["posterior", "SAR", "CAR"] = "posterior") -> Any:
        """The posterior that `fit` samples; or the paper's normal SAR or CAR, with wide priors."""
        if options.choice("method", method, ("posterior", "SAR", "CAR")) == "posterior":
            return pymc_form.count_model(self)
        return pymc_form.normal_model(self, method)

    def _locate(
        self, members: dict[str, list[str]], rivals: dict[str, list[str]]
    ) -> dict[str, dict[str, list[int]]]:
        """For each definition of each group, its columns among those of all the designs."""
        design, found = self._design, {}
        safe = design._formula
        uses = {safe.restore(term): safe.columns_in(term) for term in safe.rhs if str(term) != "1"}
        taken: dict[str, str] = {}
        for group, names in members.items():
            if group in (backtest.BASELINE, backtest.ALL):
                raise InputError(f"{group!r} is the name of a setting. Rename that group.")
            for name in names:
                options.choice(f"term of group {group!r}:", name, {*uses, *design.predictors})
            terms = [term for term in uses if {term, *uses[term]} & set(names)]
            for term in terms:
                if taken.setdefault(term, group) != group:
                    raise InputError(
                        f"The term {term!r} falls in the groups {listing([taken[term], group])}. "
                        "Merge them, or remove the term."
                    )
            found[group] = {" + ".join(terms): [j for term in terms for j in design.terms[term]]}
        first, designs = len(design.columns), iter(self._panel.rivals)
        for group, others in rivals.items():
            if group not in found:
                raise unknown("group in definitions:", group, found)
            for text, rival in zip(others, designs, strict=False):
                last = first + len(rival.columns)
                found[group][text], first = list(range(first + rival.intercept, last)), last
        return found

    def _beliefs(self, counts: Counts, columns: np.ndarray | None = None) -> Beliefs:
        """The priors for a window. Those left at their defaults are scaled by that window alone."""
        priors, usual = self._priors, _scaled_priors(self._panel.counts)
        own = {name for name in usual if priors[name] != usual[name]}
        intercept = (priors if "intercept" in own else _scaled_priors(counts))["intercept"]
        width = counts.x.shape[2]
        mean, sd = np.r_[intercept["mu"], np.zeros(width - 1)], np.ones(width)
        sd[0] = intercept["sigma"]
        for k, j in enumerate(range(width) if columns is None else columns):
            if "slopes" in own and 0 < j < len(self._design.columns):
                mean[k], sd[k] = (
                    priors["slopes"][name][j - 1] / counts.basis[k, k] for name in ("mu", "sigma")
                )
        step, dispersion = (
            priors[n]["sigma"] if n in priors else 0.0 for n in ("step", "dispersion")
        )
        kappa = priors["kappa"]["alpha"], priors["kappa"]["beta"]
        return Beliefs(mean, sd, priors["sigma"]["sigma"], kappa, step, dispersion)

    def _coords(self) -> dict[str, Any]:
        panel, columns = self._panel, self._design.columns
        labels = {"area": coordinate(panel.areas), "period": coordinate(panel.periods)}
        return labels | {"coef": columns, "term": columns[1:]}

    def _sample(self, run: Run) -> Sample:
        counts, ahead = self._panel.counts, self._panel.cells()
        target = sampler.prepare(Laplace(counts, self._beliefs(counts)))
        draws, statistics = sampler.sample(target, run)
        beta, risk = draws["b"] @ counts.basis.T, np.exp(draws.pop("eta"))
        variables: dict[str, Any] = {"beta": (["coef"], beta)}
        if self._steps.size:
            variables["rate_ratio"] = (["term"], np.exp(beta[..., 1:] * self._steps))
        scalars = [name for name in draws if name in self._priors]
        variables |= {name: ([], draws[name]) for name in scalars}
        log_rate = beta @ ahead.x.T
        if "step" in scalars:
            variables["gamma"] = (["period"], draws["gamma"])
            shocks = run.rng("steps").normal(size=draws["step"].shape)
            log_rate += (draws["gamma"][..., -1] + draws["step"] * shocks)[..., None]
        rate = np.exp(log_rate) * risk * ahead.exposure
        dispersion = draws["dispersion"][..., None] if "dispersion" in scalars else None
        variables |= {"relative_risk": (["area"], risk), "next_rate": (["area"], rate)}
        variables |= {"next_count": (["area"], draw_counts(run.rng("counts"), rate, dispersion))}
        coords, cells = self._coords(), ["period", "area"]
        return Sample(
            dataset(variables, coords),
            dataset({"y": (cells, counts.y.astype(int))}, coords, draws=False),
            dataset({"exposure": (cells, counts.exposure)}, coords, draws=False),
            statistics,
        )

    def _fit_type(self) -> type[SpatialCountsFit]:
        return SpatialCountsFit

    def _draw_size(self) -> int:
        periods, size, width = self._panel.counts.x.shape
        return 3 * size + periods + 2 * width + 4


def _scaled_priors(counts: Counts) -> dict[str, Prior]:
    rate, per_sd = max(counts.y.sum(), 0.5) / counts.exposure.sum(), counts.basis.diagonal()[1:]
    priors = {"intercept": Prior("Normal", mu=np.log(rate), sigma=2)}
    if per_sd.size:
        priors["slopes"] = Prior("Normal", mu=0 * per_sd, sigma=per_sd)
    return priors


def _names(what: str, value: Any) -> list[str]:
    names = list(value) if pd.api.types.is_list_like(value) else [value]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{what} must be text or a list of text, not {quote(value)}.")
    return list(dict.fromkeys(names))


def _lists(what: str, given: Any) -> dict[str, list[str]]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{what} must map each group's name to its terms, not be {quote(given)}.")
    lists = {str(key): _names(f"{what}[{key!r}]", names) for key, names in (given or {}).items()}
    for key in (key for key, names in lists.items() if not names):
        raise InputError(f"{what}[{key!r}] is empty. Name its terms, or remove it.")
    return lists
