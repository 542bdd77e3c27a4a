"""AdditiveModel on the designs of its two papers, beside the published figures.

uv run python benchmarks/additive_tables.py [selection wide corridors concurvity coefficients
                                             ranking posterior] [--share 0.1]
"""

import argparse
from dataclasses import replace

import common  # noqa: F401
import numpy as np
import pandas as pd

import riskzoo as rz
from riskzoo.datasets.errors import collect_warnings
from riskzoo.models.semiparametric.additive import simulate
from riskzoo.models.semiparametric.additive.corridor import critical_value
from riskzoo.models.semiparametric.additive.empirical import Profile

TRUE = ["x3", "x4", "x5", "x6", "x7"]


def build(made, **settings):
    return rz.AdditiveModel(made.formula, made.data, transform="minmax", **settings)


def study(one, runs, published, **design):
    """Print the mean of each measure over the runs, with its Monte Carlo error."""
    runs = max(round(runs * SHARE), 2)
    with collect_warnings():
        rows = [one(np.random.default_rng([7, run]), **design) for run in range(runs)]
    table = pd.DataFrame(rows, dtype=float)
    found = ", ".join(f"{k} {x.mean():.4g} ({x.sem():.1g})" for k, x in table.items())
    print(f"{design} × {runs}: {found} | published {published}", flush=True)


def select(rng, n, terms, r, rules):
    made, found = simulate.additive(rng, n, "bernoulli", r, terms), {}
    for rule in rules:
        fit = build(made, select=rule)._backfit
        chosen = {fit.problem.names[j] for j in fit.terms}
        found[f"{rule} under"] = not chosen >= set(TRUE)
        found[f"{rule} correct"] = chosen == set(TRUE)
        found[f"{rule} over"] = chosen > set(TRUE)
    return found


def selection(terms=10, published=((90, 95, 99), (62, 91, 99))):
    for r, figures in zip((0, 0.5), published, strict=True):
        for n, figure in zip((250, 500, 1000), figures, strict=True):
            runs = 100 if (terms, r) == (10, 0) else 20
            study(select, runs, figure, n=n, terms=terms, r=r, rules=["bic", "hq"])


def wide():
    selection(50, ((10, 77, 96), (4, 32, 86)))


def cover(rng, n, r, family="bernoulli"):
    """The five true terms and a null one, x1. Curves are centred on the rows; tests are at 5%."""
    made, names = simulate.additive(rng, n, family, r), [*TRUE, "x1"]
    formula = "y ~ " + " + ".join(f"s({name})" for name in names)
    fit = build(made._replace(formula=formula), family=family)._backfit
    ours = fit.curves
    printed = [fit.curve(j, "spline", oracle=True) for j in range(5)]

    def holds(curve, name):
        truth = made.curves[name](curve.x) - made.curves[name](made.data[name]).mean()
        misses = np.abs(curve.estimate - truth) / curve.se
        return (misses[curve.inner] <= critical_value(curve.bandwidth, 0.95)).all()

    first, kept = printed[0], printed[0].inner[np.isfinite(printed[0].estimate)]
    estimate, covariance = np.where(first.inner, first.estimate, np.nan), first.covariance
    inner = replace(first, estimate=estimate, covariance=covariance[np.ix_(kept, kept)])
    tests = {"size zero": (ours[5], "zero"), "power zero": (ours[3], "zero")}
    tests |= {"size line": (ours[3], "line"), "power line": (ours[0], "line")}
    tests["printed power line"] = (inner, "line")
    found = {"cover": np.mean([*map(holds, ours.values(), TRUE)])}
    found["printed"] = np.mean([*map(holds, printed, TRUE)])
    return found | {k: curve.test(shape).p_value < 0.05 for k, (curve, shape) in tests.items()}


def corridors():
    published = {0: (".920-.930", ".945-.955", ".945-.950")}
    published[0.5] = (".910-.920", ".925-.935", ".940-.950")
    for r, figures in published.items():
        for n, figure in zip((250, 500, 1000), figures, strict=True):
            study(cover, 100 if (n, r) == (1000, 0) else 50, figure, n=n, r=r)


def concurvity():
    for r, family in ((0.95, "bernoulli"), (0.5, "poisson"), (0.8, "gaussian")):
        study(cover, 30, "none", n=1000, r=r, family=family)


def estimate(rng, n, r1, r2):
    made = simulate.partially_linear(rng, n, "bernoulli", r2, r1)
    fit = build(made)._backfit
    error, curve = fit.pilot.coefficients[1] - 1, fit.curve(2, oracle=True)
    found = {"bias": error, "100 MSE": 100 * error**2}
    for name, projected in (("", True), (" printed", False)):
        profile = Profile(fit, [1], projected=projected)
        found[f"Wald{name}"] = abs(error) < 1.96 * profile.se[0]
        found[f"EL{name}"] = profile(1.0) < 1.96**2
    found["100 MASE"] = 100 * np.nanmean((curve.estimate - made.curves["x1"](curve.x)) ** 2)
    if not r1 + r2:
        dummy = build(simulate.partially_linear(rng, n, "bernoulli", r2, r1, dummy=True))
        found["100 MSE dummy"] = 100 * (dummy._backfit.pilot.coefficients[3] - 1) ** 2
    return found


def coefficients():
    published = {
        (500, 0, 0): (0.151, 4.298, 0.918, 0.923, 4.603, 12.309),
        (1000, 0, 0): (0.073, 1.726, 0.934, 0.941, 2.503, 5.031),
        (2000, 0, 0): (0.041, 0.793, 0.944, 0.946, 1.613, 2.047),
        (4000, 0, 0): (0.024, 0.339, 0.948, 0.951, 1.247, 1.037),
        (2000, 0.5, 0.5): (0.053, 1.086),
    }
    print("Published: bias, 100 MSE, Wald, EL, 100 MASE, 100 MSE of the dummy")
    for (n, r1, r2), figures in published.items():
        study(estimate, 200 if (n, r1, r2) == (2000, 0, 0) else 30, figures, n=n, r1=r1, r2=r2)


def rank(rng, n):
    model = build(simulate.partially_linear(rng, n, "bernoulli", 0))
    return model.cross_validate(cores=1, progress=False).scores().iloc[0].to_dict()


def ranking():
    print("Published: GLM, GAM, GAPLM (here 'as written')")
    study(rank, 20, (0.6513, 0.6984, 0.7067), n=2000)


def posterior():
    runs, settings = max(round(100 * SHARE), 2), {"chains": 1, "draws": 400, "tune": 200}
    found = rz.coverage(
        rz.AdditiveModel, runs, design={"n": 500}, fit=settings, workers=1, progress=False
    )
    print(f"{len(found.failures)} errors\n{found.summary('variable').round(3).to_string()}")


if __name__ == "__main__":
    sections = [concurvity, corridors, posterior, coefficients, selection, wide, ranking]
    parser = argparse.ArgumentParser()
    parser.add_argument("sections", nargs="*")
    parser.add_argument("--share", type=float, default=1, help="of the full number of runs")
    given = parser.parse_args()
    SHARE = given.share
    for section in sections:
        if section.__name__ in given.sections or not given.sections:
            print(f"\n{section.__name__}")
            section()
