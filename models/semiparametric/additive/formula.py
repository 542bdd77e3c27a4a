"""`rank(x)` in a formula: a term that is a straight line in the predictor's rank."""

import re
from collections.abc import Collection

from ....datasets.errors import InputError
from ...formula import Design
from .backfit import LINEAR, RANK, SMOOTH

_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_CALL = re.compile(
    rf"{_QUOTED}|(?<![\w.])(?P<name>s|rank)\s*\((?P<plain>\s*(`[^`]*`|[\w.]+)\s*\))?"
)


def as_smooth(formula: str) -> str:
    """The formula for `Design`, which gives the plain column of a term in s()."""
    if not isinstance(formula, str):
        return formula
    return _CALL.sub(lambda call: f"s({call['plain'] or ''}" if call["name"] else call[0], formula)


def column_kinds(formula: str, design: Design) -> list[str]:
    """How each column after the intercept enters."""
    calls = [call["name"] for call in _CALL.finditer(formula) if call["name"]]
    if len(calls) != len(design.smooth):
        raise InputError(
            f"The formula {formula!r} repeats or subtracts a term in s() or rank(). Write it once."
        )
    kinds = [LINEAR] * len(design.columns)
    for name, column in zip(calls, design.smooth.values(), strict=True):
        kinds[column] = SMOOTH if name == "s" else RANK
    return kinds[1:]


def straighten(formula: str, design: Design, terms: Collection[str], *, ranks: bool) -> str:
    """The formula with these smooth terms made lines, in their ranks or their own units."""
    names = iter(design.smooth)

    def rewrite(call: re.Match[str]) -> str:
        if not call["name"] or next(names) not in terms:
            return call[0]
        if ranks:
            return f"rank({call['plain'] or ''}"
        return call["plain"][:-1].strip() if call["plain"] else "I("

    return _CALL.sub(rewrite, formula)
