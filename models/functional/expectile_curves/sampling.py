"""Every level's exact draws, with the tables that a fit keeps."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ....inference.draws import dataset
from ....inference.protocol import Run, Sample
from ....inference.threads import progress_bar
from .classical import split_table
from .posterior import MARGIN, MODELS, Posterior
from .statistics import lag_one, null_squares
from .study import SIMULATIONS, Study

_DIMS = {name: ["time"] for name in ("slope", "jump", "expected", "forecast")}
_DIMS |= {"a": ["component"], "b": ["component"], "Sigma": ["component", "other_component"]}
_CALIBRATION = (
    "The probabilities of the models and of the change year are exact. Given those, curves are "
    "drawn from the least-squares t distribution of the whole curves, since the raw posterior "
    "keeps only the leading components and shrinks a real change toward zero."
)


def sample(study: Study, run: Run) -> Sample:
    record, size = study.record, run.chains * run.draws
    posteriors = [study.posterior(curves) for curves in study.curves]
    width = max(each.reduced.scores.shape[1] for each in posteriors)
    coords: dict[str, Any] = {"tau": study.taus, "year": record.years, "time": record.times}
    coords |= dict.fromkeys(["component", "other_component"], range(1, width + 1))

    def padded(values: np.ndarray, axes: int) -> np.ndarray:
        """Levels with fewer components than the most get zeros."""
        return np.pad(values, [(0, 0)] + [(0, width - values.shape[-1])] * axes)

    def group(levels: tuple[dict[str, np.ndarray], ...]) -> xr.Dataset:
        variables = {}
        for name in levels[0]:
            dims = _DIMS.get(name, [])
            parts = [padded(x[name], len(dims)) if "component" in dims else x[name] for x in levels]
            values = np.stack(parts, axis=1)
            shape = (run.chains, run.draws, *values.shape[1:])
            variables[name] = (["tau", *dims], values.reshape(shape))
        return dataset(variables, coords)

    draws = []
    with progress_bar(len(posteriors), "Sampling", run.progress) as bar:
        for place, each in enumerate(posteriors):
            draws.append(each.draw(size, record.shown, run.rng("level", place)))
            bar.update(1)
    calibrated, raw = map(group, zip(*draws, strict=True))

    squares = null_squares(len(record.years), SIMULATIONS, seed=0)
    tests = study.tests(study.curves, squares)
    evidence = pd.DataFrame([each.probabilities for each in posteriors], tests.index, list(MODELS))
    dates = np.array([each.change_probabilities for each in posteriors])
    evidence["change_year"] = record.years[MARGIN + dates.argmax(axis=1)]
    evidence["unseen"] = [each.unseen_share() for each in posteriors]
    dates = np.pad(dates, ((0, 0), (MARGIN - 1, MARGIN - 1)))
    extras = {
        "evidence": evidence.join(tests.drop(columns="change_year")),
        "changes": split_table(study).assign(probability=dates.ravel()),
        "checks": pd.DataFrame([_check(study, each) for each in posteriors], tests.index),
    }
    if not study.ready:
        extras["sensitivity"] = study.sensitivity(squares)
    scores = np.array([padded(each.reduced.scores, 1) for each in posteriors])
    constant = {
        "curve": (["tau", "year", "time"], study.curves[..., record.shown]),
        "annual_mean": (["tau", "year"], study.curves.mean(axis=2)),
    }
    return Sample(
        calibrated,
        dataset({"score": (["tau", "year", "component"], scores)}, coords, draws=False),
        dataset(constant, coords, draws=False),
        posterior_raw=raw,
        calibration=_CALIBRATION,
        extras=extras,
    )


def _check(study: Study, posterior: Posterior) -> dict[str, float]:
    """Whether the residual scores are independent over the years, and free of an outlier."""
    years, (residuals, leverage) = study.record.years, posterior.residual_scores()
    n, correlations = len(years), lag_one(residuals, years)
    # Each regressor lowers an autocorrelation by about 1/N. Test the first score, and all pooled.
    z = (correlations + leverage.sum() / n) * np.sqrt(n)
    tails = posterior.outlier_tails()
    others = np.arange(n) != tails.argmin()
    without = np.nan
    if n > 2 * MARGIN and np.ptp(posterior.centred[others], axis=0).any():
        rest = Posterior(posterior.centred[others], years[others], study.variance, study.prior)
        without = rest.probabilities[0]
    return {
        "lag_one": correlations[0],
        "serial_p": min(2 * special.ndtr(-max(z[0], z.sum() / np.sqrt(z.size))), 1),
        "odd_year": years[tails.argmin()],
        "odd_p": min(n * tails.min(), 1),
        "stable_without": without,
    }
