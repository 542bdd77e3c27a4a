"""The integrated likelihood: Σ over points g and rows i of w_gi ℓ(y_i; z_i′α + polynomial_g(x_i)).

Each row's weights sum to one over the points. The function is concave in α and all the polynomials
together, and its maximum solves the paper's equations (7) and (18).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.interpolate import BSpline

from ....datasets.sizes import chunks
from ....inference.families import GAUSSIAN, GLM, Exponential, fit_glm, weighted_gram
from ....inference.kernels import EPANECHNIKOV
from ....inference.local_likelihood import LocalLikelihood
from .windows import CODES, fit_windows

_CELLS = 250_000
_ROUNDS = 200


class Problem(NamedTuple):
    """Rows in the order of `x`. A binomial `y` is a share of its `trials`."""

    family: Exponential
    dispersed: bool
    """Whether a dispersion is estimated."""
    paper: bool
    """Whether α is updated as the paper's algorithm does."""
    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    """Standardised."""
    trials: np.ndarray
    offset: np.ndarray

    def along(self, x: np.ndarray, z: np.ndarray) -> Self:
        """The same response with these predictors, sorted and standardised."""
        order, z = np.argsort(x, kind="stable"), (z - z.mean(axis=0)) / z.std(axis=0)
        rows = {"y": self.y, "x": x, "z": z, "trials": self.trials, "offset": self.offset}
        return self._replace(**{name: values[order] for name, values in rows.items()})

    def alone(self) -> Self:
        return self._replace(z=self.z[:, :0])

    def columns(self, *, line: bool = False) -> np.ndarray:
        """(1, z), and with `line` also x."""
        more = [(self.x - self.x.mean()) / self.x.std()] if line else []
        return np.column_stack([np.ones(len(self.y)), self.z, *more])

    def glm(self, *, line: bool = False) -> GLM:
        x = self.columns(line=line)
        return fit_glm(x, self.y, self.family, weights=self.trials, offset=self.offset)

    def deviance(self, eta: np.ndarray, y: np.ndarray | None = None) -> float:
        return float(self.trials @ self.family.deviance(self.y if y is None else y, eta))


def blocks(rows: int, width: int) -> Iterator[slice]:
    return chunks(rows, _CELLS // width)


@dataclass(frozen=True, eq=False)
class Smoother:
    """Epanechnikov windows on sorted `x`. Polynomials are in u = (x − point) / bandwidth."""

    x: np.ndarray
    points: np.ndarray
    bandwidth: float
    degree: int

    def local(self) -> LocalLikelihood:
        return LocalLikelihood(
            self.x, self.points, self.bandwidth, EPANECHNIKOV, degree=self.degree, unit_rows=True
        )

    @cached_property
    def df(self) -> float:
        """The trace of the integrated hat matrix (17), less one."""
        trace = 0.0
        for w in self.local().windows():
            trace += np.sum(_inverses(w.gram(w.weights)) * w.gram(w.weights**2))
        return float(trace - 1)

    @cached_property
    def ends(self) -> np.ndarray:
        first = np.searchsorted(self.x, self.points - self.bandwidth, "right")
        return np.array([first, np.searchsorted(self.x, self.points + self.bandwidth, "left")])

    @cached_property
    def totals(self) -> np.ndarray:
        """Each row's sum of 1 − u² over the points."""
        totals = np.zeros(len(self.x))
        for point, first, last in zip(self.points, *self.ends, strict=True):
            totals[first:last] += 1 - ((self.x[first:last] - point) / self.bandwidth) ** 2
        return totals

    def around(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a block of values: weights (row, point), and powers (row, point, degree + 1)."""
        u = np.clip((x[:, None] - self.points) / self.bandwidth, -1, 1)
        weights = EPANECHNIKOV.density(u)
        powers = np.vander(u.ravel(), self.degree + 1, increasing=True).reshape(*u.shape, -1)
        return weights / weights.sum(axis=1, keepdims=True), powers


def _inverses(grams: np.ndarray) -> np.ndarray:
    """Generalised inverses, whatever the scale of each power."""
    roots = np.sqrt(np.maximum(np.diagonal(grams, axis1=1, axis2=2), 1e-100))
    scale = roots[:, :, None] * roots[:, None]
    return np.asarray(np.linalg.pinv(grams / scale, 1e-12, hermitian=True) / scale)


class Solution(NamedTuple):
    """α and the polynomials are measured from the null GLM's."""

    alpha: np.ndarray
    beta: np.ndarray
    settled: np.ndarray
    """False where a window has no unique, finite maximum."""
    deviance: float
    pearson: float
    eta: np.ndarray
    """The integrated estimator (12)."""
    converged: bool


def solve(problem: Problem, smoother: Smoother, null: GLM, *, rough: bool = False) -> Solution:
    """Newton's method on α, with every window refitted at each step.

    `rough` stops early and adds the gain that the next step promises, which gives the deviance to
    about 0.01 in a pass or two.
    """
    family, y, z, trials = problem.family, problem.y, problem.z, problem.trials
    unit = max(problem.deviance(null.eta) / len(y), 1e-100) if problem.dispersed else 1.0
    tolerance = (0.02 if rough else 1e-11) * unit
    shape = (len(smoother.points), smoother.degree + 1)
    beta, steps, settled = np.zeros(shape), np.zeros(shape), np.zeros(shape[0], dtype=bool)
    inverses, cross = np.zeros((*shape, shape[1])), np.zeros((*shape, z.shape[1]))
    rows = CODES[family.name], y, smoother.x, np.ascontiguousarray(z.T)
    grid = trials / smoother.totals, smoother.points, smoother.ends, smoother.bandwidth
    alpha, step = np.zeros((2, z.shape[1]))
    best, kept, converged = -np.inf, beta, False
    for number in range(_ROUNDS):
        sums, base, each = np.zeros((3, len(y))), null.eta + z @ alpha, tolerance / shape[0]
        value, pearson = fit_windows(
            *rows, base, *grid, each, number == 0, beta, settled, steps, inverses, cross, sums
        )
        if converged := not len(alpha):
            break
        if problem.paper:
            step = fit_glm(z, y, family, weights=trials, offset=sums[2] / trials, start=0 * alpha)[
                0
            ]
            limit = (1e-3 if rough else 1e-8) * (unit**0.5 if family == GAUSSIAN else 1)
            if converged := bool(np.abs(step).max() < limit):
                break
            alpha = alpha + step
        elif value < best - tolerance - 1e-11 * abs(best):
            step = step / 2
            alpha, beta = alpha - step, kept.copy()
        else:
            ties, flat = inverses @ cross, cross.reshape(-1, len(alpha))
            gradient = sums[0] @ z - steps.ravel() @ flat
            information = weighted_gram(z, sums[1]) - flat.T @ ties.reshape(flat.shape)
            step = np.linalg.solve(information + _ridge(sums[1], len(alpha)), gradient)
            gain = step @ gradient / 2
            if family != GAUSSIAN:
                step *= 4 / max(np.abs(z @ step).max(), 4)
            best, kept, alpha = value, beta, alpha + step
            beta = beta - ties @ step * settled[:, None]
            if converged := bool(gain < tolerance):
                value += gain
                break
    deviance = problem.deviance(null.eta) - 2 * (value - null.log_likelihood)
    return Solution(alpha, beta, settled, max(deviance, 0), pearson, sums[2] / trials, converged)


def _ridge(variances: np.ndarray, size: int) -> np.ndarray:
    """Too faint to matter, except along a control that the data cannot determine."""
    return (1e-11 * variances.sum() + 1e-100) * np.eye(size)


class Estimate:
    """A solution at one bandwidth. Its parameters are all the polynomials, then α."""

    def __init__(self, problem: Problem, smoother: Smoother) -> None:
        self.problem, self.smoother, self.null = problem, smoother, problem.glm()
        self.solution = found = solve(problem, smoother, self.null)
        self.settled = found.settled
        self.alpha, self.beta = self.null.coefficients[1:] + found.alpha, found.beta.copy()
        self.beta[:, 0] += self.null.coefficients[0]
        self.parameters = np.r_[self.beta.ravel(), self.alpha]
        self.left = len(problem.y) - smoother.df - 1 - len(self.alpha)
        """The residual degrees of freedom."""
        self.dispersion = found.pearson / self.left if problem.dispersed else 1.0
        self._base = problem.offset + problem.z @ self.alpha

    @cached_property
    def table(self) -> pd.DataFrame:
        """The local analysis of deviance (8)-(10), at each point."""
        problem, deviance, parts = self.problem, self.problem.family.deviance, []
        flat = problem.alone().glm().eta
        total, null = deviance(problem.y, flat), deviance(problem.y, self.null.eta)
        for w in self.smoother.local().windows():
            eta = w.polynomial(self.beta) + w.take(self._base)
            model = deviance(problem.family.mean(eta), w.take(flat))
            residual = deviance(w.take(problem.y), eta)
            cells = 1, w.take(total), residual, model, w.take(null) - residual
            weights = w.weights * w.take(problem.trials)
            parts.append([np.sum(weights * cell, axis=1) for cell in cells])
        table = pd.DataFrame(
            np.hstack(parts).T, columns=["weight", "total", "residual", "model", "gain"]
        )
        table.insert(4, "remainder", table["total"] - table["residual"] - table["model"])
        return table

    @cached_property
    def covariance(self) -> np.ndarray:
        """The sandwich A⁻¹BA⁻¹ of all the parameters together, summed over blocks of rows."""
        problem, (points, width), count = self.problem, self.beta.shape, len(self.alpha)
        grams, cross = np.zeros((points, width, width)), np.zeros((points * width, count))
        meat, variances = np.zeros((len(self.parameters),) * 2), np.empty(len(problem.y))
        for rows in blocks(len(problem.y), points):
            (w, powers), z = self.smoother.around(problem.x[rows]), problem.z[rows]
            eta = np.einsum("igj,gj->ig", powers, self.beta) + self._base[rows, None]
            variance = problem.family.variance(eta) * problem.trials[rows, None] * (w > 0)
            heavy, root = powers * (w * variance)[..., None], w * np.sqrt(variance)
            grams += heavy.transpose(1, 2, 0) @ powers.transpose(1, 0, 2)
            cross += heavy.reshape(len(z), -1).T @ z
            variances[rows] = heavy[..., 0].sum(axis=1)
            own = (powers * root[..., None]).reshape(len(z), -1)
            scores = np.column_stack([own, z * root.sum(axis=1, keepdims=True)])
            meat += scores.T @ scores
        inverse, ridge = linalg.block_diag(*_inverses(grams)), _ridge(variances, count)
        ties = inverse @ cross
        profile = weighted_gram(problem.z, variances) - cross.T @ ties + ridge
        reach = np.vstack([-ties, np.eye(count)])
        bread = reach @ np.linalg.solve(profile, reach.T)
        bread[: len(ties), : len(ties)] += inverse
        meat[len(ties) :, len(ties) :] += ridge
        return np.asarray(self.dispersion * bread @ meat @ bread)

    def apply(self, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Linear combinations of the parameters, a row each, and their standard errors."""
        variance = np.einsum("ij,ij->i", loadings @ self.covariance, loadings)
        return loadings @ self.parameters, np.sqrt(np.maximum(variance, 0))

    def loadings(self, x: np.ndarray, power: int = 0) -> np.ndarray:
        """The curve, or its slope, between the points. It is unknown beside an unsettled one."""
        hats = self._hats(x).toarray()
        hats[hats @ ~self.settled > 1e-9] = np.nan
        return self._spread(hats / self.smoother.bandwidth**power, power)

    @cached_property
    def centre(self) -> np.ndarray:
        """The loadings of the curve's mean over the rows."""
        shares = self._hats(self.problem.x).sum(axis=0) * self.settled
        return np.asarray(self._spread(shares[None] / (shares.sum() or np.nan), 0)[0])

    def integrated(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The loadings of the integrated estimator (12), from the settled windows alone."""
        w, powers = self.smoother.around(x)
        totals = w @ self.settled
        w = w * self.settled / np.where(totals, totals, np.nan)[:, None]
        return np.column_stack([(powers * w[..., None]).reshape(len(x), -1), z])

    def _hats(self, x: np.ndarray) -> sparse.csr_array:
        points = self.smoother.points
        return BSpline.design_matrix(x, np.r_[points[0], points, points[-1]], 1)

    def _spread(self, hats: np.ndarray, power: int) -> np.ndarray:
        loadings = np.zeros((len(hats), len(self.parameters)))
        loadings[:, power : self.beta.size : self.beta.shape[1]] = hats
        return loadings
