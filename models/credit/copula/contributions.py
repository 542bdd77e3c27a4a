"""Each obligor's part of ES, VaR and the standard deviation, by Euler's rule."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from . import kernels
from .engine import BATCHES, Engine, spread_out
from .tail import Tail, tie

_OFTEN = 0.25
"""An obligor counts as simulated if it loses this share of its amount in the tail, and that amount
is this share of ES - VaR. For the rest, whose defaults would be noise, they are integrated out."""
_TIES = 200
"""With this many scenarios at VaR itself, no kernel is needed."""
_VOLATILITY_WORK = 2e8


class Parts(NamedTuple):
    var: np.ndarray
    es: np.ndarray
    influence: np.ndarray
    """Each batch's ES contributions less their mean, to first order: (batch, obligor)."""


def tail_parts(engine: Engine, tail: Tail, level: float) -> Parts:
    """Replay the scenarios in which one default could matter to the tail."""
    beyond, book = 1 - level, engine.proposal.book
    var, es = float(tail.quantile(beyond)), float(tail.shortfall(beyond))
    equal = max(float(tie(var)), 1e-300)
    above, tied = tail.loss > var + equal, np.abs(tail.loss - var) <= equal
    mass = float(tail.reaching(var) - tail.exceeding(var))
    atom = float(np.clip((beyond - tail.exceeding(var)) / mass, 0, 1))
    high, low = tail.quantile(beyond * np.exp(np.array([-1.8, 1.8]) * tail.loss.size**-0.2))
    width = 1e4 * equal if tied.sum() >= _TIES else max((high - low) / 2, 1e4 * equal)
    needed = tail.loss >= var - width - book.amount.max()
    count = len(book.amount)
    simulated, smooth = np.empty((2, BATCHES, count), dtype=np.float32)
    shape, unit = (var, equal, atom, float(width)), beyond * tail.loss.shape[1] * max(es, 1e-300)

    def batch(number: int, tick: Callable[[int], None]) -> np.ndarray:
        sums = np.zeros((count, 4))
        scenarios = engine.scenarios(number).take(needed[number])
        for terms, part, where in engine.parts(scenarios, count):
            kernels.attribute(book, terms, part, shape, sums)
            tick(len(where))
        simulated[number], smooth[number] = sums[:, 0] / unit, sums[:, 2] / unit
        return (sums[:, 1::2].T / unit).astype(np.float32)

    near = sum(engine.each_batch(batch, int(needed.sum()), "Contributions"), np.zeros((2, count)))
    smooth_mean = smooth.mean(axis=0, dtype=float)
    often = (smooth_mean * es > _OFTEN * book.amount) & (book.amount > _OFTEN * (es - var))
    at_var = _shares(_blend(near[0], near[1], _shares(near[1] * ~often), often))
    rest = _shares(smooth_mean * ~often)
    in_tail = (tail.weight * (above + atom * tied)).mean(axis=1) / beyond
    mean = np.zeros(count)
    for number in range(BATCHES):
        blended = _blend(simulated[number].astype(float), smooth[number], rest, often)
        mean += blended / BATCHES
        # A batch with too much weight in the tail would have raised VaR, and shed losses there.
        smooth[number] = blended - at_var * var / max(es, 1e-300) * (in_tail[number] - 1)
    everyone, where = len(engine.law.amount), engine.buckets.obligors
    influence = np.zeros((BATCHES, everyone), dtype=np.float32)
    parts = Parts(np.zeros(everyone), np.zeros(everyone), influence)
    parts.var[where], parts.es[where] = var * at_var, es * _shares(mean)
    smooth -= mean
    smooth *= es
    parts.influence[:, where] = smooth
    return parts


def _blend(
    simulated: np.ndarray, smooth: np.ndarray, shares: np.ndarray, often: np.ndarray
) -> np.ndarray:
    """Smooth values for the obligors that seldom default, moved to their simulated total."""
    if not shares.any():
        return simulated
    gap = simulated[~often].sum() - smooth[~often].sum(dtype=float)
    return np.where(often, simulated, smooth + shares * gap)


def _shares(values: np.ndarray) -> np.ndarray:
    return values / total if (total := values.sum()) > 0 else values


def volatility_parts(engine: Engine) -> np.ndarray:
    """Cov(L_i, L)/sd(L). Defaults are integrated out, so only the factors are simulated."""
    law = engine.law
    amount, classes = law.by_class(law.amount), len(law.member)
    expected = law.by_class(law.expected_losses[1])
    centre = np.divide(expected, amount, out=np.zeros(classes), where=amount > 0)
    batches = spread_out(BATCHES, max(int(_VOLATILITY_WORK / classes / engine.batch_size), 2))
    between, within, count = np.zeros(classes), np.zeros(classes), 0
    for number in batches:
        scenarios = engine.scenarios(number)
        order = np.argsort(scenarios.draw, kind="stable")
        count += len(order)
        for where in np.array_split(order, min(len(order), 1 + len(order) * classes // 10**6)):
            at = scenarios.take(where)
            draws, local = np.unique(at.draw, return_inverse=True)
            a, a_bar, b = (x[local, at.state] for x in law.parameters(draws))
            shift, scale = b * at.factors[:, law.sector], at.scale[:, None]
            p = mean = special.ndtr(a * scale - shift)
            if law.random_recovery:
                mean = special.ndtr(a_bar * scale - shift)
            between += (at.weight * ((mean - centre) @ amount)) @ (mean - centre)
            within += at.weight @ (mean**2 * (1 - p) / np.maximum(p, 1e-300))
    covariance = law.amount * (between[law.class_of] + law.amount * within[law.class_of]) / count
    return covariance / np.sqrt(covariance.sum())
