"""The penalised sieve (2.9), solved through its dual by damped Newton steps.

The primal is mean((y − Aw)²) + α·D(w, b) on the simplex, with Σwx = 0 if `x` is given. With the
multipliers μ in units of α, and s = G′μ for the stacked rows G of A, 1 and x, the weights are
b / (−s) under the paper's penalty, and b·exp(s) under entropy. α is then only a ridge on μ.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import linalg

from ....datasets.errors import InputError

DIVERGENCES = ("likelihood", "entropy")
_STRIDE, _MOST_STEPS = 5.0, 500


class Dual:
    """One design, for any prices and base weights. Prices should be in units of the forward."""

    def __init__(self, design: np.ndarray, x: np.ndarray | None, divergence: str) -> None:
        self._entropy = divergence == "entropy"
        exact = np.vstack([np.ones(design.shape[1]), *([] if x is None else [x / x.std()])])
        self._goal = np.eye(len(exact))[0]
        # What the constraints fix is taken out of the design, and the rest is compressed.
        fixed = np.linalg.lstsq(exact.T, design.T)[0].T
        left, sizes, right = np.linalg.svd(design - fixed @ exact, full_matrices=False)
        kept = sizes > 1e-7 * sizes[0]
        self._shift, self._reduce = fixed[:, 0], (left[:, kept] / sizes[kept]).T
        self._rows = np.vstack([exact, right[kept]])
        self._ridge = np.r_[0 * self._goal, len(design) / 2 / sizes[kept] ** 2]

    def path(
        self, y: np.ndarray, base: np.ndarray, alphas: Iterable[float]
    ) -> Iterator[np.ndarray]:
        """The weights at each of the falling `alphas`, reached by repeated division from above."""
        target = np.r_[self._goal, self._reduce @ (y - self._shift)]
        mu, reached = np.zeros(len(target)), max(float(np.mean(y * y)), 1e-6) * _STRIDE
        mu[0] = 0 if self._entropy else -1
        for alpha in alphas:
            while True:
                reached = alpha if reached < 1.001 * _STRIDE * alpha else reached / _STRIDE
                final = reached == alpha
                weights = self._climb(mu, target, base, reached, 1e-14 if final else 1e-4)
                if final:
                    break
            yield weights / weights.sum()

    def _climb(
        self, mu: np.ndarray, target: np.ndarray, base: np.ndarray, alpha: float, tolerance: float
    ) -> np.ndarray:
        """Move `mu` to the optimum, and return its weights."""
        rows, ridge, s = self._rows, alpha * self._ridge, mu @ self._rows
        for _ in range(_MOST_STEPS):
            weights = base * np.exp(s) if self._entropy else base / -s
            gradient = rows @ weights - target + ridge * mu
            scaled = rows * np.sqrt(weights if self._entropy else weights / -s)
            hessian = scaled @ scaled.T
            hessian.flat[:: len(mu) + 1] = hessian.diagonal() * (1 + 1e-14) + ridge
            step = -linalg.lapack.dgesv(hessian, gradient)[2]
            gain, change = -gradient @ step, step @ rows
            # The relative change of each weight, to first order.
            growth = change if self._entropy else change / -s
            if gain < tolerance and growth.max() < 0.5:
                return np.asarray(weights * np.maximum(1 + growth, 1e-3))
            size = 1.0 if self._entropy else 0.95 / max(growth.max(), 0.95)
            while size > 1e-12:
                # The rise over the tangent, which is free of the objective's cancellation.
                z = size * growth
                with np.errstate(over="ignore", invalid="ignore"):
                    if self._entropy:
                        bend = np.where(
                            z < 1, weights * np.expm1(z), base * np.exp(s + z) - weights
                        )
                        bend = (bend - weights * z).sum()
                    else:
                        bend = -base @ (np.log1p(-z) + z)
                if bend + size**2 * (ridge @ step**2) / 2 <= 0.9 * size * gain:
                    break
                size /= 2
            mu += size * step
            s += size * change
        raise InputError(
            f"The sieve did not converge at alpha = {alpha:.3g} × forward². Give a larger alpha, "
            "or a history that covers the strikes."
        )
