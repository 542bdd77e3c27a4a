"""The self-sizing market index of Trimborn and Härdle (2018), and a posterior over its size."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError, NotApplicableError, collect_warnings, quote, warn
from ....datasets.series import to_dates
from ....datasets.tables import Table, require
from ....inference.protocol import About, Engine, Run, Sample
from ...base import Model, Truth
from ...priors import Prior, Priors, resolve_priors
from . import posterior
from .classical import SelectedIndex
from .history import review_number
from .market import Market
from .panel import read_panel
from .results import IndexFit, check_tolerance
from .rules import PRESETS, Rules
from .sampler import NU, increments, log_constant
from .selection import CRITERIA, Variant
from .simulation import simulate_market


class MarketIndex(Model[IndexFit]):
    """How many assets, and which, represent a changing market.

    Parameters
    ----------
    prices, market_cap, volume
        Daily tables of dates by assets, blank where an asset is not quoted. Volume is in currency,
        and only liquidity weights need it. Or give one long table, with the columns `date`,
        `asset`, `price`, `market_cap` and perhaps `volume`.
    preset
        "CRIX", "ECRIX" or "EFCRIX", each also with a leading "L" for liquidity weights; "FDAX" or
        "FIPC". It sets the calendar, and the next four options.
    min_size, size_step
        The candidate sizes are min_size, min_size + size_step, and so on.
    optimum
        Stop at the first "local" minimum of the criterion, or take the "global" one.
    weighting
        Rank and weight assets by "market_cap" or by "volume".
    criterion
        What `classical()` minimises: "AIC", "GC", "GFC", "SH", "Cp" or "FPE".
    size
        Always hold this many assets. The candidates then start there.
    window
        The months of returns on which a size is chosen.
    reviews, size_reviews
        Your own dates for reviewing the members, and the size with them. By default the size is
        reviewed once a quarter.
    eligibility
        "month" admits assets with no blank or zero in the month to a review. "day" asks only for
        that day or the one before, and leaves out of a window any asset with two gaps running.
    liquidity
        Weight by volume over capitalisation in that "month", or on the review's "day".
    base_value
        The index's first level.
    tolerance
        The daily tracking error that you accept, as a fraction: 0.001 is 10 bp.
    date, columns
        The column of dates, if it is not found, and your names for a long table's other columns.
    priors
        Changes to `model.priors`. "nu" weighs the degrees of freedom 2.5, 3, 4, 6, 10 and 30.
        "psi" is the scale of the inverse Wishart prior, on increments of unit size.
    """

    about: ClassVar[About] = About(
        title="Self-sizing market index",
        family="markets",
        question="How many assets, and which, represent a changing market?",
        paper=(
            "Trimborn, S. and Härdle, W. K. (2018). CRIX an Index for cryptocurrencies. Journal of "
            "Empirical Finance 49, 107-122."
        ),
        departures=(
            "The search stops when the criterion fails to fall: the paper prints the inequality "
            "backwards. Added assets are scored by least squares on their log returns.",
            "Eligibility and liquidity weights use the month before a review, which reproduces "
            "the paper's tables. Its text uses one day.",
            "FPE has its penalty, Cp takes the variance of one large model, and a candidate must "
            "have fewer coefficients than days. The paper's FPE and Cp sizes do not reproduce.",
            "Level errors rebase the market each month, and are far larger than the paper's.",
            "The posterior is an addition. It scores the index as traded, with no fitted "
            "coefficients, so its size can differ from the paper's.",
        ),
        coverage=(
            "In simulations, 90% intervals for the tracking error held the truth 90 to 95% of the "
            "time. Those for the best size are too wide, as sizes come in steps: they held it 98 "
            "to 100% of the time.",
            "Both describe the past window, and the next one can differ more.",
        ),
        engines={
            "gibbs": Engine(
                "A compiled Gibbs sampler for a multivariate Student t, window by window.", tune=200
            )
        },
    )

    def __init__(
        self,
        prices: Table,
        market_cap: Table | None = None,
        volume: Table | None = None,
        *,
        preset: str = "CRIX",
        min_size: int | None = None,
        size_step: int | None = None,
        optimum: Literal["local", "global"] | None = None,
        weighting: Literal["market_cap", "volume"] | None = None,
        criterion: str = "AIC",
        size: int | None = None,
        window: int = 3,
        reviews: Sequence[Any] | None = None,
        size_reviews: Sequence[Any] | None = None,
        eligibility: Literal["month", "day"] = "month",
        liquidity: Literal["month", "day"] = "month",
        base_value: float = 1000.0,
        tolerance: float = 0.001,
        date: str | None = None,
        columns: Mapping[str, str] | None = None,
        priors: Priors | None = None,
    ) -> None:
        usual = PRESETS[options.choice("preset", preset, PRESETS)]
        if size is not None:
            if min_size not in (None, size := options.integer("size", size)):
                raise InputError(f"size={size} sets min_size too. Leave out min_size={min_size}.")
            min_size = size
        min_size = usual.min_size if min_size is None else min_size
        size_step = usual.size_step if size_step is None else size_step
        rules = Rules(
            preset=preset,
            min_size=options.integer("min_size", min_size),
            size_step=options.integer("size_step", size_step),
            optimum=options.choice("optimum", optimum, (None, "local", "global")) or usual.optimum,
            weighting=options.choice("weighting", weighting, (None, "market_cap", "volume"))
            or usual.weighting,
            criterion=options.choice("criterion", criterion, CRITERIA),
            size=size,
            window=options.integer("window", window),
            base_value=options.number("base_value", base_value, 0),
            reviews=_days("reviews", reviews),
            size_reviews=_days("size_reviews", size_reviews),
            eligibility=options.choice("eligibility", eligibility, ("month", "day")),
            liquidity=options.choice("liquidity", liquidity, ("month", "day")),
        )
        self._tolerance = check_tolerance(tolerance)
        defaults = {
            "nu": Prior("Categorical", p=np.full(NU.size, 1 / NU.size)),
            "psi": Prior("InverseGamma", alpha=0.5, beta=0.05),
        }
        in_force = resolve_priors(defaults, priors)
        if (chances := in_force["nu"]["p"]).min() < 0 or not np.isclose(chances.sum(), 1):
            raise InputError(
                f"p of the prior 'nu' must be probabilities that sum to 1, not {chances.tolist()}."
            )
        given: dict[str, Any] = {"prices": prices, "market_cap": market_cap, "volume": volume}
        panel, notes = read_panel(given, date, columns)
        for field in ("market_cap", rules.weighting):
            if field not in panel.tables:
                raise InputError(
                    f"This index needs {field}. Pass it as a table of dates by assets, or give one "
                    f"long table with the columns 'date', 'asset', 'price' and {field!r}."
                )
        self._market = market = Market(panel, rules)
        first, last = panel.quality["first"], panel.quality["last"]
        eligible = [basket.assets.size for basket in market.baskets]
        notes.append(
            f"{len(panel.assets):,} assets from {quote(panel.days[0])} to {quote(panel.days[-1])}. "
            f"Late to enter: {(first > panel.dates[0]).sum():,}. Without a price at the end: "
            f"{(last < panel.dates[-1]).sum():,}. Eligible at a review: {min(eligible):,} to "
            f"{max(eligible):,}."
        )
        if faults := panel.faults():
            warn(message := f"The tables hold {faults}. model.quality() counts them by asset.")
            notes.append(message)
        if skipped := market.calendar.skipped:
            warn(message := f"Review dates skipped for want of history before them: {skipped}.")
            notes.append(message)
        arguments = dict.fromkeys(given) | panel.tables | asdict(rules)
        arguments |= {"tolerance": self._tolerance, "date": None, "columns": None}
        super().__init__(arguments, in_force, notes)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The wide tables, ready for another index: `MarketIndex(**model.tables, preset=...)`."""
        return {name: table.copy() for name, table in self._market.panel.tables.items()}

    def quality(self) -> pd.DataFrame:
        """By asset: its first and last price, and counts of missing, zero and stale values."""
        return self._market.panel.quality.copy()

    def excluded(self) -> pd.DataFrame:
        """By review, the priced assets that it left out of the index and the market, largest first.

        `days` counts the days with the fault that `reason` names. `market_cap` is the last known.
        """
        return self._market.excluded()

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """A synthetic market of 120 assets over three years, with entries, exits and gaps."""
        return cls.simulate(seed=0, assets=18 if small else 120, months=8 if small else 36)[0]

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        assets: int = 120,
        months: int = 13,
        nu: float = 4.0,
        tails: Literal["own", "shared"] = "own",
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """A synthetic one-factor market, open every day. `settings` go to the model.

        Shocks are Student t with `nu` degrees of freedom. Each asset has its "own" large days, or
        they are "shared". The truth is blank for sizes that hold the whole market.
        """
        simulated = simulate_market(
            np.random.default_rng(options.integer("seed", seed, 0)),
            options.integer("assets", assets, 2),
            options.integer("months", months),
            options.number("nu", nu, 2),
            options.choice("tails", tails, ("own", "shared")) == "shared",
        )
        tables: dict[str, Any] = simulated.tables
        with collect_warnings():  # The gaps are meant, and the report still counts them.
            model = cls(**tables, **settings)
        model._synthetic = "The market is synthetic: its assets and prices are simulated."
        market = model._market
        error = simulated.tracking_error(market)
        size = [
            posterior.best_size(x, market, w) for x, w in zip(error, market.windows, strict=True)
        ]
        return model, {"tracking_error": np.where(error > 0, error, np.nan), "size": np.array(size)}

    def classical(
        self,
        *,
        absorb: bool = False,
        bandwidth: Literal["paper", "corrected"] = "paper",
        cp_variance: Literal["largest", "garch"] = "largest",
    ) -> SelectedIndex:
        """The paper's index.

        Parameters
        ----------
        absorb
            Take each accepted block of assets into the base, as the paper's prose has it. Its
            algorithm and tables keep the base at the starting size.
        bandwidth
            The "paper" smooths the AIC's density √5 times too much; "corrected" does not.
        cp_variance
            Cp's variance is that of the "largest" candidate with at most half as many coefficients
            as days. "garch" is the paper's: each candidate's own, which hardly ever adds assets.
        """
        variant = Variant(
            options.flag("absorb", absorb),
            options.choice("bandwidth", bandwidth, ("paper", "corrected")),
            options.choice("cp_variance", cp_variance, ("largest", "garch")),
        )
        if absorb and self._market.rules.optimum == "global":
            raise InputError('absorb=True stops at the first failure, so it needs optimum="local".')
        return SelectedIndex(self._market, variant)

    def to_pymc(self, review: object = None) -> Any:
        """One window's raw posterior, with ν summed out; by default that of the latest review.

        Windows are independent. `gap_scale` is each size's Student t scale, which is its tracking
        error times √((ν − 2) / ν). `scaled` holds the increments at unit root mean square.
        """
        import pymc as pm
        import pytensor.tensor as pt

        market, chances = self._market, self._priors["nu"]["p"]
        data = increments(market.windows[review_number(market, review)].gap(market.grid))
        (days, size), nu = data.scaled.shape, NU[chances > 0]
        if not size:
            raise NotApplicableError("The index equals the market in this window: use another.")
        chances = chances[chances > 0] / chances.sum()

        def logp(value: Any, whiten: Any, _: Any) -> Any:
            distance = pt.sum((value @ whiten.T) ** 2, axis=1)
            kernel = -(nu + size) / 2 * pt.log1p(distance[:, None] / nu).sum(axis=0)
            mixed = pt.logsumexp(np.log(chances) + days * log_constant(nu, size) + kernel)
            return mixed + days * pt.log(pt.diagonal(whiten)).sum()

        def random(whiten: np.ndarray, _: Any, rng: Any = None, size: Any = None) -> np.ndarray:
            tail = rng.choice(nu, p=chances)
            shocks = np.linalg.solve(whiten, rng.standard_normal((len(whiten), days)))
            return (shocks * np.sqrt(tail / rng.chisquare(tail, days))).T

        with pm.Model(coords={"k": market.grid}) as model:
            # Bartlett's factor of the Wishart precision, as a lower triangle.
            psi = self._priors["psi"].to_pymc("psi")
            diagonal = pm.ChiSquared("diagonal", 3 + np.arange(size))
            factor = pt.diag(pt.sqrt(diagonal))
            if size > 1:
                below = pm.Normal("below", shape=size * (size - 1) // 2)
                factor = factor[np.tril_indices(size, -1)].set(below)
            whiten = factor / pt.sqrt(psi)
            gaps = pm.Data("sums", data.sums) @ pt.linalg.inv(whiten)
            pm.Deterministic("gap_scale", pt.sqrt(pt.sum(gaps**2, axis=1)), dims="k")
            pm.CustomDist(
                "scaled",
                whiten,
                np.zeros(days),  # Only tells PyMC the number of rows.
                logp=logp,
                random=random,
                signature="(j,j),(t)->(t,j)",
                observed=data.scaled,
            )
        return model

    def _sample(self, run: Run) -> Sample:
        chances, psi = self._priors["nu"]["p"], self._priors["psi"]
        scale = psi["alpha"], psi["beta"]
        return posterior.draw(self._market, chances / chances.sum(), scale, self._tolerance, run)

    def _fit_type(self) -> type[IndexFit]:
        return IndexFit

    def _draw_size(self) -> int:
        size = self._market.grid.size
        return len(self._market.windows) * (6 + 2 * size + size * (size + 1) // 4)


def _days(name: str, dates: Sequence[Any] | None) -> list[str] | None:
    """A user's review dates as sorted text, which a saved fit can hold."""
    if dates is None:
        return None
    if np.ndim(dates) != 1 or not len(dates):
        raise InputError(f"{name} must be a list of dates, not {quote(dates)}.")
    days = to_dates(pd.Series(list(dates), name=name))
    require(days, days.notna(), "must hold dates", "Remove the entry")
    return sorted(set(days.dt.strftime("%Y-%m-%d")))
