"""What inference needs to know about a model, and what an engine hands back."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol, Self

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    from .classical import Classical

type DrawKind = Literal["chain", "independent", "fixed"]


@dataclass(frozen=True)
class Engine:
    """One way to draw from a model's posterior, with its default run length."""

    description: str
    kind: DrawKind = "chain"
    """R-hat and ESS judge chains; Monte Carlo error judges the rest. Fixed draws do not vary."""
    draws: int = 1000
    tune: int = 500
    chains: int = 4


@dataclass(frozen=True)
class About:
    """A model's entry in the catalog, and the closing lines of its report."""

    title: str
    family: str
    question: str
    paper: str
    departures: tuple[str, ...]
    engines: Mapping[str, Engine]
    coverage: tuple[str, ...] = ()
    """Which intervals were too short or too wide in simulations. Every report shows these."""


@dataclass(frozen=True)
class Run:
    """The settings of one fit, and the source of all its randomness."""

    seed: int
    engine: str
    kind: DrawKind
    draws: int
    tune: int
    chains: int
    cores: int | None = field(default=None, compare=False, repr=False)
    progress: bool = field(default=False, compare=False, repr=False)

    def rng(self, purpose: str, number: int = 0) -> np.random.Generator:
        """A stream of its own for each purpose and number, so that order of work never matters."""
        key = (zlib.crc32(purpose.encode()), number)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


@dataclass(frozen=True)
class Sample:
    """What a model's sampling returns."""

    posterior: xr.Dataset
    """The draws that users see: calibrated, and in their units."""
    observed_data: xr.Dataset
    constant_data: xr.Dataset = field(default_factory=xr.Dataset)
    sample_stats: xr.Dataset = field(default_factory=xr.Dataset)
    posterior_raw: xr.Dataset | None = None
    """The draws before calibration, if there was one."""
    calibration: str = "None is needed: the posterior rests on a full likelihood."
    """Which correction was applied, as a sentence for the report."""
    extras: Mapping[str, Any] = field(default_factory=dict)
    """Other results to keep with the fit: tables, arrays, numbers and text."""


class Subject(Protocol):
    """A model, as a `Fit` sees it."""

    about: ClassVar[About]
    _arguments: dict[str, Any]
    _notes: list[str]
    _synthetic: str

    @property
    def priors(self) -> Mapping[str, object]: ...

    def classical(self) -> "Classical": ...

    def _state(self) -> dict[str, Any]: ...

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self: ...

    def _fit_type(self) -> Any: ...
