"""Install the last commit outside the checkout, with no extras, and run every example offline.

    uv run python benchmarks/installs.py [--python 3.12 3.13] [--source wheel git]

Each environment also times `import riskzoo`. It takes about ten minutes for each.
"""

import argparse
import os
import subprocess
import tempfile
from itertools import product
from pathlib import Path

ROOT = Path(__file__).parents[1].resolve()
UV = os.environ.get("UV", "uv")  # Set by `uv run`, and valid outside the checkout.
USE = """
import importlib.util, sys, time

def offline(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.sendto"):
        raise SystemExit(f"The library reached for the network: {event} {arguments}")

sys.addaudithook(offline)
start = time.perf_counter()
import riskzoo as rz
seconds = time.perf_counter() - start

assert rz.__file__.startswith(sys.prefix), rz.__file__
assert not any(map(importlib.util.find_spec, ["nibabel", "libpysal", "dask", "pytest"]))
for name in rz.catalog().index:
    fit = getattr(rz, name).example().fit(seed=1, progress=False)
    assert fit.diagnose().ok, (name, fit.diagnose())
    report = rz.load(fit.save("fit.nc")).report("report.html")
    assert "This section failed" not in report.read_text("utf-8"), name
print(f"import {seconds:.3f} s; {len(rz.catalog())} examples passed, saved, opened and reported")
"""


def check(python, source, folder):
    def run(*command):
        clean = {k: x for k, x in os.environ.items() if k not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}
        subprocess.run(command, cwd=folder, env=clean, check=True)

    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run("git", "clone", "--quiet", ROOT, "clone")
        run(UV, "build", "--quiet", "clone", "--out-dir", "dist")
        (package,) = Path(folder, "dist").glob("*.whl")
    run(UV, "venv", "--quiet", "--python", python, "venv")
    run(UV, "pip", "install", "--quiet", "--compile-bytecode", "--python", "venv", package)
    print(f"Python {python}, {source}: ", end="", flush=True)
    run("venv/bin/python", "-c", USE)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", nargs="+", default=["3.12", "3.13"])
    parser.add_argument("--source", nargs="+", choices=["wheel", "git"], default=["wheel", "git"])
    asked = parser.parse_args()
    for python, source in product(asked.python, asked.source):
        with tempfile.TemporaryDirectory() as folder:
            check(python, source, folder)
