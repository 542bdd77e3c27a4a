"""What a posterior says of its own default counts: yearly factors, replicates and checks."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from ....datasets.errors import listing
from ....inference.diagnostics import Finding
from ....inference.draws import dataset, interval, stacked
from ....inference.loo import Pointwise
from ....inference.protocol import Run
from ...likelihoods.defaults import draw_counts
from .dependence import DefaultHistory
from .engine import spread_out

_FEW_YEARS = 10
_MOST_GRID_ERROR = 0.05


class HistoryChecks:
    def __init__(self, history: DefaultHistory, posterior: xr.Dataset, run: Run) -> None:
        self.counts, self._run = history.maximum.counts, run
        self._shape = posterior.sizes["chain"], posterior.sizes["draw"]
        self._mu, self._pd = stacked(posterior["mu"]), stacked(posterior["pd"])
        self._rho = history.correlations(posterior)
        self._lam = np.sqrt(self._rho / (1 - self._rho))

    def pointwise(self) -> Pointwise:
        counts = self.counts

        def evaluate(years: np.ndarray) -> np.ndarray:
            values = np.array(list(map(counts.log_likelihood, self._mu, self._lam)))
            return values[:, years].reshape(*self._shape, -1)

        by_name = np.argsort(counts.ratings)  # Fits that order the ratings differently compare.
        return Pointwise("year", counts.years, counts.defaults[:, by_name], evaluate)

    def replicate(self, rng: np.random.Generator) -> xr.Dataset:
        """Counts for the same cohorts, each year with a new factor."""
        counts = self.counts
        values = draw_counts(self._pd[:, None], self._rho[:, None], counts.obligors, rng)
        values = values.reshape(*self._shape, *counts.obligors.shape)
        coords = {"year": counts.years, "rating": counts.ratings}
        return dataset({"defaults": (["year", "rating"], values)}, coords)

    @cached_property
    def replicates(self) -> np.ndarray:
        return stacked(self.replicate(self._run.rng("predictive check"))["defaults"])

    @cached_property
    def _factor_law(self) -> np.ndarray:
        draws = spread_out(len(self._mu), 400)
        laws = map(self.counts.factor_law, self._mu[draws], self._lam[draws])
        return sum(laws, np.zeros(1)) / len(draws)

    def yearly_factor(self, prob: float) -> pd.DataFrame:
        y, law = self.counts.grid[0], self._factor_law
        mean, tail = law @ y, (1 - prob) / 2
        lower, upper = np.transpose(
            [np.interp([tail, 1 - tail], row.cumsum() - row / 2, y) for row in law]
        )
        columns = {"mean": mean, "sd": np.sqrt(law @ y**2 - mean**2)}
        index = self.counts.years.rename("year")
        return pd.DataFrame(columns | {"lower": lower, "upper": upper}, index=index)

    @cached_property
    def table(self) -> pd.DataFrame:
        """Statistics of the counts, beside their replicates. `p` is P(replicate ≥ observed)."""
        obligors = self.counts.obligors

        def statistics(defaults: np.ndarray) -> dict[str, np.ndarray]:
            usual = (defaults.sum(axis=-2, keepdims=True) + 0.5) / (obligors.sum(axis=0) + 1)
            ratio = (defaults.sum(axis=-1) + 0.5) / ((usual * obligors).sum(axis=-1) + 0.5)
            swing = np.log(ratio) - np.log(ratio).mean(axis=-1, keepdims=True)
            squares = np.maximum((swing**2).sum(axis=-1), 1e-300)
            found = {
                _WORST: ratio.max(axis=-1),
                _SPREAD: ratio.std(axis=-1),
                _PERSISTENCE: (swing[..., 1:] * swing[..., :-1]).sum(axis=-1) / squares,
            }
            totals = np.moveaxis(defaults.sum(axis=-2), -1, 0)
            names = (f"defaults of {rating}" for rating in self.counts.ratings)
            return found | dict(zip(names, totals, strict=True))

        seen, rows = statistics(self.counts.defaults), {}
        for name, values in statistics(self.replicates).items():
            p = np.mean(values > seen[name]) + np.mean(values == seen[name]) / 2
            rows[name] = (float(seen[name]), np.median(values), *interval(values), p)
        columns = ["observed", "replicated", "lower", "upper", "p"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns)

    def findings(self, rated: np.ndarray) -> Iterator[Finding]:
        """`rated` holds the positions of the ratings whose estimated PDs the portfolio uses."""
        counts, widest = (
            self.counts,
            int(np.argsort(self._lam.max(axis=1))[-1 - len(self._mu) // 100]),
        )
        if (error := counts.grid_error(self._mu[widest], self._lam[widest])) > _MOST_GRID_ERROR:
            message = f"The factor's grid is too coarse: the log-likelihood errs by {error:.2g}."
            yield Finding("fail", "integration", message, "Use fixed loadings, or a tighter prior.")
        if len(counts.years) < _FEW_YEARS:
            message = (
                f"{len(counts.years)} years say little about the correlation, and may hold no "
                "downturn, so the prior matters."
            )
            remedy = "Add years, or compare with other priors={'rho': ...}."
            yield Finding("caution", "short history", message, remedy)
        if empty := [counts.ratings[r] for r in rated if not counts.defaults[:, r].any()]:
            message = f"No default was seen in {listing(empty)}, so that PD rests on the prior."
            remedy = "Pool the rating with its neighbour, or give its obligors a pd."
            yield Finding("caution", "no defaults", message, remedy)
        p = self.table["p"]
        if p[_PERSISTENCE] < 0.025:
            message = (
                f"Bad years follow bad years (autocorrelation "
                f"{self.table.loc[_PERSISTENCE, 'observed']:.2f}), but the model takes years as "
                "independent. Its intervals are then too narrow, and it ignores today's conditions."
            )
            remedy = "Read the figures as through the cycle, and use stress() for a downturn."
            yield Finding("caution", "persistence", message, remedy)
        if odd := [name for name, x in p.drop(_PERSISTENCE).items() if not 0.005 < x < 0.995]:
            message = f"The model does not reproduce the counts' {listing(odd)}."
            remedy = "Check the counts and the order of the ratings, or try correlation='rating'."
            yield Finding("caution", "predictive check", message, remedy)


_WORST = "worst year, as a multiple of the usual defaults"
_SPREAD = "sd of that multiple"
_PERSISTENCE = "autocorrelation of its logarithm"
