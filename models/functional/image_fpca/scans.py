"""Subjects' images, read a few scans at a time, and maps written back as NIfTI.

A scan is a vector of voxels in a NIfTI file's own order, with the first axis running fastest.
"""

import gzip
import math
import os
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....datasets.errors import InputError, NotApplicableError, quote, warn
from ....datasets.tables import as_table, fixed_columns, require
from ....inference.files import replacing

_BLOCK_CELLS = 2_000_000
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6, "unknown": 1.0}
_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}
_ALIGNED = 2
_DAMAGE = (OSError, EOFError, zlib.error)
_RESAMPLE = "Register and resample all images to one template."


def nibabel() -> Any:
    try:
        import nibabel
    except ImportError as error:
        raise InputError(
            "NIfTI files need the images extra: pip install nibabel. Arrays work without it."
        ) from error
    return nibabel


class Grid(NamedTuple):
    """Where the voxels lie, and how many seconds pass between scans, if that is known."""

    shape: tuple[int, ...]
    affine: np.ndarray
    """From voxel indices to millimetres."""
    tr: float | None = None
    space: int = _ALIGNED
    """NIfTI's code for what the affine refers to, such as the MNI template."""

    def require_same(self, other: "Grid", what: str, against: str) -> None:
        if other.shape != self.shape:
            ours, theirs = (" × ".join(map(str, grid.shape)) for grid in (self, other))
            raise InputError(f"{what} has shape {theirs}, but {against} has {ours}. {_RESAMPLE}")
        if not (gap := np.abs(other.affine - self.affine).max()) <= 1e-3:
            raise InputError(
                f"{what} and {against} have affines that differ by up to {gap:.3g}, so their "
                f"voxels lie in different places. {_RESAMPLE}"
            )


@dataclass(eq=False)
class Scans:
    """One subject's series. This base has no data, and stands in for it in a loaded fit."""

    name: str
    grid: Grid
    length: int

    def read(self, voxels: np.ndarray | None, wanted: np.ndarray) -> Iterator[np.ndarray]:
        """Blocks of (scan, voxel) for the scans flagged in `wanted`, scaled and checked."""
        first = 0
        for block in self._blocks(max(1, _BLOCK_CELLS // math.prod(self.grid.shape))):
            rows = np.flatnonzero(wanted[first : first + len(block)])
            if rows.size:
                part = block if rows.size == len(block) else block[rows]
                part = part if voxels is None else part.take(voxels, axis=1)
                if part.dtype.kind == "f" and not np.isfinite(part).all():
                    row, column = np.argwhere(~np.isfinite(part))[0]
                    flat = column if voxels is None else voxels[column]
                    place = tuple(map(int, np.unravel_index(flat, self.grid.shape, order="F")))
                    raise InputError(
                        f"{self.name} holds {part[row, column]} at voxel {place} of scan "
                        f"{first + rows[row]}. Repair the image, or pass a mask that leaves it out."
                    )
                yield self._scaled(part.astype(float))
            first += len(block)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return values

    def _blocks(self, size: int) -> Iterator[np.ndarray]:
        raise NotApplicableError(
            "This model was loaded from a saved fit, which holds no scans. Use its results and "
            "predict(), or build the model again from the images."
        )


@dataclass(eq=False)
class _InMemory(Scans):
    values: np.ndarray
    """(scan, z, y, x)."""

    def _blocks(self, size: int) -> Iterator[np.ndarray]:
        for first in range(0, self.length, size):
            block = self.values[first : first + size]
            yield block.reshape(len(block), -1)


class _OnDisk(Scans):
    def __init__(self, name: str, grid: Grid, proxy: Any) -> None:
        super().__init__(name, grid, proxy.shape[3])
        self._path = Path(proxy.file_like).absolute()
        self._dtype, self._offset = proxy.dtype, int(proxy.offset)
        self._slope, self._shift = float(proxy.slope), float(proxy.inter)
        self._scan_bytes = math.prod(grid.shape) * self._dtype.itemsize
        self._stamp = self._status()
        size = self._offset + self.length * self._scan_bytes
        # A gzip file ends with its unpacked size, so a whole one need not be unpacked to check it.
        with self._path.open("rb") as file:
            file.seek(-4, os.SEEK_END)
            whole = int.from_bytes(file.read(), "little") == size % 2**32
        if self._path.suffix.lower() in (".nii", ".img"):
            if self._stamp[0] < size:
                raise self._truncated(max(self._stamp[0] - self._offset, 0) // self._scan_bytes)
        elif not whole:
            for _ in self._blocks(1):
                pass

    def _status(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_size, status.st_mtime_ns

    def _truncated(self, scans: int) -> InputError:
        return InputError(
            f"{self.name} is truncated or damaged: its header promises {self.length:,} scans, and "
            f"reading stopped after {scans:,}. Copy or export the file again."
        )

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        if (self._slope, self._shift) != (1, 0):
            values *= self._slope
            values += self._shift
        return values

    def _blocks(self, size: int) -> Iterator[np.ndarray]:
        if not self._path.is_file() or self._status() != self._stamp:
            raise InputError(
                f"{self.name} has changed or gone since the model was built. Build it again."
            )
        done = 0
        try:
            with nibabel().openers.ImageOpener(str(self._path)) as file:
                file.seek(self._offset)
                while count := min(size, self.length - done):
                    raw = file.read(count * self._scan_bytes)
                    if len(raw) < count * self._scan_bytes:
                        raise self._truncated(done + len(raw) // self._scan_bytes)
                    yield np.frombuffer(raw, self._dtype).reshape(count, -1)
                    done += count
                file.read(1)  # Reaching the end makes gzip verify its checksum.
        except _DAMAGE as error:
            raise self._truncated(done) from error


@dataclass(frozen=True, eq=False, repr=False)
class Cohort:
    """Every subject's scans, on one grid."""

    subjects: list[str]
    scans: list[Scans]

    @property
    def grid(self) -> Grid:
        return self.scans[0].grid

    @property
    def length(self) -> int:
        return self.scans[0].length

    def state(self) -> dict[str, Any]:
        """All but the scans and their paths."""
        return {"subjects": self.subjects, "grid": tuple(self.grid), "length": self.length}

    @classmethod
    def absent(cls, subjects: list[str], grid: tuple[Any, ...], length: int) -> "Cohort":
        return cls(subjects, [Scans(name, Grid(*grid), length) for name in subjects])

    def __repr__(self) -> str:
        count, shape = len(self.subjects), " × ".join(map(str, self.grid.shape))
        return f"{count} subject{'s' * (count > 1)} of {shape} voxels × {self.length:,} scans"


def open_images(
    images: Any,
    affine: np.ndarray | None,
    tr: float | None,
    *,
    columns: Mapping[str, str] | None = None,
    like: Grid | None = None,
) -> Cohort:
    """Check the headers against each other, or against `like`. Arrays fall back on that grid."""
    cohort = images
    if not isinstance(cohort, Cohort):
        named = _named(images, columns)
        scans = [_open(image, subject, affine, tr, like) for subject, image in named.items()]
        cohort = Cohort(list(named), scans)
    first = cohort.scans[0]
    grid, against = (first.grid, first.name) if like is None else (like, "the fitted grid")
    for one in cohort.scans:
        grid.require_same(one.grid, one.name, against)
        if one.grid.tr != grid.tr:
            theirs, ours = (f"a TR of {x.tr:g} s" if x.tr else "no TR" for x in (one.grid, grid))
            raise InputError(
                f"{one.name} has {theirs}, but {against} has {ours}. If a header is wrong, build "
                "the model with repetition_time=; otherwise resample in time."
            )
        if like is None and one.length != first.length:
            raise InputError(
                f"{one.name} has {one.length:,} scans, but {against} has {first.length:,}. "
                "Cut the series to a common length."
            )
    return cohort


def _named(images: Any, columns: Mapping[str, str] | None) -> dict[str, Any]:
    if isinstance(images, pd.DataFrame) or (
        hasattr(images, "__arrow_c_stream__") and not isinstance(images, pd.Series)
    ):
        table = as_table(images, "images")
        found = fixed_columns(table, ["subject", "path"], columns=columns, name="images")
        for column in found.values():
            require(table[column], table[column].notna(), "must be complete", "Fill the cell")
        pairs = list(zip(table[found["subject"]], table[found["path"]], strict=True))
    elif isinstance(images, Mapping | pd.Series):
        pairs = list(images.items())
    else:
        listed = images if isinstance(images, list | tuple) else [images]
        pairs = [
            (Path(x).name.split(".nii")[0] if isinstance(x, str | os.PathLike) else number, x)
            for number, x in enumerate(listed, 1)
        ]
    names = pd.Index([str(name) for name, _ in pairs])
    if names.empty:
        raise InputError("images is empty. Give a 4D image for each subject.")
    if names.has_duplicates:
        raise InputError(
            f"Two images are both named {quote(names[names.duplicated()][0])}. Give each subject "
            "one image, as in images={'s01': path, ...}."
        )
    return {str(name): image for name, image in pairs}


def _open(
    image: Any, subject: str, affine: np.ndarray | None, tr: float | None, like: Grid | None
) -> Scans:
    name = f"The image of subject {subject!r}"
    if isinstance(image, str | os.PathLike):
        name = f"The file {image}"
        image = _load(image)
    has_header = hasattr(image, "dataobj")
    values = image.dataobj if has_header else image
    if not hasattr(values, "shape") or getattr(values, "dtype", np.dtype("O")).kind not in "biuf":
        raise InputError(f"{name} must be a NIfTI file or image, or an array of real numbers.")
    if len(values.shape) != 4 or values.shape[3] < 2 or 0 in values.shape:
        raise InputError(
            f"{name} is {len(values.shape)}D, of shape {values.shape}. Each subject needs one 4D "
            "image with time last: join 3D scans with nibabel.concat_images."
        )
    if not has_header:
        usual = like or Grid((), np.eye(4))
        grid = Grid(values.shape[:3], usual.affine if affine is None else affine, tr or usual.tr)
    else:
        grid = _grid(image)._replace(tr=tr or _repetition_time(image.header, name))
        if affine is not None:
            grid.require_same(grid._replace(affine=affine), "The option affine", name)
        if isinstance(getattr(values, "file_like", None), str | os.PathLike):
            return _OnDisk(name, grid, values)
    # A memory map stays on disk; anything else is copied, with each scan in one piece.
    turned = (
        values.T if isinstance(values, np.memmap) else np.array(np.asarray(values).T, order="C")
    )
    return _InMemory(name, grid, len(turned), turned)


def _load(path: Any) -> Any:
    module, path = nibabel(), Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give the path of a .nii or .nii.gz file.")
    try:
        return module.load(path, mmap=False)
    except Exception as error:  # A bad header surfaces as many kinds of error.
        raise InputError(
            f"The file {path} is truncated, or is not NIfTI ({error}). Copy or export it again."
        ) from error


def _grid(image: Any) -> Grid:
    header = image.header
    if not isinstance(image, nibabel().Nifti1Pair):
        raise InputError(f"A {type(image).__name__} is not a NIfTI image. Convert it to NIfTI.")
    affine = np.array(header.get_best_affine() if image.affine is None else image.affine)
    affine[:3] *= _MILLIMETRES.get(header.get_xyzt_units()[0], 1.0)
    space = int(header["sform_code"]) or int(header["qform_code"]) or _ALIGNED
    return Grid(tuple(map(int, image.shape[:3])), affine, None, space)


def _repetition_time(header: Any, name: str) -> float | None:
    step, unit = float(header.get_zooms()[3]), header.get_xyzt_units()[1]
    # With no unit, a step of one is what writers leave when they were told nothing.
    if unit not in _SECONDS or not step > 0 or (unit == "unknown" and step == 1):
        return None
    seconds = float(f"{step * _SECONDS[unit]:.6g}")
    if unit == "unknown" or seconds > 30:
        warn(
            f"{name} gives its TR as {step:g}, read as {seconds:g} s. "
            "If that is wrong, pass repetition_time=."
        )
    return seconds


def open_mask(mask: Any, grid: Grid) -> np.ndarray:
    """The voxels to analyse, as a 3D array of flags."""
    if isinstance(mask, str | os.PathLike):
        mask = _load(mask)
    if hasattr(mask, "dataobj"):
        grid.require_same(_grid(mask), "The mask", "each image")
        mask = mask.dataobj
    try:
        values = np.asarray(mask, dtype=float)
    except (*_DAMAGE, TypeError, ValueError) as error:
        raise InputError(f"The mask cannot be read ({error}). Give a 3D image or array.") from error
    values = values[..., 0] if values.shape[3:] == (1,) else values
    grid.require_same(grid._replace(shape=values.shape), "The mask", "each image")
    values = np.nan_to_num(values)
    if len(levels := np.unique(values[values != 0])) != 1:
        raise InputError(
            f"The mask must be 1 inside and 0 outside, but has {len(levels):,} values besides 0. "
            "Threshold it, as in mask > 0.5."
        )
    return np.asarray(values != 0)


def write_image(values: np.ndarray, grid: Grid, path: Path) -> Path:
    """Write (x, y, z, factor) as a compressed NIfTI file on the input's grid."""
    image = nibabel().Nifti1Image(values, grid.affine)
    image.set_sform(grid.affine, grid.space)
    image.header.set_xyzt_units("mm")
    with replacing(path) as temporary, gzip.open(temporary, "wb", compresslevel=1) as file:
        image.to_stream(file)
    return path
