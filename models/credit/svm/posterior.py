"""The weighted bootstrap over firms: each draw refits the score, its link and the benchmarks."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ....datasets.sizes import chunks
from ....inference.draws import dataset
from ....inference.protocol import Run, Sample
from ....inference.splines import quantile_knots
from ....inference.validation import accuracy_ratio
from ....inference.weighted_bootstrap import run_weighted_bootstrap
from ...priors import Prior
from .link import RANKS, SPLINES, fit_link, link_basis, rank_of
from .machine import Features, Scaler, row_costs, solve_hinge, solve_logit
from .tuning import Problem

SHOWN_RANKS = np.array([0.1, 0.5, 0.9, 0.99])
_CALIBRATION = (
    "The hinge loss is no likelihood, so the draws come from the weighted-likelihood bootstrap: "
    "each gives every firm an Exp(1) weight, and refits the score and its link to PD. They hold "
    "the inputs, C and r fixed, and leave out the credit cycle."
)


@dataclass(frozen=True)
class Rating:
    """Everything that rates an account. The last three have a row for each draw."""

    columns: list[int]
    scaler: Scaler
    features: Features
    knots: np.ndarray
    floor: float
    coefficients: np.ndarray
    quantiles: np.ndarray
    link: np.ndarray

    def curve(self, ranks: np.ndarray) -> np.ndarray:
        """Draws of the PD at these ranks of the score."""
        logits = self.link @ link_basis(ranks, self.knots).T
        return np.asarray(np.maximum(special.expit(logits), self.floor))

    def blocks(self, x: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For one block of rows after another: their features, and their draws of PD."""
        logits = self.link @ link_basis(RANKS, self.knots).T
        for rows in chunks(len(x), 4_000_000 // len(logits)):
            phi = self.features(self.scaler(x[rows, self.columns]))
            draws = self.coefficients @ phi.T
            for score, quantiles, curve in zip(draws, self.quantiles, logits, strict=True):
                score[:] = np.interp(rank_of(score, quantiles), RANKS, curve)
            yield phi, np.maximum(special.expit(draws), self.floor)

    def draws(self, x: np.ndarray) -> np.ndarray:
        return np.hstack([draws for _, draws in self.blocks(x)])

    def mean(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([draws.mean(axis=0) for _, draws in self.blocks(x)])

    def remote(self, phi: np.ndarray) -> np.ndarray:
        """Rows so far from the landmarks that the features hold under half their kernel."""
        return np.asarray((self.features.r is not None) & (np.sum(phi[:, 1:] ** 2, axis=1) < 0.5))


def sample(
    problem: Problem, priors: Mapping[str, Prior], floor: float, index: pd.Index, run: Run
) -> Sample:
    threads: dict[str, Any] = {"cores": run.cores, "progress": run.progress}
    tuned = problem.tuned(problem.kernel, **threads)
    sets, columns, tested = problem.sets, problem.columns, "test" in problem.sets
    scaler, z, y = problem.prepare("score")
    features = problem.features(z, y, tuned.r)
    z_link, z_judged = (scaler(problem.x[r][:, columns]) for r in (sets["link"], problem.judged))
    y_link, y_judged = problem.y[sets["link"]], problem.y[problem.judged]
    x, x_link, x_judged = features(z), features(z_link), features(z_judged)
    plain, plain_judged = Features()(z), Features()(z_judged)

    cost = row_costs(y, problem.balanced)
    mode = solve_hinge(x, y, tuned.C * cost).coefficients
    ranks = rank_of(x_link @ mode, np.quantile(x @ mode, RANKS))
    knots = quantile_knots(ranks[y_link == 1], SPLINES)
    link_mode = fit_link(link_basis(ranks, knots), y_link, 1.0, priors)[0]
    rivals = {"logit": solve_logit(plain, y)}
    if problem.kernel == "gaussian":
        linear = problem.tuned("linear", **threads)
        rivals["linear"] = solve_hinge(plain, y, linear.C * cost).coefficients

    def solve(weights: np.ndarray) -> dict[str, Any]:
        own, judged = weights[sets["score"]], weights[problem.judged]
        cost = row_costs(y, problem.balanced, own)
        beta, converged = solve_hinge(x, y, tuned.C * cost, mode, tolerance=1e-8)
        quantiles = np.interp(RANKS * (len(y) - 1), np.arange(len(y)), np.sort(x @ beta))
        basis = link_basis(rank_of(x_link @ beta, quantiles), knots)
        link, settled = fit_link(basis, y_link, weights[sets["link"]], priors, link_mode)
        found = {"beta": beta, "quantiles": quantiles, "link": link, "ok": converged and settled}
        if tested:
            scores = [x_judged @ beta, plain_judged @ solve_logit(plain, y, own, rivals["logit"])]
            if "linear" in rivals:
                refit = solve_hinge(plain, y, linear.C * cost, rivals["linear"], tolerance=1e-7)
                scores.append(plain_judged @ refit.coefficients)
            found["ratios"] = [accuracy_ratio(y_judged, score, judged) for score in scores]
        return found | {"rate": np.average(y_judged, weights=judged)}

    drawn = run_weighted_bootstrap(solve, problem.firms, run)
    flat = [np.concatenate(drawn[name]) for name in ("beta", "quantiles", "link")]
    rating = Rating(columns, scaler, features, knots, floor, *flat)
    by_draw, by_row = np.zeros(len(flat[0])), []
    for _, draws in rating.blocks(problem.x[problem.judged]):
        by_draw += draws.sum(axis=1) / len(y_judged)
        by_row.append(draws.mean(axis=0))

    def chained(draws: np.ndarray) -> np.ndarray:
        return draws.reshape(run.chains, run.draws, *draws.shape[1:])

    variables: dict[str, Any] = {
        "mean_pd": ([], chained(by_draw)),
        "default_rate": ([], drawn["rate"]),
        "pd_at_rank": (["rank"], chained(rating.curve(SHOWN_RANKS))),
        "probability": (["account"], chained(rating.draws(problem.x[problem.shown]))),
        "intercept": ([], drawn["beta"][..., 0]),
        "beta": (["feature"], drawn["beta"][..., 1:]),
        "link_intercept": ([], drawn["link"][..., 0]),
        "link_weight": (["spline"], drawn["link"][..., 1:]),
        "score_quantile": (["quantile"], drawn["quantiles"]),
    }
    if tested:
        # A reweighted refit is noisier than the rating in use, and so ranks worse: the draws give
        # the spread, and the rating's own accuracy ratio gives the centre.
        scores = [np.concatenate(by_row), *(plain_judged @ beta for beta in rivals.values())]
        centre = np.array([accuracy_ratio(y_judged, score) for score in scores])
        ratios = np.clip(drawn["ratios"] - drawn["ratios"].mean(axis=(0, 1)) + centre, -1, 1)
        variables["accuracy_ratio"] = (["model"], ratios)
        variables["ar_gap"] = (["against"], ratios[..., :1] - ratios[..., 1:])
    coords = {"rank": SHOWN_RANKS, "account": index[problem.shown], "quantile": RANKS}
    coords |= {"feature": range(len(mode) - 1), "spline": range(SPLINES)}
    coords |= {"model": [problem.kernel, *rivals], "against": list(rivals)}
    extras = {"path": problem.path(), "tuned": tuple(tuned), "columns": columns, "knots": knots}
    extras |= {"scaler": tuple(scaler), "features": tuple(features), "rivals": rivals}
    return Sample(
        dataset(variables, coords),
        dataset({"event": (["row"], problem.y.astype(np.int8))}, {"row": index}, draws=False),
        sample_stats=dataset({"converged": ([], drawn["ok"])}),
        calibration=_CALIBRATION,
        extras=extras | {"remote": float(rating.remote(x_judged).mean())},
    )
