"""Maximum likelihood for default counts, with one asset correlation and a profile interval."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import optimize, special

from .counts import Counts

GRID_TOLERANCE = 1e-4
_MOST_NODES = 12_801
_MOST_LAMBDA = 3.0
_MU_BOUNDS = (-25.0, 25.0)


class MaximumLikelihood:
    """`counts` has a grid that is fine enough at this estimate, and at twice its λ."""

    def __init__(self, counts: Counts) -> None:
        defaults, obligors = counts.defaults.sum(axis=0), counts.obligors.sum(axis=0)
        self.mu, self.lam = special.ndtri((defaults + 0.5) / (obligors + 1)), 0.25
        # A rating in which none or all default has its estimate at the boundary.
        self._free = (defaults > 0) & (defaults < obligors)
        self.mu[~self._free] = np.where(defaults > 0, *_MU_BOUNDS[::-1])[~self._free]
        self.counts = counts
        for _ in range(2):
            while self.counts.nodes < _MOST_NODES and self._grid_error() > GRID_TOLERANCE:
                self.counts = self.counts.refined()
            self.mu, self.lam, self.log_likelihood = self._maximise(None)

    @property
    def rho(self) -> float:
        return _rho(self.lam)

    @property
    def probit(self) -> np.ndarray:
        return self.mu / np.sqrt(1 + self.lam**2)

    @property
    def pd(self) -> np.ndarray:
        return np.where(self._free, special.ndtr(self.probit), self.mu > 0)

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of each rating's probit and then ρ, from the observed information. NaN at a boundary."""
        free = np.append(self._free, self.lam > 1e-3)
        point = np.append(self.mu, self.lam)
        information = -hessian(lambda x: self._slope(x)[1], point)[np.ix_(free, free)]
        stretch = 1 + self.lam**2
        jacobian = np.diag(np.append(np.full(len(self.mu), stretch**-0.5), 0))
        jacobian[:, -1] = self.lam * np.append(-self.mu * stretch**-1.5, 2 / stretch**2)
        jacobian = jacobian[np.ix_(free, free)]
        covariance = np.full((len(point), len(point)), np.nan)
        covariance[np.ix_(free, free)] = jacobian @ np.linalg.pinv(information) @ jacobian.T
        return covariance

    def profile(self, rho: float) -> float:
        """The greatest log-likelihood at this correlation."""
        return self._maximise(np.sqrt(rho / (1 - rho)))[2]

    def rho_interval(self, prob: float) -> tuple[float, float]:
        cut = self.log_likelihood - special.chdtri(1, 1 - prob) / 2

        def end(edge: float, otherwise: float) -> float:
            if self.profile(edge) >= cut:
                return otherwise
            return optimize.brentq(lambda rho: self.profile(rho) - cut, edge, self.rho, xtol=1e-7)

        return end(0.0, 0.0), end(_rho(_MOST_LAMBDA), 1.0)

    def _grid_error(self) -> float:
        wider = np.clip(2 * self.lam, 0.3, max(self.lam, 1.0))
        return max(
            self.counts.grid_error(self.probit * np.hypot(1, lam), np.full(len(self.mu), lam))
            for lam in (self.lam, wider)
        )

    def _slope(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, by_mu, by_lam = self.counts.gradient(x[:-1], np.full(len(x) - 1, x[-1]))
        return value, np.append(by_mu, by_lam.sum())

    def _maximise(self, lam: float | None) -> tuple[np.ndarray, float, float]:
        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self._slope(x)
            return -value, -slope

        first = max(self.lam, 0.05) if lam is None else lam
        start = np.append(np.where(self._free, self.probit * np.hypot(1, first), self.mu), first)
        bounds = [
            _MU_BOUNDS if free else (x, x) for free, x in zip(self._free, start, strict=False)
        ]
        bounds.append((0, _MOST_LAMBDA) if lam is None else (lam, lam))
        precise = {"ftol": 1e-14, "gtol": 1e-7, "maxcor": 30}
        best = optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=precise
        )
        return best.x[:-1], float(best.x[-1]), -float(best.fun)


def _rho(lam: float) -> float:
    return lam**2 / (1 + lam**2)


def hessian(gradient: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> np.ndarray:
    steps = 1e-5 * np.eye(len(point))
    rows = np.array([gradient(point + step) - gradient(point - step) for step in steps]) / 2e-5
    return (rows + rows.T) / 2
