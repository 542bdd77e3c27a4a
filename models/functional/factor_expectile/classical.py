"""The paper's answer: the penalised estimate at each level, and its factors and loadings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import FitWarning, InputError, listing, warn
from ....datasets.tables import Table
from ....inference.classical import Classical, wald_table
from ....inference.components import peak_signs
from ....inference.draws import PROB, label
from ....inference.plots import Plot
from ....inference.report.blocks import Block, TableBlock
from . import plots
from .fista import Solver
from .panel import Panel

_RANK_CUT = 1e-10
_THEORY_CONSTANT = 1.3


@dataclass(frozen=True, eq=False)
class Estimate:
    """One level's Γ = directions diag(values) loadings′, in the units of the panel."""

    tau: float
    penalty: float
    largest_penalty: float
    intercepts: np.ndarray
    directions: np.ndarray
    values: np.ndarray
    loadings: np.ndarray
    objectives: np.ndarray
    converged: bool
    curve: pd.DataFrame | None
    """With cross-validation, each fold's held-out loss at each penalty."""

    @property
    def rank(self) -> int:
        return len(self.values)


def estimate(
    panel: Panel, tau: float, penalty: float | str, tol: float, noise_sd: float | None
) -> Estimate:
    penalised = panel.intercept == "penalised"
    x = np.column_stack([np.ones(len(panel.x)), panel.x]) if penalised else panel.x
    solver, curve = Solver(x, panel.y, tau, free=panel.intercept == "free"), None
    largest = solver.largest_penalty()
    if penalty == "cv":
        penalties, losses = solver.cross_validate(panel.folds())
        curve = pd.DataFrame(losses, pd.Index(penalties, name="penalty"))
        penalty = min(curve.mean(axis=1).idxmin(), largest)
    elif penalty == "theory":
        penalty = _theory_penalty(panel, tau, noise_sd)
    solution = solver.solve(float(penalty), tol)
    if not solution.converged:
        message = f"FISTA did not converge at tau={tau:g}. Use a larger penalty or tol."
        warn(message, FitWarning)
    gamma = solution.coefficients
    u, values, vt = np.linalg.svd(gamma[int(penalised) :], full_matrices=False)
    kept = values > _RANK_CUT * np.linalg.norm(gamma)
    signs = peak_signs(vt[kept].T)
    return Estimate(
        tau=tau,
        penalty=float(penalty),
        largest_penalty=largest,
        intercepts=gamma[0] if penalised else solution.intercepts,
        directions=u[:, kept] * signs,
        values=values[kept],
        loadings=vt[kept].T * signs,
        objectives=solution.objectives,
        converged=solution.converged,
        curve=curve,
    )


def _theory_penalty(panel: Panel, tau: float, noise_sd: float | None) -> float:
    """The paper's Lemma B.1, with the sub-Gaussian norm of normal errors."""
    (n, p), m = panel.x.shape, len(panel.series)
    if noise_sd is None:
        design = np.column_stack([np.ones(n), panel.x])
        coefficients, _, rank, _ = np.linalg.lstsq(design, panel.y)
        noise_sd = (panel.y - design @ coefficients).std(axis=0, ddof=int(rank)).max()
    spread = np.linalg.norm(panel.x, 2) / np.sqrt(n)
    noise = np.sqrt(2 / np.pi) * noise_sd * spread * np.sqrt((p + m) / n)
    return float(2 * _THEORY_CONSTANT / m * max(tau, 1 - tau) * noise)


def position(levels: Sequence[float], tau: float | None) -> int:
    """Where `tau` stands among the fitted levels; None is the first."""
    if tau is None:
        return 0
    near = np.flatnonzero(np.abs(np.array(levels) - options.probability("tau", tau)) < 1e-12)
    if not near.size:
        raise InputError(f"tau={tau} was not fitted. Choose from {listing(levels)}.")
    return int(near[0])


def column_name(series: str, tau: float) -> str:
    return f"{series}_e{tau:.12g}"


class ClassicalFactors(Classical):
    """The nuclear-norm estimate. The penalty shrinks it, and the paper gives it no errors.

    Methods that take `tau` default to the lowest fitted level.
    """

    title: ClassVar[str] = "Nuclear-norm expectile regression"

    def __init__(self, panel: Panel, estimates: list[Estimate], subjects: list[str] | None) -> None:
        self._panel, self._estimates, self._subjects = panel, estimates, subjects
        self._levels = [found.tau for found in estimates]

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """The singular values and the first factor's loadings. `se` and the interval are NaN."""
        rows = {}
        for found in self._estimates:
            for k, value in enumerate(found.values if found.rank else [0.0], 1):
                rows[label("singular_value", found.tau, k)] = value
        for found in self._estimates:
            for name, value in zip(self._panel.series, found.loadings[:, :1].flat, strict=False):
                rows[label("loading", found.tau, 1, name)] = value
        return wald_table(list(rows), list(rows.values()), np.full(len(rows), np.nan), prob)

    def ranks(self) -> pd.DataFrame:
        """Each level's rank, its penalty, the least penalty for rank zero, and FISTA's result."""
        rows = [
            (e.rank, e.penalty, e.largest_penalty, e.objectives[-1], len(e.objectives))
            for e in self._estimates
        ]
        columns = ["rank", "penalty", "largest_penalty", "objective", "iterations"]
        return pd.DataFrame(rows, pd.Index(self._levels, name="tau"), columns)

    def loadings(self, *, tau: float | None = None) -> pd.DataFrame:
        """A column of unit length for each factor, with its largest entry positive."""
        return _by_factor(self._at(tau).loadings, pd.Index(self._panel.series, name="series"))

    def factors(self, *, tau: float | None = None) -> pd.DataFrame:
        """Each factor's path over the rows."""
        found = self._at(tau)
        return _by_factor(self._panel.x @ found.directions * found.values, self._panel.index)

    def coefficients(self, *, tau: float | None = None) -> pd.DataFrame:
        """Each series' change for one standard deviation of each predictor, or for one spline."""
        found, panel = self._at(tau), self._panel
        gamma = found.directions * found.values @ found.loadings.T * panel.y_scale
        return pd.DataFrame(gamma, panel.columns, panel.series)

    def predict(self, data: Table | None = None) -> pd.DataFrame:
        """Each series' expectiles, in columns such as `BAC_e0.05`; by default for training rows."""
        panel, tables = self._panel, []
        x, index, extrapolated = panel.encode(data)
        for found in self._estimates:
            values = (
                found.intercepts * panel.y_scale + x @ self.coefficients(tau=found.tau).to_numpy()
            )
            names = [column_name(name, found.tau) for name in panel.series]
            tables.append(pd.DataFrame(values, index, names))
        return pd.concat(tables, axis=1).assign(extrapolated=extrapolated)

    def _at(self, tau: float | None) -> Estimate:
        return self._estimates[position(self._levels, tau)]

    def _plots(self) -> dict[str, Plot]:
        views = {
            "singular_values": (plots.spectrum, "The singular values that the penalty leaves."),
            "objective": (plots.objective, "How far FISTA's objective lay above its least value."),
        }
        if self._estimates[0].curve is not None:
            caption = "Held-out loss against the penalty, as a share of the loss without factors."
            views["cv"] = (plots.cross_validation, caption)
        return {k: Plot(partial(draw, self._estimates), text) for k, (draw, text) in views.items()}

    def _details(self) -> Iterator[Block]:
        caption = (
            "The penalty and the priors shrink differently, so the two sets of singular values "
            "need not agree. Cross-validation tends to keep more factors than are real."
        )
        yield TableBlock(self.ranks(), caption)
        if "cv" in self._plots():
            yield self._plots()["cv"]


def _by_factor(values: np.ndarray, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(values, index, pd.RangeIndex(1, values.shape[1] + 1, name="factor"))
