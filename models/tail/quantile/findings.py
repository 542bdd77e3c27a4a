"""What can make a quantile regression untrustworthy although its chains converged."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from ....inference.backtest import pinball_loss
from ....inference.diagnostics import Finding
from ....inference.draws import stacked

if TYPE_CHECKING:
    from .results import QuantileFit

_TAIL_ROWS = 5
"""The rows beyond the quantile that each coefficient needs."""
_CLUSTERS = 30


def findings(fit: "QuantileFit") -> Iterator[Finding]:
    design, beta = fit.model._design, stacked(fit.posterior["beta"])
    fitted = design.x @ beta.mean(axis=0).T
    yield from _thin_tails(fit)
    yield from _dependence(fit, fitted)
    ties = list(_ties(fit))
    yield from ties
    if fit.model._calibrate == "none":
        message = "The intervals are the raw posterior's, and too short, most of all in the tails."
        yield Finding("caution", "calibration", message, "Use calibrate='sandwich'.")
    elif not any(finding.level == "fail" for finding in ties):
        yield from _scale(fit, design.y[:, None] - fitted)
        yield from _prior(fit, beta)
    if (share := (np.diff(fitted, axis=1) < 0).any(axis=1).mean()) > 0.01:
        message = f"The fitted quantiles cross at {share:.1%} of the rows; predictions are sorted."
        remedy = "Use levels further apart, fewer terms, or transformed predictors."
        yield Finding("caution", "crossing", message, remedy)


def _scale(fit: "QuantileFit", residuals: np.ndarray) -> Iterator[Finding]:
    """The raw posterior's spread is the bandwidth with which the sandwich reads the density."""
    design, levels, sigma = fit.model._design, fit._levels, fit.model._sigma
    losses = pinball_loss(residuals, levels)
    usual = losses.mean(axis=0).max()
    if sigma is not None and sigma < 0.1 * usual and fit.model._calibrate == "sandwich":
        message = (
            f"sigma={sigma:g} is far below the mean check loss, {usual:.3g}, so the sandwich rests "
            "on very few residuals."
        )
        yield Finding("fail", "scale", message, "Leave sigma out, or use calibrate='bootstrap'.")
    rows, raw = slice(None, None, len(residuals) // 1000 + 1), stacked(fit._raw["beta"])
    spread = (design.x[rows] @ raw[:: len(raw) // 100 + 1].transpose(1, 2, 0)).std(axis=2)
    near = (np.abs(residuals[rows]) < spread.T).mean(axis=0)
    gaussian = 0.8 * np.exp(-(special.ndtri(levels) ** 2) / 2) * np.sqrt(raw.shape[2] / len(losses))
    blurred = near > np.maximum(3 * gaussian + 5 / spread.shape[1], np.minimum(levels, 1 - levels))
    if blurred.any():
        k = (near * blurred).argmax()
        worst = losses[:, k].argmax()
        message = (
            f"At tau={levels[k]:g} the raw posterior is wider than {near[k]:.0%} of the residuals, "
            "which biases the fit and its intervals."
        )
        remedy = "Leave sigma out."
        if sigma is None:
            share = losses[worst, k] / losses[:, k].sum()
            message += f" Row {design.index[worst]} alone makes up {share:.0%} of the loss."
            remedy = "Check the extreme rows, or model a logarithm or a ratio."
        yield Finding("fail" if near[k] > 0.9 else "caution", "scale", message, remedy)


def _prior(fit: "QuantileFit", beta: np.ndarray) -> Iterator[Finding]:
    if fit.model._select:
        return
    gaps = np.abs(beta.mean(axis=0) - fit._extras["exact"]) / beta.std(axis=0)
    k, j = np.unravel_index(gaps.argmax(), gaps.shape)
    if gaps[k, j] > 2:
        message = (
            f"At tau={fit._levels[k]:g} the posterior mean of {fit.model._design.columns[j]} lies "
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
    # The rows that carry a column's variation: a rare level's count, or a skewed size's largest.
    support = np.full(width, float(rows))
    for j in range(int(design.intercept), width):
        squares = (design.x[:, j] - design.intercept * design.x[:, j].mean()) ** 2
        squares /= squares.sum()
        support[j] = 1 / (squares @ squares)
    j, k = int(support.argmin()), tails.argmin()
    if support[j] * tails[k] < 1:
        message = (
            f"{design.columns[j]} rests on about {support[j]:.0f} rows, too few to place a "
            f"quantile at tau={levels[k]:g}, so its interval is unreliable."
        )
        remedy = "Merge rare levels, or take the logarithm of a skewed predictor."
        yield Finding("caution", "tail rows", message, remedy)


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
    on_fit = np.array(fit._extras["on_fit"])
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
