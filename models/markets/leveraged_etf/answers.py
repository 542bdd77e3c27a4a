"""The questions that the kernel simulators and the posterior both answer, in the same form."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError, listing, warn
from ....datasets.sizes import check_size
from ....inference.draws import PROB
from .dynamics import Paths
from .measures import Outcomes
from .record import Question, Span

if TYPE_CHECKING:
    from .model import LeveragedETF

type Given = float | Literal["model"] | None


class Simulator(ABC):
    """Anything that can draw paths of the index and of the tracking error."""

    _fewest: float
    """With fewer effective sources than this, an answer is flagged as extrapolated."""

    @property
    @abstractmethod
    def _model(self) -> "LeveragedETF": ...

    @abstractmethod
    def _draw(self, question: Question, count: int) -> Paths:
        """The same paths whenever the question and the count are the same."""

    def predict(
        self,
        index_return: Given | Sequence[float] = "model",
        horizon: int | Sequence[int] | None = None,
        *,
        prob: float = PROB,
        simulations: int = 20_000,
    ) -> pd.DataFrame:
        """The fund's return for each horizon and index return, by default the model's own.

        An `index_return` of None leaves the index free. `lower` to `upper` holds a share `prob` of
        the outcomes. `var` and `es` are losses at the model's `level`, and `best` is the return had
        the index moved evenly at no cost. `effective` counts the historical windows or state paths
        that the answer rests on.
        """
        model, prob = self._model, options.probability("prob", prob)
        rows = {}
        for days in np.atleast_1d(np.asarray(horizon, dtype=object)):
            for given in np.atleast_1d(np.asarray(index_return, dtype=object)):
                question = self._question(given, days)
                outcomes, effective = self._outcomes(question, simulations)
                thin = question.total is not None and effective < self._fewest
                end = np.nan if question.total is None else round(np.expm1(question.total), 12)
                rows[question.days, end] = outcomes.scenario(prob, model._level) | {
                    "effective": round(effective),
                    "extrapolated": thin or model._record.outside(question),
                }
        if not rows:
            raise InputError("index_return or horizon is empty. Give at least one of each.")
        labels = pd.MultiIndex.from_tuples(list(rows), names=["horizon", "index_return"])
        table = pd.DataFrame(list(rows.values()), labels)
        if flagged := [f"{end:+.1%} in {days} days" for days, end in labels[table["extrapolated"]]]:
            warn(f"History says little of {listing(flagged, 4)}: those rows are extrapolated.")
        return table

    def paths(
        self, index_return: Given = "model", horizon: int | None = None, *, simulations: int = 1000
    ) -> pd.DataFrame:
        """Daily simple returns: a row for each path, and columns by "index" or "fund", then day."""
        question, record = self._question(index_return, horizon), self._model._record
        drawn = self._checked(question, simulations)
        if record.outside(question):
            warn("The index never moved so far in so many days: these paths are extrapolated.")
        index = np.expm1(drawn.x)
        fund = np.maximum(record.leverage * index - question.cost + drawn.errors, -1)
        days = range(1, question.days + 1)
        columns = pd.MultiIndex.from_product([["index", "fund"], days], names=["series", "day"])
        return pd.DataFrame(np.hstack([index, fund]), columns=columns).rename_axis("path")

    def assess(self, span: Span | None = None, *, simulations: int = 20_000) -> pd.Series:
        """Whether the decay over a span, such as "2020-03" or (first, last), was unusual.

        `tail_probability` is the share of paths with the same index return that fall at least as
        far short. `in_sample` says that the span was among the days fitted.
        """
        model, record = self._model, self._model._record
        rows = model._span if span is None else record.locate(span, model._ahead.days)
        question, seen = record.past(rows)
        outcomes, effective = self._outcomes(question, simulations)
        values: dict[str, Any] = {"start": record.dates[rows.start], "end": seen.name}
        values |= {"days": question.days, **seen[list(Outcomes._fields)]}
        values |= {"smc_median": np.quantile(outcomes.smc, 0.5, method="lower")}
        values |= {"tail_probability": float(outcomes.tail_probability(seen["smc"]))}
        values |= {"effective": round(effective), "in_sample": rows.start < record.known}
        values |= {"extrapolated": record.outside(question) or effective < self._fewest}
        if values["extrapolated"]:
            warn(f"History has few moves like that of {record.describe(rows)}: it is extrapolated.")
        return pd.Series(values, name=record.name)

    def _question(self, index_return: Any, horizon: int | None) -> Question:
        model = self._model
        if isinstance(index_return, str) and index_return == "model":
            index_return = model._arguments["index_return"]
        return model._record.ahead(model._ahead.days if horizon is None else horizon, index_return)

    def _checked(self, question: Question, simulations: int) -> Paths:
        count = options.integer("simulations", simulations)
        what = f"{count:,} paths of {question.days:,} days"
        check_size("draw_bytes", 64 * count * question.days, what, "Ask for fewer paths")
        return self._draw(question, count)

    def _outcomes(self, question: Question, simulations: int) -> tuple[Outcomes, float]:
        drawn = self._checked(question, simulations)
        return drawn.outcomes(question, self._model._record.leverage), drawn.effective
