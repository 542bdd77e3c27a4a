"""Scans of a simulated `ImageFPCA`, as a user would hold them."""

import numpy as np


def arrays(model):
    """Each subject's (x, y, z, time) array."""
    cohort = model._cohort
    return {
        name: np.vstack(list(scans._blocks(50))).T.reshape(*cohort.grid.shape, -1, order="F")
        for name, scans in zip(cohort.subjects, cohort.scans, strict=True)
    }


def rebuilt(model, **changes):
    """The model with other arguments."""
    return type(model)(**model._arguments | {"repetition_time": model._cohort.grid.tr} | changes)
