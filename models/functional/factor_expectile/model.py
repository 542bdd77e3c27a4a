"""Multivariate factorisable expectile regression: Chao, Härdle and Huang (2018).

The expectiles of many series are linear in shared predictors, with a coefficient matrix of low
rank. The paper penalises its nuclear norm. The posterior has Gaussian factors, which are that
penalty's smooth counterpart, and is calibrated for errors that move together.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError
from ....datasets.series import as_dated
from ....datasets.tables import Table, as_table
from ....inference.draws import dataset
from ....inference.protocol import About, Engine, Run, Sample
from ....inference.threads import one_blas_thread, run_tasks, thread_map
from ...base import Model, Truth
from ...likelihoods.asymmetric import expectile_loss
from ...priors import Prior, Priors, resolve_priors
from .. import choices
from . import examples, posterior, scans, traits
from .calibration import Level
from .classical import ClassicalFactors, Estimate, estimate
from .panel import Panel
from .results import FactorExpectileFit, level_name

_SPARE_FACTORS = 2
_MOST_SANDWICH_SERIES = 1000
_DIMS = {
    "singular_value": ["factor"],
    "loading": ["factor", "series"],
    "direction": ["factor", "predictor"],
    "intercept": ["series"],
    "expectile": ["point", "series"],
    "effective_rank": [],
}


class FactorExpectileRegression(Model[FactorExpectileFit]):
    """How many common drivers move the tails of many series, and which series are most exposed?

    Parameters
    ----------
    data
        A column for each series and each predictor. Dated rows are put in date order.
    predictors
        The names of the predictors' columns. To forecast, they must be lagged.
    series
        The names of the series' columns; by default all the others.
    splines
        Take this many cubic B-splines in time as the predictors; True takes ⌈rows^0.8⌉.
    tau
        One expectile level in (0, 1), or several.
    penalty
        The weight of the nuclear norm: a number, "cv" for five-fold cross-validation, or "theory".
    noise_sd
        For "theory", the errors' standard deviation; by default the largest that least squares
        leaves.
    intercept
        "free" of the penalty, "penalised" as in the paper, or "none". By default free with
        predictors, and none with splines.
    standardise
        Divide each series by its standard deviation, so that factors and loadings have no units.
    tol
        The relative change at which FISTA stops.
    max_factors
        How many factors the posterior may use; by default two more than the classical rank.
    calibrate
        "sandwich", or "none" for the raw posterior, which only tempers the loss.
    hac_lags
        Over how many lags errors may depend on each other; by default their persistence decides.
    sigma
        Fixes the raw loss's scales at another fit's `fit.sigma`, so that LOO can compare the two.
    subjects
        For each series, whose it is: trait regressions average each subject's loadings.
    date
        The column of dates, if it is not the index or named so.
    missing
        "raise", or "drop" to leave out and count incomplete rows.
    priors
        Changes to "factor_scale" and "intercept", which are for series scaled to unit size.
    """

    about: ClassVar[About] = About(
        title="Factor expectile regression",
        family="functional",
        question="How many common drivers move the tails of many series, and which are exposed?",
        paper=(
            "Chao, S.-K., Härdle, W. K. and Huang, C. (2018). Multivariate factorizable expectile "
            "regression with application to fMRI data. Computational Statistics and Data Analysis "
            "121, 1-19."
        ),
        departures=(
            "The paper gives point estimates only. The posterior and its calibration are ours.",
            "Intercepts are free of the penalty by default. Penalising them, as the paper does, "
            "adds a false factor at every level but 0.5.",
            "FISTA takes its step from the spectral norm, restarts its momentum, and stops on "
            "relative changes.",
            "Predictors are standardised, and cross-validation holds out runs of rows, since "
            "random rows leak.",
            "The search for the best trait regression gets a permutation test of its maximum.",
        ),
        coverage=(
            "With heavy tails and unequal variances, 90% intervals for singular values held the "
            "truth about 80% of the time in simulations: the first runs low, and weak ones high.",
            "A linear expectile can understate the most stressed rows: see the table by fifths "
            "among the checks.",
        ),
        engines={
            "gibbs": Engine(
                "Blocked Gibbs sampling, with Hamiltonian steps where the loss is asymmetric.",
                tune=150,
            )
        },
    )

    def __init__(
        self,
        data: Table,
        predictors: str | Sequence[str] | None = None,
        *,
        series: Sequence[str] | None = None,
        splines: int | bool = False,
        tau: float | Sequence[float] = 0.5,
        penalty: float | str = "cv",
        noise_sd: float | None = None,
        intercept: str | None = None,
        standardise: bool = False,
        tol: float = 1e-6,
        max_factors: int | None = None,
        calibrate: str = "sandwich",
        hac_lags: int | None = None,
        sigma: pd.DataFrame | None = None,
        subjects: Sequence[str] | None = None,
        date: str | None = None,
        missing: str = "raise",
        priors: Priors | None = None,
    ) -> None:
        self._levels = options.probabilities("tau", tau)
        if (splines is False) == (predictors is None):
            raise InputError(
                "Give either predictors, the names of their columns in data, or splines=True for "
                "curves in time."
            )
        count = None if isinstance(splines, bool) else options.integer("splines", splines, 4)
        intercept = ("none" if splines else "free") if intercept is None else intercept
        table, notes = as_dated(as_table(data), date)
        self._panel = panel = Panel(
            table,
            predictors,
            series,
            splines=count,
            intercept=options.choice("intercept", intercept, ("free", "penalised", "none")),
            standardise=options.flag("standardise", standardise),
            missing=options.choice("missing", missing, ("raise", "drop")),
        )
        (rows, p), m = panel.x.shape, len(panel.series)
        if hac_lags is not None and 2 * options.integer("hac_lags", hac_lags, 0) >= rows:
            raise InputError(f"hac_lags={hac_lags} is too many for {rows:,} rows. Leave it out.")
        if max_factors is not None:
            max_factors = options.integer("max_factors", max_factors)
        self._subjects = None if subjects is None else [str(name) for name in subjects]
        if self._subjects is not None and len(self._subjects) != m:
            raise InputError(
                f"subjects has {len(self._subjects)} entries for {m} series. Give one for each."
            )
        options.choice("calibrate", calibrate, ("sandwich", "none"))
        self._sandwich = calibrate == "sandwich" and m <= _MOST_SANDWICH_SERIES
        arguments = {
            "data": panel.source,
            "predictors": panel.predictors or None,
            "series": None if series is None else panel.series,
            "splines": count or splines,
            "tau": self._levels,
            "penalty": _penalty(penalty, noise_sd, panel),
            "noise_sd": noise_sd,
            "intercept": intercept,
            "standardise": standardise,
            "tol": options.number("tol", tol, 0, 1),
            "max_factors": max_factors,
            "calibrate": calibrate,
            "hac_lags": hac_lags,
            "sigma": None if sigma is None else _sigma(sigma, panel.series, self._levels),
            "subjects": self._subjects,
            "date": None,
            "missing": missing,
        }
        defaults = {"factor_scale": Prior("HalfNormal", sigma=1.0 if splines else p**-0.5)}
        if intercept != "none":
            defaults["intercept"] = Prior("Normal", sigma=2.0)
        super().__init__(arguments, resolve_priors(defaults, priors), [*notes, *panel.notes])

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """Both tails of 20 stocks in 2007-2010, from the day before; five stocks if `small`."""
        data, predictors = examples.stocks(small)
        if small:
            return cls(data, predictors, tau=0.1, max_factors=1)
        return cls(data, predictors, tau=[0.05, 0.95])

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        n: int = 500,
        m: int = 10,
        p: int = 8,
        singular_values: Sequence[float] = (2.0, 1.0),
        tau: float | Sequence[float] = 0.1,
        correlation: float = 0.0,
        aligned: bool = False,
        autocorrelation: float = 0.0,
        heteroscedasticity: float = 0.0,
        noise: str = "normal",
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """The paper's design, with `n` rows, `m` series and `p` predictors, and its model.

        The truth is NaN for the factors that the data lack.

        Parameters
        ----------
        correlation, aligned
            The correlation between any two series' errors, and whether all series load positively
            on the first factor, as they do on that common noise.
        autocorrelation
            Of the errors and the predictors, from one row to the next.
        heteroscedasticity
            The errors are multiplied by 1 + this × the first predictor, which becomes skewed. Away
            from τ = 0.5 that is one more factor.
        noise
            "normal", or "student" with five degrees of freedom.
        """
        shape = options.integer("n", n), options.integer("m", m), options.integer("p", p)
        made = examples.simulated(
            np.random.default_rng(options.integer("seed", seed, 0)),
            shape,
            singular_values,
            correlation=correlation,
            aligned=aligned,
            autocorrelation=autocorrelation,
            heteroscedasticity=heteroscedasticity,
            noise=noise,
        )
        names = [f"y{j + 1}" for j in range(m)] + [f"x{j + 1}" for j in range(p)]
        data = pd.DataFrame(np.hstack([made.y, made.x]), columns=names)
        model = cls(data, names[m:], tau=tau, **settings)
        truths = [model._truth(made, found) for found in model._estimates]
        return model, {name: np.stack([one[name] for one in truths]) for name in truths[0]}

    def _truth(self, made: examples.Simulated, found: Estimate) -> Truth:
        panel, level = self._panel, made.error_expectile(found.tau)
        gamma = made.gamma + level * made.tilt[:, None]
        standard = gamma * made.x.std(axis=0)[:, None] / panel.y_scale
        _, values, loadings = np.linalg.svd(standard, full_matrices=False)
        values, loadings = values[: self._width], loadings[: self._width]
        real = np.where(values > 1e-6, 1.0, np.nan)
        return {
            "singular_value": values * real,
            "loading": loadings * (posterior.orientation(loadings.T, found) * real)[:, None],
            "expectile": level + made.x[panel.marked_rows()] @ gamma,
        }

    def classical(self) -> ClassicalFactors:
        """The minimiser of the expectile loss under the nuclear-norm penalty, at each level."""
        return ClassicalFactors(self._panel, self._estimates, self._subjects)

    def to_pymc(self) -> Any:
        """The raw posterior, with one observed variable a level, named like `e0.05`.

        Γ is `factor_scale` × `a` times `b`′, none of which is identified: judge `gamma`.
        """
        import pymc as pm

        panel = self._panel
        coords = {"tau": self._levels, "predictor": panel.columns, "series": panel.series}
        with pm.Model(coords=coords | {"factor": range(1, self._width + 1)}) as model:
            with one_blas_thread:
                levels = [self._level(found) for found in self._estimates]
            size = pm.Data("size", np.array([level.size for level in levels]))
            spread = pm.Data("factor_sd", self._priors["factor_scale"]["sigma"])
            scales = pm.HalfNormal("factor_scale", spread, dims=("tau", "factor"))
            a = pm.Normal("a", dims=("tau", "predictor", "factor")) * scales[:, None]
            b = pm.Normal("b", dims=("tau", "factor", "series")) * size[:, None]
            pm.Deterministic("gamma", a @ b, dims=("tau", "predictor", "series"))
            intercept = pm.Data("centre", np.array([level.centre for level in levels]))
            if "intercept" in self._priors:
                reach = size * pm.Data("level_sd", self._priors["intercept"]["sigma"])
                intercept = pm.Normal("level", intercept, reach, dims=("tau", "series"))
            x, y = pm.Data("x", panel.x), pm.Data("y", panel.y)
            for k, level in enumerate(levels):
                sigma = pm.Data(f"sigma_{k}", level.sigma)
                mu = intercept[k] + (x @ a[k]) @ b[k]
                expectile_loss(level_name(level.tau), mu, sigma, tau=level.tau, observed=y)
        return model

    # The paper's application: from scans and choices to a subject's trait.

    risk_attitudes = staticmethod(choices.risk_attitudes)
    trait_regression = staticmethod(traits.trait_regression)

    @classmethod
    def from_scans(
        cls,
        voxels: scans.Voxels,
        *,
        omega: float = 0.5,
        tasks: Table | None = None,
        repetition_time: float = 1.0,
        **settings: Any,
    ) -> Self:
        """A spline model of one region, from each subject's array of scans × voxels.

        A subject's signal is the `omega`-quantile over voxels. Each subject is one series, unless
        `tasks` has a `start` and an `end` for each task, and perhaps its `subject`: then each
        subject's task is one series of 50 points. Scan i, from zero, is at i × `repetition_time`.
        """
        table, subjects = scans.layout(voxels, omega, tasks, repetition_time)
        settings.setdefault("splines", True)
        return cls(table, subjects=subjects, **settings)

    @classmethod
    def trait_study(
        cls,
        trait: traits.Trait,
        regions: Mapping[str, scans.Voxels],
        *,
        omega: float | Sequence[float] = (0.1, 0.5, 0.9),
        tau: float | Sequence[float] = (0.1, 0.5, 0.9),
        tasks: Table | None = None,
        repetition_time: float = 1.0,
        resamples: int = traits.RESAMPLES,
        seed: int = 0,
        progress: bool = True,
        **settings: Any,
    ) -> traits.TraitStudy:
        """The paper's table: how well the classical loadings of all `regions` predict a trait.

        It has a row for each layout (whole series, and task-wise if there are `tasks`), `omega`,
        `tau`, and one factor or two. `settings` go to each model.
        """
        omegas = options.probabilities("omega", omega)
        layouts = {"whole": None} | ({} if tasks is None else {"tasks": tasks})
        traits.check_study(trait, regions, resamples)
        cells = [(layout, w, name) for layout in layouts for w in omegas for name in regions]

        def solve(cell: tuple[str, float, str]) -> dict[float, pd.DataFrame]:
            timing: dict[str, Any] = {"tasks": layouts[cell[0]], "repetition_time": repetition_time}
            model = cls.from_scans(regions[cell[2]], omega=cell[1], tau=tau, **timing, **settings)
            return {t: traits.exposures(model.classical(), t) for t in model._levels}

        found = thread_map(solve, cells, title="Fitting regions", progress=progress)
        return traits.study(trait, dict(zip(cells, found, strict=True)), resamples, seed)

    @cached_property
    def _estimates(self) -> list[Estimate]:
        given = [self._arguments[name] for name in ("penalty", "tol", "noise_sd")]
        with one_blas_thread:
            return [estimate(self._panel, tau, *given) for tau in self._levels]

    @property
    def _width(self) -> int:
        asked = self._arguments["max_factors"]
        width = asked or _SPARE_FACTORS + max(found.rank for found in self._estimates)
        return min(width, *self._panel.x.shape, len(self._panel.series))

    def _level(self, found: Estimate) -> Level:
        lags, sigma = self._arguments["hac_lags"], self._arguments["sigma"]
        fixed = None if sigma is None else sigma.loc[found.tau].to_numpy() / self._panel.y_scale
        return Level(self._panel, found, self._priors, self._width, lags, fixed)

    def _fit_type(self) -> type[FactorExpectileFit]:
        return FactorExpectileFit

    def _draw_size(self) -> int:
        p, m = self._panel.x.shape[1], len(self._panel.series)
        return len(self._levels) * (1 + self._sandwich) * (self._width * (p + m + 1) + 6 * m)

    def _sample(self, run: Run) -> Sample:
        panel = self._panel

        def draw(found: Estimate, tick: Callable[[int], None]) -> tuple[Any, ...]:
            level = self._level(found)
            draws = posterior.draw_raw(level, run, tick)
            raw = final = posterior.identify(draws, panel, found)
            if self._sandwich:
                again = posterior.draw_sandwich(level, run, tick)
                draws = posterior.anchored(again, draws, panel, found.tau)
                final = posterior.identify(draws, panel, found)
            return level, raw, final

        steps = len(self._levels) * (1 + self._sandwich) * (run.tune + run.draws)
        shown: dict[str, Any] = {"title": "Sampling", "cores": run.cores, "progress": run.progress}
        levels, raw, final = zip(
            *run_tasks(draw, self._estimates, steps=steps, **shown), strict=True
        )
        coords = {
            "tau": self._levels,
            "factor": range(1, self._width + 1),
            "series": panel.series,
            "predictor": panel.columns,
            "point": panel.index[panel.marked_rows()],
            "row": panel.index,
        }

        def labelled(results: Sequence[posterior.Identified]) -> Any:
            variables = {
                name: (["tau", *dims], np.stack([one.variables.pop(name) for one in results], 2))
                for name, dims in _DIMS.items()
            }
            return dataset(variables, coords)

        constants = {
            "sigma": (["tau", "series"], [level.sigma * panel.y_scale for level in levels]),
            "strength": (["tau", "factor"], [one.strengths for one in final]),
            "converged": (["tau"], [int(found.converged) for found in self._estimates]),
        }
        for name in ("kappa", "lags", "persistence"):
            constants[name] = (["tau"], [getattr(level, name) for level in levels])
        return Sample(
            posterior=labelled(final),
            posterior_raw=labelled(raw) if self._sandwich else None,
            observed_data=dataset({"y": (["row", "series"], panel.observed)}, coords, draws=False),
            constant_data=dataset(constants, coords, draws=False),
            calibration=self._calibration(levels),
        )

    def _calibration(self, levels: Sequence[Level]) -> str:
        each = "; ".join(f"{x.kappa:.1f} at τ = {x.tau:g}, with {x.lags} lags" for x in levels)
        raw = f"Each series' scale is fixed at its sandwich value, times κ ({each})."
        if self._arguments["sigma"] is not None:
            raw = "Each series' scale is fixed at the given sigma."
        if not self._sandwich:
            return raw
        return (
            "The loss's scores have their estimated covariance, across series and over rows, and "
            "the factors are drawn again under it. The first is kept at least as strong as in the "
            f"raw draws, which have only this correction. {raw}"
        )


def _penalty(penalty: float | str, noise_sd: float | None, panel: Panel) -> float | str:
    if isinstance(penalty, str):
        options.choice("penalty", penalty, ("cv", "theory"))
    else:
        penalty = options.number("penalty", penalty, 0, np.finfo(float).max, closed=True)
    rows, p = panel.x.shape
    if noise_sd is not None:
        options.number("noise_sd", noise_sd, 0)
        if penalty != "theory":
            raise InputError("noise_sd serves only penalty='theory'. Pass that, or leave it out.")
    elif penalty == "theory" and rows < p + 10:
        raise InputError(
            f"With {p} predictors, {rows} rows cannot show the errors' size, which "
            "penalty='theory' needs. Give noise_sd, or use penalty='cv'."
        )
    return penalty


def _sigma(sigma: object, series: list[str], levels: list[float]) -> pd.DataFrame:
    if isinstance(sigma, pd.DataFrame) and sigma.index.is_unique and sigma.columns.is_unique:
        table = sigma.reindex(index=levels, columns=series).apply(pd.to_numeric, errors="coerce")
        if (np.isfinite(table) & (table > 0)).all(axis=None):
            return table
    raise InputError(
        "sigma must be a table of positive numbers, with a row for each tau and a column for each "
        "series. Pass the sigma of a fit to the same series and levels."
    )
