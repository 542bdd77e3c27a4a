"""Bayesian quantile regression: Dai, Härdle and Yu (2016), equations (2) to (20).

The check loss serves as an asymmetric Laplace likelihood, one for each level. Its raw posterior is
too narrow, so draws are calibrated by Yang, Wang and He's (2016) sandwich, jointly over levels.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from .... import datasets
from ....datasets import options
from ....datasets.errors import InputError, NotApplicableError, quote
from ....datasets.series import as_dated
from ....datasets.sizes import check_size
from ....datasets.tables import Table, as_table, require
from ....inference.draws import dataset
from ....inference.protocol import About, Engine, Run, Sample
from ....inference.quantile_solver import QuantileSolver
from ....inference.sandwich import Dependence
from ....inference.threads import one_blas_thread
from ...base import Model, Truth
from ...formula import Design
from ...likelihoods.quantile import check_loss
from ...priors import Priors
from .classical import RESAMPLES, ClassicalQuantiles, bootstrap_covariance, local_covariance
from .gibbs import Candidates
from .problem import Problem, dither, is_wide, level_name, resolve
from .results import QuantileFit, pair_name
from .sampling import Draws, regress, search

_USUAL_COPIES = 8


class QuantileRegression(Model[QuantileFit]):
    """Which drivers move the tails of an outcome, and how uncertain is a conditional quantile?

    Parameters
    ----------
    formula, data
        Such as `"loss ~ leverage + sector"`, and a table with one row for each observation.
    tau
        One level in (0, 1), or several.
    calibrate
        Where the width of the intervals comes from: "sandwich", "bootstrap", or "none" for the
        paper's raw posterior, whose intervals are too short.
    cluster
        A column of groups, such as borrowers, within which rows may depend on each other.
    hac_lags
        For a time series, over how many lags rows may depend on each other. Rows are put in date
        order.
    jitter
        For a whole-number response, how many copies with uniform noise to pool; True means 8.
    select
        Search over which terms belong at each level. A factor's dummies move together.
    keep
        With `select`, terms that are always in. The intercept always is.
    sigma
        Fix the likelihood's scale, in the response's units. By default it is sampled.
    missing
        "raise", or "drop" to leave out and count incomplete rows.
    priors
        Changes to the priors, in the user's units: "slopes", "sigma", and either "centre" (the
        quantile at the predictors' means) or "intercept"; with `select`, "slab" and "inclusion".
    """

    about: ClassVar[About] = About(
        title="Quantile regression",
        family="tail",
        question="Which drivers move the tails of an outcome, and how uncertain is a quantile?",
        paper=(
            "Dai, X., Härdle, W. K. and Yu, K. (2016). Do maternal health problems influence "
            "child's worrying status? Evidence from the British Cohort Study. Journal of Applied "
            "Statistics 43(16), 2941-2955."
        ),
        departures=(
            "The paper's intervals are too short. Unless calibrate='none', draws get the sandwich "
            "correction of Yang, Wang and He (2016), jointly over levels, or a bootstrap's width.",
            "The sandwich is floored by a steadier estimate of the density, since in far tails it "
            "can be several times too narrow.",
            "The paper reports no priors. The defaults scale with the data.",
            "The default engine is Hamiltonian Monte Carlo on the same posterior; the paper's "
            "Gibbs sampler is engine='gibbs'.",
            "The marginal likelihood comes from bridge sampling unless Chib's method is asked for.",
            "Selection uses a Cauchy slab, as did the software behind the paper's tables, in "
            "place of the g-prior in its text.",
            "Predicted quantiles are sorted within each draw, so that levels never cross.",
        ),
        coverage=(
            "In simulations, calibrated 90% intervals held the truth about 90% of the time.",
            "That fell to 81% for one coefficient with only five tail rows for each, and to 55 to "
            "70% where rows depended on each other and neither cluster nor hac_lags was given.",
            "Intervals for differences between close levels in the tail are too wide: up to 98%.",
        ),
        engines={
            "hmc": Engine(
                "Whitened Hamiltonian Monte Carlo, accepted on the exact check loss.",
                draws=2000,
                tune=300,
            ),
            "gibbs": Engine(
                "The paper's Gibbs sampler, on the normal mixture form of the likelihood.",
                draws=4000,
            ),
            "nuts": Engine("NUTS on the PyMC form, by nutpie."),
        },
    )

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        tau: float | Sequence[float] = 0.5,
        calibrate: str = "sandwich",
        cluster: str | None = None,
        hac_lags: int | None = None,
        jitter: int = False,
        select: bool = False,
        keep: str | Sequence[str] | None = None,
        sigma: float | None = None,
        missing: str = "raise",
        priors: Priors | None = None,
    ) -> None:
        self._levels = levels = options.probabilities("tau", tau)
        self._calibrate = options.choice("calibrate", calibrate, ("sandwich", "bootstrap", "none"))
        self._select = select = options.flag("select", select)
        self._sigma = sigma = None if sigma is None else options.number("sigma", sigma, 0)
        if isinstance(jitter, bool | np.bool_):
            jitter = _USUAL_COPIES * int(jitter)
        self._jitter = jitter = options.integer("jitter", jitter, 0)
        if select and sigma is not None and calibrate != "none":
            raise InputError(
                "Selection is calibrated through sigma, so it cannot also be fixed. Leave sigma "
                "out, or pass calibrate='none'."
            )
        notes: list[str] = []
        if hac_lags is not None:
            hac_lags = options.integer("hac_lags", hac_lags, 0)
            if cluster is not None:
                raise InputError(
                    "Give cluster or hac_lags, not both. For a panel, cluster by unit or by date."
                )
            data, notes = as_dated(as_table(data))
        self._design = design = _design(formula, data, missing, cluster, select)
        self._dependence = _dependence(design, cluster, hac_lags)
        self._kept, self._candidates = _split_terms(design, select, keep)
        if jitter:
            response = pd.Series(design.y, design.index, name=design.response)
            require(response, design.y % 1 == 0, "must be whole for jitter", "Leave jitter out")
            what = f"{jitter} jittered copies of the design"
            check_size("design_bytes", jitter * design.x.nbytes, what, "Use a smaller jitter")
            notes.append(f"The loss pools {jitter} copies of the response with U(0, 1) noise.")
        arguments = {
            "formula": formula,
            "data": design.source,
            "tau": levels,
            "calibrate": calibrate,
            "cluster": cluster,
            "hac_lags": hac_lags,
            "jitter": jitter,
            "select": select,
            "keep": self._kept if select and self._kept else None,
            "sigma": sigma,
            "missing": missing,
        }
        resolved = resolve(design, levels, priors, sampled_scale=sigma is None, select=select)
        super().__init__(arguments, resolved, [*notes, *design.notes])

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """Engel's food expenditure against income, at five levels; two if `small`."""
        data = datasets.load("engel")
        if small:
            return cls("foodexp ~ income", data.head(120), tau=[0.25, 0.75])
        return cls("foodexp ~ income", data, tau=[0.1, 0.25, 0.5, 0.75, 0.9])

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        n: int = 1000,
        p: int = 2,
        tau: float | Sequence[float] = 0.9,
        noise: str = "student",
        heteroscedasticity: float = 0.5,
        active: int | None = None,
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """Data whose true quantiles are exactly linear, and the model with those `settings`.

        Parameters
        ----------
        n, p
            The rows and the predictors. `x1` is uniform, the others are normal, and all have
            variance one.
        noise
            "student", with three degrees of freedom, or "normal".
        heteroscedasticity
            The noise is multiplied by `1 + heteroscedasticity * x1`.
        active
            How many predictors have a median slope of one, the rest having none; by default all.
        """
        n, p = options.integer("n", n), options.integer("p", p)
        levels = np.array(options.probabilities("tau", tau))
        tilt = options.number("heteroscedasticity", heteroscedasticity, -(3**-0.5), 3**-0.5)
        active = p if active is None else options.integer("active", active, 0)
        rng = np.random.default_rng(options.integer("seed", seed, 0))
        x = rng.standard_normal((p, n)).T
        x[:, 0] = rng.uniform(-(3**0.5), 3**0.5, n)
        if options.choice("noise", noise, ("student", "normal")) == "student":
            errors, quantiles = rng.standard_t(3, n), special.stdtrit(3, levels)
        else:
            errors, quantiles = rng.standard_normal(n), special.ndtri(levels)
        median = 1.0 * (np.arange(p + 1) <= active)
        names = [f"x{j}" for j in range(1, p + 1)]
        data = pd.DataFrame(x, columns=names, copy=False)
        data["y"] = 1 + x @ median[1:] + (1 + tilt * x[:, 0]) * errors
        model = cls(f"y ~ {' + '.join(names)}", data, tau=tau, **settings)
        beta = median + np.outer(quantiles, np.r_[1, tilt, np.zeros(p - 1)])
        truth = {"beta": beta}
        if len(levels) > 1:
            truth["contrast"] = np.diff(beta, axis=0)
        if model._select:
            columns = [model._design.terms[term][0] for term in model._candidates]
            truth["gamma"] = (np.abs(beta[:, columns]) > 1e-12).astype(int)
        return model, truth

    def classical(
        self, *, cov: str = "nid", resamples: int = RESAMPLES, seed: int = 0
    ) -> ClassicalQuantiles:
        """The exact minimiser of the check loss at each level, with every term in.

        `cov` is "nid", Hendricks and Koenker's local sandwich, or "bootstrap". Both respect
        `cluster` and `hac_lags`: the bootstrap resamples rows, clusters or blocks of dates.
        """
        options.choice("cov", cov, ("nid", "bootstrap"))
        resamples = options.integer("resamples", resamples, 20)
        rng = np.random.default_rng(options.integer("seed", seed, 0))
        if self._select and is_wide(*self._design.x.shape):
            raise NotApplicableError(
                "There are too few rows for an exact fit with every term. Use the terms of "
                "fit.median_model() in a model without select."
            )
        with one_blas_thread:
            problem = self._problem()
            solver = QuantileSolver(problem.x, problem.y)
            solutions = np.array([solver.solve(tau) for tau in self._levels])
            if cov == "nid":
                covariance = local_covariance(problem, solver, solutions)
            else:
                covariance = bootstrap_covariance(
                    problem, solver, problem.levels, solutions, rng, resamples=resamples
                )
        return ClassicalQuantiles(self._design, problem, solutions, covariance)

    def to_pymc(self) -> Any:
        """The raw posterior, with one observed variable a level, named like `q0.9`.

        With `select`, this is the model with every term in, under the "slopes" prior.
        """
        import pymc as pm

        design, problem = self._design, self._problem()
        targets = [problem.target(k) for k in range(len(self._levels))]
        with pm.Model(coords={"tau": self._levels, "coef": design.columns}) as model:
            mean = pm.Data("prior_mean", np.array([target.prior_mean for target in targets]))
            sd = pm.Data("prior_sd", targets[0].prior_sd)
            standardised = pm.Normal("standardised", mean, sd, dims=("tau", "coef"))
            beta = standardised @ pm.Data("to_units", problem.matrix.T)
            beta += pm.Data("offset", problem.offset)
            beta = pm.Deterministic("beta", beta, dims=("tau", "coef"))
            if self._sigma is None:
                given = self._priors["sigma"].parameters.items()
                shared = {name: pm.Data(f"sigma_{name}", value) for name, value in given}
                sigma = pm.InverseGamma("sigma", **shared, dims="tau")
            else:
                fixed = pm.Data("fixed_sigma", np.full(len(targets), self._sigma))
                sigma = pm.Deterministic("sigma", fixed.copy(), dims="tau")
            noise = dither(len(design.y), self._jitter) if self._jitter else 0
            x = pm.Data("x", design.x)
            for k, tau in enumerate(self._levels):
                name, mu, y = level_name(tau), x @ beta[k], pm.Data(f"y_{k}", design.y + noise)
                if self._jitter:
                    # Each copy has its share of one observation's weight, which no law of y gives.
                    rate = (tau * (1 - tau)) ** 0.5 / sigma[k]
                    law = pm.AsymmetricLaplace.dist(mu=mu, b=rate, q=tau)
                    pm.Potential(name, pm.logp(law, y).mean(axis=0))
                else:
                    check_loss(name, mu, sigma[k], tau=pm.Data(f"tau_{k}", tau), observed=y)
        return model

    def _problem(self) -> Problem:
        known = self._design, self._levels, self._priors, self._dependence
        return Problem(*known, sigma=self._sigma, jitter=self._jitter)

    def _engines(self) -> list[str]:
        return ["gibbs"] if self._select else super()._engines()

    def _fit_type(self) -> type[QuantileFit]:
        return QuantileFit

    def _draw_size(self) -> int:
        return len(self._levels) * (3 * len(self._design.columns) + 4)

    def _sample(self, run: Run) -> Sample:
        problem = self._problem()
        if not self._select:
            return self._labelled(problem, regress(problem, run, self._calibrate, self.to_pymc))
        slab, rate = self._priors["slab"], self._priors["inclusion"]
        columns = [self._design.terms[term] for term in self._candidates]
        bounds = np.array([[term[0], term[-1] + 1] for term in columns])
        scales = np.r_[np.ones(int(problem.intercept)), slab["sigma"]] / problem.units
        candidates = Candidates(bounds, scales, slab["nu"], rate["alpha"], rate["beta"])
        return self._labelled(problem, search(problem, run, self._calibrate, candidates))

    def _labelled(self, problem: Problem, draws: Draws) -> Sample:
        design, stats = self._design, dict(draws.raw)
        coords: dict[str, Any] = {"tau": self._levels, "coef": design.columns, "row": design.index}
        coords["term"] = self._candidates
        coords["pair"] = [pair_name(*pair) for pair in pairwise(self._levels)]
        raw = {
            "beta": (["tau", "coef"], problem.to_user(stats.pop("beta"))),
            "sigma": (["tau"], problem.y_scale * stats.pop("sigma")),
        }
        posterior = dict(raw)
        if draws.calibrated is not None:
            posterior["beta"] = (["tau", "coef"], problem.to_user(draws.calibrated))
        if self._select:
            posterior["gamma"] = (["tau", "term"], stats.pop("gamma"))
        if len(self._levels) > 1:
            for group in (raw, posterior):
                group["contrast"] = (["pair", "coef"], np.diff(group["beta"][1], axis=2))
        sampler = {name: (["tau"][: x.ndim - 2], x) for name, x in stats.items()}
        return Sample(
            posterior=dataset(posterior, coords),
            posterior_raw=None if draws.calibrated is None else dataset(raw, coords),
            observed_data=dataset({"y": (["row"], design.y)}, coords, draws=False),
            constant_data=dataset({"x": (["row", "coef"], design.x)}, coords, draws=False),
            sample_stats=dataset(sampler, coords),
            calibration=self._calibration(),
            extras=draws.extras,
        )

    def _calibration(self) -> str:
        if self._calibrate == "none":
            return "None. This is the paper's raw posterior, whose intervals are too short."
        rows, dependence = "independent rows", self._dependence
        if dependence.clusters is not None:
            rows = f"{dependence.units:,} clusters of {self._arguments['cluster']}"
        elif dependence.lags is not None:
            rows = f"a series that may depend on {dependence.lags} lags"
        source = "Yang, Wang and He's sandwich" if self._calibrate == "sandwich" else "a bootstrap"
        if not self._select:
            return f"The draws have the covariance of {source} for {rows}, jointly over levels."
        if is_wide(*self._design.x.shape):
            source = "the density of out-of-fold lasso residuals"
        return f"The likelihood's scale is fixed at the value implied by {source}, for {rows}."


def _design(formula: str, data: Table, missing: str, cluster: str | None, select: bool) -> Design:
    also = [] if cluster is None else [cluster]
    if select:
        design = Design(formula, data, missing=missing, also=also, full_rank=False)
        if is_wide(*design.x.shape):
            if len(design.y) < 10:
                raise InputError(f"Too few rows: {len(design.y)}. Selection needs at least 10.")
            for j in np.flatnonzero(np.ptp(design.x, axis=0) == 0)[int(design.intercept) :]:
                raise InputError(
                    f"{design.columns[j]!r} is {design.x[0, j]:g} in every row. Remove it."
                )
            return design
    return Design(formula, data, missing=missing, also=also)


def _dependence(design: Design, cluster: str | None, lags: int | None) -> Dependence:
    rows = len(design.y)
    if lags is not None and 2 * (lags + 1) > rows:
        usual = int(4 * (rows / 100) ** (2 / 9))
        raise InputError(
            f"hac_lags={lags} is too many for {rows:,} rows. A usual choice is {usual}."
        )
    if cluster is None:
        return Dependence(rows, lags=lags)
    codes, names = pd.factorize(design.table[cluster])
    if len(names) < 2:
        raise InputError(
            f"Column {cluster!r} is {quote(names[0])} in every row, which makes one cluster. "
            "Cluster by a column with 30 groups or more."
        )
    return Dependence(rows, clusters=codes)


def _split_terms(
    design: Design, select: bool, keep: str | Sequence[str] | None
) -> tuple[list[str], list[str]]:
    """The terms, other than the intercept, that are always in, and those that may be left out."""
    terms = list(design.terms)[int(design.intercept) :]
    if not select:
        if keep is not None:
            raise InputError("keep names the terms that selection must keep. Pass select=True.")
        return terms, []
    named = [] if keep is None else np.atleast_1d(np.asarray(keep, dtype=object)).tolist()
    named = [options.choice("term", name, design.terms) for name in named]
    candidates = [term for term in terms if term not in named]
    if not candidates:
        raise InputError("There is no term left to select. Add predictors, or keep fewer.")
    return [term for term in terms if term in named], candidates
