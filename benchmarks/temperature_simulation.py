"""LocalTemperature on its simulator, and its speed.

uv run python benchmarks/temperature_simulation.py coverage [RUNS [SLOW_SD]]
uv run python benchmarks/temperature_simulation.py speed
uv run python benchmarks/temperature_simulation.py nuts
"""

import sys
import warnings

from common import hardware, peak_gb, timed

import riskzoo as rz


def coverage(runs=100, slow_sd=0):
    study = rz.coverage(
        rz.LocalTemperature,
        int(runs),
        design={"slow_sd": float(slow_sd)},
        fit={"draws": 300, "tune": 100, "chains": 1},
        workers=1,
        progress=False,
    )
    print(f"slow_sd={slow_sd}: ok={study.ok}, {len(study.failures)} errors")
    print(study.summary("variable").round(3).to_string())
    print(study.summary().filter(like="sigma", axis=0)[["coverage", "bias"]].round(2).T.to_string())


def speed():
    warnings.simplefilter("ignore", rz.DataWarning)
    data = rz.datasets.load("clemson")
    with warnings.catch_warnings(action="ignore"):  # Compile first.
        rz.LocalTemperature.example(small=True).fit(seed=1, draws=5, tune=5, progress=False)
    print(hardware())
    for first in ("2015", "1990"):
        model = rz.LocalTemperature(data.loc[first:], units="F", as_of="2019-12-31")
        with timed() as posterior:
            fit = model.fit(seed=1, progress=False)
        with timed() as classical:
            model.classical()
        with timed() as option:
            fit.price("HDD", "2020-02-01", "2020-02-29", option="call", strike=550)
        ess = fit.diagnose().convergence[["ess_bulk", "ess_tail"]].min(axis=None)
        print(
            f"{first}-2019, CPU s: fit {posterior.cpu:.1f} (wall {posterior.wall:.0f}, least ESS "
            f"{ess:.0f}, ok={fit.diagnose().ok}), classical {classical.cpu:.1f}, "
            f"option {option.cpu:.2f}; peak {peak_gb():.2f} GB",
            flush=True,
        )


def nuts():
    """Two years, one chain of each engine. NUTS's time leaves out its compilation."""
    warnings.simplefilter("ignore", rz.FitWarning)
    model, rates = rz.LocalTemperature.example(small=True), {}
    for engine in ("gibbs", "nuts"):
        run = {"seed": 1, "engine": engine, "chains": 1, "progress": False}
        for _ in range(2):  # The second time is what a fit costs before its first draw.
            with timed() as fixed:
                model.fit(draws=5, tune=5, **run)
        with timed() as clock:
            fit = model.fit(draws=1000, tune=500, **run)
        cpu = clock.cpu - fixed.cpu * (engine == "nuts")
        ess = fit.diagnose().convergence[["ess_bulk", "ess_tail"]].min(axis=None)
        rates[engine] = ess / cpu
        print(f"{engine}: least ESS {ess:.0f} in {cpu:.1f} CPU s", flush=True)
    print(f"Effective draws a second, Gibbs over NUTS: {rates['gibbs'] / rates['nuts']:.1f}")


if __name__ == "__main__":
    {"coverage": coverage, "speed": speed, "nuts": nuts}[sys.argv[1]](*sys.argv[2:])
