"""Model confidence bounds: two nested models that hold the true one at a stated level.

Li, Luo, Ferrari, Hu and Qin (2019) run a selector on bootstrap samples, and find the narrowest
pair L ⊆ U such that L ⊆ m ⊆ U for that share of the selected models m. The same search on
posterior draws of the model gives credible bounds.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api import types

from .... import datasets
from ....datasets import options
from ....datasets.errors import InputError, NotApplicableError, quote
from ....datasets.sizes import check_size
from ....datasets.tables import Table, as_table, refuse_leaks
from ....inference.draws import dataset
from ....inference.protocol import About, Engine, Run, Sample
from ...base import Model, Truth
from ...formula import Design
from ...priors import Prior, Priors, resolve_priors
from . import sampler, selectors
from .bounds import Bounds, Comparison, read_draws, resolve_search
from .classical import BootstrapSelection, bootstrap, confidence_set
from .problem import Problem
from .results import BoundsFit


class ModelConfidenceBounds(Model[BoundsFit]):
    """Which predictors are indispensable, which are doubtful, and which are out.

    Parameters
    ----------
    formula, data
        The response and the candidate terms. A categorical or spline term counts as one.
    level
        The confidence level of the bounds.
    selector
        "adaptive_lasso", "lasso", "scad", "mcp", "lad_lasso", "sqrt_lasso", "stepwise_bic" or
        "stepwise_aic"; a scikit-learn selector; or `selector(X, y)`, which returns the chosen
        columns' names or a mask. Penalties are tuned by 10-fold cross-validation in each resample.
    resamples
        The number of bootstrap samples.
    keep
        Terms that are always in. The intercept always is.
    search
        "exact" tries all pairs of models, and "ranked" those that follow the terms' frequencies.
        "auto" is exact up to 18 candidates.
    family
        "gaussian", or "bernoulli" for a logit. "auto" is the latter for two values.
    event
        The response's value that counts as 1; by default 1, True or "yes".
    missing
        "raise", or "drop" to leave out and count incomplete rows.
    priors
        Changes to "inclusion", the Beta prior on the share of terms that are in, and to "slab":
        Zellner's `g`, or for a 0/1 response the `sigma` of a standardised term's log odds.
        There "fixed" is the same for the intercept and kept terms.
    """

    about: ClassVar[About] = About(
        title="Model confidence bounds",
        family="selection",
        question="Which predictors are indispensable, which are doubtful, and which are out?",
        paper=(
            "Li, Y., Luo, Y., Ferrari, D., Hu, X. and Qin, Y. (2019). Model confidence bounds for "
            "variable selection. Biometrics 75(2), 392-403."
        ),
        departures=(
            "The posterior over models, and 0/1 responses with a parametric bootstrap, are "
            "additions to the paper.",
            "The exact search is the default up to 18 terms. Ties in the ranked search follow the "
            "order of the columns.",
            "A term of several columns is penalised as a group, except by the LAD lasso.",
            "The paper gives no threshold for the lasso's modified bootstrap. It is σ·√(log n / n) "
            "on standardised coefficients.",
        ),
        coverage=(
            "Weak effects are pulled to zero: in simulations, 90% intervals held them only 44 to "
            "63% of the time, and the posterior's 90% bounds held the true model 71% of the time "
            "(stepwise BIC's, 37%). To measure such an effect, keep its term.",
            "With clear effects, 90% bounds are too wide, and held the true model 97 to 100% of "
            "the time. Intervals for a zero effect or an inclusion indicator nearly always hold.",
        ),
        engines={
            "gibbs": Engine(
                "Collapsed Gibbs sampling of the terms' indicators, with Pólya-Gamma weights for "
                "a 0/1 response.",
                tune=200,
            )
        },
    )

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        level: float = 0.95,
        selector: Any = "adaptive_lasso",
        resamples: int = 1000,
        keep: str | Sequence[str] | None = None,
        search: str = "auto",
        family: str = "auto",
        event: object = None,
        missing: str = "raise",
        priors: Priors | None = None,
    ) -> None:
        self._level = level = options.probability("level", level)
        self._resamples = resamples = options.integer("resamples", resamples)
        self._design = design = _design(formula, as_table(data), family, event, missing)
        binary = family != "gaussian" and set(design.y) == {0, 1}
        self._selector = selector = selectors.checked(selector, binary)
        self._title = selectors.title(selector)
        kept = self._named(keep, [term for term in design.terms if term != "Intercept"])
        _check(design, kept, binary)
        self._problem = problem = Problem(design, kept, binary)
        self._search = resolve_search(search, len(problem.terms))
        size = 8 * resamples * problem.x.shape[1]
        check_size("draw_bytes", size, f"{resamples:,} resamples", "Ask for fewer resamples")
        self._bootstraps: dict[int, dict[str, np.ndarray]] = {}

        defaults = {"inclusion": Prior("Beta", alpha=1, beta=1)}
        if binary:
            defaults |= {"slab": Prior("Normal", sigma=1), "fixed": Prior("Normal", sigma=10)}
        else:
            defaults["slab"] = Prior("Zellner", g=problem.rows)
        resolved = resolve_priors(defaults, priors)
        if not binary:
            options.number("g of the prior 'slab'", resolved["slab"]["g"], 0)
        arguments = {
            "formula": formula, "data": design.source, "level": level, "selector": selector,
            "resamples": resamples, "keep": kept or None, "search": search, "family": family,
            "event": event, "missing": missing,
        }  # fmt: skip
        super().__init__(arguments, resolved, design.notes)

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """The paper's example: ten baseline measures of the progress of diabetes."""
        data = datasets.load("diabetes")
        if small:
            return cls("target ~ age + sex + bmi + bp + s5", data.head(150), resamples=40)
        return cls("target ~ .", data)

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        n: int = 100,
        p: int = 10,
        active: int = 5,
        decay: float = 1.0,
        correlation: float = 0.0,
        sigma: float = 1.0,
        family: str = "gaussian",
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """The paper's design: coefficient j is decay^j up to `active`, and then zero.

        Predictors i and j are correlated as `correlation`^|i − j|. A "bernoulli" response is
        logistic with an intercept of −1. Other `settings` go to the constructor.
        """
        n, p, rng = options.integer("n", n), options.integer("p", p), np.random.default_rng(seed)
        places, rho = np.arange(1, p + 1), options.number("correlation", correlation, -1, 1)
        binary = options.choice("family", family, ("gaussian", "bernoulli")) == "bernoulli"
        gamma = places <= options.number("active", active, 0, p, closed=True)
        beta = np.append(-float(binary), gamma * options.number("decay", decay, 0) ** places)
        root = np.linalg.cholesky(rho ** np.abs(places - places[:, None]))
        x = rng.normal(size=(n, p)) @ root.T
        score = beta[0] + x @ beta[1:]
        truth: Truth = {"beta": beta, "gamma": gamma.astype(int)}
        if binary:
            y = (rng.logistic(size=n) < score).astype(float)
        else:
            y, truth["sigma"] = rng.normal(score, options.number("sigma", sigma, 0)), sigma
        table = pd.DataFrame(x, columns=[f"x{j}" for j in places]).assign(y=y)
        return cls("y ~ .", table, **settings), truth

    @staticmethod
    def from_draws(
        draws: Any, level: float = 0.95, *, search: str = "auto", tau: float | None = None
    ) -> Bounds:
        """Bounds from any inclusion draws: a 0/1 table or matrix with a column for each term.

        `draws` may also be a fit whose posterior holds `gamma[term]`, such as that of
        `QuantileRegression(select=True)`; `tau` chooses among its levels.
        """
        return Bounds(*read_draws(draws, tau), level, search)

    def classical(
        self, *, seed: int = 0, cores: int | None = None, progress: bool = True
    ) -> BootstrapSelection:
        """Run the selector on the data and on each bootstrap sample. `fit()` uses seed 0."""
        seed = options.integer("seed", seed, 0)
        if seed not in self._bootstraps:
            self._bootstraps[seed] = self._bootstrap(self._selector, seed, cores, progress)
        return BootstrapSelection(self, self._bootstraps[seed], self._title)

    def compare_selectors(
        self,
        choices: Iterable[Any] | Mapping[str, Any] | None = None,
        *,
        seed: int = 0,
        cores: int | None = None,
        progress: bool = True,
    ) -> Comparison:
        """Bootstrap several selectors, by default all built-in ones, and rank them by stability.

        `choices` lists selectors as the constructor takes them, or maps names to them. Stable is
        not the same as right: a selector that always misses a weak effect is very stable.
        """
        binary, seed = self._problem.binary, options.integer("seed", seed, 0)
        if choices is None:
            choices = [x for x in selectors.NAMES if not (binary and x in selectors.GAUSSIAN_ONLY)]
        if isinstance(choices, str) or not isinstance(choices, Iterable):
            choices = [choices]
        given = list(choices.values() if isinstance(choices, Mapping) else choices)
        valid = [selectors.checked(choice, binary) for choice in given]
        names = list(
            map(str, choices) if isinstance(choices, Mapping) else map(selectors.title, valid)
        )
        if not valid or len(set(names)) < len(names):
            raise InputError(f"Give selectors with distinct names, as in a dict, not {names}.")
        bounds = {}
        for name, choice in zip(names, valid, strict=True):
            if isinstance(choice, str) and choice == self._selector:
                result = self.classical(seed=seed, cores=cores, progress=progress)._result
            else:
                result = self._bootstrap(choice, seed, cores, progress)
            bounds[name] = BootstrapSelection(self, result, name).bounds()
        return Comparison(bounds)

    def confidence_set(self, level: float | None = None) -> pd.DataFrame:
        """Every subset of the candidates that an F-test against the full model does not reject.

        A 0/1 response gets the likelihood-ratio test. A `minimal` member contains no other.
        """
        level = self._level if level is None else options.probability("level", level)
        return confidence_set(self._problem, level)

    def to_pymc(self, terms: str | Sequence[str] | None = None) -> Any:
        """The posterior given that exactly `terms` are in, by default all: the search's core."""
        import pymc as pm

        problem, design = self._problem, self._design
        if terms is not None:
            terms = self._named(terms, [*problem.kept, *problem.terms])
        held = problem.columns(np.array([terms is None or name in terms for name in problem.terms]))
        x, transform = problem.x[:, held], problem.scale * problem.transform[:, held]
        if held.sum() >= problem.rows:
            raise InputError(
                f"{held.sum()} columns are too many for {len(x)} rows. Name fewer terms."
            )
        with pm.Model(coords={"coef": design.columns}) as model:
            if problem.binary:
                theta = pm.Normal("theta", 0, sampler.prior_scales(problem, self.priors)[held])
            else:
                noise = pm.math.exp(pm.Flat("log_noise"))
                sigma = pm.Deterministic("sigma", problem.scale * noise)
                theta = pm.Flat("fixed", shape=problem.fixed)
                if (slopes := x[:, problem.fixed :]).size:
                    precision = slopes.T @ slopes / self.priors["slab"]["g"]
                    root = pm.Data("root", np.linalg.cholesky(np.linalg.inv(precision)))
                    white = pm.Normal("white", 0, noise, shape=slopes.shape[1])
                    theta = pm.math.concatenate([theta, root @ white])
            origin = problem.coefficients(np.zeros(len(held)))
            beta = pm.Data("origin", origin) + pm.Data("transform", transform) @ theta
            score = pm.Data("x", design.x) @ pm.Deterministic("beta", beta, dims="coef")
            if problem.binary:
                pm.Bernoulli("y", logit_p=score, observed=design.y.astype(int))
            else:
                pm.Normal("y", score, sigma, observed=design.y)
        return model

    def prior_predictive(self, *, draws: int = 500, seed: int | None = None) -> xr.DataTree:
        """Draws of the model, its coefficients and a 0/1 response from the priors alone."""
        problem, draws = self._problem, options.integer("draws", draws)
        if not problem.binary:
            raise NotApplicableError(
                "The g-prior leaves the intercept and sigma flat, so there is nothing to draw "
                "from: use fit().add_posterior_predictive()."
            )
        size = 8 * draws * (problem.rows + self._draw_size())
        check_size("draw_bytes", size, "The prior predictive", "Ask for fewer draws")
        rng, inclusion = np.random.default_rng(seed), self.priors["inclusion"]
        share = rng.beta(inclusion["alpha"], inclusion["beta"], (draws, 1))
        gamma = rng.random((draws, len(problem.terms))) < share
        scales = sampler.prior_scales(problem, self.priors)
        theta = np.array([rng.normal(0, scales) * problem.columns(row) for row in gamma])
        y = (rng.logistic(size=(draws, problem.rows)) < theta @ problem.x.T).astype(float)
        data = dataset({"y": (["row"], y[None])}, {"row": self._design.index})
        prior = self._labelled({"gamma": gamma[None], "theta": theta[None]})
        return xr.DataTree.from_dict({"prior": prior, "prior_predictive": data})

    def _sample(self, run: Run) -> Sample:
        design = self._design
        resampled = self.classical(cores=run.cores, progress=run.progress)._result
        posterior = self._labelled(sampler.sample(self._problem, self.priors, run))
        coords = {"row": design.index, "coef": design.columns}
        observed = dataset({"y": (["row"], design.y)}, coords, draws=False)
        constant = dataset({"x": (["row", "coef"], design.x)}, coords, draws=False)
        calibration = "None is applied: the posterior rests on a full likelihood."
        extras = {"bootstrap": resampled}
        return Sample(posterior, observed, constant, calibration=calibration, extras=extras)

    def _labelled(self, draws: Mapping[str, np.ndarray]) -> xr.Dataset:
        problem = self._problem
        variables = {
            "beta": (["coef"], problem.coefficients(draws["theta"])),
            "gamma": (["term"], draws["gamma"].astype(np.int8)),
            "size": ([], draws["gamma"].sum(axis=-1)),
        }
        if not problem.binary:
            variables["sigma"] = ([], problem.scale * draws["sigma"])
        return dataset(variables, {"coef": self._design.columns, "term": problem.terms})

    def _bootstrap(
        self, selector: Any, seed: int, cores: int | None, progress: bool
    ) -> dict[str, np.ndarray]:
        cores = None if cores is None else options.integer("cores", cores)
        progress = options.flag("progress", progress)
        return bootstrap(self._problem, selector, self._resamples, seed, cores, progress)

    def _bounds(self, draws: np.ndarray, source: str) -> Bounds:
        terms, kept = self._problem.terms, self._problem.kept
        return Bounds(draws, terms, self._level, self._search, kept=kept, source=source)

    @staticmethod
    def _named(given: str | Sequence[str] | None, terms: list[str]) -> list[str]:
        """The given terms, checked and in the formula's order."""
        if given is None:
            return []
        several = isinstance(given, Iterable) and not isinstance(given, str)
        names = [name for name in (given if several else [given]) if name != "Intercept"]
        chosen = {options.choice("term", name, terms) for name in names}
        return [term for term in terms if term in chosen]

    def _fit_type(self) -> type[BoundsFit]:
        return BoundsFit

    def _draw_size(self) -> int:
        return 2 * len(self._design.columns) + len(self._problem.terms) + 2


def _design(formula: str, table: pd.DataFrame, family: str, event: object, missing: str) -> Design:
    options.choice("family", family, ("auto", "gaussian", "bernoulli"))
    if family == "gaussian" and event is not None:
        raise InputError(f"event={quote(event)} needs a 0/1 response. Leave out family='gaussian'.")
    binary = family == "bernoulli" or event is not None
    response = str(formula).split("~")[0].strip().strip("`")
    if family == "auto" and response in table:
        binary |= table[response].nunique() <= (
            2 if types.is_numeric_dtype(table[response]) else 10
        )
    return Design(formula, table, missing=missing, binary=binary, event=event, full_rank=False)


def _check(design: Design, kept: list[str], binary: bool) -> None:
    rows, columns = design.x.shape
    if not design.intercept:
        raise InputError("The bounds need an intercept. Remove the 0 or -1 from the formula.")
    if len(kept) + 1 == len(design.terms):
        raise InputError("No term is left to select. Add terms to the formula, or keep fewer.")
    fixed = 1 + sum(len(design.terms[term]) for term in kept)
    least = max(2 * selectors.FOLDS, 2 * fixed + 2 * max(map(len, design.terms.values())))
    if rows < least:
        raise InputError(
            f"Too few rows: {rows}, where cross-validating these terms needs {least}. Add rows, "
            "keep fewer terms, or merge levels."
        )
    if rows >= columns + 2:
        design._check_rank()
    if binary:
        refuse_leaks(design.table[design.predictors], design.y)
        if (rarer := int(min(design.y.sum(), rows - design.y.sum()))) < selectors.FOLDS:
            raise InputError(
                f"The rarer class of {design.response!r} has {rarer} rows, and each of the "
                f"{selectors.FOLDS} folds needs one. Add rows, or widen the event's definition."
            )
    elif rows >= columns + 2:
        x, y = design.x - design.x.mean(axis=0), design.y - design.y.mean()
        x /= np.maximum(np.linalg.norm(x, axis=0), 1e-300)
        weights = np.linalg.lstsq(x, y)[0]
        if np.linalg.norm(y - x @ weights) < 1e-6 * np.linalg.norm(y):
            culprit = design.columns[np.abs(weights).argmax()]
            raise InputError(
                f"The predictors give {design.response!r} exactly, above all {culprit!r}, so there "
                "is no noise to resample. Remove the columns that it was computed from."
            )
