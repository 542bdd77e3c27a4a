"""What an FCVAR's posterior answers."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ....datasets import options
from ....datasets.errors import InputError, NotApplicableError, listing
from ....datasets.sizes import check_size
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, interval, stacked
from ....inference.fit import Fit
from ....inference.loo import Pointwise
from ....inference.plots import Figure, Plot
from ....inference.protocol import Run
from ....inference.report.blocks import Block, TableBlock
from . import selection, system, views
from .classical import long_table
from .problem import DIMS, Problem
from .system import Parameters

if TYPE_CHECKING:
    from .base import FractionalModel

_CHECK_DRAWS = 200
_SPREAD_DRAWS = 1000


def forecast_draws(
    problem: Problem, theta: Parameters, nu: Any, horizon: int, run: Run
) -> np.ndarray:
    errors = system.draw_errors(run.rng("forecast"), theta.omega, nu, horizon)
    return system.extend(problem.z, errors, theta, problem.form)


def _quantiles(draws: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    lower, upper = interval(draws, prob)
    return {"lower": lower, "median": np.median(draws, axis=0), "upper": upper}


class FractionalFit[M: "FractionalModel[Any]"](Fit[M]):
    """The posterior of a fractionally cointegrated VAR."""

    _reported = ("d", "beta", "alpha", "Gamma", "mu", "rho", "nu")

    def predict(self, horizon: int | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """Forecasts by target date and series, with the uncertainty of parameters and errors.

        With Student errors they describe the centre of a skewed series, not its mean.
        """
        problem, steps = self.model._problem, self._steps(horizon, 1)
        draws = forecast_draws(problem, self._theta, self._nu, steps, self.run)
        mean = system.extend(problem.z, np.zeros_like(draws), self._theta, problem.form).mean(
            axis=0
        )
        levels = {dim: problem.coords(steps)[dim] for dim in DIMS["forecast"]}
        return long_table({"mean": mean, **_quantiles(draws, prob)}, levels)

    def impulse_responses(
        self, horizon: int | None = None, *, shock: str = "orthogonal", prob: float = PROB
    ) -> pd.DataFrame:
        """Each series' response to a shock in each, by step.

        "orthogonal" shocks follow the Cholesky factor of `Omega`, so depend on the columns' order;
        "generalised" ones put each series first in turn; "unit" ones add 1 to one series alone.
        """
        options.choice("shock", shock, ["orthogonal", "generalised", "unit"])
        problem = self.model._problem
        steps = self._steps(horizon, problem.form.n)
        draws = system.impulse_responses(self._theta, problem.form, steps, shock)
        levels = {dim: problem.coords(steps)[dim] for dim in DIMS["impulse_response"]}
        return long_table(_quantiles(draws, prob), levels)

    def spreads(self, *, prob: float = PROB) -> pd.DataFrame:
        """The distance β′(z - μ) from each long-run relation, with the whole sample's β and μ."""
        problem = self.model._problem
        if not problem.form.rank:
            raise NotApplicableError("A model of rank 0 has no long-run relation: use rank=1.")
        draws = problem.spreads(self._theta.take(self._thinned(_SPREAD_DRAWS)))
        levels = {"date": problem.table.index, "relation": problem.relations}
        return long_table(_quantiles(draws, prob), levels)

    def residual_tests(self) -> pd.DataFrame:
        """Moments and Ljung-Box tests of the one-step errors' normal scores.

        `covered` is the share of periods inside the one-step 90% interval.
        """
        covered = (self._scores.abs() < special.ndtri((1 + PROB) / 2)).mean()
        return selection.residual_table(self._scores).assign(covered=covered)

    def _steps(self, horizon: int | None, width: int) -> int:
        steps = self.model._horizon if horizon is None else options.integer("horizon", horizon)
        size = 8 * self._draw_count * steps * width * self.model._problem.form.n
        check_size("draw_bytes", size, f"A horizon of {steps:,}", "Shorten it")
        return steps

    def _thinned(self, most: int) -> slice:
        return slice(None, None, -(-self._draw_count // most))

    @cached_property
    def _theta(self) -> Parameters:
        draws = {str(name): stacked(x) for name, x in self.posterior.items()}
        count, n = draws["Omega"].shape[:2]
        beta, alpha = (draws.get(name, np.empty((count, n, 0))) for name in ("beta", "alpha"))
        mu = draws.get("mu", np.zeros((count, n)))
        if "rho" in draws:
            mu = -np.vecmat(draws["rho"], np.linalg.pinv(beta))
        gamma = draws.get("Gamma", np.empty((count, 0, n, n)))
        return Parameters(draws["d"], mu, beta, alpha, gamma, draws["Omega"])

    @property
    def _nu(self) -> np.ndarray | None:
        return stacked(self.posterior["nu"]) if "nu" in self.posterior else None

    @cached_property
    def _scores(self) -> pd.DataFrame:
        problem, some = self.model._problem, self._thinned(_CHECK_DRAWS)
        theta = self._theta.take(some)
        errors = system.residuals(problem.z, theta, problem.form)
        errors /= np.sqrt(np.diagonal(theta.omega, 0, 1, 2))[:, None]
        nu = 1e12 if self._nu is None else self._nu[some, None, None]
        below = special.stdtr(nu, errors).mean(axis=0).clip(1e-15, 1 - 1e-15)
        return pd.DataFrame(special.ndtri(below), problem.scored.index, problem.table.columns)

    def _by_chain(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.posterior.sizes["chain"], -1, *values.shape[1:])

    def _pointwise(self) -> dict[str, Pointwise]:
        problem, nu, n = self.model._problem, self._nu, self.model._problem.form.n

        def evaluate(rows: np.ndarray) -> np.ndarray:
            parts = []
            for _, part in self._theta.chunks(problem.z.size):
                errors = system.residuals(problem.z, part, problem.form)[:, rows]
                parts.append(np.vecdot(errors @ np.linalg.inv(part.omega), errors))
            distance = np.concatenate(parts)
            scale = np.linalg.slogdet(np.pi * self._theta.omega).logabsdet[:, None] / 2
            if nu is None:
                return self._by_chain(-scale - n / 2 * np.log(2) - distance / 2)
            df = nu[:, None]
            scale += special.gammaln(df / 2) - special.gammaln((df + n) / 2) + n / 2 * np.log(df)
            return self._by_chain(-scale - (df + n) / 2 * np.log1p(distance / df))

        return {"z": Pointwise("date", problem.scored.index, problem.scored.to_numpy(), evaluate)}

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        """Each period given the observed ones before it."""
        problem, theta = self.model._problem, self._theta
        values = problem.scored.to_numpy() - system.residuals(problem.z, theta, problem.form)
        values += system.draw_errors(rng, theta.omega, self._nu, len(problem.scored))
        return dataset({"z": (["date", "series"], self._by_chain(values))}, problem.coords())

    def _findings(self) -> Iterator[Finding]:
        form, d = self.model._problem.form, self._theta.d
        if form.d is None:
            yield from self._order_findings(d)
        explosive = np.mean(system.growth(self._theta.take(self._thinned(_CHECK_DRAWS))) > 1.01)
        if explosive > 0.1:
            message = f"{explosive:.0%} of the draws have a root that grows by over 1% a period."
            remedy = "Distrust long forecasts and responses. Take logs, or change the rank."
            yield Finding("fail" if explosive > 0.9 else "caution", "explosive", message, remedy)
        tests = self.residual_tests()
        if len(bad := tests.index[tests["p_value"] < 0.01 / form.n]):
            message = f"The errors of {listing(bad)} are autocorrelated."
            yield Finding("caution", "lags", message, "See lag_test(), and add a lag.")
        if len(bad := tests.index[tests["p_squares"] < 0.01 / form.n]):
            message = (
                f"The errors of {listing(bad)} have calm and turbulent spells, which the model "
                "lacks. Forecast intervals are too narrow in turbulence, and those of the "
                "coefficients may be too."
            )
            remedy = "Compare with se_sandwich in classical().summary()."
            yield Finding("caution", "changing variance", message, remedy)
        if self._nu is None and (worst := tests["kurtosis"].max()) > 6:
            message = f"The errors have a kurtosis of up to {worst:.0f}, where normal ones have 3."
            remedy = 'Use errors="student", or se_sandwich in classical().summary().'
            yield Finding("caution", "heavy tails", message, remedy)

    def _order_findings(self, d: np.ndarray) -> Iterator[Finding]:
        prior, maxima = self.model.priors["d"], self._extras["maxima"]
        for bound in (prior["lower"], prior["upper"]):
            if (
                share := np.mean(np.abs(d - bound) < 0.02 * (prior["upper"] - prior["lower"]))
            ) > 0.1:
                message = f"{share:.0%} of the draws of d lie at the prior's bound, {bound:g}."
                remedy = "The answer depends on that bound: use fewer lags, fix d, or move it."
                yield Finding("caution", "order", message, remedy)
        form = self.model._problem.form
        if form.lags and form.rank and np.median(d) < 0.2:
            message = (
                f"With d near {np.median(d):.2f}, the long-run and short-run terms are almost the "
                "same series, so α and Γ offset each other and their signs mean little."
            )
            remedy = "Use fewer lags, or fix d."
            yield Finding("fail", "weak identification", message, remedy)
        curve = self._extras["profile"].loc[prior["lower"] : np.median(d) / 2]
        if prior["power"] and curve.max() > maxima["log_likelihood"][maxima["chosen"]].item() - 2:
            message = (
                f"The Gaussian likelihood does not rule out a d of {curve.idxmax():.2f}. The lower "
                "end of d's interval rests on the prior, which prefers the largest order that fits."
            )
            remedy = "Fix d at a lower value too, and rely on what holds at both."
            yield Finding("caution", "prior of d", message, remedy)
        lower, upper = interval(d, 0.999)
        chosen, rivals = maxima["d"][maxima["chosen"]].item(), maxima["log_likelihood"].max() - 5
        if (close := maxima["d"][(maxima["log_likelihood"] > rivals) | maxima["chosen"]]).size > 1:
            message = (
                f"The likelihood has rival maxima, at d = {listing(close.round(2))}. α and Γ "
                "mean different things at each."
            )
            remedy = 'See plot("d"). Use fewer lags, fix d, or narrow its prior.'
            yield Finding("caution", "weak identification", message, remedy)
        # A low mode can imitate a higher one, and beat it by chance.
        imitates = form.lags and max(interval(d, PROB)[1], np.median(d) / 0.75) < chosen
        if imitates and chosen < prior["upper"]:
            message = (
                f"The posterior puts d near {np.median(d):.2f}, but the Gaussian likelihood has a "
                f"maximum at {chosen:.2f}. With lags, a low d can imitate a higher one, so d, α "
                "and Γ may all be wrong."
            )
            remedy = "Use fewer lags, or fix d at each value and rely on what holds at both."
            yield Finding("fail", "order", message, remedy)
        elif not lower < chosen < upper:
            message = (
                f"The posterior puts d near {np.median(d):.2f}, and Gaussian maximum likelihood at "
                f"{chosen:.2f}, so their α and Γ are not comparable."
            )
            remedy = "Fix d at each value, and rely on what holds at both."
            yield Finding("caution", "order", message, remedy)

    def _headline(self) -> TableBlock:
        names = [name for name in ("d", "beta", "alpha", "nu") if name in self.posterior]
        table = self.summary(names)
        caption = (
            f"Posterior medians with {PROB:.0%} intervals: the order of integration d, the "
            "long-run relations β, and the speed α at which each series responds to them. "
            f"P(d < ½), that the series are stationary, is {np.mean(self._theta.d < 0.5):.2f}."
        )
        return TableBlock(table.loc[table["sd"] > 0, ["median", "lower", "upper"]], caption)

    def _checks(self) -> Iterator[Block]:
        yield TableBlock(
            self.residual_tests(),
            "Normal scores of the one-step errors, in sample: their moments, Ljung-Box tests at 12 "
            f"lags of them and of their squares, and the share inside the {PROB:.0%} interval.",
        )
        try:
            step = -(-len(self.model._problem.table) // 60)
            comparison = self.model.compare_forecasts(step=step, progress=False)
        except InputError:
            yield "The history is too short to compare forecasts out of sample."
            return
        yield comparison._block()
        yield Plot(
            comparison.plot, f"A rising line favours the FCVAR. Refitted every {step} periods."
        )

    def _plot_forecast(self, horizon: int | None = None, prob: float = PROB) -> Figure:
        ahead = self.predict(horizon, prob=prob)
        history = self.model._problem.table.tail(max(36, 4 * len(ahead.index.unique("target"))))
        return views.forecasts(history, ahead)

    def _plots(self) -> dict[str, Plot]:
        form, band = self.model._problem.form, f"medians and {PROB:.0%} intervals"
        centre = " With Student errors they describe a skewed series' centre, not its mean."
        found = {
            "forecast": Plot(
                self._plot_forecast, f"Forecasts: {band}.{centre * (self._nu is not None)}"
            ),
            "spread": Plot(
                lambda prob=PROB: views.spreads(self.spreads(prob=prob)),
                f"The distance from each long-run relation: {band}.",
            ),
            "impulse": Plot(
                lambda **settings: views.impulses(self.impulse_responses(**settings)),
                f"Responses to orthogonal shocks, in the order of the columns: {band}.",
            ),
            "d": Plot(
                lambda: views.profile(
                    self._extras["profile"], self._extras["maxima"], self._theta.d
                ),
                "The memory of the series. Under ½ they are stationary; under 1, shocks fade.",
            ),
            "residuals": Plot(
                lambda: views.residuals(self._scores),
                "One-step errors. Both panels should follow their grey lines.",
                check=True,
            ),
        }
        absent = {"spread": not form.rank, "d": form.d is not None}
        return {name: plot for name, plot in found.items() if not absent.get(name)}
