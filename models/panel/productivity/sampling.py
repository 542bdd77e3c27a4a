"""The posterior: an independence sampler, its calibration, and what follows from each draw."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ....datasets.sizes import chunks
from ....inference.draws import dataset
from ....inference.engines import Advance, run_chains
from ....inference.protocol import Run
from ....inference.sandwich import match_covariance
from ...likelihoods.conditional import conditional_poisson
from ...priors import Prior
from .likelihood import Expansion, Likelihood
from .panel import Panel, Source

FEW_EFFECTIVE = 5
"""Below this many units' worth of information, a covariance by unit is unreliable."""
_CELLS = 1_000_000

type Variables = dict[str, tuple[list[str], np.ndarray]]


def batches(draws: int, rows: int) -> Iterator[slice]:
    """Slices of the draws, small enough to hold a value for every row."""
    return chunks(draws, _CELLS // rows)


class Posterior:
    """The raw posterior of the slopes, the period effects and, for a normal output, σ."""

    def __init__(self, panel: Panel, priors: Mapping[str, Prior]) -> None:
        self.panel, self.priors = panel, priors
        self.likelihood = likelihood = Likelihood.of(panel)
        normals = [priors[name] for name in ("beta", "delta") if name in priors]
        self.mean, sd = (np.concatenate([p[key] for p in normals]) for key in ("mu", "sigma"))
        self.precision = sd**-2
        self.dispersion = likelihood.dispersion(likelihood.maximise(panel.names).theta)
        self.sigma = 1.0
        if not panel.poisson:
            # The mode of log σ with the slopes integrated out: a quadratic in σ².
            df, prior = likelihood.df, priors["sigma"]["sigma"]
            squares, b = df * self.dispersion, max(df - 1, 1)
            self.sigma = np.sqrt(2 * squares / (b + np.sqrt(b**2 + 4 * squares / prior**2)))
        self.mode: Expansion = likelihood.maximise(
            panel.names, self.mean, self.precision, self.sigma
        )

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Of rows of coefficients, followed for a normal output by log σ."""
        theta = points[:, : len(self.mean)]
        prior = -0.5 * (theta - self.mean) ** 2 @ self.precision
        if self.panel.poisson:
            return prior + self.likelihood.by_unit(theta).sum(axis=0)
        sigma = np.exp(points[:, -1])
        prior += points[:, -1] - 0.5 * (sigma / self.priors["sigma"]["sigma"]) ** 2
        return prior + self.likelihood.by_unit(theta, sigma).sum(axis=0)

    def sample(self, run: Run) -> dict[str, np.ndarray]:
        """Metropolis-Hastings, with independent Student-t proposals around the mode."""
        centre, root = self.mode.theta, np.linalg.cholesky(self.mode.bread)
        if not self.panel.poisson:
            centre, root = np.append(centre, np.log(self.sigma)), np.pad(root, (0, 1))
            root[-1, -1] = (2 * self.likelihood.df) ** -0.5
        size = len(centre)
        df = 10 + 2 * size

        def start(rng: np.random.Generator) -> Advance:
            state, weight = centre, -np.inf

            def advance(sweeps: int, tuning: bool) -> dict[str, np.ndarray]:
                nonlocal state, weight
                spread = np.sqrt(df / rng.chisquare(df, (sweeps, 1)))
                t = rng.standard_normal((sweeps, size)) * spread
                points = centre + t @ root.T
                if not self.panel.poisson:  # The slopes spread in proportion to σ.
                    ratio = np.exp(points[:, -1:]) / self.sigma
                    points[:, :-1] = centre[:-1] + (points - centre)[:, :-1] * ratio
                weights = self.log_density(points)
                weights += (df + size) / 2 * np.log1p((t**2).sum(axis=1) / df)
                if not self.panel.poisson:
                    weights += (size - 1) * points[:, -1]
                accepted = np.zeros(sweeps, dtype=bool)
                for i, slack in enumerate(rng.standard_exponential(sweeps)):
                    if weights[i] + slack > weight:
                        state, weight, accepted[i] = points[i].copy(), weights[i], True
                    points[i] = state
                return {"points": points, "accepted": accepted}

            return advance

        return run_chains(start, run, block=int(np.clip(_CELLS // len(self.panel.y), 1, 500)))

    def calibrate(self, theta: np.ndarray, method: str) -> np.ndarray:
        """Give the draws the sampling covariance of their mean, plus the prior's share."""
        mode = self.mode
        target = mode.jackknife() if method == "jackknife" else mode.clustered()
        target += (mode.bread * self.precision) @ mode.bread
        # A unit's score is zero in a direction that it alone identifies, which would look certain.
        least = np.diag(mode.bread) * (max(self.dispersion, 1) if self.panel.poisson else 1)
        thin = mode.effective_units() < FEW_EFFECTIVE
        target += np.diag(thin * np.maximum(least - np.diag(target), 0))
        return match_covariance(theta[..., None, :], target)[..., 0, :]


def pymc_form(panel: Panel, priors: Mapping[str, Prior]) -> Any:
    import pymc as pm
    import pytensor.tensor as pt

    likelihood = Likelihood.of(panel)
    coords = {
        "term": panel.terms,
        "period": panel.periods.labels[panel.dated],
        "unit": panel.units.labels[panel.informative],
    }
    with pm.Model(coords={dim: list(labels) for dim, labels in coords.items()}) as model:
        theta = priors["beta"].to_pymc("beta", dims="term")
        if "delta" in priors:
            theta = pt.concatenate([theta, priors["delta"].to_pymc("delta", dims="period")])
        if panel.poisson:
            place = np.arange(likelihood.units.sizes.max())
            present = place < likelihood.units.sizes[:, None]
            rows = likelihood.starts[:, None] + place * present
            model.add_coord("place", place)
            conditional_poisson(
                "output",
                (pm.Data("z", likelihood.z) @ theta)[pm.Data("rows", rows)],
                observed=pm.Data("counts", (likelihood.y[rows] * present).astype(np.int64)),
                present=pm.Data("present", present.astype(np.int64)),
                dims=("unit", "place"),
            )
        else:
            mu = pm.Data("z", likelihood.contrasts(likelihood.z)) @ theta
            y = pm.Data("y", likelihood.contrasts(likelihood.y)[:, 0])
            pm.Normal("contrasts", mu, priors["sigma"].to_pymc("sigma"), observed=y)
    return model


def doubling(slope: Any, poisson: bool) -> Any:
    """What twice the cost brings: a relative change in counts, or a change in output."""
    return np.expm1(slope * np.log(2)) if poisson else slope * np.log(2)


def coefficients(panel: Panel, theta: np.ndarray) -> Variables:
    """Slopes, period effects and doubling effects, from draws shaped (chain, draw, coefficient)."""
    beta, delta = np.split(theta, [len(panel.terms)], axis=-1)
    first = beta[..., [columns[0] for columns in panel.costs.values()]]
    found = {"beta": (["term"], beta), "doubling": (["cost"], doubling(first, panel.poisson))}
    if any(columns[1:] for columns in panel.costs.values()):
        sums = np.stack([beta[..., columns].sum(axis=-1) for columns in panel.costs.values()], -1)
        found["beta_sum"] = (["cost"], sums)
        found["doubling_sustained"] = (["cost"], doubling(sums, panel.poisson))
    if delta.size:
        found["delta"] = (["period"], delta)
        if panel.poisson:
            found["period_ratio"] = (["period"], np.exp(delta))
    return found


def unit_effects(
    source: Source, panel: Panel, theta: np.ndarray, noise: Any, rng: np.random.Generator
) -> Variables:
    """Each unit's output at average regressors in the base period, its rank, and marginal output.

    `noise` is the dispersion of counts, or the draws of σ.
    """
    lead, units = theta.shape[:2], panel.units
    theta = theta.reshape(-1, theta.shape[-1])

    def exposure(rows: Any = True) -> np.ndarray:
        parts = batches(len(theta), len(panel.y))
        return np.hstack([units.sum((np.exp(theta[s] @ panel.z.T) * rows).T) for s in parts]).T

    if panel.poisson:
        whole = exposure()
        level = rng.gamma((units.sum(panel.y) + 0.5) / noise, noise / whole)
    else:
        centre = units.mean(panel.y) - theta @ units.mean(panel.z).T
        level = rng.normal(centre, noise.reshape(-1, 1) / np.sqrt(units.sizes))
    marginal = []
    for name, columns in panel.costs.items():
        funded, spent = source.funded[name][panel.rows], source.spending(name)[panel.rows]
        if panel.poisson:
            reach = level * (whole if funded.all() else exposure(funded))
        else:
            reach = units.sum(funded * 1.0)
        spent = np.where(units.sum(spent) > 0, units.sum(spent), np.nan)
        marginal.append(theta[:, columns[:1]] * reach / spent)
    rank = (1 + np.argsort(np.argsort(-level, axis=1), axis=1)).astype(np.int32)
    return {
        "productivity": (["unit"], level.reshape(*lead, -1)),
        "rank": (["unit"], rank.reshape(*lead, -1)),
        "marginal_output": (
            ["unit", "cost"],
            np.stack(marginal, -1).reshape(*lead, len(units), -1),
        ),
    }


def labelled(panel: Panel, variables: Variables) -> xr.Dataset:
    coords = {
        "term": panel.terms,
        "cost": list(panel.costs),
        "period": panel.periods.labels[panel.dated],
        "unit": panel.units.labels,
    }
    return dataset(variables, coords)
