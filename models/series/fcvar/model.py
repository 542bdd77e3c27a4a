"""The general fractionally cointegrated VAR, on any table of series."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.bundled import load
from ....datasets.errors import InputError, quote
from ....datasets.series import as_dated, check_spacing
from ....datasets.tables import Table, as_table, numbers
from ....inference.protocol import About
from ...base import Truth
from ...priors import Priors
from . import system
from .base import ENGINES, FractionalModel
from .problem import Problem, checked_form
from .results import FractionalFit


class FCVAR(FractionalModel[FractionalFit[Any]]):
    """Long-memory series, the relations that tie them together, and their forecasts.

        Δᵈx_t = αβ′L x_t + Σ_s Γ_s Lˢ Δᵈx_t + ε_t,      L = 1 - Δᵈ,      x = z - μ

    Parameters
    ----------
    data
        A row a period, evenly spaced, and a column a series.
    rank
        The number of long-run relations: by default 1, or as many as `beta` lists.
    lags
        The number of short-run terms. With d = 1, the VAR in levels has one more.
    beta
        The relations, each a list with an entry for each series: a number, or None to estimate
        it. By default relation j has 1 for series j and 0 for the others of the first `rank`.
    deterministic
        "level" is μ above. "restricted" is a constant ρ in the relations, as β′L z + ρ L1, and
        "paper" as β′L z + ρ. "none" has neither.
    errors
        The posterior's errors: "student" or "normal". `classical()` is always Gaussian.
    d
        Fixes the order of integration; 1 gives the ordinary error-correction model.
    initial
        How many first rows feed the filters without being scored.
    horizon
        How many steps of forecasts and impulse responses the posterior holds.
    date
        The date column, if it is not the index or the table's only one.
    priors
        Changes to `model.priors`.
    """

    about: ClassVar[About] = About(
        title="Fractionally cointegrated VAR",
        family="series",
        question="Do these persistent series move together in the long run, and where next?",
        paper=(
            "Johansen, S. and Nielsen, M. Ø. (2012). Likelihood inference for a fractionally "
            "cointegrated vector autoregressive model. Econometrica 80, 2667-2732. As used by "
            "Chen, Chiang and Härdle (2018), Journal of Banking and Finance 93, 21-32."
        ),
        departures=(
            "A level parameter replaces the constant, since a truncated filter leaves a mean in.",
            "A model at d is also one with more lags at d/2. The classical estimate is the "
            "interior maximum with the largest d. The posterior weighs all modes, under a prior "
            "that rises with d where there are lags.",
            "The posterior has Student errors by default; the paper's are normal.",
            "Where d is ½ or more, rank tests use a wild bootstrap.",
        ),
        coverage=(
            "In simulations with a lag, 90% intervals for d held the truth 82 to 95% of the time, "
            "and those for the errors' scale Omega 73 to 84%.",
            "With four series and a low d, those for the levels, ν and the responses to shocks "
            "held it only 70 to 80% of the time.",
        ),
        engines=ENGINES,
    )

    def __init__(
        self,
        data: Table,
        *,
        rank: int | None = None,
        lags: int = 1,
        beta: Sequence[Sequence[float | None]] | None = None,
        deterministic: Literal["level", "restricted", "paper", "none"] = "level",
        errors: Literal["student", "normal"] = "student",
        d: float | None = None,
        initial: int = 0,
        horizon: int = 12,
        date: str | None = None,
        priors: Priors | None = None,
    ) -> None:
        table, notes = as_dated(as_table(data), date)
        _check_steps(table.index)
        if table.columns.empty:
            raise InputError("data holds only dates. Add a column for each series.")
        table = pd.DataFrame({name: numbers(table, name) for name in table}, table.index)
        form = checked_form(table.shape[1], rank, lags, beta, deterministic, d, initial)
        listed = None if beta is None else form.pattern.T.tolist()
        arguments = {"data": table, "rank": form.rank, "lags": form.lags, "beta": listed}
        arguments |= {"deterministic": deterministic, "errors": errors, "d": form.d}
        arguments |= {"initial": form.initial, "horizon": horizon, "date": date}
        super().__init__(Problem(table, form, range(1, form.rank + 1)), arguments, priors, notes)

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """US yields at 3 months, a year and ten years, monthly from 1960 to 1991."""
        yields = load("us_rates").loc["1960":, ["r3", "r12", "r120"]]
        if small:
            return cls(yields.loc["1983":, ["r3", "r12"]], horizon=3)
        return cls(yields, rank=2, lags=0)

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        periods: int = 300,
        d: float = 0.7,
        alpha: Any = ((-0.4,), (0.2,)),
        beta: Any = ((1.0,), (-0.8,)),
        gamma: Any = (((0.3, 0.1), (-0.2, -0.3)),),
        nu: float | None = 6.0,
        correlation: float = 0.3,
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """Monthly series with levels 1, 2 and so on, and errors of unit scale; normal if no `nu`.

        `alpha` and `beta` are shaped (series, relation), with the identity on top of `beta`.
        `settings` go to the constructor. The truth includes the periods that come next.
        """
        rng = np.random.default_rng(options.integer("seed", seed, 0))
        periods, (n, rank) = options.integer("periods", periods), np.shape(beta)
        omega = correlation + (1 - correlation) * np.eye(n)
        values = (d, 1 + np.arange(n), beta, alpha, np.reshape(gamma, (-1, n, n)), omega)
        theta = system.Parameters(*(np.array([x], dtype=float) for x in values))
        form = system.Form(theta.gamma.shape[1], system.identity_pattern(n, rank))
        errors = system.draw_errors(rng, theta.omega, nu, periods + settings.get("horizon", 12))
        z = system.extend(np.empty((0, n)), errors, theta, form)[0]
        dates = pd.date_range("1990-01-31", periods=periods, freq="ME", name="date")
        table = pd.DataFrame(z[:periods], dates, [f"z{i + 1}" for i in range(n)])
        usual = {"rank": rank, "lags": form.lags, "errors": "normal" if nu is None else "student"}
        settings = usual | settings
        model = cls(table, **settings)
        return model, model._truth(theta, nu) | {"forecast": z[periods:]}

    def _fit_type(self) -> type[FractionalFit[Any]]:
        return FractionalFit


def _check_steps(index: pd.Index) -> None:
    check_spacing(index)
    if index.dtype.kind in "iu" and len(index) > 2:
        steps = np.diff(index.to_numpy(dtype=np.int64))
        for j in np.flatnonzero((steps != np.median(steps)) | (steps <= 0))[:1]:
            raise InputError(
                f"data is not evenly spaced, oldest first: row {quote(index[j])} is followed by "
                f"row {quote(index[j + 1])}. Sort it, add the missing rows, or reset its index."
            )
