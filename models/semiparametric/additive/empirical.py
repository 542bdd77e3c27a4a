"""Empirical likelihood for linear coefficients (Liu, Härdle and Zhang 2017, Theorem 4)."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize, stats

from .backfit import Backfit, pseudo_inverse


def log_ratio(scores: np.ndarray) -> float:
    """−2 ln R for a zero mean of the rows of `scores`; infinite outside their convex hull."""
    rows = len(scores)
    with np.errstate(all="ignore"):
        scores = scores / np.abs(scores).max(axis=0)
    if not np.isfinite(scores).all():
        return np.inf

    def pseudo_log(tilt: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Owen's logarithm, quadratic below 1/n: its sum, slope and negative curvature."""
        knee = np.maximum(1 + tilt, 1 / rows)
        gap = (1 + tilt - knee) / knee
        return float(np.sum(np.log(knee) + gap - gap**2 / 2)), (1 - gap) / knee, knee**-2

    tilt = np.zeros(rows)
    value, slope, curvature = pseudo_log(tilt)
    for _ in range(100):
        gradient = slope @ scores
        step = np.linalg.lstsq((scores.T * curvature) @ scores, gradient)[0]
        if step @ gradient < 1e-12:
            return max(2 * value, 0.0)
        change = scores @ step
        for _ in range(50):
            if (trial := pseudo_log(tilt + change))[0] >= value - 1e-12:
                break
            change /= 2
        tilt, (value, slope, curvature) = tilt + change, trial
        if tilt.min() >= 0:  # A plane through zero has every score on one side.
            break
    return np.inf


class Profile:
    """The statistic for some coefficients, with the others projected out of their columns.

    The paper's plug-in form treats the curves as known, and so leaves them in.
    """

    def __init__(self, backfit: Backfit, which: Sequence[int], *, projected: bool) -> None:
        self._problem, self._eta = backfit.problem, backfit.pilot.eta
        size = None if projected else backfit.fixed
        inverse = pseudo_inverse(backfit.pilot.information[:size, :size])[:, which]
        self._columns = backfit.design[:, :size] @ inverse @ pseudo_inverse(inverse[which, :])
        self.estimate = backfit.pilot.coefficients[which]
        self.se = np.sqrt(backfit.dispersion * np.diag(inverse[which, :]))

    def __call__(self, values: np.ndarray | float) -> float:
        eta = self._eta + self._columns @ (values - self.estimate)
        residual = self._problem.y - self._problem.family.mean(eta)
        return log_ratio(residual[:, None] * self._columns)

    def reach(self, ray: np.ndarray, limit: float) -> float:
        """How many times `ray` from the estimate the statistic first passes `limit`."""

        def excess(length: float) -> float:
            return float(min(self(self.estimate + length * ray), 1e6) ** 0.5 - limit**0.5)

        near = 0.0
        if excess(near) >= 0:  # Under separation the estimate does not solve its own equation.
            return np.nan
        for far in 1.25 * 2.0 ** np.arange(8):
            if excess(far) > 0:
                return float(optimize.brentq(excess, near, far, xtol=1e-6))
            near = far
        return np.inf

    def interval(self, prob: float) -> list[float]:
        """For one coefficient, the values whose statistic is within its χ² quantile."""
        limit = stats.chi2.ppf(prob, 1)
        rays = (side * limit**0.5 * self.se for side in (-1, 1))
        return [float(self.estimate[0] + ray[0] * self.reach(ray, limit)) for ray in rays]
