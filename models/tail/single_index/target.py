"""The single-index posterior's compiled pieces: its loss, its link, and their Gaussian form."""

from typing import NamedTuple

import numpy as np

from ....inference.quantile_solver import cholesky, solve_lower
from .loops import add, check_sum, dot, inner


class Problem(NamedTuple):
    """Standardised data, the loss divided by σ*, and the prior."""

    xt: np.ndarray
    y: np.ndarray
    levels: np.ndarray
    weights: np.ndarray
    above: float
    below: float
    information: float
    """A row's expected curvature, which sizes the proposals."""
    knots: np.ndarray
    basis: np.ndarray
    intercept_sd: float
    slope_sd: float
    bend_sd: float
    log_prior: np.ndarray
    """Of one support of each size from 0 to p + 1."""


@inner
def total_loss(pr: Problem, offsets: np.ndarray, fitted: np.ndarray) -> float:
    total = 0.0
    for k in range(len(offsets)):
        total += pr.weights[k] * check_sum(pr.y, fitted, offsets[k], pr.levels[k])
    if pr.above > 0:
        for i in range(len(fitted)):
            gap = pr.y[i] - fitted[i]
            total += (pr.above if gap > 0 else pr.below) * gap * gap
    return total


@inner
def normalise(raw: np.ndarray, size: int, u: np.ndarray) -> None:
    factor = np.sqrt(len(raw) / max(dot(raw, raw), 1e-200)) if size else 0.0
    for i in range(len(raw)):
        u[i] = raw[i] * factor


@inner
def curve(knots: np.ndarray, powers: np.ndarray, u: np.ndarray, out: np.ndarray) -> None:
    level, slope = powers[0], powers[1]
    for i in range(len(u)):
        out[i] = level + slope * u[i]
    for k in range(len(knots)):
        knot, amount = knots[k], powers[k + 2]
        for i in range(len(u)):
            past = max(u[i] - knot, 0.0)
            out[i] += amount * past * past * past


@inner
def fill_design(pr: Problem, u: np.ndarray, design: np.ndarray, work: np.ndarray) -> None:
    for a in range(len(design)):
        level, slope = pr.basis[0, a], pr.basis[1, a]
        for i in range(len(u)):
            design[a, i] = level + slope * u[i]
    for k in range(len(pr.knots)):
        knot = pr.knots[k]
        for i in range(len(u)):
            past = max(u[i] - knot, 0.0)
            work[i] = past * past * past
        for a in range(2, len(design)):
            add(design[a], pr.basis[k + 2, a], work)


@inner
def combine(design: np.ndarray, link: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = 0.0
    for a in range(len(link)):
        add(out, link[a], design[a])


@inner
def link_sd(pr: Problem, a: int, bend: float) -> float:
    return pr.intercept_sd if a == 0 else pr.slope_sd if a == 1 else bend


@inner
def log_evidence(
    pr: Problem,
    design: np.ndarray,
    normal: np.ndarray,
    bend: float,
    factor: np.ndarray,
    white: np.ndarray,
    work: np.ndarray,
) -> float:
    """log ∫ exp(h'f − f'Wf/2) over the link's prior, where `normal` holds W and h.

    The link's conditional precision is left in `factor`, and its whitened mean in `white`.
    """
    for a in range(len(design)):
        for i in range(len(work)):
            work[i] = design[a, i] * normal[0, i]
        for b in range(a + 1):
            factor[a, b] = dot(work, design[b])
        factor[a, a] += 1 / link_sd(pr, a, bend) ** 2
        white[a] = dot(design[a], normal[1])
    cholesky(factor)
    solve_lower(factor, white)
    volume = 1.0
    for a in range(len(design)):
        volume *= factor[a, a] * link_sd(pr, a, bend)
    return dot(white, white) / 2 - np.log(volume)


@inner
def gaussian(normal: np.ndarray, fitted: np.ndarray) -> float:
    total = 0.0
    for i in range(len(fitted)):
        total += fitted[i] * (normal[1, i] - normal[0, i] * fitted[i] / 2)
    return total


@inner
def augment(
    pr: Problem,
    offsets: np.ndarray,
    fitted: np.ndarray,
    normal: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Each row's precision W and pull h, with an inverse Gaussian draw for each check term."""
    for i in range(len(fitted)):
        gap = pr.y[i] - fitted[i]
        precision = 2 * (pr.above if gap > 0 else pr.below)
        pull = precision * pr.y[i]
        for k in range(len(offsets)):
            rate = pr.weights[k] / 2
            size, half = rate * abs(gap - offsets[k]) + 1e-12, rng.standard_normal() ** 2 / 2
            root = size + half + np.sqrt(half * (half + 2 * size))
            if rng.random() * (root + size) > root:
                root = size * size / root
            drawn = rate * rate / max(root, 1e-10)
            precision += drawn
            pull += drawn * (pr.y[i] - offsets[k]) + pr.weights[k] * (pr.levels[k] - 0.5)
        normal[0, i], normal[1, i] = precision, pull
