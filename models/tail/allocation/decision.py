"""Today's decision, as the fit and the classical rule both state it."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError, listing, quote
from .views import CASH, HINDSIGHT

if TYPE_CHECKING:
    from .model import TailAllocation


def regime(model: "TailAllocation") -> pd.Series:
    window = model._latest
    facts = {
        "date": model._table.index[-1],
        "core_return": window.core[-1],
        "rank": window.rank,
        "regime": "core" if window.tau is None else "hedge",
        "tau": window.tau,
        "timing": "hindsight" if model._hindsight else "tradable",
    }
    return pd.Series(facts, name="value", dtype=object)


def in_words(model: "TailAllocation") -> str:
    window = model._latest
    action = "hold the core" if window.tau is None else f"switch to the tau={window.tau:g} basket"
    return (
        f"At {quote(model._table.index[-1])}, {model._core.name} returned "
        f"{np.expm1(window.core[-1]):.2%}, and {window.rank:.0%} of the window's periods were as "
        f"bad or worse. The rule says to {action}"
        + (f". {HINDSIGHT}" if model._hindsight else " for the next period.")
    )


def position(model: "TailAllocation", tau: float | None) -> int | None:
    """Where a level stands in the ladder: by default today's, which is None in the core regime."""
    taus = model._rules.taus
    if (tau := model._latest.tau if tau is None else options.probability("tau", tau)) is None:
        return None
    near = np.flatnonzero(np.abs(np.array(taus) - tau) < 1e-12)
    if not near.size:
        raise InputError(f"tau={tau:g} is not on the ladder. Choose from {listing(taus)}.")
    return int(near[0])


def holdings(model: "TailAllocation", weights: np.ndarray | None) -> pd.DataFrame:
    """A `weight` for each satellite and for cash; or, given None, for the core alone."""
    if weights is None:
        names, weights = [model._core.name], np.ones(1)
    else:
        names, weights = (
            [*model._assets, CASH],
            np.r_[weights, max(round(1 - weights.sum(), 12), 0)],
        )
    return pd.DataFrame({"weight": weights}, pd.Index(names, name="asset"))


def core_tail(model: "TailAllocation") -> np.ndarray:
    """The core's own mean return in its tail, at each level."""
    window = model._latest
    returns = np.expm1(window.core)
    return np.concatenate([window.tail_means(x, window.even, returns) for x in model._rules.taus])
