"""What the fits of the additive and partially linear models share."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from ...datasets.errors import listing
from ...inference.diagnostics import Finding
from ...inference.fit import Fit
from ...inference.loo import Pointwise
from ...inference.protocol import Subject
from .penalised import SplineRegression

STORED = np.linspace(0, 1, 21).round(2)
"""The positions on [0, 1] at which the posterior holds each curve."""


class _SplineModel(Subject, Protocol):
    _core: SplineRegression
    _binary: bool
    _cautions: list[Finding]


class SplineFit[M: _SplineModel](Fit[M]):
    """The posterior of a penalised-spline regression."""

    @abstractmethod
    def _residual_groups(self) -> dict[str, pd.DataFrame]: ...

    @cached_property
    def _core(self) -> SplineRegression:
        return replace(self.model._core, saved_bases=self._extras["bases"])

    @cached_property
    def _fitted(self) -> np.ndarray:
        """η at the posterior mean."""
        draws = self.posterior[["beta", "spline"] if self._core.terms else ["beta"]]
        return np.asarray(self._core.eta(draws.mean(["chain", "draw"], keepdims=True))[0, 0])

    @property
    def _parameters(self) -> int:
        """About how many are fitted, with two for a curve."""
        return 1 + len(self._core.columns) + 2 * len(self._core.terms)

    def _findings(self) -> Iterator[Finding]:
        y, eta, count = self._core.y, self._fitted, self._parameters
        yield from self._core.findings(self.run, self._extras)
        yield from self.model._cautions
        if self.model._binary and eta[y == 1].min() > eta[y == 0].max():
            message = "The score separates the classes perfectly, so only the priors bound it."
            yield Finding("fail", "separation", message, "Look for a leak, or use fewer terms.")
        if self.model._binary and (rare := int(min(y.sum(), np.sum(1 - y)))) < 5 * count:
            message = f"The rarer class has {rare} rows for about {count} parameters."
            remedy = "The priors matter, and classical intervals are rough: use fewer terms."
            yield Finding("caution", "few events", message, remedy)
        groups = {name: t["z"][t["enough"]] for name, t in self._residual_groups().items()}
        if poor := [name for name, z in groups.items() if stats.chi2.sf(z @ z, len(z)) < 1e-3]:
            message = f"Residuals show a pattern along {listing(poor)}, which the model misses."
            remedy = (
                'See plot("residuals"). Transform the predictor, or add a dummy for a jump or a '
                "missing interaction."
            )
            yield Finding("caution", "lack of fit", message, remedy)

    def _monitored(self) -> xr.Dataset:
        raw = super()._monitored()
        return raw.assign(curve=self.posterior["curve"][..., ::5]) if self._core.terms else raw

    def _pointwise(self) -> dict[str, Pointwise]:
        return self._core.pointwise(self.posterior)

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        return self._core.replicate(self.posterior, rng)
