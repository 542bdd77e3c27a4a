"""Save a fit as one netCDF file, and load it without running anything from it.

The ArviZ groups stand at the root. The group `riskzoo` holds a JSON manifest and its binary
parts; a fit that was given as input is a subgroup of the same shape. See docs/saved-fits.md.
"""

import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..datasets.errors import LimitError, StorageError, collect_warnings
from .codec import decode, encode
from .draws import coordinate
from .files import replacing
from .protocol import Run, Subject

FORMAT_VERSION = 1
_GROUP = "riskzoo"


class Storable:
    """The parts of a fit that its file holds."""

    model: Any
    idata: xr.DataTree
    run: Run
    calibration: str
    versions: dict[str, str]
    _extras: dict[str, Any]


def save(fit: Storable, path: Path) -> Path:
    groups = _groups(fit, "")
    encoding = {
        group: {
            name: {"fletcher32": True, "zlib": values.dtype.kind in "biu"}
            for name, values in data.data_vars.items()
            if values.dtype.kind in "biuf" and values.ndim and values.size
        }
        for group, data in groups.items()
    }
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {"riskzoo_format": FORMAT_VERSION, "riskzoo_model": type(fit.model).__name__}
    with replacing(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)
    return path


def _groups(fit: Storable, root: str) -> dict[str, xr.Dataset]:
    groups, labels = {}, {}
    for name, node in fit.idata.children.items():
        data = node.to_dataset().drop_encoding()
        # netCDF loses time zones, periods and more, so the manifest keeps the exact labels.
        labels[name] = {dim: _exact(index) for dim, index in data.indexes.items()}
        groups[f"{root}/{name}"] = data.assign_coords(
            {dim: (dim, _portable(index)) for dim, index in data.indexes.items()}
        )
    record = {
        "class": type(fit.model).__name__,
        "model": fit.model._state(),
        "run": {key: x for key, x in asdict(fit.run).items() if key not in ("cores", "progress")},
        "calibration": fit.calibration,
        "extras": fit._extras,
        "versions": fit.versions,
        "labels": labels,
        "variables": {name: list(node.data_vars) for name, node in fit.idata.children.items()},
    }
    parts: list[Any] = []
    manifest = json.dumps(encode(record, parts, (Storable,))).encode()
    # One array for all binary parts, since each netCDF variable costs kilobytes.
    blobs = [manifest, *(part if isinstance(part, bytes) else b"" for part in parts)]
    groups[f"{root}/{_GROUP}"] = xr.Dataset(
        {
            "bytes": ("byte", np.frombuffer(b"".join(blobs), dtype=np.uint8)),
            "lengths": ("part", np.array([len(blob) for blob in blobs], dtype=np.int64)),
        }
    )
    for number, part in enumerate(parts):
        if isinstance(part, Storable):
            groups |= _groups(part, f"{root}/input_{number}")
    return groups


def _exact(index: pd.Index) -> int | pd.Index:
    """The labels, or just their count if they run 0, 1, 2, as those of chains and draws do."""
    return (
        len(index) if index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index))) else index
    )


def _portable(index: pd.Index) -> np.ndarray:
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufM":
        return np.asarray(index)
    return np.array([str(label) for label in index], dtype=object)


def load(path: Path, resolve: Callable[[str], type[Subject]]) -> Any:
    """Read a saved fit. `resolve` gives the model class of a name, or raises."""
    path = path.expanduser()
    if not path.is_file():
        raise StorageError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            version = tree.attrs.get("riskzoo_format")
            if version is None:
                raise StorageError(f"{path} was not written by fit.save(). Try arviz.from_netcdf.")
            if version > FORMAT_VERSION:
                raise StorageError(
                    f"{path} has format version {version}, newer than the {FORMAT_VERSION} that "
                    "this riskzoo reads. Upgrade riskzoo."
                )
            return _restore(tree, resolve)
    except (StorageError, LimitError):
        raise
    except Exception as error:  # Damage can surface as any error of HDF5, JSON, Parquet or a model.
        raise StorageError(
            f"{path} is damaged, or is not a saved fit ({error}). Restore it from a copy, or refit."
        ) from error


def _restore(tree: Any, resolve: Callable[[str], type[Subject]]) -> Any:
    packed = tree[_GROUP]
    manifest, *blobs = np.split(
        packed["bytes"].to_numpy(), np.cumsum(packed["lengths"].to_numpy()[:-1])
    )

    def part(number: int) -> Any:
        nested = tree.children.get(f"input_{number}")
        return blobs[number].tobytes() if nested is None else _restore(nested, resolve)

    record = decode(json.loads(manifest.tobytes()), part)
    groups = {}
    for name, labels in record["labels"].items():
        data = tree[name].to_dataset()[record["variables"][name]].load().drop_encoding()
        groups[name] = data.assign_coords({dim: (dim, _index(x)) for dim, x in labels.items()})
    with collect_warnings():  # They were shown when the model was first built.
        model = resolve(record["class"])._restore(record["model"])
    idata, run = xr.DataTree.from_dict(groups), Run(**record["run"])
    return model._fit_type()(
        model, idata, run, record["calibration"], record["extras"], record["versions"]
    )


def _index(labels: Any) -> Any:
    return np.arange(labels) if isinstance(labels, int) else coordinate(labels)
