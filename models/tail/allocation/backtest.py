"""Roll the rule and its benchmarks through the history, and score them gross and net of costs.

A decision depends only on the window that ends at its date. The two timings share the decisions:
the tradable one books each on the next period, and the paper's on the window's own last period.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ....datasets import options
from ....datasets.errors import FitWarning, InputError, listing, quote, warn
from ....datasets.sizes import check_size
from ....inference import plots
from ....inference.dcc import orthogonal_garch
from ....inference.draws import PROB, interval
from ....inference.mixing import mixing
from ....inference.protocol import Run
from ....inference.report.blocks import Block, TableBlock, plain_text
from ....inference.report.render import render
from ....inference.threads import thread_map
from . import views
from .optimise import least_variance, risk_parity, shrunk
from .window import GESTALTS, recommend

if TYPE_CHECKING:
    from .model import TailAllocation

STRATEGIES = (*GESTALTS, "core", "sixty_forty", "risk_parity", "mv_ogarch")
CAPTIONS = {
    "wealth": "The backtest's wealth, against the benchmarks.",
    "drawdown": "Each strategy's fall from its own peak.",
    "timings": "What the paper's timing adds, by knowing each period's return.",
    "selection": "How often the backtest's leading satellites were in the hedge set.",
    "sizes": "The sizes of the backtest's hedge sets. An empty one means cash.",
}
_RESAMPLES = 2000
_LARGEST_R_HAT = 1.05


class _Decision(NamedTuple):
    weights: np.ndarray
    """By strategy, over the satellites, the core and the bond. The rest is cash."""
    hedges: np.ndarray
    """Whether each satellite is in the hedge set; under the posterior rule, the probability."""
    facts: dict[str, Any]


class _Book(NamedTuple):
    """Each by period and strategy."""

    gross: np.ndarray
    net: np.ndarray
    turnover: np.ndarray


def run_backtest(
    model: "TailAllocation", method: str, periods: int | None, run: Run
) -> "AllocationBacktest":
    rows, first = len(model._table), model._length - 1
    if rows - first < 3:
        raise InputError(
            f"A backtest needs at least window + 2 = {first + 3} rows, but returns has {rows}. "
            "Add history, or shorten the window."
        )
    if periods is not None:
        first = max(first, rows - periods - (not model._hindsight))
    size = 8 * (rows - first) * (len(STRATEGIES) + 1) * (len(model._assets) + 2)
    check_size("draw_bytes", size, "The backtest's weights", "Ask for fewer periods")
    decisions = thread_map(
        lambda end: _decide(model, end, method, run),
        range(first, rows),
        title="Backtest",
        cores=run.cores,
        progress=run.progress,
    )
    return AllocationBacktest(model, decisions, method, run.seed)


def _decide(model: "TailAllocation", end: int, method: str, run: Run) -> _Decision:
    window, count = model._window(end), len(model._assets)
    weights, hedges, tau = np.zeros((len(STRATEGIES), count + 2)), np.zeros((1, count)), window.tau
    holding = dict(zip(STRATEGIES, weights, strict=True))
    facts: dict[str, Any] = {"rank": window.rank, "tau": np.nan if tau is None else tau}
    fallbacks: set[str] = set()
    if tau is None:
        weights[: len(GESTALTS), count] = 1
    else:
        if method == "classical":
            beta, mass = window.lasso(tau).adaptive[None, 1:], window.even
        else:
            own = replace(run, seed=int(run.rng("Window", end).integers(2**32)))
            intercept, beta = window.sample(tau, model._priors, own)
            fitted = window.monitored(intercept, beta)
            facts["r_hat"] = mixing(np.moveaxis(fitted, -1, 0))[:, 3].max()
            beta, mass = beta.reshape(-1, count), window.bootstrap(own.rng("Mass"), intercept.size)
        hedges = window.hedges(beta, tau, mass)
        for gestalt in GESTALTS:
            found = window.allocate(hedges, mass, gestalt)
            holding[gestalt][:count] = (
                found.weights[0] if method == "classical" else recommend(found.weights)
            )
            fallbacks |= {name for name, share in found.fallbacks.items() if share > 0.5}
        held = holding[model._gestalt][None, :count]
        facts["tail_return"] = window.risk(held, tau, window.even, None)[0][0]
    facts["fallbacks"] = ", ".join(sorted(fallbacks))

    holding["core"][count] = 1
    holding["sixty_forty"][count:] = 0.6, 0.4 * (model._roles["bond"] is not None)
    returns = window.simple[:, window.eligible]
    covariance = shrunk(np.atleast_2d(np.cov(returns.T))[None], len(returns))[0][0]
    holding["risk_parity"][window.eligible] = risk_parity(covariance)
    means = returns.mean(axis=0)
    excess = means - np.quantile(means, model._rules.target)
    forecast = orthogonal_garch(returns)
    holding["mv_ogarch"][window.eligible] = least_variance(forecast[None], excess[None])[0]
    return _Decision(weights, hedges.mean(axis=0), facts)


def book(weights: np.ndarray, returns: np.ndarray, start: np.ndarray, cost: float) -> _Book:
    """Trade from `start` into `weights` (period, strategy, asset), and earn the simple returns."""
    gross = np.einsum("tsa,ta->ts", weights, returns)
    drifted = weights * (1 + returns[:, None]) / (1 + gross[..., None])
    before = np.concatenate([np.broadcast_to(start, weights[:1].shape), drifted[:-1]])
    turnover = np.abs(weights - before).sum(axis=2)
    return _Book(gross, (1 - cost * turnover) * (1 + gross) - 1, turnover)


def performance(returns: np.ndarray, risk_free: np.ndarray) -> dict[str, np.ndarray]:
    """Terminal wealth, the Sharpe ratio of one period and the maximum drawdown, along axis 0."""
    wealth, spread = np.cumprod(1 + returns, axis=0), returns.std(axis=0)
    excess = (returns - risk_free).mean(axis=0)
    return {
        "wealth": wealth[-1],
        "sharpe": excess / np.where(spread > 0, spread, np.nan),
        "drawdown": _drawdown(wealth).max(axis=0),
    }


def _drawdown(wealth: np.ndarray) -> np.ndarray:
    return np.asarray(1 - wealth / np.maximum(np.maximum.accumulate(wealth, axis=0), 1))


class AllocationBacktest(plots.Plotted):
    """The three gestalts and four benchmarks, each starting with a wealth of 1 in the core.

    Rows are dated by the period whose return they earn. Cash earns nothing.

    Attributes
    ----------
    method
        "classical" or "posterior".
    hindsight
        Whether the model has the paper's timing, under which these results could not be traded.
    """

    def __init__(
        self, model: "TailAllocation", decisions: list[_Decision], method: str, seed: int
    ) -> None:
        self.method, self.hindsight = method, model._hindsight
        self._model, self._seed = model, seed
        table, roles = model._table.tail(len(decisions)), model._roles
        bond, rate = (
            np.zeros(len(table)) if roles[role] is None else table[roles[role]].to_numpy()
            for role in ("bond", "risk_free")
        )
        logs = np.column_stack([table[model._assets], table[roles["core"]], bond])
        self._returns, self._rate = np.expm1(logs), rate[:, None]
        self._weights = np.array([decision.weights for decision in decisions])
        self._skipped = int(not self.hindsight)
        booked = decisions[: len(decisions) - self._skipped]
        self._dates = table.index[self._skipped :].rename(table.index.name or "date")
        self._hedges = np.array([decision.hedges for decision in booked])
        self._facts = pd.DataFrame([decision.facts for decision in booked], self._dates)
        self._book = self._booked(self.hindsight, self._skipped)
        for message, category in self._doubts(logs[self._skipped :]):
            warn(message, category)

    def summary(self) -> pd.DataFrame:
        """Terminal wealth, Sharpe ratio a period and maximum drawdown, gross and net of costs.

        `turnover` is the mean value bought and sold in a period, as a share of wealth.
        """
        return self._marked(self._scores(self._book, self._skipped))

    def timings(self) -> pd.DataFrame:
        """The tradable and the hindsight results side by side, over the same periods."""
        tables = {
            name: self._scores(self._booked(name == "hindsight", 1), 1)[
                ["wealth_gross", "wealth_net", "sharpe_gross", "sharpe_net"]
            ]
            for name in ("tradable", "hindsight")
        }
        both = pd.concat(tables, names=["timing"]).swaplevel()
        return both.loc[list(STRATEGIES)]

    def differences(
        self,
        against: str = "core",
        *,
        net: bool = True,
        prob: float = PROB,
        block: int | None = None,
    ) -> pd.DataFrame:
        """Each strategy's terminal wealth and Sharpe ratio, less those of `against`.

        Intervals are from a circular block bootstrap that keeps each period's returns together.
        `block` defaults to the cube root of the number of periods.
        """
        base = STRATEGIES.index(options.choice("strategy", against, STRATEGIES))
        returns, rate = self.returns(net=net).to_numpy(), self._rate[self._skipped :]
        count = len(returns)
        block = round(count ** (1 / 3)) if block is None else options.integer("block", block)
        if block >= count:
            raise InputError(f"block={block} must be less than the {count} periods booked.")
        starts = np.random.default_rng(self._seed).integers(
            count, size=(_RESAMPLES, -(-count // block))
        )
        picks = (starts[..., None] + np.arange(block)).reshape(_RESAMPLES, -1)[:, :count] % count
        picks = np.vstack([np.arange(count), picks])
        parts = [performance(returns[rows.T], rate[rows.T]) for rows in np.array_split(picks, 20)]
        columns = {}
        for name in ("wealth", "sharpe"):
            values = np.concatenate([part[name] for part in parts])
            gaps = np.nan_to_num(values) - np.nan_to_num(values[:, [base]])
            columns[name] = values[0] - values[0, base]
            columns[f"{name}_lower"], columns[f"{name}_upper"] = interval(gaps[1:], prob)
        table = pd.DataFrame(columns, pd.Index(STRATEGIES, name="strategy"))
        return self._marked(table.drop(against))

    def sign_tests(self, *, net: bool = True) -> pd.DataFrame:
        """For each pair, how often each earned more, and a two-sided sign test without the ties."""
        returns, rows = self.returns(net=net), []
        for one, other in combinations(STRATEGIES, 2):
            gap = returns[one] - returns[other]
            wins, losses = int((gap > 1e-12).sum()), int((gap < -1e-12).sum())
            p_value = stats.binomtest(wins, wins + losses).pvalue if wins + losses else 1.0
            rows.append((one, other, wins, losses, len(gap) - wins - losses, p_value))
        table = pd.DataFrame(
            rows, columns=["strategy", "against", "wins", "losses", "ties", "p_value"]
        )
        return self._marked(table.set_index(["strategy", "against"]))

    def returns(self, *, net: bool = True) -> pd.DataFrame:
        """Each strategy's simple return in each period."""
        values = self._book.net if options.flag("net", net) else self._book.gross
        return self._marked(pd.DataFrame(values, self._dates, list(STRATEGIES)))

    def wealth(self, *, net: bool = True) -> pd.DataFrame:
        """Each strategy's wealth at the end of each period."""
        return (1 + self.returns(net=net)).cumprod()

    def weights(self, strategy: str | None = None) -> pd.DataFrame:
        """What a strategy, by default the model's gestalt, held during each period."""
        model = self._model
        k = STRATEGIES.index(options.choice("strategy", strategy or model._gestalt, STRATEGIES))
        names = [*model._assets, *filter(None, (model._roles["core"], model._roles["bond"]))]
        table = pd.DataFrame(self._weights[: len(self._dates), k, : len(names)], self._dates, names)
        table[views.CASH] = (1 - table.sum(axis=1)).round(12).clip(lower=0)
        return self._marked(table)

    def decisions(self) -> pd.DataFrame:
        """What lay behind each period's holding.

        `tau` is missing while the core is held. `size` counts the hedge set, or its posterior mean.
        `tail_return` is the basket's in-sample return in the core's tail. `fallbacks` are those
        that any gestalt needed; under the posterior rule, in most of its baskets.
        """
        columns = ["rank", "tau", "size", "tail_return", "fallbacks"]
        table = self._facts.assign(size=self._hedges.sum(axis=1))
        return self._marked(
            table.reindex(columns=columns + ["r_hat"] * (self.method == "posterior"))
        )

    def selection(self) -> pd.DataFrame:
        """Of the periods hedged at each level, the share with each satellite in the hedge set."""
        hedges = pd.DataFrame(self._hedges, columns=self._model._assets.rename("asset"))
        table = hedges.groupby(self._facts["tau"].to_numpy()).mean().T
        table = table.reindex(columns=pd.Index(self._model._rules.taus, name="tau"))
        order = hedges.sum().sort_values(ascending=False, kind="stable")
        return self._marked(table.loc[order.index[order > 0]])

    def sizes(self) -> pd.DataFrame:
        """How many periods had a hedge set of each size, by level. A size of 0 is cash."""
        sizes, taus = self._hedges.sum(axis=1).round().astype(int), self._facts["tau"].to_numpy()
        counts = {
            tau: np.bincount(sizes[taus == tau], minlength=sizes.max() + 1)
            for tau in self._model._rules.taus
        }
        return self._marked(pd.DataFrame(counts).rename_axis(index="size", columns="tau"))

    def __repr__(self) -> str:
        return f"{self._title()}\n{plain_text(self.summary())}"

    def _repr_html_(self) -> str:
        return render("card.html", title=self._title(), blocks=[TableBlock(self.summary())])

    def _booked(self, hindsight: bool, skipped: int) -> _Book:
        weights = self._weights[skipped:] if hindsight else self._weights[:-1]
        start = self._weights[0, STRATEGIES.index("core")]
        return book(weights, self._returns[skipped:], start, self._model._cost)

    def _scores(self, booked: _Book, skipped: int) -> pd.DataFrame:
        gross, net = (performance(x, self._rate[skipped:]) for x in (booked.gross, booked.net))
        columns = {
            f"{name}_{kind}": scores[name]
            for name in gross
            for kind, scores in (("gross", gross), ("net", net))
        }
        columns["turnover"] = booked.turnover.mean(axis=0)
        return pd.DataFrame(columns, pd.Index(STRATEGIES, name="strategy"))

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        return views.marked(table, self.hindsight)

    def _doubts(self, logs: np.ndarray) -> Iterator[tuple[str, type[Warning]]]:
        assets, largest = self._model._assets, self._model._rules.largest_return or np.inf
        held = self._weights[: len(logs), :, : len(assets)].any(axis=1)
        if (wild := (held & (np.abs(logs[:, : len(assets)]) > largest)).any(axis=0)).any():
            yield (
                f"The backtest books returns beyond largest_return for {listing(assets[wild])}, "
                "which no earlier window could screen. If they are errors, correct them.",
                FitWarning,
            )
        if "r_hat" in self._facts and (poor := (self._facts["r_hat"] > _LARGEST_R_HAT).sum()):
            yield (
                f"R-hat passes {_LARGEST_R_HAT} in {poor} windows, whose weights are noisy: see "
                "decisions(). Use more draws.",
                FitWarning,
            )

    def _title(self) -> str:
        timing = views.HINDSIGHT if self.hindsight else "Weights earn the next period's return."
        return (
            f"Backtest of the {self.method} rule over {len(self._dates):,} periods to "
            f"{quote(self._dates[-1])}, at a cost of {100 * self._model._cost:g}% of value traded. "
            f"{timing}"
        )

    def _verdict(self) -> str:
        """Whether the model's gestalt paid, in a sentence."""
        gestalt, table = self._model._gestalt, self.summary()
        gross, net = table.loc[gestalt, ["wealth_gross", "wealth_net"]]
        lower, upper = self.differences().loc[gestalt, ["wealth_lower", "wealth_upper"]]
        timing = "In hindsight, which could not have been traded" if self.hindsight else "As traded"
        outcome = (
            "did not pay" if upper < 0 else "paid" if lower > 0 else "made no clear difference"
        )
        return (
            f"{timing}, switching {outcome}. The {self.method} {gestalt} rule turned 1 into "
            f"{net:.3f} after costs ({gross:.3f} before) over {len(self._dates):,} periods, where "
            f"holding the core gave {table.loc['core', 'wealth_net']:.3f}. The {PROB:.0%} interval "
            f"for the difference is {lower:.3f} to {upper:.3f}."
        )

    def _blocks(self) -> Iterator[Block]:
        yield self._title()
        caption = "Terminal wealth, Sharpe ratio a period, maximum drawdown and mean turnover."
        if self._model._roles["bond"] is None:
            caption += " No bond was given, so sixty_forty holds 40% in cash."
        if self._model._roles["risk_free"] is None:
            caption += " The risk-free return is taken as zero."
        yield TableBlock(self.summary(), caption)
        caption = f"Net results less the core's, with {PROB:.0%} block bootstrap intervals."
        yield TableBlock(self.differences(), caption)
        caption = "The same decisions, booked as tradable and with the paper's hindsight."
        yield TableBlock(self.timings().loc[[*GESTALTS]], caption)
        tests = self.sign_tests()
        tests = tests[[self._model._gestalt in pair for pair in tests.index]]
        yield TableBlock(tests, "Sign tests on net returns: the periods that each strategy won.")
        counts = self._facts["fallbacks"].str.findall(r"\w[^,]*").explode().value_counts()
        if counts.size:
            used = "; ".join(f"{name} in {count}" for name, count in counts.items())
            yield f"Of {self._facts['tau'].count()} hedged periods, fallbacks were needed: {used}."

    def _plots(self) -> dict[str, plots.Plot]:
        color = plots.ORANGE if self.method == "classical" else plots.BLUE

        def both() -> dict[str, pd.DataFrame]:
            return {"Before costs": self.wealth(net=False), "After costs": self.wealth()}

        def drawdown() -> plots.Figure:
            tables = {
                name: -x.apply(lambda w: _drawdown(w.to_numpy())) for name, x in both().items()
            }
            return views.paths(tables, "Fall from the peak", color, percent=True)

        def timings() -> plots.Figure:
            dates = self._dates[1 - self._skipped :]
            tables = {
                title: pd.DataFrame(1 + self._booked(hindsight, 1).net, dates, list(STRATEGIES))
                .cumprod()
                .iloc[:, : len(GESTALTS) + 1]
                for title, hindsight in (("Tradable", False), ("Hindsight: not tradable", True))
            }
            return views.paths(tables, "Wealth after costs, from 1", color)

        found = {
            "wealth": lambda: views.paths(both(), "Wealth, from 1", color),
            "drawdown": drawdown,
            "timings": timings,
            "selection": lambda: views.shares(self.selection(), "Share of periods", color),
            "sizes": lambda: views.sizes(self.sizes(), color),
        }
        made = {kind: plots.Plot(found[kind], caption) for kind, caption in CAPTIONS.items()}
        return views.stamped(made, self.hindsight)
