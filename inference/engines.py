"""Run Markov chains: a model's own compiled sampler, or NUTS on its PyMC form or its density."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .protocol import Run
from .threads import core_count, is_worker, run_tasks

_STATISTICS = ("diverging", "depth", "maxdepth_reached", "n_steps", "step_size", "energy", "logp")

type Advance = Callable[[int, bool], Mapping[str, np.ndarray]]
"""`advance(sweeps, tuning)` moves a chain on, and returns arrays with one row for each sweep."""


def run_chains(
    start: Callable[[np.random.Generator], Advance],
    run: Run,
    *,
    title: str = "Sampling",
    block: int = 100,
) -> dict[str, np.ndarray]:
    """Run `run.chains` chains on threads, and return arrays shaped (chain, draw, ...).

    `start(rng)` sets one chain up. Chains advance `block` sweeps at a time, so choose a block that
    takes under a second: Ctrl-C waits for it. The `title` also names the random streams, so give
    each sampler within a fit its own.
    """

    def chain(number: int, tick: Callable[[int], None]) -> dict[str, np.ndarray]:
        advance = start(run.rng(title, number))
        kept: dict[str, np.ndarray] = {}
        for total, tuning in ((run.tune, True), (run.draws, False)):
            for done in range(0, total, block):
                sweeps = min(block, total - done)
                for name, values in advance(sweeps, tuning).items():
                    if tuning:
                        break
                    if name not in kept:
                        kept[name] = np.empty((run.draws, *values.shape[1:]), values.dtype)
                    kept[name][done : done + sweeps] = values
                tick(sweeps)
        return kept

    steps = run.chains * (run.tune + run.draws)
    chains = run_tasks(
        chain, range(run.chains), steps=steps, title=title, cores=run.cores, progress=run.progress
    )
    return {name: np.stack([kept.pop(name) for kept in chains]) for name in list(chains[0])}


def run_nuts(
    model: Any,
    run: Run,
    *,
    var_names: Sequence[str] | None = None,
    target_accept: float = 0.8,
    initvals: Mapping[str, Any] | None = None,
    title: str = "NUTS",
    **nuts: Any,
) -> tuple[xr.Dataset, xr.Dataset]:
    """Sample a `pm.Model` with nutpie, and return its posterior and sampler statistics."""
    import pymc as pm

    tree = pm.sample(
        model=model,
        draws=run.draws,
        tune=run.tune,
        chains=run.chains,
        cores=min(core_count(run.cores), run.chains),
        random_seed=run.rng(title),
        nuts_sampler="nutpie",
        nuts={"target_accept": target_accept, **nuts},
        initvals=initvals and dict(initvals),
        var_names=var_names,
        quiet=not run.progress or is_worker(),
        compute_convergence_checks=False,
    )
    posterior, stats = (
        tree[name].to_dataset().drop_attrs() for name in ("posterior", "sample_stats")
    )
    if posterior.sizes["draw"] < run.draws or posterior.sizes["chain"] < run.chains:
        raise KeyboardInterrupt  # nutpie answers Ctrl-C with the draws so far.
    return posterior[list(var_names or posterior)], stats[[x for x in _STATISTICS if x in stats]]


def run_density(
    log_density: Callable[[np.ndarray], tuple[float, np.ndarray]],
    size: int,
    run: Run,
    *,
    radius: float = 1.0,
    **nuts: Any,
) -> tuple[np.ndarray, xr.Dataset]:
    """NUTS on a function that gives a log density and its gradient, with no graph to compile.

    Chains start within `radius` of zero, so whiten the coordinates. The result is the points,
    shaped (chain, draw, coordinate), and the sampler's statistics.
    """
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    log_density(np.zeros(size))  # Any kernel compiles here, before the threads start.
    model = from_pyfunc(
        size,
        lambda: log_density,
        lambda *_: lambda point: {"point": point.copy()},
        [np.dtype(float)],
        [(size,)],
        ["point"],
        make_initial_point_fn=lambda x: np.random.default_rng(x).uniform(-radius, radius, size),
    )
    tree = nutpie.sample(
        model,
        draws=run.draws,
        tune=max(run.tune, 1),
        chains=run.chains,
        cores=min(core_count(run.cores), run.chains),
        seed=int(run.rng("NUTS").integers(2**31)),
        save_warmup=False,
        progress_bar=run.progress and not is_worker(),
        **nuts,
    )
    points = tree["posterior"]["point"].to_numpy()
    if points.shape[:2] != (run.chains, run.draws) or np.isnan(points).any():
        raise KeyboardInterrupt  # nutpie answers Ctrl-C with the draws so far.
    return points, tree["sample_stats"].to_dataset().drop_attrs()[list(_STATISTICS)]
