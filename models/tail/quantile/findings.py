"""What can make a quantile regression untrustworthy although its chains converged."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ....inference.backtest import pinball_loss
from ....inference.diagnostics import Finding
from ....inference.draws import stacked

if TYPE_CHECKING:
    from .results import QuantileFit

_TAIL_ROWS = 5
"""The rows beyond the quantile that each coefficient needs."""
_CLUSTERS = 30


def findings(fit: "QuantileFit") -> Iterator[Finding]:
    design, levels = fit.model._design, fit._levels
    beta = stacked(fit.posterior["beta"])
    fitted = design.x @ beta.mean(axis=0).T
    yield from _thin_tails(fit)
    yield from _dependence(fit, fitted)
    yield from _ties(fit)
    if fit.model._calibrate == "none":
        message = "The intervals are the raw posterior's, and too short, most of all in the tails."
        yield Finding("caution", "calibration", message, "Use calibrate='sandwich'.")
    if (share := (np.diff(fitted, axis=1) < 0).any(axis=1).mean()) > 0.01:
        message = f"The fitted quantiles cross at {share:.1%} of the rows; predictions are sorted."
        remedy = "Use levels further apart, fewer terms, or transformed predictors."
        yield Finding("caution", "crossing", message, remedy)
    losses = pinball_loss(design.y[:, None] - fitted, levels)
    shares = losses.max(axis=0) / losses.sum(axis=0)
    if fit.model._sigma is None and len(losses) >= 50 and shares.max() > 0.6:
        k = shares.argmax()
        message = (
            f"Row {design.index[losses[:, k].argmax()]} makes up {shares[k]:.0%} of the loss at "
            f"tau={levels[k]:g}, which inflates sigma and blurs the fit."
        )
        remedy = "Check that row, model the logarithm of the response, or fix sigma."
        yield Finding("caution", "outlier", message, remedy)
    if "exact" in fit._extras:
        gaps = np.abs(beta.mean(axis=0) - fit._extras["exact"]) / beta.std(axis=0)
        k, j = np.unravel_index(gaps.argmax(), gaps.shape)
        if gaps[k, j] > 2 and fit.model._calibrate != "none":
            message = (
                f"At tau={levels[k]:g} the posterior mean of {design.columns[j]} lies "
                f"{gaps[k, j]:.1f} standard deviations from the exact estimate."
            )
            remedy = "If the priors are not meant to pull so hard, widen them; see model.priors."
            yield Finding("caution", "prior", message, remedy)


def _thin_tails(fit: "QuantileFit") -> Iterator[Finding]:
    design, levels = fit.model._design, fit._levels
    tails = np.minimum(levels, 1 - levels)
    rows, width = design.x.shape
    widths = np.full(len(levels), width)
    if fit.model._select:
        widths = np.ceil((stacked(fit.posterior["beta"]) != 0).sum(axis=2).mean(axis=0))
    beyond = np.round(rows * tails, 9)
    if (thin := beyond < _TAIL_ROWS * widths).any():
        k = np.where(thin, beyond, np.inf).argmin()
        message = (
            f"Only {beyond[k]:.3g} of {rows:,} rows are expected beyond tau={levels[k]:g}, for "
            f"{widths[k]:.0f} coefficients; reliable intervals need {_TAIL_ROWS} for each."
        )
        remedy = "Use a less extreme level, fewer terms or more rows."
        yield Finding("fail" if beyond[k] < 1 else "caution", "tail rows", message, remedy)
        return
    support = np.count_nonzero(design.x, axis=0)
    j, k = support.argmin(), tails.argmin()
    if support[j] * tails[k] < 2:
        message = (
            f"{design.columns[j]} rests on {support[j]} rows, too few to place a quantile at "
            f"tau={levels[k]:g}, so its interval is unreliable."
        )
        yield Finding("caution", "tail rows", message, "Merge rare levels, or drop the term.")


def _dependence(fit: "QuantileFit", fitted: np.ndarray) -> Iterator[Finding]:
    design, dependence = fit.model._design, fit.model._dependence
    if dependence.clusters is not None:
        count, width = dependence.units, len(design.columns)
        if count <= width and not fit.model._select:
            message = f"{count} clusters cannot give the uncertainty of {width} coefficients."
            remedy = "Use smaller clusters, or fewer terms, and no dummy for each cluster."
            yield Finding("fail", "clusters", message, remedy)
        elif count < _CLUSTERS:
            message = f"With {count} clusters, under {_CLUSTERS}, intervals tend to be too short."
            yield Finding("caution", "clusters", message, "Read them as a lower bound.")
    elif dependence.lags is None and design.index.dtype.kind == "M":
        hits = (design.y[:, None] < fitted)[design.index.argsort()] - fit._levels
        lagged = (hits[1:] * hits[:-1]).sum(axis=0) / (hits**2).sum(axis=0)
        if lagged.max() > max(0.1, 4 / np.sqrt(len(hits))):
            message = (
                f"Breaches of tau={fit._levels[lagged.argmax()]:g} come in runs (autocorrelation "
                f"{lagged.max():.2f}), but the intervals take the rows as independent."
            )
            yield Finding("caution", "dependence", message, "Pass hac_lags, or cluster.")


def _ties(fit: "QuantileFit") -> Iterator[Finding]:
    """The method needs a density at the quantile, which a lump of equal values does not have."""
    design = fit.model._design
    if fit.model._jitter:
        return
    rows, width = design.x.shape
    remedy = "For whole numbers pass jitter=True; otherwise choose a level clear of the ties."
    on_fit = fit._extras.get("on_fit", np.zeros(1))
    counts = np.unique(design.y, return_counts=True)[1]
    if on_fit.max() > max(5 * width, 0.05 * rows):
        message = (
            f"{on_fit.max():,} of {rows:,} rows lie exactly on the fit at "
            f"tau={fit._levels[on_fit.argmax()]:g}, so its intervals mean little."
        )
        yield Finding("fail", "ties", message, remedy)
    elif counts.max() > max(5, 0.1 * rows):
        message = (
            f"The response is heavily tied: one value fills {counts.max() / rows:.0%} of the rows."
        )
        yield Finding("caution", "ties", message, remedy)
