"""AdaptiveCIR's time and memory, in CPU seconds once compiled.

uv run python benchmarks/cir_speed.py [days] [breaks|constant]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from common import hardware, peak_gb, timed

import riskzoo as rz

REGIMES = [(0.533, -0.103, 0.022), (0.115, -0.073, 0.050), (0.373, -0.132, 0.084)]


def measure(label, work):
    with timed() as clock:
        result = work()
    print(f"{label}: {clock.cpu:.2f} CPU s, peak {peak_gb():.2f} GB", flush=True)
    return result, clock.cpu


def peer(rates, dates):
    """The same tests with statsmodels: two fits for each of 1,031 splits."""
    x, y = sm.add_constant(rates[:-1]), np.diff(rates)
    lengths = [int(60 * 1.25**k) for k in range(15)]

    def score(start, end):
        return sm.WLS(y[start:end], x[start:end], weights=1 / x[start:end, 1]).fit().llf

    for end in range(len(y) - dates + 1, len(y) + 1):
        tests = [
            max(score(end - whole, end - j) + score(end - j, end) for j in range(short, long))
            - score(end - whole, end)
            for short, long, whole in zip(lengths, lengths[1:], lengths[2:], strict=False)
        ]
    return tests


if __name__ == "__main__":
    days = int(sys.argv[1]) if len(sys.argv) > 1 else 4000
    count = 1 if "constant" in sys.argv else days // 200
    print(f"{hardware()}; {days:,} days in {count} regimes")
    warm = rz.AdaptiveCIR.example(small=True)
    warm.fit(seed=1, progress=False), warm.classical(simulations=100)
    regimes = [REGIMES[i % 3] for i in range(count)]
    model, _ = rz.AdaptiveCIR.simulate(seed=1, regimes=regimes, length=days // count)
    _, first = measure("Calibration and classical path", model.classical)
    paper, again = measure("Classical path, once calibrated", model.classical)
    print(f"Calibration alone: {first - again:.2f} CPU s")
    rates = model._history.rates
    tests, theirs = measure("statsmodels, 3 dates", lambda: peer(rates, 3))
    np.testing.assert_allclose(paper.statistics().iloc[-1], tests, atol=1e-4)
    print(f"Ratio for each date: {theirs / 3 / (again / len(paper.path())):,.0f}")
    fit, _ = measure("Posterior with its backtest", lambda: model.fit(seed=1, progress=False))
    with tempfile.TemporaryDirectory() as folder:
        measure("Report, with filtered and smoothed paths", lambda: fit.report(f"{folder}/r.html"))
        path, _ = measure("Save", lambda: fit.save(Path(folder) / "fit.nc"))
        print(f"File: {path.stat().st_size / 1e6:.1f} MB")
