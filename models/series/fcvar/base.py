"""What every fractionally cointegrated VAR can do, whatever its series are."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ....datasets import options
from ....datasets.errors import InputError, quote
from ....inference.draws import dataset
from ....inference.protocol import Engine, Run, Sample
from ...base import Model, Truth
from ...likelihoods.fractional import fractional_var, symbolic_terms
from ...priors import Prior, Priors, resolve_priors
from . import rolling, sampler, selection, system
from .classical import FractionalML, curve_series, maxima_table
from .estimation import D_RANGE, estimate
from .problem import DIMS, Problem, check_length
from .results import FractionalFit, forecast_draws

ENGINES = {
    "collapsed": Engine(
        "A compiled sampler that slices d, β and μ with α, Γ and Ω integrated out, and jumps "
        "between the modes of d. Chains start at values of d spread over its range.",
        draws=2000,
    )
}


class FractionalModel[F: FractionalFit[Any]](Model[F]):
    def __init__(
        self,
        problem: Problem,
        arguments: Mapping[str, Any],
        priors: Priors | None,
        notes: Iterable[str],
    ) -> None:
        self._problem = problem
        self._horizon = options.integer("horizon", arguments["horizon"])
        student = options.choice("errors", arguments["errors"], ["student", "normal"]) == "student"
        super().__init__(arguments, _priors(problem, student, priors), notes)

    def classical(self, *, d_range: tuple[float, float] = D_RANGE) -> FractionalML:
        """Gaussian maximum likelihood, at the interior maximum in `d_range` with the largest d."""
        return FractionalML(self._problem, checked_range(d_range), self._horizon)

    def lag_test(self, max_lags: int = 3) -> pd.DataFrame:
        """Compare 0 to `max_lags` lags at full rank. `chosen` marks the lowest BIC.

        `statistic` and `p_value` test the last lag. `p_ljung_box` is the smallest among the
        series' residuals.
        """
        z, form = self._problem.z, self._problem.form
        check_length(len(z), replace(form, lags=options.integer("max_lags", max_lags)))
        return selection.lag_table(z, form, max_lags)

    def rank_test(
        self, *, level: float = 0.95, resamples: int = 99, seed: int = 0, progress: bool = True
    ) -> pd.DataFrame:
        """Test each rank against full rank. `chosen` marks the first that is not rejected.

        The statistic is χ² where d < ½. Elsewhere its p-value comes from a wild bootstrap
        under the null; `resamples=0` leaves those out.
        """
        level, count = (
            options.number("level", level, 0.5, 1),
            options.integer("resamples", resamples, 0),
        )
        if count and (count + 1) * (1 - level) < 1 - 1e-9:
            raise InputError(f"resamples={count} can never reject at level={level:g}. Use more.")
        z, form = self._problem.z, self._problem.form
        return selection.rank_table(
            z, form, level, count, options.integer("seed", seed, 0), progress
        )

    def compare_forecasts(
        self, window: int | None = None, *, step: int = 1, progress: bool = True
    ) -> rolling.ForecastComparison:
        """Rolling one-step forecasts by maximum likelihood, beside VARs, no change and the mean.

        Every forecaster is refitted each `step` periods to the last `window`: by default the
        paper's 420, or 80% of a shorter history.
        """
        usual = min(420, 4 * len(self._problem.table) // 5)
        size = usual if window is None else options.integer("window", window)
        step = options.integer("step", step)
        return rolling.compare(self._problem, self._history, *self._contest(), size, step, progress)

    def to_pymc(self) -> Any:
        """The same posterior, with the Student weights integrated out and α, Γ and Ω left in."""
        import pymc as pm
        import pytensor.tensor as pt

        problem, priors, z = self._problem, self._priors, self._problem.z
        form, n = problem.form, problem.form.n
        coords = {dim: labels.to_numpy() for dim, labels in problem.coords().items()}
        with pm.Model(coords=coords) as model:
            d = form.d
            if d is None:
                order = priors["d"]["power"] + 1
                low, high = priors["d"]["lower"] ** order, priors["d"]["upper"] ** order
                d = pm.Deterministic("d", pm.Uniform("d_raised", low, high) ** (1 / order))
            mu = priors["mu"].to_pymc("mu", dims="series") if "mu" in priors else None
            beta = pt.as_tensor(np.nan_to_num(form.pattern))
            if form.free.any():
                free = priors["beta"].to_pymc("beta_scaled", shape=int(form.free.sum()))
                beta = beta[np.nonzero(form.free)].set(
                    free * sampler.beta_units(z, form)[form.free]
                )
            # Bartlett's decomposition of the inverse Wishart, for the series in reverse order.
            squares = pm.ChiSquared("bartlett_diagonal", priors["Omega"]["nu"] - np.arange(n)[::-1])
            bartlett = pt.diag(squares**0.5)
            if n > 1:
                below = pm.Normal("bartlett_below", shape=n * (n - 1) // 2)
                bartlett = bartlett[np.tril_indices(n, -1)].set(below)
            root = pt.linalg.solve_triangular(bartlett, np.eye(n), lower=True)
            root = np.sqrt(priors["Omega"]["scale"])[:, None] * root
            omega = pm.Deterministic("Omega", root @ root.T, dims=DIMS["Omega"])
            values = symbolic_terms(z, d, mu, form.lags, form.deterministic, form.initial)
            alpha, gamma, edge = None, [], form.lags * n
            if count := edge + form.rank:
                x = pt.concatenate([values[:edge], beta.T @ values[edge : edge + n]])
                scaled = pm.MvNormal("coefficients", np.zeros(n), chol=root, shape=(count, n))
                information = pt.linalg.cholesky(x @ x.T / len(problem.scored))
                slopes = pt.linalg.solve_triangular(information.T, scaled, lower=False).T
                slopes *= priors["coefficients"]["sigma"]
                gamma = [slopes[:, start : start + n] for start in range(0, edge, n)]
            if form.lags:
                pm.Deterministic("Gamma", pt.stack(gamma), dims=DIMS["Gamma"])
            if form.rank:
                alpha = pm.Deterministic("alpha", slopes[:, edge:], dims=DIMS["alpha"])
                pm.Deterministic("beta", beta, dims=DIMS["beta"])
                if mu is not None and form.deterministic != "level":
                    pm.Deterministic("rho", -mu @ beta, dims="relation")
            nu = None
            if "nu_minus_2" in priors:
                nu = pm.Deterministic("nu", 2 + priors["nu_minus_2"].to_pymc("nu_minus_2"))
            fractional_var(
                "z",
                *(d, alpha, beta, gamma, omega),
                observed=z,
                mu=mu,
                nu=nu,
                deterministic=form.deterministic,
                initial=form.initial,
                dims=("date", "series"),
            )
        return model

    def prior_predictive(self, *, draws: int = 500, seed: int | None = None) -> xr.DataTree:
        """Draws from the priors, and of each period given the observed ones before it."""
        import pytensor

        with pytensor.config.change_flags(mode="FAST_COMPILE"):  # Compiling outlasts drawing.
            return super().prior_predictive(draws=draws, seed=seed)

    def _history(self, start: int, stop: int) -> np.ndarray:
        """Rows of the system, as they could have been computed at `stop`."""
        return self._problem.z[start:stop]

    def _contest(self) -> tuple[Sequence[int], dict[str, tuple[Sequence[int], int]]]:
        """The series whose forecasts are scored, and each rival VAR's series and lags."""
        every = list(range(self._problem.form.n))
        return every, {"VAR": (every, self._problem.form.lags + 1)}

    def _derived(self, theta: system.Parameters) -> dict[str, np.ndarray]:
        """Further scalar quantities to store."""
        return {}

    def _truth(self, theta: system.Parameters, nu: float | None) -> Truth:
        """A simulator's parameters as this model names them. Fixed entries are NaN."""
        form = replace(self._problem.form, lags=theta.gamma.shape[1])
        named = self._problem.named(theta) | self._derived(theta)
        named["impulse_response"] = system.impulse_responses(
            theta, form, self._horizon, "orthogonal"
        )
        named["impulse_response"][:, 0, *np.triu_indices(form.n, 1)] = np.nan
        truth = {name: x[0] for name, x in named.items()}
        if form.rank:
            truth["beta"] = np.where(form.free, truth["beta"], np.nan)
        if form.lags != self._problem.form.lags:
            truth.pop("Gamma", None)
        return truth | ({"nu": nu} if nu and "nu_minus_2" in self._priors else {})

    def _sample(self, run: Run) -> Sample:
        problem, z, form = self._problem, self._problem.z, self._problem.form
        theta, nu = sampler.sample(z, form, self._priors, run)
        draws = problem.named(theta) | self._derived(theta) | ({} if nu is None else {"nu": nu})
        draws["impulse_response"] = system.impulse_responses(
            theta, form, self._horizon, "orthogonal"
        )
        draws["forecast"] = forecast_draws(problem, theta, nu, self._horizon, run)
        variables = {
            name: (DIMS.get(name, []), x.reshape(run.chains, run.draws, *x.shape[1:]))
            for name, x in draws.items()
        }
        coords, found = problem.coords(self._horizon), estimate(z, form)
        observed = {"z": (["date", "series"], z[form.initial :].copy())}
        return Sample(
            dataset(variables, coords),
            dataset(observed, coords, draws=False),
            extras={"profile": curve_series(found), "maxima": maxima_table(found)},
        )

    def _draw_size(self) -> int:
        form = self._problem.form
        return form.n * (form.n + 1) * (self._horizon + form.lags + 5)


def checked_range(d_range: Any) -> tuple[float, float]:
    if np.shape(d_range) != (2,):
        raise InputError(f"d_range must be a pair such as {D_RANGE}, not {quote(d_range)}.")
    low = options.number("The lower end of d", d_range[0], *D_RANGE, closed=True)
    return low, options.number("The upper end of d", d_range[1], low + 0.01, 2, closed=True)


def _priors(problem: Problem, student: bool, overrides: Priors | None) -> dict[str, Prior]:
    z, form = problem.z, problem.form
    # With lags, every order below the true one fits about as well, and gains by chance in the n²
    # coefficients of a lag and by leaving β loose. A flat prior then settles far too low. Like the
    # classical estimate, this one prefers the largest order that fits. Its power is empirical.
    power = min(form.n, 4) ** 2 / 2 if form.lags else 0
    defaults = {
        "d": Prior("PowerLaw", power=power, lower=0.05, upper=1.5),
        "beta": Prior("StudentT", nu=1, mu=0, sigma=1),
        "mu": Prior("Normal", mu=z.mean(axis=0), sigma=2 * z.std(axis=0)),
        "coefficients": Prior("MatrixNormal", sigma=1),
        "Omega": Prior("InverseWishart", nu=form.n + 2, scale=0.1 * np.diff(z, axis=0).var(axis=0)),
        "nu_minus_2": Prior("Gamma", alpha=2, beta=0.1),
    }
    used = {
        "d": form.d is None,
        "beta": form.free.any(),
        "mu": form.constants,
        "nu_minus_2": student,
    }
    priors = resolve_priors(
        {name: x for name, x in defaults.items() if used.get(name, True)}, overrides
    )
    if "d" in priors:
        checked_range((priors["d"]["lower"], priors["d"]["upper"]))
        options.number("The power of the prior 'd'", priors["d"]["power"], 0, 50, closed=True)
    if priors["Omega"]["nu"] <= form.n - 1 or (priors["Omega"]["scale"] <= 0).any():
        raise InputError(f"The prior 'Omega' needs nu above {form.n - 1}, and a positive scale.")
    return priors
