"""Whether to trust an FCVAR's posterior: its roots, its errors, and the modes of d."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ....datasets.errors import listing
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, interval
from . import system

if TYPE_CHECKING:
    from .results import FractionalFit

CHECK_DRAWS = 200


def review(fit: "FractionalFit[Any]") -> Iterator[Finding]:
    form, d = fit.model._problem.form, fit._theta.d
    if form.d is None:
        yield from _order(fit, d)
    explosive = np.mean(system.growth(fit._theta.take(fit._thinned(CHECK_DRAWS))) > 1.01)
    if explosive > 0.1:
        message = f"{explosive:.0%} of the draws have a root that grows by over 1% a period."
        remedy = "Distrust long forecasts and responses. Take logs, or change the rank."
        yield Finding("fail" if explosive > 0.9 else "caution", "explosive", message, remedy)
    tests = fit.residual_tests()
    if len(bad := tests.index[tests["p_value"] < 0.01 / form.n]):
        message = f"The errors of {listing(bad)} are autocorrelated."
        yield Finding("caution", "lags", message, "See lag_test(), and add a lag.")
    if len(bad := tests.index[tests["p_squares"] < 0.01 / form.n]):
        message = (
            f"The errors of {listing(bad)} have calm and turbulent spells, which the model "
            "lacks. Forecast intervals are too narrow in turbulence, and those of the "
            "coefficients may be too."
        )
        remedy = "Compare with se_sandwich in classical().summary()."
        yield Finding("caution", "changing variance", message, remedy)
    if fit._nu is None and (worst := tests["kurtosis"].max()) > 6:
        message = f"The errors have a kurtosis of up to {worst:.0f}, where normal ones have 3."
        remedy = 'Use errors="student", or se_sandwich in classical().summary().'
        yield Finding("caution", "heavy tails", message, remedy)
    if fit._nu is not None and (nu := np.median(fit._nu)) < 3:
        message = (
            f"The errors have {nu:.1f} degrees of freedom, so turbulent periods get little weight. "
            "The posterior describes the calm ones, and can differ much from classical()."
        )
        remedy = "Rely on what holds in both, or fit a period of even volatility."
        yield Finding("caution", "calm periods", message, remedy)


def _order(fit: "FractionalFit[Any]", d: np.ndarray) -> Iterator[Finding]:
    prior, maxima = fit.model.priors["d"], fit._extras["maxima"]
    for bound in (prior["lower"], prior["upper"]):
        if (share := np.mean(np.abs(d - bound) < 0.02 * (prior["upper"] - prior["lower"]))) > 0.1:
            message = f"{share:.0%} of the draws of d lie at the prior's bound, {bound:g}."
            remedy = "The answer depends on that bound: use fewer lags, fix d, or move it."
            yield Finding("caution", "order", message, remedy)
    form = fit.model._problem.form
    if form.lags and form.rank and np.median(d) < 0.2:
        message = (
            f"With d near {np.median(d):.2f}, the long-run and short-run terms are almost the "
            "same series, so α and Γ offset each other and their signs mean little."
        )
        remedy = "Use fewer lags, or fix d."
        yield Finding("fail", "weak identification", message, remedy)
    curve = fit._extras["profile"].loc[prior["lower"] : np.median(d) / 2]
    if prior["power"] and curve.max() > maxima["log_likelihood"][maxima["chosen"]].item() - 2:
        message = (
            f"The Gaussian likelihood does not rule out a d of {curve.idxmax():.2f}. The lower "
            "end of d's interval rests on the prior, which prefers the largest order that fits."
        )
        remedy = "Fix d at a lower value too, and rely on what holds at both."
        yield Finding("caution", "prior of d", message, remedy)
    lower, upper = interval(d, 0.999)
    chosen, rivals = maxima["d"][maxima["chosen"]].item(), maxima["log_likelihood"].max() - 5
    if (close := maxima["d"][(maxima["log_likelihood"] > rivals) | maxima["chosen"]]).size > 1:
        message = (
            f"The likelihood has rival maxima, at d = {listing(close.round(2))}. α and Γ "
            "mean different things at each."
        )
        remedy = 'See plot("d"). Use fewer lags, fix d, or narrow its prior.'
        yield Finding("caution", "weak identification", message, remedy)
    # A low mode can imitate a higher one, and beat it by chance.
    imitates = form.lags and max(interval(d, PROB)[1], np.median(d) / 0.75) < chosen
    if imitates and chosen < prior["upper"]:
        message = (
            f"The posterior puts d near {np.median(d):.2f}, but the Gaussian likelihood has a "
            f"maximum at {chosen:.2f}. With lags, a low d can imitate a higher one, so d, α "
            "and Γ may all be wrong."
        )
        remedy = "Use fewer lags, or fix d at each value and rely on what holds at both."
        yield Finding("fail", "order", message, remedy)
    elif not lower < chosen < upper:
        message = (
            f"The posterior puts d near {np.median(d):.2f}, and Gaussian maximum likelihood at "
            f"{chosen:.2f}, so their α and Γ are not comparable."
        )
        remedy = "Fix d at each value, and rely on what holds at both."
        yield Finding("caution", "order", message, remedy)
