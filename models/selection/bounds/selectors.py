"""Selection methods. Each maps a response to coefficients in the problem's coordinates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ....datasets import options
from ....datasets.errors import InputError, listing, quote
from ....inference import penalised
from ....inference.families import fit_logit
from .problem import Problem
from .subsets import effects, tableau

FOLDS = 10
NAMES = {
    "adaptive_lasso": "adaptive lasso",
    "lasso": "lasso",
    "scad": "SCAD",
    "mcp": "MCP",
    "lad_lasso": "LAD lasso",
    "sqrt_lasso": "square-root lasso",
    "stepwise_bic": "stepwise BIC",
    "stepwise_aic": "stepwise AIC",
}
GAUSSIAN_ONLY = ("lad_lasso", "sqrt_lasso")
_PENALTIES = {"scad": penalised.SCAD, "mcp": penalised.MCP, "sqrt_lasso": penalised.ROOT}
_PRECISION = 0.01
"""Paths are solved to this share of a coefficient's standard error."""
_RIDGE = 1e-3
"""Keeps a logistic fit finite where a resample separates the classes, and is otherwise unfelt."""

type Select = Callable[[np.ndarray], np.ndarray]


def checked(selector: Any, binary: bool) -> Any:
    """A selector's name, a private copy of a scikit-learn selector, or a callable."""
    if isinstance(selector, str):
        options.choice("selector", selector, NAMES)
        if binary and selector in GAUSSIAN_ONLY:
            others = listing(name for name in NAMES if name not in GAUSSIAN_ONLY)
            raise InputError(f"{selector!r} has no form for a 0/1 response. Choose from {others}.")
    elif isinstance(selector, type):
        raise InputError(f"selector is the class {selector.__name__}. Pass an instance of it.")
    elif hasattr(selector, "get_params"):
        from sklearn.base import clone

        if not hasattr(selector, "get_support") and not hasattr(selector, "transform"):
            raise InputError(
                f"{type(selector).__name__} does not select columns. Wrap it in scikit-learn's "
                "SelectFromModel or RFE."
            )
        return clone(selector)
    elif not callable(selector):
        raise InputError(
            f"selector must be one of {listing(NAMES)}, a scikit-learn selector or a function of "
            f"(X, y), not {quote(selector)}."
        )
    return selector


def title(selector: Any) -> str:
    if isinstance(selector, str):
        return NAMES[selector]
    name = getattr(selector, "name", None) or getattr(selector, "__name__", None)
    name = str(name or type(selector).__name__).rsplit(".", 1)[-1]
    return "given selector" if name in ("<lambda>", "partial") else name


def prepare(selector: Any, problem: Problem, rng: np.random.Generator) -> Select:
    """Do once the work that depends on the predictors alone."""
    if not isinstance(selector, str):
        return _Own(selector, problem, int(rng.integers(2**31)))
    if selector.startswith("stepwise"):
        return partial(_stepwise, problem, np.log(problem.rows) if "bic" in selector else 2.0)
    loss = _Logistic if problem.binary else _Absolute if selector == "lad_lasso" else _Squared
    penalty = _PENALTIES.get(selector, penalised.LASSO)
    return loss(problem, rng.permutation(problem.rows), penalty, selector == "adaptive_lasso")


def refit(problem: Problem, y: np.ndarray, included: np.ndarray) -> np.ndarray:
    """Least squares or logistic regression on the included terms."""
    held, theta = problem.columns(included), np.zeros(problem.x.shape[1])
    x = problem.x[:, held]
    if problem.binary:
        theta[held] = fit_logit(x, y, ridge=_RIDGE).coefficients
    else:
        theta[held] = np.linalg.lstsq(problem.gram[np.ix_(held, held)], y @ x)[0]
    return theta


class _CrossValidated(ABC):
    """A penalised path in each fold and on all rows, read at the level of least held-out loss."""

    count, depth = 40, 1e-4
    """How many levels a path has, and its last as a share of its first."""

    def __init__(self, problem: Problem, order: np.ndarray, penalty: int, adaptive: bool) -> None:
        self.problem, self.order, self.penalty, self.adaptive = problem, order, penalty, adaptive
        self.folds = np.argsort(order) % FOLDS
        self.grid = np.geomspace(1, 0.01 if problem.wide else self.depth, self.count)
        self.weights = np.tile(np.append(0, np.sqrt(problem.sizes[1:])), (FOLDS + 1, 1))
        self.setup()

    def __call__(self, y: np.ndarray) -> np.ndarray:
        pull, solve = self.pose(y)
        pull = self.problem.norms(pull)[1:]

        def tuned(weights: np.ndarray) -> np.ndarray:
            top = max(np.max(pull / weights[-1, 1:]), 1e-12) * (1 + 1e-6)
            paths, losses = solve(weights, top * self.grid)
            total = losses.sum(axis=0)
            # Concave penalties give flat stretches: of equal losses, take the sparsest.
            return paths[:, np.argmax(total <= total.min() * (1 + 1e-6))]

        fits = tuned(self.weights)
        if self.adaptive and fits[-1, self.problem.fixed :].any():
            # Each fold is weighted by its own first stage, which has not seen its held-out rows.
            weights = self.weights.copy()
            with np.errstate(divide="ignore"):
                weights[:, 1:] = self.problem.sizes[1:] / self.problem.norms(fits)[:, 1:]
            fits = tuned(weights)
        return fits[-1]

    def setup(self) -> None:  # noqa: B027  Some losses have nothing to prepare.
        """Prepare what every response shares."""

    @abstractmethod
    def pose(self, y: np.ndarray) -> tuple[np.ndarray, Callable[..., Any]]:
        """The loss's gradient with no candidate in, and `solve(weights, levels)`.

        That returns the paths, one for each fold and last on all rows, and each fold's losses.
        """


class _Squared(_CrossValidated):
    count = 100

    def setup(self) -> None:
        problem = self.problem
        self.tests = [np.flatnonzero(self.folds == fold) for fold in range(FOLDS)]
        self.parts = [problem.x[rows] for rows in self.tests]
        self.test_grams = np.array([x.T @ x for x in self.parts])
        self.counts = problem.rows - np.array([*map(len, self.tests), 0])
        self.grams = _training(self.test_grams) / self.counts[:, None, None]
        noise = 0.1 if problem.wide else max(problem.residuals.std(), 1e-6)
        self.tolerance = _PRECISION * noise / np.sqrt(problem.rows)

    def pose(self, y: np.ndarray) -> tuple[np.ndarray, Callable[..., Any]]:
        problem = self.problem
        tested = np.array([y[rows] @ x for rows, x in zip(self.tests, self.parts, strict=True)])
        moments = _training(tested) / self.counts[:, None]
        held = np.bincount(self.folds, y * y)
        squares = _training(held) / self.counts

        def solve(weights: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            paths = np.array([
                penalised.squared_path(
                    *sums, problem.starts, own, levels, self.penalty, self.tolerance
                )
                for *sums, own in zip(self.grams, moments, squares, weights, strict=True)
            ])  # fmt: skip
            gaps = paths[:-1] @ self.test_grams - 2 * tested[:, None]
            return paths, np.maximum(held[:, None] + np.einsum("flj,flj->fl", gaps, paths[:-1]), 0)

        left = squares[-1] - np.sum(moments[-1, : problem.fixed] ** 2)
        return moments[-1] / (np.sqrt(left) if self.penalty == penalised.ROOT else 1), solve


def _training(tested: np.ndarray) -> np.ndarray:
    """From sums over each fold's held-out rows, those over its other rows; and last, over all."""
    total = tested.sum(axis=0, keepdims=True)
    return np.concatenate([total - tested, total])


class _Absolute(_CrossValidated):
    depth = 3e-3

    def pose(self, y: np.ndarray) -> tuple[np.ndarray, Callable[..., Any]]:
        problem, x = self.problem, self.problem.x
        costs = (np.arange(x.shape[1]) >= problem.fixed).astype(float)

        def solve(weights: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            trains = [self.folds != fold for fold in range(FOLDS + 1)]
            paths = np.array([penalised.absolute_path(x[t], y[t], costs, levels) for t in trains])
            errors = (y[~t] - path @ x[~t].T for t, path in zip(trains, paths, strict=True))
            return paths, np.array([np.abs(error).sum(axis=1) for error in errors])[:-1]

        # No column pulls harder than its mean absolute value, so the path starts empty.
        return np.abs(x).mean(axis=0), solve


class _Logistic(_CrossValidated):
    def setup(self) -> None:
        # The shapes of SCAD and MCP presume a loss of curvature about 1.
        self.unit = 1 / self.problem.y.std()
        self.x = self.problem.x * self.unit

    def __call__(self, y: np.ndarray) -> np.ndarray:
        return self.unit * super().__call__(y)

    def pose(self, y: np.ndarray) -> tuple[np.ndarray, Callable[..., Any]]:
        problem, x = self.problem, self.x
        folds = np.argsort(self.order[np.argsort(y[self.order], kind="stable")]) % FOLDS
        start = refit(problem, y, np.zeros(len(problem.terms), dtype=bool)) / self.unit
        tolerance = _PRECISION / 3 / np.sqrt(problem.rows)  # Newton's steps add their own error.

        def solve(weights: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            paths, losses = np.empty((FOLDS + 1, len(levels), len(start))), []
            for fold, own in enumerate(weights):
                test = folds == fold
                paths[fold] = penalised.logistic_path(
                    x[~test], y[~test], start, problem.starts, own, levels, self.penalty, tolerance
                )
                wrong = paths[fold] @ x[test].T * (1 - 2 * y[test])
                losses.append(np.sum(np.maximum(wrong, 0) + np.log1p(np.exp(-np.abs(wrong))), 1))
            return paths, np.array(losses[:-1])

        return (y - special.expit(x @ start)) @ x / problem.rows, solve


def _stepwise(problem: Problem, price: float, y: np.ndarray) -> np.ndarray:
    """From no candidates, add or drop the term that most lowers deviance + price × columns."""
    if problem.binary:
        return _logistic_stepwise(problem, price, y)
    inside, sizes = np.arange(len(problem.sizes)) == 0, problem.sizes[1:]
    moments = y @ problem.x
    while True:
        table = tableau(problem.gram, moments, y @ y, problem.starts, inside)
        ratios = 1 + effects(table, problem.starts, inside) / max(table[-1, -1], 1e-12 * (y @ y))
        changes = problem.rows * np.log(np.maximum(ratios, 1e-12))
        changes += price * np.where(inside[1:], -sizes, sizes)
        if problem.wide:  # Both criteria fall without limit as a model nears a perfect fit.
            changes[~inside[1:] & (problem.sizes @ inside + sizes > problem.rows / 2)] = np.inf
        if changes.min() > -1e-8:
            return np.where(problem.columns(inside[1:]), table[:-1, -1], 0)
        inside[changes.argmin() + 1] ^= True


def _logistic_stepwise(problem: Problem, price: float, y: np.ndarray) -> np.ndarray:
    """Score and Wald statistics order the moves; a move is made only if its exact refit gains."""
    x, sizes = problem.x, problem.sizes[1:]

    def fitted(included: np.ndarray, start: np.ndarray) -> tuple[float, np.ndarray]:
        held, theta = problem.columns(included), np.zeros(x.shape[1])
        fit = fit_logit(x[:, held], y, ridge=_RIDGE, start=start[held])
        theta[held] = fit.coefficients
        return price * held.sum() - 2 * fit.log_likelihood, theta

    included = np.zeros(len(sizes), dtype=bool)
    criterion, theta = fitted(included, np.zeros(x.shape[1]))
    while True:
        chance, inside = special.expit(x @ theta), np.append(True, included)
        gram = (x.T * (chance * (1 - chance))) @ x + _RIDGE * np.eye(len(theta))
        table = tableau(gram, gram @ theta + (y - chance) @ x, 0.0, problem.starts, inside)
        changes = effects(table, problem.starts, inside) + price * np.where(included, -sizes, sizes)
        order = np.argsort(changes, kind="stable")
        for term in order[(changes < price * sizes / 2)[order]]:
            trial = included ^ (np.arange(len(sizes)) == term)
            if (result := fitted(trial, theta))[0] < criterion - 1e-8:
                included, (criterion, theta) = trial, result
                break
        else:
            return theta


class _Own:
    """A user's selector. It sees the design's columns, in the user's units, less the intercept."""

    def __init__(self, selector: Any, problem: Problem, seed: int) -> None:
        self.selector, self.problem, self.seed = selector, problem, seed
        design = problem.design
        self.table = pd.DataFrame(design.x, design.index, design.columns).drop(columns="Intercept")
        self.owner = {design.columns[j]: term for term, js in design.terms.items() for j in js}
        self.owner |= {term: term for term in design.terms}

    def __call__(self, y: np.ndarray) -> np.ndarray:
        problem, design = self.problem, self.problem.design
        values = y.astype(int) if problem.binary else design.y + problem.scale * (y - problem.y)
        chosen = self.choose(
            self.table.copy(), pd.Series(values, design.index, name=design.response)
        )
        terms = {self.owner[name] for name in self.names(chosen)}
        return refit(problem, y, np.array([term in terms for term in problem.terms]))

    def choose(self, x: pd.DataFrame, y: pd.Series) -> Any:
        if not hasattr(self.selector, "get_params"):
            return self.selector(x, y)
        from sklearn.base import clone

        selector = clone(self.selector)
        for name, value in selector.get_params().items():
            if name.endswith("random_state") and value is None:
                selector.set_params(**{name: self.seed})
        selector.fit(x, y)
        masks = hasattr(selector, "get_support")
        return selector.get_support() if masks else selector.get_feature_names_out()

    def names(self, chosen: Any) -> list[str]:
        columns = self.table.columns
        if isinstance(chosen, pd.Series) and set(chosen.index) == set(columns):
            chosen = chosen[columns]
        items = list(chosen) if np.iterable(chosen) and not isinstance(chosen, str) else [chosen]
        if len(items) == len(columns) and all(isinstance(x, bool | np.bool_) for x in items):
            return list(columns[items])
        if odd := [x for x in items if not isinstance(x, str) or x not in self.owner]:
            raise InputError(
                f"The selector {title(self.selector)} returned {listing(odd, 3)}. It must return "
                f"names among {listing(columns)}, or True or False for each of these "
                f"{len(columns)} columns."
            )
        return items
