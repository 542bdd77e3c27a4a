"""The generalized additive model, with or without linear terms.

E(y) = b′(β′T + Σ m(x)), with the canonical link and each curve m of mean zero. `classical()` is the
spline-backfitted kernel estimator of the papers, and `fit()` a penalised-spline posterior.
"""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .... import datasets
from ....datasets import options
from ....datasets.errors import InputError, NotApplicableError, listing, warn
from ....datasets.tables import Table, as_table, event_value, refuse_leaks
from ....inference.diagnostics import Finding
from ....inference.draws import dataset
from ....inference.families import FAMILIES
from ....inference.protocol import About, Run, Sample
from ....inference.threads import one_blas_thread
from ....inference.validation import Validation, accuracy_ratio
from ...base import Model, Truth
from ...formula.design import Rows
from ...priors import Priors, resolve_priors
from ..checks import separated_levels
from ..inputs import check_family, log_exposure, smooth_design
from ..penalised import ENGINES, SplineRegression, default_priors
from ..response import check_response
from ..spline_fit import STORED
from . import comparison, simulate
from .backfit import (
    LEAST_VALUES,
    LINEAR,
    RANK,
    SMOOTH,
    Backfit,
    Problem,
    linear_benchmark,
    straight_terms,
)
from .classical import Corridors
from .formula import as_smooth, column_kinds, straighten
from .results import AdditiveFit

_RANKED_ROWS = 2500


class AdditiveModel(Model[AdditiveFit]):
    """Is each effect absent, straight or curved?

    Parameters
    ----------
    formula
        Such as `"bad ~ Job + s(Income) + rank(Amount)"`. A term in `s()` is a curve, one in
        `rank()` is a line in the predictor's rank, and any other is linear.
    family
        "bernoulli" (logit link), "poisson" (log link) or "gaussian".
    quasi
        Estimate a dispersion: for overdispersed counts, or for shares between 0 and 1.
    exposure
        For counts, a column to which the mean is proportional.
    transform
        How smooth predictors are taken to [0, 1]: by "rank", or by "minmax".
    knots
        Inner knots of the pilot spline: a number, or "paper" for the printed rule.
    bandwidth
        The kernel's half-width on [0, 1], for all terms or as `{term: width}`.
    select
        Search over the smooth terms by "bic", "hq" or the "paper"'s penalty. Like `knots` and
        `bandwidth`, it acts on the classical estimate. The posterior keeps every term, and gives
        the probability that each is out.
    hac_lags
        For rows in time order, the lags over which they may depend on each other.
    event
        The value of a 0/1 response that is the event; by default 1, True or "yes".
    missing
        "raise", or "drop" to leave out incomplete rows.
    """

    about: ClassVar[About] = About(
        title="Additive model",
        family="semiparametric",
        question="Is each effect absent, straight or curved, and do curves rank risks better?",
        paper=(
            "Zheng, Liu, Yang and Härdle (2016). Statistical inference for generalized additive "
            "models: simultaneous confidence corridors and variable selection. TEST 25, 607–626. "
            "Liu, Härdle and Zhang (2017). Statistical inference for generalized additive "
            "partially linear models. Journal of Multivariate Analysis 162, 1–15."
        ),
        departures=(
            "The posterior is a penalised spline; the papers have none.",
            "Selection charges ln n a coefficient, since the printed (ln n)³ selects nothing.",
            "Wald and empirical likelihood intervals allow for the curves being estimated.",
            "The pilot has fewer knots than the printed rule, which inflates coefficients.",
            "Corridors allow for the error in the other terms, which correlation makes large.",
            "Shape tests use the whole range and a second, wide bandwidth, for more power.",
            "Cross-validation relearns ranks, selection and the choice of lines in each fold.",
        ),
        engines=ENGINES,
        coverage=(
            "In simulations, the posterior's 90% intervals held the truth 87 to 89% of the time.",
            "The classical 95% corridors were too wide for weakly correlated predictors (about "
            "99%), and too short at a correlation of 0.95 (89%). With 500 binary rows, classical "
            "95% intervals for a coefficient held it only about 80% of the time.",
        ),
    )

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        family: str = "bernoulli",
        quasi: bool = False,
        exposure: str | None = None,
        transform: str = "rank",
        knots: int | str | None = None,
        bandwidth: float | Mapping[str, float] | None = None,
        select: str | None = None,
        hac_lags: int | None = None,
        event: object = None,
        missing: str = "raise",
        priors: Priors | None = None,
    ) -> None:
        options.choice("family", family, ("bernoulli", "poisson", "gaussian"))
        options.choice("transform", transform, ("rank", "minmax"))
        options.choice("select", select, (None, "bic", "hq", "paper"))
        quasi = options.flag("quasi", quasi) and family != "gaussian"
        if isinstance(knots, str):
            options.choice("knots", knots, ["paper"])
        elif knots is not None:
            knots = options.integer("knots", knots, 0)
        hac_lags = None if hac_lags is None else options.integer("hac_lags", hac_lags)
        self._binary = family == "bernoulli" and not quasi
        check_family(family, self._binary, event, exposure)
        design = smooth_design(as_smooth(formula), data, [exposure], self._binary, event, missing)
        self._design = design
        check_response(
            pd.Series(design.y, design.index, name=design.response), family, whole=not quasi
        )
        if hac_lags and design.index.dtype.kind == "M" and not design.index.is_monotonic_increasing:
            raise InputError("With hac_lags the rows must be in time order. Sort them by date.")

        kinds, inside = column_kinds(formula, design), {j: k for k, j in design.smooth.items()}
        names = [inside.get(j, name) for j, name in enumerate(design.columns)][1:]
        terms = [name for name, kind in zip(names, kinds, strict=True) if kind == SMOOTH]
        if isinstance(bandwidth, Mapping):
            bandwidth = {options.choice("term", k, terms): _width(h) for k, h in bandwidth.items()}
        elif bandwidth is not None:
            bandwidth = _width(bandwidth)
        self._problem = problem = Problem(
            family=FAMILIES[family],
            dispersed=quasi or family == "gaussian",
            y=design.y,
            x=design.x[:, 1:],
            offset=log_exposure(design.table, exposure),
            names=names,
            kinds=kinds,
            ranks=transform == "rank",
            knots=knots,
            bandwidth=bandwidth,
            select=select,
        )
        self._check_size()
        self._cautions = [*self._coarse_terms(), *self._separated_levels()]
        for caution in self._cautions:
            warn(f"{caution.message} {caution.remedy}")

        linear, smooth = self._split(problem.x)
        columns = [
            f"rank({names[j]})" if kinds[j] == RANK else names[j]
            for j in problem.where(LINEAR, RANK)
        ]
        defaults = default_priors(family, design.y, linear, len(terms), offset=problem.offset)
        chosen = resolve_priors(defaults, priors)
        self._core = SplineRegression(
            family, design.y, linear, smooth, chosen, columns, terms, design.index,
            offset=problem.offset, quasi=quasi,
        )  # fmt: skip
        arguments = {"formula": formula, "data": design.source, "family": family, "quasi": quasi}
        arguments |= {"exposure": exposure, "transform": transform, "knots": knots}
        arguments |= {"bandwidth": bandwidth, "select": select, "hac_lags": hac_lags}
        super().__init__(arguments | {"event": event, "missing": missing}, chosen, design.notes)

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """Consumer loans: which of seniority, income, amount and price act along a curve?"""
        loans = datasets.load("credit_data").dropna()
        loans["bad"] = (loans["Status"] == "bad").astype(int)
        if small:
            return cls("bad ~ Records + Time + s(Income) + s(Amount)", loans.head(250))
        return cls("bad ~ Records + Job + s(Seniority) + s(Income) + s(Amount) + s(Price)", loans)

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        n: int = 1000,
        p: int | None = None,
        correlation: float = 0.0,
        persistence: float = 0.0,
        family: str = "bernoulli",
        transform: str = "minmax",
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """The partially linear design of 2017: two coefficients and five curves.

        With `p` predictors (7 or more), the additive design of 2016, in which five matter. The
        predictors have this `correlation` and, in the first design, this autocorrelation
        (`persistence`). Other `settings` go to the constructor.
        """
        options.choice("family", family, ("bernoulli", "poisson", "gaussian"))
        shared = np.random.default_rng(seed), options.integer("n", n), family
        correlation = options.number("correlation", correlation, 0, 0.99, closed=True)
        if p is None:
            persistence = options.number("persistence", persistence, -1, 1)
            made = simulate.partially_linear(*shared, correlation, persistence)
        else:
            made = simulate.additive(*shared, correlation, options.integer("p", p, 7))
        model = cls(made.formula, made.data, family=family, transform=transform, **settings)
        # The model centres each curve on its own rows, and the intercept takes up the difference.
        means = np.array([f(made.data[name].to_numpy()).mean() for name, f in made.curves.items()])
        curves = [f(x) for f, x in zip(made.curves.values(), model._values(STORED), strict=True)]
        beta = [made.beta[0] + means.sum(), *made.beta[1:]]
        return model, {"beta": np.array(beta), "curve": curves - means[:, None]}

    def classical(
        self,
        *,
        level: float = 0.95,
        cov: str | None = None,
        el: str = "projected",
        scale: str = "kernel",
    ) -> Corridors:
        """Kernel curves with simultaneous corridors, shape tests and linear coefficients.

        Parameters
        ----------
        level
            The confidence level of corridors and tests.
        cov
            The coefficients' covariance: "model" (the default), "sandwich", "hac" (the default
            with `hac_lags`), or the paper's "oracle", which takes the curves as known, and
            gives each curve a corridor that takes the other terms as known.
        el
            Empirical likelihood with the curves "projected" out, or the paper's "plugin".
        scale
            The corridors' width from "kernel" averages, or from the paper's "spline" regressions.
        """
        cov = ("hac" if self._arguments["hac_lags"] else "model") if cov is None else cov
        options.choice("cov", cov, ("model", "sandwich", "hac", "oracle"))
        options.choice("el", el, ("projected", "plugin"))
        options.choice("scale", scale, ("kernel", "spline"))
        with one_blas_thread:
            return Corridors(self, options.probability("level", level), cov, el, scale)

    def linearise(self, *, level: float = 0.95) -> comparison.Simplified:
        """Make a line of each curve whose corridor holds one: the formula, the tests and the model.

        A line keeps its term's transform, so it is `rank(x)` by default. Priors are the defaults.
        """
        self._need_curves(self._core.terms)
        tests, formula = self.classical(level=level).terms(), self._simpler(level)
        tests["linearised"] = tests["p_linear"] > 1 - level
        arguments: dict[str, Any] = self._arguments | {"formula": formula}
        if isinstance(widths := arguments["bandwidth"], Mapping):
            arguments["bandwidth"] = {k: h for k, h in widths.items() if not tests["linearised"][k]}
        return comparison.Simplified(formula, type(self)(**arguments), tests)

    def cross_validate(
        self,
        folds: int = 10,
        repeats: int = 1,
        *,
        level: float = 0.95,
        seed: int = 0,
        cores: int | None = None,
        progress: bool = True,
    ) -> comparison.CrossValidation:
        """Compare the classical fits of several forms of this model on held-out folds.

        "GLM" has every term linear, and "GAM" every continuous one smooth. The formula "as written"
        is added if it is neither, and "linearised" is `linearise(level=level)` within each fold.
        Folds are stratified, or contiguous with `hac_lags`.
        """
        problem, rows = self._problem, len(self._problem.y)
        self._need_curves(self._core.terms)
        folds, repeats = options.integer("folds", folds, 2), options.integer("repeats", repeats)
        level = options.probability("level", level)
        cores = cores and options.integer("cores", cores)
        if folds > rows:
            raise InputError(f"folds is {folds}, but there are only {rows} rows. Use fewer folds.")
        if self._arguments["hac_lags"]:
            if repeats > 1:
                raise InputError("With hac_lags the folds are contiguous and fixed: use repeats=1.")
            assigned = [np.arange(rows) * folds // rows]
        else:
            rng = np.random.default_rng(options.integer("seed", seed, 0))
            strata = problem.y * self._binary
            assigned = [comparison.assign_folds(strata, folds, rng) for _ in range(repeats)]
        etas = comparison.held_out(
            problem, self._bendable(), assigned, level, cores=cores, progress=progress
        )
        return comparison.compare(problem, etas, self._design.index, self._binary)

    def to_pymc(self) -> Any:
        """The penalised-spline posterior, in its non-centred form."""
        return self._core.to_pymc()

    def _engines(self) -> list[str]:
        return self._core.engines()

    def _fit_type(self) -> type[AdditiveFit]:
        return AdditiveFit

    def _draw_size(self) -> int:
        return 2 * self._core.size + len(STORED) * len(self._core.terms)

    def _sample(self, run: Run) -> Sample:
        core, sample = self._core, self._core.sample(run)
        draws, more, constants = sample.posterior, {}, {}
        if core.terms:
            curves = [core.curve(draws, j, STORED) for j in range(len(core.terms))]
            squares = draws["spline"].to_numpy() ** 2 * core.mean_squares()
            more["curve"] = (["term", "position"], np.stack(curves, axis=2))
            more["effect"] = (["term"], np.sqrt(squares.sum(axis=-1)))
            more["curvature"] = (["term"], np.sqrt(squares[..., 1:].sum(axis=-1)))
            constants["x"] = (["term", "position"], self._values(STORED))
        if core.family != "gaussian":
            name = "rate_ratio" if core.family == "poisson" else "odds_ratio"
            more[name] = (["coef"], np.exp(np.minimum(draws["beta"].to_numpy(), 300)))
        if self._binary:
            more["training_ar"] = ([], self._training_ar(draws))
        coords = {"term": core.terms, "position": STORED, "coef": ["Intercept", *core.columns]}
        return replace(
            sample,
            posterior=draws.merge(dataset(more, coords), compat="equals", join="exact"),
            constant_data=dataset(constants, coords, draws=False),
        )

    def _training_ar(self, draws: Any) -> np.ndarray:
        """Each draw's in-sample accuracy ratio. Thinning a large class leaves it unbiased."""
        core = self._core
        classes = [np.flatnonzero(core.y == value) for value in (0, 1)]
        rows = np.concatenate([own[:: -(-len(own) // _RANKED_ROWS)] for own in classes])
        x, y = core.design(core.linear[rows], core.smooth[rows]), core.y[rows]
        return np.apply_along_axis(lambda t: accuracy_ratio(y, x @ t), -1, core.coefficients(draws))

    # What the results share.

    @cached_property
    def _backfit(self) -> Backfit:
        return Backfit(self._problem)

    @cached_property
    def _benchmark(self) -> Backfit:
        return linear_benchmark(self._problem)

    def _split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u = self._problem.transform(x)
        return u[:, self._problem.where(LINEAR, RANK)], u[:, self._problem.where(SMOOTH)]

    def _values(self, positions: np.ndarray) -> np.ndarray:
        """(term, position): each smooth predictor in its own units."""
        problem = self._problem
        return np.array([problem.scales[j].back(positions) for j in problem.where(SMOOTH)])

    def _encode(self, data: Table | None, *, flag: bool = True) -> tuple[Rows, np.ndarray]:
        """New rows without their intercept, and their offset."""
        rows = self._design.encode(data, flag=flag)
        return rows._replace(x=rows.x[:, 1:]), log_exposure(rows.table, self._arguments["exposure"])

    def _predictions(self, rows: Rows, mean: Any, lower: Any, upper: Any) -> pd.DataFrame:
        columns = {"probability" if self._binary else "mean": mean, "lower": lower, "upper": upper}
        return pd.DataFrame(columns | {"extrapolated": rows.extrapolated}, rows.index)

    def _validate(self, data: Table, predict: Callable[[Table], pd.DataFrame]) -> Validation:
        self._need_events()
        table = as_table(data)
        y = self._design.observed(table)
        event_value(pd.Series(y, name=self._design.response))
        logit = self._problem.family.mean(
            self._benchmark.predict(self._encode(table, flag=False)[0].x)
        )
        return Validation(y, {"additive": predict(table)["probability"].to_numpy(), "logit": logit})

    def _simpler(self, level: float) -> str:
        terms = [self._problem.names[j] for j in straight_terms(self._backfit, level)]
        return straighten(
            self._arguments["formula"], self._design, terms, ranks=self._problem.ranks
        )

    def _bendable(self) -> list[int]:
        """The continuous predictors that enter by one line, and in no other term."""
        problem = self._problem

        def alone(name: str) -> bool:
            word = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w.])")
            return (
                name in self._design.predictors and len([*filter(word.search, problem.names)]) == 1
            )

        return [
            j
            for j in problem.where(LINEAR, RANK)
            if alone(problem.names[j]) and len(np.unique(problem.x[:, j])) >= LEAST_VALUES
        ]

    def _need_curves(self, terms: Collection[str]) -> None:
        if not terms:
            why = (
                "No smooth term was selected" if self._core.terms else "The formula has no s() term"
            )
            raise NotApplicableError(f"{why}, so there is no curve: see summary().")

    def _need_events(self) -> None:
        if not self._binary:
            raise NotApplicableError("Ranking needs a 0/1 response: use model.cross_validate().")

    # Checks of the input.

    def _check_size(self) -> None:
        problem = self._problem
        terms = len(problem.where(SMOOTH))
        each = 1 + (problem.knots if isinstance(problem.knots, int) else 1)
        needed = (
            len(problem.names) - terms + each * (min(terms, 1) if problem.select else terms) + 10
        )
        if terms and len(problem.y) < needed:
            raise InputError(
                f"Too few rows: {len(problem.y)} for {terms} curves, where {needed} are needed. "
                'Use fewer s() terms or knots, or select="bic".'
            )

    def _coarse_terms(self) -> Iterator[Finding]:
        problem = self._problem
        for j in problem.where(SMOOTH):
            name, values = problem.names[j], np.unique(problem.x[:, j])
            if len(values) < 3:
                raise InputError(
                    f"s({name}) takes only the values {listing(values)}, which show no curve. "
                    f"Write {name} without s()."
                )
            if len(values) < LEAST_VALUES:
                message = f"s({name}) has only {len(values)} distinct values, too few for a curve."
                yield Finding("caution", "few values", message, f"Use a linear term, or C({name}).")

    def _separated_levels(self) -> Iterator[Finding]:
        design, family = self._design, self._problem.family.name
        if self._binary:
            refuse_leaks(design.table[design.predictors], design.y)
        yield from separated_levels(design, design.y, family)


def _width(bandwidth: object) -> float:
    return options.number(
        "bandwidth, a share of the predictor's range or ranks,", bandwidth, 0, 0.5
    )
