"""The sparse single-index posterior on arrays: its set-up, its chains and its draws."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ....datasets.errors import InputError
from ....inference.engines import Advance
from ....inference.losses import Loss
from . import sampler
from .criteria import CENTRAL, learning_scale, location, make_loss, score_moments
from .mace import Method, Prediction, Scaled, fit_linear
from .spline import Spline, natural_spline
from .target import Problem

_CHUNK_CELLS = 1_000_000
_COOLING = 40
_FOLDS = 5


@dataclass(frozen=True)
class IndexPrior:
    """On standardised data. Active elements of θ are standard normal."""

    knots: int = 10
    """Zero gives a linear link."""
    intercept_sd: float = 2.5
    slope_sd: float = 2.5
    bend_sd: float = 1.0
    """The half-normal scale of s, the size of the link's departure from a line."""
    inclusion: tuple[float, float] | None = None
    """The beta-binomial's parameters; by default 1 and max(1, p/5)."""
    fewest: int = 1
    """Zero allows a constant, so that pure noise includes nothing."""
    most: int | None = None

    def log_support(self, p: int) -> np.ndarray:
        """The log prior, up to a constant, of one support of each size from 0 to p + 1."""
        (a, b), size = self.inclusion or (1, max(1, p / 5)), np.arange(p + 2)
        allowed = (size >= self.fewest) & (size <= min(self.most or p, p))
        return np.where(allowed, special.betaln(a + size, b + np.maximum(p - size, 0)), -1e300)


class IndexPosterior:
    """exp(−Σρ(y − g(u))/σ*) times the prior, where u is x'θ scaled to unit variance.

    `residuals` are held-out ones in the units of `y`, of any length. They fix σ*, unless `scale`
    does, and a central loss's weights. Constant columns are never included.
    """

    def __init__(
        self,
        x: np.ndarray,
        y: np.ndarray,
        method: Method,
        residuals: np.ndarray,
        prior: IndexPrior,
        scale: float | None = None,
    ) -> None:
        self.data, self.method, self.prior = Scaled.of(x, y), method, prior
        self.spline, self._varies = natural_spline(prior.knots), self.data.x.any(axis=0)
        if not (self._varies.any() and self.data.y.any()):
            raise InputError("The response, or every predictor, is constant in this sample.")
        residuals = residuals / self.data.y_scale
        optimal = method.weighting == "optimal"
        self.loss = loss = make_loss(method.loss, method.tau, residuals, method.quantiles, optimal)
        variance, curvature = score_moments(loss, residuals - location(loss, residuals))
        self.scale = scale = max(variance / curvature, 1e-10) if scale is None else scale
        """σ*, for the standardised response."""
        self._problem = Problem(
            xt=np.ascontiguousarray(self.data.x[:, self._varies].T),
            y=self.data.y,
            levels=np.array(loss.levels, dtype=float),
            weights=np.array(loss.weights, dtype=float) / scale,
            above=loss.above / scale,
            below=loss.below / scale,
            information=curvature / scale,
            knots=self.spline.knots,
            basis=self.spline.basis,
            intercept_sd=float(prior.intercept_sd),
            slope_sd=float(prior.slope_sd),
            bend_sd=float(prior.bend_sd),
            log_prior=prior.log_support(int(self._varies.sum())),
        )

    def chain(
        self, rng: np.random.Generator, start: np.ndarray | None = None, thin: int = 10
    ) -> Advance:
        """A chain for `run_chains`, from a perturbed direction `start`, or else from the prior."""
        state, p = self._start(rng, start), len(self._problem.xt)
        seen = np.zeros(p)
        # A sharp posterior has traps, so a chain cools into it: from afar, if it has no start.
        heat = min(self._problem.information / 2, np.inf if start is None else 10)
        for stage in np.arange(np.log(max(heat, 1)), 0, -0.1):
            sampler.advance(self._heated(np.exp(stage)), state, 1, _COOLING, True, rng)
        state.steps[2] = 0

        def advance(draws: int, tuning: bool) -> dict[str, np.ndarray]:
            nonlocal state
            found, link, bend, offsets = sampler.advance(
                self._problem, state, draws, thin, tuning, rng
            )
            if tuning:  # Half of the offers go to the columns that were lately in.
                seen[:] = seen / 2 + np.count_nonzero(found, axis=0)
                copies = 2 + (2 * p * seen / max(seen.sum(), 1)).astype(int)
                menu, offer = np.repeat(np.arange(p), copies), np.log(copies / copies.sum())
                state = state._replace(menu=menu, log_offer=offer)
            direction = np.zeros((draws, len(self._varies)))
            direction[:, self._varies] = found
            return {"direction": direction, "link": link, "bend": bend, "offsets": offsets}

        return advance

    def _heated(self, heat: float) -> Problem:
        names = ("weights", "above", "below", "information")
        return self._problem._replace(**{k: getattr(self._problem, k) / heat for k in names})

    def _start(self, rng: np.random.Generator, start: np.ndarray | None) -> sampler.State:
        problem, prior = self._problem, self.prior
        p, most = len(problem.xt), prior.most or len(problem.y) // 2
        theta = np.zeros(p) if start is None else start[self._varies] * rng.lognormal(0, 0.3, p)
        if not theta.any():
            size = rng.binomial(p, rng.beta(*prior.inclusion or (1, max(1, p / 5))))
            theta = rng.standard_normal(p) * (rng.permutation(p) < max(size, prior.fewest, 1))
        active = np.argsort(-np.abs(theta), kind="stable")
        theta[active[most:]] = 0
        u = theta @ problem.xt
        design, bend = self.spline.design(u / u.std()), prior.bend_sd * rng.uniform(0.1, 1)
        spread = np.r_[prior.intercept_sd, prior.slope_sd, np.full(design.shape[1] - 2, bend)]
        link = np.linalg.solve(design.T @ design + np.diag(spread**-2), problem.y @ design)
        link[0] += location(self.loss, problem.y - design @ link)
        return sampler.State(
            theta=theta,
            active=active,
            size=np.array([np.count_nonzero(theta)]),
            link=link,
            offsets=np.array(self.loss.offsets, dtype=float),
            bend=np.array([bend]),
            steps=np.array([0.5, 2.0, 0.0]),
            menu=np.arange(p),
            log_offer=np.full(p, -np.log(p)),
        )

    def draws(self, chains: Mapping[str, np.ndarray], rng: np.random.Generator) -> "IndexDraws":
        """From the output of `run_chains`: signs aligned, and each draw's shift to the tail."""
        direction, link, x = chains["direction"], chains["link"], self.data.x
        flat, slopes = direction.reshape(-1, x.shape[1]), link[..., 1].ravel()
        reference = flat[np.argmax(np.count_nonzero(flat, axis=1) > 0)]
        for _ in range(10):
            signs = np.where(flat @ (x.T @ (x @ reference)) < 0, -1.0, 1.0)
            reference = signs @ flat / len(flat)
        slope, size = (signs * slopes).mean(), np.linalg.norm(link[..., 1:], axis=-1).mean()
        if (slope if abs(slope) > 0.1 * size else reference[np.argmax(np.abs(reference))]) < 0:
            signs = -signs
        signs = signs.reshape(*link.shape[:-1], 1)
        direction, link = (
            direction * signs + 0.0,
            np.where(signs < 0, link * self.spline.parity, link),
        )
        shift = np.zeros(link.shape[:-1])
        if self.method.loss in CENTRAL:
            # The level varies as a sample quantile's does, which carries that quantile's error.
            n, tau = len(x), self.method.tau
            ranks = (n + 1) * rng.beta((n + 1) * tau, (n + 1) * (1 - tau), shift.shape)
            for at in np.ndindex(shift.shape):
                fitted = self.spline.design(x @ direction[at]) @ link[at]
                shift[at] = np.interp(ranks[at], np.arange(1, n + 1), np.sort(self.data.y - fitted))
        return IndexDraws(self.data, self.spline, direction, link, chains["bend"], shift)


def left_out(fitted: np.ndarray, log_likelihood: np.ndarray) -> np.ndarray:
    """Each row's mean fit without that row, by truncated importance sampling. Rows come last."""
    fitted, logs = (x.reshape(-1, x.shape[-1]) for x in (fitted, log_likelihood))
    weights = np.minimum(special.softmax(-logs, axis=0), len(logs) ** -0.5)
    return np.asarray(np.average(fitted, axis=0, weights=weights))


def folds(rows: int, contiguous: bool) -> list[np.ndarray]:
    fold = np.arange(rows) * _FOLDS // rows if contiguous else np.arange(rows) % _FOLDS
    return [fold == k for k in range(_FOLDS)]


class Pilot(NamedTuple):
    residuals: np.ndarray
    """Out of fold, in the units of the response. In-sample ones collapse when p > n."""
    starts: np.ndarray
    """A direction from each fold."""


def pilot(x: np.ndarray, y: np.ndarray, prior: IndexPrior, contiguous: bool = True) -> Pilot:
    """Five-fold fits of the median by short chains, repeated until their own σ* stops falling.

    σ* needs the law of the errors, which any level's fit gives. A tail's fit, or a lasso's, adds so
    much error of its own that σ* can come out tens of times too large. The result is repeatable.
    """
    median, rng = Method(0.5), np.random.default_rng(0)
    residuals, runs = y - np.median(y), []
    starts = np.zeros((_FOLDS, x.shape[1]))
    for fold, out in enumerate(folds(len(y), contiguous)):
        line = fit_linear(x[~out], y[~out], median)
        residuals[out], starts[fold] = y[out] - line.predict(x[out]).value, line.beta
        if np.ptp(y[~out]) and line.data.x.any():
            part = IndexPosterior(x[~out], y[~out], median, y, prior, scale=1.0)
            runs.append((fold, out, part, part._start(rng, line.beta)))
    scale = learning_scale(Loss.quantile(0.5), residuals)
    for turn in range(12):
        for fold, out, part, state in runs:
            heat = max(scale / part.data.y_scale, 1e-6)
            problem = part._heated(heat)._replace(information=0.25 / heat**2)
            state.steps[2] = 0
            direction, link = (
                v[10:] for v in sampler.advance(problem, state, 40, 3, True, rng)[:2]
            )
            u = direction @ part.data.rows(x[out])[:, part._varies].T
            fitted = part.spline.curve(link, u)[0].mean(axis=0)
            residuals[out] = y[out] - part.data.y_centre - part.data.y_scale * fitted
            starts[fold, part._varies] = state.theta
        before, scale = scale, learning_scale(Loss.quantile(0.5), residuals)
        if turn and scale > 0.9 * before:
            break
    return Pilot(residuals, starts)


@dataclass(frozen=True, eq=False)
class IndexDraws:
    """Arrays that start with (chain, draw). Results are in the data's own units."""

    data: Scaled
    spline: Spline
    direction: np.ndarray
    """The index, of unit variance, is the standardised row times this."""
    link: np.ndarray
    bend: np.ndarray
    shift: np.ndarray
    """From the curve that the loss fits to the tail curve, for the standardised response."""

    @cached_property
    def beta(self) -> np.ndarray:
        length = np.linalg.norm(self.direction, axis=-1, keepdims=True)
        return np.asarray(self.direction / np.where(length > 0, length, 1))

    @cached_property
    def _range(self) -> np.ndarray:
        indexes = (self.direction @ part.T for part in self._chunks(self.data.x))
        ends = np.array([(u.min(axis=-1), u.max(axis=-1)) for u in indexes])
        return np.array([ends[:, 0].min(axis=0) - 1e-9, ends[:, 1].max(axis=0) + 1e-9])

    def _chunks(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.array_split(rows, min(1 + len(rows) * self.bend.size // _CHUNK_CELLS, len(rows)))

    def curve(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tail curve and its slope at values of the index: (point,) or (chain, draw, point)."""
        level, slope = self.spline.curve(self.link, u)
        unit = self.data.y_scale
        return self.data.y_centre + unit * (level + self.shift[..., None]), unit * slope

    def values(
        self, rows: np.ndarray, reduce: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> np.ndarray:
        """The tail curve (chain, draw, row) at rows that all draws share, reduced in chunks."""
        parts = self._chunks(self.data.rows(rows))
        return np.concatenate([reduce(self.curve(self.direction @ v.T)[0]) for v in parts], axis=-1)

    def outside(self, rows: np.ndarray) -> np.ndarray:
        """For each row, the share of draws whose index lies outside its fitted range."""
        low, high = self._range[..., None]
        indexes = (self.direction @ part.T for part in self._chunks(self.data.rows(rows)))
        return np.concatenate([((u < low) | (u > high)).mean(axis=(0, 1)) for u in indexes])

    def index(self, row: np.ndarray) -> np.ndarray:
        return np.asarray((self.data.rows(row) * self.direction).sum(axis=-1))

    def predict(self, row: np.ndarray) -> Prediction:
        """Each draw at one row (p,), or at a row of its own (chain, draw, p)."""
        u = self.index(row)
        level, slope = self.curve(u[..., None])
        outside = (u < self._range[0]) | (u > self._range[1])
        return Prediction(level[..., 0], slope * self.direction / self.data.x_scale, outside)
