"""E(y | x) = μ(g(β′x)) and Var(y | x) = σ²V(g(β′x)), with g unknown and some y missing."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ....datasets import load, options
from ....datasets.errors import InputError, NotApplicableError, listing, quote, warn
from ....datasets.tables import Table, as_table, complete_rows, get_column, refuse_leaks, require
from ....inference import kernels
from ....inference.codec import SavedCallable
from ....inference.draws import coordinate, label
from ....inference.families import FAMILIES, Exponential
from ....inference.protocol import About, Engine, Run, Sample
from ....inference.threads import one_blas_thread
from ...base import Model, Truth
from ...formula import Design
from ...formula.syntax import parse
from ...likelihoods.quasi import Functions
from ...priors import Prior, Priors, resolve_priors
from ..response import check_response
from .assembly import STORED_ROWS, sample
from .classical import SingleIndexClassical
from .estimator import Search, Settings, Solution, estimate, search
from .posterior import GRID, pymc_form
from .problem import Group, Response, custom_response, unit
from .results import SingleIndexFit
from .sampler import Target
from .simulate import RECIPES, mean_of, simulate_rows
from .views import Scene

_KERNELS = {
    "gaussian": kernels.NORMAL,
    "epanechnikov": kernels.EPANECHNIKOV,
    "quartic": kernels.QUARTIC,
}
_MOST_SINES = 60


class SingleIndexModel(Model[SingleIndexFit]):
    """One score, its unknown link to the outcome, and the outcomes that were never observed.

    Rows with a blank response are kept. All results assume that it is missing at random: given the
    predictors, whether it was observed says nothing about its value. The data cannot confirm that.

    Parameters
    ----------
    formula
        At least two predictors, one of them continuous. The link takes the intercept's place.
    family
        "gaussian", "bernoulli" (logit), "poisson" or "gamma" (log); or three functions of the
        link's value g: the mean, its derivative and the variance.
    event
        Under "bernoulli", the value that marks the event; by default 1, True or "yes".
    by
        A column whose groups each get their own index and link.
    standardise
        Report `beta`, and read `init`, for predictors scaled to unit variance in each group.
    init
        The first direction: "fusion", the best of sliced inverse regression, the GLM and the
        principal Hessian direction; "complete_case"; "equal"; or a weight for each column.
    kernel, bandwidth, imputation_bandwidth
        "gaussian", "epanechnikov" or "quartic"; and the paper's b and h, in standard deviations of
        the index. Those not given are cross-validated.
    missing
        What to do with a row that lacks a predictor: "raise" or "drop".
    priors
        For the link's `intercept` and `slope`, the `amplitude` and `length_scale` of its bends, and
        `sigma`: the Gaussian's standard deviation, or the gamma's coefficient of variation.
    """

    about: ClassVar[About] = About(
        title="Single-index model with missing responses",
        family="semiparametric",
        question="Which one score drives the outcome, and what of the rows where it is missing?",
        paper=(
            "Wang, Q., Zhang, T. and Härdle, W. K. (2016). An Extended Single-index Model with "
            "Missing Response at Random. Scandinavian Journal of Statistics 43, 1140-1152."
        ),
        departures=(
            "The printed covariance is too small. The default sums over observed rows only, and "
            "centres the predictors among them.",
            "Imputation, link and direction are iterated to convergence, from the best of three "
            "starts. The fusion-refinement start is our own version of a cited method.",
            "For small samples, it also allows for leverage and for the imputations' scatter.",
            "The cross-validated imputation bandwidth is shrunk, as the theory requires. The "
            "link's is the widest within one standard error of the best.",
            "The largest standardised weight is made positive, not the first.",
            "The posterior uses observed rows only: imputations add no information on the index.",
        ),
        coverage=(
            "In simulations, 90% intervals held the truth 85 to 91% of the time. One for an "
            "imputed 0/1 response nearly always does, so read its probability instead.",
        ),
        engines={
            "hmc": Engine(
                "Hamiltonian moves of direction and link together, within a Gibbs sweep.", tune=400
            ),
            "nuts": Engine("NUTS on the PyMC form, non-centred. Much slower.", tune=1000),
        },
    )

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        family: str | Functions = "gaussian",
        event: object = None,
        by: str | None = None,
        standardise: bool = True,
        init: str | Sequence[float] = "fusion",
        kernel: str = "gaussian",
        bandwidth: float | None = None,
        imputation_bandwidth: float | None = None,
        missing: str = "raise",
        priors: Priors | None = None,
    ) -> None:
        if isinstance(family, str):
            family = options.choice("family", family, FAMILIES).replace("binomial", "bernoulli")
        elif not (isinstance(family, tuple | list) and [*map(callable, family)] == [True] * 3):
            raise InputError("family must be a name, or three functions: mean, slope and variance.")
        if event is not None and family != "bernoulli":
            raise InputError('event= names a class of a 0/1 response. Add family="bernoulli".')
        widths = {"bandwidth": bandwidth, "imputation_bandwidth": imputation_bandwidth}
        widths = {k: x if x is None else options.number(k, x, 0.01) for k, x in widths.items()}
        arguments = {"formula": formula, "data": None, "family": family, "event": event, "by": by}
        arguments |= {"standardise": options.flag("standardise", standardise), "init": init}
        arguments |= {"kernel": options.choice("kernel", kernel, _KERNELS), **widths}
        arguments |= {"missing": options.choice("missing", missing, ("raise", "drop"))}

        self._by, self._binary = by, family == "bernoulli"
        arguments["data"], notes = self._read(formula, as_table(data), event, missing)
        design = self._design
        if isinstance(family, str):
            check_response(pd.Series(design.y, design.index, name=design.response), family)
        if self._binary:
            refuse_leaks(design.table[design.predictors], design.y)
        elif family == "gaussian" and set(np.unique(design.y)) == {0, 1}:
            warn(f'{design.response!r} holds only 0 and 1: family="bernoulli" would suit it.')
        arguments["init"] = _checked_init(init, self._names)
        self._split()

        self._family, origin, scale = family, 0.0, 1.0
        if isinstance(family, str) or not any(isinstance(f, SavedCallable) for f in family):
            _, origin, scale = self._response
            for group in self._groups:
                notes += group.check_separation(self._response.family, self._names)
        defaults = {
            "intercept": Prior("Normal", mu=origin, sigma=2.5 * scale),
            "slope": Prior("Normal", sigma=2 * scale),
            "amplitude": Prior("HalfNormal", sigma=scale),
            "length_scale": Prior("LogNormal", mu=np.log(1.5), sigma=0.4),
        }
        if family in ("gaussian", "gamma"):
            defaults["sigma"] = Prior("HalfNormal", sigma=scale)
        self._solutions: dict[str, list[Solution]] = {}
        super().__init__(arguments, resolve_priors(defaults, priors), notes)

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """Loan applicants' incomes, which 9% did not state."""
        loans = load("credit_data").dropna(subset=["Job", "Marital"])
        if small:
            return cls("Income ~ Age + Expenses + Amount", loans.iloc[300:460], family="gamma")
        loans = loans.assign(Married=loans["Marital"] == "married")
        formula = "Income ~ Seniority + Age + Expenses + np.log(Price) + Time + Job + Married"
        return cls(formula, loans, family="gamma")

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        design: int | str = "gaussian",
        n: int = 400,
        p: int = 3,
        missing_share: float = 0.25,
        selective: bool = True,
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """`p` independent N(2, 1) predictors, of which the first two make the index.

        `design` is one of the paper's examples, 1 to 4, or a family's name for a bent link in it.
        If `selective`, the chance of a response is logistic in the predictors; otherwise it is
        constant. Other `settings` go to the constructor.
        """
        recipe = RECIPES[options.choice("design", design, RECIPES)]
        table, y, beta = simulate_rows(
            np.random.default_rng(seed),
            recipe,
            options.integer("n", n, 10),
            options.integer("p", p, 2),
            options.number("missing_share", missing_share, 0, 0.99, closed=True),
            options.flag("selective", selective),
        )
        model = cls("y ~ .", table, **{"family": recipe.family, **settings})
        x, (nodes, masses) = model._x, special.roots_hermitenorm(61)
        truth = {
            "beta": unit(beta * x.std(axis=0)) if model._arguments["standardise"] else beta,
            "population_mean": mean_of(recipe, 2 * beta.sum() + nodes) @ masses / masses.sum(),
            "link": recipe.link(np.mean(x @ beta) + np.std(x @ beta) * GRID),
        }
        if 0 < (gone := np.isnan(model._y)).sum() <= STORED_ROWS:
            truth["imputed"] = y[gone]
        return model, truth

    def classical(
        self,
        method: str = "iterated",
        *,
        cov: str | None = None,
        resamples: int = 200,
        seed: int = 0,
    ) -> SingleIndexClassical:
        """The paper's kernel estimator.

        Parameters
        ----------
        method
            "iterated" imputes again at every round; "three_step" imputes once, along the initial
            direction; "complete_case" leaves the missing rows out.
        cov
            "corrected", "bootstrap", or "paper": the printed formula, which is too small. The
            default is "corrected", but "bootstrap" for "three_step", which inherits the error of
            its initial direction.
        resamples, seed
            For the bootstrap.
        """
        options.choice("method", method, ("iterated", "three_step", "complete_case"))
        if cov is None:
            cov = "bootstrap" if method == "three_step" else "corrected"
        options.choice("cov", cov, ("corrected", "paper", "bootstrap"))
        if (method, cov) == ("complete_case", "paper"):
            raise InputError('cov="paper" is for the imputing estimators. Use cov="corrected".')
        if (method, cov) == ("three_step", "corrected"):
            warn('These errors leave out that of the initial direction. Use cov="bootstrap".')
        counts = options.integer("resamples", resamples, 20), options.integer("seed", seed, 0)
        with one_blas_thread:
            result = SingleIndexClassical(self, method, cov, *counts)
        result._warn()
        return result

    def to_pymc(self) -> Any:
        """The posterior given the observed rows. `omega` is the direction for whitened predictors.

        With `by`, the variables of the k-th group end in `_k`. A family's three functions must
        work on PyTensor variables.
        """
        return self._pymc(range(len(self._groups)))

    def prior_predictive(self, *, draws: int = 500, seed: int | None = None) -> xr.DataTree:
        if not isinstance(self._family, str):
            raise NotApplicableError(
                "A mean and a variance function cannot simulate data: use a named family."
            )
        with warnings.catch_warnings():  # The potential shapes only a radius, which cancels.
            warnings.filterwarnings("ignore", "The effect of Potentials")
            return super().prior_predictive(draws=draws, seed=seed)

    def _sample(self, run: Run) -> Sample:
        return sample(self, run)

    def _fit_type(self) -> type[SingleIndexFit]:
        return SingleIndexFit

    def _draw_size(self) -> int:
        each = 2 * len(self._names) + len(GRID) + _MOST_SINES + 6
        return len(self._groups) * each + min(int(np.isnan(self._y).sum()), STORED_ROWS)

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        model = super()._restore(state)
        if any(state["designs"][0]["transforms"]):
            model._split()
        return model

    # The rows.

    def _read(
        self, formula: str, table: pd.DataFrame, event: object, missing: str
    ) -> tuple[pd.DataFrame, list[str]]:
        """Learn the design from the observed rows. Returns the table to save, and notes."""
        also = [] if self._by is None else [get_column(table, self._by).name]
        parsed = parse(formula, list(table), also)
        outcomes, inputs = parsed.columns_in(parsed.lhs), parsed.columns_in(parsed.rhs)
        if self._by in (*inputs, *outcomes):
            raise InputError(f"by={self._by!r} is also in the formula. Take it out of one of them.")
        source = table[[name for name in table if name in (*parsed.columns, *also)]]
        keep, notes = complete_rows(source[inputs + also], missing), []
        seen = source[outcomes].notna().all(axis=1).to_numpy()
        keep[seen] &= complete_rows(source.loc[seen, outcomes], missing)
        if not keep.all():
            notes.append(
                f"Dropped {(~keep).sum():,} of {len(keep):,} rows with a missing predictor or an "
                "infinite value. The population is the rows that remain."
            )
            warn(notes[0])
        self._table, self._seen = source[keep], seen[keep]
        if not self._seen.any():
            raise InputError(f"No complete row has a value of {listing(outcomes)}. Some must.")
        observed = self._table[self._seen]
        self._design = design = Design(
            formula, observed, also=also, binary=self._binary, event=event
        )
        self._names = design.columns[design.intercept :]
        if len(self._names) < 2:
            raise InputError(
                f"An index needs two predictors or more, but {formula!r} gives "
                f"{len(self._names)}. For a curve in one predictor, use AdditiveModel."
            )
        for name, levels in design.levels.items():
            column, rule = self._table[name], "must have an observed response at each level"
            require(column, column.astype(object).isin(levels), rule, "Merge it with another level")
        count = f"{design.response} is observed in {len(observed):,} of {keep.sum():,} rows."
        return source, [*notes, count, *design.notes]

    def _split(self) -> None:
        design = self._design
        self._x = design.encode(self._table, flag=False).x[:, design.intercept :]
        self._y = np.full(len(self._x), np.nan)
        self._y[self._seen] = design.y
        self._member, keys = np.zeros(len(self._x), dtype=int), [()]
        if self._by is not None:
            self._member, levels = pd.factorize(self._table[self._by], sort=True)
            keys = [(level,) for level in levels.tolist()]
        self._groups = [
            Group(key, np.flatnonzero(self._member == k), self._x, self._y, self._names)
            for k, key in enumerate(keys)
        ]

    def _predict(
        self,
        data: Table | None,
        omegas: Sequence[np.ndarray],
        answer: Callable[[int, np.ndarray], pd.DataFrame],
        rows: np.ndarray | None = None,
    ) -> pd.DataFrame:
        """Join each group's `answer(number, z)`, for new data or for some `rows` of the model's."""
        own = self._table if rows is None else self._table[rows]
        encoded = self._design.encode(own if data is None else data, flag=data is not None)
        member = np.zeros(len(encoded.x), dtype=int)
        if self._by is not None:
            column = get_column(encoded.table, self._by)
            member = self._group_labels.get_indexer(column.astype(object))
            remedy = f"The fit knows {listing(self._group_labels)}"
            require(column, member >= 0, "must hold a known group", remedy)
        parts = []
        for k in np.unique(member):
            group, at = self._groups[k], np.flatnonzero(member == k)
            x, fitted = encoded.x[at, self._design.intercept :], group.x[group.seen]
            part = answer(k, group.whiten(x)).set_axis(at)
            known = group.z[group.seen] @ omegas[k]
            inside = part["index"].between(known.min() - 1e-9, known.max() + 1e-9)
            inside &= ((fitted.min(axis=0) <= x) & (x <= fitted.max(axis=0))).all(axis=1)
            part.insert(part.shape[1] - 1, "extrapolated", encoded.extrapolated[at] | ~inside)
            parts.append(part)
        return pd.concat(parts).sort_index().set_axis(encoded.index)

    # Labels.

    @property
    def _centre(self) -> str:
        return "probability" if self._binary else "mean"

    @property
    def _outcome(self) -> str:
        name, event = self._design.response, self._design.event
        if self._binary:
            return f"Probability of {name}" + ("" if event in (None, 1) else f" = {event}")
        return f"Expected {name}"

    @property
    def _group_labels(self) -> pd.Index:
        keys = [group.key[0] if group.key else "all rows" for group in self._groups]
        return pd.Index(keys, name=self._by)

    @property
    def _titles(self) -> list[str]:
        return [f"{self._by} = {group.key[0]}" if group.key else "" for group in self._groups]

    @property
    def _beta_labels(self) -> list[str]:
        return [label("beta", *group.key, name) for group in self._groups for name in self._names]

    def _stack(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        return tables[0] if self._by is None else pd.concat(tables, keys=self._group_labels)

    def _scenes(self, omegas: Sequence[np.ndarray]) -> list[Scene]:
        return [
            Scene(group.key, title, group.z @ omega, group.y)
            for group, title, omega in zip(self._groups, self._titles, omegas, strict=True)
        ]

    # The work that the classical fit and the posterior share.

    @cached_property
    def _response(self) -> Response:
        y = self._design.y
        if not isinstance(self._family, str):
            return custom_response(self._family, y)
        family = FAMILIES[self._family]
        return Response(family, family.link(y.mean()), y.std() if family.name == "gaussian" else 1)

    @cached_property
    def _settings(self) -> list[Settings]:
        given, family = self._arguments, self._response.scaled
        init = np.ones(len(self._names)) if given["init"] == "equal" else given["init"]
        return [
            Settings(
                family,
                _KERNELS[given["kernel"]],
                init
                if isinstance(init, str)
                else group.omega(np.array(init), given["standardise"]),
                given["imputation_bandwidth"],
                given["bandwidth"],
            )
            for group in self._groups
        ]

    @cached_property
    def _searches(self) -> list[Search]:
        with one_blas_thread, np.errstate(all="ignore"):
            return list(map(search, self._groups, self._settings))

    def _solve(self, method: str) -> list[Solution]:
        if method not in self._solutions:
            work = zip(self._groups, self._settings, self._searches, strict=True)
            with one_blas_thread, np.errstate(all="ignore"):
                self._solutions[method] = [estimate(*parts, method) for parts in work]
        return self._solutions[method]

    @cached_property
    def _targets(self) -> list[Target]:
        family, states = self._response.family, [found.state for found in self._solve("iterated")]
        half_widths = [max(5.0, 1.5 * np.abs(state.t).max()) for state in states]
        sines = min(int(4 * max(half_widths)), _MOST_SINES)  # The same resolution at any width.
        fixed = isinstance(family, Exponential) and not family.has_dispersion
        # The imputing fit's residuals hold its smoothing bias, so the dispersion comes from this.
        plain = [found.state for found in self._solve("complete_case")]
        return [
            Target(
                group.z[group.seen],
                group.y[group.seen],
                family,
                self._priors,
                state.omega,
                float(half_width),
                sines,
                1.0 if fixed else other.dispersion,
            )
            for group, state, other, half_width in zip(
                self._groups, states, plain, half_widths, strict=True
            )
        ]

    def _pymc(self, numbers: Sequence[int]) -> Any:
        groups = [self._groups[k] for k in numbers]
        labels = [coordinate(self._table.index[group.rows[group.seen]]) for group in groups]
        return pymc_form([self._targets[k] for k in numbers], self._names, self._family, labels)


def _checked_init(init: Any, names: list[str]) -> str | list[float]:
    if isinstance(init, str):
        return options.choice("init", init, ("fusion", "complete_case", "equal"))
    values = init.reindex(names) if isinstance(init, pd.Series) else init
    weights = np.asarray(pd.to_numeric(np.ravel(values), errors="coerce"), dtype=float)
    if len(weights) != len(names) or not np.isfinite(weights).all() or not weights.any():
        raise InputError(
            f"init must give a weight to each of {listing(names)}, not all zero, but is "
            f"{quote(init)}."
        )
    return list(weights.tolist())
