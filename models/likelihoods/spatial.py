"""Normal responses over areas: the simultaneous (SAR) and conditional (CAR) autoregressions.

The last axis runs over the areas, in the order of the rows of `weights`. Areas depend on each
other, so the pointwise unit is a whole map: one log-likelihood for each period.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from ...datasets.errors import InputError
from ...datasets.sizes import check_size


def spatial_bounds(weights: Any) -> tuple[float, float]:
    """The open range of `rho` or `delta`: the reciprocals of the extreme eigenvalues of `weights`.

    It is not (-1, 1) unless the weights are scaled, so give the prior these ends.
    """
    return _Map(weights).bounds


def sar_normal(
    name: str,
    mu: Any,
    rho: Any,
    sigma: Any,
    *,
    weights: Any,
    observed: Any = None,
    dims: Any = None,
) -> Any:
    """Add a response y = rho W y + mu + normal errors to the enclosing `pm.Model`.

    Parameters
    ----------
    mu
        Xβ, shaped (area,) or (period, area). The mean of y is (I - rho W)⁻¹ mu.
    weights
        W, dense or sparse, with a zero diagonal. It need not be symmetric.
    """
    areas = _Map(weights)

    def logp(value: Any, mu: Any, rho: Any, sigma: Any) -> Any:
        errors = value - rho[..., None] * areas.lag(value) - mu
        return areas.density(1.0, (errors**2).sum(axis=-1), rho, sigma)

    def draw(mu: np.ndarray, filtered: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return np.linalg.solve(filtered, mu + noise)

    return areas.add(name, mu, rho, sigma, logp, draw, observed, dims)


def car_normal(
    name: str,
    mu: Any,
    delta: Any,
    sigma: Any,
    *,
    weights: Any,
    observed: Any = None,
    dims: Any = None,
) -> Any:
    """Add a response y ~ N(mu, sigma² (I - delta W)⁻¹) to the enclosing `pm.Model`.

    Parameters
    ----------
    mu
        The mean, shaped (area,) or (period, area).
    sigma
        The standard deviation of one area, given all the others.
    weights
        W, dense or sparse: symmetric, with a zero diagonal.
    """
    areas = _Map(weights)
    if not areas.symmetric:
        i, j = np.unravel_index(np.abs(areas.w - areas.w.T).argmax(), areas.w.shape)
        raise InputError(
            f"CAR needs symmetric weights, but weights[{i}, {j}] is {areas.w[i, j]:g} and "
            f"weights[{j}, {i}] is {areas.w[j, i]:g}. Make them equal, or use sar_normal."
        )

    def logp(value: Any, mu: Any, delta: Any, sigma: Any) -> Any:
        errors = value - mu
        squares = (errors * (errors - delta[..., None] * areas.lag(errors))).sum(axis=-1)
        return areas.density(0.5, squares, delta, sigma)

    def draw(mu: np.ndarray, filtered: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return np.asarray(mu + linalg.solve_triangular(linalg.cholesky(filtered), noise))

    return areas.add(name, mu, delta, sigma, logp, draw, observed, dims)


class _Map:
    """Checked weights, with their eigenvalues."""

    def __init__(self, weights: Any) -> None:
        shape = np.shape(weights)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(f"weights must be a square matrix, not of shape {shape}.")
        what = f"The eigenvalues of {shape[0]:,} areas"
        check_size("design_bytes", 24 * shape[0] ** 2, what, "Use fewer areas")
        self.w = w = np.array(weights.toarray() if sparse.issparse(weights) else weights, float)
        if (bad := w[~(np.isfinite(w) & (w >= 0))]).size:
            raise InputError(f"weights must be finite and not negative, but hold {bad[0]:g}.")
        for i in np.flatnonzero(w.diagonal())[:1]:
            raise InputError(f"weights[{i}, {i}] is {w[i, i]:g}. Set the diagonal to zero.")
        self.symmetric = np.allclose(w, w.T, rtol=1e-12, atol=0)
        self.roots = np.linalg.eigvalsh(w) if self.symmetric else np.linalg.eigvals(w)
        if self.roots.real.max() <= 0:
            raise InputError("weights link no areas to each other. Use pm.Normal instead.")
        self.bounds = float(1 / self.roots.real.min()), float(1 / self.roots.real.max())

    def lag(self, value: Any) -> Any:
        """W times each map, at the cost of the neighbours alone."""
        others = np.argsort(-self.w, axis=1, kind="stable")[:, : (self.w > 0).sum(axis=1).max()]
        return (value[..., others] * np.take_along_axis(self.w, others, axis=1)).sum(axis=-1)

    def density(self, power: float, squares: Any, strength: Any, sigma: Any) -> Any:
        import pytensor.tensor as pt
        from pymc.distributions.dist_math import check_parameters

        each, (low, high) = strength[..., None], self.bounds
        moduli = (1 - each * self.roots.real) ** 2 + (each * self.roots.imag) ** 2
        value = power * pt.log(moduli).sum(axis=-1) - squares / sigma**2
        value -= len(self.w) * pt.log(2 * np.pi * sigma**2)
        rule = f"sigma > 0, and the spatial term within ({low:g}, {high:g})"
        return check_parameters(value / 2, sigma > 0, strength > low, strength < high, msg=rule)

    def add(
        self,
        name: str,
        mu: Any,
        strength: Any,
        sigma: Any,
        logp: Any,
        draw: Any,
        observed: Any,
        dims: Any,
    ) -> Any:
        import pymc as pm

        size = len(self.w)
        if observed is not None and not hasattr(observed, "owner"):
            observed = np.asarray(observed, dtype=float)
            if observed.shape[-1:] != (size,):
                raise InputError(
                    f"observed has shape {observed.shape}, but its last axis must hold the "
                    f"{size} areas of weights. Reshape it to (period, area)."
                )

        def one(mu: np.ndarray, strength: float, noise: np.ndarray) -> Any:
            return draw(mu, np.eye(size) - strength * self.w, noise)

        def random(mu: Any, strength: Any, sigma: Any, rng: Any = None, size: Any = None) -> Any:
            maps = np.broadcast(mu[..., 0], strength, sigma).shape if size is None else size
            noise = np.asarray(sigma)[..., None] * rng.normal(size=(*maps, mu.shape[-1]))
            return np.vectorize(one, signature="(n),(),(n)->(n)")(mu, strength, noise)

        return pm.CustomDist(
            name,
            *(mu + np.zeros(size), strength, sigma),
            logp=logp,
            random=random,
            signature="(n),(),()->(n)",
            observed=observed,
            dims=dims,
        )
