"""The exact posterior over a stable season, a trend and a jump, at one level.

The d leading scores of year n are N(a + b xₙ, Σ), with x centred, a flat, Σ ~ IW(d + 2, diag λ) and
b ~ N(0, gΣ/x′x). With s = g/(1 + g), √(1 − s) is uniform. A candidate is one x: none, the year, or
a step before one of the years.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from .statistics import Reduced, reduce

MODELS = ("stable", "trend", "jump")
MARGIN = 5
"""The fewest years on either side of a jump."""
_SHRINKAGE = 1 - ((np.arange(400) + 0.5) / 400) ** 2


class Candidates(NamedTuple):
    """Row 0 is stability, row 1 the trend, and the rest are jumps."""

    x: np.ndarray
    """(candidate, year), centred."""
    ahead: np.ndarray
    """Each candidate's x in the year after the last."""
    squares: np.ndarray
    """x′x, and one under stability."""
    model: np.ndarray
    log_prior: np.ndarray
    change_years: np.ndarray
    """The first year after each jump."""


def candidates(years: np.ndarray, prior: np.ndarray) -> Candidates:
    changes = years[MARGIN : len(years) - MARGIN + 1]
    every = np.append(years, years[-1] + 1)
    x = np.vstack([0 * every, every, every >= changes[:, None]]).astype(float)
    x -= x[:, :-1].mean(axis=1, keepdims=True)
    model = np.minimum(np.arange(len(x)), 2)
    squares = np.r_[1, (x[1:, :-1] ** 2).sum(axis=1)]
    with np.errstate(divide="ignore"):
        log_prior = np.log(prior / np.bincount(model))[model]
    return Candidates(x[:, :-1], x[:, -1], squares, model, log_prior, changes)


class Posterior:
    """The weight of every candidate, and independent draws."""

    def __init__(
        self, curves: np.ndarray, years: np.ndarray, variance: float, prior: np.ndarray
    ) -> None:
        self.mean = curves.mean(axis=0)
        self.centred = curves - self.mean
        self.reduced: Reduced = reduce(self.centred, variance)
        self.candidates = options = candidates(years, prior)
        scores = self.reduced.scores
        n, d = scores.shape
        # Scores are uncorrelated, so S = diag λ + Ξ′Ξ is diagonal.
        self._root = np.sqrt((n + 1) * self.reduced.variances)
        self._pull = options.x @ scores / self._root / np.sqrt(options.squares)[:, None]
        explained = np.outer((self._pull**2).sum(axis=1), _SHRINKAGE)
        self._log_terms = d / 2 * np.log1p(-_SHRINKAGE) - (n + d + 1) / 2 * np.log1p(-explained)
        self.log_factors = special.logsumexp(self._log_terms, axis=1) - np.log(_SHRINKAGE.size)
        self.log_factors[0] = 0
        self.weights = special.softmax(self.log_factors + options.log_prior)

    @property
    def probabilities(self) -> np.ndarray:
        return np.bincount(self.candidates.model, self.weights)

    @property
    def change_probabilities(self) -> np.ndarray:
        """Of each change year, given a jump."""
        return np.asarray(special.softmax(self.log_factors[2:]))

    def residual_scores(self) -> tuple[np.ndarray, np.ndarray]:
        """Residuals from the likeliest model at its likeliest date, and each year's leverage."""
        model = self.probabilities.argmax()
        best = model if model < 2 else 2 + self.log_factors[2:].argmax()
        x = self.candidates.x[best] / np.sqrt(self.candidates.squares[best])
        return self.reduced.scores - np.outer(x, x @ self.reduced.scores), 1 / x.size + x**2

    def outlier_tails(self) -> np.ndarray:
        """Each year's p-value for its Mahalanobis distance from the other years."""
        residuals, leverage = self.residual_scores()
        n, d = residuals.shape
        if (free := n - round(leverage.sum()) - d) < 1:
            return np.ones(n)
        share = (np.linalg.qr(residuals)[0] ** 2).sum(axis=1) / (1 - leverage)
        return np.asarray(stats.beta.sf(share, d / 2, free / 2))

    def unseen_share(self) -> float:
        """The share of the least-squares slope's squared norm outside the leading components."""
        slope = self.candidates.x[1] @ self.centred
        inside = ((self.candidates.x[1] @ self.reduced.scores) ** 2).sum()
        return float(max(1 - inside / max(np.mean(slope**2), np.finfo(float).tiny), 0))

    def parameters(self, chosen: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """A draw of s, Σ, a, b and one year's noise, given each `chosen` candidate."""
        (n, d), size = self.reduced.scores.shape, len(chosen)
        s = np.zeros(size)
        for candidate in np.unique(chosen[chosen > 0]):
            where, weights = chosen == candidate, special.softmax(self._log_terms[candidate])
            s[where] = rng.choice(_SHRINKAGE, where.sum(), p=weights)
        pull, length = self._pull[chosen], np.sqrt(self.candidates.squares[chosen])[:, None]
        scale = np.eye(d) - s[:, None, None] * pull[:, :, None] * pull[:, None, :]
        bartlett = np.tril(rng.standard_normal((size, d, d)), -1)
        diagonal = np.arange(d)
        bartlett[:, diagonal, diagonal] = rng.chisquare(n + d + 1 - diagonal, (size, d)) ** 0.5
        root = self._root[:, None] * np.linalg.solve(bartlett, np.linalg.cholesky(scale).mT).mT
        a, b, noise = np.moveaxis(root @ rng.standard_normal((size, d, 3)), -1, 0)
        b = (s[:, None] * pull * self._root + np.sqrt(s)[:, None] * b) / length
        return {"s": s, "Sigma": root @ root.mT, "a": a / np.sqrt(n), "b": b, "noise": noise}

    def draw(
        self, size: int, shown: np.ndarray, rng: np.random.Generator
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Calibrated and raw draws.

        Every draw holds a slope given a trend and a jump given a jump, so that each has an interval
        however unlikely its model. `model` says which of them, if any, the draw's forecast uses.
        """
        options = self.candidates
        model = rng.choice(3, size, p=self.probabilities)
        jump = rng.choice(len(options.change_years), size, p=self.change_probabilities)
        chosen = [np.zeros(size, int), np.ones(size, int), jump + 2]
        ahead = options.ahead[np.choose(model, chosen)][:, None]

        def outputs(given: list[dict[str, np.ndarray]], basis: np.ndarray) -> dict[str, np.ndarray]:
            """The curves, of which `given` holds the coordinates in the rows of `basis`."""
            used = {k: np.array([x[k] for x in given])[model, np.arange(size)] for k in given[0]}
            expected = used["a"] + ahead * used["b"]
            parts = {"slope": given[1]["b"], "jump": given[2]["b"]}
            parts |= {"expected": expected, "forecast": expected + used["noise"]}
            for name, coordinates in parts.items():
                base = self.mean * (name in ("expected", "forecast"))
                used[name] = (base[shown] + coordinates @ basis[:, shown]).astype(np.float32)
                used[f"{name}_mean"] = base.mean() + coordinates @ basis.mean(axis=1)
            return used

        given = [self.parameters(each, rng) for each in chosen]
        d = self.reduced.scores.shape[1]
        raw = outputs(given, self.reduced.components.functions[:, :d].T)
        whole = [self._year_weights(each, rng) for each in chosen]
        calibrated = outputs(whole, self.centred)
        gram = self.centred @ self.centred.T / self.centred.shape[1]
        for name, place in (("slope", 1), ("jump", 2)):
            raw[f"{name}_norm"] = np.linalg.norm(given[place]["b"], axis=1)
            estimate = options.x[chosen[place]] / options.squares[chosen[place], None]
            calibrated[f"{name}_norm"] = _norms(estimate, whole[place]["b"] - estimate, gram)
        calibrated = {k: x for k, x in calibrated.items() if k not in whole[0]}
        del raw["noise"]
        return calibrated | {"model": model, "change_year": options.change_years[jump]}, raw

    def _year_weights(self, chosen: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """a, b and one year's noise as weights on the years, with no shrinkage or truncation.

        Any linear summary of the weighted curves then has its exact least-squares t distribution.
        """
        x, squares = self.candidates.x[chosen], self.candidates.squares[chosen, None]
        n = x.shape[1]
        z = rng.standard_normal((3, *x.shape))
        z -= (z * x).sum(axis=2, keepdims=True) * x / squares
        a, b, noise = z / np.sqrt(rng.chisquare(n - 1 - (chosen > 0)))[:, None]
        b = (x / squares + b / np.sqrt(squares)) * (chosen > 0)[:, None]
        return {"a": a / np.sqrt(n), "b": b, "noise": noise}


def _norms(estimate: np.ndarray, error: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Draws of ‖β‖, less the E‖e‖² by which noise inflates a curve's squared norm.

    The estimate is scaled to its unbiased norm. Each draw adds an error to it, and takes E‖e‖² off.
    """
    size, noise = ((part @ gram * part).sum(axis=1) for part in (estimate, error))
    real = np.maximum(size - noise.mean(), 0)
    cross = (estimate @ gram * error).sum(axis=1) * np.sqrt(real / np.maximum(size, noise.mean()))
    return np.asarray(np.sqrt(np.maximum(real + 2 * cross + noise - noise.mean(), 0)))
