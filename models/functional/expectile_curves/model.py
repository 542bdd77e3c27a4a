"""Change point and trend analysis of annual expectile curves.

Burdejova, Härdle, Kokoszka and Xiong (2017). Each year's values become one smooth expectile curve
for each level. The years are then the independent units: the paper tests their curves for a change
and for a trend, and the posterior weighs a stable season, a trend and a jump against each other.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NoReturn, Self

import numpy as np
import pandas as pd

from ....datasets import bundled, options
from ....datasets.errors import InputError, NotApplicableError, quote
from ....datasets.tables import Table, as_table
from ....inference.protocol import About, Engine, Run, Sample
from ...base import Model, Truth
from ...priors import Prior, Priors, resolve_priors
from . import pymc_form, sampling
from .classical import CurveTests
from .record import FEWEST_YEARS, OVERLAPS, choose_columns, read_curves, read_record
from .results import ExpectileCurveTrendFit
from .simulate import FIRST_YEAR, SHAPES, daily_record, simulate_curves
from .study import SIMULATIONS, Study

_LEVELS = [level / 10 for level in range(1, 10)]


class ExpectileCurveTrend(Model[ExpectileCurveTrendFit]):
    """Has a hazard's seasonal profile, its upper part above all, drifted or jumped?

    Parameters
    ----------
    data
        Dated values: events, which may coincide, or a continuous record. With `layout="curves"`,
        ready curves: a row for each year, and a column for each point of an even grid.
    value, date
        The columns, where the table has more than one that could be meant.
    tau
        The expectile levels: by default 0.1, 0.2, …, 0.9. For ready curves, only a label.
    fill
        For events, the value of a slot without one, usually 0. Without it, such slots are gaps.
    overlap
        Which of the values in one slot counts: the "max", or the table's "last", as in the paper.
    floor
        The least value that a curve can take, such as 0 for wind speeds.
    slot
        The length of a slot: by default "6h", or "1D" if all rows share one time of day.
    year_start
        The month in which a year starts. A year is named after the calendar year of its start.
    span
        The first and last year, or day, of the record. By default those of its rows.
    missing
        "drop" leaves out and counts incomplete years, and events without a value.
    splines, penalty
        The number of cubic splines, and their penalty: "aic" for each curve, or one number for all.
    variance
        The share of the curves' variance that the leading components must hold.
    priors
        `{"model": {"p": [stable, trend, jump]}}`, by default ½, ¼ and ¼.
    """

    about: ClassVar[About] = About(
        title="Trend or jump in annual expectile curves",
        family="functional",
        question="Has a hazard's seasonal profile, its upper part above all, drifted or jumped?",
        paper=(
            "Burdejova, P., Härdle, W. K., Kokoszka, P. and Xiong, Q. (2017). Change point and "
            "trend analyses of annual expectile curves of tropical storms. Econometrics and "
            "Statistics 1, 101-117."
        ),
        departures=(
            "The change statistic is the standard one. The paper misprints it, and its table of "
            "values is about 2.3 times too large.",
            "Its p-values come from the limit law by numerical inversion, not a simulated table.",
            "Of simultaneous events the largest counts by default; the paper keeps the last.",
            "The paper does not give its splines or AIC. Ours are cubic, with second differences.",
            "The posterior over stability, trend and jump, and Holm's values, are additions.",
        ),
        coverage=(
            "In simulations, 90% intervals for the norm of a slope or jump were too wide, and held "
            "the truth 97 to 100% of the time; so were those for the year of a jump.",
            "The simultaneous band is about five points too narrow.",
        ),
        engines={
            "exact": Engine(
                "Independent draws from the conjugate posterior, over every model and change year.",
                "independent",
                tune=0,
                chains=2,
            )
        },
    )

    def __init__(
        self,
        data: Table,
        *,
        value: str | None = None,
        date: str | None = None,
        layout: str = "record",
        tau: float | Sequence[float] | None = None,
        fill: float | None = None,
        overlap: str = "max",
        floor: float | None = None,
        slot: str | None = None,
        year_start: int = 1,
        span: Sequence[Any] | None = None,
        missing: str = "raise",
        splines: int = 20,
        penalty: float | str = "aic",
        variance: float = 0.85,
        priors: Priors | None = None,
    ) -> None:
        table = as_table(data)
        ready = options.choice("layout", layout, ("record", "curves")) == "curves"
        usual = [0.5] if ready else _LEVELS
        taus = options.probabilities("tau", usual if tau is None else tau)
        missing = options.choice("missing", missing, ("raise", "drop"))
        variance = options.probability("variance", variance)
        floor = None if floor is None else options.number("floor", floor)
        if isinstance(penalty, str):
            penalty = options.choice("penalty", penalty, ["aic"])
        else:
            penalty = options.number("penalty", penalty, 1e-6, 1e6, closed=True)
        if options.integer("year_start", year_start) > 12:
            raise InputError(f"year_start must be a month from 1 to 12, not {year_start}.")
        grid: dict[str, Any] = {
            "slot": slot,
            "fill": None if fill is None else options.number("fill", fill),
            "overlap": options.choice("overlap", overlap, OVERLAPS),
            "year_start": int(year_start),
            "span": span,
            "splines": options.integer("splines", splines, 5),
        }
        if ready:
            unused = grid | {"value": value, "date": date, "penalty": penalty}
            self._refuse_for_ready_curves(unused, taus)
            record = read_curves(table, missing)
        else:
            table, value, stamps = choose_columns(table, value, date)
            record = read_record(table[value], stamps, missing=missing, **grid)
        if floor is not None and (lowest := np.nanmin(record.values)) < floor:
            raise InputError(
                f"floor={floor:g} is the least possible value, but {record.name} reaches "
                f"{lowest:g}. Lower the floor, or correct the data."
            )

        resolved = resolve_priors({"model": Prior("Categorical", p=[0.5, 0.25, 0.25])}, priors)
        odds = resolved["model"]["p"]
        if odds.min() < 0 or abs(odds.sum() - 1) > 1e-6:
            raise InputError(
                "p of the prior 'model' must be three probabilities that sum to one, for stable, "
                f"trend and jump, not {odds.tolist()}."
            )
        self._study = Study(record, taus, variance, grid["splines"], penalty, floor, overlap, odds)
        arguments = {"data": table, "value": value, "date": date, "layout": layout, "tau": taus}
        arguments |= {"floor": floor, "missing": missing, "penalty": penalty, "variance": variance}
        super().__init__(arguments | grid, resolved, record.notes)

    @classmethod
    def _refuse_for_ready_curves(cls, given: dict[str, Any], taus: list[float]) -> None:
        defaults = cls.__init__.__kwdefaults__ or {}
        for name, value in given.items():
            if not np.array_equal(value, defaults[name]):
                raise InputError(
                    f"{name}={quote(value)} is for dated rows, and has no effect on ready curves. "
                    "Leave it out."
                )
        if len(taus) > 1:
            raise InputError(f"Ready curves have one level, not {taus}. Build a model for each.")

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """The winds of Atlantic storms, 1975-2022; if `small`, their noon winds from 2007."""
        storms = bundled.load("storms")
        if not small:
            return cls(storms, value="wind", fill=0, floor=0)
        when = storms["time"].dt
        noon = storms[(when.year >= 2007) & (when.hour == 12)].reset_index(drop=True)
        return cls(noon, value="wind", fill=0, floor=0, tau=0.9, splines=6)

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        years: int = 40,
        change: str = "trend",
        shape: str = "broad",
        size: float = 1.0,
        points: int = 100,
        layout: str = "curves",
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """The paper's design: Brownian bridges about a "trend", a "jump" or a "stable" mean.

        The slope is `size` times −cos(3πt/2)/100 ("broad") or sin(20πt)/100 ("fine"). A jump comes
        halfway, and is half of the trend's whole rise. With `layout="record"` the curves are hidden
        in noisy daily values. `settings` go to the constructor.
        """
        daily = options.choice("layout", layout, ("record", "curves")) == "record"
        rng = np.random.default_rng(options.integer("seed", seed, 0))
        curves, truth = simulate_curves(
            rng,
            options.integer("years", years, FEWEST_YEARS),
            options.choice("change", change, ("stable", "trend", "jump")),
            options.choice("shape", shape, SHAPES),
            options.number("size", size),
            365 if daily else options.integer("points", points, 3),
        )
        if daily:
            model = cls(daily_record(rng, curves), **settings)
            # A change moves every level alike, but the levels' own heights depend on the smoother.
            truth = {k: x for k, x in truth.items() if not k.startswith(("expected", "forecast"))}
        else:
            table = pd.DataFrame(curves, index=FIRST_YEAR + np.arange(years))
            model = cls(table, layout="curves", **settings)
        shown, levels = model._study.record.shown, len(model._study.taus)
        return model, {
            k: np.array([x[shown] if np.ndim(x) else x] * levels) for k, x in truth.items()
        }

    def classical(self, *, simulations: int = SIMULATIONS, seed: int = 0) -> CurveTests:
        """The paper's change test and two trend tests. `simulations` serve the Monte Carlo test."""
        simulations = options.integer("simulations", simulations, 100)
        return CurveTests(self._study, simulations, options.integer("seed", seed, 0))

    def to_pymc(self, tau: float | None = None) -> Any:
        """The raw posterior of one level's scores, by default the highest level's.

        The model and the change year are summed out; `probability` holds the models' weights.
        """
        study = self._study
        return pymc_form.build(study.posterior(study.curves[study.position(tau)]))

    def prior_predictive(self, *, draws: int = 500, seed: int | None = None) -> NoReturn:
        raise NotApplicableError(
            "The mean curve has a flat prior, so nothing can be drawn from the priors alone: use "
            "ExpectileCurveTrend.simulate() for data with a known change."
        )

    def _sample(self, run: Run) -> Sample:
        return sampling.sample(self._study, run)

    def _fit_type(self) -> type[ExpectileCurveTrendFit]:
        return ExpectileCurveTrendFit

    def _draw_size(self) -> int:
        study = self._study
        components = min(len(study.record.years), study.splines)
        return len(study.taus) * (4 * len(study.record.shown) + components**2 + 20)
