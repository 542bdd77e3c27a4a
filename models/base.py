"""The base of every model: construction validates, and `fit` samples."""

import inspect
import platform
import secrets
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.metadata import version
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from ..datasets import options
from ..datasets.errors import FitWarning, unknown, warn
from ..datasets.sizes import check_size
from ..inference.classical import Classical
from ..inference.codec import SavedCallable
from ..inference.fit import Fit
from ..inference.protocol import About, Run, Sample
from ..inference.threads import one_blas_thread
from .formula import Design
from .priors import Prior

type Truth = dict[str, Any]
"""True values under the posterior's names: numbers, or arrays with the variable's own dims."""


class Model[F: Fit[Any]](ABC):
    """A method applied to a user's data. The constructor checks and copies; it never samples."""

    about: ClassVar[About]
    _synthetic = ""
    """What is made up in an example's data, as a sentence for the top of its report."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        for name in kwargs:
            if name not in cls._parameters():
                raise unknown(f"option of {cls.__name__}:", name, cls._parameters())
        return super().__new__(cls)

    def __init__(
        self,
        arguments: Mapping[str, Any],
        priors: Mapping[str, Prior] | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        """Record what a subclass was built from, once it has checked it.

        `arguments` holds every constructor argument but `priors`, in a form that builds the same
        model again: a saved fit is restored from it. `notes` go into the report's data section.
        """
        if odd := set(arguments) ^ (set(self._parameters()) - {"priors"}):
            raise TypeError(f"{type(self).__name__} must record its arguments; these differ: {odd}")
        self._arguments = dict(arguments)
        self._priors = dict(priors or {})
        self._notes = list(notes)

    @property
    def priors(self) -> dict[str, Prior]:
        """The priors in force. Change them with the constructor's `priors={name: ...}`."""
        return dict(self._priors)

    @classmethod
    @abstractmethod
    def example(cls, *, small: bool = False) -> Self:
        """A ready model on bundled data; a tiny one if `small`."""

    @classmethod
    @abstractmethod
    def simulate(cls, *, seed: int) -> tuple[Self, Truth]:
        """A model on simulated data, and the true values under the posterior's names."""

    @abstractmethod
    def classical(self) -> Classical:
        """The paper's own estimator, test or algorithm."""

    @abstractmethod
    def to_pymc(self) -> Any:
        """The raw posterior as a `pm.Model`, to inspect or extend."""

    def fit(
        self,
        *,
        seed: int | None = None,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        engine: str | None = None,
        cores: int | None = None,
        progress: bool = True,
    ) -> F:
        """Draw from the posterior, and warn if the result fails `diagnose()`.

        Parameters
        ----------
        seed
            The same seed gives the same draws on any number of cores. Without one, a seed is
            chosen and kept in `fit.run.seed`.
        draws, tune, chains
            Kept draws and warm-up for each chain. The defaults are the engine's.
        engine
            One of the model's engines in `riskzoo.catalog()`; by default the first that applies.
        cores
            The most threads to use; by default all cores.
        progress
            Show a bar for work that takes more than two seconds.
        """
        for value in self._arguments.values():
            if isinstance(value, SavedCallable):
                value()
        valid = self._engines()
        engine = valid[0] if engine is None else options.choice("engine", engine, valid)
        usual = self.about.engines[engine]
        run = Run(
            seed=secrets.randbits(32) if seed is None else options.integer("seed", seed, 0),
            engine=engine,
            kind=usual.kind,
            draws=usual.draws if draws is None else options.integer("draws", draws),
            tune=usual.tune if tune is None else options.integer("tune", tune, 0),
            chains=usual.chains if chains is None else options.integer("chains", chains),
            cores=None if cores is None else options.integer("cores", cores),
            progress=options.flag("progress", progress),
        )
        what = f"{run.chains} × {run.draws:,} draws of {self._draw_size():,} numbers"
        size = 8 * run.chains * run.draws * self._draw_size()
        check_size("draw_bytes", size, what, "Ask for fewer draws or chains")
        with one_blas_thread:
            sample = self._sample(run)
            fit = self._fit_type()(
                self, _tree(sample), run, sample.calibration, sample.extras, _versions()
            )
            if not fit.diagnose().ok:
                warn(repr(fit.diagnose()), FitWarning)
        return fit

    def prior_predictive(self, *, draws: int = 500, seed: int | None = None) -> xr.DataTree:
        """Draws of the parameters, and of the data, from the priors alone."""
        import pymc as pm

        draws, rng = options.integer("draws", draws), np.random.default_rng(seed)
        model = self.to_pymc()
        cells = sum(model.rvs_to_values[rv].size.eval() for rv in model.observed_RVs)
        check_size("draw_bytes", 8 * draws * cells, "The prior predictive", "Ask for fewer draws")
        return pm.sample_prior_predictive(draws, model=model, random_seed=rng)

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            if isinstance(value, Fit):
                return f"<fit of {type(value.model).__name__}>"
            shape = getattr(value, "shape", ())
            return f"<{' × '.join(map(str, shape))}>" if shape else repr(value)

        inside = (f"{name}={brief(x)}" for name, x in self._arguments.items() if x is not None)
        return f"{type(self).__name__}({', '.join(inside)})"

    # What a subclass provides.

    @abstractmethod
    def _sample(self, run: Run) -> Sample:
        """Draw with `run.engine`, taking all randomness from `run.rng`."""

    @abstractmethod
    def _fit_type(self) -> type[F]:
        """The subclass of `Fit` that holds this method's answers."""

    @abstractmethod
    def _draw_size(self) -> int:
        """About how many numbers one draw stores, for `limits.draw_bytes`."""

    def _engines(self) -> list[str]:
        """The engines that apply with these options, the default first."""
        return list(self.about.engines)

    # Saving.

    @classmethod
    def _parameters(cls) -> list[str]:
        return list(inspect.signature(cls.__init__).parameters)[1:]

    def _designs(self) -> dict[str, Design]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Design)}

    def _state(self) -> dict[str, Any]:
        """Plain data from which `_restore` builds this model, whatever the defaults are by then."""
        arguments = dict(self._arguments)
        if "priors" in self._parameters():
            arguments["priors"] = {name: prior.parameters for name, prior in self._priors.items()}
        designs = [design.state() for design in self._designs().values()]
        told = {"notes": self._notes, "synthetic": self._synthetic}
        return {"arguments": arguments, "designs": designs, **told}

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        model = cls(**state["arguments"])
        for design, learned in zip(model._designs().values(), state["designs"], strict=True):
            design.adopt(learned)
        model._notes, model._synthetic = state["notes"], state["synthetic"]
        return model


def _tree(sample: Sample) -> xr.DataTree:
    names = ("posterior", "posterior_raw", "sample_stats", "observed_data", "constant_data")
    groups = {name: getattr(sample, name) for name in names}
    return xr.DataTree.from_dict({name: data for name, data in groups.items() if data is not None})


@cache
def _versions() -> dict[str, str]:
    packages = ("riskzoo", "pymc", "arviz", "nutpie", "numba", "numpy", "scipy", "pandas")
    return {name: version(name) for name in packages} | {"Python": platform.python_version()}
