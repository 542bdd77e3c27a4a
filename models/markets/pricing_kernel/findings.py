"""What limits a fitted pricing kernel."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

import numpy as np

from ....inference.diagnostics import Finding

if TYPE_CHECKING:
    from .results import KernelFit


def findings(fit: "KernelFit") -> Iterator[Finding]:
    yield from _pricing(fit)
    model, q = fit.model, fit._centre.q
    chain, history = model._chain, model._history
    if chain.faults.any():
        counts = " and ".join(f"{n:,} {fault}" for fault, n in chain.faults.items() if n)
        remedy = "model.excluded() lists those left out. Check the quotes' source and timing."
        yield Finding("caution", "quotes", f"Some quotes are faulty: {counts}.", remedy)
    if (beyond := (q.below(chain.strikes[0]) + q.above(chain.strikes[-1])).item()) > 0.05:
        message = (
            f"{beyond:.0%} of the risk-neutral mass lies beyond the strikes, where its shape is "
            "the model's guess. The moments, and all figures out there, rest on it: their "
            "intervals are too narrow, and the chains mix slowly."
        )
        yield Finding("caution", "strikes", message, "Add strikes, or stay within them.")
    if (negative := q.below(0).item()) > 0.001:
        message = f"Smoothing puts {negative:.1%} of the risk-neutral mass on negative prices."
        yield Finding("caution", "negative prices", message, "Give a smaller bandwidth.")
    if history.independent < 30:
        message = (
            f"The history holds about {history.independent:.0f} independent returns, so the "
            "intervals of the historical density and of the kernel are too narrow."
        )
        yield Finding("caution", "history", message, "Give a longer history, and a longer window.")
    moments = q.moments()
    if model._arguments["history"] == "levels":
        message = "Past levels are not the law of the price at expiry, so q/p is no pricing kernel."
        yield Finding("caution", "history", message, "Use history='returns', with a horizon.")
    elif not 0.5 < (ratio := moments["sd"].item() / history.sample.std()) < 2:
        message = (
            f"The risk-neutral spread is {ratio:.2g} times the historical one, so the kernel "
            "mostly shows that today's volatility is not the history's."
        )
        remedy = "Check the horizon, or give prices simulated from today, with history='terminal'."
        yield Finding("caution", "volatility", message, remedy)
    gap = moments["mean"].item() - chain.forward
    if chain.forward_known and abs(gap) > 0.05 * moments["sd"].item():
        message = f"The risk-neutral mean misses the forward by {gap:.3g}, which is an arbitrage."
        yield Finding("caution", "martingale", message, "Use martingale=True.")


def _pricing(fit: "KernelFit") -> Iterator[Finding]:
    chain = fit.model._chain
    errors = chain.calls - fit._centre.q.calls(chain.strikes)[0]
    remedy = (
        "See plot('prices'). Look for stale or American quotes and a wrong forward, or give a "
        "smaller bandwidth and more splines."
    )
    level: Literal["fail", "caution"]
    if chain.has_spreads:
        inside = np.mean(np.abs(errors) <= chain.scales)
        poor, level = inside < 0.9, "fail" if inside < 0.5 else "caution"
        message = f"Only {inside:.0%} of the options are priced inside their spreads."
    else:
        share = np.sqrt(np.mean(errors**2)) / fit._centre.q.calls(chain.forward).item()
        poor, level = share > 0.05, "fail" if share > 0.15 else "caution"
        message = f"The typical pricing error is {share:.0%} of an at-the-money option's price."
    if poor:
        yield Finding(level, "pricing", message, remedy)
    signs = np.sign(errors)
    if (runs := np.mean(signs[1:] * signs[:-1])) > max(0.3, 3 / np.sqrt(len(errors))):
        message = (
            f"{(1 + runs) / 2:.0%} of neighbouring pricing errors share a sign. The model takes "
            "them as independent, so the risk-neutral intervals are too narrow."
        )
        yield Finding("caution", "dependent errors", message, remedy)
