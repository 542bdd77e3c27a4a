"""Gaussian maximum likelihood (Johansen and Nielsen, 2012).

Given d and μ, reduced-rank regression gives the rest. μ is found by BFGS, and d on a grid and then
by parabolas. Every step works on a batch of moment matrices at once.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats

from .system import Form, Parameters, terms

D_RANGE = (0.01, 2.0)
_GRID_STEP = 0.03
_ASCENT_STEPS = 60
_SWITCHES = 200


class Points(NamedTuple):
    """The profile likelihood at a batch of d, with the best μ at each."""

    d: np.ndarray
    mu: np.ndarray
    log_likelihood: np.ndarray

    def take(self, which: np.ndarray | slice) -> "Points":
        return Points(*(values[which].copy() for values in self))


@dataclass(frozen=True, eq=False)
class Estimate:
    theta: Parameters
    """A batch of one."""
    log_likelihood: float
    curve: Points
    maxima: Points
    """Every local maximum, in rising d."""
    interior: np.ndarray
    chosen: int

    @property
    def d(self) -> float:
        return float(self.theta.d[0])


def estimate(z: np.ndarray, form: Form, d_range: tuple[float, float] = D_RANGE) -> Estimate:
    """Find every local maximum in d, and prefer the interior one with the largest d.

    A model at d is also one with more lags at d/2, so the highest maximum need not be the right
    one. Such twins differ by chance in n² parameters; a maximum that is further than that below
    the best interior one is passed over.
    """
    if form.d is not None:
        curve = maxima = profile(z, np.array([form.d]), form)
        interior, chosen = np.array([True]), 0
    else:
        grid = np.linspace(*d_range, max(5, round((d_range[1] - d_range[0]) / _GRID_STEP) + 1))
        curve = profile(z, grid, form)
        padded = np.pad(curve.log_likelihood, 1, constant_values=-np.inf)
        peaks = curve.take(
            (curve.log_likelihood > padded[:-2]) & (curve.log_likelihood >= padded[2:])
        )
        maxima = climb(z, peaks, form, (grid[1] - grid[0]) / 2, 1e-4, d_range)
        interior = (maxima.d > d_range[0] + 1e-3) & (maxima.d < d_range[1] - 1e-3)
        chosen = int(np.argmax(maxima.log_likelihood))
        if interior.any():
            floor = maxima.log_likelihood[interior].max() - stats.chi2.ppf(0.99, form.n**2) / 2
            chosen = int(np.flatnonzero(interior & (maxima.log_likelihood >= floor))[-1])
    theta = _parameters(z, maxima.d[chosen], maxima.mu[chosen], form)
    return Estimate(theta, float(maxima.log_likelihood[chosen]), curve, maxima, interior, chosen)


def profile(z: np.ndarray, d: np.ndarray, form: Form) -> Points:
    """μ starts from the mean, which is right for a small d, and from the first row."""
    mean, rows = z.mean(axis=0), len(z) - form.initial
    moments = np.concatenate([_moments(z, part, mean, form) for part in np.array_split(d, 8)])
    starts = np.repeat([0 * mean, z[0] - mean], len(d), axis=0)
    shift, log_likelihood = _ascend(np.tile(moments, (2, 1, 1)), starts, rows, form, 1e-6)
    best = log_likelihood.reshape(2, -1).argmax(axis=0) * len(d) + np.arange(len(d))
    return Points(d, mean + shift[best], log_likelihood[best])


def evaluate(z: np.ndarray, d: np.ndarray, mu: np.ndarray, form: Form, slack: float) -> Points:
    """The profile likelihood at each d, to within `slack`, with μ starting from `mu`."""
    rows = z.shape[-2] - form.initial
    shift, log_likelihood = _ascend(_moments(z, d, mu, form), np.zeros_like(mu), rows, form, slack)
    return Points(d, mu + shift, log_likelihood)


def climb(
    z: np.ndarray,
    start: Points,
    form: Form,
    step: float,
    finest: float,
    d_range: tuple[float, float],
) -> Points:
    """Go from each point to a local maximum. `z` is one sample, or one for each point."""
    best, steps = start.take(slice(None)), np.full(len(start.d), step)

    def attempt(which: np.ndarray, d: np.ndarray) -> Points:
        found = evaluate(z if z.ndim == 2 else z[which], d, best.mu[which], form, finest**2)
        better = found.log_likelihood > best.log_likelihood[which]
        for ours, theirs in zip(best, found, strict=True):
            ours[which[better]] = theirs[better]
        return found

    while form.d is None and (going := np.flatnonzero(steps > finest)).size:
        centre = best.take(going)
        low, high = (
            attempt(going, np.clip(centre.d + side * steps[going], *d_range)) for side in (-1, 1)
        )
        settled = best.d[going] == centre.d
        left, right = centre.d - low.d, high.d - centre.d
        rise, fall = (
            centre.log_likelihood - low.log_likelihood,
            centre.log_likelihood - high.log_likelihood,
        )
        bend = left * fall + right * rise
        if (curved := settled & (left * right > 0) & (bend > 0)).any():
            offset = (right**2 * rise - left**2 * fall)[curved] / (2 * bend[curved])
            attempt(going[curved], np.clip(centre.d[curved] + offset, *d_range))
        steps[going[settled]] /= 8
    return best


def _moments(z: np.ndarray, d: np.ndarray, mu: np.ndarray, form: Form) -> np.ndarray:
    # As d falls, L x comes to repeat the short-run terms. A deeper power of L spans the same
    # model and does not.
    values = terms(z, d, mu, form, depth=form.lags + 1)
    values = values.reshape(len(d), (form.lags + 2) * (form.n + 1), values.shape[-1])
    return values @ values.mT


def _ascend(
    moments: np.ndarray, start: np.ndarray, rows: int, form: Form, slack: float
) -> tuple[np.ndarray, np.ndarray]:
    """BFGS on the shift of μ, from the curvature of generalised least squares."""
    shift = start.copy()
    log_likelihood, slope, curvature = _concentrate(moments, shift, rows, form)
    if not form.constants:
        return shift, log_likelihood
    eye, length = np.eye(form.n), np.ones(len(shift))
    # A restricted constant fixes only β′μ, so its curvature is singular.
    ridge = 1e-6 if form.deterministic == "level" else 0.1
    inverse = np.linalg.inv(curvature * (1 + ridge * eye) + 1e-100 * eye)
    for _ in range(_ASCENT_STEPS):
        moves = np.matvec(inverse, slope)
        # Far away, the shifted moments lose all precision: go at most 100 standard errors.
        reach = np.sqrt(np.vecdot(np.diagonal(curvature, 0, 1, 2), moves**2))
        moves *= (length / np.maximum(reach / 100, 1))[:, None]
        if not (going := np.flatnonzero(np.vecdot(moves, slope) > slack)).size:
            break
        value, new, _ = _concentrate(moments[going], (shift + moves)[going], rows, form)
        better = value > log_likelihood[going]
        length[going] = np.where(better, 1, length[going] / 4)
        kept = going[better]
        move, change = moves[kept], slope[kept] - new[better]
        shift[kept], log_likelihood[kept], slope[kept] = (
            shift[kept] + move,
            value[better],
            new[better],
        )
        bend = np.vecdot(move, change)[:, None, None]
        scaled = move[:, :, None] / np.where(bend > 0, bend, np.inf)
        turn = eye - scaled * change[:, None]
        inverse[kept] = turn @ inverse[kept] @ turn.mT + scaled * move[:, None]
        inverse[kept] *= np.where(bend > 0, 1, 3)
    return shift, log_likelihood


def _shifted(moments: np.ndarray, shift: np.ndarray, form: Form) -> tuple[np.ndarray, np.ndarray]:
    """The moments of the shifted terms with each other, and with the carriers."""
    count, n, blocks = len(shift), form.n, form.lags + 2
    move = np.tile(np.kron(np.eye(blocks), np.eye(n + 1, n)), (count, 1, 1))
    for block in range(blocks):
        move[:, block * (n + 1) + n, block * n : (block + 1) * n] = -shift
    half = moments @ move
    return (move.mT @ half) * (1 + 1e-13 * np.eye(blocks * n)), half[:, n :: n + 1]


def _partial(cross: np.ndarray, short: int) -> tuple[np.ndarray, np.ndarray]:
    """Regress the later terms on the first `short`: the slopes, and the residual moments."""
    slopes = np.linalg.solve(cross[:, :short, :short], cross[:, :short, short:])
    return slopes, cross[:, short:, short:] - cross[:, short:, :short] @ slopes


def _concentrate(
    moments: np.ndarray, shift: np.ndarray, rows: int, form: Form
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log-likelihood with all but μ at their best, its gradient, and a guess at curvature."""
    n = form.n
    cross, carried = _shifted(moments, shift, form)
    slopes, rest = _partial(cross, form.lags * n)
    beta = _relations(rest, form)
    pi = beta @ np.linalg.solve(beta.mT @ rest[:, :n, :n] @ beta, beta.mT @ rest[:, :n, n:])
    tail = np.concatenate([-pi, np.broadcast_to(np.eye(n), pi.shape)], axis=1)
    omega = tail.mT @ rest @ tail / rows
    log_likelihood = -rows / 2 * (n * (1 + np.log(2 * np.pi)) + np.linalg.slogdet(omega).logabsdet)
    loadings = np.concatenate([-slopes @ tail, tail], axis=1)
    by_term = loadings.reshape(len(shift), -1, n, n)
    whitened = (loadings @ np.linalg.inv(omega)).reshape(by_term.shape)
    slope = np.matvec(whitened, carried @ loadings).sum(axis=1)
    spread = moments[:, n :: n + 1, n :: n + 1] @ by_term.reshape(len(shift), -1, n * n)
    return log_likelihood, slope, (whitened @ spread.reshape(by_term.shape).mT).sum(axis=1)


def _smallest(top: np.ndarray, bottom: np.ndarray, count: int) -> np.ndarray:
    """The `count` directions in which one quadratic form is least, relative to another."""
    root = np.linalg.inv(np.linalg.cholesky(bottom))
    return root.mT @ np.linalg.eigh(root @ top @ root.mT).eigenvectors[..., :count]


def _relations(rest: np.ndarray, form: Form) -> np.ndarray:
    """The best β, up to rotation unless it is restricted."""
    n, rank = form.n, form.rank
    if not form.free.any():
        return np.broadcast_to(form.pattern, (len(rest), n, rank))
    total = rest[:, :n, :n]
    unexplained = total - rest[:, :n, n:] @ np.linalg.solve(rest[:, n:, n:], rest[:, n:, :n])
    beta = _smallest(unexplained, total, rank)
    if not form.restrictions:
        return beta
    # Switch between the relations: given the others, each solves an eigenproblem of its own.
    beta, open_ = _normalised(beta, form), np.flatnonzero(form.free.any(axis=0))
    for _ in range(1 if len(open_) == 1 else _SWITCHES):
        before = beta.copy()
        for j in open_:
            span = np.column_stack(
                [np.nan_to_num(form.pattern[:, j]), np.eye(n)[:, form.free[:, j]]]
            )
            basis = np.concatenate([np.delete(beta, j, 2), np.tile(span, (len(beta), 1, 1))], 2)
            top, bottom = (
                _partial(basis.mT @ x @ basis, rank - 1)[1] for x in (unexplained, total)
            )
            best = _smallest(top, bottom, 1)[..., 0]
            beta[..., j] = best / best[:, :1] @ span.T
        if np.allclose(beta, before, rtol=1e-7, atol=0):
            break
    return beta


def _normalised(beta: np.ndarray, form: Form) -> np.ndarray:
    """The rotation of β that comes nearest to the pattern, with the fixed entries then imposed."""
    rotated = np.empty_like(beta)
    for j, fixed in enumerate(~form.free.T):
        rotated[..., j] = np.matvec(beta, np.linalg.pinv(beta[:, fixed]) @ form.pattern[fixed, j])
    return np.where(form.free, rotated, form.pattern)


def _parameters(z: np.ndarray, d: float, mu: np.ndarray, form: Form) -> Parameters:
    n, short = form.n, form.lags * form.n
    cross, _ = _shifted(_moments(z, np.array([d]), mu, form), np.zeros((1, n)), form)
    beta = _normalised(_relations(_partial(cross, short)[1], form), form)[0]
    values = terms(z, d, mu, form)[:, :-1]
    x, y = np.vstack([*values[:-2], beta.T @ values[-2]]).T, values[-1].T
    size = np.linalg.norm(x, axis=0)
    slopes = np.linalg.lstsq(x / size, y)[0] / size[:, None]
    errors = y - x @ slopes
    gamma, omega = slopes[:short].reshape(-1, n, n).mT, errors.T @ errors / len(y)
    return Parameters(np.array(d), mu, beta, slopes[short:].T, gamma, omega).take(None)


def constant(theta: Parameters, form: Form) -> np.ndarray:
    """The deterministic term as it is reported: μ, or ρ, or nothing."""
    if form.deterministic == "level":
        return theta.mu
    return -np.vecmat(theta.mu, theta.beta)[..., : form.constants]


def covariances(z: np.ndarray, theta: Parameters, form: Form) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian and sandwich covariances of (d, β, α, Γ, constant), flattened in that order.

    Fixed entries have none. If the point is not a maximum, both are NaN.
    """
    one, n, level = theta.take(0), form.n, form.deterministic == "level"
    parts = [np.atleast_1d(one.d), one.beta, one.alpha, one.gamma, constant(one, form)]
    centre = np.concatenate([part.ravel() for part in parts])
    edges = np.cumsum([part.size for part in parts])[:-1]
    varies = np.ones(len(centre), dtype=bool)
    varies[: edges[1]] = [form.d is None, *form.free.ravel()]
    origin = one.mu if level else np.zeros(n)

    @cache
    def filtered(d: float) -> np.ndarray:
        return terms(z, d, origin, form)

    def scores(vector: np.ndarray) -> np.ndarray:
        d, beta, alpha, gamma, offset = (
            piece.reshape(part.shape)
            for piece, part in zip(np.split(vector, edges), parts, strict=True)
        )
        loadings = one._replace(beta=beta, alpha=alpha, gamma=gamma).loadings

        def pieces(d: float) -> tuple[np.ndarray, ...]:
            x, carriers = filtered(d)[:, :-1], filtered(d)[:, -1]
            if level:
                x = x - carriers[:, None] * (offset - origin)[:, None]
            spread = beta.T @ x[-2]
            if form.constants and not level:
                spread += np.outer(offset, carriers[-2])
            return x[-1] - alpha @ spread - (gamma @ x[:-2]).sum(axis=0), x, spread, carriers

        errors, x, spread, carriers = pieces(d[0])
        pull = np.linalg.solve(errors @ errors.T / errors.shape[1], errors)
        drift = (pieces(d[0] - 1e-5)[0] - pieces(d[0] + 1e-5)[0]) / 2e-5
        last = (carriers[:, None] * (loadings.mT @ pull)).sum(axis=0)
        columns = [
            (pull * drift).sum(axis=0),
            x[-2][:, None] * (alpha.T @ pull),
            pull[:, None] * spread,
            pull[:, None] * x[:-2, None],
            last if level else (alpha.T @ pull * carriers[-2])[: form.constants],
        ]
        return np.vstack([column.reshape(-1, pull.shape[1]) for column in columns])[varies]

    each = scores(centre)
    with np.errstate(divide="ignore"):
        unit = np.nan_to_num(1 / np.linalg.norm(each, axis=1), posinf=1)
    each, nudges = each * unit[:, None], 1e-3 * np.eye(len(centre))[varies] * unit[:, None]
    hessian = np.array([(scores(centre - h) - scores(centre + h)).sum(axis=1) for h in nudges])
    hessian = hessian.reshape(len(unit), len(unit)) * unit / 2e-3
    hessian, result = (hessian + hessian.T) / 2, np.zeros((2, len(centre), len(centre)))
    inverse = (
        np.linalg.inv(hessian) if (np.linalg.eigvalsh(hessian) > 0).all() else hessian * np.nan
    )
    for full, inner in zip(result, [inverse, inverse @ each @ each.T @ inverse], strict=True):
        full[np.ix_(varies, varies)] = inner * np.outer(unit, unit)
    return result[0], result[1]
