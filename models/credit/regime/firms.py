"""Compiled updates of the firms' regressions on the market, given each day's hectic weight p.

    U ~ t_ν(p a_H + (1 - p) a_Q + (b_H - (1 - p) δ) Z,  scale² = p τ_H² + (1 - p) τ_Q²)

A weight is a state's probability, or 0 or 1 where states are drawn. All ones give the model with
one state. Arrays are shaped (firm, day); `u` is 0 where `seen` is 0.

A firm's `theta` is (a_H, a_Q, b_H, δ, τ_H², τ_Q²). Its overall slope b = b_H - (1 - c) δ is
N(b̄, κ_b²) and its gap δ is N(δ̄, κ_δ²), where the `anchor` c is the hectic share of ΣZ². `hyper` is
(b̄, δ̄, κ_b², κ_δ²). `prior` has a row of two parameters for each of a, τ², b̄, δ̄, κ_b² and κ_δ².
"""

import math

import numpy as np
from numba import njit

# With fastmath, a function that is called is optimised once alone and again inside its caller.
# Fresh and cached code pick different copies, which round differently. Inlining leaves one copy.
_kernel = njit(
    cache=True,
    nogil=True,
    error_model="numpy",
    fastmath={"reassoc", "contract", "arcp", "nsz"},
    forceinline=True,
)
_RUN = 64
"""Logarithms are taken of products of this many terms, which lets the loops over days vectorise."""
_PROPOSAL_DF = 10.0


@_kernel
def _squared_errors(
    u: np.ndarray,
    seen: np.ndarray,
    z: np.ndarray,
    p: np.ndarray,
    theta: np.ndarray,
    out: np.ndarray,
) -> None:
    level, shift, slope, gap = theta[1], theta[0] - theta[1], theta[2] - theta[3], theta[3]
    for t in range(z.size):
        out[t] = seen[t] * (u[t] - level - p[t] * shift - (slope + p[t] * gap) * z[t]) ** 2


@_kernel
def _scale_step(
    squares: np.ndarray,
    seen: np.ndarray,
    p: np.ndarray,
    hectic: float,
    quiet: float,
    nu: float,
    prior: np.ndarray,
) -> tuple[float, float, float, float, float, float]:
    """At (τ_H², τ_Q²): the log posterior, where Fisher scoring leads from there,
    and the Cholesky factor of the information."""
    tail = 1 / nu
    logs = heavy = plain = score = score_h = count = share = share2 = 0.0
    for start in range(0, p.size, _RUN):
        e, w, m = squares[start : start + _RUN], p[start : start + _RUN], seen[start : start + _RUN]
        variances = excess = 1.0
        for t in range(w.size):
            variance = quiet + w[t] * (hectic - quiet)
            widened = variance + tail * e[t]
            both = 1 / (variance * widened)
            precision = both * widened
            variances *= 1 - m[t] + m[t] * variance / hectic
            excess *= widened * precision
            plain += e[t] * precision
            pull = (1 + tail) * e[t] * both * variance - m[t]
            part = m[t] * w[t] * hectic * precision
            score, score_h = score + pull, score_h + pull * part
            count, share, share2 = count + m[t], share + part, share2 + part * part
        logs, heavy = logs + np.log(variances), heavy + np.log(excess)
    shape, scale = prior[1, 0], prior[1, 1]
    value = -0.5 * (logs + count * np.log(hectic) + ((nu + 1) * heavy if tail else plain))
    value -= (shape + 1) * np.log(hectic * quiet) + scale / hectic + scale / quiet
    # The score and the information are for relative changes of the two variances.
    gx = score_h / 2 - shape - 1 + scale / hectic
    gy = (score - score_h) / 2 - shape - 1 + scale / quiet
    unit = 0.5 / (1 + 3 * tail)
    xx, xy = unit * share2 + scale / hectic + 1, unit * (share - share2)
    yy = unit * (count - 2 * share + share2) + scale / quiet + 1
    det = xx * yy - xy * xy
    dx, dy = (yy * gx - xy * gy) / det, (xx * gy - xy * gx) / det
    damp = 0.8 / max(0.8, -dx, -dy)
    root = np.sqrt(xx) / hectic, xy / np.sqrt(xx) / quiet, np.sqrt(det / xx) / quiet
    return value, hectic * (1 + damp * dx), quiet * (1 + damp * dy), root[0], root[1], root[2]


@_kernel
def _log_proposal(step: tuple[float, ...], x: float, y: float) -> float:
    _, centre_x, centre_y, l00, l10, l11 = step
    distance = (l00 * (x - centre_x) + l10 * (y - centre_y)) ** 2 + (l11 * (y - centre_y)) ** 2
    return np.log(l00 * l11) - (_PROPOSAL_DF + 2) / 2 * np.log1p(distance / _PROPOSAL_DF)


@_kernel
def _draw_scales(
    rng: np.random.Generator,
    squares: np.ndarray,
    seen: np.ndarray,
    p: np.ndarray,
    theta: np.ndarray,
    nu: float,
    prior: np.ndarray,
    steps: int,
) -> None:
    """Metropolis steps for both τ², with the Student mixing weights integrated out."""
    here = _scale_step(squares, seen, p, theta[4], theta[5], nu, prior)
    for _ in range(steps):
        reach = np.sqrt(_PROPOSAL_DF / 2 / rng.standard_gamma(_PROPOSAL_DF / 2))
        dy = reach * rng.standard_normal() / here[5]
        x, y = here[1] + (reach * rng.standard_normal() - here[4] * dy) / here[3], here[2] + dy
        if min(x, y) <= 0:
            continue
        there = _scale_step(squares, seen, p, x, y, nu, prior)
        back = _log_proposal(there, theta[4], theta[5])
        ratio = there[0] - here[0] + back - _log_proposal(here, x, y)
        if np.log(rng.random()) < ratio and math.isfinite(there[0]):
            theta[4], theta[5], here = x, y, there


@_kernel
def _normal_equations(
    u: np.ndarray,
    seen: np.ndarray,
    z: np.ndarray,
    p: np.ndarray,
    squares: np.ndarray,
    gammas: np.ndarray,
    theta: np.ndarray,
    c: float,
    nu: float,
    prior: np.ndarray,
    out: np.ndarray,
) -> None:
    """Draw the mixing weights, and write the upper triangle of [X'WX | X'Wu] to `out`.

    The intercepts are then eliminated, so the last two rows are the slopes' own equations.
    """
    quiet, extra, tail = theta[5], theta[4] - theta[5], 1 / nu
    w0 = w1 = w2 = z0 = z1 = z2 = zz0 = zz1 = zz2 = u0 = u1 = uz0 = uz1 = 0.0
    for t in range(z.size):
        w = seen[t] * gammas[t] / (quiet + p[t] * extra + tail * squares[t])
        wp, x = w * p[t], z[t]
        wpp = wp * p[t]
        w0, w1, w2 = w0 + w, w1 + wp, w2 + wpp
        z0, z1, z2 = z0 + w * x, z1 + wp * x, z2 + wpp * x
        zz0, zz1, zz2 = zz0 + w * x * x, zz1 + wp * x * x, zz2 + wpp * x * x
        u0, u1, uz0, uz1 = u0 + w * u[t], u1 + wp * u[t], uz0 + w * x * u[t], uz1 + wp * x * u[t]
    precision = 1 / prior[0, 1] ** 2
    pull = precision * prior[0, 0]
    out[0, 0], out[0, 1], out[0, 2], out[0, 3] = w2 + precision, w1 - w2, z1, z2 - c * z1
    out[1, 1], out[1, 2], out[1, 3] = w0 - 2 * w1 + w2 + precision, z0 - z1, z1 - z2 - c * (z0 - z1)
    out[2, 2], out[2, 3], out[3, 3] = zz0, zz1 - c * zz0, zz2 - 2 * c * zz1 + c * c * zz0
    out[0, 4], out[1, 4], out[2, 4], out[3, 4] = u1 + pull, u0 - u1 + pull, uz0, uz1 - c * uz0
    for pivot in range(2):
        for row in range(pivot + 1, 4):
            for column in range(row, 5):
                out[row, column] -= out[pivot, row] * out[pivot, column] / out[pivot, pivot]


@_kernel
def _pooling(
    equations: np.ndarray, var_b: float, var_d: float, prior: np.ndarray
) -> tuple[float, float, float, float, float, float]:
    """The log posterior of (log κ_b², log κ_δ²) with all coefficients and their means integrated
    out, and the normal equations of those means."""
    kb, kd = 1 / var_b, 1 / var_d
    bb, bd, dd = 1 / prior[2, 1] ** 2, 0.0, 1 / prior[3, 1] ** 2
    hb, hd = bb * prior[2, 0], dd * prior[3, 0]
    value = prior[4, 0] * np.log(kb) - prior[4, 1] * kb
    value += prior[5, 0] * np.log(kd) - prior[5, 1] * kd
    for i in range(equations.shape[0]):
        xx, xy, yy = equations[i, 2, 2] + kb, equations[i, 2, 3], equations[i, 3, 3] + kd
        gx, gy, det = equations[i, 2, 4], equations[i, 3, 4], xx * yy - xy * xy
        mx, my = (yy * gx - xy * gy) / det, (xx * gy - xy * gx) / det
        value += 0.5 * (gx * mx + gy * my - np.log(det * var_b * var_d))
        bb, dd = bb + kb - kb * kb * yy / det, dd + kd - kd * kd * xx / det
        bd, hb, hd = bd + kb * kd * xy / det, hb + kb * mx, hd + kd * my
    det = bb * dd - bd * bd
    value += 0.5 * ((dd * hb * hb - 2 * bd * hb * hd + bb * hd * hd) / det - np.log(det))
    return value, bb, bd, dd, hb, hd


@_kernel
def _draw_pair(
    rng: np.random.Generator, xx: float, xy: float, yy: float, gx: float, gy: float
) -> tuple[float, float]:
    """A bivariate normal draw from its precision and its precision times its mean."""
    rest = yy - xy * xy / xx
    y = (gy - xy * gx / xx) / rest + rng.standard_normal() / np.sqrt(rest)
    return (gx - xy * y) / xx + rng.standard_normal() / np.sqrt(xx), y


@_kernel
def _draw_coefficients(
    rng: np.random.Generator,
    equations: np.ndarray,
    theta: np.ndarray,
    hyper: np.ndarray,
    anchor: float,
    prior: np.ndarray,
) -> None:
    """Slice steps for the κ², then the means, then every firm's four coefficients, as one block.

    One firm says little about its δ, so drawing δ̄ and κ_δ given the firms' δ would barely move.
    """
    now = _pooling(equations, hyper[2], hyper[3], prior)
    for j in range(2, 4):
        level, old = now[0] + np.log(rng.random()), hyper[j]
        low = -6 * rng.random()
        high = low + 6
        for _ in range(200):
            step = low + (high - low) * rng.random()
            hyper[j] = old * np.exp(step)
            now = _pooling(equations, hyper[2], hyper[3], prior)
            if now[0] >= level:
                break
            low, high = (step, high) if step < 0 else (low, step)
    hyper[0], hyper[1] = _draw_pair(rng, now[1], now[2], now[3], now[4], now[5])
    kb, kd = 1 / hyper[2], 1 / hyper[3]
    for i in range(theta.shape[0]):
        e = equations[i]
        gx, gy = e[2, 4] + kb * hyper[0], e[3, 4] + kd * hyper[1]
        theta[i, 2], theta[i, 3] = _draw_pair(rng, e[2, 2] + kb, e[2, 3], e[3, 3] + kd, gx, gy)
        for row in range(1, -1, -1):
            rest = e[row, 4]
            for column in range(row + 1, 4):
                rest -= e[row, column] * theta[i, column]
            theta[i, row] = rest / e[row, row] + rng.standard_normal() / np.sqrt(e[row, row])
        theta[i, 2] += (1 - anchor) * theta[i, 3]


@_kernel
def _fill_gammas(rng: np.random.Generator, nu: float, out: np.ndarray) -> None:
    """Gamma((ν + 1)/2, rate ν/2) draws. A small whole shape is a sum of exponentials."""
    shape = (nu + 1) / 2
    if shape <= 4 and shape == int(shape):
        for t in range(out.size):
            total = 0.0
            for _ in range(int(shape)):
                total += rng.standard_exponential()
            out[t] = total * 2 / nu
    else:
        for t in range(out.size):
            out[t] = rng.standard_gamma(shape) * 2 / nu


@_kernel
def firm_sweeps(
    rng: np.random.Generator,
    u: np.ndarray,
    seen: np.ndarray,
    z: np.ndarray,
    weights: np.ndarray,
    anchors: np.ndarray,
    theta: np.ndarray,
    hyper: np.ndarray,
    nu: float,
    prior: np.ndarray,
    sweeps: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Move several models on, one for each row of `weights`, and return their paths.

    Most of the cost is the gamma variates behind the mixing weights. Their law depends on ν alone,
    so the models share them, and each is still an exact chain for its own posterior.
    """
    models, firms = theta.shape[:2]
    thetas, hypers = np.empty((sweeps, models, firms, 6)), np.empty((sweeps, models, 4))
    equations = np.empty((models, firms, 4, 5))
    squares, gammas = np.empty(z.size), np.ones(z.size)
    for n in range(sweeps):
        for i in range(firms):
            if nu < np.inf:
                _fill_gammas(rng, nu, gammas)
            for k in range(models):
                p, own = weights[k], theta[k, i]
                _squared_errors(u[i], seen[i], z, p, own, squares)
                _draw_scales(rng, squares, seen[i], p, own, nu, prior, 2)
                _normal_equations(
                    u[i],
                    seen[i],
                    z,
                    p,
                    squares,
                    gammas,
                    own,
                    anchors[k],
                    nu,
                    prior,
                    equations[k, i],
                )
        for k in range(models):
            _draw_coefficients(rng, equations[k], theta[k], hyper[k], anchors[k], prior)
            for j in range(4):
                hypers[n, k, j] = hyper[k, j]
            for i in range(firms):
                for j in range(6):
                    thetas[n, k, i, j] = theta[k, i, j]
    return thetas, hypers


@_kernel
def day_densities(
    u: np.ndarray, seen: np.ndarray, z: np.ndarray, p: np.ndarray, thetas: np.ndarray, nu: float
) -> np.ndarray:
    """The log density of all firms on each day given the market, shaped (draw, day)."""
    draws, firms = thetas.shape[:2]
    tail, constant = 1 / nu, -0.5 * np.log(2 * np.pi)
    if tail:
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * np.log(nu * np.pi)
    out, squares = np.zeros((draws, z.size)), np.empty(z.size)
    variances, excess = np.ones(z.size), np.ones(z.size)
    gaussian = 0.0 if tail else 0.5
    for n in range(draws):
        total = out[n]
        for i in range(firms):
            m, quiet, extra = seen[i], thetas[n, i, 5], thetas[n, i, 4] - thetas[n, i, 5]
            _squared_errors(u[i], m, z, p, thetas[n, i], squares)
            for t in range(z.size):
                variance = quiet + p[t] * extra
                scaled = squares[t] / variance
                variances[t] *= 1 - m[t] + m[t] * variance
                excess[t] *= 1 + tail * scaled
                total[t] += m[t] * constant - gaussian * scaled
            if i % 32 == 31 or i == firms - 1:
                for t in range(z.size):
                    total[t] -= 0.5 * np.log(variances[t])
                    if tail:
                        total[t] -= (nu + 1) / 2 * np.log(excess[t])
                    variances[t] = excess[t] = 1.0
    return out
