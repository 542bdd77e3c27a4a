"""Who borders whom: the user's neighbours as a sparse matrix, its determinants, and Moran's I."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import eigs, splu

from ....datasets.errors import InputError, listing, quote, warn
from ....datasets.tables import as_table, numbers, require

DENSE = 2500
"""Up to this many areas, eigenvalues and traces are exact. Past it, nothing N × N is formed."""


def factor(matrix: Any) -> Any:
    """The LU factors of a sparse matrix that needs no pivoting, with little fill."""
    settings = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", **settings)


def edge_list(neighbours: Any) -> pd.DataFrame:
    """Any accepted form as two columns of labels. An area paired with itself gains no neighbour."""
    given = getattr(neighbours, "neighbors", neighbours)  # libpysal's Graph and W.
    if isinstance(given, pd.DataFrame) and len(given) > 2 and set(given.index) == set(given):
        given = (given[given.index].to_numpy(dtype=float), given.index)
    if sparse.issparse(given) or isinstance(given, np.ndarray):
        raise InputError(
            "A bare matrix does not say which row is which area. Pass neighbours=(matrix, labels)."
        )
    if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) == 2:
        matrix, labels = sparse.coo_array(given[0]), pd.Index(given[1])
        if matrix.shape != (len(labels),) * 2 or labels.has_duplicates:
            raise InputError(
                f"The neighbour matrix has shape {matrix.shape}, with {labels.nunique()} distinct "
                "labels. Give a square matrix, and one label for each row."
            )
        if not (matrix.data >= 0).all():
            raise InputError("The neighbour matrix has negative or missing cells. Use 0 and 1.")
        rows, columns = (np.r_[ends, np.arange(len(labels))] for ends in matrix.nonzero())
        given = pd.DataFrame({"area": labels[rows], "neighbour": labels[columns]})
    elif isinstance(given, Mapping):
        given = [(a, b) for a, others in given.items() for b in list(others) or [a]]
    table = as_table(pd.DataFrame(given) if isinstance(given, list) else given, "neighbours")
    if not 2 <= table.shape[1] <= 3:
        raise InputError(
            f"neighbours has the columns {listing(table.columns)}. Give two: an area and its "
            "neighbour."
        )
    first, second = table.iloc[:, 0], table.iloc[:, 1]
    require(first, first.notna(), "of neighbours must name an area", "Fill or remove the row")
    linked = second.notna().to_numpy()
    for name in table.columns[2:]:
        weight = numbers(table, name, gaps=True)
        binary = np.isin(weight, (0, 1)) | ~linked
        require(table[name], binary, "of neighbours must be 0 or 1", "Drop the column")
        linked = linked & (weight == 1)
    ends = np.where(linked, second.astype(object), first.astype(object))
    return as_table({"area": first.to_numpy(), "neighbour": ends})


class Graph:
    """Binary neighbours among `areas`. Pairs that are all listed once count both ways."""

    def __init__(self, edges: pd.DataFrame, areas: pd.Index) -> None:
        self.areas, self.notes = areas, []
        first, second = (areas.get_indexer(edges[name]) for name in edges)
        if (absent := np.setdiff1d(np.arange(len(areas)), np.r_[first, second])).size:
            raise InputError(
                f"The neighbour list lacks the areas {listing(areas[absent], 5)}. "
                f"Its labels look like {quote(edges.iloc[0, 0])}. Add them; list an island with "
                "a blank neighbour."
            )
        if (extra := pd.unique(edges.to_numpy()[np.c_[first, second] < 0])).size:
            self.notes.append(
                f"{extra.size:,} areas of the neighbour list have no counts, and are left out: "
                f"{listing(extra, 5)}."
            )
            warn(self.notes[-1])
        keep = (first >= 0) & (second >= 0) & (first != second)
        w = sparse.csr_array((np.ones(keep.sum()), (first[keep], second[keep])), (len(areas),) * 2)
        if not w.nnz:
            raise InputError("No two areas are neighbours. List the pairs that share a border.")
        if not w.multiply(w.T).nnz:
            w = w + w.T
            self.notes.append("Each pair of neighbours was listed once, and counts both ways.")
        self.w = (w > 0).astype(float)
        self.degree = self.w.sum(axis=1)
        self.component = csgraph.connected_components(self.w, directed=False)[1]
        self.island = np.bincount(self.component)[self.component] == 1
        if self.island.any():
            self.notes.append(
                f"Islands have independent effects: {listing(areas[self.island], 5)}."
            )
        self.binary = Weights(self.w)
        self.by_row = Weights(sparse.diags_array(1 / np.maximum(self.degree, 1)) @ self.w)

    def require_mutual(self, user: str) -> None:
        rows, columns = (self.w > self.w.T).nonzero()
        if rows.size:
            a, b = quote(self.areas[rows[0]]), quote(self.areas[columns[0]])
            raise InputError(
                f"{user} needs mutual neighbours, but {a} lists {b} and {b} does not list {a} "
                f"(one-way pairs: {rows.size:,}). List each pair both ways, or use SAR."
            )

    @cached_property
    def pairs(self) -> np.ndarray:
        """Each pair once, shaped (2, pair)."""
        return np.array(sparse.triu(self.w).nonzero(), dtype=np.int64)

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        return sparse.diags_array(self.degree) - self.w

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues q of the Laplacian Q, and how often each counts.

        One zero, that of the constant, is raised to the mean degree. On a large map the rest are a
        quadrature rule, fitted to log det(Q + λI) from sparse factors.
        """
        size, zeros = len(self.areas), self.component.max() + 1
        if size <= DENSE:
            nodes = np.linalg.eigvalsh(self.laplacian.toarray())[zeros:]
            counts = np.ones(len(nodes))
        else:
            shifts, identity = np.geomspace(1e-6, 1e3, 40), sparse.eye_array(size)
            exact = [
                np.log(factor(self.laplacian / shift + identity).U.diagonal()).sum()
                for shift in shifts
            ]
            top = 2 * self.degree.max()
            nodes = np.r_[np.geomspace(1e-8, 1, 100, endpoint=False), np.linspace(1, top, 100)]
            basis = np.vstack([np.log1p(nodes / shifts[:, None]), np.full(len(nodes), 100.0)])
            counts = optimize.nnls(basis, np.r_[exact, 100 * (size - zeros)], maxiter=10**5)[0]
        return np.r_[self.degree.mean(), 0.0, nodes], np.r_[1.0, zeros - 1, counts]

    def leroux(self, kappa: float, rng: np.random.Generator) -> np.ndarray:
        """A draw of precision κQ + (1 - κ)I, less its mean."""
        size, shocks = len(self.areas), np.sqrt(kappa) * rng.normal(size=self.pairs.shape[1])
        noise = np.sqrt(1 - kappa) * rng.normal(size=size)
        noise += np.bincount(self.pairs[0], shocks, size) - np.bincount(self.pairs[1], shocks, size)
        field = factor(kappa * self.laplacian + (1 - kappa) * sparse.eye_array(size)).solve(noise)
        return np.asarray(field - field.mean())

    def moran(self, values: np.ndarray, resamples: int, seed: int) -> pd.DataFrame:
        """Moran's I of each row, and the chance that shuffled areas cluster as much."""
        rng, size = np.random.default_rng(seed), len(self.areas)
        z = np.ascontiguousarray((values - values.mean(axis=1, keepdims=True)).T)
        squares = np.where((z != 0).any(axis=0), (z**2).sum(axis=0), np.nan)

        def statistic(z: np.ndarray) -> np.ndarray:
            return np.asarray(size / self.w.sum() * (z * (self.w @ z)).sum(axis=0) / squares)

        seen = statistic(z)
        above = sum(statistic(rng.permutation(z)) >= seen - 1e-12 for _ in range(resamples))
        chance = np.where(np.isnan(seen), np.nan, (1 + above) / (1 + resamples))
        return pd.DataFrame({"I": seen, "expected": -1 / (size - 1), "p_value": chance})


class Weights:
    """The matrix W of a spatial autoregression, and functions of I - ρW."""

    def __init__(self, w: Any) -> None:
        self.w, self.size = w, w.shape[0]

    @cached_property
    def _roots(self) -> np.ndarray:
        """All eigenvalues, or on a large map the two extremes."""
        # Row-standardised mutual neighbours have the eigenvalues of this symmetric matrix.
        twin = self.w.multiply(self.w.T).sqrt()
        mutual = twin.nnz == self.w.nnz
        if self.size <= DENSE:
            dense = (twin if mutual else self.w).toarray()
            return np.linalg.eigvalsh(dense) if mutual else np.linalg.eigvals(dense)
        start = np.random.default_rng(0).random(self.size)
        settings = {"v0": start, "ncv": 40, "tol": 1e-8, "return_eigenvectors": False}
        return np.ravel([eigs(self.w, 1, which=end, **settings) for end in ("SR", "LR")])

    @property
    def bounds(self) -> tuple[float, float]:
        return float(1 / self._roots.real.min()), float(1 / self._roots.real.max())

    def factor(self, rho: float) -> Any:
        return factor(sparse.eye_array(self.size) - rho * self.w)

    def log_det(self, rho: float) -> float:
        terms = 1 - rho * self._roots if self.size <= DENSE else self.factor(rho).U.diagonal()
        return float(np.log(np.abs(terms)).sum())

    def traces(self, rho: float) -> tuple[float, float, float]:
        """The traces of G, G² and G′G, for G = (I - ρW)⁻¹W. A large map uses random probes."""
        if self.size <= DENSE:
            g = self.factor(rho).solve(self.w.toarray())
            return np.trace(g), np.sum(g * g.T), np.sum(g**2)
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (self.size, 256)) / 16
        solve = self.factor(rho).solve
        g = solve(self.w @ probes)
        return np.sum(probes * g), np.sum(probes * solve(self.w @ g)), np.sum(g**2)
