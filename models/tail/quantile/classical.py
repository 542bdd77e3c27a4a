"""The paper's criterion, (2) and (3), minimised exactly, with frequentist errors and tests."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import linalg, special

from ....datasets.errors import FitWarning, NotApplicableError, warn
from ....datasets.tables import Table
from ....inference.classical import Classical, wald_table
from ....inference.draws import PROB, label
from ....inference.plots import Plot
from ....inference.quantile_solver import QuantileSolver, hall_sheather
from ....inference.report.blocks import Block, TableBlock
from ....inference.threads import thread_map
from ...formula import Design
from . import plots
from .problem import Problem, level_name

RESAMPLES = 500


def bootstrap_covariance(
    problem: Problem,
    solver: QuantileSolver,
    levels: np.ndarray,
    solutions: np.ndarray,
    rng: np.random.Generator,
    *,
    resamples: int = RESAMPLES,
    cores: int | None = None,
    progress: bool = True,
) -> np.ndarray:
    """The joint covariance of the exact solutions over resampled rows, clusters or blocks."""

    def replicate(stream: np.random.Generator) -> np.ndarray:
        weights = np.tile(problem.dependence.resample(stream), problem.copies)
        pairs = zip(levels, solutions, strict=True)
        return np.concatenate([solver.solve(tau, weights, start) for tau, start in pairs])

    streams = rng.spawn(resamples)
    found = thread_map(replicate, streams, title="Bootstrap", cores=cores, progress=progress)
    return np.atleast_2d(np.cov(found, rowvar=False))


def local_covariance(problem: Problem, solver: QuantileSolver, solutions: np.ndarray) -> np.ndarray:
    """Hendricks and Koenker's sandwich: each row's density comes from fits at nearby levels."""
    x, breads = problem.x[: problem.count] * problem.copies, []
    for tau, solution in zip(problem.levels, solutions, strict=True):
        step = hall_sheather(tau, problem.count)
        below, above = (solver.solve(tau + side * step, start=solution) for side in (-1, 1))
        gaps = x @ (above - below)
        density = np.divide(2 * step, gaps, out=np.zeros_like(gaps), where=gaps > 1e-7)
        curvature = (x.T * density) @ x
        if np.linalg.matrix_rank(curvature, hermitian=True) == problem.width:
            breads.append(np.linalg.inv(curvature))
        else:
            breads.append(np.zeros_like(curvature))
            warn(
                f"At tau={tau:g} the fits at nearby levels coincide, so there are no local "
                "standard errors. Use cov='bootstrap', or jitter for a whole-number response.",
                FitWarning,
            )
    bread = linalg.block_diag(*breads)
    return bread @ problem.score_covariance(solutions) @ bread


class ClassicalQuantiles(Classical):
    """Koenker and Bassett's regression quantiles."""

    title = "Exact quantile regression"

    def __init__(
        self, design: Design, problem: Problem, solutions: np.ndarray, covariance: np.ndarray
    ) -> None:
        self._design, self._levels, self._whole = design, problem.levels, problem.copies > 1
        self._beta = problem.to_user(solutions)
        to_user = np.kron(np.eye(len(solutions)), problem.matrix)
        self._covariance = to_user @ covariance @ to_user.T
        variances = np.diag(self._covariance).reshape(solutions.shape)
        self._se = np.sqrt(np.where(variances > 0, variances, np.nan))

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        names = product(self._levels.tolist(), self._design.columns)
        return wald_table([label("beta", *name) for name in names], self._beta, self._se, prob)

    def predict(self, data: Table | None = None) -> pd.DataFrame:
        """Each level's quantile for new rows, sorted so that levels never cross."""
        rows = self._design.encode(data)
        values = np.sort(rows.x @ self._beta.T, axis=1)
        values = np.floor(values) if self._whole else values
        table = pd.DataFrame(values, rows.index, [level_name(tau) for tau in self._levels])
        return table.assign(extrapolated=rows.extrapolated)

    def equal_slopes(self) -> pd.DataFrame:
        """Wald tests that the slopes are the same at every level: jointly, then term by term."""
        design, count = self._design, len(self._levels)
        terms = dict(list(design.terms.items())[int(design.intercept) :])
        if count < 2 or not terms:
            raise NotApplicableError(
                "Comparing slopes needs a predictor and two levels: use tau=[0.1, 0.5, 0.9]."
            )
        every = [column for columns in terms.values() for column in columns]
        rows = {}
        for name, columns in {"all slopes": every, **terms}.items():
            steps = np.kron(np.diff(np.eye(count), axis=0), np.eye(len(design.columns))[columns])
            gaps, spread = steps @ self._beta.ravel(), steps @ self._covariance @ steps.T
            df, residual_df = len(gaps), len(design.y) * count - len(gaps)
            statistic = np.nan
            if np.isfinite(self._se[:, columns]).all():
                sd = np.sqrt(np.diag(spread))
                correlation = spread / np.outer(sd, sd)
                if np.linalg.matrix_rank(correlation, hermitian=True) == df:
                    statistic = gaps / sd @ np.linalg.solve(correlation, gaps / sd) / df
            rows[name] = statistic, df, residual_df, special.fdtrc(df, residual_df, statistic)
        names = ["F", "df", "residual_df", "p_value"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=names)

    def _plots(self) -> dict[str, Plot]:
        ends = self.summary()[["estimate", "lower", "upper"]].to_numpy().T
        curves = ends.reshape(3, *self._beta.shape)
        draw = partial(plots.coefficients, self._design, self._levels, curves, None)
        return {"coefficients": Plot(draw, f"Exact estimates, with {PROB:.0%} intervals.")}

    def _details(self) -> Iterator[Block]:
        if len(self._levels) > 1 and len(self._design.columns) > self._design.intercept:
            caption = "Wald tests of equal slopes at all levels. A small p-value says they differ."
            yield TableBlock(self.equal_slopes(), caption)
