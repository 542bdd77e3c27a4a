"""One record's curves at every level, and how the verdict moves with the way they were made."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError, NotApplicableError
from ....inference.threads import one_blas_thread
from .posterior import Posterior
from .record import Record
from .smoothing import Smooth, Smoother
from .statistics import TESTS, level_table, refuse_noiseless

SIMULATIONS = 10_000
_STIFF = 100.0


@dataclass(frozen=True, eq=False)
class Study:
    """A record with its options. Nothing is smoothed until it is asked for."""

    record: Record
    taus: list[float]
    variance: float
    splines: int
    penalty: float | str
    floor: float | None
    overlap: str
    prior: np.ndarray

    @property
    def ready(self) -> bool:
        """Whether the user gave the curves."""
        return self.record.first_month is None

    @cached_property
    def _smoother(self) -> Smoother:
        return Smoother(self.record.values, self.splines)

    @cached_property
    def smooths(self) -> list[Smooth]:
        with one_blas_thread:
            return self._smoother.levels(self.taus, self.penalty)

    @cached_property
    def curves(self) -> np.ndarray:
        """(level, year, slot)."""
        if self.ready:
            curves = self.record.values[None]
        else:
            with one_blas_thread:
                curves = self._smoother.curves(self.smooths, self.floor)
        for tau, level in zip(self.taus, curves, strict=True):
            refuse_noiseless(level, self.record.years, tau)
        return curves

    def position(self, tau: float | None) -> int:
        """Where a level stands among those fitted; by default the highest."""
        return self.taus.index(
            self.taus[-1] if tau is None else options.choice("tau", tau, self.taus)
        )

    def posterior(self, curves: np.ndarray) -> Posterior:
        return Posterior(curves, self.record.years, self.variance, self.prior)

    def tests(self, curves: np.ndarray, squares: np.ndarray) -> pd.DataFrame:
        return level_table(curves, self.taus, self.record.years, self.variance, squares)

    def sensitivity(self, squares: np.ndarray) -> pd.DataFrame:
        """The p-values and the probability of stability, by overlap, penalty and level."""
        self.require_record()
        tables = {}
        with one_blas_thread:
            for key, curves in self._variants():
                stable = [self.posterior(level).probabilities[0] for level in curves]
                tables[key] = self.tests(curves, squares)[list(TESTS)].assign(stable=stable)
        return pd.concat(tables, names=["overlap", "penalty"])

    def require_record(self) -> None:
        if self.ready:
            raise NotApplicableError(
                "Ready curves have no smoothing to vary: use a model for each version of them."
            )

    def _variants(self) -> Iterator[tuple[tuple[str, str], np.ndarray]]:
        fits = {self.overlap: (self._smoother, self.smooths)}
        for rule, values in self.record.others.items():
            smoother = Smoother(values, self.splines)
            fits[rule] = smoother, smoother.levels(self.taus, self.penalty)
        changes = {"as fitted": (1, 0), "halved": (0.5, 0), "doubled": (2, 0)}
        for rule, (smoother, smooths) in fits.items():
            for name, (times, plus) in (changes | {f"{_STIFF:g}": (0, _STIFF)}).items():
                again = [
                    smoother.fit(tau, times * smooth.penalty + plus, smooth)
                    for tau, smooth in zip(self.taus, smooths, strict=True)
                ]
                yield (rule, name), smoother.curves(again, self.floor)


def target_years(year: object, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The years asked for, by default the next, and which lie beyond the record and its next."""
    asked = np.atleast_1d(np.asarray(years[-1] + 1 if year is None else year, dtype=object))
    if not asked.size:
        raise InputError("year is empty. Give one year or several.")
    targets = np.array([options.integer("year", each, 0) for each in asked])
    return targets, (targets < years[0]) | (targets > years[-1] + 1)
