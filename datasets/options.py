"""Checks of single options. Each returns the value in its plain Python type."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

import numpy as np

from .errors import InputError, quote, unknown


def choice[T](name: str, value: T, valid: Iterable[T]) -> T:
    valid = list(valid)
    if not (value is None or np.isscalar(value)) or value not in valid:
        raise unknown(name, value, valid)
    return value


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {quote(value)}.")
    return bool(value)


def integer(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {quote(value)}.")
    return int(value)


def number(
    name: str,
    value: object,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    closed: bool = False,
) -> float:
    """A number strictly between the bounds, or also on them if `closed`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        x = float(value)
        if low <= x <= high if closed else low < x < high:
            return x
    left, right = "[]" if closed else "()"
    percent = isinstance(value, Real) and high == 1 and 1 < float(value) < 100
    hint = f" For {value}%, pass {float(str(value)) / 100:g}." if percent else ""
    raise InputError(
        f"{name} must be a number in {left}{low:g}, {high:g}{right}, not {quote(value)}.{hint}"
    )


def probability(name: str, value: object) -> float:
    return number(name, value, 0, 1)


def probabilities(name: str, value: float | Sequence[float]) -> list[float]:
    """One level or several, distinct and in rising order."""
    given = np.atleast_1d(np.asarray(value, dtype=object))
    levels = sorted(probability(name, level) for level in given)
    if not levels:
        raise InputError(f"{name} is empty. Give at least one level in (0, 1).")
    for level in levels:
        if levels.count(level) > 1:
            raise InputError(f"{name} lists {level:g} more than once. Give each level once.")
    return levels
