"""Gibbs sampling for probabilistic PCA of the coefficients: C = ZA′ + noise.

Both priors are spherical, so the chain runs in the singular vectors of C, where C is diagonal and
a sweep never multiplies by it. The rows of Z or A outside those vectors meet no data: they matter
only through their Gram matrix, and a triangular Wishart factor stands in for them.
"""

from collections.abc import Callable, Mapping

import numpy as np

from ....inference.components import match, principal_axes
from ....inference.protocol import Run
from ....inference.threads import run_tasks
from ...priors import Prior
from .maps import Maps
from .spectrum import Spectrum

_MAP_DRAWS = 100
_THINNING = 40
_BLOCK = 25


def map_positions(run: Run) -> np.ndarray:
    """For each draw of a chain, which of the chain's map draws goes with it."""
    count = max(min(run.draws, -(-_MAP_DRAWS // run.chains)), run.draws // _THINNING)
    return np.arange(run.draws) * count // run.draws


class Chain:
    """The state of one chain, started at the singular value decomposition."""

    def __init__(
        self, data: Spectrum, priors: Mapping[str, Prior], rng: np.random.Generator
    ) -> None:
        self.data, self.rng = data, rng
        self._loading, self._noise = (
            (priors[name]["alpha"], priors[name]["beta"]) for name in ("gamma2", "sigma2")
        )
        count, (self.width, self.rank) = len(data.reference), data.axes.shape
        self.z = np.eye(self.rank, count) * np.sqrt(data.count)
        self.gamma2 = data.values[:count] ** 2 / (data.count * self.width)
        self.sigma2 = float(np.sum(data.values[count:] ** 2)) / (data.count * self.width)

    def sweep(self) -> None:
        data, rng, rank = self.data, self.rng, self.rank
        a = self._given(self.z, 1 / self.gamma2, self.width)
        z = self._given(a, np.ones(len(self.gamma2)), data.count)
        shape, rate = self._loading
        sizes = np.einsum("ij,ij->j", a, a)
        self.gamma2 = (rate + sizes / 2) / rng.standard_gamma(shape + self.width / 2, len(sizes))
        agreement, overlap = data.values @ (z[:rank] * a[:rank]), (z.T @ z) * (a.T @ a)
        residual = max(data.values @ data.values - 2 * agreement.sum() + overlap.sum(), 0.0)
        cells = data.count * self.width
        self.sigma2 = (self._noise[1] + residual / 2) / rng.standard_gamma(
            self._noise[0] + cells / 2
        )
        stretch = self._stretch(agreement, overlap)
        trade = self._trade(np.einsum("ij,ij->j", z, z), self.gamma2 * stretch**2)
        self.z, self.a = z * trade, a * (stretch / trade)
        self.gamma2 = self.gamma2 * (stretch / trade) ** 2

    def _given(self, other: np.ndarray, prior: np.ndarray, rows: int) -> np.ndarray:
        """One of Z and A given the other. All its rows share one precision."""
        count, spare = len(prior), rows - self.rank
        root = np.linalg.inv(np.linalg.cholesky(other.T @ other / self.sigma2 + np.diag(prior)))
        noise = self.rng.standard_normal((self.rank + min(spare, count), count))
        if spare > count:
            diagonal = np.sqrt(self.rng.chisquare(spare - np.arange(count)))
            noise[self.rank :] = np.triu(noise[self.rank :], 1) + np.diag(diagonal)
        noise[: self.rank] += (
            self.data.values[:, None] * other[: self.rank] @ (root.T / self.sigma2)
        )
        return np.asarray(noise @ root)

    def _stretch(self, agreement: np.ndarray, overlap: np.ndarray) -> np.ndarray:
        """Metropolis multipliers of each column of A and its γ, which free weak factors."""
        (shape, rate), count = self._loading, len(agreement)
        agreement, overlap = agreement / self.sigma2, overlap / self.sigma2
        pull = rate / self.gamma2
        # The step's spread must not change with the move, and this product does not.
        spread = 2 / np.sqrt(1 + 4 * np.sqrt(np.diag(overlap) * pull))
        steps = spread * self.rng.standard_normal(count)
        change = np.expm1(steps)
        gains = -2 * shape * steps - pull * np.expm1(-2 * steps) - np.diag(overlap) * change**2 / 2
        gains += self.rng.standard_exponential(count)
        stretch = np.ones(count)
        for j in range(count):
            if gains[j] + change[j] * (agreement[j] - overlap[j] @ stretch) > 0:
                stretch[j] += change[j]
        return stretch

    def _trade(self, sizes: np.ndarray, gamma2: np.ndarray) -> np.ndarray:
        """Exact multipliers that pass scale from each column of A, and its γ, to Z."""
        shape, rate = self._loading
        draws = self.rng.standard_gamma(self.data.count / 2 + shape, len(sizes))
        return np.asarray(np.sqrt(draws / (sizes / 2 + rate / gamma2)))

    def coordinates(self, axes: np.ndarray) -> np.ndarray:
        """Principal axes in the basis, as rows. Spare rows take random unused directions."""
        used = self.data.axes
        found = used @ axes[: self.rank]
        if spare := len(axes) - self.rank:
            directions = self.rng.standard_normal((self.width, spare))
            q, r = np.linalg.qr(directions - used @ (used.T @ directions))
            found += (q * np.sign(np.diag(r))) @ axes[self.rank :]
        return np.asarray(found.T)


def log_likelihood(
    data: Spectrum, scans: np.ndarray, a: np.ndarray, sigma2: np.ndarray
) -> np.ndarray:
    """(draw, scan), with scores integrated out. `scans` are given in the singular vectors."""
    sigma2 = sigma2[:, None]
    root = np.linalg.cholesky(a.mT @ a / sigma2[..., None] + np.eye(a.shape[2]))
    inside = np.tensordot(np.linalg.inv(root) @ a[:, : scans.shape[1]].mT, scans, (2, 1))
    distance = np.einsum("ij,ij->i", scans, scans) - (inside**2).sum(axis=1) / sigma2
    volume = len(data.axes) * np.log(2 * np.pi * sigma2 * data.scale**2)
    volume += 2 * np.log(root.diagonal(0, 1, 2)).sum(axis=1, keepdims=True)
    return np.asarray(-(volume + distance / sigma2) / 2)


def sample_maps(
    data: Spectrum,
    priors: Mapping[str, Prior],
    run: Run,
    trim: Callable[[np.ndarray], Maps],
    *,
    pointwise: bool,
) -> tuple[dict[str, np.ndarray], Maps]:
    """Draws of what is identified, as (chain, draw, ...), and the thinned draws' trimmed maps."""
    reference = data.axes.T @ data.reference.T / np.linalg.norm(data.reference, axis=1)
    rank = len(reference)
    scans = data.rows @ data.axes if pointwise else None
    mapped = np.diff(map_positions(run), prepend=-1) > 0

    def one(number: int, tick: Callable[[int], None]) -> tuple[dict[str, np.ndarray], Maps]:
        chain = Chain(data, priors, run.rng("maps", number))
        for _ in range(run.tune):
            chain.sweep()
            tick(1)
        kept: dict[str, list[np.ndarray]] = {
            "share": [],
            "cosine": [],
            "sigma": [],
            "pointwise": [],
        }
        maps = []
        for first in range(0, run.draws, _BLOCK):
            states = []
            for _ in range(min(_BLOCK, run.draws - first)):
                chain.sweep()
                states.append((chain.z, chain.a, chain.sigma2))
            z, a, sigma2 = map(np.array, zip(*states, strict=True))
            if scans is not None:
                kept["pointwise"].append(log_likelihood(data, scans, a, sigma2))
            coloured = np.tensordot(z[:, :rank].astype(np.float32), data.colour, (1, 1)).mT
            signal = np.concatenate([coloured, z[:, rank:] / np.sqrt(1 - data.rho**2)], axis=1)
            # Only the scores' Gram matrix matters, so a root of it spares a long QR.
            _, values, axes = principal_axes(np.linalg.qr(signal, mode="r"), a)
            paired = match(axes, np.pad(reference, ((0, a.shape[1] - rank), (0, 0))))
            kept["share"].append(np.take_along_axis(values, paired.order, 1) ** 2 / data.total)
            kept["cosine"].append(paired.cosines)
            kept["sigma"].append(np.sqrt(sigma2) * data.scale)
            for i in np.flatnonzero(mapped[first : first + _BLOCK]):
                maps.append(trim(chain.coordinates(axes[i][:, paired.order[i]] * paired.signs[i])))
            tick(len(states))
        return {name: np.concatenate(x) for name, x in kept.items() if x}, Maps.join(maps)

    steps = run.chains * (run.tune + run.draws)
    chains = run_tasks(
        one, range(run.chains), steps=steps, title="Maps", cores=run.cores, progress=run.progress
    )
    draws = {name: np.stack([kept[name] for kept, _ in chains]) for name in chains[0][0]}
    return draws, Maps.join([maps for _, maps in chains])
