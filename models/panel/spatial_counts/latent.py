"""Count models with area effects, by sparse Newton steps: the paper's GLMM, and a Laplace fit.

The log rate is z′b + e_i + γ_t, where γ = Ug and U holds the cosines that diagonalise a random
walk. The areas' block of the Hessian is sparse, and the rest, (b, g), is its Schur complement.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse, special

from ....datasets.errors import FitWarning, warn
from ....inference.families import POISSON
from .graph import Graph, factor
from .linear import Estimate, Forecast, in_units
from .panel import Counts


class Penalty(NamedTuple):
    """The prior precision: ridge + smooth × Q for the areas, and `dense` about `mean` for (b, g).

    The sum of e over each row of `members` has the further precision 1/slack.
    """

    ridge: Any
    smooth: Any
    members: Any
    slack: float
    dense: np.ndarray
    mean: np.ndarray


class Expansion(NamedTuple):
    """The log-likelihood as a quadratic: information in three blocks, and its linear term."""

    areas: np.ndarray
    cross: np.ndarray
    dense: np.ndarray
    pull: np.ndarray


class Gaussian:
    """The normal law of (e, b, g) that an expansion and a penalty give."""

    def __init__(self, graph: Graph, data: Expansion, penalty: Penalty) -> None:
        self.graph, self.penalty, size = graph, penalty, len(data.areas)
        self.diagonal = data.areas + penalty.ridge
        self._lu = factor(penalty.smooth * graph.laplacian + sparse.diags_array(self.diagonal))
        self._unit = self._lu.solve(np.ones(size))
        self._sums = penalty.members @ self._unit + penalty.slack
        given = np.column_stack([data.cross, data.pull[:size]])
        solved = self._lu.solve(given)
        excess = penalty.members @ solved / self._sums[:, None]
        solved -= self._unit[:, None] * (penalty.members.T @ excess)
        self.regression = solved[:, :-1]
        self.schur = data.dense + np.diag(penalty.dense) - data.cross.T @ self.regression
        pull = data.pull + np.r_[np.zeros(size), penalty.dense * penalty.mean]
        dense = np.linalg.solve(self.schur, pull[size:] - data.cross.T @ solved[:, -1])
        self.mode = np.r_[solved[:, -1] - self.regression @ dense, dense]
        self.height = pull @ self.mode

    def log_det(self) -> Any:
        """Of the precision. Its imaginary part carries a complex step's derivative."""
        sign, size = np.linalg.slogdet(self.schur)
        sums = self._sums / (self.penalty.slack or 1.0)
        return np.log(np.r_[self._lu.U.diagonal(), sums, sign]).sum() + size

    def variance(self, rows: np.ndarray) -> np.ndarray:
        """Of e_i + rows_i′(b, g). The neighbours' share of it comes from 100 fixed draws."""
        graph, smooth, rng = self.graph, self.penalty.smooth, np.random.default_rng(0)
        noise = np.sqrt(self.diagonal)[:, None] * rng.normal(size=(len(rows), 100))
        shocks = np.sqrt(smooth) * rng.normal(size=(graph.pairs.shape[1], 100))
        np.add.at(noise, graph.pairs[0], shocks)
        np.subtract.at(noise, graph.pairs[1], shocks)
        own = 1 / (self.diagonal + smooth * graph.degree)
        own += np.mean((graph.w @ self._lu.solve(noise)) ** 2, axis=1) * (smooth * own) ** 2
        own -= self._unit**2 * (self.penalty.members.T @ (1 / self._sums))
        rows = rows - self.regression
        shared = np.sum(rows.T * np.linalg.solve(self.schur, rows.T), axis=0)
        return np.asarray(np.maximum(own, 0) + shared)


class Likelihood:
    """Poisson counts, or negative binomial ones with variance μ + excess × μ²."""

    def __init__(self, counts: Counts, trend: bool) -> None:
        self.counts, self.excess, self.offset = counts, 0.0, np.log(counts.exposure)
        periods, self.size, self.width = counts.x.shape
        self.cosines, self.roughness = walk(periods if trend else 1)
        self.cosines = self.cosines if trend else np.zeros((periods, 0))

    def split(self, point: np.ndarray) -> list[np.ndarray]:
        return np.split(point, [self.size, self.size + self.width])

    def flat(self) -> np.ndarray:
        point = np.zeros(self.size + self.width + len(self.roughness))
        point[self.size] = np.log(max(self.counts.y.sum(), 0.5) / self.counts.exposure.sum())
        return point

    def predictor(self, point: np.ndarray) -> np.ndarray:
        e, b, g = self.split(point)
        return np.asarray(self.counts.z @ b + e + (self.cosines @ g)[:, None])

    def mean(self, point: np.ndarray) -> np.ndarray:
        return np.asarray(POISSON.mean(self.predictor(point) + self.offset))

    def expand(self, point: np.ndarray) -> Expansion:
        z, u, mean = self.counts.z, self.cosines, self.mean(point)
        w = mean / (1 + self.excess * mean)
        pull = (self.counts.y - mean) / (1 + self.excess * mean) + w * self.predictor(point)
        weighted, flat = z * w[..., None], z.reshape(w.size, -1)
        mixed = u.T @ weighted.sum(axis=1)
        slopes = flat.T @ weighted.reshape(flat.shape)
        dense = np.block([[slopes, mixed.T], [mixed, (u.T * w.sum(axis=1)) @ u]])
        linear = np.r_[pull.sum(axis=0), pull.ravel() @ flat, pull.sum(axis=1) @ u]
        return Expansion(w.sum(axis=0), np.c_[weighted.sum(axis=0), w.T @ u], dense, linear)

    def toward(self, point: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, float]:
        """Newton's step, cut short so that no log rate rises by over 1; and its full length."""
        change = self.predictor(target - point)
        return point + (target - point) / max(change.max(), 1), float(np.abs(change).max())


def walk(periods: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal paths that sum to zero, and the sum of each one's squared steps."""
    angles = np.pi * np.arange(1, periods) / periods
    cosines = np.sqrt(2 / periods) * np.cos(np.outer(np.arange(periods) + 0.5, angles))
    return cosines, 2 - 2 * np.cos(angles)


def glmm(counts: Counts, start: tuple[np.ndarray, float] | None = None) -> Estimate:
    """REML by Fisher scoring. Effects sum to zero in each component, and islands are free."""
    graph, model = counts.graph, Likelihood(counts, trend=False)
    graph.require_mutual("The GLMM")
    linked = np.flatnonzero(~graph.island)
    codes = np.unique(graph.component[linked], return_inverse=True)[1]
    members = sparse.csr_array(
        (np.ones(len(linked)), (codes, linked)), (codes.max() + 1, model.size)
    )
    rank, nothing = model.size - members.shape[0], np.zeros(model.width)

    def law(data: Expansion, precision: complex) -> Gaussian:
        penalty = Penalty(precision * graph.island, precision, members, 0, nothing + 1e-9, nothing)
        return Gaussian(graph, data, penalty)

    def step(data: Expansion, variance: float) -> tuple[np.ndarray, float]:
        """The mode, and rank Q - tr(QV)/σ². The trace is a derivative of the log-determinant."""
        normal = law(data, (1 + 1e-10j) / variance)
        return normal.mode.real, rank - normal.log_det().imag / 1e-10

    point, variance = model.flat(), 1.0
    if start is not None:
        point[: model.size], variance = start[0], max(start[1], 1e-3)
    for _ in range(300):
        mode, freedom = step(data := model.expand(point), variance)
        point, moved = model.toward(point, mode)
        e, b, _ = model.split(point)
        before = variance
        if moved < 1:
            variance = max((e @ (graph.laplacian @ e) + e**2 @ graph.island) / freedom, 1e-7)
        if moved < 1e-5 and (abs(variance / before - 1) < 1e-5 or freedom < 1e-2):
            break
    else:
        warn("The GLMM did not converge: look for a level with no events.", FitWarning)
    normal, beta = law(data, 1 / variance), counts.basis @ b

    def forecast(x: np.ndarray, exposure: np.ndarray) -> Forecast:
        spread = normal.variance(x @ counts.basis)
        return Forecast(exposure * POISSON.mean(x @ beta + e), np.expm1(np.minimum(spread, 50)))

    def covariance() -> np.ndarray:
        # Twice the information on log σ² is the sum of the squared shrinkage factors.
        low, high = (step(data, variance * np.exp(shift))[1] for shift in (-0.01, 0.01))
        twice = max((low + high) / 2 - (high - low) / 0.02, 1e-12)
        spread = linalg.block_diag(np.linalg.inv(normal.schur), 2 * variance**2 / twice)
        return in_units(counts, spread)

    return Estimate(beta, forecast, covariance, {"sigma2": variance}, start=(e, variance))


@dataclass(frozen=True)
class Beliefs:
    """The priors, for standardised coefficients. `step` and `dispersion` are 0 where absent."""

    mean: np.ndarray
    sd: np.ndarray
    sigma: float
    kappa: tuple[float, float]
    step: float
    dispersion: float


class Laplace:
    """The posterior as a normal law of the effects, at the best variance parameters.

    Those are `theta`: the log of a typical area's conditional sd, logit κ and the log step sd. The
    mean of e, which the intercept absorbs, is given the precision of one area's contrast.
    """

    theta: np.ndarray
    point: np.ndarray
    model: Likelihood

    def __init__(self, counts: Counts, beliefs: Beliefs, start: "Laplace | None" = None) -> None:
        counts.graph.require_mutual("The posterior")
        self.graph, self.beliefs = counts.graph, beliefs
        self.model = model = Likelihood(counts, trend=beliefs.step > 0)
        self.theta = np.array([np.log(0.3), 0.0, np.log(0.1)]) if start is None else start.theta
        self.point = model.flat()
        if start is not None:
            self.point[: model.size], model.excess = start.point[: model.size], start.model.excess
        free = 2 + bool(len(model.roughness))
        for _ in range(12):
            self._settle()
            before = np.r_[self.theta, model.excess**0.5]
            if beliefs.dispersion:
                self._match_dispersion()
            best = optimize.minimize(
                lambda head: -self._evidence(np.r_[head, self.theta[free:]]),
                self.theta[:free],
                method="SLSQP",
                bounds=[(-7, 3), (-8, 10), (-7, 2)][:free],
                options={"ftol": 1e-3, "eps": 1e-5},
            )
            self.theta = np.r_[best.x, self.theta[free:]]
            change = np.abs(np.r_[self.theta, model.excess**0.5] - before)
            if (change < [0.05, 0.25, 0.15, 0.01]).all():
                break
        self._settle()

    def scales(self, theta: np.ndarray) -> tuple[Any, Any, Any]:
        """σ, κ and the step sd."""
        kappa = special.expit(theta[1])
        sigma = np.exp(theta[0]) * np.sqrt(kappa * self.graph.degree.mean() + 1 - kappa)
        return sigma, kappa, np.exp(theta[2])

    def law(self, theta: np.ndarray) -> Gaussian:
        (sigma, kappa, step), size, beliefs = self.scales(theta), self.model.size, self.beliefs
        penalty = Penalty(
            ridge=(1 - kappa) / sigma**2,
            smooth=kappa / sigma**2,
            members=np.ones((1, size)),
            slack=size * sigma**2 / (kappa * self.graph.degree.mean()),
            dense=np.r_[beliefs.sd**-2, self.model.roughness / step**2],
            mean=np.r_[beliefs.mean, 0 * self.model.roughness],
        )
        return Gaussian(self.graph, self.data, penalty)

    def estimate(self) -> Estimate:
        model, basis = self.model, self.model.counts.basis
        e, b, g = model.split(self.point)
        beta, last = basis @ b, model.cosines[-1]
        drift = self.scales(self.theta)[2] ** 2 * (self.beliefs.step > 0)

        def forecast(x: np.ndarray, exposure: np.ndarray) -> Forecast:
            spread = self.normal.variance(np.c_[x @ basis, np.tile(last, (len(x), 1))]) + drift
            mean = exposure * POISSON.mean(x @ beta + e + last @ g + drift / 2)
            return Forecast(mean, np.exp(np.minimum(spread, 50)) * (1 + model.excess) - 1)

        def covariance() -> np.ndarray:
            return in_units(model.counts, np.linalg.inv(self.normal.schur)[: len(b), : len(b)])

        return Estimate(beta, forecast, covariance, start=self)

    def _settle(self) -> None:
        for _ in range(100):
            self.data = self.model.expand(self.point)
            self.normal = self.law(self.theta)
            self.point, moved = self.model.toward(self.point, self.normal.mode)
            if moved < 1e-2:
                break

    def _evidence(self, theta: np.ndarray) -> float:
        """The log density of `theta`, with the effects integrated out of the expansion."""
        (sigma, kappa, step), beliefs, normal = self.scales(theta), self.beliefs, self.law(theta)
        nodes, repeats = self.graph.spectrum
        value = repeats @ np.log(kappa * nodes + 1 - kappa) + normal.height - normal.log_det()
        value = value / 2 - (self.model.size - 1) * np.log(sigma) - (sigma / beliefs.sigma) ** 2 / 2
        value += beliefs.kappa @ np.log([kappa, 1 - kappa])
        if beliefs.step:
            value -= (len(self.model.roughness) - 1) * np.log(step) + (step / beliefs.step) ** 2 / 2
        return float(value)

    def _match_dispersion(self) -> None:
        """Set Pearson's statistic to its degrees of freedom."""
        model, mean = self.model, self.model.mean(self.point)
        used = self.data.areas @ (1 / (self.data.areas + np.exp(-2 * self.theta[0])))
        freedom = max(mean.size - used - model.width - len(model.roughness), mean.size / 10)
        squares = (model.counts.y - mean) ** 2 / mean

        def surplus(excess: float) -> float:
            return float(np.sum(squares / (1 + excess * mean)) - freedom)

        # The floor is about what the data could not tell from no excess at all.
        least, most = min(0.5 / np.sqrt(np.sum(mean**2)), 0.25), 25.0
        if surplus(least) > 0 > surplus(most):
            model.excess = optimize.brentq(surplus, least, most, rtol=1e-3)
        else:
            model.excess = least if surplus(least) <= 0 else most
