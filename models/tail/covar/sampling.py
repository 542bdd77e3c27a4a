"""The posterior of one sample: the index's chains, paired with draws of the VaRs."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from ....inference.draws import dataset
from ....inference.engines import Advance, run_chains
from ....inference.protocol import Run, Sample
from ....inference.threads import progress_bar
from ...priors import Prior
from ..single_index.calibration import quantile_draws
from ..single_index.criteria import CENTRAL
from ..single_index.mace import Method
from ..single_index.posterior import IndexPosterior, pilot
from ..single_index.priors import index_prior
from .panel import Window

KNOTS = 10
_THIN = 5
_GRID = np.linspace(-3, 3, 13)


def prepare(
    window: Window, method: Method, priors: Mapping[str, Prior]
) -> tuple[IndexPosterior, np.ndarray]:
    """The posterior at its calibrated scale, and directions to start from."""
    prior = index_prior(priors, KNOTS)
    x, y = window.x.to_numpy(), window.y.to_numpy()
    residuals, starts = pilot(x, y, prior, contiguous=window.dated)
    return IndexPosterior(x, y, method, residuals, prior), starts


def sample(window: Window, method: Method, priors: Mapping[str, Prior], run: Run) -> Sample:
    posterior, starts = prepare(window, method, priors)

    def start(rng: np.random.Generator) -> Advance:
        return posterior.chain(rng, rng.choice(starts), _THIN)

    chains = run_chains(start, run, block=int(np.clip(50_000 // len(window.y), 5, 50)))
    draws = posterior.draws(chains, run.rng("tail shift"))
    found: dict[str, tuple[list[str], Any]] = {}
    coords = {"term": window.terms, "index": _GRID, "basis": range(KNOTS), "row": window.y.index}
    point = posterior.data.x_centre
    if window.dated:
        returns = window.returns
        with progress_bar(2 * returns.shape[1], "VaRs", run.progress) as bar:
            var, median = quantile_draws(
                window.states,
                returns.to_numpy(),
                window.now,
                [method.tau, 0.5],
                run.chains * run.draws,
                run.rng("VaR"),
                slope_sd=priors["var_slope"]["sigma"],
                tick=bar.update,
            ).reshape(2, run.chains, run.draws, -1)
        point, coords["firm"] = window.scenario(var[..., 1:]), returns.columns
        covar, calm = (draws.predict(window.scenario(v[..., 1:])).value for v in (var, median))
        found |= {"covar": ([], covar), "delta_covar": ([], covar - calm)}
        found |= {"var": (["firm"], var), "median": (["firm"], median)}
    found |= {
        "beta": (["term"], draws.beta),
        "gamma": (["term"], (draws.beta != 0).astype(np.int8)),
        "gradient": (["term"], draws.predict(point).gradient + 0.0),
        "link": (["index"], draws.curve(_GRID)[0]),
        "link_coef": (["basis"], draws.link),
        "bend_scale": ([], draws.bend),
    }
    if method.loss in CENTRAL:
        found["tail_shift"] = ([], draws.shift * posterior.data.y_scale)
    if len(posterior.loss.levels) > 1:
        found["offset"] = (["level"], chains["offsets"] * posterior.data.y_scale)
        coords["level"] = posterior.loss.levels
    return Sample(
        posterior=dataset(found, coords),
        observed_data=dataset({"y": (["row"], window.y.to_numpy())}, coords, draws=False),
        constant_data=dataset({"x": (["row", "term"], window.x.to_numpy())}, coords, draws=False),
        calibration=(
            f"The loss of the standardised response is divided by σ* = {posterior.scale:.3g}, set "
            "from five-fold out-of-fold residuals so that the posterior has the sandwich variance "
            "when the errors are alike across rows."
        ),
        extras={
            "scale": posterior.scale,
            "loss": {
                name: np.asarray(x, float).tolist() for name, x in asdict(posterior.loss).items()
            },
        },
    )
