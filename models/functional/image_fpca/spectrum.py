"""From smoothed series to eigenfunctions (3.3), and to the prewhitened data of the posterior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....datasets.errors import InputError
from ....inference.components import curve_components
from ....inference.sandwich import Dependence
from .basis import Basis, pivoted_root

_MOST_AUTOCORRELATION = 0.95


class Scatter:
    """The sum of many rows' outer products, in memory that stops growing once it is square."""

    def __init__(self) -> None:
        self.count = 0
        self._rows: list[np.ndarray] = []
        self._gram: np.ndarray | None = None

    def add(self, rows: np.ndarray) -> None:
        self._rows.append(rows)
        self.count += len(rows)
        if self.count > max(rows.shape):
            if self._gram is None:
                self._gram = np.zeros((rows.shape[1],) * 2)
            while self._rows:
                part = self._rows.pop(0)
                self._gram += part.T @ part

    def root(self) -> np.ndarray:
        """Rows with that same sum: the originals, if they came at once or are few. Call it last."""
        if self._gram is not None:
            root, order = pivoted_root(self._gram)
            self._gram, self._rows = None, [root[:, np.argsort(order)]]
        return self._rows[0] if len(self._rows) == 1 else np.concatenate(self._rows)


def eigenfunctions(
    rows: np.ndarray, basis: Basis, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first eigenfunctions' coordinates, their variance shares, and the shares' errors.

    The errors are Newey-West's, and mean something only if the rows are one series.
    """
    weighed = basis.weigh(rows)
    found = curve_components(weighed, 1.0)
    _require_rank(len(found.variances), count)
    scores, shares = found.scores(weighed, count), found.shares[:count]
    energy = np.einsum("ij,ij->i", weighed, weighed)
    influence = (scores**2 - np.outer(energy, shares)) / energy.sum()
    lags = min(int(np.sqrt(len(rows))), len(rows) // 2 - 1)
    se = np.sqrt(np.diag(Dependence(len(rows), lags=lags).score_covariance(influence)))
    # An eigenfunction is a combination of the scans, so W^(-1/2) is never needed.
    return (scores / (scores**2).sum(axis=0)).T @ rows, shares, se


def _require_rank(rank: int, count: int) -> None:
    if rank <= count:
        remedy = f"Use factors={rank - 1} or fewer" if rank > 1 else "Check the images and mask"
        raise InputError(
            f"The smoothed scans vary in only {rank} directions, too few for {count} factors and "
            f"noise. {remedy}."
        )


def prewhiten(series: np.ndarray, count: int, centre: bool) -> tuple[np.ndarray, float]:
    """Rows whose noise is independent under AR(1), and that one coefficient.

    It comes from what `count` factors leave, since the factors' own memory does no harm.
    Centring costs the first row.
    """
    left = series - series.mean(axis=0)
    axes = curve_components(left, 1.0).functions[:, : min(count, len(left) // 4)]
    left -= (left @ axes) @ axes.T
    rho = np.vdot(left[1:], left[:-1]) / max(np.vdot(left, left), np.finfo(float).tiny)
    rho = float(
        np.clip(rho + (1 + 2 * rho) / len(left), -_MOST_AUTOCORRELATION, _MOST_AUTOCORRELATION)
    )
    start = np.sqrt(1 - rho**2)
    rows = np.r_[start * series[:1], series[1:] - rho * series[:-1]]
    if not centre:
        return rows, rho
    # A reflection gathers the mean's direction into the first row, and leaves the rest independent.
    mirror = np.r_[start, np.full(len(rows) - 1, 1 - rho)]
    mirror[0] += np.linalg.norm(mirror)
    return rows[1:] - np.outer(2 * mirror[1:] / (mirror @ mirror), mirror @ rows), rho


@dataclass(eq=False)
class Spectrum:
    """The prewhitened coefficients, as U diag(`values`) `axes`′, in units of `scale`."""

    rows: np.ndarray
    """The scans, or for pooled subjects any rows with the same sum of outer products."""
    count: int
    """How many independent rows they stand for."""
    scale: float
    rho: float
    values: np.ndarray
    axes: np.ndarray
    colour: np.ndarray
    """Takes coordinates in U back to the series as it was before prewhitening."""
    energy: np.ndarray
    """The sum of squares of each row of that series."""
    reference: np.ndarray
    """The classical eigenfunctions' coordinates, as rows."""

    @classmethod
    def of(
        cls, plain: np.ndarray, white: Scatter, rho: float, scale: float, reference: np.ndarray
    ) -> "Spectrum":
        rows = white.root() / scale
        found = curve_components(rows, 1.0)
        values, axes = np.sqrt(found.variances * len(rows)), found.functions
        if len(values) < min(rows.shape):
            # A mean image can dwarf the noise by more than squares resolve.
            _, values, turned = np.linalg.svd(rows, full_matrices=False)
            values, axes = values[kept := values > 1e-12 * values[0]], turned[kept].T
        colour = (plain @ axes / (values * scale)).astype(np.float32)
        energy = np.einsum("ij,ij->i", plain, plain) / scale**2
        return cls(rows, white.count, scale, rho, values, axes, colour, energy, reference)

    @property
    def total(self) -> float:
        return float(self.energy.sum())

    @property
    def jacobian(self) -> float:
        """Each row's part of what takes one series' log density back to before prewhitening."""
        first, length = 1 - self.rho**2, len(self.energy)
        mean = (first + (length - 1) * (1 - self.rho) ** 2) / length if self.count < length else 1
        return float(len(self.axes) * np.log(first / mean) / (2 * self.count))

    @cached_property
    def excess(self) -> np.ndarray:
        """Each eigenvalue over the most that white noise would give, had those before been taken.

        The bound is the Tracy-Widom centre plus three of its scales: about its 99.8% point.
        """
        taken, squares = np.arange(len(self.values)), self.values**2
        n, d = np.sqrt(np.maximum([self.count - taken, len(self.axes) - taken], 1))
        noise = squares[::-1].cumsum()[::-1] / (n * d) ** 2
        return np.asarray(squares / (noise * (n + d) * (n + d + 3 * np.cbrt(1 / n + 1 / d))))
