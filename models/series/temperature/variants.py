"""The paper's estimators of Λ, the autoregression and σ², and its two benchmarks."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, signal, special

from ....datasets.errors import InputError
from .dynamics import Dynamics, garch_excess
from .local import SEQUENCES, Bandwidths, Budget, Curve, Null, smooth, thresholds, weights
from .seasons import YEAR, complete, harmonics, lagged
from .station import Station

AGGREGATED = ("locave", "locsep", "locmax")
BENCHMARKS = ("fourier", "campbell_diebold")
METHODS = ("adaptive", "fixed", *AGGREGATED, *BENCHMARKS)
FIXED_BANDWIDTH = 4.49
_CD_LAGS = 25


@dataclass(frozen=True)
class Recipe:
    """The options of `classical()`."""

    method: str = "adaptive"
    separate: bool = False
    bandwidths: Bandwidths | None = None
    detrend: bool = False
    independent: bool = False
    continuous: bool = False
    budget: Budget = field(default_factory=Budget)


@dataclass(frozen=True, eq=False)
class Estimate:
    """One variant's curves by day of the year, and its residuals by day of the history."""

    level: np.ndarray
    trend: float
    beta: np.ndarray
    anomalies: np.ndarray
    shocks: np.ndarray
    variance: np.ndarray
    garch: tuple[float, float] = (0.0, 0.0)
    bandwidths: dict[str, np.ndarray] = field(default_factory=dict)
    critical: dict[str, tuple[float, ...]] = field(default_factory=dict)
    sequence: Bandwidths = ()
    year_weights: pd.Series | None = None

    def standardised(self, shocks: np.ndarray, day: np.ndarray) -> np.ndarray:
        usual = self.variance[day]
        return np.asarray(shocks / np.sqrt(usual + garch_excess(shocks, usual, self.garch)[:-1]))

    def dynamics(self, station: Station, continuous: bool = False) -> Dynamics:
        curves = self.level[None], np.array([self.trend]), self.variance[None], self.beta[None]
        return Dynamics(station, *curves, np.zeros(1), np.ones(1), self.garch, continuous)


class Pilot(NamedTuple):
    """A trend and three harmonics by least squares, and the autoregression of what is left."""

    level: np.ndarray
    trend: float
    anomalies: np.ndarray
    beta: np.ndarray
    shocks: np.ndarray


def pilot(station: Station) -> Pilot:
    y, design = station.history.to_numpy(), _fourier_design(station)
    coef = np.linalg.lstsq(design[np.isfinite(y)], y[np.isfinite(y)])[0]
    anomalies = y - design @ coef
    fitted = autoregression(anomalies, station.order)
    return Pilot(harmonics(3) @ coef[:-1], float(coef[-1]), anomalies, *fitted)


def _fourier_design(station: Station) -> np.ndarray:
    return np.column_stack([harmonics(3)[station.day], station.time])


def autoregression(anomalies: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Least squares without an intercept: β, and the residuals, NaN beside a gap."""
    lags, rows = lagged(anomalies, order), complete(anomalies, order)
    beta = np.linalg.lstsq(lags[rows], anomalies[rows])[0]
    return beta, anomalies - lags @ beta


def anderson_darling(values: np.ndarray) -> float:
    """The distance from a normal law of the same mean and variance."""
    z = np.sort(values[np.isfinite(values)])
    z = (z - z.mean()) / z.std(ddof=1)
    logs = special.log_ndtr(z) + special.log_ndtr(-z[::-1])
    return float(-len(z) - np.arange(1, 2 * len(z), 2) @ logs / len(z))


def estimate(station: Station, recipe: Recipe) -> Estimate:
    """Fit one variant. Among several bandwidth sequences, the most normal residuals decide."""
    first = pilot(station)
    _require_stationary(first.beta)
    if recipe.method in BENCHMARKS:
        found = _benchmark(station, first, recipe.method)
    else:
        usual = [(FIXED_BANDWIDTH,)] if recipe.method == "fixed" else SEQUENCES
        asked = [recipe.bandwidths] if recipe.bandwidths else usual
        yearly = recipe.separate or recipe.method in AGGREGATED
        sequences = [h for h in asked if _supports(station, h[0], yearly)]
        if not sequences:
            raise InputError(
                f"A bandwidth of {asked[-1][0]:g} holds one observation or none on some days, so "
                "the curves would repeat the data. Pass wider bandwidths, or more years."
            )
        fits = [_localised(station, first, recipe, sequence) for sequence in sequences]
        found = min(fits, key=lambda e: anderson_darling(e.standardised(e.shocks, station.day)))
        if recipe.method == "locmax":
            found = _aggregated(station, found, recipe, "locmax")
    _require_stationary(found.beta)
    return found


def _require_stationary(beta: np.ndarray) -> None:
    if np.abs(np.roots(np.r_[1, -beta])).max() >= 0.999:
        raise InputError(
            "The temperatures do not revert to a seasonal mean. Check that they are daily "
            "readings of one station, and not running totals or smoothed values."
        )


def _supports(station: Station, bandwidth: float, yearly: bool) -> bool:
    held = (weights(bandwidth) > 0) @ np.bincount(station.day[station.usable], minlength=YEAR)
    return bool(held.min() >= 1 and np.median(held) >= 2 and not (yearly and bandwidth <= 1))


def _years(station: Station) -> list[slice]:
    """Runs of 365 days, counted back from the last day. The earliest may be shorter."""
    return [slice(max(end - YEAR, 0), end) for end in range(len(station.day), 0, -YEAR)][::-1]


def _localised(station: Station, first: Pilot, recipe: Recipe, sequence: Bandwidths) -> Estimate:
    day, trend = station.day, first.trend * recipe.detrend
    y = station.history.to_numpy() - trend * station.time
    # Rounding lets refits on nearly the same days share one calibration.
    null = Null((0.0,) if recipe.independent else _rounded(first.beta))
    for_mean = thresholds(sequence, null, recipe.budget)
    spread = _pilot_spread(station, first)
    spans = _years(station) if recipe.separate else [slice(None)]
    means = [smooth(day[span], y[span], sequence, for_mean, spread) for span in spans]
    anomalies = y - np.concatenate([c.values[day[s]] for c, s in zip(means, spans, strict=True)])
    level = Curve(*np.nanmean(means, axis=0))
    beta, shocks = autoregression(anomalies, station.order)
    years = 1 if recipe.method in AGGREGATED else max(round(station.usable.sum() / YEAR), 1)
    for_variance = thresholds(sequence, Null(None, years), recipe.budget)
    variance = smooth(day, shocks**2, sequence, for_variance)
    found = Estimate(
        *(level.values, trend, beta, anomalies, shocks, variance.values),
        bandwidths={"Lambda": level.bandwidths, "sigma": variance.bandwidths},
        critical={"Lambda": for_mean, "sigma": for_variance},
        sequence=sequence,
    )
    if recipe.method in AGGREGATED:
        return _aggregated(station, found, recipe, recipe.method.replace("locmax", "locave"))
    return found


def _rounded(beta: np.ndarray) -> tuple[float, ...]:
    near = np.round(beta, 2)
    return tuple(near if np.abs(np.roots(np.r_[1, -near])).max() < 0.95 else beta)


def _pilot_spread(station: Station, first: Pilot) -> np.ndarray:
    """s²: the pilot anomalies' variance as three harmonics, kept positive."""
    seen, waves = np.isfinite(first.anomalies), harmonics(3)
    squares = first.anomalies[seen] ** 2
    fitted = waves @ np.linalg.lstsq(waves[station.day[seen]], squares)[0]
    return np.asarray(np.maximum(fitted, 0.05 * squares.mean()))


def _aggregated(station: Station, found: Estimate, recipe: Recipe, how: str) -> Estimate:
    """Combine each whole year's variance curve with simplex weights: (7) and (8)."""
    day, squares = station.day, found.shocks**2
    spans = [span for span in _years(station) if span.stop - span.start == YEAR]
    curves, own = np.empty((2, len(spans), YEAR))
    for j, span in enumerate(spans):
        curves[j] = smooth(day[span], squares[span], found.sequence, found.critical["sigma"]).values
        own[j, day[span]] = squares[span]
    curves = np.where(np.isnan(curves), found.variance, curves)
    average = pd.DataFrame(own).mean().fillna(pd.Series(found.variance)).to_numpy()
    scale = average.mean()
    if how == "locave":
        shares = _simplex_least_squares(curves.T / scale, average / scale)
    elif how == "locsep":
        targets = np.where(np.isnan(own), average, own).ravel()
        shares = _simplex_least_squares(np.tile(curves, len(spans)).T / scale, targets / scale)
    else:
        shares = optimize.minimize(
            lambda w: anderson_darling(found.shocks / np.sqrt(w @ curves)[day]),
            np.asarray(found.year_weights),
            method="SLSQP",
            bounds=[(1e-9, 1)] * len(spans),
            constraints=optimize.LinearConstraint(np.ones(len(spans)), 1, 1),
        ).x
    ends = pd.Index([station.history.index[span.stop - 1] for span in spans], name="year_to")
    return replace(
        found,
        variance=shares @ curves,
        bandwidths={"Lambda": found.bandwidths["Lambda"]},
        year_weights=pd.Series(shares, ends, name="weight"),
    )


def _simplex_least_squares(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    # On the simplex xw - y = (x - y)w, whose least norm is a non-negative fit, rescaled.
    rows = np.vstack([(x - y[:, None]) / np.sqrt(len(y)), np.ones(x.shape[1])])
    shares = optimize.nnls(rows, np.eye(1, len(rows), len(y))[0])[0]
    return np.asarray(shares / shares.sum())


def _benchmark(station: Station, first: Pilot, method: str) -> Estimate:
    level, trend, anomalies, beta, shocks = first
    if method == "campbell_diebold":
        y, design = station.history.to_numpy(), _fourier_design(station)
        if (rows := complete(y, _CD_LAGS)).sum() < 8 * _CD_LAGS:
            raise InputError(
                f"Only {rows.sum()} days have the {_CD_LAGS} observed days before them that "
                "Campbell and Diebold's model needs. Use another method, or fill the gaps."
            )
        coef = np.linalg.lstsq(np.column_stack([design, lagged(y, _CD_LAGS)])[rows], y[rows])[0]
        steady, beta = np.split(coef, [design.shape[1]])
        # The same model about its steady state Λ, which is again a trend and three harmonics.
        filtered = signal.lfilter(np.r_[1, -beta], 1, design, axis=0)
        coef = np.linalg.lstsq(filtered[rows], design[rows] @ steady)[0]
        level, trend, anomalies = harmonics(3) @ coef[:-1], float(coef[-1]), y - design @ coef
        shocks = anomalies - lagged(anomalies, _CD_LAGS) @ beta
    return Estimate(level, trend, beta, anomalies, shocks, *seasonal_garch(shocks, station.day))


def seasonal_garch(shocks: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, tuple[float, float]]:
    """Fit h_t = c(t) + a ε²_(t-1) + b h_(t-1), with c(t) > 0 a constant and three harmonics.

    Returns the mean of h on each day of the year, and (a, b).
    """
    seen, waves = np.isfinite(shocks), harmonics(3)
    scale = np.mean(shocks[seen] ** 2)
    squares, rows = shocks[seen] ** 2 / scale, waves[day[seen]]
    start = squares[:30].mean()
    drivers = np.column_stack([rows, np.r_[start, squares[:-1]]])

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        h = signal.lfilter([1], [1, -x[-1]], drivers @ x[:-1], zi=[x[-1] * start])[0]
        h = np.maximum(h, 1e-6)
        slope = signal.lfilter([1], [1, -x[-1]], ((1 - squares / h) / h)[::-1])[::-1]
        gradient = np.r_[slope @ drivers, slope @ np.r_[start, h[:-1]]]
        return float(np.mean(np.log(h) + squares / h)), gradient / len(h)

    x = optimize.minimize(
        cost,
        np.r_[0.6, np.zeros(6), 0.1, 0.3],
        jac=True,
        method="SLSQP",
        bounds=[(None, None)] * 7 + [(0, 0.98)] * 2,
        constraints=[
            optimize.LinearConstraint(np.pad(waves, ((0, 0), (0, 2))), 1e-3),
            optimize.LinearConstraint(np.r_[np.zeros(7), 1, 1], ub=0.98),
        ],
        options={"ftol": 1e-10, "maxiter": 300},
    ).x
    mean = signal.lfilter([1], [1, -x[-2:].sum()], np.tile(waves @ x[:7], 5))[-YEAR:]
    return scale * mean, (float(x[-2]), float(x[-1]))
