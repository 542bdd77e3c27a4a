"""The priors of a single index, as a user sees them. All are on standardised data."""

from collections.abc import Mapping
from typing import Any

from ...priors import Prior
from .posterior import IndexPrior


def default_priors(terms: int, bend_sd: float | None, *, dated: bool = True) -> dict[str, Prior]:
    """The normal ones are centred on zero. A linear link has no `bend_sd`."""
    return {
        "intercept": Prior("Normal", sigma=2.5),
        "slope": Prior("Normal", sigma=2.5),
        **({"bend_scale": Prior("HalfNormal", sigma=bend_sd)} if bend_sd else {}),
        "inclusion": Prior("Beta", alpha=1, beta=max(1, terms / 5)),
        **({"var_slope": Prior("Normal", sigma=0.5)} if dated else {}),
    }


def index_prior(priors: Mapping[str, Prior], knots: int, **sizes: Any) -> IndexPrior:
    bends = "bend_scale" in priors
    return IndexPrior(
        knots=knots * bends,
        intercept_sd=priors["intercept"]["sigma"],
        slope_sd=priors["slope"]["sigma"],
        bend_sd=priors["bend_scale"]["sigma"] if bends else 1.0,
        inclusion=(priors["inclusion"]["alpha"], priors["inclusion"]["beta"]),
        **sizes,
    )
