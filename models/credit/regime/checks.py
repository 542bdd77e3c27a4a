"""What can go wrong with regime loadings, each as a finding with its remedy."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from ....datasets.errors import listing
from ....inference.diagnostics import MIN_ESS, Finding, convergence_table
from ....inference.draws import interval
from ....inference.protocol import Run
from . import market

NOTABLE_WIDENING = 1.25
_MONITORED_FIRMS = 25
_MAX_R_HAT_OF_MANY = 1.025
"""Among thousands of well-mixed quantities, a few pass 1.01 by chance."""
_FEWEST_STATE_DAYS = 30
_RARE_SHARE = 0.35


def monitored_firms(count: int) -> np.ndarray:
    """The positions of the firms that are held to the usual limits: all, or an even spread."""
    return np.linspace(0, count - 1, min(count, _MONITORED_FIRMS)).round().astype(int)


def other_firms(draws: xr.Dataset, run: Run) -> Iterator[Finding]:
    """Convergence of the remaining firms, with a limit on R-hat that allows for their number."""
    count = draws.sizes["firm"]
    rest = np.setdiff1d(np.arange(count), monitored_firms(count))
    if not rest.size:
        return
    table = convergence_table(draws[["alpha", "m", "v", "alpha_pooled"]].isel(firm=rest), "chain")
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if (bad := table.index[~((table["r_hat"] <= _MAX_R_HAT_OF_MANY) & (ess >= MIN_ESS))]).size:
        message = (
            f"Beyond the {_MONITORED_FIRMS} firms in the convergence table, {listing(bad, 3)} have "
            f"R-hat above {_MAX_R_HAT_OF_MANY} or fewer than {MIN_ESS} effective draws."
        )
        yield Finding(
            "fail", "other firms", message, f"Refit with draws={max(2 * run.draws, 1000)}."
        )


def regimes(z: np.ndarray, laws: np.ndarray, em: np.ndarray, joint: bool) -> Iterator[Finding]:
    """Whether the market has two states, and whether they are the ones that were fitted."""
    best = market.log_likelihood(z, em)
    gain = best - stats.norm.logpdf(z, z.mean(), z.std()).sum()
    use_pooled = "Use a longer window, or the one-state loadings in alpha_pooled."
    if gain < 1.5 * np.log(z.size):
        message = (
            f"The market gives little evidence of two states: they raise its log-likelihood by "
            f"{gain:.1f}, where BIC asks for {1.5 * np.log(z.size):.1f}."
        )
        yield Finding("caution", "states", message, use_pooled)
    elif market.quiet_extreme(z, laws):
        message = (
            "The narrower state holds many of the market's largest moves, so the names hectic and "
            "quiet do not describe the two states."
        )
        yield Finding("fail", "states", message, use_pooled)
    elif (days := z.size * np.minimum(laws[:, 0], 1 - laws[:, 0]).mean()) < _FEWEST_STATE_DAYS:
        message = (
            f"The rarer state holds about {days:.0f} days, so its loadings rest on the priors."
        )
        yield Finding("caution", "states", message, use_pooled)
    elif (share := laws[:, 0].mean()) < _RARE_SHARE:
        message = (
            f"Only about {share:.0%} of days are hectic. In such simulations, 90% intervals "
            "for hectic loadings covered about 80%."
        )
        yield Finding("caution", "rare state", message, "Read them so, or use a longer window.")
    if joint:
        some = laws[:: max(1, len(laws) // 200)]
        loss = best - np.median([market.log_likelihood(z, law) for law in some])
        if loss > stats.chi2.ppf(0.99, 5) / 2:
            message = (
                f"The firms have pulled the states away from the market's own, whose "
                f"log-likelihood falls by {loss:.1f}. The states may describe a sector or a few "
                "odd days."
            )
            yield Finding("fail", "states", message, 'Refit with states="market".')


def design_effect(errors: np.ndarray) -> float:
    """The sd of the firms' summed errors, over what it would be if they were independent."""
    return float(np.sqrt(np.sum(errors.sum(axis=0) ** 2) / np.sum(errors**2)))


def shared_errors(errors: np.ndarray) -> Iterator[Finding]:
    """Pooling takes the firms' errors as independent. If not, their average is less certain."""
    if (widening := design_effect(errors)) > NOTABLE_WIDENING:
        message = (
            "The firms move together beyond the market, so the intervals of averages over firms, "
            f"such as slope_gap_mean, should be about {widening:.1f} times as wide, and loadings "
            "on this market understate the firms' correlations."
        )
        remedy = "Use an index closer to these firms, or the bootstrap intervals of classical()."
        yield Finding("caution", "shared errors", message, remedy)


def tails(errors: np.ndarray, seen: np.ndarray, draws: xr.Dataset, nu: float) -> Iterator[Finding]:
    """A loading needs the errors' variance, which the model infers from their scale and ν."""
    implied = draws["tau_pooled"].mean(("chain", "draw")).to_numpy() / np.sqrt(1 - 2 / nu)
    ratio = np.median(np.sqrt((errors**2).sum(axis=1) / seen.sum(axis=1)) / implied)
    if abs(np.log(ratio)) > 0.1:
        effect, change = ("high", "lower") if ratio > 1 else ("low", "higher")
        message = (
            f"The typical firm's errors have {ratio:.2f} times the standard deviation that "
            f"nu={nu:g} implies, so the loadings are too {effect}."
        )
        yield Finding("caution", "tails", message, f"Refit with a {change} nu, and compare by LOO.")


def filtering(parameters: pd.DataFrame | None, z: np.ndarray) -> Iterator[Finding]:
    if parameters is None:
        size = np.abs(z)
        if (carry := np.corrcoef(size[1:], size[:-1])[0, 1]) > 4 / np.sqrt(z.size):
            message = (
                f"The market's volatility clusters (its absolute returns have autocorrelation "
                f"{carry:.2f}), but the model takes days as independent."
            )
            yield Finding("caution", "filter", message, 'Refit with filter="garch".')
    elif (failed := parameters.index[~parameters["converged"]]).size:
        message = f"The GARCH filter did not converge for {listing(failed)}."
        yield Finding("caution", "filter", message, "Look for bad prices in those columns.")


def predictive_table(observed: np.ndarray, replicas: Iterable[np.ndarray]) -> pd.DataFrame:
    ours, theirs = pd.Series(_statistics(observed)), pd.DataFrame(map(_statistics, replicas))
    lower, upper = interval(theirs.to_numpy())
    table = pd.DataFrame({"observed": ours, "model": theirs.mean(), "lower": lower, "upper": upper})
    return table.assign(inside=table["observed"].between(lower, upper))


def _statistics(days: np.ndarray) -> dict[str, float]:
    z, u = days[:, 0], days[:, 1:]
    seen = ~np.isnan(u)
    average = np.nansum(u, axis=1) / np.maximum(seen.sum(axis=1), 1)
    low, high = np.quantile(z, [0.05, 0.95])
    return {
        "Market: kurtosis": stats.kurtosis(z, fisher=False),
        "Market: 1% quantile": np.quantile(z, 0.01),
        "Market: share of days within 0.25 of zero": np.mean(np.abs(z) < 0.25),
        "Average firm on the market's worst 5% of days": average[z <= low].mean(),
        "Average firm on the market's best 5% of days": average[z >= high].mean(),
        "Average firm: sd over days": average.std(),
        "Share of firms' residuals below -3": np.sum(u < -3) / seen.sum(),
    }
