"""A subject's risk attitude, from choices between a risky and a sure return.

P(risky) = logistic(sensitivity × (expected return − risk weight × perceived risk − sure return))
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...datasets import options
from ...datasets.errors import listing, warn
from ...datasets.tables import Table, as_table, event_value, fixed_columns, numbers, require
from ...inference.families import fit_logit

_RIDGE = 0.01


class Attitude(NamedTuple):
    risk_weight: float
    se: float
    sensitivity: float
    separated: bool
    """The choices follow a rule without exception, and a light ridge picked one such rule."""


def attitude(premium: np.ndarray, risk: np.ndarray, risky: np.ndarray) -> Attitude | None:
    """From each trial's return above the sure one. None if the choices do not favour returns."""
    x = np.column_stack([premium, -risk])
    if np.linalg.matrix_rank(x) < 2:
        return None
    fit = fit_logit(x, risky)
    if separated := not fit.converged:
        fit = fit_logit(x, risky, ridge=_RIDGE * (x**2).mean(axis=0))
    sensitivity, scaled = fit.coefficients
    if not sensitivity > 0:
        return None
    slope = np.array([-scaled / sensitivity, 1]) / sensitivity
    se = np.sqrt(slope @ np.linalg.solve(fit.information, slope))
    return Attitude(scaled / sensitivity, se, sensitivity, separated)


def risk_attitudes(
    choices: Table,
    *,
    sure_return: float = 5.0,
    event: object = None,
    columns: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Each subject's `risk_weight`: the return that they ask for one unit of risk.

    `choices` has a row for each trial: its `subject`, the `expected_return` and `perceived_risk`
    shown, and the `choice` (1, True, "yes" or `event` for the risky option). A subject whose
    choices do not determine the weight gets NaN, with a warning.
    """
    table, sure = as_table(choices, "choices"), options.number("sure_return", sure_return)
    roles = ["subject", "expected_return", "perceived_risk", "choice"]
    names = fixed_columns(table, roles, columns=columns, name="choices")
    subjects, choice = table[names["subject"]], table[names["choice"]]
    for column in (subjects, choice):
        require(column, column.notna(), "must be complete", "Fill or remove the row")
    gain, risk = (numbers(table, names[role]) for role in roles[1:3])
    require(table[names["perceived_risk"]], risk >= 0, "must not be negative", "Correct the cell")
    risky, rows = (choice == event_value(choice, event)).to_numpy(dtype=float), {}
    for subject in subjects.unique():
        own = (subjects == subject).to_numpy()
        found = attitude(gain[own] - sure, risk[own], risky[own]) if np.ptp(risky[own]) else None
        rows[subject] = [*(found[:3] if found and not found.separated else [np.nan] * 3), own.sum()]
    result = pd.DataFrame.from_dict(rows, "index", columns=[*Attitude._fields[:3], "trials"])
    if (lost := result.index[result["risk_weight"].isna()]).size:
        warn(
            f"The choices of {listing(lost)} give no risk attitude: they never vary, follow a rule "
            "without exception, or do not favour higher returns. Their risk_weight is NaN."
        )
    return result.rename_axis("subject")
