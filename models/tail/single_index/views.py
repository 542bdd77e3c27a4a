"""Pictures of forecasts through time."""

from typing import Any

import pandas as pd

from ....inference import plots


def by_time(table: Any) -> Any:
    return table.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table


def series(axis: Any, table: pd.DataFrame, name: str, color: Any, label: str, **line: Any) -> None:
    """One column, with its interval if the table has one."""
    marker = "." if len(table) < 30 else ""
    axis.plot(table[name], color=color, label=plots.text(label), marker=marker, **line)
    if f"{name}_lower" in table:
        plots.ribbon(axis, table.index, table[f"{name}_lower"], table[f"{name}_upper"], color)
    axis.margins(x=0.01)


def history(table: pd.DataFrame, firm: str, title: str) -> plots.Figure:
    """A firm's returns, under its VaR and CoVaRs."""
    figure, (axis,) = plots.panels(height=3.8)
    table, color = by_time(table), plots.BLUE if "covar_lower" in table else plots.ORANGE
    axis.plot(table["observed"], ".", color=plots.GREY, markersize=3, label="observed")
    series(axis, table[["var"]], "var", plots.GREEN, "VaR", linewidth=0.9)
    series(axis, table, "covar", color, "CoVaR", linewidth=1.3)
    if "covar_linear" in table:
        series(axis, table, "covar_linear", plots.PURPLE, "linear CoVaR", linewidth=0.9, ls=":")
    axis.set(ylabel=f"Log return of {plots.text(firm)}", title=plots.text(title))
    return plots.legend(figure)
