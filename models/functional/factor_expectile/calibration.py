"""The two likelihoods of one level: the tempered expectile loss, and its sandwich form.

The loss treats cells as independent, and one scale for each series cannot undo that: errors that
move together make a common factor less certain, and the loadings more so, than independent ones
would. The sandwich form expands the loss about a pilot fit, and gives the scores their estimated
covariance, as a product of one over rows and one over series. It is again a low-rank regression,
at τ = 0.5 on whitened data, so one sampler serves both.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from ....inference.sandwich import Dependence
from ...priors import Prior
from .classical import Estimate
from .fista import expectiles, weighted
from .panel import Panel
from .sampler import Chains, Draws, Target

_PILOT_ROUNDS, _PILOT_SWEEPS = 3, 20


class Level:
    """The posterior's ingredients at one level, for series scaled to unit size."""

    def __init__(
        self,
        panel: Panel,
        estimate: Estimate,
        priors: Mapping[str, Prior],
        width: int,
        lags: int | None,
        sigma: np.ndarray | None,
    ) -> None:
        self.tau, free = estimate.tau, panel.intercept != "none"
        self.size = panel.y.std(axis=0) if free else np.sqrt((panel.y**2).mean(axis=0))
        self.centre = expectiles(panel.y, self.tau) * free
        self._level_sd = priors["intercept"]["sigma"] if free else 0.0
        self._factor_sd = priors["factor_scale"]["sigma"]
        self._y = (panel.y - self.centre) / self.size
        self._ones, self._x = np.full(len(panel.x), self._level_sd), panel.x * self._factor_sd

        spare = ((0, 0), (0, max(width - estimate.rank, 0)))
        self.start = Draws(
            (estimate.intercepts - self.centre) / self.size / (self._level_sd or 1),
            np.pad(estimate.directions * estimate.values / self._factor_sd, spare)[:, :width],
            np.pad(estimate.loadings / self.size[:, None], spare)[:, :width],
        )
        self._pilot()
        scores = self._scores * self._inflation
        standard = scores / np.sqrt((scores**2).mean(axis=0))
        self.persistence = float(np.vdot(standard[1:], standard[:-1]) / standard.size)
        self.lags = _bandwidth(self.persistence, *scores.shape) if lags is None else lags
        lead = estimate.loadings[:, 0] if estimate.rank else np.full(len(self.size), 1.0)
        projected = standard @ lead[:, None] / np.linalg.norm(lead)
        variance = Dependence(len(scores), lags=self.lags).score_covariance(projected)
        self.kappa = max(1.0, variance.item() / len(scores))
        self.sigma = (
            self.size * np.sqrt(2 * self.kappa * self._variances()) if sigma is None else sigma
        )

    def _pilot(self) -> None:
        """Short runs with a fixed seed, which undo the penalty's shrinkage of the residuals."""
        rng, rows = np.random.default_rng(0), len(self._y)
        state, self._inflation = self.start, np.ones(len(self.size))
        self._linearise(
            np.outer(self._ones, state.intercepts) + self._x @ state.left @ state.right.T
        )
        for _ in range(_PILOT_ROUNDS):
            target = self._loss(self._variances())
            chain = Chains(target, state, 1, rng)
            chain.run(_PILOT_SWEEPS, tuning=True)
            draws = Draws(*(x[0] for x in chain.run(_PILOT_SWEEPS, tuning=True)))
            total, squares = np.zeros_like(self._y), np.zeros(len(self.size))
            for intercepts, left, right in zip(*draws, strict=True):
                fitted = np.outer(self._ones, intercepts) + self._x @ left @ right.T
                total += fitted
                squares += (fitted**2).sum(axis=0)
            spread = (squares - (total**2).sum(axis=0) / _PILOT_SWEEPS) / (_PILOT_SWEEPS - 1)
            used = spread * target.weights / target.variances  # Each series' degrees of freedom.
            self._inflation = (1 - np.minimum(used / rows, 0.8)) ** -0.5
            self._linearise(total / _PILOT_SWEEPS)
            state = Draws(*(x[-1] for x in draws))

    def _linearise(self, fitted: np.ndarray) -> None:
        residuals = self._y - fitted
        self._fitted = fitted
        self._weights = np.where(residuals > 0, self.tau, 1 - self.tau).mean(axis=0)
        self._scores = weighted(residuals, self.tau) / self._weights

    def _variances(self) -> np.ndarray:
        """Σw²u² / Σw, at which each series' posterior variance is its sandwich variance."""
        variances = (self._scores**2).mean(axis=0) * self._weights * self._inflation**2
        return np.asarray(np.maximum(variances, 1e-8))

    def _loss(self, variances: np.ndarray) -> Target:
        return Target(self._y, self._ones, self._x, self.tau, variances, self._weights)

    def raw(self) -> Target:
        """The tempered loss. `sigma` is its scale as `expectile_loss` takes it, in y's units."""
        return self._loss((self.sigma / self.size) ** 2 / 2)

    def sandwich(self) -> tuple[Target, np.ndarray]:
        """The sandwich form, and the matrix that takes its whitened series back to ours.

        Loadings that are independent a priori in the whitened series have the errors' covariance
        in ours. Otherwise a factor that moves the series as their common noise does, as volatility
        does for stocks, would be shrunk away.
        """
        design = np.column_stack([self._ones, self._x])
        basis, values, _ = np.linalg.svd(design, full_matrices=False)
        basis = basis[:, values > 1e-9 * values[0]]
        (rows, width), scores = basis.shape, self._scores * self._inflation
        if rows >= 2 * width:  # What no coefficient can reach is free of the pilot's overfit.
            across = _series_covariance(
                self._scores - basis @ (basis.T @ self._scores), rows - width
            )
        else:
            across = _series_covariance(scores, rows)
        variances, axes = np.linalg.eigh(across)
        variances = np.maximum(variances, 1e-8)
        usual = variances.mean()
        stretch = np.sqrt(variances / usual)
        along = _row_covariance(scores @ axes / np.sqrt(variances), basis, self.lags)
        values, vectors = np.linalg.eigh(along)
        whiten = (basis @ vectors / np.sqrt(np.maximum(values, 1e-8))).T
        y, halves = whiten @ (self._fitted + self._scores) @ axes / stretch, np.full(len(axes), 0.5)
        target = Target(y, whiten @ self._ones, whiten @ self._x, 0.5, usual * halves, halves)
        return target, axes * stretch

    def in_units(self, draws: Draws) -> Draws:
        """Draws on the scale of the panel's `x` and `y`."""
        return Draws(
            self.centre + draws.intercepts * self._level_sd * self.size,
            draws.left * self._factor_sd,
            draws.right * self.size[:, None],
        )


def _bandwidth(persistence: float, rows: int, series: int) -> int:
    """Andrews's (1991) Bartlett bandwidth for AR(1) scores, which all series help to estimate."""
    rho = min(abs(persistence), 0.97)
    return int(min(1.1447 * (rows * series * (2 * rho / (1 - rho**2)) ** 2) ** (1 / 3), rows / 8))


def _series_covariance(scores: np.ndarray, dof: int) -> np.ndarray:
    """The covariance of the columns, with the eigenvalues that noise explains set to their mean."""
    sd = np.sqrt(np.maximum((scores**2).sum(axis=0) / dof, 1e-8))
    values, vectors = np.linalg.eigh((scores / sd).T @ (scores / sd) / dof)
    counts = np.arange(1, len(values) + 1)
    means = values.cumsum() / counts
    noise = values <= means * (1 + np.sqrt(counts / dof)) ** 2  # Marchenko and Pastur's edge.
    noise[max(len(values) - dof // 2 - 1, 0)] = True
    last = np.flatnonzero(noise)[-1]
    values[: last + 1] = means[last]
    return np.asarray((vectors * values) @ vectors.T * np.outer(sd, sd))


def _row_covariance(scores: np.ndarray, basis: np.ndarray, lags: int) -> np.ndarray:
    """The Newey-West covariance of `basis`′ `scores`, averaged over the whitened series."""
    (rows, width), count = basis.shape, scores.shape[1]
    offsets = np.arange(-lags, lags + 1)
    bands = [
        np.vecdot(scores[lag:], scores[: rows - lag]) * (1 - lag / (lags + 1)) / count
        for lag in np.abs(offsets)
    ]
    covariance = basis.T @ (sparse.diags_array(bands, offsets=offsets) @ basis)
    # As the basis nears the number of rows, each row would be weighted by its own residual.
    share = width / rows
    return np.asarray((1 - share) * covariance + share * covariance.trace() / width * np.eye(width))
