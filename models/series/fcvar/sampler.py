"""The collapsed sampler.

Given d, β, μ and the Student weights w, the model is a conjugate regression, so α, Γ and Ω are
integrated out of the moves of d, β and μ. They are then drawn exactly; ν and the scale of Ω move
with w integrated out; and w is drawn last.

The slopes' prior precision is X′X/T, the information in one period. Its diagonal alone would reward
collinear regressors, and so pull d toward zero whatever the data say. So would any prior that is
fixed in the coefficients' own units.

The terms are smooth in d, so they are filtered once on a fine grid and then interpolated. That
makes a sweep linear in the length of the series.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numba
import numpy as np

from ....datasets.sizes import check_size
from ....inference.engines import Advance, run_chains
from ....inference.protocol import Run
from ...priors import Prior
from .system import Form, Parameters, terms

_SPACING = 0.02
_STENCIL = 8
_THIN = 3
_kernel = numba.njit(cache=True, nogil=True, error_model="numpy")


class Target(NamedTuple):
    """The posterior of a point: d, then μ, then β's free entries, all but d in units of prior."""

    table: np.ndarray
    """The terms at each node of d, flattened."""
    first_node: float
    low: float
    high: float
    power: float
    """The prior of d is proportional to d to this power."""
    mu_scale: np.ndarray
    """Empty if there is no deterministic term."""
    pattern: np.ndarray
    beta_centre: np.ndarray
    beta_scale: np.ndarray
    beta_df: float
    lags: int
    shrinkage: float
    omega_df: float
    omega_scale: np.ndarray
    nu_shape: float
    """Zero for normal errors."""
    nu_rate: float


def beta_units(z: np.ndarray, form: Form) -> np.ndarray:
    """The size of an entry of β that makes its series as variable as the relation's fixed part."""
    sd = z.std(axis=0)[:, None]
    return np.abs(np.nan_to_num(form.pattern) * sd).max(axis=0) / sd


def target(z: np.ndarray, form: Form, priors: Mapping[str, Prior]) -> Target:
    low, high = (priors["d"]["lower"], priors["d"]["upper"]) if form.d is None else (form.d,) * 2
    count = int((high - low) / _SPACING) + _STENCIL + 1
    nodes = low + _SPACING * (np.arange(count) - _STENCIL // 2 + 1)
    size = 8 * count * (form.lags + 2) * (form.n + 1) * len(z)
    check_size("draw_bytes", size, "The table of filtered series", "Use fewer rows, series or lags")
    origin = priors["mu"]["mu"] if "mu" in priors else np.zeros(form.n)
    beta, nu = priors.get("beta", Prior("", nu=1, mu=0, sigma=1)), priors.get("nu_minus_2")
    return Target(
        table=np.array([terms(z, node, origin, form).ravel() for node in nodes]),
        first_node=float(nodes[0]),
        low=low,
        high=high,
        power=priors["d"]["power"] if form.d is None else 0.0,
        mu_scale=priors["mu"]["sigma"] if "mu" in priors else np.empty(0),
        pattern=np.array(form.pattern, order="C"),
        beta_centre=beta["mu"] * beta_units(z, form)[form.free],
        beta_scale=beta["sigma"] * beta_units(z, form)[form.free],
        beta_df=beta["nu"],
        lags=form.lags,
        shrinkage=priors["coefficients"]["sigma"] ** -2,
        omega_df=priors["Omega"]["nu"],
        omega_scale=priors["Omega"]["scale"],
        nu_shape=nu["alpha"] if nu else 0.0,
        nu_rate=nu["beta"] if nu else 0.0,
    )


def sample(
    z: np.ndarray, form: Form, priors: Mapping[str, Prior], run: Run
) -> tuple[Parameters, np.ndarray | None]:
    """All chains' draws as one batch, and those of ν. Chains start anywhere in the range of d."""
    fixed = target(z, form, priors)
    trends = common_trends(z, fixed)
    draws = run_chains(
        lambda rng: chain(fixed, trends, rng.uniform(fixed.low, fixed.high), rng), run, block=20
    )
    flat = {name: x.reshape(run.chains * run.draws, *x.shape[2:]) for name, x in draws.items()}
    point, slopes, n, short = flat["point"], flat["slopes"], form.n, form.lags * form.n
    mu, beta = np.zeros((len(point), n)), np.tile(form.pattern, (len(point), 1, 1))
    if "mu" in priors:
        mu = priors["mu"]["mu"] + fixed.mu_scale * point[:, 1 : 1 + n]
    beta[:, form.free] = fixed.beta_centre + fixed.beta_scale * point[:, 1 + fixed.mu_scale.size :]
    gamma = slopes[:, :short].reshape(len(point), form.lags, n, n).mT
    theta = Parameters(point[:, 0], mu, beta, slopes[:, short:].mT, gamma, flat["omega"])
    return theta, flat["nu"] if fixed.nu_shape else None


def common_trends(z: np.ndarray, fixed: Target) -> np.ndarray:
    """Moves of a point that shift μ along the series' leading principal components.

    The data fix β′μ closely and the rest of μ loosely. Warm-up is slow to find that narrow ridge.
    """
    n, rank = fixed.pattern.shape
    moves = np.zeros((n - rank, 1 + fixed.mu_scale.size + fixed.beta_scale.size))
    if not fixed.mu_scale.size:
        return moves[:0]
    sd = z.std(axis=0)
    axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(z.T))).eigenvectors[:, rank:].T
    moves[:, 1 : 1 + n] = np.where(axes[:, :1] < 0, -axes, axes) * sd / fixed.mu_scale
    return moves


def chain(fixed: Target, trends: np.ndarray, d: float, rng: np.random.Generator) -> Advance:
    """One chain. It slices along `trends`, and along directions that warm-up learns."""
    n, size = len(fixed.pattern), 1 + fixed.mu_scale.size + fixed.beta_scale.size
    point, nu = np.r_[d, np.zeros(size - 1)], np.array([8.0])
    directions = np.vstack([np.eye(size) / 2, trends])
    weights = np.ones(fixed.table.shape[1] // ((fixed.lags + 2) * (n + 1)))
    history: list[np.ndarray] = []

    def advance(sweeps: int, tuning: bool) -> dict[str, np.ndarray]:
        drawn = _sweeps(fixed, point, weights, nu, directions, sweeps * _THIN, rng)
        if tuning:
            history.extend(drawn[0])
            if len(recent := np.array(history[len(history) // 3 :])) > 5 * size:
                # Clipping keeps β's heavy tails from setting the scale.
                spread = np.atleast_2d(
                    np.cov(np.clip(recent, *np.quantile(recent, [0.02, 0.98], 0)).T)
                )
                spread += np.diag(1e-4 * np.diag(spread) + 1e-20)
                directions[:size] = 3 * np.linalg.cholesky(spread).T
        kept = (values[_THIN - 1 :: _THIN] for values in drawn)
        return dict(zip(("point", "slopes", "omega", "nu"), kept, strict=True))

    return advance


@_kernel
def _refilter(fixed: Target, d: float, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The terms at d by Lagrange interpolation, and their weighted and plain moments."""
    place = (d - fixed.first_node) / _SPACING
    first = max(int(place) - _STENCIL // 2 + 1, 0)
    shares = np.ones(_STENCIL)
    for i in range(_STENCIL):
        for j in range(_STENCIL):
            if i != j:
                shares[i] *= (place - first - j) / (i - j)
    values = np.dot(shares, fixed.table[first : first + _STENCIL]).reshape(-1, len(weights))
    plain = np.dot(values, values.T)
    return values, np.dot(values * weights, values.T) if fixed.nu_shape else plain, plain


@_kernel
def _selector(fixed: Target, point: np.ndarray) -> np.ndarray:
    """The matrix that turns the terms into the regressors, and then the left side."""
    (n, rank), short = fixed.pattern.shape, fixed.lags * len(fixed.pattern)
    select = np.zeros((short + rank + n, (fixed.lags + 2) * (n + 1)))
    taken = 0
    for i in range(n):
        shift = fixed.mu_scale[i] * point[1 + i] if fixed.mu_scale.size else 0.0
        for block in range(fixed.lags + 2):
            column = block * (n + 1)
            if block != fixed.lags:
                row = block * n + i if block < fixed.lags else short + rank + i
                select[row, column + i], select[row, column + n] = 1, -shift
                continue
            for j in range(rank):
                entry = fixed.pattern[i, j]
                if math.isnan(entry):
                    score = point[1 + fixed.mu_scale.size + taken]
                    entry = fixed.beta_centre[taken] + fixed.beta_scale[taken] * score
                    taken += 1
                select[short + j, column + i] = entry
                select[short + j, column + n] -= entry * shift
    return select


@_kernel
def _factor(matrix: np.ndarray) -> np.ndarray:
    """The Cholesky factor, in place, from the lower triangle. It holds NaN if there is none."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            entry, matrix[j, i] = matrix[i, j], 0.0
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = entry / matrix[j, j] if j < i else math.sqrt(entry)
    return matrix


@_kernel
def _evidence(
    fixed: Target, point: np.ndarray, state: tuple[np.ndarray, ...]
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log posterior given w, and Cholesky factors of the regression and of its prior."""
    values, weighted, plain = state
    select, n, rows = _selector(fixed, point), len(fixed.pattern), values.shape[1]
    root = np.dot(np.dot(select, weighted), select.T)
    prior = np.dot(np.dot(select, plain), select.T)
    k, total = len(root) - n, fixed.power * math.log(point[0])
    for i in range(k + n):
        for j in range(i + 1):
            if i < k:
                prior[i, j] *= fixed.shrinkage / rows
            else:
                prior[i, j] = fixed.omega_scale[i - k] if i == j else 0.0
            root[i, j] += prior[i, j]
    root, prior = _factor(root), _factor(prior)
    for i in range(k + n):
        if i < k:
            total += n * math.log(prior[i, i] / root[i, i])
        else:
            total -= (rows + fixed.omega_df) * math.log(root[i, i])
    for i in range(1, len(point)):
        if i <= fixed.mu_scale.size:
            total -= point[i] ** 2 / 2
        else:
            total -= (fixed.beta_df + 1) / 2 * math.log1p(point[i] ** 2 / fixed.beta_df)
    return total if math.isfinite(total) else -math.inf, root, prior


@_kernel
def _visit(
    fixed: Target, point: np.ndarray, d: float, state: tuple[np.ndarray, ...], weights: np.ndarray
) -> tuple[float, tuple[np.ndarray, ...]]:
    """The log posterior and state at a point, given the `state` at `d`."""
    if point[0] != d:
        if not fixed.low < point[0] < fixed.high:
            return -math.inf, state
        state = _refilter(fixed, point[0], weights)
    return _evidence(fixed, point, state)[0], state


@_kernel
def _move_point(
    fixed: Target,
    point: np.ndarray,
    weights: np.ndarray,
    directions: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, ...]:
    """Jump in d, then slice along each direction. Only the first direction changes d."""
    state, moves_d = _refilter(fixed, point[0], weights), fixed.low < fixed.high
    value, trial = _evidence(fixed, point, state)[0], point.copy()
    for jump in range(3 * moves_d):
        # Modes lie near multiples of each other, so one proposal halves or doubles d.
        factor = 1.0 if jump else 2.0 if rng.random() < 0.5 else 0.5
        trial[0] = (
            fixed.low + (fixed.high - fixed.low) * rng.random() if jump else factor * point[0]
        )
        found, there = _visit(fixed, trial, point[0], state, weights)
        if math.log(rng.random() / factor) < found - value:
            point[0], value, state = trial[0], found, there
    for direction in directions[1 - moves_d :]:
        floor, left = value + math.log(rng.random()), -rng.random()
        ends, leftward = np.array([left, left + 1]), int(20 * rng.random())
        for side in range(2):
            for _ in range(19 - leftward if side else leftward):
                trial = point + ends[side] * direction
                if _visit(fixed, trial, point[0], state, weights)[0] <= floor:
                    break
                ends[side] += 2 * side - 1
        for _ in range(200):
            step = ends[0] + (ends[1] - ends[0]) * rng.random()
            trial = point + step * direction
            found, there = _visit(fixed, trial, point[0], state, weights)
            if found > floor:
                for i in range(len(point)):
                    point[i] = trial[i]
                value, state = found, there
                break
            ends[int(step > 0)] = step
    return state


@_kernel
def _back_solve(lower: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve L′x = `right` in place, where L is the leading triangle of `lower`."""
    for i in range(len(right) - 1, -1, -1):
        for j in range(right.shape[1]):
            for k in range(i + 1, len(right)):
                right[i, j] -= lower[k, i] * right[k, j]
            right[i, j] /= lower[i, i]
    return right


@_kernel
def _move_tails(
    fixed: Target, distances: np.ndarray, nu: float, penalty: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Metropolis steps on ν and a factor of Ω. `penalty` is the priors' quadratic form in Ω⁻¹."""
    (n, rank), rows = fixed.pattern.shape, len(distances)
    power = n * (fixed.omega_df + fixed.lags * n + rank + rows) / 2
    excess, factor, value = nu - 2, 1.0, -math.inf
    for step in range(13):
        reach = 0.1 * 20 ** rng.random() * rng.standard_normal() if step % 2 else 0.0
        stretch = 4 / math.sqrt(n * rows) * rng.standard_normal() if step % 3 else 0.0
        if step and not reach and not stretch:
            continue
        new_excess, new_factor = excess * math.exp(reach), factor * math.exp(stretch)
        nu = new_excess + 2
        found = rows * (math.lgamma((nu + n) / 2) - math.lgamma(nu / 2) - n / 2 * math.log(nu))
        found += fixed.nu_shape * math.log(new_excess) - fixed.nu_rate * new_excess
        found -= power * math.log(new_factor) + penalty / (2 * new_factor)
        for distance in distances:
            found -= (nu + n) / 2 * math.log(1 + distance / (new_factor * nu))
        if math.log(rng.random()) < found - value:
            excess, factor, value = new_excess, new_factor, found
    return excess + 2, factor


@_kernel
def _sweeps(
    fixed: Target,
    point: np.ndarray,
    weights: np.ndarray,
    nu: np.ndarray,
    directions: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, ...]:
    (n, rank), rows = fixed.pattern.shape, len(weights)
    k = fixed.lags * n + rank
    points, slopes = np.empty((count, len(point))), np.empty((count, k, n))
    omegas, nus = np.empty((count, n, n)), np.empty(count)
    for sweep in range(count):
        state = _move_point(fixed, point, weights, directions, rng)
        _, root, prior = _evidence(fixed, point, state)
        # Bartlett's decomposition gives Ω = `half`′ `half`, and Ω⁻¹ = `whiten` `whiten`′.
        bartlett, tail = np.zeros((n, n)), np.zeros((n, n))
        for i in range(n):
            bartlett[i, i] = math.sqrt(2 * rng.standard_gamma((fixed.omega_df + rows - i) / 2))
            for j in range(i + 1):
                tail[i, j] = root[k + i, k + j]
                if j < i:
                    bartlett[i, j] = rng.standard_normal()
        half = np.dot(tail, _back_solve(bartlett, np.eye(n))).T
        whiten = _back_solve(tail, bartlett)
        loadings = np.eye(k + n, n, -k)
        for i in range(k):
            for m in range(n):
                shock = rng.standard_normal()
                loadings[i, m] -= root[k + m, i]
                for j in range(n):
                    loadings[i, j] -= shock * half[m, j]
        _back_solve(root, loadings[:k])
        factor = 1.0
        if fixed.nu_shape:
            white = np.dot(loadings, whiten)
            errors = np.dot(np.dot(white.T, _selector(fixed, point)), state[0])
            distances, penalty = np.zeros(rows), 0.0
            for j in range(n):
                for t in range(rows):
                    distances[t] += errors[j, t] ** 2
            for value in np.dot(prior.T, white).ravel():
                penalty += value**2
            nu[0], factor = _move_tails(fixed, distances, nu[0], penalty, rng)
            for t in range(rows):
                weights[t] = (
                    2 * rng.standard_gamma((nu[0] + n) / 2) / (nu[0] + distances[t] / factor)
                )
        omega, nus[sweep] = np.dot(half.T, half), nu[0]
        for i in range(len(point)):
            points[sweep, i] = point[i]
        for j in range(n):
            for i in range(k):
                slopes[sweep, i, j] = -loadings[i, j]
            for i in range(n):
                omegas[sweep, i, j] = factor * omega[i, j]
    return points, slopes, omegas, nus
