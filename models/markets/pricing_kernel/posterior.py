"""The posterior: weights ∝ base · exp(θx + Zu), with θ solved so that the mean is the forward.

NUTS runs on a compiled density whose gradient passes through θ implicitly. Its coordinates are the
Laplace approximation's, for each value of the two scales τ and σ, which removes their funnel.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numba
import numpy as np
import xarray as xr
from scipy import special

from ....inference.engines import run_density
from ....inference.protocol import Run
from ....inference.splines import even_splines
from ...priors import Prior
from .history import History
from .quotes import Chain

NU = 5.0
_SCALES = ("roughness", "sigma", "theta")
_LEAST_SIGMA = 1e-4


class Tilt(NamedTuple):
    """The model's fixed arrays. Prices are divided by their error scales."""

    log_base: np.ndarray
    x: np.ndarray
    basis: np.ndarray
    """Z. Without the martingale constraint, x is its last column, and θ the last coefficient."""
    design: np.ndarray
    y: np.ndarray
    martingale: bool

    @classmethod
    def build(cls, chain: Chain, history: History, splines: int, martingale: bool) -> Self:
        grid, strikes = history.grid, chain.strikes
        x = (grid - chain.forward) / history.sample.std()
        # Knots are closest at the money. Past the strikes and the history, curves go on straight.
        place = np.arcsinh(x / 2)
        known = np.r_[strikes, history.support]
        ends = np.interp([known.min(), known.max()], grid, place)
        place = (place - ends[0]) / np.ptp(ends)
        curves = even_splines(np.linalg.pinv(np.diff(np.eye(splines), 2, axis=0)))
        inner = np.clip(place, 0, 1)
        basis = curves(inner) + (place - inner)[:, None] * curves(inner, 1)
        design = history.on_grid(history.masses).design(strikes) / chain.scales[:, None]
        return cls(
            np.log(history.base()),
            x,
            np.ascontiguousarray(basis if martingale else np.c_[basis, x]),
            np.ascontiguousarray(design),
            chain.calls / chain.scales,
            martingale,
        )

    def theta(self, u: np.ndarray) -> np.ndarray:
        """The solved θ for each row of coefficients; zero without the constraint."""
        logs = self.log_base + u @ self.basis.T
        return np.array([_balance(row, self.x, self.martingale)[0] for row in logs])

    def weights(self, u: np.ndarray, theta: np.ndarray) -> np.ndarray:
        logs = self.log_base + u @ self.basis[:, : u.shape[-1]].T + theta[..., None] * self.x
        return np.asarray(special.softmax(logs, axis=-1))


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _balance(logs: np.ndarray, x: np.ndarray, solve: bool) -> tuple[float, np.ndarray]:
    """The θ at which weights ∝ exp(logs + θx) give x a mean of zero, and those weights.

    Newton's method on the log ratio of the mean's two sides, which is nearly linear in θ, is kept
    inside a bracket.
    """
    theta, low, high, weights = 0.0, -np.inf, np.inf, np.empty(len(x))
    total = 1.0
    for _ in range(200):
        top = -np.inf
        for j in range(len(x)):
            top = max(top, logs[j] + theta * x[j])
        total = up = down = up_slope = down_slope = 0.0
        for j in range(len(x)):
            weights[j] = w = math.exp(logs[j] + theta * x[j] - top)
            total += w
            if x[j] > 0:
                up, up_slope = up + w * x[j], up_slope + w * x[j] ** 2
            else:
                down, down_slope = down - w * x[j], down_slope + w * x[j] ** 2
        if not solve or not abs(up - down) > 1e-11 * (up + down):
            break
        low, high = (low, theta) if up > down else (theta, high)
        ahead = theta - np.log(up / down) / (up_slope / up + down_slope / down)
        if not low < ahead < high:
            outward = theta + math.copysign(1 + abs(theta), down - up)
            ahead = (low + high) / 2 if high - low < np.inf else outward
        theta = ahead
    for j in range(len(x)):
        weights[j] /= total
    return theta, weights


class Frame(NamedTuple):
    """A Laplace approximation, on axes that make both the prior and the likelihood diagonal."""

    axes: np.ndarray
    information: np.ndarray
    """The likelihood's, at σ = 1."""
    pull: np.ndarray
    """The information times the likelihood's own optimum."""
    scales: np.ndarray
    """Typical values of τ and σ."""


def _laplace(tilt: Tilt, priors: np.ndarray) -> Frame:
    """Gauss-Newton steps to the mode, while τ and σ move toward the peak of their evidence."""

    def state(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = tilt.weights(u, tilt.theta(u[None])[0])
        return weights, tilt.y - tilt.design @ weights

    def cost(u: np.ndarray) -> float:
        misfit = np.log1p((state(u)[1] / sigma) ** 2 / NU).sum()
        return float((NU + 1) * misfit + u @ u / tau**2)

    u = np.zeros(tilt.basis.shape[1])
    tau, sigma = priors[0], float(np.abs(state(u)[1]).mean()) + 1e-3
    for _ in range(150):
        weights, residuals = state(u)
        moves = tilt.basis - weights @ tilt.basis
        if tilt.martingale:
            moves -= np.outer(tilt.x, (weights * tilt.x) @ moves / (weights @ tilt.x**2))
        slopes = tilt.design @ (weights[:, None] * moves)
        trust = (NU + 1) / (NU + (residuals / sigma) ** 2)
        information, axes = np.linalg.eigh((slopes.T * trust) @ slopes)
        information = np.maximum(information, 0)
        pull = information * (u @ axes) + (trust * residuals) @ slopes @ axes
        precision = information + (sigma / tau) ** 2
        step, now = axes @ (pull / precision) - u, cost(u)
        for _ in range(30):
            if (gain := now - cost(u + step)) >= 0:
                u = u + step
                break
            step /= 2
        fixed, before = (information / precision).sum(), np.array([tau, sigma])
        tau = np.sqrt((u @ u + 0.01 * priors[0] ** 2) / (fixed + (tau / priors[0]) ** 2))
        spare = max(len(residuals) - fixed, 1) + (sigma / priors[1]) ** 2
        sigma = max(np.sqrt(trust @ residuals**2 / spare), 0.7 * sigma, _LEAST_SIGMA)
        if gain < 1e-4 and np.allclose([tau, sigma], before, rtol=1e-3):
            break
    axes = axes * np.where(axes[np.abs(axes).argmax(axis=0), range(len(u))] < 0, -1, 1)
    share = (NU + 1) / (NU + 3)  # A Student error's expected information.
    information, score = share * information, (trust * residuals) @ slopes @ axes
    pull = information * (u @ axes) + score
    return Frame(np.ascontiguousarray(axes), information, pull, np.array([tau, sigma]))


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _log_density(
    point: np.ndarray,
    log_base: np.ndarray,
    x: np.ndarray,
    basis: np.ndarray,
    design: np.ndarray,
    y: np.ndarray,
    martingale: bool,
    axes: np.ndarray,
    information: np.ndarray,
    pull: np.ndarray,
    scales: np.ndarray,
    priors: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The log posterior and its gradient, at the whitened coefficients, log τ and log σ."""
    size = len(pull)
    tau, sigma = scales[0] * math.exp(point[size]), scales[1] * math.exp(point[size + 1])
    turned, gradient = np.empty(size), np.empty(size + 2)
    for k in range(size):
        precision = information[k] / sigma**2 + 1 / tau**2
        turned[k] = pull[k] / sigma**2 / precision + point[k] / math.sqrt(precision)
    u = axes @ turned
    logs = basis @ u
    for j in range(len(x)):
        logs[j] += log_base[j]
    weights = _balance(logs, x, martingale)[1]

    scores = design @ weights
    total = -((tau / priors[0]) ** 2) / 2 - (sigma / priors[1]) ** 2 / 2
    total += math.log(tau) + (1 - len(y)) * math.log(sigma)
    by_tau, by_sigma = 1 - (tau / priors[0]) ** 2, 1 - len(y) - (sigma / priors[1]) ** 2
    for i in range(len(y)):
        error = (y[i] - scores[i]) / sigma
        total -= (NU + 1) / 2 * math.log(1 + error**2 / NU)
        scores[i] = (NU + 1) * error / (NU + error**2) / sigma
        by_sigma += scores[i] * error * sigma
    by_log = scores @ design
    level = lean = variance = 0.0
    for j in range(len(x)):
        level += weights[j] * by_log[j]
        lean += weights[j] * by_log[j] * x[j]
        variance += weights[j] * x[j] ** 2
    lean = lean / variance if martingale else 0.0  # The part of each change that θ undoes.
    for j in range(len(x)):
        by_log[j] = weights[j] * (by_log[j] - level - lean * x[j])
    by_u = by_log @ basis
    for k in range(size):
        free = not martingale and k == size - 1
        spread = priors[2] if free else tau
        total -= (u[k] / spread) ** 2 / 2 + math.log(spread)
        by_u[k] -= u[k] / spread**2
        by_tau += 0.0 if free else (u[k] / tau) ** 2 - 1
    by_turned = by_u @ axes
    for k in range(size):
        precision = information[k] / sigma**2 + 1 / tau**2
        share, root = 1 / tau**2 / precision, math.sqrt(precision)
        shrink = 2 * share * pull[k] / sigma**2 / precision
        total -= math.log(root)
        gradient[k] = by_turned[k] / root
        by_tau += share + by_turned[k] * (shrink + share * point[k] / root)
        by_sigma += 1 - share + by_turned[k] * ((1 - share) * point[k] / root - shrink)
    gradient[size], gradient[size + 1] = by_tau, by_sigma
    return total, gradient


class Target:
    """The posterior in whitened coordinates."""

    def __init__(self, tilt: Tilt, priors: Mapping[str, Prior]) -> None:
        spreads = [priors[name]["sigma"] if name in priors else 1 for name in _SCALES]
        self._priors = np.array(spreads, dtype=float)
        self._frame = frame = _laplace(tilt, self._priors)
        self._tilt, self.size = tilt, len(frame.pull) + 2
        # The same density, rearranged so that each solve for θ starts close to its root.
        mode = self.parameters(np.zeros((1, self.size)))
        weights, basis = tilt.weights(mode["u"], mode["theta"])[0], tilt.basis
        lean = (weights * tilt.x) @ basis / (weights @ tilt.x**2)
        if tilt.martingale:
            log_base = tilt.log_base + (mode["theta"][0] + lean @ mode["u"][0]) * tilt.x
            tilt = tilt._replace(log_base=log_base, basis=basis - np.outer(tilt.x, lean))
        self._arguments = (*tilt, *frame, self._priors)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        return _log_density(point, *self._arguments)

    def parameters(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """u, θ, τ and σ, for each row of `points`."""
        frame = self._frame
        tau, sigma = (frame.scales * np.exp(points[:, -2:])).T[..., None]
        precision = frame.information / sigma**2 + 1 / tau**2
        u = (frame.pull / sigma**2 / precision + points[:, :-2] / np.sqrt(precision)) @ frame.axes.T
        theta = self._tilt.theta(u)
        if not self._tilt.martingale:
            u, theta = u[:, :-1], u[:, -1]
        return {"u": u, "theta": theta, "roughness": tau[:, 0], "sigma": sigma[:, 0]}

    def sample(self, run: Run) -> tuple[dict[str, np.ndarray], xr.Dataset]:
        """The parameters of all chains, one after another, and the sampler's statistics."""
        # Mass beyond the strikes bends the posterior. A divergence starts a more careful run.
        for accept, adaptation in ((0.97, "diag"), (0.998, "diag"), (0.9995, "low_rank")):
            points, statistics = run_density(
                self, self.size, run, radius=0.3, target_accept=accept, adaptation=adaptation
            )
            if not statistics["diverging"].any():
                break
        return self.parameters(points.reshape(-1, self.size)), statistics


def pymc_form(tilt: Tilt, chain: Chain, priors: Mapping[str, Prior]) -> Any:
    """The same posterior. Bisection finds θ, and one Newton step from there gives its gradient."""
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    def halve(theta: Any, width: Any, logs: Any, x: Any) -> tuple[Any, Any]:
        return theta - width * pt.sign(pt.special.softmax(logs + theta * x, 0) @ x), width / 2

    basis = tilt.basis if tilt.martingale else tilt.basis[:, :-1]
    coords = {"coef": range(basis.shape[1]), "node": range(len(basis)), "quote": range(len(tilt.y))}
    with pm.Model(coords=coords) as model:
        roughness, sigma = (priors[name].to_pymc(name) for name in ("roughness", "sigma"))
        u, x = pm.Normal("u", 0, roughness, dims="coef"), pm.Data("x", tilt.x)
        logs = pm.Data("log_base", tilt.log_base) + pm.Data("basis", basis) @ u
        if tilt.martingale:
            start, fixed = [np.float64(0), np.float64(512)], [logs, x]
            path = pytensor.scan(halve, None, start, fixed, n_steps=40, return_updates=False)[0]
            root = pytensor.gradient.disconnected_grad(path[-1])
            near = pt.special.softmax(logs + root * x, 0)
            theta = pm.Deterministic("theta", root - (near @ x) / (near @ x**2))
        else:
            theta = priors["theta"].to_pymc("theta")
        weights = pm.Deterministic("weights", pt.special.softmax(logs + theta * x, 0), dims="node")
        # The weights sum to one, so the conversion to quoted prices can go into the design.
        payoffs = chain.as_quoted(tilt.design.T * chain.scales).T
        fitted = pm.Deterministic("fitted", pm.Data("payoffs", payoffs) @ weights, dims="quote")
        scale = sigma * pm.Data("scales", chain.discount * chain.scales)
        pm.StudentT("mid", NU, mu=fitted, sigma=scale, observed=chain.mids, dims="quote")
    return model
