"""The paper's rule for comparing scores: no winner where ROC curves cross or are not concave."""

import numpy as np
import pandas as pd

from ....inference.splines import training_ranks
from ....inference.validation import Validation

VERDICTS = (
    "The gain in accuracy ratio over each benchmark, on the same accounts. There is no winner if "
    "the interval holds zero, the ROC curves cross, or one is not concave."
)


def verdicts(check: Validation, prob: float) -> pd.DataFrame:
    """The first score's gain over each of the others, and which wins."""
    ours, gaps = next(iter(check._scores)), check.gaps(prob=prob).rename_axis("against")
    gaps = gaps.assign(estimate=-gaps["estimate"], lower=-gaps["upper"], upper=-gaps["lower"])
    gaps["concave"] = [_concave(check, ours) and _concave(check, name) for name in gaps.index]
    clear = gaps["concave"] & ~gaps["curves_cross"] & (gaps["lower"] * gaps["upper"] > 0)
    gaps["winner"] = np.where(clear, np.where(gaps["estimate"] > 0, ours, gaps.index), "none")
    return gaps.dropna(axis=1, how="all")


def _concave(check: Validation, name: str) -> bool:
    """A ROC curve is concave unless a safer tenth of the scores clearly defaults more often."""
    score = check._scores[name]
    ranks = {name: training_ranks(np.sort(score), score)}
    tenths = Validation(check._events, ranks, clusters=check._clusters).calibration(10, prob=0.98)
    return bool((tenths["lower"].cummax() <= tenths["upper"]).all())
