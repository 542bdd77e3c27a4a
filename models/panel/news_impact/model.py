"""News and household inflation expectations: Wang et al. (2018), equations (1) to (3).

Expectations are regressed on the news that each household heard, with an effect for every period.
The posterior lets the news effects drift, and the variance differ by period and by exposure.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from ....datasets import options
from ....datasets.errors import InputError, NotApplicableError, listing, quote, unknown, warn
from ....datasets.tables import Table, as_table, numbers, require
from ....inference.protocol import About, Engine, Run, Sample
from ...base import Model, Truth
from ...formula import Design
from ...formula.syntax import parse
from ...priors import Priors, resolve_priors
from . import breaks as dating
from . import coding
from . import simulate as synthetic
from .classical import ClassicalNews
from .coding import listed
from .periods import Calendar
from .posterior import Hierarchy
from .results import NewsFit
from .survey import Survey


class NewsImpact(Model[NewsFit]):
    """Does news move expectations, do up and down weigh equally, and when did that change?

    Parameters
    ----------
    formula, data
        The expectation and its controls, such as `"expected ~ age + sentiment"` or
        `"expected ~ 1"`, and a table with one row for each interview.
    news
        The kinds of news. Each names a column of +1 (up), -1 (down) and 0 (none), or a pair of 0/1
        columns `<name>_up` and `<name>_down`, as `recode` makes.
    period
        The column of survey rounds: dates, numbers such as 198309, years, or a running number.
    household, weights
        Optional columns of household ids and of sampling weights.
    blocks
        The formula's terms in named groups. The ladder of models adds each group alone, then all.
    breaks
        The last period of each regime but the final one, as a list; or the number of breaks to
        date in the median; or the rule for that number: "bic", or "auto" for a BIC that allows for
        persistence.
    min_share
        The least share of the periods in a regime whose dates are estimated.
    subsamples
        Other (first, last) stretches of periods on which to repeat the classical tables.
    trim
        Keep answers under this size; or in [low, high) for a pair; or all, for None.
    dont_know
        {column: codes}: rows that hold one are dropped and counted, before trimming.
    dynamics
        "walk" lets the news effects drift by year within a regime; "regime" holds them constant.
    missing
        "raise", or "drop" to leave out and count incomplete rows.
    priors
        Changes to "effect", "beta", "drift_sd", "shock_sd", "variance" and "kappa".
    """

    about: ClassVar[About] = About(
        title="News and household expectations",
        family="panel",
        question="Do upward and downward news move expectations equally, and when did that change?",
        paper=(
            "Wang, B. Z., Sheen, J., Trück, S., Chao, S.-K. and Härdle, W. K. (2018). A note on "
            "the impact of news on US household inflation expectations. Macroeconomic Dynamics, "
            "doi:10.1017/S1365100518000482."
        ),
        departures=(
            "The paper does not describe its standard errors. They are clustered here by period, "
            "and by household where ids are given.",
            "Its R² looks uncentred. Centred and within-period values are shown beside that one.",
            "It states no settings for the break test. The number of breaks comes from a BIC that "
            "allows for persistence, and later tests take the dates as given.",
            "Negative expectations are kept, and the cap on answers is varied.",
            "The part of an effect that goes through a block of controls comes from the auxiliary "
            "regression that makes the parts add up, which the paper's figures do not.",
            "The expanding test has a band for the whole path, since repeated 10% tests overstate "
            "the evidence for an onset date.",
            "The paper has no posterior. This one lets effects drift, and weights by precision.",
        ),
        engines={
            "gibbs": Engine(
                "Blocked Gibbs on the statistics of period and exposure cells, with the effects "
                "integrated out of the updates of their scales.",
                tune=100,
            )
        },
    )

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        news: str | Sequence[str],
        period: str,
        household: str | None = None,
        weights: str | None = None,
        blocks: Mapping[str, str | Sequence[str]] | None = None,
        breaks: str | int | Sequence[Any] = "auto",
        min_share: float = 0.15,
        subsamples: Sequence[Sequence[Any]] = (),
        trim: float | Sequence[float] | None = 30,
        dont_know: Mapping[str, Any] | None = None,
        dynamics: str = "walk",
        missing: str = "raise",
        priors: Priors | None = None,
    ) -> None:
        table, news = as_table(data), listed(news)
        walk = options.choice("dynamics", dynamics, ("walk", "regime")) == "walk"
        self._min_share = options.number("min_share", min_share, 0, 0.5)
        self._range = _range(trim)
        if not isinstance(dont_know, Mapping | None):
            raise InputError(f"dont_know must look like {{'expected': [98, 99]}}, not {dont_know}.")
        codes = {name: listed(values) for name, values in (dont_know or {}).items()}
        roles = _roles(formula, table, news, [period, household, weights])
        answered, notes = coding.drop_dont_know(table, codes)
        self._design = design = Design(formula, answered, missing=missing, also=roles)
        coding.screen_dont_know(design, codes)
        self._period = period
        self._everyone, self._survey = _read(design, news, period, household, weights, self._range)
        survey, calendar = self._survey, self._survey.calendar
        if trimmed := len(design.y) - len(survey.y):
            bounds = " and ".join(f"{end:g}" for end in self._range)
            notes.append(f"Trimmed {trimmed:,} of {len(design.y):,} answers, outside {bounds}.")
            if trimmed > 0.1 * len(design.y):
                warn(f"{notes[-1]} Check that trim is in the units of {design.response!r}.")
        self._blocks = _blocks(design, survey.coefs, blocks)
        self._dated = isinstance(breaks, str | Integral)
        survey.check("the survey")
        self._cuts = self._find_cuts(breaks)
        regimes = [range(*ends) for ends in pairwise([0, *self._cuts, len(calendar)])]
        spans = [*regimes, *(_span(calendar, pair) for pair in listed(subsamples))]
        self._samples = {calendar.name(span): span for span in spans}
        for name, span in self._samples.items():
            if len(span) < len(calendar):
                survey.during(span).check(name)
        self._hierarchy = Hierarchy(survey, regimes, walk)
        self._classicals: dict[str, ClassicalNews] = {}
        if self._at_limit:
            warn(" ".join(self._at_limit))
        arguments = {
            "formula": formula,
            "data": table[[name for name in table if name in design.source or name in codes]],
            "news": news,
            "period": period,
            "household": household,
            "weights": weights,
            "blocks": blocks and {name: listed(terms) for name, terms in blocks.items()},
            "breaks": breaks if self._dated else listed(breaks),
            "min_share": self._min_share,
            "subsamples": [list(pair) for pair in listed(subsamples)],
            "trim": trim if np.ndim(trim) == 0 else listed(trim),  # type: ignore[arg-type]
            "dont_know": codes or None,
            "dynamics": dynamics,
            "missing": missing,
        }
        resolved = resolve_priors(self._hierarchy.default_priors(), priors)
        super().__init__(arguments, resolved, [*design.notes, *notes])

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the columns in use, with every row."""
        return self._arguments["data"].copy()

    @staticmethod
    def recode(
        data: Table, mentions: str | Sequence[str], codes: Mapping[str, Mapping[str, Any]]
    ) -> pd.DataFrame:
        """A copy of `data` with 0/1 columns `<name>_up` and `<name>_down` for each kind of news.

        `mentions` are the columns that record what was heard, and `codes` says what they mean:
        `{"inflation": {"up": [72], "down": [32]}}`. Any other code, or a blank, is no such news.
        Someone who mentions both directions gets both indicators, and a signed value of 0.
        """
        return coding.recode(as_table(data), mentions, codes)

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """A synthetic survey of the paper's size and effects: its own data may not be shared."""
        periods, sizes = ((6, 6), (55, 50)) if small else ((69, 389), (632, 425))
        effects = np.repeat(synthetic.EFFECTS, periods, axis=0)
        rng, exposure = np.random.default_rng(0), 5 if small else 1
        data = synthetic.interviews(rng, periods, sizes, effects, exposure=exposure, rounding=True)
        if small:
            model = cls._on_survey(data, periods, formula="expectation ~ age + policy", blocks=None)
        else:
            model = cls._on_survey(data, periods, subsamples=[("2008-06", "2016-02")])
        model._synthetic = "The survey is synthetic: no household gave these answers."
        return model

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        periods: int | Sequence[int] = (69, 389),
        interviews: int | Sequence[int] = (632, 425),
        symmetric: bool = False,
        exposure: float = 1.0,
        drift_sd: float = 0.0,
        shock_sd: float = 0.0,
        repeat_news: float = 0.0,
        rounding: bool = False,
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """A monthly survey with the paper's effects, and the model with those `settings`.

        Errors are skewed, and 40% of interviews repeat one made six months before. By default the
        model trims nothing and knows the break; with other regimes or terms the truth is empty.

        Parameters
        ----------
        periods, interviews
            The months in each of two regimes, and the interviews a month. One number of periods
            gives the later regime alone.
        symmetric
            Make each downward effect the negative of the upward one.
        exposure
            Multiplies the shares who hear news, which are 6 to 12%.
        drift_sd, shock_sd
            The yearly steps and monthly shocks of the effects, in percentage points.
        repeat_news
            The chance that a household reports the same news at its second interview.
        rounding
            Give whole-number answers.
        """
        months = [options.integer("periods", count, 3) for count in listed(periods)]
        sizes = [options.integer("interviews", size, 2) for size in listed(interviews)]
        if len(months) not in (1, 2) or len(sizes) not in (1, 2):
            raise InputError("periods and interviews each take one number, or one for each regime.")
        rng = np.random.default_rng(options.integer("seed", seed, 0))
        effects = np.repeat(synthetic.EFFECTS[-len(months) :], months, axis=0)
        if options.flag("symmetric", symmetric):
            effects[..., 1] = -effects[..., 0]
        year = np.arange(len(effects)) // 12
        drift = options.number("drift_sd", drift_sd, 0, closed=True)
        effects += rng.normal(0, drift, (year[-1] + 1, 2, 2)).cumsum(axis=0)[year]
        shock = options.number("shock_sd", shock_sd, 0, closed=True)
        data = synthetic.interviews(
            rng,
            months,
            (sizes * 2)[-len(months) :],
            effects + rng.normal(0, shock, effects.shape),
            exposure=options.number("exposure", exposure, 0, 1 / synthetic.EXPOSED.max()),
            repeat_news=options.number("repeat_news", repeat_news, 0, 1, closed=True),
            rounding=options.flag("rounding", rounding),
        )
        model = cls._on_survey(data, months, **{"trim": None, **settings})
        if list(model._cuts) != months[:-1] or {"formula", "news"} & set(settings):
            return model, {}
        survey, hierarchy = model._survey, model._hierarchy
        cases = survey.periods.sum(survey.heard).reshape(effects.shape)
        effect = np.array([np.average(effects[g], 0, cases[g]) for g in hierarchy.regimes])
        truth = {"effect": effect, "asymmetry": effect.sum(axis=2)}
        if len(months) > 1:
            truth["change"] = np.diff(effect, axis=0)
        if hierarchy.walk:
            truth["yearly"] = effects[hierarchy.starts]
        return model, truth | {"beta": synthetic.SLOPES[-len(months) :].copy()}

    @classmethod
    def _on_survey(cls, data: pd.DataFrame, months: Sequence[int], **settings: Any) -> Self:
        usual: dict[str, Any] = {
            "formula": synthetic.FORMULA,
            "news": synthetic.NEWS,
            "period": "month",
            "household": "household",
            "blocks": synthetic.BLOCKS,
            "breaks": [str(pd.Period("1978-01") + count - 1) for count in months[:-1]],
        }
        return cls(data=data, **usual | settings)

    def classical(self, *, cov: str = "cluster") -> ClassicalNews:
        """Least squares with period effects in each regime, and the paper's tables and tests.

        `cov` is "cluster" (by period, and by household where there are ids), "period",
        "household", "hc1" or "model".
        """
        options.choice("cov", cov, ("cluster", "period", "household", "hc1", "model"))
        if cov == "household" and self._survey.household is None:
            raise InputError("cov='household' needs ids. Name their column with household=...")
        result = self._least_squares(cov)
        if few := result._few_clusters():
            warn(" ".join(few))
        return result

    def to_pymc(self) -> Any:
        """The raw posterior, row by row. Its dim `indicator` joins news and direction."""
        return self._hierarchy.to_pymc(self._priors)

    def prior_predictive(self, *, draws: int = 500, seed: int | None = None) -> xr.DataTree:
        raise NotApplicableError(
            "The period effects have a flat prior, so there is no prior predictive: see priors, "
            "or use simulate()."
        )

    def _sample(self, run: Run) -> Sample:
        return self._hierarchy.sample(self._priors, run)

    def _fit_type(self) -> type[NewsFit]:
        return NewsFit

    def _draw_size(self) -> int:
        return len(self._survey.calendar) * (2 + 2 * self._survey.heard.shape[1])

    def _least_squares(self, cov: str = "cluster") -> ClassicalNews:
        if cov not in self._classicals:
            self._classicals[cov] = ClassicalNews(self, cov)
        return self._classicals[cov]

    def _find_cuts(self, breaks: Any) -> tuple[int, ...]:
        """How many periods come before each break."""
        calendar = self._survey.calendar
        if not self._dated:
            given = [] if breaks is None else listed(breaks)
            cuts = sorted(calendar.search("breaks", value, inclusive=True) for value in given)
            if (np.diff([0, *cuts, len(calendar)]) < dating.SHORTEST).any():
                raise InputError(
                    f"breaks {listing(given)} leave a regime with under {dating.SHORTEST} of the "
                    f"periods {calendar.name(range(len(calendar)))}. Move or remove one."
                )
            return tuple(cuts)
        found = dating.partitions(self._survey.medians(), self._min_share)
        if isinstance(breaks, str) and breaks in ("auto", "bic"):
            return found[dating.choose(found, len(calendar), persistence=breaks == "auto")].cuts
        if isinstance(breaks, str | bool) or not 0 <= breaks < len(found):
            raise InputError(
                f"breaks must be 'auto', 'bic', a count from 0 to {len(found) - 1} or a list of "
                f"periods, not {quote(breaks)}. For one period, write breaks=[{quote(breaks)}]."
            )
        return found[breaks].cuts

    @property
    def _at_limit(self) -> tuple[str, str] | None:
        """The message and remedy, if `min_share` may have held an estimated break back."""
        calendar = self._survey.calendar
        if not (self._dated and dating.at_limit(self._cuts, len(calendar), self._min_share)):
            return None
        return (
            f"The breaks after {listing(calendar.names[cut - 1] for cut in self._cuts)} leave a "
            f"regime as short as min_share={self._min_share:g} allows, so the true shift may lie "
            "beyond that limit.",
            "Compare the dates in classical().breaks(), and lower min_share if they differ.",
        )

    def _encode(self, data: Table | None) -> tuple[Survey, np.ndarray]:
        """New rows, with no answers, and which of them are extrapolated."""
        survey = self._survey
        if data is None:
            return survey, np.zeros(len(survey.y), dtype=bool)
        rows = self._design.encode(data)
        if self._period not in rows.table:
            raise unknown("column", self._period, rows.table.columns)
        column, calendar = rows.table[self._period], survey.calendar
        period = calendar.positions(column)
        remedy = (
            f"The fit knows the level of expectations only in {calendar.name(range(len(calendar)))}"
        )
        require(column, period >= 0, "must hold periods of the survey", remedy)
        new = replace(
            survey,
            index=rows.index,
            y=np.full(len(period), np.nan),
            heard=coding.indicators(rows.table, survey.news),
            controls=rows.x[:, int(self._design.intercept) :],
            period=period,
            weights=np.ones(len(period)),
            household=None,
        )
        return new, rows.extrapolated


def _range(trim: Any) -> tuple[float, float]:
    if trim is None:
        return -np.inf, np.inf
    ends = listed(trim)
    if len(ends) == 1:
        cap = options.number("trim", ends[0], 0)
        return float(np.nextafter(-cap, 0)), cap
    if len(ends) != 2:
        raise InputError(f"trim must be a cap, a pair (low, high) or None, not {trim}.")
    low = options.number("The low end of trim", ends[0], closed=True)
    return low, options.number("The high end of trim", ends[1], low)


def _roles(formula: str, table: pd.DataFrame, news: list[str], others: list[Any]) -> list[str]:
    """The columns that the model uses outside the formula."""
    if not 1 <= len(news) <= 8:
        raise InputError(f"news must name one to eight kinds of news, not {len(news)}.")
    exposures = [column for name in news for column in coding.news_columns(table, name)]
    roles = [*exposures, others[0], *(name for name in others[1:] if name is not None)]
    for name in roles:
        if roles.count(name) > 1:
            raise InputError(f"Column {name!r} is given twice. Give each column one role.")
    for name in set(parse(formula, list(table.columns), roles).columns) & set(exposures):
        raise InputError(
            f"Column {name!r} is news, which the model adds itself. Remove it from the formula; "
            "for an interaction, use classical().interaction()."
        )
    return roles


def _read(
    design: Design,
    news: list[str],
    period: str,
    household: str | None,
    weights: str | None,
    kept: tuple[float, float],
) -> tuple[Survey, Survey]:
    """All the answers, and those inside the `kept` range."""
    table, skip = design.table, int(design.intercept)
    inside = (design.y >= kept[0]) & (design.y < kept[1])
    if not inside.any():
        raise InputError(
            f"trim leaves no row: {design.response!r} runs from {design.y.min():g} to "
            f"{design.y.max():g}. Give trim in those units, or None."
        )
    calendar = Calendar(table[period][inside])
    positions, ids, mass = calendar.positions(table[period]), None, np.ones(len(table))
    if household is not None:
        ids = table[household].to_numpy()
        twice = pd.MultiIndex.from_arrays([ids, positions]).duplicated() & (positions >= 0)
        rule = f"must hold no duplicate within one {period!r}"
        require(table[household], ~twice, rule, "Keep one interview for a household and period")
    if weights is not None:
        mass = numbers(table, weights)
        require(table[weights], mass > 0, "must be positive", "Remove rows that have no weight")
    everyone = Survey(
        calendar=calendar,
        news=news,
        coefs=design.columns[skip:],
        index=table.index,
        y=design.y,
        heard=coding.indicators(table, news),
        controls=design.x[:, skip:],
        period=positions,
        weights=mass / mass.mean(),
        household=ids,
    )
    return everyone, everyone if inside.all() else everyone.take(inside)


def _blocks(design: Design, coefs: list[str], blocks: Any) -> dict[str, list[int]]:
    """The positions of each block's columns among the controls."""
    if not blocks:
        return {"controls": list(range(len(coefs)))} if coefs else {}
    if not isinstance(blocks, Mapping) or not all(listed(terms) for terms in blocks.values()):
        raise InputError(f"blocks must look like {{'person': ['age', 'income']}}, not {blocks}.")
    terms = [name for name in design.terms if name != "Intercept"]
    return {
        str(name): sorted(
            {
                j - int(design.intercept)
                for term in listed(members)
                for j in design.terms[options.choice(f"term in block {name!r}:", term, terms)]
            }
        )
        for name, members in blocks.items()
    }


def _span(calendar: Calendar, pair: Any) -> range:
    if len(listed(pair)) != 2:
        raise InputError(f"subsamples must be a list of (first, last) pairs, but holds {pair!r}.")
    first = calendar.search("subsamples", pair[0], inclusive=False)
    span = range(first, calendar.search("subsamples", pair[1], inclusive=True))
    if len(span) < dating.SHORTEST:
        raise InputError(
            f"The subsample {listing(pair)} holds under {dating.SHORTEST} of the periods "
            f"{calendar.name(range(len(calendar)))}. Widen it."
        )
    return span
