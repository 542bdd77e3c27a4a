"""The copula default model: from a loan table and a source of dependence to the loss distribution.

Obligor i defaults when U_i = α_i Z + √(1-α_i²) ε_i falls below a threshold (Lu, Chen and Härdle,
2017). `law.py` has the equations, and `engine.py` simulates them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from ....datasets import options
from ....datasets.errors import InputError, NotApplicableError, quote, unknown
from ....datasets.sizes import check_size
from ....datasets.tables import Table, as_table
from ....inference.draws import dataset
from ....inference.protocol import About, Engine, Run, Sample
from ...base import Model, Truth
from ...priors import Priors, resolve_priors
from ..regime import RegimeFit
from . import engine, examples
from .classical import PaperProcedure
from .counts import COLUMNS, read_counts
from .dependence import (
    DefaultHistory,
    Dependence,
    FixedLoadings,
    RegimeLoadings,
    read_dependence,
    read_factors,
)
from .law import VARIANTS, Factors, Law, has_random_recovery, has_states
from .likelihood import MaximumLikelihood
from .portfolio import ROLES, LoanTable, as_text, read_rating_pd
from .results import KEPT_LEVELS, CopulaDefaultFit
from .sampler import default_priors


class CopulaDefaultModel(Model[CopulaDefaultFit]):
    """A loan book's loss distribution, its capital, and the names that drive it.

    Parameters
    ----------
    portfolio
        One row for each obligor: `exposure`, `recovery`, and a one-year `pd`, a `cds_spread` or a
        `rating`; each row uses the first of those three that it has. Optional columns are
        `obligor` (its name), `firm` (whose fitted loadings it takes), `sector`, `loading` and
        `maturity`. Rates are fractions, not percentages.
    dependence
        A fit of `RegimeFactorLoadings`; default counts with the columns `year`, `rating`,
        `obligors` and `defaults`; or fixed loadings α, as a number or the name of a column (by
        default `loading`). The asset correlation is α². Text that names no column is the path of
        counts, or of a saved fit.
    variant
        "FC" has constant loadings and recovery, "RFL" loadings by state, "RR" a recovery that
        falls with the factor, and "RRFL" both. The default is the richest that the dependence
        supports: "RRFL" for regime loadings, otherwise "RR".
    recovery_floor
        The least that a random recovery can be: a number, or the name of a column.
    horizon
        In years. One-year PDs are carried to it at a constant hazard.
    rating_pd
        Each rating's one-year PD: a mapping, or a table with `rating` and `pd`.
    counts
        Default counts, when the dependence is something else. The report shows their asset
        correlation beside the one in use, and they give ratings their PDs if `rating_pd` does not.
    rating_order
        The ratings of the counts from best to worst, so that their PDs rise. Agency scales and
        ordered categoricals are recognised without it.
    correlation
        With counts as the dependence: "common" to all ratings, or one for each "rating", pooled.
    factor_correlation
        With fixed loadings, gives each `sector` its own factor: their correlation matrix, labelled
        by sector, or one number for all pairs.
    nu
        With fixed loadings, the degrees of freedom of a Student-t copula. None is Gaussian.
    simulations
        The number to simulate. The default falls from 131,072 to 4,096 as the book grows, since a
        granular book needs fewer.
    columns
        Maps the names above to yours, as in `{"exposure": "EAD"}`.
    priors
        With counts as the dependence, changes to `model.priors`.
    """

    about: ClassVar[About] = About(
        title="Copula default model",
        family="credit",
        question="How much can a loan book lose, and which obligors drive its capital?",
        paper=(
            "Lu, M.-J., Chen, C. Y.-H. and Härdle, W. K. (2017). Copula-based factor model for "
            "credit risk analysis. Review of Quantitative Finance and Accounting 49, 949-971."
        ),
        departures=(
            "Default thresholds are solved so that every obligor keeps its PD. All variants then "
            "share one expected loss, and differ in the tail. The paper's wider factor raises PDs, "
            "and is shown only as a stress.",
            "Random loss given default divides by the conditional PD itself. As printed, the "
            "paper's ratio is constant.",
            "Each scenario has one state, shared by all obligors.",
            "A PD is a probability, and a CDS spread gives a hazard: PD = 1 - exp(-hazard).",
            "VaR, ES, contributions, parameter uncertainty, default counts, sector factors and the "
            "Student-t copula are additions. The paper reports expected loss.",
        ),
        engines={
            "nuts": Engine(
                "NUTS on the default counts, with each year's factor integrated out on a grid.",
                tune=300,
            ),
            "pymc": Engine("NUTS on the PyMC form of the default-count model."),
            "loadings": Engine(
                "Evenly spaced draws from the fit of the loadings, whose own checks carry over.",
                "independent",
                tune=0,
                chains=1,
            ),
            "fixed": Engine("The loadings and PDs are given.", "fixed", 1, 0, 1),
        },
    )

    def __init__(
        self,
        portfolio: Table,
        dependence: RegimeFit | Table | float | None = None,
        variant: Literal["FC", "RFL", "RR", "RRFL"] | None = None,
        *,
        recovery_floor: float | str = 0.0,
        horizon: float = 1.0,
        rating_pd: Mapping[Any, float] | Table | None = None,
        counts: Table | None = None,
        rating_order: Sequence[Any] | None = None,
        correlation: Literal["common", "rating"] = "common",
        factor_correlation: Table | float | None = None,
        nu: float | None = None,
        simulations: int | None = None,
        columns: Mapping[str, str] | None = None,
        priors: Priors | None = None,
    ) -> None:
        columns, rating_order = _checked_columns(columns), _checked_order(rating_order)
        horizon = options.number("horizon", horizon, 0, 100)
        by_rating = options.choice("correlation", correlation, ["common", "rating"]) == "rating"
        if not isinstance(recovery_floor, str):
            recovery_floor = options.number("recovery_floor", recovery_floor, 0, 1, closed=True)
        nu = None if nu is None or nu == math.inf else options.number("nu", nu, 2)
        if simulations is not None:
            simulations = options.integer("simulations", simulations, engine.LEAST_SCENARIOS)
            check_size(
                "draw_bytes", 300 * simulations, f"{simulations:,} scenarios", "Ask for fewer"
            )
        loans = LoanTable(portfolio, columns)
        dependence = read_dependence(dependence, loans)
        history, fixed = isinstance(dependence, pd.DataFrame), isinstance(dependence, float | str)
        for name, misplaced, needs in (
            ("factor_correlation", factor_correlation is not None and not fixed, "fixed loadings"),
            ("nu", nu is not None and not fixed, "fixed loadings"),
            ("correlation='rating'", by_rating and not history, "default counts"),
            ("counts", counts is not None and history, "something other than counts"),
            ("priors", priors and not history, "default counts"),
        ):
            if misplaced:
                raise InputError(f"{name} applies only with {needs} as the dependence.")

        counts = None if counts is None else as_table(counts, "counts")
        self._counts = None
        if (table := dependence if history else counts) is not None:
            name = "dependence" if history else "counts"
            self._counts = read_counts(table, columns, rating_order, name)
        elif rating_order is not None:
            raise InputError("rating_order applies only to default counts. Leave it out.")
        self._dependence: Dependence
        if isinstance(dependence, RegimeFit):
            self._dependence = RegimeLoadings(loans, dependence)
        elif isinstance(dependence, float | str):
            self._dependence = FixedLoadings(loans, dependence)
        elif self._counts is not None:
            priors = resolve_priors(default_priors(self._counts, by_rating), priors)
            self._dependence = DefaultHistory(loans, self._counts, priors)
        self._variant = self._checked_variant(variant)
        self._factors, factor_correlation = read_factors(loans, factor_correlation, nu)
        rating_pd = None if rating_pd is None else read_rating_pd(rating_pd, columns)
        self._portfolio = loans.read(recovery_floor, horizon, *self._rating_sources(rating_pd))
        self._loans, self._scenarios = loans, simulations

        arguments = {"portfolio": loans.source, "dependence": dependence, "variant": self._variant}
        arguments |= {"recovery_floor": recovery_floor, "horizon": horizon, "rating_pd": rating_pd}
        arguments |= {"counts": counts, "rating_order": rating_order, "correlation": correlation}
        arguments |= {
            "factor_correlation": factor_correlation,
            "nu": nu,
            "simulations": simulations,
        }
        in_force: Any = priors
        super().__init__(arguments | {"columns": columns}, in_force, loans.notes + self._remarks())

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """A synthetic book of 2,000 obligors, with 30 years of synthetic default counts."""
        obligors, years, simulations = (60, 12, 2048) if small else (2000, 30, None)
        model, _ = cls.simulate(seed=1, obligors=obligors, years=years, simulations=simulations)
        return model

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        obligors: int = 1000,
        years: int = 20,
        cohort: int = 2000,
        rho: float | Sequence[float] = 0.1,
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """A book in five ratings, and `years` of default counts on `cohort` rated firms.

        `rho` is the asset correlation, or one for each rating. `settings` go to the constructor.
        """
        rng = np.random.default_rng(options.integer("seed", seed, 0))
        truth: Truth = {"pd": examples.ANNUAL_PD.copy()}
        rhos = np.array([options.number("rho", x, 0, 1, closed=True) for x in np.ravel(rho)])
        if len(rhos) not in (1, len(examples.RATINGS)) or rhos.max() == 1:
            raise InputError(f"rho must be one number below 1, or five, not {quote(rho)}.")
        if len(rhos) > 1:
            settings.setdefault("correlation", "rating")
        if settings.get("correlation") == "rating":
            truth["rho_rating"] = rhos * np.ones(len(examples.RATINGS))
        else:
            truth |= {"rho": float(rhos[0])} if len(rhos) == 1 else {}
        years, cohort = options.integer("years", years), options.integer("cohort", cohort)
        history = examples.default_history(rng, years, cohort, rhos)
        loans = examples.loan_table(rng, options.integer("obligors", obligors))
        model = cls(loans, history, **settings)
        true_pd = loans["rating"].map(dict(zip(examples.RATINGS, examples.ANNUAL_PD, strict=True)))
        book = model._portfolio
        truth["EL"] = float(book.size @ (1 - (1 - true_pd) ** book.horizon))
        model._synthetic = (
            "The loans and the default counts are synthetic: they describe no real book."
        )
        return model, truth

    def classical(
        self,
        *,
        factor_mean: float = -0.03,
        factor_variance: float = 3.05,
        simulations: int = 10_000,
        seed: int = 0,
    ) -> PaperProcedure:
        """The paper's procedure at point estimates, and maximum likelihood for default counts.

        The market factor's default law is the paper's, fitted to 2008-09, and is a stress. The
        procedure has one Gaussian factor, whatever `factor_correlation` and `nu` are.
        """
        one = Factors(["factor"], np.zeros_like(self._factors.of_obligor), np.ones((1, 1)))
        laws = {
            variant: replace(self._law(None, variant), factors=one)
            for variant in self._dependence.variants
        }
        factor = (
            options.number("factor_mean", factor_mean),
            options.number("factor_variance", factor_variance, 0),
        )
        simulations = options.integer("simulations", simulations)
        seed = options.integer("seed", seed, 0)
        check_size("draw_bytes", 200 * simulations, f"{simulations:,} scenarios", "Ask for fewer")
        maximum = None if self._counts is None else self._maximum
        lead = isinstance(self._dependence, DefaultHistory)
        return PaperProcedure(laws, self._variant, maximum, lead, factor, simulations, seed)

    def to_pymc(self) -> Any:
        """The posterior of the default-count model. Losses are simulated from its draws."""
        return self._history("PyMC form").target.to_pymc()

    def prior_predictive(self, *, draws: int = 500, seed: int | None = None) -> xr.DataTree:
        """Draws of the correlation, the PDs and the default counts from the priors alone."""
        import pymc as pm

        history, draws = self._history("priors"), options.integer("draws", draws)
        size = 8 * draws * history.counts.defaults.size
        check_size("draw_bytes", size, "The prior predictive", "Ask for fewer draws")
        model, rng = history.target.to_pymc(forward=True), np.random.default_rng(seed)
        names = [*history.target.names, "defaults"]
        return pm.sample_prior_predictive(draws, model=model, var_names=names, random_seed=rng)

    def _history(self, what: str) -> DefaultHistory:
        if not isinstance(self._dependence, DefaultHistory):
            regime = isinstance(self._dependence, RegimeLoadings)
            instead = "the fit of the loadings" if regime else "default counts as the dependence"
            raise NotApplicableError(
                f"With {self._dependence.description}, this model estimates nothing itself, so it "
                f"has no {what}: use {instead}."
            )
        return self._dependence

    @cached_property
    def _maximum(self) -> MaximumLikelihood:
        if isinstance(self._dependence, DefaultHistory):
            return self._dependence.maximum
        assert self._counts is not None
        return MaximumLikelihood(self._counts)

    def _checked_variant(self, variant: str | None) -> str:
        supported = self._dependence.variants
        if variant is not None and options.choice("variant", variant, VARIANTS) not in supported:
            raise InputError(
                f"The variant {variant!r} needs loadings by state. Use 'FC' or 'RR', or pass a fit "
                "of RegimeFactorLoadings as the dependence."
            )
        return variant or supported[-1]

    def _rating_sources(
        self, rating_pd: dict[str, float] | None
    ) -> tuple[dict[str, float] | None, list[str] | None]:
        """The ratings with a fixed PD, or else those whose PD the posterior gives."""
        if rating_pd is not None or self._counts is None:
            return rating_pd, None
        if isinstance(self._dependence, DefaultHistory):
            return None, self._counts.ratings
        estimates = zip(self._counts.ratings, self._maximum.pd.tolist(), strict=True)
        return {rating: value for rating, value in estimates if 0 < value < 1}, None

    def _remarks(self) -> list[str]:
        if not isinstance(self._dependence, DefaultHistory):
            return []
        counts, remarks = self._dependence.counts, []
        if counts.ordered:
            remarks.append(f"PDs are taken to rise in the order {', '.join(counts.ratings)}.")
        elif len(counts.ratings) > 1:
            remarks.append("Without a rating_order, the ratings' PDs may fall in any order.")
        if given := int((self._portfolio.estimated < 0).sum()):
            remarks.append(f"The PDs of {given:,} obligors are given, and so carry no uncertainty.")
        return remarks

    def _law(self, posterior: xr.Dataset | None, variant: str) -> Law:
        """A variant's law under the posterior, or without one at the classical estimates."""
        source, by_state = self._dependence, has_states(variant)
        draws = (
            source.estimate(by_state) if posterior is None else source.draws(posterior, by_state)
        )
        random = has_random_recovery(variant)
        return Law(self._portfolio, source.unit, self._factors, draws, random)

    def _sample(self, run: Run) -> Sample:
        book = self._portfolio
        posterior, statistics = self._dependence.sample(run, book.size)
        law = self._law(posterior, self._variant)
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        posterior["EL"] = ("chain", "draw"), law.expected_losses[0].reshape(shape)
        simulator = engine.Engine(law, run, engine.USUAL_DEPTH, self._scenarios)
        tail = simulator.predictive()
        extras = {"loss": tail.loss, "weight": tail.weight}
        if len(law.draws) > 1:
            extras |= {"levels": KEPT_LEVELS, "by_draw": simulator.posterior(KEPT_LEVELS)}
        total: Any = {"total_exposure": ([], book.exposure.sum())}
        observed, constant = xr.Dataset(), dataset(total, draws=False)
        if isinstance(self._dependence, DefaultHistory):
            counts, cells = self._dependence.counts, ["year", "rating"]
            coords = {"year": counts.years, "rating": counts.ratings}
            observed = dataset({"defaults": (cells, counts.defaults)}, coords, draws=False)
            constant = dataset({**total, "obligors": (cells, counts.obligors)}, coords, draws=False)
        calibration = (
            "None is needed: nothing is estimated." if run.kind == "fixed" else Sample.calibration
        )
        return Sample(posterior, observed, constant, statistics, None, calibration, extras)

    def _fit_type(self) -> type[CopulaDefaultFit]:
        return CopulaDefaultFit

    def _draw_size(self) -> int:
        return self._dependence.draw_size

    def _engines(self) -> list[str]:
        return list(self._dependence.engines)


def _checked_columns(columns: Any) -> dict[str, str] | None:
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns must map our names to yours, not be {quote(columns)}.")
    for role in columns or ():
        if role not in (*ROLES, *COLUMNS):
            raise unknown("name in columns:", role, dict.fromkeys((*ROLES, *COLUMNS)))
    return None if columns is None else dict(columns)


def _checked_order(order: Any) -> list[str] | None:
    if order is None:
        return None
    if np.ndim(order) != 1:
        raise InputError(f"rating_order must list ratings from best to worst, not {quote(order)}.")
    return list(as_text(pd.Series(list(order))))
