"""Priors as plain data: each model states its defaults, and users override their parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..datasets.errors import InputError, quote, unknown

_POSITIVE = {"sigma", "alpha", "beta", "nu", "lam"}

type Priors = Mapping[str, Prior | Mapping[str, Any]]


class Prior:
    """A distribution under PyMC's names, such as `Prior("Normal", mu=0, sigma=10)`.

    A parameter is a number, or a list with one number for each element of the variable.
    """

    def __init__(self, distribution: str, **parameters: Any) -> None:
        self.distribution = distribution
        self._parameters = {name: _checked(name, value) for name, value in parameters.items()}

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: value.tolist() for name, value in self._parameters.items()}

    def __getitem__(self, parameter: str) -> Any:
        value = self._parameters[parameter]
        return value.copy() if value.ndim else float(value)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Prior)
            and self.distribution == other.distribution
            and self.parameters == other.parameters
        )

    def __repr__(self) -> str:
        def show(value: np.ndarray) -> str:
            digits: Any = {"float_kind": "{:.4g}".format}
            return np.array2string(value, separator=", ", threshold=8, formatter=digits)

        inside = ", ".join(f"{name}={show(value)}" for name, value in self._parameters.items())
        return f"{self.distribution}({inside})"

    def to_pymc(self, name: str, **options: Any) -> Any:
        """Add this prior to the enclosing `pm.Model` as the variable `name`."""
        import pymc as pm

        return getattr(pm, self.distribution)(name, **self._parameters, **options)


def _checked(name: str, value: Any) -> np.ndarray:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    positive = name in _POSITIVE
    if not np.isfinite(array).all() or (positive and (array <= 0).any()):
        kind = "a positive, finite number" if positive else "a finite number"
        raise InputError(f"The prior parameter {name} must be {kind}, not {quote(value)}.")
    return array


def resolve_priors(defaults: Mapping[str, Prior], overrides: Priors | None) -> dict[str, Prior]:
    """The defaults with a user's changes. Samplers rely on each family, so it cannot change."""
    if not isinstance(overrides, Mapping | None):
        raise InputError(f"priors must map names to priors, not be {quote(overrides)}.")
    priors = dict(defaults)
    for name, given in (overrides or {}).items():
        if name not in defaults:
            raise unknown("prior", name, defaults)
        default = defaults[name]
        if isinstance(given, Prior) and given.distribution == default.distribution:
            given = given.parameters
        if not isinstance(given, Mapping):
            raise InputError(
                f"The prior {name!r} must stay {default.distribution}, not {quote(given)}. Give "
                f"new parameters for {default}, or build another model from model.to_pymc()."
            )
        for parameter, value in given.items():
            if parameter not in default.parameters:
                raise unknown(f"parameter of the prior {name!r}:", parameter, default.parameters)
            shape, wanted = _checked(parameter, value).shape, np.shape(default[parameter])
            if shape not in ((), wanted):
                size = f" or {wanted[0]} of them" if wanted else ""
                raise InputError(
                    f"{parameter} of the prior {name!r} must be one number{size}, not {value}."
                )
        changed = {
            parameter: np.broadcast_to(given.get(parameter, value), np.shape(value))
            for parameter, value in default.parameters.items()
        }
        priors[name] = Prior(default.distribution, **changed)
    return priors
