"""Chains for the two-state model and its one-state rival, and the quantities that they imply."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ....inference.draws import dataset
from ....inference.engines import Advance, run_chains
from ....inference.protocol import Run
from ...priors import Prior
from . import firms, market
from .calibration import restate

type _Variables = dict[str, tuple[list[str], np.ndarray]]

_MARKET_PRIORS = ("omega", "mu", "sigma_squared")
_FIRM_PRIORS = (
    "intercept", "tau_squared", "slope_mean", "slope_gap_mean", "slope_variance",
    "slope_gap_variance",
)  # fmt: skip
_BLOCK_CELLS = 10_000_000


class Panel(NamedTuple):
    """Residuals as the kernels take them: firms by days, with zeros in the gaps."""

    u: np.ndarray
    seen: np.ndarray
    z: np.ndarray

    @classmethod
    def of(cls, residuals: pd.DataFrame) -> Self:
        """From a table whose first column is the market."""
        values = np.array(residuals.to_numpy().T, order="C")
        return cls(np.nan_to_num(values[1:]), 1.0 - np.isnan(values[1:]), values[0])


def _pair(prior: Prior) -> list[float]:
    names = ("mu", "sigma") if prior.distribution == "Normal" else ("alpha", "beta")
    return [prior[name] for name in names]


def market_prior(priors: Mapping[str, Prior]) -> np.ndarray:
    return np.concatenate([_pair(priors[name]) for name in _MARKET_PRIORS])


def _firm_prior(priors: Mapping[str, Prior]) -> np.ndarray:
    return np.array([_pair(priors[name]) for name in _FIRM_PRIORS])


def joint_densities(panel: Panel, laws: np.ndarray, thetas: np.ndarray, nu: float) -> np.ndarray:
    """log p(state, Z, U) of each day, shaped (draw, state, day)."""
    given = [firms.day_densities(*panel, np.full(panel.z.size, p), thetas, nu) for p in (1.0, 0.0)]
    return market.state_densities(panel.z, laws) + np.stack(given, axis=1)


class _Chain:
    """One chain of both models. The second row of `theta` and `hyper` is the one-state rival."""

    def __init__(
        self,
        rng: np.random.Generator,
        panel: Panel,
        pilot: market.Pilot,
        priors: Mapping[str, Prior],
        nu: float,
    ) -> None:
        self.rng, self.panel, self.pilot, self.nu = rng, panel, pilot, nu
        self.market_prior = market_prior(priors)
        self.firm_prior = _firm_prior(priors)
        self.law = rng.choice(pilot.laws)
        self.powers = np.vander(panel.z, 3, increasing=True)
        self.pooled_sd = float(panel.z.std())
        self.weights = np.stack([pilot.hectic, np.ones(panel.z.size)])
        self.anchors = np.array([pilot.anchor, 1.0])
        slopes = (panel.u @ panel.z) / (panel.seen @ panel.z**2)
        self.theta = rng.normal(0, 0.1, (2, slopes.size, 6))
        self.theta[..., 2] += slopes
        squares = panel.seen * (panel.u - np.outer(slopes, panel.z)) ** 2
        variances = (squares.sum(axis=1) + 1) / panel.seen.sum(axis=1) * (1 - 2 / (nu + 1))
        self.theta[..., 4:] = np.exp(2 * self.theta[..., 4:]) * variances[:, None]
        self.hyper = np.array([[slopes.mean(), 0, 0.02, 0.02]] * 2)

    def by_market(self, sweeps: int, tuning: bool) -> dict[str, np.ndarray]:
        """The market alone sets the states' probabilities, so the two parts move separately."""
        proposal = self.pilot.centre, self.pilot.root
        laws = market.mixture_sweeps(
            self.rng, self.panel.z, self.law, self.market_prior, *proposal, 2, 6, sweeps
        )
        thetas, hypers = self._firms(sweeps)
        return {"law": laws, "theta": thetas, "hyper": hypers, "pooled": self._pooled(sweeps)}

    def jointly(self, sweeps: int, tuning: bool) -> dict[str, np.ndarray]:
        """Each day's state is drawn given the market and all firms."""
        rows = []
        for _ in range(sweeps):
            (theta,), (hyper,) = self._firms(1)
            hectic, quiet = joint_densities(self.panel, self.law, theta[:1], self.nu)[0]
            self.weights[0] = self.rng.random(hectic.size) < special.expit(hectic - quiet)
            sums = np.stack([self.weights[0], 1 - self.weights[0]]) @ self.powers
            market.draw_law(self.rng, sums, self.law, self.market_prior, False)
            rows.append((self.law.copy(), theta, hyper))
        laws, thetas, hypers = map(np.stack, zip(*rows, strict=True))
        return {"law": laws, "theta": thetas, "hyper": hypers, "pooled": self._pooled(sweeps)}

    def _firms(self, sweeps: int) -> tuple[np.ndarray, np.ndarray]:
        state = self.weights, self.anchors, self.theta, self.hyper
        return firms.firm_sweeps(self.rng, *self.panel, *state, self.nu, self.firm_prior, sweeps)

    def _pooled(self, sweeps: int) -> np.ndarray:
        sums = self.powers.sum(axis=0)
        path = market.one_state_sweeps(self.rng, sums, self.pooled_sd, self.market_prior, sweeps)
        self.pooled_sd = path[-1, 1]
        return path


def sample(
    residuals: pd.DataFrame,
    pilot: market.Pilot,
    priors: Mapping[str, Prior],
    nu: float,
    joint: bool,
    run: Run,
) -> tuple[xr.Dataset, xr.Dataset | None]:
    """The posterior, and the raw draws of the variables that calibration changed."""
    panel = Panel.of(residuals)

    def start(rng: np.random.Generator) -> Advance:
        chain = _Chain(rng, panel, pilot, priors, nu)
        return chain.jointly if joint else chain.by_market

    draws = run_chains(start, run, block=int(np.clip(_BLOCK_CELLS // panel.u.size, 1, 100)))
    law, pooled, hyper = draws["law"], draws["pooled"], draws["hyper"][:, :, 0]
    two, one = draws["theta"][:, :, 0], draws["theta"][:, :, 1]
    rival = {
        "intercept": one[..., 0].copy(),
        "slope": one[..., 2].copy(),
        "tau": one[..., 4] ** 0.5,
    }
    rival |= moments(pooled[..., :1], pooled[..., 1:], nu=nu, **rival)
    variables: _Variables = {
        "omega": ([], law[..., 0]),
        "mu": (["state"], law[..., 1:3]),
        "sigma": (["state"], law[..., 3:]),
        **(raw := _by_state(law, two, hyper[..., 1], nu)),
        "slope_mean": ([], hyper[..., 0]),
        "slope_sd": ([], np.sqrt(hyper[..., 2])),
        "slope_gap_sd": ([], np.sqrt(hyper[..., 3])),
        "mu_pooled": ([], pooled[..., 0]),
        "sigma_pooled": ([], pooled[..., 1]),
        **{f"{name}_pooled": (["firm"], values) for name, values in rival.items()},
    }
    coords = {"state": market.STATES, "firm": residuals.columns[1:]}
    if joint:
        return dataset(variables, coords), None
    thetas, laws = two.reshape(-1, *two.shape[2:]), law.reshape(-1, 5)
    settings = nu, _firm_prior(priors), hyper[..., 3].mean()
    moved = restate(thetas, laws, panel.z, pilot.hectic, *settings).reshape(two.shape)
    gap_mean = hyper[..., 1] + (moved[..., 3] - two[..., 3]).mean(axis=-1)
    return dataset(variables | _by_state(law, moved, gap_mean, nu), coords), dataset(raw, coords)


def _by_state(law: np.ndarray, thetas: np.ndarray, gap_mean: np.ndarray, nu: float) -> _Variables:
    theta = np.moveaxis(thetas, -1, -2)
    parts = {
        "intercept": theta[:, :, :2].copy(),
        "slope": np.stack([theta[:, :, 2], theta[:, :, 2] - theta[:, :, 3]], axis=2),
        "tau": np.sqrt(theta[:, :, 4:], order="C"),
    }
    parts |= moments(law[..., 1:3, None], law[..., 3:, None], nu=nu, **parts)
    return {
        **{name: (["state", "firm"], values) for name, values in parts.items()},
        "alpha_mean": (["state"], parts["alpha"].mean(axis=-1)),
        "alpha_gap": (["firm"], parts["alpha"][:, :, 0] - parts["alpha"][:, :, 1]),
        "slope_gap": (["firm"], theta[:, :, 3].copy()),
        "slope_gap_mean": ([], gap_mean),
    }


def moments(
    mu: np.ndarray,
    sigma: np.ndarray,
    intercept: np.ndarray,
    slope: np.ndarray,
    tau: np.ndarray,
    nu: float,
) -> dict[str, np.ndarray]:
    """A firm's correlation with the market, its mean and its sd within a state."""
    v = np.sqrt((slope * sigma) ** 2 + tau**2 / (1 - 2 / nu))
    return {"alpha": slope * sigma / v, "m": intercept + slope * mu, "v": v}
