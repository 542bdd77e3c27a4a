"""The paper's answer: the direction with its covariance, the link, and the imputations."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ....datasets.errors import FitWarning, warn
from ....datasets.tables import Table
from ....inference import plots
from ....inference.classical import Classical, wald_table
from ....inference.draws import PROB, label
from ....inference.local_likelihood import LocalLikelihood
from ....inference.report.blocks import Block, TableBlock
from ....inference.threads import thread_map
from . import views
from .estimator import State, influence, printed_covariance, resampled
from .problem import Group, linear_fit, unit

if TYPE_CHECKING:
    from .model import SingleIndexModel


def beta_covariance(group: Group, omega: Any, effects: np.ndarray, standardised: bool) -> Any:
    """From each row's effect on `omega`, of any length, to the covariance of unit-length β."""
    matrix = group.unwhitening(standardised)
    beta = unit(vector := matrix @ omega)
    effects = effects @ matrix.T @ (np.eye(len(beta)) - np.outer(beta, beta))
    return effects.T @ effects / (vector @ vector)


def linear_direction(state: State, group: Group, standardised: bool) -> tuple[Any, Any]:
    """The linear GLM's slopes at unit length, and their sandwich errors."""
    z, y = group.z[group.seen], group.y[group.seen]
    glm = linear_fit(z, y, state.family)
    scores = state.family.working(y, glm.eta)[0][:, None] * np.c_[np.ones(len(y)), z]
    effects = scores @ np.linalg.pinv(glm.information, hermitian=True)[:, 1:]
    slopes = glm.coefficients[1:] * np.copysign(1, glm.coefficients[1:] @ state.omega)
    covariance = beta_covariance(group, slopes, effects, standardised)
    return group.beta(slopes, standardised), np.sqrt(np.diag(covariance))


class SingleIndexClassical(Classical):
    """The kernel estimate of direction, link and population mean."""

    title = "Kernel single-index estimate"

    def __init__(
        self, model: "SingleIndexModel", method: str, cov: str, resamples: int = 0, seed: int = 0
    ) -> None:
        self._model, self.method, self.cov = model, method, cov
        self._standardised = model._arguments["standardise"]
        self._solutions = model._solve(method)
        self._states = [solution.state for solution in self._solutions]
        self._covariances, self._mean_errors = [], []
        for k, (group, state) in enumerate(zip(model._groups, self._states, strict=True)):
            effects = (
                self._bootstrap(k, resamples, seed) if cov == "bootstrap" else influence(state)
            )
            self._covariances.append(
                printed_covariance(state, group, self._standardised)
                if cov == "paper"
                else beta_covariance(group, state.omega, effects[:, :-1], self._standardised)
            )
            self._mean_errors.append(np.linalg.norm(effects[:, -1]))

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """The unit-length direction, and the mean response over all rows."""
        groups = self._model._groups
        betas = [
            group.beta(state.omega, self._standardised)
            for group, state in zip(groups, self._states, strict=True)
        ]
        labels = self._model._beta_labels + [label("population_mean", *g.key) for g in groups]
        estimate = np.r_[np.ravel(betas), [state.completed.mean() for state in self._states]]
        se = np.r_[np.sqrt(np.diag(self.covariance())), self._mean_errors]
        return wald_table(labels, estimate, se, prob)

    def covariance(self) -> pd.DataFrame:
        """Of `beta`. It is singular, since the direction has unit length."""
        labels = self._model._beta_labels
        return pd.DataFrame(block_diag(*self._covariances), labels, labels)

    def convergence(self) -> pd.DataFrame:
        """The rounds taken, the last step's length, and the bandwidths in sds of the index."""
        rows = [
            {
                "converged": solution.converged,
                "rounds": len(solution.steps),
                "last_step": solution.steps[-1],
                "bandwidth": solution.state.b,
                "imputation_bandwidth": solution.state.h,
                "rival_cosine": search.rival,
            }
            for solution, search in zip(self._solutions, self._model._searches, strict=True)
        ]
        return pd.DataFrame(rows, self._model._group_labels)

    def curves(self, index: Any = None, *, prob: float = PROB) -> pd.DataFrame:
        """The link and the expected response along the index, with a pointwise band."""
        tables = []
        for group, state in zip(self._model._groups, self._states, strict=True):
            t = views.index_points(index, state.t[group.seen])
            tables.append(self._band(state, t, prob).set_axis(pd.Index(t, name="index")))
        return self._model._stack(tables)

    def predict(self, data: Table | None = None, *, prob: float = PROB) -> pd.DataFrame:
        """The expected response. Its band takes the direction as known, so it is a little short."""

        def answer(k: int, z: np.ndarray) -> pd.DataFrame:
            state = self._states[k]
            t = z @ state.omega
            return self._band(state, t, prob).drop(columns="link").assign(index=t)

        return self._model._predict(data, [state.omega for state in self._states], answer)

    def imputations(self) -> pd.DataFrame:
        """The value that the estimator gave to each missing response."""

        def answer(k: int, z: np.ndarray) -> pd.DataFrame:
            state = self._states[k]
            return pd.DataFrame({"imputed": state.completed, "index": state.t})

        table = self._model._predict(None, [state.omega for state in self._states], answer)
        return table[np.isnan(self._model._y)]

    def _warn(self) -> None:
        for group, (_, row) in zip(self._model._groups, self.convergence().iterrows(), strict=True):
            if not row["converged"]:
                message = (
                    f"The direction did not converge{group.where}: its last step was "
                    f"{row['last_step']:.2g}. Give a larger bandwidth, or use fewer predictors."
                )
                warn(message, FitWarning)
            if row["rival_cosine"] >= 0:
                message = (
                    f"Another direction{group.where}, at cosine {row['rival_cosine']:.2f}, fits "
                    "about as well or better. One index may not describe these data."
                )
                warn(message, FitWarning)

    def _bootstrap(self, number: int, resamples: int, seed: int) -> np.ndarray:
        state, init = self._states[number], self._model._settings[number].init
        draws = thread_map(
            lambda rng: np.r_[resampled(state, init, rng)],
            np.random.default_rng([seed, number]).spawn(resamples),
            title="Bootstrap",
            cores=1,
        )
        return np.asarray((draws - np.mean(draws, axis=0)) / (resamples - 1) ** 0.5)

    def _band(self, state: State, t: np.ndarray, prob: float) -> pd.DataFrame:
        nodes, level, slope = state.link
        local = LocalLikelihood(state.t[state.seen], nodes, state.b, state.kernel)
        with np.errstate(all="ignore"):
            lines = np.column_stack([level, slope * state.b])
            variance = local.covariance(state.y[state.seen], state.family, lines)[:, 0, 0]
            # A sandwich from one or two residuals is near zero, so it gives no band.
            near = np.concatenate([w.weights.sum(axis=1) for w in local.windows()])
            variance[near < 2 * state.kernel.density(np.zeros(1))] = np.nan
            se = np.sqrt(np.interp(t, nodes, np.abs(variance), np.nan, np.nan))
            band = wald_table([""] * len(t), eta := state.link(t), se, prob)
            lower, upper = np.sort(state.family.mean(band[["lower", "upper"]].to_numpy())).T
        columns = {self._model._centre: state.family.mean(eta), "lower": lower, "upper": upper}
        return pd.DataFrame({**columns, "link": self._model._response.unscale(eta)})

    @cached_property
    def _scenes(self) -> list[views.Scene]:
        return self._model._scenes([state.omega for state in self._states])

    def _plots(self) -> dict[str, plots.Plot]:
        model = self._model

        def direction() -> plots.Figure:
            return views.direction(model, {self.method.replace("_", " "): self.summary()})

        def link() -> plots.Figure:
            return views.link(model, self._scenes, classical=self.curves())

        def steps() -> plots.Figure:
            return views.steps(self._scenes, [solution.steps for solution in self._solutions])

        return {
            "link": plots.Plot(link, "The kernel estimate, with its pointwise band."),
            "direction": plots.Plot(direction, "Each predictor's weight in the index."),
            "convergence": plots.Plot(steps, "Each scoring step. It jumps at new bandwidths."),
        }

    def _details(self) -> Iterator[Block]:
        caption = (
            "The iterations. Bandwidths are in standard deviations of the index. A rival is a "
            "distinct direction, reached from another start, that fits about as well."
        )
        yield TableBlock(self.convergence(), caption)
