"""The parts that the plots of learned curves share."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...inference import plots

GUIDE: dict[str, Any] = {"color": plots.GREY, "linewidth": 0.8}
EFFECTS = {
    "binomial": "Effect on log odds",
    "poisson": "Effect on log rate",
    "gaussian": "Effect on the mean",
}


def rug(panel: Any, x: np.ndarray) -> None:
    """Mark the data along the foot of a panel, and rule its zero."""
    where = panel.get_xaxis_transform()
    panel.plot(x, 0 * x + 0.02, "|", color=plots.GREY, alpha=0.4, transform=where)
    panel.axhline(0, **GUIDE)


def residual_plot(find: Callable[[], Mapping[str, pd.DataFrame]]) -> plots.Plot:
    def draw() -> plots.Figure:
        groups = find()
        figure, axes = plots.panels(len(groups), height=2.1, sharey=True)
        for (name, table), panel in zip(groups.items(), axes, strict=True):
            panel.axhspan(-1.96, 1.96, color=plots.GREY, alpha=0.12, linewidth=0)
            panel.plot(table["rank"], table["z"], "o", color=plots.BLUE)
            panel.set(xlabel=f"Percentile of {plots.text(name)}", xlim=(0, 1))
            plots.in_percent(panel.xaxis)
        figure.supylabel("Standardised residual", fontsize=9)
        return figure

    caption = (
        "In-sample residuals, summed in groups and standardised. About one in twenty should fall "
        "outside the shading, with no pattern."
    )
    return plots.Plot(draw, caption, check=True)
