"""One window of returns, and each step from it to a portfolio. Nothing here sees a later row."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....inference.backtest import pinball_loss
from ....inference.cornish_fisher import cornish_fisher, is_monotone
from ....inference.dcc import dcc
from ....inference.engines import run_chains
from ....inference.protocol import Run
from ....inference.quantile_lasso import QuantileLasso
from ...priors import Prior
from ..sparse_linear import SparseLinear, working_scale
from .optimise import least_var, least_variance, shrunk

GESTALTS = ("basic", "naive", "hybrid")
SMALLEST_POSITION = 0.01
_ZERO = 1e-8
_CHUNK_CELLS = 2_000_000


@dataclass(frozen=True)
class Rules:
    """The options that decide a portfolio."""

    taus: tuple[float, ...]
    trigger: str
    penalty: str | float
    level: float
    target: float
    require_negative_tail_beta: bool
    largest_return: float | None


class Lasso(NamedTuple):
    """Both stages' coefficients in the returns' units, each with its intercept first."""

    initial: np.ndarray
    adaptive: np.ndarray


class Baskets(NamedTuple):
    """Portfolios of satellites, one a row. A row of zeros is cash."""

    weights: np.ndarray
    covariance: np.ndarray | None
    """The DCC forecast, where the gestalt uses it."""
    fallbacks: dict[str, float]
    """The share of baskets that needed each fallback."""


@dataclass(frozen=True, eq=False)
class Window:
    """Log returns of the core and of all satellites, oldest first."""

    core: np.ndarray
    satellites: np.ndarray
    rules: Rules

    @cached_property
    def simple(self) -> np.ndarray:
        return np.asarray(np.expm1(self.satellites))

    @cached_property
    def faults(self) -> np.ndarray:
        """Why each satellite fails the screen within this window; empty text if it passes."""
        x = self.satellites
        tests = {
            "constant in the window": np.ptp(x, axis=0) == 0,
            "a duplicate of the core": (x == self.core[:, None]).all(axis=0),
            "a duplicate of another satellite": originals(x) != np.arange(x.shape[1]),
            "beyond largest_return": np.abs(x).max(axis=0) > (self.rules.largest_return or np.inf),
        }
        return np.select(list(tests.values()), list(tests), "")

    @cached_property
    def eligible(self) -> np.ndarray:
        """The positions of the satellites that pass the screen."""
        return np.flatnonzero(self.faults == "")

    @property
    def most(self) -> int:
        """The cap on a regression's terms, without which it could interpolate."""
        return len(self.core) // 4

    @property
    def even(self) -> np.ndarray:
        """The row weights of the plain sample, as one row."""
        return np.full((1, len(self.core)), 1 / len(self.core))

    @property
    def rank(self) -> float:
        """The empirical distribution function of the core, at its latest return."""
        return float((self.core <= self.core[-1]).mean())

    @property
    def tau(self) -> float | None:
        """The level to hedge at, or None to hold the core."""
        taus = self.rules.taus
        reached = [tau for tau in taus if tau >= self.rank - 1e-12]
        if self.rules.trigger == "sign":
            return None if self.core[-1] >= 0 else min(reached, default=taus[-1])
        return min(reached, default=None)

    @cached_property
    def standardised(self) -> tuple[np.ndarray, np.ndarray]:
        x, y = self.satellites[:, self.eligible], self.core
        return (x - x.mean(axis=0)) / x.std(axis=0), (y - y.mean()) / y.std()

    def in_units(self, intercept: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Standardised coefficients in the returns' units, with zeros for screened satellites."""
        beta = np.zeros((*slopes.shape[:-1], self.satellites.shape[1]))
        beta[..., self.eligible] = slopes * self.core.std() / self._spreads
        return self.core.mean() + self.core.std() * intercept - beta @ self.satellites.mean(0), beta

    @property
    def _spreads(self) -> np.ndarray:
        return np.asarray(self.satellites[:, self.eligible].std(axis=0))

    # Selection.

    def lasso(self, tau: float) -> Lasso:
        """The adaptive quantile lasso, (1) to (3)."""
        x, y = self.standardised
        # A given λ is the paper's, on raw returns. These factors put it in standardised units.
        given = not isinstance(self.rules.penalty, str)
        initial = self._stage(x, y, tau, 1 / self._spreads if given else np.ones(x.shape[1]))
        kept, adaptive = np.flatnonzero(initial[1:]), np.zeros_like(initial)
        factors = 1 / np.abs(initial[1:][kept]) / (self.core.std() if given else 1)
        adaptive[np.r_[0, kept + 1]] = self._stage(x[:, kept], y, tau, factors)
        return Lasso(*(np.r_[self.in_units(b[0], b[1:])] for b in (initial, adaptive)))

    def _stage(self, x: np.ndarray, y: np.ndarray, tau: float, factors: np.ndarray) -> np.ndarray:
        """One lasso with a free intercept and the penalties λ·factors."""
        count, penalty = len(y), self.rules.penalty
        design, weights = np.column_stack([np.ones(count), x]), np.r_[0.0, factors]
        solver = QuantileLasso(design, y, tau)
        if not isinstance(penalty, str):
            found = solver.solve(penalty * weights)
        elif penalty == "pivotal":
            scores = tau - (np.random.default_rng(0).random((1000, count)) <= tau)
            pivots = np.abs(scores @ (x / factors)).max(axis=1, initial=0)
            found = solver.solve(np.quantile(pivots, 0.9) * weights)
        else:
            lambdas = solver.largest_penalty(weights) * np.geomspace(1, 1e-3, 100)
            path = solver.path(lambdas, weights, self.most + 1)
            loss = np.maximum(pinball_loss(y - path @ design.T, tau).mean(axis=1), 1e-12)
            terms = (np.abs(path[:, 1:]) >= _ZERO).sum(axis=1)
            found = path[np.argmin(np.log(loss) + terms * np.log(count) / (2 * count))]
        return np.where(np.abs(found) < _ZERO, 0.0, found)

    def scale(self, tau: float) -> float:
        """The fixed scale of the check loss, for standardised returns."""
        return working_scale(*self.standardised, tau, self.most)

    def sample(
        self, tau: float, priors: Mapping[str, Prior], run: Run
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the intercept and slopes, in the returns' units."""
        x, y = self.standardised
        problem = SparseLinear(
            x,
            y,
            tau,
            self.scale(tau),
            self.most,
            prior_in=priors["inclusion"]["alpha"],
            prior_out=priors["inclusion"]["beta"],
            slab_scale=priors["slab"]["sigma"],
            slab_nu=priors["slab"]["nu"],
            intercept_sd=priors["centre"]["sigma"],
        )
        thin = int(np.ceil(min(1.5 / (tau * (1 - tau)), 40)))  # Sweeps move less in the far tail.
        block = int(np.clip(2e7 / (x.size * thin), 1, 250))
        title = f"Selecting at tau={tau:.12g}"
        draws = run_chains(problem.chain(thin=thin), run, title=title, block=block)
        return self.in_units(draws["intercept"], draws["beta"])

    @property
    def probes(self) -> np.ndarray:
        """Seven periods, from the core's worst to its best, on which mixing is judged."""
        return np.argsort(self.core)[np.linspace(0, len(self.core) - 1, 7).astype(int)]

    def monitored(self, intercept: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The fitted quantiles of those periods, along a new last axis."""
        return np.asarray(intercept[..., None] + beta @ self.satellites[self.probes].T)

    # Allocation. `mass` holds a row of period weights for each portfolio.

    def bootstrap(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.dirichlet(np.ones(len(self.core)), count)

    def tail_means(self, tau: float, mass: np.ndarray, returns: np.ndarray) -> np.ndarray:
        """The mean of each column of `returns` over the core's worst `tau` share of periods."""
        order = np.argsort(self.core, kind="stable")
        within = np.diff(np.minimum(np.cumsum(mass[:, order], axis=1), tau), axis=1, prepend=0)
        return np.asarray(within @ returns[order] / tau)

    def hedges(self, beta: np.ndarray, tau: float, mass: np.ndarray) -> np.ndarray:
        if self.rules.require_negative_tail_beta:
            return np.asarray((beta < 0) & (self.tail_means(tau, mass, self.simple) > 0))
        return beta < 0

    def allocate(self, hedges: np.ndarray, mass: np.ndarray, gestalt: str) -> Baskets:
        """Each hedge set's weights under one gestalt, (4) to (6)."""
        sizes, forecast = hedges.sum(axis=1), None
        weights, counts = hedges / np.maximum(sizes, 1)[:, None], {}
        if gestalt == "basic" and (used := np.flatnonzero(hedges.any(axis=0))).size:
            fitted, forecast = dcc(self.simple[:, used]), np.zeros(2 * hedges.shape[1:])
            forecast[np.ix_(used, used)] = fitted.covariance
            counts["constant correlation"] = fitted.constant * int((sizes > 1).sum())
        for size in np.unique(sizes[sizes > 1]) if gestalt != "naive" else ():
            alike = np.flatnonzero(sizes == size)
            for rows in np.array_split(
                alike, alike.size * size * len(self.core) // _CHUNK_CELLS + 1
            ):
                chosen = np.nonzero(hedges[rows])[1].reshape(-1, size)
                weights[rows[:, None], chosen], needed = self._solve(chosen, mass[rows], forecast)
                for name, flags in needed.items():
                    counts[name] = counts.get(name, 0) + int(flags.sum())
        baskets = int((sizes > 0).sum())
        return Baskets(weights, forecast, {name: n / baskets for name, n in counts.items() if n})

    def _solve(
        self, chosen: np.ndarray, mass: np.ndarray, forecast: np.ndarray | None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        returns = self.simple.T[chosen]
        means = np.einsum("bkn,bn->bk", returns, mass)
        centred = returns - means[..., None]
        excess = means - np.quantile(means, self.rules.target, axis=1, keepdims=True)
        if forecast is None:
            covariance = (centred * mass[:, None]) @ centred.swapaxes(1, 2)
        else:
            covariance = forecast[chosen[:, :, None], chosen[:, None]]
        covariance, singular = shrunk(covariance, len(self.core))
        weights, needed = least_variance(covariance, excess), {"shrunk covariance": singular}
        if forecast is not None:
            chance = 1 - self.rules.level
            best = least_var(covariance, excess, centred, mass, chance)
            _, skewness, kurtosis = _moments(np.einsum("bk,bkn->bn", best, centred), mass)
            valid = is_monotone(skewness, kurtosis, chance)
            weights, needed["Gaussian VaR"] = np.where(valid[:, None], best, weights), ~valid
        return weights, needed

    def risk(
        self, weights: np.ndarray, tau: float, mass: np.ndarray, covariance: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each portfolio's return in the core's tail, its VaR, and whether that VaR is Gaussian.

        The VaR is measured from the mean. It is Cornish and Fisher's where that is monotone.
        """
        used = np.flatnonzero(weights.any(axis=0))
        w, returns, chance = weights[:, used], self.simple[:, used], 1 - self.rules.level
        sd, skewness, kurtosis = _moments(w @ returns.T, mass)
        if covariance is not None:
            # The forecast targets the window's variance, so it is resampled along with that.
            forecast = np.sqrt(((w @ covariance[np.ix_(used, used)]) * w).sum(axis=1))
            sd = sd * forecast / np.maximum((w @ returns.T).std(axis=1), 1e-300)
        # Short windows understate kurtosis, so a doubtful expansion may only raise the VaR.
        harsher = cornish_fisher(chance, skewness, kurtosis) < cornish_fisher(chance, 0, 0)
        usable = is_monotone(skewness, kurtosis) | is_monotone(skewness, kurtosis, chance) & harsher
        gaussian = ~usable & (sd > 0)
        quantile = cornish_fisher(chance, skewness * ~gaussian, kurtosis * ~gaussian)
        payoff = (self.tail_means(tau, mass, returns) * w).sum(axis=1)
        return payoff, -quantile * sd, gaussian


def originals(x: np.ndarray) -> np.ndarray:
    """For each column, the position of the first that equals it."""
    first: dict[bytes, int] = {}
    return np.array([first.setdefault((c + 0.0).tobytes(), j) for j, c in enumerate(x.T)])


def recommend(weights: np.ndarray) -> np.ndarray:
    """The mean of drawn weights, without positions under 1%. What it lacks of one is cash."""
    mean = weights.mean(axis=0)
    kept = np.r_[mean, 1 - mean.sum()]
    kept[kept < SMALLEST_POSITION] = 0
    return kept[:-1] / (kept.sum() or 1)


def _moments(returns: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weighted standard deviation, skewness and excess kurtosis of each row."""
    centred = returns - (returns * mass).sum(axis=1, keepdims=True)
    sd = np.sqrt((centred**2 * mass).sum(axis=1))
    z = centred / np.where(sd > 0, sd, 1)[:, None]
    cubes = z * z * z * mass
    return sd, cubes.sum(axis=1), (cubes * z).sum(axis=1) - 3
