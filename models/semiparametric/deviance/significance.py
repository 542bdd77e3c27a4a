"""The integrated likelihood ratio test: across bandwidths, by bootstrap, and across predictors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize, stats

from ....inference.families import BINOMIAL, GAUSSIAN
from ....inference.threads import thread_map
from .integrated import Problem, Smoother, solve

RULES = ("aicc", "hs")
LEAST_STEPS = 2
"""A bandwidth spans at least this many steps of the grid."""

type Trace = dict[str, np.ndarray]


def trace(
    problem: Problem, smoothers: Sequence[Smoother], *, line: bool = False, rough: bool = False
) -> Trace:
    """The test of a constant, or of a `line`, at each bandwidth."""
    null, rows = problem.glm(line=line), len(problem.y)
    found = [solve(problem, smoother, null, rough=rough) for smoother in smoothers]
    residual, pearson = np.array([(each.deviance, each.pearson) for each in found]).T
    used = np.array([smoother.df for smoother in smoothers]) + 1 + problem.z.shape[1]
    df, left = used - len(null.coefficients), np.where(rows - used > 2, rows - used, np.nan)
    dispersion = np.maximum(pearson / left, 1e-100) if problem.dispersed else np.ones(len(df))
    deviance = problem.deviance(null.eta) - residual
    return {
        "df": df,
        "deviance": deviance,
        "dispersion": dispersion,
        "standardised": (deviance / dispersion - df) / np.sqrt(2 * df),
        "aicc": np.log(np.maximum(residual, 1e-100) / rows) + 1 + 2 * (used + 1) / (left - 2),
        "left": left,
        "masked": np.array([np.sum(~each.settled) for each in found]),
    }


def choose(found: Trace, rule: object) -> int:
    """The bandwidth of least AICc, or else of the largest standardised statistic."""
    merit = -found["aicc"] if rule == "aicc" else found["standardised"]
    return int(np.argmax(np.where(np.isnan(found["left"]), -np.inf, merit)))


def p_value(problem: Problem, deviance: Any, df: Any, dispersion: Any, left: Any) -> Any:
    """From χ², or from F where the dispersion is estimated."""
    if problem.dispersed:
        return stats.f.sf(deviance / df / dispersion, df, left)
    return stats.chi2.sf(deviance, df)


def bootstrap(
    problem: Problem,
    smoothers: Sequence[Smoother],
    rule: object,
    *,
    line: bool,
    resamples: int,
    seed: int,
    **work: Any,
) -> np.ndarray:
    """The standardised statistic on draws from the null GLM, each with its own bandwidth."""
    null, family, trials = problem.glm(line=line), problem.family, problem.trials
    left, mean = len(trials) - len(null.coefficients), family.mean(null.eta)
    dispersion = family.pearson(problem.y, null.eta, left, trials) if problem.dispersed else 1.0

    def one(stream: np.random.SeedSequence) -> float:
        rng = np.random.default_rng(stream)
        if family == GAUSSIAN or not problem.dispersed:
            y = family.draw(rng, null.eta, dispersion, trials)
        elif family == BINOMIAL:  # A quasi-likelihood fixes two moments, which these laws match.
            size = np.maximum(trials / dispersion - 1, 1e-2)
            y = rng.beta(size * mean + 1e-100, size * (1 - mean) + 1e-100)
        else:
            y = dispersion * rng.poisson(mean / dispersion)
        found = trace(problem._replace(y=y), smoothers, line=line, rough=True)
        return float(found["standardised"][choose(found, rule)])

    streams = np.random.SeedSequence(seed).spawn(resamples)
    return np.array(thread_map(one, streams, title="Bootstrap", **work))


def with_df(x: np.ndarray, count: int, degree: int, df: float) -> Smoother:
    """The smoother with these degrees of freedom, or the finest that the grid allows."""
    points = np.linspace(x[0], x[-1], count)

    def at(log_share: float) -> Smoother:
        return Smoother(x, points, float(np.exp(log_share) * np.ptp(x)), degree)

    finest, high = np.log(LEAST_STEPS / (count - 1)), 7.0
    for low in np.r_[np.arange(-1, finest, -1), finest]:
        if at(low).df > df:
            return at(optimize.brentq(lambda t: at(t).df - df, low, high, xtol=1e-4))
        high = low
    return at(finest)
