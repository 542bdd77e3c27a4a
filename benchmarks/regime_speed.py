"""RegimeFactorLoadings: Gibbs against NUTS, and a large panel.

python benchmarks/regime_speed.py nuts [market|joint]
python benchmarks/regime_speed.py large [firms]
"""

import sys
import warnings

import numpy as np
from common import hardware, peak_gb, timed

import riskzoo as rz
from riskzoo.inference.diagnostics import convergence_table

Model = rz.RegimeFactorLoadings
NAMES = ["omega", "mu", "sigma", "alpha", "slope", "m", "v", "slope_gap_mean"]


def warm_up():
    with warnings.catch_warnings(action="ignore"):
        Model.example(small=True).fit(seed=0, draws=50, progress=False).compare_states()


def against_nuts(states="market"):
    """Warm-up counts and compilation does not. The Gibbs time includes the one-state rival."""
    import nutpie

    model, _ = Model.simulate(seed=1, spread=0.1, states=states)
    run = model.fit(seed=1, progress=False).run
    with timed() as gibbs:
        sample = Model(**model._arguments)._sample(run)
    ours = sample.posterior.assign(sample.posterior_raw or {})
    compiled = nutpie.compile_pymc_model(model.to_pymc())
    with timed() as nuts:
        theirs = nutpie.sample(compiled, draws=1000, tune=400, chains=2, seed=1, progress_bar=False)
    rates = []
    for name, draws, clock in (("Gibbs", ours, gibbs), ("NUTS", theirs["posterior"], nuts)):
        draws = draws if name == "Gibbs" else draws.to_dataset()
        ess = convergence_table(draws[NAMES], "chain")["ess_bulk"]
        rates.append(np.array([ess.min(), ess.median()]) / clock.cpu)
        print(f"{name}: {clock.cpu:.1f} CPU s; least and median ESS a second {rates[-1].round(1)}")
    print(f"Gibbs over NUTS: {(rates[0] / rates[1]).round(1)}")


def large(firms="500"):
    """Simulated residuals are given GARCH volatility, so that the filter has work to do."""
    table = Model.simulate(seed=1, firms=int(firms), spread=0.1)[0]._residuals()
    values, variance = table.to_numpy(copy=True), np.ones(table.shape[1])
    for day in values:
        day *= np.sqrt(variance)
        variance = 0.03 + 0.07 * day**2 + 0.9 * variance
    table[:] = values
    with timed() as clock:
        fit = Model(table, "market").fit(seed=1, progress=False)
    print(f"{firms} firms: {clock.cpu:.0f} CPU s, {clock.wall:.0f} s wall, {peak_gb():.1f} GB")
    print(fit.diagnose())
    with timed() as clock:
        print(fit.compare_states()[["elpd", "elpd_diff", "dse"]])
    print(f"LOO of both models: {clock.cpu:.0f} CPU s")


if __name__ == "__main__":
    print(hardware())
    warm_up()
    section, *arguments = sys.argv[1:] or ["nuts"]
    {"nuts": against_nuts, "large": large}[section](*arguments)
