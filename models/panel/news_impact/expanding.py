"""The asymmetry test on windows that grow by one period, and a band for the whole path."""

from dataclasses import dataclass

import numpy as np

from .survey import FEW, Survey, asymmetries

LEVEL = 0.95


@dataclass(frozen=True, eq=False)
class Path:
    """The test at each end period, with a column for each kind of news."""

    ends: np.ndarray
    """Positions in the calendar."""
    estimate: np.ndarray
    se: np.ndarray
    scores: np.ndarray
    """(news, end, period): what each period adds to the estimate's error."""
    shares: np.ndarray
    """(news, end, period): each period's part of the information about the estimate."""

    def suprema(self, resamples: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the largest |z| along the path under symmetry, as (news, resample).

        Each period's score takes one random sign in all windows. Every z is studentised again,
        since the errors of the short, early windows are noisy.
        """
        signs = rng.choice([-1.0, 1.0], size=(self.scores.shape[2], resamples))
        scores, shares = self.scores, self.shares
        error = scores @ signs
        variance = (
            (scores**2).sum(axis=2, keepdims=True)
            - 2 * error * ((scores * shares) @ signs)
            + error**2 * (shares**2).sum(axis=2, keepdims=True)
        )
        return (np.abs(error) / np.sqrt(np.maximum(variance, 1e-300))).max(axis=1)


def expanding_path(survey: Survey, cov: str, first: int) -> Path | None:
    """Windows of at least `first` periods with enough cases of all news; None if there are none."""
    survey = survey.take(np.argsort(survey.period, kind="stable"))
    periods, kinds = survey.periods, len(survey.news)
    z = periods.demean(np.c_[survey.heard, survey.controls, survey.y], survey.weights)
    z *= np.sqrt(survey.weights)[:, None]
    units = np.linalg.norm(z, axis=0)
    z, width = z / units, z.shape[1] - 1
    stops = np.cumsum(periods.sizes)
    products = np.array([part.T @ part for part in np.split(z, stops[:-1])])
    totals = np.cumsum(products, axis=0)
    ends = np.flatnonzero(
        (np.arange(1, len(periods) + 1) >= first)
        & (np.cumsum(periods.sum(survey.heard), axis=0).min(axis=1) >= FEW)
        & (np.linalg.eigvalsh(totals)[:, 0] > 1e-13)
    )
    if not ends.size:
        return None
    contrasts = asymmetries(kinds, width) * units[-1] / units[:-1]
    estimate, variance = np.zeros((2, len(ends), kinds))
    scores, shares = np.zeros((2, kinds, len(ends), len(periods)))
    households = survey.households if cov in ("cluster", "household") else None
    for i, end in enumerate(ends):
        count, rows = end + 1, stops[end]
        solved = np.linalg.solve(totals[end, :-1, :-1], np.c_[contrasts.T, totals[end, :-1, -1]])
        loadings, residual = solved[:, :-1], np.r_[-solved[:, -1], 1]
        estimate[i], bread = contrasts @ solved[:, -1], np.diag(contrasts @ loadings)
        by_period = products[:count, :-1] @ residual @ loadings
        scores[:, i, :count] = by_period.T
        information = ((products[:count, :-1, :-1] @ loadings) * loadings).sum(axis=1)
        shares[:, i, :count] = (information / bread).T
        df = rows - count - width
        if cov == "model":
            variance[i] = bread * (residual @ totals[end] @ residual) / df
            continue
        if cov in ("cluster", "period"):
            variance[i] = (by_period**2).sum(axis=0) * count / (count - 1)
        if cov == "hc1" or households is not None:
            both = np.c_[np.pad(loadings, ((0, 1), (0, 0))), residual].T @ z[:rows].T
            influence = both[:-1] * both[-1]
            if households is not None:
                codes = households.codes[:rows]
                size = np.count_nonzero(np.bincount(codes))
                sums = np.array([np.bincount(codes, each) for each in influence])
                variance[i] += (sums**2).sum(axis=1) * size / (size - 1)
            # A household has one row a period, so the rows are the two ways' intersection.
            sign = {"hc1": 1, "household": 0, "cluster": -1}[cov]
            variance[i] += sign * (influence**2).sum(axis=1) * rows / (rows - 1)
        variance[i] *= (rows - 1) / df
    se = np.sqrt(np.where(variance > 0, variance, np.nan))
    return Path(periods.labels.to_numpy()[ends], estimate, se, scores, shares)
