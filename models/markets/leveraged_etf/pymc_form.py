"""Both blocks as one `pm.Model`, with the hidden states summed out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import signal

from ...priors import Prior
from .markov import concentration, markov_path
from .record import Record
from .tracking import Errors


def build(record: Record, states: int, priors: Mapping[str, Prior]) -> Any:
    import pymc as pm
    import pytensor.tensor as pt

    dates = record.dates[: record.known].to_numpy()
    coords = {"date": dates, "state": range(states), "to": range(states)}
    with pm.Model(coords=coords) as model:
        mu = priors["mu"].to_pymc("mu", dims="state")
        transforms = pm.distributions.transforms
        squared = priors["sigma_squared"].to_pymc(
            "sigma_squared",
            dims="state",
            default_transform=transforms.Chain([transforms.log, transforms.ordered]),
            initval=record.sd**2 * np.geomspace(0.3, 4, states),
        )
        sigma = pm.Deterministic("sigma", pt.sqrt(squared), dims="state")
        sticky = concentration(priors["transition"], states)
        transition = pm.Dirichlet("transition", sticky, dims=("state", "to"))
        pm.CustomDist(
            "index",
            *(mu, sigma, transition, pt.zeros(record.known)),
            logp=_markov_logp,
            random=_markov_random,
            signature="(s),(s),(s,s),(n)->(n)",
            observed=record.x[: record.known],
            dims="date",
        )
        if record.tracked:
            model.add_coords({"fund_date": dates[record.first :], "lag": [0, 1]})
            errors = Errors.of(record, record.known)
            c, theta, a, b = (priors[name].to_pymc(name) for name in ("c", "theta", "a", "b"))
            gamma = priors["gamma"].to_pymc("gamma", dims="lag")
            nu = pm.Deterministic("nu", 2 + priors["nu_minus_2"].to_pymc("nu_minus_2"))
            mean = c + pm.Data("returns", errors.design[:, 1:], dims=("fund_date", "lag")) @ gamma
            scale = pt.exp(a + b * pm.Data("log_volatility", errors.log_volatility))
            pm.CustomDist(
                "tracking_error",
                *(mean, scale, theta, nu),
                logp=_moving_average_logp,
                random=_moving_average_random,
                signature="(n),(n),(),()->(n)",
                observed=errors.values,
                dims="fund_date",
            )
    return model


def _markov_logp(value: Any, mu: Any, sigma: Any, transition: Any, _: Any) -> Any:
    import pytensor
    import pytensor.tensor as pt

    def step(density: Any, ahead: Any, transition: Any) -> tuple[Any, Any]:
        joint = ahead * density
        return joint @ transition / joint.sum(), joint.sum()

    squares = pt.minimum(((value[:, None] - mu) / sigma) ** 2 / 2, 600)
    density, start = pt.exp(-squares) / (sigma * np.sqrt(2 * np.pi)), pt.ones_like(mu) / mu.size
    _, ahead = pytensor.scan(step, [density], [start, None], [transition], return_updates=False)
    return pt.log(ahead).sum()


def _markov_random(mu: Any, sigma: Any, transition: Any, days: Any, rng: Any, size: Any) -> Any:
    return markov_path(mu, sigma, transition, days.size, rng)


def _moving_average_logp(value: Any, mean: Any, scale: Any, theta: Any, nu: Any) -> Any:
    import pymc as pm
    import pytensor

    shocks = pytensor.scan(
        lambda rest, last, theta: rest - theta * last,
        [value - mean],
        [0 * theta],
        [theta],
        return_updates=False,
    )
    return pm.logp(pm.StudentT.dist(nu, sigma=scale), shocks).sum()


def _moving_average_random(mean: Any, scale: Any, theta: Any, nu: Any, rng: Any, size: Any) -> Any:
    return mean + signal.lfilter([1, theta], [1], scale * rng.standard_t(nu, mean.size))
