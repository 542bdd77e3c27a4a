"""What the additive and partially linear models read alike: the formula, and an exposure."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...datasets.errors import InputError
from ...datasets.tables import Table, numbers, require
from ..formula import Design


def check_family(family: str, binary: bool, event: object, exposure: str | None) -> None:
    """Refuse the options that this family cannot use."""
    if event is not None and not binary:
        raise InputError('event names a class of a 0/1 response: it needs family="bernoulli".')
    if exposure is not None and family != "poisson":
        raise InputError('exposure scales a count: it needs family="poisson".')


def smooth_design(
    formula: str, data: Table, also: Sequence[str | None], binary: bool, event: object, missing: str
) -> Design:
    """A design with an intercept and terms in `s()`, which keeps the columns that `also` names."""
    kept = [name for name in also if name is not None]
    try:
        design = Design(
            formula, data, missing=missing, also=kept, binary=binary, event=event, smooth=True
        )
    except InputError as error:
        if "must hold two values" not in str(error):
            raise
        raise InputError(
            f'{error} For counts or amounts choose another family, as in family="poisson" or '
            '"gaussian", and for shares pass quasi=True.'
        ) from None
    if not design.intercept:
        raise InputError("The formula has no intercept, which curves need. Remove its 0 or -1.")
    return design


def log_exposure(table: pd.DataFrame, exposure: str | None) -> np.ndarray:
    if exposure is None:
        return np.zeros(len(table))
    values = numbers(table, exposure)
    require(table[exposure], values > 0, "must be positive", "Correct or remove the row")
    return np.log(values)
