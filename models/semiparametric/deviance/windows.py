"""One compiled pass over the grid: each window's Newton fit, and what a step in α needs of it.

The bootstrap repeats the whole estimate over a thousand times. So rows are sorted, which makes a
window a slice; weights are never stored; and a window starts from its neighbour's solution.
"""

import math

import numba
import numpy as np

CODES = {"gaussian": 0, "binomial": 1, "poisson": 2}
_kernel = numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")


@_kernel
def _dot(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i] * third[i]
    return total


@_kernel
def _evaluate(
    code: int, y: np.ndarray, w: np.ndarray, eta: np.ndarray, score: np.ndarray, bend: np.ndarray
) -> float:
    """The weighted log-likelihood. Each row's residual goes to `score`, its variance to `bend`."""
    total = 0.0
    for i in range(len(y)):
        if code == 0:
            score[i], bend[i] = y[i] - eta[i], 1.0
            total -= w[i] * score[i] ** 2 / 2
        elif code == 1:
            odds, side = math.exp(-abs(eta[i])), 1.0 * (eta[i] > 0)
            small = odds / (1 + odds)
            score[i], bend[i] = y[i] - side + (2 * side - 1) * small, small * (1 - small)
            total += w[i] * ((y[i] - side) * eta[i] - math.log(1 + odds))
        else:
            bend[i] = math.exp(min(eta[i], 300.0))
            score[i] = y[i] - bend[i]
            total += w[i] * (y[i] * eta[i] - bend[i])
    return total


@_kernel
def _invert(a: np.ndarray, floor: np.ndarray) -> bool:
    """A generalised inverse in place, without the pivots below `floor`. True if there are none."""
    whole = True
    for k in range(len(a)):
        whole = whole and a[k, k] > floor[k]
        pivot = 1 / a[k, k] if a[k, k] > floor[k] else 0.0
        for i in range(len(a)):
            for j in range(len(a)):
                if i != k and j != k:
                    a[i, j] -= a[i, k] * a[k, j] * pivot
        for i in range(len(a)):
            a[i, k] *= -pivot
            a[k, i] *= pivot
        a[k, k] = pivot
    return whole


@_kernel
def fit_windows(
    code: int,
    y: np.ndarray,
    x: np.ndarray,
    z: np.ndarray,
    base: np.ndarray,
    scale: np.ndarray,
    points: np.ndarray,
    ends: np.ndarray,
    bandwidth: float,
    tolerance: float,
    cold: bool,
    beta: np.ndarray,
    settled: np.ndarray,
    steps: np.ndarray,
    inverses: np.ndarray,
    cross: np.ndarray,
    sums: np.ndarray,
) -> tuple[float, float]:
    """Maximise each window's likelihood, and return their sum and the sum of Pearson's statistics.

    A row's weight is (1 − u²) × `scale`, its η is `base` plus the polynomial `beta`, and `z` is
    (column, row). A window stops once Newton's step promises less than `tolerance`.

    It fills, for each point: whether a unique maximum exists, the last step, the inverse
    information, and its cross product with `z`. `sums` gains each row's weighted residual,
    variance and η.
    """
    size, total, pearson = beta.shape[1], 0.0, 0.0
    work, powers = np.empty((5, len(y))), np.empty((size, len(y)))
    far, gradient, floor = np.empty(size), np.empty(size), np.empty(size)
    follow = False
    for g in range(len(points)):
        first, last = ends[0, g], ends[1, g]
        count, own, step, inverse = last - first, beta[g], steps[g], inverses[g]
        w, eta, score = work[0, :count], work[1, :count], work[2, :count]
        bend, heavy = work[3, :count], work[4, :count]
        near, shares, start = x[first:last], scale[first:last], base[first:last]
        for i in range(count):
            eta[i] = (near[i] - points[g]) / bandwidth
            w[i], powers[0, i] = max(1 - eta[i] ** 2, 0.0) * shares[i], 1.0
        for j in range(size):
            for i in range(count if j else 0):
                powers[j, i] = powers[j - 1, i] * eta[i]
            # Steps are measured by how far they can move η. A Gaussian one is always exact.
            far[j] = max(abs(eta[0]), abs(eta[-1])) ** j if count and code else 0.0
            if follow:
                own[j] = beta[g - 1, j]
        best, gain, move, height, length, whole = -math.inf, 0.0, 0.0, 0.0, 0.0, False
        for _ in range(200):
            for i in range(count):
                eta[i] = start[i]
            for j in range(size):
                coefficient = own[j]
                for i in range(count):
                    eta[i] += coefficient * powers[j, i]
            value = _evaluate(code, y[first:last], w, eta, score, bend)
            if value < best - 1e-12 * abs(best) - tolerance:
                length /= 2
                for j in range(size):
                    own[j] -= length * step[j]
                continue
            for i in range(count):
                heavy[i] = w[i] * bend[i]
            for j in range(size):
                gradient[j] = _dot(w, score, powers[j, :count])
                for k in range(j + 1):
                    inverse[j, k] = inverse[k, j] = _dot(
                        heavy, powers[j, :count], powers[k, :count]
                    )
                floor[j] = 1e-12 * inverse[j, j] + 1e-200
            whole = _invert(inverse, floor)
            best, gain, move, height = value, 0.0, 0.0, 0.0
            for j in range(size):
                step[j] = 0.0
                for k in range(size):
                    step[j] += inverse[j, k] * gradient[k]
                gain += step[j] * gradient[j] / 2
                move += abs(step[j]) * far[j]
                height += abs(own[j]) * far[j]
            done = gain < tolerance
            # Under separation the gain vanishes while the step does not.
            length = 1.0 * (move < 0.1) if done else min(1.0, max(4.0, height) / move)
            for j in range(size):
                own[j] += length * step[j]
            if done:
                break
        settled[g] = whole and gain < tolerance and move < 0.1
        follow = cold and settled[g] and height < 4
        total += best + min(gain, tolerance)
        for j in range(size):
            for k in range(len(z)):
                cross[g, j, k] = _dot(heavy, powers[j, :count], z[k, first:last])
        residuals, variances, etas = sums[0, first:last], sums[1, first:last], sums[2, first:last]
        for i in range(count):
            residuals[i] += w[i] * score[i]
            variances[i] += heavy[i]
            etas[i] += w[i] * eta[i]
            pearson += w[i] * score[i] ** 2 / (bend[i] + 1e-200)
    return total, pearson
