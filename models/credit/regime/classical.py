"""The paper's estimator: EM on the market alone, then correlations weighted by state."""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError, warn
from ....inference import plots
from ....inference.classical import Classical
from ....inference.draws import PROB, coordinate, interval, label
from ....inference.report.blocks import Block
from ....inference.threads import one_blas_thread, thread_map
from . import market, views
from .market import STATES
from .sampler import Panel

COLUMNS = (*STATES, "pooled")


class RegimeEM(Classical):
    """Steps 1-4 of the paper, with percentile intervals from resampling whole days.

    Attributes
    ----------
    omega
        The probability of the hectic state.
    mu, sigma
        The market's mean and standard deviation, by state.
    log_likelihood
        Of the market's mixture.
    """

    title = "EM and state-weighted correlations"

    def __init__(self, residuals: pd.DataFrame, law: np.ndarray, resamples: int, seed: int) -> None:
        self._panel, self._law = Panel.of(residuals), law
        self._dates, self._firms = residuals.index, coordinate(residuals.columns[1:]).rename("firm")
        self._resamples, self._seed = resamples, seed
        states = pd.Index(STATES, name="state")
        self.omega = float(law[0])
        self.mu = pd.Series(law[1:3], states, name="mu")
        self.sigma = pd.Series(law[3:], states, name="sigma")
        self.log_likelihood = float(market.log_likelihood(self._panel.z, law))
        if market.quiet_extreme(self._panel.z, law):
            warn(
                f"EM's narrower state is centred at {law[2]:.2f} and holds the market's largest "
                "moves, so it is not a quiet one. Use the pooled loadings, or the posterior."
            )
        with one_blas_thread:
            self._alpha, self._slope = (
                pd.DataFrame(x.T, self._firms, list(COLUMNS)) for x in self._regress(law, 1.0)
            )

    def loadings(self, *, prob: float = PROB) -> pd.DataFrame:
        """By firm: loadings and slopes in each state, and the bootstrap intervals of their gaps."""
        summary = self.summary(prob=prob)
        columns: dict[str, np.ndarray] = {}
        for name, table in (("alpha", self._alpha), ("slope", self._slope)):
            columns |= {f"{name}_{state}": table[state].to_numpy() for state in COLUMNS}
            gap = summary.loc[[label(f"{name}_gap", firm) for firm in self._firms]]
            for end, suffix in (("estimate", ""), ("lower", "_lower"), ("upper", "_upper")):
                columns[f"{name}_gap{suffix}"] = gap[end].to_numpy()
        return pd.DataFrame(columns, self._firms)

    def hectic_probability(self, z: Any = None) -> Any:
        """π(z) of equation 13, in the shape of `z`; without it, a Series by date."""
        if z is None:
            z = pd.Series(self._panel.z, self._dates)
        values = market_values(z)
        chance = market.hectic_probability(values.ravel(), self._law).reshape(values.shape)
        if isinstance(z, pd.Series):
            return pd.Series(chance, z.index, name="hectic_probability")
        return chance if chance.ndim else float(chance)

    def correlation(self, state: str = "pooled", *, variance: float = 1.0) -> pd.DataFrame:
        """The firms' pair correlations (equation 2), when the factor has that `variance`."""
        alpha = self._alpha[options.choice("state", state, COLUMNS)].to_numpy()
        return pair_correlation(alpha[None], variance, self._firms)

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        labels = ["omega"]
        labels += [label(*parts) for parts in product(("mu", "sigma", "alpha_mean"), STATES)]
        labels += ["slope_gap_mean"]
        for name in ("alpha", "slope"):
            labels += [label(name, *parts) for parts in product(STATES, self._firms)]
            labels += [label(*x) for x in product((f"{name}_pooled", f"{name}_gap"), self._firms)]
        lower, upper = interval(self._replicates, prob)
        # A few resamples repeat a crash and make it a state, which would swamp their plain sd.
        se = np.diff(interval(self._replicates, 0.6827), axis=0)[0] / 2
        columns = {"estimate": self._estimates(self._law, 1.0)}
        columns |= {"se": se, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=labels)

    def _regress(self, law: np.ndarray, counts: Any) -> tuple[np.ndarray, np.ndarray]:
        """Weighted correlations and slopes, shaped (COLUMNS, firm), each day `counts` times."""
        u, seen, z = self._panel
        hectic = market.hectic_probability(z, law)
        # The floor leaves the pooled answer to a firm that was never seen in a state.
        w = (np.stack([hectic, 1 - hectic, np.ones(z.size)]) + 1e-12) * counts
        total = w @ seen.T
        mean_z, mean_u = (w * z) @ seen.T / total, w @ u.T / total
        var_z = (w * z**2) @ seen.T / total - mean_z**2
        var_u = w @ self._squares.T / total - mean_u**2
        covariance = (w * z) @ u.T / total - mean_z * mean_u
        return covariance / np.sqrt(var_z * var_u), covariance / var_z

    @cached_property
    def _squares(self) -> np.ndarray:
        return self._panel.u**2

    def _estimates(self, law: np.ndarray, counts: Any) -> np.ndarray:
        alpha, slope = self._regress(law, counts)
        shared = [law, alpha[:2].mean(axis=1), [np.mean(slope[0] - slope[1])]]
        return np.concatenate([*shared, *alpha, alpha[0] - alpha[1], *slope, slope[0] - slope[1]])

    @cached_property
    def _replicates(self) -> np.ndarray:
        z = self._panel.z

        def replicate(number: int) -> np.ndarray:
            days = np.random.default_rng([self._seed, number]).integers(z.size, size=z.size)
            law = market.run_em(z[days], self._law, 1e-5)
            return self._estimates(law, np.bincount(days, minlength=z.size))

        return np.array(thread_map(replicate, range(self._resamples), title="Bootstrap"))

    def _table(self, name: str, state: str) -> pd.DataFrame:
        rows = self.summary().loc[[label(name, state, firm) for firm in self._firms]]
        return rows.set_axis(self._firms).rename(columns={"estimate": "mean"})

    def _plots(self) -> dict[str, plots.Plot]:
        return {
            "loadings": plots.Plot(
                lambda firms=None: views.loadings(self._table, firms, plots.ORANGE),
                f"Weighted correlations and slopes by state, with {PROB:.0%} bootstrap intervals.",
            ),
            "gap": plots.Plot(
                lambda: views.hectic_against_quiet(self._table, plots.ORANGE),
                "Each firm's hectic value against its quiet one (the paper's Figures 1 and 2).",
            ),
            "market": plots.Plot(
                lambda: views.mixture(self._panel.z, self._law[None], plots.ORANGE),
                "The market's residuals under the fitted mixture.",
            ),
        }

    def _details(self) -> Iterator[Block]:
        higher = int((self._alpha["hectic"] > self._alpha["quiet"]).sum())
        yield (
            f"EM reaches a log-likelihood of {self.log_likelihood:,.2f} for the market. The "
            f"weighted correlation is higher in the hectic state for {higher:,} of "
            f"{len(self._firms):,} firms. Intervals come from {self._resamples:,} resamples of "
            "whole days. These weights mix the states on days that could be either, so the "
            "classical slope gaps lean toward zero."
        )


def market_values(z: Any) -> np.ndarray:
    try:
        values = np.asarray(z, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise InputError("z must be finite numbers: the market's return in standard deviations.")
    return values


def pair_correlation(alphas: np.ndarray, variance: float, firms: pd.Index) -> pd.DataFrame:
    """α_i α_j σ² / (σ_i σ_j) with σ_i² = α_i²(σ² - 1) + 1, averaged over the rows of `alphas`."""
    variance = options.number("variance", variance, 0)
    scaled = alphas * np.sqrt(variance / (alphas**2 * (variance - 1) + 1))
    matrix = scaled.T @ scaled / len(scaled)
    np.fill_diagonal(matrix, 1.0)
    return pd.DataFrame(matrix, firms, firms)
