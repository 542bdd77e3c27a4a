"""The paper's steps 5-12 at point estimates, under a chosen normal law of the market factor Z."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ....datasets import options
from ....datasets.sizes import check_size
from ....inference import plots
from ....inference.classical import Classical
from ....inference.draws import PROB, label
from ....inference.report.blocks import Block, TableBlock
from . import kernels, views
from .buckets import Buckets
from .formulas import state_probabilities
from .law import Law, has_states
from .likelihood import MaximumLikelihood
from .portfolio import over_horizon

_ONLY = np.zeros(1, dtype=int)


class PaperProcedure(Classical):
    """The paper's expected losses, with the maximum likelihood estimate if there are counts.

    The thresholds stay at Φ⁻¹(PD) whatever the law of Z, as in the paper. So any law but N(0, 1)
    changes the default probabilities, and its results are a stress: see `losses()`.

    Attributes
    ----------
    log_likelihood
        Of the default counts at their maximum, with binomial coefficients; None without counts.
    """

    title = "The paper's procedure at point estimates"

    def __init__(
        self,
        laws: Mapping[str, Law],
        variant: str,
        maximum: MaximumLikelihood | None,
        counts_lead: bool,
        factor: tuple[float, float],
        scenarios: int,
        seed: int,
    ) -> None:
        self._laws, self._variant = dict(laws), variant
        self._maximum, self._suffix = maximum, "" if counts_lead else "_counts"
        self._mean, self._variance = factor
        self._scenarios, self._seed = scenarios, seed
        self.log_likelihood = None if maximum is None else maximum.log_likelihood

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """`stress_loss` is equation 15. It is integrated exactly, and so has no error."""
        reach = special.ndtri((1 + options.probability("prob", prob)) / 2)
        rows = {} if self._maximum is None else self._estimates(self._maximum, prob, reach)
        expected, error = self._laws["FC"].expected_losses[0][0], self._expected_loss_error()
        rows["EL"] = (expected, error, expected - reach * error, expected + reach * error)
        for variant, (loss, _) in self._stress.items():
            rows[label("stress_loss", variant)] = (loss, np.nan, np.nan, np.nan)
        columns = ["estimate", "se", "lower", "upper"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns)

    def losses(self, realised: float | None = None) -> pd.DataFrame:
        """Each variant's expected loss under the law of Z (equation 15).

        `pd` is the portfolio's mean default probability, and `implied_pd` what that law makes of
        it. Against a `realised` loss come the absolute error `AE` (equation 16), `MAE` = AE per
        obligor, and the `ratio` of expected to realised loss.
        """
        law = self._laws["FC"]
        table = pd.DataFrame.from_dict(self._stress, "index", columns=["loss", "implied_pd"])
        table.insert(1, "pd", law.pd(_ONLY)[0, law.class_of].mean())
        if realised is not None:
            realised = options.number("realised", realised, 0)
            table["AE"] = (realised - table["loss"]).abs()
            table["MAE"] = table["AE"] / len(law.amount)
            table["ratio"] = table["loss"] / realised
        return table.rename_axis("variant")

    def scenarios(self, variant: str | None = None) -> pd.DataFrame:
        """The paper's simulation: Z, the state drawn from π(Z), and the `loss` of equation 5.

        `systematic` and `idiosyncratic` are the obligors' means of αZ and √(1-α²)ε (section 5.4),
        with the ε drawn apart from those behind `loss`. With regimes, `group` says whether π(Z) is
        in its lowest quarter, its highest, or between.
        """
        law, (z, chance, state) = self._law(variant), self._factor(variant)
        rng, count, buckets = np.random.default_rng([self._seed, 1]), len(z), Buckets(law)
        zero, one = np.zeros(count, dtype=np.int64), np.ones(count)
        keys = rng.integers(2**64, size=count, dtype=np.uint64)
        at = kernels.Scenarios(zero, state, z[:, None].copy(), one, one, keys, zero, zero)
        terms = buckets.terms(law.parameters(_ONLY))
        pieces = np.array_split(np.arange(count), min(count, 1 + int(count * buckets.cost / 2e7)))
        loss = [kernels.simulate(buckets.book, terms, at.take(piece))[0] for piece in pieces]
        table = self._parts(variant).assign(loss=np.concatenate(loss))
        if law.states > 1:
            table.insert(1, "hectic_probability", chance)
            table.insert(2, "state", np.where(state == 0, "hectic", "quiet"))
        return table

    def default_times(self, variant: str | None = None) -> pd.DataFrame:
        """Years until default (equation 14), by scenario and obligor."""
        law, (z, _, state) = self._law(variant), self._factor(variant)
        size, remedy = 32 * len(z) * len(law.amount), "Ask classical() for fewer scenarios"
        check_size("draw_bytes", size, "The default times", remedy)
        alpha = law.draws.alpha[0][:, law.unit][state]
        noise = np.random.default_rng([self._seed, 2]).normal(size=alpha.shape)
        latent = alpha * z[:, None] + np.sqrt(1 - alpha**2) * noise
        with np.errstate(divide="ignore"):
            times = special.log_ndtr(-latent) / np.log1p(-law.annual_pd(_ONLY)[0, law.class_of])
        return pd.DataFrame(times, columns=law.portfolio.labels).rename_axis("scenario")

    def correlation(self, state: str = "pooled") -> pd.DataFrame:
        """The correlations of the obligors' latent values under the law of Z (equation 2)."""
        states = ["pooled", "hectic", "quiet"] if "RFL" in self._laws else ["pooled"]
        position = states.index(options.choice("state", state, states))
        law = self._laws["RFL" if position else "FC"]
        size, remedy = 8 * len(law.amount) ** 2, "Build the model on the obligors of interest"
        check_size("draw_bytes", size, "The correlation matrix", remedy)
        alpha = law.draws.alpha[0, max(position - 1, 0), law.unit]
        shared = alpha * np.sqrt(self._variance / (alpha**2 * (self._variance - 1) + 1))
        matrix = np.outer(shared, shared)
        np.fill_diagonal(matrix, 1)
        return pd.DataFrame(matrix, law.portfolio.labels, law.portfolio.labels)

    def _law(self, variant: str | None) -> Law:
        return self._laws[options.choice("variant", variant or self._variant, self._laws)]

    def _factor(self, variant: str | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each scenario's Z, its π(Z), and its state."""
        rng = np.random.default_rng([self._seed, 0])
        z = rng.normal(self._mean, np.sqrt(self._variance), self._scenarios)
        chance = state_probabilities(self._law(variant).draws, z, _ONLY)[0, :, 0]
        return z, chance, (rng.random(len(z)) >= chance).astype(np.int64)

    def _parts(self, variant: str | None) -> pd.DataFrame:
        law, (z, _, state) = self._law(variant), self._factor(variant)
        alpha = law.draws.alpha[0][:, law.unit]
        spread = np.sqrt((1 - alpha**2).mean(axis=1) / alpha.shape[1])
        table = pd.DataFrame({"factor": z, "systematic": alpha.mean(axis=1)[state] * z})
        table["idiosyncratic"] = np.random.default_rng([self._seed, 3]).normal(0, spread[state])
        if law.states > 1:
            # π(Z) rounds to 1 for a large |Z|, so the quarters come from its log-odds.
            assert law.draws.market is not None
            mu, sigma = law.draws.market[0]
            odds = np.diff(((z[:, None] - mu) / sigma) ** 2)[:, 0]
            low, high = np.quantile(odds, [0.25, 0.75])
            table["group"] = np.select([odds < low, odds > high], ["low", "high"], "middle")
        return table.rename_axis("scenario")

    @cached_property
    def _stress(self) -> dict[str, tuple[float, float]]:
        """Each variant's expected loss and mean default probability."""
        results = {}
        for variant, law in self._laws.items():
            a, a_bar, b = (x[0] for x in law.parameters(_ONLY))
            if has_states(variant):
                nodes = np.linspace(-8, 8, 1601)
                z = self._mean + np.sqrt(self._variance) * nodes
                mass = state_probabilities(law.draws, z, _ONLY)[0]
                mass *= special.softmax(-(nodes**2) / 2)[:, None]
                lost, defaulted = (
                    sum(share @ special.ndtr(x - b * y) for y, share in zip(z, mass, strict=True))
                    for x in (a_bar, a)
                )
            else:
                spread = np.sqrt(1 + b[0] ** 2 * self._variance)
                lost, defaulted = special.ndtr((np.vstack([a_bar, a]) - b * self._mean) / spread)
            loss = np.dot(lost, law.by_class(law.amount))
            results[variant] = float(loss), float(np.take(defaulted, law.class_of).mean())
        return results

    def _estimates(
        self, maximum: MaximumLikelihood, prob: float, reach: float
    ) -> dict[str, tuple[float, ...]]:
        """ρ with its profile interval, and PDs with normal intervals on the probit scale."""
        errors, counts = np.sqrt(np.diag(maximum.covariance)), maximum.counts
        rows = {f"rho{self._suffix}": (maximum.rho, errors[-1], *maximum.rho_interval(prob))}
        for r, rating in enumerate(counts.ratings):
            probit, error = maximum.probit[r], errors[r]
            ends = special.ndtr(probit + reach * error * np.array([-1, 1]))
            row = (maximum.pd[r], error * _density(probit), *ends)
            rows[label(f"pd{self._suffix}", rating)] = row
        return dict(rows)

    def _expected_loss_error(self) -> float:
        book = self._laws["FC"].portfolio
        rated = book.estimated >= 0
        if self._maximum is None or not rated.any():
            return np.nan
        probit = self._maximum.probit
        size = np.bincount(book.estimated[rated], book.size[rated], len(probit))
        rise = [
            over_horizon(special.ndtr(np.minimum(probit + x, 8)), book.horizon) for x in (1e-5, 0)
        ]
        slope = size * (rise[0] - rise[1]) / 1e-5
        return float(np.sqrt(slope @ np.nan_to_num(self._maximum.covariance[:-1, :-1]) @ slope))

    def _details(self) -> Iterator[Block]:
        yield TableBlock(
            self.losses(),
            f"The paper's expected loss (stress_loss above), with one Gaussian factor of mean "
            f"{self._mean:g} and variance {self._variance:g}. The default thresholds are those of "
            "a standard factor, so the mean PD moves to implied_pd. Read it as a stress, not as a "
            "forecast.",
        )
        if self._maximum is not None and len(self._maximum.counts.ratings) > 1:
            counts = self._maximum.counts
            alone = {
                rating: (counts.obligors[:, r].sum(), found, MaximumLikelihood(counts.only(r)).rho)
                for r, rating in enumerate(counts.ratings)
                if 0 < (found := counts.defaults[:, r].sum()) < counts.obligors[:, r].sum()
            }
            yield TableBlock(
                pd.DataFrame.from_dict(
                    alone, "index", columns=["obligor-years", "defaults", "rho"]
                ).round(6),
                "The asset correlation of each rating on its own, by maximum likelihood. With few "
                "defaults it is erratic, and often 0.",
            )
        yield from self._plots().values()

    def _plots(self) -> dict[str, plots.Plot]:
        found = {
            "relative_contribution": plots.Plot(
                lambda variant=None: views.relative_contribution(self._parts(variant)),
                "The obligors' mean systematic and idiosyncratic terms in each of the paper's "
                "scenarios. Between the diagonals, to the left and right, the market dominates.",
            )
        }
        if (maximum := self._maximum) is not None:
            found["profile"] = plots.Plot(
                lambda: views.profile(maximum),
                f"The profile likelihood of the asset correlation, with its {PROB:.0%} interval.",
            )
        return found


def _density(x: float) -> float:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
