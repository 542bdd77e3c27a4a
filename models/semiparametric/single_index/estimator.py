"""The paper's estimator: impute along the index, fit the link, and solve for the direction.

The direction solves Σ c q = 0. Here q = μ′(y* - μ)/V, and c = g′(t) J′(z - E(z | t)) with J an
orthonormal basis perpendicular to ω. The paper prints no algorithm; this is Fisher scoring.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ....inference.families import Family
from ....inference.kernels import Kernel
from .problem import Group, tangent, unit
from .smoothing import Link, cross_validate, fit_link, local_mean, own_weight
from .starts import candidates

TOLERANCE = 1e-5
_MOST_ROUNDS = 100
_PILOT_BANDWIDTH = 0.5
_RIVAL_COSINE = 0.9
_RIVAL_DEVIANCE = 6.0


class Settings(NamedTuple):
    family: Family
    kernel: Kernel
    init: str | np.ndarray
    """A name, or a direction in whitened coordinates."""
    h: float | None
    b: float | None


@dataclass(frozen=True, eq=False)
class State:
    """Everything that follows from a direction and two bandwidths."""

    z: np.ndarray
    y: np.ndarray
    family: Family
    kernel: Kernel
    omega: np.ndarray
    h: float
    b: float
    impute: bool = False
    frozen: np.ndarray | None = None
    """Completed responses that do not follow the direction: the three-step estimator's."""

    @cached_property
    def seen(self) -> np.ndarray:
        return np.asarray(~np.isnan(self.y))

    @cached_property
    def t(self) -> np.ndarray:
        return np.asarray(self.z @ self.omega)

    @property
    def used(self) -> np.ndarray | slice:
        return slice(None) if self.impute else self.seen

    @cached_property
    def completed(self) -> np.ndarray:
        """The responses, with the missing ones filled in."""
        if self.frozen is not None:
            return self.frozen
        t, y, seen = self.t, self.y.copy(), self.seen
        if not self.impute:
            y[~seen] = self.family.mean(self.eta[~seen])
        elif not seen.all():
            y[~seen] = local_mean(t[seen], y[seen], t[~seen], self.h, self.kernel)
        return y

    @cached_property
    def link(self) -> Link:
        y = self.completed if self.impute else self.y[self.seen]
        return fit_link(self.t[self.used], y, self.b, self.kernel, self.family)

    @cached_property
    def eta(self) -> np.ndarray:
        return self.link(self.t)

    @cached_property
    def deviance(self) -> float:
        """Of the observed rows, at unit dispersion, and up to a constant."""
        return float(-2 * self.family.quasi(self.y[self.seen], self.eta[self.seen]).sum())

    @cached_property
    def dispersion(self) -> float:
        """Pearson's, allowing for the direction and about as many link parameters as it has."""
        t, count = self.t[self.seen], self.seen.sum()
        spent = len(self.omega) + self.kernel.density(np.zeros(1))[0] * np.ptp(t) / self.b
        free = max(count - spent, count / 10)
        return self.family.pearson(self.y[self.seen], self.eta[self.seen], free)

    @cached_property
    def working(self) -> tuple[np.ndarray, np.ndarray]:
        return self.family.working(self.completed, self.eta)

    def gradient(self, among: np.ndarray | slice) -> np.ndarray:
        """Each row's c, with E(z | t) estimated from the rows `among`."""
        t, z = self.t, self.z @ tangent(self.omega)
        expected = local_mean(t[among], z[among], t, self.b, self.kernel, linear=True)
        return np.asarray(self.link.derivative(t)[:, None] * (z - expected))

    @cached_property
    def step(self) -> np.ndarray:
        """Imputations that follow the direction add no curvature, so they are left out of it."""
        (score, weight), c = self.working, self.gradient(self.used)
        firm = self.seen if self.frozen is None else self.used
        information = (c[firm].T * weight[firm]) @ c[firm]
        change = np.linalg.lstsq(information, score[self.used] @ c[self.used])[0]
        return np.asarray(tangent(self.omega) @ change)

    def tuned(self, settings: Settings) -> Self:
        """With bandwidths cross-validated on the observed rows, unless the user gave them."""
        t, y, kernel, family = self.t[self.seen], self.y[self.seen], self.kernel, self.family

        def link_loss(train: np.ndarray, test: np.ndarray, b: float) -> np.ndarray:
            return -family.quasi(y[test], fit_link(t[train], y[train], b, kernel, family)(t[test]))

        def mean_loss(train: np.ndarray, test: np.ndarray, h: float) -> np.ndarray:
            return np.square(y[test] - local_mean(t[train], y[train], t[test], h, kernel))

        h = settings.h or cross_validate(t, kernel, mean_loss) * len(self.y) ** (-2 / 15)
        # A b that is small by chance gives a ragged g′, and with it errors that are far too small.
        return replace(self, h=h, b=settings.b or cross_validate(t, kernel, link_loss, allowance=1))


class Solution(NamedTuple):
    state: State
    steps: list[float]
    """The length of the full scoring step at each round."""

    @property
    def converged(self) -> bool:
        return self.steps[-1] < TOLERANCE


def solve(state: State, tolerance: float = TOLERANCE, rounds: int = _MOST_ROUNDS) -> Solution:
    """Long steps are halved while the fit worsens; a secant rule damps or extends the short ones.

    The root is near the least deviance but not at it, so the deviance cannot judge the last steps.
    """
    steps, length = [], 1.0
    for _ in range(rounds):
        step = state.step
        steps.append(size := float(np.linalg.norm(step)))
        if size < tolerance:
            break
        length = min(length, 0.5 / size)
        while True:
            trial = replace(state, omega=unit(state.omega + length * step))
            if length * size < 0.05 or trial.deviance <= state.deviance:
                break
            length /= 2
        shrinkage = 1 - step @ trial.step / size**2
        length = np.clip(length / shrinkage if shrinkage > 0 else 2 * length, 0.02, 2)
        state = trial
    return Solution(state, steps)


class Search(NamedTuple):
    """Where the starts lead on the observed rows."""

    first: State
    """The initial direction."""
    refined: State
    """The same search after some rounds of scoring, with bandwidths tuned there."""
    rival: float
    """The cosine to a distinct direction that fits about as well; NaN if there is none."""


def first_guesses(pilot: State, init: str | np.ndarray) -> tuple[State, list[State]]:
    """The initial direction, and all the candidates."""
    found = [replace(pilot, omega=x) for x in candidates(pilot.z, pilot.y, pilot.family).values()]
    if not isinstance(init, str):
        return (given := replace(pilot, omega=init)), [given, *found]
    best = min(found, key=lambda state: state.deviance)
    return solve(best).state if init == "complete_case" else best, found


def search(group: Group, settings: Settings) -> Search:
    width = settings.b or _PILOT_BANDWIDTH / settings.kernel.variance**0.5
    pilot = State(group.z, group.y, settings.family, settings.kernel, np.empty(0), width, width)
    first, starts = first_guesses(pilot, settings.init)
    ends = [solve(start, 2e-3, 20).state for start in starts]
    best = (
        min(ends, key=lambda state: state.deviance) if isinstance(settings.init, str) else ends[0]
    )
    close = best.deviance + _RIVAL_DEVIANCE * best.dispersion
    cosine = min(abs(end.omega @ best.omega) for end in ends if end.deviance <= close)
    return Search(
        replace(first, omega=group.oriented(first.omega)),
        replace(best, omega=group.oriented(best.omega)).tuned(settings),
        cosine if cosine < _RIVAL_COSINE else np.nan,
    )


def estimate(group: Group, settings: Settings, found: Search, method: str) -> Solution:
    """Solve, tune the bandwidths again at the solution, and solve again if they changed."""
    state = replace(found.refined, impute=method != "complete_case")
    if method == "three_step":
        state = one_pass(found.first.tuned(settings))
    solution = solve(state)
    if method != "three_step" and abs(solution.state.omega @ state.omega) < 0.9999:
        again = solution.state.tuned(settings)
        if (again.h, again.b) != (state.h, state.b):
            second = solve(again)
            if second.converged or not solution.converged:
                solution = Solution(second.state, solution.steps + second.steps)
    omega = group.oriented(solution.state.omega)
    return Solution(replace(solution.state, omega=omega), solution.steps)


def one_pass(first: State) -> State:
    """Impute once, along the initial direction."""
    return replace(first, impute=True, frozen=replace(first, impute=True, frozen=None).completed)


def influence(state: State) -> np.ndarray:
    """Each row's effect on ω and, last, on the population mean. Its Gram matrix is the covariance.

    Linearising the imputations with the rest leaves only observed rows, centred among themselves.
    Residuals are enlarged for their leverage, as in the jackknife: it is high where g is steep.
    The imputed rows' scores vanish in the limit, but are kept: with little noise they still count.
    """
    seen, (score, weight), c = state.seen, state.working, state.gradient(state.seen)
    bread = np.linalg.pinv((c[seen].T * weight[seen]) @ c[seen], hermitian=True)
    leverage = seen * weight * np.sum(c @ bread * c, axis=1)
    leverage[seen] += own_weight(state.t[seen], state.b, state.kernel)
    on_direction = (score / (1 - leverage.clip(0, 0.5)))[:, None] * c @ bread
    fitted = state.family.mean(state.eta)
    rate = local_mean(state.t, 1.0 * seen, state.t, state.b, state.kernel)
    residual = np.where(seen, (state.y - fitted) / np.maximum(rate, 1e-6), 0)
    through_direction = on_direction @ (state.family.slope(state.eta[~seen]) @ c[~seen])
    on_mean = (fitted - fitted.mean() + residual + through_direction) / len(seen)
    return np.column_stack([on_direction @ tangent(state.omega).T, on_mean - on_mean.mean()])


def printed_covariance(state: State, group: Group, standardised: bool) -> np.ndarray:
    """The covariance of β as the paper prints it. It is too small, and moves when x is shifted."""
    x = (group.x - group.centre) / group.sd if standardised else group.x
    beta, (score, weight) = group.beta(state.omega, standardised), state.working
    slope = state.link.derivative(state.t) / np.std(x @ beta)
    expected = local_mean(state.t, x, state.t, state.b, state.kernel, linear=True)
    plane = tangent(beta)
    c = (~state.seen[:, None] * expected + (x - expected) * slope[:, None]) @ plane
    bread = np.linalg.pinv((c.T * weight) @ c, hermitian=True)
    effects = (state.seen * score)[:, None] * c @ bread @ plane.T
    return np.asarray(effects.T @ effects)


def resampled(
    state: State, init: str | np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """ω and the population mean from a resample of all rows, at the same bandwidths."""
    rows = rng.integers(len(state.y), size=len(state.y))
    other = replace(state, z=state.z[rows], y=state.y[rows], frozen=None)
    if state.frozen is not None:
        other = one_pass(first_guesses(replace(other, impute=False), init)[0])
    other = solve(other, 1e-3, 30).state
    return other.omega * np.sign(other.omega @ state.omega), float(other.completed.mean())
