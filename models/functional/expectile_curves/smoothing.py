"""Expectile curves by least asymmetrically weighted squares (LAWS) on cubic P-splines.

Each curve minimises Σ w (x − Ba)² + λ‖Da‖², with w = τ above the curve and 1 − τ below it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....inference.splines import difference_penalty, even_splines

PENALTIES = 10.0 ** np.arange(4, -3.5, -0.5)
"""The candidates for AIC, from the stiffest."""
_MOST_STEPS = 200


class Smooth(NamedTuple):
    coefficients: np.ndarray
    """(year, spline)."""
    penalty: np.ndarray
    aic: np.ndarray


class Smoother:
    """Fits the curves of all years at once. `values` is (year, slot), with NaN in gaps."""

    def __init__(self, values: np.ndarray, count: int) -> None:
        self._seen = ~np.isnan(values)
        self._values = np.nan_to_num(values)
        self._scale = np.nanstd(values)
        self._rough = difference_penalty(count)
        self.basis = even_splines(np.eye(count))(np.linspace(0, 1, values.shape[1]))
        # B′WB is banded, so one product with these columns gives it for every year.
        self._band = np.nonzero(np.triu(self.basis.T @ self.basis))
        self._products = self.basis[:, self._band[0]] * self.basis[:, self._band[1]]

    def fit(self, tau: float, penalty: float | np.ndarray, start: Smooth | None = None) -> Smooth:
        """LAWS is Newton's method on a convex loss. A step that raises the loss is halved."""
        years, count = len(self._values), len(self._rough)
        penalty = np.broadcast_to(penalty, years).astype(float)
        trial = np.zeros((years, count)) if start is None else start.coefficients.copy()
        best, lowest, squares = trial.copy(), np.full(years, np.inf), np.empty(years)
        grams, rows = np.zeros((years, count, count)), np.arange(years)
        for _ in range(_MOST_STEPS):
            at, values = trial[rows], self._values[rows]
            residuals = values - at @ self.basis.T
            weights = ((residuals > 0) * (2 * tau - 1) + (1 - tau)) * self._seen[rows]
            pulls = weights * residuals
            misfit = np.einsum("ij,ij->i", pulls, residuals)
            bend = penalty[rows, None] * (at @ self._rough)
            loss = misfit + np.einsum("ij,ij->i", bend, at)
            better = loss <= lowest[rows] * (1 + 1e-9)
            worse, good = rows[~better], rows[better]
            best[good], lowest[good], squares[good] = at[better], loss[better], misfit[better]
            band = (weights @ self._products)[better]
            grams[good[:, None], *self._band] = grams[good[:, None], *self._band[::-1]] = band
            system = grams[good] + penalty[good, None, None] * self._rough
            gradient = (pulls @ self.basis - bend)[better]
            trial[good] += np.linalg.solve(system, gradient[..., None])[..., 0]
            trial[worse] = (trial[worse] + best[worse]) / 2
            # The step is zero once the weights stop changing.
            rows = rows[np.abs(trial[rows] - best[rows]).max(axis=1) > 1e-9 * self._scale]
            if not rows.size:
                break
        else:
            raise ArithmeticError(f"The expectile curves at tau={tau:g} did not settle.")
        hat = np.linalg.solve(grams + penalty[:, None, None] * self._rough, grams)
        seen = self._seen.sum(axis=1)
        fit = seen * np.log(np.maximum(squares / seen, (1e-7 * self._scale) ** 2))
        return Smooth(best, penalty, fit + 2 * np.trace(hat, axis1=1, axis2=2))

    def choose(self, tau: float) -> Smooth:
        """Each year's curve at the penalty with the lowest AIC."""
        path = [self.fit(tau, PENALTIES[0])]
        for penalty in PENALTIES[1:]:
            path.append(self.fit(tau, penalty, path[-1]))
        chosen = np.argmin([smooth.aic for smooth in path], axis=0), np.arange(len(self._values))
        return Smooth(*(np.array(part)[chosen] for part in zip(*path, strict=True)))

    def levels(self, taus: Sequence[float], penalty: float | str) -> list[Smooth]:
        return [self.choose(t) if isinstance(penalty, str) else self.fit(t, penalty) for t in taus]

    def curves(self, smooths: Sequence[Smooth], floor: float | None) -> np.ndarray:
        """(level, year, slot)."""
        curves = np.array([smooth.coefficients for smooth in smooths]) @ self.basis.T
        return curves if floor is None else np.maximum(curves, floor)
