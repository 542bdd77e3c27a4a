"""The maps as images and pictures, which the classical and posterior results give alike."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ....datasets import options
from ....datasets.errors import NotApplicableError, StorageError
from ....inference.plots import Figure
from . import plots
from .maps import Maps, clusters
from .pipeline import PAPER, Reduction
from .scans import nibabel, write_image

if TYPE_CHECKING:
    from .model import ImageFPCA

_SHOWN = 6


class MapOutputs:
    """Maps on the input's grid. Factors are numbered from 1, and voxels and scans from 0."""

    _model: "ImageFPCA"
    _method = PAPER

    @property
    def _reduction(self) -> Reduction:
        return self._model._reduction(self._method)

    @property
    def _map_draws(self) -> Maps | None:
        return None

    def maps(self, kind: str = "trimmed") -> xr.DataArray:
        """The "eigenfunctions", the "trimmed" maps or, from a fit, each voxel's "inclusion"
        probability, as (i, j, k, factor) with the affine in `attrs`.
        """
        options.choice("kind of map", kind, self._kinds())
        grid, numbers = self._model._cohort.grid, self._model._numbers
        values = np.empty((*grid.shape, len(numbers)), dtype=np.float32, order="F")
        for factor in range(len(numbers)):
            values[..., factor] = self._volume(kind, factor)
        dims, attrs = ("i", "j", "k", "factor"), {"affine": grid.affine.copy()}
        return xr.DataArray(values, {"factor": numbers}, dims, kind, attrs)

    def save_maps(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write each kind of `maps` to `<kind>.nii.gz`, with a volume for each factor."""
        nibabel()
        folder, grid = Path(folder).expanduser(), self._model._cohort.grid
        try:
            folder.mkdir(exist_ok=True)
        except OSError as error:
            raise StorageError(f"Cannot make the folder {folder}: {error.strerror}.") from error
        return [
            write_image(self.maps(kind).to_numpy(), grid, folder / f"{kind}.nii.gz")
            for kind in self._kinds()
        ]

    def clusters(self) -> pd.DataFrame:
        """Each trimmed map's groups of touching voxels of one sign: their size, and their peak's
        value and place in voxels and millimetres. A fit adds their mean inclusion probability.
        """
        return clusters(self._reduction.maps, self._model._cohort.grid, self._map_draws)

    def _kinds(self) -> list[str]:
        return ["eigenfunctions", "trimmed", *["inclusion"] * (self._map_draws is not None)]

    def _volume(self, kind: str, factor: int) -> np.ndarray:
        found, shape = self._reduction, self._model._cohort.grid.shape
        values, inside = np.zeros(math.prod(shape)), self._model._pipeline.voxels
        if kind == "eigenfunctions":
            whole = self._model._basis(self._method).evaluate(found.coefficients[[factor]])[0]
            values[slice(None) if inside is None else inside] = whole
        elif kind == "inclusion" and self._map_draws is not None:
            values = self._map_draws.inclusion(factor, len(values))
        else:
            values[found.maps.voxels[0, factor]] = found.maps.values[0, factor]
        return values.reshape(shape, order="F")

    def _shown(self, factor: Any) -> np.ndarray:
        if factor is None:
            return self._model._chosen(self._method)[:_SHOWN]
        return np.array(self._model._factor_numbers("factor", factor)) - 1

    def _plot_maps(self, factor: Any = None) -> Figure:
        kinds, posterior = ("eigenfunctions", self._kinds()[-1]), self._map_draws is not None
        volumes = {j + 1: [self._volume(kind, j) for kind in kinds] for j in self._shown(factor)}
        return plots.slices(volumes, self._model._cohort.grid.affine, inclusion=posterior)

    def _plot_scores(self, factor: Any = None, subject: Any = None) -> Figure:
        model, shown, scores = self._model, self._shown(factor), self._reduction.scores
        subjects, tr = model._cohort.subjects, model._cohort.grid.tr
        if subject is None:
            series, who, trials = scores.mean(axis=0), "mean of subjects", model._shared_trials()
        else:
            j = subjects.index(options.choice("subject", str(subject), subjects))
            series, who, trials = (
                scores[j],
                subjects[j],
                model._trials[j] if model._trials else None,
            )
        scans = model._pipeline.drop_scans + np.arange(len(series))
        who = subjects[0] if len(subjects) == 1 else who
        return plots.series(pd.DataFrame(series[:, shown], scans, shown + 1), trials, tr, who)

    def _plot_responses(self, factor: Any = None) -> Figure:
        model, shown = self._model, self._shown(factor)
        lags = np.arange(-1, model._pipeline.window + 5)
        groups: dict[int, list[np.ndarray]] = {}
        for scores, starts, sign in zip(
            self._reduction.scores, model._trials, model._signs, strict=True
        ):
            at = starts - model._pipeline.drop_scans
            padded = np.pad(scores[:, shown], ((1, len(lags)), (0, 0)), constant_values=np.nan)
            changes = np.ma.masked_invalid(padded[at[:, None] + 1 + lags] - padded[at + 1][:, None])
            both = np.ma.stack([changes.mean(axis=0), changes.std(axis=0, ddof=1)])
            groups.setdefault(sign, []).append(both.filled(np.nan))
        means = {sign: np.mean(each, axis=0) for sign, each in groups.items()}
        tr = model._cohort.grid.tr or 1.0
        return plots.responses(means, lags * tr, shown + 1, model._pipeline.window * tr)

    def _require_labels(self, what: str) -> pd.DataFrame:
        if self._model._attitudes is None:
            raise NotApplicableError(
                f"Without events and labels there are no {what}. Use maps() and clusters(), or "
                "build the model with both."
            )
        return self._model._attitudes.copy()
