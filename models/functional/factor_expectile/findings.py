"""The method's own diagnostics."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ....inference.diagnostics import Finding

if TYPE_CHECKING:
    from .results import FactorExpectileFit

_STABLE_COSINE = 0.85
_FEW_TAIL_ROWS = 20
_SMOOTH = 0.8


def findings(fit: "FactorExpectileFit") -> Iterator[Finding]:
    model, panel = fit.model, fit.model._panel
    if not model._sandwich:
        message = (
            "The loss is only tempered. Where errors move together, loadings' intervals are then "
            "too wide or too narrow, and common noise can pass for a factor."
        )
        remedy = "Use calibrate='sandwich', which serves up to 1,000 series."
        yield Finding("caution", "calibration", message, remedy)
    if not fit._constant("converged").all():
        message = "FISTA did not converge, so the classical rank and estimates may be wrong."
        yield Finding("caution", "solver", message, "Use a larger penalty or tol.")
    if (persistence := fit._constant("persistence").max()) > _SMOOTH:
        message = (
            f"Each row's errors follow the last (autocorrelation {persistence:.2f}), as in prices "
            "or interpolated curves. The intervals and the count of clear factors are unreliable."
        )
        remedy = "Model changes in place of levels, or rely on classical() alone."
        yield Finding("caution", "dependence", message, remedy)
    allowed = fit.posterior.sizes["factor"]
    for tau, clear in zip(model._levels, fit._clear, strict=True):
        if (tail := len(panel.y) * min(tau, 1 - tau)) < _FEW_TAIL_ROWS:
            message = (
                f"At tau={tau:g}, the rows times the tail's share come to {tail:.2g}. Under "
                f"{_FEW_TAIL_ROWS}, intervals run short and the tail is understated."
            )
            remedy = "Use more rows, or a level nearer 0.5."
            yield Finding("fail" if tail < 2 else "caution", "tail rows", message, remedy)
        if not clear:
            message = f"At tau={tau:g} no factor is clear of zero, so the loadings may be noise."
            yield Finding("caution", "rank", message, "Do not rank the series by them.")
        elif clear == allowed < min(*panel.x.shape, len(panel.series)):
            message = f"At tau={tau:g} all {allowed} allowed factors are clear: there may be more."
            yield Finding("caution", "rank", message, f"Refit with max_factors={allowed + 3}.")
        # The length of the mean of unit vectors is their mean cosine with it.
        cosines = np.linalg.norm(fit._draws("loading", tau)[:, :clear].mean(axis=0), axis=1)
        for k in np.flatnonzero(cosines < _STABLE_COSINE)[:1]:
            message = (
                f"At tau={tau:g} the loadings of factor {k + 1} vary widely between draws (mean "
                f"cosine {cosines[k]:.2f}), since its size is close to another's."
            )
            remedy = "Use predict() and coefficients(), which do not depend on the rotation."
            yield Finding("caution", "loadings", message, remedy)
