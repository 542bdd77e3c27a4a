"""The base of every `classical()` result: the paper's own estimator, test or algorithm."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from ..datasets import options
from ..datasets.errors import NotApplicableError
from . import plots
from .draws import PROB
from .report.blocks import Block, TableBlock, plain_text
from .report.render import render


class Classical(plots.Plotted):
    """A point estimate with its frequentist uncertainty."""

    title: ClassVar[str]

    @abstractmethod
    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """`estimate`, `se`, `lower` and `upper`, with rows labelled as in `fit.summary()`."""

    def predict(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        raise NotApplicableError(
            f"{self.title} has nothing to predict for new rows: see summary()."
        )

    def _details(self) -> Iterable[Block]:
        """What the report shows after the estimates: tests, paths and their plots."""
        return ()

    def __repr__(self) -> str:
        return f"{self.title}\n{plain_text(self.summary())}"

    def _repr_html_(self) -> str:
        return render("card.html", title=self.title, blocks=[TableBlock(self.summary())])


def wald_table(labels: Sequence[str], estimate: Any, se: Any, prob: float = PROB) -> pd.DataFrame:
    """A classical summary with normal intervals."""
    estimate, se = np.ravel(estimate), np.ravel(se)
    reach = special.ndtri((1 + options.probability("prob", prob)) / 2) * se
    columns = {"estimate": estimate, "se": se, "lower": estimate - reach, "upper": estimate + reach}
    return pd.DataFrame(columns, index=pd.Index(labels))


def wilson(share: Any, count: Any, prob: float = PROB) -> tuple[Any, Any]:
    """Wilson's interval for a share of `count` trials, which need not be a whole number."""
    from statsmodels.stats.proportion import proportion_confint

    return tuple(proportion_confint(share * count, count, 1 - prob, "wilson"))
