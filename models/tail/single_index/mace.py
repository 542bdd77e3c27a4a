"""Penalised minimum average contrast estimation of y = g(x'β) + ε (Fan and others, 2018).

Local lines along the index alternate with a penalised fit of β to all pairs of rows. Each λ is
judged on the n rows themselves, after the link has been refitted to its direction: the pairs' own
loss barely rises as β shrinks to zero, because the frozen levels still carry the old index.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ....datasets import options
from ....inference.local_linear import kernel_weights, local_linear, weighted_lines
from ....inference.losses import Loss
from ....inference.quantile_lasso import QuantileLasso
from . import bandwidth as widths
from .criteria import CENTRAL, LOSSES, location, make_loss, score_moments, with_offsets
from .paths import PENALTIES, Linear, Pairs, Problem, penalty_weights

_ANCHORS = 50
_TOLERANCE = 0.01
"""On the squared change in β."""
_GRID = np.geomspace(1, 1e-3, 31)
"""The values of λ, as shares of the one that leaves nothing in."""


@dataclass(frozen=True)
class Method:
    """The options of the classical estimator, checked on construction."""

    tau: float = 0.05
    loss: str = "quantile"
    shrinkage: str = "lasso"
    penalty: str | float = "sic"
    """λ, on the mean loss, or the criterion that chooses it."""
    bandwidth: str | float = "plugin"
    """"plugin", "cv", or a number of standard deviations of the index."""
    bandwidth_scale: float = 1.0
    max_iter: int = 10
    standardise: bool = True
    quantiles: int = 9
    weighting: str = "equal"

    def __post_init__(self) -> None:
        checked = {
            "tau": options.probability("tau", self.tau),
            "loss": options.choice("loss", self.loss, LOSSES),
            "shrinkage": options.choice("shrinkage", self.shrinkage, PENALTIES),
            "penalty": options.choice("penalty", self.penalty, ("sic", "gacv"))
            if isinstance(self.penalty, str)
            else options.number("penalty", self.penalty, 0, 1e300, closed=True),
            "bandwidth": options.choice("bandwidth", self.bandwidth, ("plugin", "cv"))
            if isinstance(self.bandwidth, str)
            else options.number("bandwidth", self.bandwidth, 0),
            "bandwidth_scale": options.number("bandwidth_scale", self.bandwidth_scale, 0),
            "max_iter": options.integer("max_iter", self.max_iter),
            "standardise": options.flag("standardise", self.standardise),
            "quantiles": options.integer("quantiles", self.quantiles, 2),
            "weighting": options.choice("weighting", self.weighting, ("equal", "optimal")),
        }
        vars(self).update(checked)

    @property
    def strength(self) -> float | None:
        """λ, if it is given."""
        return None if isinstance(self.penalty, str) else self.penalty

    @property
    def level(self) -> float:
        """The level of the curve that the loss itself fits."""
        return 0.5 if self.loss in CENTRAL else self.tau

    def judge(self, loss: Any, terms: Any, n: int) -> np.ndarray:
        """The criterion, on a log scale, of mean losses with that many terms."""
        fit = np.log(np.maximum(loss, 1e-300))
        if self.penalty != "gacv":
            return np.asarray(fit + terms * np.log(n) / (2 * n))
        return np.asarray(fit - np.log(np.maximum(1 - terms / n, 1e-9)))


class Scaled(NamedTuple):
    """Centred data, with the way back. A constant column becomes zero."""

    x: np.ndarray
    y: np.ndarray
    x_centre: np.ndarray
    x_scale: np.ndarray
    y_centre: float
    y_scale: float

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, standardise: bool = True) -> Self:
        x, y = np.ascontiguousarray(x, dtype=float), np.asarray(y, dtype=float)
        varies = np.ptp(x, axis=0) > 0
        centre = np.where(varies, x.mean(axis=0), x[0])
        scale = np.where(varies & standardise, x.std(axis=0), 1.0)
        middle, unit = float(y.mean()), float(y.std()) if standardise and np.ptp(y) else 1.0
        return cls((x - centre) / scale, (y - middle) / unit, centre, scale, middle, unit)

    def rows(self, x: np.ndarray) -> np.ndarray:
        return np.asarray((np.atleast_2d(x) - self.x_centre) / self.x_scale)


class Prediction(NamedTuple):
    """In the data's own units, for each row."""

    value: np.ndarray
    gradient: np.ndarray
    extrapolated: np.ndarray
    """Whether the index lies outside its fitted range."""


@dataclass(frozen=True, eq=False)
class IndexFit:
    """A fitted direction and link. The link is a `line`, or else local lines of a `bandwidth`."""

    data: Scaled
    method: Method
    loss: Loss
    beta: np.ndarray
    """Of unit length on the columns of `data.x`, or all zero."""
    strength: float
    line: tuple[float, float] = (0.0, 0.0)
    bandwidth: widths.Bandwidth | None = None
    passes: int = 0
    converged: bool = True

    @property
    def empty(self) -> bool:
        return not self.beta.any()

    @cached_property
    def index(self) -> np.ndarray:
        return np.asarray(self.data.x @ self.beta)

    @cached_property
    def residuals(self) -> np.ndarray:
        """From the curve that the loss fits, in the units of `data.y`."""
        return np.asarray(self.data.y - self._curve(self.index)[0])

    @cached_property
    def tail_shift(self) -> float:
        """From the curve that the loss fits to the tail curve, in the response's units."""
        if self.method.loss not in CENTRAL:
            return 0.0
        return float(self.data.y_scale * np.quantile(self.residuals, self.method.tau))

    def _curve(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.bandwidth is None:
            return self.line[0] + self.line[1] * points, np.full(len(points), self.line[1])
        u = self.index
        inside = np.clip(points, u.min(), u.max())
        level, slope = local_linear(u, self.data.y, inside, self.bandwidth.at(u, inside), self.loss)
        return level + slope * (points - inside), slope

    def link(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tail curve and its slope at these values of the index, in the response's units."""
        level, slope = self._curve(np.asarray(points, dtype=float))
        unit = self.data.y_scale
        return self.data.y_centre + self.tail_shift + unit * level, unit * slope

    def predict(self, x: np.ndarray) -> Prediction:
        points, u = self.data.rows(x) @ self.beta, self.index
        value, slope = self.link(points)
        outside = np.abs(points - np.clip(points, u.min(), u.max())) > 1e-9 * np.ptp(u)
        return Prediction(value, np.outer(slope, self.beta / self.data.x_scale), outside)

    @cached_property
    def _moments(self) -> tuple[float, float]:
        """Eψ² and (Eψ)'. A quantile curve passes through the very rows that show the density
        there, so the residuals of the mean curve along the same index stand in for its own."""
        if self.loss.above:
            return score_moments(self.loss, self.residuals)
        u, y = self.index, self.data.y
        residuals = y - y.mean() if self.empty else _Lines.fit(u, y, self._rule, _SQUARE).residuals
        spare = max(1 - np.count_nonzero(self.beta) / len(y), 0.1)
        return score_moments(self.loss, residuals / np.sqrt(spare))

    @property
    def _rule(self) -> widths.Bandwidth:
        return self.bandwidth or widths.Bandwidth(1e6, 0)

    def link_se(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Standard errors of `link`, for a known direction and without the smoothing bias.

        They are σ_w times the norm of the local line's weights, whose limits are Theorem 3's.
        """
        variance, curvature = self._moments
        u, noise = self.index, self.data.y_scale * np.sqrt(variance) / curvature
        inside = np.clip(points, u.min(), u.max())
        reach = np.inf if self.bandwidth is None else self.bandwidth.at(u, inside)
        weights = kernel_weights(u, inside, reach)
        centre = (weights @ u)[:, None]
        slope = weights * (u - centre)
        slope /= np.maximum((slope * (u - centre)).sum(axis=1, keepdims=True), 1e-300)
        level = weights + (points[:, None] - centre) * slope
        return noise * np.linalg.norm(level, axis=1), noise * np.linalg.norm(slope, axis=1)

    def covariance(self) -> np.ndarray:
        """The sandwich for `beta`, given its active set, inverted on the sphere's tangent space."""
        active, u = np.flatnonzero(self.beta), self.index
        covariance = np.zeros((len(self.beta),) * 2)
        if len(active) < 2:
            return covariance
        tangent = np.linalg.svd(self.beta[None, active])[2][1:].T
        x = self.data.x[:, active] @ tangent
        rows = widths.spread_rows(u, 4 * _ANCHORS)
        weights = kernel_weights(u, u[rows], self._rule.at(u, u[rows]))
        mean = np.array([weighted_lines(u, v, u[rows], weights, _SQUARE)[0] for v in x.T])
        x = (x - np.array([np.interp(u, u[rows], v) for v in mean]).T) * self._curve(u)[1][:, None]
        variance, curvature = self._moments
        squares = self.loss.score(self.residuals) ** 2 if self.loss.above else variance
        bread = tangent @ np.linalg.pinv(curvature * x.T @ x, hermitian=True)
        covariance[np.ix_(active, active)] = bread @ (x.T * squares) @ x @ bread.T
        return covariance


_SQUARE = Loss.expectile(0.5)


def fit_linear(x: np.ndarray, y: np.ndarray, method: Method) -> IndexFit:
    """The penalised linear fit: the benchmark, and the start of MACE."""
    data = Scaled.of(x, y, method.standardise)
    order = _canonical(data)
    x, y = np.ascontiguousarray(data.x[:, order]), data.y
    loss = Loss.expectile(method.tau) if method.loss == "expectile" else Loss.quantile(method.level)
    strength, found = _best_line(
        x, y, loss, replace(method, shrinkage="lasso"), np.ones(len(order))
    )
    if method.loss in CENTRAL:
        residuals = y - found[0] - x @ found[1:]
        loss = make_loss(
            method.loss, method.tau, residuals, method.quantiles, method.weighting != "equal"
        )
    if method.loss in CENTRAL or method.shrinkage != "lasso":
        strength, found = _best_line(x, y, loss, method, found[1:])
    length = float(np.linalg.norm(found[1:]))
    beta = found[1:][np.argsort(order)] / (length or 1)
    return IndexFit(data, method, loss, beta, strength, (found[0], length))


def fit_mace(x: np.ndarray, y: np.ndarray, method: Method) -> IndexFit:
    """The single-index fit. If no direction beats a constant, `beta` is zero."""
    start = fit_linear(x, y, replace(method, shrinkage="lasso"))
    data, loss, order = start.data, start.loss, _canonical(start.data)
    x, y, beta = np.ascontiguousarray(data.x[:, order]), data.y, start.beta[order]
    line = (location(loss, y), 0.0)
    constant = IndexFit(data, method, loss, 0 * beta, start.strength, line)
    if start.empty:  # A bent link may still find use for the first column to enter.
        pull = Linear(x, y, loss).pull
        if not pull.any() or not np.ptp(y):
            return constant
        beta[np.argmax(pull)] = 1

    strength, converged = start.strength, False
    for passes in range(1, method.max_iter + 1):
        if passes == 1 or method.bandwidth != "cv":
            rule = _bandwidth(x @ beta, y, loss, method)
        now = _Lines.fit(x @ beta, y, rule, loss)
        for _ in range(2 * (method.loss == "composite")):
            loss = with_offsets(loss, now.residuals)
            now = _Lines.fit(x @ beta, y, rule, loss)
        problem = Pairs(x, y, loss, now.anchors, (now.level, now.slope), now.weights)
        strengths, path = _path(problem, method, beta, len(y))
        terms = np.count_nonzero(path, axis=1)
        # Of the solutions with one number of terms, the last is the least shrunk.
        kept = np.flatnonzero((terms > 0) & (terms != np.r_[terms[1:], -1]))
        if not kept.size:
            if method.strength is not None:
                return constant
            converged = True
            break
        same = np.abs(path - path[kept, None]).max(axis=2) <= 1e-7 * np.abs(path).max()
        strengths = strengths[same.argmax(axis=1)]  # On a kink, smaller ones change nothing.
        path = path[kept] / np.linalg.norm(path[kept], axis=1, keepdims=True)
        fits = [loss(_Lines.fit(x @ b, y, rule, loss).residuals).mean() for b in path]
        scores = method.judge(np.array(fits), terms[kept], len(y))
        best = np.argmin(scores)
        standing = method.judge(loss(now.residuals).mean(), np.count_nonzero(beta), len(y))
        if converged := bool(passes > 1 and method.strength is None and scores[best] >= standing):
            break
        change = 2 - 2 * abs(path[best] @ beta)
        beta, strength = path[best], float(strengths[best])
        if converged := bool(change < _TOLERANCE):
            break

    rule = _bandwidth(x @ beta, y, loss, method)
    last = _Lines.fit(x @ beta, y, rule, loss)
    if start.empty:
        own = last.weights[np.arange(len(last.anchors)), last.anchors].mean() * len(y)
        losses = np.array([loss(last.residuals).mean(), loss(y - line[0]).mean()])
        if np.argmin(method.judge(losses, np.array([np.count_nonzero(beta) + own, 0]), len(y))):
            return constant
    flat = abs(last.slope.mean()) < 0.1 * np.abs(last.slope).mean()
    if (beta[np.argmax(np.abs(beta))] if flat else last.slope.mean()) < 0:
        beta = 0 - beta
    beta = beta[np.argsort(order)]
    return IndexFit(data, method, loss, beta, strength, line, rule, passes, converged)


def linear_quantiles(states: np.ndarray, y: np.ndarray, at: np.ndarray, tau: float) -> np.ndarray:
    """The VaR stage: each column of `y` regressed on `states`, and evaluated at the rows `at`."""
    data = Scaled.of(states, y[:, 0])
    x, at = (np.column_stack([np.ones(len(v)), v]) for v in (data.x, data.rows(at)))
    return at @ np.array([QuantileLasso(x, column, tau).solve(0.0) for column in y.T]).T


class _Lines(NamedTuple):
    """The link step, at anchor rows in the order of the index."""

    anchors: np.ndarray
    weights: np.ndarray
    level: np.ndarray
    slope: np.ndarray
    residuals: np.ndarray
    """Of all rows, with the link interpolated between anchors."""

    @classmethod
    def fit(cls, u: np.ndarray, y: np.ndarray, rule: widths.Bandwidth, loss: Loss) -> Self:
        anchors = widths.spread_rows(u, _ANCHORS)
        points = u[anchors]
        weights = kernel_weights(u, points, rule.at(u, points))
        level, slope = weighted_lines(u, y, points, weights, loss)
        # The mean of the chord and the blended tangents is exact for a parabola.
        tangents = np.interp(u, points, level - slope * points) + np.interp(u, points, slope) * u
        return cls(anchors, weights, level, slope, y - (np.interp(u, points, level) + tangents) / 2)


def _bandwidth(u: np.ndarray, y: np.ndarray, loss: Loss, method: Method) -> widths.Bandwidth:
    fewest, scale = widths.fewest_neighbours(method.level), method.bandwidth_scale
    if method.bandwidth == "cv":
        return widths.Bandwidth(0.0, widths.cross_validated(u, y, loss, fewest), scale)
    if isinstance(method.bandwidth, str):
        width = widths.plug_in(u, y) * widths.quantile_factor(method.level)
        return widths.Bandwidth(width / u.std(), fewest, scale)
    return widths.Bandwidth(method.bandwidth, 2, scale)


def _canonical(data: Scaled) -> np.ndarray:
    """An order of the columns that is the same however they came, so that ties break alike."""
    return np.argsort((data.x * data.y[:, None]).sum(axis=0), kind="stable")


def _path(
    problem: Problem, method: Method, beta: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray]:
    if method.strength is None:
        pull = problem.pull * (np.abs(beta) if method.shrinkage == "adaptive" else 1)
        strengths, most = 1.001 * pull.max() * _GRID, max(n // 4, 1)
    else:
        strengths, most = np.array([method.strength]), len(beta)
    path = problem.solve(penalty_weights(method.shrinkage, strengths, beta), most)
    return strengths[: len(path)], path


def _best_line(
    x: np.ndarray, y: np.ndarray, loss: Loss, method: Method, beta: np.ndarray
) -> tuple[float, np.ndarray]:
    strengths, path = _path(Linear(x, y, loss), method, beta, len(y))
    if not len(path):
        return 0.0, np.r_[location(loss, y), 0 * beta]
    losses = loss(y - path[:, :1] - path[:, 1:] @ x.T).mean(axis=1)
    scores = method.judge(losses, np.count_nonzero(path[:, 1:], axis=1), len(y))
    best = np.flatnonzero(scores <= scores.min() + 1e-9)[0]
    return float(strengths[best]), path[best]
