"""Analysis of deviance for a generalized partially linear model (Härdle and Huang 2017).

E(y) = b′(z′α + m(x)), with the canonical link. `classical()` integrates local likelihoods into a
deviance table and a test of m, and `fit()` splits the deviance of a penalised-spline posterior.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .... import datasets
from ....datasets import options
from ....datasets.errors import FitWarning, InputError, listing, quote, warn
from ....datasets.sizes import check_size
from ....datasets.tables import Table, numbers, refuse_leaks, require
from ....inference.diagnostics import Finding
from ....inference.draws import dataset
from ....inference.families import FAMILIES
from ....inference.protocol import About, Run, Sample
from ....inference.splines import UnitScale
from ....inference.threads import thread_map
from ...base import Model, Truth
from ...formula import Design
from ...formula.design import Rows
from ...priors import Prior, Priors, resolve_priors
from ..checks import overdispersion, separated_levels
from ..inputs import check_family, log_exposure, smooth_design
from ..penalised import ENGINES, SplineRegression, default_priors
from ..response import check_response
from ..spline_fit import STORED
from . import significance, simulate
from .classical import DevianceAnalysis, Pairs
from .decomposition import PARTS, decompose
from .integrated import Problem, Smoother
from .results import DevianceFit
from .significance import LEAST_STEPS, RULES

_SHARES = np.array([0.1, 0.12, 0.15, 0.17, 0.2, 0.25, 0.3])
_LEAST_VALUES = 10


class PartiallyLinearDeviance(Model[DevianceFit]):
    """Does one continuous variable matter, in any shape, given linear controls?

    Parameters
    ----------
    formula
        Such as `"bad ~ Job + Amount + s(np.log(Income))"`, with exactly one term in `s()`.
    family
        "bernoulli" or "binomial" (logit link), "poisson" (log link) or "gaussian".
    trials, exposure
        The column of a binomial's trials, or one to which a Poisson mean is proportional.
    quasi
        Estimate a dispersion: for overdispersed counts, or for shares between 0 and 1.
    transform
        "minmax" smooths along x, and "rank" along its ranks. Bandwidths and slopes are then in
        shares of the rows, and a line is a line in the rank.
    bandwidth
        The kernel's half-width in the units of x, by default a fifth of the range. Or a rule that
        picks from `candidates`: "aicc", or "hs" for the largest standardised statistic.
    candidates
        The bandwidths of the rules and the significance trace: by default 0.1 to 0.3 of the range.
    degree
        Of the local polynomials, from 0 to 3.
    grid
        The number of points over the range of x, or `(low, high, number)`.
    update
        "newton" maximises the integrated likelihood in α. The "paper"'s step nearly does.
    p_value
        The test's p-value is "asymptotic", or from a "bootstrap". "auto" bootstraps for a selected
        bandwidth, under 100 rows, or under five events for each degree of freedom.
    contrasts
        Pairs `(from, to)` of values of x to compare; by default the steps between its quartiles.
    event
        The value of a 0/1 response that is the event; by default 1, True or "yes".
    missing
        "raise", or "drop" to leave out incomplete rows.
    """

    about: ClassVar[About] = About(
        title="Analysis of deviance",
        family="semiparametric",
        question="Does one continuous variable matter, in any shape, given linear controls?",
        paper=(
            "Härdle and Huang (2017). Analysis of deviance for hypothesis testing in generalized "
            "partially linear models. Journal of Business & Economic Statistics. "
            "doi:10.1080/07350015.2017.1330693."
        ),
        departures=(
            "The posterior is a penalised spline; the paper has none.",
            "The controls maximise the integrated likelihood, so that the table adds up exactly.",
            "With controls, the local tables have a remainder, which sums to zero.",
            "A selected bandwidth or a small sample gets a bootstrap p-value.",
            "The Horowitz-Spokoiny rule maximises the standardised statistic.",
            "Intervals are sandwich ones, and an estimated dispersion gives F tests.",
        ),
        engines=ENGINES,
        coverage=(
            "No part of the deviance can be negative, so a small one is overstated, and its "
            "interval cannot test for zero. In simulations, 90% intervals held a small part as "
            "seldom as 75% of the time, and the curve 85% of the time.",
        ),
    )

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        family: str = "bernoulli",
        trials: str | None = None,
        exposure: str | None = None,
        quasi: bool = False,
        transform: str = "minmax",
        bandwidth: float | str | None = None,
        candidates: Sequence[float] | None = None,
        degree: int = 1,
        grid: int | tuple[float, float, int] = 201,
        update: str = "newton",
        p_value: str = "auto",
        contrasts: Pairs | None = None,
        event: object = None,
        missing: str = "raise",
        priors: Priors | None = None,
    ) -> None:
        options.choice("family", family, ("bernoulli", "binomial", "poisson", "gaussian"))
        options.choice("update", update, ("newton", "paper"))
        options.choice("p_value", p_value, ("auto", "asymptotic", "bootstrap"))
        self._ranks = options.choice("transform", transform, ("minmax", "rank")) == "rank"
        self._degree = options.choice("degree", options.integer("degree", degree, 0), range(4))
        quasi = options.flag("quasi", quasi) and family != "gaussian"
        self._binary = family == "bernoulli" and not quasi
        check_family(family, self._binary, event, exposure)
        if (trials is not None) != (family == "binomial"):
            raise InputError('family="binomial" and trials=, the column of trials, go together.')
        design = smooth_design(formula, data, [trials, exposure], self._binary, event, missing)
        if len(design.smooth) != 1:
            raise InputError(
                f"The formula {quote(formula)} needs exactly one term in s(), but has "
                f"{len(design.smooth)}. For several curves, use AdditiveModel."
            )
        self._design = design
        (self._term,), self._exposure = design.smooth, exposure
        y, sizes = _response(design, family, trials, quasi)
        x, z = self._split(design.x)
        self._x = x
        self._check_rows(x, z.shape[1])
        self._scale = UnitScale.learn(x, ranks=self._ranks)

        self._points = _points(grid, self._along(x))
        span = float(np.ptp(self._points))
        check_size(
            "design_bytes",
            40 * ((degree + 1) * len(self._points)) ** 2,
            "The covariance of the local fits",
            "Use fewer grid points",
        )
        self._rule = (
            options.choice("bandwidth", bandwidth, RULES) if isinstance(bandwidth, str) else None
        )
        given = _SHARES * span if candidates is None else np.ravel(np.array(candidates, object))
        self._candidates = sorted({self._width("a candidate", h) for h in given})
        if not self._candidates:
            raise InputError("candidates is empty. Give at least one bandwidth.")
        fixed = _SHARES[4] * span if bandwidth is None else bandwidth
        self._tested = self._candidates if self._rule else [self._width("bandwidth", fixed)]
        self._pairs = self._check_pairs(contrasts)

        offset, law = self._offset(design.table), FAMILIES[family]
        rows = Problem(
            law, quasi or family == "gaussian", update == "paper", y, x, z, sizes, offset
        )
        self._rows, self._problem = rows, rows.along(self._along(x), z)
        self._cautions = list(self._check_data())
        for caution in self._cautions:
            warn(f"{caution.message} {caution.remedy}")
        defaults = default_priors(family, y, z, 1, trials=sizes, offset=offset)
        # The additive model's tighter prior flattens a curve with several bends, and undercovers.
        defaults["wiggle"] = Prior("HalfNormal", sigma=2 * defaults["line"]["sigma"])
        chosen = resolve_priors(defaults, priors)
        names = [name for j, name in enumerate(design.columns) if j != design.smooth[self._term]]
        self._core = SplineRegression(
            family, y, z, self._scale.forward(x)[:, None], chosen, names[1:], [self._term],
            design.index, trials=sizes, offset=offset, quasi=quasi,
        )  # fmt: skip
        self._analyses: dict[tuple[int, int], DevianceAnalysis] = {}
        arguments: dict[str, Any] = {
            "formula": formula, "data": design.source, "family": family, "trials": trials,
            "exposure": exposure, "quasi": quasi, "transform": transform, "bandwidth": bandwidth,
            "candidates": None if candidates is None else self._candidates, "degree": degree,
            "grid": grid if np.isscalar(grid) else tuple(grid), "update": update,
            "p_value": p_value,
            "contrasts": None if contrasts is None else list(self._pairs.values()),
            "event": event, "missing": missing,
        }  # fmt: skip
        super().__init__(arguments, chosen, design.notes)

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """Swiss women in 1981: does age, in decades, move the odds of being in the labour force?"""
        women = datasets.load("swiss_labor")
        women["participation"] = (women["participation"] == "yes").astype(int)
        if small:
            return cls("participation ~ income + foreign + s(age)", women.iloc[::4])
        controls = "income + education + youngkids + oldkids + foreign"
        model = cls(f"participation ~ {controls} + s(age)", women)
        model._notes.append("Age is in decades.")
        return model

    @classmethod
    def simulate(
        cls, *, seed: int, design: int = 4, n: int = 200, effect: float = 1.0, **settings: Any
    ) -> tuple[Self, Truth]:
        """The paper's example number `design`, with its curve multiplied by `effect`.

        The curves are a cosine (1, 4), a parabola (2) and a bump (3, 5). From 3 on there are two
        controls, and 5 is Poisson. The intercept is −1, or −2 for the parabola. Other `settings`,
        `family` too, go to the constructor.
        """
        options.choice("design", design, range(1, 6))
        family = settings.setdefault("family", "poisson" if design == 5 else "bernoulli")
        options.choice("family", family, ("bernoulli", "poisson", "gaussian"))
        settled = design, options.integer("n", n), options.number("effect", effect), family
        made = simulate.draw(np.random.default_rng(seed), *settled)
        if settings.get("transform") != "rank":
            settings.setdefault("grid", made.grid)
        model = cls(made.formula, made.data, **settings)
        level, ends = made.curve(model._x).mean(), np.array([*model._pairs.values()])
        return model, {
            "beta": np.array([level, *made.slopes]),
            "curve": made.curve(model._scale.back(STORED)) - level,
            "contrast": np.diff(made.curve(ends))[:, 0],
            "deviance": model._decompose(made.eta[:, None], np.ones((1, 1)))[0],
        }

    def classical(
        self,
        *,
        resamples: int = 199,
        seed: int = 0,
        cores: int | None = None,
        progress: bool = True,
    ) -> DevianceAnalysis:
        """The deviance tables, the test, and the kernel curve. Any bootstrap takes `resamples`."""
        key = options.integer("resamples", resamples, 19), options.integer("seed", seed, 0)
        work = _work(cores, progress)
        if key not in self._analyses:
            self._analyses[key] = DevianceAnalysis(self, *key)
        result = self._analyses[key]
        result._work = work
        for message in result._doubts:
            warn(message, FitWarning)
        return result

    def screen(
        self, df: float = 4.0, *, cores: int | None = None, progress: bool = True
    ) -> pd.DataFrame:
        """Try each continuous predictor as the curve, with `df` degrees of freedom, best first.

        The others stay linear. `beyond_line` is the part of the `deviance` that a line would miss.
        P-values are asymptotic, and `p_adjusted` allows for the search, by Bonferroni's rule.
        """
        df, design = options.number("df", df, self._degree + 0.1, 50), self._design
        names = {j: name for name, (j, *others) in design.terms.items() if not others}
        names = {j: x for j, x in names.items() if len(np.unique(design.x[:, j])) >= _LEAST_VALUES}
        names[design.smooth[self._term]] = self._term

        def one(j: int) -> dict[str, float]:
            x = design.x[:, j]
            x = UnitScale.learn(x, ranks=True).forward(x) if self._ranks else x
            problem = self._rows.along(x, np.delete(design.x, [0, j], axis=1))
            smoother = significance.with_df(problem.x, len(self._points), self._degree, df)
            found = {name: x[0] for name, x in significance.trace(problem, [smoother]).items()}
            line = problem.glm(line=True).log_likelihood - problem.glm().log_likelihood
            test = (found[name] for name in ("deviance", "df", "dispersion", "left"))
            found |= {"bandwidth": smoother.bandwidth, "beyond_line": found["deviance"] - 2 * line}
            return found | {"p_value": significance.p_value(problem, *test)}

        rows = thread_map(one, [*names], title="Screening", **_work(cores, progress))
        table = pd.DataFrame(rows, pd.Index(names.values(), name="term"))
        table = table.sort_values(["p_value", "standardised"], ascending=[True, False])
        table["p_adjusted"] = np.minimum(len(table) * table["p_value"], 1)
        return table[
            ["bandwidth", "df", "deviance", "beyond_line", "p_value", "p_adjusted", "masked"]
        ]

    def to_pymc(self) -> Any:
        """The penalised-spline posterior, in its non-centred form."""
        return self._core.to_pymc()

    def _engines(self) -> list[str]:
        return self._core.engines()

    def _fit_type(self) -> type[DevianceFit]:
        return DevianceFit

    def _draw_size(self) -> int:
        return 2 * (self._core.size + len(STORED) + len(PARTS) + len(self._pairs))

    def _sample(self, run: Run) -> Sample:
        core, sample = self._core, self._core.sample(run)
        draws, fine = sample.posterior, np.linspace(0, 1, 501)
        theta = core.coefficients(draws).reshape(-1, core.size)
        design = core.design(core.linear, core.smooth)
        parts = self._decompose(design, theta, cores=run.cores, progress=run.progress)
        parts = parts.reshape(run.chains, run.draws, -1)
        pairs = self._scale.forward(np.array([*self._pairs.values()]))
        ends = [core.curve(draws, 0, u) for u in pairs.T]
        more = {
            "deviance": (["part"], parts),
            "share": (["part"], parts / parts.sum(axis=-1, keepdims=True)),
            "curve": (["position"], core.curve(draws, 0, STORED)),
            "slope": (["position"], core.curve(draws, 0, STORED, 1) / np.ptp(self._problem.x)),
            "peak": ([], self._scale.back(fine[core.curve(draws, 0, fine).argmax(axis=-1)])),
            "contrast": (["pair"], ends[1] - ends[0]),
        }
        if self._ratio:
            more[self._ratio] = (["coef"], np.exp(np.minimum(draws["beta"].to_numpy(), 300)))
            more["contrast_ratio"] = (["pair"], np.exp(np.minimum(ends[1] - ends[0], 300)))
        coords = {"part": PARTS[-parts.shape[-1] :], "position": STORED, "pair": [*self._pairs]}
        coords["coef"] = ["Intercept", *core.columns]
        return replace(
            sample,
            posterior=draws.merge(dataset(more, coords), compat="equals", join="exact"),
            constant_data=dataset(
                {"x": (["position"], self._scale.back(STORED))}, coords, draws=False
            ),
        )

    def _decompose(self, design: np.ndarray, theta: np.ndarray, **work: Any) -> np.ndarray:
        parts = decompose(
            self._problem, design[np.argsort(self._along(self._x), kind="stable")], theta, **work
        )
        return parts if self._core.columns else parts[:, 1:]

    # What the results share.

    @property
    def _ratio(self) -> str | None:
        return {"binomial": "odds_ratio", "poisson": "rate_ratio"}.get(self._rows.family.name)

    def _split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A design matrix as x, and z without the intercept."""
        j = self._design.smooth[self._term]
        return x[:, j], np.delete(x, [0, j], axis=1)

    def _along(self, x: Any) -> np.ndarray:
        """Values of x on the scale that is smoothed, held within the training range."""
        return self._scale.forward(x) if self._ranks else np.clip(x, *self._scale.values)

    def _smoother(self, bandwidth: float) -> Smoother:
        return Smoother(self._problem.x, self._points, bandwidth, self._degree)

    def _offset(self, table: pd.DataFrame) -> np.ndarray:
        return log_exposure(table, self._exposure)

    def _predictions(self, rows: Rows, values: np.ndarray) -> pd.DataFrame:
        chance = self._binary or self._core.family == "binomial"
        table = pd.DataFrame(
            values.T, rows.index, ["probability" if chance else "mean", "lower", "upper"]
        )
        return table.assign(extrapolated=rows.extrapolated)

    def _overdispersion(self, ratio: float, eta: np.ndarray) -> Iterator[Finding]:
        """Judge Pearson's `ratio`. `eta` is any fair fit of the rows, in any order."""
        if not (self._binary or self._rows.dispersed):
            variance = self._rows.family.variance(eta) * np.median(self._rows.trials)
            yield from overdispersion(ratio, variance, self._core.family)

    # Checks of the input.

    def _check_rows(self, x: np.ndarray, controls: int) -> None:
        if len(x) < (needed := controls + 20):
            raise InputError(
                f"Too few rows: {len(x)}, where a curve and {controls} controls need {needed}. "
                "Use more rows, or fewer terms."
            )
        if len(values := np.unique(x)) < max(3, self._degree + 2):
            raise InputError(
                f"s({self._term}) takes only the values {listing(values)}, too few for a curve of "
                f"degree {self._degree}. Make it a linear term or a factor, and smooth another."
            )

    def _width(self, name: str, value: object) -> float:
        width, step = options.number(name, value, 0), self._points[1] - self._points[0]
        if width < LEAST_STEPS * step * (1 - 1e-9):
            units = "shares of the rows" if self._ranks else f"the units of {self._term}"
            raise InputError(
                f"{name} is {width:g}, but the grid's points are {step:.3g} apart. Bandwidths are "
                f"in {units}: give at least {LEAST_STEPS * step:.3g}, or use a larger grid."
            )
        return width

    def _check_pairs(self, pairs: Pairs | None) -> dict[str, tuple[float, float]]:
        low, high = float(self._x.min()), float(self._x.max())
        if pairs is None:
            first, middle, third = np.quantile(self._x, [0.25, 0.5, 0.75]).tolist()
            if first < middle < third:
                return {"Q1 to median": (first, middle), "median to Q3": (middle, third)}
            return {"least to mean": (low, float(self._x.mean()))}
        given = np.array(pairs, dtype=object, ndmin=2)
        if given.ndim != 2 or given.shape[1] != 2 or not given.size:
            raise InputError(f"Contrasts are pairs, as in [({low:g}, {high:g})], not {pairs!r}.")
        name = f"A contrast's value of {self._term}"
        ends = [[options.number(name, x, low, high, closed=True) for x in pair] for pair in given]
        return {f"{start:.10g} to {end:.10g}": (start, end) for start, end in ends}

    def _check_data(self) -> Iterator[Finding]:
        design, term, x, y = self._design, self._term, self._x, self._rows.y
        if self._binary:
            refuse_leaks(design.table[design.predictors], y)
        if (count := len(np.unique(x))) < _LEAST_VALUES:
            message = f"s({term}) has only {count} distinct values, too few for a curve."
            yield Finding("caution", "few values", message, f"Use a linear term, or C({term}).")
        elif (
            not self._ranks
            and (share := np.ptp(np.quantile(x, [0.025, 0.975])) / np.ptp(x)) < 1 / 3
        ):
            message = (
                f"95% of the rows lie in {share:.0%} of the range of {term}, so the curve is "
                "coarse where the data are."
            )
            yield Finding(
                "caution", "outlying values", message, 'Take a log, or use transform="rank".'
            )
        yield from separated_levels(design, y, self._rows.family.name)


def _response(
    design: Design, family: str, trials: str | None, quasi: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The response, as a share where there are trials, and the trials."""
    sizes = None if trials is None else numbers(design.table, trials)
    if sizes is not None:
        valid, rule = (sizes >= 1) & (sizes % 1 == 0), "must be a count of 1 or more"
        require(design.table[trials], valid, rule, "Correct or remove the row")
    y = pd.Series(design.y, design.index, name=design.response)
    check_response(y, family, trials=sizes, whole=not quasi)
    sizes = np.ones(len(y)) if sizes is None else sizes
    if np.ptp(shares := design.y / sizes) == 0:
        raise InputError(f"The response {y.name!r} is {shares[0]:.0%} of its trials in every row.")
    return shares, sizes


def _points(grid: Any, x: np.ndarray) -> np.ndarray:
    if np.ndim(grid) == 0:
        return np.linspace(x.min(), x.max(), options.integer("grid", grid, 21))
    if len(grid) != 3:
        raise InputError(f"grid is a number of points, or (low, high, number), not {grid!r}.")
    low, high = (options.number("An end of grid", end) for end in grid[:2])
    if low > x.min() or high < x.max():
        raise InputError(
            f"The grid from {low:g} to {high:g} must span the data, {x.min():g} to {x.max():g}. "
            "Widen it, or remove the rows beyond it."
        )
    return np.linspace(low, high, options.integer("The size of grid", grid[2], 21))


def _work(cores: int | None, progress: bool) -> dict[str, Any]:
    cores = None if cores is None else options.integer("cores", cores)
    return {"cores": cores, "progress": options.flag("progress", progress)}
