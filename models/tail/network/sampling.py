"""The posterior of one window: each firm's sparse index on its own, paired with the VaRs' draws."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....inference.draws import dataset
from ....inference.engines import Advance, run_chains
from ....inference.protocol import Run, Sample
from ....inference.threads import run_tasks
from ...likelihoods.asymmetric import expectile_loss
from ...likelihoods.quantile import check_loss
from ...priors import Prior
from ..single_index.calibration import pool_residuals, quantile_draws
from ..single_index.mace import IndexFit, Method, fit_linear
from ..single_index.posterior import IndexPosterior, pilot
from ..single_index.priors import index_prior
from . import measures
from .panel import Window

KNOTS = 5
_THIN = 4
_STATS = ("extrapolated", "terms", "covar_at_mean_var")
_CALIBRATION = (
    "Each loss has a fixed scale, at which its posterior is as wide as the estimator's sampling "
    "distribution if errors are alike. The scale comes from out-of-fold residuals, pooled over "
    "firms because one window holds too few tail points."
)


def most_terms(window: Window) -> int:
    return len(window.dates) // 4


class _Node(NamedTuple):
    posterior: IndexPosterior
    lasso: IndexFit


def _nodes(window: Window, method: Method, priors: Mapping[str, Prior]) -> list[_Node]:
    prior = index_prior(priors, KNOTS, fewest=0, most=most_terms(window))
    method = Method(method.tau, method.loss)  # The classical options leave the posterior alone.
    data = [window.node(firm) for firm in range(len(window.firms))]
    held = np.column_stack([pilot(x, y, prior).residuals for x, y in data])
    return [
        _Node(IndexPosterior(x, y, method, residuals, prior), fit_linear(x, y, method))
        for (x, y), residuals in zip(data, pool_residuals(held).T, strict=True)
    ]


def sample(
    window: Window, terms: pd.Index, method: Method, priors: Mapping[str, Prior], run: Run
) -> Sample:
    nodes, count, shape = _nodes(window, method, priors), len(window.firms), (run.chains, run.draws)
    var = quantile_draws(
        window.states[:-1],
        window.returns[:-1],
        window.states[-1:],
        [method.tau],
        run.chains * run.draws,
        run.rng("VaR"),
        slope_sd=priors["var_slope"]["sigma"],
        pool=True,
    )[0]
    gradient = np.empty((*shape, count, count), np.float32)
    direction = np.empty((*shape, count, len(terms)), np.float32)

    def work(firm: int, tick: Callable[[int], None]) -> dict[str, np.ndarray]:
        posterior = nodes[firm].posterior

        def start(rng: np.random.Generator) -> Advance:
            advance = posterior.chain(rng, None, _THIN)

            def counted(draws: int, tuning: bool) -> Mapping[str, np.ndarray]:
                tick(draws)
                return advance(draws, tuning)

            return counted

        chains = run_chains(start, run, title=f"firm {firm}", block=25)
        draws = posterior.draws(chains, run.rng("signs", firm))
        at_var = draws.predict(window.scenario(firm, var).reshape(*shape, -1))
        gradient[:, :, firm] = np.insert(at_var.gradient[..., : count - 1], firm, 0, axis=-1)
        direction[:, :, firm] = np.insert(draws.direction, firm, 0, axis=-1)
        return {
            "covar": at_var.value,
            "covar_at_mean_var": draws.predict(window.scenario(firm, var.mean(axis=0))).value,
            "link": draws.link,
            "extrapolated": at_var.extrapolated,
            "terms": np.count_nonzero(draws.direction, axis=-1).astype(np.int16),
        }

    steps = count * run.chains * (run.tune + run.draws)
    found = run_tasks(
        work, range(count), steps=steps, title="Firms", cores=run.cores, progress=run.progress
    )
    each = {name: np.stack([node[name] for node in found], axis=2) for name in found[0]}
    sums = measures.aggregate(np.abs(gradient), window.groups, window.sizes)
    ranked = [name for name in measures.FIRM_MEASURES if name in sums]
    ranks = np.stack([measures.ranks(sums[name][1]) for name in ranked], axis=2)
    coords = {
        **dict.fromkeys(("firm", "receiver", "emitter"), window.firms),
        "group": window.groups.unique(),
        "measure": ranked,
        "term": terms,
        "basis": range(each["link"].shape[-1]),
        "date": window.dates,
    }
    posterior = {
        **sums,
        "rank": (["measure", "firm"], ranks),
        "gradient": (["receiver", "emitter"], gradient),
        "var": (["firm"], var.reshape(*shape, count)),
        "covar": (["firm"], each["covar"]),
        "direction": (["firm", "term"], direction),
        "link_coef": (["firm", "basis"], each["link"]),
    }
    scale = np.array([node.posterior.scale for node in nodes])
    return Sample(
        posterior=dataset(posterior, coords),
        observed_data=dataset(
            {"returns": (["date", "firm"], window.returns[:-1])}, coords, draws=False
        ),
        constant_data=dataset({"scale": (["firm"], scale)}, coords, draws=False),
        sample_stats=dataset({name: (["firm"], each[name]) for name in _STATS}, coords),
        calibration=_CALIBRATION,
        extras={"penalty": np.array([node.lasso.strength for node in nodes])},
    )


def core(window: Window, method: Method, priors: Mapping[str, Prior]) -> Any:
    """The PyMC form, on standardised data. A firm whose lasso is empty keeps its best term."""
    import pymc as pm
    import pytensor.tensor as pt

    nodes = _nodes(window, method, priors)
    x = np.array([node.lasso.data.x for node in nodes])
    y = np.array([node.lasso.data.y for node in nodes])
    active = np.array([node.lasso.beta != 0 for node in nodes])
    best = np.abs(np.einsum("fnp,fn->fp", x, y)).argmax(axis=1)
    active[np.arange(len(nodes)), best] |= ~active.any(axis=1)
    owner, column = np.nonzero(active)
    scale = np.array([node.posterior.scale for node in nodes])
    spline = nodes[0].posterior.spline
    with pm.Model(coords={"firm": window.firms, "date": window.dates}) as model:
        theta = pm.Normal("theta", shape=len(owner), initval=np.ones(len(owner)))
        weights = pm.Data("owner", np.eye(len(nodes))[owner]) * theta[:, None]
        u = pm.Data("x", x[owner, :, column].T) @ weights
        u = u / u.std(axis=0)
        link = [priors[name].to_pymc(name, dims="firm")[None] for name in ("intercept", "slope")]
        if "bend_scale" in priors:
            shape = (len(spline.parity) - 2, len(nodes))
            link.append(
                priors["bend_scale"].to_pymc("bend_scale", dims="firm")
                * pm.Normal("z", shape=shape)
            )
        powers = spline.basis @ pt.concatenate(link)
        past = pt.maximum(u[:, None] - spline.knots[:, None], 0)
        mu = powers[0] + powers[1] * u + (powers[2:] * past**3).sum(axis=1)
        shared = {"tau": method.tau, "observed": y.T, "dims": ("date", "firm")}
        if method.loss == "quantile":
            check_loss("returns", mu, scale, **shared)
        else:
            expectile_loss("returns", mu, np.sqrt(scale), **shared)
    return model
