"""The loss engine: the predictive distribution, and the posterior of its risk measures."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import special

from ....inference.protocol import Run
from ....inference.threads import core_count, run_tasks, thread_map
from . import kernels
from .buckets import Buckets
from .kernels import Scenarios, Terms
from .law import Law
from .proposal import Proposal
from .tail import Tail

BATCHES = 32
"""Independent replicates. Each has its own run of posterior draws, so errors include theirs."""
LEAST_SCENARIOS = 64 * BATCHES
USUAL_DEPTH = 5
RISK_DRAWS = 200
_WORK = 2.5e7
"""The default number of scenarios times the cost of one."""
_MOST_TERMS = 2e7
"""Draws × cells. Past it the draws are thinned, to no fewer than RISK_DRAWS."""
_HELD_TERMS = 500_000
_HELD_OBLIGORS = 4_000_000
"""Threads × obligors, since each thread has arrays by obligor."""
_STEP = 2e7
"""The work between two chances for Ctrl-C."""


def depth_of(level: float) -> int:
    """Scenarios reach a tenth of the level's tail probability, and 10^-5 at least."""
    return max(USUAL_DEPTH, math.ceil(1 - math.log10(1 - level) - 1e-6))


class Engine:
    """Simulates one law. Everything that it returns is decided by the run's seed."""

    def __init__(self, law: Law, run: Run, depth: int, scenarios: int | None) -> None:
        self.law, self.run = law, run
        self.buckets = Buckets(law)
        self.proposal = Proposal(law, self.buckets, depth)
        if scenarios is None:
            scenarios = int(np.clip(_WORK / self.buckets.cost, 4096, 131_072))
        self.batch_size = -(-scenarios // BATCHES)

    @property
    def _draws(self) -> np.ndarray:
        most = max(RISK_DRAWS, int(_MOST_TERMS / self.buckets.cells))
        return spread_out(len(self.law.draws), most)

    def predictive(self) -> Tail:
        """Scenarios pooled over the posterior."""

        def batch(number: int, tick: Callable[[int], None]) -> np.ndarray:
            scenarios = self.scenarios(number)
            result = np.empty((2, len(scenarios.key)))
            for terms, part, where in self.parts(scenarios, self.buckets.cost):
                result[:, where] = kernels.simulate(self.proposal.book, terms, part)
                tick(len(where))
            return result

        batches = self.each_batch(batch, BATCHES * self.batch_size, "Simulating losses")
        return Tail(*np.stack(batches, axis=1))

    def posterior(self, levels: Sequence[float] | np.ndarray) -> np.ndarray:
        """EL, VaR and ES under each of RISK_DRAWS draws, shaped (3, draw, level).

        All draws share their random numbers, so their spread is the posterior's and not noise.
        They share those numbers' error too. It is measured at the posterior mean, against a run
        of full length, and taken out.
        """
        law, beyond = self.law, 1 - np.asarray(levels)
        count = max(self.batch_size, 256 if self.buckets.cost < 20_000 else 128)
        common = self.proposal.draw(self.run.rng("common scenarios"), count)
        centre = copy.copy(self)
        centre.law = law.plug_in()

        def simulate(engine: Engine, draw: int) -> Tail:
            weight = common.weight * engine.law.draws.weight[draw, common.state]
            scenarios, terms = common._replace(weight=weight), engine._terms(np.array([draw]))
            loss, weight = kernels.simulate(self.proposal.book, terms, scenarios)
            return Tail(loss[None], weight[None])

        short, full = simulate(centre, 0), centre.predictive()
        var = full.quantile(beyond)
        mass = [tail.reaching(var) + tail.exceeding(var) for tail in (short, full)]
        adjusted = beyond * _ratio(*mass)
        stretch = _ratio(full.excess(var) / beyond, short.excess(var) / adjusted)

        def measures(draw: int) -> np.ndarray:
            tail = simulate(self, draw)
            var = tail.quantile(adjusted)
            es = np.minimum(var + stretch * (tail.shortfall(adjusted) - var), law.amount.sum())
            return np.array([np.full(len(var), law.expected_losses[0][draw]), var, es])

        draws, cores, progress = self._representative().tolist(), self.run.cores, self.run.progress
        found = thread_map(measures, draws, title="Risk by draw", cores=cores, progress=progress)
        return np.stack(found, axis=1)

    def _representative(self) -> np.ndarray:
        """Draws at evenly spaced ranks of the loss in a downturn: truer than a random few."""
        law, draws = self.law, self._draws
        if len(draws) <= RISK_DRAWS:
            return draws
        amount, downturn = law.by_class(law.amount), []
        for which in np.array_split(draws, 1 + len(draws) * len(amount) // _HELD_TERMS):
            _, a_bar, b = law.parameters(which)
            downturn.append((special.ndtr(a_bar + 2.7 * abs(b)) @ amount).max(axis=1))
        ranks = (np.arange(RISK_DRAWS) + 0.5) * len(draws) / RISK_DRAWS
        return np.sort(draws[np.argsort(np.concatenate(downturn))[ranks.astype(int)]])

    def scenarios(self, batch: int) -> Scenarios:
        """One batch, with each scenario under a posterior draw of the batch's own."""
        rng = self.run.rng("scenarios", batch)
        scenarios = self.proposal.draw(rng, self.batch_size)
        first, end = (len(self._draws) * k // BATCHES for k in (batch, batch + 1))
        own = rng.permutation(self._draws[first : max(end, first + 1)])
        draw = np.resize(own, len(scenarios.key))
        weight = scenarios.weight * self.law.draws.weight[draw, scenarios.state]
        return scenarios._replace(draw=draw, weight=weight)

    def parts(
        self, scenarios: Scenarios, cost: float
    ) -> Iterator[tuple[Terms, Scenarios, np.ndarray]]:
        """Scenarios of that cost in pieces that are quick and small, with terms and positions."""
        draws, local = np.unique(scenarios.draw, return_inverse=True)
        held = max(_HELD_TERMS // self.buckets.cells, 1)
        for first in range(0, len(draws), held):
            terms = self._terms(draws[first : first + held])
            rows = np.flatnonzero((local >= first) & (local < first + held))
            for where in np.array_split(rows, math.ceil(len(rows) * cost / _STEP)):
                yield terms, scenarios.take(where)._replace(draw=local[where] - first), where

    def each_batch[R](
        self, work: Callable[[int, Callable[[int], None]], R], steps: int, title: str
    ) -> list[R]:
        most = max(_HELD_OBLIGORS // len(self.buckets.obligors), 2)
        cores, progress = min(core_count(self.run.cores), most), self.run.progress
        return run_tasks(
            work, range(BATCHES), steps=steps, title=title, cores=cores, progress=progress
        )

    def _terms(self, draws: np.ndarray) -> Terms:
        if len(self.law.draws) == 1:
            return self._only_terms
        return self.buckets.terms(self.law.parameters(draws))

    @cached_property
    def _only_terms(self) -> Terms:
        return self.buckets.terms(self.law.parameters(np.zeros(1, dtype=int)))


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.ones_like(above), where=(above > 0) & (below > 0))


def spread_out(total: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced positions."""
    count = min(total, most)
    return np.arange(count) * total // count
