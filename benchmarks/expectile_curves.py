"""The evidence on ExpectileCurveTrend's page.

uv run python benchmarks/expectile_curves.py [hurricanes power blind coverage speed] [--runs N]

`speed` needs pyGAM: uv run --with pygam.
"""

import argparse

import numpy as np
import pandas as pd
from common import REFERENCE_DATA, hardware, timed

import riskzoo as rz
from riskzoo.inference.draws import simultaneous_band, stacked
from riskzoo.inference.threads import one_blas_thread
from riskzoo.models.functional.expectile_curves import posterior, simulate, statistics
from riskzoo.models.functional.expectile_curves.smoothing import Smoother

PUBLISHED = {
    30: [0.055, 0.175, 0.136, 0.064, 0.344, 0.053],
    60: [0.056, 0.967, 1.000, 0.058, 0.995, 0.085],
    120: [0.064, 1.000, 1.000, 0.069, 1.000, 0.238],
}
SLOPES = {"none": ("stable", "broad"), "broad": ("trend", "broad"), "fine": ("trend", "fine")}
DESIGNS = [
    {"change": "stable"},
    {"change": "trend"},
    {"change": "jump"},
    {"change": "trend", "shape": "fine"},
    {"change": "trend", "years": 15, "size": 4},
    {"change": "trend", "years": 30, "size": 2, "layout": "record", "tau": 0.9},
]


def hurricanes(_):
    """The paper's data and preparation, and then others."""
    days = pd.read_csv(REFERENCE_DATA / "expectile_curves" / "hurricanes.csv")
    dates = pd.to_datetime(days[["year", "month", "day"]])
    winds = pd.concat(
        pd.DataFrame({"time": dates + pd.Timedelta(hours=h), "wind": days[f"wind_{h:02}"]})
        for h in (0, 6, 12, 18)
    )
    settings = {"fill": 0, "floor": 0, "span": (1947, 2011), "tau": [0.1, 0.5, 0.9]}
    model = rz.ExpectileCurveTrend(winds, overlap="last", penalty=0.01, **settings)
    fit = model.fit(seed=1, progress=False)
    table = fit.evidence()
    # The paper's table of S follows from summing the later scores where all should be summed.
    for place, tau in enumerate(table.index):
        scores = fit.idata["observed_data"]["score"].to_numpy()[place, :, : table.loc[tau, "d"]]
        share = np.arange(1, len(scores) + 1)[:, None] / len(scores)
        bracket = scores.cumsum(axis=0) - share * scores[::-1].cumsum(axis=0)[::-1]
        table.loc[tau, "S_slip"] = (bracket**2 / scores.var(axis=0)).sum() / len(scores) ** 2
    print(table.round(3).T.to_string())
    print(fit.sensitivity().round(3).to_string())
    print(fit.diagnose())


def power(runs):
    """Rejection rates at 5%, and how often the posterior finds against stability."""
    runs, prior = runs or 1000, np.array([0.5, 0.25, 0.25])
    for years in (10, *PUBLISHED):
        squares, n = statistics.null_squares(years, 10_000, 0), np.arange(years)
        rates = {}
        for number, (name, (change, shape)) in enumerate(SLOPES.items()):
            if name != "none" and years not in PUBLISHED:
                continue
            rng, rows = np.random.default_rng([years, number]), []
            for _ in range(runs):
                curves, _ = simulate.simulate_curves(rng, years, change, shape, 1, 200)
                tests = statistics.run_tests(curves, n, 0.85, squares)
                stable = posterior.Posterior(curves, n, 0.85, prior).probabilities[0]
                rows.append({k: tests[k] < 0.05 for k in statistics.TESTS} | {"P": stable < 0.25})
            rates[name] = pd.DataFrame(rows).mean()
        table = pd.DataFrame(rates).T.rename(columns={"P": "stable < 25%"})
        if years in PUBLISHED:
            table[["paper MC", "paper chi2"]] = np.reshape(PUBLISHED[years], (2, 3)).T
        print(f"\n{years} years, {runs} runs\n{table.to_string()}", flush=True)


def blind(runs):
    """The chi-square test's power when 90% of the variance sets q, in place of 85%."""
    for years, shape in ((30, "broad"), (60, "fine"), (120, "fine")):
        rng, n = np.random.default_rng(years), np.arange(years)
        squares, rows = statistics.null_squares(years, 100, 0), []
        for _ in range(runs or 1000):
            curves, _ = simulate.simulate_curves(rng, years, "trend", shape, 1, 200)
            tests = statistics.run_tests(curves, n, 0.9, squares)
            rows.append([tests["q"], tests["p_chi2"] < 0.05])
        print(f"{years} years, {shape}: mean q and power {np.mean(rows, axis=0).round(3)}")


def coverage(runs):
    """Pointwise and scalar intervals by `rz.coverage`, then the simultaneous band."""
    runs, settings = runs or 200, {"draws": 500, "chains": 1, "progress": False}
    for design in DESIGNS:
        count = runs // 2 if "layout" in design else runs
        design = design if "layout" in design else design | {"points": 50}
        study = rz.coverage(
            rz.ExpectileCurveTrend, count, design=design, fit=settings, workers=1, progress=False
        )
        print(f"\n{design}: {count} fits, {len(study.failures)} errors")
        table = study.summary("variable")[["coverage", "mc_error", "coverage_raw"]]
        print(table.round(3).T.to_string(), flush=True)
    for years in (15, 40):
        held = []
        for seed in range(runs):
            model, truth = rz.ExpectileCurveTrend.simulate(seed=seed, years=years, points=50)
            draws = stacked(model.fit(seed=seed, **settings).posterior["slope"])[:, 0]
            lower, upper = simultaneous_band(draws)
            held.append(((lower <= truth["slope"]) & (truth["slope"] <= upper)).all())
        print(f"Simultaneous band, {years} years: {np.mean(held):.3f} of {runs}")


def speed(_):
    """The example's 48 curves at one level and penalty, beside pyGAM's of the same splines."""
    from pygam import ExpectileGAM, s

    values = rz.ExpectileCurveTrend.example()._study.record.values
    x = np.linspace(0, 1, values.shape[1])
    with timed() as ours:
        for _ in range(10):
            smoother = Smoother(values, 20)
            curves = smoother.fit(0.9, 1.0).coefficients @ smoother.basis.T
    with timed() as theirs:
        peer = [
            ExpectileGAM(s(0, 20, lam=1.0), expectile=0.9, fit_intercept=False, tol=1e-8)
            .fit(x, y)
            .predict(x)
            for y in values
        ]
    print(f"{ours.cpu / 10:.3f} CPU s, pyGAM {theirs.cpu:.2f}: {10 * theirs.cpu / ours.cpu:.0f}x")
    print(f"The curves differ by at most {np.abs(curves - peer).max():.1e} knots")


if __name__ == "__main__":
    sections = {each.__name__: each for each in (hurricanes, power, blind, coverage, speed)}
    parser = argparse.ArgumentParser()
    parser.add_argument("sections", nargs="*", choices=list(sections))
    parser.add_argument("--runs", type=int)
    given = parser.parse_args()
    print(hardware())
    for name in given.sections or sections:
        with one_blas_thread, timed() as clock:
            sections[name](given.runs)
        print(f"{name}: {clock.cpu:.0f} CPU s", flush=True)
