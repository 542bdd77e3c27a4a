"""How the runner scales: with workers, and with the number of windows.

uv run python benchmarks/many_fits.py [windows]
"""

import json
import subprocess
import sys

import numpy as np
from common import hardware, peak_gb, timed

import riskzoo as rz


def forecast(task):
    model = rz.QuantileRegression("ret ~ vol", task.train, tau=0.05)
    return model.fit(seed=task.seed).predict(task.test)


def measure(windows, workers):
    """One daily rolling VaR. Workers are started and compiled code is loaded beforehand."""
    returns = 100 * np.log(rz.datasets.load("sp500")["SP500"]).diff()
    data = returns.to_frame("ret").assign(vol=returns.abs().ewm(span=20).mean().shift()).dropna()
    with timed() as start:
        rz.run(forecast, rz.splits.rolling(data.head(758), 750), workers=workers, progress=False)
    with timed() as clock:
        splits = rz.splits.rolling(data.head(750 + windows), 750)
        results = rz.run(forecast, splits, workers=workers, progress=False)
    checksum = results.table()["q0.05"].head(10).sum()
    return {"start": start.wall, "wall": clock.wall, "gb": peak_gb(), "checksum": checksum}


def in_new_process(windows, workers):
    command = [sys.executable, "-W", "ignore", __file__, str(windows), str(workers)]
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    print(
        f"{windows:5} windows, {workers} workers: {found['wall']:6.1f} s after "
        f"{found['start']:.1f} s to start, {found['gb']:.2f} GB in the caller"
    )
    return found


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(measure(*map(int, sys.argv[1:]))))
    else:
        usual = int(sys.argv[1]) if len(sys.argv) > 1 else 250
        print(hardware())
        one, two, long = (
            in_new_process(*size) for size in [(usual, 1), (usual, 2), (10 * usual, 1)]
        )
        print(f"Two workers: {one['wall'] / two['wall']:.2f}x as fast")
        print(f"Identical forecasts: {one['checksum'] == two['checksum'] == long['checksum']}")
        time, memory = (long[key] / one[key] for key in ("wall", "gb"))
        print(f"Ten times the windows: {time:.1f}x the time, {memory:.2f}x the memory")
