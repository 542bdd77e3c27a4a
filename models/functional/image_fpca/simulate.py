"""A synthetic risky-choice study, whose scans are generated as they are read."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ....inference.components import principal_axes
from .basis import Basis
from .pipeline import Pipeline
from .scans import Cohort, Grid, Scans
from .spectrum import Spectrum
from .task import LEAST_IN_CLASS

TR = 2.5
CENTRES = np.array(
    [[0.3, 0.25, 0.7], [0.28, 0.75, 0.35], [0.72, 0.78, 0.28], [0.7, 0.35, 0.3], [0.7, 0.65, 0.74]]
)
"""Of the blobs, as fractions of each axis."""
_BASELINE = 100.0
_VOXEL_MM = 3.0


def haemodynamic(seconds: np.ndarray) -> np.ndarray:
    """The paper's double gamma response, which is zero before the stimulus."""
    t = np.maximum(seconds, 0)
    peak, dip = ((t / at) ** power * np.exp((at - t) / 0.9) for at, power in ((5.4, 6), (10.8, 12)))
    return np.asarray(peak - 0.35 * dip)


@dataclass(eq=False)
class _Generated(Scans):
    loadings: np.ndarray
    blobs: np.ndarray
    noise: float
    rho: float
    seed: int

    def _blocks(self, size: int) -> Iterator[np.ndarray]:
        rng, cells = np.random.default_rng(self.seed), self.blobs.shape[1]
        last = self.noise / math.sqrt(1 - self.rho**2) * rng.standard_normal(cells, np.float32)
        for first in range(0, self.length, size):
            signal = self.loadings[first : first + size] @ self.blobs
            block = self.noise * rng.standard_normal(signal.shape, np.float32)
            for scan in block if self.rho else ():
                scan += self.rho * last
                last = scan
            yield block + signal + _BASELINE


class Study(NamedTuple):
    cohort: Cohort
    events: pd.DataFrame
    labels: pd.DataFrame | None
    loadings: np.ndarray
    """(subject, scan, blob)."""
    blobs: np.ndarray
    """(blob, voxel)."""
    probability: np.ndarray | None
    """Of strong aversion, where labels were drawn from a probit."""


def study(
    rng: np.random.Generator,
    *,
    subjects: int,
    shape: tuple[int, ...],
    scans: int,
    trials: int,
    blobs: int,
    noise: float,
    rho: float,
    labels: str | None,
) -> Study:
    """See `ImageFPCA.simulate`."""
    places = np.indices(shape).reshape(3, -1, order="F").T / (np.array(shape) - 1).clip(1)
    width = max(0.06, 1 / max(shape))
    images = np.array(
        [np.exp(-((places - at) ** 2).sum(axis=1) / (2 * width**2)) for at in CENTRES[:blobs]]
    ).astype(np.float32)
    gap = (scans - 6) // trials
    onsets = TR * (1 + gap * np.arange(trials) + rng.integers(max(gap - 5, 1), size=trials))
    responses = haemodynamic(TR * np.arange(scans)[:, None] - onsets)
    spread = rng.normal(0, 0.4 if labels == "probit" else 0.2, (subjects, blobs))
    probability = None
    if labels == "probit":
        # The model's slopes are per standard deviation of the measured spreads, error included.
        measured = np.sqrt(spread.var(axis=0, ddof=1) + 1 / (2 * (trials - 1)))
        standard, strong = (spread - spread.mean(axis=0)) / measured, np.zeros(subjects, dtype=bool)
        while min(strong.sum(), (~strong).sum()) < LEAST_IN_CLASS:
            probability = special.ndtr(rng.normal() + standard @ rng.normal(0, blobs**-0.5, blobs))
            strong = rng.random(subjects) < probability
    else:
        strong = rng.permutation(subjects) < round(subjects * 10 / 17)
        spread[:, :2] += np.log(2) * ~strong[:, None]
    # Half of a response's variance comes from the stimulus, and so is common to all subjects.
    common, own = rng.normal(size=(trials, blobs)), rng.normal(size=(subjects, trials, blobs))
    amplitudes = 0.3 + np.exp(spread)[:, None] * (common + own) / np.sqrt(2)
    loadings = (responses @ amplitudes * 3 * 0.75 ** np.arange(blobs)).astype(np.float32)
    affine = np.diag([_VOXEL_MM] * 3 + [1])
    affine[:3, 3] = -_VOXEL_MM * (np.array(shape) // 2)
    names, grid = [f"s{j:02}" for j in range(1, subjects + 1)], Grid(shape, affine, TR)
    series: list[Scans] = [
        _Generated(f"Subject {name!r}", grid, scans, z, images, noise, rho, int(seed))
        for name, z, seed in zip(names, loadings, rng.integers(2**62, size=subjects), strict=True)
    ]
    events = pd.DataFrame({"subject": np.repeat(names, trials), "onset": np.tile(onsets, subjects)})
    events["trial_type"] = "decision"
    table = None if labels is None else pd.DataFrame({"subject": names, "strong": strong})
    return Study(Cohort(names, series), events, table, loadings, images, probability)


def truth(
    made: Study, pipeline: Pipeline, basis: Basis, data: Spectrum, noise: float
) -> dict[str, Any]:
    """The noise, and the shares of the true signal's principal axes within the basis."""
    z = made.loadings[:, pipeline.drop_scans :].astype(float)
    found: dict[str, Any] = {"sigma": noise / (1 if pipeline.pool else math.sqrt(len(z)))}
    if pipeline.centre:
        z -= z.mean(axis=1, keepdims=True)
        blobs = made.blobs if pipeline.voxels is None else made.blobs[:, pipeline.voxels]
        loadings = basis.finish(basis.project(blobs.astype(float))).T
        _, values, _ = principal_axes(
            z.reshape(-1, z.shape[2]) if pipeline.pool else z.mean(axis=0), loadings
        )
        shares = values**2 / (data.total * data.scale**2)
        found["share"] = np.r_[shares, np.full(pipeline.factors, np.nan)][: pipeline.factors]
    return found if made.probability is None else found | {"probability": made.probability}
