"""NewsImpact's simulations: coverage, the size of its tests, break counts, and the restart.

uv run python benchmarks/news_evidence.py [paper coverage drift size breaks restart]
"""

import sys
import warnings

import common  # noqa: F401
import numpy as np
from scipy import signal

import riskzoo as rz
from riskzoo.inference.draws import interval, stacked
from riskzoo.models.panel.news_impact import breaks as dating
from riskzoo.models.panel.news_impact import simulate as synthetic

SHORT = {"draws": 500, "tune": 30, "chains": 1}
DESIGN = {"periods": (24, 48), "interviews": 150, "exposure": 2, "repeat_news": 0.5}


def share(hits):
    hits = np.asarray(hits, dtype=float).reshape(len(hits), -1).mean(axis=1)
    return f"{100 * hits.mean():.1f} ± {100 * hits.std() / np.sqrt(len(hits)):.1f}%"


def paper():
    """The R² of the seven models in each sample of the example."""
    table = rz.NewsImpact.example().classical().ladder("fit")
    print(table[["r2", "r2_uncentred"]].agg(["min", "max"]).round(3).to_string())


def coverage(replications=200, **changes):
    design = DESIGN | changes
    study = rz.coverage(
        rz.NewsImpact, replications, design=design, fit=SHORT, workers=1, progress=False
    )
    print(design, f"{replications} fits, ok={study.ok}, {len(study.failures)} errors")
    print(study.summary("variable").round(3).to_string())
    print(study.summary().head(12).round(3).to_string())


def drift():
    coverage(100, drift_sd=0.2, shock_sd=0.3)


def size(replications=400):
    """Under symmetry: the 5% test, and whether the expanding path ever passes its 5% lines."""
    final, band, line = [], [], []
    for seed in range(replications):
        design = {"periods": 96, "interviews": 60, "exposure": 4, "shock_sd": 0.3}
        result = rz.NewsImpact.simulate(seed=seed, symmetric=True, **design)[0].classical()
        path = result.expanding(resamples=499)
        final.append(result.asymmetry()["p_value"] < 0.05)
        band.append((path["z"].abs() > path["band"]).groupby("news").any())
        line.append((path["z"].abs() > path["pointwise"]).groupby("news").any())
    print(f"{replications} samples. 5% test rejects {share(final)}")
    print(f"The path passes its band in {share(band)}, and the pointwise line in {share(line)}")


def breaks(replications=200):
    """458 medians: the simulator's month effects, with sampling noise of sd 0.25."""
    rng = np.random.default_rng(0)
    for rho, shift in ((0.9, 3), (0.9, 0), (0, 0.5), (0, 0)):
        right, rejects = [], []
        for _ in range(replications):
            series = signal.lfilter([1], [1, -rho], rng.normal(0, 0.5 * np.sqrt(1 - rho**2), 558))
            series = series[100:] + rng.normal(0, 0.25, 458) + shift * (np.arange(458) < 69)
            found = dating.partitions(series, 0.15)
            right.append([dating.choose(found, 458, persistence=x) == (shift > 0) for x in (1, 0)])
            rejects.append(dating.sup_f(series, 0.15, 99, rng)[1] <= 0.05)
        auto, plain = map(share, np.transpose(right))
        print(f"rho {rho}, shift {shift}: right count auto {auto}, bic {plain}", end="; ")
        print(f"sup-F rejects {share(rejects)}")


def restart(replications=20):
    """The change at the break, with the walk started afresh there and with one unbroken walk."""
    covered, means = [], []
    for seed in range(replications):
        model, truth = rz.NewsImpact.simulate(seed=seed)
        data, late = model.data, model.data["month"] > "1983-09"
        controls = data[model._survey.coefs].to_numpy()
        data["expectation"] -= (controls * synthetic.SLOPES[late.astype(int)]).sum(axis=1)
        settings = {"news": synthetic.NEWS, "period": "month", "trim": None}
        both = []
        for cuts in (["1983-09"], []):
            fit = rz.NewsImpact("expectation ~ 1", data, breaks=cuts, **settings).fit(
                seed=seed, draws=300, tune=30, chains=1, progress=False
            )
            monthly = stacked(fit.posterior["yearly"])[:, fit.model._hierarchy.year]
            both.append(monthly[:, 69:].mean(axis=1) - monthly[:, :69].mean(axis=1))
        lower, upper = interval(np.array(both), axis=1)
        covered.append((lower <= truth["change"]) & (truth["change"] <= upper))
        means.append(np.mean(both, axis=1))
    print("true changes", truth["change"].ravel().round(2))
    for k, name in enumerate(("afresh", "unbroken")):
        mean = np.mean(means, axis=0)[k].ravel().round(2)
        print(f"{name}: mean {mean}, 90% intervals cover {share(np.array(covered)[:, k])}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.FitWarning)
    for section in (paper, coverage, drift, size, breaks, restart):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(f"\n{section.__name__}", flush=True)
            section()
