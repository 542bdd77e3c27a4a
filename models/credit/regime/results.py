"""The posterior of the regime loadings: answers, checks and the one-state comparison."""

from collections.abc import Iterator
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ....datasets import options
from ....inference import plots
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, describe, interval, stacked
from ....inference.fit import Fit
from ....inference.loo import Loo, Pointwise, compare
from ....inference.report.blocks import Block, TableBlock
from ...likelihoods.regimes import draw_days
from . import checks, firms, market, views
from .classical import COLUMNS, market_values, pair_correlation
from .market import STATES
from .sampler import Panel, joint_densities

if TYPE_CHECKING:
    from .model import RegimeFactorLoadings  # noqa: F401

_PARAMETERS = ("omega", "mu", "sigma", "intercept", "slope", "tau")
_FEW_DRAWS = 500
"""About how many draws stand for the posterior in curves and state probabilities."""


class RegimeFit(Fit["RegimeFactorLoadings"]):
    """The two-state posterior, and its one-state rival in the variables ending in `_pooled`.

    Within a state, `alpha` is a firm's correlation with the market, `slope` its regression slope,
    and `m` and `v` its mean and standard deviation. A gap is hectic minus quiet. All are on the
    scale of standardised residuals.
    """

    _reported = (
        "omega", "mu", "sigma", "alpha_mean", "slope_gap_mean", "alpha", "alpha_pooled",
        "alpha_gap", "slope", "slope_pooled", "slope_gap",
    )  # fmt: skip

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.model._filtered is None:  # Loaded from a file: the filter need not run again.
            self.model._filtered = self.residuals(), self._extras["filter"]

    def residuals(self) -> pd.DataFrame:
        """The standardised residuals that were fitted, by date, the market first."""
        table = self.idata["observed_data"]["residuals"].to_pandas()
        return table.rename_axis(columns=None).copy()

    def garch(self) -> pd.DataFrame:
        """Each series' AR(1)-GARCH(1,1) parameters, in the units of its returns."""
        if self._extras["filter"] is None:
            raise self._not_applicable("GARCH parameters with filter=None", 'filter="garch"')
        return self._extras["filter"].copy()

    def regimes(self, *, prob: float = PROB) -> pd.DataFrame:
        """Each state's share of days, the market's law in it, and the firms' average response."""
        draws = self.posterior
        parts = {
            "share of days": xr.concat([draws["omega"], 1 - draws["omega"]], draws["state"]),
            "market mean": draws["mu"],
            "market sd": draws["sigma"],
            "average loading": draws["alpha_mean"],
            "average slope": draws["slope"].mean("firm"),
        }
        rows = pd.MultiIndex.from_product([list(parts), STATES], names=["quantity", "state"])
        return describe(xr.Dataset(parts), prob).set_axis(rows).drop(columns="median")

    def loadings(self, *, prob: float = PROB) -> pd.DataFrame:
        """By firm: mean loadings and slopes in each state, and the intervals of their gaps."""
        columns = {}
        for name in ("alpha", "slope"):
            for state in COLUMNS:
                columns[f"{name}_{state}"] = self._draws(name, state).mean(axis=0)
            gap = stacked(self.posterior[f"{name}_gap"])
            columns[f"{name}_gap"] = gap.mean(axis=0)
            columns[f"{name}_gap_lower"], columns[f"{name}_gap_upper"] = interval(gap, prob)
        return pd.DataFrame(columns, self._firms)

    def correlation(self, state: str = "pooled", *, variance: float = 1.0) -> pd.DataFrame:
        """The posterior mean of the firms' pair correlations through the market (equation 2).

        `variance` is the factor's, as a multiple of its usual variance in that state.
        """
        alphas = self._draws("alpha", options.choice("state", state, COLUMNS))
        return pair_correlation(alphas, variance, self._firms)

    def hectic_probability(self, z: Any = None) -> Any:
        """The posterior probability that each date was hectic, as a Series.

        Given market residuals `z`, the probability at those instead, in their shape.
        """
        if z is None:
            return pd.Series(self._by_date, self._dates, name="hectic_probability", copy=True)
        values, laws = market_values(z), self._laws[self._few]
        chance = np.zeros(values.size)
        for law in laws:
            chance += market.hectic_probability(values.ravel(), law) / len(laws)
        if isinstance(z, pd.Series):
            return pd.Series(chance, z.index, name="hectic_probability")
        return chance.reshape(values.shape) if values.ndim else float(chance[0])

    def compare_states(self) -> pd.DataFrame:
        """Two states against one by LOO over days, best first, as `riskzoo.compare` gives it."""
        return self._comparison.copy()

    def predict(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        raise self._not_applicable("forecast of returns", "hectic_probability(z) or loadings()")

    # The draws as the kernels take them.

    @cached_property
    def _panel(self) -> Panel:
        return Panel.of(self.residuals())

    @property
    def _dates(self) -> pd.Index:
        return self.idata["observed_data"].to_dataset().get_index("date")

    @property
    def _firms(self) -> pd.Index:
        return self.posterior.get_index("firm")

    @property
    def _few(self) -> slice:
        return slice(None, None, max(1, self._draw_count // _FEW_DRAWS))

    @property
    def _weights(self) -> np.ndarray:
        return np.array(self.idata["constant_data"]["market_hectic_probability"])

    @property
    def _laws(self) -> np.ndarray:
        return np.column_stack([stacked(self.posterior[name]) for name in _PARAMETERS[:3]])

    def _draws(self, name: str, state: str, *, raw: bool = False) -> np.ndarray:
        draws = self._raw if raw else self.posterior
        return stacked(
            draws[f"{name}_pooled"] if state == "pooled" else draws[name].sel(state=state)
        )

    def _thetas(self, hectic: str = "hectic", quiet: str = "quiet") -> np.ndarray:
        """The raw draws, which are the ones that belong with `_weights`."""
        (a_h, b_h, tau_h), (a_q, b_q, tau_q) = (
            [self._draws(x, state, raw=True) for x in _PARAMETERS[3:]] for state in (hectic, quiet)
        )
        return np.ascontiguousarray(np.stack([a_h, a_q, b_h, b_h - b_q, tau_h**2, tau_q**2], -1))

    @cached_property
    def _by_date(self) -> np.ndarray:
        if not self.model._joint:
            return self.hectic_probability(self._panel.z)
        thetas = self._thetas()[self._few].copy()
        both = joint_densities(self._panel, self._laws[self._few], thetas, self.model._nu)
        return special.expit(both[:, 0] - both[:, 1]).mean(axis=0)

    def _days(self, pooled: bool) -> dict[str, Pointwise]:
        nu, draws = self.model._nu, self.posterior

        def evaluate(days: np.ndarray) -> np.ndarray:
            panel = Panel(*(np.ascontiguousarray(x[..., days]) for x in self._panel))
            thetas = self._thetas("pooled", "pooled") if pooled else self._thetas()
            if self.model._joint and not pooled:
                value = np.logaddexp.reduce(joint_densities(panel, self._laws, thetas, nu), axis=1)
            else:
                value = firms.day_densities(*panel, self._weights[days], thetas, nu)
                if pooled:
                    mu, sd = (stacked(draws[f"{name}_pooled"])[:, None] for name in ("mu", "sigma"))
                    value -= 0.5 * ((panel.z - mu) / sd) ** 2 + np.log(sd * np.sqrt(2 * np.pi))
                else:
                    value += np.logaddexp.reduce(market.state_densities(panel.z, self._laws), 1)
            return value.reshape(draws.sizes["chain"], draws.sizes["draw"], -1)

        return {"residuals": Pointwise("date", self._dates, self.residuals().to_numpy(), evaluate)}

    def _pointwise(self) -> dict[str, Pointwise]:
        return self._days(pooled=False)

    @cached_property
    def _rival_loo(self) -> Loo:
        return Loo(self._days(pooled=True), None, self._draw_count)

    @cached_property
    def _comparison(self) -> pd.DataFrame:
        rival: Any = SimpleNamespace(loo=lambda: self._rival_loo)
        return compare({"two states": self, "one state": rival})

    def _replicas(self, rng: np.random.Generator, draws: slice) -> Iterator[np.ndarray]:
        gaps = np.isnan(self.residuals().to_numpy())
        for parameters in zip(
            *(stacked(self.posterior[x])[draws] for x in _PARAMETERS), strict=True
        ):
            omega, mu, sigma, a, b, tau = parameters
            days = draw_days(rng, (len(gaps),), omega, mu, sigma, a, b, tau, self.model._nu)
            yield np.where(gaps, np.nan, days)

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        residuals = self.residuals()
        values = np.fromiter(
            self._replicas(rng, slice(None)), (float, residuals.shape), self._draw_count
        )
        values = values.reshape(self.run.chains, self.run.draws, *residuals.shape)
        coords = {"date": residuals.index, "series": residuals.columns}
        return dataset({"residuals": (["date", "series"], values)}, coords)

    # Diagnostics.

    def _monitored(self) -> xr.Dataset:
        return self._judged().isel(firm=checks.monitored_firms(self._firms.size))

    def _judged(self) -> xr.Dataset:
        raw = self._raw
        return xr.Dataset({x: raw[x] for x in (*self._reported, "m", "v", "m_pooled", "v_pooled")})

    @cached_property
    def _errors(self) -> np.ndarray:
        """What the market leaves unexplained, shaped (firm, day), with zeros in the gaps."""
        u, seen, z = self._panel
        a, b = (
            self._draws(name, "pooled").mean(axis=0)[:, None] for name in ("intercept", "slope")
        )
        return seen * (u - a - b * z)

    def _findings(self) -> Iterator[Finding]:
        yield from checks.other_firms(self._judged(), self.run)
        yield from checks.regimes(self._panel.z, self._laws, self._extras["em"], self.model._joint)
        yield from checks.shared_errors(self._errors)
        yield from checks.tails(self._errors, self._panel.seen, self.posterior, self.model._nu)
        yield from checks.filtering(self._extras["filter"], self._panel.z)

    # The report.

    def _headline(self) -> TableBlock:
        caption = f"The two states, on standardised residuals: means and {PROB:.0%} intervals."
        return TableBlock(self.regimes(), caption)

    def _answer(self) -> Iterator[Block]:
        draws, table = self.posterior, self.loadings()
        hectic, quiet = stacked(draws["alpha_mean"]).mean(axis=0)
        gap = stacked(draws["slope_gap_mean"])
        lower, upper = interval(gap)
        widened = ""
        if (widening := checks.design_effect(self._errors)) > checks.NOTABLE_WIDENING:
            lower, upper = gap.mean() + widening * (np.array([lower, upper]) - gap.mean())
            widened = ", widened for the firms' shared errors"
        if lower <= 0 <= upper:
            verdict = "the data show no general change in sensitivity"
        else:
            verdict = f"firms are {'more' if lower > 0 else 'less'} sensitive on hectic days"
        yield (
            f"The average firm's correlation with the market is {hectic:.2f} on hectic days and "
            f"{quiet:.2f} on quiet ones. It is credibly higher on hectic days for "
            f"{(table['alpha_gap_lower'] > 0).sum():,} of {len(table):,} firms. The market's "
            "larger variance would raise correlations by itself, so look at slopes too: the mean "
            f"hectic slope less the quiet one is {gap.mean():+.2f} ({PROB:.0%} interval "
            f"{lower:+.2f} to {upper:+.2f}{widened}), so {verdict}."
        )
        fall, rise = self.hectic_probability([-2, 2])
        yield (
            f"The hectic state covers {float(draws['omega'].mean()):.0%} of days. It is defined by "
            "volatility, not as a downturn: a fall of two standard deviations is hectic with "
            f"probability {fall:.0%}, and such a rise with probability {rise:.0%}. These are "
            "loadings of daily equity returns. That they hold for defaults over a year is an "
            "assumption, not tested here."
        )
        yield self._headline()
        shown = {
            "alpha_hectic": "loading, hectic",
            "alpha_quiet": "loading, quiet",
            "alpha_pooled": "loading, one state",
            "slope_hectic": "slope, hectic",
            "slope_quiet": "slope, quiet",
            "slope_gap_lower": "slope gap, lower",
            "slope_gap_upper": "slope gap, upper",
        }
        table = table.sort_values("alpha_hectic", ascending=False)[list(shown)]
        caption = (
            f"Posterior means by firm, and the {PROB:.0%} interval of hectic less quiet slope."
        )
        yield TableBlock(table.rename(columns=shown), caption, rows=views.MOST_FIRMS)

    def _checks(self) -> Iterator[Block]:
        table = self.compare_states()
        lead, error = abs(table["elpd_diff"].iloc[1]), table["dse"].iloc[1]
        yield (
            f"Leaving out one day at a time, the model with {table.index[0]} predicts better by "
            f"{lead:,.1f} in log density, with a standard error of {error:,.1f}"
            + (": too close to call. " if lead < 2 * error else ". ")
            + "The score covers the market's shape and the firms' scales as well as their slopes."
        )
        scores = {"two states": self.loo(), "one state": self._rival_loo}
        table = table[["elpd", "se", "p", "elpd_diff", "dse"]].assign(
            unreliable=[scores[name].summary()["unreliable"].iloc[0] for name in table.index]
        )
        names = ["log score", "se", "parameters", "difference", "its se", "unreliable days"]
        yield TableBlock(table.set_axis(names, axis=1), "Two states against one, by LOO.")
        every = slice(None, None, max(1, self._draw_count // 200))
        replicas = self._replicas(self.run.rng("predictive check"), every)
        yield TableBlock(
            checks.predictive_table(self.residuals().to_numpy(), replicas),
            f"The data beside {PROB:.0%} of the data sets that the two-state model generates.",
        )

    def _table(self, name: str, state: str) -> pd.DataFrame:
        draws = self._draws(name, state)
        lower, upper = interval(draws)
        return pd.DataFrame(
            {"mean": draws.mean(axis=0), "lower": lower, "upper": upper}, self._firms
        )

    def _plots(self) -> dict[str, plots.Plot]:
        return {
            "loadings": plots.Plot(
                lambda firms=None: views.loadings(self._table, firms, plots.BLUE),
                f"Loadings and slopes by state, with {PROB:.0%} intervals. Loadings can differ "
                "where slopes do not, because the market varies more on hectic days.",
            ),
            "gap": plots.Plot(
                lambda: views.hectic_against_quiet(self._table, plots.BLUE),
                "Each firm's hectic value against its quiet one. They are equal on the dashes.",
            ),
            "states": plots.Plot(
                lambda: views.states(self.residuals().iloc[:, 0], self.hectic_probability()),
                "The state by date. States are independent from day to day, and are judged "
                "after the filter has removed slow changes in volatility.",
            ),
            "market": plots.Plot(
                lambda: views.mixture(self._panel.z, self._laws[self._few], plots.BLUE),
                f"The market's residuals under the fitted mixture, with a {PROB:.0%} band.",
                check=True,
            ),
        }
