"""PartiallyLinearDeviance: the paper's size and power, bootstrap size, and interval coverage.

uv run python benchmarks/deviance_tables.py fixed|printed|selected|bootstrap|coverage [runs]
"""

import sys

import numpy as np
from common import hardware, timed

import riskzoo as rz
from riskzoo.datasets.errors import collect_warnings
from riskzoo.inference.families import FAMILIES
from riskzoo.models.semiparametric.deviance import significance, simulate
from riskzoo.models.semiparametric.deviance.integrated import Problem, Smoother

CANDIDATES = (0.1, 0.12, 0.15, 0.17, 0.2, 0.25, 0.3)
PUBLISHED = [  # Example, rows, bandwidth, and the percent of 5,000 runs rejected at each effect.
    (1, 100, 0.2, {0: 4.70, 0.5: 19.32, 0.75: 40.96, 1: 67.96}),
    (1, 200, 0.2, {0: 4.42, 0.5: 36.30, 0.75: 71.68, 1: 94.28}),
    (1, 50, 0.1, {0: 14.10}),
    (2, 100, 0.2, {1: 54.72}),
    (3, 200, 0.3, {0: 4.90, 1: 37.58, 2: 97.06}),
    (4, 200, 0.3, {0.5: 32.88, 1: 93.50}),
    (5, 200, 0.3, {0: 4.60, 1: 82.04}),
]


def runs(count, example, n, effect, bandwidths, intercept=-1):
    """Each run's problem, smoothers and trace. Arrays spare the cost of parsing a formula."""
    family = "poisson" if example == 5 else "bernoulli"
    for run in range(count):
        rng = np.random.default_rng([run, example, n, int(100 * effect)])
        made = simulate.draw(rng, example, n, effect, family, intercept)
        *z, x, y = made.data.to_numpy().T
        z = np.reshape(z, (-1, n)).T
        problem = Problem(FAMILIES[family], False, False, y, x, z, np.ones(n), np.zeros(n))
        problem = problem.along(x, z)
        smoothers = [Smoother(problem.x, np.linspace(*made.grid), h, 1) for h in bandwidths]
        found = significance.trace(problem, smoothers)
        found["p"] = significance.p_value(problem, found["deviance"], found["df"], 1, np.inf)
        yield problem, smoothers, found


def percent(hits):
    share = np.mean(hits)
    return f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / len(hits)):.1f}"


def fixed(count=500, first=1, intercept=-1):
    for example, n, h, rates in (row for row in PUBLISHED if row[0] >= first):
        for effect, rate in rates.items():
            found = runs(count, example, n, effect, [h], intercept)
            hits = [trace["p"][0] < 0.05 for *_, trace in found]
            print(f"Example {example}, n {n}, h {h}, effect {effect}: {percent(hits)} ({rate})")


def printed(count=500):
    """Examples 3 to 5 as the paper prints them, without an intercept."""
    fixed(count, 3, 0)


def selected(count=500):
    """The asymptotic test after each rule. At n = 100 the paper also says what the rules chose."""
    for n, rates in {100: (7.28, 10.48), 200: (6.00, 7.76)}.items():
        traces = [found for *_, found in runs(count, 1, n, 0, CANDIDATES)]
        for rule, rate in zip(significance.RULES, rates, strict=True):
            best = [significance.choose(found, rule) for found in traces]
            hits = [found["p"][k] < 0.05 for found, k in zip(traces, best, strict=True)]
            chosen = 100 * np.bincount(best, minlength=len(CANDIDATES)) / count
            print(f"n {n}, {rule}: {percent(hits)} ({rate}); chose {chosen.round(1)}")
    print("Published at n 100: aicc 92.1 for the last; hs [44.6 5.8 5.0 4.1 5.0 4.8 30.7]")


def bootstrap(count=400):
    """Size on 19 draws, at which an exact test rejects 5% of the time."""
    for n, rule in ((50, None), (50, "aicc"), (50, "hs"), (100, "hs")):
        plain, calibrated = [], []
        for seed, (*fit, found) in enumerate(runs(count, 1, n, 0, CANDIDATES if rule else [0.1])):
            best = significance.choose(found, rule)
            null = significance.bootstrap(*fit, rule, line=False, resamples=19, seed=seed, cores=1)
            plain.append(found["p"][best] < 0.05)
            calibrated.append(found["standardised"][best] > null.max())
        print(f"n {n}, {rule or 'h 0.1'}: χ² {percent(plain)}, bootstrap {percent(calibrated)}")


def coverage(count=100):
    model, fit = rz.PartiallyLinearDeviance, {"draws": 300, "tune": 150, "chains": 1}
    study = rz.coverage(model, count, design={"n": 300}, fit=fit, workers=1, progress=False)
    print(study.summary("variable").round(3).to_string())
    print(study.summary().filter(like="deviance", axis=0).round(3).to_string())
    print(study.replications["truth"].groupby("quantity").mean().filter(like="deviance").round(1))
    covered = []
    for seed in range(count):
        made, truth = model.simulate(seed=seed, n=300)
        with collect_warnings():
            table = made.classical().summary()
        values = np.r_[truth["beta"], truth["contrast"]]
        covered.append((table["lower"] < values) & (values < table["upper"]))
    print("Classical:", dict(zip(table.index, np.mean(covered, axis=0).tolist(), strict=True)))


if __name__ == "__main__":
    sections = {f.__name__: f for f in (fixed, printed, selected, bootstrap, coverage)}
    with timed() as clock:
        sections[sys.argv[1]](*map(int, sys.argv[2:]))
    print(f"{clock.cpu:.0f} CPU s on {hardware()}")
