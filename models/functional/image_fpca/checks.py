"""Checks of the options that depend on the images' size."""

import math
from typing import Any

import numpy as np

from ....datasets import options
from ....datasets.errors import InputError, warn
from ....datasets.sizes import check_size
from .basis import Tensor
from .pipeline import Pipeline

_MOST_OVERSHOOT = 2.0


def affine_matrix(given: Any) -> np.ndarray:
    try:
        affine = np.array(given, dtype=float)
    except (TypeError, ValueError):
        affine = np.empty(0)
    if affine.shape != (4, 4) or not np.isfinite(affine).all() or not np.linalg.det(affine[:3, :3]):
        raise InputError("affine must be an invertible 4 × 4 matrix, from voxels to millimetres.")
    return affine


def spline_counts(
    splines: Any, inner: str | None, shape: tuple[int, ...], masked: bool
) -> tuple[tuple[int, ...], str, list[str]]:
    """The number of splines on each axis, the inner product, and notes on both."""
    asked = np.atleast_1d(np.array(splines, dtype=object))
    if asked.shape not in ((1,), (3,)):
        raise InputError(
            f"splines must be one number, or one for each of three axes, not {splines}."
        )
    wanted = tuple(options.integer("splines", count) for count in np.broadcast_to(asked, 3))
    counts = tuple(map(min, wanted, shape))
    notes = [f"splines were capped at the axes' lengths, to {counts}."] * (counts != wanted)
    if masked:
        if options.choice("inner", inner, (None, "integral", "voxels")) == "integral":
            raise InputError("A mask has no exact integral. Leave inner out, or drop the mask.")
        check_size(
            "design_bytes",
            8 * math.prod(counts) ** 2,
            "The mask's Gram matrix",
            "Use a smaller splines",
        )
        return counts, "voxels", notes
    if options.choice("inner", inner, (None, "integral", "voxels")) == "voxels":
        return counts, "voxels", notes
    if (overshoot := Tensor(shape, counts, None, True).overshoot) <= _MOST_OVERSHOOT:
        return counts, "integral", notes
    swing = (
        f"The splines nearly interpolate, so integrals inflate noise up to {overshoot:.3g} times."
    )
    if inner == "integral":
        warn(f"{swing} Use a smaller splines, or inner='voxels'.")
    return counts, inner or "voxels", [*notes, swing + " Sums over voxels are used." * (not inner)]


def require_room(pipeline: Pipeline) -> None:
    length = max(pipeline.cohort.length - pipeline.drop_scans, 0)
    functions = min(math.prod(pipeline.counts), pipeline.size)
    if pipeline.factors > (most := min(length - 2, functions - 1)):
        remedy = f"Use factors={most} or fewer" if most > 0 else "Use more scans or splines"
        raise InputError(
            f"{length} scans in use and {functions} basis functions are too few for "
            f"factors={pipeline.factors}. {remedy}."
        )
    if pipeline.kept > pipeline.size:
        raise InputError(f"trim={pipeline.trim:g} keeps every voxel. Use a smaller one.")
