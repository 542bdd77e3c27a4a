"""The task: when each subject's trials fell, and which subjects are strongly risk-averse."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....datasets.errors import InputError, listing, quote, unknown, warn
from ....datasets.tables import event_value, fixed_columns, numbers, require
from ..choices import attitude
from .scans import Cohort

ROLES = (
    "subject", "path", "onset", "trial_type", "strong", "risk_weight", "choice", "expected_return",
    "perceived_risk",
)  # fmt: skip
_LEAST_TRIALS = 3
LEAST_IN_CLASS = 3

type Columns = Mapping[str, str] | None


class Timing(NamedTuple):
    """How events become trials."""

    trial_type: str | None
    window: int
    drop_scans: int
    columns: Columns
    usual: str | None = None
    """The type that training used, which holds for new subjects' events too."""

    def trials(self, events: pd.DataFrame, cohort: Cohort) -> tuple[list[np.ndarray], list[str]]:
        """Each subject's stimulus scans, counted from the file's first, and notes on them."""
        optional = ["subject", "trial_type"]
        found = fixed_columns(events, ["onset"], optional, columns=self.columns, name="events")
        if (tr := cohort.grid.tr) is None:
            raise InputError(
                "Onsets are in seconds, but the images give no TR. Pass repetition_time=."
            )
        # The nudge keeps an onset that is a multiple of the TR in its own scan.
        scan = np.floor(numbers(events, found["onset"]) / tr + 1e-6)
        chosen, notes = np.ones(len(events), dtype=bool), []
        if (kind := self.kind(events)) is not None:
            chosen = (events[found["trial_type"]].astype(str) == kind).to_numpy()
            notes.append(f"The trials are the events of type {kind!r}.")
        owner = _owners(events[found["subject"]], cohort) if "subject" in found else None
        trials, dropped = [], 0
        for number, (subject, scans) in enumerate(zip(cohort.subjects, cohort.scans, strict=True)):
            own = chosen if owner is None else chosen & (owner == number)
            rule = f"must fall before the last scan ends, at {scans.length * tr:g} s"
            remedy = f"Give seconds from the first scan, and check the TR of {tr:g} s"
            require(events[found["onset"]], ~own | (scan < scans.length), rule, remedy)
            kept = own & (scan >= self.drop_scans) & (scan + self.window < scans.length)
            dropped += int(own.sum() - kept.sum())
            distinct, counts = np.unique(scan[kept].astype(int), return_counts=True)
            if len(distinct) < _LEAST_TRIALS:
                raise InputError(
                    f"Subject {subject!r} has {len(distinct)} usable trials, and a spread needs "
                    f"{_LEAST_TRIALS}. Add that subject's events, or leave the subject out."
                )
            if counts.max() > 1:
                raise InputError(
                    f"Subject {subject!r} has {counts.max()} trials in scan "
                    f"{distinct[counts.argmax()]}. Remove duplicate events, and check that "
                    "onsets are in seconds and that a subject column says whose they are."
                )
            trials.append(distinct)
        if dropped:
            notes.append(
                f"{dropped} trials were left out, since they start before the first scan in use "
                f"or their window of {self.window} scans overruns the last."
            )
            warn(notes[-1])
        return trials, notes

    def kind(self, events: pd.DataFrame) -> str | None:
        """The type of the trials, if the events have types."""
        found = fixed_columns(events, [], ["trial_type"], columns=self.columns, name="events")
        if not found:
            if self.trial_type is not None:
                raise InputError("events has no column 'trial_type'. Add it, or drop trial_type=.")
            return None
        present = sorted(events[found["trial_type"]].dropna().astype(str).unique())
        kind = self.trial_type or self.usual or (present[0] if len(present) == 1 else "decision")
        if kind not in present:
            error = unknown("trial_type", kind, present)
            raise InputError(f"{error} Name the decision trials with trial_type=.")
        return kind


def _owners(column: pd.Series, cohort: Cohort) -> np.ndarray:
    """The position in the cohort of each row's subject."""
    owner = pd.Index(cohort.subjects).get_indexer(pd.Index(column.astype(str)))
    remedy = "Remove the row, or name the images as in images={subject: path}"
    rule = f"must name a subject with an image ({listing(cohort.subjects, 4)})"
    require(column, owner >= 0, rule, remedy)
    return owner


def attitudes(
    labels: pd.DataFrame,
    cohort: Cohort,
    columns: Columns,
    *,
    event: object,
    threshold: float,
    sure_return: float,
) -> tuple[pd.DataFrame, list[str]]:
    """For each subject, `strong` (1, 0 or NaN) and any `risk_weight` with its `se`; and notes."""
    kinds = ["strong", "risk_weight", "choice"]
    found = fixed_columns(labels, ["subject"], kinds, columns=columns, name="labels")
    subject = labels[found.pop("subject")]
    owner = _owners(subject, cohort)
    if len(found) != 1:
        raise InputError(
            f"labels needs exactly one of the columns {listing(kinds)}, but has "
            f"{listing(labels.columns)}. Drop the others, or map one with columns=."
        )
    ((kind, name),) = found.items()
    if kind != "choice":
        require(subject, ~subject.duplicated(), "must name each subject once", "Remove the row")
    if kind == "risk_weight":
        table = pd.DataFrame({"risk_weight": numbers(labels, name, gaps=True)}, index=owner)
        notes = []
    else:
        column = labels[name]
        signed = event is None and set(column.dropna()) == {-1, 1}
        value = 1 if signed else event_value(column, event)
        happened = np.where(column.isna(), np.nan, column == value)
        meaning = "a strongly averse subject" if kind == "strong" else "the risky choice"
        notes = [f"In column {name!r}, {quote(value)} marks {meaning}."]
        if kind == "strong":
            table = pd.DataFrame({"strong": happened}, index=owner)
        else:
            table = _risk_weights(labels, columns, happened, owner, sure_return)
    table = table.reindex(range(len(cohort.subjects)))
    table.index = pd.Index(cohort.subjects, name="subject")
    if "risk_weight" in table:
        weight = table["risk_weight"]
        table["strong"] = (weight > threshold).astype(float).where(weight.notna())
        notes.append(f"A risk weight above {threshold:g} counts as strongly averse.")
    if (missing := table.index[table["strong"].isna()]).size:
        why = ", since their choices are missing or do not favour higher returns" * ("se" in table)
        notes.append(f"Subjects {listing(missing)} have no label{why}. They are only predicted.")
        warn(notes[-1])
    strong, weak = (int((table["strong"] == value).sum()) for value in (1, 0))
    if min(strong, weak) < LEAST_IN_CLASS:
        hint = ", or set a threshold on the weights' own scale" * ("risk_weight" in table)
        raise InputError(
            f"labels gives {strong} strongly and {weak} weakly averse subjects, and classification "
            f"needs {LEAST_IN_CLASS} of each. Add subjects{hint}."
        )
    return table, notes


def _risk_weights(
    labels: pd.DataFrame, columns: Columns, risky: np.ndarray, owner: np.ndarray, sure: float
) -> pd.DataFrame:
    roles = ["expected_return", "perceived_risk"]
    found = fixed_columns(labels, roles, columns=columns, name="labels")
    gain, risk = (numbers(labels, found[role]) for role in roles)
    if gain.max() <= sure:
        raise InputError(
            f"No value of {found[roles[0]]!r} is above sure_return={sure:g}; the largest is "
            f"{gain.max():g}. Give both in the same units."
        )
    rows = {}
    for number in np.unique(owner[~np.isnan(risky)]):
        own = (owner == number) & ~np.isnan(risky)
        if one := attitude(gain[own] - sure, risk[own], risky[own]):
            rows[number] = one.risk_weight, one.se, one.separated
    return pd.DataFrame.from_dict(rows, orient="index", columns=["risk_weight", "se", "separated"])
