"""The method's own diagnostics."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special, stats

from ....datasets.errors import quote
from ....inference.diagnostics import Finding
from .measures import YEAR

if TYPE_CHECKING:
    from .results import LeveragedETFFit

_COSTS = "If short rates have moved, give rate; if the fund has changed, blank its early returns."


def of(fit: "LeveragedETFFit") -> Iterator[Finding]:
    yield from _questions(fit)
    yield from _index(fit)
    if fit.model._record.tracked:
        yield from _tracking(fit)


def _questions(fit: "LeveragedETFFit") -> Iterator[Finding]:
    model, record = fit.model, fit.model._record
    for whose, question, name, asked in (
        ("scenario", model._ahead, "effective_paths", True),
        ("past span", model._past, "effective_span_paths", model._arguments["span"]),
    ):
        if question.total is None:
            continue
        move = f"The {whose}'s index return of {np.expm1(question.total):+.1%}"
        if record.outside(question):
            message = f"{move} in {question.days} days is beyond any in the fitted history."
            yield Finding("caution", "extrapolation", message, "Read it as a stress test.")
        effective = float(fit.idata["sample_stats"][name].median())
        if effective < min(fit._fewest, model._paths / 2):
            message = f"{move} leaves {effective:.0f} effective paths of {model._paths:,} a draw."
            remedy = f"Refit with simulations={1000 * int(model._paths * 0.15 / effective + 1)}."
            hopeless = asked and effective < 20
            yield Finding("fail" if hopeless else "caution", "resampling", message, remedy)
    if (wipeout := float(fit.posterior["prob_wipeout"].mean())) > 0.001:
        message = f"{wipeout:.1%} of paths lose everything, and have an infinite shortfall."
        yield Finding("caution", "wipe-out", message, "SMC's summaries leave those paths out.")


def _index(fit: "LeveragedETFFit") -> Iterator[Finding]:
    record, d = fit.model._record, fit._pooled
    now, usual = (float(fit.posterior[name].mean()) for name in ("volatility_latest", "volatility"))
    if not d.latest and now > 1.25 * usual:
        message = (
            f"The index's volatility is expected to be {now:.0%} over the horizon, against the "
            f"usual {usual:.0%} that these answers assume."
        )
        yield Finding("caution", "start", message, 'For the coming days, use start_from="latest".')
    x, side = record.x[: record.known], -np.sign(record.leverage)
    worst = int(np.argmax(side * x))
    chance = (d.law * special.ndtr(-side * (x[worst] - d.mu) / d.sigma)).sum(axis=1).mean() * x.size
    if chance < 0.02:
        message = (
            f"The index moved {np.expm1(x[worst]):+.1%} on {quote(record.dates[worst])}, which "
            f"normal states give a {chance:.1%} chance in a history this long."
        )
        remedy = "Far tails and wipe-outs are understated: stress such a day too."
        yield Finding("caution", "jumps", message, remedy)
    tails = fit.backtest()["tail_probability"]
    for where, missed in (("above its 95%", tails < 0.05), ("below its 5%", tails > 0.95)):
        count = int(missed.sum())
        if count > 0.1 * len(tails) and stats.binom.sf(count - 1, len(tails), 0.05) < 0.01:
            message = f"The shortfall was {where} point in {count} of {len(tails)} past windows."
            remedy = _COSTS if record.tracked else "Try more states, or a more recent history."
            yield Finding("caution", "backtest", message, f"See backtest() for when. {remedy}")


def _tracking(fit: "LeveragedETFFit") -> Iterator[Finding]:
    record, days = fit.model._record, fit.model._ahead.days
    errors = np.vstack([record.errors, fit._error_replicates])
    if record.errors.size >= 4 * days:
        seen, *replicated = sliding_window_view(errors, days, axis=1).sum(axis=2).std(axis=1)
        low, middle, high = np.quantile(replicated, [0.01, 0.5, 0.99])
        if not min(low, middle / 1.25) <= seen <= max(high, middle * 1.25):
            message = (
                f"Tracking errors summed over {days} days have an sd of {seen:.2%}, but "
                f"{middle:.2%} in the model."
            )
            yield Finding("caution", "tracking", message, _COSTS)
    if record.errors.size >= 2 * YEAR:
        seen, *replicated = fit.model._fee - errors[:, -YEAR:].sum(axis=1)
        if abs(seen - np.mean(replicated)) > max(3 * float(np.std(replicated)), 0.005):
            message = (
                f"The fund cost {seen:.1%} in the last year fitted, but these answers assume "
                f"{np.mean(replicated):.1%} a year."
            )
            yield Finding("caution", "cost", message, _COSTS)
    cost = fit.posterior["annual_cost"]
    if record.leverage > 0 and cost.quantile(0.99) < 0:
        message = f"The fund earns {-float(cost.mean()):.1%} a year more than its index explains."
        remedy = "Check that the index's returns include dividends."
        yield Finding("caution", "dividends", message, remedy)
