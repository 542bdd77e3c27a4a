"""What an FCVAR's posterior answers."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ....datasets import options
from ....datasets.errors import InputError, NotApplicableError
from ....datasets.sizes import check_size
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, interval, stacked
from ....inference.fit import Fit
from ....inference.loo import Pointwise
from ....inference.plots import Figure, Plot
from ....inference.protocol import Run
from ....inference.report.blocks import Block, TableBlock
from . import findings, selection, system, views
from .classical import long_table
from .problem import DIMS, Problem
from .system import Parameters

if TYPE_CHECKING:
    from .base import FractionalModel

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
        problem, some = self.model._problem, self._thinned(findings.CHECK_DRAWS)
        theta = self._theta.take(some)
        errors = system.residuals(problem.z, theta, problem.form)
        errors /= np.sqrt(np.diagonal(theta.omega, 0, 1, 2))[:, None]
        nu = 1e12 if self._nu is None else self._nu[some, None, None]
        below = special.stdtr(nu, errors).mean(axis=0).clip(1e-15, 1 - 1e-15)
        return pd.DataFrame(special.ndtri(below), problem.scored.index, problem.table.columns)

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
        return findings.review(self)

    def _headline(self) -> TableBlock:
        names = [name for name in ("d", "beta", "alpha", "nu") if name in self.posterior]
        table = self.summary(names)
        caption = (
            f"Posterior medians with {PROB:.0%} intervals: the order of integration d, the "
            "long-run relations β, the speed α at which each series responds to them, and any "
            "degrees of freedom ν of the errors. "
            f"P(d < ½), that the series are stationary, is {np.mean(self._theta.d < 0.5):.2f}."
        )
        return TableBlock(table.loc[table["sd"] > 0, ["median", "lower", "upper"]], caption)

    def _answer(self) -> Iterator[Block]:
        yield f"{self._memory()} {self._relations()}"
        yield self._plots()["forecast"]
        yield self._headline()

    def _memory(self) -> str:
        """What d says of shocks, in words."""
        lower, upper = interval(self._theta.d)
        if upper < 0.5:
            meaning = "Shocks fade, and the series are stationary"
        elif upper < 1:
            meaning = "Shocks fade, but slowly"
        else:
            meaning = "Shocks are permanent" if lower >= 1 else "Shocks may be permanent"
        spread = f"{PROB:.0%} interval {lower:.2f} to {upper:.2f}" if lower < upper else "fixed"
        return f"{meaning}: the order d is {np.median(self._theta.d):.2f} ({spread})."

    def _relations(self) -> str:
        """Each relation at its median, and which series clearly respond to it."""
        problem, theta, clauses = self.model._problem, self._theta, []
        if not problem.form.rank:
            return "The model has rank 0, so nothing ties the series together."
        names, beta = problem.table.columns, np.median(theta.beta, axis=0)
        loose = (np.prod(interval(theta.beta), axis=0) < 0).any(axis=0)
        moves = np.prod(interval(theta.alpha), axis=0) > 0
        for j, weights in enumerate(beta.T):
            terms = [
                f"{'−' if x < 0 else '+'} {f'{abs(x):.3g} × ' * (abs(x).item() != 1)}{name}"
                for name, x in zip(names, weights, strict=True)
                if x
            ]
            who = " and ".join(names[moves[:, j]])
            pull = f"a gap moves {who}" if who else "no series clearly responds to a gap"
            doubt = "; the sign of a weight is in doubt" * bool(loose[j])
            clauses.append(f"{' '.join(terms).removeprefix('+ ')} ({pull}{doubt})")
        relations = "relations are" if len(clauses) > 1 else "relation is"
        return f"Given rank {len(clauses)}, the long-run {relations} {' and '.join(clauses)}."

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
        yield comparison._verdict()
        yield comparison._block()
        caption = (
            "Each rival's cumulative squared error, less the FCVAR's: a rising line favours the "
            f"FCVAR, and a far worse rival leaves the frame. Refitted every {step} periods."
        )
        yield Plot(comparison.plot, caption)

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
