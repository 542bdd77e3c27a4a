"""The three sources of dependence: fixed loadings, default counts, and a fit of regime loadings."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from ....datasets import options
from ....datasets.errors import InputError, StorageError, listing, quote, unknown
from ....datasets.tables import as_table, get_column, numbers, require
from ....inference import storage
from ....inference.draws import dataset, stacked
from ....inference.engines import run_nuts
from ....inference.fit import Fit
from ....inference.protocol import Run
from ...priors import Prior
from ..regime import RegimeFactorLoadings, RegimeFit
from .counts import Counts
from .engine import spread_out
from .law import Draws, Factors
from .likelihood import MaximumLikelihood
from .portfolio import LoanTable, as_text
from .sampler import CountPosterior


class Dependence(ABC):
    """Where the loadings come from. `unit` says whose loading each obligor takes."""

    engines: ClassVar[tuple[str, ...]]
    variants: ClassVar[tuple[str, ...]] = ("FC", "RR")
    unit: np.ndarray
    description: str

    @abstractmethod
    def sample(self, run: Run, size: np.ndarray) -> tuple[xr.Dataset, xr.Dataset]:
        """The posterior and the sampler's statistics. `size` weighs obligors in averages."""

    @abstractmethod
    def draws(self, posterior: xr.Dataset, by_state: bool) -> Draws:
        """The posterior, as the loss engine takes it."""

    @abstractmethod
    def estimate(self, by_state: bool) -> Draws:
        """The classical estimate, as one draw."""

    @property
    def draw_size(self) -> int:
        return 2


def _one_state(alpha: np.ndarray, rating_pd: np.ndarray | None = None) -> Draws:
    return Draws(np.ones((len(alpha), 1)), alpha[:, None], rating_pd=rating_pd)


class FixedLoadings(Dependence):
    engines = ("fixed",)

    def __init__(self, loans: LoanTable, given: float | str) -> None:
        if isinstance(given, str):
            alpha = numbers(loans.table, given, gaps=True)
            column = get_column(loans.table, given)
            require(column, ~np.isnan(alpha), "must give every obligor a loading", "Fill the cell")
            remedy = "A loading is the square root of the asset correlation: 0.45 for 20%"
            require(column, np.abs(alpha) < 1, "must lie strictly between -1 and 1", remedy)
            self.description = f"fixed loadings from {given!r}"
        else:
            alpha = np.full(len(loans.table), given)
            self.description = f"a fixed loading of {given:.4g} (asset correlation {given**2:.3g})"
        self.unit, self._alpha = pd.factorize(alpha)

    def sample(self, run: Run, size: np.ndarray) -> tuple[xr.Dataset, xr.Dataset]:
        rho = np.average(self._alpha[self.unit] ** 2, weights=size)
        return dataset({"rho": ([], np.full((1, 1), rho))}), xr.Dataset()

    def draws(self, posterior: xr.Dataset, by_state: bool) -> Draws:
        return self.estimate(by_state)

    def estimate(self, by_state: bool) -> Draws:
        return _one_state(self._alpha[None])


class DefaultHistory(Dependence):
    engines = ("nuts", "pymc")

    def __init__(self, loans: LoanTable, counts: Counts, priors: Mapping[str, Prior]) -> None:
        self.counts, self._priors = counts, priors
        self.unit = np.zeros(len(loans.table), dtype=np.int64)
        if "tau" in priors:
            if "rating" not in loans.names:
                raise InputError(
                    "correlation='rating' needs a column 'rating' in the portfolio. Add one, or "
                    "use correlation='common'."
                )
            rule, remedy = "must hold a rating of the default counts", "Correct it"
            self.unit = loans.positions("rating", counts.ratings, rule, remedy)
        self.description = f"default counts of {len(counts.years)} years"

    @cached_property
    def maximum(self) -> MaximumLikelihood:
        return MaximumLikelihood(self.counts)

    @cached_property
    def target(self) -> CountPosterior:
        return CountPosterior(self.maximum.counts, self._priors)

    def sample(self, run: Run, size: np.ndarray) -> tuple[xr.Dataset, xr.Dataset]:
        if run.engine == "nuts":
            return self.target.sample(run)
        names, accept = self.target.names, self.target.target_accept
        return run_nuts(self.target.to_pymc(), run, var_names=names, target_accept=accept)

    def correlations(self, posterior: xr.Dataset) -> np.ndarray:
        """(draw, rating)."""
        if "rho_rating" in posterior:
            return stacked(posterior["rho_rating"])
        return np.repeat(stacked(posterior["rho"])[:, None], len(self.counts.ratings), axis=1)

    def draws(self, posterior: xr.Dataset, by_state: bool) -> Draws:
        return _one_state(np.sqrt(self.correlations(posterior)), stacked(posterior["pd"]))

    def estimate(self, by_state: bool) -> Draws:
        alpha = np.full((1, len(self.counts.ratings)), np.sqrt(self.maximum.rho))
        return _one_state(alpha, np.minimum(self.maximum.pd[None], 1 - 1e-15))

    @property
    def draw_size(self) -> int:
        return 3 * len(self.counts.ratings) + 10


class RegimeLoadings(Dependence):
    engines = ("loadings",)
    variants = ("FC", "RFL", "RR", "RRFL")

    def __init__(self, loans: LoanTable, fit: RegimeFit) -> None:
        self.fit, firms = fit, fit.posterior.get_index("firm")
        role = next((role for role in ("firm", "obligor") if role in loans.names), None)
        if role is None:
            found = firms.get_indexer(as_text(loans.table.index.to_flat_index().to_series()))
            if (missing := loans.table.index[found < 0]).size:
                raise InputError(
                    f"The portfolio's row {quote(missing[0])} has no loading: the fit knows "
                    f"{listing(firms)}. Label the rows by firm, or name each row's firm, or a "
                    "listed firm like it, in a column 'firm'."
                )
        else:
            remedy = "This obligor has no loading: name a listed firm like it in a column 'firm'"
            found = loans.positions(role, firms, "must name a firm of the fitted loadings", remedy)
        self._used, self.unit = np.unique(found, return_inverse=True)
        if len(self._used) < len(found):
            loans.notes.append(
                f"{len(found):,} obligors take the loadings of {len(self._used):,} listed firms. "
                "Obligors that share a firm still default separately."
            )
        self.description = "loadings estimated from stock returns"

    def sample(self, run: Run, size: np.ndarray) -> tuple[xr.Dataset, xr.Dataset]:
        source = self.fit.posterior.isel(firm=self._used)
        kept = spread_out(self.fit._draw_count, run.chains * run.draws)
        names = ("omega", "mu", "sigma", "alpha", "m", "v", "alpha_pooled")
        variables: dict[str, Any] = {
            name: (source[name].dims[2:], stacked(source[name])[None, kept]) for name in names
        }
        shares = np.bincount(self.unit, size) / size.sum()
        variables["rho"] = (["state"], variables["alpha"][1] ** 2 @ shares)
        variables["rho_pooled"] = ([], variables["alpha_pooled"][1] ** 2 @ shares)
        coords = {dim: source.get_index(dim) for dim in ("state", "firm")}
        return dataset(variables, coords), xr.Dataset()

    def draws(self, posterior: xr.Dataset, by_state: bool) -> Draws:
        if not by_state:
            return _one_state(stacked(posterior["alpha_pooled"]))
        omega, alpha, m, v, mu, sigma = (
            stacked(posterior[name]) for name in ("omega", "alpha", "m", "v", "mu", "sigma")
        )
        weight = np.column_stack([omega, 1 - omega])
        return Draws(weight, alpha, np.stack([m, v], axis=1), np.stack([mu, sigma], axis=1))

    @cached_property
    def _em(self) -> Any:
        return self.fit.model.classical()

    def estimate(self, by_state: bool) -> Draws:
        em = self._em
        loadings = em._alpha.iloc[self._used]
        if not by_state:
            return _one_state(loadings["pooled"].to_numpy()[None])
        alpha = loadings[["hectic", "quiet"]].to_numpy().T
        market = np.array([[em.mu, em.sigma]])
        return Draws(np.array([[em.omega, 1 - em.omega]]), alpha[None], market=market)

    @property
    def draw_size(self) -> int:
        return 7 * len(self._used) + 10


def read_dependence(given: Any, loans: LoanTable) -> float | str | pd.DataFrame | RegimeFit:
    """A loading, a column's name, a table or a fit. Text is a column's name first, then a path."""
    if given is None:
        if "loading" not in loans.names:
            raise InputError(
                "Say how defaults depend on each other. Pass as dependence= a loading such as "
                "0.45, the name of a column of loadings, a table of default counts, or a fit of "
                "RegimeFactorLoadings."
            )
        return loans.names["loading"]
    if isinstance(given, RegimeFit) or (isinstance(given, str) and given in loans.table):
        return given
    if isinstance(given, Fit | RegimeFactorLoadings):
        raise InputError(
            f"dependence must be a fit of RegimeFactorLoadings, not a {type(given).__name__}. "
            "Pass RegimeFactorLoadings(returns).fit()."
        )
    if isinstance(given, Real):
        return options.number("The loading given as dependence", given, -1, 1)
    if isinstance(given, pd.Series | np.ndarray | list | tuple):
        raise InputError(
            "dependence cannot be a list of values. Add the loadings to the portfolio as a "
            "column, and pass its name."
        )
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        if not os.path.isfile(path):  # noqa: PTH113  It never raises, whatever the text is.
            error = unknown("column", str(given), loans.table.columns)
            raise InputError(f"dependence is neither a file nor a column of the portfolio. {error}")
        if path.suffix == ".nc":
            return storage.load(path, _only_regime)
    return as_table(given, "dependence")


def _only_regime(name: str) -> Any:
    if name != RegimeFactorLoadings.__name__:
        raise StorageError(
            f"dependence names a saved fit of {name}. Give one of RegimeFactorLoadings."
        )
    return RegimeFactorLoadings


def read_factors(
    loans: LoanTable, given: Any, nu: float | None
) -> tuple[Factors, float | pd.DataFrame | None]:
    """The sector factors, and their correlation in a form to record."""
    if given is None:
        one = np.zeros(len(loans.table), dtype=np.int64)
        return Factors(["factor"], one, np.ones((1, 1)), nu), None
    if "sector" not in loans.names:
        raise InputError(
            "factor_correlation needs a column 'sector' in the portfolio, which has only "
            f"{listing(loans.table.columns)}. Rename one, or map it with "
            "columns={'sector': 'your name'}."
        )
    if isinstance(given, Real):
        given = options.number("factor_correlation", given, -1, 1, closed=True)
        names = list(as_text(loans.column("sector")).dropna().unique())
        matrix = np.where(np.eye(len(names), dtype=bool), 1.0, given)
        table = pd.DataFrame(matrix, names, names)
    else:
        given = table = _labelled_matrix(given)
    values, vectors = np.linalg.eigh(table.to_numpy())
    if values.size and values[0] < -1e-8:
        raise InputError(
            f"factor_correlation is not a correlation matrix: it has the eigenvalue "
            f"{values[0]:.3g}, and none may be negative. Its entries contradict each other; "
            "statsmodels' corr_nearest finds the nearest valid matrix."
        )
    rule, remedy = "must hold a sector of factor_correlation", "Correct it, or add the sector"
    used, codes = np.unique(
        loans.positions("sector", table.index, rule, remedy), return_inverse=True
    )
    values, vectors = np.linalg.eigh(table.to_numpy()[np.ix_(used, used)])
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return Factors(list(table.index[used]), codes, root, nu), given


def _labelled_matrix(given: Any) -> pd.DataFrame:
    """A symmetric table with a unit diagonal. Its rows may be named by a first column, or not."""
    if isinstance(given, np.ndarray | list | tuple):
        raise InputError(
            "factor_correlation must say which sector each row is. Pass "
            "pd.DataFrame(matrix, index=sectors, columns=sectors)."
        )
    table = as_table(given, "factor_correlation")
    if table.shape[1] == len(table) + 1:
        table = table.set_index(table.columns[0])
    elif table.shape[1] == len(table) and table.index.equals(pd.RangeIndex(len(table))):
        table = table.set_axis(table.columns)
    table = table.set_axis(list(as_text(table.index.to_series())))
    table = table.set_axis(table.columns.str.strip(), axis=1)
    if len(table) != table.shape[1] or set(table.index) != set(table.columns):
        raise InputError(
            "factor_correlation must have the same sectors as rows and as columns, but has the "
            f"rows {listing(table.index)} and the columns {listing(table.columns)}."
        )
    table = table.loc[table.columns]
    matrix = np.column_stack([numbers(table, name) for name in table])
    for j, name in enumerate(table):
        for valid, rule in (
            (np.abs(matrix[:, j]) <= 1 + 1e-8, "must lie in [-1, 1]"),
            ((table.index != name) | (abs(matrix[j, j] - 1) < 1e-8), "must have 1 on the diagonal"),
            (np.abs(matrix[:, j] - matrix[j]) < 1e-8, "must equal the row of that name"),
        ):
            remedy = "Give a symmetric matrix of correlations, not covariances or percentages"
            require(table[name], valid, f"of factor_correlation {rule}", remedy)
    return pd.DataFrame(matrix, list(table.columns), table.columns)
