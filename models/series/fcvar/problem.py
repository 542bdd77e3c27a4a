"""A table with the form of its model: the checks on both, and the labels of the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError, listing, quote
from ....datasets.series import following
from ....inference.draws import coordinate
from ...likelihoods.fractional import DETERMINISTIC
from .estimation import D_RANGE, constant
from .system import Form, Parameters, identity_pattern

DIMS = {
    "d": [],
    "beta": ["series", "relation"],
    "alpha": ["series", "relation"],
    "Gamma": ["lag", "series", "driver"],
    "mu": ["series"],
    "rho": ["relation"],
    "Pi": ["series", "driver"],
    "Omega": ["series", "driver"],
    "impulse_response": ["step", "series", "shock"],
    "forecast": ["target", "series"],
}


@dataclass(frozen=True, eq=False)
class Problem:
    table: pd.DataFrame
    form: Form
    relations: Sequence[Any]

    def __post_init__(self) -> None:
        check_length(len(self.table), self.form)
        _check_variation(self.table)

    @cached_property
    def z(self) -> np.ndarray:
        return np.array(self.table, dtype=float, order="C")

    @property
    def scored(self) -> pd.DataFrame:
        return self.table.iloc[self.form.initial :]

    def coords(self, horizon: int = 1) -> dict[str, pd.Index]:
        labels: dict[str, Any] = dict.fromkeys(["series", "driver", "shock"], self.table.columns)
        labels |= {"relation": self.relations, "lag": range(1, self.form.lags + 1)}
        labels |= {"step": range(horizon + 1), "target": following(self.table.index, horizon)}
        return {dim: coordinate(x) for dim, x in (labels | {"date": self.scored.index}).items()}

    def named(self, theta: Parameters) -> dict[str, Any]:
        """The parameters under their public names, without those that this form lacks."""
        level = "mu" if self.form.deterministic == "level" else "rho"
        values = {"d": theta.d, "beta": theta.beta, "alpha": theta.alpha, "Gamma": theta.gamma}
        values |= {level: constant(theta, self.form), "Omega": theta.omega}
        if self.form.rank:
            values["Pi"] = theta.pi
        return {name: x for name, x in values.items() if x.size}

    def spreads(self, theta: Parameters) -> np.ndarray:
        """The distance from each long-run relation, shaped (batch, time, relation)."""
        return self.z @ theta.beta - theta.mu[:, None] @ theta.beta


def checked_form(
    n: int, rank: Any, lags: Any, beta: Any, deterministic: Any, d: Any, initial: Any
) -> Form:
    if rank is not None and options.integer("rank", rank, 0) > n:
        raise InputError(f"rank={rank} is more than the {n} series. Choose it with rank_test().")
    if beta is None:
        pattern = identity_pattern(n, 1 if rank is None else int(rank))
    else:
        pattern = _checked_pattern(beta, n, rank)
    return Form(
        options.integer("lags", lags, 0),
        pattern,
        options.choice("deterministic", deterministic, DETERMINISTIC),
        options.integer("initial", initial, 0),
        None if d is None else options.number("d", d, *D_RANGE, closed=True),
    )


def _checked_pattern(beta: Any, n: int, rank: int | None) -> np.ndarray:
    try:
        pattern = np.atleast_2d(np.array(beta, dtype=float)).T
    except (TypeError, ValueError):
        pattern = np.empty((0, 0))
    if pattern.ndim != 2 or len(pattern) != n or np.isinf(pattern).any():
        raise InputError(
            f"beta must list the relations, each with one entry for each of the {n} series: a "
            f"number, or None to estimate it, as in [{[1, *[None] * (n - 1)]}]. "
            f"It is {quote(beta)}."
        )
    count, free = pattern.shape[1], np.isnan(pattern)
    if rank not in (None, count):
        raise InputError(f"rank={rank}, but beta lists {count} relations. Leave rank out.")
    generic = np.where(free, np.random.default_rng(0).normal(size=free.shape), pattern)
    for j, fixed in enumerate(~free.T):
        if not pattern[fixed, j].any() or np.linalg.matrix_rank(generic[fixed]) < count:
            raise InputError(
                f"Relation {j + 1} of beta is not identified. Fix at least {count} of its entries, "
                "not all at zero, so that no mix with the other relations has the same pattern."
            )
    return pattern


def check_length(rows: int, form: Form, what: str = "The history") -> None:
    least = form.initial + max(40, 4 * form.n * (form.lags + 2))
    if rows < least:
        raise InputError(
            f"{what} is too short: it has {rows} periods, and {form.n} series with "
            f"lags={form.lags} and {form.initial} initial values need at least {least}. "
            "Use more periods, or fewer series or lags."
        )


def _check_variation(table: pd.DataFrame) -> None:
    changes = np.diff(table.to_numpy(dtype=float), axis=0)
    unexplained = np.abs(np.diag(np.linalg.qr(np.insert(changes, 0, 1, axis=1), mode="r")))[1:]
    for j in np.flatnonzero(unexplained <= 1e-5 * np.linalg.norm(changes, axis=0))[:1]:
        others = f", or an exact combination of {listing(table.columns[:j])}" if j else ""
        raise InputError(
            f"Column {table.columns[j]!r} is a constant or a straight line{others}. Remove it."
        )
