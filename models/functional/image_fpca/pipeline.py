"""The passes over the images: smoothing, scores (3.4) and features (§5.4.2).

Only a few scans of a few subjects are in memory at a time.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import batched
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from ....datasets.errors import InputError, warn
from ....datasets.sizes import check_size
from ....inference.threads import core_count, one_blas_thread, progress_bar, run_tasks
from .basis import Basis, Line, Tensor
from .maps import Maps, extremes, invert, per_tail
from .scans import Cohort, Scans
from .spectrum import Scatter, Spectrum, eigenfunctions, prewhiten

METHODS = {
    "fpca_3d": "3D image FPCA",
    "svd": "SVD of the raw images",
    "fpca_1d": "FPCA of the vectorised images",
    "fsvd": "SVD of the smoothed, vectorised images",
}
PAPER = "fpca_3d"
_READERS = 4
_SPIKE, _SPIKE_SHARE = 10, 0.05

type Tick = Callable[[int], None]


class Effort(NamedTuple):
    cores: int | None = None
    progress: bool = True


class Reduction(NamedTuple):
    """What steps 1 to 5 leave of the scans. A saved fit keeps it."""

    coefficients: np.ndarray
    """(factor, basis function)."""
    shares: np.ndarray
    share_se: np.ndarray
    maps: Maps
    scores: np.ndarray
    """(subject, scan, factor)."""
    explained: np.ndarray
    """(subject, number of factors)."""
    spikes: list[tuple[str, int, float]]
    """The subject, scan and share of that subject's variance, for each outlying scan."""
    flat: float
    """The share of voxels that never change, in the average subject."""
    excess: np.ndarray
    """`Spectrum.excess` of the factors and the next; empty for a benchmark method."""


class _Smoothed(NamedTuple):
    series: np.ndarray
    total: float
    flat: float
    spike: tuple[int, float] | None


@dataclass(frozen=True, eq=False)
class Pipeline:
    """The paper's procedure, with its options fixed."""

    cohort: Cohort
    voxels: np.ndarray | None
    """Those in the mask, if there is one."""
    counts: tuple[int, ...]
    integral: bool
    factors: int
    trim: float
    tails: str
    centre: bool
    pool: bool
    drop_scans: int
    window: int

    @property
    def size(self) -> int:
        return math.prod(self.cohort.grid.shape) if self.voxels is None else len(self.voxels)

    @property
    def kept(self) -> int:
        return 2 * per_tail(self.size, self.trim)

    def basis(self, method: str = PAPER) -> Basis:
        if method == PAPER:
            return Tensor(self.cohort.grid.shape, self.counts, self.voxels, self.integral)
        if method == "svd":
            return Basis(self.size)
        return Line(self.size, integral=method == "fpca_1d")

    def reduce(self, method: str, basis: Basis, effort: Effort) -> tuple[Reduction, Any]:
        """Steps 1 to 5, and for the paper's method the `Spectrum` that the posterior needs."""
        subjects, totals, flats, spikes = self.cohort.subjects, [], [], []

        def series() -> Iterator[np.ndarray]:
            for subject, one in zip(subjects, self._smooth_all(basis, effort), strict=True):
                totals.append(one.total)
                flats.append(one.flat)
                if one.spike:
                    spikes.append((subject, *one.spike))
                yield one.series

        plain, white, rhos, spread = Scatter(), Scatter(), [], []
        with one_blas_thread:
            for rows in self._combine(series()):
                plain.add(rows)
                if method == PAPER:
                    whitened, rho = prewhiten(rows, self.factors, self.centre)
                    white.add(whitened)
                    rhos.append(rho)
                    spread.append(rows.var(axis=0).mean())
            root, spectrum, excess = plain.root(), None, np.empty(0)
            coordinates, shares, se = eigenfunctions(root, basis, self.factors)
            coefficients = basis.expand(coordinates)
            maps = self.trimmed(basis, coefficients)
            peaks = np.take_along_axis(maps.values, np.abs(maps.values).argmax(2)[..., None], 2)
            coefficients *= np.sign(peaks[0])
            maps = Maps(maps.voxels, maps.values * np.sign(peaks))
            if method == PAPER:
                rho, scale = float(np.mean(rhos)), float(np.sqrt(np.mean(spread)))
                spectrum = Spectrum.of(root, white, rho, scale, coordinates * np.sign(peaks[0]))
                excess = spectrum.excess[: self.factors + 1]
            scores, fitted = self._scores(maps, effort)
        if spikes and method == PAPER:
            warn(" ".join(spike_advice(spikes, self.drop_scans)))
        se = np.full_like(se, np.nan) if self.pool else se
        explained = fitted / np.array(totals)[:, None]
        found = coefficients, shares, se, maps, scores, explained
        return Reduction(*found, spikes, float(np.mean(flats)), excess), spectrum

    def trimmed(self, basis: Basis, coefficients: np.ndarray) -> Maps:
        """Step 4, for one set of eigenfunctions."""
        voxels = np.empty((1, len(coefficients), self.kept), dtype=np.int32)
        values = np.empty(voxels.shape, dtype=np.float32)
        for factor, row in enumerate(coefficients):
            whole = basis.evaluate(row[None])[0]
            kept = extremes(whole, self.kept // 2, self.tails)
            voxels[0, factor] = kept if self.voxels is None else self.voxels[kept]
            values[0, factor] = whole[kept]
        return Maps(voxels, values)

    def features(
        self, maps: Maps, cohort: Cohort, trials: Sequence[np.ndarray], effort: Effort
    ) -> np.ndarray:
        """Steps 5 and 7 for many sets of maps in one pass, as (set, subject, factor)."""
        (union, matrix), inverses = maps.matrix(), invert(maps.grams())

        def one(number: int, tick: Tick) -> np.ndarray:
            scans, starts = cohort.scans[number], trials[number]
            wanted = np.zeros(scans.length, dtype=bool)
            wanted[starts[:, None] + np.arange(self.window + 1)] = True
            products = _products(scans, union, matrix, wanted, tick)
            tick(int((~wanted).sum()))
            # A window's scans stay next to each other among those wanted.
            changes = reactions(products, wanted.cumsum()[starts] - 1, self.window)
            changes = changes.reshape(len(starts), *inverses.shape[:2]).transpose(1, 0, 2)
            return np.asarray((changes @ inverses).std(axis=1, ddof=1))

        return np.stack(list(_each(one, cohort, "Reactions", effort)), axis=1)

    def fold_maps(self, basis: Basis, held_out: Sequence[np.ndarray], effort: Effort) -> Maps:
        """Steps 1 to 4 without each set of subjects. Smoothed series wait in a temporary folder."""
        everyone, sets = np.arange(len(self.cohort.subjects)), []
        with one_blas_thread, TemporaryDirectory() as folder:
            files = [Path(folder, f"{number}.npy") for number in everyone]
            for file, one in zip(files, self._smooth_all(basis, effort), strict=True):
                np.save(file, one.series)
            with progress_bar(len(held_out), "Refitting maps", effort.progress) as bar:
                for out in held_out:
                    scatter = Scatter()
                    for rows in self._combine(
                        np.load(files[j]) for j in np.setdiff1d(everyone, out)
                    ):
                        scatter.add(rows)
                    coordinates = eigenfunctions(scatter.root(), basis, self.factors)[0]
                    sets.append(self.trimmed(basis, basis.expand(coordinates)))
                    bar.update()
        return Maps.join(sets)

    def _combine(self, subjects: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Each subject's series if they are pooled, or else their average."""
        if self.pool:
            yield from subjects
            return
        total, count = next(rest := iter(subjects)), 1
        for series in rest:
            total += series
            count += 1
        total /= count
        yield total

    def _smooth_all(self, basis: Basis, effort: Effort) -> Iterator[_Smoothed]:
        length = self.cohort.length - self.drop_scans
        rows = (
            min(length * len(self.cohort.subjects), max(length, basis.size))
            if self.pool
            else length
        )
        remedy = "Pass a mask or fewer splines"
        check_size("design_bytes", 3 * 8 * rows * basis.size, "The decomposition", remedy)
        basis.finish(
            np.zeros((1, basis.size))
        )  # Factors a mask's Gram matrix before threads race to.
        return _each(lambda j, tick: self._smooth(basis, j, tick), self.cohort, "Smoothing", effort)

    def _smooth(self, basis: Basis, number: int, tick: Tick) -> _Smoothed:
        scans = self.cohort.scans[number]
        length, done = scans.length - self.drop_scans, 0
        series, sums, squares = (
            np.empty((length, basis.size)),
            np.zeros(self.size),
            np.zeros(self.size),
        )
        for block in scans.read(self.voxels, np.arange(scans.length) >= self.drop_scans):
            if not done:
                first = block[0].copy()
            block -= first  # Keeps a large baseline from swamping the sums of squares.
            series[done : done + len(block)] = basis.project(block)
            sums += block.sum(axis=0)
            squares += np.einsum("ij,ij->j", block, block)
            done += len(block)
            tick(len(block))
        if not squares.any():
            raise InputError(f"{scans.name} is the same in every scan. Check it, and any mask.")
        series -= series.mean(axis=0)
        series, mean = basis.finish(series), first + sums / length
        total = squares.sum() - sums @ sums / length
        energy = np.einsum("ij,ij->i", series, series)
        spike = None
        usual = np.quantile(energy, 0.9, method="lower")
        if energy.max() > max(_SPIKE * usual, _SPIKE_SHARE * energy.sum()):
            spike = self.drop_scans + int(energy.argmax()), float(energy.max() / energy.sum())
        if not self.centre:
            series += basis.finish(basis.project(mean[None]))
            total += length * mean @ mean
        return _Smoothed(series, float(total), float((squares == 0).mean()), spike)

    def _scores(self, maps: Maps, effort: Effort) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's scores, and the sum of squares that the first 1, 2, ... maps explain."""
        (union, matrix), gram = maps.matrix(), maps.grams()[0]
        wanted = np.arange(self.cohort.length) >= self.drop_scans
        inverses = [invert(gram[:size, :size]) for size in range(1, len(gram) + 1)]

        def one(number: int, tick: Tick) -> tuple[np.ndarray, list[float]]:
            products = _products(self.cohort.scans[number], union, matrix, wanted, tick)
            products -= self.centre * products.mean(axis=0)
            moments = products.T @ products
            fitted = [float(np.sum(x * moments[: len(x), : len(x)])) for x in inverses]
            return products @ inverses[-1], fitted

        scores, fitted = zip(*_each(one, self.cohort, "Scores", effort), strict=True)
        return np.array(scores), np.array(fitted)


def reactions(scores: np.ndarray, starts: np.ndarray, window: int) -> np.ndarray:
    """For each trial, the mean score over the next `window` scans less that at the stimulus."""
    return np.asarray(
        scores[starts[:, None] + np.arange(1, window + 1)].mean(axis=1) - scores[starts]
    )


def spike_advice(spikes: Sequence[tuple[str, int, float]], dropped: int) -> tuple[str, str]:
    subject, scan, share = max(spikes, key=lambda spike: spike[2])
    others = f" {len(spikes) - 1} more of the subjects had such a scan." * (len(spikes) > 1)
    message = (
        f"Scan {scan} of subject {subject!r} alone holds {share:.0%} of that subject's smoothed "
        f"variance, so a factor may describe only that scan.{others}"
    )
    early = scan < dropped + 10
    return message, f"Pass drop_scans={scan + 1}." if early else "Repair or interpolate it."


def _products(
    scans: Scans, union: np.ndarray, matrix: Any, wanted: np.ndarray, tick: Tick
) -> np.ndarray:
    parts = []
    for block in scans.read(union, wanted):
        parts.append((matrix @ block.T).T)
        tick(len(block))
    return np.concatenate(parts)


def _each[R](
    work: Callable[[int, Tick], R], cohort: Cohort, title: str, effort: Effort
) -> Iterator[R]:
    """`work` for each subject in order, a few at a time, so that memory stays flat."""
    count = len(cohort.subjects)
    with progress_bar(sum(one.length for one in cohort.scans), title, effort.progress) as bar:

        def counted(number: int, alive: Tick) -> R:
            def tick(scans: int) -> None:
                alive(0)
                bar.update(scans)

            return work(number, tick)

        for batch in batched(range(count), min(core_count(effort.cores), _READERS)):
            yield from run_tasks(
                counted, batch, steps=1, title=title, cores=effort.cores, progress=False
            )
