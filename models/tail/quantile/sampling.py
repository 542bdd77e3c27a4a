"""From a problem to its draws: run an engine at each level, then calibrate them jointly."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import linalg

from ....inference.backtest import pinball_loss
from ....inference.engines import run_chains, run_nuts
from ....inference.protocol import Run
from ....inference.quantile_solver import QuantileSolver, hall_sheather, row_norms
from ....inference.sandwich import block_covariance, match_covariance, sandwich, widen
from .classical import RESAMPLES, bootstrap_covariance
from .gibbs import Candidates, gibbs_chain, search_chain, sweeps_per_block
from .hmc import hmc_chain
from .problem import Problem, is_wide
from .target import Target, approximate

type Arrays = dict[str, np.ndarray]
"""Draws in standardised units, each shaped (chain, draw, level, ...)."""

_FOLDS = 5
_FLOOR = 0.75
"""The least share of the steadier estimate that the sandwich's bread may be, in any direction."""


@dataclass
class Draws:
    raw: Arrays
    calibrated: np.ndarray | None = None
    extras: dict[str, Any] = field(default_factory=dict)


def regress(problem: Problem, run: Run, calibrate: str, twin: Callable[[], Any]) -> Draws:
    """The posterior with every term in. `twin` builds the PyMC form, if NUTS needs it."""
    solver = QuantileSolver(problem.x, problem.y)
    solutions = np.array([solver.solve(tau) for tau in problem.levels])
    targets = [problem.target(k) for k in range(len(solutions))]
    if run.engine == "nuts":
        raw = _nuts(problem, run, twin(), solutions)
    else:
        raw = _stack([_chains(*level, run) for level in zip(targets, solutions, strict=True)])
    on_fit = [_on_fit(problem, solution) for solution in solutions]
    draws = Draws(raw, extras={"exact": problem.to_user(solutions), "on_fit": on_fit})
    if calibrate != "none":
        covariance = _covariance(problem, targets, raw, run, calibrate, solver, solutions)
        draws.calibrated = match_covariance(raw["beta"], covariance)
    return draws


def search(problem: Problem, run: Run, calibrate: str, candidates: Candidates) -> Draws:
    """The posterior over sets of terms.

    An affine map would destroy exact zeros, so calibration fixes the scale instead, at the value
    that makes the raw posterior as wide, on average, as the sampling distribution.
    """
    wide = is_wide(problem.count, problem.width)
    solver = None if wide else QuantileSolver(problem.x, problem.y)
    levels, on_fit = [], []
    for k, tau in enumerate(problem.levels):
        target = problem.target(k)
        if solver is None:
            start, scale = _lasso_pilot(problem, target, candidates, run.rng("Folds"))
        else:
            start = solver.solve(tau)
            if calibrate != "none":
                pilot = replace(run, engine="hmc", draws=1000, tune=200, chains=4)
                full = _stack([_chains(target, start, pilot)])
                wanted = _covariance(problem, [target], full, run, calibrate, solver, start[None])
                ratio = np.trace(np.linalg.solve(block_covariance(full["beta"]), wanted))
                scale = full["sigma"].mean() * ratio / problem.width
        if calibrate != "none":
            target = replace(target, sigma=float(scale))
        on_fit.append(_on_fit(problem, start))
        # Sweeps move less the further out the level is; where they are cheap, take plenty.
        slowness = min(1 / (tau * (1 - tau)), 25)
        thin = int(np.ceil(np.clip(sweeps_per_block(target) / 25, slowness / 10, 0.8 * slowness)))
        chain = search_chain(target, candidates, start, thin)
        block = max(sweeps_per_block(target) // thin, 1)
        levels.append(run_chains(chain, run, title=f"Selecting at tau={tau:.12g}", block=block))
    return Draws(_stack(levels), extras={"on_fit": on_fit})


def _on_fit(problem: Problem, solution: np.ndarray) -> int:
    """How many rows an exact solution passes through. Without ties, one for each coefficient."""
    return int((np.abs(problem.y - problem.x @ solution) < 1e-9).sum())


def _stack(levels: list[Arrays]) -> Arrays:
    return {name: np.stack([level[name] for level in levels], axis=2) for name in levels[0]}


def _chains(target: Target, start: np.ndarray, run: Run) -> Arrays:
    frame, title = approximate(target, start), f"Sampling at tau={target.tau:.12g}"
    if run.engine == "gibbs":
        chain, block = gibbs_chain(target, frame), sweeps_per_block(target)
    else:
        chain, block = hmc_chain(target, frame), min(100, 10 * sweeps_per_block(target))
    return run_chains(chain, run, title=title, block=block)


def _nuts(problem: Problem, run: Run, twin: Any, solutions: np.ndarray) -> Arrays:
    starts = {"standardised": solutions}
    posterior, stats = run_nuts(twin, run, var_names=["beta", "sigma"], initvals=starts)
    return {
        "beta": problem.from_user(posterior["beta"].to_numpy()),
        "sigma": posterior["sigma"].to_numpy() / problem.y_scale,
        **{str(name): values.to_numpy() for name, values in stats.items()},
    }


def _covariance(
    problem: Problem,
    targets: list[Target],
    raw: Arrays,
    run: Run,
    calibrate: str,
    solver: QuantileSolver,
    solutions: np.ndarray,
) -> np.ndarray:
    """The sampling covariance of the stacked coefficients at the targets' levels."""
    levels = np.array([target.tau for target in targets])
    if calibrate == "bootstrap":
        return bootstrap_covariance(
            problem,
            solver,
            levels,
            solutions,
            run.rng("Bootstrap"),
            resamples=max(RESAMPLES, 4 * solutions.size),
            cores=run.cores,
            progress=run.progress,
        )
    means, scales = raw["beta"].mean(axis=(0, 1)), raw["sigma"].mean(axis=(0, 1))
    breads = [
        _bread(replace(target, sigma=scales[k]), means[k], block_covariance(raw["beta"][:, :, [k]]))
        for k, target in enumerate(targets)
    ]
    scales = np.repeat(scales, problem.width)
    scores = problem.score_covariance(means, levels) / np.outer(scales, scales)
    prior = np.diag(np.concatenate([target.prior_sd**-2 for target in targets]))
    return sandwich(linalg.block_diag(*breads), scores, prior)


def _bread(target: Target, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The raw covariance, with a floor against a chance cluster of residuals at the fit.

    In a far tail that covariance rests on a handful of residuals, and can be several times too
    small. The floor is from Hendricks and Koenker's steadier densities, the reciprocal gaps
    between fits at nearby levels. Posterior means stand in for their exact fits, which can tie.
    """
    step = hall_sheather(target.tau, target.count)
    nearby = (replace(target, tau=target.tau + side * step) for side in (-1, 1))
    below, above = (approximate(other, mean).mean for other in nearby)
    resolution = np.maximum(row_norms(target.x, np.linalg.cholesky(covariance)), 1e-100)
    density = 2 * step / np.maximum(target.x @ (above - below), resolution)
    curvature = (target.x.T * density) @ target.x / target.sigma + np.diag(target.prior_sd**-2)
    return widen(covariance, curvature / _FLOOR)


def _lasso_pilot(
    problem: Problem, target: Target, candidates: Candidates, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """A start, and the scale tau (1 - tau) / f(0), from a cross-validated quantile lasso."""
    tau, rows, dependence = target.tau, len(target.y), problem.dependence
    free = np.concatenate([np.arange(*bounds) for bounds in candidates.bounds])
    # A pair of opposite rows with a zero response adds a coefficient's absolute value to the loss.
    unit = np.eye(problem.width)[free]
    x, y = np.vstack([target.x, unit, -unit]), np.r_[target.y, np.zeros(2 * free.size)]
    solver = QuantileSolver(x, y)

    def lasso(used: np.ndarray, strength: float) -> np.ndarray:
        penalty = strength * np.sqrt(tau * (1 - tau) * used.sum() / problem.copies)
        return solver.solve(tau, np.r_[used, np.full(2 * free.size, penalty)])

    folds = np.tile(fold_numbers(problem, rng), problem.copies)
    strengths = np.sqrt(2 * np.log(2 * free.size)) * np.array([0.2, 0.35, 0.6, 1.0])
    held_out = np.empty((len(strengths), rows))
    for residuals, strength in zip(held_out, strengths, strict=True):
        for fold in np.unique(folds):
            out = folds == fold
            residuals[out] = target.y[out] - target.x[out] @ lasso(~out, strength)
    best = pinball_loss(held_out, tau).sum(axis=1).argmin()
    start, step = lasso(np.ones(rows), strengths[best]), hall_sheather(tau, problem.count)
    low, high = np.quantile(held_out[best] * problem.copies, [tau - step, tau + step])
    scale = max(
        tau * (1 - tau) * (high - low) / (2 * step), target.typical_scale(target.loss(start))
    )
    if not dependence.independent or problem.copies > 1:
        pull = (tau - (held_out[best] < 0)).reshape(problem.copies, -1).sum(axis=0)
        scores = pull[:, None] * target.x[: problem.count]
        alone = tau * (1 - tau) * problem.copies * (target.x**2).sum()
        scale *= np.trace(dependence.score_covariance(scores)) / alone
    return start, scale


def fold_numbers(problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """Each row's fold. Clusters stay whole, and a series is cut into consecutive stretches."""
    dependence = problem.dependence
    if dependence.lags is not None:
        return np.arange(problem.count) * _FOLDS // problem.count
    folds = rng.permutation(dependence.units) % _FOLDS
    return folds if dependence.clusters is None else folds[dependence.clusters]
