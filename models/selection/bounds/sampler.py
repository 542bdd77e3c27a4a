"""Collapsed Gibbs samplers: indicators with the coefficients integrated out, then coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from ....inference.engines import Advance, run_chains
from ....inference.polya_gamma import polya_gamma
from ....inference.protocol import Run
from ...priors import Prior
from .problem import Problem
from .subsets import effect, scan, tableau, toggle


def sample(problem: Problem, priors: Mapping[str, Prior], run: Run) -> dict[str, np.ndarray]:
    """Draws of `gamma`, of `theta` in the problem's coordinates and, if Gaussian, of `sigma`."""
    sampler = (_Logistic if problem.binary else _Gaussian)(problem, priors)
    block = int(np.clip(2e6 // problem.x.size, 1, 100))
    return run_chains(sampler.start, run, block=block)


class _Sampler(ABC):
    def __init__(self, problem: Problem, priors: Mapping[str, Prior]) -> None:
        self.problem, self.starts = problem, problem.starts
        self.inclusion = (priors["inclusion"]["alpha"], priors["inclusion"]["beta"])
        self.scans = int(np.clip(200 // len(problem.terms), 2, 10))
        # One-at-a-time moves are slow to trade a term for its near twin, so twins move together.
        edges = self.starts[1:-1]
        overlap = np.add.reduceat(np.add.reduceat(problem.gram**2, edges, 0), edges, 1)
        pairs = np.column_stack(np.triu_indices(len(edges), 1))
        closest = np.argsort(-np.round(overlap[*pairs.T] / problem.rows**2, 9), kind="stable")
        self.pairs = pairs[closest[: len(edges)]] + 1

    def start(self, rng: np.random.Generator) -> Advance:
        problem = self.problem
        inside = np.arange(len(problem.sizes)) == 0
        theta = np.zeros(problem.x.shape[1])
        # Chains start from different models, each small enough to be fitted.
        table = tableau(problem.gram, theta, 1.0, self.starts, inside)
        for block in rng.permutation(len(problem.terms))[: problem.rows // 10] + 1:
            if rng.random() < 0.5 and effect(table, self.starts, inside, block)[0] < np.inf:
                toggle(table, self.starts, inside, block)

        def advance(sweeps: int, tuning: bool) -> dict[str, np.ndarray]:
            draws = [(self.step(rng, inside, theta), inside[1:].copy(), theta.copy())
                     for _ in range(sweeps)]  # fmt: skip
            columns = map(np.array, zip(*draws, strict=True))
            return dict(zip(("sigma", "gamma", "theta"), columns, strict=True))

        return advance

    @abstractmethod
    def step(self, rng: np.random.Generator, inside: np.ndarray, theta: np.ndarray) -> float:
        """Update `inside` and `theta` in place, and return the noise's standard deviation."""

    def given_model(
        self, rng: np.random.Generator, table: np.ndarray, inside: np.ndarray
    ) -> np.ndarray:
        """The tableau's coefficients, and a draw of their error at unit noise."""
        held = np.flatnonzero(np.repeat(inside, self.problem.sizes))
        parts = np.zeros((2, len(table) - 1))
        root = np.linalg.cholesky(-table[held[:, None], held])
        parts[:, held] = table[held, -1], root @ rng.standard_normal(len(held))
        return parts


class _Gaussian(_Sampler):
    """Zellner's g-prior on the candidates, and flat priors on block 0 and on log sigma."""

    def __init__(self, problem: Problem, priors: Mapping[str, Prior]) -> None:
        super().__init__(problem, priors)
        self.g = g = priors["slab"]["g"]
        self.moments, self.square = problem.x.T @ problem.y, float(problem.y @ problem.y)
        self.total = self.square - np.sum(self.moments[: problem.fixed] ** 2) / problem.rows
        self.freedom = float(problem.rows - problem.fixed)
        self.prior = (*self.inclusion, np.log1p(g) / 2, self.freedom, self.total / g)
        self.shrink = np.where(np.arange(len(self.moments)) < problem.fixed, 1, g / (1 + g))

    def step(self, rng: np.random.Generator, inside: np.ndarray, theta: np.ndarray) -> float:
        table = tableau(self.problem.gram, self.moments, self.square, self.starts, inside)
        scan(rng, table, self.starts, inside, self.pairs, self.prior, self.scans)
        spread = (self.g * table[-1, -1] + self.total) / (1 + self.g)
        sigma = np.sqrt(spread / rng.chisquare(self.freedom))
        mean, error = self.given_model(rng, table, inside)
        theta[:] = self.shrink * mean + sigma * np.sqrt(self.shrink) * error
        return float(sigma)


class _Logistic(_Sampler):
    """Independent Gaussian priors, with the likelihood made Gaussian by Pólya-Gamma weights."""

    def __init__(self, problem: Problem, priors: Mapping[str, Prior]) -> None:
        super().__init__(problem, priors)
        self.moments = problem.x.T @ (problem.y - 0.5)
        self.precision = np.diag(prior_scales(problem, priors) ** -2.0)
        self.prior = (*self.inclusion, float(np.log(priors["slab"]["sigma"])), 0.0, 0.0)
        # The weights hold the chain back more as events get rarer, so it takes more cycles.
        self.cycles = int(np.clip(0.5 / problem.y.var(), 2, 20))

    def step(self, rng: np.random.Generator, inside: np.ndarray, theta: np.ndarray) -> float:
        x = self.problem.x
        for _ in range(self.cycles):
            scaled = x * np.sqrt(polya_gamma(rng, x @ theta))[:, None]
            gram = scaled.T @ scaled + self.precision
            table = tableau(gram, self.moments, 0.0, self.starts, inside)
            scan(rng, table, self.starts, inside, self.pairs, self.prior, 2)
            theta[:] = self.given_model(rng, table, inside).sum(axis=0)
        return 1.0


def prior_scales(problem: Problem, priors: Mapping[str, Prior]) -> np.ndarray:
    """The prior standard deviation of each logistic coefficient, in the problem's coordinates."""
    fixed = np.arange(problem.x.shape[1]) < problem.fixed
    return np.where(fixed, priors["fixed"]["sigma"], priors["slab"]["sigma"])
