"""Forward search over all products of pairs of columns, none of which is stored.

With residuals e and a candidate z̃ projected off the model, the gain is (Σ w z̃ e)² / Σ w z̃², and
the conservative statistic of the paper's (22) is Σ w z̃ e / √(Σ w² z̃² e²). A sum over rows for all
candidates at once is one matrix product. Only the statistic's denominator needs z̃ itself, so it is
computed just for the candidates that a bound cannot rule out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ....datasets import options
from ....datasets.sizes import check_size
from ....inference.threads import one_blas_thread, progress_bar

THRESHOLDS = {
    "adaptive": "adaptive",
    "ric": "RIC",
    "bonferroni": "Bonferroni",
    "step_up": "step-up",
    "aic": "AIC",
}
_BLOCK = 32
_SPAN = 1e-9
"""A candidate with less than this share of its sum of squares left lies in the model's span."""
_TIE = 1e-7
"""Candidates this close are tied and the simplest wins, so that rounding never decides."""
_CLIP = 0.25
"""The floor holds the fit this share of the rarer class's rate away from 0 and 1."""

type Term = tuple[int, int]
"""The product of two base columns. Column 0 is the constant."""


@dataclass(frozen=True)
class Rule:
    """What may enter, and when the search stops."""

    threshold: str = "adaptive"
    level: float = 0.95
    interactions: bool = True
    cov: str = "floored"
    max_terms: int = 100
    extra_steps: int = 0

    def __post_init__(self) -> None:
        options.choice("threshold", self.threshold, THRESHOLDS)
        options.probability("level", self.level)
        options.flag("interactions", self.interactions)
        options.choice("cov", self.cov, ("floored", "conservative", "pooled"))
        options.integer("max_terms", self.max_terms, 0)
        options.integer("extra_steps", self.extra_steps, 0)

    def candidates(self, columns: int) -> int:
        return columns + self.interactions * columns * (columns + 1) // 2

    def hurdle(self, p: int, q: int) -> float:
        """The |t| to pass among p candidates, with q terms in the model, the constant counted."""
        rank = min(q, p) if self.threshold in ("adaptive", "step_up") else 1
        if self.threshold in ("bonferroni", "step_up"):
            return float(-special.ndtri((1 - self.level) * rank / (2 * p)))
        # Below AIC's √2 a term is expected to raise the error of prediction.
        return float(np.sqrt(2 * max(1, 0 if self.threshold == "aic" else np.log(p / rank))))

    def check_size(self, rows: int, columns: int) -> None:
        count, steps = self.candidates(columns), self.max_terms + self.extra_steps
        size = 8 * (3 * rows * columns + (min(steps, rows, count) + 10) * (count + rows))
        what = f"A search of {count:,} candidates on {rows:,} rows"
        remedy = "Use fewer columns or levels, a subsample, or a lower max_terms"
        check_size("design_bytes", size, what, remedy)


@dataclass(frozen=True, eq=False)
class Response:
    """The response of the rows searched, and their sampling weights."""

    y: np.ndarray
    weights: np.ndarray
    binary: bool

    @cached_property
    def mean(self) -> float:
        return float(np.average(self.y, weights=self.weights))

    @cached_property
    def class_weights(self) -> np.ndarray:
        """The mean weight of non-events, and of events."""
        groups = [self.y == 0, self.y == 1] if self.binary else [slice(None)] * 2
        return np.array([self.weights[group].mean() for group in groups])

    @cached_property
    def relative(self) -> np.ndarray:
        """Each weight over the mean weight of its class."""
        return self.weights / self.class_weights[(self.y == 1).astype(int)]

    @property
    def offset(self) -> float:
        """How far the sampling raised the log-odds: −log s if a share s of non-events was kept."""
        return float(np.log(self.class_weights[0] / self.class_weights[1]))

    def variances(self, residuals: np.ndarray, kind: str) -> np.ndarray:
        """Rows of v: a candidate's variance is the largest of their Σ v z̃²."""
        w = self.weights
        pooled = w**2 * np.average(residuals**2, weights=w)
        if kind != "floored":
            return np.array([pooled if kind == "pooled" else (w * residuals) ** 2])
        floor = pooled
        if self.binary:
            edge = _CLIP * min(self.mean, 1 - self.mean)
            mu = np.clip(self.y - residuals, edge, 1 - edge)
            other, event = self.class_weights
            floor = w * self.relative * mu * (1 - mu) * (event * (1 - mu) + other * mu)
        return np.array([(w * residuals) ** 2, floor])


class Step(NamedTuple):
    term: Term
    t: float
    threshold: float
    gain: float
    status: str
    """One of "kept" by the user, "selected", and "beyond" the stop."""


class Path(NamedTuple):
    steps: list[Step]
    cut_short: bool
    """Whether a candidate still passed when the model was full."""

    @property
    def terms(self) -> list[Term]:
        """The terms of the chosen model, the constant first."""
        return [(0, 0), *(step.term for step in self.steps if step.status != "beyond")]


def search(
    base: np.ndarray,
    response: Response,
    rule: Rule,
    keep: Sequence[Term] = (),
    progress: bool = False,
) -> Path:
    """Run the search. `base` has a row for each base column, and its first row is all ones."""
    p, rows = rule.candidates(len(base) - 1), base.shape[1]
    rule.check_size(rows, len(base) - 1)
    steps: list[Step] = []
    with one_blas_thread, progress_bar(0, "Search", progress) as bar:
        room = min(len(keep) + rule.max_terms + rule.extra_steps, rows, p + len(keep))
        sweep = _Sweep(base, response, rule, room + 1)

        def hurdle() -> float:
            return rule.hurdle(p, len(steps) + 1)

        def enter(term: Term, status: str) -> None:
            if entered := sweep.add(term):
                steps.append(Step(term, entered[0], hurdle(), entered[1], status))
                bar.update(1)

        for term in keep:
            enter(term, "kept")
        most = min(len(steps) + rule.max_terms, rows // 2)
        while (found := sweep.best_passing(hurdle())) and len(steps) < most:
            enter(found, "selected")
        for _ in range(0 if found else min(rule.extra_steps, rows - 2 - len(steps))):
            if landing := sweep.most_significant():
                enter(landing, "beyond")
    return Path(steps, found is not None)


class _Sweep:
    """An orthonormal basis of the model, and each candidate's coordinates in it."""

    def __init__(self, base: np.ndarray, response: Response, rule: Rule, room: int) -> None:
        self.base, self.response, self.rule = base, response, rule
        count, w = len(base), response.weights
        pairs = np.triu_indices(count) if rule.interactions else np.indices((1, count))[:, 0]
        self.first, self.second = pairs[0][1:], pairs[1][1:]
        self.squares = base**2
        self.basis = np.empty((room, base.shape[1]))
        self.loadings = np.empty((room, len(self.first)))
        self.size = 0
        self.residuals = response.y - response.mean
        self.total = w @ self.residuals**2
        self.scores = self._sums(base, w * self.residuals)
        self.whole = self._sums(self.squares, w)
        self.left = self.whole.copy()
        self._extend(np.full(len(w), w.sum() ** -0.5))

    def add(self, term: Term) -> tuple[float, float] | None:
        """Enter a term, and return its statistic and gain; or None if it adds nothing."""
        w, basis = self.response.weights, self.basis[: self.size]
        z = self.base[term[0]] * self.base[term[1]]
        whole = w @ z**2
        for _ in range(2):  # The second pass removes what rounding left.
            z -= (basis @ (w * z)) @ basis
        if (left := w @ z**2) <= _SPAN * whole / 2:
            return None
        score, variance = z @ (w * self.residuals), (self.variances @ z**2).max()
        self._extend(z / np.sqrt(left))
        return float(score / np.sqrt(max(variance, 1e-300))), float(score**2 / left)

    def best_passing(self, hurdle: float) -> Term | None:
        """The candidate of largest gain among those whose |t| passes the hurdle."""
        live = self._live()
        gains = self.scores[live] ** 2 / self.left[live]
        order = np.argsort(-gains)
        passing = order[:_BLOCK][self._statistics(live[order[:_BLOCK]]) > hurdle]
        if not passing.size and len(order) > _BLOCK:
            rest = order[_BLOCK:][self._ceilings()[live[order[_BLOCK:]]] > hurdle]
            for start in range(0, len(rest), _BLOCK):
                block = rest[start : start + _BLOCK]
                if (passing := block[self._statistics(live[block]) > hurdle]).size:
                    break
        if not passing.size:
            return None
        tied = live[np.abs(gains / gains[passing[0]] - 1) < _TIE]
        return self._term(next(k for k in tied if self._statistics(k[None]) > hurdle * (1 - _TIE)))

    def most_significant(self) -> Term | None:
        """The candidate of largest |t|."""
        live, ceilings = self._live(), self._ceilings()
        order, found = live[np.argsort(-ceilings[live])], np.zeros(len(ceilings))
        best = 0.0
        for start in range(0, len(order), _BLOCK):
            block = order[start : start + _BLOCK]
            if ceilings[block[0]] < best * (1 - _TIE):
                break
            found[block] = self._statistics(block)
            best = max(best, found[block].max())
        return self._term(int(np.argmax(found > best * (1 - _TIE)))) if best else None

    def _term(self, candidate: int) -> Term:
        return int(self.first[candidate]), int(self.second[candidate])

    def _live(self) -> np.ndarray:
        unexplained = self.response.weights @ self.residuals**2 > 1e-18 * self.total
        return np.flatnonzero((self.left > _SPAN * self.whole) & unexplained)

    def _sums(self, columns: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Σ v z for every candidate z that `columns` make."""
        if not self.rule.interactions:
            return columns[1:] @ v
        return ((columns * v) @ columns.T)[self.first, self.second]

    def _extend(self, direction: np.ndarray) -> None:
        weighted = self.response.weights * direction
        loading, slope = self._sums(self.base, weighted), weighted @ self.residuals
        self.basis[self.size], self.loadings[self.size] = direction, loading
        self.size += 1
        self.left -= loading**2
        self.scores -= slope * loading
        self.residuals = self.residuals - slope * direction
        self.variances = self.response.variances(self.residuals, self.rule.cov)
        self._bounds: np.ndarray | None = None

    def _statistics(self, candidates: np.ndarray) -> np.ndarray:
        """The exact |t| of a few candidates."""
        z = self.base[self.first[candidates]]
        z *= self.base[self.second[candidates]]
        z -= self.loadings[: self.size, candidates].T @ self.basis[: self.size]
        variance = (np.square(z, out=z) @ self.variances.T).max(axis=1)
        return np.abs(self.scores[candidates]) / np.sqrt(np.maximum(variance, 1e-300))

    def _ceilings(self) -> np.ndarray:
        """An upper bound on every |t|: in any norm, ‖z̃‖ ≥ | ‖z‖ − ‖z's projection‖ |."""
        if self._bounds is None:
            basis, loadings = self.basis[: self.size], self.loadings[: self.size]
            least = np.full(len(self.first), 1e-150)
            for v in self.variances:
                inside = np.einsum("kc,kc->c", ((basis * v) @ basis.T) @ loadings, loadings)
                gap = np.sqrt(self._sums(self.squares, v)) - np.sqrt(np.maximum(inside, 0))
                least = np.maximum(least, np.abs(gap))
            self._bounds = (1 + 1e-6) * np.abs(self.scores) / least
        return self._bounds
