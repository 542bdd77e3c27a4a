"""Whether to trust a fit: its own forecast record, and what its data and priors can support."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ....inference.diagnostics import Finding
from ....inference.draws import PROB, stacked
from ....inference.report.blocks import heading
from .local import UNIT_ROOT

if TYPE_CHECKING:
    from .results import CIRFit

_FEWEST_FORECASTS = 100


def coverage(record: pd.DataFrame, probs: Sequence[float]) -> pd.DataFrame:
    """Coverage by horizon and probability. Its error allows for the overlap of forecasts."""
    rows = {}
    for horizon, ranks in record.groupby("horizon")["rank"]:
        for prob in probs:
            below, above = (ranks.to_numpy() < (1 - prob) / 2), (ranks.to_numpy() > (1 + prob) / 2)
            outside, n = below | above, ranks.size
            span = 2 * int(horizon) - 1
            sums = np.convolve(outside - outside.mean(), np.ones(span))  # Bartlett's weights.
            variance = max(sums @ sums / span / n, prob * (1 - prob))
            rows[horizon, prob] = {
                "forecasts": n,
                "inside": 1 - outside.mean(),
                "se": np.sqrt(variance / n),
                "below": below.mean(),
                "above": above.mean(),
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["horizon", "prob"])


def review(fit: "CIRFit") -> Iterator[Finding]:
    yield from _record(fit._extras["record"])
    model, history = fit.model, fit.model._history
    if model._look_ahead:
        message = (
            "The priors and critical values saw the whole sample, which flatters the backtest."
        )
        yield Finding("caution", "look-ahead", message, 'Use timing="forecast".')
    b, age, sigma = (stacked(fit.posterior[name]) for name in ("b", "age", "sigma"))
    if b.mean() > UNIT_ROOT * b.std():
        message = (
            f"Today's regime cannot be told from a random walk (b is {b.mean():.2g}, with sd "
            f"{b.std():.2g}). Reversion is then overstated, and the intervals of a and b cover too "
            "rarely."
        )
        yield Finding("caution", "mean reversion", message, "Do not use mu or the half-life.")
    steps = max(int(np.median(age)), model._shortest)
    recent = history.rates[-steps - 1 :]
    if (ties := np.mean(np.diff(recent) == 0)) > 0.25:
        message = (
            f"The rate did not move in {ties:.0%} of the last {recent.size - 1:,} steps, so sigma "
            "reflects rounding or a pegged rate, and says little of the next jump."
        )
        remedy = "Use weekly or monthly rates, or a market rate quoted more finely."
        yield Finding("fail" if ties > 0.9 else "caution", "ties", message, remedy)
    prior = model.priors["sigma_squared"]
    weight = np.median(prior["beta"] / sigma**2 / (prior["alpha"] + age / 2))
    if (young := np.mean(age < model._shortest / 2)) > 0.5:
        message = (
            f"A regime has probably just begun ({young:.0%} within {model._shortest // 2} steps). "
            "Its few moves can pass for drift, so sigma may be far too low and the forecast astray."
        )
        remedy = "Until more rates come in, use the larger of this sigma and classical()'s."
        yield Finding("caution", "young regime", message, remedy)
    elif weight > 0.2:
        message = (
            f"About {min(weight, 1):.0%} of today's variance comes from the prior, since the "
            "regime is far calmer than the training period."
        )
        remedy = "See whether the answer moves with a lower beta in priors['sigma_squared']."
        yield Finding("caution", "prior", message, remedy)
    hazards = model._hazards
    if hazards.size > 1 and np.mean(stacked(fit.posterior["hazard"]) == hazards[-1]) > 0.95:
        message = (
            f"Breaks come as often as hazards allows, 1 in {1 / hazards[-1]:.0f} steps. Fat tails "
            "do this: single large moves open short regimes."
        )
        remedy = "Read breaks as changes in volatility, and try higher hazards."
        yield Finding("caution", "breaks", message, remedy)
    if history.dates[-1] != history.calendar[-1]:
        last = heading(history.dates[-1])
        message = f"The series ends in zeros, so today's regime and forecast start from {last}."
        yield Finding("caution", "zeros", message, 'Use zeros="floor", or a shift.')


def _record(record: pd.DataFrame) -> Iterator[Finding]:
    if (count := int((record["horizon"] == 1).sum())) < _FEWEST_FORECASTS:
        message = f"Only {count} forecasts follow the training period: too few to judge intervals."
        yield Finding("caution", "backtest", message, "Use a longer history, or less training.")
        return
    table = coverage(record, (PROB, 0.99))
    central, tail = (table.xs(prob, level="prob") for prob in (PROB, 0.99))

    def held(rows: pd.DataFrame) -> str:
        return " and ".join(f"{x:.1%} at horizon {h}" for h, x in rows["inside"].items())

    gap = (central["inside"] - PROB).abs()
    if (off := central[(gap > 0.05) & (gap > 2 * central["se"])]).size:
        message = f"Past {PROB:.0%} forecast intervals held {held(off)}."
        remedy = "Set limits from the errors in forecasts(), not from these intervals."
        broken = (off["inside"] + 2 * off["se"] < PROB - 0.1).any()
        yield Finding("fail" if broken else "caution", "coverage", message, remedy)
    if (thin := tail[tail["inside"] + 2 * tail["se"] < 0.99]).size:
        message = (
            f"The rate has fatter tails than the model: past 99% intervals held {held(thin)}. "
            "The interval of sigma is then too narrow as well."
        )
        remedy = "Widen extreme quantiles before using them for capital: see interval_coverage()."
        yield Finding("caution", "tails", message, remedy)
    errors = record.groupby("horizon")[["posterior", "no change"]].mean()
    excess = (errors["posterior"] / errors["no change"] - 1).loc[lambda x: x > 0.005]
    if excess.size:
        by = " and ".join(f"{x:.0%} higher at horizon {h}" for h, x in excess.items())
        message = f"The no-change forecast was better: the posterior median's error was {by}."
        remedy = "Take today's rate as the point forecast, and the model for its spread."
        yield Finding("caution", "forecast", message, remedy)
