"""The paper's point estimates for one window: VaR (8), CoVaR (10) and its gradient (11)."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....datasets.errors import FitWarning, RiskzooError, quote, warn
from ....inference.threads import thread_map
from ..single_index.mace import IndexFit, Method, fit_linear, fit_mace, linear_quantiles
from .panel import ByFirm, Window


class Nodes(NamedTuple):
    """Each firm's regression on the others."""

    fits: list[IndexFit]
    lines: list[IndexFit]
    """The linear benchmark, (14) and (15)."""
    units: list[np.ndarray]
    """What each firm's covariates were divided by."""


def fit_nodes(window: Window, method: Method, linear: bool, progress: bool = False) -> Nodes:
    # Much of a fit is Python, so threads would only contend for the interpreter.
    work = partial(_fit_node, window, method, linear)
    firms = range(len(window.firms))
    found = thread_map(work, firms, title="Firms", cores=1, progress=progress)
    return Nodes(*map(list, zip(*found, strict=True)))


def _fit_node(
    window: Window, method: Method, linear: bool, firm: int
) -> tuple[IndexFit, IndexFit, np.ndarray]:
    x, y = window.node(firm)
    units = np.ones(x.shape[1])
    if not method.standardise:  # As in the authors' code: raw returns, and controls of range one.
        spans = np.ptp(x[:, len(window.firms) - 1 :], axis=0)
        units[len(window.firms) - 1 :] = np.where(spans > 0, spans, 1)
    line = fit_linear(x / units, y, method)
    try:
        return line if linear else fit_mace(x / units, y, method), line, units
    except RiskzooError as error:  # One firm's solver must not cost the whole network.
        failed = f"The single-index fit of {quote(window.firms[firm])} failed"
        warn(f"{failed}, so its linear fit stands in. The cause: {error}", FitWarning)
        return line, line, units


def evaluate(
    nodes: Nodes, window: Window, tau: float, scenario: ByFirm | None = None
) -> tuple[np.ndarray, pd.DataFrame]:
    """The signed gradients, receivers in rows, and each firm's figures for the target date."""
    count, observed = len(window.firms), window.returns[-1]
    var = linear_quantiles(window.states[:-1], window.returns[:-1], window.states[-1:], tau)[0]
    gradient, rows = np.zeros((count, count)), []
    returns = np.array([window.stressed(var, scenario), observed])
    for firm, (fit, line, units) in enumerate(zip(*nodes, strict=True)):
        stressed, seen = window.scenario(firm, returns) / units
        at_var = fit.predict(stressed)
        gradient[firm] = np.insert(at_var.gradient[0, : count - 1], firm, 0)
        rows.append(
            {
                "covar": at_var.value[0],
                "covar_linear": line.predict(stressed).value[0],
                "realised": _at(fit, seen),
                "realised_linear": _at(line, seen),
                "penalty": fit.strength,
                "extrapolated": bool(at_var.extrapolated[0]),
            }
        )
    table = pd.DataFrame(rows, index=window.firms.rename("firm"))
    table.insert(0, "var", var)
    table.insert(0, "observed", observed)
    return gradient, table


def _at(fit: IndexFit, row: np.ndarray) -> float:
    """The fitted quantile, unless a covariate that it needs is missing."""
    if np.isnan(row[fit.beta != 0]).any():
        return np.nan
    return float(fit.predict(np.nan_to_num(row)).value[0])
